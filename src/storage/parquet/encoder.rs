//! Writing one Parquet file, with its columns encoded and compressed side by side.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::{
    ArrowColumnWriter, ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves,
};
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::parquet::file::writer::SerializedFileWriter;
use futures::future::try_join_all;
use object_store::buffered::BufWriter;
use tokio::io::AsyncWriteExt;

use crate::error::Result;

/// Small enough that the row groups of one file keep several cores busy.
const ROW_GROUP_ROWS: usize = 256 * 1024;
/// Fewer rows are encoded in less time than it takes to hand them to other threads.
const LEAST_SHARED_ROWS: usize = 2048;
const MOST_TASKS: usize = 32;

pub struct Encoder {
    file: SerializedFileWriter<Vec<u8>>,
    factory: ArrowRowGroupWriterFactory,
    sink: BufWriter,
    /// One for each leaf of the schema, while a row group is open.
    columns: Vec<ArrowColumnWriter>,
    rows_in_group: usize,
}

impl Encoder {
    pub fn new(sink: BufWriter, schema: SchemaRef, properties: WriterProperties) -> Result<Self> {
        // Without Arrow's own schema in the file, other engines read plain strings and not Tarn's string views.
        let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
        let (file, factory) =
            ArrowWriter::try_new_with_options(Vec::new(), schema, options)?.into_serialized_writer()?;
        Ok(Self { file, factory, sink, columns: Vec::new(), rows_in_group: 0 })
    }

    pub async fn write(&mut self, mut batch: RecordBatch) -> Result<()> {
        while batch.num_rows() > 0 {
            if self.rows_in_group == 0 {
                self.columns = self.factory.create_column_writers(self.file.flushed_row_groups().len())?;
            }
            let rows = batch.num_rows().min(ROW_GROUP_ROWS - self.rows_in_group);
            let mut leaves = Vec::new();
            for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                leaves.extend(compute_leaves(field, &column.slice(0, rows))?);
            }
            let work = std::mem::take(&mut self.columns).into_iter().zip(leaves).collect();
            self.columns = each(work, rows, |(mut column, leaf)| Ok(column.write(&leaf).map(|()| column)?)).await?;
            self.rows_in_group += rows;
            if self.rows_in_group == ROW_GROUP_ROWS {
                self.flush().await?;
            }
            batch = batch.slice(rows, batch.num_rows() - rows);
        }
        Ok(())
    }

    /// Ends the row group, and passes it on to the store.
    pub async fn flush(&mut self) -> Result<()> {
        let (columns, rows) = (std::mem::take(&mut self.columns), std::mem::take(&mut self.rows_in_group));
        if rows > 0 {
            let chunks = each(columns, rows, |column| Ok(column.close()?)).await?;
            let mut group = self.file.next_row_group()?;
            chunks.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut group))?;
            group.close()?;
        }
        self.send().await
    }

    pub async fn finish(&mut self) -> Result<()> {
        self.flush().await?;
        self.file.finish()?;
        self.send().await?;
        Ok(self.sink.shutdown().await?)
    }

    async fn send(&mut self) -> Result<()> {
        Ok(self.sink.write_all(&std::mem::take(self.file.inner_mut())).await?)
    }

    pub fn bytes_written(&self) -> u64 {
        self.file.bytes_written() as u64
    }

    /// The most that the open row group will add to the file.
    pub fn bytes_waiting(&self) -> u64 {
        self.columns.iter().map(|column| column.get_estimated_total_bytes() as u64).sum()
    }

    pub fn memory_size(&self) -> usize {
        self.columns.iter().map(ArrowColumnWriter::memory_size).sum()
    }
}

/// Does the same to each column, on the runtime's threads if there are enough rows. The results keep their order.
async fn each<T: Send + 'static, U: Send + 'static>(
    columns: Vec<T>,
    rows: usize,
    work: fn(T) -> Result<U>,
) -> Result<Vec<U>> {
    if rows < LEAST_SHARED_ROWS {
        return columns.into_iter().map(work).collect();
    }
    let (share, mut columns, mut tasks) = (columns.len().div_ceil(MOST_TASKS), columns.into_iter(), Vec::new());
    while columns.len() > 0 {
        let share: Vec<_> = columns.by_ref().take(share).collect();
        tasks.push(tokio::spawn(async move { share.into_iter().map(work).collect::<Result<Vec<_>>>() }));
    }
    let shares = try_join_all(tasks).await?.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(shares.into_iter().flatten().collect())
}
