//! Casts between arrays, maps and structs, part by part and by position.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray};
use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::arrow::error::ArrowError;

use super::Caster;
use crate::err;
use crate::error::Result;
use crate::functions::lists::{Lists, struct_field};
use crate::types::sql_name;

impl Caster {
    /// Only the parts that a row really has are cast. Arrow may keep others, under a NULL or outside a slice, and they
    /// must not raise errors.
    pub(super) fn cast_nested(self, array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        let misplaced_null = |_: ArrowError| err!(NotNullViolation, "a part of {} cannot be NULL", sql_name(to));
        Ok(match to {
            DataType::Struct(fields) => {
                let (source, rows) = (array.as_struct(), array.len());
                let columns = self.cast_fields(source, fields)?;
                let nulls = source.nulls().cloned();
                Arc::new(
                    StructArray::try_new_with_length(fields.clone(), columns, nulls, rows).map_err(misplaced_null)?,
                )
            }
            DataType::List(item) => {
                let Lists { offsets, values, nulls } = Lists::of(array)?.compacted()?;
                let values = self.cast(&values, item.data_type())?;
                Arc::new(ListArray::try_new(Arc::clone(item), offsets, values, nulls).map_err(misplaced_null)?)
            }
            DataType::Map(entry, sorted) => {
                let Lists { offsets, values, nulls } = Lists::of(array)?.compacted()?;
                let entries = self.cast(&values, entry.data_type())?.as_struct().clone();
                Arc::new(
                    MapArray::try_new(Arc::clone(entry), offsets, entries, nulls, *sorted).map_err(misplaced_null)?,
                )
            }
            _ => return Err(err!(CannotCoerce, "cannot cast {} to {}", sql_name(array.data_type()), sql_name(to))),
        })
    }

    fn cast_fields(self, source: &StructArray, to: &Fields) -> Result<Vec<ArrayRef>> {
        to.iter()
            .enumerate()
            .map(|(index, field)| self.cast(&struct_field(source, index)?, field.data_type()))
            .collect()
    }
}
