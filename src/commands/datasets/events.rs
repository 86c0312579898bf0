//! The events of one update, in the shape of Databricks' event log.

use std::sync::atomic::Ordering;

use serde_json::{Value, json};
use tarn_catalog::{FullName, Id, RecordKind, Records, Timestamp};
use tarn_sql::ast::{DatasetKind, FlowInput};
use uuid::Uuid;

use super::{Dataset, DeclaredFlow};
use crate::error::{Condition, Error};
use crate::plan::flow::Findings;

#[derive(Clone)]
pub struct Event {
    subject: Id,
    time: Timestamp,
    row: Value,
    /// Whether whoever runs the pipeline is sent its message.
    is_progress: bool,
}

impl Event {
    pub fn progress(&self) -> Option<&str> {
        self.row["message"].as_str().filter(|_| self.is_progress)
    }

    pub fn write(self, records: &Records) {
        records.append(RecordKind::PipelineEvent, self.time, Some(self.subject), move || self.row.to_string());
    }
}

#[derive(Clone)]
pub struct UpdateLog {
    /// The pipeline, or the table that is refreshed on its own.
    pub subject: Id,
    /// When the update began. What it creates is dated so, to be older than all its events.
    pub began: Timestamp,
    name: String,
    update: String,
    is_pipeline: bool,
}

impl UpdateLog {
    pub fn new(subject: Id, name: &FullName, is_pipeline: bool) -> Self {
        let (began, name, update) = (Timestamp::now(), name.to_string(), Uuid::new_v4().to_string());
        Self { subject, began, name, update, is_pipeline }
    }

    /// The same log, under the id of the statement that runs the update.
    pub fn known_as(self, statement: Uuid) -> Self {
        Self { update: statement.to_string(), ..self }
    }

    pub fn start(&self, user: &str, full: bool) -> Vec<Event> {
        let (id, request) = (&self.update, json!({"start_request": {"full_refresh": full}}));
        vec![
            self.event(
                "user_action",
                format!("User {user} started an update."),
                json!({"action": "START", "user_name": user, "request": request}),
            ),
            self.event(
                "create_update",
                format!("Update {id} started."),
                json!({"cause": "USER_ACTION", "full_refresh": full}),
            ),
            self.event("update_progress", format!("Update {id} is RUNNING."), json!({"state": "RUNNING"})),
        ]
    }

    pub fn end(&self, failure: Option<&Error>) -> Event {
        let state = match failure {
            None => "COMPLETED",
            Some(error) if error.condition == Condition::QueryCanceled => "CANCELED",
            Some(_) => "FAILED",
        };
        let event =
            self.event("update_progress", format!("Update {} is {state}.", self.update), json!({"state": state}));
        failure.into_iter().fold(event, with_error)
    }

    pub fn defined(&self, dataset: &Dataset, flow: &DeclaredFlow, found: &Findings) -> Event {
        let kind = match (dataset.kind, &flow.input) {
            (DatasetKind::StreamingTable, FlowInput::Changes(_) | FlowInput::Merge(_)) => "CHANGE",
            (DatasetKind::StreamingTable, FlowInput::Query(_)) => "APPEND",
            (DatasetKind::MaterializedView, _) => "MATERIALIZED_VIEW",
            (DatasetKind::View, _) => "VIEW",
        };
        let details = json!({
            "output_dataset": dataset.name.to_string(),
            "input_datasets": found.inputs.iter().map(|name| json!({"name": name.to_string()})).collect::<Value>(),
            "flow_type": kind,
            "once": flow.once,
            "language": "SQL",
            "comment": dataset.body.clauses.comment,
        });
        self.of_flow(dataset, &dataset.flow_name(flow), "flow_definition", &format!("is defined as {kind}"), details)
    }

    /// How a materialized view is brought up to date, and why it is not done in a cheaper way.
    pub fn planned(&self, dataset: &Dataset, technique: &str, reason: Option<&str>) -> Event {
        let chosen = json!({
            "maintenance_type": format!("MAINTENANCE_TYPE_{technique}"),
            "is_chosen": true,
            "is_applicable": true,
            "reason": reason,
        });
        let told = format!("is executed as {technique}{}", reason.map(|it| format!(": {it}")).unwrap_or_default());
        let details = json!({"technique_information": [chosen]});
        self.of_flow(dataset, &dataset.name.to_string(), "planning_information", &told, details)
    }

