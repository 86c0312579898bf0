//! One column of one row group, chunk by chunk. Nothing is fetched until a chunk is asked for.

use std::ops::Range;
use std::sync::Arc;

use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::{
    ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder, RowSelectionPolicy, RowSelector,
};

use super::chunk::{CHUNK_ROWS, Chunk, LastDictionary};
use super::footer::Footer;
use super::pages::Pages;
use crate::err;
use crate::error::Result;
use crate::storage::cache::{Cache, ColumnKey};
use crate::storage::{Store, is_remote};

/// To pass over more chunks than this, starting afresh is quicker than decoding them.
const LONGEST_GAP: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    Off,
    /// Takes what the cache has, and adds nothing.
    Read,
    Fill,
}

#[derive(Clone)]
pub struct RowGroup {
    pub store: Store,
    pub cache: Arc<Cache>,
    pub caching: Caching,
    pub footer: Arc<Footer>,
    pub index: usize,
    /// The pages of these columns are at hand.
    fetched: Option<(Arc<[usize]>, Pages)>,
}

impl RowGroup {
    pub fn new(store: Store, cache: Arc<Cache>, caching: Caching, footer: Arc<Footer>, index: usize) -> Self {
        Self { store, cache, caching, footer, index, fetched: None }
    }

    /// A remote store takes long to answer, so all that the cache lacks is asked for at once.
    pub async fn fetch_ahead(&mut self, mut columns: Vec<usize>, chunks: Range<usize>) -> Result<()> {
        columns.retain(|column| is_remote(&self.footer.file.path) && !self.is_cached(*column));
        if !columns.is_empty() {
            let rows = self.rows_of(if self.caching == Caching::Fill { 0..self.chunks() } else { chunks });
            let pages = Pages::fetch(&self.store, &self.footer, self.index, &columns, rows).await?;
            self.fetched = Some((columns.into(), pages));
        }
        Ok(())
    }

    pub fn rows(&self) -> usize {
        usize::try_from(self.footer.metadata().row_group(self.index).num_rows()).unwrap_or(0)
    }

    pub fn chunks(&self) -> usize {
        self.rows().div_ceil(CHUNK_ROWS)
    }

    pub fn rows_of(&self, chunks: Range<usize>) -> Range<usize> {
        chunks.start * CHUNK_ROWS..self.rows().min(chunks.end * CHUNK_ROWS)
    }

    pub fn is_cached(&self, column: usize) -> bool {
        self.caching != Caching::Off && self.cache.has_column(&self.key(column))
    }

    fn key(&self, column: usize) -> ColumnKey {
        ColumnKey { file: Arc::clone(&self.footer.file), group: self.index, column }
    }

    fn fits_cache(&self, column: usize) -> bool {
        let group = self.footer.metadata().row_group(self.index);
        let sizes = self.footer.leaves(column).map(|leaf| group.column(leaf).uncompressed_size().cast_unsigned());
        self.cache.takes(sizes.fold(0, u64::saturating_add))
    }

    /// `None` if it turns out too large for the cache: a few bytes of a file can stand for any number of long values.
    async fn decode_whole(&self, column: usize) -> Result<Option<Arc<[Chunk]>>> {
        let mut decoder = Decoder::open(self, column, 0..self.chunks()).await?;
        let (mut chunks, mut bytes) = (Vec::new(), 0);
        for index in 0..self.chunks() {
            let chunk = decoder.chunk(self, index)?.packed();
            bytes += chunk.size(chunks.last()) as u64;
            if !self.cache.takes(bytes) {
                return Ok(None);
            }
            chunks.push(chunk);
            tokio::task::coop::consume_budget().await;
        }
        Ok(Some(chunks.into()))
    }
}

pub struct ColumnReader {
    column: usize,
    /// The chunk after the last that may be asked for.
    end: usize,
    source: Option<Source>,
}

enum Source {
    Decoded(Arc<[Chunk]>),
    Decoding(Box<Decoder>),
}

impl ColumnReader {
    pub fn new(column: usize, end: usize) -> Self {
        Self { column, end, source: None }
    }

    /// Chunks must be asked for in order, and each once.
    pub async fn chunk(&mut self, group: &RowGroup, index: usize) -> Result<Chunk> {
        let source = match &mut self.source {
            Some(source) => source,
            unopened => unopened.insert(Box::pin(Source::open(group, self.column, index..self.end)).await?),
        };
        match source {
            Source::Decoded(chunks) => Ok(chunks[index].clone()),
            Source::Decoding(decoder) => decoder.chunk(group, index),
        }
    }
}

impl Source {
    async fn open(group: &RowGroup, column: usize, chunks: Range<usize>) -> Result<Self> {
        let key = group.key(column);
        let mut whole = (group.caching != Caching::Off).then(|| group.cache.column(&key)).flatten();
        // Two queries that miss the same column both decode it: one whose client has stopped reading must not hold up
        // the other.
        if whole.is_none() && group.caching == Caching::Fill && group.fits_cache(column) {
            whole =
                group.decode_whole(column).await?.inspect(|chunks| group.cache.keep_column(key, Arc::clone(chunks)));
        }
        Ok(match whole {
            Some(chunks) => Self::Decoded(chunks),
            None => Self::Decoding(Box::new(Decoder::open(group, column, chunks).await?)),
        })
    }
}

struct Decoder {
    column: usize,
    pages: Pages,
    /// The chunks that `reader` has still to give.
    ahead: Range<usize>,
    reader: ParquetRecordBatchReader,
    dictionary: LastDictionary,
}

impl Decoder {
    async fn open(group: &RowGroup, column: usize, chunks: Range<usize>) -> Result<Self> {
        let rows = group.rows_of(chunks.clone());
        let pages = match &group.fetched {
            Some((columns, pages)) if columns.contains(&column) => pages.clone(),
            _ => Pages::fetch(&group.store, &group.footer, group.index, &[column], rows.clone()).await?,
        };
        let reader = reader(group, column, pages.clone(), rows)?;
        Ok(Self { column, pages, ahead: chunks, reader, dictionary: LastDictionary::default() })
    }

    fn chunk(&mut self, group: &RowGroup, index: usize) -> Result<Chunk> {
        if index - self.ahead.start > LONGEST_GAP {
            self.ahead.start = index;
            self.reader = reader(group, self.column, self.pages.clone(), group.rows_of(self.ahead.clone()))?;
        }
        let passed = std::mem::replace(&mut self.ahead.start, index + 1)..index;
        self.reader.by_ref().take(passed.len()).try_for_each(|batch| batch.map(drop))?;
        let batch = self.reader.next().transpose()?;
        let array = batch
            .filter(|batch| batch.num_rows() == group.rows_of(index..index + 1).len())
            .and_then(|batch| batch.columns().first().cloned())
            .ok_or_else(|| err!(DataCorrupted, "a column of a Parquet file has fewer rows than its footer says"))?;
        Chunk::of(array, &mut self.dictionary)
    }
}

fn reader(group: &RowGroup, column: usize, pages: Pages, rows: Range<usize>) -> Result<ParquetRecordBatchReader> {
    let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(pages, group.footer.decoding.clone());
    if rows.len() < group.rows() {
        let selection = vec![RowSelector::skip(rows.start), RowSelector::select(rows.len())];
        builder = builder.with_row_selection(selection.into()).with_row_selection_policy(RowSelectionPolicy::Selectors);
    }
    let mask = ProjectionMask::roots(builder.parquet_schema(), [column]);
    Ok(builder.with_row_groups(vec![group.index]).with_projection(mask).with_batch_size(CHUNK_ROWS).build()?)
}
