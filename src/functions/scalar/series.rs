//! Evenly spaced values: a sequence of them, and the bucket between two of them that a value falls in.

use std::sync::Arc;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::datatypes::DataType::{self, Date32, Float64, Int64};

use super::array::check_room;
use crate::bail;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::calendar::{DAY, add_interval};
use crate::functions::cast::{is_datetime, is_interval};
use crate::functions::lists::Lists;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Row, conform, each_row, overflow};
use crate::functions::{Typed, common_type, string};
use crate::types::{CALENDAR_INTERVAL, TIMESTAMP_NTZ, YEAR_MONTH_INTERVAL, Zone, array_of, timestamp};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("sequence", 2..=3, sequence),
    define("width_bucket", 4..=4, width_bucket),
    define("time_bucket", 2..=3, time_bucket),
];

/// An estimate that is exact over the calendar's cycle of 400 years.
const MEAN_MONTH: i128 = 146_097 * DAY as i128 / 4800;

fn zone_of(data_type: &DataType, args: &Args) -> Zone {
    if *data_type == timestamp() { args.ctx.time_zone } else { Zone::UTC }
}

fn sequence(args: Args) -> Result<Typed> {
    let (args, element) = match common_type(&[args.type_of(0), args.type_of(1)]) {
        Some(time) if is_datetime(&time) => (args.taking(&[time.clone(), time.clone(), CALENDAR_INTERVAL])?, time),
        _ => match args.unified()? {
            args if args.type_of(0).is_integer() => (args.clone(), args.type_of(0)),
            args => return Err(args.mismatch(0, "an integer, a date or a timestamp")),
        },
    };
    let (zone, unit) = (zone_of(&element, &args), if element == Date32 { DAY } else { 1 });
    args.arrays(array_of(element.clone()), move |batch| {
        let (columns, mut values, mut lengths) = (batch.columns(), Vec::new(), Vec::new());
        for row in each_row(&columns, batch.rows, usize::MAX, Ok)? {
            let before = values.len();
            match row {
                Some(row) if element.is_integer() => push_integers(row, &mut values)?,
                Some(row) => push_times(row, unit, zone, &mut values)?,
                None => {}
            }
            lengths.push(row.map(|_| values.len() - before));
        }
        Lists::from_lengths(&lengths, conform(Arc::new(Int64Array::from(values)), &element)?).finish()
    })
}

/// How many values there are from the start to the end.
fn count_steps(distance: i128, step: i128, made: usize) -> Result<usize> {
    if distance != 0 && distance.signum() != step.signum() {
        bail!(InvalidParameterValue, "a sequence with this step never reaches its end");
    }
    check_room(made, distance.checked_div(step).unwrap_or(0) + 1)
}

fn push_integers(row: Row, values: &mut Vec<i64>) -> Result<()> {
    let (start, distance) = (row.unscaled(0), row.unscaled(1) - row.unscaled(0));
    let step = if row.width() > 2 { row.unscaled(2) } else { distance.signum() };
    let length = count_steps(distance, step, values.len())?;
    values.extend((0..length).map(|index| (start + index as i128 * step) as i64));
    Ok(())
}

/// Each value is reckoned from the start, so that a short month does not pull the later ones back.
fn push_times(row: Row, unit: i64, zone: Zone, values: &mut Vec<i64>) -> Result<()> {
    let [start, end] = [0, 1].map(|at| row.int(at).saturating_mul(unit));
    let (months, days, micros) = match row.width() {
        2 => (0, if end < start { -1 } else { 1 }, 0),
        _ => (i64::from(row.calendar(2).months), i64::from(row.calendar(2).days), row.calendar(2).nanoseconds / 1000),
    };
    if unit == DAY && months == 0 && days == 0 {
        bail!(InvalidParameterValue, "a sequence of dates needs a step of a day or more");
    }
    let step = i128::from(months) * MEAN_MONTH + i128::from(days) * i128::from(DAY) + i128::from(micros);
    let estimate = count_steps(i128::from(end) - i128::from(start), step, values.len())? as i64;
    let nth = |n: i64| add_interval(start, months * n, days * n, micros.checked_mul(n)?, zone);
    let is_within = |time: &i64| if step < 0 { *time >= end } else { *time <= end };
    let times = (0..if step == 0 { 1 } else { estimate + 2 }).map_while(nth).take_while(is_within);
    values.extend(times.map(|time| time.div_euclid(unit)));
    Ok(())
}

fn width_bucket(args: Args) -> Result<Typed> {
    let operand = Some(args.type_of(0)).filter(|it| is_interval(it) && *it != CALENDAR_INTERVAL).unwrap_or(Float64);
    args.taking(&[operand.clone(), operand.clone(), operand, Int64])?.rows(Int64, |row| {
        let (value, from, to, buckets) = (row.double(0), row.double(1), row.double(2), row.int(3));
        if !(1..i64::MAX).contains(&buckets) || value.is_nan() || from == to || !from.is_finite() || !to.is_finite() {
            return None;
        }
        let [value, from, to] = if from < to { [value, from, to] } else { [-value, -from, -to] };
        Some(match value {
            _ if value < from => 0,
            _ if value >= to => buckets + 1,
            _ => ((buckets as f64 * (value - from) / (to - from)) as i64).saturating_add(1),
        })
    })
}

fn time_bucket(args: Args) -> Result<Typed> {
    let is_monthly = args.type_of(0) == YEAR_MONTH_INTERVAL;
    if !is_interval(&args.type_of(0)) || args.type_of(0) == CALENDAR_INTERVAL {
        return Err(args.mismatch(0, "an interval of months or of time"));
    }
    let returns = if args.type_of(1) == TIMESTAMP_NTZ { TIMESTAMP_NTZ } else { timestamp() };
    let zone = zone_of(&returns, &args);
    let args = args.or(2, string("1970-01-01")).coerce(1, &returns)?.coerce(2, &returns)?;
    args.try_rows(returns, move |row| {
        let (size, time, origin) = (row.int(0), row.int(1), row.int(2));
        if size <= 0 {
            bail!(InvalidParameterValue, "the size of a bucket must be positive");
        }
        let start = |n: i64| match n.checked_mul(size)? {
            months if is_monthly => add_interval(origin, months, 0, 0, zone),
            micros if size < DAY => origin.checked_add(micros),
            _ => add_interval(origin, 0, n * (size / DAY), n * (size % DAY), zone),
        };
        let length = i128::from(size) * if is_monthly { MEAN_MONTH } else { 1 };
        let estimate = (i128::from(time) - i128::from(origin)).div_euclid(length) as i64;
        let mut near = (-1..=1).rev().filter_map(|offset| start(estimate.checked_add(offset)?));
        near.find(|start| *start <= time).ok_or_else(|| overflow(&timestamp()))
    })
}
