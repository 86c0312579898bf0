//! The items of a FROM clause: what each name stands for, and at which version.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlan;
use tarn_catalog::{Kind, Object};
use tarn_sql::ast::AsOf;
use tarn_sql::sqlparser::ast::{self, TableFactor, TableVersion};

use super::call::name_parts;
use super::expr::position;
use super::generate::Call;
use super::table_function::is_scalar;
use super::{Binder, Relation, Scope, block_on};
use crate::error::{Error, Result};
use crate::plan::engine::mark::{Mark, marked};
use crate::plan::engine::subquery;
use crate::plan::tables::{Authorized, Located, Need};
use crate::system;
use crate::{bail, err, types};

/// What a SELECT asks of the items of its FROM clause.
#[derive(Default)]
pub(super) struct Wanted {
    /// The relations that its hints name.
    broadcast: Vec<String>,
    /// Whether it takes no column but by its name.
    only_named_columns: bool,
}

impl Wanted {
    pub fn by(select: &ast::Select) -> Self {
        let has_star = select.projection.iter().any(|item| matches!(item, ast::SelectItem::Wildcard(_)));
        Self { broadcast: tarn_sql::broadcast_relations(select), only_named_columns: !has_star }
    }
}

impl Binder {
    pub fn table_factor(&mut self, factor: &TableFactor) -> Result<Relation> {
        self.count_relation()?;
        let stream = tarn_sql::stream_options(factor);
        if let Some(call) = Call::in_from(factor).filter(|_| stream.is_none()) {
            let generated = self.generator(&call, &Scope::default()).and_then(|rows| self.generated_alone(&call, rows));
            return generated.map_err(|error| error.at(position(factor)));
        }
        let (relation, alias) = match factor {
            _ if let Some(clause) = tarn_sql::watermark_of(factor) => (self.watermark(&clause), clause.alias),
            TableFactor::Table { name, alias, args, version, .. } if let Some(options) = stream => match version {
                Some(_) => {
                    (Err(Error::unsupported("a version of a STREAM").hint("Use WITH (startingVersion n).")), alias)
                }
                None => (self.stream(name, args.as_ref().map(|given| given.args.as_slice()), options), alias),
            },
            TableFactor::Table {
                name,
                alias,
                args,
                version,
                with_hints,
                with_ordinality: false,
                partitions,
                json_path: None,
                index_hints,
                sample,
                ..
            } if with_hints.is_empty() && partitions.is_empty() && index_hints.is_empty() => {
                let relation = match (tarn_sql::embedded_index(factor), args, version) {
                    (Some(index), _, None) => self.embedded(index),
                    (None, Some(arguments), None) if is_scalar(name) => {
                        self.scalar_table(name, &arguments.args, alias.as_ref())
                    }
                    (None, Some(arguments), None) => self.table_function(name, &arguments.args),
                    (None, None, version) => self.named(name, version.as_ref(), alias.as_ref(), sample.is_some()),
                    _ => Err(no_versions(name)),
                };
                (relation, alias)
            }
            TableFactor::Derived { subquery, alias, .. } => (self.query(subquery), alias),
            TableFactor::NestedJoin { table_with_joins, alias } => {
                // Its alias can rename columns by their places, or stand for its whole row.
                let wanted = self.text.from.only_named_columns;
                self.text.from.only_named_columns &= alias.is_none();
                let joined = self.tables(std::slice::from_ref(table_with_joins));
                self.text.from.only_named_columns = wanted;
                (joined, alias)
            }
            TableFactor::Function { name, args, with_ordinality: false, alias, .. } => {
                (self.table_function(name, args), alias)
            }
            TableFactor::Pivot {
                table,
                aggregate_functions,
                value_column,
                value_source: ast::PivotValueSource::List(values),
                alias,
                ..
            } => {
                let input = self.table_factor(table)?;
                (self.pivot(input, aggregate_functions, value_column, values), alias)
            }
            TableFactor::Unpivot { table, value, name, columns, null_inclusion, alias } => {
                let (input, keeps_nulls) =
                    (self.table_factor(table)?, *null_inclusion == Some(ast::NullInclusion::IncludeNulls));
                (self.unpivot(input, (name, value), columns, keeps_nulls), alias)
            }
            other => (Err(Error::unsupported(format_args!("{other} in FROM"))), &None),
        };
        let relation = match factor {
            TableFactor::Table { sample: Some(sample), .. } | TableFactor::Derived { sample: Some(sample), .. } => {
                relation.and_then(|relation| self.sample(relation, sample))
            }
            _ => relation,
        };
        let relation =
            relation.map_err(|error| if error.position.is_some() { error } else { error.at(position(factor)) })?;
        alias.iter().try_fold(relation, |relation, alias| self.aliased(relation, alias)).map(|it| self.hinted(it))
    }

