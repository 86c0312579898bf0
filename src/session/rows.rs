//! A result on its way to a client. The query runs ahead by two batches at most, and stops when this is dropped.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::sync::DropGuard;
use tokio_util::task::AbortOnDropHandle;

use super::cancel::Interrupt;
use super::record::Recording;
use crate::error::Result;
use crate::system::rows::as_described;

const BATCHES_AHEAD: usize = 2;
const SLOW_CLIENT: Duration = Duration::from_millis(200);

pub struct Rows {
    schema: SchemaRef,
    batches: mpsc::Receiver<RecordBatch>,
    /// `None` once the result has ended.
    running: Option<Box<Running>>,
}

struct Running {
    producer: AbortOnDropHandle<Result<()>>,
    interrupt: Interrupt,
    recording: Recording,
    /// Reaches the work that is blocked on another thread, which aborting the producer does not.
    _stop: DropGuard,
}

pub(super) enum Source {
    Plan(Arc<dyn ExecutionPlan>, Arc<TaskContext>),
    Batch(RecordBatch),
    Stream(BoxStream<'static, Result<RecordBatch>>),
}

impl Rows {
    pub(super) fn start(
        source: Source,
        schema: SchemaRef,
        runtime: &Handle,
        interrupt: Interrupt,
        recording: Recording,
        stop: DropGuard,
    ) -> Self {
        let (sender, batches) = mpsc::channel(BATCHES_AHEAD);
        let (shown, ticket) = (Arc::clone(&schema), Arc::clone(&recording.trace.ticket));
        // Rows that are at hand are not worth waking another thread for.
        let runtime = if matches!(source, Source::Batch(_)) { &Handle::current() } else { runtime };
        let producer = runtime.spawn(async move {
            let mut stream = match source {
                Source::Batch(batch) => futures::stream::iter([Ok(batch)]).boxed(),
                Source::Plan(plan, context) => execute_stream(plan, context)?.err_into().boxed(),
                Source::Stream(stream) => stream,
            };
            while let Some(batch) = stream.try_next().await? {
                if batch.num_rows() == 0 {
                    continue;
                }
                // A query that waits for its client keeps no other from running.
                if tokio::time::timeout(SLOW_CLIENT, sender.reserve()).await.is_err() {
                    ticket.exempt();
                }
                if sender.send(as_described(&batch, &shown)?).await.is_err() {
                    break;
                }
            }
            ticket.exempt();
            Ok(())
        });
        Self {
            schema,
            batches,
            running: Some(Box::new(Running {
                producer: AbortOnDropHandle::new(producer),
                interrupt,
                recording,
                _stop: stop,
            })),
        }
    }

    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    pub(super) fn set_interrupt(&mut self, interrupt: Interrupt) {
        if let Some(running) = &mut self.running {
            running.interrupt = interrupt;
        }
    }

    /// For a client that has all the rows that it asked for. The statement is recorded as finished.
    pub fn stop_early(mut self) {
        self.running.take().into_iter().for_each(|running| running.recording.finish(Ok(())));
    }

    /// Dropping the future loses no row.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let Some(running) = &mut self.running else { return Ok(None) };
        let received = tokio::select! {
            biased;
            reason = running.interrupt.fired() => Err(reason),
            batch = self.batches.recv() => Ok(batch),
        };
        let end = match received {
            Ok(Some(batch)) => {
                running.recording.produced += batch.num_rows() as u64;
                return Ok(Some(batch));
            }
            Ok(None) => (&mut running.producer).await.unwrap_or_else(|panic| Err(panic.into())),
            Err(reason) => Err(reason),
        };
        if let Some(running) = self.running.take() {
            running.recording.finish(end.as_ref().copied());
        }
        end.map(|()| None)
    }
}
