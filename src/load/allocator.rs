//! The allocator, and the return of its free memory.
//!
//! Queries allocate and free large buffers on many threads, which the system allocator does slowly. mimalloc is quick
//! because it keeps freed memory for a second, and in that time a large query frees hundreds of megabytes. So that
//! memory is handed back early, but only while the process is over its limit, or no long statement is running.

use std::sync::Once;
use std::time::{Duration, Instant};

use super::machine::resident_memory;
use super::metrics::METRICS;

pub use mimalloc::MiMalloc as Allocator;

const LOOK_WHEN_NEAR: Duration = Duration::from_millis(10);
const LOOK_WHEN_FAR: Duration = Duration::from_millis(100);
const RETURN_WHEN_CALM: Duration = Duration::from_secs(1);

/// The first call in a process starts the thread that watches.
pub fn keep_under(limit: u64) {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| {
        let watcher = std::thread::Builder::new().name("memory".to_owned()).spawn(move || watch(limit));
        watcher.err().inspect(|error| tracing::warn!(%error, "freed memory will be returned late"));
    });
}

fn watch(limit: u64) {
    let mut calm_since = Instant::now();
    while let Some(resident) = resident_memory() {
        if METRICS.queue_slots_taken.get() > 0 {
            calm_since = Instant::now();
        }
        if resident > limit || calm_since.elapsed() > RETURN_WHEN_CALM {
            return_free_memory();
            calm_since = Instant::now();
        }
        std::thread::sleep(if resident > limit / 2 { LOOK_WHEN_NEAR } else { LOOK_WHEN_FAR });
    }
}

#[expect(unsafe_code, reason = "the crate has no safe wrapper for it")]
fn return_free_memory() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
