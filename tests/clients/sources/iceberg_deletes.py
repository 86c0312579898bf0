"""Delete files and the snapshots that add them, written from the Iceberg specification: pyiceberg writes none."""

import json
import struct
import zlib
from uuid import uuid4

import pyarrow.parquet as pq
from pyiceberg import manifest as manifests
from pyiceberg.avro.file import AvroOutputFile
from pyiceberg.partitioning import UNPARTITIONED_PARTITION_SPEC
from pyiceberg.schema import Schema
from pyiceberg.typedef import Record
from pyiceberg.types import NestedField
from pyroaring import BitMap

from iceberg_tables import arrow, commit_metadata, metadata_of, path_of

DATA, POSITIONS, EQUALITY = 0, 1, 2
POSITION_SCHEMA = Schema(
    NestedField(2147483546, "file_path", "string", required=True), NestedField(2147483545, "pos", "long", required=True)
)
ROW_POSITION_ID = 2147483645
PUFFIN_MAGIC, VECTOR_MAGIC = b"PFA1", bytes.fromhex("d1d33964")


def position_deletes(table, positions, folder=None):
    """`positions` lists the deleted rows of each data file of one partition, or of each unpartitioned file's path."""
    rows = sorted((getattr(file, "file_path", file), row) for file, listed in positions.items() for row in listed)
    partition = getattr(next(iter(positions)), "partition", Record())
    return _parquet(table, POSITION_SCHEMA, rows, folder, content=POSITIONS, partition=partition)


def equality_deletes(table, columns, rows, partition=(), keys=None):
    """The rows are compared by `keys`, or else by all their columns."""
    schema = Schema(*map(table.schema().find_field, columns))
    ids = [schema.find_field(key).field_id for key in keys or columns]
    return _parquet(table, schema, rows, content=EQUALITY, partition=Record(*partition), equality_ids=ids)


def new_rows(table, rows, columns=(), partition=()):
    """A data file, with all the table's columns or only some."""
    schema = table.schema().select(*columns) if columns else table.schema()
    return _parquet(table, schema, rows, content=DATA, partition=Record(*partition))


