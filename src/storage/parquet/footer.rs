//! A file's footer: its columns, how each is best decoded, and the bounds of its row groups and pages.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::datatypes::{DataType, FieldRef, Fields, Schema, TimeUnit};
use datafusion::datasource::file_format::parquet::Int96Coercer;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::basic::{Encoding, Type as PhysicalType};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, PageIndexPolicy, ParquetMetaData};
use datafusion::parquet::file::page_index::offset_index::PageLocation;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};

use crate::bail;
use crate::error::Result;
use crate::storage::Store;

/// How much of a file's end is fetched in the hope that it holds the whole footer.
const FOOTER_GUESS: usize = 128 << 10;
/// Past this a dictionary has too many values for testing each once to be a gain.
const LARGEST_DICTIONARY: i64 = 256 << 10;

/// Data files are never changed, and the size and time tell apart two that had the same name.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct FileId {
    pub path: Path,
    size: u64,
    modified: i64,
}

impl FileId {
    pub fn of(object: &ObjectMeta) -> Self {
        Self { path: object.location.clone(), size: object.size, modified: object.last_modified.timestamp_millis() }
    }
}

pub struct Footer {
    pub file: Arc<FileId>,
    /// The columns, in the types that their chunks unpack to.
    pub fields: Fields,
    pub(super) decoding: ArrowReaderMetadata,
    /// For each column, the Parquet columns that it is made of.
    leaves: Vec<Range<usize>>,
}

/// What is known of one column in each of some runs of rows. NULL where it is not known.
pub struct Bounds {
    pub lower: ArrayRef,
    pub upper: ArrayRef,
    pub nulls: UInt64Array,
    pub rows: UInt64Array,
}

impl Footer {
    pub async fn read(store: &Store, object: &ObjectMeta) -> Result<Self> {
        let reader = DFParquetMetadata::new(store.as_ref(), object)
            .with_metadata_size_hint(Some(FOOTER_GUESS))
            .with_page_index_policy(Some(PageIndexPolicy::Optional));
        let metadata = match reader.fetch_metadata().await {
            Err(_) if store.head(&object.location).await.is_ok_and(|found| found.size != object.size) => {
                bail!(DataCorrupted, "a Parquet file is not of the size that was recorded for it")
            }
            fetched => fetched?,
        };
        if !is_sound(&metadata, object.size) {
            bail!(DataCorrupted, "the footer of a Parquet file is damaged");
        }
        let descriptor = metadata.file_metadata().schema_descr();
        let plain = parquet_to_arrow_schema(descriptor, None)?;
        let coercer = Int96Coercer::new(descriptor, &plain, &TimeUnit::Microsecond).with_timezone(Some("UTC".into()));
        let plain = coercer.coerce().unwrap_or(plain);

        let mut leaves = vec![0..0; descriptor.root_schema().get_fields().len()];
        for leaf in 0..descriptor.num_columns() {
            let run = &mut leaves[descriptor.get_column_root_idx(leaf)];
            *run = if run.end == 0 { leaf } else { run.start }..leaf + 1;
        }
        let retyped = |field: &FieldRef, data_type| Arc::new(field.as_ref().clone().with_data_type(data_type));
        let fields: Fields = plain.fields().iter().map(|field| retyped(field, viewed(field.data_type()))).collect();
        let decoded = fields.iter().zip(&leaves).map(|(field, leaves)| {
            let chunks = metadata.row_groups().iter().filter_map(|group| group.columns().get(leaves.start));
            retyped(field, narrowest(field.data_type(), chunks))
        });
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(decoded.collect::<Fields>())));
        let decoding = ArrowReaderMetadata::try_new(metadata, options)?;
        Ok(Self { file: Arc::new(FileId::of(object)), fields, decoding, leaves })
    }

    pub fn metadata(&self) -> &ParquetMetaData {
        self.decoding.metadata()
    }

    pub fn rows(&self) -> u64 {
        self.metadata().row_groups().iter().map(|group| group.num_rows().cast_unsigned()).sum()
    }

    /// Whether a part of a row group can be read without the pages before it.
    pub fn has_page_index(&self) -> bool {
        self.metadata().offset_index().is_some()
    }

    pub(super) fn leaves(&self, column: usize) -> Range<usize> {
        self.leaves[column].clone()
    }

    pub(super) fn pages(&self, group: usize, leaf: usize) -> Option<&[PageLocation]> {
        Some(self.metadata().offset_index()?.get(group)?.get(leaf)?.page_locations().as_slice())
    }

    pub fn row_group_bounds(&self, column: usize) -> Option<Bounds> {
        let (converter, groups) = (self.converter(column)?, self.metadata().row_groups());
        Some(Bounds {
            lower: converter.row_group_mins(groups).ok()?,
            upper: converter.row_group_maxes(groups).ok()?,
            nulls: converter.row_group_null_counts(groups).ok()?,
            rows: converter.row_group_row_counts(groups).ok()??,
        })
    }

    pub fn page_bounds(&self, group: usize, column: usize) -> Option<Bounds> {
        let (converter, metadata) = (self.converter(column)?, self.metadata());
        let pages = self.pages(group, self.leaves(column).start).filter(|pages| pages.len() > 1)?.len();
        let (values, offsets) = (metadata.column_index()?, metadata.offset_index()?);
        let bounds = Bounds {
            lower: converter.data_page_mins(values, offsets, [&group]).ok()?,
            upper: converter.data_page_maxes(values, offsets, [&group]).ok()?,
            nulls: converter.data_page_null_counts(values, offsets, [&group]).ok()?,
            rows: converter.data_page_row_counts(offsets, metadata.row_groups(), [&group]).ok()??,
        };
        ([bounds.lower.len(), bounds.upper.len(), bounds.nulls.len(), bounds.rows.len()] == [pages; 4])
            .then_some(bounds)
    }

    /// Parquet's bounds leave NaN out, though it sorts above every number. So a float has none.
    fn converter(&self, column: usize) -> Option<StatisticsConverter<'_>> {
        let (field, descriptor) = (&self.fields[column], self.metadata().file_metadata().schema_descr());
        if field.data_type().is_nested() || field.data_type().is_floating() {
            return None;
        }
        let converter = StatisticsConverter::from_column_index(self.leaves(column).start, field, descriptor).ok()?;
        Some(converter.with_missing_null_counts_as_zero(false))
    }
}

