//! Bytes as text, hashes and UUIDs.

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::arrow::datatypes::DataType::{Binary, Int32};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::as_spark;
use super::cast::taking;
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::functions::args::Args;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::Row;
use crate::types::STRING;
use crate::{bail, err, values};

/// The characters in a line of base 64.
const LINE: usize = 76;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("encode", 2..=2, |a| taking(a, &[Binary, STRING])?.try_rows(STRING, encode)),
    define("decode", 2..=2, |a| a.taking(&[STRING])?.try_rows(Binary, decode)),
    define("convert_to", 2..=2, |a| {
        a.taking(&[STRING])?.try_rows(Binary, |r| utf8_only(r.text(1)).map(|()| r.bytes(0).to_vec()))
    }),
    define("convert_from", 2..=2, |a| {
        taking(a, &[Binary, STRING])?
            .try_rows(STRING, |r| utf8_only(r.text(1)).and(values::utf8(r.bytes(0))).map(str::to_owned))
    }),
    define("get_byte", 2..=2, |a| {
        taking(a, &[Binary, Int32])?.try_rows(Int32, |r| {
            let byte = usize::try_from(r.int(1)).ok().and_then(|at| r.bytes(0).get(at));
            byte.map(|byte| i64::from(*byte)).ok_or_else(|| err!(ArraySubscriptError, "index out of valid range"))
        })
    }),
    define("sha224", 1..=1, digest::<Sha224>),
    define("sha256", 1..=1, digest::<Sha256>),
    define("sha384", 1..=1, digest::<Sha384>),
    define("sha512", 1..=1, digest::<Sha512>),
    define("gen_random_uuid", 0..=0, |a| as_spark("uuid", a)),
];

fn digest<D: Digest>(args: Args) -> Result<Typed> {
    taking(args, &[Binary])?.rows(Binary, |row| D::digest(row.bytes(0)).to_vec())
}

fn utf8_only(encoding: &str) -> Result<()> {
    match encoding.to_ascii_lowercase().as_str() {
        "utf8" | "utf-8" | "unicode" => Ok(()),
        _ => Err(Error::unsupported(format_args!("the encoding {encoding}"))),
    }
}

fn encode(row: Row) -> Result<String> {
    let bytes = row.bytes(0);
    Ok(match row.text(1).to_ascii_lowercase().as_str() {
        "hex" => bytes.iter().map(|byte| format!("{byte:02x}")).collect(),
        "base64" => {
            let line =
                |bytes: &[u8]| BASE64_STANDARD.encode(bytes) + if bytes.len() * 4 == LINE * 3 { "\n" } else { "" };
            bytes.chunks(LINE / 4 * 3).map(line).collect()
        }
        "escape" => {
            let escaped = |byte: &u8| match byte {
                b'\\' => "\\\\".to_owned(),
                0 | 128.. => format!("\\{byte:03o}"),
                _ => char::from(*byte).to_string(),
            };
            bytes.iter().map(escaped).collect()
        }
        other => bail!(InvalidParameterValue, "unrecognized encoding: \"{other}\""),
    })
}

fn decode(row: Row) -> Result<Vec<u8>> {
    let (text, format) = (row.text(0), row.text(1).to_ascii_lowercase());
    let bytes = match format.as_str() {
        "hex" => values::parse_bytea(format!("\\x{text}").as_bytes()),
        "base64" => BASE64_STANDARD.decode(text.split_ascii_whitespace().collect::<String>()).ok(),
        "escape" => values::parse_bytea(text.as_bytes()).filter(|_| !text.starts_with("\\x")),
        other => bail!(InvalidParameterValue, "unrecognized encoding: \"{other}\""),
    };
    bytes.ok_or_else(|| err!(InvalidParameterValue, "invalid {format} data"))
}
