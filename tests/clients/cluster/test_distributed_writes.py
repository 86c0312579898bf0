"""Workers read for a write, and the endpoint commits once what it would have committed alone."""

import json

import pytest

import delta_log
from client import bag
from workers import ROWS, alone, create_numbers, three_workers

WRITES = {
    "create": "CREATE OR REPLACE TABLE {t} AS SELECT k, count(*) AS n, max(s) AS s FROM source GROUP BY k",
    "insert": "INSERT INTO {t} SELECT a.id + 5000, a.k, b.s, a.part FROM source a JOIN source b ON a.id = b.id + 1",
    "overwrite": "INSERT OVERWRITE {t} SELECT * FROM source WHERE k = 3",
    "update": "UPDATE {t} SET s = upper(s), k = k + 1 WHERE k = 2 AND part < 9",
    "update by a subquery": "UPDATE {t} SET s = 'x' WHERE id IN (SELECT id * 2 FROM source WHERE k = 1)",
    "delete": "DELETE FROM {t} WHERE k = 4 AND part > 2",
    "merge": """MERGE INTO {t} t USING (SELECT id * 2 AS id, k, s, part FROM source) s ON t.id = s.id
                WHEN MATCHED AND s.k = 0 THEN DELETE
                WHEN MATCHED THEN UPDATE SET s = s.s || t.s
                WHEN NOT MATCHED THEN INSERT *
                WHEN NOT MATCHED BY SOURCE AND t.k = 5 THEN UPDATE SET k = -1""",
}


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with three_workers(binary, tmp_path_factory) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def writer(cluster):
    client = cluster.connect()
    client.connection.prepare_threshold = None  # The tables change their columns.
    create_numbers(client, "source")
    return client


def create_anew(client, table, clauses=""):
    client.run(f"DROP TABLE IF EXISTS {table}")
    create_numbers(client, table, clauses)


def last_commit(client, table):
    """Its version, its operation, and those of its metrics that the layout of files has no part in."""
    [(version, operation, metrics)] = client.rows(
        f"SELECT version, operation, to_json(operationMetrics) FROM (DESCRIBE HISTORY {table} LIMIT 1)"
    )
    return version, operation, {name: count for name, count in json.loads(metrics).items() if "Rows" in name}


@pytest.mark.parametrize("name", WRITES)
def test_a_write_commits_once_what_it_would_alone(cluster, writer, vectors, name):
    for table in ["here", "there"]:
        create_anew(writer, table, f"TBLPROPERTIES ({vectors}, delta.enableChangeDataFeed = true)")
    with alone(writer), cluster.not_distributing():
        expected = writer.count(WRITES[name].format(t="here"))
    with cluster.distributing():
        assert writer.count(WRITES[name].format(t="there")) == expected

    version, _, metrics = commit = last_commit(writer, "there")
    assert commit == last_commit(writer, "here")
    assert version == 1
    assert any(map(int, metrics.values()))
    with alone(writer):
        assert bag(writer.rows("TABLE there")) == bag(writer.rows("TABLE here"))
        if name != "create":
            feed = "SELECT * EXCEPT (_commit_timestamp) FROM table_changes('{}', 1)"
            assert bag(writer.rows(feed.format("there"))) == bag(writer.rows(feed.format("here")))


def test_a_new_table_has_one_commit_and_no_stray_file(cluster, writer):
    with cluster.distributing():
        writer.run("CREATE TABLE copied AS TABLE source")
    folder = writer.location("copied")
    assert delta_log.versions(folder) == [0]
    assert delta_log.stored_paths(folder) == delta_log.live_paths(folder)
    assert last_commit(writer, "copied")[2] == {"numOutputRows": str(ROWS)}


def test_identity_values_are_given_once(cluster, writer):
    writer.run("CREATE TABLE numbered (n BIGINT GENERATED ALWAYS AS IDENTITY, id BIGINT)")
    for _ in range(2):
        with cluster.distributing():
            writer.run("INSERT INTO numbered (id) SELECT id FROM source")
    assert writer.rows("SELECT count(*), count(DISTINCT n) FROM numbered") == [(2 * ROWS, 2 * ROWS)]


@pytest.mark.parametrize(
    ("statement", "state"),
    [
        ("INSERT INTO t SELECT id, 100 DIV (id - 1100), s, part FROM source", "22012"),
        ("INSERT INTO t SELECT 1100 - id, k, s, part FROM source", "23514"),
        ("UPDATE t SET k = 100 DIV (id - 1100)", "22012"),
        ("MERGE INTO t USING source s ON t.id = s.k WHEN MATCHED THEN UPDATE SET s = s.s", "21000"),
    ],
)
def test_a_write_that_fails_commits_nothing(cluster, writer, statement, state):
    create_anew(writer, "t")
    writer.run("ALTER TABLE t ADD CONSTRAINT counted CHECK (id >= 0)")
    with cluster.distributing():
        assert writer.error(statement)[0] == state
    assert delta_log.versions(writer.location()) == [0, 1]
    cluster.await_idle()
