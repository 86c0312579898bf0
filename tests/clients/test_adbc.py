"""ADBC's PostgreSQL driver, which reads and writes Arrow through binary COPY."""

from datetime import UTC, date, datetime

import adbc_driver_postgresql.dbapi
import pyarrow as pa
import pytest

from database import AWKWARD_TEXTS, SHOP

TABLE = pa.table(
    {
        "id": pa.array([1, 2], pa.int32()),
        "small": pa.array([-7, None], pa.int16()),
        "big": [2**62, None],
        "single": pa.array([1.5, None], pa.float32()),
        "ratio": [0.1, None],
        "ok": [True, None],
        "body": ["text", None],
        "raw": [b"\0\xff", None],
        "day": [date(1969, 12, 31), None],
        "moment": [datetime(2024, 2, 29, 1, 2, 3, 456, UTC), None],
        "numbers": [[1, None], None],
    }
)


@pytest.fixture
def cursor(database):
    with adbc_driver_postgresql.dbapi.connect(database.url) as connection, connection.cursor() as cursor:
        yield cursor


def fetch(cursor, query, parameters=None):
    cursor.execute(query, parameters)
    return cursor.fetch_arrow_table()


def test_a_table_comes_back_as_it_was_ingested(cursor):
    assert cursor.adbc_ingest("t", TABLE[:1]) == 1
    assert cursor.adbc_ingest("t", TABLE[1:], mode="append") == 1
    cursor.connection.commit()
    assert fetch(cursor, "SELECT * FROM t ORDER BY id") == TABLE
    assert cursor.connection.adbc_get_table_schema("t") == TABLE.schema


def test_a_table_is_replaced_and_a_temporary_one_is_made(cursor):
    cursor.adbc_ingest("t", TABLE)
    cursor.adbc_ingest("t", TABLE.select(["id"]), mode="replace")
    cursor.adbc_ingest("wanted", pa.table({"id": [2]}), temporary=True)
    assert fetch(cursor, "SELECT * FROM t JOIN wanted USING (id)").to_pylist() == [{"id": 2}]


def test_text_comes_back_as_it_was_sent(cursor):
    cursor.execute("CREATE TABLE t (id int8, body text)")
    cursor.executemany("INSERT INTO t VALUES ($1, $2)", list(enumerate(AWKWARD_TEXTS)))
    assert fetch(cursor, "SELECT body FROM t ORDER BY id")["body"].to_pylist() == AWKWARD_TEXTS
    assert fetch(cursor, "SELECT id FROM t WHERE body = $1", [AWKWARD_TEXTS[6]]).to_pylist() == [{"id": 6}]


def test_objects_are_listed(database, cursor):
    database.admin.run(*SHOP)
    objects = cursor.connection.adbc_get_objects(catalog_filter=database.name, db_schema_filter="default")
    [catalog] = objects.read_all().to_pylist()
    [schema] = catalog["catalog_db_schemas"]
    tables = {table["table_name"]: table for table in schema["db_schema_tables"]}
    assert {name: table["table_type"] for name, table in tables.items()} == {
        "customers": "table",
        "orders": "table",
        "big_orders": "view",
    }
    columns = sorted((column["column_name"], column["remarks"]) for column in tables["customers"]["table_columns"])
    assert columns == [("id", None), ("name", "In full")]
    constraints = {each["constraint_type"]: each for each in tables["orders"]["table_constraints"]}
    assert constraints["PRIMARY KEY"]["constraint_column_names"] == ["id"]
    assert constraints["FOREIGN KEY"]["constraint_column_usage"][0]["fk_table"] == "customers"
    assert cursor.connection.adbc_get_info()["vendor_name"] == "PostgreSQL"
