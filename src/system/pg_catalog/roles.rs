//! Users and groups as roles, and grants as access control lists.
//!
//! An admin knows of every principal. Anyone else knows of themselves and their groups, and by name alone of those who
//! own what they can see.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use tarn_catalog::{ColumnKey, Effect, Id, Object, ObjectType, Principal, Privilege};

use super::Oid;
use super::image::{Image, oid_of};
use crate::functions::quote_ident;

fn knows_well(image: &Image, principal: Id) -> bool {
    image.user.is_admin || image.user.includes(principal)
}

pub fn known(image: &Image) -> impl Iterator<Item = &Principal> {
    let objects = image.databases().chain(&image.schemas).chain(&image.functions).chain(image.stored().map(|it| it.1));
    let owners: BTreeSet<_> = objects.map(|object| object.owner).chain([Id::ADMINS]).collect();
    let principals = image.catalog.principals().map(AsRef::as_ref);
    principals.filter(move |it: &&Principal| knows_well(image, it.id) || owners.contains(&it.id))
}

/// For an OID that came from the catalog, not from the user.
pub fn any_name(image: &Image, oid: Oid) -> Option<&str> {
    Some(&image.catalog.principal(Id(oid.try_into().ok()?)).ok()?.name)
}

fn is_admin(image: &Image, principal: &Principal) -> Option<bool> {
    match principal.id {
        id if id == image.user.id => Some(image.user.is_admin),
        id if id == Id::ADMINS || knows_well(image, id) => Some(image.catalog.identity(id).ok()?.is_admin),
        _ => None,
    }
}

fn settings(image: &Image, principal: &Principal) -> Option<Vec<String>> {
    let user = principal.as_user().filter(|user| knows_well(image, principal.id) && !user.settings.is_empty())?;
    Some(user.settings.iter().map(|(key, value)| format!("{key}={value}")).collect())
}

pub fn roles(image: &Image) -> Vec<Value> {
    let row = |it: &Principal| {
        let is_admin = is_admin(image, it);
        let logs_in = if knows_well(image, it.id) { it.is_enabled_user() } else { it.as_user().is_some() };
        json!({
            "oid": it.id, "rolname": it.name, "rolsuper": is_admin, "rolinherit": true, "rolcreaterole": is_admin,
            "rolcreatedb": is_admin, "rolcanlogin": logs_in, "rolreplication": false, "rolconnlimit": -1,
            "rolpassword": "********", "rolbypassrls": false, "rolconfig": settings(image, it),
        })
    };
    known(image).map(row).collect()
}

pub fn users(image: &Image) -> Vec<Value> {
    let row = |it: &Principal| {
        json!({
            "usename": it.name, "usesysid": it.id, "usecreatedb": is_admin(image, it), "usesuper": is_admin(image, it),
            "userepl": false, "usebypassrls": false, "passwd": "********", "useconfig": settings(image, it),
        })
    };
    known(image).filter(|principal| principal.as_user().is_some()).map(row).collect()
}

/// Each group with a direct member. Everyone is in `account users`, as in PostgreSQL's PUBLIC, without being listed.
fn memberships(image: &Image) -> impl Iterator<Item = (Id, Id)> {
    let members = image.catalog.principals().filter(|member| knows_well(image, member.id));
    members.flat_map(|member| member.member_of.iter().map(|group| (*group, member.id)))
}

pub fn members(image: &Image) -> Vec<Value> {
    memberships(image)
        .map(|(group, member)| json!({"roleid": group, "member": member, "grantor": Id::ADMINS}))
        .collect()
}

pub fn groups(image: &Image) -> Vec<Value> {
    let row = |it: &Principal| {
        let members: Vec<_> = memberships(image).filter(|(group, _)| *group == it.id).map(|it| it.1).collect();
        json!({"groname": it.name, "grosysid": it.id, "grolist": members})
    };
    known(image).filter(|principal| principal.as_user().is_none()).map(row).collect()
}

/// PostgreSQL's letter for each privilege that it has a like of, in its order.
fn letters(on: ObjectType) -> &'static [(char, Privilege)] {
    use Privilege::*;
    match on {
        ObjectType::Table | ObjectType::StreamingTable => {
            &[('a', Modify), ('r', Select), ('w', Modify), ('d', Modify), ('D', Modify)]
        }
        ObjectType::View | ObjectType::MaterializedView => &[('r', Select)],
        ObjectType::Schema => &[('U', UseSchema), ('C', CreateTable)],
        ObjectType::Catalog => &[('C', CreateSchema), ('c', UseCatalog)],
        ObjectType::Function => &[('X', Execute)],
        _ => &[],
    }
}

/// The grants that bear on an object or on one of its columns, inherited ones too. Whoever manages it sees them all, and
/// anyone else their own. A list cannot say DENY, so a denial only takes away its principal's letter.
pub fn acl(image: &Image, object: &Object, column: Option<&ColumnKey>) -> Option<Vec<String>> {
    let mut grants = image.catalog.grants_on(object).map(|applied| applied.grant).peekable();
    grants.peek()?;
    let (sees_all, letters) = (image.manages(object), letters(object.object_type()));
    let mut by_principal: BTreeMap<Id, Vec<_>> = BTreeMap::new();
    for grant in grants.filter(|it| it.column.as_ref() == column && (sees_all || image.user.includes(it.principal))) {
        by_principal.entry(grant.principal).or_default().push(grant);
    }
    let name = |id| any_name(image, oid_of(id)).map(quote_ident).unwrap_or_default();
    let item = |id, held: String| {
        let grantee = if id == Id::ACCOUNT_USERS { String::new() } else { name(id) };
        (!held.is_empty()).then(|| format!("{grantee}={held}/{}", name(object.owner)))
    };
    let granted = by_principal.into_iter().filter(|(id, _)| *id != object.owner).filter_map(|(id, grants)| {
        let says = |effect, wanted| grants.iter().any(|it| it.effect == effect && it.privilege.covers(wanted));
        let held = letters.iter().filter(|(_, wanted)| says(Effect::Allow, *wanted) && !says(Effect::Deny, *wanted));
        item(id, held.map(|(letter, _)| letter).collect())
    });
    let granted: Vec<_> = granted.collect();
    let owner = item(object.owner, letters.iter().map(|(letter, _)| letter).collect()).filter(|_| column.is_none());
    (!granted.is_empty()).then(|| owner.into_iter().chain(granted).collect())
}
