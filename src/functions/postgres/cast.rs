//! PostgreSQL's casts, where they differ from Spark's: text is read and written as on the wire, and numbers round.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewArray, new_empty_array};
use datafusion::arrow::datatypes::DataType::{self, Binary, Boolean, Date32, Float32, Float64, List, Timestamp};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::ScalarValue;
use tarn_sql::sqlparser::ast::{self, CharacterLength, ExactNumberInfo};

use super::coerce::is_unknown;
use super::{document, interval, json};
use crate::error::{Error, Result};
use crate::functions::args::Args;
use crate::functions::calendar::DAY;
use crate::functions::cast::{cast as spark_cast, is_datetime, is_interval};
use crate::functions::decimal::{self, MAX_PRECISION, Numeral, Rounding, Shape};
use crate::functions::lists::Lists;
use crate::functions::literal::int;
use crate::functions::recipe::{Making, note, of_type};
use crate::functions::row::{Column, Output, conform, map_rows};
use crate::functions::{self as spark, CastMode, Context, Kernel, Typed, cast_array};
use crate::types::{
    CALENDAR_INTERVAL, JSON, STRING, TIME, TIMESTAMP_NTZ, Zone, is_reg, is_variant, is_vector, sql_name,
};
use crate::values::{self, Format};
use crate::{bail, err};

/// What `numeric` is when nothing says how many digits a value has.
pub const NUMERIC: DataType = DataType::Decimal128(38, 18);

/// Whether Spark has no such cast, so that PostgreSQL's clashes with nothing.
pub fn is_foreign_to_spark(from: &DataType, to: &DataType, mode: CastMode) -> bool {
    *from == TIME || *to == TIME || *to == JSON || (mode == CastMode::Explicit && from.is_string() && is_array(to))
}

pub fn cast(value: Typed, to: &DataType, mode: CastMode, ctx: &Context) -> Result<Typed> {
    let from = &value.data_type;
    let is_plain = matches!(mode, CastMode::Explicit | CastMode::Assignment);
    let flattens = mode == CastMode::Assignment && from.is_nested() && !to.is_nested();
    if !is_plain || flattens || !differs(from, to) {
        return spark_cast(value, to, mode, ctx);
    }
    if let Some(word) = value.as_text().filter(|text| is_datetime(to) && text.trim().chars().all(char::is_alphabetic)) {
        return spark::typed_literal(to, word, ctx);
    }
    let (target, zone) = (to.clone(), ctx.time_zone);
    let name = format!("pg_catalog.cast_as_{}", if *to == JSON { "json".to_owned() } else { sql_name(to) });
    let kernel = Kernel::new(name, to.clone(), move |batch| convert(&batch.arrays[0], &target, zone)).capturing(zone);
    match mode {
        CastMode::Assignment => kernel.call_eagerly(vec![value]),
        _ => spark_cast(kernel.call(vec![value]), to, mode, ctx),
    }
}

pub fn implicit(value: Typed, to: &DataType, ctx: &Context) -> Result<Typed> {
    cast(value, to, CastMode::Assignment, ctx)
}

pub fn explicit(value: Typed, to: &DataType, ctx: &Context) -> Result<Typed> {
    cast(value, to, CastMode::Explicit, ctx)
}

/// A value as a client is sent it. Only for a boolean is that not its cast to text.
pub fn shown(value: Typed, ctx: &Context) -> Result<Typed> {
    match value.data_type {
        Boolean => Args::new("boolout", vec![value], ctx).slices(|row| if row.int(0) == 0 { "f" } else { "t" }),
        _ => explicit(value, &STRING, ctx),
    }
}

/// `value::numeric`, which keeps the digits that the value has.
pub fn numeric(value: Typed, ctx: &Context) -> Result<Typed> {
    if let Some(shape) = Shape::of(&value.data_type) {
        return explicit(value, &shape.data_type(), ctx);
    }
    let written = match value.as_literal() {
        Some(ScalarValue::Float64(Some(float))) => Some(significant(*float, &Float64)),
        Some(ScalarValue::Float32(Some(float))) => Some(significant((*float).into(), &Float32)),
        _ => value.as_text().map(|text| text.trim().to_owned()),
    };
    explicit(value, &written.as_deref().and_then(shape_of).map_or(NUMERIC, Shape::data_type), ctx)
}

/// A number as written. With an exponent it is still exact, if a decimal can hold it.
pub fn numeric_literal(digits: &str, ctx: &Context) -> Result<Typed> {
    let number = spark::number(digits)?;
    let is_exact = number.data_type == Float64 && digits.ends_with(|c: char| c.is_ascii_digit());
    match shape_of(digits).filter(|_| is_exact) {
        Some(shape) => implicit(spark::string(digits), &shape.data_type(), ctx),
        None => Ok(number),
    }
}

