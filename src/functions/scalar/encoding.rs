//! Hashes, and text forms of bytes and of nested values.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use datafusion::arrow::datatypes::DataType::{self, Binary, Int32, Int64};
use datafusion::functions::crypto;
use datafusion_spark::function::{hash, url};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::text::{bytes, texts};
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::functions::args::Args;
use crate::functions::kernel::Kernel;
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::{Output, Row};
use crate::types::{self, STRING};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("md5", 1..=1, |a| a.taking(&[Binary])?.library(crypto::md5(), STRING)),
    define("sha1 sha", 1..=1, |a| a.taking(&[Binary])?.library(hash::sha1(), STRING)),
    define("sha2", 2..=2, |a| a.taking(&[Binary, Int32])?.rows(STRING, sha2)),
    define("crc32", 1..=1, |a| a.taking(&[Binary])?.library(hash::crc32(), Int64)),
    define("xxhash64", 1..=MANY, |a| a.library(hash::xxhash64(), Int64)),
    define("hash", 1..=MANY, murmur3),
    define("uuid", 0..=0, |_| Ok(uuid())),
    define("hex", 1..=1, hex),
    define("unhex", 1..=1, |a| texts(a)?.rows(Binary, |r| unhex(r.text(0)))),
    define("bin", 1..=1, |a| a.taking(&[Int64])?.rows(STRING, |r| format!("{:b}", r.int(0)))),
    define("base64", 1..=1, |a| bytes(a)?.rows(STRING, |r| base64(r.bytes(0)))),
    define("unbase64", 1..=1, |a| texts(a)?.try_rows(Binary, |r| unbase64(r.text(0)))),
    define("encode", 2..=2, |a| Ok(utf8_only(a)?.coerce(0, &STRING)?.coerce(0, &Binary)?.get(0))),
    define("decode", 2..=2, |a| Ok(utf8_only(a)?.coerce(0, &Binary)?.coerce(0, &STRING)?.get(0))),
    define("url_encode", 1..=1, |a| texts(a)?.library(url::url_encode(), STRING)),
    define("url_decode", 1..=1, |a| texts(a)?.library(url::url_decode(), STRING)),
];

fn lower_hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

fn sha2(row: Row) -> Option<String> {
    Some(match row.int(1) {
        224 => lower_hex(&Sha224::digest(row.bytes(0))),
        0 | 256 => lower_hex(&Sha256::digest(row.bytes(0))),
        384 => lower_hex(&Sha384::digest(row.bytes(0))),
        512 => lower_hex(&Sha512::digest(row.bytes(0))),
        _ => return None,
    })
}

fn uuid() -> Typed {
    let kernel = Kernel::new("uuid", STRING, |batch| {
        String::collect((0..batch.rows).map(|_| Some(uuid::Uuid::new_v4().to_string())).collect())
    });
    kernel.volatile().call(Vec::new())
}

fn hex(args: Args) -> Result<Typed> {
    if args.type_of(0).is_numeric() {
        return args.taking(&[Int64])?.rows(STRING, |row| format!("{:X}", row.int(0)));
    }
    bytes(args)?.rows(STRING, |row| lower_hex(row.bytes(0)).to_ascii_uppercase())
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    let byte = |digits: &[u8]| {
        digits.iter().try_fold(0, |byte, digit| Some(byte * 16 + char::from(*digit).to_digit(16)? as u8))
    };
    text.as_bytes().rchunks(2).rev().map(byte).collect()
}

/// Spark writes MIME's lines of 76 characters.
fn base64(bytes: &[u8]) -> String {
    bytes.chunks(57).map(|line| BASE64_STANDARD.encode(line)).collect::<Vec<_>>().join("\r\n")
}

fn unbase64(text: &str) -> Result<Vec<u8>> {
    let digits: Vec<u8> = text.bytes().filter(|b| b.is_ascii_alphanumeric() || matches!(b, b'+' | b'/')).collect();
    BASE64_STANDARD_NO_PAD.decode(digits).map_err(|_| err!(InvalidTextRepresentation, "the text is not valid base64"))
}

fn utf8_only(args: Args) -> Result<Args> {
    match args.constant_text(1)? {
        charset if charset.eq_ignore_ascii_case("utf-8") => Ok(args),
        charset => Err(Error::unsupported(format!("the character set {charset}"))),
    }
}

/// Spark's `hash`: each value that is not NULL is hashed with the result so far as its seed.
fn murmur3(args: Args) -> Result<Typed> {
    const SEED: u32 = 42;
    let types: Vec<_> = args.values.iter().map(|value| value.data_type.clone()).collect();
    let is_hard = |it: &&DataType| {
        it.is_nested() || **it == types::CALENDAR_INTERVAL || matches!(it, DataType::Decimal128(19.., _))
    };
    if let Some(hard) = types.iter().find(is_hard) {
        bail!(FeatureNotSupported, "hash of {} is not supported", types::sql_name(hard));
    }
    args.nulls_from(0).rows(Int32, move |row| {
        let present = types.iter().enumerate().filter(|(at, _)| !row.is_null(*at));
        let hash = present.fold(SEED, |seed, (at, data_type)| match data_type {
            DataType::Utf8 | DataType::Utf8View | Binary => murmur3_bytes(row.bytes(at), seed),
            DataType::Float32 => murmur3_bytes(&(row.double(at) as f32 + 0.0).to_le_bytes(), seed),
            DataType::Float64 => murmur3_bytes(&(row.double(at) + 0.0).to_le_bytes(), seed),
            wide if wide.primitive_width() > Some(4) => murmur3_bytes(&(row.unscaled(at) as i64).to_le_bytes(), seed),
            _ => murmur3_bytes(&(row.int(at) as i32).to_le_bytes(), seed),
        });
        i64::from(hash as i32)
    })
}

/// Unlike the standard algorithm, Spark's mixes each byte of the tail as a signed word of its own.
fn murmur3_bytes(bytes: &[u8], seed: u32) -> u32 {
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
