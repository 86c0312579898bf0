//! Separated text as records of cells, and where a piece of it may end.
//!
//! A quote opens a cell only at the cell's start. Both the splitter and [`Dialect::last_record_end`] ask
//! [`Dialect::closing`] where it ends, so they cannot disagree.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memchr2};

use crate::input::LineEnd;
use crate::value::{Cell, Origin, trimmed};

#[derive(Clone)]
pub struct Dialect {
    pub separator: String,
    pub quote: Option<u8>,
    /// A doubled quote always works too.
    pub escape: Option<u8>,
    pub comment: Option<u8>,
    pub line_end: LineEnd,
    /// A sheet's rows stop at their last value, and its quoted cells are those stored with a type.
    pub is_sheet: bool,
}

enum Closing {
    /// The closing quote, and the end of any spaces after it.
    At {
        quote: usize,
        end: usize,
        has_escapes: bool,
    },
    /// The cell only begins with something quoted, as `"5" nails` does. It is plain text from here on.
    Stray(usize),
    /// A stray quote on a later line, or after a backslash that is not known as the escape. Reading on would garble.
    Broken(usize),
    Never,
}

impl Dialect {
    /// A record's text for the user, who has never seen the marks that a sheet is written out with.
    pub fn readable<'a>(&self, record: &'a str) -> Cow<'a, str> {
        match self.quote.filter(|_| self.is_sheet) {
            Some(quote) => record.replace(char::from(quote), "").replace(&self.separator, ",").into(),
            None => record.into(),
        }
    }

    #[inline(always)]
    fn closing(&self, text: &[u8], opening: usize) -> Closing {
        let quote = text[opening];
        let escape = self.escape.unwrap_or(quote);
        let (mut at, mut has_escapes) = (opening + 1, false);
        while let Some(found) = memchr2(quote, escape, &text[at..]) {
            at += found;
            let next = text.get(at + 1).copied();
            if next == Some(quote) || (text[at] != quote && next == Some(escape)) {
                (at, has_escapes) = (at + 2, true);
            } else if text[at] != quote {
                at += 1;
            } else {
                let end = self.after_spaces(text, at + 1);
                let rest = &text[end..];
                return if rest.is_empty() || self.starts_with_separator(rest) || self.line_end.at_start(rest).is_some()
                {
                    Closing::At { quote: at, end, has_escapes }
                } else if text[at - 1] == b'\\' || self.line_end.first(&text[opening..at]).is_some() {
                    Closing::Broken(at)
                } else {
                    Closing::Stray(at + 1)
                };
            }
        }
        Closing::Never
    }

    #[inline]
    fn starts_with_separator(&self, text: &[u8]) -> bool {
        match self.separator.as_bytes() {
            [only] => text.first() == Some(only),
            separator => text.starts_with(separator),
        }
    }

    #[inline]
    fn after_spaces(&self, text: &[u8], mut at: usize) -> usize {
        while text.get(at) == Some(&b' ') && !self.starts_with_separator(&text[at..]) {
            at += 1;
        }
        at
    }

    fn ends_with_line_end(&self, text: &[u8]) -> bool {
        match &self.line_end {
            LineEnd::Usual => matches!(text.last(), Some(b'\n' | b'\r')),
            LineEnd::Given(end) => text.ends_with(end.as_bytes()),
        }
    }

    /// Whether a cell starts where `before` ends, spaces apart.
    fn is_cell_start(&self, mut before: &[u8]) -> bool {
        loop {
            let is_after_separator = match self.separator.as_bytes() {
                [only] => before.last() == Some(only),
                separator => before.ends_with(separator),
            };
            match before.split_last() {
                _ if is_after_separator || self.ends_with_line_end(before) => return true,
                Some((b' ', rest)) => before = rest,
                other => return other.is_none(),
            }
        }
    }

    /// The last line end outside quotes. Going from quote to quote takes a fraction of the time that splitting does.
    pub fn last_record_end(&self, text: &[u8]) -> Option<usize> {
        let Some(quote) = self.quote.filter(|_| !self.is_sheet) else { return self.line_end.last(text) };
        let (mut outside, mut start, mut end, mut at) = (Vec::new(), 0, text.len(), 0);
        while let Some(found) = memchr2(quote, self.comment.unwrap_or(quote), &text[at..]) {
            let mark = at + found;
            at = mark + 1;
            if text[mark] != quote && (mark == 0 || self.ends_with_line_end(&text[..mark])) {
                at = self.line_end.first(&text[mark..]).map_or(text.len(), |end| mark + end.end);
            } else if text[mark] == quote && self.is_cell_start(&text[..mark]) {
                at = match self.closing(text, mark) {
                    Closing::At { end, .. } | Closing::Stray(end) => end,
                    Closing::Broken(stray) if self.line_end.first(&text[stray..]).is_some() => at,
                    Closing::Broken(_) | Closing::Never => {
                        end = mark + 1;
                        break;
                    }
                };
                outside.push(start as u32..mark as u32 + 1);
                start = at;
            }
        }
        let stretches = outside.iter().map(|stretch| stretch.start as usize..stretch.end as usize);
        stretches
            .chain(std::iter::once(start..end))
            .rev()
            .find_map(|stretch| Some(stretch.start + self.line_end.last(&text[stretch])?))
    }
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
    kind: SpanKind,
}

