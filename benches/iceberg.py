"""TPC-H on Iceberg tables, beside the same rows in Delta tables on the same server."""

from collections.abc import Iterator
from contextlib import contextmanager

from benches import report, suite
from benches.benchmark import Options, Outcome
from benches.dataset import TPCH
from benches.engines import STATEMENT_TIMEOUT, DuckDB, Tables, Tarn


def run(options: Options) -> Outcome:
    tables, queries = TPCH.tables(options.scale), TPCH.queries(options.only)
    with Tarn.start(options.binary, tables) as loader:
        # The originals are read only to be copied, and must take no room in the cache from the copies.
        loader.run("SET spark.databricks.io.cache.enabled = false")
        loader.run("SET statement_timeout = 0")
        with _copied(loader, tables, "Iceberg") as iceberg, _copied(loader, tables, "Delta") as delta:
            race = suite.race(queries, iceberg, delta, DuckDB(tables), options.rounds)
    race.print(
        f"TPC-H at scale {options.scale:g} in both table formats, "
        f"in seconds: each query's best of {options.rounds}, warm."
    )
    return Outcome(race.total("TPC-H on Iceberg", bar=1.2), race.faults)


@contextmanager
def _copied(loader: Tarn, tables: Tables, table_format: str) -> Iterator[Tarn]:
    """A session on copies of the tables. One writer makes the files of both formats, and neither is analyzed."""
    report.progress(f"Copying the tables to {table_format}")
    schema = f"in_{table_format.lower()}"
    loader.run(f"CREATE SCHEMA {schema}")
    for name in tables:
        loader.run(f"CREATE TABLE {schema}.{name} USING {table_format} AS SELECT * FROM {name}")
    with loader.server.connect() as connection:
        connection.prepare_threshold = None
        connection.execute(f"SET statement_timeout = '{STATEMENT_TIMEOUT}'")
        connection.execute(f"USE SCHEMA {schema}")
        description = loader.description.replace("the Delta tables", f"{table_format} tables from CREATE TABLE AS")
        yield Tarn(loader.server, connection, description, f"Tarn on {table_format}")
