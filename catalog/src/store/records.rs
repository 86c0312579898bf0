//! The append-only log behind the audit, query history and lineage tables, and the event log.
//!
//! One task owns the file and serves requests in order, so a read sees every append made before it. Appends are
//! written in batches and not synced: a crash can lose the last moments.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::SqliteSynchronous;
use sqlx::{Connection, QueryBuilder, SqliteConnection};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::database;
use crate::{CatalogError, Id, Result, Timestamp};

const MIGRATIONS: &[&str] = &[include_str!("../../migrations/records/0001_records.sql")];

/// How long an append waits for others to share its transaction.
const LINGER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(5);
/// While the file cannot be written, the newest records up to this many wait in memory.
const MAX_UNWRITTEN: usize = 100_000;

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
}

/// A handle that is cheap to clone.
#[derive(Debug, Clone)]
pub struct Records {
    requests: mpsc::UnboundedSender<Request>,
    /// Older records are those of an earlier process.
    pub opened_at: Timestamp,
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
        let mut connection = database::open(path, SqliteSynchronous::Normal, MIGRATIONS).await?;
        let last_seq =
            sqlx::query_scalar("SELECT coalesce(max(seq), 0) FROM records").fetch_one(&mut connection).await?;
        let (sender, requests) = mpsc::unbounded_channel();
        tokio::spawn(Log { connection, last_seq, unwritten: VecDeque::new(), write_at: None }.serve(requests));
        Ok(Self { requests: sender, opened_at: Timestamp::now() })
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
    connection: SqliteConnection,
    last_seq: i64,
    unwritten: VecDeque<(RecordKind, Record)>,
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
        self.last_seq += 1;
        self.unwritten.push_back((kind, Record { seq: self.last_seq, time, user, json }));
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
        let mut transaction = self.connection.begin().await?;
        for (kind, record) in &self.unwritten {
            sqlx::query("INSERT INTO records (seq, kind, recorded_at, user_id, body) VALUES ($1, $2, $3, $4, $5)")
                .bind(record.seq)
                .bind(kind.stored_name())
                .bind(record.time.0)
                .bind(record.user.map(|user| user.0))
                .bind(&record.json)
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await?;
        self.unwritten.clear();
        self.write_at = None;
        Ok(())
    }

    async fn read(&mut self, page: Page) -> Result<Vec<Record>> {
        self.flush().await?;
        let mut query = QueryBuilder::new("SELECT seq, recorded_at, user_id, body FROM records WHERE kind = ");
        query.push_bind(page.kind.stored_name());
        if let Some(user) = page.only_user {
            query.push(" AND user_id = ").push_bind(user.0);
        }
        match page.start {
            Start::After(seq) => query.push(" AND seq > ").push_bind(seq).push(" ORDER BY seq"),
            Start::Before(seq, text) => {
                query.push(" AND seq < ").push_bind(seq);
                query.push(" AND instr(body, ").push_bind(text).push(") > 0 ORDER BY seq DESC")
            }
        };
        query.push(" LIMIT ").push_bind(page.limit);
        let rows: Vec<(i64, i64, Option<u32>, String)> = query.build_query_as().fetch_all(&mut self.connection).await?;
        let record = |(seq, time, user, json): (_, _, Option<_>, _)| Record {
            seq,
            time: Timestamp(time),
            user: user.map(Id),
            json,
        };
        Ok(rows.into_iter().map(record).collect())
    }

    async fn prune(&mut self, before: Timestamp) -> Result<u64> {
        // Pruning goes ahead after a failed write, as it may free the space that the write lacks.
        let _ = self.flush().await;
        let delete = sqlx::query("DELETE FROM records WHERE recorded_at < $1").bind(before.0);
        Ok(delete.execute(&mut self.connection).await?.rows_affected())
    }

    async fn close(mut self) -> Result<()> {
        let flushed = self.flush().await;
        self.connection.close().await?;
        flushed
    }
}
