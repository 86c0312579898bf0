"""What is sent to the source, and that sending it changes no answer."""

import re
from decimal import Decimal
from random import Random

import psycopg
import pytest

from client import bag
from database_servers import ADDRESSES
from foreign_catalogs import Foreign, in_order, on, remote_sql, without_pushdown
from foreign_queries import Queries, create_tables

SEED, QUERIES = 1, {"postgresql": 50, "mysql": 50, "snowflake": 30}
WORK = re.compile(r"\b(WHERE|JOIN|GROUP BY|DISTINCT|ORDER BY|LIMIT|count|sum|min|max|avg)\b", re.IGNORECASE)


def outcome(tarn, query):
    try:
        rows = tarn.rows(query)
    except psycopg.Error as error:
        return f"{error.sqlstate}: {error}"
    return in_order(rows) if re.search(r"LIMIT \d+( OFFSET \d+)?$", query) else bag(rows)


def both_ways(tarn, query):
    with without_pushdown(tarn):
        plain = tarn.rows(query)
    assert tarn.rows(query) == plain, remote_sql(tarn, query)
    return plain


def test_random_queries_give_the_same_rows_with_pushdown_on_and_off(tarn, source, far):
    random = Random(SEED)
    create_tables(source, random)
    generator = Queries(source, far, random)
    queries = [generator.query() for _ in range(QUERIES[source.kind])]
    with without_pushdown(tarn):
        plain = {query: outcome(tarn, query) for query in queries}
    assert {query: it for query, it in plain.items() if isinstance(it, str)} == {}
    pushed = {query: outcome(tarn, query) for query in queries}
    assert {query: (it, plain[query]) for query, it in pushed.items() if it != plain[query]} == {}
    assert sum(map(bool, plain.values())) > len(queries) / 2
    sample = queries[:30]
    assert sum(bool(WORK.search(" ".join(remote_sql(tarn, query)))) for query in sample) > len(sample) / 2


@pytest.fixture
def shop(source):
    orders = [(1, 7, "new", Decimal("1.10")), (2, 7, "New", Decimal("2.25")), (3, 8, "new ", None), (4, None, None, 4)]
    source.create("orders", "id int, buyer int, state varchar(9), price decimal(9, 2)", orders)
    source.create("buyers", "id int, name varchar(9)", [(7, "ana"), (9, "bo")])


@pytest.mark.usefixtures("shop")
def test_each_listed_step_is_sent_as_one_query(tarn, far):
    orders, join = f"{far}.orders", f"JOIN {far}.buyers b ON buyer = b.id"
    steps = {
        f"SELECT id FROM {orders} LIMIT 9": "LIMIT",
        f"SELECT id FROM {orders} ORDER BY buyer, id DESC LIMIT 2": "ORDER BY.*LIMIT",
        f"SELECT id FROM {orders} WHERE price > 2 OR NOT buyer = 7": "WHERE.* OR ",
        f"SELECT id FROM {orders} WHERE id IN (1, 3, 5, 7, 9) AND price IS NULL": "WHERE(?=.* IN )(?=.*IS NULL)",
        f"SELECT id FROM {orders} WHERE state = 'new'": "WHERE",
        f"SELECT id FROM {orders} WHERE state LIKE 'n%w'": "WHERE.*LIKE",
        f"SELECT count(*) FROM {orders}": "count",
        f"SELECT state, min(id), max(id), sum(price) FROM {orders} GROUP BY state": "min.*max.*sum.*GROUP BY",
        f"SELECT buyer, avg(price) FROM {orders} GROUP BY buyer": "(avg|sum).*GROUP BY",
        **{f"SELECT o.id, name FROM {orders} o {kind} {join}": "JOIN" for kind in ("INNER", "LEFT", "RIGHT")},
    }
    sent = {query: remote_sql(tarn, query) for query in steps}
    assert {
        query: sql for query, sql in sent.items() if len(sql) != 1 or not re.search(steps[query], sql[0], re.IGNORECASE)
    } == {}
    with without_pushdown(tarn):
        assert [sql for query in steps for sql in remote_sql(tarn, query) if WORK.search(sql)] == []


@pytest.mark.usefixtures("shop")
def test_only_the_columns_that_are_needed_are_read(tarn, source, far):
    with source.recording() as sent, without_pushdown(tarn):
        [explained] = remote_sql(tarn, f"SELECT id FROM {far}.orders WHERE buyer = 8")
        assert tarn.column(f"SELECT id FROM {far}.orders WHERE buyer = 8") == [3]
    assert not re.search("state|price", explained, re.IGNORECASE)
    assert sum(explained in statement for statement in sent) == 1


@pytest.mark.usefixtures("shop")
def test_arithmetic_and_functions_stay_in_tarn(tarn, far):
    query = f"SELECT id * 1234 FROM {far}.orders WHERE id + 5678 > 5679 AND upper(state) = 'NEW' AND buyer = 7"
    [sql] = remote_sql(tarn, query)
    assert "WHERE" in sql
    assert not re.search("1234|5678|upper", sql, re.IGNORECASE)
    assert tarn.column(query) == [2468]
    assert tarn.error(f"SELECT id FROM {far}.orders WHERE price / (id - 1) > 0")[0] == "22012"


@pytest.mark.usefixtures("shop")
def test_a_limit_is_not_sent_past_a_condition_that_stays(tarn, far):
    assert tarn.column(f"SELECT id FROM {far}.orders WHERE id * id = 16 LIMIT 1") == [4]
    assert tarn.column(f"SELECT count(*) FROM (SELECT * FROM {far}.orders ORDER BY id LIMIT 2) WHERE id > 1") == [1]


