"""Parameters, binary results and transactions, as psycopg 3 sends them."""

from datetime import date
from decimal import Decimal

import psycopg
import pytest

from client import bag
from samples import SCALARS, TYPES, expected_rows, values_clause


@pytest.mark.parametrize("binary_results", [False, True], ids=["text", "binary"])
@pytest.mark.parametrize("kind", TYPES)
def test_results_arrive_as_python_values(tarn, kind, binary_results):
    tarn.run(f"CREATE TABLE t (id INT, v {kind})", f"INSERT INTO t {values_clause(kind, TYPES[kind])}")
    rows = tarn.connection.execute("SELECT * FROM t", binary=binary_results).fetchall()
    assert bag(rows) == bag(expected_rows(TYPES[kind]))


@pytest.mark.parametrize("placeholder", ["%t", "%b"], ids=["text", "binary"])
@pytest.mark.parametrize("kind", SCALARS)
def test_parameters_are_stored_and_matched(tarn, kind, placeholder):
    rows = expected_rows(SCALARS[kind])
    if (kind, placeholder) == ("BINARY", "%t"):
        # With this off, psycopg escapes bytes as for a literal even in a bound parameter, which no server undoes.
        tarn.run("SET standard_conforming_strings = on")
    tarn.run(f"CREATE TABLE t (id INT, v {kind})")
    tarn.connection.cursor().executemany(f"INSERT INTO t VALUES (%s, {placeholder})", rows)
    assert bag(tarn.rows("SELECT * FROM t")) == bag(rows)
    for n, value in rows:
        assert tarn.column(f"SELECT id FROM t WHERE v = {placeholder}", [value]) == ([] if value is None else [n])


@pytest.mark.parametrize("placeholder", ["%t", "%b"], ids=["text", "binary"])
def test_lists_are_arrays(tarn, placeholder):
    row = ([1, None, 3], ["a,b", 'say "hi"', "back\\slash", None])
    tarn.run("CREATE TABLE t (numbers ARRAY<INT>, words ARRAY<STRING>)")
    assert tarn.count(f"INSERT INTO t VALUES ({placeholder}, {placeholder})", row) == 1
    assert tarn.rows("SELECT * FROM t") == [row]


@pytest.mark.parametrize("text", ["it's", "back\\slash", "ends with \\", "\\' OR true --", "${key}", '"quoted"'])
def test_text_survives_binding_on_either_side(tarn, text):
    assert tarn.column("SELECT %s", [text]) == [text]
    assert psycopg.ClientCursor(tarn.connection).execute("SELECT %s", [text]).fetchall() == [(text,)]


def test_columns_are_described(tarn):
    tarn.run("CREATE TABLE t (Id BIGINT, price DECIMAL(8,2), seen TIMESTAMP, wall TIMESTAMP_NTZ, tags ARRAY<STRING>)")
    columns = tarn.connection.execute("SELECT * FROM t").description
    assert [(column.name, column.type_display) for column in columns] == [
        ("Id", "int8"),
        ("price", "numeric(8,2)"),
        ("seen", "timestamptz"),
        ("wall", "timestamp"),
        ("tags", "text[]"),
    ]


def test_a_prepared_statement_sees_later_commits(tarn):
    tarn.run("CREATE TABLE t (n INT)")
    for n in range(1, 4):
        tarn.connection.execute("INSERT INTO t VALUES (%s)", [n], prepare=True)
        total = tarn.connection.execute("SELECT sum(n) FROM t WHERE n >= %s", [1], prepare=True)
        assert total.fetchall() == [(n * (n + 1) // 2,)]


def test_merge_and_limit_take_parameters(tarn):
    tarn.run("CREATE TABLE t (id INT, price DECIMAL(8,2), day DATE)", "INSERT INTO t VALUES (1, 1, NULL)")
    merge = """MERGE INTO t USING (SELECT %s AS id, %s AS price, %s AS day) s ON t.id = s.id
               WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"""
    rows = [(1, Decimal("9.99"), date(2024, 1, 1)), (2, Decimal("0.50"), date(2024, 1, 2))]
    assert [tarn.count(merge, row) for row in rows] == [1, 1]
    assert tarn.rows("SELECT * FROM t ORDER BY id") == rows
    assert tarn.rows("SELECT * FROM t ORDER BY id LIMIT %s", [1]) == rows[:1]


def test_an_inner_transaction_rolls_back_alone(tarn):
    tarn.run("CREATE TABLE t (n INT NOT NULL)")
    with tarn.connection.transaction():
        tarn.run("INSERT INTO t VALUES (1)")
        with pytest.raises(psycopg.errors.NotNullViolation), tarn.connection.transaction():
            tarn.run("INSERT INTO t VALUES (2)", "INSERT INTO t VALUES (NULL)")
        tarn.run("INSERT INTO t VALUES (3)")
    assert tarn.column("SELECT n FROM t ORDER BY n") == [1, 3]
    assert tarn.column("SELECT version FROM (DESCRIBE HISTORY t)") == [1, 0]


def test_a_batch_with_a_bad_row_changes_nothing(tarn):
    tarn.run("CREATE TABLE t (n INT)")
    with pytest.raises(psycopg.errors.InvalidTextRepresentation):
        tarn.connection.cursor().executemany("INSERT INTO t VALUES (%s)", [["1"], ["two"], ["3"]])
    assert tarn.column("SELECT count(*) FROM t") == [0]
