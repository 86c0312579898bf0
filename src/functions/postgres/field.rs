//! The fields of dates, times and intervals: reading one, and dropping those below one.

use datafusion::arrow::datatypes::DataType::{self, Date32, Float64};

use super::cast::taking;
use super::datetime::zone_named;
use super::interval::{self, DAYS_PER_MONTH};
use crate::error::{Error, Result};
use crate::functions::args::Args;
use crate::functions::calendar::{self, DAY, Date, HOUR, MINUTE, SECOND, thursday, weekday};
use crate::functions::cast::is_interval;
use crate::functions::decimal;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Row, overflow};
use crate::functions::{Context, Typed, string};
use crate::types::{CALENDAR_INTERVAL, STRING, TIME, TIMESTAMP_NTZ, Zone, sql_name, timestamp};
use crate::{bail, err};

/// The Julian day of 1970-01-01.
pub const JULIAN_EPOCH: i64 = 2_440_588;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("date_part", 2..=2, |a| {
        let (a, source) = sourced(a)?;
        a.try_rows(Float64, move |r| source.read(r).map(|(digits, scale)| decimal::to_double(digits, scale)))
    }),
    define("date_trunc", 2..=3, date_trunc),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Field {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    IsoYear,
    Julian,
    Epoch,
    Offset,
    OffsetHour,
    OffsetMinute,
}

const FIELDS: [(Field, &str); 22] = [
    (Field::Year, "year years y yr yrs"),
    (Field::Month, "month months mon mons"),
    (Field::Day, "day days d"),
    (Field::Hour, "hour hours h hr hrs"),
    (Field::Minute, "minute minutes m min mins"),
    (Field::Second, "second seconds s sec secs"),
    (Field::Epoch, "epoch"),
    (Field::Week, "week weeks w"),
    (Field::Quarter, "quarter qtr"),
    (Field::DayOfWeek, "dow"),
    (Field::IsoDayOfWeek, "isodow"),
    (Field::DayOfYear, "doy"),
    (Field::IsoYear, "isoyear"),
    (Field::Millisecond, "millisecond milliseconds ms msec msecs"),
    (Field::Microsecond, "microsecond microseconds us usec usecs"),
    (Field::Decade, "decade decades dec decs"),
    (Field::Century, "century centuries c cent"),
    (Field::Millennium, "millennium millennia mil mils"),
    (Field::Julian, "julian j"),
    (Field::Offset, "timezone"),
    (Field::OffsetHour, "timezone_hour"),
    (Field::OffsetMinute, "timezone_minute"),
];

impl Field {
    fn parse(name: &str) -> Result<Self> {
        let found = FIELDS.iter().find(|(_, names)| names.split(' ').any(|known| known.eq_ignore_ascii_case(name)));
        found.map(|(field, _)| *field).ok_or_else(|| err!(InvalidParameterValue, "unit \"{name}\" not recognized"))
    }

    /// The digits after the point in its value.
    fn scale(self) -> i32 {
        match self {
            Self::Second | Self::Epoch => 6,
            Self::Millisecond => 3,
            _ => 0,
        }
    }

    /// Its length, if it is part of a day.
    fn micros(self) -> Option<i64> {
        [1, 1000, SECOND, MINUTE, HOUR].get(self as usize).copied()
    }

    /// A field of a time of day, or of the time in an interval, in digits at the field's scale.
    fn of_time(self, time: i64) -> Option<i64> {
        match self {
            Self::Hour => Some(time / HOUR),
            Self::Minute => Some(time / MINUTE % 60),
            _ => (self <= Self::Second).then_some(time % MINUTE),
        }
    }

    fn of_date(self, days: i64) -> Option<i64> {
        let date = Date::from_days(days);
        // There is no year 0, nor any such century.
        let counted = |year: i64, size: i64| if year > 0 { (year + size - 1) / size } else { year / size - 1 };
        Some(match self {
            Self::Day => date.day,
            Self::Week => (thursday(days).day_of_year() + 6) / 7,
            Self::Month => date.month,
            Self::Quarter => date.quarter(),
            Self::Year => counted(date.year, 1),
            Self::Decade => date.year.div_euclid(10),
            Self::Century => counted(date.year, 100),
            Self::Millennium => counted(date.year, 1000),
            Self::DayOfWeek => (weekday(days) + 1) % 7,
            Self::IsoDayOfWeek => weekday(days) + 1,
            Self::DayOfYear => date.day_of_year(),
            Self::IsoYear => counted(thursday(days).year, 1),
            _ => return None,
        })
    }

    /// Its length, if it is a number of months.
    fn months(self) -> Option<i64> {
        [1, 3, 12, 120, 1200, 12_000].get((self as usize).checked_sub(Self::Month as usize)?).copied()
    }
}

/// What the second argument is.
#[derive(Clone, Copy)]
enum Source {
    Date,
    Time,
    Interval,
    Timestamp(Option<Zone>),
}

fn sourced(args: Args) -> Result<(Args, Source)> {
    let (data_type, source) = match args.type_of(1) {
        Date32 => (Date32, Source::Date),
        TIME => (TIME, Source::Time),
        TIMESTAMP_NTZ => (TIMESTAMP_NTZ, Source::Timestamp(None)),
        other if is_interval(&other) => (CALENDAR_INTERVAL, Source::Interval),
        _ => (timestamp(), Source::Timestamp(Some(args.ctx.time_zone))),
    };
    Ok((taking(args, &[STRING, data_type])?, source))
}

