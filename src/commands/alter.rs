//! ALTER and COMMENT ON, of any kind of object. Changes to a table's columns are in `alter_columns`.

use std::sync::Arc;

use serde_json::json;
use tarn_catalog::{Change, Kind, Namespace, Object, Privilege};
use tarn_sql::ast::{Alter, AlterAction, AlterColumn, ColumnChange, Name, ObjectKind};

use super::names::{if_exists, securable};
use super::sharing::shares;
use super::{Cx, alter_columns, constraints, masks, namespaces, pipelines, principals, schedules, tags, views};
use crate::delta::draft::Draft;
use crate::delta::{Write, properties};
use crate::error::{Error, Result};
use crate::plan::{Authorized, Located, Need};
use crate::storage::Location;
use crate::system::plain_definition;
use crate::{bail, err, types};

pub async fn alter(cx: &mut Cx, alter: &Alter) -> Result<()> {
    if matches!(alter.kind, ObjectKind::User | ObjectKind::Group) {
        return principals::alter(cx, alter);
    }
    let located = if matches!(alter.kind, ObjectKind::Table | ObjectKind::View) {
        cx.frame.locate(&alter.name.parts)
    } else {
        securable(&cx.frame, alter.kind, &alter.name).map(Located::Object)
    };
    let Some(located) = if_exists(cx, alter.if_exists, located.map_err(|error| error.at(Some(alter.name.position))))?
    else {
        return Ok(());
    };
    if let Located::Temporary(view) = &located {
        return views::alter_temporary(cx, &alter.name.last().to_lowercase(), view, &alter.action);
    }
    let object = if let Located::Object(object) = &located { Some(Arc::clone(object)) } else { None };
    let in_the_log = object.as_ref().is_none_or(|object| object.as_table().is_some());
    match (&alter.action, object) {
        (AlterAction::AddToShare(add), Some(share)) => shares::add_table(cx, &share, add).await,
        (AlterAction::RemoveFromShare(name), Some(share)) => shares::remove_table(cx, &share, name),
        (
            AlterAction::SetTags(_)
            | AlterAction::UnsetTags(_)
            | AlterAction::SetOwner(_)
            | AlterAction::Rename(_)
            | AlterAction::Schedule(_)
            | AlterAction::SetUpkeep(_)
            | AlterAction::SetQuery(_),
            Some(object),
        ) => alter_entry(cx, &object, &alter.action),
        (AlterAction::SetComment(_), Some(object)) if plain_definition(&object).is_some() => {
            alter_entry(cx, &object, &alter.action)
        }
        (_, Some(object)) if !in_the_log => alter_entry(cx, &object, &alter.action),
        _ => {
            let opened = cx.frame.open(located, need_of(&alter.action), &alter.name.to_string()).await?;
            alter_table(cx, &opened, &alter.action).await
        }
    }
}

/// As in Unity Catalog, MODIFY is enough for columns and properties.
fn need_of(action: &AlterAction) -> Need {
    let only =
        |changes: &[AlterColumn], test: fn(&ColumnChange) -> bool| changes.iter().all(|alter| test(&alter.change));
    match action {
        AlterAction::AlterColumns(changes)
            if only(changes, |change| matches!(change, ColumnChange::SetTags(_) | ColumnChange::UnsetTags(_))) =>
        {
            Need::Describe
        }
        AlterAction::AlterColumns(changes)
            if only(changes, |change| !matches!(change, ColumnChange::SetMask(_) | ColumnChange::DropMask)) =>
        {
            Need::Alter
        }
        AlterAction::AddColumns { columns, constraints, .. }
            if constraints.is_empty() && columns.iter().all(|new| new.column.mask.is_none()) =>
        {
            Need::Alter
        }
        AlterAction::DropColumns { .. }
        | AlterAction::SetProperties(_)
        | AlterAction::UnsetProperties { .. }
        | AlterAction::SetComment(_) => Need::Alter,
        _ => Need::Manage,
    }
}

