"""The Jobs API: jobs are listed, and their runs started, followed, cancelled and repaired."""

import pytest
from databricks.sdk.errors import BadRequest, DatabricksError, NotFound
from databricks.sdk.service.jobs import RunLifeCycleState, RunResultState, TriggerType

from job_runs import STUCK, job_id, runs
from own_server import eventually

CHAIN = """PARAMETERS (divisor = '1') MAX CONCURRENT RUNS 2 TIMEOUT 1 HOUR COMMENT 'A chain'
    TASK first AS 'CREATE OR REPLACE TABLE made AS SELECT 0 AS n'
    TASK second AFTER first RETRIES 1 BACKOFF 0 SECONDS AS 'SELECT int(s) / :divisor AS secret FROM source'
    TASK third AFTER second AS 'INSERT INTO made VALUES (:divisor)'"""


@pytest.fixture
def create(tarn):
    """Makes a job, and returns its id."""
    tarn.run("CREATE TABLE source AS SELECT '1' AS s")

    def create(name="j", clauses=CHAIN):
        tarn.run(f"CREATE JOB {name} {clauses}")
        return job_id(tarn, name)

    return create


def ended(caller, run):
    """Sooner than the SDK's own wait, which sleeps for a second or more."""
    eventually(lambda: caller.sdk.jobs.get_run(run).state.life_cycle_state == RunLifeCycleState.TERMINATED)
    return caller.sdk.jobs.get_run(run)


def results(run):
    """Each task's latest result."""
    tasks = sorted(run.tasks, key=lambda task: task.attempt_number)
    return {task.task_key: task.state.result_state and task.state.result_state.value for task in tasks}


def test_jobs_are_listed_by_page_and_by_name(admin, create):
    jobs, ids = admin.sdk.jobs, [create(name) for name in "jkl"]
    assert sorted(job.job_id for job in jobs.list(limit=2) if job.job_id in ids) == ids
    assert len(admin.http.get("/api/2.2/jobs/list?limit=2").json()["jobs"]) == 2
    name = f"main.{admin.schema}.k"
    [brief], [full] = jobs.list(name=name), jobs.list(name=name.upper(), expand_tasks=True)
    assert (brief.job_id, brief.settings.name, brief.settings.tasks or None) == (ids[1], name, None)
    assert [task.task_key for task in full.settings.tasks] == ["first", "second", "third"]
    assert list(jobs.list(name="no such job")) == []


def test_a_job_is_described(admin, tarn, create):
    job = create(clauses=f"SCHEDULE CRON '0 30 2 1 1 ? 2090' AT TIME ZONE 'Europe/Oslo' {CHAIN}")
    tarn.run("ALTER JOB j PAUSE")
    found = admin.sdk.jobs.get(job)
    settings, second = found.settings, found.settings.tasks[1]
    assert (found.job_id, found.creator_user_name, found.run_as_user_name) == (job, "admin", "admin")
    assert (settings.description, settings.max_concurrent_runs, settings.timeout_seconds) == ("A chain", 2, 3600)
    assert [(it.name, it.default) for it in settings.parameters] == [("divisor", "1")]
    assert ([it.task_key for it in second.depends_on], second.max_retries) == (["first"], 1)
    schedule = {"quartz_cron_expression": "0 30 2 1 1 ? 2090", "timezone_id": "Europe/Oslo", "pause_status": "PAUSED"}
    assert settings.schedule.as_dict() == schedule


def test_a_run_takes_parameters_and_is_waited_for(admin, tarn, create):
    job = create()
    run = admin.sdk.jobs.run_now(job, job_parameters={"divisor": "4"}).result()
    assert (run.job_id, run.state.result_state, run.trigger) == (job, RunResultState.SUCCESS, TriggerType.ONE_TIME)
    assert results(run) == {"first": "SUCCESS", "second": "SUCCESS", "third": "SUCCESS"}
    assert [(it.name, it.value) for it in run.job_parameters] == [("divisor", "4")]
    assert 0 < run.start_time <= run.end_time
    assert (runs(tarn, "run_id"), sorted(tarn.column("TABLE made"))) == ([run.run_id], [0, 4])


def test_a_parameter_is_never_sql(admin, tarn, create):
    job = create(clauses="PARAMETERS (text = '') TASK a AS 'CREATE TABLE made AS SELECT :text AS text'")
    text = "\\'); DROP TABLE source; -- ${text} :text $$ \n"
    ended(admin, admin.sdk.jobs.run_now(job, job_parameters={"text": text}).run_id)
    assert tarn.column("TABLE made") == [text]
    with pytest.raises(BadRequest):
        admin.sdk.jobs.run_now(job, job_parameters={"text = 'a') --": ""})


