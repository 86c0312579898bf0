//! Literals, with the types that Spark gives them.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use super::cast::implicit;
use super::decimal::{self, MAX_PRECISION, Numeral};
use super::{Context, Typed, calendar};
use crate::err;
use crate::error::Result;

/// A number as written, with its sign and any of the suffixes `Y`, `S`, `L`, `F`, `D` and `BD`.
pub fn number(text: &str) -> Result<Typed> {
    let malformed = || err!(SyntaxError, "{text} is not a valid number");
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let numeral = Numeral::parse(digits).ok_or_else(malformed)?;
    let whole = !digits.contains(['.', 'e', 'E']);
    let double = || digits.parse().ok().filter(|value: &f64| value.is_finite()).map(ScalarValue::from);
    let value = match text[digits.len()..].to_ascii_uppercase().as_str() {
        "Y" if whole => digits.parse::<i8>().ok().map(ScalarValue::from),
        "S" if whole => digits.parse::<i16>().ok().map(ScalarValue::from),
        "L" if whole => digits.parse::<i64>().ok().map(ScalarValue::from),
        "F" => digits.parse().ok().filter(|value: &f32| value.is_finite()).map(ScalarValue::from),
        "D" => double(),
        "" if digits.contains(['e', 'E']) => double(),
        "" if whole => (digits.parse::<i32>().ok().map(ScalarValue::from))
            .or_else(|| digits.parse::<i64>().ok().map(ScalarValue::from))
            .or_else(|| exact(&numeral)),
        "" | "BD" => exact(&numeral),
        _ => return Err(malformed()),
    };
    value.map(Typed::literal).ok_or_else(|| err!(NumericValueOutOfRange, "{text} is out of range for its type"))
}

fn exact(numeral: &Numeral) -> Option<ScalarValue> {
    let scale = numeral.scale().max(0);
    let value = numeral.at_scale(scale)?;
    let precision = decimal::digits(value).max(scale);
    (precision <= MAX_PRECISION).then_some(ScalarValue::Decimal128(Some(value), precision as u8, scale as i8))
}

pub fn string(text: &str) -> Typed {
    Typed::literal(ScalarValue::Utf8View(Some(text.to_owned())))
}

pub fn boolean(value: bool) -> Typed {
    Typed::literal(value.into())
}

pub fn null() -> Typed {
    Typed::literal(ScalarValue::Null)
}

pub(super) fn int(value: i32) -> Typed {
    Typed::literal(value.into())
}

/// `DATE '2024-01-31'` and its like.
pub fn typed_literal(data_type: &DataType, text: &str, ctx: &Context) -> Result<Typed> {
    let is_time = matches!(data_type, DataType::Date32 | DataType::Timestamp(..));
    let now = ctx.time_zone.to_local(ctx.now_micros);
    let day = |offset| calendar::date_text(now.div_euclid(calendar::DAY) + offset);
    let text = match text.trim().to_ascii_lowercase().as_str() {
        "epoch" if is_time => "1970-01-01 00:00:00Z".to_owned(),
        "now" if is_time => calendar::timestamp_text(now),
        "yesterday" if is_time => day(-1),
        "today" if is_time => day(0),
        "tomorrow" if is_time => day(1),
        _ => text.to_owned(),
    };
    implicit(string(&text), data_type, ctx)
}
