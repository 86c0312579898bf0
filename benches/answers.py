"""Whether two engines gave the same answer to a query."""

import re
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from typing import Any, NamedTuple

Row = tuple[Any, ...]

# Spark rounds a quotient or a mean of decimals to six places or more, where DuckDB gives a double.
FEWEST_PLACES = 6
DOUBLE_ERROR = Fraction(1, 10**14)


class Answer(NamedTuple):
    columns: list[str]
    rows: list[Row]


def difference(query: str, rows: Sequence[Row], expected: Answer) -> str | None:
    """The first way in which `rows` differ from the expected answer, if there is one."""
    if len(rows) != len(expected.rows):
        return f"{len(rows)} rows, expected {len(expected.rows)}"
    if any(len(row) != len(expected.columns) for row in rows):
        return f"{len(rows[0])} columns, expected {len(expected.columns)}"
    keys = [expected.columns.index(name) for name in _sort_keys(query)]
    pairs = zip(_settle_ties(rows, keys), _settle_ties(expected.rows, keys), strict=True)
    for number, (got, want) in enumerate(pairs, start=1):
        if not all(map(_same_value, got, want)):
            return f"row {number} is {got}, expected {want}"
    return None


def _sort_keys(query: str) -> list[str]:
    """The names in the outermost ORDER BY. In TPC-H each is a column of the result."""
    clause = re.search(r"ORDER BY([^()]*)$", query, re.IGNORECASE)
    return [key.split()[0] for key in clause[1].split(",")] if clause else []


def _settle_ties(rows: Sequence[Row], keys: Sequence[int]) -> list[Row]:
    """Rows that tie may come in any order, so each run of them is sorted."""
    runs = groupby(rows, key=lambda row: [row[key] for key in keys])
    return [row for _, run in runs for row in sorted(run, key=repr)]


def _same_value(got: object, want: object) -> bool:
    if not (isinstance(got, Decimal) and isinstance(want, float)):
        return got == want
    places = max(FEWEST_PLACES, -int(got.as_tuple().exponent))
    tolerance = Fraction(1, 2 * 10**places) + abs(Fraction(want)) * DOUBLE_ERROR
    return abs(Fraction(got) - Fraction(want)) <= tolerance
