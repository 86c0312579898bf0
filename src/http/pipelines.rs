//! The Pipelines API. An update is a REFRESH PIPELINE that runs in the background, and its id is that statement's. What
//! is said of updates is read from the event log, so those that SQL started are there too.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use axum::routing::{get, post};
use chrono::{DateTime, SecondsFormat};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tarn_catalog::{Id, Object, Privilege, RecordKind, Timestamp};
use tokio_util::sync::CancellationToken;

use super::call::name;
use super::history::Backwards;
use super::paging::{Paging, token};
use super::reply::{Body, Path, Query, Reply, answer, nothing};
use super::spelling::joined;
use super::{Call, Routes};
use crate::err;
use crate::error::{Condition, Error, Result};
use crate::plan::Frame;
use crate::session::Receipt;
use crate::session::cancelled_by;

const SERVICE: &str = "deltaPipelines";
const LATEST_UPDATES: usize = 5;
const USUAL_PAGE: usize = 25;
const MOST_REMEMBERED: usize = 1000;

pub fn routes() -> Routes {
    Routes::new()
        .route("/2.0/pipelines", get(list))
        .route("/2.0/pipelines/{id}", get(describe).delete(delete))
        .route("/2.0/pipelines/{id}/updates", get(list_updates).post(start))
        .route("/2.0/pipelines/{id}/updates/{update}", get(get_update))
        .route("/2.0/pipelines/{id}/stop", post(stop))
        .route("/2.0/pipelines/{id}/events", get(events))
}

/// The latest updates that were started here. One is in the event log only once its turn has come.
#[derive(Default)]
pub struct Updates(Mutex<VecDeque<(Update, CancellationToken)>>);

#[derive(Clone)]
struct Update {
    pipeline: Id,
    id: String,
    state: String,
    is_full: bool,
    began: Timestamp,
    /// Of its first event.
    seq: i64,
}

impl Update {
    fn is_active(&self) -> bool {
        matches!(self.state.as_str(), "QUEUED" | "RUNNING")
    }

    fn info(&self) -> Value {
        json!({
            "update_id": self.id,
            "pipeline_id": self.pipeline.to_string(),
            "state": self.state,
            "full_refresh": self.is_full,
            "creation_time": self.began.0 / 1000,
            "cause": "USER_ACTION",
        })
    }
}

fn iso(micros: i64) -> Option<String> {
    DateTime::from_timestamp_micros(micros).map(|time| time.to_rfc3339_opts(SecondsFormat::Millis, true))
}

fn visible(frame: &Frame, id: &str) -> Result<Arc<Object>> {
    let found = id.parse().ok().and_then(|id| frame.env.catalog.object(Id(id)).ok());
    let found = found.filter(|it| it.as_pipeline().is_some() && frame.access().can_see(it));
    found.cloned().ok_or_else(|| err!(UndefinedObject, "pipeline {id} does not exist"))
}

fn events_of(frame: &Frame, pipeline: &Object) -> Backwards {
    Backwards::new(frame, RecordKind::PipelineEvent, Some(pipeline.id))
}

/// Newest first, of the events that hold `text`.
async fn logged_updates(frame: &Frame, pipeline: &Object, text: &str, before: i64, most: usize) -> Result<Vec<Update>> {
    let (mut events, mut states, mut updates) = (events_of(frame, pipeline), BTreeMap::new(), Vec::new());
    (events.text, events.before) = (text.to_owned(), before);
    while updates.len() < most
        && let Some((record, event)) = events.next().await?.filter(|(record, _)| record.time >= pipeline.created_at)
    {
        let details: Value = serde_json::from_str(event["details"].as_str().unwrap_or_default()).unwrap_or_default();
        let id = event["origin"]["update_id"].as_str().unwrap_or_default().to_owned();
        if let Some(state) = details["update_progress"]["state"].as_str() {
            states.entry(id).or_insert(state.to_owned());
        } else if let Some(is_full) = details["create_update"]["full_refresh"].as_bool() {
            let state = states.remove(&id).unwrap_or_else(|| "RUNNING".to_owned());
            updates.push(Update { pipeline: pipeline.id, id, state, is_full, began: record.time, seq: record.seq });
        }
    }
    Ok(updates)
}

/// An update that the log leaves running, and that nothing runs, died with its server.
async fn updates(
    call: &Call,
    frame: &Frame,
    pipeline: &Object,
    text: &str,
    before: i64,
    most: usize,
) -> Result<Vec<Update>> {
    // In this order, since an update's end is logged before it lets go of its pipeline.
    let (asked, is_busy) = (Timestamp::now(), call.server.warehouse.is_refreshing(pipeline.id).await?);
    let mut found = logged_updates(frame, pipeline, text, before, most).await?;
    let newest = if is_busy { logged_updates(frame, pipeline, "", i64::MAX, 1).await?.pop() } else { None };
    let is_superseded = |update: &Update| newest.as_ref().is_none_or(|newest| newest.id != update.id);
    for update in found.iter_mut().filter(|update| update.is_active() && update.began < asked && is_superseded(update))
    {
        let again =
            logged_updates(frame, pipeline, &update.id, i64::MAX, 1).await?.pop().filter(|again| !again.is_active());
        update.state = again.map_or("FAILED".to_owned(), |again| again.state);
    }
    Ok(found)
}

