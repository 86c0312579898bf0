"""The routes that exist for the console: scripts and their sessions, viewing as another, uploads, and saved items."""

import base64
import json

import pytest

from callers import Caller
from database import ENDLESS
from logins import new_user
from own_server import eventually

SAVED, UPLOADS = "/api/console/saved", "/api/console/uploads"
WRITES = [
    "INSERT INTO t VALUES (2)",
    "DROP TABLE t",
    "CREATE TOKEN",
    "SELECT * FROM (CREATE TOKEN)",
    "BEGIN READ WRITE; DELETE FROM t; COMMIT",
    "SET default_transaction_read_only = off; DELETE FROM t",
    "BEGIN DELETE FROM t; END",
    "EXECUTE IMMEDIATE 'DELETE FROM t'",
    "PREPARE p AS DELETE FROM t; EXECUTE p",
    "REFRESH MATERIALIZED VIEW m",
    "INSERT OVERWRITE DIRECTORY '{volume}/out' USING CSV TABLE t",
    "ALTER USER {user} PASSWORD 'another password'",
]


def run(caller, sql, **options):
    return caller.http.events(sql, schema=caller.schema, **options)


def sessions_of(tarn, user):
    return tarn.rows(f"SELECT pid, state FROM pg_stat_activity WHERE usename = '{user.name}'")


def test_a_script_is_told_as_events_and_stops_at_its_first_error(admin):
    script = "SELECT 'é' AS a; USE SCHEMA default; SELECT missing; SELECT 2"
    events = run(admin, script)
    told = ["statement", "columns", "rows", "done", "statement", "done", "statement", "error", "end"]
    assert [event["event"] for event in events] == told
    assert (events[2]["rows"], events[-2]["position"]) == ([["é"]], script.index("missing") + 1)
    assert events[-1] == {"event": "end", "catalog": "main", "schema": "default", "in_transaction": False}


def test_a_row_limit_is_for_each_statement(admin):
    events = run(admin, "SELECT * FROM range(1000000000000); VALUES (1), (2)", row_limit=2)
    assert [(done["row_count"], done["truncated"]) for done in events.of("done")] == [(2, True), (2, False)]


def test_a_session_lasts_under_its_key_for_its_holder_until_it_is_ended(admin, ana):
    run(ana, "CREATE TEMPORARY VIEW v AS SELECT 1", session="tab")
    for caller, key in [(ana, "other"), (ana, None), (admin, "tab")]:
        assert run(caller, "TABLE v", session=key).sql_state == "42P01"
    admin.http.delete("/api/console/sessions/tab")
    assert run(ana, "TABLE v", session="tab").rows == [["1"]]
    ana.http.delete("/api/console/sessions/tab")
    assert run(ana, "TABLE v", session="tab").sql_state == "42P01"


def test_a_failed_transaction_takes_nothing_but_its_end(admin, tarn):
    tarn.run("CREATE TABLE t (n INT)")
    assert run(admin, "BEGIN; INSERT INTO t VALUES (1); SELEC", session="tab")[-1]["in_transaction"]
    assert run(admin, "INSERT INTO t VALUES (2)", session="tab").sql_state == "25P02"
    assert run(admin, "COMMIT", session="tab").of("done")[0]["tag"] == "ROLLBACK"
    assert tarn.rows("TABLE t") == []


def test_the_rest_of_a_transaction_that_was_ended_does_not_run_on_its_own(ana, tarn):
    tarn.run("CREATE TABLE t (n INT)", f"GRANT SELECT, MODIFY ON t TO {ana.name}")
    run(ana, "BEGIN; INSERT INTO t VALUES (1)", session="tab")
    [(pid, _)] = sessions_of(tarn, ana)
    tarn.run(f"SELECT pg_terminate_backend({pid})")
    assert run(ana, "INSERT INTO t VALUES (2); COMMIT", session="tab").sql_state == "25P03"
    assert run(ana, "TABLE t", session="tab").rows == []


