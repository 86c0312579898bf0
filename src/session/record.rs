//! What a statement or a login leaves in the audit log, the query history and the lineage tables.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use datafusion::physical_plan::ExecutionPlan;
use serde_json::{Value, json};
use tarn_catalog::{Id, RecordKind, Records, Timestamp};
use uuid::Uuid;

use super::Session;
use crate::error::{Condition, Error, Result};
use crate::load::metrics::METRICS;
use crate::plan::lineage::Source;
use crate::plan::profile::Outline;
use crate::plan::{Trace, setting};

/// A statement's text is cut here, so that a long VALUES list does not store its data twice.
const LONGEST_TEXT: usize = 64 << 10;
/// To describe the plan of a quicker query would slow it too much.
const PROFILED_MICROS: i64 = 100_000;
const DAY_MICROS: i64 = 86_400_000_000;

/// Where a session's statements come from.
pub(super) struct Origin {
    pub records: Records,
    pub session_id: Option<String>,
    pub peer: Option<SocketAddr>,
    pub login_name: String,
}

/// One line of the audit log.
pub(super) struct Event<'a> {
    pub user: Option<Id>,
    pub user_name: &'a str,
    pub application: &'a str,
    pub service: &'a str,
    pub action: &'a str,
    pub parameters: Value,
    pub failure: Option<&'a Error>,
}

impl Origin {
    pub fn audit(&self, event: &Event) {
        let now = Timestamp::now();
        let row = json!({
            "event_id": Uuid::new_v4().to_string(),
            "event_time": now.0,
            "event_date": now.0.div_euclid(DAY_MICROS),
            "source_ip_address": self.peer.map(|peer| peer.ip().to_string()),
            "user_agent": event.application,
            "session_id": self.session_id,
            "user_identity": {"email": event.user_name},
            "service_name": event.service,
            "action_name": event.action,
            "request_params": event.parameters,
            "response": {"status_code": event.failure.map_or(200, status_code), "error_message": event.failure.map(|error| &error.message)},
            "identity_metadata": {"run_by": self.login_name, "run_as": event.user_name},
        });
        self.records.append(RecordKind::Audit, now, event.user, move || row.to_string());
    }
}

/// HTTP's.
pub fn status_code(error: &Error) -> u16 {
    match (error.condition, &error.condition.sqlstate()[..2]) {
        (Condition::InsufficientPrivilege, _) => 403,
        (_, "28") => 401,
        (
            Condition::UndefinedTable
            | Condition::UndefinedObject
            | Condition::UndefinedFunction
            | Condition::UndefinedFile,
            _,
        )
        | (_, "3D" | "3F") => 404,
        (
            Condition::DuplicateDatabase
            | Condition::DuplicateSchema
            | Condition::DuplicateTable
            | Condition::DuplicateFunction
            | Condition::DuplicateObject,
            _,
        )
        | (_, "40") => 409,
        (Condition::TooManyConnections, _) => 429,
        (Condition::CannotConnectNow, _) => 503,
        (_, "53" | "58" | "XX") => 500,
        _ => 400,
    }
}

/// What a front end may know of a statement that it asks for.
pub struct Receipt {
    /// In the query history.
    pub id: Uuid,
    objects: OnceLock<Vec<String>>,
}

impl Receipt {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { id: Uuid::new_v4(), objects: OnceLock::new() })
    }

    /// The objects that it named, once it has ended.
    pub fn objects(&self) -> &[String] {
        self.objects.get().map_or(&[], Vec::as_slice)
    }
}

/// A statement that has started. If it is dropped unfinished, it is recorded as cancelled.
pub(super) struct Recording {
    pub trace: Arc<Trace>,
    pub plan: Option<Arc<dyn ExecutionPlan>>,
    pub produced: u64,
    origin: Arc<Origin>,
    user: Id,
    user_name: String,
    application: String,
    text: String,
    kind: Option<String>,
    entity: &'static str,
    receipt: Option<Arc<Receipt>>,
    started: Timestamp,
    failure: Option<Error>,
    is_discarded: bool,
}

impl Session {
    /// Makes the receipt that of the next statement. Its plan is then kept however quick it is.
    pub fn expect(&mut self, receipt: &Arc<Receipt>) {
        *self.receipt.get_mut() = Some(Arc::clone(receipt));
    }

    pub(super) fn recording(&self, mut text: String, kind: Option<String>) -> Recording {
        text.truncate(text.floor_char_boundary(LONGEST_TEXT));
        let catalog = self.warehouse.services.metastore.snapshot();
        // What an admin looks at as another user is no statement of that user's.
        let user = if self.backend.is_confined() { self.login } else { self.state.user };
        let receipt = self.receipt.lock().take();
        let id = receipt.as_ref().map_or_else(Uuid::new_v4, |receipt| receipt.id);
        Recording {
            receipt,
            trace: Trace::new(id, self.notices.clone(), self.warehouse.queue.ticket()),
            plan: None,
            produced: 0,
            origin: Arc::clone(&self.origin),
            user,
            user_name: catalog.principal(user).map(|user| user.name.clone()).unwrap_or_default(),
            application: self.state.staged.settings.get(setting::APPLICATION_NAME).unwrap_or_default().to_owned(),
            text,
            kind,
            entity: if self.job.is_some() { "PIPELINE" } else { "DBSQL_QUERY" },
            started: Timestamp::now(),
            failure: Some(Error::cancelled()),
            is_discarded: false,
        }
    }
}

