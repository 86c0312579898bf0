"""A catalog on PostgreSQL, endpoints that share it, and a link between the two that a test can break."""

import os
import signal
import subprocess
from base64 import b64encode
from contextlib import ExitStack, contextmanager
from uuid import uuid4

import psycopg

from benches.server import ANY_PORT, Server, await_greeting
from client import Client
from links import link_to
from logins import PASSWORD
from own_server import PATIENCE, OwnServer

SECRETS_KEY = b64encode(bytes(range(32))).decode()
LEASE = 3
SHORT_LEASE = f"--lease={LEASE}"


def environment(**variables):
    """This process's variables, less any that would configure Tarn or its way to PostgreSQL. `None` leaves one out."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("TARN_", "PG"))}
    return inherited | {name: value for name, value in variables.items() if value is not None}


class Endpoint(OwnServer):
    def __init__(self, process, folder):
        self.process, self.log = process, folder / "server.log"
        self.greeting = await_greeting(process, self.log)
        super().__init__(Server(self.greeting, process.pid), folder)

    def connect(self, user="admin", password=PASSWORD, **options):
        return super().connect(user=user, password=password, connect_timeout=PATIENCE, **options)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def shut_down(self):
        self.process.terminate()
        self.process.wait(PATIENCE)

    @contextmanager
    def frozen(self):
        self.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)


class Metastore:
    """A database, the folder of its tables, and the endpoints that were started on them."""

    def __init__(self, binary, url, folder, ending):
        self.binary, self.url, self.folder, self._ending = binary, url, folder, ending
        self.storage_root = folder / "tables"

    def endpoint(self, *flags, **options):
        """Starts one, and waits until it serves."""
        return self.launch(*flags, **options)()

    def endpoints(self, count, *flags, **options):
        """Starts several at the same moment."""
        return [greeted() for greeted in [self.launch(*flags, **options) for _ in range(count)]]

    def launch(self, *flags, url=None, folder=None, **variables):
        """Starts an endpoint, and gives a function that waits for it. With another's `folder`, it is a restart."""
        folder = folder or self.folder / f"endpoint-{uuid4().hex[:8]}"
        folder.mkdir(exist_ok=True)
        command = [self.binary, "serve", "--metastore", url or self.url, "--storage-root", self.storage_root]
        command += ["--data-dir", folder / "data", "--listen", ANY_PORT, "--http-listen", ANY_PORT, *flags]
        variables = {"TARN_ADMIN_PASSWORD": PASSWORD, "TARN_SECRETS_KEY": SECRETS_KEY} | variables
        with (folder / "server.log").open("wb") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=environment(**variables))
        self._ending.callback(process.wait)
        self._ending.callback(process.kill)

        def greeted():
            endpoint = Endpoint(process, folder)
            self._ending.callback(lambda: [client.connection.close() for client in endpoint.clients])
            return endpoint

        return greeted

    def link(self):
        """A way to the database, for one endpoint to be given as its `url`."""
        return self._ending.enter_context(link_to(self.url))

    def connect(self):
        """To PostgreSQL itself."""
        return Client(self._ending.enter_context(psycopg.connect(self.url, autocommit=True)))


@contextmanager
def empty_metastore(binary, postgres, folder):
    name = f"m{uuid4().hex[:12]}"
    postgres.execute(f"CREATE DATABASE {name}")
    with ExitStack() as ending:
        ending.callback(postgres.execute, f"DROP DATABASE {name} WITH (FORCE)")
        yield Metastore(binary, postgres.url(name), folder, ending)
