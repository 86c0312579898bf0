//! The protocol, message by message.

use std::time::Duration;

use bytes::BufMut;
use postgres_protocol::message::frontend;

use crate::raw_client::{BINARY, RawClient, TEXT};
use crate::server::{PASSWORD, Server, connect, rows, run, sqlstate, sqlstate_of};

/// More rows than any test could wait for, or any machine could hold.
const ENDLESS_ROWS: &str = "SELECT id FROM range(1000000000000000)";
const ENDLESS_WAIT: &str = "SELECT count(id) FROM range(1000000000000000) WHERE random() < 0.5";
const FIVE_ROWS: &str = "SELECT id FROM range(5) ORDER BY id";

async fn admin() -> (Server, RawClient) {
    let server = Server::start().await;
    let client = RawClient::admin(&server).await;
    (server, client)
}

async fn cancel(server: &Server, (process_id, secret): (i32, i32)) {
    let mut canceller = RawClient::connect(server).await;
    frontend::cancel_request(process_id, secret, &mut canceller.queued);
    assert_eq!(canceller.byte().await, None, "a CancelRequest gets no answer");
}

#[tokio::test]
async fn a_failed_skipped_or_unfinished_login_never_reaches_a_query() {
    let server = Server::start().await;
    let create = "CREATE TABLE intruded (a INT)";
    for (user, password) in [("admin", "wrong"), ("nobody", PASSWORD)] {
        let mut client = RawClient::connect(&server).await;
        let replies = client.startup(user).prove(password).await.query(create).replies().await;
        assert_eq!(replies.iter().map(|reply| reply.line()).collect::<Vec<_>>(), ["FATAL 28P01"]);
        assert_eq!(replies[0].fields()[&'M'], format!("password authentication failed for user \"{user}\""));
    }

    let mut skipped = RawClient::connect(&server).await;
    assert_eq!(skipped.startup("admin").query(create).transcript().await, "Authentication 10, FATAL 08P01");

    let mut unfinished = RawClient::connect(&server).await;
    frontend::sasl_initial_response("SCRAM-SHA-256", b"n,,n=,r=abc", &mut unfinished.startup("admin").queued).unwrap();
    assert_eq!(unfinished.query(create).transcript().await, "Authentication 10, Authentication 11, FATAL 08P01");

    assert_eq!(RawClient::connect(&server).await.query(create).transcript().await, "FATAL 54000");
    assert_eq!(sqlstate(&server.admin().await, "SELECT * FROM intruded").await, "42P01");
}

#[tokio::test]
async fn a_large_message_is_refused_by_its_length_alone() {
    let (server, mut client) = admin().await;
    client.queued.put_slice(b"Q\x3f\x00\x00\x00");
    assert_eq!(client.transcript().await, "FATAL 54000");

    let mut stranger = RawClient::connect(&server).await;
    stranger.startup("admin").queued.put_slice(b"p\x00\x01\x00\x00");
    assert_eq!(stranger.transcript().await, "Authentication 10, FATAL 54000");
}

#[tokio::test]
async fn encryption_is_declined_and_a_newer_protocol_is_negotiated_down() {
    let server = Server::start().await;
    let mut client = RawClient::connect(&server).await;
    frontend::ssl_request(&mut client.queued);
    assert_eq!(client.byte().await, Some(b'N'));
    frontend::startup_message([("user", "admin"), ("_pq_.novelty", "on")], &mut client.queued).unwrap();
    client.queued[7] = 2;
    assert_eq!(client.line().await, "Version 3.0 _pq_.novelty");
    assert!(client.prove(PASSWORD).await.transcript().await.ends_with("Key, Ready I"));
}

#[tokio::test]
async fn start_up_parameters_are_applied_or_refused() {
    let server = Server::start().await;
    let client = connect(server.config("admin", PASSWORD).options("-c TimeZone=Asia/Kolkata")).await.unwrap();
    assert_eq!(rows(&client, "SELECT TIMESTAMP '2024-01-01 00:00:00Z'").await, ["2024-01-01 05:30:00+05:30"]);
    let refused = connect(server.config("admin", PASSWORD).dbname("nowhere")).await.unwrap_err();
    assert_eq!(sqlstate_of(&refused), "3D000");
}

#[tokio::test]
async fn a_changed_parameter_is_reported_once() {
    let (_server, mut client) = admin().await;
    let set = "SET TimeZone = 'Europe/Oslo'";
    assert_eq!(client.query(set).transcript().await, "SET, TimeZone=Europe/Oslo, Ready I");
    assert_eq!(client.query(set).transcript().await, "SET, Ready I");
}

#[tokio::test]
async fn each_statement_of_a_query_has_its_tag_and_the_status_follows() {
    let (_server, mut client) = admin().await;
    assert_eq!(client.query("CREATE TABLE t (a INT)").transcript().await, "CREATE TABLE, Ready I");
    assert_eq!(client.query("BEGIN;\nINSERT INTO t VALUES (1)").transcript().await, "BEGIN, INSERT 0 1, Ready T");
    assert_eq!(client.query("SELECT * FROM missing; SELECT 1").transcript().await, "ERROR 42P01, Ready E");
    assert_eq!(client.query("SELECT 1").transcript().await, "ERROR 25P02, Ready E");
    assert_eq!(
        client.query("ROLLBACK; SELECT a FROM t").transcript().await,
        "ROLLBACK, Columns a:23, SELECT 0, Ready I"
    );
}

