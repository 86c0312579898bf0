//! DataFusion as Tarn sets it up. It is given no catalog: every table reaches it inside a plan that the binder made.

mod apply;
pub mod barrier;
mod barrier_exec;
mod bounded;
pub mod growth;
mod guards;
pub mod interrupt;
mod joins;
mod light;
pub mod mark;
mod pool;
mod probe;
pub mod recursion;
mod resources;
mod shared;
mod shared_exec;
mod short_circuit;
pub mod subquery;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result as EngineResult;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{Optimizer, OptimizerContext, OptimizerRule};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;

pub use self::barrier_exec::BarrierExec;
pub use self::bounded::bounded;
pub use self::joins::BuildSideExec;
use self::joins::Sight;
pub use self::light::{gives_no_rows, reads_only_memory, suited_to};
pub use self::resources::{Limits, Resources};
pub use self::shared_exec::SharedExec;
use super::foreign::{FetchPlanner, NoPushdown, push_down};
use super::settings::{Settings, setting};
use crate::delta::scan::Uncached;
use crate::error::Result;
use crate::storage::cache::Cache;
use crate::storage::parquet::CHUNK_ROWS;

/// The rest is left for what the pool does not count: batches in flight, footers and plans.
const POOL_SHARE: f64 = 0.7;
/// Left to itself, a merge takes all the memory that there is, and the steps above it get none.
const SPILLS_MERGED_AT_ONCE: usize = 8;
/// A merge holds four batches for each file, so a core needs room for about a hundred batches of ordinary rows.
const BYTES_PER_BATCH_ROW: usize = 16 << 10;
const LEAST_BATCH_ROWS: usize = 512;

fn build(memory_bytes: u64, cache: &Arc<Cache>, spill_folder: &Path, spill_bytes: u64) -> Result<Arc<SessionState>> {
    let pool_bytes = (memory_bytes as f64 * POOL_SHARE) as usize;
    let runtime = RuntimeEnvBuilder::new()
        .with_temp_file_path(spill_folder)
        .with_max_temp_directory_size(spill_bytes)
        .with_max_spill_merge_fan_in(SPILLS_MERGED_AT_ONCE)
        .with_memory_pool(Arc::new(pool::Pool::new(pool_bytes, Arc::clone(cache))));
    let mut config = SessionConfig::new().with_create_default_catalog_and_schema(false);
    let per_core = pool_bytes / config.target_partitions();
    config = config.with_batch_size((per_core / BYTES_PER_BATCH_ROW).clamp(LEAST_BATCH_ROWS, CHUNK_ROWS));
    let options = config.options_mut();
    options.execution.sort_spill_reservation_bytes = options.execution.sort_spill_reservation_bytes.min(per_core / 8);
    // That check compares nullability, which Tarn does not track.
    options.execution.skip_physical_aggregate_schema_check = true;
    options.execution.use_row_number_estimates_to_optimize_partitioning = true;
    // Tarn orders joins and filters scans by them itself.
    options.optimizer.join_reordering = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    let state = SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime.build_arc()?)
        .with_default_features()
        .with_optimizer_rules(
            Optimizer::new().rules.into_iter().map(barrier::guard_pushdown).map(interrupt::checking).collect(),
        )
        .with_physical_optimizer_rules(PhysicalOptimizer::new().rules.into_iter().map(guards::guard).collect())
        .with_physical_optimizer_rule(Arc::new(bounded::Bound))
        .with_query_planner(Arc::new(Planner));
    Ok(Arc::new(light::attach(state.build())))
}

/// The engine without whatever a session has turned off.
pub fn as_set(engine: &Arc<SessionState>, settings: &Settings) -> Arc<SessionState> {
    let [caches, optimizes, pushes] =
        [setting::CACHE, setting::OPTIMIZER, setting::PUSHDOWN].map(|it| settings.is_on(it));
    if caches && optimizes && pushes {
        return Arc::clone(engine);
    }
    let mut engine = engine.as_ref().clone();
    engine.config_mut().options_mut().optimizer.join_reordering = !optimizes;
    if !caches {
        engine.config_mut().set_extension(Arc::new(Uncached));
    }
    if !pushes {
        engine.config_mut().set_extension(Arc::new(NoPushdown));
    }
    Arc::new(engine)
}

/// Tarn's own rules, for a plan that DataFusion's have been over.
fn improve(mut plan: LogicalPlan) -> EngineResult<LogicalPlan> {
    let mut has_join = false;
    subquery::for_each_plan(&plan, |node| has_join |= matches!(node, LogicalPlan::Join(_)));
    if has_join {
        plan = OptimizeProjections::new().rewrite(joins::arrange(plan, Sight::Full)?, &OptimizerContext::new())?.data;
        plan = joins::by_bucket(plan)?;
    }
    plan = shared::share(plan)?;
    if has_join { joins::link(plan, Sight::Full) } else { Ok(plan) }
}

#[derive(Debug)]
struct Planner;

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let leaves_joins_to_datafusion = session.config_options().optimizer.join_reordering;
        let plan = if session.config().get_extension::<NoPushdown>().is_some() {
            plan.clone()
        } else {
            push_down(plan.clone())?
        };
        let plan = if leaves_joins_to_datafusion { plan } else { improve(plan)? };
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![
            Arc::new(barrier_exec::BarrierPlanner),
            Arc::new(mark::MarkPlanner),
            Arc::new(joins::BucketsPlanner),
            Arc::new(FetchPlanner),
        ]);
        planner.create_physical_plan(&short_circuit::rewrite(plan)?, session).await
    }
}
