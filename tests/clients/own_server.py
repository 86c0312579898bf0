"""A server with flags of its own, for tests of how it is run."""

import os
import re
import time
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import psycopg

from benches.server import serve
from client import Client

PATIENCE = 120


class OwnServer:
    def __init__(self, server, folder):
        self.pid, self.folder = server.pid, folder
        self.url = server.psql_line().removeprefix("psql ")
        self.http = re.search(r"(http://\S+)/healthz", server.greeting)[1]
        self.clients = []

    def connect(self, **options):
        self.clients.append(Client(psycopg.connect(self.url, autocommit=True, **options)))
        return self.clients[-1]

    def get(self, route):
        """The status and the body."""
        try:
            with build_opener(ProxyHandler({})).open(self.http + route) as response:
                return response.status, response.read().decode()
        except HTTPError as refusal:
            return refusal.status, refusal.read().decode()

    def metric(self, name):
        return float(re.search(rf"^tarn_{re.escape(name)} (\S+)$", self.get("/metrics")[1], re.MULTILINE)[1])

    def signal(self, number):
        os.kill(self.pid, number)

    def has_ended(self):
        return os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None


@contextmanager
def own_server(binary, folder, *flags):
    with serve(binary, folder, *flags) as server:
        own = OwnServer(server, folder)
        try:
            yield own
        finally:
            for client in own.clients:
                client.connection.close()


def eventually(holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
