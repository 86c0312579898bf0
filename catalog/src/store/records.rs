//! The append-only log behind the audit, query history and lineage tables, and the event log.
//!
//! One task serves requests in order, so a read sees every append that this process made before it. Appends are
//! written in batches and not synced: a crash can lose the last moments.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::SqliteSynchronous;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::Membership;
use super::database::{Database, ROWS_AT_ONCE, Sql, Value, sql};
use super::migrate::Schema;
use crate::{CatalogError, Id, Result, Timestamp};

pub(super) const SCHEMA: Schema = Schema {
    shared_ledger: "record_migrations",
    migrations: &[
        include_str!("../../migrations/records/0001_records.sql"),
        include_str!("../../migrations/records/0002_endpoints.sql"),
    ],
};

/// How long an append waits for others to share its transaction.
const LINGER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(5);
/// While the file cannot be written, the newest records up to this many wait in memory.
const MAX_UNWRITTEN: usize = 100_000;
const PRUNED_AT_ONCE: i64 = 20_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordKind {
    Audit,
    Query,
    /// The steps of a query's plan, with their figures.
    Profile,
    TableLineage,
    ColumnLineage,
    /// In place of a user, it has the pipeline or the table that it is about.
    PipelineEvent,
    /// These two have the job in place of a user.
    JobRun,
    TaskRun,
}

impl RecordKind {
    fn stored_name(self) -> &'static str {
        match self {
            Self::Audit => "audit",
            Self::Query => "query",
            Self::Profile => "profile",
            Self::TableLineage => "table_lineage",
            Self::ColumnLineage => "column_lineage",
            Self::PipelineEvent => "pipeline_event",
            Self::JobRun => "job_run",
            Self::TaskRun => "task_run",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    /// Grows in the order of appends, from 1.
    pub seq: i64,
    pub time: Timestamp,
    pub user: Option<Id>,
    pub json: String,
    /// Whether the process that wrote it has ended.
    pub is_orphan: bool,
}

/// A handle that is cheap to clone.
#[derive(Debug, Clone)]
pub struct Records {
    requests: mpsc::UnboundedSender<Request>,
}

type Reply<T> = oneshot::Sender<Result<T>>;

enum Request {
    Append { kind: RecordKind, time: Timestamp, user: Option<Id>, json: Box<dyn FnOnce() -> String + Send> },
    Read { page: Page, reply: Reply<Vec<Record>> },
    Prune { before: Timestamp, reply: Reply<u64> },
    Flush { reply: Reply<()> },
    Close { reply: Reply<()> },
}

struct Page {
    kind: RecordKind,
    only_user: Option<Id>,
    start: Start,
    limit: u32,
}

enum Start {
    After(i64),
    /// Newest first, and only those whose JSON holds the text.
    Before(i64, String),
}

impl Records {
    pub async fn open(path: &Path) -> Result<Self> {
        Self::within(Database::of_file(path, SqliteSynchronous::Normal).await?, None).await
    }

    /// Those that all the endpoints share.
    pub async fn join(membership: &Membership) -> Result<Self> {
        Self::within(membership.database().clone(), Some(membership.clone())).await
    }

    async fn within(database: Database, membership: Option<Membership>) -> Result<Self> {
        SCHEMA.bring_up_to_date(&database).await?;
        let (sender, requests) = mpsc::unbounded_channel();
        let log = Log { database, membership, process: rand::random(), unwritten: VecDeque::new(), write_at: None };
        tokio::spawn(log.serve(requests));
        Ok(Self { requests: sender })
    }

    /// Never waits. If the write fails it is tried again, and reads report the failure meanwhile. After
    /// [`Records::close`] it does nothing.
    /// `json` is called later, so that nobody waits for it.
    pub fn append(
        &self,
        kind: RecordKind,
        time: Timestamp,
        user: Option<Id>,
        json: impl FnOnce() -> String + Send + 'static,
    ) {
        let _ = self.requests.send(Request::Append { kind, time, user, json: Box::new(json) });
    }

    /// Up to `limit` records, oldest first. `after` is 0 for the first page, and then the last `seq` that was read.
    pub async fn read(&self, kind: RecordKind, only_user: Option<Id>, after: i64, limit: u32) -> Result<Vec<Record>> {
        self.ask(|reply| Request::Read { page: Page { kind, only_user, start: Start::After(after), limit }, reply })
            .await
    }

    /// As [`Self::read`], newest first, of the records whose JSON holds `text`. `before` starts at `i64::MAX`.
    pub async fn search(
        &self,
        kind: RecordKind,
        only_user: Option<Id>,
        text: &str,
        before: i64,
        limit: u32,
    ) -> Result<Vec<Record>> {
        let start = Start::Before(before, text.to_owned());
        self.ask(|reply| Request::Read { page: Page { kind, only_user, start, limit }, reply }).await
    }

    /// Deletes the older records, and counts them.
    pub async fn prune(&self, before: Timestamp) -> Result<u64> {
        self.ask(|reply| Request::Prune { before, reply }).await
    }

    /// Writes what is queued, so that it outlives the process.
    pub async fn flush(&self) -> Result<()> {
        self.ask(|reply| Request::Flush { reply }).await
    }

    /// Writes what is queued, and closes the file for every handle.
    pub async fn close(&self) -> Result<()> {
        self.ask(|reply| Request::Close { reply }).await
    }

    async fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).map_err(|_| CatalogError::Closed)?;
        answer.await.map_err(|_| CatalogError::Closed)?
    }
}

