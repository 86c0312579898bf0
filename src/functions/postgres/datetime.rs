//! Making dates and timestamps, moving them between zones, and writing and reading them by a template.

use datafusion::arrow::datatypes::DataType::{self, Date32, Float64, Int32};
use datafusion::arrow::datatypes::IntervalMonthDayNano;

use super::cast::{explicit, numeric, round_seconds, taking};
use super::time_template::{Moment, Template};
use super::{interval, number_template};
use crate::error::{Error, Result};
use crate::functions::args::{Args, Compiled};
use crate::functions::calendar::{self, DAY, Date, HOUR, SECOND};
use crate::functions::cast::is_interval;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Output, Row, overflow};
use crate::functions::scalar::session;
use crate::functions::{Kernel, Typed};
use crate::types::{CALENDAR_INTERVAL, STRING, TIME, TIMESTAMP_NTZ, Zone, timestamp};
use crate::{bail, err};

/// The commonest abbreviations, each of which is a fixed number of hours east of UTC.
const ABBREVIATIONS: [(&str, i32); 15] = [
    ("PST", -8),
    ("PDT", -7),
    ("MDT", -6),
    ("CST", -6),
    ("CDT", -5),
    ("EDT", -4),
    ("WET", 0),
    ("BST", 1),
    ("CET", 1),
    ("MET", 1),
    ("CEST", 2),
    ("EET", 2),
    ("IST", 2),
    ("EEST", 3),
    ("JST", 9),
];

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("current_timestamp", 0..=1, |a| now(a, &timestamp())),
    define("transaction_timestamp statement_timestamp", 0..=0, |a| now(a, &timestamp())),
    define("localtimestamp", 0..=1, |a| now(a, &TIMESTAMP_NTZ)),
    define("localtime current_time", 0..=1, |a| now(a, &TIME)),
    define("clock_timestamp", 0..=0, |a| {
        let read = || Some(chrono::Utc::now().timestamp_micros());
        let kernel =
            Kernel::new(a.name, timestamp(), move |batch| i64::collect((0..batch.rows).map(|_| read()).collect()));
        Ok(kernel.volatile().call(Vec::new()))
    }),
    define("date", 1..=1, |a| explicit(a.get(0), &Date32, a.ctx)),
    define("isfinite", 1..=1, |a| a.rows(DataType::Boolean, |_| true)),
    define("timezone", 2..=2, at_time_zone),
    define("age", 1..=2, age),
    define("date_bin", 3..=3, date_bin),
    define("make_date", 3..=3, |a| a.taking(&[Int32])?.try_rows(Date32, date_at)),
    define("make_time", 3..=3, |a| a.taking(&[Int32, Int32, Float64])?.try_rows(TIME, |r| time_at(r, 0))),
    define("make_timestamp", 6..=6, |a| make_timestamp(a, TIMESTAMP_NTZ, Zone::UTC)),
    define("make_timestamptz", 6..=7, |a| make_timestamp(a.clone(), timestamp(), a.ctx.time_zone)),
    define("to_char", 2..=2, to_char),
    define("to_date", 2..=2, |a| by_template(a, Date32, |local, _| local.div_euclid(DAY))),
    define("to_timestamp", 1..=2, |a| match a.values.len() {
        1 => a.taking(&[Float64])?.try_rows(timestamp(), |r| {
            let micros = (r.double(0) * SECOND as f64).round_ties_even();
            if micros.abs() < i64::MAX as f64 { Ok(micros as i64) } else { Err(overflow(&timestamp())) }
        }),
        _ => by_template(a, timestamp(), |local, zone| zone.to_utc(local)),
    }),
    define("to_number", 2..=2, number_template::to_number),
];

/// A zone as `AT TIME ZONE` reads it: by POSIX's rule, a bare offset counts westwards.
pub fn zone_named(name: &str) -> Result<Zone> {
    if let Some((_, hours)) = ABBREVIATIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        return Ok(Zone::Fixed(hours * (HOUR / SECOND) as i32));
    }
    Ok(match Zone::parse(name)? {
        Zone::Fixed(seconds) => Zone::Fixed(-seconds),
        named => named,
    })
}

fn now(mut args: Args, data_type: &DataType) -> Result<Typed> {
    let now = explicit(session::now(&args, &timestamp())?, data_type, args.ctx)?;
    args.values.insert(0, now);
    if args.values.len() == 1 { Ok(args.get(0)) } else { round_seconds(args) }
}

fn at_time_zone(args: Args) -> Result<Typed> {
    let (from, to, shift): (_, _, fn(Zone, i64) -> i64) = match args.type_of(1) {
        TIMESTAMP_NTZ => (TIMESTAMP_NTZ, timestamp(), Zone::to_utc),
        _ => (timestamp(), TIMESTAMP_NTZ, Zone::to_local),
    };
    if is_interval(&args.type_of(0)) {
        return taking(args, &[CALENDAR_INTERVAL, from])?.try_rows(to, move |row| {
            match interval::parts(row.calendar(0)) {
                [0, 0, micros] if micros.abs() < DAY => Ok(shift(Zone::Fixed((micros / SECOND) as i32), row.int(1))),
                _ => bail!(InvalidParameterValue, "an interval that is a time zone must be under a day"),
            }
        });
    }
    let args = taking(args, &[STRING, from])?;
    let zone = Compiled::new(&args.values[0], zone_named)?;
    args.try_rows(to, move |row| zone.with(row.text(0), |zone| Ok(shift(*zone, row.int(1)))))
}

