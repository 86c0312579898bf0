//! Functions in FROM: `range`, `table_changes`, `read_files`, `read_kafka`, `event_log`, and SQL table functions.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use datafusion::datasource::provider_as_source;
use datafusion::functions_table::generate_series::{GenSeriesArgs, GenerateSeriesTable};
use datafusion::logical_expr::LogicalPlanBuilder;
use tarn_catalog::{Namespace, Object};
use tarn_sql::sqlparser::ast;

use super::call::{Argument, argument, name_parts};
use super::{Binder, Relation, Scope, block_on};
use crate::delta::change_feed::{Bound, Feed};
use crate::error::{Condition, Result};
use crate::functions::{self, CastMode, Kind, Typed};
use crate::plan::files::Reading;
use crate::plan::tables::{Authorized, Located, Need};
use crate::system::{self, pg_catalog};
use crate::{bail, err, types};

impl Binder {
    pub(super) fn table_function(&mut self, name: &ast::ObjectName, given: &[ast::FunctionArg]) -> Result<Relation> {
        let parts = name_parts(name)?;
        let arguments: Vec<_> = given.iter().map(argument).collect::<Result<_>>()?;
        let relation = match parts.join(".").to_lowercase().as_str() {
            "range" => self.range(&arguments),
            "table_changes" => self.table_changes(&arguments, false),
            "table_changes_by_path" => self.table_changes(&arguments, true),
            "read_files" => {
                let (path, options) = self.path_and_options(&arguments)?;
                self.files_at(&path, Reading::new(options)?)
            }
            "cloud_files" => self.cloud_files(&arguments),
            "read_kafka" => self.read_kafka(&arguments, false),
            "event_log" => self.event_log(&arguments),
            other if let Some(relation) = self.pg_catalog_table_function(other) => relation,
            _ => {
                let routine = self.routine(name)?;
                let arguments = self.routine_arguments(given, &Scope::default())?;
                self.call_table(&routine, arguments)
            }
        };
        Ok(relation?.qualified(&parts))
    }

    /// A scalar function gives one row, whose column is named as the relation is.
    pub(super) fn scalar_table(
        &mut self,
        name: &ast::ObjectName,
        given: &[ast::FunctionArg],
        alias: Option<&ast::TableAlias>,
    ) -> Result<Relation> {
        let function = built_in_name(name).unwrap_or_default();
        let arguments: Vec<_> = given.iter().map(argument).collect::<Result<_>>()?;
        let arguments = self.exprs(positional(&function, &arguments)?, &Scope::default())?;
        let value = self.built_in(&function, arguments)?;
        let column = alias.map_or(function.clone(), |alias| alias.name.value.clone());
        Ok(self.project(LogicalPlanBuilder::empty(true).build()?, vec![(column, value)])?.qualified(&[function]))
    }

    fn range(&mut self, arguments: &[Argument]) -> Result<Relation> {
        let mut numbers = Vec::new();
        for value in positional("range", arguments)? {
            numbers.push(match self.constant(value, Some(&DataType::Int64))? {
                ScalarValue::Int64(Some(number)) => number,
                _ if self.is_describing() => 1,
                _ => bail!(NullValueNotAllowed, "an argument of range cannot be NULL"),
            });
        }
        // A fourth argument is Spark's number of partitions, which changes no result.
        let (start, end, step) = match numbers[..] {
            [end] => (0, end, 1),
            [start, end] => (start, end, 1),
            [_, _, 0] | [_, _, 0, _] => bail!(InvalidParameterValue, "the step of range cannot be zero"),
            [start, end, step] | [start, end, step, _] => (start, end, step),
            _ => bail!(UndefinedFunction, "range takes (end) or (start, end[, step])"),
        };
        self.series(start, end, step, false)
    }

    pub(super) fn series(&mut self, start: i64, end: i64, step: i64, include_end: bool) -> Result<Relation> {
        self.source(|rename| {
            let field = Field::new(rename("id"), DataType::Int64, false);
            let series = GenSeriesArgs::Int64Args { start, end, step, include_end, name: "range" };
            let table = GenerateSeriesTable::new(Schema::new(vec![field]).into(), series);
            Ok(LogicalPlanBuilder::scan("range", provider_as_source(Arc::new(table)), None)?.build()?)
        })
    }

    fn table_changes(&mut self, arguments: &[Argument], by_path: bool) -> Result<Relation> {
        let (table, start, end) = match positional("table_changes", arguments)?[..] {
            [table, start] => (table, start, None),
            [table, start, end] => (table, start, Some(end)),
            _ => bail!(UndefinedFunction, "table_changes takes a table's name, a start and perhaps an end"),
        };
        let opened = self.fed_table(table, by_path)?;
        let start = self.feed_bound(start, 999)?;
        let end = end.map(|end| self.feed_bound(end, 0)).transpose()?.flatten();
        let feed = match start {
            Some(start) => block_on(Feed::open(&opened.table, start, end))?,
            None if self.is_describing() => Feed::empty(&opened.table),
            None => bail!(NullValueNotAllowed, "the start of table_changes cannot be NULL"),
        };
        // With no column to find it by, it is a table whose changes cannot stand in for it.
        self.note_table(&opened.table, String::new());
        Ok(self.changes(&opened, feed)?.0)
    }

