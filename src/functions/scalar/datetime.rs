//! Date and time functions. A TIMESTAMP is put on the calendar in the session's zone.

use datafusion::arrow::datatypes::DataType::{self, Date32, Float64, Int32, Int64};

use super::session::now;
use crate::error::Result;
use crate::functions::args::{Args, Compiled};
use crate::functions::calendar::{self, DAY, DAY_NAMES, Date, HOUR, MINUTE, MONTH_NAMES, SECOND, thursday, weekday};
use crate::functions::cast::{is_datetime, is_interval};
use crate::functions::interval::{Unit, calendar_interval};
use crate::functions::literal::int;
use crate::functions::pattern::Pattern;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Row, overflow};
use crate::functions::{CastMode, Context, Typed, cast, field, string};
use crate::types::{
    CALENDAR_INTERVAL, DAY_TIME_INTERVAL, STRING, TIME, TIMESTAMP_NTZ, YEAR_MONTH_INTERVAL, Zone, timestamp,
};
use crate::{bail, err};

const DEFAULT_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";
/// Seconds with their fraction.
const SECONDS: DataType = DataType::Decimal128(8, 6);

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("year", 1..=1, |a| of_date(a, |days| Date::from_days(days).year)),
    define("quarter", 1..=1, |a| of_date(a, |days| Date::from_days(days).quarter())),
    define("month", 1..=1, |a| of_date(a, |days| Date::from_days(days).month)),
    define("day dayofmonth", 1..=1, |a| of_date(a, |days| Date::from_days(days).day)),
    define("dayofyear", 1..=1, |a| of_date(a, |days| Date::from_days(days).day_of_year())),
    define("dayofweek", 1..=1, |a| of_date(a, |days| (weekday(days) + 1) % 7 + 1)),
    define("weekday", 1..=1, |a| of_date(a, weekday)),
    define("weekofyear", 1..=1, |a| of_date(a, |days| (thursday(days).day_of_year() + 6) / 7)),
    define("unix_date", 1..=1, |a| of_date(a, |days| days)),
    define("dayname", 1..=1, |a| a.taking(&[Date32])?.slices(|r| &DAY_NAMES[weekday(r.int(0)) as usize][..3])),
    define("monthname", 1..=1, |a| {
        a.taking(&[Date32])?.slices(|r| &MONTH_NAMES[Date::from_days(r.int(0)).month as usize - 1][..3])
    }),
    define("hour", 1..=1, |a| of_time(a, |time| time / HOUR)),
    define("minute", 1..=1, |a| of_time(a, |time| time / MINUTE % 60)),
    define("second", 1..=1, |a| of_time(a, |time| time / SECOND % 60)),
    define("date_part datepart extract", 2..=2, |a| match a.is_null(0) {
        true => Ok(a.coerce(0, &Float64)?.get(0)),
        false => extract(a.constant_text(0)?, a.get(1), a.ctx),
    }),
    define("date_add dateadd", 2..=3, |a| if a.values.len() == 3 { add_units(a) } else { add_days(a, 1) }),
    define("date_sub", 2..=2, |a| add_days(a, -1)),
    define("datediff date_diff", 2..=3, |a| match a.values.len() {
        2 => a.taking(&[Date32])?.rows(Int32, |r| r.int(0) - r.int(1)),
        _ => count_units(a),
    }),
    define("timestampadd", 3..=3, add_units),
    define("timestampdiff timediff", 3..=3, count_units),
    define("window_time", 1..=1, |a| {
        let end = field(a.get(0), "end").ok().filter(|end| matches!(end.data_type, DataType::Timestamp(..)));
        let end = end.ok_or_else(|| a.mismatch(0, "a window"))?;
        Args::new(a.name, vec![end.clone()], a.ctx).rows(end.data_type, |r| r.int(0).saturating_sub(1))
    }),
    define("add_months", 2..=2, |a| {
        a.taking(&[Date32, Int32])?.try_rows(Date32, |r| {
            Date::from_days(r.int(0)).plus_months(r.int(1)).map(Date::days).ok_or_else(|| overflow(&Date32))
        })
    }),
    define("months_between", 2..=3, months_between),
    define("last_day", 1..=1, |a| {
        a.taking(&[Date32])?
            .rows(Date32, |r| r.int(0) + Date::from_days(r.int(0)).month_length() - Date::from_days(r.int(0)).day)
    }),
    define("next_day", 2..=2, |a| a.taking(&[Date32, STRING])?.try_rows(Date32, next_day)),
    define("trunc", 2..=2, |a| a.taking(&[Date32, STRING])?.rows(Date32, |r| truncate_date(r.int(0), r.text(1)))),
    define("date_trunc", 2..=2, date_trunc),
    define("make_date", 3..=3, |a| a.taking(&[Int32])?.try_rows(Date32, |r| date_of(r).map(Date::days))),
    define("make_timestamp make_timestamp_ltz", 1..=7, |a| make_timestamp(a, timestamp())),
    define("try_make_timestamp try_make_timestamp_ltz", 1..=7, |a| make_timestamp(a.lenient(), timestamp())),
    define("make_timestamp_ntz", 2..=6, |a| make_timestamp(a, TIMESTAMP_NTZ)),
    define("try_make_timestamp_ntz", 2..=6, |a| make_timestamp(a.lenient(), TIMESTAMP_NTZ)),
    define("make_interval", 0..=7, make_interval),
    define("try_make_interval", 0..=7, |a| make_interval(a.lenient())),
    define("make_ym_interval", 0..=2, |a| {
        a.or(0, int(0)).or(1, int(0)).taking(&[Int32])?.rows(YEAR_MONTH_INTERVAL, |r| r.int(0) * 12 + r.int(1))
    }),
    define("make_dt_interval", 0..=4, make_dt_interval),
    define("date_from_unix_date", 1..=1, |a| a.taking(&[Int32])?.rows(Date32, |r| r.int(0))),
    define("timestamp_seconds", 1..=1, |a| parse(super::math::numeric(a)?, timestamp())),
    define("timestamp_millis", 1..=1, |a| {
        a.taking(&[Int64])?.try_rows(timestamp(), |r| r.int(0).checked_mul(1000).ok_or_else(|| overflow(&timestamp())))
    }),
    define("timestamp_micros", 1..=1, |a| a.taking(&[Int64])?.rows(timestamp(), |r| r.int(0))),
    define("unix_seconds", 1..=1, |a| since_epoch(a, SECOND)),
    define("unix_millis", 1..=1, |a| since_epoch(a, 1000)),
    define("unix_micros", 1..=1, |a| since_epoch(a, 1)),
    define("unix_timestamp to_unix_timestamp", 0..=2, unix_timestamp),
    define("from_unixtime", 1..=2, from_unixtime),
    define("date_format", 2..=2, date_format),
    define("to_date", 1..=2, |a| parse(a, Date32)),
    define("try_to_date", 1..=2, |a| parse(a.lenient(), Date32)),
    define("to_timestamp to_timestamp_ltz", 1..=2, |a| parse(a, timestamp())),
    define("try_to_timestamp", 1..=2, |a| parse(a.lenient(), timestamp())),
    define("to_timestamp_ntz", 1..=2, |a| parse(a, TIMESTAMP_NTZ)),
    define("convert_timezone", 2..=3, convert_zone),
    define("from_utc_timestamp", 2..=2, |a| rezone(a, Zone::to_local)),
    define("to_utc_timestamp", 2..=2, |a| rezone(a, Zone::to_utc)),
];

