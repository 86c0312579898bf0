"""Random queries over `random_tables`, each with one small answer that no plan may change.

Every relation carries a guess at its size, and a join takes only a condition that keeps it within MOST_ROWS.
"""

from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import count

from random_tables import FIELDS, NULL_SHARE, SIZES, Field

MOST_ROWS = 100_000
JOINS = ["INNER"] * 5 + ["LEFT", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI", "CROSS"]
COMPARISONS = ["=", "<>", "<", "<=", ">", ">="]
PATTERNS = ["a%", "%h", "%ir%", "_sh%", "%-1%2", "%twelve%", "é%", "%"]
# None of these overflows on an extreme value. Each comes with the most values that it can have.
KEY_EXPRESSIONS = {
    "integer": [("{} % 50", 50), ("{} % 100000 + 1", 100_000), ("CAST({} AS DECIMAL(25, 2))", 100_000)],
    "decimal": [("-{}", 100_000)],
    "double": [("abs({})", 1_000)],
    "date": [("year({})", 3)],
    "timestamp": [("CAST({} AS DATE)", 800)],
    "string": [("upper({})", 100_000), ("substr({}, 1, 2)", 6)],
}


def for_duckdb(query):
    for ours, theirs in [("<=>", "IS NOT DISTINCT FROM"), ("LEFT SEMI", "SEMI"), ("LEFT ANTI", "ANTI")]:
        query = query.replace(ours, theirs)
    return query


def literal(value):
    match value:
        case datetime():
            return f"TIMESTAMP '{value:%Y-%m-%d %H:%M:%S.%f}'"
        case date():
            return f"DATE '{value}'"
        case float():
            return f"CAST('{value}' AS DOUBLE)"
        case str():
            return f"'{value}'"
    return str(value)


@dataclass(frozen=True)
class Column:
    sql: str
    field: Field
    distinct: int


@dataclass(frozen=True)
class Relation:
    sql: str
    columns: list[Column]
    rows: float


class Queries:
    def __init__(self, random):
        self.random = random
        self.aliases = (f"r{n}" for n in count())

    def query(self, tables):
        prefix = ""
        if tables > 1 and self._chance(0.15):
            prefix, source = self._shared_aggregate()
            tables -= 2
        else:
            source = self._relation()
            tables -= 1
        for _ in range(tables):
            source = self._join(source, self._relation())
        conditions = [self._filter(source) for _ in range(self.random.choice([0, 1, 1, 2]))]
        if self._chance(0.4):
            conditions.append(self._subquery_filter(source))
        where = f"\nWHERE {' AND '.join(conditions)}" if conditions else ""
        return prefix + self._answer(source, f"\nFROM {source.sql}{where}")

    def _answer(self, source, body):
        """Rows that tie under these orders are equal, so LIMIT has no choice to make."""
        shape = self.random.random()
        if shape < 0.4:
            return f"SELECT count(*), {self._aggregates(source)}{body}"
        columns = self._some(source, 2 if shape < 0.75 else 4)
        keys = _names(columns)
        order = ", ".join(f"{n + 1} {self._direction()}" for n in range(len(columns)))
        if shape < 0.75:
            return (
                f"SELECT {keys}, count(*), {self._aggregates(source)}{body}\nGROUP BY {keys} ORDER BY {order} LIMIT 50"
            )
        return f"SELECT {self.random.choice(['', '', 'DISTINCT '])}{keys}{body}\nORDER BY {order} LIMIT 30"

    def _aggregates(self, source):
        return ", ".join(f"{self._aggregate(column)} AS a{n}" for n, column in enumerate(self._some(source, 4)))

    def _aggregate(self, column):
        forms = ["min({})", "max({})", "count({})", "count(DISTINCT {})"]
        if column.field.summable:
            forms += ["sum({})"] * 4
            forms += ["avg({})"] if column.field.kind == "integer" else []
        elif column.field.kind == "string":
            forms += ["sum(length({}))"] * 2
        return self.random.choice(forms).format(column.sql)

    # Relations

    def _relation(self):
        derived = [self._filtered, self._grouped, self._distinct, self._windowed, self._union, self._top]
        return self.random.choice(derived)() if self._chance(0.35) else self._table()

    def _table(self):
        table, alias = self.random.choice(list(SIZES)), next(self.aliases)
        columns = [Column(f"{alias}.{name}", field, field.distinct(table)) for name, field in FIELDS.items()]
        return Relation(f"{table} {alias}", columns, SIZES[table])

    def _derived(self, columns, rest, rows, select="SELECT"):
        items = ", ".join(f"{column.sql} AS c{n}" for n, column in enumerate(columns))
        return self._aliased(f"({select} {items} {rest})", columns, rows)

    def _aliased(self, sql, columns, rows):
        alias = next(self.aliases)
        renamed = [replace(column, sql=f"{alias}.c{n}") for n, column in enumerate(columns)]
        return Relation(f"{sql} {alias}", renamed, rows)

    def _from(self, source):
        return f"FROM {source.sql}" + (f" WHERE {self._filter(source)}" if self._chance(0.5) else "")

    def _filtered(self):
        source = self._join(self._table(), self._table()) if self._chance(0.5) else self._table()
        return self._derived(self._keyed(source), self._from(source), source.rows)

    def _grouped(self):
        source = self._table()
        keys, value = self._some(source, 2), self.random.choice(source.columns)
        summed = self.random.choice([column for column in source.columns if column.field.summable])
        aggregates = [
            Column("count(*)", FIELDS["i8"], 1),
            replace(value, sql=f"{self.random.choice(['min', 'max'])}({value.sql})", distinct=1),
            replace(summed, sql=f"sum({summed.sql})", field=replace(summed.field, summable=False), distinct=1),
        ]
        having = " HAVING count(*) > 1" if self._chance(0.2) else ""
        rest = f"{self._from(source)} GROUP BY {_names(keys)}{having}"
        return self._derived(keys + aggregates, rest, _groups(source, keys))

    def _distinct(self):
        source = self._table()
        keys = self._some(source, 3)
        return self._derived(keys, self._from(source), _groups(source, keys), "SELECT DISTINCT")

    def _windowed(self):
        source = self._table()
        unique, key, order = source.columns[0], *self.random.sample(source.columns[1:], 2)
        window = self.random.choice(
            [
                f"row_number() OVER (PARTITION BY {key.sql} ORDER BY {order.sql} {self._direction()}, {unique.sql})",
                f"rank() OVER (PARTITION BY {key.sql} ORDER BY {order.sql} {self._direction()})",
                f"count({order.sql}) OVER (PARTITION BY {key.sql})",
            ]
        )
        return self._derived([unique, key, order, Column(window, FIELDS["i8"], 1)], self._from(source), source.rows)

    def _union(self):
        first, second = self._table(), self._table()
        places = [0, *self.random.sample(range(1, len(FIELDS)), 3)]
        ones, others = ([source.columns[place] for place in places] for source in (first, second))
        columns = [replace(a, distinct=max(a.distinct, b.distinct)) for a, b in zip(ones, others, strict=True)]
        rest = f"{self._from(first)} UNION ALL SELECT {_names(others)} {self._from(second)}"
        return self._derived(columns, rest, first.rows + second.rows)

    def _top(self):
        source, limit = self._table(), self.random.choice([1, 10, 500])
        order = f"{self.random.choice(source.columns[1:]).sql} {self._direction()}, {source.columns[0].sql}"
        rest = f"{self._from(source)} ORDER BY {order} LIMIT {limit}"
        return self._derived(self._keyed(source), rest, min(limit, source.rows))

    def _shared_aggregate(self):
        """A WITH clause, and a join that reads it twice."""
        grouped = self._grouped()
        definition, _, _ = grouped.sql.rpartition(" ")
        first, second = (self._aliased("totals", grouped.columns, grouped.rows) for _ in range(2))
        return f"WITH totals AS {definition}\n", self._join(first, second)

    # Joins

    def _join(self, left, right):
        kind, columns = self.random.choice(JOINS), left.columns + right.columns
        if kind == "CROSS" and left.rows * right.rows <= MOST_ROWS:
            return Relation(f"{left.sql}\nCROSS JOIN {right.sql}", columns, left.rows * right.rows)
        kind = kind.replace("CROSS", "INNER")
        condition, rows = self._match(left, right)
        if not condition:
            return left
        sql = f"{left.sql}\n{kind} JOIN {right.sql} ON {condition}"
        if kind in ("LEFT SEMI", "LEFT ANTI"):
            return Relation(sql, left.columns, left.rows)
        kept = left.rows * (kind in ("LEFT", "FULL")) + right.rows * (kind in ("RIGHT", "FULL"))
        return Relation(sql, columns, max(rows + kept, 1))

    def _match(self, left, right, *, plain=False):
        """A condition and the number of pairs that it matches, or None if none was found that matches few enough."""
        for _ in range(30):
            pairs = self._key_pairs(left, right)
            if not pairs:
                break
            keys = [self._key(pair, plain) for pair in pairs]
            rows = left.rows * right.rows * min(share for _, share in keys)
            if rows <= MOST_ROWS:
                extra = [self._extra(left, right)] if not plain and self._chance(0.3) else []
                return " AND ".join([condition for condition, _ in keys] + extra), rows
        return None, 0

    def _key_pairs(self, left, right):
        """Keys after the first have few values, or else hardly any rows would match on all of them."""
        first, *others = (self._pair(left, right) for _ in range(16))
        if not first:
            return []
        others.sort(key=lambda pair: max(column.distinct for column in pair))
        return [first, *others[: self.random.choice([0, 0, 0, 0, 1, 1, 2])]]

    def _key(self, pair, plain):
        """An equality, and the share of all pairs that it matches."""
        one, other = (column.sql for column in pair)
        distinct, form = max(column.distinct for column in pair), 1 if plain else self.random.random()
        if form < 0.15:
            return f"{one} <=> {other}", 1 / distinct + NULL_SHARE
        if form < 0.3:
            expression, most = self.random.choice(KEY_EXPRESSIONS[pair[0].field.kind])
            return f"{expression.format(one)} = {expression.format(other)}", 1 / min(distinct, most)
        return f"{one} = {other}", 1 / distinct

    def _pair(self, left, right):
        """A column of each, of one kind though not always of one type."""
        pairs = [(a, b) for a in left.columns for b in right.columns if a.field.kind == b.field.kind]
        same = [(a, b) for a, b in pairs if a.field == b.field]
        return self.random.choice(same if same and self._chance(0.6) else pairs) if pairs else None

    def _extra(self, left, right):
        one, other = self._pair(left, right)
        return self.random.choice(
            [
                f"{one.sql} {self.random.choice(COMPARISONS[1:])} {other.sql}",
                self._filter(left),
                self._filter(right),
                f"({self._filter(left)} OR {self._filter(right)})",
            ]
        )

    # Conditions

    def _filter(self, source):
        column, form = self.random.choice(source.columns), self.random.random()
        negated = self.random.choice(["", "", "NOT "])
        if form < 0.15:
            return f"({self._filter(source)} OR {self._filter(source)})"
        if form < 0.2:
            arms = (f"{self._filter(source)} AND {self._filter(source)}" for _ in range(2))
            return f"({negated}({' OR '.join(arms)}))"
        if form < 0.3:
            return f"{column.sql} IS {self.random.choice(['', 'NOT ', 'NOT '])}NULL"
        if form < 0.45:
            items = [literal(self._value(column)) for _ in range(self.random.choice([1, 3, 20]))]
            return f"{column.sql} {negated}IN ({', '.join(items + ['NULL'] * self._chance(0.1))})"
        if form < 0.65:
            low, high = sorted(self._value(column) for _ in range(2))
            return f"{column.sql} {negated}BETWEEN {literal(low)} AND {literal(high)}"
        if form < 0.9 and column.field.kind == "string":
            return f"{column.sql} {negated}LIKE '{self.random.choice(PATTERNS)}'"
        return f"{column.sql} {self.random.choice(COMPARISONS)} {literal(self._value(column))}"

    def _subquery_filter(self, outer):
        inner, form, negated = self._table(), self.random.random(), self.random.choice(["", "NOT "])
        one, other = self._pair(outer, inner)
        compared = f"{one.sql} {self.random.choice(COMPARISONS)} "
        extreme = f"{self.random.choice(['min', 'max'])}({other.sql})"
        match, _ = self._match(outer, inner, plain=form >= 0.35)
        if form < 0.35 and match:
            condition = f"{negated}EXISTS (SELECT 1 FROM {inner.sql} WHERE {match})"
        elif form < 0.5 and match:
            condition = f"{compared}(SELECT {extreme} FROM {inner.sql} WHERE {match})"
        elif form < 0.6 and match:
            condition = f"(SELECT count(*) FROM {inner.sql} WHERE {match}) {self.random.choice(['= 0', '> 1', '< 3'])}"
        elif form < 0.7:
            condition = f"{compared}(SELECT {extreme} {self._from(inner)})"
        else:
            condition = f"{one.sql} {negated}IN (SELECT {other.sql} {self._from(inner)})"
        return f"({condition} OR {self._filter(outer)})" if self._chance(0.15) else condition

    # Choices

    def _value(self, column):
        if column.field.extremes and self._chance(0.05):
            return self.random.choice(column.field.extremes)
        return column.field.value(self.random, max(column.distinct, 4))

    def _some(self, source, most):
        return self.random.sample(source.columns, self.random.randint(1, min(most, len(source.columns))))

    def _keyed(self, source):
        """Some columns, and first among them one that is fit to join on."""
        first, *rest = source.columns
        return [first, *self.random.sample(rest, 4)]

    def _direction(self):
        return f"{self.random.choice(['ASC', 'DESC'])} NULLS {self.random.choice(['FIRST', 'LAST'])}"

    def _chance(self, share):
        return self.random.random() < share


def _names(columns):
    return ", ".join(column.sql for column in columns)


def _groups(source, keys):
    return min(source.rows, keys[0].distinct + 1) if len(keys) == 1 else source.rows
