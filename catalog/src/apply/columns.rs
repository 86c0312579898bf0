//! Keeping masks, tags and grants in step with a table's columns.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::sync::Arc;

use super::Draft;
use crate::protection::{loses_an_argument, own_rules};
use crate::snapshot::Entry;
use crate::{Argument, CatalogError, Column, ColumnKey, Effect, Grant, Id, Kind, Result, Table};

impl Draft {
    pub(super) fn edit_table(&mut self, id: Id, edit: impl FnOnce(&mut Table)) -> Result<()> {
        let mut object = self.copy(id)?;
        let Kind::Table(table) = &mut object.kind else { return Err(self.wrong_type(&object, "a table")) };
        edit(table);
        self.put(Entry::Object(Arc::new(object)));
        Ok(())
    }

    pub(super) fn edit_column(&mut self, table: Id, key: ColumnKey, edit: impl FnOnce(&mut Column)) -> Result<()> {
        self.edit_table(table, |table| {
            let mut column = table.columns.remove(&key).unwrap_or_default();
            edit(&mut column);
            if column != Column::default() {
                table.columns.insert(key, column);
            }
        })
    }

    pub(super) fn forget_columns(&mut self, id: Id, columns: &BTreeSet<ColumnKey>) -> Result<()> {
        let object = self.snapshot.object(id)?;
        let needed_by_table =
            object.as_table().into_iter().flat_map(own_rules).any(|rule| loses_an_argument(&rule, columns));
        if let Some(dependent) = needed_by_table.then_some(id).or_else(|| self.snapshot.policy_needing(object, columns))
        {
            let target = format!("a column of {}", self.snapshot.object_name(object));
            return Err(CatalogError::DependentObjects { action: "drop", target, dependent });
        }

        let is_forgotten = |grant: &Grant| grant.column.as_ref().is_some_and(|column| columns.contains(column));
        let denials = object.grants.iter().filter(|grant| grant.effect == Effect::Deny && is_forgotten(grant));
        let denied: Vec<_> = denials.filter_map(|grant| grant.column.clone()).collect();
        self.edit(id, |object| {
            object.grants.retain(|grant| !is_forgotten(grant));
            if let Kind::Table(table) = &mut object.kind {
                let governed = columns.iter().filter(|key| table.columns.contains_key(key)).cloned();
                table.dropped_guarded_columns.extend(governed.chain(denied));
                table.columns.retain(|key, _| !columns.contains(key));
                table.statistics.retain(|key, _| !columns.contains(key));
            }
        })
    }

    pub(super) fn rekey_columns(&mut self, id: Id, keys: &BTreeMap<ColumnKey, ColumnKey>) -> Result<()> {
        let rekey = |key: &ColumnKey| keys.get(key).unwrap_or(key).clone();
        self.edit_table(id, |table| {
            table.columns = take(&mut table.columns).into_iter().map(|(key, column)| (rekey(&key), column)).collect();
            table.statistics.clear();
            let masks = table.columns.values_mut().filter_map(|column| column.mask.as_mut());
            for argument in masks.chain(&mut table.row_filter).flat_map(|binding| &mut binding.args) {
                if let Argument::Column(key) = argument {
                    *key = rekey(key);
                }
            }
        })?;
        self.edit(id, |object| {
            let grants = take(&mut object.grants).into_iter();
            object.grants = grants.map(|grant| Grant { column: grant.column.as_ref().map(rekey), ..grant }).collect();
        })
    }
}
