"""TPC-H's queries give the same answers on three workers as alone, also while a worker is killed."""

from functools import partial

import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from benches.dataset import TPCH
from benches.worker import Worker
from benches.workspace import extensions_python
from workers import Plan, alone, streamed, three_workers

SCALE = 0.01
FILES = 6
NAMES = [f"Q{number}" for number in range(1, 23)]


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with three_workers(binary, tmp_path_factory) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def shop(cluster, tmp_path_factory):
    client, folder = cluster.connect(), tmp_path_factory.mktemp("tpch")
    with Worker.start("benches.extensions", extensions_python()) as generator:
        generator.call("generate", "tpch", SCALE, folder)
    for file in list(folder.glob("*.parquet")):
        rows = pq.read_table(file)
        for batch in rows.to_batches(max_chunksize=max(len(rows) // FILES, 10)):
            write_deltalake(folder / file.stem, batch, mode="append")
        client.register(folder / file.stem, file.stem)
    return client


@pytest.fixture(scope="module")
def queries():
    return TPCH.queries()


@pytest.fixture(scope="module")
def answers(cluster, shop, queries):
    with alone(shop), cluster.not_distributing():
        answers = {name: shop.rows(query) for name, query in queries.items()}
    assert all(answers.values()), "a wrong plan often finds no rows too"
    return answers


@pytest.mark.parametrize("name", NAMES)
def test_workers_give_the_answer_that_the_endpoint_gives_alone(cluster, shop, queries, answers, name):
    with cluster.distributing():
        assert shop.rows(queries[name]) == answers[name]
    plan = Plan(shop, queries[name])
    assert all(plan.on_workers(r"^Scan\b.*table=(lineitem|orders|partsupp)\b")), plan


def test_the_answers_are_the_same_while_a_worker_is_killed(cluster, shop, queries, answers):
    for turn, (name, query) in enumerate(queries.items()):
        rows, state = cluster.under_fire(cluster.workers[turn % 3], partial(streamed, shop, query))
        if state == "08006" and rows:
            rows, state = streamed(shop, query)
        assert (rows, state) == (answers[name], None), name
    assert cluster.metric("worker_retries_total") > 0
    cluster.await_idle()