#[derive(Clone, Copy, PartialEq)]
enum SpanKind {
    Bare,
    Quoted,
    /// In the splitter's own text, not the file's.
    Unescaped,
}

pub struct Record {
    /// In the text, without the line end.
    pub range: Range<usize>,
    /// Among the splitter's cells.
    pub cells: Range<usize>,
    pub has_open_quote: bool,
    pub has_stray_quote: bool,
    pub follows_blank: bool,
}

pub struct Splitter<'a> {
    text: &'a str,
    dialect: &'a Dialect,
    at: usize,
    /// The bytes that may end a cell or quote it.
    stops: [u8; 4],
    spans: Vec<Span>,
    unescaped: String,
}

impl<'a> Splitter<'a> {
    pub fn new(text: &'a str, dialect: &'a Dialect) -> Self {
        let first = |mark: &str| mark.bytes().next().unwrap_or(b'\n');
        let separator = first(&dialect.separator);
        let quote = dialect.quote.unwrap_or(separator);
        let stops = match &dialect.line_end {
            LineEnd::Usual => [separator, quote, b'\n', b'\r'],
            LineEnd::Given(end) => [separator, quote, first(end), first(end)],
        };
        Self { text, dialect, at: 0, stops, spans: Vec::new(), unescaped: String::new() }
    }

    /// Over the start of a file, less any record that is cut short.
    pub fn over_head(text: &'a str, is_whole: bool, dialect: &'a Dialect) -> Self {
        let end = if is_whole { None } else { dialect.last_record_end(text.as_bytes()) };
        Self::new(&text[..end.unwrap_or(text.len())], dialect)
    }

    /// Forgets the cells of the records so far.
    pub fn clear(&mut self) {
        self.spans.clear();
        self.unescaped.clear();
    }

