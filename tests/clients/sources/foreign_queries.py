"""Random tables of values that databases disagree about, and random queries with one right answer over them."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from math import inf, nan

from foreign_catalogs import literal

WORDS = ["", " ", "a", "A", "a ", "a\t", "á", "Á", "ab", "aB", "b", "B", "Z", "_", "%", "a%", "ss", "ß", "o'k", "a\\b"]
WIDE_WORDS = [*WORDS, "a\u0301", "a\0", "a\0b", "\ufffd", "😀", "😁", '"', "\\", "a\nb", "?", "$1"]
PATTERNS = [
    "a%",
    "A%",
    "%b",
    "_",
    "__",
    "a_",
    "%",
    "",
    "a",
    "a ",
    "%\\%",
    "\\_",
    "%\\\\%",
    "%'%",
    "á%",
    "%😀",
    "_\\\\_",
]
MOMENTS = ["1970-01-01 00:00:01", "2024-03-10 02:30:00", "2024-03-10 02:30:00.000001", "2024-03-10 08:00:00"]
NINES = "9" * 28 + "." + "9" * 10
COMPARISONS = ["=", "=", "<>", "<", "<=", ">", ">=", "<=>"]
TEXT_TYPES = {
    "postgresql": ["text", "varchar(9) COLLATE public.blind", "citext", 'text COLLATE "sv-x-icu"', "char(3)"],
    "mysql": [
        "varchar(9) COLLATE utf8mb4_general_ci",
        "text COLLATE utf8mb4_unicode_ci",
        "varchar(9) COLLATE utf8mb4_bin",
        "varchar(9) CHARACTER SET latin1",
        "char(3)",
    ],
    "snowflake": ["text", "varchar(9)"],
}


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    family: str
    values: list
    # To compare it with, though it cannot hold them.
    strangers: tuple = ()
    is_summed: bool = False


def columns_of(source):
    decimals = [Decimal(it) for it in ("0", "0.01", "-0.01", "1", "2.5", "-7.25", "9999999999.99")]
    wide = [Decimal(it) for it in (NINES, f"-{NINES}", NINES[:-1] + "8", "0.0000000001", "1", "0")]
    moments = [datetime.fromisoformat(it) for it in MOMENTS]
    columns = [
        Column("k", "int", "exact", [0, 1, 2, 3, 4, -1], (Decimal("1.5"), 2**40, 2.0), is_summed=True),
        Column("small", "smallint", "exact", [0, 1, 2, 32767, -32768], (32768, Decimal("-0.5")), is_summed=True),
        Column("big", "bigint", "exact", [0, 1, 2**53, 2**53 + 1, 2**63 - 1, -(2**63)], (2**63, float(2**53))),
        Column("price", "decimal(12, 2)", "exact", decimals, (Decimal("0.005"), 0.01), is_summed=True),
        Column("wide", "decimal(38, 10)", "wide", wide),
        Column("ratio", "double precision", "float", [0.0, -0.0, 0.1, 0.1 + 0.2, 0.3, -1e300, nan, inf, -inf], (1,)),
        Column("due", "date", "date", [date(1000, 1, 1), date(1969, 12, 31), date(2024, 3, 10), date(9999, 12, 31)]),
        Column("seen", source.instant, "instant", [it.replace(tzinfo=UTC) for it in moments], (date(2024, 3, 10),)),
        Column("wall", source.wall_clock, "wall clock", moments, (moments[1].replace(tzinfo=UTC),)),
        Column("raw", source.binary, "binary", [b"", b"\0", b"a", b"A", b"a\0", b"a ", b"\xff", b"\\'"]),
        Column("flag", "boolean", "boolean", [True, False]),
    ]
    if source.kind != "snowflake":
        columns.append(Column("single", "float4", "float", [0.0, 0.1, 1.5, 16777216.0, 1.2345678], (Decimal("0.1"),)))
    for n, kind in enumerate(TEXT_TYPES[source.kind]):
        columns.append(Column(f"text{n}", kind, "text", WORDS if "latin1" in kind else WIDE_WORDS, ("😀", "a\0")))
    return columns


def create_tables(source, random):
    columns = columns_of(source)
    held = [[it for it in column.values if source.can_hold(it)] for column in columns]
    for table, size in ("a", 70), ("b", 20):
        rows = [[None if random.random() < 0.15 else random.choice(it) for it in held] for _ in range(size)]
        source.create(table, ", ".join(f"{it.name} {it.type}" for it in columns), rows)


class Queries:
    def __init__(self, source, schema, random):
        self.columns, self.schema, self.random = columns_of(source), schema, random
        # Snowflake's emulator cannot run it.
        self.has_distinct_sum = source.kind != "snowflake"

    def query(self):
        """An ORDER BY takes in every column, so the order of the rows is decided."""
        self.aliases = ["x"]
        source = f"{self._table('a')} x"
        for alias in "yz"[: self.random.choice([0, 0, 0, 1, 1, 2])]:
            source += self._join(alias)
        source += f" WHERE {self._condition()}" if self._chance(0.75) else ""
        chosen = [self._column()[0] for _ in range(self.random.randint(1, 3))]
        distinct, grouping = "", ""
        if self._chance(0.45):
            keys = list(dict.fromkeys(chosen[1:]))
            chosen = keys + [self._aggregate() for _ in range(self.random.randint(1, 3))]
            grouping = f" GROUP BY {', '.join(keys)}" if keys else ""
            grouping += f" HAVING {self._having()}" if self._chance(0.3) else ""
        elif self._chance(0.3):
            distinct = "DISTINCT "
        outputs = ", ".join(f"{it} AS c{n}" for n, it in enumerate(chosen))
        order = self._order([f"c{n}" for n in range(len(chosen))]) if self._chance(0.45) else ""
        return f"SELECT {distinct}{outputs} FROM {source}{grouping}{order}"

    def _table(self, name):
        table = f"{self.schema}.{name}"
        if self._chance(0.85):
            return table
        outer, self.aliases = self.aliases, [name]
        inner = self._order([it.name for it in self.columns]) if self._chance(0.3) else f" WHERE {self._condition()}"
        self.aliases = outer
        return f"(SELECT * FROM {table}{inner})"

    def _join(self, alias):
        kind = self.random.choice(["INNER", "INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL"])
        left, column = self._column()
        self.aliases = [*self.aliases, alias]
        condition = f"{left} {self.random.choice(['=', '=', '=', '<=>'])} {alias}.{self._kin(column).name}"
        condition += f" AND {self._condition(1)}" if self._chance(0.3) else ""
        return f" {kind} JOIN {self._table('b')} {alias} ON {condition}"

    def _condition(self, depth=2):
        if depth and self._chance(0.4):
            both = f"({self._condition(depth - 1)} {self.random.choice(['AND', 'OR'])} {self._condition(depth - 1)})"
            return f"NOT {both}" if self._chance(0.3) else both
        (name, column), maybe_not = self._column(), self.random.choice(["", "NOT "])
        comparison = self.random.choice(COMPARISONS)
        forms = [
            f"{name} {comparison} {self._value(column)}",
            f"{self._value(column)} {comparison} {name}",
            f"{name} {comparison} {self.random.choice(self.aliases)}.{self._kin(column).name}",
            f"{name} {maybe_not}IN ({', '.join(self._value(column) for _ in range(self.random.randint(1, 5)))})",
            f"{name} {maybe_not}BETWEEN {self._value(column)} AND {self._value(column)}",
            f"{name} IS {maybe_not}NULL",
        ]
        if column.family == "text":
            forms += [f"{name} {maybe_not}{like} {literal(self.random.choice(PATTERNS))}" for like in ["LIKE"] * 3]
            forms += [f"{name} ILIKE {literal(self.random.choice(PATTERNS))}", f"upper({name}) = 'A'"]
        if column.is_summed:
            forms.append(f"{name} / 2 {comparison} 0.5")
        return self.random.choice(forms)

    def _aggregate(self):
        name, summed = self._column()[0], self._column(lambda it: it.is_summed)[0]
        forms = ["count(*)", f"count({name})", f"count(DISTINCT {name})", f"min({name})", f"max({name})"]
        forms += [f"sum({summed})", f"avg({summed})", f"sum({'DISTINCT ' * self.has_distinct_sum}{summed})"]
        return self.random.choice(forms)

    def _having(self):
        (name, column), comparison = self._column(), self.random.choice(COMPARISONS)
        return self.random.choice([f"count(*) {comparison} 2", f"max({name}) {comparison} {self._value(column)}"])

    def _order(self, names):
        self.random.shuffle(names)
        directions, nulls = ["", " DESC"], ["", "", " NULLS FIRST", " NULLS LAST"]
        keys = ", ".join(it + self.random.choice(directions) + self.random.choice(nulls) for it in names)
        return f" ORDER BY {keys} LIMIT {self.random.choice([1, 5, 20])}{' OFFSET 3' if self._chance(0.2) else ''}"

    def _column(self, fits=lambda _: True):
        """Some come more often, so that all the columns of most queries are ones that every source can compare."""
        usual = [it for it in self.columns if it.family == "exact" or it.name == "text0"]
        column = self.random.choice([it for it in self.columns + 2 * usual if fits(it)])
        return f"{self.random.choice(self.aliases)}.{column.name}", column

    def _kin(self, column):
        return self.random.choice([it for it in self.columns if it.family == column.family])

    def _value(self, column):
        return literal(None if self._chance(0.04) else self.random.choice([*column.values, *column.strangers]))

    def _chance(self, share):
        return self.random.random() < share
