//! GRANT, REVOKE, DENY, SHOW GRANTS and EXPLAIN ACCESS.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::{Value, json};
use tarn_catalog::{
    AppliedGrant, Change, Effect, Grant, Id, Identity, Object, Privilege, Rule, SelectableColumns, Snapshot,
};
use tarn_sql::ast::{self, GrantVerb, Name, Securable};

use super::Cx;
use super::names::securable;
use crate::err;
use crate::error::{Error, Result};
use crate::plan::{Frame, Located, Need};
use crate::system::{Described, column_keys, plain_definition, rows};

pub async fn grant(cx: &mut Cx, statement: &ast::Grant) -> Result<()> {
    let object = securable(&cx.frame, statement.on.kind, &statement.on.name)?;
    cx.frame.access().require_manage(&object)?;
    let by_column = statement.privileges.iter().any(|privilege| !privilege.columns.is_empty());
    let described = if by_column { described(&cx.frame, &object).await? } else { Described::new(&object, None) };
    for name in &statement.principals {
        let principal =
            cx.catalog.principal_named(name.last()).map_err(|error| Error::from(error).at(Some(name.position)))?.id;
        for named in &statement.privileges {
            let placed = |error: Error| error.at(Some(named.position));
            let privilege: Privilege = named.name.parse().map_err(Error::from).map_err(placed)?;
            let key = |name: &Name| {
                // A foreign table may have lost a column that has grants.
                let granted = object.grants.iter().filter_map(|grant| grant.column.as_ref());
                let mut lost =
                    granted.filter(|_| statement.verb == GrantVerb::Revoke && plain_definition(&object).is_some());
                described
                    .key_of(name.last())
                    .or_else(|| lost.find(|key| key.0 == name.last().to_lowercase()))
                    .cloned()
                    .map(Some)
                    .ok_or_else(|| err!(UndefinedColumn, "column {name} does not exist").at(Some(name.position)))
            };
            let columns = if named.columns.is_empty() {
                vec![None]
            } else {
                named.columns.iter().map(key).collect::<Result<_>>()?
            };
            for column in columns {
                let change = match statement.verb {
                    GrantVerb::Grant => Change::Grant {
                        id: object.id,
                        grant: Grant { principal, privilege, column, effect: Effect::Allow },
                    },
                    GrantVerb::Deny => Change::Grant {
                        id: object.id,
                        grant: Grant { principal, privilege, column, effect: Effect::Deny },
                    },
                    GrantVerb::Revoke => Change::Revoke { id: object.id, principal, privilege, column },
                };
                cx.change(change).map_err(placed)?;
            }
        }
    }
    Ok(())
}

/// An object with the names of its columns, if it has any.
pub(super) async fn described(frame: &Frame, object: &Arc<Object>) -> Result<Described> {
    let mut definition = None;
    if object.as_table().is_some() {
        definition = Some(Arc::clone(
            frame.open(Located::Object(Arc::clone(object)), Need::Describe, &object.name).await?.table.definition(),
        ));
    }
    Ok(Described::new(object, definition))
}

fn principal_name(catalog: &Snapshot, id: Id) -> Option<&str> {
    catalog.principal(id).ok().map(|principal| principal.name.as_str())
}

/// `SELECT`, `SELECT (salary)` or `DENY SELECT`.
fn action(grant: &Grant, described: &Described) -> String {
    let column = grant.column.as_ref().map(|key| format!(" ({})", tarn_sql::quote_identifier(described.name_of(key))));
    format!(
        "{}{}{}",
        if grant.effect == Effect::Deny { "DENY " } else { "" },
        grant.privilege,
        column.unwrap_or_default()
    )
}

/// Whoever manages an object sees all its grants, and anyone else those that bear on themselves.
pub async fn show(frame: &Frame, principal: Option<&Name>, on: Option<&Securable>) -> Result<RecordBatch> {
    let (catalog, access) = (&frame.env.catalog, frame.access());
    let holder = principal.map(|name| catalog.identity(catalog.principal_named(name.last())?.id)).transpose()?;
    let objects = match on {
        Some(on) => vec![securable(frame, on.kind, &on.name)?],
        None => {
            catalog.objects().filter(|object| !object.grants.is_empty() && access.can_see(object)).cloned().collect()
        }
    };
    let mut found = Vec::new();
    for object in &objects {
        let manages = access.require_manage(object);
        let is_own = holder.as_ref().is_none_or(|holder| frame.rights.includes(holder.id));
        let sees_all = if on.is_some() && (!access.can_see(object) || !is_own) {
            manages.map(|()| true)?
        } else {
            manages.is_ok()
        };
        let is_shown = |applied: &AppliedGrant| {
            let grantee = applied.grant.principal;
            (on.is_some() || applied.on.id == object.id)
                && holder.as_ref().is_none_or(|holder| holder.includes(grantee))
                && (sees_all || frame.rights.includes(grantee))
        };
        let grants: Vec<_> = catalog.grants_on(object).filter(is_shown).collect();
        let by_column = grants.iter().any(|applied| applied.grant.column.is_some());
        let described = if by_column { described(frame, object).await? } else { Described::new(object, None) };
        found.extend(grants.into_iter().map(|AppliedGrant { on, grant }| {
            json!([
                principal_name(catalog, grant.principal),
                action(grant, &described),
                on.object_type().keyword(),
                catalog.full_name(on).to_string()
            ])
        }));
    }
    rows::of("principal STRING, actionType STRING, objectType STRING, objectKey STRING", found)
}

