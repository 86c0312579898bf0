//! Java's date and time patterns, such as `dd MMM yyyy HH:mm`, as Spark prints and reads them.

use super::calendar::{self, DAY, DAY_NAMES, Date, HOUR, MINUTE, MONTH_NAMES, SECOND, take_fraction, take_number};
use crate::error::{Error, Result};
use crate::types::Zone;
use crate::{bail, err};

pub struct Pattern(Vec<Item>);

enum Item {
    Literal(char),
    /// A pattern letter, and how many times it is repeated.
    Field(char, usize),
    /// A section in brackets, which the text need not have.
    Optional(Pattern),
}

/// Bounds the recursion over optional sections.
const MAX_SECTIONS: usize = 32;

impl Pattern {
    pub fn compile(text: &str) -> Result<Self> {
        // Java's names for zones are not those of the time zone database.
        if text.split('\'').step_by(2).any(|unquoted| unquoted.contains('z')) {
            return Err(Error::unsupported("the datetime pattern letter z"));
        }
        Self::for_reading(text)
    }

    pub fn for_reading(text: &str) -> Result<Self> {
        if text.matches('[').count() > MAX_SECTIONS {
            bail!(InvalidParameterValue, "the datetime pattern has too many optional sections");
        }
        Self::section(&mut text.chars().peekable())
    }

    fn section(chars: &mut std::iter::Peekable<std::str::Chars>) -> Result<Self> {
        let mut items = Vec::new();
        let mut quoted = false;
        while let Some(c) = chars.next() {
            match c {
                '\'' if chars.next_if_eq(&'\'').is_some() => items.push(Item::Literal(c)),
                '\'' => quoted = !quoted,
                _ if quoted => items.push(Item::Literal(c)),
                '[' => items.push(Item::Optional(Self::section(chars)?)),
                ']' => break,
                _ if c.is_ascii_alphabetic() => {
                    let count = 1 + std::iter::from_fn(|| chars.next_if_eq(&c)).count();
                    items.push(field(c, count)?);
                }
                _ => items.push(Item::Literal(c)),
            }
        }
        if quoted {
            bail!(InvalidParameterValue, "the datetime pattern has an unclosed quote");
        }
        Ok(Self(items))
    }

    pub fn format(&self, instant: i64, zone: Zone) -> String {
        let mut text = String::new();
        for item in &self.0 {
            match item {
                Item::Literal(c) => text.push(*c),
                Item::Field(letter, count) => text.push_str(&format_field(*letter, *count, instant, zone)),
                Item::Optional(section) => text.push_str(&section.format(instant, zone)),
            }
        }
        text
    }

    /// Reads a local time, and the zone if the text has one.
    pub fn parse(&self, text: &str) -> Result<(i64, Option<Zone>)> {
        let mut parsed = Parsed { rest: text, ..Parsed::default() };
        let local = parsed.read(self).filter(|()| parsed.rest.is_empty()).and_then(|()| parsed.local());
        local.map(|local| (local, parsed.zone)).ok_or_else(|| {
            err!(InvalidDatetimeFormat, "'{text}' does not match the datetime pattern")
                .hint("Use try_to_timestamp to get NULL for such values.")
        })
    }
}

fn field(letter: char, count: usize) -> Result<Item> {
    let most = match letter {
        'a' | 'F' => 1,
        'O' if count == 1 || count == 4 => 4,
        'd' | 'H' | 'h' | 'K' | 'k' | 'm' | 's' => 2,
        'V' if count == 2 => 2,
        'D' | 'z' => 3,
        'X' | 'x' | 'Z' => 5,
        'M' | 'L' | 'E' | 'G' | 'Q' | 'q' => 4,
        'y' => 6,
        'S' => 9,
        _ => 0,
    };
    if count > most {
        let error =
            err!(InvalidParameterValue, "'{}' is not valid in a datetime pattern", letter.to_string().repeat(count));
        return Err(error.hint("Patterns are Java's, as in 'yyyy-MM-dd HH:mm:ss'. Put other letters in single quotes."));
    }
    Ok(Item::Field(letter, count))
}

/// Three letters of a name, or all of it for four pattern letters.
fn name(full: &str, count: usize) -> &str {
    if count < 4 { &full[..3] } else { full }
}

fn format_field(letter: char, count: usize, instant: i64, zone: Zone) -> String {
    let local = zone.to_local(instant);
    let (days, time) = (local.div_euclid(DAY), local.rem_euclid(DAY));
    let (date, hour) = (Date::from_days(days), time / HOUR);
    let number = match letter {
        'y' if count == 2 => date.year.rem_euclid(100),
        'y' if count >= 4 && (date.year < 0 || date.year >= 10_i64.pow(count as u32)) => {
            return format!("{:+0width$}", date.year, width = count + 1);
        }
        'y' => date.year,
        'M' | 'L' if count > 2 => return name(MONTH_NAMES[date.month as usize - 1], count).to_owned(),
        'M' | 'L' => date.month,
        'Q' | 'q' if count > 3 => {
            return format!("{} quarter", ["1st", "2nd", "3rd", "4th"][date.quarter() as usize - 1]);
        }
        'Q' | 'q' if count > 2 => return format!("Q{}", date.quarter()),
        'Q' | 'q' => date.quarter(),
        'd' => date.day,
        'D' => date.day_of_year(),
        'F' => (date.day - 1) % 7 + 1,
        'H' => hour,
        'k' => (hour + 23) % 24 + 1,
        'K' => hour % 12,
        'h' => (hour + 11) % 12 + 1,
        'm' => time / MINUTE % 60,
        's' => time / SECOND % 60,
        'S' => return format!("{:06}000", time % SECOND)[..count].to_owned(),
        'E' => return name(DAY_NAMES[calendar::weekday(days) as usize], count).to_owned(),
        'a' => return (if hour < 12 { "AM" } else { "PM" }).to_owned(),
        'G' if count > 3 => return (if date.year > 0 { "Anno Domini" } else { "Before Christ" }).to_owned(),
        'G' => return (if date.year > 0 { "AD" } else { "BC" }).to_owned(),
        'V' => return zone.to_string(),
        _ => return format_offset(letter, count, zone.offset_seconds_at(instant)),
    };
    format!("{number:0count$}")
}

