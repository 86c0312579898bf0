"""Tarn's tables are plain Delta: deltalake and DuckDB find the same rows in them."""

import pytest

import delta_log
from client import bag
from readers import changes_with_deltalake, read_with_deltalake
from samples import PARTITIONS, TYPES, expected_rows, values_clause


@pytest.mark.parametrize("kind", TYPES)
def test_every_type(tarn, read, kind):
    tarn.run(f"CREATE TABLE t (id INT, v {kind})", f"INSERT INTO t {values_clause(kind, TYPES[kind])}")
    assert bag(read(tarn.location())) == bag(expected_rows(TYPES[kind]))


@pytest.mark.parametrize("kind", PARTITIONS)
def test_awkward_partition_values_through_merge_and_vacuum(tarn, read, kind):
    values = values_clause(kind, PARTITIONS[kind])
    tarn.run(
        f"CREATE TABLE t (id INT, part {kind}) PARTITIONED BY (part)",
        f"INSERT INTO t {values}",
        f"""MERGE INTO t USING (SELECT * FROM {values} AS v(id, part)) s ON t.part <=> s.part
            WHEN MATCHED THEN UPDATE SET id = s.id + 100""",
    )
    tarn.vacuum_everything()
    folder, expected = tarn.location(), bag((n + 100, part) for n, part in expected_rows(PARTITIONS[kind]))
    assert bag(tarn.rows("SELECT * FROM t")) == expected
    assert delta_log.stored_paths(folder) == delta_log.live_paths(folder)
    assert bag(read(folder)) == expected


@pytest.mark.parametrize("policy", ["classic", "v2"])
def test_every_version_across_checkpoints(tarn, read, vectors, policy):
    tarn.run(f"""CREATE TABLE t (id BIGINT, part STRING) PARTITIONED BY (part)
                 TBLPROPERTIES ({vectors}, delta.checkpointInterval = 2, delta.checkpointPolicy = '{policy}')""")
    history = [
        ("INSERT INTO t SELECT id, 'a b' FROM range(6)", [0, 1, 2, 3, 4, 5]),
        ("DELETE FROM t WHERE id = 1", [0, 2, 3, 4, 5]),
        ("DELETE FROM t WHERE id IN (1, 5)", [0, 2, 3, 4]),
        ("UPDATE t SET id = 9 WHERE id = 0", [2, 3, 4, 9]),
        ("INSERT INTO t VALUES (7, 'a b')", [2, 3, 4, 7, 9]),
        ("OPTIMIZE t", [2, 3, 4, 7, 9]),
        ("RESTORE TABLE t TO VERSION AS OF 2", [0, 2, 3, 4, 5]),
        ("INSERT OVERWRITE t VALUES (8, 'a b')", [8]),
    ]
    tarn.run(*(statement for statement, _ in history))
    folder = tarn.location()
    assert delta_log.checkpoints(folder) == [2, 4, 6, 8]
    for version, (statement, ids) in enumerate(history, start=1):
        expected = [(n, "a b") for n in ids]
        assert tarn.rows(f"SELECT * FROM t VERSION AS OF {version} ORDER BY id") == expected, statement
        assert sorted(read(folder, version=version)) == expected, statement


def test_a_checkpoint_alone_holds_the_table(tarn, read):
    tarn.run(
        "CREATE TABLE t (id INT, part STRING) PARTITIONED BY (part) TBLPROPERTIES (delta.checkpointInterval = 3)",
        "INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, NULL)",
        "INSERT INTO t VALUES (4, 'a'), (5, 'b')",
        "OPTIMIZE t",
    )
    folder = tarn.location()
    for version in range(3):
        delta_log.entry(folder, version).unlink()
    tarn.run("OPTIMIZE t ZORDER BY (id)")
    for query, ids in [("SELECT id FROM t", [1, 2, 3, 4, 5]), ("SELECT id FROM t WHERE part <> 'a'", [2, 5])]:
        assert sorted(tarn.rows(query)) == sorted(read(folder, query)) == [(n,) for n in ids]


