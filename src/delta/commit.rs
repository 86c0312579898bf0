//! Publishing a transaction: one log entry for each table, all or none.
//!
//! [`Commit::prepare`] locks the tables against Tarn's other commits and validates each. The caller records the
//! [`Intent`] if there is more than one thing to publish. [`Commit::publish`] writes the entries. If a write fails, or
//! another engine gets in with a conflict, [`Commit::undo`] reverses what was published with further commits. Readers
//! in this process see nothing of it until the `Commit` is dropped.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tarn_catalog::{Claim, Claimed, Timestamp};
use tokio::sync::{OwnedMutexGuard, OwnedRwLockReadGuard};
use uuid::Uuid;

use super::actions::{Action, Entry, Mark, Version, now_millis};
use super::checkpoint;
use super::conflict::{Dependencies, conflict};
use super::file::{DataFile, FileKey};
use super::history::IN_COMMIT_TIMESTAMP;
use super::lake::{Lake, turn_name};
use super::log::TableLog;
pub use super::merged::Author;
use super::merged::{Merged, TRANSACTION_ID, bare_commit_info, merge};
use super::properties::{IN_COMMIT_TIMESTAMPS_TIME, IN_COMMIT_TIMESTAMPS_VERSION};
use super::runner::Runner;
use super::snapshot::{Snapshot, UNBORN, definition_after};
use super::transaction::Transaction;
use super::visibility::Hidden;
use crate::error::{Condition, Error, Result, without_panic};
use crate::storage::{Location, Move};

/// All that a restart needs to finish or undo a commit.
#[derive(Serialize, Deserialize)]
pub struct Intent {
    id: String,
    tables: Vec<IntendedEntry>,
}

impl Intent {
    pub fn after(mut self, moved: &Move) -> Result<Self> {
        for table in &mut self.tables {
            if let Some(location) = moved.of(&table.location)? {
                table.location = location;
            }
        }
        Ok(self)
    }
}

#[derive(Serialize, Deserialize)]
struct IntendedEntry {
    location: Location,
    /// The version that the entry was validated against.
    after: Version,
    entry: Entry,
}

#[must_use = "a prepared commit does nothing until it is published"]
pub struct Commit {
    id: String,
    parts: Vec<Part>,
    // Fields drop in order: the commit shows before the next one to these tables can begin.
    _hidden: Hidden,
    _locks: Vec<OwnedMutexGuard<()>>,
    _turns: Vec<OwnedRwLockReadGuard<()>>,
}

struct Part {
    log: Arc<TableLog>,
    merged: Merged,
    /// Every version up to this one is known not to conflict.
    checked: Version,
    /// The table at that version, until the first try to publish.
    validated: Option<Arc<Snapshot>>,
    published: Option<Version>,
    /// Whether a remote store may yet act on a write that it has not answered.
    is_in_doubt: bool,
}

impl Commit {
    /// With `has_turn`, the caller already stands ahead of every other writer. The claim is the lock against other
    /// endpoints, if there can be any.
    pub async fn prepare(
        transaction: &Transaction,
        author: &Author,
        runner: &Runner,
        has_turn: bool,
    ) -> Result<(Self, Option<Claim>)> {
        let id = Uuid::new_v4().to_string();
        let written = transaction.written();
        let (mut parts, mut shared_turns, mut locks) = (Vec::new(), Vec::new(), Vec::new());
        for pinned in &written {
            let merged = merge(pinned, &id, author, runner).await?;
            parts.push(Part::new(Arc::clone(&pinned.log), merged, pinned.base.version));
        }
        let membership = transaction.lake.membership.as_ref().filter(|_| !parts.is_empty());
        let yielding = || parts.iter().filter(|part| !has_turn && part.can_cause_conflicts());
        // With no lock held, since the statement that has its turn there may be waiting for one here.
        if let Some(membership) = membership {
            for part in yielding() {
                membership.wait_for_others(&turn_name(&part.log.location)).await?;
            }
        }
        for part in yielding() {
            shared_turns.push(Arc::clone(&part.log.turn).read_owned().await);
        }
        for part in &parts {
            locks.push(Arc::clone(&part.log.committing).lock_owned().await);
        }
        let locations: Vec<_> = parts.iter().map(|part| part.log.location.url()).collect();
        let claim = match membership {
            Some(membership) => Some(membership.claim(&locations, Timestamp(transaction.began_millis * 1000)).await?),
            None => None,
        };
        let mut commit =
            Self { id, parts, _hidden: transaction.lake.clock.hide(), _locks: locks, _turns: shared_turns };
        for (part, pinned) in commit.parts.iter_mut().zip(&written) {
            let latest = part.log.latest().await?;
            let is_same_table = |latest: &Arc<Snapshot>| {
                latest.definition.metadata.id == pinned.base.definition.metadata.id && latest.version >= part.checked
            };
            if !latest.as_ref().map_or(pinned.base.version == UNBORN, is_same_table) {
                return Err(conflict("another writer created, removed or replaced the table"));
            }
            if let Some(latest) = latest {
                part.check_through(latest.version, &commit.id).await?;
                part.log.recent.record(&commit._hidden, Arc::clone(&latest));
                part.validated = Some(latest);
            }
        }
        Ok((commit, claim))
    }

