//! Defining and describing jobs. The session runs them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{
    ConnectionKind, ForEach, FullName, Job, Kind, Namespace, Object, Privilege, Properties, Task, Work,
};
use tarn_sql::Syntax;
use tarn_sql::ast::{self, CreateJob, CreateMode, Name, ObjectKind, TaskWork};

use super::credentials::put;
use super::describe::{principal_name, visible};
use super::names::{destination, securable};
use super::{Cx, pipelines, schedules};
use crate::error::{Error, Result};
use crate::plan::Frame;
use crate::system::rows;
use crate::{bail, err, schedule};

/// The result of RUN, REPAIR and CANCEL JOB.
pub const COLUMNS: &str = "run_id BIGINT, result_state STRING";
/// The parameters that every task is given.
pub const RUN_ID: &str = "job_run_id";
pub const ATTEMPT: &str = "task_attempt";

const MOST_TASKS: usize = 1000;
const MOST_RUNS: u32 = 1000;
const MOST_RETRIES: u32 = 1000;
const MOST_ROWS_AT_ONCE: u32 = 64;
const USUAL_BACKOFF: Duration = Duration::from_secs(10);

pub(super) async fn create(cx: &mut Cx, create: &CreateJob) -> Result<()> {
    let (schema, name, existing) = destination(&cx.frame, Namespace::Job, &create.name)?;
    let replaced = existing.as_ref().filter(|_| create.mode == CreateMode::OrReplace);
    match replaced {
        Some(existing) => cx.frame.access().require_owner(existing)?,
        None => cx.frame.access().require(Privilege::CreateTable, &schema)?,
    }
    let schema_name = cx.catalog.full_name(&schema);
    let [catalog, schema_name] = schema_name.parts() else { bail!(Internal, "a job is outside a schema") };
    let mut context = cx.frame.definition(String::new());
    (context.catalog, context.schema) = (catalog.clone(), schema_name.clone());
    let (frame, mut tasks) = (cx.frame.within(&context, &cx.frame.embedded)?, Vec::new());
    if create.tasks.len() > MOST_TASKS {
        bail!(ProgramLimitExceeded, "a job can have at most {MOST_TASKS} tasks");
    }
    for given in &create.tasks {
        tasks.push(task(&frame, given).await.map_err(|error| error.at(Some(given.name.position)))?);
    }
    check_order(&tasks)?;
    let webhook =
        create.on_failure.as_ref().map(|name| securable(&cx.frame, ObjectKind::Connection, name)).transpose()?;
    webhook.iter().try_for_each(|webhook| cx.frame.connection_options(webhook, ConnectionKind::Webhook).map(drop))?;
    let job = Job {
        context,
        parameters: folded(&create.parameters)?,
        most_runs: counted("MAX CONCURRENT RUNS", create.most_runs.unwrap_or(1), 1, MOST_RUNS)?,
        timeout: checked_timeout(create.timeout)?,
        on_failure: webhook.map(|webhook| webhook.id),
        tasks,
    };
    let object =
        Object { comment: create.comment.clone(), ..cx.new_object(schema.id, &name, Kind::Job(Box::new(job))) };
    let defined = replaced.map(|existing| existing.id).or(existing.is_none().then_some(object.id));
    put(cx, create.mode, existing.as_deref(), object)?;
    defined.zip(create.schedule.as_ref()).map_or(Ok(()), |(id, given)| schedules::set(cx, id, given))
}

/// `frame` is in the job's schema.
async fn task(frame: &Frame, given: &ast::Task) -> Result<Task> {
    let (name, (retries, backoff)) = (given.name.last().to_lowercase(), given.retries.unwrap_or_default());
    let in_task = |error: Error| Error { message: format!("task {name}: {}", error.message), position: None, ..error };
    let work = match &given.work {
        TaskWork::Sql(text) => check_text(text, &frame.syntax).map(|()| Work::Sql(text.clone())).map_err(in_task)?,
        TaskWork::Script(path) => Work::Script(pipelines::lasting_path(frame, path).await?),
        TaskWork::Pipeline { name, full } => {
            let pipeline = securable(frame, ObjectKind::Pipeline, name)?;
            frame.access().require(Privilege::Refresh, &pipeline)?;
            Work::Pipeline { name: quoted(&frame.env.catalog.full_name(&pipeline)), full: *full }
        }
    };
    let for_each = given.for_each.as_ref().map(|(query, concurrency)| {
        tarn_sql::parse_query(query.trim_end().trim_end_matches(';'), &frame.syntax)
            .map_err(|error| in_task(error.into()))?;
        let concurrency = counted("CONCURRENCY", concurrency.unwrap_or(1), 1, MOST_ROWS_AT_ONCE)?;
        Ok::<_, Error>(ForEach { query: query.clone(), concurrency })
    });
    Ok(Task {
        after: given.after.iter().map(|name| name.last().to_lowercase()).collect(),
        retries: counted("RETRIES", retries, 0, MOST_RETRIES)?,
        backoff: backoff.unwrap_or(USUAL_BACKOFF),
        timeout: checked_timeout(given.timeout)?,
        for_each: for_each.transpose()?,
        name,
        work,
    })
}

