//! Builds an array of one flat type from cells. The plainest spelling is tried first, and costs no allocation.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow_array::builder::{BinaryBuilder, StringBuilder, StringViewBuilder};
use arrow_array::types::{Date32Type, Float32Type, Int8Type, Int16Type, Int32Type, TimestampMicrosecondType};
use arrow_array::{ArrayRef, BooleanArray, Decimal128Array, Float64Array, Int64Array};
use arrow_buffer::NullBufferBuilder;
use arrow_schema::DataType;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::cell::{CellReader, Guess, boolean, is_dumped_null};
use super::{Cell, Origin, Problem, Time, is_null_word, may_have_spaces, quick, trimmed};
use crate::reader::Visit;

/// Narrow types are gathered in wide ones, after a check of their range.
enum Values {
    Integer(Vec<i64>, RangeInclusive<i64>),
    Double(Vec<f64>),
    Float(Vec<f64>),
    Decimal { values: Vec<i128>, scale: i32, bound: u128 },
    Time(Vec<i64>, Time),
    Boolean(Vec<bool>),
    View(StringViewBuilder),
    String(StringBuilder),
    Binary(BinaryBuilder),
}

pub struct Column<'a> {
    values: Values,
    nulls: NullBufferBuilder,
    data_type: &'a DataType,
    reader: CellReader<'a>,
}

impl<'a> Column<'a> {
    /// Unless the user chose the type (`is_declared`), a number may neither be rounded nor lose leading zeros.
    pub fn new(name: &str, data_type: &'a DataType, is_declared: bool, visit: &'a Visit, rows: usize) -> Self {
        let integer = |min: i64, max: i64| Values::Integer(Vec::with_capacity(rows), min..=max);
        let time = |time| Values::Time(Vec::with_capacity(rows), time);
        let values = match data_type {
            DataType::Int8 => integer(i8::MIN.into(), i8::MAX.into()),
            DataType::Int16 => integer(i16::MIN.into(), i16::MAX.into()),
            DataType::Int32 => integer(i32::MIN.into(), i32::MAX.into()),
            DataType::Int64 => integer(i64::MIN, i64::MAX),
            DataType::Float32 => Values::Float(Vec::with_capacity(rows)),
            DataType::Float64 => Values::Double(Vec::with_capacity(rows)),
            DataType::Decimal128(precision, scale) => Values::Decimal {
                values: Vec::with_capacity(rows),
                scale: (*scale).into(),
                bound: 10u128.saturating_pow((*precision).into()),
            },
            DataType::Date32 => time(Time::Date),
            DataType::Timestamp(_, Some(_)) => time(Time::Instant),
            DataType::Timestamp(_, None) => time(Time::Local),
            DataType::Boolean => Values::Boolean(Vec::with_capacity(rows)),
            DataType::Binary => Values::Binary(BinaryBuilder::with_capacity(rows, 0)),
            DataType::Utf8 => Values::String(StringBuilder::with_capacity(rows, 0)),
            _ => Values::View(StringViewBuilder::with_capacity(rows)),
        };
        let reader = CellReader::new(name, is_declared, visit);
        Self { values, nulls: NullBufferBuilder::new(rows), data_type, reader }
    }

    /// Whether a JSON string would be read as a value other than NULL.
    pub fn accepts(&self, cell: Cell<'_>) -> bool {
        let mut trial = match self.values {
            Values::View(_) | Values::String(_) => return true,
            _ => Self::new("", self.data_type, true, self.reader.visit, 1),
        };
        matches!(trial.try_push(cell), Ok(true))
    }

    /// Adds one value, which is NULL if there is a problem.
    #[inline]
    pub fn push(&mut self, cell: Cell<'_>) -> Result<(), Problem> {
        if self.extend_quickly(std::iter::once(cell)) == 1 { Ok(()) } else { self.push_slowly(cell) }
    }

