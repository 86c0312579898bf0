//! A quoted literal has no type of its own in PostgreSQL: it is read as the type of what stands beside it.

use datafusion::arrow::datatypes::DataType;

use super::cast::{implicit, numeric};
use super::{as_spark, interval, json};
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::cast::is_interval;
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::{self as spark, Context, Operator, Typed, common_type};
use crate::types::{CALENDAR_INTERVAL, JSON, STRING, is_reg};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("coalesce", 1..=MANY, |a| spark::scalar("coalesce", branches(a.values, a.ctx), a.ctx)),
    define("nullif", 2..=2, |a| {
        let same = super::operator::binary(Operator::Eq, a.get(0), a.get(1), a.ctx)?;
        spark::case(vec![(same, spark::null())], Some(resolve(a.values, a.ctx)?.remove(0)), a.ctx)
    }),
    define("greatest", 1..=MANY, |a| extreme("greatest", a)),
    define("least", 1..=MANY, |a| extreme("least", a)),
    define("num_nulls", 1..=MANY, |a| count_nulls(a, true)),
    define("num_nonnulls", 1..=MANY, |a| count_nulls(a, false)),
];

pub fn is_unknown(value: &Typed) -> bool {
    value.data_type == STRING && value.is_bare_literal()
}

/// Whether a value is an unknown literal, NULL, or a parameter that has no type yet.
pub fn is_open(value: &Typed) -> bool {
    is_unknown(value) || value.data_type.is_null()
}

/// Reads an unknown literal as a type. A decimal keeps the digits that it was written with.
pub fn read_as(value: Typed, data_type: &DataType, ctx: &Context) -> Result<Typed> {
    match data_type {
        _ if !is_unknown(&value) || data_type.is_null() || is_reg(data_type) => Ok(value),
        DataType::Decimal128(..) => numeric(value, ctx),
        &JSON => json::normalized(implicit(value, &JSON, ctx)?, ctx),
        other => implicit(value, other, ctx),
    }
}

/// Types the unknown literals among some values, and makes all their intervals the one kind that PostgreSQL has.
pub fn resolve(values: Vec<Typed>, ctx: &Context) -> Result<Vec<Typed>> {
    let one_kind = |value: Typed| match is_interval(&value.data_type) {
        true => implicit(value, &CALENDAR_INTERVAL, ctx),
        false => Ok(value),
    };
    let values = values.into_iter().map(one_kind).collect::<Result<Vec<_>>>()?;
    let known = values.iter().filter(|value| !is_unknown(value)).map(|value| value.data_type.clone());
    match common_type(&known.collect::<Vec<_>>()) {
        Some(common) if common == JSON || !common.is_string() => {
            values.into_iter().map(|value| read_as(value, &common, ctx)).collect()
        }
        _ => Ok(values),
    }
}

pub fn unify(values: Vec<Typed>, ctx: &Context) -> Result<Vec<Typed>> {
    spark::unify(resolve(values, ctx)?, ctx)
}

/// The results of a CASE. A literal that cannot be read as the others' type is left to make them all strings.
pub fn branches(results: Vec<Typed>, ctx: &Context) -> Vec<Typed> {
    resolve(results.clone(), ctx).unwrap_or(results)
}

/// Values that compare in the engine as the given ones do in PostgreSQL.
pub fn for_comparison(values: Vec<Typed>, ctx: &Context) -> Result<Vec<Typed>> {
    let values = resolve(values, ctx)?;
    let all_are = |wanted: &DataType| {
        values.iter().any(|value| value.data_type == *wanted)
            && values.iter().all(|value| value.data_type == *wanted || value.data_type.is_null())
    };
    let key: fn(Typed, &Context) -> Result<Typed> = match () {
        () if all_are(&CALENDAR_INTERVAL) => interval::length,
        () if all_are(&JSON) => json::normalized,
        () => return Ok(values),
    };
    values.into_iter().map(|value| key(value, ctx)).collect()
}

fn extreme(name: &str, mut args: Args) -> Result<Typed> {
    args.values = unify(args.values, args.ctx)?;
    match args.type_of(0) {
        _ if args.values.len() == 1 => Ok(args.get(0)),
        CALENDAR_INTERVAL => interval::extreme(args, name == "greatest"),
        _ => as_spark(name, args),
    }
}

fn count_nulls(args: Args, nulls: bool) -> Result<Typed> {
    let count = move |row: crate::functions::row::Row| (0..row.width()).filter(|at| row.is_null(*at) == nulls).count();
    args.nulls_from(0).rows(DataType::Int32, move |row| count(row) as i64)
}
