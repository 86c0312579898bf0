//! One data folder, opened: the catalog, the tables' logs, the engine and the threads that run queries.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rand::distr::{Alphanumeric, SampleString};
use tarn_catalog::{Metastore, Records, Timestamp};
use tokio::runtime::{Handle, Runtime};

use super::jwt::{self, JwtConfig};
use super::login::Failures;
use crate::commands;
use crate::delta::Lake;
use crate::delta::vacuum::destroy;
use crate::error::{Error, Result};
use crate::plan::{Services, TEMPORARY_FOLDER, engine};
use crate::storage::cache::Cache;
use crate::storage::{self, Location, Store};
use crate::system::sessions::CancelKey;
use crate::{bail, err};

const PRIVATE_FOLDER: &str = "metastore";
const CATALOG_FILE: &str = "catalog.db";
/// Deep expressions recurse in the binder and the optimizer. Untouched stack costs no memory.
const STACK_BYTES: usize = 128 << 20;
const DEFAULT_CACHE_BYTES: u64 = 2 << 30;
const UPKEEP_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Config {
    pub data_dir: PathBuf,
    pub storage_root: Option<String>,
    pub memory_limit: Option<u64>,
    pub cache_size: Option<u64>,
    /// Used on the first start only.
    pub admin_password: Option<String>,
    /// How long the audit log, query history and lineage are kept. With `None`, this process deletes none.
    pub record_retention: Option<Duration>,
    pub jwt: Option<JwtConfig>,
}

pub struct Warehouse {
    pub(super) services: Arc<Services>,
    pub(super) jwt: Option<jwt::Verifier>,
    pub(super) failures: Failures,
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

    /// Opens a warehouse that reaches its tables through `store`.
    pub async fn open_on(config: Config, store: Store) -> Result<Arc<Self>> {
        let jwt = match config.jwt {
            Some(jwt) => Some(jwt::Verifier::new(jwt).await?),
            None => None,
        };
        let folder = &config.data_dir;
        let unusable =
            |error: std::io::Error| err!(IoError, "cannot use the data folder {}: {error}", folder.display());
        let private = Self::private_folder(folder);
        let spill = private.join("spill");
        std::fs::create_dir_all(folder)
            .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(&private))
            .map_err(unusable)?;
        let lock = lock(&private.join("lock"), folder)?;
        // Whatever is there was left by a crash.
        std::fs::remove_dir_all(&spill).ok();
        let storage_root = config
            .storage_root
            .as_deref()
            .map_or_else(|| Location::of_path(&folder.join("tables")), Location::resolve)?;

        let password = config.admin_password.clone().unwrap_or_else(generate_password);
        if password.is_empty() {
            bail!(InvalidParameterValue, "the admin password cannot be empty");
        }
        let (metastore, is_new) = Metastore::open(&private.join(CATALOG_FILE), &password).await?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("query")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        let runtime = QueryRuntime { handle: runtime.handle().clone(), owned: Some(runtime) };
        let cache = Cache::new(config.cache_size.unwrap_or(DEFAULT_CACHE_BYTES))?;
        let services = Arc::new(Services {
            metastore,
            records: Records::open(&private.join("records.db")).await?,
            engine: engine::build(config.memory_limit, &cache, &spill)?,
            lake: Lake::new(store, cache, runtime.handle.clone()),
            storage_root,
            private_folder: Location::of_path(&private)?,
            inspector: commands::inspect,
            sessions: Arc::default(),
            images: Arc::default(),
        });
        commands::commit::recover(&services).await?;
        destroy(&services.lake, &services.storage_root.child(TEMPORARY_FOLDER)?).await?;
        runtime.handle.spawn(upkeep(Arc::clone(&services), config.record_retention.unwrap_or(Duration::MAX)));
        let generated_password = (is_new && config.admin_password.is_none()).then_some(password);
        Ok(Arc::new(Self {
            services,
            jwt,
            failures: Failures::default(),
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

    pub fn cancel(&self, key: CancelKey) {
        self.services.sessions.cancel(key);
    }

    /// Writes out the records that are still in memory.
    pub async fn close(&self) {
        let closed = [self.services.records.close().await, self.services.metastore.close().await];
        for error in closed.into_iter().filter_map(|closed| closed.err()) {
            tracing::warn!(%error, "could not close the metastore cleanly");
        }
    }

    pub(super) fn runtime(&self) -> &Handle {
        &self.runtime.handle
    }
}

pub fn generate_password() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 24)
}

/// The lock goes with the process, so a crash leaves nothing to clean up.
fn lock(path: &Path, folder: &Path) -> Result<File> {
    let file = File::options().create(true).append(true).mode(0o600).open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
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
