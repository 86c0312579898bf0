//! Decimals. All four directions work on decimal digits, so no value passes through a float or a narrower integer.

use bytes::{Buf, BufMut};
use datafusion::arrow::datatypes::DECIMAL128_MAX_PRECISION;
use datafusion::common::ScalarValue;

use super::{all_digits, bad_binary, bad_text, split_sign};
use crate::error::{Error, Result};
use crate::{bail, err};

const MAX_PRECISION: i64 = DECIMAL128_MAX_PRECISION as i64;
/// The binary form counts in ten-thousands: a group is four decimal digits.
const GROUP: i64 = 4;
const POSITIVE: u16 = 0;
const NEGATIVE: u16 = 0x4000;
const NOT_FINITE: u16 = 0xC000;

/// `unscaled` is the value's integer, with its sign, before the point is placed.
pub fn write_text(unscaled: &str, scale: i8, out: &mut Vec<u8>) {
    let (negative, digits) = split_sign(unscaled);
    let (digits, places) = (digits.as_bytes(), usize::from(scale.unsigned_abs()));
    if negative {
        out.push(b'-');
    }
    if scale <= 0 {
        out.extend_from_slice(digits);
        out.resize(out.len() + if digits == b"0" { 0 } else { places }, b'0');
    } else {
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        out.push(b'.');
        out.resize(out.len() + places - fraction.len(), b'0');
        out.extend_from_slice(fraction);
    }
}

pub fn write_binary(unscaled: &str, scale: i8, out: &mut Vec<u8>) {
    let (negative, digits) = split_sign(unscaled);
    let significant = digits.trim_end_matches('0').as_bytes();
    // The powers of ten of the first and the last digit that is not zero, and the groups that hold them.
    let highest = digits.len() as i64 - 1 - i64::from(scale);
    let lowest = highest + 1 - significant.len() as i64;
    let (first, last) =
        if significant.is_empty() { (0, 1) } else { (highest.div_euclid(GROUP), lowest.div_euclid(GROUP)) };
    let digit_at = |power: i64| {
        let digit = usize::try_from(highest - power).ok().and_then(|index| significant.get(index));
        digit.map_or(0, |digit| u16::from(digit - b'0'))
    };

    out.put_i16((first - last + 1) as i16);
    out.put_i16(first as i16);
    out.put_u16(if negative { NEGATIVE } else { POSITIVE });
    out.put_i16(scale.max(0).into());
    for group in (last..=first).rev() {
        out.put_u16((0..GROUP).rev().fold(0, |value, place| value * 10 + digit_at(group * GROUP + place)));
    }
}

pub fn parse(text: &str) -> Result<ScalarValue> {
    let (negative, number) = split_sign(text.trim());
    if ["nan", "inf", "infinity"].iter().any(|word| number.eq_ignore_ascii_case(word)) {
        return Err(not_finite());
    }
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    match exponent.parse::<i32>() {
        Ok(exponent) if !digits.is_empty() && all_digits(&digits) => {
            let scale = fraction.len() as i64 - i64::from(exponent);
            decimal(negative, &digits, scale, scale)
        }
        _ => Err(bad_text("numeric", text)),
    }
}

pub fn read_binary(bytes: &[u8]) -> Result<ScalarValue> {
    let (mut header, groups) = bytes.split_at_checked(8).ok_or_else(|| bad_binary("numeric"))?;
    let (count, weight, sign, scale) = (header.get_u16(), header.get_i16(), header.get_u16(), header.get_u16());
    if sign & NOT_FINITE == NOT_FINITE {
        return Err(not_finite());
    }
    let digits: String =
        groups.as_chunks().0.iter().map(|&group| format!("{:04}", u16::from_be_bytes(group))).collect();
    let count = usize::from(count);
    if !matches!(sign, POSITIVE | NEGATIVE) || groups.len() != 2 * count || digits.len() != GROUP as usize * count {
        return Err(bad_binary("numeric"));
    }
    decimal(sign == NEGATIVE, &digits, (count as i64 - 1 - i64::from(weight)) * GROUP, scale.into())
}

/// The narrowest decimal for `digits` × 10^-`places`, with `wanted_scale` or as much of it as fits, rounded half up.
fn decimal(negative: bool, digits: &str, places: i64, wanted_scale: i64) -> Result<ScalarValue> {
    let digits = digits.trim_start_matches('0').as_bytes();
    let before_point = if digits.is_empty() { 0 } else { digits.len() as i64 - places };
    if before_point > MAX_PRECISION {
        bail!(NumericValueOutOfRange, "a decimal has at most {MAX_PRECISION} digits before the point");
    }
    let scale = wanted_scale.clamp(0, MAX_PRECISION - before_point.max(0));
    let digit_at = |index: i64| {
        usize::try_from(index).ok().and_then(|index| digits.get(index)).map_or(0, |digit| i128::from(digit - b'0'))
    };
    let kept = before_point + scale;
    let value = (0..kept).fold(0, |value, index| value * 10 + digit_at(index)) + i128::from(digit_at(kept) >= 5);
    let precision = i64::from(value.checked_ilog10().unwrap_or(0) + 1).max(scale);
    if precision > MAX_PRECISION {
        // Rounding carried into a 39th digit, so what follows the first is all zeros.
        return decimal(negative, &value.to_string(), scale, scale);
    }
    Ok(ScalarValue::Decimal128(Some(if negative { -value } else { value }), precision as u8, scale as i8))
}

fn not_finite() -> Error {
    err!(NumericValueOutOfRange, "a decimal cannot be NaN or infinite")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_decides_its_precision_and_scale() {
        let nines = format!("0.{}", "9".repeat(40));
        for (text, value, precision, scale) in [
            ("0", 0, 1, 0),
            ("-0.050", -50, 3, 3),
            ("12e2", 1200, 4, 0),
            ("1e-2000000000", 0, 38, 38),
            (&nines, 10_i128.pow(37), 38, 37),
        ] {
            assert_eq!(parse(text).unwrap(), ScalarValue::Decimal128(Some(value), precision, scale), "{text}");
        }
        assert!(["", ".", "1e", "1.2.3", "--1", "NaN", "1e38", "1e2000000000"].iter().all(|text| parse(text).is_err()));
    }

    #[test]
    fn binary_and_text_agree_at_every_scale() {
        for value in [0, 1, -1, 10_000, 120_034_000, 10_i128.pow(38) - 1] {
            for scale in 0..=38 {
                let (mut text, mut binary) = (Vec::new(), Vec::new());
                write_text(&value.to_string(), scale, &mut text);
                write_binary(&value.to_string(), scale, &mut binary);
                let read = read_binary(&binary).unwrap();
                assert!(matches!(read, ScalarValue::Decimal128(Some(v), _, s) if (v, s) == (value, scale)), "{read:?}");
                assert_eq!(parse(str::from_utf8(&text).unwrap()).unwrap(), read);
            }
        }
    }
}
