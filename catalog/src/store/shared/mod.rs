//! Order among the endpoints that share a catalog on PostgreSQL.
//!
//! Each endpoint has a row that it keeps renewing. Its `leases` and its `claims` on tables refer to that row. When the
//! row runs out, another endpoint deletes it: the leases go with it, and the claims pass to that endpoint. From then on
//! the database refuses every write in the old row's name, which is the fence. An endpoint that finds itself fenced off
//! stops all that it held leases for, and only then joins again.

mod claims;
mod leases;
mod readers;
mod registry;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::Instant;

pub use self::claims::{Claim, Claimed};
pub use self::leases::{Ask, Lease};
pub use self::readers::Reading;
pub use self::registry::Registry;
use super::database::{Database, sql};
use crate::scram::{Key, hmac};
use crate::{CatalogError, Result};

pub(super) const LONGEST_BEAT: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);
/// The database's clock, so that those of the endpoints need not agree.
const NOW: &str = "(extract(epoch FROM clock_timestamp()) * 1000000)::bigint";

/// This process's place among the endpoints. A handle that is cheap to clone.
#[derive(Clone)]
pub struct Membership(Arc<Member>);

struct Member {
    database: Database,
    home: Handle,
    lease: Duration,
    id: AtomicI64,
    readers: Mutex<readers::Readers>,
    on_redefinition: OnceLock<readers::Listener>,
    leases: Mutex<HashMap<i64, leases::Signals>>,
    /// Those that a value in this process stands for. Any other in its name has to be settled.
    claims: Mutex<HashSet<i64>>,
    unsettled: Notify,
}

impl Membership {
    pub(super) async fn join(database: Database, lease: Duration) -> Result<Self> {
        let member = Self(Arc::new(Member {
            database,
            home: Handle::current(),
            lease,
            id: AtomicI64::new(0),
            readers: Mutex::default(),
            on_redefinition: OnceLock::new(),
            leases: Mutex::default(),
            claims: Mutex::default(),
            unsettled: Notify::new(),
        }));
        member.enter().await?;
        tokio::spawn(keep_beating(Arc::downgrade(&member.0), LONGEST_BEAT.min(lease / 5)));
        Ok(member)
    }

    pub(super) fn id(&self) -> i64 {
        self.0.id.load(Ordering::Acquire)
    }

    pub(super) fn database(&self) -> &Database {
        &self.0.database
    }

    pub fn registry(&self) -> Registry {
        Registry(self.0.database.clone())
    }

    fn lease_micros(&self) -> i64 {
        self.0.lease.as_micros() as i64
    }

    async fn enter(&self) -> Result<()> {
        let (id, (_, busy_since)) = (rand::random::<i64>(), self.oldest_reader());
        let insert = format!("INSERT INTO endpoints SELECT $1, {NOW} + $2, tick, $3 FROM metastore");
        self.database().execute(sql!(insert, id, self.lease_micros(), busy_since)).await?;
        self.0.id.store(id, Ordering::Release);
        // The commits that it has missed may be forgotten by now.
        self.tell_of_redefinition(None);
        Ok(())
    }

    pub(super) async fn leave(&self) {
        let expire = sql!("UPDATE endpoints SET expires_at = 0 WHERE id = $1", self.id());
        let delete = "DELETE FROM endpoints WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM claims WHERE holder = $1)";
        // If that fails, the lease runs out.
        self.database().write(vec![expire, sql!(delete, self.0.id.swap(0, Ordering::AcqRel))]).await.ok();
    }

    async fn beat(&self, may_take_over: bool) -> Result<()> {
        let (horizon, busy_since) = self.oldest_reader();
        let renew = format!(
            "UPDATE endpoints SET expires_at = {NOW} + $2, horizon = greatest(horizon, $3), busy_since = $4 WHERE id = $1"
        );
        if self.database().execute(sql!(renew, self.id(), self.lease_micros(), horizon, busy_since)).await? == 0 {
            return if self.stop_holders() { self.enter().await } else { Ok(()) };
        }
        self.hear_requests().await?;
        if may_take_over {
            self.take_over_from_the_silent().await?;
        }
        self.forget_seen_commits().await
    }

    async fn take_over_from_the_silent(&self) -> Result<()> {
        let silent = format!("SELECT id FROM endpoints WHERE expires_at < {NOW} AND id <> $1");
        for (id,) in self.database().rows::<(i64,)>(sql!(silent, self.id())).await? {
            let takeover = vec![
                sql!("UPDATE claims SET holder = $2 WHERE holder = $1", id, self.id()),
                sql!(format!("DELETE FROM endpoints WHERE id = $1 AND expires_at < {NOW}"), id).required(),
            ];
            if self.database().write(takeover).await? {
                self.0.unsettled.notify_one();
            }
        }
        Ok(())
    }
}

async fn keep_beating(member: Weak<Member>, interval: Duration) {
    let mut calm_from = Instant::now();
    while let Some(member) = member.upgrade().map(Membership).filter(|member| member.id() != 0) {
        match member.beat(Instant::now() >= calm_from).await {
            Err(CatalogError::Closed) => return,
            // If the database was down, the others need time to be heard again too.
            Err(_) => calm_from = Instant::now() + member.0.lease,
            Ok(()) => {}
        }
        drop(member);
        tokio::time::sleep(interval).await;
    }
}

/// Waits between tries at something that another endpoint holds. The chance in it keeps two from falling into step.
async fn pause(tries: u32) {
    let longest = (Duration::from_millis(2) + Duration::from_micros(200) * tries).min(LONGEST_PAUSE);
    tokio::time::sleep(longest.mul_f32(rand::random())).await;
}

pub(super) fn key_for(secret: &Key, purpose: &str) -> Key {
    hmac(&hmac(secret, b"\0derived keys"), purpose.as_bytes())
}
