//! A data file of a table, and what identifies it.

use std::sync::{Arc, OnceLock};

use object_store::ObjectMeta;
use object_store::path::Path;
use roaring::RoaringTreemap;
use tokio::sync::OnceCell;

use super::actions::{Action, DeletionVector, FileAction, now_millis};
use super::definition::Definition;
use super::partition;
use super::statistics::FileStatistics;
use crate::error::Result;
use crate::storage::{Location, object_path};

/// A file is its path plus its deletion vector. The path is resolved, since one file has many spellings in a log.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileKey {
    pub path: Path,
    vector: Option<(String, Option<i32>)>,
}

impl FileKey {
    pub fn of(table: &Location, action: &FileAction) -> Result<Self> {
        let vector = action.deletion_vector.as_ref();
        Ok(Self {
            path: object_path(&table.join(&action.path)?)?,
            vector: vector
                .map(|vector| (format!("{}{}", vector.storage_type, vector.path_or_inline_dv), vector.offset)),
        })
    }
}

#[derive(Debug)]
pub struct DataFile {
    pub key: FileKey,
    pub action: FileAction,
    statistics: OnceLock<FileStatistics>,
    pub(super) deleted: OnceCell<Arc<RoaringTreemap>>,
}

impl DataFile {
    pub fn new(table: &Location, action: FileAction) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            key: FileKey::of(table, &action)?,
            action,
            statistics: OnceLock::new(),
            deleted: OnceCell::new(),
        }))
    }

    pub fn size(&self) -> u64 {
        self.action.size.unwrap_or(0)
    }

    pub fn vector(&self) -> Option<&DeletionVector> {
        self.action.deletion_vector.as_ref()
    }

    pub fn statistics(&self) -> &FileStatistics {
        self.statistics.get_or_init(|| FileStatistics::parse(self.action.stats.as_deref()))
    }

    /// Its rows, less those that its deletion vector hides, if the log says.
    pub fn live_rows(&self) -> Option<u64> {
        self.statistics().rows?.checked_sub(self.vector().map_or(0, |vector| vector.cardinality))
    }

    pub fn tag(&self, name: &str) -> Option<&str> {
        self.action.tags.as_ref()?.get(name)?.as_deref()
    }

    pub fn partition_value(&self, physical_name: &str) -> Option<&str> {
        let values = self.action.partition_values.as_ref()?;
        let any_case =
            || values.iter().find(|(name, _)| name.eq_ignore_ascii_case(physical_name)).map(|(_, value)| value);
        values.get(physical_name).or_else(any_case)?.as_deref()
    }

    /// Its partition values in one spelling. Engines differ in how they write a timestamp or a number.
    pub fn partition(&self, definition: &Definition) -> Result<Vec<Option<String>>> {
        let respell = |&column: &usize| {
            let value = std::iter::once(self.partition_value(definition.physical_name(column)));
            partition::format(&partition::parse(value, definition.data_type(column))?, 0)
        };
        definition.partition_columns.iter().map(respell).collect()
    }

    pub fn object(&self) -> ObjectMeta {
        let written = chrono::DateTime::from_timestamp_millis(self.action.modification_time.unwrap_or(0));
        ObjectMeta {
            location: self.key.path.clone(),
            last_modified: written.unwrap_or_default(),
            size: self.size(),
            e_tag: None,
            version: None,
        }
    }

    pub fn addition(&self, data_change: bool) -> Action {
        Action::Add(FileAction { data_change, ..self.action.clone() })
    }

    /// Repeats the path as it was added, and the deletion vector: other readers match on both. It leaves out the
    /// statistics, which would keep deleted values in the log for longer.
    pub fn removal(&self, data_change: bool) -> Action {
        Action::Remove(FileAction {
            path: self.action.path.clone(),
            partition_values: Some(self.action.partition_values.clone().unwrap_or_default()),
            size: self.action.size,
            deletion_timestamp: Some(now_millis()),
            extended_file_metadata: Some(true),
            data_change,
            deletion_vector: self.action.deletion_vector.clone(),
            ..FileAction::default()
        })
    }
}

pub fn total_size<'a>(files: impl IntoIterator<Item = &'a Arc<DataFile>>) -> u64 {
    files.into_iter().map(|file| file.size()).sum()
}
