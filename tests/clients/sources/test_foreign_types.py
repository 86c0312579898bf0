"""Each type of each source: what it becomes, and that its values arrive exactly."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from foreign_catalogs import on

NINES = "9" * 38
WIDE = "-1234567890123456789012345678.0123456789"
UUID = "123e4567-e89b-12d3-a456-426614174000"
wall = datetime.fromisoformat


def utc(text):
    return wall(text).replace(tzinfo=UTC)


def as_text(*texts):
    return "string", {f"'{text}'": text for text in texts}


def whole(kind, *numbers):
    return kind, {str(it): Decimal(it) if kind.startswith("decimal") else it for it in numbers}


def decimals(kind, *texts):
    return kind, {f"'{text}'": Decimal(text) for text in texts}


def floats(kind, *texts):
    return kind, {f"'{text}'": float(text) for text in texts}


def dates(*texts):
    return "date", {f"'{text}'": date.fromisoformat(text) for text in texts}


def wall_clocks(*texts):
    return "timestamp_ntz", {f"'{text}'": wall(text) for text in texts}


def instants(*texts):
    return "timestamp", {f"'{text}'": wall(text).astimezone(UTC) for text in texts}


WORDS = "string", {"'é😀 ''\" '": "é😀 '\" ", "''": ""}
BOOLEANS = "boolean", {"true": True, "false": False}
DOUBLES = "0.30000000000000004", "1.7976931348623157e308", "5e-324"
ODD_FLOATS = "NaN", "Infinity", "-Infinity", "-0.0"
WALL_CLOCKS = wall_clocks("1969-12-31 23:59:59.999999", "2024-03-10 02:30:00", "9999-12-31 23:59:59.999999")
INSTANTS = instants("2024-11-03 01:30:00.123456-04:00", "1900-01-01 00:00:00.000001+05:30")

# For each of the source's types: Tarn's type, and what each literal becomes.
TYPES = {
    "postgresql": {
        "boolean": BOOLEANS,
        "smallint": whole("smallint", -(2**15), 2**15 - 1),
        "integer": whole("int", -(2**31), 2**31 - 1),
        "bigint": whole("bigint", -(2**63), 2**63 - 1),
        "real": floats("float", "1.2345678", "3.4028235e38", *ODD_FLOATS),
        "double precision": floats("double", *DOUBLES, *ODD_FLOATS),
        "numeric(38, 0)": decimals("decimal(38,0)", NINES, f"-{NINES}", "0", "1" + "0" * 36),
        "numeric(38, 10)": decimals("decimal(38,10)", WIDE, "0.0000000001", "10000.0000000000"),
        "numeric(38, 38)": decimals("decimal(38,38)", f"0.{NINES}", f"-0.{'0' * 37}1"),
        "numeric(5, 3)": decimals("decimal(5,3)", "-99.999", "0.010"),
        "numeric(39, 0)": as_text(NINES + "9"),
        "numeric": as_text("1.500", "NaN", NINES * 2),
        "text": WORDS,
        "varchar(9)": WORDS,
        "char(3)": as_text("abc"),
        "citext": as_text("MiXed"),
        "name": as_text("a name"),
        "bytea": ("binary", {r"'\x00ff5c27'": b"\0\xff\\'", "''": b""}),
        "date": dates("0001-01-01", "1582-10-10", "1999-12-31", "9999-12-31"),
        "timestamp": WALL_CLOCKS,
        "timestamptz": INSTANTS,
        "time": as_text("23:59:59.5"),
        "timetz": as_text("01:02:03+05:30"),
        "interval": as_text("1 year 2 mons 3 days 04:05:06"),
        "uuid": as_text(UUID),
        "json": as_text('{"b": 1,  "a": []}'),
        "jsonb": as_text('{"a": [1, null]}'),
        "int[]": as_text("{1,NULL}", "{{1},{2}}", "{}"),
        "text[]": as_text('{"a b",é}'),
        "inet": as_text("192.0.2.1", "192.0.2.0/24"),
        "bit(3)": as_text("101"),
        "int4range": as_text("[1,5)"),
        "point": as_text("(1,2.5)"),
        "mood": as_text("glad"),
        "pair": as_text('(1,"a b")', "(,)"),
        "positive": whole("int", 7),
    },
    "mysql": {
        "tinyint": whole("tinyint", -128, 127),
        "smallint": whole("smallint", -(2**15), 2**15 - 1),
        "mediumint": whole("int", -(2**23), 2**23 - 1),
        "int": whole("int", -(2**31), 2**31 - 1),
        "bigint": whole("bigint", -(2**63), 2**63 - 1),
        "tinyint unsigned": whole("smallint", 255),
        "smallint unsigned": whole("int", 2**16 - 1),
        "int unsigned": whole("bigint", 2**32 - 1),
        "int(5) zerofill": whole("bigint", 42),
        "bigint unsigned": whole("decimal(20,0)", 2**64 - 1, 0),
        "boolean": BOOLEANS,
        "float": floats("float", "1.2345678", "16777216"),
        "double": floats("double", *DOUBLES),
        "decimal(38, 0)": decimals("decimal(38,0)", NINES, f"-{NINES}"),
        "decimal(38, 10)": decimals("decimal(38,10)", WIDE, "0.0000000001"),
        "decimal(38, 38)": decimals("decimal(38,38)", f"0.{NINES}"),
        "decimal(5, 3) unsigned": decimals("decimal(5,3)", "99.999"),
        "decimal(65, 2)": as_text("9" * 63 + ".50"),
        "varchar(9)": WORDS,
        "varchar(9) COLLATE utf8mb4_bin": WORDS,
        "varchar(9) CHARACTER SET latin1": as_text("é€"),
        "varchar(9) CHARACTER SET utf16": WORDS,
        "char(3)": as_text("a"),
        "longtext": ("string", {r"'a\0b\\'": "a\0b\\"}),
        "binary(2)": ("binary", {"X'ff'": b"\xff\0"}),
        "varbinary(9)": ("binary", {"X'00ff5c27'": b"\0\xff\\'", "''": b""}),
        "blob": ("binary", {"X'c328'": b"\xc3("}),
        "date": dates("1000-01-01", "1582-10-10", "9999-12-31"),
        "datetime(6)": WALL_CLOCKS,
        "datetime": wall_clocks("2024-03-10 00:00:00"),
        "timestamp(6) NULL": ("timestamp", {"'2038-01-19 03:14:07.999999'": utc("2038-01-19 03:14:07.999999")}),
        "time(1)": as_text("-838:59:59.0", "01:02:03.5"),
        "json": as_text('{"b": 1,  "a": []}'),
        "enum('glad', 'sad')": as_text("sad"),
        "set('a', 'b')": as_text("a,b", ""),
        "uuid": as_text(UUID),
        "inet6": as_text("2001:db8::1"),
    },
    # The emulator holds an integer in 64 bits.
    "snowflake": {
        "boolean": BOOLEANS,
        "int": whole("decimal(38,0)", -(2**63), 2**63 - 1, 1),
        "number(38, 10)": decimals("decimal(38,10)", WIDE, "0.0000000001"),
        "number(5, 3)": decimals("decimal(5,3)", "-99.999", "0.010"),
        "float": floats("double", *DOUBLES, *ODD_FLOATS),
        "varchar(9)": WORDS,
        "text": ("string", {r"'a\0b\\'": "a\0b\\"}),
        "binary": ("binary", {"X'00ff5c27'": b"\0\xff\\'"}),
        "date": dates("0001-01-01", "1969-12-31", "9999-12-31"),
        "timestamp_ntz": WALL_CLOCKS,
        "timestamp_tz": INSTANTS,
        "timestamp_ltz": INSTANTS,
        "time": as_text("23:59:59"),
        "variant": ("string", {"parse_json('{\"a\":[1,null]}')": '{"a":[1,null]}'}),
        "array": ("string", {"array_construct(1, 2)": "[1,2]"}),
    },
}
OWN_TYPES = [
    "CREATE TYPE mood AS ENUM ('glad')",
    "CREATE TYPE pair AS (n int, s text)",
    "CREATE DOMAIN positive AS int CHECK (VALUE > 0)",
]


def check_every_type(far):
    """In one table, whose last row is all NULL."""
    types, source = TYPES[far.source.kind], far.source
    height = 1 + max(len(values) for _, values in types.values())
    source.create("t", ", ".join(["id int", *(f"c{n} {kind}" for n, kind in enumerate(types))]))
    literals = [[*values, *["NULL"] * height][:height] for _, values in types.values()]
    rows = zip(map(str, range(height)), *literals, strict=True)
    source.run(*(f"INSERT INTO t SELECT {', '.join(row)}" for row in rows))

    described = [kind for _, kind in far.columns("t")[1:]]
    _, *columns = zip(*far.tarn.rows(f"SELECT * FROM {far}.t ORDER BY id"), strict=True)
    found = {kind: (it, spelled(column)) for kind, it, column in zip(types, described, columns, strict=True)}
    assert found == {
        kind: (ours, spelled([*values.values(), *[None] * height][:height])) for kind, (ours, values) in types.items()
    }


def spelled(values):
    """So that -0.0, NaN and a decimal's scale count."""
    return [repr(it.astimezone(UTC) if isinstance(it, datetime) and it.tzinfo else it) for it in values]


