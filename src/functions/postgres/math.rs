//! Numeric functions. Outside its domain a function fails, where Spark's gives NULL or NaN.

use datafusion::arrow::datatypes::DataType::{self, Float64, Int32, Int64};

use super::arithmetic::division_by_zero;
use super::cast::{explicit, numeric};
use super::coerce::{is_open, resolve};
use super::{as_spark, operator};
use crate::error::{Condition, Error, Result};
use crate::functions::args::Args;
use crate::functions::decimal::{self, MAX_PRECISION, Rounding, Shape};
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::overflow;
use crate::functions::{self as spark, Operator, Typed};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("round", 1..=2, |a| round(a, Rounding::HalfUp, f64::round_ties_even)),
    define("trunc", 1..=2, |a| round(a, Rounding::Down, f64::trunc)),
    define("floor", 1..=1, |a| round(a, Rounding::Floor, f64::floor)),
    define("ceil ceiling", 1..=1, |a| round(a, Rounding::Ceiling, f64::ceil)),
    define("sign", 1..=1, |a| match a.type_of(0) {
        DataType::Decimal128(..) => a.rows(DataType::Decimal128(1, 0), |r| r.unscaled(0).signum()),
        _ => as_spark("sign", a),
    }),
    define("mod", 2..=2, |a| operator::binary(Operator::Remainder, a.get(0), a.get(1), a.ctx)),
    define("div", 2..=2, |a| numeric(spark::scalar("div", resolve(a.values, a.ctx)?, a.ctx)?, a.ctx)),
    define("sqrt", 1..=1, |a| {
        real(a, |x| match x < 0.0 {
            true => bail!(InvalidArgumentForPowerFunction, "cannot take square root of a negative number"),
            false => Ok(x.sqrt()),
        })
    }),
    define("exp", 1..=1, |a| real(a, |x| finite(x.exp(), x.is_finite()))),
    define("ln", 1..=1, |a| real(a, |x| positive(x).map(f64::ln))),
    define("log10", 1..=1, |a| real(a, |x| positive(x).map(f64::log10))),
    define("log", 1..=2, log),
    define("power pow", 2..=2, power),
    define("asin", 1..=1, |a| real(a, |x| within_one(x).map(f64::asin))),
    define("acos", 1..=1, |a| real(a, |x| within_one(x).map(f64::acos))),
    define("factorial", 1..=1, |a| {
        let returns = DataType::Decimal128(38, 0);
        a.taking(&[Int64])?.try_rows(returns.clone(), move |r| match r.int(0) {
            n @ 0..=33 => Ok((1..=i128::from(n)).product::<i128>()),
            _ => Err(overflow(&returns)),
        })
    }),
    define("int2", 1..=1, |a| explicit(a.get(0), &DataType::Int16, a.ctx)),
    define("int4", 1..=1, |a| explicit(a.get(0), &Int32, a.ctx)),
    define("int8", 1..=1, |a| explicit(a.get(0), &Int64, a.ctx)),
    define("float4", 1..=1, |a| explicit(a.get(0), &DataType::Float32, a.ctx)),
    define("float8", 1..=1, |a| explicit(a.get(0), &Float64, a.ctx)),
    define("gcd", 2..=2, |a| divisors(a, gcd)),
    define("lcm", 2..=2, |a| divisors(a, |x, y| (x * y).abs().checked_div(gcd(x, y)).unwrap_or(0))),
];

fn real(args: Args, f: fn(f64) -> Result<f64>) -> Result<Typed> {
    args.taking(&[Float64])?.try_rows(Float64, move |row| f(row.double(0)))
}

fn finite(result: f64, from_finite: bool) -> Result<f64> {
    if from_finite && result.is_infinite() {
        bail!(NumericValueOutOfRange, "value out of range: overflow");
    }
    Ok(result)
}

fn positive(x: f64) -> Result<f64> {
    if x <= 0.0 {
        let what = if x == 0.0 { "zero" } else { "a negative number" };
        bail!(InvalidArgumentForLogarithm, "cannot take logarithm of {what}");
    }
    Ok(x)
}

fn within_one(x: f64) -> Result<f64> {
    if x.abs() > 1.0 { Err(err!(NumericValueOutOfRange, "input is out of range")) } else { Ok(x) }
}

fn log(args: Args) -> Result<Typed> {
    if args.values.len() == 1 {
        return real(args, |x| positive(x).map(f64::log10));
    }
    args.taking(&[Float64])?.try_rows(Float64, |row| match (positive(row.double(0))?, positive(row.double(1))?) {
        (1.0, _) => Err(division_by_zero()),
        (10.0, x) => Ok(x.log10()),
        (base, x) => Ok(x.log2() / base.log2()),
    })
}

fn power(args: Args) -> Result<Typed> {
    args.taking(&[Float64])?.try_rows(Float64, |row| {
        let (base, exponent) = (row.double(0), row.double(1));
        let undefined = |why| Err(Error::new(Condition::InvalidArgumentForPowerFunction, why));
        match () {
            () if base == 0.0 && exponent < 0.0 => undefined("zero raised to a negative power is undefined"),
            () if base < 0.0 && exponent.floor() < exponent => {
                undefined("a negative number raised to a non-integer power yields a complex result")
            }
            () => finite(base.powf(exponent), base.is_finite() && exponent.is_finite()),
        }
    })
}

/// To a whole number, only a decimal stays one. To a number of places, anything becomes a decimal with those places.
fn round(mut args: Args, rounding: Rounding, whole: fn(f64) -> f64) -> Result<Typed> {
    if args.values.len() == 1 && !args.type_of(0).is_decimal() {
        return args.taking(&[Float64])?.rows(Float64, move |row| whole(row.double(0)));
    }
    if !(args.type_of(0).is_numeric() || is_open(&args.values[0])) {
        return Err(args.mismatch(0, "a number"));
    }
    args.values[0] = numeric(args.get(0), args.ctx)?;
    let args = args.or(1, spark::literal::int(0)).coerce(1, &Int32)?;
    let from = Shape::of(&args.type_of(0)).ok_or_else(|| args.mismatch(0, "a number"))?;
    let scale = args.values[1].as_integer().map_or(from.scale, |places| places.clamp(0, MAX_PRECISION.into()) as i32);
    let to = Shape::new((from.whole_digits() + 1 + scale).min(MAX_PRECISION), scale);
    args.try_rows(to.data_type(), move |row| {
        let places = row.int(1).clamp(-100, from.scale.into()) as i32;
        let rounded = decimal::rescale(row.unscaled(0), from.scale, places, rounding);
        let digits = rounded.and_then(|digits| decimal::rescale(digits, places, scale, rounding));
        digits.and_then(|digits| to.fit(digits)).ok_or_else(|| overflow(&to.data_type()))
    })
}

fn gcd(x: i128, y: i128) -> i128 {
    if y == 0 { x.abs() } else { gcd(y, x % y) }
}

fn divisors(args: Args, f: fn(i128, i128) -> i128) -> Result<Typed> {
    if let Some(index) = args.values.iter().position(|value| !value.data_type.is_integer() && !is_open(value)) {
        return Err(args.mismatch(index, "an integer"));
    }
    let returns = if args.values.iter().any(|value| value.data_type == Int64) { Int64 } else { Int32 };
    args.taking(std::slice::from_ref(&returns))?
        .try_rows(returns, move |row| i64::try_from(f(row.unscaled(0), row.unscaled(1))).map_err(|_| overflow(&Int64)))
}
