//! A window that looks to the end of its partition. DataFusion would hold the whole input, uncounted. The input is
//! sorted by partition, so it is given a few whole partitions at a time.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::{concat, partition};
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::windows::WindowAggExec;
use futures::{StreamExt, TryStreamExt};

use super::{Rows, source, start, stream};

pub(super) fn run(
    window: &WindowAggExec,
    partition: usize,
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
) -> Result<Rows> {
    let (calls, keys, schema) =
        (window.window_expr().to_vec(), window.partition_by_sort_keys()?, window.input().schema());
    let cutter = Cutter {
        input: Some(window.input().execute(partition, Arc::clone(&context))?),
        keys: keys.clone(),
        rest: None,
        memory: MemoryConsumer::new("a window's partition").register(context.memory_pool()),
    };
    let slices = futures::stream::try_unfold(cutter, |mut cutter| async move {
        let slice = cutter.next().await?;
        Ok::<_, DataFusionError>((!slice.is_empty()).then_some((slice, cutter)))
    });
    let results = slices.map(move |slice| {
        let rows = stream(Arc::clone(&schema), futures::stream::iter(slice?).map(Ok));
        let input = source(Arc::clone(&schema), vec![rows], LexOrdering::new(keys.clone()))?;
        let started = start(&WindowAggExec::try_new(calls.clone(), input, false)?, &context, &metrics)?;
        Ok::<_, DataFusionError>(futures::stream::iter(started).flatten())
    });
    Ok(stream(window.schema(), results.try_flatten()))
}

struct Cutter {
    /// `None` once it has ended.
    input: Option<Rows>,
    keys: Vec<PhysicalSortExpr>,
    /// The first rows of the next slice.
    rest: Option<RecordBatch>,
    memory: MemoryReservation,
}

impl Cutter {
    /// Whole partitions, and none at the end.
    async fn next(&mut self) -> Result<Vec<RecordBatch>> {
        self.memory.free();
        let (mut slice, mut counter) = (Vec::from_iter(self.rest.take()), RecordBatchMemoryCounter::default());
        while let Some(input) = &mut self.input {
            let Some(batch) = input.try_next().await? else {
                self.input = None;
                break;
            };
            if batch.num_rows() == 0 {
                continue;
            }
            // The window copies the batches into one, and adds its columns.
            self.memory.try_grow(3 * counter.count_batch(&batch))?;
            if let Some(cut) = slice.last().map(|before| self.last_start(before, &batch)).transpose()?.flatten() {
                slice.push(batch.slice(0, cut));
                self.rest = Some(batch.slice(cut, batch.num_rows() - cut));
                break;
            }
            slice.push(batch);
        }
        Ok(slice)
    }

    /// The last row of `batch` that starts a partition.
    fn last_start(&self, before: &RecordBatch, batch: &RecordBatch) -> Result<Option<usize>> {
        if self.keys.is_empty() {
            return Ok(None);
        }
        let last = before.slice(before.num_rows() - 1, 1);
        let values = |key: &PhysicalSortExpr| {
            let of = |rows: &RecordBatch| key.expr.evaluate(rows)?.into_array(rows.num_rows());
            Ok(concat(&[&of(&last)?, &of(batch)?])?)
        };
        let runs = partition(&self.keys.iter().map(values).collect::<Result<Vec<_>>>()?)?.ranges();
        Ok(runs.last().and_then(|run| run.start.checked_sub(1)))
    }
}
