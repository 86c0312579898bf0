//! The change data feed. A commit's changes are its change files, or else the files that it added and removed.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, StringViewArray, TimestampMicrosecondArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, when};

use super::actions::{Entry, FileAction, Version};
use super::definition::Definition;
use super::file::DataFile;
use super::history::Timeline;
use super::log::{Hold, TableLog};
use super::properties;
use super::runner::Runner;
use super::scan::{Rows, Scan, missing_file};
use super::schema::{Mapping, Type, widens};
use super::snapshot::{definition_after, objects_of};
use super::staged::Write;
use super::table::Table;
use super::vectors;
use super::writer::Writer;
use crate::error::Result;
use crate::{bail, err};

pub const CHANGE_TYPE: &str = "_change_type";
pub const CHANGE_COLUMNS: [&str; 3] = [CHANGE_TYPE, "_commit_version", "_commit_timestamp"];

pub const INSERTED: &str = "insert";
pub const DELETED: &str = "delete";
pub const PREIMAGE: &str = "update_preimage";
pub const POSTIMAGE: &str = "update_postimage";

#[derive(Clone, Copy)]
pub enum Bound {
    Version(Version),
    Millis(i64),
}

/// Some rows of a file that are changes of one kind; for a change file, of the kinds that it stores.
pub(super) struct Source {
    pub file: Arc<DataFile>,
    pub rows: Rows,
    pub kind: Option<&'static str>,
}

/// The changes of a range of versions.
#[derive(Clone)]
pub struct Feed {
    pub definition: Arc<Definition>,
    /// Keeps the files from VACUUM while they are read.
    pub hold: Hold,
    scan: Scan,
}

/// The commits in a range of versions that change rows, all readable under one definition.
pub(super) struct Commits<'a> {
    pub definition: Arc<Definition>,
    pub start: Version,
    table: &'a Table,
    timeline: Timeline,
    left: RangeInclusive<Version>,
    /// The definition as of the last commit that was read.
    then: Arc<Definition>,
    needs_feed: bool,
}

impl<'a> Commits<'a> {
    /// Both bounds are included.
    pub async fn open(table: &'a Table, start: Bound, end: Option<Bound>, needs_feed: bool) -> Result<Self> {
        let (timeline, latest) = (table.timeline().await?, table.snapshot.version);
        let start = match start {
            Bound::Version(version) => version,
            Bound::Millis(millis) => timeline.at_or_after(millis)?,
        };
        let then = Arc::clone(table.at_version(start).await?.definition());
        let last = match end {
            None => latest,
            Some(Bound::Version(version)) if version < start => {
                bail!(
                    InvalidParameterValue,
                    "the range of changes starts at version {start}, after its end at version {version}"
                )
            }
            Some(Bound::Version(version)) => version.min(latest),
            Some(Bound::Millis(millis)) => timeline.at_or_before(millis)?,
        };
        // As in Databricks: a table with column mapping is read as it was at the end of the range.
        let definition = match table.definition().mapping != Mapping::None && last < latest {
            true => Arc::clone(table.at_version(last).await?.definition()),
            false => Arc::clone(table.definition()),
        };
        Ok(Self { definition, start, table, timeline, left: start..=last, then, needs_feed })
    }

    /// With its version and its time.
    pub async fn next(&mut self) -> Result<Option<(Version, i64, Entry)>> {
        for version in self.left.by_ref() {
            let entry = self.table.log.entry(version).await?;
            let before = Arc::clone(&self.then);
            self.then = definition_after(Some(&before), &entry)?;
            if self.needs_feed && !self.then.records_changes() {
                let error = err!(
                    ObjectNotInPrerequisiteState,
                    "changes were not recorded for version {version}: {} was off",
                    properties::CHANGE_FEED
                );
                return Err(error.hint(format!(
                    "Set the table property {} to true, and read from that version on.",
                    properties::CHANGE_FEED
                )));
            }
            if !entry.changes_data() && entry.change_files().next().is_none() {
                continue;
            }
            let removed_from = match entry.removes().next() {
                Some(_) if version == self.start && version > 0 && entry.changes_definition() => {
                    Arc::clone(self.table.at_version(version - 1).await?.definition())
                }
                Some(_) => before,
                None => Arc::clone(&self.then),
            };
            if !reads_as(&self.then, &self.definition) || !reads_as(&removed_from, &self.definition) {
                let error = err!(
                    FeatureNotSupported,
                    "the changes of version {version} do not fit the table's later schema or partitioning"
                );
                return Err(error.hint("Read the versions before and after that change separately."));
            }
            let entry = with_removed_details(self.table, entry, version).await?;
            return Ok(Some((version, self.timeline.time_of(version).unwrap_or_default(), entry)));
        }
        Ok(None)
    }
}