    /// The table that the first argument of `table_changes` names.
    pub(super) fn fed_table(&mut self, argument: &ast::Expr, by_path: bool) -> Result<Authorized> {
        let name = self.text_argument(argument)?;
        let located = if by_path { self.frame.locate_path(&name)? } else { self.locate(&table_name(&name)?)? };
        if let Located::Object(object) = &located {
            self.text.references.insert(self.frame.env.catalog.reference(object));
        }
        let opened = block_on(self.frame.open(located, Need::Read, &name))?;
        if opened.table.remote.is_none() {
            opened.table.require_log("table_changes")?;
        }
        Ok(opened)
    }

    /// Its messages may quote any row that was read, so it is for the owner alone.
    fn event_log(&mut self, arguments: &[Argument]) -> Result<Relation> {
        let catalog = self.frame.env.catalog.clone();
        let subject = match arguments {
            [(Some(label), table)] if label == "table" => {
                let name = self.text_argument(table)?;
                let table = self.frame.find(Namespace::Relation, &table_name(&name)?)?;
                self.frame.access().require_owner(&table)?;
                if table.derivation().is_none() {
                    bail!(WrongObjectType, "{name} is not a streaming table or a materialized view");
                }
                catalog.pipeline_of(&table).cloned().unwrap_or(table)
            }
            [(None, pipeline)] => {
                let name = self.text_argument(pipeline)?;
                let has_the_id = |it: &&Arc<Object>| it.as_pipeline().is_some() && it.id.to_string() == name;
                match catalog.objects().find(has_the_id).filter(|it| self.frame.access().can_see(it)) {
                    Some(pipeline) => Arc::clone(pipeline),
                    None => self.frame.find(Namespace::Pipeline, &table_name(&name)?)?,
                }
            }
            _ => bail!(UndefinedFunction, "event_log takes TABLE(name), or a pipeline's name or id"),
        };
        self.frame.access().require_owner(&subject)?;
        self.seen.privileged_data |= self.frame.rights.id != self.frame.env.user.id;
        self.note_unsteady("it reads an event log");
        let events = system::event_log(&self.frame.env.services.records, &subject)?;
        self.source(|rename| events.into_plan("event_log", rename))
    }

    /// A number is a version, and anything else a time. Commits are timed in milliseconds, so `round_up` is added first.
    pub(super) fn feed_bound(&mut self, bound: &ast::Expr, round_up: i64) -> Result<Option<Bound>> {
        let is_parameter =
            matches!(bound, ast::Expr::Value(value) if matches!(value.value, ast::Value::Placeholder(_)));
        let value =
            Typed::literal(self.constant(bound, (is_parameter && self.is_describing()).then_some(&types::STRING))?);
        // Drivers send a version as text when they do not know its type.
        if let Some(version) = value.as_integer().or_else(|| value.as_text()?.parse().ok().filter(|_| is_parameter)) {
            return Ok(Some(Bound::Version(version)));
        }
        Ok(match self.evaluate(self.cast(value, &types::timestamp(), CastMode::Assignment)?)? {
            ScalarValue::TimestampMicrosecond(Some(micros), _) => {
                Some(Bound::Millis(micros.saturating_add(round_up).div_euclid(1000)))
            }
            _ => None,
        })
    }

    /// The arguments of `read_files`.
    pub(super) fn path_and_options(&mut self, arguments: &[Argument]) -> Result<(String, Vec<(String, String)>)> {
        let [(None, path), options @ ..] = arguments else {
            bail!(UndefinedFunction, "read_files takes a path, and then named options")
        };
        let path = self.text_argument(path)?;
        let mut named = Vec::new();
        for (name, value) in options {
            let name = name.as_ref().ok_or_else(|| {
                err!(UndefinedFunction, "the options of read_files must be named, as in format => 'csv'")
            })?;
            named.push((name.clone(), self.text_argument(value)?));
        }
        Ok((path, named))
    }

    pub(super) fn text_argument(&mut self, argument: &ast::Expr) -> Result<String> {
        let value = self.constant(argument, Some(&types::STRING)).map_err(|error| match error.condition {
            Condition::UndefinedColumn => error.hint("Put it in quotes: it is a string."),
            _ => error,
        })?;
        let text = value.try_as_str().flatten().map(str::to_owned);
        text.ok_or_else(|| {
            err!(NullValueNotAllowed, "this argument decides the result's columns, so it cannot be NULL or a parameter")
        })
    }
}

fn built_in_name(name: &ast::ObjectName) -> Option<String> {
    let name = name_parts(name).ok()?.join(".").to_lowercase();
    Some(name.strip_prefix("pg_catalog.").unwrap_or(&name).to_owned())
}

/// Whether a name is that of a built-in function with one value.
pub(super) fn is_scalar(name: &ast::ObjectName) -> bool {
    built_in_name(name)
        .is_some_and(|name| functions::kind_of(&name) == Some(Kind::Scalar) || pg_catalog::is_function(&name))
}

pub(super) fn positional<'a>(function: &str, arguments: &[Argument<'a>]) -> Result<Vec<&'a ast::Expr>> {
    if arguments.iter().any(|(name, _)| name.is_some()) {
        bail!(UndefinedFunction, "{function} takes no named arguments");
    }
    Ok(arguments.iter().map(|(_, value)| *value).collect())
}

fn table_name(text: &str) -> Result<Vec<String>> {
    let syntax = tarn_sql::Syntax { double_quotes: tarn_sql::DoubleQuotes::Identifiers, ..tarn_sql::Syntax::spark() };
    tarn_sql::parse_name(text, &syntax)
        .map(|name| name.parts)
        .map_err(|_| err!(InvalidName, "'{text}' is not a table's name"))
}
