//! From files to morsels: the runs of chunks that a scan's partitions take in turn.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanBufferBuilder, new_null_array};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use roaring::RoaringTreemap;

use super::condition::Condition;
use super::exec::Task;
use super::{Extra, Rows};
use crate::bail;
use crate::delta::change_feed::CHANGE_TYPE;
use crate::delta::conform::find;
use crate::delta::schema::{Field, Mapping};
use crate::delta::statistics::Side;
use crate::delta::{footer, partition, vectors};
use crate::error::Result;
use crate::storage::parquet::{Bounds, CHUNK_ROWS, Caching, Footer, RowGroup, Selection};
use crate::types;

const FILES_AHEAD: usize = 8;
const FETCHES_AHEAD: usize = 4;
/// Cached chunks cost nothing to start on, so they are dealt out a few at a time and the cores finish together.
const CACHED_MORSEL_CHUNKS: usize = 4;
/// A row group that is decoded in parts has its dictionaries decoded for each.
const LEAST_DECODED_MORSEL_CHUNKS: usize = 4;
/// A morsel's pages are fetched at once, and a scan for a rewrite reads every column.
const COPIED_MORSEL_CHUNKS: usize = 12;

pub(super) type Conditions = Arc<[Arc<Condition>]>;

pub(super) struct Morsel {
    pub file: Arc<OpenFile>,
    pub group: RowGroup,
    /// The position in the file of the row group's first row.
    pub first_row: u64,
    /// In order.
    pub chunks: Vec<usize>,
    pub conditions: Conditions,
}

pub(super) struct OpenFile {
    /// For each column of the scan; `None` if it is not needed.
    pub sources: Vec<Option<Source>>,
    span: Range<u64>,
    /// Positions, and whether they are those to read or those to leave out.
    listed: Option<(Arc<RoaringTreemap>, bool)>,
}

pub(super) enum Source {
    /// A column of the file, by its place there.
    Stored(usize),
    Constant(ArrayRef),
    Position,
}

/// Waits for the keys of the joins above, and then opens the files that are left.
pub(super) fn of(task: Arc<Task>) -> BoxStream<'static, Result<Morsel>> {
    let is_remote = task.scan.log.location.is_remote();
    let morsels = async move {
        let (mut conditions, mut files) = (task.conditions.clone(), task.files.clone());
        for filter in &task.scan.join_filters {
            let Some(keys) = filter.keys.wait().await else { continue };
            let bounds = |side| task.scan.index.bounds(filter.column, side);
            let verdicts = bounds(Side::Lower).zip(bounds(Side::Upper));
            let verdicts = verdicts.and_then(|(lower, upper)| keys.may_lie_within(&lower, &upper));
            files.retain(|file| !keys.is_empty() && verdicts.as_ref().is_none_or(|verdicts| verdicts[*file]));
            conditions.push(Arc::new(Condition::of_join(filter.column, keys, filter.is_optional, &task.scan.schema)?));
        }
        // Of the workers that share a file, one counts it.
        task.counts
            .files_read
            .add(files.iter().filter(|file| task.scan.shares.get(file).is_none_or(|it| it.has(0))).count());
        // A row group is cut up only if there may be too few for each partition to get a couple.
        let parts = if task.partitions > 1 { (2 * task.partitions).div_ceil(files.len().max(1)) } else { 1 };
        let conditions = Conditions::from(conditions);
        let opened = files.into_iter().map(move |file| open(Arc::clone(&task), file, Arc::clone(&conditions), parts));
        let each = |morsels: Vec<Morsel>| futures::stream::iter(morsels).map(Ok);
        Result::<_>::Ok(futures::stream::iter(opened).buffered(FILES_AHEAD).map_ok(each).try_flatten())
    };
    let morsels = futures::stream::once(morsels).try_flatten();
    if is_remote { morsels.map_ok(fetched).try_buffered(FETCHES_AHEAD).boxed() } else { morsels.boxed() }
}

