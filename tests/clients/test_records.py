"""The audit log, the query history and lineage: what they hold, who sees it, and that it lasts."""

import time

import pytest

from benches.server import serve
from client import Client, bag
from logins import PASSWORD, guest, login, observe, refusal

# Each table, and where it names the user.
TABLES = {
    "system.access.audit": "user_identity.email",
    "system.query.history": "executed_by",
    "system.access.table_lineage": "created_by",
    "system.access.column_lineage": "created_by",
}
# A statement does not wait for its records to reach the disk.
WRITE_SECONDS = 1.5


@pytest.fixture
def ana(server, tarn):
    """Has copied a table."""
    with guest(server, tarn) as ana:
        tarn.run(
            "CREATE TABLE one AS SELECT 1 AS k",
            "CREATE TABLE a AS SELECT k, 2 AS x, 3 AS y FROM one",
            f"GRANT SELECT ON TABLE a TO {ana.name}",
            f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}",
        )
        ana.run("CREATE TABLE b AS SELECT k, x + y AS total FROM a")
        yield ana


def test_logins_and_refusals_are_audited(server, tarn, ana):
    refusal(server, ana.name, "wrong")
    ana.error("DELETE FROM a")
    events = tarn.rows(
        f"""SELECT action_name, response.status_code, source_ip_address FROM system.access.audit
            WHERE user_identity.email = '{ana.name}' ORDER BY event_time"""
    )
    expected = [("login", 200), ("USE", 200), ("CREATE TABLE", 200), ("login", 401), ("DELETE", 403)]
    assert events == [(*event, "127.0.0.1") for event in expected]


def test_history_holds_each_outcome_as_soon_as_it_is_known(ana):
    ana.run("SELECT * FROM range(3)")
    ana.error("SELECT 1 DIV 0")
    ana.error("SELEC")
    latest = "SELECT statement_text, execution_status, produced_rows FROM system.query.history ORDER BY end_time"
    expected = [("SELECT * FROM range(3)", "FINISHED", 3), ("SELECT 1 DIV 0", "FAILED", 0), ("SELEC", "FAILED", 0)]
    assert ana.rows(latest)[-3:] == expected


def test_an_assumed_user_is_recorded_with_the_login_behind_it(tarn, ana):
    tarn.run(f"SET SESSION AUTHORIZATION {ana.name}", "SELECT 42", "RESET SESSION AUTHORIZATION")
    who = "SELECT identity_metadata.run_by, identity_metadata.run_as FROM system.access.audit"
    assert ana.rows(f"{who} WHERE request_params['statement_text'] = 'SELECT 42'") == [("admin", ana.name)]


@pytest.mark.parametrize(
    ("statement", "columns"),
    [
        ("INSERT INTO b SELECT x, sum(y) FROM a GROUP BY x", {("x", "k"), ("y", "total")}),
        ("INSERT INTO b (k) WITH c AS (SELECT x FROM a UNION SELECT y FROM a) TABLE c", {("x", "k"), ("y", "k")}),
        ("MERGE INTO b USING a ON a.k = b.k WHEN MATCHED THEN UPDATE SET total = y", {("y", "total")}),
        ("UPDATE b SET total = (SELECT max(x) FROM a)", {("x", "total")}),
        ("CREATE OR REPLACE TABLE b AS SELECT k, x + y AS z FROM a", {("k", "k"), ("x", "z"), ("y", "z")}),
    ],
    ids=["aggregate", "union", "merge", "update", "replace"],
)
def test_lineage_leads_from_source_to_target(ana, statement, columns):
    ana.run(statement)
    edge = f"""JOIN system.query.history USING (statement_id) WHERE statement_text = '{statement}'
        AND source_table_full_name = 'main.{ana.schema}.a' AND target_table_full_name = 'main.{ana.schema}.b'"""
    assert ana.column(f"SELECT created_by FROM system.access.table_lineage {edge}") == [ana.name]
    assert set(ana.rows(f"SELECT source_column_name, target_column_name FROM system.access.column_lineage {edge}")) == (
        columns
    )


@pytest.mark.parametrize(("table", "user"), TABLES.items())
def test_each_user_sees_their_own_part_and_a_namesake_none_of_it(server, tarn, ana, table, user):
    users = f"SELECT DISTINCT {user} FROM {table}"
    assert ana.column(users) == [ana.name]
    assert {ana.name, "admin"} <= set(tarn.column(users))
    [last] = tarn.column("SELECT current_timestamp()")
    tarn.run("DROP TABLE b PURGE", f"DROP USER {ana.name}", f"CREATE USER {ana.name} PASSWORD '{PASSWORD}'")
    when = "end_time" if "history" in table else "event_time"
    with login(server, ana.name) as namesake:
        assert namesake.rows(f"SELECT * FROM {table} WHERE {when} < %s", [last]) == []


@pytest.mark.parametrize("table", TABLES)
def test_not_even_an_admin_can_edit_them(tarn, ana, table):
    before = bag(tarn.rows(f"SELECT * FROM {table}"))
    for statement in [
        "DELETE FROM {0}",
        "UPDATE {0} SET statement_id = ''",
        "INSERT INTO {0} SELECT * FROM {0}",
        "MERGE INTO {0} USING range(1) ON true WHEN MATCHED THEN DELETE",
        "TRUNCATE TABLE {0}",
        "DROP TABLE {0}",
        "ALTER TABLE {0} RENAME TO mine",
        "CREATE OR REPLACE TABLE {0} (n INT)",
        "CREATE OR REPLACE VIEW {0} AS SELECT 1 AS n",
        "DROP SCHEMA system.access CASCADE",
        "DROP CATALOG system CASCADE",
    ]:
        assert observe(tarn, statement.format(table)).get("state") == "42501", statement
    assert bag(tarn.rows(f"SELECT * FROM {table}")) >= before


def test_they_survive_a_kill(binary, tmp_path):
    with serve(binary, tmp_path) as server, server.connect() as connection:
        admin, password = Client(connection), connection.info.password
        admin.run("CREATE TABLE a AS SELECT 1 AS n", "CREATE TABLE b AS SELECT n FROM a")
        before = {table: bag(admin.rows(f"SELECT * FROM {table}")) for table in TABLES}
        time.sleep(WRITE_SECONDS)
    with serve(binary, tmp_path) as server, login(server, "admin", password) as admin:
        for table, rows in before.items():
            assert rows
            assert bag(admin.rows(f"SELECT * FROM {table}")) >= rows
