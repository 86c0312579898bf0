//! Functions that give many rows: in a select list, in FROM, and in LATERAL VIEW.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{NullHandling, UnnestOptions};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use tarn_sql::Dialect;
use tarn_sql::sqlparser::ast::{self, FunctionArguments, TableFactor};

use super::aggregate::{collect, replace};
use super::call::{argument, name_parts};
use super::expr::position;
use super::select::Outputs;
use super::{Binder, Relation, Scope, any_node, named, values_of};
use crate::error::Result;
use crate::functions::Typed;
use crate::functions::generator::{self, Generator};
use crate::{bail, err};

/// A call of a generator as it is written.
pub(super) struct Call<'a> {
    pub name: String,
    pub arguments: &'a [ast::FunctionArg],
    with_ordinality: bool,
    alias: Option<&'a ast::TableAlias>,
}

impl<'a> Call<'a> {
    fn new(name: &ast::ObjectName, arguments: &'a [ast::FunctionArg]) -> Option<Self> {
        let name = name_parts(name).ok()?.join(".").to_lowercase();
        let name =
            ["pg_catalog.", "information_schema."].iter().find_map(|schema| name.strip_prefix(schema)).unwrap_or(&name);
        generator::names().any(|known| known == name).then(|| Self {
            name: name.to_owned(),
            arguments,
            with_ordinality: false,
            alias: None,
        })
    }

    pub fn in_expr(expr: &'a ast::Expr) -> Option<Self> {
        if let ast::Expr::Function(function) = expr { Self::of_function(function) } else { None }
    }

    pub fn of_function(function: &'a ast::Function) -> Option<Self> {
        let FunctionArguments::List(list) = &function.args else { return None };
        let is_plain = list.clauses.is_empty() && list.duplicate_treatment.is_none();
        Self::new(&function.name, &list.args)
            .filter(|_| is_plain && function.over.is_none() && function.filter.is_none())
    }

    pub fn is_time_window(&self) -> bool {
        ["window", "session_window"].contains(&self.name.as_str())
    }

    pub fn in_from(factor: &'a TableFactor) -> Option<Self> {
        let (call, with_ordinality, alias) = match factor {
            TableFactor::Table { name, args: Some(args), with_ordinality, alias, version: None, .. } => {
                (Self::new(name, &args.args)?, *with_ordinality, alias)
            }
            TableFactor::Function { name, args, with_ordinality, alias, .. } => {
                (Self::new(name, args)?, *with_ordinality, alias)
            }
            _ => return None,
        };
        Some(Self { with_ordinality, alias: alias.as_ref(), ..call })
    }
}

pub(super) fn is_generated(expr: &Expr) -> bool {
    generator::placeholder_rows(expr).is_some()
}

impl Binder {
    pub(super) fn generator(&mut self, call: &Call, scope: &Scope) -> Result<Generator> {
        let (mut values, mut by_name) = (Vec::new(), Vec::new());
        for given in call.arguments {
            let (name, value) = argument(given)?;
            let value = self.expr(value, scope)?;
            if any_node(&value.expr, is_generated) {
                bail!(FeatureNotSupported, "a function that generates rows cannot be an argument of {}", call.name);
            }
            match name {
                Some(name) => by_name.push((name, value)),
                None if by_name.is_empty() => values.push(value),
                None => return Err(named::positional_after_named()),
            }
        }
        values.extend(named::in_order(&call.name, values.len(), by_name)?);
        let mut bound = generator::bind(&call.name, values, self.context())?;
        if call.with_ordinality {
            let numbers = generator::positions(&bound.columns, 1, DataType::Int64);
            bound.columns.push(("ordinality".to_owned(), numbers));
        }
        Ok(bound)
    }

    /// A generator inside an expression, with the names of its columns.
    pub(super) fn generated(&mut self, call: &Call, scope: &Scope) -> Result<(Vec<String>, Typed)> {
        let bound = self.generator(call, scope)?;
        self.count_relation()?;
        // PostgreSQL runs the generators of a select list in step, and Spark one inside the other.
        let serial = if self.is_postgres() || call.is_time_window() { 0 } else { self.relations };
        Ok((bound.columns.iter().map(|(name, _)| name.clone()).collect(), bound.into_placeholder(serial)?))
    }

    /// Makes the rows for the generators in the outputs, which then refer to them.
    pub(super) fn generate(&mut self, mut plan: LogicalPlan, outputs: &mut Outputs) -> Result<LogicalPlan> {
        let calls = collect(outputs, is_generated);
        for together in calls.chunks(if self.is_postgres() { usize::MAX } else { 1 }) {
            let (mut columns, mut is_outer) = (Vec::new(), false);
            for (rows, outer) in together.iter().filter_map(generator::placeholder_rows) {
                columns.push(("generated".to_owned(), Typed::new(rows.clone(), rows.get_type(plan.schema())?)));
                is_outer |= outer;
            }
            let relation = self.unnest(plan, Generator { columns, is_outer })?;
            let values = relation.columns.into_iter().map(|column| column.value.expr);
            let results: Vec<_> = together.iter().cloned().zip(values).collect();
            outputs.exprs().try_for_each(|expr| replace(expr, &results))?;
            plan = relation.plan;
        }
        Ok(plan)
    }