def test_going_away_cancels_the_script_and_keeps_the_session(ana, tarn):
    script = f"DECLARE n = 1; {ENDLESS}; SET VAR n = 2"
    with ana.http.post("/api/console/query", json={"sql": script, "session": "tab"}, stream=True) as response:
        lines = response.iter_lines(chunk_size=None)
        next(line for line in lines if ENDLESS in json.loads(line).get("text", ""))
        eventually(lambda: [state for _, state in sessions_of(tarn, ana)] == ["active"])
    assert run(ana, "SELECT n", session="tab").rows == [["1"]]


@pytest.mark.usefixtures("people")
def test_an_admin_sees_what_another_would_and_that_is_audited(admin, ana, tarn):
    tarn.run("CREATE VIEW v AS TABLE people", f"GRANT SELECT ON v TO {ana.name}", "CREATE TABLE closed (n INT)")
    query = "SELECT *, current_user() FROM v ORDER BY id"
    viewed = run(admin, query, view_as=ana.name)
    assert viewed.rows == run(ana, query).rows != run(admin, query).rows
    assert f"main.{admin.schema}.people" in viewed.of("done")[0]["objects"]
    assert run(admin, "TABLE closed", view_as=ana.name).sql_state == "42501"
    assert ana.http.post("/api/console/query", json={"sql": "SELECT 1", "view_as": ana.name}).status_code == 403
    audited = tarn.rows(
        f"""SELECT user_identity.email, response.status_code FROM system.access.audit
            WHERE action_name = 'viewAs' AND request_params.user = '{ana.name}' ORDER BY event_time"""
    )
    assert audited == [("admin", 200), ("admin", 200), (ana.name, 403)]


def test_what_an_admin_runs_as_another_is_not_in_that_users_history(admin, ana):
    assert run(admin, "SELECT 'secret'", view_as=ana.name).rows == [["secret"]]
    assert "secret" not in repr(ana.sdk.query_history.list())


@pytest.mark.parametrize(
    "escape",
    [
        "RESET SESSION AUTHORIZATION",
        "SET SESSION AUTHORIZATION admin",
        "SET ROLE admin",
        "DISCARD ALL",
        "RESET ALL",
        "SELECT set_config('session_authorization', 'admin', false)",
        "EXECUTE IMMEDIATE 'SET SESSION AUTHORIZATION admin'",
        "BEGIN; ROLLBACK",
    ],
)
def test_a_view_cannot_change_its_user(admin, ana, escape):
    events = run(admin, f"{escape}; SELECT current_user()", view_as=ana.name)
    assert events.of("error") or events.rows[-1] == [ana.name]


def test_a_view_is_of_an_enabled_user_and_leaves_the_tabs_session_alone(admin, ana):
    assert [run(admin, "SELECT 1", view_as=name).sql_state for name in ["nobody", "admins"]] == ["42704", "22023"]
    users = [run(admin, "SELECT current_user()", session="tab", view_as=it).rows for it in [None, ana.name, None]]
    assert users == [[["admin"]], [[ana.name]], [["admin"]]]


def test_nothing_is_written_by_a_view_or_a_read_only_script(admin, ana, tarn, volume):
    tarn.run("CREATE TABLE t AS SELECT 1 AS n", "CREATE MATERIALIZED VIEW m AS TABLE t")
    tarn.run(f"GRANT ALL PRIVILEGES, MANAGE ON SCHEMA {ana.schema} TO {ana.name}")
    scripts = [write.format(volume=volume, user=ana.name) for write in WRITES]
    for confinement in [{"view_as": ana.name}, {"read_only": True}]:
        states = {
            script: [it["sql_state"] for it in run(admin, script, **confinement).of("error")] for script in scripts
        }
        assert states == {script: ["25006"] for script in scripts}
    assert tarn.column("TABLE t") == [1]


def test_a_read_only_script_cannot_end_sessions(admin, ana, tarn):
    """A dashboard runs somebody else's text as its viewer."""
    run(ana, "BEGIN", session="tab")
    [(pid, _)] = sessions_of(tarn, ana)
    run(admin, f"SELECT pg_terminate_backend({pid})", read_only=True)
    assert run(ana, "SELECT 1", session="tab").rows == [["1"]]


