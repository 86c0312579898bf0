//! Arrays, counted from 1. Most functions take a NULL array as an empty one, and NULL as an element like any other.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::DataType::{self, Boolean, Int32, Int64, List};
use datafusion::common::ScalarValue;

use super::cast::{explicit, implicit, write};
use super::coerce::{is_open, read_as, unify};
use super::{as_spark, json};
use crate::error::{Error, Result};
use crate::functions::args::Args;
use crate::functions::coerce::require_order;
use crate::functions::kernel::Batch;
use crate::functions::lists::{Lists, comparator};
use crate::functions::literal::int;
use crate::functions::recipe::{Making, note};
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::{Column, Output};
use crate::functions::{self as spark, Context, Typed, common_type};
use crate::types::{JSON, STRING, array_of, is_vector, nested};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("array", 0..=MANY, |a| spark::scalar("array", unify(a.values, a.ctx)?, a.ctx)),
    define("array_length", 2..=2, |a| dimension(a, |_, length| length)),
    define("array_upper", 2..=2, |a| dimension(a, |first, length| first + length - 1)),
    define("array_lower", 2..=2, |a| dimension(a, |first, _| first)),
    define("array_ndims", 1..=1, |a| {
        shape(a, Int32, |lengths, _| (!lengths.is_empty()).then_some(lengths.len() as i64))
    }),
    define("array_dims", 1..=1, |a| {
        shape(a, STRING, |lengths, _| {
            (!lengths.is_empty()).then(|| lengths.iter().map(|length| format!("[1:{length}]")).collect::<String>())
        })
    }),
    define("cardinality", 1..=1, |a| as_spark("cardinality", flat(a)?)),
    define("array_cat", 2..=2, |a| concatenate(arrays(a)?)),
    define("array_append", 2..=2, |a| concatenate(with_singleton(a)?)),
    define("array_prepend", 2..=2, |a| concatenate(with_singleton(a.swapped(0, 1))?.swapped(0, 1))),
    define("array_position", 2..=3, position),
    define("array_positions", 2..=2, |a| with_elements(a, 1)?.arrays(array_of(Int32), positions)),
    define("array_remove", 2..=2, |a| {
        let a = with_elements(a, 1)?;
        a.clone().arrays(a.type_of(0), |batch| {
            let (lists, is_wanted) = search(batch)?;
            let is_wanted = &is_wanted;
            lists.select(|row, range| Ok(Some(range.filter(move |at| !is_wanted(row, *at)))))?.finish()
        })
    }),
    define("array_replace", 3..=3, |a| {
        let a = with_elements(a, 2)?;
        a.clone().arrays(a.type_of(0), replace)
    }),
    define("array_to_string", 2..=3, to_string),
    define("string_to_array", 2..=3, |a| {
        a.or(2, spark::null()).taking(&[STRING])?.arrays(array_of(STRING), from_string)
    }),
];

pub fn subscript(value: Typed, index: Typed, ctx: &Context) -> Result<Typed> {
    let element = match &value.data_type {
        List(item) => item.data_type().clone(),
        &JSON => return json::member(Args::new("->", vec![value, index], ctx), false),
        _ => return spark::subscript(value, index, ctx),
    };
    let first = first_index(&value);
    let returns = if element == DataType::Utf8 { STRING } else { element };
    Args::new("pg_catalog.subscript", vec![value, implicit(index, &Int64, ctx)?], ctx).arrays(returns, move |batch| {
        let indexes = Column::new(&batch.arrays[1]);
        Lists::of(&batch.full(0)?)?.pick(|row, mut range| {
            let skipped =
                usize::try_from(indexes.int(row).saturating_sub(first)).ok().filter(|_| !indexes.is_null(row));
            Ok(skipped.and_then(|skipped| range.nth(skipped)))
        })
    })
}

pub fn slice(value: Typed, first: Option<Typed>, last: Option<Typed>, ctx: &Context) -> Result<Typed> {
    let bound = |given: Option<Typed>, default| implicit(given.unwrap_or_else(|| int(default)), &Int32, ctx);
    let args = Args::new("pg_catalog.slice", vec![value, bound(first, 0)?, bound(last, i32::MAX)?], ctx);
    if element_of(&args, 0)?.is_nested() {
        return Err(Error::unsupported("a slice of an array of nested values"));
    }
    let (returns, base) = (array_of(element_of(&args, 0)?), first_index(&args.values[0]));
    args.arrays(returns, move |batch| {
        let (first, last) = (Column::new(&batch.arrays[1]), Column::new(&batch.arrays[2]));
        let part = |row, range: Range<usize>| {
            let part =
                range.take((last.int(row) - base + 1).max(0) as usize).skip((first.int(row) - base).max(0) as usize);
            Ok((!first.is_null(row) && !last.is_null(row)).then_some(part))
        };
        Lists::of(&batch.full(0)?)?.select(part)?.finish()
    })
}

