//! The templates of `to_char` and `to_number` for numbers, such as `FM999,990.00`.

use super::cast::NUMERIC;
use super::time_template::{ordinal_suffix, take_literal};
use crate::err;
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::functions::args::{Args, Compiled};
use crate::functions::decimal::{self, MAX_PRECISION, Numeral, Rounding, Shape};
use crate::functions::row::overflow;
use crate::types::STRING;

#[derive(Clone, Copy, PartialEq)]
enum Item {
    /// `0` shows a leading zero, and `9` does not.
    Digit {
        zero: bool,
    },
    Point,
    Group,
    /// `S`: a sign next to the number.
    Sign,
    /// `MI` and `SG`: a sign that stays where it is put.
    FixedSign {
        plus: bool,
    },
    /// `PR`
    Brackets,
    Ordinal {
        upper: bool,
    },
    Literal(char),
}

struct Template {
    items: Vec<Item>,
    unpadded: bool,
    whole: usize,
    fraction: usize,
}

impl Template {
    fn compile(mut text: &str) -> Result<Self> {
        let (mut items, mut unpadded) = (Vec::new(), false);
        while !text.is_empty() {
            let start = text.chars().take(4).collect::<String>().to_ascii_uppercase();
            if let Some(pattern) = ["EEEE", "RN", "PL", "V"].iter().find(|pattern| start.starts_with(**pattern)) {
                return Err(Error::unsupported(format_args!("the pattern {pattern}")));
            }
            let (item, length) = match start.as_bytes() {
                [b'F', b'M', ..] => (None, 2),
                [b'M', b'I', ..] => (Some(Item::FixedSign { plus: false }), 2),
                [b'S', b'G', ..] => (Some(Item::FixedSign { plus: true }), 2),
                [b'P', b'R', ..] => (Some(Item::Brackets), 2),
                [b'T', b'H', ..] => (Some(Item::Ordinal { upper: text.starts_with('T') }), 2),
                [digit @ (b'0' | b'9'), ..] => (Some(Item::Digit { zero: *digit == b'0' }), 1),
                [b'.' | b'D', ..] => (Some(Item::Point), 1),
                [b',' | b'G', ..] => (Some(Item::Group), 1),
                [b'S', ..] => (Some(Item::Sign), 1),
                // The currency of the C locale.
                [b'L', ..] => (Some(Item::Literal(' ')), 1),
                _ => {
                    items.extend(take_literal(&mut text).chars().map(Item::Literal));
                    continue;
                }
            };
            unpadded |= item.is_none();
            items.extend(item);
            text = &text[length..];
        }
        let digits = |items: &[Item]| items.iter().filter(|item| matches!(item, Item::Digit { .. })).count();
        let (whole, fraction) =
            items.split_at(items.iter().position(|item| *item == Item::Point).unwrap_or(items.len()));
        Ok(Self { whole: digits(whole), fraction: digits(fraction), items, unpadded })
    }

