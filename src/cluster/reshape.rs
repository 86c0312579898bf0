//! Changes to a plan before and after the library cuts it into stages.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::expressions::{Column, UnKnownColumn};
use datafusion::physical_expr::{Partitioning, PhysicalExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlanProperties, replace_children_if_necessary};
use datafusion_distributed::{BroadcastExec, NetworkBoundaryExt};

use super::Plan;
use crate::delta::scan::JoinKeys;
use crate::plan::engine::BuildSideExec;

type Key = Arc<dyn PhysicalExpr>;

/// Has the rows come as one partition, in the order that each had.
pub(super) fn gathered(plan: Plan) -> Plan {
    match plan.output_ordering().cloned() {
        _ if plan.output_partitioning().partition_count() == 1 => plan,
        Some(order) => Arc::new(SortPreservingMergeExec::new(order, plan)),
        None => Arc::new(CoalescePartitionsExec::new(plan)),
    }
}

/// Splits gathered rows again as the step above them expects.
pub(super) fn partitioned_like(gathered: Plan, original: &Plan) -> Result<Plan> {
    let partitioning = match original.output_partitioning() {
        one if one.partition_count() == 1 => return Ok(gathered),
        hashed @ Partitioning::Hash(keys, _) if !keys.iter().any(|key| key.is::<UnKnownColumn>()) => hashed.clone(),
        other => Partitioning::RoundRobinBatch(other.partition_count()),
    };
    Ok(Arc::new(RepartitionExec::try_new(gathered, partitioning)?))
}

/// The library sends a shuffle's keys by itself, and could not send Tarn's functions. So they are computed before it.
pub(super) fn with_plain_shuffle_keys(plan: Plan) -> Result<Plan> {
    let plain = |step: Plan| {
        let Some(shuffle) = step.downcast_ref::<RepartitionExec>() else { return Ok(Transformed::no(step)) };
        let Partitioning::Hash(keys, count) = shuffle.partitioning() else { return Ok(Transformed::no(step)) };
        if keys.iter().all(|key| key.is::<Column>()) {
            return Ok(Transformed::no(step));
        }
        let column = |name: &str, place| (Arc::new(Column::new(name, place)) as Key, name.to_owned());
        let own: Vec<_> =
            step.schema().fields().iter().enumerate().map(|(at, field)| column(field.name(), at)).collect();
        let added: Vec<_> = (0..keys.len()).map(|at| column(&format!("__tarn_key_{at}"), own.len() + at)).collect();
        let computed = keys.iter().cloned().zip(added.iter().map(|(_, name)| name.clone()));
        let keyed = ProjectionExec::try_new(own.iter().cloned().chain(computed), Arc::clone(shuffle.input()))?;
        let by_columns = Partitioning::Hash(added.into_iter().map(|(key, _)| key).collect(), *count);
        let shuffled = Arc::new(RepartitionExec::try_new(Arc::new(keyed), by_columns)?);
        Ok(Transformed::yes(Arc::new(ProjectionExec::try_new(own, shuffled)?) as Plan))
    };
    Ok(plan.transform_up(plain)?.data)
}

/// Whether it gives the rows of its one input, perhaps with other columns or in other places.
fn passes_rows_on(step: &Plan) -> bool {
    step.is_network_boundary()
        || step.is::<BroadcastExec>()
        || step.is::<CoalescePartitionsExec>()
        || step.is::<CooperativeExec>()
        || step.is::<ProjectionExec>()
        || step.is::<RepartitionExec>()
}

/// Whether it publishes keys for a join that is above it.
pub(super) fn is_build_side(step: &Plan) -> bool {
    step.is::<BuildSideExec>() || (passes_rows_on(step) && step.children().into_iter().any(is_build_side))
}

/// Moves each build side up into its join's stage, where the scans are that wait for its keys.
pub(super) fn with_keys_beside_joins(plan: Plan) -> Result<Plan> {
    let hoist = |step: Plan| {
        let Some(join) = step.downcast_ref::<HashJoinExec>().filter(|join| is_build_side(join.left())) else {
            return Ok(Transformed::no(step));
        };
        let (mut left, mut keys) = without_build_side(join.left())?;
        // Each task of such a join has only some of the keys.
        if *join.partition_mode() != PartitionMode::CollectLeft {
            keys.drain(..).for_each(|(_, keys)| keys.publish(None));
        }
        if !keys.is_empty() {
            left = BuildSideExec::over(left, keys);
        }
        let right = Arc::clone(join.right());
        replace_children_if_necessary(step, vec![left, right]).map(Transformed::yes)
    };
    Ok(plan.transform_up(hoist)?.data)
}

/// Also gives its keys, in terms of the result.
fn without_build_side(step: &Plan) -> Result<(Plan, Vec<(Key, JoinKeys)>)> {
    let Some(input) = step.children().pop() else { return Ok((Arc::clone(step), Vec::new())) };
    if let Some(side) = step.downcast_ref::<BuildSideExec>() {
        return Ok((Arc::clone(input), side.keys().to_vec()));
    }
    let (input, mut keys) = without_build_side(input)?;
    if let Some(projection) = step.downcast_ref::<ProjectionExec>() {
        keys.retain_mut(|(key, keys)| {
            match projection.expr().iter().enumerate().find(|(_, output)| output.expr.eq(key)) {
                Some((place, output)) => *key = Arc::new(Column::new(&output.alias, place)),
                None => {
                    keys.publish(None);
                    return false;
                }
            }
            true
        });
    }
    Ok((replace_children_if_necessary(Arc::clone(step), vec![input])?, keys))
}
