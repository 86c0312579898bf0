//! Deleting the files that no retained version, running statement or open transaction needs.
//!
//! A file that was once in the table is judged by when it was removed. An orphan, which no commit ever named, is judged
//! by when it was written.

use std::collections::HashSet;

use futures::TryStreamExt;
use object_store::ObjectMeta;
use object_store::path::Path;

use super::actions::now_millis;
use super::file::DataFile;
use super::lake::Lake;
use super::log::{LOG_FOLDER, TableLog};
use super::properties::HOUR_MILLIS;
use super::runner::Runner;
use super::snapshot::objects_of;
use crate::error::Result;
use crate::storage::{Location, TEMPORARY_PREFIX};

pub struct Vacuum<'a> {
    pub table: &'a Location,
    pub retention_millis: i64,
    /// Lists the shallow clones that read this table's files. A clone that is being made holds a snapshot of the table
    /// until it is registered, so this is asked only after the snapshots have been looked at.
    pub clones: &'a (dyn Fn() -> Result<Vec<Location>> + Sync),
    pub dry_run: bool,
}

impl Vacuum<'_> {
    /// Returns the files that were deleted, or that would be.
    pub async fn run(&self, lake: &Lake, runner: &Runner) -> Result<Vec<Path>> {
        let log = lake.log(self.table);
        log.existing().await?.definition.protocol.check_writable()?;
        let now = now_millis();
        let mut cutoff = now.saturating_sub(self.retention_millis);
        // Other endpoints say only since when they have had a transaction open, and not which files it needs.
        if let Some(membership) = &lake.membership {
            cutoff = cutoff.min(membership.busy_since().await?.0 / 1000);
        }
        // Listed before anything else is read: a file that appears later is not a candidate at all.
        let listed: Vec<ObjectMeta> = lake.store.list(Some(self.table.path())).try_collect().await?;

        let _alone = log.vacuuming.write().await;
        let (mut needed, mut expired) = (HashSet::new(), HashSet::new());
        sort_objects(lake, &log, cutoff, &mut needed, &mut expired).await?;
        for clone in (self.clones)()? {
            sort_objects(lake, &lake.log(&clone), cutoff, &mut needed, &mut HashSet::new()).await?;
        }
        let nested_tables = nested_tables(self.table, &listed);
        let is_garbage = |object: &ObjectMeta| {
            let (path, written) = (&object.location, object.last_modified.timestamp_millis());
            if needed.contains(path) || nested_tables.iter().any(|root| path.prefix_matches(root)) {
                false
            } else if path.filename().is_some_and(|name| name.starts_with(TEMPORARY_PREFIX)) {
                written <= cutoff.min(now - HOUR_MILLIS)
            } else {
                expired.contains(path) || (written <= cutoff && !is_hidden(self.table, path))
            }
        };
        let mut garbage: Vec<Path> =
            listed.iter().filter(|object| is_garbage(object)).map(|object| object.location.clone()).collect();
        garbage.sort();
        if !self.dry_run {
            let (mut done, total) = (0, garbage.len() as u64);
            let count = || {
                done += 1;
                (runner.progress)("files deleted", done, total);
            };
            log.delete(garbage.clone(), count).await?;
        }
        Ok(garbage)
    }
}

/// Puts each object that a log names with the needed or the expired.
async fn sort_objects(
    lake: &Lake,
    log: &TableLog,
    cutoff: i64,
    needed: &mut HashSet<Path>,
    expired: &mut HashSet<Path>,
) -> Result<()> {
    log.recent.forget(lake.clock.horizon());
    log.latest().await?;
    log.forget_earlier();
    needed.extend(log.objects_in_use().await?);
    if log.latest().await?.is_none() {
        return Ok(());
    }
    for file in log.kernel.replay(&log.location, None).await?.tombstones {
        let is_recent = file.action.deletion_timestamp.is_some_and(|removed| removed > cutoff);
        if is_recent { &mut *needed } else { &mut *expired }.extend(objects_of(&log.location, &file));
    }
    // Checkpoints forget removals after the table's own retention, which may be shorter than this one.
    for (version, entry) in log.list().await?.entries {
        if entry.last_modified.timestamp_millis() > cutoff {
            let entry = log.entry(version).await?;
            for action in entry.removes().chain(entry.change_files()) {
                needed.extend(objects_of(&log.location, DataFile::new(&log.location, action.clone())?.as_ref()));
            }
        }
    }
    Ok(())
}

/// Names that start with `_` or `.` are not Delta's to delete, except for change files and partition folders.
fn is_hidden(table: &Location, path: &Path) -> bool {
    path.prefix_match(table.path()).into_iter().flatten().any(|part| {
        let name = part.as_ref();
        name.starts_with(['_', '.']) && name != "_change_data" && !name.contains('=')
    })
}

/// The folders of other tables that someone has put beneath this one.
fn nested_tables(table: &Location, listed: &[ObjectMeta]) -> HashSet<Path> {
    let root_of = |path: &Path| {
        let depth = path.parts().skip(table.path().parts().count()).position(|part| part.as_ref() == LOG_FOLDER)?;
        (depth > 0).then(|| path.parts().take(table.path().parts().count() + depth).collect())
    };
    listed.iter().filter_map(|object| root_of(&object.location)).collect()
}

/// Deletes all of a table that is dropped for good.
pub async fn destroy(lake: &Lake, table: &Location) -> Result<()> {
    let mut paths: Vec<_> = lake.store.list(Some(table.path())).map_ok(|object| object.location).try_collect().await?;
    paths.retain(|path| table.really_holds(path));
    lake.log(table).delete(paths, || ()).await?;
    lake.release(table);
    Ok(())
}
