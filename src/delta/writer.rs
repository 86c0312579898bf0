//! The one writer: rows in the table's own types become zstd Parquet files, split by partition, with statistics.
//!
//! Rows of one partition should come together. Few files are open at once, so scattered rows make many small ones.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{filter, is_not_null, partition as runs_of};
use datafusion::arrow::datatypes::{Field as ArrowField, Schema, SchemaRef};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::LogicalPlan;
use datafusion::parquet::arrow::ArrowSchemaConverter;
use datafusion::parquet::basic::{Compression, Type as PhysicalType, ZstdLevel};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use futures::TryStreamExt;
use object_store::buffered::BufWriter;
use uuid::Uuid;

use super::actions::{FileAction, PartitionValues, Tags, now_millis};
use super::change_feed::CHANGE_TYPE;
use super::conform::conform;
use super::definition::Definition;
use super::partition;
use super::runner::Runner;
use super::schema::{Field, Type};
use super::staged::{NewFiles, Write};
use super::statistics::{Collector, SOUND_BOUNDS_TAG};
use crate::error::Result;
use crate::storage::object_path;
use crate::storage::parquet::Encoder;
use crate::{bail, types};

pub const DEFAULT_FILE_BYTES: u64 = 256 << 20;
/// A file's size is looked at this often as it fills, so that one large batch cannot carry it far past its limit.
const STEPS_PER_FILE: usize = 2;
const LEAST_STEP_ROWS: usize = 256;
/// A column with more distinct values gains little from a dictionary, and building one is most of the time to encode it.
const LARGEST_DICTIONARY: usize = 128 << 10;
/// The least that S3 takes as a part of an upload.
const PART_BYTES: usize = 5 << 20;
const MOST_OPEN_FILES: usize = 32;
const CHANGE_FOLDER: &str = "_change_data";

/// When a file is full.
#[derive(Clone, Copy)]
pub enum Limit {
    Bytes(u64),
    Rows(u64),
}

pub struct Writer {
    files: Arc<NewFiles>,
    definition: Arc<Definition>,
    /// Change files have the change type after the table's columns.
    writes_changes: bool,
    stored_columns: Vec<usize>,
    stored_schema: SchemaRef,
    properties: WriterProperties,
    limit: Limit,
    tags: Tags,
    /// Least recently used first.
    open: Vec<OpenFile>,
    closed: Vec<FileAction>,
    memory: MemoryReservation,
}

struct OpenFile {
    log_path: String,
    partition: PartitionValues,
    parquet: Encoder,
    statistics: Collector,
}

impl Writer {
    pub fn data(write: &Write, runner: &Runner) -> Result<Self> {
        Self::new(write, runner, false)
    }

    pub fn changes(write: &Write, runner: &Runner) -> Result<Self> {
        Self::new(write, runner, true)
    }

    fn new(write: &Write, runner: &Runner, writes_changes: bool) -> Result<Self> {
        let definition = Arc::clone(write.definition());
        let mut stored_columns: Vec<_> =
            definition.data_columns().filter(|c| !definition.data_type(*c).is_null()).collect();
        let stored = stored_columns.iter().map(|column| definition.columns[*column].stored(definition.mapping));
        let mut fields = stored.collect::<Result<Vec<_>>>()?;
        if writes_changes {
            stored_columns.push(definition.columns.len());
            fields.push(ArrowField::new(CHANGE_TYPE, types::STRING, true));
        }
        let stored_schema = Arc::new(Schema::new(fields));
        Ok(Self {
            files: Arc::clone(&write.files),
            writes_changes,
            stored_columns,
            properties: parquet_properties(&stored_schema)?,
            stored_schema,
            limit: Limit::Bytes(definition.properties().target_file_size().unwrap_or(DEFAULT_FILE_BYTES)),
            tags: Tags::from([(SOUND_BOUNDS_TAG.to_owned(), Some("true".to_owned()))]),
            open: Vec::new(),
            closed: Vec::new(),
            memory: MemoryConsumer::new("Parquet writer").register(&runner.engine.runtime_env().memory_pool),
            definition,
        })
    }

    pub fn with_limit(self, limit: Limit) -> Self {
        Self { limit, ..self }
    }

    pub fn with_tags(mut self, tags: Tags) -> Self {
        self.tags.extend(tags);
        self
    }

