//! SHOW. A listing has only what its user may see.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::LogicalPlanBuilder;
use regex::RegexBuilder;
use serde_json::{Value, json};
use tarn_catalog::{Id, Namespace, Object, PolicyEffect, Privilege};
use tarn_sql::ast::{FunctionScope, Name, ObjectKind, PartitionValue, Securable, Show};

use super::names::{is_of_kind, securable};
use super::{describe, drop, grants, principals, sharing};
use crate::error::Result;
use crate::plan::{Binder, Frame, Need, Settings, write};
use crate::system::{self, rows};
use crate::{bail, err, functions};

pub async fn show(frame: &Frame, show: &Show) -> Result<RecordBatch> {
    let env = &frame.env;
    match show {
        Show::Catalogs { like } => names(
            "catalog",
            like,
            visible(frame, Id::METASTORE, Namespace::Catalog).into_iter().map(|found| found.name.clone()),
        ),
        Show::Schemas { within, like } => names("databaseName", like, schemas(frame, within.as_ref())?),
        Show::Tables { within, like } => {
            relations(frame, "database STRING, tableName STRING", within.as_ref(), like, |_| true)
        }
        Show::Views { within, like } => {
            relations(frame, "namespace STRING, viewName STRING", within.as_ref(), like, |found| {
                found.as_view().is_some()
            })
        }
        Show::DroppedTables { within, limit } => dropped(frame, within.as_ref(), *limit),
        Show::Functions { scope, within, like } => functions(frame, *scope, within.as_ref(), like),
        Show::Columns(name) => rows::of(
            "col_name STRING",
            describe::columns(frame, name).await?.into_iter().map(|column| json!([column.name])),
        ),
        Show::Properties { table, key } => {
            let properties = describe::properties(frame, table).await?;
            rows::of(
                "key STRING, value STRING",
                properties
                    .iter()
                    .filter(|(name, _)| key.as_ref().is_none_or(|key| key.eq_ignore_ascii_case(name)))
                    .map(|pair| json!(pair)),
            )
        }
        Show::Partitions { table, partition } => partitions(frame, table, partition).await,
        Show::CreateTable(name) => super::show_create::show(frame, name).await,
        Show::Sharing(show) => sharing::show::show(frame, show).await,
        Show::Grants { principal: None, on: Some(on) } if on.kind == ObjectKind::Share => {
            sharing::show::grants(frame, &on.name)
        }
        Show::Grants { principal, on } => grants::show(frame, principal.as_ref(), on.as_ref()).await,
        Show::Users { like } => {
            let users = env
                .catalog
                .principals()
                .filter(|found| found.as_user().is_some() && (frame.rights.is_admin || found.id == frame.rights.id));
            names("name", like, users.map(|user| user.name.clone()))
        }
        Show::Groups { with, like } => {
            let member = with.as_ref().map(|member| principals::member_id(frame, member)).transpose()?;
            if member.is_some_and(|member| !frame.rights.includes(member)) {
                frame.access().require_admin()?;
            }
            let member = member.map(|id| env.catalog.identity(id)).transpose()?;
            let groups = env.catalog.principals().filter(|found| {
                found.as_user().is_none() && (frame.rights.is_admin || frame.rights.includes(found.id))
            });
            names(
                "name",
                like,
                groups
                    .filter(|group| member.as_ref().is_none_or(|member| member.groups.contains_key(&group.id)))
                    .map(|group| group.name.clone()),
            )
        }
        Show::Tokens { user } => tokens(frame, user.as_ref()),
        Show::Policies { on, effective } => policies(frame, on, *effective),
        Show::ExternalLocations => {
            let row = |found: &Arc<Object>| json!([found.name, found.location(), found.comment]);
            rows::of(
                "name STRING, url STRING, comment STRING",
                visible(frame, Id::METASTORE, Namespace::ExternalLocation).into_iter().map(row),
            )
        }
        Show::Volumes { within, like } => {
            let schema = container(frame, Namespace::Schema, &schema_name(frame, within.as_ref())?)?;
            let (found, matches) = (visible(frame, schema.id, Namespace::Volume), matcher(like)?);
            let found = found.into_iter().filter(|volume| matches(&volume.name));
            rows::of("database STRING, volume_name STRING", found.map(|volume| json!([schema.name, volume.name])))
        }
        Show::OfKind { kind, within, like } => {
            let schema = container(frame, Namespace::Schema, &schema_name(frame, within.as_ref())?)?;
            let namespace = match kind {
                ObjectKind::Pipeline => Namespace::Pipeline,
                ObjectKind::Job => Namespace::Job,
                _ => Namespace::Relation,
            };
            let (found, matches) = (visible(frame, schema.id, namespace), matcher(like)?);
            let found = found.into_iter().filter(|it| is_of_kind(it, *kind) && matches(&it.name));
            let row =
                |it: &Arc<Object>| json!([schema.name, it.name, describe::principal_name(frame, it.owner), it.comment]);
            rows::of("database STRING, name STRING, owner STRING, comment STRING", found.map(row))
        }
        Show::Connections => super::connections::show(frame),
        Show::Schedules => super::schedules::show(frame),
        Show::StorageCredentials => {
            let found = visible(frame, Id::METASTORE, Namespace::StorageCredential);
            rows::of("name STRING, comment STRING", found.into_iter().map(|it| json!([it.name, it.comment])))
        }
        Show::Secrets { within } => {
            let only = within.as_ref().map(|name| frame.find(Namespace::SecretScope, &name.parts)).transpose()?;
            let scopes = env.catalog.children(Id::METASTORE, Namespace::SecretScope);
            let scopes = scopes.filter(|scope| only.as_ref().is_none_or(|only| only.id == scope.id));
            let secrets = scopes.flat_map(|scope| {
                visible(frame, scope.id, Namespace::Secret)
                    .into_iter()
                    .map(|it| json!([scope.name, it.name, it.comment]))
            });
            rows::of("scope STRING, key STRING, comment STRING", secrets)
        }
        Show::Files { path, limit } => super::volumes::list(frame, path, *limit).await,
        Show::CurrentSchema => {
            rows::of("catalog STRING, namespace STRING", [json!([frame.context.catalog, frame.context.schema])])
        }
        Show::Setting(None) => rows::of("name STRING, setting STRING", env.settings.all().map(|pair| json!(pair))),
        Show::Setting(Some(key)) => {
            let value =
                if key == "session_authorization" { Some(env.user.name.as_str()) } else { env.settings.get(key) };
            let value = value.ok_or_else(|| err!(UndefinedObject, "unrecognized configuration parameter \"{key}\""))?;
            rows::of(&format!("{} STRING", tarn_sql::quote_identifier(Settings::spelling(key))), [json!([value])])
        }
        Show::KeyValue(None) => rows::of("key STRING, value STRING", env.settings.changed().map(|pair| json!(pair))),
        Show::KeyValue(Some(key)) => {
            rows::of("key STRING, value STRING", [json!([key, env.settings.get(key).unwrap_or("<undefined>")])])
        }
    }
}

