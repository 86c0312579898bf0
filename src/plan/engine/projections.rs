//! Projection pushdown that never computes a value before the filter that guards it.
//!
//! DataFusion's own rule moves a narrowing projection beneath a filter. In `SELECT kind, CAST(a || b AS INT) FROM t
//! WHERE kind = 'number'` the cast would then fail on rows that the query excludes.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::{ProjectionExec, remove_unnecessary_projections, try_embed_projection};

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

const NAME: &str = "ProjectionPushdown";

pub(super) fn guard_pushdown(rule: Rule) -> Rule {
    if rule.name() == NAME { Arc::new(GuardedPushdown) } else { rule }
}

#[derive(Debug)]
struct GuardedPushdown;

impl PhysicalOptimizerRule for GuardedPushdown {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(plan.transform_down(push_down)?.data)
    }

    fn name(&self) -> &str {
        NAME
    }

    fn schema_check(&self) -> bool {
        true
    }
}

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
