"""deltalake makes tables for Tarn, and keeps writing to them while Tarn does."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import CommitFailedError

import delta_log
from client import bag
from readers import read_with_deltalake
from samples import PARTITIONS, TYPES, expected_rows

ARROW_TYPES = {
    "TINYINT": pa.int8(),
    "SMALLINT": pa.int16(),
    "INT": pa.int32(),
    "FLOAT": pa.float32(),
    "MAP<STRING,INT>": pa.map_(pa.string(), pa.int32()),
}


def table_of(rows, kind):
    ids, values = zip(*rows, strict=True)
    return pa.table({"id": ids, "v": pa.array(values, ARROW_TYPES.get(kind))})


def append(folder, *ids, **options):
    write_deltalake(folder, pa.table({"id": ids}), mode="append", **options)


def ids_in(tarn):
    return tarn.column("SELECT id FROM t ORDER BY id")


@pytest.mark.parametrize("kind", TYPES)
def test_every_type_is_read_and_rewritten(tarn, folder, kind):
    rows = expected_rows(TYPES[kind])
    write_deltalake(folder, table_of(rows, kind))
    tarn.register(folder)
    assert bag(tarn.rows("SELECT * FROM t")) == bag(rows)
    assert tarn.count("UPDATE t SET id = id + 100") == len(rows)
    assert bag(read_with_deltalake(folder)) == bag((n + 100, value) for n, value in rows)


@pytest.mark.parametrize("kind", PARTITIONS)
def test_awkward_partitions_are_read_compacted_and_vacuumed(tarn, folder, kind):
    rows = expected_rows(PARTITIONS[kind])
    write_deltalake(folder, table_of(rows, kind), partition_by=["v"])
    tarn.register(folder)
    for n, value in rows:
        assert tarn.column("SELECT id FROM t WHERE v <=> %s", [value]) == [n]
    tarn.run("INSERT INTO t SELECT * FROM t", "OPTIMIZE t")
    tarn.vacuum_everything()
    assert delta_log.stored_paths(folder) == delta_log.live_paths(folder)
    assert len(delta_log.live_paths(folder)) == len(rows)
    assert bag(read_with_deltalake(folder)) == bag(rows * 2)


def test_each_later_commit_is_noticed(tarn, folder):
    append(folder, 1, 2, configuration={"delta.enableChangeDataFeed": "true"})
    tarn.register(folder)
    assert ids_in(tarn) == [1, 2]
    append(folder, 3)
    assert ids_in(tarn) == [1, 2, 3]
    DeltaTable(folder).delete("id = 1")
    assert ids_in(tarn) == [2, 3]
    assert tarn.rows("SELECT id, _change_type FROM table_changes('t', 1) ORDER BY id") == [(1, "delete"), (3, "insert")]
    write_deltalake(folder, pa.table({"id": [4], "note": ["new"]}), mode="append", schema_mode="merge")
    assert tarn.rows("SELECT * FROM t ORDER BY id") == [(2, None), (3, None), (4, "new")]
    DeltaTable(folder).alter.add_constraint({"small": "id < 10"})
    assert tarn.error("INSERT INTO t VALUES (10, 'too big')")[0] == "23514"


def test_a_log_cleaned_past_the_cached_version(tarn, folder):
    append(folder, 0, configuration={"delta.logRetentionDuration": "interval 1 day"})
    tarn.register(folder)
    assert ids_in(tarn) == [0]
    for n in (1, 2, 3):
        append(folder, n)
    DeltaTable(folder).create_checkpoint()
    for file in (folder / "_delta_log").iterdir():
        delta_log.backdate(file, days=2)
    DeltaTable(folder).cleanup_metadata()
    assert delta_log.versions(folder) == [3]
    tarn.run("INSERT INTO t VALUES (4)")
    assert delta_log.versions(folder) == [3, 4]
    assert ids_in(tarn) == [0, 1, 2, 3, 4]
    assert tarn.error("SELECT * FROM t VERSION AS OF 1")[0] == "22023"


@pytest.mark.parametrize("commits", [1, 2, 3], ids=["shorter", "as long", "longer"])
def test_a_table_remade_in_place(tarn, folder, commits):
    append(folder, 1)
    append(folder, 2)
    tarn.register(folder)
    assert ids_in(tarn) == [1, 2]
    shutil.rmtree(folder)
    for n in range(commits):
        append(folder, 10 + n)
    assert ids_in(tarn) == list(range(10, 10 + commits))
    tarn.run("INSERT INTO t VALUES (9)")
    assert sorted(read_with_deltalake(folder)) == [(n,) for n in range(9, 10 + commits)]


def test_an_outside_delete_conflicts_with_an_open_update(tarn, folder):
    append(folder, 1, 2)
    tarn.register(folder)
    tarn.run("BEGIN", "UPDATE t SET id = 20 WHERE id = 2")
    DeltaTable(folder).delete("id = 1")
    assert tarn.error("COMMIT")[0] == "40001"
    assert ids_in(tarn) == [2]


def append_beside_one_merge(folder, rows):
    """deltalake never marks an append as blind, so it reports a conflict with any commit that removes a file."""
    try:
        write_deltalake(folder, rows, mode="append")
    except CommitFailedError:
        write_deltalake(folder, rows, mode="append")


def test_deltalake_appends_while_tarn_merges(tarn, folder):
    rounds = range(1, 21)
    write_deltalake(folder, pa.table({"id": [0], "hits": [0]}))
    tarn.register(folder)
    with ThreadPoolExecutor(1) as pool:
        for n in rounds:
            appending = pool.submit(append_beside_one_merge, folder, pa.table({"id": [n], "hits": [0]}))
            tarn.run(f"""MERGE INTO t USING (SELECT * FROM VALUES (0, 1), ({-n}, 1) AS v(id, hits)) s ON t.id = s.id
                         WHEN MATCHED THEN UPDATE SET hits = t.hits + 1 WHEN NOT MATCHED THEN INSERT *""")
            appending.result()
    expected = bag([(0, len(rounds)), *((n, 0) for n in rounds), *((-n, 1) for n in rounds)])
    assert bag(tarn.rows("SELECT * FROM t")) == expected
    assert bag(read_with_deltalake(folder)) == expected
    assert delta_log.versions(folder) == list(range(2 * len(rounds) + 1))
