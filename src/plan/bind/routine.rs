//! SQL functions. A call is replaced by the body, bound with the owner's rights and the arguments in scope.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;
use tarn_catalog::{Function, Namespace, Object, Privilege, Returns};
use tarn_sql::sqlparser::ast;

use super::call::{argument, name_parts};
use super::{Binder, Column, Relation, Scope, for_each_node};
use crate::error::{Condition, Error, Result};
use crate::functions::{self, CastMode, Typed};
use crate::types::same_name;
use crate::{bail, err};

pub(super) struct Routine {
    name: String,
    function: Arc<Function>,
    /// `None` for a temporary function.
    object: Option<Arc<Object>>,
}

type Arguments = Vec<(Option<String>, Typed)>;

/// A function's name and its parameters' names and types, to check a body against.
pub struct Signature<'a> {
    pub name: &'a str,
    pub parameters: Vec<(String, DataType)>,
}

impl Signature<'_> {
    pub(super) fn scope(&self, values: Vec<Typed>) -> Scope {
        let qualifier: Arc<[String]> = Arc::new([self.name.to_owned()]);
        let column = |((name, _), value): (&(String, DataType), Typed)| Column {
            qualifier: Arc::clone(&qualifier),
            ..Column::new(name.clone(), value)
        };
        Scope { holds_parameters: true, ..Scope::new(self.parameters.iter().zip(values).map(column).collect()) }
    }
}

/// Reads a type as the catalog stores it.
pub fn stored_type(text: &str) -> Result<DataType> {
    functions::data_type(&tarn_sql::parse_data_type(text, &tarn_sql::Syntax::spark())?)
}

impl Binder {
    pub(super) fn routine(&mut self, name: &ast::ObjectName) -> Result<Routine> {
        let parts = name_parts(name)?;
        let spelt = parts.join(".").to_lowercase();
        if let Some(function) =
            self.frame.env.temporary.functions.get(&spelt).filter(|_| self.frame.sees_temporary && parts.len() == 1)
        {
            self.text.uses_temporary = true;
            return Ok(Routine { name: spelt, function: Arc::clone(function), object: None });
        }
        let object = self.frame.find(Namespace::Function, &parts).map_err(|error| match error.condition {
            // A mistyped built-in is likelier than a function in a schema that is missing or closed.
            Condition::UndefinedFunction | Condition::InvalidSchemaName | Condition::InsufficientPrivilege
                if parts.len() == 1 || spelt.starts_with("pg_catalog.") =>
            {
                no_such_function(&spelt)
            }
            _ => error,
        })?;
        self.frame.access().require(Privilege::Execute, &object)?;
        self.note_reference(name, &object);
        Routine::of(object)
    }

    pub(super) fn routine_arguments(&mut self, given: &[ast::FunctionArg], scope: &Scope) -> Result<Arguments> {
        given
            .iter()
            .map(|given| argument(given).and_then(|(name, value)| Ok((name, self.expr(value, scope)?))))
            .collect()
    }

    pub(super) fn call_scalar(&mut self, routine: &Routine, arguments: Arguments) -> Result<Typed> {
        let was_privileged = self.seen.privileged_data;
        let value = self.inline(routine, arguments, CastMode::Assignment)?;
        if self.seen.privileged_data && !was_privileged {
            self.frame.env.trace.guard();
        }
        Ok(value)
    }

    pub(super) fn call_as_policy(&mut self, function: &Arc<Object>, arguments: Vec<Typed>) -> Result<Typed> {
        self.inline(
            &Routine::of(Arc::clone(function))?,
            arguments.into_iter().map(|value| (None, value)).collect(),
            CastMode::Silent,
        )
    }

    fn inline(&mut self, routine: &Routine, arguments: Arguments, mode: CastMode) -> Result<Typed> {
        let Returns::Scalar(returns) = &routine.function.returns else {
            return Err(err!(WrongObjectType, "{} is a table function", routine.name).hint("Call it in FROM."));
        };
        let scope = self.parameters(routine, arguments, mode)?;
        let value = self.inside(
            &routine.function.definition,
            routine.object.as_deref(),
            tarn_sql::parse_expr,
            |binder, body| {
                let value = binder.expr(body, &scope)?;
                binder.cast(value, &stored_type(returns)?, mode)
            },
        )?;
        for parameter in scope.columns.iter().filter(|parameter| parameter.value.expr.is_volatile()) {
            let mut uses = 0;
            for_each_node(&value.expr, |node| uses += usize::from(*node == parameter.value.expr));
            if uses > 1 {
                let refusal = Error::unsupported(format_args!(
                    "a random argument for a parameter that {} uses twice",
                    routine.name
                ));
                return Err(refusal.hint("Compute it in a subquery first."));
            }
        }
        Ok(value)
    }

