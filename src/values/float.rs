//! Floats in text: the fewest digits that read back as the same value, laid out as PostgreSQL does.

use std::fmt::{Display, LowerExp};
use std::io::Write;
use std::str::FromStr;

use super::{bad_text, split_sign};
use crate::bail;
use crate::error::Result;

pub fn write_single(value: f32, out: &mut Vec<u8>) -> Result<()> {
    write(value, (1e-4..1e6).contains(&value.abs()), out)
}

pub fn write_double(value: f64, out: &mut Vec<u8>) -> Result<()> {
    write(value, (1e-4..1e15).contains(&value.abs()), out)
}

fn write<F: Display + LowerExp + Into<f64> + Copy>(value: F, is_moderate: bool, out: &mut Vec<u8>) -> Result<()> {
    let wide: f64 = value.into();
    if is_moderate || wide == 0.0 || wide.is_nan() {
        write!(out, "{value}")?;
    } else if wide.is_infinite() {
        out.extend_from_slice(if wide < 0.0 { b"-Infinity" } else { b"Infinity" });
    } else if let Some((mantissa, exponent)) = format!("{value:e}").split_once('e') {
        let (negative, digits) = split_sign(exponent);
        write!(out, "{mantissa}e{}{digits:0>2}", if negative { '-' } else { '+' })?;
    }
    Ok(())
}

pub fn parse<F: FromStr + Into<f64> + Copy>(text: &str, type_name: &str) -> Result<F> {
    let value: F = text.trim().parse().map_err(|_| bad_text(type_name, text))?;
    // Rust reads a number that is too large as infinity, which is right only for the word.
    if value.into().is_infinite() && text.contains(|c: char| c.is_ascii_digit()) {
        bail!(NumericValueOutOfRange, "\"{text}\" is out of range for type {type_name}");
    }
    Ok(value)
}
