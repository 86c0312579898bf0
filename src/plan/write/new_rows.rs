//! From what a statement gives for each column to whole rows that the table accepts.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Case, Expr, LogicalPlan, LogicalPlanBuilder, lit, when};
use tarn_sql::sqlparser::ast;

use super::Planned;
use super::assign::Fit;
use crate::delta::Table;
use crate::delta::definition::Definition;
use crate::delta::identity::Sequence;
use crate::delta::row_changes::RowAction;
use crate::delta::schema::{all_fields, key};
use crate::err;
use crate::error::{Error, Result};
use crate::functions::{self, CastMode, Typed};
use crate::plan::bind::{Binder, Column, Relation, Scope};

/// What a statement gives for one column.
#[derive(Clone)]
pub enum Cell {
    /// Already of the column's type.
    Given(Typed),
    /// The default, the generated value or the next number.
    Default,
    /// The row's present value.
    Keep(Typed),
}

/// One way that a statement makes rows. An INSERT has one; a MERGE has one for each WHEN.
pub struct Clause {
    pub action: RowAction,
    /// One for each column; none for a deletion.
    pub cells: Vec<Cell>,
}

pub struct NewRows<'a> {
    pub table: Table,
    pub clauses: Vec<Clause>,
    /// The index of the clause that applies to each row, if there are several.
    pub choice: Option<Expr>,
    /// Columns to pass on ahead of the table's.
    pub leading: Vec<Typed>,
    /// A further condition on each new row, with the error for a row that fails it.
    pub requirement: Option<(&'a ast::Expr, Error)>,
    pub sequences: Vec<Option<Sequence>>,
}

pub fn sequences_of(definition: &Definition) -> Vec<Option<Sequence>> {
    definition
        .columns
        .iter()
        .enumerate()
        .map(|(index, column)| Some(Sequence::new(index, column.identity()?)))
        .collect()
}

/// Each CHECK constraint and invariant, by name.
pub fn conditions_of(definition: &Definition) -> Result<Vec<(String, String)>> {
    let mut conditions: Vec<_> =
        definition.properties().constraints().map(|(name, text)| (name.to_owned(), text.to_owned())).collect();
    for field in all_fields(&definition.columns) {
        conditions.extend(field.invariant()?.map(|text| (field.name.clone(), text)));
    }
    Ok(conditions)
}

impl<'a> NewRows<'a> {
    pub fn new(table: Table, clauses: Vec<Clause>) -> Self {
        Self {
            sequences: sequences_of(table.definition()),
            table,
            clauses,
            choice: None,
            leading: Vec::new(),
            requirement: None,
        }
    }

    pub fn plan(mut self, binder: &mut Binder, input: LogicalPlan) -> Result<Planned> {
        let definition = Arc::clone(self.table.definition());
        self.note_lineage(binder, &input);
        let mut rows = Relation { plan: input, columns: Vec::new() };
        if self.clauses.iter().any(|clause| clause.action != RowAction::Delete) {
            if definition.columns.is_empty() {
                return Err(err!(InvalidTableDefinition, "the table has no columns yet")
                    .hint("COPY INTO with COPY_OPTIONS ('mergeSchema' = 'true') gives it those of the files."));
            }
            self.regenerate(binder, &definition)?;
            let values =
                (0..definition.columns.len()).map(|column| self.value(binder, column)).collect::<Result<_>>()?;
            rows = self.step(binder, rows.plan, values)?;
            if definition.columns.iter().any(|column| column.text(key::GENERATED).is_some()) {
                let scope = rows.scope();
                let values = (0..definition.columns.len())
                    .map(|column| self.generated(binder, column, &scope))
                    .collect::<Result<_>>()?;
                rows = self.step(binder, rows.plan, values)?;
            }
            rows.columns[0].value = self.checked(binder, &rows.scope())?;
        }
        let width = self.leading.len();
        let leading = self.leading.into_iter().map(|value| ("row".to_owned(), value));
        let Relation { mut plan, columns } =
            binder.project(rows.plan, leading.chain(rows.columns.into_iter().map(|c| (c.name, c.value))).collect())?;
        // With each partition's rows together, the writer needs one open file, and leaves one for each partition.
        let keys: Vec<_> =
            definition.partition_columns.iter().filter_map(|column| columns.get(width + column)).collect();
        if !keys.is_empty() {
            plan = LogicalPlanBuilder::new(plan)
                .sort(keys.into_iter().map(|key| key.value.expr.clone().sort(true, true)))?
                .build()?;
        }
        Ok(Planned {
            table: self.table,
            plan: binder.finish(plan)?,
            sequences: self.sequences.into_iter().flatten().collect(),
        })
    }

