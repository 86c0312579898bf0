"""Corners of the Delta protocol, on logs and files that are written here action by action."""

from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import delta_log
from delta_log import add, commit, metadata, protocol, remove
from readers import read_with_deltalake


def with_field_ids(**columns):
    """A table of one row, from each column's field id and value."""
    fields = [pa.field(name, pa.int64(), metadata={"PARQUET:field_id": str(n)}) for name, (n, _) in columns.items()]
    return pa.table([[value] for _, value in columns.values()], schema=pa.schema(fields))


def test_field_ids_mean_nothing_without_column_mapping(tarn, folder):
    stray = {"a": {"parquet.field.id": 1}, "b": {"parquet.field.id": 2}}
    without_ids = add(folder, "plain.parquet", {"a": [1], "b": [2]})
    crossed_ids = add(folder, "crossed.parquet", with_field_ids(a=(2, 3), b=(1, 4)))
    commit(folder, 0, protocol(), metadata({"a": "long", "b": "long"}, column_metadata=stray), without_ids, crossed_ids)
    tarn.register(folder)
    assert tarn.rows("SELECT * FROM t ORDER BY a") == [(1, 2), (3, 4)]
    tarn.run("OPTIMIZE t")
    assert tarn.rows("SELECT * FROM t ORDER BY a") == [(1, 2), (3, 4)]


def test_mapping_by_id_ignores_names(tarn, folder):
    mapped = {
        name: {"delta.columnMapping.id": n, "delta.columnMapping.physicalName": f"col-{name}"}
        for n, name in enumerate("ab", start=1)
    }
    configuration = {"delta.columnMapping.mode": "id", "delta.columnMapping.maxColumnId": "2"}
    file = add(folder, "a.parquet", with_field_ids(a=(2, 20), other=(1, 10)))
    commit(folder, 0, protocol(2, 5), metadata({"a": "long", "b": "long"}, configuration, mapped), file)
    tarn.register(folder)
    assert tarn.rows("SELECT a, b FROM t WHERE a = 10") == [(10, 20)]


def test_int96_beyond_the_range_of_nanoseconds(tarn, folder):
    times = [datetime(year, 6, 1, 12, 0, 0, 123456, UTC) for year in (1600, 2024, 9999)]
    columns = {"at": times, "nested": [[time] for time in times]}
    file = add(folder, "a.parquet", columns, use_deprecated_int96_timestamps=True, store_schema=False)
    assert pq.read_metadata(folder / "a.parquet").schema.column(0).physical_type == "INT96"
    array = {"type": "array", "elementType": "timestamp", "containsNull": True}
    commit(folder, 0, protocol(), metadata({"at": "timestamp", "nested": array}), file)
    tarn.register(folder)
    assert tarn.rows("SELECT * FROM t ORDER BY `at`") == [(time, [time]) for time in times]
    assert tarn.column("SELECT `at` FROM t WHERE `at` > TIMESTAMP '3000-01-01'") == times[2:]


def test_a_remove_carries_its_deletion_vector(tarn):
    tarn.run("CREATE TABLE t TBLPROPERTIES (delta.enableDeletionVectors = true) AS SELECT id FROM range(10)")
    folder = tarn.location()
    for statement, deleted in [
        ("DELETE FROM t WHERE id = 1", [1]),
        ("DELETE FROM t WHERE id = 2", [2]),
        ("RESTORE TABLE t TO VERSION AS OF 1", [1]),
        ("REORG TABLE t APPLY (PURGE)", [0]),
        ("DELETE FROM t WHERE id = 3", [1]),
        ("TRUNCATE TABLE t", []),
    ]:
        tarn.run(statement)
        live = delta_log.live_files(folder)
        assert [(file.get("deletionVector") or {}).get("cardinality", 0) for file in live] == deleted, statement


def test_skipped_pages_do_not_shift_row_positions(tarn, folder, read):
    layout = {"row_group_size": 1000, "data_page_size": 256, "write_batch_size": 50, "write_page_index": True}
    file = add(folder, "a.parquet", {"id": range(5000)}, '{"numRecords": 5000}', use_dictionary=False, **layout)
    features = protocol(3, 7, readerFeatures=["deletionVectors"], writerFeatures=["deletionVectors"])
    commit(folder, 0, features, metadata({"id": "long"}, {"delta.enableDeletionVectors": "true"}), file)
    tarn.register(folder)
    assert tarn.count("DELETE FROM t WHERE id BETWEEN 3500 AND 3502") == 3
    assert tarn.count("UPDATE t SET id = -1 WHERE id = 3777") == 1
    assert tarn.column("SELECT id FROM t WHERE id BETWEEN 3499 AND 3503 ORDER BY id") == [3499, 3503]
    assert tarn.column("SELECT id FROM t WHERE id IN (-1, 3777)") == [-1]
    assert sorted(read(folder)) == [(n,) for n in range(-1, 5000) if n not in (3500, 3501, 3502, 3777)]


