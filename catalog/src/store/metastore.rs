//! The durable catalog. Readers take the newest snapshot from memory; writers take turns, and publish a snapshot only
//! once it is stored. Where endpoints share the catalog, [`Metastore::refresh`] brings in what the others have done.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Mutex, OwnedMutexGuard, watch};

use super::database::{self, Database, Sql};
use super::rows::{Rows, Stored};
use super::shared::{self, Claim, Lease, Membership};
use crate::apply::Draft;
use crate::name::fold;
use crate::scram::Key;
use crate::{CatalogError, Change, Id, Result, ScramVerifier, Snapshot};

/// How many ids an endpoint sets aside at a time, and how few may be left before it takes more.
const IDS_AT_ONCE: u32 = 1024;
const FEW_IDS: usize = 64;
const WRITING: &str = "catalog";

/// A handle that is cheap to clone.
#[derive(Clone)]
pub struct Metastore(Arc<Inner>);

struct Inner {
    rows: Rows,
    newest: watch::Sender<Snapshot>,
    free_ids: parking_lot::Mutex<Range<u32>>,
    secret: Key,
    turn: Arc<Mutex<()>>,
    membership: Option<Membership>,
    /// How many looks at a shared store have begun, and the last that ran to its end.
    looks: AtomicU64,
    last_look: Mutex<u64>,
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
        let rows = Rows::of_file(path).await?;
        let (stored, is_new) = load_or_create(&rows, admin_password).await?;
        let free_ids = stored.next_id..u32::MAX;
        Ok((Self::new(rows, stored, free_ids, None), is_new))
    }

    /// The same on PostgreSQL, as one endpoint among others. They take over its work if it is silent for `lease`.
    pub async fn join(url: &str, admin_password: &str, lease: Duration) -> Result<(Self, bool)> {
        let rows = Rows::within(Database::of_server(url).await?).await?;
        let (stored, is_new) = load_or_create(&rows, admin_password).await?;
        let membership = Membership::join(rows.0.clone(), lease).await?;
        let store = Self::new(rows, stored, 0..0, Some(membership));
        store.refresh().await?;
        tokio::spawn(follow(Arc::downgrade(&store.0)));
        Ok((store, is_new))
    }

    fn new(rows: Rows, stored: Stored, free_ids: Range<u32>, membership: Option<Membership>) -> Self {
        Self(Arc::new(Inner {
            rows,
            newest: watch::Sender::new(stored.snapshot),
            free_ids: free_ids.into(),
            secret: stored.secret,
            turn: Arc::default(),
            membership,
            looks: AtomicU64::new(0),
            last_look: Mutex::default(),
        }))
    }

    /// `None` on SQLite.
    pub fn membership(&self) -> Option<&Membership> {
        self.0.membership.as_ref()
    }

    /// A key that all who can read the catalog's store have, and that serves no other purpose.
    pub fn key_for(&self, purpose: &str) -> [u8; 32] {
        shared::key_for(&self.0.secret, purpose)
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.newest.borrow().clone()
    }

    /// Wakes at each commit; at another endpoint's, within a second.
    pub fn subscribe(&self) -> watch::Receiver<Snapshot> {
        self.0.newest.subscribe()
    }

    /// When it returns, all that any endpoint had committed before the call is in effect here.
    pub async fn refresh(&self) -> Result<()> {
        let Some(membership) = self.membership() else { return Ok(()) };
        let looked = tokio::time::timeout(database::PATIENCE, Box::pin(self.look(membership))).await;
        looked.unwrap_or_else(|_| Err(database::unreachable(sqlx::Error::PoolTimedOut)))
    }

    /// Callers that wait together share one look.
    async fn look(&self, membership: &Membership) -> Result<()> {
        let looks_before = self.0.looks.load(Ordering::SeqCst);
        let mut last_look = self.0.last_look.lock().await;
        if *last_look > looks_before {
            return Ok(());
        }
        let look = self.0.looks.fetch_add(1, Ordering::SeqCst) + 1;
        let (progress, known) = (membership.progress().await?, self.snapshot());
        if progress.version > known.version {
            self.publish(self.0.rows.catch_up(known).await?);
        }
        // After the catalog, since a policy must never be older than the rows that it covers.
        membership.advance(&progress).await?;
        if self.0.free_ids.lock().len() < FEW_IDS {
            self.reserve_ids().await?;
        }
        *last_look = look;
        Ok(())
    }

    fn publish(&self, snapshot: Snapshot) {
        self.0.newest.send_if_modified(|newest| {
            let is_newer = snapshot.version > newest.version;
            if is_newer {
                *newest = snapshot;
            }
            is_newer
        });
    }

    /// An id for something to be created. One that is never committed may be handed out again after a restart, so do
    /// not name files by it.
    pub fn new_id(&self) -> Id {
        loop {
            if let Some(id) = self.0.free_ids.lock().next() {
                return Id(id);
            }
            // Only a statement that creates very many objects gets here.
            let reserve = || Handle::current().block_on(self.reserve_ids());
            if self.membership().is_none() || tokio::task::block_in_place(reserve).is_err() {
                return Id::EXHAUSTED;
            }
        }
    }

    async fn reserve_ids(&self) -> Result<()> {
        let end = u32::try_from(self.0.rows.reserve_ids(IDS_AT_ONCE).await?).map_err(|_| CatalogError::IdsExhausted)?;
        *self.0.free_ids.lock() = end - IDS_AT_ONCE..end;
        Ok(())
    }

    fn next_id(&self) -> u32 {
        self.0.free_ids.lock().start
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
    pub async fn lock(&self) -> Result<Writer> {
        let here = self.0.turn.clone().lock_owned().await;
        let everywhere = match self.membership() {
            Some(membership) => Some(membership.wait_for(WRITING, None).await?),
            None => None,
        };
        self.refresh().await?;
        Ok(Writer { turn: Arc::new(Turn { everywhere, _here: here }), store: self.clone() })
    }

    /// Durable once it returns. Endpoints that share a catalog keep their intents in a [`Claim`].
    pub async fn record_intent(&self, payload: String) -> Result<Id> {
        let id = self.new_id();
        self.0.rows.record_intent(Intent { id, payload }, self.next_id()).await.map(|()| id)
    }

    pub async fn clear_intent(&self, id: Id) -> Result<()> {
        self.0.rows.0.execute(Rows::clearing_intent(id)).await.map(drop)
    }

    /// Oldest first.
    pub async fn intents(&self) -> Result<Vec<Intent>> {
        self.0.rows.intents().await
    }

    /// Lets go of the store, and folds a file's write-ahead log into it. Snapshots stay readable.
    pub async fn close(&self) {
        if let Some(membership) = self.membership() {
            membership.leave().await;
        }
        self.0.rows.0.close().await;
    }

    async fn commit(&self, changes: &[Change], with: Vec<Sql>) -> Result<Snapshot> {
        let mut draft = Draft::of(&self.snapshot(), changes)?;
        draft.snapshot.version += 1;
        self.0.rows.commit(&draft, self.next_id(), with).await?;
        self.publish(draft.snapshot.clone());
        Ok(draft.snapshot)
    }
}

