//! INSERT, and the rows of CREATE TABLE AS: which value goes to which column.

use tarn_sql::ast::{Insert, InsertMode, PartitionValue};
use tarn_sql::is_default;
use tarn_sql::sqlparser::ast;

use super::Planned;
use super::assign::Fit;
use super::change::delete_where;
use super::new_rows::{Cell, Clause, NewRows, default_of};
use crate::delta::Table;
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::row_changes::RowAction;
use crate::delta::schema::key;
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::plan::bind::{Binder, Column, Relation, Scope};
use crate::plan::settings::setting;
use crate::plan::tables::Authorized;
use crate::system::LazyRows;
use crate::{bail, err, types};

pub struct Inserted {
    pub rows: Planned,
    /// The rows that REPLACE WHERE, or an overwrite of named partitions, takes out.
    pub replaced: Option<Planned>,
}

/// The rows of a new table, which has the columns of `source`.
pub fn fill(binder: &mut Binder, table: Table, source: Relation) -> Result<Planned> {
    let columns = table.definition().columns.iter().zip(source.columns);
    let cells = columns
        .map(|(field, column)| binder.assigned(column.value, field, Fit::ByPosition).map(Cell::Given))
        .collect::<Result<_>>()?;
    NewRows::new(table, vec![Clause { action: RowAction::Insert, cells }]).plan(binder, source.plan)
}

/// Rows that have a value for each of `columns`.
pub fn load(binder: &mut Binder, opened: &Authorized, columns: &[usize], rows: LazyRows) -> Result<Planned> {
    let source = binder.source(|rename| rows.into_plan("copy", rename))?;
    load_into(binder, opened.table.clone(), columns, source, Fit::ByPosition)
}

/// Rows whose columns go to those of the same names. With `evolves` the table gains the ones that it lacks.
pub fn load_by_name(binder: &mut Binder, opened: &Authorized, source: Relation, evolves: bool) -> Result<Planned> {
    let mut opened = opened.clone();
    if evolves {
        let mut draft = Draft::alter(opened.table.definition());
        source.columns.iter().try_for_each(|column| draft.evolve(&[], &column.name, &column.value.data_type))?;
        opened.evolve(draft)?;
    }
    let place = |column: &Column| {
        opened.table.definition().column(&column.name).map_err(|_| {
            err!(UndefinedColumn, "the files have a column \"{}\", which the table lacks", column.name)
                .hint("Add it with COPY_OPTIONS ('mergeSchema' = 'true'), or leave it out with a SELECT.")
        })
    };
    let columns: Vec<_> = source.columns.iter().map(place).collect::<Result<_>>()?;
    load_into(binder, opened.table, &columns, source, Fit::Evolving)
}

/// Rows whose columns the table has, each under the same name.
pub fn load_rows(binder: &mut Binder, table: Table, source: Relation) -> Result<Planned> {
    let places = source.columns.iter().map(|column| table.definition().column(&column.name));
    let columns: Vec<_> = places.collect::<Result<_>>()?;
    load_into(binder, table, &columns, source, Fit::Evolving)
}

fn load_into(binder: &mut Binder, table: Table, columns: &[usize], source: Relation, fit: Fit) -> Result<Planned> {
    let definition = table.definition();
    let mut cells = vec![Cell::Default; definition.columns.len()];
    for (column, given) in columns.iter().zip(source.columns) {
        let value = binder.assigned(given.value, &definition.columns[*column], fit)?;
        if matches!(std::mem::replace(&mut cells[*column], Cell::Given(value)), Cell::Given(_)) {
            bail!(DuplicateColumn, "column \"{}\" is given more than once", given.name);
        }
    }
    NewRows::new(table, vec![Clause { action: RowAction::Insert, cells }]).plan(binder, source.plan)
}

