//! The memory that operators and the cache of columns share. The cache has whatever the operators are not using.
//!
//! An operator that can spill is refused first, and one that holds little last. So a large query goes to disk or fails
//! while there is still room for the small ones.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytesize::ByteSize;
use datafusion::common::{Result, resources_datafusion_err};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};

use crate::storage::cache::Cache;

/// The cache is resized in steps of this part of the pool, and not for every batch.
const STEPS: usize = 32;

pub(super) struct Pool {
    size: usize,
    reserved: AtomicUsize,
    cache: Arc<Cache>,
}

impl Pool {
    pub fn new(size: usize, cache: Arc<Cache>) -> Self {
        let pool = Self { size, reserved: AtomicUsize::new(0), cache };
        pool.leave_the_rest_to_the_cache();
        pool
    }

    fn leave_the_rest_to_the_cache(&self) {
        let taken = self.reserved().next_multiple_of(self.size / STEPS + 1);
        self.cache.limit_to(self.size.saturating_sub(taken) as u64);
    }

    /// How full the pool may become for an operator that would then hold `bytes`.
    fn ceiling(&self, bytes: usize, can_spill: bool) -> usize {
        let percent = match bytes / (self.size / 100 + 1) {
            0 => 100,
            6..35 if can_spill => 70,
            35.. if can_spill => 0,
            _ => 95,
        };
        self.size / 100 * percent
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "tarn"
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.reserved.fetch_add(additional, Ordering::Relaxed);
        self.leave_the_rest_to_the_cache();
    }

    fn shrink(&self, _: &MemoryReservation, shrink: usize) {
        self.reserved.fetch_sub(shrink, Ordering::Relaxed);
        self.leave_the_rest_to_the_cache();
    }

    /// The error gives no sizes: they would tell of other users' queries, and of rows that a policy hides.
    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let consumer = reservation.consumer();
        let has_rows_to_spill = consumer.can_spill() && reservation.size() > 0;
        let ceiling = self.ceiling(reservation.size().saturating_add(additional), has_rows_to_spill);
        let grown = |reserved: usize| reserved.checked_add(additional).filter(|total| *total <= ceiling);
        self.reserved
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, grown)
            .map_err(|_| resources_datafusion_err!("out of memory: {} does not fit in the {self}", consumer.name()))?;
        self.leave_the_rest_to_the_cache();
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.reserved.load(Ordering::Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.size)
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} that queries share", ByteSize(self.size as u64))
    }
}