    /// Returns how many rows there were.
    pub async fn write_all(
        &mut self,
        mut rows: SendableRecordBatchStream,
        mut written: impl FnMut(u64) + Send,
    ) -> Result<u64> {
        let mut count = 0;
        while let Some(batch) = rows.try_next().await? {
            self.write(batch.columns()).await?;
            count += batch.num_rows() as u64;
            written(count);
        }
        Ok(count)
    }

    pub async fn write(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let rows = columns.first().map_or(0, |column| column.len());
        if rows == 0 {
            return Ok(());
        }
        let definition = Arc::clone(&self.definition);
        let mut columns = columns.to_vec();
        for (index, field) in definition.columns.iter().enumerate() {
            columns[index] = conform(&columns[index], definition.data_type(index), None)?;
            if !self.writes_changes {
                check_nulls(&field.name, field.nullable, &field.data_type, &columns[index])?;
            }
        }
        let keys: Vec<_> = definition.partition_columns.iter().map(|column| Arc::clone(&columns[*column])).collect();
        let runs = if keys.is_empty() { std::iter::once(0..rows).collect() } else { runs_of(&keys)?.ranges() };
        let row_bytes =
            columns.iter().map(|column| column.get_array_memory_size()).sum::<usize>().div_ceil(rows).max(1);
        for mut run in runs {
            let partition = self.partition_of(&columns, run.start)?;
            while !run.is_empty() {
                let mut file = self.take_file(&partition).await?;
                let room = match self.limit {
                    Limit::Rows(most) => usize::try_from(most - file.statistics.rows()).unwrap_or(usize::MAX),
                    Limit::Bytes(most) => (most as usize / STEPS_PER_FILE / row_bytes).max(LEAST_STEP_ROWS),
                };
                let length = run.len().min(room);
                let part: Vec<_> = columns.iter().map(|column| column.slice(run.start, length)).collect();
                run.start += length;
                self.append(&mut file, &part).await?;
                if self.is_full(&mut file).await? { self.close(file).await? } else { self.open.push(file) }
            }
        }
        self.account_for_memory().await
    }

    pub async fn finish(mut self) -> Result<Vec<FileAction>> {
        for file in std::mem::take(&mut self.open) {
            self.close(file).await?;
        }
        Ok(self.closed)
    }

    fn partition_of(&self, columns: &[ArrayRef], row: usize) -> Result<PartitionValues> {
        let value = |&column: &usize| {
            let Field { name, nullable, .. } = &self.definition.columns[column];
            let text = partition::format(&columns[column], row)?;
            if text.is_none() && !nullable {
                bail!(
                    NotNullViolation,
                    "Delta stores an empty partition value as NULL, and column \"{name}\" is NOT NULL"
                );
            }
            Ok((self.definition.physical_name(column).to_owned(), text))
        };
        self.definition.partition_columns.iter().map(value).collect()
    }

    async fn take_file(&mut self, partition: &PartitionValues) -> Result<OpenFile> {
        if let Some(index) = self.open.iter().rposition(|file| file.partition == *partition) {
            return Ok(self.open.remove(index));
        }
        if self.open.len() >= MOST_OPEN_FILES {
            let oldest = self.open.remove(0);
            self.close(oldest).await?;
        }
        let folders = self.definition.partition_columns.iter().map(|column| {
            let name = self.definition.physical_name(*column);
            partition::folder(name, partition.get(name).and_then(Option::as_deref))
        });
        let name = format!("part-{:05}-{}.zstd.parquet", self.closed.len() + self.open.len(), Uuid::new_v4());
        let segments: Vec<_> =
            self.writes_changes.then(|| CHANGE_FOLDER.to_owned()).into_iter().chain(folders).chain([name]).collect();
        let log_path = partition::log_path(&segments.join("/"));
        let log = &self.files.log;
        let path = object_path(&log.location.join(&log_path)?)?;
        self.files.add(path.clone());

        let sink = BufWriter::with_capacity(Arc::clone(&log.store), path, PART_BYTES).with_max_concurrency(2);
        let parquet = Encoder::new(sink, Arc::clone(&self.stored_schema), self.properties.clone())?;
        Ok(OpenFile { log_path, partition: partition.clone(), parquet, statistics: Collector::new(&self.definition)? })
    }

    async fn append(&mut self, file: &mut OpenFile, columns: &[ArrayRef]) -> Result<()> {
        let stored = self.stored_columns.iter().zip(self.stored_schema.fields());
        let stored =
            stored.map(|(column, field)| conform(&columns[*column], field.data_type(), None)).collect::<Result<_>>()?;
        file.parquet.write(RecordBatch::try_new(Arc::clone(&self.stored_schema), stored)?).await?;
        if self.writes_changes { Ok(()) } else { file.statistics.update(columns) }
    }

