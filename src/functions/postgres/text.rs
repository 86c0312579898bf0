//! String functions.

use datafusion::arrow::datatypes::DataType::{Binary, Int32, Int64};

use super::cast::{explicit, shown};
use super::coerce::is_unknown;
use super::{as_spark, regex};
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::literal::int;
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::Row;
use crate::functions::{self as spark, Typed, string};
use crate::types::{STRING, array_of};
use crate::{bail, err};

/// No format pads a value to more characters.
const MAX_WIDTH: usize = 1 << 20;

/// The keywords that cannot be any name without quotes.
const KEYWORDS: &str = "all analyse analyze and any array as asc asymmetric authorization between bigint binary bit \
    boolean both case cast char character check coalesce collate collation column concurrently constraint create cross \
    current_catalog current_date current_role current_schema current_time current_timestamp current_user dec decimal \
    default deferrable desc distinct do else end except exists extract false fetch float for foreign freeze from full \
    grant greatest group grouping having ilike in initially inner inout int integer intersect interval into is isnull \
    join lateral leading least left like limit localtime localtimestamp national natural nchar none normalize not \
    notnull null nullif numeric offset on only or order out outer overlaps overlay placing position precision primary \
    real references returning right row select session_user setof similar smallint some substring symmetric table \
    tablesample then time timestamp to trailing treat trim true union unique user using values varchar variadic \
    verbose when where window with xmlattributes xmlconcat xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi \
    xmlroot xmlserialize xmltable";

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("concat", 1..=MANY, |a| all_shown(a)?.nulls_from(0).rows(STRING, |r| present(r, 0).collect::<String>())),
    define("concat_ws", 2..=MANY, |a| {
        all_shown(a)?.nulls_from(1).rows(STRING, |r| present(r, 1).collect::<Vec<_>>().join(r.text(0)))
    }),
    define("format", 1..=MANY, |a| all_shown(a)?.nulls_from(1).try_rows(STRING, format)),
    define("substring", 2..=3, |a| {
        match a.type_of(1).is_string() && (a.values.len() == 2 || a.type_of(2).is_string()) {
            true => regex::substring(a),
            false => substring(a),
        }
    }),
    define("substr", 2..=3, substring),
    define("left", 2..=2, |a| a.taking(&[STRING, Int32])?.slices(|r| split(r.text(0), r.int(1)).0)),
    define("right", 2..=2, |a| {
        a.taking(&[STRING, Int32])?.slices(|r| if r.int(1) == 0 { "" } else { split(r.text(0), -r.int(1)).1 })
    }),
    define("trim", 1..=2, |a| as_spark("btrim", a)),
    define("ltrim", 1..=2, |a| as_spark("ltrim", a.or(1, string(" ")).swapped(0, 1))),
    define("rtrim", 1..=2, |a| as_spark("rtrim", a.or(1, string(" ")).swapped(0, 1))),
    define("upper", 1..=1, |a| a.taking(&[STRING])?.rows(STRING, |r| r.text(0).chars().map(upper).collect::<String>())),
    define("lower", 1..=1, |a| a.taking(&[STRING])?.rows(STRING, |r| r.text(0).chars().map(lower).collect::<String>())),
    define("initcap", 1..=1, |a| a.taking(&[STRING])?.rows(STRING, |r| initcap(r.text(0)))),
    define("chr", 1..=1, |a| {
        a.taking(&[Int32])?.try_rows(STRING, |r| {
            let character = u32::try_from(r.int(0)).ok().filter(|code| *code != 0).and_then(char::from_u32);
            character.map(String::from).ok_or_else(|| err!(ProgramLimitExceeded, "{} is not a character", r.int(0)))
        })
    }),
    define("to_hex", 1..=1, |a| match a.type_of(0) {
        Int64 => a.rows(STRING, |r| format!("{:x}", r.int(0))),
        _ => a.taking(&[Int32])?.rows(STRING, |r| format!("{:x}", r.int(0) as i32)),
    }),
    define("parse_ident", 1..=1, |a| a.taking(&[STRING])?.try_rows(array_of(STRING), |r| parse_ident(r.text(0)))),
    define("quote_ident", 1..=1, |a| a.taking(&[STRING])?.rows(STRING, |r| quote_ident(r.text(0)))),
    define("quote_literal", 1..=1, |a| as_text(a)?.rows(STRING, |r| quote_literal(r.text(0)))),
    define("quote_nullable", 1..=1, |a| as_text(a)?.nulls_from(0).rows(STRING, |r| quote_nullable(r, 0))),
    define("current_database", 0..=0, |a| Ok(string(&a.ctx.catalog))),
    define("text name", 1..=1, |a| explicit(a.get(0), &STRING, a.ctx)),
];

fn all_shown(mut args: Args) -> Result<Args> {
    args.values = args.values.into_iter().map(|value| shown(value, args.ctx)).collect::<Result<_>>()?;
    Ok(args)
}

fn as_text(mut args: Args) -> Result<Args> {
    args.values[0] = explicit(args.get(0), &STRING, args.ctx)?;
    Ok(args)
}

fn present(row: Row<'_>, from: usize) -> impl Iterator<Item = &str> {
    (from..row.width()).filter(move |at| !row.is_null(*at)).map(move |at| row.text(at))
}

