//! What a statement has done to a table, before it is committed. A staged write changes nothing that others can see.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use object_store::path::Path;
use parking_lot::Mutex;

use super::actions::{Action, Entry, FileAction, Mark};
use super::conflict::Read;
use super::definition::Definition;
use super::file::{DataFile, total_size};
use super::log::{Hold, TableLog};
use super::scan::{Rows, Scan};
use super::table::Table;
use crate::error::Result;

/// The scans of one statement.
#[derive(Clone, Default)]
pub struct Reads(Arc<Mutex<Vec<Arc<Read>>>>);

impl Reads {
    pub(super) fn record(&self, read: Read) {
        self.0.lock().push(Arc::new(read));
    }

    /// The live rows of the files that were read, as far as the log says.
    pub fn rows(&self) -> u64 {
        self.0.lock().iter().flat_map(|scan| scan.files()).filter_map(|file| file.live_rows()).sum()
    }

    /// How many files were read, how many were skipped, and the bytes of the former.
    pub fn totals(&self) -> (u64, u64, u64) {
        self.0.lock().iter().fold((0, 0, 0), |(read, skipped, bytes), scan| {
            let count = scan.files().count() as u64;
            (read + count, skipped + scan.kept.len() as u64 - count, bytes + total_size(scan.files()))
        })
    }
}

/// The files that a write has created. VACUUM spares them, and they are deleted unless a commit claims them.
pub struct NewFiles {
    pub(super) log: Arc<TableLog>,
    paths: Hold,
    claimed: AtomicBool,
}

impl NewFiles {
    /// Call before the file is created.
    pub(super) fn add(&self, path: Path) {
        self.paths.lock().push(path);
    }

    pub(super) fn set_claimed(&self, claimed: bool) {
        self.claimed.store(claimed, Ordering::Release);
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        let paths = std::mem::take(&mut *self.paths.lock());
        if let (false, false, Ok(runtime)) =
            (*self.claimed.get_mut(), paths.is_empty(), tokio::runtime::Handle::try_current())
        {
            let log = Arc::clone(&self.log);
            // What this fails to delete is an orphan, which VACUUM clears.
            runtime.spawn(async move { log.delete(paths, || ()).await.ok() });
        }
    }
}

#[must_use = "a write does nothing until it is staged in a transaction"]
pub struct Write {
    /// The table that the write starts from, under the definition that it leaves.
    pub table: Table,
    pub operation: &'static str,
    pub parameters: BTreeMap<&'static str, String>,
    pub metrics: BTreeMap<&'static str, u64>,
    pub added: Vec<FileAction>,
    pub removed: Vec<Arc<DataFile>>,
    pub change_files: Vec<FileAction>,
    /// Of two concurrent commits with the same mark, one fails.
    pub marks: Vec<Mark>,
    /// False if the table has the same rows afterwards.
    pub changes_data: bool,
    /// The table of another format that the files are for. Whoever set it commits the write.
    pub destination: Option<Arc<dyn Any + Send + Sync>>,
    pub(super) reads: Vec<Arc<Read>>,
    pub(super) files: Arc<NewFiles>,
    borrowed: Vec<Table>,
}

impl Write {
    /// Refuses a table whose features Tarn could not preserve, before any file is written.
    pub fn new(table: &Table, operation: &'static str) -> Result<Self> {
        table.require_log("writing")?;
        table.definition().protocol.check_writable()?;
        let files = NewFiles {
            log: Arc::clone(&table.log),
            paths: table.log.hold(Vec::new()),
            claimed: AtomicBool::new(false),
        };
        Ok(Self {
            table: table.clone(),
            operation,
            parameters: BTreeMap::new(),
            metrics: BTreeMap::new(),
            added: Vec::new(),
            removed: Vec::new(),
            change_files: Vec::new(),
            marks: Vec::new(),
            changes_data: true,
            destination: None,
            reads: Vec::new(),
            files: Arc::new(files),
            borrowed: Vec::new(),
        })
    }

    pub fn definition(&self) -> &Arc<Definition> {
        self.table.definition()
    }

    pub fn redefine(&mut self, definition: Arc<Definition>) {
        self.table = self.table.redefined(definition);
    }

    /// Makes the write depend on what its statement read of the same table.
    pub fn depend_on(&mut self, reads: &Reads) {
        self.reads.extend(reads.0.lock().iter().filter(|read| read.table == *self.table.location()).cloned());
    }

    /// Makes the write depend on every row of the table.
    pub fn depend_on_all(&mut self) {
        self.reads.push(Arc::new(Read::everything(&self.table)));
    }

    /// Keeps VACUUM from the files of a version that the write adds again, until it is committed.
    pub(super) fn borrow(&mut self, source: &Table) {
        self.borrowed.push(source.clone());
    }

    pub fn remove_all(&mut self) {
        self.depend_on_all();
        self.removed = self.table.snapshot.files().to_vec();
    }

    /// Reads back the files that it has added so far.
    pub fn added_rows(&self) -> Result<Scan> {
        let file = |action: &FileAction| Ok((DataFile::new(self.table.location(), action.clone())?, Rows::Live));
        Ok(Scan::of_files(&self.table.log, self.definition(), self.added.iter().map(file).collect::<Result<_>>()?))
    }

    /// Whether its files are to stay when it is dropped.
    pub fn claim_files(&self, claimed: bool) {
        self.files.set_claimed(claimed);
    }

    pub fn added_bytes(&self) -> u64 {
        self.added.iter().filter_map(|file| file.size).sum()
    }

    /// Its additions, removals and marks, as they would stand in the log.
    pub(super) fn file_actions(&self) -> Entry {
        let removals = self.removed.iter().map(|file| file.removal(self.changes_data));
        let additions = self.added.iter().map(|file| FileAction { data_change: self.changes_data, ..file.clone() });
        let marks = self.marks.iter().cloned().map(Action::Txn);
        Entry { actions: removals.chain(additions.map(Action::Add)).chain(marks).collect() }
    }
}
