//! The aggregates that keep NULLs, gather JSON, or give another type than Spark's do.

use std::ops::Range;

use datafusion::arrow::array::make_comparator;
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::DataType::{self, Int32, Int64};
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::logical_expr::Expr;

use super::cast::{explicit, implicit, numeric};
use super::{arithmetic, interval, json};
use crate::bail;
use crate::error::{Error, Result};
use crate::functions::aggregate::Aggregation;
use crate::functions::args::Args;
use crate::functions::cast::is_interval;
use crate::functions::coerce::require_order;
use crate::functions::lists::Lists;
use crate::functions::registry::{self, Definition};
use crate::functions::{self as spark, Call, Context, Operator, Typed, string};
use crate::types::{CALENDAR_INTERVAL, JSON, STRING, array_of};

pub type Bind = fn(Args, Call) -> Result<Typed>;

const fn define(names: &'static str, arguments: usize, bind: Bind) -> Definition<Bind> {
    Definition { names, arity: arguments..=arguments, bind }
}

pub const FUNCTIONS: &[Definition<Bind>] = &[
    define("sum", 1, |a, call| sum(a.get(0), call, a.ctx)),
    define("avg", 1, average),
    define("min", 1, |a, call| extreme("min", a, call)),
    define("max", 1, |a, call| extreme("max", a, call)),
    define("array_agg", 1, |a, call| gather(a.get(0), call, a.ctx)),
    define("string_agg", 2, string_agg),
    define("json_agg", 1, json_array),
    define("jsonb_agg", 1, |a, call| json::normalized(json_array(a.clone(), call)?, a.ctx)),
    define("json_object_agg", 2, json_object),
    define("jsonb_object_agg", 2, |a, call| json::normalized(json_object(a.clone(), call)?, a.ctx)),
    define("row_number", 0, |a, call| rank("row_number", a, call)),
    define("rank", 0, |a, call| rank("rank", a, call)),
    define("dense_rank", 0, |a, call| rank("dense_rank", a, call)),
];

/// The sum of bigints is a numeric, which matters when it is divided.
fn sum(value: Typed, call: Call, ctx: &Context) -> Result<Typed> {
    let value = match &value.data_type {
        Int64 => numeric(value, ctx)?,
        other if is_interval(other) => return sum_of_intervals(value, call, ctx),
        _ => value,
    };
    registry::aggregate("sum", vec![value], call, ctx)
}

fn sum_of_intervals(value: Typed, call: Call, ctx: &Context) -> Result<Typed> {
    if call.distinct {
        return Err(Error::unsupported("a sum or an average of DISTINCT intervals"));
    }
    let value = implicit(value, &CALENDAR_INTERVAL, ctx)?;
    let total = |(at, name)| {
        let part =
            Args::new(name, vec![value.clone()], ctx).rows(Int64, move |row| interval::parts(row.calendar(0))[at]);
        registry::aggregate("sum", vec![part?], call.clone(), ctx)
    };
    let totals = ["interval_months", "interval_days", "interval_time"].into_iter().enumerate().map(total);
    Args::new("interval_of", totals.collect::<Result<_>>()?, ctx)
        .try_rows(CALENDAR_INTERVAL, |row| interval::of(row.int(0), row.int(1), row.int(2)))
}

fn average(args: Args, call: Call) -> Result<Typed> {
    let (value, ctx) = (args.get(0), args.ctx);
    if !(value.data_type.is_integer() || value.data_type.is_decimal() || is_interval(&value.data_type)) {
        return registry::aggregate("avg", args.values, call, ctx);
    }
    let (total, count) = (sum(value, call.clone(), ctx)?, registry::aggregate("count", args.values, call, ctx)?);
    match total.data_type {
        CALENDAR_INTERVAL => interval::arithmetic(Operator::Divide, total, count, ctx),
        _ => arithmetic::decimals(Operator::Divide, total, count, ctx),
    }
}

