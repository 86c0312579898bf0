"""Every route, without a token and as a user without privileges. A new route fails here until it is listed."""

import json
import re
from io import BytesIO
from types import SimpleNamespace

import pytest
from databricks.sdk.service.sql import Disposition

from benches.workspace import REPOSITORY
from callers import Caller, Http, http_url
from client import Client
from logins import new_user

UNITY, STATEMENTS, PIPELINES = "/api/2.1/unity-catalog", "/api/2.0/sql/statements", "/api/2.0/pipelines"
JOBS, SHARES = "/api/2.2/jobs", "/delta-sharing/shares"
SHARED_TABLE = SHARES + "/{share}/schemas/{schema}/tables/{table}"
# Whatever is not the guest's has this in its name or its contents.
MARK = "secret"
TABLE = "secret.s.t"

# What a user without privileges is answered, method by method. With 200, the answer must show nothing of others'.
FOR_USERS = {
    STATEMENTS: {"POST": 200},
    STATEMENTS + "/": {"POST": 200},
    STATEMENTS + "/{id}": {"GET": 404},
    STATEMENTS + "/{id}/cancel": {"POST": 404},
    STATEMENTS + "/{id}/result/chunks/{index}": {"GET": 404},
    UNITY + "/catalogs": {"GET": 200, "POST": 403},
    UNITY + "/catalogs/{name}": {"GET": 403, "PATCH": 403, "DELETE": 403},
    UNITY + "/schemas": {"GET": 403, "POST": 403},
    UNITY + "/schemas/{name}": {"GET": 403, "PATCH": 403, "DELETE": 403},
    UNITY + "/tables": {"GET": 403, "POST": 403},
    UNITY + "/tables/{name}": {"GET": 403, "PATCH": 403, "DELETE": 403},
    UNITY + "/tables/{name}/exists": {"GET": 403},
    UNITY + "/table-summaries": {"GET": 403},
    UNITY + "/functions": {"GET": 403, "POST": 403},
    UNITY + "/functions/{name}": {"GET": 403, "PATCH": 403, "DELETE": 403},
    UNITY + "/volumes": {"GET": 403, "POST": 403},
    UNITY + "/volumes/{name}": {"GET": 403, "PATCH": 403, "DELETE": 403},
    UNITY + "/permissions/{kind}/{name}": {"GET": 403, "PATCH": 403},
    UNITY + "/privilege-assignments/{kind}/{name}": {"GET": 403},
    UNITY + "/effective-permissions/{kind}/{name}": {"GET": 403},
    UNITY + "/effective-privilege-assignments/{kind}/{name}": {"GET": 403},
    "/api/2.0/preview/scim/v2/Me": {"GET": 200},
    "/api/2.0/sql/history/queries": {"GET": 200},
    PIPELINES: {"GET": 200},
    PIPELINES + "/{id}": {"GET": 404, "DELETE": 404},
    PIPELINES + "/{id}/updates": {"GET": 404, "POST": 404},
    PIPELINES + "/{id}/updates/{update}": {"GET": 404},
    PIPELINES + "/{id}/stop": {"POST": 404},
    PIPELINES + "/{id}/events": {"GET": 404},
    JOBS + "/list": {"GET": 200},
    JOBS + "/get": {"GET": 404},
    JOBS + "/run-now": {"POST": 404},
    JOBS + "/runs/list": {"GET": 200},
    JOBS + "/runs/get": {"GET": 404},
    JOBS + "/runs/cancel": {"POST": 404},
    JOBS + "/runs/repair": {"POST": 404},
    "/api/2.0/fs/files/{*path}": {"GET": 403, "PUT": 403, "DELETE": 403},
    "/api/2.0/fs/directories/{*path}": {"GET": 403, "PUT": 403, "DELETE": 403},
    "/api/2.0/fs/endpoints": {"GET": 200},
    "/api/console/me": {"GET": 200},
    "/api/console/logout": {"POST": 200},
    "/api/console/query": {"POST": 200},
    "/api/console/sessions/{key}": {"DELETE": 200},
    "/api/console/profiles/{id}": {"GET": 404},
    "/api/console/saved": {"GET": 200, "POST": 200},
    "/api/console/saved/{id}": {"PUT": 404, "DELETE": 404},
    "/api/console/uploads": {"POST": 200, "DELETE": 404},
    "/api/console/files": {"GET": 403},
}
# What a recipient without grants is answered.
FOR_RECIPIENTS = {
    SHARES: {"GET": 200},
    SHARES + "/{share}": {"GET": 404},
    SHARES + "/{share}/schemas": {"GET": 404},
    SHARES + "/{share}/all-tables": {"GET": 404},
    SHARES + "/{share}/schemas/{schema}/tables": {"GET": 404},
    SHARED_TABLE: {"HEAD": 404},
    SHARED_TABLE + "/version": {"GET": 404},
    SHARED_TABLE + "/metadata": {"GET": 404},
    SHARED_TABLE + "/query": {"POST": 404},
    SHARED_TABLE + "/changes": {"GET": 404},
}
# What anyone is answered. Each signed link is given the signature of the other kind.
FOR_ANYONE = {
    "/": {"GET": 200},
    "/assets/{*name}": {"GET": 404},
    "/healthz": {"GET": 200},
    "/readyz": {"GET": 200},
    "/metrics": {"GET": 200},
    "/.well-known/databricks-config": {"GET": 200},
    "/api/console/login": {"POST": 401},
    "/results/{link}": {"GET": 403},
    "/delta-sharing/files/{link}": {"GET": 403},
}
ROUTES = FOR_USERS | FOR_RECIPIENTS | FOR_ANYONE


