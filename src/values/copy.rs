//! The three formats of COPY: text, CSV and binary.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::ScalarValue;

use super::{Charset, Column, Format, ParameterType, PgType};
use crate::error::{Error, Result};
use crate::types::{Zone, same_name, sql_name};
use crate::{bail, err};

const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";
const LONGEST_ROW: usize = 256 << 20;
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Options {
    pub format: Format,
    pub charset: Charset,
    is_csv: bool,
    delimiter: u8,
    null: String,
    quote: u8,
    escape: u8,
    has_header: bool,
    header_must_match: bool,
    /// For each column, in CSV.
    force_quote: Vec<bool>,
    force_null: Vec<bool>,
    force_not_null: Vec<bool>,
}

impl Options {
    pub fn new(given: &[(String, String)], columns: &Schema, charset: Charset) -> Result<Self> {
        const CSV_ONLY: [&str; 5] = ["quote", "escape", "force_quote", "force_null", "force_not_null"];
        let get = |name: &str| given.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.as_str());
        let (format, is_csv) = match get("format").map(str::to_lowercase).as_deref() {
            None | Some("text") => (Format::Text, false),
            Some("csv") => (Format::Text, true),
            Some("binary") => (Format::Binary, false),
            Some(other) => bail!(InvalidParameterValue, "COPY format \"{other}\" not recognized"),
        };
        for (name, _) in given {
            match name.as_str() {
                "format" | "freeze" | "encoding" => {}
                "delimiter" | "null" | "header" if format == Format::Text => {}
                name if is_csv && CSV_ONLY.contains(&name) => {}
                name => bail!(SyntaxError, "this format of COPY has no option \"{name}\""),
            }
        }
        let byte = |name: &str, default: u8| match get(name).map(str::as_bytes) {
            None => Ok(default),
            Some(&[byte]) if !b"\r\n".contains(&byte) => Ok(byte),
            Some(_) => Err(err!(InvalidParameterValue, "COPY {name} must be a single one-byte character")),
        };
        let forced = |option: &str| -> Result<_> {
            let mut flags = vec![false; columns.fields().len()];
            for (_, name) in given.iter().filter(|(key, _)| key == option) {
                match columns.fields().iter().position(|field| same_name(field.name(), name)) {
                    _ if name == "*" => flags.fill(true),
                    Some(index) => flags[index] = true,
                    None => bail!(InvalidColumnReference, "column \"{name}\" of {option} is not among those copied"),
                }
            }
            Ok(flags)
        };
        let header = get("header").unwrap_or("false").to_lowercase();
        if !["true", "on", "1", "match", "false", "off", "0"].contains(&header.as_str()) {
            bail!(SyntaxError, "header requires a Boolean value or \"match\"");
        }
        let (delimiter, quote) = (byte("delimiter", if is_csv { b',' } else { b'\t' })?, byte("quote", b'"')?);
        if if is_csv { delimiter == quote } else { b"\\.".contains(&delimiter) || delimiter.is_ascii_alphanumeric() } {
            bail!(InvalidParameterValue, "COPY delimiter cannot be \"{}\"", char::from(delimiter));
        }
        let charset = get("encoding").map_or(Ok(charset), Charset::named)?;
        if format == Format::Binary && charset.converts() {
            return Err(Error::unsupported("binary COPY in any encoding but UTF8"));
        }
        Ok(Self {
            format,
            charset,
            is_csv,
            delimiter,
            null: get("null").unwrap_or(if is_csv { "" } else { "\\N" }).to_owned(),
            quote,
            escape: byte("escape", quote)?,
            has_header: !["false", "off", "0"].contains(&header.as_str()),
            header_must_match: header == "match",
            force_quote: forced("force_quote")?,
            force_null: forced("force_null")?,
            force_not_null: forced("force_not_null")?,
        })
    }

    /// What comes before the first row.
    pub fn write_header(&self, columns: &Schema, out: &mut Vec<u8>) {
        if self.format == Format::Binary {
            out.extend(SIGNATURE.iter().chain(&[0; 8]));
        } else if self.has_header {
            for (index, field) in columns.fields().iter().enumerate() {
                out.extend((index > 0).then_some(self.delimiter));
                self.write_text(field.name().as_bytes(), false, out);
            }
            out.push(b'\n');
        }
    }

    pub fn write_row(&self, columns: &[Column], row: usize, out: &mut Vec<u8>) -> Result<()> {
        if self.format == Format::Binary {
            out.extend_from_slice(&(columns.len() as u16).to_be_bytes());
            return columns.iter().try_for_each(|column| column.write_counted(row, out));
        }
        let mut text = Vec::new();
        for (index, column) in columns.iter().enumerate() {
            out.extend((index > 0).then_some(self.delimiter));
            text.clear();
            column.write_or(row, &self.null, &mut text)?;
            if column.is_null(row) {
                out.extend_from_slice(&text)
            } else {
                self.write_text(&text, self.force_quote[index], out)
            }
        }
        out.push(b'\n');
        Ok(())
    }

    pub fn trailer(&self) -> &'static [u8] {
        if self.format == Format::Binary { b"\xff\xff" } else { b"" }
    }

    fn write_text(&self, text: &[u8], must_quote: bool, out: &mut Vec<u8>) {
        if !self.is_csv {
            for &byte in text {
                let letter = CONTROLS.iter().find(|(_, control)| *control == byte).map(|(letter, _)| *letter);
                out.extend((letter.is_some() || byte == b'\\' || byte == self.delimiter).then_some(b'\\'));
                out.push(letter.unwrap_or(byte));
            }
            return;
        }
        let is_special = |byte: &u8| [self.delimiter, self.quote, b'\n', b'\r'].contains(byte);
        let quotes = must_quote || text == self.null.as_bytes() || text == b"\\." || text.iter().any(is_special);
        out.extend(quotes.then_some(self.quote));
        for &byte in text {
            out.extend((quotes && (byte == self.quote || byte == self.escape)).then_some(self.escape));
            out.push(byte);
        }
        out.extend(quotes.then_some(self.quote));
    }
}

