//! Which plans can be run on a part of their input, as streams and incremental refreshes run them.
//!
//! A plan is *row by row* in a source if its result for two sets of that source's rows is the two results together.
//! Filters, projections and joins to other tables are. `totals` goes one step further, to sums and counts by group.

mod rows;
mod totals;

use datafusion::common::JoinType;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

pub use self::rows::row_changes;
pub use self::totals::Totals;
use super::bind::any_node;
use super::engine::subquery::{for_each_plan, inside};

/// Whether `plan` reads one of the sources, which are given by the id of a column each. If it is not row by row in
/// them, the error names the step that is in the way.
pub fn row_by_row(plan: &LogicalPlan, sources: &[String]) -> Result<bool, &'static str> {
    let inputs = plan.inputs().into_iter().map(|input| row_by_row(input, sources)).collect::<Result<Vec<_>, _>>()?;
    if reads_in_subquery(plan, sources) {
        return Err("a subquery");
    }
    if !inputs.contains(&true) {
        return Ok(plan.schema().fields().iter().any(|field| sources.contains(field.name())));
    }
    step_in_the_way(plan, &inputs).map_or(Ok(true), Err)
}

/// Whether one of this step's own expressions reads one of the sources.
pub(super) fn reads_in_subquery(plan: &LogicalPlan, sources: &[String]) -> bool {
    let reads = |node: &Expr| inside(node).is_some_and(|it| row_by_row(&it.subquery, sources) != Ok(false));
    plan.expressions().iter().any(|expr| any_node(expr, reads))
}

/// The name of this step, unless it is row by row in those of its inputs that are true.
pub(super) fn step_in_the_way(plan: &LogicalPlan, inputs: &[bool]) -> Option<&'static str> {
    Some(match plan {
        LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Unnest(_)
        // Until a plan is finished these are barriers and marks, which pass every row on.
        | LogicalPlan::Extension(_) => return None,
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => return None,
        LogicalPlan::Union(_) if !inputs.contains(&false) => return None,
        LogicalPlan::Union(_) => "a UNION with other rows",
        LogicalPlan::Join(join) => match (join.join_type, inputs) {
            (_, [true, true]) => "a join to another such source",
            (JoinType::Inner, _)
            | (JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti, [true, _])
            | (JoinType::Right | JoinType::RightSemi | JoinType::RightAnti, [_, true]) => return None,
            _ => "a join that keeps or drops the rows of its other side",
        },
        LogicalPlan::Aggregate(_) => "an aggregate",
        LogicalPlan::Distinct(_) => "DISTINCT",
        LogicalPlan::Window(_) => "a window function",
        LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => "a LIMIT",
        _ => "a recursive query",
    })
}

/// Whether it calls something like `rand()`, or counts its rows as an expectation does.
pub fn is_volatile(plan: &LogicalPlan) -> bool {
    let mut found = false;
    for_each_plan(plan, |node| found |= node.expressions().iter().any(|expr| expr.is_volatile()));
    found
}

/// Whether it is sure to give the very same rows when it runs again, so that those of a removed row can be found.
pub fn is_repeatable(plan: &LogicalPlan) -> bool {
    let depends_on_order = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) | LogicalPlan::Limit(_))
            || matches!(node, LogicalPlan::Distinct(Distinct::On(_)))
    };
    let mut found = false;
    for_each_plan(plan, |node| found |= depends_on_order(node));
    !found
}
