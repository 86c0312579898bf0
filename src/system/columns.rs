//! The rows of `information_schema` that name columns. Each is what follows its table's name.

use std::sync::Arc;

use serde_json::{Value, json};
use tarn_catalog::{Argument, Binding, ColumnKey, ConnectionKind, Object};

use super::objects::{Listing, yes_or_no};
use super::pg_catalog::{
    self,
    types::{self, ColumnType},
};
use crate::delta::definition::Definition;
use crate::delta::schema::{Field, key};
use crate::storage::Location;

/// The key under which the catalog keeps each column's mask, tags and grants. A rename here does not change it.
pub fn column_keys(definition: &Definition) -> Vec<ColumnKey> {
    let name = |column: usize| {
        let field = &definition.columns[column];
        if definition.is_foreign {
            field.text(crate::delta::schema::key::FOREIGN_KEY).unwrap_or(&field.name)
        } else {
            definition.physical_name(column)
        }
    };
    (0..definition.columns.len()).map(|column| ColumnKey(name(column).to_lowercase())).collect()
}

/// The schema and the partition columns in the entry of a table that has no log here.
pub fn listed_columns(object: &Object) -> Option<(&String, &Vec<String>)> {
    let of_files = object.as_table()?.plain_files.as_ref().map(|files| (&files.schema, &files.partition_columns));
    of_files.or(object.mirrored().map(|table| (&table.schema, &table.partition_columns)))
}

/// The columns of a table of plain files, of a mirror or of another source. `None` for anything else.
pub fn plain_definition(object: &Object) -> Option<crate::error::Result<Arc<Definition>>> {
    let (schema, partitioning) = listed_columns(object)?;
    let is_iceberg = object.format().is_some_and(|format| format == ConnectionKind::Iceberg.keyword());
    let definition = Definition::of_plain_files(schema.clone(), partitioning.clone());
    Some(if is_iceberg { definition.map(Definition::into_foreign) } else { definition })
}

/// A table or view with its columns' names.
pub struct Described {
    object: Arc<Object>,
    definition: Option<Arc<Definition>>,
    names: Vec<(ColumnKey, String)>,
}

impl Described {
    /// A table whose log cannot be read has no columns here, so that it does not stop a tool from browsing the others.
    pub async fn read(listing: &Listing, object: &Arc<Object>) -> Self {
        let mut definition = plain_definition(object).and_then(Result::ok);
        if let (None, Some(Ok(location))) = (&definition, object.location().map(Location::from_stored)) {
            definition = listing.viewer.latest_definition(&listing.viewer.lake.log(&location)).await;
        }
        Self::new(object, definition)
    }

    pub fn new(object: &Arc<Object>, definition: Option<Arc<Definition>>) -> Self {
        let of_table = definition.iter().flat_map(|table| {
            column_keys(table).into_iter().zip(table.columns.iter().map(|column| column.name.clone()))
        });
        let of_view = object
            .as_view()
            .into_iter()
            .flat_map(|view| &view.columns)
            .map(|column| (ColumnKey(column.name.to_lowercase()), column.name.clone()));
        Self { object: Arc::clone(object), names: of_table.chain(of_view).collect(), definition }
    }

    pub fn object(&self) -> &Object {
        &self.object
    }

    pub fn definition(&self) -> Option<&Arc<Definition>> {
        self.definition.as_ref()
    }

    pub fn name_of<'a>(&'a self, key: &'a ColumnKey) -> &'a str {
        self.names.iter().find(|(known, _)| known == key).map_or(&key.0, |(_, name)| name)
    }

    pub fn key_of(&self, name: &str) -> Option<&ColumnKey> {
        self.names.iter().find(|(_, known)| crate::types::same_name(known, name)).map(|(key, _)| key)
    }

    /// The arguments of a filter or mask, as they were written.
    pub fn arguments(&self, binding: &Binding) -> String {
        let spell = |argument: &Argument| match argument {
            Argument::Column(key) => tarn_sql::quote_identifier(self.name_of(key)),
            Argument::Constant(text) => text.clone(),
        };
        binding.args.iter().map(spell).collect::<Vec<_>>().join(", ")
    }

    fn governed(&self) -> impl Iterator<Item = (&str, &tarn_catalog::Column)> {
        self.object
            .as_table()
            .into_iter()
            .flat_map(|table| &table.columns)
            .map(|(key, column)| (self.name_of(key), column))
    }
}

/// One column of a table or view.
struct Column<'a> {
    index: usize,
    name: &'a str,
    full_type: String,
    pg_type: ColumnType,
    field: Option<&'a Field>,
    partition: Option<usize>,
    comment: Option<&'a str>,
}

