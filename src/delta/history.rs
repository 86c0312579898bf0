//! When each version was committed, and what its commit says of itself.

use futures::{StreamExt, TryStreamExt};
use serde_json::Value;

use super::actions::{Entry, Version};
use super::log::TableLog;
use super::properties;
use super::snapshot::Snapshot;
use crate::error::Result;
use crate::{bail, err};

pub const IN_COMMIT_TIMESTAMP: &str = "inCommitTimestamp";
const CONCURRENT_READS: usize = 16;

/// The versions that are still in the log with their commit times in milliseconds, both rising.
pub struct Timeline {
    commits: Vec<(Version, i64)>,
    /// The oldest version that can be rebuilt.
    oldest: Version,
}

impl Timeline {
    pub async fn read(log: &TableLog, now: &Snapshot) -> Result<Self> {
        let listing = log.list().await?;
        let definition = &now.definition;
        let timed_from = definition.properties().number(properties::IN_COMMIT_TIMESTAMPS_VERSION).unwrap_or(0);
        let mut commits: Vec<(Version, i64)> = Vec::new();
        for (&version, object) in listing.entries.range(..=now.version) {
            let own_time = match definition.times_commits() && version >= timed_from {
                true => log.entry(version).await?.info(IN_COMMIT_TIMESTAMP).and_then(Value::as_i64),
                false => None,
            };
            // Files' times can tie or run backwards. Every engine then counts a millisecond on.
            let earliest = commits.last().map_or(i64::MIN, |(_, time)| time + 1);
            commits.push((version, own_time.unwrap_or_else(|| object.last_modified.timestamp_millis().max(earliest))));
        }
        Ok(Self { commits, oldest: listing.oldest().unwrap_or(0) })
    }

    pub fn time_of(&self, version: Version) -> Option<i64> {
        self.commits.binary_search_by_key(&version, |(version, _)| *version).ok().map(|index| self.commits[index].1)
    }

    /// The version that was current at a time.
    pub fn at_or_before(&self, millis: i64) -> Result<Version> {
        let mut readable = self.commits.iter().filter(|(version, _)| *version >= self.oldest);
        let first = readable.clone().next().map_or(millis, |(_, time)| *time);
        let found = readable.rfind(|(_, time)| *time <= millis).map(|(version, _)| *version);
        found.ok_or_else(|| {
            err!(
                InvalidParameterValue,
                "the timestamp {} is before the table's oldest version, of {}",
                show(millis),
                show(first)
            )
        })
    }

    /// The first version committed at a time or later.
    pub fn at_or_after(&self, millis: i64) -> Result<Version> {
        if let Some((version, _)) = self.commits.iter().find(|(_, time)| *time >= millis) {
            return Ok(*version);
        }
        let Some((version, last)) = self.commits.last() else {
            bail!(InvalidParameterValue, "the table has no commit yet")
        };
        let error = err!(
            InvalidParameterValue,
            "the timestamp {} is after the table's latest version, of {}",
            show(millis),
            show(*last)
        );
        Err(error.hint(format!("Use an earlier timestamp, or version {version}.")))
    }

    /// The newest commits, newest first, each with its time.
    pub async fn commits(&self, log: &TableLog, limit: usize) -> Result<Vec<(Version, i64, Entry)>> {
        let read = |(version, time)| async move {
            let mut entry = log.entry(version).await?;
            entry.actions.retain(|action| matches!(action, super::actions::Action::CommitInfo(_)));
            Ok((version, time, entry))
        };
        let newest: Vec<_> = self.commits.iter().rev().take(limit).copied().collect();
        futures::stream::iter(newest).map(read).buffered(CONCURRENT_READS).try_collect().await
    }
}

fn show(millis: i64) -> String {
    chrono::DateTime::from_timestamp_millis(millis).map_or_else(|| millis.to_string(), |time| time.to_string())
}
