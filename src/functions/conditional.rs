//! CASE, and the functions that are a CASE in disguise. A branch is evaluated only for the rows that take it.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions::core::{greatest, least};
use datafusion::logical_expr::{Case, Expr, ScalarUDF, lit};

use super::args::Args;
use super::cast::{implicit, is_assignable};
use super::coerce::{common_type_of, require_order};
use super::kernel::Kernel;
use super::literal::int;
use super::operator::condition;
use super::recipe::{Making, note};
use super::registry::{Definition, MANY, Scalar, define};
use super::row::Column;
use super::{Context, Operator, Qualifier, Typed, binary, not, null, predicate, string, unify};
use crate::error::{Error, Result};
use crate::types::STRING;
use crate::{bail, err};

pub(super) const FUNCTIONS: &[Definition<Scalar>] = &[
    define("if iff", 3..=3, |a| case(vec![(a.get(0), a.get(1))], Some(a.get(2)), a.ctx)),
    define("coalesce", 1..=MANY, |a| coalesce(a.values, a.ctx)),
    define("nvl ifnull", 2..=2, |a| coalesce(a.values, a.ctx)),
    define("nvl2", 3..=3, |a| case(vec![(not(is_null(a.get(0)))?, a.get(1))], Some(a.get(2)), a.ctx)),
    define("nullif", 2..=2, |a| null_if(a.get(0), a.get(1), a.ctx)),
    define("nullifzero", 1..=1, |a| null_if(a.get(0), int(0), a.ctx)),
    define("zeroifnull", 1..=1, |a| coalesce(unify(vec![a.get(0), int(0)], a.ctx)?, a.ctx)),
    define("isnull", 1..=1, |a| Ok(is_null(a.get(0)))),
    define("isnotnull", 1..=1, |a| not(is_null(a.get(0)))),
    define("equal_null", 2..=2, |a| binary(Operator::NullSafeEq, a.get(0), a.get(1), a.ctx)),
    define("greatest", 2..=MANY, |a| extreme(a, greatest())),
    define("least", 2..=MANY, |a| extreme(a, least())),
    define("raise_error", 1..=1, raise_error),
    define("assert_true", 1..=2, assert_true),
];

/// `CASE WHEN condition THEN result ... ELSE otherwise END`.
pub fn case(whens: Vec<(Typed, Typed)>, otherwise: Option<Typed>, ctx: &Context) -> Result<Typed> {
    let data_type = branch_type(&whens.iter().map(|(_, result)| result).chain(&otherwise).collect::<Vec<_>>(), ctx)?;
    let fields = Qualifier::common(whens.iter().map(|(_, result)| result).chain(&otherwise));
    let branch = |result| implicit(result, &data_type, ctx).map(|result| Box::new(result.expr));
    if whens.is_empty() {
        return Ok(otherwise.unwrap_or_else(null));
    }
    let whens = whens.into_iter().map(|(when, result)| Ok((Box::new(predicate(when)?), branch(result)?)));
    let mut case = Case::new(None, whens.collect::<Result<_>>()?, otherwise.map(branch).transpose()?);
    // DataFusion turns a boolean CASE into AND and OR, which evaluate a branch for rows that its condition was there to
    // keep out. It leaves `CASE true WHEN ...` alone.
    if data_type == DataType::Boolean && guards_a_call(&case) {
        case.expr = Some(Box::new(lit(true)));
    }
    Ok(Typed::new(Expr::Case(case), data_type).qualified(fields))
}

fn guards_a_call(case: &Case) -> bool {
    let parts = case.when_then_expr.iter().flat_map(|(when, then)| [when, then]).skip(1).chain(&case.else_expr);
    let calls = |part: &Expr| part.exists(|node| Ok(matches!(node, Expr::ScalarFunction(_)))).unwrap_or(true);
    case.when_then_expr.iter().any(|(when, _)| when.as_literal().is_none()) && parts.map(Box::as_ref).any(calls)
}

/// The common type, unless a string literal cannot be read as it: dynamic views put `'REDACTED'` in place of a date.
fn branch_type(results: &[&Typed], ctx: &Context) -> Result<DataType> {
    let common = common_type_of(results.iter().copied())?;
    let unreadable = |result: &&Typed| {
        result.is_bare_literal() && result.as_text().is_some() && implicit((*result).clone(), &common, ctx).is_err()
    };
    let printable = |result: &&Typed| is_assignable(&result.data_type, &STRING);
    Ok(if results.iter().any(unreadable) && results.iter().all(printable) { STRING } else { common })
}

pub(super) fn coalesce(mut values: Vec<Typed>, ctx: &Context) -> Result<Typed> {
    // A parameter must have its type before it is tested for NULL.
    let data_type = branch_type(&values.iter().collect::<Vec<_>>(), ctx)?;
    values = values.into_iter().map(|value| implicit(value, &data_type, ctx)).collect::<Result<_>>()?;
    let last = values.pop();
    case(values.into_iter().map(|value| (condition(value.expr.clone().is_not_null()), value)).collect(), last, ctx)
}

fn is_null(value: Typed) -> Typed {
    condition(value.expr.is_null())
}

fn null_if(value: Typed, other: Typed, ctx: &Context) -> Result<Typed> {
    case(vec![(binary(Operator::Eq, value.clone(), other, ctx)?, null())], Some(value), ctx)
}

fn extreme(args: Args, function: std::sync::Arc<ScalarUDF>) -> Result<Typed> {
    let args = args.unified()?;
    let data_type = args.type_of(0);
    require_order(&data_type)?;
    if data_type.is_null() { Ok(null()) } else { args.library(function, data_type) }
}

fn raise_error(args: Args) -> Result<Typed> {
    let kernel = Kernel::new("raise_error", DataType::Null, |batch| {
        let messages = Column::new(&batch.arrays[0]);
        bail!(RaiseException, "{}", if messages.is_null(0) { "null" } else { messages.text(0) })
    });
    // Volatile, so that no optimizer evaluates it ahead of the rows.
    Ok(kernel.volatile().call(args.taking(&[STRING])?.values))
}

fn assert_true(args: Args) -> Result<Typed> {
    let Some(message) = args.values.get(1) else {
        return Ok(ensure(predicate(args.get(0))?, null(), err!(RaiseException, "the assertion is not true")));
    };
    let message = coalesce(vec![message.clone(), string("null")], args.ctx)?;
    let failure = raise_error(Args::new(args.name, vec![message], args.ctx))?;
    case(vec![(args.get(0), null())], Some(failure), args.ctx)
}

/// The value, but the query fails with `error` on any row where the condition is false or NULL.
pub fn ensure(holds: Expr, value: Typed, error: Error) -> Typed {
    let _call = note(Making::Ensure(error.clone()), [&value], None);
    let captured = error.clone();
    let kernel = Kernel::new("ensure", value.data_type.clone(), move |batch| {
        let holds = batch.arrays[0].as_boolean_opt().is_some_and(|holds| holds.true_count() == holds.len());
        if holds { batch.full(1) } else { Err(error.clone()) }
    });
    kernel.capturing(captured).call(vec![condition(holds), value])
}
