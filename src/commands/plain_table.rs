//! CREATE TABLE ... USING CSV, JSON, PARQUET and the like: a name, columns and grants for files that stay as they are.

use std::collections::BTreeMap;

use tarn_catalog::{Change, Kind, Namespace, Object, PlainFiles, Privilege, Table};
use tarn_sql::ast::{CreateMode, CreateTable, add_source_defaults};

use super::names::{already_exists, destination};
use super::{Cx, columns, masks};
use crate::delta::actions::to_json;
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::schema::{Field, Type};
use crate::error::{Error, Result};
use crate::plan::{Binder, Glob, Reading};

pub async fn create(cx: &mut Cx, create: &CreateTable, format: &str) -> Result<()> {
    let clauses = &create.clauses;
    let mut options: BTreeMap<_, _> =
        clauses.options.iter().map(|(name, value)| (name.to_lowercase(), value.clone())).collect();
    let path = options.remove("path");
    let path = clauses.location.clone().or(path);
    let refuse = |what: &str| {
        Error::unsupported(format_args!("CREATE TABLE ... USING {format} {what}"))
            .hint("Such a table only reads files that exist. Leave out USING for a Delta table.")
    };
    let Some(path) = path else { return Err(refuse("without a LOCATION")) };
    unsupported_clause(create).map_or(Ok(()), |clause| Err(refuse(clause)))?;
    let (schema, name, existing) = destination(&cx.frame, Namespace::Relation, &create.name)?;
    cx.frame.access().require(Privilege::CreateTable, &schema)?;
    match (existing, create.mode) {
        (Some(_), CreateMode::OrReplace) | (_, CreateMode::Replace) => return Err(refuse("in place of another table")),
        (Some(existing), mode) => return already_exists(cx, mode == CreateMode::IfNotExists, &existing),
        (None, _) => {}
    }
    let (folder, glob) = Glob::split(&path);
    let location = cx.frame.resolve_path(folder)?;
    cx.frame.check_table_path(&location, Privilege::CreateExternalTable)?;

    let mut fields: Vec<_> = create.columns.iter().map(|it| columns::field(&cx.frame, it)).collect::<Result<_>>()?;
    add_source_defaults(format, &mut options);
    let mut reading = Reading::new(options.clone())?;
    reading.format = Some(format.to_owned());
    if !fields.is_empty() {
        reading.wanted.schema = Some(definition_of(fields.clone(), Vec::new())?.schema.fields().clone());
    }
    // With columns given this only checks the options.
    let found = Binder::new(&cx.frame).files_of_table(&location, glob, reading)?;
    for column in found.columns.iter().filter(|column| column.is_listed()).skip(fields.len()).collect::<Vec<_>>() {
        fields.push(Field::new(&column.name, &column.value.data_type)?);
    }
    let definition = definition_of(fields, clauses.partitioned_by.iter().map(|it| it.last().to_owned()).collect())?;
    let stored = PlainFiles {
        format: format.to_owned(),
        glob: glob.map(str::to_owned),
        options,
        schema: definition.metadata.schema_string.clone(),
        partition_columns: definition.metadata.partition_columns.clone(),
    };
    let table = Table { plain_files: Some(Box::new(stored)), ..Table::new(location.url(), false) };
    let object = Object { comment: clauses.comment.clone(), ..cx.new_object(schema.id, &name, Kind::Table(table)) };
    cx.change(Change::Create(Box::new(object.clone())))?;
    masks::set_declared(cx, &object, &definition, create)
}

fn definition_of(fields: Vec<Field>, partition_columns: Vec<String>) -> Result<std::sync::Arc<Definition>> {
    // Only for its checks: the files know their columns by name, so none may be mapped.
    Draft::create(fields.clone(), None).finish()?;
    Definition::of_plain_files(to_json(&Type::Struct { fields })?, partition_columns)
}

/// Nothing could enforce or keep these.
fn unsupported_clause(create: &CreateTable) -> Option<&'static str> {
    let clauses = &create.clauses;
    let has_rules = create.columns.iter().any(|column| column.value.is_some() || column.not_null);
    [
        (create.query.is_some(), "AS SELECT"),
        (create.like.is_some(), "LIKE"),
        (create.temporary.is_some(), "as a temporary table"),
        (has_rules || !create.constraints.is_empty(), "with constraints, defaults or generated columns"),
        (!clauses.cluster_by.is_empty(), "CLUSTER BY"),
        (!clauses.properties.is_empty(), "TBLPROPERTIES"),
    ]
    .into_iter()
    .find_map(|(is_there, clause)| is_there.then_some(clause))
}
