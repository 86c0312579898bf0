"""How many of lineitem's files a point look-up reads after OPTIMIZE ZORDER BY two columns."""

import math
import random
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import pyarrow
from deltalake import DeltaTable

from benches import report
from benches.benchmark import Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, Tarn

COLUMNS = ("l_partkey", "l_shipdate")
FILES = 60
LOOKUPS = 200


@dataclass(frozen=True)
class Lookup:
    condition: str
    files_read: int
    files_in_bounds: int
    rows: int
    expected_rows: int

    def faults(self) -> Iterator[str]:
        if self.files_read != self.files_in_bounds:
            yield f"{self.condition}: read {self.files_read} files, but the log's bounds admit {self.files_in_bounds}"
        if self.rows != self.expected_rows:
            yield f"{self.condition}: {self.rows} rows, expected {self.expected_rows}"


def run(options: Options) -> Outcome:
    original = TPCH.tables(options.scale)["lineitem"]
    duckdb = DuckDB({"lineitem": original})
    with TemporaryDirectory(prefix="tarn-bench-") as folder:
        copy = shutil.copytree(original, Path(folder, "lineitem"))
        with Tarn.start(options.binary, {"lineitem": copy}) as tarn:
            seconds = _optimize(tarn)
            files = pyarrow.table(DeltaTable(copy).get_add_actions(flatten=True))
            lookups = {
                column: [_look_up(tarn, files, column, value, rows) for value, rows in _sample(duckdb, column)]
                for column in COLUMNS
            }

    print(f"TPC-H's lineitem at scale {options.scale:g}: ZORDER BY ({', '.join(COLUMNS)}) made", end=" ")
    print(f"{len(files)} files in {seconds:.1f} s.\n")
    header = ["Column", "Look-ups", "Mean files read", "Most files read", "Most, as a share"]
    print(report.table(header, (_summary(column, each, len(files)) for column, each in lookups.items())))
    report.setup(f"{tarn.name}: {tarn.description}")
    return Outcome([], [fault for each in lookups.values() for lookup in each for fault in lookup.faults()])


def _optimize(tarn: Tarn) -> float:
    [(size,)] = tarn.run("SELECT sizeInBytes FROM (DESCRIBE DETAIL lineitem)")
    tarn.run(f"ALTER TABLE lineitem SET TBLPROPERTIES ('delta.targetFileSize' = '{math.ceil(size / FILES)}')")
    report.progress("Ordering lineitem")
    return tarn.time(f"OPTIMIZE lineitem ZORDER BY ({', '.join(COLUMNS)})")


def _sample(duckdb: DuckDB, column: str) -> list[tuple[int | date, int]]:
    """Some of a column's values, the same on each run, and how many rows hold each."""
    counts = duckdb.run(f"SELECT {column}, count(*) FROM lineitem GROUP BY 1 ORDER BY 1")
    return random.Random(0).sample(counts, min(LOOKUPS, len(counts)))


def _look_up(tarn: Tarn, files: pyarrow.Table, column: str, value: int | date, expected_rows: int) -> Lookup:
    condition = f"{column} = DATE '{value}'" if isinstance(value, date) else f"{column} = {value}"
    query = f"SELECT l_orderkey FROM lineitem WHERE {condition}"
    plan = "\n".join(line for (line,) in tarn.run(f"EXPLAIN {query}"))
    read = re.search(r"^Files: (\d+) read, \d+ skipped$", plan, re.MULTILINE)
    if not read:
        raise SystemExit(f"EXPLAIN did not say how many files it reads:\n{plan}")
    bounds = zip(files[f"min.{column}"].to_pylist(), files[f"max.{column}"].to_pylist(), strict=True)
    in_bounds = sum(lowest <= value <= highest for lowest, highest in bounds)
    return Lookup(condition, int(read[1]), in_bounds, len(tarn.run(query)), expected_rows)


def _summary(column: str, lookups: list[Lookup], files: int) -> list[str]:
    read = [lookup.files_read for lookup in lookups]
    return [column, str(len(read)), f"{mean(read):.1f}", str(max(read)), f"{max(read) / files:.0%}"]
