//! One data folder, opened: the catalog, the tables' logs, the engine and the threads that run queries.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use object_store::ObjectStore;
use rand::distr::{Alphanumeric, SampleString};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarn_catalog::Timestamp;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::data_folder::{self, SharedMetastore};
use super::holding::Refreshes;
use super::jobs::Runs;
use super::jwt::{self, JwtConfig};
use super::login::Failures;
use super::mirrors::Surveys;
use crate::bail;
use crate::cluster::{Workers, WorkersConfig};
use crate::commands;
use crate::delta::Lake;
use crate::delta::vacuum::destroy;
use crate::error::{Error, Result};
use crate::load::metrics::METRICS;
use crate::load::queue::Queue;
use crate::plan::engine::{Limits, Resources};
use crate::plan::{Keyring, SecretsKey, Services, TEMPORARY_FOLDER};
use crate::storage::credential::ServerKeys;
use crate::storage::{self, Location, Router, Store};
use crate::system::sessions::CancelKey;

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
    pub metastore: Option<SharedMetastore>,
    pub workers: WorkersConfig,
    /// In base64.
    pub secrets_key: Option<String>,
    pub limits: Limits,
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
    pub(super) workers: Option<Workers>,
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
    resources: Resources,
    is_new: bool,
    generated_password: Option<String>,
    _lock: File,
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
        let (private, lock) = data_folder::claim(folder)?;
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
        config.workers.check(config.metastore.is_some())?;
        let secrets_key = config.secrets_key.as_deref().map(SecretsKey::from_base64).transpose()?;
        // Whatever is there was left by a crash.
        std::fs::remove_dir_all(&spill).ok();
        let resources = Resources::new(config.limits, &spill)?;
        let (metastore, records, is_new) =
            data_folder::open_stores(&private, config.metastore.as_ref(), &password).await?;
        let membership = metastore.membership().cloned();
        let keyring =
            Arc::new(Keyring::new(metastore.clone(), private.clone(), storage_root.clone(), own_keys, secrets_key));
        let router = Router::new(store, Arc::<Keyring>::clone(&keyring), Handle::current());
        let private_folder = Location::of_path(&private)?;
        let is_root_shared = storage_root.is_remote() || membership.is_some();
        let services = Arc::new(Services {
            temporary_folder: if is_root_shared { &private_folder } else { &storage_root }.child(TEMPORARY_FOLDER)?,
            keyring,
            metastore,
            records,
            engine: Arc::clone(&resources.engine),
            lake: Lake::new(
                Arc::new(router.clone()),
                Arc::clone(&resources.cache),
                resources.threads.clone(),
                membership.clone(),
            ),
            storage_root,
            private_folder,
            inspector: commands::inspect,
            sessions: Arc::default(),
            images: Arc::default(),
            kafka: Default::default(),
            sources: Default::default(),
            public_url: config.public_url.as_deref().unwrap_or(DEFAULT_URL).trim_end_matches('/').to_owned(),
        });
        match membership {
            Some(membership) => {
                drop(resources.threads.spawn(commands::commit::settle_claims(Arc::clone(&services), membership)))
            }
            None => commands::relocate::settle_in(&services, &Location::of_path(folder)?).await?,
        }
        destroy(&services.lake, &services.temporary_folder).await?;
        resources.threads.spawn(upkeep(Arc::clone(&services), config.record_retention.unwrap_or(Duration::MAX)));
        let cores = resources.cores().max(2);
        let generated_password = (is_new && config.admin_password.is_none()).then_some(password);
        Ok(Arc::new(Self {
            workers: Workers::find(config.workers, &services, router).await?,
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
            resources,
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

    /// Brings in what other endpoints have committed. Nothing may be served if it fails.
    pub async fn refresh(&self) -> Result<()> {
        Ok(self.services.metastore.refresh().await?)
    }

    /// Lets other endpoints see the records so far.
    pub(super) async fn share_records(&self) {
        if self.services.metastore.membership().is_some() {
            // They are written again later.
            self.services.records.flush().await.ok();
        }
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
        METRICS.sessions.set(self.services.sessions.count() as i64);
        self.resources.metrics()
    }

    /// Cancels the runs of jobs, and writes out the records that are still in memory.
    pub async fn close(&self) {
        self.closing.cancel();
        tokio::time::timeout(CLOSING_TIME, self.idle()).await.ok();
        if let Err(error) = self.services.records.close().await {
            tracing::warn!(%error, "could not write the last records");
        }
        self.services.metastore.close().await;
    }

    pub(super) fn runtime(&self) -> &Handle {
        &self.resources.threads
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
