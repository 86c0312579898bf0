"""psycopg2, which writes every value into the statement's text."""

import io
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import psycopg2
import psycopg2.extras
import pytest

from database import AWKWARD_TEXTS


@pytest.fixture
def cursor(database):
    with closing(psycopg2.connect(database.url)) as connection:
        yield connection.cursor()


def rows(cursor, query, parameters=None):
    cursor.execute(query, parameters)
    return cursor.fetchall()


def test_text_comes_back_as_it_was_sent(cursor):
    for text in AWKWARD_TEXTS:
        assert rows(cursor, "SELECT %s", [text]) == [(text,)]


def test_values_are_stored_and_matched(cursor):
    moment = datetime(2024, 2, 29, 1, 2, 3, 456, UTC)
    row = (-1, True, Decimal("-1.50"), float("inf"), date(2024, 2, 29), moment, AWKWARD_TEXTS, [], None)
    cursor.execute(
        """CREATE TABLE t (a int4, b boolean, c numeric(8,2), d float8, e date, f timestamptz, g text[], h int4[],
                           i text, j bytea)"""
    )
    cursor.execute("INSERT INTO t VALUES %s", [(*row, b"\0\xff\\'")])
    query = "SELECT * FROM t WHERE a IN %s AND a = ANY(%s) AND f + %s > %s"
    [(*stored, binary)] = rows(cursor, query, [(-1, 2), [-1], timedelta(days=1, seconds=1), moment])
    assert (tuple(stored), bytes(binary)) == (row, b"\0\xff\\'")


def test_execute_values_is_one_commit(database, cursor):
    database.admin.run("CREATE TABLE t (id int4, name text)")
    psycopg2.extras.execute_values(cursor, "INSERT INTO t VALUES %s", [(n, f"row {n}") for n in range(500)])
    assert database.admin.column("SELECT count(*) FROM t") == [0]
    cursor.connection.commit()
    assert database.admin.column("SELECT count(*) FROM t") == [500]
    assert len(database.files_by_write()) == 1


def test_a_named_cursor(cursor):
    with cursor.connection.cursor("numbers") as named:
        named.itersize = 10
        named.execute("SELECT id FROM range(25) ORDER BY id")
        assert list(named) == [(n,) for n in range(25)]


def test_copy_from_and_to(cursor):
    cursor.execute("CREATE TABLE t (id int4, name text)")
    cursor.copy_from(io.StringIO("1\ta\\\\b\n2\t\\N\n"), "t", columns=["id", "name"])
    assert rows(cursor, "SELECT * FROM t ORDER BY id") == [(1, "a\\b"), (2, None)]
    cursor.copy_to(copied := io.StringIO(), "t", sep="|", null="none")
    assert sorted(copied.getvalue().splitlines()) == ["1|a\\\\b", "2|none"]


def test_a_read_only_session_and_its_reset(database, cursor):
    database.admin.run("CREATE TABLE t (id int4)")
    cursor.connection.set_session(readonly=True, autocommit=True)
    with pytest.raises(psycopg2.errors.ReadOnlySqlTransaction):
        cursor.execute("INSERT INTO t VALUES (1)")
    cursor.connection.reset()
    cursor.connection.cursor().execute("INSERT INTO t VALUES (1)")
