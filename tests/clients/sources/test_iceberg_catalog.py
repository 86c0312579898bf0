"""An Iceberg table among the warehouse's others: as a source, in lineage and in the listings."""

import pytest
from pyiceberg.types import DoubleType

from iceberg_samples import MOMENTS
from iceberg_tables import append, column_types, create, register


@pytest.fixture
def table(tarn, folder):
    columns = {"id": "long", "Amount": "decimal(9,2)", "ts": "timestamptz"}
    table = create(folder, columns, [(1, 10, MOMENTS[0]), (2, 20, MOMENTS[1])], partition_by=[("day", "ts")])
    register(tarn, table)
    return table


@pytest.fixture
def schema(tarn):
    return tarn.column("SELECT current_schema()")[0]


def test_it_feeds_a_merge_which_shows_in_lineage(tarn, table, schema):
    tarn.run("CREATE TABLE d (k BIGINT, total INT)", "INSERT INTO d VALUES (1, 0), (3, 0)")
    merge = """MERGE INTO d USING t ON k = id WHEN MATCHED THEN UPDATE SET total = amount
        WHEN NOT MATCHED THEN INSERT (k, total) VALUES (id, amount)"""
    assert tarn.count(merge) == 2
    assert tarn.rows("SELECT * FROM d ORDER BY k") == [(1, 10), (2, 20), (3, 0)]
    edge = f"WHERE source_table_full_name = 'main.{schema}.t' AND target_table_full_name = 'main.{schema}.d'"
    assert tarn.column(f"SELECT count(*) FROM system.access.table_lineage {edge}") == [1]
    columns = tarn.rows(
        f"SELECT lower(source_column_name), target_column_name FROM system.access.column_lineage {edge}"
    )
    assert set(columns) == {("id", "k"), ("amount", "total")}


def test_lineage_leads_into_it(tarn, table, schema):
    tarn.run("CREATE TABLE ours USING ICEBERG AS SELECT id FROM t", "INSERT INTO ours SELECT amount FROM t")
    sources = "SELECT lower(source_column_name) FROM system.access.column_lineage"
    assert set(tarn.column(f"{sources} WHERE target_table_full_name = 'main.{schema}.ours'")) == {"id", "amount"}


def test_a_materialized_view_is_computed_afresh(tarn, table):
    tarn.run("CREATE MATERIALIZED VIEW total AS SELECT sum(amount) AS n FROM t", "CREATE VIEW plain AS TABLE t")
    append(table, [(3, 5, None)])
    table.delete("id = 1")
    assert tarn.column("SELECT n FROM total") == [30]
    tarn.run("REFRESH MATERIALIZED VIEW total")
    assert tarn.column("SELECT n FROM total") == tarn.column("SELECT sum(amount) FROM plain") == [25]
    ways = tarn.column("SELECT message FROM event_log(TABLE(total)) WHERE event_type = 'planning_information'")
    assert ["COMPLETE_RECOMPUTE" in way for way in ways] == [True, True]


def test_it_is_no_stream(tarn, table):
    assert tarn.error("CREATE STREAMING TABLE s AS SELECT * FROM STREAM(t)")[0] == "0A000"
    assert tarn.error("SELECT * FROM table_changes('t', 0)")[0] == "0A000"


def test_information_schema(tarn, table, schema):
    here = f"WHERE table_schema = '{schema}'"
    assert tarn.rows(f"SELECT table_name, data_source_format FROM information_schema.tables {here}") == [
        ("t", "ICEBERG")
    ]
    columns = f"SELECT column_name, full_data_type FROM information_schema.columns {here} ORDER BY ordinal_position"
    assert tarn.rows(columns) == [("id", "bigint"), ("Amount", "decimal(9,2)"), ("ts", "timestamp")]
    table.update_schema().add_column("more", DoubleType()).commit()
    tarn.run("SELECT * FROM t")
    assert tarn.rows(columns)[-1] == ("more", "double")


def test_pg_catalog(tarn, table, schema):
    columns = f"""SELECT attname, format_type(atttypid, atttypmod) FROM pg_catalog.pg_attribute
        WHERE attrelid = '{schema}.t'::regclass AND attnum > 0 ORDER BY attnum"""
    assert tarn.rows(columns) == [("id", "bigint"), ("Amount", "numeric(9,2)"), ("ts", "timestamp with time zone")]


def test_describe_and_show(tarn, table, folder):
    assert column_types(tarn) == {"id": "bigint", "Amount": "decimal(9,2)", "ts": "timestamp"}
    described = {name: value for name, value, _ in tarn.rows("DESCRIBE EXTENDED t")}
    assert described["Provider"].lower() == "iceberg"
    assert str(folder) in described["Location"]
    assert tarn.column("SELECT tableName FROM (SHOW TABLES)") == ["t"]


def test_show_create_table_registers_it_again(tarn, table):
    [statement] = tarn.column("SHOW CREATE TABLE t")
    assert "USING ICEBERG" in statement.upper()
    tarn.run("DROP TABLE t", statement)
    assert tarn.column("SELECT id FROM t ORDER BY id") == [1, 2]


def test_a_prepared_statement_sees_each_new_snapshot(tarn, table):
    for n in (3, 4):
        append(table, [(n, 0, None)])
        assert tarn.connection.execute("SELECT max(id) FROM t WHERE id > %s", [0], prepare=True).fetchall() == [(n,)]


def test_a_transaction_reads_one_snapshot(tarn, table):
    with tarn.connection.transaction():
        assert tarn.column("SELECT count(*) FROM t") == [2]
        append(table, [(3, 0, None)])
        assert tarn.column("SELECT count(*) FROM t") == [2]
    assert tarn.column("SELECT count(*) FROM t") == [3]
