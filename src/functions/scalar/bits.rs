//! Bits, bitmaps, and numbers in other bases.

use datafusion::arrow::datatypes::DataType::{self, Binary, Boolean, Int8, Int32, Int64};

use crate::bail;
use crate::error::Result;
use crate::functions::Typed;
use crate::functions::args::Args;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Row, overflow};
use crate::types::STRING;

/// The bits in one bitmap. Integers are shared out among numbered buckets of this many.
pub const BITMAP_BITS: i64 = 32768;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("bit_count", 1..=1, |a| {
        let a = if a.type_of(0) == Boolean { a } else { integer(a)? };
        a.rows(Int32, |r| i64::from(r.int(0).count_ones()))
    }),
    define("bit_get getbit", 2..=2, bit_get),
    define("bitmap_bucket_number", 1..=1, |a| {
        a.taking(&[Int64])?
            .rows(Int64, |r| if r.int(0) > 0 { 1 + (r.int(0) - 1) / BITMAP_BITS } else { r.int(0) / BITMAP_BITS })
    }),
    define("bitmap_bit_position", 1..=1, |a| {
        a.taking(&[Int64])?
            .rows(Int64, |r| if r.int(0) > 0 { (r.int(0) - 1) % BITMAP_BITS } else { -(r.int(0) % BITMAP_BITS) })
    }),
    define("bitmap_count", 1..=1, |a| {
        bitmap(a)?.rows(Int64, |r| r.bytes(0).iter().map(|byte| i64::from(byte.count_ones())).sum::<i64>())
    }),
    define("conv", 3..=3, |a| a.taking(&[STRING, Int32])?.try_rows(STRING, convert_base)),
];

fn integer(args: Args) -> Result<Args> {
    match args.type_of(0) {
        DataType::Null => args.coerce(0, &Int32),
        integer if integer.is_integer() => Ok(args),
        _ => Err(args.mismatch(0, "an integer")),
    }
}

pub fn bitmap(args: Args) -> Result<Args> {
    if args.type_of(0).is_string() { Err(args.mismatch(0, "binary")) } else { args.coerce(0, &Binary) }
}

fn bit_get(args: Args) -> Result<Typed> {
    let args = integer(args)?.coerce(1, &Int32)?;
    let width = 8 * args.type_of(0).primitive_width().unwrap_or(8) as i64;
    args.try_rows(Int8, move |row| match row.int(1) {
        position if (0..width).contains(&position) => Ok((row.int(0) >> position) & 1),
        _ => bail!(InvalidParameterValue, "the position of a bit must be from 0 to {}", width - 1),
    })
}

/// The number has 64 bits, and no sign unless the new base is negative. It ends at the first character that is no digit.
fn convert_base(row: Row) -> Result<Option<String>> {
    let (text, from, to, is_signed) =
        (row.text(0).trim_matches(' '), row.int(1), row.int(2).unsigned_abs(), row.int(2) < 0);
    if text.is_empty() || !(2..=36).contains(&from) || !(2..=36).contains(&to) {
        return Ok(None);
    }
    let mut digits = text.strip_prefix('-').unwrap_or(text).chars().map_while(|c| c.to_digit(from as u32));
    let value = digits.try_fold(0_u64, |value, digit| value.checked_mul(from as u64)?.checked_add(digit.into()));
    let (negative, value) = match (text.starts_with('-'), value.ok_or_else(|| overflow(&Int64))? as i64) {
        (negative, value) if is_signed => (negative || value < 0, value.unsigned_abs()),
        (true, ..0) => (false, u64::MAX),
        (true, value) => (false, -value as u64),
        (false, value) => (false, value as u64),
    };
    let places = std::iter::successors(Some(value), |rest| Some(rest / to).filter(|rest| *rest > 0));
    let digits: String = places.filter_map(|rest| char::from_digit((rest % to) as u32, 36)).collect();
    Ok(Some(negative.then_some('-').into_iter().chain(digits.to_uppercase().chars().rev()).collect()))
}
