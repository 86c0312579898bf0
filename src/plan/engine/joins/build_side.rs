//! The build side of a join that every partition shares. It passes its rows on, and at their end publishes their keys.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use crate::delta::scan::JoinKeys;

/// More would cost more to gather than they are likely to save.
const MOST_KEYS: usize = 8 << 20;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
pub struct BuildSideExec {
    input: Plan,
    gathered: Arc<Gathered>,
}

#[derive(Debug)]
struct Gathered {
    keys: Vec<(Arc<dyn PhysicalExpr>, JoinKeys)>,
    progress: Mutex<Progress>,
}

#[derive(Debug)]
struct Progress {
    /// For each key, its values so far; `None` once it has been given up.
    values: Vec<Option<Vec<ArrayRef>>>,
    rows: usize,
    unfinished: usize,
}

impl BuildSideExec {
    pub fn over(input: Plan, keys: Vec<(Arc<dyn PhysicalExpr>, JoinKeys)>) -> Plan {
        let unfinished = input.properties().partitioning.partition_count();
        let progress = Mutex::new(Progress { values: vec![Some(Vec::new()); keys.len()], rows: 0, unfinished });
        Arc::new(Self { input, gathered: Arc::new(Gathered { keys, progress }) })
    }

    pub fn keys(&self) -> &[(Arc<dyn PhysicalExpr>, JoinKeys)] {
        &self.gathered.keys
    }
}

impl Gathered {
    fn add(&self, batch: &RecordBatch) {
        // If a key cannot be computed, it is for the join to fail.
        let evaluated = self.keys.iter().map(|(key, _)| key.evaluate(batch).ok()?.into_array(batch.num_rows()).ok());
        let evaluated: Vec<_> = evaluated.collect();
        let mut progress = self.progress.lock();
        progress.rows += batch.num_rows();
        let has_room = progress.rows <= MOST_KEYS;
        for (values, more) in progress.values.iter_mut().zip(evaluated) {
            match (values.as_mut(), more.filter(|_| has_room)) {
                (Some(values), Some(more)) => values.push(more),
                _ => *values = None,
            }
        }
    }

    fn finish_partition(&self) {
        let mut progress = self.progress.lock();
        progress.unfinished = progress.unfinished.saturating_sub(1);
        if progress.unfinished == 0 {
            for ((_, keys), values) in self.keys.iter().zip(std::mem::take(&mut progress.values)) {
                keys.publish(values.as_deref());
            }
        }
    }
}

/// Has the partitions of a join share its build side if that is marked as one, and else splits both sides by key.
pub fn choose_modes(plan: Plan) -> Result<Plan> {
    let choose = |step: Plan| {
        let undecided =
            step.downcast_ref::<HashJoinExec>().filter(|join| *join.partition_mode() == PartitionMode::Auto);
        let Some(join) = undecided else { return Ok(Transformed::no(step)) };
        // Keys that are expressions are computed by a projection.
        let left = join.left().downcast_ref::<ProjectionExec>().map_or(join.left(), ProjectionExec::input);
        let mode = if left.is::<BuildSideExec>() { PartitionMode::CollectLeft } else { PartitionMode::Partitioned };
        join.builder().with_partition_mode(mode).build_exec().map(Transformed::yes)
    };
    Ok(plan.transform_up(choose)?.data)
}

impl DisplayAs for BuildSideExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for BuildSideExec {
    fn name(&self) -> &str {
        "BuildSide"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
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
        let input = children.pop().ok_or_else(|| internal_datafusion_err!("a build side has one input"))?;
        Ok(Self::over(input, self.gathered.keys.clone()))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(inputs.first().map_or_else(|| Arc::new(Statistics::new_unknown(&self.schema())), Arc::clone))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (adding, finishing) = (Arc::clone(&self.gathered), Arc::clone(&self.gathered));
        let rows = self.input.execute(partition, context)?.inspect_ok(move |batch| adding.add(batch));
        let end = futures::stream::once(async move { finishing.finish_partition() }).filter_map(|()| async { None });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows.chain(end))))
    }
}
