//! The records of JSON text, and where a piece of it may end. A record is a value at the top, or in an array there.

use std::ops::Range;

use memchr::{memchr2, memrchr2};

use super::tape::{Flaw, Kind, Node, Tape, is_space, string_end};
use crate::input::{Piece, Pieces};
use crate::{Error, ErrorKind, Result, limits};

pub struct JsonPieces {
    pieces: Pieces,
    is_in_array: bool,
}

pub struct JsonPiece {
    pub piece: Piece,
    starts_in_array: bool,
}

impl JsonPieces {
    pub fn new(pieces: Pieces) -> Self {
        Self { pieces, is_in_array: false }
    }

    pub fn next(&mut self, size: usize) -> Result<Option<JsonPiece>> {
        let starts_in_array = self.is_in_array;
        let piece = self.pieces.next(size, |text| {
            let is_array = starts_in_array || text.trim_ascii_start().starts_with('[');
            let quick = if is_array { None } else { between_lines(text.as_bytes()) };
            let (end, is_in_array) =
                quick.map(|end| (end, false)).or_else(|| by_brackets(text.as_bytes(), starts_in_array))?;
            self.is_in_array = is_in_array;
            Some(end)
        })?;
        Ok(piece.map(|piece| JsonPiece { piece, starts_in_array }))
    }
}

/// A line break between `}` and `{` can only part two records. Finding one needs no look at the rest, sound or not.
fn between_lines(text: &[u8]) -> Option<usize> {
    let mut before = text;
    loop {
        let line_break = memrchr2(b'\n', b'\r', before)?;
        before = before[..line_break].trim_ascii_end();
        if before.ends_with(b"}") && text[line_break..].trim_ascii_start().starts_with(b"{") {
            return Some(line_break + 1);
        }
    }
}

/// The start of the last record but the first, and whether that is in an array.
fn by_brackets(text: &[u8], mut is_in_array: bool) -> Option<(usize, bool)> {
    let (mut at, mut depth, mut last, mut is_between) = (0, 0usize, None, true);
    while let Some(&byte) = text.get(at) {
        let is_gap = is_space(byte) || byte == b',';
        if depth == 0 && is_between && !is_gap && at > 0 {
            last = Some((at, is_in_array));
        }
        match byte {
            b'"' => at = string_end(text, at + 1, &mut false).unwrap_or(text.len()),
            b'[' if depth == 0 && !is_in_array => is_in_array = true,
            b']' if depth == 0 => is_in_array = false,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        (at, is_between) = (at + 1, is_gap || byte == b'}');
    }
    last
}

/// Text that is no record.
pub struct Malformed {
    pub range: Range<usize>,
    pub offset: usize,
    pub error: Error,
    /// Whether the next record cannot be found, so that no mode can read on.
    pub is_fatal: bool,
}

pub struct Records<'a> {
    text: &'a str,
    at: usize,
    is_in_array: bool,
    is_last: bool,
    takes_any_value: bool,
    tape: Tape,
}

impl<'a> Records<'a> {
    pub fn new(JsonPiece { piece, starts_in_array }: &'a JsonPiece, takes_any_value: bool) -> Self {
        let (text, is_last) = (&*piece.text, piece.is_last);
        Self { text, at: 0, is_in_array: *starts_in_array, is_last, takes_any_value, tape: Tape::default() }
    }

    pub fn next_record(&mut self) -> Option<Result<Node<'_>, Malformed>> {
        const MODES: &str = "mode => 'DROPMALFORMED' or 'PERMISSIVE' reads past such records.";
        let (text, bytes) = (self.text, self.text.as_bytes());
        let start = loop {
            match bytes.get(self.at) {
                None if self.is_last && std::mem::take(&mut self.is_in_array) => {
                    let (end, error) =
                        (text.trim_ascii_end().len(), Error::malformed("the file ends inside its array"));
                    return Some(Err(Malformed { range: end..end, offset: end, error, is_fatal: true }));
                }
                None => return None,
                Some(b'[') if !self.is_in_array => self.is_in_array = true,
                Some(b']') if self.is_in_array => self.is_in_array = false,
                Some(byte) if is_space(*byte) || *byte == b',' => {}
                // Files that were joined keep their byte-order marks.
                Some(_) if bytes[self.at..].starts_with("\u{feff}".as_bytes()) => self.at += 2,
                Some(_) => break self.at,
            }
            self.at += 1;
        };
        let (offset, error) = match self.tape.parse(text, start) {
            Ok(node) if node.kind() == Kind::Object || self.takes_any_value => {
                self.at = node.end();
                return Some(Ok(node));
            }
            Ok(node) => {
                let hint = "Read other values with singleVariantColumn => 'value'.";
                let error = Error::malformed("a record must be a JSON object").hint(hint);
                self.at = if self.is_in_array { node.end() } else { resumption(bytes, start) };
                let range = start..start + text[start..self.at].trim_ascii_end().len();
                return Some(Err(Malformed { range, offset: start, error, is_fatal: false }));
            }
            Err((offset, Flaw::Expected(what))) => {
                let error = Error::malformed(format!("invalid JSON: expected {what}"));
                (offset, if self.is_in_array { error } else { error.hint(MODES) })
            }
            Err((offset, Flaw::TooDeep)) => (offset, too_deep()),
        };
        self.at = if self.is_in_array { text.len() } else { resumption(bytes, start) };
        let range = start..start + text[start..self.at].trim_ascii_end().len();
        Some(Err(Malformed {
            offset: offset.min(range.end),
            range,
            error,
            is_fatal: std::mem::take(&mut self.is_in_array),
        }))
    }
}

/// The next line that is not the indented or closing part of the record at `start`.
fn resumption(text: &[u8], mut at: usize) -> usize {
    while let Some(found) = memchr2(b'\n', b'\r', &text[at..]) {
        at += found + 1;
        if text.get(at).is_some_and(|byte| !is_space(*byte) && !matches!(byte, b'}' | b']')) {
            return at;
        }
    }
    text.len()
}

pub fn too_deep() -> Error {
    Error::new(ErrorKind::TooLarge, format!("the nesting is too large: the limit is {} levels", limits::DEPTH))
}
