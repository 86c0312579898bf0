"""The core and Delta scripts of tests/scripts, with the storage root in a bucket."""

import re
from pathlib import Path

import pytest
from psycopg.pq import DiagnosticField, ExecStatus

from object_stores import tarn_on

SCRIPTS = Path(__file__).parents[1] / "scripts"
# A script that makes no table would ask nothing of the store.
WITH_TABLES = [
    path
    for folder in ["core", "delta"]
    for path in sorted((SCRIPTS / folder).glob("*.slt"))
    if re.search(r"CREATE (OR REPLACE )?TABLE", path.read_text())
]


def records(path):
    """Each record's connection, the words of its first line, its SQL and its rows."""
    for block in path.read_text().split("\n\n"):
        lines, connection = [line for line in block.splitlines() if line and not line.startswith("#")], "default"
        if lines and lines[0].startswith("connection "):
            connection = lines.pop(0)
        if lines and lines != ["control substitution on"]:
            sql, _, rows = "\n".join(lines[1:]).partition("\n----")
            yield connection, lines[0].split(), sql, [" ".join(row.split()) for row in rows.splitlines()[1:]]


def rows_of(result):
    def cell(row, column):
        value = result.get_value(row, column)
        return "NULL" if value is None else value.decode() or "(empty)"

    rows = (" ".join(cell(row, column) for column in range(result.nfields)) for row in range(result.ntuples))
    return [" ".join(row.split()) for row in rows]


def check(words, sql, expected, result):
    error = result.error_message.decode()
    assert (result.status == ExecStatus.FATAL_ERROR) == (words[1] == "error"), f"{sql}\n{error}"
    match words:
        case ["statement", "ok"]:
            pass
        case ["statement", "count", count]:
            assert result.command_tuples == int(count), sql
        case [_, "error", *pattern]:
            sqlstate, pattern = result.error_field(DiagnosticField.SQLSTATE).decode(), " ".join(pattern)
            assert sqlstate != "XX000", f"{sql}\n{error}"
            assert re.search(pattern, sqlstate if re.fullmatch(r"\(\w{5}\)", pattern) else error), f"{sql}\n{error}"
        case ["query", _]:
            assert rows_of(result) == expected, sql
        case ["query", _, "rowsort"]:
            assert sorted(rows_of(result)) == sorted(expected), sql
        case _:
            pytest.fail(f"this player does not know the record {words}")


@pytest.mark.parametrize("script", WITH_TABLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_script(binary, tmp_path, bucket, script):
    with tarn_on(binary, tmp_path, bucket) as server:
        connections = {}
        for name, words, sql, expected in records(script):
            if name not in connections:
                connections[name] = server.connect().connection.pgconn
            result = connections[name].exec_(sql.replace("$__TEST_DIR__", f"{bucket.url}/files").encode())
            check(words, sql, expected, result)
    assert any("/_delta_log/" in key for key in bucket.listed("root/"))
    assert not list(tmp_path.glob("data/tables/*"))
