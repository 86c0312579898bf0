//! The clauses of APPLY CHANGES, bound against its source.

use std::collections::BTreeSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, lit, when};
use tarn_sql::ast::{ApplyChanges, ColumnChoice, Expectation, Name};

use super::fold::Kind;
use super::{KIND, Layout, SEQUENCE};
use crate::delta::definition::Definition;
use crate::error::Result;
use crate::functions::{self, Typed, require_order};
use crate::plan::bind::{Binder, Column, Relation};
use crate::plan::write::Fit;
use crate::types::same_name;
use crate::{bail, err};

pub const START_AT: &str = "__START_AT";
pub const END_AT: &str = "__END_AT";

pub struct Events {
    /// With the columns that go to the target.
    pub rows: Relation,
    /// All the source's columns, which expectations may name.
    source: Vec<Column>,
    kind: Expr,
    pub sequence: Typed,
    pub may_truncate: bool,
    keys: Vec<String>,
    ignores_nulls: Vec<String>,
    tracked: Option<Vec<String>>,
}

impl Events {
    pub fn bind(binder: &mut Binder, changes: &ApplyChanges) -> Result<Self> {
        let mut source = binder.table_factor(&changes.source)?;
        let scope = source.scope();
        if let Some(condition) = &changes.filter {
            source = source.filter(binder.condition(condition, &scope, "WHERE")?)?;
        }
        let mut kind = lit(Kind::Upsert as i8);
        for (condition, action) in [(&changes.delete_when, Kind::Delete), (&changes.truncate_when, Kind::Truncate)] {
            if let Some(condition) = condition {
                kind = when(binder.condition(condition, &scope, "APPLY AS")?, lit(action as i8)).otherwise(kind)?;
            }
        }
        let sequence = binder.row_expr(&changes.sequence, &scope, "SEQUENCE BY")?;
        require_order(&sequence.data_type)?;
        let columns = chosen(&source.columns, &changes.columns, &source.columns)?;
        let names = |choice| -> Result<Vec<_>> {
            Ok(chosen(&columns, choice, &source.columns)?.into_iter().map(|column| column.name).collect())
        };
        for key in &changes.keys {
            require_order(&find(&source.columns, key)?.value.data_type)
                .map_err(|error| error.at(Some(key.position)))?;
            if find(&columns, key).is_err() {
                return Err(err!(InvalidColumnReference, "COLUMNS leaves out the key {key}").at(Some(key.position)));
            }
        }
        for column in &columns {
            column.read()?;
            if changes.history.is_some() && [START_AT, END_AT].iter().any(|own| same_name(own, &column.name)) {
                bail!(DuplicateColumn, "the source has a column {}, which SCD type 2 needs for itself", column.name);
            }
        }
        Ok(Self {
            keys: changes.keys.iter().map(|key| key.last().to_owned()).collect(),
            ignores_nulls: changes.ignore_nulls.as_ref().map(names).transpose()?.unwrap_or_default(),
            tracked: changes.history.as_ref().map(names).transpose()?,
            rows: Relation { plan: source.plan, columns },
            source: source.columns,
            kind,
            sequence,
            may_truncate: changes.truncate_when.is_some(),
        })
    }

    pub fn keeps_history(&self) -> bool {
        self.tracked.is_some()
    }

    /// The places of its columns in the target, and those of the ones whose NULLs are ignored.
    pub fn layout(&self, target: &Definition) -> Result<(Layout, BTreeSet<usize>)> {
        let places = |names: &[String]| names.iter().map(|name| target.column(name)).collect::<Result<BTreeSet<_>>>();
        let carried = self.rows.columns.iter().map(|column| target.column(&column.name)).collect::<Result<_>>()?;
        let (keys, tracked) = (places(&self.keys)?, self.tracked.as_deref().map(places).transpose()?);
        let ignores_nulls = &places(&self.ignores_nulls)? - &keys;
        Ok((Layout { keys, carried, tracked }, ignores_nulls))
    }

    /// A delete or a truncation has no values to judge.
    pub fn expecting(self, binder: &mut Binder, dataset: &str, expectations: &[Expectation]) -> Result<Self> {
        let exempt = self.kind.clone().not_eq(lit(Kind::Upsert as i8));
        let source = Relation { plan: self.rows.plan, columns: self.source };
        let Relation { plan, columns } = binder.expecting(source, dataset, expectations, Some(&exempt))?;
        Ok(Self { rows: Relation { plan, ..self.rows }, source: columns, ..self })
    }

    /// The events in the columns of `scratch`, with the target's types.
    pub fn into_rows(self, binder: &mut Binder, target: &Definition, scratch: &Definition) -> Result<Relation> {
        let no_order = err!(NullValueNotAllowed, "an event has NULL as its SEQUENCE BY value");
        let no_order = no_order.hint("Leave such events out with WHERE, or with an expectation on the source.");
        let sequence = functions::ensure(self.sequence.expr.clone().is_not_null(), self.sequence, no_order);
        let mut values = vec![
            (KIND.to_owned(), Typed::new(self.kind.clone(), DataType::Int8)),
            (SEQUENCE.to_owned(), binder.stored_as(sequence, scratch, scratch.column(SEQUENCE)?, Fit::ByPosition)?),
        ];
        for column in self.rows.columns {
            let place = target.column(&column.name)?;
            // What an event does not use need not fit the target.
            let is_key = self.keys.iter().any(|key| same_name(key, &column.name));
            let is_used = self.kind.clone().lt_eq(lit(if is_key { Kind::Delete } else { Kind::Upsert } as i8));
            let mut value = column.value;
            if value.data_type != *target.data_type(place) || target.columns[place].max_length().is_some() {
                value = Typed::new(when(is_used, value.expr).end()?, value.data_type);
            }
            values.push((format!("c{place}"), binder.stored_as(value, target, place, Fit::Evolving)?));
        }
        binder.project(self.rows.plan, values)
    }
}

fn find<'a>(columns: &'a [Column], name: &Name) -> Result<&'a Column> {
    let found = columns.iter().find(|column| same_name(&column.name, name.last()));
    found.ok_or_else(|| err!(UndefinedColumn, "column \"{}\" does not exist", name.last()).at(Some(name.position)))
}

/// EXCEPT may name any column of the `source`, whether or not it is among `columns`.
fn chosen(columns: &[Column], choice: &ColumnChoice, source: &[Column]) -> Result<Vec<Column>> {
    match choice {
        ColumnChoice::Only(names) => names.iter().map(|name| find(columns, name).cloned()).collect(),
        ColumnChoice::Except(names) => {
            names.iter().try_for_each(|name| find(source, name).map(drop))?;
            let is_left_out = |column: &Column| names.iter().any(|name| same_name(name.last(), &column.name));
            Ok(columns.iter().filter(|column| column.is_listed() && !is_left_out(column)).cloned().collect())
        }
    }
}