pub fn format_offset(letter: char, count: usize, seconds: i32) -> String {
    let (sign, hours, minutes) = (if seconds < 0 { '-' } else { '+' }, seconds.abs() / 3600, seconds.abs() / 60 % 60);
    match (letter, count) {
        ('X', _) | ('Z', 5) if seconds == 0 => "Z".to_owned(),
        ('O', _) | ('Z', 4) if seconds == 0 => "GMT".to_owned(),
        ('O', 1) if minutes == 0 => format!("GMT{sign}{hours}"),
        ('O', 1) => format!("GMT{sign}{hours}:{minutes:02}"),
        ('O' | 'Z', 4) => format!("GMT{sign}{hours:02}:{minutes:02}"),
        ('X' | 'x', 1) if minutes == 0 => format!("{sign}{hours:02}"),
        ('X' | 'x', 3) | (_, 5) => format!("{sign}{hours:02}:{minutes:02}"),
        _ => format!("{sign}{hours:02}{minutes:02}"),
    }
}

/// The fields read so far, and the text that is left.
#[derive(Clone, Copy, Default)]
struct Parsed<'a> {
    rest: &'a str,
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    hour: Option<i64>,
    hour_of_half: i64,
    afternoon: Option<bool>,
    minute: i64,
    second: i64,
    micros: i64,
    zone: Option<Zone>,
}

impl Parsed<'_> {
    fn read(&mut self, pattern: &Pattern) -> Option<()> {
        for item in &pattern.0 {
            match item {
                Item::Literal(c) => self.word([c.encode_utf8(&mut [0; 4]) as &str]).map(drop)?,
                Item::Field(letter, count) => self.read_field(*letter, *count)?,
                Item::Optional(section) => {
                    let mut attempt = *self;
                    if attempt.read(section).is_some() {
                        *self = attempt;
                    }
                }
            }
        }
        Some(())
    }

    fn read_field(&mut self, letter: char, count: usize) -> Option<()> {
        let rest = &mut self.rest;
        let mut number = |most: usize| take_number(rest, count, most.max(count));
        match letter {
            'y' if count == 2 => self.year = Some(2000 + number(2)?),
            'y' => self.year = Some(number(if count < 4 { 6 } else { count })?),
            'M' | 'L' if count > 2 => self.month = Some(self.word(MONTH_NAMES.map(|full| name(full, count)))? + 1),
            'M' | 'L' => self.month = Some(number(2)?),
            'd' => self.day = Some(number(2)?),
            'D' => self.day_of_year = Some(number(3)?),
            'H' => self.hour = Some(number(2)?),
            'k' => self.hour = Some(number(2).filter(|hour| (1..=24).contains(hour))? % 24),
            'K' => self.hour_of_half = number(2).filter(|hour| *hour < 12)?,
            'h' => self.hour_of_half = number(2).filter(|hour| (1..=12).contains(hour))? % 12,
            'm' => self.minute = number(2)?,
            's' => self.second = number(2)?,
            'S' if rest.starts_with(|c: char| c.is_ascii_digit()) => self.micros = take_fraction(rest, count),
            'a' => self.afternoon = Some(self.word(["AM", "PM"])? == 1),
            'V' | 'X' | 'x' | 'Z' | 'O' | 'z' => {
                let in_zone = |c: char| c.is_ascii_alphanumeric() || "+-:/_".contains(c);
                let (zone, after) = rest.split_at(rest.find(|c| !in_zone(c)).unwrap_or(rest.len()));
                (self.zone, self.rest) = (Some(Zone::parse(zone).ok()?), after);
            }
            _ => return None,
        }
        Some(())
    }

    /// Takes one of the words, in any case, and gives its index.
    fn word<const N: usize>(&mut self, words: [&str; N]) -> Option<i64> {
        let starts = |word: &&str| self.rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        let index = words.iter().position(starts)?;
        self.rest = &self.rest[words[index].len()..];
        Some(index as i64)
    }

    fn local(&self) -> Option<i64> {
        let mut date = Date::new(self.year.unwrap_or(1970), self.month.unwrap_or(1), self.day.unwrap_or(1))?;
        if let Some(day_of_year) = self.day_of_year {
            let found = Date::from_days(date.days() - date.day_of_year() + day_of_year);
            let agrees = self.month.is_none_or(|it| it == found.month) && self.day.is_none_or(|it| it == found.day);
            date = (found.year == date.year && agrees).then_some(found)?;
        }
        let hour = self.hour.unwrap_or(self.hour_of_half + if self.afternoon == Some(true) { 12 } else { 0 });
        if self.afternoon.is_some_and(|afternoon| afternoon != (hour >= 12)) {
            return None;
        }
        calendar::at_time(date.days(), calendar::time_of_day(hour, self.minute, self.second * SECOND + self.micros)?)
    }
}
