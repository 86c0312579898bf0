//! Batches, built a value at a time. A value that its column cannot hold exactly is an error.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use tokio::sync::mpsc::Sender;

use crate::error::{Error, Result};
use crate::values::datetime::{parse_date, parse_timestamp};
use crate::{err, types};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 8 << 20;

pub(super) struct Columns {
    schema: SchemaRef,
    pub builders: Vec<Builder>,
    rows: usize,
    bytes: usize,
    out: Sender<RecordBatch>,
}

pub(super) enum Builder {
    Boolean(BooleanBuilder),
    Int8(Int8Builder),
    Int16(Int16Builder),
    Int32(Int32Builder),
    Int64(Int64Builder),
    Float32(Float32Builder),
    Float64(Float64Builder),
    /// With its scale, and the least number of units that it cannot hold.
    Decimal(Decimal128Builder, u32, u128),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    Text(StringViewBuilder),
    Binary(BinaryBuilder),
}

macro_rules! each_builder {
    ($builder:expr, $it:ident => $work:expr) => {
        match $builder {
            Builder::Boolean($it) => $work,
            Builder::Int8($it) => $work,
            Builder::Int16($it) => $work,
            Builder::Int32($it) => $work,
            Builder::Int64($it) => $work,
            Builder::Float32($it) => $work,
            Builder::Float64($it) => $work,
            Builder::Decimal($it, ..) => $work,
            Builder::Date($it) => $work,
            Builder::Timestamp($it) => $work,
            Builder::Text($it) => $work,
            Builder::Binary($it) => $work,
        }
    };
}

impl Columns {
    pub fn new(schema: SchemaRef, out: Sender<RecordBatch>) -> Self {
        let builders = schema.fields().iter().map(|field| Builder::new(field.data_type())).collect();
        Self { schema, builders, rows: 0, bytes: 0, out }
    }

    /// True if it is time to [`Self::send`].
    pub fn end_row(&mut self, bytes: usize) -> bool {
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + bytes);
        self.rows == BATCH_ROWS || self.bytes > BATCH_BYTES
    }

    pub async fn send(&mut self) -> Result<()> {
        let (rows, _) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.bytes));
        if rows == 0 {
            return Ok(());
        }
        let arrays = self.builders.iter_mut().map(|builder| each_builder!(builder, it => ArrayBuilder::finish(it)));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays.collect(), &options)?;
        self.out.send(batch).await.map_err(|_| Error::cancelled())
    }
}

/// It quotes no value, which its reader may have no right to see.
pub(super) fn out_of_range() -> Error {
    err!(NumericValueOutOfRange, "a number from the source does not fit the type of its column")
}

pub(super) fn no_such_time() -> Error {
    err!(DatetimeFieldOverflow, "a date or a time from the source is infinite, zero or out of range")
}

pub(super) fn changed() -> Error {
    err!(FdwError, "the source sent a value of another type than it had described").hint("Run the statement again.")
}

impl Builder {
    fn new(data_type: &DataType) -> Self {
        match data_type {
            DataType::Boolean => Self::Boolean(BooleanBuilder::new()),
            DataType::Int8 => Self::Int8(Int8Builder::new()),
            DataType::Int16 => Self::Int16(Int16Builder::new()),
            DataType::Int32 => Self::Int32(Int32Builder::new()),
            DataType::Int64 => Self::Int64(Int64Builder::new()),
            DataType::Float32 => Self::Float32(Float32Builder::new()),
            DataType::Float64 => Self::Float64(Float64Builder::new()),
            DataType::Decimal128(precision, scale) => Self::Decimal(
                Decimal128Builder::new().with_data_type(data_type.clone()),
                scale.unsigned_abs().into(),
                10_u128.pow((*precision).into()),
            ),
            DataType::Date32 => Self::Date(Date32Builder::new()),
            DataType::Timestamp(..) => {
                Self::Timestamp(TimestampMicrosecondBuilder::new().with_data_type(data_type.clone()))
            }
            DataType::Binary => Self::Binary(BinaryBuilder::new()),
            _ => Self::Text(StringViewBuilder::new()),
        }
    }

