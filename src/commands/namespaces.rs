//! Catalogs, schemas, secret scopes and external locations, and USE.

use tarn_catalog::{Change, Id, Kind, Namespace, Object, Privilege};
use tarn_sql::ast::{CreateExternalLocation, CreateNamespace, Name, ObjectKind};

use super::Cx;
use super::names::{already_exists, find, securable};
use crate::error::{Error, Result};
use crate::storage::Location;
use crate::{bail, system};

const DEFAULT_SCHEMA: &str = "default";

pub fn create_catalog(cx: &mut Cx, create: &CreateNamespace) -> Result<()> {
    let name = cx.frame.qualify(Namespace::Catalog, &create.name.parts)?;
    cx.frame.access().require(Privilege::CreateCatalog, cx.catalog.object(Id::METASTORE)?)?;
    if let Some(catalog) = create_in(cx, Id::METASTORE, Namespace::Catalog, &name[0], Kind::Catalog, create)? {
        cx.change(Change::Create(Box::new(cx.new_object(catalog, DEFAULT_SCHEMA, Kind::Schema))))?;
    }
    Ok(())
}

pub fn create_schema(cx: &mut Cx, create: &CreateNamespace) -> Result<()> {
    let name = cx.frame.qualify(Namespace::Schema, &create.name.parts)?;
    let catalog = find(&cx.frame, Namespace::Catalog, &name[..1])?;
    cx.frame.access().require(Privilege::CreateSchema, &catalog)?;
    create_in(cx, catalog.id, Namespace::Schema, &name[1], Kind::Schema, create).map(drop)
}

pub fn create_secret_scope(cx: &mut Cx, create: &CreateNamespace) -> Result<()> {
    cx.frame.access().require_admin()?;
    create_in(cx, Id::METASTORE, Namespace::SecretScope, create.name.last(), Kind::SecretScope, create).map(drop)
}

pub(super) fn create_in(
    cx: &mut Cx,
    parent: Id,
    namespace: Namespace,
    name: &str,
    kind: Kind,
    create: &CreateNamespace,
) -> Result<Option<Id>> {
    if create.location.is_some() {
        return Err(Error::unsupported("a LOCATION for a catalog, a schema or a share")
            .hint("Managed tables go under --storage-root. Give a table a LOCATION of its own."));
    }
    if let Some(existing) = cx.catalog.child(parent, namespace, name) {
        return already_exists(cx, create.if_not_exists, existing).map(|()| None);
    }
    let object = Object {
        comment: create.comment.clone(),
        properties: create.properties.iter().cloned().collect(),
        ..cx.new_object(parent, name, kind)
    };
    let id = object.id;
    cx.change(Change::Create(Box::new(object))).map(|()| Some(id))
}

pub fn create_external_location(cx: &mut Cx, create: &CreateExternalLocation) -> Result<()> {
    cx.frame.access().require(Privilege::CreateExternalLocation, cx.catalog.object(Id::METASTORE)?)?;
    if let Some(existing) = cx.catalog.child(Id::METASTORE, Namespace::ExternalLocation, create.name.last()) {
        return already_exists(cx, create.if_not_exists, existing);
    }
    let credential = create.credential.as_ref().map(|name| credential_named(cx, name)).transpose()?;
    let kind = external_location(cx, &create.url, credential)?;
    cx.change(Change::Create(Box::new(Object {
        comment: create.comment.clone(),
        ..cx.new_object(Id::METASTORE, create.name.last(), kind)
    })))
}

pub(super) fn credential_named(cx: &Cx, name: &Name) -> Result<Id> {
    Ok(securable(&cx.frame, ObjectKind::StorageCredential, name)?.id)
}

pub(super) fn binds_a_credential(change: &Change) -> bool {
    let kind = match change {
        Change::Create(object) => &object.kind,
        Change::Redefine { kind, .. } => kind,
        _ => return false,
    };
    matches!(kind, Kind::ExternalLocation { credential: Some(_), .. })
}

/// Its owner can read all that it holds, so it may hold nothing of Tarn's own.
pub(super) fn external_location(cx: &Cx, url: &str, credential: Option<Id>) -> Result<Kind> {
    let location = Location::resolve(url)?;
    let services = &cx.env().services;
    if services.private_folder.holds(&location) || services.storage_root.holds(&location) {
        bail!(
            InsufficientPrivilege,
            "permission denied: an external location cannot lie in the metastore or among the managed tables"
        );
    }
    match (credential, location.is_remote()) {
        (Some(id), true) => cx.frame.access().require(Privilege::CreateExternalLocation, cx.catalog.object(id)?)?,
        (Some(_), false) => bail!(InvalidObjectDefinition, "a local folder takes no storage credential"),
        // It would be reached with the server's own keys.
        (None, true) => cx.frame.access().require_admin().map_err(|refusal| {
            Error::from(refusal).hint("Give the location a credential: WITH (STORAGE CREDENTIAL name).")
        })?,
        (None, false) => {}
    }
    Ok(Kind::ExternalLocation { url: location.url().to_owned(), credential })
}

pub fn use_catalog(cx: &mut Cx, name: &Name) -> Result<()> {
    let name = cx.frame.qualify(Namespace::Catalog, &name.parts)?.remove(0);
    if name != system::CATALOG {
        cx.frame
            .access()
            .require(Privilege::UseCatalog, cx.frame.find(Namespace::Catalog, std::slice::from_ref(&name))?.as_ref())?;
    }
    cx.staged.settings.enter(name, DEFAULT_SCHEMA.to_owned());
    Ok(())
}

pub fn use_schema(cx: &mut Cx, name: &Name) -> Result<()> {
    let mut full = cx.frame.qualify(Namespace::Schema, &name.parts)?;
    if system::table_names(&full[0], &full[1]).is_empty() {
        let schema = cx.frame.find(Namespace::Schema, &full).map_err(|error| error.at(Some(name.position)))?;
        cx.frame.access().require(Privilege::UseSchema, &schema)?;
    } else {
        use_catalog(cx, &Name { parts: full[..1].to_vec(), ..name.clone() })?;
    }
    cx.staged.settings.enter(full.remove(0), full.remove(0));
    Ok(())
}
