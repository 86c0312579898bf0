//! Reading a table: files pruned by the log, then DataFusion's plain Parquet scan, with deletion vectors as row
//! selections.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, BooleanArray, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Field as ArrowField, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::TableParquetOptions;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, DFSchema, Result as EngineResult, ScalarValue, Statistics, TableReference};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{CachedParquetFileReaderFactory, ParquetRowSelection};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::provider_as_source;
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableType};
use datafusion::parquet::arrow::RowNumber;
use datafusion::parquet::arrow::arrow_reader::{RowSelection, RowSelector};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt};
use roaring::RoaringTreemap;

use super::change_feed::CHANGE_TYPE;
use super::conflict::Read;
use super::conform::FileAdapters;
use super::definition::Definition;
use super::file::DataFile;
use super::file_index::{FileIndex, Predicate};
use super::footer;
use super::log::TableLog;
use super::runner::Runner;
use super::schema::Field;
use super::staged::Reads;
use super::table::Table;
use super::vectors;
use crate::error::{Error, Result};
use crate::{err, types};

const CONCURRENT_REQUESTS: usize = 16;
/// Below this a scan is one partition: more would cost more than they gain, and rows come in the order written.
const SMALL_SCAN_BYTES: u64 = 1 << 20;

/// Which rows of a file to read.
#[derive(Clone)]
pub enum Rows {
    /// All that its deletion vector leaves.
    Live,
    Only(Arc<RoaringTreemap>),
    Except(Arc<RoaringTreemap>),
}

/// Its columns are the table's, then those that the `with_` methods add, in the order of the calls.
#[derive(Clone)]
pub struct Scan {
    log: Arc<TableLog>,
    index: Arc<FileIndex>,
    /// For each file. Empty means the live rows of all.
    rows: Vec<Rows>,
    extras: Vec<Extra>,
    schema: SchemaRef,
    reads: Option<Reads>,
    check_files_exist: bool,
}

#[derive(Clone)]
enum Extra {
    /// One value for each file.
    Constant(ArrayRef),
    StoredChangeType,
    Position,
}

impl Scan {
    pub fn of_table(table: &Table) -> Self {
        let index = Arc::clone(table.snapshot.index());
        Self { check_files_exist: table.is_historical, ..Self::of_index(&table.log, index, Vec::new()) }
    }

    pub fn of_files(log: &Arc<TableLog>, definition: &Arc<Definition>, files: Vec<(Arc<DataFile>, Rows)>) -> Self {
        let (files, rows) = files.into_iter().unzip();
        Self::of_index(log, Arc::new(FileIndex::new(Arc::clone(definition), files)), rows)
    }

    fn of_index(log: &Arc<TableLog>, index: Arc<FileIndex>, rows: Vec<Rows>) -> Self {
        let schema = Arc::clone(&index.definition().schema);
        Self { log: Arc::clone(log), index, rows, extras: Vec::new(), schema, reads: None, check_files_exist: false }
    }

    /// Notes what is read, so that the statement's commit can be checked for conflicts.
    pub fn recorded_in(self, reads: &Reads) -> Self {
        Self { reads: Some(reads.clone()), ..self }
    }

    pub(super) fn of_old_files(self) -> Self {
        Self { check_files_exist: true, ..self }
    }

    /// Adds the two columns that name a row: its file's place in the snapshot, and its position in the file.
    pub fn with_row_ids(self) -> Self {
        let places = UInt32Array::from_iter_values((0..).take(self.index.files().len()));
        self.with_constant(Arc::new(places)).with(Extra::Position, DataType::Int64)
    }

    pub fn with_constant(self, by_file: ArrayRef) -> Self {
        let data_type = by_file.data_type().clone();
        self.with(Extra::Constant(by_file), data_type)
    }

    pub(super) fn with_stored_change_type(self) -> Self {
        self.with(Extra::StoredChangeType, types::STRING)
    }

    fn with(mut self, extra: Extra, data_type: DataType) -> Self {
        let field = ArrowField::new(extra_name(self.extras.len()), data_type, true);
        let field =
            Arc::new(if matches!(extra, Extra::Position) { field.with_extension_type(RowNumber) } else { field });
        self.schema = Arc::new(Schema::new([self.schema.fields().as_ref(), &[field]].concat()));
        self.extras.push(extra);
        self
    }

    /// A plan that reads the scan under `label`, with each column named by `rename`.
    pub fn into_plan(mut self, label: &str, mut rename: impl FnMut(&str) -> String) -> Result<LogicalPlan> {
        let renamed = self.schema.fields().iter().map(|field| field.as_ref().clone().with_name(rename(field.name())));
        self.schema = Arc::new(Schema::new(renamed.collect::<Vec<_>>()));
        Ok(LogicalPlanBuilder::scan(TableReference::bare(label), provider_as_source(Arc::new(self)), None)?.build()?)
    }

