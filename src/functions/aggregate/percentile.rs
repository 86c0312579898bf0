//! Percentiles, found exactly from all the values of a group.

use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType::{self, Float64};

use super::{Aggregation, gather};
use crate::bail;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::cast::is_datetime;
use crate::functions::lists::{Lists, comparator};
use crate::functions::literal::int;
use crate::functions::row::{Column, Output};
use crate::functions::scalar::array::sorted;
use crate::functions::scalar::math::signed;
use crate::functions::{Typed, cast_array, scalar, subscript};
use crate::types::{Zone, array_of};

pub fn median(it: Aggregation) -> Result<Typed> {
    interpolated(it.map_args(|args| Ok(args.or(1, Typed::literal(0.5_f64.into()))))?)
}

/// Between the two values on either side of the fraction.
pub fn interpolated(it: Aggregation) -> Result<Typed> {
    bind(it.map_args(|args| args.coerce(0, &Float64))?, |values, groups, fractions| {
        let values = Column::new(values);
        let between = |order: &[usize], fraction: f64| {
            let position = (order.len() - 1) as f64 * fraction;
            let (below, above) = (position.floor(), position.ceil());
            let (low, high) = (values.double(order[below as usize]), values.double(order[above as usize]));
            if below == above || low == high { low } else { (above - position) * low + (position - below) * high }
        };
        let found = groups.iter().flat_map(|order| fractions.iter().map(|fraction| Some(between(order, *fraction))));
        Output::collect(found.collect::<Vec<_>>())
    })
}

/// The least value that has the fraction of the values at or below it.
pub fn nearest(it: Aggregation) -> Result<Typed> {
    let is_time = is_datetime(&it.args.type_of(0));
    let it = if is_time { it } else { it.map_args(signed)? };
    bind(it, |values, groups, fractions| {
        let at =
            |order: &[usize], fraction: f64| order[((order.len() as f64 * fraction).ceil() as usize).max(1) - 1] as u32;
        let positions = groups.iter().flat_map(|order| fractions.iter().map(|fraction| at(order, *fraction)));
        Ok(take(values, &UInt32Array::from_iter_values(positions), None)?)
    })
}

/// Given the sorted positions of each group that has values, finds the value at each fraction of each group.
type Finder = fn(&ArrayRef, &[Vec<usize>], &[f64]) -> Result<ArrayRef>;

fn bind(it: Aggregation, find: Finder) -> Result<Typed> {
    let (name, ctx, element) = (it.args.name, it.args.ctx, it.args.type_of(0));
    let several = matches!(it.args.type_of(1), DataType::List(_));
    let wanted = if several { it.args.get(1) } else { scalar("array", vec![it.args.get(1)], ctx)? };
    let Some(literal) = wanted.as_literal() else { return Err(it.args.not_constant(1, "fraction")) };
    let fractions = fractions(&literal.to_array()?)?;
    let found = Args::new(name, vec![gather(it)?, wanted], ctx).arrays(array_of(element), move |batch| {
        let lists = Lists::of(&batch.full(0)?)?;
        let compare = comparator(&lists.values, &lists.values)?;
        let ranges: Vec<_> = (0..batch.rows).map(|row| lists.range(row).filter(|range| !range.is_empty())).collect();
        let lengths: Vec<_> = ranges.iter().map(|range| range.as_ref().map(|_| fractions.len())).collect();
        let groups: Vec<_> = ranges.into_iter().flatten().map(|range| sorted(range, &compare)).collect();
        Lists::from_lengths(&lengths, find(&lists.values, &groups, &fractions)?).finish()
    })?;
    if several { Ok(found) } else { subscript(found, int(0), ctx) }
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
