//! The functions and operators of `json` and `jsonb`. Both are one type here: a `jsonb` is a normalized `json`.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType::{self, Boolean, Int32};

use super::cast::{explicit, implicit, texts_of, write};
use super::document::{self, Node, Style, quote};
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::lists::{Lists, struct_field};
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::{Column, Output, Row};
use crate::functions::{self as spark, Context, Typed, boolean};
use crate::types::{JSON, STRING, Zone, array_of, is_variant};
use crate::{bail, values};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("to_json row_to_json array_to_json", 1..=1, |a| to_json(a.get(0), a.ctx)),
    define("to_jsonb", 1..=1, |a| normalized(to_json(a.get(0), a.ctx)?, a.ctx)),
    define("json_build_object", 0..=MANY, build_object),
    define("jsonb_build_object", 0..=MANY, |a| normalized(build_object(a.clone())?, a.ctx)),
    define("json_build_array", 0..=MANY, build_array),
    define("jsonb_build_array", 0..=MANY, |a| normalized(build_array(a.clone())?, a.ctx)),
    define("json_extract_path jsonb_extract_path", 2..=MANY, |a| extract_path(a, false)),
    define("json_extract_path_text jsonb_extract_path_text", 2..=MANY, |a| extract_path(a, true)),
    define("json_typeof jsonb_typeof", 1..=1, |a| {
        documents(a, 1)?.try_rows(STRING, |r| Node::open(r.text(0)).map(|node| node.kind()))
    }),
    define("json_array_length jsonb_array_length", 1..=1, |a| {
        documents(a, 1)?.try_rows(Int32, |r| match Node::open(r.text(0))? {
            Node::Array(items) => Ok(items.len() as i64),
            _ => bail!(InvalidParameterValue, "cannot get array length of a non-array"),
        })
    }),
    define("jsonb_pretty", 1..=1, |a| restyle(a, STRING, Style { indented: true, ..Style::default() })),
    define("jsonb_strip_nulls", 1..=1, |a| restyle(a, JSON, Style { strips_nulls: true, ..Style::default() })),
    define("jsonb_concat", 2..=2, |a| normalized(documents(a.clone(), 2)?.try_rows(JSON, concatenate)?, a.ctx)),
    define("jsonb_exists", 2..=2, |a| {
        documents(a, 1)?.taking(&[STRING])?.try_rows(Boolean, |r| Ok(has(&Node::open(r.text(0))?, r.text(1))))
    }),
    define("jsonb_exists_any", 2..=2, |a| {
        with_texts(a, Boolean, |text, keys, _| Node::open(text).map(|node| keys.iter().any(|key| has(&node, key))))
    }),
    define("jsonb_exists_all", 2..=2, |a| {
        with_texts(a, Boolean, |text, keys, _| Node::open(text).map(|node| keys.iter().all(|key| has(&node, key))))
    }),
    define("jsonb_delete_path", 2..=2, |a| {
        normalized(with_texts(a.clone(), JSON, |text, path, _| document::edited(text, path, None, false))?, a.ctx)
    }),
    define("jsonb_set", 3..=4, |a| {
        let a = a.or(3, boolean(true)).coerce(2, &STRING)?.coerce(3, &Boolean)?;
        let set = with_texts(a.clone(), JSON, |text, path, (columns, row)| {
            document::edited(text, path, Some(document::checked(columns[2].text(row))?), columns[3].int(row) != 0)
        });
        normalized(set?, a.ctx)
    }),
];

pub fn normalized(value: Typed, ctx: &Context) -> Result<Typed> {
    restyle(Args::new("jsonb", vec![value], ctx), JSON, Style::default())
}

fn restyle(args: Args, returns: DataType, style: Style) -> Result<Typed> {
    documents(args, 1)?.try_rows(returns, move |row| document::normalized(row.text(0), style))
}

/// Makes the first arguments the text of documents. Tables hold JSON as strings, variants or structs.
fn documents(mut args: Args, count: usize) -> Result<Args> {
    for index in 0..count {
        match args.type_of(index) {
            nested if nested.is_nested() => {
                args.values[index] = normalized(to_json(args.get(index), args.ctx)?, args.ctx)?
            }
            DataType::Null => args = args.coerce(index, &JSON)?,
            text if text.is_string() => {}
            _ => return Err(args.mismatch(index, "json")),
        }
    }
    Ok(args)
}

