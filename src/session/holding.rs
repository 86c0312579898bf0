//! One holder at a time for the refresh of a table or a pipeline: in this process, and among endpoints by a lease.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tarn_catalog::{Ask, Id, Lease, Membership};
use tokio::sync::OwnedMutexGuard;
use tokio_util::task::AbortOnDropHandle;

use super::{Canceller, Warehouse};
use crate::error::Result;

/// How often an endpoint looks whether the one that runs a continuous pipeline has let go.
const STANDBY_INTERVAL: Duration = Duration::from_secs(1);
/// A cancel reaches only the statement that is running at that moment.
const CANCEL_INTERVAL: Duration = Duration::from_millis(100);

/// A lock for each table and pipeline that is being refreshed, with the canceller of the session that holds it.
#[derive(Default)]
pub(super) struct Refreshes(Mutex<HashMap<Id, (Weak<Lock>, Canceller)>>);

type Lock = tokio::sync::Mutex<()>;

pub(super) struct Alone {
    /// With the task that cancels its holder when it is lost.
    lease: Option<(Lease, AbortOnDropHandle<()>)>,
    here: OwnedMutexGuard<()>,
}

impl Alone {
    /// Whether another refresh is waiting for its turn.
    pub fn is_awaited(&self) -> bool {
        Arc::strong_count(OwnedMutexGuard::mutex(&self.here)) > 1 || self.is_awaited_elsewhere()
    }

    pub fn is_awaited_elsewhere(&self) -> bool {
        self.lease.as_ref().is_some_and(|(lease, _)| lease.is_awaited())
    }
}

fn lease_name(id: Id) -> String {
    format!("refresh/{id}/")
}

impl Warehouse {
    fn membership(&self) -> Option<&Membership> {
        self.services.metastore.membership()
    }

    /// A continuous update gives way to it.
    pub(super) async fn hold_refresh(&self, id: Id, canceller: Canceller) -> Result<Alone> {
        let here = self.lock_here(id).await;
        let lease = match self.membership() {
            Some(membership) => Some(membership.wait_for(&lease_name(id), Some(Ask::Yield)).await?),
            None => None,
        };
        self.held(id, here, lease, canceller).await
    }

    /// For a continuous update, which asks nobody on another endpoint to give way.
    pub(super) async fn hold_when_free(&self, id: Id, canceller: Canceller) -> Result<Alone> {
        loop {
            let here = self.lock_here(id).await;
            let Some(membership) = self.membership() else { return self.held(id, here, None, canceller).await };
            if let Some(lease) = membership.try_lease(&lease_name(id)).await? {
                return self.held(id, here, Some(lease), canceller).await;
            }
            drop(here);
            stand_by().await;
        }
    }

    async fn lock_here(&self, id: Id) -> OwnedMutexGuard<()> {
        let lock = {
            let mut locks = self.refreshes.0.lock();
            locks.retain(|_, (lock, _)| lock.strong_count() > 0);
            let (known, _) = locks.entry(id).or_default();
            let lock = known.upgrade().unwrap_or_default();
            *known = Arc::downgrade(&lock);
            lock
        };
        lock.lock_owned().await
    }

    async fn held(&self, id: Id, here: OwnedMutexGuard<()>, lease: Option<Lease>, holder: Canceller) -> Result<Alone> {
        self.refreshes.0.lock().entry(id).and_modify(|(_, known)| *known = holder.clone());
        let watched = |lease: Lease| {
            let stop = lease.stop().clone();
            let watch = tokio::spawn(async move {
                stop.cancelled().await;
                loop {
                    holder.cancel();
                    tokio::time::sleep(CANCEL_INTERVAL).await;
                }
            });
            (lease, AbortOnDropHandle::new(watch))
        };
        let alone = Alone { lease: lease.map(watched), here };
        // What the last holder has committed.
        self.refresh().await.map(|()| alone)
    }

    fn refresh_here(&self, id: Id) -> Option<Canceller> {
        self.refreshes.0.lock().get(&id).filter(|(lock, _)| lock.strong_count() > 0).map(|(_, holder)| holder.clone())
    }

    pub async fn is_refreshing(&self, id: Id) -> Result<bool> {
        Ok(match self.membership() {
            _ if self.refresh_here(id).is_some() => true,
            Some(membership) => !membership.held(&lease_name(id)).await?.is_empty(),
            None => false,
        })
    }

    /// Cancels the running refresh of a table or a pipeline, if there is one.
    pub async fn stop_refresh(&self, id: Id) -> Result<()> {
        self.refresh_here(id).inspect(|running| running.cancel());
        match self.membership() {
            Some(membership) => Ok(membership.ask(&lease_name(id), Ask::Stop).await?),
            None => Ok(()),
        }
    }
}

pub(super) async fn stand_by() {
    tokio::time::sleep(STANDBY_INTERVAL).await;
}
