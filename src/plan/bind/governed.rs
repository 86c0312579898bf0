//! A table's rows as one user may see them. Every scan of a table, of any version, and of its change feed is made here.

use std::sync::Arc;

use tarn_catalog::{Argument, Binding, ColumnKey, Effect, Object, Protection, SelectableColumns};

use super::{Binder, Column, Relation, Scope, Seen, filter, values_of};
use crate::delta::Scan;
use crate::delta::change_feed::Feed;
use crate::delta::definition::Definition;
use crate::delta::scan::Distinct;
use crate::delta::schema::key;
use crate::err;
use crate::error::{Error, Result};
use crate::functions::{self, CastMode, Typed};
use crate::plan::engine::barrier;
use crate::plan::tables::Authorized;
use crate::system::column_keys;

/// The table that a statement changes.
pub struct Target {
    /// Visible rows and masked values: all that the user's own expressions can name.
    pub relation: Relation,
    /// The true value of each column, to carry over into an updated row.
    pub stored: Vec<Typed>,
    pub file: Typed,
    pub position: Typed,
    /// For each column, whether its true value is hidden from the user.
    pub hidden: Vec<bool>,
    /// For each column, whether a mask covers it or is decided by it.
    pub decides_masks: Vec<bool>,
}

struct Governed {
    relation: Relation,
    stored: Vec<Typed>,
    protection: Protection,
}

impl Binder {
    pub fn scan(&mut self, opened: &Authorized) -> Result<Relation> {
        let raw = match opened.plain_files() {
            _ if let Some(foreign) = &opened.foreign => self.foreign_rows(opened, foreign, label(opened))?,
            Some(stored) => self.plain_table(opened, stored)?,
            None if let Some(rows) = self.stand_in(opened)? => return Ok(rows),
            None => {
                let scan = analyzed(opened).recorded_in(&self.frame.env.trace.reads);
                let raw = self.source(|rename| scan.into_plan(label(opened), rename))?;
                self.note_table(&opened.table, first_id(&raw));
                raw
            }
        };
        Ok(self.govern(opened, opened.table.definition(), raw)?.relation)
    }

    /// The feed's rows, and the id of a column by which they are found in a plan.
    pub(super) fn changes(&mut self, opened: &Authorized, feed: Feed) -> Result<(Relation, String)> {
        let objects = feed.hold.lock().clone();
        self.frame.check_files(opened, &opened.table.location().strays(objects.into_iter())?)?;
        self.frame.env.trace.keep(feed.hold.clone());
        let definition = Arc::clone(&feed.definition);
        let raw = self.source(|rename| feed.into_plan(label(opened), rename))?;
        let (mut past, id) = (opened.clone(), first_id(&raw));
        past.is_latest = false;
        Ok((self.govern(&past, &definition, raw)?.relation, id))
    }

    /// Rows as they are stored, under no policy. A refresh keeps its own table and state with them, and shows none.
    pub(crate) fn ungoverned(&mut self, scan: Scan) -> Result<Relation> {
        let scan = scan.recorded_in(&self.frame.env.trace.reads);
        self.source(|rename| scan.into_plan("stored", rename))
    }

    pub fn target(&mut self, opened: &Authorized) -> Result<Target> {
        let definition = opened.table.definition();
        let scan = analyzed(opened).with_row_ids().recorded_in(&self.frame.env.trace.reads);
        let raw = self.source(|rename| scan.into_plan(label(opened), rename))?;
        let Governed { mut relation, stored, protection } = self.govern(opened, definition, raw)?;
        let (position, file) =
            (relation.columns.remove(stored.len() + 1).value, relation.columns.remove(stored.len()).value);
        let keys = column_keys(definition);
        let is_masked = |key: &ColumnKey| protection.masks.contains_key(key);
        let hidden =
            keys.iter().zip(&relation.columns).map(|(key, column)| is_masked(key) || column.denied.is_some()).collect();
        let is_argument =
            |key: &ColumnKey| protection.masks.values().any(|mask| mask.binding.columns().any(|used| used == key));
        let decides_masks = keys.iter().map(|key| is_masked(key) || is_argument(key)).collect();
        Ok(Target { relation, stored, file, position, hidden, decides_masks })
    }

