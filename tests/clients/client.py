"""A psycopg connection with the few moves that most tests make."""

from collections import Counter
from datetime import UTC, datetime
from math import isnan
from pathlib import Path
from urllib.parse import unquote, urlparse

import psycopg
import pytest


class Client:
    def __init__(self, connection):
        self.connection = connection

    def run(self, *statements):
        for statement in statements:
            self.connection.execute(statement)

    def rows(self, query, parameters=None):
        return self.connection.execute(query, parameters).fetchall()

    def column(self, query, parameters=None):
        return [value for (value,) in self.rows(query, parameters)]

    def count(self, statement, parameters=None):
        """The number of rows that a statement changed."""
        return self.connection.execute(statement, parameters).rowcount

    def error(self, statement):
        """The SQLSTATE and message of a statement that must fail."""
        with pytest.raises(psycopg.Error) as raised:
            self.connection.execute(statement)
        return raised.value.sqlstate, raised.value.diag.message_primary

    def register(self, folder, table="t"):
        self.run(f"CREATE TABLE {table} USING DELTA LOCATION '{folder}'")

    def location(self, table="t"):
        [location] = self.column(f"SELECT location FROM (DESCRIBE DETAIL {table})")
        return Path(unquote(urlparse(location).path))

    def vacuum_everything(self, table="t"):
        self.run("SET spark.databricks.delta.retentionDurationCheck.enabled = false", f"VACUUM {table} RETAIN 0 HOURS")


def bag(rows):
    """Rows without their order, in a form where NaN equals NaN."""
    return Counter(map(_comparable, rows))


def _comparable(value):
    match value:
        case float() if isnan(value):
            return "NaN"
        case datetime() if value.tzinfo:
            return value.astimezone(UTC)
        case dict():
            return tuple((key, _comparable(member)) for key, member in value.items())
        case list() | tuple():
            return tuple(map(_comparable, value))
    return value
