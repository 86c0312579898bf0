//! UPDATE, DELETE and MERGE as one operation.
//!
//! A plan finds the rows, as (file, position, action, new values). New values go straight to new files. The positions
//! are collected for each file, which is then rewritten without them or given a deletion vector. Whatever the plan
//! filtered, joined or masked, the rewrite copies every other row of the file as it is stored.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int8Array, RecordBatch, StringViewArray};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::compute::kernels::cmp::neq;
use datafusion::arrow::datatypes::{Int8Type, Int64Type, UInt32Type};
use datafusion::logical_expr::LogicalPlan;
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use super::actions::FileAction;
use super::change_feed::{DELETED, INSERTED, POSTIMAGE, PREIMAGE};
use super::file::{DataFile, total_size};
use super::rewrite::{self, OldFile};
use super::runner::Runner;
use super::scan::{Rows, Scan};
use super::staged::Write;
use super::writer::Writer;
use super::{footer, statistics, vectors};
use crate::err;
use crate::error::Result;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(i8)]
pub enum RowAction {
    Insert,
    Update,
    Delete,
}

/// The file, the position and the action come before the new values.
const LEADING_COLUMNS: usize = 3;

#[derive(Default)]
pub struct Counts {
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    pub copied: u64,
    pub files_added: u64,
    pub files_removed: u64,
    pub bytes_added: u64,
    pub bytes_removed: u64,
    pub vectors_added: u64,
    pub vectors_removed: u64,
}

#[derive(Default)]
struct Touched {
    updated: RoaringTreemap,
    deleted: RoaringTreemap,
}

/// Runs `plan` and fills `write`. A plan that only deletes may leave the new values out.
///
/// A row that the plan names twice is an error, unless `deletes_may_repeat`.
pub async fn apply(write: &mut Write, plan: &LogicalPlan, deletes_may_repeat: bool, runner: &Runner) -> Result<Counts> {
    let mut changer = Changer {
        data: Writer::data(write, runner)?,
        feed: write.definition().records_changes().then(|| Writer::changes(write, runner)).transpose()?,
        touched: BTreeMap::new(),
        counts: Counts::default(),
        deletes_may_repeat,
    };
    let mut found = runner.stream(plan).await?;
    while let Some(batch) = found.try_next().await? {
        changer.note_positions(&batch)?;
        changer.write_new_values(&batch).await?;
        let Counts { inserted, updated, deleted, .. } = changer.counts;
        (runner.progress)("rows changed", inserted + updated + deleted, 0);
    }
    drop(found);
    changer.replace_files(write, runner).await
}

struct Changer {
    data: Writer,
    feed: Option<Writer>,
    /// By the file's place in the snapshot.
    touched: BTreeMap<u32, Touched>,
    counts: Counts,
    deletes_may_repeat: bool,
}

impl Changer {
    fn note_positions(&mut self, batch: &RecordBatch) -> Result<()> {
        let files = batch.column(0).as_primitive::<UInt32Type>();
        let positions = batch.column(1).as_primitive::<Int64Type>();
        for (row, &action) in batch.column(2).as_primitive::<Int8Type>().values().iter().enumerate() {
            if action == RowAction::Insert as i8 {
                self.counts.inserted += 1;
                continue;
            }
            let Touched { updated, deleted } = self.touched.entry(files.value(row)).or_default();
            let position = positions.value(row).cast_unsigned();
            let (own, other, count) = match action == RowAction::Update as i8 {
                true => (updated, deleted, &mut self.counts.updated),
                false => (deleted, updated, &mut self.counts.deleted),
            };
            if !other.contains(position) && own.insert(position) {
                *count += 1;
            } else if !self.deletes_may_repeat {
                let error = err!(CardinalityViolation, "MERGE would change the same target row more than once");
                return Err(error.hint("Make sure that at most one source row matches each target row."));
            }
        }
        Ok(())
    }

    async fn write_new_values(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_columns() == LEADING_COLUMNS {
            return Ok(());
        }
        let kept = filter_record_batch(batch, &neq(batch.column(2), &Int8Array::new_scalar(RowAction::Delete as i8))?)?;
        let values = &kept.columns()[LEADING_COLUMNS..];
        self.data.write(values).await?;
        if let Some(feed) = &mut self.feed {
            let actions = kept.column(2).as_primitive::<Int8Type>().values().iter();
            let kinds = actions.map(|action| if *action == RowAction::Insert as i8 { INSERTED } else { POSTIMAGE });
            let kinds: ArrayRef = Arc::new(StringViewArray::from_iter_values(kinds));
            feed.write(&[values, &[kinds]].concat()).await?;
        }
        Ok(())
    }

    async fn replace_files(mut self, write: &mut Write, runner: &Runner) -> Result<Counts> {
        let table = write.table.clone();
        let place_and_rows = std::mem::take(&mut self.touched).into_iter();
        let mut touched: Vec<_> =
            place_and_rows.map(|(place, rows)| (&table.snapshot.files()[place as usize], rows)).collect();
        touched.sort_by_key(|(file, _)| &file.action.partition_values);
        let scan =
            |file: &Arc<DataFile>, rows| Scan::of_files(&table.log, table.definition(), vec![(Arc::clone(file), rows)]);

        let (mut survivors, mut new_vectors, mut rewritten) = (Vec::new(), Vec::new(), Vec::new());
        let total = touched.len() as u64;
        for (done, (file, Touched { updated, deleted })) in (0..).zip(touched) {
            (runner.progress)("files changed", done, total);
            let gone = vectors::read(&table.log, file.vector()).await? | &updated | &deleted;
            if let Some(feed) = &mut self.feed {
                for (kind, rows) in
                    [(PREIMAGE, updated), (DELETED, deleted)].into_iter().filter(|(_, rows)| !rows.is_empty())
                {
                    let kind = Arc::new(StringViewArray::from_iter_values([kind]));
                    feed.write_all(scan(file, Rows::Only(rows.into())).with_constant(kind).stream(runner).await?, drop)
                        .await?;
                }
            }
            // Not the log's count: if another writer got that wrong, rows would be lost.
            let rows = footer::of_file(&table.log, file).await?.rows();
            write.removed.push(Arc::clone(file));
            self.counts.vectors_removed += u64::from(file.vector().is_some());
            if gone.len() < rows && table.definition().writes_vectors() {
                let stats = Some(statistics::loosened(file.action.stats.as_deref(), rows)?);
                survivors.push(FileAction { stats, ..file.action.clone() });
                new_vectors.push(gone);
                continue;
            }
            self.counts.files_removed += 1;
            self.counts.bytes_removed += total_size([file]);
            if gone.len() < rows {
                self.counts.copied += rows - gone.len();
                rewritten.push(OldFile { file: Arc::clone(file), rows, gone: gone.into() });
            }
        }

        write.added = rewrite::copy_the_rest(&rewritten, self.data, write, runner).await?;
        self.counts.files_added = write.added.len() as u64;
        self.counts.bytes_added = write.added_bytes();
        self.counts.vectors_added = survivors.len() as u64;
        for (file, vector) in survivors.into_iter().zip(vectors::write(&write.files, &new_vectors).await?) {
            write.added.push(FileAction { deletion_vector: Some(vector), ..file });
        }
        if let Some(feed) = self.feed {
            write.change_files = feed.finish().await?;
        }
        Ok(self.counts)
    }
}