/// What lives in the catalog alone.
fn alter_entry(cx: &mut Cx, object: &Arc<Object>, action: &AlterAction) -> Result<()> {
    let id = object.id;
    cx.frame.note_use(object);
    match action {
        AlterAction::SetTags(_) | AlterAction::UnsetTags(_) => tags::require_tagging(cx, object, action)?,
        AlterAction::SetQuery(query) => return views::redefine(cx, object, query, &[]),
        _ => cx.frame.access().require_manage(object)?,
    }
    match action {
        AlterAction::SetTags(tags) => tags.iter().try_for_each(|(key, value)| {
            cx.change(Change::SetTag { id, key: key.clone(), value: Some(value.clone()) })
        }),
        AlterAction::UnsetTags(keys) => {
            keys.iter().try_for_each(|key| cx.change(Change::SetTag { id, key: key.clone(), value: None }))
        }
        AlterAction::SetComment(comment) => cx.change(Change::SetComment { id, comment: comment.clone() }),
        AlterAction::SetProperties(set) => set.iter().try_for_each(|(key, value)| {
            cx.change(Change::SetProperty { id, key: key.clone(), value: Some(value.clone()) })
        }),
        AlterAction::UnsetProperties { keys, .. } => {
            keys.iter().try_for_each(|key| cx.change(Change::SetProperty { id, key: key.clone(), value: None }))
        }
        AlterAction::SetOwner(_) | AlterAction::Rename(_) if let Some(pipeline) = cx.catalog.pipeline_of(object) => {
            let pipeline = cx.catalog.object_name(pipeline);
            bail!(WrongObjectType, "{} takes its name and its owner from {pipeline}", object.name)
        }
        AlterAction::SetOwner(name) => {
            let owner = cx.catalog.principal_named(name.last())?.id;
            cx.frame.access().may_transfer(object, owner)?;
            let tables = pipelines::tables_of(&cx.catalog, object).map(|table| table.id);
            let ids: Vec<_> = tables.chain([id]).collect();
            ids.into_iter().try_for_each(|id| cx.change(Change::SetOwner { id, owner }))
        }
        AlterAction::Schedule(change) => schedules::alter(cx, object, change),
        AlterAction::SetUpkeep(upkeep) if object.as_view().is_none() => {
            cx.change(Change::SetUpkeep { id, upkeep: *upkeep })
        }
        AlterAction::Rename(to) => rename(cx, object, to),
        AlterAction::SetUrl { url, .. } => repoint(cx, object, Some(url), None),
        AlterAction::SetCredential(name) => repoint(cx, object, None, Some(name)),
        AlterAction::AlterColumns(changes) => comment_view_columns(cx, object, changes),
        _ => {
            bail!(WrongObjectType, "{} is a {}, which cannot be altered in this way", object.name, object.object_type())
        }
    }
}

/// Pointing an external location elsewhere is as much as making a new one.
fn repoint(cx: &mut Cx, location: &Object, to: Option<&str>, by: Option<&Name>) -> Result<()> {
    let Kind::ExternalLocation { url, credential } = &location.kind else {
        bail!(WrongObjectType, "{} is not an external location", location.name)
    };
    cx.frame.access().require(Privilege::CreateExternalLocation, cx.catalog.object(tarn_catalog::Id::METASTORE)?)?;
    let url = to.map_or(Location::from_stored(url)?.to_string(), str::to_owned);
    let credential = by.map(|name| namespaces::credential_named(cx, name)).transpose()?.or(*credential);
    cx.change(Change::Redefine {
        id: location.id,
        kind: Box::new(namespaces::external_location(cx, &url, credential)?),
    })
}