    /// `raw` starts with the columns of `definition`.
    fn govern(&mut self, opened: &Authorized, definition: &Definition, mut raw: Relation) -> Result<Governed> {
        let env = Arc::clone(&self.frame.env);
        let keys = column_keys(definition);
        let stored: Vec<_> = raw.columns[..keys.len()].iter().map(|column| column.value.clone()).collect();
        let padded = definition.columns.iter().zip(&stored).filter(|(field, _)| field.is_padded());
        self.padded.extend(padded.filter_map(|(_, value)| Some(value.expr.try_as_col()?.name.clone())));
        let Some(object) = &opened.object else {
            self.seen.privileged_data |= self.frame.rights.id != env.user.id;
            env.trace.lineage.lock().note_path(&opened.table.location().to_string(), &raw.columns);
            return Ok(Governed { relation: raw, stored, protection: Protection::default() });
        };
        self.note_source(object);
        let today = column_keys(&opened.today);
        let entries = object.as_table().into_iter().flat_map(|table| &table.columns);
        let refusal = |reason, key: &ColumnKey| {
            let error = opened.unusable_policy(&self.frame, reason)?;
            Err(if definition.is_foreign {
                Error { message: format!("{}: {}", error.message, key.0), ..error }
            } else {
                error
            })
        };
        if let Some((key, _)) = entries.clone().find(|(key, column)| column.mask.is_some() && !today.contains(key)) {
            // Another engine replaced the table. The masked values may now be under any name.
            return refusal("a masked column is no longer in the table", key);
        }
        let denied = object.grants.iter().filter(|it| it.effect == Effect::Deny).filter_map(|it| it.column.as_ref());
        let filtered = object.as_table().into_iter().flat_map(|table| &table.row_filter).flat_map(Binding::columns);
        let mut guarded = entries.map(|(key, _)| key).chain(denied).chain(filtered);
        if let Some(key) = guarded.find(|key| definition.is_foreign && opened.is_guarded() && !keys.contains(key)) {
            // Its source may have renamed it.
            return refusal("a guarded column is not in this version of the table", key);
        }
        let protection = env.catalog.protection(&env.user, object, &keys)?;
        self.restrict_columns(object, &keys, &mut raw.columns)?;
        let was_guarded = |key| object.as_table().is_some_and(|table| table.dropped_guarded_columns.contains(key));
        let is_gone = |key| !today.contains(key) || (!opened.is_latest && was_guarded(key));
        for (column, _) in raw.columns.iter_mut().zip(&keys).filter(|(_, key)| opened.is_guarded() && is_gone(*key)) {
            let denial = err!(
                InsufficientPrivilege,
                "permission denied: a column that has since been dropped from a protected table needs ownership or MANAGE"
            );
            column.denied = Some(denial.into());
        }
        if opened.is_guarded() {
            self.deny_derived(object, definition, &keys, &protection, &mut raw.columns)?;
        }
        if !protection.is_empty() {
            // What the policy's functions read is behind the barrier, so it makes no enclosing view need another.
            let (seen, lineage) = (self.seen, env.trace.lineage.lock().clone());
            raw = self.apply_policies(raw, &keys, &protection)?;
            (self.seen, *env.trace.lineage.lock()) = (seen, lineage);
            env.trace.guard();
        }
        if self.frame.sees_temporary {
            env.trace.lineage.lock().note_table(env.catalog.full_name(object).to_string(), &raw.columns[..keys.len()]);
        }
        Ok(Governed { relation: raw, stored, protection })
    }

    /// Notes whether the caller could have read a table or view in full by their own rights.
    pub(super) fn note_source(&mut self, object: &Object) {
        let env = &self.frame.env;
        let in_full = || matches!(env.catalog.access(&env.user).selectable_columns(object), Ok(SelectableColumns::All));
        let privileged_data = self.seen.privileged_data || (self.frame.rights.id != env.user.id && !in_full());
        self.seen = Seen { privileged_data, ..self.seen };
    }

    /// Marks the columns that the frame's rights do not reach. Naming one, anywhere, is then refused.
    pub(super) fn restrict_columns(&self, object: &Object, keys: &[ColumnKey], columns: &mut [Column]) -> Result<()> {
        let access = self.frame.access();
        let selectable = access.selectable_columns(object)?;
        for (column, key) in columns.iter_mut().zip(keys).filter(|(_, key)| !selectable.contains(key)) {
            column.denied =
                access.require_column(object, key, &column.name).err().map(|denial| Error::from(denial).into());
        }
        Ok(())
    }

