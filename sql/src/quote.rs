//! Writing names and strings so that they read back the same.

use crate::Syntax;
use crate::parser::is_keyword;

/// A name as SQL, in backticks unless it is a plain word that no clause could claim. Both dialects read backticks.
pub fn quote_identifier(name: &str) -> String {
    let plain = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if plain && !is_keyword(name) { name.to_owned() } else { format!("`{}`", name.replace('`', "``")) }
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
