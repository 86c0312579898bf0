//! One JSON value as a flat list of nodes that point into its text.
//!
//! A general JSON library would round numbers, and forget the place and spelling of each value. All three are needed.

use std::borrow::Cow;

use memchr::memchr3;

use crate::limits;
use crate::value::{Cell, Origin};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Null,
    /// A number, `true` or `false`.
    Literal,
    String,
    EscapedString,
    Array,
    /// Followed by its keys and values in turn.
    Object,
}

#[derive(Clone, Copy)]
struct Entry {
    kind: Kind,
    start: u32,
    end: u32,
    /// The entry after all that this one holds.
    next: u32,
}

pub enum Flaw {
    Expected(&'static str),
    TooDeep,
}

#[derive(Default)]
pub struct Tape(Vec<Entry>);

impl Tape {
    /// Parses the value at `start`. A flaw comes with its offset.
    pub fn parse<'a>(&'a mut self, text: &'a str, start: usize) -> Result<Node<'a>, (usize, Flaw)> {
        self.0.clear();
        let mut parser = Parser { text, at: start, entries: &mut self.0 };
        parser.value(0).map_err(|flaw| (parser.at.min(text.len()), flaw))?;
        Ok(Node { text, entries: &self.0, index: 0 })
    }
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    text: &'a str,
    entries: &'a [Entry],
    index: usize,
}

impl<'a> Node<'a> {
    pub fn kind(self) -> Kind {
        self.entries[self.index].kind
    }

    pub fn start(self) -> usize {
        self.entries[self.index].start as usize
    }

    pub fn end(self) -> usize {
        self.entries[self.index].end as usize
    }

    pub fn json(self) -> &'a str {
        &self.text[self.start()..self.end()]
    }

    /// A string's content, or any other value's JSON without the spaces of its layout.
    pub fn text(self) -> Cow<'a, str> {
        match self.kind() {
            Kind::String => self.text[self.start() + 1..self.end() - 1].into(),
            Kind::EscapedString => unescaped(self.json()).unwrap_or_default().into(),
            _ => self.compact(),
        }
    }

    pub fn compact(self) -> Cow<'a, str> {
        let json = self.json();
        if !matches!(self.kind(), Kind::Array | Kind::Object) || !json.bytes().any(is_space) {
            return json.into();
        }
        let (mut is_in_string, mut is_escaped) = (false, false);
        let mut compact = json.to_owned();
        compact.retain(|c| {
            is_in_string ^= c == '"' && !is_escaped;
            is_escaped = c == '\\' && !is_escaped;
            is_in_string || !c.is_ascii_whitespace()
        });
        compact.into()
    }

    pub fn with_cell<T>(self, read: impl FnOnce(Cell<'_>) -> T) -> T {
        let origin =
            if matches!(self.kind(), Kind::String | Kind::EscapedString) { Origin::String } else { Origin::Typed };
        read(Cell { text: &self.text(), origin })
    }

    pub fn items(self) -> impl Iterator<Item = Self> {
        let (mut index, end) = (self.index + 1, self.entries[self.index].next as usize);
        std::iter::from_fn(move || {
            let item = (index < end).then_some(Self { index, ..self })?;
            index = self.entries[index].next as usize;
            Some(item)
        })
    }

    pub fn members(self) -> impl Iterator<Item = (Self, Self)> {
        let mut items = self.items();
        std::iter::from_fn(move || items.next().zip(items.next()))
    }
}

fn unescaped(json: &str) -> Option<String> {
    serde_json::from_str(json).ok()
}

pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\n' | b'\r' | b'\t')
}

/// From just inside a string, the offset of its closing quote or of the line break that cuts it short.
#[inline]
pub fn string_end(text: &[u8], mut at: usize, has_escapes: &mut bool) -> Option<usize> {
    loop {
        at += memchr3(b'"', b'\\', b'\n', text.get(at..)?)?;
        if text[at] != b'\\' {
            return Some(at);
        }
        *has_escapes = true;
        at += if text.get(at + 1) == Some(&b'\n') { 1 } else { 2 };
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    entries: &'a mut Vec<Entry>,
}

impl Parser<'_> {
    /// The next byte that is not a space.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match self.text.as_bytes().get(self.at) {
                Some(byte) if is_space(*byte) => self.at += 1,
                other => return other.copied(),
            }
        }
    }

    #[inline]
    fn eat(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    fn value(&mut self, depth: usize) -> Result<(), Flaw> {
        let (first, index) = (self.peek(), self.entries.len());
        let start = self.at as u32;
        self.entries.push(Entry { kind: Kind::Null, start, end: start, next: 0 });
        let kind = match first {
            Some(b'{' | b'[') if depth >= limits::DEPTH => return Err(Flaw::TooDeep),
            Some(b'{') => self.container(Kind::Object, depth + 1)?,
            Some(b'[') => self.container(Kind::Array, depth + 1)?,
            Some(b'"') => self.string()?,
            _ => self.literal()?,
        };
        self.entries[index] = Entry { kind, start, end: self.at as u32, next: self.entries.len() as u32 };
        Ok(())
    }

    fn container(&mut self, kind: Kind, depth: usize) -> Result<Kind, Flaw> {
        let (close, expected) = if kind == Kind::Object { (b'}', "a comma or }") } else { (b']', "a comma or ]") };
        self.at += 1;
        if self.eat(close) {
            return Ok(kind);
        }
        loop {
            if kind == Kind::Object {
                if self.peek() != Some(b'"') {
                    return Err(Flaw::Expected("a name in double quotes"));
                }
                self.value(depth)?;
                if !self.eat(b':') {
                    return Err(Flaw::Expected("a colon"));
                }
            }
            self.value(depth)?;
            if !self.eat(b',') {
                return if self.eat(close) { Ok(kind) } else { Err(Flaw::Expected(expected)) };
            }
        }
    }

    fn string(&mut self) -> Result<Kind, Flaw> {
        let (bytes, mut has_escapes) = (self.text.as_bytes(), false);
        let end = string_end(bytes, self.at + 1, &mut has_escapes).filter(|end| bytes[*end] == b'"');
        let end = end.ok_or(Flaw::Expected("the string's closing quote"))? + 1;
        if has_escapes && unescaped(&self.text[self.at..end]).is_none() {
            return Err(Flaw::Expected("a string with valid escapes"));
        }
        self.at = end;
        Ok(if has_escapes { Kind::EscapedString } else { Kind::String })
    }

    /// Python and Spark write NaN and Infinity, though JSON has neither.
    fn literal(&mut self) -> Result<Kind, Flaw> {
        let rest = &self.text.as_bytes()[self.at..];
        let length =
            rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.')).count();
        let kind = match &rest[..length] {
            b"null" => Kind::Null,
            b"true" | b"false" | b"NaN" | b"Infinity" | b"-Infinity" => Kind::Literal,
            word if is_number(word) => Kind::Literal,
            _ => return Err(Flaw::Expected("a value")),
        };
        self.at += length;
        Ok(kind)
    }
}

fn is_number(word: &[u8]) -> bool {
    fn after_digits(text: &[u8]) -> Option<&[u8]> {
        let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then(|| &text[count..])
    }
    let unsigned = word.strip_prefix(b"-").unwrap_or(word);
    let rest = after_digits(unsigned).and_then(|rest| rest.strip_prefix(b".").map_or(Some(rest), after_digits));
    let rest = match rest {
        Some([b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..]) => after_digits(exponent),
        other => other,
    };
    rest.is_some_and(<[u8]>::is_empty) && !matches!(unsigned, [b'0', b'0'..=b'9', ..])
}