pub fn columns(listing: &Listing, described: &Described) -> Vec<Value> {
    let of_view = described.object.as_view().into_iter().flat_map(|view| &view.columns).enumerate();
    let of_view = of_view.map(|(index, column)| Column {
        index,
        name: &column.name,
        full_type: column.data_type.clone(),
        pg_type: ColumnType::of_stored(&column.data_type),
        field: None,
        partition: None,
        comment: column.comment.as_deref(),
    });
    let of_table = described.definition.iter().flat_map(|table| {
        table.columns.iter().enumerate().map(|(index, field)| Column {
            index,
            name: &field.name,
            full_type: field.type_name().unwrap_or_default(),
            pg_type: ColumnType::of_field(field, table.data_type(index)),
            field: Some(field),
            partition: table.partition_columns.iter().position(|column| *column == index),
            comment: field.text(key::COMMENT),
        })
    });
    let name = listing.viewer.catalog.full_name(&described.object);
    of_view.chain(of_table).map(|column| column.row(&name.parts()[0], listing.viewer.is_postgres())).collect()
}

impl Column<'_> {
    fn row(&self, catalog: &str, is_postgres: bool) -> Value {
        let pg_type = types::by_oid(self.pg_type.oid);
        let udt_name = pg_type.map_or("", |found| &found.name);
        let family = match pg_type.filter(|_| is_postgres) {
            Some(found) if found.is_array() => "ARRAY".to_owned(),
            Some(found) => found.spelling(types::NO_MODIFIER),
            None => self.full_type.split(['(', '<']).next().unwrap_or_default().to_uppercase(),
        };
        let (precision, scale, radix) = match (self.pg_type.digits(), udt_name) {
            (Some((precision, scale)), _) => (Some(precision), Some(scale), Some(10)),
            (_, "int2" | "int4" | "int8") if is_postgres => (pg_type.map(|found| found.length * 8), Some(0), Some(2)),
            (_, "float4") if is_postgres => (Some(f32::MANTISSA_DIGITS.into()), None, Some(2)),
            (_, "float8") if is_postgres => (Some(f64::MANTISSA_DIGITS.into()), None, Some(2)),
            _ => (None, None, None),
        };
        let second_digits = match udt_name {
            "date" => Some(0),
            "timestamp" | "timestamptz" | "interval" => Some(6),
            _ => None,
        };
        let text = |key| self.field.and_then(|field| field.text(key));
        let is_generated = match text(key::GENERATED) {
            Some(_) if is_postgres => "ALWAYS",
            None if is_postgres => "NEVER",
            expression => yes_or_no(expression.is_some()),
        };
        let (identity, length) = (self.field.and_then(Field::identity), self.field.and_then(Field::max_length));
        json!([
            self.name,
            self.index + usize::from(is_postgres),
            text(key::DEFAULT),
            yes_or_no(self.field.is_none_or(|field| field.nullable)),
            self.full_type,
            family,
            length,
            precision,
            scale,
            yes_or_no(identity.is_some()),
            is_generated,
            text(key::GENERATED),
            self.partition,
            self.comment,
            length.map(|characters| u64::from(characters) * 4),
            radix,
            second_digits,
            identity.map(|identity| if identity.allows_explicit { "BY DEFAULT" } else { "ALWAYS" }),
            identity.map(|identity| identity.start),
            identity.map(|identity| identity.step),
            yes_or_no(self.field.is_some()),
            catalog,
            pg_catalog::SCHEMA,
            udt_name
        ])
    }
}

/// The function's name is shown only to those who may see the function, or who manage the table.
fn call(listing: &Listing, described: &Described, binding: &Binding) -> Option<(String, String)> {
    let (catalog, access) = (&listing.viewer.catalog, listing.access());
    let function = catalog.object(binding.function).ok()?;
    let is_shown = access.can_see(function) || access.require_manage(&described.object).is_ok();
    is_shown.then(|| (catalog.full_name(function).to_string(), described.arguments(binding)))
}

pub fn row_filter(listing: &Listing, described: &Described) -> Vec<Value> {
    let filter = described.object.as_table().and_then(|table| table.row_filter.as_ref());
    filter
        .map(|filter| call(listing, described, filter).unzip())
        .map(|(function, arguments)| json!([function, arguments]))
        .into_iter()
        .collect()
}

pub fn masks(listing: &Listing, described: &Described) -> Vec<Value> {
    let masks = described
        .governed()
        .filter_map(|(name, column)| Some((name, call(listing, described, column.mask.as_ref()?).unzip())));
    masks.map(|(name, (function, arguments))| json!([name, function, arguments])).collect()
}

pub fn tags(_: &Listing, described: &Described) -> Vec<Value> {
    described
        .governed()
        .flat_map(|(name, column)| column.tags.iter().map(move |(tag, value)| json!([name, tag, value])))
        .collect()
}

pub fn privileges(listing: &Listing, described: &Described) -> Vec<Value> {
    let row = |applied: tarn_catalog::AppliedGrant| {
        let column = Value::from(described.name_of(applied.grant.column.as_ref()?));
        Some(std::iter::once(column).chain(listing.granted(&described.object, &applied)).collect())
    };
    listing.grants(&described.object).filter_map(row).collect()
}
