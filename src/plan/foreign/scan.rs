//! A query to a database: as a table to the optimizer, then as a step that has absorbed others, and as it runs.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchemaRef, Result, TableReference};
use datafusion::datasource::{DefaultTableSource, provider_as_source};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, LogicalPlanBuilder, TableScan, TableType, UserDefinedLogicalNode,
    UserDefinedLogicalNodeCore,
};
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use futures::TryStreamExt;

use crate::federation::ForeignTable;
use crate::federation::select::Select;

const NAME: &str = "Foreign";

struct Provider {
    table: Arc<ForeignTable>,
    schema: SchemaRef,
}

/// A plan that reads a table under `label`, with each column named by `rename`.
pub fn scan_of(
    table: &Arc<ForeignTable>,
    label: &str,
    rename: &mut dyn FnMut(&str) -> String,
) -> crate::error::Result<LogicalPlan> {
    let fields: Vec<_> =
        table.columns.iter().map(|it| Field::new(rename(&it.label()), it.data_type.clone(), true)).collect();
    let source =
        provider_as_source(Arc::new(Provider { table: Arc::clone(table), schema: Arc::new(Schema::new(fields)) }));
    Ok(LogicalPlanBuilder::scan(TableReference::bare(label), source, None)?.build()?)
}

pub(super) fn table_behind(step: &TableScan) -> Option<&ForeignTable> {
    Some(&step.source.downcast_ref::<DefaultTableSource>()?.table_provider.downcast_ref::<Provider>()?.table)
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAME)
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = columns.cloned().unwrap_or_else(|| (0..self.table.columns.len()).collect());
        Ok(FetchExec::of(Select::of(&self.table, columns.iter().copied(), 1), Arc::new(self.schema.project(&columns)?)))
    }
}

/// Its outputs are the columns of its schema.
#[derive(Clone)]
pub(super) struct Fetch {
    pub select: Select,
    pub schema: DFSchemaRef,
}

impl Fetch {
    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        if let LogicalPlan::Extension(extension) = plan { extension.node.as_any().downcast_ref() } else { None }
    }

    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }
}

/// `None` for a step that is no query to a database.
pub fn expected_rows(plan: &LogicalPlan) -> Option<f64> {
    match plan {
        LogicalPlan::TableScan(step) => Some(Select::of(table_behind(step)?, 0..0, 1).rows),
        _ => Some(Fetch::of(plan)?.select.rows),
    }
}

impl UserDefinedLogicalNodeCore for Fetch {
    fn name(&self) -> &str {
        NAME
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        Vec::new()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{NAME}: {}", self.select)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(self.clone())
    }
}

impl fmt::Debug for Fetch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        UserDefinedLogicalNodeCore::fmt_for_explain(self, f)
    }
}

impl PartialEq for Fetch {
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.select, &other.select);
        self.schema == other.schema
            && Arc::ptr_eq(&ours.database, &theirs.database)
            && ours.to_string() == theirs.to_string()
    }
}

impl Eq for Fetch {}

impl PartialOrd for Fetch {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for Fetch {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.schema.hash(state);
    }
}

pub struct FetchPlanner;

#[async_trait]
impl ExtensionPlanner for FetchPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        _: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        Ok(node
            .as_any()
            .downcast_ref::<Fetch>()
            .map(|it| FetchExec::of(it.select.clone(), Arc::clone(it.schema.inner()))))
    }
}

struct FetchExec {
    select: Select,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl FetchExec {
    fn of(select: Select, schema: SchemaRef) -> Arc<dyn ExecutionPlan> {
        let one = Partitioning::UnknownPartitioning(1);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            one,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Arc::new(Self { select, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() })
    }
}

impl fmt::Debug for FetchExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAME)
    }
}

impl DisplayAs for FetchExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "sql={}", self.select.to_string().replace('\n', " "))
    }
}

impl ExecutionPlan for FetchExec {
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

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (select, schema, metrics) =
            (self.select.clone(), self.schema(), BaselineMetrics::new(&self.metrics, partition));
        // Not before the rows are wanted: a query that waits holds a connection.
        let started = async move { crate::error::Result::<_>::Ok(select.database.rows(select.to_string(), schema)) };
        let rows = futures::stream::once(started)
            .try_flatten()
            .inspect_ok(move |batch| metrics.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows.err_into())))
    }
}
