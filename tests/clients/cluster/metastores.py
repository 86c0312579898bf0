"""A catalog on PostgreSQL, endpoints that share it, and a link between the two that a test can break."""

import json
import signal
import subprocess
from base64 import b64encode
from contextlib import ExitStack, contextmanager, suppress
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener
from uuid import uuid4

import psycopg

from benches.server import ANY_PORT, Server, await_greeting
from client import Client
from links import link_to
from logins import PASSWORD
from object_stores import without_cloud_settings
from own_server import PATIENCE, OwnServer, eventually

SECRETS_KEY = b64encode(bytes(range(32))).decode()
LEASE = 3
SHORT_LEASE = f"--lease={LEASE}"


def environment(**variables):
    """This process's variables, less any that would lead Tarn to other data. `None` leaves one out."""
    inherited = {name: it for name, it in without_cloud_settings().items() if not name.startswith(("TARN_", "PG"))}
    return inherited | {name: value for name, value in variables.items() if value is not None}


def command(binary, *arguments, succeeds=True, **variables):
    """What it printed: to standard output if it must succeed, and else to both."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE, "env": environment(**variables)}
    done = subprocess.run([binary, *arguments], check=False, **options)
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    assert "panicked" not in done.stderr, done.stderr
    return done.stdout if succeeds else done.stdout + done.stderr


class Endpoint(OwnServer):
    def __init__(self, process, folder):
        self.process, self.log = process, folder / "server.log"
        self.has_been_killed = False
        self.greeting = await_greeting(process, self.log)
        super().__init__(Server(self.greeting, process.pid), folder)

    def connect(self, user="admin", password=PASSWORD, **options):
        options = {"user": user, "password": password, "connect_timeout": PATIENCE, **options}
        self.clients.append(client := Client(psycopg.connect(self.url, autocommit=True, **options)))
        return client

    def request(self, route, token=None, body=None):
        """The status and the bytes of the answer. With a body, it is a POST of JSON. A link may stand for the route."""
        headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        data = None if body is None else json.dumps(body).encode()
        request = Request(self.http + route.removeprefix(self.http), data, headers)
        try:
            with build_opener(ProxyHandler({})).open(request, timeout=PATIENCE) as response:
                return response.status, response.read()
        except HTTPError as refusal:
            return refusal.status, refusal.read()

    def is_ready(self):
        return self.get("/readyz")[0] == 200

    def await_service(self):
        """Admin, once the endpoint takes logins and statements."""
        served = []

        def serves():
            with suppress(psycopg.OperationalError):
                admin = self.connect()
                admin.run("SELECT 1")
                served.append(admin)
            return served

        eventually(lambda: self.is_ready() and serves())
        return served[0]

    def kill(self):
        self.has_been_killed = True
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

    def command(self, *arguments, **options):
        return command(self.binary, *arguments, "--metastore", self.url, **options)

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
