//! Reads a bound parameter as the type that the client declared, or else the one that the planner inferred.

use std::num::IntErrorKind;
use std::sync::Arc;

use datafusion::arrow::array::{ListArray, new_empty_array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, FieldRef};
use datafusion::common::ScalarValue;
use pgwire::api::Type;

use super::interval::Interval;
use super::pg_type::{arrow_type, canonical, element_of};
use super::{Format, PgType, array, bad_binary, bad_text, datetime, fixed, float, json, numeric, utf8};
use crate::error::{Error, Result};
use crate::types::{self, Zone};
use crate::{bail, err};

const JSONB_VERSION: u8 = 1;

pub struct ParameterType {
    /// What the client is told, and what decides the binary form.
    pub oid: u32,
    /// What the planner is told. A decimal's precision and scale are provisional: each value brings its own.
    pub data_type: DataType,
}

impl ParameterType {
    /// `None` if the client leaves the type to the server.
    pub fn declared(oid: u32) -> Result<Option<Self>> {
        if oid == 0 || oid == Type::UNKNOWN.oid() {
            return Ok(None);
        }
        let data_type = arrow_type(oid).ok_or_else(|| {
            let name = Type::from_oid(oid).map_or_else(|| format!("OID {oid}"), |known| known.name().to_owned());
            Error::unsupported(format_args!("a parameter of type {name}")).hint("Send it as text.")
        })?;
        Ok(Some(Self { oid, data_type }))
    }

    /// The type of every parameter of a statement. A client may declare fewer than it uses, or more.
    pub fn settle(declared: Vec<Option<Self>>, inferred: Vec<DataType>) -> Result<Vec<Self>> {
        let count = declared.len().max(inferred.len());
        if count > usize::from(u16::MAX) {
            bail!(ProgramLimitExceeded, "a statement can have at most {} parameters", u16::MAX);
        }
        let (mut declared, mut inferred) = (declared.into_iter(), inferred.into_iter());
        let settle_next = |_| {
            let data_type = inferred.next().filter(|data_type| !data_type.is_null()).unwrap_or(types::STRING);
            declared.next().flatten().unwrap_or_else(|| Self { oid: PgType::of(&data_type).oid, data_type })
        };
        Ok((0..count).map(settle_next).collect())
    }

    pub fn decode(&self, bytes: Option<&[u8]>, format: Format, zone: Zone) -> Result<ScalarValue> {
        let Some(bytes) = bytes else { return Ok(ScalarValue::try_new_null(&self.data_type)?) };
        let data_type = canonical(&self.data_type);
        let value = match (&data_type, format) {
            (DataType::List(item), _) if !item.data_type().is_nested() => self.read_array(item, bytes, format, zone)?,
            (nested, _) if nested.is_nested() => json::parse(utf8(bytes)?, nested)?,
            (_, Format::Text) => parse_text(utf8(bytes)?, &data_type, zone)?,
            (_, Format::Binary) => read_binary(bytes, self.oid, &data_type)?,
        };
        if data_type == self.data_type { Ok(value) } else { narrow(&value, &self.data_type) }
    }

    fn read_array(&self, item: &FieldRef, bytes: &[u8], format: Format, zone: Zone) -> Result<ScalarValue> {
        let data_type = if item.data_type().is_null() { DataType::Utf8 } else { item.data_type().clone() };
        let element = Self { oid: element_of(self.oid).unwrap_or(Type::TEXT.oid()), data_type };
        let values: Result<Vec<_>> = match format {
            Format::Text => {
                let texts = array::split_text(utf8(bytes)?)?;
                texts.iter().map(|text| element.decode(text.as_deref().map(str::as_bytes), format, zone)).collect()
            }
            Format::Binary => {
                let (oid, elements) = array::split_binary(bytes)?;
                if oid != element.oid {
                    bail!(DatatypeMismatch, "the array's elements have type OID {oid}, not {}", element.oid);
                }
                elements.into_iter().map(|bytes| element.decode(bytes, format, zone)).collect()
            }
        };
        let values = values?;
        let data_type = common_decimal(&values).unwrap_or(element.data_type);
        let array = if values.is_empty() {
            new_empty_array(&data_type)
        } else {
            let alike = |value: ScalarValue| {
                if value.data_type() == data_type { Ok(value) } else { narrow(&value, &data_type) }
            };
            ScalarValue::iter_to_array(values.into_iter().map(alike).collect::<Result<Vec<_>>>()?)?
        };
        let item = Arc::new(item.as_ref().clone().with_data_type(data_type).with_nullable(true));
        let list = ListArray::try_new(item, OffsetBuffer::from_lengths([array.len()]), array, None)?;
        Ok(ScalarValue::List(Arc::new(list)))
    }
}

