//! The scan of files other than Parquet. One thread cuts a file into blocks, and all cores decode them. Rows come out in
//! the order of the files.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result as EngineResult};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tarn_files::{Block, File, Reader};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio_util::task::AbortOnDropHandle;

use super::audience::Audience;
use crate::error::{Error, Result};
use crate::load::queue::Ticket;
use crate::types::same_name;

/// So that a folder of small remote files is not read one round trip at a time.
const FILES_AHEAD: usize = 4;
/// Each block in flight is a few MiB that the pool does not count.
const MOST_DECODERS: usize = 16;

#[derive(Clone)]
pub struct FileScan {
    reader: Arc<Reader>,
    files: Arc<[Arc<dyn File>]>,
    schema: SchemaRef,
    /// The reader's columns that come first. A folder's value takes the place of a column of its name.
    read: Vec<usize>,
    /// The rest, each with a value for each file.
    constants: Vec<ArrayRef>,
    audience: Audience,
}

impl FileScan {
    pub fn new(
        reader: Arc<Reader>,
        files: Vec<Arc<dyn File>>,
        constants: Vec<(String, ArrayRef)>,
        audience: Audience,
    ) -> Self {
        let found = reader.schema();
        let folders = constants.split_last().map_or(&[][..], |(_, folders)| folders);
        let is_replaced = |column: &usize| folders.iter().any(|(name, _)| same_name(name, found.field(*column).name()));
        let read: Vec<_> = (0..found.fields().len()).filter(|column| !is_replaced(column)).collect();
        let added = constants.iter().map(|(name, values)| Field::new(name, values.data_type().clone(), true));
        let fields: Vec<_> = read.iter().map(|column| found.field(*column).clone()).chain(added).collect();
        let constants = constants.into_iter().map(|(_, values)| values).collect();
        Self { reader, files: files.into(), schema: Arc::new(Schema::new(fields)), read, constants, audience }
    }

    pub fn into_plan(mut self, mut rename: impl FnMut(&str) -> String) -> Result<LogicalPlan> {
        let renamed = self.schema.fields().iter().map(|field| field.as_ref().clone().with_name(rename(field.name())));
        self.schema = Arc::new(Schema::new(renamed.collect::<Vec<_>>()));
        Ok(LogicalPlanBuilder::scan("files", provider_as_source(Arc::new(self)), None)?.build()?)
    }

    fn constant_fields(&self) -> Schema {
        Schema::new(&self.schema.fields()[self.read.len()..])
    }

    /// The files whose folders and `_metadata` do not rule them out.
    fn matching(&self, session: &dyn Session, filters: &[Expr]) -> EngineResult<Vec<usize>> {
        let by_file = RecordBatch::try_new(Arc::new(self.constant_fields()), self.constants.clone())?;
        let (schema, mut kept) = (DFSchema::try_from(by_file.schema())?, Vec::from_iter(0..self.files.len()));
        for filter in filters {
            // One that fails here may not fail on the rows that reach it.
            let verdicts = session.create_physical_expr(filter.clone(), &schema).and_then(|it| it.evaluate(&by_file));
            let Ok(verdicts) = verdicts.and_then(|it| it.into_array(self.files.len())) else { continue };
            let Some(verdicts) = verdicts.as_boolean_opt().map(Vec::from_iter) else { continue };
            kept.retain(|file| verdicts[*file] == Some(true));
        }
        Ok(kept)
    }
}

impl fmt::Debug for FileScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FileScan")
    }
}

#[async_trait]
impl TableProvider for FileScan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> EngineResult<Vec<TableProviderFilterPushDown>> {
        let constants = self.constant_fields();
        let support = |filter: &&Expr| {
            let is_by_file = filter.column_refs().iter().all(|column| constants.index_of(&column.name).is_ok());
            match is_by_file && !filter.is_volatile() && !filter.contains_outer() {
                true => TableProviderFilterPushDown::Inexact,
                false => TableProviderFilterPushDown::Unsupported,
            }
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let outputs = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let schema = Arc::new(self.schema.project(&outputs)?);
        let task =
            Task { scan: self.clone(), files: self.matching(session, filters)?, outputs, schema: Arc::clone(&schema) };
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![Arc::new(task)], None, [], false, limit)?))
    }
}

