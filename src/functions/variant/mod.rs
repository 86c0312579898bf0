//! VARIANT values: reading one from its row, its type, and its JSON. [`Tree`] makes new ones.

mod tree;

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::DataType;
use parquet_variant::Variant;

use super::calendar::{DAY, date_text, timestamp_text};
use super::cast::text::float_text;
use super::datum::Datum;
use super::decimal::{self, Shape};
use super::inference::Inferred;
use super::json::{self, path::Step, quote};
use super::pattern::format_offset;
use super::row::Column;
use crate::err;
use crate::error::Result;
use crate::types::{self, STRING, TIMESTAMP_NTZ, Zone};

pub use tree::{Edit, Tree};

pub type Value<'a> = Variant<'a, 'a>;

/// The value of a row, unless it is NULL. An array of one stands for every row.
pub fn at(array: &dyn Array, row: usize) -> Result<Option<Value<'_>>> {
    let part = |name| array.as_struct().column_by_name(name).map_or(&[][..], |part| Column::new(part).bytes(row));
    let value = array.is_valid(row.min(array.len() - 1)).then(|| Variant::try_new(part("metadata"), part("value")));
    value.transpose().map_err(|error| err!(DataCorrupted, "malformed variant: {error}"))
}

pub fn find<'a>(value: Value<'a>, path: &[Step]) -> Option<Value<'a>> {
    path.iter().try_fold(value, |value, step| match (value, step) {
        (Variant::Object(object), Step::Key(key)) => object.get(key),
        (Variant::List(list), Step::Index(index)) => list.get(*index),
        _ => None,
    })
}

/// A value that is not nested, with its SQL type. A decimal loses its trailing zeros, as in Spark.
pub fn atom(value: &Value) -> Option<(DataType, Datum)> {
    let exact = |mut digits: i128, scale: u8| {
        let mut scale = i32::from(scale);
        while scale > 0 && digits % 10 == 0 {
            (digits, scale) = (digits / 10, scale - 1);
        }
        (Shape::new(decimal::digits(digits).max(scale), scale).data_type(), Datum::Decimal(digits))
    };
    let integer = |value: i64| (DataType::Int64, Datum::Int(value));
    Some(match value {
        Variant::Null | Variant::Object(_) | Variant::List(_) => return None,
        Variant::BooleanTrue => (DataType::Boolean, Datum::Boolean(true)),
        Variant::BooleanFalse => (DataType::Boolean, Datum::Boolean(false)),
        Variant::Int8(value) => integer((*value).into()),
        Variant::Int16(value) => integer((*value).into()),
        Variant::Int32(value) => integer((*value).into()),
        Variant::Int64(value) => integer(*value),
        Variant::Decimal4(value) => exact(value.integer().into(), value.scale()),
        Variant::Decimal8(value) => exact(value.integer().into(), value.scale()),
        Variant::Decimal16(value) => exact(value.integer(), value.scale()),
        Variant::Float(value) => (DataType::Float32, Datum::Double((*value).into())),
        Variant::Double(value) => (DataType::Float64, Datum::Double(*value)),
        Variant::Date(date) => {
            (DataType::Date32, Datum::Int(date.and_time(chrono::NaiveTime::MIN).and_utc().timestamp_micros() / DAY))
        }
        Variant::TimestampMicros(time) | Variant::TimestampNanos(time) => {
            (types::timestamp(), Datum::Int(time.timestamp_micros()))
        }
        Variant::TimestampNtzMicros(time) | Variant::TimestampNtzNanos(time) => {
            (TIMESTAMP_NTZ, Datum::Int(time.and_utc().timestamp_micros()))
        }
        Variant::Binary(bytes) => (DataType::Binary, Datum::Bytes(bytes.to_vec())),
        Variant::String(text) => (STRING, Datum::text(*text)),
        Variant::ShortString(text) => (STRING, Datum::text(text.as_str())),
        Variant::Time(time) => (STRING, Datum::Text(time.to_string())),
        Variant::Uuid(uuid) => (STRING, Datum::Text(uuid.to_string())),
    })
}

pub fn infer(value: &Value) -> Inferred {
    match value {
        Variant::List(list) => Inferred::array(list.iter().map(|item| infer(&item))),
        Variant::Object(object) => {
            Inferred::Object(object.iter().map(|(key, it)| (key.to_owned(), infer(&it))).collect())
        }
        _ => atom(value).map_or(Inferred::Unknown, |(data_type, _)| Inferred::Atomic(data_type)),
    }
}

pub fn to_json(value: &Value, zone: Zone) -> String {
    match (value, atom(value)) {
        (Variant::List(list), _) => {
            format!("[{}]", list.iter().map(|it| to_json(&it, zone)).collect::<Vec<_>>().join(","))
        }
        (Variant::Object(object), _) => {
            let fields: Vec<_> =
                object.iter().map(|(key, it)| format!("{}:{}", quote(key), to_json(&it, zone))).collect();
            format!("{{{}}}", fields.join(","))
        }
        (_, None) => "null".to_owned(),
        (_, Some(atom)) => match atom {
            (_, Datum::Boolean(value)) => value.to_string(),
            (DataType::Decimal128(_, scale), Datum::Decimal(digits)) => decimal::to_text(digits, scale.into()),
            (DataType::Float32, Datum::Double(value)) => json::number(float_text(value as f32)),
            (_, Datum::Double(value)) => json::number(float_text(value)),
            (DataType::Date32, Datum::Int(days)) => quote(&date_text(days)),
            (DataType::Timestamp(_, None), Datum::Int(local)) => quote(&timestamp_text(local)),
            (DataType::Timestamp(..), Datum::Int(instant)) => quote(
                &(timestamp_text(zone.to_local(instant)) + &format_offset('x', 3, zone.offset_seconds_at(instant))),
            ),
            (_, Datum::Int(value)) => value.to_string(),
            (_, Datum::Bytes(bytes)) => quote(&BASE64_STANDARD.encode(bytes)),
            (_, Datum::Text(text)) => quote(&text),
            _ => "null".to_owned(),
        },
    }
}
