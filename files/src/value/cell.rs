//! One cell as a value of a given type, in any of its spellings. Nothing is cut off or rounded without a word.

use chrono::{NaiveTime, Timelike};

use super::habit::Votes;
use super::moment::{Day, Moment, Order, Reading};
use super::number::{Mark, Number, Readings};
use super::{Cell, Habit, Origin, Problem, Spelling, Time, is_any_of, is_space, quick, trimmed, truth_word};
use crate::error::shown;
use crate::reader::Visit;

/// What was assumed of a column's values. The user is told each once.
#[derive(Clone, Copy)]
pub enum Guess {
    NullWord,
    Spaces,
    DecimalComma,
    Thousands,
    DayFirst,
    MonthFirst,
    ShortYear,
    Nanoseconds,
}

impl Guess {
    fn notice(self) -> &'static str {
        match self {
            Self::NullWord => "words such as NULL, NA and - are read as NULL",
            Self::Spaces => "spaces around values are dropped",
            Self::DecimalComma => "numbers are read with a decimal comma",
            Self::Thousands => "numbers are read with thousands separators",
            Self::DayFirst => "dates are read with the day first",
            Self::MonthFirst => "dates are read with the month first",
            Self::ShortYear => "two-digit years are read as 1969 to 2068",
            Self::Nanoseconds => "times are cut to microseconds",
        }
    }
}

/// Reads one column's cells in any of their spellings.
pub struct CellReader<'a> {
    name: String,
    pub spelling: &'a Spelling,
    pub visit: &'a Visit,
    pub is_declared: bool,
    habit: Option<Habit>,
    /// Whether `1.234` is known to be a fraction.
    pub trusts_point: bool,
    told: u8,
}

impl<'a> CellReader<'a> {
    pub fn new(name: &str, is_declared: bool, visit: &'a Visit) -> Self {
        let (name, spelling) = (name.to_owned(), &visit.reader.setup.spelling);
        Self { name, spelling, visit, is_declared, habit: None, trusts_point: false, told: 0 }
    }