    /// Adds cells up to the first that is not in its plainest spelling, and says how many that was.
    #[inline]
    pub fn extend_quickly<'c>(&mut self, cells: impl Iterator<Item = Cell<'c>>) -> usize {
        #[inline(always)]
        fn extend<T>(values: &mut Vec<T>, more: impl Iterator<Item = T>) -> usize {
            let before = values.len();
            more.for_each(|value| values.push(value));
            values.len() - before
        }
        let (spelling, trusts_point) = (self.reader.spelling, self.reader.trusts_point);
        let trusts = |cell: Cell<'_>| trusts_point || cell.origin == Origin::Typed;
        let (null, is_declared) = (spelling.null.as_deref(), self.reader.is_declared);
        let is_no_code = |cell: &Cell<'_>| is_declared || !quick::has_leading_zero(cell.text.as_bytes());
        let cells = cells.take_while(|cell| null != Some(cell.text));
        let count = match &mut self.values {
            Values::Integer(values, range) => {
                let integer = |cell: Cell<'_>| quick::integer(cell.text.as_bytes()).filter(|n| range.contains(n));
                extend(values, cells.take_while(is_no_code).map_while(integer))
            }
            Values::Double(values) => extend(
                values,
                cells.take_while(is_no_code).map_while(|cell| quick::double(cell.text.as_bytes(), trusts(cell))),
            ),
            Values::Decimal { values, scale, bound } => {
                let decimal = |cell: Cell<'_>| quick::decimal(cell.text.as_bytes(), trusts(cell), *scale);
                extend(
                    values,
                    cells
                        .take_while(is_no_code)
                        .map_while(|cell| decimal(cell).filter(|value| value.unsigned_abs() < *bound)),
                )
            }
            Values::Time(values, Time::Date) if spelling.patterns.is_empty() => {
                extend(values, cells.map_while(|cell| quick::date(cell.text.as_bytes()).map(i64::from)))
            }
            Values::View(values) => {
                let is_plain = |cell: &Cell<'_>| match cell.origin {
                    Origin::Bare => !may_have_spaces(cell.text) && !is_dumped_null(cell.text),
                    _ => !cell.text.is_empty(),
                };
                cells.take_while(is_plain).map(|cell| values.append_value(cell.text)).count()
            }
            _ => 0,
        };
        self.nulls.append_n_non_nulls(count);
        count
    }

    /// As [`Column::push`], for a cell that [`Column::extend_quickly`] has stopped at.
    #[inline(never)]
    pub fn push_slowly(&mut self, cell: Cell<'_>) -> Result<(), Problem> {
        let pushed = self.try_push(cell);
        if matches!(pushed, Ok(true)) {
            self.nulls.append_non_null()
        } else {
            self.push_null()
        }
        pushed.map(drop)
    }

    /// Says whether there was a value to push.
    fn try_push(&mut self, cell: Cell<'_>) -> Result<bool, Problem> {
        let reader = &mut self.reader;
        let typed = Cell { text: trimmed(cell.text), ..cell };
        let pushed = match &mut self.values {
            Values::View(values) => return Ok(reader.string(cell).map(|text| values.append_value(text)).is_some()),
            Values::String(values) => return Ok(reader.string(cell).map(|text| values.append_value(text)).is_some()),
            Values::Binary(values) if cell.origin == Origin::String => {
                BASE64_STANDARD.decode(cell.text).map(|bytes| values.append_value(bytes)).or(Err(Problem::NotOfType))
            }
            Values::Binary(values) => return Ok(reader.string(cell).map(|text| values.append_value(text)).is_some()),
            _ if typed.text.is_empty() || reader.is_given_null(cell) => return Ok(false),
            Values::Integer(values, range) => reader.scaled(typed, 0).and_then(|value| {
                let value = i64::try_from(value).ok().filter(|value| range.contains(value));
                value.map(|value| values.push(value)).ok_or(Problem::OutOfRange)
            }),
            Values::Decimal { values, scale, bound } => reader.scaled(typed, *scale).and_then(|value| {
                (value.unsigned_abs() < *bound).then(|| values.push(value)).ok_or(Problem::OutOfRange)
            }),
            Values::Double(values) => reader.double(typed).map(|value| values.push(value)),
            Values::Float(values) => reader.float(typed).map(|value| values.push(value.into())),
            Values::Time(values, time) => reader.time(typed, *time).map(|value| values.push(value)),
            Values::Boolean(values) => boolean(typed.text).map(|value| values.push(value)),
        };
        match pushed {
            Err(Problem::NotOfType) if is_null_word(typed.text) => {
                reader.tell(Guess::NullWord);
                Ok(false)
            }
            other => other.map(|()| true),
        }
    }

    pub fn push_null(&mut self) {
        self.nulls.append_null();
        match &mut self.values {
            Values::Integer(values, _) | Values::Time(values, _) => values.push(0),
            Values::Double(values) | Values::Float(values) => values.push(0.0),
            Values::Decimal { values, .. } => values.push(0),
            Values::Boolean(values) => values.push(false),
            Values::View(values) => values.append_null(),
            Values::String(values) => values.append_null(),
            Values::Binary(values) => values.append_null(),
        }
    }

    pub fn finish(mut self) -> ArrayRef {
        let (nulls, data_type) = (self.nulls.finish(), self.data_type.clone());
        match self.values {
            Values::Integer(values, _) | Values::Time(values, _) => {
                let wide = Int64Array::new(values.into(), nulls);
                match data_type {
                    DataType::Int8 => Arc::new(wide.unary::<_, Int8Type>(|value| value as i8)),
                    DataType::Int16 => Arc::new(wide.unary::<_, Int16Type>(|value| value as i16)),
                    DataType::Int32 => Arc::new(wide.unary::<_, Int32Type>(|value| value as i32)),
                    DataType::Date32 => Arc::new(wide.unary::<_, Date32Type>(|value| value as i32)),
                    DataType::Timestamp(_, zone) => {
                        Arc::new(wide.reinterpret_cast::<TimestampMicrosecondType>().with_timezone_opt(zone))
                    }
                    _ => Arc::new(wide),
                }
            }
            Values::Double(values) => Arc::new(Float64Array::new(values.into(), nulls)),
            Values::Float(values) => {
                Arc::new(Float64Array::new(values.into(), nulls).unary::<_, Float32Type>(|value| value as f32))
            }
            Values::Decimal { values, .. } => {
                Arc::new(Decimal128Array::new(values.into(), nulls).with_data_type(data_type))
            }
            Values::Boolean(values) => Arc::new(BooleanArray::new(values.into(), nulls)),
            Values::View(mut values) => Arc::new(values.finish()),
            Values::String(mut values) => Arc::new(values.finish()),
            Values::Binary(mut values) => Arc::new(values.finish()),
        }
    }
}
