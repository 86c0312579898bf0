//! Tarn's SQL parser: text in, [`Statement`]s out. It knows no catalog and no engine.
//!
//! `lexer` turns the whole text into tokens. `parser` reads each statement from them, with sqlparser's parser as its
//! cursor and under a sqlparser dialect of its own. Queries, expressions and types come out as sqlparser's nodes:
//!
//! | SQL | Node |
//! |---|---|
//! | `'a'`, `E'a'`, `r'a'`, `$$a$$`, `'a' 'b'` | `Value::SingleQuotedString`, decoded and joined |
//! | `X'ff'` | `Value::HexStringLiteral` |
//! | `1l`, `1.5bd`, `1e3`; `-1` | `Value::Number("1L", false)`, upper-cased; `UnaryOp` around the number |
//! | `$1`, `?`; `:name` | `Value::Placeholder("$1")`; `Value::Placeholder(":name")` |
//! | `` `a` ``, and `"a"` as a name | `Ident` with the quote style `` ` `` |
//! | `"a"` still to be guessed | `Expr::Identifier` with the quote style `"`, decoded as a string |
//! | `DATE '...'`, `TIMESTAMP_NTZ '...'`, any `type '...'` | `Expr::TypedString` |
//! | `INTERVAL -1 DAYS`, `INTERVAL '1-2' YEAR TO MONTH` | `Expr::Interval`: a string that holds the sign (or a placeholder), singular fields |
//! | `INTERVAL '1 day'`, `INTERVAL 1 DAY 2 HOURS` | `Expr::Interval` with no field, of the string `1 DAY 2 HOUR` |
//! | `DIV`; `<=>`; `==`; `!a` | `MyIntegerDivide`; `Spaceship`; `Eq`; `UnaryOperator::Not` |
//! | `^` | `BitwiseXor` in Databricks, `PGExp` in Postgres |
//! | `<<`, `>>`, `>>>` | `PGBitwiseShiftLeft`, `PGBitwiseShiftRight`, `Custom(">>>")` |
//! | `OPERATOR(pg_catalog.~)` | the plain operator |
//! | over 16 terms of AND or OR | a balanced tree of `BinaryOp`, in the same order |
//! | `RLIKE`, `REGEXP` | `Expr::RLike` |
//! | `a [NOT] [I]LIKE ANY (p, q)`, `ALL` | `AnyOp`, `AllOp` with `PG[Not][I]LikeMatch` over an `Expr::Array` |
//! | `a = ANY (SELECT ...)` | `AnyOp` over an `Expr::Subquery` |
//! | `a::t`; `try_cast(a AS t)`, `a?::t` | `Expr::Cast` of kind `DoubleColon`; of kind `TryCast` |
//! | `a.b.c`; `a.b[1].c`, `f(x).y` | `CompoundIdentifier`; `CompoundFieldAccess` whose root is `a`, `f(x)` |
//! | `doc:a.b[1]`, `doc:a:b`, `doc:['a'][*]` | one `Expr::JsonAccess` of `Dot` and `Bracket` steps (`*` is `Expr::Wildcard`) |
//! | `x -> ...`, `(x, y) -> ...` | `Expr::Lambda` in Databricks; in Postgres `->` is `BinaryOperator::Arrow` |
//! | `f(name => x)` | `FunctionArg::Named` |
//! | `struct(a AS x, b)`; `(a AS x, b)` | `Expr::Struct`; `Expr::Tuple`; in both `a AS x` is `Expr::Named` |
//! | `array(1)`; `ARRAY[1]`; `ARRAY(SELECT ...)` | `Expr::Function`; `Expr::Array`; a function with `FunctionArguments::Subquery` |
//! | `substring`, `trim`, `position`, `overlay`, `extract` | their own nodes with keywords (`FROM`, `IN`...), else `Expr::Function` |
//! | `ceil`, `floor`, `exists(array, lambda)` | `Expr::Function` |
//! | bare `current_date`, `current_user`... (`user` in Postgres) | `Expr::Function` with `FunctionArguments::None` |
//! | `ARRAY<t>`; `t[]`; `MAP<k, v>` | `Array(AngleBracket)`; `Array(SquareBracket)`; `DataType::Map` |
//! | `STRUCT<a: t NOT NULL COMMENT 'c'>` | `DataType::Struct`; read the options with [`field_is_not_null`] and [`field_comment`] |
//! | `LONG`, `SHORT`, `BYTE` | `BigInt`, `SmallInt`, `TinyInt` |
//! | `TIMESTAMP_LTZ`; `TIMESTAMP_NTZ` | `Timestamp(_, WithTimeZone)`; `TimestampNtz` |
//! | `VARIANT`, `VOID`, `oid`... | `DataType::Custom`, without a leading `pg_catalog.` |
//! | `t VERSION AS OF e`, `t@v1` | `TableVersion::VersionAsOf` |
//! | `t TIMESTAMP AS OF e`, `t@yyyyMMddHHmmssSSS` | `TableVersion::TimestampAsOf`, the latter of `'yyyy-MM-dd HH:mm:ss.SSS'` |
//! | `FROM f(x)`, `unnest(x)`; `LATERAL f(x)` | `TableFactor::Table` with `args`; `TableFactor::Function` |
//! | `FROM VALUES ... v(a)`; `VALUES 1, 2` | `TableFactor::Derived` over `SetExpr::Values`; rows of one value |
//! | `TABLE t`; `VALUES ... AS v(a)` as a query | `SELECT * FROM ...` |
//! | `STREAM(t)`; `event_log(TABLE(t))` | see [`stream_options`]; the named argument `table => 't'` |
//! | `t WATERMARK e DELAY OF ...` | see [`watermark_of`] |
//! | `FROM (DESCRIBE ...)` | see [`embedded_index`]; as the body of a CTE, `SELECT * FROM` that |
//! | joins | `Inner`, `LeftOuter`, `RightOuter`, `FullOuter`, `CrossJoin`, `LeftSemi`, `LeftAnti`, and no others |
//! | `MINUS`; `SELECT ALL`; `LIMIT ALL` | `SetOperator::Except`; nothing; nothing |
//! | `* EXCEPT (a)`; `f(x) AS (a, b)` | `opt_except`, with the parts of a dotted name joined by NUL; `SelectItem::ExprWithAliases` |
//! | `GROUP BY a WITH ROLLUP`, `a GROUPING SETS (...)` | `GroupByWithModifier`; as list items, `Expr::Rollup`, `Cube`, `GroupingSets` |
//! | `GROUPING SETS (ROLLUP (a), b)` | the inner `Expr::Rollup` is the only key of its set |
//! | `WITH RECURSIVE r MAX RECURSION LEVEL 5 AS ...` | see [`max_recursion_level`] |
//! | `SELECT /*+ ... */` | `optimizer_hints`; see [`broadcast_relations`] |
//! | `TABLESAMPLE` | `TableSampleKind::AfterTableAlias`, wherever the alias stands |
//!
//! No tree is deeper than [`MAX_HEIGHT`]. A `Location` holds offsets, not a line and a column: use [`position_of`].

