//! Casts to numbers, booleans, dates, timestamps and intervals.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano, IntervalUnit};

use super::{CastMode, Caster, is_datetime, is_interval, text};
use crate::error::{Condition, Error, Result};
use crate::functions::calendar::{self, DAY, SECOND};
use crate::functions::decimal::{self, Numeral, Rounding, Shape};
use crate::functions::interval::Span;
use crate::functions::row::{Column, Output, conform};
use crate::types::{Zone, sql_name};

/// Why a value has no counterpart in the target type.
#[derive(Clone, Copy)]
enum Fault {
    Malformed,
    OutOfRange,
}

use Fault::{Malformed, OutOfRange};

/// How a source is read when the target is a number.
#[derive(Clone, Copy)]
enum Source {
    Text,
    Float,
    /// Digits at a scale. That includes booleans, and timestamps as seconds.
    Exact(i32),
}

impl Caster {
    pub(super) fn cast_atomic(self, array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        let from = array.data_type();
        let column = Column::new(array);
        let source = match from {
            _ if from.is_string() => Source::Text,
            _ if from.is_floating() => Source::Float,
            DataType::Timestamp(..) => Source::Exact(6),
            _ => Source::Exact(Shape::of(from).map_or(0, |shape| shape.scale)),
        };
        let reader = Reader { column: &column, from, source, zone: self.zone };
        match to {
            DataType::Boolean => self.convert(array, to, |row| reader.boolean(row)),
            DataType::Float32 if from.is_string() => {
                self.convert(array, to, |row| parse_float::<f32>(reader.text(row)).map(f64::from))
            }
            DataType::Float32 | DataType::Float64 => self.convert(array, to, |row| reader.double(row)),
            DataType::Decimal128(precision, scale) => {
                let shape = Shape::new((*precision).into(), (*scale).into());
                self.convert(array, to, |row| reader.decimal(row, shape))
            }
            DataType::Date32 => self.convert(array, to, |row| reader.date(row)),
            DataType::Timestamp(_, zone) => self.convert(array, to, |row| reader.timestamp(row, zone.is_some())),
            DataType::Interval(IntervalUnit::MonthDayNano) => self.convert(array, to, |row| reader.calendar(row)),
            DataType::Interval(_) => self.convert(array, to, |row| match Span::parse(reader.text(row)) {
                Some(Span { months: Some(months), micros: None, .. }) if i32::try_from(months).is_ok() => Ok(months),
                _ => Err(Malformed),
            }),
            DataType::Duration(_) => self.convert(array, to, |row| match Span::parse(reader.text(row)) {
                Some(Span { months: None, micros: Some(micros), .. }) => Ok(micros),
                _ => Err(Malformed),
            }),
            _ => {
                let limit = 1_i128 << (8 * to.primitive_width().unwrap_or(8).min(8) - 1);
                self.convert(array, to, |row| match reader.integer(row)? {
                    value if (-limit..limit).contains(&value) => Ok(value as i64),
                    _ => Err(OutOfRange),
                })
            }
        }
    }

    fn convert<T: Output>(
        self,
        array: &ArrayRef,
        to: &DataType,
        f: impl Fn(usize) -> Result<T, Fault>,
    ) -> Result<ArrayRef> {
        let nulls = array.logical_nulls();
        let mut values = Vec::with_capacity(array.len());
        for row in 0..array.len() {
            values.push(match nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| f(row)) {
                Some(Err(fault)) if self.mode != CastMode::Try => return Err(self.error(fault, array, row, to)),
                converted => converted.and_then(Result::ok),
            });
        }
        conform(T::collect(values)?, to)
    }

    fn error(self, fault: Fault, array: &ArrayRef, row: usize, to: &DataType) -> Error {
        let mut value = String::new();
        if self.mode == CastMode::Silent {
            value.push_str("a value");
        } else {
            text::printer(array, self.zone)(row, &mut value);
            if array.data_type().is_string() {
                value = format!("'{value}'");
            }
        }
        let (condition, complaint) = match fault {
            Malformed if is_datetime(to) || is_interval(to) => (Condition::InvalidDatetimeFormat, "is not a valid"),
            Malformed => (Condition::InvalidTextRepresentation, "is not a valid"),
            OutOfRange => (Condition::NumericValueOutOfRange, "is out of range for"),
        };
        let error = Error::new(condition, format!("{value} {complaint} {}", sql_name(to)));
        if self.mode == CastMode::Explicit { error.hint("Use try_cast to get NULL for such values.") } else { error }
    }
}

/// Reads the values of a column as those of another type.
struct Reader<'a> {
    column: &'a Column<'a>,
    from: &'a DataType,
    source: Source,
    zone: Zone,
}

