//! INSERT, UPDATE, DELETE, MERGE and TRUNCATE.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::time::Instant;

use serde_json::json;
use tarn_sql::ast::{Delete, Insert, InsertMode, Merge, Name, PartitionValue, Update};
use tarn_sql::sqlparser::ast::Expr;

use super::{Cx, Output, datasets};
use crate::delta::file::DataFile;
use crate::delta::row_changes::{self, Counts};
use crate::delta::{Write, writer};
use crate::error::Result;
use crate::plan::lineage::Source;
use crate::plan::write::{self, Inserted, Merged, Planned};
use crate::plan::{Authorized, Binder, Need, setting};

impl Cx {
    /// Stages a write, which from then on depends on whatever its statement read of the same table.
    pub(super) fn stage(&self, mut write: Write) -> Result<()> {
        let trace = &self.env().trace;
        write.depend_on(&trace.reads);
        trace.written_bytes.fetch_add(write.added_bytes(), Ordering::Relaxed);
        self.env().transaction.stage(write)
    }

    pub(super) async fn open_to_write(&self, name: &Name) -> Result<Authorized> {
        self.written_to(self.frame.table(name, Need::Modify).await?)
    }

    fn written_to(&self, opened: Authorized) -> Result<Authorized> {
        if opened.derivation().is_some_and(|derivation| !derivation.is_streaming) {
            opened.require_plain("written to")?;
        }
        let source = if opened.object.is_some() { Source::Table } else { Source::Path };
        self.env().trace.lineage.lock().target = Some(source(opened.display_name(&self.frame)));
        Ok(opened)
    }

    /// Runs a plan of new rows into `write`.
    pub(super) async fn append(&self, write: &mut Write, rows: &Planned) -> Result<u64> {
        let count = writer::append(write, &rows.plan, &self.env().runner).await?;
        rows.sequences.iter().try_for_each(|sequence| sequence.save(write))?;
        Ok(count)
    }

    pub(super) async fn change_rows(
        &self,
        operation: &'static str,
        changes: &Planned,
        deletes_may_repeat: bool,
    ) -> Result<(Write, Counts)> {
        let started = Instant::now();
        let mut write = Write::new(&changes.table, operation)?;
        let counts = row_changes::apply(&mut write, &changes.plan, deletes_may_repeat, &self.env().runner).await?;
        changes.sequences.iter().try_for_each(|sequence| sequence.save(&mut write))?;
        write.metrics.insert("executionTimeMs", u64::try_from(started.elapsed().as_millis()).unwrap_or(u64::MAX));
        Ok((write, counts))
    }

    async fn stage_changes(&self, opened: &Authorized, write: Write) -> Result<()> {
        let changed = opened.derivation().map(|_| (write.table.clone(), write.removed.clone()));
        self.stage(write)?;
        match changed {
            Some((table, files)) => datasets::follow_edit(self, &table, files).await,
            None => Ok(()),
        }
    }

    /// Runs an UPDATE or a DELETE, and returns how many rows it changed.
    async fn change_where(
        &self,
        operation: &'static str,
        opened: &Authorized,
        changes: &Planned,
        condition: Option<&Expr>,
    ) -> Result<u64> {
        let (mut write, counts) = self.change_rows(operation, changes, false).await?;
        write
            .parameters
            .insert("predicate", json!(condition.iter().map(ToString::to_string).collect::<Vec<_>>()).to_string());
        let changed = counts.updated + counts.deleted;
        write.metrics.extend([
            (if operation == "UPDATE" { "numUpdatedRows" } else { "numDeletedRows" }, changed),
            ("numCopiedRows", counts.copied),
            ("numAddedFiles", counts.files_added),
            ("numRemovedFiles", counts.files_removed),
            ("numAddedBytes", counts.bytes_added),
            ("numRemovedBytes", counts.bytes_removed),
            ("numAddedChangeFiles", write.change_files.len() as u64),
            ("numDeletionVectorsAdded", counts.vectors_added),
            ("numDeletionVectorsRemoved", counts.vectors_removed),
        ]);
        self.stage_changes(opened, write).await?;
        Ok(changed)
    }
}

