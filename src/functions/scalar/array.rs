//! Array functions.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, DynComparator, StructArray, new_null_array};
use datafusion::arrow::datatypes::DataType::{self, Boolean, Int32, Int64};
use datafusion::arrow::datatypes::{Field, Fields};

use super::nested::unnested;
use crate::bail;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::coerce::require_order;
use crate::functions::kernel::Batch;
use crate::functions::lists::{Lists, comparator};
use crate::functions::recipe::{Making, note_named};
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::Column;
use crate::functions::{Context, Typed, boolean, common_type, null, scalar};
use crate::load::room;
use crate::types::{STRING, array_of, map_entry, nested};

/// No function makes more elements in one batch from a number that it is given.
const MAX_ELEMENTS: usize = 16 << 20;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("array", 0..=MANY, array),
    define("size cardinality array_size", 1..=1, size),
    define("array_contains", 2..=2, |a| search(a, Boolean, contains)),
    define("array_position", 2..=2, |a| search(a, Int64, position)),
    define("array_remove", 2..=2, |a| search(a.clone(), with_element(a)?.type_of(0), remove)),
    define("array_append", 2..=2, |a| {
        with_element(a).and_then(|a| scalar("concat", vec![a.get(0), singleton(&a)?], a.ctx))
    }),
    define("array_prepend", 2..=2, |a| {
        with_element(a).and_then(|a| scalar("concat", vec![singleton(&a)?, a.get(0)], a.ctx))
    }),
    define("array_compact", 1..=1, |a| {
        rearrange(a, |lists| {
            let values = Column::new(&lists.values);
            lists.select(|_, range| Ok(Some(range.filter(|at| !values.is_null(*at)))))
        })
    }),
    define("array_distinct", 1..=1, distinct),
    define("array_union", 2..=2, |a| {
        scalar("array_distinct", vec![scalar("concat", arrays(a.clone())?.values, a.ctx)?], a.ctx)
    }),
    define("array_intersect", 2..=2, |a| filter_by_other(a, true)),
    define("array_except", 2..=2, |a| filter_by_other(a, false)),
    define("array_min", 1..=1, |a| extreme(a, std::cmp::Ordering::Less)),
    define("array_max", 1..=1, |a| extreme(a, std::cmp::Ordering::Greater)),
    define("sort_array", 1..=2, |a| sort(a.or(1, boolean(true)), false)),
    define("array_sort", 1..=1, |a| sort(a.or(1, boolean(true)), true)),
    define("array_join", 2..=3, |a| join(a, Some(""))),
    define("slice", 3..=3, slice),
    define("flatten", 1..=1, flatten),
    define("array_repeat", 2..=2, repeat),
    define("array_insert", 3..=3, insert),
    define("arrays_overlap", 2..=2, overlap),
    define("arrays_zip", 0..=MANY, zip),
];

pub fn element_type(args: &Args, index: usize) -> Result<DataType> {
    match args.type_of(index) {
        DataType::List(item) => Ok(item.data_type().clone()),
        _ => Err(args.mismatch(index, "an array")),
    }
}

/// Makes all the arguments arrays of one type.
fn arrays(args: Args) -> Result<Args> {
    let args = args.unified()?;
    element_type(&args, 0).map(|_| args)
}

/// Gives an array and a value one element type.
fn with_element(args: Args) -> Result<Args> {
    let element = element_type(&args, 0)?;
    let Some(common) = common_type(&[element, args.type_of(1)]) else {
        return Err(args.mismatch(1, "of the array's element type"));
    };
    args.taking(&[array_of(common.clone()), nested(common)])
}

fn singleton(args: &Args) -> Result<Typed> {
    scalar("array", vec![args.get(1)], args.ctx)
}

