//! The process's counters and gauges. None is by user or by table, so they can be shown without a login.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

macro_rules! metrics {
    ($($name:ident: $kind:ty = $new:expr, $help:literal;)*) => {
        pub struct Metrics { $(pub $name: $kind,)* }

        pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics { $($name: $new,)* });

        fn registry() -> Registry {
            let mut registry = Registry::with_prefix("tarn");
            $(registry.register(stringify!($name), $help, METRICS.$name.clone());)*
            registry
        }
    };
}

metrics! {
    sessions: Gauge = Gauge::default(), "Open sessions";
    statements: Family<[(&'static str, &'static str); 1], Counter> = Family::default(), "Statements that have ended";
    statement_seconds: Histogram = seconds(), "Time from a statement's start to its last row";
    queue_depth: Gauge = Gauge::default(), "Long statements that are waiting for a slot";
    queue_slots_taken: Gauge = Gauge::default(), "Long statements that are running";
    queue_wait_seconds: Histogram = seconds(), "Time that long statements waited for a slot";
    queue_refusals: Counter = Counter::default(), "Statements that found the queue full";
    memory_limit_bytes: Gauge = Gauge::default(), "The limit on the process's memory";
    memory_resident_bytes: Gauge = Gauge::default(), "The process's resident memory";
    memory_reserved_bytes: Gauge = Gauge::default(), "Memory that running statements have reserved";
    spilled_bytes: Gauge = Gauge::default(), "Spill files now on disk";
    cache_bytes: Gauge = Gauge::default(), "Columns in the cache";
    cache_hits: Counter = Counter::default(), "Reads of a row group's column that the cache had";
    cache_misses: Counter = Counter::default(), "Reads of a row group's column that went to its file";
    commits: Counter = Counter::default(), "Transactions that changed a table or the catalog";
    conflicts: Counter = Counter::default(), "Commits that lost to another, also if their statement then ran again";
    stream_backlog_records: Gauge = Gauge::default(), "Kafka offsets that were waiting when each stream's latest batch began";
    stream_backlog_seconds: Gauge<f64, AtomicU64> = Gauge::default(), "Age of the oldest Kafka record in a stream's latest batch";
    stream_watermark_seconds: Gauge = Gauge::default(), "The earliest watermark of any stream, since 1970";
    stream_late_rows: Counter = Counter::default(), "Rows that streams have dropped as late";
    stream_failures: Counter = Counter::default(), "Batches of continuous streams that have failed";
    job_failures: Counter = Counter::default(), "Runs of jobs that have failed or timed out";
    workers: Gauge = Gauge::default(), "Workers that answer this endpoint";
    distributed_plans: Counter = Counter::default(), "Plans, or parts of one, that went to workers";
    worker_retries: Counter = Counter::default(), "Statements that ran again after a worker was lost";
    worker_tasks: Gauge = Gauge::default(), "Tasks that this worker is running";
    worker_tasks_started: Counter = Counter::default(), "Tasks that this worker has been given";
}

/// From a millisecond to about an hour.
fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(0.001, 4.0, 12))
}

pub fn as_text() -> Result<String, std::fmt::Error> {
    super::streams::update_gauges();
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry()).map(|()| text)
}

/// Adds one to a gauge for as long as it lives.
pub struct Counted(&'static Gauge);

impl Counted {
    pub fn on(gauge: &'static Gauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
