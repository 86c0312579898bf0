"""An endpoint falls silent between the log entries of one commit. S3's proxy holds it at that point."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from job_runs import let_time_pass, runs, start
from metastores import SHORT_LEASE
from outages import cut_off, frozen, killed, let_lease_pass
from own_server import PATIENCE, eventually
from readers import read_with_deltalake

TABLES = ["a", "b", "c"]
COUNTS = "SELECT " + ", ".join(f"(SELECT count(*) FROM {table} WHERE n = 1)" for table in TABLES)
NONE, ALL = [(0, 0, 0)], [(1, 1, 1)]


class HeldCommit:
    """A transaction over three tables on `holder`, whose first entry is written, and whose second is on its way."""

    def __init__(self, metastore, s3, proxy, threads):
        metastore.storage_root, self.s3, self.link = f"{s3.url}/root", s3, metastore.link()
        launches = [
            metastore.launch(SHORT_LEASE, url=self.link.url, **s3.through(proxy).variables),
            metastore.launch(SHORT_LEASE, **s3.through(proxy).variables),
        ]
        self.holder, other = (greeted() for greeted in launches)
        self.admin, writer = other.connect(), self.holder.connect()
        self.admin.run(*(f"CREATE TABLE {table} (n INT)" for table in TABLES))
        writer.run("BEGIN", *(f"INSERT INTO {table} VALUES (1)" for table in TABLES))

        self._released, self._answered, self._arrives = threading.Event(), threading.Event(), False
        entries = []

        def fault(request):
            entries.append(request)
            if len(entries) == 1:
                return proxy.forward(request)
            self._released.wait(PATIENCE)
            answer = proxy.forward(request) if self._arrives else None
            self._answered.set()
            return answer

        proxy.spoil(lambda request: request.is_commit, fault, times=2)
        self.outcome = threads.submit(writer.run, "COMMIT")
        eventually(lambda: len(entries) == 2)

    def release(self, arrives):
        self._arrives = arrives
        self._released.set()
        assert self._answered.wait(PATIENCE)

    def settled(self):
        """Writes to each table, which waits for the commit's end, and gives the outcome that all readers agree on."""
        for table in TABLES:
            self.admin.run(f"INSERT INTO {table} VALUES (2)")
            assert self.admin.rows(COUNTS) in (NONE, ALL)
        outcome = self.admin.rows(COUNTS)
        for table in TABLES:
            [location] = self.admin.column(f"SELECT location FROM (DESCRIBE DETAIL {table})")
            rows = [n for (n,) in read_with_deltalake(location, storage_options=self.s3.deltalake_options)]
            assert (1 in rows) == (outcome == ALL)
            assert sorted(rows) == self.admin.column(f"SELECT n FROM {table} ORDER BY n")
        return outcome


@pytest.fixture
def commit(metastore, s3, proxy):
    with ThreadPoolExecutor() as threads:
        commit = HeldCommit(metastore, s3, proxy, threads)
        yield commit
        commit.holder.kill()
        commit.release(arrives=False)


def test_a_slow_commit_is_hidden_and_left_to_its_endpoint(commit):
    let_lease_pass(commit.admin)
    assert commit.admin.rows(COUNTS) == NONE
    commit.release(arrives=True)
    commit.outcome.result(PATIENCE)
    assert commit.admin.rows(COUNTS) == commit.settled() == ALL


@pytest.mark.parametrize("arrives", [True, False], ids=["entry written", "entry lost"])
def test_another_endpoint_settles_the_commit_of_a_dead_one(commit, arrives):
    with killed(commit.holder, commit.link):
        commit.release(arrives)
    assert commit.admin.rows(COUNTS) in (NONE, ALL)
    commit.settled()


@pytest.mark.parametrize("outage", [frozen, cut_off])
def test_an_endpoint_that_comes_back_leaves_the_commit_as_it_was_settled(commit, outage):
    with outage(commit.holder, commit.link):
        outcome = commit.settled()
        commit.release(arrives=True)
    error = commit.outcome.exception(PATIENCE)
    if error is None:
        assert outcome == ALL
    elif outcome == ALL:
        assert error.sqlstate == "40003"
    assert commit.holder.await_service().rows(COUNTS) == commit.settled() == outcome


def test_a_commit_that_loses_the_catalog_midway_is_in_doubt_and_then_whole(commit):
    with cut_off(commit.holder, commit.link):
        commit.release(arrives=True)
        with pytest.raises(psycopg.errors.StatementCompletionUnknown):
            commit.outcome.result(PATIENCE)
        assert commit.admin.rows(COUNTS) in (NONE, ALL)
    back = commit.holder.await_service()
    assert commit.settled() == back.rows(COUNTS)


def test_a_jobs_entry_that_reaches_storage_after_its_run_has_failed_does_not_land(metastore, s3, proxy):
    metastore.storage_root = f"{s3.url}/root"
    holder, other = metastore.endpoints(2, SHORT_LEASE, **s3.through(proxy).variables)
    admin, released, answered = other.connect(), threading.Event(), threading.Event()
    admin.run("CREATE TABLE t (n INT)", "CREATE JOB j TASK a AS 'INSERT INTO t VALUES (1)'")

    def late(request):
        released.wait(PATIENCE)
        answer = proxy.forward(request)
        answered.set()
        return answer

    held = proxy.spoil(lambda request: request.is_commit, late)
    start(holder.connect())
    eventually(lambda: held)
    with holder.frozen():
        eventually(lambda: runs(admin) == ["FAILED"])
        let_time_pass(admin, 1)
        released.set()
        assert answered.wait(PATIENCE)
    holder.await_service()
    assert admin.rows("TABLE t") == []
