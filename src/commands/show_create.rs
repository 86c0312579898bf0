//! SHOW CREATE TABLE: a statement that makes the same table or view again.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{Binding, Connection, Object, Origin, Setting, TableSource, View};
use tarn_sql::ast::Name;
use tarn_sql::quote_identifier;

use super::describe::{Subject, function_name};
use crate::bail;
use crate::delta::properties::{self, CONSTRAINT_PREFIX, KEY_PREFIX};
use crate::delta::schema::{Field, Type, key};
use crate::error::Result;
use crate::federation::iceberg::Partitioning;
use crate::plan::{Authorized, Frame};
use crate::system::{Described, column_keys, rows};

pub async fn show(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let text = match Subject::open(frame, name).await? {
        Subject::Table(ref opened)
            if let Some(Origin::Statement(stored)) = opened.derivation().map(|it| &it.origin) =>
        {
            let object = opened.registered()?;
            frame.access().require_manage(object)?;
            format!("CREATE {} {}", frame.env.catalog.object_name(object).to_sql(), stored.text)
        }
        Subject::Table(ref opened) if opened.derivation().is_some() => {
            bail!(WrongObjectType, "{name} is declared in the files of a pipeline, which DESCRIBE EXTENDED names")
        }
        Subject::Table(opened) => table(frame, &opened)?,
        Subject::View(Some(object), definition) => {
            frame.access().require_manage(&object)?;
            view(frame, &object, &definition)
        }
        Subject::View(None, _) | Subject::Other(_) => bail!(WrongObjectType, "{name} is not a stored table or view"),
    };
    rows::of("createtab_stmt STRING", [json!([text])])
}

fn view(frame: &Frame, object: &Object, view: &View) -> String {
    let columns = view
        .columns
        .iter()
        .map(|column| format!("{}{}", quote_identifier(&column.name), comment(" ", column.comment.as_deref())));
    let head = format!("CREATE VIEW {} {}", frame.env.catalog.full_name(object), listed(columns));
    format!(
        "{head}{}{}\nAS {}",
        comment("\n", object.comment.as_deref()),
        table_properties(&object.properties),
        view.definition.text
    )
}

/// The login is for those who manage the table, and its secrets are for nobody.
fn database_table(frame: &Frame, object: &Object, connection: &Connection, from: &str) -> Result<String> {
    frame.access().require_manage(object)?;
    let values = connection
        .options
        .iter()
        .map(|(name, it)| (name.as_str(), if let Setting::Plain(text) = it { text } else { "***" }));
    let options =
        values.chain([("dbtable", from)]).map(|(name, value)| format!("{} = {}", literal(name), literal(value)));
    let name = frame.env.catalog.full_name(object);
    Ok(format!("CREATE TABLE {name}\nUSING {}\nOPTIONS {}", connection.kind.keyword(), listed(options)))
}