#[tokio::test]
async fn text_without_a_statement_is_an_empty_query() {
    let (_server, mut client) = admin().await;
    assert_eq!(client.query("-- ping").transcript().await, "Empty, Ready I");
    client.parse("", "-- ping", &[]).bind("", "", &[]).describe(b'P', "").execute("", 0).sync();
    assert_eq!(client.transcript().await, "Parsed, Bound, NoData, Empty, Ready I");
}

#[tokio::test]
async fn an_error_has_its_position_in_the_whole_query_and_its_hint() {
    let (_server, mut client) = admin().await;
    let replies = client.query("SELECT 'é'; SELECT * FROM missing").replies().await;
    let error = replies.iter().find(|reply| reply.tag == b'E').unwrap().fields();
    assert_eq!([&error[&'S'], &error[&'C'], &error[&'P']], ["ERROR", "42P01", "27"]);
    assert!(client.query(r"SELECT 'it\'s'").replies().await[0].fields().contains_key(&'H'));
}

#[tokio::test]
async fn after_an_error_everything_up_to_sync_is_ignored() {
    let (_server, mut client) = admin().await;
    client.run("SELECT 1").run("SELEC 2").run("SELECT 3").query("SELECT 4").sync().run("SELECT 5").sync();
    assert_eq!(client.transcript().await, "Parsed, Bound, Row 1, SELECT 1, ERROR 42601, Ready I");
    assert_eq!(client.transcript().await, "Parsed, Bound, Row 5, SELECT 1, Ready I");
}

#[tokio::test]
async fn a_pipeline_is_one_transaction() {
    let (server, mut client) = admin().await;
    let other = server.admin().await;
    run(&other, "CREATE TABLE t (a INT)").await;
    client.parse("insert", "INSERT INTO t VALUES ($1)", &[]).describe(b'S', "insert").sync();
    assert_eq!(client.transcript().await, "Parsed, Parameters 23, NoData, Ready I");

    client.bind("", "insert", &["1"]).execute("", 0).bind("", "insert", &["two"]).execute("", 0).sync();
    assert_eq!(client.transcript().await, "Bound, INSERT 0 1, ERROR 22P02, Ready I");
    client.bind("", "insert", &["3"]).execute("", 0).bind("", "insert", &["4"]).execute("", 0).sync();
    assert_eq!(client.transcript().await, "Bound, INSERT 0 1, Bound, INSERT 0 1, Ready I");
    assert_eq!(rows(&other, "SELECT a FROM t ORDER BY a").await, ["3", "4"]);
    assert_eq!(rows(&other, "SELECT max(version) FROM (DESCRIBE HISTORY t)").await, ["1"]);
}

#[tokio::test]
async fn flush_gets_an_answer_without_ending_the_batch() {
    let (_server, mut client) = admin().await;
    client.run("SELECT 1").flush();
    for expected in ["Parsed", "Bound", "Row 1", "SELECT 1"] {
        assert_eq!(client.line().await, expected);
    }
    assert_eq!(client.parse("", "SELEC", &[]).flush().line().await, "ERROR 42601");
    assert_eq!(client.sync().transcript().await, "Ready I");
}

#[tokio::test]
async fn a_portal_resumes_until_its_transaction_ends() {
    let (_server, mut client) = admin().await;
    client.query("BEGIN").replies().await;
    client.parse("s", FIVE_ROWS, &[]).bind("a", "s", &[]).bind("b", "s", &[]).execute("a", 2).execute("b", 1).sync();
    assert_eq!(client.transcript().await, "Parsed, Bound, Bound, Row 0, Row 1, Suspended, Row 0, Suspended, Ready T");
    client.execute("a", 2).execute("a", 2).execute("a", 2).sync();
    assert_eq!(client.transcript().await, "Row 2, Row 3, Suspended, Row 4, SELECT 1, SELECT 0, Ready T");
    assert_eq!(client.query("COMMIT; BEGIN").transcript().await, "COMMIT, BEGIN, Ready T");
    assert_eq!(client.execute("b", 1).sync().transcript().await, "ERROR 34000, Ready E");

    client.query("ROLLBACK").replies().await;
    assert_eq!(
        client.bind("c", "s", &[]).execute("c", 1).sync().transcript().await,
        "Bound, Row 0, Suspended, Ready I"
    );
    assert_eq!(client.execute("c", 1).sync().transcript().await, "ERROR 34000, Ready I");
}

