//! Tags, and who may change what a policy goes by.

use std::sync::Arc;

use tarn_catalog::{Change, Id, Namespace, Object, Privilege, TagCondition};
use tarn_sql::ast::{AlterAction, Name};

use super::Cx;
use super::masks::whole_column;
use crate::bail;
use crate::error::Result;
use crate::plan::Authorized;
use crate::system::column_keys;

pub fn tag_column(cx: &mut Cx, opened: &Authorized, name: &Name, tags: Vec<(&String, Option<&String>)>) -> Result<()> {
    let (table, definition) = (opened.registered()?, opened.table.definition());
    require_tags(cx, table, tags.iter().map(|(key, _)| *key))?;
    let column = column_keys(definition).swap_remove(whole_column(definition, name)?);
    tags.into_iter().try_for_each(|(key, value)| {
        cx.change(Change::SetColumnTag {
            table: table.id,
            column: column.clone(),
            key: key.clone(),
            value: value.cloned(),
        })
    })
}

pub fn require_tagging(cx: &Cx, object: &Object, action: &AlterAction) -> Result<()> {
    match action {
        AlterAction::SetTags(tags) => require_tags(cx, object, tags.iter().map(|(key, _)| key)),
        AlterAction::UnsetTags(keys) => require_tags(cx, object, keys.iter()),
        _ => Ok(()),
    }
}

/// APPLY TAG is enough, except for a tag that a policy goes by: changing that could take the policy away.
pub(super) fn require_tags<'a>(cx: &Cx, object: &Object, mut keys: impl Iterator<Item = &'a String>) -> Result<()> {
    let access = cx.frame.access();
    if access.require_manage(object).is_ok() {
        return Ok(());
    }
    access.require(Privilege::ApplyTag, object)?;
    let bears = |policy: &&Arc<Object>| {
        let holder = policy.parent.and_then(|parent| cx.catalog.object(parent).ok());
        cx.catalog.lineage(policy).any(|above| above.id == object.id)
            || holder.is_some_and(|holder| cx.catalog.lineage(object).any(|above| above.id == holder.id))
    };
    let policies: Vec<_> = cx
        .catalog
        .objects()
        .filter(|found| found.as_policy().is_some())
        .filter(bears)
        .filter_map(|found| found.as_policy())
        .collect();
    let conditions = || {
        policies
            .iter()
            .flat_map(|policy| policy.when.iter().chain(policy.match_columns.iter().map(|matched| &matched.condition)))
    };
    match keys.find(|key| conditions().any(|condition| mentions(condition, key))) {
        Some(key) => bail!(
            InsufficientPrivilege,
            "permission denied: a policy goes by the tag '{key}', so changing it needs ownership or MANAGE"
        ),
        None => Ok(()),
    }
}

fn mentions(condition: &TagCondition, key: &str) -> bool {
    match condition {
        TagCondition::HasTag(tag) | TagCondition::HasTagValue(tag, _) => tag == key,
        TagCondition::Not(inner) => mentions(inner, key),
        TagCondition::And(all) | TagCondition::Or(all) => all.iter().any(|inner| mentions(inner, key)),
    }
}

/// Moving an object out from under a policy takes the right to drop that policy.
pub fn require_to_leave(cx: &Cx, object: &Object, new_parent: Id) -> Result<()> {
    let staying: Vec<_> = cx.catalog.lineage(cx.catalog.object(new_parent)?).map(|above| above.id).collect();
    let left = cx.catalog.lineage(object).skip(1).filter(|above| !staying.contains(&above.id));
    let mut with_policies = left.filter(|above| cx.catalog.children(above.id, Namespace::Policy).next().is_some());
    Ok(with_policies.try_for_each(|holder| cx.frame.access().require_manage(holder))?)
}
