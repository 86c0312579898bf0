//! PIVOT, UNPIVOT and TABLESAMPLE.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use tarn_sql::sqlparser::ast::{self, ExprWithAlias};

use super::grouping::Grouping;
use super::select::Outputs;
use super::{Binder, Relation, any_node, is_aggregate, naming};
use crate::error::{Error, Result};
use crate::functions::generator::Generator;
use crate::functions::{self, Call, CastMode, Operator, Typed};
use crate::plan::engine::subquery::columns_read;
use crate::{bail, err, types};

/// `(a, b)` as its members, and anything else as itself.
fn members(expr: &ast::Expr) -> &[ast::Expr] {
    match expr {
        ast::Expr::Tuple(members) => members,
        ast::Expr::Nested(inner) => members(inner),
        other => std::slice::from_ref(other),
    }
}

/// The columns that none of `used` reads.
fn other_columns<'a>(input: &Relation, used: impl Iterator<Item = &'a Typed>) -> Result<Vec<(String, Typed)>> {
    let read: Vec<_> = used.flat_map(|value| columns_read(&value.expr)).collect();
    let others = input
        .columns
        .iter()
        .filter(|column| column.is_listed() && !column.value.expr.try_as_col().is_some_and(|id| read.contains(id)));
    others.map(|column| Ok((column.name.clone(), column.read()?))).collect()
}

impl Binder {
    /// Groups by every column that the clause does not mention. A cell that no row falls in is NULL.
    pub(super) fn pivot(
        &mut self,
        input: Relation,
        aggregates: &[ExprWithAlias],
        keys: &[ast::Expr],
        values: &[ExprWithAlias],
    ) -> Result<Relation> {
        let scope = input.scope();
        let (keys, calls) = (self.exprs(keys, &scope)?, self.exprs(aggregates.iter().map(|call| &call.expr), &scope)?);
        if !calls.iter().all(|call| any_node(&call.expr, is_aggregate)) {
            bail!(GroupingError, "PIVOT takes aggregate functions");
        }
        let mut items = other_columns(&input, keys.iter().chain(&calls))?;
        let groups = Grouping::plain(items.iter().map(|(_, value)| value.expr.clone()));
        for value in values {
            let (label, condition) = self.pivot_value(&keys, value)?;
            let counted = Call { filter: Some(condition.clone()), ..Call::default() };
            let rows = functions::aggregate("count", Vec::new(), counted, self.context())?;
            let has_rows = Typed::new(rows.expr.gt(lit(0_i64)), DataType::Boolean);
            for (call, written) in calls.iter().zip(aggregates) {
                let name = match &written.alias {
                    _ if calls.len() == 1 => label.clone(),
                    Some(alias) => format!("{label}_{}", alias.value),
                    None => format!("{label}_{}", naming::result_name(&written.expr, &scope)),
                };
                let cell = Typed::new(filtered(call.expr.clone(), &condition)?, call.data_type.clone());
                items.push((name, functions::case(vec![(has_rows.clone(), cell)], None, self.context())?));
            }
        }
        let mut outputs = Outputs { items, ..Outputs::default() };
        let plan = self.aggregate(input.plan, groups, &mut outputs, &scope)?;
        self.project(plan, outputs.items)
    }

    /// The name of a value's column, and the condition for its rows.
    fn pivot_value(&mut self, keys: &[Typed], value: &ExprWithAlias) -> Result<(String, Expr)> {
        let parts = if keys.len() == 1 { std::slice::from_ref(&value.expr) } else { members(&value.expr) };
        if parts.len() != keys.len() {
            bail!(DatatypeMismatch, "each value of this PIVOT needs {} part(s)", keys.len());
        }
        let (mut labels, mut condition) = (Vec::new(), lit(true));
        for (key, part) in keys.iter().zip(parts) {
            let part = Typed::literal(self.constant(part, None)?);
            let label = self.evaluate(self.cast(part.clone(), &types::STRING, CastMode::Explicit)?)?;
            labels.push(label.try_as_str().flatten().unwrap_or("null").to_owned());
            let part = self.cast(part, &key.data_type, CastMode::Explicit)?;
            condition = condition.and(functions::binary(Operator::NullSafeEq, key.clone(), part, self.context())?.expr);
        }
        let label = if labels.len() == 1 { labels.remove(0) } else { format!("{{{}}}", labels.join(", ")) };
        Ok((value.alias.as_ref().map_or(label, |alias| alias.value.clone()), condition))
    }