fn array(args: Args) -> Result<Typed> {
    let args = args.unified()?;
    let returns = array_of(args.values.first().map_or(DataType::Null, |first| first.data_type.clone()));
    args.arrays(returns, |batch| {
        let sources: Vec<&dyn Array> = batch.arrays.iter().map(AsRef::as_ref).collect();
        let lists = Lists::gather(&sources, batch.rows, |row, picked| {
            picked.extend(sources.iter().enumerate().map(|(source, values)| (source, row.min(values.len() - 1))));
            Ok(true)
        });
        lists?.finish()
    })
}

fn size(args: Args) -> Result<Typed> {
    if args.type_of(0).is_null() {
        return Ok(args.coerce(0, &Int32)?.get(0));
    }
    if map_entry(&args.type_of(0)).is_none() {
        element_type(&args, 0)?;
    }
    args.arrays(Int32, |batch| Lists::of(&batch.arrays[0])?.map(|_, range| range.len() as i64))
}

pub fn concat(args: Args) -> Result<Typed> {
    let args = arrays(args)?;
    let returns = args.type_of(0);
    args.arrays(returns, |batch| concatenated(batch)?.finish())
}

/// The arguments' arrays, or maps, end to end.
pub fn concatenated(batch: &Batch) -> Result<Lists> {
    let parts = (0..batch.arrays.len()).map(|at| Lists::of(&batch.full(at)?)).collect::<Result<Vec<_>>>()?;
    let sources: Vec<&dyn Array> = parts.iter().map(|part| part.values.as_ref()).collect();
    Lists::gather(&sources, batch.rows, |row, picked| {
        let Some(ranges) = parts.iter().map(|part| part.range(row)).collect::<Option<Vec<_>>>() else {
            return Ok(false);
        };
        picked.extend(ranges.into_iter().enumerate().flat_map(|(source, range)| range.map(move |at| (source, at))));
        Ok(true)
    })
}

/// Arrays, and the value that is looked for in each.
struct Search<'a> {
    lists: &'a Lists,
    elements: Column<'a>,
    wanted: Column<'a>,
    compare: DynComparator,
}

impl Search<'_> {
    fn is_at(&self, row: usize, position: usize) -> bool {
        (self.compare)(position, row).is_eq()
    }
}

fn search(args: Args, returns: DataType, f: fn(&Search) -> Result<ArrayRef>) -> Result<Typed> {
    let args = with_element(args)?;
    require_order(&args.type_of(1))?;
    args.arrays(returns, move |batch| {
        let (lists, wanted) = (Lists::of(&batch.full(0)?)?, batch.full(1)?);
        let compare = comparator(&lists.values, &wanted)?;
        f(&Search { lists: &lists, elements: Column::new(&lists.values), wanted: Column::new(&wanted), compare })
    })
}

fn contains(search: &Search) -> Result<ArrayRef> {
    search.lists.map(|row, mut range| {
        let found = range.clone().any(|at| search.is_at(row, at));
        let unknown = search.wanted.is_null(row) || (!found && range.any(|at| search.elements.is_null(at)));
        (!unknown).then_some(found)
    })
}

fn position(search: &Search) -> Result<ArrayRef> {
    search.lists.map(|row, mut range| {
        (!search.wanted.is_null(row)).then(|| range.position(|at| search.is_at(row, at)).map_or(0, |at| at as i64 + 1))
    })
}

fn remove(search: &Search) -> Result<ArrayRef> {
    let kept = |row, range: Range<usize>| range.filter(move |at| !search.is_at(row, *at));
    search.lists.select(|row, range| Ok((!search.wanted.is_null(row)).then(|| kept(row, range))))?.finish()
}

fn rearrange(args: Args, f: fn(&Lists) -> Result<Lists>) -> Result<Typed> {
    let returns = array_of(element_type(&args, 0)?);
    args.arrays(returns, move |batch| f(&Lists::of(&batch.arrays[0])?)?.finish())
}

pub fn reverse(args: Args) -> Result<Typed> {
    rearrange(args, |lists| lists.select(|_, range| Ok(Some(range.rev()))))
}

