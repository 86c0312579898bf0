//! `tarn sql` and `tarn serve`, as a shell sees them.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::server::{Server, connect, rows, run, tarn};

struct Finished {
    succeeded: bool,
    stdout: String,
    stderr: String,
}

fn finish(command: &mut Command) -> Finished {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished { succeeded: output.status.success(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// Runs `tarn sql` in a folder that holds these files.
fn sql_with(files: &[(&str, &[u8])], arguments: &[&str]) -> Finished {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    finish(tarn().current_dir(folder.path()).arg("sql").args(arguments))
}

/// What a `tarn sql` that must succeed prints.
fn sql(arguments: &[&str]) -> String {
    let finished = sql_with(&[], arguments);
    assert!(finished.succeeded, "{}", finished.stderr);
    finished.stdout
}

#[test]
fn rows_print_in_each_format() {
    let query = "SELECT 10 AS n, 'a,b' AS s, NULL AS nothing";
    let table = "\
+----+-----+---------+
|  n | s   | nothing |
+====================+
| 10 | a,b | NULL    |
+----+-----+---------+
(1 row)
";
    assert_eq!(sql(&["-c", query]), table);
    assert_eq!(sql(&["-c", query, "--format", "csv"]), "n,s,nothing\n10,\"a,b\",\n");
    assert_eq!(sql(&["-c", query, "--format", "json"]), "[\n{\"n\":10,\"s\":\"a,b\",\"nothing\":null}\n]\n");
    assert_eq!(sql(&["-c", "SELECT 1 AS n WHERE false", "--format", "csv"]), "n\n");
    assert_eq!(sql(&["-c", "SELECT 1 AS n WHERE false", "--format", "json"]), "[]\n");
}

#[test]
fn commands_and_files_run_in_the_order_given() {
    let arguments = ["--format=csv", "-c", "-- first\nSELECT 1 AS a", "-f", "two.sql", "-c", "SELECT 3 AS c"];
    assert_eq!(sql_with(&[("two.sql", b"SELECT 2 AS b;\n")], &arguments).stdout, "a\n1\nb\n2\nc\n3\n");
}

#[test]
fn standard_input_is_read_when_nothing_else_is_given() {
    let mut process =
        tarn().args(["sql", "--format=csv"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    process.stdin.take().unwrap().write_all(b"SELECT 1 AS a").unwrap();
    assert_eq!(process.wait_with_output().unwrap().stdout, b"a\n1\n");
}

#[test]
fn variables_are_substituted_and_a_setting_changes_how_the_rest_is_lexed() {
    let script =
        r"SELECT '${who}' AS a, 'it\'s' AS b; SET standard_conforming_strings = on; SELECT '\' AS c; SELECT 1 AS d";
    assert_eq!(sql(&["--format=csv", "--var", "who=a=b", "-c", script]), "a,b\na=b,it's\nc\n\\\nd\n1\n");
}

#[test]
fn the_first_error_stops_the_script_and_names_its_place() {
    let script = "SELECT 'é' AS a;\n\n-- a comment\nSELECT *\n  FROM missing;\nSELECT 2 AS b;";
    let finished = sql_with(&[("job.sql", script.as_bytes())], &["--format=csv", "-f", "job.sql"]);
    assert_eq!((finished.succeeded, finished.stdout.as_str()), (false, "a\né\n"));
    assert!(finished.stderr.starts_with("job.sql:5:8: error 42P01: "), "{}", finished.stderr);
}

#[test]
fn scripts_are_read_as_editors_save_them() {
    let script = "\u{feff}SELECT 'é\r\n' AS a;\r\n";
    let little_endian: Vec<_> = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big_endian: Vec<_> = script.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [script.as_bytes(), &little_endian, &big_endian] {
        assert_eq!(sql_with(&[("a.sql", bytes)], &["--format=csv", "-f", "a.sql"]).stdout, "a\n\"é\n\"\n");
    }
    let latin_1 = sql_with(&[("a.sql", b"SELECT 1;\nSELECT '\xe9'")], &["-f", "a.sql"]);
    assert_eq!((latin_1.succeeded, latin_1.stdout.as_str()), (false, ""));
    assert!(latin_1.stderr.contains("a.sql:2: the script is not valid UTF-8"), "{}", latin_1.stderr);
}

#[test]
fn a_closed_pipe_ends_the_query_without_a_word() {
    let mut command = tarn();
    command.args(["sql", "--format=csv", "-c", "SELECT id FROM range(1000000000000000)"]);
    let mut process = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert_eq!(BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "id");
    assert_eq!(process.wait_with_output().unwrap().stderr, b"");
}

#[test]
fn each_statement_commits_and_only_a_named_folder_keeps_it() {
    let folder = TempDir::new().unwrap();
    let data_dir = format!("--data-dir={}", folder.path().join("data").display());
    let first = sql_with(&[], &[&data_dir, "-c", "CREATE TABLE t AS SELECT 1 AS a; SELEC"]);
    assert!(!first.succeeded && first.stderr.contains("password"), "{}", first.stderr);
    assert_eq!(sql(&[&data_dir, "--format=csv", "-c", "SELECT * FROM t"]), "a\n1\n");

    let temporary = TempDir::new().unwrap();
    let finished = finish(tarn().env("TMPDIR", temporary.path()).args(["sql", "-c", "CREATE TABLE t (a INT)"]));
    assert_eq!((finished.stdout.as_str(), finished.stderr.as_str()), ("CREATE TABLE\n", ""));
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn the_health_check_answers() {
    let server = Server::start().await;
    let (mut socket, mut response) = (TcpStream::connect(server.http_address).unwrap(), String::new());
    socket.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    socket.read_to_string(&mut response).unwrap();
    assert!(response.contains(" 200 OK") && response.ends_with("ok\n"), "{response}");
}

/// The URL of each `psql` line that the server has printed.
fn printed_logins(server: &Server) -> Vec<tokio_postgres::Config> {
    server.banner.lines().filter_map(|line| line.trim().strip_prefix("psql ")).map(|url| url.parse().unwrap()).collect()
}

#[tokio::test]
async fn a_generated_password_is_shown_once_and_commits_survive_a_crash() {
    let mut server = Server::start_with(&[], &[("TARN_ADMIN_PASSWORD", "")]).await;
    let login = printed_logins(&server).remove(0);
    let password = str::from_utf8(login.get_password().unwrap()).unwrap();
    run(&connect(&login).await.unwrap(), "CREATE TABLE t AS SELECT 1 AS a").await;
    server.restart().await;
    assert!(!server.banner.contains(password) && !server.log().contains(password));
    assert_eq!(rows(&server.connect("admin", password).await, "SELECT * FROM t").await, ["1"]);
}

#[tokio::test]
async fn a_second_process_on_the_folder_is_refused() {
    let server = Server::start().await;
    let second = finish(tarn().args(["sql", "-c", "SELECT 1", "--data-dir"]).arg(server.data_dir()));
    assert!(!second.succeeded && second.stderr.contains(server.data_dir().to_str().unwrap()), "{}", second.stderr);
    assert_eq!(rows(&server.admin().await, "SELECT 1").await, ["1"]);
}

#[test]
fn a_taken_port_names_its_flag_and_leaves_no_folder() {
    let (taken, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), TempDir::new().unwrap());
    let address = taken.local_addr().unwrap().to_string();
    for (flag, other) in [("--listen", "--http-listen"), ("--http-listen", "--listen")] {
        let finished = finish(tarn().current_dir(folder.path()).args(["serve", flag, &address, other, "127.0.0.1:0"]));
        assert!(!finished.succeeded && finished.stderr.contains(&format!("with {flag}")), "{}", finished.stderr);
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}

#[tokio::test]
async fn the_demo_shows_each_user_their_own_shop_and_loads_once() {
    let mut server = Server::start_with(&["--demo"], &[]).await;
    let logins = printed_logins(&server);
    let (admin, eva, sam) =
        (server.admin().await, connect(&logins[1]).await.unwrap(), connect(&logins[2]).await.unwrap());
    for query in include_str!("../../examples/demo/try.sql").lines() {
        assert!(server.banner.contains(query));
        assert!(!rows(&admin, query).await.is_empty(), "{query}");
    }

    let customers = "SELECT count(DISTINCT region), min(email) FROM shop.sales.customers WHERE id < 10";
    assert_eq!(rows(&eva, customers).await, ["1 ***@example.org"]);
    assert_eq!(rows(&sam, customers).await, ["3 customer1@example.org"]);
    let orders = "SELECT count(DISTINCT region), sum(amount) IS NULL FROM shop.sales.order_details";
    assert_eq!(rows(&eva, orders).await, ["1 f"]);
    assert_eq!(rows(&sam, orders).await, ["3 t"]);

    server.restart().await;
    assert!(printed_logins(&server).iter().all(|login| login.get_password().is_none()));
    assert_eq!(rows(&server.admin().await, "SELECT count(*) FROM shop.sales.customers").await, ["200"]);
}

#[test]
fn a_notebooks_cells_run_in_turn_and_another_language_is_named() {
    let cells = [
        "-- MAGIC %md\n-- MAGIC # It's a title",
        "CREATE TABLE t AS SELECT 1 AS n",
        "-- MAGIC %sql\n-- MAGIC SELECT n FROM t",
    ];
    let notebook = format!("-- Databricks notebook source\n{}\n", cells.join("\n\n-- COMMAND ----------\n\n"))
        .replace('\n', "\r\n");
    let finished = sql_with(&[("a.sql", notebook.as_bytes())], &["--format", "csv", "-f", "a.sql"]);
    assert_eq!(finished.stdout, "n\n1\n", "{}", finished.stderr);

    let mixed = format!("{notebook}-- COMMAND ----------\n-- MAGIC %python\n-- MAGIC print(1)\n");
    let finished = sql_with(&[("a.sql", mixed.as_bytes())], &["-f", "a.sql"]);
    assert!(!finished.succeeded && finished.stdout.is_empty());
    assert!(finished.stderr.contains("a.sql:14: this cell is %python"), "{}", finished.stderr);
}

#[test]
fn a_scripts_block_keeps_its_semicolons() {
    let script =
        "BEGIN; SELECT 1 AS a; COMMIT; BEGIN DECLARE n = 2; IF n > 1 THEN SELECT n AS b; END IF; END; SELECT 3 AS c";
    assert_eq!(sql(&["--format", "csv", "-c", script]), "a\n1\nb\n2\nc\n3\n");
}

#[test]
fn tarn_test_shows_the_difference_and_writes_junit() {
    let folder = TempDir::new().unwrap();
    let (wrong, report) = (folder.path().join("wrong.slt"), folder.path().join("report.xml"));
    fs::write(&wrong, "\u{feff}query T\r\nSELECT 'a<b'\r\n---- \r\na&b\r\n").unwrap();
    let example = crate::repository().join("examples/policy-tests");
    assert!(finish(tarn().arg("test").args([&example, &example])).succeeded);

    let finished = finish(tarn().arg("test").args([&example, &wrong]).arg("--junit").arg(&report));
    assert!(!finished.succeeded);
    for part in ["-   a&b", "+   a<b", "wrong.slt:1", "1 passed, 1 failed"] {
        assert!(finished.stdout.contains(part), "{}", finished.stdout);
    }
    let report = fs::read_to_string(report).unwrap();
    assert!(report.contains(r#"tests="2" failures="1""#) && report.contains("a&lt;b"), "{report}");

    fs::remove_file(wrong).unwrap();
    assert!(finish(tarn().arg("test").arg(folder.path())).stderr.contains("no .slt files"));
}
