"""The server runs jobs and refreshes tables when their schedules say."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from job_runs import STUCK, let_time_pass, one_life, runs
from logins import guest
from own_server import eventually

NOTE = "TASK note AS 'INSERT INTO ran VALUES (:job_run_id, current_user())'"


@pytest.fixture(autouse=True)
def ran(tarn):
    """The table that NOTE writes. It goes with its schema, so that no schedule outlasts its test."""
    tarn.run("CREATE TABLE ran (run BIGINT, who STRING)")
    [schema] = tarn.column("SELECT current_schema()")
    yield
    tarn.run(f"DROP SCHEMA {schema} CASCADE")


@pytest.mark.parametrize("schedule", ["EVERY 1 SECOND", "CRON '* * * * * ?' AT TIME ZONE 'Asia/Kolkata'"])
def test_a_job_runs_until_it_is_paused_and_again_when_resumed(tarn, schedule):
    tarn.run(f"CREATE JOB j SCHEDULE {schedule} {NOTE}")
    eventually(lambda: runs(tarn).count("SUCCEEDED") >= 2)
    tarn.run("ALTER JOB j PAUSE")
    let_time_pass(tarn, 1)
    before = runs(tarn, "run_id")
    let_time_pass(tarn)
    assert (runs(tarn, "run_id"), set(runs(tarn, "trigger_type"))) == (before, {"CRON"})
    tarn.run("ALTER JOB j RESUME")
    eventually(lambda: max(tarn.column("SELECT run FROM ran")) > before[-1])


def test_a_time_that_finds_the_job_running_is_skipped(tarn):
    tarn.run(f"CREATE JOB j SCHEDULE EVERY 1 SECOND {STUCK}")
    eventually(lambda: runs(tarn)[:3] == [None, "SKIPPED", "SKIPPED"])


def test_a_scheduled_job_runs_as_its_owner_and_not_while_they_are_disabled(server, tarn):
    with guest(server, tarn) as ana:
        tarn.run(f"GRANT CREATE TABLE, SELECT, MODIFY ON SCHEMA {ana.schema} TO {ana.name}")
        ana.run(f"CREATE JOB j {NOTE}")
    tarn.run(f"ALTER USER {ana.name} DISABLE", "ALTER JOB j ADD SCHEDULE EVERY 1 SECOND")
    let_time_pass(tarn)
    assert tarn.rows("TABLE ran") == []
    tarn.run(f"ALTER USER {ana.name} ENABLE")
    eventually(lambda: tarn.column("SELECT DISTINCT who FROM ran") == [ana.name])


@pytest.mark.parametrize("clause", ["SCHEDULE CRON '* * * * * ?'", "TRIGGER ON UPDATE AT MOST EVERY INTERVAL 1 SECOND"])
def test_pipelines_views_and_streaming_tables_follow_their_sources(tarn, tmp_path, clause):
    (source := tmp_path / "p.sql").write_text("CREATE STREAMING TABLE piped AS SELECT n FROM STREAM(t)")
    tarn.run(
        "CREATE TABLE t AS SELECT 1 AS n",
        f"CREATE PIPELINE p FROM '{source}' {clause}",
        "REFRESH PIPELINE p",
        f"CREATE MATERIALIZED VIEW v {clause} AS SELECT sum(n) AS n FROM t",
        f"CREATE STREAMING TABLE s {clause} AS SELECT n FROM STREAM(t)",
    )

    def totals():
        return [tarn.column(f"SELECT sum(n) FROM {table}")[0] for table in ["piped", "v", "s"]]

    tarn.run("INSERT INTO t VALUES (2)")
    eventually(lambda: totals() == [3, 3, 3])
    tarn.run("ALTER PIPELINE p PAUSE", "ALTER MATERIALIZED VIEW v DROP SCHEDULE")
    let_time_pass(tarn)
    tarn.run("INSERT INTO t VALUES (4)")
    eventually(lambda: totals()[2] == 7)
    assert totals() == [3, 3, 7]
    tarn.run("ALTER PIPELINE p RESUME", f"ALTER MATERIALIZED VIEW v ADD {clause}")
    eventually(lambda: totals() == [7, 7, 7])


def test_a_refresh_that_fails_is_logged_and_the_schedule_goes_on(tarn):
    tarn.run(
        "CREATE TABLE t AS SELECT 1 AS n",
        "CREATE MATERIALIZED VIEW v SCHEDULE EVERY 1 SECOND AS SELECT 8 / n AS n FROM t",
        "UPDATE t SET n = 0",
    )
    eventually(lambda: tarn.rows("SELECT 1 FROM event_log(TABLE(v)) WHERE level = 'ERROR'"))
    tarn.run("UPDATE t SET n = 2")
    eventually(lambda: tarn.column("TABLE v") == [4])


def test_missed_times_give_one_run_and_none_runs_twice(binary, tmp_path):
    with one_life(binary, tmp_path) as admin:
        # Three seconds in a row of one minute, late enough for the server to be gone by then.
        first = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=4)
        first += timedelta(seconds=2 if first.second > 57 else 0)
        cron = f"{first.second}-{first.second + 2} {first.minute} {first.hour} {first.day} {first.month} ? {first.year}"
        create = f"CREATE JOB {{}} MAX CONCURRENT RUNS 9 SCHEDULE CRON '{cron}' TASK a AS 'SELECT 1'"
        admin.run(create.format("j"), create.format("paused"), "ALTER JOB paused PAUSE")
    if datetime.now(UTC) >= first:
        pytest.skip("the machine was too slow to stop the server before the first time")
    time.sleep((first - datetime.now(UTC)).total_seconds() + 3)
    for _ in range(2):
        with one_life(binary, tmp_path) as admin:
            eventually(lambda: "SUCCEEDED" in runs(admin))
            let_time_pass(admin, 1)
            assert (runs(admin), runs(admin, job="paused")) == (["SUCCEEDED"], [])
