//! JSON text: parsed as Spark's reader parses it, searched by a path, and printed from values.

mod parse;
pub mod path;
mod print;

use std::borrow::Cow;
use std::fmt::{self, Write};

use super::cast::text::float_text;

pub use parse::Grammar;
pub use print::print;

#[derive(Debug)]
pub enum Json<'a> {
    Null,
    Boolean(bool),
    /// As written.
    Number(&'a str),
    Text(Cow<'a, str>),
    Array(Vec<Json<'a>>),
    /// In order, with any key that is repeated.
    Object(Vec<(Cow<'a, str>, Json<'a>)>),
}

pub fn is_integer(number: &str) -> bool {
    number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-')
}

pub fn quote(text: &str) -> String {
    let mut out = String::with_capacity(text.len() + 2);
    out.push('"');
    for c in text.chars() {
        let _ = match c {
            '"' | '\\' => write!(out, "\\{c}"),
            '\n' => out.write_str("\\n"),
            '\r' => out.write_str("\\r"),
            '\t' => out.write_str("\\t"),
            '\x08' => out.write_str("\\b"),
            '\x0c' => out.write_str("\\f"),
            ..' ' => write!(out, "\\u{:04X}", u32::from(c)),
            _ => out.write_char(c),
        };
    }
    out + "\""
}

/// JSON has no numbers that are not finite, so those are strings.
pub fn number(text: String) -> String {
    if text.ends_with(|c: char| c.is_ascii_digit()) { text } else { quote(&text) }
}

/// Without spaces, and with each fraction passed through a double, as Spark copies JSON.
impl fmt::Display for Json<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let comma = |index| if index == 0 { "" } else { "," };
        match self {
            Json::Null => f.write_str("null"),
            Json::Boolean(value) => write!(f, "{value}"),
            Json::Number(text) if is_integer(text) => match text.parse::<i128>() {
                Ok(value) => write!(f, "{value}"),
                Err(_) => f.write_str(text),
            },
            Json::Number(text) => f.write_str(&number(float_text(text.parse().unwrap_or(f64::NAN)))),
            Json::Text(text) => f.write_str(&quote(text)),
            Json::Array(items) => {
                f.write_char('[')?;
                for (index, item) in items.iter().enumerate() {
                    write!(f, "{}{item}", comma(index))?;
                }
                f.write_char(']')
            }
            Json::Object(fields) => {
                f.write_char('{')?;
                for (index, (key, value)) in fields.iter().enumerate() {
                    write!(f, "{}{}:{value}", comma(index), quote(key))?;
                }
                f.write_char('}')
            }
        }
    }
}
