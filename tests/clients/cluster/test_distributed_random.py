"""Random queries give the same rows on workers as on the endpoint alone.

TARN_SEEDS (such as `4,5,6`) and TARN_QUERIES (for each seed) make a longer run.
"""

import os
from random import Random

import pytest
from deltalake import write_deltalake

from random_queries import Queries
from random_tables import SIZES, rows_for
from workers import alone, comparable, three_workers

SEEDS = [int(seed) for seed in os.environ.get("TARN_SEEDS", "1").split(",")]
QUERIES = int(os.environ.get("TARN_QUERIES", "20"))
FILES = 4


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with three_workers(binary, tmp_path_factory) as cluster:
        yield cluster


def create_tables(client, random, folder):
    for table, size in SIZES.items():
        layout = {"partition_by": ["part"]} if table == "parted" else {}
        for batch in rows_for(random, table, range(size)).to_batches(max_chunksize=max(size // FILES, 3)):
            write_deltalake(folder / table, batch, mode="append", **layout)
        client.register(folder / table, table)
    for table in ["small", "large"]:
        client.run(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.enableDeletionVectors = true)")
        client.run(f"DELETE FROM {table} WHERE id % 11 = 3")


@pytest.mark.parametrize("seed", SEEDS)
def test_distribution_changes_no_answer(cluster, tmp_path, seed):
    client, random = cluster.connect(), Random(seed)
    create_tables(client, random, tmp_path)
    queries, distributed = Queries(random), 0
    client.run("SET statement_timeout = '60s'")
    for turn in range(QUERIES):
        query = queries.query(random.choice([1, 2, 2, 3, 3, 4, 5]))
        with alone(client):
            expected = client.rows(query)
        # Without Tarn's own rules, a plan has other joins and is cut in other places.
        client.run(f"SET tarn.optimizer.enabled = {turn % 3 > 0}")
        plans = cluster.metric("distributed_plans_total")
        assert comparable(client.rows(query)) == comparable(expected), query
        client.run("RESET tarn.optimizer.enabled")
        distributed += cluster.metric("distributed_plans_total") > plans
    # The log's statistics answer a few, or rule out every file.
    assert distributed > QUERIES * 0.8
    assert cluster.metric("worker_retries_total") == 0
    cluster.await_idle()
