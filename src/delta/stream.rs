//! What has happened to a table since a reader last saw it, from the log alone. The change feed need not be on.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;

use super::actions::{Entry, Version};
use super::change_feed::{Feed, INSERTED, Source, changes_of, reads_as, with_removed_details};
use super::file::DataFile;
use super::scan::Rows;
use super::snapshot::{UNBORN, definition_after, objects_of};
use super::table::Table;
use crate::err;
use crate::error::Result;

/// What a stream does at a commit that changes or removes rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnChange {
    Stop,
    Skip,
    /// It skips one that only removes files, and stops at any other.
    SkipDeletes,
    /// It reads the files that were rewritten, with the rows in them that did not change.
    Repeat,
}

/// The rows that a table has gained and lost. A row that was only copied may be among both.
pub struct Difference {
    pub feed: Feed,
    pub has_removals: bool,
    /// How many rows reading it takes, as far as the log says.
    pub rows: u64,
    pub is_empty: bool,
}

/// Every row, as if the latest commit had inserted it.
pub async fn whole(table: &Table) -> Result<Feed> {
    let version = table.snapshot.version;
    let time = table.timeline().await?.time_of(version).unwrap_or_default();
    let sources = table.snapshot.files().iter().map(|file| (inserted(Arc::clone(file)), version, time));
    Ok(Feed::of_sources(&table.log, Arc::clone(table.definition()), sources.collect()))
}

/// The rows that were added after version `seen`. Compactions add none.
pub async fn appended(table: &Table, name: &str, seen: Version, on_change: OnChange) -> Result<Feed> {
    let mut sources = Vec::new();
    for (version, entry, fits) in entries_after(table, seen).await? {
        let mut added = entry.adds().filter(|file| file.data_change).peekable();
        match on_change {
            _ if !entry.removes().any(|file| file.data_change) => {}
            OnChange::Skip => continue,
            OnChange::SkipDeletes if added.peek().is_none() => continue,
            OnChange::Repeat => {}
            OnChange::Stop | OnChange::SkipDeletes => {
                let error = err!(
                    ObjectNotInPrerequisiteState,
                    "version {version} of {name} updates or deletes rows, which a stream cannot follow without skipChangeCommits"
                );
                return Err(error.hint("Read STREAM(t) WITH (skipChangeCommits), or start over with REFRESH ... FULL."));
            }
        }
        if !fits && added.peek().is_some() {
            let error =
                err!(ObjectNotInPrerequisiteState, "version {version} of {name} does not fit its later columns");
            return Err(error.hint("Start over with REFRESH ... FULL."));
        }
        for file in added {
            sources.push((inserted(DataFile::new(table.location(), file.clone())?), version, 0));
        }
    }
    Ok(Feed::of_sources(&table.log, Arc::clone(table.definition()), sources))
}

/// `None` if the log or the files no longer tell, or if columns have done anything but grow in number.
pub async fn difference(table: &Table, seen: Version) -> Result<Option<Difference>> {
    let Ok(entries) = entries_after(table, seen).await else { return Ok(None) };
    if entries.iter().any(|(_, entry, _)| entry.changes_definition()) {
        let Ok(then) = table.at_version(seen).await else { return Ok(None) };
        if !columns_of(table).starts_with(&columns_of(&then)) {
            return Ok(None);
        }
    }
    let (mut sources, mut has_removals) = (Vec::new(), false);
    for (version, entry, fits) in entries.into_iter().filter(|(_, entry, _)| entry.changes_data()) {
        has_removals |= entry.removes().any(|file| file.data_change);
        let changes = async { changes_of(&table.log, &with_removed_details(table, entry, version).await?).await };
        let (Ok(changes), true) = (changes.await, fits) else { return Ok(None) };
        sources.extend(changes.into_iter().map(|source| (source, version, 0)));
    }
    let gone = sources.iter().map(|(source, ..)| &source.file).filter(|file| table.snapshot.file(&file.key).is_none());
    for object in gone.flat_map(|file| objects_of(table.location(), file)).collect::<Vec<_>>() {
        if table.log.object(&object).await?.is_none() {
            return Ok(None);
        }
    }
    let rows = sources.iter().map(|(source, ..)| match &source.rows {
        Rows::Only(rows) => rows.len(),
        _ => source.file.live_rows().unwrap_or(0),
    });
    let (rows, is_empty) = (rows.sum(), sources.is_empty());
    let feed = Feed::of_sources(&table.log, Arc::clone(table.definition()), sources);
    Ok(Some(Difference { feed, has_removals, rows, is_empty }))
}

fn columns_of(table: &Table) -> Vec<(&str, &str, &DataType)> {
    let definition = table.definition();
    let columns = definition.columns.iter().enumerate();
    columns.map(|(at, column)| (column.name.as_str(), definition.physical_name(at), definition.data_type(at))).collect()
}

fn inserted(file: Arc<DataFile>) -> Source {
    Source { file, rows: Rows::Live, kind: Some(INSERTED) }
}

/// Each later commit, and whether its files can be read with the table's present columns.
async fn entries_after(table: &Table, seen: Version) -> Result<Vec<(Version, Entry, bool)>> {
    let mut entries = Vec::new();
    for version in seen + 1..=table.snapshot.version {
        entries.push((version, table.log.entry(version).await?, true));
    }
    if entries.iter().any(|(_, entry, _)| entry.changes_definition()) {
        let mut then = if seen == UNBORN { None } else { Some(Arc::clone(table.at_version(seen).await?.definition())) };
        for (_, entry, fits) in &mut entries {
            let after = definition_after(then.as_ref(), entry)?;
            *fits = reads_as(&after, table.definition());
            then = Some(after);
        }
    }
    Ok(entries)
}
