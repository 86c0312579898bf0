//! JSON documents, which are kept as text. One is opened a level at a time, so its parts keep their spelling.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::error::Result;
use crate::functions::decimal::{self, Numeral};
use crate::{bail, err};

const MAX_DEPTH: usize = 128;

/// One level of a document. Of a repeated key, the last counts.
pub enum Node<'a> {
    Object(BTreeMap<String, &'a str>),
    Array(Vec<&'a str>),
    Scalar(&'a str),
}

fn parse<'a, T: serde::Deserialize<'a>>(text: &'a str) -> Result<T> {
    serde_json::from_str(text).map_err(|error| {
        err!(InvalidTextRepresentation, "invalid input syntax for type json at column {}", error.column())
    })
}

pub fn checked(text: &str) -> Result<&str> {
    parse::<&RawValue>(text).map(|_| text)
}

pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl<'a> Node<'a> {
    pub fn open(text: &'a str) -> Result<Self> {
        Ok(match text.trim_start().bytes().next() {
            Some(b'{') => {
                let members: BTreeMap<String, &RawValue> = parse(text)?;
                Self::Object(members.into_iter().map(|(key, value)| (key, value.get())).collect())
            }
            Some(b'[') => Self::Array(parse::<Vec<&RawValue>>(text)?.into_iter().map(RawValue::get).collect()),
            _ => Self::Scalar(parse::<&RawValue>(text)?.get()),
        })
    }

    /// A step of a path is a key of an object, or a position in an array.
    pub fn step(&self, step: &str) -> Option<&'a str> {
        match self {
            Self::Object(members) => members.get(step).copied(),
            Self::Array(items) => items.get(position(step, items.len())?).copied(),
            Self::Scalar(_) => None,
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Object(_) => "object",
            Self::Array(_) => "array",
            Self::Scalar("null") => "null",
            Self::Scalar("true" | "false") => "boolean",
            Self::Scalar(text) if text.starts_with('"') => "string",
            Self::Scalar(_) => "number",
        }
    }

    /// The text of this level, around its parts as they stand.
    pub fn text(&self) -> String {
        match self {
            Self::Object(members) => {
                let members: Vec<_> = members.iter().map(|(key, value)| format!("{}:{value}", quote(key))).collect();
                format!("{{{}}}", members.join(","))
            }
            Self::Array(items) => format!("[{}]", items.join(",")),
            Self::Scalar(text) => (*text).to_owned(),
        }
    }
}

/// From 0, or from the end if negative.
pub fn position(step: &str, length: usize) -> Option<usize> {
    let index: i64 = step.parse().ok()?;
    usize::try_from(if index < 0 { index + length as i64 } else { index }).ok().filter(|index| *index < length)
}

pub fn follow<'a, 'p>(mut text: &'a str, path: impl IntoIterator<Item = &'p str>) -> Result<Option<&'a str>> {
    for step in path {
        let Some(part) = Node::open(text)?.step(step) else { return Ok(None) };
        text = part;
    }
    Ok(Some(text))
}

/// What `->>` gives: a string without its quotes, and no value for `null`.
pub fn unquoted(text: &str) -> Result<Option<String>> {
    match text.trim() {
        "null" => Ok(None),
        string if string.starts_with('"') => parse(string).map(Some),
        other => Ok(Some(other.to_owned())),
    }
}

/// How a document is written again.
#[derive(Clone, Copy, Default)]
pub struct Style {
    pub indented: bool,
    pub strips_nulls: bool,
}

/// As `jsonb` prints: shorter keys first, one space after each separator, and numbers without exponents.
pub fn normalized(text: &str, style: Style) -> Result<String> {
    let mut out = String::new();
    write(text, style, 0, &mut out).map(|()| out)
}

fn deeper(depth: usize) -> Result<usize> {
    if depth >= MAX_DEPTH {
        bail!(StatementTooComplex, "the JSON document is nested more than {MAX_DEPTH} deep");
    }
    Ok(depth + 1)
}

