//! PostgreSQL's one interval type, whose months, days and time are kept apart, and arithmetic on dates and times.

use datafusion::arrow::datatypes::DataType::{self, Date32, Float64, Int32};
use datafusion::arrow::datatypes::IntervalMonthDayNano as Interval;

use super::arithmetic::division_by_zero;
use super::cast::{implicit, taking};
use super::coerce::is_open;
use crate::err;
use crate::error::{Error, Result};
use crate::functions::args::Args;
use crate::functions::calendar::{self, DAY, HOUR, MINUTE, SECOND};
use crate::functions::cast::{is_datetime, is_interval};
use crate::functions::literal::int;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::Row;
use crate::functions::{self as spark, Context, Operator, Typed, common_type, string};
use crate::types::{CALENDAR_INTERVAL as INTERVAL, TIME, TIMESTAMP_NTZ};

/// Wherever a month has to be turned into days.
pub const DAYS_PER_MONTH: i64 = 30;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("make_interval", 0..=7, |a| {
        let a = (0..7).fold(a, |a, index| a.or(index, int(0)));
        a.taking(&[Int32, Int32, Int32, Int32, Int32, Int32, Float64])?.try_rows(INTERVAL, |r| {
            let time = r.int(4) * HOUR + r.int(5) * MINUTE;
            let time = time.saturating_add((r.double(6) * SECOND as f64).round() as i64);
            of(r.int(0) * 12 + r.int(1), r.int(2) * 7 + r.int(3), time)
        })
    }),
    define("justify_hours", 1..=1, |a| {
        justify(a, |[months, days, micros]| [months, (days * DAY + micros) / DAY, (days * DAY + micros) % DAY])
    }),
    define("justify_days", 1..=1, |a| {
        justify(a, |[months, days, micros]| {
            let days = months * DAYS_PER_MONTH + days;
            [days / DAYS_PER_MONTH, days % DAYS_PER_MONTH, micros]
        })
    }),
    define("justify_interval", 1..=1, |a| {
        justify(a, |[months, days, micros]| {
            let total = (months * DAYS_PER_MONTH + days) * DAY + micros;
            [total / DAY / DAYS_PER_MONTH, total / DAY % DAYS_PER_MONTH, total % DAY]
        })
    }),
];

fn out_of_range() -> Error {
    err!(DatetimeFieldOverflow, "interval out of range")
}

pub fn of(months: i64, days: i64, micros: i64) -> Result<Interval> {
    let narrow = || Some(Interval::new(months.try_into().ok()?, days.try_into().ok()?, micros.checked_mul(1000)?));
    narrow().ok_or_else(out_of_range)
}

/// Months, days and microseconds.
pub fn parts(interval: Interval) -> [i64; 3] {
    [interval.months.into(), interval.days.into(), interval.nanoseconds / 1000]
}

fn micros(interval: Interval) -> i128 {
    let [months, days, micros] = parts(interval);
    i128::from(months * DAYS_PER_MONTH + days) * i128::from(DAY) + i128::from(micros)
}

/// What intervals are compared by.
pub fn length(value: Typed, ctx: &Context) -> Result<Typed> {
    let args = Args::new("interval_length", vec![value], ctx).taking(&[INTERVAL])?;
    args.rows(DataType::Decimal128(38, 0), |row| micros(row.calendar(0)))
}

pub fn extreme(args: Args, greatest: bool) -> Result<Typed> {
    args.nulls_from(0).rows(INTERVAL, move |row| {
        let given = (0..row.width()).filter(|at| !row.is_null(*at)).map(|at| row.calendar(at));
        given.min_by_key(|interval| if greatest { -micros(*interval) } else { micros(*interval) })
    })
}

/// `INTERVAL text [unit [TO to_unit]]`.
pub fn literal(text: &str, unit: Option<&str>, to_unit: Option<&str>, ctx: &Context) -> Result<Typed> {
    let value = match (to_unit.or(unit), text.trim().parse::<f64>()) {
        (None, _) => string(text),
        (Some(unit), Ok(_)) if unit.eq_ignore_ascii_case("second") => string(text),
        (Some(unit), Ok(amount)) => string(&format!("{} {unit}", amount.trunc())),
        (Some(_), Err(_)) if text.contains(':') && to_unit.is_some_and(|unit| unit.eq_ignore_ascii_case("second")) => {
            let lacks_hours = unit.is_some_and(|unit| unit.eq_ignore_ascii_case("minute"));
            if lacks_hours { spark::interval(text, unit, to_unit)? } else { string(text) }
        }
        (Some(_), Err(_)) => spark::interval(text, unit, to_unit)?,
    };
    implicit(value, &INTERVAL, ctx)
}