fn table(frame: &Frame, opened: &Authorized) -> Result<String> {
    let origin = opened.object.as_ref().and_then(|object| object.origin());
    if let (Some(object), Some(TableSource::Own { connection, from })) = (&opened.object, origin) {
        return database_table(frame, object, connection, from);
    }
    let definition = opened.table.definition();
    let governed = opened
        .object
        .as_ref()
        .filter(|_| !opened.is_guarded())
        .and_then(|object| Some((object.as_table()?, Described::new(object, Some(Arc::clone(definition))))));
    let call = |binding: &Binding, described: &Described| {
        (function_name(frame, binding.function).unwrap_or_default(), described.arguments(binding))
    };
    let mut items = Vec::new();
    for (field, key) in definition.columns.iter().zip(column_keys(definition)) {
        let mask = governed
            .as_ref()
            .and_then(|(table, described)| Some(call(table.columns.get(&key)?.mask.as_ref()?, described)));
        let mask = mask.map(|(function, arguments)| {
            if arguments.is_empty() {
                format!(" MASK {function}")
            } else {
                format!(" MASK {function} USING COLUMNS ({arguments})")
            }
        });
        items.push(column(field, " ")? + &mask.unwrap_or_default());
    }
    let foreign = opened.iceberg().into_iter().flat_map(|table| table.properties());
    let mut kept: BTreeMap<_, _> = foreign.map(|(name, value)| (name.clone(), value.clone())).collect();
    for (name, value) in definition.metadata.configuration.iter().filter(|_| opened.foreign.is_none()) {
        match (name.strip_prefix(CONSTRAINT_PREFIX), name.strip_prefix(KEY_PREFIX)) {
            (Some(name), _) => items.push(format!("CONSTRAINT {} CHECK ({value})", quote_identifier(name))),
            (_, Some(name)) => items.push(format!("CONSTRAINT {} {value}", quote_identifier(name))),
            // What the table notes about itself cannot be set.
            _ if properties::normalize(name, value).is_err() || name.starts_with(properties::SOURCE_PREFIX) => {}
            _ => drop(kept.insert(name.clone(), value.clone())),
        }
    }
    let name = if opened.object.is_some() {
        opened.display_name(frame)
    } else {
        format!("delta.{}", quote_identifier(&opened.display_name(frame)))
    };
    let plain = opened.plain_files();
    let format = origin.map_or(plain.map_or("delta", |files| &files.format), |origin| origin.kind().keyword());
    let mut text = format!("CREATE TABLE {name} {}\nUSING {format}", listed(items.into_iter()));
    if let Some(files) = plain.filter(|files| !files.options.is_empty()) {
        let options = files.options.iter().map(|(name, value)| format!("{} = {}", literal(name), literal(value)));
        text += &format!("\nOPTIONS {}", listed(options));
    }
    let partitioning = definition.metadata.partition_columns.iter().map(|name| vec![name.clone()]).collect();
    for (clause, paths) in [("PARTITIONED BY", partitioning), ("CLUSTER BY", definition.clustering_columns())] {
        let paths: Vec<_> = paths
            .iter()
            .map(|path: &Vec<String>| path.iter().map(|part| quote_identifier(part)).collect::<Vec<_>>().join("."))
            .collect();
        if !paths.is_empty() {
            text += &format!("\n{clause} ({})", paths.join(", "));
        }
    }
    let transform = |entry: Partitioning| {
        let column =
            entry.width.iter().fold(quote_identifier(&entry.column).to_string(), |it, width| format!("{width}, {it}"));
        entry.function.iter().fold(column, |arguments, function| format!("{function}({arguments})"))
    };
    let transforms: Vec<_> =
        opened.iceberg().into_iter().flat_map(|table| table.partitioning()).map(transform).collect();
    if !transforms.is_empty() {
        text += &format!("\nPARTITIONED BY ({})", transforms.join(", "));
    }
    text += &comment("\n", definition.metadata.description.as_deref());
    if opened
        .object
        .as_ref()
        .and_then(|object| object.as_table())
        .is_some_and(|table| !table.managed && origin.is_none())
    {
        let glob = plain.and_then(|files| files.glob.as_ref()).map(|glob| format!("/{glob}")).unwrap_or_default();
        text += &format!("\nLOCATION {}", literal(&format!("{}{glob}", opened.table.location())));
    }
    text += &table_properties(&kept);
    if let Some((function, arguments)) =
        governed.as_ref().and_then(|(table, described)| Some(call(table.row_filter.as_ref()?, described)))
    {
        text += &format!("\nWITH ROW FILTER {function} ON ({arguments})");
    }
    Ok(text)
}

/// A column, or with `: ` as the separator a struct field.
fn column(field: &Field, separator: &str) -> Result<String> {
    let data_type = field
        .text(key::DECLARED_TYPE)
        .map_or_else(|| type_text(&field.data_type), |declared| Ok(declared.to_uppercase()))?;
    let mut text = format!(
        "{}{separator}{data_type}{}",
        quote_identifier(&field.name),
        if field.nullable { "" } else { " NOT NULL" }
    );
    text.extend(field.text(key::DEFAULT).map(|default| format!(" DEFAULT {default}")));
    text.extend(field.text(key::GENERATED).map(|expression| format!(" GENERATED ALWAYS AS ({expression})")));
    text.extend(field.identity().map(|identity| {
        let when = if identity.allows_explicit { "BY DEFAULT" } else { "ALWAYS" };
        format!(" GENERATED {when} AS IDENTITY (START WITH {} INCREMENT BY {})", identity.start, identity.step)
    }));
    Ok(text + &comment(" ", field.text(key::COMMENT)))
}

fn type_text(declared: &Type) -> Result<String> {
    Ok(match declared {
        Type::Struct { fields } => format!(
            "STRUCT<{}>",
            fields.iter().map(|field| column(field, ": ")).collect::<Result<Vec<_>>>()?.join(", ")
        ),
        Type::Array { element_type, .. } => format!("ARRAY<{}>", type_text(element_type)?),
        Type::Map { key_type, value_type, .. } => format!("MAP<{}, {}>", type_text(key_type)?, type_text(value_type)?),
        Type::Primitive(_) => crate::types::sql_name(&declared.to_arrow()?).to_uppercase(),
    })
}

fn comment(before: &str, comment: Option<&str>) -> String {
    comment.map(|comment| format!("{before}COMMENT {}", literal(comment))).unwrap_or_default()
}

fn table_properties(properties: &BTreeMap<String, String>) -> String {
    let pairs = properties.iter().map(|(name, value)| format!("{} = {}", literal(name), literal(value)));
    if properties.is_empty() { String::new() } else { format!("\nTBLPROPERTIES {}", listed(pairs)) }
}

fn listed(items: impl Iterator<Item = String>) -> String {
    format!("(\n  {})", items.collect::<Vec<_>>().join(",\n  "))
}

/// A string as the default dialect reads it.
pub(super) fn literal(text: &str) -> String {
    tarn_sql::quote_string(text, &tarn_sql::Syntax::default())
}