/// The letters of the text format's escapes, with what each stands for.
const CONTROLS: [(u8, u8); 6] = [(b'b', 8), (b'f', 12), (b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'v', 11)];

type Cells<'a> = Vec<Option<Cow<'a, [u8]>>>;

/// What is at the start of the unread bytes.
enum Item<'a> {
    /// A row, and how many bytes it takes.
    Row(Cells<'a>, usize),
    EndMark,
    Incomplete,
}

/// Turns the bytes of a COPY, cut anywhere, into batches.
pub struct Reader {
    options: Options,
    schema: SchemaRef,
    types: Vec<ParameterType>,
    zone: Zone,
    unread: Vec<u8>,
    /// An incomplete row is not looked at again until there are this many bytes, so that a long one is not quadratic.
    wanted: usize,
    line: u64,
    has_ended: bool,
    values: Vec<Vec<ScalarValue>>,
    held_bytes: usize,
}

impl Reader {
    pub fn new(options: Options, schema: SchemaRef, zone: Zone) -> Self {
        let type_of =
            |data_type: &_| ParameterType { oid: PgType::of(data_type).oid, data_type: Clone::clone(data_type) };
        let types: Vec<_> = schema.fields().iter().map(|field| type_of(field.data_type())).collect();
        let values = vec![Vec::new(); types.len()];
        Self {
            options,
            schema,
            types,
            zone,
            unread: Vec::new(),
            wanted: 0,
            line: 0,
            has_ended: false,
            values,
            held_bytes: 0,
        }
    }

