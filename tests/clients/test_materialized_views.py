"""A materialized view that is refreshed after random writes holds what its query gives."""

import os
import random

import pytest

from client import bag

SEEDS = [int(seed) for seed in os.environ.get("TARN_SEEDS", "1").split(",")]
VIEWS_PER_TEST = 8
ROUNDS = 5
COLUMNS = "id INT, k INT, s STRING, m DECIMAL(9, 2), d DATE, f DOUBLE, a ARRAY<INT>"
VALUES = [
    ["NULL", "0", "1", "2"],
    ["NULL", "''", "'a'", "'A'", "'b c'"],
    ["NULL", "0.00", "1.25", "-3.10"],
    ["NULL", "DATE'2026-01-31'", "DATE'2026-02-01'"],
    ["NULL", "0D", "1.5D", "double('NaN')"],
    ["NULL", "array()", "array(1, 1)", "array(2, NULL)"],
]
QUERIES = [
    "SELECT k, s FROM t WHERE id % 3 > 0",
    "SELECT * FROM t",
    "SELECT f, a, named_struct('k', k, 's', s) AS r FROM t",
    "SELECT map('k', k) AS r, s FROM t",
    "SELECT CASE WHEN k > 0 THEN m END AS c, d + 1 AS e FROM seen",
    "SELECT t.k, name FROM t JOIN u USING (k)",
    "SELECT t.s, name FROM t LEFT JOIN u ON t.k = u.k",
    "SELECT t.s, name FROM t FULL JOIN u ON t.k = u.k",
    "SELECT s FROM t ANTI JOIN u USING (k)",
    "SELECT s FROM t WHERE k NOT IN (SELECT k FROM u WHERE k > 0)",
    "SELECT s, (SELECT count(*) FROM u WHERE u.k = t.k) AS n FROM t",
    "SELECT name, n FROM u, LATERAL (SELECT count(*) AS n FROM t WHERE u.k = t.k)",
    "SELECT s, e FROM t LATERAL VIEW OUTER explode(a) x AS e",
    "WITH c AS (SELECT k, s FROM t) SELECT x.k, y.s FROM c x JOIN c y ON x.k = y.k",
    "WITH c AS (SELECT k, s FROM t) SELECT k FROM c UNION ALL SELECT k + 1 FROM c",
    "SELECT k FROM t INTERSECT ALL SELECT k FROM u",
    "SELECT k FROM t EXCEPT ALL SELECT k FROM u",
    "SELECT k FROM t EXCEPT SELECT k FROM u",
    "SELECT * FROM (SELECT id, k, id + 1 AS j FROM t) UNPIVOT (v FOR c IN (k, j))",
    "SELECT * FROM (SELECT s, k, m FROM t) PIVOT (sum(m) FOR k IN (0 AS x, 1 AS y))",
    "SELECT k, count(*) AS n, count(s) AS c, sum(m) AS m FROM t GROUP BY k",
    "SELECT count(*) AS n, sum(k) AS k, avg(m) AS m FROM t WHERE id > 12",
    "SELECT s, avg(k) AS k, min(d) AS d, max(f) AS f FROM t GROUP BY ALL",
    "SELECT f, a, sum(k) AS k FROM t GROUP BY f, a",
    "SELECT month(d) AS d, sum(m) / count(*) AS m FROM seen GROUP BY 1 HAVING count(*) > 1",
    "SELECT s, sum(m) FILTER (WHERE k = 1) AS m, count_if(k > 0) AS n FROM t GROUP BY s",
    "SELECT name, sum(m) AS m FROM t JOIN u USING (k) GROUP BY name",
    "SELECT k, sum(id) AS n, rank() OVER (ORDER BY sum(id)) AS r FROM t GROUP BY k",
    "SELECT k, count(*) AS n FROM t GROUP BY k HAVING count(*) > (SELECT count(*) FROM u)",
    "SELECT k, count(*) / (SELECT count(*) FROM t) AS n FROM t GROUP BY k",
    "SELECT n, count(*) AS c FROM (SELECT k, count(*) AS n FROM t GROUP BY k) GROUP BY n",
    "SELECT k, count(*) AS n FROM t GROUP BY k ORDER BY n DESC, k LIMIT 2",
    "SELECT k, s, count(*) AS n FROM t GROUP BY ROLLUP (k, s)",
    "SELECT k FROM t GROUP BY k",
]


def random_rows(chance, count):
    rows = [", ".join([str(chance.randrange(20)), *map(chance.choice, VALUES)]) for _ in range(count)]
    return "VALUES " + ", ".join(f"({row})" for row in rows)


def random_write(chance, version):
    some = f"id % 9 = {chance.randrange(9)}"
    return chance.choice(
        [
            f"INSERT INTO t {random_rows(chance, 3)}",
            f"INSERT INTO t SELECT * FROM t WHERE {some}",
            f"DELETE FROM t WHERE {some}",
            f"DELETE FROM t WHERE k = {chance.randrange(3)}",
            f"UPDATE t SET k = {chance.choice(VALUES[0])}, m = m + 1 WHERE {some}",
            f"""MERGE INTO t USING (SELECT {chance.randrange(25)} AS id) n ON t.id = n.id
                WHEN MATCHED AND k = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET s = 'a'
                WHEN NOT MATCHED THEN INSERT (id) VALUES (n.id)""",
            f"INSERT OVERWRITE t SELECT * FROM t WHERE NOT {some}",
            f"RESTORE TABLE t TO VERSION AS OF {chance.randint(1, version)}",
            "OPTIMIZE t",
            f"INSERT INTO u VALUES ({chance.choice(VALUES[0])}, 'new')",
        ]
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_refresh_gives_what_the_query_gives(tarn, vectors, seed):
    chance = random.Random(f"{seed} {vectors}")
    layout = chance.choice(["", "PARTITIONED BY (k)"])
    feed = f"delta.enableChangeDataFeed = {chance.choice(['true', 'false'])}"
    tarn.run(
        f"CREATE TABLE t ({COLUMNS}) {layout} TBLPROPERTIES ({vectors}, {feed})",
        *(f"INSERT INTO t {random_rows(chance, 15)}" for _ in range(4)),
        "CREATE TABLE u AS SELECT * FROM VALUES (0, 'x'), (1, 'y'), (1, 'z') AS u (k, name)",
        "CREATE VIEW seen AS SELECT * FROM t WHERE id <> 7",
    )
    views = {f"v{index}": query for index, query in enumerate(chance.sample(QUERIES, VIEWS_PER_TEST))}
    tarn.run(*(f"CREATE MATERIALIZED VIEW {name} AS {query}" for name, query in views.items()))
    for _ in range(ROUNDS):
        for _ in range(chance.randint(1, 2)):
            [version] = tarn.column("SELECT max(version) FROM (DESCRIBE HISTORY t)")
            tarn.run(random_write(chance, version))
        for name, query in views.items():
            tarn.run(f"REFRESH MATERIALIZED VIEW {name}")
            assert bag(tarn.rows(f"SELECT * FROM {name}")) == bag(tarn.rows(query)), query
