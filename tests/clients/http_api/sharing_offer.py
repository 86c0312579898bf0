"""A share that is granted to a recipient, and that recipient's ways of reading it."""

import json
from uuid import uuid4

import delta_sharing
import pyarrow as pa
import pytest
import requests

from client import bag

FEED = "delta.enableChangeDataFeed = true"
VECTORS = "delta.enableDeletionVectors = true"
MAPPING = "delta.columnMapping.mode = 'name'"
DELTA_FORMAT = {"delta-sharing-capabilities": "responseformat=delta;readerfeatures=deletionvectors,columnmapping"}


def unique(prefix):
    return f"{prefix}{uuid4().hex[:12]}"


def rows_of(frame):
    """A data frame's rows as Python's values."""
    return bag(tuple(row.values()) for row in pa.Table.from_pandas(frame, preserve_index=False).to_pylist())


def refusal_of(read, *arguments, **options):
    """The status and the message that a read by the client fails with."""
    with pytest.raises(requests.HTTPError) as raised:
        read(*arguments, **options)
    return raised.value.response.status_code, raised.value.response.json()["message"]


class Offer:
    """Its tables are all in the schema `sales`."""

    def __init__(self, admin, folder):
        self.admin, self.share, self.recipient = admin, unique("share"), unique("partner")
        self.file = folder / f"{self.recipient}.share"
        self.take_profile(f"CREATE RECIPIENT {self.recipient}")
        admin.run(f"CREATE SHARE {self.share}")
        self.grant()

    def take_profile(self, statement):
        [(text, _)] = self.admin.rows(statement)
        self.file.write_text(text)
        profile = json.loads(text)
        self.endpoint, self.token = profile["endpoint"], profile["bearerToken"]

    def rotate(self, clauses=""):
        self.take_profile(f"ALTER RECIPIENT {self.recipient} ROTATE TOKEN {clauses}")

    def grant(self):
        self.admin.run(f"GRANT SELECT ON SHARE {self.share} TO RECIPIENT {self.recipient}")

    def revoke(self):
        self.admin.run(f"REVOKE SELECT ON SHARE {self.share} FROM RECIPIENT {self.recipient}")

    def add(self, table="t", clauses=""):
        self.admin.run(f"ALTER SHARE {self.share} ADD TABLE {table} AS sales.{table} {clauses}")

    def remove(self, table="t"):
        self.admin.run(f"ALTER SHARE {self.share} REMOVE TABLE sales.{table}")

    def add_people(self, properties=FEED, clauses=""):
        """The table `t`. Version 1 has ana and bob in one file, and version 2 adds cy."""
        self.admin.run(
            f"CREATE TABLE t (id INT, name STRING) TBLPROPERTIES ({properties})",
            "INSERT INTO t VALUES (1, 'ana'), (2, 'bob')",
            "INSERT INTO t VALUES (3, 'cy')",
        )
        self.add("t", clauses)

    def time_of(self, version):
        [time] = self.admin.column(f"SELECT timestamp FROM (DESCRIBE HISTORY t) WHERE version = {version}")
        return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def url(self, table="t"):
        return f"{self.file}#{self.share}.sales.{table}"

    def client(self):
        return delta_sharing.SharingClient(self.file)

    def read(self, table="t", **options):
        return rows_of(delta_sharing.load_as_pandas(self.url(table), **options))

    def changes(self, table="t", **options):
        """Without the commits' times."""
        frame = delta_sharing.load_table_changes_as_pandas(self.url(table), **options)
        return rows_of(frame.drop(columns="_commit_timestamp"))

    def request(self, route, method="GET", token=None, headers=None, **options):
        headers = {"Authorization": f"Bearer {token or self.token}", **(headers or {})}
        return requests.request(method, self.endpoint + route, headers=headers, **options)

    def ask(self, verb, table="t", **options):
        route = f"/shares/{self.share}/schemas/sales/tables/{table}/{verb}"
        return self.request(route, "POST" if verb == "query" else "GET", **options)

    def files(self, table="t", **query):
        """The lines about files in the answer to a query."""
        answer = self.ask("query", table, json=query)
        answer.raise_for_status()
        return [line["file"] for line in map(json.loads, answer.iter_lines()) if "file" in line]


PEOPLE = [(1, "ana"), (2, "bob"), (3, "cy")]
