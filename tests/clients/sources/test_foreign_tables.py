"""Single tables with a login of their own, in Spark's spellings."""

from urllib.parse import quote

import pytest

from database_servers import DATABASE, PASSWORD, USER
from foreign_catalogs import database_of, login_to, on, options, remote_sql
from logins import guest, observe


@pytest.fixture
def items(source):
    """Its name at the source."""
    source.create("items", "id int, name varchar(9)", [(1, "nut"), (2, "Nut"), (3, "bolt")])
    return f"{source.schema}.items"


def jdbc_url(source):
    if source.kind == "snowflake":
        return f"jdbc:snowflake://127.0.0.1:{source.port}/?db={DATABASE}"
    return f"jdbc:{source.kind}://127.0.0.1:{source.port}/{database_of(source)}"


def create(source, table="t", **changes):
    values = login_to(source, database=database_of(source)) | changes
    return f"CREATE TABLE {table} USING {source.kind} {options(**values)}"


def test_dbtable_and_query_are_in_the_sources_own_sql(tarn, source, items):
    login = {"url": jdbc_url(source), "user": USER, "password": PASSWORD}
    own_sql = f"SELECT id, name AS {source.quote('Full Name')} FROM {items} WHERE id < 3"
    tarn.run(
        f"CREATE TABLE a USING JDBC {options(**login, dbtable=items)}",
        f"CREATE TABLE b USING JDBC {options(**login, query=own_sql)}",
        create(source, "c", dbtable=f"({own_sql}) AS few"),
        create(source, "d", dbtable=items),
    )
    for table in "a", "d":
        assert tarn.rows(f"SELECT * FROM {table} WHERE name = 'nut'") == [(1, "nut")]
    for table in "b", "c":
        assert tarn.rows(f"SELECT * FROM {table} WHERE `full name` <> 'nut'") == [(2, "Nut")]
    assert "WHERE" in remote_sql(tarn, "SELECT * FROM a WHERE id = 1")[0]
    assert tarn.rows("SELECT a.id, b.id FROM a JOIN b ON name = `full name` ORDER BY 1") == [(1, 1), (2, 2)]


@on("postgresql", "mysql")
def test_a_url_may_hold_the_login_and_sparks_tuning_is_accepted(tarn, source, items):
    url = f"{jdbc_url(source)}?user={USER}&password={quote(PASSWORD, safe='')}"
    tuning = {"driver": "org.example.Driver", "fetchsize": 1, "numPartitions": 2}
    tuning |= {"partitionColumn": "id", "lowerBound": 2, "upperBound": 3}
    tarn.run(f"CREATE TABLE t USING JDBC {options(url=url, dbTable=items, **tuning)}")
    assert tarn.column("SELECT id FROM t ORDER BY id") == [1, 2, 3]


@on("snowflake")
def test_snowflakes_own_option_names_are_taken(tarn, source, items):
    login = {"sfUrl": f"127.0.0.1:{source.port}", "sfUser": USER, "sfPassword": PASSWORD, "sfDatabase": DATABASE}
    tarn.run(f"CREATE TABLE t USING SNOWFLAKE {options(**login, sfSchema=source.schema, dbtable='items')}")
    assert tarn.column("SELECT id FROM t ORDER BY id") == [1, 2, 3]


@on("postgresql")
def test_it_is_a_table_of_its_schema_with_grants_and_masks(server, tarn, source, items):
    tarn.run(create(source, dbtable=items), "CREATE FUNCTION initial(name STRING) RETURN left(name, 1)")
    tarn.run("ALTER TABLE t ALTER COLUMN name SET MASK initial", "ALTER TABLE t RENAME TO u")
    source.run("ALTER TABLE items ADD COLUMN size int DEFAULT 5")
    with guest(server, tarn) as ana:
        assert ana.error("TABLE u")[0] == "42501"
        tarn.run(f"GRANT SELECT ON u TO {ana.name}")
        assert ana.rows("SELECT * FROM u WHERE id = 3") == [(3, "b", 5)]
        source.run("ALTER TABLE items RENAME COLUMN name TO title")
        assert "name" in ana.error("TABLE u")[1]
    assert "postgresql" in tarn.column("SHOW CREATE TABLE u")[0].lower()
    assert tarn.error("INSERT INTO u VALUES (4, 'pin', 1)")[0] == "0A000"
    tarn.run("DROP TABLE u")
    assert len(source.rows("TABLE items")) == 3


@on("postgresql", "mysql")
def test_a_query_cannot_write(tarn, source, items):
    body = f"BEGIN DELETE FROM {items}; RETURN 1; END"
    body = f"LANGUAGE plpgsql AS '{body}'" if source.kind == "postgresql" else body
    source.run(f"CREATE FUNCTION purge_items() RETURNS int {body}")
    queries = [f"SELECT {source.schema}.purge_items() AS id", f"DELETE FROM {items} RETURNING id"]
    queries += [f"SELECT 1 AS id) AS a; COMMIT; DELETE FROM {items}; SELECT * FROM (SELECT 1 AS id"]
    for n, query in enumerate(queries):
        observe(tarn, create(source, f"t{n}", query=query))
        assert tarn.error(f"TABLE t{n}")[0] != "XX000"
    assert len(source.rows("SELECT * FROM items")) == 3


@on("postgresql")
def test_a_query_may_end_in_a_comment_or_a_semicolon(tarn, source, items):
    for n, ending in enumerate([" -- all of them", ";\n"]):
        tarn.run(create(source, f"t{n}", query=f"SELECT id FROM {items}{ending}"))
        assert tarn.column(f"SELECT id FROM t{n} WHERE id > 2") == [3]


def test_a_table_that_the_source_lacks_is_not_created(tarn, source):
    assert "missing" in tarn.error(create(source, dbtable=f"{source.schema}.missing"))[1].lower()
    assert tarn.rows("SHOW TABLES") == []


@on("postgresql")
def test_bad_options_are_refused_by_name(tarn, source, items):
    def jdbc(url):
        return f"CREATE TABLE t USING JDBC {options(url=url, dbtable=items, user=USER, password=PASSWORD)}"

    statements = {
        create(source): "dbtable",
        create(source, dbtable=items, query="SELECT 1"): "query",
        create(source, dbtable=items, colour="red"): "colour",
        create(source, dbtable=items, sessionInitStatement="SELECT 1"): "sessioninitstatement",
        create(source, dbtable=items, sslmode="sometimes"): "sslmode",
        jdbc(f"jdbc:oracle://127.0.0.1:{source.port}/shop"): "oracle",
        jdbc("not an address"): "url",
        f"CREATE TABLE t USING JDBC {options(dbtable=items)}": "url",
        f"{create(source, dbtable=items)} AS SELECT 1 AS id": "",
        f"{create(source, dbtable=items)} PARTITIONED BY (id)": "",
    }
    told = {statement: tarn.error(statement) for statement in statements}
    assert {it: told[it] for it, word in statements.items() if word not in told[it][1].lower()} == {}
    assert "XX000" not in [sqlstate for sqlstate, _ in told.values()]
    assert tarn.rows("SHOW TABLES") == []
