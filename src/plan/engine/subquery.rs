//! Deciding how each subquery runs.
//!
//! DataFusion turns some subqueries into joins, fails on others, and gets NULL wrong for a few. Those that it is known
//! to get right are left to it, some are put in such a form, and the rest go to [`super::apply`].

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result as EngineResult, Spans};
use datafusion::functions_aggregate::expr_fn::{count, first_value};
use datafusion::logical_expr::expr::Exists;
use datafusion::logical_expr::utils::{conjunction, disjunction, merge_schema, split_binary, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, lit};

use super::apply::{self, Question, too_many_rows};
use crate::err;
use crate::error::Result;
use crate::functions::{self, Kernel, Typed};
use crate::plan::bind::{any_node, filter, for_each_node, is_subquery, project};
use crate::plan::env::Env;
use crate::types::array_of;

/// Wraps a plan, with the references that it makes to enclosing queries.
pub fn of(plan: LogicalPlan) -> Subquery {
    let (mut references, mut own) = (Vec::new(), HashSet::new());
    for_each_plan(&plan, |node| {
        own.extend(node.schema().fields().iter().map(|field| field.name().clone()));
        for expr in node.expressions() {
            for_each_node(&expr, |node| {
                if is_outer(node) && !references.contains(node) {
                    references.push(node.clone());
                }
            });
        }
    });
    references.retain(|reference| outer_column(reference).is_some_and(|column| !own.contains(&column.name)));
    Subquery { subquery: Arc::new(plan), outer_ref_columns: references, spans: Spans::new() }
}

const COLLECTING: &str = "collecting";

/// As the only column of a scalar subquery, this makes its value the array of `value` in all its rows.
pub fn collecting(value: Typed) -> Typed {
    let kernel =
        Kernel::new(COLLECTING, array_of(value.data_type.clone()), |_| Err(err!(Internal, "rows were not collected")));
    kernel.volatile().call(vec![value])
}

fn collected_rows(plan: &LogicalPlan) -> Option<Result<LogicalPlan>> {
    let LogicalPlan::Projection(projection) = plan else { return None };
    let Expr::ScalarFunction(call) = projection.expr.first()?.clone().unalias() else { return None };
    let value = call.args.first().filter(|_| call.name() == COLLECTING)?.clone();
    Some(project(projection.input.as_ref().clone(), vec![value.alias(plan.schema().field(0).name())]))
}

pub fn inside(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::InSubquery(test) => Some(&test.subquery),
        _ => None,
    }
}

/// The columns that an expression reads, itself or through its subqueries.
pub fn columns_read(expr: &Expr) -> Vec<Column> {
    let mut columns = Vec::new();
    for_each_node(expr, |node| {
        columns.extend(node.try_as_col().cloned());
        columns.extend(
            inside(node).iter().flat_map(|subquery| &subquery.outer_ref_columns).filter_map(outer_column).cloned(),
        );
    });
    columns
}

pub fn for_each_plan(plan: &LogicalPlan, mut visit: impl FnMut(&LogicalPlan)) {
    let visited = plan.apply_with_subqueries(|node| {
        visit(node);
        Ok(TreeNodeRecursion::Continue)
    });
    debug_assert!(visited.is_ok(), "the visitor cannot fail");
}

pub fn outer_column(expr: &Expr) -> Option<&Column> {
    if let Expr::OuterReferenceColumn(_, column) = expr { Some(column) } else { None }
}

fn is_outer(expr: &Expr) -> bool {
    outer_column(expr).is_some()
}

/// What is asked of a subquery's result where it stands.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Place {
    /// A whole condition of a filter.
    Conjunct,
    /// Beneath an OR of a filter, where NULL and FALSE still come to the same.
    Disjunct,
    /// Anywhere else in a filter or a projection.
    Value,
    Elsewhere,
}

/// Rewrites the subqueries of a finished plan, innermost first.
pub fn settle(plan: LogicalPlan, env: &Env) -> Result<LogicalPlan> {
    let settled = plan.transform_up_with_subqueries(|mut node| {
        if let LogicalPlan::Filter(filter) = &mut node
            && any_node(&filter.predicate, is_outer)
        {
            let conditions = split_conjunction(&filter.predicate).into_iter().map(with_shared_keys_first);
            filter.predicate = conjunction(conditions).unwrap_or(lit(true));
        }
        let place = match &node {
            LogicalPlan::Filter(_) => Place::Conjunct,
            LogicalPlan::Projection(_) => Place::Value,
            _ => Place::Elsewhere,
        };
        if !node.expressions().iter().any(|expr| any_node(expr, is_subquery)) {
            return Ok(Transformed::no(node));
        }
        let site = Site { inputs: merge_schema(&node.inputs()), env };
        node.map_expressions(|expr| site.settle(expr, place))
    });
    Ok(settled?.data)
}

