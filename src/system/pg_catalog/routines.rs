//! `pg_proc`, and the text of a function's signature.

use serde_json::{Value, json};
use tarn_catalog::{Function, Object, Parameter, Returns};

use super::image::{Image, oid_of};
use super::names::qualified;
use super::types::{self, ColumnType};
use super::{ADMINS_OID, Oid, PG_CATALOG_OID, roles};
use crate::functions::quote_ident;

const INTERNAL: Oid = 12;
const SQL: Oid = 14;

pub fn languages(_: &Image) -> Vec<Value> {
    let row = |(oid, name)| json!({"oid": oid, "lanname": name, "lanowner": ADMINS_OID, "lanpltrusted": oid == SQL});
    [(INTERNAL, "internal"), (SQL, "sql")].map(row).into()
}

/// The stored functions, and those that `pg_type` names, by which drivers tell an array from a scalar.
pub fn procedures(image: &Image) -> Vec<Value> {
    let built_in = types::procedures().map(|(oid, name)| {
        json!({
            "oid": oid, "proname": name, "pronamespace": PG_CATALOG_OID, "proowner": ADMINS_OID, "prolang": INTERNAL,
            "procost": 1, "prokind": "f", "proisstrict": true, "provolatile": "i", "proparallel": "s",
            "prorettype": ColumnType::named("internal").oid, "proargtypes": [], "prosrc": name,
        })
    });
    let stored = image.functions.iter().filter_map(|object| Some(procedure(image, object, object.as_function()?)));
    built_in.chain(stored).collect()
}

fn procedure(image: &Image, object: &Object, function: &Function) -> Value {
    let type_oid = |text: &str| ColumnType::of_stored(text).oid;
    let (returns, outputs) = match &function.returns {
        Returns::Scalar(data_type) => (type_oid(data_type), &[][..]),
        Returns::Table(columns) => (ColumnType::named("record").oid, &columns[..]),
    };
    let inputs = function.parameters.iter().map(|it| (&it.name, type_oid(&it.data_type), "i"));
    let all = inputs.clone().chain(outputs.iter().map(|it| (&it.name, type_oid(&it.data_type), "t")));
    let (names, all_types, modes): (Vec<_>, Vec<_>, Vec<_>) = all.collect();
    let is_set = !outputs.is_empty();
    json!({
        "oid": object.id, "proname": object.name, "pronamespace": object.parent, "proowner": object.owner,
        "prolang": SQL, "procost": 100, "prorows": if is_set { 1000 } else { 0 }, "prokind": "f", "prosecdef": true,
        "proretset": is_set, "provolatile": "s", "proparallel": "s", "pronargs": function.parameters.len(),
        "pronargdefaults": function.parameters.iter().filter(|it| it.default.is_some()).count(),
        "prorettype": returns, "proargtypes": inputs.map(|it| it.1).collect::<Vec<_>>(),
        "proallargtypes": is_set.then_some(all_types), "proargmodes": is_set.then_some(modes),
        "proargnames": (!names.is_empty()).then_some(names),
        "prosrc": image.manages(object).then_some(&function.definition.text), "proacl": roles::acl(image, object, None),
    })
}

fn type_name(stored: &str) -> String {
    ColumnType::of_stored(stored).without_modifier().spelling()
}

pub fn argument_types(function: &Function) -> String {
    function.parameters.iter().map(|parameter| type_name(&parameter.data_type)).collect::<Vec<_>>().join(",")
}

pub fn arguments(image: &Image, oid: Oid, with_defaults: bool) -> Option<String> {
    let spelt = |it: &Parameter| {
        let default = it.default.as_ref().filter(|_| with_defaults).map(|text| format!(" DEFAULT {text}"));
        format!("{} {}{}", quote_ident(&it.name), type_name(&it.data_type), default.unwrap_or_default())
    };
    Some(image.function(oid)?.as_function()?.parameters.iter().map(spelt).collect::<Vec<_>>().join(", "))
}

pub fn result(image: &Image, oid: Oid) -> Option<String> {
    Some(match &image.function(oid)?.as_function()?.returns {
        Returns::Scalar(data_type) => type_name(data_type),
        Returns::Table(columns) => {
            let columns = columns.iter().map(|it| format!("{} {}", quote_ident(&it.name), type_name(&it.data_type)));
            format!("TABLE({})", columns.collect::<Vec<_>>().join(", "))
        }
    })
}

pub fn body(image: &Image, oid: Oid) -> Option<String> {
    let function = image.function(oid).filter(|object| image.manages(object))?.as_function()?;
    Some(format!("RETURN {}", function.definition.text))
}

pub fn definition(image: &Image, oid: Oid) -> Option<String> {
    let object = image.function(oid)?;
    let name = qualified(&image.schema(oid_of(object.parent?))?.name, &object.name);
    let (arguments, result, body) = (arguments(image, oid, true)?, result(image, oid)?, body(image, oid)?);
    Some(format!("CREATE OR REPLACE FUNCTION {name}({arguments})\n RETURNS {result}\n LANGUAGE sql\n{body}\n"))
}
