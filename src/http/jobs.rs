//! The Jobs API. A run is started, repaired or cancelled by the statement that does the same.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::routing::{get, post};
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use serde::Deserialize;
use serde_json::{Value, json};
use tarn_catalog::{Id, Object, Task, Timing};

use super::call::{name, text};
use super::paging::{Paging, token};
use super::reply::{Body, Query, Reply, answer, nothing};
use super::{Call, Routes};
use crate::error::{Error, Result};
use crate::plan::Frame;
use crate::session::Outcome;
use crate::system::runs::{Ending, History, JobRun, Period, Run, shows_runs};
use crate::{bail, err};

const SERVICE: &str = "jobs";
const USUAL_PAGE: usize = 20;

pub fn routes() -> Routes {
    Routes::new()
        .route("/2.2/jobs/list", get(list))
        .route("/2.2/jobs/get", get(describe))
        .route("/2.2/jobs/run-now", post(run_now))
        .route("/2.2/jobs/runs/get", get(get_run))
        .route("/2.2/jobs/runs/list", get(list_runs))
        .route("/2.2/jobs/runs/cancel", post(cancel))
        .route("/2.2/jobs/runs/repair", post(repair))
}

#[derive(Deserialize)]
struct Wanted {
    job_id: Option<i64>,
    run_id: Option<i64>,
    name: Option<String>,
    #[serde(default)]
    expand_tasks: bool,
    #[serde(default)]
    active_only: bool,
    #[serde(default)]
    completed_only: bool,
    start_time_from: Option<i64>,
    start_time_to: Option<i64>,
    offset: Option<u64>,
    limit: Option<i64>,
}

impl Wanted {
    fn paging(&self, paging: Paging) -> Result<Paging> {
        if self.offset.is_some_and(|offset| offset > 0) {
            return Err(Error::unsupported("offset").hint("Use page_token."));
        }
        paging.or(&json!({"max_results": self.limit}))
    }
}

fn visible(frame: &Frame, id: Option<i64>) -> Result<Arc<Object>> {
    let id = id.ok_or_else(|| err!(InvalidParameterValue, "job_id is missing"))?;
    let found = u32::try_from(id).ok().and_then(|id| frame.env.catalog.object(Id(id)).ok());
    let found = found.filter(|it| it.as_job().is_some() && frame.access().can_see(it));
    found.cloned().ok_or_else(|| err!(UndefinedObject, "job {id} does not exist"))
}

fn job_of(frame: &Frame, run: &JobRun) -> Option<Arc<Object>> {
    visible(frame, Some(run.period.job_id.0.into()))
        .ok()
        .filter(|job| job.created_at <= run.period.period_start_time && shows_runs(&frame.access(), job))
}

async fn visible_run(frame: &Frame, id: Option<i64>) -> Result<(Arc<Object>, JobRun)> {
    let id = id.ok_or_else(|| err!(InvalidParameterValue, "run_id is missing"))?;
    let run = History::new(&frame.env.services.records, None).find(Some(id)).await?;
    run.and_then(|run| Some((job_of(frame, &run)?, run)))
        .ok_or_else(|| err!(UndefinedObject, "run {id} does not exist"))
}

fn dependencies(task: &Task) -> Value {
    task.after.iter().map(|name| json!({"task_key": name})).collect()
}

fn job_info(frame: &Frame, object: &Object, has_tasks: bool) -> Option<Value> {
    let (job, catalog) = (object.as_job()?, &frame.env.catalog);
    let task = |task: &Task| {
        json!({
            "task_key": task.name,
            "depends_on": dependencies(task),
            "max_retries": task.retries,
            "min_retry_interval_millis": task.backoff.as_millis() as u64,
            "timeout_seconds": task.timeout.map(|timeout| timeout.as_secs()),
        })
    };
    let mut settings = json!({
        "name": catalog.full_name(object).to_string(),
        "description": object.comment,
        "max_concurrent_runs": job.most_runs,
        "timeout_seconds": job.timeout.map(|timeout| timeout.as_secs()),
        "parameters": job.parameters.iter().map(|(name, value)| json!({"name": name, "default": value})).collect::<Value>(),
        "tasks": has_tasks.then(|| job.tasks.iter().map(task).collect::<Value>()),
        "format": "MULTI_TASK",
    });
    if let Some(schedule) = &object.schedule {
        let status = if schedule.is_paused { "PAUSED" } else { "UNPAUSED" };
        match &schedule.timing {
            Timing::Cron { expression, time_zone } => {
                settings["schedule"] =
                    json!({"quartz_cron_expression": expression, "timezone_id": time_zone, "pause_status": status});
            }
            Timing::Every(period) => {
                let hours = period
                    .as_secs()
                    .is_multiple_of(3600)
                    .then(|| json!({"interval": period.as_secs() / 3600, "unit": "HOURS"}));
                settings["trigger"] = json!({"periodic": hours, "pause_status": status});
            }
            Timing::Continuous(_) => {}
        }
    }
    Some(json!({
        "job_id": object.id,
        "creator_user_name": object.created_by,
        "run_as_user_name": catalog.principal(object.owner).ok()?.name,
        "created_time": object.created_at.0 / 1000,
        "settings": settings,
    }))
}

