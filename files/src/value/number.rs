//! Numbers in their usual spellings: with either decimal mark, groups of thousands, an exponent or a sign at the end.

use std::io::Write;

/// The decimal mark. The other of the two may group thousands.
#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Point,
    Comma,
}

pub fn is_number(text: &str) -> bool {
    !matches!(Readings::of(text), Readings::None)
}

pub enum Readings {
    None,
    /// It has neither a point nor a comma.
    Plain(Number),
    Only(Mark, Number),
    /// `1.234` or `1,234`, with the mark that it has.
    Either(Mark),
}

impl Readings {
    pub fn of(text: &str) -> Self {
        if !text.starts_with(|c: char| c.is_ascii_digit() || matches!(c, '-' | '+' | '.' | ',' | '(' | '−')) {
            return Self::None;
        }
        let point = Number::read(text, Mark::Point);
        if !text.bytes().any(|byte| matches!(byte, b'.' | b',')) {
            return point.map_or(Self::None, Self::Plain);
        }
        match (point, Number::read(text, Mark::Comma)) {
            (Some(point), Some(_)) => Self::Either(if point.is_grouped { Mark::Comma } else { Mark::Point }),
            (Some(number), None) => Self::Only(Mark::Point, number),
            (None, Some(number)) => Self::Only(Mark::Comma, number),
            (None, None) => Self::None,
        }
    }
}

const MOST_DIGITS: usize = 80;

/// A number as its digits, without the marks: `whole` of them stand before the decimal mark.
pub struct Number {
    digits: [u8; MOST_DIGITS],
    length: usize,
    whole: usize,
    is_negative: bool,
    pub exponent: Option<i32>,
    pub has_fraction: bool,
    pub is_grouped: bool,
}

impl Number {
    pub fn read(text: &str, mark: Mark) -> Option<Self> {
        let (is_negative, body) = without_sign(text);
        let (body, exponent) = match body.bytes().position(|byte| matches!(byte, b'e' | b'E')) {
            Some(at) => (&body[..at], Some(i32::from(body[at + 1..].parse::<i16>().ok()?))),
            None => (body, None),
        };
        let decimal = if mark == Mark::Point { b'.' } else { b',' };
        let (whole, fraction) = match body.bytes().position(|byte| byte == decimal) {
            Some(at) => (&body[..at], Some(&body[at + 1..])),
            None => (body, None),
        };
        let group_mark = whole.chars().find(|c| !c.is_ascii_digit());
        let (digits, has_fraction, is_grouped) = ([0; MOST_DIGITS], fraction.is_some(), group_mark.is_some());
        let mut number = Self { digits, length: 0, whole: 0, is_negative, exponent, has_fraction, is_grouped };
        match group_mark {
            Some(group_mark) if exponent.is_none() && is_grouped_by(whole, group_mark) => {
                whole.split(group_mark).try_for_each(|group| number.extend(group))?;
            }
            _ => number.extend(whole)?,
        }
        number.whole = number.length;
        number.extend(fraction.unwrap_or_default())?;
        (number.length > 0).then_some(number)
    }

    fn extend(&mut self, digits: &str) -> Option<()> {
        self.digits.get_mut(self.length..self.length + digits.len())?.copy_from_slice(digits.as_bytes());
        self.length += digits.len();
        digits.bytes().all(|byte| byte.is_ascii_digit()).then_some(())
    }

    pub fn has_leading_zero(&self) -> bool {
        self.whole > 1 && self.digits[0] == b'0'
    }

    /// The digits before the point, once the exponent is applied.
    pub fn whole_digits(&self) -> usize {
        (self.whole as i32 + self.exponent.unwrap_or(0)).max(0) as usize
    }

    pub fn scale(&self) -> usize {
        (-self.power()).max(0) as usize
    }

    /// The power of ten that the last digit stands for.
    fn power(&self) -> i32 {
        self.exponent.unwrap_or(0) - (self.length - self.whole) as i32
    }

    /// The digits without zeros at either end, and the power of ten of the last.
    fn significant(&self) -> (&[u8], i32) {
        let digits = &self.digits[..self.length];
        let start = digits.iter().position(|digit| *digit != b'0').unwrap_or(0);
        let end = digits.iter().rposition(|digit| *digit != b'0').map_or(0, |last| last + 1);
        (&digits[start..end], self.power() + (self.length - end) as i32)
    }

    pub fn is_zero(&self) -> bool {
        self.significant().0.is_empty()
    }

    /// Whether it has no more than `scale` digits after the point, zeros apart.
    pub fn fits_scale(&self, scale: i32) -> bool {
        self.is_zero() || self.significant().1 + scale >= 0
    }

    /// The number times ten to the `scale`, if that is whole and in range.
    pub fn scaled(&self, scale: i32) -> Option<i128> {
        let (digits, power) = self.significant();
        if digits.is_empty() {
            return Some(0);
        }
        let add = |sum: i128, digit: &u8| sum.checked_mul(10)?.checked_add(i128::from(digit - b'0'));
        let factor = 10i128.checked_pow(u32::try_from(power + scale).ok()?)?;
        let size = digits.iter().try_fold(0, add)?.checked_mul(factor)?;
        Some(if self.is_negative { -size } else { size })
    }

    pub fn float<F: lexical_core::FromLexical>(&self) -> Option<F> {
        let mut buffer = [0; MOST_DIGITS + 16];
        buffer[0] = if self.is_negative { b'-' } else { b'+' };
        buffer[1..=self.length].copy_from_slice(&self.digits[..self.length]);
        let mut rest = &mut buffer[self.length + 1..];
        write!(rest, "e{}", self.power()).ok()?;
        let unused = rest.len();
        lexical_core::parse(&buffer[..buffer.len() - unused]).ok()
    }

    /// Whether the nearest double, printed to as many digits, gives these digits back.
    pub fn fits_double(&self) -> bool {
        const ALWAYS_KEPT: usize = 15;
        let (digits, power) = self.significant();
        if digits.is_empty() || (digits.len() <= ALWAYS_KEPT && power.abs() < 290) {
            return true;
        }
        let Some(double) = self.float::<f64>().filter(|double| double.is_normal()) else { return false };
        let printed = format!("{:.*e}", digits.len() - 1, double.abs());
        printed.bytes().take_while(|byte| *byte != b'e').filter(u8::is_ascii_digit).eq(digits.iter().copied())
    }
}

/// Accountants write a negative number as `(5)` or `5-`.
fn without_sign(text: &str) -> (bool, &str) {
    let negative = text
        .strip_prefix(['-', '−'])
        .or_else(|| text.strip_suffix('-'))
        .or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
    negative.map_or_else(|| (false, text.strip_prefix('+').unwrap_or(text)), |body| (true, body))
}

/// Groups of three, or of two and then three as in India.
fn is_grouped_by(whole: &str, mark: char) -> bool {
    let mut sizes = whole.split(mark).map(str::len);
    let (first, last) = (sizes.next().unwrap_or(0), sizes.next_back());
    matches!(mark, '.' | ',' | '\'' | '’' | ' ' | '\u{a0}' | '\u{202f}' | '\u{2009}')
        && !whole.starts_with('0')
        && (1..=3).contains(&first)
        && last == Some(3)
        && (sizes.clone().all(|size| size == 3) || (mark == ',' && first < 3 && sizes.all(|size| size == 2)))
}
