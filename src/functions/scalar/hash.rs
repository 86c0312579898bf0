//! Digests and hashes.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::DataType::{self, Binary, Int32, Int64};
use datafusion::functions::crypto;
use datafusion_spark::function::hash;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::encoding::lower_hex;
use crate::bail;
use crate::error::Result;
use crate::functions::Typed;
use crate::functions::args::Args;
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::{Column, Output, Row};
use crate::types::{CALENDAR_INTERVAL, STRING, is_variant, sql_name};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("md5", 1..=1, |a| a.taking(&[Binary])?.library(crypto::md5(), STRING)),
    define("sha1 sha", 1..=1, |a| a.taking(&[Binary])?.library(hash::sha1(), STRING)),
    define("sha2", 2..=2, |a| a.taking(&[Binary, Int32])?.rows(STRING, sha2)),
    define("crc32", 1..=1, |a| a.taking(&[Binary])?.library(hash::crc32(), Int64)),
    define("xxhash64", 1..=MANY, |a| a.library(hash::xxhash64(), Int64)),
    define("hash", 1..=MANY, hash_all),
];

fn sha2(row: Row) -> Option<String> {
    Some(match row.int(1) {
        224 => lower_hex(&Sha224::digest(row.bytes(0))),
        0 | 256 => lower_hex(&Sha256::digest(row.bytes(0))),
        384 => lower_hex(&Sha384::digest(row.bytes(0))),
        512 => lower_hex(&Sha512::digest(row.bytes(0))),
        _ => return None,
    })
}

/// Spark's `hash`: each value that is not NULL is hashed with the result so far as its seed.
fn hash_all(args: Args) -> Result<Typed> {
    const SEED: u32 = 42;
    args.arrays(Int32, |batch| {
        let arrays = (0..batch.arrays.len()).map(|at| batch.full(at)).collect::<Result<Vec<_>>>()?;
        let hashers = arrays.iter().map(|array| hasher(array)).collect::<Result<Vec<_>>>()?;
        let hash = |row| hashers.iter().fold(SEED, |seed, hash| hash(row, seed)) as i32;
        i64::collect((0..batch.rows).map(|row| Some(hash(row).into())).collect())
    })
}

/// Takes a row and a seed.
type Hasher<'a> = Box<dyn Fn(usize, u32) -> u32 + 'a>;

fn hasher(array: &dyn Array) -> Result<Hasher<'_>> {
    let (column, nulls) = (Column::new(array), Column::new(array));
    let hash: Hasher = match array.data_type() {
        hard if is_variant(hard) || *hard == CALENDAR_INTERVAL || matches!(hard, DataType::Map(..)) => {
            bail!(FeatureNotSupported, "hash of {} is not supported", sql_name(hard))
        }
        DataType::List(_) => {
            let (offsets, item) = (array.as_list::<i32>().value_offsets(), hasher(array.as_list::<i32>().values())?);
            Box::new(move |row, seed| (offsets[row]..offsets[row + 1]).fold(seed, |seed, at| item(at as usize, seed)))
        }
        DataType::Struct(_) => {
            let fields = array.as_struct().columns().iter().map(|field| hasher(field)).collect::<Result<Vec<_>>>()?;
            Box::new(move |row, seed| fields.iter().fold(seed, |seed, hash| hash(row, seed)))
        }
        data_type => Box::new(move |row, seed| match data_type {
            DataType::Utf8 | DataType::Utf8View | Binary => murmur3(column.bytes(row), seed),
            DataType::Float32 => murmur3(&(column.double(row) as f32 + 0.0).to_le_bytes(), seed),
            DataType::Float64 => murmur3(&(column.double(row) + 0.0).to_le_bytes(), seed),
            // The fewest bytes that keep the sign, as Java's BigInteger gives them.
            DataType::Decimal128(19.., _) => {
                let digits = column.unscaled(row);
                let spare = (digits.leading_zeros().max(digits.leading_ones()) - 1) / 8;
                murmur3(&digits.to_be_bytes()[spare as usize..], seed)
            }
            wide if wide.primitive_width() > Some(4) => murmur3(&(column.unscaled(row) as i64).to_le_bytes(), seed),
            _ => murmur3(&(column.int(row) as i32).to_le_bytes(), seed),
        }),
    };
    Ok(Box::new(move |row, seed| if nulls.is_null(row) { seed } else { hash(row, seed) }))
}

/// Unlike the standard algorithm, Spark's mixes each byte of the tail as a signed word of its own.
pub fn murmur3(bytes: &[u8], seed: u32) -> u32 {
    let (words, tail) = bytes.as_chunks::<4>();
    let words = words.iter().map(|word| u32::from_le_bytes(*word)).chain(tail.iter().map(|byte| *byte as i8 as u32));
    let mixed = words.fold(seed, |hash, word| {
        let word = word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
        (hash ^ word).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    let hash = mixed ^ bytes.len() as u32;
    let hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    let hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}
