//! DISTINCT and DISTINCT ON of a stream. The keys that have been seen are kept.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, LogicalPlan, lit, when};

use super::kept::{Layout, NEVER, expiry};
use super::{Needed, Rows, Walk, all_of, needed_beneath, rebuilt, recipe, refusal, with_columns};
use crate::error::Result;
use crate::functions::Typed;
use crate::plan::bind::filter;

impl Walk<'_> {
    pub(super) fn distinct(&mut self, distinct: &LogicalPlan, input: &LogicalPlan) -> Result<Rows> {
        let rows = self.rows(input, &all_of(input))?;
        if self.sees_all(&rows) {
            return self.passing(distinct, vec![rows]);
        }
        let keys = input.schema().columns().into_iter().map(Expr::Column).collect();
        self.unseen(rows, keys, &all_of(input), |rows| rebuilt(distinct, vec![rows]))
    }

    /// `first` is the filter that keeps each key's first row.
    pub(super) fn first_of_each(&mut self, first: &LogicalPlan, needed: &Needed) -> Result<Rows> {
        let numbering = first.inputs()[0];
        let LogicalPlan::Window(window) = numbering else { return Err(refusal("a window function")) };
        let needed = needed_beneath(numbering, needed);
        let rows = self.rows(&window.input, &needed)?;
        if self.sees_all(&rows) {
            let numbered = self.passing(numbering, vec![rows])?;
            return self.passing(first, vec![numbered]);
        }
        let calls: Vec<_> = window.window_expr.iter().map(|call| call.clone().unalias()).collect();
        let [Expr::WindowFunction(call)] = calls.as_slice() else { return Err(refusal("a window function")) };
        self.unseen(rows, call.params.partition_by.clone(), &needed, |rows| {
            rebuilt(first, vec![rebuilt(numbering, vec![rows])?])
        })
    }

    /// The rows whose keys no earlier batch had. `once_each` keeps one of those that share their keys.
    fn unseen(
        &mut self,
        rows: Rows,
        keys: Vec<Expr>,
        needed: &Needed,
        once_each: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<Rows> {
        let Rows { plan, nature, times, clock } = rows;
        let time = times.iter().find(|time| keys.contains(&time.column)).or(times.first());
        let expires = match time {
            Some(time) if keys.contains(&time.column) => expiry(time.micros(&plan)?, 0)?,
            // Without a time, a row would stand in the way of its key for ever.
            Some(time) => when(time.column.clone().is_null(), lit(i64::MIN))
                .otherwise(expiry(time.micros(&plan)?, time.delay)?)?,
            None => lit(NEVER),
        };
        self.recipe.extend(keys.iter().map(|key| recipe::of(key, &plan)));
        let fresh = once_each(self.in_time(plan, time, clock.before())?)?;
        let whole = Layout::new(&fresh, &with_columns(needed, time.map(|time| &time.column)));
        let named = keys.into_iter().map(|key| ("key".to_owned(), Typed::new(key, DataType::Null))).collect();
        let (keyed, keys) = self.binder.extend(fresh, named)?;
        let keys: Vec<_> = keys.into_iter().map(|key| key.expr).collect();
        let (only_keys, with_keys) = (
            Layout::new(&keyed, &with_columns(&Needed::new(), &keys)),
            Layout::new(&keyed, &with_columns(needed, keys.iter().chain(time.map(|time| &time.column)))),
        );

        let sample = only_keys.stored(self.binder, keyed.clone(), expires.clone())?;
        let (state, seen) = self.next_state("distinct", &sample)?;
        let seen = only_keys.read(self.binder, vec![(seen, false)])?;
        let seen = filter(seen.plan, seen.expires.gt(lit(clock.before())))?;
        let unseen = self.matching(keyed, &keys, seen, JoinType::LeftAnti)?;
        let unseen = with_keys.stored(self.binder, unseen, expires)?;
        let unseen = self.keeper.set_aside(self.binder, state, unseen)?;

        let learnt = with_keys.read(self.binder, vec![(unseen.clone(), true)])?;
        let learnt = only_keys.stored(self.binder, learnt.plan, learnt.expires)?;
        self.keeper.add(self.binder, state, learnt)?;
        self.keeper.expire(self.binder, state, clock.after())?;
        let plan = whole.only_own(with_keys.read(self.binder, vec![(unseen, true)])?.plan)?;
        Ok(Rows { plan, nature, times, clock })
    }
}
