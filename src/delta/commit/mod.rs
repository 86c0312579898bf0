//! Publishing a transaction: one log entry for each table, all or none.
//!
//! [`Commit::prepare`] locks the tables against Tarn's other commits and validates each. The caller records the
//! [`Intent`] if there is more than one thing to publish. [`Commit::publish`] writes the entries. If a write fails, or
//! another engine gets in with a conflict, [`Commit::undo`] reverses what was published with further commits. Readers
//! in this process see nothing of it until the `Commit` is dropped.

mod part;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tarn_catalog::{Claim, Claimed};
use tokio::sync::{OwnedMutexGuard, OwnedRwLockReadGuard};
use uuid::Uuid;

use self::part::{Part, undo_id};
use super::actions::{Entry, Version};
use super::checkpoint;
use super::conflict::{Dependencies, conflict};
use super::lake::{Lake, turn_name};
pub use super::merged::Author;
use super::merged::{Merged, merge};
use super::runner::Runner;
use super::snapshot::{Snapshot, UNBORN};
use super::transaction::Transaction;
use super::visibility::Hidden;
use crate::error::{Result, without_panic};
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
        let membership = transaction.lake.membership.as_ref();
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
        let claim = match transaction.reading.as_ref().filter(|_| !parts.is_empty()) {
            Some(reading) => Some(reading.claim(&locations).await?),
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

    /// Enough for [`Self::fence_off`], and not to finish the commit.
    pub fn outline(&self) -> Intent {
        let entry = Entry { actions: Vec::new() };
        let intended = |part: &Part| IntendedEntry {
            location: part.log.location.clone(),
            after: part.checked,
            entry: entry.clone(),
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
        let mut commit = Self::interrupted(lake, intent);
        let mut undoing = !may_finish;
        for part in &commit.parts {
            undoing |= part.find(&undo_id(&commit.id)).await?.is_some();
        }
        let stands = !undoing && commit.publish().await.is_ok();
        if !stands {
            for part in commit.parts.iter().filter(|_| lake.membership.is_some()) {
                part.fence_off(&commit.id).await?;
            }
            commit.undo().await?;
        }
        Ok(stands)
    }

    /// For a commit whose endpoint may only be frozen. Each of its entries has landed by now, or never will.
    pub async fn fence_off(lake: &Lake, intent: Intent) -> Result<()> {
        let commit = Self::interrupted(lake, intent);
        for part in &commit.parts {
            part.fence_off(&commit.id).await?;
        }
        Ok(())
    }

    fn interrupted(lake: &Lake, intent: Intent) -> Self {
        let part = |intended: IntendedEntry| {
            let dependencies = Dependencies { reads: Vec::new(), minds_appends: false };
            let merged = Merged { entry: intended.entry, dependencies, files: Vec::new() };
            Part::new(lake.log(&intended.location), merged, intended.after)
        };
        let parts = intent.tables.into_iter().map(part).collect();
        Self { id: intent.id, parts, _hidden: lake.clock.hide(), _locks: Vec::new(), _turns: Vec::new() }
    }

    fn claim_files(&self, claimed: bool) {
        self.parts.iter().flat_map(|part| &part.merged.files).for_each(|files| files.set_claimed(claimed));
    }
}
