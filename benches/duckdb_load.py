"""CSV to Parquet by DuckDB. A `Worker` calls it, so that the process's peak memory is the load's own."""

from pathlib import Path

import duckdb

from benches.timing import seconds_of
from benches.workspace import literal


def time_load(source: Path, columns: dict[str, str], target: Path) -> float:
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute("SET enable_progress_bar = false")
    rows = f"FROM read_csv({literal(source)}, header = true, columns = {columns})"
    copy = f"COPY ({rows}) TO {literal(target)} (FORMAT parquet, COMPRESSION zstd)"
    return seconds_of(lambda: connection.execute(copy))
