//! VALUES lists. Their cells are worked out while binding, so that a long list is one batch and not a huge plan.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Union};
use tarn_sql::sqlparser::ast;

use super::expr::position;
use super::{Binder, Relation, Scope, any_node};
use crate::err;
use crate::error::Result;
use crate::functions::{self, Typed};

impl Binder {
    pub(super) fn values(&mut self, values: &ast::Values) -> Result<Relation> {
        let cells = self.cells(values, |binder, _, cell| binder.row_expr(cell, &Scope::default(), "VALUES"))?;
        let columns = cells.into_iter().map(|column| functions::unify(column, self.context())).collect::<Result<_>>();
        self.rows_of(columns.map_err(|error| error.at(position(values)))?)
    }

    /// Binds each cell, given the index of its column. Returns the cells column by column.
    pub fn cells(
        &mut self,
        values: &ast::Values,
        mut bind: impl FnMut(&mut Self, usize, &ast::Expr) -> Result<Typed>,
    ) -> Result<Vec<Vec<Typed>>> {
        let width = values.rows.first().map_or(0, |row| row.content.len());
        let mut columns = vec![Vec::with_capacity(values.rows.len()); width];
        for row in &values.rows {
            if row.content.len() != width || width == 0 {
                return Err(err!(SyntaxError, "VALUES lists must all have the same length, and not be empty")
                    .at(row.content.first().and_then(position)));
            }
            for (index, cell) in row.content.iter().enumerate() {
                columns[index].push(bind(self, index, cell).map_err(|error| error.at(position(cell)))?);
            }
        }
        Ok(columns)
    }

    /// The relation of these cells, which have one type in each column.
    pub fn rows_of(&mut self, columns: Vec<Vec<Typed>>) -> Result<Relation> {
        let names = (1..=columns.len()).map(|number| format!("col{number}"));
        let needs_a_plan = |node: &Expr| {
            matches!(node, Expr::OuterReferenceColumn(..) | Expr::Placeholder(_)) || super::is_subquery(node)
        };
        if columns.iter().flatten().any(|cell| any_node(&cell.expr, needs_a_plan)) {
            let mut rows = Vec::new();
            for row in 0..columns[0].len() {
                self.count_relation()?;
                let cells = names.clone().zip(columns.iter().map(|column| column[row].clone())).collect();
                rows.push(Arc::new(self.project(LogicalPlanBuilder::empty(true).build()?, cells)?.plan));
            }
            let plan = if rows.len() == 1 {
                rows[0].as_ref().clone()
            } else {
                LogicalPlan::Union(Union::try_new_with_loose_types(rows)?)
            };
            return Ok(Relation::of(plan, names));
        }
        let qualifiers = columns.iter().map(functions::Qualifier::common).collect();
        let (mut fields, mut arrays) = (Vec::new(), Vec::new());
        for (name, cells) in names.zip(columns) {
            let array = ScalarValue::iter_to_array(
                cells.into_iter().map(|cell| self.evaluate(cell)).collect::<Result<Vec<_>>>()?,
            )?;
            fields.push(Field::new(name, array.data_type().clone(), true));
            arrays.push(array);
        }
        Ok(self.rows(&RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)?.with_interval_fields(qualifiers))
    }
}
