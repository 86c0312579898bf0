"""COPY FROM STDIN and TO STDOUT, as psycopg 3 speaks them."""

import csv
import io
from datetime import UTC, date, datetime
from decimal import Decimal

import psycopg
import pytest

from database import AWKWARD_TEXTS

TYPES = ["int4", "int8", "float8", "numeric", "bool", "text", "date", "timestamptz", "text[]"]
ROWS = [
    (n, -(2**63), 0.1, Decimal("-1.50"), True, text, date(1, 1, 1), datetime(2024, 2, 29, tzinfo=UTC), [text, None])
    for n, text in enumerate(AWKWARD_TEXTS)
] + [(len(AWKWARD_TEXTS), *[None] * 8)]


@pytest.fixture
def cursor(database):
    return database.admin.connection.cursor()


def copy_in(cursor, statement, data):
    with cursor.copy(statement) as copy:
        copy.write(data)
    return cursor.rowcount


def copy_out(cursor, statement):
    with cursor.copy(statement) as copy:
        return b"".join(copy).decode()


@pytest.mark.parametrize("form", ["text", "binary"])
def test_rows_go_in_and_come_out(database, cursor, form):
    columns = ", ".join(f"c{n} {kind.replace('numeric', 'numeric(8,2)')}" for n, kind in enumerate(TYPES))
    cursor.execute(f"CREATE TABLE t ({columns})")
    with cursor.copy(f"COPY t FROM STDIN (FORMAT {form})") as copy:
        copy.set_types(TYPES)
        for row in ROWS:
            copy.write_row(row)
    assert cursor.rowcount == len(ROWS)
    assert database.admin.rows("SELECT * FROM t ORDER BY c0") == ROWS
    with cursor.copy(f"COPY t TO STDOUT (FORMAT {form})") as copy:
        copy.set_types(TYPES)
        assert sorted(copy.rows()) == ROWS


def test_bytes_go_in_and_come_out(database, cursor):
    cursor.execute("CREATE TABLE t (v bytea)")
    copy_in(cursor, "COPY t FROM STDIN", "\\\\x00ff5c\n")
    with cursor.copy("COPY t FROM STDIN (FORMAT binary)") as copy:
        copy.write_row([b"\0\xff\\"])
    assert database.admin.column("SELECT v FROM t") == [b"\0\xff\\"] * 2
    assert copy_out(cursor, "COPY t TO STDOUT") == "\\\\x00ff5c\n" * 2


def test_csv_is_what_the_csv_module_writes_and_reads(database, cursor):
    rows = [["id", "body"], *([str(n), text] for n, text in enumerate(AWKWARD_TEXTS))]
    written = io.StringIO()
    csv.writer(written, quoting=csv.QUOTE_ALL).writerows(rows)
    cursor.execute("CREATE TABLE t (id int4, body text)")
    copy_in(cursor, "COPY t FROM STDIN (FORMAT csv, HEADER)", written.getvalue())
    assert database.admin.column("SELECT body FROM t ORDER BY id") == AWKWARD_TEXTS
    copied = copy_out(cursor, "COPY (SELECT * FROM t ORDER BY id) TO STDOUT (FORMAT csv, HEADER)")
    assert list(csv.reader(io.StringIO(copied, newline=""))) == rows


def test_columns_that_are_not_named_take_their_defaults(database, cursor):
    cursor.execute("CREATE TABLE t (id int4, kind text DEFAULT 'plain', note text)")
    assert copy_in(cursor, "COPY t (note, id) FROM STDIN (FORMAT csv)", ',1\n"",2') == 2
    assert database.admin.rows("SELECT * FROM t ORDER BY id") == [(1, "plain", None), (2, "plain", "")]
    assert copy_out(cursor, "COPY t (kind) TO STDOUT") == "plain\nplain\n"


def test_a_long_copy_is_one_commit_and_few_files(database, cursor):
    cursor.execute("CREATE TABLE t (id int4, name text)")
    assert copy_in(cursor, "COPY t FROM STDIN", "".join(f"{n}\trow {n}\n" for n in range(100_000))) == 100_000
    assert database.admin.rows("SELECT count(*), max(id) FROM t") == [(100_000, 99_999)]
    [files] = database.files_by_write()
    assert files <= 2


@pytest.mark.parametrize(
    ("line", "sqlstate"), [("x\ta", "22P02"), ("2", "22P04"), ("2\ta\tb", "22P04"), ("\\N\ta", "23502")]
)
def test_a_bad_line_stores_nothing(database, cursor, line, sqlstate):
    cursor.execute("CREATE TABLE t (id int4 NOT NULL, name text)")
    with pytest.raises(psycopg.Error) as raised:
        copy_in(cursor, "COPY t FROM STDIN", f"1\ta\n{line}\n3\tc\n")
    assert raised.value.sqlstate == sqlstate
    assert database.admin.rows("SELECT * FROM t") == []


def test_a_copy_belongs_to_its_transaction(database, cursor):
    cursor.execute("CREATE TABLE t (id int4)")
    with cursor.connection.transaction(force_rollback=True):
        copy_in(cursor, "COPY t FROM STDIN", "1\n")
        assert copy_out(cursor, "COPY t TO STDOUT") == "1\n"
    assert database.admin.rows("SELECT * FROM t") == []