    fn hinted(&self, relation: Relation) -> Relation {
        let name = relation.columns.first().and_then(|column| column.qualifier.last());
        let is_named = name.is_some_and(|name| self.text.from.broadcast.iter().any(|it| types::same_name(it, name)));
        if !is_named || !subquery::of(relation.plan.clone()).outer_ref_columns.is_empty() {
            return relation;
        }
        Relation { plan: marked(relation.plan, Mark::Broadcast), ..relation }
    }

    fn embedded(&mut self, index: usize) -> Result<Relation> {
        if let Some(rows) = self.ready.get(&index).cloned() {
            return self.rows(&rows);
        }
        self.note_unsteady("it reads the result of a statement");
        let statement =
            self.frame.embedded.get(index).ok_or_else(|| err!(Internal, "an embedded statement is missing"))?;
        let rows = block_on((self.frame.env.services.inspector)(&self.frame, statement))?;
        // What it shows was decided by this frame's rights, which inside a view are not the caller's.
        self.seen.privileged_data |= self.frame.rights.id != self.frame.env.user.id;
        self.rows(&rows)
    }

    fn named(
        &mut self,
        name: &ast::ObjectName,
        version: Option<&TableVersion>,
        alias: Option<&ast::TableAlias>,
        is_sampled: bool,
    ) -> Result<Relation> {
        let parts = name_parts(name)?;
        let as_of = match version {
            None => None,
            Some(TableVersion::VersionAsOf(version)) => Some(AsOf::Version(Box::new(version.clone()))),
            Some(TableVersion::TimestampAsOf(time) | TableVersion::ForSystemTimeAsOf(time)) => {
                Some(AsOf::Timestamp(Box::new(time.clone())))
            }
            Some(other) => return Err(Error::unsupported(other)),
        };
        if let [only] = parts.as_slice()
            && let Some(relation) = self.cte(only)
        {
            return if as_of.is_some() { Err(no_versions(name)) } else { relation };
        }
        if let Some(relation) = self.live_view(&parts) {
            return if as_of.is_some() { Err(no_versions(name)) } else { relation };
        }
        let located = match self.locate(&parts) {
            Ok(located) => located,
            Err(error) => return self.inspection(name, &parts, as_of.as_ref())?.ok_or(error),
        };
        if let Located::Object(object) = &located {
            self.note_reference(name, object);
        }
        // These tables are wide, and planning takes time for each column.
        if let (Located::System(full), Some(words), None) = (&located, self.frame.words.clone(), &as_of)
            && let [catalog, schema, table] = full.as_slice()
            && schema == system::pg_catalog::SCHEMA
            && self.text.from.only_named_columns
            && !is_sampled
            && alias.is_some_and(|alias| alias.columns.is_empty() && !words.contains(&alias.name.value.to_lowercase()))
        {
            return Ok(self.pg_catalog_table(catalog, table, |column| words.contains(column))?.qualified(full));
        }
        self.located(located, &parts, as_of.as_ref()).map(|relation| self.as_spelt(relation, &parts))
    }

