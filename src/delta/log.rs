//! One table's log: its latest snapshot, kept current by reading only new entries, and who still needs which files.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::future::ready;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt, PutMode};
use parking_lot::Mutex;

use super::actions::{Entry, Version};
use super::definition::Definition;
use super::file::FileKey;
use super::kernel::Kernel;
use super::lake::Lake;
use super::snapshot::{Snapshot, UNBORN};
use super::visibility::RecentCommits;
use crate::error::{Error, Result};
use crate::storage::cache::Cache;
use crate::storage::{Location, Store};
use crate::{bail, err};

pub const LOG_FOLDER: &str = "_delta_log";
const ENTRIES_AT_ONCE: usize = 16;
const EARLIER_SNAPSHOTS: usize = 4;

/// Objects that VACUUM must leave alone for as long as this lives.
pub type Hold = Arc<Mutex<Vec<Path>>>;

pub struct TableLog {
    pub location: Location,
    pub(super) store: Store,
    pub(super) cache: Arc<Cache>,
    pub(super) kernel: Kernel,
    pub(super) recent: RecentCommits,
    /// Held from a commit's validation until it is visible.
    pub(super) committing: Arc<tokio::sync::Mutex<()>>,
    /// Held while a checkpoint is written.
    pub(super) checkpointing: tokio::sync::Mutex<()>,
    /// Shared by commits that may conflict, and held alone by a statement that is being retried after one.
    pub(super) turn: Arc<tokio::sync::RwLock<()>>,
    /// Held alone by VACUUM while it decides and deletes, so that no old version is picked up meanwhile.
    pub(super) vacuuming: tokio::sync::RwLock<()>,
    latest: tokio::sync::Mutex<Option<Latest>>,
    /// How many looks for a newer version have begun.
    looks: AtomicU64,
    /// How often this process has written, or heard of, an entry that changes the definition.
    redefinitions: AtomicU64,
    lake_redefinitions: Arc<AtomicU64>,
    /// The definition that was last read, and that count as it stood before the reading.
    known: Mutex<Option<(u64, Arc<Definition>)>>,
    snapshots: Mutex<Vec<Weak<Snapshot>>>,
    holds: Mutex<Vec<Weak<Mutex<Vec<Path>>>>>,
    /// Among endpoints, the last few are kept alive for readers who may not see the latest yet.
    earlier: Option<Mutex<VecDeque<Arc<Snapshot>>>>,
}

struct Latest {
    snapshot: Arc<Snapshot>,
    /// The snapshot's own log entry as it stood when it was read.
    entry: Option<ObjectMeta>,
    /// The last look at the store that ran to its end.
    look: u64,
}

/// The files of a log folder.
#[derive(Default)]
pub struct Listing {
    pub entries: BTreeMap<Version, ObjectMeta>,
    pub checkpoints: BTreeMap<Version, Vec<ObjectMeta>>,
    /// Checksums and compacted entries, by the first version in their names.
    pub others: Vec<(Version, ObjectMeta)>,
}

impl Listing {
    /// The oldest version that can still be rebuilt.
    pub fn oldest(&self) -> Option<Version> {
        if self.entries.contains_key(&0) { Some(0) } else { self.checkpoints.keys().next().copied() }
    }
}

impl TableLog {
    pub(super) fn new(location: Location, lake: &Lake) -> Self {
        Self {
            location,
            store: Arc::clone(&lake.store),
            cache: Arc::clone(&lake.cache),
            kernel: lake.kernel.clone(),
            lake_redefinitions: Arc::clone(&lake.redefinitions),
            recent: RecentCommits::default(),
            committing: Arc::default(),
            checkpointing: tokio::sync::Mutex::default(),
            turn: Arc::default(),
            vacuuming: tokio::sync::RwLock::default(),
            latest: tokio::sync::Mutex::default(),
            looks: AtomicU64::new(0),
            redefinitions: AtomicU64::new(0),
            known: Mutex::default(),
            snapshots: Mutex::default(),
            holds: Mutex::default(),
            earlier: lake.membership.as_ref().map(|_| Mutex::default()),
        }
    }

