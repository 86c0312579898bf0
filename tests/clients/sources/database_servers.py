"""PostgreSQL, MariaDB and Snowflake's emulator on loopback, behind one interface.

Tarn logs in as USER, who may write too. That user's sessions start with unusual settings, so that Tarn must choose its
own time zone, escapes and formats.
"""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from datetime import UTC, date, datetime
from decimal import Decimal

import psycopg
import pymysql

from benches.postgres import running_postgres
from own_server import eventually

DATABASE, USER = "shop", "reader"
# No encoding of the password changes this part of it.
PASSWORD_CORE = "Zq81xHush"
PASSWORD = f"{PASSWORD_CORE} '\"\\@:/&%é"
# A certificate from `certify` names only the first.
ADDRESSES = "127.0.0.1", "127.0.0.2"


class Source:
    """`run` and `rows` act as its administrator, in the schema that was made last."""

    holds_nul = holds_nan = True
    instant, wall_clock, binary = "timestamptz", "timestamp", "bytea"
    schema = None

    def quote(self, name):
        return '"' + name.replace('"', '""') + '"'

    def text(self, value):
        return "'" + value.replace("\\", "\\\\").replace("'", "''").replace("\0", "\\0") + "'"

    def literal(self, value):
        match value:
            case None:
                return "NULL"
            case str():
                return self.text(value)
            case bytes():
                return f"X'{value.hex()}'"
            case datetime() if value.tzinfo:
                return self.literal(value.astimezone(UTC).replace(tzinfo=None))
            case date() | float():
                return f"'{value}'"
            case Decimal():
                return f"'{value:f}'"
        return str(value)

    def can_hold(self, value):
        if isinstance(value, str):
            return self.holds_nul or "\0" not in value
        return self.holds_nan or not isinstance(value, float) or repr(value) not in ("nan", "inf", "-inf", "-0.0")

    def run(self, *statements):
        self.rows(*statements)

    def create(self, table, columns, rows=()):
        statements = [f"CREATE TABLE {table} ({columns})"]
        if values := ", ".join(f"({', '.join(map(self.literal, row))})" for row in rows):
            statements.append(f"INSERT INTO {table} VALUES {values}")
        self.run(*statements)

    @contextmanager
    def new_schema(self, name):
        before = self.schema
        self.run(f"CREATE SCHEMA {name}")
        self.schema = name
        try:
            yield
        finally:
            self.schema = before
            self.drop_schema(name)

    def drop_schema(self, name):
        self.run(f"DROP SCHEMA IF EXISTS {name} CASCADE")


