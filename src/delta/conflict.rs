//! Delta's WriteSerializable: whether a commit that won the race makes ours wrong.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::Value;

use super::actions::Entry;
use super::file::{DataFile, FileKey};
use super::file_index::{FileIndex, Predicate};
use super::table::Table;
use crate::err;
use crate::error::{Error, Result};
use crate::storage::Location;

/// One scan: the files that it took, and the conditions that a new file would have to meet to matter to it.
pub struct Read {
    pub table: Location,
    pub index: Arc<FileIndex>,
    pub kept: Vec<bool>,
    pub predicate: Predicate,
}

impl Read {
    pub fn everything(table: &Table) -> Self {
        let index = Arc::clone(table.snapshot.index());
        let predicate = Predicate { schema: Arc::clone(&table.definition().schema), conditions: Vec::new() };
        Self { table: table.location().clone(), kept: vec![true; index.files().len()], index, predicate }
    }

    pub fn files(&self) -> impl Iterator<Item = &Arc<DataFile>> {
        self.index.files().iter().zip(&self.kept).filter_map(|(file, kept)| kept.then_some(file))
    }

    fn would_read(&self, files: &[Arc<DataFile>]) -> bool {
        FileIndex::new(Arc::clone(self.index.definition()), files.to_vec()).may_match(&self.predicate).contains(&true)
    }
}

/// What a commit relies on staying as it was.
pub struct Dependencies {
    pub reads: Vec<Arc<Read>>,
    /// Whether a plain append by someone else matters, as it does when a constraint was checked.
    pub minds_appends: bool,
}

impl Dependencies {
    pub fn check(&self, table: &Location, ours: &Entry, winner: &Entry) -> Result<()> {
        let by = winner.info("operation").and_then(Value::as_str).unwrap_or("commit");
        if winner.changes_definition() {
            return Err(conflict(&format!("a concurrent {by} changed the table's definition")));
        }
        let marked: HashSet<_> = winner.marks().map(|mark| &mark.app_id).collect();
        if ours.marks().any(|mark| marked.contains(&mark.app_id)) {
            return Err(conflict(&format!("a concurrent {by} loaded the same input")));
        }
        let removed: HashSet<_> = winner.removes().map(|file| FileKey::of(table, file)).collect::<Result<_>>()?;
        if !removed.is_empty() {
            let ours: Vec<_> = ours.removes().map(|file| FileKey::of(table, file)).collect::<Result<_>>()?;
            let mut needed = ours.iter().chain(self.reads.iter().flat_map(|read| read.files()).map(|file| &file.key));
            if needed.any(|key| removed.contains(key)) {
                return Err(conflict(&format!("a concurrent {by} changed files that this transaction read")));
            }
        }
        if self.reads.is_empty() || (is_append(winner) && !self.minds_appends) {
            return Ok(());
        }
        let added = winner.adds().filter(|file| file.data_change).map(|file| DataFile::new(table, file.clone()));
        let added: Vec<_> = added.collect::<Result<_>>()?;
        match self.reads.iter().any(|read| read.would_read(&added)) {
            true => Err(conflict(&format!("a concurrent {by} added rows that this transaction should have read"))),
            false => Ok(()),
        }
    }
}

/// delta-rs does not mark its appends as blind, so they are known by their operation.
fn is_append(entry: &Entry) -> bool {
    let unmarked = || {
        let mode = entry.info("operationParameters").and_then(|parameters| parameters.get("mode"));
        mode.and_then(Value::as_str) == Some("Append") && entry.removes().next().is_none()
    };
    entry.info("isBlindAppend").and_then(Value::as_bool).unwrap_or_else(unmarked)
}

pub fn conflict(reason: &str) -> Error {
    err!(SerializationFailure, "could not commit: {reason}").hint("Nothing was changed. Run the transaction again.")
}
