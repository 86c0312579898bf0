//! RUN, REPAIR and CANCEL JOB, and the runs that are under way.
//!
//! A run belongs to the warehouse, not to whoever started it. `run` orders its tasks, `task` makes each attempt in a session of
//! the job's owner, and `webhook` tells of a failure.

mod run;
mod task;
mod webhook;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use datafusion::arrow::array::RecordBatch;
use parking_lot::Mutex;
use serde_json::json;
use tarn_catalog::{Id, Object, Properties, Timestamp};
use tarn_sql::ast::{ControlJob, JobAction};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use self::run::Running;
use super::execute::{Request, Run as Statement};
use super::{Session, Warehouse};
use crate::commands::jobs;
use crate::error::{Error, Result};
use crate::system::rows;
use crate::system::runs::{Ending, History, JobRun, Period, Run, TaskRun};
use crate::{bail, err};

#[derive(Default)]
pub(super) struct Runs {
    live: Mutex<BTreeMap<i64, Live>>,
    last_id: AtomicI64,
}

#[derive(Clone)]
struct Live {
    job: Id,
    stop: CancellationToken,
    ended: CancellationToken,
}

/// A run's place among those that are under way.
struct Slot {
    warehouse: Arc<Warehouse>,
    run: i64,
    stop: CancellationToken,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.warehouse.runs.live.lock().remove(&self.run).into_iter().for_each(|live| live.ended.cancel());
    }
}

impl Runs {
    /// Ids are times, so that none is used again after a restart, and JSON's numbers hold them.
    fn new_id(&self) -> i64 {
        let now = Timestamp::now().0;
        self.last_id.fetch_max(now, Ordering::Relaxed);
        self.last_id.fetch_add(1, Ordering::Relaxed)
    }
}

impl Warehouse {
    fn new_run(&self, job: &Object, started_by: Option<String>, given: Properties) -> Result<JobRun> {
        let mut job_parameters = job.as_job().map(|job| job.parameters.clone()).unwrap_or_default();
        if let Some(name) = given.keys().find(|name| !job_parameters.contains_key(*name)) {
            bail!(UndefinedParameter, "job {} has no parameter {name}", job.name);
        }
        job_parameters.extend(given);
        let run_name = self.services.metastore.snapshot().full_name(job).to_string();
        Ok(JobRun { period: Period::new(job, self.runs.new_id()), run_name, started_by, job_parameters, repairs: 0 })
    }

    fn take_slot(self: &Arc<Self>, job: &Object, run: i64) -> Result<Slot> {
        let (mut live, most) = (self.runs.live.lock(), job.as_job().map_or(0, |job| job.most_runs));
        if live.contains_key(&run) {
            bail!(ObjectInUse, "run {run} of job {} is still running", job.name);
        }
        if live.values().filter(|other| other.job == job.id).count() >= most as usize {
            return Err(err!(ObjectInUse, "job {} already has {most} run(s) under way", job.name)
                .hint("Wait, cancel one, or raise its MAX CONCURRENT RUNS."));
        }
        let stop = self.closing.child_token();
        live.insert(run, Live { job: job.id, stop: stop.clone(), ended: CancellationToken::new() });
        Ok(Slot { warehouse: Arc::clone(self), run, stop })
    }

    /// `earlier` are the attempts that a repair builds on.
    fn start(
        &self,
        slot: Slot,
        job: Arc<Object>,
        mut run: JobRun,
        earlier: Vec<TaskRun>,
    ) -> JoinHandle<(JobRun, Option<Error>)> {
        run.period.reopen(&job);
        run.record(&self.services.records);
        self.unattended.spawn(Running { slot, job, run, earlier }.carry_out())
    }

    pub(super) fn start_scheduled(self: &Arc<Self>, job: &Arc<Object>) -> Result<()> {
        let mut run = self.new_run(job, None, Properties::new())?;
        match self.take_slot(job, run.period.run_id) {
            Ok(slot) => drop(self.start(slot, Arc::clone(job), run, Vec::new())),
            Err(error) => run.end(Ending::Skipped, Some(error.message), &self.services.records),
        }
        Ok(())
    }

