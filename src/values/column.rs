//! Writes the values of one Arrow array. The type is looked at once, to choose a writer; a row then costs one call.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Decimal256Type, DurationMicrosecondType, Float32Type,
    Float64Type, Int16Type, Int32Type, Int64Type, IntervalMonthDayNanoType, IntervalUnit, IntervalYearMonthType,
    Time64MicrosecondType, TimestampMicrosecondType,
};

use super::interval::Interval;
use super::pg_type::canonical;
use super::{Charset, Format, array, datetime, float, json, numeric, write_integer};
use crate::err;
use crate::error::{Error, Result};
use crate::types::{self, Zone};

/// Appends the value in a row, which is not null.
pub(super) type Writer = Box<dyn Fn(usize, &mut Vec<u8>) -> Result<()> + Send + Sync>;

pub struct Column {
    nulls: Option<NullBuffer>,
    writer: Writer,
}

impl Column {
    pub fn new(array: &ArrayRef, format: Format, zone: Zone) -> Result<Self> {
        Self::with_writer(array, |array| match (array.data_type(), format) {
            (DataType::List(item), _) if !item.data_type().is_nested() => array::writer(array.as_list(), format, zone),
            (nested, _) if nested.is_nested() => json::writer(array, zone),
            (_, Format::Text) => text_writer(array, zone),
            (_, Format::Binary) => binary_writer(array, zone),
        })
    }

    /// Writes each value as JSON: numbers and booleans bare, and any other scalar as its text in a string.
    pub fn json(array: &ArrayRef, zone: Zone) -> Result<Self> {
        let is_json = *array.data_type() == types::JSON;
        Self::with_writer(array, |array| if is_json { text_writer(array, zone) } else { json::writer(array, zone) })
    }

    fn with_writer(array: &ArrayRef, choose: impl FnOnce(&ArrayRef) -> Result<Writer>) -> Result<Self> {
        let array = match canonical(array.data_type()) {
            same if same == *array.data_type() => Arc::clone(array),
            other => cast_with_options(array, &other, &CastOptions { safe: false, ..CastOptions::default() })?,
        };
        Ok(Self { nulls: array.logical_nulls(), writer: choose(&array)? })
    }

