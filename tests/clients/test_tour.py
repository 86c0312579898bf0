"""What a newcomer does first: paste the printed psql line, run the tour, and log in as someone else."""

import os
import re
import shlex
import subprocess

import pytest

from benches.workspace import REPOSITORY
from client import Client, bag
from readers import changes_with_deltalake, read_with_deltalake

TOUR = (REPOSITORY / "examples/tour.sql").read_text()
HISTORY = [
    (4, "MERGE", "admin"),
    (3, "MERGE", "admin"),
    (2, "UPDATE", "admin"),
    (1, "WRITE", "admin"),
    (0, "CREATE TABLE", "admin"),
]
BEFORE = [(1, "standard"), (2, "standard")]
CHANGES = [(1, "gold", "update_postimage"), (1, "standard", "update_preimage"), (2, "standard", "delete")]
EU_CUSTOMERS = sorted({n for n in range(1, 201) if n % 5 < 2} | {8, 201})


def psql(server, script, user="admin"):
    """The exit status, the lines of output and the messages."""
    command = [*shlex.split(server.psql_line(user)), "--no-psqlrc", "--no-align", "--tuples-only", "--file=-"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    done = subprocess.run(command, input=script, env=environment, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout.splitlines(), done.stderr


def statements(script):
    return [text for text in re.split(r";[ \t]*(?:--.*)?$", script, flags=re.MULTILINE) if text.strip()]


def as_lines(rows):
    return ["|".join(map(str, row)) for row in rows]


def test_psql_runs_the_tour(demo):
    status, lines, messages = psql(demo, TOUR)
    assert (status, "ERROR" in messages) == (0, False), messages
    _use, merge, *queried, optimize, vacuum = lines
    assert merge == "MERGE 2"
    assert queried == as_lines(HISTORY + BEFORE + CHANGES)
    assert optimize.startswith(f'{vacuum}|{{"numFilesAdded":1,"numFilesRemoved":2,')


def test_psycopg_runs_the_tour(demo):
    with demo.connect() as connection:
        _use, merge, history, before, changes, optimize, vacuum = map(connection.execute, statements(TOUR))
        assert merge.rowcount == 2
        assert (history.fetchall(), before.fetchall(), changes.fetchall()) == (HISTORY, BEFORE, CHANGES)
        [(path, metrics)] = optimize.fetchall()
        assert (metrics["numFilesAdded"], metrics["numFilesRemoved"]) == (1, 2)
        assert vacuum.fetchall() == [(path,)]


def test_deltalake_reads_what_the_tour_leaves(demo):
    with demo.connect() as connection:
        tarn = Client(connection)
        tarn.run(*statements(TOUR))
        for table, count in [("customers", 199), ("orders", 5002), ("products", 12)]:
            rows = tarn.rows(f"SELECT * FROM {table}")
            assert len(rows) == count
            assert bag(read_with_deltalake(tarn.location(table))) == bag(rows)
        for table, inserts in [("customers", 201), ("orders", 5002)]:
            feed = connection.execute(f"SELECT * EXCEPT (_commit_timestamp) FROM table_changes('{table}', 0)")
            columns = [column.name for column in feed.description]
            changes = feed.fetchall()
            assert [change_type for *_, change_type, _version in changes].count("insert") == inserts
            assert bag(changes_with_deltalake(tarn.location(table), 0, columns)) == bag(changes)


def test_the_readmes_sql_runs(demo):
    readme = REPOSITORY / "README.md"
    blocks = re.findall(r"^```sql\n(.*?)^```", readme.read_text() if readme.exists() else "", re.MULTILINE | re.DOTALL)
    if not blocks:
        pytest.skip("the README has no SQL")
    status, lines, messages = psql(demo, "\\set ON_ERROR_STOP on\n" + "\n".join(blocks))
    assert status == 0, messages
    assert set(as_lines(BEFORE + CHANGES)) <= set(lines), "the README should show examples/tour.sql"


def test_an_analyst_sees_filtered_rows_and_masked_columns(demo):
    query = "SELECT id, email FROM shop.sales.customers ORDER BY id"
    visible = [(n, "***@example.org") for n in EU_CUSTOMERS]
    assert psql(demo, query, "eva") == (0, as_lines(visible), "")
    with demo.connect("eva") as connection:
        eva = Client(connection)
        eva.run("USE shop.sales")
        assert eva.rows(query) == visible
        assert eva.rows("SELECT id FROM customers WHERE email = %s", ["customer1@example.org"]) == []
        assert eva.rows("SELECT DISTINCT region, email FROM customers VERSION AS OF 1") == [("EU", "***@example.org")]
        assert eva.rows("SELECT id, email, _change_type FROM table_changes('customers', 3) ORDER BY id") == [
            (8, "***@example.org", "update_postimage"),
            (201, "***@example.org", "insert"),
        ]
        assert eva.error("DELETE FROM customers")[0] == "42501"


def test_support_sees_every_email_and_no_amount(demo):
    with demo.connect("sam") as connection:
        sam = Client(connection)
        sam.run("USE shop.sales")
        assert sam.rows("SELECT count(*), count(DISTINCT email) FROM customers") == [(200, 200)]
        assert sam.rows("SELECT customer, amount FROM order_details WHERE id = 5001") == [("Customer 201", None)]
        assert sam.error("SELECT * FROM orders")[0] == "42501"


def test_psql_points_at_a_mistake_and_goes_on(demo):
    _, lines, messages = psql(demo, "SELECT emial FROM shop.sales.customers;\nSELECT 1 + 1;")
    assert lines == ["2"]
    assert "LINE 1: SELECT emial FROM shop.sales.customers;\n               ^" in messages
