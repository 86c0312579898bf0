"""The users of a server's HTTP port: through Databricks' SDK, by plain requests, and from the command line."""

import json
import os
import re
import subprocess

import requests
from databricks.sdk import WorkspaceClient
from databricks.sdk.service.sql import Disposition, StatementState

from logins import PASSWORD
from own_server import PATIENCE, eventually

UNDER_WAY = {StatementState.PENDING, StatementState.RUNNING}


def http_url(server):
    return re.search(r"(https?://\S+)/healthz", server.greeting)[1]


class Http(requests.Session):
    """Takes paths, and no proxy from the environment."""

    def __init__(self, url, **headers):
        super().__init__()
        self.url, self.trust_env = url, False
        self.headers.update(headers)

    def request(self, method, url, **options):
        return super().request(method, self.url + url.removeprefix(self.url), **{"timeout": PATIENCE} | options)

    def events(self, sql, **options):
        """What the console's query route says of a script."""
        response = self.post("/api/console/query", json={"sql": sql, **options})
        assert response.status_code == 200, response.text
        return Events(map(json.loads, response.content.splitlines()))


class Events(list):
    def of(self, kind):
        return [event for event in self if event["event"] == kind]

    @property
    def rows(self):
        assert not self.of("error")
        return [row for event in self.of("rows") for row in event["rows"]]

    @property
    def sql_state(self):
        [error] = self.of("error")
        return error["sql_state"]


def browser(url, user, password=PASSWORD):
    """Logged in by cookie, and sending what the console's page does."""
    page = Http(url, Origin=url)
    response = page.post("/api/console/login", json={"user": user, "password": password})
    assert response.status_code == 200, response.text
    return page


class Caller:
    """The holder of a token. Their statements start in `schema`."""

    def __init__(self, url, name, token, schema="default"):
        self.url, self.name, self.token, self.schema = url, name, token, schema
        self.sdk = WorkspaceClient(host=url, token=token, auth_type="pat")
        self.statements = self.sdk.statement_execution
        self.http = Http(url, Authorization=f"Bearer {token}")

    @classmethod
    def with_new_token(cls, url, admin, name="admin"):
        [(token, *_)], [schema] = admin.rows(f"CREATE TOKEN FOR {name}"), admin.column("SELECT current_schema()")
        return cls(url, name, token, schema)

    def send(self, statement, **options):
        return self.statements.execute_statement(statement, **{"warehouse_id": "any", "schema": self.schema} | options)

    def ended(self, statement_id):
        eventually(lambda: self.statements.get_statement(statement_id).status.state not in UNDER_WAY)
        return self.statements.get_statement(statement_id)

    def execute(self, statement, **options):
        response = self.send(statement, **options)
        return self.ended(response.statement_id) if response.status.state in UNDER_WAY else response

    def succeed(self, statement, **options):
        response = self.execute(statement, **options)
        assert response.status.state == StatementState.SUCCEEDED, response.status
        return response

    def fail(self, statement, **options):
        """The status of a statement that must fail."""
        response = self.execute(statement, **options)
        assert (response.status.state, response.result) == (StatementState.FAILED, None)
        return response.status

    def rows(self, statement, **options):
        return [row for chunk in self.chunks(self.succeed(statement, **options)) for row in chunk.data_array or []]

    def chunks(self, response):
        chunk = response.result
        yield chunk
        while (index := (chunk.external_links or [chunk])[0].next_chunk_index) is not None:
            chunk = self.statements.get_statement_result_chunk_n(response.statement_id, index)
            yield chunk

    def downloads(self, statement, **options):
        """The bytes behind each external link, fetched without a token."""
        response = self.succeed(statement, disposition=Disposition.EXTERNAL_LINKS, **options)
        links = [link for chunk in self.chunks(response) for link in chunk.external_links or []]
        with Http(self.url) as stranger:
            answers = [stranger.get(link.external_link) for link in links]
        assert [(it.status_code, len(it.content)) for it in answers] == [(200, link.byte_count) for link in links]
        return [answer.content for answer in answers]


def environment(**variables):
    """This process's variables, less those that would send `tarn` elsewhere."""
    is_kept = {name: not name.startswith("TARN_") and not name.lower().endswith("_proxy") for name in os.environ}
    return {name: value for name, value in os.environ.items() if is_kept[name]} | variables


def command(*words, stdin="", **variables):
    """The exit code, output and errors of a program."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE, "env": environment(**variables)}
    done = subprocess.run(words, input=stdin, check=False, **options)
    return done.returncode, done.stdout, done.stderr
