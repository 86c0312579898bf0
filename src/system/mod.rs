//! Tables that describe the warehouse: `information_schema` in each catalog and in `system`, and the records.
//!
//! A name and a [`Viewer`] come in, and rows go out. The rows are made from what that user may see, so no query over
//! them can meet anyone else's.

mod columns;
mod information_schema;
mod objects;
pub mod records;
pub mod rows;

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
use tarn_catalog::{Identity, Namespace, Privilege, Records, Snapshot};

pub use self::columns::{Described, column_keys};
use crate::delta::Lake;
use crate::err;
use crate::error::Result;

pub const CATALOG: &str = "system";
pub const INFORMATION_SCHEMA: &str = "information_schema";

#[derive(Clone)]
pub struct Viewer {
    pub catalog: Snapshot,
    pub user: Arc<Identity>,
    pub lake: Arc<Lake>,
    pub records: Records,
}

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Its rows are made only when it is read.
pub struct SystemTable {
    schema: SchemaRef,
    read: Box<dyn Fn() -> Batches + Send + Sync>,
}

/// `name` is a full name in lower case.
pub fn table(name: &[String], viewer: Viewer) -> Result<SystemTable> {
    let found = match name {
        [catalog, schema, table] if schema == INFORMATION_SCHEMA => {
            let access = viewer.catalog.access(&viewer.user);
            let within = (catalog != CATALOG).then(|| access.resolve(Namespace::Catalog, &[catalog])).transpose()?;
            if let Some(closed) = within.filter(|catalog| !access.can_see(catalog)) {
                access.require(Privilege::UseCatalog, closed)?;
            }
            let within = within.map(|catalog| catalog.id);
            information_schema::table(table, within, viewer)?
        }
        [_, schema, table] => records::table(schema, table, viewer)?,
        _ => None,
    };
    found.ok_or_else(|| err!(UndefinedTable, "table {} does not exist", name.join(".")))
}

/// The tables of a built-in schema; none for any other.
pub fn table_names(catalog: &str, schema: &str) -> Vec<&'static str> {
    match (catalog, schema) {
        (_, INFORMATION_SCHEMA) => information_schema::names(),
        (CATALOG, _) => records::TABLES.iter().filter(|table| table.schema == schema).map(|table| table.name).collect(),
        _ => Vec::new(),
    }
}

impl SystemTable {
    pub fn into_plan(mut self, mut rename: impl FnMut(&str) -> String) -> Result<LogicalPlan> {
        let renamed = self.schema.fields().iter().map(|field| field.as_ref().clone().with_name(rename(field.name())));
        self.schema = Arc::new(Schema::new(renamed.collect::<Vec<_>>()));
        let provider = StreamingTable::try_new(Arc::clone(&self.schema), vec![Arc::new(self)])?;
        Ok(LogicalPlanBuilder::scan(CATALOG, provider_as_source(Arc::new(provider)), None)?.build()?)
    }
}

impl PartitionStream for SystemTable {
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

impl fmt::Debug for SystemTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SystemTable")
    }
}
