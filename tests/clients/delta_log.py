"""A table's files, written and read straight from the Delta protocol, with no engine in between."""

import json
import os
import time
from urllib.parse import quote, unquote
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq

DAY = 86_400


def days_ago(days):
    """In the log's unit, milliseconds."""
    return int((time.time() - days * DAY) * 1000)


def backdate(path, days):
    os.utime(path, (days_ago(days) / 1000,) * 2)


def protocol(reader=1, writer=2, **features):
    return {"protocol": {"minReaderVersion": reader, "minWriterVersion": writer, **features}}


def metadata(columns, configuration=None, column_metadata=None):
    fields = [
        {"name": name, "type": kind, "nullable": True, "metadata": (column_metadata or {}).get(name, {})}
        for name, kind in columns.items()
    ]
    return {
        "metaData": {
            "id": str(uuid4()),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields}),
            "partitionColumns": [],
            "configuration": configuration or {},
        }
    }


def add(folder, name, columns, stats=None, **parquet_options):
    """Writes a data file, and returns the action that adds it. `stats` is the log's own text."""
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / name, **parquet_options)
    file = {"path": quote(name), "partitionValues": {}, "size": (folder / name).stat().st_size}
    return {"add": {**file, "modificationTime": days_ago(0), "dataChange": True, "stats": stats}}


def remove(name, removed_days_ago=0):
    return {"remove": {"path": quote(name), "deletionTimestamp": days_ago(removed_days_ago), "dataChange": True}}


def entry(folder, version):
    return folder / "_delta_log" / f"{version:020}.json"


def write_actions(path, *actions):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(action) + "\n" for action in actions))


def commit(folder, version, *actions):
    write_actions(entry(folder, version), *actions)


def actions(folder, version, kind):
    lines = map(json.loads, entry(folder, version).read_text().splitlines())
    return [line[kind] for line in lines if kind in line]


def versions(folder):
    return sorted(int(path.stem) for path in folder.glob("_delta_log/*.json") if path.stem.isdigit())


def checkpoints(folder):
    return sorted(int(path.name[:20]) for path in folder.glob("_delta_log/*.checkpoint*.parquet"))


def live_files(folder):
    """The add actions left by a replay of the JSON entries, in which a file is its path and its deletion vector."""
    live = {}
    for version in versions(folder):
        for action in actions(folder, version, "remove"):
            del live[_identity(action)]
        live.update((_identity(action), action) for action in actions(folder, version, "add"))
    return list(live.values())


def live_paths(folder):
    return {folder / unquote(action["path"]) for action in live_files(folder)}


def stored_paths(folder):
    """The data and change files that are on disk."""
    return {path for path in folder.rglob("*.parquet") if "_delta_log" not in path.parts}


def _identity(action):
    vector = action.get("deletionVector") or {}
    return action["path"], vector.get("storageType"), vector.get("pathOrInlineDv"), vector.get("offset")
