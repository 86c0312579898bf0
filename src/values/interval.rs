//! PostgreSQL's one interval type, which stands for all three of Tarn's.

use bytes::{Buf, BufMut};
use datafusion::arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano, IntervalUnit};
use datafusion::common::ScalarValue;

use super::datetime::{MICROS_PER_DAY, bad_format, out_of_range, parse_clock, write_clock};
use super::{all_digits, fixed, split_sign, write_integer};
use crate::error::Result;
use crate::{bail, types};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Interval {
    months: i32,
    days: i32,
    micros: i64,
}

impl From<IntervalMonthDayNano> for Interval {
    fn from(value: IntervalMonthDayNano) -> Self {
        Self { months: value.months, days: value.days, micros: value.nanoseconds / 1000 }
    }
}

impl Interval {
    pub fn of_months(months: i32) -> Self {
        Self { months, ..Self::default() }
    }

    pub fn of_duration(micros: i64) -> Self {
        Self { months: 0, days: (micros / MICROS_PER_DAY) as i32, micros: micros % MICROS_PER_DAY }
    }

    /// `1 year 2 mons -3 days +04:05:06`: a positive part shows its sign only after a negative one.
    pub fn write_text(self, out: &mut Vec<u8>) {
        let mut previous = None;
        let mut begin_part = |value: i64, out: &mut Vec<u8>| {
            let before = previous.replace(value);
            out.extend(before.map(|_| b' '));
            if value < 0 {
                out.push(b'-');
            } else if before.is_some_and(|before| before < 0) {
                out.push(b'+');
            }
        };
        for (count, unit) in [(self.months / 12, " year"), (self.months % 12, " mon"), (self.days, " day")] {
            if count != 0 {
                begin_part(count.into(), out);
                write_integer(count.unsigned_abs(), out);
                out.extend_from_slice(unit.as_bytes());
                out.extend((count != 1).then_some(b's'));
            }
        }
        if self.micros != 0 || self == Self::default() {
            begin_part(self.micros, out);
            write_clock(self.micros.unsigned_abs(), out);
        }
    }

    pub fn write_binary(self, out: &mut Vec<u8>) {
        out.put_i64(self.micros);
        out.put_i32(self.days);
        out.put_i32(self.months);
    }

    pub fn read_binary(bytes: &[u8]) -> Result<Self> {
        let mut bytes = &fixed::<16>(bytes, "interval")?[..];
        Ok(Self { micros: bytes.get_i64(), days: bytes.get_i32(), months: bytes.get_i32() })
    }