/// The array in `value op ANY (array)`. A literal or a parameter is an array of the value's type.
pub fn candidates(value: &Typed, array: Typed, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Candidates, [value, &array], Some(ctx));
    if !is_open(&array) {
        return Ok(array);
    }
    let element = match &value.data_type {
        DataType::Null => STRING,
        DataType::Decimal128(..) => super::cast::NUMERIC,
        other => other.clone(),
    };
    implicit(array, &array_of(element), ctx)
}

/// The elements of a constant array.
pub fn constant_elements(array: &Typed) -> Result<Option<Vec<Typed>>> {
    let Some(ScalarValue::List(list)) = array.as_literal() else { return Ok(None) };
    if list.is_null(0) {
        return Ok(None);
    }
    let values = list.value(0);
    let element = |at| Ok(Typed::literal(ScalarValue::try_from_array(&values, at)?));
    (0..values.len()).map(element).collect::<Result<_>>().map(Some)
}

/// `&&`
pub fn overlaps(args: Args) -> Result<Typed> {
    compare_sets(args, false)
}

/// `@>`
pub fn contains(args: Args) -> Result<Typed> {
    compare_sets(args, true)
}

/// Whether all, or else any, of the second array's elements are in the first. NULL is in no array.
fn compare_sets(args: Args, all: bool) -> Result<Typed> {
    let args = arrays(args)?;
    require_order(&args.type_of(0))?;
    args.arrays(Boolean, move |batch| {
        let (held, wanted) = (Lists::of(&batch.full(0)?)?, Lists::of(&batch.full(1)?)?);
        let (compare, values) = (comparator(&held.values, &wanted.values)?, Column::new(&wanted.values));
        wanted.map(|row, mut range| {
            let among = held.range(row)?;
            let is_held = |at| !values.is_null(at) && among.clone().any(|other| compare(other, at).is_eq());
            Some(if all { range.all(is_held) } else { range.any(is_held) })
        })
    })
}

fn element_of(args: &Args, index: usize) -> Result<DataType> {
    match args.type_of(index) {
        List(item) => Ok(item.data_type().clone()),
        _ => Err(args.mismatch(index, "an array")),
    }
}

fn arrays(mut args: Args) -> Result<Args> {
    args.values = unify(args.values, args.ctx)?;
    element_of(&args, 0).map(|_| args)
}

/// Gives the first argument, an array, and the next `count`, which are elements, one element type.
fn with_elements(mut args: Args, count: usize) -> Result<Args> {
    args.values[0] = candidates(&args.values[1], args.get(0), args.ctx)?;
    let mut common = element_of(&args, 0)?;
    for index in 1..=count {
        args.values[index] = read_as(args.get(index), &common, args.ctx)?;
        let wider = common_type(&[common, args.type_of(index)]);
        common = nested(wider.ok_or_else(|| args.mismatch(index, "of the array's element type"))?);
    }
    (1..=count).try_fold(args.coerce(0, &array_of(common.clone()))?, |args, index| args.coerce(index, &common))
}

fn with_singleton(args: Args) -> Result<Args> {
    let mut args = with_elements(args, 1)?;
    args.values[1] = spark::scalar("array", vec![args.get(1)], args.ctx)?;
    Ok(args)
}

/// An array of several dimensions, as one.
fn flat(mut args: Args) -> Result<Args> {
    if is_open(&args.values[0]) {
        args.values[0] = implicit(args.get(0), &array_of(STRING), args.ctx)?;
    }
    while matches!(args.type_of(0), List(item) if matches!(item.data_type(), List(_))) {
        args.values[0] = spark::scalar("flatten", vec![args.get(0)], args.ctx)?;
    }
    Ok(args)
}

fn concatenate(args: Args) -> Result<Typed> {
    let returns = args.type_of(0);
    args.arrays(returns, |batch| {
        let parts = [Lists::of(&batch.full(0)?)?, Lists::of(&batch.full(1)?)?];
        let lists = Lists::gather(&[&parts[0].values, &parts[1].values], batch.rows, |row, picked| {
            for (source, part) in parts.iter().enumerate() {
                picked.extend(part.range(row).into_iter().flatten().map(|at| (source, at)));
            }
            Ok(parts.iter().any(|part| part.range(row).is_some()))
        });
        lists?.finish()
    })
}

