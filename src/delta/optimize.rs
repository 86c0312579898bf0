//! Rewriting files without changing rows: compaction, ZORDER, clustering and purging deleted rows.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;

use super::actions::Tags;
use super::definition::Definition;
use super::file::{DataFile, total_size};
use super::runner::Runner;
use super::scan::{Rows, Scan};
use super::schema::{Field, Mapping, all_fields};
use super::staged::Write;
use super::table::Table;
use super::writer::{DEFAULT_FILE_BYTES, Limit, Writer};
use super::{footer, zorder};
use crate::error::Result;

/// Spark's tags: which rewrite ordered a file, and by which columns.
const CUBE_ID: &str = "ZCUBE_ID";
const CUBE_COLUMNS: &str = "ZCUBE_ZORDER_BY";

const CROWD: usize = 12;
const SMALLEST_TIER: u64 = 64 << 10;

type Files = Vec<Arc<DataFile>>;

pub enum Goal {
    /// Merge small files, in partitions that have at least this many.
    Compact { least_files: usize },
    /// Order each partition as a whole by these columns.
    ZOrder(Vec<Vec<String>>),
    /// Order the files that are not yet ordered by the table's clustering columns; with `full`, all.
    Cluster { full: bool },
    /// Rewrite the files that still hold deleted rows or dropped columns.
    Purge,
}

/// Rewrites those of `candidates` that the goal calls for. Returns the number of partitions that it touched.
pub async fn optimize(
    write: &mut Write,
    candidates: &[Arc<DataFile>],
    goal: &Goal,
    file_bytes: Option<u64>,
    runner: &Runner,
) -> Result<u64> {
    write.changes_data = false;
    let definition = Arc::clone(write.definition());
    let file_bytes = definition.properties().target_file_size().or(file_bytes).unwrap_or(DEFAULT_FILE_BYTES);
    let order = match goal {
        Goal::ZOrder(columns) => columns.clone(),
        Goal::Cluster { .. } => definition.clustering_columns(),
        Goal::Compact { .. } | Goal::Purge => Vec::new(),
    };
    let order_tag = json!(order.iter().map(|path| path.join(".")).collect::<Vec<_>>()).to_string();
    let is_ordered = |file: &Arc<DataFile>| file.tag(CUBE_COLUMNS) == Some(&order_tag) && file.vector().is_none();

    let mut partitions: BTreeMap<_, Files> = BTreeMap::new();
    for file in candidates {
        partitions.entry(file.partition(&definition)?).or_default().push(Arc::clone(file));
    }
    let (mut jobs, mut touched) = (Vec::new(), 0);
    for mut files in partitions.into_values() {
        let mut groups = match goal {
            Goal::Compact { least_files } => bins(files, file_bytes, *least_files),
            Goal::ZOrder(_) => {
                let cubes: HashSet<_> = files.iter().map(|file| file.tag(CUBE_ID)).collect();
                if cubes.len() == 1 && files.iter().all(is_ordered) { Vec::new() } else { vec![files] }
            }
            Goal::Cluster { full } => {
                files.retain(|file| *full || !is_ordered(file));
                vec![files]
            }
            Goal::Purge => vec![with_hidden_data(&write.table, files).await?],
        };
        groups.retain(|group| !group.is_empty());
        touched += u64::from(!groups.is_empty());
        jobs.extend(groups);
    }

    let mut progress = (0, jobs.iter().flatten().filter_map(|file| file.live_rows()).sum());
    for files in jobs {
        let mut rows = 0;
        for file in &files {
            rows += footer::physical_rows(&write.table.log, file).await?
                - file.vector().map_or(0, |vector| vector.cardinality);
        }
        // Cut by rows, so that the files come out even.
        let file_count = total_size(&files).div_ceil(file_bytes).max(1);
        let mut writer = Writer::data(write, runner)?.with_limit(Limit::Rows(rows.div_ceil(file_count).max(1)));
        let scan = Scan::of_files(
            &write.table.log,
            &definition,
            files.iter().map(|file| (Arc::clone(file), Rows::Live)).collect(),
        );
        let stream = if order.is_empty() {
            scan.stream(runner).await?
        } else {
            let tags = [(CUBE_ID, Uuid::new_v4().to_string()), (CUBE_COLUMNS, order_tag.clone())];
            writer = writer
                .with_tags(tags.into_iter().map(|(name, value)| (name.to_owned(), Some(value))).collect::<Tags>());
            zorder::sorted(scan, &order, rows, runner).await?
        };
        let (done, total) = progress;
        progress.0 +=
            writer.write_all(stream, |count| (runner.progress)("rows rewritten", done + count, total)).await?;
        let provider = matches!(goal, Goal::Cluster { .. }).then(|| "liquid".to_owned());
        for mut file in writer.finish().await? {
            file.clustering_provider.clone_from(&provider);
            write.added.push(file);
        }
        write.removed.extend(files);
    }
    record_metrics(write);
    Ok(touched)
}

