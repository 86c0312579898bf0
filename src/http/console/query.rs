//! Runs a script, and streams what happens as lines of JSON. A client cancels it by going away.
//!
//! Each line has an `event`: `statement`, then `columns` and `rows` if it has any, `notice`s, and `done` or `error`; and
//! last of all `end`. An answer without `end` was cut short.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::header;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use datafusion::arrow::array::RecordBatch;
use serde::Deserialize;
use serde_json::{Value, json};
use tarn_catalog::Namespace;
use tarn_sql::Parsed;
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio_util::sync::CancellationToken;

use super::SERVICE;
use super::sessions::{Lease, Live};
use crate::bail;
use crate::delta::actions::to_json;
use crate::error::{Error, Result};
use crate::http::Call;
use crate::http::reply::{Body, Reply, answer};
use crate::http::spelling::{self, Named, Texts, Times, joined};
use crate::plan::Frame;
use crate::session::cancelled_by;
use crate::session::{Notice, Outcome, Receipt, Rows, Session, TransactionStatus};
use crate::types::Zone;

const USUAL_ROW_LIMIT: usize = 100_000;
const LINES_AHEAD: usize = 2;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    sql: String,
    parameters: Option<Vec<Named>>,
    /// Where a new session starts, and what it has set.
    catalog: Option<String>,
    schema: Option<String>,
    settings: Option<BTreeMap<String, String>>,
    application: Option<String>,
    /// The key of a session that lasts.
    session: Option<String>,
    view_as: Option<String>,
    read_only: Option<bool>,
    /// For each statement.
    row_limit: Option<usize>,
    /// Whether rows come as Arrow's stream format, in base64.
    #[serde(default)]
    arrow: bool,
}

impl Request {
    fn is_confined(&self) -> bool {
        self.view_as.is_some() || self.read_only == Some(true)
    }

    fn new_session(&self, call: &Call) -> Result<Session> {
        let usual = if self.session.is_some() || self.view_as.is_some() { "console" } else { "console browsing" };
        let mut session = call.session(
            self.application.as_deref().unwrap_or(usual),
            self.catalog.as_deref(),
            self.schema.as_deref(),
        )?;
        self.settings.iter().flatten().try_for_each(|(key, value)| session.set(key, value))?;
        if self.is_confined() {
            session.confine(self.view_as.as_deref())?;
        }
        Ok(session)
    }
}

pub async fn run(call: Call, Body(request): Body<Request>) -> Reply<Response> {
    if let Some(user) = &request.view_as {
        let check = |frame: Frame| async move { Ok(frame.access().require_admin()?) };
        call.act((SERVICE, "viewAs"), json!({"user": user}), check).await?;
    }
    let key = request.session.as_deref().filter(|_| !request.is_confined());
    let lease = call.server.sessions.lease(&call.credential, key).await?;
    let (sender, mut lines) = mpsc::channel(LINES_AHEAD);
    call.server.site.work.clone().spawn(serve(call, request, lease, sender));
    let lines =
        futures::stream::poll_fn(move |context| lines.poll_recv(context).map(|line| line.map(Ok::<_, Infallible>)));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], axum::body::Body::from_stream(lines)).into_response())
}

async fn serve(call: Call, request: Request, mut lease: Lease, lines: mpsc::Sender<String>) {
    let stop = lease.ended.child_token();
    let (live, was_ended) = match lease.open(|| request.new_session(&call)) {
        Ok(opened) => opened,
        Err(error) => {
            let end =
                json!({"event": "end", "catalog": request.catalog, "schema": request.schema, "in_transaction": false});
            return drop(lines.send(format!("{}\n{end}\n", failure(&error, 0))).await);
        }
    };
    let Live { session, notices } = live;
    let (terminated, patience) = (session.terminated(), session.patience());
    let gone = async {
        tokio::select! {
            () = lines.closed() => {}
            () = stop.cancelled() => {}
            _ = terminated => {}
        }
        stop.cancel();
    };
    let mut client = Client { call: &call, lines: &lines, notices, stop: &stop, patience };
    if was_ended {
        client
            .notify(Notice::Warning(
                "the session was idle and has ended, so its settings and temporary objects are gone".into(),
            ))
            .await;
    }
    cancelled_by(gone, session.canceller(), script(session, &request, &mut client)).await;
    let ((catalog, schema), in_transaction) = (session.place(), session.status() != TransactionStatus::Idle);
    client.send(json!({"event": "end", "catalog": catalog, "schema": schema, "in_transaction": in_transaction})).await;
}

struct Client<'a> {
    call: &'a Call,
    lines: &'a mpsc::Sender<String>,
    notices: &'a mut UnboundedReceiver<Notice>,
    stop: &'a CancellationToken,
    patience: Option<Duration>,
}

impl Client<'_> {
    async fn send(&self, event: Value) {
        self.send_line(answer(event).0.to_string()).await;
    }

    /// A client that takes nothing for too long is as one that has gone, and is sent no more.
    async fn send_line(&self, line: String) {
        let patience =
            if self.stop.is_cancelled() { Duration::from_secs(1) } else { self.patience.unwrap_or(Duration::MAX) };
        if !matches!(tokio::time::timeout(patience, self.lines.send(line + "\n")).await, Ok(Ok(()))) {
            self.stop.cancel();
        }
    }

    async fn notify(&self, notice: Notice) {
        let level = match notice {
            Notice::Info(_) => "notice",
            Notice::Warning(_) => "warning",
            Notice::Progress { .. } => "progress",
        };
        self.send(json!({"event": "notice", "level": level, "message": notice.to_string()})).await;
    }

    /// Passes notices on until `work` is done.
    async fn during<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        if self.stop.is_cancelled() {
            return Err(Error::cancelled());
        }
        tokio::pin!(work);
        let outcome = loop {
            tokio::select! {
                outcome = &mut work => break outcome,
                Some(notice) = self.notices.recv() => self.notify(notice).await,
            }
        };
        while let Ok(notice) = self.notices.try_recv() {
            self.notify(notice).await;
        }
        outcome
    }
}

