//! Running a pipeline's update.
//!
//! Each table is refreshed by a REFRESH statement in a session of its own, which acts as the pipeline's owner. So it is
//! queued, retried, committed and recorded like any other statement.

use std::collections::HashMap;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tarn_catalog::{FullName, Id, Object};
use tarn_sql::ast::DatasetKind;
use tokio::sync::mpsc;

use super::execute::{Request, Run};
use super::holding::Alone;
use super::transaction::State;
use super::{Notice, Session};
use crate::commands::Staged;
use crate::commands::commit::overtaken;
use crate::commands::datasets::{Event, Job, UpdateLog, without_details};
use crate::commands::jobs::quoted;
use crate::commands::pipelines::{self, Step, Subject, Update};
use crate::delta::properties::RESET_ALLOWED;
use crate::error::{Error, Result};
use crate::plan::{Frame, Parameters, Settings};
use crate::{bail, err};

/// The queue admits as many of them as there is room for.
const MOST_SIDE_BY_SIDE: usize = 4;

pub(super) enum Refreshed {
    /// The statement was a pipeline's update, and has run.
    Done,
    /// It is still to run, for as long as this is held.
    Ready(Option<Alone>),
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Waiting,
    Running,
    Done,
    Failed,
}

impl Session {
    pub(super) async fn begin_refresh(&mut self, request: &Request, run: &Run) -> Result<Refreshed> {
        let subject = pipelines::subject(&self.plain_frame(request, run)?, request.statement())?;
        let (pipeline, only) = match subject {
            None => return Ok(Refreshed::Ready(None)),
            Some(Subject::Table(id)) => {
                return Ok(Refreshed::Ready(Some(self.wait_to_refresh(id, run).await?)));
            }
            Some(Subject::Pipeline(pipeline, only)) => (pipeline.id, only),
        };
        self.commit_before("a pipeline", run).await?;
        let _alone = self.wait_to_refresh(pipeline, run).await?;
        let frame = self.plain_frame(request, run)?;
        let pipeline = Arc::clone(frame.env.catalog.object(pipeline)?);
        let (name, is_told) = (frame.env.catalog.full_name(&pipeline), frame.access().require_owner(&pipeline).is_ok());
        let full = matches!(request.statement(), tarn_sql::Statement::Refresh(refresh) if refresh.full);
        let only = only.map(|table| frame.env.catalog.full_name(&table));

        let log = UpdateLog::new(pipeline.id, &name, true).known_as(run.trace.id);
        log.start(&frame.env.user.name, full).into_iter().for_each(|event| self.log(event, is_told));
        let outcome = async {
            let update = self.rehearse(frame, pipeline, log.clone(), full, only.clone(), run).await?;
            self.carry_out(update, only, is_told, run).await
        };
        let outcome = outcome.await;
        self.log(log.end(outcome.as_ref().err()), is_told);
        self.warehouse.share_records().await;
        outcome.map(|()| Refreshed::Done).map_err(|error| if is_told { error } else { without_details(error, &name) })
    }

    async fn wait_to_refresh(&self, id: Id, run: &Run) -> Result<Alone> {
        tokio::select! {
            alone = self.warehouse.hold_refresh(id, self.canceller()) => alone,
            reason = run.interrupt.fired() => Err(reason),
        }
    }

    /// Readies the session for `what`, which commits on its own and must see all that came before it.
    pub(super) async fn commit_before(&mut self, what: &str, run: &Run) -> Result<()> {
        if !self.open().is_explicit {
            return self.commit(&[], &run.interrupt).await;
        }
        if !self.state.staged.changes.is_empty() || !self.tables_so_far().written_tables().is_empty() {
            let error = err!(
                ActiveSqlTransaction,
                "{what} commits on its own, so it cannot run after this transaction's writes"
            );
            return Err(error.hint("COMMIT first."));
        }
        Ok(())
    }

    pub(super) fn plain_frame(&self, request: &Request, run: &Run) -> Result<Frame> {
        self.frame(request, self.tables_so_far(), Parameters::Bound(Vec::new()), run)
    }

    pub(super) fn log(&self, event: Event, is_told: bool) {
        if let Some(message) = event.progress().filter(|_| is_told) {
            self.notify(Notice::Info(message.to_owned()));
        }
        event.write(&self.warehouse.services.records);
    }

    pub(super) async fn rehearse(
        &self,
        frame: Frame,
        pipeline: Arc<Object>,
        log: UpdateLog,
        full: bool,
        only: Option<FullName>,
        run: &Run,
    ) -> Result<Update> {
        let work = async move {
            let is_full = |name: &FullName| full && only.as_ref().is_none_or(|only| only == name);
            let update = Update::rehearse(&frame, &pipeline, log, is_full).await?;
            if let Some(only) = &only {
                if !update.steps.iter().any(|step| step.job.dataset.name == *only) {
                    bail!(ObjectNotInPrerequisiteState, "{only} is no longer in its pipeline's files");
                }
                if update.spared.contains(only) {
                    bail!(
                        ObjectNotInPrerequisiteState,
                        "{only} cannot start afresh: its property {RESET_ALLOWED} is false"
                    );
                }
            }
            Ok(update)
        };
        self.on_query_runtime(run, work).await
    }

