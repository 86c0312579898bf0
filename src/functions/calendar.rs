//! The proleptic Gregorian calendar over days and microseconds since 1970, and the text forms of casts.

use crate::types::Zone;

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

pub const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub const DAY_NAMES: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// The calendar repeats every 400 years. Years are counted from March here, which puts the leap day last.
const DAYS_PER_ERA: i64 = 146_097;
const DAYS_FROM_ERA_TO_EPOCH: i64 = 719_468;
/// The years that 32 bits of days can hold.
const MAX_YEAR: i64 = 5_877_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Date {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

impl Date {
    pub fn new(year: i64, month: i64, day: i64) -> Option<Self> {
        let date = Self { year, month, day };
        let valid = (-MAX_YEAR..=MAX_YEAR).contains(&year) && (1..=12).contains(&month);
        (valid && (1..=date.month_length()).contains(&day)).then_some(date)
    }

    pub fn from_days(days: i64) -> Self {
        let days = days + DAYS_FROM_ERA_TO_EPOCH;
        let (era, day_of_era) = (days.div_euclid(DAYS_PER_ERA), days.rem_euclid(DAYS_PER_ERA));
        let year_of_era = (day_of_era - day_of_era / 1460 + day_of_era / 36_524 - day_of_era / 146_096) / 365;
        let day_of_year = day_of_era - (365 * year_of_era + year_of_era / 4 - year_of_era / 100);
        let from_march = (5 * day_of_year + 2) / 153;
        let month = (from_march + 2) % 12 + 1;
        let day = day_of_year - (153 * from_march + 2) / 5 + 1;
        Self { year: era * 400 + year_of_era + i64::from(month <= 2), month, day }
    }

    pub fn days(self) -> i64 {
        let year = self.year - i64::from(self.month <= 2);
        let (era, year_of_era) = (year.div_euclid(400), year.rem_euclid(400));
        let day_of_year = (153 * ((self.month + 9) % 12) + 2) / 5 + self.day - 1;
        let day_of_era = year_of_era * 365 + year_of_era / 4 - year_of_era / 100 + day_of_year;
        era * DAYS_PER_ERA + day_of_era - DAYS_FROM_ERA_TO_EPOCH
    }

    pub fn month_length(self) -> i64 {
        match self.month {
            2 => 28 + i64::from(self.year % 4 == 0 && (self.year % 100 != 0 || self.year % 400 == 0)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }

    pub fn day_of_year(self) -> i64 {
        self.days() - Self { month: 1, day: 1, ..self }.days() + 1
    }

    pub fn quarter(self) -> i64 {
        (self.month + 2) / 3
    }

    /// Months since the start of year 0.
    pub fn months(self) -> i64 {
        self.year * 12 + self.month - 1
    }

    /// The same day of another month, or that month's last day.
    pub fn plus_months(self, months: i64) -> Option<Self> {
        let months = self.months().checked_add(months)?;
        let first = Self::new(months.div_euclid(12), months.rem_euclid(12) + 1, 1)?;
        Some(Self { day: self.day.min(first.month_length()), ..first })
    }
}

/// Monday is 0.
pub fn weekday(days: i64) -> i64 {
    (days + 3).rem_euclid(7)
}

/// The Thursday of a day's week, whose year is the week's year in ISO 8601.
pub fn thursday(days: i64) -> Date {
    Date::from_days(days - weekday(days) + 3)
}

pub fn time_of_day(hour: i64, minute: i64, micros: i64) -> Option<i64> {
    let valid = (0..24).contains(&hour) && (0..60).contains(&minute) && (0..MINUTE).contains(&micros);
    valid.then(|| hour * HOUR + minute * MINUTE + micros)
}

pub fn at_time(days: i64, time_of_day: i64) -> Option<i64> {
    days.checked_mul(DAY)?.checked_add(time_of_day)
}

/// Adds months and days on the zone's calendar, and then elapsed time.
pub fn add_interval(instant: i64, months: i64, days: i64, micros: i64, zone: Zone) -> Option<i64> {
    if months == 0 && days == 0 {
        return instant.checked_add(micros);
    }
    let local = zone.to_local(instant);
    let day = Date::from_days(local.div_euclid(DAY)).plus_months(months)?.days().checked_add(days)?;
    zone.to_utc(at_time(day, local.rem_euclid(DAY))?).checked_add(micros)
}

/// Takes from `min` to `max` digits off the front of the text.
pub fn take_number(text: &mut &str, min: usize, max: usize) -> Option<i64> {
    let length = text.bytes().take(max).take_while(u8::is_ascii_digit).count();
    let (digits, rest) = text.split_at(length);
    *text = rest;
    digits.parse().ok().filter(|_| length >= min)
}

/// Takes up to `max` digits of a fraction of a second, as microseconds.
pub fn take_fraction(text: &mut &str, max: usize) -> i64 {
    let (digits, rest) = text.split_at(text.bytes().take(max).take_while(u8::is_ascii_digit).count());
    *text = rest;
    digits.bytes().chain([b'0'; 6]).take(6).fold(0, |micros, digit| micros * 10 + i64::from(digit - b'0'))
}

pub fn take_char(text: &mut &str, wanted: char) -> bool {
    text.strip_prefix(wanted).map(|rest| *text = rest).is_some()
}

/// Reads `yyyy[-m[-d]]`, and gives whatever follows a whole date and a space or `T`.
fn take_date(mut text: &str) -> Option<(Date, &str)> {
    let text = &mut text;
    let negative = !take_char(text, '+') && take_char(text, '-');
    let year = take_number(text, 4, 7)?;
    let mut part = || if text.is_empty() { Some(1) } else { take_char(text, '-').then(|| take_number(text, 1, 2))? };
    let date = Date::new(if negative { -year } else { year }, part()?, part()?)?;
    Some((date, if text.is_empty() { "" } else { text.strip_prefix([' ', 'T'])? }))
}

pub fn parse_date(text: &str) -> Option<i64> {
    take_date(text).map(|(date, _)| date.days())
}

/// Reads a local time, and the zone if the text names one.
pub fn parse_timestamp(text: &str) -> Option<(i64, Option<Zone>)> {
    let (date, mut rest) = take_date(text)?;
    let rest = &mut rest;
    let hour = if rest.is_empty() { 0 } else { take_number(rest, 1, 2)? };
    let mut part = || if take_char(rest, ':') { take_number(rest, 1, 2) } else { Some(0) };
    let (minute, second) = (part()?, part()?);
    let fraction = if take_char(rest, '.') { take_fraction(rest, usize::MAX) } else { 0 };
    let zone = if rest.is_empty() { None } else { Some(Zone::parse(rest).ok()?) };
    Some((at_time(date.days(), time_of_day(hour, minute, second * SECOND + fraction)?)?, zone))
}

pub fn date_text(days: i64) -> String {
    let Date { year, month, day } = Date::from_days(days);
    if (0..=9999).contains(&year) {
        format!("{year:04}-{month:02}-{day:02}")
    } else {
        format!("{year:+05}-{month:02}-{day:02}")
    }
}

pub fn timestamp_text(local: i64) -> String {
    format!("{} {}", date_text(local.div_euclid(DAY)), time_text(local.rem_euclid(DAY)))
}

pub fn time_text(time: i64) -> String {
    format!("{:02}:{:02}:{:02}{}", time / HOUR, time / MINUTE % 60, time / SECOND % 60, fraction_text(time % SECOND))
}

/// `.25` for a quarter of a second, and nothing for none.
pub fn fraction_text(micros: i64) -> String {
    format!(".{micros:06}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_and_dates_agree_with_chrono() {
        for days in (-700_000..2_000_000).step_by(97) {
            let expected = chrono::DateTime::from_timestamp(days * 86_400, 0).unwrap().date_naive().to_string();
            assert_eq!(date_text(days), expected);
            assert_eq!(parse_date(&expected), Some(days));
        }
    }

    #[test]
    fn impossible_times_are_not_read() {
        for text in ["2023-02-29", "2024-01-01 24:00:00", "2024-01-01x", "24-01-01", "2024-01 10:00", ""] {
            assert_eq!(parse_timestamp(text), None, "{text}");
        }
    }
}
