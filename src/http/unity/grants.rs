//! Grants. Whoever manages an object sees all of them, and anyone else those that bear on themselves.
//!
//! The API has no word for a denial or for a grant on a column. A privilege that a denial takes away is left out of the
//! effective ones; SHOW GRANTS has the rest.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use tarn_catalog::{AppliedGrant, Effect, Id, Namespace, Object, Privilege};
use tarn_sql::quote_identifier;

use super::{SERVICE, info, parts};
use crate::error::{Error, Result};
use crate::http::Call;
use crate::http::call::name;
use crate::http::paging::Paging;
use crate::http::reply::{Body, Path, Query, Reply, answer};
use crate::plan::Frame;

type Subject = Path<(String, String)>;

#[derive(Deserialize)]
pub struct Holder {
    principal: Option<String>,
}

fn securable(frame: &Frame, kind: &str, given: &str) -> Result<Arc<Object>> {
    let (namespace, depth) = match kind.to_lowercase().as_str() {
        "metastore" => return Ok(Arc::clone(frame.env.catalog.object(Id::METASTORE)?)),
        "catalog" => (Namespace::Catalog, 1),
        "schema" => (Namespace::Schema, 2),
        "table" => (Namespace::Relation, 3),
        "function" => (Namespace::Function, 3),
        "volume" => (Namespace::Volume, 3),
        "pipeline" => (Namespace::Pipeline, 3),
        "external_location" => (Namespace::ExternalLocation, 1),
        "storage_credential" => (Namespace::StorageCredential, 1),
        _ => return Err(Error::unsupported(format_args!("the securable type {kind}"))),
    };
    let object = Arc::clone(frame.access().resolve(namespace, &parts(given, depth)?)?);
    if !frame.access().can_see(&object) {
        frame.access().require_manage(&object)?;
    }
    Ok(object)
}

fn assignments(frame: &Frame, object: &Object, holder: &Holder, is_effective: bool) -> Result<Vec<Value>> {
    let catalog = &frame.env.catalog;
    let holder =
        holder.principal.as_ref().map(|name| catalog.identity(catalog.principal_named(name)?.id)).transpose()?;
    let manages = frame.access().require_manage(object).is_ok();
    if holder.as_ref().is_some_and(|holder| !frame.rights.includes(holder.id)) {
        frame.access().require_manage(object)?;
    }
    let whole: Vec<_> = catalog.grants_on(object).filter(|applied| applied.grant.column.is_none()).collect();
    let mut held = BTreeMap::<_, Vec<_>>::new();
    for AppliedGrant { on, grant } in whole.iter().filter(|applied| applied.grant.effect == Effect::Allow) {
        let grantee = catalog.identity(grant.principal)?;
        let is_asked =
            holder.as_ref().is_none_or(|it| if is_effective { it.includes(grantee.id) } else { it.id == grantee.id });
        let denies = |other: &AppliedGrant| {
            let denial = other.grant;
            denial.effect == Effect::Deny
                && denial.privilege.covers(grant.privilege)
                && holder.as_ref().unwrap_or(&grantee).includes(denial.principal)
        };
        let counts = if is_effective { !whole.iter().any(denies) } else { on.id == object.id };
        if !is_asked || !counts || !(manages || frame.rights.includes(grantee.id)) {
            continue;
        }
        let (privilege, from) = (grant.privilege.keyword().replace(' ', "_"), Some(on).filter(|on| on.id != object.id));
        held.entry(grantee.name).or_default().push(match is_effective {
            false => json!(privilege),
            true => json!({
                "privilege": privilege,
                "inherited_from_type": from.map(|from| from.object_type().keyword()),
                "inherited_from_name": from.map(|from| info::full_name(frame, from)),
            }),
        });
    }
    Ok(held
        .into_iter()
        .map(|(principal, privileges)| json!({"principal": principal, "privileges": privileges}))
        .collect())
}

async fn list(
    call: &Call,
    (kind, given): (String, String),
    paging: Paging,
    holder: Holder,
    is_effective: bool,
) -> Reply {
    let (action, parameters) = (
        if is_effective { "getEffectivePermissions" } else { "getPermissions" },
        json!({"securable_type": kind, "full_name": given}),
    );
    let work =
        |frame: Frame| async move { assignments(&frame, &*securable(&frame, &kind, &given)?, &holder, is_effective) };
    let found = call.act((SERVICE, action), parameters, work).await?;
    let (page, next) = paging.cut(found, |assignment| assignment["principal"].to_string())?;
    // The API's two forms of the effective listing name their member differently.
    let also = is_effective.then_some(&page);
    Ok(answer(json!({"privilege_assignments": page, "effective_privilege_assignments": also, "next_page_token": next})))
}

pub async fn direct(
    call: Call,
    Path(subject): Subject,
    Query(paging): Query<Paging>,
    Query(holder): Query<Holder>,
) -> Reply {
    list(&call, subject, paging, holder, false).await
}

pub async fn effective(
    call: Call,
    Path(subject): Subject,
    Query(paging): Query<Paging>,
    Query(holder): Query<Holder>,
) -> Reply {
    list(&call, subject, paging, holder, true).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Update {
    #[serde(default)]
    changes: Vec<Change>,
    #[serde(default)]
    omit_permissions_in_response: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    principal: String,
    #[serde(default)]
    add: Vec<String>,
    #[serde(default)]
    remove: Vec<String>,
}

pub async fn update(call: Call, Path((kind, given)): Subject, Body(update): Body<Update>) -> Reply {
    let frame = call.frame()?;
    let object = securable(&frame, &kind, &given)?;
    let on = format!("{} {}", object.object_type().keyword(), name(frame.env.catalog.full_name(&object).parts()));
    let mut statements = Vec::new();
    for Change { principal, add, remove } in &update.changes {
        for (verb, preposition, privileges) in [("REVOKE", "FROM", remove), ("GRANT", "TO", add)] {
            for privilege in privileges {
                let privilege: Privilege = privilege.parse()?;
                statements.push(format!("{verb} {privilege} ON {on} {preposition} {}", quote_identifier(principal)));
            }
        }
    }
    call.run(statements).await?;
    let frame = call.frame()?;
    let after = assignments(&frame, frame.env.catalog.object(object.id)?, &Holder { principal: None }, false)?;
    Ok(answer(json!({"privilege_assignments": (!update.omit_permissions_in_response).then_some(after)})))
}
