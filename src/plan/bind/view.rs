//! Views: expanded at each use, with their owner's rights.

use std::collections::HashMap;

use tarn_catalog::{ColumnKey, Definition, Object, View};
use tarn_sql::Fragment;

use super::{Binder, Column, Relation, Seen};
use crate::error::Result;
use crate::plan::engine::barrier;
use crate::plan::tables::Need;
use crate::types::same_name;
use crate::{bail, err};

impl Binder {
    pub(super) fn stored_view(&mut self, object: &Object) -> Result<Relation> {
        let Some(view) = object.as_view() else { bail!(WrongObjectType, "{} is not a view", object.name) };
        self.frame.require(object, Need::Read)?;
        self.frame.note_use(object);
        self.note_source(object);
        let mut relation = self.view(view, Some(object))?;
        let keys: Vec<_> = view.columns.iter().map(|column| ColumnKey(column.name.to_lowercase())).collect();
        self.restrict_columns(object, &keys, &mut relation.columns)?;
        if self.frame.sees_temporary {
            let env = &self.frame.env;
            env.trace.lineage.lock().note_table(env.catalog.full_name(object).to_string(), &relation.columns);
        }
        Ok(relation)
    }

    pub(super) fn view(&mut self, view: &View, object: Option<&Object>) -> Result<Relation> {
        self.sealed(|binder| {
            binder.inside(&view.definition, object, tarn_sql::parse_query, |binder, query| {
                let Relation { plan, columns } = binder.query(query)?;
                let mut taken: HashMap<String, usize> = HashMap::new();
                let mut kept = Vec::new();
                for stored in &view.columns {
                    let copies = taken.entry(stored.source.to_lowercase()).or_default();
                    let found = columns.iter().filter(|column| same_name(&column.name, &stored.source)).nth(*copies);
                    let found =
                        found.ok_or_else(|| err!(UndefinedColumn, "column \"{}\" no longer exists", stored.source))?;
                    kept.push(Column::new(stored.name.clone(), found.value.clone()));
                    *copies += 1;
                }
                Ok(Relation { plan, columns: kept })
            })
        })
    }

    /// Puts a barrier over a relation if it depends on who asks, or reads what the caller may not.
    pub(super) fn sealed(&mut self, bind: impl FnOnce(&mut Self) -> Result<Relation>) -> Result<Relation> {
        let outside = std::mem::take(&mut self.seen);
        let relation = bind(self)?;
        let Seen { identity, privileged_data } = std::mem::replace(&mut self.seen, outside);
        // An enclosing view may filter by a column that this one computed from the identity.
        self.seen.identity |= identity;
        if !identity && !privileged_data {
            return Ok(relation);
        }
        self.frame.env.trace.guard();
        Ok(Relation { plan: barrier::over(relation.plan), ..relation })
    }

    /// Binds a stored text in its own frame, where none of the caller's names are in scope.
    pub(super) fn inside<A, T>(
        &mut self,
        definition: &Definition,
        object: Option<&Object>,
        parse: fn(&str, &tarn_sql::Syntax) -> Result<Fragment<A>, tarn_sql::ParseError>,
        bind: impl FnOnce(&mut Self, &A) -> Result<T>,
    ) -> Result<T> {
        if let Some(object) = object.filter(|object| self.expanding.contains(&object.id)) {
            bail!(InvalidObjectDefinition, "{} refers to itself", self.frame.env.catalog.object_name(object));
        }
        let mut frame = self.frame.enter(definition, object)?;
        self.note_ingredient(|| format!("{definition:?}"));
        let parsed =
            parse(&definition.text, &frame.syntax).map_err(|error| self.frame.failure_inside(object, error.into()))?;
        frame.embedded = parsed.embedded.into();
        let outside = (
            std::mem::replace(&mut self.frame, frame),
            std::mem::take(&mut self.text),
            std::mem::take(&mut self.ready),
        );
        let depth = self.expanding.len();
        self.expanding.extend(object.map(|object| object.id));
        let bound = bind(self, &parsed.ast);
        self.expanding.truncate(depth);
        (self.frame, self.text, self.ready) = outside;
        bound.map_err(|error| self.frame.failure_inside(object, error))
    }
}
