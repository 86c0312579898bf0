//! A join of two streams. Each side's rows are kept for as long as a row of the other could still match them.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, Join, LogicalPlan, Operator, cast, lit};

use super::clock::{Clock, Time};
use super::kept::{Kept, Layout, NEVER, State, expiry};
use super::{Nature, Needed, Rows, Walk, rebuilt, recipe, refusal, with_columns};
use crate::err;
use crate::error::Result;
use crate::functions::Typed;
use crate::plan::bind::{filter, project};
use crate::plan::engine::subquery::columns_read;

/// Days of 2023, at which a comparison is tried. One by months gives other answers on some of them.
const SAMPLE_DAYS: [i64; 3] = [19_372, 19_403, 19_523];
const DAY: i64 = 86_400_000_000;
/// Spark keeps a row this much longer where a comparison allows equality.
const MILLISECOND: i64 = 1000;

/// One of the two streams.
struct Side {
    rows: Rows,
    time: Option<Time>,
    /// How long after its own time a row can be matched. `None` for ever.
    reach: Option<i64>,
    /// Whether its rows without a match are given.
    is_outer: bool,
}

impl Walk<'_> {
    /// `conditions` hold for the rows that are wanted of the join.
    pub(super) fn join(&mut self, join: &Join, conditions: &[&Expr], needed: &Needed) -> Result<Rows> {
        let plan = LogicalPlan::Join(join.clone());
        let needed = with_columns(needed, &plan.expressions());
        let (left, right) = (self.rows(&join.left, &needed)?, self.rows(&join.right, &needed)?);
        if left.nature != Nature::New || right.nature != Nature::New || (self.sees_all(&left) && self.sees_all(&right))
        {
            return self.passing(&plan, vec![left, right]);
        }
        let is_outer = match join.join_type {
            JoinType::Inner => (false, false),
            JoinType::Left => (true, false),
            JoinType::Right => (false, true),
            JoinType::Full => (true, true),
            _ => return Err(refusal("a semi or anti join to another stream")),
        };
        let mut terms: Vec<_> = join.filter.iter().flat_map(split_conjunction).collect();
        terms.extend(conditions.iter().filter(|_| join.join_type == JoinType::Inner));
        let compared = with_columns(&Needed::new(), terms.iter().copied());
        let clock = Clock::of([&left, &right].into_iter());
        let side = |rows: Rows, is_outer| {
            let is_compared = |time: &&Time| time.column.try_as_col().is_some_and(|column| compared.contains(column));
            let time = rows.times.iter().find(is_compared).or(rows.times.first()).cloned();
            Side { rows, time, reach: None, is_outer }
        };
        let (mut left, mut right) = (side(left, is_outer.0), side(right, is_outer.1));
        (left.reach, right.reach) = (self.reach(&left, &right, &terms), self.reach(&right, &left, &terms));
        if [&left, &right].iter().any(|side| side.is_outer && side.reach.is_none()) {
            return Err(err!(FeatureNotSupported, "an outer join of two streams must know when a row can no longer be matched")
                .hint("Give each a WATERMARK, and bound one time by the other in ON: b.at BETWEEN a.at AND a.at + INTERVAL 1 HOUR."));
        }

        let (first, second) =
            (self.keep_side(&left, &right, &clock, &needed)?, self.keep_side(&right, &left, &clock, &needed)?);
        let is_there = |kept: &Kept| kept.is_new.clone().is_not_null();
        let is_new = first.1.is_new.clone().or(second.1.is_new.clone());
        let mut is_wanted = is_there(&first.1).and(is_there(&second.1)).and(is_new);
        for (side, (state, kept), other) in [(&left, &first, &second.1), (&right, &second, &first.1)] {
            if let (true, Some(time), Some(reach)) = (side.is_outer, &side.time, side.reach) {
                let ends = expiry(time.micros(&side.rows.plan)?, reach)?;
                let was_waiting = kept.is_new.clone().or(ends.clone().gt(lit(clock.before())));
                is_wanted =
                    is_wanted.or(other.is_new.clone().is_null().and(was_waiting).and(ends.lt_eq(lit(clock.after()))));
            }
            self.keeper.expire(self.binder, *state, clock.after())?;
        }
        let joined = filter(rebuilt(&plan, vec![first.1.plan, second.1.plan])?, is_wanted)?;
        let plan = project(joined, plan.schema().columns().into_iter().map(Expr::Column).collect())?;
        let (times, clock) = match left.reach.zip(right.reach) {
            Some((left_reach, right_reach)) => {
                (left.time.into_iter().chain(right.time).collect(), clock.held_back(left_reach.max(right_reach).max(0)))
            }
            None => Default::default(),
        };
        Ok(Rows { plan, nature: Nature::New, times, clock })
    }

    /// Where the other side is outer, a row is also kept until all that it has matched have gone. Otherwise they would seem
    /// to have had no match.
    fn keep_side(&mut self, side: &Side, other: &Side, clock: &Clock, needed: &Needed) -> Result<(usize, Kept)> {
        let extra = if other.is_outer { other.reach.unwrap_or(0).max(0) } else { 0 };
        let expires = match side.time.as_ref().zip(side.reach) {
            Some((time, reach)) => expiry(time.micros(&side.rows.plan)?, reach.saturating_add(extra))?,
            None => lit(NEVER),
        };
        let layout = Layout::new(&side.rows.plan, &with_columns(needed, side.time.iter().map(|time| &time.column)));
        self.recipe.extend(layout.columns().map(|column| recipe::of(&column, &side.rows.plan)));
        let watermark = if clock.is_absent() { side.rows.clock.before() } else { clock.before() };
        let fresh = self.in_time(side.rows.plan.clone(), side.time.as_ref(), watermark)?;
        let State { number: state, all: kept, .. } = self.keep("join", &layout, fresh, expires)?;
        let is_alive = kept.is_new.clone().or(kept.expires.clone().gt(lit(clock.before())));
        Ok((state, Kept { plan: filter(kept.plan, is_alive)?, ..kept }))
    }

    /// The least bound that the terms put on how far the other side's time can be after this one's.
    fn reach(&self, side: &Side, other: &Side, terms: &[&Expr]) -> Option<i64> {
        let (own, theirs) = (side.time.as_ref()?, other.time.as_ref()?);
        let bound = |(lesser, greater, slack): (&Expr, &Expr, i64)| {
            if (lesser, greater, slack) == (&theirs.column, &own.column, 0) && own.is_window == theirs.is_window {
                return Some(0);
            }
            let (ahead, behind) = (self.shift(greater, own, &side.rows)?, self.shift(lesser, theirs, &other.rows)?);
            ahead.checked_sub(behind)?.checked_add(slack)
        };
        terms.iter().flat_map(|term| comparisons(term)).filter_map(bound).min()
    }

    /// The constant that `expr` adds to `time`, if that is all that it does.
    fn shift(&self, expr: &Expr, time: &Time, rows: &Rows) -> Option<i64> {
        let DataType::Timestamp(_, zone) = time.typed(&rows.plan).ok()?.data_type else { return None };
        if expr.is_volatile() || columns_read(expr).iter().any(|column| time.column.try_as_col() != Some(column)) {
            return None;
        }
        let shift_at = |micros: i64| {
            let sample = lit(ScalarValue::TimestampMicrosecond(Some(micros), zone.clone()));
            let filled = expr.clone().transform(|node| {
                Ok(if node == time.column { Transformed::yes(sample.clone()) } else { Transformed::no(node) })
            });
            let filled = filled.ok()?.data;
            let is_time = matches!(filled.get_type(rows.plan.schema()), Ok(DataType::Timestamp(..)));
            match self.binder.evaluate(Typed::new(cast(filled, DataType::Int64), DataType::Int64)) {
                Ok(ScalarValue::Int64(Some(shifted))) if is_time => shifted.checked_sub(micros),
                _ => None,
            }
        };
        // Each at another odd moment of its day, so that rounding shows too.
        let mut shifts = SAMPLE_DAYS.into_iter().map(|day| shift_at(day * DAY + day * day * 7919 % DAY));
        let first = shifts.next()??;
        shifts.all(|shift| shift == Some(first)).then_some(first)
    }
}

/// What a term says is at most what, each with the time that a row is kept beyond that.
fn comparisons(term: &Expr) -> Vec<(&Expr, &Expr, i64)> {
    match term {
        Expr::Between(it) if !it.negated => vec![(&it.low, &it.expr, MILLISECOND), (&it.expr, &it.high, MILLISECOND)],
        Expr::BinaryExpr(it) => match it.op {
            Operator::Lt => vec![(&it.left, &it.right, 0)],
            Operator::LtEq => vec![(&it.left, &it.right, MILLISECOND)],
            Operator::Gt => vec![(&it.right, &it.left, 0)],
            Operator::GtEq => vec![(&it.right, &it.left, MILLISECOND)],
            Operator::Eq => vec![(&it.left, &it.right, 0), (&it.right, &it.left, 0)],
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}
