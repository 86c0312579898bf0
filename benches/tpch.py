"""TPC-H's 22 queries: Tarn's answers checked against DuckDB's, and its time beside DuckDB's and DataFusion's."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import psycopg

from benches import answers, dataset, report
from benches.engines import DataFusion, DuckDB, Engine, Tarn


def run(binary: Path, scale: float, rounds: int) -> list[str]:
    """Prints the report and returns the faults. A query that Tarn gets wrong is not timed."""
    tables, queries = dataset.tables(scale), dataset.queries()
    duckdb, datafusion = DuckDB(tables), DataFusion(tables)
    faults, seconds = [], {}
    with Tarn.start(binary, tables) as tarn:
        engines: list[Engine] = [tarn, duckdb, datafusion]
        for name, query in queries.items():
            if fault := _check(tarn, query, duckdb.run(query)):
                faults.append(f"{name}: {fault}")
                continue
            # The check has warmed the other two.
            datafusion.run(query)
            seconds[name] = _best_times(engines, query, rounds)
            report.progress(f"{name}: " + ", ".join(f"{best:.3f} s" for best in seconds[name]))

    print(f"TPC-H at scale {scale:g}, in seconds: each query's best of {rounds}, with warm caches.")
    print(f"{len(seconds)} of {len(queries)} answers match DuckDB's.\n")
    if seconds:
        print(_table(engines, seconds), end="\n\n")
    for engine in engines:
        print(f"- {engine.name}: {engine.description}")
    print(f"- Hardware: {report.hardware()}")
    return faults


def _check(tarn: Tarn, query: str, expected: answers.Answer) -> str | None:
    try:
        return answers.difference(query, tarn.run(query), expected)
    except psycopg.Error as error:
        return f"{error.sqlstate}: {error}"


def _best_times(engines: Sequence[Engine], query: str, rounds: int) -> list[float]:
    """The engines take turns, so that a slow spell of the machine falls on all of them."""
    laps = [[_time(engine, query) for engine in engines] for _ in range(rounds)]
    return [min(times) for times in zip(*laps, strict=True)]


def _time(engine: Engine, query: str) -> float:
    start = time.perf_counter()
    engine.run(query)
    return time.perf_counter() - start


def _table(engines: Sequence[Engine], seconds: Mapping[str, Sequence[float]]) -> str:
    def cells(times: Sequence[float]) -> list[str]:
        return [f"{each:.3f}" for each in times] + [f"{times[0] / peer:.2f}" for peer in times[1:]]

    names = [engine.name for engine in engines]
    sums = [sum(times) for times in zip(*seconds.values(), strict=True)]
    rows = [[name, *cells(times)] for name, times in seconds.items()]
    rows.append([f"**{cell}**" for cell in ["Sum", *cells(sums)]])
    return report.table(["Query", *names, *(f"{names[0]} / {peer}" for peer in names[1:])], rows)
