use std::time::Duration;

use tarn_catalog::*;

use crate::fixture::*;
use crate::places::{Place, commit, create_table, on_both_databases};

on_both_databases!(
    everything_survives_a_restart,
    a_commit_that_fails_changes_nothing,
    a_cancelled_commit_is_finished_before_the_next_writer_starts,
    an_unknown_user_has_a_stable_verifier_that_looks_real,
    a_newer_format_is_refused_untouched,
    records_are_read_at_once_by_kind_user_and_page,
    records_are_stored_without_being_asked_for,
    the_stores_can_be_opened_from_any_task,
);

async fn everything_survives_a_restart(place: Place) {
    let (store, is_new) = place.try_open("secret").await.unwrap();
    assert!(is_new && store.snapshot().objects().all(|object| object.grants.is_empty()));

    let (ids, mut changes): (Vec<_>, Vec<_>) = (0..2000).map(|n| create_table(&store, &format!("t{n}"))).unzip();
    let token_id = store.new_id();
    let (token, text) = Token::generate(token_id, Id::ADMIN, None, None);
    changes.extend([
        Change::CreateToken(token),
        grant(Effect::Deny, Privilege::Select, Some("k"), ids[0], Id::ACCOUNT_USERS),
        Change::SetColumnTag { table: ids[0], column: key("k"), key: "pii".into(), value: Some("card\0".into()) },
        drop_object(ids[1], false),
        drop_object(ids[2], false),
    ]);
    commit(&store, &changes).await.unwrap();
    let before = commit(&store, &[Change::Purge { id: ids[2] }]).await.unwrap();
    store.close().await;

    let (store, is_new) = place.try_open("ignored").await.unwrap();
    let after = store.snapshot();
    let schema = after.object(ids[0]).unwrap().parent.unwrap();
    assert_eq!((is_new, after.version(), after.children(schema, Namespace::Relation).count()), (false, 2, 1998));
    assert!(after.objects().eq(before.objects()) && after.principals().eq(before.principals()));
    assert_eq!(after.dropped_tables().map(|dropped| dropped.table.id).collect::<Vec<_>>(), [ids[1]]);
    assert_eq!(after.authenticate_token(&text, Timestamp::now()).unwrap().id, Id::ADMIN);
    assert!(store.verifier("admin").0.accepts("secret"));
    assert!(store.new_id() > token_id);
}

async fn a_commit_that_fails_changes_nothing(place: Place) {
    let store = place.open().await;
    let watcher = store.subscribe();
    let changes = [create_table(&store, "t").1, create_table(&store, "t").1];
    assert_eq!(message(commit(&store, &changes).await), "table main.default.t already exists");

    let fail = match place {
        Place::Files(_) => "CREATE TRIGGER fail BEFORE INSERT ON entries BEGIN SELECT RAISE(FAIL, 'disk full'); END",
        Place::Server(_) => "ALTER TABLE entries ADD CHECK (false) NOT VALID",
    };
    place.alter_behind_its_back(fail).await;
    assert!(matches!(commit(&store, &changes[..1]).await, Err(CatalogError::Database(_))));
    assert!(!watcher.has_changed().unwrap());
    store.close().await;
    let after = place.open().await.snapshot();
    assert_eq!((after.version(), after.objects().count()), (0, 3));
}

async fn a_cancelled_commit_is_finished_before_the_next_writer_starts(place: Place) {
    let store = place.open().await;
    let (id, change) = create_table(&store, "t");
    let (writer, changes) = (store.lock().await.unwrap(), [change]);
    tokio::select! {
        biased;
        _ = writer.commit(&changes, None) => {}
        () = async {} => {}
    }
    drop(writer);
    assert_eq!(store.lock().await.unwrap().check(&[]).unwrap().object(id).unwrap().name, "t");
}