/// Computes from the length of each dimension, of which an empty array has none, and from the second argument.
fn shape<T: Output>(
    mut args: Args,
    returns: DataType,
    f: impl Fn(&[i64], i64) -> T + Send + Sync + 'static,
) -> Result<Typed> {
    if is_open(&args.values[0]) {
        args = flat(args)?;
    }
    element_of(&args, 0)?;
    args.or(1, int(1)).coerce(1, &Int32)?.arrays(returns, move |batch| {
        let mut levels = vec![Lists::of(&batch.full(0)?)?];
        while let Some(inner) = levels.last().filter(|lists| matches!(lists.values.data_type(), List(_))) {
            levels.push(Lists::of(&inner.values)?);
        }
        let second = Column::new(&batch.arrays[1]);
        levels[0].map(|row, _| {
            let lengths = levels.iter().scan(row, |at, lists| {
                let range = lists.range(*at).filter(|range| !range.is_empty())?;
                *at = range.start;
                Some(range.len() as i64)
            });
            (!second.is_null(row)).then(|| f(&lengths.collect::<Vec<_>>(), second.int(row)))
        })
    })
}

fn dimension(args: Args, f: fn(i64, i64) -> i64) -> Result<Typed> {
    let first = first_index(&args.values[0]);
    shape(args, Int32, move |lengths, wanted| Some(f(first, *lengths.get(usize::try_from(wanted - 1).ok()?)?)))
}

fn first_index(array: &Typed) -> i64 {
    i64::from(!is_vector(&array.data_type))
}

/// The arrays, and whether the element at a position is the one that a row looks for.
fn search(batch: &Batch) -> Result<(Lists, impl Fn(usize, usize) -> bool + use<>)> {
    let lists = Lists::of(&batch.full(0)?)?;
    let compare = comparator(&lists.values, &batch.full(1)?)?;
    Ok((lists, move |row, at| compare(at, row).is_eq()))
}

fn position(args: Args) -> Result<Typed> {
    let first = first_index(&args.values[0]);
    with_elements(args.or(2, int(0)), 1)?.coerce(2, &Int32)?.arrays(Int32, move |batch| {
        let ((lists, is_wanted), starts) = (search(batch)?, Column::new(&batch.arrays[2]));
        lists.map(|row, range| {
            let found = range.zip(first..).find(|(at, index)| *index >= starts.int(row) && is_wanted(row, *at));
            found.map(|(_, index)| index)
        })
    })
}

fn positions(batch: &Batch) -> Result<ArrayRef> {
    let ((lists, is_wanted), mut lengths, mut found) = (search(batch)?, Vec::new(), Vec::new());
    for row in 0..batch.rows {
        let before = found.len();
        lengths.push(lists.range(row).map(|range| {
            found.extend(range.zip(1_i64..).filter(|(at, _)| is_wanted(row, *at)).map(|(_, n)| Some(n)));
            found.len() - before
        }));
    }
    Lists::from_lengths(&lengths, i64::collect(found)?).finish()
}

fn replace(batch: &Batch) -> Result<ArrayRef> {
    let ((lists, is_wanted), replacements) = (search(batch)?, batch.full(2)?);
    let replaced = Lists::gather(&[&lists.values, &replacements], batch.rows, |row, picked| {
        picked.extend(
            lists.range(row).into_iter().flatten().map(|at| if is_wanted(row, at) { (1, row) } else { (0, at) }),
        );
        Ok(lists.range(row).is_some())
    });
    replaced?.finish()
}

fn to_string(args: Args) -> Result<Typed> {
    let mut args = flat(args)?.or(2, spark::null()).coerce(1, &STRING)?.coerce(2, &STRING)?;
    if element_of(&args, 0)?.is_null() {
        args.values[0] = explicit(args.get(0), &array_of(STRING), args.ctx)?;
    }
    let zone = args.ctx.time_zone;
    args.arrays(STRING, move |batch| {
        let (lists, columns) = (Lists::of(&batch.full(0)?)?.compacted()?, batch.columns());
        let texts = write(&lists.values, zone)?;
        lists.map(|row, range| {
            let null = (!columns[2].is_null(row)).then(|| columns[2].text(row));
            let parts: Vec<_> = range.filter_map(|at| texts.is_valid(at).then(|| texts.value(at)).or(null)).collect();
            (!columns[1].is_null(row)).then(|| parts.join(columns[1].text(row)))
        })
    })
}

fn from_string(batch: &Batch) -> Result<ArrayRef> {
    let (columns, mut lengths, mut elements) = (batch.columns(), Vec::new(), Vec::new());
    for row in 0..batch.rows {
        let given = |at: usize| (!columns[at].is_null(row)).then(|| columns[at].text(row));
        let parts = given(0).map(|text| match given(1) {
            _ if text.is_empty() => Vec::new(),
            None => text.split_inclusive(|_| true).collect(),
            Some("") => vec![text],
            Some(delimiter) => text.split(delimiter).collect(),
        });
        lengths.push(parts.as_ref().map(Vec::len));
        elements.extend(parts.into_iter().flatten().map(|part| (Some(part) != given(2)).then_some(part)));
    }
    Lists::from_lengths(&lengths, Output::collect(elements)?).finish()
}
