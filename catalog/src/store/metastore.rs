//! The durable catalog. Readers take the newest snapshot from memory; writers take turns, and publish a snapshot only
//! once it is on disk.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard, OwnedMutexGuard, watch};

use super::rows::{Rows, Stored};
use crate::apply::Draft;
use crate::name::fold;
use crate::scram::Key;
use crate::{CatalogError, Change, Id, Result, ScramVerifier, Snapshot};

/// A handle that is cheap to clone.
#[derive(Clone)]
pub struct Metastore(Arc<Shared>);

struct Shared {
    newest: watch::Sender<Snapshot>,
    next_id: AtomicU32,
    secret: Key,
    turn: Arc<Mutex<()>>,
    /// Locked apart from `turn`, so that a writer can record an intent. `None` once closed.
    rows: Mutex<Option<Rows>>,
}

/// A commit of several tables that has begun. One that is found at start-up was cut short, and must be finished.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Intent {
    pub id: Id,
    pub payload: String,
}

impl Metastore {
    /// Opens or creates the file, and says whether it is new. Only a new one uses `admin_password`.
    pub async fn open(path: &Path, admin_password: &str) -> Result<(Self, bool)> {
        let mut rows = Rows::open(path).await?;
        let (stored, is_new) = match rows.load().await? {
            Some(stored) => (stored, false),
            None => {
                let snapshot = Snapshot::bootstrap(Some(ScramVerifier::new(admin_password)));
                let stored = Stored { snapshot, next_id: Id::FIRST_FREE.0, secret: rand::random() };
                rows.initialize(&stored).await?;
                (stored, true)
            }
        };
        let shared = Shared {
            newest: watch::Sender::new(stored.snapshot),
            next_id: AtomicU32::new(stored.next_id),
            secret: stored.secret,
            turn: Arc::default(),
            rows: Mutex::new(Some(rows)),
        };
        Ok((Self(Arc::new(shared)), is_new))
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.newest.borrow().clone()
    }

    /// Wakes at each commit.
    pub fn subscribe(&self) -> watch::Receiver<Snapshot> {
        self.0.newest.subscribe()
    }

    /// An id for something to be created. One that is never committed may be handed out again after a restart, so do
    /// not name files by it.
    pub fn new_id(&self) -> Id {
        let next = self.0.next_id.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |id| id.checked_add(1));
        next.map_or(Id::EXHAUSTED, Id)
    }

    /// The verifier to run a password login against, and the user that it logs in. A name that cannot log in gets no
    /// user and a verifier that looks real and accepts nothing, so that it fails as a wrong password does.
    pub fn verifier(&self, name: &str) -> (ScramVerifier, Option<Id>) {
        let mock = ScramVerifier::mock(&self.0.secret, &fold(name));
        let snapshot = self.snapshot();
        let user = snapshot.principal_named(name).ok().filter(|principal| principal.is_enabled_user());
        let real = user.and_then(|user| Some((user.as_user()?.password.clone()?, Some(user.id))));
        real.unwrap_or((mock, None))
    }

    /// Waits for the turn to write. No one else commits until the writer is dropped.
    pub async fn lock(&self) -> Writer {
        Writer { turn: Arc::new(self.0.turn.clone().lock_owned().await), store: self.clone() }
    }

    /// Durable once it returns.
    pub async fn record_intent(&self, payload: String) -> Result<Id> {
        let mut rows = self.rows().await?;
        let intent = Intent { id: self.new_id(), payload };
        rows.record_intent(&intent, self.0.next_id.load(Ordering::Relaxed)).await?;
        Ok(intent.id)
    }

    pub async fn clear_intent(&self, id: Id) -> Result<()> {
        self.rows().await?.clear_intent(id).await
    }

    /// Oldest first.
    pub async fn intents(&self) -> Result<Vec<Intent>> {
        self.rows().await?.intents().await
    }

    /// Folds the write-ahead log into the file and lets go of it. Snapshots stay readable.
    pub async fn close(&self) -> Result<()> {
        match self.0.rows.lock().await.take() {
            Some(rows) => rows.close().await,
            None => Ok(()),
        }
    }

    async fn rows(&self) -> Result<MappedMutexGuard<'_, Rows>> {
        MutexGuard::try_map(self.0.rows.lock().await, Option::as_mut).map_err(|_| CatalogError::Closed)
    }

    async fn commit(&self, changes: &[Change], clear_intent: Option<Id>) -> Result<Snapshot> {
        let mut rows = self.rows().await?;
        let mut draft = Draft::of(&self.snapshot(), changes)?;
        draft.snapshot.version += 1;
        rows.commit(&draft, self.0.next_id.load(Ordering::Relaxed), clear_intent).await?;
        self.0.newest.send_replace(draft.snapshot.clone());
        Ok(draft.snapshot)
    }
}

impl fmt::Debug for Metastore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metastore").finish_non_exhaustive()
    }
}

/// The turn to write. While it is held, changes that pass [`Writer::check`] can fail to commit only on I/O.
#[derive(Debug)]
pub struct Writer {
    store: Metastore,
    turn: Arc<OwnedMutexGuard<()>>,
}

impl Writer {
    /// What the catalog would be after the changes.
    pub fn check(&self, changes: &[Change]) -> Result<Snapshot> {
        self.store.snapshot().apply_all(changes)
    }

    /// Applies the changes and clears the intent, all or nothing, and returns the snapshot that it published.
    pub async fn commit(&self, changes: &[Change], clear_intent: Option<Id>) -> Result<Snapshot> {
        if changes.is_empty() && clear_intent.is_none() {
            return Ok(self.store.snapshot());
        }
        // In a task of its own, which keeps the turn: a caller cancelled between the write and the publishing would
        // otherwise leave memory behind the disk.
        let (store, turn, changes) = (self.store.clone(), self.turn.clone(), changes.to_vec());
        let commit = tokio::spawn(async move {
            let _turn = turn;
            store.commit(&changes, clear_intent).await
        });
        commit.await.map_err(|_| CatalogError::Closed)?
    }
}
