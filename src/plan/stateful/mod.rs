//! Steps of a stream that remember rows from one batch to the next: aggregates, DISTINCT and joins of two streams.
//!
//! A bound plan comes in, and is walked from its streams up. At each such step the batch's rows are handed to a [`Keeper`],
//! and the step is replaced by an ordinary plan over what the keeper has. So the plan that goes out gives this batch's rows.
//!
//! Each kept row has the time at which it *expires*. It is dead once the watermark is there, and nothing updates it.

mod aggregate;
mod clock;
mod duplicates;
mod join;
mod kept;
mod recipe;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Projection, Union};

use self::clock::{Clock, Time};
pub use self::kept::{EXPIRES, Keeper};
use super::bind::{Binder, Relation, filter};
use super::engine::mark::{Mark, mark_of};
use super::engine::subquery::columns_read;
use super::flow::{Flow, digest};
use super::incremental::{reads_in_subquery, row_by_row, step_in_the_way};
use crate::err;
use crate::error::{Error, Result};

/// The key of the position that stands for the flow's steps and their columns.
const SHAPE: &str = "steps";

/// What the binder knows of a stream's rows, and their plan does not show.
#[derive(Debug, Clone)]
pub enum Step {
    Watermark {
        time: Expr,
        delay: i64,
    },
    /// The column `window` has been made from `time`.
    Window {
        time: Expr,
        window: Expr,
        is_session: bool,
        /// The other arguments, as they are written.
        lengths: String,
    },
    /// Sessions that touch have become one, in this column. The nearest `Window` beneath gave each row its own.
    Sessions(Expr),
    /// DISTINCT ON, as a filter on the rows' numbers.
    FirstOfEach,
}

/// What becomes of a batch's rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Append,
    /// They are the source of a MERGE, which sees one batch at a time unless a watermark says otherwise.
    Merge,
}

/// The rows of a step, in this batch.
struct Rows {
    plan: LogicalPlan,
    nature: Nature,
    times: Vec<Time>,
    clock: Clock,
}

#[derive(Clone, Copy, PartialEq)]
enum Nature {
    /// They come from no stream.
    Fixed,
    /// They follow those of earlier batches.
    New,
    /// They take the place of those.
    Whole,
}

struct Walk<'a> {
    binder: &'a mut Binder,
    flow: &'a Flow,
    keeper: &'a mut dyn Keeper,
    mode: Mode,
    /// The kind and the columns of each state so far.
    shapes: Vec<String>,
    /// What their values are computed from.
    recipe: Vec<String>,
    /// The watermark of each WATERMARK clause.
    clauses: Vec<Clock>,
    late: Arc<AtomicU64>,
}

pub struct Batch {
    pub rows: Relation,
    /// Whether they take the place of the table's.
    pub is_whole: bool,
    pub progress: Progress,
}

/// It is final once the batch's rows have been read.
pub struct Progress {
    /// `None` for a flow without state.
    shape: Option<i64>,
    clauses: Vec<Clock>,
    late: Arc<AtomicU64>,
}

type Needed = HashSet<Column>;

pub fn batch(binder: &mut Binder, flow: &Flow, keeper: &mut dyn Keeper, rows: Relation, mode: Mode) -> Result<Batch> {
    let mut walk = Walk {
        binder,
        flow,
        keeper,
        mode,
        shapes: Vec::new(),
        recipe: Vec::new(),
        clauses: Vec::new(),
        late: Arc::default(),
    };
    let needed = rows.columns.iter().flat_map(|column| columns_read(&column.value.expr)).collect();
    let Rows { plan, nature, .. } = walk.rows(&rows.plan, &needed)?;
    let Walk { shapes, recipe, clauses, late, .. } = walk;
    let shape = (!shapes.is_empty()).then(|| digest(shapes.iter().chain(&recipe)));
    if flow.position(SHAPE).is_some_and(|before| Some(before) != shape) {
        return Err(reshaped());
    }
    let progress = Progress { shape, clauses, late };
    Ok(Batch { rows: Relation { plan, columns: rows.columns }, is_whole: nature == Nature::Whole, progress })
}

