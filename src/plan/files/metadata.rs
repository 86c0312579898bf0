//! `_metadata`: the file that a row came from.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, StringArray, StructArray, TimestampMicrosecondArray};
use datafusion::arrow::datatypes::{Field, Fields};
use object_store::ObjectMeta;

use crate::error::Result;
use crate::plan::listing::Naming;

pub const METADATA: &str = "_metadata";

/// A row for each file.
pub fn of<'a>(files: impl Iterator<Item = &'a ObjectMeta> + Clone, naming: &Naming) -> Result<ArrayRef> {
    let paths = StringArray::from_iter_values(files.clone().map(|file| naming.shown(&file.location)));
    let names: StringArray = files.clone().map(|file| file.location.filename()).collect();
    let sizes: ArrayRef = Arc::new(Int64Array::from_iter_values(files.clone().map(|file| file.size.cast_signed())));
    let times = files.map(|file| file.last_modified.timestamp_millis().saturating_mul(1000));
    let members: [(&str, ArrayRef); 6] = [
        ("file_path", Arc::new(paths)),
        ("file_name", Arc::new(names)),
        ("file_size", Arc::clone(&sizes)),
        ("file_block_start", Arc::new(Int64Array::from_value(0, sizes.len()))),
        ("file_block_length", sizes),
        ("file_modification_time", Arc::new(TimestampMicrosecondArray::from_iter_values(times).with_timezone("UTC"))),
    ];
    let fields: Fields =
        members.iter().map(|(name, values)| Field::new(*name, values.data_type().clone(), true)).collect();
    Ok(Arc::new(StructArray::try_new(fields, members.map(|(_, values)| values).into(), None)?))
}
