//! Finds where each token starts and ends. Comments, and the hints in them, are dropped.

use std::ops::Range;

use super::escape::{self, Rules};
use crate::{Dialect, ParseError, ParseErrorKind, Syntax};

/// Longest first. `>>` is absent because it also closes two types: the parser joins it where it is an operator.
const SYMBOLS: &[&str] = &[
    "!~~*", "<=>", "->>", "#>>", "!~~", "!~*", "~~*", "::", "<=", ">=", "<>", "!=", "==", "=>", "->", "||", "<<", "!~",
    "~~", "~*", "#>", "#-", "@>", "<@", "&&", "^@", "|>",
];

pub(super) enum Kind {
    Word,
    Number,
    String(String),
    Hex(String),
    Backticked(String),
    /// With `""` undoubled, and backslashes as written.
    DoubleQuoted(String),
    /// `$1`
    Parameter,
    /// `${key}`
    Variable,
    Symbol,
}

/// An error at a byte offset. It never quotes the text, which may be a password.
pub(super) struct Flaw {
    kind: ParseErrorKind,
    message: &'static str,
    byte: usize,
}

impl Flaw {
    pub fn located(self, position_of: impl FnOnce(usize) -> usize) -> ParseError {
        let error = ParseError::new(self.kind, self.message, position_of(self.byte));
        match self.kind {
            ParseErrorKind::BackslashQuote => error.with_hint(
                "Write '' for a quote and \\\\ for a backslash, or SET backslash_quote = on. \
                 If your tool does not escape backslashes, SET standard_conforming_strings = on.",
            ),
            _ => error,
        }
    }
}

type Result<T> = std::result::Result<T, Flaw>;

