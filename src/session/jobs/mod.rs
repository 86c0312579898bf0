//! RUN, REPAIR and CANCEL JOB.
//!
//! A run belongs to the warehouse, not to whoever started it. `slots` admits it, `run` orders its tasks, `task` makes each attempt in a session of
//! the job's owner, and `webhook` tells of a failure.

mod run;
mod slots;
mod task;
mod webhook;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{Object, Properties};
use tarn_sql::ast::{ControlJob, JobAction};
use tokio::task::JoinHandle;

use self::run::Running;
pub(super) use self::slots::Runs;
use self::slots::Slot;
use super::execute::{Request, Run as Statement};
use super::{Session, Warehouse};
use crate::commands::jobs;
use crate::error::{Error, Result};
use crate::system::rows;
use crate::system::runs::{Ending, History, JobRun, Period, Run, TaskRun};
use crate::{bail, err};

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

    /// `earlier` are the attempts that a repair builds on.
    fn start(
        &self,
        slot: Slot,
        job: Arc<Object>,
        mut run: JobRun,
        earlier: Vec<TaskRun>,
    ) -> JoinHandle<(JobRun, Option<Error>)> {
        run.period.reopen(&job);
        run.record(Some(&self.services.records));
        self.unattended.spawn(Running { slot, job, run, earlier }.carry_out())
    }

    pub(super) async fn start_scheduled(self: &Arc<Self>, job: &Arc<Object>) -> Result<()> {
        let mut run = self.new_run(job, None, Properties::new())?;
        match self.take_slot(job, run.period.run_id).await {
            Ok(slot) => drop(self.start(slot, Arc::clone(job), run, Vec::new())),
            Err(error) => run.end(Ending::Skipped, Some(error.message), Some(&self.services.records)),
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
        let (slot, mut run) = (self.take_slot(job, id).await?, self.known_run(job, Some(id)).await?);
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
        let mut ended = Vec::new();
        for id in self.stop_runs(job.id, only).await? {
            ended.push(self.known_run(job, Some(id)).await?);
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
                (warehouse.take_slot(&job, run.period.run_id).await?, run, Vec::new())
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
