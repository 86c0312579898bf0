"""A foreign catalog over Iceberg's REST protocol."""

from uuid import uuid4

import pytest
from pyiceberg.catalog.rest import RestCatalog as PyIcebergClient
from pyiceberg.table import StaticTable
from pyiceberg.types import StringType

from iceberg_rest import CLIENT_ID, CLIENT_SECRET, TOKEN, WAREHOUSE, RestCatalog
from iceberg_tables import append, assert_same_rows, create, read
from logins import guest, observe
from object_stores import as_options

UNREACHABLE, REFUSED_LOGIN = "08001", {"08001", "28000", "28P01", "42501"}


@pytest.fixture
def events(folder):
    return create(folder, {"id": "long", "note": "string"}, [(1, "a"), (2, "b")])


@pytest.fixture
def rest(tarn, events):
    with RestCatalog() as rest:
        rest.tables["web", "events"] = events
        yield rest
    # Another test's mock may be given the same port.
    for name in tarn.column("SHOW CATALOGS LIKE 'ice*'"):
        tarn.run(f"DROP CATALOG {name} CASCADE")


def connect(admin, rest, **login):
    """Returns the connection's name."""
    name = f"ice{uuid4().hex[:12]}"
    admin.run(f"CREATE CONNECTION {name} TYPE iceberg {as_options({'uri': rest.uri, **(login or {'token': TOKEN})})}")
    return name


def foreign_catalog(name, warehouse=WAREHOUSE):
    return f"CREATE FOREIGN CATALOG {name} USING CONNECTION {name} OPTIONS (warehouse '{warehouse}')"


def attach(admin, rest, **login):
    name = connect(admin, rest, **login)
    admin.run(foreign_catalog(name))
    return name


def first_failure(admin, name, warehouse=WAREHOUSE):
    """What making a catalog and reading from it tells, whichever of the two fails."""
    told = observe(admin, foreign_catalog(name, warehouse))
    return told if "state" in told else observe(admin, f"SELECT * FROM {name}.web.events")


def tables_in(client, schema):
    return sorted(client.column(f"SELECT tableName FROM (SHOW TABLES IN {schema})"))