    /// Takes more bytes, or `None` at their end, and gives the batches that are then complete.
    pub fn read(&mut self, bytes: Option<&[u8]>) -> Result<Vec<RecordBatch>> {
        let (mut batches, is_last) = (Vec::new(), bytes.is_none());
        if !self.has_ended {
            self.unread.extend_from_slice(&self.options.charset.decode(bytes.unwrap_or_default()));
        }
        if !is_last && self.unread.len() < self.wanted {
            return Ok(batches);
        }
        let (mut unread, mut done) = (std::mem::take(&mut self.unread), 0);
        while done < unread.len() && !self.has_ended {
            let line = self.line + 1;
            let placed = |error: Error| Error { message: format!("{} (COPY line {line})", error.message), ..error };
            match self.next_item(&unread[done..], is_last).map_err(placed)? {
                Item::Incomplete if is_last => {
                    return Err(placed(err!(BadCopyFileFormat, "the data ends in the middle of a row")));
                }
                Item::Incomplete => break,
                Item::EndMark => self.has_ended = true,
                Item::Row(cells, length) => {
                    self.take_row(cells).map_err(placed)?;
                    (done, self.line, self.held_bytes) = (done + length, line, self.held_bytes + length);
                }
            }
            if self.values[0].len() >= BATCH_ROWS || self.held_bytes >= BATCH_BYTES {
                batches.extend(self.batch()?);
            }
        }
        unread.drain(..done);
        if unread.len() > LONGEST_ROW && !self.has_ended {
            bail!(ProgramLimitExceeded, "COPY line {} is longer than {LONGEST_ROW} bytes", self.line + 1);
        }
        (self.wanted, self.unread) = (unread.len() * 2, unread);
        batches.extend(if is_last { self.batch()? } else { None });
        Ok(batches)
    }

    fn batch(&mut self) -> Result<Option<RecordBatch>> {
        if self.values[0].is_empty() {
            return Ok(None);
        }
        self.held_bytes = 0;
        let arrays = self.values.iter_mut().map(|values| ScalarValue::iter_to_array(values.drain(..)));
        Ok(Some(RecordBatch::try_new(Arc::clone(&self.schema), arrays.collect::<Result<_, _>>()?)?))
    }

    fn take_row(&mut self, cells: Cells) -> Result<()> {
        let fields = self.schema.fields();
        if self.line == 0 && (self.options.has_header || self.options.format == Format::Binary) {
            let names = cells.iter().map(|cell| String::from_utf8_lossy(cell.as_deref().unwrap_or_default()));
            let matches =
                cells.len() == fields.len() && names.zip(fields).all(|(name, field)| same_name(&name, field.name()));
            if self.options.header_must_match && !matches {
                bail!(BadCopyFileFormat, "the header does not name the columns that are copied");
            }
            return Ok(());
        }
        match fields.get(cells.len()) {
            Some(field) => bail!(BadCopyFileFormat, "missing data for column \"{}\"", field.name()),
            None if cells.len() > fields.len() => bail!(BadCopyFileFormat, "extra data after last expected column"),
            None => {}
        }
        for (((cell, kind), values), field) in cells.iter().zip(&self.types).zip(&mut self.values).zip(fields) {
            let value = kind.decode(cell.as_deref(), self.options.format, self.zone).and_then(|value| {
                let too_large =
                    |_| err!(NumericValueOutOfRange, "the value does not fit {}", sql_name(&kind.data_type));
                if value.data_type() == kind.data_type {
                    Ok(value)
                } else {
                    value.cast_to(&kind.data_type).map_err(too_large)
                }
            });
            values.push(value.map_err(|error| Error {
                message: format!("{}, in column {}", error.message, field.name()),
                ..error
            })?);
        }
        Ok(())
    }

    fn next_item<'a>(&self, bytes: &'a [u8], is_last: bool) -> Result<Item<'a>> {
        if self.options.format == Format::Binary {
            return Ok(
                if self.line == 0 { binary_header(bytes)? } else { binary_row(bytes) }.unwrap_or(Item::Incomplete)
            );
        }
        if bytes.starts_with(b"\\.\n") || bytes.starts_with(b"\\.\r") || (is_last && bytes == b"\\.") {
            return Ok(Item::EndMark);
        }
        let (options, mut cells) = (&self.options, Vec::new());
        let mut at = if self.line == 0 && bytes.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        loop {
            let cell = if options.is_csv {
                csv_cell(&bytes[at..], options)
            } else {
                text_cell(&bytes[at..], options.delimiter)
            };
            let Some((value, length)) = cell else { return Ok(Item::Incomplete) };
            let is_set = |flags: &[bool]| flags.get(cells.len()) == Some(&true);
            let is_null = (&bytes[at..at + length] == options.null.as_bytes() && !is_set(&options.force_not_null))
                || (*value == *options.null.as_bytes() && is_set(&options.force_null) && length != value.len());
            cells.push((!is_null).then_some(value));
            at += length;
            return Ok(match &bytes[at..] {
                [] | [b'\r'] if !is_last => Item::Incomplete,
                [] => Item::Row(cells, at),
                [b'\r', b'\n', ..] => Item::Row(cells, at + 2),
                [b'\r' | b'\n', ..] => Item::Row(cells, at + 1),
                _ => {
                    at += 1;
                    continue;
                }
            });
        }
    }
}

