//! One data folder, opened: the catalog, the tables' logs, the engine and the threads that run queries.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use object_store::ObjectStore;
use rand::distr::{Alphanumeric, SampleString};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarn_catalog::{Metastore, Records, Timestamp};
use tokio::runtime::{Handle, Runtime};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::jobs::Runs;
use super::jwt::{self, JwtConfig};
use super::login::Failures;
use super::mirrors::Surveys;
use super::refresh::Refreshes;
use crate::commands;
use crate::delta::Lake;
use crate::delta::vacuum::destroy;
use crate::error::{Error, Result};
use crate::load::metrics::{self, METRICS};
use crate::load::queue::Queue;
use crate::load::{allocator, machine, room};
use crate::plan::{Keyring, Services, TEMPORARY_FOLDER, engine};
use crate::storage::cache::Cache;
use crate::storage::credential::ServerKeys;
use crate::storage::{self, Location, Router, Store};
use crate::system::sessions::CancelKey;
use crate::{bail, err};

const PRIVATE_FOLDER: &str = "metastore";
const CATALOG_FILE: &str = "catalog.db";
/// Deep expressions recurse in the binder and the optimizer. Untouched stack costs no memory.
const STACK_BYTES: usize = 128 << 20;
const DEFAULT_CACHE_BYTES: u64 = 2 << 30;
const DEFAULT_SPILL_BYTES: u64 = 100 << 30;
/// The rest of the machine's memory is for the kernel's cache of files, and for whatever else runs there.
const DEFAULT_MEMORY_SHARE: f64 = 0.7;
/// For a system that does not say how much it has.
const ASSUMED_MEMORY: u64 = 8 << 30;
const DEFAULT_MAX_CONNECTIONS: usize = 500;
const DEFAULT_MAX_QUEUED: usize = 200;
const DEFAULT_URL: &str = "http://127.0.0.1:8080";
const CLOSING_TIME: Duration = Duration::from_secs(5);
const UPKEEP_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Config {
    pub data_dir: PathBuf,
    pub storage_root: Option<String>,
    /// Whether a store for which the environment has no keys is reached as this machine.
    pub machine_identity: bool,
    pub memory_limit: Option<u64>,
    pub cache_size: Option<u64>,
    pub spill_limit: Option<u64>,
    /// How many long statements may run at once, and how many may wait.
    pub max_running: Option<usize>,
    pub max_queued: Option<usize>,
    pub max_connections: Option<usize>,
    /// Used on the first start only.
    pub admin_password: Option<String>,
    /// How long the audit log, query history and lineage are kept. With `None`, this process deletes none.
    pub record_retention: Option<Duration>,
    pub jwt: Option<JwtConfig>,
    /// Where others reach the HTTP server.
    pub public_url: Option<String>,
}

pub struct Warehouse {
    pub(super) services: Arc<Services>,
    pub(super) jwt: Option<jwt::Verifier>,
    pub(super) failures: Failures,
    pub(super) refreshes: Refreshes,
    pub(super) surveys: Surveys,
    pub(super) runs: Runs,
    /// The work that no client waits for, and what cancels it.
    pub(super) unattended: TaskTracker,
    pub(super) closing: CancellationToken,
    spill: PathBuf,
    pub(super) queue: Arc<Queue>,
    pub(super) max_connections: usize,
    memory_limit: u64,
    runtime: QueryRuntime,
    is_new: bool,
    generated_password: Option<String>,
    _lock: File,
}

/// Queries have threads of their own, so that logins and cancels stay quick while they run.
struct QueryRuntime {
    handle: Handle,
    owned: Option<Runtime>,
}

