//! Sorted rows, cut into batches that never end in the middle of a key.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::{concat_batches, partition};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::TryStreamExt;

use crate::error::Result;

pub struct Groups {
    rows: SendableRecordBatchStream,
    keys: Vec<usize>,
    /// The rows whose key may go on in the next batch.
    waiting: Vec<RecordBatch>,
    memory: MemoryReservation,
}

impl Groups {
    pub fn new(rows: SendableRecordBatchStream, keys: Vec<usize>, runner: &crate::delta::Runner) -> Self {
        let memory = MemoryConsumer::new("the events of one key").register(&runner.engine.runtime_env().memory_pool);
        Self { rows, keys, waiting: Vec::new(), memory }
    }

    /// Some rows, and the range of each key in them.
    pub async fn next(&mut self) -> Result<Option<(RecordBatch, Vec<Range<usize>>)>> {
        let mut rest = None;
        while let Some(batch) = self.rows.try_next().await? {
            let last_key = self.ranges(&batch)?.last().map_or(0, |range| range.start);
            if last_key > 0 {
                self.waiting.push(batch.slice(0, last_key));
                rest = Some(batch.slice(last_key, batch.num_rows() - last_key));
                break;
            }
            let bytes = batch.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or(0));
            self.memory.try_grow(bytes.sum())?;
            self.waiting.push(batch);
        }
        let whole = std::mem::replace(&mut self.waiting, Vec::from_iter(rest));
        self.memory.free();
        let Some(first) = whole.first() else { return Ok(None) };
        let rows = concat_batches(first.schema_ref(), &whole)?;
        let ranges = self.ranges(&rows)?;
        Ok(Some((rows, ranges)))
    }

    fn ranges(&self, rows: &RecordBatch) -> Result<Vec<Range<usize>>> {
        Ok(partition(&self.keys.iter().map(|key| Arc::clone(rows.column(*key))).collect::<Vec<_>>())?.ranges())
    }
}