/// The decimal type that holds all of the values, if they are decimals.
fn common_decimal(values: &[ScalarValue]) -> Option<DataType> {
    let shapes = values.iter().filter_map(|value| match *value {
        ScalarValue::Decimal128(Some(_), precision, scale) => Some((precision - scale as u8, scale as u8)),
        _ => None,
    });
    let (before_point, scale) = shapes.reduce(|a, b| (a.0.max(b.0), a.1.max(b.1)))?;
    let scale = scale.min(DECIMAL128_MAX_PRECISION - before_point);
    Some(DataType::Decimal128(before_point + scale, scale as i8))
}

fn narrow(value: &ScalarValue, data_type: &DataType) -> Result<ScalarValue> {
    value.cast_to(data_type).map_err(|_| out_of_range(value, data_type))
}

fn out_of_range(value: impl std::fmt::Display, data_type: &DataType) -> Error {
    err!(NumericValueOutOfRange, "value \"{value}\" is out of range for type {}", types::sql_name(data_type))
}

pub fn parse_text(text: &str, data_type: &DataType, zone: Zone) -> Result<ScalarValue> {
    Ok(match data_type {
        DataType::Boolean => parse_boolean(text).ok_or_else(|| bad_text("boolean", text))?.into(),
        DataType::Int16 => parse_integer::<i16>(text, data_type)?.into(),
        DataType::Int32 => parse_integer::<i32>(text, data_type)?.into(),
        DataType::Int64 => parse_integer::<i64>(text, data_type)?.into(),
        DataType::Float32 => float::parse::<f32>(text, "float")?.into(),
        DataType::Float64 => float::parse::<f64>(text, "double")?.into(),
        DataType::Decimal128(..) | DataType::Decimal256(..) => numeric::parse(text)?,
        DataType::Utf8 => ScalarValue::Utf8(Some(text.to_owned())),
        DataType::Utf8View => ScalarValue::Utf8View(Some(text.to_owned())),
        DataType::Binary | DataType::BinaryView => {
            binary(parse_bytea(text.as_bytes()).ok_or_else(|| bad_text("bytea", text))?, data_type)
        }
        DataType::Date32 => ScalarValue::Date32(Some(datetime::parse_date(text)?)),
        DataType::Time64(_) => ScalarValue::Time64Microsecond(Some(datetime::parse_time(text)?)),
        DataType::Timestamp(_, label) => {
            let micros = datetime::parse_timestamp(text, label.is_some().then_some(zone))?;
            ScalarValue::TimestampMicrosecond(Some(micros), label.clone())
        }
        DataType::Interval(_) | DataType::Duration(_) => Interval::parse(text)?.to_scalar(data_type)?,
        other => return Err(Error::unsupported(format_args!("a parameter of type {}", types::sql_name(other)))),
    })
}

