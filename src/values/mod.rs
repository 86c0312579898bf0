//! Values as PostgreSQL writes them, in text and in binary. Arrow arrays go out through a [`Column`]; parameters come
//! in through a [`ParameterType`]. Nothing here knows of a connection or a session, beyond its time zone.
//!
//! | Tarn | travels as |
//! |---|---|
//! | TINYINT | `int2` |
//! | STRING, VOID | `text` |
//! | TIMESTAMP, TIMESTAMP_NTZ | `timestamptz` in the session's zone, `timestamp` |
//! | every INTERVAL | `interval` |
//! | ARRAY of a scalar type | that type's array |
//! | STRUCT, MAP, VARIANT, and ARRAY of these or of arrays | `json`, compact |

mod array;
mod charset;
mod column;
pub mod copy;
pub mod datetime;
mod float;
mod interval;
mod json;
mod numeric;
mod parameter;
mod pg_type;

pub use self::array::split_text as split_array;
pub use self::charset::Charset;
pub use self::column::Column;
pub use self::parameter::{ParameterType, parse_bytea, parse_text};
pub use self::pg_type::PgType;
use crate::err;
use crate::error::{Error, Result};

/// The discriminants are the protocol's format codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text = 0,
    Binary = 1,
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| err!(CharacterNotInRepertoire, "invalid byte sequence for encoding \"UTF8\""))
}

fn bad_text(type_name: &str, text: &str) -> Error {
    err!(InvalidTextRepresentation, "invalid input syntax for type {type_name}: \"{text}\"")
}

fn bad_binary(type_name: &str) -> Error {
    err!(InvalidBinaryRepresentation, "incorrect binary data format for type {type_name}")
}

/// The bytes of a binary value whose type has a fixed size.
fn fixed<const N: usize>(bytes: &[u8], type_name: &str) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| bad_binary(type_name))
}

fn write_integer(value: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// Writes a number with leading zeros up to `width` digits.
fn write_padded(value: u64, width: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(value);
    out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
    out.extend_from_slice(digits.as_bytes());
}

fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Splits off a leading `+` or `-`, and says whether it was `-`.
fn split_sign(text: &str) -> (bool, &str) {
    (text.starts_with('-'), text.strip_prefix(['+', '-']).unwrap_or(text))
}