    fn note_lineage(&self, binder: &Binder, input: &LogicalPlan) {
        let cells = self.clauses.iter().flat_map(|clause| self.table.definition().columns.iter().zip(&clause.cells));
        let given = cells.filter_map(|(column, cell)| {
            if let Cell::Given(value) = cell { Some((column.name.as_str(), &value.expr)) } else { None }
        });
        binder.frame.env.trace.lineage.lock().note_written(input, given);
    }

    /// A generated column is worked out again when a column that it is made from changes.
    fn regenerate(&mut self, binder: &Binder, definition: &Definition) -> Result<()> {
        for (index, column) in definition.columns.iter().enumerate() {
            let Some(text) = column.text(key::GENERATED) else { continue };
            let sources = binder.columns_used(text, definition)?;
            for Clause { cells, .. } in self.clauses.iter_mut().filter(|clause| clause.action == RowAction::Update) {
                if matches!(cells[index], Cell::Keep(_))
                    && sources.iter().any(|source| !matches!(cells[*source], Cell::Keep(_)))
                {
                    cells[index] = Cell::Default;
                }
            }
        }
        Ok(())
    }

    /// Computes new values for the table's columns, and carries the leading columns and the choice along.
    fn step(&mut self, binder: &mut Binder, input: LogicalPlan, values: Vec<Typed>) -> Result<Relation> {
        let names = self.table.definition().columns.iter().map(|column| column.name.clone());
        let carried =
            self.leading.iter().cloned().chain(self.choice.clone().map(|choice| Typed::new(choice, DataType::Int32)));
        let width = values.len();
        let mut rows =
            binder.project(input, names.zip(values).chain(carried.map(|value| ("row".to_owned(), value))).collect())?;
        self.leading = rows.columns.split_off(width).into_iter().map(|column: Column| column.value).collect();
        self.choice = self.choice.take().and_then(|_| self.leading.pop()).map(|choice| choice.expr);
        Ok(rows)
    }

    /// Whether a row's clause is one of those that pass `test`.
    fn is_chosen(&self, test: impl Fn(&Clause) -> bool) -> Expr {
        let chosen: Vec<_> = (0..)
            .zip(&self.clauses)
            .filter(|(_, clause)| test(clause))
            .map(|(index, _): (i32, _)| lit(index))
            .collect();
        match &self.choice {
            Some(choice) if !chosen.is_empty() && chosen.len() < self.clauses.len() => {
                choice.clone().in_list(chosen, false)
            }
            _ => lit(!chosen.is_empty()),
        }
    }