    /// Reads every row, file after file.
    pub(super) async fn stream(&self, runner: &Runner) -> Result<SendableRecordBatchStream> {
        let columns: Vec<_> = (0..self.schema.fields().len()).collect();
        let plan = self.plan(runner.engine.as_ref(), &columns, &vec![true; self.index.files().len()], 1).await?;
        Ok(execute_stream(plan, runner.engine.task_ctx())?)
    }

    async fn plan(
        &self,
        session: &dyn Session,
        columns: &[usize],
        kept: &[bool],
        partitions: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let chosen: Vec<usize> = (0..kept.len()).filter(|file| kept[*file]).collect();
        if chosen.is_empty() {
            return Ok(Arc::new(EmptyExec::new(Arc::new(self.schema.project(columns)?))));
        }
        let layout = self.layout()?;
        let requests = chosen.iter().map(|file| self.open(*file, &layout.constants)).collect::<Vec<_>>();
        let files: Vec<_> = futures::stream::iter(requests).buffered(CONCURRENT_REQUESTS).try_collect().await?;
        let is_small = files.iter().map(|file| file.object_meta.size).sum::<u64>() < SMALL_SCAN_BYTES;
        let groups = if is_small { 1 } else { partitions };
        let groups = files.chunks(files.len().div_ceil(groups)).map(|group| FileGroup::new(group.to_vec())).collect();

        let mut options =
            TableParquetOptions { global: session.config_options().execution.parquet.clone(), ..Default::default() };
        options.global.coerce_int96 = Some("us".to_owned());
        let footers = session.runtime_env().cache_manager.get_file_metadata_cache();
        let readers = CachedParquetFileReaderFactory::new(Arc::clone(&self.log.store), footers);
        let statistics = self.estimate(&layout, columns, kept, &chosen);
        let source = ParquetSource::new(layout.schema)
            .with_table_parquet_options(options)
            .with_parquet_file_reader_factory(Arc::new(readers));
        let adapters = FileAdapters { fields: layout.stored.into(), mapping: self.index.definition().mapping };
        let config = FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), Arc::new(source))
            .with_file_groups(groups)
            .with_statistics(statistics)
            .with_expr_adapter(Some(Arc::new(adapters)))
            .with_projection_indices(Some(columns.iter().map(|column| layout.places[*column]).collect()))?
            .build();
        let files = DataSourceExec::from_data_source(config);
        let stored = files.schema();
        let renamed = columns.iter().enumerate().map(|(index, column)| {
            let read: Arc<dyn PhysicalExpr> = Arc::new(Column::new(stored.field(index).name(), index));
            (read, self.schema.field(*column).name().clone())
        });
        Ok(Arc::new(ProjectionExec::try_new(renamed, files)?))
    }

    /// DataFusion wants stored columns first, then those that are constant in a file, then those the reader makes.
    fn layout(&self) -> Result<Layout> {
        let definition = self.index.definition();
        let field = |name: &str, data_type: &DataType| Arc::new(ArrowField::new(name, data_type.clone(), true));
        let of_table = |column: usize| field(definition.physical_name(column), definition.data_type(column));
        let mut in_file: Vec<FieldRef> = definition.data_columns().map(of_table).collect();
        let mut stored: Vec<Field> =
            definition.data_columns().map(|column| definition.columns[column].clone()).collect();
        // Always there: without a field that no file has, DataFusion would skip the adapter for a file whose fields
        // only look like the table's.
        in_file.push(field(STORED_CHANGE_TYPE, &types::STRING));
        stored.push(Field::new(CHANGE_TYPE, &types::STRING)?);

        let mut per_file: Vec<FieldRef> = definition.partition_columns.iter().copied().map(of_table).collect();
        let constants = definition.partition_columns.iter().map(|column| self.index.partition_values(*column));
        let mut constants: Vec<ArrayRef> = constants.collect::<Result<_>>()?;
        let mut made = Vec::new();
        let mut names: Vec<String> =
            (0..definition.columns.len()).map(|column| definition.physical_name(column).to_owned()).collect();
        for (index, extra) in self.extras.iter().enumerate() {
            let name = if matches!(extra, Extra::StoredChangeType) {
                STORED_CHANGE_TYPE.to_owned()
            } else {
                extra_name(index)
            };
            match extra {
                Extra::Constant(values) => {
                    per_file.push(field(&name, values.data_type()));
                    constants.push(Arc::clone(values));
                }
                Extra::Position => {
                    made.push(ArrowField::new(&name, DataType::Int64, false).with_extension_type(RowNumber))
                }
                Extra::StoredChangeType => {}
            }
            names.push(name);
        }
        let schema = TableSchema::builder(Arc::new(Schema::new(in_file)))
            .with_table_partition_cols(per_file)
            .with_virtual_columns(made)
            .build();
        let places = names.iter().map(|name| schema.table_schema().index_of(name)).collect::<Result<_, _>>()?;
        Ok(Layout { schema, stored, constants, places })
    }

    async fn open(&self, index: usize, constants: &[ArrayRef]) -> Result<PartitionedFile> {
        let file = &self.index.files()[index];
        let mut object = file.object();
        if self.check_files_exist || file.action.size.is_none() {
            object.size = self.log.object(&object.location).await?.ok_or_else(missing_file)?.size;
        }
        let values =
            constants.iter().map(|values| ScalarValue::try_from_array(values, index)).collect::<Result<_, _>>()?;
        let opened = PartitionedFile::new_from_meta(object).with_partition_values(values);
        let (positions, listed_are_read) = match self.rows.get(index).unwrap_or(&Rows::Live) {
            Rows::Live if file.vector().is_none() => return Ok(opened),
            Rows::Live => (Arc::new(vectors::read(&self.log, file.vector()).await?), false),
            Rows::Except(positions) => (Arc::clone(positions), false),
            Rows::Only(positions) => (Arc::clone(positions), true),
        };
        let rows = footer::physical_rows(&self.log, file).await?;
        Ok(opened.with_extension(ParquetRowSelection::new(selection(&positions, listed_are_read, rows)?)))
    }

    fn estimate(&self, layout: &Layout, columns: &[usize], kept: &[bool], chosen: &[usize]) -> Statistics {
        let rows_of = |index: &usize| {
            let file = &self.index.files()[*index];
            match self.rows.get(*index).unwrap_or(&Rows::Live) {
                Rows::Live => file.live_rows(),
                Rows::Only(positions) => Some(positions.len()),
                Rows::Except(positions) => file.statistics().rows?.checked_sub(positions.len()),
            }
        };
        let rows = chosen.iter().map(rows_of).sum::<Option<u64>>().and_then(|rows| usize::try_from(rows).ok());
        let mut column_statistics = vec![ColumnStatistics::new_unknown(); layout.schema.table_schema().fields().len()];
        let kept = BooleanArray::from(kept.to_vec());
        for column in columns.iter().filter(|column| **column < self.index.definition().columns.len()) {
            column_statistics[layout.places[*column]] = self.index.estimate(*column, &kept, rows);
        }
        Statistics {
            num_rows: rows.map_or(Precision::Absent, Precision::Exact),
            total_byte_size: Precision::Absent,
            column_statistics,
        }
    }
}

