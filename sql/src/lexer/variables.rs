//! Substitutes `${key}`. Outside quotes a value is SQL. Inside them it is content, so it is quoted afresh.

use std::borrow::Cow;
use std::ops::Range;

use sqlparser::tokenizer::TokenWithSpan;

use super::scanner::{Kind, Scanner};
use crate::error::Result;
use crate::location::{byte_of, splice};
use crate::quote::backticked;
use crate::{Dialect, DoubleQuotes, ParseError, Syntax, quote_string};

/// A text with its variables substituted, and the way back to the user's positions.
pub(super) struct Expanded<'a> {
    pub text: Cow<'a, str>,
    edits: Vec<Edit>,
}

struct Edit {
    /// In the expanded text.
    bytes: Range<usize>,
    /// How many characters the user wrote there.
    replaced_chars: usize,
    is_quoted: bool,
}

impl<'a> Expanded<'a> {
    pub fn new(text: &'a str, syntax: &Syntax, variables: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        if syntax.dialect != Dialect::Databricks || !text.contains("${") {
            return Ok(Self { text: text.into(), edits: Vec::new() });
        }
        let (mut expanded, mut edits, mut copied) = (String::new(), Vec::new(), 0);
        let mut scanner = Scanner::new(text, syntax);
        let position_of = |byte| text[..byte].chars().count() + 1;
        while let Some((kind, bytes)) = scanner.next_lexeme().map_err(|flaw| flaw.located(position_of))? {
            let source = &text[bytes.clone()];
            let Some(replacement) = replacement(&kind, source, syntax, variables) else { continue };
            expanded.push_str(&text[copied..bytes.start]);
            if matches!(kind, Kind::String(_)) && expanded.ends_with(|c: char| c == '\'' || c.is_alphanumeric()) {
                // The new literal must not join the one before it, or take a letter as its prefix.
                edits.push(Edit { bytes: expanded.len()..expanded.len() + 1, replaced_chars: 0, is_quoted: false });
                expanded.push(' ');
            }
            edits.push(Edit {
                bytes: expanded.len()..expanded.len() + replacement.len(),
                replaced_chars: source.chars().count(),
                is_quoted: !matches!(kind, Kind::Variable),
            });
            expanded.push_str(&replacement);
            super::check_length(&expanded)?;
            copied = bytes.end;
        }
        expanded.push_str(&text[copied..]);
        Ok(Self { text: expanded.into(), edits })
    }

    pub fn positions(&self) -> Positions<'_> {
        Positions { text: &self.text, edits: &self.edits, byte: 0, position: 1 }
    }

    /// An unquoted value can open a quote or a comment, which would turn a later quoted value into SQL.
    pub fn check_quoted_values(&self, tokens: &[TokenWithSpan]) -> Result<()> {
        let starts_token = |byte| tokens.binary_search_by_key(&byte, |token| byte_of(token.span.start)).is_ok();
        match self.edits.iter().find(|edit| edit.is_quoted && !starts_token(edit.bytes.start)) {
            Some(edit) => Err(ParseError::syntax(
                "the value of an earlier variable leaves a quote or a comment open",
                self.positions().at(edit.bytes.start),
            )),
            None => Ok(()),
        }
    }
}

/// Turns byte offsets in the expanded text, asked for in order, into character positions in the user's text.
pub(super) struct Positions<'a> {
    text: &'a str,
    edits: &'a [Edit],
    byte: usize,
    position: usize,
}

impl Positions<'_> {
    pub fn at(&mut self, byte: usize) -> usize {
        while let [edit, later @ ..] = self.edits
            && edit.bytes.start <= byte
        {
            self.count_to(edit.bytes.start);
            if byte < edit.bytes.end {
                return self.position;
            }
            self.position += edit.replaced_chars;
            self.byte = edit.bytes.end;
            self.edits = later;
        }
        self.count_to(byte);
        self.position
    }

    fn count_to(&mut self, byte: usize) {
        self.position += self.text.get(self.byte..byte).map_or(0, |passed| passed.chars().count());
        self.byte = byte;
    }
}

/// Puts quotes round each `${key}` that stands outside any, if `is_string` says so of its key.
pub fn quote_variables(text: &str, syntax: &Syntax, is_string: &dyn Fn(&str) -> bool) -> String {
    let (mut scanner, mut edits) = (Scanner::new(text, syntax), Vec::new());
    while let Ok(Some((kind, bytes))) = scanner.next_lexeme() {
        if matches!(kind, Kind::Variable) && key_at(&text[bytes.clone()]).is_some_and(is_string) {
            edits.push((bytes.clone(), format!("'{}'", &text[bytes])));
        }
    }
    splice(text, 0, edits.into_iter())
}

/// The key of the `${key}` that `text` starts with.
pub(super) fn key_at(text: &str) -> Option<&str> {
    let rest = text.strip_prefix("${")?;
    let end = rest.find(|c: char| !c.is_alphanumeric() && !"_.-:".contains(c))?;
    (end > 0 && rest[end..].starts_with('}')).then(|| &rest[..end])
}

/// The new text of a token that holds a known variable.
fn replacement(
    kind: &Kind,
    source: &str,
    syntax: &Syntax,
    variables: &dyn Fn(&str) -> Option<String>,
) -> Option<String> {
    match kind {
        Kind::Variable => variables(key_at(source)?),
        Kind::String(value) => Some(quote_string(&substitute(value, variables)?, syntax)),
        Kind::Hex(digits) => Some(format!("X'{}'", substitute(digits, variables)?.replace('\'', "''"))),
        Kind::Backticked(name) => Some(backticked(&substitute(name, variables)?)),
        Kind::DoubleQuoted(raw) => {
            let escapes = !syntax.standard_conforming_strings && syntax.double_quotes != DoubleQuotes::Identifiers;
            let escaped = |key: &str| variables(key).map(|v| if escapes { v.replace('\\', "\\\\") } else { v });
            Some(format!("\"{}\"", substitute(raw, &escaped)?.replace('"', "\"\"")))
        }
        Kind::Word | Kind::Number | Kind::Parameter | Kind::Symbol => None,
    }
}

/// `None` if `content` holds no known variable. Values are not searched in turn.
fn substitute(content: &str, variables: &dyn Fn(&str) -> Option<String>) -> Option<String> {
    let (mut result, mut copied) = (String::new(), 0);
    for (start, _) in content.match_indices("${") {
        if let Some(key) = key_at(&content[start..])
            && let Some(value) = variables(key)
        {
            result.push_str(&content[copied..start]);
            result.push_str(&value);
            copied = start + key.len() + "${}".len();
        }
    }
    (copied > 0).then(|| result + &content[copied..])
}
