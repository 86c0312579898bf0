//! RESTORE: a new version with the files and definition of an old one.

use std::sync::Arc;

use super::draft::Draft;
use super::file::{DataFile, total_size};
use super::log::TableLog;
use super::scan::missing_file;
use super::schema::{Field, key};
use super::snapshot::objects_of;
use super::staged::Write;
use super::table::Table;
use crate::error::Result;

pub async fn restore(table: &Table, old: &Table) -> Result<Write> {
    let mut write = Write::new(table, "RESTORE")?;
    write.depend_on_all();
    let only_in = |one: &Table, other: &Table| -> Vec<_> {
        one.snapshot.files().iter().filter(|file| other.snapshot.file(&file.key).is_none()).cloned().collect()
    };
    let restored = only_in(old, table);
    check_present(&table.log, &restored).await?;
    write.borrow(old);
    write.removed = only_in(table, old);
    write.added = restored.iter().map(|file| file.action.clone()).collect();

    let mut draft = Draft::like(old.definition(), Some(Arc::clone(table.definition())));
    draft.adopt_files(old.definition());
    // Numbers that were handed out since are not handed out again.
    let (then, now) = (old.definition(), table.definition());
    for column in &mut draft.columns {
        let Some(identity) = column.identity() else { continue };
        let is_same = |today: &&Field| {
            today.name == column.name || today.physical_name(now.mapping) == column.physical_name(then.mapping)
        };
        let marks = now
            .columns
            .iter()
            .filter(is_same)
            .filter_map(|today| today.number(key::IDENTITY_LAST))
            .chain(identity.last);
        let furthest = if identity.step > 0 { marks.max() } else { marks.min() };
        column.set(key::IDENTITY_LAST, furthest);
    }
    write.redefine(draft.finish()?);
    write.metrics.extend([
        ("tableSizeAfterRestore", total_size(old.snapshot.files())),
        ("numOfFilesAfterRestore", old.snapshot.files().len() as u64),
        ("numRemovedFiles", write.removed.len() as u64),
        ("numRestoredFiles", restored.len() as u64),
        ("removedFilesSize", total_size(&write.removed)),
        ("restoredFilesSize", total_size(&restored)),
    ]);
    Ok(write)
}

/// A version must never be committed with files that VACUUM has taken.
pub(super) async fn check_present(log: &TableLog, files: &[Arc<DataFile>]) -> Result<()> {
    for file in files {
        for path in objects_of(&log.location, file) {
            log.object(&path).await?.ok_or_else(missing_file)?;
        }
    }
    Ok(())
}
