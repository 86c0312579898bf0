//! Jobs and schedules.

use std::time::Duration;

use crate::ast::{ControlJob, CreateJob, CreateMode, JobAction, Schedule, ScheduleChange, Statement, Task, TaskWork};
use crate::error::Result;
use crate::parser::Parser;

/// As in Databricks.
const USUAL_TRIGGER: Duration = Duration::from_secs(60);

impl Parser<'_, '_> {
    pub(super) fn at_schedule(&self) -> bool {
        self.at_any(&["SCHEDULE", "TRIGGER ON UPDATE"])
    }

    pub(super) fn schedule(&mut self) -> Result<Schedule> {
        if self.eat("TRIGGER ON UPDATE") {
            let pause = self.clause("AT MOST EVERY", Self::period)?;
            return Ok(Schedule::Continuous(Some(pause.unwrap_or(USUAL_TRIGGER))));
        }
        self.expect("SCHEDULE")?;
        self.eat("REFRESH");
        if self.eat("EVERY") {
            self.period().map(Schedule::Every)
        } else if self.eat("CRON") {
            Ok(Schedule::Cron { expression: self.string()?, time_zone: self.clause("AT TIME ZONE", Self::string)? })
        } else if self.eat("CONTINUOUS") {
            Ok(Schedule::Continuous(None))
        } else {
            Err(self.expected("EVERY, CRON or CONTINUOUS"))
        }
    }

    /// A length of time, with or without INTERVAL.
    pub(crate) fn period(&mut self) -> Result<Duration> {
        self.eat("INTERVAL");
        self.duration()
    }

    pub(super) fn schedule_change(&mut self) -> Result<Option<ScheduleChange>> {
        if self.at_any(&["ADD", "ALTER"]) && self.is_any_ahead(1, &["SCHEDULE", "TRIGGER ON UPDATE"]) {
            self.advance();
            return self.schedule().map(ScheduleChange::Set).map(Some);
        }
        Ok(self.choose(&[
            ("DROP SCHEDULE", ScheduleChange::Drop),
            ("PAUSE", ScheduleChange::Pause),
            ("RESUME", ScheduleChange::Resume),
        ]))
    }

    pub(super) fn create_job(&mut self, mode: CreateMode) -> Result<Statement> {
        let (mode, name) = (self.create_mode(mode)?, self.name()?);
        let (mut comment, mut parameters, mut schedule) = (None, None, None);
        let (mut most_runs, mut timeout, mut on_failure) = (None, None, None);
        loop {
            if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if self.eat("PARAMETERS") {
                self.once(&mut parameters, "PARAMETERS", Self::properties)?;
            } else if self.at_schedule() {
                self.once(&mut schedule, "SCHEDULE", Self::schedule)?;
            } else if self.eat("MAX CONCURRENT RUNS") {
                self.once(&mut most_runs, "MAX CONCURRENT RUNS", |parser| parser.number("a number of runs"))?;
            } else if self.eat("TIMEOUT") {
                self.once(&mut timeout, "TIMEOUT", Self::period)?;
            } else if self.eat("ON FAILURE NOTIFY") {
                self.once(&mut on_failure, "ON FAILURE", Self::simple_name)?;
            } else {
                break;
            }
        }
        let mut tasks = Vec::new();
        while tasks.is_empty() || self.at("TASK") {
            tasks.push(self.task()?);
        }
        let parameters = parameters.unwrap_or_default();
        let job = CreateJob { name, mode, comment, parameters, schedule, most_runs, timeout, on_failure, tasks };
        Ok(Statement::CreateJob(Box::new(job)))
    }

    fn task(&mut self) -> Result<Task> {
        self.expect("TASK")?;
        let name = self.simple_name()?;
        let (mut after, mut retries, mut timeout, mut for_each) = (None, None, None, None);
        loop {
            if self.eat("AFTER") {
                self.once(&mut after, "AFTER", |parser| parser.loose_list(Self::simple_name))?;
            } else if self.eat("RETRIES") {
                self.once(&mut retries, "RETRIES", |parser| {
                    Ok((parser.number("a number of retries")?, parser.clause("BACKOFF", Self::period)?))
                })?;
            } else if self.eat("TIMEOUT") {
                self.once(&mut timeout, "TIMEOUT", Self::period)?;
            } else if self.eat("FOR EACH ROW OF") {
                self.once(&mut for_each, "FOR EACH", |parser| {
                    Ok((parser.string()?, parser.clause("CONCURRENCY", |parser| parser.number("a number of rows"))?))
                })?;
            } else {
                break;
            }
        }
        self.expect("AS")?;
        let work = if self.eat("PIPELINE") {
            TaskWork::Pipeline { name: self.name()?, full: self.eat("FULL") }
        } else if self.eat("SCRIPT") {
            TaskWork::Script(self.string()?)
        } else if self.is_string(0) {
            TaskWork::Sql(self.string()?)
        } else {
            return Err(self.expected("SQL between $$ and $$, SCRIPT or PIPELINE"));
        };
        Ok(Task { name, after: after.unwrap_or_default(), retries, timeout, for_each, work })
    }

    pub(super) fn run_job(&mut self) -> Result<Statement> {
        self.control_job(|parser| Ok(JobAction::Run(parser.clause("WITH", Self::properties)?.unwrap_or_default())))
    }

    pub(super) fn repair_job(&mut self) -> Result<Statement> {
        self.refuse("REPAIR", &["TABLE"])?;
        self.control_job(|parser| parser.run_id().map(JobAction::Repair))
    }

    pub(super) fn cancel_job(&mut self) -> Result<Statement> {
        self.control_job(|parser| parser.run_id().map(JobAction::Cancel))
    }

    fn control_job(&mut self, action: impl FnOnce(&mut Self) -> Result<JobAction>) -> Result<Statement> {
        self.expect("JOB")?;
        Ok(Statement::ControlJob(ControlJob { name: self.name()?, action: action(self)?, waits: !self.eat("ASYNC") }))
    }

    fn run_id(&mut self) -> Result<Option<i64>> {
        self.clause("RUN", |parser| parser.number("the id of a run"))
    }
}
