//! What the latest batch of each stream said of its lag, as gauges over them all.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::metrics::METRICS;

/// A stream that has not run for so long has been stopped or dropped.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

static LATEST: Mutex<BTreeMap<String, (Lag, Instant)>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Default)]
pub struct Lag {
    pub records: Option<i64>,
    pub seconds: Option<f64>,
    /// In microseconds since 1970.
    pub watermark: Option<i64>,
}

pub fn note(stream: String, lag: Lag) {
    let mut latest = LATEST.lock();
    latest.retain(|_, (_, noted)| noted.elapsed() < FORGOTTEN_AFTER);
    latest.insert(stream, (lag, Instant::now()));
}

pub(super) fn update_gauges() {
    let latest = LATEST.lock();
    let lags = || latest.values().filter(|(_, noted)| noted.elapsed() < FORGOTTEN_AFTER).map(|(lag, _)| lag);
    METRICS.stream_backlog_records.set(lags().filter_map(|lag| lag.records).fold(0, i64::saturating_add));
    METRICS.stream_backlog_seconds.set(lags().filter_map(|lag| lag.seconds).fold(0.0, f64::max));
    let watermarks = lags().filter_map(|lag| lag.watermark).filter(|micros| *micros > 0);
    METRICS.stream_watermark_seconds.set(watermarks.min().unwrap_or(0) / 1_000_000);
}
