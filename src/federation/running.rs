//! What every driver needs around a query: a connection that is kept for the next, a way to stop it, and a task to run it.

use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use futures::StreamExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio_util::task::AbortOnDropHandle;

use super::database::Batches;
use crate::error::Result;

const MOST_IDLE: usize = 8;
const LONGEST_IDLE: Duration = Duration::from_secs(60);
const STOPPING_TIME: Duration = Duration::from_secs(15);
const BATCHES_AHEAD: usize = 2;

type Kept<C> = Mutex<Vec<(Instant, C)>>;

/// Connections that have ended their last query.
pub(super) struct Idle<C> {
    kept: Arc<Kept<C>>,
    closing: Once,
}

impl<C> Default for Idle<C> {
    fn default() -> Self {
        Self { kept: Arc::default(), closing: Once::new() }
    }
}

impl<C: Send + 'static> Idle<C> {
    pub fn take(&self) -> Option<C> {
        self.kept.lock().pop().map(|(_, connection)| connection)
    }

    pub fn put(&self, connection: C) {
        self.closing.call_once(|| drop(tokio::spawn(close_the_old(Arc::downgrade(&self.kept)))));
        let mut kept = self.kept.lock();
        if kept.len() < MOST_IDLE {
            kept.push((Instant::now(), connection));
        }
    }
}

async fn close_the_old<C>(kept: Weak<Kept<C>>) {
    loop {
        tokio::time::sleep(LONGEST_IDLE / 4).await;
        let Some(kept) = kept.upgrade() else { return };
        kept.lock().retain(|(since, _)| since.elapsed() < LONGEST_IDLE);
    }
}

/// Does its work when it is dropped, unless it was disarmed.
pub(super) struct OnAbort(Option<BoxFuture<'static, ()>>);

impl OnAbort {
    pub fn new(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(Some(Box::pin(work)))
    }

    pub fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for OnAbort {
    fn drop(&mut self) {
        if let (Some(work), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(tokio::time::timeout(STOPPING_TIME, work));
        }
    }
}

/// The batches that a task sends. Dropping the stream aborts the task.
pub(super) fn produced<F>(produce: impl FnOnce(Sender<RecordBatch>) -> F) -> Batches
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, batches) = channel(BATCHES_AHEAD);
    let task = AbortOnDropHandle::new(tokio::spawn(produce(sender)));
    let next = |(mut batches, task): (Receiver<_>, AbortOnDropHandle<Result<()>>)| async move {
        match batches.recv().await {
            Some(batch) => Ok(Some((batch, (batches, task)))),
            None => task.await?.map(|()| None),
        }
    };
    futures::stream::try_unfold((batches, task), next).fuse().boxed()
}
