//! Function calls, and the syntax that only spells one differently: `POSITION(a IN b)`, `TRIM(BOTH ...)`, `(a, b)`.

use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::Sort;
use tarn_sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments};

use super::{Binder, Scope, any_node, generate, is_aggregate, lambda, named, naming, secret};
use crate::error::{Error, Result};
use crate::functions::{self, Call, Kind, Typed};
use crate::plan::engine::subquery;
use crate::system::pg_catalog;
use crate::{bail, err};

/// Names for the one order that strings have.
const BYTE_ORDER_COLLATIONS: [&str; 5] = ["default", "c", "posix", "ucs_basic", "utf8_binary"];

/// An argument, with its name if it is given as `name => value`.
pub(super) type Argument<'a> = (Option<String>, &'a ast::Expr);

pub(super) fn name_parts(name: &ast::ObjectName) -> Result<Vec<String>> {
    let part = |part: &ast::ObjectNamePart| {
        part.as_ident().map(|name| name.value.clone()).ok_or_else(|| Error::unsupported(part))
    };
    name.0.iter().map(part).collect()
}

pub(super) fn argument(argument: &FunctionArg) -> Result<Argument<'_>> {
    match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Ok((None, value)),
        FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
        | FunctionArg::ExprNamed { name: ast::Expr::Identifier(name), arg: FunctionArgExpr::Expr(value), .. } => {
            Ok((Some(name.value.clone()), value))
        }
        other => bail!(SyntaxError, "{other} cannot be an argument here"),
    }
}

