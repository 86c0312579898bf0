"""Sends a tool's queries to Tarn and to PostgreSQL, and compares the answers.

A file in queries/ holds statements with a blank line between them. They are written for this project in the shape of
the tool's own: the same relations, functions and syntax. Each must give PostgreSQL's column names and rows. Under
the comment `-- any rows` they may differ, but there must be some if PostgreSQL has some; under `-- fails` both must
give one SQLSTATE. `SET dialect` goes to Tarn alone, and marks where browsing ends and charts begin.
"""

import re
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg

from benches.postgres import postgres
from benches.server import serve
from benches.workspace import tarn_binary

QUERIES = Path(__file__).parent / "queries"
NUMBERS = {psycopg.postgres.types[name].oid for name in ["numeric", "float4", "float8", "int2", "int4", "int8"]}


@dataclass(frozen=True)
class Rows:
    columns: list[str]
    rows: Counter[tuple[str | None, ...]]


@dataclass(frozen=True)
class Failure:
    sqlstate: str | None
    message: str | None


def main(tool: str) -> int:
    if not (QUERIES / f"{tool}.sql").is_file():
        raise SystemExit(f"There are no queries for {tool} in {QUERIES}.")
    outcomes: Counter[bool] = Counter()
    with (
        TemporaryDirectory(prefix="tarn-tools-") as folder,
        serve(tarn_binary(), Path(folder)) as server,
        server.connect() as tarn,
        postgres() as url,
        psycopg.connect(url, autocommit=True) as oracle,
    ):
        for statement in _statements(QUERIES.parent / "shop.sql"):
            tarn.execute(statement)
            oracle.execute(statement)
        for statement in _statements(QUERIES / f"{tool}.sql"):
            found = _answer(tarn, statement)
            expected = Rows([], Counter()) if statement.startswith("SET dialect") else _answer(oracle, statement)
            outcomes[agree := _agree(found, expected, statement)] += 1
            if not agree:
                print(f"FAILED {statement}\n  Tarn:       {found!s:.600}\n  PostgreSQL: {expected!s:.600}\n")
    print(f"{tool}: {outcomes[True]} passed, {outcomes[False]} failed")
    return 1 if outcomes[False] else 0


def _statements(file: Path) -> list[str]:
    return re.split(r"\n\n+", file.read_text().strip())


def _answer(connection: psycopg.Connection, statement: str) -> Rows | Failure:
    try:
        cursor = connection.execute(statement)
    except psycopg.Error as error:
        return Failure(error.sqlstate, error.diag.message_primary)
    columns, result = cursor.description or [], cursor.pgresult
    assert result
    rows = (
        tuple(_text(result.get_value(row, n), column.type_code) for n, column in enumerate(columns))
        for row in range(result.ntuples)
    )
    return Rows([column.name for column in columns], Counter(rows))


def _text(value: bytes | None, type_oid: int) -> str | None:
    """A computed number has a fixed scale in Tarn and its own in PostgreSQL, so only ten digits count."""
    if value is None:
        return None
    return f"{float(value):.10g}" if type_oid in NUMBERS else value.decode()


def _agree(found: Rows | Failure, expected: Rows | Failure, statement: str) -> bool:
    match found, expected:
        case Failure(), Failure():
            return found.sqlstate == expected.sqlstate and "-- fails" in statement
        case Rows(), Rows() if "-- any rows" in statement:
            return set(expected.columns) <= set(found.columns) and bool(found.rows or not expected.rows)
    return found == expected


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