/// A cell's value and how many bytes it takes. `None` if the bytes end inside an escape.
fn text_cell(bytes: &[u8], delimiter: u8) -> Option<(Cow<'_, [u8]>, usize)> {
    let run = |from: usize| {
        bytes[from..]
            .iter()
            .position(|byte| [delimiter, b'\\', b'\n', b'\r'].contains(byte))
            .map_or(bytes.len(), |length| from + length)
    };
    let mut at = run(0);
    let mut value = Cow::Borrowed(&bytes[..at]);
    while bytes.get(at) == Some(&b'\\') {
        let digits = |from: usize, most: usize, radix: u32| {
            let digits = bytes[from..].iter().take(most).map_while(|byte| char::from(*byte).to_digit(radix));
            digits.fold((0, from), |(value, end), digit| (value * radix + digit, end + 1))
        };
        let (byte, end) = match *bytes.get(at + 1)? {
            b'0'..=b'7' => digits(at + 1, 3, 8),
            b'x' if bytes.get(at + 2).is_some_and(u8::is_ascii_hexdigit) => digits(at + 2, 2, 16),
            other => (
                CONTROLS.iter().find(|(letter, _)| *letter == other).map_or(other, |(_, control)| *control).into(),
                at + 2,
            ),
        };
        at = run(end);
        value.to_mut().extend([byte as u8].iter().chain(&bytes[end..at]));
    }
    Some((value, at))
}

/// As [`text_cell`]. `None` if the bytes end inside quotes.
fn csv_cell<'a>(bytes: &'a [u8], options: &Options) -> Option<(Cow<'a, [u8]>, usize)> {
    let stops = [options.delimiter, options.quote, b'\n', b'\r'];
    let run = |from: usize| {
        bytes[from..].iter().position(|byte| stops.contains(byte)).map_or(bytes.len(), |length| from + length)
    };
    let mut at = run(0);
    let mut value = Cow::Borrowed(&bytes[..at]);
    while bytes.get(at) == Some(&options.quote) {
        let value = value.to_mut();
        loop {
            at += 1;
            match (*bytes.get(at)?, bytes.get(at + 1)) {
                (byte, Some(&next)) if byte == options.escape && (next == options.quote || next == options.escape) => {
                    value.push(next);
                    at += 1;
                }
                (byte, _) if byte == options.quote => break,
                (byte, _) => value.push(byte),
            }
        }
        let end = run(at + 1);
        value.extend_from_slice(&bytes[at + 1..end]);
        at = end;
    }
    Some((value, at))
}

fn number_at(bytes: &[u8], at: usize) -> Option<i32> {
    Some(i32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn binary_header(bytes: &[u8]) -> Result<Option<Item<'_>>> {
    let Some(extension) = number_at(bytes, SIGNATURE.len() + 4) else { return Ok(None) };
    let length = usize::try_from(extension).ok().filter(|_| bytes.starts_with(SIGNATURE));
    let length =
        SIGNATURE.len() + 8 + length.ok_or_else(|| err!(BadCopyFileFormat, "COPY file signature not recognized"))?;
    Ok((bytes.len() >= length).then(|| Item::Row(Vec::new(), length)))
}

fn binary_row(bytes: &[u8]) -> Option<Item<'_>> {
    let (count, mut cells, mut at) = (i16::from_be_bytes(*bytes.first_chunk()?), Vec::new(), 2);
    if count == -1 {
        return Some(Item::EndMark);
    }
    for _ in 0..count {
        let length = usize::try_from(number_at(bytes, at)?).ok();
        let value = bytes.get(at + 4..at + 4 + length.unwrap_or(0))?;
        cells.push(length.map(|_| Cow::Borrowed(value)));
        at += 4 + value.len();
    }
    Some(Item::Row(cells, at))
}
