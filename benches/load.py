"""COPY INTO of lineitem from one CSV file, beside DuckDB turning the same file into zstd Parquet."""

import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benches import report
from benches.answers import Row
from benches.benchmark import Comparison, Options, Outcome
from benches.engines import DuckDB, Tarn
from benches.timing import Cost, in_turns, peak_mebibytes
from benches.worker import Worker
from benches.workspace import literal

COLUMNS = {
    **dict.fromkeys(["l_orderkey", "l_partkey", "l_suppkey"], "BIGINT"),
    "l_linenumber": "INT",
    **dict.fromkeys(["l_quantity", "l_extendedprice", "l_discount", "l_tax"], "DECIMAL(15, 2)"),
    **dict.fromkeys(["l_returnflag", "l_linestatus"], "STRING"),
    **dict.fromkeys(["l_shipdate", "l_commitdate", "l_receiptdate"], "DATE"),
    **dict.fromkeys(["l_shipinstruct", "l_shipmode", "l_comment"], "STRING"),
}


def run(options: Options) -> Outcome:
    with TemporaryDirectory(prefix="tarn-bench-") as folder:
        source, table, parquet = _write_csv(options.scale, Path(folder)), Path(folder, "table"), Path(folder, "parquet")
        size = source.stat().st_size / 2**20
        report.progress(f"Loading {size:,.0f} MiB")
        loads = [
            partial(_into_empty, table, partial(_with_tarn, options.binary, source)),
            partial(_into_empty, parquet, partial(_with_duckdb, source)),
        ]
        ours, theirs = map(Cost.of, in_turns(loads, options.rounds))
        loaded, expected = _digest(table), _digest(parquet)

    print(f"TPC-H's lineitem at scale {options.scale:g}, {expected[0]:,} rows in {size:,.0f} MiB of CSV:", end=" ")
    print(f"the best time and the median peak of {options.rounds}, each in a new process.\n")
    print(report.costs({"Tarn": ours, DuckDB.name: theirs}))
    report.setup("Both are given the columns' types, and write zstd Parquet. Tarn also syncs its files, and commits.")
    faults = [] if loaded == expected else [f"the table's rows differ from those of {DuckDB.name}"]
    return Outcome([Comparison("Loading CSV", ours.seconds, DuckDB.name, theirs.seconds, bar=1.25)], faults)


def _write_csv(scale: float, folder: Path) -> Path:
    generator = Path(sys.executable).with_name("tpchgen-cli")
    options = [f"--scale-factor={scale}", "--tables=lineitem", f"--output-dir={folder}", "--quiet"]
    subprocess.run([generator, "csv", *options], check=True)
    return folder / "lineitem.csv"


def _into_empty(target: Path, load: Callable[[Path], Cost]) -> Cost:
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    return load(target)


def _with_tarn(binary: Path, source: Path, target: Path) -> Cost:
    with Tarn.start(binary, {}) as tarn:
        columns = ", ".join(f"{name} {kind}" for name, kind in COLUMNS.items())
        tarn.run("SET statement_timeout = 0")
        tarn.run(f"CREATE TABLE lineitem ({columns}) LOCATION {literal(target)}")
        load = f"COPY INTO lineitem FROM {literal(source)} FILEFORMAT = CSV FORMAT_OPTIONS ('header' = 'true')"
        return Cost(tarn.time(load), peak_mebibytes(tarn.server.pid))


def _with_duckdb(source: Path, target: Path) -> Cost:
    with Worker.start("benches.duckdb_load") as worker:
        seconds = worker.call("time_load", source, COLUMNS, target / "lineitem.parquet")
        return Cost(seconds, peak_mebibytes(worker.process.pid))


def _digest(folder: Path) -> Row:
    """The count of rows, and a hash of all their values that their order does not change."""
    query = f"SELECT count(*), sum(hash({', '.join(COLUMNS)})) FROM read_parquet({literal(folder / '*.parquet')})"
    return DuckDB({}).run(query)[0]