/// `EXTRACT(field FROM value)`.
pub fn extract(field: &str, value: Typed, ctx: &Context) -> Result<Typed> {
    let field = field.to_ascii_lowercase();
    let name = match field.as_str() {
        "year" | "y" | "years" | "yr" | "yrs" => "year",
        "quarter" | "qtr" => "quarter",
        "month" | "mon" | "mons" | "months" => "month",
        "week" | "w" | "weeks" => "weekofyear",
        "day" | "d" | "days" => "day",
        "dayofweek" | "dow" => "dayofweek",
        "dayofweek_iso" | "dow_iso" | "isodow" => "isodow",
        "doy" => "dayofyear",
        "hour" | "h" | "hours" | "hr" | "hrs" => "hour",
        "minute" | "m" | "min" | "mins" | "minutes" => "minute",
        "second" | "s" | "sec" | "seconds" | "secs" => "seconds",
        "yearofweek" | "epoch" => &field,
        _ => bail!(InvalidParameterValue, "{field} is not a field of a date or time"),
    };
    let args = Args::new(name, vec![value], ctx);
    match name {
        _ if is_interval(&args.type_of(0)) => of_interval(args),
        "isodow" => of_date(args, |days| weekday(days) + 1),
        "yearofweek" => of_date(args, |days| thursday(days).year),
        "epoch" => args.taking(&[timestamp()])?.rows(DataType::Decimal128(19, 6), |row| row.unscaled(0)),
        "seconds" => args.taking(&[TIMESTAMP_NTZ])?.rows(SECONDS, |row| i128::from(row.int(0).rem_euclid(MINUTE))),
        _ => crate::functions::scalar(name, args.values, ctx),
    }
}

