"""Files are skipped by their bounds and by each partition transform, and never one that holds a match."""

from math import nan
from operator import eq, ge, gt, le, lt, ne

import pytest
from pyiceberg.expressions import EqualTo, GreaterThanOrEqual, In, IsNull

from iceberg_samples import MOMENTS, PARTITIONINGS, VALUES, literal
from iceberg_tables import NO_METRICS, create, data_files, files_read, register

COMPARISONS = {"=": eq, "<>": ne, "<": lt, "<=": le, ">": gt, ">=": ge}


def matches(client, conditions):
    """The numbers of the rows that meet each condition. Each condition has a scan of its own."""
    query = " UNION ALL ".join(f"SELECT {n} AS c, n FROM t WHERE {each}" for n, each in enumerate(conditions))
    found = client.rows(f"{query} ORDER BY n")
    return {each: [row for met, row in found if met == n] for n, each in enumerate(conditions)}


def planned(table, condition):
    return len(list(table.scan(row_filter=condition).plan_files()))


# pyiceberg cannot write a table that is partitioned by truncated bytes.
@pytest.mark.parametrize(("transform", "kind"), [each for each in PARTITIONINGS if each != ("truncate[2]", "binary")])
def test_a_transform_alone_skips_files(tarn, folder, transform, kind):
    values = VALUES[kind]
    rows = list(enumerate([*values, None]))
    table = create(folder, {"n": "int", "v": kind}, rows, partition_by=[(transform, "v")], properties=NO_METRICS)
    register(tarn, table)

    low, high = values[len(values) // 4], values[-2]
    expected = {
        f"v {sign} {literal(bound, kind)}": [n for n, value in enumerate(values) if holds(value, bound)]
        for sign, holds in COMPARISONS.items()
        for bound in (low, high)
    }
    expected |= {"v IS NULL": [len(values)], "v IS NOT NULL": list(range(len(values)))}
    assert matches(tarn, expected) == expected

    skipping = {f"v = {literal(low, kind)}": EqualTo("v", low), "v IS NULL": IsNull("v")}
    skipping[f"v IN ({literal(low, kind)}, {literal(high, kind)})"] = In("v", {low, high})
    skipping[f"v >= {literal(high, kind)}"] = GreaterThanOrEqual("v", high)
    for condition, same in skipping.items():
        assert files_read(tarn, f"SELECT * FROM t WHERE {condition}") <= planned(table, same), condition


@pytest.mark.parametrize("kind", VALUES)
def test_bounds_alone_skip_files(tarn, folder, kind):
    values = sorted(VALUES[kind])
    half = len(values) // 2
    rows = list(enumerate([*values, None]))
    register(tarn, create(folder, {"n": "int", "v": kind}, rows[:half], rows[half:-1], rows[-1:]))
    expected = {
        f"v {sign} {literal(bound, kind)}": [n for n, value in enumerate(values) if holds(value, bound)]
        for sign, holds in COMPARISONS.items()
        for bound in values[half - 1 : half + 1]
    }
    assert matches(tarn, expected) == expected
    for condition in (f"v = {literal(values[0], kind)}", "v IS NULL"):
        assert files_read(tarn, f"SELECT * FROM t WHERE {condition}") == 1, condition


def test_bounds_that_are_cut_short_or_leave_out_nan(tarn, folder):
    long = "a" * 16
    rows = [(0, f"{long}x", 1.0), (1, f"{long}z", nan)], [(2, "\U0010ffff" * 20, nan)]
    register(tarn, create(folder, {"n": "int", "s": "string", "d": "double"}, *rows))
    expected = {
        f"s = '{long}z'": [1],
        f"s > '{long}y'": [1, 2],
        f"s LIKE '{long}x%'": [0],
        "d > 5": [1, 2],
        "d <> 1": [1, 2],
        "d = double('NaN')": [1, 2],
    }
    assert matches(tarn, expected) == expected
    assert tarn.rows("SELECT min(s), isnan(max(d)) FROM t") == [(f"{long}x", True)]


def test_days_are_those_of_utc_in_any_session(tarn, folder):
    columns, by_day = {"n": "int", "ts": "timestamptz"}, [("day", "ts")]
    register(tarn, create(folder, columns, list(enumerate(MOMENTS)), partition_by=by_day, properties=NO_METRICS))
    tarn.run("SET TimeZone = 'America/New_York'")
    expected = {
        "ts = '2025-12-31 19:00:00'": [5],
        "CAST(ts AS DATE) = DATE '2025-12-31'": [4, 5, 6],
        "ts >= DATE '2026-01-01'": [7],
        "year(ts) = 1969": [1, 2, 3],
    }
    assert matches(tarn, expected) == expected


def test_several_transforms_and_conditions_together(tarn, folder):
    rows = [(n, k) for n in range(12) for k in ("ab", "ac", "b")]
    partitions = [("bucket[4]", "n"), ("truncate[1]", "k")]
    table = create(folder, {"n": "long", "k": "string"}, rows, partition_by=partitions, properties=NO_METRICS)
    register(tarn, table)
    assert len(data_files(table)) == 8
    for condition, count, files in [
        ("n = 3 AND k = 'ab'", 1, 1),
        ("n = 3 OR k = 'b'", 14, 5),
        ("NOT (n <> 3)", 3, 2),
        ("n = '3'", 3, 2),
        ("k = 'c'", 0, 0),
        ("n + 1 = 4 AND k <> 'ab'", 2, 8),
        ("n NOT IN (3, 4) AND k NOT LIKE 'ab%'", 20, 8),
    ]:
        assert len(tarn.rows(f"SELECT * FROM t WHERE {condition}")) == count, condition
        assert files_read(tarn, f"SELECT * FROM t WHERE {condition}") <= files, condition
    assert tarn.column("SELECT count(*) FROM t WHERE n = %s AND k = %s", (3, "b")) == [1]
