//! The limit on the levels of a recursive query.
//!
//! DataFusion scans the work table once for each level, so that scan does the counting. Each run of the query hands it a
//! new work table, which starts the count again.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use crate::err;

/// The rows of the level before. With a limit, reading them once too often fails the query.
pub fn work_table(name: &str, schema: SchemaRef, most_levels: Option<u32>) -> Arc<dyn TableProvider> {
    let rows = CteWorkTable::new(name, schema);
    match most_levels {
        Some(most_levels) => Arc::new(LimitedTable { rows, most_levels }),
        None => Arc::new(rows),
    }
}

#[derive(Debug)]
struct LimitedTable {
    rows: CteWorkTable,
    most_levels: u32,
}

#[async_trait]
impl TableProvider for LimitedTable {
    fn schema(&self) -> SchemaRef {
        self.rows.schema()
    }

    fn table_type(&self) -> TableType {
        self.rows.table_type()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(LimitedScan::over(self.rows.scan(session, projection, filters, limit).await?, self.most_levels))
    }
}

#[derive(Debug)]
struct LimitedScan {
    rows: Arc<dyn ExecutionPlan>,
    most_levels: u32,
    levels: AtomicU32,
}

impl LimitedScan {
    fn over(rows: Arc<dyn ExecutionPlan>, most_levels: u32) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self { rows, most_levels, levels: AtomicU32::new(0) })
    }
}

impl DisplayAs for LimitedScan {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.rows.fmt_as(format, f)
    }
}

impl ExecutionPlan for LimitedScan {
    fn name(&self) -> &str {
        self.rows.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.rows.properties()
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

    fn with_new_state(&self, work_table: Arc<dyn Any + Send + Sync>) -> Option<Arc<dyn ExecutionPlan>> {
        Some(Self::over(self.rows.with_new_state(work_table)?, self.most_levels))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if self.levels.fetch_add(1, Ordering::Relaxed) >= self.most_levels {
            let error = err!(ProgramLimitExceeded, "a recursive query has not ended after {} levels", self.most_levels);
            return Err(error.hint("If it needs more, write MAX RECURSION LEVEL n before the AS of its CTE.").into());
        }
        self.rows.execute(partition, context)
    }
}
