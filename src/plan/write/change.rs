//! UPDATE and DELETE, and what they share with MERGE: a plan that names each row to change.
//!
//! The user's conditions and values see visible rows and masked values. Columns that are not assigned carry their true
//! values over, which the user's expressions cannot name.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit};
use tarn_sql::ast::{self as statement, Assignment, Delete, Name, Update};
use tarn_sql::is_default;
use tarn_sql::sqlparser::ast;

use super::Planned;
use super::assign::Fit;
use super::new_rows::{Cell, Clause, NewRows, by_choice, conditions_of};
use crate::delta::Table;
use crate::delta::row_changes::RowAction;
use crate::delta::schema::{key, position_of};
use crate::error::Result;
use crate::functions::Typed;
use crate::plan::bind::{Binder, Scope, Target};
use crate::plan::tables::Authorized;
use crate::{bail, err};

/// The table of a statement that changes rows, as that statement's expressions name it.
pub(super) struct Changing {
    pub opened: Authorized,
    pub target: Target,
    pub fit: Fit,
}

pub fn delete(binder: &mut Binder, opened: &Authorized, delete: &Delete) -> Result<Planned> {
    binder.with(delete.with.as_ref(), |binder| {
        let changing = Changing::new(binder, opened, Some(&delete.target))?;
        changing.plan_where(binder, delete.condition.as_ref(), Clause { action: RowAction::Delete, cells: Vec::new() })
    })
}

pub fn delete_where(binder: &mut Binder, opened: &Authorized, condition: &ast::Expr) -> Result<Planned> {
    Changing::new(binder, opened, None)?.plan_where(
        binder,
        Some(condition),
        Clause { action: RowAction::Delete, cells: Vec::new() },
    )
}

pub fn update(binder: &mut Binder, opened: &Authorized, update: &Update) -> Result<Planned> {
    binder.with(update.with.as_ref(), |binder| {
        let changing = Changing::new(binder, opened, Some(&update.target))?;
        let clause = changing.assignments(binder, &update.assignments, &changing.target.relation.scope())?;
        changing.plan_where(binder, update.condition.as_ref(), clause)
    })
}

/// Changes that a refresh has worked out. `leading` is each row's file, position and action.
///
/// A column without a value gets its default in a new row, and the value in `kept` in an updated one.
pub fn decided(
    binder: &mut Binder,
    table: Table,
    input: LogicalPlan,
    leading: Vec<Typed>,
    values: Vec<Option<Typed>>,
    kept: Vec<Typed>,
) -> Result<Planned> {
    let cells = |otherwise: &dyn Fn(usize) -> Cell| -> Vec<_> {
        let cell =
            |(column, value): (usize, &Option<Typed>)| value.clone().map_or_else(|| otherwise(column), Cell::Given);
        values.iter().enumerate().map(cell).collect()
    };
    // In the order of the actions' numbers, so that the action is also the choice of a clause.
    let clauses = vec![
        Clause { action: RowAction::Insert, cells: cells(&|_| Cell::Default) },
        Clause {
            action: RowAction::Update,
            cells: cells(&|at| kept.get(at).cloned().map_or(Cell::Default, Cell::Keep)),
        },
        Clause { action: RowAction::Delete, cells: Vec::new() },
    ];
    let choice = leading.last().map(|action| cast(action.expr.clone(), DataType::Int32));
    NewRows { choice, leading, ..NewRows::new(table, clauses) }.plan(binder, input)
}

impl Changing {
    pub fn new(binder: &mut Binder, opened: &Authorized, spelt: Option<&statement::Target>) -> Result<Self> {
        let mut target = binder.target(opened)?;
        target.relation = target.relation.qualified(&qualifier(binder, opened, spelt));
        Ok(Self { opened: opened.clone(), target, fit: Fit::ByName })
    }

    fn plan_where(self, binder: &mut Binder, condition: Option<&ast::Expr>, clause: Clause) -> Result<Planned> {
        let mut rows = self.target.relation.clone();
        if let Some(condition) = condition {
            let condition = binder.condition(condition, &rows.scope(), "WHERE")?;
            rows = rows.filter(condition)?;
        }
        self.plan(binder, rows.plan, vec![clause], None)
    }

