"""How long a tool waits for one table's description in a large catalog, in Tarn and in PostgreSQL."""

import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import psycopg

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.postgres import postgres
from benches.server import serve
from benches.workspace import output_of

JDBC_DRIVER = os.environ.get("JDBC_DRIVER", "/usr/share/java/postgresql.jar")
TYPES = ["int8", "text", "numeric(10,2)", "date", "timestamptz", "boolean", "float8", "int4", "text", "text"]
LOOKUPS = 50
END = "-- end --"


@dataclass(frozen=True)
class Lookup:
    seconds: float
    answer: str


def run(options: Options) -> Outcome:
    binary, tables = options.binary, options.tables
    names = [f"t{n}" for n in range(tables)]
    wanted = names[:: max(tables // LOOKUPS, 1)][:LOOKUPS]
    tools: dict[str, Callable[[str, list[str]], list[Lookup]]] = {
        r"psql `\d t`": _describe,
        "JDBC `getColumns`": _get_columns,
    }
    rows, faults, comparisons = [], [], []
    with TemporaryDirectory(prefix="tarn-bench-") as folder, serve(binary, Path(folder)) as tarn, postgres() as theirs:
        ours = tarn.psql_line().removeprefix("psql ")
        report.progress(f"Creating {tables} tables in each")
        versions = [_fill(url, names) for url in (ours, theirs)]
        with psycopg.connect(theirs, autocommit=True) as connection:
            connection.execute("VACUUM ANALYZE")
        for tool, look_up in tools.items():
            rounds = [(look_up(ours, wanted), look_up(theirs, wanted)) for _ in range(options.rounds)]
            best = [min(_median(lookups) for lookups in side) for side in zip(*rounds, strict=True)]
            comparisons.append(Comparison(tool, best[0], "PostgreSQL 15", best[1], bar=3, unit="ms"))
            found, expected = rounds[0]
            rows.append([tool, *(f"{ms:.1f}" for ms in [*best, found[0].seconds * 1000, expected[0].seconds * 1000])])
            pairs = zip(wanted, found, expected, strict=True)
            faults += [
                f"{tool} of {name}: {a.answer!r}, not {b.answer!r}" for name, a, b in pairs if a.answer != b.answer
            ]

    print(f"One of {tables:,} tables of {len(TYPES)} columns, in milliseconds.", end=" ")
    print(f"A round is the median of {len(wanted)} look-ups on one connection: the best of {options.rounds}.\n")
    print(report.table(["Tool", "Tarn", "PostgreSQL", "Tarn's first", "PostgreSQL's first"], rows))
    report.setup(f"Tarn: {versions[0]}", f"PostgreSQL: {versions[1]}")
    return Outcome(comparisons, faults)


def _fill(url: str, names: list[str]) -> str:
    """Creates the tables, and returns the server's version."""
    with psycopg.connect(url, autocommit=True) as connection:
        for name in names:
            columns = ", ".join(f"{name}_{n} {kind}" for n, kind in enumerate(TYPES))
            connection.execute(f"CREATE TABLE {name} ({columns})")
        [(version,)] = connection.execute("SELECT version()").fetchall()
    return str(version)


def _describe(url: str, tables: list[str]) -> list[Lookup]:
    """`\\timing` leaves backslash commands out, so each is timed from here."""
    command = ["psql", url, "--no-psqlrc", "--no-align", "--set=ON_ERROR_STOP=1", "--file=-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as psql:

        def ask(line: str) -> Lookup:
            assert psql.stdin
            assert psql.stdout
            start, answer = time.perf_counter(), ""
            print(line, rf"\echo {END}", sep="\n", file=psql.stdin, flush=True)
            for printed in psql.stdout:
                if printed.startswith(END):
                    return Lookup(time.perf_counter() - start, answer)
                answer += printed
            raise SystemExit(f"psql stopped at {line}")

        ask("")  # The login is not timed.
        return [ask(rf"\d {table}") for table in tables]


def _get_columns(url: str, tables: list[str]) -> list[Lookup]:
    at = urlsplit(url)
    jdbc = f"jdbc:postgresql://{at.hostname}:{at.port}{at.path}?user={at.username}&password={at.password}"
    lines = output_of("java", "-cp", JDBC_DRIVER, "benches/GetColumns.java", jdbc, *tables).splitlines()
    return [Lookup(float(seconds), answer) for seconds, _, answer in (line.partition(" ") for line in lines)]


def _median(lookups: list[Lookup]) -> float:
    return median(lookup.seconds for lookup in lookups) * 1000
