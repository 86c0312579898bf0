//! All the tables that this process has opened, each with one log however it is named.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tarn_catalog::{Lease, Membership};
use tokio::sync::OwnedRwLockWriteGuard;

use super::kernel::Kernel;
use super::log::TableLog;
use super::visibility::Clock;
use crate::error::Result;
use crate::storage::cache::Cache;
use crate::storage::{Location, Store};

pub struct Lake {
    pub store: Store,
    pub cache: Arc<Cache>,
    /// Where other endpoints commit to the same tables.
    pub(super) membership: Option<Membership>,
    pub(super) clock: Arc<Clock>,
    pub(super) kernel: Kernel,
    pub(super) redefinitions: Arc<AtomicU64>,
    logs: Mutex<HashMap<Location, Arc<TableLog>>>,
}

/// The right to commit to a table ahead of every other statement that could conflict.
pub struct Turn {
    _everywhere: Option<Lease>,
    _here: OwnedRwLockWriteGuard<()>,
}

impl Lake {
    pub fn new(
        store: Store,
        cache: Arc<Cache>,
        runtime: tokio::runtime::Handle,
        membership: Option<Membership>,
    ) -> Arc<Self> {
        let kernel = Kernel::new(Arc::clone(&store), runtime);
        let (clock, redefinitions, logs) = Default::default();
        let lake = Arc::new(Self { store, cache, membership, clock, kernel, redefinitions, logs });
        if let Some(membership) = &lake.membership {
            let lake = Arc::downgrade(&lake);
            membership.on_redefinition(move |url| lake.upgrade().iter().for_each(|lake| lake.doubt_definitions(url)));
        }
        lake
    }

    /// Of one table, or of all.
    fn doubt_definitions(&self, url: Option<&str>) {
        let logs = self.logs.lock();
        match url.and_then(|url| Location::from_stored(url).ok()) {
            Some(location) => logs.get(&location).into_iter().for_each(|log| log.doubt_definition()),
            None => logs.values().for_each(|log| log.doubt_definition()),
        }
    }

    /// A count that stands still for as long as no table's known definition changes.
    pub fn redefinitions(&self) -> u64 {
        self.redefinitions.load(Ordering::Acquire)
    }

    pub fn clear_cache(&self) {
        self.cache.evict(|_| true);
    }

    pub fn log(&self, location: &Location) -> Arc<TableLog> {
        let open = || Arc::new(TableLog::new(location.clone(), self));
        Arc::clone(self.logs.lock().entry(location.clone()).or_insert_with(open))
    }

    /// Frees the cached state of a table, unless something is using it.
    pub fn release(&self, location: &Location) {
        let mut logs = self.logs.lock();
        if logs.get(location).is_some_and(|log| Arc::strong_count(log) == 1) {
            logs.remove(location);
        }
    }

    /// Waits in line for a table. A statement that lost a conflict takes its turn, so that it cannot lose again.
    pub async fn take_turn(&self, location: &Location) -> Result<Turn> {
        let here = Arc::clone(&self.log(location).turn).write_owned().await;
        let everywhere = match &self.membership {
            Some(membership) => Some(membership.wait_for(&turn_name(location), None).await?),
            None => None,
        };
        Ok(Turn { _everywhere: everywhere, _here: here })
    }
}

pub(super) fn turn_name(location: &Location) -> String {
    format!("turn/{}", location.url())
}
