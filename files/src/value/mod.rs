//! Single values as people spell them: what type a column of them has, and each as that type.
//!
//! A text that can be read in two ways, such as `1,234` or `03/04/2024`, is read by its column's [`Habit`], which
//! comes from an option or from the rest of its file. Without one it is refused.

mod cell;
mod column;
mod evidence;
mod habit;
mod moment;
mod number;
mod problem;
mod quick;

use std::sync::Arc;

pub use column::Column;
pub use evidence::Evidence;
pub use habit::{Habit, Habits, Locale, Points};
pub use problem::Problem;

use crate::{Calendar, Pattern, Result};
use moment::{Moment, Order, Reading};

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub text: &'a str,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// A cell without quotes, whose outer spaces are stray.
    Bare,
    Quoted,
    /// A JSON string, which is never NULL as a string.
    String,
    /// A value that its format stores with a type, written in the standard way.
    Typed,
}

/// The options that bear on single values.
pub struct Spelling {
    pub locale: Locale,
    pub null: Option<String>,
    pub empty: Option<String>,
    /// Words for NaN and the infinities.
    pub floats: Vec<(String, f64)>,
    pub trims_start: Option<bool>,
    pub trims_end: Option<bool>,
    /// Whether the NULL of a database dump is NULL in a string column too.
    pub has_null_in_text: bool,
    pub prefers_decimal: bool,
    pub prefers_date: bool,
    pub prefers_instants: bool,
    calendar: Arc<dyn Calendar>,
    patterns: Vec<(Time, Pattern)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Time {
    Date,
    Instant,
    Local,
}

impl Spelling {
    pub fn new(calendar: Arc<dyn Calendar>) -> Self {
        Self {
            locale: Locale::default(),
            null: None,
            empty: None,
            floats: Vec::new(),
            trims_start: None,
            trims_end: None,
            has_null_in_text: false,
            prefers_decimal: false,
            prefers_date: true,
            prefers_instants: false,
            calendar,
            patterns: Vec::new(),
        }
    }

    /// A pattern also settles the order of day and month in values that it does not match.
    pub fn set_patterns(&mut self, date: Option<String>, instant: Option<String>, local: Option<String>) -> Result<()> {
        for (time, pattern) in [(Time::Date, date), (Time::Local, local), (Time::Instant, instant)] {
            let Some(pattern) = pattern else { continue };
            self.patterns.push((time, self.calendar.pattern(&pattern)?));
            match pattern.chars().find(|letter| matches!(letter, 'd' | 'M' | 'y')) {
                Some('d') => self.locale.order = Some(Order::DayFirst),
                Some('M') => self.locale.order = Some(Order::MonthFirst),
                _ => {}
            }
        }
        Ok(())
    }

    /// Tries the pattern for `wanted` before the others.
    fn by_pattern(&self, text: &str, wanted: Time) -> Option<(Time, Moment)> {
        let of = |is_wanted| self.patterns.iter().filter(move |(time, _)| (*time == wanted) == is_wanted);
        of(true)
            .chain(of(false))
            .find_map(|(time, pattern)| pattern(text).map(|(local, offset)| (*time, Moment { local, offset })))
    }

    fn float_word(&self, text: &str) -> Option<f64> {
        if let Some((_, value)) = self.floats.iter().find(|(word, _)| word == text) {
            return Some(*value);
        }
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        is_any_of(unsigned, &["nan", "inf", "infinity"]).then(|| text.parse().ok()).flatten()
    }
}

fn is_any_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// These mean NULL among numbers, dates and booleans. Among strings they are text: NA is Namibia.
pub fn is_null_word(text: &str) -> bool {
    is_any_of(
        text,
        &["null", "na", "n/a", "n.a.", "#n/a", "<na>", "nat", "none", "nil", "(null)", "\\n", "-", "--", "–", "—"],
    )
}

/// Pairs of words for false and true.
const TRUTHS: [&str; 12] = ["false", "true", "no", "yes", "n", "y", "f", "t", "falsch", "wahr", "faux", "vrai"];

fn truth_word(text: &str) -> Option<usize> {
    TRUTHS.iter().position(|word| word.eq_ignore_ascii_case(text))
}

/// Whether a trimmed text is a number or a date, and so is unlikely to be a column's name.
pub fn looks_like_data(text: &str) -> bool {
    number::is_number(text) || Reading::of(text).is_some()
}

pub fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')
}

#[inline]
fn may_have_spaces(text: &str) -> bool {
    let is_plain = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
    !(is_plain(text.as_bytes().first()) && is_plain(text.as_bytes().last()))
}

#[inline]
pub fn trimmed(text: &str) -> &str {
    if may_have_spaces(text) { text.trim_matches(is_space) } else { text }
}
