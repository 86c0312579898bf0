"""A second Tarn takes the first one's share as a catalog, reads it, governs it, and loses it."""

from urllib.parse import urlsplit

import pytest

from benches.server import serve
from client import Client, bag
from database import succeed
from logins import guest, login, observe
from samples import PARTITIONS, TYPES, values_clause
from sharing_offer import FEED, MAPPING, PEOPLE, VECTORS, Offer, unique


@pytest.fixture(scope="module")
def second(binary, tmp_path_factory):
    with serve(binary, tmp_path_factory.mktemp("second")) as server:
        yield server


@pytest.fixture
def offer(tarn, tmp_path):
    return Offer(tarn, tmp_path)


@pytest.fixture
def taker(second):
    """Admin of the second server, in an empty schema."""
    with second.connect() as connection:
        client, schema = Client(connection), unique("s")
        client.run(f"CREATE SCHEMA {schema}", f"USE SCHEMA {schema}")
        yield client


def credential(offer):
    return f"LOCATION '{offer.endpoint}' WITH CREDENTIAL ('bearerToken' = '{offer.token}')"


def take_all(taker, offer):
    """The schema that the share's tables are in."""
    catalog = unique("c")
    taker.run(f"CREATE CATALOG {catalog} USING DELTASHARING {credential(offer)}")
    return f"{catalog}.{offer.share}"


def take_one(taker, offer):
    catalog = unique("c")
    taker.run(f"CREATE PROVIDER {offer.recipient} {credential(offer)}")
    taker.run(f"CREATE CATALOG {catalog} USING SHARE {offer.recipient}.{offer.share}")
    return f"{catalog}.sales"


@pytest.fixture(params=[take_all, take_one])
def take(request):
    return request.param


@pytest.fixture
def t(taker, offer):
    """The full name of the shared table of people."""
    offer.add_people()
    return f"{take_one(taker, offer)}.t"


@pytest.fixture
def reader(second, taker):
    with guest(second, taker) as reader:
        yield reader


def let_in(taker, reader, table):
    taker.run(f"GRANT USE CATALOG, USE SCHEMA ON CATALOG {table.split('.')[0]} TO {reader.name}")
    taker.run(f"GRANT SELECT ON TABLE {table} TO {reader.name}")


def test_a_share_is_read_as_it_changes_and_lost_on_revoke(tarn, taker, offer, take):
    offer.add_people()
    query = f"SELECT * FROM {take(taker, offer)}.t ORDER BY id"
    assert taker.rows(query) == PEOPLE
    tarn.run("DELETE FROM t WHERE id = 1")
    assert taker.rows(query) == PEOPLE[1:]
    offer.revoke()
    assert taker.error(query)[0] in {"42P01", "3F000"}
    offer.grant()
    assert taker.rows(query) == PEOPLE[1:]


@pytest.mark.parametrize("loss", ["revoke", "rotate", "remove"])
def test_neither_the_cache_nor_a_view_nor_a_prepared_statement_outlasts_the_offer(taker, offer, t, loss):
    taker.run(f"CACHE SELECT * FROM {t}", f"CREATE VIEW v AS TABLE {t}", f"PREPARE p AS SELECT name FROM {t}")
    reads = ["TABLE v", "EXECUTE p", f"SELECT count(*) FROM {t}", f"SELECT * FROM {t} VERSION AS OF 1"]
    assert [len(taker.rows(read)) for read in reads] == [3, 3, 1, 2]
    getattr(offer, loss)()
    assert {taker.error(read)[0] for read in reads} <= {"42P01", "3F000", "42501"}


