//! Links the build side of each join to the scans beneath its other side, so that rows without a partner are never
//! unpacked. A scan that is itself on a build side passes the gain on.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, JoinType, NullEquality, Result};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan, TableScan};

use super::estimate::{Sight, estimate};
use crate::delta::Scan;
use crate::delta::scan::{JoinFilter, JoinKeys};
use crate::plan::bind::{any_node, is_subquery};
use crate::plan::engine::barrier::as_barrier;
use crate::plan::engine::mark::{Mark, mark_of, marked};

/// One core builds a table of up to this many rows, or of a small share of the other side's. Larger joins are split
/// by key.
const MOST_ROWS_BUILT_ALONE: f64 = 4e6;
const SMALL_SHARE: f64 = 0.1;

pub fn link(plan: LogicalPlan, sight: Sight) -> Result<LogicalPlan> {
    link_within(plan, sight, false)
}

/// `repeats` is for the body of a recursive query, where each round has keys of its own.
fn link_within(plan: LogicalPlan, sight: Sight, repeats: bool) -> Result<LogicalPlan> {
    let (within, repeats) = (sight.beneath(&plan), repeats || matches!(plan, LogicalPlan::RecursiveQuery(_)));
    let plan = plan.map_subqueries(|subquery| link_within(subquery, sight, repeats).map(Transformed::yes))?.data;
    let mut join = match plan.map_children(|input| link_within(input, within, repeats).map(Transformed::yes))?.data {
        LogicalPlan::Join(join) if !join.on.is_empty() => join,
        other => return Ok(other),
    };
    let build = estimate(&join.left, sight);
    let is_small = build.rows <= MOST_ROWS_BUILT_ALONE || build.rows <= estimate(&join.right, sight).rows * SMALL_SHARE;
    if !is_small && !build.is_broadcast {
        return Ok(LogicalPlan::Join(join));
    }
    let mut published = Vec::new();
    for (key, probed) in join.on.iter().filter(|_| !repeats) {
        let is_plain = !key.is_volatile() && !any_node(key, is_subquery);
        if drops_unmatched(&join) && is_plain && JoinKeys::can_hold(&key.get_type(join.left.schema())?) {
            let filter = Push { keys: JoinKeys::default(), is_optional: true };
            if let Some(filtered) = filter.on_expr(probed, &join.right) {
                join.right = Arc::new(filtered);
                published.push((key.clone(), filter.keys));
            }
        }
    }
    join.left = Arc::new(marked(Arc::unwrap_or_clone(join.left), Mark::BuildSide(published)));
    Ok(LogicalPlan::Join(join))
}

/// Whether a row of the right side that matches nothing has no effect.
fn drops_unmatched(join: &Join) -> bool {
    use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, RightSemi};
    matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi)
        && join.null_equality == NullEquality::NullEqualsNothing
        && !join.null_aware
}

/// A filter on its way down. Each method gives the plan with the filter in it, or `None` if it reaches no scan.
#[derive(Clone)]
struct Push {
    keys: JoinKeys,
    is_optional: bool,
}

impl Push {
    fn on_expr(&self, expr: &Expr, plan: &LogicalPlan) -> Option<LogicalPlan> {
        self.on_column(source_of(expr, plan.schema())?, plan)
    }

    /// A group that lost only some of its rows could fail on a sum that it never had. And how many rows pass a barrier
    /// must not depend on the hidden ones.
    fn binding(&self) -> Self {
        Self { is_optional: false, ..self.clone() }
    }

