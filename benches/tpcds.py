"""TPC-DS's 99 queries beside DuckDB."""

from benches import suite
from benches.benchmark import Options, Outcome
from benches.dataset import TPCDS
from benches.engines import DuckDB, Tarn

# Where Spark's decimals and DuckDB's doubles part by more than one rounding.
LEEWAY = {
    "Q58": 1e-6,  # It divides by a mean that has been rounded.
    "Q66": 0.5e-6,  # It adds two quotients, each of them rounded.
    "Q78": 0.01,  # It rounds to cents, and a quotient such as 43 / 40 is just below the half as a double.
}


def run(options: Options) -> Outcome:
    tables, queries = TPCDS.tables(options.scale), TPCDS.queries(options.only)
    duckdb = DuckDB(tables)
    with Tarn.start(options.binary, tables) as tarn:
        race = suite.race(queries, tarn, duckdb, duckdb, options.rounds, LEEWAY)
    race.print(f"TPC-DS at scale {options.scale:g}, in seconds: each query's best of {options.rounds}, warm.")
    return Outcome(race.total("TPC-DS, warm", bar=1.5) + race.worst("TPC-DS, worst query", bar=10), race.faults)
