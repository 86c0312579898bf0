//! Where a store is kept, for the tests that run on both databases.

use std::time::Duration;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection, Executor, PgConnection};
use tarn_catalog::*;
use tempfile::TempDir;

use crate::fixture::table_at;
use crate::postgres::Postgres;

pub enum Place {
    Files(TempDir),
    Server(Postgres),
}

/// Makes two tests of each function that takes a [`Place`].
macro_rules! on_both_databases {
    ($($test:ident),* $(,)?) => {
        mod on_sqlite {
            $(#[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                super::$test(super::Place::files()).await;
            })*
        }
        mod on_postgres {
            $(#[tokio::test(flavor = "multi_thread")]
            async fn $test() {
                let Some(place) = super::Place::server() else { return };
                super::$test(place).await;
            })*
        }
    };
}
pub(crate) use on_both_databases;

impl Place {
    pub fn files() -> Self {
        Self::Files(TempDir::new().unwrap())
    }

    pub fn server() -> Option<Self> {
        Postgres::start().map(Self::Server)
    }

    pub async fn try_open(&self, password: &str) -> Result<(Metastore, bool)> {
        match self {
            Self::Files(folder) => Metastore::open(&folder.path().join("catalog.db"), password).await,
            Self::Server(server) => Metastore::join(&server.url, password, Duration::from_secs(600)).await,
        }
    }

    pub async fn open(&self) -> Metastore {
        self.try_open("secret").await.unwrap().0
    }

    pub async fn records(&self, store: &Metastore) -> Records {
        match self {
            Self::Files(folder) => Records::open(&folder.path().join("records.db")).await.unwrap(),
            Self::Server(_) => Records::join(store.membership().unwrap()).await.unwrap(),
        }
    }

    pub async fn alter_behind_its_back(&self, sql: &'static str) {
        match self {
            Self::Files(folder) => {
                let options = SqliteConnectOptions::new().filename(folder.path().join("catalog.db"));
                let mut connection = options.connect().await.unwrap();
                connection.execute(sql).await.unwrap();
                connection.close().await.unwrap();
            }
            Self::Server(server) => drop(PgConnection::connect(&server.url).await.unwrap().execute(sql).await.unwrap()),
        }
    }
}

pub fn create_table(store: &Metastore, name: &str) -> (Id, Change) {
    let (snapshot, id) = (store.snapshot(), store.new_id());
    let schema = snapshot.find(Namespace::Schema, &["main", "default"]).unwrap().id;
    let kind = table_at(&format!("file:///tables/{id}"), true);
    (id, Change::Create(Object::new(id, schema, name, &snapshot.identity(Id::ADMIN).unwrap(), kind).into()))
}

pub async fn commit(store: &Metastore, changes: &[Change]) -> Result<Snapshot> {
    store.lock().await?.commit(changes, None).await
}
