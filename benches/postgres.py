"""A throw-away PostgreSQL cluster on loopback, to measure and check Tarn against, or to hold its catalog."""

import os
import pwd
import secrets
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg


class Postgres:
    """A cluster whose superuser is `admin`. It keeps its port and its data when it is stopped and started again."""

    def __init__(self, folder: Path, settings: str) -> None:
        self.port, self.password = _free_port(), secrets.token_hex(16)
        self._folder, self._owner = folder, _owner()
        self._settings = f"-h 127.0.0.1 -p {self.port} -k '' -c TimeZone=UTC -c fsync=off {settings}"
        if self._owner:
            shutil.chown(folder, self._owner)
        (folder / "password").write_text(self.password)
        login = ["--username=admin", "--pwfile=password", "--auth=scram-sha-256"]
        self._run("initdb", *login, "--no-locale", "--encoding=UTF8", "--no-sync")

    def url(self, database: str) -> str:
        return f"postgresql://admin:{self.password}@127.0.0.1:{self.port}/{database}"

    def execute(self, statement: str, database: str = "postgres") -> None:
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            connection.execute(statement.encode())

    def add_file(self, name: str, content: bytes) -> None:
        """To its data folder, for it alone to read."""
        file = self._folder / "data" / name
        file.write_bytes(content)
        file.chmod(0o600)
        if self._owner:
            shutil.chown(file, self._owner)

    def start(self) -> None:
        self._run("pg_ctl", "start", "--log=log", f"--options={self._settings}")

    def stop(self) -> None:
        """As in a crash: its clients are not waited for."""
        self._run("pg_ctl", "stop", "--mode=immediate")

    def _run(self, program: str, *arguments: str) -> None:
        command = [str(_programs() / program), "--pgdata=data", *arguments]
        subprocess.run(command, cwd=self._folder, user=self._owner, check=True, stdout=subprocess.DEVNULL)


@contextmanager
def running_postgres(settings: str = "") -> Iterator[Postgres]:
    with TemporaryDirectory(prefix="tarn-postgres-") as folder:
        cluster = Postgres(Path(folder), settings)
        cluster.start()
        try:
            yield cluster
        finally:
            cluster.stop()


@contextmanager
def postgres() -> Iterator[str]:
    """The URL of a cluster laid out as a new warehouse is: `admin`, the database `main` and the schema `default`."""
    with running_postgres("-c search_path='\"default\"'") as cluster:
        cluster.execute("CREATE DATABASE main")
        cluster.execute('DROP SCHEMA public; CREATE SCHEMA "default"', "main")
        yield cluster.url("main")


def _programs() -> Path:
    on_path = shutil.which("initdb")
    initdb = Path(on_path) if on_path else max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not initdb:
        raise SystemExit("PostgreSQL's initdb is not on the PATH. On Debian, install the package postgresql.")
    return initdb.resolve().parent


def _owner() -> str | None:
    """Whom to run it as, since PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return None
    return "postgres" if any(user.pw_name == "postgres" for user in pwd.getpwall()) else "nobody"


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
