//! A whole query: set operations, ORDER BY and LIMIT.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{ExprFunctionExt, LogicalPlan, LogicalPlanBuilder};
use tarn_sql::sqlparser::ast::{self, SetExpr, SetOperator, SetQuantifier};

use super::expr::position;
use super::{Binder, Relation, values_of};
use crate::error::{Error, Result};
use crate::functions::{self, CastMode};
use crate::types::sql_name;
use crate::{bail, err};

impl Binder {
    pub fn query(&mut self, query: &ast::Query) -> Result<Relation> {
        if !query.locks.is_empty()
            || query.for_clause.is_some()
            || query.settings.is_some()
            || query.format_clause.is_some()
            || !query.pipe_operators.is_empty()
        {
            return Err(Error::unsupported("a locking, format or pipe clause"));
        }
        self.with(query.with.as_ref(), |binder| {
            let ordered = match (query.body.as_ref(), &query.order_by) {
                (SetExpr::Select(select), order) => binder.select(select, order.as_ref())?,
                (body, None) => binder.set_expr(body)?,
                (body, Some(order)) => {
                    let relation = binder.set_expr(body)?;
                    binder.order(relation, order)?
                }
            };
            binder.limit(ordered, query)
        })
    }

    pub(super) fn set_expr(&mut self, body: &SetExpr) -> Result<Relation> {
        match body {
            SetExpr::Select(select) => self.select(select, None),
            SetExpr::Query(query) => self.query(query),
            SetExpr::Values(values) => self.values(values),
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let all = match set_quantifier {
                    SetQuantifier::All => true,
                    SetQuantifier::Distinct | SetQuantifier::None => false,
                    by_name => return Err(Error::unsupported(format_args!("{op} {by_name}"))),
                };
                let sides = vec![self.set_expr(left)?, self.set_expr(right)?];
                self.set_operation(*op, all, sides).map_err(|error| error.at(position(right.as_ref())))
            }
            other => Err(Error::unsupported(format_args!("{other} as a query"))),
        }
    }

    fn set_operation(&mut self, op: SetOperator, all: bool, sides: Vec<Relation>) -> Result<Relation> {
        let names: Vec<_> = sides[0].columns.iter().map(|column| column.name.clone()).collect();
        let mut plans = self.aligned(&op.to_string(), sides)?;
        let (right, left) = (plans.remove(1), plans.remove(0));
        let plan = match (op, all) {
            (SetOperator::Union, true) => LogicalPlanBuilder::new(left).union(right)?.build()?,
            (SetOperator::Union, false) => LogicalPlanBuilder::new(left).union_distinct(right)?.build()?,
            (SetOperator::Intersect, false) => LogicalPlanBuilder::intersect(left, right, false)?,
            (_, false) => LogicalPlanBuilder::except(left, right, false)?,
            // With ALL, the nth copy of a row on one side answers the nth copy on the other.
            (SetOperator::Intersect, true) => {
                LogicalPlanBuilder::intersect(self.numbered(left)?, self.numbered(right)?, true)?
            }
            (_, true) => LogicalPlanBuilder::except(self.numbered(left)?, self.numbered(right)?, true)?,
        };
        let values = names.into_iter().zip(values_of(&plan)).collect();
        self.project(plan, values)
    }

    /// The plans of several relations, with their columns cast to common types under new ids.
    pub(super) fn aligned(&mut self, operation: &str, relations: Vec<Relation>) -> Result<Vec<LogicalPlan>> {
        let width = relations[0].columns.len();
        if relations.iter().any(|relation| relation.columns.len() != width) {
            bail!(SyntaxError, "each {operation} query must have the same number of columns");
        }
        let common = (0..width).map(|index| {
            let types: Vec<_> =
                relations.iter().map(|relation| relation.columns[index].value.data_type.clone()).collect();
            let names = || types.iter().map(sql_name).collect::<Vec<_>>().join(" and ");
            functions::common_type(&types).ok_or_else(|| {
                err!(DatatypeMismatch, "{operation} cannot match the types {} of column {}", names(), index + 1)
            })
        });
        let common: Vec<_> = common.collect::<Result<_>>()?;
        let mut plans = Vec::new();
        for relation in relations {
            self.expect_types(&relation, &common);
            let mut exprs = Vec::new();
            for (column, data_type) in relation.columns.into_iter().zip(&common) {
                exprs.push(
                    self.cast(column.value, data_type, CastMode::Explicit)?.expr.alias(self.fresh_id(&column.name)),
                );
            }
            plans.push(super::project(relation.plan, exprs)?);
        }
        Ok(plans)
    }

    fn numbered(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let columns = values_of(&plan).into_iter().map(|value| value.expr).collect();
        let copy = row_number().partition_by(columns).build()?.alias(self.fresh_id("copy"));
        Ok(LogicalPlanBuilder::new(plan).window([copy])?.build()?)
    }

    fn limit(&mut self, relation: Relation, query: &ast::Query) -> Result<Relation> {
        let (mut limit, offset) = match &query.limit_clause {
            None => (None, None),
            Some(ast::LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => (
                self.row_count(limit.as_ref(), "LIMIT")?,
                self.row_count(offset.as_ref().map(|offset| &offset.value), "OFFSET")?,
            ),
            Some(other) => return Err(Error::unsupported(other.to_string().trim())),
        };
        match &query.fetch {
            Some(fetch) if fetch.with_ties || fetch.percent || limit.is_some() => {
                return Err(Error::unsupported(fetch));
            }
            Some(fetch) => limit = self.row_count(fetch.quantity.as_ref(), "FETCH")?.or(Some(1)),
            None => {}
        }
        if limit.is_none() && offset.is_none() {
            return Ok(relation);
        }
        Ok(Relation {
            plan: LogicalPlanBuilder::new(relation.plan).limit(offset.unwrap_or(0), limit)?.build()?,
            ..relation
        })
    }

    pub(super) fn row_count(&mut self, count: Option<&ast::Expr>, clause: &str) -> Result<Option<usize>> {
        let Some(count) = count else { return Ok(None) };
        let ScalarValue::Int64(Some(value)) = self.constant(count, Some(&DataType::Int64))? else { return Ok(None) };
        // Halved, so that a LIMIT and an OFFSET can be added.
        let value = usize::try_from(value.min(i64::MAX / 2));
        value.map(Some).map_err(|_| err!(InvalidParameterValue, "{clause} must not be negative").at(position(count)))
    }
}

impl Binder {
    /// PostgreSQL lets an alias name only the first columns.
    pub(super) fn aliased(&self, mut relation: Relation, alias: &ast::TableAlias) -> Result<Relation> {
        relation.columns.retain(|column| !column.only_qualified);
        let (named, width) = (alias.columns.len(), relation.columns.iter().filter(|it| it.is_listed()).count());
        if named > width || (0 < named && named < width && !self.is_postgres()) {
            let error = err!(
                InvalidColumnReference,
                "{} has {} column(s), but its alias names {}",
                alias.name.value,
                width,
                named
            );
            return Err(error.at(position(alias)));
        }
        for (column, renamed) in relation.columns.iter_mut().filter(|it| it.is_listed()).zip(&alias.columns) {
            if renamed.data_type.is_some() {
                return Err(Error::unsupported("a type in an alias"));
            }
            column.name.clone_from(&renamed.name.value);
        }
        Ok(relation.qualified(std::slice::from_ref(&alias.name.value)))
    }
}
