//! The first half of an aggregate, on rows that arrive in the order of a key, as a fact table's often do.
//!
//! A group then hardly ever comes back, so one hash table for all the input would gain nothing and outgrow the
//! processor's caches. Each batch is aggregated on its own instead, for as long as the order holds.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrowPrimitiveType, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Int32Type, Int64Type};
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{InputOrderMode, replace_children_if_necessary};
use futures::{StreamExt, TryStreamExt};

use super::{Plan, Rows, source, start, stream};

/// If the first batch has fewer rows, or its key rises by less, there are too few groups for their table to matter.
const LEAST_RISE: i64 = 1000;

/// The columns of its input that it groups by, and that may turn out to be in order.
pub(super) fn rising_keys(aggregate: &AggregateExec) -> Vec<usize> {
    let is_plain = *aggregate.mode() == AggregateMode::Partial
        && *aggregate.input_order_mode() == InputOrderMode::Linear
        && aggregate.group_expr().is_single()
        && aggregate.limit_options().is_none();
    let (keys, input) = (aggregate.group_expr().expr().iter().filter(|_| is_plain), aggregate.input().schema());
    let columns = keys.filter_map(|(key, _)| key.downcast_ref::<Column>().map(Column::index));
    columns.filter(|column| matches!(input.field(*column).data_type(), DataType::Int32 | DataType::Int64)).collect()
}

pub(super) fn run(
    step: &Plan,
    keys: Vec<usize>,
    partition: usize,
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
) -> Result<Rows> {
    let rows = step.children()[0].execute(partition, Arc::clone(&context))?;
    let (step, schema, output) = (Arc::clone(step), rows.schema(), step.schema());
    let slices = futures::stream::try_unfold(Some((rows, keys, LEAST_RISE)), |state| async move {
        let Some((mut rows, mut keys, least)) = state else { return Ok(None) };
        let Some(batch) = rows.try_next().await? else { return Ok::<_, DataFusionError>(None) };
        keys.retain(|key| rise(&batch, *key).is_some_and(|rise| rise.min(batch.num_rows() as i64) >= least));
        let first = futures::stream::iter([Ok(batch)]);
        Ok(Some(if keys.is_empty() {
            (first.chain(rows).boxed(), None)
        } else {
            (first.boxed(), Some((rows, keys, 0)))
        }))
    });
    let results = slices.map(move |slice| {
        let input = source(Arc::clone(&schema), vec![stream(Arc::clone(&schema), slice?)], None)?;
        let copy = replace_children_if_necessary(Arc::clone(&step), vec![input])?;
        Ok::<_, DataFusionError>(futures::stream::iter(start(copy.as_ref(), &context, &metrics)?).flatten())
    });
    Ok(stream(output, results.try_flatten()))
}

/// How far a column rises over a batch. `None` if it ever falls.
fn rise(batch: &RecordBatch, column: usize) -> Option<i64> {
    fn of<T: ArrowPrimitiveType<Native: Into<i64> + Ord>>(values: &dyn Array) -> Option<i64> {
        let values = values.as_primitive_opt::<T>()?.values();
        let ends = values.first().zip(values.last());
        values.is_sorted().then(|| ends.map_or(0, |(first, last)| (*last).into().saturating_sub((*first).into())))
    }
    of::<Int64Type>(batch.column(column)).or_else(|| of::<Int32Type>(batch.column(column)))
}
