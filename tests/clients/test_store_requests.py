"""How many requests Tarn makes of S3, and how many at once."""

import asyncio
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import asyncpg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from object_stores import S3Bucket, tarn_on
from own_server import PATIENCE
from store_proxy import proxy_to

# Each query, and how many tables it reads.
QUERIES = {
    "SELECT sum(id) FROM a WHERE id > {}": 1,
    "SELECT count(*) FROM a JOIN b USING (id) WHERE id > {}": 2,
    "SELECT count(*) FROM a x JOIN a y USING (id) WHERE id > {}": 1,
    "SELECT count(*) FROM both_tables WHERE id > {}": 2,
    "SELECT sum(id) FROM filtered WHERE id > {}": 1,
}


@pytest.fixture(scope="module")
def shop(binary, tmp_path_factory, s3_port):
    """A server with a few tables, and the proxy that it reaches them through."""
    with (
        proxy_to(s3_port) as proxy,
        tarn_on(binary, tmp_path_factory.mktemp("shop"), S3Bucket.create(s3_port).through(proxy)) as server,
    ):
        server.connect().run(
            "CREATE TABLE a TBLPROPERTIES (delta.enableDeletionVectors = true) AS SELECT * FROM range(100)",
            "INSERT INTO a VALUES (100)",
            "DELETE FROM a WHERE id = 50",
            "CREATE TABLE b AS SELECT * FROM range(10)",
            "CREATE VIEW both_tables AS TABLE a UNION ALL TABLE b",
            "CREATE TABLE filtered AS TABLE b",
            "CREATE FUNCTION is_even(id BIGINT) RETURNS BOOLEAN RETURN id % 2 = 0",
            "ALTER TABLE filtered SET ROW FILTER is_even ON (id)",
        )
        yield server, proxy


@pytest.fixture
def admin(binary, tmp_path, s3, proxy):
    with tarn_on(binary, tmp_path, s3.through(proxy)) as server:
        yield server.connect()


def simply(server, query):
    return server.connect().column(query.format(3))[0]


def with_a_parameter(server, query):
    return server.connect().column(query.format("%s"), [3])[0]


def described_first(server, query):
    """asyncpg waits for the description, of a parameter whose type it leaves open, before it executes."""

    async def fetch():
        connection = await asyncpg.connect(server.url)
        try:
            return await connection.fetchval(query.format("$1"), 3)
        finally:
            await connection.close()

    return asyncio.run(fetch())


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize("ask", [simply, with_a_parameter, described_first])
def test_a_warm_query_makes_at_most_two_requests_for_each_table(shop, ask, query):
    server, proxy = shop
    answer = simply(server, query)
    proxy.requests.clear()
    assert ask(server, query) == answer
    assert QUERIES[query] <= len(proxy.requests) <= 2 * QUERIES[query]


def test_a_description_has_the_column_that_another_engine_has_just_added(admin, s3):
    url, options = f"{s3.url}/t", {"storage_options": s3.deltalake_options}
    write_deltalake(url, pa.table({"a": [1]}), **options)
    query = f"SELECT * FROM delta.`{url}` WHERE a = %s"
    assert admin.rows(query, [1]) == [(1,)]
    write_deltalake(url, pa.table({"a": [2], "b": [3]}), mode="append", schema_mode="merge", **options)
    assert admin.rows(query, [2]) == [(2, 3)]


def test_a_listing_goes_on_past_a_thousand_keys(admin, s3, proxy):
    names = [f"{n:04}.csv" for n in range(1010)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: s3.put(f"in/{name}", f"name\nfile {name}\n"), names))
    assert admin.column(f"SELECT name FROM (LIST '{s3.url}/in')") == names
    assert any("continuation-token" in request.query for request in proxy.requests)
    last = f"SELECT name FROM read_files('{s3.url}/in/*009.csv', header => true) ORDER BY name"
    assert admin.column(last) == ["file 0009.csv", "file 1009.csv"]
    admin.run(f"INSERT OVERWRITE DIRECTORY '{s3.url}/in' USING CSV SELECT 1 AS n")
    assert len(s3.listed("in/")) == 1


@pytest.fixture
def wide(admin, s3):
    """One row group: twenty small columns, a large one, and a last small one."""
    noise = random.Random(1)
    columns = {f"c{n}": range(n, n + 1000) for n in range(20)}
    columns |= {"large": [noise.randbytes(4000) for _ in range(1000)], "far": range(1000)}
    file = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), file)
    s3.put("t/a.parquet", file.getvalue().to_pybytes())
    admin.run(f"CONVERT TO DELTA parquet.`{s3.url}/t`")
    admin.register(f"{s3.url}/t")
    # So that the footer is in the cache.
    admin.run("SELECT sum(c19 * c19) FROM t")


@pytest.mark.usefixtures("wide")
def test_columns_that_lie_close_come_in_one_request(admin, proxy):
    proxy.requests.clear()
    assert admin.column("SELECT sum(c0 + c3 + c4 + c9 + c17) FROM t") == [5 * sum(range(1000)) + 33_000]
    [read] = [request for request in proxy.requests if request.reads_data]
    first, last = map(int, read.headers["range"].removeprefix("bytes=").split("-"))
    assert last - first < 1 << 20


def held_until_all_have_come(proxy, count):
    """Gives a list that is filled only if that many reads of data are open at once."""
    together = []
    meeting = threading.Barrier(count, action=lambda: together.append(count), timeout=PATIENCE / 6)

    def meet(request):
        meeting.wait()
        return proxy.forward(request)

    proxy.spoil(lambda request: request.reads_data, meet, times=count)
    return together


@pytest.mark.usefixtures("wide")
def test_columns_that_lie_apart_are_fetched_side_by_side(admin, proxy):
    together = held_until_all_have_come(proxy, 2)
    assert admin.column("SELECT sum(c0 + far) FROM t") == [2 * sum(range(1000))]
    assert together


def test_files_are_fetched_side_by_side(admin, proxy):
    admin.run("CREATE TABLE t PARTITIONED BY (p) AS SELECT id, id % 8 AS p FROM range(80)")
    together = held_until_all_have_come(proxy, 4)
    assert admin.column("SELECT sum(id * id) FROM t") == [sum(n * n for n in range(80))]
    assert together
