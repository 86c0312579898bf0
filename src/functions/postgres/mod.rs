//! What PostgreSQL means by an expression, where that is not what Spark means, and the functions that only it has.
//!
//! `7 / '2'` comes from [`super::dialect`] to [`operator::binary`]. There [`coerce`] reads the string as the other
//! side's type, and [`arithmetic`] puts the two integers to Spark's `DIV`. The [`Context`] in this folder always says
//! Databricks, so whatever is called as `spark::...` has Spark's meaning.

mod aggregate;
mod arithmetic;
pub(super) mod array;
pub(super) mod cast;
pub(super) mod coerce;
mod datetime;
mod document;
mod encoding;
pub(super) mod field;
pub(super) mod interval;
mod json;
mod math;
mod number_template;
pub(super) mod operator;
pub(super) mod regex;
pub(super) mod text;
mod time_template;

use std::sync::LazyLock;

use super::args::Args;
use super::registry::{Definition, Index, Scalar, index};
use super::{Call, Context, Kind, Typed};
use crate::err;
use crate::error::Result;

static SCALARS: LazyLock<Index<Scalar>> = LazyLock::new(|| {
    index(&[
        array::FUNCTIONS,
        coerce::FUNCTIONS,
        datetime::FUNCTIONS,
        encoding::FUNCTIONS,
        field::FUNCTIONS,
        interval::FUNCTIONS,
        json::FUNCTIONS,
        math::FUNCTIONS,
        regex::FUNCTIONS,
        text::FUNCTIONS,
    ])
});
static AGGREGATES: LazyLock<Index<aggregate::Bind>> = LazyLock::new(|| index(&[aggregate::FUNCTIONS]));

pub(super) fn kind_of(name: &str) -> Option<Kind> {
    if SCALARS.contains_key(name) {
        Some(Kind::Scalar)
    } else {
        AGGREGATES.contains_key(name).then_some(Kind::Aggregate)
    }
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    SCALARS.keys().chain(AGGREGATES.keys()).copied()
}

pub(super) fn scalar(name: &str, values: Vec<Typed>, ctx: &Context) -> Result<Typed> {
    let misused = || err!(GroupingError, "the aggregate function {name} is not allowed here");
    let bind = binding(SCALARS.get(name).ok_or_else(misused)?, name, &values)?;
    bind(Args::new(&qualified(name), values, ctx))
}

pub(super) fn aggregate(name: &str, values: Vec<Typed>, call: Call, ctx: &Context) -> Result<Typed> {
    let misused = || err!(WrongObjectType, "{name} is not an aggregate or window function");
    let bind = binding(AGGREGATES.get(name).ok_or_else(misused)?, name, &values)?;
    bind(Args::new(&qualified(name), values, ctx), call)
}

fn binding<B: Copy>(definition: &Definition<B>, name: &str, values: &[Typed]) -> Result<B> {
    definition.check_arity(name, values.len()).map(|()| definition.bind)
}

/// Kernels are told apart by name, and a view can bring the other dialect's function of one name into a plan.
fn qualified(name: &str) -> String {
    format!("pg_catalog.{name}")
}

/// Hands a call to Spark's function of this name.
fn as_spark(name: &str, args: Args) -> Result<Typed> {
    super::registry::scalar(name, args.values, args.ctx)
}
