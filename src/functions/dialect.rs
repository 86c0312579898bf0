//! Chooses between Spark's meaning and PostgreSQL's. A spelling that only PostgreSQL has works in both dialects.

use datafusion::arrow::datatypes::DataType;
use tarn_sql::Dialect;
use tarn_sql::sqlparser::ast;

use super::recipe::{Clauses, Making, note, of_type};
use super::{Call, CastMode, Context, Kind, Operator, Qualifier, Typed, data_type, postgres, registry};
use crate::error::{Error, Result};
use crate::types::CALENDAR_INTERVAL;

impl Context {
    pub fn is_postgres(&self) -> bool {
        self.dialect == Dialect::Postgres
    }

    /// PostgreSQL's expressions are built from Spark's, which must not be sent back to them.
    fn for_parts(&self) -> Self {
        Self { dialect: Dialect::Databricks, ..self.clone() }
    }

    fn postgres(&self) -> Option<Self> {
        self.is_postgres().then(|| self.for_parts())
    }
}

pub fn cast(value: Typed, to: &DataType, mode: CastMode, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Cast(mode), [&value, &of_type(to)], Some(ctx));
    match ctx.is_postgres() || postgres::cast::is_foreign_to_spark(&value.data_type, to, mode) {
        true => postgres::cast::cast(value, to, mode, ctx),
        false => super::cast::cast(value, to, mode, ctx),
    }
}

/// A cast as the statement spells it, where the name of a type can say more than Arrow's type does.
pub fn cast_to_named(value: Typed, name: &ast::DataType, mode: CastMode, ctx: &Context) -> Result<Typed> {
    if let Some(fields) = Qualifier::of(name).filter(|_| !ctx.is_postgres()) {
        return fields.cast(value, mode, ctx);
    }
    let to = data_type(name)?;
    match postgres::cast::Refinement::of(name, ctx.is_postgres()) {
        Some(refinement) => refinement.cast(value, &to, mode, &ctx.for_parts()),
        None => cast(value, &to, mode, ctx),
    }
}

pub fn binary(operator: Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Binary(operator), [&left, &right], Some(ctx));
    match ctx.postgres() {
        Some(ctx) => postgres::operator::binary(operator, left, right, &ctx),
        None => super::operator::binary(operator, left, right, ctx),
    }
}

/// An operator that Spark lacks, such as `~` or `->>`.
pub fn postgres_operator(symbol: &str, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Symbolic(symbol.to_owned()), [&left, &right], Some(ctx));
    postgres::operator::symbolic(symbol, left, right, &ctx.for_parts())
}

pub fn similar_to(value: Typed, pattern: Typed, escape: Option<char>, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::SimilarTo(escape), [&value, &pattern], Some(ctx));
    postgres::regex::similar_to(value, pattern, escape, &ctx.for_parts())
}

pub fn like(value: Typed, pattern: Typed, escape: Option<char>, ignores_case: bool, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Like(escape, ignores_case), [&value, &pattern], Some(ctx));
    match ctx.postgres() {
        Some(ctx) => postgres::regex::like(value, pattern, escape, ignores_case, &ctx),
        None => super::scalar::regex::like(value, pattern, escape, ignores_case, ctx),
    }
}

pub fn in_list(value: Typed, list: Vec<Typed>, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::InList, std::iter::once(&value).chain(&list), Some(ctx));
    let Some(ctx) = ctx.postgres() else { return super::operator::in_list(value, list, ctx) };
    let mut values = postgres::coerce::for_comparison(std::iter::once(value).chain(list).collect(), &ctx)?;
    super::operator::in_list(values.remove(0), values, &ctx)
}

/// Gives two values one type in which they can be compared.
pub fn comparable(left: Typed, right: Typed, ctx: &Context) -> Result<(Typed, Typed)> {
    let _call = note(Making::Comparable, [&left, &right], Some(ctx));
    let Some(ctx) = ctx.postgres() else { return super::coerce::comparable(left, right, ctx) };
    let mut values = postgres::coerce::for_comparison(vec![left, right], &ctx)?;
    super::coerce::comparable(values.remove(0), values.remove(0), &ctx)
}

/// What a value is sorted by. An interval of months, days and time is sorted by its length.
pub fn sort_value(value: Typed, ctx: &Context) -> Typed {
    let _call = note(Making::SortValue, [&value], Some(ctx));
    match value.data_type {
        CALENDAR_INTERVAL => postgres::interval::length(value.clone(), ctx).unwrap_or(value),
        _ => value,
    }
}