struct Log {
    database: Database,
    membership: Option<Membership>,
    /// Stands for the endpoint where there is only one.
    process: i64,
    /// Each has its kind, time, user and body.
    unwritten: VecDeque<[Value; 4]>,
    write_at: Option<Instant>,
}

impl Log {
    /// A reply that cannot be sent is one that nobody waits for any more.
    async fn serve(mut self, mut requests: mpsc::UnboundedReceiver<Request>) {
        while let Some(request) = self.next_request(&mut requests).await {
            match request {
                Request::Append { kind, time, user, json } => self.queue(kind, time, user, json()),
                Request::Read { page, reply } => drop(reply.send(self.read(page).await)),
                Request::Prune { before, reply } => drop(reply.send(self.prune(before).await)),
                Request::Flush { reply } => drop(reply.send(self.flush().await)),
                Request::Close { reply } => return drop(reply.send(self.close().await)),
            }
        }
        let _ = self.close().await;
    }

    /// Waits for a request, and writes the batch when it falls due.
    async fn next_request(&mut self, requests: &mut mpsc::UnboundedReceiver<Request>) -> Option<Request> {
        while let Some(due) = self.write_at {
            if Instant::now() >= due {
                let _ = self.flush().await;
            } else if let Ok(request) = timeout_at(due, requests.recv()).await {
                return request;
            }
        }
        requests.recv().await
    }

    fn queue(&mut self, kind: RecordKind, time: Timestamp, user: Option<Id>, json: String) {
        if self.unwritten.len() == MAX_UNWRITTEN {
            self.unwritten.pop_front();
        }
        let user = user.map(|user| i64::from(user.0));
        self.unwritten.push_back([kind.stored_name().into(), time.0.into(), user.into(), json.into()]);
        let due = self.write_at.get_or_insert_with(|| Instant::now() + LINGER);
        if self.unwritten.len() == MAX_UNWRITTEN / 2 {
            // A burst must reach the file before the cap costs a record.
            *due = Instant::now();
        }
    }

    /// On failure the batch stays, and is due again later.
    async fn flush(&mut self) -> Result<()> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        self.write_at = Some(Instant::now() + RETRY);
        // Endpoints take turns, so that a reader who has seen a number has seen all those before it.
        let turn = self.database.is_shared().then(|| sql!("SELECT pg_advisory_xact_lock(hashtext('tarn records'))"));
        let endpoint = self.membership.as_ref().map_or(self.process, Membership::id);
        let numbered = self.unwritten.iter().cloned().enumerate().map(|(place, [kind, time, user, body])| {
            [((place % ROWS_AT_ONCE) as i64 + 1).into(), kind, time, user, body, endpoint.into()]
        });
        let insert = "INSERT INTO records (seq, kind, recorded_at, user_id, body, endpoint)
            SELECT (SELECT coalesce(max(seq), 0) FROM records) + column1, column2, column3, column4, column5, column6 FROM (";
        let inserts = Sql::with_rows(insert, &numbered.collect::<Vec<_>>(), ") AS added");
        self.database.write(turn.into_iter().chain(inserts).collect()).await?;
        self.unwritten.clear();
        self.write_at = None;
        Ok(())
    }

    async fn read(&mut self, page: Page) -> Result<Vec<Record>> {
        self.flush().await?;
        let (is_alive, position) = match self.membership {
            Some(_) => ("IN (SELECT id FROM endpoints)".to_owned(), "strpos"),
            None => (format!("= {}", self.process), "instr"),
        };
        let (seq, text, range) = match page.start {
            Start::After(seq) => (seq, String::new(), "> $2 ORDER BY seq"),
            // JSON holds no such character, and PostgreSQL takes none.
            Start::Before(_, text) if text.contains('\0') => return Ok(Vec::new()),
            Start::Before(seq, text) => (seq, text, "< $2 ORDER BY seq DESC"),
        };
        let of_user = page.only_user.map(|user| format!("AND user_id = {user}")).unwrap_or_default();
        let query = format!(
            "SELECT seq, recorded_at, user_id, body, NOT coalesce(endpoint {is_alive}, false) FROM records
            WHERE kind = $1 {of_user} AND {position}(body, $3) > 0 AND seq {range} LIMIT $4"
        );
        let rows = self.database.rows(sql!(query, page.kind.stored_name(), seq, text, i64::from(page.limit))).await?;
        let record = |(seq, time, user, json, is_orphan): (_, _, Option<i64>, _, _)| Record {
            seq,
            time: Timestamp(time),
            user: user.map(|user| Id(user as u32)),
            json,
            is_orphan,
        };
        Ok(rows.into_iter().map(record).collect())
    }

    async fn prune(&mut self, before: Timestamp) -> Result<u64> {
        // Pruning goes ahead after a failed write, as it may free the space that the write lacks.
        let _ = self.flush().await;
        let delete = "DELETE FROM records WHERE seq IN (SELECT seq FROM records WHERE recorded_at < $1 LIMIT $2)";
        let mut count = 0;
        loop {
            match self.database.execute(sql!(delete, before.0, PRUNED_AT_ONCE)).await? {
                0 => return Ok(count),
                more => count += more,
            }
        }
    }

    /// A shared database is the metastore's to close.
    async fn close(mut self) -> Result<()> {
        let flushed = self.flush().await;
        if !self.database.is_shared() {
            self.database.close().await;
        }
        flushed
    }
}
