//! What only a Parquet file's own footer can say.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use object_store::ObjectMeta;

use super::file::DataFile;
use super::log::TableLog;
use super::scan::missing_file;
use crate::error::Result;
use crate::storage::parquet::Footer;
use crate::types;

pub async fn read(log: &TableLog, object: &ObjectMeta) -> Result<Arc<Footer>> {
    log.cache.footer(&log.store, object).await
}

pub async fn of_file(log: &TableLog, file: &DataFile) -> Result<Arc<Footer>> {
    let mut object = file.object();
    if file.action.size.is_none() {
        object.size = log.object(&object.location).await?.ok_or_else(missing_file)?.size;
    }
    read(log, &object).await
}

/// The rows in a file, deleted ones too.
pub async fn physical_rows(log: &TableLog, file: &DataFile) -> Result<u64> {
    if let Some(rows) = file.statistics().rows {
        return Ok(rows);
    }
    Ok(of_file(log, file).await?.rows())
}

/// A file's columns, in the nearest types that SQL has.
pub fn schema(footer: &Footer) -> Schema {
    let fields = footer.fields.iter().map(|field| Field::new(field.name(), types::nearest(field.data_type()), true));
    Schema::new(fields.collect::<Vec<_>>())
}
