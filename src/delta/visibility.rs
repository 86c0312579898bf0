//! One order for Tarn's own commits, so that a reader sees all the tables of a commit or none of them.
//!
//! A transaction takes a [`ReadPoint`] when it starts. A table remembers its state before each recent commit. A reader
//! whose point precedes a commit gets that earlier state, however late it first opens the table.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::actions::{Entry, Version};
use super::snapshot::Snapshot;

#[derive(Default)]
pub struct Clock(Mutex<Ticks>);

#[derive(Default)]
struct Ticks {
    now: u64,
    /// How many open transactions started at each tick.
    readers: BTreeMap<u64, usize>,
}

impl Clock {
    pub fn read_point(self: &Arc<Self>) -> ReadPoint {
        let mut ticks = self.0.lock();
        let tick = ticks.now;
        *ticks.readers.entry(tick).or_default() += 1;
        ReadPoint { clock: Arc::clone(self), tick }
    }

    /// Every commit up to this tick is visible to every reader.
    pub fn horizon(&self) -> u64 {
        let ticks = self.0.lock();
        ticks.readers.keys().next().copied().unwrap_or(ticks.now)
    }

    pub fn hide(self: &Arc<Self>) -> Hidden {
        Hidden { clock: Arc::clone(self), visible_from: Arc::new(AtomicU64::new(u64::MAX)) }
    }
}

pub struct ReadPoint {
    clock: Arc<Clock>,
    tick: u64,
}

impl Drop for ReadPoint {
    fn drop(&mut self) {
        let mut ticks = self.clock.0.lock();
        match ticks.readers.get_mut(&self.tick) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(ticks.readers.remove(&self.tick)),
        }
    }
}

/// A commit under way. Dropping this shows it, in all its tables at once, to transactions that start afterwards.
pub struct Hidden {
    clock: Arc<Clock>,
    visible_from: Arc<AtomicU64>,
}

impl Drop for Hidden {
    fn drop(&mut self) {
        let mut ticks = self.clock.0.lock();
        ticks.now += 1;
        self.visible_from.store(ticks.now, Ordering::Release);
    }
}

/// One table's commits that some reader may not see yet, oldest first.
#[derive(Default)]
pub struct RecentCommits(Mutex<VecDeque<Recent>>);

struct Recent {
    visible_from: Arc<AtomicU64>,
    before: Arc<Snapshot>,
    /// Every writer that began earlier checks itself against this, and would otherwise read it from the store.
    published: Option<(Version, Arc<Entry>)>,
}

impl RecentCommits {
    pub fn record(&self, commit: &Hidden, before: Arc<Snapshot>) {
        self.forget(commit.clock.horizon());
        self.0.lock().push_back(Recent { visible_from: Arc::clone(&commit.visible_from), before, published: None });
    }

    /// Notes what the commit that was last recorded has written.
    pub fn publish(&self, version: Version, entry: Entry) {
        if let Some(last) = self.0.lock().back_mut() {
            last.published = Some((version, Arc::new(entry)));
        }
    }

    pub fn entry(&self, version: Version) -> Option<Arc<Entry>> {
        let commits = self.0.lock();
        let mut published = commits.iter().rev().filter_map(|commit| commit.published.as_ref());
        published.find(|(at, _)| *at == version).map(|(_, entry)| Arc::clone(entry))
    }

    /// For a log that another engine may have made anew.
    pub fn forget_entries(&self) {
        self.0.lock().iter_mut().for_each(|commit| commit.published = None);
    }

    /// The state to read in place of the latest, if the table has a commit that `reader` may not see.
    pub fn state_at(&self, reader: &ReadPoint) -> Option<Arc<Snapshot>> {
        let commits = self.0.lock();
        let unseen = commits.iter().find(|commit| commit.visible_from.load(Ordering::Acquire) > reader.tick);
        unseen.map(|commit| Arc::clone(&commit.before))
    }

    pub fn forget(&self, horizon: u64) {
        self.0.lock().retain(|commit| commit.visible_from.load(Ordering::Acquire) > horizon);
    }
}
