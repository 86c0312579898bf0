//! Adding, dropping, renaming and changing a table's columns. None of it rewrites a file.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, ident};
use tarn_catalog::Change;
use tarn_sql::ast::{AlterColumn, ColumnChange, ColumnPlace, Name, NewColumn};

use super::alter::Alteration;
use super::{Cx, columns, constraints, masks, tags};
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::schema::{Field, key, position_of};
use crate::delta::{Scan, Table};
use crate::error::{Error, Result};
use crate::plan::Authorized;
use crate::system::column_keys;
use crate::types::starts_with;
use crate::{bail, err};

pub fn add(
    cx: &Cx,
    opened: &Authorized,
    alteration: &mut Alteration,
    new: &NewColumn,
    if_not_exists: bool,
) -> Result<()> {
    let name = &new.column.name;
    if new.column.value.is_some() {
        let hint = "Rows that are already there would not get the value. Add the column, then SET DEFAULT and UPDATE.";
        return Err(Error::unsupported("adding a column with a default, generated or identity value").hint(hint));
    }
    if new.column.not_null && !opened.table.snapshot.files().is_empty() {
        let error = err!(NotNullViolation, "column {name} would be NULL in the rows that are already there");
        return Err(error.hint("Add it without NOT NULL, fill it, and then SET NOT NULL."));
    }
    if new.column.not_null {
        alteration.conditions.push(not_null(name));
    }
    let siblings = alteration.draft.fields_at(&name.parts[..name.parts.len() - 1])?;
    match position_of(siblings, name.last()) {
        Some(_) if if_not_exists => cx.inform(format!("column {name} already exists, skipping")),
        Some(_) => return Err(err!(DuplicateColumn, "column {name} already exists").at(Some(name.position))),
        None => place(siblings, columns::field(&cx.frame, &new.column)?, new.place.as_ref())?,
    }
    Ok(())
}

fn place(siblings: &mut Vec<Field>, field: Field, place: Option<&ColumnPlace>) -> Result<()> {
    let index = match place {
        None => siblings.len(),
        Some(ColumnPlace::First) => 0,
        Some(ColumnPlace::After(other)) => {
            1 + position_of(siblings, other.last())
                .ok_or_else(|| err!(UndefinedColumn, "column {other} does not exist"))?
        }
    };
    siblings.insert(index, field);
    Ok(())
}

fn not_null(name: &Name) -> (String, Error) {
    (format!("{name} IS NOT NULL"), err!(NotNullViolation, "column {name} holds NULL in some rows"))
}

pub fn remove(cx: &Cx, opened: &Authorized, draft: &mut Draft, name: &Name, if_exists: bool) -> Result<()> {
    let before = opened.table.definition();
    match draft.field(&name.parts) {
        Err(_) if if_exists => return Ok(()),
        found => drop(found.map_err(|error| error.at(Some(name.position)))?),
    }
    constraints::check_unused(&cx.frame, before, &name.parts, "drop")?;
    let partitions = draft.partition_columns.iter().map(std::slice::from_ref);
    if partitions.chain(draft.clustering_columns.iter().map(Vec::as_slice)).any(|path| starts_with(path, &name.parts)) {
        bail!(DependentObjectsStillExist, "cannot drop column {name}: the table is partitioned or clustered by it");
    }
    // A policy that needs the column is the weightier reason, so it is given first.
    if let (Some(object), [column]) = (&opened.object, name.parts.as_slice()) {
        let columns = [column_keys(before).swap_remove(before.column(column)?)].into();
        cx.catalog.apply(&Change::ForgetColumns { table: object.id, columns })?;
    }
    draft.require_mapping("dropping a column")?;
    draft.follow_in_statistics(&name.parts, None);
    draft.locate(&name.parts).map(|(siblings, index)| drop(siblings.remove(index)))
}

pub fn rename(cx: &Cx, before: &Arc<Definition>, draft: &mut Draft, name: &Name, to: &Name) -> Result<()> {
    to.last().clone_into(&mut draft.field(&name.parts).map_err(|error| error.at(Some(name.position)))?.name);
    draft.require_mapping("renaming a column")?;
    draft.follow_in_statistics(&name.parts, Some(to.last()));
    constraints::check_unused(&cx.frame, before, &name.parts, "rename")?;
    let partitions = draft.partition_columns.iter_mut().map(std::slice::from_mut);
    for path in partitions
        .chain(draft.clustering_columns.iter_mut().map(Vec::as_mut_slice))
        .filter(|path| starts_with(path, &name.parts))
    {
        to.last().clone_into(&mut path[name.parts.len() - 1]);
    }
    Ok(())
}