pub fn sorted(range: Range<usize>, compare: &DynComparator) -> Vec<usize> {
    let mut positions: Vec<_> = range.collect();
    positions.sort_by(|a, b| compare(*a, *b));
    positions
}

/// The position at which each value first appears, in order.
pub fn first_occurrences(range: Range<usize>, compare: &DynComparator) -> Vec<usize> {
    let mut positions = sorted(range, compare);
    positions.dedup_by(|a, b| compare(*a, *b).is_eq());
    positions.sort_unstable();
    positions
}

fn distinct(args: Args) -> Result<Typed> {
    require_order(&args.type_of(0))?;
    rearrange(args, |lists| {
        let compare = comparator(&lists.values, &lists.values)?;
        lists.select(|_, range| Ok(Some(first_occurrences(range, &compare))))
    })
}

/// The distinct elements of the first array that are, or are not, in the second.
fn filter_by_other(args: Args, shared: bool) -> Result<Typed> {
    let args = arrays(args)?;
    let returns = args.type_of(0);
    require_order(&returns)?;
    args.arrays(returns, move |batch| {
        let (left, right) = (Lists::of(&batch.full(0)?)?, Lists::of(&batch.full(1)?)?);
        let (within, across) = (comparator(&left.values, &left.values)?, comparator(&left.values, &right.values)?);
        let kept = left.select(|row, range| {
            Ok(right.range(row).map(|others| {
                let mut positions = first_occurrences(range, &within);
                positions.retain(|at| others.clone().any(|other| across(*at, other).is_eq()) == shared);
                positions
            }))
        });
        kept?.finish()
    })
}

fn extreme(args: Args, better: std::cmp::Ordering) -> Result<Typed> {
    let element = element_type(&args, 0)?;
    require_order(&element)?;
    args.arrays(unnested(&element), move |batch| {
        let lists = Lists::of(&batch.arrays[0])?;
        let (values, compare) = (Column::new(&lists.values), comparator(&lists.values, &lists.values)?);
        let best = |best, next| if compare(next, best) == better { next } else { best };
        lists.pick(|_, range| Ok(range.filter(|at| !values.is_null(*at)).reduce(best)))
    })
}

fn sort(args: Args, nulls_last: bool) -> Result<Typed> {
    let returns = array_of(element_type(&args, 0)?);
    require_order(&returns)?;
    args.coerce(1, &Boolean)?.arrays(returns, move |batch| {
        let (lists, ascending) = (Lists::of(&batch.full(0)?)?, Column::new(&batch.arrays[1]));
        let (values, compare) = (Column::new(&lists.values), comparator(&lists.values, &lists.values)?);
        let ordered = lists.select(|row, range| {
            let mut positions = sorted(range, &compare);
            if nulls_last {
                positions.sort_by_key(|at| values.is_null(*at));
            } else if ascending.int(row) == 0 {
                positions.reverse();
            }
            Ok((!ascending.is_null(row)).then_some(positions))
        });
        ordered?.finish()
    })
}

/// Joins the elements that are not NULL, and gives NULL if there are none.
pub fn join_or_null(array: Typed, separator: Typed, ctx: &Context) -> Result<Typed> {
    join(Args::new("join_or_null", vec![array, separator], ctx), None)
}

fn join(args: Args, if_empty: Option<&'static str>) -> Result<Typed> {
    let has_filler = args.values.len() > 2;
    args.or(2, null()).taking(&[array_of(STRING), STRING])?.arrays(STRING, move |batch| {
        let (lists, columns) = (Lists::of(&batch.full(0)?)?, batch.columns());
        let (values, separator, filler) = (Column::new(&lists.values), &columns[1], &columns[2]);
        let between = |row| {
            separator.text(row).len() + if has_filler && !filler.is_null(row) { filler.text(row).len() } else { 0 }
        };
        let rows = (0..batch.rows).filter(|row| !separator.is_null(*row));
        room::check(rows.map(|row| lists.range(row).map_or(0, |range| range.len() * between(row))).sum())?;
        lists.map(|row, range| {
            let text =
                |at| if values.is_null(at) { has_filler.then(|| filler.text(row)) } else { Some(values.text(at)) };
            let parts: Vec<_> = range.filter_map(text).collect();
            let joined = if parts.is_empty() { if_empty?.to_owned() } else { parts.join(separator.text(row)) };
            (!(separator.is_null(row) || has_filler && filler.is_null(row))).then_some(joined)
        })
    })
}

