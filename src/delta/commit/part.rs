//! One table's part of a commit: checking it against the entries that came first, writing it, and taking it back.

use std::sync::Arc;

use serde_json::Value;

use crate::delta::actions::{Action, Entry, Mark, Version, now_millis};
use crate::delta::conflict::conflict;
use crate::delta::file::{DataFile, FileKey};
use crate::delta::history::IN_COMMIT_TIMESTAMP;
use crate::delta::log::TableLog;
use crate::delta::merged::{Merged, TRANSACTION_ID, bare_commit_info};
use crate::delta::properties::{IN_COMMIT_TIMESTAMPS_TIME, IN_COMMIT_TIMESTAMPS_VERSION};
use crate::delta::snapshot::{Snapshot, UNBORN, definition_actions, definition_after};
use crate::error::{Condition, Error, Result};

pub(super) struct Part {
    pub log: Arc<TableLog>,
    pub merged: Merged,
    /// Every version up to this one is known not to conflict.
    pub checked: Version,
    /// The table at that version, until the first try to publish.
    pub validated: Option<Arc<Snapshot>>,
    pub published: Option<Version>,
    /// Whether a remote store may yet act on a write that it has not answered.
    pub is_in_doubt: bool,
}

impl Part {
    pub fn new(log: Arc<TableLog>, merged: Merged, checked: Version) -> Self {
        Self { log, merged, checked, validated: None, published: None, is_in_doubt: false }
    }

    pub fn can_cause_conflicts(&self) -> bool {
        let entry = &self.merged.entry;
        entry.changes_definition()
            || entry.marks().next().is_some()
            || entry.info("isBlindAppend") != Some(&Value::Bool(true))
    }

    pub async fn check_through(&mut self, version: Version, id: &str) -> Result<()> {
        while self.checked < version && self.published.is_none() {
            let cleaned = || conflict("the table's log was cleaned while the transaction was open");
            let winner = match self.log.recent.entry(self.checked + 1) {
                Some(own) => own,
                None => Arc::new(self.log.read(self.checked + 1).await?.ok_or_else(cleaned)?.0),
            };
            if has_id(&winner, id) {
                self.published = Some(self.checked + 1);
            } else if has_id(&winner, &void_id(id)) {
                return Err(conflict("the commit took too long, and was given up"));
            } else {
                self.merged.dependencies.check(&self.log.location, &self.merged.entry, &winner)?;
                self.checked += 1;
            }
        }
        Ok(())
    }

    pub async fn publish(&mut self, id: &str) -> Result<()> {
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
    pub async fn undo(&mut self, id: &str) -> Result<()> {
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
            write_after(&self.log, Some(&latest), void(id)).await?;
        }
        self.is_in_doubt = false;
        Ok(())
    }

    /// A writer that is still alive meets the void entry when it looks for conflicts.
    pub async fn fence_off(&self, id: &str) -> Result<()> {
        while let Some(latest) = self.log.latest().await?.filter(|latest| latest.version >= self.checked) {
            if self.find(id).await?.is_some()
                || self.find(&void_id(id)).await?.is_some()
                || write_after(&self.log, Some(&latest), void(id)).await?
            {
                break;
            }
        }
        Ok(())
    }

    /// The version after the validated one that has this transaction id.
    pub async fn find(&self, id: &str) -> Result<Option<Version>> {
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

fn void_id(id: &str) -> String {
    format!("{id}-void")
}

/// An entry that changes nothing, and stands where a commit might have.
fn void(id: &str) -> Entry {
    Entry { actions: vec![Action::CommitInfo(bare_commit_info(&void_id(id), "ROLLBACK"))] }
}

pub(super) fn undo_id(id: &str) -> String {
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
            let restored = definition_actions(Some(&latest.definition), &before.definition);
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
