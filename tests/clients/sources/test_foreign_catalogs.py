"""A foreign catalog among Tarn's own: listings, lineage, what it can feed, and how it follows its source."""

import subprocess

import pytest

from database_servers import DATABASE
from foreign_catalogs import on, options
from logins import observe
from own_server import eventually


@pytest.fixture
def items(source, far):
    source.create("items", "id int, name varchar(9), price decimal(9, 2)", [(1, "nut", 2), (2, "bolt", 3)])
    return f"{far}.items"


def listed_columns(far, table):
    query = f"SELECT column_name FROM {far.catalog}.information_schema.columns"
    return far.tarn.column(
        f"{query} WHERE table_schema = '{far.schema}' AND table_name = '{table}' ORDER BY ordinal_position"
    )


def test_it_is_listed_and_described(tarn, far, items):
    assert far.catalog in tarn.column("SHOW CATALOGS")
    assert far.schema in tarn.column(f"SHOW SCHEMAS IN {far.catalog}")
    assert far.tables() == ["items"]
    assert far.columns("items")[1:] == [("name", "string"), ("price", "decimal(9,2)")]
    assert tarn.column(f"SHOW COLUMNS IN {items}") == ["id", "name", "price"]
    assert far.connection in repr(tarn.rows(f"DESCRIBE CATALOG EXTENDED {far.catalog}"))
    assert "FOREIGN" in repr(tarn.rows(f"DESCRIBE EXTENDED {items}"))
    assert "price" in tarn.column(f"SHOW CREATE TABLE {items}")[0]
    for catalog in far.catalog, "system":
        tables = f"SELECT table_name, table_type FROM {catalog}.information_schema.tables"
        where = f"WHERE table_catalog = '{far.catalog}' AND table_schema = '{far.schema}'"
        assert tarn.rows(f"{tables} {where}") == [("items", "FOREIGN")]
    assert listed_columns(far, "items") == ["id", "name", "price"]


def test_a_tool_browses_it_as_a_database(server, source, far):
    source.create("items", "id int, name varchar(9)", [(1, "nut")])
    url = server.psql_line().removeprefix("psql ").replace("/main", f"/{far.catalog}")
    commands = [rf"\d {far.schema}.*", f"SELECT name FROM {far.schema}.items"]
    commands += [f"SELECT relname, relkind FROM pg_class WHERE oid = '{far.schema}.items'::regclass"]
    flags = [flag for command in commands for flag in ("-c", command)]
    done = subprocess.run(["psql", "-XAt", url, *flags], capture_output=True, text=True, check=False)
    assert done.stderr == ""
    assert [line.split("|")[0] for line in done.stdout.splitlines()] == ["id", "name", "nut", "items"]


def test_it_feeds_delta_tables_and_shows_in_their_lineage(tarn, source, items):
    [schema] = tarn.column("SELECT current_schema()")
    tarn.run(f"CREATE TABLE stock AS SELECT id, upper(name) AS label FROM {items}")
    source.run("UPDATE items SET name = 'screw' WHERE id = 2", "DELETE FROM items WHERE id = 1")
    source.run("INSERT INTO items VALUES (3, 'pin', 1)")
    tarn.run(f"""MERGE INTO stock s USING {items} i ON s.id = i.id WHEN MATCHED THEN UPDATE SET label = name
        WHEN NOT MATCHED THEN INSERT VALUES (i.id, name) WHEN NOT MATCHED BY SOURCE THEN DELETE""")
    assert tarn.rows("TABLE stock ORDER BY id") == [(2, "screw"), (3, "pin")]
    into = f"WHERE target_table_full_name = 'main.{schema}.stock' AND source_table_full_name = '{items}'"
    eventually(lambda: len(tarn.rows(f"SELECT 1 FROM system.access.table_lineage {into}")) == 2)
    columns = tarn.rows(f"SELECT source_column_name, target_column_name FROM system.access.column_lineage {into}")
    assert {("id", "id"), ("name", "label")} <= set(columns)


def test_a_materialized_view_is_computed_afresh(tarn, source, items):
    tarn.run(f"CREATE MATERIALIZED VIEW total AS SELECT sum(price) AS price FROM {items}")
    for price in 10, 20:
        before = tarn.rows("TABLE total")
        source.run(f"UPDATE items SET price = {price}")
        assert tarn.rows("TABLE total") == before
        tarn.run("REFRESH MATERIALIZED VIEW total")
        assert tarn.column("TABLE total") == [2 * price]


