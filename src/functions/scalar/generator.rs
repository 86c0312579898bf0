//! Functions that give many rows. Each is an array for every column of its result, and the binder unnests them.

use std::sync::Arc;

use datafusion::arrow::array::{Array, Decimal128Array, Int64Array, StructArray, new_null_array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use super::nested::{field, named_struct, unnested};
use super::{json_path, variant};
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::kernel::{Batch, Kernel};
use crate::functions::lists::Lists;
use crate::functions::recipe::{Making, note, note_named, of_type};
use crate::functions::row::{Column, conform};
use crate::functions::{CastMode, Context, Operator, Typed, binary, case, cast, interval, null, scalar};
use crate::types::{self, STRING, array_of, map_entry};
use crate::{bail, err};

/// The most rows that one call may make for one batch of input.
const MOST_ROWS: usize = 100_000_000;

/// The columns of a result, each as a named array. Shorter ones are filled up with NULL.
pub type Columns = Vec<(String, Typed)>;

pub struct Generator {
    pub columns: Columns,
    /// Where there is no row, it gives one of NULLs.
    pub is_outer: bool,
}

type Definition = (&'static str, std::ops::RangeInclusive<usize>, fn(Args) -> Result<Columns>);

const GENERATORS: &[Definition] = &[
    ("explode explode_outer", 1..=1, explode),
    ("posexplode posexplode_outer", 1..=1, |a| {
        let columns = explode(a)?;
        Ok([vec![("pos".to_owned(), positions(&columns, 0, DataType::Int32))], columns].concat())
    }),
    ("inline inline_outer", 1..=1, |a| members(&a.get(0)).ok_or_else(|| a.mismatch(0, "an array of structs"))?),
    ("variant_explode variant_explode_outer", 1..=1, |a| members(&variant::children(a)?).unwrap_or(Ok(Vec::new()))),
    ("stack", 2..=usize::MAX, stack),
    ("json_tuple", 2..=usize::MAX, json_tuple),
    ("unnest", 1..=usize::MAX, |a| (0..a.values.len()).map(|at| Ok((a.name.to_owned(), list(&a, at)?))).collect()),
    // No table is a partition of another, so none has ancestors.
    ("pg_partition_ancestors", 1..=1, |a| {
        Ok(vec![(a.name.to_owned(), Typed::literal(ScalarValue::try_new_null(&array_of(DataType::Int64))?))])
    }),
    ("generate_series", 2..=3, |a| Ok(vec![(a.name.to_owned(), series(a)?)])),
    ("generate_subscripts", 2..=2, |a| {
        let first = i64::from(!types::is_vector(&a.type_of(0)));
        let subscripts = positions(&[(String::new(), list(&a, 0)?)], first, DataType::Int32);
        // An array has one dimension, and so no subscripts in any other.
        let dimension = a.clone().coerce(1, &DataType::Int32)?.get(1);
        let is_first = binary(Operator::Eq, dimension, Typed::literal(1.into()), a.ctx)?;
        Ok(vec![(a.name.to_owned(), case(vec![(is_first, subscripts)], None, a.ctx)?)])
    }),
    ("_pg_expandarray", 1..=1, |a| {
        let values = ("x".to_owned(), list(&a, 0)?);
        let numbers = positions(std::slice::from_ref(&values), 1, DataType::Int32);
        Ok(vec![values, ("n".to_owned(), numbers)])
    }),
    ("regexp_matches", 2..=3, |a| Ok(vec![(a.name.to_owned(), crate::functions::postgres::regex::all_matches(a)?)])),
    ("regexp_split_to_table string_to_table", 2..=3, |a| {
        Ok(vec![(a.name.to_owned(), scalar(&a.name.replace("table", "array"), a.values, a.ctx)?)])
    }),
    ("json_array_elements jsonb_array_elements json_array_elements_text jsonb_array_elements_text", 1..=1, |a| {
        Ok(vec![("value".to_owned(), json_path::children(a.get(0), false, a.name.ends_with("text"))?)])
    }),
    ("json_object_keys jsonb_object_keys", 1..=1, |a| Ok(vec![(a.name.to_owned(), json_path::keys(a.get(0))?)])),
    ("json_each jsonb_each json_each_text jsonb_each_text", 1..=1, |a| {
        let values = json_path::children(a.get(0), true, a.name.ends_with("text"))?;
        Ok(vec![("key".to_owned(), json_path::keys(a.get(0))?), ("value".to_owned(), values)])
    }),
    ("window", 2..=4, time_windows),
    ("session_window", 2..=2, own_session),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    GENERATORS.iter().flat_map(|(names, ..)| names.split(' '))
}

pub fn bind(name: &str, arguments: Vec<Typed>, ctx: &Context) -> Result<Generator> {
    let _call = note(Making::Generator(name.to_owned()), &arguments, Some(ctx));
    let found = GENERATORS.iter().find(|(names, ..)| names.split(' ').any(|known| known == name));
    let (_, arity, bind) = found.ok_or_else(|| err!(WrongObjectType, "{name} does not generate rows"))?;
    if !arity.contains(&arguments.len()) {
        bail!(UndefinedFunction, "function {name} does not take {} argument(s)", arguments.len());
    }
    Ok(Generator { columns: bind(Args::new(name, arguments, ctx))?, is_outer: name.ends_with("_outer") })
}

impl Generator {
    /// What stands for a generated value in an expression until the binder has made the rows: a struct, if there are
    /// several columns. Calls with the same `serial` and arguments give the same rows.
    pub fn into_placeholder(mut self, serial: usize) -> Result<Typed> {
        let rows = if self.columns.len() == 1 { self.columns.remove(0).1 } else { zipped(self.columns) };
        let name = if self.is_outer { "generated_outer" } else { "generated" };
        let kernel = Kernel::new(name, unnested(&element_type(&rows)), |_| {
            bail!(FeatureNotSupported, "a function that generates rows is not allowed here")
        });
        Ok(kernel.capturing(serial).volatile().call(vec![rows]))
    }
}

/// The array behind a placeholder, and whether it is outer.
pub fn placeholder_rows(expr: &Expr) -> Option<(&Expr, bool)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let is_outer = call.name() == "generated_outer";
    (is_outer || call.name() == "generated").then(|| (&call.args[0], is_outer))
}

pub fn element_type(list: &Typed) -> DataType {
    if let DataType::List(item) = &list.data_type { item.data_type().clone() } else { DataType::Null }
}

fn list(args: &Args, index: usize) -> Result<Typed> {
    match args.type_of(index) {
        DataType::List(_) => Ok(args.get(index)),
        _ => Err(args.mismatch(index, "an array")),
    }
}

/// An array of structs as an array for each field.
pub fn members(structs: &Typed) -> Option<Result<Columns>> {
    let element = element_type(structs);
    let DataType::Struct(fields) = &element else { return None };
    let member = |name: &String| Ok((name.clone(), field(structs.clone(), name)?));
    (!types::is_variant(&element)).then(|| fields.iter().map(|field| member(field.name())).collect())
}

fn explode(args: Args) -> Result<Columns> {
    if map_entry(&args.type_of(0)).is_none() {
        return Ok(vec![("col".to_owned(), list(&args, 0).map_err(|_| args.mismatch(0, "an array or a map"))?)]);
    }
    let part = |name: &str, function| Ok((name.to_owned(), scalar(function, args.values.clone(), args.ctx)?));
    [part("key", "map_keys"), part("value", "map_values")].into_iter().collect()
}

fn stack(args: Args) -> Result<Columns> {
    let rows = usize::try_from(args.constant_integer(0)?).ok().filter(|rows| (1..=100_000).contains(rows));
    let rows = rows.ok_or_else(|| err!(InvalidParameterValue, "stack makes from 1 to 100000 rows"))?;
    let values = &args.values[1..];
    let width = values.len().div_ceil(rows);
    let column = |index: usize| {
        let cells = (0..rows).map(|row| values.get(row * width + index).cloned().unwrap_or_else(null));
        Ok((format!("col{index}"), scalar("array", cells.collect(), args.ctx)?))
    };
    (0..width).map(column).collect()
}

fn json_tuple(args: Args) -> Result<Columns> {
    let column = |index: usize| {
        let value = json_path::member(Args::new(args.name, vec![args.get(0), args.get(index)], args.ctx))?;
        Ok((format!("c{}", index - 1), scalar("array", vec![value], args.ctx)?))
    };
    (1..args.values.len()).map(column).collect()
}

fn longest(lists: &[Lists], row: usize) -> usize {
    lists.iter().filter_map(|lists| lists.range(row)).map(|range| range.len()).max().unwrap_or(0)
}

/// Numbers the rows that some columns give.
pub fn positions(columns: &[(String, Typed)], first: i64, data_type: DataType) -> Typed {
    let _call =
        note(Making::Positions(first), columns.iter().map(|(_, list)| list).chain([&of_type(&data_type)]), None);
    let kernel = Kernel::new(format!("positions_from_{first}"), array_of(data_type.clone()), move |batch| {
        let lists = (0..batch.arrays.len()).map(|at| Lists::of(&batch.full(at)?)).collect::<Result<Vec<_>>>()?;
        let lengths: Vec<_> = (0..batch.rows).map(|row| Some(longest(&lists, row))).collect();
        let numbers = lengths.iter().flatten().flat_map(|length| (first..).take(*length));
        Lists::from_lengths(&lengths, conform(Arc::new(Int64Array::from_iter_values(numbers)), &data_type)?).finish()
    });
    kernel.call(columns.iter().map(|(_, list)| list.clone()).collect())
}

/// Columns as one array of structs.
pub fn zipped(columns: Columns) -> Typed {
    let _call = note_named(Making::Zipped, &columns, None);
    let row = types::struct_of(columns.iter().map(|(name, list)| (name.clone(), element_type(list))));
    let layout = if let DataType::Struct(fields) = &row { fields.clone() } else { Default::default() };
    let kernel = Kernel::new("zipped", array_of(row), move |batch| {
        let lists = (0..layout.len()).map(|at| Lists::of(&batch.full(at)?)).collect::<Result<Vec<_>>>()?;
        let lengths: Vec<_> = (0..batch.rows).map(|row| Some(longest(&lists, row))).collect();
        let filled = lists.iter().map(|column| {
            let filler = new_null_array(column.values.data_type(), 1);
            let filled = Lists::gather(&[&column.values, &filler], batch.rows, |row, picked| {
                let held = column.range(row).into_iter().flatten().map(|at| (0, at));
                picked.extend(held.chain(std::iter::repeat((1, 0))).take(lengths[row].unwrap_or(0)));
                Ok(true)
            });
            Ok(filled?.values)
        });
        let rows = StructArray::try_new(layout.clone(), filled.collect::<Result<_>>()?, None)?;
        Lists::from_lengths(&lengths, Arc::new(rows)).finish()
    });
    kernel.call(columns.into_iter().map(|(_, list)| list).collect())
}

fn check_rows(rows: usize) -> Result<()> {
    if rows > MOST_ROWS {
        bail!(ProgramLimitExceeded, "a function cannot generate more than {MOST_ROWS} rows at once");
    }
    Ok(())
}

/// Runs `fill` to append each row's series, and returns all the values and each row's count. A NULL argument makes NULL.
fn each_series<T>(
    batch: &Batch,
    fill: impl Fn(&[Column], usize, &mut Vec<T>) -> Result<()>,
) -> Result<(Vec<T>, Vec<Option<usize>>)> {
    let (columns, mut values, mut lengths) = (batch.columns(), Vec::new(), Vec::new());
    for row in 0..batch.rows {
        let (first, is_known) = (values.len(), !columns.iter().any(|column| column.is_null(row)));
        if is_known {
            fill(&columns, row, &mut values)?;
        }
        lengths.push(is_known.then_some(values.len() - first));
    }
    Ok((values, lengths))
}

fn series(args: Args) -> Result<Typed> {
    if (0..args.values.len()).any(|index| args.type_of(index).is_temporal()) {
        return time_series(args);
    }
    let args = args.or(2, Typed::literal(ScalarValue::Int32(Some(1)))).unified()?;
    let element = args.type_of(0);
    let scale = match element {
        DataType::Decimal128(_, scale) => scale,
        _ if element.is_integer() => 0,
        _ => return Err(args.mismatch(0, "an integer, a decimal or a timestamp")),
    };
    args.arrays(array_of(element.clone()), move |batch| {
        let (values, lengths) = each_series(batch, |columns, row, values| {
            let [start, end, step] = [0, 1, 2].map(|index| columns[index].unscaled(row));
            if step == 0 {
                bail!(InvalidParameterValue, "step size cannot equal zero");
            }
            let distance = end.saturating_sub(start);
            let length = if distance.signum() == -step.signum() { 0 } else { (distance / step).saturating_add(1) };
            let length = usize::try_from(length).unwrap_or(usize::MAX);
            check_rows(values.len().saturating_add(length))?;
            values.extend((0..length).map(|index| start + index as i128 * step));
            Ok(())
        })?;
        let values = Decimal128Array::from(values).with_precision_and_scale(38, scale)?;
        Lists::from_lengths(&lengths, datafusion::arrow::compute::cast(&values, &element)?).finish()
    })
}

/// Each value is the one before plus the step, so month ends drift as they do in PostgreSQL.
fn time_series(args: Args) -> Result<Typed> {
    if args.values.len() < 3 {
        bail!(UndefinedFunction, "generate_series of dates or timestamps needs a step");
    }
    let is_local = (0..2).any(|index| args.type_of(index) == types::TIMESTAMP_NTZ);
    let element = if is_local { types::TIMESTAMP_NTZ } else { types::timestamp() };
    let mut args = args.coerce(0, &element)?.coerce(1, &element)?;
    if let Some(text) = args.values[2].as_text() {
        args.values[2] = interval(text, None, None)?;
    }
    binary(Operator::Add, args.get(0), args.get(2), args.ctx)?;
    let ctx = args.ctx.clone();
    args.arrays(array_of(element.clone()), move |batch| {
        let (values, lengths) = each_series(batch, |columns, row, values| {
            let literal = |index: usize| {
                let array = &batch.arrays[index];
                ScalarValue::try_from_array(array, row.min(array.len() - 1)).map(Typed::literal)
            };
            let (mut at, end, step) = (literal(0)?, columns[1].int(row), literal(2)?);
            loop {
                let next = binary(Operator::Add, at.clone(), step.clone(), &ctx)?;
                let (now, then) = (micros(&at)?, micros(&next)?);
                if now == then {
                    bail!(InvalidParameterValue, "step size cannot equal zero");
                }
                if if then > now { now > end } else { now < end } {
                    return Ok(());
                }
                check_rows(values.len() * 100)?;
                values.push(now);
                at = next;
            }
        })?;
        Lists::from_lengths(&lengths, datafusion::arrow::compute::cast(&Int64Array::from(values), &element)?).finish()
    })
}

fn micros(time: &Typed) -> Result<i64> {
    match time.as_literal() {
        Some(ScalarValue::TimestampMicrosecond(Some(micros), _)) => Ok(*micros),
        _ => bail!(DatetimeFieldOverflow, "timestamp out of range"),
    }
}

fn duration(args: &Args, index: usize) -> Result<i64> {
    let given = match args.values[index].as_text() {
        Some(text) => interval(text, None, None)?,
        None => args.get(index),
    };
    match given.as_literal() {
        Some(ScalarValue::DurationMicrosecond(Some(micros))) => Ok(*micros),
        Some(ScalarValue::IntervalMonthDayNano(Some(span))) if span.months == 0 => {
            Ok(i64::from(span.days).saturating_mul(86_400_000_000).saturating_add(span.nanoseconds / 1000))
        }
        _ => Err(args.not_constant(index, "duration in weeks or smaller units")),
    }
}

fn event_time(args: &Args) -> Result<Typed> {
    let data_type = if args.type_of(0) == types::TIMESTAMP_NTZ { types::TIMESTAMP_NTZ } else { types::timestamp() };
    Ok(args.clone().coerce(0, &data_type)?.get(0))
}

/// `session_window(time, gap)`: the session that a row would have alone, if its gap is above zero.
fn own_session(args: Args) -> Result<Columns> {
    let (ctx, start) = (args.ctx, event_time(&args)?);
    let gap = match args.type_of(1) {
        text if text.is_string() => cast(args.get(1), &types::CALENDAR_INTERVAL, CastMode::Explicit, ctx)?,
        DataType::Interval(_) | DataType::Duration(_) => args.get(1),
        _ => return Err(args.mismatch(1, "an interval or a string")),
    };
    let end = binary(Operator::Add, start.clone(), gap, ctx)?;
    let lasts = binary(Operator::Gt, end.clone(), start.clone(), ctx)?;
    let session = named_struct(vec![("start".to_owned(), start), ("end".to_owned(), end)])?;
    Ok(vec![(args.name.to_owned(), case(vec![(lasts, scalar("array", vec![session], ctx)?)], None, ctx)?)])
}

/// `window(time, length[, slide[, offset]])`: each window that holds the time.
fn time_windows(args: Args) -> Result<Columns> {
    let optional = |index: usize| (index < args.values.len()).then(|| duration(&args, index)).transpose();
    let length = duration(&args, 1)?;
    let (slide, offset) = (optional(2)?.unwrap_or(length), optional(3)?.unwrap_or(0));
    if slide <= 0 || slide > length || offset.unsigned_abs() >= slide.unsigned_abs() {
        bail!(InvalidParameterValue, "a window needs a slide above zero, at most its length, and above its offset");
    }
    let time = event_time(&args)?;
    let element = time.data_type.clone();
    let bound = |name: &str, shift: i64| {
        let element = element.clone();
        let kernel = Kernel::new(format!("window_{name}"), array_of(element.clone()), move |batch| {
            let (times, mut values, mut lengths) = (Column::new(&batch.arrays[0]), Vec::new(), Vec::new());
            for row in 0..batch.rows {
                let (time, first) = (times.int(row), values.len());
                let mut start = time - time.saturating_sub(offset).rem_euclid(slide);
                while !times.is_null(row) && start.saturating_add(length) > time {
                    check_rows(values.len())?;
                    values.push(start.saturating_add(shift));
                    start = start.saturating_sub(slide);
                }
                lengths.push(Some(values.len() - first));
            }
            let values = datafusion::arrow::compute::cast(&Int64Array::from(values), &element)?;
            Lists::from_lengths(&lengths, values).finish()
        });
        (name.to_owned(), kernel.capturing((length, slide, offset)).call(vec![time.clone()]))
    };
    Ok(vec![("window".to_owned(), zipped(vec![bound("start", 0), bound("end", length)]))])
}

/// Strings inside arrays have another layout than strings in columns.
pub fn as_column(element: Typed) -> Typed {
    if element.data_type == types::nested(STRING) {
        return Typed::new(datafusion::logical_expr::cast(element.expr, STRING), STRING);
    }
    element
}