    pub(super) fn call_table(&mut self, routine: &Routine, arguments: Arguments) -> Result<Relation> {
        let Returns::Table(returns) = &routine.function.returns else {
            bail!(WrongObjectType, "{} is not a table function", routine.name)
        };
        let scope = self.parameters(routine, arguments, CastMode::Assignment)?;
        self.sealed(|binder| {
            binder.inside(
                &routine.function.definition,
                routine.object.as_deref(),
                tarn_sql::parse_query,
                |binder, body| {
                    binder.text.outer.push(scope);
                    let rows = binder.query(body)?;
                    if rows.columns.len() != returns.len() {
                        bail!(
                            InvalidFunctionDefinition,
                            "the body returns {} column(s), and the function declares {}",
                            rows.columns.len(),
                            returns.len()
                        );
                    }
                    let declared = returns.iter().zip(rows.columns).map(|(declared, column)| {
                        Ok((
                            declared.name.clone(),
                            binder.cast(column.value, &stored_type(&declared.data_type)?, CastMode::Assignment)?,
                        ))
                    });
                    let values = declared.collect::<Result<_>>()?;
                    binder.project(rows.plan, values)
                },
            )
        })
    }

    /// Matches arguments to parameters by position and name, fills in defaults, and casts.
    fn parameters(&mut self, routine: &Routine, arguments: Arguments, mode: CastMode) -> Result<Scope> {
        self.count_relation()?;
        let Routine { name, function, object } = routine;
        let mut given: Vec<Option<Typed>> = vec![None; function.parameters.len()];
        for (position, (label, value)) in arguments.into_iter().enumerate() {
            let index = label.as_ref().map_or(Some(position), |label| {
                function.parameters.iter().position(|known| same_name(&known.name, label))
            });
            match index.and_then(|index| given.get_mut(index)).filter(|slot| slot.is_none()) {
                Some(slot) => *slot = Some(value),
                None if label.is_some() => bail!(
                    UndefinedFunction,
                    "{name} has no parameter {}, or it is given twice",
                    label.unwrap_or_default()
                ),
                None => bail!(UndefinedFunction, "{name} takes at most {} argument(s)", given.len()),
            }
        }
        let (mut signature, mut values) = (Signature { name, parameters: Vec::new() }, Vec::new());
        for (parameter, value) in function.parameters.iter().zip(given) {
            let value = match (value, &parameter.default) {
                (Some(value), _) => value,
                (None, Some(default)) => {
                    let definition = tarn_catalog::Definition { text: default.clone(), ..function.definition.clone() };
                    self.inside(&definition, object.as_deref(), tarn_sql::parse_expr, |binder, default| {
                        binder.expr(default, &Scope::default())
                    })?
                }
                (None, None) => bail!(UndefinedFunction, "{name} needs a value for its parameter {}", parameter.name),
            };
            let data_type = stored_type(&parameter.data_type)?;
            values.push(self.cast(value, &data_type, mode)?);
            signature.parameters.push((parameter.name.clone(), data_type));
        }
        Ok(signature.scope(values))
    }

    /// For columns that reach a function's body without having been named.
    pub(super) fn note_types(&mut self, values: &[Typed]) {
        for value in values {
            if let Expr::Column(column) = &value.expr {
                self.read_types.insert(column.name.clone(), value.data_type.clone());
            }
        }
    }
}

impl Routine {
    fn of(object: Arc<Object>) -> Result<Self> {
        let function =
            object.as_function().ok_or_else(|| err!(WrongObjectType, "{} is not a function", object.name))?;
        Ok(Self { name: object.name.clone(), function: Arc::new(function.clone()), object: Some(object) })
    }
}

fn no_such_function(name: &str) -> Error {
    let error = err!(UndefinedFunction, "function {name} does not exist");
    let nearest = functions::names().into_iter().map(|known| (strsim::damerau_levenshtein(known, name), known)).min();
    match nearest.filter(|(distance, _)| *distance <= name.len() / 4) {
        Some((_, known)) => error.hint(format!("Did you mean {known}?")),
        None => error,
    }
}