    /// Runs every step whose inputs have run. The error is that of the first step that failed.
    async fn carry_out(&self, update: Update, only: Option<FullName>, is_told: bool, run: &Run) -> Result<()> {
        let Update { steps, events, resets, spared } = update;
        events.into_iter().for_each(|event| self.log(event, is_told));
        for name in spared.iter().filter(|_| is_told) {
            self.notify(Notice::Info(format!("{name} keeps its rows, since its property {RESET_ALLOWED} is false")));
        }
        if !resets.is_empty() {
            self.warehouse.services.metastore.lock().await?.commit(&resets, None).await.map_err(overtaken)?;
        }
        let is_left_out = |step: &Step| only.as_ref().is_some_and(|only| *only != step.job.dataset.name);
        let first = |step| if is_left_out(step) { Progress::Done } else { Progress::Waiting };
        let mut progress: Vec<_> = steps.iter().map(first).collect();
        let (mut running, mut cancellers, mut failures) = (FuturesUnordered::new(), Vec::new(), Vec::new());
        loop {
            for (index, Step { job, after, failure }) in steps.iter().enumerate() {
                let inputs = || after.iter().map(|input| progress[*input]);
                progress[index] = match failure {
                    _ if progress[index] != Progress::Waiting => continue,
                    _ if inputs().any(|input| input == Progress::Failed) => {
                        self.log(job.log.skipped(&job.dataset), is_told);
                        Progress::Failed
                    }
                    _ if inputs().any(|input| input != Progress::Done) || running.len() == MOST_SIDE_BY_SIDE => {
                        continue;
                    }
                    Some(error) => {
                        self.log(job.log.failed(&job.dataset, error), is_told);
                        failures.push((&job.dataset.name, error.clone()));
                        Progress::Failed
                    }
                    None if job.dataset.kind == DatasetKind::View => Progress::Done,
                    None => {
                        self.log(job.log.running(&job.dataset), is_told);
                        let session = self.session_for(job, is_told)?;
                        cancellers.push(session.canceller());
                        running.push(async move { (index, session.run_job().await) });
                        Progress::Running
                    }
                };
            }
            // In this order each statement has started before it can be cancelled, and so does not forget that.
            let (index, outcome) = tokio::select! {
                biased;
                ended = running.next() => match ended {
                    Some(ended) => ended,
                    None => return summary(failures),
                },
                reason = run.interrupt.fired() => {
                    cancellers.iter().for_each(|canceller| canceller.cancel());
                    while running.next().await.is_some() {}
                    return Err(reason);
                }
            };
            progress[index] = if outcome.is_ok() { Progress::Done } else { Progress::Failed };
            if let Err(error) = outcome {
                let job = &steps[index].job;
                self.log(job.log.failed(&job.dataset, &error), is_told);
                failures.push((&job.dataset.name, error));
            }
        }
    }

    pub(super) fn session_for(&self, job: &Job, is_told: bool) -> Result<Self> {
        let backend = self.warehouse.services.sessions.register(self.login, self.backend.peer, usize::MAX);
        let settings = Settings::new(&job.dataset.written.context.catalog);
        Ok(Self {
            warehouse: Arc::clone(&self.warehouse),
            login: self.login,
            claimed_groups: Vec::new(),
            origin: Arc::clone(&self.origin),
            state: State { staged: Staged::new(settings.clone()), user: job.owner, until_commit: Vec::new() },
            first_settings: settings,
            transaction: None,
            prepared: HashMap::new(),
            cursors: HashMap::new(),
            input: None,
            job: Some(Arc::new(job.clone())),
            nesting: 0,
            receipt: Mutex::default(),
            backend: backend.ok_or_else(|| err!(TooManyConnections, "there is no room for another session"))?,
            notices: if is_told { self.notices.clone() } else { mpsc::unbounded_channel().0 },
            unclaimed_notices: None,
        })
    }

    pub(super) async fn run_job(mut self) -> Result<()> {
        let Some(job) = self.job.clone() else { return Ok(()) };
        let (kind, name) = (job.dataset.kind.keyword(), quoted(&job.dataset.name));
        self.run_own(&format!("REFRESH {kind} {name}{}", if job.full { " FULL" } else { "" })).await
    }
}

fn summary(failures: Vec<(&FullName, Error)>) -> Result<()> {
    let mut failures = failures.into_iter();
    let Some((name, first)) = failures.next() else { return Ok(()) };
    let others: Vec<_> = failures.map(|(name, _)| name.to_string()).collect();
    let also = if others.is_empty() { String::new() } else { format!(" (also failed: {})", others.join(", ")) };
    Err(Error { message: format!("{name} failed: {}{also}", first.message), ..first })
}