    async fn known_run(&self, job: &Object, id: Option<i64>) -> Result<JobRun> {
        let found = History::new(&self.services.records, Some(job)).find(id).await?;
        let which = id.map(|id| format!(" {id}")).unwrap_or_default();
        found.ok_or_else(|| err!(UndefinedObject, "job {} has no run{which}", job.name))
    }

    async fn start_repair(self: &Arc<Self>, job: &Object, id: Option<i64>) -> Result<(Slot, JobRun, Vec<TaskRun>)> {
        let id = self.known_run(job, id).await?.period.run_id;
        // Read again in the slot, since another repair may just have ended.
        let (slot, mut run) = (self.take_slot(job, id)?, self.known_run(job, Some(id)).await?);
        if run.period.result_state == Some(Ending::Succeeded) {
            bail!(
                ObjectNotInPrerequisiteState,
                "run {id} of job {} has succeeded, so there is nothing to repair",
                job.name
            );
        }
        run.repairs += 1;
        let defaults = job.as_job().into_iter().flat_map(|job| job.parameters.clone());
        run.job_parameters = defaults.chain(run.job_parameters).collect();
        Ok((slot, run, History::new(&self.services.records, Some(job)).tasks(id).await?))
    }

    async fn cancel_runs(&self, job: &Object, only: Option<i64>) -> Result<Vec<JobRun>> {
        let is_meant = |id: i64, live: &Live| live.job == job.id && only.is_none_or(|only| only == id);
        let meant: Vec<_> =
            self.runs.live.lock().clone().into_iter().filter(|(id, live)| is_meant(*id, live)).collect();
        meant.iter().for_each(|(_, live)| live.stop.cancel());
        let mut ended = Vec::new();
        for (id, live) in &meant {
            live.ended.cancelled().await;
            ended.push(self.known_run(job, Some(*id)).await?);
        }
        if ended.is_empty() && only.is_some() {
            ended.push(self.known_run(job, only).await?);
        }
        Ok(ended)
    }
}

impl Session {
    pub(super) async fn control_job(
        &mut self,
        control: &ControlJob,
        request: &Request,
        statement: &Statement,
    ) -> Result<RecordBatch> {
        jobs::controlled(&self.plain_frame(request, statement)?, &control.name)?;
        self.commit_before("a job", statement).await?;
        let (warehouse, frame) = (Arc::clone(&self.warehouse), self.plain_frame(request, statement)?);
        let (job, user) = (jobs::controlled(&frame, &control.name)?, frame.env.user.name.clone());
        let is_told = frame.access().require_owner(&job).is_ok();
        drop(frame);
        let (slot, run, earlier) = match &control.action {
            JobAction::Run(given) => {
                let run = warehouse.new_run(&job, Some(user), jobs::folded(given)?)?;
                (warehouse.take_slot(&job, run.period.run_id)?, run, Vec::new())
            }
            JobAction::Repair(id) => warehouse.start_repair(&job, *id).await?,
            JobAction::Cancel(id) => {
                return tokio::select! {
                    ended = warehouse.cancel_runs(&job, *id) => outcomes(ended?.into_iter().map(|run| run.period)),
                    reason = statement.interrupt.fired() => Err(reason),
                };
            }
        };
        let (id, stop) = (run.period.run_id, slot.stop.clone());
        let mut running = warehouse.start(slot, Arc::clone(&job), run, earlier);
        if !control.waits {
            warehouse.services.records.flush().await.ok();
            return outcomes([Period::new(&job, id)]);
        }
        let (run, failure) = tokio::select! {
            ended = &mut running => ended?,
            reason = statement.interrupt.fired() => {
                stop.cancel();
                running.await.ok();
                return Err(reason);
            }
        };
        let Some(error) = failure else { return outcomes([run.period]) };
        let (name, hint) =
            (&run.run_name, format!("REPAIR JOB {} RUN {id} runs again what did not succeed.", run.run_name));
        Err(match is_told {
            true => Error::new(error.condition, format!("run {id} of job {name} did not succeed: {}", error.message)),
            false => {
                err!(ObjectNotInPrerequisiteState, "run {id} of job {name} did not succeed; its owner can see why")
            }
        }
        .hint(hint))
    }
}

fn outcomes(runs: impl IntoIterator<Item = Period>) -> Result<RecordBatch> {
    rows::of(jobs::COLUMNS, runs.into_iter().map(|run| json!([run.run_id, run.result_state])))
}
