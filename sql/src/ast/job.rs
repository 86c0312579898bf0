//! Jobs, schedules and connections.

use std::time::Duration;

use super::{Confidential, CreateMode, Name, Properties};

/// What follows SCHEDULE, or TRIGGER ON UPDATE.
#[derive(Debug, Clone, PartialEq)]
pub enum Schedule {
    Every(Duration),
    Cron {
        expression: String,
        time_zone: Option<String>,
    },
    /// With the time between two looks at the sources, if it is not the usual.
    Continuous(Option<Duration>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum ScheduleChange {
    Set(Schedule),
    Drop,
    Pause,
    Resume,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateJob {
    pub name: Name,
    pub mode: CreateMode,
    pub comment: Option<String>,
    pub parameters: Properties,
    pub schedule: Option<Schedule>,
    /// MAX CONCURRENT RUNS
    pub most_runs: Option<u32>,
    pub timeout: Option<Duration>,
    /// The connection of ON FAILURE NOTIFY.
    pub on_failure: Option<Name>,
    /// At least one.
    pub tasks: Vec<Task>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Task {
    pub name: Name,
    pub after: Vec<Name>,
    /// `RETRIES n [BACKOFF ...]`
    pub retries: Option<(u32, Option<Duration>)>,
    pub timeout: Option<Duration>,
    /// `FOR EACH ROW OF 'query' [CONCURRENCY n]`
    pub for_each: Option<(String, Option<u32>)>,
    pub work: TaskWork,
}

#[derive(Debug, Clone, PartialEq)]
pub enum TaskWork {
    Sql(String),
    Script(String),
    Pipeline { name: Name, full: bool },
}

/// `RUN | REPAIR | CANCEL JOB name ...`
#[derive(Debug, Clone, PartialEq)]
pub struct ControlJob {
    pub name: Name,
    pub action: JobAction,
    /// False with ASYNC.
    pub waits: bool,
}

/// A number is that of a run.
#[derive(Debug, Clone, PartialEq)]
pub enum JobAction {
    Run(Properties),
    Repair(Option<i64>),
    Cancel(Option<i64>),
}

/// `CREATE [OR REPLACE] CONNECTION c TYPE t OPTIONS (key value, ...) [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateConnection {
    pub name: Name,
    pub mode: CreateMode,
    pub kind: Name,
    pub options: Vec<(String, Confidential)>,
    pub comment: Option<String>,
}