@on("postgresql")
def test_a_pipeline_reads_it(tarn, source, items, tmp_path):
    (tmp_path / "names.sql").write_text(f"CREATE OR REFRESH MATERIALIZED VIEW names AS SELECT name FROM {items}")
    tarn.run(f"CREATE PIPELINE p FROM '{tmp_path}'", "REFRESH PIPELINE p")
    source.run("DELETE FROM items WHERE id = 1")
    tarn.run("REFRESH PIPELINE p")
    assert tarn.column("TABLE names") == ["bolt"]


def test_writes_are_refused(tarn, source, far, items):
    tarn.run(f"CREATE TABLE mine AS TABLE {items}")
    statements = [
        f"INSERT INTO {items} TABLE mine",
        f"INSERT OVERWRITE {items} TABLE mine",
        f"UPDATE {items} SET id = 5",
        f"DELETE FROM {items}",
        f"MERGE INTO {items} i USING mine m ON i.id = m.id WHEN MATCHED THEN DELETE",
        f"TRUNCATE TABLE {items}",
        f"ALTER TABLE {items} ADD COLUMN extra INT",
        f"ALTER TABLE {items} RENAME TO {far}.things",
        f"ALTER TABLE mine RENAME TO {far}.things",
        f"OPTIMIZE {items}",
        f"VACUUM {items}",
        f"DROP TABLE {items}",
        f"CREATE OR REPLACE TABLE {items} (id INT)",
        f"CREATE TABLE {far}.more (id INT)",
        f"CREATE VIEW {far}.more AS SELECT 1",
        f"CREATE SCHEMA {far.catalog}.more",
        f"DROP SCHEMA {far} CASCADE",
    ]
    told = {statement: observe(tarn, statement) for statement in statements}
    assert {statement: it for statement, it in told.items() if it.get("state") != "0A000"} == {}
    assert len(source.rows("SELECT * FROM items")) == len(tarn.rows(f"TABLE {items}")) == 2


@on("postgresql")
def test_what_only_a_delta_table_has_is_refused(tarn, far, items):
    tarn.run(f"CREATE SHARE {far.catalog}")
    statements = [
        f"CREATE STREAMING TABLE s AS SELECT * FROM STREAM {items}",
        f"SELECT * FROM {items} VERSION AS OF 0",
        f"SELECT * FROM table_changes('{items}', 0)",
        f"DESCRIBE HISTORY {items}",
        f"RESTORE TABLE {items} TO VERSION AS OF 0",
        f"CREATE TABLE c SHALLOW CLONE {items}",
        f"ALTER SHARE {far.catalog} ADD TABLE {items}",
    ]
    told = {statement: observe(tarn, statement) for statement in statements}
    assert {statement: it for statement, it in told.items() if it.get("state") not in ("0A000", "42809")} == {}


def test_it_follows_the_tables_of_its_source(tarn, source, far, items):
    assert far.tables() == ["items"]
    source.create("later", "id int", [(7,)])
    assert tarn.column(f"TABLE {far}.later") == [7]
    source.run("DROP TABLE items")
    assert tarn.error(f"TABLE {items}")[0] == "42P01"
    assert far.tables() == ["later"]
    with source.new_schema("annex"):
        source.create("t", "id int", [(8,)])
        assert tarn.column(f"TABLE {far.catalog}.annex.t") == [8]
    assert "annex" not in tarn.column(f"SHOW SCHEMAS IN {far.catalog}")


def test_a_query_sees_the_columns_as_they_are_now(tarn, source, far, items):
    tarn.run(f"CREATE VIEW names AS SELECT name FROM {items}")
    source.run("ALTER TABLE items ADD COLUMN due date", "ALTER TABLE items DROP COLUMN price")
    assert tarn.rows(f"TABLE {items} ORDER BY id") == [(1, "nut", None), (2, "bolt", None)]
    assert tarn.error(f"SELECT price FROM {items}")[0] == "42703"
    assert tarn.column("TABLE names ORDER BY name") == ["bolt", "nut"]
    source.run("ALTER TABLE items RENAME COLUMN name TO title")
    tarn.run(f"REFRESH FOREIGN CATALOG {far.catalog}")
    assert listed_columns(far, "items") == ["id", "title", "due"]
    assert "name" in tarn.error("TABLE names")[1]


