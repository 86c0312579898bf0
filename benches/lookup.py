"""A prepared look-up of one row by its key, in a warm table that is clustered by that key, beside DuckDB."""

import random
import shutil
from functools import partial
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from psycopg.types.numeric import Int8

from benches import report
from benches.answers import Row
from benches.benchmark import Comparison, Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, Tarn
from benches.timing import timed

LOOKUPS = 300
QUERY = "SELECT * FROM orders WHERE o_orderkey = {}"


def run(options: Options) -> Outcome:
    with TemporaryDirectory(prefix="tarn-bench-") as folder:
        tables = {"orders": shutil.copytree(TPCH.tables(options.scale)["orders"], Path(folder, "orders"))}
        with Tarn.start(options.binary, tables) as tarn:
            tarn.run("OPTIMIZE orders ZORDER BY (o_orderkey)")
            tarn.connection.prepare_threshold = 0
            duckdb = DuckDB(tables)
            duckdb.run(f"PREPARE look_up AS {QUERY.format('$1')}")
            engines = [partial(_in_tarn, tarn), partial(_in_duckdb, duckdb)]
            # The keys that warm the engines are not the ones that are timed.
            warming, keys = _keys(duckdb)
            for key in warming:
                for look_up in engines:
                    look_up(key)
            laps = {key: [timed(partial(look_up, key)) for look_up in engines] for key in keys}

    ours, theirs = ([lap.seconds * 1000 for lap in each] for each in zip(*laps.values(), strict=True))
    print(f"A whole row of TPC-H's orders at scale {options.scale:g}, after ZORDER BY (o_orderkey):", end=" ")
    print(f"{len(keys)} random keys, in milliseconds.\n")
    cells = (
        [name, f"{median(times):.2f}", f"{quantiles(times, n=20)[-1]:.2f}"]
        for name, times in [(tarn.name, ours), (duckdb.name, theirs)]
    )
    print(report.table(["Engine", "Median", "95th percentile"], cells))
    report.setup(*(f"{engine.name}: {engine.description}" for engine in (tarn, duckdb)))
    faults = [f"key {key}: {a.result}, expected {b.result}" for key, (a, b) in laps.items() if a.result != b.result]
    comparison = Comparison("Look-up by key", median(ours), duckdb.name, median(theirs), bar=1.0, unit="ms")
    return Outcome([comparison], faults)


def _keys(duckdb: DuckDB) -> tuple[list[int], list[int]]:
    """Two sets of the table's keys, the same on each run."""
    every = [key for (key,) in duckdb.run("SELECT o_orderkey FROM orders ORDER BY 1")]
    keys = random.Random(0).sample(every, min(2 * LOOKUPS, len(every)))
    return keys[::2], keys[1::2]


def _in_tarn(tarn: Tarn, key: int) -> list[Row]:
    return tarn.connection.execute(QUERY.format("%s"), [Int8(key)]).fetchall()


def _in_duckdb(duckdb: DuckDB, key: int) -> list[Row]:
    return duckdb.run(f"EXECUTE look_up({key})")
