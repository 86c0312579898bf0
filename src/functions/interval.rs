//! Intervals in text: the forms of Spark's literals, and how Spark prints them.

use datafusion::arrow::datatypes::IntervalMonthDayNano;
use datafusion::common::ScalarValue;

use super::Typed;
use super::calendar::{DAY, HOUR, MINUTE, SECOND, fraction_text};
use super::decimal::Numeral;
use super::qualifier::Qualifier;
use super::row::overflow;
use crate::err;
use crate::error::{Error, Result};
use crate::types::CALENDAR_INTERVAL;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Months(i64),
    Micros(i64),
}

impl Unit {
    pub fn parse(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        Some(match name.strip_suffix('s').unwrap_or(&name) {
            "year" => Self::Months(12),
            "quarter" => Self::Months(3),
            "month" => Self::Months(1),
            "week" => Self::Micros(7 * DAY),
            "day" => Self::Micros(DAY),
            "hour" => Self::Micros(HOUR),
            "minute" => Self::Micros(MINUTE),
            "second" => Self::Micros(SECOND),
            "millisecond" => Self::Micros(1000),
            "microsecond" => Self::Micros(1),
            _ => return None,
        })
    }
}

/// The fields that `unit TO unit` can span, each with the character before it and the bound on its value.
pub const FIELDS: [(Unit, char, i64); 6] = [
    (Unit::Months(12), '\0', 0),
    (Unit::Months(1), '-', 12),
    (Unit::Micros(DAY), '\0', 0),
    (Unit::Micros(HOUR), ' ', 24),
    (Unit::Micros(MINUTE), ':', 60),
    (Unit::Micros(SECOND), ':', 60),
];

/// An interval as written. Which of its parts were mentioned decides its type.
#[derive(Debug, Clone, Copy, Default)]
pub struct Span {
    pub months: Option<i64>,
    pub micros: Option<i64>,
    pub fields: Option<Qualifier>,
}

impl Span {
    fn add(&mut self, amount: &str, unit: Unit) -> Option<()> {
        let (total, amount) = match unit {
            Unit::Micros(SECOND) => (&mut self.micros, (Numeral::parse(amount)?.at_scale(9)? / 1000).try_into().ok()?),
            Unit::Micros(size) => (&mut self.micros, amount.parse::<i64>().ok()?.checked_mul(size)?),
            Unit::Months(size) => (&mut self.months, amount.parse::<i64>().ok()?.checked_mul(size)?),
        };
        *total = Some(total.unwrap_or(0).checked_add(amount)?);
        self.fields = self.fields.into_iter().chain([Qualifier::of_unit(unit)]).reduce(Qualifier::union);
        Some(())
    }

    /// Reads `1 day 2 hours`.
    fn of_units(text: &str) -> Option<Self> {
        let mut words = text.split_whitespace().skip_while(|word| word.eq_ignore_ascii_case("interval"));
        let mut span = Self::default();
        while let Some(word) = words.next() {
            let amount = if matches!(word, "+" | "-") { format!("{word}{}", words.next()?) } else { word.to_owned() };
            span.add(&amount, Unit::parse(words.next()?)?)?;
        }
        span.months.or(span.micros).map(|_| span)
    }

    /// Reads `1 02:03` as, say, DAY TO MINUTE.
    pub fn of_fields(text: &str, from: &str, to: &str) -> Option<Self> {
        let (from, to, text) = (Unit::parse(from)?, Unit::parse(to)?, text.trim());
        let mut span = Self::default();
        if from == to {
            return span.add(text, from).map(|()| span);
        }
        let position = |unit| FIELDS.iter().position(|field| field.0 == unit);
        let sign = if text.starts_with('-') { "-" } else { "" };
        let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
        for &(unit, separator, bound) in FIELDS.get(position(from)? + 1..=position(to)?)?.iter().rev() {
            let (before, amount) = rest.rsplit_once(separator)?;
            amount.split('.').next()?.parse::<i64>().ok().filter(|whole| (0..bound).contains(whole))?;
            span.add(&format!("{sign}{amount}"), unit)?;
            rest = before;
        }
        span.add(&format!("{sign}{rest}"), from)?;
        (span.months.is_some() != span.micros.is_some()).then_some(span)
    }