/// Splits after a number of characters, or before that many from the end if it is negative.
fn split(text: &str, characters: i64) -> (&str, &str) {
    let mut offsets = text.char_indices().map(|(at, _)| at);
    text.split_at(match usize::try_from(characters) {
        Ok(count) => offsets.nth(count).unwrap_or(text.len()),
        Err(_) => offsets.nth_back(characters.unsigned_abs() as usize - 1).unwrap_or(0),
    })
}

/// Positions before the first character count towards the length.
fn substring(args: Args) -> Result<Typed> {
    let is_plain = |at: usize, least| args.values.get(at).is_none_or(|value| value.as_integer() >= Some(least));
    if is_plain(1, 1) && is_plain(2, 0) {
        return as_spark("substring", args);
    }
    let subject = if args.type_of(0) == Binary && !is_unknown(&args.values[0]) { Binary } else { STRING };
    let (args, ctx) = (args.clone().taking(&[subject, Int32])?, args.ctx);
    let bounds = || args.values[1..].to_vec();
    let start = Args::new("substring_start", vec![args.get(1)], ctx).rows(Int32, |row| row.int(0).max(1))?;
    let length = match args.values.len() {
        2 => int(i32::MAX),
        _ => Args::new("substring_length", bounds(), ctx).try_rows(Int32, |row| match row.int(1) {
            ..0 => bail!(SubstringError, "negative substring length not allowed"),
            length => Ok((length + row.int(0).min(1) - 1).max(0)),
        })?,
    };
    spark::scalar("substring", vec![args.get(0), start, length], ctx)
}

/// One character for one, so `ß` stays.
fn upper(character: char) -> char {
    let mut capitals = character.to_uppercase();
    capitals.next().filter(|_| capitals.len() == 0).unwrap_or(character)
}

fn lower(character: char) -> char {
    character.to_lowercase().next().unwrap_or(character)
}

fn initcap(text: &str) -> String {
    let mut in_word = false;
    let cased = |character: char| {
        let was_in_word = std::mem::replace(&mut in_word, character.is_alphanumeric());
        if was_in_word { lower(character) } else { upper(character) }
    };
    text.chars().map(cased).collect()
}

/// The parts of a dotted name. Those without quotes are folded to lower case.
fn parse_ident(text: &str) -> Result<Vec<String>> {
    use tarn_sql::sqlparser::ast::Expr;
    let syntax = tarn_sql::Syntax { double_quotes: tarn_sql::DoubleQuotes::Identifiers, ..tarn_sql::Syntax::spark() };
    let parts = match tarn_sql::parse_expr(text, &syntax).map(|parsed| parsed.ast) {
        Ok(Expr::Identifier(name)) => vec![name],
        Ok(Expr::CompoundIdentifier(names)) => names,
        _ => return Err(err!(InvalidParameterValue, "string is not a valid identifier: \"{text}\"")),
    };
    Ok(parts.into_iter().map(|it| if it.quote_style.is_some() { it.value } else { it.value.to_lowercase() }).collect())
}

pub fn quote_ident(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
        && !KEYWORDS.split(' ').any(|keyword| keyword == name);
    if is_plain { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

fn quote_literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\'', "''").replace('\\', "\\\\"))
}

fn quote_nullable(row: Row, at: usize) -> String {
    if row.is_null(at) { "NULL".to_owned() } else { quote_literal(row.text(at)) }
}

/// Fills in each `%[position$][-][width]type`.
fn format(row: Row) -> Result<String> {
    let (mut rest, mut out, mut next) = (row.text(0), String::new(), 1);
    while let Some((before, after)) = rest.split_once('%') {
        out.push_str(before);
        let (options, tail) =
            after.split_at(after.find(|c| !matches!(c, '0'..='9' | '$' | '-')).unwrap_or(after.len()));
        let Some(kind) = tail.chars().next() else {
            bail!(InvalidParameterValue, "unterminated format() type specifier");
        };
        rest = &tail[kind.len_utf8()..];
        if kind == '%' && options.is_empty() {
            out.push('%');
            continue;
        }
        let (at, width) =
            options.split_once('$').map_or((next, options), |(at, width)| (at.parse().unwrap_or(0), width));
        if at == 0 || at >= row.width() {
            bail!(InvalidParameterValue, "too few arguments for format()");
        }
        next = at + 1;
        let value = match kind {
            's' if row.is_null(at) => String::new(),
            's' => row.text(at).to_owned(),
            'I' if row.is_null(at) => {
                bail!(NullValueNotAllowed, "null values cannot be formatted as an SQL identifier")
            }
            'I' => quote_ident(row.text(at)),
            'L' => quote_nullable(row, at),
            other => bail!(InvalidParameterValue, "unrecognized format() type specifier \"{other}\""),
        };
        let columns = format!("0{}", width.trim_start_matches('-')).parse().ok().filter(|n: &usize| *n <= MAX_WIDTH);
        let columns = columns.ok_or_else(|| err!(InvalidParameterValue, "the width {width} is out of range"))?;
        let padding = " ".repeat(columns.saturating_sub(value.chars().count()));
        out.extend(if width.starts_with('-') { [value, padding] } else { [padding, value] });
    }
    Ok(out + rest)
}
