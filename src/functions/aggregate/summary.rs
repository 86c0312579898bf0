//! Aggregates that look at all the values of a group together: the most frequent, the top few, bitmaps and vectors.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{DynComparator, StructArray};
use datafusion::arrow::datatypes::DataType::{self, Binary, Float32, Int64};

use super::{Aggregation, collect, gather, gather_pairs, summarize};
use crate::bail;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::coerce::require_order;
use crate::functions::datum::Datum;
use crate::functions::inference::Inferred;
use crate::functions::lists::{Lists, comparator};
use crate::functions::registry::{Aggregate, Definition, define_aggregate as define};
use crate::functions::row::{Column, Output};
use crate::functions::scalar::array::{element_type, sorted};
use crate::functions::scalar::bits::{BITMAP_BITS, bitmap};
use crate::functions::scalar::variant::of_variant;
use crate::functions::scalar::vector::{check_dimensions, vectors};
use crate::functions::{Typed, boolean, named_struct, scalar, variant};
use crate::types::{STRING, array_of, struct_of};

pub const FUNCTIONS: &[Definition<Aggregate>] = &[
    define("mode", 0..=2, mode),
    define("approx_top_k", 1..=3, most_frequent),
    define("collect_union", 1..=1, |a| {
        let ctx = a.args.ctx;
        require_order(&element_type(&a.args, 0)?)?;
        ["flatten", "array_compact", "array_distinct"].iter().try_fold(collect(a)?, |it, f| scalar(f, vec![it], ctx))
    }),
    define("bitmap_construct_agg", 1..=1, construct_bitmap),
    define("bitmap_or_agg", 1..=1, |a| combine_bitmaps(a, 0, |a, b| a | b)),
    define("bitmap_and_agg", 1..=1, |a| combine_bitmaps(a, u8::MAX, |a, b| a & b)),
    define("vector_sum", 1..=1, |a| add_vectors(a, false)),
    define("vector_avg", 1..=1, |a| add_vectors(a, true)),
    define("schema_of_variant_agg", 1..=1, |a| {
        summarize(a.map_args(of_variant)?, STRING, |values, mut range| {
            let merged = range.try_fold(Inferred::Unknown, |merged, at| {
                variant::at(values, at).map(|value| value.iter().map(variant::infer).fold(merged, Inferred::merge))
            });
            Ok(Datum::Text(merged?.as_variant_schema()))
        })
    }),
];

const BITMAP_BYTES: usize = BITMAP_BITS as usize / 8;

/// A position of each distinct value and the number of times that it occurs, the most frequent and then the least first.
fn frequencies(range: Range<usize>, compare: &DynComparator) -> Vec<(usize, usize)> {
    let order = sorted(range, compare);
    let mut counts: Vec<_> = order.chunk_by(|a, b| compare(*a, *b).is_eq()).map(|run| (run[0], run.len())).collect();
    counts.sort_by_key(|(_, count)| Reverse(*count));
    counts
}

fn mode(it: Aggregation) -> Result<Typed> {
    let (it, ascending) =
        if it.args.values.is_empty() || !it.call.order_by.is_empty() { it.within_group()? } else { (it, true) };
    if it.args.values.get(1).is_some_and(|flag| flag.data_type != DataType::Boolean) {
        return Err(it.args.mismatch(1, "boolean"));
    }
    let it = it.typed()?;
    let (args, returns) = (it.args.clone(), it.args.type_of(0));
    let found =
        Args::new(args.name, vec![gather(it)?, boolean(ascending)], args.ctx).arrays(returns, move |batch| {
            let lists = Lists::of(&batch.full(0)?)?;
            let compare = comparator(&lists.values, &lists.values)?;
            lists.pick(|_, range| {
                let counts = frequencies(range, &compare);
                let mut tied = counts.iter().take_while(|(_, count)| *count == counts[0].1).map(|(at, _)| *at);
                Ok(if ascending { tied.next() } else { tied.last() })
            })
        })?;
    Ok(found.qualified(args.values[0].qualifier))
}

fn how_many(args: &Args, index: usize) -> Result<usize> {
    match usize::try_from(args.constant_integer(index)?) {
        Ok(count @ 1..) => Ok(count),
        _ => bail!(InvalidParameterValue, "argument {} of {} must be 1 or more", index + 1, args.name),
    }
}

