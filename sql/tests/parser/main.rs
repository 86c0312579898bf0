//! The parser, through its public interface.
#![cfg(test)]

mod changes;
mod definitions;
mod expressions;
mod governance;
mod ingest;
mod jobs;
mod lexing;
mod limits;
mod pipelines;
mod queries;
mod refusals;
mod session;
mod sharing;
mod upkeep;
mod variables;

use tarn_sql::ast::Name;
use tarn_sql::{Dialect, ParseError, Parsed, Statement, Syntax};

/// Binds the parts of a value that must match a pattern.
macro_rules! bind {
    ($pattern:pat = $value:expr) => {
        let value = $value;
        let $pattern = value else { panic!("{value:?} is not {}", stringify!($pattern)) };
    };
}
pub(crate) use bind;

#[track_caller]
fn parsed_as(text: &str, syntax: &Syntax) -> Parsed {
    let mut statements = tarn_sql::parse(text, syntax).unwrap_or_else(|error| panic!("{text}: {error}"));
    assert_eq!(statements.len(), 1, "{text}");
    statements.remove(0)
}

#[track_caller]
fn parsed(text: &str) -> Parsed {
    parsed_as(text, &Syntax::default())
}

#[track_caller]
fn statement(text: &str) -> Statement {
    parsed(text).statement
}

#[track_caller]
fn error(text: &str) -> ParseError {
    tarn_sql::parse(text, &Syntax::default()).map(|_| text).unwrap_err()
}

/// A query as sqlparser prints it.
#[track_caller]
fn printed(parsed: &Parsed) -> String {
    bind!(Statement::Query(query) = &parsed.statement);
    query.to_string()
}

fn postgres() -> Syntax {
    Syntax::of(Dialect::Postgres)
}

fn names(names: &[Name]) -> Vec<String> {
    names.iter().map(Name::to_string).collect()
}

fn pairs(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect()
}
