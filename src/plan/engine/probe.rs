//! A correlated subquery that only picks from some few rows. They are read once, and each set of outer values is tested
//! against them. Planning the subquery anew for each would take far longer.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Subquery, ident, lit};
use datafusion::physical_expr::PhysicalExpr;
use futures::TryStreamExt;

use super::joins::{Sight, estimate};
use super::{gives_no_rows, short_circuit, subquery};
use crate::delta::Runner;
use crate::delta::scan::can_fail;
use crate::error::Result;
use crate::plan::bind::{any_node, filter, is_subquery, project};

const MOST_ROWS: f64 = 50_000.0;

/// `SELECT value FROM rows WHERE condition`, with the outer references as columns after those of `rows`.
pub(super) struct Probe {
    rows: LogicalPlan,
    outer: Vec<Field>,
    condition: Expr,
    value: Expr,
}

pub(super) struct Loaded {
    batches: Vec<RecordBatch>,
    schema: SchemaRef,
    condition: Arc<dyn PhysicalExpr>,
    value: Arc<dyn PhysicalExpr>,
}

impl Probe {
    pub fn of(subquery: &Subquery) -> Option<Self> {
        let LogicalPlan::Projection(projection) = subquery.subquery.as_ref() else { return None };
        let LogicalPlan::Filter(step) = projection.input.as_ref() else { return None };
        let (value, references) = (projection.expr.first()?.clone().unalias(), &subquery.outer_ref_columns);
        let is_plain = |expr: &Expr| !expr.is_volatile() && !any_node(expr, is_subquery);
        let is_fixed = subquery::of(step.input.as_ref().clone()).outer_ref_columns.is_empty();
        if references.is_empty() || !is_fixed || !is_plain(&value) || !is_plain(&step.predicate) {
            return None;
        }
        let conditions = split_conjunction(&step.predicate).into_iter().cloned();
        let (each_time, once): (Vec<_>, Vec<_>) = conditions.partition(|it| it.contains_outer() || can_fail(it));
        let rows = filter(step.input.as_ref().clone(), conjunction(once).unwrap_or(lit(true))).ok()?;
        if estimate(&rows, Sight::Full).rows > MOST_ROWS {
            return None;
        }
        let condition = conjunction(each_time)?;
        let is_read = |column: &_| condition.column_refs().contains(column) || value.column_refs().contains(column);
        let columns = rows.schema().columns().into_iter().enumerate().filter(|(place, it)| *place == 0 || is_read(it));
        let rows = project(rows.clone(), columns.map(|(_, column)| Expr::Column(column)).collect()).ok()?;
        let name = |place: usize| format!("#outer#{place}");
        let field =
            |(place, it): (usize, &Expr)| Some(Field::new(name(place), it.get_type(&DFSchema::empty()).ok()?, true));
        let as_column = |node: Expr| {
            let place = references.iter().position(|reference| *reference == node);
            Ok(place.map_or(Transformed::no(node), |place| Transformed::yes(ident(name(place)))))
        };
        Some(Self {
            outer: references.iter().enumerate().map(field).collect::<Option<_>>()?,
            condition: short_circuit::filter(condition.transform_up(as_column).ok()?.data).ok()?,
            value: short_circuit::lazy(value.transform_up(as_column).ok()?.data, false).ok()?,
            rows,
        })
    }

    pub async fn load(&self, runner: &Runner, memory: &MemoryReservation) -> Result<Loaded> {
        let (mut batches, mut own) = (Vec::new(), Arc::clone(self.rows.schema().inner()));
        if !gives_no_rows(&self.rows) {
            let mut rows = runner.stream(&self.rows).await?;
            own = rows.schema();
            while let Some(batch) = rows.try_next().await? {
                memory.try_grow(batch.get_array_memory_size())?;
                batches.push(batch);
            }
        }
        let schema = DFSchema::new_with_metadata(
            (self.rows.schema().iter().map(|(table, _)| table.cloned()).zip(own.fields().iter().cloned()))
                .chain(self.outer.iter().map(|field| (None, Arc::new(field.clone()))))
                .collect(),
            Default::default(),
        )?;
        let planned = |expr: &Expr| runner.engine.create_physical_expr(expr.clone(), &schema);
        let (condition, value) = (planned(&self.condition)?, planned(&self.value)?);
        Ok(Loaded { batches, condition, value, schema: Arc::clone(schema.inner()) })
    }
}

impl Loaded {
    /// The first `most` values of the subquery for these outer values.
    pub fn values(&self, key: &[ScalarValue], mut most: usize) -> Result<Vec<RecordBatch>> {
        let mut found = Vec::new();
        for batch in &self.batches {
            let outer = key.iter().map(|value| value.to_array_of_size(batch.num_rows()));
            let columns = batch.columns().iter().cloned().map(Ok).chain(outer).collect::<Result<_, _>>()?;
            let rows = RecordBatch::try_new(Arc::clone(&self.schema), columns)?;
            let verdicts = self.condition.evaluate(&rows)?.into_array(rows.num_rows())?;
            let Some(verdicts) = verdicts.as_boolean_opt().filter(|verdicts| verdicts.true_count() > 0) else {
                continue;
            };
            let rows = filter_record_batch(&rows, verdicts)?.slice(0, verdicts.true_count().min(most));
            found.push(RecordBatch::try_from_iter([(
                "value",
                self.value.evaluate(&rows)?.into_array(rows.num_rows())?,
            )])?);
            most -= rows.num_rows();
            if most == 0 {
                break;
            }
        }
        Ok(found)
    }
}
