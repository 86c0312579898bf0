//! Which plans can be run on a part of their input, as streams and incremental refreshes run them.
//!
//! A plan is *row by row* in a source if its result for two sets of that source's rows is the two results together.
//! Filters, projections and joins to other tables are. `totals` goes one step further, to sums and counts by group.

mod rows;
mod totals;

use datafusion::common::JoinType;
use datafusion::logical_expr::{Distinct, LogicalPlan};

pub use self::rows::row_changes;
pub use self::totals::Totals;
use super::bind::for_each_node;
use super::engine::subquery::{for_each_plan, inside};

/// Whether `plan` reads one of the sources, which are given by the id of a column each. If it is not row by row in
/// them, the error names the step that is in the way.
pub fn row_by_row(plan: &LogicalPlan, sources: &[String]) -> Result<bool, &'static str> {
    let inputs = plan.inputs().into_iter().map(|input| row_by_row(input, sources)).collect::<Result<Vec<_>, _>>()?;
    let mut is_in_subquery = false;
    for expr in plan.expressions() {
        for_each_node(&expr, |node| {
            is_in_subquery |= inside(node).is_some_and(|it| row_by_row(&it.subquery, sources) != Ok(false));
        });
    }
    if is_in_subquery {
        return Err("a subquery");
    }
    if !inputs.contains(&true) {
        return Ok(plan.schema().fields().iter().any(|field| sources.contains(field.name())));
    }
    match plan {
        LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Unnest(_)
        // Until a plan is finished these are barriers and hints, which pass every row on.
        | LogicalPlan::Extension(_) => Ok(true),
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => Ok(true),
        LogicalPlan::Union(_) if !inputs.contains(&false) => Ok(true),
        LogicalPlan::Union(_) => Err("a UNION with other rows"),
        LogicalPlan::Join(join) => match (join.join_type, inputs.as_slice()) {
            (_, [true, true]) => Err("a join to another such source"),
            (JoinType::Inner, _)
            | (JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti, [true, _])
            | (JoinType::Right | JoinType::RightSemi | JoinType::RightAnti, [_, true]) => Ok(true),
            _ => Err("a join that keeps or drops the rows of its other side"),
        },
        LogicalPlan::Aggregate(_) => Err("an aggregate"),
        LogicalPlan::Distinct(_) => Err("DISTINCT"),
        LogicalPlan::Window(_) => Err("a window function"),
        LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => Err("a LIMIT"),
        _ => Err("a recursive query"),
    }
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