/// The difference field by field, borrowing the length of the earlier date's month.
fn age(mut args: Args) -> Result<Typed> {
    if args.values.len() == 1 {
        args.values.insert(0, session::now(&args, &Date32)?);
    }
    taking(args, &[TIMESTAMP_NTZ])?.try_rows(CALENDAR_INTERVAL, |row| {
        let sign = if row.int(0) < row.int(1) { -1 } else { 1 };
        let split = |local: i64| (Date::from_days(local.div_euclid(DAY)), local.rem_euclid(DAY));
        let ((end, end_time), (start, start_time)) =
            (split(row.int(0).max(row.int(1))), split(row.int(0).min(row.int(1))));
        let days = end.day - start.day - i64::from(end_time < start_time);
        let months = end.months() - start.months() - i64::from(days < 0);
        let days = if days < 0 { days + start.month_length() } else { days };
        interval::of(sign * months, sign * days, sign * (end_time - start_time).rem_euclid(DAY))
    })
}

fn date_bin(args: Args) -> Result<Typed> {
    let is_zoned = |index| matches!(args.type_of(index), DataType::Timestamp(_, Some(_)));
    let is_local = [1, 2].map(|index| args.type_of(index)).contains(&TIMESTAMP_NTZ) && !is_zoned(1) && !is_zoned(2);
    let returns = if is_local { TIMESTAMP_NTZ } else { timestamp() };
    taking(args, &[CALENDAR_INTERVAL, returns.clone()])?.try_rows(returns, |row| {
        let past = (row.unscaled(1) - row.unscaled(2)).rem_euclid(stride(row.calendar(0))?);
        i64::try_from(row.unscaled(1) - past).map_err(|_| overflow(&timestamp()))
    })
}

fn stride(interval: IntervalMonthDayNano) -> Result<i128> {
    let [months, days, micros] = interval::parts(interval).map(i128::from);
    match days * i128::from(DAY) + micros {
        _ if months != 0 => Err(Error::unsupported("binning into intervals of months or years")),
        ..=0 => bail!(DatetimeFieldOverflow, "stride must be greater than zero"),
        stride => Ok(stride),
    }
}

/// A negative year is before Christ.
fn date_at(row: Row) -> Result<i64> {
    let (year, month, day) = (row.int(0), row.int(1), row.int(2));
    let date = Date::new(year + i64::from(year < 0), month, day).filter(|_| year != 0).map(Date::days);
    date.ok_or_else(|| err!(DatetimeFieldOverflow, "date field value out of range: {year}-{month:02}-{day:02}"))
}

fn time_at(row: Row, first: usize) -> Result<i64> {
    let micros = (row.double(first + 2) * SECOND as f64).round_ties_even() as i64;
    calendar::time_of_day(row.int(first), row.int(first + 1), micros)
        .ok_or_else(|| err!(DatetimeFieldOverflow, "time field value out of range"))
}

fn make_timestamp(args: Args, returns: DataType, zone: Zone) -> Result<Typed> {
    args.taking(&[Int32, Int32, Int32, Int32, Int32, Float64, STRING])?.try_rows(returns, move |row| {
        let zone = match (row.width() > 6).then(|| row.text(6)) {
            Some(offset) if offset.starts_with(['+', '-']) => Zone::parse(offset)?,
            Some(name) => zone_named(name)?,
            None => zone,
        };
        let local = calendar::at_time(date_at(row)?, time_at(row, 3)?);
        local.map(|local| zone.to_utc(local)).ok_or_else(|| overflow(&timestamp()))
    })
}

fn to_char(mut args: Args) -> Result<Typed> {
    let zone = args.ctx.time_zone;
    let (subject, moment): (_, fn(Row, Zone) -> Moment) = match args.type_of(0) {
        number if number.is_numeric() => {
            args.values[0] = numeric(args.get(0), args.ctx)?;
            return number_template::to_char(args);
        }
        TIMESTAMP_NTZ => (TIMESTAMP_NTZ, |row, _| Moment::of(row.int(0), None)),
        span if span == TIME || is_interval(&span) => {
            args.values[0] = explicit(args.get(0), &CALENDAR_INTERVAL, args.ctx)?;
            (CALENDAR_INTERVAL, |row, _| Moment::of_interval(interval::parts(row.calendar(0))))
        }
        _ => (timestamp(), |row, zone| Moment::of(row.int(0), Some(zone))),
    };
    let args = taking(args, &[subject, STRING])?;
    let template = Compiled::new(&args.values[1], Template::compile)?;
    args.try_rows(STRING, move |row| {
        let text = template.with(row.text(1), |template| template.write(&moment(row, zone)))?;
        Ok((!row.text(1).is_empty()).then_some(text))
    })
}

fn by_template(args: Args, returns: DataType, finish: fn(i64, Zone) -> i64) -> Result<Typed> {
    let (session, args) = (args.ctx.time_zone, args.taking(&[STRING])?);
    let template = Compiled::new(&args.values[1], Template::compile)?;
    args.try_rows(returns, move |row| {
        let (local, zone) = template.with(row.text(1), |template| template.read(row.text(0)))?;
        Ok(finish(local, zone.unwrap_or(session)))
    })
}
