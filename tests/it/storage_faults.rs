//! A failure at each write that a statement makes. The warehouse runs in this process, over a store that fails on cue.

use std::io;
use std::path::Path as OsPath;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use async_trait::async_trait;
use datafusion::arrow::util::display::array_value_to_string;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions,
    PutOptions, PutPayload, PutResult, Result,
};
use tarn::session::{Config, Login, Outcome, Proof, Session, Warehouse};
use tarn::storage::DurableFiles;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    /// One write fails.
    Refused,
    /// One write lands, and still reports a failure.
    Unacknowledged,
    /// Every write fails from then on.
    DiskFull,
    /// One write panics.
    Panic,
}

#[derive(Debug)]
struct Faulty {
    files: DurableFiles,
    fault: Fault,
    /// The writes to let through before the fault. Below zero once it has struck.
    countdown: AtomicI64,
    is_armed: AtomicBool,
}

impl Faulty {
    async fn write<T>(&self, write: impl Future<Output = Result<T>>) -> Result<T> {
        let left = if self.is_armed.load(SeqCst) { self.countdown.fetch_sub(1, SeqCst) } else { 1 };
        let kind = match self.fault {
            Fault::DiskFull if left <= 0 => io::ErrorKind::StorageFull,
            _ if left != 0 => return write.await,
            Fault::Panic => panic!("a bug"),
            Fault::Unacknowledged => write.await.map(|_| io::ErrorKind::Other)?,
            _ => io::ErrorKind::Other,
        };
        Err(object_store::Error::Generic { store: "faulty", source: Box::new(io::Error::from(kind)) })
    }
}

impl std::fmt::Display for Faulty {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("faulty")
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.write(self.files.put_opts(location, payload, options)).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.write(self.files.put_multipart_opts(location, options)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.write(self.files.copy_opts(from, to, options)).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.files.get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }
}

async fn open(folder: &OsPath, store: &Arc<Faulty>) -> (Arc<Warehouse>, Session) {
    let config = Config { data_dir: folder.to_owned(), admin_password: Some("unused".to_owned()), ..Config::default() };
    let warehouse = Warehouse::open_on(config, store.clone()).await.unwrap();
    let login = Login {
        user: "admin".to_owned(),
        proof: Proof::OwnProcess,
        database: None,
        parameters: Vec::new(),
        peer: None,
    };
    let session = warehouse.open_session(login).await.unwrap();
    (warehouse, session)
}

/// Runs one batch, and gives every value that it returns.
async fn batch(session: &mut Session, sql: &str) -> tarn::error::Result<Vec<String>> {
    let mut values = Vec::new();
    for statement in session.parse(sql)? {
        let Outcome::Rows(mut rows) = session.execute(&statement, &[], false).await? else { continue };
        while let Some(batch) = rows.next().await? {
            for column in batch.columns() {
                values.extend((0..batch.num_rows()).map(|row| array_value_to_string(column, row).unwrap()));
            }
        }
    }
    session.sync().await.map(|()| values)
}

const SETUP: &str = "CREATE TABLE a PARTITIONED BY (part) TBLPROPERTIES (delta.enableChangeDataFeed = true, delta.checkpointInterval = 1)
      AS SELECT id, id % 2 AS part FROM range(6);
    CREATE TABLE b TBLPROPERTIES (delta.enableDeletionVectors = true) AS SELECT id FROM range(6)";
const STATE: &str = "SELECT sum(id) FROM a; SELECT sum(id) FROM b; SELECT count(*) FROM (SHOW TABLES)";
const BEFORE: [&str; 3] = ["15", "15", "2"];

/// Each with the state that it leaves.
const STATEMENTS: [(&str, [&str; 3]); 4] = [
    (
        "MERGE INTO a USING (VALUES 1, 2, 10) s(k) ON id = k WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (k, 0)",
        ["22", "15", "2"],
    ),
    ("OPTIMIZE a ZORDER BY (id)", BEFORE),
    (
        "UPDATE a SET id = 100 WHERE id = 0; DELETE FROM b WHERE id = 5; CREATE TABLE c AS SELECT 1 AS n",
        ["115", "10", "3"],
    ),
    ("CREATE OR REPLACE TABLE b DEEP CLONE a; DELETE FROM b WHERE part = 0", ["15", "9", "2"]),
];

async fn fail_each_write(fault: Fault) {
    for (sql, after) in STATEMENTS {
        for writes_before in 0.. {
            let folder = tempfile::tempdir().unwrap();
            let store = Arc::new(Faulty {
                files: DurableFiles::default(),
                fault,
                countdown: writes_before.into(),
                is_armed: false.into(),
            });
            let (warehouse, mut session) = open(folder.path(), &store).await;
            batch(&mut session, SETUP).await.unwrap();

            store.is_armed.store(true, SeqCst);
            let outcome = batch(&mut session, sql).await;
            let context = format!("{fault:?} at write {writes_before} of {sql}: {outcome:?}");
            let expected = if outcome.is_ok() { after } else { BEFORE };
            if let Err(error) = &outcome {
                let allowed: &[&str] = match fault {
                    Fault::DiskFull => &["53100", "40003"],
                    Fault::Panic => &["XX000"],
                    Fault::Refused | Fault::Unacknowledged => &["58030"],
                };
                assert!(allowed.contains(&error.condition.sqlstate()), "{context}");
            }
            assert_eq!(batch(&mut session, STATE).await.unwrap(), expected, "{context}");

            // Once storage works again the tables take writes, and a new start finds the same.
            store.is_armed.store(false, SeqCst);
            batch(&mut session, "ALTER TABLE a SET TBLPROPERTIES (x = 1); ALTER TABLE b SET TBLPROPERTIES (x = 1)")
                .await
                .expect(&context);
            warehouse.close().await;
            drop((session, warehouse));
            assert_eq!(batch(&mut open(folder.path(), &store).await.1, STATE).await.unwrap(), expected, "{context}");
            if store.countdown.load(SeqCst) >= 0 {
                assert!(outcome.is_ok() && writes_before > 1, "{context}");
                break;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_write_leaves_the_tables_whole() {
    fail_each_write(Fault::Refused).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_lands_unacknowledged_leaves_the_tables_whole() {
    fail_each_write(Fault::Unacknowledged).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_leaves_the_tables_whole() {
    fail_each_write(Fault::DiskFull).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_panic_fails_one_statement() {
    fail_each_write(Fault::Panic).await;
}
