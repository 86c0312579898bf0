//! How many rows a plan gives, and what its columns hold: guessed from the log's counts and bounds, and from ANALYZE.

use datafusion::common::{DFSchema, JoinType};
use datafusion::datasource::{DefaultTableSource, MemTable};
use datafusion::logical_expr::{Aggregate, Expr, FetchType, Join, LogicalPlan, TableScan};

use super::selectivity::{self, number};
use crate::delta::Scan;
use crate::plan::engine::barrier::as_barrier;
use crate::plan::engine::mark::{Mark, mark_of};
use crate::plan::foreign::expected_rows;

const UNKNOWN_ROWS: f64 = 100_000.0;
/// Behind a barrier, all tables up to about twice this size look alike.
const LEAST_SIZE_CLASS: f64 = 65_536.0;
const ROWS_PER_LIST: f64 = 4.0;
/// The share of matching pairs that passes a join's other conditions.
pub(super) const RESIDUAL_SHARE: f64 = 0.4;
/// An anti join is never taken to leave less than this share of its rows.
const LEAST_UNMATCHED_SHARE: f64 = 0.2;

/// What the estimates may be made from.
#[derive(Clone, Copy, PartialEq)]
pub enum Sight {
    Full,
    /// Beneath a barrier. A plan shows in EXPLAIN and in the order of rows, so it must not answer questions about
    /// hidden values. Only a table's size is used, to the nearest power of four.
    SizeClass,
}

impl Sight {
    fn of(self, rows: f64) -> f64 {
        match self {
            Self::Full => rows,
            Self::SizeClass => (rows.max(LEAST_SIZE_CLASS).log(4.0).round() * 2.0).exp2(),
        }
    }

    /// That for the inputs of a step.
    pub fn beneath(self, plan: &LogicalPlan) -> Self {
        if as_barrier(plan).is_some_and(|barrier| barrier.counter.is_none()) { Self::SizeClass } else { self }
    }
}

#[derive(Clone)]
pub struct Estimate {
    pub rows: f64,
    pub(super) columns: Vec<Values>,
    /// A hint asks for it to be the build side.
    pub(super) is_broadcast: bool,
}

/// One column. All but `distinct` and `left` describe it in its table, before any filter or join.
#[derive(Clone, Copy)]
pub(super) struct Values {
    pub table_rows: f64,
    /// At most how many distinct values it has, if anything says.
    pub domain: Option<f64>,
    pub is_key: bool,
    pub range: Option<(f64, f64)>,
    pub distinct: f64,
    /// What the filters so far have left of the range.
    pub left: Option<(f64, f64)>,
}

impl Values {
    fn unknown(rows: f64) -> Self {
        Self { table_rows: rows, domain: None, is_key: false, range: None, distinct: rows, left: None }
    }

    /// Of two joined columns, the one that is likelier to be a primary key has the lower rank.
    pub fn rank(&self) -> f64 {
        if self.is_key { -self.table_rows } else { self.table_rows }
    }
}

impl Estimate {
    fn unknown(rows: f64, plan: &LogicalPlan) -> Self {
        Self { rows, columns: vec![Values::unknown(rows); plan.schema().fields().len()], is_broadcast: false }
    }

    pub(super) fn with_rows(mut self, rows: f64) -> Self {
        self.rows = rows.clamp(1.0, f64::MAX);
        self.columns.iter_mut().for_each(|column| column.distinct = column.distinct.min(self.rows));
        self
    }

    /// An expression of one column has no more values than that column.
    pub(super) fn values(&self, expr: &Expr, schema: &DFSchema) -> Values {
        let of = |column| schema.maybe_index_of_column(column).map(|index| self.columns[index]);
        let found = match (expr, &Vec::from_iter(expr.column_refs())[..]) {
            (Expr::Alias(alias), _) => return self.values(&alias.expr, schema),
            (Expr::Cast(cast), _) if cast.field.data_type().is_integer() => return self.values(&cast.expr, schema),
            (Expr::Column(column), _) => of(column),
            (_, []) => Some(Values { domain: Some(1.0), distinct: 1.0, ..Values::unknown(self.rows) }),
            (_, [only]) => of(only).map(|values| Values { is_key: false, range: None, left: None, ..values }),
            _ => None,
        };
        found.unwrap_or(Values::unknown(self.rows))
    }
}

