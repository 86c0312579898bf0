//! How far a stream is behind, for the event log and the process's metrics.

use std::sync::atomic::Ordering;

use chrono::{DateTime, SecondsFormat, Utc};
use serde_json::{Value, json};

use crate::load::metrics::METRICS;
use crate::load::streams::{self, Lag};
use crate::plan::flow::Findings;
use crate::plan::stateful::Progress;

/// Adds to a batch's `metrics` those that apply to it.
pub(super) fn report(stream: String, found: &Findings, progress: &Progress, state_rows: u64, metrics: &mut Value) {
    let records = found.backlogs.iter().map(|it| it.records.load(Ordering::Relaxed)).reduce(i64::saturating_add);
    let oldest = found.backlogs.iter().filter_map(|it| *it.oldest.lock()).min();
    let age = |millis: i64| Utc::now().timestamp_millis().saturating_sub(millis).max(0) as f64 / 1000.0;
    let lag = Lag { records, seconds: records.map(|_| oldest.map_or(0.0, age)), watermark: progress.watermark() };
    let watermark = lag.watermark.and_then(DateTime::from_timestamp_micros);
    for (name, value) in [
        ("backlog_records", json!(lag.records)),
        ("backlog_seconds", json!(lag.seconds)),
        ("watermark", json!(watermark.map(|time| time.to_rfc3339_opts(SecondsFormat::Millis, true)))),
        ("num_late_rows", json!(lag.watermark.map(|_| progress.late_rows()))),
        ("num_state_rows", json!(progress.has_state().then_some(state_rows))),
    ] {
        if !value.is_null() {
            metrics[name] = value;
        }
    }
    METRICS.stream_late_rows.inc_by(progress.late_rows());
    if lag.records.is_some() || lag.watermark.is_some() {
        streams::note(stream, lag);
    }
}