/// The size below which files are worth merging, if a partition has a crowd of like size. Merged, they are of the next
/// size up, and stay as they are until that has a crowd too.
pub fn crowded_size(definition: &Definition, files: &[Arc<DataFile>]) -> Result<Option<u64>> {
    let largest = definition.properties().target_file_size().unwrap_or(DEFAULT_FILE_BYTES) / 2;
    let sizes = || {
        std::iter::successors(Some(SMALLEST_TIER.min(largest)), |size| {
            (*size < largest).then(|| size.saturating_mul(8).min(largest))
        })
    };
    let mut counts: BTreeMap<_, usize> = BTreeMap::new();
    for file in files {
        if let Some(size) = sizes().find(|size| file.size() < *size) {
            *counts.entry((size, file.partition(definition)?)).or_default() += 1;
        }
    }
    Ok(counts.into_iter().rfind(|(_, count)| *count >= CROWD).map(|((size, _), _)| size))
}

/// Packs small files, in the order they were written, into groups of at most one full file each.
fn bins(mut files: Files, file_bytes: u64, least_files: usize) -> Vec<Files> {
    files.retain(|file| file.size() < file_bytes - file_bytes / 4 || file.vector().is_some());
    if files.len() < least_files {
        return Vec::new();
    }
    let mut bins: Vec<(u64, Files)> = Vec::new();
    for file in files {
        match bins.last_mut().filter(|(size, _)| size + file.size() <= file_bytes) {
            Some((size, bin)) => {
                *size += file.size();
                bin.push(file);
            }
            None => bins.push((file.size(), vec![file])),
        }
    }
    bins.into_iter().map(|(_, bin)| bin).filter(|bin| bin.len() > 1 || bin[0].vector().is_some()).collect()
}

pub async fn with_hidden_data(table: &Table, files: Files) -> Result<Files> {
    let definition = table.definition();
    let current: HashSet<_> =
        all_fields(&definition.columns).iter().map(|f| f.physical_name(definition.mapping)).collect();
    let mut found = Vec::new();
    for file in files {
        let mut hides_data = file.vector().is_some();
        if !hides_data && definition.mapping != Mapping::None {
            let stored = footer::schema(footer::read(&table.log, &file.object()).await?.as_ref());
            let as_delta = stored.fields().iter().map(|field| Field::new(field.name(), field.data_type()));
            let stored: Vec<_> = as_delta.collect::<Result<_>>()?;
            hides_data = all_fields(&stored).iter().any(|field| !current.contains(field.name.as_str()));
        }
        if hides_data {
            found.push(file);
        }
    }
    Ok(found)
}

fn record_metrics(write: &mut Write) {
    let mut sizes: Vec<u64> = write.added.iter().filter_map(|file| file.size).collect();
    sizes.sort_unstable();
    let size_at = |index: usize| sizes.get(index).copied().unwrap_or(0);
    write.metrics.extend([
        ("numAddedFiles", sizes.len() as u64),
        ("numRemovedFiles", write.removed.len() as u64),
        ("numAddedBytes", sizes.iter().sum()),
        ("numRemovedBytes", total_size(&write.removed)),
        ("minFileSize", size_at(0)),
        ("p50FileSize", size_at(sizes.len() / 2)),
        ("maxFileSize", size_at(sizes.len().saturating_sub(1))),
    ]);
}