pub fn estimate(plan: &LogicalPlan, sight: Sight) -> Estimate {
    let of = |input: &LogicalPlan| estimate(input, sight.beneath(plan));
    let widened = |mut input: Estimate| {
        input.columns.resize(plan.schema().fields().len(), Values::unknown(input.rows));
        input
    };
    match plan {
        _ if let Some(rows) = expected_rows(plan) => Estimate::unknown(sight.of(rows.max(1.0)), plan),
        _ if let Some(join) = super::buckets::join_behind(plan) => of(join),
        LogicalPlan::TableScan(step) => match Scan::behind(step) {
            Some(scan) => of_scan(step, scan, sight),
            None => Estimate::unknown(rows_in_memory(step).map_or(UNKNOWN_ROWS, |rows| rows.max(1) as f64), plan),
        },
        LogicalPlan::Filter(filter) => selectivity::filtered(of(&filter.input), &filter.predicate, plan.schema()),
        LogicalPlan::Projection(projection) => {
            let input = of(&projection.input);
            let columns = projection.expr.iter().map(|expr| input.values(expr, projection.input.schema())).collect();
            Estimate { columns, ..input }
        }
        LogicalPlan::Join(join) => widened(of_join(join, of(&join.left), of(&join.right))),
        LogicalPlan::Aggregate(aggregate) => widened(of_groups(aggregate, &of(&aggregate.input))),
        LogicalPlan::Union(union) => {
            let all = union.inputs.iter().map(|input| of(input)).reduce(stacked);
            all.unwrap_or_else(|| Estimate::unknown(1.0, plan))
        }
        LogicalPlan::Limit(limit) => match (limit.get_fetch_type(), of(&limit.input)) {
            (Ok(FetchType::Literal(Some(most))), input) if input.rows > most as f64 => input.with_rows(most as f64),
            (_, input) => input,
        },
        LogicalPlan::Sort(sort) => match (sort.fetch, of(&sort.input)) {
            (Some(most), input) if input.rows > most as f64 => input.with_rows(most as f64),
            (_, input) => input,
        },
        LogicalPlan::Values(values) => Estimate::unknown(values.values.len().max(1) as f64, plan),
        LogicalPlan::EmptyRelation(_) => Estimate::unknown(1.0, plan),
        LogicalPlan::Unnest(unnest) => Estimate::unknown(of(&unnest.input).rows * ROWS_PER_LIST, plan),
        _ => match plan.inputs()[..] {
            [input] if matches!(mark_of(plan), Some(Mark::Broadcast)) => Estimate { is_broadcast: true, ..of(input) },
            [input] => widened(of(input)),
            _ => Estimate::unknown(UNKNOWN_ROWS, plan),
        },
    }
}

fn rows_in_memory(step: &TableScan) -> Option<usize> {
    let table = step.source.downcast_ref::<DefaultTableSource>()?.table_provider.downcast_ref::<MemTable>()?;
    let rows_of = |part: &datafusion::datasource::memory::PartitionData| {
        Some(part.try_read().ok()?.iter().map(|batch| batch.num_rows()).sum::<usize>())
    };
    table.batches.iter().map(rows_of).sum()
}

fn of_scan(step: &TableScan, scan: &Scan, sight: Sight) -> Estimate {
    let (all, rows) = (step.source.schema(), scan.index().rows().max(1) as f64);
    let rows = sight.of(rows);
    let mut read = step.projection.clone().unwrap_or_else(|| (0..all.fields().len()).collect());
    for column in step.filters.iter().flat_map(Expr::column_refs) {
        let index = all.index_of(&column.name).ok().filter(|index| !read.contains(index));
        read.extend(index);
    }
    let values = |column: &usize| match sight {
        Sight::Full => stored_values(scan, *column, rows),
        Sight::SizeClass => Values::unknown(rows),
    };
    let mut found = Estimate { rows, columns: read.iter().map(values).collect(), is_broadcast: false };
    let schema = all.project(&read).ok().filter(|_| !step.filters.is_empty());
    if let Some(schema) = schema.and_then(|it| DFSchema::try_from_qualified_schema(step.table_name.clone(), &it).ok()) {
        found = step.filters.iter().fold(found, |found, filter| selectivity::filtered(found, filter, &schema));
    }
    found.columns.truncate(step.projected_schema.fields().len());
    found
}

fn stored_values(scan: &Scan, column: usize, rows: f64) -> Values {
    /// With this share of distinct values, a column is taken to gain more as its table grows.
    const GROWING: f64 = 0.1;
    const NEARLY_ALL: f64 = 0.95;
    let definition = scan.index().definition();
    let is_ordered = column < definition.columns.len() && !definition.data_type(column).is_string();
    let bounds = is_ordered.then(|| scan.index().range(column)).flatten();
    let range = bounds.and_then(|(min, max)| number(&min).zip(number(&max)));
    let span = range.filter(|_| !definition.data_type(column).is_floating()).map(|(min, max)| max - min + 1.0);
    let counted = scan.distinct(column).map(|counted| {
        let share = counted.values as f64 / counted.rows.max(1) as f64;
        if share > GROWING { share * rows } else { counted.values as f64 }
    });
    let domain = counted.or(span).map(|domain| domain.clamp(1.0, rows));
    let is_key = span == Some(rows) || counted.is_some_and(|counted| counted > rows * NEARLY_ALL);
    Values { table_rows: rows, domain, is_key, range, distinct: domain.unwrap_or(rows), left: range }
}

