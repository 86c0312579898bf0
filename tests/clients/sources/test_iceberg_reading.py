"""Tables that pyiceberg wrote: their types, their place, their snapshots and their metadata tables."""

import gzip
import json
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.types import ListType, MapType, NestedField, StructType

import iceberg_deletes as deletes
from client import bag
from iceberg_samples import AWKWARD_TEXTS, MOMENTS, PRIMITIVES
from iceberg_tables import (
    append,
    assert_same_rows,
    column_types,
    commit_metadata,
    create,
    data_files,
    metadata_of,
    path_of,
    read,
    register,
)

formats = pytest.mark.parametrize("version", [1, 2])


def at(milliseconds):
    return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=milliseconds)


def with_history(folder, version=2):
    """Two appends and a delete, each in a millisecond of its own."""
    table = create(folder, {"id": "long"}, version=version)
    for change in (lambda: append(table, [(1,), (2,)]), lambda: append(table, [(3,)]), lambda: table.delete("id = 1")):
        time.sleep(0.003)
        change()
    return table


@formats
def test_every_primitive_type(tarn, folder, version):
    columns = {f"c{n}": kind for n, kind in enumerate(PRIMITIVES)}
    rows = [*zip(*(values for _, values in PRIMITIVES.values()), strict=True), [None] * len(columns)]
    table = create(folder, columns, rows, version=version)
    register(tarn, table)
    assert column_types(tarn) == {name: PRIMITIVES[kind][0] for name, kind in columns.items()}
    assert_same_rows(tarn, table)


@formats
def test_nested_types(tarn, folder, version):
    def point(first):
        return StructType(NestedField(first, "x", "int"), NestedField(first + 1, "Label", "string"))

    columns = {
        "s": point(10),
        "l": ListType(20, "long", element_required=False),
        "m": MapType(30, "string", 31, "int", value_required=False),
        "deep": MapType(40, "int", 41, ListType(42, point(43), element_required=False), value_required=False),
        "strict": ListType(50, "string", element_required=True),
    }
    one, blank = {"x": 1, "Label": "it's"}, {"x": None, "Label": None}
    rows = [
        (one, [1, None], {"a": 1, "": None}, {1: [one, blank], 2: []}, ["a"]),
        (blank, [], {}, {}, []),
        (None, None, None, None, None),
    ]
    table = create(folder, columns, rows, version=version)
    register(tarn, table)
    assert_same_rows(tarn, table)
    assert tarn.rows("SELECT s.label, l[0], m['a'], deep[1][0].x FROM t WHERE s.x = 1") == [("it's", 1, 1, 1)]


def test_types_are_converted_inside_nested_ones_too(tarn, folder):
    kinds = ["uuid", "time", "timestamptz", "decimal(9,2)", "fixed[3]"]
    members = StructType(*(NestedField(10 + n, f"f{n}", kind) for n, kind in enumerate(kinds)))
    value = {f"f{n}": PRIMITIVES[kind][1][1] for n, kind in enumerate(kinds)}
    table = create(folder, {"s": members})
    # Arrow builds no extension type inside a struct from Python's values.
    stored = pa.struct([("f0", pa.binary(16)), *list(table.schema().as_arrow().field("s").type)[1:]])
    table.append(pa.table({"s": pa.array([value], stored)}).cast(table.schema().as_arrow()))
    register(tarn, table)
    assert tarn.rows("SELECT s.* FROM t") == [tuple(read(table)[0][0].values())]


def test_uuid_and_time_are_compared_as_strings(tarn, folder):
    ids, times = PRIMITIVES["uuid"][1], PRIMITIVES["time"][1]
    register(tarn, create(folder, {"u": "uuid", "at": "time"}, *([row] for row in zip(ids, times, strict=True))))
    assert tarn.column(f"SELECT at FROM t WHERE u = '{UUID(bytes=ids[1])}'") == ["12:34:56.000001"]
    assert tarn.column("SELECT count(*) FROM t WHERE u > 'f' AND at >= '12'") == [2]
    assert tarn.rows("SELECT * FROM t WHERE u = 'no uuid' OR at = 'noon'") == []


def test_awkward_partition_values_in_file_names(tarn, folder):
    table = create(folder, {"k": "string", "n": "int"}, partition_by=[("identity", "k")])
    append(table, [(text, n) for n, text in enumerate([*AWKWARD_TEXTS, None])])
    register(tarn, table)
    assert_same_rows(tarn, table)


def test_a_partition_column_with_a_non_ascii_name(tarn, folder):
    table = create(folder, {"année": "int"}, [(1,), (2,)], partition_by=[("identity", "année")])
    register(tarn, table)
    assert_same_rows(tarn, table)


@formats
def test_a_table_with_no_snapshot_is_empty(tarn, folder, version):
    register(tarn, create(folder, {"id": "long"}, version=version))
    for relation in ("t", "t.files", "t.snapshots", "t.history"):
        assert tarn.rows(f"SELECT * FROM {relation}") == []