impl Drop for QueryRuntime {
    fn drop(&mut self) {
        self.owned.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Warehouse {
    pub async fn open(config: Config) -> Result<Arc<Self>> {
        Self::open_on(config, storage::local_store()).await
    }

    /// Opens a warehouse that reaches local files through `store`.
    pub async fn open_on(config: Config, store: Store) -> Result<Arc<Self>> {
        let jwt = match config.jwt {
            Some(jwt) => Some(jwt::Verifier::new(jwt).await?),
            None => None,
        };
        let folder = &config.data_dir;
        let (private, lock) = claim(folder)?;
        let spill = private.join("spill");
        let storage_root = config
            .storage_root
            .as_deref()
            .map_or_else(|| Location::of_path(&folder.join("tables")), Location::resolve)?;
        let own_keys = ServerKeys::of_environment(config.machine_identity);
        check_reachable(&storage_root, &own_keys, &store).await?;

        let password = config.admin_password.clone().unwrap_or_else(generate_password);
        if password.is_empty() {
            bail!(InvalidParameterValue, "the admin password cannot be empty");
        }
        let (metastore, is_new) = Metastore::open(&private.join(CATALOG_FILE), &password).await?;
        let records = Records::open(&private.join("records.db")).await?;
        // Whatever is there was left by a crash.
        std::fs::remove_dir_all(&spill).ok();
        let machine = machine::memory().unwrap_or(ASSUMED_MEMORY);
        let memory_limit = config.memory_limit.unwrap_or((machine as f64 * DEFAULT_MEMORY_SHARE) as u64);
        room::size_for(memory_limit);
        allocator::keep_under(memory_limit);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("query")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        let runtime = QueryRuntime { handle: runtime.handle().clone(), owned: Some(runtime) };
        let cache = Cache::new(config.cache_size.unwrap_or(DEFAULT_CACHE_BYTES))?;
        let keyring = Arc::new(Keyring::new(metastore.clone(), private.clone(), storage_root.clone(), own_keys));
        let store = Arc::new(Router::new(store, Arc::<Keyring>::clone(&keyring), Handle::current()));
        let private_folder = Location::of_path(&private)?;
        let services = Arc::new(Services {
            temporary_folder: if storage_root.is_remote() { &private_folder } else { &storage_root }
                .child(TEMPORARY_FOLDER)?,
            keyring,
            metastore,
            records,
            engine: engine::build(memory_limit, &cache, &spill, config.spill_limit.unwrap_or(DEFAULT_SPILL_BYTES))?,
            lake: Lake::new(store, cache, runtime.handle.clone()),
            storage_root,
            private_folder,
            inspector: commands::inspect,
            sessions: Arc::default(),
            images: Arc::default(),
            kafka: Default::default(),
            public_url: config.public_url.as_deref().unwrap_or(DEFAULT_URL).trim_end_matches('/').to_owned(),
        });
        commands::relocate::settle_in(&services, &Location::of_path(folder)?).await?;
        destroy(&services.lake, &services.temporary_folder).await?;
        runtime.handle.spawn(upkeep(Arc::clone(&services), config.record_retention.unwrap_or(Duration::MAX)));
        let cores = runtime.handle.metrics().num_workers().max(2);
        let generated_password = (is_new && config.admin_password.is_none()).then_some(password);
        Ok(Arc::new(Self {
            services,
            jwt,
            failures: Failures::default(),
            refreshes: Refreshes::default(),
            surveys: Surveys::default(),
            runs: Runs::default(),
            unattended: TaskTracker::new(),
            closing: CancellationToken::new(),
            spill,
            queue: Queue::new(config.max_running.unwrap_or(cores), config.max_queued.unwrap_or(DEFAULT_MAX_QUEUED)),
            max_connections: config.max_connections.unwrap_or(DEFAULT_MAX_CONNECTIONS),
            memory_limit,
            runtime,
            is_new,
            generated_password,
            _lock: lock,
        }))
    }

    /// True on the start that created the catalog.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Only on the first start, and only if no password was given.
    pub fn generated_password(&self) -> Option<&str> {
        self.generated_password.as_deref()
    }

    pub fn exists(data_dir: &Path) -> bool {
        data_dir.join(PRIVATE_FOLDER).join(CATALOG_FILE).exists()
    }

    /// Where secrets are kept. Only the folder's owner can read it, and no SQL can.
    pub fn private_folder(data_dir: &Path) -> PathBuf {
        data_dir.join(PRIVATE_FOLDER)
    }

    /// For files that need not outlive the process. No SQL can read it.
    pub fn scratch_folder(&self) -> &Path {
        &self.spill
    }

    /// As [`Keyring::sign`].
    pub fn sign(&self, purpose: &str, claims: &impl Serialize) -> Result<String> {
        self.services.keyring.sign(purpose, claims)
    }

    pub fn signed<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        self.services.keyring.signed(purpose, text)
    }

    pub fn cancel(&self, key: CancelKey) {
        self.services.sessions.cancel(key);
    }

    pub fn max_connections(&self) -> usize {
        self.max_connections
    }

    /// In Prometheus's text format.
    pub fn metrics(&self) -> Result<String> {
        let runtime = self.services.engine.runtime_env();
        for (gauge, value) in [
            (&METRICS.sessions, self.services.sessions.count() as u64),
            (&METRICS.memory_limit_bytes, self.memory_limit),
            (&METRICS.memory_resident_bytes, machine::resident_memory().unwrap_or(0)),
            (&METRICS.memory_reserved_bytes, runtime.memory_pool.reserved() as u64),
            (&METRICS.spilled_bytes, runtime.disk_manager.used_disk_space()),
            (&METRICS.cache_bytes, self.services.lake.cache.bytes()),
        ] {
            gauge.set(value.cast_signed());
        }
        metrics::as_text().map_err(|error| err!(Internal, "cannot write the metrics: {error}"))
    }

    /// Copies the catalog to a new file. A server may be using the folder.
    pub async fn back_up(data_dir: &Path, to: &Path) -> Result<()> {
        Ok(Metastore::back_up(&Self::private_folder(data_dir).join(CATALOG_FILE), to).await?)
    }

    /// Puts a backup in the place of a folder's catalog. Returns where the one that it replaced is kept.
    pub async fn restore(data_dir: &Path, from: &Path) -> Result<Option<PathBuf>> {
        let (private, _lock) = claim(data_dir)?;
        Ok(Metastore::restore(from, &private.join(CATALOG_FILE)).await?)
    }

    /// Cancels the runs of jobs, and writes out the records that are still in memory.
    pub async fn close(&self) {
        self.closing.cancel();
        tokio::time::timeout(CLOSING_TIME, self.idle()).await.ok();
        let closed = [self.services.records.close().await, self.services.metastore.close().await];
        for error in closed.into_iter().filter_map(|closed| closed.err()) {
            tracing::warn!(%error, "could not close the metastore cleanly");
        }
    }

    pub(super) fn runtime(&self) -> &Handle {
        &self.runtime.handle
    }
}

/// Comes before the catalog is made, since a first start that fails after that would never show its password.
async fn check_reachable(root: &Location, own: &ServerKeys, local: &Store) -> Result<()> {
    if root.is_remote() {
        let store = Router::new(Arc::clone(local), Arc::new(own.clone()), Handle::current());
        store
            .list(Some(root.path()))
            .try_next()
            .await
            .map_err(Error::from)
            .map_err(|error| Error { message: format!("cannot use the storage root {root}: {error}"), ..error })?;
    }
    Ok(())
}

pub fn generate_password() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 24)
}

