"""What BI tools and their drivers needed, and missed, on other engines. tests/tools tries their queries at length."""

import psycopg
import pytest

from client import Client
from database import SHOP


@pytest.fixture
def tool(database):
    with psycopg.connect(database.url, autocommit=True) as connection:
        yield Client(connection)


def test_the_version_starts_as_postgresqls_does(tool):
    [version], [number] = tool.column("SELECT pg_catalog.version()"), tool.column("SHOW server_version_num")
    assert version.startswith(f"PostgreSQL {int(number) // 10000}.{int(number) % 10000}")


def test_the_isolation_level_is_one_row(tool):
    result = tool.connection.execute("SHOW TRANSACTION ISOLATION LEVEL")
    assert (result.description[0].name, len(result.fetchall())) == ("transaction_isolation", 1)


def test_pseudo_types_and_ranges_can_be_loaded(tool):
    pseudo = tool.column("SELECT typname FROM pg_type WHERE typtype = 'p'")
    assert {"unknown", "record", "void"} <= set(pseudo)
    tool.run("SELECT rngtypid, rngsubtype, rngmultitypid FROM pg_range", "SELECT enumtypid, enumlabel FROM pg_enum")


def test_an_array_type_is_known_by_its_receive_function(tool):
    query = (
        "SELECT p.proname, t.typelem FROM pg_type t JOIN pg_proc p ON p.oid = t.typreceive WHERE t.typname = '_int4'"
    )
    assert tool.rows(query) == [("array_recv", 23)]


def test_every_type_is_in_a_schema(tool):
    assert tool.column("SELECT oid FROM pg_namespace WHERE nspname = 'pg_catalog'") == [11]
    assert tool.column("SELECT typname FROM pg_type WHERE typnamespace NOT IN (SELECT oid FROM pg_namespace)") == []


def test_an_oid_from_one_connection_serves_on_another(database, tool):
    database.admin.run(*SHOP)
    [schema] = database.admin.column("SELECT oid FROM pg_namespace WHERE nspname = 'default'")
    [table] = database.admin.column("SELECT 'orders'::regclass::oid")
    database.admin.run("CREATE SCHEMA a", "CREATE TABLE a.a (id int4)", "ALTER TABLE orders RENAME TO sales")
    query = "SELECT relname FROM pg_class WHERE relnamespace = %s AND oid = %s"
    assert tool.column(query, [schema, table]) == ["sales"]


def test_keywords_are_listed(tool):
    assert tool.column("SELECT catcode FROM pg_catalog.pg_get_keywords() WHERE word = 'select'") == ["R"]


def test_an_ordinary_column_has_no_sequence(database, tool):
    database.admin.run("CREATE TABLE t (id int4)")
    query = """SELECT (SELECT json_build_object('start', s.seqstart) FROM pg_catalog.pg_sequence s
                       WHERE s.seqrelid = pg_get_serial_sequence(a.attrelid::regclass::text, a.attname)::regclass::oid)
               FROM pg_catalog.pg_attribute a WHERE a.attrelid = 't'::regclass AND a.attnum > 0"""
    assert tool.column(query) == [None]


def test_a_held_cursor_is_declared_fetched_and_closed(tool):
    declare = 'BEGIN;declare "SQL_CUR1" cursor with hold for SELECT id FROM range(3) ORDER BY id;fetch 2 in "SQL_CUR1"'
    assert tool.connection.execute(declare).set_result(-1).fetchall() == [(0,), (1,)]
    tool.run("COMMIT")
    assert tool.column('fetch 2 in "SQL_CUR1"') == [2]
    tool.run('close "SQL_CUR1"')
    assert tool.error('fetch 2 in "SQL_CUR1"')[0] == "34000"


def test_probes_for_temporary_tables_and_ordinals(tool):
    tool.run('CREATE LOCAL TEMPORARY TABLE "#Probe_1_Connect" ("COL" INTEGER) ON COMMIT PRESERVE ROWS')
    assert tool.count('INSERT INTO "#Probe_1_Connect" ("COL") VALUES (1)') == 1
    tool.run('DROP TABLE "#Probe_1_Connect"')
    assert tool.error('SELECT "SUB"."COL" AS "COL" FROM (SELECT 1 AS "COL") "SUB" GROUP BY 2')[0] == "42P10"


def test_a_pool_discards_everything(tool):
    tool.run("CREATE TEMP TABLE scratch (id int4)", "PREPARE p AS SELECT 1", "DECLARE c CURSOR WITH HOLD FOR SELECT 1")
    tool.run("DISCARD ALL")
    states = [tool.error(statement)[0] for statement in ["SELECT * FROM scratch", "EXECUTE p", "FETCH c"]]
    assert states == ["42P01", "26000", "34000"]


def test_a_report_time_zone_moves_the_day(tool):
    tool.run("SET SESSION TIMEZONE TO 'America/Los_Angeles'")
    day = "SELECT CAST(date_trunc('day', CAST('2024-07-01 02:00:00+00' AS timestamptz)) AS date)::text"
    assert tool.column(day) == ["2024-06-30"]


def test_nested_values_have_types_that_drivers_know_and_can_be_had_as_text(tool):
    nested = "SELECT named_struct('a', 1) AS s, map('k', 1) AS m, array(array(1)) AS deep, array(1) AS flat"
    assert [column.type_display for column in tool.connection.execute(nested).description] == [*["json"] * 3, "int4[]"]
    as_text = tool.connection.execute(f"SELECT to_json(s), to_json(flat) FROM ({nested})")
    assert as_text.fetchall() == [('{"a":1}', "[1]")]