/// Whether the counts agree, and each column lies within the file.
fn is_sound(metadata: &ParquetMetaData, size: u64) -> bool {
    /// Writers put a million or so in a row group.
    const MOST_ROWS: i64 = i32::MAX as i64;
    let within = |bytes: i64| u64::try_from(bytes).is_ok_and(|bytes| bytes <= size);
    metadata.row_groups().iter().all(|group| {
        let is_whole = |column: &ColumnChunkMetaData| {
            let places =
                [column.compressed_size(), column.data_page_offset(), column.dictionary_page_offset().unwrap_or(0)];
            let is_repeated = column.column_descr().max_rep_level() > 0;
            let spare = column.num_values().saturating_sub(group.num_rows());
            (spare == 0 || (spare > 0 && is_repeated)) && places.into_iter().all(within)
        };
        (0..=MOST_ROWS).contains(&group.num_rows()) && group.columns().iter().all(is_whole)
    })
}

fn viewed(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Utf8 => DataType::Utf8View,
        DataType::Binary => DataType::BinaryView,
        other => other.clone(),
    }
}

/// The type to decode a column to, which is as near as can be to how it is stored.
fn narrowest<'a>(data_type: &DataType, mut chunks: impl Iterator<Item = &'a ColumnChunkMetaData>) -> DataType {
    match *data_type {
        DataType::Utf8View if chunks.all(has_small_dictionary) => {
            DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8))
        }
        DataType::Decimal128(precision, scale) => match chunks.next().map(ColumnChunkMetaData::column_type) {
            Some(PhysicalType::INT32) => DataType::Decimal32(precision, scale),
            Some(PhysicalType::INT64) => DataType::Decimal64(precision, scale),
            _ => data_type.clone(),
        },
        _ => data_type.clone(),
    }
}

fn has_small_dictionary(chunk: &ColumnChunkMetaData) -> bool {
    let serves_every_page = chunk
        .page_encoding_stats_mask()
        .is_some_and(|pages| pages.is_only(Encoding::RLE_DICTIONARY) || pages.is_only(Encoding::PLAIN_DICTIONARY));
    let size = chunk.dictionary_page_offset().map(|start| chunk.data_page_offset().saturating_sub(start));
    serves_every_page && size.is_some_and(|size| size <= LARGEST_DICTIONARY)
}
