//! Finds aggregates that a plan has more than once, as when a CTE or a view is named twice, so that each runs once.
//!
//! The copies' columns have different ids, so steps are compared with each column replaced by its place.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::barrier::as_barrier;
use super::joins::{Sight, estimate};
use super::mark::{Mark, marked};
use super::shared_exec::SharedRows;
use super::subquery::for_each_plan;
use crate::delta::Scan;
use crate::plan::bind::{any_node, is_subquery};

/// Shared rows are held in memory until the query ends.
const MOST_SHARED_ROWS: f64 = 4e6;

pub(super) fn share(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut aggregates = Vec::new();
    for_each_plan(&plan, |node| aggregates.extend(matches!(node, LogicalPlan::Aggregate(_)).then(|| node.clone())));
    if aggregates.len() < 2 {
        return Ok(plan);
    }
    let mut finder = Finder::default();
    for shape in aggregates.iter().filter_map(|aggregate| finder.shape(aggregate)).collect::<Vec<_>>() {
        finder.uses.entry(shape).or_default().0 += 1;
    }
    finder.uses.retain(|_, (uses, _)| *uses > 1);
    if finder.uses.is_empty() { Ok(plan) } else { finder.mark(plan, Sight::Full, 1) }
}

/// What a step is, what it computes, and the shapes of its inputs.
type Step = (String, Vec<Expr>, Vec<usize>);

#[derive(Default)]
struct Finder {
    /// Plans of one shape, which is a number, give the same rows.
    shapes: HashMap<Step, usize>,
    scans: Vec<Scan>,
    uses: HashMap<usize, (usize, Arc<SharedRows>)>,
}

impl Finder {
    /// `copies` is how often the shared plan around this one occurs, which accounts for that many uses.
    fn mark(&mut self, plan: LogicalPlan, sight: Sight, copies: usize) -> Result<LogicalPlan> {
        let shape = matches!(plan, LogicalPlan::Aggregate(_)).then(|| self.shape(&plan)).flatten();
        let shared = shape.and_then(|shape| self.uses.get(&shape)).cloned();
        let shared = shared.filter(|(uses, _)| *uses > copies && estimate(&plan, sight).rows <= MOST_SHARED_ROWS);
        let (copies, within) = (shared.as_ref().map_or(copies, |(uses, _)| *uses), sight.beneath(&plan));
        let plan = plan.map_subqueries(|subquery| self.mark(subquery, sight, 1).map(Transformed::yes))?.data;
        let plan = plan.map_children(|input| self.mark(input, within, copies).map(Transformed::yes))?.data;
        Ok(match shared {
            Some((_, rows)) => marked(plan, Mark::Shared(rows)),
            None => plan,
        })
    }

    /// `None` for a plan that may give other rows each time, or has a step that is not known here.
    fn shape(&mut self, plan: &LogicalPlan) -> Option<usize> {
        let inputs = plan.inputs().into_iter().map(|input| self.shape(input)).collect::<Option<_>>()?;
        let mut columns: Vec<_> = plan.inputs().iter().flat_map(|input| input.schema().columns()).collect();
        let kind = match plan {
            LogicalPlan::TableScan(step) if step.fetch.is_none() => {
                let (scan, all) = (Scan::behind(step)?, step.source.schema());
                let known = self.scans.iter().position(|known| known.reads_the_same_as(scan));
                let table = known.unwrap_or_else(|| {
                    self.scans.push(scan.clone());
                    self.scans.len() - 1
                });
                columns = all.fields().iter().map(|field| Column::new_unqualified(field.name())).collect();
                format!("scan {table} {:?}", step.projection)
            }
            LogicalPlan::Aggregate(aggregate) => format!("aggregate {}", aggregate.group_expr.len()),
            LogicalPlan::Join(join) => {
                format!("join {:?}", (join.join_type, join.null_equality, join.null_aware, join.on.len()))
            }
            LogicalPlan::Filter(_) => "filter".to_owned(),
            LogicalPlan::Projection(_) => "projection".to_owned(),
            LogicalPlan::SubqueryAlias(_) => "alias".to_owned(),
            LogicalPlan::Union(_) => "union".to_owned(),
            _ if as_barrier(plan)?.counter.is_none() => "barrier".to_owned(),
            _ => return None,
        };
        let exprs = plan.expressions().into_iter().map(|expr| by_place(expr, &columns)).collect::<Option<_>>()?;
        // Literals that differ only in their time zone are equal.
        let kind = plan.schema().fields().iter().fold(kind, |kind, field| format!("{kind} {}", field.data_type()));
        let next = self.shapes.len();
        Some(*self.shapes.entry((kind, exprs, inputs)).or_insert(next))
    }
}

fn by_place(expr: Expr, columns: &[Column]) -> Option<Expr> {
    if expr.is_volatile() || any_node(&expr, is_subquery) {
        return None;
    }
    let place = |column: &Column| {
        let is_it = |known: &Column| known == column || (known.relation.is_none() && known.name == column.name);
        columns.iter().position(is_it)
    };
    let renamed = expr.transform_up(|node| {
        Ok(match node {
            Expr::Alias(alias) => Transformed::yes(*alias.expr),
            Expr::Column(ref column) if let Some(place) = place(column) => {
                Transformed::yes(Expr::Column(Column::new_unqualified(format!("#{place}#"))))
            }
            other => Transformed::no(other),
        })
    });
    Some(renamed.ok()?.data)
}
