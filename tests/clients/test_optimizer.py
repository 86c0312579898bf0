"""Random queries give DuckDB's rows with the cache and Tarn's own rules on and off, and after every kind of write.

TARN_SEEDS (such as `4,5,6`) and TARN_QUERIES (for each seed and test) make a longer run.
"""

import os
from datetime import UTC, datetime
from itertools import product
from random import Random

import duckdb
import psycopg
import pyarrow as pa
import pytest
from deltalake import DeltaTable, WriterProperties, write_deltalake

from client import bag
from random_queries import Queries, for_duckdb
from random_tables import FIELDS, SIZES, rows_for

SEEDS = [int(seed) for seed in os.environ.get("TARN_SEEDS", "1").split(",")]
QUERIES = int(os.environ.get("TARN_QUERIES", "40"))
SWITCHES = ["spark.databricks.io.cache.enabled", "tarn.optimizer.enabled"]
SETTINGS = [
    [f"SET {switch} = {value}" for switch, value in zip(SWITCHES, values, strict=True)]
    for values in product(["true", "false"], repeat=len(SWITCHES))
]
SMALL_PAGES = WriterProperties(max_row_group_size=3_000, data_page_row_count_limit=200, write_batch_size=200)
LAYOUTS = {"parted": {"partition_by": ["part"]}, "large": {"writer_properties": SMALL_PAGES}}
FILE_ROWS = 15_000
# This reads every column, so that after a write the cache holds something that could be stale.
SUMMARY = "count(*), sum(id), sum(i16), sum(dec18), " + ", ".join(f"count({name}), max({name})" for name in FIELDS)

pytestmark = pytest.mark.parametrize("seed", SEEDS)


class Mirror:
    """The same tables in Tarn and in DuckDB's memory."""

    def __init__(self, tarn, reference, folder, seed):
        self.tarn, self.reference, self.folder, self.seed = tarn, reference, folder, seed
        self.random = Random(seed)
        self.queries = Queries(self.random)
        self.history = []
        tarn.run("SET statement_timeout = '60s'")
        # With this rule, DuckDB now and then filters a join's input below its ORDER BY ... LIMIT.
        reference.execute("SET disabled_optimizers = 'join_filter_pushdown'")
        for table, size in SIZES.items():
            rows = rows_for(self.random, table, range(size))
            for start in range(0, size, FILE_ROWS):
                self._append(table, rows.slice(start, FILE_ROWS))
            tarn.register(folder / table, table)
            reference.from_arrow(_without_zone(rows)).create(table)

    def run(self, statement):
        self.history.append(statement)
        [(changed,)] = self.reference.execute(statement).fetchall()
        assert self.tarn.count(statement) == changed, statement

    def run_in_tarn(self, statement):
        self.history.append(statement)
        self.tarn.run(statement)

    def write_from_outside(self, table, ids, doomed):
        self.history.append(f"-- deltalake appends {ids} to {table}, and deletes where {doomed}")
        rows = rows_for(self.random, table, ids)
        self._append(table, rows)
        DeltaTable(self.folder / table).delete(doomed)
        self.reference.from_arrow(_without_zone(rows)).insert_into(table)
        self.reference.execute(f"DELETE FROM {table} WHERE {doomed}")

    def check_random(self, queries):
        for _ in range(queries):
            self.check(self._telling_query(), SETTINGS)

    def check_tables(self):
        self.check(" UNION ALL ".join(f"SELECT '{table}', {SUMMARY} FROM {table}" for table in SIZES), SETTINGS[:1])

    def check(self, query, all_settings):
        __tracebackhide__ = True
        expected = _comparable(self.reference.execute(for_duckdb(query)).fetchall())
        for settings in all_settings:
            self.tarn.run(*settings)
            if fault := self._fault(query, expected):
                script = "".join(f"{statement};\n" for statement in [*self.history, *settings, query])
                pytest.fail(f"With TARN_SEEDS={self.seed}:\n{script}{fault}", pytrace=False)
        self.tarn.run(*SETTINGS[0])

    def _telling_query(self):
        """Many a wrong plan finds no rows too, so few such queries are kept."""
        tables = self.random.choice([1, 2, 2, 3, 3, 4, 5])
        while True:
            query = self.queries.query(tables)
            first = self.reference.execute(for_duckdb(query)).fetchone()
            if (first and any(first)) or self.random.random() < 0.1:
                return query

    def _fault(self, query, expected):
        try:
            found = _comparable(self.tarn.rows(query))
        except psycopg.Error as error:
            return f"{error.sqlstate}: {error}"
        if found == expected:
            return None
        return f"Only in Tarn: {list(found - expected)[:5]}\nOnly in DuckDB: {list(expected - found)[:5]}"

    def _append(self, table, rows):
        write_deltalake(self.folder / table, rows, mode="append", **LAYOUTS.get(table, {}))