impl Reader<'_> {
    fn text(&self, row: usize) -> &str {
        self.column.text(row).trim_matches(|c: char| c == ' ' || c.is_ascii_control())
    }

    fn boolean(&self, row: usize) -> Result<bool, Fault> {
        let among = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(self.text(row)));
        match self.source {
            Source::Text if among(["t", "true", "y", "yes", "1"]) => Ok(true),
            Source::Text if among(["f", "false", "n", "no", "0"]) => Ok(false),
            Source::Text => Err(Malformed),
            Source::Float => Ok(self.column.double(row) != 0.0),
            Source::Exact(_) => Ok(self.column.unscaled(row) != 0),
        }
    }

    fn integer(&self, row: usize) -> Result<i128, Fault> {
        match self.source {
            Source::Text => self.text(row).parse().map_err(|_| Malformed),
            Source::Float if self.column.double(row).is_nan() => Err(OutOfRange),
            Source::Float => Ok(self.column.double(row) as i128),
            Source::Exact(0) => Ok(self.column.unscaled(row)),
            Source::Exact(_) if is_datetime(self.from) => Ok(self.column.int(row).div_euclid(SECOND).into()),
            Source::Exact(scale) => {
                decimal::rescale(self.column.unscaled(row), scale, 0, Rounding::Down).ok_or(OutOfRange)
            }
        }
    }

    fn double(&self, row: usize) -> Result<f64, Fault> {
        match self.source {
            Source::Text => parse_float(self.text(row)),
            Source::Float => Ok(self.column.double(row)),
            Source::Exact(scale) => Ok(decimal::to_double(self.column.unscaled(row), scale)),
        }
    }

    fn decimal(&self, row: usize, shape: Shape) -> Result<Option<i128>, Fault> {
        let rescale = |(value, scale)| decimal::rescale(value, scale, shape.scale, Rounding::HalfUp);
        let value = match self.source {
            Source::Text => Numeral::parse(self.text(row)).ok_or(Malformed)?.at_scale(shape.scale),
            // Even under ANSI rules, Spark makes NaN and the infinities NULL here.
            Source::Float if !self.column.double(row).is_finite() => return Ok(None),
            Source::Float => decimal::from_double(self.column.double(row)).and_then(rescale),
            Source::Exact(scale) => rescale((self.column.unscaled(row), scale)),
        };
        value.and_then(|value| shape.fit(value)).map(Some).ok_or(OutOfRange)
    }

    fn date(&self, row: usize) -> Result<i64, Fault> {
        match self.source {
            Source::Text => calendar::parse_date(self.text(row)).ok_or(Malformed),
            _ => Ok(self.timestamp(row, false)?.div_euclid(DAY)),
        }
    }

    /// An instant if `zoned`, and otherwise a local time.
    fn timestamp(&self, row: usize, zoned: bool) -> Result<i64, Fault> {
        let (local, zone) = match (self.from, self.source) {
            (DataType::Timestamp(_, Some(_)), _) if zoned => return Ok(self.column.int(row)),
            (DataType::Timestamp(_, Some(_)), _) => return Ok(self.zone.to_local(self.column.int(row))),
            (DataType::Timestamp(_, None), _) => (self.column.int(row), None),
            (DataType::Date32, _) => (calendar::at_time(self.column.int(row), 0).ok_or(OutOfRange)?, None),
            (_, Source::Text) => calendar::parse_timestamp(self.text(row)).ok_or(Malformed)?,
            (_, Source::Float) => {
                let micros = self.column.double(row) * SECOND as f64;
                return if micros.abs() < i64::MAX as f64 { Ok(micros as i64) } else { Err(OutOfRange) };
            }
            (_, Source::Exact(scale)) => {
                let micros = decimal::rescale(self.column.unscaled(row), scale, 6, Rounding::Down);
                return micros.and_then(|micros| micros.try_into().ok()).ok_or(OutOfRange);
            }
        };
        Ok(if zoned { zone.unwrap_or(self.zone).to_utc(local) } else { local })
    }

    fn calendar(&self, row: usize) -> Result<IntervalMonthDayNano, Fault> {
        let span = match self.from {
            DataType::Interval(_) => Span { months: Some(self.column.int(row)), ..Span::default() },
            DataType::Duration(_) => Span { micros: Some(self.column.int(row)), ..Span::default() },
            _ => Span::parse(self.text(row)).ok_or(Malformed)?,
        };
        span.calendar().ok_or(OutOfRange)
    }
}

/// Java also takes a number with the suffix of its literal, as in `1.5d`.
fn parse_float<F: std::str::FromStr>(text: &str) -> Result<F, Fault> {
    let bare = text.strip_suffix(['d', 'D', 'f', 'F']).filter(|bare| Numeral::parse(bare).is_some());
    bare.unwrap_or(text).parse().map_err(|_| Malformed)
}
