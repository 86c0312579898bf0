//! What a process runs queries with: its share of the machine's memory, its cache, and threads of their own.

use std::path::Path;
use std::sync::Arc;

use datafusion::execution::SessionState;
use tokio::runtime::{Handle, Runtime};

use crate::err;
use crate::error::Result;
use crate::load::metrics::{self, METRICS};
use crate::load::{allocator, machine, room};
use crate::storage::cache::Cache;

/// Deep expressions recurse in the binder and the optimizer. Untouched stack costs no memory.
const STACK_BYTES: usize = 128 << 20;
const DEFAULT_CACHE_BYTES: u64 = 2 << 30;
const DEFAULT_SPILL_BYTES: u64 = 100 << 30;
/// The rest of the machine's memory is for the kernel's cache of files, and for whatever else runs there.
const DEFAULT_MEMORY_SHARE: f64 = 0.7;
/// For a system that does not say how much it has.
const ASSUMED_MEMORY: u64 = 8 << 30;

/// In bytes.
#[derive(Default, Clone, Copy)]
pub struct Limits {
    pub memory: Option<u64>,
    pub cache: Option<u64>,
    pub spill: Option<u64>,
}

pub struct Resources {
    pub engine: Arc<SessionState>,
    pub cache: Arc<Cache>,
    /// Apart from the network's, so that logins and cancels stay quick while queries run.
    pub threads: Handle,
    memory_limit: u64,
    runtime: Option<Runtime>,
}

impl Resources {
    pub fn new(limits: Limits, spill_folder: &Path) -> Result<Self> {
        let machine = machine::memory().unwrap_or(ASSUMED_MEMORY);
        let memory_limit = limits.memory.unwrap_or((machine as f64 * DEFAULT_MEMORY_SHARE) as u64);
        room::size_for(memory_limit);
        allocator::keep_under(memory_limit);
        let cache = Cache::new(limits.cache.unwrap_or(DEFAULT_CACHE_BYTES))?;
        let engine = super::build(memory_limit, &cache, spill_folder, limits.spill.unwrap_or(DEFAULT_SPILL_BYTES))?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("query")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        Ok(Self { engine, cache, threads: runtime.handle().clone(), memory_limit, runtime: Some(runtime) })
    }

    pub fn cores(&self) -> usize {
        self.threads.metrics().num_workers()
    }

    /// All the process's metrics, in Prometheus's text format.
    pub fn metrics(&self) -> Result<String> {
        let runtime = self.engine.runtime_env();
        for (gauge, value) in [
            (&METRICS.memory_limit_bytes, self.memory_limit),
            (&METRICS.memory_resident_bytes, machine::resident_memory().unwrap_or(0)),
            (&METRICS.memory_reserved_bytes, runtime.memory_pool.reserved() as u64),
            (&METRICS.spilled_bytes, runtime.disk_manager.used_disk_space()),
            (&METRICS.cache_bytes, self.cache.bytes()),
        ] {
            gauge.set(value.cast_signed());
        }
        metrics::as_text().map_err(|error| err!(Internal, "cannot write the metrics: {error}"))
    }
}

impl Drop for Resources {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
