"""A schedule fires on one endpoint, and each run has one holder, which any endpoint can stop or replace."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from job_runs import ATTEMPTS, RUNS, STUCK, attempts, let_time_pass, runs, start
from logins import observe
from metastores import SHORT_LEASE
from outages import cut_off, frozen, let_lease_pass
from own_server import PATIENCE, eventually

NOTE = "TASK note AS 'INSERT INTO ran VALUES (:job_run_id)'"


def schedule_once_each(admin, seconds):
    """Three jobs for each of the coming seconds, each due only then. Gives those that were there in time."""
    first, due = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=2), {}
    for n in range(3 * seconds):
        at = first + timedelta(seconds=n // 3)
        cron = f"{at.second} {at.minute} {at.hour} {at.day} {at.month} ? {at.year}"
        created = observe(admin, f"CREATE JOB j{n} MAX CONCURRENT RUNS 9 SCHEDULE CRON '{cron}' {NOTE}")
        if "state" not in created and datetime.now(UTC) < at:
            due[f"j{n}"] = at
    if len(due) < seconds:
        pytest.skip("the machine was too slow to create the jobs before their times")
    return list(due)


@pytest.mark.parametrize("is_killed", [False, True], ids=["both live", "one killed"])
def test_each_due_time_gives_one_run(metastore, is_killed):
    first, admin = metastore.endpoint(SHORT_LEASE), metastore.endpoint(SHORT_LEASE).connect()
    admin.run("CREATE TABLE ran (run BIGINT)")
    jobs = schedule_once_each(admin, 3)
    if is_killed:
        eventually(lambda: len(admin.rows("TABLE ran")) >= 3)
        first.kill()
    for job in jobs:
        eventually(lambda job=job: any(runs(admin, job=job)))
    let_time_pass(admin, 1)

    notes = admin.column("TABLE ran")
    for job in jobs:
        [run], [state] = runs(admin, "run_id", job), runs(admin, job=job)
        assert (state, notes.count(run)) in [("SUCCEEDED", 1), *is_killed * [("FAILED", 0), ("FAILED", 1)]]


def test_a_schedule_is_paused_and_resumed_on_any_endpoint(admins):
    first, second = admins
    created = datetime.now(UTC)
    first.run("CREATE TABLE ran (run BIGINT)", f"CREATE JOB j MAX CONCURRENT RUNS 9 SCHEDULE EVERY 1 SECOND {NOTE}")
    eventually(lambda: len(runs(second)) >= 3)
    second.run("ALTER JOB j PAUSE")
    due_times = (datetime.now(UTC) - created).total_seconds()
    let_time_pass(first)
    before = runs(first, "run_id")
    assert len(before) <= due_times
    first.run("ALTER JOB j RESUME")
    eventually(lambda: max(second.column("TABLE ran")) > before[-1])
    second.run("DROP JOB j")


def test_runs_on_every_endpoint_count_towards_the_limit(admins):
    first, second = admins
    first.run(f"CREATE JOB j MAX CONCURRENT RUNS 2 {STUCK}")
    here, there = start(first), start(second)
    assert [admin.error("RUN JOB j ASYNC")[0] for admin in admins] == ["55006", "55006"]
    second.run(f"CANCEL JOB j RUN {here}")
    later = start(second)
    eventually(lambda: (runs(first, "run_id"), runs(first)) == ([here, there, later], ["CANCELLED", None, None]))
    first.run("CANCEL JOB j")
    eventually(lambda: runs(first) == runs(second) == ["CANCELLED"] * 3)


def test_of_two_runs_or_repairs_that_start_at_once_one_is_refused(admins):
    admins[0].run(f"CREATE JOB j {STUCK}")
    with ThreadPoolExecutor() as threads:
        for n, statement in enumerate(["RUN JOB j ASYNC"] * 3 + ["REPAIR JOB j ASYNC"] * 3):
            told = threads.map(observe, admins, [statement] * 2)
            assert {each.get("state") for each in told} == {None, "55006"}
            admins[n % 2].run("CANCEL JOB j")


@pytest.mark.parametrize("stop", ["CANCEL JOB j", "DROP JOB j"])
def test_a_run_is_stopped_from_the_other_endpoint(admins, stop):
    holder, other = admins
    holder.run(f"CREATE JOB j {STUCK}")
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(holder.error, "RUN JOB j")
        eventually(lambda: runs(other) == [None])
        [run] = runs(other, "run_id")
        other.run(stop)
        waiting.result(PATIENCE)
    eventually(lambda: other.column(f"SELECT result_state FROM {RUNS} WHERE run_id = {run}") == ["CANCELLED"])


def test_a_run_that_failed_on_one_endpoint_is_repaired_on_the_other(admins):
    first, second = admins
    first.run("CREATE TABLE ran (run BIGINT)", f"CREATE JOB j {NOTE} TASK last AFTER note AS 'TABLE gate'")
    first.error("RUN JOB j")
    first.run("CREATE TABLE gate (n INT)")
    [(run, state)] = second.rows("REPAIR JOB j")
    assert (state, first.column("TABLE ran")) == ("SUCCEEDED", [run])
    eventually(lambda: attempts(first, run) == {"note": ["SUCCEEDED"], "last": ["FAILED", "SUCCEEDED"]})


def test_a_run_is_failed_only_when_its_holder_dies_and_is_then_repaired(metastore):
    holder = metastore.endpoint(SHORT_LEASE)
    there = holder.connect()
    there.run("CREATE TABLE ran (run BIGINT)", f"CREATE JOB j {NOTE} {STUCK.replace('stuck', 'stuck AFTER note')}")
    run = start(there)
    eventually(lambda: "stuck" in attempts(there, run))
    admin = metastore.endpoint(SHORT_LEASE).connect()
    let_lease_pass(admin)
    assert (runs(admin), admin.error("REPAIR JOB j")[0]) == ([None], "55006")

    holder.kill()
    eventually(lambda: runs(admin) == ["FAILED"])
    assert admin.rows(f"SELECT * FROM {ATTEMPTS} WHERE job_run_id = {run} AND result_state IS NULL") == []
    admin.run(f"CREATE OR REPLACE JOB j {NOTE} TASK stuck AFTER note AS 'SELECT 1'")
    assert admin.rows("REPAIR JOB j") == [(run, "SUCCEEDED")]
    assert admin.column("TABLE ran") == [run]


def test_cancelling_the_run_of_a_dead_holder_ends(metastore):
    holder, other = metastore.endpoints(2, SHORT_LEASE)
    there, admin = holder.connect(), other.connect()
    admin.run(f"CREATE JOB j {STUCK}", f"SET statement_timeout = '{PATIENCE}s'")
    run = start(there)
    holder.kill()
    admin.run("CANCEL JOB j")
    later = start(admin)
    eventually(lambda: runs(admin, "run_id") == [run, later] and runs(admin)[0] in {"FAILED", "CANCELLED"})


@pytest.mark.parametrize("outage", [frozen, cut_off])
def test_a_holder_that_has_lost_its_lease_commits_nothing_more_and_serves_again(metastore, outage):
    link = metastore.link()
    holder, admin = metastore.endpoint(SHORT_LEASE, url=link.url), metastore.endpoint(SHORT_LEASE).connect()
    admin.run(
        "CREATE TABLE ticks (id BIGINT)",
        """CREATE JOB j TASK tick RETRIES 9 BACKOFF 1 SECOND FOR EACH ROW OF 'SELECT id FROM range(10000)'
           AS 'INSERT INTO ticks VALUES (:id)'""",
    )
    start(holder.connect())
    eventually(lambda: admin.rows("TABLE ticks"))
    with outage(holder, link):
        eventually(lambda: runs(admin) == ["FAILED"])
        # This waits for the end of a commit that the holder had begun.
        admin.run("INSERT INTO ticks VALUES (-1)")
        before = sorted(admin.column("TABLE ticks"))

    back = holder.await_service()
    back.run("CREATE JOB later TASK tick AS 'INSERT INTO ticks VALUES (-2)'", "RUN JOB later")
    # A run that still lived would go on through the drain.
    holder.shut_down()
    assert sorted(admin.column("TABLE ticks")) == [-2, *before]
    assert runs(admin) == ["FAILED"]


def test_a_holder_that_comes_back_leaves_the_record_of_a_repair_alone(metastore):
    holder, other = metastore.endpoints(2, SHORT_LEASE)
    admin = other.connect()
    admin.run(f"CREATE JOB j {STUCK}")
    run = start(holder.connect())
    eventually(lambda: attempts(admin, run) == {"stuck": ["FAILED"]})
    with holder.frozen():
        eventually(lambda: runs(admin) == ["FAILED"])
        admin.run("CREATE OR REPLACE JOB j TASK stuck AS 'SELECT 1'", "REPAIR JOB j")
    holder.await_service()
    holder.shut_down()
    assert (runs(admin), runs(admin, "repairs")) == (["SUCCEEDED"], [1])
    assert attempts(admin, run) == {"stuck": ["FAILED", "SUCCEEDED"]}
