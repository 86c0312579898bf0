"""Queries that are stopped, and sources that are down, silent or restarted."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice

import psycopg
import pytest

from client import Client
from foreign_catalogs import on, without_pushdown
from logins import observe
from own_server import PATIENCE, eventually


@contextmanager
def under_way(server, query):
    """A session that runs the query, and its future."""
    with server.connect() as connection, ThreadPoolExecutor() as pool:
        running = pool.submit(connection.execute, query)
        try:
            yield connection, running
        finally:
            if not running.done():
                connection.cancel_safe()


def is_scanning(source, table):
    return any(table in query and "information_schema" not in query for query in source.running())


@on("postgresql", "mysql")
def test_a_cancel_stops_the_query_at_the_source(server, source, far):
    source.run(f"CREATE VIEW slow AS {source.endless_wait}", "CREATE VIEW quick AS SELECT 1 AS id")
    far.columns("slow")
    with under_way(server, f"TABLE {far}.slow") as (connection, running):
        eventually(lambda: is_scanning(source, "slow"))
        assert far.tarn.column(f"TABLE {far}.quick") == [1]
        connection.cancel_safe()
        assert running.exception(PATIENCE).sqlstate == "57014"
        eventually(lambda: not source.running())
        assert Client(connection).column(f"TABLE {far}.quick") == [1]


@on("postgresql", "mysql")
def test_a_timeout_stops_the_query_at_the_source(tarn, source, far):
    source.run(f"CREATE VIEW slow AS {source.endless_wait}")
    far.columns("slow")
    tarn.run("SET statement_timeout = '500ms'")
    assert tarn.error(f"TABLE {far}.slow")[0] == "57014"
    eventually(lambda: not source.running())


@on("postgresql", "mysql")
def test_rows_stream_and_the_source_stops_when_no_more_are_wanted(tarn, source, far):
    source.run(f"CREATE VIEW endless AS {source.endless_rows}")
    with without_pushdown(tarn):
        assert len(tarn.rows(f"TABLE {far}.endless LIMIT 3")) == 3
    eventually(lambda: not source.running())
    tarn.run("BEGIN", f"DECLARE c CURSOR FOR TABLE {far}.endless")
    assert tarn.column("FETCH 2 FROM c") == [1, 2]
    assert tarn.column(f"TABLE {far}.endless LIMIT 1") == [1]
    tarn.run("COMMIT")
    eventually(lambda: not source.running())


@on("postgresql", "mysql")
def test_a_link_that_breaks_amid_the_rows_is_an_error(tarn, source, far, link):
    source.run(f"CREATE VIEW endless AS {source.endless_rows}")
    rows = tarn.connection.cursor().stream(f"TABLE {far}.endless", size=1000)
    assert list(islice(rows, 2)) == [(1,), (2,)]
    link.cut()
    with pytest.raises(psycopg.Error) as raised:
        sum(1 for _ in rows)
    assert raised.value.sqlstate.startswith("08")
    assert tarn.column("SELECT 1") == [1]


@on("postgresql")
def test_an_error_amid_the_rows_is_told_and_nothing_is_written(tarn, source, far):
    source.run("CREATE VIEW failing AS SELECT 1 / (20000 - n) AS id FROM generate_series(1, 20000) AS n")
    tarn.run("CREATE TABLE t (id INT)")
    assert "division by zero" in tarn.error(f"INSERT INTO t TABLE {far}.failing")[1]
    assert tarn.rows("TABLE t") == []
    assert tarn.column(f"TABLE {far}.failing LIMIT 1") == [0]


def listings(far):
    """Statements that browse, each with a word that its answer holds."""
    where = f"WHERE table_schema = '{far.schema}'"
    return {
        "SHOW CATALOGS": far.catalog,
        f"SHOW SCHEMAS IN {far.catalog}": far.schema,
        f"SHOW TABLES IN {far}": "items",
        f"SELECT column_name FROM {far.catalog}.information_schema.columns {where}": "price",
        f"SELECT table_name FROM system.information_schema.tables {where}": "items",
        "SELECT datname FROM pg_database": far.catalog,
    }


def check_browsing(server, far):
    """All at once, since each may wait for the source."""

    def answer(statement):
        with server.connect() as connection:
            connection.execute("SET statement_timeout = '30s'")
            return repr(connection.execute(statement).fetchall())

    words = listings(far)
    with ThreadPoolExecutor(len(words)) as pool:
        answers = dict(zip(words, pool.map(answer, words), strict=True))
    assert {statement: it for statement, it in answers.items() if words[statement] not in it} == {}


@pytest.fixture
def items(tarn, source, far, link):
    source.create("items", "price int", [(1,)])
    assert tarn.column(f"TABLE {far}.items") == [1]
    return f"{far}.items"


def test_a_source_that_is_down_fails_only_its_own_queries(server, tarn, far, link, items):
    link.cut()
    sqlstate, message = tarn.error(f"TABLE {items}")
    assert sqlstate == "08001"
    assert far.connection in message or str(link.port) in message
    check_browsing(server, far)
    tarn.run("CREATE TABLE t AS SELECT 1 AS id")
    link.mend()
    assert tarn.column(f"TABLE {items}") == [1]


def test_a_silent_source_stalls_nothing_else(server, tarn, far, link, items):
    link.stall()
    with under_way(server, f"TABLE {items}") as (connection, running):
        check_browsing(server, far)
        tarn.run("CREATE TABLE t AS SELECT 1 AS id", "GRANT SELECT ON t TO `account users`")
        connection.cancel_safe()
        assert running.exception(PATIENCE).sqlstate in ("57014", "08001")
    tarn.run("SET statement_timeout = '200ms'")
    assert tarn.error(f"TABLE {items}")[0] in ("57014", "08001")
    tarn.run("RESET statement_timeout")
    link.mend()
    assert tarn.column(f"TABLE {items}") == [1]


def test_a_port_where_nothing_listens_is_named(tarn, source, far):
    source.create("items", "id int")
    assert far.tables() == ["items"]
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        far.connect(port=deaf.getsockname()[1])
        sqlstate, message = tarn.error(f"TABLE {far}.items")
        assert (sqlstate, "refused" in message) == ("08001", True), message
        assert tarn.error(f"REFRESH FOREIGN CATALOG {far.catalog}")[0] == "08001"
        far.drop()


@on("postgresql")
def test_a_table_that_is_not_yet_listed_is_missing_with_a_notice_while_its_source_is_down(tarn, source, far, link):
    source.create("items", "id int")
    link.cut()
    told = observe(tarn, f"TABLE {far}.items")
    assert told["state"] in ("42P01", "3F000")
    assert str(link.port) in repr(told["notices"])


@on("postgresql", "mysql")
def test_the_first_query_after_a_restart_of_the_source_succeeds(tarn, source, far):
    source.create("t", "id int", [(1,)])
    query = f"SELECT id + 0 FROM {far}.t UNION ALL SELECT id + 1 FROM {far}.t ORDER BY 1"
    assert tarn.column(query) == [1, 2]
    source.restart()
    assert tarn.column(query) == [1, 2]


@on("postgresql", "mysql")
def test_sessions_that_meet_new_tables_at_once_all_read_them(server, source, far):
    for n in range(4):
        source.create(f"t{n}", "id int", [(n,)])

    def read(n):
        with server.connect() as connection:
            return Client(connection).column(f"TABLE {far}.t{n % 4}")

    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(read, range(12))) == [[n % 4] for n in range(12)]
    assert far.tables() == ["t0", "t1", "t2", "t3"]


@on("postgresql")
def test_a_query_of_many_scans_does_not_wait_for_itself(tarn, source, far):
    source.run("CREATE TABLE t AS SELECT generate_series(1, 10000) AS id")
    scans = " UNION ALL ".join(f"SELECT id + {n} AS id FROM {far}.t" for n in range(40))
    assert tarn.column(f"SELECT count(id) FROM ({scans})") == [400_000]