def test_a_compacted_log(tarn, folder):
    a, b, c, d = (add(folder, f"{n}.parquet", {"id": [n]}) for n in range(4))
    commit(folder, 0, protocol(), metadata({"id": "long"}), a)
    commit(folder, 1, b)
    commit(folder, 2, c, remove("0.parquet"))
    commit(folder, 3, d, remove("1.parquet"))
    compacted = folder / "_delta_log" / f"{1:020}.{3:020}.compacted.json"
    delta_log.write_actions(compacted, c, d, remove("0.parquet"), remove("1.parquet"))
    tarn.register(folder)
    tarn.run("INSERT INTO t VALUES (4)")
    for version, ids in enumerate([[0], [0, 1], [1, 2], [2, 3], [2, 3, 4]]):
        assert tarn.column(f"SELECT id FROM t VERSION AS OF {version} ORDER BY id") == ids
    assert tarn.column("SELECT version FROM (DESCRIBE HISTORY t)") == [4, 3, 2, 1, 0]


@pytest.mark.parametrize("cached", [False, True], ids=["from the start", "after an upgrade"])
@pytest.mark.parametrize(
    ("unknown", "name"),
    [
        (protocol(3, 7, readerFeatures=["futureLayout"], writerFeatures=["futureLayout"]), "futureLayout"),
        (protocol(4, 7, writerFeatures=[]), "version 4"),
    ],
    ids=["feature", "version"],
)
def test_what_cannot_be_read_is_refused_by_name(tarn, folder, unknown, name, cached):
    query = f"SELECT id FROM delta.`{folder}`"
    commit(folder, 0, protocol(), metadata({"id": "long"}), add(folder, "a.parquet", {"id": [1]}))
    if cached:
        assert tarn.column(query) == [1]
    commit(folder, 1, unknown)
    state, message = tarn.error(query)
    assert (state, name in message) == ("0A000", True), message


@pytest.mark.parametrize("feature", ["futureBookkeeping", "rowTracking"])
def test_what_cannot_be_preserved_is_read_but_not_written(tarn, folder, feature):
    files = [add(folder, f"{n}.parquet", {"id": [n]}) for n in (1, 2)]
    commit(folder, 0, protocol(1, 7, writerFeatures=[feature, "domainMetadata"]), metadata({"id": "long"}), *files)
    tarn.register(folder)
    for statement in [
        "INSERT INTO t VALUES (3)",
        "DELETE FROM t WHERE id = 1",
        "ALTER TABLE t ADD COLUMNS (note STRING)",
        "OPTIMIZE t",
        "VACUUM t",
    ]:
        state, message = tarn.error(statement)
        assert (state, feature in message) == ("0A000", True), f"{statement}: {message}"
    assert tarn.column("SELECT id FROM t ORDER BY id") == [1, 2]
    assert delta_log.versions(folder) == [0]


def timed_table(folder, *times):
    """Version n adds the row n, and says that it was committed at the nth time."""
    configuration = {"delta.enableInCommitTimestamps": "true", "delta.enableChangeDataFeed": "true"}
    creation = [
        protocol(1, 7, writerFeatures=["inCommitTimestamp", "changeDataFeed"]),
        metadata({"id": "long"}, configuration),
    ]
    for n, time in enumerate(times):
        info = {"commitInfo": {"inCommitTimestamp": int(time.timestamp() * 1000), "operation": "WRITE"}}
        commit(folder, n, info, *(creation if n == 0 else []), add(folder, f"{n}.parquet", {"id": [n]}))


def test_in_commit_timestamps_outrank_file_times(tarn, folder):
    times = [datetime(2020, month, 1, tzinfo=UTC) for month in (1, 2, 3, 4)]
    timed_table(folder, *times)
    tarn.register(folder)
    assert tarn.column("SELECT timestamp FROM (DESCRIBE HISTORY t) ORDER BY version") == times
    assert tarn.column("SELECT id FROM t TIMESTAMP AS OF '2020-02-15' ORDER BY id") == [0, 1]
    changes = "SELECT id, _commit_timestamp FROM table_changes('t', '2020-01-15', '2020-03-15') ORDER BY id"
    assert tarn.rows(changes) == [(1, times[1]), (2, times[2])]


def test_in_commit_timestamps_rise_though_the_clock_is_behind(tarn, folder):
    future = datetime(2200, 1, 1, tzinfo=UTC)
    timed_table(folder, future)
    tarn.register(folder)
    tarn.run("INSERT INTO t VALUES (1)")
    assert delta_log.entry(folder, 1).read_text().startswith('{"commitInfo"')
    assert tarn.column("SELECT timestamp FROM (DESCRIBE HISTORY t)") == [future + timedelta(milliseconds=1), future]
    assert sorted(read_with_deltalake(folder)) == [(0,), (1,)]
