//! Which commits a transaction sees: those up to the tick that its endpoint knew when it began.

use std::collections::BTreeMap;

use super::{Membership, NOW};
use crate::store::database::sql;
use crate::{CatalogError, Result, Timestamp};

/// Hears the location of a table whose definition has changed, or `None` if any may have.
pub(super) type Listener = Box<dyn Fn(Option<&str>) + Send + Sync>;

#[derive(Default)]
pub(super) struct Readers {
    tick: i64,
    begun: u64,
    /// Oldest first, each with its tick and its time.
    open: BTreeMap<u64, (i64, i64)>,
}

/// How far the catalog and the tables have come.
pub(in crate::store) struct Progress {
    pub version: u64,
    tick: i64,
    redefined: i64,
}

pub struct Reading {
    pub(super) member: Membership,
    /// The id that the endpoint had at the time.
    pub(super) endpoint: i64,
    pub(super) began: i64,
    number: u64,
    tick: i64,
}

impl Membership {
    pub fn begin(&self) -> Reading {
        let mut readers = self.0.readers.lock();
        readers.begun += 1;
        let (number, tick) = (readers.begun, readers.tick);
        let began = Timestamp::now().0;
        readers.open.insert(number, (tick, began));
        Reading { member: self.clone(), endpoint: self.id(), began, number, tick }
    }

    /// Only the first call counts.
    pub fn on_redefinition(&self, listener: impl Fn(Option<&str>) + Send + Sync + 'static) {
        self.0.on_redefinition.get_or_init(|| Box::new(listener));
    }

    pub(super) fn tell_of_redefinition(&self, location: Option<&str>) {
        self.0.on_redefinition.get().inspect(|listener| listener(location));
    }

    /// Fails while the endpoint is fenced off, or could be at any moment.
    pub(in crate::store) async fn progress(&self) -> Result<Progress> {
        let query =
            format!("SELECT version, tick, redefined FROM metastore, endpoints WHERE id = $1 AND expires_at >= {NOW}");
        let found = self.database().rows(sql!(query, self.id())).await?.pop();
        let (version, tick, redefined): (i64, _, _) = found.ok_or(CatalogError::LeaseLost)?;
        Ok(Progress { version: version.cast_unsigned(), tick, redefined })
    }

    pub(in crate::store) async fn advance(&self, progress: &Progress) -> Result<()> {
        let known = self.0.readers.lock().tick;
        if progress.redefined > known {
            let tables = sql!("SELECT DISTINCT location FROM commits WHERE tick > $1 AND redefines = 1", known);
            for (location,) in self.database().rows::<(String,)>(tables).await? {
                self.tell_of_redefinition(Some(&location));
            }
        }
        self.0.readers.lock().tick = progress.tick;
        Ok(())
    }

    /// The tick and the time of the oldest transaction that is open here, or that could begin.
    pub(super) fn oldest_reader(&self) -> (i64, i64) {
        let readers = self.0.readers.lock();
        readers.open.values().next().copied().unwrap_or_else(|| (readers.tick, Timestamp::now().0))
    }

    /// No transaction that is open on any endpoint, or still to be settled, began before this.
    pub async fn busy_since(&self) -> Result<Timestamp> {
        let since = "SELECT least($2, (SELECT min(busy_since) FROM endpoints WHERE id <> $1),
            (SELECT min(began) FROM claims WHERE intent IS NOT NULL))";
        let found = self.database().rows(sql!(since, self.id(), self.oldest_reader().1)).await?.pop();
        Ok(found.map(|(since,)| Timestamp(since)).ok_or(sqlx::Error::RowNotFound)?)
    }

    pub(super) async fn forget_seen_commits(&self) -> Result<()> {
        let seen = "DELETE FROM commits WHERE ctid IN
            (SELECT ctid FROM commits WHERE tick <= (SELECT min(horizon) FROM endpoints) FOR UPDATE SKIP LOCKED)";
        self.database().execute(sql!(seen)).await.map(drop)
    }
}

impl Reading {
    /// For a commit of its own, of files that were written while this one was open.
    pub fn sibling(&self) -> Self {
        let mut sibling = self.member.begin();
        (sibling.endpoint, sibling.began) = (self.endpoint, self.began);
        sibling
    }

    /// The version of a table before the first commit that this reader may not see, if there is one. Ask after reading
    /// the table's log: a commit is announced before it is published.
    pub async fn last_visible(&self, location: &str) -> Result<Option<i64>> {
        let hidden =
            "SELECT (SELECT min(version_before) FROM commits WHERE location = $1 AND (tick IS NULL OR tick > $2))
            FROM endpoints WHERE id = $3 AND horizon <= $2";
        let found = self.member.database().rows(sql!(hidden, location, self.tick, self.endpoint)).await?.pop();
        found.map(|(version,)| version).ok_or(CatalogError::LeaseLost)
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.member.0.readers.lock().open.remove(&self.number);
    }
}