    /// What stands at each digit of the template: `None` for a zero that is not shown, and `#` if nothing fits.
    fn digits(&self, text: &str) -> Vec<Option<char>> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let whole = if whole == "0" && (self.fraction > 0 || self.whole == 0) { "" } else { whole };
        if whole.len() > self.whole {
            return vec![Some('#'); self.whole + self.fraction];
        }
        let zeros: Vec<_> = self
            .items
            .iter()
            .filter_map(|item| if let Item::Digit { zero } = item { Some(*zero) } else { None })
            .collect();
        let padded = format!("{whole:0>0$}{fraction:0<1$}", self.whole, self.fraction);
        let first = zeros.iter().position(|zero| *zero).unwrap_or(usize::MAX).min(self.whole - whole.len());
        let needed = zeros.iter().rposition(|zero| *zero).map_or(0, |at| at + 1).max(self.whole);
        let end = if self.unpadded { padded.trim_end_matches('0').len().max(needed) } else { padded.len() };
        let mut digits: Vec<_> =
            padded.chars().enumerate().map(|(at, c)| (first..end).contains(&at).then_some(c)).collect();
        // With no digit at all to show, a zero stands before the point.
        if digits.iter().all(Option::is_none) && self.whole > 0 {
            digits[self.whole - 1] = Some('0');
        }
        digits
    }

    fn write(&self, value: i128, scale: i32) -> String {
        let places = scale.min(self.fraction.min(MAX_PRECISION as usize) as i32);
        let value = decimal::rescale(value, scale, places, Rounding::HalfUp).unwrap_or(value);
        let (negative, blank) = (value < 0, if self.unpadded { "" } else { " " });
        let sign = |plus: bool| {
            if negative {
                "-"
            } else if plus {
                "+"
            } else {
                blank
            }
        };
        let last_digit = self.items.iter().rposition(|item| matches!(item, Item::Digit { .. } | Item::Point));
        let is_sign = |item: &Item| matches!(item, Item::Sign | Item::FixedSign { .. } | Item::Brackets);
        let placed = self.items.iter().position(is_sign);
        let mut leading = match placed.map(|at| self.items[at]) {
            None => Some(sign(false)),
            Some(Item::Sign) if placed < last_digit => Some(sign(true)),
            Some(Item::Brackets) => Some(if negative { "<" } else { blank }),
            Some(_) => Some(""),
        };
        let (mut digits, mut out) = (self.digits(&decimal::to_text(value.abs(), places)).into_iter(), String::new());
        for (at, item) in self.items.iter().enumerate() {
            match *item {
                Item::Digit { .. } | Item::Point => {
                    match if *item == Item::Point { Some('.') } else { digits.next().flatten() } {
                        Some(shown) => {
                            out.extend(leading.take());
                            out.push(shown);
                        }
                        None => out.push_str(blank),
                    }
                }
                Item::Group => out.push_str(if leading.is_none() { "," } else { blank }),
                Item::Sign if Some(at) > last_digit => out.push_str(sign(true)),
                Item::FixedSign { plus } => out.push_str(sign(plus)),
                Item::Brackets => out.push_str(if negative { ">" } else { blank }),
                Item::Ordinal { upper } if !negative && self.fraction == 0 => {
                    let suffix = ordinal_suffix((value % 100) as i64);
                    out.push_str(&if upper { suffix.to_ascii_uppercase() } else { suffix.to_owned() });
                }
                Item::Literal(character) => out.push(character),
                Item::Sign | Item::Ordinal { .. } => {}
            }
        }
        out
    }

    /// Each part of the template takes one character, if that is what stands there.
    fn read(&self, text: &str) -> String {
        let is_negative = text.contains('-') || (self.items.contains(&Item::Brackets) && text.contains('<'));
        let mut characters = text.chars().filter(|c| !matches!(c, '-' | '+' | '<' | '>' | ' ')).peekable();
        let mut number = if is_negative { "-" } else { "" }.to_owned();
        for item in &self.items {
            match item {
                Item::Digit { .. } if characters.peek() == Some(&'.') => {}
                Item::Digit { .. } => number.extend(characters.next().filter(char::is_ascii_digit)),
                Item::Point => number.extend(characters.next_if_eq(&'.')),
                Item::Group | Item::Literal(_) => drop(characters.next_if(|c| !c.is_ascii_digit() && *c != '.')),
                _ => {}
            }
        }
        number
    }
}

/// The first argument is a decimal.
pub fn to_char(args: Args) -> Result<Typed> {
    let args = args.coerce(1, &STRING)?;
    let scale = Shape::of(&args.type_of(0)).map_or(0, |shape| shape.scale);
    let template = Compiled::new(&args.values[1], Template::compile)?;
    args.try_rows(STRING, move |row| template.with(row.text(1), |template| Ok(template.write(row.unscaled(0), scale))))
}

pub fn to_number(args: Args) -> Result<Typed> {
    let args = args.taking(&[STRING])?;
    let known = args.values[1].as_text().map(Template::compile).transpose()?;
    let shape = known.map(|template| Shape::new(MAX_PRECISION, template.fraction.min(18) as i32));
    let shape = shape.or(Shape::of(&NUMERIC)).ok_or_else(|| overflow(&NUMERIC))?;
    let template = Compiled::new(&args.values[1], Template::compile)?;
    args.try_rows(shape.data_type(), move |row| {
        let number = template.with(row.text(1), |template| Ok(template.read(row.text(0))))?;
        let invalid = || err!(InvalidTextRepresentation, "invalid input syntax for type numeric: \"{}\"", row.text(0));
        let digits = Numeral::parse(&number).ok_or_else(invalid)?.at_scale(shape.scale);
        digits.and_then(|digits| shape.fit(digits)).ok_or_else(|| overflow(&NUMERIC))
    })
}
