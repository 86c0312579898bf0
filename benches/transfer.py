"""Sending a large result to a client, beside PostgreSQL. The client is libpq, and converts no values."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import psycopg
from deltalake import write_deltalake
from psycopg.pq import ExecStatus
from psycopg.pq.abc import PGconn, PGresult
from psycopg.rows import TupleRow

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.engines import Tarn
from benches.postgres import postgres
from benches.timing import best_times, seconds_of
from benches.workspace import literal

ROWS = 5_000_000
CHUNK_ROWS = 10_000
QUERY = b"SELECT * FROM sales"
# Each column's type, which DuckDB and PostgreSQL both know, and its value in row `n`.
COLUMNS = {
    "id": ("int8", "n"),
    "quantity": ("int4", "hash(n, 1) % 1000"),
    "price": ("numeric(12, 2)", "hash(n, 2) % 10000000 / 100"),
    "weight": ("float8", "(hash(n, 3) % 1000000 + 0.5) / 1000"),
    "due": ("date", "DATE '2020-01-01' + CAST(hash(n, 4) % 2000 AS INT)"),
    "sold": ("timestamp", "TIMESTAMP '2020-01-01' + to_seconds(hash(n, 5) % 100000000)"),
    "paid": ("boolean", "hash(n, 6) % 3 > 0"),
    "status": ("text", "['open', 'packed', 'shipped', 'returned'][CAST(hash(n, 7) % 4 AS INT) + 1]"),
    "note": ("text", "CASE WHEN n % 7 > 0 THEN left(md5(CAST(n AS text)), 12 + n % 20) END"),
}


def run(options: Options) -> Outcome:
    rows = max(round(ROWS * options.scale), 1)
    with TemporaryDirectory(prefix="tarn-bench-") as folder, postgres() as url:
        report.progress(f"Loading {rows:,} rows into each")
        table, csv = Path(folder, "sales"), Path(folder, "sales.csv")
        _generate(rows, table, csv)
        with Tarn.start(options.binary, {"sales": table}) as tarn, psycopg.connect(url, autocommit=True) as theirs:
            _load(theirs, csv)
            peer = f"PostgreSQL {theirs.info.server_version // 10000}"
            clients = [tarn.connection.pgconn, theirs.pgconn]
            found, expected = map(_sample, clients)
            times = best_times([partial(_time, client) for client in clients], options.rounds)

    print(f"{rows:,} rows of {len(COLUMNS)} columns as text, over loopback: the best of {options.rounds}, warm.\n")
    cells = ([name, f"{best:.3f}", f"{rows / best:,.0f}"] for name, best in zip([tarn.name, peer], times, strict=True))
    print(report.table(["Server", "Seconds", "Rows a second"], cells))
    report.setup(f"{tarn.name}: {tarn.description}", f"Columns: {', '.join(kind for kind, _ in COLUMNS.values())}")
    faults = [] if found == expected else [f"the rows differ from those of {peer}"]
    return Outcome([Comparison(f"{rows:,} rows to a client", times[0], peer, times[1], bar=1.0)], faults)


def _generate(rows: int, table: Path, csv: Path) -> None:
    values = ", ".join(f"CAST({value} AS {kind}) AS {name}" for name, (kind, value) in COLUMNS.items())
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute(f"CREATE TABLE sales AS SELECT {values} FROM range({rows}) AS numbers(n)")
        connection.execute(f"COPY sales TO {literal(csv)} (HEADER false)")
        write_deltalake(table, connection.sql("FROM sales").to_arrow_reader())


def _load(connection: psycopg.Connection[TupleRow], csv: Path) -> None:
    connection.execute(f"CREATE TABLE sales ({', '.join(f'{name} {kind}' for name, (kind, _) in COLUMNS.items())})")
    with csv.open("rb") as file, connection.cursor().copy("COPY sales FROM STDIN (FORMAT csv)") as copy:
        while block := file.read(2**20):
            copy.write(block)
    # Otherwise the first scans would write hint bits, and a checkpoint could fall among the timed runs.
    connection.execute("VACUUM (FREEZE, ANALYZE) sales")
    connection.execute("CHECKPOINT")


def _time(client: PGconn) -> float:
    return seconds_of(lambda: sum(chunk.ntuples for chunk in _chunks(client)))


def _sample(client: PGconn) -> tuple[int, int, dict[int, list[bytes | None]]]:
    """The number of rows, the sum of their ids, and every byte of about one row in a hundred."""
    count, total, sample = 0, 0, {}
    for chunk in _chunks(client):
        count += chunk.ntuples
        for row in range(chunk.ntuples):
            key = int(chunk.get_value(row, 0) or 0)
            total += key
            if key % 101 == 0:
                sample[key] = [chunk.get_value(row, column) for column in range(chunk.nfields)]
    return count, total, sample


def _chunks(client: PGconn) -> Iterator[PGresult]:
    client.send_query(QUERY)
    client.set_chunked_rows_mode(CHUNK_ROWS)
    while (result := client.get_result()) is not None:
        if result.status not in (ExecStatus.TUPLES_CHUNK, ExecStatus.TUPLES_OK):
            raise psycopg.DatabaseError(result.get_error_message())
        yield result