/// `(k = outer.k AND a) OR (k = outer.k AND b)` as `k = outer.k AND (a OR b)`, which has a key to join on.
fn with_shared_keys_first(condition: &Expr) -> Expr {
    let branches: Vec<_> = split_binary(condition, Operator::Or).into_iter().map(split_conjunction).collect();
    let is_shared = |part: &&Expr| {
        is_key_equality(part) && any_node(part, is_outer) && branches.iter().all(|branch| branch.contains(part))
    };
    let shared: Vec<_> = branches[0].iter().copied().filter(is_shared).collect();
    if branches.len() == 1 || shared.is_empty() {
        return condition.clone();
    }
    let rest = |branch: &Vec<&Expr>| {
        conjunction(branch.iter().filter(|part| !shared.contains(part)).map(|part| (*part).clone()))
            .unwrap_or(lit(true))
    };
    conjunction(shared.iter().map(|key| (*key).clone()).chain(disjunction(branches.iter().map(rest))))
        .unwrap_or(lit(true))
}

struct Site<'a> {
    /// The columns of the rows that the expression is evaluated on.
    inputs: DFSchema,
    env: &'a Env,
}

impl Site<'_> {
    fn settle(&self, expr: Expr, place: Place) -> EngineResult<Transformed<Expr>> {
        let within = match &expr {
            Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }) => place,
            Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) if place <= Place::Disjunct => Place::Disjunct,
            Expr::Not(inner) if matches!(**inner, Expr::Exists(_)) => place,
            _ if place == Place::Elsewhere => place,
            _ => Place::Value,
        };
        let expr = expr.map_children(|child| self.settle(child, within))?.data;
        match inside(&expr).map(|subquery| of(subquery.subquery.as_ref().clone())) {
            Some(subquery) => self.choose(expr, &subquery, place).map(Transformed::yes),
            None => Ok(Transformed::yes(expr)),
        }
    }

    fn choose(&self, expr: Expr, subquery: &Subquery, place: Place) -> EngineResult<Expr> {
        let (plan, references) = (subquery.subquery.as_ref(), &subquery.outer_ref_columns);
        let is_correlated = !references.is_empty();
        let is_near = references.iter().filter_map(outer_column).all(|column| self.inputs.has_column(column));
        let joins = is_near && place <= Place::Disjunct && correlates_in_filters(plan, |_| true);
        let groups =
            |plan| is_correlated && is_near && place <= Place::Value && correlates_in_filters(plan, is_key_equality);
        let fallback = |question| apply::call(question, subquery, &self.inputs, self.env);
        Ok(match expr {
            Expr::Exists(_) if is_correlated && joins => expr,
            Expr::Exists(exists) if groups(plan) => negated_if(exists.negated, count_of(plan.clone())?.gt(lit(0_i64))),
            Expr::Exists(exists) => negated_if(exists.negated, fallback(Question::Exists)?),
            Expr::InSubquery(test) => {
                let is_plain =
                    test.expr.any_column_refs() && !any_node(&test.expr, |node| is_subquery(node) || is_outer(node));
                match joins && is_plain && (!test.negated || place == Place::Conjunct) {
                    true if is_correlated => self.in_as_exists(*test.expr, plan, test.negated)?,
                    true => Expr::InSubquery(test),
                    false => negated_if(test.negated, fallback(Question::Contains(*test.expr))?),
                }
            }
            _ if let Some(rows) = collected_rows(plan) => {
                apply::call(Question::Rows, &of(rows?), &self.inputs, self.env)?
            }
            _ if !is_correlated && place <= Place::Value && is_one_row(plan) => expr,
            _ if single_aggregate(plan).is_some_and(groups) => expr,
            _ if groups(plan) && !plan.schema().field(0).data_type().is_nested() => only_value(plan)?,
            _ => fallback(Question::Value)?,
        })
    }

    /// As a filter's condition, IN holds if some row is equal, and NOT IN if no row even might be.
    fn in_as_exists(&self, value: Expr, rows: &LogicalPlan, negated: bool) -> EngineResult<Expr> {
        let value = value.transform_up(|node| {
            let Expr::Column(column) = node else { return Ok(Transformed::no(node)) };
            let field = self.inputs.qualified_field_from_column(&column)?.1;
            Ok(Transformed::yes(Expr::OuterReferenceColumn(Arc::clone(field), column)))
        });
        let equal = Expr::Column(rows.schema().qualified_field(0).into()).eq(value?.data);
        let matches = filter(rows.clone(), if negated { equal.is_not_false() } else { equal })?;
        Ok(Expr::Exists(Exists::new(of(matches), negated)))
    }
}