def test_large_deletion_vectors(tarn, read):
    tarn.run("CREATE TABLE t TBLPROPERTIES (delta.enableDeletionVectors = true) AS SELECT id FROM range(200000)")
    tarn.run("DELETE FROM t WHERE id % 3 = 0", "DELETE FROM t WHERE id BETWEEN 60000 AND 140000")
    kept = [n for n in range(200000) if n % 3 and not 60000 <= n <= 140000]
    folder = tarn.location()
    assert sum(file["deletionVector"]["cardinality"] for file in delta_log.live_files(folder)) == 200000 - len(kept)
    assert read(folder, "SELECT count(*), sum(id), min(id) FROM t") == [(len(kept), sum(kept), 1)]


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping(tarn, read, mode):
    tarn.run(
        f"""CREATE TABLE t (part STRING, id INT, old STRING, gone INT, s STRUCT<a:INT>) PARTITIONED BY (part)
            TBLPROPERTIES (delta.columnMapping.mode = '{mode}')""",
        "INSERT INTO t VALUES ('p q', 1, 'x', 42, named_struct('a', 5))",
        "ALTER TABLE t RENAME COLUMN old TO `new, name`",
        "ALTER TABLE t RENAME COLUMN part TO region",
        "ALTER TABLE t DROP COLUMN gone",
        "ALTER TABLE t ADD COLUMNS (gone INT)",
        "INSERT INTO t VALUES ('r', 2, 'y', named_struct('a', 6), 7)",
    )
    expected = [("p q", 1, "x", {"a": 5}, None), ("r", 2, "y", {"a": 6}, 7)]
    assert tarn.rows("SELECT * FROM t ORDER BY id") == expected
    assert read(tarn.location(), "SELECT * FROM t ORDER BY id") == expected
    assert read(tarn.location(), """SELECT id FROM t WHERE region = 'p q' AND "new, name" = 'x'""") == [(1,)]


def test_column_mapping_with_the_partition_column_last(tarn):
    """Not for DuckDB 1.5.5, which reads such a column as NULL in deltalake's own tables too."""
    tarn.run("CREATE TABLE t (`the id` INT) PARTITIONED BY (part STRING)", "INSERT INTO t VALUES (1, 'a')")
    assert tarn.rows("SELECT * FROM t") == read_with_deltalake(tarn.location()) == [(1, "a")]


@pytest.mark.parametrize("depth", ["DEEP", "SHALLOW"])
def test_clones(tarn, read, vectors, depth):
    tarn.run(
        f"CREATE TABLE t PARTITIONED BY (part) TBLPROPERTIES ({vectors}) AS SELECT id, '5% a' AS part FROM range(4)",
        "DELETE FROM t WHERE id = 0",
        f"CREATE TABLE twin {depth} CLONE t",
        "INSERT INTO twin VALUES (9, 'new')",
        "DELETE FROM t WHERE id = 1",
    )
    tarn.vacuum_everything()
    assert sorted(read(tarn.location())) == [(2, "5% a"), (3, "5% a")]
    assert sorted(read(tarn.location("twin"))) == [(1, "5% a"), (2, "5% a"), (3, "5% a"), (9, "new")]


def test_the_change_feed(tarn, vectors):
    tarn.run(
        f"""CREATE TABLE t (id INT, part STRING) PARTITIONED BY (part)
            TBLPROPERTIES ({vectors}, delta.enableChangeDataFeed = true)""",
        "INSERT INTO t VALUES (1, 'a b'), (2, 'a b'), (3, 'a b')",
        "UPDATE t SET part = 'c:d' WHERE id = 1",
        "MERGE INTO t USING range(3) s ON t.id = 2 WHEN MATCHED THEN DELETE",
        "MERGE INTO t USING range(4) s ON t.id = s.id WHEN MATCHED AND t.id > 3 THEN DELETE",
        "OPTIMIZE t ZORDER BY (id)",
    )
    columns = ["id", "part", "_change_type", "_commit_version"]
    expected = [(n, "a b", "insert", 1) for n in (1, 2, 3)]
    expected += [(1, "a b", "update_preimage", 2), (1, "c:d", "update_postimage", 2), (2, "a b", "delete", 3)]
    assert bag(tarn.rows(f"SELECT {', '.join(columns)} FROM table_changes('t', 0)")) == bag(expected)
    assert bag(changes_with_deltalake(tarn.location(), 0, columns)) == bag(expected)
