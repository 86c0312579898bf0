"""Workers on loopback, an endpoint that uses them, and ways to tell that the work was theirs."""

import re
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from math import inf
from uuid import uuid4

import psycopg

from benches.server import ANY_PORT, Launch, await_greeting, metric, running, serve
from client import Client, bag
from own_server import PATIENCE, eventually

SECRET = "the-cluster-secret-of-these-tests"
WITH_SECRET = Launch({"TARN_CLUSTER_SECRET": SECRET})
FORCED = "--distribute-above=0"
FILES, FILE_ROWS = 12, 100
ROWS = FILES * FILE_ROWS
# With this many, hashing all but never leaves one of three workers without a file.
MANY_FILES = 40


class Worker:
    """Owns its port also while it is down, so that an endpoint's calls never reach a stranger."""

    def __init__(self, binary, folder, ending):
        self.binary, self.folder, self._ending = binary, folder, ending
        self.log, self.process = folder / "worker.log", None
        folder.mkdir()
        claim = ending.enter_context(socket.socket())
        claim.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        claim.bind(("127.0.0.1", 0))
        self.port = claim.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def start(self, *flags, launch=WITH_SECRET):
        command = [self.binary, "worker", "--listen", self.address, "--http-listen", ANY_PORT]
        command += ["--spill-dir", self.folder, *flags]
        self.process = self._ending.enter_context(running(command, self.log, launch))
        self.greeting = await_greeting(self.process, self.log)
        return self

    def is_up(self):
        return self.process is not None and self.process.poll() is None

    def metric(self, name):
        return metric(self.greeting, name)

    def tasks_started(self):
        return self.metric("worker_tasks_started_total")

    def is_idle(self):
        return self.metric("worker_tasks") == self.metric("memory_reserved_bytes") == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


class Cluster:
    """Ends all that it has started."""

    def __init__(self, binary, folder, ending):
        self.binary, self.folder, self._ending = binary, folder, ending
        self.workers, self._clients = [], []
        # A test that fails may leave a statement running. Its connection can be closed only once the server is gone.
        ending.callback(lambda: [client.connection.close() for client in self._clients])
        self.background = ending.enter_context(ThreadPoolExecutor())

    def worker(self):
        """One that is not yet started."""
        self.workers.append(Worker(self.binary, self._new_folder(), self._ending))
        return self.workers[-1]

    def serve(self, *flags, launch=WITH_SECRET):
        folder = self._new_folder()
        folder.mkdir()
        self.server = self._ending.enter_context(serve(self.binary, folder, *flags, launch=launch))
        return self.server

    def start(self, count, *flags, worker_flags=()):
        """Workers, and an endpoint that has seen them."""
        for _ in range(count):
            self.worker().start(*worker_flags)
        self.serve(self.listing(), *flags)
        self.await_workers(count)
        return self

    def listing(self):
        return "--workers=" + ",".join(worker.address for worker in self.workers)

    def connect(self):
        """Admin, in an empty schema."""
        client, schema = Client(self.server.connect()), f"s{uuid4().hex}"
        self._clients.append(client)
        client.run(f"CREATE SCHEMA {schema}", f"USE SCHEMA {schema}")
        return client

    def metric(self, name):
        return metric(self.server.greeting, name)

    def await_workers(self, count):
        eventually(lambda: self.metric("workers") == count)

    def up(self):
        return [worker for worker in self.workers if worker.is_up()]

    def total(self, name):
        return sum(worker.metric(name) for worker in self.up())

    def busy(self):
        return [worker for worker in self.up() if worker.metric("worker_tasks")]

    def held_at(self, gate, work, *arguments):
        """Starts `work`, and gives its future once every worker that is up has a task that waits."""
        gate.close()
        future = self.background.submit(work, *arguments)
        eventually(lambda: future.done() or (gate.is_holding and self.busy() == self.up()))
        assert not future.done(), future.result()
        return future

    def await_idle(self):
        eventually(lambda: all(worker.is_idle() for worker in self.up()))

    @contextmanager
    def distributing(self):
        """An endpoint runs what it cannot send without a word, so a right answer alone proves nothing."""
        tasks, retries = self.total("worker_tasks_started_total"), self.metric("worker_retries_total")
        yield
        assert self.total("worker_tasks_started_total") > tasks, "no worker had a task"
        assert self.metric("worker_retries_total") == retries, "a statement ran again, though no worker was lost"

    @contextmanager
    def not_distributing(self):
        plans = self.metric("distributed_plans_total")
        yield
        assert self.metric("distributed_plans_total") == plans, "a plan went to the workers"

    def agreed(self, client, query):
        """The rows that the workers give, which must be those that the endpoint gives alone."""
        with alone(client), self.not_distributing():
            expected = client.rows(query)
        with self.distributing():
            found = client.rows(query)
        assert comparable(found) == comparable(expected), query
        return found

    def under_fire(self, victim, work):
        """The result of `work`. If it gives the victim a task, the victim is killed at once and started again."""
        tasks, done = victim.tasks_started(), self.background.submit(work)
        while wait([done], timeout=0.002).not_done:
            if victim.tasks_started() > tasks:
                victim.kill()
                wait([done], timeout=PATIENCE)
                victim.start()
                break
        return done.result(timeout=0)

    def _new_folder(self):
        return self.folder / uuid4().hex[:8]