pub mod ast;
mod error;
mod lexer;
mod location;
mod nodes;
mod parser;
mod quote;
mod redact;
mod syntax;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

pub use sqlparser;
use sqlparser::ast::{DataType, Expr, Query};
use sqlparser::tokenizer::Location;

use crate::ast::Name;
pub use crate::ast::Statement;
use crate::error::Result;
pub use crate::error::{ParseError, ParseErrorKind};
use crate::lexer::Script;
pub use crate::lexer::quote_variables;
pub use crate::location::position_of;
pub use crate::nodes::{
    Watermark, broadcast_relations, embedded_index, field_comment, field_is_not_null, is_default, max_recursion_level,
    stream_options, watermark_of,
};
pub use crate::parser::{MAX_HEIGHT, keywords};
pub use crate::quote::{backtick_identifiers, quote_identifier, quote_string};
pub use crate::redact::redact_unparsed;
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
    /// For a statement that reads `pg_catalog`, the words that may name a column or a whole row, in lower case. Only
    /// a bare `*` reaches any other.
    pub words: Option<Arc<BTreeSet<String>>>,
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
    text: &str,
    syntax: &Syntax,
    variables: &dyn Fn(&str) -> Option<String>,
) -> Result<Vec<Parsed>> {
    let script = Script::lex(text, syntax, variables)?;
    script.statements().map(|tokens| parser::statement(&script, tokens, syntax)).collect()
}

/// Parses the stored body of a view or a table function.
pub fn parse_query(text: &str, syntax: &Syntax) -> Result<Fragment<Box<Query>>> {
    parser::fragment(text, syntax, |parser| parser.query())
}

/// Parses the stored body of a streaming table or a materialized view.
pub fn parse_dataset(text: &str, syntax: &Syntax) -> Result<Fragment<ast::DatasetBody>> {
    parser::fragment(text, syntax, |parser| parser.dataset_body())
}

/// Parses a stored expression. A bare query becomes a scalar subquery.
pub fn parse_expr(text: &str, syntax: &Syntax) -> Result<Fragment<Expr>> {
    parser::fragment(text, syntax, |parser| parser.expr_or_query())
}

/// Parses a type, such as `ARRAY<STRUCT<a: INT>>`.
pub fn parse_data_type(text: &str, syntax: &Syntax) -> Result<DataType> {
    Ok(parser::fragment(text, syntax, |parser| parser.data_type())?.ast)
}

/// Parses the schema that `from_json` and `read_files` take: a type, or fields (`a INT, b STRING`) as a struct.
pub fn parse_schema(text: &str, syntax: &Syntax) -> Result<DataType> {
    parse_data_type(text, syntax).or_else(|_| Ok(parser::fragment(text, syntax, |parser| parser.fields())?.ast))
}

/// Parses a length of time, such as `5 seconds`.
pub fn parse_duration(text: &str) -> Result<std::time::Duration> {
    Ok(parser::fragment(text, &Syntax::spark(), |parser| parser.period())?.ast)
}

/// Parses a dotted name that was given as a string, as in `table_changes('c.s.t', 1)`.
pub fn parse_name(text: &str, syntax: &Syntax) -> Result<Name> {
    Ok(parser::fragment(text, syntax, |parser| parser.name())?.ast)
}

/// The bytes of the first statement of `script`, from its first token through its semicolon; `None` if there is none.
///
/// Text that does not lex runs to the end of the script, so that parsing the range reports the error.
pub fn next_statement(script: &str, syntax: &Syntax) -> Option<Range<usize>> {
    lexer::next_statement(script, syntax)
}