    /// For files that are in a store of their own, and have no log there.
    pub(super) fn over(location: Location, lake: &Lake, store: Store) -> Self {
        Self { kernel: lake.kernel.with_store(Arc::clone(&store)), store, ..Self::new(location, lake) }
    }

    /// The newest version, or `None` if there is no table here. Callers that wait together share one look at the store.
    pub async fn latest(&self) -> Result<Option<Arc<Snapshot>>> {
        let looks_before = self.looks.load(Ordering::SeqCst);
        let mut cached = self.latest.lock().await;
        if let Some(latest) = cached.as_ref().filter(|latest| latest.look > looks_before) {
            return Ok(Some(Arc::clone(&latest.snapshot)));
        }
        let look = self.looks.fetch_add(1, Ordering::SeqCst) + 1;
        let redefinitions = self.redefinitions.load(Ordering::Acquire);
        let stands = match cached.as_mut() {
            Some(latest) if self.location.is_remote() => self.catch_up_by_listing(latest).await?,
            Some(latest) => self.catch_up(latest).await?,
            None => false,
        };
        // Another engine may have cleaned the log or made the table again. Then the entry is not the one we read.
        if !stands {
            self.recent.forget_entries();
            *cached = self.load().await?;
        }
        let Some(latest) = cached.as_mut() else {
            self.know(None);
            return Ok(None);
        };
        latest.look = look;
        self.know(Some((redefinitions, Arc::clone(&latest.snapshot.definition))));
        Ok(Some(Arc::clone(&latest.snapshot)))
    }

    /// The newest version that the last look found, for a caller that has just made one.
    pub async fn last_seen(&self) -> Result<Arc<Snapshot>> {
        let seen = self.latest.lock().await.as_ref().map(|latest| Arc::clone(&latest.snapshot));
        seen.ok_or_else(|| no_table(&self.location))
    }

    /// Applies the entries that follow. False, with none applied, if the snapshot's own no longer stands.
    async fn catch_up(&self, latest: &mut Latest) -> Result<bool> {
        let version = latest.snapshot.version;
        let (own, mut next) = tokio::try_join!(self.head(version), self.read(version + 1))?;
        if own.is_none() || own != latest.entry {
            return Ok(false);
        }
        while let Some(following) = next {
            self.advance(latest, following)?;
            next = self.read(latest.snapshot.version + 1).await?;
        }
        Ok(true)
    }

    /// The same for a bucket, where one request lists the log from the snapshot's own entry on.
    async fn catch_up_by_listing(&self, latest: &mut Latest) -> Result<bool> {
        let (version, folder) = (latest.snapshot.version, self.folder());
        let listing = self.store.list_with_offset(Some(&folder), &folder.clone().join(format!("{version:020}")));
        let listed: HashMap<_, _> = listing.map_ok(|object| (object.location.clone(), object)).try_collect().await?;
        let own = listed.get(&self.entry_path(version));
        if !own.zip(latest.entry.as_ref()).is_some_and(|(own, read)| is_same_object(own, read)) {
            return Ok(false);
        }
        let later: Vec<_> = (version + 1..).take_while(|later| listed.contains_key(&self.entry_path(*later))).collect();
        let mut entries = futures::stream::iter(later).map(|later| self.read(later)).buffered(ENTRIES_AT_ONCE);
        while let Some(following) = entries.try_next().await? {
            let Some(following) = following else { return Ok(false) };
            self.advance(latest, following)?;
        }
        Ok(true)
    }

    fn advance(&self, latest: &mut Latest, (entry, object): (Entry, ObjectMeta)) -> Result<()> {
        let next = self.share(latest.snapshot.apply(&entry, latest.snapshot.version + 1)?);
        let before = std::mem::replace(&mut latest.snapshot, next);
        latest.entry = Some(object);
        // A stream replaces files all the time, and those that are gone would fill the cache.
        let kept: HashSet<_> = entry.adds().map(|added| &added.path).collect();
        let gone = entry.removes().filter(|removed| !kept.contains(&removed.path));
        gone.filter_map(|removed| before.file(&FileKey::of(&self.location, removed).ok()?))
            .for_each(|file| self.cache.forget(&file.object()));
        if let Some(mut earlier) = self.earlier.as_ref().map(Mutex::lock) {
            earlier.push_front(before);
            earlier.truncate(EARLIER_SNAPSHOTS);
        }
        Ok(())
    }

