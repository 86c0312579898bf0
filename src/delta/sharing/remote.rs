//! A table that a provider shares. Each read asks the provider afresh, so a revoked one is never read from the cache.

use std::sync::Arc;

use chrono::{DateTime, SecondsFormat};
use serde_json::json;

use super::Provider;
use super::answer::Answer;
use super::files::SharedFiles;
use super::provider::Question;
use crate::delta::change_feed::{Bound, Feed, changes_of};
use crate::delta::log::TableLog;
use crate::delta::snapshot::Snapshot;
use crate::delta::{Lake, Table};
use crate::error::Result;
use crate::storage::Location;

pub struct Remote {
    pub lake: Arc<Lake>,
    pub provider: Provider,
    /// Its share, schema and name.
    pub name: [String; 3],
    pub location: Location,
}

impl Remote {
    /// Its columns, with no rows.
    pub async fn describe(self: &Arc<Self>) -> Result<Table> {
        self.table(Question::Metadata).await
    }

    /// The latest version, or the one at a bound.
    pub async fn read(self: &Arc<Self>, at: Option<Bound>) -> Result<Table> {
        let body = match at {
            None => json!({}),
            Some(Bound::Version(version)) => json!({"version": version}),
            Some(Bound::Millis(millis)) => json!({"timestamp": timestamp(millis)}),
        };
        self.table(Question::Files(body)).await
    }

    pub(in crate::delta) async fn changes(self: &Arc<Self>, start: Bound, end: Option<Bound>) -> Result<Feed> {
        let parameter = |(side, bound)| match bound {
            Bound::Version(version) => (format!("{side}Version"), version.to_string()),
            Bound::Millis(millis) => (format!("{side}Timestamp"), timestamp(millis)),
        };
        let bounds = [("starting", start)].into_iter().chain(end.map(|end| ("ending", end)));
        let (answer, log) = self.open(Question::Changes(bounds.map(parameter).collect())).await?;
        let mut sources = Vec::new();
        for (version, (time, entry)) in &answer.commits {
            sources.extend(changes_of(&log, entry).await?.into_iter().map(|source| (source, *version, *time)));
        }
        Ok(Feed::of_sources(&log, answer.definition()?, sources))
    }

    async fn table(self: &Arc<Self>, question: Question) -> Result<Table> {
        let (answer, log) = self.open(question).await?;
        let empty = Snapshot::new(self.location.clone(), answer.version, answer.definition()?, imbl::HashMap::new());
        let snapshot =
            answer.commits.values().try_fold(empty, |snapshot, (_, entry)| snapshot.apply(entry, answer.version))?;
        Ok(Table { remote: Some(Arc::clone(self)), ..Table::new(log, Arc::new(snapshot)) })
    }

    async fn open(self: &Arc<Self>, question: Question) -> Result<(Answer, Arc<TableLog>)> {
        let mut answer = self.ask(&question).await?;
        let files = SharedFiles { table: Arc::clone(self), question, urls: std::mem::take(&mut answer.urls).into() };
        Ok((answer, Arc::new(TableLog::over(self.location.clone(), &self.lake, Arc::new(files)))))
    }

    pub(super) async fn ask(&self, question: &Question) -> Result<Answer> {
        self.provider.ask(&self.name, &self.location, question).await
    }
}

fn timestamp(millis: i64) -> String {
    DateTime::from_timestamp_millis(millis).unwrap_or_default().to_rfc3339_opts(SecondsFormat::Millis, true)
}
