//! Between a column as one file holds it and as the table has it now: mapped names, widened types, missing fields.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, StringArray, StructArray, new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use datafusion::parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use uuid::Uuid;

use super::schema::{Field, Mapping, Type, key};
use crate::error::{Error, Result};
use crate::{err, types};

/// The place of a table's field among the fields of a file.
pub(super) fn find(stored: &Fields, field: &Field, mapping: Mapping) -> Option<usize> {
    let id_of = |stored: &FieldRef| stored.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse::<i64>().ok();
    // Ids count only in id mode. Elsewhere they may be strays from an earlier life of the file.
    let id = field.number(key::MAPPING_ID).filter(|_| mapping == Mapping::Id);
    if id.is_some() && stored.iter().any(|stored| id_of(stored).is_some()) {
        return stored.iter().position(|stored| id_of(stored) == id);
    }
    if let Some(names) = field.metadata.get(key::NAMES_IN_FILES).and_then(|names| id.and(names.as_array())) {
        return stored.iter().position(|stored| names.iter().any(|name| name == stored.name()));
    }
    let name = field.physical_name(mapping);
    let exact = stored.iter().position(|stored| stored.name() == name);
    exact.or_else(|| stored.iter().position(|stored| types::same_name(stored.name(), name)))
}

/// Rebuilds `array` as `target`. With `stored`, struct fields are found as a file names them; without, by position.
pub fn conform(array: &ArrayRef, target: &DataType, stored: Option<(&Type, Mapping)>) -> Result<ArrayRef> {
    if array.data_type() == target
        && (!target.is_nested() || stored.is_none_or(|(_, mapping)| mapping == Mapping::None))
    {
        return Ok(Arc::clone(array));
    }
    if array.data_type().is_null() || target.is_null() {
        return Ok(new_null_array(target, array.len()));
    }
    let mismatch = || {
        let (found, wanted) = (types::sql_name(array.data_type()), types::sql_name(target));
        err!(DataCorrupted, "a data file holds {found} where the table has {wanted}")
    };
    let inner = |pick: fn(&Type) -> Option<&Type>| stored.and_then(|(parent, mapping)| Some((pick(parent)?, mapping)));
    Ok(match target {
        DataType::Struct(fields) => {
            let source = array.as_struct_opt().ok_or_else(mismatch)?;
            if types::is_variant(target) && source.column_by_name("typed_value").is_some() {
                return Err(Error::unsupported("reading a shredded VARIANT"));
            }
            let member = |(index, field): (usize, &FieldRef)| {
                let (found, stored) = match stored {
                    Some((Type::Struct { fields }, mapping)) => {
                        let declared = fields.get(index).ok_or_else(mismatch)?;
                        (find(source.fields(), declared, mapping), Some((&declared.data_type, mapping)))
                    }
                    Some(_) => (source.fields().find(field.name()).map(|(found, _)| found), None),
                    None => (Some(index), None),
                };
                match found.and_then(|found| source.columns().get(found)) {
                    Some(member) => conform(member, field.data_type(), stored),
                    None => Ok(new_null_array(field.data_type(), source.len())),
                }
            };
            let members = fields.iter().enumerate().map(member).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), members, source.nulls().cloned(), source.len())?)
        }
        DataType::List(item) => {
            let plain = match array.data_type() {
                DataType::LargeList(item) | DataType::FixedSizeList(item, _) | DataType::ListView(item) => {
                    strict_cast(array, &DataType::List(Arc::clone(item)))?
                }
                _ => Arc::clone(array),
            };
            let source = plain.as_list_opt::<i32>().ok_or_else(mismatch)?;
            let element =
                inner(|parent| if let Type::Array { element_type, .. } = parent { Some(element_type) } else { None });
            let values = conform(source.values(), item.data_type(), element)?;
            Arc::new(ListArray::try_new(Arc::clone(item), source.offsets().clone(), values, source.nulls().cloned())?)
        }
        DataType::Map(entry, sorted) => {
            let source = array.as_map_opt().ok_or_else(mismatch)?;
            let (key, value) = types::map_entry(target).ok_or_else(mismatch)?;
            let key_type = inner(|parent| if let Type::Map { key_type, .. } = parent { Some(key_type) } else { None });
            let value_type =
                inner(|parent| if let Type::Map { value_type, .. } = parent { Some(value_type) } else { None });
            let columns = vec![
                conform(source.keys(), key.data_type(), key_type)?,
                conform(source.values(), value.data_type(), value_type)?,
            ];
            let entries = StructArray::try_new(vec![Arc::clone(key), Arc::clone(value)].into(), columns, None)?;
            Arc::new(MapArray::try_new(
                Arc::clone(entry),
                source.offsets().clone(),
                entries,
                source.nulls().cloned(),
                *sorted,
            )?)
        }
        // A file's timestamps count from the epoch whatever they are labelled, so the label must not shift them.
        DataType::Timestamp(unit, _) if matches!(array.data_type(), DataType::Timestamp(..)) => {
            let unlabelled = strict_cast(array, &DataType::Timestamp(*unit, None))?;
            strict_cast(&strict_cast(&unlabelled, &DataType::Int64)?, target)?
        }
        _ if let Some(ids) =
            array.as_fixed_size_binary_opt().filter(|it| it.value_length() == 16 && target.is_string()) =>
        {
            let text = ids.iter().map(|id| Some(Uuid::from_slice(id?).ok()?.to_string()));
            strict_cast(&(Arc::new(text.collect::<StringArray>()) as ArrayRef), target)?
        }
        // Arrow's message would print the value, which the reader may not be allowed to see.
        _ => strict_cast(array, target).map_err(|_| mismatch())?,
    })
}

fn strict_cast(array: &ArrayRef, target: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, target, &CastOptions { safe: false, ..CastOptions::default() })?)
}
