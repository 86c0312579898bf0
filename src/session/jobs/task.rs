//! One task of a run: its rows, its retries, and each attempt in a session of the job's owner.

use std::collections::HashMap;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StructArray};
use datafusion::common::ScalarValue;
use futures::StreamExt;
use tarn_catalog::{ForEach, Job, Task, Work};
use tokio::time::{Sleep, sleep};

use super::run::Running;
use crate::commands::{jobs, pipelines};
use crate::error::{Error, Result};
use crate::script::Script;
use crate::session::{Canceller, Outcome, Parameter, Session, TransactionStatus, cancelled_by};
use crate::system::runs::{Ending, Period, Run, TaskRun};
use crate::values::Column;
use crate::{bail, err};

const MOST_ROWS: usize = 10_000;
const MOST_ROW_BYTES: usize = 16 << 20;
const LONGEST_BACKOFF: Duration = Duration::from_secs(3600);

type Named = Vec<(String, Parameter)>;

pub(super) struct Failure {
    pub ending: Ending,
    pub error: Error,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { ending: Ending::Failed, error }
    }
}

impl Failure {
    pub fn cancelled() -> Self {
        Self { ending: Ending::Cancelled, error: err!(QueryCanceled, "it was cancelled") }
    }
}

/// One row of a FOR EACH.
pub(super) struct Row {
    number: u32,
    json: String,
    values: Named,
}

/// Never, without a timer.
pub(super) async fn after(timer: Option<Sleep>) {
    match timer {
        Some(timer) => timer.await,
        None => std::future::pending().await,
    }
}

impl Running {
    pub(super) async fn task(&self, job: &Job, task: &Task) -> Result<(), Failure> {
        let Some(each) = &task.for_each else { return self.with_retries(job, task, None).await };
        let attempt = self.attempt(task, self.attempts_so_far(task, None) + 1, None);
        self.recorded(attempt, self.each_row(job, task, each)).await
    }

    pub(super) fn attempt(&self, task: &Task, attempt: u32, row: Option<&Row>) -> TaskRun {
        let period = Period::new(&self.job, self.slot.warehouse.runs.new_id());
        let (iteration, input) = row.map(|row| (row.number, row.json.clone())).unzip();
        TaskRun { period, job_run_id: self.run.period.run_id, task_key: task.name.clone(), attempt, iteration, input }
    }

    fn attempts_so_far(&self, task: &Task, row: Option<&Row>) -> u32 {
        let same =
            self.earlier.iter().filter(|it| it.task_key == task.name && it.input.as_ref() == row.map(|row| &row.json));
        same.map(|it| it.attempt).max().unwrap_or(0)
    }

    /// Its end is written before anything follows it, so that a repair after a crash does not run it again.
    async fn recorded(
        &self,
        mut attempt: TaskRun,
        work: impl Future<Output = Result<(), Failure>>,
    ) -> Result<(), Failure> {
        attempt.record(self.slot.records().await);
        let outcome = work.await;
        let (ending, message) = outcome.as_ref().err().map(|it| (it.ending, it.error.message.clone())).unzip();
        attempt.end(ending.unwrap_or(Ending::Succeeded), message, self.slot.records().await);
        self.slot.warehouse.services.records.flush().await.ok();
        outcome
    }

    async fn each_row(&self, job: &Job, task: &Task, each: &ForEach) -> Result<(), Failure> {
        let parameters = self.parameters(self.attempts_so_far(task, None) + 1, None);
        let session = self.session(job)?;
        let mut rows = self.limited(task, session.canceller(), session.rows_of(&each.query, &parameters)).await?;
        // A row is known by its values, since the query may give them in another order this time.
        let mut done: HashMap<&str, usize> = HashMap::new();
        let succeeded = self
            .earlier
            .iter()
            .filter(|it| it.task_key == task.name && it.period.result_state == Some(Ending::Succeeded));
        succeeded.filter_map(|it| it.input.as_deref()).for_each(|input| *done.entry(input).or_default() += 1);
        rows.retain(|row| {
            done.get_mut(row.json.as_str()).filter(|count| **count > 0).map(|count| *count -= 1).is_none()
        });

        let attempts =
            futures::stream::iter(rows).map(|row| async move { self.with_retries(job, task, Some(&row)).await });
        let outcomes: Vec<_> = attempts.buffer_unordered(each.concurrency as usize).collect().await;
        let mut failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        match failures.len() {
            0 => Ok(()),
            _ if self.slot.stop.is_cancelled() => Err(Failure::cancelled()),
            count => {
                let first = failures.swap_remove(0).error;
                Err(Error { message: format!("{count} row(s) failed, the first with: {}", first.message), ..first }
                    .into())
            }
        }
    }

    async fn with_retries(&self, job: &Job, task: &Task, row: Option<&Row>) -> Result<(), Failure> {
        let (first, mut pause) = (self.attempts_so_far(task, row) + 1, task.backoff);
        let mut number = first;
        while !self.slot.stop.is_cancelled() {
            let work = async {
                let (session, parameters) = (self.session(job)?, self.parameters(number, row));
                self.limited(task, session.canceller(), session.carry_out_work(&task.work, &parameters)).await
            };
            match self.recorded(self.attempt(task, number, row), work).await {
                Err(_) if number - first < task.retries => drop(self.slot.stop.run_until_cancelled(sleep(pause)).await),
                outcome => return outcome,
            }
            (number, pause) = (number + 1, pause.saturating_mul(2).min(LONGEST_BACKOFF.max(task.backoff)));
        }
        Err(Failure::cancelled())
    }

