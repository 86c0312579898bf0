//! A table at one metadata file, and at one of that file's snapshots.

use std::collections::HashSet;
use std::sync::Arc;

use iceberg::spec::{MAIN_BRANCH, SchemaRef, SnapshotRef, TableMetadata};
use serde_json::Value;

use super::{Home, damaged, schema};
use crate::delta::definition::Definition;
use crate::error::{Error, Result};
use crate::{bail, err};

const NEWEST_FORMAT: u64 = 3;

pub(super) struct State {
    pub metadata: TableMetadata,
    /// As the next state's log is to name it.
    pub file: Option<String>,
    branches: HashSet<String>,
    definition: Arc<Definition>,
}

impl State {
    pub fn of_json(json: Value, file: Option<String>) -> Result<Arc<Self>> {
        if let Some(format) = json["format-version"].as_u64().filter(|format| *format > NEWEST_FORMAT) {
            return Err(Error::unsupported(format_args!("Iceberg's format {format}")));
        }
        let refs = json["refs"].as_object().into_iter().flatten();
        let branches = refs.filter(|(_, it)| it["type"] == "branch").map(|(name, _)| name.clone()).collect();
        let metadata = serde_json::from_str(&json.to_string()).map_err(|error| damaged("the metadata", error))?;
        Self::new(metadata, file, branches)
    }

    pub fn new(metadata: TableMetadata, file: Option<String>, branches: HashSet<String>) -> Result<Arc<Self>> {
        let definition = schema::definition(&metadata, metadata.current_schema().as_struct().fields())?;
        Ok(Arc::new(Self { metadata, file, branches, definition }))
    }
}

#[derive(Clone)]
pub struct IcebergTable {
    pub home: Home,
    pub definition: Arc<Definition>,
    pub(super) state: Arc<State>,
    pub(super) snapshot: Option<SnapshotRef>,
    pub(super) schema: SchemaRef,
    /// The N of `vN.metadata.json`, if the next such file would be the table's next state. Zero before the first.
    pub(super) number: Option<u64>,
}

impl IcebergTable {
    pub(super) fn new(home: Home, state: Arc<State>) -> Self {
        let (snapshot, schema) = (state.metadata.current_snapshot().cloned(), state.metadata.current_schema().clone());
        Self { home, definition: Arc::clone(&state.definition), state, snapshot, schema, number: None }
    }

    /// Whether its first metadata file is still to be written.
    pub fn is_unborn(&self) -> bool {
        self.number == Some(0)
    }

    /// A snapshot has the columns of its own time, and a branch those of today.
    pub fn at_version(&self, version: &str) -> Result<Self> {
        let metadata = &self.state.metadata;
        let by_id = || metadata.snapshot_by_id(version.parse().ok()?);
        match metadata.snapshot_for_ref(version).or_else(by_id) {
            Some(head) if self.state.branches.contains(version) || version == MAIN_BRANCH => {
                Ok(Self { snapshot: Some(head.clone()), number: None, ..self.clone() })
            }
            Some(snapshot) => self.at(snapshot),
            None => bail!(InvalidParameterValue, "the table has no snapshot, branch or tag {version}"),
        }
    }

    pub fn at_time(&self, millis: i64) -> Result<Self> {
        let metadata = &self.state.metadata;
        let current = metadata.history().iter().rfind(|entry| entry.timestamp_ms <= millis);
        let snapshot = current.and_then(|entry| metadata.snapshot_by_id(entry.snapshot_id));
        self.at(snapshot.ok_or_else(|| err!(InvalidParameterValue, "the table has no snapshot as old as that"))?)
    }

    fn at(&self, snapshot: &SnapshotRef) -> Result<Self> {
        let metadata = &self.state.metadata;
        let schema = snapshot.schema(metadata).map_err(|error| damaged("the metadata", error))?;
        let definition = schema::definition(metadata, schema.as_struct().fields())?;
        Ok(Self { definition, snapshot: Some(snapshot.clone()), schema, number: None, ..self.clone() })
    }

    pub fn properties(&self) -> impl Iterator<Item = (&String, &String)> {
        self.state.metadata.properties().iter()
    }
}
