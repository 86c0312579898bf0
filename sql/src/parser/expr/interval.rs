//! Interval literals, and the lengths of time that statements take.

use std::time::Duration;

use sqlparser::ast::{DateTimeField, Expr, Interval, Value, ValueWithSpan};
use sqlparser::tokenizer::Token;

use crate::ParseError;
use crate::error::Result;
use crate::location::start_of;
use crate::parser::Parser;

const DAY: f64 = 86_400.0;

struct Unit {
    name: &'static str,
    field: DateTimeField,
    seconds: f64,
}

static UNITS: [Unit; 9] = [
    Unit { name: "YEAR", field: DateTimeField::Year, seconds: 365.0 * DAY },
    Unit { name: "MONTH", field: DateTimeField::Month, seconds: 30.0 * DAY },
    Unit { name: "WEEK", field: DateTimeField::Week(None), seconds: 7.0 * DAY },
    Unit { name: "DAY", field: DateTimeField::Day, seconds: DAY },
    Unit { name: "HOUR", field: DateTimeField::Hour, seconds: 3600.0 },
    Unit { name: "MINUTE", field: DateTimeField::Minute, seconds: 60.0 },
    Unit { name: "SECOND", field: DateTimeField::Second, seconds: 1.0 },
    Unit { name: "MILLISECOND", field: DateTimeField::Millisecond, seconds: 1e-3 },
    Unit { name: "MICROSECOND", field: DateTimeField::Microsecond, seconds: 1e-6 },
];

fn unit_named(word: &str) -> Option<&'static Unit> {
    let singular = word.strip_suffix(['s', 'S']).unwrap_or(word);
    UNITS.iter().find(|unit| unit.name.eq_ignore_ascii_case(singular))
}

impl Parser<'_, '_> {
    /// Whether INTERVAL starts a literal here, and is not a column of that name.
    pub(super) fn at_interval(&self) -> bool {
        self.at("INTERVAL")
            && (matches!(self.peek(1), Token::SingleQuotedString(_) | Token::Number(..))
                || (self.is_string(1) && !self.is_postgres())
                || self.is_amount_and_unit(1)
                || (self.is_parameter(1) && unit_named(self.text(2)).is_some()))
    }

    fn is_amount_and_unit(&self, ahead: usize) -> bool {
        let amount = ahead + usize::from(self.is_any_ahead(ahead, &["-", "+"]));
        (matches!(self.peek(amount), Token::Number(..)) || self.is_string(amount))
            && unit_named(self.text(amount + 1)).is_some()
    }

    pub(super) fn interval(&mut self) -> Result<Expr> {
        self.expect("INTERVAL")?;
        if self.is_parameter(0) {
            let value = self.parameter()?;
            return Ok(interval(value, Some(self.unit()?), None));
        }
        let has_unit = !self.is_string(0) || unit_named(self.text(1)).is_some();
        let (amount, span) = self.spanned(Self::amount)?;
        let string = |text| Value::SingleQuotedString(text).with_span(span);
        if !has_unit {
            return Ok(interval(string(amount), None, None));
        }
        let unit = self.unit()?;
        if self.at("(") && self.is_ahead(2, ")") {
            // The standard's `DAY (3)` says how many digits the amount has, and changes no value.
            let digits: usize = self.in_parens(|parser| parser.number("a precision"))?;
            if amount.trim_start_matches(['-', '+']).bytes().take_while(u8::is_ascii_digit).count() > digits {
                return Err(ParseError::syntax("the interval has more digits than its precision", start_of(span)));
            }
        }
        if let Some(last) = self.clause("TO", Self::unit)? {
            return Ok(interval(string(amount), Some(unit), Some(last)));
        }
        if !self.is_amount_and_unit(0) {
            return Ok(interval(string(amount), Some(unit), None));
        }
        let text = self.more_units(format!("{amount} {}", unit.name))?;
        Ok(interval(string(text), None, None))
    }

    /// Appends each further `amount unit` to `text`.
    fn more_units(&mut self, mut text: String) -> Result<String> {
        while self.is_amount_and_unit(0) {
            text.extend([" ", &self.amount()?, " ", self.unit()?.name]);
        }
        Ok(text)
    }

    /// A number or a string, with the sign before it folded in.
    fn amount(&mut self) -> Result<String> {
        let is_negative = self.choose(&[("-", true), ("+", false)]).unwrap_or(false);
        let amount = match self.peek(0) {
            Token::Number(digits, _) => {
                let digits = digits.clone();
                self.advance();
                digits
            }
            _ => self.single_string()?,
        };
        Ok(match amount.trim_start().strip_prefix('-') {
            _ if !is_negative => amount,
            Some(positive) => positive.to_owned(),
            None => format!("-{}", amount.trim_start().trim_start_matches('+')),
        })
    }

    fn unit(&mut self) -> Result<&'static Unit> {
        let unit = unit_named(self.text(0)).ok_or_else(|| self.expected("a unit of time, such as HOURS or DAYS"))?;
        self.advance();
        Ok(unit)
    }

    /// `7 DAYS`, `'7' DAY`, `1 DAY 12 HOURS` or `'1 day 12 hours'`.
    pub(in crate::parser) fn duration(&mut self) -> Result<Duration> {
        let position = self.position();
        let mut text = self.amount().map_err(|_| self.expected("a length of time, such as 7 DAYS"))?;
        if text.trim().parse::<f64>().is_ok() {
            text = format!("{text} {}", self.unit()?.name);
        }
        let text = self.more_units(text)?;
        let words: Vec<_> = text.split_whitespace().collect();
        let seconds = words.chunks(2).map(|pair| match pair {
            [amount, unit] => Some(amount.parse::<f64>().ok()? * unit_named(unit)?.seconds),
            _ => None,
        });
        let seconds = seconds.sum::<Option<f64>>().filter(|_| !words.is_empty());
        seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).ok_or_else(|| {
            ParseError::syntax("invalid length of time", position).with_hint("Write zero or more of a unit: 7 DAYS.")
        })
    }
}

fn interval(value: ValueWithSpan, leading: Option<&Unit>, last: Option<&Unit>) -> Expr {
    Expr::Interval(Interval {
        value: Box::new(Expr::Value(value)),
        leading_field: leading.map(|unit| unit.field.clone()),
        leading_precision: None,
        last_field: last.map(|unit| unit.field.clone()),
        fractional_seconds_precision: None,
    })
}
