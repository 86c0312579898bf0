//! One partition of a scan. For each chunk it tests the conditions, cheapest first, and unpacks only the rows that pass.
//! A column is not even decoded while no row passes.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::BatchCoalescer;

use super::condition::{Condition, Verdicts};
use super::exec::{Queue, Task};
use super::morsel::{Morsel, Source};
use crate::delta::conform::conform;
use crate::error::Result;
use crate::storage::parquet::{CHUNK_ROWS, Chunk, ColumnReader, Integers, Selection};

/// A join's keys are given up if they pass most of the rows, once they have met enough to tell.
const TRIAL_ROWS: usize = 8 * CHUNK_ROWS;
const USEFUL_PASS_RATE: f64 = 0.8;

pub(super) struct Reader {
    task: Arc<Task>,
    queue: Arc<Queue>,
    current: Option<Current>,
    steps: Option<Vec<Step>>,
    output: BatchCoalescer,
}

/// A condition, and how it has done so far.
struct Step {
    condition: Arc<Condition>,
    verdicts: Verdicts,
    met: usize,
    passed: usize,
    seconds: f64,
}

struct Current {
    morsel: Morsel,
    /// How many of its chunks have been read.
    done: usize,
    /// For each column of the scan, its reader and the chunk that was last read.
    readers: Vec<Option<ColumnReader>>,
    chunks: Vec<Option<(usize, Chunk)>>,
}

impl Reader {
    pub fn new(task: Arc<Task>, queue: Arc<Queue>) -> Self {
        let output = BatchCoalescer::new(Arc::clone(&task.schema), CHUNK_ROWS);
        Self { task, queue, current: None, steps: None, output }
    }

    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(batch) = self.output.next_completed_batch() {
                return Ok(Some(batch));
            }
            tokio::task::coop::consume_budget().await;
            match &mut self.current {
                Some(current) if current.done < current.morsel.chunks.len() => {
                    let steps = self.steps.get_or_insert_with(|| Step::all(&current.morsel));
                    let started = Instant::now();
                    let batch = current.read_chunk(&self.task, steps).await?;
                    self.task.counts.time.add_elapsed(started);
                    match batch {
                        Some(batch) if self.output.is_empty() && batch.num_rows() >= CHUNK_ROWS / 8 => {
                            return Ok(Some(batch));
                        }
                        Some(batch) => self.output.push_batch(batch)?,
                        None => {}
                    }
                }
                // The rows found so far go out now, in case a LIMIT needs no more.
                Some(_) => {
                    self.current = None;
                    self.output.finish_buffered_batch()?;
                }
                None => match self.queue.next().await? {
                    Some(morsel) => self.current = Some(Current::new(morsel)),
                    None => return Ok(None),
                },
            }
        }
    }
}

impl Step {
    fn all(morsel: &Morsel) -> Vec<Self> {
        let step = |condition: &Arc<Condition>| Self {
            condition: Arc::clone(condition),
            verdicts: Verdicts::default(),
            met: 0,
            passed: 0,
            seconds: 0.0,
        };
        morsel.conditions.iter().map(step).collect()
    }

    /// The time that it takes to be rid of one row. Those that can fail come last, and keep their order.
    fn rank(&self) -> f64 {
        if self.condition.can_fail { f64::INFINITY } else { self.seconds / (self.met - self.passed + 1) as f64 }
    }

    fn is_useless(&self) -> bool {
        self.condition.is_optional && self.met > TRIAL_ROWS && self.passed as f64 > self.met as f64 * USEFUL_PASS_RATE
    }
}

impl Current {
    fn new(morsel: Morsel) -> Self {
        let end = morsel.chunks.last().map_or(0, |last| last + 1);
        let reader = |source: &Option<Source>| match source {
            Some(Source::Stored(place)) => Some(ColumnReader::new(*place, end)),
            _ => None,
        };
        let sources = &morsel.file.sources;
        Self { readers: sources.iter().map(reader).collect(), chunks: vec![None; sources.len()], done: 0, morsel }
    }

    async fn read_chunk(&mut self, task: &Task, steps: &mut Vec<Step>) -> Result<Option<RecordBatch>> {
        let index = self.morsel.chunks[self.done];
        self.done += 1;
        let mut selection = self.morsel.file.selection(self.positions(index));
        steps.retain(|step| !step.is_useless());
        steps.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
        for step in steps {
            if selection.count() == 0 {
                break;
            }
            let condition = &step.condition;
            let only = if let [column] = condition.columns[..] { Some(self.chunk(column, index).await?) } else { None };
            let (started, met) = (Instant::now(), selection.count());
            if !only.is_some_and(|chunk| condition.keep_packed(chunk, &mut step.verdicts, &mut selection)) {
                let columns = self.unpack(task, &condition.columns, index, &selection).await?;
                selection.keep_of_wanted(condition.test(columns, met)?);
            }
            step.seconds += started.elapsed().as_secs_f64();
            (step.met, step.passed) = (step.met + met, step.passed + selection.count());
        }
        if selection.count() == 0 {
            return Ok(None);
        }
        let columns = self.unpack(task, &task.outputs, index, &selection).await?;
        let options = RecordBatchOptions::new().with_row_count(Some(selection.count()));
        Ok(Some(RecordBatch::try_new_with_options(Arc::clone(&task.schema), columns, &options)?))
    }

    fn positions(&self, index: usize) -> std::ops::Range<u64> {
        let (first, rows) = (self.morsel.first_row, self.morsel.group.rows_of(index..index + 1));
        first + rows.start as u64..first + rows.end as u64
    }

    async fn chunk(&mut self, column: usize, index: usize) -> Result<&Chunk> {
        let first = self.positions(index).start.cast_signed();
        let chunk = match (self.chunks[column].take(), &mut self.readers[column], &self.morsel.file.sources[column]) {
            (Some((at, chunk)), ..) if at == index => chunk,
            (_, Some(reader), _) => reader.chunk(&self.morsel.group, index).await?,
            (.., Some(Source::Constant(value))) => Chunk::Constant(Arc::clone(value)),
            _ => Chunk::Integers(Integers::counting(first, self.morsel.group.rows_of(index..index + 1).len() as u16)),
        };
        Ok(&self.chunks[column].insert((index, chunk)).1)
    }

    /// The selected rows of some columns, in the table's types.
    async fn unpack(
        &mut self,
        task: &Task,
        columns: &[usize],
        index: usize,
        selection: &Selection,
    ) -> Result<Vec<ArrayRef>> {
        let (definition, mut arrays) = (task.scan.index.definition(), Vec::with_capacity(columns.len()));
        for &column in columns {
            let declared = definition.columns.get(column).filter(|_| self.readers[column].is_some());
            let stored = self.chunk(column, index).await?.unpack(selection)?;
            let wanted = task.scan.schema.field(column).data_type();
            arrays.push(conform(&stored, wanted, declared.map(|field| (&field.data_type, definition.mapping)))?);
        }
        Ok(arrays)
    }
}
