//! The templates of `to_char`, `to_date` and `to_timestamp` for dates and times, such as `FMDay, DD Mon YYYY HH24:MI`.

use std::collections::HashMap;

use chrono::TimeZone;

use super::field::JULIAN_EPOCH;
use crate::error::{Error, Result};
use crate::functions::calendar::{self, DAY, DAY_NAMES, Date, HOUR, MINUTE, MONTH_NAMES, SECOND, thursday, weekday};
use crate::types::Zone;
use crate::{bail, err};

/// Each pattern comes before any that it starts with.
const PATTERNS: &str = "A.D. A.M. AD AM B.C. BC CC DAY DDD DD DY D FF1 FF2 FF3 FF4 FF5 FF6 FX HH24 HH12 HH IDDD ID IW \
    IYYY IYY IY I J MI MM MONTH MON MS OF P.M. PM Q RM SSSSS SSSS SS TZH TZM TZ US WW W Y,YYY YYYY YYY YY Y";
const CAPITALIZED: [&str; 4] = ["Day", "Dy", "Month", "Mon"];
const ROMAN_MONTHS: [&str; 12] = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"];

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Upper,
    Lower,
    Capitalized,
}

enum Item {
    Literal(char),
    Field { pattern: &'static str, case: Case, unpadded: bool, ordinal: Option<Case> },
}

pub struct Template(Vec<Item>);

/// A timestamp on the calendar, or an interval taken apart in the same way.
pub struct Moment {
    date: Date,
    time: i64,
    is_interval: bool,
    /// With the instant.
    zone: Option<(Zone, i64)>,
}

impl Moment {
    pub fn of(micros: i64, zone: Option<Zone>) -> Self {
        let local = zone.map_or(micros, |zone| zone.to_local(micros));
        let (date, time) = (Date::from_days(local.div_euclid(DAY)), local.rem_euclid(DAY));
        Self { date, time, is_interval: false, zone: zone.map(|zone| (zone, micros)) }
    }

    pub fn of_interval([months, day, time]: [i64; 3]) -> Self {
        Self { date: Date { year: months / 12, month: months % 12, day }, time, is_interval: true, zone: None }
    }

    fn offset(&self) -> i64 {
        self.zone.map_or(0, |(zone, instant)| zone.offset_seconds_at(instant).into())
    }

    /// A numeric field, and the digits that it is padded to.
    fn number(&self, pattern: &str) -> Option<(i64, usize)> {
        let Self { date, time, .. } = *self;
        let of_era = |year: i64| if year <= 0 && !self.is_interval { 1 - year } else { year };
        let last_digits = |year: i64| (of_era(year) % 10_i64.pow(pattern.len() as u32), pattern.len());
        Some(match pattern {
            "HH24" => (time / HOUR, 2),
            "HH12" | "HH" => ((time / HOUR + 11) % 12 + 1, 2),
            "MI" => (time / MINUTE % 60, 2),
            "SS" => (time / SECOND % 60, 2),
            "SSSS" | "SSSSS" => (time / SECOND, 0),
            "YYYY" => (of_era(date.year), 4),
            "YYY" | "YY" | "Y" => last_digits(date.year),
            "MM" => (date.month, 2),
            "DD" => (date.day, 2),
            _ if self.is_interval => return None,
            "DDD" => (date.day_of_year(), 3),
            "D" => ((weekday(date.days()) + 1) % 7 + 1, 0),
            "ID" => (weekday(date.days()) + 1, 0),
            "IDDD" => ((thursday(date.days()).day_of_year() - 1) / 7 * 7 + weekday(date.days()) + 1, 3),
            "W" => ((date.day + 6) / 7, 0),
            "WW" => ((date.day_of_year() + 6) / 7, 2),
            "IW" => ((thursday(date.days()).day_of_year() + 6) / 7, 2),
            "IYYY" => (of_era(thursday(date.days()).year), 4),
            "IYY" | "IY" | "I" => last_digits(thursday(date.days()).year),
            "Q" => (date.quarter(), 0),
            "CC" => (if date.year > 0 { (date.year + 99) / 100 } else { date.year / 100 - 1 }, 2),
            "J" => (date.days() + JULIAN_EPOCH, 0),
            _ => return None,
        })
    }