impl Feed {
    /// Both bounds are included.
    pub async fn open(table: &Table, start: Bound, end: Option<Bound>) -> Result<Self> {
        if let Some(remote) = &table.remote {
            return remote.changes(start, end).await;
        }
        let (mut commits, mut sources) = (Commits::open(table, start, end, true).await?, Vec::new());
        while let Some((version, time, entry)) = commits.next().await? {
            sources.extend(changes_of(&table.log, &entry).await?.into_iter().map(|source| (source, version, time)));
        }
        Ok(Self::of_sources(&table.log, commits.definition, sources))
    }

    /// The feed's columns with no rows.
    pub fn empty(table: &Table) -> Self {
        Self::of_sources(&table.log, Arc::clone(table.definition()), Vec::new())
    }

    pub(super) fn of_sources(
        log: &Arc<TableLog>,
        definition: Arc<Definition>,
        sources: Vec<(Source, Version, i64)>,
    ) -> Self {
        let objects = sources.iter().flat_map(|(source, ..)| objects_of(&log.location, &source.file)).collect();
        let versions = Int64Array::from_iter_values(sources.iter().map(|(_, version, _)| *version));
        let times =
            TimestampMicrosecondArray::from_iter_values(sources.iter().map(|(.., millis)| millis.saturating_mul(1000)));
        let scan = scan_of(log, &definition, sources.into_iter().map(|(source, ..)| source).collect())
            .with_constant(Arc::new(versions))
            .with_constant(Arc::new(times.with_timezone("UTC")))
            .with_stored_change_type()
            .of_old_files();
        Self { definition, hold: log.hold(objects), scan }
    }

    /// The table's columns and then [`CHANGE_COLUMNS`], each named by `rename`.
    pub fn into_plan(self, label: &str, mut rename: impl FnMut(&str) -> String) -> Result<LogicalPlan> {
        let width = self.definition.columns.len();
        let mut added = ["implied", CHANGE_COLUMNS[1], CHANGE_COLUMNS[2], "stored"].into_iter();
        let mut column = 0..;
        let change_type = rename(CHANGE_TYPE);
        let plan = self.scan.into_plan(label, |name| {
            rename(if column.next() < Some(width) { name } else { added.next().unwrap_or(name) })
        })?;
        let mut columns: Vec<_> = plan.schema().columns().into_iter().map(Expr::Column).collect();
        let (implied, stored) = (columns[width].clone(), columns.remove(columns.len() - 1));
        columns[width] = when(implied.clone().is_not_null(), implied).otherwise(stored)?.alias(change_type);
        Ok(LogicalPlanBuilder::new(plan).project(columns)?.build()?)
    }
}

/// Old writers left the partition values out of a `remove`. The version before has them.
pub(super) async fn with_removed_details(table: &Table, mut entry: Entry, version: Version) -> Result<Entry> {
    let is_bare = |file: &FileAction| file.partition_values.is_none();
    if table.definition().partition_columns.is_empty() || !entry.removes().any(is_bare) {
        return Ok(entry);
    }
    let before = table.at_version(version - 1).await?.snapshot;
    for action in &mut entry.actions {
        if let super::actions::Action::Remove(removed) = action {
            let file = before.file(&super::file::FileKey::of(&before.location, removed)?).ok_or_else(missing_file)?;
            *removed = FileAction { data_change: removed.data_change, ..file.action.clone() };
        }
    }
    Ok(entry)
}

