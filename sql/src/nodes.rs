//! Meanings that sqlparser's tree has no node for: how each is written into it, and how it is read back.

use std::time::Duration;

use sqlparser::ast::{CommentDef, Cte, Expr, Ident, ObjectName, SqlOption, StructField, TableAlias, TableFactor};
use sqlparser::tokenizer::Span;

/// No text lexes to a name with this quote, so a user cannot write one.
const EMBEDDED_QUOTE: char = '[';
const NOT_NULL: &str = "NOT NULL";
const STREAM: &str = "STREAM";

pub(crate) fn embedded_name(index: usize, span: Span) -> ObjectName {
    ObjectName::from(vec![Ident::with_quote_and_span(EMBEDDED_QUOTE, span, index.to_string())])
}

/// The index in [`crate::Parsed::embedded`] of the statement that this FROM item stands for. It is a
/// `TableFactor::Table`, and its alias is the user's.
pub fn embedded_index(factor: &TableFactor) -> Option<usize> {
    let TableFactor::Table { name, .. } = factor else { return None };
    name.0.first()?.as_ident().filter(|ident| ident.quote_style == Some(EMBEDDED_QUOTE))?.value.parse().ok()
}

/// A mark, and then each option's name and value.
pub(crate) fn stream_hints(options: Vec<(String, String)>) -> Vec<Expr> {
    let words = options.into_iter().flat_map(|(name, value)| [name, value]);
    std::iter::once(STREAM.to_owned()).chain(words).map(|word| Expr::Identifier(Ident::new(word))).collect()
}

/// The options of a FROM item that is read as a STREAM; `None` for any other.
pub fn stream_options(factor: &TableFactor) -> Option<Vec<(String, String)>> {
    let TableFactor::Table { with_hints, .. } = factor else { return None };
    let (_, words) = with_hints.split_first()?;
    Some(words.chunks_exact(2).map(|pair| (pair[0].to_string(), pair[1].to_string())).collect())
}

/// `table WATERMARK time [AS name] DELAY OF ... [alias]`
pub struct Watermark<'a> {
    pub table: &'a TableFactor,
    pub time: &'a Expr,
    pub name: Option<&'a Ident>,
    pub delay_micros: i64,
    pub alias: &'a Option<TableAlias>,
}

/// An UNPIVOT of no columns, which no text can be.
pub(crate) fn watermarked(
    table: TableFactor,
    time: Expr,
    name: Option<Ident>,
    delay: Duration,
    alias: Option<TableAlias>,
) -> TableFactor {
    let value = match name {
        Some(name) => Expr::Named { expr: Box::new(time), name },
        None => time,
    };
    let name = Ident::new(i64::try_from(delay.as_micros()).unwrap_or(i64::MAX).to_string());
    TableFactor::Unpivot { table: Box::new(table), value, name, columns: Vec::new(), null_inclusion: None, alias }
}

pub fn watermark_of(factor: &TableFactor) -> Option<Watermark<'_>> {
    let TableFactor::Unpivot { table, value, name, columns, alias, .. } = factor else { return None };
    let delay_micros = name.value.parse().ok().filter(|_| columns.is_empty())?;
    let (time, name) = if let Expr::Named { expr, name } = value { (expr.as_ref(), Some(name)) } else { (value, None) };
    Some(Watermark { table, time, name, delay_micros, alias })
}

pub(crate) fn recursion_level_name(levels: u32, span: Span) -> Ident {
    Ident::with_span(span, levels.to_string())
}

/// The number after MAX RECURSION LEVEL.
pub fn max_recursion_level(cte: &Cte) -> Option<u32> {
    cte.from.as_ref()?.value.parse().ok()
}

/// Whether a value in INSERT, UPDATE or MERGE is the keyword DEFAULT.
pub fn is_default(expr: &Expr) -> bool {
    matches!(expr, Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
}

pub(crate) fn field_options(not_null: bool, comment: Option<String>) -> Option<Vec<SqlOption>> {
    let not_null = not_null.then(|| SqlOption::Ident(Ident::new(NOT_NULL)));
    let comment = comment.map(|text| SqlOption::Comment(CommentDef::WithoutEq(text)));
    let options: Vec<_> = not_null.into_iter().chain(comment).collect();
    (!options.is_empty()).then_some(options)
}

/// Whether a field of a STRUCT type was declared NOT NULL.
pub fn field_is_not_null(field: &StructField) -> bool {
    field.options.iter().flatten().any(|option| matches!(option, SqlOption::Ident(word) if word.value == NOT_NULL))
}

/// The COMMENT of a field of a STRUCT type.
pub fn field_comment(field: &StructField) -> Option<&str> {
    field.options.iter().flatten().find_map(|option| match option {
        SqlOption::Comment(CommentDef::WithoutEq(text)) => Some(text.as_str()),
        _ => None,
    })
}

/// The relations that a SELECT's hints ask to be the build side of their joins, each by the last part of its name.
pub fn broadcast_relations(select: &sqlparser::ast::Select) -> Vec<String> {
    const HINTS: [&str; 4] = ["BROADCAST", "BROADCASTJOIN", "MAPJOIN", "SHUFFLE_HASH"];
    let calls =
        select.optimizer_hints.iter().flat_map(|hint| hint.text.split(')')).filter_map(|call| call.split_once('('));
    let asks = |hint: &str| {
        let last_word = hint.trim_end().rsplit([',', ' ', '\t', '\n']).next().unwrap_or_default();
        HINTS.iter().any(|known| known.eq_ignore_ascii_case(last_word))
    };
    let names = calls.filter(|(hint, _)| asks(hint)).flat_map(|(_, names)| names.split(','));
    names.filter_map(|name| name.rsplit('.').next()).map(|name| name.trim().trim_matches('`').to_owned()).collect()
}
