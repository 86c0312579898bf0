//! Number formats. A sheet stores dates, times and padded codes as numbers, and only the format tells them apart.

use chrono::{NaiveDate, NaiveTime, TimeDelta};

#[derive(Clone, Copy)]
pub enum Style {
    Number,
    /// Zeros up to this many digits, as for a postal code.
    Padded(usize),
    Date,
    DateTime,
    Time,
    Duration,
}

/// A stored number as the value that the sheet shows.
pub enum Shown {
    Typed(String),
    Text(String),
}

impl Style {
    pub fn built_in(id: usize) -> Self {
        match id {
            14..=17 | 27..=31 | 34..=36 | 50..=58 => Self::Date,
            18..=21 | 32 | 33 | 45 | 47 => Self::Time,
            22 => Self::DateTime,
            46 => Self::Duration,
            _ => Self::Number,
        }
    }

    pub fn of_code(code: &str) -> Self {
        if (2..=40).contains(&code.len()) && code.bytes().all(|byte| byte == b'0') {
            return Self::Padded(code.len());
        }
        let code = code.to_ascii_lowercase();
        let (mut chars, mut letters) = (code.chars(), String::new());
        while let Some(c) = chars.next() {
            match c {
                '"' => drop(chars.find(|c| *c == '"')),
                '\\' | '_' | '*' => drop(chars.next()),
                '[' => {
                    let inside: String = chars.by_ref().take_while(|c| *c != ']').collect();
                    if matches!(&*inside, "h" | "hh" | "m" | "mm" | "s" | "ss") {
                        return Self::Duration;
                    }
                }
                _ => letters.push(c),
            }
        }
        match (letters.contains(['y', 'd']), letters.contains(['h', 's'])) {
            (true, true) => Self::DateTime,
            (false, true) => Self::Time,
            (has_day, false) if has_day || letters.contains('m') => Self::Date,
            _ => Self::Number,
        }
    }

    pub fn show(self, stored: &str, counts_from_1904: bool) -> Shown {
        let Ok(number) = stored.parse::<f64>() else { return Shown::Text(stored.to_owned()) };
        let millis = (number * 86_400_000.0).round() as i64;
        let shown = match self {
            Self::Padded(width) if number >= 0.0 && number.fract() == 0.0 => {
                Some(Shown::Text(format!("{number:0width$}")))
            }
            Self::Number | Self::Padded(_) => None,
            _ if number < 0.0 => None,
            Self::Duration => Some(Shown::Text(clock(millis))),
            _ if number < 1.0 && (matches!(self, Self::Time) || !counts_from_1904) => Some(Shown::Text(clock(millis))),
            _ => self.date(millis, counts_from_1904).map(Shown::Typed),
        };
        shown.unwrap_or_else(|| {
            // Excel stores 1.1 as 1.1000000000000001. Other programs store long ids that a double would round.
            let is_integer = stored.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
            let is_extreme = number != 0.0 && !(1e-20..1e21).contains(&number.abs());
            Shown::Typed(if is_integer || is_extreme { stored.to_owned() } else { number.to_string() })
        })
    }

    fn date(self, millis: i64, counts_from_1904: bool) -> Option<String> {
        let elapsed = TimeDelta::try_milliseconds(millis)?;
        // Excel counts a 29 February 1900 that never was.
        let (year, month, day) = match counts_from_1904 {
            true => (1904, 1, 1),
            false => (1899, 12, if elapsed.num_days() < 60 { 31 } else { 30 }),
        };
        let moment = NaiveDate::from_ymd_opt(year, month, day)?.and_time(NaiveTime::MIN).checked_add_signed(elapsed)?;
        let is_day = matches!(self, Self::Date) && moment.time() == NaiveTime::MIN;
        Some(if is_day { moment.date().to_string() } else { moment.to_string() })
    }
}

fn clock(millis: i64) -> String {
    let seconds = millis / 1000;
    let fraction = if millis % 1000 == 0 { String::new() } else { format!(".{:03}", millis % 1000) };
    format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
