//! One data folder, opened: the catalog, the tables' logs, the engine and the threads that run queries.

use std::collections::HashMap;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;
use tarn_catalog::{Metastore, Namespace, Records, ScramVerifier, Timestamp};
use tokio::runtime::{Handle, Runtime};
use tokio::sync::mpsc;
use uuid::Uuid;

use super::record::{Event, Origin};
use super::transaction::State;
use super::{Canceller, Login, Session};
use crate::commands::{self, Staged};
use crate::delta::Lake;
use crate::error::{Error, Result};
use crate::plan::engine::{self, Limits};
use crate::plan::{Services, Settings, Temporary, setting};
use crate::storage::{self, Location, Store};
use crate::{bail, err, system};

/// Deep expressions recurse in the binder and the optimizer. Untouched stack costs no memory.
const STACK_BYTES: usize = 128 << 20;
const UPKEEP_INTERVAL: Duration = Duration::from_secs(3600);
const DEFAULT_RECORD_RETENTION: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Default)]
pub struct Config {
    pub data_dir: PathBuf,
    pub storage_root: Option<String>,
    pub memory_limit: Option<u64>,
    pub cache_size: Option<u64>,
    /// Used on the first start only.
    pub admin_password: Option<String>,
    /// How long the audit log, query history and lineage are kept.
    pub record_retention: Option<Duration>,
}

pub struct Warehouse {
    pub(super) services: Arc<Services>,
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
        let folder = &config.data_dir;
        let unusable =
            |error: std::io::Error| err!(IoError, "cannot use the data folder {}: {error}", folder.display());
        let (private, spill) = (folder.join("metastore"), folder.join("metastore/spill"));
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

        let password =
            config.admin_password.clone().unwrap_or_else(|| Alphanumeric.sample_string(&mut rand::rng(), 24));
        if password.is_empty() {
            bail!(InvalidParameterValue, "the admin password cannot be empty");
        }
        let (metastore, is_new) = Metastore::open(&private.join("catalog.db"), &password).await?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_name("query")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        let runtime = QueryRuntime { handle: runtime.handle().clone(), owned: Some(runtime) };
        let limits = Limits { memory_bytes: config.memory_limit, cache_bytes: config.cache_size, spill_folder: &spill };
        let services = Arc::new(Services {
            metastore,
            records: Records::open(&private.join("records.db")).await?,
            lake: Lake::new(Arc::clone(&store), runtime.handle.clone()),
            engine: engine::build(store, &limits)?,
            storage_root,
            private_folder: Location::of_path(&private)?,
            inspector: commands::inspect,
        });
        commands::commit::recover(&services).await?;
        runtime
            .handle
            .spawn(upkeep(Arc::clone(&services), config.record_retention.unwrap_or(DEFAULT_RECORD_RETENTION)));
        let generated_password = (is_new && config.admin_password.is_none()).then_some(password);
        Ok(Arc::new(Self { services, runtime, is_new, generated_password, _lock: lock }))
    }

    /// True on the start that created the catalog.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Only on the first start, and only if no password was given.
    pub fn generated_password(&self) -> Option<&str> {
        self.generated_password.as_deref()
    }

    /// For a name that cannot log in, one that looks real and accepts no password.
    pub fn verifier(&self, user: &str) -> ScramVerifier {
        self.services.metastore.verifier(user).0
    }

    /// The caller has proven the login.
    pub async fn open_session(self: &Arc<Self>, login: Login) -> Result<Session> {
        let catalog = self.services.metastore.snapshot();
        let principal = catalog.principal_named(&login.user).ok().filter(|user| user.is_enabled_user());
        let principal = principal
            .ok_or_else(|| err!(InvalidAuthorizationSpecification, "user \"{}\" cannot log in", login.user))?;
        let database = login.database.as_deref().unwrap_or("main");
        if database != system::CATALOG && catalog.find(Namespace::Catalog, &[database]).is_none() {
            return Err(err!(InvalidCatalogName, "database \"{database}\" does not exist")
                .hint("The database is a catalog, such as main."));
        }
        let mut settings = Settings::new(database);
        let defaults = principal.as_user().into_iter().flat_map(|user| &user.settings);
        defaults
            .chain(login.parameters.iter().map(|(key, value)| (key, value)))
            .try_for_each(|(key, value)| settings.set(key, value))?;

        let origin = Origin {
            records: self.services.records.clone(),
            session_id: Some(Uuid::new_v4().to_string()),
            peer: login.peer,
            login_name: principal.name.clone(),
        };
        origin.audit(&Event {
            user: Some(principal.id),
            user_name: &principal.name,
            application: settings.get(setting::APPLICATION_NAME).unwrap_or_default(),
            service: "accounts",
            action: "login",
            parameters: json!({"database": database}),
            failure: None,
        });
        let (notices, unclaimed) = mpsc::unbounded_channel();
        let staged = Staged { changes: Vec::new(), settings: settings.clone(), temporary: Temporary::default() };
        Ok(Session {
            warehouse: Arc::clone(self),
            login: principal.id,
            origin: Arc::new(origin),
            state: State { staged, user: principal.id, until_commit: Vec::new() },
            first_settings: settings,
            transaction: None,
            prepared: HashMap::new(),
            canceller: Canceller::default(),
            notices,
            unclaimed_notices: Some(unclaimed),
        })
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

/// The lock goes with the process, so a crash leaves nothing to clean up.
fn lock(path: &Path, folder: &Path) -> Result<File> {
    let file = File::options().create(true).append(true).open(path)?;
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
