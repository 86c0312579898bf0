//! Snowflake's two encodings of rows. Both count dates in days and times in seconds, since 1970.

use std::io::{Cursor, Read};

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Field, Float64Type, Schema};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use serde_json::Value;

use crate::err;
use crate::error::{Error, Result};
use crate::federation::columns::{Builder, Columns, changed, out_of_range, units_of};

const NANOS: u32 = 9;

pub(super) fn garbled() -> Error {
    err!(FdwError, "a result from Snowflake cannot be read")
}

pub(super) async fn of_json(rows: Value, columns: &mut Columns) -> Result<()> {
    for row in rows.as_array().into_iter().flatten() {
        let mut size = 0;
        for (place, builder) in columns.builders.iter_mut().enumerate() {
            match row.get(place) {
                Some(Value::Null) => builder.push_null(),
                Some(Value::String(text)) => size += push_text(builder, text).map(|()| text.len())?,
                _ => return Err(garbled()),
            }
        }
        if columns.end_row(size) {
            columns.send().await?;
        }
    }
    Ok(())
}

fn push_text(builder: &mut Builder, text: &str) -> Result<()> {
    match builder {
        Builder::Date(_) => builder.push_whole(units_of(text, 0)?),
        // An offset may follow, and does not change the instant.
        Builder::Timestamp(_) => {
            builder.push_whole(units_of(text.split(' ').next().unwrap_or(text), NANOS)?.div_euclid(1000))
        }
        Builder::Binary(_) => {
            let byte = |pair| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok();
            builder.push_bytes(&text.as_bytes().chunks(2).map(byte).collect::<Option<Vec<_>>>().ok_or_else(garbled)?)
        }
        _ => builder.push_printed(text.as_bytes()),
    }
}

/// A column in the form that its builder takes.
enum Plain {
    Whole(Vec<Option<i128>>),
    Floats(ArrayRef),
    Bytes(ArrayRef),
}

pub(super) async fn of_arrow(bytes: Vec<u8>, columns: &mut Columns) -> Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    let stream = all_nullable(&bytes).map_err(|_| garbled())?;
    for batch in StreamReader::try_new(stream, None).map_err(|_| garbled())? {
        let batch = batch.map_err(|_| garbled())?;
        if batch.num_columns() < columns.builders.len() {
            return Err(garbled());
        }
        let given = batch.schema_ref().fields().iter().zip(batch.columns()).zip(&columns.builders);
        let plains = given.map(|((field, array), builder)| plain(field, array, builder)).collect::<Result<Vec<_>>>()?;
        let size = batch.get_array_memory_size() / batch.num_rows().max(1);
        for row in 0..batch.num_rows() {
            for (plain, builder) in plains.iter().zip(&mut columns.builders) {
                match plain {
                    Plain::Whole(values) if let Some(value) = values[row] => builder.push_whole(value)?,
                    Plain::Floats(it) if it.is_valid(row) => {
                        builder.push_float(it.as_primitive::<Float64Type>().value(row))?
                    }
                    Plain::Bytes(it) if it.is_valid(row) => builder.push_bytes(it.as_binary::<i32>().value(row))?,
                    _ => builder.push_null(),
                }
            }
            if columns.end_row(size) {
                columns.send().await?;
            }
        }
    }
    Ok(())
}

/// The stream under a schema that lets the parts of a timestamp be NULL, which the emulator's does not.
fn all_nullable(mut stream: &[u8]) -> Result<impl Read> {
    let schema = StreamReader::try_new(&mut stream, None)?.schema();
    let relaxed = schema.fields().iter().map(|field| match field.data_type() {
        DataType::Struct(parts) => {
            let parts = parts.iter().map(|part| part.as_ref().clone().with_nullable(true));
            field.as_ref().clone().with_data_type(DataType::Struct(parts.collect()))
        }
        _ => field.as_ref().clone(),
    });
    let start = StreamWriter::try_new(Vec::new(), &Schema::new(relaxed.collect::<Vec<_>>()))?;
    Ok(Cursor::new(start.get_ref().clone()).chain(stream))
}

fn cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() }).map_err(|_| changed())
}

/// The integers that an array holds, and how many of their digits are decimals.
fn wholes(array: &ArrayRef, stated_scale: u32) -> Result<(Vec<Option<i128>>, u32)> {
    let (array, scale) = match array.data_type() {
        DataType::Decimal128(_, scale) => (ArrayRef::clone(array), scale.unsigned_abs().into()),
        _ => (cast(&cast(array, &DataType::Int64)?, &DataType::Decimal128(38, 0))?, stated_scale),
    };
    Ok((array.as_primitive::<Decimal128Type>().iter().collect(), scale))
}

fn rescaled((values, from): (Vec<Option<i128>>, u32), to: u32) -> Result<Vec<Option<i128>>> {
    let factor = 10_i128.checked_pow(from.abs_diff(to)).ok_or_else(garbled)?;
    let rescale = |value: i128| if to >= from { value.checked_mul(factor) } else { Some(value.div_euclid(factor)) };
    values.into_iter().map(|value| value.map(|value| rescale(value).ok_or_else(out_of_range)).transpose()).collect()
}

fn plain(field: &Field, array: &ArrayRef, builder: &Builder) -> Result<Plain> {
    let scale = field.metadata().get("scale").and_then(|scale| scale.parse().ok()).unwrap_or(0);
    Ok(match (builder, array.as_struct_opt()) {
        (Builder::Float32(_) | Builder::Float64(_), _) => Plain::Floats(cast(array, &DataType::Float64)?),
        (Builder::Text(_), _) => Plain::Bytes(cast(&cast(array, &DataType::Utf8)?, &DataType::Binary)?),
        (Builder::Binary(_), _) => Plain::Bytes(cast(array, &DataType::Binary)?),
        (Builder::Timestamp(_), None) => Plain::Whole(rescaled(wholes(array, scale)?, 6)?),
        // With nanoseconds in a field of their own, the first is whole seconds.
        (Builder::Timestamp(_), Some(parts)) => {
            let (epoch, nanos) = (parts.columns().first().ok_or_else(garbled)?, parts.column_by_name("fraction"));
            let micros = rescaled(wholes(epoch, if nanos.is_some() { 0 } else { scale })?, 6)?;
            let nanos = nanos.map(|nanos| wholes(nanos, 0)).transpose()?.map(|(nanos, _)| nanos);
            let extra = |row: usize| nanos.as_ref().and_then(|nanos| nanos[row]).unwrap_or(0).div_euclid(1000);
            let instant =
                |(row, micros): (usize, Option<i128>)| Some(micros.filter(|_| parts.is_valid(row))? + extra(row));
            Plain::Whole(micros.into_iter().enumerate().map(instant).collect())
        }
        (Builder::Boolean(_) | Builder::Date(_), _) => Plain::Whole(wholes(array, 0)?.0),
        _ => Plain::Whole(rescaled(wholes(array, scale)?, builder.scale())?),
    })
}
