//! Type names, in Databricks' spelling or Postgres', as Arrow types.

use datafusion::arrow::datatypes::DataType;
use tarn_sql::sqlparser::ast::{self, ArrayElemTypeDef, ExactNumberInfo, IntervalFields, TimezoneInfo};

use super::decimal::{MAX_PRECISION, Shape};
use crate::error::{Error, Result};
use crate::types::{self, same_name};
use crate::{bail, err};

/// The bits of mantissa up to which `FLOAT(n)` is single precision.
const FLOAT_BITS: u64 = 24;

pub fn data_type(name: &ast::DataType) -> Result<DataType> {
    use ast::DataType as Name;
    Ok(match name {
        Name::Bool | Name::Boolean => DataType::Boolean,
        Name::TinyInt(_) => DataType::Int8,
        Name::SmallInt(_) | Name::Int2(_) => DataType::Int16,
        Name::Int(_) | Name::Integer(_) | Name::Int4(_) => DataType::Int32,
        Name::BigInt(_) | Name::Int8(_) => DataType::Int64,
        Name::Float(ExactNumberInfo::Precision(bits)) if *bits > FLOAT_BITS => DataType::Float64,
        Name::Float(_) | Name::Float4 | Name::Real => DataType::Float32,
        Name::Double(_) | Name::DoublePrecision | Name::Float8 => DataType::Float64,
        Name::Numeric(ExactNumberInfo::None) => DataType::Decimal128(38, 18),
        Name::Numeric(size) | Name::Decimal(size) | Name::Dec(size) => decimal(size)?,
        Name::String(_) | Name::Text | Name::Varchar(_) | Name::Nvarchar(_) => types::STRING,
        Name::Char(_) | Name::Character(_) | Name::CharVarying(_) | Name::CharacterVarying(_) => types::STRING,
        Name::Binary(_) | Name::Varbinary(_) | Name::Bytea => DataType::Binary,
        Name::JSON | Name::JSONB => types::JSON,
        Name::Uuid => types::STRING,
        Name::Time(_, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => types::TIME,
        Name::Date => DataType::Date32,
        Name::Timestamp(_, TimezoneInfo::WithoutTimeZone) | Name::TimestampNtz(_) => types::TIMESTAMP_NTZ,
        Name::Timestamp(..) => types::timestamp(),
        Name::Interval { fields: None, .. } => types::CALENDAR_INTERVAL,
        Name::Interval {
            fields: Some(IntervalFields::Year | IntervalFields::Month | IntervalFields::YearToMonth),
            ..
        } => types::YEAR_MONTH_INTERVAL,
        Name::Interval { .. } => types::DAY_TIME_INTERVAL,
        Name::Array(
            ArrayElemTypeDef::AngleBracket(element)
            | ArrayElemTypeDef::SquareBracket(element, _)
            | ArrayElemTypeDef::Parenthesis(element),
        ) => types::array_of(data_type(element)?),
        Name::Map(key, value) => types::map_of(data_type(key)?, data_type(value)?),
        Name::Struct(fields, _) => structure(fields)?,
        Name::Custom(name, modifiers) if modifiers.is_empty() => custom(&name.to_string())?,
        other => return Err(Error::unsupported(format!("the type {other}"))),
    })
}

fn decimal(size: &ExactNumberInfo) -> Result<DataType> {
    let (precision, scale) = match *size {
        ExactNumberInfo::None => (10, 0),
        ExactNumberInfo::Precision(precision) => (precision, 0),
        ExactNumberInfo::PrecisionAndScale(precision, scale) => (precision, scale),
    };
    if !(1..=MAX_PRECISION as u64).contains(&precision) || !(0..=precision as i64).contains(&scale) {
        let error = err!(InvalidParameterValue, "decimal({precision},{scale}) is not a valid type");
        return Err(error.hint("The precision is from 1 to 38, and the scale from 0 to the precision."));
    }
    Ok(Shape::new(precision as i32, scale as i32).data_type())
}

fn structure(fields: &[ast::StructField]) -> Result<DataType> {
    let mut named: Vec<(String, DataType)> = Vec::new();
    for field in fields {
        let Some(name) = &field.field_name else { bail!(SyntaxError, "each field of a struct type needs a name") };
        if named.iter().any(|(known, _)| same_name(known, &name.value)) {
            bail!(DuplicateColumn, "the struct has two fields named {}", name.value);
        }
        named.push((name.value.clone(), data_type(&field.field_type)?));
    }
    Ok(types::struct_of(named))
}

/// The names that sqlparser does not know.
fn custom(name: &str) -> Result<DataType> {
    let name = name.to_lowercase().replace(['"', '`'], "");
    Ok(match name.strip_prefix("pg_catalog.").unwrap_or(&name) {
        "bool" => DataType::Boolean,
        "byte" => DataType::Int8,
        "short" | "int2" => DataType::Int16,
        "int4" => DataType::Int32,
        "long" | "int8" | "oid" | "xid" => DataType::Int64,
        "float4" => DataType::Float32,
        "float8" => DataType::Float64,
        "text" | "varchar" | "bpchar" | "name" | "char" | "unknown" => types::STRING,
        "int2vector" => types::vector_of(DataType::Int16),
        "oidvector" => types::vector_of(DataType::Int64),
        "bytea" => DataType::Binary,
        "date" => DataType::Date32,
        "json" | "jsonb" => types::JSON,
        "timestamp_ltz" | "timestamptz" => types::timestamp(),
        "timestamp_ntz" => types::TIMESTAMP_NTZ,
        "variant" => types::variant(),
        "void" => DataType::Null,
        _ => bail!(UndefinedObject, "type {name} does not exist"),
    })
}