fn slice(args: Args) -> Result<Typed> {
    let returns = array_of(element_type(&args, 0)?);
    args.taking(&[returns.clone(), Int32])?.arrays(returns, |batch| {
        let (starts, lengths) = (Column::new(&batch.arrays[1]), Column::new(&batch.arrays[2]));
        let sliced = Lists::of(&batch.full(0)?)?.select(|row, range| {
            let skipped = match (starts.int(row), lengths.int(row)) {
                _ if starts.is_null(row) || lengths.is_null(row) => return Ok(None),
                (0, _) | (_, ..0) => {
                    bail!(InvalidParameterValue, "slice needs a start other than 0 and a length of 0 or more")
                }
                (start @ 1.., _) => start as usize - 1,
                (start, _) => range.len().checked_sub(start.unsigned_abs() as usize).unwrap_or(range.len()),
            };
            Ok(Some(range.skip(skipped).take(lengths.int(row) as usize)))
        });
        sliced?.finish()
    })
}

fn flatten(args: Args) -> Result<Typed> {
    let returns @ DataType::List(_) = element_type(&args, 0)? else {
        return Err(args.mismatch(0, "an array of arrays"));
    };
    args.arrays(returns, |batch| {
        let outer = Lists::of(&batch.arrays[0])?;
        let inner = Lists::of(&outer.values)?;
        let flat = Lists::gather(&[&inner.values], batch.rows, |row, picked| {
            let ranges = outer.range(row).and_then(|range| range.map(|at| inner.range(at)).collect::<Option<Vec<_>>>());
            Ok(ranges.map(|ranges| picked.extend(ranges.into_iter().flatten().map(|at| (0, at)))).is_some())
        });
        flat?.finish()
    })
}

pub fn check_room(made: usize, more: i128) -> Result<usize> {
    match usize::try_from(more.max(0)) {
        Ok(more) if more <= MAX_ELEMENTS.saturating_sub(made) => Ok(more),
        _ => bail!(ProgramLimitExceeded, "the requested arrays have more than {MAX_ELEMENTS} elements"),
    }
}

fn repeat(args: Args) -> Result<Typed> {
    let returns = array_of(args.type_of(0));
    args.coerce(1, &Int32)?.arrays(returns, |batch| {
        let (values, counts) = (batch.full(0)?, Column::new(&batch.arrays[1]));
        let repeated = Lists::gather(&[&values], batch.rows, |row, picked| {
            if !counts.is_null(row) {
                picked.extend(std::iter::repeat_n((0, row), check_room(picked.len(), counts.unscaled(row))?));
            }
            Ok(!counts.is_null(row))
        });
        repeated?.finish()
    })
}

