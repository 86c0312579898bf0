//! Dates and times in their usual spellings, without a pattern.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime};

use super::quick;

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    DayFirst,
    MonthFirst,
}

#[derive(Clone, Copy)]
pub struct Moment {
    pub local: NaiveDateTime,
    /// Seconds east of UTC.
    pub offset: Option<i32>,
}

#[derive(Clone, Copy)]
pub enum Day {
    Certain(NaiveDate),
    Only(Order, NaiveDate),
    Either { day_first: NaiveDate, month_first: NaiveDate },
}

/// What a text may mean.
#[derive(Clone, Copy)]
pub struct Reading {
    pub day: Day,
    pub time: Option<NaiveTime>,
    pub offset: Option<i32>,
    pub has_short_year: bool,
    /// Written with points, as is done only where the day comes first.
    pub is_dotted: bool,
    /// It is as likely a code or a version: `20240131`, `1.2.24`.
    pub is_weak: bool,
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

impl Reading {
    pub fn of(text: &str) -> Option<Self> {
        if !(6..=64).contains(&text.len()) {
            return None;
        }
        let mut rest = Rest(text.as_bytes());
        let mut reading = match text.as_bytes().get(..10).and_then(quick::date).and_then(NaiveDate::from_epoch_days) {
            Some(date) => {
                rest.0 = &rest.0[10..];
                Self::on(Day::Certain(date))
            }
            None => rest.date()?,
        };
        if !rest.0.is_empty() {
            if rest.one_of(b"Tt").is_none() && !rest.skip(b", ") {
                return None;
            }
            reading.time = Some(rest.time()?);
            rest.skip(b" ");
            reading.offset = if rest.0.is_empty() { None } else { Some(rest.offset()?) };
        }
        rest.0.is_empty().then_some(reading)
    }

    fn on(day: Day) -> Self {
        Self { day, time: None, offset: None, has_short_year: false, is_dotted: false, is_weak: false }
    }

    pub fn moment(&self, date: NaiveDate) -> Moment {
        let local = date.and_time(self.time.unwrap_or(NaiveTime::MIN));
        Moment { local, offset: self.offset }
    }
}

struct Rest<'a>(&'a [u8]);