/// `->` and `->>`: a string is a key, and a number is a position.
pub fn member(args: Args, as_text: bool) -> Result<Typed> {
    let by_position = args.type_of(1).is_integer();
    documents(args, 1)?.coerce(1, &STRING)?.try_rows(if as_text { STRING } else { JSON }, move |row| {
        let node = Node::open(row.text(0))?;
        found(node.step(row.text(1)).filter(|_| matches!(node, Node::Array(_)) == by_position), as_text)
    })
}

/// `#>` and `#>>`
pub fn at_path(args: Args, as_text: bool) -> Result<Typed> {
    with_texts(args, if as_text { STRING } else { JSON }, move |text, path, _| {
        found(document::follow(text, path.iter().copied())?, as_text)
    })
}

fn extract_path(args: Args, as_text: bool) -> Result<Typed> {
    documents(args, 1)?.taking(&[STRING])?.try_rows(if as_text { STRING } else { JSON }, move |row| {
        found(document::follow(row.text(0), (1..row.width()).map(|at| row.text(at)))?, as_text)
    })
}

fn found(part: Option<&str>, as_text: bool) -> Result<Option<String>> {
    match part {
        Some(part) if as_text => document::unquoted(part),
        _ => Ok(part.map(str::to_owned)),
    }
}

pub fn contains(args: Args) -> Result<Typed> {
    documents(args, 2)?.try_rows(Boolean, |row| document::contains(row.text(0), row.text(1), 0))
}

/// `-`: takes away a key, some keys, or the item at a position.
pub fn without(mut args: Args) -> Result<Typed> {
    let (ctx, by_position) = (args.ctx, args.type_of(1).is_integer());
    if !matches!(args.type_of(1), DataType::List(_)) {
        args.values[1] = spark::scalar("array", vec![implicit(args.get(1), &STRING, ctx)?], ctx)?;
    }
    args.name = if by_position { "jsonb_delete_at" } else { "jsonb_delete" };
    let rest = with_texts(args, JSON, move |text, keys, _| {
        let mut node = Node::open(text)?;
        match &mut node {
            Node::Array(_) if by_position => return document::edited(text, keys, None, false),
            Node::Array(items) => items.retain(|item| !keys.iter().any(|key| is_string(item, key))),
            Node::Object(members) if !by_position => members.retain(|key, _| !keys.contains(&key.as_str())),
            other => bail!(InvalidParameterValue, "cannot delete this from a JSON {}", other.kind()),
        }
        Ok(node.text())
    });
    normalized(rest?, ctx)
}

/// Binds a function of a document and an array of texts. Any NULL among them makes the result NULL.
fn with_texts<T: Output>(
    args: Args,
    returns: DataType,
    f: impl Fn(&str, &[&str], (&[Column], usize)) -> Result<T> + Send + Sync + 'static,
) -> Result<Typed> {
    let mut args = documents(args, 1)?;
    args.values[1] = implicit(args.get(1), &array_of(STRING), args.ctx)?;
    args.arrays(returns, move |batch| {
        let (columns, lists) = (batch.columns(), Lists::of(&batch.full(1)?)?);
        let texts = Column::new(&lists.values);
        let compute = |row| {
            let range = lists.range(row).filter(|_| columns.iter().all(|column| !column.is_null(row)))?;
            let path = range.map(|at| (!texts.is_null(at)).then(|| texts.text(at))).collect::<Option<Vec<_>>>()?;
            Some(f(columns[0].text(row), &path, (&columns, row)))
        };
        T::collect((0..batch.rows).map(|row| compute(row).transpose()).collect::<Result<_>>()?)
    })
}

fn is_string(item: &str, wanted: &str) -> bool {
    item.starts_with('"') && document::unquoted(item).is_ok_and(|text| text.as_deref() == Some(wanted))
}

fn has(node: &Node, key: &str) -> bool {
    match node {
        Node::Object(members) => members.contains_key(key),
        Node::Array(items) => items.iter().any(|item| is_string(item, key)),
        Node::Scalar(item) => is_string(item, key),
    }
}

