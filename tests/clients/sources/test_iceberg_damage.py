"""A table whose files are missing or damaged gives a clear error, and never rows."""

import json
import shutil

import pytest

import iceberg_deletes as deletes
from iceberg_tables import create, data_files, metadata_of, path_of, register, register_and_read

MISSING, CORRUPT = "58P01", "XX001"
QUERY = "SELECT sum(id) FROM t WHERE id > 0"
DAMAGES = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "tail cut": lambda content: content[:-20],
    "noise": lambda content: bytes(byte ^ 0x5A for byte in content),
}


def with_every_kind_of_file(folder):
    table = create(folder, {"id": "long"}, [(1,), (2,), (3,)], [(4,), (5,)])
    first, second = data_files(table)
    positions = deletes.position_deletes(table, {first: [0]})
    equality = deletes.equality_deletes(table, ["id"], [(2,)])
    deletes.commit(table, positions, equality)
    deletes.upgrade_to_format_3(table)
    [vector] = deletes.deletion_vectors(table, {second: [0]})
    deletes.commit(table, vector)
    manifests = table.current_snapshot().manifests(table.io)
    files = {
        "metadata": table.metadata_location,
        "manifest list": table.current_snapshot().manifest_list,
        "manifest": manifests[0].manifest_path,
        "delete manifest": manifests[-1].manifest_path,
        "data": first.file_path,
        "positions": positions["file_path"],
        "equality": equality["file_path"],
        "vector": vector["file_path"],
    }
    return {name: path_of(uri) for name, uri in files.items()}


def failure(client, folder):
    """The SQLSTATE and message for a table that must not be readable."""
    told = register_and_read(client, folder, QUERY)
    assert "state" in told, told
    return told["state"], told["error"][0]


@pytest.mark.parametrize(
    "part", ["manifest list", "manifest", "delete manifest", "data", "positions", "equality", "vector"]
)
def test_a_missing_file_is_named_and_the_table_works_once_it_is_back(tarn, folder, part):
    file = with_every_kind_of_file(folder)[part]
    file.rename(folder / "aside")
    state, message = failure(tarn, folder)
    assert state == MISSING, message
    assert file.name in message
    (folder / "aside").rename(file)
    tarn.run(f"CREATE TABLE t USING ICEBERG LOCATION '{folder}'")
    assert tarn.column(QUERY) == [3 + 5]


@pytest.mark.parametrize(
    "part", ["metadata", "manifest list", "manifest", "delete manifest", "data", "positions", "equality"]
)
def test_a_damaged_file(tarn, folder, part):
    file = with_every_kind_of_file(folder)[part]
    content = file.read_bytes()
    for name, damage in DAMAGES.items():
        file.write_bytes(damage(content))
        state, message = failure(tarn, folder)
        assert state == CORRUPT, (name, message)


@pytest.mark.parametrize("offset", [4, 9, 24, 40], ids=["length", "magic", "bitmap", "row"])
def test_a_damaged_deletion_vector(tarn, folder, offset):
    file = with_every_kind_of_file(folder)["vector"]
    content = bytearray(file.read_bytes())
    content[offset] ^= 1
    file.write_bytes(content)
    assert failure(tarn, folder)[0] == CORRUPT


def first_field(metadata):
    return metadata["schemas"][0]["fields"][0]


NONSENSE = {
    "no schema": lambda metadata: metadata.update({"current-schema-id": 9}),
    "no snapshot": lambda metadata: metadata.update({"current-snapshot-id": 9, "refs": {}}),
    "no spec": lambda metadata: metadata.update({"default-spec-id": 9}),
    "no source": lambda metadata: metadata["partition-specs"][0]["fields"][0].update({"source-id": 9}),
    "later format": lambda metadata: metadata.update({"format-version": 9}),
    "unknown type": lambda metadata: first_field(metadata).update(type="quaternion"),
    "wrong type": lambda metadata: first_field(metadata).update(type="decimal(99,2)"),
    "repeated id": lambda metadata: metadata["schemas"][0]["fields"].append({**first_field(metadata), "name": "twin"}),
}


@pytest.mark.parametrize("change", NONSENSE.values(), ids=NONSENSE)
def test_metadata_that_makes_no_sense(tarn, folder, change):
    table = create(folder, {"id": "long"}, [(1,)], partition_by=[("bucket[2]", "id")])
    metadata = metadata_of(table)
    change(metadata)
    path_of(table.metadata_location).write_text(json.dumps(metadata))
    state, message = failure(tarn, folder)
    assert state in {CORRUPT, "0A000"}, message


@pytest.mark.parametrize("transform", ["bucket[0]", "truncate[0]", "hour", "zorder"])
def test_a_transform_that_cannot_be_computed_skips_no_file(tarn, folder, transform):
    table = create(folder, {"id": "long"}, [(1,)], partition_by=[("bucket[2]", "id")])
    file = path_of(table.metadata_location)
    file.write_text(file.read_text().replace("bucket[2]", transform))
    told = register_and_read(tarn, folder, "SELECT * FROM t WHERE id = 1")
    assert told.get("rows") == [(1,)] or told.get("state") in {CORRUPT, "0A000"}, told


def test_a_history_that_runs_in_a_circle_ends(tarn, folder):
    table = create(folder, {"id": "long"}, [(1,)], [(2,)])
    metadata = metadata_of(table)
    metadata["snapshots"][0]["parent-snapshot-id"] = metadata["current-snapshot-id"]
    path_of(table.metadata_location).write_text(json.dumps(metadata))
    register(tarn, table)
    tarn.run("SET statement_timeout = '20s'")
    assert tarn.column("SELECT count(*) FROM t.history") == [2]


def test_a_folder_that_holds_no_iceberg_table(tarn, folder):
    tarn.run(f"CREATE TABLE d LOCATION '{folder}' AS SELECT 1 AS id", "DROP TABLE d")
    for location in (folder, folder.parent / "nowhere", folder.parent / "v1.metadata.json"):
        state, message = failure(tarn, location)
        assert not state.startswith("XX")
        assert location.name in message


def test_a_table_that_has_vanished_can_be_listed_and_dropped(tarn, folder):
    register(tarn, create(folder, {"id": "long"}, [(1,)]))
    assert tarn.column(QUERY) == [1]
    shutil.rmtree(folder)
    assert tarn.error(QUERY)[0] == MISSING
    assert tarn.column("SELECT table_name FROM information_schema.columns WHERE table_schema = current_schema()") == [
        "t"
    ]
    tarn.run("DROP TABLE t")


def test_a_table_made_anew_in_the_same_folder(tarn, folder):
    register(tarn, create(folder, {"id": "long"}, [(1,)], [(2,)]))
    assert tarn.column(QUERY) == [3]
    shutil.rmtree(folder)
    create(folder, {"k": "string", "id": "long"}, [("a", 7)])
    assert tarn.column(QUERY) == [7]