@pytest.mark.parametrize("spelling", ["{}", "{}/", "file://{}"])
def test_a_folder_is_read_at_its_newest_metadata(tarn, folder, spelling):
    table = create(folder, {"id": "long"}, [(1,)])
    tarn.run(f"CREATE TABLE t USING ICEBERG LOCATION '{spelling.format(folder)}'")
    assert tarn.column("SELECT * FROM t") == [1]
    append(table, [(2,)])
    assert tarn.column("SELECT * FROM t ORDER BY id") == [1, 2]


def test_a_metadata_file_fixes_the_table(tarn, folder):
    table = create(folder, {"id": "long"}, [(1,)])
    tarn.run(f"CREATE TABLE t USING ICEBERG LOCATION '{table.metadata_location}'")
    append(table, [(2,)])
    assert tarn.column("SELECT * FROM t") == [1]
    assert tarn.error("INSERT INTO t VALUES (3)")[0] == "0A000"


def test_the_newest_file_is_found_by_number_whatever_the_hint_says(tarn, folder):
    create(folder, {"id": "long"}, [(1,)], [(2,)])
    for number, file in enumerate(sorted(folder.glob("metadata/*.json")), start=8):
        file.rename(file.with_name(f"v{number}.metadata.json"))
    (folder / "metadata/version-hint.text").write_text("9")
    tarn.run(f"CREATE TABLE t USING ICEBERG LOCATION '{folder}'")
    assert tarn.column("SELECT * FROM t ORDER BY id") == [1, 2]


def test_compressed_metadata(tarn, folder):
    table = create(folder, {"id": "long"}, [(1,)])
    file = path_of(table.metadata_location)
    file.with_name(file.name.replace(".metadata", ".gz.metadata")).write_bytes(gzip.compress(file.read_bytes()))
    file.unlink()
    register(tarn, table)
    assert tarn.column("SELECT * FROM t") == [1]


def test_format_1_metadata_without_the_later_fields(tarn, folder):
    table = create(folder, {"id": "long"}, [(1,), (2,)], partition_by=[("identity", "id")], version=1)
    later = {"schemas", "current-schema-id", "partition-specs", "default-spec-id", "last-partition-id", "refs"}
    later |= {"sort-orders", "default-sort-order-id", "table-uuid"}
    metadata = {key: value for key, value in metadata_of(table).items() if key not in later}
    del metadata["snapshots"][0]["schema-id"]
    path_of(table.metadata_location).write_text(json.dumps(metadata))
    register(tarn, table)
    assert tarn.column("SELECT * FROM t WHERE id > 1") == [2]


@pytest.mark.parametrize("codec", ["null", "gzip", "zstd"])
def test_manifests_in_each_codec(tarn, folder, codec):
    table = create(folder, {"id": "long"}, [(1,)], properties={"write.avro.compression-codec": codec})
    register(tarn, table)
    assert_same_rows(tarn, table)


def test_merged_manifests_and_overwrites(tarn, folder):
    merging = {"commit.manifest-merge.enabled": "true", "commit.manifest.min-count-to-merge": "2"}
    table = create(folder, {"id": "long"}, [(1,), (2,)], [(3,)], [(4,)], properties=merging)
    table.delete("id IN (1, 3)")
    register(tarn, table)
    assert_same_rows(tarn, table)


@formats
def test_snapshots_by_id_and_by_time(tarn, folder, version):
    table = with_history(folder, version)
    register(tarn, table)
    for snapshot in table.snapshots():
        for travel in (f"VERSION AS OF {snapshot.snapshot_id}", f"TIMESTAMP AS OF '{at(snapshot.timestamp_ms)}'"):
            assert_same_rows(tarn, table, f"t {travel}", snapshot_id=snapshot.snapshot_id)
    just_before_the_second = at(table.snapshots()[1].timestamp_ms - 1)
    assert tarn.column(f"SELECT * FROM t TIMESTAMP AS OF '{just_before_the_second}' ORDER BY id") == [1, 2]
    first = table.snapshots()[0].snapshot_id
    assert tarn.column(f"SELECT * FROM t VERSION AS OF {first} EXCEPT SELECT * FROM t") == [1]


def test_branches_and_tags(tarn, folder):
    table = create(folder, {"id": "long"}, [(1,)])
    first = table.current_snapshot().snapshot_id
    table.manage_snapshots().create_tag(first, "Year-End").create_branch(first, "audit").commit()
    append(table, [(2,)])
    append(table, [(3,)], branch="audit")
    register(tarn, table)
    for ref, ids in {"Year-End": [1], "audit": [1, 3], "main": [1, 2]}.items():
        assert tarn.column(f"SELECT * FROM t VERSION AS OF '{ref}' ORDER BY id") == ids
    assert tarn.column("SELECT * FROM t ORDER BY id") == [1, 2]