/// One row for each thing that decides what a user may do with an object, and the principal that it comes through.
pub async fn explain_access(frame: &Frame, on: &Securable, user: Option<&Name>) -> Result<RecordBatch> {
    let catalog = &frame.env.catalog;
    let object = securable(frame, on.kind, &on.name)?;
    frame.access().require_manage(&object)?;
    let user = catalog.identity(
        user.map_or(Ok(frame.rights.id), |name| catalog.principal_named(name.last()).map(|found| found.id))?,
    )?;
    let (access, described) = (catalog.access(&user), described(frame, &object).await?);
    let row = |kind: &str, detail: String, on: &Object, through: Option<Id>| {
        json!([kind, detail, catalog.object_name(on).to_sql(), through.and_then(|id| principal_name(catalog, id))])
    };
    let explanation = access.explain(&object);
    let mut found = Vec::new();
    if object.as_table().is_some() || object.as_view().is_some() {
        let list = |keys: &std::collections::BTreeSet<_>| {
            keys.iter().map(|key| described.name_of(key)).collect::<Vec<_>>().join(", ")
        };
        let verdict = match access.selectable_columns(&object) {
            Ok(SelectableColumns::All) => "may read every column".to_owned(),
            Ok(SelectableColumns::Only(keys)) => format!("may read only {}", list(&keys)),
            Ok(SelectableColumns::Except(keys)) => format!("may read all but {}", list(&keys)),
            Err(refusal) => format!("may not read: {refusal}"),
        };
        found.push(row("RESULT", verdict, &object, None));
    }
    found.extend(
        explanation.is_admin.then(|| row("ADMIN", "holds every privilege".to_owned(), &object, Some(Id::ADMINS))),
    );
    found.extend(explanation.owns.iter().map(|owned| row("OWNER", "owns it".to_owned(), owned, Some(owned.owner))));
    for AppliedGrant { on, grant } in explanation.grants {
        let kind = if grant.effect == Effect::Deny { "DENY" } else { "GRANT" };
        found.push(row(
            kind,
            action(&Grant { effect: Effect::Allow, ..grant.clone() }, &described),
            on,
            Some(grant.principal),
        ));
    }
    if let Some(definition) = described.definition() {
        found.extend(protection_rows(catalog, &user, &object, &described, &column_keys(definition))?);
    }
    rows::of("kind STRING, detail STRING, object STRING, through STRING", found)
}

fn protection_rows(
    catalog: &Snapshot,
    user: &Identity,
    table: &Object,
    described: &Described,
    keys: &[tarn_catalog::ColumnKey],
) -> Result<Vec<Value>> {
    let row = |kind: &str, column: Option<&str>, rule: &Rule| {
        let function = catalog.full_name(catalog.object(rule.binding.function)?);
        let arguments: Vec<_> = column
            .map(str::to_owned)
            .into_iter()
            .chain(Some(described.arguments(&rule.binding)).filter(|text| !text.is_empty()))
            .collect();
        let source = rule.policy.map_or(Ok(table), |policy| catalog.object(policy).map(AsRef::as_ref))?;
        let through =
            source.as_policy().and_then(|policy| policy.to.iter().find(|principal| user.includes(**principal)));
        Ok(json!([
            kind,
            format!("{function}({})", arguments.join(", ")),
            catalog.object_name(source).to_sql(),
            through.and_then(|id| principal_name(catalog, *id))
        ]))
    };
    match catalog.protection(user, table, keys) {
        Ok(protection) => {
            let masks =
                protection.masks.iter().map(|(key, rule)| row("COLUMN MASK", Some(described.name_of(key)), rule));
            protection.row_filter.iter().map(|rule| row("ROW FILTER", None, rule)).chain(masks).collect()
        }
        Err(conflict) => Ok(vec![json!(["CONFLICT", conflict.to_string(), catalog.object_name(table).to_sql(), null])]),
    }
}
