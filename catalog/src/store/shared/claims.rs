//! A commit's hold on its tables, against the commits of other endpoints.
//!
//! Releasing a claim gives its tables the next tick, which shows them to readers all at once. A claim that is dropped
//! instead, or whose endpoint dies, stays in force until [`Membership::unsettled`] hands it to someone who settles it.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{LONGEST_BEAT, Membership, Reading, pause};
use crate::store::database::{Sql, sql};
use crate::{CatalogError, Result};

pub struct Claim {
    member: Membership,
    id: i64,
    holder: i64,
    attempt: i64,
    is_released: AtomicBool,
}

/// What a commit is about to do to one table.
pub struct Claimed {
    pub location: String,
    /// What readers get until the release. `None` for a new table.
    pub version_before: Option<i64>,
    pub redefines: bool,
}

impl Reading {
    /// Waits until all the tables are free. `locations` are in order. It fails if the endpoint has been fenced off since
    /// the transaction began, since VACUUM may then have taken the transaction's files.
    pub async fn claim(&self, locations: &[&str]) -> Result<Claim> {
        let (claim, mut tries) = (self.member.claim_of(rand::random(), self.endpoint), 0);
        loop {
            let lock = "INSERT INTO commits (claim, location) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            let locks = locations.iter().map(|location| sql!(lock, claim.id, *location).required());
            // Whatever depends on it comes later in the database's log, and is synced.
            let start = [
                sql!("SET LOCAL synchronous_commit = off"),
                sql!("INSERT INTO claims (id, holder, began) VALUES ($1, $2, $3)", claim.id, claim.holder, self.began),
            ];
            if self.member.database().write(start.into_iter().chain(locks).collect()).await? {
                return Ok(claim);
            }
            tries += 1;
            pause(tries).await;
        }
    }
}

impl Membership {
    fn claim_of(&self, id: i64, holder: i64) -> Claim {
        self.0.claims.lock().insert(id);
        Claim { member: self.clone(), id, holder, attempt: 0, is_released: false.into() }
    }

    /// Waits for a claim that nobody is seeing to, and gives it with its intent.
    pub async fn unsettled(&self) -> Result<(Claim, Option<String>)> {
        loop {
            let own = self
                .database()
                .rows::<(i64,)>(sql!("SELECT id FROM claims WHERE holder = $1 ORDER BY attempt", self.id()))
                .await?;
            let left = own.into_iter().find(|(id,)| !self.0.claims.lock().contains(id));
            let Some(mut claim) = left.map(|(id,)| self.claim_of(id, self.id())) else {
                tokio::time::timeout(LONGEST_BEAT * 2, self.0.unsettled.notified()).await.ok();
                continue;
            };
            // A release that is still on its way has either landed by now, or will fail.
            let take =
                "UPDATE claims SET attempt = attempt + 1 WHERE id = $1 AND holder = $2 RETURNING attempt, intent";
            if let Some((attempt, intent)) = self.database().rows(sql!(take, claim.id, claim.holder)).await?.pop() {
                claim.attempt = attempt;
                return Ok((claim, intent));
            }
        }
    }
}

const IS_OURS: &str = "id = $1 AND holder = $2 AND attempt = $3";

impl Claim {
    /// Comes before anything is published. `intent` is all that another endpoint needs to settle the commit.
    pub async fn announce(&self, tables: Vec<Claimed>, intent: String) -> Result<()> {
        let record = format!("UPDATE claims SET intent = $4 WHERE {IS_OURS}");
        let mut statements = vec![sql!(record, self.id, self.holder, self.attempt, intent).required()];
        let describe = "UPDATE commits SET version_before = $3, redefines = $4 WHERE claim = $1 AND location = $2";
        for Claimed { location, version_before, redefines } in tables {
            statements.push(sql!(describe, self.id, location, version_before, i64::from(redefines)));
        }
        self.write(statements).await
    }

    /// Fails if the claim has passed to another endpoint.
    pub async fn confirm(&self) -> Result<()> {
        let touch = format!("UPDATE claims SET attempt = attempt WHERE {IS_OURS}");
        self.write(vec![sql!(touch, self.id, self.holder, self.attempt).required()]).await
    }

    pub async fn release(&self) -> Result<()> {
        self.write(self.releasing()).await.map(|()| self.was_released())
    }

    pub(in crate::store) fn releasing(&self) -> Vec<Sql> {
        let count = "UPDATE metastore SET tick = tick + 1, redefined = CASE
            WHEN EXISTS (SELECT 1 FROM commits WHERE claim = $1 AND redefines = 1) THEN tick + 1 ELSE redefined END";
        vec![
            sql!(format!("DELETE FROM claims WHERE {IS_OURS}"), self.id, self.holder, self.attempt).required(),
            sql!(count, self.id),
            sql!("UPDATE commits SET tick = (SELECT tick FROM metastore) WHERE claim = $1", self.id),
        ]
    }

    pub(in crate::store) fn was_released(&self) {
        self.is_released.store(true, Ordering::Release);
    }

    async fn write(&self, statements: Vec<Sql>) -> Result<()> {
        self.member.database().write(statements).await?.then_some(()).ok_or(CatalogError::LeaseLost)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.member.0.claims.lock().remove(&self.id);
        if !*self.is_released.get_mut() {
            self.member.0.unsettled.notify_one();
        }
    }
}