fn of_interval(args: Args) -> Result<Typed> {
    let kind = args.type_of(0);
    let (has_months, has_time) = (kind != DAY_TIME_INTERVAL, kind != YEAR_MONTH_INTERVAL);
    // One of the two readings of a row is zero.
    let months = |row: Row| row.int(0) + i64::from(row.calendar(0).months);
    let time = |row: Row| row.int(0) + row.calendar(0).nanoseconds / 1000;
    match args.name {
        "year" if has_months => args.rows(Int32, move |row| months(row) / 12),
        "month" if has_months => args.rows(DataType::Int8, move |row| months(row) % 12),
        "day" if has_time => args.rows(Int32, move |row| i64::from(row.calendar(0).days) + time(row) / DAY),
        "hour" if has_time => args.rows(DataType::Int8, move |row| time(row) / HOUR % 24),
        "minute" if has_time => args.rows(DataType::Int8, move |row| time(row) / MINUTE % 60),
        "seconds" if has_time => args.rows(SECONDS, move |row| i128::from(time(row) % MINUTE)),
        "epoch" if !has_months => args.rows(DataType::Decimal128(19, 6), |row| row.unscaled(0)),
        field => bail!(InvalidParameterValue, "{field} is not a field of this kind of interval"),
    }
}

fn of_date(args: Args, f: fn(i64) -> i64) -> Result<Typed> {
    args.taking(&[Date32])?.rows(Int32, move |row| f(row.int(0)))
}

fn of_time(args: Args, f: fn(i64) -> i64) -> Result<Typed> {
    let (args, zone) = on_calendar(args, 0)?;
    args.rows(Int32, move |row| f(zone.to_local(row.int(0)).rem_euclid(DAY)))
}

/// Makes an argument a timestamp of either kind, and gives the zone in which to read it.
fn on_calendar(args: Args, index: usize) -> Result<(Args, Zone)> {
    let zone = args.ctx.time_zone;
    Ok(if args.type_of(index) == TIMESTAMP_NTZ { (args, Zone::UTC) } else { (args.coerce(index, &timestamp())?, zone) })
}

fn add_days(args: Args, sign: i64) -> Result<Typed> {
    if args.type_of(1).is_numeric() && !matches!(args.type_of(1), DataType::Int8 | DataType::Int16 | Int32) {
        return Err(args.mismatch(1, "an INT"));
    }
    args.taking(&[Date32, Int32])?.rows(Date32, move |row| row.int(0) + sign * row.int(1))
}

fn unit(args: &Args) -> Result<Unit> {
    let name = args.constant_text(0)?;
    Unit::parse(if name.eq_ignore_ascii_case("dayofyear") { "day" } else { name })
        .ok_or_else(|| err!(InvalidParameterValue, "{name} is not a unit of time"))
}

fn add_units(args: Args) -> Result<Typed> {
    let unit = unit(&args)?;
    let (args, zone) = on_calendar(args.coerce(1, &Int64)?, 2)?;
    let returns = args.type_of(2);
    args.try_rows(returns, move |row| {
        let add = |months, micros: i64| calendar::add_interval(row.int(2), months, micros / DAY, micros % DAY, zone);
        let moved = match unit {
            Unit::Months(size) => row.int(1).checked_mul(size).and_then(|months| add(months, 0)),
            Unit::Micros(size) => row.int(1).checked_mul(size).and_then(|micros| add(0, micros)),
        };
        moved.ok_or_else(|| overflow(&timestamp()))
    })
}

/// The whole units from the second argument to the third.
fn count_units(args: Args) -> Result<Typed> {
    let (unit, zone) = (unit(&args)?, args.ctx.time_zone);
    args.taking(&[STRING, timestamp()])?.rows(Int64, move |row| {
        let (start, end) = (zone.to_local(row.int(1)), zone.to_local(row.int(2)));
        // With every month given 32 days, a difference counts only the months that are complete.
        let padded = |local: i64| {
            let date = Date::from_days(local.div_euclid(DAY));
            i128::from(date.months() * 32 + date.day) * i128::from(DAY) + i128::from(local.rem_euclid(DAY))
        };
        match unit {
            Unit::Micros(size) => end.saturating_sub(start) / size,
            Unit::Months(size) => ((padded(end) - padded(start)) / i128::from(32 * DAY * size)) as i64,
        }
    })
}

