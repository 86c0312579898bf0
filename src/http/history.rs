//! The Query History API, and the stored plans of queries. An admin sees everyone's, and anyone else their own.

use axum::routing::get;
use serde_json::{Value, json};
use tarn_catalog::{Id, Record, RecordKind, Records};

use super::paging::{Paging, token};
use super::reply::{Body, Path, Query, Reply, answer};
use super::{Call, Routes};
use crate::error::Result;
use crate::plan::Frame;
use crate::{bail, err};

const USUAL_PAGE: usize = 100;
const READ_AT_ONCE: u32 = 500;
const STATEMENT_TYPES: [&str; 21] = [
    "ALTER", "ANALYZE", "COPY", "CREATE", "DELETE", "DESCRIBE", "DROP", "EXPLAIN", "GRANT", "INSERT", "MERGE",
    "OPTIMIZE", "REFRESH", "REPLACE", "REVOKE", "SELECT", "SET", "SHOW", "TRUNCATE", "UPDATE", "USE",
];

pub fn routes() -> Routes {
    Routes::new().route("/2.0/sql/history/queries", get(queries)).route("/console/profiles/{id}", get(profile))
}

/// Reads records from the newest back.
pub struct Backwards {
    records: Records,
    kind: RecordKind,
    only: Option<Id>,
    /// What a record's JSON must hold.
    pub text: String,
    pub before: i64,
    page: std::vec::IntoIter<Record>,
}

impl Backwards {
    pub fn new(frame: &Frame, kind: RecordKind, only: Option<Id>) -> Self {
        let records = frame.env.services.records.clone();
        Self { records, kind, only, text: String::new(), before: i64::MAX, page: Default::default() }
    }

    fn of_caller(frame: &Frame, kind: RecordKind) -> Self {
        Self::new(frame, kind, (!frame.rights.is_admin).then_some(frame.rights.id))
    }

    /// Stops looking as soon as there is one.
    pub async fn first(&mut self) -> Result<Option<(Record, Value)>> {
        self.next_of(1).await
    }

    pub async fn next(&mut self) -> Result<Option<(Record, Value)>> {
        self.next_of(READ_AT_ONCE).await
    }

    async fn next_of(&mut self, at_once: u32) -> Result<Option<(Record, Value)>> {
        if self.page.len() == 0 {
            self.page = self.records.search(self.kind, self.only, &self.text, self.before, at_once).await?.into_iter();
        }
        let Some(record) = self.page.next() else { return Ok(None) };
        self.before = record.seq;
        let row = serde_json::from_str(&record.json)
            .map_err(|error| err!(DataCorrupted, "a stored record is damaged: {error}"))?;
        Ok(Some((record, row)))
    }
}

/// The values that were given for each member of `filter_by`.
#[derive(Default)]
struct Filter {
    statuses: Vec<String>,
    statements: Vec<String>,
    users: Vec<String>,
    from_millis: Option<i64>,
    until_millis: Option<i64>,
    other_than: Vec<String>,
    with_metrics: bool,
}

impl Filter {
    fn take(&mut self, key: &str, value: String) -> Result<()> {
        let millis =
            || value.parse().map(Some).map_err(|_| err!(InvalidParameterValue, "{key} is a count of milliseconds"));
        match key {
            "filter_by.statuses" => self.statuses.push(value),
            "filter_by.statement_ids" => self.statements.push(value),
            "filter_by.user_ids" => self.users.push(value),
            "filter_by.query_start_time_range.start_time_ms" => self.from_millis = millis()?,
            "filter_by.query_start_time_range.end_time_ms" => self.until_millis = millis()?,
            "exclude_application" => self.other_than.push(value),
            "include_metrics" => self.with_metrics = value == "true",
            // Any warehouse is this one.
            "filter_by.warehouse_ids" | "max_results" | "page_token" => {}
            _ => bail!(InvalidParameterValue, "the query history takes no {key}"),
        }
        Ok(())
    }

    /// Some clients send their parameters as the body.
    fn take_nested(&mut self, key: &str, value: Value) -> Result<()> {
        match value {
            Value::Object(members) => members.into_iter().try_for_each(|(name, member)| {
                self.take_nested(format!("{key}.{name}").trim_start_matches('.'), member)
            }),
            Value::Array(items) => items.into_iter().try_for_each(|item| self.take_nested(key, item)),
            Value::String(text) => self.take(key, text),
            Value::Null => Ok(()),
            other => self.take(key, other.to_string()),
        }
    }