    pub fn push_null(&mut self) {
        each_builder!(self, it => it.append_null());
    }

    /// A truth, an integer, a decimal's units, days or microseconds.
    #[inline]
    pub fn push_whole(&mut self, value: i128) -> Result<()> {
        match self {
            Self::Boolean(it) => it.append_value(value != 0),
            Self::Int8(it) => it.append_value(value.try_into().map_err(|_| out_of_range())?),
            Self::Int16(it) => it.append_value(value.try_into().map_err(|_| out_of_range())?),
            Self::Int32(it) => it.append_value(value.try_into().map_err(|_| out_of_range())?),
            Self::Int64(it) => it.append_value(value.try_into().map_err(|_| out_of_range())?),
            Self::Decimal(it, _, limit) if value.unsigned_abs() < *limit => it.append_value(value),
            Self::Decimal(..) => return Err(out_of_range()),
            Self::Date(it) => it.append_value(value.try_into().map_err(|_| no_such_time())?),
            Self::Timestamp(it) => it.append_value(value.try_into().map_err(|_| no_such_time())?),
            _ => return Err(changed()),
        }
        Ok(())
    }

    pub fn push_float(&mut self, value: f64) -> Result<()> {
        // A NaN with its sign set would sort first.
        let value = if value.is_nan() { f64::NAN } else { value };
        match self {
            Self::Float32(it) => it.append_value(value as f32),
            Self::Float64(it) => it.append_value(value),
            _ => return Err(changed()),
        }
        Ok(())
    }

    /// Of a string or a binary.
    #[inline]
    pub fn push_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        match self {
            Self::Text(it) => it.append_value(text_of(bytes)?),
            Self::Binary(it) => it.append_value(bytes),
            _ => return Err(changed()),
        }
        Ok(())
    }

    /// A value as SQL prints it, with a time in UTC.
    pub fn push_printed(&mut self, bytes: &[u8]) -> Result<()> {
        if matches!(self, Self::Text(_) | Self::Binary(_)) {
            return self.push_bytes(bytes);
        }
        let text = text_of(bytes)?;
        let whole = match self {
            Self::Float32(_) | Self::Float64(_) => return self.push_float(text.parse().map_err(|_| changed())?),
            Self::Boolean(_) => i128::from(text == "1" || text.eq_ignore_ascii_case("true")),
            Self::Date(_) => parse_date(text).map_err(|_| no_such_time())?.into(),
            Self::Timestamp(_) => parse_timestamp(text, Some(types::Zone::UTC)).map_err(|_| no_such_time())?.into(),
            _ => units_of(text, self.scale())?,
        };
        self.push_whole(whole)
    }

    pub fn scale(&self) -> u32 {
        if let Self::Decimal(_, scale, _) = self { *scale } else { 0 }
    }
}

fn text_of(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|_| err!(CharacterNotInRepertoire, "a text from the source is not valid UTF-8"))
}

/// A number in plain digits, in units of its `scale`th decimal.
pub(super) fn units_of(text: &str, scale: u32) -> Result<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let fraction = fraction.trim_end_matches('0');
    let missing = scale.checked_sub(fraction.len() as u32).ok_or_else(out_of_range)?;
    let mut units = 0_i128;
    for digit in whole.trim_start_matches('-').chars().chain(fraction.chars()) {
        let digit = digit.to_digit(10).ok_or_else(changed)?;
        units = units.checked_mul(10).and_then(|units| units.checked_add(digit.into())).ok_or_else(out_of_range)?;
    }
    let units = units.checked_mul(10_i128.pow(missing)).ok_or_else(out_of_range)?;
    Ok(if whole.starts_with('-') { -units } else { units })
}
