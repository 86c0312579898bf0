//! Taking a catalog and its records from SQLite to PostgreSQL, in one transaction.

use std::path::Path;

use sqlx::sqlite::SqliteSynchronous;
use sqlx::{Executor, Postgres, QueryBuilder};

use super::database::{Database, sql};
use super::rows::Rows;
use super::{Metastore, records};
use crate::{CatalogError, Result};

const PAGE_ROWS: i64 = 2000;

#[derive(Debug, PartialEq, Eq)]
pub struct Moved {
    pub entries: usize,
    pub records: usize,
}

type RecordRow = (i64, String, i64, Option<i64>, String);

impl Metastore {
    /// Nothing may have the two files open, and no commit may be unfinished. They are left as they are.
    pub async fn copy_to_server(catalog: &Path, records: &Path, url: &str) -> Result<Moved> {
        let target = Rows::within(Database::of_server(url).await?).await?.0;
        records::SCHEMA.bring_up_to_date(&target).await?;
        let (catalog, records) =
            (Rows::of_file(catalog).await?.0, Database::of_file(records, SqliteSynchronous::Normal).await?);
        records::SCHEMA.bring_up_to_date(&records).await?;
        let moved = copy(&catalog, &records, &target).await;
        for database in [catalog, records, target] {
            database.close().await;
        }
        moved
    }
}

async fn copy(catalog: &Database, records: &Database, target: &Database) -> Result<Moved> {
    let Database::Server(pool, _) = target else { return Err(CatalogError::InvalidUrl("it names a file".to_owned())) };
    let header = catalog.rows(sql!("SELECT version, next_id, secret FROM metastore")).await?.pop();
    let (version, next_id, secret): (i64, i64, String) = header.ok_or(sqlx::Error::RowNotFound)?;
    let entries: Vec<(i64, String)> = catalog.rows(sql!("SELECT id, body FROM entries")).await?;

    let mut transaction = pool.begin().await?;
    transaction
        .execute("SET LOCAL idle_in_transaction_session_timeout = 0; LOCK TABLE metastore IN EXCLUSIVE MODE")
        .await?;
    let create = sqlx::query(super::rows::CREATE_HEADER).bind(version).bind(next_id).bind(secret);
    if create.execute(&mut *transaction).await?.rows_affected() == 0 {
        return Err(CatalogError::Occupied);
    }
    for page in entries.chunks(PAGE_ROWS as usize) {
        let mut insert = QueryBuilder::<Postgres>::new("INSERT INTO entries (id, body) ");
        insert.push_values(page, |mut row, (id, body)| {
            row.push_bind(id).push_bind(body);
        });
        insert.build().execute(&mut *transaction).await?;
    }
    let (mut moved, mut after) = (Moved { entries: entries.len(), records: 0 }, 0_i64);
    loop {
        let next = "SELECT seq, kind, recorded_at, user_id, body FROM records WHERE seq > $1 ORDER BY seq LIMIT $2";
        let page: Vec<RecordRow> = records.rows(sql!(next, after, PAGE_ROWS)).await?;
        let Some((last, ..)) = page.last() else { break };
        (after, moved.records) = (*last, moved.records + page.len());
        let mut insert = QueryBuilder::<Postgres>::new("INSERT INTO records (seq, kind, recorded_at, user_id, body) ");
        insert.push_values(&page, |mut row, (seq, kind, time, user, body)| {
            row.push_bind(seq).push_bind(kind).push_bind(time).push_bind(user).push_bind(body);
        });
        insert.build().execute(&mut *transaction).await?;
    }
    transaction.commit().await?;
    Ok(moved)
}
