"""The engines that answer queries, each with its default settings and the same files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Protocol

import duckdb
import psycopg
from deltalake import DeltaTable
from psycopg.rows import TupleRow

from benches.answers import Row
from benches.server import PLAINLY, Launch, Server, serve
from benches.timing import seconds_of
from benches.worker import Worker
from benches.workspace import extensions_python, literal, output_of

Tables = Mapping[str, Path]

STATEMENT_TIMEOUT = "60s"


class Engine(Protocol):
    name: str
    description: str

    def time(self, query: str) -> float:
        """The seconds that it takes to plan and run a query, and to fetch its whole result."""


@dataclass
class Tarn:
    server: Server
    connection: psycopg.Connection[TupleRow]
    description: str
    name: str = "Tarn"

    @classmethod
    @contextmanager
    def start(cls, binary: Path, tables: Tables, *flags: str, launch: Launch = PLAINLY) -> Iterator["Tarn"]:
        program = " ".join([output_of(binary, "--version"), *flags])
        with (
            TemporaryDirectory(prefix="tarn-bench-") as folder,
            serve(binary, Path(folder), *flags, launch=launch) as server,
            server.connect() as connection,
        ):
            # The other engines plan a query each time, so Tarn does too.
            connection.prepare_threshold = None
            connection.execute(f"SET statement_timeout = '{STATEMENT_TIMEOUT}'")
            tarn = cls(server, connection, f"{program}, on the Delta tables, through psycopg {psycopg.__version__}")
            for name, location in tables.items():
                tarn.run(f"CREATE TABLE {name} USING DELTA LOCATION {literal(location)}")
            yield tarn

    def run(self, query: str) -> list[Row]:
        cursor = self.connection.execute(query)
        return cursor.fetchall() if cursor.description else []

    def time(self, query: str) -> float:
        return seconds_of(lambda: self.run(query))


class DuckDB:
    name = f"DuckDB {duckdb.__version__}"
    description = "on the tables' Parquet files, in process"

    def __init__(self, tables: Tables) -> None:
        self.connection = duckdb.connect(config={"autoinstall_known_extensions": False})
        self.run("SET enable_progress_bar = false")
        self.run("SET default_null_order = 'nulls_first_on_asc_last_on_desc'")  # As in Spark.
        for name, location in tables.items():
            files = ", ".join(literal(file) for file in _data_files(location))
            self.run(f"CREATE VIEW {name} AS SELECT * FROM read_parquet([{files}])")

    def run(self, query: str) -> list[Row]:
        return self.connection.execute(query).fetchall()

    def time(self, query: str) -> float:
        return seconds_of(lambda: self.run(query))


@dataclass
class DuckDBOnDelta:
    worker: Worker
    name: str
    description: str = "on the Delta tables, with its Delta extension, timed inside its own process"

    @classmethod
    @contextmanager
    def start(cls, tables: Tables) -> Iterator["DuckDBOnDelta"]:
        with Worker.start("benches.extensions", extensions_python()) as worker:
            worker.call("attach_delta", dict(tables))
            yield cls(worker, f"DuckDB {worker.call('version')} on Delta")

    def time(self, query: str) -> float:
        return float(self.worker.call("time_on_delta", query))


def _data_files(table: Path) -> list[Path]:
    return sorted(table / Path(uri).name for uri in DeltaTable(table).file_uris())