/// One pair of rows in this many has equal keys. `largest` is the smaller of the two sides' largest tables with a key.
pub(super) fn odds_of_match(pairs: impl Iterator<Item = (Values, Values)>, largest: f64) -> f64 {
    let odds = |(a, b): (Values, Values)| {
        let (key, other) = if a.rank() <= b.rank() { (a, b) } else { (b, a) };
        // A calendar of centuries meets a few years of sales, and filters on it tend to fall within those years.
        let shared = key
            .range
            .zip(other.range)
            .map_or(1.0, |((low, high), (from, to))| (high.min(to) - low.max(from) + 1.0) / (high - low + 1.0));
        let domain = key.domain.unwrap_or(other.domain.unwrap_or(f64::MAX).min(key.table_rows));
        let distinct = if key.domain.is_some() { key.distinct } else { 1.0 };
        (domain * shared).max(distinct).max(1.0)
    };
    let (product, most) = pairs.map(odds).fold((1.0, 1.0), |(product, most), odds| (product * odds, odds.max(most)));
    // The parts of a composite key are not independent.
    f64::min(product, largest.max(most))
}

fn of_join(join: &Join, left: Estimate, right: Estimate) -> Estimate {
    let values = |(a, b): &(Expr, Expr)| (left.values(a, join.left.schema()), right.values(b, join.right.schema()));
    let pairs: Vec<_> = join.on.iter().map(values).collect();
    let largest =
        |side: fn(&(Values, Values)) -> Values| pairs.iter().map(|it| side(it).table_rows).fold(1.0, f64::max);
    let odds = odds_of_match(pairs.iter().copied(), largest(|pair| pair.0).min(largest(|pair| pair.1)));
    let passing = if join.filter.is_some() { RESIDUAL_SHARE } else { 1.0 };
    let inner = left.rows * right.rows / odds * passing;
    let matched = |other: &Estimate| (other.rows / odds).min(1.0) * passing;
    let unmatched = |other: &Estimate| (1.0 - matched(other)).max(LEAST_UNMATCHED_SHARE);
    let (rows, sides) = match join.join_type {
        JoinType::Inner => (inner, vec![&left, &right]),
        JoinType::Left => (inner.max(left.rows), vec![&left, &right]),
        JoinType::Right => (inner.max(right.rows), vec![&left, &right]),
        JoinType::Full => (inner.max(left.rows + right.rows), vec![&left, &right]),
        JoinType::LeftSemi => (left.rows * matched(&right), vec![&left]),
        JoinType::RightSemi => (right.rows * matched(&left), vec![&right]),
        JoinType::LeftAnti => (left.rows * unmatched(&right), vec![&left]),
        JoinType::RightAnti => (right.rows * unmatched(&left), vec![&right]),
        JoinType::LeftMark => (left.rows, vec![&left]),
        JoinType::RightMark => (right.rows, vec![&right]),
    };
    let columns = sides.into_iter().flat_map(|side| side.columns.iter().copied()).collect();
    Estimate { rows, columns, is_broadcast: false }.with_rows(rows)
}

fn of_groups(aggregate: &Aggregate, input: &Estimate) -> Estimate {
    let keys = datafusion::logical_expr::utils::grouping_set_to_exprlist(&aggregate.group_expr).unwrap_or_default();
    let mut columns: Vec<_> = keys.iter().map(|key| input.values(key, aggregate.input.schema())).collect();
    let rows = columns.iter().map(|column| column.distinct).product::<f64>().min(input.rows);
    let is_key = columns.len() == 1;
    for column in &mut columns {
        let table_rows = if is_key { column.domain.unwrap_or(column.table_rows) } else { column.table_rows };
        *column = Values { is_key: is_key && column.domain.is_some(), table_rows, ..*column };
    }
    Estimate { rows, columns, is_broadcast: input.is_broadcast }.with_rows(rows)
}

/// The rows of one plan, and then those of another.
fn stacked(first: Estimate, second: Estimate) -> Estimate {
    let hull = |a: Option<(f64, f64)>, b: Option<(f64, f64)>| a.zip(b).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1)));
    let both = |(a, b): (&Values, &Values)| Values {
        table_rows: a.table_rows + b.table_rows,
        domain: a.domain.zip(b.domain).map(|(a, b)| a.max(b)),
        is_key: false,
        range: hull(a.range, b.range),
        distinct: a.distinct.max(b.distinct),
        left: hull(a.left, b.left),
    };
    let columns = first.columns.iter().zip(&second.columns).map(both).collect();
    Estimate { rows: first.rows + second.rows, columns, is_broadcast: false }
}
