//! The metastore's tables, and the SQL that reads and writes them. It keeps to what PostgreSQL also accepts.

use std::path::Path;

use sqlx::sqlite::SqliteSynchronous;
use sqlx::{Connection, SqliteConnection};

use super::database;
use crate::apply::Draft;
use crate::scram::Key;
use crate::{Id, Intent, Result, Snapshot};

const MIGRATIONS: &[&str] = &[include_str!("../../migrations/metastore/0001_entries.sql")];

/// All that a metastore keeps in memory.
pub(super) struct Stored {
    pub(super) snapshot: Snapshot,
    pub(super) next_id: u32,
    pub(super) secret: Key,
}

pub(super) struct Rows(SqliteConnection);

impl Rows {
    pub(super) async fn open(path: &Path) -> Result<Self> {
        database::open(path, SqliteSynchronous::Full, MIGRATIONS).await.map(Self)
    }

    /// `None` until [`Rows::initialize`] has succeeded.
    pub(super) async fn load(&mut self) -> Result<Option<Stored>> {
        let header: Option<(i64, u32, String)> =
            sqlx::query_as("SELECT version, next_id, secret FROM metastore").fetch_optional(&mut self.0).await?;
        let Some((version, next_id, secret)) = header else { return Ok(None) };
        let bodies: Vec<String> = sqlx::query_scalar("SELECT body FROM entries").fetch_all(&mut self.0).await?;
        let entries = bodies.iter().map(|body| serde_json::from_str(body)).collect::<Result<Vec<_>, _>>()?;
        let snapshot = Snapshot::from_entries(version.cast_unsigned(), entries);
        Ok(Some(Stored { snapshot, next_id, secret: serde_json::from_str(&secret)? }))
    }

    pub(super) async fn initialize(&mut self, stored: &Stored) -> Result<()> {
        let mut transaction = self.0.begin().await?;
        sqlx::query("INSERT INTO metastore (version, next_id, secret) VALUES (0, $1, $2)")
            .bind(stored.next_id)
            .bind(serde_json::to_string(&stored.secret)?)
            .execute(&mut *transaction)
            .await?;
        for id in Id::METASTORE.0..stored.next_id {
            write_entry(&mut transaction, &stored.snapshot, Id(id)).await?;
        }
        Ok(transaction.commit().await?)
    }

    pub(super) async fn commit(&mut self, draft: &Draft, next_id: u32, clear_intent: Option<Id>) -> Result<()> {
        let mut transaction = self.0.begin().await?;
        for &id in &draft.touched {
            write_entry(&mut transaction, &draft.snapshot, id).await?;
        }
        if let Some(intent) = clear_intent {
            delete_intent(&mut transaction, intent).await?;
        }
        sqlx::query("UPDATE metastore SET version = $1, next_id = $2")
            .bind(draft.snapshot.version.cast_signed())
            .bind(next_id)
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    /// Saves `next_id` too: the payload may hold changes that are replayed after a crash, with the ids in them.
    pub(super) async fn record_intent(&mut self, intent: &Intent, next_id: u32) -> Result<()> {
        let mut transaction = self.0.begin().await?;
        sqlx::query("INSERT INTO intents (id, payload) VALUES ($1, $2)")
            .bind(intent.id.0)
            .bind(&intent.payload)
            .execute(&mut *transaction)
            .await?;
        sqlx::query("UPDATE metastore SET next_id = $1").bind(next_id).execute(&mut *transaction).await?;
        Ok(transaction.commit().await?)
    }

    pub(super) async fn clear_intent(&mut self, id: Id) -> Result<()> {
        delete_intent(&mut self.0, id).await
    }

    pub(super) async fn intents(&mut self) -> Result<Vec<Intent>> {
        let rows: Vec<(u32, String)> =
            sqlx::query_as("SELECT id, payload FROM intents ORDER BY id").fetch_all(&mut self.0).await?;
        Ok(rows.into_iter().map(|(id, payload)| Intent { id: Id(id), payload }).collect())
    }

    /// For a restored copy. The commits that were under way when it was taken have long been settled.
    pub(super) async fn start_afresh(&mut self, least_next_id: u32) -> Result<()> {
        sqlx::query("DELETE FROM intents").execute(&mut self.0).await?;
        sqlx::query("UPDATE metastore SET next_id = $1 WHERE next_id < $1")
            .bind(least_next_id)
            .execute(&mut self.0)
            .await?;
        Ok(())
    }

    pub(super) async fn close(self) -> Result<()> {
        Ok(self.0.close().await?)
    }
}

async fn write_entry(connection: &mut SqliteConnection, snapshot: &Snapshot, id: Id) -> Result<()> {
    const UPSERT: &str = "INSERT INTO entries (id, body) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET body = $2";
    let query = match snapshot.entry(id) {
        Some(entry) => sqlx::query(UPSERT).bind(id.0).bind(serde_json::to_string(&entry)?),
        None => sqlx::query("DELETE FROM entries WHERE id = $1").bind(id.0),
    };
    query.execute(connection).await?;
    Ok(())
}

async fn delete_intent(connection: &mut SqliteConnection, id: Id) -> Result<()> {
    sqlx::query("DELETE FROM intents WHERE id = $1").bind(id.0).execute(connection).await?;
    Ok(())
}
