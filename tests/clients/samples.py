"""Values that engines are apt to get wrong, each as a Databricks SQL expression and as Python's value."""

from datetime import UTC, date, datetime
from decimal import Decimal
from math import inf, nan

WIDE = "1234567890123456789012345678.0123456789"

SCALARS = {
    "BOOLEAN": {"true": True, "false": False},
    "TINYINT": {"-128": -128, "127": 127},
    "SMALLINT": {"-32768": -32768, "32767": 32767},
    "INT": {"-2147483648": -(2**31), "2147483647": 2**31 - 1},
    "BIGINT": {"'-9223372036854775808'": -(2**63), "9223372036854775807": 2**63 - 1},
    "FLOAT": {"-1.5": -1.5, "'NaN'": nan, "'Infinity'": inf},
    "DOUBLE": {"0.1": 0.1, "1e308": 1e308, "'NaN'": nan, "'-Infinity'": -inf},
    "DECIMAL(5,2)": {"-999.99": Decimal("-999.99"), "0.01": Decimal("0.01")},
    "DECIMAL(38,10)": {WIDE: Decimal(WIDE), f"-{WIDE}": Decimal(f"-{WIDE}")},
    "STRING": {"''": "", "'it''s'": "it's", "'naïve 雪 🦀'": "naïve 雪 🦀"},
    "BINARY": {"X'00FF10'": b"\x00\xff\x10", "X''": b""},
    "DATE": {"'0001-01-01'": date.min, "'1969-12-31'": date(1969, 12, 31), "'9999-12-31'": date.max},
    "TIMESTAMP": {
        "'1969-12-31 23:59:59.999999'": datetime(1969, 12, 31, 23, 59, 59, 999999, UTC),
        "'2024-02-29 12:00:00.000001+02:00'": datetime(2024, 2, 29, 10, 0, 0, 1, UTC),
    },
    "TIMESTAMP_NTZ": {"'2024-02-29 12:00:00.123456'": datetime.fromisoformat("2024-02-29 12:00:00.123456")},
}

NESTED = {
    "ARRAY<INT>": {"array(1, NULL, 3)": [1, None, 3], "array()": []},
    "ARRAY<STRING>": {"array('a,b', '', 'NULL', NULL, '{x}')": ["a,b", "", "NULL", None, "{x}"]},
    "ARRAY<ARRAY<INT>>": {"array(array(1), NULL, array(2, 3))": [[1], None, [2, 3]]},
    "MAP<STRING,INT>": {"map('a', 1, 'b', NULL)": {"a": 1, "b": None}},
    "STRUCT<n:INT,deep:STRUCT<tags:ARRAY<STRING>>>": {
        "named_struct('n', 1, 'deep', named_struct('tags', array('x')))": {"n": 1, "deep": {"tags": ["x"]}},
        "named_struct('n', NULL, 'deep', NULL)": {"n": None, "deep": None},
    },
}

TYPES = SCALARS | NESTED

AWKWARD_STRINGS = ["a b", " padded ", "100%", "%20", "a/b", "..", "12:30", "k=v", "a+b", "why?#", "雪 é", "null"]

PARTITIONS = {
    "STRING": {f"'{text}'": text for text in AWKWARD_STRINGS},
    "DECIMAL(20,4)": {text: Decimal(text) for text in ["1234567890123456.7891", "-0.0500", "10.0000", "-12.5000"]},
    **{kind: SCALARS[kind] for kind in ["BOOLEAN", "BIGINT", "DATE", "TIMESTAMP", "TIMESTAMP_NTZ"]},
}


def values_clause(kind, samples):
    """Rows of (id, value): one for each sample, and one for NULL."""
    return "VALUES " + ", ".join(f"({n}, CAST({text} AS {kind}))" for n, text in enumerate([*samples, "NULL"]))


def expected_rows(samples):
    return list(enumerate([*samples.values(), None]))
