"""An endpoint finds its workers in a list, by a name, or in the metastore, and does without if there are none."""

import re

import pytest

from benches.server import PLAINLY, Launch, running
from own_server import PATIENCE, eventually
from workers import FORCED, MANY_FILES, ROWS, SECRET, WITH_SECRET, Plan, create_numbers, empty_cluster

QUERY = "SELECT count(DISTINCT s) FROM t"


@pytest.fixture
def cluster(binary, tmp_path):
    with empty_cluster(binary, tmp_path) as cluster:
        yield cluster


def check_used(client, *workers):
    before = [worker.tasks_started() for worker in workers]
    assert client.column(QUERY) == [ROWS]
    assert all(worker.tasks_started() > tasks for worker, tasks in zip(workers, before, strict=True))


def with_numbers(client):
    create_numbers(client, files=MANY_FILES)
    return client


def test_an_endpoint_runs_everything_until_a_listed_worker_comes(cluster):
    first, second = cluster.worker(), cluster.worker()
    cluster.serve(cluster.listing(), FORCED)
    client = with_numbers(cluster.connect())
    client.run("SET tarn.distribution = always")
    assert client.column(QUERY) == [ROWS]
    assert not Plan(client, QUERY).stages
    assert cluster.metric("workers") == cluster.metric("distributed_plans_total") == 0

    first.start()
    cluster.await_workers(1)
    check_used(client, first)
    second.start()
    cluster.await_workers(2)
    check_used(client, first, second)


def test_an_endpoint_that_was_told_of_no_workers_takes_the_setting(cluster):
    cluster.serve(launch=PLAINLY)
    client = with_numbers(cluster.connect())
    client.run("SET tarn.distribution = always")
    assert client.column(QUERY) == [ROWS]


def test_a_name_stands_for_its_addresses_and_each_counts_once(cluster):
    named, twice = cluster.worker().start(), cluster.worker().start()
    cluster.serve(f"--workers=localhost:{named.port},localhost:{twice.port},{twice.address}", FORCED)
    eventually(lambda: cluster.metric("workers") >= 2)
    check_used(with_numbers(cluster.connect()), named, twice)
    assert cluster.metric("workers") == 2


def test_variables_stand_for_flags_and_a_worker_needs_no_http(binary, cluster, tmp_path):
    log = tmp_path / "worker.log"
    launch = Launch({**WITH_SECRET.variables, "TARN_WORKER_LISTEN": "127.0.0.1:0"})
    with running([binary, "worker", "--spill-dir", tmp_path], log, launch) as process:
        eventually(lambda: "is working on" in log.read_text() or process.poll() is not None)
        [address] = re.findall(r"^Tarn \S+ is working on (127\.0\.0\.1:\d+)$", log.read_text(), re.MULTILINE)
        cluster.serve(launch=Launch({**WITH_SECRET.variables, "TARN_WORKERS": address, "TARN_DISTRIBUTE_ABOVE": "0"}))
        cluster.await_workers(1)
        assert with_numbers(cluster.connect()).column(QUERY) == [ROWS]
        assert (cluster.metric("distributed_plans_total"), cluster.metric("worker_retries_total")) == (1, 0)
        assert "Health check" not in log.read_text()


def await_workers(endpoints, count):
    eventually(lambda: all(endpoint.metric("workers") == count for endpoint in endpoints))


def test_workers_register_in_the_metastore_which_supplies_the_secret(metastore, cluster):
    endpoints = metastore.endpoints(2, FORCED)
    clients = [with_numbers(endpoints[0].connect()), endpoints[1].connect()]
    first, second, third = workers = [cluster.worker() for _ in range(3)]
    first.start("--metastore", metastore.url, launch=PLAINLY)
    second.start("--metastore", metastore.url, "--advertise", f"localhost:{second.port}", launch=PLAINLY)
    third.start(launch=Launch({"TARN_METASTORE": metastore.url}))
    await_workers(endpoints, 3)
    for client in clients:
        check_used(client, *workers)

    first.process.terminate()
    assert first.process.wait(PATIENCE) == 0
    second.kill()
    await_workers(endpoints, 1)
    check_used(clients[1], third)
    second.start("--metastore", metastore.url, launch=PLAINLY)
    await_workers(endpoints, 2)
    check_used(clients[0], second, third)


def test_a_worker_may_start_before_the_catalog_exists(metastore, cluster):
    worker = cluster.worker()
    started = cluster.background.submit(worker.start, "--metastore", metastore.url, launch=PLAINLY)
    eventually(worker.is_up)
    endpoint = metastore.endpoint(FORCED)
    started.result(PATIENCE)
    await_workers([endpoint], 1)
    check_used(with_numbers(endpoint.connect()), worker)


def test_the_variable_overrides_the_catalogs_secret(metastore, cluster):
    endpoint = metastore.endpoint(FORCED, TARN_CLUSTER_SECRET=SECRET)
    without = cluster.worker().start("--metastore", metastore.url, launch=PLAINLY)
    worker = cluster.worker().start("--metastore", metastore.url)
    eventually(lambda: endpoint.metric("workers") > 0)
    check_used(with_numbers(endpoint.connect()), worker)
    assert (endpoint.metric("workers"), without.tasks_started()) == (1, 0)


def test_a_worker_is_sought_where_it_says_it_is(metastore, cluster):
    endpoint, nobody = metastore.endpoint(FORCED), cluster.worker()
    hidden = cluster.worker().start("--metastore", metastore.url, "--advertise", nobody.address, launch=PLAINLY)
    worker = cluster.worker().start("--metastore", metastore.url, launch=PLAINLY)
    eventually(lambda: endpoint.metric("workers") > 0)
    check_used(with_numbers(endpoint.connect()), worker)
    assert (endpoint.metric("workers"), hidden.tasks_started()) == (1, 0)
