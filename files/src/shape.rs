//! What a survey has seen of a column or field, and the type that follows from it.

use std::sync::Arc;

use arrow_schema::{DataType, Field};
use foldhash::HashMap;

use crate::columns::{STRING, nested};
use crate::value::{Evidence, Spelling};
use crate::{Error, ErrorKind, limits};

#[derive(Clone, Default)]
pub enum Shape {
    /// Only NULLs so far.
    #[default]
    Unknown,
    Values(Evidence),
    /// A flat type that the file states.
    Stated(DataType),
    Struct(Members),
    List(Box<Shape>),
    Map(Box<Shape>),
    /// Values that share no type but their text.
    Mixed,
}

/// Columns or fields in the order first seen. Names ignore case.
#[derive(Clone, Default)]
pub struct Members {
    pub list: Vec<(String, Shape)>,
    /// By lower-case name, and by each name as first spelled.
    places: HashMap<String, usize>,
}

impl Members {
    pub fn place(&self, name: &str) -> Option<usize> {
        self.places.get(name).or_else(|| self.places.get(&name.to_lowercase())).copied()
    }

    pub fn entry(&mut self, name: &str) -> &mut Shape {
        let place = self.place(name).unwrap_or_else(|| {
            self.places.extend([name.to_owned(), name.to_lowercase()].map(|name| (name, self.list.len())));
            self.list.push((name.to_owned(), Shape::Unknown));
            self.list.len() - 1
        });
        &mut self.list[place].1
    }

    pub fn merge(&mut self, other: Self) {
        for (name, shape) in other.list {
            self.entry(&name).merge(shape);
        }
    }

    /// Every column and field of single values, by its dotted path.
    pub fn leaves<'a>(&'a mut self, prefix: &str, found: &mut Vec<(String, &'a mut Evidence)>) {
        for (name, shape) in &mut self.list {
            shape.leaves(format!("{prefix}{name}"), found);
        }
    }

    pub fn count(&self) -> usize {
        self.list.iter().map(|(_, shape)| 1 + shape.count_fields()).sum()
    }

    /// The length of all its paths, beneath a prefix of `above` bytes.
    pub fn path_bytes(&self, above: usize) -> usize {
        self.list.iter().map(|(name, shape)| above + name.len() + shape.path_bytes(above + name.len())).sum()
    }

    pub fn types(&self, inference: &Inference<'_>) -> Vec<(String, DataType)> {
        let mut types: Vec<_> =
            self.list.iter().map(|(name, shape)| (name.clone(), shape.data_type(inference))).collect();
        if inference.sorts_names {
            types.sort_by(|a, b| a.0.cmp(&b.0));
        }
        types
    }
}

pub struct Inference<'a> {
    pub spelling: &'a Spelling,
    /// Whether there may be values that were not seen.
    pub leaves_room: bool,
    /// JSON's keys have no order, so Spark sorts them. Its integers are all BIGINT.
    pub sorts_names: bool,
}

impl Shape {
    pub fn merge(&mut self, other: Self) {
        use DataType::{Decimal128, Float32, Float64, Int32, Int64};
        match (&mut *self, other) {
            (_, Self::Unknown) => {}
            (Self::Unknown, other) => *self = other,
            (Self::Values(ours), Self::Values(theirs)) => ours.merge(&theirs),
            (Self::Struct(ours), Self::Struct(theirs)) => ours.merge(theirs),
            (Self::List(ours), Self::List(theirs)) | (Self::Map(ours), Self::Map(theirs)) => ours.merge(*theirs),
            (Self::Stated(ours), Self::Stated(theirs)) => match (&*ours, theirs) {
                (same, theirs) if *same == theirs => {}
                (Int32 | Int64, Int32 | Int64) => *ours = Int64,
                (Int32 | Float32 | Float64, Int32 | Float32 | Float64) => *ours = Float64,
                (&Decimal128(a, a_scale), Decimal128(b, b_scale)) => {
                    let scale = a_scale.max(b_scale);
                    let precision = (a as i8 - a_scale).max(b as i8 - b_scale) + scale;
                    *ours = if precision <= 38 { Decimal128(precision as u8, scale) } else { STRING };
                }
                _ => *self = Self::Mixed,
            },
            _ => *self = Self::Mixed,
        }
    }

    fn leaves<'a>(&'a mut self, path: String, found: &mut Vec<(String, &'a mut Evidence)>) {
        match self {
            Self::Values(evidence) => found.push((path, evidence)),
            Self::Struct(members) => members.leaves(&format!("{path}."), found),
            Self::List(item) | Self::Map(item) => item.leaves(path, found),
            Self::Unknown | Self::Stated(_) | Self::Mixed => {}
        }
    }

    fn path_bytes(&self, above: usize) -> usize {
        match self {
            Self::Struct(members) => members.path_bytes(above),
            Self::List(item) | Self::Map(item) => above + item.path_bytes(above),
            _ => 0,
        }
    }

    fn count_fields(&self) -> usize {
        match self {
            Self::Struct(members) => members.count(),
            Self::List(item) | Self::Map(item) => item.count_fields(),
            _ => 0,
        }
    }

    fn data_type(&self, inference: &Inference<'_>) -> DataType {
        match self {
            Self::Values(evidence) => match evidence.data_type(inference.spelling, inference.leaves_room) {
                DataType::Int32 if inference.sorts_names => DataType::Int64,
                other => other,
            },
            Self::Stated(data_type) => data_type.clone(),
            Self::Struct(members) if !members.list.is_empty() => {
                let field = |(name, data_type)| Field::new(name, nested(data_type), true);
                DataType::Struct(members.types(inference).into_iter().map(field).collect())
            }
            Self::List(item) => DataType::new_list(nested(item.data_type(inference)), true),
            Self::Map(value) => {
                let value = Field::new("value", nested(value.data_type(inference)), true);
                let entry = DataType::Struct(vec![Field::new("key", DataType::Utf8, false), value].into());
                DataType::Map(Arc::new(Field::new("entries", entry, false)), false)
            }
            Self::Unknown | Self::Struct(_) | Self::Mixed => STRING,
        }
    }
}

pub fn too_many_columns() -> Error {
    Error::new(
        ErrorKind::TooLarge,
        format!("the schema is too large: the limit is {} columns and fields", limits::COLUMNS),
    )
}
