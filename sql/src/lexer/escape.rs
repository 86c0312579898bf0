//! Backslash sequences in strings.

use crate::{Dialect, Syntax};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rules {
    /// A backslash is an ordinary character.
    None,
    Spark,
    /// Those of `E'...'`.
    Postgres,
}

impl Rules {
    /// The rules for a plain string.
    pub fn of(syntax: &Syntax) -> Self {
        match syntax.dialect {
            _ if syntax.standard_conforming_strings => Self::None,
            Dialect::Databricks => Self::Spark,
            Dialect::Postgres => Self::Postgres,
        }
    }
}

/// `None` if a sequence names no character.
pub(super) fn decode(raw: &str, rules: Rules) -> Option<String> {
    let escape = match rules {
        Rules::None => return Some(raw.to_owned()),
        Rules::Spark => spark_escape,
        Rules::Postgres => postgres_escape,
    };
    // Bytes, because PostgreSQL's `\xC3\xA9` spells one character in two sequences.
    let mut decoded = Vec::with_capacity(raw.len());
    let mut rest = raw.as_bytes();
    loop {
        match rest {
            [b'\\', sequence @ ..] if !sequence.is_empty() => rest = &sequence[escape(sequence, &mut decoded)?..],
            [byte, others @ ..] => {
                decoded.push(*byte);
                rest = others;
            }
            [] => return String::from_utf8(decoded).ok(),
        }
    }
}

/// Writes what follows a backslash, and returns how many bytes that took.
fn spark_escape(sequence: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let (byte, length) = match *sequence {
        [b'u', ..] if digits(&sequence[1..], 16, 4).1 == 4 => return unicode(sequence, out),
        [b'U', ..] if digits(&sequence[1..], 16, 8).1 == 8 => return unicode(sequence, out),
        [b'0' | b'1', b'0'..=b'7', b'0'..=b'7', ..] => (digits(sequence, 8, 3).0 as u8, 3),
        // These two keep their backslash, for LIKE.
        [b'%' | b'_', ..] => (b'\\', 0),
        [b'0', ..] => (0, 1),
        [b'Z', ..] => (0x1a, 1),
        _ => (control(*sequence.first()?), 1),
    };
    out.push(byte);
    Some(length)
}

fn postgres_escape(sequence: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let (value, length) = match *sequence {
        [b'u' | b'U', ..] => return unicode(sequence, out),
        [b'0'..=b'7', ..] => digits(sequence, 8, 3),
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
            let (value, length) = digits(&sequence[1..], 16, 2);
            (value, length + 1)
        }
        [b'f', ..] => (0x0c, 1),
        _ => (control(*sequence.first()?).into(), 1),
    };
    out.push(value as u8);
    Some(length)
}

fn control(letter: u8) -> u8 {
    match letter {
        b'b' => 0x08,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        other => other,
    }
}

/// `uXXXX`, `UXXXXXXXX`, or a surrogate pair `uXXXX\uXXXX`.
fn unicode(sequence: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let width = if sequence.starts_with(b"u") { 4 } else { 8 };
    let exactly = |bytes, width| Some(digits(bytes, 16, width)).filter(|(_, length)| *length == width);
    let (code, _) = exactly(&sequence[1..], width)?;
    let (character, length) = match char::from_u32(code) {
        Some(character) => (character, 1 + width),
        None => {
            let (low, _) = exactly(sequence[1 + width..].strip_prefix(b"\\u")?, 4)?;
            let pair = [u16::try_from(code).ok()?, u16::try_from(low).ok()?];
            (char::decode_utf16(pair).next()?.ok()?, 1 + width + "\\uXXXX".len())
        }
    };
    out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    Some(length)
}

/// The value of up to `limit` leading digits, and how many there were.
fn digits(bytes: &[u8], radix: u32, limit: usize) -> (u32, usize) {
    let digits = bytes.iter().take(limit).map_while(|byte| char::from(*byte).to_digit(radix));
    digits.fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1))
}