fn write(text: &str, style: Style, depth: usize, out: &mut String) -> Result<()> {
    let (brackets, parts): (_, Vec<(Option<String>, &str)>) = match Node::open(text)? {
        Node::Scalar(text) => return scalar(text).map(|text| out.push_str(&text)),
        Node::Array(items) => (['[', ']'], items.into_iter().map(|item| (None, item)).collect()),
        Node::Object(members) => {
            let kept = members.into_iter().filter(|(_, value)| !style.strips_nulls || *value != "null");
            let mut members: Vec<_> = kept.map(|(key, value)| (Some(key), value)).collect();
            members.sort_by_key(|(key, _)| key.as_ref().map(String::len));
            (['{', '}'], members)
        }
    };
    let line = |depth: usize| if style.indented { format!("\n{}", "    ".repeat(depth)) } else { String::new() };
    out.push(brackets[0]);
    for (index, (key, value)) in parts.into_iter().enumerate() {
        if index > 0 {
            out.push_str(if style.indented { "," } else { ", " });
        }
        out.push_str(&line(depth + 1));
        out.extend(key.map(|key| quote(&key) + ": "));
        write(value, style, deeper(depth)?, out)?;
    }
    out.push_str(&line(depth));
    out.push(brackets[1]);
    Ok(())
}

fn scalar(text: &str) -> Result<String> {
    if text.starts_with('"') {
        return parse::<String>(text).map(|text| quote(&text));
    }
    let plain = Numeral::parse(text).filter(|numeral| numeral.scale() <= decimal::MAX_PRECISION).and_then(|numeral| {
        let scale = numeral.scale().max(0);
        Some(decimal::to_text(numeral.at_scale(scale)?, scale))
    });
    Ok(plain.unwrap_or_else(|| text.to_owned()))
}

/// `@>`. Only at the top does an array contain a bare value.
pub fn contains(outer: &str, inner: &str, depth: usize) -> Result<bool> {
    let any_contains = |items: &[&str], wanted: &str| {
        items.iter().try_fold(false, |found, item| Ok(found || contains(item, wanted, deeper(depth)?)?))
    };
    match (Node::open(outer)?, Node::open(inner)?) {
        (Node::Object(members), Node::Object(wanted)) => wanted
            .iter()
            .try_fold(true, |all, (key, value)| Ok(all && any_contains(members.get(key).copied().as_slice(), value)?)),
        (Node::Array(items), Node::Array(wanted)) => {
            wanted.iter().try_fold(true, |all, value| Ok(all && any_contains(&items, value)?))
        }
        (Node::Array(items), Node::Scalar(wanted)) if depth == 0 => any_contains(&items, wanted),
        (Node::Scalar(a), Node::Scalar(b)) => {
            let value = |text| -> Result<String> {
                let text = scalar(text)?;
                let has_fraction = !text.starts_with('"') && text.contains('.');
                Ok(if has_fraction { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text })
            };
            Ok(value(a)? == value(b)?)
        }
        _ => Ok(false),
    }
}

/// The document with the value at a path replaced, or removed if there is no `value`. A missing last step is added if
/// `creates`.
pub fn edited(text: &str, path: &[&str], value: Option<&str>, creates: bool) -> Result<String> {
    let [step, rest @ ..] = path else { return Ok(text.to_owned()) };
    deeper(rest.len())?;
    let inner;
    let mut node = Node::open(text)?;
    let value = match node.step(step) {
        Some(part) if !rest.is_empty() => {
            inner = edited(part, rest, value, creates)?;
            Some(inner.as_str())
        }
        None if !rest.is_empty() || !creates => return Ok(text.to_owned()),
        _ => value,
    };
    match (&mut node, value) {
        (Node::Object(members), Some(value)) => drop(members.insert((*step).to_owned(), value)),
        (Node::Object(members), None) => drop(members.remove(*step)),
        (Node::Array(items), _) => {
            let end = if step.starts_with('-') { 0 } else { items.len() };
            let range = position(step, items.len()).map_or(end..end, |at| at..at + 1);
            if step.parse::<i64>().is_err() {
                bail!(InvalidTextRepresentation, "path element is not an integer: \"{step}\"");
            }
            items.splice(range, value);
        }
        (Node::Scalar(_), _) => {}
    }
    Ok(node.text())
}