pub fn reshaped() -> Error {
    err!(ObjectNotInPrerequisiteState, "the stream's state was kept for another query, so it needs a FULL refresh")
        .hint("Use REFRESH PIPELINE ... FULL, or CREATE OR REPLACE for a table that stands alone.")
}

impl Progress {
    /// Notes the positions that are to be committed with the rows.
    pub fn note_in(&self, flow: &mut Flow) {
        if let Some(shape) = self.shape {
            flow.advance(SHAPE.to_owned(), shape);
        }
        self.clauses.iter().enumerate().for_each(|(index, clock)| flow.advance(clock::key(index), clock.after()));
    }

    pub fn has_state(&self) -> bool {
        self.shape.is_some()
    }

    /// In microseconds.
    pub fn watermark(&self) -> Option<i64> {
        self.clauses.iter().map(Clock::after).min()
    }

    pub fn late_rows(&self) -> u64 {
        self.late.load(Ordering::Relaxed)
    }
}

impl Walk<'_> {
    /// `needed` are the columns of `plan` that anything above it reads. Others may become NULL.
    fn rows(&mut self, plan: &LogicalPlan, needed: &Needed) -> Result<Rows> {
        let streams = &self.flow.found.streams;
        let reads_a_stream = row_by_row(plan, streams) != Ok(false);
        if !reads_a_stream || plan.inputs().is_empty() {
            let nature = if reads_a_stream { Nature::New } else { Nature::Fixed };
            return Ok(Rows { plan: plan.clone(), nature, times: Vec::new(), clock: Clock::default() });
        }
        if reads_in_subquery(plan, streams) {
            return Err(refusal("a subquery"));
        }
        let beneath = needed_beneath(plan, needed);
        match (plan, step_of(plan)) {
            (_, Some(Step::Watermark { .. })) => self.watermark(plan, &[], &beneath),
            (LogicalPlan::Filter(it), _) if let Some(Step::Watermark { .. }) = step_of(&it.input) => {
                self.watermark(&it.input, &split_conjunction(&it.predicate), &beneath)
            }
            (LogicalPlan::Filter(it), _) if let LogicalPlan::Join(join) = it.input.as_ref() => {
                let joined = self.join(join, &split_conjunction(&it.predicate), &beneath)?;
                self.passing(plan, vec![joined])
            }
            (LogicalPlan::Join(join), _) => self.join(join, &[], needed),
            (LogicalPlan::Aggregate(aggregate), _) => self.aggregate(aggregate, &beneath),
            (LogicalPlan::Distinct(Distinct::All(input)), _) => self.distinct(plan, input),
            (_, Some(Step::FirstOfEach)) => self.first_of_each(plan.inputs()[0], &beneath),
            (_, Some(Step::Window { time, window, lengths, .. })) => {
                self.recipe.push(lengths.clone());
                let mut rows = self.rows(plan.inputs()[0], &beneath)?;
                rows.note_window(time, window, self.binder.context());
                Ok(rows)
            }
            _ => {
                let inputs = plan.inputs().into_iter().map(|input| match plan {
                    LogicalPlan::Union(_) | LogicalPlan::SubqueryAlias(_) => self.rows(input, &all_of(input)),
                    _ => self.rows(input, &beneath),
                });
                let inputs = inputs.collect::<Result<_>>()?;
                self.passing(plan, inputs)
            }
        }
    }

    /// A step that keeps no state, on the rows of its inputs.
    fn passing(&self, plan: &LogicalPlan, inputs: Vec<Rows>) -> Result<Rows> {
        let are = |nature| inputs.iter().map(|input| input.nature == nature).collect::<Vec<_>>();
        let (new, is_whole) = (are(Nature::New), are(Nature::Whole).contains(&true));
        if is_whole && new.contains(&true) {
            return Err(refusal("a join or UNION with an aggregate that has no watermark"));
        }
        let obstacle = step_in_the_way(plan, &new).filter(|_| !is_whole);
        let (times, clock) = match obstacle {
            None => (clock::times_after(plan, &inputs, self.binder.context()), Clock::of(inputs.iter())),
            Some(_) if self.mode == Mode::Merge => Default::default(),
            Some(step) => return Err(refusal(step)),
        };
        let plan = rebuilt(plan, inputs.into_iter().map(|input| input.plan).collect())?;
        Ok(Rows { plan, nature: if is_whole { Nature::Whole } else { Nature::New }, times, clock })
    }

    /// Whether a step on these rows needs no state: all that it is to see is there.
    fn sees_all(&self, rows: &Rows) -> bool {
        rows.nature != Nature::New || (self.mode == Mode::Merge && rows.clock.is_absent())
    }

    /// As in Spark, rows that a condition on other columns removes do not move the watermark.
    fn watermark(&mut self, marked: &LogicalPlan, conditions: &[&Expr], needed: &Needed) -> Result<Rows> {
        let Some(Step::Watermark { time, delay }) = step_of(marked) else { return Err(err!(Internal, "no watermark")) };
        let mut rows = self.rows(marked.inputs()[0], &with_columns(needed, [time]))?;
        let waits = |condition: &Expr| {
            condition.is_volatile() || columns_read(condition).iter().any(|it| time.try_as_col() == Some(it))
        };
        let (later, first): (Vec<_>, Vec<_>) = conditions.iter().copied().cloned().partition(waits);
        rows.plan = conjunction(first).into_iter().try_fold(rows.plan, filter)?;
        if rows.nature == Nature::New {
            let clock = Clock::at(self.flow.position(&clock::key(self.clauses.len())).unwrap_or(0));
            rows.plan = clock.following(self.binder, rows.plan, time, *delay)?;
            rows.times = vec![Time { column: time.clone(), is_window: false, delay: *delay }];
            rows.clock = clock.clone();
            self.clauses.push(clock);
        }
        rows.plan = conjunction(later).into_iter().try_fold(rows.plan, filter)?;
        Ok(rows)
    }
}