def calls(routes):
    return [(method, route) for route, methods in routes.items() for method in methods]


def routes_in_the_source():
    for file in (REPOSITORY / "src/http").rglob("*.rs"):
        text = file.read_text()
        found = re.findall(r'\.route\(\s*"([^"]+)"', text)
        assert len(found) == len(re.findall(r"\.(route|route_service|nest_service)\(", text)), (
            f"unread routes in {file}"
        )
        yield from found


@pytest.fixture(scope="module")
def world(server, tmp_path_factory):
    """One of everything, all of it admin's; a user who holds nothing; and the tokens of two recipients."""
    url, source = http_url(server), tmp_path_factory.mktemp("pipeline") / "p.sql"
    source.write_text("CREATE MATERIALIZED VIEW m AS SELECT 'secret row' AS s;")
    with server.connect() as connection:
        wire = Client(connection)
        admin, guest = (Caller.with_new_token(url, wire, name) for name in ["admin", new_user(wire)])
        wire.run(
            "CREATE CATALOG secret",
            "CREATE SCHEMA secret.s",
            f"CREATE TABLE {TABLE} TBLPROPERTIES (delta.enableChangeDataFeed = true) AS SELECT 'secret row' AS s",
            f"CREATE FUNCTION {TABLE}() RETURN 'secret row'",
            "CREATE VOLUME secret.s.v",
            f"CREATE PIPELINE secret.s.p FROM '{source}'",
            "REFRESH PIPELINE secret.s.p",
            "CREATE JOB secret.s.j PARAMETERS (s = 'secret row') TASK a AS 'SELECT :s'",
            "RUN JOB secret.s.j",
            "CREATE SHARE secret",
            f"ALTER SHARE secret ADD TABLE {TABLE} WITH HISTORY",
        )
        invited, uninvited = (json.loads(wire.rows(f"CREATE RECIPIENT {it}")[0][0])["bearerToken"] for it in "ab")
        wire.run("GRANT SELECT ON SHARE secret TO RECIPIENT a")
    admin.sdk.files.upload("/Volumes/secret/s/v/folder/file", BytesIO(b"secret row"))
    statement = admin.succeed(f"TABLE {TABLE}", disposition=Disposition.EXTERNAL_LINKS)
    [pipeline] = admin.sdk.pipelines.list_pipelines()
    [run] = admin.sdk.jobs.list_runs()
    offer = holder(url, invited).post(f"{SHARES}/secret/schemas/s/tables/t/query", json={}).text
    return SimpleNamespace(
        url=url,
        admin=admin,
        guest=guest,
        invited=invited,
        uninvited=uninvited,
        statement=statement.statement_id,
        result_link=statement.result.external_links[0].external_link.rsplit("/", 1)[1],
        file_link=re.search(r"/delta-sharing/files/([^?]+)", offer)[1],
        pipeline=pipeline,
        run=run,
        saved=admin.http.post("/api/console/saved", json={"kind": "query", "name": MARK, "body": {}}).json()["id"],
        upload=admin.http.post("/api/console/uploads?name=a.csv", data=b"secret row").json()["path"],
    )


def holder(url, token):
    return Http(url, Authorization=f"Bearer {token}")


def path_of(world, route):
    """The route, aimed at one of admin's things."""
    ids = {STATEMENTS: world.statement, PIPELINES: world.pipeline.pipeline_id, "/api/console/saved": world.saved}
    names = {"catalogs": "secret", "schemas": "secret.s", "volumes": "secret.s.v"}
    return route.replace("{*", "{").format(
        id=next((found for start, found in ids.items() if route.startswith(start)), world.statement),
        name=names.get(route.split("/")[-2], TABLE),
        path="Volumes/secret/s/v/folder" + ("/file" if "/files/" in route else ""),
        link=world.file_link if route.startswith("/results") else world.result_link,
        update=world.pipeline.latest_updates[0].update_id,
        **{"kind": "table", "index": 0, "key": "tab", "share": "secret", "schema": "s", "table": "t"},
    )


