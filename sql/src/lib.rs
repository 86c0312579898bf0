//! Tarn's SQL parser: text in, [`Statement`]s out. It knows no catalog and no engine.

pub mod ast;
mod error;
mod location;
mod quote;
mod syntax;

use std::ops::Range;

pub use sqlparser;
use sqlparser::ast::{DataType, Expr, Query, TableFactor};
use sqlparser::tokenizer::Location;

pub use crate::ast::Statement;
use crate::error::Result;
pub use crate::error::{ParseError, ParseErrorKind};
pub use crate::location::position_of;
pub use crate::quote::{quote_identifier, quote_string};
pub use crate::syntax::{Dialect, DoubleQuotes, Syntax, UnknownValue};

/// One statement of a text.
#[derive(Debug, Clone, PartialEq)]
pub struct Parsed {
    pub statement: Statement,
    /// The statements that stand as subqueries in it, at any depth: see [`embedded_index`].
    pub embedded: Vec<Statement>,
    /// Its source, without the semicolon, with variables substituted and secrets replaced by `***`.
    pub text: String,
    /// Where it starts, as a 1-based character offset in the whole text.
    pub position: usize,
    /// The highest `$n`. Each `?` is numbered in order, and arrives as `$n`.
    pub parameter_count: usize,
    /// How it was read, which is what to store beside a body. The dialect is Postgres if it reads `pg_catalog`, and
    /// `double_quotes` is `Identifiers` if it settled the guess itself.
    pub syntax: Syntax,
}

impl Parsed {
    /// The 1-based character offset, in the whole text, of a location in this statement.
    pub fn position_of(&self, location: Location) -> Option<usize> {
        position_of(location)
    }
}

/// A stored query or expression, parsed again.
#[derive(Debug, Clone, PartialEq)]
pub struct Fragment<T> {
    pub ast: T,
    /// As [`Parsed::embedded`].
    pub embedded: Vec<Statement>,
}

/// Parses every statement of a text, or none. A text of only comments and semicolons has no statements.
pub fn parse(text: &str, syntax: &Syntax) -> Result<Vec<Parsed>> {
    parse_with_variables(text, syntax, &|_| None)
}

/// As [`parse`], with each `${key}` that `variables` knows replaced, in the Databricks dialect.
pub fn parse_with_variables(
    _text: &str,
    _syntax: &Syntax,
    _variables: &dyn Fn(&str) -> Option<String>,
) -> Result<Vec<Parsed>> {
    Err(ParseError::unsupported("parsing", 1))
}

/// Parses the stored body of a view or a table function.
pub fn parse_query(_text: &str, _syntax: &Syntax) -> Result<Fragment<Box<Query>>> {
    Err(ParseError::unsupported("parsing", 1))
}

/// Parses a stored expression. A bare query becomes a scalar subquery.
pub fn parse_expr(_text: &str, _syntax: &Syntax) -> Result<Fragment<Expr>> {
    Err(ParseError::unsupported("parsing", 1))
}

/// Parses a type, such as `ARRAY<STRUCT<a: INT>>`.
pub fn parse_data_type(_text: &str, _syntax: &Syntax) -> Result<DataType> {
    Err(ParseError::unsupported("parsing", 1))
}

/// The bytes of the first statement of `script`, from its first token through its semicolon; `None` if there is none.
///
/// Text that does not lex runs to the end of the script, so that parsing the range reports the error.
pub fn next_statement(_script: &str, _syntax: &Syntax) -> Option<Range<usize>> {
    None
}

/// The index in [`Parsed::embedded`] of the statement that this FROM item stands for. It is a `TableFactor::Table`,
/// and its alias is the user's.
pub fn embedded_index(_factor: &TableFactor) -> Option<usize> {
    None
}

/// Whether a value in INSERT, UPDATE or MERGE is the keyword DEFAULT.
pub fn is_default(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
}
