//! The metastore's tables, and the SQL that reads and writes them. It keeps to what both databases accept.

use std::path::Path;

use sqlx::sqlite::SqliteSynchronous;

use super::database::{Database, Sql, Value, sql};
use super::migrate::Schema;
use crate::apply::Draft;
use crate::scram::Key;
use crate::snapshot::Entry;
use crate::{CatalogError, Id, Intent, Result, Snapshot};

const SCHEMA: Schema = Schema {
    shared_ledger: "migrations",
    migrations: &[
        include_str!("../../migrations/metastore/0001_entries.sql"),
        include_str!("../../migrations/metastore/0002_endpoints.sql"),
    ],
};
pub(super) const CREATE_HEADER: &str =
    "INSERT INTO metastore (version, next_id, secret) SELECT $1, $2, $3 WHERE NOT EXISTS (SELECT 1 FROM metastore)";
/// An endpoint that is further behind reads the whole catalog.
const VERSIONS_REMEMBERED: u64 = 1000;

/// All that a metastore keeps in memory.
pub(super) struct Stored {
    pub snapshot: Snapshot,
    pub next_id: u32,
    pub secret: Key,
}

#[derive(Clone)]
pub(super) struct Rows(pub Database);

impl Rows {
    pub async fn of_file(path: &Path) -> Result<Self> {
        Self::within(Database::of_file(path, SqliteSynchronous::Full).await?).await
    }

    pub async fn within(database: Database) -> Result<Self> {
        SCHEMA.bring_up_to_date(&database).await.map(|()| Self(database))
    }

    /// `None` until [`Rows::create`] has succeeded.
    pub async fn load(&self) -> Result<Option<Stored>> {
        let header: Option<(i64, String)> = self.0.rows(sql!("SELECT next_id, secret FROM metastore")).await?.pop();
        let Some((next_id, secret)) = header else { return Ok(None) };
        let next_id = u32::try_from(next_id).unwrap_or(u32::MAX);
        Ok(Some(Stored { snapshot: self.whole().await?, next_id, secret: serde_json::from_str(&secret)? }))
    }

    async fn whole(&self) -> Result<Snapshot> {
        let rows: Vec<(i64, String)> = self.0.rows(sql!("SELECT version, body FROM metastore, entries")).await?;
        let entries = rows.iter().map(|(_, body)| serde_json::from_str(body)).collect::<Result<Vec<_>, _>>()?;
        Ok(Snapshot::from_entries(rows.first().map_or(0, |(version, _)| version.cast_unsigned()), entries))
    }

    /// False if another has come first.
    pub async fn create(&self, stored: &Stored) -> Result<bool> {
        let (version, secret) = (stored.snapshot.version.cast_signed(), serde_json::to_string(&stored.secret)?);
        let mut statements = Vec::from_iter(self.0.is_shared().then(|| sql!("LOCK TABLE metastore IN EXCLUSIVE MODE")));
        statements.push(sql!(CREATE_HEADER, version, Id(stored.next_id), secret).required());
        statements.extend(writes(&stored.snapshot, (Id::METASTORE.0..stored.next_id).map(Id))?);
        self.0.write(statements).await
    }

    /// The newest snapshot, made from an older one.
    pub async fn catch_up(&self, mut snapshot: Snapshot) -> Result<Snapshot> {
        let changed = "SELECT (SELECT version FROM metastore), id, body
            FROM (SELECT DISTINCT id FROM changes WHERE version > $1) AS changed LEFT JOIN entries USING (id)";
        let rows: Vec<(i64, i64, Option<String>)> = self.0.rows(sql!(changed, snapshot.version.cast_signed())).await?;
        let newest = rows.first().map(|(version, ..)| version.cast_unsigned());
        let Some(newest) = newest.filter(|newest| newest - snapshot.version < VERSIONS_REMEMBERED) else {
            return self.whole().await;
        };
        // All go before any comes, since a name or a location may have passed from one to another.
        rows.iter().for_each(|(_, id, _)| snapshot.remove(Id(*id as u32)));
        for body in rows.iter().filter_map(|(.., body)| body.as_deref()) {
            snapshot.insert(serde_json::from_str::<Entry>(body)?);
        }
        snapshot.version = newest;
        Ok(snapshot)
    }