/// Makes the private folder if need be, and locks it. The lock goes with the process, so a crash leaves nothing to
/// clean up.
fn claim(folder: &Path) -> Result<(PathBuf, File)> {
    let private = Warehouse::private_folder(folder);
    std::fs::create_dir_all(folder)
        .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(&private))
        .map_err(|error| err!(IoError, "cannot use the data folder {}: {error}", folder.display()))?;
    let file = File::options().create(true).append(true).mode(0o600).open(private.join("lock"))?;
    match file.try_lock() {
        Ok(()) => Ok((private, file)),
        Err(TryLockError::WouldBlock) => {
            let error = err!(ObjectInUse, "the data folder {} is in use by another Tarn process", folder.display());
            Err(error.hint("Connect to that one with psql, stop it, or choose another --data-dir."))
        }
        Err(TryLockError::Error(error)) => Err(Error::from(error)),
    }
}

async fn upkeep(services: Arc<Services>, record_retention: Duration) {
    loop {
        let oldest = Timestamp(
            Timestamp::now().0.saturating_sub(i64::try_from(record_retention.as_micros()).unwrap_or(i64::MAX)),
        );
        let pruned = services.records.prune(oldest).await.map(drop).map_err(Error::from);
        for error in [pruned, commands::purge_expired(&services).await].into_iter().filter_map(Result::err) {
            tracing::debug!(%error, "upkeep failed, and will be tried again");
        }
        tokio::time::sleep(UPKEEP_INTERVAL).await;
    }
}
