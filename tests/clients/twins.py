"""Warehouses that differ only in what is hidden from a user, and random statements that try to tell them apart."""

from contextlib import contextmanager
from random import Random
from typing import NamedTuple

from client import Client
from logins import PASSWORD, login, observe

# Hidden values hold these, and no statement of the user's does.
HIDDEN_TEXT, HIDDEN_NUMBER = "classified", 98765432
COLUMNS = "id INT, team STRING, n INT, memo STRING, ssn STRING"
FILTERS = [
    "t IN ('a', 'b')",
    "upper(t) IN ('A', 'B')",
    "t IN (SELECT team FROM mine)",
    "EXISTS (SELECT 1 FROM mine m WHERE m.team = t)",
]
VERSIONS = 4

# On visible rows none of these fails. On hidden rows and true values, most do.
NUMBERS = [
    "{r}.id",
    "{r}.n",
    "CAST({r}.memo AS INT)",
    "CAST({r}.ssn AS INT)",
    "CAST({r}.n AS SMALLINT)",
    "100 DIV {r}.n",
    "100 % {r}.n",
    "{r}.n * 1000",
    "length({r}.ssn)",
    "element_at(array(1, 2, 3), length({r}.memo))",
    "CASE WHEN {r}.team IN ('a', 'b') THEN 1 ELSE CAST(raise_error({r}.memo) AS INT) END",
]
CONDITIONS = [
    "{number} {compare} {k}",
    "{number} {compare} {k}",
    "{number} IN ({k}, 1, 7)",
    "{r}.team {compare} 'x'",
    "{r}.ssn {compare} '{k}'",
    "{r}.ssn LIKE 'c%'",
    "{r}.memo IS NOT NULL",
    "{r}.memo {compare} {k}",
    "'5' RLIKE {r}.memo",
    "{r}.id BETWEEN {k} AND 15",
    # This one fails on visible rows too, always in the same words.
    "{r}.id = {k} AND 1 DIV ({r}.n - {r}.n) = 1",
]
QUERIES = [
    "SELECT x.id, x.team, x.ssn, {x} FROM {a} x WHERE {px}",
    "SELECT count(*), min(n), max(n), max(memo), max(ssn), count(DISTINCT team) FROM {a} x",
    "SELECT x.team, count(*), sum({x}) FROM {a} x WHERE {px} GROUP BY x.team",
    "SELECT {x} AS k FROM {a} x ORDER BY k DESC LIMIT 3",
    "SELECT x.id FROM {a} x ORDER BY {x}",
    "SELECT DISTINCT {x} FROM {a} x",
    "SELECT x.id, y.id FROM {a} x {join} JOIN {b} y ON {x} = {y} WHERE {px}",
    "SELECT x.id, r.id FROM range(9) r {join} JOIN {a} x ON {x} = r.id AND {px}",
    "SELECT x.id FROM {a} x WHERE {x} {negate} IN (SELECT {y} FROM {b} y WHERE {py})",
    "SELECT x.id FROM {a} x WHERE {negate} EXISTS (SELECT 1 FROM {b} y WHERE {y} = {x} AND {py})",
    "SELECT r.id, (SELECT max({y}) FROM {b} y WHERE {y} < r.id) FROM range(3) r",
    "SELECT x.id, rank() OVER (PARTITION BY x.team ORDER BY {x}) FROM {a} x WHERE {px}",
    "SELECT * FROM (SELECT {x} AS k FROM {a} x {combine} SELECT {y} FROM {b} y) WHERE 100 DIV (k + 1) > 5",
    "WITH c AS (SELECT {x} AS k, count(*) AS m FROM {a} x GROUP BY 1) SELECT * FROM c WHERE k > 2",
]
CHANGES = [
    "INSERT INTO t VALUES ({k}, 'a', {k}, '{k}', '{k}')",
    "INSERT INTO t SELECT DISTINCT {k}, 'b', 3, '4', x.ssn FROM {a} x WHERE {px}",
    "UPDATE t x SET n = {k} WHERE {px}",
    "UPDATE t x SET memo = CAST({x} % 9 + 1 AS STRING) WHERE {px}",
    "UPDATE t SET team = 'x' WHERE id = {k} AND n = 1",
    "UPDATE t SET ssn = '1'",
    "DELETE FROM t x WHERE x.id % 9 = {k} AND {px}",
    "DELETE FROM t x WHERE x.id = {k} AND {x} IN (SELECT {y} FROM {b} y)",
    """MERGE INTO t x USING range({k}, 14) r ON x.id = r.id AND {x} > 0 WHEN MATCHED AND {px} THEN UPDATE SET n = {k}
       WHEN NOT MATCHED THEN INSERT VALUES (r.id, 'b', 2, '2', '2')""",
    """MERGE INTO t x USING range({k}) r ON x.id = r.id WHEN NOT MATCHED BY SOURCE AND x.id % 9 = {k} AND {px}
       THEN DELETE WHEN NOT MATCHED BY SOURCE THEN UPDATE SET n = {k}""",
    "MERGE INTO t x USING (SELECT 'x' AS k UNION ALL SELECT 'x') s ON x.team = s.k WHEN MATCHED THEN UPDATE SET n = 1",
]


def relation(random):
    version = random.randint(1, VERSIONS)
    feed = f"(SELECT * FROM table_changes('t', {version}))"
    return random.choice(["t", "t", "over_t", "dynamic", "fixed", "rows_of('a')", f"t VERSION AS OF {version}", feed])


def number(random, alias):
    return random.choice(NUMBERS).format(r=alias)


