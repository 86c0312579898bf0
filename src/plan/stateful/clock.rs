//! Watermarks, the columns that they are about, and late rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};

use super::{Nature, Rows, Walk};
use crate::error::Result;
use crate::functions::{self, Context, Kernel, Typed};
use crate::plan::bind::{Binder, filter};
use crate::plan::engine::barrier;

/// The least of some watermarks, in microseconds. Each has its value before this batch, and after the rows read so far.
#[derive(Clone, Default)]
pub(super) struct Clock(Vec<(i64, Arc<AtomicI64>)>);

/// A column of event times, or of windows of them.
#[derive(Clone)]
pub(super) struct Time {
    pub column: Expr,
    pub is_window: bool,
    pub delay: i64,
}

/// The key of the position of a flow's WATERMARK clause.
pub(super) fn key(clause: usize) -> String {
    format!("watermark {clause}")
}

impl Clock {
    pub fn at(before: i64) -> Self {
        Self(vec![(before, Arc::new(before.into()))])
    }

    /// Absent unless each stream among them has one.
    pub fn of<'a>(inputs: impl Iterator<Item = &'a Rows>) -> Self {
        let clocks = inputs
            .filter(|rows| rows.nature == Nature::New)
            .map(|rows| Some(&rows.clock.0).filter(|it| !it.is_empty()));
        Self(clocks.collect::<Option<Vec<_>>>().into_iter().flatten().flatten().cloned().collect())
    }

    pub fn is_absent(&self) -> bool {
        self.0.is_empty()
    }

    pub fn before(&self) -> i64 {
        self.0.iter().map(|(before, _)| *before).min().unwrap_or(i64::MIN)
    }

    pub fn after(&self) -> i64 {
        self.0.iter().map(|(_, after)| after.load(Ordering::Relaxed)).min().unwrap_or(i64::MIN)
    }

    /// For the rows of a step that holds them back for so long. Its own input has been read.
    pub fn held_back(&self, micros: i64) -> Self {
        Self(vec![(self.before().saturating_sub(micros), Arc::new(self.after().saturating_sub(micros).into()))])
    }

    /// The same rows, which move this clock as they pass. As in Spark, it counts in whole milliseconds.
    pub fn following(&self, binder: &mut Binder, rows: LogicalPlan, time: &Expr, delay: i64) -> Result<LogicalPlan> {
        let clock = self.clone();
        judged(binder, rows, "watermark", cast(time.clone(), DataType::Int64), move |time| {
            if let Some(micros) = time {
                let watermark = micros.saturating_sub(micros.rem_euclid(1000)).saturating_sub(delay);
                clock.0.iter().for_each(|(_, after)| _ = after.fetch_max(watermark, Ordering::Relaxed));
            }
            true
        })
    }
}

/// A filter that sees every row once: no other condition moves past it in either direction.
fn judged(
    binder: &mut Binder,
    rows: LogicalPlan,
    name: &str,
    micros: Expr,
    keeps: impl Fn(Option<i64>) -> bool + Send + Sync + 'static,
) -> Result<LogicalPlan> {
    let judge = Kernel::new(name, DataType::Boolean, move |batch| {
        let verdicts: Vec<_> = batch.full(0)?.as_primitive::<Int64Type>().iter().map(&keeps).collect();
        Ok(Arc::new(BooleanArray::from(verdicts)))
    });
    let judge = judge.capturing(binder.fresh_id(name)).volatile().call(vec![Typed::new(micros, DataType::Int64)]);
    let fenced = |rows| barrier::counting(rows, &Arc::default());
    filter(fenced(rows), judge.expr).map(fenced)
}

impl Time {
    pub fn typed(&self, rows: &LogicalPlan) -> Result<Typed> {
        Ok(Typed::new(self.column.clone(), self.column.get_type(rows.schema())?))
    }

    /// The time, or the window's end, as a number.
    pub fn micros(&self, rows: &LogicalPlan) -> Result<Expr> {
        let time = if self.is_window { functions::field(self.typed(rows)?, "end")?.expr } else { self.column.clone() };
        Ok(cast(time, DataType::Int64))
    }

    /// What `expr` is, if it is this time too: the column itself, or `window_time` of it.
    fn seen_in(&self, expr: &Expr, rows: &LogicalPlan, context: &Context) -> Option<Self> {
        if *expr == self.column {
            return Some(self.clone());
        }
        let last =
            self.is_window.then(|| functions::scalar("window_time", vec![self.typed(rows).ok()?], context).ok())??;
        (*expr == last.expr).then(|| Self { is_window: false, ..self.clone() })
    }
}

impl Rows {
    pub(super) fn note_window(&mut self, time: &Expr, window: &Expr, context: &Context) {
        let source = self.times.iter().find_map(|known| known.seen_in(time, &self.plan, context));
        self.times.extend(source.map(|source| Time { column: window.clone(), is_window: true, ..source }));
    }
}

/// The event times among the columns of a step that keeps no state.
pub(super) fn times_after(plan: &LogicalPlan, inputs: &[Rows], context: &Context) -> Vec<Time> {
    let columns = plan.schema().columns().into_iter().map(Expr::Column);
    match (plan, inputs) {
        (LogicalPlan::Projection(projection), [input]) => {
            let time = |(column, expr): (Expr, &Expr)| {
                let expr = if let Expr::Alias(alias) = expr { &alias.expr } else { expr };
                input.times.iter().find_map(|it| it.seen_in(expr, &input.plan, context)).map(|it| Time { column, ..it })
            };
            columns.zip(&projection.expr).filter_map(time).collect()
        }
        (LogicalPlan::Union(_) | LogicalPlan::SubqueryAlias(_), _) => {
            let time = |(place, column): (usize, Expr)| {
                let at_place = |input: &Rows| {
                    let own = Expr::Column(input.plan.schema().qualified_field(place).into());
                    input.times.iter().find(|time| time.column == own).cloned()
                };
                let all = inputs.iter().map(at_place).collect::<Option<Vec<_>>>()?;
                all.into_iter().max_by_key(|time| time.delay).map(|time| Time { column, ..time })
            };
            columns.enumerate().filter_map(time).collect()
        }
        _ => {
            let columns: Vec<_> = columns.collect();
            inputs
                .iter()
                .flat_map(|input| &input.times)
                .filter(|time| columns.contains(&time.column))
                .cloned()
                .collect()
        }
    }
}

impl Walk<'_> {
    /// Drops and counts the rows whose time is not after `watermark`.
    pub(super) fn in_time(&mut self, rows: LogicalPlan, time: Option<&Time>, watermark: i64) -> Result<LogicalPlan> {
        let Some(time) = time else { return Ok(rows) };
        let (micros, late) = (time.micros(&rows)?, Arc::clone(&self.late));
        judged(self.binder, rows, "in_time", micros, move |time| {
            let is_late = time.is_some_and(|time| time <= watermark);
            if is_late {
                late.fetch_add(1, Ordering::Relaxed);
            }
            !is_late
        })
    }
}