impl Updates {
    fn of(&self, pipeline: Id) -> Vec<(Update, CancellationToken)> {
        self.0.lock().iter().rev().filter(|(update, _)| update.pipeline == pipeline).cloned().collect()
    }
}

async fn summary(call: &Call, frame: &Frame, pipeline: &Object) -> Result<Value> {
    let started = call.server.updates.of(pipeline.id);
    let logged = updates(call, frame, pipeline, "", i64::MAX, LATEST_UPDATES).await?;
    let waiting = started.into_iter().map(|(update, _)| update);
    let waiting = waiting.filter(|it| it.is_active() && logged.iter().all(|known| known.id != it.id));
    let latest: Vec<_> = waiting.chain(logged.iter().cloned()).collect();
    let brief = |it: &Update| json!({"update_id": it.id, "state": it.state, "creation_time": iso(it.began.0)});
    Ok(json!({
        "pipeline_id": pipeline.id.to_string(),
        "name": frame.env.catalog.full_name(pipeline).to_string(),
        "state": if latest.iter().any(Update::is_active) { "RUNNING" } else { "IDLE" },
        "creator_user_name": pipeline.created_by,
        "run_as_user_name": frame.env.catalog.principal(pipeline.owner)?.name,
        "latest_updates": latest.iter().map(brief).collect::<Vec<_>>(),
    }))
}

#[derive(Deserialize)]
struct Narrowing {
    filter: Option<String>,
    order_by: Option<String>,
    until_update_id: Option<String>,
}

impl Narrowing {
    fn refuse(&self) -> Result<()> {
        let given =
            [("filter", &self.filter), ("order_by", &self.order_by), ("until_update_id", &self.until_update_id)];
        given.iter().find(|(_, value)| value.is_some()).map_or(Ok(()), |(name, _)| Err(Error::unsupported(name)))
    }

    /// The pattern of `name LIKE '...'`, which is the one filter of pipelines.
    fn take_pattern(&mut self) -> Option<String> {
        let words = self.filter.as_deref()?.trim().split_once('\'')?;
        let is_like = words.0.to_lowercase().split_whitespace().eq(["name", "like"]);
        let pattern = words.1.strip_suffix('\'').filter(|_| is_like)?.to_owned();
        self.filter = None;
        Some(pattern)
    }
}

async fn list(call: Call, Query(paging): Query<Paging>, Query(mut narrowing): Query<Narrowing>) -> Reply {
    let (frame, matches) = (call.frame()?, super::unity::like(narrowing.take_pattern().as_deref())?);
    narrowing.refuse()?;
    let full_name = |pipeline: &Arc<Object>| frame.env.catalog.full_name(pipeline).to_string();
    let found = frame.env.catalog.objects().filter(|it| it.as_pipeline().is_some() && frame.access().can_see(it));
    let found: Vec<_> = found.filter(|it| matches(&it.name) || matches(&full_name(it))).cloned().collect();
    let (page, next) = paging.cut(found, full_name)?;
    let mut statuses = Vec::new();
    for pipeline in &page {
        statuses.push(summary(&call, &frame, pipeline).await?);
    }
    Ok(answer(json!({"statuses": statuses, "next_page_token": next})))
}

/// As with DESCRIBE PIPELINE, its source and parameters are for those who manage it.
async fn describe(call: Call, Path(id): Path<String>) -> Reply {
    let frame = call.frame()?;
    let pipeline = visible(&frame, &id)?;
    let (full, stored) = (
        frame.env.catalog.full_name(&pipeline),
        pipeline.as_pipeline().filter(|_| frame.access().require_manage(&pipeline).is_ok()),
    );
    let spec = json!({
        "id": id,
        "name": full.to_string(),
        "catalog": full.parts()[0],
        "schema": full.parts()[1],
        "continuous": false,
        "libraries": stored.map(|stored| [json!({"file": {"path": stored.source}})]),
        "configuration": stored.map(|stored| &stored.parameters),
    });
    Ok(answer(joined(summary(&call, &frame, &pipeline).await?, json!({"spec": spec}))))
}

#[derive(Deserialize)]
struct Deletion {
    cascade: Option<bool>,
}

