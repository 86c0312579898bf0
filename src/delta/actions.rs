//! The lines of a Delta log entry, as the protocol spells them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::err;
use crate::error::Result;

pub type Version = i64;
pub type PartitionValues = BTreeMap<String, Option<String>>;
pub type Tags = BTreeMap<String, Option<String>>;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Action {
    CommitInfo(CommitInfo),
    Protocol(Protocol),
    #[serde(rename = "metaData")]
    Metadata(Metadata),
    DomainMetadata(Domain),
    Add(FileAction),
    Remove(FileAction),
    Cdc(FileAction),
    Txn(Mark),
}

/// An `add`, `remove` or `cdc` action. They share most fields, and a `remove` repeats its `add`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FileAction {
    pub path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition_values: Option<PartitionValues>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modification_time: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extended_file_metadata: Option<bool>,
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<Tags>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<DeletionVector>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clustering_provider: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVector {
    pub storage_type: String,
    pub path_or_inline_dv: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<i32>,
    pub size_in_bytes: i32,
    pub cardinality: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Metadata {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    pub format: Format,
    pub schema_string: String,
    pub partition_columns: Vec<String>,
    pub configuration: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_time: Option<i64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Format {
    pub provider: String,
    pub options: BTreeMap<String, String>,
}

impl Default for Format {
    fn default() -> Self {
        Self { provider: "parquet".to_owned(), options: BTreeMap::new() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    pub min_reader_version: u32,
    pub min_writer_version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reader_features: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writer_features: Option<Vec<String>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Domain {
    pub domain: String,
    pub configuration: String,
    pub removed: bool,
}

/// How far a writer has come with one of its sources. It is committed with the rows that it stands for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Mark {
    pub app_id: String,
    /// A log cannot remove a mark, so one below zero stands for none.
    pub version: i64,
}

/// Free-form by the protocol: each engine writes its own fields, with its own types.
pub type CommitInfo = Map<String, Value>;

/// One version of a table: the actions of one commit.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Entry {
    pub actions: Vec<Action>,
}

/// Any line of a log or row of a checkpoint. Actions that Tarn has no use for are passed over.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Line {
    commit_info: Option<CommitInfo>,
    protocol: Option<Protocol>,
    meta_data: Option<Metadata>,
    domain_metadata: Option<Domain>,
    add: Option<FileAction>,
    remove: Option<FileAction>,
    cdc: Option<FileAction>,
    txn: Option<Mark>,
}

impl Entry {
    pub fn parse(json: &[u8]) -> Result<Self> {
        let mut actions = Vec::new();
        for line in serde_json::Deserializer::from_slice(json).into_iter::<Line>() {
            let line = line.map_err(|error| err!(DataCorrupted, "the table's Delta log is damaged: {error}"))?;
            actions.extend(line.commit_info.map(Action::CommitInfo));
            actions.extend(line.protocol.map(Action::Protocol));
            actions.extend(line.meta_data.map(Action::Metadata));
            actions.extend(line.domain_metadata.map(Action::DomainMetadata));
            actions.extend(line.add.map(Action::Add));
            actions.extend(line.remove.map(Action::Remove));
            actions.extend(line.cdc.map(Action::Cdc));
            actions.extend(line.txn.map(Action::Txn));
        }
        Ok(Self { actions })
    }

    pub fn to_json(&self) -> Result<String> {
        self.actions.iter().map(|action| Ok(to_json(action)? + "\n")).collect()
    }

    /// A field of the commit's `commitInfo`.
    pub fn info(&self, field: &str) -> Option<&Value> {
        self.actions.iter().find_map(|action| match action {
            Action::CommitInfo(info) => info.get(field),
            _ => None,
        })
    }

    pub fn adds(&self) -> impl Iterator<Item = &FileAction> {
        self.actions.iter().filter_map(|action| if let Action::Add(file) = action { Some(file) } else { None })
    }

    pub fn removes(&self) -> impl Iterator<Item = &FileAction> {
        self.actions.iter().filter_map(|action| if let Action::Remove(file) = action { Some(file) } else { None })
    }

    pub fn change_files(&self) -> impl Iterator<Item = &FileAction> {
        self.actions.iter().filter_map(|action| if let Action::Cdc(file) = action { Some(file) } else { None })
    }

    pub fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.actions.iter().filter_map(|action| if let Action::Txn(mark) = action { Some(mark) } else { None })
    }

    pub fn changes_data(&self) -> bool {
        self.adds().chain(self.removes()).any(|file| file.data_change)
    }

    pub fn changes_definition(&self) -> bool {
        self.actions
            .iter()
            .any(|action| matches!(action, Action::Metadata(_) | Action::Protocol(_) | Action::DomainMetadata(_)))
    }
}

pub fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| err!(Internal, "could not write JSON: {error}"))
}

/// The time as the log counts it: milliseconds since 1970.
pub fn now_millis() -> i64 {
    chrono::Utc::now().timestamp_millis()
}
