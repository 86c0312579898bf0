//! Whether a statement goes to the workers, and which parts of it.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result as EngineResult;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::replace_children_if_necessary;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion_distributed::{DistributedExec, DistributedExt, SessionStateBuilderExt};
use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};
use tarn_catalog::Membership;

use super::codec::Codec;
use super::dispatch::Dispatch;
use super::link::Links;
use super::parcel::ParcelCodec;
use super::placement::Placement;
use super::roster::Roster;
use super::trust::Secret;
use super::{Plan, reshape};
use crate::delta::scan::{Scan, ScanExec, Spread};
use crate::error::Result;
use crate::functions::codec::FunctionCodec;
use crate::plan::engine::barrier::as_barrier;
use crate::plan::engine::bounded;
use crate::plan::{Services, Settings, setting};
use crate::storage::Router;

const DEFAULT_LEAST_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub struct WorkersConfig {
    /// Each is a host and a port.
    pub names: Vec<String>,
    pub secret: Option<String>,
    /// The size of scan from which a statement is distributed.
    pub least_bytes: Option<u64>,
}

impl WorkersConfig {
    /// For before a catalog is made, since a first start that fails after that would never show its password.
    pub fn check(&self, has_registry: bool) -> Result<()> {
        match &self.secret {
            Some(text) if has_registry || !self.names.is_empty() => Secret::of_text(text).map(drop),
            None if !has_registry && !self.names.is_empty() => Err(Secret::missing()),
            _ => Ok(()),
        }
    }
}

/// An endpoint's engines that plan for workers.
pub struct Workers {
    for_large: Arc<SessionState>,
    for_all: Arc<SessionState>,
}

impl Workers {
    /// `None` if there is no way to find any.
    pub async fn find(config: WorkersConfig, services: &Services, router: Router) -> Result<Option<Self>> {
        let registry = services.metastore.membership().map(Membership::registry);
        if registry.is_none() && config.names.is_empty() {
            return Ok(None);
        }
        let of_catalog = || Ok(Secret(services.metastore.key_for(Secret::PURPOSE)));
        let secret = config.secret.as_deref().map_or_else(of_catalog, Secret::of_text)?;
        let roster = Roster::start(config.names, registry, Links::new(secret.trust()?.as_client())).await;
        let codec = Arc::new(Codec {
            functions: FunctionCodec::new(&services.engine),
            lake: Arc::clone(&services.lake),
            router,
            own_folder: Some(services.temporary_folder.clone()),
        });
        let engine = |least_bytes| {
            let planner = Planner { codec: Arc::clone(&codec), roster: Arc::clone(&roster), least_bytes };
            let engine = SessionStateBuilder::new_from_existing(services.engine.as_ref().clone());
            Arc::new(engine.with_query_planner(Arc::new(planner)).build())
        };
        Ok(Some(Self { for_large: engine(config.least_bytes.unwrap_or(DEFAULT_LEAST_BYTES)), for_all: engine(0) }))
    }

    /// `None` for a session that wants no workers.
    pub fn engine(&self, settings: &Settings) -> Option<&Arc<SessionState>> {
        match settings.get(setting::DISTRIBUTION) {
            Some("never") => None,
            Some("always") => Some(&self.for_all),
            _ => Some(&self.for_large),
        }
    }
}

struct Planner {
    codec: Arc<Codec>,
    roster: Arc<Roster>,
    least_bytes: u64,
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> EngineResult<Plan> {
        let alone = self.codec.functions.engine.query_planner();
        let members = if self.is_large(plan, session)? { self.roster.members().await } else { Arc::default() };
        let cores = members.iter().map(|member| member.cores).max();
        let Some((cores, engine)) = cores.zip(session.as_any().downcast_ref::<SessionState>()) else {
            return alone.create_physical_plan(plan, session).await;
        };
        // With one partition DataFusion would plan no exchange of rows, and leave no place to cut.
        let mut engine = engine.clone();
        engine.config_mut().options_mut().execution.target_partitions = cores.max(2);
        engine.config_mut().set_extension(Arc::new(Spread));
        let steps = alone.create_physical_plan(plan, &engine).await?;
        let cutter = Cutter { planner: self, placement: Placement::new(members, self.least_bytes), engine, plan };
        cutter.cut(steps, true).await
    }
}