@pytest.mark.parametrize("properties", [FEED, f"{FEED}, {VECTORS}, {MAPPING}"], ids=["plain", "vectors and mapping"])
def test_old_versions_and_changes_are_those_of_the_provider(tarn, taker, offer, properties):
    offer.add_people(properties)
    t = f"{take_one(taker, offer)}.t"
    tarn.run(
        "UPDATE t SET name = 'bo' WHERE id = 2", "INSERT OVERWRITE t VALUES (4, 'di')", "RESTORE t VERSION AS OF 3"
    )
    for query in [
        "SELECT * FROM {t}",
        "SELECT count(*), min(name), max(id) FROM {t}",
        "SELECT * FROM {t} WHERE name = 'bob'",
        *(f"SELECT * FROM {{t}} VERSION AS OF {version}" for version in range(5)),
        f"SELECT * FROM {{t}} TIMESTAMP AS OF '{offer.time_of(1)}'",
        "SELECT * FROM {t} VERSION AS OF 1 a JOIN {t} b USING (id)",
        "SELECT * FROM table_changes('{t}', 0)",
        "SELECT * FROM table_changes('{t}', 3, 4)",
        f"SELECT * FROM table_changes('{{t}}', '{offer.time_of(2)}', '{offer.time_of(3)}')",
    ]:
        assert bag(taker.rows(query.format(t=t))) == bag(tarn.rows(query.format(t="t"))), query
    assert taker.error(f"SELECT * FROM {t} VERSION AS OF 9")[0] == "22023"


def test_values_and_partitions_of_each_type_arrive(tarn, taker, offer):
    cases = [(kind, samples, "") for kind, samples in TYPES.items()]
    cases += [(kind, samples, "PARTITIONED BY (value)") for kind, samples in PARTITIONS.items()]
    for n, (kind, samples, layout) in enumerate(cases):
        tarn.run(
            f"CREATE TABLE t{n} (id INT, value {kind}) {layout}", f"INSERT INTO t{n} {values_clause(kind, samples)}"
        )
        offer.add(f"t{n}")
    tarn.run("""CREATE TABLE v AS SELECT 1 AS id, parse_json('{"a": [1]}') AS value""")
    offer.add("v")
    schema = take_one(taker, offer)
    for table in ["v", *(f"t{n}" for n in range(len(cases)))]:
        query = "SELECT id, typeof(value), string(value) FROM {} ORDER BY id"
        assert taker.rows(query.format(f"{schema}.{table}")) == tarn.rows(query.format(table))


def test_a_widened_column_is_read_from_its_narrow_files(tarn, taker, offer):
    offer.add_people("delta.enableTypeWidening = true")
    tarn.run("ALTER TABLE t ALTER COLUMN id TYPE BIGINT", "INSERT INTO t VALUES (5000000000, 'di')")
    assert taker.column(f"SELECT sum(id) FROM {take_one(taker, offer)}.t") == [5000000006]


def test_a_table_without_history_is_read_only_as_it_is(taker, offer):
    offer.add_people(clauses="WITHOUT HISTORY")
    t = f"{take_one(taker, offer)}.t"
    assert bag(taker.rows(f"TABLE {t}")) == bag(PEOPLE)
    assert taker.error(f"SELECT * FROM {t} VERSION AS OF 1")[0] == "42501"


def test_a_transaction_reads_one_version(tarn, taker, t):
    taker.run("BEGIN", f"TABLE {t}")
    tarn.run("DELETE FROM t")
    assert bag(taker.rows(f"TABLE {t}")) == bag(PEOPLE)
    taker.run("COMMIT")
    assert taker.rows(f"TABLE {t}") == []


def test_a_shared_table_is_a_source_like_any_other(tarn, taker, t):
    taker.run(f"CREATE TABLE mine AS SELECT * FROM {t} WHERE id = 1")
    assert taker.rows(f"SELECT s.name FROM {t} s JOIN mine USING (id)") == [("ana",)]
    assert taker.count(f"INSERT INTO mine SELECT id, 'x' FROM {t} WHERE id = 2") == 1
    taker.run(
        f"MERGE INTO mine USING {t} s ON mine.id = s.id WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"
    )
    assert bag(taker.rows("TABLE mine")) == bag(PEOPLE)