/// A pattern ignores case; `*` is any run of characters, and `|` separates choices.
pub(super) fn matcher(pattern: &Option<String>) -> Result<impl Fn(&str) -> bool> {
    let choices = pattern
        .as_deref()
        .unwrap_or("*")
        .split('|')
        .map(|choice| choice.trim().split('*').map(regex::escape).collect::<Vec<_>>().join(".*"));
    let regex = RegexBuilder::new(&format!("^(?:{})$", choices.collect::<Vec<_>>().join("|")))
        .case_insensitive(true)
        .dot_matches_new_line(true)
        .build();
    let regex = regex.map_err(|_| err!(ProgramLimitExceeded, "the pattern is too long"))?;
    Ok(move |name: &str| regex.is_match(name))
}

fn names(column: &str, like: &Option<String>, names: impl IntoIterator<Item = String>) -> Result<RecordBatch> {
    let matches = matcher(like)?;
    rows::of(&format!("`{column}` STRING"), names.into_iter().filter(|name| matches(name)).map(|name| json!([name])))
}

fn visible(frame: &Frame, parent: Id, namespace: Namespace) -> Vec<&Arc<Object>> {
    frame.env.catalog.children(parent, namespace).filter(|child| frame.access().can_see(child)).collect()
}

/// A catalog or schema whose contents the user may list.
fn container(frame: &Frame, namespace: Namespace, full: &[String]) -> Result<Arc<Object>> {
    let found = frame.find(namespace, full)?;
    if !frame.access().can_see(&found) {
        frame.access().require(
            if namespace == Namespace::Catalog { Privilege::UseCatalog } else { Privilege::UseSchema },
            &found,
        )?;
    }
    Ok(found)
}

