//! The type that documents seem to have, as the `schema_of_` functions print it.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::DataType;

use super::cast::is_datetime;
use super::common_type;
use super::decimal::{self, MAX_PRECISION, Numeral, Shape};
use crate::types::sql_name;

#[derive(Debug, Clone, Default, PartialEq)]
pub enum Inferred {
    #[default]
    Unknown,
    Atomic(DataType),
    Array(Box<Inferred>),
    Object(BTreeMap<String, Inferred>),
    /// Values that no one type holds.
    Mixed,
}

impl Inferred {
    pub fn array(elements: impl Iterator<Item = Self>) -> Self {
        Self::Array(Box::new(elements.fold(Self::Unknown, Self::merge)))
    }

    /// The decimal type that just holds a number.
    pub fn decimal(number: &str) -> Option<Self> {
        let numeral = Numeral::parse(number)?;
        let scale = numeral.scale().max(0);
        let precision = decimal::digits(numeral.at_scale(scale)?).max(scale);
        (precision <= MAX_PRECISION).then(|| Self::Atomic(Shape::new(precision, scale).data_type()))
    }

    pub fn merge(self, other: Self) -> Self {
        match (self, other) {
            (Self::Unknown, known) | (known, Self::Unknown) => known,
            (Self::Array(a), Self::Array(b)) => Self::Array(Box::new(a.merge(*b))),
            (Self::Object(mut fields), Self::Object(more)) => {
                for (name, field) in more {
                    let known = fields.entry(name).or_default();
                    *known = std::mem::take(known).merge(field);
                }
                Self::Object(fields)
            }
            (Self::Atomic(a), Self::Atomic(b)) => match Shape::of(&a).zip(Shape::of(&b)) {
                _ if a == b => Self::Atomic(a),
                Some((a, b)) if a.union(b).precision > MAX_PRECISION => Self::Atomic(DataType::Float64),
                _ if (a.is_numeric() && b.is_numeric()) || (is_datetime(&a) && is_datetime(&b)) => {
                    common_type(&[a, b]).map_or(Self::Mixed, Self::Atomic)
                }
                _ => Self::Mixed,
            },
            _ => Self::Mixed,
        }
    }

    /// As a type that can be parsed again. What is unknown is a string, and a struct with no fields is left out.
    pub fn as_schema(&self) -> Option<String> {
        Some(match self {
            Self::Unknown | Self::Mixed => "STRING".to_owned(),
            Self::Atomic(data_type) => sql_name(data_type).to_uppercase(),
            Self::Array(element) => format!("ARRAY<{}>", element.as_schema()?),
            Self::Object(fields) => {
                let fields: Vec<_> =
                    fields.iter().filter_map(|(name, it)| Some(field(name, &it.as_schema()?))).collect();
                (!fields.is_empty()).then(|| format!("STRUCT<{}>", fields.join(", ")))?
            }
        })
    }

    pub fn as_variant_schema(&self) -> String {
        match self {
            Self::Unknown => "VOID".to_owned(),
            Self::Mixed => "VARIANT".to_owned(),
            Self::Atomic(data_type) => sql_name(data_type).to_uppercase(),
            Self::Array(element) => format!("ARRAY<{}>", element.as_variant_schema()),
            Self::Object(fields) => {
                let fields: Vec<_> = fields.iter().map(|(name, it)| field(name, &it.as_variant_schema())).collect();
                format!("OBJECT<{}>", fields.join(", "))
            }
        }
    }
}

fn field(name: &str, data_type: &str) -> String {
    let is_plain =
        name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_plain { format!("{name}: {data_type}") } else { format!("`{}`: {data_type}", name.replace('`', "``")) }
}
