//! CREATE VIEW and ALTER VIEW ... AS.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use tarn_catalog::{Change, Id, Kind, Namespace, Object, Privilege, View, ViewColumn};
use tarn_sql::ast::{self, CreateMode, CreateView, Source};
use tarn_sql::sqlparser::ast::Query;

use super::Cx;
use super::names::{already_exists, destination};
use crate::error::Result;
use crate::plan::lineage;
use crate::plan::{Binder, Checked};
use crate::{bail, err, types};

pub fn create(cx: &mut Cx, create: &CreateView) -> Result<()> {
    if create.temporary {
        let [name] = create.name.parts.as_slice() else {
            bail!(SyntaxError, "a temporary view's name cannot be qualified")
        };
        let name = name.to_lowercase();
        match create.mode {
            CreateMode::Create if cx.staged.temporary.views.contains_key(&name) => {
                bail!(DuplicateTable, "temporary view {name} already exists")
            }
            CreateMode::IfNotExists if cx.staged.temporary.views.contains_key(&name) => return Ok(()),
            _ => {}
        }
        let view = define(cx, &create.query, &create.columns, Stored::Temporary(&name))?;
        cx.staged.temporary.views.insert(name, Arc::new(view));
        return Ok(());
    }
    let (schema, name, existing) = destination(&cx.frame, Namespace::Relation, &create.name)?;
    let properties = create.properties.iter().cloned().collect();
    match existing {
        Some(existing) if create.mode == CreateMode::OrReplace => {
            redefine(cx, &existing, &create.query, &create.columns)?;
            cx.change(Change::SetComment { id: existing.id, comment: create.comment.clone() })?;
            let cleared = existing.properties.keys().map(|key| (key.clone(), None));
            let set = create.properties.iter().map(|(key, value)| (key.clone(), Some(value.clone())));
            cleared
                .chain(set)
                .try_for_each(|(key, value)| cx.change(Change::SetProperty { id: existing.id, key, value }))
        }
        existing => {
            cx.frame.access().require(Privilege::CreateTable, &schema)?;
            if let Some(existing) = existing {
                return already_exists(cx, create.mode == CreateMode::IfNotExists, &existing);
            }
            let view = define(cx, &create.query, &create.columns, Stored::Permanent(None))?;
            let object = Object {
                comment: create.comment.clone(),
                properties,
                ..cx.new_object(schema.id, &name, Kind::View(view))
            };
            note_target(cx, &object);
            cx.change(Change::Create(Box::new(object)))
        }
    }
}

/// A view runs with its owner's rights, so only its owner may say what it does.
pub fn redefine(cx: &mut Cx, existing: &Object, query: &Source<Box<Query>>, columns: &[ast::ViewColumn]) -> Result<()> {
    cx.frame.access().require_owner(existing)?;
    let Some(before) = existing.as_view() else { bail!(WrongObjectType, "{} is a table, not a view", existing.name) };
    let view = define(cx, query, columns, Stored::Permanent(Some(existing.id)))?;
    let keys = |view: &View| {
        view.columns.iter().map(|column| tarn_catalog::ColumnKey(column.name.to_lowercase())).collect::<BTreeSet<_>>()
    };
    cx.change(Change::ForgetColumns { table: existing.id, columns: &keys(before) - &keys(&view) })?;
    note_target(cx, existing);
    cx.change(Change::Redefine { id: existing.id, kind: Box::new(Kind::View(view)) })
}

pub fn alter_temporary(cx: &mut Cx, name: &str, view: &Arc<View>, action: &ast::AlterAction) -> Result<()> {
    let (new_name, view) = match action {
        ast::AlterAction::SetQuery(query) => {
            (name.to_owned(), Arc::new(define(cx, query, &[], Stored::Temporary(name))?))
        }
        ast::AlterAction::Rename(to) if to.parts.len() == 1 => (to.last().to_lowercase(), Arc::clone(view)),
        _ => bail!(WrongObjectType, "a temporary view can only be given a new query, or a new name of one part"),
    };
    let views = &mut cx.staged.temporary.views;
    views.remove(name);
    match views.insert(new_name.clone(), view) {
        Some(_) => bail!(DuplicateTable, "temporary view {new_name} already exists"),
        None => Ok(()),
    }
}

fn note_target(cx: &Cx, view: &Object) {
    cx.env().trace.lineage.lock().target = Some(lineage::Source::Table(cx.catalog.full_name(view).to_string()));
}

enum Stored<'a> {
    Temporary(&'a str),
    /// With the id of the view that it replaces.
    Permanent(Option<Id>),
}

fn define(cx: &Cx, query: &Source<Box<Query>>, listed: &[ast::ViewColumn], stored: Stored) -> Result<View> {
    let binder = match stored {
        Stored::Temporary(name) => Binder::new(&cx.frame).replacing_temporary(name),
        Stored::Permanent(replaces) => Binder::new(&cx.frame).replacing(replaces),
    };
    let Checked { bound, text, references, uses_temporary, .. } = binder.check_query(query, None)?;
    if uses_temporary && matches!(stored, Stored::Permanent(_)) {
        bail!(InvalidObjectDefinition, "a permanent view cannot use a temporary view or function");
    }
    if !listed.is_empty() && listed.len() != bound.columns.len() {
        bail!(SyntaxError, "the view lists {} column(s), and its query has {}", listed.len(), bound.columns.len());
    }
    let definition = cx.frame.definition(text);
    let lineage = cx.env().trace.lineage.lock().clone();
    let sources = Binder::new(&cx.frame).column_names(&definition)?;
    let column = |(index, (column, source)): (usize, (&crate::plan::Column, String))| ViewColumn {
        name: listed.get(index).map_or(column.name.as_str(), |listed| listed.name.last()).to_owned(),
        source,
        data_type: types::sql_name(&column.value.data_type),
        comment: listed.get(index).and_then(|listed| listed.comment.clone()),
    };
    let columns: Vec<_> = bound.columns.iter().zip(sources).enumerate().map(column).collect();
    let mut seen = HashSet::new();
    if let Some(repeated) = columns.iter().find(|column| !seen.insert(column.name.to_lowercase())) {
        return Err(err!(DuplicateColumn, "the view has more than one column named \"{}\"", repeated.name)
            .hint("Give one of them an alias."));
    }
    let mut noted = cx.env().trace.lineage.lock();
    *noted = lineage;
    noted.note_written(
        &bound.plan,
        columns.iter().zip(&bound.columns).map(|(stored, column)| (stored.name.as_str(), &column.value.expr)),
    );
    Ok(View { definition, columns, depends_on: references })
}
