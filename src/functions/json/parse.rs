//! A JSON parser of Tarn's own, because Spark takes more than the standard does, and needs numbers as written.

use std::borrow::Cow;

use super::Json;

/// Bounds the recursion of the parser and of whatever walks its result.
const MAX_DEPTH: usize = 200;

/// What is allowed beyond standard JSON.
#[derive(Debug, Clone, Copy, Default)]
pub struct Grammar {
    pub single_quotes: bool,
    pub control_characters: bool,
    pub leading_zeros: bool,
    pub bare_keys: bool,
    pub comments: bool,
    pub any_escape: bool,
    /// `NaN` and `Infinity`.
    pub non_numbers: bool,
    /// Anything after the first value.
    pub trailer: bool,
}

impl Grammar {
    /// For the functions that take no options.
    pub fn lenient() -> Self {
        Self { single_quotes: true, control_characters: true, trailer: true, ..Self::default() }
    }

    pub fn parse(self, text: &str) -> Option<Json<'_>> {
        let mut parser = Parser { grammar: self, rest: text };
        let value = parser.value(0)?;
        (self.trailer || parser.peek().is_none()).then_some(value)
    }
}

struct Parser<'a> {
    grammar: Grammar,
    rest: &'a str,
}

impl<'a> Parser<'a> {
    /// The next byte that is not space or in a comment.
    fn peek(&mut self) -> Option<u8> {
        loop {
            self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
            self.rest = match self.rest.as_bytes() {
                [b'/', b'/', ..] if self.grammar.comments => self.rest.split_once('\n').unwrap_or_default().1,
                [b'/', b'*', ..] if self.grammar.comments => self.rest[2..].split_once("*/")?.1,
                bytes => return bytes.first().copied(),
            };
        }
    }

    fn take(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.rest = &self.rest[usize::from(found)..];
        found
    }

    fn word(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let (word, rest) = self.rest.split_at(self.rest.find(|c| !belongs(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        word
    }

    fn value(&mut self, depth: usize) -> Option<Json<'a>> {
        Some(match self.peek().filter(|_| depth <= MAX_DEPTH)? {
            b'[' => Json::Array(self.items(b']', |parser| parser.value(depth + 1))?),
            b'{' => Json::Object(self.items(b'}', |parser| Some((parser.key()?, parser.value(depth + 1)?)))?),
            b'"' | b'\'' => Json::Text(self.text()?),
            _ => match self.word(|c| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.')) {
                "null" => Json::Null,
                "true" => Json::Boolean(true),
                "false" => Json::Boolean(false),
                word => Json::Number(self.is_number(word).then_some(word)?),
            },
        })
    }

    fn items<T>(&mut self, close: u8, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        self.rest = &self.rest[1..];
        let mut items = Vec::new();
        while !self.take(close) {
            (items.is_empty() || self.take(b',')).then_some(())?;
            items.push(item(self)?);
        }
        Some(items)
    }

    fn key(&mut self) -> Option<Cow<'a, str>> {
        let key = match self.peek()? {
            b'"' | b'\'' => self.text()?,
            _ => Some(self.word(|c| c.is_alphanumeric() || "_$@#*+-".contains(c)))
                .filter(|word| self.grammar.bare_keys && !word.is_empty())?
                .into(),
        };
        self.take(b':').then_some(key)
    }

    fn is_number(&self, word: &str) -> bool {
        let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let unsigned = word.strip_prefix('-').unwrap_or(word);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
        let is_padded = whole.len() > 1 && whole.starts_with('0');
        let is_numeral =
            [whole, fraction, exponent.strip_prefix(['+', '-']).unwrap_or(exponent)].into_iter().all(digits);
        (is_numeral && (self.grammar.leading_zeros || !is_padded))
            || (self.grammar.non_numbers
                && ["NaN", "Infinity", "+Infinity", "-Infinity", "+INF", "-INF"].contains(&word))
    }

    fn text(&mut self) -> Option<Cow<'a, str>> {
        let quote = self.rest.bytes().next().filter(|quote| *quote == b'"' || self.grammar.single_quotes)?;
        self.rest = &self.rest[1..];
        let mut text = Cow::Borrowed("");
        loop {
            let is_refused = |byte| byte < b' ' && !self.grammar.control_characters;
            let end = self.rest.bytes().position(|byte| byte == quote || byte == b'\\' || is_refused(byte))?;
            let stop = self.rest.as_bytes()[end];
            text += &self.rest[..end];
            self.rest = &self.rest[end + 1..];
            match stop {
                b'\\' => text.to_mut().push(self.escape()?),
                _ => return (stop == quote).then_some(text),
            }
        }
    }

    fn escape(&mut self) -> Option<char> {
        let letter = self.rest.chars().next()?;
        self.rest = &self.rest[letter.len_utf8()..];
        Some(match letter {
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'b' => '\x08',
            'f' => '\x0c',
            'u' => {
                let mut units = vec![self.code_unit()?];
                if let (0xD800..0xDC00, Some(rest)) = (units[0], self.rest.strip_prefix("\\u")) {
                    self.rest = rest;
                    units.push(self.code_unit()?);
                }
                char::decode_utf16(units).next()?.unwrap_or('?')
            }
            '"' | '\\' | '/' => letter,
            _ => (self.grammar.any_escape || (letter == '\'' && self.grammar.single_quotes)).then_some(letter)?,
        })
    }

    fn code_unit(&mut self) -> Option<u16> {
        let (digits, rest) = self.rest.split_at_checked(4).filter(|(digits, _)| !digits.starts_with('+'))?;
        self.rest = rest;
        u16::from_str_radix(digits, 16).ok()
    }
}