impl Binder {
    pub(super) fn call_like(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        use ast::Expr as Sql;
        let (name, operands): (&str, Vec<&Sql>) = match expr {
            Sql::Function(function) => return self.call(function, scope),
            Sql::Extract { field, expr, .. } => {
                let value = self.expr(expr, scope)?;
                return functions::extract(field.to_string().trim_matches('\''), value, self.context());
            }
            Sql::Tuple(values) | Sql::Struct { values, .. } => {
                let mut members = Vec::new();
                for value in values {
                    match value {
                        Sql::Wildcard(_) => members.extend(self.star(&[], scope)?),
                        Sql::QualifiedWildcard(name, _) => members.extend(self.star(&name_parts(name)?, scope)?),
                        value => members.push(self.struct_member(members.len(), value, scope)?),
                    }
                }
                return functions::named_struct(members);
            }
            Sql::Array(array) => ("array", array.elem.iter().collect()),
            Sql::Position { expr, r#in } => ("position", vec![expr, r#in]),
            Sql::Substring { expr, substring_from: Some(from), substring_for, .. } => {
                ("substring", [expr, from].into_iter().chain(substring_for).map(Box::as_ref).collect())
            }
            Sql::Substring { expr, substring_from: None, substring_for: Some(length), .. } => {
                ("left", vec![expr, length])
            }
            Sql::Overlay { expr, overlay_what, overlay_from, overlay_for } => (
                "overlay",
                [expr, overlay_what, overlay_from].into_iter().chain(overlay_for).map(Box::as_ref).collect(),
            ),
            Sql::Trim { trim_where, trim_what, expr, trim_characters } => {
                let name = match trim_where {
                    Some(ast::TrimWhereField::Leading) => "ltrim",
                    Some(ast::TrimWhereField::Trailing) => "rtrim",
                    Some(ast::TrimWhereField::Both) | None => "trim",
                };
                let mut operands: Vec<_> = trim_what.iter().chain([expr]).map(Box::as_ref).collect();
                // PostgreSQL's functions take the characters last, and Spark's first.
                if self.is_postgres() {
                    operands.reverse();
                }
                (name, operands.into_iter().chain(trim_characters.iter().flatten()).collect())
            }
            Sql::Lambda(_) => bail!(SyntaxError, "a lambda can only be the argument of a function that takes one"),
            Sql::JsonAccess { value, path } => return self.json_access(value, path, scope),
            Sql::Collate { expr, collation } => {
                let name = name_parts(collation)?.pop().unwrap_or_default().to_lowercase();
                if !BYTE_ORDER_COLLATIONS.contains(&name.as_str()) {
                    return Err(Error::unsupported(format_args!("the collation {collation}")));
                }
                return self.expr(expr, scope);
            }
            other => return Err(Error::unsupported(format_args!("the expression {other}"))),
        };
        let arguments = self.exprs(operands, scope)?;
        self.built_in(name, arguments)
    }

    fn struct_member(&mut self, index: usize, member: &ast::Expr, scope: &Scope) -> Result<(String, Typed)> {
        Ok(match member {
            ast::Expr::Named { expr, name } => (name.value.clone(), self.expr(expr, scope)?),
            other => (
                naming::own_name(other, scope)
                    .unwrap_or_else(|| format!("{}{}", if self.is_postgres() { "f" } else { "col" }, index + 1)),
                self.expr(other, scope)?,
            ),
        })
    }

    pub(super) fn built_in(&mut self, name: &str, arguments: Vec<Typed>) -> Result<Typed> {
        if pg_catalog::is_function(name) {
            return self.pg_catalog_call(name, arguments);
        }
        self.seen.identity |= functions::reveals_identity(name);
        let asks_the_session = name.starts_with("current_")
            || name.ends_with("_timestamp") && arguments.is_empty()
            || ["now", "curdate", "getdate", "localtime", "localtimestamp", "timeofday"].contains(&name)
            || name == "age" && arguments.len() == 1;
        self.text.asks_the_session |= asks_the_session;
        if asks_the_session && !functions::reveals_identity(name) {
            self.note_unsteady("it reads the clock or a setting");
        }
        functions::scalar(name, arguments, self.context())
    }

    fn call(&mut self, function: &ast::Function, scope: &Scope) -> Result<Typed> {
        let parts = name_parts(&function.name)?;
        let name = parts.join(".").to_lowercase();
        let name = name.strip_prefix("pg_catalog.").map_or(name.clone(), str::to_owned);
        if let Some(call) = generate::Call::of_function(function).filter(|call| self.generates(call)) {
            let (_, value) = self.generated(&call, scope)?;
            let window = scope.time_window.as_ref().filter(|window| window.call == value.expr);
            return Ok(window.map_or(value, |window| window.column.clone()));
        }
        let list = match (&function.args, &function.parameters) {
            (FunctionArguments::Subquery(query), _) if name == "array" => return self.array_of_subquery(query, scope),
            (FunctionArguments::None, FunctionArguments::None) => None,
            (FunctionArguments::List(list), FunctionArguments::None) => Some(list),
            _ => return Err(Error::unsupported(format_args!("this form of call to {name}"))),
        };
        let arguments = list.map_or(&[][..], |list| &list.args);
        if secret::arguments_of(function).is_some() {
            return Err(secret::misplaced());
        }
        if lambda::has_lambda(arguments) {
            return self.higher_order(&name, arguments, scope);
        }
        // Built-ins come first, so that nobody can redefine `is_member` for another's policy.
        let kind = functions::kind_of(&name).or(pg_catalog::is_function(&name).then_some(Kind::Scalar));
        if matches!(kind, Some(Kind::Aggregate | Kind::Window)) {
            return self.aggregate_call(&name, function, list, scope);
        }
        let has_clauses = list.is_some_and(|list| list.duplicate_treatment.is_some() || !list.clauses.is_empty());
        let is_modified = function.filter.is_some() || function.over.is_some() || function.null_treatment.is_some();
        let routine = if kind.is_none() { Some(self.routine(&function.name)?) } else { None };
        if has_clauses || is_modified || !function.within_group.is_empty() {
            bail!(WrongObjectType, "{name} is not an aggregate or window function");
        }
        if let Some(routine) = routine {
            let arguments = self.routine_arguments(arguments, scope)?;
            return self.call_scalar(&routine, arguments);
        }
        let mut values = Vec::new();
        let mut arguments = arguments;
        // The unit in `timestampadd(DAY, 1, t)` is a keyword, not a column.
        if let ([FunctionArg::Unnamed(FunctionArgExpr::Expr(ast::Expr::Identifier(unit))), rest @ ..], 3) =
            (arguments, arguments.len())
            && ["timestampadd", "timestampdiff", "timediff", "dateadd", "datediff", "date_add", "date_diff"]
                .contains(&name.as_str())
        {
            values.push((String::new(), functions::string(&unit.value)));
            arguments = rest;
        }
        values.extend(self.positional(&name, arguments, scope)?);
        if name == "struct" {
            return functions::named_struct(values);
        }
        if name == "arrays_zip" {
            let named = values.into_iter().enumerate().map(|(index, (name, value))| {
                (
                    if name == format!("col{}", index + 1) && !matches!(value.expr, Expr::Column(_)) {
                        index.to_string()
                    } else {
                        name
                    },
                    value,
                )
            });
            return functions::zip_named(named.collect(), self.context());
        }
        self.built_in(&name, values.into_iter().map(|(_, value)| value).collect())
    }

    /// The arguments of a built-in, with `*` expanded, each under the name that `struct` would give it.
    fn positional(&mut self, function: &str, arguments: &[FunctionArg], scope: &Scope) -> Result<Vec<(String, Typed)>> {
        let (mut values, mut by_name) = (Vec::new(), Vec::new());
        for given in arguments {
            match given {
                FunctionArg::Unnamed(_) if !by_name.is_empty() => return Err(named::positional_after_named()),
                FunctionArg::Unnamed(FunctionArgExpr::Wildcard) => values.extend(self.star(&[], scope)?),
                FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(name)) => {
                    values.extend(self.star(&name_parts(name)?, scope)?)
                }
                _ => match argument(given)? {
                    (None, value) if let Some(key) = self.secret_key(function, values.len(), value)? => {
                        values.push((String::new(), key))
                    }
                    (None, value) => values.push(self.struct_member(values.len(), value, scope)?),
                    (Some(name), value) => by_name.push((name, self.expr(value, scope)?)),
                },
            }
        }
        let rest = named::in_order(function, values.len(), by_name)?;
        Ok(values.into_iter().chain(rest.into_iter().map(|value| (String::new(), value))).collect())
    }

