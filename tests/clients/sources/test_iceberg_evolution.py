"""Columns are found by id, and each file keeps the partitioning that it was written under."""

from decimal import Decimal

import pytest
from pyiceberg.transforms import BucketTransform, DayTransform, IdentityTransform
from pyiceberg.types import (
    DecimalType,
    DoubleType,
    IntegerType,
    ListType,
    LongType,
    MapType,
    NestedField,
    StructType,
)

from iceberg_samples import MOMENTS
from iceberg_tables import append, assert_same_rows, column_types, create, files_read, register

formats = pytest.mark.parametrize("version", [1, 2])


def swap_names(table):
    for old, new in [("a", "spare"), ("b", "a"), ("spare", "b")]:
        table.update_schema().rename_column(old, new).commit()


def drop_and_add_again(table):
    table.update_schema().delete_column("a").commit()
    table.update_schema().add_column("a", IntegerType()).commit()


# Each change, and what becomes of the row (a: 1, b: 2).
CHANGES = {
    "rename": (lambda table: table.update_schema().rename_column("a", "c").commit(), {"c": 1, "b": 2}),
    "swap": (swap_names, {"b": 1, "a": 2}),
    "add": (lambda table: table.update_schema().add_column("c", IntegerType()).commit(), {"a": 1, "b": 2, "c": None}),
    "drop": (lambda table: table.update_schema().delete_column("a").commit(), {"b": 2}),
    "re-add": (drop_and_add_again, {"b": 2, "a": None}),
    "reorder": (lambda table: table.update_schema().move_first("b").commit(), {"b": 2, "a": 1}),
}


@formats
@pytest.mark.parametrize(("change", "old_row"), CHANGES.values(), ids=CHANGES)
def test_a_change_of_columns_after_the_table_was_read(tarn, folder, version, change, old_row):
    table = create(folder, {"a": "int", "b": "int"}, [(1, 2)], version=version)
    first = table.current_snapshot().snapshot_id
    register(tarn, table)
    assert tarn.rows("SELECT * FROM t") == [(1, 2)]
    change(table)
    append(table, [range(10, 10 + len(old_row))])

    assert_same_rows(tarn, table)
    assert list(column_types(tarn)) == list(old_row)
    for name, value in old_row.items():
        condition = "IS NULL" if value is None else f"= {value}"
        assert tarn.rows(f"SELECT * FROM t WHERE {name} {condition}") == [tuple(old_row.values())]
    assert tarn.rows(f"SELECT a, b FROM t VERSION AS OF {first} WHERE a = 1") == [(1, 2)]


@formats
def test_widened_columns_and_their_old_bounds(tarn, folder, version):
    columns = {"i": "int", "f": "float", "d": "decimal(9,2)"}
    table = create(folder, columns, [(-1, 1.5, Decimal("-1.25"))], version=version)
    register(tarn, table)
    assert_same_rows(tarn, table)
    with table.update_schema() as update:
        update.update_column("i", LongType()).update_column("f", DoubleType()).update_column("d", DecimalType(30, 2))
    append(table, [(2**40, 2.1, Decimal(10**25))])

    assert_same_rows(tarn, table)
    assert column_types(tarn) == {"i": "bigint", "f": "double", "d": "decimal(30,2)"}
    for condition in ("i = -1", "f = 1.5D", "d = -1.25"):
        assert tarn.column(f"SELECT i FROM t WHERE {condition}") == [-1]
        assert files_read(tarn, f"SELECT * FROM t WHERE {condition}") == 1


def test_fields_of_structs_in_lists_and_maps(tarn, folder):
    def pair(first):
        return StructType(*(NestedField(first + n, name, "int") for n, name in enumerate("abc")))

    columns = {"s": pair(10), "l": ListType(20, pair(21)), "m": MapType(30, "string", 31, pair(32))}
    old = {"a": 1, "b": 2, "c": 3}
    table = create(folder, columns, [(old, [old], {"k": old}), (None, None, None)])
    register(tarn, table)
    assert_same_rows(tarn, table)
    for parent in ("s", "l.element", "m.value"):
        table.update_schema().delete_column(f"{parent}.a").commit()
        table.update_schema().rename_column(f"{parent}.b", "a").update_column(f"{parent}.c", LongType()).commit()
        table.update_schema().add_column((*parent.split("."), "b"), IntegerType()).commit()
    new = {"a": 4, "c": 2**40, "b": 5}
    append(table, [(new, [new], {"k": new})])

    assert_same_rows(tarn, table)
    assert tarn.rows("SELECT s.b, l[0].a, m['k'].c FROM t WHERE s.a = 2") == [(None, 2, 3)]


@formats
def test_each_file_is_skipped_by_its_own_partitioning(tarn, folder, version):
    rows = [(n, moment) for n, moment in enumerate(MOMENTS)]
    table = create(folder, {"id": "int", "ts": "timestamptz"}, rows, version=version)
    table.update_spec().add_field("ts", DayTransform(), "ts_day").commit()
    append(table, rows)
    table.update_spec().remove_field("ts_day").add_field("id", BucketTransform(3), "id_bucket").commit()
    append(table, rows)
    register(tarn, table)

    assert_same_rows(tarn, table)
    for condition in ("id = 3", "id >= 6", "ts = '1969-12-31T23:00:00+00:00'", "ts > '2026-01-01T00:00:00+00:00'"):
        assert_same_rows(tarn, table, f"t WHERE {condition}", row_filter=condition)
        planned = len(list(table.scan(row_filter=condition).plan_files()))
        assert files_read(tarn, f"SELECT * FROM t WHERE {condition}") <= planned


@pytest.mark.parametrize("transform", ["identity", "bucket[4]", "truncate[10]"])
def test_a_partition_column_that_is_renamed_and_widened(tarn, folder, transform):
    table = create(folder, {"id": "int", "n": "int"}, [(-1, 1), (34, 2)], partition_by=[(transform, "id")])
    table.update_schema().rename_column("id", "key").commit()
    table.update_schema().update_column("key", LongType()).commit()
    append(table, [(34, 3), (2**40, 4)])
    register(tarn, table)
    assert tarn.column("SELECT n FROM t WHERE key = 34 ORDER BY n") == [2, 3]
    assert tarn.column("SELECT n FROM t WHERE key < 0") == [1]


def test_a_partition_column_that_is_dropped(tarn, folder):
    table = create(folder, {"id": "int", "k": "string"}, [(1, "a"), (2, "b")], partition_by=[("identity", "k")])
    table.update_spec().remove_field("k").add_field("id", IdentityTransform(), "id").commit()
    append(table, [(3, "c")])
    table.update_schema().delete_column("k").commit()
    register(tarn, table)
    assert tarn.rows("SELECT * FROM t WHERE id > 1 ORDER BY id") == [(2,), (3,)]
