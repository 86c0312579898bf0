//! Which of PostgreSQL's types each Arrow type travels as, and which Arrow type each of theirs is read into.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use pgwire::api::Type;

use crate::types;

/// A type as a RowDescription gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PgType {
    pub oid: u32,
    /// In bytes, or -1 if it varies.
    pub size: i16,
    /// A decimal's precision and scale, or -1.
    pub modifier: i32,
}

/// Each type that a parameter may be declared as, and its array.
const ARRAYS: [(Type, Type); 22] = [
    (Type::BOOL, Type::BOOL_ARRAY),
    (Type::INT2, Type::INT2_ARRAY),
    (Type::INT4, Type::INT4_ARRAY),
    (Type::INT8, Type::INT8_ARRAY),
    (Type::OID, Type::OID_ARRAY),
    (Type::FLOAT4, Type::FLOAT4_ARRAY),
    (Type::FLOAT8, Type::FLOAT8_ARRAY),
    (Type::NUMERIC, Type::NUMERIC_ARRAY),
    (Type::TEXT, Type::TEXT_ARRAY),
    (Type::VARCHAR, Type::VARCHAR_ARRAY),
    (Type::BPCHAR, Type::BPCHAR_ARRAY),
    (Type::CHAR, Type::CHAR_ARRAY),
    (Type::NAME, Type::NAME_ARRAY),
    (Type::UUID, Type::UUID_ARRAY),
    (Type::JSON, Type::JSON_ARRAY),
    (Type::JSONB, Type::JSONB_ARRAY),
    (Type::BYTEA, Type::BYTEA_ARRAY),
    (Type::DATE, Type::DATE_ARRAY),
    (Type::TIME, Type::TIME_ARRAY),
    (Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
    (Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
    (Type::INTERVAL, Type::INTERVAL_ARRAY),
];

impl PgType {
    pub fn of(data_type: &DataType) -> Self {
        if *data_type == types::JSON {
            return Self { oid: Type::JSON.oid(), size: -1, modifier: -1 };
        }
        let data_type = canonical(data_type);
        let (pg_type, size) = match &data_type {
            oids if *oids == types::oid_array() => (Type::OID_ARRAY, -1),
            DataType::List(item) if types::is_vector(&data_type) => {
                (if *item.data_type() == DataType::Int16 { Type::INT2_VECTOR } else { Type::OID_VECTOR }, -1)
            }
            DataType::List(item) if !item.data_type().is_nested() => {
                let element = Self::of(item.data_type());
                let array = ARRAYS.iter().find(|(scalar, _)| scalar.oid() == element.oid).map(|(_, array)| array.oid());
                return Self { oid: array.unwrap_or(Type::TEXT_ARRAY.oid()), size: -1, modifier: element.modifier };
            }
            &DataType::Decimal128(precision, scale) | &DataType::Decimal256(precision, scale) => {
                let modifier = if scale < 0 { -1 } else { ((i32::from(precision) << 16) | i32::from(scale)) + 4 };
                return Self { oid: Type::NUMERIC.oid(), size: -1, modifier };
            }
            DataType::Boolean => (Type::BOOL, 1),
            DataType::Int16 => (Type::INT2, 2),
            DataType::Int32 => (Type::INT4, 4),
            DataType::Int64 => (Type::INT8, 8),
            DataType::Float32 => (Type::FLOAT4, 4),
            DataType::Float64 => (Type::FLOAT8, 8),
            DataType::Binary | DataType::BinaryView => (Type::BYTEA, -1),
            DataType::Date32 => (Type::DATE, 4),
            DataType::Time64(_) => (Type::TIME, 8),
            DataType::Timestamp(_, None) => (Type::TIMESTAMP, 8),
            DataType::Timestamp(_, Some(_)) => (Type::TIMESTAMPTZ, 8),
            DataType::Interval(_) | DataType::Duration(_) => (Type::INTERVAL, 16),
            nested if nested.is_nested() => (Type::JSON, -1),
            _ => (Type::TEXT, -1),
        };
        Self { oid: pg_type.oid(), size, modifier: -1 }
    }
}

/// Arrow has many layouts for one SQL type. This is the one to cast to, and the only one that has a writer.
pub fn canonical(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Null | DataType::LargeUtf8 => DataType::Utf8View,
        DataType::LargeBinary => DataType::BinaryView,
        DataType::FixedSizeBinary(_) => DataType::Binary,
        DataType::Int8 | DataType::UInt8 => DataType::Int16,
        DataType::UInt16 => DataType::Int32,
        DataType::UInt32 | DataType::UInt64 => DataType::Int64,
        DataType::Float16 => DataType::Float32,
        &DataType::Decimal32(precision, scale) | &DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(precision, scale)
        }
        DataType::Date64 => DataType::Date32,
        DataType::Time32(_) | DataType::Time64(_) => DataType::Time64(TimeUnit::Microsecond),
        DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
        DataType::Duration(_) => types::DAY_TIME_INTERVAL,
        DataType::Interval(IntervalUnit::DayTime) => types::CALENDAR_INTERVAL,
        DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item) => DataType::List(Arc::clone(item)),
        DataType::Dictionary(_, values) => canonical(values),
        DataType::RunEndEncoded(_, values) => canonical(values.data_type()),
        other => other.clone(),
    }
}

/// The element type of an array type.
pub fn element_of(oid: u32) -> Option<u32> {
    ARRAYS.iter().find(|(_, array)| array.oid() == oid).map(|(scalar, _)| scalar.oid())
}

/// The type of a parameter that the client declared with this OID, if Tarn has one.
pub fn arrow_type(oid: u32) -> Option<DataType> {
    if let Some(element) = element_of(oid) {
        return arrow_type(element).map(types::array_of);
    }
    Some(match Type::from_oid(oid)? {
        Type::BOOL => DataType::Boolean,
        Type::INT2 => DataType::Int16,
        Type::INT4 => DataType::Int32,
        Type::INT8 | Type::OID => DataType::Int64,
        Type::FLOAT4 => DataType::Float32,
        Type::FLOAT8 => DataType::Float64,
        Type::NUMERIC => DataType::Decimal128(38, 18),
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::CHAR | Type::NAME => types::STRING,
        Type::UUID | Type::JSON | Type::JSONB => types::STRING,
        Type::BYTEA => DataType::Binary,
        Type::DATE => DataType::Date32,
        Type::TIME => DataType::Time64(TimeUnit::Microsecond),
        Type::TIMESTAMP => types::TIMESTAMP_NTZ,
        Type::TIMESTAMPTZ => types::timestamp(),
        Type::INTERVAL => types::CALENDAR_INTERVAL,
        _ => return None,
    })
}
