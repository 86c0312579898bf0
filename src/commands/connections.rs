//! Connections: where the server may reach out to, and with which login. No statement gives a secret of theirs back.

use std::collections::BTreeMap;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{Connection, ConnectionKind, Id, Kind, Namespace, Object, Privilege, Setting};
use tarn_sql::ast::{Confidential, CreateConnection, CreateMode, Name, ObjectKind};

use super::Cx;
use super::credentials::{confidential, put};
use super::describe::{principal_name, visible};
use crate::error::{Error, Result};
use crate::plan::{Frame, needs_a_secret};
use crate::system::rows;
use crate::{bail, err, federation, kafka};

pub const WEBHOOK_URL: &str = "url";
pub const WEBHOOK_TOKEN: &str = "token";

pub fn create(cx: &mut Cx, create: &CreateConnection) -> Result<()> {
    let (access, given) = (cx.frame.access(), create.kind.last());
    let kind = ConnectionKind::named(given).ok_or_else(|| {
        Error::unsupported(format_args!("a connection of type {given}"))
            .hint("Use postgresql, mysql, snowflake, iceberg, kafka or webhook.")
    })?;
    match kind {
        ConnectionKind::Webhook => access.require_admin()?,
        _ => access.require(Privilege::CreateConnection, cx.catalog.object(Id::METASTORE)?)?,
    }
    let existing = cx.catalog.child(Id::METASTORE, Namespace::Connection, create.name.last()).cloned();
    if let Some(existing) = existing.as_ref().filter(|_| create.mode == CreateMode::OrReplace) {
        access.require_manage(existing)?;
        if existing.as_connection().is_some_and(|it| it.kind != kind) {
            bail!(WrongObjectType, "connection {} is of another type", existing.name);
        }
    }
    let mut options = BTreeMap::new();
    for (name, value) in &create.options {
        let (name, setting) = option(cx, kind, name, value)?;
        if options.insert(name.to_owned(), setting).is_some() {
            bail!(InvalidParameterValue, "the option {name} is given more than once");
        }
    }
    let values = cx.env().services.keyring.values(&cx.catalog, &options)?;
    match kind {
        ConnectionKind::Kafka => kafka::Options(values).check()?,
        ConnectionKind::Webhook => {
            let url = values.get(WEBHOOK_URL).and_then(|url| url::Url::parse(url).ok());
            url.filter(|url| ["http", "https"].contains(&url.scheme())).ok_or_else(|| {
                err!(InvalidParameterValue, "a webhook needs the option url, with http:// or https://")
            })?;
        }
        _ => federation::Options { kind, values }.check()?,
    }
    let object = cx.new_object(Id::METASTORE, create.name.last(), Kind::Connection(Connection { kind, options }));
    put(cx, create.mode, existing.as_deref(), Object { comment: create.comment.clone(), ..object })
}

/// A webhook's URL is often its own password, so it is kept as one.
pub(super) fn option(
    cx: &Cx,
    kind: ConnectionKind,
    name: &str,
    value: &Confidential,
) -> Result<(&'static str, Setting)> {
    let known = match kind {
        ConnectionKind::Kafka => kafka::option_named(name),
        ConnectionKind::Webhook => [WEBHOOK_URL, WEBHOOK_TOKEN].into_iter().find(|it| it.eq_ignore_ascii_case(name)),
        _ => federation::options::named(kind, name),
    };
    let name = known
        .ok_or_else(|| Error::unsupported(format_args!("the option {name} of a {} connection", kind.keyword())))?;
    let setting = match value {
        _ if kind == ConnectionKind::Webhook => confidential(cx, value)?,
        _ if kind.is_source() && federation::options::is_confidential(name) => confidential(cx, value)?,
        Confidential::Stored(_) if kind.is_source() && name == federation::options::USER => confidential(cx, value)?,
        Confidential::Text(_) if kafka::is_confidential(name) => return Err(needs_a_secret(name)),
        Confidential::Text(text) => Setting::Plain(text.0.clone()),
        Confidential::Stored(_) if kafka::may_be_secret(name) => confidential(cx, value)?,
        Confidential::Stored(_) => {
            bail!(InvalidParameterValue, "the option {name} can be shown, so it cannot come from a secret")
        }
    };
    Ok((name, setting))
}

pub fn show(frame: &Frame) -> Result<RecordBatch> {
    let found =
        frame.env.catalog.children(Id::METASTORE, Namespace::Connection).filter(|it| frame.access().can_see(it));
    let row = |it: &Object| {
        Some(json!([it.name, it.as_connection()?.kind.keyword(), principal_name(frame, it.owner), it.comment]))
    };
    rows::of("name STRING, type STRING, owner STRING, comment STRING", found.filter_map(|it| row(it)))
}

pub fn describe(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let object = visible(frame, ObjectKind::Connection, name, Privilege::UseConnection)?;
    let Some(connection) = object.as_connection() else { bail!(WrongObjectType, "{name} is not a connection") };
    let mut found = vec![
        json!(["Name", object.name]),
        json!(["Type", connection.kind.keyword()]),
        json!(["Owner", principal_name(frame, object.owner)]),
        json!(["Comment", object.comment]),
    ];
    found.extend(connection.options.iter().map(|(name, setting)| {
        json!([format!("Option {name}"), if let Setting::Plain(text) = setting { text } else { "***" }])
    }));
    rows::of("info_name STRING, info_value STRING", found)
}
