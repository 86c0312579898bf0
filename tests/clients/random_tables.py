"""Tables of random rows, all with the same columns, so that any two can be joined on any type.

A column's values lie around zero, and spread wider in a larger table. So small tables find matches in large ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from math import inf, nan

import pyarrow as pa

SIZES = {"tiny": 6, "small": 120, "medium": 1_500, "parted": 5_000, "large": 40_000}
NULL_SHARE, EXTREME_SHARE = 0.03, 0.01
WORDS = ["", "ash", "Ash", "birch", "cedar", "élm", "fir", "a name longer than twelve bytes"]
DAY, MOMENT = date(2020, 1, 1), datetime(2020, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Field:
    kind: str
    arrow: pa.DataType
    most_distinct: int
    nth: Callable[[int], object]
    extremes: tuple = ()
    summable: bool = False

    def distinct(self, table):
        return min(self.most_distinct, SIZES[table])

    def value(self, random, distinct):
        return self.nth(random.randrange(distinct) - distinct // 4)


def _integer(arrow, most_distinct):
    limit = 2 ** (arrow.bit_width - 1)
    return Field("integer", arrow, most_distinct, int, (-limit, limit - 1), summable=arrow.bit_width < 64)


def _decimal(precision, scale, most_distinct):
    limit = f"{'9' * (precision - scale)}.{'9' * scale}"
    extremes = Decimal(limit), Decimal(f"-{limit}")
    arrow = pa.decimal128(precision, scale)
    return Field("decimal", arrow, most_distinct, lambda n: Decimal(n) / 4, extremes, summable=precision < 28)


FIELDS = {
    "id": Field("integer", pa.int64(), max(SIZES.values()), abs, summable=True),
    "i8": _integer(pa.int8(), 40),
    "i16": _integer(pa.int16(), 600),
    "i32": _integer(pa.int32(), 8_000),
    "i64": _integer(pa.int64(), 30_000),
    "dec7": _decimal(7, 2, 400),
    "dec18": _decimal(18, 4, 10_000),
    "dec38": _decimal(38, 6, 3_000),
    "dbl": Field("double", pa.float64(), 2_000, lambda n: n / 4, (-inf, inf, nan, -0.0)),
    "dt": Field("date", pa.date32(), 2_000, lambda n: DAY + timedelta(n), (date(1600, 1, 1), date(9999, 12, 31))),
    "ts": Field(
        "timestamp",
        pa.timestamp("us", "UTC"),
        20_000,
        lambda n: MOMENT + timedelta(hours=n, microseconds=n),
        (datetime(1900, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)),
    ),
    "word": Field("string", pa.string(), len(WORDS), lambda n: WORDS[n]),
    "code": Field("string", pa.string(), 30_000, lambda n: f"{WORDS[n % len(WORDS)]}-{n}", ("", "z" * 100)),
    "part": Field("integer", pa.int32(), 4, int, summable=True),
}
# These ascend with `id`, so that their bounds rule out files, row groups and pages.
ASCENDING = ("dt", "i32")


def rows_for(random, table, ids):
    """`id` is unique and never NULL. Of the other columns, some get NULLs and some get extremes."""
    columns = {name: _values(random, table, name, len(ids)) for name in FIELDS} | {"id": list(ids)}
    return pa.table({name: pa.array(values, FIELDS[name].arrow) for name, values in columns.items()})


def _values(random, table, name, count):
    field = FIELDS[name]
    values = [field.value(random, field.distinct(table)) for _ in range(count)]
    if name in ASCENDING:
        values.sort()
    for odd, chance, share in [((None,), 0.7, NULL_SHARE), (field.extremes, 0.4, EXTREME_SHARE)]:
        if odd and random.random() < chance:
            for place in random.sample(range(count), max(round(count * share), 1)):
                values[place] = random.choice(odd)
    return values