    pub fn claimed(&self) -> Vec<Claimed> {
        let claimed = |part: &Part| Claimed {
            location: part.log.location.url().to_owned(),
            version_before: Some(part.checked).filter(|version| *version != UNBORN),
            redefines: part.merged.entry.changes_definition(),
        };
        self.parts.iter().map(claimed).collect()
    }

    pub fn table_count(&self) -> usize {
        self.parts.len()
    }

    /// From here on the new files are kept whatever happens, since a restart may publish them.
    pub fn intent(&self) -> Intent {
        self.claim_files(true);
        let intended = |part: &Part| IntendedEntry {
            location: part.log.location.clone(),
            after: part.checked,
            entry: part.merged.entry.clone(),
        };
        Intent { id: self.id.clone(), tables: self.parts.iter().map(intended).collect() }
    }

    /// When this returns `Ok`, every entry is durable. After an error, call [`Self::undo`].
    pub async fn publish(&mut self) -> Result<()> {
        self.claim_files(true);
        for part in &mut self.parts {
            part.publish(&self.id).await?;
        }
        Ok(())
    }

    /// Reverses whatever was published. It can be called again after a failure, and after a crash.
    pub async fn undo(&mut self) -> Result<()> {
        for part in &mut self.parts {
            part.undo(&self.id).await?;
        }
        Ok(())
    }

    /// Ends a commit that was undone and that no restart will pick up. Files that no version names are deleted.
    pub fn abandon(self) {
        let unpublished = self.parts.iter().filter(|part| part.published.is_none() && !part.is_in_doubt);
        unpublished.flat_map(|part| &part.merged.files).for_each(|files| files.set_claimed(false));
    }

    /// Shows a published commit to readers, then writes the checkpoints that have come due.
    pub async fn finish(self) {
        let published: Vec<_> =
            self.parts.iter().filter_map(|part| Some((Arc::clone(&part.log), part.published?))).collect();
        drop(self);
        for (log, version) in published {
            if let Err(error) = without_panic(checkpoint::after_commit(&log, version)).await {
                tracing::warn!(table = %log.location, %error, "could not write a checkpoint; the commit stands");
            }
        }
    }

    /// Finishes a commit that a crash interrupted, or undoes it if that is no longer possible. True if it stands.
    pub async fn recover(lake: &Lake, intent: Intent, may_finish: bool) -> Result<bool> {
        let part = |intended: IntendedEntry| {
            let dependencies = Dependencies { reads: Vec::new(), minds_appends: false };
            let merged = Merged { entry: intended.entry, dependencies, files: Vec::new() };
            Part::new(lake.log(&intended.location), merged, intended.after)
        };
        let parts = intent.tables.into_iter().map(part).collect();
        let mut commit =
            Self { id: intent.id, parts, _hidden: lake.clock.hide(), _locks: Vec::new(), _turns: Vec::new() };
        let mut undoing = !may_finish;
        for part in &commit.parts {
            undoing |= part.find(&undo_id(&commit.id)).await?.is_some();
        }
        let stands = !undoing && commit.publish().await.is_ok();
        if !stands {
            commit.undo().await?;
        }
        Ok(stands)
    }

    fn claim_files(&self, claimed: bool) {
        self.parts.iter().flat_map(|part| &part.merged.files).for_each(|files| files.set_claimed(claimed));
    }
}

impl Part {
    fn new(log: Arc<TableLog>, merged: Merged, checked: Version) -> Self {
        Self { log, merged, checked, validated: None, published: None, is_in_doubt: false }
    }

    fn can_cause_conflicts(&self) -> bool {
        let entry = &self.merged.entry;
        entry.changes_definition()
            || entry.marks().next().is_some()
            || entry.info("isBlindAppend") != Some(&Value::Bool(true))
    }

    async fn check_through(&mut self, version: Version, id: &str) -> Result<()> {
        while self.checked < version && self.published.is_none() {
            let cleaned = || conflict("the table's log was cleaned while the transaction was open");
            let winner = match self.log.recent.entry(self.checked + 1) {
                Some(own) => own,
                None => Arc::new(self.log.read(self.checked + 1).await?.ok_or_else(cleaned)?.0),
            };
            if has_id(&winner, id) {
                self.published = Some(self.checked + 1);
            } else {
                self.merged.dependencies.check(&self.log.location, &self.merged.entry, &winner)?;
                self.checked += 1;
            }
        }
        Ok(())
    }

