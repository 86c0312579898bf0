//! The tables of `information_schema`, with Unity Catalog's columns and then those that Postgres tools ask for.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use futures::StreamExt;
use serde_json::Value;
use tarn_catalog::{Id, ObjectType as Type};

use super::columns::{self, Described};
use super::constraints::{self, Constrained, Family};
use super::objects::{self, Listing};
use super::{LazyRows, Viewer, rows};
use crate::error::Result;

#[derive(Clone, Copy)]
enum Source {
    Objects(&'static [Type], fn(&Listing, &tarn_catalog::Object) -> Vec<Value>),
    /// Needs each table's Delta log.
    Columns(fn(&Listing, &Described) -> Vec<Value>),
    /// These rows are whole: they do not start with their table's name.
    Constraints(fn(&Family) -> Vec<Value>),
    /// Tarn has nothing of the kind.
    Nothing,
}

const RELATIONS: &[Type] = &[Type::Table, Type::View, Type::MaterializedView, Type::StreamingTable];
const CREATED: &str = "comment STRING, created TIMESTAMP, created_by STRING";
const GRANTED: &str =
    "grantee STRING, privilege_type STRING, is_grantable STRING, inherited_from STRING, is_denied STRING";
const TAGGED: &str = "tag_name STRING, tag_value STRING";
const TABLE: &str = "table_catalog STRING, table_schema STRING, table_name STRING";
const TAGGED_TABLE: &str = "catalog_name STRING, schema_name STRING, table_name STRING";
const VOLUME: &str = "volume_catalog STRING, volume_schema STRING, volume_name STRING";
const CONSTRAINT: &str = "constraint_catalog STRING, constraint_schema STRING, constraint_name STRING";
const ROUTINE: &str = "specific_catalog STRING, specific_schema STRING, specific_name STRING";

/// Each row starts with its object's full name.
const TABLES: &[(&str, &[&str], Source)] = &[
    ("catalog_privileges", &["catalog_name STRING", GRANTED], Source::Objects(&[Type::Catalog], objects::privileges)),
    ("catalog_tags", &["catalog_name STRING", TAGGED], Source::Objects(&[Type::Catalog], objects::tags)),
    ("catalogs", &["catalog_name STRING, catalog_owner STRING", CREATED], Source::Objects(&[Type::Catalog], objects::owned)),
    (
        "character_sets",
        &["default_collate_catalog STRING, character_set_catalog STRING, character_set_schema STRING, character_set_name STRING,
            character_repertoire STRING, form_of_use STRING"],
        Source::Objects(&[Type::Catalog], objects::character_set),
    ),
    ("check_constraints", &[CONSTRAINT, "check_clause STRING"], Source::Constraints(constraints::check_constraints)),
    ("column_masks", &[TABLE, "column_name STRING, mask_name STRING, using_columns STRING"], Source::Columns(columns::masks)),
    ("column_privileges", &[TABLE, "column_name STRING", GRANTED], Source::Columns(columns::privileges)),
    ("column_tags", &[TAGGED_TABLE, "column_name STRING", TAGGED], Source::Columns(columns::tags)),
    (
        "columns",
        &[
            TABLE,
            "column_name STRING, ordinal_position INT, column_default STRING, is_nullable STRING, full_data_type STRING,
            data_type STRING, character_maximum_length BIGINT, numeric_precision INT, numeric_scale INT, is_identity STRING,
            is_generated STRING, generation_expression STRING, partition_index INT, comment STRING,
            character_octet_length BIGINT, numeric_precision_radix INT, datetime_precision INT, identity_generation STRING,
            identity_start STRING, identity_increment STRING, is_updatable STRING, udt_catalog STRING, udt_schema STRING,
            udt_name STRING, interval_type STRING, interval_precision INT, character_set_catalog STRING,
            character_set_schema STRING, character_set_name STRING, collation_catalog STRING, collation_schema STRING,
            collation_name STRING, domain_catalog STRING, domain_schema STRING, domain_name STRING",
        ],
        Source::Columns(columns::columns),
    ),
    ("constraint_column_usage", &[TABLE, "column_name STRING", CONSTRAINT], Source::Constraints(constraints::constraint_column_usage)),
    ("external_location_privileges", &["external_location_name STRING", GRANTED], Source::Objects(&[Type::ExternalLocation], objects::privileges)),
    (
        "external_locations",
        &["external_location_name STRING, url STRING, external_location_owner STRING", CREATED],
        Source::Objects(&[Type::ExternalLocation], objects::external_location),
    ),
    (
        "key_column_usage",
        &[CONSTRAINT, TABLE, "column_name STRING, ordinal_position INT, position_in_unique_constraint INT"],
        Source::Constraints(constraints::key_column_usage),
    ),
    ("metastore_privileges", &[GRANTED], Source::Objects(&[Type::Metastore], objects::privileges)),
    (
        "parameters",
        &[ROUTINE, "ordinal_position INT, parameter_name STRING, full_data_type STRING, parameter_default STRING, comment STRING"],
        Source::Objects(&[Type::Function], objects::parameters),
    ),
    (
        "referential_constraints",
        &[
            CONSTRAINT,
            "unique_constraint_catalog STRING, unique_constraint_schema STRING, unique_constraint_name STRING, match_option STRING,
            update_rule STRING, delete_rule STRING",
        ],
        Source::Constraints(constraints::referential_constraints),
    ),
    (
        "role_table_grants",
        &[TABLE, "grantor STRING, grantee STRING, privilege_type STRING, is_grantable STRING, with_hierarchy STRING"],
        Source::Objects(RELATIONS, objects::role_grants),
    ),
    ("routine_privileges", &[ROUTINE, GRANTED], Source::Objects(&[Type::Function], objects::privileges)),
    (
        "routines",
        &[
            ROUTINE,
            "routine_catalog STRING, routine_schema STRING, routine_name STRING, routine_type STRING, full_data_type STRING,
            routine_body STRING, routine_definition STRING, routine_owner STRING",
            CREATED,
        ],
        Source::Objects(&[Type::Function], objects::routine),
    ),
    ("row_filters", &[TABLE, "filter_name STRING, target_columns STRING"], Source::Columns(columns::row_filter)),
    ("schema_privileges", &["catalog_name STRING, schema_name STRING", GRANTED], Source::Objects(&[Type::Schema], objects::privileges)),
    ("schema_tags", &["catalog_name STRING, schema_name STRING", TAGGED], Source::Objects(&[Type::Schema], objects::tags)),
    ("schemata", &["catalog_name STRING, schema_name STRING, schema_owner STRING", CREATED], Source::Objects(&[Type::Schema], objects::owned)),
    ("sequences", &["sequence_catalog STRING, sequence_schema STRING, sequence_name STRING, data_type STRING"], Source::Nothing),
    (
        "storage_credentials",
        &["storage_credential_name STRING, storage_credential_owner STRING", CREATED],
        Source::Objects(&[Type::StorageCredential], objects::owned),
    ),
    (
        "table_constraints",
        &[CONSTRAINT, TABLE, "constraint_type STRING, is_deferrable STRING, initially_deferred STRING, enforced STRING"],
        Source::Constraints(constraints::table_constraints),
    ),
    ("table_privileges", &[TABLE, GRANTED, "grantor STRING, with_hierarchy STRING"], Source::Objects(RELATIONS, objects::table_privileges)),
    ("table_tags", &[TAGGED_TABLE, TAGGED], Source::Objects(RELATIONS, objects::tags)),
    (
        "tables",
        &[TABLE, "table_type STRING, is_insertable_into STRING, data_source_format STRING, storage_path STRING, table_owner STRING", CREATED],
        Source::Objects(RELATIONS, objects::table),
    ),
    ("views", &[TABLE, "view_definition STRING, is_updatable STRING"], Source::Objects(&[Type::View], objects::view)),
    ("volume_privileges", &[VOLUME, GRANTED], Source::Objects(&[Type::Volume], objects::privileges)),
    ("volume_tags", &["catalog_name STRING, schema_name STRING, volume_name STRING", TAGGED], Source::Objects(&[Type::Volume], objects::tags)),
    (
        "volumes",
        &[VOLUME, "volume_type STRING, storage_location STRING, volume_owner STRING", CREATED],
        Source::Objects(&[Type::Volume], objects::volume),
    ),
];

pub fn names() -> Vec<&'static str> {
    TABLES.iter().map(|(name, ..)| *name).collect()
}

pub fn columns_of(name: &str) -> Option<SchemaRef> {
    rows::schema(&TABLES.iter().find(|(known, ..)| *known == name)?.1.join(", ")).ok()
}

/// `within` is the catalog that the rows are about; all of them for `None`.
pub fn table(name: &str, within: Option<Id>, viewer: Viewer) -> Result<Option<LazyRows>> {
    let Some(&(_, columns, source)) = TABLES.iter().find(|(known, ..)| *known == name) else { return Ok(None) };
    let schema = rows::schema(&columns.join(", "))?;
    let (listing, columns) = (Arc::new(Listing { viewer, within }), Arc::clone(&schema));
    let read = move || {
        let (listing, columns) = (Arc::clone(&listing), Arc::clone(&columns));
        futures::stream::once(async move { rows::batch(&columns, rows_of(&listing, source).await) }).boxed()
    };
    Ok(Some(LazyRows::new(schema, read)))
}

async fn rows_of(listing: &Listing, source: Source) -> Vec<Value> {
    let mut rows = Vec::new();
    for object in listing.visible(if let Source::Objects(types, _) = source { types } else { RELATIONS }) {
        let found = match source {
            Source::Objects(_, rows_of) => rows_of(listing, &object),
            Source::Columns(rows_of) => rows_of(listing, &Described::read(listing, &object).await),
            Source::Constraints(rows_of) => {
                rows.extend(rows_of(&family(listing, &object).await));
                continue;
            }
            Source::Nothing => break,
        };
        let name = listing.viewer.catalog.full_name(&object);
        let name = name.parts().iter().map(|part| Value::from(part.as_str()));
        rows.extend(
            found
                .iter()
                .map(|rest| name.clone().chain(rest.as_array().into_iter().flatten().cloned()).collect::<Value>()),
        );
    }
    rows
}

async fn family(listing: &Listing, object: &Arc<tarn_catalog::Object>) -> Family {
    let (table, mut parents) = (Constrained::new(listing, &Described::read(listing, object).await), Vec::new());
    for parent in table.parents().cloned().collect::<Vec<_>>() {
        parents.push(Constrained::new(listing, &Described::read(listing, &parent).await));
    }
    Family { table, parents }
}