/// Casts values to their common type.
pub fn unify(values: Vec<Typed>, ctx: &Context) -> Result<Vec<Typed>> {
    let _call = note(Making::Unify, &values, Some(ctx));
    match ctx.postgres() {
        Some(ctx) => postgres::coerce::unify(values, &ctx),
        None => super::coerce::unify(values, ctx),
    }
}

/// `CASE WHEN condition THEN result ... ELSE otherwise END`.
pub fn case(whens: Vec<(Typed, Typed)>, otherwise: Option<Typed>, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Case, whens.iter().flat_map(|(when, then)| [when, then]).chain(&otherwise), Some(ctx));
    let Some(ctx) = ctx.postgres() else { return super::conditional::case(whens, otherwise, ctx) };
    let (conditions, mut results): (Vec<_>, Vec<_>) = whens.into_iter().unzip();
    results.extend(otherwise);
    let mut results = postgres::coerce::branches(results, &ctx).into_iter();
    let whens = conditions.into_iter().zip(results.by_ref()).collect();
    super::conditional::case(whens, results.next(), &ctx)
}

/// `value[index]`, which Spark counts from 0 and PostgreSQL from 1.
pub fn subscript(value: Typed, index: Typed, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Subscript, [&value, &index], Some(ctx));
    match ctx.postgres() {
        Some(ctx) => postgres::array::subscript(value, index, &ctx),
        None => super::scalar::nested::subscript(value, index, ctx),
    }
}

/// `value[first:last]`.
pub fn slice(value: Typed, first: Option<Typed>, last: Option<Typed>, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Slice(first.is_some()), std::iter::once(&value).chain(&first).chain(&last), Some(ctx));
    match ctx.postgres() {
        Some(ctx) => postgres::array::slice(value, first, last, &ctx),
        None => Err(Error::unsupported("an array slice").hint("Use the function slice.")),
    }
}

/// `EXTRACT(field FROM value)`.
pub fn extract(field: &str, value: Typed, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Extract(field.to_owned()), [&value], Some(ctx));
    match ctx.postgres() {
        Some(ctx) => postgres::field::extract(field, value, &ctx),
        None => super::scalar::datetime::extract(field, value, ctx),
    }
}

pub fn kind_of(name: &str) -> Option<Kind> {
    registry::kind_of(name).or_else(|| postgres::kind_of(&name.to_ascii_lowercase()))
}

/// Of the functions, in alphabetical order.
pub fn names() -> Vec<&'static str> {
    let mut names = registry::names();
    names.extend(postgres::names());
    names.sort_unstable();
    names.dedup();
    names
}

/// The name in lower case, if it stands for one of PostgreSQL's functions here.
fn postgres_name(name: &str, ctx: &Context) -> Option<String> {
    let name = name.to_ascii_lowercase();
    (postgres::kind_of(&name).is_some() && (ctx.is_postgres() || registry::kind_of(&name).is_none())).then_some(name)
}

pub fn scalar(name: &str, args: Vec<Typed>, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Scalar(name.to_owned()), &args, Some(ctx));
    match postgres_name(name, ctx) {
        Some(name) => postgres::scalar(&name, args, &ctx.for_parts()),
        // Spark refuses patterns such as `YYYY-MM-DD`, which leaves them free for what BI tools mean by them.
        None if name == "to_char" && args.first().is_some_and(|value| value.data_type.is_temporal()) => {
            registry::scalar(name, args.clone(), ctx).or_else(|_| postgres::scalar(name, args, ctx))
        }
        None if ["to_date", "to_timestamp"].contains(&name)
            && args.get(1).and_then(Typed::as_text).is_some_and(|pattern| pattern.starts_with("YYYY-MM-DD")) =>
        {
            postgres::scalar(name, args, ctx)
        }
        None => registry::scalar(name, args, ctx.postgres().as_ref().unwrap_or(ctx)),
    }
}

/// Binds an aggregate, with or without a window, or a window function. `count(*)` is `count` with no arguments.
pub fn aggregate(name: &str, args: Vec<Typed>, call: Call, ctx: &Context) -> Result<Typed> {
    let _call =
        note(Making::Aggregate(name.to_owned(), Clauses::of(&call)), args.iter().chain(&call.ordered), Some(ctx));
    match postgres_name(name, ctx) {
        Some(name) => postgres::aggregate(&name, args, call, &ctx.for_parts()),
        None => registry::aggregate(name, args, call, ctx.postgres().as_ref().unwrap_or(ctx)),
    }
}
