//! DROP, UNDROP, and deleting a dropped table's files once it can no longer be undropped.

use tarn_catalog::{Change, DroppedTable, Id, Kind, Namespace, Privilege, Timestamp};
use tarn_sql::ast::{DropObject, ObjectKind, Undrop};

use super::names::{if_exists, securable};
use super::vacuum::clones_of;
use super::{Cx, pipelines, principals};
use crate::delta::vacuum::destroy;
use crate::error::Result;
use crate::plan::{Frame, Services};
use crate::storage::Location;
use crate::{bail, err};

const UNDROP_MICROS: i64 = 7 * 24 * 3_600_000_000;
/// As the time of a drop, it says that the table cannot be undropped.
const LONG_AGO: Timestamp = Timestamp(0);

pub fn drop_object(cx: &mut Cx, statement: &DropObject) -> Result<()> {
    let DropObject { kind, name, .. } = statement;
    if matches!(kind, ObjectKind::User | ObjectKind::Group) {
        return principals::drop_principal(cx, statement);
    }
    if let [only] = name.parts.as_slice() {
        let (temporary, only) = (&mut cx.staged.temporary, only.to_lowercase());
        let was_temporary = match kind {
            ObjectKind::View | ObjectKind::Table => temporary.views.remove(&only).is_some(),
            ObjectKind::Function => temporary.functions.remove(&only).is_some(),
            _ => false,
        };
        if was_temporary {
            return Ok(());
        }
    }
    let found = match kind {
        _ if name.last().contains('/') && name.parts.len() == 2 => {
            Err(err!(WrongObjectType, "DROP takes a name in the catalog, not a path")
                .hint("Tarn never deletes the files of an external table."))
        }
        ObjectKind::Function if statement.temporary => {
            Err(err!(UndefinedFunction, "temporary function {name} does not exist"))
        }
        _ if statement.temporary => Err(err!(UndefinedTable, "temporary view {name} does not exist")),
        _ => securable(&cx.frame, *kind, name),
    };
    let Some(object) = if_exists(cx, statement.if_exists, found)? else { return Ok(()) };
    cx.frame.access().require_manage(&object)?;
    if *kind == ObjectKind::Table && object.as_view().is_some() {
        return Err(err!(WrongObjectType, "{name} is a view, not a table").hint("Use DROP VIEW."));
    }
    let tables: Vec<_> = pipelines::tables_of(&cx.catalog, &object).cloned().collect();
    for table in tables {
        cx.frame.access().require_manage(&table)?;
        cx.inform(format!("dropping {} with it", cx.catalog.object_name(&table)));
        cx.change(Change::Drop { id: table.id, cascade: statement.cascade, at: Timestamp::now() })?;
    }
    if let Some(mirror) = cx.catalog.mirror_holding(&object).filter(|_| object.mirror.is_none()) {
        if mirror.is_foreign_catalog() {
            return Err(super::mirrors::read_only(mirror));
        }
        cx.inform(format!(
            "{name} comes back while its provider offers it, without the grants, denials and policies set on it"
        ));
    }
    if object.mirror.is_some() {
        let catalog = cx.catalog.clone();
        for schema in catalog.children(object.id, Namespace::Schema) {
            for entry in catalog.children(schema.id, Namespace::Relation).chain([schema]) {
                cx.change(Change::Drop { id: entry.id, cascade: statement.cascade, at: LONG_AGO })?;
            }
        }
    }
    // A new catalog comes with a schema, which alone should not stand in the way.
    if let (Kind::Catalog, Some(default)) = (&object.kind, cx.catalog.child(object.id, Namespace::Schema, "default")) {
        cx.change(Change::Drop { id: default.id, cascade: statement.cascade, at: Timestamp::now() })?;
    }
    cx.change(Change::Drop {
        id: object.id,
        cascade: statement.cascade,
        at: if statement.purge { LONG_AGO } else { Timestamp::now() },
    })
}

fn can_be_undropped(dropped: &DroppedTable) -> bool {
    Timestamp::now().0 - dropped.dropped_at.0 < UNDROP_MICROS
}

/// The dropped tables that the user owned or may manage through their schema, oldest first.
pub(super) fn undroppable(frame: &Frame) -> Vec<&DroppedTable> {
    let (catalog, access) = (&frame.env.catalog, frame.access());
    let manages = |dropped: &DroppedTable| {
        let schema = dropped.table.parent.and_then(|parent| catalog.object(parent).ok());
        frame.rights.is_admin
            || frame.rights.includes(dropped.table.owner)
            || schema.is_some_and(|schema| access.require_manage(schema).is_ok())
    };
    let mut found: Vec<_> = catalog
        .dropped_tables()
        .map(AsRef::as_ref)
        .filter(|dropped| dropped.table.as_table().is_some() && can_be_undropped(dropped) && manages(dropped))
        .collect();
    found.sort_by_key(|dropped| dropped.dropped_at.0);
    found
}

pub fn undrop(cx: &mut Cx, statement: &Undrop) -> Result<()> {
    let mut candidates = undroppable(&cx.frame).into_iter();
    let found = match statement {
        Undrop::Id(id) => candidates.find(|dropped| dropped.table.id.to_string() == *id),
        Undrop::Name(name) => {
            let (schema, name, _) = super::names::destination(&cx.frame, Namespace::Relation, name)?;
            cx.frame.access().require(Privilege::CreateTable, &schema)?;
            candidates.rfind(|dropped| dropped.table.parent == Some(schema.id) && dropped.table.name == name)
        }
    };
    let Some(dropped) = found else {
        return Err(err!(UndefinedTable, "there is no such dropped table")
            .hint("SHOW TABLES DROPPED lists those of the last 7 days."));
    };
    let (id, schema): (Id, _) =
        (dropped.table.id, dropped.table.parent.and_then(|parent| cx.catalog.object(parent).ok()));
    let Some(schema) = schema else { bail!(InvalidSchemaName, "the schema of {} has been dropped too", dropped.name) };
    cx.frame.access().require(Privilege::CreateTable, schema)?;
    cx.change(Change::Undrop { id })
}

/// Deletes managed tables and volumes that were dropped too long ago, unless a shallow clone still reads their files.
pub async fn purge_expired(services: &Services) -> Result<()> {
    let catalog = services.metastore.snapshot();
    for dropped in catalog.dropped_tables().filter(|dropped| !can_be_undropped(dropped)) {
        if let Some(url) = dropped.table.location().filter(|_| dropped.table.is_managed()) {
            let location = Location::from_stored(url)?;
            if !clones_of(&catalog, &location)?.is_empty() {
                continue;
            }
            destroy(&services.lake, &location).await?;
        }
        let writer = services.metastore.lock().await?;
        let purge = [Change::Purge { id: dropped.table.id }];
        if writer.check(&purge).is_ok() {
            writer.commit(&purge, None).await?;
        }
    }
    Ok(())
}
