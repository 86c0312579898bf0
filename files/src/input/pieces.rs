//! A stream of text, cut into pieces that know their line numbers.

use std::ops::Range;
use std::sync::Arc;

use memchr::{memchr_iter, memchr2, memmem, memrchr2};

use super::Progress;
use super::encoding::Transcoder;
use crate::reader::Setup;
use crate::{Error, ErrorKind, File, Result, limits};

pub trait Supply: Send {
    /// Appends some text, and says whether more may follow. After an error, `text` ends where the error lies.
    fn supply(&mut self, text: &mut String) -> Result<bool>;
}

#[derive(Clone)]
pub enum LineEnd {
    /// LF, CRLF or CR.
    Usual,
    Given(Arc<str>),
}

impl LineEnd {
    /// The length of the line end that `text` starts with.
    #[inline]
    pub fn at_start(&self, text: &[u8]) -> Option<usize> {
        match (self, text) {
            (Self::Usual, [b'\r', b'\n', ..]) => Some(2),
            (Self::Usual, [b'\r' | b'\n', ..]) => Some(1),
            (Self::Usual, _) => None,
            (Self::Given(end), _) => text.starts_with(end.as_bytes()).then_some(end.len()),
        }
    }

    pub fn first(&self, text: &[u8]) -> Option<Range<usize>> {
        let start = match self {
            Self::Usual => memchr2(b'\n', b'\r', text),
            Self::Given(end) => memmem::find(text, end.as_bytes()),
        }?;
        Some(start..start + self.at_start(&text[start..])?)
    }

    /// Where the last whole line of `text` ends. A CR at the very end may be half of a CRLF, so it does not count.
    pub fn last(&self, text: &[u8]) -> Option<usize> {
        match self {
            Self::Usual => memrchr2(b'\n', b'\r', text.strip_suffix(b"\r").unwrap_or(text)).map(|at| at + 1),
            Self::Given(end) => memmem::find_iter(text, end.as_bytes()).last().map(|at| at + end.len()),
        }
    }

    pub fn count(&self, text: &[u8]) -> u64 {
        let lone_returns = || memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n')).count();
        match self {
            Self::Usual => (memchr_iter(b'\n', text).count() + lone_returns()) as u64,
            Self::Given(end) => memmem::find_iter(text, end.as_bytes()).count() as u64,
        }
    }
}

pub struct Piece {
    pub text: String,
    pub is_last: bool,
    lines: Range<u64>,
    line_end: LineEnd,
}

impl Piece {
    pub fn lines(&self) -> usize {
        (self.lines.end - self.lines.start) as usize + 1
    }

    pub fn line_at(&self, offset: usize) -> u64 {
        self.lines.start + self.line_end.count(&self.text.as_bytes()[..offset.min(self.text.len())])
    }
}

pub struct Pieces {
    pub line_end: LineEnd,
    file: Arc<dyn File>,
    supply: Box<dyn Supply>,
    text: String,
    line: u64,
    has_ended: bool,
}

impl Pieces {
    pub fn new(file: &Arc<dyn File>, supply: impl Supply + 'static, line_end: LineEnd) -> Self {
        let (file, supply) = (Arc::clone(file), Box::new(supply));
        Self { line_end, file, supply, text: String::new(), line: 1, has_ended: false }
    }

    pub fn of_text(setup: &Arc<Setup>, file: &Arc<dyn File>, progress: Progress) -> Result<Self> {
        let line_end = setup.options.line_end.as_deref().map_or(LineEnd::Usual, |end| LineEnd::Given(end.into()));
        let transcoder = Transcoder::open(setup, file, progress).map_err(|error| error.at(file.name()))?;
        Ok(Self::new(file, transcoder, line_end))
    }

    /// Reads until more than `length` bytes are at hand, or there are no more.
    fn fill(&mut self, length: usize) -> Result<()> {
        while self.text.len() <= length && !self.has_ended {
            self.has_ended = !self.supply.supply(&mut self.text).map_err(|error| match error.kind {
                ErrorKind::Encoding => {
                    let line = self.line + self.line_end.count(self.text.as_bytes());
                    error.at(format_args!("{}, line {line}", self.file.name()))
                }
                _ => error.at(self.file.name()),
            })?;
        }
        Ok(())
    }

    /// At least `length` bytes of the text to come, and whether that is all of it.
    pub fn peek(&mut self, length: usize) -> Result<(&str, bool)> {
        self.fill(length)?;
        Ok((&self.text, self.has_ended))
    }

    /// Drops text that [`Pieces::peek`] has shown.
    pub fn skip(&mut self, length: usize) {
        self.line += self.line_end.count(&self.text.as_bytes()[..length]);
        self.text.drain(..length);
    }

    pub fn skip_lines(&mut self, count: usize) -> Result<()> {
        let (line_end, goal) = (self.line_end.clone(), self.line.saturating_add(count as u64));
        while self.line < goal {
            self.fill(limits::BLOCK)?;
            let text = self.text.as_bytes();
            let whole =
                if self.has_ended { text.len() } else { line_end.last(text).ok_or_else(|| self.too_large())? };
            let next_line = |end: &usize| line_end.first(&text[*end..whole]).map(|found| end + found.end);
            match std::iter::successors(Some(0), next_line).nth((goal - self.line) as usize) {
                Some(end) => self.skip(end),
                None if whole == 0 => break,
                None => self.skip(whole),
            }
        }
        Ok(())
    }

    /// About `size` bytes. `cut` is shown the start of the text, and says where its last whole record ends.
    pub fn next(&mut self, size: usize, mut cut: impl FnMut(&str) -> Option<usize>) -> Result<Option<Piece>> {
        let mut size = size.max(1);
        let end = loop {
            self.fill(size)?;
            if self.text.len() <= size {
                break self.text.len();
            }
            match cut(&self.text[..self.text.floor_char_boundary(size)]) {
                Some(end) if end > 0 => break end,
                _ if size >= limits::RECORD => return Err(self.too_large()),
                _ => size = (size * 2).min(limits::RECORD),
            }
        };
        if end == 0 {
            return Ok(None);
        }
        let mut rest = String::with_capacity(if self.has_ended { 0 } else { end + end / 4 });
        rest.push_str(&self.text[end..]);
        self.text.truncate(end);
        let text = std::mem::replace(&mut self.text, rest);
        let first_line = self.line;
        self.line += self.line_end.count(text.as_bytes());
        let is_last = self.has_ended && self.text.is_empty();
        Ok(Some(Piece { text, is_last, lines: first_line..self.line, line_end: self.line_end.clone() }))
    }

    pub fn too_large(&self) -> Error {
        Error::too_large("the record", limits::RECORD)
            .at(format_args!("{}, line {}", self.file.name(), self.line))
            .hint("Look there for a quote or bracket that is never closed.")
    }
}
