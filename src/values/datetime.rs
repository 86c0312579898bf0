//! Dates, times and timestamps in PostgreSQL's ISO style.
//!
//! The calendar arithmetic is here because a DATE reaches five million years out, and chrono's only 262,000.

use super::{all_digits, fixed, write_padded};
use crate::err;
use crate::error::{Error, Result};
use crate::types::Zone;

pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
/// Binary values count from 2000-01-01, which is this many days after Arrow's 1970-01-01.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * MICROS_PER_DAY;
/// The calendar repeats every 400 years. Counting years from March puts the leap day last.
const DAYS_PER_CYCLE: i64 = 146_097;
const DAYS_FROM_MARCH_OF_YEAR_0: i64 = 719_468;

/// Year 0 is 1 BC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Date {
    year: i64,
    month: i64,
    day: i64,
}

impl Date {
    fn from_days(days: i64) -> Self {
        let days = days + DAYS_FROM_MARCH_OF_YEAR_0;
        let day_of_cycle = days.rem_euclid(DAYS_PER_CYCLE);
        let year = (day_of_cycle - day_of_cycle / 1460 + day_of_cycle / 36_524 - day_of_cycle / 146_096) / 365;
        let day_of_year = day_of_cycle - (365 * year + year / 4 - year / 100);
        let months_from_march = (5 * day_of_year + 2) / 153;
        let month = (months_from_march + 2) % 12 + 1;
        Self {
            year: days.div_euclid(DAYS_PER_CYCLE) * 400 + year + i64::from(month <= 2),
            month,
            day: day_of_year - (153 * months_from_march + 2) / 5 + 1,
        }
    }

    /// `None` if the calendar has no such day.
    fn to_days(self) -> Option<i64> {
        let from_march = self.year - i64::from(self.month <= 2);
        let (cycle, year) = (from_march.div_euclid(400), from_march.rem_euclid(400));
        let day_of_year = (153 * ((self.month + 9) % 12) + 2) / 5 + self.day - 1;
        let day_of_cycle = 365 * year + year / 4 - year / 100 + day_of_year;
        let days = cycle * DAYS_PER_CYCLE + day_of_cycle - DAYS_FROM_MARCH_OF_YEAR_0;
        (Self::from_days(days) == self).then_some(days)
    }

    /// The era comes last, after whatever `rest` writes.
    fn write(self, out: &mut Vec<u8>, rest: impl FnOnce(&mut Vec<u8>)) {
        let before_christ = self.year <= 0;
        write_padded((self.year - i64::from(before_christ)).unsigned_abs(), 4, out);
        write_pair(b'-', self.month.unsigned_abs(), out);
        write_pair(b'-', self.day.unsigned_abs(), out);
        rest(out);
        if before_christ {
            out.extend_from_slice(b" BC");
        }
    }
}

pub fn write_date(days: i32, out: &mut Vec<u8>) {
    Date::from_days(days.into()).write(out, |_| {});
}

/// With a zone, `micros` is an instant, shown by that zone's clocks with their offset.
pub fn write_timestamp(micros: i64, zone: Option<Zone>, out: &mut Vec<u8>) {
    let offset = zone.map(|zone| zone.offset_seconds_at(micros));
    // The offset goes on the time of day, where it cannot overflow.
    let time = micros.rem_euclid(MICROS_PER_DAY) + i64::from(offset.unwrap_or(0)) * MICROS_PER_SECOND;
    Date::from_days(micros.div_euclid(MICROS_PER_DAY) + time.div_euclid(MICROS_PER_DAY)).write(out, |out| {
        out.push(b' ');
        write_clock(time.rem_euclid(MICROS_PER_DAY).unsigned_abs(), out);
        if let Some(offset) = offset {
            write_offset(offset, out);
        }
    });
}