    /// As [`Self::at`], for a version so recent that it is likely to be in memory.
    pub(super) async fn shortly_before(&self, version: Version, now: &Snapshot) -> Result<Arc<Snapshot>> {
        let is_it =
            |it: &Arc<Snapshot>| it.version == version && it.definition.metadata.id == now.definition.metadata.id;
        match alive(&self.snapshots).into_iter().rfind(is_it) {
            Some(found) => Ok(found),
            None => self.at(version, now).await,
        }
    }

    pub(super) fn forget_earlier(&self) {
        self.earlier.iter().for_each(|earlier| earlier.lock().clear());
    }

    pub(super) fn doubt_definition(&self) {
        self.redefinitions.fetch_add(1, Ordering::AcqRel);
        self.lake_redefinitions.fetch_add(1, Ordering::AcqRel);
    }

    fn know(&self, now: Option<(u64, Arc<Definition>)>) {
        let address = |known: &Option<(u64, Arc<Definition>)>| known.as_ref().map(|(_, it)| Arc::as_ptr(it));
        let mut known = self.known.lock();
        let is_new = address(&known) != address(&now);
        *known = now;
        self.lake_redefinitions.fetch_add(is_new.into(), Ordering::AcqRel);
    }

    /// The latest definition without asking the store, so another engine may have changed it since.
    pub fn known_definition(&self) -> Option<Arc<Definition>> {
        let known = self.known.lock();
        let (as_of, definition) = known.as_ref()?;
        (*as_of == self.redefinitions.load(Ordering::Acquire)).then(|| Arc::clone(definition))
    }

    pub async fn existing(&self) -> Result<Arc<Snapshot>> {
        self.latest().await?.ok_or_else(|| no_table(&self.location))
    }

    async fn load(&self) -> Result<Option<Latest>> {
        let mut log_files =
            self.store.list(Some(&self.folder())).try_filter(|object| ready(version_of(object).is_some()));
        if log_files.try_next().await?.is_none() {
            return Ok(None);
        }
        let snapshot = self.kernel.replay(&self.location, None).await?.snapshot;
        Ok(Some(Latest { entry: self.head(snapshot.version).await?, snapshot: self.share(snapshot), look: 0 }))
    }

    /// An earlier version of the table whose newest known state is `now`.
    pub async fn at(&self, version: Version, now: &Snapshot) -> Result<Arc<Snapshot>> {
        let oldest = self.list().await?.oldest().unwrap_or(0);
        if now.version == UNBORN {
            bail!(InvalidParameterValue, "the table has no version {version}: it is not committed yet");
        }
        if !(oldest..=now.version).contains(&version) {
            let error = err!(
                InvalidParameterValue,
                "the table has no version {version}: it has versions {oldest} to {}",
                now.version
            );
            return Err(error.hint("DESCRIBE HISTORY lists them."));
        }
        let snapshot = self.kernel.replay(&self.location, Some(version)).await?.snapshot;
        let _not_during_vacuum = self.vacuuming.read().await;
        Ok(self.share(snapshot))
    }

    /// The entry of a version and its file, or `None` if it is not in the log.
    pub async fn read(&self, version: Version) -> Result<Option<(Entry, ObjectMeta)>> {
        let Some(found) = unless_missing(self.store.get(&self.entry_path(version)).await)? else { return Ok(None) };
        let object = found.meta.clone();
        Ok(Some((Entry::parse(&found.bytes().await?)?, object)))
    }

    pub async fn entry(&self, version: Version) -> Result<Entry> {
        let found = self.read(version).await?.map(|(entry, _)| entry);
        found.ok_or_else(|| err!(InvalidParameterValue, "version {version} is no longer in the table's log"))
    }