    pub fn running(&self, dataset: &Dataset) -> Event {
        self.of_flow(dataset, &dataset.name.to_string(), "flow_progress", "is RUNNING", json!({"status": "RUNNING"}))
    }

    /// `metrics` has at least `num_output_rows`.
    pub fn completed(&self, dataset: &Dataset, flow: &DeclaredFlow, found: &Findings, metrics: Value) -> Event {
        let (mut expectations, mut dropped) = (Vec::new(), 0);
        for tally in &found.tallies {
            dropped += tally.dropped.load(Ordering::Relaxed);
            for (name, failed) in &tally.failed {
                let failed = failed.load(Ordering::Relaxed);
                let passed = tally.rows.load(Ordering::Relaxed) - failed;
                expectations.push(
                    json!({"name": name, "dataset": tally.dataset, "passed_records": passed, "failed_records": failed}),
                );
            }
        }
        let mut told = format!("has COMPLETED: {} row(s) written", metrics["num_output_rows"]);
        let mut details = json!({"status": "COMPLETED", "metrics": metrics});
        if !expectations.is_empty() {
            told += &format!(", {dropped} dropped");
            details["data_quality"] = json!({"dropped_records": dropped, "expectations": expectations});
        }
        let event = self.of_flow(dataset, &dataset.flow_name(flow), "flow_progress", &told, details);
        Event { is_progress: self.is_pipeline, ..event }
    }

    pub fn failed(&self, dataset: &Dataset, error: &Error) -> Event {
        let (name, told) = (dataset.name.to_string(), format!("has FAILED: {error}"));
        with_error(self.of_flow(dataset, &name, "flow_progress", &told, json!({"status": "FAILED"})), error)
    }

    pub fn warned(&self, dataset: &Dataset, flow: &DeclaredFlow, warning: &str) -> Event {
        let (name, told) = (dataset.flow_name(flow), format!("is RUNNING, with a warning: {warning}"));
        let mut event = self.of_flow(dataset, &name, "flow_progress", &told, json!({"status": "RUNNING"}));
        event.row["level"] = "WARN".into();
        event
    }

    pub fn skipped(&self, dataset: &Dataset) -> Event {
        let (name, told) = (dataset.name.to_string(), "is SKIPPED, since what it reads has failed");
        let mut event = self.of_flow(dataset, &name, "flow_progress", told, json!({"status": "SKIPPED"}));
        event.row["level"] = "WARN".into();
        Event { is_progress: true, ..event }
    }

    fn of_flow(&self, dataset: &Dataset, flow: &str, kind: &str, told: &str, details: Value) -> Event {
        let mut event = self.event(kind, format!("Flow '{flow}' {told}."), details);
        let origin = &mut event.row["origin"];
        origin["flow_id"] = format!("{:x}", crate::plan::flow::digest([&self.subject.to_string(), flow])).into();
        origin["flow_name"] = flow.into();
        origin["dataset_name"] = dataset.name.to_string().into();
        event
    }

    fn event(&self, kind: &str, message: String, details: Value) -> Event {
        let time = Timestamp::now();
        let row = json!({
            "id": Uuid::new_v4().to_string(),
            "sequence": {"control_plane_seq_no": time.0},
            "origin": {
                "pipeline_id": self.subject.to_string(),
                "pipeline_name": self.name,
                "pipeline_type": if self.is_pipeline { "WORKSPACE" } else { "DBSQL" },
                "update_id": self.update,
            },
            "timestamp": time.0,
            "message": message,
            "level": "INFO",
            "maturity_level": "STABLE",
            "details": json!({kind: details}).to_string(),
            "event_type": kind,
        });
        Event { subject: self.subject, time, row, is_progress: false }
    }
}

fn with_error(mut event: Event, error: &Error) -> Event {
    let (class, state) = (format!("{:?}", error.condition), error.condition.sqlstate());
    event.row["level"] = "ERROR".into();
    event.row["error"] =
        json!({"fatal": true, "exceptions": [{"class_name": class, "message": error.message, "sql_state": state}]});
    event
}
