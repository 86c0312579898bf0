//! Subqueries in expressions, and comparisons with many values: IN, ANY and ALL.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use tarn_sql::sqlparser::ast::{self, BinaryOperator as Op};

use super::expr::{negated_if, truth};
use super::{Binder, Relation, Scope, filter};
use crate::bail;
use crate::error::{Error, Result};
use crate::functions::{self, Typed};
use crate::plan::engine::subquery;

impl Binder {
    pub(super) fn subquery(&mut self, query: &ast::Query, scope: &Scope) -> Result<Relation> {
        self.text.outer.push(scope.clone());
        let relation = self.query(query);
        self.text.outer.pop();
        relation
    }

    pub(super) fn in_subquery(
        &mut self,
        value: &ast::Expr,
        query: &ast::Query,
        negated: bool,
        scope: &Scope,
    ) -> Result<Typed> {
        let values = match value {
            ast::Expr::Tuple(values) => self.exprs(values, scope)?,
            single => vec![self.expr(single, scope)?],
        };
        let relation = self.subquery(query, scope)?;
        if values.len() != relation.columns.len() {
            bail!(
                SyntaxError,
                "IN compares {} value(s) with a subquery of {} column(s)",
                values.len(),
                relation.columns.len()
            );
        }
        let pairs = values
            .into_iter()
            .zip(relation.columns)
            .map(|(value, column)| functions::comparable(value, column.value, self.context()));
        let mut pairs = pairs.collect::<Result<Vec<_>>>()?;
        if pairs.len() > 1 {
            let equalities = pairs.into_iter().map(|(value, candidate)| {
                Ok(self.seen_from_inside(value, scope.passed.as_ref())?.expr.eq(candidate.expr))
            });
            let equal = equalities.collect::<Result<Vec<_>>>()?.into_iter().fold(lit(true), Expr::and);
            return negated_if(negated, any_row(&relation.plan, equal)?);
        }
        let (value, candidate) = pairs.swap_remove(0);
        let candidates = self.project(relation.plan, vec![("candidate".to_owned(), candidate)])?;
        Ok(truth(Expr::InSubquery(InSubquery::new(Box::new(value.expr), subquery::of(candidates.plan), negated))))
    }

    /// `value op ANY (...)` or, with `all`, `value op ALL (...)`, over a subquery, a list or an array.
    pub(super) fn quantified(
        &mut self,
        value: &ast::Expr,
        op: &Op,
        others: &ast::Expr,
        all: bool,
        scope: &Scope,
    ) -> Result<Typed> {
        let is_membership = *op == if all { Op::NotEq } else { Op::Eq };
        match others {
            ast::Expr::Subquery(query) if is_membership => self.in_subquery(value, query, all, scope),
            ast::Expr::Subquery(query) => {
                let (value, rows) = (self.expr(value, scope)?, self.subquery(query, scope)?);
                let [column] = rows.columns.as_slice() else {
                    bail!(SyntaxError, "the subquery of ANY or ALL must return one column")
                };
                let value = self.seen_from_inside(value, scope.passed.as_ref())?;
                let holds = self.operate(op, value, column.value.clone())?;
                negated_if(all, any_row(&rows.plan, negated_if(all, holds)?.expr)?)
            }
            ast::Expr::Array(list) => {
                let (value, items) = (self.expr(value, scope)?, self.exprs(&list.elem, scope)?);
                self.against_each(value, op, items, all)
            }
            array => {
                let (value, array) = (self.expr(value, scope)?, self.expr(array, scope)?);
                let array = functions::candidates(&value, array, self.context())?;
                match functions::constant_elements(&array)? {
                    Some(items) => self.against_each(value, op, items, all),
                    None if is_membership => negated_if(all, self.built_in("array_contains", vec![array, value])?),
                    None if array.as_literal().is_some() || self.is_describing() => {
                        Ok(truth(array.expr.is_null().and(lit(ScalarValue::Boolean(None)))))
                    }
                    None => Err(Error::unsupported(format_args!("{op} ANY or ALL over an array that is not constant"))),
                }
            }
        }
    }

    fn against_each(&mut self, value: Typed, op: &Op, items: Vec<Typed>, all: bool) -> Result<Typed> {
        if *op == (if all { Op::NotEq } else { Op::Eq }) && !items.is_empty() {
            return negated_if(all, functions::in_list(value, items, self.context())?);
        }
        let tests = items.into_iter().map(|item| functions::predicate(self.operate(op, value.clone(), item)?));
        let tests = tests.collect::<Result<Vec<_>>>()?;
        Ok(truth(tests.into_iter().fold(lit(all), if all { Expr::and } else { Expr::or })))
    }
}

/// True if the condition holds for some row, else NULL if it is unknown for some, else false.
fn any_row(rows: &LogicalPlan, condition: Expr) -> Result<Typed> {
    let exists =
        |condition| filter(rows.clone(), condition).map(|found| Expr::Exists(Exists::new(subquery::of(found), false)));
    let unknown = exists(condition.clone().is_null())?.and(lit(ScalarValue::Boolean(None)));
    Ok(truth(exists(condition)?.or(unknown)))
}