    /// All the rows and columns of a relation that the frame's user may see.
    pub fn located(&mut self, located: Located, parts: &[String], as_of: Option<&AsOf>) -> Result<Relation> {
        let spelt = parts.join(".");
        let qualifier = match &located {
            Located::Object(object) => self.frame.env.catalog.full_name(object).parts().to_vec(),
            Located::System(full) => full.clone(),
            Located::Temporary(_) | Located::Path(_) | Located::Files { .. } => parts.to_vec(),
        };
        let is_table = matches!(&located, Located::Path(_))
            || matches!(&located, Located::Object(object) if object.as_table().is_some());
        if as_of.is_some() && !is_table {
            return Err(no_versions(spelt));
        }
        let relation = match located {
            Located::Temporary(_) if self.replaced_temporary == Some(spelt.to_lowercase()) => {
                bail!(InvalidObjectDefinition, "temporary view {spelt} refers to itself")
            }
            Located::Temporary(view) => {
                self.text.uses_temporary = true;
                self.view(&view, None)?
            }
            Located::Object(object) if matches!(object.kind, Kind::View(_)) => self.stored_view(&object)?,
            Located::Files { format, path } => self.files_of_format(format, &path)?,
            Located::System(full) => self.system_table(&full)?,
            Located::Object(_) | Located::Path(_) => {
                let opened = block_on(self.frame.open(located, Need::Read, &spelt))?;
                let opened = self.as_of(opened, as_of)?;
                self.scan(&opened)?
            }
        };
        Ok(relation.qualified(&qualifier))
    }

    pub(super) fn note_reference(&mut self, name: &ast::ObjectName, object: &Object) {
        use ast::Spanned;
        self.text.uses_temporary |= self.frame.env.temporary.holds(object);
        let catalog = &self.frame.env.catalog;
        self.text.references.insert(catalog.reference(object));
        self.text.edits.push((name.span(), catalog.full_name(object).to_string()));
    }

    pub fn as_of(&mut self, opened: Authorized, as_of: Option<&AsOf>) -> Result<Authorized> {
        let table = match as_of {
            None => return Ok(opened),
            Some(as_of) if let Some(table) = opened.iceberg() => return self.iceberg_as_of(&opened, table, as_of),
            Some(AsOf::Version(version)) => match self.constant(version, Some(&DataType::Int64))? {
                ScalarValue::Int64(Some(version)) => Some(block_on(opened.table.at_version(version))?),
                _ => None,
            },
            Some(AsOf::Timestamp(time)) => match self.constant(time, Some(&types::timestamp()))? {
                ScalarValue::TimestampMicrosecond(Some(micros), _) => {
                    Some(block_on(opened.table.at_time(micros.div_euclid(1000)))?)
                }
                _ => None,
            },
        };
        match table {
            Some(table) => self.frame.travelled(&opened, table),
            None if self.is_describing() => Ok(opened),
            None => bail!(NullValueNotAllowed, "a version or timestamp cannot be NULL"),
        }
    }

    /// The rows are the caller's own part, also inside a view.
    fn system_table(&mut self, full_name: &[String]) -> Result<Relation> {
        self.note_unsteady("it reads a system table");
        if let [catalog, schema, table] = full_name
            && schema == system::pg_catalog::SCHEMA
        {
            return self.pg_catalog_table(catalog, table, |_| true);
        }
        let table = system::table(full_name, self.viewer())?;
        self.seen.identity = true;
        self.source(|rename| table.into_plan(system::CATALOG, rename))
    }

    /// A relation from a source that names its own columns, which `build` must pass through the function it is given.
    pub(in crate::plan) fn source(
        &mut self,
        build: impl FnOnce(&mut dyn FnMut(&str) -> String) -> Result<LogicalPlan>,
    ) -> Result<Relation> {
        let mut names = std::collections::HashMap::new();
        let plan = build(&mut |name| {
            let id = self.fresh_id(name);
            names.insert(id.clone(), name.to_owned());
            id
        })?;
        let names: Vec<_> =
            plan.schema().fields().iter().map(|field| names.remove(field.name()).unwrap_or_default()).collect();
        Ok(Relation::of(plan, names))
    }
}

fn no_versions(name: impl std::fmt::Display) -> Error {
    err!(WrongObjectType, "{name} is not a Delta table, so it has no versions")
}
