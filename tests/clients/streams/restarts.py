"""A server that a test can kill and start again, and what its streams have logged."""

import json
import re
from contextlib import ExitStack
from urllib.parse import urlsplit

from benches.server import Server, serve
from logins import address
from own_server import OwnServer, eventually


class Restartable(ExitStack):
    """`admin` is a client of the process that is running now."""

    def __init__(self, binary, folder):
        super().__init__()
        self.binary, self.folder, self.password = binary, folder, None

    def __enter__(self):
        server = self.enter_context(serve(self.binary, self.folder))
        # Only the first start prints the password.
        self.password = self.password or urlsplit(server.psql_line().removeprefix("psql ")).password
        host, port = address(server)
        greeting = f"psql postgresql://admin:{self.password}@{host}:{port}/main\n{server.greeting}"
        self.process = OwnServer(Server(greeting, server.pid), self.folder)
        self.admin = self.connect()
        return self

    def connect(self):
        client = self.process.connect()
        self.callback(client.connection.close)
        return client

    def kill(self):
        """With SIGKILL."""
        self.close()

    def start(self):
        self.__enter__()

    def pipeline(self, text, schedule="SCHEDULE CONTINUOUS"):
        """Makes the pipeline `p`."""
        (self.folder / "p.sql").write_text(text)
        self.admin.run(f"CREATE PIPELINE p FROM '{self.folder / 'p.sql'}' {schedule}")

    def awaits(self, query, expected):
        """Until the query's one column holds these values. A pipeline may not have made its tables yet."""
        seen = None

        def holds():
            nonlocal seen
            tables = set(self.admin.column("SELECT table_name FROM information_schema.tables"))
            if tables >= set(re.findall(r"FROM (\w+)(?![\w(.])", query)):
                seen = sorted(self.admin.column(query))
            return seen == expected

        try:
            eventually(holds)
        except AssertionError:
            assert seen == expected, (self.folder / "server.log").read_text()[-2000:]


def batch_metrics(client, of):
    """The metrics of each batch that has completed, the oldest first."""
    logged = client.column(
        f"""SELECT details:flow_progress.metrics FROM event_log({of})
            WHERE details:flow_progress.status = 'COMPLETED' ORDER BY timestamp"""
    )
    return [json.loads(metrics) for metrics in logged if metrics]


def logged(client, of, level):
    """All that the events of a level say."""
    return [str(event) for event in client.rows(f"SELECT * FROM event_log({of}) WHERE level = '{level}'")]
