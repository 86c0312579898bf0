//! Reading a table.
//!
//! For `SELECT ... FROM t JOIN u ON t.k = u.k WHERE t.day = ...` the log's statistics rule out files while the query is
//! planned. When it runs, `morsel` waits for the join's `keys`, rules out more files, then row groups and pages, and
//! deals out the rest. Each partition's `reader` tests each `condition` on packed chunks, and unpacks the rows that pass.

mod condition;
mod exec;
mod keys;
mod morsel;
mod reader;
mod travel;

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Field as ArrowField, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result as EngineResult, TableReference};
use datafusion::datasource::{DefaultTableSource, provider_as_source};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableProviderFilterPushDown, TableScan, TableType,
};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt};
use roaring::RoaringTreemap;

use self::condition::Condition;
pub use self::condition::can_fail;
use self::exec::{Counts, Task};
pub use self::exec::{ScanExec, ScanWork};
pub use self::keys::JoinKeys;
pub use self::travel::{Description, Share};
use super::conflict::Read;
use super::definition::Definition;
use super::file::{DataFile, total_size};
use super::file_index::{FileIndex, Predicate};
use super::lake::Lake;
use super::log::TableLog;
use super::runner::Runner;
use super::staged::Reads;
use super::table::Table;
use crate::error::{Error, Result};
use crate::storage::Location;
use crate::storage::parquet::Caching;
use crate::{err, types};

const CONCURRENT_REQUESTS: usize = 16;
/// Below these a scan is one partition: more would cost more than they gain, and rows come in the order written.
const SMALL_SCAN_BYTES: u64 = 1 << 20;
const SMALL_SCAN_ROWS: u64 = 1 << 18;

/// Among an engine's extensions, it keeps that engine's scans from the cache of columns.
pub struct Uncached;

/// Among them, it gives even a small scan several partitions, so that the plan above holds for any number of workers.
pub struct Spread;

/// Which rows of a file to read.
#[derive(Clone)]
pub enum Rows {
    /// All that its deletion vector leaves.
    Live,
    Only(Arc<RoaringTreemap>),
    Within {
        span: Range<u64>,
        except: Arc<RoaringTreemap>,
    },
}

/// Its columns are the table's, then those that the `with_` methods add, in the order of the calls.
#[derive(Clone)]
pub struct Scan {
    log: Arc<TableLog>,
    index: Arc<FileIndex>,
    /// For each file. Empty means the live rows of all.
    rows: Vec<Rows>,
    /// For the files of which other workers read the rest.
    shares: Arc<BTreeMap<usize, Share>>,
    /// The only files to read, by their places.
    chosen: Option<Arc<[usize]>>,
    extras: Vec<Extra>,
    schema: SchemaRef,
    label: String,
    join_filters: Vec<JoinFilter>,
    /// By column, as far as ANALYZE has counted them.
    distinct: Arc<[Option<Distinct>]>,
    /// False for a scan that reads files once, to replace them.
    fills_cache: bool,
    reads: Option<Reads>,
    check_files_exist: bool,
}

/// How many distinct values a column had, among how many rows.
#[derive(Clone, Copy)]
pub struct Distinct {
    pub values: u64,
    pub rows: u64,
}

