//! What only a Parquet file's own footer can say.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, TimeUnit};
use datafusion::datasource::file_format::parquet::Int96Coercer;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::file::metadata::ParquetMetaData;
use object_store::ObjectMeta;

use super::file::DataFile;
use super::log::TableLog;
use super::scan::missing_file;
use crate::error::Result;
use crate::types;

pub async fn read(log: &TableLog, object: &ObjectMeta) -> Result<Arc<ParquetMetaData>> {
    Ok(DFParquetMetadata::new(log.store.as_ref(), object).fetch_metadata().await?)
}

/// The rows in a file, deleted ones too.
pub async fn physical_rows(log: &TableLog, file: &DataFile) -> Result<u64> {
    if let Some(rows) = file.statistics().rows {
        return Ok(rows);
    }
    let object = log.object(&file.key.path).await?.ok_or_else(missing_file)?;
    Ok(read(log, &object).await?.file_metadata().num_rows().cast_unsigned())
}

/// A file's columns, in the nearest types that SQL has.
pub fn schema(footer: &ParquetMetaData) -> Result<Schema> {
    let descriptor = footer.file_metadata().schema_descr();
    let stored = parquet_to_arrow_schema(descriptor, None)?;
    let with_int96 =
        Int96Coercer::new(descriptor, &stored, &TimeUnit::Microsecond).with_timezone(Some("UTC".into())).coerce();
    let fields = with_int96.as_ref().unwrap_or(&stored).fields().iter();
    Ok(Schema::new(
        fields.map(|field| Field::new(field.name(), types::nearest(field.data_type()), true)).collect::<Vec<_>>(),
    ))
}
