//! Numeric functions, and the casts that are spelled as functions.

use datafusion::arrow::datatypes::DataType::{self, Boolean, Float64, Int32, Int64};

use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::cast::is_interval;
use crate::functions::decimal::{self, Rounding, Shape};
use crate::functions::literal::int;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Row, overflow};
use crate::functions::{CastMode, Operator, Typed, arithmetic, binary, case, cast, negate};
use crate::types::{self, CALENDAR_INTERVAL, STRING};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("abs", 1..=1, abs),
    define("negative", 1..=1, |a| negate(a.get(0))),
    define("positive", 1..=1, |a| Ok(signed(a)?.get(0))),
    define("sign signum", 1..=1, |a| signed(a)?.rows(Float64, sign)),
    define("mod", 2..=2, |a| arithmetic::apply(Operator::Remainder, a)),
    define("div", 2..=2, |a| arithmetic::apply(Operator::IntegerDivide, a)),
    define("pmod", 2..=2, pmod),
    define("try_add", 2..=2, |a| arithmetic::apply(Operator::Add, a.lenient())),
    define("try_subtract", 2..=2, |a| arithmetic::apply(Operator::Subtract, a.lenient())),
    define("try_multiply", 2..=2, |a| arithmetic::apply(Operator::Multiply, a.lenient())),
    define("try_divide", 2..=2, |a| arithmetic::apply(Operator::Divide, a.lenient())),
    define("try_mod", 2..=2, |a| arithmetic::apply(Operator::Remainder, a.lenient())),
    define("round", 1..=2, |a| round(a, Rounding::HalfUp)),
    define("bround", 1..=2, |a| round(a, Rounding::HalfEven)),
    define("floor", 1..=2, |a| round_toward(a, Rounding::Floor, f64::floor)),
    define("ceil ceiling", 1..=2, |a| round_toward(a, Rounding::Ceiling, f64::ceil)),
    define("rint", 1..=1, |a| real(a, f64::round_ties_even)),
    define("sqrt", 1..=1, |a| real(a, f64::sqrt)),
    define("cbrt", 1..=1, |a| real(a, f64::cbrt)),
    define("exp", 1..=1, |a| real(a, f64::exp)),
    define("expm1", 1..=1, |a| real(a, f64::exp_m1)),
    define("ln", 1..=1, |a| logarithm(a, 0.0, f64::ln)),
    define("log10", 1..=1, |a| logarithm(a, 0.0, f64::log10)),
    define("log2", 1..=1, |a| logarithm(a, 0.0, |x| x.ln() / std::f64::consts::LN_2)),
    define("log1p", 1..=1, |a| logarithm(a, -1.0, f64::ln_1p)),
    define("log", 1..=2, log),
    define("pow power", 2..=2, |a| real_pair(a, f64::powf)),
    define("hypot", 2..=2, |a| real_pair(a, f64::hypot)),
    define("atan2", 2..=2, |a| real_pair(a, |y, x| (y + 0.0).atan2(x + 0.0))),
    define("sin", 1..=1, |a| real(a, f64::sin)),
    define("cos", 1..=1, |a| real(a, f64::cos)),
    define("tan", 1..=1, |a| real(a, f64::tan)),
    define("cot", 1..=1, |a| real(a, |x| x.tan().recip())),
    define("sec", 1..=1, |a| real(a, |x| x.cos().recip())),
    define("csc", 1..=1, |a| real(a, |x| x.sin().recip())),
    define("asin", 1..=1, |a| real(a, f64::asin)),
    define("acos", 1..=1, |a| real(a, f64::acos)),
    define("atan", 1..=1, |a| real(a, f64::atan)),
    define("sinh", 1..=1, |a| real(a, f64::sinh)),
    define("cosh", 1..=1, |a| real(a, f64::cosh)),
    define("tanh", 1..=1, |a| real(a, f64::tanh)),
    define("asinh", 1..=1, |a| real(a, f64::asinh)),
    define("acosh", 1..=1, |a| real(a, f64::acosh)),
    define("atanh", 1..=1, |a| real(a, f64::atanh)),
    define("degrees", 1..=1, |a| real(a, f64::to_degrees)),
    define("radians", 1..=1, |a| real(a, f64::to_radians)),
    define("pi", 0..=0, |_| Ok(Typed::literal(std::f64::consts::PI.into()))),
    define("e", 0..=0, |_| Ok(Typed::literal(std::f64::consts::E.into()))),
    define("factorial", 1..=1, |a| {
        a.taking(&[Int32])?.rows(Int64, |r| (0..=20).contains(&r.int(0)).then(|| (1..=r.int(0)).product::<i64>()))
    }),
    define("isnan", 1..=1, is_nan),
    define("nanvl", 2..=2, |a| {
        case(vec![(is_nan(Args::new("isnan", vec![a.get(0)], a.ctx))?, a.get(1))], Some(a.get(0)), a.ctx)
    }),
    define("shiftleft", 2..=2, |a| shift(a, i32::wrapping_shl, i64::wrapping_shl)),
    define("shiftright", 2..=2, |a| shift(a, i32::wrapping_shr, i64::wrapping_shr)),
    define("shiftrightunsigned", 2..=2, |a| {
        shift(a, |n, by| (n as u32).wrapping_shr(by) as i32, |n, by| (n as u64).wrapping_shr(by) as i64)
    }),
    define("boolean", 1..=1, |a| convert(a, Boolean)),
    define("tinyint", 1..=1, |a| convert(a, DataType::Int8)),
    define("smallint", 1..=1, |a| convert(a, DataType::Int16)),
    define("int", 1..=1, |a| convert(a, Int32)),
    define("bigint", 1..=1, |a| convert(a, Int64)),
    define("float", 1..=1, |a| convert(a, DataType::Float32)),
    define("double", 1..=1, |a| convert(a, Float64)),
    define("decimal", 1..=1, |a| convert(a, DataType::Decimal128(10, 0))),
    define("string", 1..=1, |a| convert(a, STRING)),
    define("binary", 1..=1, |a| convert(a, DataType::Binary)),
    define("date", 1..=1, |a| convert(a, DataType::Date32)),
    define("timestamp", 1..=1, |a| convert(a, types::timestamp())),
];