/// The scan waits for the keys, and leaves out the rows whose column holds none of them.
#[derive(Clone)]
pub struct JoinFilter {
    pub column: usize,
    pub keys: JoinKeys,
    /// Whether it may stop leaving them out, where that saves nothing.
    pub is_optional: bool,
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
        Self {
            fills_cache: false,
            ..Self::of_index(log, Arc::new(FileIndex::new(Arc::clone(definition), files)), rows)
        }
    }

    /// With no `rows`, the live rows of every file.
    pub fn of_index(log: &Arc<TableLog>, index: Arc<FileIndex>, rows: Vec<Rows>) -> Self {
        let schema = Arc::clone(&index.definition().schema);
        Self {
            log: Arc::clone(log),
            index,
            rows,
            shares: Arc::default(),
            chosen: None,
            extras: Vec::new(),
            schema,
            label: String::new(),
            join_filters: Vec::new(),
            distinct: Arc::new([]),
            fills_cache: true,
            reads: None,
            check_files_exist: false,
        }
    }

    /// The scan behind a step of a plan, if it reads a Delta table.
    pub fn behind(step: &TableScan) -> Option<&Self> {
        step.source.downcast_ref::<DefaultTableSource>()?.table_provider.downcast_ref()
    }

    pub fn index(&self) -> &FileIndex {
        &self.index
    }

    pub fn location(&self) -> &Location {
        &self.log.location
    }

    /// `None` if its files are in a store of their own.
    pub fn location_within(&self, lake: &Lake) -> Option<&Location> {
        Arc::ptr_eq(&self.log.store, &lake.store).then_some(&self.log.location)
    }

    pub fn waits_for_keys(&self) -> bool {
        !self.join_filters.is_empty()
    }

    /// Whether the files that may match hold so many bytes.
    pub fn reads_at_least(&self, bytes: u64, filters: &[Expr], session: &dyn Session) -> bool {
        let matching = |predicate| self.index.files().iter().zip(self.index.may_match(&predicate));
        total_size(self.index.files()) >= bytes
            && self.predicate(filters, session).is_ok_and(|predicate| {
                total_size(matching(predicate).filter_map(|(file, is_kept)| is_kept.then_some(file))) >= bytes
            })
    }

    fn predicate(&self, filters: &[Expr], session: &dyn Session) -> EngineResult<Predicate> {
        let schema = DFSchema::try_from(Arc::clone(&self.schema))?;
        let plain = filters.iter().cloned().map(unnormalize_col);
        let conditions = plain.filter_map(|filter| session.create_physical_expr(filter, &schema).ok());
        Ok(Predicate { schema: Arc::clone(&self.schema), conditions: conditions.collect() })
    }

    pub fn distinct(&self, column: usize) -> Option<Distinct> {
        *self.distinct.get(column)?
    }

    /// Whether the two give the same rows, whatever their columns are called.
    pub fn reads_the_same_as(&self, other: &Self) -> bool {
        let is_plain = |scan: &Self| scan.rows.is_empty() && scan.extras.is_empty() && scan.join_filters.is_empty();
        Arc::ptr_eq(&self.index, &other.index) && is_plain(self) && is_plain(other)
    }

    /// Drops the table's files from the cache.
    pub fn evict(&self) {
        let paths: HashSet<_> = self.index.files().iter().map(|file| file.object().location).collect();
        self.log.cache.evict(|path| paths.contains(path));
    }

    pub fn knowing(self, distinct: Vec<Option<Distinct>>) -> Self {
        Self { distinct: distinct.into(), ..self }
    }

    pub fn only_of(self, files: Arc<[usize]>) -> Self {
        Self { chosen: Some(files), ..self }
    }

    pub fn filtered_by(mut self, filter: JoinFilter) -> Self {
        self.join_filters.push(filter);
        self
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
        Self { fills_cache: false, ..self }.with_constant(Arc::new(places)).with(Extra::Position, DataType::Int64)
    }

    pub fn with_constant(self, by_file: ArrayRef) -> Self {
        let data_type = by_file.data_type().clone();
        self.with(Extra::Constant(by_file), data_type)
    }

    pub(super) fn with_stored_change_type(self) -> Self {
        self.with(Extra::StoredChangeType, types::STRING)
    }

    fn with(mut self, extra: Extra, data_type: DataType) -> Self {
        let field = Arc::new(ArrowField::new(format!("__tarn_{}", self.extras.len()), data_type, true));
        self.schema = Arc::new(Schema::new([self.schema.fields().as_ref(), &[field]].concat()));
        self.extras.push(extra);
        self
    }

    /// A plan that reads the scan under `label`, with each column named by `rename`.
    pub fn into_plan(self, label: &str, rename: impl FnMut(&str) -> String) -> Result<LogicalPlan> {
        let source = provider_as_source(Arc::new(self.named(label, rename)));
        Ok(LogicalPlanBuilder::scan(TableReference::bare(label), source, None)?.build()?)
    }

    fn named(mut self, label: &str, mut rename: impl FnMut(&str) -> String) -> Self {
        let renamed = self.schema.fields().iter().map(|field| field.as_ref().clone().with_name(rename(field.name())));
        self.schema = Arc::new(Schema::new(renamed.collect::<Vec<_>>()));
        label.clone_into(&mut self.label);
        self
    }

    /// Reads every row, file after file.
    pub async fn stream(&self, runner: &Runner) -> Result<SendableRecordBatchStream> {
        let (columns, files): (_, Vec<_>) =
            ((0..self.schema.fields().len()).collect(), (0..self.index.files().len()).collect());
        self.check_files(&files).await?;
        let task = Task { partitions: 1, ..self.task(runner.engine.as_ref(), columns, files, &[], false)? };
        Ok(execute_stream(ScanExec::of(Arc::new(task)), runner.context())?)
    }

    async fn check_files(&self, files: &[usize]) -> Result<()> {
        let checked = files.iter().filter(|_| self.check_files_exist);
        let looks: Vec<_> = checked.map(|file| self.log.object(&self.index.files()[*file].key.path)).collect();
        let found = futures::stream::iter(looks).buffer_unordered(CONCURRENT_REQUESTS);
        found.try_for_each(|object| std::future::ready(object.map(drop).ok_or_else(missing_file))).await
    }

    fn task(
        &self,
        session: &dyn Session,
        outputs: Vec<usize>,
        files: Vec<usize>,
        filters: &[Expr],
        is_glance: bool,
    ) -> Result<Task> {
        let conditions = filters.iter().map(|filter| Condition::of_query(filter, &self.schema, session).map(Arc::new));
        let conditions: Vec<_> = conditions.collect::<Result<_>>()?;
        let (bytes, rows) = (
            files.iter().map(|file| self.bytes_in(*file)).sum::<u64>(),
            files.iter().map(|file| self.rows_in(*file)).sum::<Option<u64>>(),
        );
        let is_small = session.config().get_extension::<Spread>().is_none()
            && bytes < SMALL_SCAN_BYTES
            && rows.is_none_or(|rows| rows < SMALL_SCAN_ROWS);
        // A scan that would not fit would only push out its own start before it came round again.
        let width = (outputs.len() + conditions.len()).min(self.schema.fields().len());
        let fits = bytes / self.schema.fields().len().max(1) as u64 * (width as u64) < self.log.cache.room();
        let caching = match session.config().get_extension::<Uncached>() {
            Some(_) => Caching::Off,
            None if self.fills_cache && fits && !is_glance => Caching::Fill,
            None => Caching::Read,
        };
        Ok(Task {
            scan: self.clone(),
            files,
            filters: filters.to_vec(),
            conditions,
            schema: Arc::new(self.schema.project(&outputs)?),
            outputs,
            caching,
            is_glance,
            partitions: if is_small { 1 } else { session.config().target_partitions() },
            rows,
            counts: Counts::default(),
        })
    }

    fn bytes_in(&self, file: usize) -> u64 {
        let size = self.index.files()[file].size();
        self.shares.get(&file).map_or(size, |share| size / share.of.max(1) as u64 * share.parts.len() as u64)
    }

    fn rows_in(&self, file: usize) -> Option<u64> {
        match self.rows.get(file).unwrap_or(&Rows::Live) {
            Rows::Live => self.index.files()[file].live_rows(),
            Rows::Only(positions) => Some(positions.len()),
            Rows::Within { .. } => None,
        }
    }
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
        let is_beyond_a_scan = |node: &Expr| {
            let is_subquery = matches!(node, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_));
            Ok(is_subquery || matches!(node, Expr::OuterReferenceColumn(..)) || node.is_volatile_node())
        };
        let support = |filter: &&Expr| match filter.exists(is_beyond_a_scan)? {
            true => Ok(TableProviderFilterPushDown::Unsupported),
            false => Ok(TableProviderFilterPushDown::Exact),
        };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let predicate = self.predicate(filters, session)?;
        let mut kept = self.index.may_match(&predicate);
        if let Some(chosen) = &self.chosen {
            kept.iter_mut().enumerate().for_each(|(file, kept)| *kept &= chosen.binary_search(&file).is_ok());
        }
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let files: Vec<_> = (0..kept.len()).filter(|file| kept[*file]).collect();
        self.check_files(&files).await?;
        let task = self.task(session, columns, files, filters, limit.is_some() && filters.is_empty())?;
        if let Some(reads) = &self.reads {
            reads.record(Read { table: self.log.location.clone(), index: Arc::clone(&self.index), kept, predicate });
        }
        Ok(ScanExec::of(Arc::new(task)))
    }
}
