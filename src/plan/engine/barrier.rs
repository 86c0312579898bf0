//! The security barrier. What lies beneath it sees hidden rows; nothing of the user's own may run there.
//!
//! An expression that can fail would tell of a hidden row by failing, and often print its value. So only conditions that
//! cannot fail cross, which is enough for files to be skipped. No other rule knows the node, so none moves work past it.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchemaRef, Result, internal_datafusion_err};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Extension, Filter, LogicalPlan, Operator, UserDefinedLogicalNodeCore};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::plan::bind::any_node;

/// A much longer LIKE pattern fails to compile, and only when it meets a row.
const LONGEST_SAFE_PATTERN: usize = 256;

#[derive(Debug, Clone)]
pub struct Barrier {
    input: LogicalPlan,
    /// With a counter, the node hides nothing: it only counts the rows that pass, all of which it must therefore see.
    pub counter: Option<Arc<AtomicU64>>,
}

pub fn over(input: LogicalPlan) -> LogicalPlan {
    Barrier { input, counter: None }.into()
}

pub fn counting(input: LogicalPlan, counter: &Arc<AtomicU64>) -> LogicalPlan {
    Barrier { input, counter: Some(Arc::clone(counter)) }.into()
}

impl From<Barrier> for LogicalPlan {
    fn from(barrier: Barrier) -> Self {
        Self::Extension(Extension { node: Arc::new(barrier) })
    }
}

pub fn as_barrier(plan: &LogicalPlan) -> Option<&Barrier> {
    if let LogicalPlan::Extension(extension) = plan { extension.node.as_any().downcast_ref() } else { None }
}

impl UserDefinedLogicalNodeCore for Barrier {
    fn name(&self) -> &str {
        if self.counter.is_some() { "CountRows" } else { "SecurityBarrier" }
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(UserDefinedLogicalNodeCore::name(self))
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        let input = inputs.pop().ok_or_else(|| internal_datafusion_err!("a barrier has one input"))?;
        Ok(Self { input, counter: self.counter.clone() })
    }

    fn necessary_children_exprs(&self, output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![output_columns.to_vec()])
    }
}

impl PartialEq for Barrier {
    fn eq(&self, other: &Self) -> bool {
        self.input == other.input && self.counter.is_some() == other.counter.is_some()
    }
}

impl Eq for Barrier {}

impl PartialOrd for Barrier {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for Barrier {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.input.hash(state);
    }
}

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Wraps DataFusion's filter pushdown, which would let any condition that names no column through.
pub(super) fn guard_pushdown(rule: Rule) -> Rule {
    if rule.name() == "push_down_filter" { Arc::new(GuardedPushdown(rule)) } else { rule }
}

#[derive(Debug)]
struct GuardedPushdown(Rule);

impl OptimizerRule for GuardedPushdown {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let (mut conditions, mut beneath) = (Vec::new(), &plan);
        while let LogicalPlan::Filter(filter) = beneath {
            conditions.splice(0..0, split_conjunction(&filter.predicate));
            beneath = &filter.input;
        }
        let Some(barrier) = as_barrier(beneath) else { return self.0.rewrite(plan, config) };
        let may_cross = |condition: &&Expr| {
            barrier.counter.is_none()
                && cannot_fail(condition)
                && condition.column_refs().iter().all(|column| is_stored(column, &barrier.input))
        };
        let (crossing, staying): (Vec<_>, Vec<_>) = conditions.into_iter().partition(may_cross);
        if crossing.is_empty() {
            return Ok(Transformed::no(plan));
        }
        let filtered = |input: LogicalPlan, conditions: Vec<&Expr>| match conjunction(conditions.into_iter().cloned()) {
            Some(condition) => Filter::try_new(condition, Arc::new(input)).map(LogicalPlan::Filter),
            None => Ok(input),
        };
        Ok(Transformed::yes(filtered(over(filtered(barrier.input.clone(), crossing)?), staying)?))
    }
}

/// A short list of what is known to be safe. Anything else is taken to be able to fail.
fn cannot_fail(condition: &Expr) -> bool {
    use Operator::{And, Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq, Or};
    !any_node(condition, |node| match node {
        Expr::Column(_) | Expr::Literal(..) | Expr::Not(_) | Expr::InList(_) | Expr::Between(_) => false,
        Expr::IsNull(_)
        | Expr::IsNotNull(_)
        | Expr::IsTrue(_)
        | Expr::IsNotTrue(_)
        | Expr::IsFalse(_)
        | Expr::IsNotFalse(_) => false,
        Expr::BinaryExpr(binary) => {
            !matches!(binary.op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom | And | Or)
        }
        Expr::Like(like) => like
            .pattern
            .as_literal()
            .and_then(|pattern| pattern.try_as_str()?)
            .is_none_or(|pattern| pattern.len() > LONGEST_SAFE_PATTERN),
        _ => true,
    })
}

/// Whether a column comes from a scan untouched. A condition on a computed one would take the computation down with it,
/// to rows that the view's own filter has not yet removed.
fn is_stored(column: &Column, plan: &LogicalPlan) -> bool {
    let passes =
        |expr: &Expr, input| matches!(expr.clone().unalias(), Expr::Column(source) if is_stored(&source, input));
    let Ok(index) = plan.schema().index_of_column(column) else { return false };
    match plan {
        LogicalPlan::TableScan(_) => true,
        LogicalPlan::Projection(projection) => passes(&projection.expr[index], &projection.input),
        LogicalPlan::Aggregate(aggregate) => {
            aggregate.group_expr.get(index).is_some_and(|key| passes(key, &aggregate.input))
        }
        LogicalPlan::Union(union) => {
            union.inputs.iter().all(|input| is_stored(&input.schema().qualified_field(index).into(), input))
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Extension(_) => plan.inputs().into_iter().any(|input| is_stored(column, input)),
        _ => false,
    }
}