    /// Cancels the session's work when the task's time is up, or the run is stopped.
    async fn limited<T>(
        &self,
        task: &Task,
        canceller: Canceller,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T, Failure> {
        let mut is_late = false;
        let stop =
            async { is_late = self.slot.stop.run_until_cancelled(after(task.timeout.map(sleep))).await.is_some() };
        let outcome = cancelled_by(stop, canceller, Box::pin(work)).await;
        outcome.map_err(|error| match error {
            _ if is_late => Failure { ending: Ending::TimedOut, error: err!(QueryCanceled, "it timed out") },
            _ if self.slot.stop.is_cancelled() => Failure::cancelled(),
            error => error.into(),
        })
    }

    /// A row's columns go before the job's parameters of the same names.
    fn parameters(&self, attempt: u32, row: Option<&Row>) -> Named {
        let given = self
            .run
            .job_parameters
            .iter()
            .map(|(name, value)| (name.clone(), ScalarValue::Utf8View(Some(value.clone()))));
        let own = [(jobs::RUN_ID, self.run.period.run_id.into()), (jobs::ATTEMPT, attempt.cast_signed().into())];
        let of_row = row.into_iter().flat_map(|row| row.values.clone());
        let all = given.chain(of_row).chain(own.map(|(name, value)| (name.to_owned(), value)));
        all.collect::<HashMap<_, _>>().into_iter().collect()
    }

    fn session(&self, job: &Job) -> Result<Session> {
        let (warehouse, context) = (&self.slot.warehouse, &job.context);
        let mut session = warehouse.session_beside(&self.job, &format!("job {}", self.run.run_name))?;
        let strings = if context.standard_conforming_strings { "on" } else { "off" };
        for (key, value) in [
            ("dialect", context.dialect.as_str()),
            ("standard_conforming_strings", strings),
            ("double_quotes", &context.double_quotes),
            ("timezone", &context.time_zone),
            ("backslash_quote", "on"),
        ] {
            session.set(key, value)?;
        }
        Ok(session)
    }
}

impl Session {
    async fn carry_out_work(mut self, work: &Work, parameters: &Named) -> Result<()> {
        let script = match work {
            Work::Pipeline { name, full } => {
                return self.run_own(&format!("REFRESH PIPELINE {name}{}", if *full { " FULL" } else { "" })).await;
            }
            Work::Sql(text) => Script::new("line", text),
            Work::Script(path) => {
                let (frame, path) = (self.bare_frame()?, path.clone());
                self.on_query_runtime(&self.quiet_run(), async move { pipelines::only_script(&frame, &path).await })
                    .await?
            }
        };
        let (mut done, cancelled) = (0, self.canceller().token());
        // Each statement is found only once the one before has run, since a SET can change how the rest is lexed.
        while let Some(extent) = tarn_sql::next_statement(&script.text[done..], &self.syntax()) {
            let start = done + extent.start;
            done += extent.end;
            let outcome = if cancelled.is_cancelled() {
                Err(Error::cancelled())
            } else {
                self.run_text(&script.text[start..done], parameters, |_| Ok(())).await
            };
            outcome.map_err(|error| match work {
                Work::Script(_) => {
                    Error { message: format!("{}: {}", script.place(start, error.position), error.message), ..error }
                }
                _ => error,
            })?;
        }
        if self.status() != TransactionStatus::Idle {
            bail!(ActiveSqlTransaction, "it left a transaction open, which was rolled back");
        }
        Ok(())
    }

    async fn run_text(
        &mut self,
        sql: &str,
        parameters: &Named,
        mut take: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        for parsed in self.parse(sql)? {
            if let Outcome::Rows(mut rows) = self.execute_with(&parsed, parameters, true).await? {
                while let Some(batch) = rows.next().await? {
                    take(batch)?;
                }
            }
        }
        self.sync().await
    }

    async fn rows_of(mut self, query: &str, parameters: &Named) -> Result<Vec<Row>> {
        let (mut rows, mut bytes, zone) = (Vec::new(), 0, self.time_zone());
        let take = |batch: RecordBatch| {
            let whole: ArrayRef = std::sync::Arc::new(StructArray::from(batch.clone()));
            let encoder = Column::json(&whole, zone)?;
            for place in 0..batch.num_rows() {
                let mut json = Vec::new();
                encoder.write_or(place, "null", &mut json)?;
                bytes += json.len();
                if rows.len() == MOST_ROWS || bytes > MOST_ROW_BYTES {
                    bail!(
                        ProgramLimitExceeded,
                        "FOR EACH takes at most {MOST_ROWS} rows, and {} MiB",
                        MOST_ROW_BYTES >> 20
                    );
                }
                let mut values = Vec::new();
                for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                    values.push((field.name().to_lowercase(), ScalarValue::try_from_array(column, place)?.compacted()));
                }
                rows.push(Row { number: rows.len() as u32, json: String::from_utf8_lossy(&json).into_owned(), values });
            }
            Ok(())
        };
        self.run_text(query, parameters, take).await?;
        Ok(rows)
    }
}
