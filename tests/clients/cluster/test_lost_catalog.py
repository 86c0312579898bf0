"""An endpoint that cannot reach the catalog serves nothing from memory, and resumes by itself."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from logins import guest, refusal
from metastores import SHORT_LEASE
from outages import cut_off, stalled
from own_server import eventually


@pytest.mark.parametrize("outage", [cut_off, stalled])
def test_it_refuses_and_then_obeys_what_it_missed(metastore, outage):
    link = metastore.link()
    admin, endpoint = metastore.endpoint(SHORT_LEASE).connect(), metastore.endpoint(SHORT_LEASE, url=link.url)
    admin.run("CREATE TABLE t AS SELECT 1 AS n")
    with guest(endpoint, admin) as ana:
        admin.run(f"GRANT SELECT ON TABLE t TO {ana.name}")
        assert ana.column("TABLE t") == [1]
        with outage(endpoint, link):
            admin.run(f"REVOKE SELECT ON TABLE t FROM {ana.name}", "INSERT INTO t VALUES (2)")
            # Side by side, since on a stalled link each waits for its timeout.
            with ThreadPoolExecutor() as threads:
                statement, login = threads.submit(ana.error, "TABLE t"), threads.submit(refusal, endpoint, ana.name)
                eventually(lambda: not endpoint.is_ready())
            assert (statement.result()[0], endpoint.get("/healthz")[0]) == ("57P03", 200)
            assert "catalog" in login.result()
        back = endpoint.await_service()
        assert ana.error("TABLE t")[0] == "42501"
    back.run("INSERT INTO t VALUES (4)")
    assert admin.column("SELECT sum(n) FROM t") == [7]


def test_it_refuses_tokens_and_commits_and_tells_no_password(postgres, metastore):
    link = metastore.link()
    endpoint = metastore.endpoint(url=link.url)
    admin, writer = endpoint.connect(), endpoint.connect()
    [(token, *_)] = admin.rows("CREATE TOKEN FOR admin")
    writer.run("CREATE TABLE t (n INT)", "BEGIN", "INSERT INTO t VALUES (1)")
    with cut_off(endpoint, link):
        status, answer = endpoint.request("/api/2.1/unity-catalog/catalogs", token)
        state, message = admin.error("SELECT 1")
        assert (status, state, writer.error("COMMIT")[0]) == (503, "57P03", "57P03")
    writer.run("ROLLBACK")
    assert endpoint.await_service().rows("TABLE t") == []
    assert postgres.password not in answer.decode() + message + endpoint.log.read_text()


def test_endpoints_and_their_sessions_outlast_a_crash_of_postgresql(postgres, metastore):
    endpoints = metastore.endpoints(2, SHORT_LEASE)
    first, second = (endpoint.connect() for endpoint in endpoints)
    first.run("CREATE TABLE t AS SELECT 1 AS n")
    postgres.stop()
    try:
        assert second.error("CREATE TABLE u (n INT)")[0] == "57P03"
    finally:
        postgres.start()
    for endpoint in endpoints:
        endpoint.await_service()
    second.run("CREATE TABLE u AS TABLE t")
    assert first.column("TABLE u") == [1]
    history = "SELECT execution_status FROM system.query.history WHERE statement_text = 'CREATE TABLE u AS TABLE t'"
    eventually(lambda: first.column(history) == ["FINISHED"])