fn rename(cx: &mut Cx, object: &Object, to: &Name) -> Result<()> {
    let mut full = cx.catalog.full_name(object).parts().to_vec();
    let Some(kept) = full.len().checked_sub(to.parts.len()) else {
        bail!(SyntaxError, "the name {to} has too many parts")
    };
    full.splice(kept.., to.parts.iter().cloned());
    let name = full.pop().unwrap_or_default();
    if object.as_share().is_some() {
        shares::check_share_name(&name)?;
    }
    let (parent, privilege) = match object.kind {
        Kind::Pipeline(_) | Kind::Job(_) => {
            let schema = super::names::find(&cx.frame, Namespace::Schema, &full)?;
            if Some(schema.id) != object.parent {
                bail!(
                    InvalidObjectDefinition,
                    "a {} cannot leave the schema that its tables are in",
                    object.object_type()
                );
            }
            (schema, Privilege::CreateTable)
        }
        Kind::Table(_) | Kind::View(_) => {
            (super::names::find(&cx.frame, Namespace::Schema, &full)?, Privilege::CreateTable)
        }
        Kind::Volume(_) => (super::names::find(&cx.frame, Namespace::Schema, &full)?, Privilege::CreateVolume),
        Kind::Schema => (super::names::find(&cx.frame, Namespace::Catalog, &full)?, Privilege::CreateSchema),
        _ => return cx.change(Change::Rename { id: object.id, parent: tarn_catalog::Id::METASTORE, name }),
    };
    if Some(parent.id) != object.parent {
        cx.frame.access().require(privilege, &parent)?;
        tags::require_to_leave(cx, object, parent.id)?;
    }
    cx.change(Change::Rename { id: object.id, parent: parent.id, name })
}

fn comment_view_columns(cx: &mut Cx, object: &Object, changes: &[AlterColumn]) -> Result<()> {
    let Some(mut view) = object.as_view().cloned() else { bail!(WrongObjectType, "{} has no columns", object.name) };
    for AlterColumn { column: name, change } in changes {
        let ColumnChange::SetComment(comment) = change else {
            return Err(Error::unsupported("changing more than the comment of a view's column"));
        };
        let column = view.columns.iter_mut().find(|column| types::same_name(&column.name, name.last()));
        column.ok_or_else(|| err!(UndefinedColumn, "column {name} does not exist"))?.comment.clone_from(comment);
    }
    cx.change(Change::Redefine { id: object.id, kind: Box::new(Kind::View(view)) })
}

/// A new definition for a table, with the conditions that its rows must be checked against first.
pub(super) struct Alteration {
    pub draft: Draft,
    pub conditions: Vec<(String, Error)>,
}

fn changes_columns(action: &AlterAction) -> bool {
    use ColumnChange::{DropMask, SetComment, SetMask, SetTags, UnsetTags};
    match action {
        AlterAction::AlterColumns(changes) => !changes
            .iter()
            .all(|it| matches!(it.change, SetComment(_) | SetMask(_) | DropMask | SetTags(_) | UnsetTags(_))),
        AlterAction::AddColumns { .. }
        | AlterAction::DropColumns { .. }
        | AlterAction::RenameColumn { .. }
        | AlterAction::AddConstraint(_)
        | AlterAction::DropConstraint { .. } => true,
        _ => false,
    }
}

