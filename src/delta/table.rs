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
    /// What it is, if it has only columns here and its rows are found in some other way.
    pub stands_for: Option<&'static str>,
    /// For a table that a provider shares.
    pub remote: Option<Arc<Remote>>,
}

impl Table {
    pub fn new(log: Arc<TableLog>, snapshot: Arc<Snapshot>) -> Self {
        Self { log, snapshot, is_historical: false, stands_for: None, remote: None }
    }

    /// A table whose first write will create it.
    pub fn unborn(log: Arc<TableLog>, definition: Arc<Definition>) -> Self {
        let snapshot = Arc::new(Snapshot::unborn(log.location.clone(), definition));
        Self::new(log, snapshot)
    }

    pub fn has_log(&self) -> bool {
        self.stands_for.is_none() && self.remote.is_none()
    }

    pub fn require_log(&self, doing: &str) -> Result<()> {
        if self.has_log() {
            return Ok(());
        }
        let error = Error::unsupported(format_args!("{doing} on {}", self.stands_for.unwrap_or("a shared table")));
        Err(error.hint("CREATE TABLE ... AS SELECT makes a Delta table of it."))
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
        self.require_log("reading history")?;
        Timeline::read(&self.log, &self.snapshot).await
    }

    pub async fn at_version(&self, version: Version) -> Result<Self> {
        if let Some(remote) = &self.remote {
            return remote.read(Some(Bound::Version(version))).await;
        }
        self.require_log("reading history")?;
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
