"""Message sequences that broke drivers on other engines. Each transcript is the one that PostgreSQL 15 gives.

Logins, cancelling, recovery at Sync and the life of portals are in tests/it/protocol.rs.
"""

import struct

import psycopg
import pytest

from raw_client import BINARY, TEXT, fields, raw_client


@pytest.fixture
def wire(database):
    database.admin.run("CREATE TABLE t (id int4, name text, price numeric(8,2), day date, ok boolean)")
    with raw_client(database.url) as client:
        yield client


def test_a_client_that_asks_for_a_newer_protocol_connects(database):
    with psycopg.connect(database.url, max_protocol_version="3.2") as connection:
        assert connection.pgconn.full_protocol_version == 30000
        assert connection.execute("SELECT 1").fetchall() == [(1,)]


def test_start_up_reports_what_drivers_read(database):
    status = database.admin.connection.info.parameter_status
    expected = {
        "client_encoding": "UTF8",
        "server_encoding": "UTF8",
        "DateStyle": "ISO, MDY",
        "IntervalStyle": "postgres",
        "TimeZone": "UTC",
        "integer_datetimes": "on",
        "session_authorization": "admin",
        "default_transaction_read_only": "off",
        "in_hot_standby": "off",
    }
    assert {name: status(name) for name in expected} == expected
    assert database.admin.column("SHOW standard_conforming_strings") == [status("standard_conforming_strings")]
    assert database.admin.column("SHOW server_version") == [status("server_version")]


def test_a_client_that_looks_for_a_primary_finds_one(database):
    psycopg.connect(database.url, target_session_attrs="read-write").close()


def test_a_failed_parse_silences_the_rest_of_its_batch(wire):
    wire.parse("SELECT * FROM missing").bind().describe_portal().execute().run("INSERT INTO t (id) VALUES (1)")
    assert wire.sync() == "ERROR 42P01, Ready I"
    assert wire.query("SELECT id FROM t") == "Columns id:23, SELECT 0, Ready I"


def test_batches_sent_together_succeed_or_fail_apart(wire):
    insert = "INSERT INTO t (id) VALUES ($1)"
    wire.run(insert, "1").message("S").run(insert, "2").run(insert, "x").message("S").run(insert, "3").message("S")
    assert wire.transcript() == "Parsed, Bound, INSERT 0 1, Ready I"
    assert wire.transcript() == "Parsed, Bound, INSERT 0 1, Parsed, ERROR 22P02, Ready I"
    assert wire.transcript() == "Parsed, Bound, INSERT 0 1, Ready I"
    assert wire.query("SELECT id FROM t ORDER BY id") == "Columns id:23, Row 1, Row 3, SELECT 2, Ready I"


def test_a_batch_reads_its_own_writes(wire):
    wire.run("CREATE TABLE u (n int4)").run("INSERT INTO u VALUES ($1)", "1").run("INSERT INTO u VALUES ($1)", "2")
    wire.run("UPDATE u SET n = n * 10").run("SELECT sum(n) FROM u")
    assert wire.sync().replace("Parsed, Bound, ", "") == (
        "CREATE TABLE, INSERT 0 1, INSERT 0 1, UPDATE 2, Row 30, SELECT 1, Ready I"
    )


def test_the_tag_comes_from_the_statement_and_not_its_first_word(wire):
    assert wire.query("\n/* SELECT */ INSERT INTO t (id) VALUES (1), (2)") == "INSERT 0 2, Ready I"
    assert wire.run("\n-- DELETE\n\tupdate t SET name = 'x';").sync() == "Parsed, Bound, UPDATE 2, Ready I"
    assert wire.query("(SELECT id FROM t WHERE id = 1)") == "Columns id:23, Row 1, SELECT 1, Ready I"