fn step_of(plan: &LogicalPlan) -> Option<&Step> {
    if let Some(Mark::Step(step)) = mark_of(plan) { Some(step) } else { None }
}

fn refusal(step: &str) -> Error {
    Error::unsupported(format_args!("a stream in {step}"))
        .hint("Load the rows into a streaming table, and do this in a materialized view of it.")
}

fn all_of(plan: &LogicalPlan) -> Needed {
    plan.schema().columns().into_iter().collect()
}

fn with_columns<'a>(needed: &Needed, exprs: impl IntoIterator<Item = &'a Expr>) -> Needed {
    needed.iter().cloned().chain(exprs.into_iter().flat_map(columns_read)).collect()
}

fn needed_beneath(plan: &LogicalPlan, needed: &Needed) -> Needed {
    match plan {
        LogicalPlan::Projection(Projection { expr, schema, .. }) => {
            let used = expr.iter().zip(schema.columns()).filter(|(_, column)| needed.contains(column));
            with_columns(&Needed::new(), used.map(|(expr, _)| expr))
        }
        LogicalPlan::Aggregate(_) => with_columns(&Needed::new(), &plan.expressions()),
        _ => with_columns(needed, &plan.expressions()),
    }
}

/// The same step on other inputs, which have the same columns. More of them may be NULL.
fn rebuilt(plan: &LogicalPlan, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    let mut inputs = inputs.into_iter();
    let plan = plan.clone().map_children(|input| Ok(Transformed::yes(inputs.next().unwrap_or(input))))?.data;
    Ok(match plan {
        // Left to itself it keeps the schema that it has.
        LogicalPlan::Union(union) => LogicalPlan::Union(Union::try_new_with_loose_types(union.inputs)?),
        other => other.recompute_schema()?,
    })
}
