//! SQLite or PostgreSQL behind one interface: statements with bound values, and lists of them that run as a transaction.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions, PgRow};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteRow, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, FromRow, PgPool, SqlitePool};
use tokio::runtime::Handle;

use crate::{CatalogError, Id, Result};

/// How long PostgreSQL may take to answer one statement before it counts as out of reach.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
const MOST_CONNECTIONS: u32 = 10;
/// In one statement.
pub(super) const ROWS_AT_ONCE: usize = 200;
/// A process that freezes in a transaction must not keep its locks.
const SESSION_SETTINGS: &str = "SET idle_in_transaction_session_timeout = '2s'";

#[derive(Debug, Clone)]
pub(super) enum Database {
    File(SqlitePool),
    /// Its sockets are served by the runtime that opened it, however busy the caller's is.
    Server(PgPool, Handle),
}

#[derive(Clone)]
pub(super) enum Value {
    Number(Option<i64>),
    Text(String),
}

/// Its text is this crate's own. All else is bound, as `$1` and so on.
pub(super) struct Sql {
    text: String,
    values: Vec<Value>,
    is_required: bool,
}

macro_rules! sql {
    ($text:expr $(, $value:expr)* $(,)?) => {
        $crate::store::database::Sql::new($text, vec![$($value.into()),*])
    };
}
pub(super) use sql;

impl Sql {
    pub fn new(text: impl Into<String>, values: Vec<Value>) -> Self {
        Self { text: text.into(), values, is_required: false }
    }

    /// Its transaction is given up if it changes no row.
    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// Statements that have the rows as a VALUES list, between `before` and `after`.
    pub fn with_rows<const N: usize>(before: &str, rows: &[[Value; N]], after: &str) -> Vec<Self> {
        let row = |at: usize| (1..=N).map(|column| format!("${}", at * N + column)).collect::<Vec<_>>().join(", ");
        let statement = |rows: &[[Value; N]]| {
            let list = (0..rows.len()).map(row).collect::<Vec<_>>().join("), (");
            Self::new(format!("{before} VALUES ({list}) {after}"), rows.as_flattened().to_vec())
        };
        rows.chunks(ROWS_AT_ONCE).map(statement).collect()
    }
}

macro_rules! bound {
    ($make:path, $sql:expr) => {
        $sql.values.into_iter().fold($make(AssertSqlSafe($sql.text)), |query, value| match value {
            Value::Number(number) => query.bind(number),
            Value::Text(text) => query.bind(text),
        })
    };
}

macro_rules! transact {
    ($pool:expr, $statements:expr) => {{
        let mut transaction = $pool.begin().await?;
        for sql in $statements {
            let is_required = sql.is_required;
            if bound!(sqlx::query, sql).execute(&mut *transaction).await?.rows_affected() == 0 && is_required {
                return transaction.rollback().await.map(|()| false);
            }
        }
        transaction.commit().await.map(|()| true)
    }};
}

