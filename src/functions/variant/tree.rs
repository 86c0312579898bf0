//! A variant taken apart, so that it can be made from JSON or from SQL values, changed, and encoded.

use std::collections::BTreeMap;

use chrono::DateTime;
use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::DataType;
use parquet_variant::{ObjectFieldBuilder, Variant, VariantBuilder, VariantBuilderExt, VariantDecimal16};

use super::Value;
use crate::error::Result;
use crate::functions::calendar::DAY;
use crate::functions::datum::Datum;
use crate::functions::decimal::Numeral;
use crate::functions::json::Json;
use crate::functions::json::path::Step;
use crate::functions::row::{Column, overflow};
use crate::types::{is_variant, sql_name};
use crate::{bail, err};

/// No edit pads an array to more elements.
const MAX_ELEMENTS: usize = 1 << 20;

pub enum Tree<'a> {
    Leaf(Value<'a>),
    List(Vec<Tree<'a>>),
    Object(BTreeMap<String, Tree<'a>>),
}

pub enum Edit<'a> {
    Delete,
    Append(Tree<'a>),
    Insert(Tree<'a>),
    /// Puts a value in place of another, or where there was none.
    Set(Tree<'a>),
    /// Only puts a value in place of another.
    Replace(Tree<'a>),
}

impl<'a> Tree<'a> {
    const NULL: Self = Self::Leaf(Variant::Null);

    pub fn of(value: Value<'a>) -> Self {
        match value {
            Variant::List(list) => Self::List(list.iter().map(Self::of).collect()),
            Variant::Object(object) => {
                Self::Object(object.iter().map(|(key, it)| (key.to_owned(), Self::of(it))).collect())
            }
            leaf => Self::Leaf(leaf),
        }
    }

    pub fn of_json(json: &'a Json) -> Result<Self> {
        Ok(Self::Leaf(match json {
            Json::Array(items) => return items.iter().map(Self::of_json).collect::<Result<_>>().map(Self::List),
            Json::Object(fields) => {
                return Self::object(fields.iter().map(|(key, it)| (key.as_ref(), Self::of_json(it))));
            }
            Json::Null => Variant::Null,
            Json::Boolean(value) => (*value).into(),
            Json::Text(text) => text.as_ref().into(),
            Json::Number(number) => match (number.parse::<i64>(), exact(number)) {
                (Ok(integer), _) => integer.into(),
                (_, Some(decimal)) => decimal.into(),
                _ => number.parse().unwrap_or(f64::NAN).into(),
            },
        }))
    }

    pub fn of_row(array: &'a dyn Array, row: usize) -> Result<Self> {
        let (column, data_type) = (Column::new(array), array.data_type());
        let time = |unit| {
            DateTime::from_timestamp_micros(column.int(row).saturating_mul(unit)).ok_or_else(|| overflow(data_type))
        };
        let range = |offsets: &[i32]| offsets[row] as usize..offsets[row + 1] as usize;
        Ok(Self::Leaf(match data_type {
            _ if column.is_null(row) => Variant::Null,
            _ if is_variant(data_type) => return Ok(super::at(array, row)?.map_or(Self::NULL, Self::of)),
            DataType::List(_) => {
                let lists = array.as_list::<i32>();
                let items = range(lists.value_offsets()).map(|at| Self::of_row(lists.values(), at));
                return items.collect::<Result<_>>().map(Self::List);
            }
            DataType::Map(..) => {
                let (maps, keys) = (array.as_map(), Column::new(array.as_map().keys()));
                return Self::object(
                    range(maps.value_offsets()).map(|at| (keys.text(at), Self::of_row(maps.values(), at))),
                );
            }
            DataType::Struct(fields) => {
                let parts = fields.iter().zip(array.as_struct().columns());
                return Self::object(parts.map(|(field, part)| (field.name().as_str(), Self::of_row(part, row))));
            }
            DataType::Boolean => (column.int(row) != 0).into(),
            DataType::Float32 => (column.double(row) as f32).into(),
            DataType::Float64 => column.double(row).into(),
            DataType::Decimal128(_, scale) => VariantDecimal16::try_new(column.unscaled(row), *scale as u8)?.into(),
            DataType::Binary => Variant::Binary(column.bytes(row)),
            DataType::Date32 => Variant::Date(time(DAY)?.date_naive()),
            DataType::Timestamp(_, None) => Variant::TimestampNtzMicros(time(1)?.naive_utc()),
            DataType::Timestamp(..) => Variant::TimestampMicros(time(1)?),
            _ if data_type.is_string() => column.text(row).into(),
            _ if data_type.is_integer() => column.int(row).into(),
            _ => bail!(DatatypeMismatch, "a variant cannot hold {}", sql_name(data_type)),
        }))
    }

    fn object<'k>(fields: impl Iterator<Item = (&'k str, Result<Self>)>) -> Result<Self> {
        let mut object = BTreeMap::new();
        for (key, value) in fields {
            if object.insert(key.to_owned(), value?).is_some() {
                bail!(InvalidParameterValue, "an object in a variant cannot have the same key twice");
            }
        }
        Ok(Self::Object(object))
    }

    pub fn encode(&self) -> Result<Datum> {
        let mut builder = VariantBuilder::new();
        self.append_to(&mut builder)?;
        let (metadata, value) = builder.finish();
        Ok(Datum::Parts(vec![Datum::Bytes(metadata), Datum::Bytes(value)]))
    }

    fn append_to(&self, builder: &mut impl VariantBuilderExt) -> Result<()> {
        match self {
            Self::Leaf(value) => builder.append_value(value.clone()),
            Self::List(items) => {
                let mut list = builder.try_new_list()?;
                for item in items {
                    item.append_to(&mut list)?;
                }
                list.finish();
            }
            Self::Object(fields) => {
                let mut object = builder.try_new_object()?;
                for (key, value) in fields {
                    value.append_to(&mut ObjectFieldBuilder::new(key, &mut object))?;
                }
                object.finish();
            }
        }
        Ok(())
    }

    pub fn strip_nulls(&mut self, in_arrays: bool) {
        let keep = |part: &mut Self, strips: bool| {
            part.strip_nulls(in_arrays);
            !(strips && matches!(part, Self::Leaf(Variant::Null)))
        };
        match self {
            Self::Leaf(_) => {}
            Self::List(items) => items.retain_mut(|item| keep(item, in_arrays)),
            Self::Object(fields) => fields.retain(|_, value| keep(value, true)),
        }
    }

    pub fn edit(&mut self, path: &[Step], edit: Edit<'a>) -> Result<()> {
        let misfit = || err!(InvalidParameterValue, "the path does not fit the variant");
        let Some((step, rest)) = path.split_first() else {
            match (self, edit) {
                (Self::List(items), Edit::Append(value)) => items.push(value),
                (this, Edit::Set(value) | Edit::Replace(value)) => *this = value,
                (_, Edit::Insert(_)) => bail!(InvalidParameterValue, "the variant already has a field at the path"),
                _ => return Err(misfit()),
            }
            return Ok(());
        };
        match (self, step, edit) {
            (Self::Object(fields), Step::Key(key), Edit::Delete) if rest.is_empty() => drop(fields.remove(key)),
            (Self::Object(fields), Step::Key(key), edit) => match (fields.get_mut(key), edit) {
                (Some(field), edit) => field.edit(rest, edit)?,
                (None, Edit::Insert(value) | Edit::Set(value)) => drop(fields.insert(key.clone(), value.under(rest)?)),
                (None, _) => {}
            },
            (Self::List(items), Step::Index(index), edit) => match edit {
                Edit::Insert(value) | Edit::Set(value) if *index >= items.len() => {
                    pad(items, *index, value.under(rest)?)?
                }
                _ if *index >= items.len() => {}
                Edit::Delete if rest.is_empty() => drop(items.remove(*index)),
                Edit::Insert(value) if rest.is_empty() => items.insert(*index, value),
                edit => items[*index].edit(rest, edit)?,
            },
            (_, _, Edit::Delete) => {}
            _ => return Err(misfit()),
        }
        Ok(())
    }

    /// This value inside the objects and arrays that a path calls for.
    fn under(self, path: &[Step]) -> Result<Self> {
        path.iter().try_rfold(self, |value, step| match step {
            Step::Key(key) => Ok(Self::Object(BTreeMap::from([(key.clone(), value)]))),
            Step::Index(index) => {
                let mut items = Vec::new();
                pad(&mut items, *index, value).map(|()| Self::List(items))
            }
            Step::Each => Ok(value),
        })
    }
}

fn pad<'a>(items: &mut Vec<Tree<'a>>, index: usize, value: Tree<'a>) -> Result<()> {
    if index >= MAX_ELEMENTS {
        bail!(ProgramLimitExceeded, "the requested array has more than {MAX_ELEMENTS} elements");
    }
    items.resize_with(index, || Tree::NULL);
    items.push(value);
    Ok(())
}

fn exact(number: &str) -> Option<VariantDecimal16> {
    let numeral = Numeral::parse(number).filter(|_| !number.contains(['e', 'E']))?;
    VariantDecimal16::try_new(numeral.at_scale(numeral.scale())?, numeral.scale().try_into().ok()?).ok()
}
