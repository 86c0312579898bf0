//! The memory that operators and the cache of columns share. The cache has whatever the operators are not using.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation, TrackConsumersPool,
};

use crate::storage::cache::Cache;

/// How many of the largest users of memory an error names.
const NAMED_CONSUMERS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4);
/// The cache is resized in steps of this part of the pool, and not for every batch.
const STEPS: usize = 32;

pub(super) struct Pool {
    operators: TrackConsumersPool<GreedyMemoryPool>,
    size: usize,
    cache: Arc<Cache>,
}

impl Pool {
    pub fn new(size: usize, cache: Arc<Cache>) -> Self {
        let pool =
            Self { operators: TrackConsumersPool::new(GreedyMemoryPool::new(size), NAMED_CONSUMERS), size, cache };
        pool.leave_the_rest_to_the_cache();
        pool
    }

    fn leave_the_rest_to_the_cache(&self) {
        let taken = self.reserved().next_multiple_of(self.size / STEPS + 1);
        self.cache.limit_to(self.size.saturating_sub(taken) as u64);
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        self.operators.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.operators.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.operators.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.operators.grow(reservation, additional);
        self.leave_the_rest_to_the_cache();
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.operators.shrink(reservation, shrink);
        self.leave_the_rest_to_the_cache();
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        self.operators.try_grow(reservation, additional).inspect(|()| self.leave_the_rest_to_the_cache())
    }

    fn reserved(&self) -> usize {
        self.operators.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.operators.memory_limit()
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.operators, f)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.operators, f)
    }
}