/// The fields that a run and a task's run share, in both the older shape and the newer.
fn period_info(period: &Period) -> Value {
    let (stage, result, code) = match period.result_state {
        None => ("RUNNING", None, None),
        Some(Ending::Succeeded) => ("TERMINATED", Some("SUCCESS"), Some("SUCCESS")),
        Some(Ending::Failed) => ("TERMINATED", Some("FAILED"), Some("RUN_EXECUTION_ERROR")),
        Some(Ending::TimedOut) => ("TERMINATED", Some("TIMEDOUT"), Some("RUN_EXECUTION_ERROR")),
        Some(Ending::Cancelled) => ("TERMINATED", Some("CANCELED"), Some("CANCELED")),
        Some(Ending::Skipped) => ("SKIPPED", Some("UPSTREAM_FAILED"), Some("SKIPPED")),
    };
    let (start, end) = (period.period_start_time.0 / 1000, period.period_end_time.map(|end| end.0 / 1000));
    let details = code.map(|code| json!({"code": code, "message": period.error_message}));
    json!({
        "run_id": period.run_id,
        "start_time": start,
        "end_time": end.unwrap_or(0),
        "run_duration": end.map(|end| end - start),
        "state": {"life_cycle_state": stage, "result_state": result, "state_message": period.error_message.as_deref().unwrap_or("")},
        "status": {"state": if result.is_some() { "TERMINATED" } else { "RUNNING" }, "termination_details": details},
    })
}

async fn run_info(frame: &Frame, job: &Object, mut run: JobRun, has_tasks: bool) -> Result<Value> {
    let id = run.period.run_id;
    let mut attempts =
        if has_tasks { History::new(&frame.env.services.records, Some(job)).tasks(id).await? } else { Vec::new() };
    run.show_to(&frame.rights);
    attempts.iter_mut().for_each(|attempt| attempt.show_to(&frame.rights));
    let mut info = period_info(&run.period);
    if run.period.result_state == Some(Ending::Skipped) {
        info["state"]["result_state"] = "MAXIMUM_CONCURRENT_RUNS_REACHED".into();
    }
    let task_info = |task: &Task| {
        let latest = attempts.iter().rfind(|it| it.task_key == task.name && it.iteration.is_none());
        let waiting = || run.period.result_state.is_none().then(|| json!({"state": {"life_cycle_state": "BLOCKED"}}));
        let mut info = latest.map(|it| period_info(&it.period)).or_else(waiting)?;
        (info["task_key"], info["depends_on"]) = (task.name.clone().into(), dependencies(task));
        info["attempt_number"] = latest.map_or(0, |it| it.attempt.saturating_sub(1)).into();
        Some(info)
    };
    let tasks = job.as_job().filter(|_| has_tasks).map(|job| job.tasks.iter().filter_map(task_info).collect::<Value>());
    for (key, value) in [
        ("job_id", json!(job.id)),
        ("number_in_job", json!(id)),
        ("run_name", json!(run.run_name)),
        ("run_type", json!("JOB_RUN")),
        ("creator_user_name", json!(run.started_by)),
        ("trigger", json!(if run.started_by.is_some() { "ONE_TIME" } else { "PERIODIC" })),
        (
            "job_parameters",
            run.job_parameters.iter().map(|(name, value)| json!({"name": name, "value": value})).collect(),
        ),
        ("tasks", json!(tasks)),
    ] {
        info[key] = value;
    }
    Ok(info)
}

async fn list(call: Call, Query(wanted): Query<Wanted>, Query(paging): Query<Paging>) -> Reply {
    let work = |frame: Frame| async move {
        let catalog = &frame.env.catalog;
        let is_named = |job: &Object, name: &str| {
            [job.name.clone(), catalog.full_name(job).to_string()].contains(&name.to_lowercase())
        };
        let jobs = catalog.objects().filter(|it| it.as_job().is_some() && frame.access().can_see(it));
        let jobs = jobs.filter(|job| wanted.name.as_ref().is_none_or(|name| is_named(job, name)));
        let (jobs, next) = wanted.paging(paging)?.cut(jobs, |job| catalog.full_name(job).to_string())?;
        let jobs: Value = jobs.into_iter().filter_map(|job| job_info(&frame, job, wanted.expand_tasks)).collect();
        Ok(json!({"jobs": jobs, "has_more": next.is_some(), "next_page_token": next}))
    };
    Ok(answer(call.act((SERVICE, "list"), json!({}), work).await?))
}

async fn describe(call: Call, Query(Wanted { job_id, .. }): Query<Wanted>) -> Reply {
    let work = |frame: Frame| async move { Ok(json!(job_info(&frame, visible(&frame, job_id)?.as_ref(), true))) };
    Ok(answer(call.act((SERVICE, "get"), json!({"job_id": job_id.map(|id| id.to_string())}), work).await?))
}

