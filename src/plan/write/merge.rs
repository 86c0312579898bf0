//! MERGE: the source is joined to the target, and each joined row takes the first clause that fits it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::JoinType;
use datafusion::logical_expr::{Case, Expr, lit};
use tarn_sql::ast::{Merge, MergeAction, MergeClause, MergeKind, Name};
use tarn_sql::is_default;
use tarn_sql::sqlparser::ast;

use super::Planned;
use super::assign::Fit;
use super::change::{Changing, qualifier};
use super::new_rows::{Cell, Clause};
use crate::delta::draft::Draft;
use crate::delta::row_changes::RowAction;
use crate::delta::schema::key;
use crate::error::Result;
use crate::functions::{self, Typed};
use crate::plan::bind::{Binder, Relation, Scope};
use crate::plan::engine::barrier;
use crate::plan::settings::setting;
use crate::plan::tables::Authorized;
use crate::types::same_name;
use crate::{bail, err};

pub struct Merged {
    pub changes: Planned,
    /// Counted as the plan runs.
    pub source_rows: Arc<AtomicU64>,
    /// Several source rows may match one target row when all that can happen to it is deletion.
    pub deletes_may_repeat: bool,
}

pub fn merge(binder: &mut Binder, opened: &Authorized, merge: &Merge) -> Result<Merged> {
    binder.with(merge.with.as_ref(), |binder| {
        let source = binder.table_factor(&merge.source)?;
        merge_from(binder, opened, merge, source)
    })
}

/// With the statement's source already bound.
pub fn merge_from(binder: &mut Binder, opened: &Authorized, merge: &Merge, mut source: Relation) -> Result<Merged> {
    let evolves = merge.schema_evolution || binder.frame.env.settings.is_on(setting::AUTO_MERGE);
    let mut opened = opened.clone();
    let old_width = opened.table.definition().columns.len();
    if evolves {
        opened.evolve(evolution(binder, &opened, merge, &source)?)?;
    }
    let changing = Changing { fit: Fit::by_name(evolves), ..Changing::new(binder, &opened, Some(&merge.target))? };

    let source_rows = Arc::default();
    let (marked, marks) = binder.extend(
        barrier::counting(source.plan, &source_rows),
        vec![("in_source".to_owned(), functions::boolean(true))],
    )?;
    source.plan = marked;
    let (in_source, in_target) = (marks[0].expr.clone(), changing.target.position.expr.clone());
    // A column that this statement adds is not yet one that its expressions can mean.
    let mut target = changing.target.relation.clone();
    target.columns.truncate(old_width);
    let (source_scope, target_scope) = (source.scope(), target.scope());
    let both = Scope::new([source.columns.as_slice(), &target.columns].concat());

    let (mut clauses, mut whens) = (Vec::new(), Vec::new());
    for (index, clause) in (0_i32..).zip(&merge.clauses) {
        let (scope, applies) = match clause.kind {
            MergeKind::Matched => (&both, in_source.clone().is_not_null().and(in_target.clone().is_not_null())),
            MergeKind::NotMatched => (&source_scope, in_target.clone().is_null()),
            MergeKind::NotMatchedBySource => (&target_scope, in_source.clone().is_null()),
        };
        // Inside a CASE of its own, a condition is evaluated only for rows of its clause's kind.
        let applies = match &clause.condition {
            Some(condition) => first_of(vec![(applies, binder.condition(condition, scope, "WHEN")?)]),
            None => applies,
        };
        whens.push((applies, lit(index)));
        clauses.push(action(binder, &changing, clause, scope, &source_scope)?);
    }
    let has = |kind| merge.clauses.iter().any(|clause| clause.kind == kind);
    let kind = match (has(MergeKind::NotMatched), has(MergeKind::NotMatchedBySource)) {
        (false, false) => JoinType::Inner,
        (true, false) => JoinType::Left,
        (false, true) => JoinType::Right,
        (true, true) => JoinType::Full,
    };
    let joined = source.join(target, kind, Some(binder.condition(&merge.on, &both, "ON")?))?;
    let (plan, choice) =
        binder.extend(joined.plan, vec![("clause".to_owned(), Typed::new(first_of(whens), DataType::Int32))])?;
    let choice = choice[0].expr.clone();
    let chosen = Relation { plan, columns: Vec::new() }.filter(choice.clone().is_not_null())?;

    let mut matched = merge.clauses.iter().filter(|clause| clause.kind == MergeKind::Matched);
    let deletes_may_repeat = matched.all(|clause| clause.condition.is_none() && clause.action == MergeAction::Delete);
    Ok(Merged { changes: changing.plan(binder, chosen.plan, clauses, Some(choice))?, source_rows, deletes_may_repeat })
}

fn first_of(whens: Vec<(Expr, Expr)>) -> Expr {
    Expr::Case(Case::new(None, whens.into_iter().map(|(when, then)| (Box::new(when), Box::new(then))).collect(), None))
}