    #[inline(always)]
    pub fn cell(&self, index: usize) -> Cell<'_> {
        let Span { start, end, kind } = self.spans[index];
        let text = if kind == SpanKind::Unescaped { &self.unescaped } else { self.text };
        let origin = match kind {
            SpanKind::Bare => Origin::Bare,
            _ if self.dialect.is_sheet => Origin::Typed,
            _ => Origin::Quoted,
        };
        Cell { text: text.get(start as usize..end as usize).unwrap_or_default(), origin }
    }

    #[inline]
    pub fn is_empty(&self, index: usize) -> bool {
        trimmed(self.cell(index).text).is_empty()
    }

    /// The next record that is neither blank nor a comment.
    pub fn next_record(&mut self) -> Option<Record> {
        let (text, mut follows_blank) = (self.text.as_bytes(), false);
        loop {
            if Some(*text.get(self.at)?) == self.dialect.comment {
                self.at = self.dialect.line_end.first(&text[self.at..]).map_or(text.len(), |end| self.at + end.end);
                continue;
            }
            let record = self.split_record(follows_blank);
            // A lone `""` is how a row of one column says that it is there.
            let is_lone_quoted = || record.cells.len() == 1 && self.spans[record.cells.start].kind != SpanKind::Bare;
            if !record.cells.clone().all(|cell| self.is_empty(cell)) || is_lone_quoted() {
                return Some(record);
            }
            self.spans.truncate(record.cells.start);
            follows_blank = true;
        }
    }

    fn split_record(&mut self, follows_blank: bool) -> Record {
        let (text, dialect, first) = (self.text.as_bytes(), self.dialect, self.spans.len());
        let (range, cells) = (self.at..self.at, first..first);
        let mut record = Record { range, cells, has_open_quote: false, has_stray_quote: false, follows_blank };
        let mut start = self.at;
        loop {
            if dialect.quote.is_none_or(|quote| text.get(start) != Some(&quote)) {
                start = self.plain_cells(start);
            }
            let opening = dialect.after_spaces(text, start);
            let end = if dialect.quote.is_some_and(|quote| text.get(opening) == Some(&quote)) {
                self.quoted_cell(start, opening, &mut record)
            } else {
                self.bare_cell(start, start)
            };
            if dialect.starts_with_separator(&text[end..]) {
                start = end + dialect.separator.len();
                continue;
            }
            self.at = end + dialect.line_end.at_start(&text[end..]).unwrap_or(0);
            (record.range.end, record.cells.end) = (end, self.spans.len());
            return record;
        }
    }

    /// Adds cells for as long as a one-byte separator ends them and they hold no quote. Says where the next starts.
    #[inline(always)]
    fn plain_cells(&mut self, mut start: usize) -> usize {
        let (text, &[separator]) = (self.text.as_bytes(), self.dialect.separator.as_bytes()) else { return start };
        let (mut window, mut mask) = (start, mask_of(&text[start..], self.stops));
        loop {
            while mask == 0 {
                window += 64;
                let Some(rest) = text.get(window..) else { return start };
                mask = mask_of(rest, self.stops);
            }
            let end = window + mask.trailing_zeros() as usize;
            if text[end] != separator {
                return start;
            }
            self.spans.push(Span { start: start as u32, end: end as u32, kind: SpanKind::Bare });
            (start, mask) = (end + 1, mask & (mask - 1));
        }
    }

    /// Adds the cell from `start` to the first separator or line end after `at`, and says where that is.
    #[inline(always)]
    fn bare_cell(&mut self, start: usize, mut at: usize) -> usize {
        let (text, dialect) = (self.text.as_bytes(), self.dialect);
        let end = loop {
            let Some(rest) = text.get(at..) else { break text.len() };
            let ahead = mask_of(rest, self.stops).trailing_zeros() as usize;
            at += ahead;
            if ahead == 64 {
                continue;
            }
            if dialect.starts_with_separator(&text[at..]) || dialect.line_end.at_start(&text[at..]).is_some() {
                break at;
            }
            at += 1;
        };
        self.spans.push(Span { start: start as u32, end: end as u32, kind: SpanKind::Bare });
        end
    }

    fn quoted_cell(&mut self, start: usize, opening: usize, record: &mut Record) -> usize {
        match self.dialect.closing(self.text.as_bytes(), opening) {
            Closing::At { quote, end, has_escapes: false } => {
                self.spans.push(Span { start: opening as u32 + 1, end: quote as u32, kind: SpanKind::Quoted });
                end
            }
            Closing::At { quote, end, has_escapes: true } => {
                self.unescape(&self.text[opening + 1..quote], self.text.as_bytes()[opening]);
                end
            }
            Closing::Stray(after) => {
                record.has_stray_quote = true;
                self.bare_cell(start, after)
            }
            Closing::Broken(_) | Closing::Never => {
                record.has_open_quote = true;
                self.bare_cell(start, opening + 1)
            }
        }
    }

    fn unescape(&mut self, mut text: &str, quote: u8) {
        let (start, escape) = (self.unescaped.len() as u32, self.dialect.escape.unwrap_or(quote));
        while let Some(at) = memchr2(quote, escape, text.as_bytes()) {
            let is_pair = text.as_bytes().get(at + 1).is_some_and(|next| memchr(*next, &[quote, escape]).is_some());
            let kept = at + usize::from(is_pair);
            self.unescaped.extend([&text[..at], &text[kept..=kept]]);
            text = &text[kept + 1..];
        }
        self.unescaped.push_str(text);
        self.spans.push(Span { start, end: self.unescaped.len() as u32, kind: SpanKind::Unescaped });
    }
}

/// A bit for each of the first 64 bytes that is one of `stops`. Written so that the compiler vectorizes it.
#[inline]
fn mask_of(text: &[u8], [a, b, c, d]: [u8; 4]) -> u64 {
    let is_stop = |byte: u8| u8::from((byte == a) | (byte == b) | (byte == c) | (byte == d));
    let Some(window) = text.first_chunk::<64>() else {
        return text.iter().rev().fold(0, |mask, byte| mask << 1 | u64::from(is_stop(*byte)));
    };
    let mut flags = [0; 64];
    for (flag, byte) in flags.iter_mut().zip(window) {
        *flag = is_stop(*byte);
    }
    // The product gathers the low bits of eight bytes in its top byte.
    let gather = |word: &[u8; 8]| u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks::<8>().0.iter().rev().fold(0, |mask, word| mask << 8 | gather(word))
}