def test_a_snapshot_that_is_not_there_is_named(tarn, folder):
    table = with_history(folder)
    register(tarn, table)
    too_early = at(table.snapshots()[0].timestamp_ms - 1)
    for travel, named in [("VERSION AS OF 12345", "12345"), ("VERSION AS OF 'nope'", "nope")]:
        state, message = tarn.error(f"SELECT * FROM t {travel}")
        assert state in {"22023", "42704"}
        assert named in message
    assert tarn.error(f"SELECT * FROM t TIMESTAMP AS OF '{too_early}'")[0] in {"22023", "42704"}


def test_snapshots_and_history_after_a_rollback(tarn, folder):
    table = with_history(folder)
    time.sleep(0.003)
    table.manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()
    time.sleep(0.003)
    append(table, [(4,)])
    register(tarn, table)
    assert_same_rows(tarn, table)

    columns = "committed_at, snapshot_id, parent_id, operation, manifest_list, summary['total-records']"
    assert bag(tarn.rows(f"SELECT {columns} FROM t.snapshots")) == bag(
        (at(s.timestamp_ms), s.snapshot_id, s.parent_snapshot_id, s.summary.operation.value, s.manifest_list, total)
        for s, total in zip(table.snapshots(), "2323", strict=True)
    )
    history = table.inspect.history().to_pylist()
    assert bag(tarn.rows("SELECT made_current_at, snapshot_id, parent_id, is_current_ancestor FROM t.history")) == bag(
        (made.replace(tzinfo=UTC), *rest) for made, *rest in (entry.values() for entry in history)
    )
    rolled_back = at(table.history()[-2].timestamp_ms)
    assert tarn.column(f"SELECT * FROM t TIMESTAMP AS OF '{rolled_back}' ORDER BY id") == [1, 2]


def test_files_lists_data_and_deletes(tarn, folder):
    rows = [(moment, Decimal(n)) for n, moment in enumerate(MOMENTS)]
    table = create(folder, {"ts": "timestamptz", "n": "decimal(9,2)"}, rows, partition_by=[("year", "ts")])
    deletes.commit(table, deletes.position_deletes(table, {data_files(table)[0]: [0]}))
    register(tarn, table)
    columns = ["content", "file_path", "file_format", "spec_id", "record_count", "file_size_in_bytes"]
    expected = bag(tuple(file.values()) for file in table.inspect.files().select(columns).to_pylist())
    [schema] = tarn.column("SELECT current_schema()")
    for name in ("t.files", f"{schema}.t.files", f"main.{schema}.t.FILES"):
        assert bag(tarn.rows(f"SELECT {', '.join(columns)} FROM {name}")) == expected


def test_added_files_are_read_through_the_name_mapping(tarn, folder):
    columns = {"id": "long", "s": StructType(NestedField(10, "x", "int")), "k": "string", "absent": "int"}
    table = create(folder, columns, partition_by=[("identity", "k")])
    pq.write_table(
        pa.table({"k": ["a"], "s": pa.array([{"x": 7}], pa.struct([("x", pa.int32())])), "id": [1]}),
        folder / "p.parquet",
    )
    table.add_files([(folder / "p.parquet").as_uri()])
    append(table, [(2, {"x": 8}, "b", 9)])
    register(tarn, table)
    assert_same_rows(tarn, table)
    table.update_schema().rename_column("id", "key").rename_column("s.x", "y").commit()
    assert tarn.rows("SELECT key, s.y, k, absent FROM t ORDER BY key") == [(1, 7, "a", None), (2, 8, "b", 9)]


def test_an_identity_partition_gives_the_column_that_a_file_lacks(tarn, folder):
    table = create(folder, {"id": "long", "k": "string"}, [(1, "a")], partition_by=[("identity", "k")])
    file = deletes.new_rows(table, [(2,)], columns=["id"], partition=["b"])
    deletes.commit(table, file)
    register(tarn, table)
    assert_same_rows(tarn, table)
    assert tarn.rows("SELECT * FROM t WHERE k = 'b'") == [(2, "b")]


@pytest.mark.parametrize("file_format", ["ORC", "AVRO"])
def test_data_files_of_other_formats_are_refused(tarn, folder, file_format):
    table = create(folder, {"id": "long"}, [(1,)])
    register(tarn, table)
    deletes.commit(table, {**deletes.new_rows(table, [(2,)]), "file_format": file_format})
    state, message = tarn.error("SELECT * FROM t")
    assert state == "0A000"
    assert file_format in message.upper()


def test_a_default_for_old_rows_is_refused(tarn, folder):
    table = create(folder, {"id": "long"}, [(1,)])
    register(tarn, table)
    table.update_schema().add_column("grade", table.schema().find_type("id")).commit()
    deletes.upgrade_to_format_3(table)
    metadata = metadata_of(table)
    metadata["schemas"][-1]["fields"][-1]["initial-default"] = 5
    commit_metadata(table, metadata)
    state, message = tarn.error("SELECT * FROM t")
    assert state == "0A000"
    assert "default" in message