const STORED_CHANGE_TYPE: &str = "__tarn_change_type";

fn extra_name(index: usize) -> String {
    format!("__tarn_{index}")
}

struct Layout {
    schema: TableSchema,
    /// The table's field behind each field that files hold.
    stored: Vec<Field>,
    constants: Vec<ArrayRef>,
    /// Where each column of the scan is in `schema`.
    places: Vec<usize>,
}

fn selection(positions: &RoaringTreemap, listed_are_read: bool, rows: u64) -> Result<RowSelection> {
    if positions.max().is_some_and(|last| last >= rows) {
        return Err(err!(DataCorrupted, "a deletion vector of the table names a row past the end of its file"));
    }
    let run = |length: u64, read: bool| RowSelector { row_count: length as usize, skip: !read };
    let mut next = 0;
    let runs = positions.iter().flat_map(|position| {
        let before = position - std::mem::replace(&mut next, position + 1);
        [run(before, !listed_are_read), run(1, listed_are_read)]
    });
    let rest = rows - positions.max().map_or(0, |last| last + 1);
    Ok(runs.chain([run(rest, !listed_are_read)]).collect())
}

/// Names no file: a path can hold a partition value that the reader may not see.
pub(super) fn missing_file() -> Error {
    err!(UndefinedFile, "this version of the table needs files that are gone, most likely removed by VACUUM").hint(
        "Read a newer version. The table property delta.deletedFileRetentionDuration sets how long files are kept.",
    )
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Scan({})", self.log.location)
    }
}

#[async_trait]
impl TableProvider for Scan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> EngineResult<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let schema = DFSchema::try_from(Arc::clone(&self.schema))?;
        let conditions = filters.iter().filter_map(|filter| session.create_physical_expr(filter.clone(), &schema).ok());
        let predicate = Predicate { schema: Arc::clone(&self.schema), conditions: conditions.collect() };
        let kept = self.index.may_match(&predicate);
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let plan = self.plan(session, &columns, &kept, session.config().target_partitions()).await?;
        if let Some(reads) = &self.reads {
            reads.record(Read { table: self.log.location.clone(), index: Arc::clone(&self.index), kept, predicate });
        }
        Ok(plan)
    }
}