def test_a_write_is_described_as_having_no_rows(wire):
    wire.query("INSERT INTO t (id) VALUES (1), (2)")
    wire.parse("DELETE FROM t WHERE id < $1").describe_statement().bind("9").describe_portal().execute(limit=1)
    assert wire.sync() == "Parsed, Parameters 23, NoData, Bound, NoData, DELETE 2, Ready I"


def test_describing_runs_nothing(wire):
    wire.parse("INSERT INTO t (id) VALUES (1)").describe_statement().bind().describe_portal().sync()
    assert wire.query("SELECT id FROM t") == "Columns id:23, SELECT 0, Ready I"


@pytest.mark.parametrize(
    ("statement", "types"),
    [
        ("SELECT $1", "25"),
        ("SELECT $1::int8, CAST($2 AS date)", "20 1082"),
        ("SELECT id FROM t WHERE $2 = name AND id > $1 AND id <> $1", "23 25"),
        ("SELECT id FROM t WHERE id IN ($1, $2) AND day BETWEEN $3 AND $4", "23 23 1082 1082"),
        ("SELECT id FROM t WHERE id = ANY($1)", "1007"),
        ("SELECT id FROM t WHERE name LIKE $1 OR name ILIKE $2 OR name || $3 = 'x'", "25 25 25"),
        ("SELECT id FROM t WHERE $1 AND NOT $2", "16 16"),
        ("SELECT id FROM t LIMIT $1 OFFSET $2", "20 20"),
        ("SELECT id + $1, price * $2 FROM t", "23 1700"),
        ("SELECT coalesce(day, $1), nullif(id, $2) FROM t", "1082 23"),
        ("SELECT CASE WHEN $1 THEN price ELSE $2 END FROM t", "16 1700"),
        ("SELECT upper($1), repeat(name, $2) FROM t", "25 23"),
        ("SELECT name FROM t GROUP BY name HAVING count(*) > $1", "20"),
        ("SELECT 1 FROM t a JOIN t b ON a.id = b.id AND b.day = $1", "1082"),
        ("SELECT 1 FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.id = a.id AND b.ok = $1)", "16"),
        ("SELECT 1 FROM t WHERE $1 IN (SELECT id FROM t)", "23"),
        ("WITH c AS (SELECT id FROM t WHERE day = $1) SELECT * FROM c WHERE id = $2", "1082 23"),
        ("SELECT id FROM t UNION ALL SELECT $1", "23"),
        ("SELECT * FROM (VALUES (1, 'a'), ($1, $2)) v (n, s)", "23 25"),
        ("INSERT INTO t (day, id) VALUES ($1, $2), ($3, $4)", "1082 23 1082 23"),
        ("INSERT INTO t (id, ok) SELECT $1, $2", "23 16"),
        ("UPDATE t SET price = $1, ok = $2 WHERE id = $3", "1700 16 23"),
        (
            "MERGE INTO t USING (SELECT 1 AS id) s ON t.id = s.id WHEN MATCHED AND t.ok = $1 THEN UPDATE SET day = $2"
            " WHEN NOT MATCHED THEN INSERT (id, price) VALUES (s.id, $3)",
            "16 1082 1700",
        ),
    ],
)
def test_every_parameter_is_given_a_type(wire, statement, types):
    assert wire.parse(statement).describe_statement().sync().split(", ")[:2] == ["Parsed", f"Parameters {types}"]


def test_declared_types_stand_and_the_others_are_inferred(wire):
    wire.parse("SELECT id FROM t WHERE id = $1 AND day = $2 AND ok = $3", types=[20, 0]).describe_statement()
    assert wire.sync() == "Parsed, Parameters 20 1082 16, Columns id:23, Ready I"
    wire.parse("SELECT 1 AS one", types=[23]).describe_statement().bind("7").execute()
    assert wire.sync() == "Parsed, Parameters 23, Columns one:23, Bound, Row 1, SELECT 1, Ready I"


