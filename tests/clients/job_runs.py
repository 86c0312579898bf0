"""What the tests of jobs and schedules look up, and a server that they can stop and start again."""

import os
import signal
from contextlib import contextmanager

from benches.server import serve
from logins import PASSWORD, login
from own_server import eventually

# A task that keeps its run open, at no cost, until the run is stopped.
STUCK = "TASK stuck RETRIES 1 BACKOFF 1 HOUR AS 'SELECT 1 / 0'"
RUNS, ATTEMPTS = "system.lakeflow.job_run_timeline", "system.lakeflow.job_task_run_timeline"


def job_id(client, job="j"):
    query = f"SELECT job_id FROM system.lakeflow.jobs WHERE name = concat('main.', current_schema(), '.{job}')"
    return client.column(query)[0]


def runs(client, column="result_state", job="j"):
    """A column of the job's runs, oldest first."""
    return client.column(f"SELECT {column} FROM {RUNS} WHERE job_id = {job_id(client, job)} ORDER BY run_id")


def attempts(client, run, column="result_state"):
    """A column of a run's attempts, oldest first, by task."""
    found = {}
    for task, value in client.rows(
        f"SELECT task_key, {column} FROM {ATTEMPTS} WHERE job_run_id = {run} ORDER BY run_id"
    ):
        found.setdefault(task, []).append(value)
    return found


def start(client, job="j"):
    [(run, _)] = client.rows(f"RUN JOB {job} ASYNC")
    return run


def let_time_pass(admin, seconds=2):
    """Returns once the server has followed another schedule for that long, in which one that was due would have run."""
    admin.run("CREATE JOB clock SCHEDULE EVERY 1 SECOND TASK tick AS 'SELECT 1'")
    eventually(lambda: runs(admin, job="clock").count("SUCCEEDED") >= seconds)
    admin.run("DROP JOB clock")


@contextmanager
def one_life(binary, folder, *flags, ended_by=signal.SIGKILL):
    """Admin, on a server that takes up the folder where the last one left it."""
    is_first = not (folder / "data").exists()
    with serve(binary, folder, *flags) as server:
        if is_first:
            with server.connect() as connection:
                connection.execute(f"ALTER USER admin PASSWORD '{PASSWORD}'")
        with login(server, "admin") as admin:
            yield admin
        os.kill(server.pid, ended_by)
        eventually(lambda: os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))
