"""With predictive optimization, the server compacts and vacuums the managed tables that need it."""

from functools import partial
from uuid import uuid4

import pytest

from benches.server import serve
from logins import new_user
from own_server import eventually

ENABLE, DISABLE, INHERIT = (f"{word} PREDICTIVE OPTIMIZATION" for word in ["ENABLE", "DISABLE", "INHERIT"])


@pytest.fixture(scope="module")
def server(binary, tmp_path_factory):
    with serve(binary, tmp_path_factory.mktemp("warehouse"), "--upkeep-interval=1") as server:
        yield server


def scatter(admin, table, clauses="", files=12):
    admin.run(f"CREATE TABLE {table} (n INT) {clauses}", *(f"INSERT INTO {table} VALUES ({n})" for n in range(files)))


def delete_from_new(admin, table, rows):
    """Makes a table that is looked after, with that many of its hundred rows under a vector."""
    admin.run(
        f"CREATE TABLE {table} TBLPROPERTIES (delta.enableDeletionVectors = true) AS SELECT id FROM range(100)",
        f"DELETE FROM {table} WHERE id < {rows}",
        f"ALTER TABLE {table} {ENABLE}",
    )


def files_of(admin, table):
    return admin.column(f"SELECT numFiles FROM (DESCRIBE DETAIL {table})")[0]


def upkeep_of(admin, table):
    """Who ran which statements on the table."""
    return admin.rows(f"""SELECT executed_by, split_part(statement_text, ' ', 1) FROM system.query.history
                          WHERE client_application = 'upkeep' AND contains(statement_text, current_schema())
                            AND statement_text RLIKE '[.`]{table}\\\\b' ORDER BY start_time""")


def let_a_round_pass(admin):
    """Two tables are rewritten one after the other, so every table has been looked at since this began."""
    for _ in range(2):
        delete_from_new(admin, table := f"t{uuid4().hex}", rows=50)
        eventually(partial(upkeep_of, admin, table))


def test_the_nearest_setting_counts_and_the_default_is_off(tarn):
    tables = ["c.heir.heir", "c.heir.off", "c.off.heir", "c.off.enabled", "unset"]
    tarn.run("CREATE CATALOG c", "CREATE SCHEMA c.heir", "CREATE SCHEMA c.off")
    for table in tables:
        scatter(tarn, table)
    tarn.run(f"ALTER TABLE c.heir.off {DISABLE}", f"ALTER SCHEMA c.off {DISABLE}")
    tarn.run(f"ALTER TABLE c.off.enabled {ENABLE}", f"ALTER CATALOG c {ENABLE}")
    assert "ENABLE" in {row[0]: row[1] for row in tarn.rows("DESCRIBE EXTENDED c.heir.heir")}["Predictive Optimization"]
    let_a_round_pass(tarn)
    assert [files_of(tarn, table) for table in tables] == [1, 12, 12, 1, 12]
    tarn.run(f"ALTER TABLE c.heir.off {INHERIT}", f"ALTER SCHEMA c.off {INHERIT}")
    eventually(lambda: [files_of(tarn, table) for table in tables] == [1, 1, 1, 1, 12])


def test_it_runs_only_what_is_needed_and_leaves_external_tables_alone(tarn, folder):
    scatter(tarn, "needy")
    scatter(tarn, "few", files=11)
    scatter(tarn, "outside", f"LOCATION '{folder}'")
    tarn.run("CREATE TABLE parted PARTITIONED BY (k) AS SELECT id, id AS k FROM range(20)")
    tarn.run(f"ALTER SCHEMA {tarn.column('SELECT current_schema()')[0]} {ENABLE}")
    let_a_round_pass(tarn)
    assert [upkeep_of(tarn, it) for it in ["needy", "few", "outside", "parted"]] == [
        [("admin", "OPTIMIZE")],
        [],
        [],
        [],
    ]
    assert files_of(tarn, "outside") == 12


def test_it_rewrites_a_table_with_a_tenth_of_its_rows_under_vectors(tarn):
    delete_from_new(tarn, "many", rows=10)
    delete_from_new(tarn, "few", rows=9)
    let_a_round_pass(tarn)
    assert (upkeep_of(tarn, "many"), upkeep_of(tarn, "few")) == ([("admin", "OPTIMIZE")], [])
    assert tarn.column("SELECT count(*) FROM many") == [90]


def test_it_runs_as_the_owner_and_keeps_the_rows_that_are_hidden_from_them(tarn):
    scatter(tarn, "t")
    owner, [schema] = new_user(tarn), tarn.column("SELECT current_schema()")
    tarn.run(
        f"GRANT USE CATALOG ON CATALOG main TO {owner}",
        f"GRANT USE SCHEMA ON SCHEMA {schema} TO {owner}",
        "CREATE FUNCTION even(n INT) RETURN n % 2 = 0 OR is_member('admins')",
        "ALTER TABLE t SET ROW FILTER even ON (n)",
        f"ALTER TABLE t OWNER TO {owner}",
        f"ALTER TABLE t {ENABLE}",
    )
    eventually(lambda: upkeep_of(tarn, "t") == [(owner, "OPTIMIZE")])
    assert sorted(tarn.column("TABLE t")) == list(range(12))


def test_it_vacuums_what_is_past_the_tables_retention(tarn):
    scatter(tarn, "brief", "TBLPROPERTIES (delta.deletedFileRetentionDuration = 'interval 2 seconds')")
    scatter(tarn, "usual")
    tarn.run(f"ALTER TABLE usual {ENABLE}", f"ALTER TABLE brief {ENABLE}")

    def stored(table):
        return len(list(tarn.location(table).glob("*.parquet")))

    eventually(lambda: (stored("brief"), stored("usual")) == (1, 13))
    eventually(lambda: ("admin", "VACUUM") in upkeep_of(tarn, "brief"))
    assert sorted(tarn.column("TABLE brief")) == list(range(12))
