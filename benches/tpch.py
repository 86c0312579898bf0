"""TPC-H's 22 queries beside DuckDB: warm, cold, and with Tarn's caches off."""

from benches import report, suite
from benches.benchmark import Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, DuckDBOnDelta, Tables, Tarn


def run(options: Options) -> Outcome:
    tables, queries = TPCH.tables(options.scale), TPCH.queries(options.only)
    duckdb = DuckDB(tables)
    with Tarn.start(options.binary, tables) as tarn:
        race = suite.race(queries, tarn, duckdb, duckdb, options.rounds)
    report.progress("Running each query cold")
    cold = {name: _first_run(options, tables, queries[name]) for name in race.times}

    race.print(f"TPC-H at scale {options.scale:g}, in seconds: each query's best of {options.rounds}, warm.")
    print("\nCold: each query's first run, in a new server and a new DuckDB, with the files in the page cache.\n")
    print(suite.table(tarn.name, duckdb.name, cold))
    return Outcome(race.total("TPC-H, warm", bar=0.9), race.faults)


def run_uncached(options: Options) -> Outcome:
    tables, queries = TPCH.tables(options.scale), TPCH.queries(options.only)
    with Tarn.start(options.binary, tables, "--cache-size", "0") as tarn, DuckDBOnDelta.start(tables) as peer:
        race = suite.race(queries, tarn, peer, DuckDB(tables), options.rounds)
    race.print(f"TPC-H at scale {options.scale:g}, in seconds: each query's best of {options.rounds}, with no cache.")
    return Outcome(race.total("TPC-H, no cache", bar=1.0), race.faults)


def _first_run(options: Options, tables: Tables, query: str) -> suite.Times:
    with Tarn.start(options.binary, tables) as tarn:
        ours = tarn.time(query)
    return suite.Times(ours, DuckDB(tables).time(query))
