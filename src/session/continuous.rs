//! A pipeline or a table that runs all the time: one long update, in which each table takes batches at its own pace.
//!
//! The update ends between two batches when its definition changes or a REFRESH waits for it, and another begins.

use std::sync::Arc;
use std::time::Duration;

use tarn_catalog::{Id, Namespace, Object, Timing};
use tarn_sql::ast::DatasetKind;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::execute::Run;
use super::holding::{Alone, stand_by};
use super::scheduler::is_continuous;
use super::{Session, Warehouse, cancelled_by, upkeep};
use crate::commands::datasets::{self, Job, UpdateLog};
use crate::commands::pipelines::{Step, Update};
use crate::delta::properties::TRIGGER_INTERVAL;
use crate::error::{Error, Result};
use crate::load::metrics::METRICS;
use crate::plan::setting;
use crate::storage::Location;

const STREAM_INTERVAL: Duration = Duration::from_millis(250);
const VIEW_INTERVAL: Duration = Duration::from_secs(10);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);
const LONGEST_INTERVAL: Duration = Duration::from_hours(24 * 366);
const COMPACTION_INTERVAL: Duration = Duration::from_secs(1);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A table that could not even be defined is tried again by a new update.
const RETRY_DEFINITION: Duration = Duration::from_secs(15);

struct Continuous<'a> {
    session: &'a Session,
    subject: &'a Object,
    alone: &'a Alone,
    /// No more batches start.
    ending: CancellationToken,
    /// Those that are running are cancelled.
    stop: CancellationToken,
}

pub(super) async fn keep_running(warehouse: Arc<Warehouse>, id: Id, draining: CancellationToken) {
    let (mut backoff, catalog) = (FIRST_BACKOFF, || warehouse.services.metastore.snapshot());
    while let Some(subject) =
        catalog().object(id).ok().filter(|it| is_continuous(it) && !draining.is_cancelled()).cloned()
    {
        let Err(error) = Box::pin(update(&warehouse, &subject, &draining)).await else {
            backoff = FIRST_BACKOFF;
            continue;
        };
        tracing::warn!(%error, name = subject.name, "a continuous update failed, and will be tried again");
        METRICS.stream_failures.inc();
        let mut changes = warehouse.services.metastore.subscribe();
        let changed =
            async { drop(changes.wait_for(|now| !now.object(id).is_ok_and(|now| is_same(now, &subject))).await) };
        draining.run_until_cancelled(tokio::time::timeout(backoff, changed)).await;
        backoff = (backoff * 2).min(LONGEST_BACKOFF);
    }
}

fn is_same(now: &Object, then: &Object) -> bool {
    (now.parent, &now.name, now.owner, &now.schedule) == (then.parent, &then.name, then.owner, &then.schedule)
        && (now.as_pipeline(), now.derivation().map(|it| &it.origin))
            == (then.as_pipeline(), then.derivation().map(|it| &it.origin))
}

async fn update(warehouse: &Arc<Warehouse>, subject: &Arc<Object>, draining: &CancellationToken) -> Result<()> {
    let mut session = warehouse.session_beside(subject, "continuous")?;
    session.set(setting::STATEMENT_TIMEOUT, "0")?;
    let run = session.quiet_run();
    let waiting = warehouse.hold_when_free(subject.id, session.canceller());
    let Some(alone) = draining.run_until_cancelled(waiting).await.transpose()? else { return Ok(()) };
    let (ending, stop) = (draining.child_token(), warehouse.closing.child_token());
    let continuous = Continuous { session: &session, subject, alone: &alone, ending, stop };
    if !continuous.is_current() {
        return Ok(());
    }
    let catalog = warehouse.services.metastore.snapshot();
    let log = UpdateLog::new(subject.id, &catalog.full_name(subject), subject.as_pipeline().is_some());
    log.start(&catalog.principal(subject.owner)?.name, false).into_iter().for_each(|event| session.log(event, false));
    let outcome = Box::pin(continuous.carry_out(&log, &run)).await;
    session.log(log.end(outcome.as_ref().err()), false);
    warehouse.share_records().await;
    if alone.is_awaited_elsewhere() {
        drop(alone);
        stand_by().await;
    }
    outcome
}