/// Exact, however few items the caller allows to be tracked.
fn most_frequent(it: Aggregation) -> Result<Typed> {
    let mut it = it.typed()?.map_args(|args| Ok(args.or(1, Typed::literal(5.into()))))?;
    let (args, wanted) = (it.args.clone(), how_many(&it.args, 1)?);
    require_order(&args.type_of(0))?;
    let entry = struct_of([("item".to_owned(), args.type_of(0)), ("count".to_owned(), Int64)]);
    let DataType::Struct(fields) = entry.clone() else { bail!(Internal, "a struct type is not a struct") };
    // NULL is counted too, and is gathered only as a field.
    it.args.values = vec![named_struct(vec![("item".to_owned(), args.get(0))])?];
    Args::new(args.name, vec![collect(it)?, args.get(1)], args.ctx).arrays(array_of(entry), move |batch| {
        let items = Lists::of(&batch.full(0)?)?.field(0)?;
        let (compare, mut counts) = (comparator(&items.values, &items.values)?, Vec::new());
        let top = Lists::gather(&[&items.values], batch.rows, |row, picked| {
            for (at, count) in frequencies(items.range(row).unwrap_or_default(), &compare).into_iter().take(wanted) {
                picked.push((0, at));
                counts.push(Some(count as i64));
            }
            Ok(true)
        })?;
        let values = Arc::new(StructArray::try_new(fields.clone(), vec![top.values, i64::collect(counts)?], None)?);
        Lists { values, ..top }.finish()
    })
}

/// The values that go with the least or the greatest keys, as many as the third argument says.
pub fn top_by(it: Aggregation, least: bool) -> Result<Typed> {
    let (args, wanted) = (it.args.clone(), how_many(&it.args, 2)?);
    Args::new(args.name, vec![gather_pairs(it)?, args.get(2)], args.ctx).arrays(
        array_of(args.type_of(0)),
        move |batch| {
            let pairs = Lists::of(&batch.full(0)?)?;
            let keys = pairs.field(1)?.values;
            let compare = comparator(&keys, &keys)?;
            let top = pairs.field(0)?.select(|_, range| {
                let mut order = sorted(range, &compare);
                if !least {
                    order.reverse();
                }
                Ok((!order.is_empty()).then(|| order.into_iter().take(wanted)))
            });
            top?.finish()
        },
    )
}

fn construct_bitmap(it: Aggregation) -> Result<Typed> {
    summarize(it.map_args(|args| args.taking(&[Int64]))?, Binary, |values, range| {
        let (positions, mut bytes) = (Column::new(values), vec![0; BITMAP_BYTES]);
        for position in range.map(|at| positions.int(at)) {
            if !(0..BITMAP_BITS).contains(&position) {
                bail!(InvalidParameterValue, "a position in a bitmap must be from 0 to {}", BITMAP_BITS - 1);
            }
            bytes[position as usize / 8] |= 1 << (position % 8);
        }
        Ok(Datum::Bytes(bytes))
    })
}

fn combine_bitmaps(it: Aggregation, start: u8, f: fn(u8, u8) -> u8) -> Result<Typed> {
    summarize(it.map_args(bitmap)?, Binary, move |values, range| {
        let (bitmaps, mut bytes) = (Column::new(values), vec![start; BITMAP_BYTES]);
        for other in range.map(|at| bitmaps.bytes(at)) {
            bytes
                .iter_mut()
                .zip(other.iter().chain(std::iter::repeat(&0)))
                .for_each(|(byte, other)| *byte = f(*byte, *other));
        }
        Ok(Datum::Bytes(bytes))
    })
}

fn add_vectors(it: Aggregation, averages: bool) -> Result<Typed> {
    summarize(it.map_args(|args| args.taking(&[array_of(Float32)]))?, array_of(Float32), move |values, range| {
        let all: Vec<_> = vectors(&values.slice(range.start, range.len()))?.into_iter().flatten().collect();
        let Some(first) = all.first() else { return Ok(Datum::Null) };
        all.iter().try_for_each(|other| check_dimensions(first, other))?;
        let divisor = if averages { all.len() as f64 } else { 1.0 };
        let element =
            |at| Datum::Double(all.iter().map(|vector: &Vec<f64>| -> f64 { vector[at] }).sum::<f64>() / divisor);
        Ok(Datum::Parts((0..first.len()).map(element).collect()))
    })
}