    /// Any other field, and the characters that it is padded to.
    fn word(&self, pattern: &str) -> Result<(String, usize)> {
        let dotted = |word: &str| {
            word.chars().flat_map(|c| [c].into_iter().chain(pattern.contains('.').then_some('.'))).collect()
        };
        let (sign, offset) = (if self.offset() < 0 { '-' } else { '+' }, self.offset().abs() / 60);
        let month = (self.date.month - 1).rem_euclid(12) as usize;
        Ok(match pattern {
            "AM" | "PM" | "A.M." | "P.M." => (dotted(if self.time % DAY < 12 * HOUR { "AM" } else { "PM" }), 0),
            "FX" => (String::new(), 0),
            _ if let Some(digits) = fraction_digits(pattern) => {
                (format!("{:06}", (self.time % SECOND).abs())[..digits].to_owned(), 0)
            }
            _ if self.is_interval => bail!(InvalidDatetimeFormat, "invalid format specification for an interval value"),
            "AD" | "BC" | "A.D." | "B.C." => (dotted(if self.date.year > 0 { "AD" } else { "BC" }), 0),
            "MONTH" => (MONTH_NAMES[month].to_owned(), 9),
            "MON" => (MONTH_NAMES[month][..3].to_owned(), 0),
            "RM" => (ROMAN_MONTHS[month].to_owned(), 4),
            "DAY" => (DAY_NAMES[weekday(self.date.days()) as usize].to_owned(), 9),
            "DY" => (DAY_NAMES[weekday(self.date.days()) as usize][..3].to_owned(), 0),
            "Y,YYY" => (format!("{},{:03}", self.date.year / 1000, self.date.year % 1000), 0),
            "TZM" => (format!("{:02}", offset % 60), 0),
            "OF" if offset % 60 != 0 => (format!("{sign}{:02}:{:02}", offset / 60, offset % 60), 0),
            "OF" | "TZH" => (format!("{sign}{:02}", offset / 60), 0),
            _ => match self.zone {
                Some((Zone::Named(zone), instant)) => {
                    let time = chrono::DateTime::from_timestamp_micros(instant).unwrap_or_default();
                    (zone.offset_from_utc_datetime(&time.naive_utc()).to_string(), 0)
                }
                Some((zone, _)) => (zone.to_string(), 0),
                None => (String::new(), 0),
            },
        })
    }
}

fn fraction_digits(pattern: &str) -> Option<usize> {
    match pattern {
        "MS" => Some(3),
        "US" => Some(6),
        _ => pattern.strip_prefix("FF")?.parse().ok(),
    }
}

pub fn ordinal_suffix(number: i64) -> &'static str {
    match (number.abs() % 100, number.abs() % 10) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    }
}

impl Case {
    fn apply(self, text: &str) -> String {
        match self {
            Self::Upper => text.to_ascii_uppercase(),
            Self::Lower => text.to_ascii_lowercase(),
            Self::Capitalized => text.to_owned(),
        }
    }

    /// Takes a keyword, all in capitals or all in small letters, off the front of the text.
    fn take(text: &mut &str, keyword: &str) -> Option<Self> {
        let (case, rest) = [Self::Upper, Self::Lower]
            .into_iter()
            .find_map(|case| Some((case, text.strip_prefix(&case.apply(keyword))?)))?;
        *text = rest;
        Some(case)
    }
}

impl Template {
    pub fn compile(mut text: &str) -> Result<Self> {
        let (text, mut items) = (&mut text, Vec::new());
        while !text.is_empty() {
            let unpadded = Case::take(text, "FM").or_else(|| Case::take(text, "TM")).is_some();
            let capitalized = CAPITALIZED.iter().find(|word| text.starts_with(**word));
            let found = PATTERNS.split(' ').find_map(|pattern| match capitalized {
                Some(word) => word.eq_ignore_ascii_case(pattern).then(|| {
                    *text = &text[word.len()..];
                    (pattern, Case::Capitalized)
                }),
                None => Case::take(text, pattern).map(|case| (pattern, case)),
            });
            match found {
                Some((pattern, case)) => {
                    items.push(Item::Field { pattern, case, unpadded, ordinal: Case::take(text, "TH") });
                }
                None => items.extend(take_literal(text).chars().map(Item::Literal)),
            }
        }
        Ok(Self(items))
    }