def test_a_materialized_view_follows_a_shared_table(tarn, taker, t):
    taker.run(f"CREATE MATERIALIZED VIEW mv AS SELECT sum(id) AS total FROM {t}")
    for change, total in [
        ("INSERT INTO t VALUES (4, 'di')", 10),
        ("DELETE FROM t WHERE id = 1", 9),
        ("CREATE OR REPLACE TABLE t AS SELECT 7 AS id", 7),
    ]:
        tarn.run(change)
        taker.run("REFRESH MATERIALIZED VIEW mv")
        assert taker.column("TABLE mv") == [total]


def test_a_materialized_view_notices_another_table_of_the_same_name_and_version(tarn, taker, offer, t):
    taker.run(f"CREATE MATERIALIZED VIEW mv AS SELECT sum(id) AS total FROM {t}")
    tarn.run("DROP TABLE t", "CREATE TABLE t (id INT, name STRING)", *["INSERT INTO t VALUES (10, 'di')"] * 2)
    offer.add()
    taker.run("REFRESH MATERIALIZED VIEW mv")
    assert taker.column("TABLE mv") == [20]


def test_what_would_change_a_shared_table_or_needs_its_log_is_refused(taker, t):
    schema, share = t.removesuffix(".t"), unique("share")
    taker.run(f"CREATE SHARE {share}")
    refused = f"""INSERT INTO {t} VALUES (4, 'di'); UPDATE {t} SET id = 0; DELETE FROM {t}; TRUNCATE TABLE {t};
        MERGE INTO {t} a USING {t} b ON a.id = b.id WHEN MATCHED THEN DELETE; OPTIMIZE {t}; VACUUM {t};
        RESTORE {t} VERSION AS OF 1; ALTER TABLE {t} ADD COLUMN z INT; ALTER TABLE {t} SET TBLPROPERTIES (a = 'b');
        ALTER TABLE {t} RENAME TO {schema}.u; ALTER TABLE {t} RENAME TO main.default.u; ALTER TABLE {t} DROP COLUMN id;
        CREATE OR REPLACE TABLE {t} (n INT); CREATE TABLE {schema}.u (n INT); CREATE VIEW {schema}.v AS SELECT 1 AS n;
        CREATE SCHEMA {schema}2; DESCRIBE HISTORY {t}; CREATE TABLE u SHALLOW CLONE {t}; CREATE TABLE u DEEP CLONE {t};
        CREATE STREAMING TABLE st AS SELECT * FROM STREAM({t}); ALTER SHARE {share} ADD TABLE {t}"""
    told = {statement.strip(): observe(taker, statement) for statement in refused.split(";")}
    assert {text: it for text, it in told.items() if it.get("state") not in {"0A000", "42809"}} == {}
    assert bag(taker.rows(f"TABLE {t}")) == bag(PEOPLE)


def test_listings_know_a_shared_table(second, taker, t):
    catalog, schema, _ = t.split(".")
    assert schema in taker.column(f"SHOW SCHEMAS IN {catalog}")
    assert [row[1] for row in taker.rows(f"SHOW TABLES IN {catalog}.{schema}")] == ["t"]
    assert [row[:2] for row in taker.rows(f"DESCRIBE {t}")] == [("id", "int"), ("name", "string")]
    assert ("Type", "FOREIGN") in [row[:2] for row in taker.rows(f"DESCRIBE EXTENDED {t}")]
    about = f"FROM {catalog}.information_schema.{{}} WHERE table_schema = 'sales'"
    assert taker.rows(f"SELECT table_type, data_source_format {about.format('tables')}") == [
        ("FOREIGN", "DELTASHARING")
    ]
    assert taker.column(f"SELECT column_name {about.format('columns')} ORDER BY ordinal_position") == ["id", "name"]
    url = f"{second.psql_line().removeprefix('psql ').rsplit('/', 1)[0]}/{catalog}"
    described = succeed("psql", url, "--no-psqlrc", "--no-align", "--tuples-only", r"--command=\d sales.t")
    assert [line.split("|")[:2] for line in described.splitlines()] == [["id", "integer"], ["name", "text"]]