#[tokio::test]
async fn an_intent_outlives_a_restart_and_is_cleared_with_its_commit() {
    let place = Place::files();
    let store = place.open().await;
    let (table, change) = create_table(&store, "t");
    let writer = store.lock().await.unwrap();
    let intent = store.record_intent(serde_json::to_string(&[change]).unwrap()).await.unwrap();
    store.clear_intent(store.record_intent("finished".into()).await.unwrap()).await.unwrap();
    drop(writer);
    store.close().await;

    let store = place.open().await;
    assert!(store.new_id() > table);
    let found = store.intents().await.unwrap();
    let changes: Vec<Change> = serde_json::from_str(&found[0].payload).unwrap();
    let snapshot = store.lock().await.unwrap().commit(&changes, Some(intent)).await.unwrap();
    assert_eq!((snapshot.object(table).unwrap().name.as_str(), store.intents().await.unwrap()), ("t", vec![]));
}

async fn an_unknown_user_has_a_stable_verifier_that_looks_real(place: Place) {
    let store = place.open().await;
    let ((real, admin), (mock, nobody)) = (store.verifier("Admin"), store.verifier("nobody"));
    assert_eq!((admin, nobody), (Some(Id::ADMIN), None));
    assert_eq!((mock.iterations, mock.salt.len()), (real.iterations, real.salt.len()));
    assert_ne!(mock.salt, store.verifier("someone").0.salt);
    store.close().await;
    assert_eq!(place.open().await.verifier("NOBODY").0.salt, mock.salt);
}

async fn a_newer_format_is_refused_untouched(place: Place) {
    place.open().await.close().await;
    place.alter_behind_its_back("INSERT INTO migrations VALUES (99)").await;
    let bytes =
        || if let Place::Files(folder) = &place { std::fs::read(folder.path().join("catalog.db")).ok() } else { None };
    let before = bytes();
    assert!(matches!(place.try_open("").await, Err(CatalogError::NewerSchema { found: 99, .. })));
    assert_eq!(bytes(), before);
}

#[tokio::test]
async fn files_are_private() {
    use std::os::unix::fs::PermissionsExt;

    let place = Place::files();
    let store = place.open().await;
    let (records, Place::Files(folder)) = (place.records(&store).await, &place) else { return };
    records.prune(Timestamp(0)).await.unwrap();
    let files = std::fs::read_dir(folder.path()).unwrap();
    let modes: Vec<_> = files.map(|file| file.unwrap().metadata().unwrap().permissions().mode() & 0o777).collect();
    assert_eq!(modes, [0o600; 6]);
}

async fn records_are_read_at_once_by_kind_user_and_page(place: Place) {
    let store = place.open().await;
    let records = place.records(&store).await;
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
    let found = records.search(RecordKind::Query, None, "3", i64::MAX, 10).await.unwrap();
    assert_eq!(found.iter().map(|record| (record.seq, record.is_orphan)).collect::<Vec<_>>(), [(3, false)]);
    assert_eq!(records.prune(Timestamp(4)).await.unwrap(), 3);
    records.append(RecordKind::Audit, Timestamp(6), None, || "login".into());
    records.close().await.unwrap();
    assert!(matches!(records.prune(Timestamp(0)).await, Err(CatalogError::Closed)));
    store.close().await;

    let store = place.open().await;
    let records = place.records(&store).await;
    assert_eq!(queries(&records, None, 0, 10).await, ["4", "5"]);
    let audit = records.read(RecordKind::Audit, None, 0, 10).await.unwrap();
    assert_eq!(audit, [Record { seq: 6, time: Timestamp(6), user: None, json: "login".into(), is_orphan: true }]);
}

async fn records_are_stored_without_being_asked_for(place: Place) {
    let store = place.open().await;
    let (writer, reader) = (place.records(&store).await, place.records(&store).await);
    writer.append(RecordKind::Audit, Timestamp(1), None, || "login".into());
    let arrival = async {
        while reader.read(RecordKind::Audit, None, 0, 1).await.unwrap().is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), arrival).await.unwrap();
}

async fn the_stores_can_be_opened_from_any_task(place: Place) {
    let task = tokio::spawn(async move {
        let store = place.open().await;
        place.records(&store).await.close().await.unwrap();
        commit(&store, &[create_table(&store, "t").1]).await.unwrap().version()
    });
    assert_eq!(task.await.unwrap(), 1);
}
