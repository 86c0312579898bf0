//! A table's columns as the log describes them, and their two Arrow forms: what queries see, and what files hold.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field as ArrowField};
use datafusion::parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::error::{Error, Result};
use crate::{err, types};

/// Keys of a field's metadata.
pub mod key {
    pub const COMMENT: &str = "comment";
    pub const DEFAULT: &str = "CURRENT_DEFAULT";
    pub const DECLARED_TYPE: &str = "__CHAR_VARCHAR_TYPE_STRING";
    pub const GENERATED: &str = "delta.generationExpression";
    pub const INVARIANT: &str = "delta.invariants";
    pub const IDENTITY_START: &str = "delta.identity.start";
    pub const IDENTITY_STEP: &str = "delta.identity.step";
    pub const IDENTITY_LAST: &str = "delta.identity.highWaterMark";
    pub const IDENTITY_EXPLICIT: &str = "delta.identity.allowExplicitInsert";
    pub const MAPPING_ID: &str = "delta.columnMapping.id";
    pub const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
    pub const TYPE_CHANGES: &str = "delta.typeChanges";
    /// For a foreign column, what stays the same through a rename.
    pub const FOREIGN_KEY: &str = "tarn.columnKey";
    /// The ids of the elements, keys and values in its type, each before those inside it.
    pub const INNER_IDS: &str = "tarn.innerIds";
    /// What files without ids may call it.
    pub const NAMES_IN_FILES: &str = "tarn.namesInFiles";
}

/// How a column is found in a data file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Mapping {
    None,
    Name,
    Id,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    #[serde(rename = "type")]
    pub data_type: Type,
    pub nullable: bool,
    #[serde(default)]
    pub metadata: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Type {
    Struct {
        fields: Vec<Field>,
    },
    Array {
        element_type: Box<Type>,
        contains_null: bool,
    },
    Map {
        key_type: Box<Type>,
        value_type: Box<Type>,
        value_contains_null: bool,
    },
    #[serde(untagged)]
    Primitive(String),
}