    /// Reads amounts with units, a clock, `@ ... ago`, and ISO 8601's `P1Y2M3DT4H`.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_lower_case(&text.trim().to_ascii_lowercase()).ok_or_else(|| bad_format("interval", text))
    }

    fn parse_lower_case(text: &str) -> Option<Self> {
        let text = match text.strip_prefix('p') {
            Some(iso) => spell_out(iso)?,
            None => text.trim_start_matches('@').split([',', ' ']).map(spaced).collect::<Vec<_>>().join(" "),
        };
        let (text, sign) = text.strip_suffix(" ago").map_or((text.as_str(), 1), |text| (text, -1));
        let words = text.split_whitespace().map(|word| word.strip_prefix('+').unwrap_or(word));
        let (clocks, amounts): (Vec<_>, Vec<_>) = words.partition(|word| word.contains(':'));
        let clock = match clocks[..] {
            [] if !amounts.is_empty() => 0,
            [clock] => match split_sign(clock) {
                (true, clock) => -parse_clock(clock)?,
                (false, clock) => parse_clock(clock)?,
            },
            _ => return None,
        };
        let amounts = match amounts[..] {
            [] => Self::default(),
            // Arrow takes an amount without a unit as months, and PostgreSQL as days before a clock, or else seconds.
            [amount] if amount.parse::<f64>().is_ok() => {
                let unit = if clocks.is_empty() { "seconds" } else { "days" };
                parse_interval_month_day_nano(&format!("{amount} {unit}")).ok()?.into()
            }
            [.., last] if !last.ends_with(char::is_alphabetic) => return None,
            _ => parse_interval_month_day_nano(&amounts.join(" ")).ok()?.into(),
        };
        Some(Self {
            months: amounts.months.checked_mul(sign)?,
            days: amounts.days.checked_mul(sign)?,
            micros: amounts.micros.checked_add(clock)?.checked_mul(sign.into())?,
        })
    }

    pub fn to_scalar(self, data_type: &DataType) -> Result<ScalarValue> {
        let Self { months, days, micros } = self;
        let scalar = match data_type {
            DataType::Interval(IntervalUnit::YearMonth) if (days, micros) == (0, 0) => {
                Some(ScalarValue::IntervalYearMonth(Some(months)))
            }
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                micros.checked_mul(1000).map(|nanos| ScalarValue::new_interval_mdn(months, days, nanos))
            }
            DataType::Duration(_) if months == 0 => {
                let total = i64::from(days).checked_mul(MICROS_PER_DAY).and_then(|days| days.checked_add(micros));
                total.map(|total| ScalarValue::DurationMicrosecond(Some(total)))
            }
            _ => bail!(DatetimeFieldOverflow, "the value has a field that an {} lacks", types::sql_name(data_type)),
        };
        scalar.ok_or_else(|| out_of_range("interval"))
    }
}

/// Turns `1h30m` into `1h 30m`, and the standard's `1-2` into `1 years 2 months`.
fn spaced(word: &str) -> String {
    let (negative, unsigned) = split_sign(word);
    if let Some((years, months)) =
        unsigned.split_once('-').filter(|(years, months)| all_digits(years) && all_digits(months))
    {
        let sign = if negative { "-" } else { "" };
        return format!("{sign}{years} years {sign}{months} months");
    }
    let mut words = String::new();
    for character in word.chars() {
        words.extend((character.is_ascii_digit() && words.ends_with(char::is_alphabetic)).then_some(' '));
        words.push(character);
    }
    words
}

/// Turns `1y2mt3m` into `1 years 2 months 3 minutes`.
fn spell_out(iso: &str) -> Option<String> {
    let (mut words, mut in_time) = (String::new(), false);
    for character in iso.chars() {
        match (character, in_time) {
            ('0'..='9' | '.' | '-', _) => words.push(character),
            ('t', false) => in_time = true,
            ('y', false) => words.push_str(" years "),
            ('m', false) => words.push_str(" months "),
            ('w', false) => words.push_str(" weeks "),
            ('d', false) => words.push_str(" days "),
            ('h', true) => words.push_str(" hours "),
            ('m', true) => words.push_str(" minutes "),
            ('s', true) => words.push_str(" seconds "),
            _ => return None,
        }
    }
    Some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spellings_of_drivers_are_read() {
        for (text, shown) in [
            ("1 years 2 mons 3 days 4 hours 5 mins 6.5 secs", "1 year 2 mons 3 days 04:05:06.5"),
            ("P1Y2M3DT4H5M6.5S", "1 year 2 mons 3 days 04:05:06.5"),
            ("-1 day, 23:59:59", "-1 days +23:59:59"),
            ("1 days 3600.000005 seconds", "1 day 01:00:00.000005"),
            ("@ 14 mons ago", "-1 years -2 mons"),
            ("-100:00", "-100:00:00"),
            ("90", "00:01:30"),
            ("0 days", "00:00:00"),
        ] {
            let mut out = Vec::new();
            Interval::parse(text).unwrap().write_text(&mut out);
            assert_eq!(str::from_utf8(&out).unwrap(), shown);
        }
        assert!(["", "P", "soon", "1 day 2", "1:00 2:00"].iter().all(|text| Interval::parse(text).is_err()));
    }
}
