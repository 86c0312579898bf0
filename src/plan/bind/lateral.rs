//! Items of FROM that read the rows to their left, and `ARRAY(subquery)`.

use datafusion::common::JoinType;
use datafusion::logical_expr::Expr;
use tarn_sql::sqlparser::ast::{self, JoinConstraint, TableFactor};

use super::generate::Call;
use super::{Binder, Column, Relation, Scope};
use crate::bail;
use crate::error::{Error, Result};
use crate::functions::generator::{self, Generator};
use crate::functions::{self, Typed};
use crate::plan::engine::subquery;

/// A function in FROM is lateral with or without the word.
pub(super) fn may_be_lateral(factor: &TableFactor) -> bool {
    matches!(
        factor,
        TableFactor::Derived { lateral: true, .. }
            | TableFactor::Function { .. }
            | TableFactor::Table { args: Some(_), .. }
    )
}

impl Binder {
    pub(super) fn lateral_join(
        &mut self,
        left: Relation,
        factor: &TableFactor,
        kind: JoinType,
        constraint: &JoinConstraint,
    ) -> Result<Relation> {
        let condition = match constraint {
            JoinConstraint::On(condition) if !is_true(condition) => Some(condition),
            _ => None,
        };
        let is_supported = matches!(kind, JoinType::Inner | JoinType::Left)
            && matches!(constraint, JoinConstraint::On(_) | JoinConstraint::None);
        if let Some(call) =
            Call::in_from(factor).filter(|_| is_supported && (kind == JoinType::Inner || condition.is_none()))
        {
            let mut rows = self.generator(&call, &left.scope())?;
            if rows.columns.iter().any(|(_, list)| !subquery::columns_read(&list.expr).is_empty()) {
                rows.is_outer |= kind == JoinType::Left;
                let right = self.generated_table(left.plan, &call, rows)?;
                let joined = Relation { plan: right.plan, columns: [left.columns, right.columns].concat() };
                let condition =
                    condition.map(|condition| self.condition(condition, &joined.scope(), "JOIN conditions"));
                return condition.transpose()?.into_iter().try_fold(joined, Relation::filter);
            }
            self.count_relation()?;
            let right = self.beside(&left, |binder| binder.generated_alone(&call, rows))?;
            return self.join(left, right, kind, constraint);
        }

        let mut right = self.beside(&left, |binder| binder.table_factor(factor))?;
        let reads_left = |reference: &Expr| matches!(reference, Expr::OuterReferenceColumn(_, column) if left.plan.schema().has_column(column));
        if !subquery::of(right.plan.clone()).outer_ref_columns.iter().any(reads_left) {
            return self.join(left, right, kind, constraint);
        }
        if !is_supported {
            return Err(
                Error::unsupported("this kind of join to a lateral subquery").hint("Use JOIN or LEFT JOIN, with ON.")
            );
        }
        if let Some(condition) = condition {
            let condition =
                self.beside(&left, |binder| binder.condition(condition, &right.scope(), "JOIN conditions"))?;
            right = right.filter(condition)?;
        }
        let members =
            right.columns.iter().enumerate().map(|(index, column)| (format!("c{index}"), column.value.clone()));
        let rows = self.collected(right.plan, functions::named_struct(members.collect())?)?;
        let (plan, rows) = self.extend(left.plan, vec![("rows".to_owned(), rows)])?;
        let columns = generator::members(&rows[0]).unwrap_or(Ok(Vec::new()))?;
        let joined = self.unnest(plan, Generator { columns, is_outer: kind == JoinType::Left })?;
        let named =
            right.columns.into_iter().zip(joined.columns).map(|(name, new)| Column { value: new.value, ..name });
        Ok(Relation { plan: joined.plan, columns: left.columns.into_iter().chain(named).collect() })
    }

    fn beside<T>(&mut self, left: &Relation, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.text.outer.push(left.scope());
        let bound = bind(self);
        self.text.outer.pop();
        bound
    }

    pub(super) fn array_of_subquery(&mut self, query: &ast::Query, scope: &Scope) -> Result<Typed> {
        let relation = self.subquery(query, scope)?;
        let [column] = relation.columns.as_slice() else { bail!(SyntaxError, "ARRAY takes a subquery of one column") };
        self.collected(relation.plan.clone(), column.value.clone())
    }

    /// The array of a value in each row of a plan, in their order.
    fn collected(&mut self, rows: datafusion::logical_expr::LogicalPlan, value: Typed) -> Result<Typed> {
        let array = subquery::collecting(value);
        let plan = super::project(rows, vec![array.expr.alias(self.fresh_id("rows"))])?;
        Ok(Typed::new(Expr::ScalarSubquery(subquery::of(plan)), array.data_type))
    }
}

fn is_true(condition: &ast::Expr) -> bool {
    match condition {
        ast::Expr::Nested(inner) => is_true(inner),
        other => matches!(other, ast::Expr::Value(value) if value.value == ast::Value::Boolean(true)),
    }
}