@pytest.mark.usefixtures("people")
def test_rows_in_arrow_hold_no_hidden_value(ana):
    sent = b"".join(base64.b64decode(event["arrow"]) for event in run(ana, "TABLE people", arrow=True).of("rows"))
    assert b"a name that all may see" in sent
    assert b"secret" not in sent


def test_an_upload_is_read_and_deleted_by_its_sender_alone(admin, ana):
    path = ana.http.post(UPLOADS, params={"name": "../my *.csv"}, data=b"n\n1\n").json()["path"]
    reading = {"sql": "SELECT n FROM read_files(:path)", "parameters": [{"name": "path", "value": path}]}
    assert run(admin, **reading).of("error")
    assert admin.http.delete(UPLOADS, params={"path": path}).status_code == 404
    climb = path.rsplit("/", 1)[0] + "/../*/*"
    assert run(admin, f"SELECT * FROM read_files('{climb}')").of("error")
    assert run(ana, **reading).rows == [["1"]]
    assert ana.http.delete(UPLOADS, params={"path": path}).status_code == 200
    assert run(ana, **reading).of("error")


def test_a_saved_item_is_private_until_shared_and_changed_by_its_owner(url, ana, tarn):
    bob = Caller.with_new_token(url, tarn, new_user(tarn))
    draft = {"kind": "query", "name": "<b>mine</b>", "body": {"sql": "SELECT 1", "chart": None}}
    saved = ana.http.post(SAVED, json=draft).json()
    own = f"{SAVED}/{saved['id']}"
    assert (saved["owner"], saved["body"], saved["can_edit"]) == (ana.name, draft["body"], True)

    def what_bob_gets():
        listed = [(item["name"], item["can_edit"]) for item in bob.http.get(SAVED).json()["items"]]
        return listed, bob.http.put(own, json=draft).status_code, bob.http.delete(own).status_code

    assert what_bob_gets() == ([], 404, 404)
    shared = ana.http.put(own, json=draft | {"shared": True}).json()
    assert what_bob_gets() == ([(draft["name"], False)], 403, 403)
    assert ana.http.get(SAVED).json()["items"] == [shared]
    assert ana.http.delete(own).status_code == 200
    assert ana.http.get(SAVED).json()["items"] == []


@pytest.mark.parametrize("fault", [{"kind": "poem"}, {"name": ""}, {"name": "n" * 300_000}, {"body": "b" * 300_000}])
def test_a_bad_or_huge_item_is_not_saved(ana, fault):
    assert ana.http.post(SAVED, json={"kind": "query", "name": "n", "body": {}} | fault).status_code == 400


@pytest.mark.usefixtures("people")
def test_figures_that_tell_of_hidden_rows_are_withheld(admin, ana, tarn):
    tarn.run("CREATE TABLE open AS SELECT * FROM range(100)", f"GRANT SELECT ON open TO {ana.name}")

    def profile(table):
        [done] = run(ana, f"SELECT sum(id) FROM {table} WHERE id > 9", session="tab").of("done")
        return ana.http.get(f"/api/console/profiles/{done['statement_id']}").json()

    plain, guarded = profile("open"), profile("people")
    assert (plain["guarded"], guarded["guarded"]) == (False, True)
    assert any(step.get("read_files") and step["rows"] for step in plain["steps"])
    assert {step["rows"] for step in guarded["steps"] if "rows" in step} <= {1, 45, 50}
    assert not any({"read_files", "pruned_files"} & step.keys() for step in guarded["steps"])
    metrics = ana.sdk.query_history.list(include_metrics=True).res[0].metrics
    assert (metrics.rows_read_count, metrics.read_bytes, metrics.read_files_count) == (None, None, None)

    files = {table: {"table": f"main.{ana.schema}.{table}"} for table in ["open", "people"]}
    assert ana.http.get("/api/console/files", params=files["people"]).status_code == 403
    assert sum(it["rows"] for it in admin.http.get("/api/console/files", params=files["open"]).json()["files"]) == 100
