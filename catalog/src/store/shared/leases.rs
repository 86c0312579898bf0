//! Names that one endpoint holds at a time, for as long as it lives or until it lets go.

use tokio_util::sync::CancellationToken;

use super::{Membership, pause};
use crate::Result;
use crate::store::database::{Sql, sql};

/// What one endpoint may ask of the holder of a lease, who hears it within a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ask {
    Yield = 1,
    Stop = 2,
}

#[derive(Clone, Default)]
pub(super) struct Signals {
    awaited: CancellationToken,
    stop: CancellationToken,
}

pub struct Lease {
    member: Membership,
    id: i64,
    signals: Signals,
    is_stored: bool,
}

impl Membership {
    /// `None` if it is held.
    pub async fn try_lease(&self, name: &str) -> Result<Option<Lease>> {
        let mut lease =
            Lease { member: self.clone(), id: rand::random(), signals: Signals::default(), is_stored: true };
        self.0.leases.lock().insert(lease.id, lease.signals.clone());
        let insert = "INSERT INTO leases (name, id, holder) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        lease.is_stored = self.database().execute(sql!(insert, name, lease.id, self.id())).await? == 1;
        Ok(lease.is_stored.then_some(lease))
    }

    pub async fn wait_for(&self, name: &str, ask: Option<Ask>) -> Result<Lease> {
        let mut tries = 0;
        loop {
            if let Some(lease) = self.try_lease(name).await? {
                return Ok(lease);
            }
            if let Some(ask) = ask {
                self.ask(name, ask).await?;
            }
            tries += 1;
            pause(tries).await;
        }
    }

    /// Returns once no other endpoint holds the name.
    pub async fn wait_for_others(&self, name: &str) -> Result<()> {
        let (held, mut tries) = ("SELECT id FROM leases WHERE name = $1 AND holder <> $2", 0);
        while !self.database().rows::<(i64,)>(sql!(held, name, self.id())).await?.is_empty() {
            tries += 1;
            pause(tries).await;
        }
        Ok(())
    }

    pub async fn ask(&self, name: &str, ask: Ask) -> Result<()> {
        let update = "UPDATE leases SET asked = $2 WHERE name = $1 AND asked < $2";
        self.database().execute(sql!(update, name, ask as i64)).await.map(drop)
    }

    /// The rest of each held name that starts so.
    pub async fn held(&self, start: &str) -> Result<Vec<String>> {
        let names = sql!("SELECT substr(name, length($1) + 1) FROM leases WHERE starts_with(name, $1)", start);
        Ok(self.database().rows(names).await?.into_iter().map(|(rest,)| rest).collect())
    }

    /// Also deletes the leases whose release did not reach the database.
    pub(super) async fn hear_requests(&self) -> Result<()> {
        let own = sql!("SELECT id, asked FROM leases WHERE holder = $1", self.id());
        for (id, asked) in self.database().rows::<(i64, i64)>(own).await? {
            let signals = self.0.leases.lock().get(&id).cloned();
            match signals {
                Some(signals) if asked == Ask::Stop as i64 => signals.stop.cancel(),
                Some(signals) if asked == Ask::Yield as i64 => signals.awaited.cancel(),
                Some(_) => {}
                None => drop(self.database().execute(deletion(id)).await?),
            }
        }
        Ok(())
    }

    /// True once there are none left.
    pub(super) fn stop_holders(&self) -> bool {
        let leases = self.0.leases.lock();
        leases.values().for_each(|signals| signals.stop.cancel());
        leases.is_empty()
    }
}

fn deletion(id: i64) -> Sql {
    sql!("DELETE FROM leases WHERE id = $1", id)
}

impl Lease {
    /// Asks the database, since an endpoint that was frozen does not know yet.
    pub async fn is_held(&self) -> bool {
        let found = self.member.database().rows::<(i64,)>(sql!("SELECT id FROM leases WHERE id = $1", self.id)).await;
        found.map_or(!self.signals.stop.is_cancelled(), |rows| !rows.is_empty())
    }

    /// Cancelled when the lease is lost, or another endpoint asks for that. The endpoint can commit nothing until all
    /// its lost leases are dropped.
    pub fn stop(&self) -> &CancellationToken {
        &self.signals.stop
    }

    pub fn is_awaited(&self) -> bool {
        self.signals.awaited.is_cancelled()
    }

    /// As dropping it does, but the name is free by the time this returns.
    pub async fn release(mut self) {
        self.is_stored = self.member.database().execute(deletion(self.id)).await.is_err();
    }

    /// Gives up its transaction if the lease is lost.
    pub(in crate::store) fn fence(&self) -> Sql {
        sql!("UPDATE leases SET asked = asked WHERE id = $1", self.id).required()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.member.0.leases.lock().remove(&self.id);
        if self.is_stored {
            let (database, id) = (self.member.database().clone(), self.id);
            self.member.0.home.spawn(async move { database.execute(deletion(id)).await });
        }
    }
}
