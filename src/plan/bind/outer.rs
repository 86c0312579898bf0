//! The values that a subquery takes from the queries around it: columns, and aggregates.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::Column as Name;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::Expr;
use parking_lot::Mutex;

use super::aggregate::collect;
use super::grouping::Grouping;
use super::select::Outputs;
use super::{Binder, Column, Scope, any_node, for_each_node, is_aggregate, is_subquery};
use crate::bail;
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::plan::engine::subquery::{columns_read, outer_column};

/// The values with aggregates that a query's subqueries ask of it, each with the column that is to hold it.
#[derive(Clone, Default)]
pub struct Passed(Arc<Mutex<Vec<(Name, Expr)>>>);

impl Passed {
    /// Adds those that the outputs read to what their query computes.
    pub(super) fn claim(&self, outputs: &mut Outputs, grouping: &Grouping) -> Result<()> {
        let mut passed = std::mem::take(&mut *self.0.lock());
        if passed.is_empty() {
            return Ok(());
        }
        let read: Vec<_> = outputs.exprs().flat_map(|expr| columns_read(expr)).collect();
        let read_too_early: Vec<_> =
            collect(outputs, is_aggregate).iter().chain(&grouping.keys).flat_map(columns_read).collect();
        if passed.iter().any(|(name, _)| read_too_early.contains(name)) {
            bail!(GroupingError, "a subquery in GROUP BY or in an aggregate cannot use an aggregate of the same query");
        }
        passed.retain(|(name, _)| read.contains(name));
        outputs.passed = passed;
        Ok(())
    }
}

impl Binder {
    /// A value of an enclosing query, as a subquery refers to it. `passed` is that query's.
    pub(super) fn seen_from_inside(&mut self, value: Typed, passed: Option<&Passed>) -> Result<Typed> {
        if any_node(&value.expr, |node| is_subquery(node) || matches!(node, Expr::WindowFunction(_))) {
            return Err(Error::unsupported("passing a window function or subquery into a subquery"));
        }
        if any_node(&value.expr, is_aggregate) {
            let passed = passed.ok_or_else(misplaced_aggregate)?;
            let name = Name::new_unqualified(self.fresh_id("aggregate"));
            passed.0.lock().push((name.clone(), value.expr));
            return Ok(Typed { expr: reference(name, value.data_type.clone()), ..value });
        }
        let outer = value.expr.transform_up(|node| {
            let Expr::Column(column) = node else { return Ok(Transformed::no(node)) };
            let data_type = self.read_types.get(&column.name).cloned().unwrap_or(DataType::Null);
            Ok(Transformed::yes(reference(column, data_type)))
        });
        Ok(Typed::new(outer?.data, value.data_type))
    }

    /// An aggregate of only outer columns belongs to the nearest query that has one of them.
    pub(super) fn outer_aggregate(&mut self, call: Typed) -> Result<Typed> {
        let mut read = Vec::new();
        for_each_node(&call.expr, |node| read.extend(outer_column(node).cloned()));
        let has =
            |scope: &Scope, name: &Name| scope.columns.iter().any(|it| it.value.expr.column_refs().contains(name));
        let owner = self.text.outer.iter().rfind(|scope| read.iter().any(|name| has(scope, name)));
        let owner = owner.ok_or_else(misplaced_aggregate)?.clone();
        let own = call.expr.transform_up(|node| {
            Ok(match outer_column(&node).filter(|name| has(&owner, name)) {
                Some(name) => Transformed::yes(Expr::Column(name.clone())),
                None => Transformed::no(node),
            })
        });
        self.seen_from_inside(Typed { expr: own?.data, ..call }, owner.passed.as_ref())
    }

    /// The columns of the nearest enclosing query's relation that has this name.
    pub(super) fn outer_columns(&mut self, qualifier: &[String]) -> Result<Vec<Column>> {
        let of = |scope: &Scope| -> Vec<_> { scope.columns.iter().filter(|it| it.is_in(qualifier)).cloned().collect() };
        let columns = self.text.outer.iter().rev().map(of).find(|columns| !columns.is_empty()).unwrap_or_default();
        let inside = |column: Column| {
            self.note_type(&column.value);
            Ok(Column { value: self.seen_from_inside(column.value, None)?, ..column })
        };
        columns.into_iter().map(inside).collect()
    }
}

fn reference(name: Name, data_type: DataType) -> Expr {
    Expr::OuterReferenceColumn(Arc::new(Field::new(&name.name, data_type, true)), name)
}

fn misplaced_aggregate() -> Error {
    Error::unsupported("an enclosing query's aggregate in this subquery")
        .hint("Only a subquery in that query's select list, HAVING, QUALIFY or ORDER BY can use one.")
}
