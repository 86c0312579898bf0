use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection, Executor};
use tarn_catalog::*;
use tempfile::tempdir;

use crate::fixture::*;

async fn open(folder: &Path) -> Metastore {
    Metastore::open(&folder.join("catalog.db"), "secret").await.unwrap().0
}

async fn alter_behind_its_back(folder: &Path, sql: &'static str) {
    let mut connection = SqliteConnectOptions::new().filename(folder.join("catalog.db")).connect().await.unwrap();
    connection.execute(sql).await.unwrap();
    connection.close().await.unwrap();
}

fn create_table(store: &Metastore, name: &str) -> (Id, Change) {
    let (snapshot, id) = (store.snapshot(), store.new_id());
    let schema = snapshot.find(Namespace::Schema, &["main", "default"]).unwrap().id;
    let kind = table_at(&format!("file:///tables/{id}"), true);
    (id, Change::Create(Object::new(id, schema, name, &snapshot.identity(Id::ADMIN).unwrap(), kind).into()))
}

#[tokio::test]
async fn everything_survives_a_restart() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("catalog.db");
    let (store, is_new) = Metastore::open(&path, "secret").await.unwrap();
    assert!(is_new && store.snapshot().objects().all(|object| object.grants.is_empty()));

    let (ids, mut changes): (Vec<_>, Vec<_>) = (0..2000).map(|n| create_table(&store, &format!("t{n}"))).unzip();
    let (token, text) = Token::generate(store.new_id(), Id::ADMIN, None, None);
    changes.extend([
        Change::CreateToken(token),
        grant(Effect::Deny, Privilege::Select, Some("k"), ids[0], Id::ACCOUNT_USERS),
        Change::SetColumnTag { table: ids[0], column: key("k"), key: "pii".into(), value: Some("card".into()) },
        drop_object(ids[1], false),
        drop_object(ids[2], false),
    ]);
    store.lock().await.unwrap().commit(&changes, None).await.unwrap();
    let before = store.lock().await.unwrap().commit(&[Change::Purge { id: ids[2] }], None).await.unwrap();
    store.close().await;

    let (store, is_new) = Metastore::open(&path, "ignored").await.unwrap();
    let after = store.snapshot();
    let schema = after.object(ids[0]).unwrap().parent.unwrap();
    assert_eq!((is_new, after.version(), after.children(schema, Namespace::Relation).count()), (false, 2, 1998));
    assert!(after.objects().eq(before.objects()) && after.principals().eq(before.principals()));
    assert_eq!(after.dropped_tables().map(|dropped| dropped.table.id).collect::<Vec<_>>(), [ids[1]]);
    assert_eq!(after.authenticate_token(&text, Timestamp::now()).unwrap().id, Id::ADMIN);
    assert!(store.verifier("admin").0.accepts("secret"));
    assert_eq!(store.new_id(), Id(ids[1999].0 + 2));
}

#[tokio::test]
async fn a_commit_that_fails_changes_nothing() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).await;
    let watcher = store.subscribe();
    let changes = [create_table(&store, "t").1, create_table(&store, "t").1];
    assert_eq!(
        message(store.lock().await.unwrap().commit(&changes, None).await),
        "table main.default.t already exists"
    );

    let fail = "CREATE TRIGGER fail BEFORE UPDATE ON metastore BEGIN SELECT RAISE(FAIL, 'disk full'); END";
    alter_behind_its_back(folder.path(), fail).await;
    assert!(matches!(store.lock().await.unwrap().commit(&changes[..1], None).await, Err(CatalogError::Database(_))));
    assert!(!watcher.has_changed().unwrap());
    store.close().await;
    assert_eq!(open(folder.path()).await.snapshot().objects().count(), 3);
}

#[tokio::test]
async fn a_cancelled_commit_is_finished_before_the_next_writer_starts() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).await;
    let (id, change) = create_table(&store, "t");
    let (writer, changes) = (store.lock().await.unwrap(), [change]);
    tokio::select! {
        biased;
        _ = writer.commit(&changes, None) => panic!("the commit cannot finish on its first poll"),
        () = async {} => {}
    }
    drop(writer);
    assert_eq!(store.lock().await.unwrap().check(&[]).unwrap().object(id).unwrap().name, "t");
}

