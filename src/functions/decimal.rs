//! Decimals as an `i128` of digits and a scale: Spark's type rules, rounding, and text.

use datafusion::arrow::datatypes::{DataType, i256};

pub const MAX_PRECISION: i32 = 38;
/// The digits after the point that a result keeps even when it has too many before the point.
const MIN_ADJUSTED_SCALE: i32 = 6;

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// A precision and scale, which may exceed what can be stored while a result type is being worked out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    pub precision: i32,
    pub scale: i32,
}

impl Shape {
    pub fn new(precision: i32, scale: i32) -> Self {
        Self { precision, scale }
    }

    /// The shape of a decimal, or the one that holds any value of an integer type.
    pub fn of(data_type: &DataType) -> Option<Self> {
        Some(match *data_type {
            DataType::Int8 => Self::new(3, 0),
            DataType::Int16 => Self::new(5, 0),
            DataType::Int32 => Self::new(10, 0),
            DataType::Int64 => Self::new(20, 0),
            DataType::Decimal128(precision, scale) => Self::new(precision.into(), scale.into()),
            _ => return None,
        })
    }

    pub fn whole_digits(self) -> i32 {
        self.precision - self.scale
    }

    /// The least shape that holds the values of both.
    pub fn union(self, other: Self) -> Self {
        let scale = self.scale.max(other.scale);
        Self::new(self.whole_digits().max(other.whole_digits()) + scale, scale)
    }

    /// Makes an arithmetic result storable by giving up digits after the point.
    pub fn adjusted(self) -> Self {
        self.keeping(self.scale.min(MIN_ADJUSTED_SCALE))
    }

    pub fn keeping(self, least_scale: i32) -> Self {
        if self.precision <= MAX_PRECISION {
            return self;
        }
        Self::new(MAX_PRECISION, (MAX_PRECISION - self.whole_digits()).max(least_scale))
    }

    pub fn data_type(self) -> DataType {
        DataType::Decimal128(self.precision.clamp(1, MAX_PRECISION) as u8, self.scale.clamp(0, MAX_PRECISION) as i8)
    }

