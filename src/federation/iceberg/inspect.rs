//! `t.files`, `t.snapshots` and `t.history`.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{Contents, IcebergTable};

#[derive(Clone, Copy, PartialEq)]
pub enum Inspection {
    Files,
    Snapshots,
    History,
}

impl Inspection {
    pub fn named(name: &str) -> Option<Self> {
        let every = [("files", Self::Files), ("snapshots", Self::Snapshots), ("history", Self::History)];
        every.into_iter().find_map(|(own, inspection)| own.eq_ignore_ascii_case(name).then_some(inspection))
    }

    pub fn columns(self) -> &'static str {
        match self {
            Self::Files => {
                "content INT, file_path STRING, file_format STRING, spec_id INT, record_count BIGINT, file_size_in_bytes BIGINT"
            }
            Self::Snapshots => {
                "committed_at TIMESTAMP, snapshot_id BIGINT, parent_id BIGINT, operation STRING, manifest_list STRING, \
                 summary MAP<STRING, STRING>"
            }
            Self::History => {
                "made_current_at TIMESTAMP, snapshot_id BIGINT, parent_id BIGINT, is_current_ancestor BOOLEAN"
            }
        }
    }
}

impl Contents {
    pub fn files(&self) -> Vec<Value> {
        self.listed.clone()
    }
}

impl IcebergTable {
    pub fn snapshots(&self) -> Vec<Value> {
        let mut snapshots: Vec<_> = self.state.metadata.snapshots().collect();
        snapshots.sort_by_key(|it| (it.timestamp_ms(), it.sequence_number()));
        let row = |it: &iceberg::spec::Snapshot| {
            let (at, summary) = (it.timestamp_ms().saturating_mul(1000), it.summary());
            let (operation, details) = (summary.operation.as_str(), &summary.additional_properties);
            json!([at, it.snapshot_id(), it.parent_snapshot_id(), operation, it.manifest_list(), details])
        };
        snapshots.into_iter().map(|snapshot| row(snapshot)).collect()
    }

    pub fn history(&self) -> Vec<Value> {
        let metadata = &self.state.metadata;
        let parent = |id: i64| metadata.snapshot_by_id(id)?.parent_snapshot_id();
        let line = std::iter::successors(metadata.current_snapshot_id(), |id| parent(*id));
        let ancestors: HashSet<_> = line.take(metadata.snapshots().len()).collect();
        let made = metadata.history().iter().map(|entry| (entry.timestamp_ms.saturating_mul(1000), entry.snapshot_id));
        made.map(|(at, id)| json!([at, id, parent(id), ancestors.contains(&id)])).collect()
    }
}