async fn fetched(mut morsel: Morsel) -> Result<Morsel> {
    if let (Some(first), Some(last)) = (morsel.chunks.first(), morsel.chunks.last()) {
        morsel.group.fetch_ahead(morsel.file.stored_columns().collect(), *first..last + 1).await?;
    }
    Ok(morsel)
}

/// `parts` is how many morsels the file should come to, at least.
async fn open(task: Arc<Task>, index: usize, conditions: Conditions, parts: usize) -> Result<Vec<Morsel>> {
    let (scan, log) = (&task.scan, &task.scan.log);
    let data = &scan.index.files()[index];
    let footer = footer::of_file(log, data).await?;
    let whole = 0..footer.rows();
    let (span, listed) = match scan.rows.get(index).unwrap_or(&Rows::Live) {
        Rows::Live if data.vector().is_none() => (whole, None),
        Rows::Live => (whole, Some((vectors::of_file(log, data).await?, false))),
        Rows::Only(positions) => (whole, Some((Arc::clone(positions), true))),
        Rows::Within { span, except } => (span.clone(), Some((Arc::clone(except), false))),
    };
    if listed.as_ref().and_then(|(positions, _)| positions.max()).is_some_and(|last| last >= footer.rows()) {
        bail!(DataCorrupted, "a deletion vector of the table names a row past the end of its file");
    }
    let mut sources: Vec<_> = scan.schema.fields().iter().map(|_| None).collect();
    for &column in task.outputs.iter().chain(conditions.iter().flat_map(|condition| &condition.columns)) {
        sources[column] = Some(source(&task, column, index, &footer)?);
    }
    let file = Arc::new(OpenFile { sources, span, listed });

    let mut kept = vec![true; footer.metadata().num_row_groups()];
    for verdicts in file.judge(&conditions, |column| footer.row_group_bounds(column)) {
        kept.iter_mut().zip(verdicts.0).for_each(|(kept, verdict)| *kept &= verdict);
    }
    let (mut morsels, mut first_row, share) = (Vec::new(), 0, scan.shares.get(&index));
    for (index, is_kept) in kept.into_iter().enumerate() {
        let (store, cache, footer) = (Arc::clone(&log.store), Arc::clone(&log.cache), Arc::clone(&footer));
        let group = RowGroup::new(store, cache, task.caching, footer, index);
        if share.is_some_and(|share| !share.has(index)) {
            first_row += group.rows() as u64;
            continue;
        }
        let is_cached = file.stored_columns().all(|column| group.is_cached(column));
        let mut chunks: Vec<_> = (0..group.chunks()).filter(|_| is_kept).collect();
        chunks.retain(|chunk| file.covers(first_row, group.rows_of(*chunk..chunk + 1)));
        if !is_cached && !chunks.is_empty() {
            for (verdicts, pages) in file.judge(&conditions, |column| group.footer.page_bounds(index, column)) {
                keep_matching_pages(&mut chunks, &verdicts, &pages);
            }
        }
        let size = match task.caching {
            _ if is_cached => CACHED_MORSEL_CHUNKS,
            Caching::Fill => usize::MAX,
            _ if !scan.fills_cache && group.footer.has_page_index() => COPIED_MORSEL_CHUNKS,
            _ => (group.footer.rows() as usize).div_ceil(parts * CHUNK_ROWS).max(LEAST_DECODED_MORSEL_CHUNKS),
        };
        let counter = if chunks.is_empty() { &task.counts.groups_skipped } else { &task.counts.groups_read };
        counter.add(1);
        task.counts.groups_cached.add(usize::from(is_cached && !chunks.is_empty()));
        morsels.extend(chunks.chunks(size).map(|chunks| Morsel {
            file: Arc::clone(&file),
            group: group.clone(),
            first_row,
            chunks: chunks.to_vec(),
            conditions: Arc::clone(&conditions),
        }));
        first_row += group.rows() as u64;
    }
    Ok(morsels)
}

