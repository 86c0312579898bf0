//! Starting what is due: runs of jobs, refreshes, and the pipelines and tables that run all the time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tarn_catalog::{Change, Id, Object, Timestamp, Timing};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{Warehouse, cancelled_by, continuous, upkeep};
use crate::commands::jobs::quoted;
use crate::error::Result;
use crate::schedule;

/// The clock may be set, and a continuous update may end, without a word.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// Many commits to the catalog in a row cost one look at it.
const SHORTEST_SLEEP: Duration = Duration::from_millis(20);

pub(super) fn is_continuous(object: &Object) -> bool {
    object.schedule.as_ref().is_some_and(|it| !it.is_paused && matches!(it.timing, Timing::Continuous(_)))
}

impl Warehouse {
    /// Returns when `draining` is cancelled. What it has started goes on until the warehouse is closed.
    pub async fn follow_schedules(self: &Arc<Self>, upkeep_interval: Duration, draining: &CancellationToken) {
        self.unattended.spawn(upkeep::look_after_tables(Arc::clone(self), upkeep_interval, draining.clone()));
        draining.run_until_cancelled(self.start_what_is_due(draining)).await;
    }

    /// Resolves when no run, scheduled refresh or upkeep is under way.
    pub async fn idle(&self) {
        self.unattended.close();
        self.unattended.wait().await;
    }

    async fn start_what_is_due(self: &Arc<Self>, draining: &CancellationToken) {
        let (mut changes, mut scheduled) = (self.services.metastore.subscribe(), Vec::new());
        let mut refreshing: HashMap<Id, JoinHandle<()>> = HashMap::new();
        changes.mark_changed();
        loop {
            if changes.has_changed().unwrap_or(false) {
                let due =
                    |object: &Arc<Object>| Some((Arc::clone(object), schedule::next(object.schedule.as_deref()?)));
                scheduled = changes.borrow_and_update().objects().filter_map(due).collect();
            }
            refreshing.retain(|_, task| !task.is_finished());
            let mut pause = LONGEST_SLEEP;
            for (object, due) in &scheduled {
                let (warehouse, id) = (Arc::clone(self), object.id);
                match due.map(|due| u64::try_from(due.0 - Timestamp::now().0)) {
                    None if is_continuous(object) => {
                        refreshing.entry(id).or_insert_with(|| {
                            self.unattended.spawn(continuous::keep_running(warehouse, id, draining.clone()))
                        });
                    }
                    None => {}
                    Some(Ok(micros)) => pause = pause.min(Duration::from_micros(micros)),
                    Some(Err(_)) => {
                        // In a task of its own, so that a stop cannot come between its commit and its start.
                        let is_busy = refreshing.contains_key(&id);
                        match self
                            .unattended
                            .spawn(warehouse.fire(id, is_busy))
                            .await
                            .unwrap_or_else(|panic| Err(panic.into()))
                        {
                            Ok(started) => refreshing.extend(started.map(|task| (id, task))),
                            Err(error) => tracing::warn!(%error, name = object.name, "could not follow a schedule"),
                        }
                    }
                }
            }
            let began = tokio::time::Instant::now();
            sleep(SHORTEST_SLEEP.min(pause)).await;
            if tokio::time::timeout_at(began + pause, changes.changed()).await.is_ok() {
                changes.mark_changed();
            }
        }
    }

    /// The time is struck off in the catalog before anything starts, so none runs twice. Returns a refresh's task.
    async fn fire(self: Arc<Self>, id: Id, is_busy: bool) -> Result<Option<JoinHandle<()>>> {
        let writer = self.services.metastore.lock().await?;
        let (catalog, now) = (self.services.metastore.snapshot(), Timestamp::now());
        let object = Arc::clone(catalog.object(id)?);
        let Some(due) = object.schedule.as_deref().filter(|it| schedule::next(it).is_some_and(|due| due <= now)) else {
            return Ok(None);
        };
        writer.commit(&[Change::SetSchedule { id, schedule: Some(Box::new(schedule::fired(due, now))) }], None).await?;
        drop(writer);
        if object.as_job().is_some() {
            return self.start_scheduled(&object).await.map(|()| None);
        }
        if is_busy || (self.services.metastore.membership().is_some() && self.is_refreshing(id).await?) {
            return Ok(None);
        }
        let text = format!("REFRESH {} {}", object.object_type().keyword(), quoted(&catalog.full_name(&object)));
        let (mut session, closing) = (self.session_beside(&object, "schedule")?, self.closing.clone());
        Ok(Some(self.unattended.spawn(async move {
            if let Err(error) = cancelled_by(closing.cancelled(), session.canceller(), session.run_own(&text)).await {
                tracing::warn!(%error, name = object.name, "a scheduled refresh failed");
            }
        })))
    }
}