pub async fn change(cx: &mut Cx, opened: &Authorized, alteration: &mut Alteration, alter: &AlterColumn) -> Result<()> {
    let (name, before, draft) = (&alter.column, opened.table.definition(), &mut alteration.draft);
    if let (ColumnChange::SetType(declared), Err(_)) = (&alter.change, draft.field(&name.parts)) {
        // The elements of an array, or the keys or values of a map.
        return draft.widen(&name.parts, &crate::functions::data_type(declared)?);
    }
    let field = draft.field(&name.parts)?;
    match &alter.change {
        ColumnChange::SetComment(comment) => field.set(key::COMMENT, comment.clone()),
        ColumnChange::DropNotNull => field.nullable = true,
        ColumnChange::SetNotNull => {
            field.nullable = false;
            alteration.conditions.push(not_null(name));
        }
        ColumnChange::SetDefault(_) if name.parts.len() > 1 => {
            return Err(Error::unsupported("a DEFAULT for a struct field"));
        }
        ColumnChange::SetDefault(default) => columns::set_default(&cx.frame, field, default)?,
        ColumnChange::DropDefault => field.set(key::DEFAULT, None::<String>),
        ColumnChange::Move(to) => {
            let (siblings, index) = draft.locate(&name.parts)?;
            let field = siblings.remove(index);
            place(siblings, field, Some(to))?;
        }
        ColumnChange::SetType(declared) => {
            let wanted = columns::typed_field(name.last(), declared)?;
            if let Some(limit) = wanted.max_length().filter(|limit| field.max_length().is_none_or(|was| was > *limit)) {
                let too_long =
                    err!(StringDataRightTruncation, "column {name} holds values longer than {limit} characters");
                alteration.conditions.push((format!("{name} IS NULL OR char_length({name}) <= {limit}"), too_long));
            }
            field.set(key::DECLARED_TYPE, wanted.text(key::DECLARED_TYPE));
            if wanted.data_type.to_arrow()? != field.data_type.to_arrow()? {
                constraints::check_unused(&cx.frame, before, &name.parts, "change the type of")?;
                draft.widen(&name.parts, &wanted.data_type.to_arrow()?)?;
            }
        }
        ColumnChange::SyncIdentity => {
            sync_identity(cx, &opened.table, field).await?;
        }
        ColumnChange::SetMask(call) => masks::set_mask(cx, opened.registered()?, before, name, Some(call))?,
        ColumnChange::DropMask => masks::set_mask(cx, opened.registered()?, before, name, None)?,
        ColumnChange::SetTags(set) => {
            tags::tag_column(cx, opened, name, set.iter().map(|(key, value)| (key, Some(value))).collect())?
        }
        ColumnChange::UnsetTags(keys) => {
            tags::tag_column(cx, opened, name, keys.iter().map(|key| (key, None)).collect())?
        }
    }
    Ok(())
}

/// Moves the numbering past every value that was given by hand.
async fn sync_identity(cx: &Cx, table: &Table, field: &mut Field) -> Result<()> {
    let identity =
        field.identity().ok_or_else(|| err!(WrongObjectType, "column \"{}\" is not an identity column", field.name))?;
    let furthest = if identity.step > 0 { max } else { min }(ident(&field.name));
    let rows = LogicalPlanBuilder::new(
        Scan::of_table(table).recorded_in(&cx.env().trace.reads).into_plan("rows", str::to_owned)?,
    );
    let found = cx.env().runner.collect(&rows.aggregate(Vec::<Expr>::new(), [furthest])?.build()?).await?;
    let ScalarValue::Int64(Some(furthest)) = ScalarValue::try_from_array(found.column(0), 0)? else { return Ok(()) };
    let (start, step) = (i128::from(identity.start), i128::from(identity.step));
    let steps_to = |value: i64| ((i128::from(value) - start) * step.signum() + step.abs() - 1).div_euclid(step.abs());
    let steps = steps_to(furthest).max(identity.last.map_or(-1, steps_to));
    if steps >= 0 {
        let last = i64::try_from(start + steps * step)
            .map_err(|_| err!(NumericValueOutOfRange, "an identity column has run out of numbers"))?;
        field.set(key::IDENTITY_LAST, Some(last));
    }
    Ok(())
}
