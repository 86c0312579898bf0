//! The step on the endpoint that runs a distributed part of a plan, and afterwards holds what the workers have counted.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result as EngineResult;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::{DistributedMetricsFormat, NetworkBoundaryExt, rewrite_distributed_plan_with_metrics};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::SetOnce;

use super::Plan;
use super::codec::Codec;
use super::roster::Roster;
use crate::error::{Condition, Error, Result};
use crate::load::metrics::METRICS;
use crate::load::queue::Ticket;
use crate::plan::engine::BarrierExec;

/// The figures have arrived when the rows end, unless some task never had to run.
const FIGURES_TIME: Duration = Duration::from_millis(50);

/// What the links need to know of one run.
pub(super) struct Dispatching {
    pub codec: Arc<Codec>,
    failure: SetOnce<Error>,
}

impl Dispatching {
    /// Ends the run at once. Otherwise its other tasks would wait for a plan that never comes.
    pub fn fail(&self, error: Error) -> Error {
        self.failure.set(error.clone()).ok();
        error
    }
}

#[derive(Clone)]
pub(super) struct Dispatch {
    plan: Plan,
    measured: Arc<OnceLock<Plan>>,
    /// With all that the library needs to find and reach the workers.
    config: SessionConfig,
    codec: Arc<Codec>,
    roster: Arc<Roster>,
}

struct Run {
    dispatch: Dispatch,
    dispatching: Arc<Dispatching>,
    ticket: Arc<Ticket>,
    rows: SendableRecordBatchStream,
}

impl Dispatch {
    pub fn over(plan: Plan, config: SessionConfig, codec: Arc<Codec>, roster: Arc<Roster>) -> Plan {
        Arc::new(Self { plan, measured: Arc::default(), config, codec, roster })
    }

    async fn start(self, context: Arc<TaskContext>) -> Result<Run> {
        let ticket = context.session_config().get_extension::<Ticket>().unwrap_or_default();
        ticket.pass_as_long().await?;
        METRICS.distributed_plans.inc();
        let dispatching = Arc::new(Dispatching { codec: Arc::clone(&self.codec), failure: SetOnce::new() });
        let config = self.config.clone().with_extension(Arc::clone(&dispatching)).with_extension(Arc::clone(&ticket));
        let context = TaskContext::default().with_session_config(config).with_runtime(context.runtime_env());
        Ok(Run { rows: self.plan.execute(0, Arc::new(context))?, dispatch: self, dispatching, ticket })
    }

    async fn measure(&self) {
        let measuring =
            rewrite_distributed_plan_with_metrics(Arc::clone(&self.plan), DistributedMetricsFormat::Aggregated);
        if let Ok(Ok(measured)) = tokio::time::timeout(FIGURES_TIME, measuring).await {
            count_remote_rows(&measured, false);
            self.measured.get_or_init(|| measured);
        }
    }
}

impl Run {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        let next = tokio::select! {
            biased;
            next = self.rows.try_next() => next.map_err(Error::from),
            failure = self.dispatching.failure.wait() => Err(failure.clone()),
        };
        match next {
            Ok(Some(batch)) => self.ticket.pass(batch.num_rows()).await.map(|()| Some((batch, self))),
            Ok(None) => {
                self.dispatch.measure().await;
                Ok(None)
            }
            Err(error) if error.condition == Condition::ConnectionFailure => {
                self.dispatch.roster.doubt();
                Err(error)
            }
            Err(error) => Err(error),
        }
    }
}

/// Gives the steps that count rows what their copies on the workers have counted.
fn count_remote_rows(step: &Plan, is_remote: bool) {
    if let Some(barrier) = step.downcast_ref::<BarrierExec>().filter(|_| is_remote) {
        barrier.count(step.metrics().and_then(|metrics| metrics.output_rows()).unwrap_or(0));
    }
    step.children().into_iter().for_each(|input| count_remote_rows(input, is_remote || step.is_network_boundary()));
}

impl fmt::Debug for Dispatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Dispatch {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Dispatch {
    fn name(&self) -> &str {
        "Dispatch"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.plan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![self.measured.get().unwrap_or(&self.plan)]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> EngineResult<Plan> {
        Ok(self)
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        let run = futures::stream::once(self.clone().start(context));
        let batches = run.map_ok(|run| futures::stream::try_unfold(run, Run::next)).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.err_into().fuse())))
    }
}