def deletion_vectors(table, positions):
    """One Puffin file with a vector for each data file."""
    file, body, blobs, described = _new_file(table, "data", "puffin"), PUFFIN_MAGIC, [], []
    for data, listed in positions.items():
        bitmap = BitMap(listed)
        bitmap.run_optimize()
        vector = VECTOR_MAGIC + struct.pack("<QI", 1, 0) + bitmap.serialize()
        blob = struct.pack(">I", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
        blobs.append(
            {
                "type": "deletion-vector-v1",
                "fields": [ROW_POSITION_ID],
                "snapshot-id": -1,
                "sequence-number": -1,
                "offset": len(body),
                "length": len(blob),
                "properties": {"referenced-data-file": data.file_path, "cardinality": str(len(bitmap))},
            }
        )
        described.append(
            {
                "partition": data.partition,
                "record_count": len(bitmap),
                "referenced_data_file": data.file_path,
                "content_offset": len(body),
                "content_size_in_bytes": len(blob),
            }
        )
        body += blob
    footer = json.dumps({"blobs": blobs}).encode()
    file.write_bytes(body + PUFFIN_MAGIC + footer + struct.pack("<iI", len(footer), 0) + PUFFIN_MAGIC)
    return [{**_described(file, "PUFFIN"), "content": POSITIONS, **each} for each in described]


def upgrade_to_format_3(table):
    commit_metadata(table, {**metadata_of(table), "format-version": 3, "next-row-id": 0})


def commit(table, *files, unpartitioned=False, sequence_number=None):
    """Adds a snapshot with these files, and returns its id.

    The files inherit the snapshot's sequence number unless they are given an older one, as a rewrite does.
    """
    metadata, parent = metadata_of(table), table.current_snapshot()
    snapshot = {
        "snapshot-id": uuid4().int >> 65,
        "parent-snapshot-id": parent.snapshot_id,
        "sequence-number": metadata["last-sequence-number"] + 1,
        "timestamp-ms": metadata["last-updated-ms"],
        "schema-id": metadata["current-schema-id"],
        "summary": {"operation": "overwrite"},
    }
    spec = _unpartitioned_spec(table) if unpartitioned else table.spec()
    listed = [_values(manifest) for manifest in parent.manifests(table.io)]
    for deletes in (False, True):
        if some := [file for file in files if (file["content"] != DATA) == deletes]:
            listed.append(_manifest(table, snapshot, spec, some, deletes, sequence_number))
    if table.format_version == 3:
        _assign_row_ids(metadata, snapshot, listed)
    snapshot["manifest-list"] = _manifest_list(table, snapshot, listed)

    metadata["snapshots"].append(snapshot)
    metadata["snapshot-log"].append({key: snapshot[key] for key in ("snapshot-id", "timestamp-ms")})
    metadata["last-sequence-number"] = snapshot["sequence-number"]
    metadata["current-snapshot-id"] = metadata["refs"]["main"]["snapshot-id"] = snapshot["snapshot-id"]
    commit_metadata(table, metadata)
    return snapshot["snapshot-id"]


def _unpartitioned_spec(table):
    return next(spec for spec in table.specs().values() if spec.fields == UNPARTITIONED_PARTITION_SPEC.fields)


def _manifest(table, snapshot, spec, files, deletes, sequence_number):
    version, file = table.format_version, _new_file(table, "metadata", "avro")
    file_type = manifests.data_file_with_partition(spec.partition_type(table.schema()), version)
    header = {
        "schema": table.schema().model_dump_json(),
        "schema-id": str(table.schema().schema_id),
        "partition-spec": json.dumps(spec.model_dump(mode="json")["fields"]),
        "partition-spec-id": str(spec.spec_id),
        "format-version": str(version),
        "content": "deletes" if deletes else "data",
    }
    entries = [
        {"status": 1, "sequence_number": sequence_number, "data_file": _record(file_type, each)} for each in files
    ]
    _avro(table, file, manifests.manifest_entry_schema_with_data_file(version, file_type), header, entries)
    return {
        "manifest_path": file.as_uri(),
        "manifest_length": file.stat().st_size,
        "partition_spec_id": spec.spec_id,
        "content": int(deletes),
        "sequence_number": snapshot["sequence-number"],
        "min_sequence_number": sequence_number or snapshot["sequence-number"],
        "added_snapshot_id": snapshot["snapshot-id"],
        "added_files_count": len(files),
        "added_rows_count": sum(each["record_count"] for each in files),
        **{f"{status}_{what}_count": 0 for status in ("existing", "deleted") for what in ("files", "rows")},
    }


def _assign_row_ids(metadata, snapshot, listed):
    snapshot["first-row-id"] = metadata["next-row-id"]
    for manifest in listed:
        if manifest["content"] == DATA:
            manifest["first_row_id"] = metadata["next-row-id"]
            metadata["next-row-id"] += manifest["added_rows_count"] + manifest["existing_rows_count"]
    snapshot["added-rows"] = metadata["next-row-id"] - snapshot["first-row-id"]


def _manifest_list(table, snapshot, listed):
    file = _new_file(table, "metadata", "avro")
    header = {key: str(snapshot[key]) for key in ("snapshot-id", "parent-snapshot-id", "sequence-number")}
    header["format-version"] = str(table.format_version)
    _avro(table, file, manifests.MANIFEST_LIST_FILE_SCHEMAS[table.format_version], header, listed)
    return file.as_uri()


def _values(manifest):
    return {field.name: manifest[n] for n, field in enumerate(manifests.MANIFEST_LIST_FILE_SCHEMAS[2].fields)}


def _record(kind, values):
    return Record(*(values.get(field.name) for field in kind.fields))


def _avro(table, file, schema, header, records):
    name = "manifest_entry" if "schema" in header else "manifest_file"
    with AvroOutputFile(table.io.new_output(file.as_uri()), schema, name, metadata=header) as output:
        output.write_block([_record(schema, values) for values in records])


def _parquet(table, schema, rows, folder=None, **described):
    file = folder / f"{uuid4()}.parquet" if folder else _new_file(table, "data", "parquet")
    pq.write_table(arrow(schema.as_arrow(), rows), file)
    return {**_described(file, "PARQUET"), "record_count": len(rows), **described}


def _described(file, file_format):
    return {"file_path": file.as_uri(), "file_format": file_format, "file_size_in_bytes": file.stat().st_size}


def _new_file(table, folder, extension):
    return path_of(table.location()) / folder / f"{uuid4()}.{extension}"