pub fn insert(binder: &mut Binder, opened: &Authorized, insert: &Insert) -> Result<Inserted> {
    binder.with(insert.with.as_ref(), |binder| {
        let evolves = binder.frame.env.settings.is_on(setting::AUTO_MERGE);
        let mut rows = NewRows::new(opened.table.clone(), Vec::new());
        let in_partitions = partition_condition(opened.table.definition(), &insert.partition)?;
        let fixed = fixed_partitions(binder, opened.table.definition(), &insert.partition)?;
        let (source, given) = match plain_values(&insert.source).filter(|_| !evolves && !insert.by_name) {
            Some(values) => from_values(binder, &rows, insert, &fixed, values)?,
            None => {
                let source = binder.query(&insert.source)?;
                let listed = destinations(rows.table.definition(), insert, &fixed, source.columns.len())
                    .ok()
                    .filter(|_| !insert.by_name);
                binder.expect_types(
                    &source,
                    listed.iter().flatten().map(|column| rows.table.definition().data_type(*column)),
                );
                if evolves {
                    rows = NewRows::new(evolved(opened, insert, &fixed, &source)?, Vec::new());
                }
                let given = from_query(binder, rows.table.definition(), insert, &fixed, &source)?;
                (source, given)
            }
        };
        let mut cells = vec![Cell::Default; rows.table.definition().columns.len()];
        for (column, value) in given.into_iter().chain(fixed) {
            if matches!(std::mem::replace(&mut cells[column], Cell::Given(value)), Cell::Given(_)) {
                bail!(
                    DuplicateColumn,
                    "column \"{}\" is given more than once",
                    rows.table.definition().columns[column].name
                );
            }
        }
        rows.clauses.push(Clause { action: RowAction::Insert, cells });

        let condition = match &insert.mode {
            InsertMode::Append => None,
            InsertMode::Overwrite if binder.frame.env.settings.get(setting::OVERWRITE_MODE) == Some("dynamic") => None,
            InsertMode::Overwrite => in_partitions.as_ref(),
            InsertMode::ReplaceWhere(condition) => {
                let error = err!(CheckViolation, "a new row does not match the REPLACE WHERE condition {condition}");
                rows.requirement = Some((condition, error));
                Some(condition.as_ref())
            }
        };
        let replaced = condition.map(|condition| delete_where(binder, opened, condition)).transpose()?;
        Ok(Inserted { rows: rows.plan(binder, source.plan)?, replaced })
    })
}

/// The partition columns that `PARTITION (a = 1)` gives a value.
fn fixed_partitions(
    binder: &mut Binder,
    definition: &Definition,
    partition: &[PartitionValue],
) -> Result<Vec<(usize, Typed)>> {
    let mut fixed = Vec::new();
    for entry in partition {
        let column = definition.column(entry.column.last())?;
        if let Some(value) = &entry.value {
            let value = binder.row_expr(value, &Scope::default(), "PARTITION")?;
            fixed.push((column, binder.assigned(value, &definition.columns[column], Fit::ByPosition)?));
        }
    }
    Ok(fixed)
}

/// `PARTITION (a = 1, b = 2)` as `a <=> 1 AND b <=> 2`, with each value as its column would store it.
pub fn partition_condition(definition: &Definition, partition: &[PartitionValue]) -> Result<Option<ast::Expr>> {
    let binary = |left, op, right| ast::Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) };
    let mut tests = Vec::new();
    for PartitionValue { column: name, value } in partition {
        let column = definition.column(name.last()).map_err(|error| error.at(Some(name.position)))?;
        if !definition.is_partition_column(column) {
            return Err(err!(InvalidColumnReference, "{name} is not a partition column").at(Some(name.position)));
        }
        let value = match value {
            None => continue,
            Some(ast::Expr::Value(text)) if text.value == ast::Value::SingleQuotedString(String::new()) => {
                ast::Expr::value(ast::Value::Null)
            }
            Some(value) => value.clone(),
        };
        let data_type =
            tarn_sql::parse_data_type(&types::sql_name(definition.data_type(column)), &tarn_sql::Syntax::spark())?;
        let value =
            ast::Expr::Cast { kind: ast::CastKind::Cast, expr: Box::new(value), data_type, array: false, format: None };
        tests.push(binary(
            ast::Expr::Identifier(ast::Ident::with_quote('`', name.last())),
            ast::BinaryOperator::Spaceship,
            value,
        ));
    }
    Ok(tests.into_iter().reduce(|all, test| binary(all, ast::BinaryOperator::And, test)))
}

fn plain_values(query: &ast::Query) -> Option<&ast::Values> {
    let is_plain =
        query.with.is_none() && query.order_by.is_none() && query.limit_clause.is_none() && query.fetch.is_none();
    if let (true, ast::SetExpr::Values(values)) = (is_plain, query.body.as_ref()) { Some(values) } else { None }
}

fn open_columns(definition: &Definition, fixed: &[(usize, Typed)]) -> Vec<usize> {
    (0..definition.columns.len()).filter(|column| fixed.iter().all(|(fixed, _)| fixed != column)).collect()
}