    fn passes(&self, record: &Record, row: &Value) -> bool {
        let is_among = |list: &[String], value: &Value| list.iter().any(|item| value == item);
        let allows = |list: &[String], value: &Value| list.is_empty() || is_among(list, value);
        let began = millis(&row["start_time"]);
        allows(&self.statuses, &row["execution_status"])
            && allows(&self.statements, &row["statement_id"])
            && allows(&self.users, &record.user.map(|user| user.to_string()).into())
            && !is_among(&self.other_than, &row["client_application"])
            && self.from_millis.is_none_or(|from| began >= from)
            && self.until_millis.is_none_or(|until| began <= until)
    }
}

fn millis(micros: &Value) -> i64 {
    micros.as_i64().unwrap_or_default() / 1000
}

async fn queries(
    call: Call,
    Query(paging): Query<Paging>,
    Query(pairs): Query<Vec<(String, String)>>,
    Body(body): Body<Value>,
) -> Reply {
    let mut filter = Filter::default();
    pairs.into_iter().try_for_each(|(key, value)| filter.take(&key, value))?;
    let paging = paging.or(&body)?;
    filter.take_nested("", body)?;
    let mut records = Backwards { before: paging.before()?, ..Backwards::of_caller(&call.frame()?, RecordKind::Query) };
    if let [only] = filter.statements.as_slice() {
        records.text.clone_from(only);
    }
    let (size, mut page, mut last, mut next) = (paging.size(USUAL_PAGE)?, Vec::new(), 0, None);
    while let Some((record, row)) = records.next().await? {
        // Records are in the order in which their statements ended.
        if filter.from_millis.is_some_and(|from| record.time.0 / 1000 < from) {
            break;
        } else if !filter.passes(&record, &row) {
            continue;
        } else if page.len() == size {
            next = Some(token(last));
            break;
        }
        last = record.seq;
        page.push(query_info(&record, &row, filter.with_metrics));
    }
    Ok(answer(json!({"res": page, "has_next_page": next.is_some(), "next_page_token": next})))
}

fn query_info(record: &Record, row: &Value, with_metrics: bool) -> Value {
    let verb = row["statement_type"].as_str().and_then(|kind| kind.split(' ').next());
    let metrics = json!({
        "total_time_ms": row["total_duration_ms"],
        "rows_produced_count": row["produced_rows"],
        "rows_read_count": row["read_rows"],
        "read_bytes": row["read_bytes"],
        "read_files_count": row["read_files"],
        "pruned_files_count": row["pruned_files"],
        "write_remote_bytes": row["written_bytes"],
        "spill_to_disk_bytes": row["spilled_local_bytes"],
    });
    json!({
        "query_id": row["statement_id"],
        "session_id": row["session_id"],
        "status": row["execution_status"],
        "is_final": true,
        "query_text": row["statement_text"],
        "statement_type": verb.filter(|verb| STATEMENT_TYPES.contains(verb)).unwrap_or("OTHER"),
        "user_id": record.user,
        "user_name": row["executed_by"],
        "executed_as_user_id": record.user,
        "executed_as_user_name": row["executed_by"],
        "client_application": row["client_application"],
        "query_start_time_ms": millis(&row["start_time"]),
        "execution_end_time_ms": millis(&row["end_time"]),
        "query_end_time_ms": millis(&row["end_time"]),
        "duration": row["total_duration_ms"],
        "rows_produced": row["produced_rows"],
        "error_message": row["error_message"],
        "metrics": with_metrics.then_some(metrics),
    })
}

/// A statement whose plan was not kept has no steps.
async fn profile(call: Call, Path(id): Path<String>) -> Reply {
    let (frame, text) = (call.frame()?, format!("{{\"statement_id\":{}", Value::from(id.as_str())));
    let records = |kind| Backwards { text: text.clone(), ..Backwards::of_caller(&frame, kind) };
    if let Some((_, profile)) = records(RecordKind::Profile).first().await? {
        return Ok(axum::Json(profile));
    }
    let found = records(RecordKind::Query).first().await?;
    let (_, row) = found.ok_or_else(|| err!(UndefinedObject, "statement {id} is not in the history"))?;
    Ok(answer(json!({"steps": [], "guarded": row["read_files"].is_null()})))
}
