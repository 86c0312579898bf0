"""Row filters and masks hold on workers, and neither a plan nor an error from there shows what they hide.

TARN_TWIN_STATEMENTS makes a longer run.
"""

import os
from functools import partial

import pytest

from benches.server import serve
from logins import guest, observe
from twins import HIDDEN_TEXT, check_twins, twin_on
from workers import FORCED, ROWS, Plan, alone, create_numbers, three_workers

STATEMENTS = int(os.environ.get("TARN_TWIN_STATEMENTS", "24"))


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with three_workers(binary, tmp_path_factory) as cluster:
        yield cluster


@pytest.fixture
def admin(cluster):
    return cluster.connect()


@pytest.fixture
def ana(cluster, admin):
    """Sees the rows of `t` whose `k` is 0, with `s` masked. The others hold a text that is no number."""
    create_numbers(admin, "numbers")
    with guest(cluster.server, admin) as ana:
        admin.run(
            f"""CREATE TABLE t PARTITIONED BY (part) AS
                SELECT id, k, '{HIDDEN_TEXT}' AS s, IF(k = 0, '5', '{HIDDEN_TEXT}') AS memo, part FROM numbers""",
            "CREATE FUNCTION visible(k INT) RETURN is_member('admins') OR k = 0",
            "CREATE FUNCTION masked(s STRING) RETURN IF(is_member('admins'), s, current_user())",
            "ALTER TABLE t SET ROW FILTER visible ON (k)",
            "ALTER TABLE t ALTER COLUMN s SET MASK masked",
            f"GRANT SELECT ON TABLE t TO {ana.name}",
        )
        yield ana


def test_each_user_gets_their_own_rows_from_the_same_workers(cluster, admin, ana):
    query = "SELECT s, count(*) FROM t GROUP BY s"
    for _ in ["cold", "cached"]:
        assert cluster.agreed(admin, query) == [(HIDDEN_TEXT, ROWS)]
        assert cluster.agreed(ana, query) == [(ana.name, len(range(0, ROWS, 7)))]


def test_privileges_are_checked_before_a_worker_is_asked(cluster, ana):
    with cluster.not_distributing():
        assert ana.error("SELECT sum(id) FROM numbers")[0] == "42501"


@pytest.mark.parametrize(
    "query",
    [
        "SELECT sum(id) FROM t WHERE CAST(memo AS INT) = 5",
        "SELECT CAST(memo AS INT), count(*) FROM t GROUP BY 1",
        "SELECT count(*) FROM t x JOIN t y ON CAST(x.memo AS INT) + 2 = y.id",
    ],
)
def test_what_can_fail_meets_no_hidden_row_on_a_worker(cluster, ana, query):
    cluster.agreed(ana, query)
    plan = Plan(ana, query)
    assert all(plan.on_workers(r"^SecurityBarrier\b")), plan


@pytest.mark.parametrize(
    ("policy", "state"),
    [("SET ROW FILTER failing ON (memo)", "22P02"), ("ALTER COLUMN s SET MASK raising", "P0001")],
)
def test_a_policy_that_fails_on_a_worker_shows_no_value(cluster, admin, ana, policy, state):
    admin.run(
        "CREATE FUNCTION failing(memo STRING) RETURN CAST(memo AS INT) > 0",
        "CREATE FUNCTION raising(s STRING) RETURNS STRING RETURN raise_error(s)",
        f"ALTER TABLE t {policy}",
    )
    query = "SELECT s, count(*) FROM t GROUP BY s"
    with cluster.distributing():
        told = observe(ana, query)
    assert told["state"] == state
    assert HIDDEN_TEXT not in repr(told)
    with alone(ana):
        assert observe(ana, query) == told


def test_stages_count_nothing_for_a_user_under_a_policy(ana):
    plan = Plan(ana, "SELECT id % 3, count(*) FROM t GROUP BY 1", "ANALYZE")
    assert plan.stages
    assert not plan.matching("bytes_moved"), plan


@pytest.fixture(scope="module")
def twins(binary, tmp_path_factory):
    """A plain warehouse that is alone, then a plain one and one with secrets that share their workers."""
    with three_workers(binary, tmp_path_factory) as cluster, serve(binary, tmp_path_factory.mktemp("twin")) as single:
        first = cluster.server
        second = cluster.serve(cluster.listing(), FORCED)
        cluster.await_workers(3)
        with twin_on(single) as lone, twin_on(first) as plain, twin_on(second) as secret:
            yield cluster, lone, plain, secret


def test_twins_on_workers_tell_what_one_tells_alone(twins):
    cluster, lone, plain, secret = twins
    distributed = []

    def counted(client, statement):
        plans = cluster.metric("distributed_plans_total")
        told = observe(client, statement)
        distributed.append(cluster.metric("distributed_plans_total") > plans)
        return told

    with cluster.distributing():
        check_twins([lone, plain], secret, 1, STATEMENTS, counted)
    assert sum(distributed) > STATEMENTS * 3 / 4


def test_twins_tell_the_same_while_a_worker_is_killed(twins):
    cluster, lone, _, secret = twins

    def under_fire(client, statement):
        told = cluster.under_fire(cluster.workers[0], partial(observe, client, statement))
        has_sent_rows = told.get("state") == "08006" and statement.startswith(("SELECT", "WITH"))
        return observe(client, statement) if has_sent_rows else told

    check_twins([lone], secret, 2, STATEMENTS, under_fire)
    assert cluster.metric("worker_retries_total") > 0
