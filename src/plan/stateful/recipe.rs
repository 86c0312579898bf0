//! What a state's values were computed from, so that a changed query is not handed the state of the old one.
//!
//! It is committed, so it must come out the same in every version: it holds names and constants from the query, and
//! nothing of how the engine prints a plan.

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::plan::bind::for_each_node;

/// The binder's name for a key that it has computed.
const COMPUTED: &str = "key";

/// `expr` reads the columns of `rows`.
pub(super) fn of(expr: &Expr, rows: &LogicalPlan) -> String {
    let mut words = Vec::new();
    for_each_node(expr, |node| match node {
        Expr::Column(column) => words.push(computed(column, rows).unwrap_or_else(|| name(column).to_lowercase())),
        Expr::Literal(value, _) => words.extend(value.try_as_str().flatten().map(str::to_owned)),
        Expr::AggregateFunction(call) => words.push(format!("{} {}", call.func.name(), call.params.distinct)),
        _ => {}
    });
    words.join(" ")
}

/// Without the number that makes it unique.
fn name(column: &Column) -> &str {
    column.name.split('#').next().unwrap_or_default()
}

fn computed(column: &Column, rows: &LogicalPlan) -> Option<String> {
    let LogicalPlan::Projection(projection) = rows else { return None };
    let place = projection.schema.maybe_index_of_column(column).filter(|_| name(column) == COMPUTED)?;
    Some(of(&projection.expr[place], &projection.input))
}