/// As far as the first SET, which may change how the rest is read.
fn check_text(text: &str, syntax: &Syntax) -> Result<()> {
    let mut done = 0;
    while let Some(extent) = tarn_sql::next_statement(&text[done..], syntax) {
        let statements = tarn_sql::parse(&text[done..][extent.clone()], syntax)?;
        done += extent.end;
        if statements.iter().any(|parsed| matches!(parsed.statement, tarn_sql::Statement::Set(_))) {
            break;
        }
    }
    if done == 0 { Err(err!(InvalidObjectDefinition, "it has no statement")) } else { Ok(()) }
}

fn check_order(tasks: &[Task]) -> Result<()> {
    let mut names = HashSet::new();
    if let Some(task) = tasks.iter().find(|task| !names.insert(&task.name)) {
        bail!(DuplicateObject, "there is more than one task named {}", task.name);
    }
    if let Some(name) = tasks.iter().flat_map(|task| &task.after).find(|name| !names.contains(name)) {
        bail!(UndefinedObject, "the job has no task named {name}");
    }
    while let Some(free) =
        tasks.iter().find(|task| names.contains(&task.name) && !task.after.iter().any(|it| names.contains(it)))
    {
        names.remove(&free.name);
    }
    let waiting: Vec<_> =
        tasks.iter().filter(|task| names.contains(&task.name)).map(|task| task.name.as_str()).collect();
    if !waiting.is_empty() {
        bail!(InvalidObjectDefinition, "these tasks wait for each other in a cycle: {}", waiting.join(", "));
    }
    Ok(())
}

fn counted(clause: &str, count: u32, least: u32, most: u32) -> Result<u32> {
    if (least..=most).contains(&count) {
        Ok(count)
    } else {
        Err(err!(InvalidParameterValue, "{clause} takes from {least} to {most}"))
    }
}

fn checked_timeout(timeout: Option<Duration>) -> Result<Option<Duration>> {
    if timeout == Some(Duration::ZERO) {
        Err(err!(InvalidParameterValue, "a TIMEOUT must be above zero"))
    } else {
        Ok(timeout)
    }
}

/// Parameters' names ignore case.
pub fn folded(given: &ast::Properties) -> Result<Properties> {
    let mut parameters = Properties::new();
    for (name, value) in given {
        let name = name.to_lowercase();
        if [RUN_ID, ATTEMPT].contains(&name.as_str()) {
            bail!(ReservedName, "the parameter {name} is set by Tarn");
        }
        if parameters.insert(name.clone(), value.clone()).is_some() {
            bail!(InvalidParameterValue, "the parameter {name} is given more than once");
        }
    }
    Ok(parameters)
}

/// For a statement that Tarn writes, in which even a keyword must be a name.
pub fn quoted(name: &FullName) -> String {
    name.parts().iter().map(|part| tarn_sql::quote_identifier(part)).collect::<Vec<_>>().join(".")
}

/// The job that a statement may run, repair or cancel.
pub fn controlled(frame: &Frame, name: &Name) -> Result<Arc<Object>> {
    let job = securable(frame, ObjectKind::Job, name)?;
    frame.access().require(Privilege::Refresh, &job)?;
    Ok(job)
}

/// What its tasks do is for its owner alone.
pub(super) fn describe(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let (object, catalog) = (visible(frame, ObjectKind::Job, name, Privilege::Refresh)?, &frame.env.catalog);
    let Some(job) = object.as_job() else { bail!(WrongObjectType, "{name} is not a job") };
    let is_told = frame.access().require_owner(&object).is_ok();
    let mut found = vec![
        json!(["Name", catalog.full_name(&object).to_string()]),
        json!(["Id", object.id.to_string()]),
        json!(["Owner", principal_name(frame, object.owner)]),
        json!(["Comment", object.comment]),
        json!(["Schedule", object.schedule.as_ref().map(|it| schedule::spelt(&it.timing))]),
        json!(["Max Concurrent Runs", job.most_runs.to_string()]),
        json!(["Timeout", job.timeout.map(schedule::spelt_period)]),
        json!(["On Failure", job.on_failure.and_then(|id| Some(&catalog.object(id).ok()?.name))]),
    ];
    found.extend(job.parameters.iter().map(|(key, value)| json!([format!("Parameter {key}"), value])));
    found.extend(job.tasks.iter().map(|task| json!([format!("Task {}", task.name), spelt(task, is_told)])));
    rows::of("info_name STRING, info_value STRING", found)
}

fn spelt(task: &Task, is_told: bool) -> String {
    let text = |text: &str| if is_told { tarn_sql::quote_string(text, &Syntax::spark()) } else { "***".to_owned() };
    let clauses = [
        (!task.after.is_empty()).then(|| format!("AFTER {}", task.after.join(", "))),
        (task.retries > 0)
            .then(|| format!("RETRIES {} BACKOFF {}", task.retries, schedule::spelt_period(task.backoff))),
        task.timeout.map(|timeout| format!("TIMEOUT {}", schedule::spelt_period(timeout))),
        task.for_each
            .as_ref()
            .map(|each| format!("FOR EACH ROW OF {} CONCURRENCY {}", text(&each.query), each.concurrency)),
        Some(match &task.work {
            Work::Sql(sql) => format!("AS {}", text(sql)),
            Work::Script(path) => format!("AS SCRIPT {}", text(path)),
            Work::Pipeline { name, full } if is_told => {
                format!("AS PIPELINE {name}{}", if *full { " FULL" } else { "" })
            }
            Work::Pipeline { .. } => "AS PIPELINE ***".to_owned(),
        }),
    ];
    clauses.into_iter().flatten().collect::<Vec<_>>().join(" ")
}
