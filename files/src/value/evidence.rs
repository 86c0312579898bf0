//! Inference: the narrowest type that holds every value seen in a column, and loses no digit of any.

use std::net::Ipv4Addr;

use arrow_schema::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};

use super::habit::Votes;
use super::moment::{Day, Order, Reading};
use super::number::{Mark, Number, Readings};
use super::{Cell, Habit, Origin, Spelling, Time, is_null_word, quick, trimmed, truth_word};
use crate::columns::{STRING, timestamp};
use crate::error::shown;

const TEXT: u16 = 1;
const TRUTH: u16 = 1 << 1;
const DATE: u16 = 1 << 2;
const LOCAL: u16 = 1 << 3;
const INSTANT: u16 = 1 << 4;
const INT: u16 = 1 << 5;
const LONG: u16 = 1 << 6;
const HUGE: u16 = 1 << 7;
const FRACTION: u16 = 1 << 8;
/// NaN or an infinity, which only a double holds.
const NOT_FINITE: u16 = 1 << 9;
/// A number that a double would change.
const PRECISE: u16 = 1 << 10;
const TIMES: u16 = DATE | LOCAL | INSTANT;
const NUMBERS: u16 = INT | LONG | HUGE | FRACTION | NOT_FINITE | PRECISE;

#[derive(Clone, Default)]
pub struct Evidence {
    kinds: u16,
    /// A bit for each word for true or false that was seen.
    truths: u16,
    whole_digits: usize,
    scale: usize,
    pub(super) marks: Votes<Mark>,
    pub(super) orders: Votes<Order>,
    /// Whether values like `1.234`, `1,234` and `03/04/2024` were seen.
    doubtful_point: bool,
    doubtful_comma: bool,
    doubtful_order: bool,
    /// How many values had a type and how many were text, with the start of the first of those.
    typed: u64,
    texts: u64,
    first_text: String,
}

impl Evidence {
    pub fn has_text(&self) -> bool {
        self.kinds & TEXT != 0
    }

    pub fn see_text(&mut self) {
        self.kinds |= TEXT;
    }

    pub fn see(&mut self, cell: Cell<'_>, spelling: &Spelling) {
        let text = trimmed(cell.text);
        if text.is_empty() || spelling.null.as_deref() == Some(text) {
            return;
        }
        if cell.origin != Origin::Typed
            && let Some((time, _)) = spelling.by_pattern(text, Time::Date)
        {
            self.kinds |= [DATE, INSTANT, LOCAL][time as usize];
        } else if self.see_number(text, cell.origin) || self.see_moment(text) {
            self.typed += 1;
        } else if !self.see_word(text, spelling) {
            if self.texts == 0 {
                self.first_text = shown(text);
            }
            self.texts += 1;
            self.see_text();
        }
    }

    /// A quoted value that keeps a column of mostly numbers or dates from having their type.
    pub fn spoiler(&self) -> Option<&str> {
        (self.texts > 0 && self.typed > self.texts && self.kinds != TEXT).then_some(&self.first_text)
    }

    /// For a JSON string, which may be taken for a time and for nothing else.
    pub fn see_only_time(&mut self, cell: Cell<'_>, spelling: &Spelling) {
        let before = self.kinds;
        self.kinds = 0;
        self.see(cell, spelling);
        self.kinds = before | if self.kinds & TIMES == 0 { TEXT } else { self.kinds };
    }

    fn see_number(&mut self, text: &str, origin: Origin) -> bool {
        if let Some((digits, scale)) = quick::number(text.as_bytes(), origin == Origin::Typed)
            && text.len() <= 15
            && !quick::has_leading_zero(text.as_bytes())
        {
            self.kinds |= if scale > 0 { FRACTION } else { integer_kind(Some(digits.into())) };
            self.widen(text.len() - usize::from(text.starts_with('-')) - scale - usize::from(scale > 0), scale);
            if scale > 0 && origin != Origin::Typed {
                self.marks = self.marks.and(Votes::For(Mark::Point));
            }
            return true;
        }
        let readings = match origin {
            Origin::Typed => Number::read(text, Mark::Point).map_or(Readings::None, Readings::Plain),
            _ => Readings::of(text),
        };
        match readings {
            Readings::None => return false,
            Readings::Plain(number) => self.see_digits(&number, text),
            Readings::Only(_, number) if number.is_grouped && text.parse::<Ipv4Addr>().is_ok() => self.see_text(),
            Readings::Only(mark, number) => {
                self.marks = self.marks.and(Votes::For(mark));
                self.see_digits(&number, text);
            }
            Readings::Either(Mark::Point) => self.doubtful_point = true,
            Readings::Either(Mark::Comma) => self.doubtful_comma = true,
        }
        true
    }

