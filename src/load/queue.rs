//! Admission. Every statement starts at once. One that turns out to be long must then get one of a few slots, in the
//! order of asking, so a short one never waits behind it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::metrics::{Counted, METRICS};
use crate::err;
use crate::error::{Error, Result};

/// A statement is long once it has read this many rows. Time would make every statement long on a busy machine.
const SHORT_ROWS: usize = 250_000;

pub struct Queue {
    slots: Arc<Semaphore>,
    places: Semaphore,
}

impl Queue {
    pub fn new(slots: usize, places: usize) -> Arc<Self> {
        Arc::new(Self { slots: Arc::new(Semaphore::new(slots)), places: Semaphore::new(places) })
    }

    pub fn ticket(self: &Arc<Self>) -> Arc<Ticket> {
        Arc::new(Ticket { queue: Some(Arc::clone(self)), ..Ticket::default() })
    }

    async fn wait(&self) -> Result<Slot> {
        let started = Instant::now();
        let permit = match Arc::clone(&self.slots).try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => {
                let _place = (self.places.try_acquire().map_err(|_| full())?, Counted::on(&METRICS.queue_depth));
                Arc::clone(&self.slots).acquire_owned().await.map_err(|_| full())?
            }
        };
        METRICS.queue_wait_seconds.observe(started.elapsed().as_secs_f64());
        Ok((permit, Counted::on(&METRICS.queue_slots_taken)))
    }
}

fn full() -> Error {
    METRICS.queue_refusals.inc();
    err!(InsufficientResources, "too many long statements are waiting to run")
        .hint("Try again later. --max-running and --max-queued set the limits.")
}

type Slot = (OwnedSemaphorePermit, Counted);

/// One statement's standing with the queue. The default never waits.
#[derive(Default)]
pub struct Ticket {
    queue: Option<Arc<Queue>>,
    rows: AtomicUsize,
    is_exempt: AtomicBool,
    slot: Mutex<Option<Slot>>,
    /// Of a statement's many scans, one queues and the rest wait for that one.
    asking: tokio::sync::Mutex<()>,
}

impl Ticket {
    /// Counts rows that were read, and waits for a slot if that makes the statement a long one.
    pub async fn pass(&self, rows: usize) -> Result<()> {
        let is_long = self.rows.fetch_add(rows, Ordering::Relaxed) > SHORT_ROWS;
        let needs_slot = || !self.is_exempt.load(Ordering::Acquire) && self.slot.lock().is_none();
        if let Some(queue) = self.queue.as_ref().filter(|_| is_long && needs_slot()) {
            let _alone = self.asking.lock().await;
            if needs_slot() {
                let granted = queue.wait().await?;
                let mut slot = self.slot.lock();
                *slot = (!self.is_exempt.load(Ordering::Acquire)).then_some(granted);
            }
        }
        Ok(())
    }

    /// For a statement whose rows are read elsewhere.
    pub async fn pass_as_long(&self) -> Result<()> {
        self.rows.fetch_add(SHORT_ROWS + 1, Ordering::Relaxed);
        self.pass(0).await
    }

    /// Frees the slot while the statement waits for something else.
    pub fn leave(&self) {
        self.slot.lock().take();
    }

    /// Frees the slot, and lets the rest of the statement run without one.
    pub fn exempt(&self) {
        self.is_exempt.store(true, Ordering::Release);
        self.leave();
    }
}
