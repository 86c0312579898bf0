//! Unity Catalog's API, and the current user. A listing is an act on the caller's view of the catalog. A change is
//! written as SQL and run as the caller, so it has the rules and the record of that statement.

mod changes;
mod grants;
mod info;

use std::sync::Arc;

use axum::routing::{MethodRouter, get};
use regex::RegexBuilder;
use serde::Deserialize;
use serde_json::{Value, json};
use tarn_catalog::{Id, Namespace, Object, Privilege};

use super::paging::Paging;
use super::reply::{Path, Query, Reply, answer};
use super::{Call, Routes, Server};
use crate::error::{Condition, Result};
use crate::plan::Frame;
use crate::{bail, err};

const SERVICE: &str = "unityCatalog";

/// A collection in the API's paths.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Catalogs,
    Schemas,
    Tables,
    Functions,
    Volumes,
}

struct Traits {
    member: &'static str,
    keyword: &'static str,
    namespace: Namespace,
    /// How many parts a full name has.
    depth: usize,
    /// What is said to be lacking when it cannot be seen.
    privilege: Privilege,
    /// For the audit log.
    listing: &'static str,
    getting: &'static str,
}

impl Family {
    fn traits(self) -> Traits {
        let (member, keyword, namespace, depth, privilege, listing, getting) = match self {
            Self::Catalogs => {
                ("catalogs", "CATALOG", Namespace::Catalog, 1, Privilege::UseCatalog, "listCatalogs", "getCatalog")
            }
            Self::Schemas => {
                ("schemas", "SCHEMA", Namespace::Schema, 2, Privilege::UseSchema, "listSchemas", "getSchema")
            }
            Self::Tables => ("tables", "TABLE", Namespace::Relation, 3, Privilege::Select, "listTables", "getTable"),
            Self::Functions => {
                ("functions", "FUNCTION", Namespace::Function, 3, Privilege::Execute, "listFunctions", "getFunction")
            }
            Self::Volumes => {
                ("volumes", "VOLUME", Namespace::Volume, 3, Privilege::ReadVolume, "listVolumes", "getVolume")
            }
        };
        Traits { member, keyword, namespace, depth, privilege, listing, getting }
    }

    fn find(self, frame: &Frame, name: &[String]) -> Result<Arc<Object>> {
        let Traits { namespace, privilege, .. } = self.traits();
        let object = Arc::clone(frame.access().resolve(namespace, name)?);
        if !frame.access().can_see(&object) {
            frame.access().require(privilege, &object)?;
        }
        Ok(object)
    }

    /// Those of the collection, and those of one member.
    fn routes(self) -> (MethodRouter<Arc<Server>>, MethodRouter<Arc<Server>>) {
        let all = get(move |call, paging, scope| list(self, call, paging, scope))
            .post(move |call, body| changes::create(self, call, body));
        let one = get(move |call, Path(name): Path<String>| async move {
            describe(self, &call, parts(&name, self.traits().depth)?).await
        })
        .patch(move |call, name, body| changes::update(self, call, name, body))
        .delete(move |call, name, force| changes::delete(self, call, name, force));
        (all, one)
    }
}

pub fn routes() -> Routes {
    let families = [Family::Catalogs, Family::Schemas, Family::Tables, Family::Functions, Family::Volumes];
    let [catalogs, schemas, tables, functions, volumes] = families.map(Family::routes);
    Routes::new()
        .route("/2.1/unity-catalog/catalogs", catalogs.0)
        .route("/2.1/unity-catalog/catalogs/{name}", catalogs.1)
        .route("/2.1/unity-catalog/schemas", schemas.0)
        .route("/2.1/unity-catalog/schemas/{name}", schemas.1)
        .route("/2.1/unity-catalog/tables", tables.0)
        .route("/2.1/unity-catalog/tables/{name}", tables.1)
        .route("/2.1/unity-catalog/tables/{name}/exists", get(exists))
        .route("/2.1/unity-catalog/table-summaries", get(summaries))
        .route("/2.1/unity-catalog/functions", functions.0)
        .route("/2.1/unity-catalog/functions/{name}", functions.1)
        .route("/2.1/unity-catalog/volumes", volumes.0)
        .route("/2.1/unity-catalog/volumes/{name}", volumes.1)
        .route("/2.1/unity-catalog/permissions/{kind}/{name}", get(grants::direct).patch(grants::update))
        .route("/2.1/unity-catalog/privilege-assignments/{kind}/{name}", get(grants::direct))
        .route("/2.1/unity-catalog/effective-permissions/{kind}/{name}", get(grants::effective))
        .route("/2.1/unity-catalog/effective-privilege-assignments/{kind}/{name}", get(grants::effective))
        .route("/2.0/preview/scim/v2/Me", get(current_user))
}

/// A full name has dots between its parts. One with a dot inside a part is written with backticks, as in SQL.
fn parts(name: &str, depth: usize) -> Result<Vec<String>> {
    let quoted = Some(name)
        .filter(|name| name.contains('`'))
        .and_then(|name| tarn_sql::parse_name(name, &tarn_sql::Syntax::spark()).ok());
    let parts: Vec<_> = quoted.map_or_else(|| name.splitn(depth, '.').map(str::to_owned).collect(), |name| name.parts);
    if parts.len() != depth {
        bail!(InvalidParameterValue, "'{name}' is not a full name of {depth} parts");
    }
    Ok(parts)
}

