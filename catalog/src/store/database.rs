//! Opens a SQLite file that only its owner can read, and brings its schema up to date.

use std::io::{self, ErrorKind};
use std::path::Path;

use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, Executor, SqliteConnection};

use crate::{CatalogError, Result};

/// `migrations` are numbered from 1 by their place in the list, which may only grow.
pub(super) async fn open(
    path: &Path,
    synchronous: SqliteSynchronous,
    migrations: &[&'static str],
) -> Result<SqliteConnection> {
    create_private(path).await?;
    let options = SqliteConnectOptions::new().filename(path).synchronous(synchronous).disable_statement_logging();
    let mut connection = options.connect().await?;

    connection.execute("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)").await?;
    let found: i64 =
        sqlx::query_scalar("SELECT coalesce(max(version), 0) FROM migrations").fetch_one(&mut connection).await?;
    let supported = migrations.len() as i64;
    if found > supported {
        connection.close().await?;
        return Err(CatalogError::NewerSchema { found, supported });
    }

    // Only now, since the switch writes to the file.
    connection.execute("PRAGMA journal_mode = WAL").await?;
    for version in found + 1..=supported {
        let mut transaction = connection.begin().await?;
        transaction.execute(migrations[version as usize - 1]).await?;
        sqlx::query("INSERT INTO migrations (version) VALUES ($1)").bind(version).execute(&mut *transaction).await?;
        transaction.commit().await?;
    }
    Ok(connection)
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
