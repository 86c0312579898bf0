//! The settings that decide how text is read.

use std::fmt;
use std::str::FromStr;

/// Which SQL the expressions are written in. Statements are the same in both.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Dialect {
    #[default]
    Databricks,
    Postgres,
}

/// What `"x"` means in the Databricks dialect.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum DoubleQuotes {
    /// A name if the statement double-quotes a table, an alias or part of a dotted name; else the binder decides.
    #[default]
    Guess,
    Strings,
    Identifiers,
}

/// The default is what a new connection has: Databricks, where backslashes escape and `\'` is refused.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Syntax {
    pub dialect: Dialect,
    /// Whether a backslash in a plain string is an ordinary character.
    pub standard_conforming_strings: bool,
    /// Whether `\'` may stand for a quote in a plain string.
    pub backslash_quote: bool,
    pub double_quotes: DoubleQuotes,
}

impl Syntax {
    /// The usual settings of a dialect.
    pub fn of(dialect: Dialect) -> Self {
        Self { dialect, standard_conforming_strings: dialect == Dialect::Postgres, ..Self::default() }
    }

    /// Spark's own rules, for the expressions in a Delta table's metadata.
    pub fn spark() -> Self {
        Self { backslash_quote: true, double_quotes: DoubleQuotes::Strings, ..Self::default() }
    }
}

/// A word that is not one of a setting's values.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected}")]
pub struct UnknownValue {
    /// The values, for a hint.
    pub expected: &'static str,
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Databricks => "databricks",
            Self::Postgres => "postgres",
        })
    }
}

impl FromStr for Dialect {
    type Err = UnknownValue;

    fn from_str(text: &str) -> Result<Self, UnknownValue> {
        match text.to_ascii_lowercase().as_str() {
            "databricks" => Ok(Self::Databricks),
            "postgres" | "postgresql" => Ok(Self::Postgres),
            _ => Err(UnknownValue { expected: "databricks or postgres" }),
        }
    }
}

impl fmt::Display for DoubleQuotes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Guess => "guess",
            Self::Strings => "strings",
            Self::Identifiers => "identifiers",
        })
    }
}

impl FromStr for DoubleQuotes {
    type Err = UnknownValue;

    fn from_str(text: &str) -> Result<Self, UnknownValue> {
        match text.to_ascii_lowercase().as_str() {
            "guess" => Ok(Self::Guess),
            "strings" => Ok(Self::Strings),
            "identifiers" => Ok(Self::Identifiers),
            _ => Err(UnknownValue { expected: "guess, strings or identifiers" }),
        }
    }
}
