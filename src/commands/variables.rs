//! A session's variables.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlanBuilder;
use tarn_sql::ast::{DeclareVariable, Name, SetVariables};
use tarn_sql::is_default;

use super::Cx;
use crate::error::Result;
use crate::functions::{self, CastMode, Typed};
use crate::plan::{Binder, Frame, Temporary, Variable};
use crate::{bail, err};

fn key(name: &Name) -> Result<String> {
    match Variable::name_in(&name.parts) {
        Some((key, [])) => Ok(key),
        _ => Err(err!(InvalidName, "a variable's name can be qualified only by session").at(Some(name.position))),
    }
}

fn existing<'a>(temporary: &'a mut Temporary, name: &Name) -> Result<&'a mut Variable> {
    let missing =
        || err!(UndefinedObject, "variable {name} does not exist").hint("DECLARE it first.").at(Some(name.position));
    temporary.variables.get_mut(&key(name)?).ok_or_else(missing)
}

pub fn declare(cx: &mut Cx, statement: &DeclareVariable) -> Result<()> {
    let data_type = statement.data_type.as_ref().map(functions::data_type).transpose()?;
    let value = match &statement.default {
        Some(default) => Binder::new(&cx.frame).constant(default, data_type.as_ref())?,
        None => data_type.as_ref().map_or(Ok(ScalarValue::Null), ScalarValue::try_new_null)?,
    };
    for name in &statement.names {
        let variable = Variable { value: value.clone(), default: statement.default.clone().map(Arc::new) };
        if cx.staged.temporary.variables.insert(key(name)?, variable).is_some() && !statement.or_replace {
            bail!(DuplicateObject, "variable {name} already exists");
        }
    }
    Ok(())
}

pub async fn set(cx: &mut Cx, statement: &SetVariables) -> Result<()> {
    let mut binder = Binder::new(&cx.frame);
    match statement {
        SetVariables::Each(assignments) => {
            for (name, given) in assignments {
                let variable = existing(&mut cx.staged.temporary, name)?;
                let data_type = variable.value.data_type();
                variable.value = match if is_default(given) { variable.default.as_deref() } else { Some(given) } {
                    Some(value) => binder.constant(value, Some(&data_type))?,
                    None => ScalarValue::try_new_null(&data_type)?,
                };
            }
            Ok(())
        }
        SetVariables::Row(names, query) => {
            let rows = binder.query(query)?.plan;
            let plan = binder.finish(LogicalPlanBuilder::new(rows).limit(0, Some(2))?.build()?)?;
            let row = cx.env().runner.collect(&plan).await?;
            assign_row(&cx.frame, &mut cx.staged.temporary, names, &row)
        }
    }
}

/// Gives each variable its column of the only row, or NULL if there is none.
pub fn assign_row(frame: &Frame, temporary: &mut Temporary, names: &[Name], row: &RecordBatch) -> Result<()> {
    if row.num_columns() != names.len() {
        bail!(SyntaxError, "the query gives {} column(s) for {} variable(s)", row.num_columns(), names.len());
    }
    if row.num_rows() > 1 {
        bail!(CardinalityViolation, "more than one row returned by a query that sets variables");
    }
    let binder = Binder::new(frame);
    for (name, column) in names.iter().zip(row.columns()) {
        let variable = existing(temporary, name)?;
        let value = if column.is_empty() { ScalarValue::Null } else { ScalarValue::try_from_array(column, 0)? };
        variable.value = binder.evaluate(binder.cast(
            Typed::literal(value),
            &variable.value.data_type(),
            CastMode::Assignment,
        )?)?;
    }
    Ok(())
}

pub fn drop_variable(cx: &mut Cx, name: &Name, if_exists: bool) -> Result<()> {
    let found = existing(&mut cx.staged.temporary, name).map(drop);
    super::names::if_exists(cx, if_exists, found)?;
    cx.staged.temporary.variables.remove(&key(name)?);
    Ok(())
}
