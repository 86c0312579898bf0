//! Limits on expressions and types. A short text can stand for a huge one: each lateral alias, BETWEEN or CTE may use
//! what came before it twice.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::bail;
use crate::error::Result;
use crate::plan::bind::any_node;

const MOST_NODES: usize = 300_000;
const MOST_NODES_IN_ALL: usize = 2_000_000;
const MOST_COPIED_NODES: usize = 50_000;
const MOST_FIELDS: usize = 20_000;
const DEEPEST_TYPE: usize = 200;

/// Returns the number of its nodes.
pub fn check_expr(expr: &Expr) -> Result<usize> {
    let mut nodes = 0;
    let is_too_large = any_node(expr, |_| {
        nodes += 1;
        nodes > MOST_NODES
    });
    if is_too_large {
        bail!(StatementTooComplex, "an expression expands to more than {MOST_NODES} terms");
    }
    Ok(nodes)
}

/// A condition that is pushed beneath projections gets a copy of an expression for each use of its column.
pub(super) fn check_pushdown(plan: &LogicalPlan) -> Result<()> {
    let LogicalPlan::Filter(filter) = plan else { return Ok(()) };
    let (mut uses, mut beneath, mut added) = (filter.predicate.column_refs_counts(), filter.input.as_ref(), 0_usize);
    while let LogicalPlan::Projection(projection) = beneath {
        for (column, copies) in std::mem::take(&mut uses) {
            let Some(place) = projection.schema.maybe_index_of_column(column) else { continue };
            // A column under an alias is two nodes, and adds nothing.
            added += copies * check_expr(&projection.expr[place])?.saturating_sub(2);
            if added > MOST_COPIED_NODES {
                bail!(StatementTooComplex, "a condition expands to more than {MOST_COPIED_NODES} terms");
            }
            for (source, each) in projection.expr[place].column_refs_counts() {
                *uses.entry(source).or_default() += copies * each;
            }
        }
        beneath = &projection.input;
    }
    Ok(())
}

pub fn check_total(nodes: usize) -> Result<()> {
    if nodes > MOST_NODES_IN_ALL {
        bail!(StatementTooComplex, "the statement expands to more than {MOST_NODES_IN_ALL} terms");
    }
    Ok(())
}

pub fn check_type(data_type: &DataType) -> Result<()> {
    fn fits(data_type: &DataType, depth: usize, fields: &mut usize) -> bool {
        *fields += 1;
        let is_within = depth <= DEEPEST_TYPE && *fields <= MOST_FIELDS;
        is_within
            && match data_type {
                DataType::List(inner) | DataType::Map(inner, _) => fits(inner.data_type(), depth + 1, fields),
                DataType::Struct(members) => members.iter().all(|member| fits(member.data_type(), depth + 1, fields)),
                _ => true,
            }
    }
    if !fits(data_type, 0, &mut 0) {
        bail!(StatementTooComplex, "a type has more than {MOST_FIELDS} fields, or is more than {DEEPEST_TYPE} deep");
    }
    Ok(())
}
