//! Bringing a database's schema up to date. The same migrations serve SQLite and PostgreSQL.

use sqlx::{AssertSqlSafe, Executor};

use super::database::Database;
use crate::{CatalogError, Result};

/// Processes that start together take turns at it.
const LOCK: &str = "SELECT pg_advisory_xact_lock(hashtext('tarn migrations'))";

pub(super) struct Schema {
    /// The table of applied migrations, where the database holds other schemas too.
    pub shared_ledger: &'static str,
    /// They are numbered from 1 by their place in the list, which may only grow.
    pub migrations: &'static [&'static str],
}

macro_rules! apply {
    ($schema:expr, $transaction:expr, $ledger:expr) => {{
        let (mut transaction, ledger) = ($transaction, $ledger);
        let create = format!("CREATE TABLE IF NOT EXISTS {ledger} (version BIGINT PRIMARY KEY)");
        transaction.execute(AssertSqlSafe(create)).await?;
        let newest = format!("SELECT coalesce(max(version), 0) FROM {ledger}");
        let found: i64 = sqlx::query_scalar(AssertSqlSafe(newest)).fetch_one(&mut *transaction).await?;
        let supported = $schema.migrations.len() as i64;
        if found > supported {
            return Err(CatalogError::NewerSchema { found, supported });
        }
        for version in found + 1..=supported {
            transaction.execute($schema.migrations[version as usize - 1]).await?;
            transaction.execute(AssertSqlSafe(format!("INSERT INTO {ledger} (version) VALUES ({version})"))).await?;
        }
        transaction.commit().await?;
    }};
}

impl Schema {
    pub async fn bring_up_to_date(&self, database: &Database) -> Result<()> {
        let outcome = self.migrate(database).await;
        if outcome.is_err() {
            database.close().await;
        }
        outcome
    }

    async fn migrate(&self, database: &Database) -> Result<()> {
        match database {
            Database::File(pool) => {
                apply!(self, pool.begin().await?, "migrations");
                // Only now, since the switch writes to the file.
                pool.execute("PRAGMA journal_mode = WAL").await?;
            }
            Database::Server(pool, _) => {
                let mut transaction = pool.begin().await?;
                transaction.execute(LOCK).await?;
                apply!(self, transaction, self.shared_ledger);
            }
        }
        Ok(())
    }
}