def test_the_mock_serves_pyiceberg(rest, events, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    rest.tables |= {("web", "deep", name): events for name in "abc"}
    client = PyIcebergClient("mock", uri=rest.uri, warehouse=WAREHOUSE, token=TOKEN)
    assert client.list_namespaces("web") == [("web", "deep")]
    assert client.list_tables("web.deep") == [("web", "deep", name) for name in "abc"]
    assert read(client.load_table("web.events")) == read(events)


def test_a_table_its_snapshots_and_its_metadata_tables(tarn, rest, events):
    tarn.run(
        f"CREATE SECRET rest.token VALUE '{TOKEN}'",
        f"CREATE CONNECTION ice TYPE iceberg OPTIONS (uri '{rest.uri}/', token secret('rest', 'token'))",
        foreign_catalog("ice"),
    )
    first = events.current_snapshot().snapshot_id
    assert_same_rows(tarn, events, "ice.web.events")
    events.update_schema().add_column("more", StringType()).commit()
    append(events, [(3, "c", "d")])
    assert_same_rows(tarn, events, "ice.web.events")
    assert_same_rows(tarn, events, f"ice.web.events VERSION AS OF {first}", snapshot_id=first)
    for part in ("files", "snapshots", "history"):
        assert tarn.column(f"SELECT count(*) FROM ice.web.events.{part}") == [2]


def test_the_catalog_says_which_metadata_is_current(tarn, rest, events):
    rest.tables["web", "events"] = StaticTable.from_metadata(events.metadata_location)
    append(events, [(3, "never committed")])
    assert tarn.column(f"SELECT max(id) FROM {attach(tarn, rest)}.web.events") == [2]


def test_listings_take_every_page(tarn, rest, events):
    rest.tables |= {(f"s{n}", "t"): events for n in range(4)} | {("web", f"t{n}"): events for n in range(4)}
    ice = attach(tarn, rest)
    assert set(tarn.column(f"SHOW SCHEMAS IN {ice}")) - {"information_schema"} == {"s0", "s1", "s2", "s3", "web"}
    assert tables_in(tarn, f"{ice}.web") == ["events", "t0", "t1", "t2", "t3"]


def test_nested_namespaces_and_awkward_names(tarn, rest, events):
    rest.tables |= {("a", "b", "t"): events, ("a", "b", "c", "t"): events, ("Big Shop", "Q1 100%?#é"): events}
    rest.tables["a", "no/slash"] = events
    ice = attach(tarn, rest)
    for name in ("`a.b`.t", "`a.b.c`.t", "`big shop`.`q1 100%?#é`"):
        assert_same_rows(tarn, events, f"{ice}.{name}")
    assert {"a", "a.b", "a.b.c", "big shop"} <= set(tarn.column(f"SHOW SCHEMAS IN {ice}"))
    assert tables_in(tarn, f"{ice}.a") == []


def test_tables_come_and_go(tarn, rest, events):
    ice = attach(tarn, rest)
    assert tables_in(tarn, f"{ice}.web") == ["events"]
    rest.tables = {("web", "renamed"): events}
    assert_same_rows(tarn, events, f"{ice}.web.renamed")
    assert tarn.error(f"SELECT * FROM {ice}.web.events")[0] == "42P01"
    assert tarn.error(f"SELECT * FROM {ice}.nowhere.events")[0] in {"42P01", "3F000"}
    tarn.run(f"REFRESH FOREIGN CATALOG {ice}")
    columns = f"SELECT table_name, column_name FROM {ice}.information_schema.columns WHERE table_schema = 'web'"
    assert tarn.rows(f"{columns} ORDER BY ordinal_position") == [("renamed", "id"), ("renamed", "note")]


def test_oauth_at_the_catalog_and_again_when_the_token_lapses(tarn, rest, events):
    ice = attach(tarn, rest, credential=f"{CLIENT_ID}:{CLIENT_SECRET}")
    assert_same_rows(tarn, events, f"{ice}.web.events")
    assert ("POST", "/api/v1/oauth/tokens") in rest.requests
    rest.tokens.clear()
    assert_same_rows(tarn, events, f"{ice}.web.events")


def test_oauth_at_another_server_with_a_scope(tarn, rest, events):
    with RestCatalog() as issuer:
        issuer.tokens = rest.tokens
        login = {"credential": f"{CLIENT_ID}:{CLIENT_SECRET}", "scope": "PRINCIPAL_ROLE:ALL"}
        ice = attach(tarn, rest, **login, **{"`oauth2-server-uri`": issuer.uri.replace("/api", "/login")})
        assert_same_rows(tarn, events, f"{ice}.web.events")
    assert {form["scope"] for form in issuer.logins} == {"PRINCIPAL_ROLE:ALL"}
    assert rest.logins == []


@pytest.mark.parametrize("login", [{"token": "hush-wrong"}, {"credential": "tarn:hush-wrong"}], ids=["token", "oauth"])
def test_a_wrong_login_is_told_without_its_secret(tarn, rest, login):
    told = first_failure(tarn, connect(tarn, rest, **login))
    assert told["state"] in REFUSED_LOGIN
    assert "hush" not in repr(told)


def test_no_statement_shows_a_token_or_a_credential(tarn, rest):
    for login in ({"token": TOKEN}, {"credential": f"{CLIENT_ID}:{CLIENT_SECRET}"}):
        ice = attach(tarn, rest, **login)
        for statement in (
            f"DESCRIBE CONNECTION {ice}",
            "SHOW CONNECTIONS",
            f"DESCRIBE CATALOG EXTENDED {ice}",
            f"DESCRIBE EXTENDED {ice}.web.events",
            f"EXPLAIN SELECT * FROM {ice}.web.events",
            "SELECT * FROM system.query.history",
            "SELECT * FROM system.access.audit",
        ):
            assert "hush" not in repr(tarn.rows(statement)), statement


def test_a_warehouse_that_the_catalog_lacks(tarn, rest):
    told = first_failure(tarn, connect(tarn, rest), "other")
    assert not told["state"].startswith("XX")
    assert "warehouse" in repr(told["error"])


@pytest.mark.parametrize(
    "fault",
    [
        (403, '{"error": {"message": "No access", "type": "ForbiddenException", "code": 403}}'),
        (500, '{"error": {"message": "Broken", "type": "ServerError", "code": 500}}'),
        (503, "<html>Try later</html>"),
        (200, "<html>Log in</html>"),
        (200, '{"metadata": 7, "namespaces": 7, "identifiers": 7}'),
    ],
    ids=["forbidden", "broken", "busy", "no json", "wrong shape"],
)
def test_a_bad_answer_fails_the_query_and_loses_no_grant(server, tarn, rest, events, fault):
    ice = attach(tarn, rest)
    with guest(server, tarn) as ana:
        tarn.run(
            f"GRANT USE CATALOG, USE SCHEMA ON CATALOG {ice} TO {ana.name}",
            f"GRANT SELECT ON TABLE {ice}.web.events TO {ana.name}",
        )
        rest.fault = fault
        assert ana.error(f"SELECT * FROM {ice}.web.events")[0] not in {"XX000", "42P01", "3F000"}
        assert tables_in(tarn, f"{ice}.web") == ["events"]
        rest.fault = None
        assert_same_rows(ana, events, f"{ice}.web.events")


def test_a_catalog_that_is_down_fails_only_its_own_queries(tarn, rest, events):
    ice = attach(tarn, rest)
    assert_same_rows(tarn, events, f"{ice}.web.events")
    rest.stop()
    assert tarn.error(f"SELECT * FROM {ice}.web.events")[0] == UNREACHABLE
    assert tables_in(tarn, f"{ice}.web") == ["events"]
    tarn.run("CREATE TABLE local AS SELECT 1 AS n", "SELECT * FROM system.information_schema.columns")


def test_a_catalog_that_never_answers(tarn, rest, events):
    ice = attach(tarn, rest)
    assert_same_rows(tarn, events, f"{ice}.web.events")
    rest.answering.clear()
    assert tables_in(tarn, f"{ice}.web") == ["events"]
    tarn.run("SET statement_timeout = '300ms'")
    assert tarn.error(f"SELECT * FROM {ice}.web.events")[0] in {"57014", UNREACHABLE}
    tarn.run("RESET statement_timeout")


def test_it_is_read_only(tarn, rest):
    ice = attach(tarn, rest)
    for statement in (
        f"INSERT INTO {ice}.web.events VALUES (3, 'c')",
        f"DELETE FROM {ice}.web.events",
        f"CREATE TABLE {ice}.web.more (id INT) USING ICEBERG",
        f"CREATE SCHEMA {ice}.more",
        f"DROP TABLE {ice}.web.events",
    ):
        assert tarn.error(statement)[0] == "0A000", statement
    assert {method for method, _ in rest.requests} == {"GET"}


def test_the_catalogs_owner_must_be_able_to_read_the_files(server, tarn, rest, events, folder):
    ice = connect(tarn, rest)
    with guest(server, tarn) as ana, guest(server, tarn) as bo:
        tarn.run(
            f"GRANT CREATE CATALOG ON METASTORE TO {ana.name}",
            f"GRANT CREATE FOREIGN CATALOG ON CONNECTION {ice} TO {ana.name}",
            f"CREATE EXTERNAL LOCATION {ice} URL '{folder}'",
        )
        ana.run(foreign_catalog(ice), f"GRANT USE CATALOG, USE SCHEMA, SELECT ON CATALOG {ice} TO {bo.name}")
        queries = [f"SELECT * FROM {ice}.web.events{part}" for part in ("", ".files")]
        assert {user.error(query)[0] for user in (ana, bo) for query in queries} == {"42501"}
        tarn.run(f"GRANT READ FILES ON EXTERNAL LOCATION {ice} TO {ana.name}")
        assert_same_rows(bo, events, f"{ice}.web.events")
        tarn.run(f"REVOKE READ FILES ON EXTERNAL LOCATION {ice} FROM {ana.name}")
        assert bo.error(queries[0])[0] == "42501"


def test_a_filter_and_a_mask_on_a_table_of_the_catalog(server, tarn, rest):
    ice = attach(tarn, rest)
    with guest(server, tarn) as ana:
        tarn.run(
            "CREATE TABLE d AS SELECT id, id * 10 AS tens FROM range(5)",
            "CREATE FUNCTION odd(id BIGINT) RETURN id % 2 = 1",
            "CREATE FUNCTION stars(note STRING) RETURN '***'",
            f"ALTER TABLE {ice}.web.events SET ROW FILTER main.{ana.schema}.odd ON (id)",
            f"ALTER TABLE {ice}.web.events ALTER COLUMN note SET MASK main.{ana.schema}.stars",
            f"GRANT USE CATALOG, USE SCHEMA, SELECT ON CATALOG {ice} TO {ana.name}",
            f"GRANT SELECT ON TABLE d TO {ana.name}",
        )
        query = f"SELECT * FROM {ice}.web.events JOIN d USING (id)"
        assert ana.rows(query) == [(1, "***", 10)]
        assert ana.error(f"SELECT * FROM {ice}.web.events.files")[0] == "42501"
        tarn.run(f"REFRESH FOREIGN CATALOG {ice}")
        assert ana.rows(query) == [(1, "***", 10)]
