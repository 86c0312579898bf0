//! Arithmetic on dates, timestamps and intervals.

use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{DataType, IntervalUnit, i256};
use datafusion::common::ScalarValue;

use super::division_by_zero;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::calendar::{DAY, Date, add_interval};
use crate::functions::cast::{implicit, is_datetime, is_interval};
use crate::functions::decimal::{Shape, divide_half_up, wide_power_of_ten};
use crate::functions::interval::calendar_interval;
use crate::functions::row::{Row, overflow};
use crate::functions::{Operator, Qualifier, Typed, common_type};
use crate::types::{self, CALENDAR_INTERVAL, DAY_TIME_INTERVAL, Zone};

pub fn apply(operator: Operator, args: Args) -> Result<Typed> {
    use Operator::{Add, Divide, IntegerDivide, Multiply, Subtract};
    let (left, right) = (args.type_of(0), args.type_of(1));
    let open = |side: &DataType| side.is_null() || side.is_string();
    let is_number = |side: &DataType| side.is_numeric() || open(side);
    let sign = if operator == Subtract { -1 } else { 1 };
    match operator {
        Add if is_datetime(&right) && !is_datetime(&left) => apply(operator, args.swapped(0, 1)),
        Add if is_interval(&left) && right.is_string() => apply(operator, args.swapped(0, 1)),
        Add | Subtract if left == DataType::Date32 && (right.is_integer() || right.is_null()) => {
            let args = args.coerce(1, &DataType::Int32)?;
            args.try_rows(left, move |row| within_date(Some(row.int(0) + sign * row.int(1))))
        }
        Add | Subtract if is_datetime(&left) && (is_interval(&right) || right.is_null()) => shift(args, sign),
        Add if is_datetime(&left) && right.is_string() => shift(args.coerce(1, &CALENDAR_INTERVAL)?, sign),
        Add | Subtract if left.is_string() && is_interval(&right) => {
            let ctx = args.ctx;
            implicit(shift(args.coerce(0, &types::timestamp())?, sign)?, &types::STRING, ctx)
        }
        Add | Subtract => match common_type(&[left.clone(), right.clone()]) {
            Some(common) if is_datetime(&common) && operator == Subtract => difference(args, common),
            Some(common) if is_interval(&common) => add_intervals(args, common, sign),
            _ if is_interval(&left) && is_interval(&right) => add_intervals(args, CALENDAR_INTERVAL, sign),
            _ => Err(operator.mismatch(&left, &right)),
        },
        Multiply if is_number(&left) && is_interval(&right) => apply(operator, args.swapped(0, 1)),
        Multiply | Divide if is_interval(&left) && left != CALENDAR_INTERVAL && is_number(&right) => {
            scale(args, operator == Divide)
        }
        Multiply | Divide if left == CALENDAR_INTERVAL && is_number(&right) => scale_calendar(args, operator == Divide),
        IntegerDivide if left == right && is_interval(&left) && left != CALENDAR_INTERVAL => {
            args.try_rows(DataType::Int64, |row| match row.int(1) {
                0 => Err(division_by_zero()),
                divisor => row.int(0).checked_div(divisor).ok_or_else(|| overflow(&DataType::Int64)),
            })
        }
        Divide if left == right && is_interval(&left) && left != CALENDAR_INTERVAL => {
            args.try_rows(DataType::Float64, |row| match row.int(1) {
                0 => Err(division_by_zero()),
                divisor => Ok(row.int(0) as f64 / divisor as f64),
            })
        }
        _ => Err(operator.mismatch(&left, &right)),
    }
}

fn within_date(days: Option<i64>) -> Result<i64> {
    days.filter(|days| i32::try_from(*days).is_ok()).ok_or_else(|| overflow(&DataType::Date32))
}

/// The zone in which a type's values are on the calendar.
fn zone_of(data_type: &DataType, args: &Args) -> Zone {
    if matches!(data_type, DataType::Timestamp(_, Some(_))) { args.ctx.time_zone } else { Zone::UTC }
}