fn months_between(args: Args) -> Result<Typed> {
    let zone = args.ctx.time_zone;
    let args = args.or(2, crate::functions::boolean(true)).taking(&[timestamp(), timestamp(), DataType::Boolean])?;
    args.rows(Float64, move |row| {
        let [(end, end_seconds), (start, start_seconds)] = [0, 1].map(|at| {
            let local = zone.to_local(row.int(at));
            let date = Date::from_days(local.div_euclid(DAY));
            (date, (date.day * DAY + local.rem_euclid(DAY)) / SECOND)
        });
        let months = (end.months() - start.months()) as f64;
        if end.day == start.day || (end.day == end.month_length() && start.day == start.month_length()) {
            return months;
        }
        let months = months + (end_seconds - start_seconds) as f64 / (31 * DAY / SECOND) as f64;
        if row.int(2) == 0 { months } else { (months * 1e8 + 0.5).floor() / 1e8 }
    })
}

fn next_day(row: Row) -> Result<i64> {
    let wanted = row.text(1);
    let is_wanted = |name: &&str| [&name[..2], &name[..3], name].iter().any(|it| it.eq_ignore_ascii_case(wanted));
    let Some(day) = DAY_NAMES.iter().position(is_wanted) else {
        bail!(InvalidParameterValue, "'{wanted}' is not a day of the week");
    };
    Ok(row.int(0) + 1 + (day as i64 - weekday(row.int(0)) - 1).rem_euclid(7))
}

fn is_one_of(unit: &str, names: &[&str]) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(unit))
}

/// An unknown unit gives NULL, as in Spark.
fn truncate_date(days: i64, unit: &str) -> Option<i64> {
    let date = Date::from_days(days);
    let month = match unit {
        _ if is_one_of(unit, &["week"]) => return Some(days - weekday(days)),
        _ if is_one_of(unit, &["month", "mon", "mm"]) => date.month,
        _ if is_one_of(unit, &["quarter"]) => date.quarter() * 3 - 2,
        _ if is_one_of(unit, &["year", "yyyy", "yy"]) => 1,
        _ => return None,
    };
    Some(Date { month, day: 1, ..date }.days())
}

fn date_trunc(args: Args) -> Result<Typed> {
    const WITHIN_DAY: [(&str, i64); 5] =
        [("hour", HOUR), ("minute", MINUTE), ("second", SECOND), ("millisecond", 1000), ("microsecond", 1)];
    let zone = args.ctx.time_zone;
    args.taking(&[STRING, timestamp()])?.rows(timestamp(), move |row| {
        let (unit, local) = (row.text(0), zone.to_local(row.int(1)));
        if let Some((_, size)) = WITHIN_DAY.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit)) {
            return row.int(1).checked_sub(local.rem_euclid(*size));
        }
        let days = local.div_euclid(DAY);
        let days = if is_one_of(unit, &["day", "dd"]) { days } else { truncate_date(days, unit)? };
        Some(zone.to_utc(calendar::at_time(days, 0)?))
    })
}

fn date_of(row: Row) -> Result<Date> {
    let (year, month, day) = (row.int(0), row.int(1), row.int(2));
    Date::new(year, month, day).ok_or_else(|| err!(DatetimeFieldOverflow, "{year}-{month:02}-{day:02} is not a date"))
}

fn make_timestamp(args: Args, returns: DataType) -> Result<Typed> {
    let session = if returns == TIMESTAMP_NTZ { Zone::UTC } else { args.ctx.time_zone };
    match args.values.len() {
        1 if args.type_of(0) == Date32 => return Ok(args.coerce(0, &returns)?.get(0)),
        count @ (2 | 3) if count == 2 || returns != TIMESTAMP_NTZ => {
            return args.taking(&[Date32, TIME, STRING])?.try_rows(returns, move |row| {
                let zone = if row.width() > 2 { Zone::parse(row.text(2))? } else { session };
                let local = calendar::at_time(row.int(0), row.int(1));
                local.map(|local| zone.to_utc(local)).ok_or_else(|| overflow(&timestamp()))
            });
        }
        ..6 => bail!(UndefinedFunction, "{} takes a date and a time, or six fields", args.name),
        _ => {}
    }
    let args = args.taking(&[Int32, Int32, Int32, Int32, Int32, DataType::Decimal128(16, 6), STRING])?;
    args.try_rows(returns, move |row| {
        let (days, micros) = (date_of(row)?.days(), row.unscaled(5) as i64);
        // Exactly 60 seconds is the start of the next minute.
        let leap = if micros == MINUTE { MINUTE } else { 0 };
        let local = calendar::time_of_day(row.int(3), row.int(4), micros - leap)
            .and_then(|time| calendar::at_time(days, time + leap));
        let zone = if row.width() > 6 { Zone::parse(row.text(6))? } else { session };
        local.map(|local| zone.to_utc(local)).ok_or_else(|| overflow(&timestamp()))
    })
}

