"""Grants, row filters and masks on foreign tables."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from math import nan

import pytest

from client import bag
from foreign_catalogs import literal, on, quote, without_pushdown
from logins import guest, observe

SCHEMA, TABLE = "Odd `s`.é", "Or\"der's `x`.Ü"
KEY, REGION, CARD, *OTHERS = 'Key "k" `b`', "select", "Größe.cm", "it's", "a\\b", "100% ?", "From"
KEYS = ["a", "A", "a ", "á", "a\u0301", "", "o'k", '"', "\\", "\\'", "a\0b", "😀", "😁", "%", "'; --", None]
WIDE = Decimal("9999999999999999999999999999.9999999999")
FIGURES = [
    (WIDE, 2**63 - 1, nan, datetime.fromisoformat("2024-03-10 02:30:00.000001-08:00")),
    (WIDE.copy_negate(), -(2**63), -0.0, datetime(1970, 1, 1, 0, 0, 1, tzinfo=UTC)),
    (None, None, None, None),
]


def protect(tarn, table, region="region", card="card"):
    """Only rows of 'EU' are seen, and only the end of a card."""
    [schema] = tarn.column("SELECT current_schema()")
    tarn.run(
        "CREATE FUNCTION eu_only(region STRING) RETURN region = 'EU' OR is_account_group_member('admins')",
        "CREATE FUNCTION tail(card STRING) RETURN if(is_account_group_member('admins'), card, '..' || right(card, 2))",
        f"ALTER TABLE {table} SET ROW FILTER main.{schema}.eu_only ON ({region})",
        f"ALTER TABLE {table} ALTER COLUMN {card} SET MASK main.{schema}.tail",
    )


def test_a_user_under_a_filter_and_a_mask_joins_awkward_names_and_values_to_delta(server, tarn, source, far):
    keys = [key for key in KEYS if source.can_hold(key)]
    figures = [[it if source.can_hold(it) else 0.5 for it in row] for row in FIGURES]
    regions = ["EU", "eu", "EU ", "ÉU", None]
    rows = [(key, region, f"4111-{n:02}", *figures[n % 3]) for n, key in enumerate(keys) for region in regions]
    types = [*["varchar(20)"] * 3, "decimal(38, 10)", "bigint", "double precision", source.instant]
    columns = [f"{source.quote(it)} {kind}" for it, kind in zip([KEY, REGION, CARD, *OTHERS], types, strict=True)]
    # The emulator cannot make a schema with a dot in its name, or a table with an apostrophe.
    schema, name = (SCHEMA.replace(".", ""), TABLE.replace("'", "")) if source.kind == "snowflake" else (SCHEMA, TABLE)
    table, key, card = f"{far.catalog}.{quote(schema)}.{quote(name)}", quote(KEY), quote(CARD)
    tarn.run("CREATE TABLE notes (word STRING, n INT)")
    tarn.run(f"INSERT INTO notes VALUES {', '.join(f'({literal(it)}, {n})' for n, it in enumerate(keys))}")

    with source.new_schema(source.quote(schema)), far.reader(server) as ana:
        source.create(source.quote(name), ", ".join(columns), rows)
        protect(tarn, table, quote(REGION), card)
        tarn.run(f"GRANT SELECT ON TABLE notes TO {ana.name}")
        ana.run("SET TIME ZONE 'Asia/Kathmandu'")

        join = f"SELECT n, f.* FROM {table} f JOIN notes ON word = {key}"
        seen = [(n, it, "EU", f"..{n:02}", *figures[n % 3]) for n, it in enumerate(keys) if it is not None]
        assert bag(ana.rows(join)) == bag(seen)
        with without_pushdown(ana):
            assert bag(ana.rows(join)) == bag(seen)
        assert len(tarn.rows(join)) == len(seen) * len(regions)
        assert repr(ana.column(f"SELECT {quote(OTHERS[2])} FROM {table} WHERE {key} = 'A'")) == repr([figures[1][2]])

        lookups = " UNION ALL ".join(f"SELECT {key}, {card} FROM {table} WHERE {key} = {literal(it)}" for it in keys)
        assert bag(ana.rows(lookups)) == bag((row[1], row[3]) for row in seen)
        extremes = " AND ".join(f"{quote(OTHERS[n])} = {literal(figures[0][n])}" for n in (0, 1, 3))
        assert bag(ana.rows(f"{join} WHERE {extremes}")) == bag(row for row in seen if row[0] % 3 == 0)
        assert ana.rows(f"{join} WHERE {card} = '4111-00' OR {card} LIKE '4%'") == []
        assert ana.column(f"SELECT {key} FROM {table} WHERE {card} = '..01'") == ["A"]


@pytest.fixture
def payments(source, far):
    """The hidden rows come first, and their notes are no numbers."""
    rows = [(1, "US", "4111-01", "hidden"), (2, "US", "4111-02", "hidden"), (3, "EU", "4111-03", "777")]
    source.create("payments", "id int, region text, card text, note text", [*rows, (4242, "EU", "4111-04", "777")])
    return f"{far}.payments"


@pytest.fixture
def ana(server, far):
    with far.reader(server) as ana:
        yield ana


def test_only_conditions_that_cannot_fail_are_sent_beneath_a_policy(tarn, source, payments, ana):
    protect(tarn, payments)
    answers = {
        f"SELECT id FROM {payments} WHERE id = 4242 AND CAST(note AS INT) = 777": [4242],
        f"SELECT id FROM {payments} WHERE 777 / (id - 1) > 1": [3],
        f"SELECT id FROM {payments} WHERE card = '4111-03'": [],
        f"SELECT id FROM {payments} ORDER BY id LIMIT 1": [3],
        f"SELECT region FROM {payments} LIMIT 2": ["EU", "EU"],
        f"SELECT count(*) FROM {payments}": [2],
        f"SELECT min(card) FROM {payments} GROUP BY region": ["..03"],
        f"SELECT count(*) FROM {payments} a JOIN {payments} b ON a.note = b.note": [4],
    }
    with source.recording() as sent:
        assert {query: ana.column(query) for query in answers} == answers
    about_columns = r"pg_attribute|pg_class|information_schema|LIMIT 0|WHERE (false|1 ?= ?0)"
    scans = [it for it in sent if re.search("payments", it, re.I) and not re.search(about_columns, it, re.I)]
    assert len(scans) >= len(answers)
    assert any(re.search(r"\b4242\b", it) for it in scans)
    assert [it for it in scans if re.search(r"\b(777|4111-03|LIMIT|JOIN|GROUP|ORDER|count|min)\b", it, re.I)] == []


@on("postgresql")
def test_explain_stops_at_the_barrier(tarn, payments, ana):
    protect(tarn, payments)
    for mode in "", "EXTENDED", "ANALYZE":
        assert not re.search("sql=|'EU'", repr(ana.rows(f"EXPLAIN {mode} SELECT * FROM {payments} WHERE id = 1")))


@on("postgresql")
def test_a_hidden_value_that_tarn_cannot_hold_is_not_quoted(tarn, source, far, ana):
    source.create("t", "region text, card text, due timestamp", [("US", "1", "294276-12-31"), ("EU", "2", None)])
    protect(tarn, f"{far}.t")
    source.run("CREATE VIEW v AS SELECT region, CAST('hidden' || card AS int)::text AS card FROM t")
    tarn.run(f"ALTER TABLE {far}.v ALTER COLUMN card SET MASK main.{ana.schema}.tail")
    assert "294276" not in repr(observe(ana, f"SELECT * FROM {far}.t"))
    assert "hidden" not in repr(observe(ana, f"SELECT * FROM {far}.v"))


def test_a_policy_by_tag_covers_a_foreign_column(tarn, far, payments, ana):
    tarn.run(
        "CREATE FUNCTION stars(card STRING) RETURN '***'",
        f"""CREATE POLICY cards ON CATALOG {far.catalog} COLUMN MASK main.{ana.schema}.stars TO `account users`
        EXCEPT admins FOR TABLES MATCH COLUMNS has_tag_value('pii', 'card') AS c ON COLUMN c""",
        f"ALTER TABLE {payments} ALTER COLUMN card SET TAGS ('pii' = 'card')",
        f"REFRESH FOREIGN CATALOG {far.catalog}",
    )
    assert ana.column(f"SELECT DISTINCT card FROM {payments}") == ["***"]
    assert tarn.column(f"SELECT max(card) FROM {payments}") == ["4111-04"]
    tags = f"SELECT table_name, column_name, tag_value FROM {far.catalog}.information_schema.column_tags"
    assert tarn.rows(tags) == [("payments", "card", "card")]


def test_a_query_needs_the_usual_privileges_and_none_on_the_connection(server, tarn, source, far, payments):
    query = f"SELECT count(*) FROM {payments}"
    with guest(server, tarn) as ana:
        for grant in f"USE CATALOG ON CATALOG {far.catalog}", f"USE SCHEMA ON SCHEMA {far}", f"SELECT ON {payments}":
            with source.recording() as sent:
                assert ana.error(query)[0] == "42501"
            assert not re.search(r"count\(", repr(sent), re.I)
            tarn.run(f"GRANT {grant} TO {ana.name}")
        assert ana.column(query) == [4]
        source.create("other", "id int")
        assert far.tables(ana) == ["payments"]
        assert ana.error(f"TABLE {far}.other")[0] == "42501"
        tarn.run(f"REVOKE SELECT ON {payments} FROM {ana.name}")
        assert ana.error(query)[0] == "42501"


@on("postgresql")
def test_a_view_reads_with_its_owners_rights_and_hides_the_rest(server, tarn, payments):
    with guest(server, tarn) as ana:
        tarn.run(f"CREATE VIEW eu AS SELECT id, note FROM {payments} WHERE lower(region) = 'eu'")
        tarn.run(f"GRANT SELECT ON eu TO {ana.name}")
        assert ana.column("SELECT id FROM eu WHERE CAST(note AS INT) = 777 ORDER BY id") == [3, 4242]
        assert ana.error(f"TABLE {payments}")[0] == "42501"


@pytest.mark.parametrize("change", ["RENAME COLUMN card TO pan", "DROP COLUMN card"])
def test_reads_are_refused_while_a_masked_column_is_gone(tarn, source, far, payments, ana, change):
    protect(tarn, payments)
    assert len(ana.rows(f"TABLE {payments}")) == 2
    source.run(f"ALTER TABLE payments {change}")
    for _ in range(2):
        assert "card" in ana.error(f"SELECT * FROM {payments}")[1]
        assert "card" in ana.error(f"SELECT id FROM {payments}")[1]
        tarn.run(f"REFRESH FOREIGN CATALOG {far.catalog}")
    tarn.run(f"ALTER TABLE {payments} ALTER COLUMN card DROP MASK")
    assert ana.column(f"SELECT id FROM {payments} ORDER BY id") == [3, 4242]


@on("postgresql", "mysql")
def test_reads_are_refused_while_a_denied_column_is_gone(tarn, source, far, payments, ana):
    tarn.run(f"DENY SELECT (card) ON TABLE {payments} TO {ana.name}")
    assert ana.error(f"SELECT id FROM {payments} WHERE card = '4111-01'")[0] == "42501"
    assert ana.column(f"SELECT count(id) FROM {payments}") == [4]
    source.run("ALTER TABLE payments RENAME COLUMN card TO pan")
    for _ in range(2):
        assert "4111" not in repr(ana.error(f"SELECT pan FROM {payments}"))
        tarn.run(f"REFRESH FOREIGN CATALOG {far.catalog}")
    tarn.run(f"DENY SELECT (pan) ON TABLE {payments} TO {ana.name}")
    tarn.run(f"REVOKE SELECT (card) ON TABLE {payments} FROM {ana.name}")
    assert ana.column(f"SELECT count(id) FROM {payments}") == [4]
    assert ana.error(f"SELECT pan FROM {payments}")[0] == "42501"


@on("postgresql")
def test_reads_are_refused_while_the_column_of_a_filter_or_a_tag_is_gone(tarn, source, far, payments, ana):
    protect(tarn, payments)
    tarn.run(
        f"""CREATE POLICY notes ON SCHEMA {far} COLUMN MASK main.{ana.schema}.tail TO `account users`
        FOR TABLES MATCH COLUMNS has_tag('pii') AS c ON COLUMN c""",
        f"ALTER TABLE {payments} ALTER COLUMN note SET TAGS ('pii' = 'yes')",
    )
    for column in "region", "note":
        source.run(f"ALTER TABLE payments RENAME COLUMN {column} TO other")
        assert column in ana.error(f"TABLE {payments}")[1]
        source.run(f"ALTER TABLE payments RENAME COLUMN other TO {column}")
        assert ana.rows(f"TABLE {payments} ORDER BY id LIMIT 1") == [(3, "EU", "..03", "..77")]


@on("postgresql", "mysql")
def test_a_mask_follows_its_column_and_outlasts_a_reload_of_the_table(tarn, source, far, payments, ana):
    protect(tarn, payments)
    source.run("ALTER TABLE payments DROP COLUMN id")
    assert ana.rows(f"TABLE {payments} ORDER BY card LIMIT 1") == [("EU", "..03", "777")]
    source.run("DROP TABLE payments")
    assert ana.error(f"TABLE {payments}")[0] == "42P01"
    tarn.run(f"REFRESH FOREIGN CATALOG {far.catalog}")
    source.create("payments", f"{source.quote('CARD')} text, region text", [("4111-05", "EU"), ("4111-06", "US")])
    assert ana.rows(f"TABLE {payments}") == [("..05", "EU")]


@on("postgresql")
def test_policies_outlast_an_outage(tarn, far, payments, ana, link):
    protect(tarn, payments)
    link.cut()
    assert far.tables() == ["payments"]
    observe(tarn, f"REFRESH FOREIGN CATALOG {far.catalog}")
    link.mend()
    assert ana.column(f"SELECT card FROM {payments} ORDER BY id") == ["..03", "..04"]
    assert tarn.error("DROP FUNCTION tail")[0] == "2BP01"
