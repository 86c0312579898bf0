"""MERGE into a copy of lineitem beside delta-rs: half of the source updates rows all over it, and half is new."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import deltalake
import pyarrow
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, Tarn
from benches.timing import Cost, in_turns, peak_mebibytes
from benches.worker import Worker

SOURCE_ROWS = 94_000
CONDITION = "t.l_orderkey = s.l_orderkey AND t.l_linenumber = s.l_linenumber"
MERGE = f"""MERGE INTO lineitem t USING changes s ON {CONDITION}
    WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"""
AGGREGATES = """SELECT l_returnflag, l_linestatus, l_shipmode, l_shipinstruct, l_comment = 'merged' AS merged,
        count(*), sum(l_orderkey * l_linenumber), sum(l_partkey), sum(l_suppkey), sum(l_quantity),
        sum(l_extendedprice), sum(l_discount), sum(l_tax), sum(length(l_comment)),
        sum(CAST(l_shipdate AS INT)), sum(CAST(l_commitdate AS INT)), sum(CAST(l_receiptdate AS INT))
    FROM t GROUP BY 1, 2, 3, 4, 5 ORDER BY 1, 2, 3, 4, 5"""
PEER = f"delta-rs {deltalake.__version__}"


def run(options: Options) -> Outcome:
    lineitem = TPCH.tables(options.scale)["lineitem"]
    with TemporaryDirectory(prefix="tarn-bench-") as folder:
        source = Path(folder, "changes")
        rows = write_source(lineitem, source, max(round(SOURCE_ROWS * options.scale / 2), 1))
        merges = {
            "Tarn": partial(_with_tarn, options.binary, source, vectors=False),
            "Tarn, deletion vectors": partial(_with_tarn, options.binary, source, vectors=True),
            PEER: partial(_with_delta_rs, source),
        }
        copies = {name: Path(folder, f"lineitem-{n}") for n, name in enumerate(merges)}
        report.progress(f"Merging {rows:,} rows")
        laps = in_turns([partial(_on_copy, lineitem, copies[name], merges[name]) for name in merges], options.rounds)
        results = {name: _aggregates(copy) for name, copy in copies.items()}

    costs = [Cost.of(each) for each in laps]
    print(f"MERGE of {rows:,} rows into TPC-H's lineitem at scale {options.scale:g}:", end=" ")
    print(f"the best time and the median peak of {options.rounds}, each in a new process on a new copy.\n")
    print(report.costs(dict(zip(merges, costs, strict=True))))
    report.setup()
    rewrite, vectors, peer = costs
    comparisons = [
        Comparison("MERGE", rewrite.seconds, PEER, peer.seconds, bar=0.75),
        Comparison("MERGE, peak memory", rewrite.mebibytes, PEER, peer.mebibytes, bar=0.5, unit="MiB"),
        Comparison("MERGE, deletion vectors", vectors.seconds, PEER, peer.seconds, bar=0.15),
    ]
    faults = [f"{name}: the table differs from that of {PEER}" for name in merges if results[name] != results[PEER]]
    return Outcome(comparisons, faults)


def write_source(lineitem: Path, source: Path, updates: int) -> int:
    """Changes rows picked by a hash of their key, and adds as many under new keys. Returns the number of rows."""
    query = f"""WITH picked AS (
            SELECT * REPLACE (CAST(l_quantity + 1 AS DECIMAL(15, 2)) AS l_quantity, 'merged' AS l_comment)
            FROM lineitem ORDER BY hash(l_orderkey, l_linenumber) LIMIT {updates})
        SELECT * FROM picked UNION ALL
        SELECT * REPLACE (l_orderkey + (SELECT max(l_orderkey) FROM lineitem) AS l_orderkey) FROM picked"""
    rows = DuckDB({"lineitem": lineitem}).connection.sql(query).to_arrow_table()
    write_deltalake(source, rows)
    return len(rows)


def _on_copy(original: Path, copy: Path, merge: Callable[[Path], Cost]) -> Cost:
    if copy.exists():
        shutil.rmtree(copy)
    return merge(shutil.copytree(original, copy))


def _with_tarn(binary: Path, source: Path, target: Path, *, vectors: bool) -> Cost:
    with Tarn.start(binary, {"lineitem": target, "changes": source}) as tarn:
        if vectors:
            tarn.run("ALTER TABLE lineitem SET TBLPROPERTIES (delta.enableDeletionVectors = true)")
        return Cost(tarn.time(MERGE), peak_mebibytes(tarn.server.pid))


def _with_delta_rs(source: Path, target: Path) -> Cost:
    with Worker.start("benches.delta_rs") as worker:
        return Cost(worker.call("time_merge", target, source, CONDITION), peak_mebibytes(worker.process.pid))


def _aggregates(table: Path) -> Any:
    """As delta-rs reads them, whichever engine wrote the table."""
    return pyarrow.table(QueryBuilder().register("t", DeltaTable(table)).execute(AGGREGATES).read_all()).to_pylist()
