//! `WHERE k IN (subquery)` over a tree of joins, moved down to the relation that has `k` if that has fewer rows to test.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};

use super::estimate::{Sight, estimate};
use super::order::is_inner;
use crate::delta::scan::can_fail;

/// The tree of inner joins with the semi join inside it, or `None` if it is best left where it is.
pub(super) fn lowered(plan: &LogicalPlan, sight: Sight) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Join(semi) = plan else { return Ok(None) };
    if semi.join_type != JoinType::LeftSemi || semi.on.is_empty() || !is_inner(&semi.left) {
        return Ok(None);
    }
    let tests: Vec<&Expr> = semi.on.iter().flat_map(|(outer, inner)| [outer, inner]).chain(&semi.filter).collect();
    // Lower down they would meet rows that the joins leave out.
    if tests.iter().any(|test| can_fail(test) || test.is_volatile()) {
        return Ok(None);
    }
    let outer = tests.iter().flat_map(|test| test.column_refs()).filter(|it| !semi.right.schema().has_column(it));
    let outer: Vec<_> = outer.collect();
    let most_rows = estimate(&semi.left, sight).rows;
    let placed =
        place(semi, semi.left.as_ref().clone(), &outer, &|relation| estimate(relation, sight).rows < most_rows)?;
    Ok(placed.transformed.then_some(placed.data))
}

fn place(
    semi: &Join,
    plan: LogicalPlan,
    outer: &[&Column],
    is_smaller: &impl Fn(&LogicalPlan) -> bool,
) -> Result<Transformed<LogicalPlan>> {
    if outer.is_empty() || !outer.iter().all(|column| plan.schema().has_column(column)) {
        return Ok(Transformed::no(plan));
    }
    if is_inner(&plan) {
        return plan.map_children(|input| place(semi, input, outer, is_smaller));
    }
    if !is_smaller(&plan) {
        return Ok(Transformed::no(plan));
    }
    let schema = Arc::clone(plan.schema());
    Ok(Transformed::yes(LogicalPlan::Join(Join { left: Arc::new(plan), schema, ..semi.clone() })))
}