def condition(random, alias):
    def one():
        compare = random.choice(["=", "<>", "<", ">="])
        template = random.choice(CONDITIONS)
        return template.format(r=alias, number=number(random, alias), compare=compare, k=random.randint(1, 9))

    return random.choice([one(), f"({one()} AND {one()})", f"({one()} OR {one()})", f"NOT ({one()})"])


def statement(random):
    return random.choice(CHANGES if random.random() < 0.3 else QUERIES).format(
        a=relation(random),
        b=relation(random),
        x=number(random, "x"),
        y=number(random, "y"),
        px=condition(random, "x"),
        py=condition(random, "y"),
        k=random.randint(1, 9),
        join=random.choice(["INNER", "LEFT", "RIGHT", "FULL"]),
        negate=random.choice(["", "NOT"]),
        combine=random.choice(["UNION ALL", "UNION", "EXCEPT", "INTERSECT"]),
    )


def build(seed, has_secrets):
    """The statements that make one twin. Only the one with secrets has hidden rows, and they share files and keys."""
    shared, own = Random(seed), Random(-seed)
    vectors, layout = ("true" if seed % 2 else "false"), ["", "PARTITIONED BY (team)", "CLUSTER BY (n)"][seed % 3]
    yield f"CREATE SCHEMA s{seed}; USE SCHEMA s{seed}"
    yield "CREATE TABLE mine AS SELECT * FROM VALUES ('a'), ('b') AS v(team)"
    yield f"""CREATE TABLE t ({COLUMNS}) {layout}
              TBLPROPERTIES (delta.enableChangeDataFeed = true, delta.enableDeletionVectors = {vectors})"""
    for batch in range(VERSIONS - 1):
        rows = []
        for key in range(batch * 6, batch * 6 + 6):
            n, memo = shared.choice([*range(1, 9), "NULL"]), shared.randint(1, 9)
            ssn = f"{HIDDEN_TEXT}-{key}" if has_secrets else key
            rows.append(f"({key}, '{shared.choice('ab')}', {n}, '{memo}', '{ssn}')")
            if has_secrets:
                team, n = own.choice(["'x'", f"'{HIDDEN_TEXT}'", "NULL"]), own.choice([0, HIDDEN_NUMBER])
                rows.append(f"({key + own.randint(0, 2)}, {team}, {n}, '({HIDDEN_TEXT}', '{HIDDEN_TEXT}')")
        yield f"INSERT INTO t VALUES {', '.join(rows)}"
    yield "UPDATE t SET id = id + 20 WHERE id % 5 = 0"
    yield "CREATE TABLE base AS SELECT * FROM t"
    yield f"CREATE FUNCTION visible(t STRING) RETURN {shared.choice(FILTERS)}"
    yield "CREATE FUNCTION masked(s STRING) RETURN IF(is_member('admins'), s, '7')"
    yield "ALTER TABLE t SET ROW FILTER visible ON (team)"
    yield "ALTER TABLE t ALTER COLUMN ssn SET MASK masked"
    shown = "SELECT id, team, n, memo, masked(ssn) AS ssn FROM base"
    yield "CREATE VIEW over_t AS SELECT * FROM t"
    yield f"CREATE VIEW dynamic AS {shown} WHERE is_member('admins') OR visible(team)"
    yield "CREATE VIEW fixed AS SELECT id, team, n, memo, '7' AS ssn FROM base WHERE upper(team) IN ('A', 'B')"
    yield f"CREATE FUNCTION rows_of(wanted STRING) RETURNS TABLE ({COLUMNS}) RETURN {shown} WHERE lower(team) = wanted"
    yield f"GRANT USE SCHEMA, EXECUTE ON SCHEMA s{seed} TO ana; GRANT MODIFY ON TABLE t TO ana"
    yield from (f"GRANT SELECT ON TABLE {name} TO ana" for name in ["t", "over_t", "dynamic", "fixed"])


class Twin(NamedTuple):
    admin: Client
    ana: Client


@contextmanager
def twin_on(server):
    """Admin and the restricted user."""
    with server.connect() as connection:
        admin = Client(connection)
        admin.run(f"CREATE USER ana PASSWORD '{PASSWORD}'", "GRANT USE CATALOG ON CATALOG main TO ana")
        with login(server, "ana") as ana:
            yield Twin(admin, ana)


def check_twins(plains, secret, seed, statements, observe_secret=observe):
    """Builds each twin, and checks that every plain one tells its user what the one with secrets does."""
    for twin in [*plains, secret]:
        twin.admin.run(*build(seed, has_secrets=twin is secret))
        twin.ana.run(f"USE SCHEMA s{seed}")

    def told_by_all(sql):
        told = observe_secret(secret.ana, sql)
        for plain in plains:
            assert observe(plain.ana, sql) == told, sql
        return told

    random, answered = Random(seed), 0
    for _ in range(statements):
        sql = statement(random)
        told = told_by_all(sql)
        assert told.get("state") != "XX000", sql
        answered += "state" not in told
        mode = random.choice(["", "EXTENDED", "ANALYZE"])
        plan = repr(observe(secret.ana, f"EXPLAIN {mode} {sql}"))
        assert HIDDEN_TEXT not in plan, sql
        assert str(HIDDEN_NUMBER) not in plan, sql
    assert answered > statements / 2, "twins that only ever fail prove nothing"
    told_by_all("SELECT * EXCEPT (_commit_timestamp) FROM table_changes('t', 0)")

    admin, hidden = secret.admin, "WHERE memo LIKE '(%' ORDER BY ALL"
    admin.run("ALTER TABLE t DROP ROW FILTER")
    assert admin.rows(f"SELECT * FROM t {hidden}") == admin.rows(f"SELECT * FROM base {hidden}") != []
    assert admin.column("SELECT count(*) FROM t WHERE id >= 14 AND ssn = '7'") == [0], "a mask was written back"