    async fn is_full(&mut self, file: &mut OpenFile) -> Result<bool> {
        let most = match self.limit {
            Limit::Rows(most) => return Ok(file.statistics.rows() >= most),
            Limit::Bytes(most) => most,
        };
        // Buffered rows are not compressed yet, so only a flush tells how large the file really is.
        if file.parquet.bytes_written() + file.parquet.bytes_waiting() >= most {
            file.parquet.flush().await?;
        }
        Ok(file.parquet.bytes_written() >= most - most / 8)
    }

    async fn account_for_memory(&mut self) -> Result<()> {
        let buffered = self.open.iter().map(|file| file.parquet.memory_size()).sum();
        if self.memory.try_resize(buffered).is_err() {
            for file in &mut self.open {
                file.parquet.flush().await?;
            }
            self.memory.free();
        }
        Ok(())
    }

    async fn close(&mut self, mut file: OpenFile) -> Result<()> {
        file.parquet.finish().await?;
        let mut action = FileAction {
            path: file.log_path,
            partition_values: Some(file.partition),
            size: Some(file.parquet.bytes_written()),
            ..FileAction::default()
        };
        if !self.writes_changes {
            action.modification_time = Some(now_millis());
            action.stats = Some(file.statistics.finish()?);
            action.tags = Some(self.tags.clone());
        }
        self.closed.push(action);
        Ok(())
    }
}

fn parquet_properties(schema: &Schema) -> Result<WriterProperties> {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_dictionary_page_size_limit(LARGEST_DICTIONARY);
    // A footer's bounds leave NaN out, and other readers would skip its rows by them. The log has the true bounds.
    for leaf in ArrowSchemaConverter::new().convert(schema)?.columns() {
        if matches!(leaf.physical_type(), PhysicalType::FLOAT | PhysicalType::DOUBLE) {
            properties = properties.set_column_statistics_enabled(leaf.path().clone(), EnabledStatistics::None);
        }
    }
    Ok(properties.build())
}

/// Enforces NOT NULL at every depth. A NULL parent excuses what is inside it.
fn check_nulls(name: &str, nullable: bool, declared: &Type, array: &ArrayRef) -> Result<()> {
    if !nullable && array.logical_null_count() > 0 {
        bail!(NotNullViolation, "NULL in column \"{name}\" violates its NOT NULL constraint");
    }
    if !declared.forbids_nulls_inside() {
        return Ok(());
    }
    let present = filter(array, &is_not_null(array)?)?;
    let inside = |values: &ArrayRef, offsets: &[i32]| {
        let (first, last) = (offsets[0] as usize, offsets[offsets.len() - 1] as usize);
        values.slice(first, last - first)
    };
    match declared {
        Type::Struct { fields } => fields.iter().zip(present.as_struct().columns()).try_for_each(|(field, member)| {
            check_nulls(&format!("{name}.{}", field.name), field.nullable, &field.data_type, member)
        }),
        Type::Array { element_type, contains_null } => {
            let list = present.as_list::<i32>();
            check_nulls(
                &format!("{name}.element"),
                *contains_null,
                element_type,
                &inside(list.values(), list.value_offsets()),
            )
        }
        Type::Map { value_type, value_contains_null, .. } => {
            let map = present.as_map();
            check_nulls(
                &format!("{name}.value"),
                *value_contains_null,
                value_type,
                &inside(map.values(), map.value_offsets()),
            )
        }
        Type::Primitive(_) => Ok(()),
    }
}

/// Fails where [`Writer::write`] would refuse the rows.
pub fn check(definition: &Definition, columns: &[ArrayRef]) -> Result<()> {
    definition.columns.iter().enumerate().try_for_each(|(index, field)| {
        let column = conform(&columns[index], definition.data_type(index), None)?;
        check_nulls(&field.name, field.nullable, &field.data_type, &column)
    })
}

/// Writes a plan's rows as new files of `write`, and returns how many there were.
pub async fn append(write: &mut Write, rows: &LogicalPlan, runner: &Runner) -> Result<u64> {
    let mut writer = Writer::data(write, runner)?;
    let count =
        writer.write_all(runner.stream(rows).await?, |count| (runner.progress)("rows written", count, 0)).await?;
    write.added.extend(writer.finish().await?);
    let files = write.added.len() as u64;
    write.metrics.extend([("numFiles", files), ("numOutputRows", count), ("numOutputBytes", write.added_bytes())]);
    Ok(count)
}