def query_of(world, route):
    scope = {"catalog_name": "secret", "schema_name": "s"} if route.startswith(UNITY) else {}
    return {
        "/api/console/uploads": {"name": world.upload},
        "/api/console/files": {"table": TABLE},
        JOBS + "/get": {"job_id": world.run.job_id},
        JOBS + "/runs/get": {"run_id": world.run.run_id},
        SHARED_TABLE + "/changes": {"startingVersion": 0},
    }.get(route, scope)


def body_of(world, method, route):
    """What would succeed for somebody who may."""
    if method == "PATCH":
        grant = {"changes": [{"principal": world.guest.name, "add": ["SELECT"]}]}
        return grant if "permissions" in route else {"owner": world.guest.name}
    new = {"catalog_name": "secret", "schema_name": "s", "name": "new"}
    function = {"full_data_type": "INT", "routine_body": "SQL", "routine_definition": "1"}
    bodies = {
        STATEMENTS: {"statement": f"TABLE {TABLE}", "wait_timeout": "50s"},
        UNITY + "/catalogs": {"name": "new"},
        UNITY + "/schemas": {"catalog_name": "secret", "name": "new"},
        UNITY + "/tables": new | {"columns": [{"name": "n", "type_text": "INT"}]},
        UNITY + "/functions": {"function_info": new | function},
        UNITY + "/volumes": new,
        JOBS + "/run-now": {"job_id": world.run.job_id},
        JOBS + "/runs/cancel": {"run_id": world.run.run_id},
        JOBS + "/runs/repair": {"run_id": world.run.run_id, "rerun_all_failed_tasks": True},
        "/api/console/query": {"sql": f"TABLE {TABLE}"},
        "/api/console/saved": {"kind": "query", "name": "new", "body": {}},
        "/api/console/login": {"user": "admin", "password": ""},
    }
    return bodies.get(route.removesuffix("{id}").rstrip("/"), {}) if method in ("POST", "PUT") else None


def send(world, client, method, route):
    options = {"params": query_of(world, route), "json": body_of(world, method, route)}
    return client.request(method, path_of(world, route), **options)


def test_every_route_in_the_source_is_listed():
    unnested = [re.sub(r"^/(api|delta-sharing)(?=/)", "", route) for route in ROUTES]
    of_workers = ["/healthz", "/metrics"]
    assert sorted(route.removeprefix("/api") for route in routes_in_the_source()) == sorted(unnested + of_workers)


@pytest.mark.parametrize("route", ROUTES)
def test_every_method_of_a_route_is_listed(world, route):
    """The server says which it takes, in its refusal of one that no route takes."""
    allowed = set(world.guest.http.request("TRACE", path_of(world, route)).headers["Allow"].split(","))
    assert allowed == set(ROUTES[route]) | ({"HEAD"} if "GET" in ROUTES[route] else set())


@pytest.mark.parametrize(("method", "route"), calls(FOR_USERS | FOR_RECIPIENTS))
def test_without_a_token_it_is_401(world, method, route):
    assert send(world, Http(world.url), method, route).status_code == 401


def test_a_recipient_is_no_user_and_a_user_no_recipient(world):
    assert holder(world.url, world.invited).get("/api/console/me").status_code == 401
    assert {send(world, world.admin.http, *call).status_code for call in calls(FOR_RECIPIENTS)} == {401}


@pytest.mark.parametrize(("method", "route"), calls(ROUTES))
def test_without_privileges_it_is_refused_or_shows_nothing_of_others(world, method, route):
    token = world.guest.token if route in FOR_USERS else world.uninvited
    client = Http(world.url) if route in FOR_ANYONE else holder(world.url, token)
    answer = send(world, client, method, route)
    assert answer.status_code == ROUTES[route][method], answer.text
    # A refusal may repeat the name that was asked for, and the history holds the guest's own refusals.
    assert f"{MARK} row" not in answer.text
    if "TABLE" in repr(body_of(world, method, route)):
        assert "42501" in answer.text
    elif "history" in route:
        assert {query["user_name"] for query in answer.json()["res"]} <= {world.guest.name}
    elif answer.ok:
        assert MARK not in answer.text


@pytest.mark.parametrize(("method", "route"), [call for call in calls(FOR_USERS | FOR_RECIPIENTS) if call[0] == "GET"])
def test_what_was_refused_is_there_for_those_who_may(world, method, route):
    token = world.admin.token if route in FOR_USERS else world.invited
    answer = send(world, holder(world.url, token), method, route)
    assert answer.status_code == 200, answer.text


def test_each_signed_link_opens_what_it_was_signed_for(world):
    paths = [f"/results/{world.result_link}", f"/delta-sharing/files/{world.file_link}"]
    assert [Http(world.url).get(path).status_code for path in paths] == [200, 200]