@on("postgresql", "mysql")
def test_a_prepared_query_sees_new_rows_and_new_types(tarn, source, items):
    def total():
        return tarn.connection.execute(f"SELECT CAST(sum(price) AS STRING) FROM {items}", prepare=True).fetchall()

    assert total() == [("5.00",)]
    source.run("INSERT INTO items VALUES (3, 'pin', 1)")
    assert total() == [("6.00",)]
    source.run(f"ALTER TABLE items {'MODIFY price' if source.kind == 'mysql' else 'ALTER price TYPE'} decimal(12, 4)")
    assert total() == [("6.0000",)]


@on("postgresql")
def test_a_new_table_is_read_inside_any_transaction(tarn, source, far):
    for n, (begin, end) in enumerate([("BEGIN READ ONLY", "COMMIT"), ("BEGIN", "ROLLBACK")]):
        tarn.run(begin, "SHOW TABLES")
        source.create(f"t{n}", "id int", [(n,)])
        assert tarn.column(f"TABLE {far}.t{n}") == [n]
        tarn.run(end)
        assert tarn.column(f"TABLE {far}.t{n}") == [n]


@on("postgresql", "mysql")
def test_of_names_that_differ_in_case_the_lower_is_taken(tarn, source, far):
    for name in "Twin", "twin", "TWIN", "Single":
        source.create(source.quote(name), f"{source.quote('Name')} text", [(name,)])
    assert far.tables() == ["single", "twin"]
    assert tarn.column(f"SELECT NAME FROM {far}.Twin") == ["twin"]
    assert tarn.column(f"SELECT name FROM {far}.single") == ["Single"]
    assert tarn.column(f"SHOW COLUMNS IN {far}.single") == ["name"]


@on("postgresql")
def test_of_columns_that_differ_in_case_the_lower_is_taken(tarn, source, far):
    source.create("t", '"Id" int, id int, "ID" int', [(1, 2, 3)])
    assert tarn.rows(f"SELECT * FROM {far}.t WHERE ID = 2") == [(2,)]


@on("postgresql")
def test_views_partitioned_tables_and_tables_without_columns_are_read(tarn, source, far):
    source.run(
        "CREATE TABLE whole (id int) PARTITION BY LIST (id)",
        "CREATE TABLE part PARTITION OF whole DEFAULT",
        "INSERT INTO whole VALUES (1)",
        "CREATE VIEW plain AS TABLE whole",
        "CREATE MATERIALIZED VIEW kept AS TABLE whole",
        "CREATE TABLE bare AS SELECT",
        "CREATE INDEX ON part (id)",
    )
    assert set(far.tables()) - {"bare", "part"} == {"kept", "plain", "whole"}
    assert [tarn.column(f"TABLE {far}.{table}") for table in ("kept", "plain", "whole")] == [[1]] * 3
    assert observe(tarn, f"SELECT count(*) FROM {far}.bare").get("state") != "XX000"


@on("mysql")
def test_a_broken_view_spoils_no_listing(tarn, source, far, items):
    source.run("CREATE TABLE gone (id int)", "CREATE VIEW broken AS SELECT id FROM gone", "DROP TABLE gone")
    tarn.run(f"REFRESH FOREIGN CATALOG {far.catalog}")
    assert listed_columns(far, "items") == ["id", "name", "price"]
    assert tarn.error(f"TABLE {far}.broken")[0] != "XX000"


@on("mysql")
def test_the_option_database_picks_one_of_mysqls(tarn, source, far, items):
    tarn.run(f"CREATE FOREIGN CATALOG one USING CONNECTION {far.connection} {options(database=far.schema)}")
    with source.new_schema("annex"):
        source.create("t", "id int")
        assert set(tarn.column("SHOW SCHEMAS IN one")) - {"information_schema", "pg_catalog"} == {far.schema}
        assert tarn.error("TABLE one.annex.t")[0] in ("42P01", "3F000")
    assert tarn.column(f"SELECT count(*) FROM one.{far.schema}.items") == [2]


@on("postgresql")
def test_dropping_a_catalog_leaves_the_source_alone_and_frees_its_connection(tarn, source, far, items):
    create = f"CREATE FOREIGN CATALOG {{}} {far.catalog} USING CONNECTION {far.connection} {options(database=DATABASE)}"
    assert tarn.error(create.format(""))[0].startswith("42")
    tarn.run(create.format("IF NOT EXISTS"), f"TABLE {items}")
    assert tarn.error(f"DROP CONNECTION {far.connection}")[0] == "2BP01"
    tarn.run(f"DROP CATALOG {far.catalog} CASCADE", f"DROP CONNECTION {far.connection}")
    assert len(source.rows("TABLE items")) == 2
