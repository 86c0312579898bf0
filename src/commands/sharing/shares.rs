//! Shares, their tables and their grants.
//!
//! Recipients read with the rights of the share's owner, as a view's readers do. So only the owner may add a table.

use std::sync::Arc;

use tarn_catalog::{Change, Id, Kind, Namespace, Object, Privilege, Share, SharedTable, Timestamp};
use tarn_sql::ast::{CreateNamespace, GrantShare, Name, ObjectKind, ShareTable};

use crate::commands::Cx;
use crate::commands::names::securable;
use crate::commands::namespaces::create_in;
use crate::err;
use crate::error::Result;

pub fn create(cx: &mut Cx, create: &CreateNamespace) -> Result<()> {
    cx.frame.access().require(Privilege::CreateShare, cx.catalog.object(Id::METASTORE)?)?;
    check_share_name(create.name.last())?;
    create_in(cx, Id::METASTORE, Namespace::Share, create.name.last(), Kind::Share(Share::default()), create).map(drop)
}

pub fn check_share_name(name: &str) -> Result<()> {
    check_name(name, &[' ', '/'])
}

fn check_name(name: &str, forbidden: &[char]) -> Result<()> {
    let found = name.chars().find(|character| forbidden.contains(character));
    found.map_or(Ok(()), |it| Err(err!(InvalidName, "Delta Sharing allows no '{it}' in the name \"{name}\"")))
}

pub async fn add_table(cx: &mut Cx, share: &Object, add: &ShareTable) -> Result<()> {
    cx.frame.access().require_owner(share)?;
    let table = securable(&cx.frame, ObjectKind::Table, &add.table)?;
    if cx.env().temporary.holds(&table) {
        return Err(err!(WrongObjectType, "a temporary table cannot be shared"));
    }
    let env = Arc::clone(&cx.frame.env);
    let owner = cx.frame.acting_as(share.owner, &cx.catalog, &env.transaction, &env.trace)?;
    owner.open_to_share(&table).await.map_err(|error| error.at(Some(add.table.position)))?;
    let own = cx.catalog.full_name(&table);
    let mut name = own.parts().iter().rev();
    let mut alias = add.alias.iter().flat_map(|alias| alias.parts.iter().rev());
    let mut part = || alias.next().or(name.next()).cloned().unwrap_or_default();
    let entry = SharedTable {
        name: part(),
        schema: part(),
        with_history: add.with_history,
        comment: add.comment.clone(),
        added_at: Timestamp::now(),
        added_by: env.user.name.clone(),
    };
    [&entry.schema, &entry.name].into_iter().try_for_each(|part| {
        check_name(part, &[' ', '/', '.']).map_err(|error| error.hint("Share it under another: AS schema.name."))
    })?;
    cx.change(Change::SetSharedTable { share: share.id, table: table.id, entry: Some(entry) })
}

/// Whoever manages a share may take a table out of it, even one that they can no longer reach.
pub fn remove_table(cx: &mut Cx, share: &Object, name: &Name) -> Result<()> {
    cx.frame.access().require_manage(share)?;
    let (spelt, own) =
        (name.parts.iter().map(|part| part.to_lowercase()), cx.frame.qualify(Namespace::Relation, &name.parts)?);
    let tables = cx.catalog.shared_tables(share);
    let by_shared_name = tables.iter().find(|(entry, _)| spelt.clone().eq([entry.schema.clone(), entry.name.clone()]));
    let found = by_shared_name.or_else(|| tables.iter().find(|(_, table)| cx.catalog.full_name(table).parts() == own));
    let table = found.map(|(_, table)| table.id).ok_or_else(|| {
        err!(UndefinedTable, "{name} is not in share {}", share.name)
            .hint("SHOW ALL IN SHARE lists its tables.")
            .at(Some(name.position))
    })?;
    cx.change(Change::SetSharedTable { share: share.id, table, entry: None })
}

pub fn grant(cx: &mut Cx, grant: &GrantShare) -> Result<()> {
    let share = securable(&cx.frame, ObjectKind::Share, &grant.share)?;
    cx.frame.access().require_manage(&share)?;
    for name in &grant.recipients {
        let recipient = securable(&cx.frame, ObjectKind::Recipient, name)?;
        if grant.is_granted {
            cx.frame.access().require_manage(&recipient)?;
        }
        cx.change(Change::SetShareAccess { share: share.id, recipient: recipient.id, is_granted: grant.is_granted })?;
    }
    Ok(())
}