@contextmanager
def empty_cluster(binary, folder):
    with ExitStack() as ending:
        yield Cluster(binary, folder, ending)


@contextmanager
def three_workers(binary, tmp_path_factory):
    """With an endpoint that sends them everything."""
    with empty_cluster(binary, tmp_path_factory.mktemp("workers")) as cluster:
        yield cluster.start(3, FORCED)


@contextmanager
def alone(client):
    client.run("SET tarn.distribution = never")
    yield
    client.run("SET tarn.distribution = auto")


def create_numbers(client, table="t", clauses="", *, rows=ROWS, files=FILES):
    """`id` counts the rows from 0, and `part` the files."""
    with alone(client):
        client.run(
            f"""CREATE TABLE {table} PARTITIONED BY (part) {clauses} AS
                SELECT id, CAST(id % 7 AS INT) AS k, 'n' || id AS s, CAST(id DIV {rows // files} AS INT) AS part
                FROM range({rows})"""
        )


def comparable(rows):
    """A sum of doubles depends on the order in which they were added."""
    return bag(tuple(f"{value + 0.0:.9g}" if isinstance(value, float) else value for value in row) for row in rows)


def streamed(client, query):
    """The rows that arrived, and the SQLSTATE that ended them, if any did."""
    rows = []
    try:
        rows.extend(client.connection.cursor().stream(query))
    except psycopg.Error as error:
        if error.sqlstate is None:
            raise
        return rows, error.sqlstate
    return rows, None


class Gate:
    """Holds back reads of data files at a store's proxy, so that tasks last as long as a test needs."""

    def __init__(self, proxy):
        self._proxy, self._moved = proxy, threading.Condition()
        self.open()
        proxy.answer = self._answer

    def close(self, after_files=0):
        """Reads that are waiting already may be among those that pass."""
        with self._moved:
            self._passes, self._passed, self.is_holding = after_files, set(), False
            self._moved.notify_all()

    def open(self):
        self.close(after_files=inf)

    def _answer(self, request):
        if request.reads_data:
            with self._moved:
                self._moved.wait_for(lambda: self._lets_by(request.path))
        return self._proxy.forward(request)

    def _lets_by(self, file):
        if len(self._passed) < self._passes:
            self._passed.add(file)
        self.is_holding |= file not in self._passed
        return file in self._passed


@contextmanager
def gated_numbers(client, s3, proxy, **size):
    """Makes the table `slow` in a bucket, and gives the gate in front of it, which is open."""
    gate = Gate(proxy)
    s3.through(proxy).bind(client)
    create_numbers(client, "slow", f"LOCATION '{s3.url}/slow'", **size)
    try:
        yield gate
    finally:
        gate.open()


@dataclass(frozen=True)
class Step:
    text: str
    # The nearest above it. A step that has none runs on the endpoint.
    stage: "Step | None" = None

    @property
    def is_stage(self):
        return re.match(r"Stage \d+", self.text) is not None

    def detail(self, name):
        found = re.search(rf"\b{name}=(\w+)", self.text)
        return found and found[1]


class Plan:
    def __init__(self, client, query, mode=""):
        self.lines = [line for (text,) in client.rows(f"EXPLAIN {mode} {query}") for line in text.splitlines()]
        self.steps, stages = [], {}
        for line in self.lines:
            step = Step(line.lstrip(" :+-"))
            depth = len(line) - len(step.text)
            stages = {above: stage for above, stage in stages.items() if above < depth}
            self.steps.append(replace(step, stage=stages[max(stages)] if stages else None))
            if step.is_stage:
                stages[depth] = self.steps[-1]
        self.stages = [step for step in self.steps if step.is_stage]

    def __repr__(self):
        return "\n".join(self.lines)

    def kinds(self):
        return {stage.detail("kind") for stage in self.stages}

    def matching(self, pattern):
        return [step for step in self.steps if re.search(pattern, step.text)]

    def on_workers(self, pattern):
        """For each step that matches, of which there must be some."""
        assert self.matching(pattern), f"no step matches {pattern}:\n{self}"
        return [step.stage is not None for step in self.matching(pattern)]
