"""A source as Tarn sees it: a connection, a foreign catalog, and the SQL to speak of them."""

import re
from contextlib import contextmanager
from datetime import date, datetime
from decimal import Decimal
from urllib.parse import urlsplit
from uuid import uuid4

import pytest

from client import bag
from cluster.links import link_to
from database_servers import DATABASE, PASSWORD, USER
from logins import guest


def on(*kinds):
    """Runs a test on these sources only."""
    return pytest.mark.parametrize("source", kinds, indirect=True)


def quote(name):
    return "`" + name.replace("`", "``") + "`"


def literal(value):
    match value:
        case None:
            return "NULL"
        case str():
            return "'" + value.replace("\\", "\\\\").replace("'", "''").replace("\0", "\\u0000") + "'"
        case bytes():
            return f"X'{value.hex()}'"
        case datetime():
            return f"{'TIMESTAMP' if value.tzinfo else 'TIMESTAMP_NTZ'} '{value}'"
        case date():
            return f"DATE '{value}'"
        case float():
            return f"CAST('{value}' AS DOUBLE)"
        case Decimal():
            return f"{value:f}"
    return str(value)


def options(**values):
    """An OPTIONS clause. `None` leaves one out."""
    return f"OPTIONS ({', '.join(f'{key} {literal(str(it))}' for key, it in values.items() if it is not None)})"


def login_to(source, **changes):
    return {"host": "127.0.0.1", "port": source.port, "user": USER, "password": PASSWORD} | changes


def database_of(source):
    return source.schema if source.kind == "mysql" else DATABASE


class Foreign:
    """It prints as the name in Tarn of the source's current schema."""

    def __init__(self, tarn, source, **changes):
        self.tarn, self.source = tarn, source
        self.connection, self.catalog, self.schema = f"c{uuid4().hex[:8]}", f"f{uuid4().hex[:8]}", source.schema
        self.connect(**changes)
        database = "" if source.kind == "mysql" else options(database=DATABASE)
        tarn.run(f"CREATE FOREIGN CATALOG {self.catalog} USING CONNECTION {self.connection} {database}")

    def __str__(self):
        return f"{self.catalog}.{self.schema}"

    def connect(self, **changes):
        login = options(**login_to(self.source, **changes))
        self.tarn.run(f"CREATE OR REPLACE CONNECTION {self.connection} TYPE {self.source.kind} {login}")

    def drop(self):
        self.tarn.run("RESET statement_timeout", f"DROP CATALOG IF EXISTS {self.catalog} CASCADE")

    def tables(self, client=None):
        return sorted(row[1] for row in (client or self.tarn).rows(f"SHOW TABLES IN {self}"))

    def columns(self, table):
        return [row[:2] for row in self.tarn.rows(f"DESCRIBE TABLE {self}.{table}")]

    @contextmanager
    def reader(self, server, privileges="USE CATALOG, USE SCHEMA, SELECT"):
        with guest(server, self.tarn) as ana:
            self.tarn.run(f"GRANT {privileges} ON CATALOG {self.catalog} TO {ana.name}")
            yield ana


@contextmanager
def link_before(source):
    """A link to the source, with the `port` to give to Tarn."""
    with link_to(f"tcp://127.0.0.1:{source.port}/") as link:
        link.port = urlsplit(link.url).port
        yield link


def remote_sql(tarn, query):
    """What EXPLAIN says that each scan sends."""
    return re.findall(r"Foreign.*?sql=(SELECT .*)", "\n".join(tarn.column(f"EXPLAIN {query}")))


@contextmanager
def without_pushdown(tarn):
    tarn.run("SET tarn.pushdown.enabled = false")
    try:
        yield
    finally:
        tarn.run("SET tarn.pushdown.enabled = true")


def in_order(rows):
    """Rows in a form where NaN equals NaN."""
    return [next(iter(bag([row]))) for row in rows]
