//! Values of any type, for the kernels that read a nested value out of each row's text.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, MapArray, StructArray, new_null_array};
use datafusion::arrow::datatypes::DataType;

use super::lists::Lists;
use super::row::{Output, check_offset, conform};
use crate::error::Result;

#[derive(Debug, Clone, Default)]
pub enum Datum {
    #[default]
    Null,
    Boolean(bool),
    /// Whatever is stored as an integer.
    Int(i64),
    Double(f64),
    Decimal(i128),
    Text(String),
    Bytes(Vec<u8>),
    /// An array's elements, a struct's fields, or a map's entries, each of which is a key and a value.
    Parts(Vec<Datum>),
}

impl Datum {
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into())
    }

    /// The bytes that it has on the heap.
    pub fn size(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
            Self::Parts(parts) => parts.iter().map(|part| size_of::<Self>() + part.size()).sum(),
            _ => 0,
        }
    }

    pub fn entry(key: &str, value: Self) -> Self {
        Self::Parts(vec![Self::text(key), value])
    }
}

pub fn build(values: Vec<Datum>, to: &DataType) -> Result<ArrayRef> {
    macro_rules! those {
        ($kind:ident) => {
            values.into_iter().map(|it| if let Datum::$kind(it) = it { Some(it) } else { None }).collect::<Vec<_>>()
        };
    }
    let array: ArrayRef = match to {
        DataType::Null => new_null_array(to, values.len()),
        DataType::Boolean => Output::collect(those!(Boolean))?,
        DataType::Float32 | DataType::Float64 => Output::collect(those!(Double))?,
        DataType::Decimal128(..) => Output::collect(those!(Decimal))?,
        DataType::Utf8 | DataType::Utf8View => Output::collect(those!(Text))?,
        DataType::Binary => Output::collect(those!(Bytes))?,
        DataType::List(item) => lists(those!(Parts), item.data_type())?.finish()?,
        DataType::Map(entry, _) => {
            let Lists { offsets, values, nulls } = lists(those!(Parts), entry.data_type())?;
            Arc::new(MapArray::try_new(Arc::clone(entry), offsets, values.as_struct().clone(), nulls, false)?)
        }
        DataType::Struct(fields) => {
            let mut rows = those!(Parts);
            let (length, nulls) = (rows.len(), rows.iter().map(Option::is_some).collect());
            let columns = fields.iter().enumerate().map(|(at, field)| {
                let parts = rows.iter_mut().map(|row| Some(std::mem::take(row.as_mut()?.get_mut(at)?)));
                build(parts.map(Option::unwrap_or_default).collect(), field.data_type())
            });
            let columns = columns.collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, Some(nulls), length)?)
        }
        _ => Output::collect(those!(Int))?,
    };
    conform(array, to)
}

fn lists(rows: Vec<Option<Vec<Datum>>>, element: &DataType) -> Result<Lists> {
    let lengths: Vec<_> = rows.iter().map(|row| row.as_ref().map(Vec::len)).collect();
    check_offset(lengths.iter().flatten().sum())?;
    Ok(Lists::from_lengths(&lengths, build(rows.into_iter().flatten().flatten().collect(), element)?))
}
