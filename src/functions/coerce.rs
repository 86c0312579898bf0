//! The type in which values of different types meet, by Spark's ANSI rules.

use datafusion::arrow::datatypes::DataType;

use super::cast::{implicit, is_datetime, is_interval, is_lossless};
use super::decimal::{self, Shape};
use super::{CastMode, Context, Typed, cast};
use crate::error::Result;
use crate::types::{self, STRING, is_variant, map_entry, same_name, sql_name};
use crate::{bail, err};

/// The most digits at which different decimals are still different doubles.
const DOUBLE_DIGITS: u8 = 15;

pub fn common_type(types: &[DataType]) -> Option<DataType> {
    types.iter().try_fold(DataType::Null, |common, next| wider(&common, next))
}

fn wider(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Float64, Int64, List, Null, Struct};
    if let Some((a, b)) = map_entry(a).zip(map_entry(b)).filter(|_| a != b) {
        return Some(types::map_of(wider(a.0.data_type(), b.0.data_type())?, wider(a.1.data_type(), b.1.data_type())?));
    }
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (reg, other) | (other, reg) if types::is_reg(reg) => {
            wider(if other.is_string() { &STRING } else { &Int64 }, other)?
        }
        _ if is_variant(a) || is_variant(b) => return (is_variant(a) && is_variant(b)).then(types::variant),
        (List(a), List(b)) => types::array_of(wider(a.data_type(), b.data_type())?),
        (Struct(a), Struct(b)) if a.len() == b.len() => {
            let fields = a.iter().zip(b).map(|(a, b)| {
                same_name(a.name(), b.name()).then_some((a.name().clone(), wider(a.data_type(), b.data_type())?))
            });
            types::struct_of(fields.collect::<Option<Vec<_>>>()?)
        }
        (text, other) | (other, text) if text.is_string() => match other {
            _ if other.is_string() => STRING,
            _ if other.is_integer() => Int64,
            _ if other.is_numeric() => Float64,
            _ if other.is_nested() || is_interval(other) => return None,
            _ => other.clone(),
        },
        _ if a.is_integer() && b.is_integer() => (if is_lossless(a, b) { b } else { a }).clone(),
        _ if a.is_numeric() && b.is_numeric() => match Shape::of(a).zip(Shape::of(b)) {
            Some((a, b)) => a.union(b).keeping(0).data_type(),
            None => Float64,
        },
        _ if is_datetime(a) && is_datetime(b) => {
            let zoned = [a, b].iter().any(|side| matches!(side, DataType::Timestamp(_, Some(_))));
            if zoned { types::timestamp() } else { types::TIMESTAMP_NTZ }
        }
        _ if a.is_binary() && b.is_binary() => DataType::Binary,
        _ => return None,
    })
}

pub(super) fn common_type_of<'a>(values: impl IntoIterator<Item = &'a Typed>) -> Result<DataType> {
    values.into_iter().try_fold(DataType::Null, |common, Typed { data_type, .. }| {
        wider(&common, data_type).ok_or_else(|| {
            err!(DatatypeMismatch, "the types {} and {} cannot be matched", sql_name(&common), sql_name(data_type))
        })
    })
}

/// Casts values to their common type.
pub fn unify(values: Vec<Typed>, ctx: &Context) -> Result<Vec<Typed>> {
    let common = common_type_of(&values)?;
    values.into_iter().map(|value| implicit(value, &common, ctx)).collect()
}

/// Gives two values one type in which they can be compared.
pub fn comparable(left: Typed, right: Typed, ctx: &Context) -> Result<(Typed, Typed)> {
    let left = beside(left, &right.data_type, ctx)?;
    let right = beside(right, &left.data_type, ctx)?;
    let common = comparison_type(&[&left, &right], ctx)?;
    Ok((implicit(left, &common, ctx)?, implicit(right, &common, ctx)?))
}