impl Continuous<'_> {
    fn is_current(&self) -> bool {
        let catalog = self.session.warehouse.services.metastore.snapshot();
        catalog.object(self.subject.id).is_ok_and(|now| is_same(now, self.subject))
    }

    fn goes_on(&self) -> bool {
        if !self.is_current() || self.alone.is_awaited() || self.stop.is_cancelled() {
            self.ending.cancel();
        }
        !self.ending.is_cancelled()
    }

    async fn steps(&self, log: &UpdateLog, run: &Run) -> Result<Vec<Step>> {
        let (frame, subject) = (self.session.bare_frame()?, Arc::new(self.subject.clone()));
        if subject.as_pipeline().is_none() {
            let job = Job::alone(datasets::stored(&frame, &subject)?, subject.owner, log.clone());
            return Ok(vec![Step { job, after: Vec::new(), failure: None }]);
        }
        let Update { steps, events, .. } = self.session.rehearse(frame, subject, log.clone(), false, None, run).await?;
        events.into_iter().for_each(|event| self.session.log(event, false));
        Ok(steps)
    }

    async fn carry_out(&self, log: &UpdateLog, run: &Run) -> Result<()> {
        let steps = self.steps(log, run).await?;
        let defined: Vec<_> = steps.iter().map(|_| CancellationToken::new()).collect();
        let all = futures::future::join_all((0..steps.len()).map(|index| self.follow(&steps[index], index, &defined)));
        let watch = async {
            while self.goes_on() {
                tokio::select! {
                    () = sleep(SHORTEST_INTERVAL) => {}
                    _ = run.interrupt.fired() => self.stop.cancel(),
                }
            }
        };
        tokio::join!(all, watch);
        if self.stop.is_cancelled() { Err(Error::cancelled()) } else { Ok(()) }
    }

    /// A step starts once those that it reads have had their first batch.
    async fn follow(&self, step: &Step, index: usize, defined: &[CancellationToken]) {
        let Step { job, after, failure } = step;
        for input in after {
            self.ending.run_until_cancelled(defined[*input].cancelled()).await;
        }
        if let Some(error) = failure {
            self.session.log(job.log.failed(&job.dataset, error), false);
            METRICS.stream_failures.inc();
            self.ending.run_until_cancelled(sleep(RETRY_DEFINITION)).await;
            self.ending.cancel();
        } else if job.dataset.kind == DatasetKind::View {
            defined[index].cancel();
        } else {
            tokio::join!(self.take_batches(job, &defined[index]), self.keep_compact(job));
        }
    }

    async fn take_batches(&self, job: &Job, defined: &CancellationToken) {
        let (mut job, mut backoff) = (Job { is_continuous: true, ..job.clone() }, FIRST_BACKOFF);
        while self.goes_on() {
            let began = Instant::now();
            let batch = async {
                let session = self.session.session_for(&job, false)?;
                cancelled_by(self.stop.cancelled(), session.canceller(), Box::pin(session.run_job())).await
            };
            let next = match batch.await {
                Ok(()) => {
                    defined.cancel();
                    (job.redeclares, backoff) = (false, FIRST_BACKOFF);
                    began + self.interval(&job)
                }
                Err(_) if self.stop.is_cancelled() => return,
                Err(error) => {
                    self.session.log(job.log.failed(&job.dataset, &error), false);
                    METRICS.stream_failures.inc();
                    let doubled = (backoff * 2).min(LONGEST_BACKOFF);
                    Instant::now() + std::mem::replace(&mut backoff, doubled)
                }
            };
            self.ending.run_until_cancelled(sleep_until(next)).await;
        }
    }

    async fn keep_compact(&self, job: &Job) {
        let (mut pause, warehouse) = (COMPACTION_INTERVAL, &self.session.warehouse);
        while self.ending.run_until_cancelled(sleep(pause)).await.is_some() {
            let Some(table) = self.table(job) else { continue };
            pause = match upkeep::compact(warehouse, &table, &self.ending).await {
                Ok(()) => COMPACTION_INTERVAL,
                Err(error) => {
                    tracing::debug!(%error, name = table.name, "compaction gave way");
                    (pause * 2).min(LONGEST_BACKOFF)
                }
            };
        }
    }

    fn table(&self, job: &Job) -> Option<Arc<Object>> {
        let catalog = self.session.warehouse.services.metastore.snapshot();
        let table = catalog.find(Namespace::Relation, job.dataset.name.parts())?;
        table.derivation().is_some_and(|it| it.origin == job.dataset.origin).then(|| Arc::clone(table))
    }

    fn interval(&self, job: &Job) -> Duration {
        let location = self.table(job).and_then(|table| Location::from_stored(table.location()?).ok());
        let definition = location.and_then(|it| self.session.warehouse.services.lake.log(&it).known_definition());
        let own = definition.as_ref().and_then(|definition| definition.properties().get(TRIGGER_INTERVAL));
        let text = own.or_else(|| Some(self.subject.as_pipeline()?.parameters.get(TRIGGER_INTERVAL)?));
        let scheduled = self
            .subject
            .schedule
            .as_ref()
            .and_then(|it| if let Timing::Continuous(pause) = it.timing { pause } else { None });
        let usual = if job.dataset.kind == DatasetKind::StreamingTable { STREAM_INTERVAL } else { VIEW_INTERVAL };
        let given = text.and_then(|text| tarn_sql::parse_duration(text).ok()).or(scheduled);
        given.unwrap_or(usual).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)
    }
}
