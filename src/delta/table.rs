//! A table as one statement sees it.

use std::sync::Arc;

use super::actions::Version;
use super::change_feed::Bound;
use super::definition::Definition;
use super::history::Timeline;
use super::log::TableLog;
use super::sharing::Remote;
use super::snapshot::Snapshot;
use crate::error::{Error, Result};
use crate::storage::Location;

#[derive(Clone)]
pub struct Table {
    pub log: Arc<TableLog>,
    pub snapshot: Arc<Snapshot>,
    /// Read by time travel, so VACUUM may have taken some of its files.
    pub is_historical: bool,
    /// Its columns come from the catalog, and its rows from whatever files are in its folder.
    pub is_plain_files: bool,
    /// For a table that a provider shares.
    pub remote: Option<Arc<Remote>>,
}

impl Table {
    pub fn new(log: Arc<TableLog>, snapshot: Arc<Snapshot>) -> Self {
        Self { log, snapshot, is_historical: false, is_plain_files: false, remote: None }
    }

    /// A table whose first write will create it.
    pub fn unborn(log: Arc<TableLog>, definition: Arc<Definition>) -> Self {
        let snapshot = Arc::new(Snapshot::unborn(log.location.clone(), definition));
        Self::new(log, snapshot)
    }

    pub fn require_log(&self) -> Result<()> {
        if self.is_plain_files || self.remote.is_some() {
            let kind = if self.is_plain_files { "a table of plain files" } else { "a shared table" };
            let error = Error::unsupported(format_args!("this, on {kind},"));
            return Err(error.hint("It can only be queried. CREATE TABLE ... AS SELECT makes a Delta table of it."));
        }
        Ok(())
    }

    pub fn definition(&self) -> &Arc<Definition> {
        &self.snapshot.definition
    }

    pub fn location(&self) -> &Location {
        &self.log.location
    }

    /// The table under the definition that a statement is about to give it.
    pub fn redefined(&self, definition: Arc<Definition>) -> Self {
        Self { snapshot: Arc::new(self.snapshot.redefined(definition)), ..self.clone() }
    }

    pub async fn timeline(&self) -> Result<Timeline> {
        self.require_log()?;
        Timeline::read(&self.log, &self.snapshot).await
    }

    pub async fn at_version(&self, version: Version) -> Result<Self> {
        if let Some(remote) = &self.remote {
            return remote.read(Some(Bound::Version(version))).await;
        }
        self.require_log()?;
        let snapshot = self.log.at(version, &self.snapshot).await?;
        Ok(Self { snapshot, is_historical: true, ..self.clone() })
    }

    /// As in Databricks, a time after the latest commit is an error: its answer could still change.
    pub async fn at_time(&self, millis: i64) -> Result<Self> {
        if let Some(remote) = &self.remote {
            return remote.read(Some(Bound::Millis(millis))).await;
        }
        let timeline = self.timeline().await?;
        timeline.at_or_after(millis)?;
        self.at_version(timeline.at_or_before(millis)?).await
    }
}