fn extreme(name: &str, args: Args, call: Call) -> Result<Typed> {
    if args.type_of(0) != CALENDAR_INTERVAL || call.over.is_some() {
        return registry::aggregate(name, args.values, call, args.ctx);
    }
    registry::aggregate(
        &format!("{name}_by"),
        vec![args.get(0), interval::length(args.get(0), args.ctx)?],
        call,
        args.ctx,
    )
}

fn rank(name: &str, args: Args, call: Call) -> Result<Typed> {
    let rank = registry::aggregate(name, args.values, call, args.ctx)?;
    if rank.data_type == Int32 { explicit(rank, &Int64, args.ctx) } else { Ok(rank) }
}

/// Every value, NULL or not. With no rows it is NULL.
fn gather(value: Typed, mut call: Call, ctx: &Context) -> Result<Typed> {
    let value = if value.data_type.is_null() { implicit(value, &STRING, ctx)? } else { value };
    // PostgreSQL finds distinct values by sorting them, and queries rely on that. They are sorted afterwards, because
    // DataFusion may reverse them to suit another aggregate's ORDER BY.
    let order = match (call.distinct, &call.order_by[..]) {
        (false, _) => None,
        (true, []) => Some(SortOptions { descending: false, nulls_first: false }),
        (true, [key]) if key.expr == value.expr => {
            Some(SortOptions { descending: !key.asc, nulls_first: key.nulls_first })
        }
        (true, _) => bail!(InvalidColumnReference, "in an aggregate with DISTINCT, ORDER BY must be of its argument"),
    };
    if order.is_some() {
        require_order(&value.data_type)?;
        call.order_by.clear();
    }
    let element = value.data_type.clone();
    let aggregation = Aggregation::new(Args::new("array_agg", vec![value], ctx), call)?;
    let gathered = aggregation.apply(array_agg_udaf(), DataType::new_list(element.clone(), true))?;
    let Some(order) = order else { return implicit(gathered, &array_of(element), ctx) };
    Args::new(&format!("sorted {order}"), vec![gathered], ctx).arrays(array_of(element), move |batch| {
        let lists = Lists::of(&batch.arrays[0])?;
        let compare = make_comparator(&lists.values, &lists.values, order)?;
        let sorted = |_, range: Range<usize>| {
            let mut positions: Vec<_> = range.collect();
            positions.sort_by(|a, b| compare(*a, *b));
            Ok(Some(positions))
        };
        lists.select(sorted)?.finish()
    })
}

fn string_agg(args: Args, mut call: Call) -> Result<Typed> {
    if !call.distinct {
        return registry::aggregate("string_agg", args.values, call, args.ctx);
    }
    let (value, separator) = (args.get(0), string(args.constant_text(1)?));
    call.filter = call.filter.into_iter().chain([value.expr.clone().is_not_null()]).reduce(Expr::and);
    super::scalar("array_to_string", vec![gather(value, call, args.ctx)?, separator], args.ctx)
}

fn json_array(args: Args, call: Call) -> Result<Typed> {
    let separator = if args.type_of(0).is_nested() { ", \n " } else { ", " };
    let zone = args.ctx.time_zone;
    Args::new("json_items", vec![gather(args.get(0), call, args.ctx)?], args.ctx).arrays(JSON, move |batch| {
        let lists = Lists::of(&batch.arrays[0])?.compacted()?;
        let texts = json::texts(&lists.values, zone)?;
        let items: Vec<_> = texts.iter().map(|text| text.as_deref().unwrap_or("null")).collect();
        lists.map(|_, range| (!range.is_empty()).then(|| format!("[{}]", items[range].join(separator))))
    })
}

fn json_object(args: Args, call: Call) -> Result<Typed> {
    // A row that the filter leaves out may have a NULL key, and must not be looked at.
    let mut member = json::pair_text(args.get(0), args.get(1), args.ctx)?;
    if let Some(filter) = call.filter.clone() {
        member = spark::case(vec![(Typed::new(filter, DataType::Boolean), member)], None, args.ctx)?;
    }
    let members = registry::aggregate("string_agg", vec![member, string(", ")], call, args.ctx)?;
    Args::new("json_members", vec![members], args.ctx).rows(JSON, |row| format!("{{ {} }}", row.text(0)))
}
