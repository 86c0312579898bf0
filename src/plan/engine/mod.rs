//! DataFusion as Tarn sets it up. It is given no catalog: every table reaches it inside a plan that the binder made.

mod apply;
pub mod barrier;
mod barrier_exec;
mod guards;
mod light;
pub mod recursion;
mod short_circuit;
pub mod subquery;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result as EngineResult;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;

pub use self::barrier_exec::BarrierExec;
pub use self::light::{reads_only_memory, suited_to};
use crate::error::Result;
use crate::storage::Store;

/// The rest is left for what the pool does not count: batches in flight, caches and plans.
const POOL_SHARE: f64 = 0.7;
const DEFAULT_FOOTER_CACHE_BYTES: u64 = 256 << 20;

pub struct Limits<'a> {
    pub memory_bytes: Option<u64>,
    pub cache_bytes: Option<u64>,
    pub spill_folder: &'a Path,
}

pub fn build(store: Store, limits: &Limits) -> Result<Arc<SessionState>> {
    let as_size = |bytes: u64| usize::try_from(bytes).unwrap_or(usize::MAX);
    let mut runtime = RuntimeEnvBuilder::new()
        .with_temp_file_path(limits.spill_folder)
        .with_metadata_cache_limit(as_size(limits.cache_bytes.unwrap_or(DEFAULT_FOOTER_CACHE_BYTES)));
    if let Some(bytes) = limits.memory_bytes {
        runtime = runtime.with_memory_limit(as_size(bytes), POOL_SHARE);
    }
    let runtime = runtime.build_arc()?;
    runtime.register_object_store(ObjectStoreUrl::local_filesystem().as_ref(), store);

    let mut config = SessionConfig::new().with_create_default_catalog_and_schema(false);
    // That check compares nullability, which Tarn does not track.
    config.options_mut().execution.skip_physical_aggregate_schema_check = true;
    let state = SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_default_features()
        .with_optimizer_rules(Optimizer::new().rules.into_iter().map(barrier::guard_pushdown).collect())
        .with_physical_optimizer_rules(PhysicalOptimizer::new().rules.into_iter().map(guards::guard).collect())
        .with_query_planner(Arc::new(Planner));
    Ok(Arc::new(light::attach(state.build())))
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
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(barrier_exec::BarrierPlanner)]);
        planner.create_physical_plan(&short_circuit::rewrite(plan.clone())?, session).await
    }
}
