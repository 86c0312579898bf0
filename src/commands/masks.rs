//! Row filters and column masks that are set on one table.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use tarn_catalog::{Argument, Binding, Change, ColumnKey, Id, Object, Privilege};
use tarn_sql::ast::{AlterColumn, ColumnChange, CreateTable, Name, ObjectKind, PolicyArgument, PolicyCall, Source};
use tarn_sql::sqlparser::ast::Expr;

use super::Cx;
use super::names::securable;
use crate::delta::definition::Definition;
use crate::delta::schema::key;
use crate::error::{Error, Result};
use crate::functions::{self, CastMode};
use crate::plan::{Authorized, Binder, table_scope};
use crate::system::column_keys;
use crate::{bail, err};

/// The caller has checked that the user manages the table.
pub fn set_row_filter(cx: &mut Cx, table: &Object, definition: &Definition, call: Option<&PolicyCall>) -> Result<()> {
    let filter = call.map(|call| bind(cx, table, definition, call, None)).transpose()?;
    cx.change(Change::SetRowFilter { table: table.id, filter })
}

pub fn set_mask(
    cx: &mut Cx,
    table: &Object,
    definition: &Definition,
    name: &Name,
    call: Option<&PolicyCall>,
) -> Result<()> {
    let column = whole_column(definition, name)?;
    for (generated, text) in
        definition.columns.iter().filter_map(|field| Some((&field.name, field.text(key::GENERATED)?)))
    {
        let is_masked = |key: &ColumnKey| {
            cx.catalog.object(table.id).is_ok_and(|now| {
                now.as_table().is_some_and(|table| table.columns.get(key).is_some_and(|column| column.mask.is_some()))
            })
        };
        if call.is_some()
            && !is_masked(&column_keys(definition)[definition.column(generated)?])
            && Binder::new(&cx.frame).columns_used(text, definition)?.contains(&column)
        {
            let error = err!(
                DependentObjectsStillExist,
                "cannot mask column {name}: generated column {generated} would give it away"
            );
            return Err(error.hint(format!("Mask {generated} first.")));
        }
    }
    let mask = call.map(|call| bind(cx, table, definition, call, Some(column))).transpose()?;
    cx.change(Change::SetMask { table: table.id, column: column_keys(definition).swap_remove(column), mask })
}

/// What is still set on a column that a foreign table has lost can only be taken off.
pub fn release_lost_column(cx: &mut Cx, opened: &Authorized, alter: &AlterColumn) -> Result<bool> {
    let (definition, column) = (opened.table.definition(), ColumnKey(alter.column.last().to_lowercase()));
    let is_lost =
        definition.is_foreign && definition.column(&column.0).is_err() && !column_keys(definition).contains(&column);
    let holds_it = |table: &&Arc<Object>| table.as_table().is_some_and(|table| table.columns.contains_key(&column));
    let Some(table) = opened.object.as_ref().filter(|table| is_lost && holds_it(table)) else { return Ok(false) };
    cx.frame.access().require_manage(table)?;
    match &alter.change {
        ColumnChange::DropMask => cx.change(Change::SetMask { table: table.id, column, mask: None })?,
        ColumnChange::UnsetTags(keys) => {
            super::tags::require_tags(cx, table, keys.iter())?;
            let unset = |key: &String| Change::SetColumnTag {
                table: table.id,
                column: column.clone(),
                key: key.clone(),
                value: None,
            };
            keys.iter().try_for_each(|key| cx.change(unset(key)))?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}

pub fn whole_column(definition: &Definition, name: &Name) -> Result<usize> {
    let [column] = name.parts.as_slice() else {
        return Err(Error::unsupported("a mask, tag or policy argument on a struct field"));
    };
    definition.column(column).map_err(|error| error.at(Some(name.position)))
}

fn bind(cx: &Cx, table: &Object, definition: &Definition, call: &PolicyCall, masked: Option<usize>) -> Result<Binding> {
    let function = policy_function(cx, &call.function)?;
    if reads(cx, &function, table.id, &mut HashSet::new()) {
        bail!(InvalidObjectDefinition, "function {} reads the table that it would protect", call.function);
    }
    let keys = column_keys(definition);
    let argument = |argument: &PolicyArgument| match argument {
        PolicyArgument::Column(name) => Ok(Argument::Column(keys[whole_column(definition, name)?].clone())),
        PolicyArgument::Constant(source) => constant(cx, source).map(Argument::Constant),
    };
    let binding = Binding { function: function.id, args: call.arguments.iter().map(argument).collect::<Result<_>>()? };
    let stored: Vec<_> =
        keys.into_iter().zip(table_scope(definition).columns.iter().map(|column| column.value.clone())).collect();
    let mut binder = Binder::new(&cx.frame);
    let result = binder.call_policy(&binding, masked.map(|column| stored[column].1.clone()), &stored)?;
    match masked {
        Some(column) => binder.cast(result, definition.data_type(column), CastMode::Silent).map(drop)?,
        None => functions::predicate(result).map(drop).map_err(|_| not_boolean())?,
    }
    Ok(binding)
}

pub fn not_boolean() -> Error {
    err!(DatatypeMismatch, "a row filter's function must return BOOLEAN")
}

pub fn policy_function(cx: &Cx, name: &Name) -> Result<Arc<Object>> {
    let function = securable(&cx.frame, ObjectKind::Function, name)?;
    cx.frame.access().require(Privilege::Execute, &function)?;
    Ok(function)
}

pub fn constant(cx: &Cx, source: &Source<Expr>) -> Result<String> {
    Ok(Binder::new(&cx.frame).check_table_expr(source, None, "a policy's argument")?.text)
}

fn reads(cx: &Cx, object: &Object, table: Id, seen: &mut HashSet<Id>) -> bool {
    object.id == table
        || (seen.insert(object.id) && cx.catalog.dependencies(object).any(|used| reads(cx, used, table, seen)))
}

/// Keeps masks, tags and grants with their columns when a table's definition changes. With `by_name`, as in REPLACE, a
/// column is the same one if its name is.
pub fn follow_columns(cx: &mut Cx, table: Id, before: &Definition, after: &Definition, by_name: bool) -> Result<()> {
    let new_keys = column_keys(after);
    let (mut gone, mut moved) = (BTreeSet::new(), BTreeMap::new());
    for (key, column) in column_keys(before).into_iter().zip(&before.columns) {
        let same_key = new_keys.iter().position(|new| *new == key).filter(|_| !by_name);
        match same_key.or_else(|| after.column(&column.name).ok()).map(|index| &new_keys[index]) {
            None => drop(gone.insert(key)),
            Some(new) if *new != key => drop(moved.insert(key, new.clone())),
            Some(_) => {}
        }
    }
    if !gone.is_empty() {
        cx.change(Change::ForgetColumns { table, columns: gone })?;
    }
    if moved.is_empty() { Ok(()) } else { cx.change(Change::RekeyColumns { table, keys: moved }) }
}

/// The masks and the row filter that a new table's statement gives it.
pub fn set_declared(cx: &mut Cx, table: &Object, definition: &Definition, create: &CreateTable) -> Result<()> {
    for column in create.columns.iter().filter(|column| column.mask.is_some()) {
        set_mask(cx, table, definition, &column.name, column.mask.as_ref())?;
    }
    create.clauses.row_filter.iter().try_for_each(|filter| set_row_filter(cx, table, definition, Some(filter)))
}
