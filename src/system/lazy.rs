//! A source of rows that are made only when a plan reads them.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::StreamExt;
use futures::stream::BoxStream;

use crate::error::Result;

type Batches = BoxStream<'static, Result<RecordBatch>>;

pub struct LazyRows {
    schema: SchemaRef,
    read: Box<dyn Fn() -> Batches + Send + Sync>,
}

impl LazyRows {
    pub fn new(schema: SchemaRef, read: impl Fn() -> Batches + Send + Sync + 'static) -> Self {
        Self { schema, read: Box::new(read) }
    }

    /// A plan that reads the rows under `label`, with each column named by `rename`.
    pub fn into_plan(mut self, label: &str, mut rename: impl FnMut(&str) -> String) -> Result<LogicalPlan> {
        let renamed = self.schema.fields().iter().map(|field| field.as_ref().clone().with_name(rename(field.name())));
        self.schema = Arc::new(Schema::new(renamed.collect::<Vec<_>>()));
        let provider = StreamingTable::try_new(Arc::clone(&self.schema), vec![Arc::new(self)])?;
        Ok(LogicalPlanBuilder::scan(label, provider_as_source(Arc::new(provider)), None)?.build()?)
    }
}

impl PartitionStream for LazyRows {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let schema = Arc::clone(&self.schema);
        let renamed =
            (self.read)().map(move |batch| Ok(RecordBatch::try_new(Arc::clone(&schema), batch?.columns().to_vec())?));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), renamed))
    }
}

impl fmt::Debug for LazyRows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LazyRows")
    }
}
