"""The command line."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

import psycopg

from benches import (
    appends,
    bounded,
    catalog,
    foreign,
    growth,
    iceberg,
    limits,
    load,
    lookup,
    merge,
    policies,
    refresh,
    soak,
    streaming,
    summary,
    tpcds,
    tpch,
    transfer,
    workers,
    zorder,
)
from benches.benchmark import Options, Outcome
from benches.workspace import tarn_binary

Benchmarks = dict[str, tuple[Callable[[Options], Outcome], str]]

WITH_BARS: Benchmarks = {
    "tpch": (tpch.run, "TPC-H, warm and cold, beside DuckDB on the same Parquet files"),
    "tpch-uncached": (tpch.run_uncached, "TPC-H with --cache-size 0, beside DuckDB's Delta extension"),
    "tpcds": (tpcds.run, "TPC-DS beside DuckDB on the same Parquet files"),
    "policies": (policies.run, "TPC-H under a row filter and a mask, beside the same conditions in views"),
    "merge": (merge.run, "MERGE into lineitem, with and without deletion vectors, beside delta-rs"),
    "load": (load.run, "COPY INTO of lineitem from CSV, beside DuckDB's CSV to Parquet"),
    "appends": (appends.run, "the last of many one-row appends, beside the first"),
    "transfer": (transfer.run, "a large result to a client, beside PostgreSQL"),
    "lookup": (lookup.run, "a prepared look-up by key, beside DuckDB"),
    "catalog": (catalog.run, "psql's \\d and JDBC's getColumns, beside PostgreSQL"),
}
BENCHMARKS: Benchmarks = {
    **WITH_BARS,
    "bounded": (bounded.run, "TPC-H, a MERGE and a ZORDER at ten times the scale, in 1 GiB"),
    "rows": (growth.by_rows, "TPC-H with no cache, and at ten times the scale"),
    "files": (growth.by_files, "planning a query on one partition among 100,000 files, beside delta-rs"),
    "start": (growth.by_tables, "the time to start with many tables"),
    "limits": (limits.run, "big statements, and the refusal of absurd ones, in 1 GiB"),
    "soak": (soak.run, "ten minutes of reads, writes and cancels on 200 connections"),
    "refresh": (refresh.run, "a pipeline's refresh after 1% more input, beside its full refresh"),
    "streaming": (streaming.run, "a continuous pipeline from Kafka under a steady load, beside a plain consumer"),
    "workers": (workers.run, "TPC-H's scans at ten times the scale on two workers, beside one worker and none"),
    "foreign": (foreign.run, "a PostgreSQL table read through Tarn, beside its own COPY"),
    "iceberg": (iceberg.run, "TPC-H on Iceberg tables, beside the same rows in Delta tables"),
    "zorder": (zorder.run, "the files that look-ups read after OPTIMIZE ZORDER BY"),
}
EPILOG = """\
TARN_BIN names the binary to measure; without it, a release build is made.
Data and Python packages are kept under ${XDG_CACHE_HOME:-~/.cache}/tarn."""


def main() -> int:
    arguments = _arguments()
    settings = arguments.scale, arguments.rounds, arguments.only, arguments.tables, arguments.rate, arguments.minutes
    options = Options(tarn_binary(), *settings)
    outcomes = {name: _run(name, options) for name in arguments.benchmarks or WITH_BARS}
    if compared := [outcome for outcome in outcomes.values() if outcome.comparisons]:
        print(f"## Summary\n\n{summary.table(compared)}", flush=True)
        if arguments.chart:
            summary.draw(compared, arguments.chart)
    faults = [f"{name}: {fault}" for name, outcome in outcomes.items() for fault in outcome.faults]
    for fault in faults:
        print(f"FAILED {fault}", file=sys.stderr)
    return 1 if faults else 0


def _run(name: str, options: Options) -> Outcome:
    run, _ = BENCHMARKS[name]
    print(f"## {name}\n", flush=True)
    try:
        return run(options)
    except psycopg.Error as error:
        return Outcome([], [f"{error.sqlstate}: {error}"])
    finally:
        print(flush=True)


def _arguments() -> argparse.Namespace:
    listing = "".join(f"  {name:15}{about}\n" for name, (_, about) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Measures Tarn and prints a Markdown report.\n"
        "A wrong answer fails the run. A ratio above its bar is reported as missed.",
        epilog=f"benchmarks:\n{listing}\n{EPILOG}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("benchmarks", nargs="*", metavar="BENCHMARK", help="what to run (default: those from tpch to catalog)")
    add("--scale", type=float, default=1.0, help="the TPC scale factor, which scales the other data too (default: 1)")
    add("--rounds", type=int, default=3, help="timed runs of each statement; the best counts (default: 3)")
    add("--only", type=_query_names, default=(), metavar="Q1,Q5", help="run only these queries of TPC-H or TPC-DS")
    add("--tables", type=int, default=2000, help="tables that catalog creates (default: 2000)")
    add("--rate", type=int, default=50_000, help="events a second that streaming offers (default: 50000)")
    add("--minutes", type=float, default=10.0, help="how long streaming offers them (default: 10)")
    add("--chart", type=_callers_path, metavar="FILE", help="draw the summary as an SVG")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.benchmarks if name not in BENCHMARKS]:
        parser.error(f"no benchmark is called {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    if not all(getattr(arguments, name) > 0 for name in ("scale", "rounds", "tables", "rate", "minutes")):
        parser.error("--scale, --rounds, --tables, --rate and --minutes must be above zero")
    if arguments.chart and not arguments.chart.parent.is_dir():
        parser.error(f"--chart: there is no folder {arguments.chart.parent}")
    if arguments.chart and not WITH_BARS.keys() & (arguments.benchmarks or WITH_BARS):
        parser.error("--chart needs a benchmark that has a bar")
    return arguments


def _query_names(text: str) -> tuple[str, ...]:
    return tuple(name.strip().upper() for name in text.split(","))


def _callers_path(text: str) -> Path:
    """`benches/run` has moved to the repository's root."""
    return Path(os.environ.get("CALLER_FOLDER", ""), text)


if __name__ == "__main__":
    sys.exit(main())