    fn see_digits(&mut self, number: &Number, text: &str) {
        let is_whole = !number.has_fraction && number.exponent.is_none();
        let is_phone_number = is_whole && text.starts_with('+') && number.whole_digits() > 6;
        if number.has_leading_zero() || is_phone_number || text.ends_with(['.', ',']) {
            return self.see_text();
        }
        self.kinds |= if is_whole { integer_kind(number.scaled(0)) } else { FRACTION };
        // A long id that a double happens to hold would still be printed rounded.
        if (is_whole && number.whole_digits() > 15) || !number.fits_double() {
            self.kinds |= PRECISE;
        }
        self.widen(number.whole_digits(), number.scale());
    }

    fn widen(&mut self, whole_digits: usize, scale: usize) {
        self.whole_digits = self.whole_digits.max(whole_digits);
        self.scale = self.scale.max(scale);
    }

    fn see_moment(&mut self, text: &str) -> bool {
        let Some(reading) = Reading::of(text) else { return false };
        match reading.day {
            Day::Certain(_) => {}
            Day::Only(order, _) => self.orders = self.orders.and(Votes::For(order)),
            Day::Either { .. } => self.doubtful_order |= !reading.is_dotted,
        }
        self.kinds |= match (reading.time, reading.offset) {
            (None, _) if reading.is_weak => TEXT,
            (None, _) => DATE,
            (_, None) => LOCAL,
            _ => INSTANT,
        };
        true
    }

    fn see_word(&mut self, text: &str, spelling: &Spelling) -> bool {
        if self.has_text() {
            return false;
        }
        if let Some(index) = truth_word(text) {
            self.kinds |= TRUTH;
            self.truths |= 1 << index;
        } else if spelling.float_word(text).is_some() {
            self.kinds |= NOT_FINITE;
        } else {
            return is_null_word(text);
        }
        true
    }

    /// Applies its file's habit to the doubtful values. Says whether any is still in doubt.
    pub fn settle(&mut self, habit: Habit) -> bool {
        if self.marks == Votes::Split || self.orders == Votes::Split {
            self.see_text();
        }
        let mut is_in_doubt = self.doubtful_order && habit.order == Votes::None;
        for (seen, is_doubtful) in [(Mark::Point, self.doubtful_point), (Mark::Comma, self.doubtful_comma)] {
            if is_doubtful {
                let mark = habit.decimal_mark(seen);
                is_in_doubt |= mark.is_none();
                let is_fraction = mark.is_none_or(|mark| mark == seen);
                self.kinds |= if is_fraction { FRACTION } else { INT };
                self.widen(if is_fraction { 3 } else { 6 }, if is_fraction { 3 } else { 0 });
            }
        }
        is_in_doubt && !self.has_text()
    }

    /// Adds another file's column, once that is settled.
    pub fn merge(&mut self, other: &Self) {
        self.kinds |= other.kinds;
        self.truths |= other.truths;
        self.widen(other.whole_digits, other.scale);
    }

    /// With `leaves_room`, a type that is likely to hold values that were not seen.
    pub fn data_type(&self, spelling: &Spelling, leaves_room: bool) -> DataType {
        let has = |kinds| self.kinds & kinds != 0;
        let has_only = |kinds: u16| has(kinds) && !has(!kinds);
        match self.kinds {
            // A column of N or NO alone may be anything.
            TRUTH if self.truths < 4 || self.truths & (self.truths >> 1) & 0x5555 != 0 => DataType::Boolean,
            DATE if spelling.prefers_date => DataType::Date32,
            _ if has_only(TIMES) && (has(INSTANT) || spelling.prefers_instants) => timestamp(),
            _ if has_only(TIMES) => DataType::Timestamp(TimeUnit::Microsecond, None),
            INT if !leaves_room => DataType::Int32,
            _ if has_only(INT | LONG | PRECISE) => DataType::Int64,
            _ if !has_only(NUMBERS) => STRING,
            _ => match self.decimal(leaves_room).filter(|_| !has(NOT_FINITE)) {
                Some(decimal) if has(PRECISE) || spelling.prefers_decimal => decimal,
                _ if has(PRECISE) => STRING,
                _ => DataType::Float64,
            },
        }
    }

    fn decimal(&self, leaves_room: bool) -> Option<DataType> {
        let needed = u8::try_from(self.whole_digits + self.scale).ok().filter(|p| *p <= DECIMAL128_MAX_PRECISION)?;
        let precision = if leaves_room { DECIMAL128_MAX_PRECISION } else { needed.max(1) };
        Some(DataType::Decimal128(precision, self.scale as i8))
    }
}

fn integer_kind(value: Option<i128>) -> u16 {
    match value {
        Some(value) if i32::try_from(value).is_ok() => INT,
        Some(value) if i64::try_from(value).is_ok() => LONG,
        _ => HUGE,
    }
}