    /// A generated column gives away the masked or denied column that it is made from.
    fn deny_derived(
        &self,
        object: &Object,
        definition: &Definition,
        keys: &[ColumnKey],
        protection: &Protection,
        columns: &mut [Column],
    ) -> Result<()> {
        // Whoever grants columns one by one has chosen to show this one.
        let is_by_column = matches!(self.frame.access().selectable_columns(object)?, SelectableColumns::Only(_));
        for (index, field) in definition.columns.iter().enumerate() {
            let Some(text) = field.text(key::GENERATED).filter(|_| !protection.masks.contains_key(&keys[index])) else {
                continue;
            };
            let is_hidden = |used: &usize| {
                protection.masks.contains_key(&keys[*used]) || (!is_by_column && columns[*used].denied.is_some())
            };
            if self.columns_used(text, definition)?.iter().any(is_hidden) {
                let denial = err!(
                    InsufficientPrivilege,
                    "permission denied: column \"{}\" is generated from a masked or denied column",
                    field.name
                );
                columns[index].denied = Some(denial.into());
            }
        }
        Ok(())
    }

    fn apply_policies(&mut self, raw: Relation, keys: &[ColumnKey], protection: &Protection) -> Result<Relation> {
        let Relation { mut plan, mut columns } = raw;
        let stored: Vec<_> = keys.iter().cloned().zip(values_of(&plan)).collect();
        if let Some(rule) = &protection.row_filter {
            let verdict = self.call_policy(&rule.binding, None, &stored)?;
            plan = filter(plan, functions::predicate(verdict)?)?;
        }
        let (mut places, mut masked) = (Vec::new(), Vec::new());
        for (index, (key, value)) in stored.iter().enumerate() {
            if let Some(rule) = protection.masks.get(key) {
                let shown = self.call_policy(&rule.binding, Some(value.clone()), &stored)?;
                masked.push((columns[index].name.clone(), self.cast(shown, &value.data_type, CastMode::Silent)?));
                places.push(index);
            }
        }
        if !masked.is_empty() {
            // A mask can fail too, and must not meet a hidden row.
            let visible = if protection.row_filter.is_some() { barrier::over(plan) } else { plan };
            let (extended, values) = self.extend(visible, masked)?;
            places.into_iter().zip(values).for_each(|(index, value)| columns[index].value = value);
            plan = extended;
        }
        Ok(Relation { plan: barrier::over(plan), columns })
    }

    /// Calls a filter or mask on true values. The reader needs no right to the function.
    pub fn call_policy(
        &mut self,
        binding: &Binding,
        own_column: Option<Typed>,
        stored: &[(ColumnKey, Typed)],
    ) -> Result<Typed> {
        let function = Arc::clone(self.frame.env.catalog.object(binding.function)?);
        let mut arguments: Vec<_> = own_column.into_iter().collect();
        for argument in &binding.args {
            arguments.push(match argument {
                Argument::Column(key) => {
                    let found = stored.iter().find(|(known, _)| known == key);
                    found.ok_or_else(|| err!(UndefinedColumn, "a column that a policy needs does not exist"))?.1.clone()
                }
                Argument::Constant(text) => self.policy_constant(text, &function)?,
            });
        }
        self.note_types(&arguments);
        let outside = std::mem::replace(&mut self.frame.in_policy, true);
        let result = self.call_as_policy(&function, arguments);
        self.frame.in_policy = outside;
        result
    }

    fn policy_constant(&mut self, text: &str, function: &Object) -> Result<Typed> {
        let mut binder = Self::new(&self.frame);
        if let Some(stored) = function.as_function() {
            binder.frame = self.frame.enter(&stored.definition, Some(function))?;
        }
        binder.table_expr(text, &Scope::default())
    }
}

/// A scan that knows what ANALYZE has counted.
fn analyzed(opened: &Authorized) -> Scan {
    let scan = Scan::of_table(&opened.table);
    let counted = opened.object.as_ref().and_then(|object| object.as_table()).map(|table| &table.statistics);
    let Some(counted) = counted.filter(|counted| !counted.is_empty()) else { return scan };
    let distinct = |key| counted.get(key).map(|column| Distinct { values: column.distinct, rows: column.rows });
    scan.knowing(column_keys(opened.table.definition()).iter().map(distinct).collect())
}

pub(super) fn first_id(relation: &Relation) -> String {
    relation.plan.schema().fields().first().map(|field| field.name().clone()).unwrap_or_default()
}

fn label(opened: &Authorized) -> &str {
    opened.object.as_ref().map_or("delta", |object| &object.name)
}