impl Recording {
    pub fn finish(mut self, outcome: Result<(), &Error>) {
        self.failure = outcome.err().cloned();
        if let Some(error) = self.failure.as_mut().filter(|_| self.trace.holds_a_secret()) {
            error.message = format!("error {}", error.condition.sqlstate());
        }
    }

    pub fn discard(mut self) {
        self.is_discarded = true;
    }

    fn status(&self) -> &'static str {
        match &self.failure {
            None => "FINISHED",
            Some(error) if error.condition == Condition::QueryCanceled => "CANCELED",
            Some(_) => "FAILED",
        }
    }

    /// The log gets no text of the statement or of its error, which may hold users' data. `id` finds both in the history.
    fn measure(&self, id: &str, ended: Timestamp) {
        let (status, seconds) = (self.status(), (ended.0 - self.started.0) as f64 / 1e6);
        METRICS.statements.get_or_create(&[("status", status)]).inc();
        METRICS.statement_seconds.observe(seconds);
        let (kind, sqlstate) = (self.kind.as_deref(), self.failure.as_ref().map(|error| error.condition.sqlstate()));
        tracing::debug!(target: "tarn::statements", id, user = self.user_name, kind, status, sqlstate, seconds, "statement");
    }

    fn history(&self, id: &str, ended: Timestamp) -> Value {
        let shown = |figure: u64| (!self.trace.is_guarded()).then_some(figure);
        let (read_files, pruned_files, read_bytes) = self.trace.reads.totals();
        json!({
            "statement_id": id,
            "session_id": self.origin.session_id,
            "executed_by": self.user_name,
            "execution_status": self.status(),
            "statement_text": self.text,
            "statement_type": self.kind,
            "error_message": self.failure.as_ref().map(|error| &error.message),
            "client_application": self.application,
            "start_time": self.started.0,
            "end_time": ended.0,
            "total_duration_ms": (ended.0 - self.started.0) / 1000,
            "read_files": shown(read_files),
            "pruned_files": shown(pruned_files),
            "read_rows": shown(self.trace.reads.rows()),
            "produced_rows": self.produced,
            "read_bytes": shown(read_bytes),
            "written_bytes": shown(self.trace.written_bytes.load(Ordering::Relaxed)),
            "spilled_local_bytes": shown(self.plan.as_ref().map_or(0, spilled_bytes)),
        })
    }

    fn record_profile(&self, id: &str, ended: Timestamp) {
        let is_wanted = self.receipt.is_some() || ended.0 - self.started.0 >= PROFILED_MICROS;
        if let Some(plan) = self.plan.as_ref().filter(|_| is_wanted && !self.trace.holds_a_secret()) {
            let guarded = self.trace.is_guarded();
            let profile = json!({"statement_id": id, "guarded": guarded, "steps": Outline::of(plan, guarded).steps()});
            self.origin.records.append(RecordKind::Profile, ended, Some(self.user), move || profile.to_string());
        }
    }

    fn record_lineage(&self, id: &str, ended: Timestamp) {
        let lineage = self.trace.lineage.lock();
        let table =
            |source: Option<&Source>| if let Some(Source::Table(name)) = source { Some(name.clone()) } else { None };
        let append = |kind, source: Option<&Source>, columns: Option<(&String, &String)>| {
            let row = json!({
                "source_table_full_name": table(source),
                "target_table_full_name": table(lineage.target.as_ref()),
                "source_path": if let Some(Source::Path(path)) = source { Some(path) } else { None },
                "entity_type": self.entity,
                "statement_id": id,
                "created_by": self.user_name,
                "event_time": ended.0,
                "source_column_name": columns.map(|(source, _)| source),
                "target_column_name": columns.map(|(_, target)| target),
            });
            self.origin.records.append(kind, ended, Some(self.user), move || row.to_string());
        };
        lineage.sources.iter().for_each(|source| append(RecordKind::TableLineage, Some(source), None));
        if lineage.target.is_some() {
            if lineage.sources.is_empty() {
                append(RecordKind::TableLineage, None, None);
            }
            lineage
                .columns
                .iter()
                .for_each(|(source, from, to)| append(RecordKind::ColumnLineage, Some(source), Some((from, to))));
        }
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.trace.ticket.exempt();
        if self.is_discarded {
            return;
        }
        let (id, ended) = (self.trace.id.to_string(), Timestamp::now());
        self.measure(&id, ended);
        self.record_profile(&id, ended);
        let history = self.history(&id, ended);
        self.origin.records.append(RecordKind::Query, ended, Some(self.user), move || history.to_string());
        let named: Vec<_> = self.trace.objects.lock().iter().cloned().collect();
        let objects = named.join(", ");
        self.receipt.take().map(|receipt| receipt.objects.set(named));
        self.origin.audit(&Event {
            user: Some(self.user),
            user_name: &self.user_name,
            application: &self.application,
            service: "sql",
            action: self.kind.as_deref().unwrap_or("PARSE"),
            parameters: json!({"statement_id": id, "statement_text": self.text, "objects": objects}),
            failure: self.failure.as_ref(),
        });
        if self.failure.is_none() {
            self.record_lineage(&id, ended);
        }
    }
}

fn spilled_bytes(plan: &Arc<dyn ExecutionPlan>) -> u64 {
    let own = plan.metrics().and_then(|metrics| metrics.spilled_bytes()).unwrap_or(0) as u64;
    own + plan.children().into_iter().map(spilled_bytes).sum::<u64>()
}
