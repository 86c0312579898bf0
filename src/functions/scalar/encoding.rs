//! Bytes as text and text as bytes: hexadecimal, base64, base32 and character sets.

use std::fmt::Write;

use base64::Engine;
use base64::engine::{GeneralPurpose, general_purpose};
use datafusion::arrow::datatypes::DataType::{Binary, Boolean, Int64};

use super::text::{bytes, texts};
use crate::error::Result;
use crate::functions::args::{Args, Compiled};
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::Row;
use crate::functions::{Operator, Typed, binary, case, string};
use crate::types::STRING;
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("hex", 1..=1, hex),
    define("unhex", 1..=1, |a| texts(a)?.rows(Binary, |r| unhex(r.text(0)))),
    define("bin", 1..=1, |a| a.taking(&[Int64])?.rows(STRING, |r| format!("{:b}", r.int(0)))),
    define("base64", 1..=1, |a| bytes(a)?.rows(STRING, |r| base64(r.bytes(0)))),
    define("unbase64", 1..=1, |a| texts(a)?.try_rows(Binary, |r| unbase64(r.text(0)))),
    define("to_base32", 1..=1, |a| bytes(a)?.rows(STRING, |r| base32(r.bytes(0)))),
    define("from_base32", 1..=1, |a| texts(a)?.try_rows(Binary, |r| unbase32(r.text(0)))),
    define("to_binary", 1..=2, |a| texts(a.or(1, string("hex")))?.try_rows(Binary, to_binary)),
    define("try_to_binary", 1..=2, |a| texts(a.lenient().or(1, string("hex")))?.try_rows(Binary, to_binary)),
    define("encode", 2..=2, encode),
    define("decode", 2..=MANY, |a| if a.values.len() == 2 { decode(a) } else { choose(a) }),
    define("is_valid_utf8", 1..=1, |a| bytes(a)?.rows(Boolean, |r| str::from_utf8(r.bytes(0)).is_ok())),
    define("make_valid_utf8", 1..=1, |a| bytes(a)?.rows(STRING, |r| String::from_utf8_lossy(r.bytes(0)).into_owned())),
    define("validate_utf8", 1..=1, |a| bytes(a)?.try_rows(STRING, |r| Charset::Utf8.decode(r.bytes(0)))),
    define("try_validate_utf8", 1..=1, |a| bytes(a.lenient())?.try_rows(STRING, |r| Charset::Utf8.decode(r.bytes(0)))),
];

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::STANDARD, general_purpose::NO_PAD.with_decode_allow_trailing_bits(true));
const BASE32_DIGITS: &[u8; 32] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";

pub fn lower_hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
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
    bytes.chunks(57).map(|line| general_purpose::STANDARD.encode(line)).collect::<Vec<_>>().join("\r\n")
}

fn unbase64(text: &str) -> Result<Vec<u8>> {
    let digits: Vec<u8> = text.bytes().filter(|b| b.is_ascii_alphanumeric() || matches!(b, b'+' | b'/')).collect();
    BASE64.decode(digits).map_err(|_| err!(InvalidTextRepresentation, "the text is not valid base64"))
}

/// Only space is skipped, and any padding must be complete.
fn strict_unbase64(text: &str) -> Option<Vec<u8>> {
    let unpadded = text.trim_end_matches('=');
    let digits: String = unpadded.split_whitespace().collect();
    let is_whole = [0, digits.len().next_multiple_of(4) - digits.len()].contains(&(text.len() - unpadded.len()));
    BASE64.decode(digits).ok().filter(|_| is_whole)
}

fn base32(bytes: &[u8]) -> String {
    let block = |chunk: &[u8]| {
        let bits = chunk.iter().fold(0_u64, |bits, byte| bits << 8 | u64::from(*byte)) << (8 * (5 - chunk.len()));
        let used = (chunk.len() * 8).div_ceil(5);
        (0..8).map(
            move |at| if at < used { char::from(BASE32_DIGITS[(bits >> (35 - 5 * at)) as usize & 31]) } else { '=' },
        )
    };
    bytes.chunks(5).flat_map(block).collect()
}

fn unbase32(text: &str) -> Result<Vec<u8>> {
    let (mut bytes, mut bits, mut count) = (Vec::new(), 0_usize, 0);
    for digit in text.trim_end_matches('=').bytes() {
        let Some(value) = BASE32_DIGITS.iter().position(|known| *known == digit.to_ascii_uppercase()) else {
            bail!(InvalidTextRepresentation, "the text is not valid base32");
        };
        (bits, count) = (bits << 5 | value, count + 5);
        if count >= 8 {
            count -= 8;
            bytes.push((bits >> count) as u8);
        }
    }
    Ok(bytes)
}