def test_arrays_and_parameters_in_mixed_formats(wire):
    wire.parse("SELECT $1::int4[] AS a, $1::int4[] AS b, $2::text[] AS c, $2::text[] AS d, $3::int4[] AS e")
    numbers = struct.pack("!iiIii", 1, 1, 23, 2, 1) + struct.pack("!iii", 4, 7, -1)
    words = struct.pack("!iiIii", 1, 0, 25, 1, 1) + struct.pack("!i3s", 3, b"a b")
    wire.bind(numbers, '{"a b"}', None, formats=[BINARY, TEXT, BINARY], results=[TEXT, BINARY, BINARY, TEXT, BINARY])
    assert wire.describe_portal().message("H").transcript(until="T") == (
        "Parsed, Bound, Columns a:1007 b:1007b c:1009b d:1009 e:1007b"
    )
    [row] = [fields(body) for tag, body in wire.execute().message("S").replies() if tag == "D"]
    assert row == [b"{7,NULL}", numbers, words, b'{"a b"}', None]


def test_a_suspended_portal_outlasts_other_statements_and_does_not_see_them(wire):
    wire.query("INSERT INTO t (id) VALUES (1), (2), (3); BEGIN")
    wire.parse("SELECT id FROM t ORDER BY id").bind(portal="p").execute("p", 1)
    assert wire.sync() == "Parsed, Bound, Row 1, Suspended, Ready T"
    assert wire.run("DELETE FROM t").sync() == "Parsed, Bound, DELETE 3, Ready T"
    assert wire.execute("p", 2).execute("p", 2).sync() == "Row 2, Row 3, Suspended, SELECT 0, Ready T"


@pytest.mark.parametrize("text", ["", " ;; ", "/* a /* nested */ comment */", "-- ping\n;"])
def test_empty_queries(wire, text):
    assert wire.query(text) == "Empty, Ready I"
    wire.parse(text).describe_statement().bind().execute()
    assert wire.sync() == "Parsed, Parameters, NoData, Bound, Empty, Ready I"


def test_a_statement_is_freed_inside_a_savepoint(wire):
    wire.query("BEGIN;INSERT INTO t (id) VALUES (1)")
    wire.parse("SELECT 1", name="_PLAN0x1").sync()
    free = 'SAVEPOINT _per_query_svp_;DEALLOCATE "_PLAN0x1";RELEASE _per_query_svp_'
    assert wire.query(free) == "SAVEPOINT, DEALLOCATE, RELEASE, Ready T"
    assert wire.query(free) == "SAVEPOINT, ERROR 26000, Ready E"
    assert wire.query("ROLLBACK TO _per_query_svp_;RELEASE _per_query_svp_") == "ROLLBACK, RELEASE, Ready T"
    assert wire.query("COMMIT; SELECT id FROM t") == "COMMIT, Columns id:23, Row 1, SELECT 1, Ready I"


def test_a_failed_transaction_refuses_parse_and_commits_as_a_rollback(wire):
    assert wire.run("BEGIN").run("SELECT * FROM missing").sync() == "Parsed, Bound, BEGIN, ERROR 42P01, Ready E"
    assert wire.parse("SELECT 1").sync() == "ERROR 25P02, Ready E"
    assert wire.run("COMMIT").sync() == "Parsed, Bound, ROLLBACK, Ready I"


def test_a_setting_is_reported_when_a_transaction_sets_it_and_when_it_undoes_it(wire):
    assert wire.query("BEGIN; SET application_name = 'a'") == "BEGIN, SET, application_name=a, Ready T"
    assert wire.query("ROLLBACK") == "ROLLBACK, application_name=, Ready I"
    assert wire.query("BEGIN; SET LOCAL TIME ZONE 'Asia/Tokyo'") == "BEGIN, SET, TimeZone=Asia/Tokyo, Ready T"
    assert wire.query("COMMIT") == "COMMIT, TimeZone=UTC, Ready I"
    assert wire.query("SET application_name = 'b'; SELECT * FROM missing") == "SET, ERROR 42P01, Ready I"


