//! `kill -9` under writers of two-table transactions. `TARN_CRASH_ROUNDS` runs more rounds.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_postgres::Client;

use crate::server::{Server, rows, run};

const WRITERS: u64 = 4;
/// New tables now and then keep a long run's rounds short.
const ROUNDS_PER_WAREHOUSE: u64 = 20;

/// Commits until the server dies, and reports each commit that was acknowledged.
async fn write(client: Client, first: u64, acknowledged: UnboundedSender<u64>) {
    for id in first.. {
        let second = if id % 4 == 0 { format!("CREATE VIEW v{id} AS SELECT 1;") } else { String::new() };
        let sql = format!("BEGIN; INSERT INTO debit VALUES ({id}); {second} INSERT INTO credit VALUES ({id}); COMMIT");
        match client.simple_query(&sql).await {
            Ok(_) => acknowledged.send(id).unwrap(),
            Err(error) => return assert_eq!(error.code(), None, "{sql} failed, and not from the crash: {error:?}"),
        }
    }
}

async fn ids(client: &Client, sql: &str) -> Vec<u64> {
    let mut ids: Vec<_> = rows(client, sql).await.iter().map(|id| id.parse().unwrap()).collect();
    ids.sort_unstable();
    ids
}

#[tokio::test(flavor = "multi_thread")]
async fn no_acknowledged_commit_is_lost_and_no_half_of_one_shows() {
    let rounds = crate::count_from("TARN_CRASH_ROUNDS", 6);
    let mut random = StdRng::seed_from_u64(7);
    for first_round in (0..rounds).step_by(ROUNDS_PER_WAREHOUSE as usize) {
        let mut server = Server::start().await;
        let create = |name| format!("CREATE TABLE {name} (id BIGINT) TBLPROPERTIES (delta.checkpointInterval = 7);");
        run(&server.admin().await, &(create("debit") + &create("credit"))).await;
        let mut acknowledged = BTreeSet::new();
        for round in first_round..rounds.min(first_round + ROUNDS_PER_WAREHOUSE) {
            let (sender, mut commits) = unbounded_channel();
            let mut writers = Vec::new();
            for writer in 0..WRITERS {
                writers.push(tokio::spawn(write(
                    server.admin().await,
                    (round * WRITERS + writer) * 100_000,
                    sender.clone(),
                )));
            }
            drop(sender);
            acknowledged.insert(commits.recv().await.unwrap());
            tokio::time::sleep(Duration::from_micros(random.random_range(0..60_000))).await;
            server.kill();
            for writer in writers {
                writer.await.unwrap();
            }
            acknowledged.extend(std::iter::from_fn(|| commits.try_recv().ok()));

            server.restart().await;
            let client = server.admin().await;
            let debit = ids(&client, "SELECT id FROM debit").await;
            assert_eq!(debit, ids(&client, "SELECT id FROM credit").await, "half a transaction shows in round {round}");
            assert!(debit.windows(2).all(|pair| pair[0] < pair[1]), "a commit was made twice in round {round}");
            assert!(
                acknowledged.iter().all(|id| debit.binary_search(id).is_ok()),
                "a commit was lost in round {round}"
            );
            let with_views: Vec<_> = debit.iter().copied().filter(|id| id % 4 == 0).collect();
            assert_eq!(
                ids(&client, "SELECT substring(viewName, 2) FROM (SHOW VIEWS)").await,
                with_views,
                "round {round}"
            );
        }
    }
}

#[tokio::test]
async fn the_catalog_and_its_tables_survive_a_restart() {
    let mut server = Server::start().await;
    let setup = "CREATE CATALOG c; CREATE SCHEMA c.s; USE c.s; CREATE TABLE t AS VALUES (1, 'a'), (2, 'b') AS v(id, secret);
        CREATE FUNCTION first_only(id INT) RETURN id = 1; CREATE FUNCTION hide(text STRING) RETURN '*';
        ALTER TABLE t SET ROW FILTER first_only ON (id); ALTER TABLE t ALTER COLUMN secret SET MASK hide;
        CREATE VIEW v AS SELECT * FROM t; CREATE USER ana PASSWORD 'secret'; CREATE GROUP team WITH USER ana;
        GRANT USE CATALOG, USE SCHEMA ON CATALOG c TO team; GRANT SELECT ON VIEW v TO team; CREATE TEMPORARY VIEW gone AS SELECT 1";
    run(&server.admin().await, setup).await;
    server.restart().await;
    assert_eq!(rows(&server.connect("ana", "secret").await, "SELECT * FROM c.s.v").await, ["1 *"]);
    assert_eq!(rows(&server.admin().await, "SELECT tableName FROM (SHOW TABLES IN c.s)").await, ["t", "v"]);
}
