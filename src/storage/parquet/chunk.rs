//! Some thousands of values of one column, in the form that is smallest and quickest to test.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt16Array, UInt32Array};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, Int32Type};

use super::integers::Integers;
use super::selection::Selection;
use crate::error::Result;

/// Every chunk of a row group but the last has this many rows.
pub const CHUNK_ROWS: usize = 16_384;

#[derive(Clone)]
pub enum Chunk {
    Plain(ArrayRef),
    Integers(Integers),
    /// The chunks of a row group share their `values`, none of which is NULL.
    Dictionary {
        keys: UInt16Array,
        values: ArrayRef,
    },
    /// One value that stands for every row.
    Constant(ArrayRef),
}

/// The dictionary that a reader last met: as Parquet gave it, and as string views.
#[derive(Default)]
pub(super) struct LastDictionary(Option<(ArrayRef, ArrayRef)>);

impl Chunk {
    pub(super) fn of(array: ArrayRef, last: &mut LastDictionary) -> Result<Self> {
        let Some(dictionary) = array.as_dictionary_opt::<Int32Type>() else {
            return Ok(Integers::of(&array).map_or(Self::Plain(array), Self::Integers));
        };
        let given = dictionary.values();
        let values = match &last.0 {
            Some((known, views)) if known.to_data().ptr_eq(&given.to_data()) => Arc::clone(views),
            _ => Arc::clone(&last.0.insert((Arc::clone(given), cast(given, &DataType::Utf8View)?)).1),
        };
        if u16::try_from(values.len()).is_err() {
            return Ok(Self::Plain(take(&values, dictionary.keys(), None)?));
        }
        Ok(Self::Dictionary { keys: dictionary.keys().unary(|key| key as u16), values })
    }

    /// The same values in a form worth keeping.
    pub(super) fn packed(self) -> Self {
        match self {
            Self::Integers(integers) => Self::Integers(integers.packed()),
            // Views point into whole pages, which chunks would share and the cache would count twice.
            Self::Plain(ref array) if let Some(views) = array.as_string_view_opt() => Self::Plain(Arc::new(views.gc())),
            Self::Plain(ref array) if let Some(views) = array.as_binary_view_opt() => Self::Plain(Arc::new(views.gc())),
            other => other,
        }
    }

    /// The bytes that it holds besides those that it shares with the chunk before it.
    pub fn size(&self, before: Option<&Self>) -> usize {
        size_of::<Self>()
            + match (self, before) {
                (Self::Plain(array) | Self::Constant(array), _) => array.get_array_memory_size(),
                (Self::Integers(integers), _) => integers.size(),
                (Self::Dictionary { keys, values }, Some(Self::Dictionary { values: earlier, .. }))
                    if Arc::ptr_eq(values, earlier) =>
                {
                    keys.get_array_memory_size()
                }
                (Self::Dictionary { keys, values }, _) => keys.get_array_memory_size() + values.get_array_memory_size(),
            }
    }

    pub fn unpack(&self, selection: &Selection) -> Result<ArrayRef> {
        Ok(match (self, selection.indices()) {
            (Self::Integers(integers), _) => integers.unpack(selection),
            (Self::Constant(value), _) => take(value, &UInt32Array::from_value(0, selection.count()), None)?,
            (Self::Plain(array), None) => Arc::clone(array),
            (Self::Plain(array), Some(rows)) => take(array, rows, None)?,
            (Self::Dictionary { keys, values }, None) => take(values, keys, None)?,
            (Self::Dictionary { keys, values }, Some(rows)) => take(values, &take(keys, rows, None)?, None)?,
        })
    }
}