    async fn publish(&mut self, id: &str) -> Result<()> {
        loop {
            let latest = match self.validated.take() {
                None => self.log.latest().await?,
                validated => validated,
            };
            self.check_through(latest.as_ref().map_or(UNBORN, |latest| latest.version), id).await?;
            if self.published.is_some() {
                return Ok(());
            }
            let written = write_after(&self.log, latest.as_deref(), self.merged.entry.clone()).await;
            self.is_in_doubt =
                matches!(&written, Err(error) if error.condition == Condition::StatementCompletionUnknown);
            // Undoing settles the doubt, or says that it could not.
            if written.map_err(|error| {
                if self.is_in_doubt { Error { condition: Condition::IoError, ..error } } else { error }
            })? {
                self.log.recent.publish(self.checked + 1, self.merged.entry.clone());
                self.published = Some(self.checked + 1);
                return Ok(());
            }
        }
    }

    /// Looks in the log rather than trusting `published`: a write can land and still report a failure.
    async fn undo(&mut self, id: &str) -> Result<()> {
        if self.is_in_doubt && self.checked != UNBORN {
            self.shut_out(id).await?;
        }
        self.published = self.find(id).await?;
        let Some(version) = self.published else { return Ok(()) };
        let id = undo_id(id);
        while self.find(&id).await?.is_none() {
            let latest = self.log.existing().await?;
            let before = if version > 0 { Some(self.log.at(version - 1, &latest).await?) } else { None };
            write_after(&self.log, Some(&latest), reversal(&id, &self.merged.entry, before.as_deref(), &latest)?)
                .await?;
        }
        Ok(())
    }

    /// Fills the version that an unanswered write was for, so that the write has landed by now or never will.
    async fn shut_out(&mut self, id: &str) -> Result<()> {
        if let Some(latest) = self.log.latest().await?.filter(|latest| latest.version == self.checked) {
            let actions = vec![Action::CommitInfo(bare_commit_info(&format!("{id}-void"), "ROLLBACK"))];
            write_after(&self.log, Some(&latest), Entry { actions }).await?;
        }
        self.is_in_doubt = false;
        Ok(())
    }

    /// The version after the validated one that has this transaction id.
    async fn find(&self, id: &str) -> Result<Option<Version>> {
        let mut version = self.checked + 1;
        while let Some((entry, _)) = self.log.read(version).await? {
            if has_id(&entry, id) {
                return Ok(Some(version));
            }
            version += 1;
        }
        Ok(None)
    }
}

fn has_id(entry: &Entry, id: &str) -> bool {
    entry.info(TRANSACTION_ID).and_then(Value::as_str) == Some(id)
}

fn undo_id(id: &str) -> String {
    format!("{id}-undo")
}

/// The entry that takes `ours` back. The protocol stays raised, since it can never be lowered.
fn reversal(id: &str, ours: &Entry, before: Option<&Snapshot>, latest: &Snapshot) -> Result<Entry> {
    let mut actions = vec![Action::CommitInfo(bare_commit_info(id, "ROLLBACK"))];
    for added in ours.adds() {
        actions.push(DataFile::new(&latest.location, added.clone())?.removal(added.data_change));
    }
    for Mark { app_id, .. } in ours.marks() {
        let version = before.and_then(|before| before.mark(app_id)).unwrap_or(-1);
        actions.push(Action::Txn(Mark { app_id: app_id.clone(), version }));
    }
    if let Some(before) = before {
        for removed in ours.removes() {
            let file = before.file(&FileKey::of(&latest.location, removed)?);
            actions.extend(file.map(|file| file.addition(removed.data_change)));
        }
        if ours.changes_definition() {
            let restored = super::snapshot::definition_actions(Some(&latest.definition), &before.definition);
            actions.extend(restored.into_iter().filter(|action| !matches!(action, Action::Protocol(_))));
        }
    }
    Ok(Entry { actions })
}

/// Tries to write `entry` as the version after `latest`, with the in-commit timestamp that the table may need.
async fn write_after(log: &TableLog, latest: Option<&Snapshot>, mut entry: Entry) -> Result<bool> {
    let version = latest.map_or(0, |latest| latest.version + 1);
    if definition_after(latest.map(|latest| &latest.definition), &entry)?.times_commits() {
        let previous = log.read(version - 1).await?.map(|(entry, object)| {
            entry.info(IN_COMMIT_TIMESTAMP).and_then(Value::as_i64).unwrap_or(object.last_modified.timestamp_millis())
        });
        let time = previous.map_or(i64::MIN, |previous| previous + 1).max(now_millis());
        let turns_on = latest.is_some_and(|latest| !latest.definition.times_commits());
        for action in &mut entry.actions {
            match action {
                Action::CommitInfo(info) => drop(info.insert(IN_COMMIT_TIMESTAMP.to_owned(), time.into())),
                Action::Metadata(metadata) if turns_on => {
                    metadata.configuration.insert(IN_COMMIT_TIMESTAMPS_VERSION.to_owned(), version.to_string());
                    metadata.configuration.insert(IN_COMMIT_TIMESTAMPS_TIME.to_owned(), time.to_string());
                }
                _ => {}
            }
        }
    }
    log.write(version, &entry).await
}
