"""A distributed statement waits in the queue, and whatever ends it ends its tasks and frees their memory."""

import os
import signal

import pytest

from own_server import PATIENCE, eventually
from workers import FORCED, MANY_FILES, ROWS, alone, create_numbers, empty_cluster, gated_numbers

ENDLESS = "SELECT hash(a.id, b.id, c.id, d.id) % 1000, count(*) FROM t a, t b, t c, t d GROUP BY 1"
SLOW = "SELECT max(upper(s)) FROM slow"


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with empty_cluster(binary, tmp_path_factory.mktemp("workers")) as cluster:
        yield cluster.start(3, FORCED, "--max-running=1")


@pytest.fixture
def client(cluster):
    client = cluster.connect()
    create_numbers(client)
    yield client
    client.connection.cancel_safe()


@pytest.fixture
def gate(client, s3, proxy):
    with gated_numbers(client, s3, proxy, files=MANY_FILES) as gate:
        yield gate


def under_way(cluster, client, statement):
    failure = cluster.background.submit(client.error, statement)
    eventually(lambda: failure.done() or (cluster.busy() and cluster.total("memory_reserved_bytes")))
    assert not failure.done(), failure.result()
    return failure


def check_all_is_free(cluster, client):
    cluster.await_idle()
    eventually(lambda: cluster.metric("memory_reserved_bytes") == cluster.metric("queue_slots_taken") == 0)
    assert cluster.metric("worker_retries_total") == 0
    assert cluster.agreed(client, "SELECT count(id + 1) FROM t") == [(ROWS,)]


@pytest.mark.parametrize(
    "statement", [ENDLESS, f"CREATE TABLE made AS SELECT * FROM ({ENDLESS}) AS e(a, b)"], ids=["query", "write"]
)
def test_a_cancel_stops_tasks_that_compute(cluster, client, statement):
    failure = under_way(cluster, client, statement)
    client.connection.cancel_safe()
    assert failure.result(PATIENCE)[0] == "57014"
    check_all_is_free(cluster, client)


def test_a_cancel_stops_tasks_that_wait_for_storage(cluster, client, gate):
    failure = cluster.held_at(gate, client.error, SLOW)
    client.connection.cancel_safe()
    assert failure.result(PATIENCE)[0] == "57014"
    check_all_is_free(cluster, client)


def test_a_timeout_stops_tasks(cluster, client):
    client.run("SET statement_timeout = '2s'")
    with cluster.distributing():
        assert client.error(ENDLESS)[0] == "57014"
    client.run("RESET statement_timeout")
    check_all_is_free(cluster, client)


def test_a_cursor_that_is_closed_stops_tasks(cluster, client):
    with cluster.distributing():
        client.run("BEGIN", "DECLARE c CURSOR FOR SELECT hash(a.id, b.id, c.id) FROM t a, t b, t c")
        assert len(client.rows("FETCH 3 FROM c")) == 3
    client.run("CLOSE c", "COMMIT")
    check_all_is_free(cluster, client)


def test_a_distributed_statement_is_long_however_little_it_reads(cluster, client, gate):
    other = cluster.connect()
    create_numbers(other)
    waits = cluster.metric("queue_wait_seconds_count")
    running = cluster.held_at(gate, client.column, SLOW)
    tasks = cluster.total("worker_tasks_started_total")
    waiting = cluster.background.submit(other.column, "SELECT count(id + 1) FROM t")
    eventually(lambda: waiting.done() or cluster.metric("queue_depth") == 1)
    assert not waiting.done()
    assert cluster.total("worker_tasks_started_total") == tasks
    gate.open()
    assert (running.result(PATIENCE), waiting.result(PATIENCE)) == (["N999"], [ROWS])
    assert cluster.metric("queue_wait_seconds_count") == waits + 2


def test_tasks_end_when_their_endpoint_dies(binary, tmp_path):
    with empty_cluster(binary, tmp_path) as cluster:
        client = cluster.start(2, FORCED).connect()
        create_numbers(client)
        under_way(cluster, client, ENDLESS)
        os.kill(cluster.server.pid, signal.SIGKILL)
        cluster.await_idle()


def test_a_worker_keeps_to_its_own_limits(binary, tmp_path):
    with empty_cluster(binary, tmp_path) as cluster:
        client = cluster.start(2, FORCED, worker_flags=["--memory-limit=64MiB", "--cache-size=0"]).connect()
        create_numbers(client, rows=2000)
        assert cluster.total("memory_limit_bytes") == 2 * 64 * 2**20
        hungry = "SELECT count(*) FROM t WHERE repeat(s, 8000) LIKE '%x'"
        with alone(client):
            assert client.column(hungry) == [0]
        with cluster.distributing():
            assert client.error(hungry)[0] == "54000"
        cluster.await_idle()
        assert cluster.agreed(client, "SELECT count(id + 1) FROM t") == [(2000,)]
        assert cluster.total("cache_bytes") == 0