    pub fn string<'t>(&mut self, cell: Cell<'t>) -> Option<&'t str>
    where
        'a: 't,
    {
        let (spelling, mut text) = (self.spelling, cell.text);
        match cell.origin {
            Origin::String | Origin::Typed => return (!self.is_given_null(cell)).then_some(text),
            Origin::Quoted if text.is_empty() => {
                let is_null_another_text = spelling.null.as_ref().is_some_and(|null| !null.is_empty());
                return spelling.empty.as_deref().or(is_null_another_text.then_some(""));
            }
            Origin::Quoted => {}
            Origin::Bare => {
                if spelling.trims_start != Some(false) {
                    text = text.trim_start_matches(is_space);
                }
                if spelling.trims_end != Some(false) {
                    text = text.trim_end_matches(is_space);
                }
                if text.len() < cell.text.len() && spelling.trims_start.or(spelling.trims_end).is_none() {
                    self.tell(Guess::Spaces);
                }
                if spelling.has_null_in_text && is_dumped_null(text) {
                    self.tell(Guess::NullWord);
                    return None;
                }
            }
        }
        (!text.is_empty() && !self.is_given_null(cell)).then_some(text)
    }

    pub fn is_given_null(&self, cell: Cell<'_>) -> bool {
        self.spelling.null.as_deref().is_some_and(|null| null == cell.text || null == trimmed(cell.text))
    }

    fn number(&mut self, cell: Cell<'_>) -> Result<Number, Problem> {
        let read = |mark| Number::read(cell.text, mark).ok_or(Problem::NotOfType);
        if cell.origin == Origin::Typed {
            return read(Mark::Point);
        }
        let (mark, number) = match Readings::of(cell.text) {
            Readings::None => return Err(Problem::NotOfType),
            Readings::Plain(number) | Readings::Only(Mark::Point, number) => (Mark::Point, number),
            // Any `1.234` before it has been read as a fraction, perhaps wrongly.
            Readings::Only(Mark::Comma, _) if self.habit()?.mark_at_point == Votes::For(Mark::Point) => {
                return Err(Problem::OtherMark);
            }
            Readings::Only(mark, number) => (mark, number),
            Readings::Either(seen) => {
                let mark = self.habit()?.decimal_mark(seen).ok_or(Problem::AmbiguousNumber)?;
                (mark, read(mark)?)
            }
        };
        if !self.is_declared && number.has_leading_zero() {
            return Err(Problem::LosesDigits);
        }
        if self.spelling.locale.mark.is_none() {
            if mark == Mark::Comma && number.has_fraction {
                self.tell(Guess::DecimalComma);
            }
            if number.is_grouped {
                self.tell(Guess::Thousands);
            }
        }
        Ok(number)
    }

    pub fn scaled(&mut self, cell: Cell<'_>, scale: i32) -> Result<i128, Problem> {
        let number = self.number(cell)?;
        number.scaled(scale).ok_or(if number.fits_scale(scale) { Problem::OutOfRange } else { Problem::LosesDigits })
    }

    pub fn double(&mut self, cell: Cell<'_>) -> Result<f64, Problem> {
        if let Some(value) = self.spelling.float_word(cell.text) {
            return Ok(value);
        }
        // What programs print: too many digits for the quick way, and too many after the point to be thousands.
        let point = cell.text.bytes().take(16).position(|byte| byte == b'.');
        if point.is_some_and(|point| cell.text.len() - point > 4 && (self.is_declared || cell.text.len() <= 24))
            && !quick::has_leading_zero(cell.text.as_bytes())
            && let Ok(value) = lexical_core::parse::<f64>(cell.text.as_bytes())
            && value.is_normal()
        {
            return Ok(value);
        }
        let number = self.number(cell)?;
        let value = number.float::<f64>().filter(|value| value.is_finite() && (*value != 0.0 || number.is_zero()));
        let value = value.ok_or(Problem::OutOfRange)?;
        if self.is_declared || number.fits_double() { Ok(value) } else { Err(Problem::LosesDigits) }
    }

    pub fn float(&mut self, cell: Cell<'_>) -> Result<f32, Problem> {
        let double = self.double(cell)?;
        let float = double as f32;
        if float.is_finite() != double.is_finite() || (float == 0.0) != (double == 0.0) {
            return Err(Problem::OutOfRange);
        }
        let is_kept = || double.is_nan() || f64::from(float) == double || float.to_string().parse() == Ok(double);
        if self.is_declared || is_kept() { Ok(float) } else { Err(Problem::LosesDigits) }
    }

    /// Days or microseconds since the epoch.
    pub fn time(&mut self, cell: Cell<'_>, time: Time) -> Result<i64, Problem> {
        let Moment { local, offset } = match self.spelling.by_pattern(cell.text, time) {
            Some((_, moment)) => moment,
            None => self.moment(cell.text)?,
        };
        if !local.nanosecond().is_multiple_of(1000) {
            self.tell(Guess::Nanoseconds);
        }
        let micros = local.and_utc().timestamp_micros();
        match (time, offset) {
            (Time::Date, _) if local.time() != NaiveTime::MIN => Err(Problem::LosesTime),
            (Time::Date, _) => Ok(local.date().to_epoch_days().into()),
            (Time::Local, None | Some(0)) => Ok(micros),
            (Time::Local, Some(_)) => Err(Problem::LosesOffset),
            (Time::Instant, Some(offset)) => Ok(micros - i64::from(offset) * 1_000_000),
            (Time::Instant, None) => self.spelling.calendar.to_instant(local).ok_or(Problem::OutOfRange),
        }
    }

    fn moment(&mut self, text: &str) -> Result<Moment, Problem> {
        let reading = Reading::of(text).ok_or(Problem::NotOfType)?;
        if reading.has_short_year {
            self.tell(Guess::ShortYear);
        }
        let (order, date) = match reading.day {
            Day::Certain(date) => return Ok(reading.moment(date)),
            Day::Only(order, date) => match self.order()? {
                Votes::For(expected) if expected != order => return Err(Problem::OtherOrder),
                _ => (order, date),
            },
            Day::Either { day_first, month_first } => match self.order()? {
                Votes::For(Order::MonthFirst) => (Order::MonthFirst, month_first),
                Votes::For(Order::DayFirst) => (Order::DayFirst, day_first),
                Votes::None if reading.is_dotted => (Order::DayFirst, day_first),
                _ => return Err(Problem::AmbiguousDate),
            },
        };
        if self.spelling.locale.order.is_none() {
            self.tell(if order == Order::DayFirst { Guess::DayFirst } else { Guess::MonthFirst });
        }
        Ok(reading.moment(date))
    }

    fn order(&mut self) -> Result<Votes<Order>, Problem> {
        self.spelling.locale.order.map_or_else(|| Ok(self.habit()?.order), |order| Ok(Votes::For(order)))
    }

    fn habit(&mut self) -> Result<Habit, Problem> {
        if let Some(habit) = self.habit {
            return Ok(habit);
        }
        let habit = self.visit.habit(&self.name).map_err(|error| Problem::Failed(Box::new(error)))?;
        self.trusts_point = habit.mark_at_point == Votes::For(Mark::Point);
        Ok(*self.habit.insert(habit))
    }

    pub fn tell(&mut self, guess: Guess) {
        if self.told & (1 << guess as u8) == 0 {
            self.told |= 1 << guess as u8;
            let place = format!("{}, column {}", self.visit.file.name(), shown(&self.name));
            self.visit.reader.setup.notices.guess(&place, guess.notice());
        }
    }
}

/// How database dumps write NULL.
#[inline]
pub fn is_dumped_null(text: &str) -> bool {
    matches!(text, "NULL" | "\\N")
}

pub fn boolean(text: &str) -> Result<bool, Problem> {
    let index =
        truth_word(text).or_else(|| [["0", "off"], ["1", "on"]].iter().position(|words| is_any_of(text, words)));
    index.map(|index| index % 2 == 1).ok_or(Problem::NotOfType)
}