    /// Reads what a cast may meet: a whole literal, its quoted part alone, or a list of units.
    pub fn parse(text: &str) -> Option<Self> {
        let Some((keyword, rest)) = text.split_once('\'') else {
            return Self::of_units(text)
                .or_else(|| Self::of_fields(text, "year", "month"))
                .or_else(|| Self::of_fields(text, "day", "second"))
                .or_else(|| Self::of_fields(text, "hour", "second"));
        };
        let (value, units) = rest.split_once('\'').filter(|_| keyword.trim().eq_ignore_ascii_case("interval"))?;
        match units.split_whitespace().collect::<Vec<_>>()[..] {
            [unit] => Self::of_fields(value, unit, unit),
            [from, word, to] if word.eq_ignore_ascii_case("to") => Self::of_fields(value, from, to),
            _ => None,
        }
    }

    pub fn calendar(self) -> Option<IntervalMonthDayNano> {
        let (months, micros) = (self.months.unwrap_or(0), self.micros.unwrap_or(0));
        Some(IntervalMonthDayNano::new(months.try_into().ok()?, (micros / DAY).try_into().ok()?, micros % DAY * 1000))
    }

    fn value(self) -> Option<ScalarValue> {
        Some(match (self.months, self.micros) {
            (Some(months), None) => ScalarValue::IntervalYearMonth(Some(months.try_into().ok()?)),
            (None, micros) => ScalarValue::DurationMicrosecond(micros),
            _ => ScalarValue::IntervalMonthDayNano(Some(self.calendar()?)),
        })
    }
}

/// `INTERVAL text [unit [TO to_unit]]`. Without a unit the text names its own: `1 day 2 hours`.
pub fn interval(text: &str, unit: Option<&str>, to_unit: Option<&str>) -> Result<Typed> {
    let span = match unit {
        Some(unit) => Span::of_fields(text, unit, to_unit.unwrap_or(unit)),
        None => Span::of_units(text),
    };
    let literal = |span: Span| {
        Some(Typed::literal(span.value()?).qualified(span.fields.filter(|_| span.months.and(span.micros).is_none())))
    };
    span.and_then(literal).ok_or_else(|| {
        err!(InvalidDatetimeFormat, "'{text}' is not a valid interval")
            .hint("Write it as in INTERVAL 3 DAYS, INTERVAL '1 day 2 hours' or INTERVAL '1 02:30' DAY TO MINUTE.")
    })
}

pub fn calendar_interval(months: i64, days: i64, micros: i128) -> Result<IntervalMonthDayNano> {
    let (Ok(months), Ok(days), Ok(micros)) = (months.try_into(), days.try_into(), i64::try_from(micros)) else {
        return Err(overflow(&CALENDAR_INTERVAL));
    };
    let nanos = micros.checked_mul(1000).ok_or_else(|| Error::unsupported("an interval of over 292 years in hours"))?;
    Ok(IntervalMonthDayNano::new(months, days, nanos))
}

pub fn calendar_text(interval: IntervalMonthDayNano) -> String {
    let (months, micros) = (i64::from(interval.months), interval.nanoseconds / 1000);
    let amounts = [months / 12, months % 12, interval.days.into(), micros / HOUR, micros / MINUTE % 60];
    let named = amounts.into_iter().zip(["years", "months", "days", "hours", "minutes"]);
    let mut parts: Vec<_> = named.filter(|(amount, _)| *amount != 0).map(|(n, unit)| format!("{n} {unit}")).collect();
    if micros % MINUTE != 0 || parts.is_empty() {
        let (sign, rest) = (if micros < 0 { "-" } else { "" }, (micros % MINUTE).abs());
        parts.push(format!("{sign}{}{} seconds", rest / SECOND, fraction_text(rest % SECOND)));
    }
    parts.join(" ")
}