/// `before` is how many characters of the script precede the statement.
fn failure(error: &Error, before: usize) -> Value {
    answer(json!({
        "event": "error",
        "message": error.message,
        "sql_state": error.condition.sqlstate(),
        "hint": error.hint,
        "position": error.position.map(|position| before + position),
        "statement_position": before + 1,
    }))
    .0
}

async fn script(session: &mut Session, request: &Request, client: &mut Client<'_>) {
    let (sql, mut done) = (&request.sql, 0);
    // Each statement is found only once the one before has run, since a SET can change how the rest is lexed.
    while let Some(extent) = tarn_sql::next_statement(&sql[done..], &session.syntax()) {
        let start = done + extent.start;
        done += extent.end;
        let outcome = batch(session, &sql[start..done], request, client).await;
        if outcome.is_err() {
            session.fail();
        }
        if let Err(error) = outcome.and(session.sync().await) {
            return client.send(failure(&error, sql[..start].chars().count())).await;
        }
    }
}

/// One statement's text becomes several, or none, only through a variable.
async fn batch(session: &mut Session, text: &str, request: &Request, client: &mut Client<'_>) -> Result<()> {
    let statements = session.parse(text)?;
    for (index, parsed) in statements.iter().enumerate() {
        statement(session, parsed, index + 1 == statements.len(), request, client).await?;
    }
    Ok(())
}

async fn statement(
    session: &mut Session,
    parsed: &Arc<Parsed>,
    is_last: bool,
    request: &Request,
    client: &mut Client<'_>,
) -> Result<()> {
    let (receipt, began) = (Receipt::new(), Instant::now());
    let parameters = spelling::parameters(request.parameters.as_deref().unwrap_or_default(), session.time_zone())?;
    client.send(json!({"event": "statement", "text": parsed.text})).await;
    session.expect(&receipt);
    let outcome = match client.during(session.execute_with(parsed, &parameters, is_last)).await? {
        Outcome::Rows(rows) => send_rows(rows, session.time_zone(), request, client).await?,
        Outcome::Deallocated { name: Some(name), known: false, .. } => {
            bail!(InvalidSqlStatementName, "prepared statement \"{name}\" does not exist")
        }
        Outcome::Done(tag) | Outcome::Deallocated { tag, .. } => json!({"tag": tag, "truncated": false}),
    };
    if is_last {
        session.sync().await?;
    }
    let mut objects = receipt.objects().to_vec();
    if request.view_as.is_some() {
        add_what_views_read(&client.call.frame()?, &mut objects);
    }
    let (id, millis) = (receipt.id.to_string(), began.elapsed().as_millis() as u64);
    client
        .send(joined(json!({"event": "done", "statement_id": id, "duration_ms": millis, "objects": objects}), outcome))
        .await;
    Ok(())
}

/// For an admin, who is to be told why rows are missing: the filter may be on a table beneath a view.
fn add_what_views_read(frame: &Frame, names: &mut Vec<String>) {
    let (catalog, mut done) = (&frame.env.catalog, 0);
    while let Some(name) = names.get(done).map(|name| tarn_sql::parse_name(name, &frame.syntax)) {
        done += 1;
        let Some(view) = name.ok().and_then(|name| catalog.find(Namespace::Relation, &name.parts)) else { continue };
        let read = catalog.dependencies(view).filter(|read| read.as_function().is_none());
        let new: Vec<_> =
            read.map(|read| catalog.full_name(read).to_string()).filter(|read| !names.contains(read)).collect();
        names.extend(new);
    }
}

async fn send_rows(mut rows: Rows, zone: Zone, request: &Request, client: &mut Client<'_>) -> Result<Value> {
    let empty = request.arrow.then(|| as_arrow(&RecordBatch::new_empty(rows.schema()))).transpose()?;
    let columns = spelling::columns(&rows.schema());
    client.send(json!({"event": "columns", "columns": columns, "time_zone": zone.to_string(), "arrow": empty})).await;
    let (limit, mut count) = (request.row_limit.unwrap_or(USUAL_ROW_LIMIT), 0);
    while let Some(batch) = client.during(rows.next()).await? {
        let sent = batch.slice(0, batch.num_rows().min(limit - count));
        count += sent.num_rows();
        client.send_line(tokio::task::block_in_place(|| rows_line(&sent, zone, request.arrow))?).await;
        if sent.num_rows() < batch.num_rows() {
            rows.stop_early();
            return Ok(json!({"row_count": count, "truncated": true}));
        }
    }
    Ok(json!({"row_count": count, "truncated": false}))
}

fn rows_line(batch: &RecordBatch, zone: Zone, is_arrow: bool) -> Result<String> {
    if is_arrow {
        return Ok(json!({"event": "rows", "arrow": as_arrow(batch)?}).to_string());
    }
    let texts = Texts::of(batch, zone, Times::Local)?;
    let rows: Vec<_> = (0..batch.num_rows()).map(|row| texts.row(row)).collect();
    Ok(format!(r#"{{"event":"rows","rows":{}}}"#, to_json(&rows)?))
}

fn as_arrow(batch: &RecordBatch) -> Result<String> {
    spelling::arrow_stream(batch).map(|bytes| BASE64.encode(bytes))
}
