"""Whether two engines gave the same answer to a query."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

Row = tuple[Any, ...]
Reference = Callable[[str], list[Row]]

# Spark rounds a quotient or a mean of decimals to six places or more, where DuckDB gives a double.
FEWEST_PLACES = 6
# A sum of doubles depends on the order in which they were added.
DOUBLE_ERROR = 1e-12


def difference(query: str, rows: Sequence[Row], reference: Reference, leeway: float = 0) -> str | None:
    """The first way in which `rows` differ from what the reference engine answers, if there is one.

    Rows that tie under ORDER BY may come in any order, and LIMIT may keep any of them. `leeway` is how much
    further than its own rounding a decimal may be from the reference's double.
    """
    expected = reference(query)
    if len(rows) != len(expected):
        return f"{len(rows)} rows, expected {len(expected)}"
    if all(_same_row(row, want, leeway) for row, want in zip(rows, expected, strict=True)):
        return None
    tied: list[Row] = []
    runs = _ties(query, len(expected[0]), reference)
    for number, (row, want) in enumerate(zip(rows, expected, strict=True), start=1):
        tied = tied or next(runs, [])
        match = next((each for each in tied if _same_row(row, each, leeway)), None)
        if match is None:
            return f"row {number} is {row}, expected {want}"
        tied.remove(match)
    return None


def _ties(query: str, width: int, reference: Reference) -> Iterator[list[Row]]:
    """The whole answer, without its LIMIT, in runs of rows that tie.

    A sort key need not be a column of the result. So the reference breaks the ties one way and then the other, and a
    run ends wherever both orders have given the same rows so far.
    """
    query = re.sub(r"\sLIMIT\s+\d+\s*$", "", query, flags=re.IGNORECASE)
    body, keys = _split_order(query)
    # Differences of means that tie as decimals need not tie as doubles.
    keys = re.sub(r"\w+ - \w+", rf"round(\g<0>, {FEWEST_PLACES})", keys)
    query = f"{body} ORDER BY {keys}," if keys else f"{body} ORDER BY"
    up, down = (
        reference(f"{query} {', '.join(f'{n} {order}' for n in range(1, width + 1))}")
        for order in ("ASC NULLS FIRST", "DESC NULLS LAST")
    )
    run: list[Row] = []
    unmatched: Counter[Row] = Counter()
    for one, other in zip(up, down, strict=True):
        run.append(one)
        for row, step in ((_steady(one), 1), (_steady(other), -1)):
            unmatched[row] += step
            if not unmatched[row]:
                del unmatched[row]
        if not unmatched:
            yield run
            run = []


def _split_order(query: str) -> tuple[str, str]:
    """The query up to an ORDER BY that stands outside all parentheses, and the keys after it."""
    parts = re.fullmatch(r"(.*)ORDER\s+BY(.*)", query, re.IGNORECASE | re.DOTALL)
    return (parts[1], parts[2]) if parts and parts[2].count("(") == parts[2].count(")") else (query, "")


def _steady(row: Row) -> Row:
    """Without the digits that may change from one run to the next."""
    return tuple(f"{value:.9g}" if isinstance(value, float) else value for value in row)


def _same_row(got: Row, want: Row, leeway: float) -> bool:
    return len(got) == len(want) and all(_same_value(a, b, leeway) for a, b in zip(got, want, strict=True))


def _same_value(got: object, want: object, leeway: float) -> bool:
    if isinstance(got, float) and isinstance(want, float):
        return math.isclose(got, want, rel_tol=DOUBLE_ERROR)
    if isinstance(got, Decimal) and isinstance(want, float) and math.isfinite(want):
        places = max(FEWEST_PLACES, -int(got.as_tuple().exponent))
        return abs(Fraction(got) - Fraction(want)) <= Fraction(1, 2 * 10**places) + abs(want) * DOUBLE_ERROR + leeway
    return got == want