def test_every_type_arrives_exactly(tarn, source, far):
    if source.kind == "postgresql":
        source.run(*OWN_TYPES)
    tarn.run("SET TIME ZONE 'America/New_York'")
    check_every_type(far)


@on("snowflake")
@pytest.mark.parametrize("form", ["json", "compact"])
def test_every_type_arrives_in_each_of_snowflakes_encodings(source, far, form):
    source.front.manner.format, source.front.manner.chunk_rows = form, 2
    check_every_type(far)


@pytest.mark.parametrize(
    ("source", "kind", "value", "sqlstate"),
    [
        ("postgresql", "numeric(9, 2)", "NaN", "22003"),
        ("postgresql", "date", "infinity", "22008"),
        ("postgresql", "timestamp", "-infinity", "22008"),
        ("postgresql", "timestamptz", "infinity", "22008"),
        ("postgresql", "timestamp", "294276-12-31", "22008"),
        ("mysql", "date", "0000-00-00", "22008"),
        ("mysql", "datetime", "2024-00-15 00:00:00", "22008"),
        ("mysql", "timestamp NULL", "0000-00-00 00:00:00", "22008"),
    ],
    indirect=["source"],
)
def test_a_value_that_its_type_cannot_hold_is_an_error(tarn, source, far, kind, value, sqlstate):
    source.create("t", f"id int, odd {kind}", [(1, value), (2, None)])
    assert tarn.error(f"SELECT * FROM {far}.t")[0] == sqlstate
    assert tarn.column(f"SELECT id FROM {far}.t ORDER BY id") == [1, 2]