async fn load_or_create(rows: &Rows, admin_password: &str) -> Result<(Stored, bool)> {
    loop {
        if let Some(stored) = rows.load().await? {
            return Ok((stored, false));
        }
        let snapshot = Snapshot::bootstrap(Some(ScramVerifier::new(admin_password)));
        let stored = Stored { snapshot, next_id: Id::FIRST_FREE.0, secret: rand::random() };
        if rows.create(&stored).await? {
            return Ok((stored, true));
        }
    }
}

/// For those who wait for changes while no statement runs.
async fn follow(store: Weak<Inner>) {
    while let Some(store) = store.upgrade().map(Metastore) {
        if let Err(CatalogError::Closed) = store.refresh().await {
            return;
        }
        drop(store);
        tokio::time::sleep(shared::LONGEST_BEAT).await;
    }
}

impl fmt::Debug for Metastore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Metastore").finish_non_exhaustive()
    }
}

/// The turn to write. While it is held, changes that pass [`Writer::check`] can fail to commit only on I/O.
pub struct Writer {
    store: Metastore,
    turn: Arc<Turn>,
}

struct Turn {
    everywhere: Option<Lease>,
    _here: OwnedMutexGuard<()>,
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
        self.commit_with(changes, clear_intent.into_iter().map(Rows::clearing_intent).collect()).await
    }

    /// Applies the changes and does what [`Claim::release`] does, all or nothing.
    pub async fn commit_releasing(&self, changes: &[Change], claim: &Claim) -> Result<()> {
        self.commit_with(changes, claim.releasing()).await.map(|_| claim.was_released())
    }

    async fn commit_with(&self, changes: &[Change], mut with: Vec<Sql>) -> Result<Snapshot> {
        with.splice(..0, self.turn.everywhere.as_ref().map(Lease::fence));
        // In a task of its own, which keeps the turn: a caller cancelled between the write and the publishing would
        // otherwise leave memory behind the disk.
        let (store, turn, changes) = (self.store.clone(), self.turn.clone(), changes.to_vec());
        let commit = tokio::spawn(async move {
            let _turn = turn;
            store.commit(&changes, with).await
        });
        commit.await.map_err(|_| CatalogError::Closed)?
    }
}
