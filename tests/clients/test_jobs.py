"""Runs that go on in the background: how they are limited, retried, stopped and cut short."""

import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from client import Client
from database import ENDLESS
from job_runs import ATTEMPTS, RUNS, STUCK, attempts, one_life, runs, start
from logins import guest, observe
from own_server import PATIENCE, eventually


def test_an_async_run_outlasts_the_session_that_started_it(server, tarn):
    tarn.run("""CREATE JOB j TASK wait RETRIES 20 BACKOFF 1 SECOND AS 'TABLE gate'
                TASK work AFTER wait AS 'CREATE TABLE made AS SELECT :job_run_id AS run'""")
    with guest(server, tarn) as starter:
        tarn.run(f"GRANT REFRESH ON JOB j TO {starter.name}")
        [(run, state)] = starter.rows("RUN JOB j ASYNC")
    assert (state, runs(tarn), runs(tarn, "period_end_time")) == (None, [None], [None])
    tarn.run("CREATE TABLE gate (n INT)")
    eventually(lambda: runs(tarn) == ["SUCCEEDED"])
    assert (tarn.column("TABLE made"), runs(tarn, "started_by")) == ([run], [starter.name])


def test_the_pause_doubles_with_each_retry(tarn):
    tarn.run("CREATE JOB j TASK a RETRIES 2 BACKOFF 1 SECOND AS 'SELECT assert_true(:task_attempt = 3)'")
    [(run, _)] = tarn.rows("RUN JOB j")
    starts, ends = (attempts(tarn, run, f"period_{edge}_time")["a"] for edge in ["start", "end"])
    # A busy machine can only lengthen a pause. The records' clock is not the timer's, hence the margin.
    assert starts[1] - ends[0] > timedelta(seconds=0.9)
    assert starts[2] - ends[1] > timedelta(seconds=1.9)


def test_cancel_stops_a_statement_and_what_would_have_followed(tarn):
    tarn.run(f"""CREATE JOB j TASK first AS 'CREATE TABLE t (n BIGINT)'
                 TASK long AFTER first RETRIES 3 BACKOFF 0 SECONDS AS 'INSERT INTO t {ENDLESS}'
                 TASK last AFTER long AS 'INSERT INTO t VALUES (1)'""")
    run = start(tarn)
    eventually(lambda: "long" in attempts(tarn, run))
    tarn.run("CANCEL JOB j")
    states = attempts(tarn, run)
    assert (runs(tarn), states["first"], states["long"]) == (["CANCELLED"], ["SUCCEEDED"], ["CANCELLED"])
    assert tarn.rows("TABLE t") == []


def test_cancel_stops_the_rows_of_a_for_each(tarn):
    tarn.run(f"CREATE JOB j TASK a FOR EACH ROW OF 'SELECT id FROM range(50)' CONCURRENCY 2 AS '{ENDLESS}'")
    rows = f"SELECT result_state FROM {ATTEMPTS} WHERE job_run_id = {start(tarn)} AND iteration IS NOT NULL"
    eventually(lambda: len(tarn.rows(rows)) >= 2)
    tarn.run("CANCEL JOB j")
    assert tarn.column(rows) == ["CANCELLED"] * 2


def test_sixteen_tasks_go_side_by_side(tarn):
    tarn.run("CREATE JOB j " + " ".join(STUCK.replace("stuck", f"t{n}") for n in range(16)))
    run = start(tarn)
    eventually(lambda: list(attempts(tarn, run).values()) == [["FAILED"]] * 16)
    tarn.run("CANCEL JOB j")


@pytest.mark.parametrize(("clause", "most"), [("", 1), ("MAX CONCURRENT RUNS 3", 3)])
def test_runs_past_the_limit_are_refused(tarn, clause, most):
    tarn.run(f"CREATE JOB j {clause} {STUCK}")
    first, *_ = [start(tarn) for _ in range(most)]
    assert tarn.error("RUN JOB j ASYNC")[0] == "55006"
    tarn.run(f"CANCEL JOB j RUN {first}")
    start(tarn)
    assert tarn.error(f"REPAIR JOB j RUN {first} ASYNC")[0] == "55006"
    assert runs(tarn) == ["CANCELLED"] + [None] * most
    tarn.run("CANCEL JOB j")
    assert runs(tarn) == ["CANCELLED"] * (most + 1)