async fn alter_table(cx: &mut Cx, opened: &Authorized, action: &AlterAction) -> Result<()> {
    if changes_columns(action) {
        opened.require_plain("given other columns or constraints")?;
    }
    let is_of_the_entry = |alter: &AlterColumn| {
        use ColumnChange::{DropMask, SetMask, SetTags, UnsetTags};
        matches!(alter.change, SetMask(_) | DropMask | SetTags(_) | UnsetTags(_))
    };
    match action {
        AlterAction::SetRowFilter(_) | AlterAction::DropRowFilter => {}
        AlterAction::AlterColumns(changes) if changes.iter().all(is_of_the_entry) => {}
        _ => opened.table.require_log("this ALTER TABLE")?,
    }
    let before = opened.table.definition();
    let mut alteration = Alteration { draft: Draft::alter(before), conditions: Vec::new() };
    let draft = &mut alteration.draft;
    let (mut added, mut parameter) = (&[][..], None);
    let operation = match action {
        AlterAction::SetRowFilter(call) => return masks::set_row_filter(cx, opened.registered()?, before, Some(call)),
        AlterAction::DropRowFilter => return masks::set_row_filter(cx, opened.registered()?, before, None),
        AlterAction::SetComment(comment) => {
            draft.description.clone_from(comment);
            opened
                .object
                .iter()
                .try_for_each(|object| cx.change(Change::SetComment { id: object.id, comment: comment.clone() }))?;
            "SET TBLPROPERTIES"
        }
        AlterAction::SetProperties(set) => {
            set.iter().try_for_each(|(name, value)| draft.set_property(name, value))?;
            parameter = Some(("properties", json!(set.iter().cloned().collect::<std::collections::BTreeMap<_, _>>())));
            "SET TBLPROPERTIES"
        }
        AlterAction::UnsetProperties { keys, .. } => {
            keys.iter().try_for_each(|name| unset_property(draft, name))?;
            parameter = Some(("properties", json!(keys)));
            "UNSET TBLPROPERTIES"
        }
        AlterAction::ClusterBy(columns) => {
            draft.clustering_columns = columns.iter().map(|name| name.parts.clone()).collect();
            "CLUSTER BY"
        }
        AlterAction::AddConstraint(constraint) => {
            added = std::slice::from_ref(constraint);
            "ADD CONSTRAINT"
        }
        AlterAction::DropConstraint { constraint, if_exists: said, .. } => {
            if_exists(cx, *said, constraints::remove(draft, constraint))?;
            "DROP CONSTRAINT"
        }
        AlterAction::AddColumns { columns, constraints, if_not_exists } => {
            columns.iter().try_for_each(|new| alter_columns::add(cx, opened, &mut alteration, new, *if_not_exists))?;
            added = constraints;
            "ADD COLUMNS"
        }
        AlterAction::DropColumns { columns, if_exists } => {
            columns.iter().try_for_each(|name| alter_columns::remove(cx, opened, draft, name, *if_exists))?;
            "DROP COLUMNS"
        }
        AlterAction::RenameColumn { column, to } => {
            alter_columns::rename(cx, before, draft, column, to).map(|()| "RENAME COLUMN")?
        }
        AlterAction::AlterColumns(changes) => {
            for change in changes {
                if masks::release_lost_column(cx, opened, change)? {
                    continue;
                }
                alter_columns::change(cx, opened, &mut alteration, change)
                    .await
                    .map_err(|error| error.at(Some(change.column.position)))?;
            }
            "CHANGE COLUMN"
        }
        _ => return opened.registered().and(Err(err!(WrongObjectType, "a table cannot be altered in this way"))),
    };
    let Alteration { mut draft, mut conditions } = alteration;
    for constraint in added {
        let (columns, name) = (draft.clone().finish()?, opened.object.as_ref().map_or("table", |object| &object.name));
        let condition = constraints::add(cx, &mut draft, &columns, name, constraint).await?;
        conditions.extend(
            condition.map(|condition| {
                (condition.clone(), err!(CheckViolation, "some rows of the table violate {condition}"))
            }),
        );
    }
    if draft.is_unchanged() {
        return Ok(());
    }
    let after = draft.finish()?;
    let mut write = Write::new(&opened.table.redefined(Arc::clone(&after)), operation)?;
    write.parameters.extend(parameter.map(|(name, value)| (name, value.to_string())));
    for (condition, error) in conditions {
        write.depend_on_all();
        if !constraints::holds_for_all_rows(cx, &write.table, &condition).await? {
            return Err(error);
        }
    }
    if let Some(object) = &opened.object {
        masks::follow_columns(cx, object.id, before, &after, false)?;
    }
    if let AlterAction::AddColumns { columns, .. } = action {
        for column in columns.iter().map(|new| &new.column).filter(|column| column.mask.is_some()) {
            masks::set_mask(cx, opened.registered()?, &after, &column.name, column.mask.as_ref())?;
        }
    }
    cx.stage(write)
}

fn unset_property(draft: &mut Draft, name: &str) -> Result<()> {
    let lower = name.to_lowercase();
    if lower.starts_with(properties::CONSTRAINT_PREFIX) {
        return Err(err!(InvalidParameterValue, "{name} cannot be unset as a property")
            .hint("Use ALTER TABLE ... DROP CONSTRAINT."));
    }
    let is_delta = lower.starts_with("delta.");
    let count = draft.properties.len();
    draft.properties.retain(|known, _| known != name && !(is_delta && known.eq_ignore_ascii_case(name)));
    if is_delta && draft.properties.len() == count { properties::known_key(name).map(drop) } else { Ok(()) }
}
