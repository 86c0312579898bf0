"""The engines that are timed, each with its default settings and the same files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

import datafusion
import duckdb
import psycopg
from deltalake import DeltaTable
from psycopg.rows import TupleRow

from benches.answers import Answer
from benches.server import serve
from benches.workspace import output_of

Tables = Mapping[str, Path]


class Engine(Protocol):
    name: str
    description: str

    def run(self, query: str) -> object:
        """Plans and runs a query, and fetches its whole result."""


@dataclass
class Tarn:
    connection: psycopg.Connection[TupleRow]
    description: str
    name: str = "Tarn"

    @classmethod
    @contextmanager
    def start(cls, binary: Path, tables: Tables, *flags: str) -> Iterator["Tarn"]:
        description = f"{output_of(binary, '--version')}, on the Delta tables, through psycopg {psycopg.__version__}"
        with (
            TemporaryDirectory(prefix="tarn-bench-") as folder,
            serve(binary, Path(folder), *flags) as server,
            server.connect() as connection,
        ):
            # The other engines plan a query each time, so Tarn does too.
            connection.prepare_threshold = None
            for name, location in tables.items():
                connection.execute(f"CREATE TABLE {name} USING DELTA LOCATION {_literal(location)}")
            yield cls(connection, description)

    def run(self, query: str) -> list[tuple[Any, ...]]:
        cursor = self.connection.execute(query)
        return cursor.fetchall() if cursor.description else []


class DuckDB:
    name = "DuckDB"
    description = f"duckdb {duckdb.__version__}, on the tables' Parquet files, in process"

    def __init__(self, tables: Tables) -> None:
        self._connection = duckdb.connect(config={"autoinstall_known_extensions": False})
        for name, location in tables.items():
            files = ", ".join(_literal(file) for file in _data_files(location))
            self._connection.execute(f"CREATE VIEW {name} AS SELECT * FROM read_parquet([{files}])")

    def run(self, query: str) -> Answer:
        cursor = self._connection.execute(query)
        return Answer([column[0] for column in cursor.description], cursor.fetchall())


class DataFusion:
    name = "DataFusion"
    description = f"datafusion {datafusion.__version__}, on the tables' Parquet files, in process"

    def __init__(self, tables: Tables) -> None:
        self._context = datafusion.SessionContext()
        for name, location in tables.items():
            # DataFusion takes a folder, and would read a file that the log has removed.
            if sorted(location.rglob("*.parquet")) != _data_files(location):
                raise SystemExit(f"{location} has been changed; delete {location.parent} to have it made again")
            self._context.register_parquet(name, location)

    def run(self, query: str) -> object:
        return self._context.sql(query).collect()


def _data_files(table: Path) -> list[Path]:
    return sorted(table / Path(uri).name for uri in DeltaTable(table).file_uris())


def _literal(path: Path) -> str:
    return "'" + str(path).replace("'", "''") + "'"