/// Structs are compared by position, whatever their fields are called.
fn by_position(a: &DataType, b: &DataType) -> Option<DataType> {
    match (a, b) {
        (DataType::Struct(left), DataType::Struct(right)) if left.len() == right.len() && a != b => {
            let fields = left
                .iter()
                .zip(right)
                .map(|(l, r)| Some((l.name().clone(), by_position(l.data_type(), r.data_type())?)));
            Some(types::struct_of(fields.collect::<Option<Vec<_>>>()?))
        }
        _ => wider(a, b),
    }
}

/// The type in which to compare values. Where only one is not a literal, and its type holds all the others exactly,
/// that is the type: a column that is not cast can be pruned by its statistics.
pub(super) fn comparison_type(values: &[&Typed], ctx: &Context) -> Result<DataType> {
    let common = match values.iter().try_fold(DataType::Null, |common, next| by_position(&common, &next.data_type)) {
        Some(DataType::Null) => STRING,
        Some(common) => common,
        None => common_type_of(values.iter().copied())?,
    };
    require_order(&common)?;
    let (literals, columns): (Vec<&Typed>, Vec<&Typed>) = values.iter().partition(|value| value.as_literal().is_some());
    let [Typed { data_type: own, .. }] = columns[..] else { return Ok(common) };
    let holds = |literal: &&Typed| {
        let convert = |value, to| cast(value, to, CastMode::Try, ctx).ok();
        let Ok(wide) = implicit((*literal).clone(), &common, ctx) else { return false };
        let back = convert(wide.clone(), own).and_then(|narrow| convert(narrow, &common));
        back.is_some_and(|back| back.as_literal() == wide.as_literal())
    };
    Ok(if *own != common && keeps_order(own, &common) && literals.iter().all(holds) { own.clone() } else { common })
}

/// Whether a cast keeps different values different, and in the same order.
fn keeps_order(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (DataType::Decimal128(precision, _), DataType::Float64) => *precision <= DOUBLE_DIGITS,
        (DataType::Date32, DataType::Timestamp(..)) => true,
        _ => is_lossless(from, to),
    }
}

/// Whether a value can be stored as another type with no rounding. It may still be out of range, which is an error.
pub fn keeps_values(stored: &DataType, given: &DataType) -> bool {
    match (stored, given, map_entry(stored).zip(map_entry(given))) {
        (.., Some(((to_key, to_value), (key, value)))) => {
            keeps_values(to_key.data_type(), key.data_type()) && keeps_values(to_value.data_type(), value.data_type())
        }
        (DataType::List(to), DataType::List(item), _) => keeps_values(to.data_type(), item.data_type()),
        (DataType::Struct(to), DataType::Struct(fields), _) => fields.iter().all(|field| {
            let same = to.iter().find(|other| other.name().eq_ignore_ascii_case(field.name()));
            same.is_none_or(|same| keeps_values(same.data_type(), field.data_type()))
        }),
        _ if stored.is_integer() && given.is_integer() || stored.is_string() && !given.is_nested() => true,
        _ => wider(stored, given).as_ref() == Some(stored),
    }
}

pub fn require_order(data_type: &DataType) -> Result<()> {
    match data_type {
        _ if is_variant(data_type) || map_entry(data_type).is_some() => {
            bail!(DatatypeMismatch, "values of type {} cannot be compared", sql_name(data_type))
        }
        DataType::List(item) => require_order(item.data_type()),
        DataType::Struct(fields) => fields.iter().try_for_each(|field| require_order(field.data_type())),
        _ => Ok(()),
    }
}

/// An integer literal beside a decimal counts as a decimal of just its own digits.
pub(super) fn beside(value: Typed, other: &DataType, ctx: &Context) -> Result<Typed> {
    match value.as_integer() {
        Some(integer) if other.is_decimal() && value.is_bare_literal() && value.data_type != DataType::Int8 => {
            implicit(value, &Shape::new(decimal::digits(integer.into()), 0).data_type(), ctx)
        }
        _ => Ok(value),
    }
}