    /// `with` goes in the same transaction.
    pub async fn commit(&self, draft: &Draft, next_id: u32, mut with: Vec<Sql>) -> Result<()> {
        let version = draft.snapshot.version.cast_signed();
        with.push(sql!("UPDATE metastore SET version = $1 WHERE version = $1 - 1", version).required());
        with.extend(writes(&draft.snapshot, draft.touched.iter().copied())?);
        if self.0.is_shared() {
            // Every version has a row, so that none goes unnoticed.
            let ids = draft.touched.iter().copied().chain(draft.touched.is_empty().then_some(Id::METASTORE));
            let changed: Vec<_> = ids.map(|id| [version.into(), id.into()]).collect();
            with.extend(Sql::with_rows("INSERT INTO changes (version, id)", &changed, ""));
            with.push(sql!("DELETE FROM changes WHERE version <= $1", version - VERSIONS_REMEMBERED.cast_signed()));
        } else {
            with.push(used_ids(next_id));
        }
        self.0.write(with).await.map_err(CatalogError::in_doubt)?.then_some(()).ok_or(CatalogError::LeaseLost)
    }

    /// The end of a run of ids that nobody else will get.
    pub async fn reserve_ids(&self, count: u32) -> Result<i64> {
        let reserve = sql!("UPDATE metastore SET next_id = next_id + $1 RETURNING next_id", i64::from(count));
        Ok(self.0.rows::<(i64,)>(reserve).await?.pop().ok_or(sqlx::Error::RowNotFound)?.0)
    }

    /// Saves `next_id` too: the payload may hold changes that are replayed after a crash, with the ids in them.
    pub async fn record_intent(&self, intent: Intent, next_id: u32) -> Result<()> {
        let insert = sql!("INSERT INTO intents (id, payload) VALUES ($1, $2)", intent.id, intent.payload);
        self.0.write(vec![insert, used_ids(next_id)]).await.map(drop)
    }

    pub fn clearing_intent(id: Id) -> Sql {
        sql!("DELETE FROM intents WHERE id = $1", id)
    }

    pub async fn intents(&self) -> Result<Vec<Intent>> {
        let rows: Vec<(i64, String)> = self.0.rows(sql!("SELECT id, payload FROM intents ORDER BY id")).await?;
        Ok(rows.into_iter().map(|(id, payload)| Intent { id: Id(id as u32), payload }).collect())
    }

    /// For a restored copy. The commits that were under way when it was taken have long been settled.
    pub async fn start_afresh(&self, least_next_id: u32) -> Result<()> {
        self.0.write(vec![sql!("DELETE FROM intents"), used_ids(least_next_id)]).await.map(drop)
    }
}

fn used_ids(next_id: u32) -> Sql {
    sql!("UPDATE metastore SET next_id = $1 WHERE next_id < $1", Id(next_id))
}

/// Stores or deletes each of the entries, as the snapshot has it.
fn writes(snapshot: &Snapshot, ids: impl Iterator<Item = Id>) -> Result<Vec<Sql>> {
    let (mut kept, mut gone) = (Vec::<[Value; 2]>::new(), Vec::<[Value; 1]>::new());
    for id in ids {
        match snapshot.entry(id) {
            Some(entry) => kept.push([id.into(), serde_json::to_string(&entry)?.into()]),
            None => gone.push([id.into()]),
        }
    }
    let replace = "ON CONFLICT (id) DO UPDATE SET body = excluded.body";
    let mut statements = Sql::with_rows("INSERT INTO entries (id, body)", &kept, replace);
    statements.extend(Sql::with_rows("DELETE FROM entries WHERE id IN (", &gone, ")"));
    Ok(statements)
}