    fn on_column(&self, column: usize, plan: &LogicalPlan) -> Option<LogicalPlan> {
        let input = match plan {
            LogicalPlan::TableScan(step) => return self.on_scan(column, step),
            LogicalPlan::Join(join) => return self.on_join(column, join),
            LogicalPlan::Union(union) => {
                let inputs: Vec<_> = union.inputs.iter().map(|input| self.on_column(column, input)).collect();
                let reaches =
                    if self.is_optional { inputs.iter().any(Option::is_some) } else { !inputs.contains(&None) };
                return reaches.then(|| with_inputs(plan, inputs)).flatten();
            }
            LogicalPlan::Projection(projection) => self.on_expr(&projection.expr[column], &projection.input),
            LogicalPlan::Filter(filter) => self.on_column(column, &filter.input),
            LogicalPlan::SubqueryAlias(alias) => self.on_column(column, &alias.input),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.on_column(column, &sort.input),
            // The place of a grouping set, which is no column, also stands for the keys after it.
            LogicalPlan::Aggregate(aggregate) if !matches!(aggregate.group_expr[..], [Expr::GroupingSet(_), ..]) => {
                self.binding().on_expr(aggregate.group_expr.get(column)?, &aggregate.input)
            }
            LogicalPlan::Window(window) => {
                let key = Expr::Column(plan.schema().qualified_field(column).into());
                let splits = |call: &Expr| matches!(call.clone().unalias(), Expr::WindowFunction(call) if call.params.partition_by.contains(&key));
                window.window_expr.iter().all(splits).then(|| self.binding().on_expr(&key, &window.input))?
            }
            _ if as_barrier(plan).is_some_and(|barrier| barrier.counter.is_none()) => {
                self.binding().on_column(column, plan.inputs().first()?)
            }
            _ if matches!(mark_of(plan), Some(Mark::Broadcast | Mark::BuildSide(_))) => {
                self.on_column(column, plan.inputs().first()?)
            }
            _ => None,
        };
        with_inputs(plan, vec![Some(input?)])
    }

    fn on_scan(&self, column: usize, step: &TableScan) -> Option<LogicalPlan> {
        let scan = Scan::behind(step).filter(|_| step.fetch.is_none())?.clone();
        let column = step.projection.as_ref().map_or(column, |columns| columns[column]);
        let scan = scan.filtered_by(JoinFilter { column, keys: self.keys.clone(), is_optional: self.is_optional });
        Some(LogicalPlan::TableScan(TableScan { source: provider_as_source(Arc::new(scan)), ..step.clone() }))
    }

    fn on_join(&self, column: usize, join: &Join) -> Option<LogicalPlan> {
        use JoinType::{Full, Inner, Left, LeftSemi, Right, RightSemi};
        let name = join.schema.qualified_field(column).into();
        let sides = [&join.left, &join.right];
        let (own, place) = (0..2).find_map(|side| Some((side, sides[side].schema().maybe_index_of_column(&name)?)))?;
        // There, a row that is left out would turn its partner into a row of NULLs.
        if matches!((join.join_type, own), (Full, _) | (Left, 1) | (Right, 0)) {
            return None;
        }
        let mut inputs = vec![None, None];
        inputs[own] = self.on_column(place, sides[own]);
        if matches!(join.join_type, Inner | LeftSemi | RightSemi) {
            let mut pairs = join.on.iter().map(|(left, right)| [left, right]);
            let partner = pairs.find(|pair| source_of(pair[own], sides[own].schema()) == Some(place));
            inputs[1 - own] = partner.and_then(|pair| self.on_expr(pair[1 - own], sides[1 - own]));
        }
        inputs.iter().any(Option::is_some).then(|| with_inputs(&LogicalPlan::Join(join.clone()), inputs))?
    }
}

/// The column whose values an expression passes on as they are.
fn source_of(expr: &Expr, schema: &DFSchema) -> Option<usize> {
    match expr {
        Expr::Column(column) => schema.maybe_index_of_column(column),
        Expr::Alias(alias) => source_of(&alias.expr, schema),
        Expr::Cast(cast) if cast.field.data_type().is_signed_integer() => {
            source_of(&cast.expr, schema).filter(|column| schema.field(*column).data_type().is_signed_integer())
        }
        _ => None,
    }
}

/// The plan with those of its inputs replaced for which there is another.
fn with_inputs(plan: &LogicalPlan, inputs: Vec<Option<LogicalPlan>>) -> Option<LogicalPlan> {
    let mut inputs = inputs.into_iter();
    Some(plan.clone().map_children(|old| Ok(Transformed::yes(inputs.next().flatten().unwrap_or(old)))).ok()?.data)
}
