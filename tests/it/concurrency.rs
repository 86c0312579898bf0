//! Several connections on the same tables at once.

use futures::future::join_all;
use futures::{StreamExt, pin_mut};

use crate::server::{Server, rows, run, sqlstate};

const UNSAFE_VACUUM: &str = "SET spark.databricks.delta.retentionDurationCheck.enabled = false";

#[tokio::test(flavor = "multi_thread")]
async fn eight_connections_add_to_one_row_and_all_succeed() {
    let server = Server::start().await;
    let admin = server.admin().await;
    run(&admin, "CREATE TABLE counter AS SELECT 1 AS id, 0 AS n").await;
    let add =
        |connection: usize| {
            let server = &server;
            async move {
                let client = server.admin().await;
                for _ in 0..5 {
                    match connection % 4 {
                        0 => run(&client, "UPDATE counter SET n = n + 1").await,
                        1 => assert_eq!(
                            client.execute("UPDATE counter SET n = n + 1 WHERE id = $1", &[&1_i32]).await.unwrap(),
                            1
                        ),
                        2 => run(
                            &client,
                            "MERGE INTO counter USING (SELECT 1 AS k) ON id = k WHEN MATCHED THEN UPDATE SET n = n + k",
                        )
                        .await,
                        _ => run(&client, "INSERT OVERWRITE counter SELECT id, n + 1 FROM counter").await,
                    }
                }
            }
        };
    join_all((0..8).map(add)).await;
    assert_eq!(rows(&admin, "SELECT n FROM counter").await, ["40"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_inserts_never_share_an_identity() {
    let server = Server::start().await;
    let admin = server.admin().await;
    run(&admin, "CREATE TABLE t (id BIGINT GENERATED ALWAYS AS IDENTITY, n BIGINT)").await;
    let insert = |_| async {
        let client = server.admin().await;
        for _ in 0..4 {
            run(&client, "INSERT INTO t (n) SELECT id FROM range(3)").await;
        }
    };
    join_all((0..4).map(insert)).await;
    assert_eq!(rows(&admin, "SELECT count(*), count(DISTINCT id) FROM t").await, ["48 48"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_sees_both_tables_of_a_commit_or_neither() {
    let server = Server::start().await;
    let (writer, reader) = (server.admin().await, server.admin().await);
    run(&writer, "CREATE TABLE a (n INT); CREATE TABLE b (n INT)").await;
    let write = async {
        for _ in 0..25 {
            run(&writer, "INSERT INTO a VALUES (1); INSERT INTO b VALUES (1)").await;
        }
    };
    let read = async {
        loop {
            let counts = rows(&reader, "SELECT count(*) FROM a; SELECT count(*) FROM b").await;
            assert_eq!(counts[0], counts[1]);
            if counts[0] == "25" {
                break;
            }
        }
    };
    tokio::join!(write, read);
}

#[tokio::test]
async fn vacuum_spares_what_an_open_transaction_reads_or_has_written() {
    let server = Server::start().await;
    let (open, other) = (server.admin().await, server.admin().await);
    run(
        &open,
        "CREATE TABLE read AS SELECT 1 AS n; CREATE TABLE unread AS SELECT 2 AS n; CREATE TABLE written (n INT)",
    )
    .await;
    run(&open, "BEGIN; SELECT * FROM read; INSERT INTO written VALUES (3)").await;
    run(&other, UNSAFE_VACUUM).await;
    for table in ["read", "unread", "written"] {
        run(&other, &format!("DELETE FROM {table}")).await;
        run(&other, &format!("VACUUM {table} RETAIN 0 HOURS")).await;
    }
    assert_eq!(rows(&open, "SELECT * FROM read, unread, written; COMMIT").await, ["1 2 3"]);
    assert_eq!(rows(&other, "SELECT * FROM written").await, ["3"]);

    run(&other, "VACUUM read RETAIN 0 HOURS").await;
    assert_eq!(sqlstate(&other, "SELECT n FROM read VERSION AS OF 0").await, "58P01");
}

#[tokio::test]
async fn vacuum_spares_what_a_running_statement_reads() {
    let server = Server::start().await;
    let (reader, other) = (server.admin().await, server.admin().await);
    // Far more than the socket's buffers hold, so that most files are still unopened when VACUUM runs.
    run(&other, "CREATE TABLE t PARTITIONED BY (part) AS SELECT id, id DIV 1000 AS part FROM range(40000)").await;
    let stream =
        reader.query_raw("SELECT repeat('x', 2000 + CAST(id % 2 AS INT)) FROM t", Vec::<i32>::new()).await.unwrap();
    pin_mut!(stream);
    stream.next().await.unwrap().unwrap();
    run(&other, UNSAFE_VACUUM).await;
    run(&other, "TRUNCATE TABLE t").await;
    run(&other, "VACUUM t RETAIN 0 HOURS").await;
    assert_eq!(stream.map(Result::unwrap).count().await, 39_999);
}
