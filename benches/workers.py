"""TPC-H's scan-heavy queries on two workers, beside one worker and an endpoint alone. Each has a core of its own."""

import os
import re
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benches import answers, report
from benches.benchmark import Comparison, Options, Outcome
from benches.dataset import TPCH
from benches.engines import DuckDB, Tables, Tarn
from benches.server import ANY_PORT, START_SECONDS, Launch, await_greeting, metric, running
from benches.timing import in_turns, timed
from benches.workspace import output_of

LARGER = 10
SCAN_HEAVY = ("Q1", "Q6", "Q12", "Q14", "Q19")
TARGET = 1.5
# At scale 10 this holds all the queries' columns, so that two workers gain nothing from having twice the cache.
WARM_CACHE = "4GiB"
CACHE_SIZES = {"warm": WARM_CACHE, "no cache": "0"}


class Times(NamedTuple):
    alone: float
    one: float
    two: float


class VoidRunError(Exception):
    """A run whose time does not count."""


@dataclass(frozen=True)
class Cluster:
    name: str
    endpoint: Tarn
    worker_greetings: Sequence[str]

    @classmethod
    @contextmanager
    def alone(cls, binary: Path, tables: Tables, cache_size: str, core: int) -> Iterator["Cluster"]:
        with Tarn.start(binary, tables, "--cache-size", cache_size, launch=Launch(core=core)) as endpoint:
            yield cls("the endpoint alone", endpoint, [])

    @classmethod
    @contextmanager
    def on_workers(cls, binary: Path, tables: Tables, cache_size: str, cores: Sequence[int]) -> Iterator["Cluster"]:
        secret = {"TARN_CLUSTER_SECRET": secrets.token_hex(32)}
        with ExitStack() as stack:
            greetings = [stack.enter_context(_worker(binary, cache_size, Launch(secret, core))) for core in cores]
            addresses = ",".join(re.findall(r"is working on (\S+)", "".join(greetings)))
            flags = "--workers", addresses, "--distribute-above", "0", "--cache-size", "0"
            endpoint = stack.enter_context(Tarn.start(binary, tables, *flags, launch=Launch(secret)))
            deadline = time.monotonic() + START_SECONDS
            while metric(endpoint.server.greeting, "workers") < len(cores):
                if time.monotonic() > deadline:
                    raise SystemExit(f"the endpoint did not find its workers at {addresses}")
                time.sleep(0.02)
            yield cls(f"{len(cores)} of the workers", endpoint, greetings)

    def time(self, query: str, reference: answers.Reference) -> float:
        """An endpoint that quietly ran the query itself would have every core, so each worker must have had a task."""
        before = self._tasks()
        rows, seconds = timed(lambda: self.endpoint.run(query))
        if fault := answers.difference(query, rows, reference):
            raise VoidRunError(f"on {self.name}, {fault}")
        if any(now == then for now, then in zip(self._tasks(), before, strict=True)):
            raise VoidRunError(f"on {self.name}, a worker had no task")
        return seconds

    def _tasks(self) -> list[float]:
        return [metric(greeting, "worker_tasks_started_total") for greeting in self.worker_greetings]


def run(options: Options) -> Outcome:
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        raise SystemExit("the workers benchmark needs Linux and two cores")
    scale = options.scale * LARGER
    tables, queries = TPCH.tables(scale), TPCH.queries(options.only or SCAN_HEAVY)
    reference = cache(DuckDB(tables).run)
    # This also brings the files into the page cache.
    for query in queries.values():
        reference(query)

    comparisons, faults = [], []
    for mode, cache_size in CACHE_SIZES.items():
        times = {}
        with _clusters(options.binary, tables, cache_size, cores) as clusters:
            for name, query in queries.items():
                contenders = [partial(cluster.time, query, reference) for cluster in clusters]
                try:
                    if cache_size == WARM_CACHE:
                        in_turns(contenders, 1)
                    times[name] = Times(*map(min, in_turns(contenders, options.rounds)))
                    report.progress(f"{name}, {mode}: {', '.join(f'{best:.3f} s' for best in times[name])}")
                except VoidRunError as fault:
                    faults.append(f"{name}, {mode}: {fault}")
        if times:
            print(f"TPC-H at scale {scale:g}, {mode}, in seconds: each query's best of {options.rounds}.\n")
            print(f"{_table(times)}\n")
            total = _sums(times)
            bar = int(1000 / TARGET) / 1000
            comparisons.append(Comparison(f"Scans on two workers, {mode}", total.two, "One worker", total.one, bar))
    print(f"The speed-up is that of two workers over one. Its target is {TARGET:g}.")
    report.setup(
        f"Queries: {', '.join(queries)}{'' if options.only else ', the scan-heavy ones'}. Each answer is checked"
        " against DuckDB's.",
        f"{output_of(options.binary, '--version')}. Warm is with --cache-size {WARM_CACHE}, after one run.",
        "Each worker is pinned to its own core, as is the endpoint alone. An endpoint with workers is not pinned.",
    )
    return Outcome(comparisons, faults)


@contextmanager
def _clusters(binary: Path, tables: Tables, cache_size: str, cores: Sequence[int]) -> Iterator[list[Cluster]]:
    """In the order of `Times`."""
    with (
        Cluster.alone(binary, tables, cache_size, cores[0]) as alone,
        Cluster.on_workers(binary, tables, cache_size, cores[:1]) as one,
        Cluster.on_workers(binary, tables, cache_size, cores) as two,
    ):
        yield [alone, one, two]


@contextmanager
def _worker(binary: Path, cache_size: str, launch: Launch) -> Iterator[str]:
    """Gives what the worker printed."""
    with TemporaryDirectory(prefix="tarn-bench-") as folder:
        log = Path(folder, "worker.log")
        command = [str(binary), "worker", "--listen", ANY_PORT, "--http-listen", ANY_PORT]
        command += ["--cache-size", cache_size, "--spill-dir", folder]
        with running(command, log, launch) as process:
            yield await_greeting(process, log)


def _table(times: Mapping[str, Times]) -> str:
    def cells(each: Times) -> list[str]:
        return [*(f"{seconds:.3f}" for seconds in each), f"{each.one / each.two:.2f}"]

    rows = [[name, *cells(each)] for name, each in times.items()]
    rows.append([f"**{cell}**" for cell in ["Sum", *cells(_sums(times))]])
    return report.table(["Query", "Endpoint alone", "One worker", "Two workers", "Speed-up"], rows)


def _sums(times: Mapping[str, Times]) -> Times:
    return Times(*map(sum, zip(*times.values(), strict=True)))
