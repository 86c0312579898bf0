//! Jobs, the schedules that start them and refreshes, and the connections that they reach out through.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Definition, Id, Properties, Setting, Timestamp};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Job {
    /// How its tasks' SQL is read. It has no text.
    pub context: Definition,
    pub parameters: Properties,
    pub most_runs: u32,
    pub timeout: Option<Duration>,
    /// A webhook.
    pub on_failure: Option<Id>,
    /// In no cycle.
    pub tasks: Vec<Task>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub name: String,
    pub after: Vec<String>,
    pub retries: u32,
    /// Before the first retry.
    pub backoff: Duration,
    pub timeout: Option<Duration>,
    pub for_each: Option<ForEach>,
    pub work: Work,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ForEach {
    pub query: String,
    pub concurrency: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Work {
    Sql(String),
    /// The path of a file.
    Script(String),
    /// By its full name, as SQL spells it.
    Pipeline {
        name: String,
        full: bool,
    },
}

impl Work {
    pub fn keyword(&self) -> &'static str {
        match self {
            Self::Sql(_) => "SQL",
            Self::Script(_) => "SCRIPT",
            Self::Pipeline { .. } => "PIPELINE",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    pub timing: Timing,
    pub is_paused: bool,
    /// No time up to this one is still to run.
    pub since: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Timing {
    Every(Duration),
    Cron {
        expression: String,
        time_zone: String,
    },
    /// With the time between two looks at the sources, if the statement gave one.
    Continuous(Option<Duration>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Connection {
    pub kind: ConnectionKind,
    pub options: BTreeMap<String, Setting>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ConnectionKind {
    Kafka,
    Webhook,
    Postgresql,
    Mysql,
    Snowflake,
    Iceberg,
}

impl ConnectionKind {
    pub fn named(name: &str) -> Option<Self> {
        let every = [Self::Kafka, Self::Webhook, Self::Postgresql, Self::Mysql, Self::Snowflake, Self::Iceberg];
        every.into_iter().find(|kind| kind.keyword().eq_ignore_ascii_case(name))
    }

    /// Whether it leads to tables.
    pub fn is_source(self) -> bool {
        !matches!(self, Self::Kafka | Self::Webhook)
    }

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Kafka => "KAFKA",
            Self::Webhook => "WEBHOOK",
            Self::Postgresql => "POSTGRESQL",
            Self::Mysql => "MYSQL",
            Self::Snowflake => "SNOWFLAKE",
            Self::Iceberg => "ICEBERG",
        }
    }
}