/// Moves a date or a timestamp by an interval.
fn shift(mut args: Args, sign: i64) -> Result<Typed> {
    if args.type_of(1).is_null() {
        args = args.coerce(1, &DAY_TIME_INTERVAL)?;
    }
    // Spark keeps a date a date when the interval's last field is DAY. Where that is not known, the value must say.
    let constant = args.values[1].as_literal();
    let (parts, whole_days): (fn(Row) -> [i64; 3], bool) = match args.type_of(1) {
        DataType::Interval(IntervalUnit::YearMonth) => (|row| [row.int(1), 0, 0], true),
        DataType::Duration(_) => (
            |row| [0, row.int(1) / DAY, row.int(1) % DAY],
            match args.values[1].qualifier {
                Some(fields) => fields == Qualifier::DAY,
                None => matches!(constant, Some(ScalarValue::DurationMicrosecond(Some(n))) if n % DAY == 0),
            },
        ),
        _ => (
            |row| [row.calendar(1).months.into(), row.calendar(1).days.into(), row.calendar(1).nanoseconds / 1000],
            matches!(constant, Some(ScalarValue::IntervalMonthDayNano(Some(n))) if n.nanoseconds == 0),
        ),
    };
    let returns = match args.type_of(0) {
        DataType::Date32 if whole_days => {
            return args.try_rows(DataType::Date32, move |row| {
                let [months, days, _] = parts(row).map(|part| part * sign);
                within_date(Date::from_days(row.int(0)).plus_months(months).map(|date| date.days() + days))
            });
        }
        DataType::Date32 => types::timestamp(),
        timestamp => timestamp,
    };
    let zone = zone_of(&returns, &args);
    args.coerce(0, &returns)?.try_rows(returns.clone(), move |row| {
        let [months, days, micros] = parts(row).map(|part| part * sign);
        add_interval(row.int(0), months, days, micros, zone).ok_or_else(|| overflow(&returns))
    })
}

/// The difference between what the clocks showed, as in Spark: a day across a change of offset is still a day.
fn difference(args: Args, common: DataType) -> Result<Typed> {
    let (zone, unit) = (zone_of(&common, &args), if common == DataType::Date32 { DAY } else { 1 });
    args.taking(&[common])?.try_rows(DAY_TIME_INTERVAL, move |row| {
        let difference = zone.to_local(row.int(0)).checked_sub(zone.to_local(row.int(1)));
        difference.and_then(|difference| difference.checked_mul(unit)).ok_or_else(|| overflow(&DAY_TIME_INTERVAL))
    })
}

fn add_intervals(args: Args, common: DataType, sign: i64) -> Result<Typed> {
    let args = args.taking(std::slice::from_ref(&common))?;
    if common == CALENDAR_INTERVAL {
        let combine = if sign < 0 { numeric::sub } else { numeric::add };
        return args.arrays(common, move |batch| Ok(combine(&batch.full(0)?, &batch.full(1)?)?));
    }
    args.try_rows(common.clone(), move |row| {
        within(&common, Some(row.unscaled(0) + i128::from(sign) * row.unscaled(1)))
    })
}

/// Multiplies or divides an interval by a number, rounding half up.
fn scale(args: Args, divide: bool) -> Result<Typed> {
    let returns = args.type_of(0);
    let Some(shape) = Shape::of(&args.type_of(1)) else {
        return args.coerce(1, &DataType::Float64)?.try_rows(returns.clone(), move |row| {
            let scaled = match row.double(1) {
                0.0 if divide => return Err(division_by_zero()),
                divisor if divide => row.double(0) / divisor,
                factor => row.double(0) * factor,
            };
            within(&returns, scaled.is_finite().then(|| scaled.round() as i128))
        });
    };
    let unit = wide_power_of_ten(shape.scale);
    args.try_rows(returns.clone(), move |row| {
        let number = i256::from_i128(row.unscaled(1));
        let (factor, divisor) = if divide { (unit, number) } else { (number, unit) };
        if divisor == i256::ZERO {
            return Err(division_by_zero());
        }
        within(&returns, divide_half_up(i256::from_i128(row.unscaled(0)).wrapping_mul(factor), divisor))
    })
}

/// A fraction of a day becomes time, and a fraction of a month is dropped.
fn scale_calendar(args: Args, divide: bool) -> Result<Typed> {
    args.coerce(1, &DataType::Float64)?.try_rows(CALENDAR_INTERVAL, move |row| {
        let (interval, number) = (row.calendar(0), row.double(1));
        if divide && number == 0.0 {
            return Err(division_by_zero());
        }
        let parts = [interval.months.into(), interval.days.into(), (interval.nanoseconds / 1000) as f64];
        let [months, days, micros] = parts.map(|part: f64| if divide { part / number } else { part * number });
        calendar_interval(months as i64, days as i64, (micros + days.fract() * DAY as f64).round() as i128)
    })
}

fn within(interval: &DataType, value: Option<i128>) -> Result<i64> {
    let fits = |value: &i64| *interval == DAY_TIME_INTERVAL || i32::try_from(*value).is_ok();
    value.and_then(|value| value.try_into().ok()).filter(fits).ok_or_else(|| overflow(interval))
}
