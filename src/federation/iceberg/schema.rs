//! Between Iceberg's schemas and Tarn's columns. Files know a column by its id.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use iceberg::spec::{
    ListType, MapType, MappedField, NameMapping, NestedField, NestedFieldRef, PrimitiveType, StructType, TableMetadata,
    Type as Stored,
};

use super::damaged;
use crate::delta::actions::{Metadata, Protocol, to_json};
use crate::delta::definition::Definition;
use crate::delta::properties::COLUMN_MAPPING;
use crate::delta::schema::{Field, Type, key};
use crate::error::{Error, Result};
use crate::types;

const NAME_MAPPING: &str = "schema.name-mapping.default";
const WIDEST_DECIMAL: u32 = 38;

/// Of some fields of a table.
pub(super) fn definition(metadata: &TableMetadata, fields: &[NestedFieldRef]) -> Result<Arc<Definition>> {
    let mapping = metadata.properties().get(NAME_MAPPING).map(|json| serde_json::from_str::<NameMapping>(json));
    let mapping = mapping.transpose().map_err(|error| damaged("the name mapping", error))?;
    let mut names = Names::new();
    mapping.iter().flat_map(NameMapping::fields).for_each(|field| gather(field, &mut names));
    let columns = fields.iter().map(|stored| {
        let mut column = field(stored, mapping.as_ref().map(|_| &names))?;
        // Another table in the same folder has the same ids for other columns.
        column.set(key::FOREIGN_KEY, Some(format!("{}-{}", metadata.uuid().simple(), stored.id)));
        Ok(column)
    });
    of_columns(columns.collect::<Result<_>>()?, 0)
}

/// The last `partitioning` of them are not in the files.
pub(super) fn of_columns(fields: Vec<Field>, partitioning: usize) -> Result<Arc<Definition>> {
    let (count, configuration) = (fields.len(), [(COLUMN_MAPPING.to_owned(), "id".to_owned())].into());
    let metadata = Metadata { schema_string: to_json(&Type::Struct { fields })?, configuration, ..Metadata::default() };
    let protocol =
        Protocol { min_reader_version: 2, min_writer_version: 5, reader_features: None, writer_features: None };
    let mut definition = Definition::new(metadata, protocol, None)?.into_foreign();
    if let Some(definition) = Arc::get_mut(&mut definition) {
        definition.partition_columns = (count - partitioning..count).collect();
    }
    Ok(definition)
}

/// What each field is called in files that have no ids.
type Names = BTreeMap<i32, Vec<String>>;

fn gather(field: &MappedField, names: &mut Names) {
    names.extend(field.field_id().map(|id| (id, field.names().to_vec())));
    field.fields().iter().for_each(|inner| gather(inner, names));
}

pub(super) fn field(stored: &NestedField, names: Option<&Names>) -> Result<Field> {
    if stored.initial_default.is_some() {
        return Err(Error::unsupported(format_args!("a default for old rows, as column {} has,", stored.name)));
    }
    let mut inner_ids = Vec::new();
    let data_type = declared(&stored.field_type, names, &mut inner_ids)?;
    let mut field =
        Field { name: stored.name.clone(), data_type, nullable: !stored.required, metadata: Default::default() };
    field.set(key::MAPPING_ID, Some(stored.id));
    field.set(key::INNER_IDS, Some(inner_ids).filter(|ids| !ids.is_empty()));
    field.set(key::NAMES_IN_FILES, names.map(|names| names.get(&stored.id).cloned().unwrap_or_default()));
    field.set(key::COMMENT, stored.doc.clone());
    Ok(field)
}

fn declared(stored: &Stored, names: Option<&Names>, ids: &mut Vec<i32>) -> Result<Type> {
    let mut inner = |field: &NestedField| {
        ids.push(field.id);
        declared(&field.field_type, names, ids).map(Box::new)
    };
    Ok(match stored {
        Stored::Primitive(primitive) => Type::from_arrow(&arrow(primitive)?)?,
        Stored::Struct(members) => {
            Type::Struct { fields: members.fields().iter().map(|member| field(member, names)).collect::<Result<_>>()? }
        }
        Stored::List(ListType { element_field }) => {
            Type::Array { element_type: inner(element_field)?, contains_null: !element_field.required }
        }
        Stored::Map(MapType { key_field, value_field }) => Type::Map {
            key_type: inner(key_field)?,
            value_type: inner(value_field)?,
            value_contains_null: !value_field.required,
        },
        Stored::Variant(_) => return Err(Error::unsupported("Iceberg's type variant")),
    })
}

