//! Percentiles, found exactly from all the values of a group.

use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType::{self, Float64, Int64};

use super::{Aggregation, gather, gather_pairs};
use crate::bail;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::cast::{is_datetime, is_interval};
use crate::functions::lists::{Lists, comparator};
use crate::functions::literal::int;
use crate::functions::qualifier::Qualifier;
use crate::functions::row::{Column, Output, conform};
use crate::functions::scalar::array::sorted;
use crate::functions::scalar::math::signed;
use crate::functions::{Typed, cast_array, scalar, subscript};
use crate::types::{Zone, array_of};

pub fn median(it: Aggregation) -> Result<Typed> {
    interpolated(it.map_args(|args| Ok(args.or(1, Typed::literal(0.5_f64.into()))))?)
}

/// A third argument says how many times each value counts.
pub fn interpolated(it: Aggregation) -> Result<Typed> {
    bind(it.map_args(measurable)?, true, between)
}

pub fn continuous(it: Aggregation) -> Result<Typed> {
    let (it, ascending) = it.within_group()?;
    bind(it.map_args(measurable)?, ascending, between)
}

pub fn discrete(it: Aggregation) -> Result<Typed> {
    let (it, ascending) = it.within_group()?;
    let found = bind(it.map_args(measurable)?, ascending, at_or_above)?;
    let fields = Qualifier::full(&found.data_type);
    Ok(found.qualified(fields))
}

/// Exact, which is within any accuracy that the caller allows.
pub fn approximate(mut it: Aggregation) -> Result<Typed> {
    if it.args.values.len() > 2 && !(1..=i32::MAX.into()).contains(&it.args.constant_integer(2)?) {
        bail!(InvalidParameterValue, "the accuracy of {} must be a positive int", it.args.name);
    }
    it.args.values.truncate(2);
    bind(if is_datetime(&it.args.type_of(0)) { it } else { it.map_args(signed)? }, true, at_or_above)
}

fn measurable(args: Args) -> Result<Args> {
    if is_interval(&args.type_of(0)) { signed(args) } else { args.coerce(0, &Float64) }
}

/// The positions of a group's values in order, each with the number of values up to and including it.
struct Ranking(Vec<(usize, i64)>);

impl Ranking {
    fn total(&self) -> f64 {
        self.0.last().map_or(0.0, |(_, total)| *total as f64)
    }

    /// The position of the value with a rank, which counts from 0.
    fn at(&self, rank: f64) -> usize {
        self.0[self.0.partition_point(|(_, count)| *count <= rank as i64).min(self.0.len() - 1)].0
    }
}

/// Finds the value at each fraction of each group.
type Finder = fn(&ArrayRef, &[Ranking], &[f64]) -> Result<ArrayRef>;

/// Between the two values on either side of the fraction.
fn between(values: &ArrayRef, groups: &[Ranking], fractions: &[f64]) -> Result<ArrayRef> {
    let column = Column::new(values);
    let find = |group: &Ranking, fraction: f64| {
        let position = (group.total() - 1.0) * fraction;
        let (below, above) = (position.floor(), position.ceil());
        let (low, high) = (column.double(group.at(below)), column.double(group.at(above)));
        if below == above || low == high { low } else { (above - position) * low + (position - below) * high }
    };
    let found = groups.iter().flat_map(|group| fractions.iter().map(|fraction| find(group, *fraction)));
    match values.data_type() {
        Float64 => f64::collect(found.map(Some).collect()),
        interval => conform(i64::collect(found.map(|value| Some(value as i64)).collect())?, interval),
    }
}

/// The first value that has the fraction of the values at or before it.
fn at_or_above(values: &ArrayRef, groups: &[Ranking], fractions: &[f64]) -> Result<ArrayRef> {
    let find = |group: &Ranking, fraction: f64| group.at((group.total() * fraction).ceil() - 1.0) as u32;
    let positions = groups.iter().flat_map(|group| fractions.iter().map(|fraction| find(group, *fraction)));
    Ok(take(values, &UInt32Array::from_iter_values(positions), None)?)
}

fn bind(it: Aggregation, ascending: bool, find: Finder) -> Result<Typed> {
    let (name, ctx, element) = (it.args.name, it.args.ctx, it.args.type_of(0));
    let (several, is_weighted) = (matches!(it.args.type_of(1), DataType::List(_)), it.args.values.len() > 2);
    let wanted = if several { it.args.get(1) } else { scalar("array", vec![it.args.get(1)], ctx)? };
    let Some(literal) = wanted.as_literal() else { return Err(it.args.not_constant(1, "fraction")) };
    let fractions = fractions(&literal.to_array()?)?;
    let gathered = match is_weighted {
        true if !it.args.type_of(2).is_integer() => return Err(it.args.mismatch(2, "an integer")),
        true => gather_pairs(it.map_args(|args| Ok(args.coerce(2, &Int64)?.swapped(1, 2)))?)?,
        false => gather(it)?,
    };
    let arguments = vec![gathered, wanted, crate::functions::boolean(ascending)];
    let found = Args::new(name, arguments, ctx).arrays(array_of(element), move |batch| {
        let lists = Lists::of(&batch.full(0)?)?;
        let (lists, weights) =
            if is_weighted { (lists.field(0)?, Some(lists.field(1)?.values)) } else { (lists, None) };
        let (compare, weights) = (comparator(&lists.values, &lists.values)?, weights.as_deref().map(Column::new));
        let mut groups = Vec::new();
        let mut lengths = Vec::new();
        for row in 0..batch.rows {
            let mut order = sorted(lists.range(row).unwrap_or_default(), &compare);
            order.retain(|at| lists.values.is_valid(*at));
            if !ascending {
                order.reverse();
            }
            let group = rank(order, weights.as_ref())?;
            lengths.push(group.as_ref().map(|_| fractions.len()));
            groups.extend(group);
        }
        Lists::from_lengths(&lengths, find(&lists.values, &groups, &fractions)?).finish()
    })?;
    if several { Ok(found) } else { subscript(found, int(0), ctx) }
}

fn rank(order: Vec<usize>, weights: Option<&Column>) -> Result<Option<Ranking>> {
    let (mut ranked, mut total) = (Vec::with_capacity(order.len()), 0_i64);
    for at in order {
        match weights.map_or(1, |weights| weights.int(at)) {
            ..0 => bail!(InvalidParameterValue, "a frequency cannot be negative"),
            weight => total = total.saturating_add(weight),
        }
        ranked.push((at, total));
    }
    Ok((total > 0).then_some(Ranking(ranked)))
}

fn fractions(list: &ArrayRef) -> Result<Vec<f64>> {
    let values = cast_array(&Lists::of(list)?.compacted()?.values, &Float64, Zone::UTC)?;
    let column = Column::new(&values);
    let fractions: Vec<_> = (0..values.len()).map(|at| column.double(at)).collect();
    if values.null_count() > 0 || !fractions.iter().all(|fraction| (0.0..=1.0).contains(fraction)) {
        bail!(InvalidParameterValue, "a percentile must be between 0 and 1");
    }
    Ok(fractions)
}
