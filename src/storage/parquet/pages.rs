//! The bytes of some columns for a run of rows, fetched once and then read as if they were the file.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::reader::{ChunkReader, Length};

use super::footer::Footer;
use crate::err;
use crate::error::Result;
use crate::storage::Store;

/// Each part with its offset in the file.
#[derive(Clone)]
pub(super) struct Pages(Arc<[(u64, Bytes)]>);

impl Pages {
    pub async fn fetch(
        store: &Store,
        footer: &Footer,
        group: usize,
        columns: &[usize],
        rows: Range<usize>,
    ) -> Result<Self> {
        let mut ranges = Vec::new();
        for leaf in columns.iter().flat_map(|column| footer.leaves(*column)).collect::<Vec<_>>() {
            let chunk = footer.metadata().row_group(group).column(leaf);
            let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
            let end = start.saturating_add(chunk.compressed_size());
            let pages = footer.pages(group, leaf).unwrap_or_default();
            let starting_by = |row: usize| pages.partition_point(|page| page.first_row_index <= row as i64);
            let until = pages.get(starting_by(rows.end.saturating_sub(1))).map_or(end, |page| page.offset);
            match starting_by(rows.start).saturating_sub(1) {
                0 => ranges.push(start..until),
                // What lies before the first page is the dictionary.
                first => ranges.extend([start..pages[0].offset, pages[first].offset..until]),
            }
        }
        let unsigned = |range: &Range<i64>| Some(u64::try_from(range.start).ok()?..u64::try_from(range.end).ok()?);
        let ranges: Option<Vec<_>> = ranges.iter().filter(|range| !range.is_empty()).map(unsigned).collect();
        let ranges = ranges.ok_or_else(|| err!(DataCorrupted, "the footer of a Parquet file is damaged"))?;
        let parts = store.get_ranges(&footer.file.path, &ranges).await?;
        Ok(Self(ranges.iter().map(|range| range.start).zip(parts).collect()))
    }

    fn from(&self, start: u64, least: usize) -> ParquetResult<Bytes> {
        let rest = |(offset, part): &(u64, Bytes)| {
            let skipped = usize::try_from(start.checked_sub(*offset)?).ok()?;
            (part.len().checked_sub(skipped)? >= least).then(|| part.slice(skipped..))
        };
        self.0.iter().find_map(rest).ok_or_else(|| ParquetError::EOF("a page lies outside its column".to_owned()))
    }
}

impl Length for Pages {
    fn len(&self) -> u64 {
        self.0.iter().map(|(offset, part)| offset + part.len() as u64).max().unwrap_or(0)
    }
}

impl ChunkReader for Pages {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> ParquetResult<Self::T> {
        Ok(self.from(start, 1)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> ParquetResult<Bytes> {
        Ok(self.from(start, length)?.slice(..length))
    }
}
