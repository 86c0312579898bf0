"""A throw-away PostgreSQL cluster on loopback, to measure and check Tarn against."""

import os
import secrets
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg


@contextmanager
def postgres() -> Iterator[str]:
    """The URL of a cluster laid out as a new warehouse is: `admin`, the database `main` and the schema `default`."""
    programs, password, port = _programs(), secrets.token_hex(16), _free_port()
    owner = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with TemporaryDirectory(prefix="tarn-postgres-") as folder:
        if owner:
            shutil.chown(folder, owner)

        def run(program: str, *arguments: str) -> None:
            command = [str(programs / program), "--pgdata=data", *arguments]
            subprocess.run(command, cwd=folder, user=owner, check=True, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(password)
        run(
            "initdb", "--username=admin", "--pwfile=password", "--auth=scram-sha-256", "--no-locale", "-E", "UTF8", "-N"
        )
        settings = f"-h 127.0.0.1 -p {port} -k '' -c TimeZone=UTC -c fsync=off -c search_path='\"default\"'"
        run("pg_ctl", "start", "--log=log", f"--options={settings}")
        try:
            cluster = f"postgresql://admin:{password}@127.0.0.1:{port}"
            with psycopg.connect(f"{cluster}/postgres", autocommit=True) as connection:
                connection.execute("CREATE DATABASE main")
            with psycopg.connect(f"{cluster}/main") as connection:
                connection.execute('DROP SCHEMA public; CREATE SCHEMA "default"')
            yield f"{cluster}/main"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


def _programs() -> Path:
    on_path = shutil.which("initdb")
    initdb = Path(on_path) if on_path else max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not initdb:
        raise SystemExit("PostgreSQL's initdb is not on the PATH. On Debian, install the package postgresql.")
    return initdb.resolve().parent


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
