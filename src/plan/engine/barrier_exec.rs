//! The barrier in a physical plan. It passes rows up unchanged, and lets no filter or projection down and no statistics
//! up, since those are `ExecutionPlan`'s defaults.
//!
//! It always has the same number of partitions and promises no order, so the plan above it says nothing of which files
//! were skipped.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, Statistics, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use futures::TryStreamExt;

use super::barrier::Barrier;
use crate::error::{Condition, Error};

#[derive(Debug)]
pub struct BarrierExec {
    input: Arc<dyn ExecutionPlan>,
    counter: Option<Arc<AtomicU64>>,
    metrics: ExecutionPlanMetricsSet,
    properties: Arc<PlanProperties>,
}

impl BarrierExec {
    pub fn over(
        input: Option<&Arc<dyn ExecutionPlan>>,
        counter: Option<Arc<AtomicU64>>,
        partitions: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = Arc::clone(input.ok_or_else(|| internal_datafusion_err!("a barrier has one input"))?);
        let properties = match counter {
            Some(_) => Arc::clone(input.properties()),
            None => Arc::new(PlanProperties::new(
                EquivalenceProperties::new(input.schema()),
                Partitioning::UnknownPartitioning(partitions),
                EmissionType::Incremental,
                Boundedness::Bounded,
            )),
        };
        Ok(Arc::new(Self { input, counter, properties, metrics: ExecutionPlanMetricsSet::new() }))
    }

    pub fn hides_input(&self) -> bool {
        self.counter.is_none()
    }

    pub fn count(&self, rows: usize) {
        self.counter.as_ref().inspect(|counter| _ = counter.fetch_add(rows as u64, Ordering::Relaxed));
    }
}

impl DisplayAs for BarrierExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for BarrierExec {
    fn name(&self) -> &str {
        if self.hides_input() { "SecurityBarrier" } else { "CountRows" }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![!self.hides_input()]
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

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Self::over(children.first(), self.counter.clone(), self.properties.partitioning.partition_count())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![if self.hides_input() { ChildStats::Skip } else { ChildStats::At(partition) }]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let shown = inputs.first().filter(|_| !self.hides_input());
        Ok(shown.map_or_else(|| Arc::new(Statistics::new_unknown(&self.schema())), Arc::clone))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (counter, metrics) = (self.counter.clone(), BaselineMetrics::new(&self.metrics, partition));
        let (inputs, hides) = (partition..self.input.properties().partitioning.partition_count(), self.hides_input());
        let inputs = inputs.step_by(self.properties.partitioning.partition_count());
        let inputs = inputs.map(|input| self.input.execute(input, Arc::clone(&context))).collect::<Result<Vec<_>>>()?;
        let rows =
            futures::stream::select_all(inputs).map_err(move |error| if hides { without_values(error) } else { error });
        let rows = rows.inspect_ok(move |batch| {
            metrics.record_output(batch.num_rows());
            if let Some(counter) = &counter {
                counter.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}

/// An error about a value usually quotes it.
fn without_values(error: DataFusionError) -> DataFusionError {
    let error = Error::from(error);
    if !error.condition.sqlstate().starts_with("22") && error.condition != Condition::RaiseException {
        return error.into();
    }
    let message = "a row filter, a mask or a protected view failed on a value, which is not shown";
    Error::new(error.condition, message).hint("Its owner can find the value by running its expression.").into()
}

pub(super) struct BarrierPlanner;

#[async_trait]
impl ExtensionPlanner for BarrierPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        node.as_any()
            .downcast_ref::<Barrier>()
            .map(|barrier| {
                BarrierExec::over(inputs.first(), barrier.counter.clone(), session.config().target_partitions())
            })
            .transpose()
    }
}