#[tokio::test]
async fn a_named_statement_lasts_until_it_is_closed_or_deallocated() {
    let (_server, mut client) = admin().await;
    client.parse("s", "SELECT 1", &[]).parse("s", "SELECT 2", &[]).sync();
    assert_eq!(client.transcript().await, "Parsed, ERROR 42P05, Ready I");
    client.close(b'S', "s").close(b'S', "never").bind("", "s", &[]).sync();
    assert_eq!(client.transcript().await, "Closed, Closed, ERROR 26000, Ready I");
    assert_eq!(
        client.parse("s", "SELECT 3", &[]).query("DEALLOCATE s").transcript().await,
        "Parsed, DEALLOCATE, Ready I"
    );
    assert_eq!(client.query("DEALLOCATE s").transcript().await, "ERROR 26000, Ready I");
    assert_eq!(client.parse("", "SELECT 1; SELECT 2", &[]).sync().transcript().await, "ERROR 42601, Ready I");
}

#[tokio::test]
async fn each_column_has_its_own_format() {
    let (_server, mut client) = admin().await;
    client.parse("", "SELECT CAST(7 AS INT) AS a, 7 AS b", &[]).bind_as("", "", TEXT, &[], &[BINARY, TEXT]);
    assert_eq!(client.execute("", 0).sync().transcript().await, "Parsed, Bound, Row \0\0\0\x07 7, SELECT 1, Ready I");
    assert_eq!(client.bind_as("", "", TEXT, &[], &[TEXT; 3]).sync().transcript().await, "ERROR 08P01, Ready I");
    assert_eq!(client.bind("", "", &["extra"]).sync().transcript().await, "ERROR 08P01, Ready I");
}

#[tokio::test]
async fn a_changed_result_type_is_the_error_that_drivers_recover_from() {
    let (_server, mut client) = admin().await;
    client.query("CREATE VIEW v AS SELECT 1 AS a").replies().await;
    client.parse("s", "SELECT * FROM v", &[]).query("CREATE OR REPLACE VIEW v AS SELECT 'x' AS a").replies().await;
    let error = client.bind("", "s", &[]).execute("", 0).sync().replies().await[1].fields();
    assert_eq!([&error[&'C'], &error[&'R']], ["0A000", "RevalidateCachedQuery"]);
}

#[tokio::test]
async fn a_malformed_message_is_an_error_and_an_unknown_one_is_the_end() {
    let (_server, mut client) = admin().await;
    for tag in *b"PBDEC" {
        assert_eq!(client.message(tag, b"\0").sync().transcript().await, "ERROR 08P01, Ready I");
    }
    assert_eq!(client.message(b'Q', b"SELECT '\xff'\0").transcript().await, "ERROR 22021, Ready I");
    assert_eq!(client.message(b'?', b"").transcript().await, "FATAL 08P01");
}

#[tokio::test]
async fn cancel_stops_the_running_statement_and_no_other() {
    let (server, mut client) = admin().await;
    let key = client.cancel_key;
    assert!(key.0 > 0);
    // A cancel that comes before the statement has started is lost, as in PostgreSQL.
    let keep_cancelling = async {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            cancel(&server, key).await;
        }
    };
    let transcript = tokio::select! {
        transcript = client.query(ENDLESS_WAIT).transcript() => transcript,
        never = keep_cancelling => never,
    };
    assert!(transcript.ends_with("ERROR 57014, Ready I"), "{transcript}");
    cancel(&server, key).await;
    assert_eq!(client.run("SELECT 1").sync().transcript().await, "Parsed, Bound, Row 1, SELECT 1, Ready I");
}

#[tokio::test]
async fn rows_wait_for_a_slow_client_and_only_the_right_key_cancels_them() {
    let (server, mut client) = admin().await;
    let (process_id, secret) = client.cancel_key;
    assert_eq!(client.query(ENDLESS_ROWS).line().await, "Columns id:20");
    cancel(&server, (process_id, !secret)).await;
    assert_eq!(rows(&server.admin().await, "SELECT 1").await, ["1"]);
    for _ in 0..500_000 {
        assert_eq!(client.reply().await.unwrap().tag, b'D');
    }

    tokio::time::sleep(Duration::from_secs(2)).await;
    cancel(&server, (process_id, secret)).await;
    let rest = client.replies().await;
    assert_eq!(rest[rest.len() - 2].line(), "ERROR 57014");
    let buffered: usize = rest.iter().map(|reply| 5 + reply.body.len()).sum();
    assert!(buffered < 48 << 20, "{buffered} bytes were sent ahead, which is more than sockets hold");
}

#[tokio::test]
async fn a_client_that_vanishes_during_a_query_commits_nothing() {
    let (server, mut client) = admin().await;
    client.query("CREATE TABLE t (a INT)").replies().await;
    assert_eq!(client.run("INSERT INTO t VALUES (1)").flush().run(ENDLESS_WAIT).sync().line().await, "Parsed");
    drop(client);
    assert_eq!(rows(&server.admin().await, "SELECT count(*) FROM t").await, ["0"]);
}

#[tokio::test]
async fn a_stopping_server_tells_its_clients() {
    let (mut server, mut client) = admin().await;
    assert!(server.stop().await.success());
    assert_eq!(client.transcript().await, "FATAL 57P01");
}