def test_a_failed_run_is_repaired(admin, tarn, create):
    tarn.run("UPDATE source SET s = 'one'")
    run = ended(admin, admin.sdk.jobs.run_now(create()).run_id)
    assert (run.state.result_state, "one" in run.state.state_message) == (RunResultState.FAILED, True)
    assert results(run) == {"first": "SUCCESS", "second": "FAILED", "third": "UPSTREAM_FAILED"}
    tarn.run("UPDATE source SET s = '1'", "INSERT INTO made VALUES (7)")
    repaired = admin.sdk.jobs.repair_run(run.run_id, rerun_all_failed_tasks=True).result()
    assert (repaired.run_id, repaired.state.result_state) == (run.run_id, RunResultState.SUCCESS)
    assert (set(results(repaired).values()), sorted(tarn.column("TABLE made"))) == ({"SUCCESS"}, [0, 1, 7])


def test_runs_are_listed_newest_first_and_cancelled_one_by_one(admin, create):
    jobs, job = admin.sdk.jobs, create(clauses=f"MAX CONCURRENT RUNS 3 {STUCK}")
    other = ended(admin, jobs.run_now(create("other")).run_id).run_id
    first, second, third = (jobs.run_now(job).run_id for _ in range(3))
    with pytest.raises(DatabricksError, match="under way"):
        jobs.run_now(job)
    assert jobs.cancel_run(second).result().state.result_state == RunResultState.CANCELED

    def listed(**options):
        return [run.run_id for run in jobs.list_runs(**options)]

    assert listed(job_id=job, limit=2) == [third, second, first]
    assert listed(job_id=job, active_only=True) == [third, first]
    assert listed(job_id=job, completed_only=True, limit=1) == [second]
    assert listed()[:4] == [third, second, first, other]
    assert listed(job_id=job, start_time_to=1) == []
    assert jobs.get_run(first).state.life_cycle_state == RunLifeCycleState.RUNNING
    # To cancel a run that has ended changes nothing.
    for run in [first, second, third, other]:
        jobs.cancel_run(run)
    assert ended(admin, other).state.result_state == RunResultState.SUCCESS


def test_what_would_change_the_meaning_of_a_request_is_refused(admin, tarn, create):
    jobs, job = admin.sdk.jobs, create()
    run = ended(admin, jobs.run_now(job, job_parameters={"divisor": "0"}).run_id).run_id
    for field, value in {"only": ["first"], "idempotency_token": "once", "notebook_params": {"a": "b"}}.items():
        with pytest.raises(BadRequest, match=field):
            jobs.run_now(job, **{field: value})
    for field, value in {"rerun_tasks": ["first"], "job_parameters": {"divisor": "1"}}.items():
        with pytest.raises(BadRequest, match=field):
            jobs.repair_run(run, rerun_all_failed_tasks=True, **{field: value})
    assert runs(tarn, "repairs") == [0]


@pytest.mark.parametrize("query", ["get", "get?job_id=x", "runs/get", "list?page_token=x", "runs/list?limit=-1"])
def test_a_malformed_request_is_400(admin, query):
    assert admin.http.get(f"/api/2.2/jobs/{query}").status_code == 400


def test_without_privileges_a_job_and_its_runs_are_not_there(admin, ana, create):
    jobs, job = ana.sdk.jobs, create()
    run = ended(admin, admin.sdk.jobs.run_now(job).run_id).run_id
    assert (list(jobs.list()), list(jobs.list_runs())) == ([], [])
    for call, real in [(jobs.get, job), (jobs.run_now, job), (jobs.get_run, run), (jobs.cancel_run, run)]:
        for number in [real, 1]:
            with pytest.raises(NotFound):
                call(number)


def test_with_refresh_a_user_runs_it_and_sees_no_sql_or_error(admin, ana, tarn, create):
    jobs, job = ana.sdk.jobs, create()
    tarn.run("UPDATE source SET s = 'secret'", f"GRANT REFRESH ON JOB j TO {ana.name}")
    run = ended(ana, jobs.run_now(job).run_id)
    assert (run.state.result_state, runs(tarn, "started_by")) == (RunResultState.FAILED, [ana.name])
    paths = [
        "list?expand_tasks=true",
        f"get?job_id={job}",
        "runs/list?expand_tasks=true",
        f"runs/get?run_id={run.run_id}",
    ]
    answers = [ana.http.get(f"/api/2.2/jobs/{path}") for path in paths]
    assert [(answer.status_code, "secret" in answer.text) for answer in answers] == [(200, False)] * 4
    assert "secret" in admin.sdk.jobs.get_run(run.run_id).state.state_message
