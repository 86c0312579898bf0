//! Time zones, with Java's rules for the local times that a change of offset skips or repeats.

use std::fmt;

use chrono::{DateTime, MappedLocalTime, NaiveDateTime, Offset, TimeZone};
use chrono_tz::Tz;

use crate::err;
use crate::error::Result;

const MICROS_PER_SECOND: i64 = 1_000_000;
const SECONDS_PER_DAY: i64 = 86_400;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Zone {
    /// Seconds east of UTC.
    Fixed(i32),
    Named(Tz),
}

impl Zone {
    pub const UTC: Self = Self::Fixed(0);

    /// Reads an IANA name in any case, `Z`, or an offset east of Greenwich: `+05:30`, `-8`, `GMT+1`.
    pub fn parse(text: &str) -> Result<Self> {
        let name = text.trim().to_ascii_uppercase();
        let offset = ["UTC", "GMT", "UT"].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(&name);
        if !name.is_empty() && (offset.is_empty() || name == "Z") {
            return Ok(Self::UTC);
        }
        parse_offset(offset)
            .map(Self::Fixed)
            .or_else(|| Tz::from_str_insensitive(expand_abbreviation(&name)).ok().map(Self::Named))
            .ok_or_else(|| {
                err!(InvalidParameterValue, "time zone '{text}' is not recognized")
                    .hint("Use a name such as 'Europe/Oslo' or an offset such as '+01:00'.")
            })
    }

    /// Seconds east of UTC at an instant.
    pub fn offset_seconds_at(self, utc_micros: i64) -> i32 {
        match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => named_offset(zone, utc_micros.div_euclid(MICROS_PER_SECOND)),
        }
    }

    /// What the zone's clocks show at an instant.
    pub fn to_local(self, utc_micros: i64) -> i64 {
        utc_micros.saturating_add(i64::from(self.offset_seconds_at(utc_micros)) * MICROS_PER_SECOND)
    }

    /// The instant of a local time. A repeated time is its first occurrence, and a skipped one moves later by the
    /// length of the gap: both take the offset from before the change.
    pub fn to_utc(self, local_micros: i64) -> i64 {
        let seconds = local_micros.div_euclid(MICROS_PER_SECOND);
        let offset = match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => match zone.offset_from_local_datetime(&naive(seconds)) {
                MappedLocalTime::Single(offset) | MappedLocalTime::Ambiguous(offset, _) => {
                    offset.fix().local_minus_utc()
                }
                MappedLocalTime::None => named_offset(zone, seconds - SECONDS_PER_DAY),
            },
        };
        local_micros.saturating_sub(i64::from(offset) * MICROS_PER_SECOND)
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Fixed(0) => f.write_str("UTC"),
            Self::Fixed(offset) => {
                let (sign, seconds) = (if offset < 0 { '-' } else { '+' }, offset.abs());
                write!(f, "{sign}{:02}:{:02}", seconds / 3600, seconds / 60 % 60)?;
                if seconds % 60 == 0 { Ok(()) } else { write!(f, ":{:02}", seconds % 60) }
            }
            Self::Named(zone) => f.write_str(zone.name()),
        }
    }
}

fn naive(seconds: i64) -> NaiveDateTime {
    let limit = if seconds < 0 { NaiveDateTime::MIN } else { NaiveDateTime::MAX };
    DateTime::from_timestamp(seconds, 0).map_or(limit, |time| time.naive_utc())
}

fn named_offset(zone: Tz, utc_seconds: i64) -> i32 {
    zone.offset_from_utc_datetime(&naive(utc_seconds)).fix().local_minus_utc()
}

/// The commonest of Java's short zone ids, which IANA lacks.
fn expand_abbreviation(name: &str) -> &str {
    match name {
        "PST" => "America/Los_Angeles",
        "CST" => "America/Chicago",
        "IST" => "Asia/Kolkata",
        "JST" => "Asia/Tokyo",
        other => other,
    }
}

fn parse_offset(text: &str) -> Option<i32> {
    let digits = text.strip_prefix(['+', '-']).filter(|rest| rest.bytes().all(|b| b.is_ascii_digit() || b == b':'))?;
    let parts: Vec<&str> = match digits.len() {
        4 | 6 if !digits.contains(':') => (0..digits.len()).step_by(2).map(|at| &digits[at..at + 2]).collect(),
        _ => digits.split(':').collect(),
    };
    let mut seconds = 0;
    for (place, part) in parts.iter().enumerate() {
        seconds += part.parse::<i32>().ok().filter(|n| *n < 60)? * [3600, 60, 1].get(place)?;
    }
    (seconds <= 18 * 3600).then_some(if text.starts_with('-') { -seconds } else { seconds })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn micros(text: &str) -> i64 {
        text.parse::<NaiveDateTime>().unwrap().and_utc().timestamp_micros()
    }

    #[test]
    fn names_and_offsets_print_in_one_form() {
        for (text, shown) in [("utc", "UTC"), ("europe/oslo", "Europe/Oslo"), ("GMT-8", "-08:00"), ("+0530", "+05:30")]
        {
            assert_eq!(Zone::parse(text).unwrap().to_string(), shown);
        }
        assert!(["", "+19", "+1:2:3:4", "Mars/Olympus"].iter().all(|text| Zone::parse(text).is_err()));
    }

    #[test]
    fn gaps_and_overlaps_take_the_earlier_offset() {
        let oslo = Zone::parse("Europe/Oslo").unwrap();
        assert_eq!(oslo.to_utc(micros("2024-03-31T02:30:00")), micros("2024-03-31T01:30:00"));
        assert_eq!(oslo.to_utc(micros("2024-10-27T02:30:00")), micros("2024-10-27T00:30:00"));
    }
}
