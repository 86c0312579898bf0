"""What goes to the workers, how it is split among them, and what EXPLAIN tells of it."""

import numpy as np
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from workers import FILE_ROWS, MANY_FILES, ROWS, Plan, create_numbers, empty_cluster

BIG_ROWS, BIG_FILES = 48_000, MANY_FILES
# Above one file of `big`, and below all of them.
THRESHOLD = "128KiB"
GROUPS = "SELECT id % 1000, max(digest) FROM big GROUP BY 1"


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with empty_cluster(binary, tmp_path_factory.mktemp("workers")) as cluster:
        yield cluster.start(3, "--distribute-above", THRESHOLD)


@pytest.fixture(scope="module")
def shop(cluster):
    client = cluster.connect()
    create_numbers(client, "small")
    create_big(client, "big")
    return client


@pytest.fixture
def client(shop):
    yield shop
    shop.run("RESET tarn.distribution", "RESET tarn.optimizer.enabled")


def create_big(client, table):
    part = f"id DIV {BIG_ROWS // BIG_FILES} AS part"
    client.run(
        f"""CREATE TABLE {table} PARTITIONED BY (part) AS
            SELECT id, md5(string(id)) AS digest, {part} FROM range({BIG_ROWS})"""
    )


@pytest.mark.parametrize(
    "query",
    [
        "SELECT 1",
        "SELECT k, max(s) FROM small GROUP BY k",
        "SELECT max(upper(digest)) FROM big WHERE part = 3",
        "SELECT digest FROM big WHERE id = 7",
        "SELECT count(*) FROM information_schema.tables",
    ],
)
def test_a_small_query_stays_on_the_endpoint(cluster, client, query):
    with cluster.not_distributing():
        assert client.rows(query)
    assert not Plan(client, query).stages


def test_a_large_query_goes_to_every_worker(cluster, client):
    before = [worker.tasks_started() for worker in cluster.workers]
    plans = cluster.metric("distributed_plans_total")
    assert len(cluster.agreed(client, GROUPS)) == 1000
    assert all(worker.tasks_started() > tasks for worker, tasks in zip(cluster.workers, before, strict=True))
    assert cluster.metric("distributed_plans_total") == plans + 1
    cluster.await_idle()


def test_a_session_chooses(cluster, client):
    assert client.column("SHOW tarn.distribution") == ["auto"]
    client.run("SET tarn.distribution = always")
    with cluster.distributing():
        assert client.column("SELECT sum(id + 1) FROM small") == [sum(range(ROWS + 1))]
    client.run("SET tarn.distribution = never")
    with cluster.not_distributing():
        client.run(GROUPS)
    assert not Plan(client, GROUPS).stages
    assert client.error("SET tarn.distribution = sometimes")[0] == "22023"


def test_a_prepared_statement_is_placed_anew_each_time(cluster, client):
    def count_up_to(part):
        query = "SELECT count(DISTINCT digest) FROM big WHERE part <= %s"
        return client.connection.execute(query, [part], prepare=True).fetchone()[0]

    for _ in range(2):
        with cluster.not_distributing():
            assert count_up_to(0) == BIG_ROWS // BIG_FILES
        with cluster.distributing():
            assert count_up_to(BIG_FILES) == BIG_ROWS


def test_explain_alone_starts_no_task(cluster, client):
    tasks = cluster.total("worker_tasks_started_total")
    plan = Plan(client, GROUPS)
    assert plan.stages
    assert not plan.matching("bytes_moved"), plan
    assert cluster.total("worker_tasks_started_total") == tasks


def test_explain_analyze_shows_each_stage_with_its_tasks_and_bytes(cluster, client):
    with cluster.distributing():
        plan = Plan(client, GROUPS, "ANALYZE")
    assert "shuffle" in plan.kinds(), plan
    for stage in plan.stages:
        assert 1 <= int(stage.detail("tasks")) <= 3, plan
        assert int(stage.detail("bytes_moved")) > 0, plan
    [scan] = plan.matching(r"^Scan\b")
    assert (scan.stage.detail("tasks"), scan.detail("rows")) == ("3", str(BIG_ROWS)), plan


