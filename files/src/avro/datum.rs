//! Avro's binary encoding as JSON text, with every digit kept. Bytes become base64, and times ISO 8601.

use std::fmt::{Display, Write};
use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{DateTime, NaiveDate};

use super::schema::{Member, Schema};
use crate::batch::json_string;
use crate::{Error, Result, limits};

pub fn damaged() -> Error {
    Error::malformed("the Avro data is damaged or cut short")
}

/// A zigzag varint.
pub fn read_long(input: &mut impl Read) -> Result<i64> {
    let (mut bits, mut byte) = (0u64, [0]);
    for shift in (0..64).step_by(7) {
        input.read_exact(&mut byte).map_err(Error::from_stream)?;
        bits |= u64::from(byte[0] & 0x7f) << shift;
        if byte[0] < 0x80 {
            return Ok((bits >> 1) as i64 ^ -((bits & 1) as i64));
        }
    }
    Err(damaged())
}

pub fn read_length(input: &mut impl Read) -> Result<usize> {
    usize::try_from(read_long(input)?).map_err(|_| damaged())
}

/// The number of items in the next block of an array or map. The last has none.
pub fn read_count(input: &mut impl Read) -> Result<u64> {
    let count = read_long(input)?;
    if count < 0 {
        read_long(input)?;
    }
    Ok(count.unsigned_abs())
}

pub struct Datums<'a> {
    pub input: &'a [u8],
    pub json: String,
}

impl<'a> Datums<'a> {
    /// The recursion is bounded by the schema's depth.
    pub fn write(&mut self, schema: &Schema) -> Result<()> {
        if self.json.len() > limits::RECORD {
            return Err(Error::too_large("a record", limits::RECORD));
        }
        match schema {
            Schema::Null => self.json.push_str("null"),
            Schema::Boolean => self.take(Some(1)).map(|byte| self.put(byte != [0]))?,
            Schema::Int | Schema::Long => read_long(&mut self.input).map(|number| self.put(number))?,
            Schema::Float => self.array().map(|bytes| self.put_float(f32::from_le_bytes(bytes)))?,
            Schema::Double => self.array().map(|bytes| self.put_float(f64::from_le_bytes(bytes)))?,
            Schema::String => self.string()?,
            Schema::Bytes { size } => {
                let bytes = self.take(*size)?;
                self.put(format_args!("\"{}\"", BASE64_STANDARD.encode(bytes)));
            }
            Schema::Decimal { size, scale, .. } => self.decimal(*size, (*scale).into())?,
            Schema::Date => {
                let date = i32::try_from(read_long(&mut self.input)?).ok().and_then(NaiveDate::from_epoch_days);
                self.put(format_args!("\"{}\"", date.ok_or_else(damaged)?));
            }
            Schema::Timestamp { per_second, is_local } => {
                let ticks = read_long(&mut self.input)?;
                let nanos = ticks.rem_euclid(*per_second) * (1_000_000_000 / per_second);
                let time = DateTime::from_timestamp(ticks.div_euclid(*per_second), nanos as u32).ok_or_else(damaged)?;
                self.put(format_args!("\"{:?}{}\"", time.naive_utc(), if *is_local { "" } else { "Z" }));
            }
            Schema::Enum(symbols) => self.choose(symbols).map(|symbol| self.json.push_str(symbol))?,
            Schema::Array(item) => self.items(['[', ']'], |this| this.write(item))?,
            Schema::Map(value) => self.items(['{', '}'], |this| {
                this.string()?;
                this.json.push(':');
                this.write(value)
            })?,
            Schema::Record(fields) => self.object(fields)?,
            Schema::Either(branches) => self.choose(branches).and_then(|branch| self.write(branch))?,
            Schema::OneOf(members) => match self.choose(members)? {
                member if member.name.is_empty() => self.write(&member.schema)?,
                member => self.object(std::slice::from_ref(member))?,
            },
        }
        Ok(())
    }

    fn object(&mut self, members: &[Member]) -> Result<()> {
        self.json.push('{');
        for member in members {
            self.json.extend([&member.key, ":"]);
            self.write(&member.schema)?;
            self.json.push(',');
        }
        self.close('}');
        Ok(())
    }

    fn items(&mut self, [open, close]: [char; 2], item: impl Fn(&mut Self) -> Result<()>) -> Result<()> {
        self.json.push(open);
        while let count @ 1.. = read_count(&mut self.input)? {
            for _ in 0..count {
                item(self)?;
                self.json.push(',');
            }
        }
        self.close(close);
        Ok(())
    }

    fn close(&mut self, bracket: char) {
        if self.json.ends_with(',') {
            self.json.pop();
        }
        self.json.push(bracket);
    }

    fn string(&mut self) -> Result<()> {
        let text = simdutf8::basic::from_utf8(self.take(None)?).map_err(|_| damaged())?;
        if text.bytes().fold(false, |has_any, byte| has_any | matches!(byte, ..b' ' | b'"' | b'\\')) {
            self.json.push_str(&json_string(text));
        } else {
            self.json.extend(["\"", text, "\""]);
        }
        Ok(())
    }

    fn decimal(&mut self, size: Option<usize>, scale: usize) -> Result<()> {
        let bytes = self.take(size)?;
        let sign = -i128::from(bytes.first().is_some_and(|byte| *byte >= 0x80));
        let value = bytes.iter().try_fold(sign, |sum, byte| sum.checked_mul(256)?.checked_add((*byte).into()));
        let value = value.ok_or_else(damaged)?;
        self.put(if value < 0 { "-" } else { "" });
        self.put(format_args!("{:0width$}", value.unsigned_abs(), width = scale + 1));
        if scale > 0 {
            self.json.insert(self.json.len() - scale, '.');
        }
        Ok(())
    }

    fn choose<'s, T>(&mut self, choices: &'s [T]) -> Result<&'s T> {
        choices.get(read_length(&mut self.input)?).ok_or_else(damaged)
    }

    /// So many bytes, or as many as their length says.
    fn take(&mut self, size: Option<usize>) -> Result<&'a [u8]> {
        let size = size.map_or_else(|| read_length(&mut self.input), Ok)?;
        self.input.split_off(..size).ok_or_else(damaged)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(Some(N))?.try_into().map_err(|_| damaged())
    }

    fn put_float(&mut self, value: impl Into<f64> + std::fmt::Debug + Copy) {
        match value.into() {
            f64::INFINITY => self.put("Infinity"),
            f64::NEG_INFINITY => self.put("-Infinity"),
            _ => self.put(format_args!("{value:?}")),
        }
    }

    fn put(&mut self, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = write!(self.json, "{value}");
    }
}
