//! One run of a job: each task starts when those before it have succeeded.

use std::collections::HashMap;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tarn_catalog::{Job, Object};
use tokio::time::sleep;

use super::task::{Failure, after};
use super::{Slot, webhook};
use crate::err;
use crate::error::{Error, without_panic};
use crate::load::metrics::METRICS;
use crate::system::runs::{Ending, JobRun, Run, TaskRun};

const MOST_SIDE_BY_SIDE: usize = 16;

pub(super) struct Running {
    pub slot: Slot,
    pub job: Arc<Object>,
    pub run: JobRun,
    /// The attempts of the run that this one repairs.
    pub earlier: Vec<TaskRun>,
}

impl Running {
    /// Returns the run as it has been recorded, and why it did not succeed.
    pub async fn carry_out(self) -> (JobRun, Option<Error>) {
        self.slot.warehouse.services.records.flush().await.ok();
        let outcome = without_panic(async { Ok(self.within_limits().await) }).await;
        let failure = outcome.unwrap_or_else(|panic| Err(panic.into())).err();
        let Self { slot, job, mut run, .. } = self;
        let (warehouse, ending) =
            (Arc::clone(&slot.warehouse), failure.as_ref().map_or(Ending::Succeeded, |it| it.ending));
        run.end(ending, failure.as_ref().map(|it| it.error.message.clone()), slot.records().await);
        warehouse.services.records.flush().await.ok();
        slot.release().await;
        if matches!(ending, Ending::Failed | Ending::TimedOut) {
            METRICS.job_failures.inc();
            webhook::notify(&warehouse, &job, &run).await;
        }
        (run, failure.map(|it| it.error))
    }

    /// Stops the tasks when the run's time is up, its job is dropped or its slot is revoked.
    async fn within_limits(&self) -> Result<(), Failure> {
        let Some(job) = self.job.as_job() else { return Ok(()) };
        let (mut catalog, stop) = (self.slot.warehouse.services.metastore.subscribe(), &self.slot.stop);
        let dropped = async { drop(catalog.wait_for(|catalog| catalog.object(self.job.id).is_err()).await) };
        let mut tasks = Box::pin(self.tasks(job));
        let is_late = tokio::select! {
            outcome = &mut tasks => return outcome,
            () = after(job.timeout.map(sleep)) => true,
            () = dropped => false,
            () = self.slot.revoked() => false,
        };
        stop.cancel();
        tasks.await.map_err(|failure| match is_late {
            true => Failure { ending: Ending::TimedOut, error: err!(QueryCanceled, "the run timed out") },
            false => failure,
        })
    }

    /// The failure is that of the first task that had one.
    async fn tasks(&self, job: &Job) -> Result<(), Failure> {
        let whole_tasks = self.earlier.iter().filter(|it| it.iteration.is_none());
        let done = whole_tasks.filter(|it| it.period.result_state == Some(Ending::Succeeded));
        let mut succeeded: HashMap<&str, bool> = done.map(|it| (it.task_key.as_str(), true)).collect();
        let mut waiting: Vec<_> = job.tasks.iter().filter(|task| !succeeded.contains_key(task.name.as_str())).collect();
        let (mut running, mut first_failure) = (FuturesUnordered::new(), None);
        loop {
            while running.len() < MOST_SIDE_BY_SIDE
                && let Some(next) =
                    waiting.iter().position(|task| task.after.iter().all(|it| succeeded.contains_key(it.as_str())))
            {
                let task = waiting.remove(next);
                let obstacle = task.after.iter().find(|it| !succeeded[it.as_str()]);
                if obstacle.is_none() && !self.slot.stop.is_cancelled() {
                    running.push(async move { (task, self.task(job, task).await) });
                    continue;
                }
                let reason =
                    obstacle.map_or("the run was stopped".to_owned(), |name| format!("task {name} did not succeed"));
                let records = self.slot.records().await;
                self.attempt(task, 0, None).end(Ending::Skipped, Some(reason), records);
                succeeded.insert(&task.name, false);
            }
            let Some((task, outcome)) = running.next().await else { break };
            succeeded.insert(&task.name, outcome.is_ok());
            first_failure = first_failure.or(outcome.err().map(|failure| (task, failure.error)));
        }
        match first_failure {
            _ if self.slot.stop.is_cancelled() && succeeded.values().any(|has| !has) => Err(Failure::cancelled()),
            Some((task, error)) => {
                Err(Error { message: format!("task {} failed: {}", task.name, error.message), ..error }.into())
            }
            None => Ok(()),
        }
    }
}
