"""TPC-H for a user under a row filter and a column mask, beside the same conditions written into views."""

from dataclasses import replace

from benches import suite
from benches.benchmark import Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, Tarn

# The filter hides a seventh of the largest table. The mask keeps the country code, which Q22 selects by.
VISIBLE = "l_shipmode <> 'FOB'"
MASKED = "concat(left(c_phone, 2), '-***-***-****')"

POLICIES = [
    "CREATE USER ana PASSWORD 'only for a benchmark'",
    "CREATE GROUP analysts WITH USER ana",
    "CREATE GROUP auditors",
    "GRANT USE CATALOG, USE SCHEMA, SELECT ON CATALOG main TO analysts",
    f"""CREATE FUNCTION visible(l_shipmode STRING)
        RETURN is_account_group_member('auditors') OR (is_account_group_member('analysts') AND {VISIBLE})""",
    f"""CREATE FUNCTION masked(c_phone STRING)
        RETURN CASE WHEN is_account_group_member('auditors') THEN c_phone ELSE {MASKED} END""",
    "ALTER TABLE lineitem SET ROW FILTER visible ON (l_shipmode)",
    "ALTER TABLE customer ALTER COLUMN c_phone SET MASK masked",
    "SET SESSION AUTHORIZATION ana",
]
VIEWS = {
    "lineitem": f"SELECT * FROM plain_lineitem WHERE {VISIBLE}",
    "customer": f"""SELECT c_custkey, c_name, c_address, c_nationkey, {MASKED} AS c_phone, c_acctbal, c_mktsegment,
        c_comment FROM plain_customer""",
}


def run(options: Options) -> Outcome:
    tables, queries = TPCH.tables(options.scale), TPCH.queries(options.only)
    plain = {f"plain_{name}" if name in VIEWS else name: location for name, location in tables.items()}
    duckdb = DuckDB(plain)
    # A location can be registered only once in a warehouse, so each side has a server.
    with Tarn.start(options.binary, tables) as governed, Tarn.start(options.binary, plain) as by_hand:
        for statement in POLICIES:
            governed.run(statement)
        for name, query in VIEWS.items():
            for engine in (by_hand, duckdb):
                engine.run(f"CREATE VIEW {name} AS {query}")
        race = suite.race(queries, governed, replace(by_hand, name="Tarn, by hand"), duckdb, options.rounds)
    race.print(
        f"TPC-H at scale {options.scale:g} with a row filter on lineitem and a mask on customer, "
        f"in seconds: each query's best of {options.rounds}, warm."
    )
    return Outcome(race.total("TPC-H, row filter and mask", bar=1.1), race.faults)