/// `04:05:06.5`. The hours may run past 24, as an interval's do.
pub fn write_clock(micros: u64, out: &mut Vec<u8>) {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    write_padded(seconds / 3600, 2, out);
    write_pair(b':', seconds / 60 % 60, out);
    write_pair(b':', seconds % 60, out);
    if fraction != 0 {
        out.push(b'.');
        write_padded(fraction, 6, out);
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

fn write_offset(offset: i32, out: &mut Vec<u8>) {
    let seconds = u64::from(offset.unsigned_abs());
    write_pair(if offset < 0 { b'-' } else { b'+' }, seconds / 3600, out);
    if seconds % 3600 != 0 {
        write_pair(b':', seconds / 60 % 60, out);
    }
    if seconds % 60 != 0 {
        write_pair(b':', seconds % 60, out);
    }
}

fn write_pair(separator: u8, value: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(&[separator, b'0' + (value / 10) as u8, b'0' + (value % 10) as u8]);
}

pub fn write_binary_date(days: i32, out: &mut Vec<u8>) -> Result<()> {
    out.extend(days.checked_sub(EPOCH_DAYS).ok_or_else(|| out_of_range("date"))?.to_be_bytes());
    Ok(())
}

pub fn write_binary_timestamp(micros: i64, out: &mut Vec<u8>) -> Result<()> {
    out.extend(micros.checked_sub(EPOCH_MICROS).ok_or_else(|| out_of_range("timestamp"))?.to_be_bytes());
    Ok(())
}

/// The least and the greatest value are PostgreSQL's infinities, which Delta lacks.
pub fn read_binary_date(bytes: &[u8]) -> Result<i32> {
    let days = i32::from_be_bytes(fixed(bytes, "date")?);
    days.checked_add(EPOCH_DAYS).filter(|_| days != i32::MIN).ok_or_else(|| out_of_range("date"))
}

pub fn read_binary_timestamp(bytes: &[u8]) -> Result<i64> {
    let micros = i64::from_be_bytes(fixed(bytes, "timestamp")?);
    micros.checked_add(EPOCH_MICROS).filter(|_| micros != i64::MIN).ok_or_else(|| out_of_range("timestamp"))
}

/// A time or an offset after the date is ignored, as in PostgreSQL: JDBC's `setDate` sends one.
pub fn parse_date(text: &str) -> Result<i32> {
    i32::try_from(Moment::parse(text, "date")?.days).map_err(|_| out_of_range("date"))
}

/// With a session zone the result is an instant, and that zone stands in where the text names none. Without, it is a
/// reading of a clock, and any offset is ignored.
pub fn parse_timestamp(text: &str, session_zone: Option<Zone>) -> Result<i64> {
    let Moment { days, time, zone } = Moment::parse(text, "timestamp")?;
    let local = days.checked_mul(MICROS_PER_DAY).and_then(|midnight| midnight.checked_add(time));
    let local = local.ok_or_else(|| out_of_range("timestamp"))?;
    Ok(session_zone.map_or(local, |session_zone| zone.unwrap_or(session_zone).to_utc(local)))
}

pub fn parse_time(text: &str) -> Result<i64> {
    let (time, _) =
        time_and_zone(text.trim()).filter(|_| text.contains(':')).ok_or_else(|| bad_format("time", text))?;
    if time < MICROS_PER_DAY { Ok(time) } else { Err(out_of_range("time")) }
}

/// The microseconds in `H:M`, `H:M:S` or `H:M:S.fraction`, rounded.
pub fn parse_clock(text: &str) -> Option<i64> {
    let (clock, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (hours, minutes, seconds) = match numbers(clock, ':')?[..] {
        [hours, minutes] if fraction.is_empty() => (hours, minutes, 0),
        [hours, minutes, seconds] if all_digits(fraction) => (hours, minutes, seconds),
        _ => return None,
    };
    let tenths_of_micros =
        fraction.bytes().chain([b'0'; 7]).take(7).fold(0, |n, digit| n * 10 + i64::from(digit - b'0'));
    (minutes < 60 && seconds <= 60)
        .then(|| ((hours * 60 + minutes) * 60 + seconds) * MICROS_PER_SECOND + (tenths_of_micros + 5) / 10)
}

/// `2024-01-31[( |T)04:05[:06[.789]]][ ][zone][ BC]`
struct Moment {
    days: i64,
    time: i64,
    zone: Option<Zone>,
}

impl Moment {
    fn parse(original: &str, type_name: &str) -> Result<Self> {
        let text = original.trim().to_ascii_uppercase();
        if matches!(text.trim_start_matches(['+', '-']), "INFINITY") {
            return Err(out_of_range(type_name));
        }
        // Drivers differ on whether the era comes before the offset or after it.
        let before_christ = text.contains(" BC");
        let text = text.replacen(if before_christ { " BC" } else { " AD" }, "", 1);
        let text = in_iso_order(&text).unwrap_or(text);
        let (date, rest) = text.split_once([' ', 'T']).unwrap_or((&text, ""));
        let (Some(&[year, month, day]), Some((time, zone))) =
            (numbers(date, '-').filter(|_| date.find('-') >= Some(4)).as_deref(), time_and_zone(rest.trim_start()))
        else {
            return Err(bad_format(type_name, original));
        };
        match (Date { year: if before_christ { 1 - year } else { year }, month, day }).to_days() {
            Some(days) if year > 0 && time <= MICROS_PER_DAY => Ok(Self { days, time, zone }),
            _ => Err(err!(DatetimeFieldOverflow, "date/time field value out of range: \"{original}\"")),
        }
    }
}

/// Respells a date that is written in one of the other common ways, with the month before the day.
fn in_iso_order(text: &str) -> Option<String> {
    const LAYOUTS: [&str; 8] =
        ["%Y/%m/%d", "%m/%d/%Y", "%m-%d-%Y", "%B %d, %Y", "%B %d %Y", "%d %B %Y", "%d-%B-%Y", "%Y%m%d"];
    if text.find('-') == Some(4) {
        return None;
    }
    let mut dates = LAYOUTS.iter().filter_map(|layout| chrono::NaiveDate::parse_and_remainder(text, layout).ok());
    let is_whole = |rest: &str| text.len() - rest.len() >= 8 && (rest.is_empty() || rest.starts_with([' ', 'T']));
    let (date, rest) = dates.find(|(date, rest)| chrono::Datelike::year(date) >= 1000 && is_whole(rest))?;
    Some(format!("{date}{rest}"))
}

fn time_and_zone(text: &str) -> Option<(i64, Option<Zone>)> {
    let (clock, zone) = text.split_at(text.find(|c| !matches!(c, '0'..='9' | ':' | '.')).unwrap_or(text.len()));
    let time = if clock.is_empty() { 0 } else { parse_clock(clock)? };
    Some((time, if zone.is_empty() { None } else { Some(Zone::parse(zone).ok()?) }))
}

/// Each number fits 31 bits, so that sums and products of a few of them cannot overflow.
fn numbers(text: &str, separator: char) -> Option<Vec<i64>> {
    text.split(separator).map(|part| part.parse::<i32>().ok().filter(|_| all_digits(part)).map(i64::from)).collect()
}

pub fn bad_format(type_name: &str, text: &str) -> Error {
    err!(InvalidDatetimeFormat, "invalid input syntax for type {type_name}: \"{text}\"")
}

pub fn out_of_range(type_name: &str) -> Error {
    err!(DatetimeFieldOverflow, "{type_name} out of range")
}

#[cfg(test)]
mod tests {
    use chrono::{Datelike, NaiveDate};

    use super::*;

    #[test]
    fn the_calendar_agrees_with_chrono() {
        for days in (-90_000_000..90_000_000).step_by(9973).chain(-800..12_000) {
            let theirs = NaiveDate::from_epoch_days(days).unwrap();
            let ours = Date::from_days(days.into());
            assert_eq!(
                ours,
                Date { year: theirs.year().into(), month: theirs.month().into(), day: theirs.day().into() }
            );
            assert_eq!(ours.to_days(), Some(days.into()));
        }
    }

    #[test]
    fn the_farthest_dates_read_back() {
        for days in [i32::MIN, -719_163, -719_162, 0, i32::MAX] {
            let mut text = Vec::new();
            write_date(days, &mut text);
            assert_eq!(parse_date(str::from_utf8(&text).unwrap()).unwrap(), days);
        }
    }
}