fn justify(args: Args, f: fn([i64; 3]) -> [i64; 3]) -> Result<Typed> {
    taking(args, &[INTERVAL])?.try_rows(INTERVAL, move |row| {
        let [months, days, micros] = parts(row.calendar(0));
        let fits = (months.abs() * DAYS_PER_MONTH + days.abs()).checked_mul(2 * DAY).is_some();
        let [months, days, micros] = fits.then(|| f([months, days, micros])).ok_or_else(out_of_range)?;
        of(months, days, micros)
    })
}

/// An operator with a date, a time, a timestamp or an interval on some side.
pub fn arithmetic(operator: Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    use Operator::{Add, Divide, Multiply, Subtract};
    let (a, b) = (left.data_type.clone(), right.data_type.clone());
    let (left_open, right_open) = (is_open(&left), is_open(&right));
    let name = format!("temporal {operator}");
    let args = Args::new(&name, vec![left, right], ctx);
    let by_spark = |args: Args| spark::binary(operator, args.get(0), args.get(1), ctx);
    let sign = if operator == Subtract { -1 } else { 1 };
    match operator {
        Add if (is_datetime(&b) && !is_datetime(&a)) || (b == TIME && is_interval(&a)) => {
            arithmetic(Add, args.get(1), args.get(0), ctx)
        }
        Multiply if is_interval(&b) && !is_interval(&a) => arithmetic(Multiply, args.get(1), args.get(0), ctx),
        Multiply | Divide if is_interval(&a) && (b.is_numeric() || right_open) => {
            taking(args, &[INTERVAL, Float64])?.try_rows(INTERVAL, move |row| scale(row, operator == Divide))
        }
        Multiply | Divide => Err(operator.mismatch(&a, &b)),
        _ if a == Date32 && (b.is_integer() || (b.is_null() && operator == Add)) => by_spark(args),
        Add if a == Date32 && b == TIME => args.rows(TIMESTAMP_NTZ, |row| calendar::at_time(row.int(0), row.int(1))),
        _ if is_interval(&b) || (right_open && operator == Add) || (is_interval(&a) && right_open) => match a {
            Date32 => by_spark(taking(args, &[TIMESTAMP_NTZ, INTERVAL])?),
            DataType::Timestamp(..) => by_spark(taking(args, &[a, INTERVAL])?),
            TIME => taking(args, &[TIME, INTERVAL])?
                .rows(TIME, move |row| (row.int(0) + sign * parts(row.calendar(1))[2]).rem_euclid(DAY)),
            _ => by_spark(taking(args, &[INTERVAL])?),
        },
        Subtract => {
            let common = if left_open { Some(b.clone()) } else { right_open.then(|| a.clone()) };
            match common.or_else(|| common_type(&[a.clone(), b.clone()])) {
                Some(Date32) => taking(args, &[Date32])?.rows(Int32, |row| row.int(0) - row.int(1)),
                Some(common) if common.is_temporal() => taking(args, &[common])?.try_rows(INTERVAL, |row| {
                    let elapsed = row.int(0).checked_sub(row.int(1)).ok_or_else(out_of_range)?;
                    of(0, elapsed / DAY, elapsed % DAY)
                }),
                _ => Err(operator.mismatch(&a, &b)),
            }
        }
        _ => Err(operator.mismatch(&a, &b)),
    }
}

/// What is left over of a month goes to the days, and of a day to the time. Nothing goes upwards.
fn scale(row: Row, divides: bool) -> Result<Interval> {
    let number = row.double(1);
    if divides && number == 0.0 {
        return Err(division_by_zero());
    }
    let [months, days, micros] =
        parts(row.calendar(0)).map(|part| if divides { part as f64 / number } else { part as f64 * number });
    if !(months + days + micros).is_finite() {
        return Err(out_of_range());
    }
    let to_micro = |value: f64| (value * 1e6).round_ties_even() / 1e6;
    let seconds_per_day = (DAY / SECOND) as f64;
    let spare_days = to_micro(months.fract() * DAYS_PER_MONTH as f64);
    let spare_seconds = to_micro((days.fract() + spare_days.fract()) * seconds_per_day);
    let days = days.trunc() + spare_days.trunc() + (spare_seconds / seconds_per_day).trunc();
    of(months as i64, days as i64, (micros + spare_seconds % seconds_per_day * 1e6).round_ties_even() as i64)
}