pub(super) async fn changes_of(log: &TableLog, entry: &Entry) -> Result<Vec<Source>> {
    let open = |action: &FileAction| DataFile::new(&log.location, action.clone());
    if entry.change_files().next().is_some() {
        return entry
            .change_files()
            .map(|action| Ok(Source { file: open(action)?, rows: Rows::Live, kind: None }))
            .collect();
    }
    let removed: Vec<_> = entry.removes().filter(|file| file.data_change).map(open).collect::<Result<_>>()?;
    let mut removed: HashMap<_, _> = removed.into_iter().map(|file| (file.key.path.clone(), file)).collect();
    let mut sources = Vec::new();
    for added in entry.adds().filter(|file| file.data_change) {
        let file = open(added)?;
        let Some(earlier) = removed.remove(&file.key.path) else {
            sources.push(Source { file, rows: Rows::Live, kind: Some(INSERTED) });
            continue;
        };
        // The same file under a new deletion vector: the changes are where the two vectors differ.
        let (before, after) = (vectors::read(log, earlier.vector()).await?, vectors::read(log, file.vector()).await?);
        for (rows, kind) in [(&after - &before, DELETED), (&before - &after, INSERTED)] {
            if !rows.is_empty() {
                sources.push(Source { file: Arc::clone(&file), rows: Rows::Only(rows.into()), kind: Some(kind) });
            }
        }
    }
    sources.splice(0..0, removed.into_values().map(|file| Source { file, rows: Rows::Live, kind: Some(DELETED) }));
    Ok(sources)
}

/// The table's columns, then the kind of change where the file does not store it.
fn scan_of(log: &Arc<TableLog>, definition: &Arc<Definition>, sources: Vec<Source>) -> Scan {
    let kinds: StringViewArray = sources.iter().map(|source| source.kind).collect();
    Scan::of_files(log, definition, sources.into_iter().map(|source| (source.file, source.rows)).collect())
        .with_constant(Arc::new(kinds))
}

/// Writes change files for the changes that `entry` only implies.
pub(super) async fn spell_out(write: &Write, entry: &Entry, runner: &Runner) -> Result<Vec<FileAction>> {
    let log = &write.table.log;
    let changes = scan_of(log, write.definition(), changes_of(log, entry).await?);
    let mut writer = Writer::changes(write, runner)?;
    writer.write_all(changes.stream(runner).await?, drop).await?;
    writer.finish().await
}

/// Whether files written under one definition give true values when read under another.
pub(super) fn reads_as(written: &Definition, read: &Definition) -> bool {
    let partitioning = |definition: &Definition| -> Vec<String> {
        definition.partition_columns.iter().map(|column| definition.physical_name(*column).to_owned()).collect()
    };
    let as_struct = |definition: &Definition| Type::Struct { fields: definition.columns.clone() };
    partitioning(written) == partitioning(read)
        && type_reads_as((&as_struct(written), written.mapping), (&as_struct(read), read.mapping))
}

fn type_reads_as((written, was): (&Type, Mapping), (read, now): (&Type, Mapping)) -> bool {
    let inner = |written: &Type, read: &Type| type_reads_as((written, was), (read, now));
    match (written, read) {
        (Type::Struct { fields: written }, Type::Struct { fields: read }) => written.iter().all(|old| {
            match read.iter().find(|field| field.physical_name(now) == old.physical_name(was)) {
                Some(field) => inner(&old.data_type, &field.data_type),
                // Only with column mapping can a column be dropped; otherwise the table was replaced.
                None => now != Mapping::None,
            }
        }),
        (Type::Array { element_type: written, .. }, Type::Array { element_type: read, .. }) => inner(written, read),
        (Type::Map { key_type: a, value_type: b, .. }, Type::Map { key_type: c, value_type: d, .. }) => {
            inner(a, c) && inner(b, d)
        }
        _ => {
            let arrow = |declared: &Type| declared.to_arrow().unwrap_or(DataType::Null);
            written == read || widens(&arrow(written), &arrow(read))
        }
    }
}