def test_a_small_side_is_broadcast_and_its_keys_filter_the_scan(cluster, client):
    query = "SELECT count(*), max(digest) FROM big JOIN small ON big.id = small.id WHERE s LIKE 'n11__'"
    assert cluster.agreed(client, query)[0][0] == FILE_ROWS
    plan = Plan(client, query, "ANALYZE")
    assert "shuffle" not in plan.kinds(), plan
    [small], [big] = plan.matching(r"table=small\b"), plan.matching(r"table=big\b")
    assert small.stage.detail("kind") == "broadcast", plan
    assert plan.on_workers(r"^HashJoin\b") == [True], plan
    assert int(big.detail("rows")) < BIG_ROWS / 10, plan


@pytest.mark.parametrize("kind", ["LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI"])
def test_a_small_side_keeps_each_of_its_rows_once(cluster, client, kind):
    """Every worker has all of a broadcast side, and none can tell alone that a row has no match."""
    cluster.agreed(client, f"SELECT count(*), sum(s.id) FROM small s {kind} JOIN big b ON b.id = s.id * 100")


@pytest.mark.parametrize("value", ["id", "nullif(id, 47000)"])
def test_not_in_reads_its_subquery_on_the_endpoint(cluster, client, value):
    """One NULL there decides the answer for every row."""
    client.run("SET tarn.distribution = always")
    query = f"SELECT count(*) FROM small WHERE id * 100 NOT IN (SELECT {value} FROM big)"
    with cluster.distributing():
        assert client.column(query) == [ROWS - BIG_ROWS // 100 if value == "id" else 0]
    assert Plan(client, query).on_workers(r"table=big\b") == [False]


def test_two_large_sides_are_shuffled(client, folder):
    write_deltalake(folder, pa.table({"id": np.arange(5_000_000)}))
    client.register(folder, "huge")
    plan = Plan(client, "SELECT count(*) FROM huge a JOIN huge b ON a.id = b.id + 1")
    assert [scan.stage.detail("kind") for scan in plan.matching(r"^Scan\b")] == ["shuffle", "shuffle"], plan


def test_a_shuffle_brings_equal_keys_together(cluster, client):
    """Without Tarn's own rules, far fewer rows make a side too large to broadcast."""
    create_numbers(client, "long", rows=240_000)
    client.run("SET tarn.optimizer.enabled = false")
    query = "SELECT count(*), sum(a.id) FROM long a JOIN long b ON a.id = CAST(b.id * 2 AS INT)"
    assert cluster.agreed(client, query) == [(120_000, sum(range(0, 240_000, 2)))]
    plan = Plan(client, query)
    assert [scan.stage.detail("kind") for scan in plan.matching(r"^Scan\b")] == ["shuffle", "shuffle"], plan


def test_order_and_limit_hold_across_workers(cluster, client):
    with cluster.distributing():
        assert client.column("SELECT id FROM big ORDER BY -id") == list(reversed(range(BIG_ROWS)))
        assert client.column("SELECT id FROM big ORDER BY -id LIMIT 2 OFFSET 1") == [BIG_ROWS - 2, BIG_ROWS - 3]
        assert len(set(client.column("SELECT digest FROM big LIMIT 5000"))) == 5000
    cluster.await_idle()


def test_each_worker_caches_its_own_share_and_finds_it_again(cluster, client):
    create_big(client, "fresh")
    query, held = "SELECT max(upper(digest)) FROM fresh", cluster.metric("cache_bytes")

    def run(client):
        """What each worker's hits and misses were."""
        before = [(each.metric("cache_hits_total"), each.metric("cache_misses_total")) for each in cluster.workers]
        client.run(query)
        return [
            (worker.metric("cache_hits_total") - hits, worker.metric("cache_misses_total") - misses)
            for worker, (hits, misses) in zip(cluster.workers, before, strict=True)
        ]

    cold = run(client)
    assert sum(misses for _, misses in cold) == BIG_FILES
    assert run(client) == [(misses, 0) for _, misses in cold]
    query += " WHERE part % 2 = 0"
    assert [misses for _, misses in run(client)] == [0, 0, 0], "a file's worker depends on the other files"
    assert cluster.metric("cache_bytes") == held
    assert cluster.total("cache_bytes") > 0


def test_a_session_may_do_without_the_workers_caches(cluster):
    client = cluster.connect()
    create_big(client, "big")
    client.run("SET spark.databricks.io.cache.enabled = false")
    held = cluster.total("cache_bytes")
    with cluster.distributing():
        client.run(GROUPS)
    assert cluster.total("cache_bytes") == held


def test_both_kinds_of_process_tell_their_pressure_on_memory(cluster):
    for name in ["memory_reserved_bytes", "spilled_bytes", "cache_bytes"]:
        assert min(cluster.metric(name), cluster.total(name)) >= 0
