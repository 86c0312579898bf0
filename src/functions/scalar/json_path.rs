//! Reaching into JSON text without building its tree: `doc:a.b[0]`, and the members of an object or array.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use datafusion::arrow::datatypes::DataType;

use crate::err;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::kernel::Kernel;
use crate::functions::lists::Lists;
use crate::functions::recipe::{Making, note};
use crate::functions::row::{Column, Output, conform};
use crate::functions::{Context, Typed, scalar, string};
use crate::types::{STRING, array_of, is_variant, same_name, sql_name};

#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub enum Step {
    Key {
        name: String,
        ignores_case: bool,
    },
    Index(usize),
    /// Each element of an array.
    Each,
}

/// An object's members in their order.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// The part of a JSON string or a variant that a path leads to. Text that is not JSON gives NULL.
pub fn extract(document: Typed, path: Vec<Step>, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::JsonPath(path.clone()), [&document], Some(ctx));
    if is_variant(&document.data_type) {
        let step = |step: &Step| match step {
            // Even in backticks, a dot in such a name is a step. Only brackets protect it.
            Step::Key { name, ignores_case: true } => Ok(format!(".{name}")),
            Step::Key { name, .. } if name.contains('\'') => Ok(format!("[\"{name}\"]")),
            Step::Key { name, .. } => Ok(format!("['{name}']")),
            Step::Index(index) => Ok(format!("[{index}]")),
            Step::Each => Err(err!(FeatureNotSupported, "[*] on a variant is not supported")),
        };
        let steps = path.iter().map(step).collect::<Result<String>>()?;
        return scalar("variant_get", vec![document, string(&format!("${steps}"))], ctx);
    }
    let args = Args::new("a JSON path", vec![document], ctx);
    if !args.type_of(0).is_string() && !args.type_of(0).is_null() {
        return Err(args.mismatch(0, "a string or a variant"));
    }
    let name = format!("json_path{path:?}");
    let kernel = Kernel::new(name, STRING, move |batch| {
        let texts = Column::new(&batch.arrays[0]);
        let part = |row| {
            as_text(&compact(&follow(Some(row).filter(|row| !texts.is_null(*row)).map(|row| texts.text(row))?, &path)?))
        };
        String::collect((0..batch.rows).map(part).collect())
    });
    Ok(kernel.call(args.coerce(0, &STRING)?.values))
}

/// The member of an object that the second argument names.
pub(super) fn member(args: Args) -> Result<Typed> {
    args.taking(&[STRING, STRING])?.rows(STRING, |row| {
        let step = Step::Key { name: row.text(1).to_owned(), ignores_case: false };
        as_text(&compact(&follow(row.text(0), &[step])?))
    })
}

fn follow(json: &str, path: &[Step]) -> Option<String> {
    let Some((step, rest)) = path.split_first() else { return Some(json.to_owned()) };
    match step {
        Step::Key { name, ignores_case } => {
            let Members(members) = serde_json::from_str(json).ok()?;
            let exact = members.iter().find(|(key, _)| key == name);
            let found = exact.or_else(|| members.iter().find(|(key, _)| *ignores_case && same_name(key, name)))?;
            follow(found.1.get(), rest)
        }
        Step::Index(index) => follow(elements(json)?.get(*index)?.get(), rest),
        Step::Each => {
            let part = |element: &&RawValue| follow(element.get(), rest).unwrap_or_else(|| "null".to_owned());
            Some(format!("[{}]", elements(json)?.iter().map(part).collect::<Vec<_>>().join(",")))
        }
    }
}

fn elements(json: &str) -> Option<Vec<&RawValue>> {
    serde_json::from_str(json).ok()
}

/// Without the spaces between tokens.
fn compact(json: &str) -> String {
    let (mut in_string, mut escaped) = (false, false);
    let is_kept = |character: &char| {
        in_string ^= *character == '"' && !escaped;
        escaped = *character == '\\' && !escaped;
        in_string || !character.is_ascii_whitespace()
    };
    json.chars().filter(is_kept).collect()
}

fn as_text(json: &str) -> Option<String> {
    (json != "null").then(|| serde_json::from_str(json).unwrap_or_else(|_| json.to_owned()))
}

/// The values in an object or an array, as JSON or as plain text.
pub fn children(document: Typed, of_object: bool, plain: bool) -> Result<Typed> {
    let element = if plain { STRING } else { DataType::LargeUtf8 };
    each_child(format!("json_children_{of_object}"), document, element, move |json| {
        let values = match of_object {
            true => serde_json::from_str::<Members>(json).ok()?.0.into_iter().map(|(_, value)| value).collect(),
            false => elements(json)?,
        };
        Some(
            values
                .iter()
                .map(|value| if plain { as_text(value.get()) } else { Some(value.get().to_owned()) })
                .collect(),
        )
    })
}

pub fn keys(document: Typed) -> Result<Typed> {
    each_child("json_keys".to_owned(), document, STRING, |json| {
        Some(serde_json::from_str::<Members>(json).ok()?.0.into_iter().map(|(key, _)| Some(key)).collect())
    })
}

fn each_child(
    name: String,
    document: Typed,
    element: DataType,
    parts: impl Fn(&str) -> Option<Vec<Option<String>>> + Send + Sync + 'static,
) -> Result<Typed> {
    if !document.data_type.is_string() {
        return Err(err!(DatatypeMismatch, "JSON is needed here, not {}", sql_name(&document.data_type)));
    }
    let kernel = Kernel::new(name, array_of(element), move |batch| {
        let texts = conform(batch.full(0)?, &STRING)?;
        let (texts, mut values, mut lengths) = (Column::new(&texts), Vec::new(), Vec::new());
        for row in 0..batch.rows {
            let found = if texts.is_null(row) { Some(Vec::new()) } else { parts(texts.text(row)) };
            let found = found.ok_or_else(|| err!(InvalidParameterValue, "the JSON value is of the wrong kind"))?;
            lengths.push(Some(found.len()));
            values.extend(found);
        }
        Lists::from_lengths(&lengths, String::collect(values)?).finish()
    });
    Ok(kernel.call(vec![document]))
}