    pub fn write(&self, moment: &Moment) -> Result<String> {
        let mut out = String::new();
        for item in &self.0 {
            match *item {
                Item::Literal(character) => out.push(character),
                Item::Field { pattern, case, unpadded, ordinal } => match moment.number(pattern) {
                    Some((number, width)) => {
                        let width = if unpadded { 0 } else { width + usize::from(number < 0) };
                        out.push_str(&format!("{number:0width$}"));
                        out.extend(ordinal.map(|case| case.apply(ordinal_suffix(number))));
                    }
                    None => {
                        let (word, width) = moment.word(pattern)?;
                        out.push_str(&format!("{:1$}", case.apply(&word), if unpadded { 0 } else { width }));
                    }
                },
            }
        }
        Ok(out)
    }

    /// A local time, and its offset if the text has one.
    pub fn read(&self, whole: &str) -> Result<(i64, Option<Zone>)> {
        let (text, mut fields) = (&mut { whole }, HashMap::new());
        let is_separator = |c: char| !c.is_alphanumeric();
        for (index, item) in self.0.iter().enumerate() {
            if text.is_empty() {
                break;
            }
            let next = self.0.get(index + 1);
            match *item {
                // A minus sign before an offset is not a separator.
                Item::Literal(_)
                    if text.starts_with('-') && matches!(next, Some(Item::Field { pattern: "TZH", .. })) => {}
                Item::Literal(c) if is_separator(c) => {
                    *text = if c == ' ' { text } else { text.trim_start() };
                    *text = text.strip_prefix(is_separator).unwrap_or(text);
                }
                Item::Literal(_) => *text = text.strip_prefix(|_| true).unwrap_or(text),
                Item::Field { pattern: "FX", .. } => {}
                Item::Field { pattern, ordinal, .. } => {
                    *text = text.trim_start();
                    let is_packed = ordinal.is_none() && next.is_some_and(Item::starts_with_digit);
                    let invalid = || err!(InvalidDatetimeFormat, "invalid value \"{whole}\" for \"{pattern}\"");
                    let (name, value) = take_field(text, pattern, is_packed)?.ok_or_else(invalid)?;
                    fields.insert(name, value);
                    *text = text.get(if ordinal.is_some() { 2 } else { 0 }..).unwrap_or_default();
                }
            }
        }
        assemble(&fields).ok_or_else(|| err!(DatetimeFieldOverflow, "date/time field value out of range: \"{whole}\""))
    }
}

impl Item {
    fn starts_with_digit(&self) -> bool {
        match self {
            Self::Literal(character) => character.is_ascii_digit(),
            Self::Field { pattern, .. } => {
                fraction_digits(pattern).is_some() || Moment::of(0, None).number(pattern).is_some()
            }
        }
    }
}

/// Takes a character, or some text in double quotes.
pub fn take_literal(text: &mut &str) -> String {
    let (mut characters, mut literal) = (text.chars(), String::new());
    match characters.next() {
        Some('"') => {
            while let Some(c) = characters.next().filter(|c| *c != '"') {
                literal.extend(if c == '\\' { characters.next() } else { Some(c) });
            }
        }
        Some('\\') if characters.as_str().starts_with('"') => literal.extend(characters.next()),
        other => literal.extend(other),
    }
    *text = characters.as_str();
    literal
}