fn action(
    binder: &mut Binder,
    changing: &Changing,
    clause: &MergeClause,
    scope: &Scope,
    source: &Scope,
) -> Result<Clause> {
    let defaults = vec![Cell::Default; changing.target.stored.len()];
    Ok(match &clause.action {
        MergeAction::Delete => Clause { action: RowAction::Delete, cells: Vec::new() },
        MergeAction::Update(assignments) => changing.assignments(binder, assignments, scope)?,
        MergeAction::UpdateAll { except } => by_name(
            binder,
            changing,
            Clause { action: RowAction::Update, cells: changing.unchanged() },
            source,
            except,
        )?,
        MergeAction::InsertAll { except } => {
            by_name(binder, changing, Clause { action: RowAction::Insert, cells: defaults }, source, except)?
        }
        MergeAction::Insert { columns, values } => {
            Clause { action: RowAction::Insert, cells: listed(binder, changing, defaults, columns, values, scope)? }
        }
    })
}

/// `SET *` and `INSERT *`: each of the table's columns takes the source's column of the same name.
fn by_name(
    binder: &Binder,
    changing: &Changing,
    mut clause: Clause,
    source: &Scope,
    except: &[Name],
) -> Result<Clause> {
    let definition = changing.opened.table.definition();
    for name in except.iter().filter(|name| !source.columns.iter().any(|column| same_name(&column.name, name.last()))) {
        changing.assignee(name)?;
    }
    for (cell, field) in clause.cells.iter_mut().zip(&definition.columns) {
        let keeps_its_number = field.identity().is_some() && clause.action == RowAction::Update;
        let fills_itself = [key::GENERATED, key::IDENTITY_START].iter().any(|key| field.metadata.contains_key(*key));
        match source.find(std::slice::from_ref(&field.name))? {
            _ if keeps_its_number || except.iter().any(|name| same_name(name.last(), &field.name)) => {}
            Some((column, _)) => *cell = Cell::Given(binder.assigned(column.read()?, field, changing.fit)?),
            None if changing.fit == Fit::Evolving || fills_itself => {}
            None => {
                let error = err!(UndefinedColumn, "* needs column \"{}\", which the source does not have", field.name);
                return Err(error.hint("List the columns, or use MERGE WITH SCHEMA EVOLUTION."));
            }
        }
    }
    Ok(clause)
}

fn listed(
    binder: &mut Binder,
    changing: &Changing,
    mut cells: Vec<Cell>,
    columns: &[Name],
    values: &[ast::Expr],
    scope: &Scope,
) -> Result<Vec<Cell>> {
    if columns.is_empty() && values.len() != cells.len() {
        bail!(SyntaxError, "INSERT gives {} value(s) for {} column(s)", values.len(), cells.len());
    }
    for (index, value) in values.iter().enumerate() {
        let column = match columns.get(index).map(|name| changing.assignee(name)).transpose()? {
            None => index,
            Some((column, [])) => column,
            Some(_) => bail!(SyntaxError, "INSERT takes whole columns, not the field {}", columns[index]),
        };
        let field = &changing.opened.table.definition().columns[column];
        if matches!(cells[column], Cell::Given(_)) {
            bail!(DuplicateColumn, "column \"{}\" is given more than once", field.name);
        }
        if !is_default(value) {
            let value = binder.row_expr(value, scope, "VALUES")?;
            cells[column] = Cell::Given(binder.assigned(value, field, changing.fit)?);
        }
    }
    Ok(cells)
}

/// Adds the source's columns that a star takes, or that a clause assigns to by the source's name for them.
fn evolution(binder: &Binder, opened: &Authorized, merge: &Merge, source: &Relation) -> Result<Draft> {
    let qualifier = qualifier(binder, opened, Some(&merge.target));
    let names = |name: &Name, column: &str| match name.parts.as_slice() {
        [first, second, ..] if qualifier.last().is_some_and(|table| same_name(table, first)) => {
            same_name(second, column)
        }
        parts => same_name(&parts[0], column),
    };
    let mut draft = Draft::alter(opened.table.definition());
    for column in source.columns.iter().filter(|column| column.is_listed()) {
        let takes = |clause: &MergeClause| match &clause.action {
            MergeAction::Delete => false,
            MergeAction::UpdateAll { except } | MergeAction::InsertAll { except } => {
                !except.iter().any(|name| names(name, &column.name))
            }
            MergeAction::Update(assignments) => {
                assignments.iter().any(|assignment| names(&assignment.column, &column.name))
            }
            MergeAction::Insert { columns, .. } => columns.iter().any(|name| names(name, &column.name)),
        };
        if merge.clauses.iter().any(takes) {
            draft.evolve(&[], &column.name, &column.value.data_type)?;
        }
    }
    Ok(draft)
}