fn shape_of(text: &str) -> Option<Shape> {
    let numeral = Numeral::parse(text)?;
    let scale = numeral.scale().max(0);
    Some(Shape::new(decimal::digits(numeral.at_scale(scale)?).max(scale), scale))
        .filter(|it| it.precision <= MAX_PRECISION)
}

fn is_array(data_type: &DataType) -> bool {
    matches!(data_type, List(_))
}

fn differs(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        _ if from == to || from.is_null() || is_variant(from) || is_variant(to) => false,
        _ if is_reg(from) || is_vector(from) || is_reg(to) => false,
        (List(from), List(to)) => differs(from.data_type(), to.data_type()),
        _ if *to == JSON => true,
        _ if from.is_string() => {
            matches!(to, Boolean | Binary | List(_) | &TIME | &CALENDAR_INTERVAL) || is_datetime(to)
        }
        _ if to.is_string() => !(from.is_integer() || from.is_decimal() || *from == Boolean),
        (Timestamp(..), &TIME) | (&TIME, &CALENDAR_INTERVAL) | (&CALENDAR_INTERVAL, &TIME) => true,
        _ if from.is_floating() => to.is_integer() || to.is_decimal(),
        _ => from.is_decimal() && to.is_integer(),
    }
}

fn convert(array: &ArrayRef, to: &DataType, zone: Zone) -> Result<ArrayRef> {
    let (from, rows) = (array.data_type(), array.len());
    let column = [Column::new(array)];
    let converted = match to {
        _ if !differs(from, to) => return cast_array(array, to, zone),
        List(item) => {
            let lists = if is_array(from) { Lists::of(array)?.compacted()? } else { split(&column[0], rows)? };
            Lists { values: convert(&lists.values, item.data_type(), zone)?, ..lists }.finish()?
        }
        &JSON if from.is_string() => map_rows(&column, rows, 1, |row| document::checked(row.text(0)))?,
        &JSON => return Err(err!(CannotCoerce, "cannot cast {} to json", sql_name(from)).hint("Use to_json.")),
        _ if from.is_string() => read(&column[0], rows, to, zone)?,
        _ if to.is_string() => Arc::new(write(array, zone)?),
        &TIME if is_interval(from) => {
            map_rows(&column, rows, 1, |row| Ok((row.calendar(0).nanoseconds / 1000).rem_euclid(DAY)))?
        }
        &TIME => {
            let local = cast_array(array, &TIMESTAMP_NTZ, zone)?;
            map_rows(&[Column::new(&local)], rows, 1, |row| Ok(row.int(0).rem_euclid(DAY)))?
        }
        &CALENDAR_INTERVAL => map_rows(&column, rows, 1, |row| interval::of(0, 0, row.int(0)))?,
        _ if to.is_decimal() => {
            return cast_array(&map_rows(&column, rows, 1, |row| Ok(significant(row.double(0), from)))?, to, zone);
        }
        _ if from.is_floating() => {
            let wide = cast_array(array, &Float64, zone)?;
            let whole = wide.as_primitive::<Float64Type>().unary::<_, Float64Type>(f64::round_ties_even);
            return cast_array(&(Arc::new(whole) as ArrayRef), to, zone);
        }
        _ => return cast_array(&cast_array(array, &DataType::Decimal128(38, 0), zone)?, to, zone),
    };
    conform(converted, to)
}

/// The digits that a float is sure to hold, which are those that it takes into a decimal.
fn significant(value: f64, data_type: &DataType) -> String {
    let text = format!("{value:.*e}", if *data_type == Float32 { 5 } else { 14 });
    match text.split_once('e') {
        Some((digits, exponent)) => format!("{}e{exponent}", digits.trim_end_matches('0')),
        None => text,
    }
}

fn read(texts: &Column, rows: usize, to: &DataType, zone: Zone) -> Result<ArrayRef> {
    if rows == 0 {
        return Ok(new_empty_array(to));
    }
    let null = ScalarValue::try_new_null(to)?;
    let value = |row| if texts.is_null(row) { Ok(null.clone()) } else { values::parse_text(texts.text(row), to, zone) };
    Ok(ScalarValue::iter_to_array((0..rows).map(value).collect::<Result<Vec<_>>>()?)?)
}

/// Array literals, as lists of their elements' texts.
fn split(texts: &Column, rows: usize) -> Result<Lists> {
    let (mut lengths, mut elements) = (Vec::new(), Vec::new());
    for row in 0..rows {
        let list = (!texts.is_null(row)).then(|| values::split_array(texts.text(row))).transpose()?;
        lengths.push(list.as_ref().map(Vec::len));
        elements.extend(list.into_iter().flatten());
    }
    Ok(Lists::from_lengths(&lengths, String::collect(elements)?))
}

