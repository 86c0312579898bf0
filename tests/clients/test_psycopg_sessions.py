"""Cursors, pipelines, client-side binding and what else a session holds, as psycopg 3 uses them."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import psycopg
import pytest
from psycopg import sql
from psycopg.types import TypeInfo

from database import AWKWARD_TEXTS, ENDLESS


@pytest.fixture
def connection(database):
    with psycopg.connect(database.url) as connection:
        yield connection


@pytest.mark.parametrize("binding", [psycopg.Cursor, psycopg.ClientCursor])
def test_values_come_back_as_they_were_sent(connection, binding):
    moment = datetime(2024, 2, 29, 1, 2, 3, 456, UTC)
    rows = [
        (-n, text, [text, None], b"\0\\'", Decimal("-1.50"), float("inf"), date(2024, 2, 29), moment)
        for n, text in enumerate(AWKWARD_TEXTS)
    ]
    cursor = binding(connection)
    cursor.execute(
        "CREATE TABLE t (a int4, b text, c text[], d bytea, e numeric(8,2), f float8, g date, h timestamptz)"
    )
    cursor.executemany("INSERT INTO t VALUES (%s, %s, %s, %s, %s, %s, %s, %s)", rows)
    assert cursor.execute("SELECT * FROM t ORDER BY a DESC").fetchall() == rows
    query = "SELECT a FROM t WHERE b = ANY(%s) AND h + %s > %s ORDER BY a"
    assert cursor.execute(query, [AWKWARD_TEXTS[:2], timedelta(hours=1), moment]).fetchall() == [(-1,), (0,)]


def test_composed_names_and_literals(connection):
    name = sql.Identifier('odd"name\\')
    for text in AWKWARD_TEXTS:
        result = connection.execute(sql.SQL("SELECT {} AS {}").format(sql.Literal(text), name))
        assert (result.description[0].name, result.fetchall()) == ('odd"name\\', [(text,)])


def test_executemany_is_one_commit_and_few_files(database):
    database.admin.run("CREATE TABLE t (id int4, name text)")
    database.admin.connection.cursor().executemany("INSERT INTO t VALUES (%s, %s)", [(n, "a") for n in range(500)])
    [files] = database.files_by_write()
    assert files <= 2


@pytest.mark.parametrize("binary_results", [False, True], ids=["text", "binary"])
def test_a_named_cursor(connection, binary_results):
    with connection.cursor("numbers", binary=binary_results) as cursor:
        cursor.execute("SELECT id FROM range(250) WHERE id >= %s ORDER BY id", [10])
        assert cursor.description[0].name == "id"
        assert cursor.fetchmany(2) == [(10,), (11,)]
        cursor.scroll(8)
        assert list(cursor) == [(n,) for n in range(20, 250)]


def test_only_a_held_cursor_outlasts_its_transaction(connection):
    with connection.cursor("held", withhold=True) as held, connection.cursor("plain") as plain:
        for cursor in (held, plain):
            cursor.execute("SELECT id FROM range(2) ORDER BY id")
        connection.commit()
        assert held.fetchall() == [(0,), (1,)]
        with pytest.raises(psycopg.errors.InvalidCursorName):
            plain.fetchall()
        connection.rollback()


def test_a_type_is_looked_up_by_name(connection):
    found = TypeInfo.fetch(connection, "numeric")
    assert (found.oid, found.array_oid) == (1700, 1231)
    assert TypeInfo.fetch(connection, "hstore") is None


def test_a_read_only_connection(database, connection):
    database.admin.run("CREATE TABLE t (id int4)")
    connection.read_only = True
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        connection.execute("INSERT INTO t VALUES (1)")


def test_settings_in_the_connection_string(database):
    database.admin.run("CREATE SCHEMA a", "CREATE SCHEMA b", "CREATE TABLE b.t AS SELECT 1 AS id")
    options = "-c search_path=a,b -c TimeZone=Europe/Oslo -c statement_timeout=2s"
    with psycopg.connect(database.url, options=options, autocommit=True) as connection:
        schema, now = connection.execute("SELECT current_schema(), now() FROM t").fetchone()
        assert (schema, now.tzinfo) == ("a", ZoneInfo("Europe/Oslo"))
        with pytest.raises(psycopg.errors.QueryCanceled):
            connection.execute(ENDLESS)


def test_a_temporary_table_is_its_sessions_alone(database, connection):
    connection.execute("CREATE TEMPORARY TABLE scratch AS SELECT 1 AS id")
    connection.commit()
    assert connection.execute("UPDATE scratch SET id = 2").rowcount == 1
    assert database.admin.error("SELECT * FROM scratch")[0] == "42P01"


@pytest.mark.parametrize(("function", "sqlstate"), [("pg_cancel_backend", "57014"), ("pg_terminate_backend", "57P01")])
def test_another_session_finds_a_query_and_stops_it(database, connection, function, sqlstate):
    stop = f"SELECT {function}(pid) FROM pg_stat_activity WHERE pid = %s AND state = 'active' AND query = %s"
    pid, deadline = connection.info.backend_pid, time.monotonic() + 30
    with ThreadPoolExecutor() as pool:
        running = pool.submit(connection.execute, ENDLESS)
        try:
            while database.admin.column(stop, [pid, ENDLESS]) != [True]:
                assert time.monotonic() < deadline
                time.sleep(0.05)
            assert running.exception(30).sqlstate == sqlstate
        finally:
            connection.cancel_safe()


def test_a_message_is_undone_when_its_last_query_fails_as_it_runs(tarn):
    tarn.run("CREATE TABLE t (a INT)")
    assert tarn.error("INSERT INTO t VALUES (1); SELECT 1 DIV (a - 1) FROM t")[0] == "22012"
    assert tarn.rows("TABLE t") == []
    tarn.run("INSERT INTO t VALUES (2); SELECT 1 DIV (a - 1) FROM t", "ROLLBACK")
    assert tarn.rows("TABLE t") == [(2,)]
