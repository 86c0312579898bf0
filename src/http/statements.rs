//! The Statement Execution API. Each statement runs in the background, in a session of its own, and is known to nobody
//! but the user who sent it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use axum::Json;
use axum::routing::{get, post};
use datafusion::arrow::datatypes::Schema;
use parking_lot::Mutex;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tarn_catalog::Id;
use tarn_sql::Statement as Kind;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::reply::{Body, Path, Refusal, Reply, answer, nothing, with_hint};
use super::results::{Data, Disposition, Format, ROOM, Results, Room, Shape};
use super::spelling::{self, Named};
use super::{Call, Routes};
use crate::error::{Condition, Error, Result};
use crate::session::cancelled_by;
use crate::session::{Outcome, Receipt, Session, TransactionStatus};
use crate::system::rows;
use crate::{bail, err};

const APPLICATION: &str = "Statement Execution API";
const USUAL_WAIT: Duration = Duration::from_secs(10);
const LONGEST_WAIT_SECONDS: u64 = 50;
const RESULTS_LAST: Duration = Duration::from_hours(1);
/// For each user. Another takes the place of the oldest that has ended.
const MOST_KEPT: usize = 1000;

pub fn routes() -> Routes {
    Routes::new()
        .route("/2.0/sql/statements", post(execute))
        .route("/2.0/sql/statements/", post(execute))
        .route("/2.0/sql/statements/{id}", get(status))
        .route("/2.0/sql/statements/{id}/cancel", post(cancel))
        .route("/2.0/sql/statements/{id}/result/chunks/{index}", get(chunk))
}

#[derive(Default)]
pub struct Statements(Mutex<HashMap<Id, Own>>);

/// One user's, oldest first.
#[derive(Default)]
struct Own {
    statements: Vec<Arc<Statement>>,
    taken: Arc<AtomicU64>,
}

struct Statement {
    id: Uuid,
    stop: CancellationToken,
    end: watch::Sender<Option<(Instant, Result<Arc<Results>>)>>,
}

impl Statement {
    fn outcome(&self) -> Option<Result<Arc<Results>>> {
        self.end.borrow().as_ref().map(|(_, outcome)| outcome.clone())
    }

    async fn ended(&self) {
        self.end.subscribe().wait_for(Option::is_some).await.ok();
    }
}

impl Statements {
    /// Returns the count of what the user's results take.
    fn add(&self, user: Id, statement: &Arc<Statement>) -> Arc<AtomicU64> {
        let mut all = self.0.lock();
        let own = all.entry(user).or_default();
        // One without rows frees no room, and its client may still have to learn that it has committed.
        let takes_room = |kept: &Arc<Statement>| kept.outcome().is_some_and(|it| it.is_ok_and(|it| it.is_large()));
        while own.taken.load(Ordering::Relaxed) > ROOM / 2
            && let Some(oldest) = own.statements.iter().position(takes_room)
        {
            own.statements.remove(oldest);
        }
        while own.statements.len() >= MOST_KEPT
            && let Some(oldest) = own.statements.iter().position(|kept| kept.outcome().is_some())
        {
            own.statements.remove(oldest);
        }
        own.statements.push(Arc::clone(statement));
        Arc::clone(&own.taken)
    }

    fn of(&self, call: &Call, id: &str) -> Result<Arc<Statement>> {
        let all = self.0.lock();
        let mut own = all.get(&call.caller.identity.id).into_iter().flat_map(|own| &own.statements);
        let wanted = id.parse::<Uuid>().ok();
        own.rfind(|kept| Some(kept.id) == wanted)
            .cloned()
            .ok_or_else(|| err!(UndefinedObject, "statement {id} does not exist"))
    }

    pub fn results(&self, id: Uuid) -> Option<Arc<Results>> {
        self.0.lock().values().flat_map(|own| &own.statements).find(|kept| kept.id == id)?.outcome()?.ok()
    }

