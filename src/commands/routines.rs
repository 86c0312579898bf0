//! CREATE FUNCTION.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use tarn_catalog::{Change, Function, Id, Kind, Namespace, Object, Parameter, Privilege, ReturnColumn, Returns};
use tarn_sql::ast::{self, CreateFunction, CreateMode, FunctionBody};

use super::Cx;
use super::names::{already_exists, destination};
use crate::error::Result;
use crate::functions::{self, CastMode};
use crate::plan::{Binder, Checked, Frame, Signature};
use crate::{bail, err, types};

pub fn create(cx: &mut Cx, create: &CreateFunction) -> Result<()> {
    let name = create.name.last().to_lowercase();
    if create.temporary {
        if create.name.parts.len() > 1 {
            bail!(SyntaxError, "a temporary function's name cannot be qualified");
        }
        match create.mode {
            _ if functions::kind_of(&name).is_some() => bail!(DuplicateFunction, "{name} is a built-in function"),
            CreateMode::Create if cx.staged.temporary.functions.contains_key(&name) => {
                bail!(DuplicateFunction, "temporary function {name} already exists")
            }
            CreateMode::IfNotExists if cx.staged.temporary.functions.contains_key(&name) => return Ok(()),
            _ => {}
        }
        let function = define(&cx.frame, create, None)?;
        cx.staged.temporary.functions.insert(name, Arc::new(function));
        return Ok(());
    }
    let (schema, name, existing) = destination(&cx.frame, Namespace::Function, &create.name)?;
    if let Some(existing) = existing.as_ref().filter(|_| create.mode == CreateMode::OrReplace) {
        cx.frame.access().require_owner(existing)?;
        let kind = Box::new(Kind::Function(define(&cx.frame, create, Some(existing.id))?));
        cx.change(Change::Redefine { id: existing.id, kind })?;
        return cx.change(Change::SetComment { id: existing.id, comment: create.comment.clone() });
    }
    cx.frame.access().require(Privilege::CreateFunction, &schema)?;
    if let Some(existing) = existing {
        return already_exists(cx, create.mode == CreateMode::IfNotExists, &existing);
    }
    if functions::kind_of(&name).is_some() {
        cx.inform(format!("{name} is also a built-in function, so call this one by its qualified name"));
    }
    let kind = Kind::Function(define(&cx.frame, create, None)?);
    cx.change(Change::Create(Box::new(Object {
        comment: create.comment.clone(),
        ..cx.new_object(schema.id, &name, kind)
    })))
}

fn define(frame: &Frame, create: &CreateFunction, replaces: Option<Id>) -> Result<Function> {
    let (mut signature, mut parameters) = (Signature { name: create.name.last(), parameters: Vec::new() }, Vec::new());
    let mut seen = HashSet::new();
    let binder = || Binder::new(frame).replacing(replaces);
    for parameter in &create.parameters {
        let (name, data_type) = (parameter.name.last().to_owned(), functions::data_type(&parameter.data_type)?);
        if !seen.insert(name.to_lowercase()) {
            return Err(err!(InvalidFunctionDefinition, "parameter {name} is declared more than once")
                .at(Some(parameter.name.position)));
        }
        let default = parameter.default.as_ref().map(|default| {
            let checked = binder().check_body(default, &Signature { name: "", parameters: Vec::new() })?;
            binder().cast(checked.bound, &data_type, CastMode::Assignment).map(|_| checked.text)
        });
        parameters.push(Parameter {
            name: name.clone(),
            data_type: types::sql_spelling(&data_type),
            default: default.transpose()?,
            comment: parameter.comment.clone(),
        });
        signature.parameters.push((name, data_type));
    }
    let returned = |value: functions::Typed, declared: Option<&tarn_sql::sqlparser::ast::DataType>| {
        let data_type: DataType = declared.map_or(Ok(value.data_type.clone()), functions::data_type)?;
        binder().cast(value, &data_type, CastMode::Assignment).map(|_| types::sql_spelling(&data_type))
    };
    let Checked { bound: returns, text, references, uses_temporary, .. } = match &create.body {
        FunctionBody::Scalar { returns, expr } => binder()
            .check_body(expr, &signature)?
            .try_map(|value| Ok(Returns::Scalar(returned(value, returns.as_ref())?)))?,
        FunctionBody::Table { columns, query } => binder().check_query(query, Some(&signature))?.try_map(|rows| {
            if !columns.is_empty() && columns.len() != rows.columns.len() {
                bail!(
                    InvalidFunctionDefinition,
                    "the function declares {} column(s), and its query has {}",
                    columns.len(),
                    rows.columns.len()
                );
            }
            let column = |(index, column): (usize, crate::plan::Column)| {
                let declared: Option<&ast::Parameter> = columns.get(index);
                Ok(ReturnColumn {
                    name: declared.map_or(column.name, |declared| declared.name.last().to_owned()),
                    data_type: returned(column.value, declared.map(|declared| &declared.data_type))?,
                    comment: declared.and_then(|declared| declared.comment.clone()),
                })
            };
            rows.columns.into_iter().enumerate().map(column).collect::<Result<_>>().map(Returns::Table)
        })?,
    };
    if uses_temporary && !create.temporary {
        bail!(InvalidFunctionDefinition, "a permanent function cannot use a temporary view or function");
    }
    if create.reads_data == Some(false)
        && references.iter().any(|used| matches!(used, tarn_catalog::Reference::Relation(_)))
    {
        bail!(InvalidFunctionDefinition, "the function says CONTAINS SQL, but reads a table");
    }
    Ok(Function { parameters, returns, definition: frame.definition(text), depends_on: references })
}
