//! `+ - * / %` on numbers. Integers divide to an integer, and decimals keep more digits than Spark's do.

use datafusion::arrow::datatypes::{DataType, i256};

use crate::err;
use crate::error::{Error, Result};
use crate::functions::args::Args;
use crate::functions::coerce::beside;
use crate::functions::decimal::{self, MAX_PRECISION, Shape, divide_half_up, wide_power_of_ten};
use crate::functions::row::{Column, overflow};
use crate::functions::{self as spark, CastMode, Context, Operator, Typed, common_type};

/// The significant digits of a quotient. PostgreSQL picks a scale for each value; a column has this as its scale.
const QUOTIENT_DIGITS: i32 = 16;
/// The digits after the point that a result keeps when it may not fit.
const KEPT_SCALE: i32 = 18;

pub fn division_by_zero() -> Error {
    err!(DivisionByZero, "division by zero")
}

pub fn apply(operator: Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    match common_type(&[left.data_type.clone(), right.data_type.clone()]) {
        Some(common) if common.is_integer() && operator == Operator::Divide => {
            spark::cast(spark::binary(Operator::IntegerDivide, left, right, ctx)?, &common, CastMode::Assignment, ctx)
        }
        Some(DataType::Float32) if operator == Operator::Divide => {
            spark::cast(spark::binary(operator, left, right, ctx)?, &DataType::Float32, CastMode::Assignment, ctx)
        }
        Some(common) if common.is_decimal() && operator != Operator::Remainder => {
            let typed = |value: Typed| match value.data_type {
                DataType::Null => spark::cast(value, &common, CastMode::Assignment, ctx),
                _ => beside(value, &common, ctx),
            };
            decimals(operator, typed(left)?, typed(right)?, ctx)
        }
        _ => spark::binary(operator, left, right, ctx),
    }
}

pub fn decimals(operator: Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    let Some((a, b)) = Shape::of(&left.data_type).zip(Shape::of(&right.data_type)) else {
        return Err(operator.mismatch(&left.data_type, &right.data_type));
    };
    let (name, exact) = match operator {
        Operator::Add => ("numeric_add", Shape::new(a.union(b).precision + 1, a.union(b).scale)),
        Operator::Subtract => ("numeric_sub", Shape::new(a.union(b).precision + 1, a.union(b).scale)),
        Operator::Multiply => ("numeric_mul", Shape::new(a.precision + b.precision + 1, a.scale + b.scale)),
        _ => {
            let scale = quotient_scale(&left, &right).unwrap_or(QUOTIENT_DIGITS).max(a.scale).max(b.scale);
            ("numeric_div", Shape::new(a.whole_digits() + b.scale + 1 + scale, scale))
        }
    };
    let result = exact.keeping(exact.scale.min(KEPT_SCALE));
    if operator != Operator::Divide && result == exact.adjusted() {
        return spark::binary(operator, left, right, ctx);
    }
    let at = |value: i128, places: i32| i256::from_i128(value).checked_mul(wide_power_of_ten(places));
    let excess = wide_power_of_ten(exact.scale - result.scale);
    let shift = result.scale - a.scale + b.scale;
    let compute = move |x: i128, y: i128| {
        let aligned = || at(x, exact.scale - a.scale).zip(at(y, exact.scale - b.scale));
        result.fit(match operator {
            Operator::Add => divide_half_up(aligned().and_then(|(x, y)| x.checked_add(y))?, excess)?,
            Operator::Subtract => divide_half_up(aligned().and_then(|(x, y)| x.checked_sub(y))?, excess)?,
            Operator::Multiply => divide_half_up(i256::from_i128(x).wrapping_mul(i256::from_i128(y)), excess)?,
            _ => divide_half_up(at(x, shift.max(0))?, at(y, (-shift).max(0))?)?,
        })
    };
    Args::new(name, vec![left, right], ctx).try_rows(result.data_type(), move |row| match row.unscaled(1) {
        0 if operator == Operator::Divide => Err(division_by_zero()),
        y => compute(row.unscaled(0), y).ok_or_else(|| overflow(&result.data_type())),
    })
}

/// The scale that PostgreSQL gives the quotient of two constants, from their first digits in base 10,000.
fn quotient_scale(dividend: &Typed, divisor: &Typed) -> Option<i32> {
    let leading = |value: &Typed| {
        let array = value.as_literal()?.to_array().ok()?;
        let (digits, scale) = (Column::new(&array).unscaled(0).abs(), Shape::of(&value.data_type)?.scale);
        let weight = if digits == 0 { 0 } else { (decimal::digits(digits) - scale - 1).div_euclid(4) };
        Some((weight, decimal::rescale(digits, scale + 4 * weight, 0, decimal::Rounding::Down)?))
    };
    let ((weight, first), (divisor_weight, divisor_first)) = (leading(dividend)?, leading(divisor)?);
    let quotient_weight = weight - divisor_weight - i32::from(first <= divisor_first);
    Some((QUOTIENT_DIGITS - 4 * quotient_weight).clamp(0, MAX_PRECISION))
}
