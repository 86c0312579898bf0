//! The rows of `information_schema` that name columns. Each is what follows its table's name.

use std::sync::Arc;

use serde_json::{Value, json};
use tarn_catalog::{Argument, Binding, ColumnKey, Object};

use super::objects::{Listing, yes_or_no};
use crate::delta::definition::Definition;
use crate::delta::schema::{Field, key};
use crate::storage::Location;

/// The key under which the catalog keeps each column's mask, tags and grants. A rename does not change it.
pub fn column_keys(definition: &Definition) -> Vec<ColumnKey> {
    (0..definition.columns.len()).map(|column| ColumnKey(definition.physical_name(column).to_lowercase())).collect()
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
        let mut definition = None;
        if let Some(Ok(location)) = object.location().map(Location::from_stored) {
            definition =
                listing.viewer.lake.log(&location).existing().await.ok().map(|latest| Arc::clone(&latest.definition));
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

pub fn columns(_: &Listing, described: &Described) -> Vec<Value> {
    let of_view = described.object.as_view().into_iter().flat_map(|view| &view.columns).enumerate();
    let of_view = of_view
        .map(|(index, column)| row(index, &column.name, &column.data_type, None, None, column.comment.as_deref()));
    let of_table = described.definition.iter().flat_map(|table| {
        table.columns.iter().enumerate().map(|(index, field)| {
            let partition = table.partition_columns.iter().position(|column| *column == index);
            row(
                index,
                &field.name,
                &field.type_name().unwrap_or_default(),
                Some(field),
                partition,
                field.text(key::COMMENT),
            )
        })
    });
    of_view.chain(of_table).collect()
}

fn row(
    index: usize,
    name: &str,
    full_type: &str,
    field: Option<&Field>,
    partition: Option<usize>,
    comment: Option<&str>,
) -> Value {
    let family = full_type.split(['(', '<']).next().unwrap_or_default().to_uppercase();
    let digits = full_type.strip_prefix("decimal(").and_then(|rest| rest.strip_suffix(')')?.split_once(','));
    let (precision, scale) =
        digits.map_or((None, None), |(precision, scale)| (precision.parse::<u8>().ok(), scale.parse::<i8>().ok()));
    let text = |key| field.and_then(|field| field.text(key));
    json!([
        name,
        index,
        text(key::DEFAULT),
        yes_or_no(field.is_none_or(|field| field.nullable)),
        full_type,
        family,
        field.and_then(Field::max_length),
        precision,
        scale,
        yes_or_no(field.and_then(Field::identity).is_some()),
        yes_or_no(text(key::GENERATED).is_some()),
        text(key::GENERATED),
        partition,
        comment
    ])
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