    fn value(&self, binder: &mut Binder, column: usize) -> Result<Typed> {
        let definition = self.table.definition();
        let (field, data_type) = (&definition.columns[column], definition.data_type(column));
        let mut branches = Vec::new();
        for clause in &self.clauses {
            let value = match clause.cells.get(column) {
                Some(Cell::Given(_))
                    if field
                        .identity()
                        .is_some_and(|identity| !identity.allows_explicit || clause.action == RowAction::Update) =>
                {
                    let error = err!(GeneratedAlways, "cannot write to identity column \"{}\"", field.name);
                    return Err(error.hint("Leave it out, or give DEFAULT for it."));
                }
                Some(Cell::Given(value)) if field.identity().is_some() => {
                    let error = err!(NotNullViolation, "identity column \"{}\" cannot be NULL", field.name);
                    functions::ensure(value.expr.clone().is_not_null(), value.clone(), error)
                }
                // Delta stores an empty partition value as NULL, so that is what the constraints must see.
                Some(Cell::Given(value)) if definition.is_partition_column(column) && data_type.is_string() => {
                    functions::scalar("nullif", vec![value.clone(), functions::string("")], binder.context())?
                }
                Some(Cell::Given(value) | Cell::Keep(value)) => value.clone(),
                Some(Cell::Default) => default_of(binder, definition, column, &self.sequences)?,
                None => functions::null(),
            };
            branches.push(binder.cast(value, data_type, CastMode::Assignment)?.expr);
        }
        Ok(Typed::new(by_choice(self.choice.as_ref(), branches), data_type.clone()))
    }

    fn generated(&self, binder: &mut Binder, column: usize, scope: &Scope) -> Result<Typed> {
        let (field, value) = (&self.table.definition().columns[column], scope.columns[column].value.clone());
        let Some(text) = field.text(key::GENERATED) else { return Ok(value) };
        let computed = binder.table_expr(text, scope)?;
        let computed = binder.assigned(computed, field, Fit::ByPosition)?;
        let is_kept = self.is_chosen(|clause| matches!(clause.cells.get(column), None | Some(Cell::Keep(_))));
        let is_given = self.is_chosen(|clause| matches!(clause.cells.get(column), Some(Cell::Given(_))));
        let result = when(is_kept, value.expr.clone()).otherwise(computed.expr)?;
        let result = Typed::new(result, value.data_type.clone());
        let agrees = functions::binary(functions::Operator::NullSafeEq, value, result.clone(), binder.context())?.expr;
        let error = err!(CheckViolation, "the value given for generated column \"{}\" is not {text}", field.name);
        Ok(functions::ensure((!is_given).or(agrees), result, error))
    }

    /// The first column, made to fail on a row that breaks a constraint. No message shows a value.
    fn checked(&self, binder: &mut Binder, scope: &Scope) -> Result<Typed> {
        let mut checks = Vec::new();
        for (name, text) in conditions_of(self.table.definition())? {
            let holds = functions::predicate(binder.table_expr(&text, scope)?)?;
            checks.push((holds, err!(CheckViolation, "a new row violates CHECK constraint {name}: {text}")));
        }
        if let Some((requirement, error)) = &self.requirement {
            checks.push((binder.condition(requirement, scope, "REPLACE WHERE")?, error.clone()));
        }
        let is_deleted = self.is_chosen(|clause| clause.action == RowAction::Delete);
        let first = scope.columns[0].value.clone();
        Ok(checks
            .into_iter()
            .fold(first, |value, (holds, error)| functions::ensure(is_deleted.clone().or(holds), value, error)))
    }
}

/// NULL for a generated column, whose value comes in a later step.
pub fn default_of(
    binder: &mut Binder,
    definition: &Definition,
    column: usize,
    sequences: &[Option<Sequence>],
) -> Result<Typed> {
    let field = &definition.columns[column];
    let value = match (&sequences[column], field.text(key::DEFAULT)) {
        (Some(sequence), _) => Typed::new(sequence.next_value(), DataType::Int64),
        (None, Some(text)) => binder.table_expr(text, &Scope::default())?,
        (None, None) => Typed::literal(ScalarValue::Null),
    };
    binder.assigned(value, field, Fit::ByPosition)
}

/// The branch whose index is the choice.
pub fn by_choice(choice: Option<&Expr>, mut branches: Vec<Expr>) -> Expr {
    let last = branches.pop().unwrap_or_default();
    let Some(choice) = choice.filter(|_| branches.iter().any(|branch| *branch != last)) else { return last };
    let whens = (0..)
        .zip(branches)
        .map(|(index, branch): (i32, _)| (Box::new(choice.clone().eq(lit(index))), Box::new(branch)));
    Expr::Case(Case::new(None, whens.collect(), Some(Box::new(last))))
}
