//! A join of two tables that are bucketed alike. Rows can match only within a bucket, so each is joined on its own, and
//! none has to change partition.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, Result, internal_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, TableScan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use futures::{StreamExt, TryStreamExt};

use crate::delta::Scan;
use crate::delta::file_index::Buckets;
use crate::plan::bind::{any_node, is_subquery};
use crate::plan::engine::short_circuit;

const NAME: &str = "Buckets";

#[derive(Clone)]
struct Bucketed(Arc<Parts>);

struct Parts {
    join: LogicalPlan,
    count: u32,
    /// For each bucket that has any, the files of the two sides.
    files: Vec<[Vec<usize>; 2]>,
}

pub fn by_bucket(plan: LogicalPlan) -> Result<LogicalPlan> {
    let split = |step: LogicalPlan| match parts_of(&step) {
        Some(parts) => {
            Transformed::yes(LogicalPlan::Extension(Extension { node: Arc::new(Bucketed(Arc::new(parts))) }))
        }
        None => Transformed::no(step),
    };
    Ok(plan.transform_up_with_subqueries(|step| Ok(split(step)))?.data)
}

/// The join that a step runs bucket by bucket.
pub(super) fn join_behind(step: &LogicalPlan) -> Option<&LogicalPlan> {
    let LogicalPlan::Extension(extension) = step else { return None };
    Some(&extension.node.as_any().downcast_ref::<Bucketed>()?.0.join)
}

fn parts_of(step: &LogicalPlan) -> Option<Parts> {
    let LogicalPlan::Join(join) = step else { return None };
    let alike = |(left, right): &(Expr, Expr)| {
        Some([buckets_of(left, &join.left)?, buckets_of(right, &join.right)?])
            .filter(|[left, right]| left.count == right.count)
    };
    let sides = join.on.iter().filter(|_| !join.null_aware).find_map(alike)?;
    if step
        .exists(|step| Ok(step.expressions().iter().any(|expr| any_node(expr, is_subquery) || expr.contains_outer())))
        .ok()?
    {
        return None;
    }
    let mut files = std::collections::BTreeMap::<_, [Vec<_>; 2]>::new();
    for (side, buckets) in sides.iter().enumerate() {
        buckets
            .by_file
            .iter()
            .enumerate()
            .for_each(|(file, bucket)| files.entry(*bucket).or_default()[side].push(file));
    }
    Some(Parts { join: step.clone(), count: sides[0].count, files: files.into_values().collect() })
}

/// If the key is a table's column as it is, and the steps above that table look at one row at a time.
fn buckets_of(key: &Expr, plan: &LogicalPlan) -> Option<Buckets> {
    let place = plan.schema().maybe_index_of_column(key.clone().unalias().try_as_col()?)?;
    let same = |input: &LogicalPlan| buckets_of(&Expr::Column(input.schema().qualified_field(place).into()), input);
    match plan {
        LogicalPlan::TableScan(step) if step.fetch.is_none() => {
            Scan::behind(step)?.index().buckets(step.projection.as_ref().map_or(place, |columns| columns[place]))
        }
        LogicalPlan::Projection(projection) => buckets_of(&projection.expr[place], &projection.input),
        LogicalPlan::Filter(filter) => same(&filter.input),
        LogicalPlan::SubqueryAlias(alias) => same(&alias.input),
        _ => None,
    }
}

impl Parts {
    fn join_of(&self, bucket: usize) -> Result<LogicalPlan> {
        let mut sides = self.files[bucket].iter();
        let narrowed = self.join.clone().transform_up(|step| match &step {
            LogicalPlan::TableScan(scan) if let Some((whole, files)) = Scan::behind(scan).zip(sides.next()) => {
                let source = provider_as_source(Arc::new(whole.clone().only_of(files.as_slice().into())));
                Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan.clone() })))
            }
            _ => Ok(Transformed::no(step)),
        });
        short_circuit::rewrite(narrowed?.data)
    }
}

impl fmt::Debug for Bucketed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut tables = Vec::new();
        crate::plan::engine::subquery::for_each_plan(&self.0.join, |step| {
            tables.extend(if let LogicalPlan::TableScan(scan) = step {
                Some(scan.table_name.to_string())
            } else {
                None
            });
        });
        write!(f, "tables=[{}], buckets={}", tables.join(", "), self.0.count)
    }
}

impl UserDefinedLogicalNodeCore for Bucketed {
    fn name(&self) -> &str {
        NAME
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        self.0.join.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{NAME}: {self:?}")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}

impl PartialEq for Bucketed {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Bucketed {}

impl PartialOrd for Bucketed {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for Bucketed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.join.hash(state);
    }
}

pub struct BucketsPlanner;

#[async_trait]
impl ExtensionPlanner for BucketsPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        _: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some(join) = node.as_any().downcast_ref::<Bucketed>().cloned() else { return Ok(None) };
        let engine = session.as_any().downcast_ref::<SessionState>().cloned();
        let mut engine = engine.ok_or_else(|| internal_datafusion_err!("a join by buckets needs an engine"))?;
        let partitions = std::mem::replace(&mut engine.config_mut().options_mut().execution.target_partitions, 1);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(join.0.join.schema().inner())),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let (engine, properties) = (Arc::new(engine), Arc::new(properties));
        Ok(Some(Arc::new(BucketsExec { join, engine, properties, metrics: ExecutionPlanMetricsSet::new() })))
    }
}

/// Each of its partitions plans and runs some of the buckets, one after another.
struct BucketsExec {
    join: Bucketed,
    /// It plans for one partition.
    engine: Arc<SessionState>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl fmt::Debug for BucketsExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.join.fmt(f)
    }
}

impl DisplayAs for BucketsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl ExecutionPlan for BucketsExec {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (parts, engine, metrics) =
            (Arc::clone(&self.join.0), Arc::clone(&self.engine), BaselineMetrics::new(&self.metrics, partition));
        let buckets = (partition..parts.files.len()).step_by(self.properties.partitioning.partition_count());
        let joined = futures::stream::iter(buckets).then(move |bucket| {
            let (join, engine, context) = (parts.join_of(bucket), Arc::clone(&engine), Arc::clone(&context));
            async move {
                execute_stream(
                    DefaultPhysicalPlanner::default().create_physical_plan(&join?, engine.as_ref()).await?,
                    context,
                )
            }
        });
        let rows = joined.try_flatten().inspect_ok(move |batch| metrics.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows.fuse())))
    }
}