def test_tables_and_columns_come_and_go_with_the_offer(tarn, taker, offer, take):
    offer.add_people()
    schema = take(taker, offer)
    tarn.run("CREATE TABLE u AS SELECT 7 AS n")
    offer.add("u")
    assert taker.column(f"TABLE {schema}.u") == [7]
    tarn.run("ALTER TABLE u ADD COLUMN z INT")
    assert taker.rows(f"SELECT n, z FROM {schema}.u") == [(7, None)]
    offer.remove("t")
    assert [row[1] for row in taker.rows(f"SHOW TABLES IN {schema}")] == ["u"]
    catalog = schema.split(".")[0]
    taker.run(f"REFRESH FOREIGN CATALOG {catalog}")
    columns = f"SELECT column_name FROM {catalog}.information_schema.columns WHERE table_name = 'u' ORDER BY 1"
    assert taker.column(columns) == ["n", "z"]


def test_two_tables_of_one_name_are_told_apart_where_a_share_is_a_schema(tarn, taker, offer):
    offer.add_people()
    schema = take_all(taker, offer)
    tarn.run("CREATE TABLE u AS SELECT 7 AS n", f"ALTER SHARE {offer.share} ADD TABLE u AS stock.t")
    assert (bag(taker.rows(f"TABLE {schema}.t")), taker.column(f"TABLE {schema}.`stock.t`")) == (bag(PEOPLE), [7])


def test_local_grants_filters_and_masks_hold(taker, reader, t):
    assert reader.error(f"TABLE {t}")[0] in {"42501", "3D000", "42P01"}
    let_in(taker, reader, t)
    taker.run("CREATE FUNCTION hide(s STRING) RETURN '*'", "CREATE FUNCTION few(id INT) RETURN id = 1")
    taker.run(f"ALTER TABLE {t} ALTER COLUMN name SET MASK hide", f"ALTER TABLE {t} SET ROW FILTER few ON (id)")
    for source in [t, f"{t} VERSION AS OF 1", f"table_changes('{t}', 1)"]:
        assert reader.rows(f"SELECT id, name FROM {source}") == [(1, "*")]
    assert reader.column(f"SELECT count(*) FROM {t}") == [1]
    taker.run(f"REVOKE SELECT ON TABLE {t} FROM {reader.name}")
    assert reader.error(f"TABLE {t}")[0] == "42501"


GUARDS = {
    "mask": ["ALTER TABLE {t} ALTER COLUMN name SET MASK hide"],
    "denial": ["DENY SELECT (name) ON TABLE {t} TO {reader}"],
    "policy": [
        "ALTER TABLE {t} ALTER COLUMN name SET TAGS ('pii' = 'name')",
        """CREATE POLICY p ON TABLE {t} COLUMN MASK hide TO {reader}
           FOR TABLES MATCH COLUMNS has_tag('pii') AS c ON COLUMN c""",
    ],
}


def guarded(taker, reader, offer, guard):
    """The shared table, whose names `reader` may not see."""
    t = f"{take_one(taker, offer)}.t"
    let_in(taker, reader, t)
    taker.run("CREATE FUNCTION hide(s STRING) RETURN '*'")
    assert sees_names(reader, t)
    taker.run(*(text.format(t=t, reader=reader.name) for text in GUARDS[guard]))
    assert not sees_names(reader, t)
    return t


def sees_names(reader, table):
    told = observe(reader, f"SELECT * FROM {table}")
    assert told.get("state", "42501") == "42501"
    return "'ana'" in str(told)


@pytest.mark.parametrize("guard", GUARDS)
@pytest.mark.parametrize(("before", "after"), [(FEED, MAPPING), (MAPPING, MAPPING), (MAPPING, FEED)])
def test_a_column_stays_hidden_when_the_provider_makes_its_table_anew(tarn, taker, reader, offer, guard, before, after):
    offer.add_people(before)
    t = guarded(taker, reader, offer, guard)
    tarn.run("DROP TABLE t")
    assert taker.error(f"TABLE {t}")[0] == "42P01"
    offer.add_people(after)
    assert not sees_names(reader, t)


