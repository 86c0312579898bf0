"""What only DuckDB's extensions can do. A `Worker` calls these under `extensions_python`.

TPC-H and TPC-DS are benchmarks of the Transaction Processing Performance Council. Their queries are not kept in this
repository, and figures measured with them here are not comparable to published results.
"""

from functools import cache
from importlib.resources import files
from pathlib import Path

import duckdb

from benches.timing import seconds_of
from benches.workspace import literal


def version() -> str:
    return duckdb.__version__


def queries(suite: str) -> dict[str, str]:
    rows = _loaded(suite).execute(f"SELECT query_nr, query FROM {suite}_queries() ORDER BY query_nr").fetchall()
    return {f"Q{number}": text.strip().removesuffix(";") for number, text in rows}


def generate(suite: str, scale: float, folder: Path) -> None:
    """Writes a Parquet file for each table."""
    connection, generator = _loaded(suite), {"tpch": "dbgen", "tpcds": "dsdgen"}[suite]
    connection.execute(f"CALL {generator}(sf = {scale})")
    for (name,) in connection.execute("SHOW TABLES").fetchall():
        connection.execute(f"COPY {name} TO {literal(folder / f'{name}.parquet')}")


def attach_delta(tables: dict[str, Path]) -> None:
    """An attached table keeps its snapshot between queries, which makes it DuckDB's quickest way to read Delta."""
    for name, location in tables.items():
        _loaded("delta").execute(f"ATTACH {literal(location)} AS {name} (TYPE delta)")


def time_on_delta(query: str) -> float:
    connection = _loaded("delta")
    return seconds_of(lambda: connection.execute(query).fetchall())


@cache
def _loaded(name: str) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.load_extension(
        str(files(f"duckdb_extension_{name}") / f"extensions/v{version()}/{name}.duckdb_extension")
    )
    connection.execute("SET enable_progress_bar = false")
    return connection
