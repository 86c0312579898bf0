"""Values of every Iceberg type, and of each partition transform's edge cases."""

from datetime import UTC, date, datetime, time
from decimal import Decimal
from math import inf, nan
from uuid import UUID

AWKWARD_TEXTS = ["", " ", "null", "it's", 'a "b"', "a/b=c%2F?#+", "back\\slash", "..", "naïve 日本 🧊", "line\nbreak"]

# Each Iceberg type, Tarn's name for it, and three values.
PRIMITIVES = {
    "boolean": ("boolean", [True, False, True]),
    "int": ("int", [-(2**31), 0, 2**31 - 1]),
    "long": ("bigint", [-(2**63), 0, 2**63 - 1]),
    "float": ("float", [-1.5, nan, inf]),
    "double": ("double", [-inf, nan, 0.1]),
    "decimal(9,2)": ("decimal(9,2)", [Decimal("-9999999.99"), Decimal("0.00"), Decimal("1.28")]),
    "decimal(18,0)": ("decimal(18,0)", [Decimal(1 - 10**18), Decimal(0), Decimal(10**18 - 1)]),
    "decimal(38,10)": (
        "decimal(38,10)",
        [Decimal(f"-{'9' * 28}.{'9' * 10}"), Decimal("1E-10"), Decimal(f"1.{'0' * 10}")],
    ),
    "date": ("date", [date(1, 1, 1), date(1969, 12, 31), date(9999, 12, 31)]),
    "time": ("string", [time(0, 0), time(12, 34, 56, 1), time(23, 59, 59, 999999)]),
    "timestamp": (
        "timestamp_ntz",
        [datetime.fromisoformat(text) for text in ["1500-01-01", "1969-12-31 23:59:59.999999", "9999-12-31"]],
    ),
    "timestamptz": ("timestamp", [datetime(year, 12, 31, 23, 59, 59, 999999, UTC) for year in [1500, 1969, 2026]]),
    "string": ("string", ["", "naïve 日本 🧊", "z" * 100]),
    "uuid": ("string", [UUID(int=0).bytes, UUID("f79c3e09-677c-4bbd-a479-3f349cb785e7").bytes, b"\xff" * 16]),
    "fixed[3]": ("binary", [b"\0\0\0", b"abc", b"\xff\xfe\xfd"]),
    "binary": ("binary", [b"", b"\0", b"\xff" * 40]),
}

# On both sides of the epoch, and of an hour, a day, a month and a year.
MOMENTS = [
    datetime.fromisoformat(f"{text}Z")
    for text in [
        "1968-02-29 12:00:00",
        "1969-12-31 23:00:00",
        "1969-12-31 23:59:59.999999",
        "1970-01-01 00:00:00",
        "2025-12-31 23:59:59.999999",
        "2026-01-01 00:00:00",
        "2026-01-01 01:00:00",
        "2026-02-01 00:30:00",
    ]
]
VALUES = {
    "boolean": [False, True],
    "int": [-11, -10, -1, 0, 9, 10, 34, 2**31 - 1],
    "long": [-(2**40), -11, -10, -1, 0, 9, 34, 2**63 - 1],
    "double": [-1.5, 0.25, 2.0**100],
    "decimal(9,2)": [Decimal(text) for text in ["-1.29", "-1.28", "-0.01", "0.00", "0.09", "1.28", "14.20"]],
    "decimal(38,10)": [Decimal(f"-{'9' * 28}.{'5' * 10}"), Decimal("1E-10"), Decimal(f"{10**27}.{'0' * 10}")],
    "date": sorted({moment.date() for moment in MOMENTS}),
    "timestamp": [moment.replace(tzinfo=None) for moment in MOMENTS],
    "timestamptz": MOMENTS,
    "string": ["", "a", "ic", "iceberg", "icy", "日本語", "🧊🧊🧊", "z"],
    "binary": [b"", b"\0\1\2\3", b"ab", b"abc", b"\xff\xfe\xfd"],
}
# Each transform, and the types above that it takes.
TRANSFORMS = {
    "identity": list(VALUES),
    "year": ["date", "timestamp", "timestamptz"],
    "month": ["date", "timestamp", "timestamptz"],
    "day": ["date", "timestamp", "timestamptz"],
    "hour": ["timestamp", "timestamptz"],
    "bucket[5]": [kind for kind in VALUES if kind not in {"boolean", "double"}],
    "truncate[10]": ["int", "long", "decimal(9,2)"],
    "truncate[2]": ["string", "binary"],
}
PARTITIONINGS = [(transform, kind) for transform, kinds in TRANSFORMS.items() for kind in kinds]


def literal(value, kind):
    """A value of an Iceberg type, in Tarn's SQL."""
    match value:
        case None:
            text = "NULL"
        case bytes():
            text = f"X'{value.hex()}'"
        case _:
            text = "'" + str(value).replace("\\", "\\\\").replace("'", "''") + "'"
    return f"CAST({text} AS {PRIMITIVES[kind][0]})"