fn make_interval(args: Args) -> Result<Typed> {
    let args = (0..7).fold(args, |args, index| args.or(index, int(0)));
    let args = args.taking(&[Int32, Int32, Int32, Int32, Int32, Int32, DataType::Decimal128(18, 6)])?;
    args.try_rows(CALENDAR_INTERVAL, |row| {
        let micros = row.unscaled(4) * i128::from(HOUR) + row.unscaled(5) * i128::from(MINUTE) + row.unscaled(6);
        calendar_interval(row.int(0) * 12 + row.int(1), row.int(2) * 7 + row.int(3), micros)
    })
}

fn make_dt_interval(args: Args) -> Result<Typed> {
    let args = (0..4).fold(args, |args, index| args.or(index, int(0)));
    args.taking(&[Int32, Int32, Int32, DataType::Decimal128(18, 6)])?.try_rows(DAY_TIME_INTERVAL, |row| {
        let micros =
            [DAY, HOUR, MINUTE, 1].into_iter().enumerate().map(|(at, size)| row.unscaled(at) * i128::from(size));
        i64::try_from(micros.sum::<i128>()).map_err(|_| overflow(&DAY_TIME_INTERVAL))
    })
}

fn since_epoch(args: Args, unit: i64) -> Result<Typed> {
    args.taking(&[timestamp()])?.rows(Int64, move |row| row.int(0).div_euclid(unit))
}

fn unix_timestamp(args: Args) -> Result<Typed> {
    let (ctx, now) = (args.ctx, now(&args, &timestamp())?);
    let instant = parse(args.or(0, now).or(1, string(DEFAULT_PATTERN)), timestamp())?;
    since_epoch(Args::new("unix_seconds", vec![instant], ctx), SECOND)
}

fn from_unixtime(args: Args) -> Result<Typed> {
    let mut args = args.or(1, string(DEFAULT_PATTERN)).coerce(0, &Int64)?;
    args.values[0] = cast(args.get(0), &timestamp(), CastMode::Explicit, args.ctx)?;
    date_format(args)
}

fn date_format(args: Args) -> Result<Typed> {
    let (args, zone) = on_calendar(args.coerce(1, &STRING)?, 0)?;
    let pattern = Compiled::new(&args.values[1], Pattern::compile)?;
    args.try_rows(STRING, move |row| pattern.with(row.text(1), |pattern| Ok(pattern.format(row.int(0), zone))))
}

/// `to_date` and its like: by a pattern if there is one and the value is text, and otherwise as a cast.
fn parse(args: Args, returns: DataType) -> Result<Typed> {
    let (ctx, mode) = (args.ctx, if args.lenient { CastMode::Try } else { CastMode::Explicit });
    if args.values.len() == 1 || is_datetime(&args.type_of(0)) {
        return cast(args.get(0), &returns, mode, ctx);
    }
    let args = args.taking(&[STRING])?;
    let pattern = Compiled::new(&args.values[1], Pattern::for_reading)?;
    let (session, zoned) = (ctx.time_zone, returns != TIMESTAMP_NTZ);
    let parsed = args.try_rows(if zoned { timestamp() } else { TIMESTAMP_NTZ }, move |row| {
        let (local, zone) = pattern.with(row.text(1), |pattern| pattern.parse(row.text(0)))?;
        Ok(if zoned { zone.unwrap_or(session).to_utc(local) } else { local })
    })?;
    cast(parsed, &returns, mode, ctx)
}

fn convert_zone(mut args: Args) -> Result<Typed> {
    if args.values.len() == 2 {
        args.values.insert(0, string(&args.ctx.time_zone.to_string()));
    }
    let args = args.taking(&[STRING, STRING, TIMESTAMP_NTZ])?;
    let (from, to) = (Compiled::new(&args.values[0], Zone::parse)?, Compiled::new(&args.values[1], Zone::parse)?);
    args.try_rows(TIMESTAMP_NTZ, move |row| {
        let instant = from.with(row.text(0), |zone| Ok(zone.to_utc(row.int(2))))?;
        to.with(row.text(1), |zone| Ok(zone.to_local(instant)))
    })
}

fn rezone(args: Args, f: fn(Zone, i64) -> i64) -> Result<Typed> {
    let args = args.taking(&[timestamp(), STRING])?;
    let zone = Compiled::new(&args.values[1], Zone::parse)?;
    args.try_rows(timestamp(), move |row| zone.with(row.text(1), |zone| Ok(f(*zone, row.int(0)))))
}