    fn aggregate_call(
        &mut self,
        name: &str,
        function: &ast::Function,
        list: Option<&ast::FunctionArgumentList>,
        scope: &Scope,
    ) -> Result<Typed> {
        let list = list.ok_or_else(|| err!(SyntaxError, "{name} needs parentheses"))?;
        // In `sum(x) AS x ... HAVING sum(x) > 1` the inner name is the column.
        let scope = &Scope { aliases_first: scope.aliases_first && function.over.is_some(), ..scope.clone() };
        let ordered = self.exprs(function.within_group.iter().map(|key| &key.expr), scope)?;
        let mut call = Call {
            distinct: list.duplicate_treatment == Some(ast::DuplicateTreatment::Distinct),
            ignore_nulls: function.null_treatment == Some(ast::NullTreatment::IgnoreNulls),
            order_by: ordered
                .iter()
                .zip(&function.within_group)
                .map(|(value, key)| self.sort_key(value.clone(), key.options))
                .collect(),
            ordered,
            filter: function.filter.as_ref().map(|filter| self.condition(filter, scope, "FILTER")).transpose()?,
            over: function.over.as_ref().map(|over| self.over(over, name, scope)).transpose()?,
        };
        for clause in &list.clauses {
            match clause {
                ast::FunctionArgumentClause::OrderBy(keys) => call.order_by = self.sort_keys(keys, scope)?,
                ast::FunctionArgumentClause::IgnoreOrRespectNulls(nulls) => {
                    call.ignore_nulls = *nulls == ast::NullTreatment::IgnoreNulls
                }
                other => return Err(Error::unsupported(other)),
            }
        }
        let counts_rows = name == "count"
            && !call.distinct
            && matches!(list.args[..], [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)]);
        let arguments = if counts_rows { Vec::new() } else { self.positional(name, &list.args, scope)? };
        let arguments: Vec<_> = arguments.into_iter().map(|(_, value)| value).collect();
        for Typed { expr, .. } in &arguments {
            if any_node(expr, |node| matches!(node, Expr::WindowFunction(_))) {
                bail!(WindowingError, "a window function cannot be an argument of {name}");
            }
            if call.over.is_none() && any_node(expr, is_aggregate) {
                bail!(GroupingError, "aggregate function calls cannot be nested");
            }
        }
        let is_outer = |value: &Typed| any_node(&value.expr, |node| matches!(node, Expr::OuterReferenceColumn(..)));
        let reads_outer = call.over.is_none() && arguments.iter().chain(&call.ordered).any(is_outer);
        let value = functions::aggregate(name, arguments, call, self.context())?;
        if reads_outer && subquery::columns_read(&value.expr).is_empty() {
            self.outer_aggregate(value)
        } else {
            Ok(value)
        }
    }

    pub(super) fn sort_keys(&mut self, keys: &[ast::OrderByExpr], scope: &Scope) -> Result<Vec<Sort>> {
        let values = self.exprs(keys.iter().map(|key| &key.expr), scope)?;
        Ok(values.into_iter().zip(keys).map(|(value, key)| self.sort_key(value, key.options)).collect())
    }

    /// NULL is the smallest value in Spark, and the largest in PostgreSQL.
    pub(super) fn sort_key(&self, value: Typed, options: ast::OrderByOptions) -> Sort {
        let ascending = options.asc.unwrap_or(true);
        functions::sort_value(value, self.context())
            .expr
            .sort(ascending, options.nulls_first.unwrap_or(ascending != self.is_postgres()))
    }
}