async fn delete(call: Call, Path(id): Path<String>, Query(deletion): Query<Deletion>) -> Reply {
    if deletion.cascade == Some(false) {
        return Err(Error::unsupported("deleting a pipeline without its tables").into());
    }
    let frame = call.frame()?;
    let pipeline = frame.env.catalog.full_name(&*visible(&frame, &id)?);
    Ok(call.run(vec![format!("DROP PIPELINE {}", name(pipeline.parts()))]).await.map(|()| nothing())?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Start {
    #[serde(default)]
    full_refresh: bool,
    #[serde(default)]
    validate_only: bool,
    #[serde(rename = "development")]
    _development: Option<bool>,
    #[serde(rename = "cause")]
    _cause: Option<String>,
}

async fn refreshable(call: &Call, action: &'static str, id: &str) -> Result<(Id, String)> {
    let find = |frame: Frame| async move {
        let pipeline = visible(&frame, id)?;
        frame.access().require(Privilege::Refresh, &pipeline)?;
        Ok((pipeline.id, name(frame.env.catalog.full_name(&pipeline).parts())))
    };
    call.act((SERVICE, action), json!({"pipeline_id": id}), find).await
}

async fn start(call: Call, Path(id): Path<String>, Body(start): Body<Start>) -> Reply {
    if start.validate_only {
        return Err(Error::unsupported("validate_only").hint("Use VALIDATE PIPELINE.").into());
    }
    let (pipeline, name) = refreshable(&call, "startUpdate", &id).await?;
    let (mut session, receipt, stop) = (call.own_session()?, Receipt::new(), CancellationToken::new());
    let statements =
        session.parse(&format!("REFRESH PIPELINE {name}{}", if start.full_refresh { " FULL" } else { "" }))?;
    let parsed = statements.into_iter().next().ok_or_else(|| err!(Internal, "an update is no statement"))?;
    let (id, state) = (receipt.id.to_string(), "QUEUED".to_owned());
    {
        let mut started = call.server.updates.0.lock();
        let old =
            started.iter().position(|(update, _)| !update.is_active()).filter(|_| started.len() >= MOST_REMEMBERED);
        old.map(|old| started.remove(old));
        started.push_back((
            Update { pipeline, id: id.clone(), state, is_full: start.full_refresh, began: Timestamp::now(), seq: 0 },
            stop.clone(),
        ));
    }
    let server = Arc::clone(&call.server);
    call.server.site.work.spawn(async move {
        session.expect(&receipt);
        let state = match cancelled_by(stop.cancelled(), session.canceller(), session.execute(&parsed, &[], true)).await
        {
            Ok(_) => "COMPLETED",
            Err(error) if error.condition == Condition::QueryCanceled => "CANCELED",
            Err(_) => "FAILED",
        };
        let mut started = server.updates.0.lock();
        started
            .iter_mut()
            .filter(|(update, _)| update.id == receipt.id.to_string())
            .for_each(|(it, _)| state.clone_into(&mut it.state));
    });
    Ok(answer(json!({"update_id": id})))
}

async fn stop(call: Call, Path(id): Path<String>) -> Reply {
    let (pipeline, _) = refreshable(&call, "stop", &id).await?;
    call.server.updates.of(pipeline).iter().for_each(|(_, stop)| stop.cancel());
    call.server.warehouse.stop_refresh(pipeline).await?;
    Ok(nothing())
}

async fn get_update(call: Call, Path((id, update)): Path<(String, String)>) -> Reply {
    let frame = call.frame()?;
    let pipeline = visible(&frame, &id)?;
    let started = call.server.updates.of(pipeline.id).into_iter().map(|(started, _)| started);
    let logged = updates(&call, &frame, &pipeline, &update, i64::MAX, 1).await?;
    let found = logged.into_iter().chain(started).find(|known| known.id == update);
    Ok(answer(json!({"update": found.ok_or_else(|| err!(UndefinedObject, "update {update} does not exist"))?.info()})))
}

async fn list_updates(
    call: Call,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
    Query(narrowing): Query<Narrowing>,
) -> Reply {
    let (frame, size) = (call.frame()?, narrowing.refuse().and_then(|()| paging.size(USUAL_PAGE))?);
    let mut found = updates(&call, &frame, &*visible(&frame, &id)?, "", paging.before()?, size + 1).await?;
    let next = (found.len() > size).then(|| token(found[size - 1].seq));
    found.truncate(size);
    Ok(answer(json!({"updates": found.iter().map(Update::info).collect::<Vec<_>>(), "next_page_token": next})))
}

/// Their messages may quote any row that was read, so they are for the owner alone.
async fn events(
    call: Call,
    Path(id): Path<String>,
    Query(paging): Query<Paging>,
    Query(narrowing): Query<Narrowing>,
) -> Reply {
    let (frame, size) = (call.frame()?, narrowing.refuse().and_then(|()| paging.size(USUAL_PAGE))?);
    let pipeline = visible(&frame, &id)?;
    frame.access().require_owner(&pipeline)?;
    let (mut events, mut page, mut next) = (events_of(&frame, &pipeline), Vec::new(), None);
    events.before = paging.before()?;
    while next.is_none()
        && let Some((record, mut event)) = events.next().await?.filter(|(record, _)| record.time >= pipeline.created_at)
    {
        event["timestamp"] = iso(record.time.0).into();
        event["details"] = serde_json::from_str(event["details"].as_str().unwrap_or_default()).unwrap_or_default();
        page.push(event);
        next = (page.len() == size).then(|| token(record.seq));
    }
    Ok(answer(json!({"events": page, "next_page_token": next})))
}