pub(super) struct Scanner<'a> {
    text: &'a str,
    syntax: &'a Syntax,
    start: usize,
    at: usize,
    /// The end of the last token that a `.field` can follow.
    operand_end: Option<usize>,
    /// The end of the last `.` that followed one.
    dot_end: Option<usize>,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str, syntax: &'a Syntax) -> Self {
        Self { text, syntax, start: 0, at: 0, operand_end: None, dot_end: None }
    }

    /// Where the latest token or comment began, finished or not.
    pub fn lexeme_start(&self) -> usize {
        self.start
    }

    pub fn next_lexeme(&mut self) -> Result<Option<(Kind, Range<usize>)>> {
        self.skip_blanks()?;
        if self.rest().is_empty() {
            return Ok(None);
        }
        let kind = self.scan()?;
        match (&kind, &self.text[self.start..self.at]) {
            (Kind::Word | Kind::Backticked(_) | Kind::DoubleQuoted(_), _) | (_, ")" | "]") => {
                self.operand_end = Some(self.at);
            }
            (_, ".") => self.dot_end = Some(self.at),
            _ => {}
        }
        Ok(Some((kind, self.start..self.at)))
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn skip_while(&mut self, keep: impl Fn(char) -> bool) {
        self.at = self.text.len() - self.rest().trim_start_matches(keep).len();
    }

    fn flaw(&self, kind: ParseErrorKind, message: &'static str) -> Flaw {
        Flaw { kind, message, byte: self.start }
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            self.skip_while(is_blank);
            self.start = self.at;
            match self.rest().as_bytes() {
                [b'-', b'-', ..] => self.skip_while(|c| c != '\n' && c != '\r'),
                [b'/', b'*', ..] => self.skip_block_comment()?,
                _ => return Ok(()),
            }
        }
    }

    fn skip_block_comment(&mut self) -> Result<()> {
        let mut depth = 0_usize;
        let mut at = self.at;
        loop {
            match self.text.as_bytes()[at..] {
                [b'/', b'*', ..] => (depth, at) = (depth + 1, at + 2),
                [b'*', b'/', ..] => (depth, at) = (depth - 1, at + 2),
                [] => return Err(self.flaw(ParseErrorKind::Syntax, "unterminated /* comment")),
                _ => at += 1,
            }
            if depth == 0 {
                self.at = at;
                return Ok(());
            }
        }
    }

    fn scan(&mut self) -> Result<Kind> {
        let is_databricks = self.syntax.dialect == Dialect::Databricks;
        match self.rest().as_bytes() {
            [b'\'', ..] => self.string(0, Rules::of(self.syntax), self.syntax.backslash_quote),
            [b'n' | b'N', b'\'', ..] => self.string(1, Rules::of(self.syntax), self.syntax.backslash_quote),
            [b'e' | b'E', b'\'', ..] => self.string(1, Rules::Postgres, true),
            [b'r' | b'R', b'\'', ..] if is_databricks => self.quoted(1, '\'').map(Kind::String),
            [b'r' | b'R', b'"', ..] if is_databricks => self.quoted(1, '"').map(Kind::String),
            [b'x' | b'X', b'\'', ..] => self.quoted(1, '\'').map(Kind::Hex),
            [b'u' | b'U', b'&', b'\'' | b'"', ..] => {
                Err(self.flaw(ParseErrorKind::Unsupported, "a U& literal is not supported"))
            }
            [b'"', ..] => self.quoted(0, '"').map(Kind::DoubleQuoted),
            [b'`', ..] => self.quoted(0, '`').map(Kind::Backticked),
            [b'$', ..] => self.dollar(),
            [b'0'..=b'9', ..] if self.dot_end != Some(self.at) => Ok(self.number()),
            [b'.', b'0'..=b'9', ..] if self.operand_end != Some(self.at) => Ok(self.number()),
            _ if self.rest().starts_with(is_word_char) => Ok(self.word()),
            _ => Ok(self.symbol()),
        }
    }

    fn word(&mut self) -> Kind {
        loop {
            self.skip_while(is_word_char);
            if !self.rest().starts_with('$') || self.rest().starts_with("${") {
                return Kind::Word;
            }
            self.at += 1;
        }
    }

    fn symbol(&mut self) -> Kind {
        let rest = self.rest();
        let is_punctuation = rest.starts_with(['(', ')', ',']);
        let long = if is_punctuation { None } else { SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) };
        self.at += long.map_or_else(|| rest.chars().next().map_or(0, char::len_utf8), |symbol| symbol.len());
        Kind::Symbol
    }

    /// A number with its suffix, or else a name that starts with digits.
    fn number(&mut self) -> Kind {
        self.skip_while(|c| c.is_ascii_digit());
        let has_point = self.rest().starts_with('.');
        if has_point {
            self.at += 1;
            self.skip_while(|c| c.is_ascii_digit());
        }
        let exponent = match self.rest().as_bytes() {
            [b'e' | b'E', b'0'..=b'9', ..] => 1,
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => 2,
            _ => 0,
        };
        self.at += exponent;
        self.skip_while(|c| c.is_ascii_digit());
        let digits_end = self.at;
        self.skip_while(is_word_char);
        match self.text[digits_end..self.at].to_ascii_uppercase().as_str() {
            "" | "D" | "F" | "BD" => Kind::Number,
            "L" | "S" | "Y" if !has_point && exponent == 0 => Kind::Number,
            _ if !has_point && exponent < 2 => Kind::Word,
            // Neither a number nor a name: the parser has no use for it, and says so.
            _ => Kind::Symbol,
        }
    }

    /// Text between quotes, after `prefix` bytes, in which only a doubled quote is special.
    fn quoted(&mut self, prefix: usize, quote: char) -> Result<String> {
        self.at += prefix + 1;
        let mut content = String::new();
        loop {
            let Some((part, after)) = self.rest().split_once(quote) else { return Err(self.unterminated(quote)) };
            content.push_str(part);
            self.at += part.len() + 1;
            if !after.starts_with(quote) {
                return Ok(content);
            }
            content.push(quote);
            self.at += 1;
        }
    }

    fn string(&mut self, prefix: usize, rules: Rules, backslash_quote: bool) -> Result<Kind> {
        if rules == Rules::None {
            return self.quoted(prefix, '\'').map(Kind::String);
        }
        let content = self.at + prefix + 1;
        let mut at = content;
        let mut raw = String::new();
        let mut copied = content;
        loop {
            match self.text.as_bytes()[at..] {
                [b'\\', b'\'', ..] if !backslash_quote => {
                    let message = "unsafe use of \\' in a string literal";
                    return Err(Flaw { kind: ParseErrorKind::BackslashQuote, message, byte: at });
                }
                [b'\\', _, ..] => at += 2,
                [b'\'', b'\'', ..] => {
                    raw.push_str(&self.text[copied..=at]);
                    at += 2;
                    copied = at;
                }
                [b'\'', ..] => break,
                [] => return Err(self.unterminated('\'')),
                _ => at += 1,
            }
        }
        raw.push_str(&self.text[copied..at]);
        self.at = at + 1;
        let invalid = || self.flaw(ParseErrorKind::InvalidEscape, "invalid escape sequence in a string literal");
        escape::decode(&raw, rules).map(Kind::String).ok_or_else(invalid)
    }

    /// `$1`, `${key}`, `$tag$...$tag$` or a lone `$`.
    fn dollar(&mut self) -> Result<Kind> {
        self.at += 1;
        if self.rest().starts_with(|c: char| c.is_ascii_digit()) {
            self.skip_while(|c| c.is_ascii_digit());
            return Ok(Kind::Parameter);
        }
        if let Some(key) = super::variables::key_at(&self.text[self.start..]) {
            self.at += key.len() + "{}".len();
            return Ok(Kind::Variable);
        }
        self.skip_while(is_word_char);
        if !self.rest().starts_with('$') {
            return Ok(Kind::Symbol);
        }
        self.at += 1;
        let tag = &self.text[self.start..self.at];
        let Some((content, _)) = self.rest().split_once(tag) else {
            return Err(self.flaw(ParseErrorKind::Syntax, "unterminated dollar-quoted string"));
        };
        self.at += content.len() + tag.len();
        Ok(Kind::String(content.to_owned()))
    }

    fn unterminated(&self, quote: char) -> Flaw {
        let message = match quote {
            '\'' => "unterminated quoted string",
            '"' => "unterminated double-quoted text",
            _ => "unterminated quoted identifier",
        };
        self.flaw(ParseErrorKind::Syntax, message)
    }
}

/// A byte-order mark counts as a blank, since editors put one at the start of a file.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

fn is_word_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || (!c.is_ascii() && !is_blank(c))
}
