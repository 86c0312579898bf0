//! Partition transforms: from a value to its partition, and from a partition back to the values that it can hold.

use std::sync::Arc;

use chrono::{Datelike, NaiveDate};
use datafusion::arrow::array::StringViewArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result as EngineResult, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use iceberg::spec::{PrimitiveLiteral as Value, Transform};

use super::values;
use crate::{err, types};

const HOUR: i64 = 3_600_000_000;
const DAY: i64 = 24 * HOUR;
const FIRST_YEAR: i32 = 1970;

/// `None` if the transform has no answer for the value.
pub(super) fn apply(transform: Transform, value: &Value) -> Option<Value> {
    let days = || match value {
        Value::Int(days) => Some(*days),
        Value::Long(micros) => micros.div_euclid(DAY).try_into().ok(),
        _ => None,
    };
    let months = || {
        NaiveDate::from_epoch_days(days()?).map(|date| (date.year() - FIRST_YEAR) * 12 + date.month0().cast_signed())
    };
    Some(match (transform, value) {
        (Transform::Identity, _) => value.clone(),
        (Transform::Bucket(count), _) => {
            let bytes = if let Value::Int(whole) = value {
                i64::from(*whole).to_le_bytes().into()
            } else {
                values::to_bytes(value)
            };
            let hash = murmur3::murmur3_32(&mut bytes.as_slice(), 0).ok()? & i32::MAX.cast_unsigned();
            Value::Int(hash.checked_rem(count)?.cast_signed())
        }
        (Transform::Truncate(width), Value::Int(it)) => {
            Value::Int(it.wrapping_sub(it.checked_rem_euclid(width.try_into().ok()?)?))
        }
        (Transform::Truncate(width), Value::Long(it)) => {
            Value::Long(it.wrapping_sub(it.checked_rem_euclid(width.into())?))
        }
        (Transform::Truncate(width), Value::Int128(it)) => Value::Int128(it - it.checked_rem_euclid(width.into())?),
        (Transform::Truncate(width), Value::String(it)) => Value::String(it.chars().take(width as usize).collect()),
        (Transform::Truncate(width), Value::Binary(it)) => {
            Value::Binary(it.iter().take(width as usize).copied().collect())
        }
        (Transform::Year, _) => Value::Int(months()?.div_euclid(12)),
        (Transform::Month, _) => Value::Int(months()?),
        (Transform::Day, _) => Value::Int(days()?),
        (Transform::Hour, Value::Long(micros)) => Value::Int(micros.div_euclid(HOUR).try_into().ok()?),
        _ => return None,
    })
}

/// The least and the greatest value of a column of `data_type` in a partition, as far as they are known.
pub(super) fn range(transform: Transform, partition: &Value, data_type: &DataType) -> [Option<Value>; 2] {
    let first_day = |month: i32| {
        let date =
            NaiveDate::from_ymd_opt(FIRST_YEAR + month.div_euclid(12), month.rem_euclid(12).cast_unsigned() + 1, 1);
        Some(i64::from(date?.to_epoch_days()) * DAY)
    };
    let period = |start: &dyn Fn(i32) -> Option<i64>, number: i32| {
        let micros = [start(number), number.checked_add(1).and_then(start).map(|next| next - 1)];
        micros.map(|it| {
            if *data_type == DataType::Date32 { apply(Transform::Day, &Value::Long(it?)) } else { it.map(Value::Long) }
        })
    };
    match (transform, partition) {
        (Transform::Identity, _) => [Some(partition.clone()), Some(partition.clone())],
        (Transform::Year, Value::Int(year)) => period(&|year| first_day(year.checked_mul(12)?), *year),
        (Transform::Month, Value::Int(month)) => period(&first_day, *month),
        (Transform::Day, Value::Int(day)) => period(&|day| i64::from(day).checked_mul(DAY), *day),
        (Transform::Hour, Value::Int(hour)) => period(&|hour| Some(i64::from(hour) * HOUR), *hour),
        // The partition of the very least integers has wrapped around, and is no multiple of the width.
        (Transform::Truncate(width), _) if apply(transform, partition).as_ref() == Some(partition) => {
            [Some(partition.clone()), last_truncated_to(partition, width)]
        }
        _ => [None, None],
    }
}

/// For text, a value just above all of them.
fn last_truncated_to(first: &Value, width: u32) -> Option<Value> {
    let more = width.checked_sub(1)?;
    Some(match first {
        Value::Int(first) => Value::Int(first.checked_add_unsigned(more)?),
        Value::Long(first) => Value::Long(first.checked_add(more.into())?),
        Value::Int128(first) => Value::Int128(first.checked_add(more.into())?),
        Value::String(text) if text.chars().count() == width as usize => {
            let mut text = text.clone();
            let next = char::from_u32(u32::from(text.pop()?) + 1)?;
            Value::String(format!("{text}{next}"))
        }
        Value::Binary(bytes) if bytes.len() == width as usize => {
            let (last, start) = bytes.split_last()?;
            Value::Binary([start, &[last.checked_add(1)?]].concat())
        }
        whole => whole.clone(),
    })
}

/// The partition of each value, as [`values::to_text`] spells it.
pub(super) fn partition_of(transform: Transform, value: Expr) -> Expr {
    ScalarUDF::new_from_impl(PartitionOf { transform, signature: Signature::any(1, Volatility::Immutable) })
        .call(vec![value])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct PartitionOf {
    transform: Transform,
    signature: Signature,
}

impl ScalarUDFImpl for PartitionOf {
    fn name(&self) -> &str {
        "iceberg_partition"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> EngineResult<DataType> {
        Ok(types::STRING)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> EngineResult<ColumnarValue> {
        let column = call.args[0].to_array(call.number_rows)?;
        let text = |row| {
            let value = values::of_scalar(&ScalarValue::try_from_array(&column, row)?);
            let Some(value) = value.filter(|_| self.transform != Transform::Void) else { return Ok(None) };
            let beyond = || err!(NumericValueOutOfRange, "a value has no partition under {}", self.transform);
            Ok(Some(values::to_text(&apply(self.transform, &value).ok_or_else(beyond)?)))
        };
        Ok(ColumnarValue::Array(Arc::new((0..column.len()).map(text).collect::<EngineResult<StringViewArray>>()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_those_of_the_specification() {
        let hash = |value| apply(Transform::Bucket(i32::MAX.cast_unsigned()), &value);
        assert_eq!(hash(Value::Int(34)), Some(Value::Int(2_017_239_379)));
        assert_eq!(hash(Value::Long(34)), Some(Value::Int(2_017_239_379)));
        assert_eq!(hash(Value::Int128(1420)), Some(Value::Int(-500_754_589 & i32::MAX)));
        assert_eq!(hash(Value::String("iceberg".to_owned())), Some(Value::Int(1_210_000_089)));
    }

    #[test]
    fn a_partition_that_wrapped_around_has_no_bounds() {
        let partition = apply(Transform::Truncate(10), &Value::Int(i32::MIN)).unwrap();
        assert_eq!(range(Transform::Truncate(10), &partition, &DataType::Int32), [None, None]);
    }
}