fn convert(args: Args, to: DataType) -> Result<Typed> {
    cast(args.get(0), &to, CastMode::Explicit, args.ctx)
}

/// Arrow sorts a NaN with its sign bit set below every number, and Spark sorts any NaN above.
fn canonical(x: f64) -> f64 {
    if x.is_nan() { f64::NAN } else { x }
}

fn real(args: Args, f: fn(f64) -> f64) -> Result<Typed> {
    args.taking(&[Float64])?.rows(Float64, move |row| canonical(f(row.double(0))))
}

fn real_pair(args: Args, f: fn(f64, f64) -> f64) -> Result<Typed> {
    args.taking(&[Float64])?.rows(Float64, move |row| canonical(f(row.double(0), row.double(1))))
}

/// NULL at and below the asymptote.
fn logarithm(args: Args, asymptote: f64, f: fn(f64) -> f64) -> Result<Typed> {
    args.taking(&[Float64])?
        .rows(Float64, move |row| if row.double(0) <= asymptote { None } else { Some(f(row.double(0))) })
}

fn log(args: Args) -> Result<Typed> {
    if args.values.len() == 1 {
        return logarithm(args, 0.0, f64::ln);
    }
    args.taking(&[Float64])?.rows(Float64, |row| {
        let (base, x) = (row.double(0), row.double(1));
        if base <= 0.0 || x <= 0.0 { None } else { Some(canonical(x.ln() / base.ln())) }
    })
}

fn sign(row: Row) -> f64 {
    match row.unscaled(0) {
        0 if row.double(0) == 0.0 => row.double(0),
        0 => row.double(0).signum(),
        digits => digits.signum() as f64,
    }
}

fn is_nan(args: Args) -> Result<Typed> {
    args.taking(&[Float64])?.nulls_from(0).rows(Boolean, |row| !row.is_null(0) && row.double(0).is_nan())
}

/// Leaves a numeric first argument as it is, and reads any other as a double.
pub fn numeric(args: Args) -> Result<Args> {
    if args.type_of(0).is_numeric() { Ok(args) } else { args.coerce(0, &Float64) }
}

/// As [`numeric`], but also leaves an interval that has a sign.
pub fn signed(args: Args) -> Result<Args> {
    if is_interval(&args.type_of(0)) && args.type_of(0) != CALENDAR_INTERVAL { Ok(args) } else { numeric(args) }
}

