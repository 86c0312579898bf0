"""A run that fails is posted to its job's webhook."""

import json
import re
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from types import SimpleNamespace
from uuid import uuid4

import pytest

from job_runs import STUCK, job_id, runs
from logins import guest, observe
from own_server import eventually

TOKEN = "hush-webhook-token"
FAILS = "TASK a AS 'SELECT 1 / 0'"


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.posts.append(SimpleNamespace(path=self.path, headers=self.headers, body=json.loads(body or "{}")))
        self.send_response(self.server.statuses.pop(0) if self.server.statuses else 200)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_POST = respond  # noqa: N815


@pytest.fixture
def hook(tarn):
    """A receiver on loopback, and the connection `.name` to it. It answers with each of `.statuses`, and then 200."""
    with HTTPServer(("127.0.0.1", 0), Handler) as hook:
        hook.name, hook.posts, hook.statuses = f"h{uuid4().hex}", [], []
        hook.url = f"http://127.0.0.1:{hook.server_port}/alerts"
        options = f"url '{hook.url}', token secret('{hook.name}', 'token')"
        tarn.run(
            f"CREATE SECRET {hook.name}.token VALUE '{TOKEN}'",
            f"CREATE CONNECTION {hook.name} TYPE webhook OPTIONS ({options})",
        )
        Thread(target=hook.serve_forever, args=[0.02]).start()
        yield hook
        hook.shutdown()


def outcome(admin):
    """Waits for the audit log's word on a notification, and gives its error."""
    query = """SELECT response.error_message FROM system.access.audit
                WHERE action_name = 'notify' AND request_params['job'] = concat('main.', current_schema(), '.j')"""
    eventually(lambda: admin.rows(query))
    [error] = admin.column(query)
    return error


def test_a_failure_is_posted_once_with_the_token(tarn, hook):
    tarn.run(f"CREATE JOB j ON FAILURE NOTIFY {hook.name} TASK a RETRIES 1 BACKOFF 0 SECONDS AS 'SELECT 1 / 0'")
    tarn.error("RUN JOB j")
    assert outcome(tarn) is None
    [post], [run], [schema] = hook.posts, runs(tarn, "run_id"), tarn.column("SELECT current_schema()")
    job = {"job_id": job_id(tarn), "name": f"main.{schema}.j"}
    assert post.body == {"event_type": "jobs.on_failure", "job": job, "run": {"run_id": run}}
    assert (post.headers["Authorization"], post.headers["Content-Type"]) == (f"Bearer {TOKEN}", "application/json")
    shown = [f"DESCRIBE CONNECTION {hook.name}", "SHOW CONNECTIONS", "DESCRIBE JOB j", "TABLE system.access.audit"]
    assert not re.search(f"{TOKEN}|{hook.url}", repr([tarn.rows(statement) for statement in shown]))


def test_a_timeout_is_posted_and_a_success_or_a_cancel_is_not(tarn, hook):
    create = f"CREATE OR REPLACE JOB j ON FAILURE NOTIFY {hook.name}"
    tarn.run(f"CREATE OR REPLACE CONNECTION {hook.name} TYPE webhook OPTIONS (url '{hook.url}')")
    tarn.run(f"{create} TASK a AS 'SELECT 1'", "RUN JOB j", f"{create} {STUCK}", "RUN JOB j ASYNC", "CANCEL JOB j")
    tarn.run(f"{create} TIMEOUT 1 SECOND {STUCK}", "RUN JOB j ASYNC")
    assert outcome(tarn) is None
    [post] = hook.posts
    assert (post.body["run"]["run_id"], post.headers["Authorization"]) == (runs(tarn, "run_id")[-1], None)


@pytest.mark.parametrize(("statuses", "error"), [([503, 500, 204], None), ([503] * 3, "503"), ([307] * 3, "307")])
def test_it_is_tried_three_times_and_follows_no_redirect(tarn, hook, statuses, error):
    hook.statuses += statuses
    tarn.run(f"CREATE JOB j ON FAILURE NOTIFY {hook.name} {FAILS}", "RUN JOB j ASYNC")
    told = outcome(tarn)
    assert error in told if error else told is None
    assert [post.path for post in hook.posts] == ["/alerts"] * 3


def test_only_an_admin_says_where_the_server_posts(server, tarn, hook):
    with guest(server, tarn) as ana:
        tarn.run(f"GRANT CREATE CONNECTION ON METASTORE TO {ana.name}")
        tarn.run(f"ALTER CONNECTION {hook.name} OWNER TO {ana.name}")
        for which in ["CONNECTION mine", f"OR REPLACE CONNECTION {hook.name}"]:
            assert ana.error(f"CREATE {which} TYPE webhook OPTIONS (url '{hook.url}')")[0] == "42501"


def test_the_owner_needs_use_connection_at_each_failure(server, tarn, hook):
    create = f"CREATE JOB j ON FAILURE NOTIFY {hook.name} {FAILS}"
    with guest(server, tarn) as ana:
        tarn.run(f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}")
        assert ana.error(create)[0] == "42501"
        tarn.run(f"GRANT USE CONNECTION ON CONNECTION {hook.name} TO {ana.name}")
        ana.run(create)
        tarn.run(f"REVOKE USE CONNECTION ON CONNECTION {hook.name} FROM {ana.name}", "RUN JOB j ASYNC")
    assert "USE CONNECTION" in outcome(tarn)
    assert hook.posts == []


@pytest.mark.parametrize(
    "options", ["url 'no url'", "url 'ftp://127.0.0.1:{port}'", "url '{url}', URL '{url}'", "token 'alone'"]
)
def test_bad_options_are_refused(tarn, hook, options):
    options = options.format(url=hook.url, port=hook.server_port)
    assert observe(tarn, f"CREATE CONNECTION bad TYPE webhook OPTIONS ({options})").get("state") == "22023"
