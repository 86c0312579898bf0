//! Footers and decoded columns, shared by all users: policies apply above.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use object_store::ObjectMeta;
use object_store::path::Path;
use parking_lot::Mutex;
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::Store;
use super::parquet::{Chunk, FileId, Footer};
use crate::err;
use crate::error::Result;
use crate::load::metrics::METRICS;

const FOOTER_BYTES: u64 = 128 << 20;
/// Sizes the memory of what was evicted, by which a scan is kept from flushing what is used often.
const EXPECTED_ENTRIES: usize = 10_000;
/// No one column may take more than this part of the cache.
const LARGEST_SHARE: u64 = 8;

pub struct Cache {
    footers: Weighed<FileId, Arc<Footer>>,
    columns: Weighed<ColumnKey, Arc<[Chunk]>>,
    /// The most that `columns` may hold when nothing else needs the memory, and the most now.
    size: u64,
    room: AtomicU64,
    resizing: Mutex<()>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct ColumnKey {
    pub file: Arc<FileId>,
    pub group: usize,
    pub column: usize,
}

type Weighed<K, V> = quick_cache::sync::Cache<K, V, Bytes>;

impl Cache {
    /// `size` is for the columns. Footers have a small allowance of their own.
    pub fn new(size: u64) -> Result<Arc<Self>> {
        let (footers, columns) = (weighed(FOOTER_BYTES)?, weighed(size)?);
        Ok(Arc::new(Self { footers, columns, size, room: size.into(), resizing: Mutex::default() }))
    }

    /// The bytes of columns that it may hold now.
    pub fn room(&self) -> u64 {
        self.room.load(Ordering::Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.columns.weight()
    }

    /// Evicts columns until they fit in `bytes`, and holds no more until it is given more.
    pub fn limit_to(&self, bytes: u64) {
        let room = bytes.min(self.size);
        if self.room() != room {
            let _alone = self.resizing.lock();
            self.room.store(room, Ordering::Relaxed);
            self.columns.set_capacity(room);
        }
    }

    pub fn evict(&self, is_gone: impl Fn(&Path) -> bool) {
        self.footers.retain(|file, _| !is_gone(&file.path));
        self.columns.retain(|key, _| !is_gone(&key.file.path));
    }

    /// As [`Self::evict`] for one file, without a look at all the others.
    pub fn forget(&self, object: &ObjectMeta) {
        let Some((_, footer)) = self.footers.remove(&FileId::of(object)) else { return };
        for group in 0..footer.metadata().num_row_groups() {
            for column in 0..footer.fields.len() {
                self.columns.remove(&ColumnKey { file: Arc::clone(&footer.file), group, column });
            }
        }
    }

    pub async fn footer(&self, store: &Store, object: &ObjectMeta) -> Result<Arc<Footer>> {
        let file = FileId::of(object);
        if let Some(found) = self.footers.get(&file) {
            return Ok(found);
        }
        Footer::read(store, object).await.map(Arc::new).inspect(|footer| self.footers.insert(file, Arc::clone(footer)))
    }

    pub(super) fn takes(&self, bytes: u64) -> bool {
        bytes < self.room() / LARGEST_SHARE
    }

    pub(super) fn has_column(&self, key: &ColumnKey) -> bool {
        self.columns.contains_key(key)
    }

    pub(super) fn column(&self, key: &ColumnKey) -> Option<Arc<[Chunk]>> {
        let found = self.columns.get(key);
        if found.is_some() { &METRICS.cache_hits } else { &METRICS.cache_misses }.inc();
        found
    }

    pub(super) fn keep_column(&self, key: ColumnKey, chunks: Arc<[Chunk]>) {
        self.columns.insert(key, chunks);
    }
}

fn weighed<K: Eq + std::hash::Hash, V: Clone>(bytes: u64) -> Result<Weighed<K, V>>
where
    Bytes: Weighter<K, V>,
{
    // Entries are large and look-ups few, so shards would only split the room.
    let options =
        OptionsBuilder::new().shards(1).estimated_items_capacity(EXPECTED_ENTRIES).weight_capacity(bytes).build();
    let options = options.map_err(|error| err!(Internal, "cannot make a cache: {error}"))?;
    Ok(Weighed::with_options(options, Bytes, DefaultHashBuilder::default(), DefaultLifecycle::default()))
}

#[derive(Clone)]
struct Bytes;

impl Weighter<FileId, Arc<Footer>> for Bytes {
    fn weight(&self, _: &FileId, footer: &Arc<Footer>) -> u64 {
        /// About what a column's three descriptions in Arrow's terms take.
        const PER_COLUMN: usize = 512;
        (footer.metadata().memory_size() + footer.fields.len() * PER_COLUMN) as u64
    }
}

impl Weighter<ColumnKey, Arc<[Chunk]>> for Bytes {
    fn weight(&self, _: &ColumnKey, chunks: &Arc<[Chunk]>) -> u64 {
        let before = std::iter::once(None).chain(chunks.iter().map(Some));
        chunks.iter().zip(before).map(|(chunk, before)| chunk.size(before) as u64).sum()
    }
}