/// SQL's LIKE, in any case. No pattern matches everything.
pub fn like(pattern: Option<&str>) -> Result<impl Fn(&str) -> bool + use<>> {
    let regex = regex::escape(pattern.filter(|it| !it.is_empty()).unwrap_or("%")).replace('%', ".*").replace('_', ".");
    let regex = RegexBuilder::new(&format!("^{regex}$")).case_insensitive(true).build();
    let regex = regex.map_err(|_| err!(ProgramLimitExceeded, "the pattern is too long"))?;
    Ok(move |name: &str| regex.is_match(name))
}

#[derive(Deserialize)]
struct Scope {
    catalog_name: Option<String>,
    schema_name: Option<String>,
    #[serde(default)]
    omit_columns: bool,
    #[serde(default)]
    omit_properties: bool,
    schema_name_pattern: Option<String>,
    table_name_pattern: Option<String>,
}

impl Scope {
    /// The name of the catalog or schema that is `depth` deep.
    fn container(&self, depth: usize) -> Result<Vec<String>> {
        let given = [("catalog_name", &self.catalog_name), ("schema_name", &self.schema_name)];
        let part = |(key, part): &(&str, &Option<String>)| {
            (*part).clone().ok_or_else(|| err!(InvalidParameterValue, "{key} is required"))
        };
        given[..depth].iter().map(part).collect()
    }
}

fn visible_in(frame: &Frame, container: &[String], namespace: Namespace) -> Result<Vec<Arc<Object>>> {
    let parent = match container.len() {
        0 => Id::METASTORE,
        1 => Family::Catalogs.find(frame, container)?.id,
        _ => Family::Schemas.find(frame, container)?.id,
    };
    Ok(frame.env.catalog.children(parent, namespace).filter(|child| frame.access().can_see(child)).cloned().collect())
}

async fn list(family: Family, call: Call, Query(paging): Query<Paging>, Query(scope): Query<Scope>) -> Reply {
    let Traits { member, namespace, depth, listing, .. } = family.traits();
    let container = scope.container(depth - 1)?;
    let parameters = json!({"within": container.join(".")});
    let work = |frame: Frame| async move {
        let (page, next) = paging.cut(visible_in(&frame, &container, namespace)?, |found| found.name.clone())?;
        let mut infos = Vec::new();
        for object in &page {
            let mut info = info::of(&frame, object, !(scope.omit_columns && scope.omit_properties)).await?;
            for (omitted, member) in [(scope.omit_columns, "columns"), (scope.omit_properties, "properties")] {
                if omitted {
                    info[member] = Value::Null;
                }
            }
            infos.push(info);
        }
        Ok(answer(json!({member: infos, "next_page_token": next})))
    };
    Ok(call.act((SERVICE, listing), parameters, work).await?)
}

async fn describe(family: Family, call: &Call, name: Vec<String>) -> Reply {
    let parameters = json!({"full_name": name.join(".")});
    let work = |frame: Frame| async move { info::of(&frame, &family.find(&frame, &name)?, true).await };
    Ok(answer(call.act((SERVICE, family.traits().getting), parameters, work).await?))
}

async fn exists(call: Call, Path(name): Path<String>) -> Reply {
    let parts = parts(&name, 3)?;
    let work = |frame: Frame| async move {
        match Family::Tables.find(&frame, &parts) {
            Err(error) if error.condition == Condition::UndefinedTable => Ok(false),
            found => found.map(|_| true),
        }
    };
    Ok(answer(json!({"table_exists": call.act((SERVICE, "tableExists"), json!({"full_name": name}), work).await?})))
}

async fn summaries(call: Call, Query(paging): Query<Paging>, Query(scope): Query<Scope>) -> Reply {
    let catalog = scope.container(1)?;
    let (schemas, tables) = (like(scope.schema_name_pattern.as_deref())?, like(scope.table_name_pattern.as_deref())?);
    let parameters = json!({"within": catalog[0]});
    let work = |frame: Frame| async move {
        let mut found = Vec::new();
        for schema in visible_in(&frame, &catalog, Namespace::Schema)?.iter().filter(|schema| schemas(&schema.name)) {
            let within = visible_in(&frame, &[catalog[0].clone(), schema.name.clone()], Namespace::Relation)?;
            found.extend(within.into_iter().filter(|table| tables(&table.name)));
        }
        let (page, next) = paging.cut(found, |table| info::full_name(&frame, table))?;
        let brief = |table: &Arc<Object>| json!({"full_name": info::full_name(&frame, table), "table_type": info::table_type(table)});
        Ok(answer(json!({"tables": page.iter().map(brief).collect::<Vec<_>>(), "next_page_token": next})))
    };
    Ok(call.act((SERVICE, "listTableSummaries"), parameters, work).await?)
}

async fn current_user(call: Call) -> Reply {
    let user = &call.caller.identity;
    let groups: Vec<_> =
        user.groups.iter().map(|(id, name)| json!({"value": id.to_string(), "display": name})).collect();
    Ok(answer(json!({
        "schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"],
        "id": user.id.to_string(),
        "userName": user.name,
        "displayName": user.name,
        "active": true,
        "emails": user.name.contains('@').then(|| [json!({"value": user.name, "primary": true})]),
        "groups": groups,
    })))
}