/// The columns that `count` values in order go to.
fn destinations(
    definition: &Definition,
    insert: &Insert,
    fixed: &[(usize, Typed)],
    count: usize,
) -> Result<Vec<usize>> {
    let named =
        insert.columns.iter().map(|name| definition.column(name.last()).map_err(|error| error.at(Some(name.position))));
    let mut columns =
        if insert.columns.is_empty() { open_columns(definition, fixed) } else { named.collect::<Result<_>>()? };
    let fills_itself = |column: &usize| {
        [key::DEFAULT, key::GENERATED, key::IDENTITY_START]
            .iter()
            .any(|key| definition.columns[*column].metadata.contains_key(*key))
    };
    if insert.columns.is_empty() && columns.iter().skip(count).all(fills_itself) {
        columns.truncate(count);
    }
    if let Some(repeated) = columns.iter().enumerate().position(|(index, column)| columns[..index].contains(column)) {
        bail!(DuplicateColumn, "column {} is given more than once", insert.columns[repeated]);
    }
    if columns.len() != count {
        let error = err!(SyntaxError, "INSERT gives {count} value(s) for {} column(s)", columns.len());
        return Err(error.hint("List the columns to fill after the table's name.").at(Some(insert.table.position)));
    }
    Ok(columns)
}

type Given = Vec<(usize, Typed)>;

/// Each cell is cast straight to its column's type, and may be DEFAULT.
fn from_values(
    binder: &mut Binder,
    rows: &NewRows,
    insert: &Insert,
    fixed: &[(usize, Typed)],
    values: &ast::Values,
) -> Result<(Relation, Given)> {
    let definition = rows.table.definition();
    let columns = destinations(definition, insert, fixed, values.rows.first().map_or(0, |row| row.content.len()))?;
    let all_default: Vec<_> = (0..columns.len())
        .map(|index| values.rows.iter().all(|row| row.content.get(index).is_some_and(is_default)))
        .collect();
    let cells = binder.cells(values, |binder, index, cell| {
        let field = &definition.columns[columns[index]];
        let value = match is_default(cell) {
            false => binder.row_expr(cell, &Scope::default(), "VALUES")?,
            true if all_default[index] => crate::functions::null(),
            true if field.text(key::GENERATED).is_some() => {
                return Err(Error::unsupported("DEFAULT for a generated column in only some rows"));
            }
            true => default_of(binder, definition, columns[index], &rows.sequences)?,
        };
        binder.assigned(value, field, Fit::ByPosition)
    })?;
    let source = binder.rows_of(cells)?;
    let given = columns.into_iter().zip(&source.columns).zip(all_default).filter(|(_, all_default)| !all_default);
    let given = given.map(|((column, cells), _)| (column, cells.value.clone())).collect();
    Ok((source, given))
}

fn from_query(
    binder: &Binder,
    definition: &Definition,
    insert: &Insert,
    fixed: &[(usize, Typed)],
    source: &Relation,
) -> Result<Given> {
    let (columns, fit) = match insert.by_name {
        true => (
            source.columns.iter().map(|column| definition.column(&column.name)).collect::<Result<_>>()?,
            Fit::by_name(binder.frame.env.settings.is_on(setting::AUTO_MERGE)),
        ),
        false => (destinations(definition, insert, fixed, source.columns.len())?, Fit::ByPosition),
    };
    let pairs = columns.into_iter().zip(&source.columns);
    pairs
        .map(|(column, given)| Ok((column, binder.assigned(given.value.clone(), &definition.columns[column], fit)?)))
        .collect()
}

fn evolved(opened: &Authorized, insert: &Insert, fixed: &[(usize, Typed)], source: &Relation) -> Result<Table> {
    let definition = opened.table.definition();
    let open = open_columns(definition, fixed);
    let mut draft = Draft::alter(definition);
    for (index, column) in source.columns.iter().enumerate() {
        let by_position = open.get(index).filter(|_| !insert.by_name && insert.columns.is_empty());
        match (by_position, insert.columns.get(index)) {
            // By position a struct's field names mean nothing, so they cannot add fields.
            (Some(_), _) if column.value.data_type.is_nested() => {}
            (Some(place), _) => draft.evolve(&[], &definition.columns[*place].name, &column.value.data_type)?,
            (None, listed) => {
                draft.evolve(&[], listed.map_or(&column.name, |name| name.last()), &column.value.data_type)?
            }
        }
    }
    let mut opened = opened.clone();
    opened.evolve(draft)?;
    Ok(opened.table)
}
