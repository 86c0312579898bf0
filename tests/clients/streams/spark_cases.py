"""Streaming queries that both engines run.

`{a}` and `{b}` are the streams with their watermarks, and `{plain_a}` and `{plain_b}` are the same without.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple


class Step(NamedTuple):
    """A subquery that Spark spells with DataFrames."""

    sql: str
    spark: Callable


@dataclass(frozen=True)
class Case:
    query: str
    mode: str = "append"
    steps: dict[str, Step] = field(default_factory=dict)
    # Of the table that a MERGE fills, in update mode
    columns: str = ""

    def spark_steps(self, streams):
        return {name: step.spark(streams) for name, step in self.steps.items()}


TOTALS = "count(*) AS n, count(v) AS known, sum(v) AS total, avg(v) AS mean, min(v) AS low, max(v) AS high"
NOT_TOTALS = "sort_array(collect_list(id)) AS ids, size(collect_set(v)) AS kinds, max_by(v, id) AS newest"
TUMBLING = "window(at, '20 seconds')"
COUNTS = f"SELECT window, k, count(*) AS n FROM {{a}} GROUP BY {TUMBLING}, k"
SOON = "b.at > a.at AND b.at < a.at + INTERVAL 15 SECONDS"
IN_RANGE = "a.k = b.k AND b.at BETWEEN a.at - INTERVAL 5 SECONDS AND a.at + INTERVAL 15 SECONDS"
AT_ONCE = "a.k = b.k AND a.at = b.at"
PAIRS = "SELECT a.id AS a_id, b.id AS b_id"

DISTINCT = Step("SELECT DISTINCT k, at FROM {a}", lambda streams: streams["a"].select("k", "at").dropDuplicates())
FIRST_OF_KEY = Step(
    "SELECT DISTINCT ON (k, v) * FROM {a} ORDER BY k, v, id",
    lambda streams: streams["a"].dropDuplicatesWithinWatermark(["k", "v"]),
)
FIRST_OF_KEY_EVER = Step(
    "SELECT DISTINCT ON (k, v) * FROM {plain_a} ORDER BY k, v, id",
    lambda streams: streams["plain_a"].dropDuplicates(["k", "v"]),
)


def windowed(window, aggregates=TOTALS, source="{a}", **rest):
    column = window.partition("(")[0]
    return Case(f"SELECT {column}.start, {column}.end, k, {aggregates} FROM {source} GROUP BY {window}, k", **rest)


CASES = {
    "tumbling": windowed(TUMBLING),
    "sliding": windowed("window(at, '30 seconds', '10 seconds', '5 seconds')"),
    "sessions": windowed("session_window(at, '10 seconds')", "count(*) AS n, sum(v) AS total"),
    "by_the_time": Case("SELECT at, count(*) AS n FROM {a} WHERE at IS NOT NULL GROUP BY at"),
    "not_totals": windowed(TUMBLING, NOT_TOTALS),
    "union": windowed(TUMBLING, source="(SELECT * FROM {a} UNION ALL SELECT * FROM {b})"),
    "where_on_a_value": windowed(TUMBLING, source="{a} WHERE v < 3"),
    "where_on_the_time": windowed(TUMBLING, source="{a} WHERE second(at) % 15 = 0"),
    "complete": Case(f"SELECT k, {TOTALS}, {NOT_TOTALS} FROM {{a}} GROUP BY k", "complete"),
    "update": windowed(
        TUMBLING,
        "count(*) AS n, sum(v) AS total",
        mode="update",
        columns="start TIMESTAMP, `end` TIMESTAMP, k STRING, n BIGINT, total BIGINT",
    ),
    "distinct": Case("SELECT * FROM {d}", steps={"d": DISTINCT}),
    "distinct_on": Case("SELECT * FROM {d}", steps={"d": FIRST_OF_KEY}),
    "distinct_on_without_watermark": Case("SELECT * FROM {d}", steps={"d": FIRST_OF_KEY_EVER}),
    "inner_join_without_watermark": Case("SELECT k, plain_a.id, plain_b.v FROM {plain_a} JOIN {plain_b} USING (k)"),
    "inner_join_in_range": Case(f"{PAIRS} FROM {{a}} JOIN {{b}} ON {IN_RANGE}"),
    "left_join_in_range": Case(f"{PAIRS} FROM {{a}} LEFT JOIN {{b}} ON {IN_RANGE}"),
    "right_join_in_range": Case(f"{PAIRS} FROM {{a}} RIGHT JOIN {{b}} ON {IN_RANGE}"),
    # In a full join of streams, Spark lets NULL keys match each other.
    "full_join_in_range": Case(f"{PAIRS} FROM {{a}} FULL JOIN {{b}} ON nvl(a.v, 0) = nvl(b.v, 0) AND {SOON}"),
    "inner_join_at_once": Case(f"{PAIRS} FROM {{a}} JOIN {{b}} ON {AT_ONCE}"),
    "left_join_at_once": Case(f"{PAIRS} FROM {{a}} LEFT JOIN {{b}} ON {AT_ONCE}"),
    "join_then_window": windowed(TUMBLING, source=f"(SELECT a.k, a.at, b.v FROM {{a}} JOIN {{b}} ON {IN_RANGE})"),
    "distinct_then_window": windowed(TUMBLING, "count(*) AS n", "{d}", steps={"d": DISTINCT}),
    "window_then_window": windowed(
        "window(at, '40 seconds')",
        "max(n) AS busiest",
        f"(SELECT window_time(window) AS at, k, n FROM ({COUNTS}))",
    ),
}