    /// Each row of `input` once for each generated row. The relation names only the new columns.
    pub(super) fn unnest(&mut self, input: LogicalPlan, rows: Generator) -> Result<Relation> {
        let names: Vec<_> = rows.columns.iter().map(|(name, _)| name.clone()).collect();
        let mut exprs: Vec<_> = values_of(&input).into_iter().map(|value| value.expr).collect();
        let (width, mut lists) = (exprs.len(), Vec::new());
        for (name, list) in rows.columns {
            let id = self.fresh_id(&name);
            exprs.push(list.expr.alias(&id));
            lists.push(datafusion::common::Column::new_unqualified(id));
        }
        let nothing = if rows.is_outer { NullHandling::PreserveAndExpandEmpty } else { NullHandling::Drop };
        let unnested = LogicalPlanBuilder::new(super::project(input, exprs)?)
            .unnest_columns_with_options(lists, UnnestOptions::new().with_null_handling(nothing))?
            .build()?;
        let values =
            values_of(&unnested).into_iter().enumerate().map(|(index, value)| match index.checked_sub(width) {
                Some(new) => (names[new].clone(), generator::as_column(value)),
                None => (String::new(), value),
            });
        let mut relation = self.project(unnested.clone(), values.collect())?;
        relation.columns.drain(..width);
        Ok(relation)
    }

    /// A generator in FROM that reads nothing to its left.
    pub(super) fn generated_alone(&mut self, call: &Call, rows: Generator) -> Result<Relation> {
        let one_row = self.tables(&[])?.plan;
        self.generated_table(one_row, call, rows)
    }

    /// A generator in FROM, over the rows to its left. The relation names only its own columns.
    pub(super) fn generated_table(&mut self, input: LogicalPlan, call: &Call, rows: Generator) -> Result<Relation> {
        let is_scalar = rows.columns.len() == 1 + usize::from(call.with_ordinality) && rows.columns[0].0 == call.name;
        let series = self.constant_series(&input, call)?;
        let mut relation = series.map_or_else(|| self.unnest(input, rows), Ok)?;
        let Some(alias) = call.alias else { return Ok(relation.qualified(std::slice::from_ref(&call.name))) };
        if is_scalar {
            relation.columns[0].name.clone_from(&alias.name.value);
        }
        self.aliased(relation, alias)
    }

    /// A long series of integers is streamed, not held as an array.
    fn constant_series(&mut self, input: &LogicalPlan, call: &Call) -> Result<Option<Relation>> {
        if call.name != "generate_series" || call.with_ordinality || !matches!(input, LogicalPlan::EmptyRelation(_)) {
            return Ok(None);
        }
        let mut values = Vec::new();
        for given in call.arguments {
            values.push(self.expr(argument(given)?.1, &Scope::default())?);
        }
        let numbers: Option<Vec<_>> = values.iter().map(Typed::as_integer).collect();
        let (Some(&[start, end, ref step @ ..]), false) =
            (numbers.as_deref(), numbers.iter().flatten().skip(2).any(|step| *step == 0))
        else {
            return Ok(None);
        };
        let series = self.series(start, end, step.first().copied().unwrap_or(1), true)?;
        let is_wide = values.iter().any(|value| value.data_type == DataType::Int64);
        let data_type = if is_wide { DataType::Int64 } else { DataType::Int32 };
        let number = datafusion::logical_expr::cast(series.columns[0].value.expr.clone(), data_type.clone());
        self.project(series.plan, vec![(call.name.clone(), Typed::new(number, data_type))]).map(Some)
    }

    pub(super) fn lateral_view(&mut self, mut input: Relation, view: &ast::LateralView) -> Result<Relation> {
        let misplaced = || {
            err!(WrongObjectType, "LATERAL VIEW takes a generator, such as explode").at(position(&view.lateral_view))
        };
        let call = Call::in_expr(&view.lateral_view).ok_or_else(misplaced)?;
        let mut rows = self.generator(&call, &input.scope())?;
        rows.is_outer |= view.outer;
        let mut generated = self.unnest(input.plan, rows)?.qualified(&name_parts(&view.lateral_view_name)?);
        rename(generated.columns.iter_mut().map(|column| &mut column.name), &view.lateral_col_alias)?;
        input.columns.extend(generated.columns);
        Ok(Relation { plan: generated.plan, columns: input.columns })
    }

    /// Spark's `json_object_keys` gives an array.
    pub(super) fn generates(&self, call: &Call) -> bool {
        self.is_postgres() || call.name != "json_object_keys"
    }

    pub(super) fn is_postgres(&self) -> bool {
        self.context().dialect == Dialect::Postgres
    }
}

pub(super) fn rename<'a>(names: impl ExactSizeIterator<Item = &'a mut String>, aliases: &[ast::Ident]) -> Result<()> {
    if !aliases.is_empty() && aliases.len() != names.len() {
        bail!(InvalidColumnReference, "the generator has {} column(s), but {} are named", names.len(), aliases.len());
    }
    names.zip(aliases).for_each(|(name, alias)| name.clone_from(&alias.value));
    Ok(())
}