#[derive(Clone, Debug)]
struct Task {
    scan: FileScan,
    files: Vec<usize>,
    outputs: Vec<usize>,
    schema: SchemaRef,
}

type Blocks = Box<dyn Iterator<Item = tarn_files::Result<Block>> + Send>;

impl Task {
    /// Starts on a file at once, and stays one block ahead.
    fn cut(&self, file: usize) -> BoxStream<'static, Result<(usize, Block)>> {
        let projection: Arc<[usize]> =
            self.outputs.iter().filter_map(|column| self.scan.read.get(*column)).copied().collect();
        let (reader, stored) = (Arc::clone(&self.scan.reader), Arc::clone(&self.scan.files[file]));
        let (sender, mut receiver) = mpsc::channel(1);
        let cutting = AbortOnDropHandle::new(tokio::spawn(async move {
            let mut blocks: Blocks = spawn_blocking(move || reader.blocks(stored, projection)).await??;
            while let Ok(place) = sender.reserve().await {
                let (Some(block), rest) = spawn_blocking(move || (blocks.next(), blocks)).await? else { break };
                place.send(Ok((file, block?)));
                blocks = rest;
            }
            Ok::<_, Error>(())
        }));
        let failure = stream::once(async { cutting.await?.map(|()| None) }).filter_map(|end| async { end.transpose() });
        stream::poll_fn(move |context| receiver.poll_recv(context)).chain(failure).boxed()
    }

    /// The block's rows, in batches of the engine's size.
    fn decode(&self, file: usize, block: Block, batch_rows: usize) -> Result<Vec<Result<RecordBatch>>> {
        let rows = block.decode()?;
        let (task, file) = (self, u32::try_from(file).unwrap_or(u32::MAX));
        let batch = |start: usize| {
            let part = rows.slice(start, batch_rows.min(rows.num_rows() - start));
            let mut read = part.columns().iter().cloned();
            let column = |column: &usize| match column.checked_sub(task.scan.read.len()) {
                Some(at) => Some(take(&task.scan.constants[at], &UInt32Array::from_value(file, part.num_rows()), None)),
                None => read.next().map(Ok),
            };
            let columns = task.outputs.iter().filter_map(column).collect::<Result<_, _>>()?;
            let options = RecordBatchOptions::new().with_row_count(Some(part.num_rows()));
            Ok(RecordBatch::try_new_with_options(Arc::clone(&task.schema), columns, &options)?)
        };
        Ok((0..rows.num_rows()).step_by(batch_rows).map(batch).collect())
    }
}

impl PartitionStream for Task {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let config = context.session_config();
        let (batch_rows, decoders) = (config.batch_size(), config.target_partitions().min(MOST_DECODERS) + 1);
        let ticket: Arc<Ticket> = config.get_extension().unwrap_or_default();
        let (task, scan) = (Arc::new(self.clone()), self.scan.clone());
        let (mut done, total) = (0, self.files.iter().map(|file| scan.files[*file].size()).sum::<u64>());

        let cutter = Arc::clone(&task);
        let cut = stream::iter(self.files.clone()).map(move |file| std::future::ready(cutter.cut(file)));
        let decode = move |cut: Result<(usize, Block)>| {
            if let (Some(progress), Ok((_, block))) = (&task.scan.audience.progress, &cut) {
                done += block.bytes_read();
                progress("MiB read", done >> 20, total >> 20);
            }
            let task = Arc::clone(&task);
            spawn_blocking(move || cut.and_then(|(file, block)| task.decode(file, block, batch_rows)))
        };
        let decoded = cut.buffered(FILES_AHEAD).flatten().map(decode).buffered(decoders);
        let batches = decoded.map(Some).chain(stream::iter([None])).map(move |decoded| {
            let FileScan { reader, audience, .. } = &scan;
            audience.hear(if decoded.is_some() { reader.take_notices() } else { reader.take_last_notices() });
            decoded.unwrap_or(Ok(Ok(Vec::new())))?.map(stream::iter).map_err(|error| audience.failure(error))
        });
        let admitted = batches.try_flatten().and_then(move |batch| {
            let ticket = Arc::clone(&ticket);
            async move { ticket.pass(batch.num_rows()).await.map(|()| batch) }
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), admitted.err_into()))
    }
}
