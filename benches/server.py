"""A `tarn serve` on loopback, driven only through what it prints. The client tests use it too."""

import os
import re
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psycopg
from psycopg.rows import TupleRow

START_SECONDS = 120
ANY_PORT = "127.0.0.1:0"


@dataclass(frozen=True)
class Server:
    greeting: str
    pid: int

    def psql_line(self, user: str = "admin") -> str:
        """The command that the server printed for this user to paste."""
        found = re.search(rf"psql postgresql://{user}[:@]\S+", self.greeting)
        if not found:
            raise LookupError(f"the server printed no psql line for {user}:\n{self.greeting}")
        return found[0]

    def connect(self, user: str = "admin") -> psycopg.Connection[TupleRow]:
        return psycopg.connect(self.psql_line(user).removeprefix("psql "), autocommit=True)


@dataclass(frozen=True)
class Launch:
    """What a process is given besides its flags: variables, and the one core that it may use."""

    variables: Mapping[str, str] = field(default_factory=dict)
    core: int | None = None


PLAINLY = Launch()


@contextmanager
def serve(binary: Path, folder: Path, *flags: str, launch: Launch = PLAINLY) -> Iterator[Server]:
    """Runs a server on a new warehouse in `folder`, where its output goes too."""
    log = folder / "server.log"
    command = [str(binary), "serve", "--data-dir", str(folder / "data")]
    with running([*command, "--listen", ANY_PORT, "--http-listen", ANY_PORT, *flags], log, launch) as process:
        yield Server(await_greeting(process, log), process.pid)


@contextmanager
def running(command: Sequence[str], log: Path, launch: Launch) -> Iterator[subprocess.Popen[bytes]]:
    # The caller's own settings could point the server at real data, or keep passwords out of the greeting.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TARN_")}
    environment.update(launch.variables)
    if launch.core is not None:
        command = ["taskset", "--cpu-list", str(launch.core), *command]
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def metric(greeting: str, name: str) -> float:
    """A measure, less its `tarn_`, of the server or worker that printed this greeting."""
    [http] = re.findall(r"(http://\S+)/healthz", greeting)
    with build_opener(ProxyHandler({})).open(f"{http}/metrics", timeout=START_SECONDS) as response:
        found = re.search(rf"^tarn_{re.escape(name)} (\S+)$", response.read().decode(), re.MULTILINE)
    if not found:
        raise LookupError(f"{http} has no metric tarn_{name}")
    return float(found[1])


def await_greeting(process: subprocess.Popen[bytes], log: Path) -> str:
    deadline = time.monotonic() + START_SECONDS
    while "Health check:" not in (text := log.read_text(errors="replace")):
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"the server did not start:\n{log.read_text(errors='replace')}")
        time.sleep(0.02)
    return text
