//! Which column a name means.

use std::sync::Arc;

use datafusion::logical_expr::Expr;
use tarn_sql::sqlparser::ast;

use super::Binder;
use super::outer::Passed;
use super::time_window::TimeWindow;
use crate::err;
use crate::error::{Error, Result};
use crate::functions::{self, Typed};
use crate::plan::Variable;
use crate::plan::files::RESCUED;
use crate::types::same_name;

#[derive(Clone)]
pub struct Column {
    /// As it is spelt.
    pub name: String,
    /// An alias, or a table's full name. Any suffix of it qualifies the column.
    pub qualifier: Arc<[String]>,
    pub value: Typed,
    /// A key of USING: the merged column stands in for it unless it is qualified.
    pub only_qualified: bool,
    /// Found only by its name, as `_metadata` is.
    pub is_hidden: bool,
    /// Why the user may not read it, if so.
    pub denied: Option<Arc<Error>>,
}

impl Column {
    pub fn new(name: String, value: Typed) -> Self {
        Self { name, qualifier: Arc::new([]), value, only_qualified: false, is_hidden: false, denied: None }
    }

    /// The only way that a user's expression gets at a column's value.
    pub fn read(&self) -> Result<Typed> {
        self.denied.as_ref().map_or_else(|| Ok(self.value.clone()), |denial| Err(denial.as_ref().clone()))
    }

    /// Whether a bare `*` gives it.
    pub fn is_listed(&self) -> bool {
        !self.only_qualified && !self.is_hidden
    }

    pub fn is_in(&self, qualifier: &[String]) -> bool {
        if qualifier.is_empty() {
            return !self.only_qualified;
        }
        qualifier.len() <= self.qualifier.len()
            && qualifier.iter().rev().zip(self.qualifier.iter().rev()).all(|(a, b)| same_name(a, b))
    }
}

#[derive(Clone, Default)]
pub struct Scope {
    pub columns: Arc<[Column]>,
    /// The select list so far. A column of the same name wins, except in HAVING and ORDER BY.
    pub aliases: Vec<Column>,
    pub aliases_first: bool,
    /// The select items that hold a subquery, as they were written and as they were bound.
    pub written: Vec<(ast::Expr, Expr)>,
    pub windows: Arc<[ast::NamedWindowDefinition]>,
    pub time_window: Option<TimeWindow>,
    /// Set in the clauses that may hold aggregates.
    pub passed: Option<Passed>,
    /// The columns are a function's parameters.
    pub holds_parameters: bool,
}

impl Scope {
    pub fn new(columns: Vec<Column>) -> Self {
        Self { columns: columns.into(), ..Self::default() }
    }

    /// The column that starts `parts`, and the struct fields that follow it. The longest qualifier wins.
    pub fn find<'a>(&self, parts: &'a [String]) -> Result<Option<(&Column, &'a [String])>> {
        let lists: [&[Column]; 2] =
            if self.aliases_first { [&self.aliases, &self.columns] } else { [&self.columns, &self.aliases] };
        for columns in lists {
            for split in (0..parts.len()).rev() {
                let mut found = columns
                    .iter()
                    .filter(|column| same_name(&column.name, &parts[split]) && column.is_in(&parts[..split]));
                let Some(first) = found.next() else { continue };
                if found.any(|other| other.value.expr != first.value.expr) {
                    let error =
                        err!(AmbiguousColumn, "column reference \"{}\" is ambiguous", parts[..=split].join("."));
                    return Err(error.hint("Qualify it with a table's name or alias."));
                }
                return Ok(Some((first, &parts[split + 1..])));
            }
        }
        Ok(None)
    }
}

impl Binder {
    /// Looks in `scope` and then outwards through the enclosing queries.
    pub(super) fn find_column(&mut self, parts: &[String], scope: &Scope) -> Result<Option<Typed>> {
        let mut scopes = std::iter::once(scope).chain(self.text.outer.iter().rev()).enumerate();
        let found = scopes.find_map(|(depth, scope)| Some((depth, scope, scope.find(parts).transpose()?)));
        if let Some((depth, scope, found)) = found {
            let (column, fields) = found?;
            let (value, passed) = (column.read()?, scope.passed.clone());
            self.note_type(&value);
            let value = if depth == 0 { value } else { self.seen_from_inside(value, passed.as_ref())? };
            return fields.iter().try_fold(value, |value, name| functions::field(value, name)).map(Some);
        }
        let Some((name, fields)) = Variable::name_in(parts) else { return Ok(None) };
        self.variable(&name)
            .map(|value| fields.iter().try_fold(value, |value, name| functions::field(value, name)))
            .transpose()
    }

    pub(super) fn variable(&mut self, name: &str) -> Option<Typed> {
        let value = self.frame.env.temporary.variables.get(name).filter(|_| self.frame.sees_temporary)?.value.clone();
        self.text.uses_temporary = true;
        Some(Typed::literal(value))
    }

    pub(super) fn note_type(&mut self, read: &Typed) {
        if let Expr::Column(column) = &read.expr {
            self.read_types.insert(column.name.clone(), read.data_type.clone());
        }
    }

    /// Suggests only columns that the user may read.
    pub(super) fn no_such_column(&self, parts: &[String], scope: &Scope) -> Error {
        let error = err!(UndefinedColumn, "column \"{}\" does not exist", parts.join("."));
        if scope.lacks_rescued_data(parts) {
            return error.hint(format!("To keep bad values there, give the option rescuedDataColumn => '{RESCUED}'."));
        }
        let scopes = || std::iter::once(scope).chain(&self.text.outer);
        let wanted = parts.last().map(|name| name.to_lowercase()).unwrap_or_default();
        let readable = scopes().flat_map(|scope| scope.columns.iter()).filter(|column| column.denied.is_none());
        let nearest = readable
            .map(|column| (strsim::damerau_levenshtein(&column.name.to_lowercase(), &wanted), column))
            .min_by_key(|(distance, _)| *distance);
        match nearest.filter(|(distance, _)| *distance <= wanted.len().div_ceil(3)) {
            Some((0, column)) if !column.qualifier.is_empty() => {
                error.hint(format!("Did you mean {}.{}?", column.qualifier[column.qualifier.len() - 1], column.name))
            }
            Some((_, column)) => error.hint(format!("Did you mean \"{}\"?", column.name)),
            None if scope.holds_parameters => {
                error.hint("A function's body sees only its parameters. Declare it as one.")
            }
            None => error,
        }
    }
}
