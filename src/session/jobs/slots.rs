//! The runs that are under way. Among endpoints, each also has a lease.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tarn_catalog::{Ask, Id, Lease, Membership, Object, Records, Timestamp};
use tokio_util::sync::CancellationToken;

use crate::error::Result;
use crate::session::Warehouse;
use crate::{bail, err};

const LOOK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(in crate::session) struct Runs {
    live: Mutex<BTreeMap<(Id, i64), CancellationToken>>,
    last_id: AtomicI64,
}

/// A run's place among those that are under way.
pub(super) struct Slot {
    pub warehouse: Arc<Warehouse>,
    pub stop: CancellationToken,
    key: (Id, i64),
    lease: Option<Lease>,
}

impl Slot {
    /// Resolves when the run may no longer go on here.
    pub async fn revoked(&self) {
        match &self.lease {
            Some(lease) => lease.stop().cancelled().await,
            None => std::future::pending().await,
        }
    }

    /// `None` once the lease is lost: the run counts as failed then, and a repair may be writing its record.
    pub async fn records(&self) -> Option<&Records> {
        match &self.lease {
            Some(lease) if !lease.is_held().await => None,
            _ => Some(&self.warehouse.services.records),
        }
    }

    pub async fn release(mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release().await;
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.warehouse.runs.live.lock().remove(&self.key);
    }
}

impl Runs {
    /// Ids are times, so that none is used again after a restart, and JSON's numbers hold them.
    pub(super) fn new_id(&self) -> i64 {
        let now = Timestamp::now().0;
        self.last_id.fetch_max(now, Ordering::Relaxed);
        self.last_id.fetch_add(1, Ordering::Relaxed)
    }
}

fn runs_of(job: Id) -> String {
    format!("run/{job}/")
}

async fn leased_runs(membership: &Membership, job: Id) -> Result<Vec<i64>> {
    Ok(membership.held(&runs_of(job)).await?.iter().filter_map(|run| run.parse().ok()).collect())
}

fn check_room(job: &Object, run: i64, live: &[i64]) -> Result<()> {
    let most = job.as_job().map_or(0, |job| job.most_runs);
    if live.contains(&run) {
        bail!(ObjectInUse, "run {run} of job {} is still running", job.name);
    }
    if live.len() >= most as usize {
        return Err(err!(ObjectInUse, "job {} already has {most} run(s) under way", job.name)
            .hint("Wait, cancel one, or raise its MAX CONCURRENT RUNS."));
    }
    Ok(())
}

fn runs_here(live: &BTreeMap<(Id, i64), CancellationToken>, job: Id) -> Vec<i64> {
    live.range((job, i64::MIN)..=(job, i64::MAX)).map(|((_, run), _)| *run).collect()
}

impl Warehouse {
    pub(super) async fn take_slot(self: &Arc<Self>, job: &Object, run: i64) -> Result<Slot> {
        let mut lease = None;
        if let Some(membership) = self.services.metastore.membership() {
            let _counting = membership.wait_for(&format!("job/{}", job.id), None).await?;
            check_room(job, run, &leased_runs(membership, job.id).await?)?;
            lease = Some(membership.wait_for(&format!("{}{run}", runs_of(job.id)), None).await?);
        }
        let (mut live, stop, key) = (self.runs.live.lock(), self.closing.child_token(), (job.id, run));
        check_room(job, run, &runs_here(&live, job.id))?;
        live.insert(key, stop.clone());
        Ok(Slot { warehouse: Arc::clone(self), stop, key, lease })
    }

    async fn live_runs(&self, job: Id) -> Result<Vec<i64>> {
        match self.services.metastore.membership() {
            Some(membership) => leased_runs(membership, job).await,
            None => Ok(runs_here(&self.runs.live.lock(), job)),
        }
    }

    /// Returns the runs that it has stopped, once they have ended.
    pub(super) async fn stop_runs(&self, job: Id, only: Option<i64>) -> Result<Vec<i64>> {
        let mut meant = self.live_runs(job).await?;
        meant.retain(|run| only.is_none_or(|only| only == *run));
        meant.sort_unstable();
        for run in &meant {
            self.runs.live.lock().get(&(job, *run)).inspect(|stop| stop.cancel());
            if let Some(membership) = self.services.metastore.membership() {
                membership.ask(&format!("{}{run}", runs_of(job)), Ask::Stop).await?;
            }
        }
        while self.live_runs(job).await?.iter().any(|run| meant.contains(run)) {
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
        Ok(meant)
    }
}