fn inapplicable(unit: &str) -> Error {
    Error::unsupported(format_args!("the unit \"{unit}\" of this type"))
}

impl Source {
    /// The field that a row names, as digits and their scale.
    fn read(self, row: Row) -> Result<(i128, i32)> {
        let (field, value) = (Field::parse(row.text(0))?, row.int(1));
        let digits = match (self, field) {
            (Self::Date, Field::Epoch) => return Ok(((value * (DAY / SECOND)).into(), 0)),
            (Self::Date, Field::Julian) => Some(value + JULIAN_EPOCH),
            (Self::Date, _) => field.of_date(value).or(field.of_time(0)),
            (Self::Time | Self::Timestamp(_), Field::Epoch) => Some(value),
            (Self::Time, _) => field.of_time(value),
            (Self::Timestamp(zone), _) => {
                let offset = zone.map(|zone| i64::from(zone.offset_seconds_at(value)));
                let local = zone.map_or(value, |zone| zone.to_local(value));
                match field {
                    Field::Offset => offset,
                    Field::OffsetHour => offset.map(|seconds| seconds / 3600),
                    Field::OffsetMinute => offset.map(|seconds| seconds / 60 % 60),
                    _ => field.of_time(local.rem_euclid(DAY)).or_else(|| field.of_date(local.div_euclid(DAY))),
                }
            }
            (Self::Interval, _) => {
                let [months, days, time] = interval::parts(row.calendar(1));
                match field {
                    Field::Epoch => {
                        let quarter_days = months / 12 * 1461 + (months % 12 * DAYS_PER_MONTH + days) * 4;
                        return Ok((i128::from(quarter_days) * i128::from(DAY / 4) + i128::from(time), 6));
                    }
                    Field::Day => Some(days),
                    Field::Month => Some(months % 12),
                    Field::Quarter => Some(months % 12 / 3 + 1),
                    _ => field.months().map(|size| months / size).or(field.of_time(time)),
                }
            }
        };
        Ok((digits.ok_or_else(|| inapplicable(row.text(0)))?.into(), field.scale()))
    }
}

/// As `date_part`, but exact.
pub fn extract(name: &str, value: Typed, ctx: &Context) -> Result<Typed> {
    let field = Field::parse(name)?;
    let (args, source) = sourced(Args::new("pg_catalog.extract", vec![string(name), value], ctx))?;
    let returns = match (source, field) {
        (Source::Date, _) if field.micros().is_some() => return Err(inapplicable(name)),
        (Source::Date, Field::Epoch) => DataType::Decimal128(15, 0),
        (_, Field::Epoch) => DataType::Decimal128(23, 6),
        _ => DataType::Decimal128(10, field.scale() as i8),
    };
    args.try_rows(returns, move |row| source.read(row).map(|(digits, _)| digits))
}

fn date_trunc(args: Args) -> Result<Typed> {
    let session = args.ctx.time_zone;
    let (returns, zone) = match args.type_of(1) {
        TIMESTAMP_NTZ if args.values.len() == 2 => (TIMESTAMP_NTZ, Zone::UTC),
        other if is_interval(&other) && args.values.len() == 2 => return truncate_interval(args),
        TIME => bail!(UndefinedFunction, "date_trunc does not take a {}", sql_name(&TIME)),
        _ => (timestamp(), session),
    };
    taking(args, &[STRING, returns.clone(), STRING])?.try_rows(returns, move |row| {
        let zone = if row.width() > 2 { zone_named(row.text(2))? } else { zone };
        let (field, local) = (Field::parse(row.text(0))?, zone.to_local(row.int(1)));
        let days = local.div_euclid(DAY);
        let start = match (field, field.micros(), field.months()) {
            (_, Some(size), _) => return Ok(row.int(1).saturating_sub(local.rem_euclid(size))),
            (Field::Day, ..) => days,
            (Field::Week, ..) => days - weekday(days),
            (_, _, Some(size)) => {
                // Centuries and millennia start in a year that ends in 1.
                let months = Date::from_days(days).months();
                let months = months - (months - if field >= Field::Century { 12 } else { 0 }).rem_euclid(size);
                Date { year: months.div_euclid(12), month: months.rem_euclid(12) + 1, day: 1 }.days()
            }
            _ => return Err(inapplicable(row.text(0))),
        };
        calendar::at_time(start, 0).map(|local| zone.to_utc(local)).ok_or_else(|| overflow(&timestamp()))
    })
}

fn truncate_interval(args: Args) -> Result<Typed> {
    taking(args, &[STRING, CALENDAR_INTERVAL])?.try_rows(CALENDAR_INTERVAL, |row| {
        let (field, [months, days, time]) = (Field::parse(row.text(0))?, interval::parts(row.calendar(1)));
        match (field.micros(), field.months()) {
            (Some(size), _) => interval::of(months, days, time - time % size),
            (_, Some(size)) => interval::of(months - months % size, 0, 0),
            _ if field == Field::Day => interval::of(months, days, 0),
            _ => Err(inapplicable(row.text(0))),
        }
    })
}
