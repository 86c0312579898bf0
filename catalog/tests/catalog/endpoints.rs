//! Several endpoints on one PostgreSQL.

use std::collections::BTreeSet;
use std::time::Duration;

use tarn_catalog::*;
use tokio::time::timeout;

use crate::fixture::*;
use crate::places::{Place, commit, create_table};

const PATIENCE: Duration = Duration::from_secs(60);
/// Long enough for a wait that should not end to have begun.
const A_WHILE: Duration = Duration::from_millis(200);

fn member(store: &Metastore) -> &Membership {
    store.membership().unwrap()
}

/// As another endpoint would that found the holder of a lease silent.
const FENCE_OFF_HOLDER: &str = "UPDATE claims SET holder = (SELECT id FROM endpoints EXCEPT SELECT holder FROM leases);
    DELETE FROM endpoints WHERE id IN (SELECT holder FROM leases)";

fn before(version: i64) -> Vec<Claimed> {
    vec![Claimed { location: "t".into(), version_before: Some(version), redefines: false }]
}

#[tokio::test(flavor = "multi_thread")]
async fn of_those_that_start_together_one_creates_the_catalog() {
    let Some(place) = Place::server() else { return };
    let (a, b, c) = tokio::try_join!(place.try_open("a"), place.try_open("b"), place.try_open("c")).unwrap();
    let all = [("a", a), ("b", b), ("c", c)];
    let creators: Vec<_> = all.iter().filter(|(_, (_, is_new))| *is_new).map(|(password, _)| *password).collect();
    assert_eq!(creators.len(), 1);
    assert!(all.iter().all(|(_, (store, _))| store.verifier("admin").0.accepts(creators[0])));
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_take_turns_and_never_share_an_id() {
    let Some(place) = Place::server() else { return };
    let (a, b) = (place.open().await, place.open().await);
    let write = async |store: &Metastore, prefix: &str| {
        for n in 0..20 {
            commit(store, &[create_table(store, &format!("{prefix}{n}")).1]).await.unwrap();
        }
    };
    tokio::join!(write(&a, "a"), write(&b, "b"));
    tokio::try_join!(a.refresh(), b.refresh()).unwrap();
    assert_eq!((a.snapshot().version(), a.snapshot().objects().count()), (40, 43));
    assert!(a.snapshot().is_same(&b.snapshot()));
    let ids: BTreeSet<_> = (0..3000).flat_map(|_| [a.new_id(), b.new_id()]).collect();
    assert_eq!(ids.len(), 6000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_can_pass_to_another_object_between_two_looks() {
    let Some(place) = Place::server() else { return };
    let (a, b) = (place.open().await, place.open().await);
    let ((second, again), (first, create)) = (create_table(&a, "t"), create_table(&a, "t"));
    commit(&a, &[create]).await.unwrap();
    b.refresh().await.unwrap();
    commit(&a, &[drop_object(first, false), again]).await.unwrap();
    b.refresh().await.unwrap();
    assert_eq!(b.snapshot().find(Namespace::Relation, &["main", "default", "t"]).unwrap().id, second);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_locks_and_hides_its_tables_until_it_is_released() {
    let Some(place) = Place::server() else { return };
    let (a, b) = (place.open().await, place.open().await);
    let claim = member(&a).begin().claim(&["t"]).await.unwrap();
    claim.announce(before(7), String::new()).await.unwrap();
    let early = member(&b).begin();
    assert!(timeout(A_WHILE, early.claim(&["s", "t"])).await.is_err());
    assert_eq!((early.last_visible("t").await.unwrap(), early.last_visible("s").await.unwrap()), (Some(7), None));

    claim.release().await.unwrap();
    b.refresh().await.unwrap();
    let late = member(&b).begin();
    assert_eq!((early.last_visible("t").await.unwrap(), late.last_visible("t").await.unwrap()), (Some(7), None));
    late.claim(&["t"]).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endpoint_that_is_fenced_off_writes_nothing_more() {
    let Some(place) = Place::server() else { return };
    let (a, b) = (place.open().await, place.open().await);
    let (reading, writer, job) = (member(&a).begin(), a.lock().await.unwrap(), member(&a).try_lease("job").await);
    let (job, claim) = (job.unwrap().unwrap(), reading.claim(&["t"]).await.unwrap());
    claim.announce(before(0), "intent".into()).await.unwrap();
    assert!(member(&b).try_lease("job").await.unwrap().is_none());

    place.alter_behind_its_back(FENCE_OFF_HOLDER).await;
    assert!(matches!(writer.commit(&[create_table(&a, "t").1], None).await, Err(CatalogError::LeaseLost)));
    assert!(matches!(claim.release().await, Err(CatalogError::LeaseLost)));
    assert!(matches!(a.refresh().await, Err(CatalogError::LeaseLost)));
    timeout(PATIENCE, job.stop().cancelled()).await.unwrap();
    let (inherited, intent) = member(&b).unsettled().await.unwrap();
    assert_eq!(intent.as_deref(), Some("intent"));
    inherited.release().await.unwrap();

    drop((writer, job));
    timeout(PATIENCE, async { while a.refresh().await.is_err() {} }).await.unwrap();
    assert!(matches!(reading.claim(&["t"]).await, Err(CatalogError::LeaseLost)));
    member(&a).begin().claim(&["t"]).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_moves_whole_and_only_to_an_empty_database() {
    let (files, Some(server)) = (Place::files(), Place::server()) else { return };
    let (Place::Files(folder), Place::Server(postgres)) = (&files, &server) else { return };
    let store = files.open().await;
    let (ids, changes): (Vec<_>, Vec<_>) = (0..2500).map(|n| create_table(&store, &format!("t{n}"))).unzip();
    let (before, records) = (commit(&store, &changes).await.unwrap(), files.records(&store).await);
    (0..2500).for_each(|n| records.append(RecordKind::Audit, Timestamp(n), None, move || n.to_string()));
    records.close().await.unwrap();
    store.close().await;

    let [catalog, log] = ["catalog.db", "records.db"].map(|name| folder.path().join(name));
    let moved = Metastore::copy_to_server(&catalog, &log, &postgres.url).await.unwrap();
    assert_eq!(moved, Moved { entries: 2506, records: 2500 });
    assert!(matches!(Metastore::copy_to_server(&catalog, &log, &postgres.url).await, Err(CatalogError::Occupied)));
    let (shared, is_new) = server.try_open("ignored").await.unwrap();
    assert!(!is_new && shared.snapshot().is_same(&before) && shared.new_id() > ids[2499]);
    let last = server.records(&shared).await.search(RecordKind::Audit, None, "", i64::MAX, 1).await.unwrap();
    assert_eq!((last[0].seq, last[0].json.as_str()), (2500, "2499"));
}
