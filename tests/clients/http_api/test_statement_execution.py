"""The life of a statement that is sent through the Statement Execution API."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from databricks.sdk.errors import InvalidParameterValue, InvalidState, NotFound, Unauthenticated
from databricks.sdk.service.sql import (
    ExecuteStatementRequestOnWaitTimeout,
    Format,
    ServiceErrorCode,
    StatementParameterListItem,
    StatementState,
)

from callers import Caller, command, http_url
from client import Client
from database import AWKWARD_TEXTS, ENDLESS
from own_server import eventually, own_server
from test_jwt import pem, sign, trusting

STATEMENTS = "/api/2.0/sql/statements"


def parameter(value, kind=None, name="x"):
    return [StatementParameterListItem(name, kind, value)]


@pytest.mark.parametrize(
    ("kind", "value", "told"),
    [
        (None, "12", ["string", "12"]),
        ("BOOLEAN", "true", ["boolean", "true"]),
        ("TINYINT", "-128", ["tinyint", "-128"]),
        ("INT", "7", ["int", "7"]),
        ("BIGINT", "9223372036854775807", ["bigint", "9223372036854775807"]),
        ("DOUBLE", "1.5", ["double", "1.5"]),
        ("DECIMAL(10,2)", "12.345", ["decimal(10,2)", "12.35"]),
        ("DATE", "2026-01-31", ["date", "2026-01-31"]),
        ("TIMESTAMP", "2026-01-31T12:00:00+01:00", ["timestamp", "2026-01-31T11:00:00.000Z"]),
        ("TIMESTAMP_NTZ", "2026-01-31 12:00:00", ["timestamp_ntz", "2026-01-31T12:00:00.000"]),
        ("INT", None, ["int", None]),
        (None, None, ["string", None]),
    ],
)
def test_a_parameter_has_its_type(admin, kind, value, told):
    assert admin.rows("SELECT typeof(:x), :x", parameters=parameter(value, kind)) == [told]


def test_a_parameter_is_a_value_whatever_it_holds(admin, tarn):
    tarn.run("CREATE TABLE t (n INT, text STRING)")
    for n, text in enumerate(AWKWARD_TEXTS):
        admin.succeed("INSERT INTO t VALUES (:n, :x)", parameters=parameter(text) + parameter(str(n), "INT", "n"))
    assert tarn.column("SELECT text FROM t ORDER BY n") == AWKWARD_TEXTS
    assert admin.rows("SELECT text FROM t ORDER BY n") == [[text] for text in AWKWARD_TEXTS]


def test_a_parameter_can_name_a_table_or_a_column_and_nothing_more(admin, tarn):
    tarn.run("CREATE TABLE t AS SELECT 1 AS n")
    names = parameter(f"{admin.schema}.t") + parameter("n", name="c")
    assert admin.rows("SELECT IDENTIFIER(:c) FROM IDENTIFIER(:x)", parameters=names) == [["1"]]
    assert admin.fail("SELECT * FROM IDENTIFIER(:x)", parameters=parameter("t WHERE false")).sql_state == "42602"


@pytest.mark.parametrize(
    ("parameters", "state"),
    [
        (parameter("seven", "INT"), "22P02"),
        (parameter("128", "TINYINT"), "22003"),
        (parameter("2026-02-30", "DATE"), "22"),
        (parameter("1", "WHATNOT"), "42"),
        (parameter("1") + parameter("2"), "22023"),
        (parameter("1", name="y"), "42P02"),
    ],
)
def test_a_bad_parameter_fails_its_statement_and_is_named(admin, parameters, state):
    status = admin.fail("SELECT :x", parameters=parameters)
    assert status.sql_state.startswith(state)
    assert " x" in status.error.message.replace(":x", "x")


@pytest.mark.parametrize(
    ("statement", "options", "state"),
    [
        ("SELEC 1", {}, "42601"),
        ("SELECT * FROM missing", {}, "42P01"),
        ("SELECT 1 DIV (id - 50000) FROM range(100000)", {}, "22012"),
        ("SELECT 1; SELECT 2", {}, "42601"),
        ("-- nothing", {}, "42601"),
        ("BEGIN", {}, "0A000"),
        ("SELECT 1", {"catalog": "missing"}, "3D000"),
    ],
)
def test_an_error_is_a_status_with_its_sqlstate(admin, statement, options, state):
    status = admin.fail(statement, **options)
    assert (status.sql_state, status.error.error_code) == (state, ServiceErrorCode.BAD_REQUEST)
    assert status.error.message.endswith(f"SQLSTATE: {state}")


@pytest.mark.parametrize(
    "options", [{"wait_timeout": "51s"}, {"wait_timeout": "soon"}, {"row_limit": -1}, {"format": Format.CSV}]
)
def test_a_bad_request_runs_nothing(admin, tarn, options):
    with pytest.raises(InvalidParameterValue):
        admin.send("CREATE TABLE t (n INT)", **options)
    assert tarn.rows("SHOW TABLES") == []


def test_any_warehouse_is_this_one(admin):
    assert [admin.rows("SELECT 1", warehouse_id=name) for name in ["", "1234567890abcdef"]] == [[["1"]]] * 2


def test_each_statement_has_a_session_of_its_own(admin):
    admin.succeed("CREATE TEMPORARY VIEW brief AS SELECT 1")
    assert admin.fail("TABLE brief").sql_state == "42P01"
    place = "SELECT current_catalog(), current_schema()"
    assert admin.rows(place, catalog="system", schema="access") == [["system", "access"]]
    assert admin.rows(place, schema=None) == [["main", "default"]]


def test_a_write_is_committed_and_counts_its_rows(admin, tarn):
    created = admin.succeed("CREATE TABLE t (n BIGINT)")
    assert (created.manifest.schema.column_count, created.manifest.total_row_count) == (0, 0)
    counts = {
        "INSERT INTO t SELECT * FROM range(5)": "5",
        "UPDATE t SET n = n + 10 WHERE n < 2": "2",
        "DELETE FROM t WHERE n = 4": "1",
        "DELETE FROM t WHERE n = 4 ": "0",
        "MERGE INTO t USING range(3) ON n = id WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (id)": "3",
    }
    for statement, count in counts.items():
        response = admin.succeed(statement)
        assert response.manifest.schema.columns[0].name == "num_affected_rows"
        assert [row[0] for row in response.result.data_array] == [count]
    assert tarn.column("SELECT n FROM t ORDER BY n") == [0, 1, 3, 10, 11]


def test_a_block_is_one_statement_and_an_atomic_one_is_all_or_nothing(admin, tarn):
    tarn.run("CREATE TABLE t (n INT)")
    assert admin.rows("BEGIN INSERT INTO t VALUES (1); SELECT count(*) FROM t; END") == [["1"]]
    admin.fail("BEGIN ATOMIC INSERT INTO t VALUES (2); SELECT raise_error('no'); END")
    assert tarn.column("TABLE t") == [1]


def test_a_statement_that_is_not_waited_for_is_polled(admin):
    sent = admin.send("SELECT count(*) FROM range(1000)", wait_timeout="0s")
    assert (sent.status.state, sent.result) == (StatementState.PENDING, None)
    assert [admin.ended(sent.statement_id).result.data_array for _ in range(2)] == [[["1000"]]] * 2


def test_a_statement_outlasts_its_wait_until_it_is_cancelled(admin):
    sent = admin.send(ENDLESS, wait_timeout="1s")
    assert sent.status.state == StatementState.RUNNING
    with pytest.raises(InvalidState):
        admin.statements.get_statement_result_chunk_n(sent.statement_id, 0)
    admin.statements.cancel_execution(sent.statement_id)
    assert admin.ended(sent.statement_id).status.state == StatementState.CANCELED


def test_a_write_that_is_cancelled_at_once_or_at_its_timeout_leaves_nothing(admin, tarn):
    at_once = admin.send(f"CREATE TABLE t AS {ENDLESS.replace('(*)', '(*) AS n')}", wait_timeout="0s")
    admin.statements.cancel_execution(at_once.statement_id)
    assert admin.ended(at_once.statement_id).status.state == StatementState.CANCELED
    tarn.run("CREATE TABLE t (n BIGINT)")
    cancel = ExecuteStatementRequestOnWaitTimeout.CANCEL
    timed_out = admin.send(f"INSERT INTO t {ENDLESS}", wait_timeout="1s", on_wait_timeout=cancel)
    assert timed_out.status.state == StatementState.CANCELED
    assert tarn.rows("TABLE t") == []


def test_a_late_cancel_changes_nothing(admin):
    done = admin.succeed("SELECT 1")
    admin.statements.cancel_execution(done.statement_id)
    assert admin.statements.get_statement(done.statement_id) == done


def test_a_statement_has_its_senders_privileges(ana, tarn):
    tarn.run("CREATE TABLE t AS SELECT 1 AS n")
    assert ana.fail("TABLE t").sql_state == "42501"
    assert ana.fail("SET SESSION AUTHORIZATION admin").sql_state == "42501"
    tarn.run(f"GRANT SELECT ON t TO {ana.name}")
    assert ana.rows("SELECT n, current_user() FROM t") == [["1", ana.name]]


def test_not_even_an_admin_sees_or_cancels_the_statement_of_another(admin, ana):
    done, running = ana.succeed("SELECT 1").statement_id, ana.send(ENDLESS, wait_timeout="0s").statement_id
    try:
        for statement in [done, running, "no-such-id"]:
            with pytest.raises(NotFound):
                admin.statements.get_statement(statement)
            with pytest.raises(NotFound):
                admin.statements.get_statement_result_chunk_n(statement, 0)
            with pytest.raises(NotFound):
                admin.statements.cancel_execution(statement)
        assert ana.statements.get_statement(running).status.state == StatementState.RUNNING
    finally:
        ana.statements.cancel_execution(running)


def test_a_disabled_user_loses_their_results(ana, tarn):
    done = ana.succeed("SELECT 1")
    tarn.run(f"ALTER USER {ana.name} DISABLE")
    with pytest.raises(Unauthenticated):
        ana.statements.get_statement(done.statement_id)


def test_a_jwt_is_a_token_and_brings_its_groups(binary, tmp_path):
    (key := tmp_path / "issuer.pem").write_bytes(pem("RS256"))
    with trusting(binary, tmp_path, "--jwt-key", key, "--jwt-groups-claim", "groups") as server:
        with server.connect() as connection:
            Client(connection).run("CREATE TABLE pay AS SELECT 1 AS n", "GRANT ALL PRIVILEGES ON CATALOG main TO hr")
        tokens = sign(groups=["hr"]), sign(), sign(exp=1)
        member, plain, expired = (Caller(http_url(server), "ana", token) for token in tokens)
        assert member.rows("SELECT n, current_user() FROM pay") == [["1", "ana"]]
        assert [table.name for table in member.sdk.tables.list("main", "default")] == ["pay"]
        assert "hr" in [group.display for group in member.sdk.current_user.me().groups]
        assert plain.fail("TABLE pay").sql_state == "42501"
        with pytest.raises(Unauthenticated):
            expired.send("SELECT 1")


def test_sigterm_lets_a_statement_finish_and_takes_no_more(binary, tmp_path):
    with ThreadPoolExecutor() as pool, own_server(binary, tmp_path, "--drain-timeout=600", "--max-running=1") as server:
        wire = server.connect()
        wire.run("CREATE TABLE t (n BIGINT)")
        admin = Caller.with_new_token(server.http, wire)
        # The write waits its turn behind the endless one, so it cannot end before the signal.
        endless = admin.send(ENDLESS, wait_timeout="0s")
        eventually(lambda: server.metric("queue_slots_taken") == 1)
        write = {"statement": "INSERT INTO t SELECT count(id + 1) FROM range(1000000)", "wait_timeout": "50s"}
        waiting = pool.submit(admin.http.post, STATEMENTS, json=write)
        eventually(lambda: server.metric("queue_depth") == 1)
        server.signal(signal.SIGTERM)
        eventually(lambda: server.get("/readyz")[0] == 503)

        assert admin.http.post(STATEMENTS, json={"statement": "SELECT 1"}).status_code == 503
        admin.statements.cancel_execution(endless.statement_id)
        assert waiting.result().json()["status"]["state"] == "SUCCEEDED"
        eventually(server.has_ended)
    assert command(binary, "sql", "--data-dir", tmp_path / "data", "--format=csv", "-c", "TABLE t")[1] == "n\n1000000\n"