    /// Writes the entry of a version. False if another writer has taken that version.
    pub(super) async fn write(&self, version: Version, entry: &Entry) -> Result<bool> {
        let put = self.store.put_opts(&self.entry_path(version), entry.to_json()?.into(), PutMode::Create.into()).await;
        if entry.changes_definition() {
            self.doubt_definition();
        }
        match put {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    pub async fn list(&self) -> Result<Listing> {
        let mut listing = Listing::default();
        for object in self.store.list_with_delimiter(Some(&self.folder())).await?.objects {
            match version_of(&object) {
                Some((version, "json")) => drop(listing.entries.insert(version, object)),
                Some((version, kind)) if kind.starts_with("checkpoint.") => {
                    listing.checkpoints.entry(version).or_default().push(object)
                }
                Some((version, _)) => listing.others.push((version, object)),
                None => {}
            }
        }
        Ok(listing)
    }

    pub(super) async fn head(&self, version: Version) -> Result<Option<ObjectMeta>> {
        self.object(&self.entry_path(version)).await
    }

    pub(super) async fn object(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        unless_missing(self.store.head(path).await)
    }

    /// Deletes objects, and counts each. One that is already gone is no failure.
    pub async fn delete(&self, paths: Vec<Path>, mut deleted: impl FnMut() + Send) -> Result<()> {
        let gone: HashSet<_> = paths.iter().filter(|path| !path.prefix_matches(&self.folder())).collect();
        if !gone.is_empty() {
            self.cache.evict(|path| gone.contains(path));
        }
        let mut results = self.store.delete_stream(futures::stream::iter(paths).map(Ok).boxed());
        while let Some(result) = results.next().await {
            unless_missing(result)?;
            deleted();
        }
        Ok(())
    }

    fn folder(&self) -> Path {
        self.location.path().clone().join(LOG_FOLDER)
    }

    fn entry_path(&self, version: Version) -> Path {
        self.folder().join(format!("{version:020}.json"))
    }

    /// Hands out a snapshot. VACUUM spares its files until the last user drops it.
    fn share(&self, snapshot: Snapshot) -> Arc<Snapshot> {
        let snapshot = Arc::new(snapshot);
        remember(&self.snapshots, &snapshot);
        snapshot
    }

    pub fn hold(&self, objects: Vec<Path>) -> Hold {
        let hold = Arc::new(Mutex::new(objects));
        remember(&self.holds, &hold);
        hold
    }

    /// The objects that the table, a running statement or an open transaction needs.
    pub(super) async fn objects_in_use(&self) -> Result<HashSet<Path>> {
        // A new file passes from a hold into a snapshot, so the holds are read first.
        let mut objects: HashSet<Path> = alive(&self.holds).iter().flat_map(|hold| hold.lock().clone()).collect();
        let _latest = self.latest().await?;
        objects.extend(alive(&self.snapshots).iter().flat_map(|snapshot| snapshot.objects()));
        Ok(objects)
    }
}

fn remember<T>(list: &Mutex<Vec<Weak<T>>>, item: &Arc<T>) {
    let mut list = list.lock();
    list.retain(|item| item.strong_count() > 0);
    list.push(Arc::downgrade(item));
}

fn alive<T>(list: &Mutex<Vec<Weak<T>>>) -> Vec<Arc<T>> {
    list.lock().iter().filter_map(Weak::upgrade).collect()
}

/// The version that starts a log file's name, and what follows the dot.
fn version_of(object: &ObjectMeta) -> Option<(Version, &str)> {
    let (version, kind) = object.location.filename()?.split_once('.')?;
    Some((version.parse().ok().filter(|_| version.len() == 20)?, kind))
}

/// A listing and a read give times at different precisions, and Azure quotes a tag in only one of them.
fn is_same_object(listed: &ObjectMeta, read: &ObjectMeta) -> bool {
    listed.size == read.size
        && match (&listed.e_tag, &read.e_tag) {
            (Some(listed), Some(read)) => listed.trim_matches('"') == read.trim_matches('"'),
            _ => listed.last_modified.timestamp() == read.last_modified.timestamp(),
        }
}

fn unless_missing<T>(result: object_store::Result<T>) -> Result<Option<T>> {
    match result {
        Ok(found) => Ok(Some(found)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

pub fn no_table(location: &Location) -> Error {
    err!(UndefinedTable, "there is no Delta table at {location}")
}
