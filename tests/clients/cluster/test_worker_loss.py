"""Workers die, stop, join and leave. A statement then runs again or fails, and never gives a short result."""

import psycopg
import pytest

import delta_log
from own_server import PATIENCE, eventually
from workers import FORCED, MANY_FILES, ROWS, alone, create_numbers, empty_cluster, gated_numbers

GROUPS = "SELECT k, count(*), sum(id) FROM slow GROUP BY k ORDER BY k"
ANSWER = [(k, len(range(k, ROWS, 7)), sum(range(k, ROWS, 7))) for k in range(7)]
MERGE = """MERGE INTO t USING slow s ON t.id = s.id
           WHEN MATCHED THEN UPDATE SET k = t.k + s.k WHEN NOT MATCHED THEN INSERT *"""
# Without a cache, each statement reads through the gate.
UNCACHED = "--cache-size=0"


@pytest.fixture
def cluster(binary, tmp_path):
    with empty_cluster(binary, tmp_path) as cluster:
        yield cluster.start(3, FORCED, UNCACHED, worker_flags=[UNCACHED])


@pytest.fixture
def client(cluster):
    return cluster.connect()


@pytest.fixture
def gate(client, s3, proxy):
    with gated_numbers(client, s3, proxy, files=MANY_FILES) as gate:
        yield gate


def test_a_query_runs_again_on_those_that_are_left_and_at_last_alone(cluster, client, gate):
    for lost, worker in enumerate(cluster.workers, start=1):
        answer = cluster.held_at(gate, client.rows, GROUPS)
        worker.kill()
        gate.open()
        assert answer.result(PATIENCE) == ANSWER
        assert cluster.metric("worker_retries_total") == lost
        cluster.await_workers(3 - lost)
        cluster.await_idle()
    with cluster.not_distributing():
        assert client.rows(GROUPS) == ANSWER
    eventually(lambda: cluster.metric("memory_reserved_bytes") == cluster.metric("queue_slots_taken") == 0)


def test_a_worker_that_died_a_moment_ago_fails_no_query(cluster, client, gate):
    """The endpoint may not have missed it yet. Nor may it know that another process now has the address."""
    first, second, _ = cluster.workers
    assert client.rows(GROUPS) == ANSWER
    first.kill()
    assert client.rows(GROUPS) == ANSWER

    answer = cluster.held_at(gate, client.rows, GROUPS)
    second.kill()
    second.start(UNCACHED)
    gate.open()
    assert answer.result(PATIENCE) == ANSWER


def test_a_worker_that_falls_silent_is_lost_and_may_come_back(cluster, client, gate):
    answer, silent = cluster.held_at(gate, client.rows, GROUPS), cluster.workers[0]
    silent.freeze()
    gate.open()
    assert answer.result(PATIENCE) == ANSWER
    cluster.await_workers(2)
    silent.thaw()
    cluster.await_workers(3)
    cluster.await_idle()
    assert cluster.agreed(client, GROUPS) == ANSWER


def lose_a_worker_midway(cluster, gate, client, statement):
    """The others have read on, so the first attempt has rows that must be thrown away."""
    retries, victim = cluster.metric("worker_retries_total"), cluster.workers[0]
    count = cluster.held_at(gate, client.count, statement)
    victim.freeze()
    gate.close(after_files=MANY_FILES // 3)
    eventually(lambda: gate.is_holding)
    victim.kill()
    gate.open()
    count.result(PATIENCE)
    assert cluster.metric("worker_retries_total") == retries + 1
    cluster.await_workers(2)
    victim.start(UNCACHED)
    cluster.await_workers(3)
    return count.result()


def test_a_write_runs_again_and_commits_each_row_once(cluster, client, gate):
    def written():
        with alone(client):
            return delta_log.versions(client.location())[-1], *client.rows("SELECT count(id + 1), sum(k) FROM t")

    total = sum(id % 7 for id in range(ROWS))
    lose_a_worker_midway(cluster, gate, client, "CREATE TABLE t AS TABLE slow")
    assert written() == (0, (ROWS, total))
    assert lose_a_worker_midway(cluster, gate, client, MERGE) == ROWS
    assert written() == (1, (ROWS, 2 * total))
    assert lose_a_worker_midway(cluster, gate, client, "INSERT INTO t TABLE slow") == ROWS
    assert written() == (2, (2 * ROWS, 3 * total))
    assert client.column("SELECT operationMetrics.numOutputRows FROM (DESCRIBE HISTORY t LIMIT 1)") == [str(ROWS)]


def test_a_transaction_keeps_its_earlier_writes_when_a_statement_runs_again(cluster, client, gate):
    client.run("CREATE TABLE t (id BIGINT)", "BEGIN", "INSERT INTO t VALUES (-1)")
    assert lose_a_worker_midway(cluster, gate, client, "INSERT INTO t SELECT id FROM slow") == ROWS
    client.run("COMMIT")
    assert client.column("SELECT id FROM t ORDER BY id") == list(range(-1, ROWS))
    assert delta_log.versions(client.location()) == [0, 1]


def test_a_query_that_has_sent_a_row_fails(cluster, client, s3, proxy):
    with gated_numbers(client, s3, proxy, rows=120_000, files=12) as gate:
        gate.close(after_files=11)
        stream = client.connection.cursor().stream("SELECT id FROM slow")
        ids = [cluster.background.submit(next, stream).result(PATIENCE)]
        rest = cluster.background.submit(ids.extend, stream)
        eventually(lambda: gate.is_holding)
        for worker in cluster.busy():
            worker.kill()
    with pytest.raises(psycopg.Error) as raised:
        rest.result(PATIENCE)
    assert raised.value.sqlstate == "08006"
    assert len(set(ids)) == len(ids) < 120_000
    assert cluster.metric("worker_retries_total") == 0
    assert client.column("SELECT count(id + 1) FROM slow") == [120_000]
    cluster.await_idle()


def test_on_sigterm_a_worker_is_no_longer_offered_and_finishes_its_tasks(cluster, client, gate):
    other, leaving = cluster.connect(), cluster.workers[0]
    create_numbers(other, files=MANY_FILES)
    answer = cluster.held_at(gate, client.rows, GROUPS)
    leaving.process.terminate()
    cluster.await_workers(2)

    tasks = leaving.tasks_started()
    assert cluster.agreed(other, GROUPS.replace("slow", "t")) == ANSWER
    assert leaving.tasks_started() == tasks
    gate.open()
    assert answer.result(PATIENCE) == ANSWER
    assert cluster.metric("worker_retries_total") == 0
    assert leaving.process.wait(PATIENCE) == 0


def test_workers_join_and_leave_while_queries_run(cluster, client):
    create_numbers(client, "slow", files=MANY_FILES)
    answers, going_on = [], True

    def ask():
        while going_on:
            answers.append(client.rows(GROUPS))

    asking = cluster.background.submit(ask)
    try:
        for left, worker in zip([2, 1, 0], cluster.workers, strict=True):
            worker.process.terminate()
            assert worker.process.wait(PATIENCE) == 0
            cluster.await_workers(left)
        for worker in cluster.workers:
            worker.start()
            eventually(lambda worker=worker: worker.tasks_started() or asking.done())
    finally:
        going_on = False
    asking.result(PATIENCE)
    assert answers == [ANSWER] * len(answers)
    assert cluster.metric("workers") == 3
