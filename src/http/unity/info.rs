//! One object as Unity Catalog's API describes it. It shows what DESCRIBE and `information_schema` would.

use std::sync::Arc;

use serde_json::{Value, json};
use tarn_catalog::{Argument, Binding, Function, Kind, Mirror, Object, Returns, Table, View};

use crate::commands::shown_properties;
use crate::delta::schema::key;
use crate::error::Result;
use crate::http::spelling::{joined, type_members};
use crate::plan::{Frame, Located, Need};
use crate::storage::Location;
use crate::system::{Described, column_keys, derived_type, plain_definition};

pub fn full_name(frame: &Frame, object: &Object) -> String {
    let name = frame.env.catalog.full_name(object);
    if name.parts().iter().any(|part| part.contains(['.', '`'])) { name.to_string() } else { name.parts().join(".") }
}

pub fn table_type(object: &Object) -> &'static str {
    derived_type(object).unwrap_or(match object.as_table() {
        None => "VIEW",
        Some(table) if table.mirrored.is_some() => "FOREIGN",
        Some(table) if table.managed => "MANAGED",
        Some(_) => "EXTERNAL",
    })
}

/// Without `reads_the_log`, a table has no columns or properties.
pub async fn of(frame: &Frame, object: &Arc<Object>, reads_the_log: bool) -> Result<Value> {
    let (catalog, id) = (&frame.env.catalog, object.id.to_string());
    let name = catalog.full_name(object);
    let above = name.parts().split_last().map_or(&[][..], |(_, above)| above);
    let common = json!({
        "name": object.name,
        "catalog_name": above.first(),
        "schema_name": above.get(1),
        "full_name": full_name(frame, object),
        "owner": catalog.principal(object.owner)?.name,
        "comment": object.comment,
        "created_at": object.created_at.0 / 1000,
        "created_by": object.created_by,
        "storage_location": object.location().map(Location::from_stored).transpose()?.map(|it| it.to_string()),
    });
    let manages = frame.access().require_manage(object).is_ok();
    let own = match &object.kind {
        Kind::Catalog => {
            let kind = match object.mirror.as_deref() {
                Some(Mirror::Foreign { .. }) => "FOREIGN_CATALOG",
                Some(_) => "DELTASHARING_CATALOG",
                None => "MANAGED_CATALOG",
            };
            let share =
                if let Some(Mirror::OneShare { share, .. }) = object.mirror.as_deref() { Some(share) } else { None };
            json!({"catalog_type": kind, "share_name": share, "securable_type": "CATALOG", "properties": object.properties})
        }
        Kind::Table(stored) => table(frame, object, stored, reads_the_log).await?,
        Kind::View(stored) => view(object, stored, manages),
        Kind::Function(stored) => {
            joined(function(stored, manages), json!({"function_id": id, "specific_name": object.name}))
        }
        Kind::Volume(volume) => {
            json!({"volume_id": id, "volume_type": if volume.managed { "MANAGED" } else { "EXTERNAL" }})
        }
        _ => json!({"schema_id": id, "properties": object.properties}),
    };
    Ok(joined(common, own))
}

/// One whose log cannot be read has no columns, so that it does not stop a listing of the others.
async fn table(frame: &Frame, object: &Arc<Object>, stored: &Table, reads_the_log: bool) -> Result<Value> {
    let mut definition = plain_definition(object).and_then(Result::ok);
    if definition.is_none() && reads_the_log {
        let opened = frame.open(Located::Object(Arc::clone(object)), Need::Describe, &object.name).await;
        definition = opened.ok().map(|opened| Arc::clone(opened.table.definition()));
    }
    let described = Described::new(object, definition.clone());
    let call = |binding: &Binding, columns: &str| {
        let function = frame.env.catalog.object(binding.function).ok();
        let function =
            function.filter(|it| frame.access().can_see(it) || frame.access().require_manage(object).is_ok());
        let used = binding
            .args
            .iter()
            .filter_map(|it| if let Argument::Column(key) = it { Some(described.name_of(key)) } else { None });
        json!({"function_name": function.map(|it| full_name(frame, it)), columns: function.map(|_| used.collect::<Vec<_>>())})
    };
    let mut columns = Vec::new();
    if let Some(definition) = &definition {
        for ((position, field), key) in definition.columns.iter().enumerate().zip(column_keys(definition)) {
            let mask = stored.columns.get(&key).and_then(|column| column.mask.as_ref());
            let column = json!({
                "name": field.name,
                "position": position,
                "nullable": field.nullable,
                "comment": field.text(key::COMMENT),
                "partition_index": definition.partition_columns.iter().position(|column| *column == position),
                "type_json": json!({"name": field.name, "type": field.data_type, "nullable": field.nullable, "metadata": {}}).to_string(),
                "mask": mask.map(|mask| call(mask, "using_column_names")),
            });
            columns.push(joined(column, type_members(&field.type_name()?)));
        }
    }
    let format = object.format().unwrap_or_default();
    Ok(json!({
        "table_id": object.id.to_string(),
        "table_type": table_type(object),
        "data_source_format": format,
        "columns": columns,
        "properties": definition.filter(|_| format == "DELTA").map(|definition| shown_properties(&definition)),
        "row_filter": stored.row_filter.as_ref().map(|filter| call(filter, "input_column_names")),
        "pipeline_id": object.pipeline().map(|id| id.to_string()),
    }))
}

/// Columns or parameters, from each one's name, type and comment.
fn numbered<'a>(items: impl Iterator<Item = (&'a String, &'a String, &'a Option<String>)>) -> Vec<Value> {
    let item = |(position, (name, data_type, comment)): (usize, (_, &String, _))| {
        joined(
            json!({"name": name, "position": position, "comment": comment, "nullable": true}),
            type_members(data_type),
        )
    };
    items.enumerate().map(item).collect()
}

fn view(object: &Object, stored: &View, manages: bool) -> Value {
    json!({
        "table_id": object.id.to_string(),
        "table_type": table_type(object),
        "columns": numbered(stored.columns.iter().map(|it| (&it.name, &it.data_type, &it.comment))),
        "properties": object.properties,
        "view_definition": manages.then_some(&stored.definition.text),
    })
}

fn function(stored: &Function, manages: bool) -> Value {
    let mut parameters = numbered(stored.parameters.iter().map(|it| (&it.name, &it.data_type, &it.comment)));
    parameters
        .iter_mut()
        .zip(&stored.parameters)
        .for_each(|(shown, it)| shown["parameter_default"] = json!(it.default));
    let returns = match &stored.returns {
        Returns::Scalar(data_type) => {
            json!({"data_type": type_members(data_type)["type_name"], "full_data_type": data_type})
        }
        Returns::Table(columns) => {
            let columns = numbered(columns.iter().map(|it| (&it.name, &it.data_type, &it.comment)));
            json!({"data_type": "TABLE_TYPE", "full_data_type": "TABLE_TYPE", "return_params": {"parameters": columns}})
        }
    };
    let common = json!({
        "input_params": {"parameters": parameters},
        "routine_body": "SQL",
        "routine_definition": manages.then_some(&stored.definition.text),
        "parameter_style": "S",
        "security_type": "DEFINER",
    });
    joined(common, returns)
}
