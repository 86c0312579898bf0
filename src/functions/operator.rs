//! Operators. All but arithmetic and `||` are DataFusion's own, over operands of one type.

use std::fmt;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{self as engine, Expr, binary_expr};

use super::args::Args;
use super::cast::implicit;
use super::coerce::comparison_type;
use super::kernel::Kernel;
use super::recipe::{Making, note};
use super::row::map_rows;
use super::{Context, Typed, arithmetic, boolean, comparable, scalar};
use crate::error::{Error, Result};
use crate::types::sql_name;
use crate::{bail, err};

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    /// `DIV`
    IntegerDivide,
    Eq,
    NotEq,
    Lt,
    LtEq,
    Gt,
    GtEq,
    /// `<=>`, or `IS NOT DISTINCT FROM`
    NullSafeEq,
    And,
    Or,
    Concat,
    BitAnd,
    BitOr,
    BitXor,
    ShiftLeft,
    ShiftRight,
}

impl fmt::Display for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
            Self::IntegerDivide => "DIV",
            Self::Eq => "=",
            Self::NotEq => "<>",
            Self::Lt => "<",
            Self::LtEq => "<=",
            Self::Gt => ">",
            Self::GtEq => ">=",
            Self::NullSafeEq => "<=>",
            Self::And => "AND",
            Self::Or => "OR",
            Self::Concat => "||",
            Self::BitAnd => "&",
            Self::BitOr => "|",
            Self::BitXor => "^",
            Self::ShiftLeft => "<<",
            Self::ShiftRight => ">>",
        })
    }
}

impl Operator {
    pub(super) fn mismatch(self, left: &DataType, right: &DataType) -> Error {
        err!(DatatypeMismatch, "the operator {self} does not apply to {} and {}", sql_name(left), sql_name(right))
    }
}

pub fn binary(operator: Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    use Operator::*;
    match operator {
        Add | Subtract | Multiply | Divide | Remainder | IntegerDivide => {
            arithmetic::apply(operator, Args::new("", vec![left, right], ctx))
        }
        Eq => compare(engine::Operator::Eq, left, right, ctx),
        NotEq => compare(engine::Operator::NotEq, left, right, ctx),
        Lt => compare(engine::Operator::Lt, left, right, ctx),
        LtEq => compare(engine::Operator::LtEq, left, right, ctx),
        Gt => compare(engine::Operator::Gt, left, right, ctx),
        GtEq => compare(engine::Operator::GtEq, left, right, ctx),
        NullSafeEq => compare(engine::Operator::IsNotDistinctFrom, left, right, ctx),
        And => Ok(condition(predicate(left)?.and(predicate(right)?))),
        Or => Ok(condition(predicate(left)?.or(predicate(right)?))),
        Concat => scalar("concat", vec![left, right], ctx),
        BitAnd => bitwise(operator, engine::Operator::BitwiseAnd, left, right, ctx),
        BitOr => bitwise(operator, engine::Operator::BitwiseOr, left, right, ctx),
        BitXor => bitwise(operator, engine::Operator::BitwiseXor, left, right, ctx),
        ShiftLeft => scalar("shiftleft", vec![left, right], ctx),
        ShiftRight => scalar("shiftright", vec![left, right], ctx),
    }
}

pub(super) fn condition(expr: Expr) -> Typed {
    Typed::new(expr, DataType::Boolean)
}

fn compare(operator: engine::Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    let (left, right) = comparable(left, right, ctx)?;
    Ok(condition(binary_expr(left.expr, operator, right.expr)))
}

fn bitwise(operator: Operator, native: engine::Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    let common = match super::common_type(&[left.data_type.clone(), right.data_type.clone()]) {
        Some(DataType::Null) => DataType::Int32,
        Some(common) if common.is_integer() => common,
        _ => return Err(operator.mismatch(&left.data_type, &right.data_type)),
    };
    let expr = binary_expr(implicit(left, &common, ctx)?.expr, native, implicit(right, &common, ctx)?.expr);
    Ok(Typed::new(expr, common))
}

/// An expression that must be boolean, as in WHERE.
pub fn predicate(value: Typed) -> Result<Expr> {
    match value.data_type {
        DataType::Boolean | DataType::Null => Ok(untyped_as(value, &DataType::Boolean)?.expr),
        other => bail!(DatatypeMismatch, "a condition must be boolean, not {}", sql_name(&other)),
    }
}

/// Gives a type to a NULL or a parameter, and leaves any other value alone.
pub(super) fn untyped_as(value: Typed, data_type: &DataType) -> Result<Typed> {
    Ok(match (&value.data_type, value.as_literal()) {
        (DataType::Null, Some(_)) => Typed::literal(data_type.try_into()?),
        (DataType::Null, None) => super::cast::native_cast(value, data_type),
        _ => value,
    })
}

pub fn not(value: Typed) -> Result<Typed> {
    Ok(condition(match predicate(value)? {
        Expr::Like(like) => Expr::Like(engine::Like { negated: !like.negated, ..like }),
        other => Expr::Not(Box::new(other)),
    }))
}

pub fn negate(value: Typed) -> Result<Typed> {
    let _call = note(Making::Negate, [&value], None);
    arithmetic::negate(untyped_as(value, &DataType::Float64)?)
}

pub fn bitwise_not(value: Typed) -> Result<Typed> {
    let _call = note(Making::BitwiseNot, [&value], None);
    let value = untyped_as(value, &DataType::Int32)?;
    if !value.data_type.is_integer() {
        bail!(DatatypeMismatch, "the operator ~ does not apply to {}", sql_name(&value.data_type));
    }
    let kernel = Kernel::new("bitwise_not", value.data_type.clone(), |batch| {
        map_rows(&batch.columns(), batch.rows, 1, |row| Ok(!row.int(0)))
    });
    Ok(kernel.call(vec![value]))
}

pub fn in_list(value: Typed, list: Vec<Typed>, ctx: &Context) -> Result<Typed> {
    if list.is_empty() {
        return Ok(boolean(false));
    }
    let common = comparison_type(&std::iter::once(&value).chain(&list).collect::<Vec<_>>(), ctx)?;
    let list = list.into_iter().map(|item| Ok(implicit(item, &common, ctx)?.expr)).collect::<Result<_>>()?;
    Ok(condition(implicit(value, &common, ctx)?.expr.in_list(list, false)))
}
