//! Storage credentials and secrets. Their values go into the catalog encrypted, and no statement gives one back.

use std::collections::BTreeMap;

use tarn_catalog::{Change, Credential, Id, Kind, Namespace, Object, Privilege, Setting};
use tarn_sql::ast::{Confidential, CreateCredential, CreateMode, CreateSecret};

use super::Cx;
use super::names::already_exists;
use crate::error::{Error, Result};
use crate::storage::credential::Key;
use crate::{bail, err};

pub fn create_credential(cx: &mut Cx, create: &CreateCredential) -> Result<()> {
    let (access, keyring) = (cx.frame.access(), &cx.env().services.keyring);
    let existing = cx.catalog.child(Id::METASTORE, Namespace::StorageCredential, create.name.last()).cloned();
    match existing.as_ref().filter(|_| create.mode == CreateMode::OrReplace) {
        Some(existing) => access.require_manage(existing)?,
        None => access.require(Privilege::CreateStorageCredential, cx.catalog.object(Id::METASTORE)?)?,
    }
    let mut options = BTreeMap::new();
    for (name, value) in &create.options {
        let key = Key::named(name)?;
        let setting = match value {
            Confidential::Text(text) if key.is_public() => Setting::Plain(text.0.clone()),
            Confidential::Stored(_) if key.is_public() => {
                bail!(InvalidParameterValue, "the option {name} can be shown, so it cannot come from a secret")
            }
            hidden => confidential(cx, hidden)?,
        };
        if options.insert(key.0.to_owned(), setting).is_some() {
            bail!(InvalidParameterValue, "the option {} is given more than once", key.0);
        }
    }
    let stored = Credential { options };
    let credential = keyring.credential(&cx.catalog, &stored)?;
    credential.check()?;
    if credential.borrows_the_server() && access.require_admin().is_err() {
        return Err(err!(
            InsufficientPrivilege,
            "permission denied: only an admin may name a host or the machine's identity"
        ));
    }
    let object = cx.new_object(Id::METASTORE, create.name.last(), Kind::StorageCredential(stored));
    put(cx, create.mode, existing.as_deref(), Object { comment: create.comment.clone(), ..object })
}

pub(super) fn confidential(cx: &Cx, value: &Confidential) -> Result<Setting> {
    Ok(match value {
        Confidential::Text(text) => Setting::Sealed(cx.env().services.keyring.seal(&text.0)?),
        Confidential::Stored(name) => Setting::Secret(cx.frame.secret(name)?.id),
    })
}

/// An admin's first secret in a scope creates the scope.
pub fn create_secret(cx: &mut Cx, create: &CreateSecret) -> Result<()> {
    let name = cx.frame.qualify(Namespace::Secret, &create.name.parts)?;
    let scope = match cx.catalog.child(Id::METASTORE, Namespace::SecretScope, &name[0]) {
        Some(scope) => cx.frame.access().require_manage(scope).map(|()| scope.id)?,
        None => {
            cx.frame
                .access()
                .require_admin()
                .map_err(|it| Error::from(it).hint("Only an admin may create a scope."))?;
            let scope = cx.new_object(Id::METASTORE, &name[0], Kind::SecretScope);
            let id = scope.id;
            cx.change(Change::Create(Box::new(scope))).map(|()| id)?
        }
    };
    let existing = cx.catalog.child(scope, Namespace::Secret, &name[1]).cloned();
    let object = cx.new_object(scope, &name[1], Kind::Secret(cx.env().services.keyring.seal(&create.value.0)?));
    put(cx, create.mode, existing.as_deref(), Object { comment: create.comment.clone(), ..object })
}

/// One that is replaced keeps its owner, its grants and whatever uses it.
pub(super) fn put(cx: &mut Cx, mode: CreateMode, existing: Option<&Object>, new: Object) -> Result<()> {
    match existing {
        None => cx.change(Change::Create(Box::new(new))),
        Some(&Object { id, .. }) if mode == CreateMode::OrReplace => {
            cx.change(Change::SetComment { id, comment: new.comment })?;
            cx.change(Change::Redefine { id, kind: Box::new(new.kind) })
        }
        Some(existing) => already_exists(cx, mode == CreateMode::IfNotExists, existing),
    }
}