@pytest.mark.usefixtures("shop")
def test_parameters_are_values_at_the_source_too(tarn, far):
    query = f"SELECT id FROM {far}.orders WHERE state = %s"
    for state, ids in [("new", [1]), ("new ", [3]), ("' OR ''='", []), ("\\' OR 1=1 -- ", []), (None, [])]:
        assert [id for (id,) in tarn.connection.execute(query, [state], prepare=True)] == ids


@on("postgresql", "mysql")
@pytest.mark.usefixtures("shop")
def test_tables_of_two_connections_are_joined_in_tarn(tarn, source, far):
    other = Foreign(tarn, source, host=ADDRESSES[1])
    query = f"SELECT o.id, name FROM {far}.orders o JOIN {other}.buyers b ON buyer = b.id ORDER BY 1"
    assert len(remote_sql(tarn, query)) == 2
    assert tarn.rows(query) == [(1, "ana"), (2, "ana")]
    other.drop()


def test_one_query_joins_all_three_sources(tarn, postgresql, mysql, snowflake):
    with postgresql.new_schema("trio"), mysql.new_schema("trio"), snowflake.new_schema("trio"):
        for source in postgresql, mysql, snowflake:
            source.create("t", "id int, kind text", [(1, source.kind), (len(source.kind), None)])
        a, b, c = (Foreign(tarn, source) for source in (postgresql, mysql, snowflake))
        query = f"SELECT x.kind, y.kind, z.kind FROM {a}.t x JOIN {b}.t y ON x.id = y.id JOIN {c}.t z ON y.id = z.id"
        assert tarn.rows(query) == [("postgresql", "mysql", "snowflake")]


@on("postgresql", "mysql")
def test_a_sum_overflows_as_on_delta(tarn, source, far):
    source.create("t", "n bigint, d decimal(38, 0)", [(2**63 - 1, 10**38 - 1)] * 2)
    tarn.run(f"CREATE TABLE t AS SELECT * FROM {far}.t")
    for query in "SELECT sum(n) FROM {}", "SELECT sum(d) FROM {}", "SELECT n + 1 FROM {}":
        assert tarn.error(query.format(f"{far}.t"))[0] == tarn.error(query.format("t"))[0] == "22003"
    assert tarn.rows(f"SELECT avg(n) FROM {far}.t") == tarn.rows("SELECT avg(n) FROM t")


def test_aggregates_of_no_rows_and_averages_keep_their_types(tarn, source, far):
    source.create("t", "n int, d decimal(9, 2)", [(1, Decimal("0.01")), (0, 0), (1, Decimal("0.01"))])
    tarn.run(f"CREATE TABLE t AS SELECT * FROM {far}.t")
    for condition in "n >= 0", "n > 5":
        query = f"SELECT count(*), count(n), sum(n), sum(d), avg(n), avg(d), min(d) FROM {{}} WHERE {condition}"
        assert repr(tarn.rows(query.format(f"{far}.t"))) == repr(tarn.rows(query.format("t")))


def test_long_texts_are_told_apart_by_their_last_letter(tarn, source, far):
    source.create("t", "id int, body text", [(n, "x" * 3000 + last) for n, last in enumerate("cabBa")])
    assert both_ways(tarn, f"SELECT id FROM {far}.t ORDER BY body, id LIMIT 3") == [(3,), (1,), (4,)]
    assert both_ways(tarn, f"SELECT count(*) FROM (SELECT body FROM {far}.t GROUP BY body)") == [(4,)]
    assert both_ways(tarn, f"SELECT count(DISTINCT body), right(max(body), 1) FROM {far}.t") == [(4, "c")]


@on("postgresql", "mysql")
def test_a_type_that_arrives_as_text_is_compared_as_text(tarn, source, far):
    if source.kind == "postgresql":
        source.run("CREATE TYPE size AS ENUM ('small', 'large')")
        columns = "size size, amount numeric, doc json"
    else:
        columns = "size enum('small', 'large'), amount decimal(50, 0), doc json"
    source.create("t", columns, [("small", "9", '{"a": 1}'), ("large", "10", '{"a":1}')])
    assert both_ways(tarn, f"SELECT min(size), max(amount), count(DISTINCT doc) FROM {far}.t") == [("large", "9", 2)]
    assert both_ways(tarn, f"SELECT size FROM {far}.t ORDER BY size LIMIT 1") == [("large",)]
    assert both_ways(tarn, f"SELECT size FROM {far}.t WHERE amount < '9'") == [("large",)]
    assert both_ways(tarn, f"SELECT size FROM {far}.t WHERE size = 'none' OR amount IN ('x', '9.0')") == []


@on("postgresql", "mysql")
def test_times_are_compared_in_the_zone_of_tarns_session(tarn, source, far):
    source.create("t", f"seen {source.instant}, wall {source.wall_clock}", [("2024-03-10 12:00:00",) * 2])
    tarn.run("SET TIME ZONE 'America/New_York'")
    conditions = {"seen = '2024-03-10 08:00:00'": 1, "wall = '2024-03-10 12:00:00'": 1, "seen = wall": 0}
    conditions |= {
        "seen > TIMESTAMP '0001-01-01'": 1,
        "seen < TIMESTAMP '9999-12-31'": 1,
        "wall > DATE '0001-01-01'": 1,
    }
    for condition, count in conditions.items():
        assert both_ways(tarn, f"SELECT count(*) FROM {far}.t WHERE {condition}") == [(count,)], condition
