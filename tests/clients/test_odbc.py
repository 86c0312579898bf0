"""psqlODBC under unixODBC, driven by pyodbc."""

from contextlib import closing
from datetime import date, datetime
from decimal import Decimal

import pyodbc
import pytest

from database import AWKWARD_TEXTS, SHOP

pyodbc.pooling = False


def connect(database, options=""):
    at = database.address
    login = f"Server={at.hostname};Port={at.port};Database={database.name};UID={at.username};PWD={at.password}"
    return closing(pyodbc.connect(f"Driver=PostgreSQL Unicode;{login};{options}"))


@pytest.fixture
def cursor(database):
    with connect(database) as connection:
        yield connection.cursor()


def rows(cursor, *columns):
    return [tuple(getattr(row, column) for column in columns) if columns else tuple(row) for row in cursor.fetchall()]


def test_tables_are_listed(database, cursor):
    database.admin.run(*SHOP)
    assert sorted(rows(cursor.tables(schema="default"), "table_name", "table_type")) == [
        ("big_orders", "VIEW"),
        ("customers", "TABLE"),
        ("orders", "TABLE"),
    ]
    assert rows(cursor.tables(table=r"big\_%"), "table_name") == [("big_orders",)]
    assert ("default",) in rows(cursor.tables(catalog="", schema="%", table=""), "table_schem")


def test_columns_are_listed(database, cursor):
    database.admin.run(*SHOP)
    assert rows(cursor.columns("orders"), "column_name", "type_name", "nullable") == [
        ("id", "int8", 0),
        ("customer_id", "int4", 1),
        ("amount", "numeric", 1),
        ("placed", "timestamptz", 1),
        ("tags", "_text", 1),
    ]
    assert rows(cursor.columns("big_orders", column="amount"), "column_size", "decimal_digits") == [(10, 2)]


def test_keys_are_listed(database, cursor):
    database.admin.run(*SHOP)
    assert rows(cursor.primaryKeys("orders"), "column_name", "pk_name") == [("id", "orders_pk")]
    link = ["fktable_name", "fkcolumn_name", "pktable_name", "pkcolumn_name"]
    for end in [{"foreignTable": "orders"}, {"table": "customers"}]:
        assert rows(cursor.foreignKeys(**end), *link) == [("orders", "customer_id", "customers", "id")]
    assert ("orders_pk", "id") in rows(cursor.statistics("orders"), "index_name", "column_name")
    cursor.rowIdColumns("orders").fetchall()


def test_functions_and_types_are_listed(database, cursor):
    database.admin.run(*SHOP)
    assert rows(cursor.procedures(schema="default"), "procedure_name") == [("twice",)]
    assert ("int8",) in rows(cursor.getTypeInfo(), "type_name")


@pytest.mark.parametrize("options", ["", "UseServerSidePrepare=0"])
def test_parameters_are_stored_and_matched(database, options):
    placed = datetime.fromisoformat("2024-02-29 01:02:03.456")
    row = (2**40, 0.1, Decimal("-12.34"), "text", b"\0\xff\\'", date(1969, 12, 31), placed, None)
    database.admin.run(
        "CREATE TABLE t (a int8, b float8, c numeric(8,2), d text, e bytea, f date, g timestamptz, h int4, ok boolean)"
    )
    with connect(database, options) as connection:
        assert connection.execute("INSERT INTO t VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", *row, True).rowcount == 1
        matched = " AND ".join(f"{column} = ?" for column in [*"abcdefg", "ok"])
        assert rows(connection.execute(f"SELECT * FROM t WHERE {matched}", *row[:-1], True)) == [(*row, "1")]


@pytest.mark.parametrize("options", ["", "UseServerSidePrepare=0"])
def test_text_comes_back_as_it_was_sent(database, options):
    with connect(database, f"LFConversion=0;{options}") as connection:
        assert [connection.execute("SELECT ?", text).fetchval() for text in AWKWARD_TEXTS] == AWKWARD_TEXTS


def test_a_transaction_survives_an_error_and_a_freed_statement(database, cursor):
    database.admin.run("CREATE TABLE t (id int4 NOT NULL)")
    assert cursor.execute("INSERT INTO t VALUES (1)").rowcount == 1
    with closing(cursor.connection.cursor()) as prepared:
        prepared.executemany("INSERT INTO t VALUES (?)", [[2], [3]])
    with pytest.raises(pyodbc.IntegrityError):
        cursor.execute("INSERT INTO t VALUES (NULL)")
    assert database.admin.column("SELECT id FROM t") == []
    cursor.commit()
    assert cursor.execute("DELETE FROM t WHERE id > ?", 1).rowcount == 2
    cursor.rollback()
    assert database.admin.column("SELECT id FROM t ORDER BY id") == [1, 2, 3]


def test_an_array_of_parameters_is_one_commit_and_few_files(database, cursor):
    database.admin.run("CREATE TABLE t (id int4, name text)")
    cursor.fast_executemany = True
    cursor.executemany("INSERT INTO t VALUES (?, ?)", [(n, f"row {n}") for n in range(300)])
    cursor.commit()
    assert database.admin.column("SELECT count(DISTINCT name) FROM t") == [300]
    [files] = database.files_by_write()
    assert files <= 3


def test_rows_are_fetched_through_a_cursor(database):
    with connect(database, "UseDeclareFetch=1;Fetch=10") as connection:
        assert rows(connection.execute("SELECT id FROM range(25) ORDER BY id")) == [(n,) for n in range(25)]


def test_escape_sequences(cursor):
    escapes = "SELECT {fn ucase('a')}, {fn length('abc')}, {d '2024-02-29'}, {fn year({ts '2024-02-29 01:02:03'})}"
    assert rows(cursor.execute(escapes)) == [("A", 3, date(2024, 2, 29), 2024)]