fn arrow(stored: &PrimitiveType) -> Result<DataType> {
    Ok(match *stored {
        PrimitiveType::Boolean => DataType::Boolean,
        PrimitiveType::Int => DataType::Int32,
        PrimitiveType::Long => DataType::Int64,
        PrimitiveType::Float => DataType::Float32,
        PrimitiveType::Double => DataType::Float64,
        PrimitiveType::Decimal { precision: precision @ 1..=WIDEST_DECIMAL, scale } if scale <= precision => {
            DataType::Decimal128(precision as u8, scale as i8)
        }
        PrimitiveType::Decimal { .. } => return Err(Error::unsupported(format_args!("the type {stored}"))),
        PrimitiveType::Date => DataType::Date32,
        PrimitiveType::Timestamp | PrimitiveType::TimestampNs => types::TIMESTAMP_NTZ,
        PrimitiveType::Timestamptz | PrimitiveType::TimestamptzNs => types::timestamp(),
        PrimitiveType::String | PrimitiveType::Time | PrimitiveType::Uuid => types::STRING,
        PrimitiveType::Fixed(_) | PrimitiveType::Binary => DataType::Binary,
    })
}

/// Whether a column's values are the same in Tarn as in the table's files.
pub(super) fn is_as_stored(stored: &PrimitiveType) -> bool {
    use PrimitiveType::{Time, TimestampNs, TimestamptzNs, Uuid};
    !matches!(stored, Time | Uuid | TimestampNs | TimestamptzNs)
}

/// The columns of a new table, with ids from `last_id` on.
pub(super) fn stored_fields(fields: &[Field], last_id: &mut i32) -> Result<Vec<NestedFieldRef>> {
    let stored = |field: &Field| {
        if field.metadata.keys().any(|name| name != key::COMMENT) {
            let what = "a default, a length or generated values";
            return Err(Error::unsupported(format_args!("{what} for the Iceberg column {}", field.name)));
        }
        let mut stored = stored_field(&field.name, &field.data_type, field.nullable, last_id)?;
        stored.doc = field.text(key::COMMENT).map(str::to_owned);
        Ok(Arc::new(stored))
    };
    fields.iter().map(stored).collect()
}

fn stored_field(name: &str, declared: &Type, nullable: bool, last_id: &mut i32) -> Result<NestedField> {
    let stored = match declared {
        Type::Struct { fields } => Stored::Struct(StructType::new(stored_fields(fields, last_id)?)),
        Type::Array { element_type, contains_null } => {
            Stored::List(ListType::new(stored_field("element", element_type, *contains_null, last_id)?.into()))
        }
        Type::Map { key_type, value_type, value_contains_null } => Stored::Map(MapType::new(
            stored_field("key", key_type, false, last_id)?.into(),
            stored_field("value", value_type, *value_contains_null, last_id)?.into(),
        )),
        Type::Primitive(name) => Stored::Primitive(match declared.to_arrow()? {
            DataType::Boolean => PrimitiveType::Boolean,
            DataType::Int8 | DataType::Int16 | DataType::Int32 => PrimitiveType::Int,
            DataType::Int64 => PrimitiveType::Long,
            DataType::Float32 => PrimitiveType::Float,
            DataType::Float64 => PrimitiveType::Double,
            DataType::Decimal128(precision, scale) => {
                PrimitiveType::Decimal { precision: precision.into(), scale: scale.unsigned_abs().into() }
            }
            DataType::Date32 => PrimitiveType::Date,
            DataType::Timestamp(_, None) => PrimitiveType::Timestamp,
            DataType::Timestamp(..) => PrimitiveType::Timestamptz,
            DataType::Binary => PrimitiveType::Binary,
            text if text.is_string() => PrimitiveType::String,
            _ => return Err(Error::unsupported(format_args!("an Iceberg column of type {name}"))),
        }),
    };
    *last_id += 1;
    Ok(NestedField::new(*last_id, name, stored, !nullable))
}