fn source(task: &Task, column: usize, file: usize, footer: &Footer) -> Result<Source> {
    let (scan, definition) = (&task.scan, task.scan.index.definition());
    let stored = |field: &Field| match find(&footer.fields, field, definition.mapping) {
        Some(place) => Source::Stored(place),
        None => Source::Constant(new_null_array(scan.schema.field(column).data_type(), 1)),
    };
    Ok(match column.checked_sub(definition.columns.len()).map(|extra| &scan.extras[extra]) {
        None if definition.is_partition_column(column) => {
            Source::Constant(scan.index.partition_values(column)?.slice(file, 1))
        }
        // An Iceberg file may leave out a column that it is partitioned by.
        None => match stored(&definition.columns[column]) {
            Source::Constant(_) if definition.mapping == Mapping::Id => {
                let value = scan.index.files()[file].partition_value(definition.physical_name(column));
                let given =
                    value.map(|value| partition::parse([Some(value)].into_iter(), definition.data_type(column)));
                Source::Constant(given.transpose()?.unwrap_or_else(|| new_null_array(definition.data_type(column), 1)))
            }
            found => found,
        },
        Some(Extra::Constant(by_file)) => Source::Constant(by_file.slice(file, 1)),
        Some(Extra::StoredChangeType) => stored(&Field::new(CHANGE_TYPE, &types::STRING)?),
        Some(Extra::Position) => Source::Position,
    })
}

fn keep_matching_pages(chunks: &mut Vec<usize>, verdicts: &[bool], pages: &Bounds) {
    let mut has_match = vec![false; chunks.last().map_or(0, |last| last + 1)];
    let mut start = 0_usize;
    for (rows, may_match) in pages.rows.values().iter().zip(verdicts) {
        let end = start.saturating_add(*rows as usize);
        let touched = has_match.iter_mut().take(end.div_ceil(CHUNK_ROWS)).skip(start / CHUNK_ROWS);
        touched.for_each(|has_match| *has_match |= may_match);
        start = end;
    }
    chunks.retain(|chunk| has_match[*chunk]);
}

impl OpenFile {
    fn stored_columns(&self) -> impl Iterator<Item = usize> {
        self.sources.iter().filter_map(|source| if let Some(Source::Stored(at)) = source { Some(*at) } else { None })
    }

    /// The verdicts of each condition on one stored column, with the bounds that they are for.
    fn judge(
        &self,
        conditions: &[Arc<Condition>],
        bounds_of: impl Fn(usize) -> Option<Bounds>,
    ) -> impl Iterator<Item = (Vec<bool>, Bounds)> {
        conditions.iter().filter_map(move |condition| {
            let [column] = condition.columns[..] else { return None };
            let Some(Source::Stored(place)) = self.sources[column] else { return None };
            let bounds = bounds_of(place)?;
            Some((condition.may_match(&bounds)?, bounds))
        })
    }

    fn covers(&self, first_row: u64, rows: Range<usize>) -> bool {
        first_row + (rows.start as u64) < self.span.end && self.span.start < first_row + rows.end as u64
    }

    /// Which of the rows at some positions are to be read.
    pub fn selection(&self, positions: Range<u64>) -> Selection {
        let (start, rows) = (positions.start, (positions.end - positions.start) as usize);
        let mut selection = Selection::all(rows);
        if let Some((listed, are_read)) = &self.listed {
            let place = |position: u64| position.clamp(start, positions.end).saturating_sub(start) as usize;
            let (from, until) = (place(self.span.start), place(self.span.end));
            let mut mask = BooleanBufferBuilder::new(rows);
            mask.append_n(from, false);
            mask.append_n(until - from, !are_read);
            mask.append_n(rows - until, false);
            let mut listed = listed.iter();
            listed.advance_to(start);
            listed.take_while(|at| *at < positions.end).for_each(|at| mask.set_bit(place(at), *are_read));
            selection.keep(mask.finish());
        }
        selection
    }
}
