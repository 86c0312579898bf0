"""Iceberg tables that pyiceberg makes, and what it reads from them and from Tarn's."""

import json
import re
from datetime import time
from functools import cache
from pathlib import Path
from uuid import UUID, uuid4

import pyarrow as pa
from pyiceberg.catalog.memory import InMemoryCatalog
from pyiceberg.partitioning import PartitionField, PartitionSpec
from pyiceberg.schema import Schema
from pyiceberg.table import StaticTable
from pyiceberg.transforms import parse_transform
from pyiceberg.types import NestedField

from client import bag
from logins import observe

NO_METRICS = {"write.metadata.metrics.default": "none"}


@cache
def _catalog():
    """Every table is given its own folder, so the warehouse is never used."""
    catalog = InMemoryCatalog("tests", warehouse="file:///nonexistent")
    catalog.create_namespace("tests")
    return catalog


def create(folder, columns, *batches, partition_by=(), version=2, properties=None):
    """A table with one snapshot for each batch of rows.

    `columns` gives each name its Iceberg type. `partition_by` has pairs such as `("bucket[4]", "id")`.
    """
    # A nested type's own ids only have to differ from the columns', since the catalog numbers all of them anew.
    schema = Schema(*(NestedField(n, name, kind) for n, (name, kind) in enumerate(columns.items(), start=1)))
    fields = [
        PartitionField(schema.find_field(column).field_id, 1000 + n, parse_transform(how), _field_name(how, column))
        for n, (how, column) in enumerate(partition_by)
    ]
    table = _catalog().create_table(
        ("tests", uuid4().hex),
        schema,
        location=folder.as_uri() if isinstance(folder, Path) else folder,
        partition_spec=PartitionSpec(*fields),
        properties={"format-version": str(version), **(properties or {})},
    )
    for rows in batches:
        append(table, rows)
    return table


def _field_name(transform, column):
    return column if transform == "identity" else f"{column}_{transform.partition('[')[0]}"


def arrow(schema, rows):
    return pa.Table.from_pylist([dict(zip(schema.names, row, strict=True)) for row in rows], schema)


def append(table, rows, **options):
    """Returns the new snapshot's id."""
    table.append(arrow(table.schema().as_arrow(), rows), **options)
    return table.metadata.snapshots[-1].snapshot_id


def path_of(uri):
    """Iceberg's locations are not percent-encoded: what follows the scheme is the file's name as it is."""
    return Path(re.sub(r"^file:(//)?", "", uri))


def data_files(table):
    """The current ones, oldest first."""
    entries = [
        entry
        for manifest in table.current_snapshot().manifests(table.io)
        for entry in manifest.fetch_manifest_entry(table.io)
        if entry.data_file.content == 0
    ]
    return [entry.data_file for entry in sorted(entries, key=lambda entry: entry.sequence_number)]


def metadata_of(table):
    return json.loads(path_of(table.metadata_location).read_text())


def commit_metadata(table, metadata):
    """Makes this the table's next metadata file, for what pyiceberg has no way to write."""
    last = path_of(table.metadata_location)
    file = last.with_name(f"{int(last.name.partition('-')[0]) + 1:05}-{uuid4()}.metadata.json")
    file.write_text(json.dumps(metadata))
    _catalog().drop_table(table.name())
    _catalog().register_table(table.name(), file.as_uri())
    table.refresh()


def register(client, table, name="t"):
    client.run(f"CREATE TABLE {name} USING ICEBERG LOCATION '{table.location()}'")


def register_and_read(client, location, query="SELECT * FROM t"):
    """What the query tells, or CREATE TABLE if that is where it fails. No table is left."""
    told = observe(client, f"CREATE TABLE t USING ICEBERG LOCATION '{location}'")
    if "state" not in told:
        told = observe(client, query)
        client.run("DROP TABLE t")
    return told


def static(folder):
    """The table whose `version-hint.text` is in this folder's metadata."""
    return StaticTable.from_metadata(str(folder))


def read(table, **options):
    """pyiceberg's rows, with values as psycopg has them from Tarn."""
    found = table.scan(**options).to_arrow()
    columns = [[_as_tarn_sends(value, column.type) for value in column.to_pylist()] for column in found.columns]
    return list(zip(*columns, strict=True))


def _as_tarn_sends(value, kind):
    match value:
        case UUID():
            return str(value)
        case time():
            return value.isoformat()
        case dict():
            return {name: _as_tarn_sends(member, kind.field(name).type) for name, member in value.items()}
        case list() if pa.types.is_map(kind):
            return {str(key): _as_tarn_sends(member, kind.item_type) for key, member in value}
        case list():
            return [_as_tarn_sends(member, kind.value_type) for member in value]
    return value


def assert_same_rows(client, table, relation="t", **options):
    """Tarn has pyiceberg's rows, and counts as many where it needs no column."""
    expected = read(table, **options)
    assert bag(client.rows(f"SELECT * FROM {relation}")) == bag(expected), expected
    assert client.column(f"SELECT count(*) FROM {relation}") == [len(expected)]


def column_types(client, table="t"):
    listed = client.rows(f"DESCRIBE {table}")
    end = next((n for n, (name, *_) in enumerate(listed) if not name or name.startswith("#")), len(listed))
    return {name: kind.lower() for name, kind, *_ in listed[:end]}


def plan(client, query):
    return "\n".join(client.column(f"EXPLAIN {query}"))


def files_read(client, query):
    """How many files a query's one scan read. A plan that has no scan left read none."""
    scans = re.findall(r"files=(\d+) read, \d+ skipped", text := plan(client, f"ANALYZE {query}"))
    assert len(scans) == 1 or "Files: 0 read" in text, text
    return sum(map(int, scans))