fn abs(args: Args) -> Result<Typed> {
    let args = signed(args)?;
    match args.type_of(0) {
        float if float.is_floating() => args.rows(float, |row| row.double(0).abs()),
        decimal if decimal.is_decimal() => args.rows(decimal, |row| row.unscaled(0).wrapping_abs()),
        other => args.try_rows(other.clone(), move |row| row.int(0).checked_abs().ok_or_else(|| overflow(&other))),
    }
}

fn pmod(args: Args) -> Result<Typed> {
    let apply = |operator, left, right| binary(operator, left, right, args.ctx);
    let remainder = apply(Operator::Remainder, args.get(0), args.get(1))?;
    let lifted = apply(Operator::Remainder, apply(Operator::Add, remainder.clone(), args.get(1))?, args.get(1))?;
    let lifted = cast(lifted, &remainder.data_type, CastMode::Explicit, args.ctx)?;
    case(vec![(apply(Operator::Lt, remainder.clone(), int(0))?, lifted)], Some(remainder), args.ctx)
}

fn shift(args: Args, narrow: fn(i32, u32) -> i32, wide: fn(i64, u32) -> i64) -> Result<Typed> {
    match args.type_of(0) {
        Int64 => args.coerce(1, &Int32)?.rows(Int64, move |row| wide(row.int(0), row.int(1) as u32)),
        _ => args.taking(&[Int32])?.rows(Int32, move |row| i64::from(narrow(row.int(0) as i32, row.int(1) as u32))),
    }
}

/// Rounds to a number of places, which may be negative, and gives the digits at the scale `to`.
fn round_digits(value: i128, scale: i32, places: i32, to: i32, rounding: Rounding) -> Option<i128> {
    let places = places.min(scale);
    decimal::rescale(decimal::rescale(value, scale, places, rounding)?, places, to, rounding)
}

fn round(args: Args, rounding: Rounding) -> Result<Typed> {
    let args = numeric(args.or(1, int(0)))?.coerce(1, &Int32)?;
    if args.values[1].as_literal().is_some_and(|places| places.is_null()) {
        return cast(crate::functions::null(), &args.type_of(0), CastMode::Explicit, args.ctx);
    }
    // Beyond a double's range of exponents, more places make no difference.
    let places = args.constant_integer(1)?.clamp(-400, 400) as i32;
    match args.type_of(0) {
        float if float.is_floating() => args.rows(float, move |row| match decimal::from_double(row.double(0)) {
            Some((digits, scale)) if places < scale => {
                decimal::rescale(digits, scale, places, rounding).map(|digits| decimal::to_double(digits, places))
            }
            _ => Some(row.double(0)),
        }),
        DataType::Decimal128(precision, scale) => {
            let from = Shape::new(precision.into(), scale.into());
            let (whole, scale) = (from.whole_digits() + 1, places.clamp(0, from.scale));
            let to = Shape::new(whole.max(1 - places) + scale, scale);
            args.try_rows(to.data_type(), move |row| {
                let rounded = round_digits(row.unscaled(0), from.scale, places, scale, rounding);
                rounded.and_then(|digits| to.fit(digits)).ok_or_else(|| overflow(&to.data_type()))
            })
        }
        integer => args.try_rows(integer.clone(), move |row| {
            let rounded = round_digits(row.unscaled(0), 0, places, 0, rounding);
            rounded.and_then(|digits| i64::try_from(digits).ok()).ok_or_else(|| overflow(&integer))
        }),
    }
}

/// `floor` and `ceil`: a bigint, unless the argument is a decimal or a number of places is given.
fn round_toward(args: Args, rounding: Rounding, f: fn(f64) -> f64) -> Result<Typed> {
    let args = numeric(args)?;
    match (args.type_of(0), args.values.len()) {
        (DataType::Decimal128(_, 0), 1) => Ok(args.get(0)),
        (DataType::Decimal128(..), _) => round(args, rounding),
        (integer, 1) if integer.is_integer() => Ok(args.coerce(0, &Int64)?.get(0)),
        (_, 1) => args.rows(Int64, move |row| f(row.double(0)) as i64),
        (other, _) => {
            let float = if other == Float64 { Shape::new(30, 15) } else { Shape::new(14, 7) };
            round(args.coerce(0, &Shape::of(&other).unwrap_or(float).data_type())?, rounding)
        }
    }
}
