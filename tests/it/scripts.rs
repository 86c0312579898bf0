//! Plays each `tests/scripts/**/*.slt` over the wire, on a server of its own.
//!
//! `TARN_SCRIPT=tour cargo test scripts` plays only those whose path holds `tour`.
//!
//! The format is sqllogictest's. Values are the wire's text, with `NULL` and `(empty)`. `connection other` sends the
//! next record on a second connection, also as admin. An error is `(SQLSTATE)` or a regular expression, and XX000 is
//! never the right one. After `control substitution on`, `$__TEST_DIR__` is an empty folder, in which `system` commands
//! run; nothing else is substituted, so that `${key}` and backslashes reach the server.

use std::path::Path;
use std::time::Duration;

use futures::StreamExt;
use sqllogictest::{
    AsyncDB, Control, DBOutput, DefaultColumnType, QueryExpect, Record, RecordOutput, Runner, SortMode,
};
use tarn::cli::same_rows_in_any_order;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::postgres::Postgres;
use crate::server::{PATIENCE, Server, Worker, cells};
use crate::{files_under, repository};

const SERVERS_AT_ONCE: usize = 4;

macro_rules! folders {
    ($($folder:ident),* $(,)?) => {
        const FOLDERS: &[&str] = &[$(stringify!($folder)),*];
        $(
            #[tokio::test]
            async fn $folder() {
                play_folder(stringify!($folder), Setup::of_environment()).await;
            }
        )*
    };
}

folders!(clients, core, delta, dialect, governance, ingest, jobs, pipelines, speed);

#[derive(Clone, Copy)]
enum Setup {
    Alone,
    /// With the catalog there.
    Postgres,
    /// With every statement sent to two of them.
    Workers,
}

impl Setup {
    fn of_environment() -> Self {
        match std::env::var("TARN_SETUP").as_deref() {
            Ok("postgres") => Self::Postgres,
            Ok("workers") => Self::Workers,
            _ => Self::Alone,
        }
    }
}

#[tokio::test]
async fn governance_on_postgres() {
    play_folder("governance", Setup::Postgres).await;
}

#[tokio::test]
async fn governance_on_workers() {
    play_folder("governance", Setup::Workers).await;
}

#[test]
fn every_script_is_in_a_listed_folder() {
    let root = repository().join("tests/scripts");
    for path in files_under(&root, "slt") {
        let listed = FOLDERS.iter().any(|folder| path.starts_with(root.join(folder)));
        assert!(listed, "no test plays {}: add its folder to `folders!`", path.display());
    }
}

async fn play_folder(folder: &str, setup: Setup) {
    let wanted = std::env::var("TARN_SCRIPT").unwrap_or_default();
    let mut paths = files_under(&repository().join("tests/scripts").join(folder), "slt");
    paths.retain(|path| path.strip_prefix(repository()).unwrap().to_string_lossy().contains(&wanted));
    let outcomes = futures::stream::iter(&paths).map(|path| play_on(path, setup)).buffered(SERVERS_AT_ONCE);
    let faults: Vec<_> = outcomes.filter_map(|outcome| async { outcome.err() }).collect().await;
    assert!(faults.is_empty(), "{} of {} scripts failed\n\n{}", faults.len(), paths.len(), faults.join("\n\n"));
}

async fn play_on(path: &Path, setup: Setup) -> Result<(), String> {
    match setup {
        Setup::Alone => play(path, Server::start().await).await,
        Setup::Postgres => {
            let (Some(postgres), root) = (Postgres::start(), tempfile::tempdir().unwrap()) else { return Ok(()) };
            let flags = ["--metastore", &postgres.url, "--storage-root", root.path().to_str().unwrap()];
            play(path, Server::start_with(&flags, &[("TARN_SECRETS_KEY", &format!("{}=", "A".repeat(43)))]).await).await
        }
        Setup::Workers => {
            let (first, second) = (Worker::start(), Worker::start());
            let flags = ["--workers", &first.address, "--workers", &second.address, "--distribute-above", "0"];
            play(path, Server::start_with(&flags, &[Worker::SECRET]).await).await
        }
    }
}

/// Stops at the script's first fault.
async fn play(path: &Path, server: Server) -> Result<(), String> {
    let records = sqllogictest::parse_file(path).map_err(|error| error.to_string())?;
    let folder = server.files_dir().display().to_string();
    let mut runner = Runner::new(|| async { Ok(Connection(server.admin().await)) });
    let mut substituting = false;
    for mut record in records {
        match &mut record {
            Record::Halt { .. } => break,
            Record::Control(Control::Substitution(on)) => {
                substituting = *on;
                continue;
            }
            Record::Statement { sql: text, .. }
            | Record::Query { sql: text, .. }
            | Record::System { command: text, .. }
                if substituting =>
            {
                *text = text.replace("$__TEST_DIR__", &folder);
            }
            _ => {}
        }
        if let Record::System { command, .. } = &mut record {
            *command = format!("set -e; cd '{folder}'\n{command}");
        }
        if let Record::Query { expected: QueryExpect::Results { sort_mode, .. }, .. } = &record
            && *sort_mode == Some(SortMode::RowSort)
        {
            runner.with_validator(same_rows_in_any_order);
        } else {
            runner.with_validator(sqllogictest::default_validator);
        }
        let fault = match runner.run_async(record.clone()).await {
            Err(error) => error.to_string(),
            Ok(RecordOutput::Statement { error: Some(error), .. } | RecordOutput::Query { error: Some(error), .. })
                if error.downcast_ref().is_some_and(Refusal::is_bug) =>
            {
                format!("{}: {error}\n{record}", path.display())
            }
            Ok(_) => continue,
        };
        return Err(format!("{fault}\n{}", server.log()));
    }
    Ok(())
}

struct Connection(Client);

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Refusal {
    /// `None` if the server gave no answer.
    sqlstate: Option<SqlState>,
    message: String,
}

impl Refusal {
    fn is_bug(&self) -> bool {
        self.sqlstate.as_ref().is_none_or(|sqlstate| *sqlstate == SqlState::INTERNAL_ERROR)
    }
}

impl From<tokio_postgres::Error> for Refusal {
    fn from(error: tokio_postgres::Error) -> Self {
        let message = match error.as_db_error() {
            Some(refusal) => format!("({}) {refusal}", refusal.code().code()),
            None => error.to_string(),
        };
        Self { sqlstate: error.code().cloned(), message }
    }
}

#[async_trait::async_trait]
impl AsyncDB for Connection {
    type Error = Refusal;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Refusal> {
        let answer = tokio::time::timeout(PATIENCE, self.0.simple_query(sql)).await;
        let messages = answer.map_err(|_| Refusal { sqlstate: None, message: "no answer in time".to_owned() })??;
        // Of several statements in one Query, the last gives the outcome.
        let mut outcomes =
            messages.split_inclusive(|message| matches!(message, SimpleQueryMessage::CommandComplete(_)));
        Ok(match outcomes.next_back().unwrap_or_default() {
            [SimpleQueryMessage::CommandComplete(count)] => DBOutput::StatementComplete(*count),
            rows => DBOutput::Rows { types: Vec::new(), rows: cells(rows) },
        })
    }

    async fn shutdown(&mut self) {}

    async fn sleep(duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    fn error_sql_state(error: &Refusal) -> Option<String> {
        error.sqlstate.as_ref().map(|sqlstate| sqlstate.code().to_owned())
    }
}