fn schema_name(frame: &Frame, name: Option<&Name>) -> Result<Vec<String>> {
    frame.qualify(Namespace::Schema, name.map_or(std::slice::from_ref(&frame.context.schema), |name| &name.parts))
}

fn schemas(frame: &Frame, catalog: Option<&Name>) -> Result<Vec<String>> {
    let full = frame.qualify(
        Namespace::Catalog,
        catalog.map_or(std::slice::from_ref(&frame.context.catalog), |name| &name.parts),
    )?;
    if full[0] == system::CATALOG {
        return Ok(["access", system::INFORMATION_SCHEMA, system::lakeflow::SCHEMA, "query"].map(str::to_owned).into());
    }
    Ok(visible(frame, container(frame, Namespace::Catalog, &full)?.id, Namespace::Schema)
        .into_iter()
        .map(|schema| schema.name.clone())
        .collect())
}

fn relations(
    frame: &Frame,
    columns: &str,
    within: Option<&Name>,
    like: &Option<String>,
    is_listed: fn(&Object) -> bool,
) -> Result<RecordBatch> {
    let full = schema_name(frame, within)?;
    let mut stored: Vec<&str> = system::table_names(&full[0], &full[1]);
    if stored.is_empty() {
        let found = visible(frame, container(frame, Namespace::Schema, &full)?.id, Namespace::Relation);
        stored.extend(found.into_iter().filter(|found| is_listed(found)).map(|found| found.name.as_str()));
    }
    let own = frame.env.temporary.schemas.get(&frame.env.user.id);
    let tables = own.into_iter().flat_map(|schema| frame.env.catalog.children(*schema, Namespace::Relation));
    let temporary =
        tables.filter(|found| is_listed(found)).map(|found| &found.name).chain(frame.env.temporary.views.keys());
    let temporary = temporary.filter(|_| frame.sees_temporary).map(|name| ("", name.as_str(), true));
    let matches = matcher(like)?;
    let all = stored.into_iter().map(|name| (full[1].as_str(), name, false)).chain(temporary);
    rows::of(&format!("{columns}, isTemporary BOOLEAN"), all.filter(|(_, name, _)| matches(name)).map(|row| json!(row)))
}

fn dropped(frame: &Frame, within: Option<&Name>, limit: Option<u64>) -> Result<RecordBatch> {
    let schema = container(frame, Namespace::Schema, &schema_name(frame, within)?)?;
    let found = drop::undroppable(frame).into_iter().rev().filter(|dropped| dropped.table.parent == Some(schema.id));
    let found = found.take(limit.map_or(usize::MAX, |limit| limit as usize)).map(|dropped| {
        let (name, table) = (dropped.name.parts(), &dropped.table);
        let kind = if table.as_table().is_some_and(|table| table.managed) { "MANAGED" } else { "EXTERNAL" };
        json!([
            name[0],
            name[1],
            name[2],
            table.id.to_string(),
            kind,
            dropped.dropped_at.0,
            table.created_at.0,
            table.created_by,
            table.comment
        ])
    });
    let columns = "catalogName STRING, schemaName STRING, tableName STRING, tableId STRING, tableType STRING, deletedAt TIMESTAMP,
        createdAt TIMESTAMP, createdBy STRING, comment STRING";
    rows::of(columns, found)
}

