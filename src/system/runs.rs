//! The runs of jobs and of their tasks, as records. Each has one when it starts and one when it ends, and the latest counts.

use std::collections::HashSet;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tarn_catalog::{Access, Id, Identity, Object, Privilege, Properties, RecordKind, Records, Timestamp};

use crate::err;
use crate::error::Result;

const PAGE_ROWS: u32 = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Ending {
    Succeeded,
    Failed,
    TimedOut,
    Cancelled,
    Skipped,
}

/// What a run and an attempt at a task have in common. The fields are named as the tables' columns.
#[derive(Clone, Serialize, Deserialize)]
pub struct Period {
    pub job_id: Id,
    pub run_id: i64,
    /// Who owned the job then.
    run_as: Id,
    pub period_start_time: Timestamp,
    pub period_end_time: Option<Timestamp>,
    pub result_state: Option<Ending>,
    pub error_message: Option<String>,
    /// Whether no earlier record has this id.
    is_first: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct JobRun {
    #[serde(flatten)]
    pub period: Period,
    pub run_name: String,
    /// `None` for a schedule.
    pub started_by: Option<String>,
    pub job_parameters: Properties,
    pub repairs: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TaskRun {
    #[serde(flatten)]
    pub period: Period,
    pub job_run_id: i64,
    pub task_key: String,
    /// From 1. It is 0 for a task that was skipped.
    pub attempt: u32,
    /// The number of the row of a FOR EACH, from 0, and the row as JSON.
    pub iteration: Option<u32>,
    pub input: Option<String>,
}

pub trait Run: Clone + Serialize + DeserializeOwned + Send + 'static {
    const KIND: RecordKind;

    fn period(&mut self) -> &mut Period;

    /// Takes out what may quote data.
    fn withhold(&mut self);

    /// Leaves what `user` may know. A job's later owner has no right to what an earlier one has read.
    fn show_to(&mut self, user: &Identity) {
        if !user.is_admin && !user.includes(self.period().run_as) {
            self.withhold();
        }
    }

    /// Without `records`, it changes in memory alone.
    fn record(&mut self, records: Option<&Records>) {
        let (Some(records), copy, period) = (records, self.clone(), self.period()) else { return };
        records.append(Self::KIND, Timestamp::now(), Some(period.job_id), move || {
            serde_json::to_string(&copy).unwrap_or_default()
        });
        period.is_first = false;
    }

    fn end(&mut self, ending: Ending, message: Option<String>, records: Option<&Records>) {
        let period = self.period();
        (period.period_end_time, period.result_state, period.error_message) =
            (Some(Timestamp::now()), Some(ending), message);
        self.record(records);
    }
}

impl Period {
    pub fn new(job: &Object, run_id: i64) -> Self {
        let period_start_time = Timestamp::now();
        Self {
            job_id: job.id,
            run_as: job.owner,
            run_id,
            period_start_time,
            period_end_time: None,
            result_state: None,
            error_message: None,
            is_first: true,
        }
    }

    pub fn reopen(&mut self, job: &Object) {
        self.run_as = job.owner;
        (self.period_end_time, self.result_state, self.error_message) = (None, None, None);
    }
}

impl Run for JobRun {
    const KIND: RecordKind = RecordKind::JobRun;

    fn period(&mut self) -> &mut Period {
        &mut self.period
    }

    fn withhold(&mut self) {
        self.period.error_message = None;
    }
}

impl Run for TaskRun {
    const KIND: RecordKind = RecordKind::TaskRun;

    fn period(&mut self) -> &mut Period {
        &mut self.period
    }

    fn withhold(&mut self) {
        (self.period.error_message, self.input) = (None, None);
    }
}

/// BROWSE shows a job, but not what it was run with.
pub fn shows_runs(access: &Access, job: &Object) -> bool {
    access.require(Privilege::Refresh, job).is_ok() || access.require_manage(job).is_ok()
}

/// Reads runs from the newest back, each as it stands.
pub struct History {
    records: Records,
    job: Option<(Id, Timestamp)>,
    text: String,
    before: i64,
    /// The runs that have been given, and have earlier records still to come.
    given: HashSet<i64>,
}

impl History {
    pub fn new(records: &Records, job: Option<&Object>) -> Self {
        // A catalog that was restored from a backup may hand out an id for the second time.
        let job = job.map(|job| (job.id, job.created_at));
        Self { records: records.clone(), job, text: String::new(), before: i64::MAX, given: HashSet::new() }
    }

    /// Some more, or `None` at the end.
    pub async fn page<R: Run>(&mut self) -> Result<Option<Vec<R>>> {
        let page = self.records.search(R::KIND, self.job.map(|(id, _)| id), &self.text, self.before, PAGE_ROWS).await?;
        let Some(last) = page.last() else { return Ok(None) };
        self.before = last.seq;
        let mut runs = Vec::new();
        for record in page.iter().filter(|record| self.job.is_none_or(|(_, since)| record.time >= since)) {
            let mut run: R = serde_json::from_str(&record.json)
                .map_err(|error| err!(DataCorrupted, "a stored record is damaged: {error}"))?;
            let period = run.period();
            let is_latest =
                if period.is_first { !self.given.remove(&period.run_id) } else { self.given.insert(period.run_id) };
            period.is_first = false;
            if period.result_state.is_none() && record.is_orphan {
                (period.result_state, period.error_message) =
                    (Some(Ending::Failed), Some("the server stopped while it ran".to_owned()));
            }
            runs.extend(is_latest.then_some(run));
        }
        Ok(Some(runs))
    }

    /// The run with this id, or else the latest that was not skipped.
    pub async fn find(mut self, id: Option<i64>) -> Result<Option<JobRun>> {
        self.text = id.map(|id| format!(r#""run_id":{id},"#)).unwrap_or_default();
        let is_wanted =
            |it: &JobRun| id.map_or(it.period.result_state != Some(Ending::Skipped), |id| it.period.run_id == id);
        while let Some(page) = self.page().await? {
            if let Some(found) = page.into_iter().filter(is_wanted).max_by_key(|run| run.period.run_id) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Every attempt in a run, in the order in which they began.
    pub async fn tasks(mut self, run: i64) -> Result<Vec<TaskRun>> {
        self.text = format!(r#""job_run_id":{run},"#);
        let mut all: Vec<TaskRun> = Vec::new();
        while let Some(page) = self.page().await? {
            all.extend(page);
        }
        all.sort_by_key(|task| task.period.run_id);
        Ok(all)
    }
}