def test_of_those_who_repair_a_run_at_once_one_does(server, tarn):
    tarn.run(f"CREATE JOB j MAX CONCURRENT RUNS 9 {STUCK}", "RUN JOB j ASYNC", "CANCEL JOB j")
    [schema] = tarn.column("SELECT current_schema()")

    def repair(_):
        with server.connect() as connection:
            return observe(Client(connection), f"REPAIR JOB {schema}.j ASYNC").get("state", "started")

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(repair, range(4))) == ["55006"] * 3 + ["started"]
    assert (runs(tarn), runs(tarn, "repairs")) == ([None], [1])
    tarn.run("CANCEL JOB j")


@pytest.mark.parametrize("statement", ["CANCEL JOB j", "DROP JOB j", "DROP SCHEMA {} CASCADE"])
def test_whoever_waits_for_a_run_is_told_that_it_was_stopped(server, tarn, statement):
    tarn.run(f"CREATE JOB j {STUCK}")
    [schema] = tarn.column("SELECT current_schema()")
    with ThreadPoolExecutor() as pool, server.connect() as connection:
        connection.execute(f"SET statement_timeout = '{PATIENCE}s'")
        waiting = pool.submit(Client(connection).error, f"RUN JOB {schema}.j")
        eventually(lambda: runs(tarn) == [None])
        tarn.run(statement.format(schema))
        assert "timeout" not in waiting.result()[1]


def test_a_waiting_statement_that_is_cancelled_takes_its_run_with_it(tarn):
    tarn.run(f"CREATE JOB j {STUCK}", "SET statement_timeout = '2s'")
    assert tarn.error("RUN JOB j")[0] == "57014"
    tarn.run("RESET statement_timeout")
    eventually(lambda: runs(tarn) == ["CANCELLED"])


def test_a_drop_that_is_rolled_back_cancels_nothing(tarn):
    tarn.run(f"CREATE JOB j {STUCK}", "RUN JOB j ASYNC", "BEGIN", "DROP JOB j", "ROLLBACK")
    assert tarn.error("RUN JOB j ASYNC")[0] == "55006"
    tarn.run("CANCEL JOB j")


def test_sigterm_lets_a_run_finish(binary, tmp_path):
    with one_life(binary, tmp_path, "--drain-timeout=600", ended_by=signal.SIGTERM) as admin:
        admin.run("CREATE JOB j TASK a RETRIES 1 BACKOFF 2 SECONDS AS 'SELECT assert_true(:task_attempt = 2)'")
        start(admin)
    with one_life(binary, tmp_path) as admin:
        assert runs(admin) == ["SUCCEEDED"]


@pytest.mark.parametrize(("ended_by", "state"), [(signal.SIGKILL, "FAILED"), (signal.SIGTERM, "CANCELLED")])
def test_a_run_that_was_cut_short_can_be_repaired(binary, tmp_path, ended_by, state):
    script = tmp_path / "long.sql"
    script.write_text(f"INSERT INTO t SELECT string(({ENDLESS}))")
    with one_life(binary, tmp_path, "--drain-timeout=1", ended_by=ended_by) as admin:
        admin.run(
            "CREATE TABLE t (s STRING)",
            f"""CREATE JOB j PARAMETERS (day = 'monday') TASK first AS $$INSERT INTO t VALUES ('first')$$
                TASK long AFTER first AS SCRIPT '{script}' TASK last AFTER long AS 'INSERT INTO t VALUES (:day)'""",
        )
        [(run, _)] = admin.rows("RUN JOB j WITH (day = 'friday') ASYNC")
        eventually(lambda: "long" in attempts(admin, run))
    script.write_text("INSERT INTO t VALUES ('long')")
    with one_life(binary, tmp_path) as admin:
        assert runs(admin) == [state]
        assert admin.rows(f"SELECT * FROM {ATTEMPTS} WHERE result_state IS NULL") == []
        assert admin.rows("REPAIR JOB j") == [(run, "SUCCEEDED")]
        assert sorted(admin.column("TABLE t")) == ["first", "friday", "long"]
        assert admin.rows(f"SELECT run_id, repairs FROM {RUNS}") == [(run, 1)]
