"""The benchmark's judge accepts rounding and ties, and nothing more."""

from decimal import Decimal

import duckdb
import pytest

from benches.answers import difference

SCORES = "(VALUES ('a', 2), ('b', 2), ('c', 1), ('d', 1), ('e', 0)) AS t(name, n)"


def reference(query):
    with duckdb.connect() as connection:
        return connection.execute(query).fetchall()


def accepts(query, names):
    return difference(query, [(name,) for name in names], reference) is None


@pytest.mark.parametrize(
    ("got", "expected", "same"),
    [
        (Decimal("0.666667"), "2 / 3", True),
        (Decimal("0.666666"), "2 / 3", False),
        (Decimal("1"), "2 / 3", False),
        (Decimal("1"), "'inf'::DOUBLE", False),
        (Decimal("1.50"), "1.5000", True),
        (Decimal("1.50"), "1.5001", False),
        (0.1 + 0.2, "0.3::DOUBLE", True),
        (0.3000001, "0.3::DOUBLE", False),
        (None, "0", False),
    ],
)
def test_values(got, expected, same):
    assert (difference(f"SELECT {expected}", [(got,)], reference) is None) == same


def test_leeway_is_only_for_doubles():
    assert difference("SELECT 1.07::DOUBLE", [(Decimal("1.08"),)], reference, leeway=0.01) is None
    assert difference("SELECT 1.07::DOUBLE", [(Decimal("1.09"),)], reference, leeway=0.01)
    assert difference("SELECT 1.07", [(Decimal("1.08"),)], reference, leeway=0.01)


@pytest.mark.parametrize(
    ("names", "same"),
    [("abc", True), ("bac", True), ("abd", True), ("abe", False), ("acb", False), ("aac", False), ("ab", False)],
)
def test_only_ties_may_change_places_or_cross_the_limit(names, same):
    assert accepts(f"SELECT name FROM {SCORES} ORDER BY n DESC LIMIT 3", names) == same


def test_an_inner_order_does_not_bind_the_answer():
    query = f"SELECT name FROM (SELECT * FROM {SCORES} ORDER BY name LIMIT 3)"
    assert accepts(query, "cab")
    assert not accepts(query, "cad")


def test_differences_tie_as_decimals_would():
    query = "SELECT name FROM (VALUES ('a', 0.3::DOUBLE, 0.1), ('b', 0.2, 0)) AS t(name, x, y) ORDER BY x - y"
    assert accepts(query, "ab")
    assert accepts(query, "ba")


def test_the_first_difference_is_named():
    query = f"SELECT name, n FROM {SCORES} ORDER BY name LIMIT 2"
    assert difference(query, [("a", 2), ("c", 1)], reference) == "row 2 is ('c', 1), expected ('b', 2)"
    assert difference(query, [("a", 2)], reference) == "1 rows, expected 2"
    assert difference(query, [("a",), ("b",)], reference) == "row 1 is ('a',), expected ('a', 2)"
