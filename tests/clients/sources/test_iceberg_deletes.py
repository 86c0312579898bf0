"""Position deletes, equality deletes and deletion vectors. pyiceberg reads the first and the last."""

from datetime import date
from decimal import Decimal
from math import nan
from uuid import UUID

import pytest
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import LongType

from iceberg_deletes import commit, deletion_vectors, equality_deletes, new_rows, position_deletes, upgrade_to_format_3
from iceberg_samples import MOMENTS, PRIMITIVES
from iceberg_tables import append, assert_same_rows, create, data_files, register

COLUMNS = {"id": "int", "k": "string"}
SMALL_ROW_GROUPS = {"write.parquet.row-group-limit": "100"}


def numbered(ids, k="a"):
    return [(n, k) for n in ids]


def assert_ids(client, expected, relation="t"):
    assert client.column(f"SELECT id FROM {relation} ORDER BY id") == expected
    assert client.column(f"SELECT count(*) FROM {relation}") == [len(expected)]


def by_position(table, positions):
    return commit(table, position_deletes(table, positions))


def by_vector(table, positions):
    upgrade_to_format_3(table)
    return commit(table, *deletion_vectors(table, positions))


@pytest.mark.parametrize("delete", [by_position, by_vector])
def test_positions_count_from_the_start_of_their_own_file(tarn, folder, delete):
    batches = [numbered(range(start, start + 1000)) for start in (0, 1000, 2000)]
    table = create(folder, COLUMNS, *batches, properties=SMALL_ROW_GROUPS)
    before = table.current_snapshot().snapshot_id
    register(tarn, table)
    assert_same_rows(tarn, table)
    first, second, _ = data_files(table)
    delete(table, {first: [0, 99, 100, *range(300, 520), 999], second: [1, 750]})

    assert_same_rows(tarn, table)
    assert_ids(tarn, [1749, 1751], "t WHERE id BETWEEN 1749 AND 1751")
    assert tarn.rows("SELECT min(id), max(id) FROM t WHERE id < 1000") == [(1, 998)]
    assert tarn.column("SELECT min(id) FROM t") == [1]
    assert len(tarn.rows("SELECT * FROM t LIMIT 2774")) == 2774
    assert tarn.column(f"SELECT count(*) FROM t VERSION AS OF {before}") == [3000]
    tarn.run("SET spark.databricks.io.cache.enabled = false")
    assert_ids(tarn, [520, 521], "t WHERE id BETWEEN 500 AND 521")


@pytest.mark.parametrize("delete", [by_position, by_vector])
def test_a_file_with_every_row_deleted_in_one_partition(tarn, folder, delete):
    table = create(folder, COLUMNS, numbered([1, 2]), numbered([3], None), partition_by=[("identity", "k")])
    delete(table, {data_files(table)[0]: [0, 1]})
    register(tarn, table)
    assert_same_rows(tarn, table)
    assert tarn.rows("SELECT DISTINCT k FROM t") == [(None,)]


def test_position_deletes_add_up_and_may_overlap(tarn, folder):
    table = create(folder, COLUMNS, numbered(range(5)))
    register(tarn, table)
    [file] = data_files(table)
    first = by_position(table, {file: [0, 1]})
    assert_ids(tarn, [2, 3, 4])
    by_position(table, {file: [1, 4]})
    assert_ids(tarn, [2, 3])
    assert_ids(tarn, [2, 3, 4], f"t VERSION AS OF {first}")


def test_in_its_own_commit_a_position_deletes_and_an_equality_does_not(tarn, folder):
    table = create(folder, COLUMNS, numbered([1, 2], "old"))
    added = new_rows(table, numbered([1, 3], "new"))
    positions = position_deletes(table, {added["file_path"]: [1]})
    commit(table, added, positions, equality_deletes(table, ["id"], [(1,)]))
    register(tarn, table)
    assert tarn.rows("SELECT * FROM t ORDER BY id") == [(1, "new"), (2, "old")]


def test_an_equality_deletes_only_older_rows(tarn, folder):
    table = create(folder, COLUMNS, numbered([1, 2, 2, 3]))
    register(tarn, table)
    first = commit(table, equality_deletes(table, ["id"], [(2,), (4,)]))
    append(table, numbered([2, 4, 5]))
    assert_ids(tarn, [1, 2, 3, 4, 5])
    commit(table, equality_deletes(table, ["id"], [(1,), (5,)]))
    assert_ids(tarn, [2, 3, 4])
    assert_ids(tarn, [1, 3], f"t VERSION AS OF {first}")
    assert tarn.rows("SELECT min(id), max(id) FROM t") == [(2, 4)]
    assert tarn.column("SELECT k FROM t") == ["a"] * 3
    assert len(tarn.rows("SELECT k FROM t LIMIT 3")) == 3


