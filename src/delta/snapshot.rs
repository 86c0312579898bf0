//! A table at one version. The next version shares all that did not change, so a commit never replays the log.

use std::sync::{Arc, OnceLock};

use object_store::path::Path;

use super::actions::{Action, Domain, Entry, Version};
use super::definition::{CLUSTERING_DOMAIN, Definition};
use super::file::{DataFile, FileKey};
use super::file_index::FileIndex;
use super::vectors;
use crate::error::Result;
use crate::storage::Location;
use crate::{bail, err};

/// The version of a table whose first commit is still to come.
pub const UNBORN: Version = -1;

#[derive(Debug)]
pub struct Snapshot {
    pub location: Location,
    pub version: Version,
    pub definition: Arc<Definition>,
    files: imbl::HashMap<FileKey, Arc<DataFile>>,
    pub(super) marks: imbl::HashMap<String, i64>,
    index: OnceLock<Arc<FileIndex>>,
    outside: OnceLock<Result<Vec<Location>>>,
    /// The files added since a version that was found to reach nothing outside, if there was one.
    unchecked: Option<imbl::Vector<FileKey>>,
}

impl Snapshot {
    pub fn new(
        location: Location,
        version: Version,
        definition: Arc<Definition>,
        files: imbl::HashMap<FileKey, Arc<DataFile>>,
    ) -> Self {
        Self {
            location,
            version,
            definition,
            files,
            marks: imbl::HashMap::new(),
            index: OnceLock::new(),
            outside: OnceLock::new(),
            unchecked: None,
        }
    }

    pub fn unborn(location: Location, definition: Arc<Definition>) -> Self {
        Self::new(location, UNBORN, definition, imbl::HashMap::new())
    }

    /// The table after `entry`, as `version`.
    pub fn apply(&self, entry: &Entry, version: Version) -> Result<Self> {
        let mut files = self.files.clone();
        for removed in entry.removes() {
            files.remove(&FileKey::of(&self.location, removed)?);
        }
        let mut unchecked = self.still_to_check();
        for added in entry.adds() {
            let file = DataFile::new(&self.location, added.clone())?;
            unchecked.iter_mut().for_each(|unchecked| unchecked.push_back(file.key.clone()));
            files.insert(file.key.clone(), file);
        }
        let definition = definition_after(Some(&self.definition), entry)?;
        let mut marks = self.marks.clone();
        marks.extend(entry.marks().map(|mark| (mark.app_id.clone(), mark.version)));
        Ok(Self { marks, unchecked, ..Self::new(self.location.clone(), version, definition, files) })
    }

    fn still_to_check(&self) -> Option<imbl::Vector<FileKey>> {
        match self.outside.get() {
            Some(found) => found.as_ref().is_ok_and(Vec::is_empty).then(imbl::Vector::new),
            None => self.unchecked.clone(),
        }
    }

    /// The same files under another definition.
    pub fn redefined(&self, definition: Arc<Definition>) -> Self {
        Self {
            marks: self.marks.clone(),
            ..Self::new(self.location.clone(), self.version, definition, self.files.clone())
        }
    }

    /// The version of a [`Mark`](super::actions::Mark).
    pub fn mark(&self, id: &str) -> Option<i64> {
        self.marks.get(id).copied().filter(|version| *version >= 0)
    }

    pub fn file(&self, key: &FileKey) -> Option<&Arc<DataFile>> {
        self.files.get(key)
    }

    /// Its files, oldest first.
    pub fn files(&self) -> &[Arc<DataFile>] {
        self.index().files()
    }

    pub fn index(&self) -> &Arc<FileIndex> {
        self.index.get_or_init(|| {
            let mut files: Vec<_> = self.files.values().cloned().collect();
            files.sort_by(|a, b| (a.action.modification_time, &a.key).cmp(&(b.action.modification_time, &b.key)));
            Arc::new(FileIndex::new(Arc::clone(&self.definition), files))
        })
    }

    /// Every object that reading this version opens: data files and deletion vectors.
    pub fn objects(&self) -> impl Iterator<Item = Path> {
        self.files.values().flat_map(|file| objects_of(&self.location, file))
    }

    /// The objects that the log reaches outside the table's own folder, by an absolute path or through a link.
    pub fn outside_objects(&self) -> Result<&[Location]> {
        let find = || match &self.unchecked {
            Some(keys) => {
                let files = keys.iter().filter_map(|key| self.files.get(key));
                self.location.strays(files.flat_map(|file| objects_of(&self.location, file)))
            }
            None => self.location.strays(self.objects()),
        };
        self.outside.get_or_init(find).as_deref().map_err(Clone::clone)
    }
}

/// A file's data and, if it has one on disk, its deletion vector.
pub fn objects_of(table: &Location, file: &DataFile) -> impl Iterator<Item = Path> + use<> {
    let vector = file.vector().and_then(|vector| vectors::path_of(table, vector).ok().flatten());
    std::iter::once(file.key.path.clone()).chain(vector)
}

/// The definition once the metadata, protocol and clustering actions of `entry` are applied.
pub fn definition_after(before: Option<&Arc<Definition>>, entry: &Entry) -> Result<Arc<Definition>> {
    let (mut metadata, mut protocol, mut clustering) = (None, None, None);
    for action in &entry.actions {
        match action {
            Action::Metadata(changed) => metadata = Some(changed),
            Action::Protocol(changed) => protocol = Some(changed),
            Action::DomainMetadata(domain) if domain.domain == CLUSTERING_DOMAIN => {
                clustering = Some((!domain.removed).then(|| domain.configuration.clone()));
            }
            _ => {}
        }
    }
    if let (Some(before), None, None, None) = (before, metadata, protocol, &clustering) {
        return Ok(Arc::clone(before));
    }
    let Some(metadata) = metadata.or(before.map(|before| &before.metadata)) else {
        bail!(DataCorrupted, "the table's Delta log has no metadata");
    };
    let protocol = protocol.or(before.map(|before| &before.protocol));
    let protocol = protocol.ok_or_else(|| err!(DataCorrupted, "the table's Delta log has no protocol"))?;
    let clustering = clustering.unwrap_or_else(|| before.and_then(|before| before.clustering.clone()));
    Definition::new(metadata.clone(), protocol.clone(), clustering)
}

/// The actions that turn one definition into another.
pub fn definition_actions(before: Option<&Definition>, after: &Definition) -> Vec<Action> {
    let mut actions = Vec::new();
    if before.is_none_or(|before| before.protocol != after.protocol) {
        actions.push(Action::Protocol(after.protocol.clone()));
    }
    if before.is_none_or(|before| before.metadata != after.metadata || before.clustering != after.clustering) {
        actions.push(Action::Metadata(after.metadata.clone()));
    }
    if before.and_then(|before| before.clustering.as_ref()) != after.clustering.as_ref() {
        actions.push(Action::DomainMetadata(Domain {
            domain: CLUSTERING_DOMAIN.to_owned(),
            configuration: after.clustering.clone().unwrap_or_default(),
            removed: after.clustering.is_none(),
        }));
    }
    actions
}