    pub fn plan(
        self,
        binder: &mut Binder,
        input: LogicalPlan,
        clauses: Vec<Clause>,
        choice: Option<Expr>,
    ) -> Result<Planned> {
        clauses
            .iter()
            .filter(|clause| clause.action == RowAction::Update)
            .try_for_each(|clause| self.check_reveals_nothing(binder, clause))?;
        let action = by_choice(choice.as_ref(), clauses.iter().map(|clause| lit(clause.action as i8)).collect());
        let leading = vec![self.target.file, self.target.position, Typed::new(action, DataType::Int8)];
        NewRows { choice, leading, ..NewRows::new(self.opened.table, clauses) }.plan(binder, input)
    }

    /// An update could lift a mask by changing what decides it, store a placeholder over the true value, or learn of a
    /// hidden value from a constraint or a generated column that relates it to the assigned one.
    fn check_reveals_nothing(&self, binder: &Binder, clause: &Clause) -> Result<()> {
        if !self.opened.is_guarded() {
            return Ok(());
        }
        let definition = self.opened.table.definition();
        let Target { hidden, decides_masks, .. } = &self.target;
        let is_assigned = |column: &usize| !matches!(clause.cells[*column], Cell::Keep(_));
        let mut reveals = (0..hidden.len()).filter(is_assigned).any(|column| decides_masks[column]);
        for (_, text) in conditions_of(definition)? {
            let used = binder.columns_used(&text, definition)?;
            reveals |=
                used.iter().any(is_assigned) && used.iter().any(|column| hidden[*column] && !is_assigned(column));
        }
        for (column, field) in definition.columns.iter().enumerate() {
            let Some(text) = field.text(key::GENERATED) else { continue };
            let used = binder.columns_used(text, definition)?;
            let is_touched = is_assigned(&column) || used.iter().any(is_assigned);
            reveals |= is_touched && (decides_masks[column] || used.iter().any(|source| hidden[*source]));
        }
        if reveals {
            self.opened.require_full_control("updating a masked column, or one that a hidden value is tied to, in")
        } else {
            Ok(())
        }
    }

    /// The column that an assignment names, and the struct fields beneath it.
    pub fn assignee<'a>(&self, name: &'a Name) -> Result<(usize, &'a [String])> {
        let named = self.target.relation.columns.first();
        let columns = &self.opened.table.definition().columns;
        let splits =
            (0..name.parts.len()).rev().filter(|split| named.is_some_and(|column| column.is_in(&name.parts[..*split])));
        let mut found =
            splits.filter_map(|split| Some((position_of(columns, &name.parts[split])?, &name.parts[split + 1..])));
        found.next().ok_or_else(|| {
            err!(UndefinedColumn, "column \"{}\" of the table does not exist", name.parts.join("."))
                .at(Some(name.position))
        })
    }

    pub fn unchanged(&self) -> Vec<Cell> {
        self.target.stored.iter().cloned().map(Cell::Keep).collect()
    }

    pub fn assignments(&self, binder: &mut Binder, assignments: &[Assignment], scope: &Scope) -> Result<Clause> {
        let mut cells = self.unchanged();
        let mut changes: Vec<Vec<(&[String], Typed)>> = vec![Vec::new(); cells.len()];
        for Assignment { column: name, value } in assignments {
            let (column, path) = self.assignee(name)?;
            let is_taken = matches!(cells[column], Cell::Default)
                || changes[column].iter().any(|(earlier, _)| earlier.is_empty() || path.is_empty());
            if is_taken {
                return Err(err!(SyntaxError, "column {name} is assigned more than once").at(Some(name.position)));
            }
            match (is_default(value), path) {
                (true, []) => cells[column] = Cell::Default,
                (true, _) => bail!(SyntaxError, "a struct field has no DEFAULT"),
                (false, _) => changes[column].push((path, binder.row_expr(value, scope, "SET")?)),
            }
        }
        for (column, mut changes) in changes.into_iter().enumerate().filter(|(_, changes)| !changes.is_empty()) {
            let value = if changes[0].0.is_empty() {
                changes.remove(0).1
            } else {
                binder.with_fields(self.target.stored[column].clone(), changes)?
            };
            cells[column] =
                Cell::Given(binder.assigned(value, &self.opened.table.definition().columns[column], self.fit)?);
        }
        Ok(Clause { action: RowAction::Update, cells })
    }
}

pub(super) fn qualifier(binder: &Binder, opened: &Authorized, spelt: Option<&statement::Target>) -> Vec<String> {
    match (spelt.and_then(|target| target.alias.clone()), &opened.object) {
        (Some(alias), _) => vec![alias],
        (None, Some(object)) => binder.frame.env.catalog.full_name(object).parts().to_vec(),
        (None, None) => spelt.map(|target| target.name.parts.clone()).unwrap_or_default(),
    }
}