#[tokio::test]
async fn an_intent_outlives_a_restart_and_is_cleared_with_its_commit() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).await;
    let (table, change) = create_table(&store, "t");
    let writer = store.lock().await.unwrap();
    let intent = store.record_intent(serde_json::to_string(&[change]).unwrap()).await.unwrap();
    drop(writer);
    store.close().await;

    let store = open(folder.path()).await;
    assert!(store.new_id() > table);
    let found = store.intents().await.unwrap();
    let changes: Vec<Change> = serde_json::from_str(&found[0].payload).unwrap();
    let snapshot = store.lock().await.unwrap().commit(&changes, Some(intent)).await.unwrap();
    assert_eq!((snapshot.object(table).unwrap().name.as_str(), store.intents().await.unwrap()), ("t", vec![]));
}

#[tokio::test]
async fn an_unknown_user_has_a_stable_verifier_that_looks_real() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).await;
    let ((real, admin), (mock, nobody)) = (store.verifier("Admin"), store.verifier("nobody"));
    assert_eq!((admin, nobody), (Some(Id::ADMIN), None));
    assert_eq!((mock.iterations, mock.salt.len()), (real.iterations, real.salt.len()));
    assert_ne!(mock.salt, store.verifier("someone").0.salt);
    store.close().await;
    assert_eq!(open(folder.path()).await.verifier("NOBODY").0.salt, mock.salt);
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("catalog.db");
    open(folder.path()).await.close().await;
    alter_behind_its_back(folder.path(), "INSERT INTO migrations VALUES (99)").await;
    let before = std::fs::read(&path).unwrap();
    assert!(matches!(Metastore::open(&path, "").await, Err(CatalogError::NewerSchema { found: 99, .. })));
    assert_eq!(std::fs::read(&path).unwrap(), before);
}

#[cfg(unix)]
#[tokio::test]
async fn files_are_private() {
    use std::os::unix::fs::PermissionsExt;

    let folder = tempdir().unwrap();
    let _open = (open(folder.path()).await, Records::open(&folder.path().join("records.db")).await.unwrap());
    let files = std::fs::read_dir(folder.path()).unwrap();
    let modes: Vec<_> = files.map(|file| file.unwrap().metadata().unwrap().permissions().mode() & 0o777).collect();
    assert_eq!(modes, [0o600; 6]);
}

#[tokio::test]
async fn records_are_read_at_once_by_kind_user_and_page() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("records.db");
    let records = Records::open(&path).await.unwrap();
    for n in 1..=5 {
        records.append(RecordKind::Query, Timestamp(n), Some(Id(n as u32 % 2)), move || n.to_string());
    }
    let queries = async |records: &Records, user, after, limit| -> Vec<String> {
        let page = records.read(RecordKind::Query, user, after, limit).await.unwrap();
        page.into_iter().map(|record| record.json).collect()
    };
    assert_eq!(queries(&records, None, 0, 2).await, ["1", "2"]);
    assert_eq!(queries(&records, None, 2, 10).await, ["3", "4", "5"]);
    assert_eq!(queries(&records, Some(Id(0)), 0, 10).await, ["2", "4"]);
    assert_eq!(records.prune(Timestamp(4)).await.unwrap(), 3);
    records.append(RecordKind::Audit, Timestamp(6), None, || "login".into());
    records.close().await.unwrap();
    assert!(matches!(records.prune(Timestamp(0)).await, Err(CatalogError::Closed)));

    let records = Records::open(&path).await.unwrap();
    assert_eq!(queries(&records, None, 0, 10).await, ["4", "5"]);
    let audit = records.read(RecordKind::Audit, None, 0, 10).await.unwrap();
    assert_eq!(audit, [Record { seq: 6, time: Timestamp(6), user: None, json: "login".into(), is_orphan: true }]);
}

#[tokio::test]
async fn records_reach_the_file_without_being_asked_for() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("records.db");
    let (writer, reader) = (Records::open(&path).await.unwrap(), Records::open(&path).await.unwrap());
    writer.append(RecordKind::Audit, Timestamp(1), None, || "login".into());
    let arrival = async {
        while reader.read(RecordKind::Audit, None, 0, 1).await.unwrap().is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), arrival).await.unwrap();
}

#[tokio::test]
async fn the_stores_can_be_opened_from_any_task() {
    let folder = tempdir().unwrap();
    let task = tokio::spawn(async move {
        Records::open(&folder.path().join("records.db")).await.unwrap().close().await.unwrap();
        let store = open(folder.path()).await;
        let intent = store.record_intent("payload".into()).await.unwrap();
        store.clear_intent(intent).await.unwrap();
        store.intents().await.unwrap()
    });
    assert_eq!(task.await.unwrap(), []);
}
