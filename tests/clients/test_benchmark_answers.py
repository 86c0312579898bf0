"""The benchmark's judge accepts rounding and ties, and nothing more."""

from decimal import Decimal

import pytest

from benches.answers import Answer, difference

ORDERED = "SELECT name, n FROM t ORDER BY n DESC LIMIT 3"
RANKING = Answer(["name", "n"], [("a", 2), ("b", 2), ("c", 1)])


@pytest.mark.parametrize(
    ("got", "expected", "same"),
    [
        (Decimal("0.666667"), 2 / 3, True),
        (Decimal("0.666666"), 2 / 3, False),
        (Decimal("1"), 2 / 3, False),
        (Decimal("1.50"), Decimal("1.5000"), True),
        (Decimal("1.50"), Decimal("1.5001"), False),
        (None, 0, False),
    ],
)
def test_values(got, expected, same):
    assert (difference("SELECT v", [(got,)], Answer(["v"], [(expected,)])) is None) == same


def test_only_ties_may_change_places():
    assert difference(ORDERED, [("b", 2), ("a", 2), ("c", 1)], RANKING) is None
    assert difference(ORDERED, [("c", 1), ("a", 2), ("b", 2)], RANKING) == "row 1 is ('c', 1), expected ('a', 2)"
    assert difference(ORDERED, RANKING.rows[:2], RANKING) == "2 rows, expected 3"
