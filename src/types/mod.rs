//! SQL types as Arrow types. Every layer shares these; they import nothing of Tarn but the error.
//!
//! | SQL | Arrow |
//! |---|---|
//! | STRING | `Utf8View` as a column, `Utf8` inside a struct, array or map. Code accepts either anywhere. |
//! | TIMESTAMP, TIMESTAMP_NTZ | microseconds, labelled `UTC` or not at all. The session's zone is never in a type. |
//! | INTERVAL YEAR TO MONTH, DAY TO SECOND, mixed | `Interval(YearMonth)`, `Duration(µs)`, `Interval(MonthDayNano)` |
//! | VARIANT | a struct of `metadata` and `value`, marked on its first field |
//! | PostgreSQL's `json` and `jsonb` | `LargeUtf8`. A table stores them as strings. |
//! | VOID | `Null` |

mod catalog;
mod zone;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, IntervalUnit, TimeUnit};

pub use catalog::{is_reg, is_vector, oid_array, reg, reg_fields, vector_of};
pub use zone::Zone;

pub const STRING: DataType = DataType::Utf8View;
pub const TIMESTAMP_NTZ: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
pub const YEAR_MONTH_INTERVAL: DataType = DataType::Interval(IntervalUnit::YearMonth);
pub const DAY_TIME_INTERVAL: DataType = DataType::Duration(TimeUnit::Microsecond);
pub const CALENDAR_INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
pub const TIME: DataType = DataType::Time64(TimeUnit::Microsecond);
pub const JSON: DataType = DataType::LargeUtf8;

const VARIANT_MARK: &str = "tarn.variant";

pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

/// The form that a type takes inside a struct, array or map.
pub fn nested(data_type: DataType) -> DataType {
    if data_type == STRING { DataType::Utf8 } else { data_type }
}

pub fn array_of(element: DataType) -> DataType {
    DataType::new_list(nested(element), true)
}

pub fn map_of(key: DataType, value: DataType) -> DataType {
    let entry = vec![Field::new("key", nested(key), false), Field::new("value", nested(value), true)];
    DataType::Map(Arc::new(Field::new("entries", DataType::Struct(entry.into()), false)), false)
}

pub fn struct_of(fields: impl IntoIterator<Item = (String, DataType)>) -> DataType {
    DataType::Struct(fields.into_iter().map(|(name, data_type)| Field::new(name, nested(data_type), true)).collect())
}

pub fn variant_fields() -> Fields {
    let mark = HashMap::from([(VARIANT_MARK.to_owned(), String::new())]);
    let metadata = Field::new("metadata", DataType::Binary, true).with_metadata(mark);
    vec![metadata, Field::new("value", DataType::Binary, true)].into()
}

pub fn variant() -> DataType {
    DataType::Struct(variant_fields())
}

pub fn is_variant(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Struct(fields) if fields.iter().any(|f| f.metadata().contains_key(VARIANT_MARK)))
}

/// The key and value fields of a map type.
pub fn map_entry(data_type: &DataType) -> Option<(&FieldRef, &FieldRef)> {
    match data_type {
        DataType::Map(entries, _) => match entries.data_type() {
            DataType::Struct(fields) => fields.first().zip(fields.get(1)),
            _ => None,
        },
        _ => None,
    }
}

/// Whether two names of columns or fields are the same name.
pub fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || (!a.is_ascii() && a.to_lowercase() == b.to_lowercase())
}

/// Whether a path of a column and its fields is `prefix`, or lies beneath it.
pub fn starts_with(path: &[String], prefix: &[String]) -> bool {
    path.len() >= prefix.len() && path.iter().zip(prefix).all(|(a, b)| same_name(a, b))
}

/// A type as Databricks prints it: `struct<City:string,zip:int>`.
pub fn sql_name(data_type: &DataType) -> String {
    name_with(data_type, str::to_owned)
}

/// As [`sql_name`], with field names quoted where they must be for the text to parse again.
pub fn sql_spelling(data_type: &DataType) -> String {
    name_with(data_type, tarn_sql::quote_identifier)
}

fn name_with(data_type: &DataType, field_name: fn(&str) -> String) -> String {
    let sql_name = |inner| name_with(inner, field_name);
    if let Some((key, value)) = map_entry(data_type) {
        return format!("map<{},{}>", sql_name(key.data_type()), sql_name(value.data_type()));
    }
    let name = match data_type {
        DataType::Null => "void",
        DataType::Boolean => "boolean",
        DataType::Int8 => "tinyint",
        DataType::Int16 => "smallint",
        DataType::Int32 => "int",
        DataType::Int64 => "bigint",
        DataType::Float32 => "float",
        DataType::Float64 => "double",
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => "string",
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => "binary",
        DataType::Date32 => "date",
        DataType::Time64(_) => "time",
        DataType::Timestamp(_, Some(_)) => "timestamp",
        DataType::Timestamp(_, None) => "timestamp_ntz",
        DataType::Interval(IntervalUnit::YearMonth) => "interval year to month",
        DataType::Duration(_) => "interval day to second",
        DataType::Interval(_) => "interval",
        DataType::Decimal128(precision, scale) => return format!("decimal({precision},{scale})"),
        DataType::List(item) | DataType::LargeList(item) => return format!("array<{}>", sql_name(item.data_type())),
        DataType::Struct(_) if is_variant(data_type) => "variant",
        DataType::Struct(_) if is_reg(data_type) => "oid",
        DataType::Struct(fields) => {
            let fields: Vec<_> =
                fields.iter().map(|f| format!("{}:{}", field_name(f.name()), sql_name(f.data_type()))).collect();
            return format!("struct<{}>", fields.join(","));
        }
        other => return other.to_string().to_lowercase(),
    };
    name.to_owned()
}

/// The SQL type that holds every value of an Arrow type from a file, or the same type if there is none.
pub fn nearest(data_type: &DataType) -> DataType {
    if let Some((key, value)) = map_entry(data_type) {
        return map_of(nearest(key.data_type()), nearest(value.data_type()));
    }
    match data_type {
        DataType::UInt8 => DataType::Int16,
        DataType::UInt16 => DataType::Int32,
        DataType::UInt32 => DataType::Int64,
        DataType::UInt64 => DataType::Decimal128(20, 0),
        DataType::Float16 => DataType::Float32,
        DataType::Utf8 | DataType::LargeUtf8 => STRING,
        DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => DataType::Binary,
        DataType::Date64 => DataType::Date32,
        DataType::Timestamp(_, Some(_)) => timestamp(),
        DataType::Timestamp(_, None) => TIMESTAMP_NTZ,
        DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
            DataType::Decimal128(*precision, *scale)
        }
        DataType::Dictionary(_, value) => nearest(value),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            array_of(nearest(item.data_type()))
        }
        DataType::Struct(fields) if !is_variant(data_type) => {
            struct_of(fields.iter().map(|f| (f.name().clone(), nearest(f.data_type()))))
        }
        other => other.clone(),
    }
}