fn to_binary(row: Row) -> Result<Vec<u8>> {
    let bytes = match row.text(1).to_ascii_lowercase().as_str() {
        "hex" => unhex(row.text(0)),
        "base64" => strict_unbase64(row.text(0)),
        "utf-8" | "utf8" => Some(row.bytes(0).to_vec()),
        _ => bail!(InvalidParameterValue, "the format of a binary value must be hex, base64 or utf-8"),
    };
    bytes.ok_or_else(|| {
        err!(InvalidTextRepresentation, "the text is not valid {}", row.text(1)).hint("Use try_to_binary to get NULL.")
    })
}

#[derive(Clone, Copy)]
enum Charset {
    /// One byte for each character, up to this one.
    Narrow(char),
    Utf8,
    /// Big-endian, after a byte-order mark.
    Utf16,
    Utf16Big,
    Utf16Little,
    Utf32,
}

impl Charset {
    fn parse(name: &str) -> Result<Self> {
        Ok(match name.to_ascii_uppercase().as_str() {
            "US-ASCII" => Self::Narrow('\x7f'),
            "ISO-8859-1" => Self::Narrow('\u{ff}'),
            "UTF-8" => Self::Utf8,
            "UTF-16" => Self::Utf16,
            "UTF-16BE" => Self::Utf16Big,
            "UTF-16LE" => Self::Utf16Little,
            "UTF-32" => Self::Utf32,
            _ => {
                let error = err!(InvalidParameterValue, "{name} is not a character set");
                return Err(error.hint("Use US-ASCII, ISO-8859-1, UTF-8, UTF-16, UTF-16BE, UTF-16LE or UTF-32."));
            }
        })
    }

    fn encode(self, text: &str) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Narrow(last) if text.chars().all(|c| c <= last) => text.chars().map(|c| c as u8).collect(),
            Self::Narrow(_) => bail!(CharacterNotInRepertoire, "the text has a character that the character set lacks"),
            Self::Utf8 => text.into(),
            Self::Utf16 if !text.is_empty() => Self::Utf16Big.encode(&format!("\u{feff}{text}"))?,
            Self::Utf16 | Self::Utf16Big => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Self::Utf16Little => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf32 => text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        })
    }

    fn decode(self, bytes: &[u8]) -> Result<String> {
        let pairs = |read: fn([u8; 2]) -> u16| match bytes.as_chunks() {
            (units, []) => char::decode_utf16(units.iter().copied().map(read)).map(Result::ok).collect(),
            _ => None,
        };
        let quads = |bytes: &[u8], read: fn([u8; 4]) -> u32| match bytes.as_chunks() {
            (units, []) => units.iter().copied().map(read).map(char::from_u32).collect(),
            _ => None,
        };
        let text: Option<String> = match (self, bytes) {
            (Self::Narrow(last), _) => {
                bytes.iter().map(|byte| Some(char::from(*byte)).filter(|c| *c <= last)).collect()
            }
            (Self::Utf8, _) => String::from_utf8(bytes.to_vec()).ok(),
            (Self::Utf16, [0xff, 0xfe, rest @ ..]) => return Self::Utf16Little.decode(rest),
            (Self::Utf16, [0xfe, 0xff, rest @ ..]) => return Self::Utf16Big.decode(rest),
            (Self::Utf16 | Self::Utf16Big, _) => pairs(u16::from_be_bytes),
            (Self::Utf16Little, _) => pairs(u16::from_le_bytes),
            (Self::Utf32, [0xff, 0xfe, 0, 0, rest @ ..]) => quads(rest, u32::from_le_bytes),
            (Self::Utf32, [0, 0, 0xfe, 0xff, rest @ ..] | rest) => quads(rest, u32::from_be_bytes),
        };
        text.ok_or_else(|| err!(CharacterNotInRepertoire, "the bytes are not valid in the character set"))
    }
}

fn encode(args: Args) -> Result<Typed> {
    let args = texts(args)?;
    let charset = Compiled::new(&args.values[1], Charset::parse)?;
    args.try_rows(Binary, move |row| charset.with(row.text(1), |charset| charset.encode(row.text(0))))
}

fn decode(args: Args) -> Result<Typed> {
    let args = args.taking(&[Binary, STRING])?;
    let charset = Compiled::new(&args.values[1], Charset::parse)?;
    args.try_rows(STRING, move |row| charset.with(row.text(1), |charset| charset.decode(row.bytes(0))))
}

/// Oracle's `decode(value, search, result, ..., default)`, in which NULL matches NULL.
fn choose(args: Args) -> Result<Typed> {
    let (pairs, default) = args.values[1..].as_chunks::<2>();
    let when = |[search, result]: &[Typed; 2]| {
        Ok((binary(Operator::NullSafeEq, args.get(0), search.clone(), args.ctx)?, result.clone()))
    };
    case(pairs.iter().map(when).collect::<Result<_>>()?, default.first().cloned(), args.ctx)
}
