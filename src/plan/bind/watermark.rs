//! WATERMARK, and the marks by which [`crate::plan::stateful`] finds the steps of a stream.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::LogicalPlan;
use tarn_sql::Watermark;

use super::expr::position;
use super::{Binder, Column, Relation};
use crate::err;
use crate::error::Result;
use crate::plan::engine::mark::{Mark, marked};
use crate::plan::incremental::row_by_row;
use crate::plan::stateful::Step;
use crate::types::{same_name, sql_name};

impl Binder {
    /// As in Spark, it has no effect on rows that are no stream.
    pub(super) fn watermark(&mut self, clause: &Watermark) -> Result<Relation> {
        let mut rows = self.table_factor(clause.table)?;
        let mut time = self.row_expr(clause.time, &rows.scope(), "WATERMARK")?;
        if !matches!(time.data_type, DataType::Timestamp(..)) {
            let error = err!(DatatypeMismatch, "a watermark needs a TIMESTAMP, not {}", sql_name(&time.data_type));
            return Err(error.at(position(clause.time)));
        }
        if let Some(name) = clause.name {
            let (plan, mut added) = self.extend(rows.plan, vec![(name.value.clone(), time)])?;
            (rows.plan, time) = (plan, added.remove(0));
            let qualifier = rows.columns.first().map(|column| column.qualifier.clone()).unwrap_or_default();
            rows.columns.retain(|column| !same_name(&column.name, &name.value));
            rows.columns.push(Column { qualifier, ..Column::new(name.value.clone(), time.clone()) });
        }
        if time.expr.try_as_col().is_none() {
            let error = err!(SyntaxError, "a watermark on an expression needs a name")
                .hint("Add AS and a name before DELAY OF.");
            return Err(error.at(position(clause.time)));
        }
        rows.plan = self.step(rows.plan, Step::Watermark { time: time.expr, delay: clause.delay_micros });
        Ok(rows)
    }

    /// Marks `plan`, if it reads a stream.
    pub(super) fn step(&self, plan: LogicalPlan, step: Step) -> LogicalPlan {
        let streams = self.flow.as_ref().map(|flow| &flow.found.streams).filter(|streams| !streams.is_empty());
        if streams.is_none_or(|streams| row_by_row(&plan, streams) == Ok(false)) {
            return plan;
        }
        marked(plan, Mark::Step(Box::new(step)))
    }
}