fn primitives() -> [(&'static str, DataType); 14] {
    [
        ("boolean", DataType::Boolean),
        ("byte", DataType::Int8),
        ("short", DataType::Int16),
        ("integer", DataType::Int32),
        ("long", DataType::Int64),
        ("float", DataType::Float32),
        ("double", DataType::Float64),
        ("string", types::STRING),
        ("binary", DataType::Binary),
        ("date", DataType::Date32),
        ("timestamp", types::timestamp()),
        ("timestamp_ntz", types::TIMESTAMP_NTZ),
        ("variant", types::variant()),
        ("void", DataType::Null),
    ]
}

impl Type {
    pub fn from_arrow(data_type: &DataType) -> Result<Self> {
        if let Some((key, value)) = types::map_entry(data_type) {
            let (key_type, value_type) = (Self::from_arrow(key.data_type())?, Self::from_arrow(value.data_type())?);
            return Ok(Self::Map {
                key_type: key_type.into(),
                value_type: value_type.into(),
                value_contains_null: true,
            });
        }
        let name = types::sql_name(data_type);
        Ok(match data_type {
            DataType::Decimal128(..) => Self::Primitive(name),
            DataType::List(item) | DataType::LargeList(item) => {
                Self::Array { element_type: Self::from_arrow(item.data_type())?.into(), contains_null: true }
            }
            DataType::Struct(fields) if !types::is_variant(data_type) => Self::Struct {
                fields: fields
                    .iter()
                    .map(|field| Field::new(field.name(), field.data_type()))
                    .collect::<Result<_>>()?,
            },
            _ => match primitives().into_iter().find(|(_, arrow)| types::sql_name(arrow) == name) {
                Some((delta, _)) if !data_type.is_null() => Self::Primitive(delta.to_owned()),
                _ => {
                    let refusal = Error::unsupported(format_args!("a Delta column of type {name}"));
                    return Err(refusal.hint("CAST the value to another type."));
                }
            },
        })
    }

    /// The type that queries see.
    pub fn to_arrow(&self) -> Result<DataType> {
        self.arrow_with(&|field| Ok(ArrowField::new(&field.name, field.data_type.to_arrow()?, true)))
    }

    fn arrow_with(&self, member: &dyn Fn(&Field) -> Result<ArrowField>) -> Result<DataType> {
        Ok(match self {
            Self::Struct { fields } => {
                let nest = |field: ArrowField| {
                    let data_type = types::nested(field.data_type().clone());
                    Arc::new(field.with_data_type(data_type))
                };
                DataType::Struct(fields.iter().map(|field| member(field).map(nest)).collect::<Result<_>>()?)
            }
            Self::Array { element_type, .. } => types::array_of(element_type.arrow_with(member)?),
            Self::Map { key_type, value_type, .. } => {
                types::map_of(key_type.arrow_with(member)?, value_type.arrow_with(member)?)
            }
            Self::Primitive(name) => {
                primitive(name).ok_or_else(|| Error::unsupported(format_args!("the Delta type {name}")))?
            }
        })
    }

    /// The struct fields directly inside this type, through arrays and maps.
    pub fn members(&self) -> Vec<&Field> {
        match self {
            Self::Struct { fields } => fields.iter().collect(),
            Self::Array { element_type, .. } => element_type.members(),
            Self::Map { key_type, value_type, .. } => [key_type.members(), value_type.members()].concat(),
            Self::Primitive(_) => Vec::new(),
        }
    }

    pub fn members_mut(&mut self) -> Vec<&mut Field> {
        match self {
            Self::Struct { fields } => fields.iter_mut().collect(),
            Self::Array { element_type, .. } => element_type.members_mut(),
            Self::Map { key_type, value_type, .. } => {
                key_type.members_mut().into_iter().chain(value_type.members_mut()).collect()
            }
            Self::Primitive(_) => Vec::new(),
        }
    }

    pub fn forbids_nulls_inside(&self) -> bool {
        match self {
            Self::Struct { fields } => {
                fields.iter().any(|field| !field.nullable || field.data_type.forbids_nulls_inside())
            }
            Self::Array { element_type: inner, contains_null: nullable }
            | Self::Map { value_type: inner, value_contains_null: nullable, .. } => {
                !nullable || inner.forbids_nulls_inside()
            }
            Self::Primitive(_) => false,
        }
    }

    /// Whether the primitive type of this name appears at any depth.
    pub fn mentions(&self, primitive: &str) -> bool {
        match self {
            Self::Struct { fields } => fields.iter().any(|field| field.data_type.mentions(primitive)),
            Self::Array { element_type, .. } => element_type.mentions(primitive),
            Self::Map { key_type, value_type, .. } => key_type.mentions(primitive) || value_type.mentions(primitive),
            Self::Primitive(name) => name == primitive,
        }
    }
}

fn primitive(name: &str) -> Option<DataType> {
    if let Some(arguments) = name.strip_prefix("decimal(") {
        let (precision, scale) = arguments.strip_suffix(')')?.split_once(',')?;
        return Some(DataType::Decimal128(precision.trim().parse().ok()?, scale.trim().parse().ok()?));
    }
    primitives().into_iter().find(|(delta, _)| *delta == name).map(|(_, arrow)| arrow)
}

/// The numbering of a `GENERATED ... AS IDENTITY` column.
#[derive(Debug, Clone, Copy)]
pub struct Identity {
    pub start: i64,
    pub step: i64,
    pub last: Option<i64>,
    pub allows_explicit: bool,
}

impl Field {
    pub fn new(name: &str, data_type: &DataType) -> Result<Self> {
        Ok(Self {
            name: name.to_owned(),
            data_type: Type::from_arrow(data_type)?,
            nullable: true,
            metadata: Map::new(),
        })
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.metadata.get(key)?.as_str()
    }

    pub fn number(&self, key: &str) -> Option<i64> {
        self.metadata.get(key)?.as_i64()
    }

    /// Sets a key of the metadata, or removes it.
    pub fn set(&mut self, key: &str, value: Option<impl Into<Value>>) {
        match value {
            Some(value) => self.metadata.insert(key.to_owned(), value.into()),
            None => self.metadata.shift_remove(key),
        };
    }

    /// Its name in files, statistics and partition values. A rename leaves it as it is.
    pub fn physical_name(&self, mapping: Mapping) -> &str {
        self.text(key::PHYSICAL_NAME).filter(|_| mapping != Mapping::None).unwrap_or(&self.name)
    }

    /// The field as it is written to a data file.
    pub fn stored(&self, mapping: Mapping) -> Result<ArrowField> {
        let data_type = self.data_type.arrow_with(&|member| member.stored(mapping))?;
        let inner_ids = self.metadata.get(key::INNER_IDS).and_then(Value::as_array).into_iter().flatten();
        let id = self.number(key::MAPPING_ID).filter(|_| mapping != Mapping::None);
        let mut ids = id.into_iter().chain(inner_ids.filter_map(Value::as_i64));
        Ok(numbered(&ArrowField::new(self.physical_name(mapping), data_type, true), &mut ids))
    }

    pub fn identity(&self) -> Option<Identity> {
        Some(Identity {
            start: self.number(key::IDENTITY_START)?,
            step: self.number(key::IDENTITY_STEP)?,
            last: self.number(key::IDENTITY_LAST),
            allows_explicit: self.metadata.get(key::IDENTITY_EXPLICIT).and_then(Value::as_bool).unwrap_or(false),
        })
    }

    /// The `n` of VARCHAR(n) or CHAR(n).
    pub fn max_length(&self) -> Option<u32> {
        let declared = self.text(key::DECLARED_TYPE)?;
        declared.strip_prefix("var").unwrap_or(declared).strip_prefix("char(")?.strip_suffix(')')?.parse().ok()
    }

    /// Whether it is a CHAR(n).
    pub fn is_padded(&self) -> bool {
        self.text(key::DECLARED_TYPE).is_some_and(|declared| declared.starts_with("char"))
    }

    /// The condition of an old-style column invariant.
    pub fn invariant(&self) -> Result<Option<String>> {
        let Some(json) = self.text(key::INVARIANT) else { return Ok(None) };
        let parsed = serde_json::from_str::<Value>(json).ok();
        let condition = parsed.as_ref().and_then(|value| value.pointer("/expression/expression")?.as_str());
        let condition =
            condition.ok_or_else(|| err!(DataCorrupted, "the invariant of column {} is damaged", self.name))?;
        Ok(Some(condition.to_owned()))
    }

    /// Its type as DESCRIBE prints it.
    pub fn type_name(&self) -> Result<String> {
        match self.text(key::DECLARED_TYPE) {
            Some(declared) => Ok(declared.to_owned()),
            None => Ok(types::sql_name(&self.data_type.to_arrow()?)),
        }
    }
}

/// Gives the next id to a field, and the following ones to the elements, keys and values inside it.
fn numbered(field: &ArrowField, ids: &mut dyn Iterator<Item = i64>) -> ArrowField {
    let Some(id) = ids.next() else { return field.clone() };
    let data_type = match field.data_type() {
        DataType::List(element) => DataType::List(numbered(element, ids).into()),
        DataType::Map(entry, sorted) if let DataType::Struct(pair) = entry.data_type() => {
            let pair = DataType::Struct(pair.iter().map(|member| numbered(member, ids)).collect());
            DataType::Map(entry.as_ref().clone().with_data_type(pair).into(), *sorted)
        }
        other => other.clone(),
    };
    field
        .clone()
        .with_data_type(data_type)
        .with_metadata(HashMap::from([(PARQUET_FIELD_ID_META_KEY.to_owned(), id.to_string())]))
}

/// Every field at any depth, parents first.
pub fn all_fields(fields: &[Field]) -> Vec<&Field> {
    let mut found: Vec<&Field> = fields.iter().collect();
    let mut next = 0;
    while let Some(field) = found.get(next) {
        found.extend(field.data_type.members());
        next += 1;
    }
    found
}

pub fn position_of(fields: &[Field], name: &str) -> Option<usize> {
    fields.iter().position(|field| types::same_name(&field.name, name))
}

/// Whether Delta's type widening reads values of `from` as `to`.
pub fn widens(from: &DataType, to: &DataType) -> bool {
    use DataType::{Date32, Decimal128, Float32, Float64, Int8, Int16, Int32, Int64, Timestamp};
    match (from, to) {
        (Int8, Int16) | (Int8 | Int16, Int32) | (Int8 | Int16 | Int32, Int64) => true,
        (Int8 | Int16 | Int32 | Float32, Float64) | (Date32, Timestamp(_, None)) => true,
        (Int8 | Int16 | Int32, Decimal128(..)) => *to == Decimal128(10, 0) || widens(&Decimal128(10, 0), to),
        (Int64, Decimal128(..)) => *to == Decimal128(20, 0) || widens(&Decimal128(20, 0), to),
        (Decimal128(p, s), Decimal128(to_p, to_s)) => {
            from != to && to_s >= s && i16::from(*to_p) - i16::from(*to_s) >= i16::from(*p) - i16::from(*s)
        }
        _ => false,
    }
}