/// The name that a field's value is kept under, and the value. Before another number it has only its usual digits.
fn take_field(text: &mut &str, pattern: &'static str, is_packed: bool) -> Result<Option<(&'static str, i64)>> {
    let mut among = |name, words: &[&str], length: usize| {
        let words = words.iter().map(|word| &word[..length.min(word.len())]).zip(1..);
        let (word, number) = words
            .into_iter()
            .find(|(word, _)| text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word)))?;
        *text = &text[word.len()..];
        Some((name, number))
    };
    Ok(match pattern {
        "MONTH" => among("MM", &MONTH_NAMES, usize::MAX),
        "MON" => among("MM", &MONTH_NAMES, 3),
        "DAY" => among("DAY", &DAY_NAMES, usize::MAX),
        "DY" => among("DAY", &DAY_NAMES, 3),
        "AM" | "PM" => among("half", &["AM", "PM"], 2),
        "A.M." | "P.M." => among("half", &["A.M.", "P.M."], 4),
        "AD" | "BC" => among("era", &["AD", "BC"], 2),
        "A.D." | "B.C." => among("era", &["A.D.", "B.C."], 4),
        "TZM" => calendar::take_number(text, 1, 2).map(|minutes| (pattern, minutes)),
        "TZH" => {
            let is_west = !calendar::take_char(text, '+') && calendar::take_char(text, '-');
            calendar::take_number(text, 1, 2).map(|hours| (if is_west { "west" } else { "east" }, hours))
        }
        "TZ" | "OF" | "RM" | "CC" | "Y,YYY" | "W" | "IDDD" | "IYY" | "IY" | "I" => {
            return Err(Error::unsupported(format_args!("reading the pattern {pattern}")));
        }
        _ if let Some(digits) = fraction_digits(pattern) => {
            Some(("US", calendar::take_fraction(text, if is_packed { digits } else { usize::MAX })))
        }
        _ => {
            let width = Moment::of(0, None).number(pattern).map_or(1, |(_, width)| width.max(1));
            let before = text.len();
            calendar::take_number(text, 1, if is_packed { width } else { 9 }).map(|number| match pattern {
                // A short year is the one nearest to 2020.
                "YYY" | "YY" | "Y" if before - text.len() < 4 => (
                    "YYYY",
                    number
                        + [(70, 2000), (100, 1900), (520, 2000)]
                            .iter()
                            .find(|(below, _)| number < *below)
                            .map_or(1000, |it| it.1),
                ),
                "YYY" | "YY" | "Y" => ("YYYY", number),
                "HH" => ("HH12", number),
                "SSSSS" => ("SSSS", number),
                _ => (pattern, number),
            })
        }
    })
}

fn assemble(fields: &HashMap<&str, i64>) -> Option<(i64, Option<Zone>)> {
    let get = |name| fields.get(name).copied();
    let or_one = |name| get(name).filter(|value| *value != 0).unwrap_or(1);
    let year = get("YYYY").or(get("IYYY")).unwrap_or(0);
    let year = if get("era") == Some(2) { 1 - year } else { year };
    let new_year = Date::new(year, 1, 1)?.days();
    let days = match (get("J"), get("IW"), get("DDD"), get("WW")) {
        (Some(julian), ..) => julian - JULIAN_EPOCH,
        (_, Some(week), ..) => {
            new_year + 3 - weekday(new_year + 3) + (week - 1) * 7 + get("ID").or(get("DAY")).unwrap_or(1) - 1
        }
        (_, _, Some(day), _) => Some(new_year + day - 1).filter(|days| Date::from_days(*days).year == year)?,
        (_, _, _, Some(week)) => new_year + (week - 1) * 7,
        _ => Date::new(year, or_one("MM"), or_one("DD"))?.days(),
    };
    let hour = get("HH24").or(get("HH12"));
    let hour = match hour.filter(|_| get("HH12").or(get("half")).is_some()) {
        Some(hour @ 1..=12) => hour % 12 + if get("half") == Some(2) { 12 } else { 0 },
        Some(_) => return None,
        None => hour.unwrap_or(0),
    };
    let [minute, second, micros, since_midnight] = ["MI", "SS", "US", "SSSS"].map(|name| get(name).unwrap_or(0));
    let time = calendar::time_of_day(hour, minute, second * SECOND + micros)? + since_midnight * SECOND;
    let offset = |hours: i64| (hours * 3600 + get("TZM").unwrap_or(0) * 60) as i32;
    let zone = get("east").map(offset).or(get("west").map(|hours| -offset(hours))).map(Zone::Fixed);
    Some((calendar::at_time(days, time)?, zone))
}