async fn get_run(call: Call, Query(Wanted { run_id, .. }): Query<Wanted>) -> Reply {
    let work = |frame: Frame| async move {
        let (job, run) = visible_run(&frame, run_id).await?;
        run_info(&frame, &job, run, true).await
    };
    Ok(answer(call.act((SERVICE, "getRun"), json!({"run_id": run_id.map(|id| id.to_string())}), work).await?))
}

/// By id from the newest back. Records come in the order of their runs' ends, so all are looked at.
async fn list_runs(call: Call, Query(wanted): Query<Wanted>, Query(paging): Query<Paging>) -> Reply {
    let work = |frame: Frame| async move {
        let only = wanted.job_id.map(|id| visible(&frame, Some(id))).transpose()?;
        let (paging, mut history) =
            (wanted.paging(paging)?, History::new(&frame.env.services.records, only.as_deref()));
        let (size, before, mut newest) = (paging.size(USUAL_PAGE)?, paging.before()?, BTreeMap::new());
        let times = wanted.start_time_from.unwrap_or(i64::MIN)..=wanted.start_time_to.unwrap_or(i64::MAX);
        let is_wanted = |period: &Period| {
            let is_excluded = if period.result_state.is_some() { wanted.active_only } else { wanted.completed_only };
            !is_excluded && period.run_id < before && times.contains(&(period.period_start_time.0 / 1000))
        };
        while let Some(page) = history.page::<JobRun>().await? {
            let runs = page.into_iter().filter(|run| is_wanted(&run.period));
            newest.extend(runs.filter_map(|run| Some((run.period.run_id, (job_of(&frame, &run)?, run)))));
            while newest.len() > size + 1 {
                newest.pop_first();
            }
        }
        let next = (newest.len() > size).then(|| newest.keys().nth(1).map(token)).flatten();
        let mut runs = Vec::new();
        for (job, run) in newest.into_values().rev().take(size) {
            runs.push(run_info(&frame, &job, run, wanted.expand_tasks).await?);
        }
        Ok(json!({"runs": runs, "has_more": next.is_some(), "next_page_token": next}))
    };
    Ok(answer(call.act((SERVICE, "listRuns"), json!({}), work).await?))
}

/// Runs `verb JOB name rest`, and returns the id of the run.
async fn control(call: &Call, verb: &str, job: &Object, rest: String) -> Result<i64> {
    let (mut session, job) = (call.own_session()?, name(call.frame()?.env.catalog.full_name(job).parts()));
    let statement = format!("{verb} JOB {job} {rest}");
    let work = async move {
        for parsed in session.parse(&statement)? {
            if let Outcome::Rows(mut rows) = session.execute(&parsed, &[], true).await?
                && let Some(batch) = rows.next().await?
            {
                rows.stop_early();
                return Ok(batch.column(0).as_primitive::<Int64Type>().value(0));
            }
        }
        bail!(Internal, "a job's statement gave no run")
    };
    call.server.site.work.spawn(work).await?.map_err(|error: Error| Error { position: None, ..error })
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Start {
    job_id: Option<i64>,
    #[serde(default)]
    job_parameters: BTreeMap<String, String>,
}

async fn run_now(call: Call, Body(start): Body<Start>) -> Reply {
    let job = visible(&call.frame()?, start.job_id)?;
    let given: Vec<_> =
        start.job_parameters.iter().map(|(key, value)| format!("{} = {}", text(key), text(value))).collect();
    let with = if given.is_empty() { String::new() } else { format!("WITH ({})", given.join(", ")) };
    let id = control(&call, "RUN", &job, format!("{with} ASYNC")).await?;
    Ok(answer(json!({"run_id": id, "number_in_job": id})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OfRun {
    run_id: Option<i64>,
    #[serde(default)]
    rerun_all_failed_tasks: bool,
    /// Those that were skipped always run.
    #[serde(default, rename = "rerun_dependent_tasks")]
    _rerun_dependent_tasks: bool,
    #[serde(default, rename = "latest_repair_id")]
    _latest_repair_id: i64,
}

async fn cancel(call: Call, Body(wanted): Body<OfRun>) -> Reply {
    let (job, run) = visible_run(&call.frame()?, wanted.run_id).await?;
    control(&call, "CANCEL", &job, format!("RUN {}", run.period.run_id)).await?;
    Ok(nothing())
}

async fn repair(call: Call, Body(wanted): Body<OfRun>) -> Reply {
    let (job, run) = visible_run(&call.frame()?, wanted.run_id).await?;
    if !wanted.rerun_all_failed_tasks {
        return Err(Error::unsupported("a repair without rerun_all_failed_tasks").into());
    }
    control(&call, "REPAIR", &job, format!("RUN {} ASYNC", run.period.run_id)).await?;
    Ok(answer(json!({"repair_id": run.repairs + 1})))
}