@on("postgresql")
def test_scales_that_only_postgresql_has_lose_nothing(tarn, source, far):
    source.create("t", "coarse numeric(3, -2), fine numeric(2, 5)", [("12300", "0.00012")])
    [row] = tarn.rows(f"SELECT * FROM {far}.t")
    assert list(map(Decimal, row)) == [12300, Decimal("0.00012")]


@on("mysql")
def test_mysqls_own_types_can_be_read(tarn, source, far):
    source.create("t", "born year, bits bit(9), place point")
    source.run("INSERT INTO t VALUES (2024, b'100000001', point(1, 2))")
    assert tarn.rows(f"TABLE {far}.t") == [("2024", b"\1\1", "POINT(1 2)")]


@on("mysql")
def test_any_number_but_zero_is_true(tarn, source, far):
    source.create("t", "flag boolean", [(0,), (1,), (2,), (-1,)])
    assert tarn.column(f"SELECT count(*) FROM {far}.t WHERE flag = true") == [3]
    assert tarn.rows(f"SELECT flag, count(*) FROM {far}.t GROUP BY flag ORDER BY flag") == [(False, 1), (True, 3)]


@on("postgresql", "mysql")
def test_many_rows_and_a_large_value_arrive_whole(tarn, source, far):
    numbers = "generate_series(1, 20000) AS numbers(seq)" if source.kind == "postgresql" else "seq_1_to_20000"
    source.create("t", f"id int, body {'text' if source.kind == 'postgresql' else 'longtext'}")
    source.run(f"INSERT INTO t SELECT seq, repeat('é', CASE seq WHEN 9000 THEN 2000000 ELSE 3 END) FROM {numbers}")
    assert tarn.rows(f"SELECT sum(id + 0), sum(length(body)) FROM {far}.t") == [(200_010_000, 2_059_997)]