class PostgreSQL(Source):
    kind, holds_nul = "postgresql", False
    endless_rows = "SELECT generate_series(1, 1000000000000) AS id"
    endless_wait = "SELECT 1 AS id FROM pg_sleep(600)"
    cipher = "SELECT coalesce(cipher, '') AS cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()"

    def __init__(self, cluster):
        self._cluster, self.port = cluster, cluster.port
        cluster.execute(f"CREATE DATABASE {DATABASE} TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en'")
        settings = ["TimeZone = 'Asia/Kolkata'", "DateStyle = 'SQL, DMY'", "extra_float_digits = -5"]
        settings += ["standard_conforming_strings = off", "bytea_output = escape", "log_statement = 'all'"]
        self.run(
            f"CREATE USER {USER} PASSWORD {self.text(PASSWORD)} IN ROLE pg_read_all_data, pg_write_all_data",
            *(f"ALTER USER {USER} SET {setting}" for setting in settings),
            "CREATE COLLATION public.blind (provider = icu, locale = 'und-u-ks-level1', deterministic = false)",
            "CREATE EXTENSION citext SCHEMA public",
        )

    def text(self, value):
        return f"E{super().text(value)}"

    def literal(self, value):
        return f"'\\x{value.hex()}'" if isinstance(value, bytes) else super().literal(value)

    def rows(self, *statements):
        with psycopg.connect(self._cluster.url(DATABASE), autocommit=True) as connection:
            connection.execute(f"SET search_path = {self.schema or 'public'}, public")
            for statement in statements:
                cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    def drop_schema(self, name):
        self._end_sessions()
        super().drop_schema(name)

    def _end_sessions(self):
        self.run(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{USER}'")

    def running(self):
        """The statements that Tarn has under way."""
        busy = f"SELECT query FROM pg_stat_activity WHERE usename = '{USER}' AND state <> 'idle'"
        return [query for (query,) in self.rows(busy)]

    @contextmanager
    def recording(self):
        """Gives a list, which at the end holds the statements that Tarn sent meanwhile."""
        sent, [(start,)] = [], self.rows("SELECT size FROM pg_stat_file('../log')")
        yield sent
        [(log,)] = self.rows(f"SELECT pg_read_file('../log', {start}, 1e8::bigint)")
        sent += log.split("LOG:  ")[1:]

    def restart(self):
        self._cluster.stop()
        self._cluster.start()

    @contextmanager
    def offering_tls(self, certificate, key):
        self._cluster.add_file("server.crt", certificate.read_bytes())
        self._cluster.add_file("server.key", key.read_bytes())
        self._set_ssl("on")
        try:
            yield
        finally:
            self._set_ssl("off")

    def _set_ssl(self, value):
        self.run(f"ALTER SYSTEM SET ssl = {value}", "SELECT pg_reload_conf()")
        eventually(lambda: self.rows("SHOW ssl") == [(value,)])
        self._end_sessions()


class MariaDB(Source):
    kind, holds_nan = "mysql", False
    instant, wall_clock, binary = "timestamp(6) NULL", "datetime(6)", "varbinary(20)"
    endless_rows = "SELECT CAST(seq AS signed) AS id FROM seq_1_to_1000000000000"
    # Unlike `sleep`, this goes on when its client hangs up.
    endless_wait = "SELECT benchmark(1000000000000, md5(seq)) AS id FROM seq_1_to_2"
    cipher = "SELECT variable_value AS cipher FROM information_schema.session_status WHERE variable_name = 'Ssl_cipher'"

    def __init__(self, folder):
        self._folder, self.port = folder, free_port()
        self._flags = ["--no-defaults", f"--datadir={folder / 'data'}", f"--tmpdir={folder}"]
        self._flags += ["--innodb-log-file-size=8M", "--innodb-buffer-pool-size=32M", "--debug-no-sync"]
        self._flags += ["--innodb-flush-log-at-trx-commit=0", "--innodb-flush-method=nosync"]
        self._flags += ["--user=root"] if os.geteuid() == 0 else []
        install = ["mariadb-install-db", *self._flags, "--skip-test-db", "--auth-root-authentication-method=normal"]
        subprocess.run(install, check=True, capture_output=True)

    def start(self, *flags):
        program = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
        listening = [f"--bind-address={','.join(ADDRESSES)}", f"--port={self.port}", "--socket=socket"]
        modes = "ANSI_QUOTES,NO_BACKSLASH_ESCAPES,HIGH_NOT_PRECEDENCE,ONLY_FULL_GROUP_BY,EMPTY_STRING_IS_NULL"
        settings = ["--skip-name-resolve", "--log-output=TABLE", "--default-time-zone=+05:30", f"--sql-mode={modes}"]
        settings += ["--character-set-server=utf8mb4"]
        self._process = launch([program, *self._flags, *listening, *settings, *flags], self._folder, self.port)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def restart(self, *flags):
        self.stop()
        self.start(*flags)

    def quote(self, name):
        return "`" + name.replace("`", "``") + "`"

    def rows(self, *statements):
        settings = "SET time_zone = '+00:00', sql_mode = 'STRICT_ALL_TABLES'"
        login = {"host": ADDRESSES[0], "port": self.port, "user": "root", "ssl_disabled": True}
        with closing(pymysql.connect(**login, init_command=settings, autocommit=True)) as connection:
            cursor = connection.cursor()
            for statement in f"USE {self.schema or 'mysql'}", *statements:
                cursor.execute(statement)
            return list(cursor.fetchall())

    def drop_schema(self, name):
        self.run(f"KILL USER {USER}", f"DROP SCHEMA IF EXISTS {name}")

    def running(self):
        busy = f"SELECT info FROM information_schema.processlist WHERE user = '{USER}' AND info IS NOT NULL"
        return [query for (query,) in self.rows(busy)]

    @contextmanager
    def recording(self):
        sent = []
        self.run("TRUNCATE mysql.general_log", "SET GLOBAL general_log = on")
        yield sent
        logged = f"SELECT argument FROM mysql.general_log WHERE user_host LIKE '%{USER}%'"
        sent += [statement for (statement,) in self.rows("SET GLOBAL general_log = off", logged)]

    @contextmanager
    def offering_tls(self, certificate, key):
        self.restart(f"--ssl-cert={certificate}", f"--ssl-key={key}")
        try:
            yield
        finally:
            self.restart()


class Snowflake(Source):
    kind = "snowflake"
    instant, wall_clock, binary = "timestamp_tz", "timestamp_ntz", "binary"

    def __init__(self, front):
        self.front, self.port = front, front.port
        front.execute(f"CREATE DATABASE {DATABASE}")

    def literal(self, value):
        return f"'{value}'" if isinstance(value, datetime) else super().literal(value)

    def rows(self, *statements):
        use = [f"USE DATABASE {DATABASE}", *([f"USE SCHEMA {self.schema}"] if self.schema else [])]
        return self.front.execute(*use, *statements)

    @contextmanager
    def recording(self):
        sent, start = [], len(self.front.statements)
        yield sent
        sent += self.front.statements[start:]


@contextmanager
def postgresql():
    with running_postgres(f"-h {','.join(ADDRESSES)} -c log_line_prefix=") as cluster:
        yield PostgreSQL(cluster)


@contextmanager
def mariadb(folder):
    server = MariaDB(folder)
    server.start()
    try:
        server.run(f"GRANT ALL ON *.* TO {USER} IDENTIFIED BY {server.text(PASSWORD)}")
        yield server
    finally:
        server.stop()


@contextmanager
def fakesnow(folder):
    """Gives its port."""
    port = free_port()
    listening = ["--host", ADDRESSES[0], "--port", str(port), "--no-access-log"]
    with launch([sys.executable, "-m", "uvicorn", *listening, "fakesnow.server:app"], folder, port) as process:
        try:
            yield port
        finally:
            process.kill()


def launch(command, folder, port):
    """A process, once it listens."""
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)

    def listens():
        assert process.poll() is None, (folder / "log").read_text()
        with suppress(ConnectionRefusedError), socket.create_connection((ADDRESSES[0], port)):
            return True

    try:
        eventually(listens)
    except BaseException:
        process.kill()
        raise
    return process


def free_port():
    with socket.create_server((ADDRESSES[0], 0)) as listener:
        return listener.getsockname()[1]
