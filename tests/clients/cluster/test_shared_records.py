"""History, audit and lineage belong to the cluster, and sessions to one endpoint."""

from logins import guest, refusal
from own_server import eventually


def test_each_statement_is_in_every_endpoints_history_once(admins):
    [schema] = admins[0].column("SELECT current_schema()")
    texts = [f"SELECT '{schema}', {n}" for n in range(10, 50)]
    for n, text in enumerate(texts):
        admins[n % 2].run(text)
    history = (
        f"SELECT statement_text FROM system.query.history WHERE statement_text LIKE 'SELECT _{schema}%' ORDER BY 1"
    )
    eventually(lambda: all(admin.column(history) == texts for admin in admins))


def test_logins_and_refusals_are_audited_for_all(endpoints, admins):
    admins[0].run("CREATE TABLE t (n INT)")
    with guest(endpoints[1], admins[0]) as ana:
        ana.error("TABLE t")
        refusal(endpoints[1], ana.name, "wrong")
    audit = f"""SELECT action_name = 'login', response.status_code = 200 FROM system.access.audit
                WHERE user_identity.email = '{ana.name}'"""
    eventually(lambda: set(admins[0].rows(audit)) == {(True, True), (True, False), (False, True), (False, False)})


def test_a_user_sees_only_their_own_records_from_the_other_endpoint(endpoints, admins):
    with guest(endpoints[0], admins[0]) as ana:
        ana.run("SELECT 'mine'")
    elsewhere = endpoints[1].connect(ana.name)
    eventually(lambda: "SELECT 'mine'" in elsewhere.column("SELECT statement_text FROM system.query.history"))
    assert elsewhere.column("SELECT DISTINCT executed_by FROM system.query.history") == [ana.name]


def test_lineage(admins):
    [schema] = admins[0].column("SELECT current_schema()")
    admins[0].run("CREATE TABLE t AS SELECT 1 AS n", "CREATE TABLE u AS SELECT n + 1 AS m FROM t")
    into = f"WHERE target_table_full_name = 'main.{schema}.u'"
    tables = f"SELECT source_table_full_name FROM system.access.table_lineage {into}"
    columns = f"SELECT source_column_name, target_column_name FROM system.access.column_lineage {into}"
    eventually(lambda: (admins[1].column(tables), admins[1].rows(columns)) == ([f"main.{schema}.t"], [("n", "m")]))


def test_text_that_postgresql_cannot_store_loses_no_record_or_object(admins):
    """PostgreSQL's `text` takes no NUL."""
    [schema] = admins[0].column("SELECT current_schema()")
    admins[0].error(f"SELECT raise_error('{schema}' || chr(0))")
    admins[0].run(r"CREATE VIEW v COMMENT 'a\0b 🦀' AS SELECT 1 AS n")
    assert admins[1].column(
        "SELECT hex(comment) FROM information_schema.tables WHERE table_schema = current_schema()"
    ) == ["a\0b 🦀".encode().hex().upper()]
    history = f"SELECT execution_status FROM system.query.history WHERE statement_text LIKE 'SELECT raise%{schema}%'"
    eventually(lambda: admins[1].column(history) == ["FAILED"])


def test_sessions_are_listed_only_by_their_own_endpoint(endpoints, admins):
    with guest(endpoints[0], admins[0]) as ana:
        listed = f"SELECT count(*) FROM pg_stat_activity WHERE usename = '{ana.name}'"
        assert [admin.column(listed) for admin in admins] == [[1], [0]]
