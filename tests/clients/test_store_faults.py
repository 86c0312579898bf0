"""S3 behind a proxy that loses answers, throttles, stalls and ignores conditions."""

import threading
from dataclasses import replace

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from object_stores import free_port, tarn_on
from own_server import PATIENCE, eventually
from store_proxy import Response, refusal

ALWAYS = 10**9


@pytest.fixture
def admin(binary, tmp_path, s3, proxy):
    """Has a table with one row, and no cache to spare the store a read."""
    with tarn_on(binary, tmp_path, s3.through(proxy), "--cache-size", "0") as server:
        admin = server.connect()
        admin.run(f"CREATE TABLE t LOCATION '{s3.url}/t' AS SELECT 1L AS id")
        yield admin


def is_commit(request):
    return request.is_commit


def ids_in(admin, table="t"):
    return admin.column(f"SELECT id FROM {table} ORDER BY id")


def versions(admin, table="t"):
    return admin.column(f"SELECT version FROM (DESCRIBE HISTORY {table}) ORDER BY version")


def losing(proxy, instead=None, meanwhile=lambda: None):
    """A fault: the store acts on the request, and the client gets `instead`."""

    def fault(request):
        assert proxy.forward(request).status == 200
        meanwhile()
        return instead

    return fault


@pytest.mark.parametrize("instead", [None, refusal(500, "InternalError")], ids=["hang-up", "500"])
@pytest.mark.parametrize(
    ("statement", "table", "ids", "history"),
    [
        ("INSERT INTO t VALUES (2)", "t", [1, 2], [0, 1]),
        ("UPDATE t SET id = id + 1", "t", [2], [0, 1]),
        ("CREATE TABLE u AS SELECT 5 AS id", "u", [5], [0]),
    ],
    ids=["insert", "update", "create"],
)
def test_a_commit_whose_answer_is_lost_is_made_once(admin, proxy, instead, statement, table, ids, history):
    lost = proxy.spoil(is_commit, losing(proxy, instead))
    assert admin.count(statement) == 1
    assert lost
    assert (ids_in(admin, table), versions(admin, table)) == (ids, history)


def test_a_lost_commit_is_found_beneath_another_writers(admin, s3, proxy):
    def append():
        write_deltalake(f"{s3.url}/t", pa.table({"id": [3]}), mode="append", storage_options=s3.deltalake_options)

    proxy.spoil(is_commit, losing(proxy, meanwhile=append))
    admin.run("INSERT INTO t VALUES (2)")
    assert (ids_in(admin), versions(admin)) == ([1, 2, 3], [0, 1, 2])


def test_a_commit_that_loses_its_version_takes_the_next(admin, s3, proxy):
    def overtake(request):
        write_deltalake(f"{s3.url}/t", pa.table({"id": [3]}), mode="append", storage_options=s3.deltalake_options)
        return proxy.forward(request)

    proxy.spoil(is_commit, overtake)
    admin.run("INSERT INTO t VALUES (2)")
    assert (ids_in(admin), versions(admin)) == ([1, 2, 3], [0, 1, 2])


def test_a_commit_that_is_never_answered_times_out_and_is_made_once(admin, proxy):
    done = threading.Event()
    proxy.spoil(is_commit, losing(proxy, meanwhile=lambda: done.wait(PATIENCE)))
    proxy.requests.clear()
    admin.run("INSERT INTO t VALUES (2)")
    done.set()
    assert sum(map(is_commit, proxy.requests)) == 2
    assert (ids_in(admin), versions(admin)) == ([1, 2], [0, 1])


@pytest.mark.parametrize(
    "fault",
    [refusal(503, "SlowDown"), refusal(429, "TooManyRequests"), None],
    ids=["503", "429", "hang-up"],
)
def test_every_kind_of_request_is_retried(admin, s3, proxy, fault):
    failed, turns = set(), threading.Lock()

    def fail_at_first(request):
        with turns:
            is_first = (asked := (request.method, request.path, request.query)) not in failed
            failed.add(asked)
        return fault if is_first else proxy.forward(request)

    proxy.answer = fail_at_first
    s3.put("in/a.csv", "id\n2\n")
    admin.run(f"INSERT INTO t SELECT id FROM read_files('{s3.url}/in/a.csv')", "OPTIMIZE t")
    admin.vacuum_everything()
    assert ids_in(admin) == [1, 2]
    assert sum(key.endswith(".parquet") for key in s3.listed("t/")) == 1
    assert {method for method, *_ in failed} >= {"GET", "HEAD", "PUT", "POST"}