impl Rest<'_> {
    fn date(&mut self) -> Option<Reading> {
        if self.name(&WEEKDAYS).is_some() {
            self.skip(b"., ");
        }
        if let Some(month) = self.name(&MONTHS) {
            self.skip(b".-/ ");
            let day = self.number(1..=2)?;
            self.ordinal();
            return self.skip(b",-/ ").then(|| self.named_date(month, day))?;
        }
        let (first, length) = self.digits()?;
        if length == 8 {
            let date = NaiveDate::from_ymd_opt((first / 10_000) as i32, first / 100 % 100, first % 100)?;
            return Some(Reading { is_weak: true, ..Reading::on(Day::Certain(date)) });
        }
        if length == 4 {
            let mark = self.one_of(b"-/.")?;
            let month = self.name(&MONTHS).or_else(|| self.number(1..=2))?;
            self.one_of(&[mark])?;
            return Some(Reading::on(Day::Certain(NaiveDate::from_ymd_opt(first as i32, month, self.number(1..=2)?)?)));
        }
        if length > 2 {
            return None;
        }
        self.ordinal();
        let mark = self.one_of(b"-/.");
        self.skip(b" ");
        if let Some(month) = self.name(&MONTHS) {
            self.skip(b".,-/ ");
            return self.named_date(month, first);
        }
        self.numeric_date(first, mark?)
    }

    fn named_date(&mut self, month: u32, day: u32) -> Option<Reading> {
        let (year, has_short_year) = self.year()?;
        Some(Reading { has_short_year, ..Reading::on(Day::Certain(NaiveDate::from_ymd_opt(year, month, day)?)) })
    }

    fn numeric_date(&mut self, first: u32, mark: u8) -> Option<Reading> {
        let second = self.number(1..=2)?;
        self.one_of(&[mark])?;
        self.skip(b" ");
        let (year, has_short_year) = self.year()?;
        let day = match (NaiveDate::from_ymd_opt(year, second, first), NaiveDate::from_ymd_opt(year, first, second)) {
            (Some(date), Some(_)) if first == second => Day::Certain(date),
            (Some(day_first), Some(month_first)) => Day::Either { day_first, month_first },
            (Some(date), None) => Day::Only(Order::DayFirst, date),
            (None, date) => Day::Only(Order::MonthFirst, date?),
        };
        let is_weak = has_short_year && mark != b'/';
        Some(Reading { has_short_year, is_dotted: mark == b'.', is_weak, ..Reading::on(day) })
    }

    /// Two digits stand for 1969 to 2068, as in POSIX.
    fn year(&mut self) -> Option<(i32, bool)> {
        match self.digits()? {
            (year, 4) => Some((year as i32, false)),
            (year, 2) => Some((year as i32 + if year < 69 { 2000 } else { 1900 }, true)),
            _ => None,
        }
    }

    fn time(&mut self) -> Option<NaiveTime> {
        let mut hour = self.number(1..=2)?;
        self.one_of(b":")?;
        let minute = self.number(2..=2)?;
        let (mut second, mut nanos) = (0, 0);
        if self.one_of(b":").is_some() {
            second = self.number(2..=2)?;
            if self.one_of(b".,").is_some() {
                let (fraction, length) = self.digits()?;
                nanos = fraction * 10u32.pow(9 - length as u32);
            }
        }
        // Recent versions of ICU put a narrow no-break space before AM and PM.
        let _ = self.skip(b" ") || self.word("\u{202f}");
        if let Some(half) = ["am", "pm"].iter().position(|half| self.word(half)) {
            hour = (hour <= 12).then_some(hour % 12 + 12 * half as u32)?;
        }
        NaiveTime::from_hms_nano_opt(hour, minute, second, nanos)
    }

    fn offset(&mut self) -> Option<i32> {
        if (self.word("z") || self.word("utc") || self.word("gmt")) && self.0.is_empty() {
            return Some(0);
        }
        let sign = if self.one_of(b"+-")? == b'-' { -1 } else { 1 };
        let (hours, minutes) = match self.digits()? {
            (both, 4) => (both / 100, both % 100),
            (hours, 1 | 2) if self.one_of(b":").is_some() => (hours, self.number(2..=2)?),
            (hours, 1 | 2) => (hours, 0),
            _ => return None,
        };
        (hours <= 18 && minutes < 60).then_some(sign * (hours * 3600 + minutes * 60) as i32)
    }

    /// One to nine digits, and how many they are.
    fn digits(&mut self) -> Option<(u32, usize)> {
        let length = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(length);
        self.0 = rest;
        (1..=9)
            .contains(&length)
            .then(|| (digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')), length))
    }

    fn number(&mut self, lengths: std::ops::RangeInclusive<usize>) -> Option<u32> {
        self.digits().filter(|(_, length)| lengths.contains(length)).map(|(number, _)| number)
    }

    /// Which of `names`, from 1, comes next: in full, or cut to three letters or more.
    fn name(&mut self, names: &[&str]) -> Option<u32> {
        let length = self.0.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
        let (word, rest) = self.0.split_at(length);
        let starts = |name: &&str| name.as_bytes().get(..length).is_some_and(|start| start.eq_ignore_ascii_case(word));
        let index = if length < 3 { None } else { names.iter().position(starts) }?;
        self.0 = rest;
        Some(index as u32 + 1)
    }

    fn ordinal(&mut self) {
        let _ = ["st", "nd", "rd", "th"].iter().any(|suffix| self.word(suffix));
    }

    fn word(&mut self, word: &str) -> bool {
        let found =
            self.0.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word.as_bytes()));
        found.map(|(_, rest)| self.0 = rest).is_some()
    }

    fn one_of(&mut self, marks: &[u8]) -> Option<u8> {
        let (mark, rest) = self.0.split_first().filter(|(mark, _)| marks.contains(mark))?;
        self.0 = rest;
        Some(*mark)
    }

    fn skip(&mut self, marks: &[u8]) -> bool {
        std::iter::from_fn(|| self.one_of(marks)).count() > 0
    }
}