fn concatenate(row: Row) -> Result<String> {
    let items = |at| Ok(if let Node::Array(items) = Node::open(row.text(at))? { items } else { vec![row.text(at)] });
    let joined = match (Node::open(row.text(0))?, Node::open(row.text(1))?) {
        (Node::Object(left), Node::Object(right)) => Node::Object(left.into_iter().chain(right).collect()),
        _ => Node::Array([0, 1].into_iter().map(items).collect::<Result<Vec<_>>>()?.concat()),
    };
    Ok(joined.text())
}

fn or_null(row: Row<'_>, at: usize) -> &str {
    if row.is_null(at) { "null" } else { row.text(at) }
}

fn build_array(mut args: Args) -> Result<Typed> {
    args.values = args.values.into_iter().map(|value| to_json(value, args.ctx)).collect::<Result<_>>()?;
    args.nulls_from(0)
        .rows(JSON, |row| format!("[{}]", (0..row.width()).map(|at| or_null(row, at)).collect::<Vec<_>>().join(", ")))
}

fn build_object(args: Args) -> Result<Typed> {
    if args.values.len() % 2 == 1 {
        bail!(InvalidParameterValue, "argument list must have even number of elements");
    }
    let members = args.values.chunks(2).map(|pair| pair_text(pair[0].clone(), pair[1].clone(), args.ctx));
    Args::new("json_object", members.collect::<Result<_>>()?, args.ctx)
        .rows(JSON, |row| format!("{{{}}}", (0..row.width()).map(|at| row.text(at)).collect::<Vec<_>>().join(", ")))
}

/// `"key" : value`
pub fn pair_text(key: Typed, value: Typed, ctx: &Context) -> Result<Typed> {
    let args = Args::new("json_member", vec![explicit(key, &STRING, ctx)?, to_json(value, ctx)?], ctx);
    args.nulls_from(0).try_rows(STRING, |row| match row.is_null(0) {
        true => bail!(InvalidParameterValue, "a JSON object's key cannot be null"),
        false => Ok(format!("{} : {}", quote(row.text(0)), or_null(row, 1))),
    })
}

fn to_json(value: Typed, ctx: &Context) -> Result<Typed> {
    let (zone, args) = (ctx.time_zone, Args::new("pg_catalog.to_json", vec![value], ctx));
    let args = if args.type_of(0).is_null() { args.coerce(0, &STRING)? } else { args };
    args.arrays(JSON, move |batch| String::collect(texts(&batch.arrays[0], zone)?))
}

/// Each value as JSON.
pub fn texts(array: &ArrayRef, zone: Zone) -> Result<Vec<Option<String>>> {
    let or_null = |text: &Option<String>| text.clone().unwrap_or_else(|| "null".to_owned());
    let rows = 0..array.len();
    Ok(match array.data_type() {
        &JSON => array.as_string::<i64>().iter().map(|text| text.map(str::to_owned)).collect(),
        DataType::List(_) => {
            let lists = Lists::of(array)?.compacted()?;
            let items = texts(&lists.values, zone)?;
            let list =
                |range: Range<usize>| format!("[{}]", items[range].iter().map(or_null).collect::<Vec<_>>().join(","));
            rows.map(|row| lists.range(row).map(list)).collect()
        }
        DataType::Struct(fields) if !is_variant(array.data_type()) => {
            let column = |at| texts(&struct_field(array.as_struct(), at)?, zone);
            let columns = (0..fields.len()).map(column).collect::<Result<Vec<_>>>()?;
            let object = |row: usize| {
                let member = |at: usize| format!("{}:{}", quote(fields[at].name()), or_null(&columns[at][row]));
                format!("{{{}}}", (0..fields.len()).map(member).collect::<Vec<_>>().join(","))
            };
            rows.map(|row| array.is_valid(row).then(|| object(row))).collect()
        }
        DataType::Timestamp(_, label) => {
            let iso = |text: &str| {
                let lacks_minutes = label.is_some() && text.rfind(['+', '-']).is_some_and(|at| text.len() - at == 3);
                quote(&(text.replacen(' ', "T", 1) + if lacks_minutes { ":00" } else { "" }))
            };
            write(array, zone)?.iter().map(|text| text.map(iso)).collect()
        }
        _ => {
            let written = texts_of(&values::Column::json(array, zone)?, array.len())?;
            written.iter().map(|text| text.map(str::to_owned)).collect()
        }
    })
}