@pytest.mark.parametrize(("status", "code"), [(400, "RequestTimeout"), (409, "ConditionalRequestConflict")])
def test_a_commit_is_retried_when_the_store_asks_for_that(admin, proxy, status, code):
    refused = proxy.spoil(is_commit, lambda _: refusal(status, code), times=2)
    admin.run("INSERT INTO t VALUES (2)")
    assert (len(refused), ids_in(admin), versions(admin)) == (2, [1, 2], [0, 1])


def test_a_commit_that_was_given_up_cannot_land_late(admin, proxy):
    def is_the_insert(request):
        return request.is_commit and b'"add"' in request.body

    delayed = proxy.spoil(is_the_insert, lambda _: refusal(504, "GatewayTimeout"), ALWAYS)
    assert admin.error("INSERT INTO t VALUES (2)")[0] == "58030"
    assert proxy.forward(delayed[0]).status == 412
    assert ids_in(admin) == [1]


def test_a_bucket_in_another_region_says_which(admin, s3, proxy):
    proxy.answer = lambda _: Response(301, headers={"x-amz-bucket-region": "eu-west-1"})
    assert admin.error("TABLE t") == ("58030", f"{s3.url} is in the region eu-west-1")


def test_a_read_that_breaks_off_is_resumed(admin, proxy):
    def halve(request):
        response = proxy.forward(request)
        return replace(response, body=response.body[: len(response.body) // 2])

    broken = proxy.spoil(lambda request: request.reads_data, halve)
    assert ids_in(admin) == [1]
    assert broken


def test_a_store_that_stays_down_fails_the_statement_and_not_the_table(admin, proxy):
    proxy.spoil(is_commit, lambda _: refusal(503, "SlowDown"), ALWAYS)
    sqlstate, message = admin.error("INSERT INTO t VALUES (2)")
    assert sqlstate == "40003"
    assert "SlowDown" in message
    proxy.answer = proxy.forward
    admin.run("INSERT INTO t VALUES (3)")
    assert ids_in(admin) == [1, 3]


@pytest.mark.parametrize(("status", "code"), [(403, "AccessDenied"), (409, "InvalidBucketState")])
def test_a_refused_commit_is_not_tried_again_and_undoes_the_other_tables(admin, proxy, status, code):
    admin.run("CREATE TABLE u AS SELECT 1 AS id", "BEGIN", "INSERT INTO t VALUES (2)", "INSERT INTO u VALUES (2)")
    # Tables commit in the order of their locations, so `t` comes last.
    refused = proxy.spoil(lambda it: it.is_commit and "/t/" in it.path, lambda _: refusal(status, code), times=5)
    sqlstate, message = admin.error("COMMIT")
    assert (sqlstate, len(refused)) == ("58030", 1)
    assert code in message
    assert ids_in(admin) == ids_in(admin, "u") == [1]
    assert versions(admin, "u") == [0, 1, 2]


def test_a_store_that_ignores_the_condition_is_only_read(binary, tmp_path, s3, proxy):
    def unconditionally(request):
        request.headers.pop("if-none-match", None)
        return proxy.forward(request)

    write_deltalake(f"{s3.url}/t", pa.table({"id": [1]}), storage_options=s3.deltalake_options)
    before, proxy.answer = s3.listed(), unconditionally
    with tarn_on(binary, tmp_path, s3.through(proxy)) as server:
        admin = server.connect()
        admin.register(f"{s3.url}/t")
        for statement in ["INSERT INTO t VALUES (2)", "DELETE FROM t", "CREATE TABLE u (id INT)"]:
            assert admin.error(statement) == ("0A000", f"the store of {s3.url} lacks conditional writes")
        assert ids_in(admin) == [1]
        eventually(lambda: s3.listed() == before)


def test_a_store_that_cannot_be_reached_is_named(keyless, s3):
    admin = keyless.connect()
    replace(s3, port=free_port()).bind(admin)
    sqlstate, message = admin.error(f"LIST '{s3.url}'")
    assert sqlstate == "58030"
    assert message.startswith(f"could not reach {s3.url}")


def test_a_query_that_waits_for_the_store_can_be_cancelled(admin, proxy):
    done = threading.Event()

    def cancel(_):
        admin.connection.cancel_safe()
        done.wait(PATIENCE)

    proxy.requests.clear()
    proxy.spoil(lambda _: True, cancel)
    assert admin.error("SELECT * FROM t")[0] == "57014"
    # Had it sat out the request's timeout, it would have asked again.
    assert len(proxy.requests) == 1
    done.set()
    assert ids_in(admin) == [1]
