//! The scan as a step of a physical plan. Its partitions share one queue of morsels, so none runs out of work early.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result as EngineResult, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet, Time};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;

use super::Scan;
use super::condition::Condition;
use super::morsel::{self, Morsel};
use super::reader::Reader;
use crate::error::Result;
use crate::storage::parquet::Caching;

const FILES_READ: &str = "files_read";
const GROUPS_READ: &str = "groups_read";
const GROUPS_CACHED: &str = "groups_cached";
const GROUPS_SKIPPED: &str = "groups_skipped";

/// What a scan reads.
pub(super) struct Task {
    pub scan: Scan,
    /// The places of the files that the log could not rule out.
    pub files: Vec<usize>,
    pub filters: Vec<Expr>,
    pub conditions: Vec<Arc<Condition>>,
    /// The scan's columns that come out, and their schema.
    pub outputs: Vec<usize>,
    pub schema: SchemaRef,
    pub caching: Caching,
    /// A look at the first few rows, which should not wait for whole row groups to be decoded.
    pub is_glance: bool,
    pub partitions: usize,
    /// The rows of those files, if the log says.
    pub rows: Option<u64>,
    pub counts: Counts,
}

pub(super) struct Counts {
    all: ExecutionPlanMetricsSet,
    rows: Count,
    pub time: Time,
    pub files_read: Count,
    pub groups_read: Count,
    pub groups_cached: Count,
    pub groups_skipped: Count,
}

impl Default for Counts {
    fn default() -> Self {
        let all = ExecutionPlanMetricsSet::new();
        Self {
            rows: MetricBuilder::new(&all).output_rows(0),
            time: MetricBuilder::new(&all).elapsed_compute(0),
            files_read: MetricBuilder::new(&all).global_counter(FILES_READ),
            groups_read: MetricBuilder::new(&all).global_counter(GROUPS_READ),
            groups_cached: MetricBuilder::new(&all).global_counter(GROUPS_CACHED),
            groups_skipped: MetricBuilder::new(&all).global_counter(GROUPS_SKIPPED),
            all,
        }
    }
}

/// What a scan read and what it passed over.
#[derive(Clone, Copy)]
pub struct ScanWork {
    pub files_read: usize,
    pub files_skipped: usize,
    /// Read, cached and skipped.
    groups: [usize; 3],
}

impl fmt::Display for ScanWork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { files_read, files_skipped, groups: [read, cached, skipped] } = self;
        write!(
            f,
            "files={files_read} read, {files_skipped} skipped; row_groups={read} read, {cached} cached, {skipped} skipped"
        )
    }
}

pub(super) struct Queue(tokio::sync::Mutex<BoxStream<'static, Result<Morsel>>>);

impl Queue {
    pub async fn next(&self) -> Result<Option<Morsel>> {
        self.0.lock().await.try_next().await
    }
}

pub struct ScanExec {
    pub(super) task: Arc<Task>,
    properties: Arc<PlanProperties>,
    /// The queue, once for each partition that has yet to start. One that starts again begins a new run.
    unstarted: Mutex<Vec<Option<Arc<Queue>>>>,
}

impl ScanExec {
    pub(super) fn of(task: Arc<Task>) -> Arc<dyn ExecutionPlan> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&task.schema)),
            Partitioning::UnknownPartitioning(task.partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        Arc::new(Self { task, properties, unstarted: Mutex::default() })
    }

    /// From its own metrics, or from those of its copies on workers.
    pub fn work(&self, metrics: &MetricsSet) -> ScanWork {
        let sum = |name| metrics.sum_by_name(name).map_or(0, |sum| sum.as_usize());
        let files_read = sum(FILES_READ);
        let files_skipped = self.task.scan.index.files().len().saturating_sub(files_read);
        ScanWork { files_read, files_skipped, groups: [GROUPS_READ, GROUPS_CACHED, GROUPS_SKIPPED].map(sum) }
    }

    fn queue(&self, partition: usize) -> Arc<Queue> {
        let mut unstarted = self.unstarted.lock();
        unstarted.get_mut(partition).and_then(Option::take).unwrap_or_else(|| {
            let queue = Arc::new(Queue(morsel::of(Arc::clone(&self.task)).into()));
            *unstarted = (0..self.task.partitions).map(|it| (it != partition).then(|| Arc::clone(&queue))).collect();
            queue
        })
    }
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let Task { scan, filters, outputs, .. } = self.task.as_ref();
        let name = |column: &usize| scan.schema.field(*column).name().as_str();
        writeln!(f, "table={}", scan.label)?;
        writeln!(f, "columns=[{}]", outputs.iter().map(name).collect::<Vec<_>>().join(", "))?;
        if !filters.is_empty() {
            let shown: Vec<_> = filters.iter().map(|filter| filter.human_display().to_string()).collect();
            writeln!(f, "filters=[{}]", shown.join(", "))?;
        }
        if !scan.join_filters.is_empty() {
            let filtered: Vec<_> = scan.join_filters.iter().map(|filter| name(&filter.column)).collect();
            writeln!(f, "join_filters=[{}]", filtered.join(", "))?;
        }
        Ok(())
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "Scan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> EngineResult<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn reset_state(self: Arc<Self>) -> EngineResult<Arc<dyn ExecutionPlan>> {
        Ok(Self::of(Arc::clone(&self.task)))
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], args: &StatisticsArgs) -> EngineResult<Arc<Statistics>> {
        let task = &self.task;
        let is_all = task.conditions.is_empty() && task.scan.join_filters.is_empty();
        let num_rows = match task.rows.and_then(|rows| usize::try_from(rows).ok()) {
            Some(rows) if is_all && (args.partition().is_none() || task.partitions == 1) => Precision::Exact(rows),
            Some(rows) => Precision::Inexact(rows),
            None => Precision::Absent,
        };
        Ok(Arc::new(Statistics { num_rows, ..Statistics::new_unknown(&task.schema) }))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.task.counts.all.clone_inner())
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        let (reader, rows) =
            (Reader::new(Arc::clone(&self.task), self.queue(partition)), self.task.counts.rows.clone());
        let batches = futures::stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|batch| (batch, reader)))
        });
        let batches = batches.inspect_ok(move |batch| rows.add(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::StreamExt::fuse(batches))))
    }
}
