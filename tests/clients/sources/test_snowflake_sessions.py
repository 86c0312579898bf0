"""What Snowflake does and its emulator does not: chunks, long queries and sessions that expire."""

from concurrent.futures import ThreadPoolExecutor
from math import inf

import pytest

from foreign_catalogs import on
from own_server import PATIENCE, eventually

pytestmark = on("snowflake")
NUMBERS = [(-7) ** n for n in range(20)]


@pytest.fixture
def front(source):
    source.create("slow", "id int, n int", enumerate(NUMBERS))
    return source.front


def test_the_login_names_the_warehouse_and_the_role(tarn, front, far):
    far.connect(sfWarehouse="big one", sfRole="a&b")
    tarn.run(f"TABLE {far}.slow")
    assert (front.logins[-1]["warehouse"], front.logins[-1]["roleName"]) == ("big one", "a&b")


@pytest.mark.parametrize("form", ["json", "compact"])
def test_chunks_arrive_in_their_order(tarn, front, far, form):
    front.manner.format, front.manner.chunk_rows = form, 3
    assert tarn.column(f"SELECT n FROM {far}.slow ORDER BY id LIMIT 19") == NUMBERS[:19]
    assert tarn.rows(f"SELECT n FROM {far}.slow WHERE id < 0") == []


def test_a_lost_chunk_is_an_error_that_does_not_show_its_link(tarn, front, far):
    front.manner.format, front.manner.chunk_rows, front.manner.lost_chunk = "compact", 5, 2
    sqlstate, message = tarn.error(f"TABLE {far}.slow")
    assert sqlstate != "XX000"
    assert "signature" not in message


def test_a_long_query_is_polled_and_sent_once(tarn, front, far):
    front.manner.polls = 3
    assert sorted(tarn.column(f"SELECT n FROM {far}.slow")) == sorted(NUMBERS)
    assert [query.polls for query in front.long_queries.values()] == [0]


def test_a_cancel_aborts_the_query(tarn, front, far):
    front.manner.polls = inf
    with ThreadPoolExecutor() as pool:
        running = pool.submit(tarn.connection.execute, f"TABLE {far}.slow")
        try:
            eventually(lambda: front.long_queries or running.done())
        finally:
            tarn.connection.cancel_safe()
        assert running.exception(PATIENCE).sqlstate == "57014"
    [query] = front.long_queries.values()
    eventually(query.aborted.is_set)


def test_a_timeout_aborts_the_query(tarn, front, far):
    far.columns("slow")
    front.manner.polls = inf
    tarn.run("SET statement_timeout = '1s'")
    eventually(lambda: tarn.error(f"TABLE {far}.slow")[0] == "57014" and front.long_queries)
    eventually(lambda: all(query.aborted.is_set() for query in front.long_queries.values()))


def test_a_query_that_snowflake_ends_is_an_error(tarn, front, far):
    front.manner.polls = inf
    with ThreadPoolExecutor() as pool:
        running = pool.submit(tarn.error, f"TABLE {far}.slow")
        eventually(lambda: front.long_queries or running.done())
        for query in front.long_queries.values():
            query.aborted.set()
        assert "SQL execution canceled" in running.result(PATIENCE)[1]


@pytest.mark.parametrize("masters_too", [False, True], ids=["renewable", "for good"])
def test_an_expired_session_goes_unnoticed(tarn, front, far, masters_too):
    for _ in range(2):
        assert tarn.column(f"SELECT count(*) FROM {far}.slow") == [20]
        front.expire_sessions(masters_too)


def test_a_session_that_expires_during_a_long_query_is_renewed(tarn, front, far):
    front.manner.polls = inf
    with ThreadPoolExecutor() as pool:
        running = pool.submit(tarn.column, f"SELECT count(*) FROM {far}.slow")
        eventually(lambda: front.long_queries or running.done())
        front.expire_sessions(masters_too=False)
        front.manner.polls = 0
        for query in list(front.long_queries.values()):
            query.polls = 2
        assert running.result(PATIENCE) == [20]
