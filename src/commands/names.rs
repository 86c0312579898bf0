//! Finding what a statement names, and what IF EXISTS and IF NOT EXISTS make of the outcome.

use std::sync::Arc;

use tarn_catalog::{Id, Namespace, Object};
use tarn_sql::ast::{Name, ObjectKind};

use super::Cx;
use crate::error::{Condition, Error, Result};
use crate::plan::Frame;
use crate::{bail, err, system};

/// Finds the object that a statement names with its kind. `TABLE` finds a view too.
pub fn securable(frame: &Frame, kind: ObjectKind, name: &Name) -> Result<Arc<Object>> {
    let namespace = match kind {
        ObjectKind::Metastore => return Ok(Arc::clone(frame.env.catalog.object(Id::METASTORE)?)),
        ObjectKind::Catalog => Namespace::Catalog,
        ObjectKind::Schema => Namespace::Schema,
        ObjectKind::Table | ObjectKind::View | ObjectKind::MaterializedView | ObjectKind::StreamingTable => {
            Namespace::Relation
        }
        ObjectKind::Pipeline => Namespace::Pipeline,
        ObjectKind::Job => Namespace::Job,
        ObjectKind::Connection => Namespace::Connection,
        ObjectKind::Function => Namespace::Function,
        ObjectKind::ExternalLocation => Namespace::ExternalLocation,
        ObjectKind::Volume => Namespace::Volume,
        ObjectKind::StorageCredential => Namespace::StorageCredential,
        ObjectKind::SecretScope => Namespace::SecretScope,
        ObjectKind::Secret => Namespace::Secret,
        ObjectKind::Share => Namespace::Share,
        ObjectKind::Recipient => Namespace::Recipient,
        ObjectKind::Provider => Namespace::Provider,
        ObjectKind::User | ObjectKind::Group => {
            bail!(WrongObjectType, "a {} is not an object of the catalog", kind.keyword().to_lowercase())
        }
    };
    let object = find(frame, namespace, &name.parts).map_err(|error| error.at(Some(name.position)))?;
    if kind.is_relation() && kind != ObjectKind::Table && !is_of_kind(&object, kind) && frame.access().can_see(&object)
    {
        let error =
            err!(WrongObjectType, "{name} is a {}, not a {}", object.object_type(), kind.keyword().to_lowercase());
        return Err(error.at(Some(name.position)));
    }
    Ok(object)
}

pub fn is_of_kind(object: &Object, kind: ObjectKind) -> bool {
    object.object_type().keyword() == kind.keyword()
}

/// As [`Frame::find`], for a statement that would change what it finds or put something in it.
pub fn find(frame: &Frame, namespace: Namespace, parts: &[String]) -> Result<Arc<Object>> {
    let full = frame.search(namespace, parts)?;
    let is_built_in =
        full[0] == system::CATALOG || full.get(1).is_some_and(|schema| schema == system::INFORMATION_SCHEMA);
    let is_in_a_catalog = matches!(
        namespace,
        Namespace::Catalog
            | Namespace::Schema
            | Namespace::Relation
            | Namespace::Function
            | Namespace::Volume
            | Namespace::Pipeline
            | Namespace::Job
    );
    if is_built_in && is_in_a_catalog {
        bail!(InsufficientPrivilege, "permission denied: {} is built in, and nobody can change it", full.join("."));
    }
    let object = frame.find(namespace, &full)?;
    frame.note_use(&object);
    Ok(object)
}

/// The schema that is to hold a new table, view or function, its name there, and what has that name now.
pub fn destination(
    frame: &Frame,
    namespace: Namespace,
    name: &Name,
) -> Result<(Arc<Object>, String, Option<Arc<Object>>)> {
    let mut full = frame.qualify(namespace, &name.parts)?;
    let own = full.pop().unwrap_or_default();
    let schema = find(frame, Namespace::Schema, &full).map_err(|error| error.at(Some(name.position)))?;
    let existing = match find(frame, namespace, &[full, vec![own.clone()]].concat()) {
        Err(error) if is_missing(&error) => None,
        found => Some(found?),
    };
    Ok((schema, own, existing))
}

pub fn is_missing(error: &Error) -> bool {
    use Condition::{InvalidCatalogName, InvalidSchemaName, UndefinedFunction, UndefinedObject, UndefinedTable};
    matches!(
        error.condition,
        InvalidCatalogName | InvalidSchemaName | UndefinedFunction | UndefinedObject | UndefinedTable
    )
}

/// `None`, with a notice, if the statement said IF EXISTS and the object does not.
pub fn if_exists<T>(cx: &Cx, said: bool, found: Result<T>) -> Result<Option<T>> {
    match found {
        Err(error) if said && is_missing(&error) => {
            cx.inform(format!("{}, skipping", error.message));
            Ok(None)
        }
        found => found.map(Some),
    }
}

/// For a name that is taken: a notice if the statement said IF NOT EXISTS, and otherwise the error.
pub fn already_exists(cx: &Cx, said_if_not_exists: bool, existing: &Object) -> Result<()> {
    let error = tarn_catalog::CatalogError::Duplicate(cx.catalog.object_name(existing));
    if !said_if_not_exists {
        return Err(error.into());
    }
    cx.inform(format!("{error}, skipping"));
    Ok(())
}