@pytest.mark.parametrize("guard", GUARDS)
def test_a_column_stays_hidden_when_the_provider_renames_it(tarn, taker, reader, offer, guard):
    offer.add_people(MAPPING)
    t = guarded(taker, reader, offer, guard)
    tarn.run("ALTER TABLE t RENAME COLUMN name TO called")
    assert not sees_names(reader, t)
    assert not sees_names(reader, f"{t} VERSION AS OF 1")


def test_a_dropped_table_returns_without_its_mask_and_a_denial_closes_it(taker, reader, offer):
    offer.add_people()
    t = guarded(taker, reader, offer, "mask")
    taker.run(f"GRANT SELECT ON CATALOG {t.split('.')[0]} TO {reader.name}", f"DROP TABLE {t}")
    assert sees_names(reader, t)
    taker.run(f"DENY SELECT ON TABLE {t} TO `account users`")
    assert reader.error(f"TABLE {t}")[0] == "42501"


def test_a_new_token_is_given_to_a_provider_or_a_secret(taker, offer, t):
    secret, catalog = f"{unique('scope')}.token", unique("c")
    taker.run(f"CREATE SECRET {secret} VALUE '{offer.token}'")
    by_secret = "secret('{}', '{}')".format(*secret.split("."))
    taker.run(f"CREATE CATALOG {catalog} USING DELTASHARING {credential(offer).replace(repr(offer.token), by_secret)}")
    reads = [f"TABLE {t}", f"TABLE {catalog}.{offer.share}.t"]
    offer.rotate()
    assert [taker.error(read) for read in reads] == [("42501", "the provider does not accept the bearer token")] * 2
    taker.run(f"CREATE OR REPLACE PROVIDER {offer.recipient} {credential(offer)}")
    taker.run(f"CREATE OR REPLACE SECRET {secret} VALUE '{offer.token}'")
    assert [bag(taker.rows(read)) for read in reads] == [bag(PEOPLE)] * 2


def test_a_provider_lists_its_shares_and_outlasts_its_catalogs(taker, offer, t):
    provider = offer.recipient
    assert taker.column(f"SHOW SHARES IN PROVIDER {provider}") == [offer.share]
    assert taker.error(f"CREATE CATALOG other USING SHARE {provider}.unknown")[0] == "42704"
    assert taker.error(f"DROP PROVIDER {provider}")[0] == "2BP01"
    taker.run(f"DROP CATALOG {t.split('.')[0]}", f"DROP PROVIDER {provider}")
    assert offer.read() == bag(PEOPLE)


def test_the_token_is_never_shown_or_kept_in_the_clear_and_outlasts_a_restart(binary, offer, tmp_path):
    offer.add_people()
    (folder := tmp_path / "second").mkdir()
    secret = offer.token[-20:]
    with serve(binary, folder) as server, server.connect() as connection:
        taker, url = Client(connection), server.psql_line()
        schemas = [take_all(taker, offer), take_one(taker, offer)]
        told = [taker.error(f"CREATE {what} {credential(offer)} oops") for what in ["PROVIDER p", "CATALOG c USING"]]
        listings = [
            f"DESCRIBE PROVIDER {offer.recipient}",
            "SHOW PROVIDERS",
            "TABLE system.information_schema.catalogs",
        ]
        for schema in schemas:
            listings += [f"DESCRIBE CATALOG EXTENDED {schema.split('.')[0]}", f"DESCRIBE EXTENDED {schema}.t"]
            listings += [f"EXPLAIN ANALYZE SELECT * FROM {schema}.t", f"SHOW CREATE TABLE {schema}.t"]
        listings += ["TABLE system.query.history", "TABLE system.access.audit"]
        assert secret not in str(told)
        assert [listing for listing in listings if secret in str(observe(taker, listing))] == []
    assert [file for file in folder.rglob("*") if file.is_file() and secret.encode() in file.read_bytes()] == []
    with serve(binary, folder) as server, login(server, "admin", urlsplit(url.split()[1]).password) as taker:
        assert [bag(taker.rows(f"TABLE {schema}.t")) for schema in schemas] == [bag(PEOPLE)] * 2
