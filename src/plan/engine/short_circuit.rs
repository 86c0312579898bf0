//! AND and OR that do not evaluate their right side for a row that the left has settled.
//!
//! DataFusion evaluates both sides for a whole batch, so `b <> 0 AND a / b > 1` would divide by zero. The conditions
//! become CASE after the optimizer has run, since before that it would hide them from pushdown.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, LogicalPlan, Operator, binary_expr, lit};

use crate::delta::scan::can_fail;
use crate::plan::bind::{any_node, is_subquery};

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let (names, is_filter) =
            (NamePreserver::new(&node), matches!(node, LogicalPlan::Filter(_) | LogicalPlan::TableScan(_)));
        node.map_expressions(|expr| {
            if !any_node(&expr, |node| junction(node).is_some()) {
                return Ok(Transformed::no(expr));
            }
            let name = names.save(&expr);
            Ok(Transformed::yes(name.restore(if is_filter { filter(expr)? } else { lazy(expr, false)? })))
        })
    });
    Ok(rewritten?.data)
}

/// For AND or OR with something that can fail, the value of one side that settles it.
fn junction(expr: &Expr) -> Option<bool> {
    let Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) = expr else { return None };
    (can_fail(expr) && !any_node(expr, is_subquery)).then_some(*op == Operator::Or)
}

fn case(operand: Option<Expr>, branches: Vec<(Expr, Expr)>, otherwise: Expr) -> Expr {
    let branches = branches.into_iter().map(|(when, then)| (Box::new(when), Box::new(then))).collect();
    Expr::Case(Case::new(operand.map(Box::new), branches, Some(Box::new(otherwise))))
}

/// The conditions that cannot fail come first, and also stay as they are.
pub(super) fn filter(condition: Expr) -> Result<Expr> {
    let (risky, safe): (Vec<_>, Vec<_>) = split_conjunction_owned(condition).into_iter().partition(can_fail);
    let safe = conjunction(safe);
    let mut steps = safe
        .iter()
        .cloned()
        .map(Ok)
        .chain(risky.into_iter().map(|step| lazy(step, true)))
        .collect::<Result<Vec<_>>>()?;
    let last = steps.pop().unwrap_or(lit(true));
    let failures: Vec<_> = steps.into_iter().map(|step| (step.is_not_true(), lit(false))).collect();
    let in_turn = if failures.is_empty() { last } else { case(None, failures, last) };
    Ok(safe.into_iter().fold(in_turn, |in_turn, safe| safe.and(in_turn)))
}

/// In a condition, NULL may stand for FALSE.
pub(super) fn lazy(expr: Expr, is_condition: bool) -> Result<Expr> {
    Ok(match (junction(&expr), expr) {
        (Some(settles), Expr::BinaryExpr(BinaryExpr { left, op, right })) => {
            let (left, right) = (lazy(*left, is_condition)?, lazy(*right, is_condition)?);
            // The exact form holds the right side twice, which must not compound.
            let is_compound = any_node(&right, |node| matches!(node, Expr::Case(_)));
            match (is_condition, settles) {
                _ if !can_fail(&right) || (is_compound && !is_condition) => binary_expr(left, op, right),
                (true, true) => case(None, vec![(left, lit(true))], right),
                (true, false) => case(None, vec![(left, right)], lit(false)),
                (false, _) => {
                    let unknown = binary_expr(lit(datafusion::common::ScalarValue::Boolean(None)), op, right.clone());
                    case(Some(left), vec![(lit(settles), lit(settles)), (lit(!settles), right)], unknown)
                }
            }
        }
        (_, Expr::Case(Case { expr: None, when_then_expr, else_expr })) => {
            let branch = |(when, then): (Box<Expr>, Box<Expr>)| {
                Ok((Box::new(lazy(*when, true)?), Box::new(lazy(*then, false)?)))
            };
            let otherwise = else_expr.map(|otherwise| lazy(*otherwise, false).map(Box::new)).transpose()?;
            Expr::Case(Case::new(None, when_then_expr.into_iter().map(branch).collect::<Result<_>>()?, otherwise))
        }
        (_, other) => other.map_children(|child| lazy(child, false).map(Transformed::yes))?.data,
    })
}