@pytest.mark.parametrize(
    ("reset", "tag"), [("RESET TimeZone", "RESET"), ("RESET ALL", "RESET"), ("DISCARD ALL", "DISCARD ALL")]
)
def test_a_reset_is_reported(wire, reset, tag):
    wire.run("SELECT set_config('TimeZone', $1, false)", "America/Lima")
    assert wire.sync() == "Parsed, Bound, Row America/Lima, SELECT 1, TimeZone=America/Lima, Ready I"
    assert wire.query(reset) == f"{tag}, TimeZone=UTC, Ready I"


def test_a_reset_goes_back_to_the_start_up_value(database):
    with raw_client(f"{database.url}?application_name=first") as wire:
        wire.query("SET application_name = 'second'")
        assert wire.query("RESET ALL") == "RESET, application_name=first, Ready I"


def test_text_travels_in_the_clients_encoding(wire):
    assert wire.query("SET client_encoding = 'LATIN1'") == "SET, client_encoding=LATIN1, Ready I"
    wire.run("INSERT INTO t (name) VALUES ('é'), ($1)".encode("latin-1"), "é".encode("latin-1")).sync()
    assert wire.run("SELECT DISTINCT name, length(name) FROM t").sync() == "Parsed, Bound, Row é 1, SELECT 1, Ready I"


def test_a_cursor_is_a_portal_and_a_prepared_statement_is_a_statement(wire):
    wire.query("INSERT INTO t (id) VALUES (1), (2), (3); PREPARE s (int4) AS SELECT id FROM t WHERE id = $1")
    assert wire.bind("2", statement="s").execute().sync() == "Bound, Row 2, SELECT 1, Ready I"
    wire.parse("EXECUTE s (3)").bind().describe_portal().execute()
    assert wire.sync() == "Parsed, Bound, Columns id:23, Row 3, SELECT 1, Ready I"
    wire.run("BEGIN").run("DECLARE c CURSOR FOR SELECT id FROM t WHERE id > $1 ORDER BY id", "1").sync()
    assert wire.describe_portal("c").execute("c", 1).sync() == "Columns id:23, Row 2, Suspended, Ready T"
    wire.parse("FETCH 5 FROM c").bind().describe_portal().execute()
    assert wire.sync() == "Parsed, Bound, Columns id:23, Row 3, FETCH 1, Ready T"


def test_copy_data_may_be_cut_anywhere(wire):
    assert wire.message("Q", b"COPY t (id, name) FROM STDIN\0").transcript(until="G") == "CopyIn 2"
    for byte in "1\té\\tx\n2\t\\N\n".encode():
        wire.message("d", bytes([byte]))
    assert wire.message("c").transcript() == "COPY 2, Ready I"
    assert wire.query("COPY (SELECT id, name FROM t ORDER BY id) TO STDOUT") == (
        "CopyOut 2, Data 1\té\\tx, Data 2\t\\N, CopyDone, COPY 2, Ready I"
    )


def test_copy_ignores_the_sync_that_was_sent_before_it_began(wire):
    assert wire.run("COPY t (id) FROM STDIN").message("S").transcript(until="G") == "Parsed, Bound, CopyIn 1"
    assert wire.message("d", b"1\n").message("c").sync() == "COPY 1, Ready I"


def test_a_copy_that_either_side_gives_up_stores_nothing(wire):
    wire.message("Q", b"COPY t (id) FROM STDIN\0").transcript(until="G")
    assert wire.message("d", b"1\n").message("f", b"never mind\0").transcript() == "ERROR 57014, Ready I"
    wire.message("Q", b"COPY t (id) FROM STDIN\0").transcript(until="G")
    assert wire.message("d", b"1\nx\n").message("d", b"3\n").message("c").transcript() == "ERROR 22P02, Ready I"
    assert wire.query("SELECT id FROM t") == "Columns id:23, SELECT 0, Ready I"
