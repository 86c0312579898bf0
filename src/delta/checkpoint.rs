//! Keeping the log short: a checkpoint every so many commits, and removal of the entries that have expired.

use std::sync::Arc;

use super::actions::{Version, now_millis};
use super::history::Timeline;
use super::log::TableLog;
use super::properties;
use super::snapshot::Snapshot;
use crate::error::Result;

pub async fn after_commit(log: &TableLog, version: Version) -> Result<()> {
    let definition = match log.known_definition() {
        Some(known) => known,
        None => Arc::clone(&log.existing().await?.definition),
    };
    let properties = definition.properties();
    if version == 0 || version % properties.checkpoint_interval() != 0 {
        return Ok(());
    }
    // Each reads every entry since the last finished one, so those that overlap would grow in number and in size.
    let Ok(_alone) = log.checkpointing.try_lock() else { return Ok(()) };
    log.kernel.write_checkpoint(&log.location, version).await?;
    if properties.get(properties::LOG_CLEANUP).is_none() || properties.is_on(properties::LOG_CLEANUP) {
        remove_expired(log, log.existing().await?.as_ref()).await?;
    }
    Ok(())
}

/// Keeps every version that was current at any time in the retention period, and so the checkpoint before the first.
async fn remove_expired(log: &TableLog, latest: &Snapshot) -> Result<()> {
    let cutoff = now_millis().saturating_sub(latest.definition.properties().log_retention_millis()?);
    let listing = log.list().await?;
    if listing.entries.values().all(|entry| entry.last_modified.timestamp_millis() > cutoff) {
        return Ok(());
    }
    let Ok(first_kept) = Timeline::read(log, latest).await?.at_or_before(cutoff) else { return Ok(()) };
    let Some((&checkpoint, _)) = listing.checkpoints.range(..=first_kept).next_back() else { return Ok(()) };
    // Another writer may have left that checkpoint unfinished, and then it cannot stand in for what precedes it.
    if !log.kernel.has_whole_checkpoint(&log.location, checkpoint).await? {
        return Ok(());
    }
    let checkpoints =
        listing.checkpoints.into_iter().flat_map(|(version, parts)| parts.into_iter().map(move |part| (version, part)));
    let mut expired: Vec<_> = listing.entries.into_iter().chain(checkpoints).chain(listing.others).collect();
    expired.retain(|(version, _)| *version < checkpoint);
    // Oldest first: a reader takes an entry that still stands as proof that the next one has not been removed.
    expired.sort_by_key(|(version, _)| *version);
    for (_, object) in expired {
        log.delete(vec![object.location], || ()).await?;
    }
    Ok(())
}
