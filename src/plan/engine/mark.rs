//! A step of a logical plan that changes no row, and says how the rows beneath it are to be used.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DFSchemaRef, Result, internal_datafusion_err};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use super::joins::BuildSideExec;
use super::shared_exec::{SharedExec, SharedRows};
use crate::delta::scan::JoinKeys;
use crate::plan::stateful::Step;

#[derive(Debug, Clone)]
pub enum Mark {
    /// A hint asks for them to be the build side of their join.
    Broadcast,
    /// They are, and the values of these keys are to be published.
    BuildSide(Vec<(Expr, JoinKeys)>),
    /// The plan has the same rows elsewhere, and they are to be computed once.
    Shared(Arc<SharedRows>),
    /// They are those of a stream. Its refresh takes the mark out before the plan runs, or else it does nothing.
    Step(Box<Step>),
}

#[derive(Debug, Clone)]
struct Marked {
    input: LogicalPlan,
    mark: Mark,
}

pub fn marked(input: LogicalPlan, mark: Mark) -> LogicalPlan {
    LogicalPlan::Extension(Extension { node: Arc::new(Marked { input, mark }) })
}

pub(in crate::plan) fn mark_of(plan: &LogicalPlan) -> Option<&Mark> {
    let LogicalPlan::Extension(extension) = plan else { return None };
    Some(&extension.node.as_any().downcast_ref::<Marked>()?.mark)
}

impl UserDefinedLogicalNodeCore for Marked {
    fn name(&self) -> &str {
        match self.mark {
            Mark::Broadcast => "Broadcast",
            Mark::BuildSide(_) => "BuildSide",
            Mark::Shared(_) => "Shared",
            Mark::Step(_) => "Step",
        }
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

    // Only a hint is in the plan while the optimizer runs, and it stands in the way of nothing.
    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        HashSet::new()
    }

    fn necessary_children_exprs(&self, output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![output_columns.to_vec()])
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(UserDefinedLogicalNodeCore::name(self))
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        let input = inputs.pop().ok_or_else(|| internal_datafusion_err!("a mark has one input"))?;
        Ok(Self { input, mark: self.mark.clone() })
    }
}

impl PartialEq for Marked {
    fn eq(&self, other: &Self) -> bool {
        std::mem::discriminant(&self.mark) == std::mem::discriminant(&other.mark) && self.input == other.input
    }
}

impl Eq for Marked {}

impl PartialOrd for Marked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for Marked {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.input.hash(state);
    }
}

pub(super) struct MarkPlanner;

#[async_trait]
impl ExtensionPlanner for MarkPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some((node, input)) = node.as_any().downcast_ref::<Marked>().zip(inputs.first().cloned()) else {
            return Ok(None);
        };
        Ok(Some(match &node.mark {
            Mark::Broadcast | Mark::Step(_) => input,
            Mark::BuildSide(keys) => {
                let planned = |(key, keys): &(Expr, JoinKeys)| {
                    Ok((session.create_physical_expr(key.clone(), node.input.schema())?, keys.clone()))
                };
                BuildSideExec::over(input, keys.iter().map(planned).collect::<Result<_>>()?)
            }
            Mark::Shared(rows) => SharedExec::over(input, Arc::clone(rows), session.config().target_partitions()),
        }))
    }
}