    pub(super) fn unpivot(
        &mut self,
        input: Relation,
        (name, values): (&ast::Ident, &ast::Expr),
        sets: &[ExprWithAlias],
        keeps_nulls: bool,
    ) -> Result<Relation> {
        let (scope, values) = (input.scope(), members(values));
        let (mut labels, mut cells) = (Vec::new(), vec![Vec::new(); values.len()]);
        for set in sets {
            let columns = members(&set.expr);
            if columns.len() != values.len() {
                bail!(DatatypeMismatch, "each entry of this UNPIVOT needs {} column(s)", values.len());
            }
            let names: Vec<_> = columns.iter().map(|column| naming::result_name(column, &scope)).collect();
            labels.push(functions::string(
                &set.alias.as_ref().map_or_else(|| names.join("_"), |alias| alias.value.clone()),
            ));
            for (cells, column) in cells.iter_mut().zip(columns) {
                cells.push(self.row_expr(column, &scope, "UNPIVOT")?);
            }
        }
        let kept = other_columns(&input, cells.iter().flatten())?;
        let mut columns = vec![(name.value.clone(), self.built_in("array", labels)?)];
        for (value, cells) in values.iter().zip(cells) {
            let ast::Expr::Identifier(value) = value else { bail!(SyntaxError, "{value} cannot name a column") };
            if cells.iter().any(|cell| cell.data_type.is_string() != cells[0].data_type.is_string()) {
                bail!(DatatypeMismatch, "the columns of UNPIVOT have no common type");
            }
            columns.push((value.value.clone(), self.built_in("array", cells)?));
        }
        let mut rows = self.unnest(input.plan, Generator { columns, is_outer: false })?;
        let has_value = rows.columns[1..].iter().map(|column| column.value.expr.clone().is_not_null()).reduce(Expr::or);
        if let Some(condition) = has_value.filter(|_| !keeps_nulls) {
            rows = rows.filter(condition)?;
        }
        let new = rows.columns.into_iter().map(|column| (column.name, column.value));
        self.project(rows.plan, kept.into_iter().chain(new).collect())
    }

    pub(super) fn sample(&mut self, input: Relation, sample: &ast::TableSampleKind) -> Result<Relation> {
        let (ast::TableSampleKind::BeforeTableAlias(sample) | ast::TableSampleKind::AfterTableAlias(sample)) = sample;
        let quantity = sample.quantity.as_ref().ok_or_else(|| Error::unsupported(sample))?;
        if quantity.unit == Some(ast::TableSampleUnit::Rows) {
            let rows = self.row_count(Some(&quantity.value), "TABLESAMPLE")?;
            return Ok(Relation { plan: LogicalPlanBuilder::new(input.plan).limit(0, rows)?.build()?, ..input });
        }
        let share = match self.constant(&quantity.value, Some(&DataType::Float64))? {
            ScalarValue::Float64(Some(percent)) if (0.0..=100.0).contains(&percent) => percent / 100.0,
            _ if self.is_describing() => 1.0,
            _ => return Err(err!(InvalidParameterValue, "a sample is from 0 to 100 percent")),
        };
        let draw = match &sample.seed {
            None => self.built_in("rand", Vec::new())?.expr,
            // A hash of the row picks the same rows in whatever order they are read.
            Some(seed) => {
                let is_hashed = |value: &Typed| !value.data_type.is_nested();
                let row = input.columns.iter().filter_map(|column| column.read().ok()).filter(is_hashed);
                let hash = self.built_in("hash", row.chain([functions::string(&seed.value.to_string())]).collect())?;
                datafusion::logical_expr::cast(hash.expr, DataType::Float64) / lit(2_f64.powi(32)) + lit(0.5)
            }
        };
        input.filter(draw.lt(lit(share)))
    }
}

/// Restricts each aggregate in an expression to the rows that pass `condition`.
fn filtered(expr: Expr, condition: &Expr) -> Result<Expr> {
    let restricted = expr.transform_up(|node| {
        let Expr::AggregateFunction(mut call) = node else { return Ok(Transformed::no(node)) };
        let own = call.params.filter.take();
        call.params.filter = Some(Box::new(own.into_iter().fold(condition.clone(), |all, own| all.and(*own))));
        Ok(Transformed::yes(Expr::AggregateFunction(call)))
    });
    Ok(restricted?.data)
}
