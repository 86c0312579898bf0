//! Three of DataFusion's physical rules, held back where they would change a query's outcome or undo Tarn's own.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::{ProjectionExec, remove_unnecessary_projections, try_embed_projection};

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

pub(super) fn guard(rule: Rule) -> Rule {
    match rule.name() {
        "ProjectionPushdown" => Arc::new(Guarded { rule, step: |_, plan, _| Ok(plan.transform_down(push_down)?.data) }),
        "aggregate_statistics" => Arc::new(Guarded { rule, step: count_from_statistics }),
        "join_selection" => Arc::new(Guarded { rule, step: select_joins }),
        _ => rule,
    }
}

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
struct Guarded {
    rule: Rule,
    step: fn(&Rule, Plan, &ConfigOptions) -> Result<Plan>,
}

impl PhysicalOptimizerRule for Guarded {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        (self.step)(&self.rule, plan, config)
    }

    fn name(&self) -> &str {
        self.rule.name()
    }

    fn schema_check(&self) -> bool {
        self.rule.schema_check()
    }
}

fn select_joins(rule: &Rule, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    if config.optimizer.join_reordering { rule.optimize(plan, config) } else { super::joins::choose_modes(plan) }
}

/// Only plain counts are taken from statistics. After `WHERE a = 4` DataFusion holds it as exact that `a` has one
/// distinct value, even if no row passes.
fn count_from_statistics(rule: &Rule, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let needs_values = |step: &Plan| {
        let calls = step.downcast_ref::<AggregateExec>().map(AggregateExec::aggr_expr).unwrap_or_default();
        Ok(calls.iter().any(|call| call.is_distinct() || call.fun().name() != "count"))
    };
    if plan.exists(needs_values)? { Ok(plan) } else { rule.optimize(plan, config) }
}

/// DataFusion moves a narrowing projection beneath a filter. In `SELECT kind, CAST(a || b AS INT) FROM t WHERE kind =
/// 'number'` the cast would then fail on rows that the query excludes.
fn push_down(plan: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    // Stacked projections are merged as they move, so they are judged together.
    let (mut computes, mut beneath) = (false, &plan);
    while let Some(projection) = beneath.downcast_ref::<ProjectionExec>() {
        computes |= projection.expr().iter().any(|output| !output.expr.is::<Column>());
        beneath = projection.input();
    }
    if !computes || !beneath.is::<FilterExec>() {
        return remove_unnecessary_projections(plan);
    }
    // The filter can still drop the columns that only it needed.
    let narrowed = plan.downcast_ref::<ProjectionExec>().and_then(|projection| {
        let filter = projection.input().downcast_ref::<FilterExec>().filter(|filter| filter.projection().is_none())?;
        try_embed_projection(projection, filter).transpose()
    });
    Ok(narrowed.transpose()?.map_or(Transformed::no(plan), Transformed::yes))
}