    /// The same column, with its text in a client's encoding.
    pub fn in_charset(self, charset: Charset, data_type: &DataType, format: Format) -> Result<Self> {
        if !charset.applies_to(data_type, format)? {
            return Ok(self);
        }
        let writer = move |row, out: &mut Vec<u8>| {
            let mut text = Vec::new();
            (self.writer)(row, &mut text)?;
            out.extend_from_slice(&charset.encode(&text)?);
            Ok(())
        };
        Ok(Self { nulls: self.nulls, writer: Box::new(writer) })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Appends the value, or `null` if there is none.
    pub fn write_or(&self, row: usize, null: &str, out: &mut Vec<u8>) -> Result<()> {
        if self.is_null(row) {
            out.extend_from_slice(null.as_bytes());
            return Ok(());
        }
        (self.writer)(row, out)
    }

    /// Appends the value behind its length, which is -1 for a null.
    #[inline]
    pub fn write_counted(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(&(-1_i32).to_be_bytes());
        if !self.is_null(row) {
            let start = out.len();
            (self.writer)(row, out)?;
            let length =
                i32::try_from(out.len() - start).map_err(|_| err!(ProgramLimitExceeded, "a value is over 2 GiB"))?;
            out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        }
        Ok(())
    }
}

pub(super) fn text_writer(array: &ArrayRef, zone: Zone) -> Result<Writer> {
    Ok(match *array.data_type() {
        DataType::Boolean => booleans(array, b"t", b"f"),
        DataType::Int16 => each::<Int16Type>(array, write_integer),
        DataType::Int32 => each::<Int32Type>(array, write_integer),
        DataType::Int64 => each::<Int64Type>(array, write_integer),
        DataType::Float32 => try_each::<Float32Type>(array, float::write_single),
        DataType::Float64 => try_each::<Float64Type>(array, float::write_double),
        DataType::Decimal128(_, scale) => each::<Decimal128Type>(array, move |value, out| {
            numeric::write_text(itoa::Buffer::new().format(value), scale, out);
        }),
        DataType::Decimal256(_, scale) => {
            each::<Decimal256Type>(array, move |value, out| numeric::write_text(&value.to_string(), scale, out))
        }
        DataType::Utf8 | DataType::Utf8View => byte_strings(array, write_bytes),
        DataType::Binary | DataType::BinaryView => byte_strings(array, write_hex),
        DataType::Date32 => each::<Date32Type>(array, datetime::write_date),
        DataType::Time64(_) => {
            each::<Time64MicrosecondType>(array, |micros, out| datetime::write_clock(micros.unsigned_abs(), out))
        }
        DataType::Timestamp(_, ref label) => {
            let zone = label.is_some().then_some(zone);
            each::<TimestampMicrosecondType>(array, move |micros, out| datetime::write_timestamp(micros, zone, out))
        }
        DataType::Interval(_) | DataType::Duration(_) => intervals(array, Interval::write_text),
        ref other => return Err(Error::unsupported(format_args!("a result of type {}", types::sql_name(other)))),
    })
}

fn binary_writer(array: &ArrayRef, zone: Zone) -> Result<Writer> {
    Ok(match *array.data_type() {
        DataType::Boolean => booleans(array, &[1], &[0]),
        DataType::Int16 => each::<Int16Type>(array, |value, out| out.extend(value.to_be_bytes())),
        DataType::Int32 => each::<Int32Type>(array, |value, out| out.extend(value.to_be_bytes())),
        DataType::Int64 => each::<Int64Type>(array, |value, out| out.extend(value.to_be_bytes())),
        DataType::Float32 => each::<Float32Type>(array, |value, out| out.extend(value.to_be_bytes())),
        DataType::Float64 => each::<Float64Type>(array, |value, out| out.extend(value.to_be_bytes())),
        DataType::Decimal128(_, scale) => each::<Decimal128Type>(array, move |value, out| {
            numeric::write_binary(itoa::Buffer::new().format(value), scale, out);
        }),
        DataType::Decimal256(_, scale) => {
            each::<Decimal256Type>(array, move |value, out| numeric::write_binary(&value.to_string(), scale, out))
        }
        DataType::Binary | DataType::BinaryView => byte_strings(array, write_bytes),
        DataType::Date32 => try_each::<Date32Type>(array, datetime::write_binary_date),
        DataType::Time64(_) => each::<Time64MicrosecondType>(array, |value, out| out.extend(value.to_be_bytes())),
        DataType::Timestamp(..) => try_each::<TimestampMicrosecondType>(array, datetime::write_binary_timestamp),
        DataType::Interval(_) | DataType::Duration(_) => intervals(array, Interval::write_binary),
        // The binary form of `text` is its text.
        _ => return text_writer(array, zone),
    })
}

fn try_each<T: ArrowPrimitiveType>(
    array: &ArrayRef,
    write: impl Fn(T::Native, &mut Vec<u8>) -> Result<()> + Send + Sync + 'static,
) -> Writer {
    let values = array.as_primitive::<T>().values().clone();
    Box::new(move |row, out| write(values[row], out))
}

fn each<T: ArrowPrimitiveType>(
    array: &ArrayRef,
    write: impl Fn(T::Native, &mut Vec<u8>) + Send + Sync + 'static,
) -> Writer {
    let values = array.as_primitive::<T>().values().clone();
    infallible(move |row, out| write(values[row], out))
}

fn infallible(write: impl Fn(usize, &mut Vec<u8>) + Send + Sync + 'static) -> Writer {
    Box::new(move |row, out| {
        write(row, out);
        Ok(())
    })
}

pub(super) fn booleans(array: &ArrayRef, yes: &'static [u8], no: &'static [u8]) -> Writer {
    let values = array.as_boolean().values().clone();
    infallible(move |row, out| out.extend_from_slice(if values.value(row) { yes } else { no }))
}

fn byte_strings(array: &ArrayRef, write: impl Fn(&[u8], &mut Vec<u8>) + Send + Sync + 'static) -> Writer {
    if let Some(values) = array.as_string_view_opt().cloned() {
        infallible(move |row, out| write(values.value(row).as_bytes(), out))
    } else if let Some(values) = array.as_string_opt::<i32>().cloned() {
        infallible(move |row, out| write(values.value(row).as_bytes(), out))
    } else if let Some(values) = array.as_binary_view_opt().cloned() {
        infallible(move |row, out| write(values.value(row), out))
    } else {
        let values = array.as_binary::<i32>().clone();
        infallible(move |row, out| write(values.value(row), out))
    }
}

fn intervals(array: &ArrayRef, write: fn(Interval, &mut Vec<u8>)) -> Writer {
    match array.data_type() {
        DataType::Interval(IntervalUnit::YearMonth) => {
            each::<IntervalYearMonthType>(array, move |months, out| write(Interval::of_months(months), out))
        }
        DataType::Interval(_) => each::<IntervalMonthDayNanoType>(array, move |value, out| write(value.into(), out)),
        _ => each::<DurationMicrosecondType>(array, move |micros, out| write(Interval::of_duration(micros), out)),
    }
}

fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(bytes);
}

fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    out.extend_from_slice(b"\\x");
    out.extend(bytes.iter().flat_map(|byte| [DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]]));
}
