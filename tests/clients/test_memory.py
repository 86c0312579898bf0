"""Under a small --memory-limit, operators spill and give the rows that they give in memory, or fail alone."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from benches.server import serve
from own_server import eventually, own_server

SETUP = """CREATE TABLE a AS SELECT id, nullif(id % 150000, 7) AS k, repeat(md5(string(id)), 3) AS s FROM range(200000);
    CREATE TABLE b AS SELECT id, nullif(id * 2, 14) AS k, repeat(md5(string(-id)), 3) AS s FROM range(180000)"""
DIGEST = "SELECT count(*), sum(hash(x, y)) FROM ({}) AS result(x, y)"
SPILLING = {
    **{
        kind: f"SELECT a.s, b.s FROM a {kind} JOIN b ON a.k = b.k AND a.id + b.id > 9"
        for kind in ["INNER", "LEFT", "RIGHT", "FULL"]
    },
    **{
        f"{kind} from {first}": f"SELECT {first}.s, 1 FROM {first} {kind} JOIN {other} ON a.k = b.k AND a.s < b.s"
        for kind in ["SEMI", "ANTI"]
        for first, other in ["ab", "ba"]
    },
    "null-safe": "SELECT a.s, b.s FROM a JOIN b ON a.k <=> b.k",
    "ordered": "SELECT a.s || b.s, row_number() OVER (ORDER BY a.id) FROM a JOIN b USING (k)",
    "sort": "SELECT s, row_number() OVER (ORDER BY s) FROM a",
    "aggregate": "SELECT s, count(*) FROM a GROUP BY s",
    "window": "SELECT s, sum(id) OVER (PARTITION BY id % 1000) FROM a",
}


@pytest.fixture(scope="module")
def small(binary, tmp_path_factory):
    with own_server(binary, tmp_path_factory.mktemp("small"), "--memory-limit", "64MiB") as small:
        small.connect().run(SETUP)
        yield small


@pytest.fixture(scope="module")
def roomy(binary, tmp_path_factory):
    with own_server(binary, tmp_path_factory.mktemp("roomy"), "--memory-limit", "4GiB") as roomy:
        client = roomy.connect()
        client.run(SETUP)
        yield client


def spilled_by_last_statement(client):
    latest = "SELECT spilled_local_bytes FROM system.query.history ORDER BY end_time DESC LIMIT 1"
    return client.column(latest)[0]


@pytest.mark.parametrize("query", SPILLING.values(), ids=SPILLING)
def test_what_does_not_fit_is_spilled(small, roomy, query):
    client = small.connect()
    assert client.rows(DIGEST.format(query)) == roomy.rows(DIGEST.format(query))
    assert spilled_by_last_statement(client) > 0
    assert spilled_by_last_statement(roomy) == 0
    eventually(lambda: small.metric("spilled_bytes") == 0 and small.metric("memory_reserved_bytes") == 0)


def test_merge_and_zorder_spill(small, roomy):
    results = []
    for client in (small.connect(), roomy):
        client.run(
            "CREATE TABLE c AS TABLE a",
            "MERGE INTO c USING b ON c.id = b.k WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *",
            "OPTIMIZE c ZORDER BY (id, k)",
        )
        results.append(client.rows(DIGEST.format("SELECT id, s FROM c")))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT max(size(l)) FROM (SELECT collect_list(md5(string(id))) AS l FROM range(5000000))",
        "SELECT max(n) FROM (SELECT max(s) OVER () = s AS n FROM a)",
    ],
    ids=["one group", "one partition"],
)
def test_what_cannot_spill_fails_alone(small, query):
    client = small.connect()
    assert client.error(query)[0] == "53200"
    assert client.column("SELECT count(DISTINCT id % 10) FROM a") == [10]


def test_spill_space_is_limited_and_cleared(binary, tmp_path):
    with own_server(binary, tmp_path, "--memory-limit", "64MiB", "--spill-limit", "1MiB") as server:
        client = server.connect()
        client.run(SETUP)
        assert client.error(DIGEST.format(SPILLING["FULL"]))[0] == "53100"
        eventually(lambda: not spill_files(tmp_path))


def test_spill_space_is_cleared_after_a_cancel_and_a_crash(binary, tmp_path):
    endless_sort = "SELECT md5(string(id)) AS s FROM range(1000000000000) ORDER BY s"
    with ThreadPoolExecutor() as pool, own_server(binary, tmp_path, "--memory-limit", "64MiB") as server:
        client = server.connect()
        sorting = pool.submit(client.error, endless_sort)
        eventually(lambda: spill_files(tmp_path))
        client.connection.cancel_safe()
        assert sorting.result()[0] == "57014"
        eventually(lambda: not spill_files(tmp_path))

        pool.submit(client.error, endless_sort)
        eventually(lambda: spill_files(tmp_path))
        server.signal(signal.SIGKILL)
    assert spill_files(tmp_path)
    with serve(binary, tmp_path):
        assert not spill_files(tmp_path)


def test_thousands_of_partitions_are_written_a_few_at_a_time(small):
    client = small.connect()
    client.run("CREATE TABLE parted PARTITIONED BY (p) AS SELECT id, id % 2000 AS p FROM range(40000)")
    assert client.rows("SELECT numFiles FROM (DESCRIBE DETAIL parted)") == [(2000,)]
    assert client.rows("SELECT count(*), count_if(id % 2000 = p) FROM parted") == [(40000, 40000)]


def spill_files(folder):
    return [name for _, _, names in os.walk(folder / "data/metastore/spill") for name in names]
