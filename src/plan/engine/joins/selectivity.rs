//! The share of rows that passes a condition, taking values to be spread evenly and columns to be independent.

use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::estimate::{Estimate, Values};

/// The shares where nothing is known of the values.
const EQUAL: f64 = 0.1;
const NULL: f64 = 0.05;
const ANY_OTHER: f64 = 0.35;
const MOST_IN_A_LIST: f64 = 0.6;

pub(super) fn filtered(mut input: Estimate, condition: &Expr, schema: &DFSchema) -> Estimate {
    let rows = input.rows * share(condition, &mut input.columns, schema);
    input.with_rows(rows)
}

/// A value as it is stored, so that neighbours differ by one.
pub(super) fn number(value: &ScalarValue) -> Option<f64> {
    Some(match *value {
        ScalarValue::Int8(value) => value?.into(),
        ScalarValue::Int16(value) => value?.into(),
        ScalarValue::Int32(value) | ScalarValue::Date32(value) => value?.into(),
        ScalarValue::Int64(value) | ScalarValue::TimestampMicrosecond(value, _) => value? as f64,
        ScalarValue::Decimal128(value, ..) => value? as f64,
        ScalarValue::Float32(value) => value?.into(),
        ScalarValue::Float64(value) => value?,
        _ => return None,
    })
    .filter(|number: &f64| number.is_finite())
}

/// Narrows `columns` to what passes.
fn share(condition: &Expr, columns: &mut [Values], schema: &DFSchema) -> f64 {
    let place = |expr: &Expr| schema.maybe_index_of_column(expr.try_as_col()?);
    let apart = |part: &Expr, columns: &[Values]| share(part, &mut columns.to_vec(), schema);
    let unless = |negated: bool, share: f64| if negated { (1.0 - share).max(NULL) } else { share };
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (op, place(left), right.as_literal()) {
            (Operator::And, ..) => share(left, columns, schema) * share(right, columns, schema),
            (Operator::Or, ..) => 1.0 - (1.0 - apart(left, columns)) * (1.0 - apart(right, columns)),
            (Operator::Eq, Some(column), Some(_)) => one_of(&mut columns[column], 1.0),
            (Operator::Eq | Operator::IsNotDistinctFrom, ..) => EQUAL,
            (Operator::NotEq | Operator::IsDistinctFrom, ..) => 1.0 - EQUAL,
            (_, Some(column), Some(value)) => compared(&mut columns[column], *op, value).unwrap_or(ANY_OTHER),
            _ => ANY_OTHER,
        },
        Expr::InList(test) => match place(&test.expr) {
            Some(column) if !test.negated => one_of(&mut columns[column], test.list.len() as f64),
            _ => unless(test.negated, (EQUAL * test.list.len() as f64).min(MOST_IN_A_LIST)),
        },
        Expr::Like(like) => unless(like.negated, EQUAL),
        Expr::IsNull(_) => NULL,
        Expr::IsNotNull(_) => 1.0 - NULL,
        Expr::Not(inner) => unless(true, apart(inner, columns)),
        Expr::Literal(..) => 1.0,
        _ => ANY_OTHER,
    }
}

fn one_of(column: &mut Values, count: f64) -> f64 {
    let share = match column.domain {
        Some(domain) => (count / domain).min(1.0),
        None => (count * EQUAL).min(MOST_IN_A_LIST),
    };
    column.distinct = column.distinct.min(count);
    share
}

fn compared(column: &mut Values, operator: Operator, value: &ScalarValue) -> Option<f64> {
    let ((low, high), value) = (column.left?, number(value)?);
    let (from, to) = match operator {
        Operator::Lt => (low, high.min(value - 1.0)),
        Operator::LtEq => (low, high.min(value)),
        Operator::Gt => (low.max(value + 1.0), high),
        Operator::GtEq => (low.max(value), high),
        _ => return None,
    };
    let share = ((to - from + 1.0) / (high - low + 1.0).max(1.0)).clamp(0.0, 1.0);
    (column.left, column.distinct) = (Some((from, to)), (column.distinct * share).max(1.0));
    Some(share)
}