pub async fn insert(cx: &mut Cx, insert: &Insert) -> Result<Output> {
    let opened = cx.written_to(cx.frame.table_for_insert(&insert.table).await?)?;
    if let Some(table) = opened.iceberg() {
        return super::iceberg::insert(cx, &opened, table, insert).await;
    }
    let overwrites = insert.mode != InsertMode::Append;
    if overwrites {
        opened.require_full_control("overwriting")?;
        opened.require_plain("overwritten")?;
    }
    let Inserted { rows, replaced } = write::insert(&mut Binder::new(&cx.frame), &opened, insert)?;
    let mut write = Write::new(&rows.table, "WRITE")?;
    let count = cx.append(&mut write, &rows).await?;
    write.parameters.insert("mode", if overwrites { "Overwrite" } else { "Append" }.to_owned());
    write.parameters.insert("partitionBy", json!(write.definition().metadata.partition_columns).to_string());
    match replaced {
        Some(replaced) => {
            let condition =
                if let InsertMode::ReplaceWhere(condition) = &insert.mode { Some(condition.as_ref()) } else { None };
            cx.change_where("WRITE", &opened, &replaced, condition).await?;
        }
        None if overwrites => {
            write.remove_all();
            if cx.env().settings.get(setting::OVERWRITE_MODE) == Some("dynamic") {
                keep_other_partitions(&mut write)?;
            }
        }
        None => {}
    }
    cx.stage(write)?;
    Ok(Output::Done(format!("INSERT 0 {count}")))
}

/// A dynamic overwrite replaces only the partitions that it has rows for.
fn keep_other_partitions(write: &mut Write) -> Result<()> {
    let definition = std::sync::Arc::clone(write.definition());
    let added =
        write.added.iter().map(|file| DataFile::new(write.table.location(), file.clone())?.partition(&definition));
    let written: HashSet<_> = added.collect::<Result<_>>()?;
    let mut replaced = Vec::new();
    for file in std::mem::take(&mut write.removed) {
        if written.contains(&file.partition(&definition)?) {
            replaced.push(file);
        }
    }
    write.removed = replaced;
    Ok(())
}

pub async fn update(cx: &mut Cx, update: &Update) -> Result<Output> {
    let opened = cx.open_to_write(&update.target.name).await?;
    let changes = write::update(&mut Binder::new(&cx.frame), &opened, update)?;
    Ok(Output::Done(format!(
        "UPDATE {}",
        cx.change_where("UPDATE", &opened, &changes, update.condition.as_ref()).await?
    )))
}

pub async fn delete(cx: &mut Cx, delete: &Delete) -> Result<Output> {
    let opened = cx.open_to_write(&delete.target.name).await?;
    let changes = write::delete(&mut Binder::new(&cx.frame), &opened, delete)?;
    Ok(Output::Done(format!(
        "DELETE {}",
        cx.change_where("DELETE", &opened, &changes, delete.condition.as_ref()).await?
    )))
}

pub async fn merge(cx: &mut Cx, merge: &Merge) -> Result<Output> {
    let opened = cx.open_to_write(&merge.target.name).await?;
    let merged = write::merge(&mut Binder::new(&cx.frame), &opened, merge)?;
    let (write, counts) = merged_rows(cx, merge, merged).await?;
    cx.stage_changes(&opened, write).await?;
    let count = counts.inserted + counts.updated + counts.deleted;
    Ok(Output::Done(format!("{} {count}", if merge.is_update { "UPDATE" } else { "MERGE" })))
}

pub(super) async fn merged_rows(cx: &Cx, merge: &Merge, merged: Merged) -> Result<(Write, Counts)> {
    let Merged { changes, source_rows, deletes_may_repeat } = merged;
    let (mut write, counts) = cx.change_rows("MERGE", &changes, deletes_may_repeat).await?;
    write.parameters.insert("predicate", json!([merge.on.to_string()]).to_string());
    write.metrics.extend([
        ("numSourceRows", source_rows.load(Ordering::Relaxed)),
        ("numOutputRows", counts.inserted + counts.updated + counts.copied),
        ("numTargetRowsInserted", counts.inserted),
        ("numTargetRowsUpdated", counts.updated),
        ("numTargetRowsDeleted", counts.deleted),
        ("numTargetRowsCopied", counts.copied),
        ("numTargetFilesAdded", counts.files_added),
        ("numTargetFilesRemoved", counts.files_removed),
        ("numTargetBytesAdded", counts.bytes_added),
        ("numTargetBytesRemoved", counts.bytes_removed),
        ("numTargetChangeFilesAdded", write.change_files.len() as u64),
        ("numTargetDeletionVectorsAdded", counts.vectors_added),
        ("numTargetDeletionVectorsRemoved", counts.vectors_removed),
    ]);
    Ok((write, counts))
}

pub async fn truncate(cx: &mut Cx, name: &Name, partition: &[PartitionValue]) -> Result<()> {
    let opened = cx.open_to_write(name).await?;
    opened.require_full_control("truncating")?;
    opened.require_plain("truncated")?;
    let mut write = Write::new(&opened.table, "TRUNCATE")?;
    write.depend_on_all();
    write.removed = super::optimize::files_where(
        cx,
        &opened,
        write::partition_condition(opened.table.definition(), partition)?.as_ref(),
    )?;
    write.metrics.insert("numRemovedFiles", write.removed.len() as u64);
    cx.stage(write)
}