impl Planner {
    fn is_large(&self, plan: &LogicalPlan, session: &dyn Session) -> EngineResult<bool> {
        let (mut scans, mut hides_rows) = (Vec::new(), false);
        plan.apply_with_subqueries(|step| {
            hides_rows |= as_barrier(step).is_some_and(|barrier| barrier.counter.is_none());
            if let LogicalPlan::TableScan(scan) = step {
                scans.push(scan.clone());
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(scans.iter().any(|step| {
            // Whether a plan is distributed must not tell which files of a protected table a condition skips.
            let filters = if hides_rows { &[] } else { step.filters.as_slice() };
            let is_glance = step.fetch.is_some() && step.filters.is_empty() && self.least_bytes > 0;
            !is_glance && Scan::behind(step).is_some_and(|scan| scan.reads_at_least(self.least_bytes, filters, session))
        }))
    }
}

impl fmt::Debug for Planner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Planner")
    }
}

struct Cutter<'a> {
    planner: &'a Planner,
    placement: Placement,
    engine: SessionState,
    plan: &'a LogicalPlan,
}

impl Cutter<'_> {
    /// Dispatches the largest parts that can travel.
    fn cut(&self, step: Plan, is_root: bool) -> BoxFuture<'_, EngineResult<Plan>> {
        let cutting = async move {
            // A recursive query runs its steps again and again.
            if step.is::<RecursiveQueryExec>() || !self.is_worth_sending(&step)? {
                return Ok(step);
            }
            if !self.can_travel(&step)? {
                let inputs =
                    try_join_all(step.children().into_iter().map(|input| self.cut(Arc::clone(input), false))).await?;
                return replace_children_if_necessary(step, inputs);
            }
            match self.dispatched(Arc::clone(&step)).await? {
                Some(dispatch) if is_root => Ok(dispatch),
                Some(dispatch) => reshape::partitioned_like(dispatch, &step),
                None => Ok(step),
            }
        };
        cutting.boxed()
    }

    /// A scan that a join on the endpoint would filter is better off beside it.
    fn is_worth_sending(&self, part: &Plan) -> EngineResult<bool> {
        let has_join = part.exists(|step| Ok(step.is::<HashJoinExec>()))?;
        let is_worth = |scan: &ScanExec| self.placement.is_large(scan) && (has_join || !scan.scan().waits_for_keys());
        part.exists(|step| Ok(step.downcast_ref().is_some_and(is_worth)))
    }

    fn can_travel(&self, part: &Plan) -> EngineResult<bool> {
        let stays = |step: &Plan| Ok(step.is::<ScalarSubqueryExec>() || step.is::<RecursiveQueryExec>());
        if reshape::is_build_side(part) || part.exists(stays)? {
            return Ok(false);
        }
        let rehearsed = self.planner.codec.rehearse(part);
        Ok(rehearsed.inspect_err(|error| tracing::debug!(%error, step = part.name(), "stays on the endpoint")).is_ok())
    }

    /// `None` if the library finds that it has to run in one task.
    async fn dispatched(&self, part: Plan) -> EngineResult<Option<Plan>> {
        let Planner { codec, roster, .. } = self.planner;
        let mut config = self.engine.config().clone();
        config.set_distributed_worker_resolver(self.placement.clone());
        config.set_distributed_desired_task_count_handler(self.placement.clone());
        config.set_distributed_scale_up_leaf_node_handler(self.placement.clone());
        config.set_distributed_route_tasks_handler(self.placement.clone());
        config.set_distributed_channel_resolver(roster.links.clone());
        config.set_distributed_user_codec(ParcelCodec(Arc::clone(codec)));
        // That would give each input of a union other tasks, and so its files to other workers.
        config.set_distributed_children_isolator_unions(false)?;
        let part = Ready(reshape::gathered(reshape::with_plain_shuffle_keys(part)?));
        let library = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(Arc::clone(self.engine.runtime_env()))
            .with_query_planner(Arc::new(part))
            .with_distributed_planner()
            .build();
        let staged = library.query_planner().create_physical_plan(self.plan, &library).await?;
        if !staged.is::<DistributedExec>() {
            return Ok(None);
        }
        let staged = bounded(reshape::with_keys_beside_joins(staged)?)?;
        Ok(Some(Dispatch::over(staged, library.config().clone(), Arc::clone(codec), Arc::clone(roster))))
    }
}

/// The library takes a plan only from another planner.
#[derive(Debug)]
struct Ready(Plan);

#[async_trait]
impl QueryPlanner for Ready {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> EngineResult<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
