"""A file's statistics never cost a row, whoever wrote them and whoever reads them."""

import json
from datetime import UTC, datetime
from decimal import Decimal
from math import nan

import pyarrow as pa
import pytest

from delta_log import add, commit, metadata, protocol

LONG = "x" * 40
WIDE = "12345678901234567890123456789012345"
NOON = "2024-01-01 12:00:00"

# A type, the values of one file, and conditions with the positions of the values that meet them.
WRITTEN_BY_TARN = {
    "long strings": ("STRING", [LONG + "a", LONG + "z"], {f"v = '{LONG}z'": [1], f"v > '{LONG}b'": [1]}),
    "long unicode": ("STRING", ["a", "雪" * 32 + "🦀"], {f"v = '{'雪' * 32}🦀'": [1], f"v > '{'雪' * 33}'": [1]}),
    "the last character": ("STRING", ["a", chr(0x10FFFF) * 40], {"v > 'b'": [1], "v = 'a'": [0]}),
    "NaN": ("DOUBLE", ["1", "NaN"], {"v = 1": [0], "v < 2": [0], "v = CAST('NaN' AS DOUBLE)": [1], "v > 5": [1]}),
    "infinity": ("DOUBLE", ["-Infinity", "1", "Infinity"], {"v < -1e300": [0], "v > 1e300": [2]}),
    "floats": ("FLOAT", ["0.1", "0.7"], {"v = CAST(0.1 AS FLOAT)": [0], "v >= CAST(0.7 AS FLOAT)": [1]}),
    "wide decimals": (
        "DECIMAL(38,2)",
        [f"{WIDE}.01", f"{WIDE}.03"],
        {f"v = CAST('{WIDE}.01' AS DECIMAL(38,2))": [0], f"v > CAST('{WIDE}.02' AS DECIMAL(38,2))": [1]},
    ),
    "microseconds": (
        "TIMESTAMP",
        [f"{NOON}.000001", f"{NOON}.000999"],
        {f"v = '{NOON}.000999+00:00'": [1], f"v < '{NOON}.000002+00:00'": [0]},
    ),
    "microseconds before 1970": (
        "TIMESTAMP_NTZ",
        ["1969-12-31 23:59:59.999001", "1969-12-31 23:59:59.999999"],
        {"v = '1969-12-31 23:59:59.999001'": [0], "v > '1969-12-31 23:59:59.999998'": [1]},
    ),
}


@pytest.mark.parametrize(("kind", "values", "conditions"), WRITTEN_BY_TARN.values(), ids=WRITTEN_BY_TARN)
def test_filters_over_tarns_statistics(tarn, read, kind, values, conditions):
    rows = ", ".join(f"({n}, CAST('{value}' AS {kind}))" for n, value in enumerate(values))
    tarn.run(f"CREATE TABLE t (id INT, v {kind})", f"INSERT INTO t VALUES {rows}", "INSERT INTO t VALUES (-1, NULL)")
    for condition, ids in {**conditions, "v IS NULL": [-1]}.items():
        query = f"SELECT id FROM t WHERE {condition} ORDER BY id"
        assert tarn.column(query) == ids, condition
        assert read(tarn.location(), query) == [(n,) for n in ids], condition


def bounds(lowest, highest):
    return json.dumps({"numRecords": 2, "minValues": {"v": lowest}, "maxValues": {"v": highest}, "nullCount": {"v": 0}})


# A Delta type, two rising values, their statistics as some writer leaves them, and a condition for the second value.
WRITTEN_BY_OTHERS = {
    "a cut string": ("string", ["a", LONG], bounds("a", LONG[:32]), f"v = '{LONG}'"),
    "a tie-breaker that is too low": (
        "string",
        ["a", LONG[:32] + "🦀"],
        bounds("a", LONG[:32] + "\ufffd"),
        f"v = '{LONG[:32]}🦀'",
    ),
    "milliseconds": (
        "timestamp",
        [datetime(2024, 1, 1, 12, 0, 0, micros, UTC) for micros in (1, 999)],
        bounds("2024-01-01T12:00:00.000Z", "2024-01-01T12:00:00.000Z"),
        f"v > TIMESTAMP '{NOON}.000500'",
    ),
    "NaN left out": ("double", [1.0, nan], bounds(1.0, 1.0), "v > 5"),
    "a decimal through a double": (
        "decimal(38,2)",
        pa.array([Decimal("1.00"), Decimal("9007199254740993.00")], pa.decimal128(38, 2)),
        bounds(1.0, 9007199254740992.0),
        "v = 9007199254740993.00",
    ),
    "no statistics": ("long", [1, 2], None, "v = 2"),
    "empty statistics": ("long", [1, 2], "{}", "v = 2"),
    "only a count": ("long", [1, 2], '{"numRecords": 2}', "v = 2"),
    "null bounds": ("long", [1, 2], bounds(None, None), "v = 2"),
    "only a lower bound": ("long", [1, 2], '{"numRecords": 2, "minValues": {"v": 1}}', "v = 2"),
    "cut JSON": ("long", [1, 2], '{"numRecords": 2, "minVal', "v = 2"),
}


@pytest.mark.parametrize(("kind", "values", "stats", "condition"), WRITTEN_BY_OTHERS.values(), ids=WRITTEN_BY_OTHERS)
def test_tarn_allows_for_other_writers_statistics(tarn, folder, kind, values, stats, condition):
    file = add(folder, "a.parquet", {"id": [1, 2], "v": values}, stats)
    commit(folder, 0, protocol(), metadata({"id": "long", "v": kind}), file)
    tarn.register(folder)
    assert tarn.column(f"SELECT id FROM t WHERE {condition}") == [2]
    assert tarn.column("SELECT count(*) FROM t") == [2]
    assert tarn.column("SELECT id FROM t WHERE v = (SELECT max(v) FROM t)") == [2]
    assert tarn.count(f"DELETE FROM t WHERE {condition}") == 1
    assert tarn.column("SELECT id FROM t") == [1]


def test_sound_statistics_do_skip_files(tarn, folder):
    files = [add(folder, f"{n}.parquet", {"v": [n, n + 1]}, bounds(n, n + 1)) for n in (10, 20, 30)]
    commit(folder, 0, protocol(), metadata({"v": "long"}), *files)
    tarn.register(folder)
    assert tarn.column("EXPLAIN SELECT v FROM t WHERE v = 21")[-1].endswith("Files: 1 read, 2 skipped")
    assert tarn.column("SELECT v FROM t WHERE v = 21") == [21]
