//! What Tarn asks of the Delta kernel: finding and reading checkpoints of every form, and writing them.
//!
//! The kernel blocks, so each call runs on a blocking thread.

use std::collections::HashSet;
use std::num::NonZero;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::json::writer::{LineDelimited, WriterBuilder};
use delta_kernel::Engine;
use delta_kernel::actions::get_commit_schema;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel_default_engine::DefaultEngineBuilder;
use delta_kernel_default_engine::executor::tokio::TokioMultiThreadExecutor;
use object_store::prefix::PrefixStore;
use url::Url;

use super::actions::{Action, Entry, Version};
use super::definition::CLUSTERING_DOMAIN;
use super::file::{DataFile, FileKey};
use super::snapshot::{Snapshot, definition_after};
use crate::err;
use crate::error::{Error, Result};
use crate::storage::{Location, Store, file_url};

/// Each open log entry holds a decoder with room for a thousand actions.
const FILES_AT_ONCE: NonZero<usize> = NonZero::new(32).unwrap();

#[derive(Clone)]
pub struct Kernel {
    engine: Arc<dyn Engine>,
    store: Store,
    executor: Arc<TokioMultiThreadExecutor>,
}

/// A version rebuilt from the log, with the removals that the log still remembers.
pub struct Replay {
    pub snapshot: Snapshot,
    pub tombstones: Vec<Arc<DataFile>>,
}

impl Kernel {
    pub fn new(store: Store, runtime: tokio::runtime::Handle) -> Self {
        let executor = Arc::new(TokioMultiThreadExecutor::new(runtime));
        Self::over(store, executor)
    }

    pub fn with_store(&self, store: Store) -> Self {
        Self::over(store, Arc::clone(&self.executor))
    }

    fn over(store: Store, executor: Arc<TokioMultiThreadExecutor>) -> Self {
        let builder = DefaultEngineBuilder::new(Arc::clone(&store)).with_task_executor(Arc::clone(&executor));
        let engine = builder.with_buffer_size(FILES_AT_ONCE).build();
        Self { engine: Arc::new(engine), store, executor }
    }

    /// The kernel takes a URL's path for the key, and would lose the bucket. So a remote table is given to it as the
    /// root of a store of its own.
    fn for_table(&self, location: &Location) -> Result<(Self, Url)> {
        if !location.is_remote() {
            return Ok((self.clone(), file_url(location.path(), true)?));
        }
        let store = PrefixStore::new(Arc::clone(&self.store), location.path().clone());
        Ok((self.with_store(Arc::new(store)), location.join("/")?))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = Arc::clone(&self.engine);
        tokio::task::spawn_blocking(move || work(engine.as_ref())).await?
    }

    /// Rebuilds a version, or the latest, from the newest checkpoint before it and the entries since.
    pub async fn replay(&self, location: &Location, version: Option<Version>) -> Result<Replay> {
        let ((kernel, root), location) = (self.for_table(location)?, location.clone());
        kernel
            .run(move |engine| {
                let table = open(engine, root, version)?;
                let configuration = table.table_configuration();
                let mut defining = vec![
                    Action::Metadata(convert(configuration.metadata())?),
                    Action::Protocol(convert(configuration.protocol())?),
                ];
                // Unreadable features are refused before any file action is looked at.
                definition_after(None, &Entry { actions: defining.clone() })?;

                let wanted = get_commit_schema().project(&["add", "remove", "domainMetadata", "txn"])?;
                let (mut seen, mut files, mut tombstones) = (HashSet::new(), imbl::HashMap::new(), Vec::new());
                let (mut clustering, mut marks) = (None, imbl::HashMap::new());
                // Batches come newest first, so the first action on a file is the one that stands.
                for batch in table.log_segment().read_actions(engine, wanted)? {
                    let entry = to_entry(ArrowEngineData::try_from_engine_data(batch?.actions)?.record_batch())?;
                    for added in entry.adds() {
                        let file = DataFile::new(&location, added.clone())?;
                        if seen.insert(file.key.clone()) {
                            files.insert(file.key.clone(), file);
                        }
                    }
                    for removed in entry.removes() {
                        if seen.insert(FileKey::of(&location, removed)?) {
                            tombstones.push(DataFile::new(&location, removed.clone())?);
                        }
                    }
                    for mark in entry.marks() {
                        marks.entry(mark.app_id.clone()).or_insert(mark.version);
                    }
                    let is_clustering =
                        |action: &Action| matches!(action, Action::DomainMetadata(d) if d.domain == CLUSTERING_DOMAIN);
                    clustering = clustering.or_else(|| entry.actions.into_iter().find(is_clustering));
                }
                defining.extend(clustering);
                let definition = definition_after(None, &Entry { actions: defining })?;
                let mut snapshot = Snapshot::new(location, table.version().cast_signed(), definition, files);
                snapshot.marks = marks;
                Ok(Replay { snapshot, tombstones })
            })
            .await
    }

    pub async fn has_whole_checkpoint(&self, location: &Location, version: Version) -> Result<bool> {
        let (kernel, root) = self.for_table(location)?;
        let used = move |engine: &dyn Engine| Ok(open(engine, root, Some(version))?.log_segment().checkpoint_version);
        Ok(kernel.run(used).await? == Some(version.cast_unsigned()))
    }

    pub async fn write_checkpoint(&self, location: &Location, version: Version) -> Result<()> {
        let (kernel, root) = self.for_table(location)?;
        kernel.run(move |engine| Ok(open(engine, root, Some(version))?.checkpoint(engine, None).map(drop)?)).await
    }
}

fn open(engine: &dyn Engine, root: Url, version: Option<Version>) -> Result<delta_kernel::SnapshotRef> {
    let builder = delta_kernel::Snapshot::builder_for(root);
    Ok(match version {
        Some(version) => builder.at_version(version.cast_unsigned()).build(engine)?,
        None => builder.build(engine)?,
    })
}

/// Checkpoint rows have the shape of log lines, so one parser reads both.
fn to_entry(batch: &RecordBatch) -> Result<Entry> {
    let mut writer = WriterBuilder::new().build::<_, LineDelimited>(Vec::new());
    writer.write(batch)?;
    writer.finish()?;
    Entry::parse(&writer.into_inner())
}

fn convert<T: serde::de::DeserializeOwned>(action: &impl serde::Serialize) -> Result<T> {
    serde_json::to_value(action)
        .and_then(serde_json::from_value)
        .map_err(|error| err!(DataCorrupted, "the table's Delta log is damaged: {error}"))
}

impl From<delta_kernel::Error> for Error {
    fn from(error: delta_kernel::Error) -> Self {
        use delta_kernel::Error as Kernel;
        match error {
            Kernel::Backtraced { source, .. } => (*source).into(),
            Kernel::ObjectStore(error) => error.into(),
            Kernel::IOError(error) => error.into(),
            Kernel::FileNotFound(_) => super::scan::missing_file(),
            Kernel::Unsupported(what) => err!(FeatureNotSupported, "this Delta table cannot be read: {what}"),
            // A store's failure comes wrapped in those of the kernel's readers.
            other => std::iter::successors(Some(&other as &dyn std::error::Error), |cause| (*cause).source())
                .find_map(|cause| cause.downcast_ref::<Self>().cloned())
                .unwrap_or_else(|| err!(DataCorrupted, "the table's Delta log cannot be read: {other}")),
        }
    }
}