def _without_zone(rows):
    """DuckDB needs another package to return a timestamp that has a zone."""
    return rows.set_column(rows.column_names.index("ts"), "ts", rows["ts"].cast(pa.timestamp("us")))


def _comparable(rows):
    def plain(value):
        if isinstance(value, datetime) and not value.tzinfo:
            return value.replace(tzinfo=UTC)
        # The engines divide differently for a mean.
        return float(f"{value:.12g}") if isinstance(value, float) else value

    return bag(tuple(map(plain, row)) for row in rows)


@pytest.fixture
def mirror(tarn, tmp_path, seed):
    with duckdb.connect() as reference:
        yield Mirror(tarn, reference, tmp_path, seed)


def insert(mirror):
    others = ", ".join(name for name in FIELDS if name != "id")
    for table in SIZES:
        mirror.run(f"INSERT INTO {table} SELECT id + 100000, {others} FROM medium WHERE id < {SIZES[table] // 10 + 2}")


def update(mirror):
    for table, size in SIZES.items():
        rows = f"id % 5 = {mirror.random.randrange(5)} AND id < {size // 3 + 4}"
        mirror.run(f"UPDATE {table} SET i32 = id % 9000, dec18 = dec7, word = upper(word), part = 1 WHERE {rows}")


def delete(mirror):
    for table, size in SIZES.items():
        mirror.run(f"DELETE FROM {table} WHERE id % 7 = {mirror.random.randrange(7)} AND id > {size * 4 // 5}")


def write_from_outside(mirror):
    for table in ("small", "parted", "large"):
        mirror.write_from_outside(table, range(200_000, 200_020), "id BETWEEN 50 AND 59")


def delete_with_vectors(mirror):
    for table in SIZES:
        mirror.run_in_tarn(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.enableDeletionVectors = true)")
        mirror.run(f"DELETE FROM {table} WHERE id % 11 = {mirror.random.randrange(11)} OR id BETWEEN 17000 AND 22000")


def optimize(mirror):
    for table in SIZES:
        mirror.run_in_tarn(f"OPTIMIZE {table}" + (" ZORDER BY (i16, dt)" if table == "medium" else ""))


def vacuum(mirror):
    mirror.run_in_tarn("SET spark.databricks.delta.retentionDurationCheck.enabled = false")
    for table in SIZES:
        mirror.run_in_tarn(f"VACUUM {table} RETAIN 0 HOURS")


# The second update and delete change files that already have deletion vectors.
WRITES = [insert, update, delete, write_from_outside, delete_with_vectors, update, delete, optimize, vacuum]


def test_no_setting_changes_an_answer(mirror):
    mirror.check_random(QUERIES)


def test_answers_follow_every_write(mirror):
    mirror.random.seed(f"writes {mirror.seed}")  # Not the other test's queries again.
    mirror.check_tables()
    for write in WRITES:
        write(mirror)
        mirror.check_tables()
        mirror.check_random(max(QUERIES // (2 * len(WRITES)), 1))
