//! One value, as Iceberg's metadata holds it and as Tarn does.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use iceberg::spec::{Datum, PrimitiveLiteral as Value, PrimitiveType};

/// `None` for NULL.
pub(super) fn of_scalar(value: &ScalarValue) -> Option<Value> {
    Some(match value {
        ScalarValue::Boolean(value) => Value::Boolean((*value)?),
        ScalarValue::Int32(value) | ScalarValue::Date32(value) => Value::Int((*value)?),
        ScalarValue::Int64(value) | ScalarValue::TimestampMicrosecond(value, _) => Value::Long((*value)?),
        ScalarValue::Float32(value) => Value::Float((*value)?.into()),
        ScalarValue::Float64(value) => Value::Double((*value)?.into()),
        ScalarValue::Decimal128(value, ..) => Value::Int128((*value)?),
        ScalarValue::Binary(value) | ScalarValue::BinaryView(value) => Value::Binary(value.clone()?),
        other => Value::String(other.try_as_str()??.to_owned()),
    })
}

/// The value may be from before its column was widened. `None` if it is not of the type.
pub(super) fn to_scalar(value: &Value, data_type: &DataType) -> Option<ScalarValue> {
    Some(match (value, data_type) {
        (Value::Boolean(value), DataType::Boolean) => (*value).into(),
        (Value::Int(value), DataType::Int32) => (*value).into(),
        (Value::Int(value), DataType::Int64) => i64::from(*value).into(),
        (Value::Int(value), DataType::Date32) => ScalarValue::Date32(Some(*value)),
        (Value::Long(value), DataType::Int64) => (*value).into(),
        (Value::Long(value), DataType::Timestamp(_, zone)) => {
            ScalarValue::TimestampMicrosecond(Some(*value), zone.clone())
        }
        (Value::Float(value), DataType::Float32) => value.0.into(),
        (Value::Float(value), DataType::Float64) => f64::from(value.0).into(),
        (Value::Double(value), DataType::Float64) => value.0.into(),
        (Value::Int128(value), DataType::Decimal128(precision, scale)) => {
            ScalarValue::Decimal128(Some(*value), *precision, *scale)
        }
        (Value::String(value), DataType::Utf8View) => ScalarValue::Utf8View(Some(value.clone())),
        (Value::Binary(value), DataType::Binary) => ScalarValue::Binary(Some(value.clone())),
        _ => return None,
    })
}

/// Iceberg's binary form.
pub(super) fn to_bytes(value: &Value) -> Vec<u8> {
    match value {
        Value::Boolean(value) => vec![u8::from(*value)],
        Value::Int(value) => value.to_le_bytes().into(),
        Value::Long(value) => value.to_le_bytes().into(),
        Value::Float(value) => value.0.to_le_bytes().into(),
        Value::Double(value) => value.0.to_le_bytes().into(),
        Value::String(value) => value.clone().into(),
        Value::Binary(value) => value.clone(),
        Value::Int128(value) => {
            let repeated_signs = if *value < 0 { value.leading_ones() } else { value.leading_zeros() } - 1;
            value.to_be_bytes()[repeated_signs as usize / 8..].into()
        }
        Value::UInt128(value) => value.to_be_bytes().into(),
        Value::AboveMax | Value::BelowMin => Vec::new(),
    }
}

pub(super) fn to_datum(value: &Value, stored: &PrimitiveType) -> Option<Datum> {
    Datum::try_from_bytes(&to_bytes(value), stored.clone()).ok()
}

/// As the name of a folder. Text is in hexadecimal, so that no two values share a folder on any file system.
pub(super) fn to_text(value: &Value) -> String {
    match value {
        Value::Int(value) => value.to_string(),
        other => to_bytes(other).iter().fold("x".to_owned(), |text, byte| text + &format!("{byte:02x}")),
    }
}

pub(super) fn of_text(text: &str, stored: &PrimitiveType) -> Option<Value> {
    let Some(digits) = text.strip_prefix('x') else { return text.parse().ok().map(Value::Int) };
    let bytes = (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok());
    Some(Datum::try_from_bytes(&bytes.collect::<Option<Vec<_>>>()?, stored.clone()).ok()?.literal().clone())
}