    /// The value, if it has no more digits than the precision.
    #[inline]
    pub fn fit(self, value: i128) -> Option<i128> {
        let limit = POWERS_OF_TEN[self.precision.clamp(0, MAX_PRECISION) as usize];
        (value.unsigned_abs() < limit.unsigned_abs()).then_some(value)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rounding {
    HalfUp,
    HalfEven,
    Down,
    Floor,
    Ceiling,
}

pub fn power_of_ten(exponent: i32) -> Option<i128> {
    POWERS_OF_TEN.get(usize::try_from(exponent).ok()?).copied()
}

pub fn wide_power_of_ten(exponent: i32) -> i256 {
    i256::from_i128(10).wrapping_pow(exponent.unsigned_abs())
}

pub fn digits(value: i128) -> i32 {
    value.unsigned_abs().checked_ilog10().map_or(1, |log| log as i32 + 1)
}

/// The same number at another scale, or `None` if it does not fit in 128 bits.
pub fn rescale(value: i128, from: i32, to: i32, rounding: Rounding) -> Option<i128> {
    if to >= from {
        return if value == 0 { Some(0) } else { value.checked_mul(power_of_ten(to - from)?) };
    }
    let (kept, dropped, half) = match power_of_ten(from - to) {
        Some(unit) => (value / unit, value % unit, unit / 2),
        None => (0, value, i128::MAX),
    };
    let away_from_zero = match rounding {
        Rounding::HalfUp => dropped.abs() >= half,
        Rounding::HalfEven => dropped.abs() > half || (dropped.abs() == half && kept % 2 != 0),
        Rounding::Down => false,
        Rounding::Floor => dropped < 0,
        Rounding::Ceiling => dropped > 0,
    };
    Some(if away_from_zero { kept + value.signum() } else { kept })
}

/// A quotient rounded half up, or `None` for a zero divisor or a result beyond 128 bits.
pub fn divide_half_up(dividend: i256, divisor: i256) -> Option<i128> {
    let (quotient, remainder) = (dividend.checked_div(divisor)?, dividend.checked_rem(divisor)?.wrapping_abs());
    if remainder < divisor.wrapping_abs().wrapping_sub(remainder) {
        return quotient.to_i128();
    }
    quotient.to_i128()?.checked_add(if dividend.is_negative() == divisor.is_negative() { 1 } else { -1 })
}

/// A number in text, such as `-12.50e3`, taken apart.
pub struct Numeral<'a> {
    negative: bool,
    whole: &'a str,
    fraction: &'a str,
    exponent: i32,
}

impl<'a> Numeral<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (mantissa, exponent) = match text.split_once(['e', 'E']) {
            Some((mantissa, exponent)) => (mantissa, exponent.parse().ok()?),
            None => (text, 0),
        };
        let unsigned = mantissa.strip_prefix(['+', '-']).unwrap_or(mantissa);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let numeral = Self { negative: mantissa.starts_with('-'), whole, fraction, exponent };
        (whole.len() + fraction.len() > 0 && numeral.digits().all(|b| b.is_ascii_digit())).then_some(numeral)
    }

    fn digits(&self) -> impl Iterator<Item = u8> {
        self.whole.bytes().chain(self.fraction.bytes())
    }

    /// The scale as written, which an exponent can make negative.
    pub fn scale(&self) -> i32 {
        i32::try_from(self.fraction.len()).unwrap_or(i32::MAX).saturating_sub(self.exponent)
    }

    /// The digits at a scale, rounded half up, or `None` if they do not fit in 128 bits.
    pub fn at_scale(&self, scale: i32) -> Option<i128> {
        let wanted = self.whole.len() as i64 + i64::from(self.exponent) + i64::from(scale);
        let Ok(wanted) = usize::try_from(wanted) else { return Some(0) };
        let mut digits = self.digits();
        let mut value = 0_i128;
        for digit in digits.by_ref().take(wanted) {
            value = value.checked_mul(10)?.checked_add((digit - b'0').into())?;
        }
        let padding = wanted.saturating_sub(self.whole.len() + self.fraction.len());
        value = rescale(value, 0, i32::try_from(padding).unwrap_or(i32::MAX), Rounding::Down)?;
        value = value.checked_add(digits.next().is_some_and(|digit| digit >= b'5').into())?;
        Some(if self.negative { -value } else { value })
    }
}

/// The digits and scale of the shortest decimal that reads back as this double. That is what Spark rounds.
pub fn from_double(value: f64) -> Option<(i128, i32)> {
    let text = format!("{value:e}");
    let numeral = Numeral::parse(&text)?;
    Some((numeral.at_scale(numeral.scale())?, numeral.scale()))
}

/// The nearest double.
pub fn to_double(value: i128, scale: i32) -> f64 {
    // One division rounds correctly as long as both of its operands are exact.
    match (i64::try_from(value), power_of_ten(scale)) {
        (Ok(small), Some(unit)) if small.unsigned_abs() < 1 << 53 && scale <= 18 => small as f64 / unit as i64 as f64,
        _ => format!("{value}e{}", -scale).parse().unwrap_or(f64::NAN),
    }
}

pub fn to_text(value: i128, scale: i32) -> String {
    let scale = usize::try_from(scale).unwrap_or(0);
    let sign = if value < 0 { "-" } else { "" };
    let mut text = format!("{sign}{:0width$}", value.unsigned_abs(), width = scale + 1);
    if scale > 0 {
        text.insert(text.len() - scale, '.');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_rounds_half_up_at_any_scale() {
        let read = |text, scale| Numeral::parse(text).and_then(|numeral| numeral.at_scale(scale));
        assert_eq!(read("-1.005", 2), Some(-101));
        assert_eq!(read("12e3", 1), Some(120_000));
        assert_eq!(read("5e-1", 0), Some(1));
        assert_eq!(read("5e-2", 0), Some(0));
        assert_eq!(read("1e2000000000", 0), None);
        assert_eq!(read(".", 0), None);
    }

    #[test]
    fn each_rounding_treats_a_negative_half_its_own_way() {
        use Rounding::*;
        let rounded = [HalfUp, HalfEven, Down, Floor, Ceiling].map(|mode| rescale(-25, 1, 0, mode).unwrap());
        assert_eq!(rounded, [-3, -2, -2, -3, -2]);
    }
}
