"""A pipeline's refresh after a hundredth more input, beside its full refresh."""

from pathlib import Path
from tempfile import TemporaryDirectory

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.engines import DuckDB, Tarn
from benches.workspace import literal

ROWS = 10_000_000
FIRST_FILES = 10
PIPELINE = """
CREATE STREAMING TABLE bronze AS SELECT * FROM STREAM read_files('${landing}', format => 'json');
CREATE STREAMING TABLE clean (CONSTRAINT paid EXPECT (cents > 0) ON VIOLATION DROP ROW)
AS SELECT id, seq, shop, cents, note FROM STREAM(bronze);
CREATE STREAMING TABLE silver ${properties};
APPLY CHANGES INTO silver FROM STREAM(clean) KEYS (id) SEQUENCE BY seq;
CREATE MATERIALIZED VIEW gold AS SELECT shop, count(*) AS n, sum(cents) AS cents FROM silver GROUP BY shop;
"""


def run(options: Options) -> Outcome:
    rows, faults = round(ROWS * options.scale), []
    times: dict[bool, tuple[float, float]] = {}
    for vectors in (True, False):
        with TemporaryDirectory(prefix="tarn-bench-") as folder, Tarn.start(options.binary, {}) as tarn:
            landing, source = Path(folder, "landing"), Path(folder, "pipeline.sql")
            landing.mkdir()
            source.write_text(PIPELINE)
            report.progress(f"Refreshing {rows:,} rows")
            for part in range(FIRST_FILES):
                _write(landing, rows * part // FIRST_FILES, rows * (part + 1) // FIRST_FILES, "seq")
            properties = "" if vectors else "TBLPROPERTIES (delta.enableDeletionVectors = false)"
            parameters = f"'landing' = {literal(landing)}, 'properties' = '{properties}'"
            tarn.run("SET statement_timeout = 0")
            tarn.run(f"CREATE PIPELINE p FROM {literal(source)} WITH ({parameters})")
            full = min(tarn.time("REFRESH PIPELINE p FULL") for _ in range(options.rounds))
            more, step = [], max(rows // 100, 1)
            for start in range(rows, rows + options.rounds * step, step):
                _write(landing, start, start + step, f"if(seq % 2 = 0, seq, (hash(seq) % {rows})::BIGINT)")
                more.append(tarn.time("REFRESH PIPELINE p"))
            times[vectors] = (min(more), full)
            if tarn.run("SELECT * FROM gold ORDER BY shop") != _expected(landing):
                faults.append(f"the gold table differs from {DuckDB.name}'s answer")

    print(f"{rows:,} JSON events through four tables, and then a hundredth more, half of them updates all over.\n")
    cells = (
        ["On, the default" if vectors else "Off", f"{full:.2f}", f"{more:.2f}"]
        for vectors, (more, full) in times.items()
    )
    print(report.table(["Deletion vectors on the target of changes", "Full refresh, s", "1% more, s"], cells))
    report.setup(f"{tarn.name}: {tarn.description}")
    more_seconds, full_seconds = times[True]
    return Outcome(
        [Comparison("Refreshing 1% more input", more_seconds, "Tarn, in full", full_seconds, bar=0.1)], faults
    )


def _write(folder: Path, start: int, end: int, key: str) -> None:
    columns = f"{key} AS id, seq, 'shop ' || hash(seq, 1) % 1000 AS shop, hash(seq, 2) % 10000 AS cents"
    query = f"SELECT {columns}, md5(seq::VARCHAR) AS note FROM range({start}, {end}) t(seq)"
    DuckDB({}).run(f"COPY ({query}) TO {literal(folder / f'{start}.json')}")


def _expected(folder: Path) -> list[tuple[object, ...]]:
    events = f"read_json({literal(folder / '*.json')})"
    latest = (
        f"SELECT arg_max(shop, seq) AS shop, arg_max(cents, seq) AS cents FROM {events} WHERE cents > 0 GROUP BY id"
    )
    return DuckDB({}).run(f"SELECT shop, count(*), sum(cents) FROM ({latest}) GROUP BY shop ORDER BY shop")