    pub fn forget_the_old(&self) {
        self.0.lock().retain(|_, own| {
            own.statements
                .retain(|kept| kept.end.borrow().as_ref().is_none_or(|(time, _)| time.elapsed() < RESULTS_LAST));
            !own.statements.is_empty()
        });
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Execute {
    statement: String,
    catalog: Option<String>,
    schema: Option<String>,
    parameters: Option<Vec<Named>>,
    format: Option<Format>,
    disposition: Option<Disposition>,
    row_limit: Option<usize>,
    byte_limit: Option<usize>,
    wait_timeout: Option<String>,
    on_wait_timeout: Option<OnTimeout>,
    #[serde(rename = "warehouse_id")]
    _any_warehouse: Option<IgnoredAny>,
    #[serde(rename = "query_tags")]
    _tags: Option<IgnoredAny>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum OnTimeout {
    Continue,
    Cancel,
}

#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    about: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<Data>,
}

async fn execute(call: Call, Body(request): Body<Execute>) -> Reply<Json<Status>> {
    let wait = request.wait_timeout.as_deref().map_or(Ok(USUAL_WAIT), waiting_time)?;
    let (format, disposition) = (request.format.unwrap_or_default(), request.disposition.unwrap_or_default());
    if disposition == Disposition::Inline && format != Format::JsonArray {
        bail!(InvalidParameterValue, "an INLINE result can only be a JSON_ARRAY; ask for EXTERNAL_LINKS");
    }
    let session = match call.session(APPLICATION, request.catalog.as_deref(), request.schema.as_deref()) {
        Err(busy) if busy.condition != Condition::InvalidCatalogName => return Err(busy.into()),
        opened => opened,
    };
    let (receipt, server) = (Receipt::new(), &call.server);
    let statement =
        Arc::new(Statement { id: receipt.id, stop: CancellationToken::new(), end: watch::Sender::new(None) });
    let shape = Shape {
        format,
        disposition,
        row_limit: request.row_limit.unwrap_or(usize::MAX),
        byte_limit: request.byte_limit.unwrap_or(usize::MAX),
        folder: server.warehouse.scratch_folder().join("results"),
        taken: server.statements.add(call.caller.identity.id, &statement),
    };
    let (running, cancels) =
        (Arc::clone(&statement), request.on_wait_timeout == Some(OnTimeout::Cancel) && !wait.is_zero());
    server.site.work.spawn(async move {
        let work = async {
            let mut session = session?;
            let terminated = session.terminated();
            let stop = async {
                tokio::select! {
                    () = running.stop.cancelled() => {}
                    _ = terminated => {}
                    () = tokio::time::sleep(wait), if cancels => {}
                }
                running.stop.cancel();
            };
            session.expect(&receipt);
            cancelled_by(stop, session.canceller(), run(&mut session, &request, shape)).await.map(Arc::new)
        };
        let outcome = crate::error::without_panic(work).await;
        running.end.send_replace(Some((Instant::now(), outcome)));
    });
    if cancels {
        statement.ended().await;
    } else if !wait.is_zero() {
        tokio::time::timeout(wait, statement.ended()).await.ok();
    } else {
        let about = json!({"statement_id": statement.id.to_string(), "status": {"state": "PENDING"}});
        return Ok(Json(Status { about, result: None }));
    }
    report(&call, &statement).await
}

fn waiting_time(text: &str) -> Result<Duration> {
    let seconds =
        text.strip_suffix('s').and_then(|seconds| seconds.parse().ok()).filter(|it| *it <= LONGEST_WAIT_SECONDS);
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| err!(InvalidParameterValue, "wait_timeout is from 0s to {LONGEST_WAIT_SECONDS}s"))
}

async fn run(session: &mut Session, request: &Execute, shape: Shape) -> Result<Results> {
    let zone = session.time_zone();
    let parameters = spelling::parameters(request.parameters.as_deref().unwrap_or_default(), zone)?;
    let statements = session.parse(&request.statement)?;
    let [parsed] = statements.as_slice() else {
        return Err(err!(SyntaxError, "a request holds one statement").hint("Put several between BEGIN and END."));
    };
    let mut results = match session.execute_with(parsed, &parameters, true).await? {
        Outcome::Rows(mut rows) => {
            let mut results = Results::new(shape, rows.schema(), zone);
            while let Some(batch) = rows.next().await? {
                if block_in_place(|| results.add(&batch))? == Room::Full {
                    rows.stop_early();
                    break;
                }
            }
            results
        }
        Outcome::Done(tag) if let Some(count) = changed_rows(&parsed.statement, &tag) => {
            let counted = rows::of("num_affected_rows BIGINT", [json!([count])])?;
            let mut results = Results::new(shape, counted.schema(), zone);
            results.add(&counted).map(|_| results)?
        }
        Outcome::Done(_) | Outcome::Deallocated { .. } => Results::new(shape, Arc::new(Schema::empty()), zone),
    };
    if session.status() != TransactionStatus::Idle {
        bail!(FeatureNotSupported, "a transaction cannot outlast its request, and has been rolled back");
    }
    session.sync().await?;
    block_in_place(|| results.close_chunk()).map(|()| results)
}

fn changed_rows(statement: &Kind, tag: &str) -> Option<u64> {
    let is_counted = matches!(
        statement,
        Kind::Insert(_) | Kind::Update(_) | Kind::Delete(_) | Kind::Merge(_) | Kind::CopyInto(_) | Kind::Template(_)
    );
    tag.rsplit(' ').next()?.parse().ok().filter(|_| is_counted)
}

async fn report(call: &Call, statement: &Statement) -> Reply<Json<Status>> {
    let (status, results) = match statement.outcome() {
        None => (json!({"state": "RUNNING"}), None),
        Some(Ok(results)) => (json!({"state": "SUCCEEDED"}), Some(results)),
        Some(Err(error)) if error.condition == Condition::QueryCanceled && statement.stop.is_cancelled() => {
            (json!({"state": "CANCELED"}), None)
        }
        Some(Err(error)) => (failure(error), None),
    };
    let mut result = None;
    if let Some(results) = &results {
        result = Some(results.chunk(call, statement.id, 0).await?);
    }
    let about = json!({"statement_id": statement.id.to_string(), "status": status, "manifest": results.map(|it| it.manifest())});
    Ok(Json(Status { about: answer(about).0, result }))
}

fn failure(error: Error) -> Value {
    let state = error.condition.sqlstate();
    let code = match &state[..2] {
        "40" => "ABORTED",
        "53" => "RESOURCE_EXHAUSTED",
        "57" => "DEADLINE_EXCEEDED",
        "58" => "IO_ERROR",
        "XX" => "INTERNAL_ERROR",
        _ => "BAD_REQUEST",
    };
    let message = format!("{} SQLSTATE: {state}", with_hint(&error));
    json!({"state": "FAILED", "sql_state": state, "error": {"error_code": code, "message": message}})
}

async fn status(call: Call, Path(id): Path<String>) -> Reply<Json<Status>> {
    report(&call, &*call.server.statements.of(&call, &id)?).await
}

async fn cancel(call: Call, Path(id): Path<String>) -> Reply {
    let statement = call.server.statements.of(&call, &id)?;
    statement.stop.cancel();
    tokio::time::timeout(USUAL_WAIT, statement.ended()).await.ok();
    Ok(nothing())
}

async fn chunk(call: Call, Path((id, index)): Path<(String, usize)>) -> Reply<Json<Data>> {
    let statement = call.server.statements.of(&call, &id)?;
    let Some(Ok(results)) = statement.outcome() else {
        return Err(Refusal(err!(ObjectNotInPrerequisiteState, "statement {id} has not succeeded")));
    };
    Ok(Json(results.chunk(&call, statement.id, index).await?))
}
