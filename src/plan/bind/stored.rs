//! SQL that is kept as text: checking it before it is stored, and reading the expressions in a table's metadata.

use std::collections::BTreeSet;

use datafusion::common::Column as Id;
use datafusion::logical_expr::Expr;
use tarn_catalog::Reference;
use tarn_sql::ast::Source;
use tarn_sql::sqlparser::ast;

use super::{Binder, Column, Relation, Scope, Signature, any_node, is_subquery};
use crate::delta::definition::Definition;
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::plan::env::Parameters;
use crate::{bail, err};

/// A text that binds, rewritten to mean the same whoever reads it.
pub struct Checked<T> {
    pub bound: T,
    pub text: String,
    pub references: BTreeSet<Reference>,
    pub uses_temporary: bool,
    pub asks_the_session: bool,
}

impl<T> Checked<T> {
    pub fn try_map<U>(self, change: impl FnOnce(T) -> Result<U>) -> Result<Checked<U>> {
        let Self { bound, text, references, uses_temporary, asks_the_session } = self;
        Ok(Checked { bound: change(bound)?, text, references, uses_temporary, asks_the_session })
    }
}

impl Binder {
    /// Makes it an error for what is bound next to use the object that it is to replace.
    pub fn replacing(mut self, object: Option<tarn_catalog::Id>) -> Self {
        self.expanding.extend(object);
        self
    }

    pub fn replacing_temporary(mut self, name: &str) -> Self {
        self.replaced_temporary = Some(name.to_owned());
        self
    }

    pub fn check_query(
        mut self,
        source: &Source<Box<ast::Query>>,
        signature: Option<&Signature>,
    ) -> Result<Checked<Relation>> {
        let parameters = signature.map(|signature| self.stand_ins(signature));
        self.text.outer.extend(parameters);
        let bound = self.query(&source.ast)?;
        self.checked(source, bound)
    }

    pub fn check_body(mut self, source: &Source<ast::Expr>, signature: &Signature) -> Result<Checked<Typed>> {
        let scope = self.stand_ins(signature);
        let bound = self.row_expr(&source.ast, &scope, "a function's body")?;
        self.checked(source, bound)
    }

    /// The names of a stored query's columns, which qualifying its functions may have changed.
    pub fn column_names(mut self, definition: &tarn_catalog::Definition) -> Result<Vec<String>> {
        self.inside(definition, None, tarn_sql::parse_query, |binder, query| {
            Ok(binder.query(query)?.columns.into_iter().map(|column| column.name).collect())
        })
    }

    /// Checks a CHECK, DEFAULT or generation expression, which other engines must be able to evaluate too.
    pub fn check_table_expr(
        mut self,
        source: &Source<ast::Expr>,
        definition: Option<&Definition>,
        what: &str,
    ) -> Result<Checked<Typed>> {
        let scope = definition.map(table_scope).unwrap_or_default();
        let bound = self.row_expr(&source.ast, &scope, what)?;
        if any_node(&bound.expr, is_subquery) || !self.text.references.is_empty() || self.text.uses_temporary {
            bail!(InvalidTableDefinition, "{what} cannot use a subquery or a user-defined function");
        }
        if definition.is_some() && (bound.expr.is_volatile() || self.seen.identity) {
            bail!(InvalidTableDefinition, "{what} must give the same result every time");
        }
        if self.frame.syntax.standard_conforming_strings && source.text.contains('\\') {
            return Err(Error::unsupported(format_args!(
                "a backslash in {what} while standard_conforming_strings is on"
            )));
        }
        let mut checked = self.checked(source, bound)?;
        checked.text = tarn_sql::backtick_identifiers(&checked.text, &self.frame.syntax)?;
        Ok(checked)
    }

    fn checked<A, T>(&mut self, source: &Source<A>, bound: T) -> Result<Checked<T>> {
        if matches!(&self.frame.env.parameters, Parameters::Bound(values) if !values.is_empty()) {
            bail!(UndefinedParameter, "a definition that is stored cannot have parameters");
        }
        let text = source.replace(&self.text.edits);
        Ok(Checked {
            bound,
            text,
            references: std::mem::take(&mut self.text.references),
            uses_temporary: self.text.uses_temporary,
            asks_the_session: self.text.asks_the_session,
        })
    }

    fn stand_ins(&mut self, signature: &Signature) -> Scope {
        let stand_in = |(name, data_type): &(String, _)| {
            Typed::new(Expr::Column(Id::new_unqualified(self.fresh_id(name))), Clone::clone(data_type))
        };
        signature.scope(signature.parameters.iter().map(stand_in).collect())
    }

    /// Binds an expression from a table's metadata, which is Spark SQL whoever wrote it.
    ///
    /// It may use built-in functions only: it runs with the rights of whoever writes the table.
    pub fn table_expr(&mut self, text: &str, scope: &Scope) -> Result<Typed> {
        let unusable =
            |reason: String| err!(FeatureNotSupported, "the table's expression {text} cannot be evaluated: {reason}");
        let parsed = tarn_sql::parse_expr(text, &tarn_sql::Syntax::spark()).map_err(|error| unusable(error.message))?;
        let outside = std::mem::take(&mut self.text);
        self.frame.depth += 1;
        let bound = self.row_expr(&parsed.ast, scope, "a table's expression");
        self.frame.depth -= 1;
        let inside = std::mem::replace(&mut self.text, outside);
        let bound = bound.map_err(|error| unusable(error.message))?;
        if any_node(&bound.expr, is_subquery) || inside.uses_temporary || !inside.references.is_empty() {
            return Err(unusable("it uses a subquery or a user-defined function".to_owned()));
        }
        Ok(bound)
    }

    /// The indexes of the columns that an expression in a table's metadata reads.
    pub fn columns_used(&self, text: &str, definition: &Definition) -> Result<Vec<usize>> {
        let bound = Self::new(&self.frame).table_expr(text, &table_scope(definition))?;
        Ok(bound.expr.column_refs().iter().filter_map(|column| definition.schema.index_of(&column.name).ok()).collect())
    }
}

/// A table's columns, each with its own name as its id.
pub fn table_scope(definition: &Definition) -> Scope {
    let column = |field: &datafusion::arrow::datatypes::FieldRef| {
        Column::new(
            field.name().clone(),
            Typed::new(Expr::Column(Id::new_unqualified(field.name())), field.data_type().clone()),
        )
    };
    Scope::new(definition.schema.fields().iter().map(column).collect())
}
