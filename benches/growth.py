"""How Tarn's times grow: with the rows of a table, with its files, and with the tables in the catalog."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow
import pyarrow.parquet
from deltalake import DeltaTable, write_deltalake

from benches import report, suite
from benches.benchmark import Comparison, Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, Tarn
from benches.server import serve
from benches.timing import best_times, seconds_of, timed

LARGER = 10
FILES = 100_000
PARTITIONS = 1000


def by_rows(options: Options) -> Outcome:
    queries, races = TPCH.queries(options.only), []
    for scale in (options.scale, options.scale * LARGER):
        tables = TPCH.tables(scale)
        duckdb = DuckDB(tables)
        with Tarn.start(options.binary, tables, "--cache-size", "0") as tarn:
            races.append(suite.race(queries, tarn, duckdb, duckdb, options.rounds))
        races[-1].print(f"\nTPC-H at scale {scale:g}, in seconds: each query's best of {options.rounds}, no cache.")
    small, large = (sum(times.ours for times in race.times.values()) for race in races)
    work, peer = f"TPC-H at scale {options.scale * LARGER:g}, no cache", f"Tarn at scale {options.scale:g}"
    return Outcome([Comparison(work, large, peer, small, bar=12)], [fault for race in races for fault in race.faults])


def by_files(options: Options) -> Outcome:
    each = max(round(FILES * options.scale / PARTITIONS), 1)
    query = "SELECT sum(n) FROM t WHERE day = 7"
    with TemporaryDirectory(prefix="tarn-bench-") as folder:
        _write_small_files(Path(folder), each)
        peer, opening = timed(lambda: DeltaTable(folder))
        with Tarn.start(options.binary, {}) as tarn:
            registering = tarn.time(f"CREATE TABLE t USING DELTA LOCATION '{folder}'")
            found = tarn.run(query)
            contenders = [
                lambda: tarn.time(f"EXPLAIN {query}"),
                lambda: tarn.time(query),
                lambda: seconds_of(lambda: peer.file_uris([("day", "=", "7")])),
            ]
            planning, running, listing = best_times(contenders, options.rounds)

    print(f"One of {PARTITIONS:,} partitions of {each:,} files each, in seconds: the best of {options.rounds}.\n")
    rows = [["Tarn", registering, planning, running], ["delta-rs", opening, listing]]
    cells = ([f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows)
    print(report.table(["Engine", "Opening the table", "Finding the files", "The whole query"], cells))
    report.setup(f"{tarn.name}: {tarn.description}")
    comparison = Comparison(f"Planning, among {each * PARTITIONS:,} files", planning, "Its target", 1, bar=1)
    return Outcome([comparison], [] if found == [(each,)] else [f"the query gave {found}"])


def _write_small_files(table: Path, each: int) -> None:
    """The log is written here, since no engine makes so many files in a tolerable time."""
    write_deltalake(table, pyarrow.table({"n": [0], "day": [-1]}), partition_by=["day"])
    sink = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(pyarrow.table({"n": [1]}), sink)
    contents = sink.getvalue().to_pybytes()
    stats = json.dumps({"numRecords": 1, "minValues": {"n": 1}, "maxValues": {"n": 1}, "nullCount": {"n": 0}})
    common = {"size": len(contents), "modificationTime": 0, "dataChange": True, "stats": stats}
    with (table / "_delta_log" / f"{1:020}.json").open("w") as log:
        for day in range(PARTITIONS):
            (table / f"day={day}").mkdir()
            for path in (f"day={day}/{n}.parquet" for n in range(each)):
                (table / path).write_bytes(contents)
                print(json.dumps({"add": {"path": path, "partitionValues": {"day": str(day)}, **common}}), file=log)
    DeltaTable(table).create_checkpoint()


def by_tables(options: Options) -> Outcome:
    with TemporaryDirectory(prefix="tarn-bench-") as folder:

        def start() -> float:
            def until_ready() -> None:
                with serve(options.binary, Path(folder)):
                    pass

            return seconds_of(until_ready)

        with serve(options.binary, Path(folder)) as server, server.connect() as connection:
            for n in range(options.tables):
                connection.execute(f"CREATE TABLE t{n} (id BIGINT, name STRING, price DECIMAL(10, 2), day DATE)")
        [ready] = best_times([start], options.rounds)

    print(f"From the start of the process until it takes connections: {ready:.3f} s, the best of {options.rounds}.")
    report.setup()
    return Outcome([Comparison(f"A start with {options.tables:,} tables", ready, "Its target", 1, bar=1)], [])
