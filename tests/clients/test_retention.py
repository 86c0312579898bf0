"""VACUUM and log clean-up take what has expired, and nothing else."""

from pathlib import Path

import pyarrow.parquet as pq
import pytest

import delta_log
from delta_log import add, backdate, commit, metadata, protocol, remove


def names_in(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {str(path) for path in paths if path.parts[0] != "_delta_log"}


def test_vacuum_judges_a_file_by_when_it_was_removed(tarn, folder):
    names = ["live.parquet", "removed long ago.parquet", "removed lately.parquet"]
    files = [add(folder, name, {"id": [n]}) for n, name in enumerate(names)]
    commit(folder, 0, protocol(), metadata({"id": "long"}), *files)
    commit(folder, 1, remove(names[1], removed_days_ago=8))
    commit(folder, 2, remove(names[2], removed_days_ago=6))
    for version, days in enumerate([100, 8, 6]):
        backdate(delta_log.entry(folder, version), days)
    for name in names:
        backdate(folder / name, days=100)
    tarn.register(folder)
    assert [Path(path).name for path in tarn.column("VACUUM t DRY RUN")] == [names[1]]
    assert names_in(folder) == set(names)
    tarn.run("VACUUM t")
    assert names_in(folder) == {names[0], names[2]}
    assert tarn.column("SELECT id FROM t VERSION AS OF 1 ORDER BY id") == [0, 2]


def test_vacuum_keeps_an_old_file_that_tarn_has_just_replaced(tarn, vectors):
    tarn.run(f"CREATE TABLE t TBLPROPERTIES ({vectors}) AS SELECT id FROM range(3)", "DELETE FROM t WHERE id = 0")
    folder = tarn.location()
    for name in names_in(folder):
        backdate(folder / name, days=100)
    tarn.run("DELETE FROM t WHERE id = 1", "VACUUM t")
    assert tarn.column("SELECT id FROM t VERSION AS OF 0 ORDER BY id") == [0, 1, 2]
    assert tarn.column("SELECT id FROM t VERSION AS OF 1 ORDER BY id") == [1, 2]


def test_vacuum_clears_old_orphans(tarn):
    tarn.run("CREATE TABLE t AS SELECT 1 AS id")
    folder = tarn.location()
    live = names_in(folder)
    orphans = {"orphan.parquet": 8, "day=a%20b/orphan.parquet": 8, "_change_data/orphan.parquet": 8}
    spared = {"still being written.parquet": 0, "_checkpoints/offsets": 8, ".hidden": 8}
    for name, days in (orphans | spared).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("no commit names this")
        backdate(folder / name, days)
    tarn.run("VACUUM t")
    assert names_in(folder) == live | set(spared)
    assert tarn.column("SELECT id FROM t") == [1]


@pytest.mark.parametrize(("cleanup", "oldest"), [("true", 3), ("false", 0)])
def test_log_clean_up_keeps_every_version_in_retention(tarn, read, cleanup, oldest):
    tarn.run(f"""CREATE TABLE t (id INT) TBLPROPERTIES (delta.checkpointInterval = 3,
                 delta.logRetentionDuration = 'interval 10 days', delta.enableExpiredLogCleanup = {cleanup})""")
    tarn.run(*(f"INSERT INTO t VALUES ({n})" for n in range(1, 9)))
    folder = tarn.location()
    # Version 5 was still current ten days ago, and is built from the checkpoint at 3.
    ages = [40, 35, 30, 25, 20, 15, 9, 5, 1]
    for file in folder.glob("_delta_log/0*"):
        backdate(file, ages[int(file.name[:20])])
    tarn.run("INSERT INTO t VALUES (9)")
    assert delta_log.versions(folder) == list(range(oldest, 10))
    for version in range(5, 10):
        expected = [(n,) for n in range(1, version + 1)]
        assert tarn.rows(f"SELECT id FROM t VERSION AS OF {version} ORDER BY id") == expected
        assert sorted(read(folder, version=version)) == expected


def stored_values(folder):
    """Every value in a data or change file, decoded, since compression would hide one from a search of the bytes."""
    tables = (pq.ParquetFile(path).read() for path in delta_log.stored_paths(folder))
    return {value for table in tables for column in table.columns for value in column.to_pylist()}


def test_a_deleted_row_is_erased(tarn, vectors):
    tarn.run(
        f"CREATE TABLE t (id INT, email STRING) TBLPROPERTIES ({vectors}, delta.enableChangeDataFeed = true)",
        "INSERT INTO t VALUES (1, 'kept@example.org'), (2, 'erased@example.org'), (3, 'other@example.org')",
        "UPDATE t SET id = 20 WHERE id = 2",
        "DELETE FROM t WHERE id = 20",
    )
    folder = tarn.location()
    assert "erased@example.org" in stored_values(folder)
    tarn.run("REORG TABLE t APPLY (PURGE)")
    tarn.vacuum_everything()
    assert stored_values(folder) == {1, "kept@example.org", 3, "other@example.org"}
    assert tarn.column("SELECT id FROM t ORDER BY id") == [1, 3]


def test_a_dropped_column_is_erased(tarn):
    tarn.run(
        "CREATE TABLE t TBLPROPERTIES (delta.columnMapping.mode = 'name') AS SELECT 1 AS id, 'erased' AS secret",
        "ALTER TABLE t DROP COLUMN secret",
        "REORG TABLE t APPLY (PURGE)",
    )
    tarn.vacuum_everything()
    assert stored_values(tarn.location()) == {1}
