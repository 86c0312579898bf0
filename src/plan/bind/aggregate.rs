//! The aggregates of a query, and the step that computes them.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, LogicalPlan, lit};

use super::grouping::Grouping;
use super::select::Outputs;
use super::{Binder, Scope, filter, for_each_node, is_aggregate, project};
use crate::bail;
use crate::error::Result;
use crate::functions::Typed;
use crate::plan::engine::subquery;

/// Replaces each outermost part of `expr` that is the first of a pair by the second. Literals stay.
pub(super) fn replace(expr: &mut Expr, pairs: &[(Expr, Expr)]) -> Result<()> {
    let replaced = std::mem::take(expr).transform_down(|node| {
        Ok(match pairs.iter().find(|(computed, _)| node.as_literal().is_none() && *computed == node) {
            Some((_, column)) => Transformed::new(column.clone(), true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    });
    *expr = replaced?.data;
    Ok(())
}

/// The distinct parts of the outputs that pass `test`.
pub(super) fn collect(outputs: &mut Outputs, test: impl Fn(&Expr) -> bool) -> Vec<Expr> {
    let mut found = Vec::new();
    for expr in outputs.exprs() {
        for_each_node(expr, |node| {
            if test(node) && !found.contains(node) {
                found.push(node.clone());
            }
        });
    }
    found
}

impl Binder {
    /// Groups `input`, if anything calls for it, and makes the outputs refer to the result.
    pub(super) fn aggregate(
        &mut self,
        input: LogicalPlan,
        mut grouping: Grouping,
        outputs: &mut Outputs,
        scope: &Scope,
    ) -> Result<LogicalPlan> {
        if grouping.sets.is_empty() && outputs.having.is_none() && collect(outputs, is_aggregate).is_empty() {
            return Ok(input);
        }
        let input = self.compute_keys(input, &mut grouping, outputs)?;
        let ungrouped = Arc::clone(input.schema());
        grouping.expand_calls(outputs)?;
        let nulls = null_keys(&grouping, &ungrouped)?;
        let plan = with_columns(self.group(input, grouping, outputs)?, nulls)?;

        for column in outputs.exprs().flat_map(|expr| subquery::columns_read(expr)) {
            if ungrouped.has_column(&column) && !plan.schema().has_column(&column) {
                let named = scope.columns.iter().find(|named| named.value.expr.try_as_col() == Some(&column));
                let name = named.map_or(&column.name, |named| &named.name);
                bail!(
                    GroupingError,
                    "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
                );
            }
        }
        with_columns(plan, outputs.passed.drain(..).map(|(column, value)| value.alias(column.name)).collect())
    }

    /// Makes every key a column.
    fn compute_keys(
        &mut self,
        input: LogicalPlan,
        grouping: &mut Grouping,
        outputs: &mut Outputs,
    ) -> Result<LogicalPlan> {
        let keys: Vec<_> = grouping.keys.iter().filter(|key| !matches!(key, Expr::Column(_))).cloned().collect();
        if keys.is_empty() {
            return Ok(input);
        }
        let named = keys.iter().map(|key| ("key".to_owned(), Typed::new(key.clone(), DataType::Null))).collect();
        let (extended, columns) = self.extend(input, named)?;
        let computed: Vec<_> = keys.into_iter().zip(columns.into_iter().map(|column| column.expr)).collect();
        for expr in grouping.exprs().chain(outputs.exprs()) {
            // A constant that is a key is NULL in the sets that leave it out.
            match computed.iter().find(|(key, _)| key == expr) {
                Some((_, column)) => *expr = column.clone(),
                None => replace(expr, &computed)?,
            }
        }
        Ok(extended)
    }

    fn group(&mut self, input: LogicalPlan, grouping: Grouping, outputs: &mut Outputs) -> Result<LogicalPlan> {
        let column = |id: &str| Expr::Column(Column::new_unqualified(id));
        let mut calls: Vec<_> =
            collect(outputs, is_aggregate).into_iter().map(|call| (call, self.fresh_id("aggregate"))).collect();
        let results: Vec<_> = calls.iter().map(|(call, id)| (call.clone(), column(id))).collect();
        outputs.exprs().try_for_each(|expr| replace(expr, &results))?;

        let Grouping { keys, mut sets, .. } = grouping;
        for set in &mut sets {
            let mut seen = HashSet::new();
            set.retain(|key| seen.insert(key.to_string()));
        }
        // Of no rows, Databricks makes a grand total only if that is all there is to make.
        let needs_rows = !self.is_postgres() && sets.iter().any(Vec::is_empty) && (sets.len() > 1 || !keys.is_empty());
        // Without keys there is one group even of no rows, and DataFusion makes it only for an aggregate.
        let mut has_rows = None;
        if needs_rows || (calls.is_empty() && sets.iter().all(Vec::is_empty)) {
            let id = self.fresh_id("aggregate");
            has_rows = needs_rows.then(|| column(&id).gt(lit(0_i64)));
            calls.push((count_all().unalias(), id));
        }
        let group_by = match sets.len() {
            0 | 1 => sets.pop().unwrap_or_default(),
            _ => vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets))],
        };
        let calls = calls.into_iter().map(|(call, id)| call.alias(id)).collect();
        let plan = LogicalPlan::Aggregate(Aggregate::try_new(input.into(), group_by, calls)?);
        has_rows.into_iter().try_fold(plan, filter)
    }
}

/// A key that is in no set is NULL in every group.
fn null_keys(grouping: &Grouping, input: &DFSchema) -> Result<Vec<Expr>> {
    let unused = grouping.keys.iter().filter(|key| !grouping.is_in_a_set(key)).filter_map(Expr::try_as_col);
    let null = |key: &Column| {
        let value = ScalarValue::try_new_null(input.qualified_field_from_column(key)?.1.data_type())?;
        Ok(lit(value).alias_qualified(key.relation.clone(), &key.name))
    };
    unused.map(null).collect()
}

fn with_columns(groups: LogicalPlan, added: Vec<Expr>) -> Result<LogicalPlan> {
    if added.is_empty() {
        return Ok(groups);
    }
    let kept = groups.schema().columns().into_iter().filter(|column| column.name != Aggregate::INTERNAL_GROUPING_ID);
    project(groups, kept.map(Expr::Column).chain(added).collect())
}
