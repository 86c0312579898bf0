"""Ten times the data in a small memory: TPC-H, a MERGE and a ZORDER, with their answers and the server's peak."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg

from benches import answers, merge, report
from benches.benchmark import Comparison, Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, Tarn
from benches.timing import peak_mebibytes, timed

LARGER = 10
LIMIT_MEBIBYTES = 1024
FLAGS = ("--memory-limit", f"{LIMIT_MEBIBYTES}MiB")
DIGEST = "SELECT count(*), sum(l_quantity), sum(l_orderkey * l_linenumber) FROM {}"
MERGED = f"""(SELECT * FROM lineitem t WHERE NOT EXISTS (SELECT 1 FROM changes s WHERE {merge.CONDITION})
    UNION ALL SELECT * FROM changes)"""


def run(options: Options) -> Outcome:
    scale = options.scale * LARGER
    tables, queries = TPCH.tables(scale), TPCH.queries(options.only)
    rows, faults = [], []

    def measure(tarn: Tarn, name: str, statement: str) -> list[answers.Row] | None:
        try:
            found, seconds = timed(lambda: tarn.run(statement))
        except psycopg.Error as error:
            faults.append(f"{name}: {error.sqlstate}: {error}")
            return None
        rows.append([name, f"{seconds:.1f}", f"{peak_mebibytes(tarn.server.pid):.0f}"])
        report.progress(", ".join(rows[-1]))
        return found

    with TemporaryDirectory(prefix="tarn-bench-") as folder:
        changes = Path(folder, "changes")
        merge.write_source(tables["lineitem"], changes, max(round(merge.SOURCE_ROWS * scale / 2), 1))
        duckdb = DuckDB({**tables, "changes": changes})
        own = {"lineitem": shutil.copytree(tables["lineitem"], Path(folder, "lineitem")), "changes": changes}
        with Tarn.start(options.binary, {**tables, **own}, *FLAGS) as tarn:
            tarn.run("SET statement_timeout = 0")
            for name, query in queries.items():
                found = measure(tarn, name, query)
                if found is not None and (fault := answers.difference(query, found, duckdb.run)):
                    faults.append(f"{name}: {fault}")
            expected = duckdb.run(DIGEST.format(MERGED))
            for name, statement in [
                ("MERGE", merge.MERGE),
                ("ZORDER", "OPTIMIZE lineitem ZORDER BY (l_partkey, l_shipdate)"),
            ]:
                if measure(tarn, name, statement) is not None and tarn.run(DIGEST.format("lineitem")) != expected:
                    faults.append(f"{name}: the table has other rows than DuckDB expects")
            peak = peak_mebibytes(tarn.server.pid)

    print(f"TPC-H at scale {scale:g} with {' '.join(FLAGS)}, one run of each on one server.\n")
    print(report.table(["Statement", "Seconds", "Peak memory so far, MiB"], rows))
    report.setup(f"{tarn.name}: {tarn.description}")
    return Outcome(
        [Comparison(f"Peak memory at scale {scale:g}", peak, "Its limit", LIMIT_MEBIBYTES, 1.5, "MiB")], faults
    )
