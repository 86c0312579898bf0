//! Names inside a flow: the `LIVE.` prefix, a pipeline's own views, and the note of all that the flow reads.

use std::sync::Arc;

use tarn_catalog::{FullName, Namespace};
use tarn_sql::ast::{Column as Declared, FlowInput};

use super::{Binder, Relation};
use crate::delta::Table;
use crate::error::{Error, Result};
use crate::plan::flow::LiveView;
use crate::plan::tables::Located;
use crate::types::same_name;
use crate::{bail, err};

/// `LIVE.t` is the old way to write a pipeline's own `t`.
pub fn without_live(parts: &[String]) -> &[String] {
    match parts {
        [live, _] if live.eq_ignore_ascii_case("live") => &parts[1..],
        _ => parts,
    }
}

impl Binder {
    /// As [`crate::plan::Frame::locate`], and aware of the flow that is being bound.
    pub(super) fn locate(&mut self, parts: &[String]) -> Result<Located> {
        let parts = self.as_meant(parts);
        if let (Some(flow), Ok(full)) = (&self.flow, self.frame.qualify(Namespace::Relation, parts))
            && flow.siblings.pending.contains(&FullName::new(&full))
        {
            *flow.siblings.missed.lock() = Some(FullName::new(&full));
            bail!(UndefinedTable, "{} has not been defined yet", FullName::new(&full));
        }
        let located = self.frame.locate(parts)?;
        if let (Located::Object(object), Some(_)) = (&located, &self.flow) {
            self.note_input(self.frame.env.catalog.full_name(object));
        }
        Ok(located)
    }

    /// A stored view or function has names of its own, even when a pipeline reads it.
    fn as_meant<'a>(&self, parts: &'a [String]) -> &'a [String] {
        let is_in_pipeline = self.flow.as_ref().is_some_and(|flow| flow.siblings.is_pipeline);
        if is_in_pipeline && self.frame.sees_temporary { without_live(parts) } else { parts }
    }

    /// Lets the columns of `LIVE.t` be qualified as it was spelt.
    pub(super) fn as_spelt(&self, relation: Relation, parts: &[String]) -> Relation {
        if self.as_meant(parts).len() < parts.len() { relation.qualified(parts) } else { relation }
    }

    pub(super) fn live_view(&mut self, parts: &[String]) -> Option<Result<Relation>> {
        let views = &self.flow.as_ref().filter(|_| self.frame.sees_temporary)?.siblings.views;
        let name = FullName::new(&self.frame.qualify(Namespace::Relation, self.as_meant(parts)).ok()?);
        let view = Arc::clone(views.get(&name)?);
        self.note_input(name.clone());
        // A position in the view's text would be taken for one in its reader's.
        let relation = self.expand_view(&name, &view).map_err(|error| Error { position: None, ..error });
        Some(relation.map(|relation| self.as_spelt(relation.qualified(name.parts()), parts)))
    }

    pub fn expand_view(&mut self, name: &FullName, view: &LiveView) -> Result<Relation> {
        let Some(FlowInput::Query(query)) = &view.body.input else { bail!(SyntaxError, "a view needs a query") };
        self.note_ingredient(|| format!("{:?}", view.context));
        let frame = self.frame.within(&view.context, &view.embedded)?;
        let outside = (std::mem::replace(&mut self.frame, frame), std::mem::take(&mut self.text));
        let rows = self.query(query).and_then(|rows| named_as_declared(rows, &view.body.columns));
        let rows = rows.and_then(|rows| self.expecting(rows, &name.to_string(), &view.body.expectations, None));
        (self.frame, self.text) = outside;
        rows
    }

    fn note_input(&mut self, name: FullName) {
        let Some(flow) = &mut self.flow else { return };
        // The flow's own text is one frame deep.
        if self.frame.depth == 1 {
            flow.found.inputs.insert(name.clone());
        }
        flow.found.reached.insert(name);
    }

    pub(super) fn note_table(&mut self, table: &Table, column: String) {
        if table.remote.is_some() {
            return self.note_unsteady("it reads a shared table");
        }
        let Some(flow) = &mut self.flow else { return };
        flow.found.tables.push((table.clone(), column));
        if self.frame.env.transaction.written_tables().contains(table.location()) {
            self.note_unsteady("it reads what its own transaction has written");
        }
    }

    pub(super) fn note_ingredient(&mut self, text: impl FnOnce() -> String) {
        if let Some(flow) = &mut self.flow {
            flow.found.ingredients.push(text());
        }
    }

    pub(super) fn note_unsteady(&mut self, reason: &'static str) {
        self.flow.iter_mut().for_each(|flow| flow.found.unsteady = Some(reason));
    }
}

/// A query's columns go to the declared ones by name if they can, and otherwise by position.
pub fn named_as_declared(mut rows: Relation, declared: &[Declared]) -> Result<Relation> {
    let is_declared = |name: &str| declared.iter().any(|column| same_name(column.name.last(), name));
    let Some(stray) = rows.columns.iter().find(|column| !declared.is_empty() && !is_declared(&column.name)) else {
        return Ok(rows);
    };
    if declared.len() != rows.columns.len() {
        return Err(err!(UndefinedColumn, "the query gives a column \"{}\", which is not declared", stray.name)
            .hint("Declare every column, or none."));
    }
    rows.columns.iter_mut().zip(declared).for_each(|(column, declared)| column.name = declared.name.last().to_owned());
    Ok(rows)
}