fn negated_if(negated: bool, expr: Expr) -> Expr {
    if negated { !expr } else { expr }
}

fn aggregate_of(rows: LogicalPlan, call: Expr, label: &str) -> EngineResult<Expr> {
    let id = format!("{label}#{}", rows.schema().fields().first().map_or("", |field| field.name()));
    let plan = LogicalPlanBuilder::new(rows)
        .aggregate(Vec::<Expr>::new(), [call.alias(&id)])?
        .project([Column::new_unqualified(id)].map(Expr::Column))?;
    Ok(Expr::ScalarSubquery(of(plan.build()?)))
}

fn count_of(rows: LogicalPlan) -> EngineResult<Expr> {
    aggregate_of(rows, count(lit(1_i64)), "count")
}

/// The value of a subquery that has no aggregate, from two that do. It fails only for outer rows that meet several.
fn only_value(rows: &LogicalPlan) -> EngineResult<Expr> {
    let (qualifier, field) = rows.schema().qualified_field(0);
    let value = aggregate_of(rows.clone(), first_value(Expr::Column((qualifier, field).into()), Vec::new()), "value")?;
    Ok(functions::ensure(
        count_of(rows.clone())?.lt_eq(lit(1_i64)),
        Typed::new(value, field.data_type().clone()),
        too_many_rows(),
    )
    .expr)
}

/// DataFusion takes a subquery's value to be as nullable as its column, which is wrong if there may be no row.
fn is_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => is_one_row(&projection.input),
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        _ => false,
    }
}

/// The input of a subquery that is one aggregate without GROUP BY, whose result for no rows DataFusion knows.
fn single_aggregate(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    const NULL_OR_ZERO_OF_NOTHING: [&str; 5] = ["count", "sum", "avg", "min", "max"];
    let LogicalPlan::Projection(projection) = plan else { return None };
    let LogicalPlan::Aggregate(aggregate) = projection.input.as_ref() else { return None };
    let is_unusual = |node: &Expr| match node {
        Expr::AggregateFunction(call) => !NULL_OR_ZERO_OF_NOTHING.contains(&call.func.name()),
        other => is_outer(other) || is_subquery(other),
    };
    let is_plain = aggregate.group_expr.is_empty()
        && !projection.expr.iter().chain(&aggregate.aggr_expr).any(|expr| any_node(expr, is_unusual));
    // The optimizer folds these to a constant, which then comes out as NULL where there are no rows.
    let may_fold = |expr: &Expr| {
        !expr.any_column_refs() || any_node(expr, |node| matches!(node, Expr::IsNull(_) | Expr::IsNotNull(_)))
    };
    (is_plain && !projection.expr.iter().any(may_fold)).then_some(&aggregate.input)
}

/// Whether every outer reference is in a filter condition that passes `test` and can be lifted to the top of the plan.
fn correlates_in_filters(plan: &LogicalPlan, test: fn(&Expr) -> bool) -> bool {
    let is_correlated = |expr: &Expr| any_node(expr, is_outer);
    let inputs_do = || plan.inputs().into_iter().all(|input| correlates_in_filters(input, test));
    match plan {
        LogicalPlan::Filter(filter) => {
            let liftable = |condition: &&Expr| {
                !is_correlated(condition)
                    || (test(condition) && !any_node(condition, is_subquery) && !condition.is_volatile())
            };
            split_conjunction(&filter.predicate).iter().all(liftable) && inputs_do()
        }
        LogicalPlan::Projection(_) => !plan.expressions().iter().any(is_correlated) && inputs_do(),
        LogicalPlan::Join(join) if join.join_type == datafusion::common::JoinType::Inner => {
            !plan.expressions().iter().any(is_correlated) && inputs_do()
        }
        _ => of(plan.clone()).outer_ref_columns.is_empty(),
    }
}

/// `column = <outer values>`: the one correlation that can become a GROUP BY key.
fn is_key_equality(condition: &Expr) -> bool {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return false };
    let is_key = |side: &Expr| match side {
        Expr::Cast(cast) => cast.expr.try_as_col().is_some(),
        other => other.try_as_col().is_some(),
    };
    (is_key(left) && !right.any_column_refs()) || (is_key(right) && !left.any_column_refs())
}