fn read_binary(bytes: &[u8], oid: u32, data_type: &DataType) -> Result<ScalarValue> {
    Ok(match data_type {
        DataType::Boolean => (fixed(bytes, "boolean")? != [0]).into(),
        DataType::Int16 => i16::from_be_bytes(fixed(bytes, "smallint")?).into(),
        DataType::Int32 => i32::from_be_bytes(fixed(bytes, "int")?).into(),
        DataType::Int64 if oid == Type::OID.oid() => i64::from(u32::from_be_bytes(fixed(bytes, "oid")?)).into(),
        DataType::Int64 => i64::from_be_bytes(fixed(bytes, "bigint")?).into(),
        DataType::Float32 => f32::from_be_bytes(fixed(bytes, "float")?).into(),
        DataType::Float64 => f64::from_be_bytes(fixed(bytes, "double")?).into(),
        DataType::Decimal128(..) | DataType::Decimal256(..) => numeric::read_binary(bytes)?,
        DataType::Utf8 => ScalarValue::Utf8(Some(read_string(bytes, oid)?)),
        DataType::Utf8View => ScalarValue::Utf8View(Some(read_string(bytes, oid)?)),
        DataType::Binary | DataType::BinaryView => binary(bytes.to_vec(), data_type),
        DataType::Date32 => ScalarValue::Date32(Some(datetime::read_binary_date(bytes)?)),
        DataType::Time64(_) => match i64::from_be_bytes(fixed(bytes, "time")?) {
            micros @ 0..datetime::MICROS_PER_DAY => ScalarValue::Time64Microsecond(Some(micros)),
            _ => return Err(datetime::out_of_range("time")),
        },
        DataType::Timestamp(_, label) => {
            ScalarValue::TimestampMicrosecond(Some(datetime::read_binary_timestamp(bytes)?), label.clone())
        }
        DataType::Interval(_) | DataType::Duration(_) => Interval::read_binary(bytes)?.to_scalar(data_type)?,
        other => return Err(Error::unsupported(format_args!("a parameter of type {}", types::sql_name(other)))),
    })
}

fn read_string(bytes: &[u8], oid: u32) -> Result<String> {
    match Type::from_oid(oid) {
        Some(Type::UUID) => Ok(uuid::Uuid::from_bytes(fixed(bytes, "uuid")?).to_string()),
        Some(Type::JSONB) => Ok(utf8(bytes.strip_prefix(&[JSONB_VERSION]).ok_or_else(|| bad_binary("jsonb"))?)?.into()),
        _ => Ok(utf8(bytes)?.into()),
    }
}

fn binary(bytes: Vec<u8>, data_type: &DataType) -> ScalarValue {
    match data_type {
        DataType::BinaryView => ScalarValue::BinaryView(Some(bytes)),
        _ => ScalarValue::Binary(Some(bytes)),
    }
}

/// Any start of one of these words will do, as long as it is the start of only one.
fn parse_boolean(text: &str) -> Option<bool> {
    let text = text.trim().to_ascii_lowercase();
    let begins = |words: [&str; 4]| words.iter().any(|word| word.starts_with(&text));
    let (yes, no) = (begins(["true", "yes", "on", "1"]), begins(["false", "no", "off", "0"]));
    (yes != no).then_some(yes)
}

fn parse_integer<T: TryFrom<i64>>(text: &str, data_type: &DataType) -> Result<T> {
    match text.trim().parse::<i64>().map_err(|error| *error.kind()) {
        Ok(value) => T::try_from(value).map_err(|_| out_of_range(text, data_type)),
        Err(IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => Err(out_of_range(text, data_type)),
        Err(_) => Err(bad_text(&types::sql_name(data_type), text)),
    }
}

/// Reads `\x` and pairs of hex digits, or the older form in which a backslash begins an octal escape.
pub fn parse_bytea(mut text: &[u8]) -> Option<Vec<u8>> {
    let number = |digits: &[u8], radix: u32| {
        let value = digits.iter().try_fold(0, |value, &digit| Some(value * radix + char::from(digit).to_digit(radix)?));
        u8::try_from(value?).ok()
    };
    if let Some(hex) = text.strip_prefix(b"\\x") {
        let pairs = hex.split(u8::is_ascii_whitespace).flat_map(|run| run.chunks(2));
        return pairs.map(|pair| number(pair, 16).filter(|_| pair.len() == 2)).collect();
    }
    let mut bytes = Vec::with_capacity(text.len());
    loop {
        let (byte, rest) = match text {
            [] => return Some(bytes),
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', rest @ ..] => (number(rest.get(..3)?, 8)?, rest.get(3..)?),
            [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
        text = rest;
    }
}
