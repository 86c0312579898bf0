//! Copies the rows that are left of some files into new ones. Encoding is most of the work, so each core takes an equal
//! run of the rows, wherever the files begin and end.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::common::runtime::SpawnedTask;
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use super::actions::FileAction;
use super::file::DataFile;
use super::runner::Runner;
use super::scan::{Rows, Scan};
use super::staged::Write;
use super::writer::Writer;
use crate::error::Result;

/// Fewer rows are not worth a file of their own.
const LEAST_SHARE: u64 = 1 << 18;

pub(super) struct OldFile {
    pub file: Arc<DataFile>,
    pub rows: u64,
    pub gone: Arc<RoaringTreemap>,
}

/// Finishes `first`, which takes the first share of the rows, and returns the files of all the shares.
pub(super) async fn copy_the_rest(
    files: &[OldFile],
    first: Writer,
    write: &Write,
    runner: &Runner,
) -> Result<Vec<FileAction>> {
    let rows: u64 = files.iter().map(|file| file.rows).sum();
    let total = rows - files.iter().map(|file| file.gone.len()).sum::<u64>();
    let shares = (rows / LEAST_SHARE).clamp(1, runner.engine.config().target_partitions() as u64);
    let (mut first, mut tasks, copied) = (Some(first), Vec::new(), Arc::new(AtomicU64::new(0)));
    for share in 0..shares {
        let mut writer = first.take().map_or_else(|| Writer::data(write, runner), Ok)?;
        let parts = parts_within(files, rows * share / shares..rows * (share + 1) / shares);
        let scan = Scan::of_files(&write.table.log, write.table.definition(), parts);
        let (runner, copied) = (runner.clone(), Arc::clone(&copied));
        tasks.push(SpawnedTask::spawn(async move {
            let mut batches = scan.stream(&runner).await?;
            while let Some(batch) = batches.try_next().await? {
                writer.write(batch.columns()).await?;
                let count = batch.num_rows() as u64;
                (runner.progress)("rows copied", copied.fetch_add(count, Ordering::Relaxed) + count, total);
            }
            writer.finish().await
        }));
    }
    let written = futures::future::try_join_all(tasks.into_iter().map(|task| async { task.await? }));
    Ok(written.await?.concat())
}

/// `run` counts rows across all the files.
fn parts_within(files: &[OldFile], run: Range<u64>) -> Vec<(Arc<DataFile>, Rows)> {
    let mut start = 0;
    let part = |old: &OldFile| {
        let span = run.start.saturating_sub(start)..run.end.saturating_sub(start).min(old.rows);
        start += old.rows;
        (!span.is_empty()).then(|| (Arc::clone(&old.file), Rows::Within { span, except: Arc::clone(&old.gone) }))
    };
    files.iter().filter_map(part).collect()
}
