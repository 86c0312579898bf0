//! Writing names and strings so that they read back the same.

use sqlparser::tokenizer::Token;

use crate::error::Result;
use crate::lexer::Script;
use crate::location::{bytes_of, splice};
use crate::parser::is_keyword;
use crate::{Dialect, DoubleQuotes, Syntax};

/// A name as SQL, in backticks unless it is a plain word that no clause could claim. Both dialects read backticks.
pub fn quote_identifier(name: &str) -> String {
    let plain = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if plain && !is_keyword(name) { name.to_owned() } else { backticked(name) }
}

/// A string literal that reads back as `value` under `syntax`.
pub fn quote_string(value: &str, syntax: &Syntax) -> String {
    let doubled = value.replace('\'', "''");
    if syntax.standard_conforming_strings {
        format!("'{doubled}'")
    } else {
        format!("'{}'", doubled.replace('\\', "\\\\"))
    }
}

/// `text` with each `"name"` in backticks, so that Spark reads it as a name too.
///
/// Double quotes that are strings under `syntax`, or still to be guessed, stay as they are.
pub fn backtick_identifiers(text: &str, syntax: &Syntax) -> Result<String> {
    if syntax.dialect == Dialect::Databricks && syntax.double_quotes != DoubleQuotes::Identifiers {
        return Ok(text.to_owned());
    }
    let script = Script::lex(text, syntax, &|_| None)?;
    let names = script.tokens().iter().filter_map(|token| match &token.token {
        Token::DoubleQuotedString(name) => Some((bytes_of(token.span), backticked(name))),
        _ => None,
    });
    Ok(splice(text, 0, names))
}

pub(crate) fn backticked(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}