fn functions(frame: &Frame, scope: FunctionScope, within: Option<&Name>, like: &Option<String>) -> Result<RecordBatch> {
    let matches = matcher(like)?;
    let mut found = Vec::new();
    if scope != FunctionScope::User {
        found.extend(functions::manual::names().into_iter().filter(|name| matches(name)).map(str::to_owned));
    }
    if scope != FunctionScope::System {
        found
            .extend(frame.env.temporary.functions.keys().filter(|name| frame.sees_temporary && matches(name)).cloned());
        let schema = container(frame, Namespace::Schema, &schema_name(frame, within)?);
        let schema = if within.is_some() { Some(schema?) } else { schema.ok() };
        let stored = schema
            .iter()
            .flat_map(|schema| visible(frame, schema.id, Namespace::Function))
            .filter(|function| matches(&function.name));
        found.extend(stored.map(|function| frame.env.catalog.full_name(function).to_string()));
    }
    found.sort();
    names("function", &None, found)
}

/// Read like any query, so that the partitions of hidden rows stay hidden, and masks apply.
async fn partitions(frame: &Frame, name: &Name, partition: &[PartitionValue]) -> Result<RecordBatch> {
    let opened = frame.table(name, Need::Read).await?;
    let definition = opened.table.definition();
    if definition.partition_columns.is_empty() {
        bail!(WrongObjectType, "{name} is not partitioned");
    }
    let mut binder = Binder::new(frame);
    let mut all = binder.scan(&opened)?;
    if let Some(condition) = write::partition_condition(definition, partition)? {
        let condition = binder.condition(&condition, &all.scope(), "PARTITION")?;
        all = all.filter(condition)?;
    }
    let keys = definition
        .partition_columns
        .iter()
        .map(|column| Ok((all.columns[*column].name.clone(), all.columns[*column].read()?)));
    let keys = binder.project(all.plan.clone(), keys.collect::<Result<_>>()?)?;
    let order = keys.columns.iter().map(|key| key.value.expr.clone().sort(true, true));
    let plan = binder.finish(LogicalPlanBuilder::new(keys.plan.clone()).distinct()?.sort(order)?.build()?)?;
    Ok(RecordBatch::try_new(keys.schema(), frame.env.runner.collect(&plan).await?.columns().to_vec())?)
}

fn tokens(frame: &Frame, user: Option<&Name>) -> Result<RecordBatch> {
    let catalog = &frame.env.catalog;
    let only = (user.is_some() || !frame.rights.is_admin).then(|| principals::subject(frame, user)).transpose()?;
    let found = catalog.tokens().filter(|token| only.is_none_or(|user| token.user == user)).map(|token| {
        let user = catalog.principal(token.user).ok().map(|user| &user.name);
        json!([token.id.to_string(), user, token.comment, token.created_at.0, token.expires_at.map(|end| end.0)])
    });
    rows::of("token_id STRING, user STRING, comment STRING, created_at TIMESTAMP, expires_at TIMESTAMP", found)
}

fn policies(frame: &Frame, on: &Securable, effective: bool) -> Result<RecordBatch> {
    let catalog = &frame.env.catalog;
    let object = securable(frame, on.kind, &on.name)?;
    frame.access().require_manage(&object)?;
    let holders = catalog.lineage(&object).take(if effective { usize::MAX } else { 1 });
    let found = holders
        .flat_map(|holder| catalog.children(holder.id, Namespace::Policy).map(move |policy| (holder, policy)))
        .map(|(holder, policy)| -> Value {
            let is_filter = policy.as_policy().is_some_and(|policy| matches!(policy.effect, PolicyEffect::RowFilter));
            json!([
                policy.name,
                if is_filter { "ROW_FILTER" } else { "COLUMN_MASK" },
                catalog.object_name(holder).to_sql(),
                policy.comment
            ])
        });
    rows::of("policy_name STRING, policy_type STRING, on_securable STRING, comment STRING", found)
}