impl Database {
    /// Only its owner can read the file.
    pub async fn of_file(path: &Path, synchronous: SqliteSynchronous) -> Result<Self> {
        create_private(path).await?;
        let options = SqliteConnectOptions::new().filename(path).synchronous(synchronous).disable_statement_logging();
        let pool = SqlitePoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None);
        Ok(Self::File(pool.test_before_acquire(false).connect_with(options).await?))
    }

    pub async fn of_server(url: &str) -> Result<Self> {
        let invalid = |reason: &dyn std::fmt::Display| CatalogError::InvalidUrl(reason.to_string());
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err(invalid(&"it has another start"));
        }
        let options: PgConnectOptions = url.parse().map_err(|error| match error {
            sqlx::Error::Configuration(reason) => invalid(&reason.to_string().replace("ssl_mode", "sslmode")),
            other => invalid(&other),
        })?;
        let options = options.application_name("tarn").disable_statement_logging();
        // A pool would only say that it had waited in vain.
        let first = tokio::time::timeout(PATIENCE, options.connect()).await.unwrap_or(Err(sqlx::Error::PoolTimedOut));
        let place = |error| {
            CatalogError::Unreachable(format!("{}:{}: {}", options.get_host(), options.get_port(), reason(error)))
        };
        first.map_err(place)?.close().await.ok();
        let pool = PgPoolOptions::new().max_connections(MOST_CONNECTIONS).acquire_timeout(PATIENCE);
        let pool = pool
            .after_connect(|connection, _| Box::pin(async { connection.execute(SESSION_SETTINGS).await.map(drop) }));
        Ok(Self::Server(pool.connect_lazy_with(options), Handle::current()))
    }

    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Server(..))
    }

    pub async fn rows<T>(&self, sql: Sql) -> Result<Vec<T>>
    where
        T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin + 'static,
    {
        match self.clone() {
            Self::File(pool) => bound!(sqlx::query_as, sql).fetch_all(&pool).await.map_err(classified),
            Self::Server(pool, home) => {
                at_home(&home, PATIENCE, async move { bound!(sqlx::query_as, sql).fetch_all(&pool).await }).await
            }
        }
    }

    /// Returns how many rows it changed.
    pub async fn execute(&self, sql: Sql) -> Result<u64> {
        match self.clone() {
            Self::File(pool) => Ok(bound!(sqlx::query, sql).execute(&pool).await.map_err(classified)?.rows_affected()),
            Self::Server(pool, home) => {
                let work = async move { bound!(sqlx::query, sql).execute(&pool).await };
                Ok(at_home(&home, PATIENCE, work).await?.rows_affected())
            }
        }
    }

    /// All or none. False if a required statement changed no row.
    pub async fn write(&self, statements: Vec<Sql>) -> Result<bool> {
        match self.clone() {
            Self::File(pool) => async { transact!(pool, statements) }.await.map_err(classified),
            Self::Server(pool, home) => {
                let patience = PATIENCE * (1 + statements.len() as u32 / 20);
                at_home(&home, patience, async move { transact!(pool, statements) }).await
            }
        }
    }

    pub async fn close(&self) {
        match self {
            Self::File(pool) => pool.close().await,
            Self::Server(pool, _) => drop(tokio::time::timeout(PATIENCE, pool.close()).await),
        }
    }
}

async fn at_home<T: Send + 'static>(
    home: &Handle,
    patience: Duration,
    work: impl Future<Output = sqlx::Result<T>> + Send + 'static,
) -> Result<T> {
    let outcome = home.spawn(async move { tokio::time::timeout(patience, work).await }).await;
    match outcome.map_err(|_| CatalogError::Closed)?.unwrap_or(Err(sqlx::Error::PoolTimedOut)) {
        Ok(value) => Ok(value),
        Err(sqlx::Error::Database(error)) if error.is_foreign_key_violation() => Err(CatalogError::LeaseLost),
        Err(error) if is_lost_connection(&error) => Err(unreachable(error)),
        Err(error) => Err(classified(error)),
    }
}

fn is_lost_connection(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Database(error) => {
            error.code().is_some_and(|code| ["08", "57", "53300", "25P03"].iter().any(|class| code.starts_with(class)))
        }
        _ => matches!(
            error,
            sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::Protocol(_) | sqlx::Error::PoolTimedOut
        ),
    }
}

pub(super) fn unreachable(error: sqlx::Error) -> CatalogError {
    CatalogError::Unreachable(reason(error))
}

fn reason(error: sqlx::Error) -> String {
    if matches!(error, sqlx::Error::PoolTimedOut) { "it does not answer".to_owned() } else { error.to_string() }
}

fn classified(error: sqlx::Error) -> CatalogError {
    if matches!(error, sqlx::Error::PoolClosed) { CatalogError::Closed } else { error.into() }
}

/// SQLite gives its side files the mode of the database, so making that one private covers them all.
pub(super) async fn create_private(path: &Path) -> io::Result<()> {
    let mut options = tokio::fs::OpenOptions::new();
    options.write(true).create_new(true);
    #[cfg(unix)]
    options.mode(0o600);
    match options.open(path).await {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

macro_rules! values {
    ($($from:ty => $kind:ident($convert:expr),)*) => {$(
        impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$kind(($convert)(value))
            }
        }
    )*};
}

values! {
    i64 => Number(Some),
    Option<i64> => Number(|number| number),
    Id => Number(|id: Id| Some(id.0.into())),
    String => Text(|text| text),
    &str => Text(str::to_owned),
}