/// A position beyond either end is reached by padding with NULLs.
fn insert(args: Args) -> Result<Typed> {
    let (ctx, name, position) = (args.ctx, args.name, args.clone().coerce(1, &Int32)?.get(1));
    if element_type(&args, 0)?.is_numeric() && args.type_of(2).is_string() {
        return Err(args.mismatch(2, "of the array's element type"));
    }
    let mut args = with_element(Args::new(name, vec![args.get(0), args.get(2)], ctx))?;
    args.values.push(position);
    let returns = args.type_of(0);
    args.arrays(returns, |batch| {
        let (lists, items, positions) = (Lists::of(&batch.full(0)?)?, batch.full(1)?, Column::new(&batch.arrays[2]));
        let padding = new_null_array(items.data_type(), 1);
        let inserted = Lists::gather(&[&lists.values, &items, &padding], batch.rows, |row, picked| {
            let Some(range) = lists.range(row).filter(|_| !positions.is_null(row)) else { return Ok(false) };
            let (length, position) = (range.len(), positions.int(row));
            let Some(skipped) = (position.unsigned_abs() as usize).checked_sub(1) else {
                bail!(ArraySubscriptError, "array_insert counts from 1, not 0");
            };
            let gap = std::iter::repeat_n((2, 0), check_room(picked.len(), skipped as i128 - length as i128)?);
            let cut = if position > 0 { range.start + skipped.min(length) } else { range.end - skipped.min(length) };
            picked.extend((range.start..cut).map(|at| (0, at)));
            picked.extend(gap.clone().filter(|_| position > 0).chain([(1, row)]).chain(gap.filter(|_| position < 0)));
            picked.extend((cut..range.end).map(|at| (0, at)));
            Ok(true)
        });
        inserted?.finish()
    })
}

fn overlap(args: Args) -> Result<Typed> {
    let args = arrays(args)?;
    require_order(&args.type_of(0))?;
    args.arrays(Boolean, |batch| {
        let (left, right) = (Lists::of(&batch.full(0)?)?, Lists::of(&batch.full(1)?)?);
        let (ours, theirs) = (Column::new(&left.values), Column::new(&right.values));
        let compare = comparator(&left.values, &right.values)?;
        left.map(|row, range| {
            let others = right.range(row)?;
            let found =
                range.clone().any(|at| !ours.is_null(at) && others.clone().any(|other| compare(at, other).is_eq()));
            let has_nulls = range.clone().any(|at| ours.is_null(at)) || others.clone().any(|at| theirs.is_null(at));
            (found || !has_nulls || range.is_empty() || others.is_empty()).then_some(found)
        })
    })
}

fn zip(args: Args) -> Result<Typed> {
    zip_named(args.values.into_iter().enumerate().map(|(at, value)| (at.to_string(), value)).collect(), args.ctx)
}

/// `arrays_zip`, given the name of the field that each array is to fill.
pub fn zip_named(named: Vec<(String, Typed)>, ctx: &Context) -> Result<Typed> {
    let _call = note_named(Making::ZipNamed, &named, Some(ctx));
    let (names, values): (Vec<_>, _) = named.into_iter().unzip();
    let args = Args::new("arrays_zip", values, ctx);
    let fields = names.into_iter().enumerate().map(|(at, name)| Ok(Field::new(name, element_type(&args, at)?, true)));
    let fields: Fields = fields.collect::<Result<Vec<_>>>()?.into();
    args.arrays(array_of(DataType::Struct(fields.clone())), move |batch| {
        let parts = (0..fields.len()).map(|at| Lists::of(&batch.full(at)?)).collect::<Result<Vec<_>>>()?;
        let longest = |row| parts.iter().try_fold(0, |most, part| Some(part.range(row)?.len().max(most)));
        let lengths: Vec<_> = (0..batch.rows).map(longest).collect();
        let column = |part: &Lists| {
            let padding = new_null_array(part.values.data_type(), 1);
            let padded = Lists::gather(&[&part.values, &padding], batch.rows, |row, picked| {
                let own = part.range(row).unwrap_or_default().map(|at| (0, at));
                picked.extend(own.chain(std::iter::repeat((1, 0))).take(lengths[row].unwrap_or(0)));
                Ok(true)
            });
            padded.map(|padded| padded.values)
        };
        let columns = parts.iter().map(column).collect::<Result<_>>()?;
        let structs = StructArray::try_new_with_length(fields.clone(), columns, None, lengths.iter().flatten().sum())?;
        Lists::from_lengths(&lengths, Arc::new(structs)).finish()
    })
}
