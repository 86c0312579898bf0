//! A task's plan on a worker, behind stand-ins.
//!
//! The library keeps a plan in a cache for a while after its query has ended, and takes a panic for the end of the rows.
//! So it is given stand-ins of the same shape. They let go of the real steps, with their memory and their threads, as soon
//! as the endpoint hangs up, and turn every failure into an error that can be sent.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::Result as EngineResult;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Plan;
use super::link::for_sending;
use crate::err;
use crate::error::{Error, Result};
use crate::plan::engine::bounded;

tokio::task_local! {
    /// Set while a plan is received. It is cancelled when the endpoint that sent the plan hangs up.
    pub(super) static HUNG_UP: CancellationToken;
}

type Steps = Arc<Mutex<Vec<Plan>>>;

struct StandIn {
    steps: Steps,
    place: usize,
    properties: Arc<PlanProperties>,
    children: Vec<Plan>,
    hung_up: CancellationToken,
}

pub(super) fn supervised(plan: Plan) -> Result<Plan> {
    let hung_up = HUNG_UP.try_get().map_err(|_| err!(Internal, "a plan came without its endpoint"))?;
    let steps = Steps::default();
    let root = stand_in(&bounded(plan)?, &steps, &hung_up);
    tokio::spawn(async move {
        hung_up.cancelled().await;
        steps.lock().clear();
    });
    Ok(root)
}

fn stand_in(step: &Plan, steps: &Steps, hung_up: &CancellationToken) -> Plan {
    let children = step.children().into_iter().map(|child| stand_in(child, steps, hung_up)).collect();
    let (mut all, real) = (steps.lock(), step.properties());
    let properties = PlanProperties::new(
        EquivalenceProperties::new(step.schema()),
        Partitioning::UnknownPartitioning(real.partitioning.partition_count()),
        real.emission_type,
        real.boundedness,
    );
    all.push(Arc::clone(step));
    let (steps, place, hung_up) = (Arc::clone(steps), all.len() - 1, hung_up.clone());
    Arc::new(StandIn { steps, place, properties: Arc::new(properties), children, hung_up })
}

fn abandoned() -> Error {
    err!(ConnectionFailure, "a worker lost its connection to the endpoint")
}

impl StandIn {
    fn step(&self) -> Option<Plan> {
        self.steps.lock().get(self.place).cloned()
    }
}

impl fmt::Debug for StandIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for StandIn {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for StandIn {
    fn name(&self) -> &str {
        "StandIn"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.children.iter().collect()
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

    fn metrics(&self) -> Option<MetricsSet> {
        self.step()?.metrics()
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        let step = self.step().ok_or_else(|| for_sending(abandoned()))?;
        let rows = AssertUnwindSafe(step.execute(partition, context).map_err(for_sending)?).catch_unwind();
        let batches = futures::stream::try_unfold((rows, self.hung_up.clone()), |(mut rows, hung_up)| async move {
            let next = hung_up.run_until_cancelled(rows.next()).await.ok_or_else(abandoned)?;
            let next = next.transpose().map_err(|_| err!(Internal, "a task panicked on a worker"))?;
            Result::<_>::Ok(next.transpose()?.map(|batch| (batch, (rows, hung_up))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.map(|batch| batch.map_err(for_sending)).fuse(),
        )))
    }
}
