//! A plan that several parts of a query read. Whichever copy is read first runs, and all of them give its rows.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryStreamExt};

use crate::error::Error;

type Plan = Arc<dyn ExecutionPlan>;
type Computed = Result<Arc<(Vec<RecordBatch>, MemoryReservation)>, Error>;

#[derive(Default)]
pub struct SharedRows(OnceLock<(Plan, Shared<BoxFuture<'static, Computed>>)>);

#[derive(Debug)]
pub struct SharedExec {
    input: Plan,
    rows: Arc<SharedRows>,
    properties: Arc<PlanProperties>,
}

impl SharedExec {
    pub(super) fn over(input: Plan, rows: Arc<SharedRows>, partitions: usize) -> Plan {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Arc::new(Self { input, rows, properties: Arc::new(properties) })
    }

    /// Its own, if none has.
    pub fn copy_that_ran(&self) -> &Plan {
        self.rows.0.get().map_or(&self.input, |(input, _)| input)
    }

    pub fn shares_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.rows, &other.rows)
    }
}

async fn compute(input: Plan, context: Arc<TaskContext>) -> Computed {
    let memory = MemoryConsumer::new("shared subplan").register(context.memory_pool());
    let (mut batches, mut rows) = (Vec::new(), execute_stream(input, context)?);
    let mut counter = datafusion::common::utils::memory::RecordBatchMemoryCounter::default();
    while let Some(batch) = rows.try_next().await? {
        memory.try_grow(counter.count_batch(&batch))?;
        batches.push(batch);
    }
    Ok(Arc::new((batches, memory)))
}

impl fmt::Debug for SharedRows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SharedRows")
    }
}

impl DisplayAs for SharedExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for SharedExec {
    fn name(&self) -> &str {
        "Shared"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let input = children.pop().ok_or_else(|| internal_datafusion_err!("a shared plan has one input"))?;
        Ok(Self::over(input, Arc::clone(&self.rows), self.properties.partitioning.partition_count()))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, shared, schema) = (Arc::clone(&self.input), Arc::clone(&self.rows), self.schema());
        let partitions = self.properties.partitioning.partition_count();
        let rows = async move {
            let start = || {
                let task = SpawnedTask::spawn(compute(Arc::clone(&input), context));
                (input, async move { task.await.map_err(Error::from)? }.boxed().shared())
            };
            let computing = shared.0.get_or_init(start).1.clone();
            let computed = computing.await?;
            let own = (partition..computed.0.len()).step_by(partitions).map(move |index| {
                let batch = &computed.0[index];
                let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
                Ok(RecordBatch::try_new_with_options(Arc::clone(&schema), batch.columns().to_vec(), &options)?)
            });
            Ok::<_, DataFusionError>(futures::stream::iter(own))
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::once(rows).try_flatten())))
    }
}
