//! CLONE: a table that starts with another's files, either copied (deep) or pointed at (shallow).

use std::sync::Arc;

use object_store::ObjectStoreExt;
use url::Url;
use uuid::Uuid;

use super::actions::FileAction;
use super::file::{DataFile, total_size};
use super::restore::check_present;
use super::runner::Runner;
use super::staged::Write;
use super::table::Table;
use super::{partition, vectors};
use crate::error::Result;
use crate::storage::{Location, Move, object_path};

/// Makes the files of `source` the only files of `write`, whose definition must have adopted them.
pub async fn take_files(write: &mut Write, source: &Table, deep: bool, runner: &Runner) -> Result<()> {
    let files = source.snapshot.files();
    check_present(&source.log, files).await?;
    write.borrow(source);
    write.remove_all();
    for (done, file) in (0..).zip(files) {
        let action =
            if deep { copy(write, source, file).await? } else { point_at(source, file, write.table.location())? };
        write.added.push(action);
        (runner.progress)("files cloned", done, files.len() as u64);
    }
    let (count, size) = (files.len() as u64, total_size(files));
    write.metrics.extend([
        ("sourceTableSize", size),
        ("sourceNumOfFiles", count),
        ("numRemovedFiles", write.removed.len() as u64),
        ("numCopiedFiles", if deep { count } else { 0 }),
        ("removedFilesSize", total_size(&write.removed)),
        ("copiedFilesSize", if deep { size } else { 0 }),
    ]);
    Ok(())
}

fn point_at(source: &Table, file: &DataFile, from: &Location) -> Result<FileAction> {
    let url = source.location().join(&file.action.path)?;
    Ok(FileAction {
        // DuckDB finds a local file by its absolute path, but not by its URL.
        path: if from.is_remote() || url.scheme() != "file" { url.into() } else { url.path().to_owned() },
        deletion_vector: file.vector().map(|vector| vectors::absolute(source.location(), vector)).transpose()?,
        ..file.action.clone()
    })
}

/// A version of a shallow clone that finds its source's files where they have moved to. `None` if it has none there.
pub fn repointed(table: &Table, moved: &Move) -> Result<Option<Write>> {
    let mut write = Write::new(table, "MOVE")?;
    write.changes_data = false;
    let is_own = |url: &Url| url.as_str().starts_with(table.location().folder_url().as_str());
    for file in table.snapshot.files() {
        let url = table.location().join(&file.action.path)?;
        let Some(url) = moved.of_url(&url).filter(|_| !is_own(&url)) else { continue };
        let mut action = FileAction { path: url.path().to_owned(), ..file.action.clone() };
        if let Some(vector) = action.deletion_vector.as_mut().filter(|vector| vector.storage_type == "p")
            && let Some(url) = moved.of_url(&table.location().join(&vector.path_or_inline_dv)?)
        {
            vector.path_or_inline_dv = url.into();
        }
        write.removed.push(Arc::clone(file));
        write.added.push(action);
    }
    Ok((!write.added.is_empty()).then_some(write))
}

/// The copy gets a new name: an earlier version of the target may hold a different file under the old one.
async fn copy(write: &Write, source: &Table, file: &DataFile) -> Result<FileAction> {
    let values = file.action.partition_values.iter().flatten();
    let folders = values.map(|(name, value)| partition::folder(name, value.as_deref()));
    let segments: Vec<_> = folders.chain([format!("part-{}.parquet", Uuid::new_v4())]).collect();
    let path = partition::log_path(&segments.join("/"));
    let target = object_path(&write.table.location().join(&path)?)?;
    write.files.add(target.clone());
    source.log.store.copy(&file.key.path, &target).await?;
    let deletion_vector = match file.vector() {
        Some(vector) => vectors::write(&write.files, &[vectors::read(&source.log, Some(vector)).await?]).await?.pop(),
        None => None,
    };
    Ok(FileAction { path, deletion_vector, ..file.action.clone() })
}