/// The text of each value, as on the wire.
pub fn write(array: &ArrayRef, zone: Zone) -> Result<StringViewArray> {
    match array.data_type() {
        List(item) if !item.data_type().is_nested() => {}
        nested if nested.is_nested() => {
            return Err(Error::unsupported(format!("a cast from {} to text", sql_name(nested))).hint("Use to_json."));
        }
        _ => {}
    }
    texts_of(&values::Column::new(array, Format::Text, zone)?, array.len())
}

pub fn texts_of(column: &values::Column, rows: usize) -> Result<StringViewArray> {
    let text = |row| {
        let mut bytes = Vec::new();
        column.write_or(row, "", &mut bytes)?;
        Ok((!column.is_null(row)).then(|| String::from_utf8_lossy(&bytes).into_owned()))
    };
    (0..rows).map(text).collect()
}

/// What the name of a type asks of a cast, beyond its Arrow type.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub enum Refinement {
    Numeric,
    Jsonb,
    Uuid,
    /// The most characters.
    Length(u64),
    /// The characters of a `char(n)`, whose trailing spaces mean nothing.
    Padded(u64),
    /// The digits of a second.
    Fraction(u64),
}

impl Refinement {
    pub fn of(name: &ast::DataType, is_postgres: bool) -> Option<Self> {
        use ast::DataType as Name;
        let length = |length: &Option<CharacterLength>| match length {
            Some(CharacterLength::IntegerLength { length, .. }) => Some(*length),
            _ => None,
        };
        match name {
            Name::JSONB => Some(Self::Jsonb),
            Name::Uuid => Some(Self::Uuid),
            _ if !is_postgres => None,
            Name::Numeric(ExactNumberInfo::None) => Some(Self::Numeric),
            Name::Char(limit) | Name::Character(limit) => Some(Self::Padded(length(limit).unwrap_or(1))),
            Name::Varchar(limit) | Name::CharVarying(limit) | Name::CharacterVarying(limit) => {
                length(limit).map(Self::Length)
            }
            Name::Timestamp(Some(digits @ 0..6), _) | Name::Time(Some(digits @ 0..6), _) => {
                Some(Self::Fraction(*digits))
            }
            _ => None,
        }
    }

    pub fn cast(self, value: Typed, to: &DataType, mode: CastMode, ctx: &Context) -> Result<Typed> {
        let _call = note(Making::RefinedCast(self, mode), [&value, &of_type(to)], Some(ctx));
        let args = |name, values| match mode {
            CastMode::Try => Args::new(name, values, ctx).lenient(),
            _ => Args::new(name, values, ctx),
        };
        let converted = || cast(value.clone(), to, mode, ctx);
        let cut = |most: u64| spark::scalar("left", vec![converted()?, int(most.min(1 << 30) as i32)], ctx);
        let refined = match self {
            Self::Numeric if mode == CastMode::Try => converted(),
            Self::Numeric => return numeric(value, ctx),
            Self::Jsonb => json::normalized(converted()?, ctx),
            Self::Uuid => args("uuid_in", vec![converted()?]).try_rows(STRING, |row| {
                let Ok(uuid) = uuid::Uuid::try_parse(row.text(0)) else {
                    bail!(InvalidTextRepresentation, "invalid input syntax for type uuid: \"{}\"", row.text(0));
                };
                Ok(uuid.to_string())
            }),
            Self::Length(most) => cut(most),
            Self::Padded(most) => spark::scalar("rtrim", vec![cut(most)?], ctx),
            Self::Fraction(digits) => round_seconds(args("round_seconds", vec![converted()?, int(digits as i32)])),
        };
        spark_cast(refined?, to, mode, ctx)
    }
}

/// Rounds a time or a timestamp to the digits of a second that the next argument gives.
pub fn round_seconds(args: Args) -> Result<Typed> {
    let returns = args.type_of(0);
    args.coerce(1, &DataType::Int32)?.rows(returns, |row| {
        let digits = row.int(1).clamp(0, 6) as i32;
        let rounded = decimal::rescale(row.unscaled(0), 6, digits, Rounding::HalfUp)?;
        i64::try_from(decimal::rescale(rounded, digits, 6, Rounding::Down)?).ok()
    })
}

/// Coerces each argument to its parameter's type, reading a literal as PostgreSQL does. The last type serves for any
/// further arguments.
pub fn taking<'a>(mut args: Args<'a>, types: &[DataType]) -> Result<Args<'a>> {
    for (value, to) in args.values.iter_mut().zip(types.iter().chain(types.last().into_iter().cycle())) {
        if is_unknown(value) || (value.data_type.is_string() && matches!(to, Date32 | Timestamp(..))) {
            *value = implicit(value.clone(), to, args.ctx)?;
        }
    }
    args.taking(types)
}
