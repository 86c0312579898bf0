"""The queue, the limit on connections, idle transactions, and stopping."""

import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from own_server import eventually, own_server
from raw_client import raw_client

ENDLESS = "SELECT max(hash(id)) FROM range(1000000000000)"
LONG = "SELECT count(id + 1) FROM range(1000000)"


def test_long_statements_queue_and_short_ones_pass(binary, tmp_path):
    with ThreadPoolExecutor() as pool, own_server(binary, tmp_path, "--max-running=1", "--max-queued=1") as server:
        first, second, third = (server.connect() for _ in range(3))
        running = pool.submit(first.error, ENDLESS)
        eventually(lambda: server.metric("queue_slots_taken") == 1)
        waiting = pool.submit(second.column, LONG)
        eventually(lambda: server.metric("queue_depth") == 1)

        assert third.column("SELECT count(id + 1) FROM range(1000)") == [1000]
        assert third.error(LONG)[0] == "53000"
        assert not waiting.done()
        first.connection.cancel_safe()
        assert (running.result()[0], waiting.result()) == ("57014", [1000000])
        eventually(lambda: server.metric("queue_slots_taken") == 0)
        assert (server.metric("queue_wait_seconds_count"), server.metric("queue_refusals_total")) == (2, 1)


def test_a_client_that_stops_reading_holds_no_slot_and_is_let_go(binary, tmp_path):
    with own_server(binary, tmp_path, "--max-running=1") as server, raw_client(server.url) as slow:
        slow.query("SET idle_in_transaction_session_timeout = '5s'")
        slow.message("Q", b"SELECT id FROM range(1000000000000)\0").replies(until="D")
        assert server.connect().column(LONG) == [1000000]
        eventually(lambda: server.metric("sessions") == 1)


def test_an_idle_transaction_is_rolled_back(database):
    database.admin.run("CREATE TABLE t (n INT)")
    with raw_client(database.url) as idle:
        idle.query("SET idle_in_transaction_session_timeout = 100")
        assert idle.query("BEGIN; INSERT INTO t VALUES (1)").endswith("Ready T")
        assert idle.transcript(until="E") == "ERROR 25P03"
    assert database.admin.rows("TABLE t") == []


def test_connections_are_limited_but_an_admin_gets_in(binary, tmp_path):
    with own_server(binary, tmp_path, "--max-connections=2") as server:
        server.connect().run("CREATE USER ana PASSWORD 'a test password'")
        ana = server.connect(user="ana", password="a test password")
        with pytest.raises(psycopg.OperationalError, match="too many clients"):
            server.connect(user="ana", password="a test password")
        server.connect().connection.close()
        ana.connection.close()
        eventually(lambda: server.metric("sessions") == 1)
        assert server.connect(user="ana", password="a test password").column("SELECT 1") == [1]


def test_sigterm_lets_a_transaction_finish(binary, tmp_path):
    with own_server(binary, tmp_path, "--drain-timeout=600", "--log-format=json") as server:
        idle, busy = server.connect(), server.connect()
        busy.run("CREATE TABLE t (n INT)", "BEGIN", "INSERT INTO t VALUES (1)")
        assert server.get("/readyz") == (200, "ok\n")
        server.signal(signal.SIGTERM)
        eventually(lambda: server.get("/readyz")[0] == 503 and server.metric("sessions") == 1)

        assert server.get("/healthz")[0] == 200
        assert idle.error("SELECT 1")[0] == "57P01"
        with pytest.raises(psycopg.OperationalError, match="shutting down"):
            server.connect()
        busy.run("INSERT INTO t VALUES (2)", "COMMIT")
        eventually(server.has_ended)
    events = [json.loads(line) for line in (tmp_path / "server.log").read_text().splitlines() if line.startswith("{")]
    assert ("stopping", True) in [(event["message"], event.get("drains")) for event in events]
    total = [binary, "sql", "--data-dir", tmp_path / "data", "--format=csv", "-c", "SELECT sum(n) AS n FROM t"]
    assert subprocess.check_output(total, text=True).split() == ["n", "3"]


def test_draining_ends_at_its_timeout(binary, tmp_path):
    with own_server(binary, tmp_path, "--drain-timeout=1") as server:
        busy = server.connect()
        busy.run("BEGIN")
        server.signal(signal.SIGTERM)
        assert busy.error(ENDLESS)[0] == "57P01"
        eventually(server.has_ended)


def test_metrics_count_commits_conflicts_and_cache_hits(binary, tmp_path):
    with own_server(binary, tmp_path) as server:
        one, other = server.connect(), server.connect()
        one.run("CREATE TABLE t AS SELECT 1 AS n", "TABLE t", "TABLE t")
        assert (server.metric("cache_misses_total"), server.metric("cache_hits_total")) == (1, 1)
        one.run("BEGIN", "UPDATE t SET n = 2")
        other.run("UPDATE t SET n = 3")
        assert one.error("COMMIT")[0] == "40001"
        assert (server.metric("commits_total"), server.metric("conflicts_total")) == (2, 1)
        assert server.metric('statements_total{status="FAILED"}') == 1