def test_a_rewritten_file_keeps_its_old_sequence_number(tarn, folder):
    table = create(folder, COLUMNS, numbered([1]))
    commit(table, equality_deletes(table, ["id"], [(2,)]))
    commit(table, new_rows(table, numbered([2, 3])), sequence_number=1)
    register(tarn, table)
    assert_ids(tarn, [1, 3])


def test_null_equals_null_and_every_key_must_match(tarn, folder):
    rows = [(0, 1, "a"), (1, 1, "b"), (2, 1, None), (3, None, "a"), (4, None, None), (5, 2, ""), (6, 2, None)]
    table = create(folder, {"id": "int", "n": "int", "k": "string"}, rows)
    register(tarn, table)
    commit(table, equality_deletes(table, ["k", "n"], [("a", 1), (None, None), (None, 2)]))
    assert_ids(tarn, [1, 2, 3, 5])
    commit(table, equality_deletes(table, ["n"], [(None,)]), equality_deletes(table, ["k"], [("b",)]))
    assert_ids(tarn, [2, 5])


def test_only_the_key_columns_of_a_delete_file_are_compared(tarn, folder):
    table = create(folder, COLUMNS, numbered([1, 2]))
    commit(table, equality_deletes(table, ["id", "k"], [(1, "other")], keys=["id"]))
    register(tarn, table)
    assert_ids(tarn, [2])


def test_keys_of_many_types(tarn, folder):
    kinds = ["date", "timestamptz", "decimal(9,2)", "uuid", "binary", "boolean", "time"]
    deleted = date(1969, 12, 31), MOMENTS[0], Decimal("-1.28"), UUID(int=7).bytes, b"\0", True, PRIMITIVES["time"][1][1]
    keys = {f"c{n}": kind for n, kind in enumerate(kinds)}
    rows = [(0, *deleted, nan), *((n + 1, *deleted[:n], None, *deleted[n + 1 :], 0.0) for n in range(len(kinds)))]
    table = create(folder, {"id": "int", **keys, "other": "double"}, rows)
    commit(table, equality_deletes(table, list(keys), [deleted]))
    register(tarn, table)
    assert_ids(tarn, list(range(1, len(rows))))


def test_an_equality_keeps_to_its_partition_unless_it_has_none(tarn, folder):
    table = create(folder, COLUMNS, numbered([1, 2, 3], "before"))
    table.update_spec().add_field("k", IdentityTransform(), "k").commit()
    append(table, [(n, k) for n in (1, 2, 3) for k in ("a", "b", None)])
    register(tarn, table)
    in_a, in_null = (equality_deletes(table, ["id"], [(n,)], partition=[k]) for n, k in [(1, "a"), (2, None)])
    commit(table, in_a, in_null)
    commit(table, equality_deletes(table, ["id"], [(3,)]), unpartitioned=True)
    left = [(1, None), (1, "b"), (1, "before"), (2, "a"), (2, "b"), (2, "before")]
    assert tarn.rows("SELECT * FROM t ORDER BY id, k") == left


def test_an_equality_outlasts_changes_to_its_column(tarn, folder):
    table = create(folder, {"id": "int", "n": "int"}, [(1, 10), (2, 20)])
    commit(table, equality_deletes(table, ["n"], [(10,)]))
    register(tarn, table)
    table.update_schema().rename_column("n", "m").commit()
    table.update_schema().update_column("m", LongType()).commit()
    assert_ids(tarn, [2])
    table.update_schema().delete_column("m").commit()
    assert_ids(tarn, [2])


def test_an_added_key_column_is_null_in_older_files(tarn, folder):
    table = create(folder, {"id": "int"}, [(1,)])
    table.update_schema().add_column("n", LongType()).commit()
    append(table, [(2, None), (3, 30)])
    commit(table, equality_deletes(table, ["n"], [(None,)]))
    register(tarn, table)
    assert_ids(tarn, [3])


def test_all_three_kinds_in_one_table(tarn, folder):
    table = create(folder, COLUMNS, numbered(range(4)), numbered(range(4, 8)))
    first, second = data_files(table)
    by_position(table, {first: [0]})
    commit(table, equality_deletes(table, ["id"], [(1,), (4,)]))
    by_vector(table, {second: [2]})
    register(tarn, table)
    assert_ids(tarn, [2, 3, 5, 7])


def test_a_deleted_row_raises_no_error(tarn, folder):
    table = create(folder, COLUMNS, [(0, "x"), (1, "1"), (2, "y")])
    by_position(table, {data_files(table)[0]: [0]})
    commit(table, equality_deletes(table, ["id"], [(2,)]))
    register(tarn, table)
    assert_ids(tarn, [1], "t WHERE CAST(k AS INT) DIV id = 1")
