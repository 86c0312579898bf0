//! `system.lakeflow`: the jobs that a user may see, and their runs.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use tarn_catalog::{Job, Object};

use super::runs::{History, JobRun, Run, TaskRun, shows_runs};
use super::{LazyRows, Viewer, rows};
use crate::error::Result;

pub const SCHEMA: &str = "lakeflow";
pub(super) const NAMES: [&str; 4] = ["job_run_timeline", "job_task_run_timeline", "job_tasks", "jobs"];

const JOBS: &str =
    "job_id BIGINT, name STRING, run_as STRING, creator_user_name STRING, description STRING, create_time TIMESTAMP";
const TASKS: &str = "job_id BIGINT, task_key STRING, task_type STRING, depends_on_keys ARRAY<STRING>";
const RUNS: &str = "job_id BIGINT, run_id BIGINT, run_name STRING, trigger_type STRING, started_by STRING,
    period_start_time TIMESTAMP, period_end_time TIMESTAMP, result_state STRING, error_message STRING,
    job_parameters MAP<STRING, STRING>, repairs INT";
const TASK_RUNS: &str = "job_id BIGINT, job_run_id BIGINT, run_id BIGINT, task_key STRING, attempt INT, iteration INT,
    input STRING, period_start_time TIMESTAMP, period_end_time TIMESTAMP, result_state STRING, error_message STRING";

pub(super) fn table(name: &str, viewer: Viewer) -> Result<Option<LazyRows>> {
    let catalog = viewer.catalog.clone();
    Ok(Some(match name {
        "jobs" => listing(JOBS, &viewer, |job, _| {
            let owner = catalog.principal(job.owner).ok().map(|owner| &owner.name);
            vec![json!([
                job.id,
                catalog.full_name(job).to_string(),
                owner,
                job.created_by,
                job.comment,
                job.created_at
            ])]
        })?,
        "job_tasks" => listing(TASKS, &viewer, |object, job| {
            job.tasks.iter().map(|task| json!([object.id, task.name, task.work.keyword(), task.after])).collect()
        })?,
        "job_run_timeline" => timeline(rows::schema(RUNS)?, viewer, |run: JobRun| {
            let mut row = json!(run);
            row["trigger_type"] = if run.started_by.is_some() { "ONETIME" } else { "CRON" }.into();
            row
        }),
        "job_task_run_timeline" => timeline(rows::schema(TASK_RUNS)?, viewer, |run: TaskRun| json!(run)),
        _ => return Ok(None),
    }))
}

fn visible(viewer: &Viewer) -> impl Iterator<Item = (&Object, &Job)> {
    let jobs = viewer.catalog.objects().filter_map(|object| Some((object.as_ref(), object.as_job()?)));
    jobs.filter(|(object, _)| viewer.catalog.access(&viewer.user).can_see(object))
}

fn listing(columns: &str, viewer: &Viewer, of: impl Fn(&Object, &Job) -> Vec<Value>) -> Result<LazyRows> {
    let batch = rows::of(columns, visible(viewer).flat_map(|(object, job)| of(object, job)))?;
    Ok(LazyRows::new(batch.schema(), move || futures::stream::iter([Ok(batch.clone())]).boxed()))
}

/// An admin also sees the runs of jobs that have been dropped.
fn timeline<R: Run>(schema: SchemaRef, viewer: Viewer, row: fn(R) -> Value) -> LazyRows {
    LazyRows::new(Arc::clone(&schema), move || {
        let (access, schema) = (viewer.catalog.access(&viewer.user), Arc::clone(&schema));
        let of_jobs = visible(&viewer).filter(|(job, _)| shows_runs(&access, job)).map(|(job, _)| Some(job));
        let jobs = if viewer.user.is_admin { vec![None] } else { of_jobs.collect() };
        let histories: Vec<_> = jobs.into_iter().map(|job| History::new(&viewer.records, job)).collect();
        let pages = futures::stream::iter(histories).flat_map(|history| {
            futures::stream::try_unfold(history, |mut history| async move {
                Ok(history.page::<R>().await?.map(|runs| (runs, history)))
            })
        });
        let user = Arc::clone(&viewer.user);
        let pages = pages.map_ok(move |mut runs| {
            runs.iter_mut().for_each(|run| run.show_to(&user));
            runs
        });
        pages.and_then(move |runs| std::future::ready(rows::batch(&schema, runs.into_iter().map(row)))).boxed()
    })
}
