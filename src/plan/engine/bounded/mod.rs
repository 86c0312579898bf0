//! The last rule on a physical plan. It takes over the running of the steps that would use the machine without bound:
//! a `join` whose build side may not fit, a `window` that would hold all its input, an `aggregate` of rows that are in
//! order, and the sources of rows, where a long statement waits for its slot in the queue.

mod aggregate;
mod join;
mod window;

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use crate::delta::scan::ScanExec;
use crate::load::queue::Ticket;

type Plan = Arc<dyn ExecutionPlan>;
type Rows = SendableRecordBatchStream;

#[derive(Debug)]
pub(super) struct Bound;

/// It leaves alone the steps that it has taken over before.
pub fn bounded(plan: Plan) -> Result<Plan> {
    let bound = |step: Plan| {
        let is_source = step.is::<ScanExec>() || step.is::<LazyMemoryExec>() || step.is::<DataSourceExec>();
        let needs_it = is_source
            || step.is::<WindowAggExec>()
            || step.downcast_ref().is_some_and(join::can_split)
            || step.downcast_ref().is_some_and(|it| !aggregate::rising_keys(it).is_empty());
        let is_new = needs_it && step.downcast_delegate().is_none();
        Ok(if is_new { Transformed::yes(BoundedExec::over(step)) } else { Transformed::no(step) })
    };
    Ok(plan.transform_up(bound)?.data)
}

impl PhysicalOptimizerRule for Bound {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        bounded(plan)
    }

    fn name(&self) -> &str {
        "bound"
    }

    fn schema_check(&self) -> bool {
        false
    }
}

/// It passes for the step that it runs.
struct BoundedExec {
    step: Plan,
    /// Those of the copies of the step that do the work.
    metrics: ExecutionPlanMetricsSet,
    build_side: join::BuildSide,
}

impl BoundedExec {
    fn over(step: Plan) -> Plan {
        Arc::new(Self { step, metrics: ExecutionPlanMetricsSet::new(), build_side: join::BuildSide::default() })
    }
}

impl fmt::Debug for BoundedExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.step.fmt(f)
    }
}

impl DisplayAs for BoundedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.step.fmt_as(format, f)
    }
}

impl ExecutionPlan for BoundedExec {
    fn name(&self) -> &str {
        self.step.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.step.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.step.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.step.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.step.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        datafusion::physical_plan::replace_children_if_necessary(Arc::clone(&self.step), children).map(Self::over)
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Arc::clone(&self.step).reset_state().map(Self::over)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        if self.children().is_empty() { self.step.metrics() } else { Some(self.metrics.clone_inner()) }
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<Rows> {
        if self.step.is::<HashJoinExec>() {
            return self.build_side.join(&self.step, partition, context, &self.metrics);
        }
        if let Some(window) = self.step.downcast_ref::<WindowAggExec>() {
            return window::run(window, partition, context, self.metrics.clone());
        }
        if let Some(keys) = self.step.downcast_ref().map(aggregate::rising_keys) {
            return aggregate::run(&self.step, keys, partition, context, self.metrics.clone());
        }
        let config = context.session_config();
        let (ticket, batch_rows) = (config.get_extension::<Ticket>().unwrap_or_default(), config.batch_size());
        let admitted = self.step.execute(partition, context)?.and_then(move |batch| {
            let ticket = Arc::clone(&ticket);
            async move {
                Ok(ticket.pass(batch.num_rows()).await.map(|()| futures::stream::iter(pieces(batch, batch_rows)))?)
            }
        });
        Ok(stream(self.schema(), admitted.try_flatten()))
    }
}

/// A batch in pieces that share no memory, which a sort would count once for each.
fn pieces(batch: RecordBatch, most_rows: usize) -> impl Iterator<Item = Result<RecordBatch>> {
    let rows = batch.num_rows();
    (0..rows).step_by(most_rows).map(move |start| {
        if rows <= most_rows || batch.num_columns() == 0 {
            return Ok(batch.slice(start, most_rows.min(rows - start)));
        }
        let places = UInt64Array::from_iter_values(start as u64..rows.min(start + most_rows) as u64);
        let (schema, columns, _) = take_record_batch(&batch, &places)?.into_parts();
        let apart =
            |column: ArrayRef| column.as_string_view_opt().map_or(Arc::clone(&column), |views| Arc::new(views.gc()));
        Ok(RecordBatch::try_new(schema, columns.into_iter().map(apart).collect())?)
    })
}

fn stream(schema: SchemaRef, batches: impl futures::Stream<Item = Result<RecordBatch>> + Send + 'static) -> Rows {
    Box::pin(RecordBatchStreamAdapter::new(schema, batches.fuse()))
}

/// Starts each partition of a step, whose figures go to `metrics`.
fn start(step: &dyn ExecutionPlan, context: &Arc<TaskContext>, metrics: &ExecutionPlanMetricsSet) -> Result<Vec<Rows>> {
    let partitions = 0..step.properties().partitioning.partition_count();
    let started = partitions.map(|partition| step.execute(partition, Arc::clone(context))).collect();
    step.metrics().iter().flat_map(MetricsSet::iter).for_each(|metric| metrics.register(Arc::clone(metric)));
    started
}

/// A step that gives these rows, once.
fn source(schema: SchemaRef, partitions: Vec<Rows>, order: Option<LexOrdering>) -> Result<Plan> {
    let once = |rows| Arc::new(Once(Arc::clone(&schema), Mutex::new(Some(rows)))) as Arc<dyn PartitionStream>;
    let partitions = partitions.into_iter().map(once).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema, partitions, None, order, false, None)?))
}

struct Once(SchemaRef, Mutex<Option<Rows>>);

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Once")
    }
}

impl PartitionStream for Once {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> Rows {
        let spent = || stream(Arc::clone(&self.0), futures::stream::iter([Err(read_twice())]));
        self.1.lock().take().unwrap_or_else(spent)
    }
}

fn read_twice() -> datafusion::common::DataFusionError {
    internal_datafusion_err!("a step's rows were read twice")
}
