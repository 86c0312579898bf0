"""Big ordinary statements, with their answers, and absurd ones. The client tests use them too."""

SETUP = "CREATE TABLE t AS SELECT id, string(id) AS s FROM range(100)"


def listed(pattern: str, count: int, between: str = ", ") -> str:
    return between.join(pattern.format(n) for n in range(count))


def doubling(first: str, step: str, levels: int) -> str:
    """A chain of CTEs, each of which uses the one before it twice."""
    chain = ", ".join(f"c{n + 1} AS ({step.format(f'c{n}')})" for n in range(levels))
    return f"WITH c0 AS ({first}), {chain} SELECT * FROM c{levels}"


BIG = {
    "IN": (f"SELECT count(*) FROM t WHERE id IN ({listed('{}0', 10_000)})", 10),
    "IN of strings": (f"SELECT count(*) FROM t WHERE s IN ({listed(repr('{}0'), 10_000)})", 9),
    "OR": (f"SELECT count(*) FROM t WHERE {listed('id = {}0', 2000, ' OR ')}", 10),
    "OR of pairs": (f"SELECT count(*) FROM t WHERE {listed('(id = {0} AND s > string({0}))', 2000, ' OR ')}", 0),
    "VALUES": (f"SELECT sum(a) FROM VALUES {listed('({0}, {0}.5, NULL)', 50_000)} AS v(a, b, c)", 1_249_975_000),
    "columns": (f"SELECT c999 FROM (SELECT {listed('id + {0} AS c{0}', 1000)} FROM t) WHERE c0 = 1", 1000),
}
ABSURD = {
    "text": f"SELECT '{'x' * 17_000_000}'",
    "tokens": f"SELECT 1 IN (1{',1' * 1_000_000})",
    "brackets": f"SELECT {'(' * 100_000}1{')' * 100_000}",
    "chain": f"SELECT 1{' + 1' * 100_000}",
    "unions": f"SELECT 1{' UNION SELECT 1' * 50_000}",
    "type": f"SELECT CAST(NULL AS {'ARRAY<' * 100_000}INT{'>' * 100_000})",
    "JSON": "SET LOCAL dialect = postgres; SELECT (repeat('[', 2000) || repeat(']', 2000))::jsonb",
    "plan": doubling("SELECT 1 AS n", "SELECT * FROM {0} UNION ALL SELECT * FROM {0}", 40),
    "aliases": f"SELECT id AS a0, {', '.join(f'a{n} + a{n} AS a{n + 1}' for n in range(40))} FROM t",
    "nested BETWEEN": f"SELECT {'(' * 40}id IN ({listed('{}', 2000)}){' BETWEEN false AND true)' * 40} FROM t",
    "nested nullif": f"SELECT {'nullif(' * 40}id{', 1)' * 40} FROM t",
    "struct": doubling("SELECT id AS v FROM t", "SELECT struct(v, v AS w) AS v FROM {0}", 40),
    "pushed filter": doubling("SELECT id AS v FROM t", "SELECT v + v AS v FROM {0}", 40) + " WHERE v > 0",
    "one string": "SELECT repeat('x', 2000000000)",
    "a batch of strings": "SELECT repeat('x', 30000000 + int(id)) FROM t",
    "format_string": "SELECT format_string('%2000000000d', id) FROM t",
    "padding": "SELECT lpad(s, 2000000000, 'x') FROM t",
    "replace": "SELECT replace(repeat('x', 1000000), 'x', repeat('y', 1000000))",
    "regexp_replace": "SELECT regexp_replace(repeat('x', 1000000), 'x', repeat('y', 1000000))",
    "array_join": "SELECT array_join(sequence(1, 10000), repeat('y', 1000000))",
    "doubled string": doubling("SELECT s FROM t", "SELECT s || s AS s FROM {0}", 40),
    "one array": "SELECT sequence(1, 2000000000)",
    "doubled array": doubling("SELECT sequence(id, id + 9999) AS v FROM t", "SELECT concat(v, v) AS v FROM {0}", 40),
}
