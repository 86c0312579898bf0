//! Aggregates of a stream. Totals are kept where they add up, and otherwise the rows themselves.

use std::sync::Arc;

use datafusion::common::{JoinType, NullEquality};
use datafusion::logical_expr::{Aggregate, Distinct, Expr, LogicalPlan, LogicalPlanBuilder, lit};

use super::clock::{Clock, Time};
use super::kept::{Layout, NEVER, State, expiry};
use super::{Mode, Nature, Needed, Rows, Step, Walk, all_of, needed_beneath, rebuilt, recipe, refusal, step_of};
use crate::error::Result;
use crate::plan::bind::{filter, project};
use crate::plan::incremental::Totals;

impl Walk<'_> {
    /// `needed` is what the aggregate reads.
    pub(super) fn aggregate(&mut self, aggregate: &Aggregate, needed: &Needed) -> Result<Rows> {
        let plan = LogicalPlan::Aggregate(aggregate.clone());
        let computed = aggregate.group_expr.iter().chain(&aggregate.aggr_expr);
        let computed: Vec<_> = computed.map(|expr| recipe::of(expr, &aggregate.input)).collect();
        if let Some(sessions) = Sessions::beneath(&aggregate.input) {
            self.recipe.extend(computed);
            return self.sessions(&plan, &sessions, needed);
        }
        let input = self.rows(&aggregate.input, needed)?;
        if self.sees_all(&input) {
            return self.passing(&plan, vec![input]);
        }
        self.recipe.extend(computed);
        let keys = &aggregate.group_expr;
        let times: Vec<_> = input.times.iter().filter(|time| keys.contains(&time.column)).cloned().collect();
        let (time, clock) = (times.iter().max_by_key(|time| time.is_window), input.clock);
        let fresh = self.in_time(input.plan, time, clock.before())?;

        let totals = Totals::of_aggregate(Aggregate::try_new(
            Arc::new(fresh.clone()),
            keys.clone(),
            aggregate.aggr_expr.clone(),
        )?);
        let (parts, layout) = match &totals {
            Some(totals) => {
                totals.computed(self.binder).map(|it| (it.plan.clone(), Layout::new(&it.plan, &all_of(&it.plan))))?
            }
            None => (fresh.clone(), Layout::new(&fresh, needed)),
        };
        let expires = time.map_or(Ok(lit(NEVER)), |time| expiry(time.micros(&parts)?, 0))?;
        let State { number: state, all: mut kept, added } = self.keep("aggregate", &layout, parts, expires)?;
        let nature = match (self.mode, time) {
            (Mode::Merge, _) => {
                let added = layout.read(self.binder, vec![(added, true)])?.plan;
                kept.plan = self.changed_groups(kept.plan, added, keys)?;
                Nature::New
            }
            (Mode::Append, Some(_)) => {
                kept.plan = filter(
                    kept.plan,
                    kept.expires.clone().gt(lit(clock.before())).and(kept.expires.clone().lt_eq(lit(clock.after()))),
                )?;
                Nature::New
            }
            (Mode::Append, None) => Nature::Whole,
        };
        let chosen = layout.only_own(kept.plan)?;
        let plan = match &totals {
            None => rebuilt(&plan, vec![chosen])?,
            Some(totals) if nature == Nature::Whole => {
                let added_up = totals.added_up(self.binder, chosen)?;
                let added_up = layout.stored(self.binder, added_up, lit(NEVER))?;
                let stored = self.keeper.replace(self.binder, state, added_up)?;
                totals.results(layout.read(self.binder, vec![(stored, true)])?.plan)?
            }
            Some(totals) => totals.results(totals.added_up(self.binder, chosen)?)?,
        };
        self.keeper.expire(self.binder, state, clock.after())?;
        let goes_on = self.mode == Mode::Append && nature == Nature::New;
        Ok(Rows {
            plan,
            nature,
            times: if goes_on { times } else { Vec::new() },
            clock: if goes_on { clock } else { Clock::default() },
        })
    }

    /// Those of `all` that are in a group to which this batch has added.
    fn changed_groups(&mut self, all: LogicalPlan, added: LogicalPlan, keys: &[Expr]) -> Result<LogicalPlan> {
        if keys.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
            return Err(refusal("ROLLUP, CUBE or GROUPING SETS, between a watermark and a MERGE"));
        }
        if keys.is_empty() {
            return Ok(all);
        }
        self.matching(all, keys, added, JoinType::LeftSemi)
    }

    /// The rows of `rows` that have, or lack, one in `others` with the same keys. NULL is the same as NULL.
    pub(super) fn matching(
        &mut self,
        rows: LogicalPlan,
        keys: &[Expr],
        others: LogicalPlan,
        kind: JoinType,
    ) -> Result<LogicalPlan> {
        let others = project(others, keys.iter().map(|key| key.clone().alias(self.binder.fresh_id("key"))).collect())?;
        let others = LogicalPlan::Distinct(Distinct::All(Arc::new(others)));
        let ours: Vec<_> = keys.iter().filter_map(Expr::try_as_col).cloned().collect();
        let pairs = (ours, others.schema().columns());
        Ok(LogicalPlanBuilder::new(rows)
            .join_detailed(others, kind, pairs, None, NullEquality::NullEqualsNull)?
            .build()?)
    }

    /// A row's session can grow, so its rows have no time of expiry. Each batch keeps those of the sessions still open.
    fn sessions(&mut self, aggregate: &LogicalPlan, sessions: &Sessions, needed: &Needed) -> Result<Rows> {
        let needed = sessions.steps.iter().fold(needed.clone(), |needed, step| needed_beneath(step, &needed));
        let input = self.rows(sessions.rows, &needed)?;
        let merged = |rows| sessions.steps.iter().try_rfold(rows, |rows, step| rebuilt(step, vec![rows]));
        if self.sees_all(&input) {
            return self.passing(aggregate, vec![Rows { plan: merged(input.plan)?, ..input }]);
        }
        let (time, clock) = (input.times.iter().find(|time| time.column == *sessions.own), input.clock);
        let (layout, fresh) = (Layout::new(&input.plan, &needed), self.in_time(input.plan, time, clock.before())?);
        let State { number: state, all, .. } = self.keep("sessions", &layout, fresh, lit(NEVER))?;
        let all = merged(layout.only_own(all.plan)?)?;
        let Some(time) = time.map(|own| Time { column: sessions.merged.clone(), ..own.clone() }) else {
            self.keeper.expire(self.binder, state, i64::MIN)?;
            return Ok(Rows {
                plan: rebuilt(aggregate, vec![all])?,
                nature: Nature::Whole,
                times: Vec::new(),
                clock: Clock::default(),
            });
        };
        let is_closed = time.micros(&all)?.lt_eq(lit(clock.after()));
        let open = layout.stored(self.binder, filter(all.clone(), is_closed.clone().is_not_true())?, lit(NEVER))?;
        self.keeper.replace(self.binder, state, open)?;
        let plan = rebuilt(aggregate, vec![filter(all, is_closed)?])?;
        let is_key = time.column.try_as_col().is_some_and(|column| plan.schema().has_column(column));
        Ok(Rows { plan, nature: Nature::New, times: Vec::from_iter(is_key.then_some(time)), clock })
    }
}

/// The steps that merge sessions, from an aggregate's input down to the rows that each have their own.
struct Sessions<'a> {
    steps: Vec<&'a LogicalPlan>,
    rows: &'a LogicalPlan,
    own: &'a Expr,
    merged: &'a Expr,
}

impl<'a> Sessions<'a> {
    fn beneath(input: &'a LogicalPlan) -> Option<Self> {
        let (mut steps, mut merged, mut rows) = (Vec::new(), None, input);
        loop {
            match (rows, step_of(rows)) {
                (_, Some(Step::Window { window, is_session: true, .. })) => {
                    return Some(Self { steps, rows, own: window, merged: merged? });
                }
                (_, Some(Step::Sessions(column))) => merged = Some(column),
                (LogicalPlan::Projection(_) | LogicalPlan::Window(_), _) => {}
                _ => return None,
            }
            steps.push(rows);
            rows = rows.inputs().pop()?;
        }
    }
}
