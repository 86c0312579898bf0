"""A continuous stream runs on one endpoint and moves when that falls silent, and refreshes take turns."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from job_runs import let_time_pass
from metastores import SHORT_LEASE
from outages import frozen, killed
from own_server import PATIENCE, eventually
from readers import read_with_deltalake

QUERY = "SELECT n FROM STREAM(source)"


class Stream:
    """`t` follows `source`, alone or in a pipeline."""

    def __init__(self, admin, kind, folder, schedule="SCHEDULE CONTINUOUS"):
        self.kind, self.sent = kind, 1
        admin.run("CREATE TABLE source AS SELECT 0 AS n")
        if kind == "PIPELINE p":
            (folder / "p.sql").write_text(f"CREATE STREAMING TABLE t AS {QUERY}")
            admin.run(f"CREATE PIPELINE p FROM '{folder / 'p.sql'}' {schedule}", "REFRESH PIPELINE p")
        else:
            admin.run(f"CREATE STREAMING TABLE t {schedule} AS {QUERY}")

    def send(self, admin):
        admin.run(f"INSERT INTO source VALUES ({self.sent})")
        self.sent += 1

    def is_whole(self, admin):
        rows = admin.column("SELECT n FROM t ORDER BY n")
        assert rows == list(range(len(rows)))
        return len(rows) == self.sent

    def flows(self, sender, reader=None):
        self.send(sender)
        eventually(lambda: self.is_whole(reader or sender))


@pytest.fixture(params=["STREAMING TABLE t", "PIPELINE p"])
def kind(request):
    return request.param


@pytest.mark.parametrize(("kind", "outage"), [("PIPELINE p", killed), ("STREAMING TABLE t", frozen)])
def test_it_has_one_holder_and_moves_without_losing_or_repeating_a_row(metastore, kind, tmp_path, outage):
    holder = metastore.endpoint(SHORT_LEASE)
    there = holder.connect()
    stream = Stream(there, kind, tmp_path)
    stream.flows(there)
    other = metastore.endpoint(SHORT_LEASE)
    admin, commits = other.connect(), other.metric("commits_total")
    for _ in range(4):
        stream.flows(there, admin)
    assert other.metric("commits_total") == commits

    for _ in range(5):
        stream.send(admin)
    with outage(holder, None):
        stream.flows(admin)
    if outage is frozen:
        back = holder.await_service()
        for _ in range(3):
            stream.flows(back)
        other.kill()
        stream.flows(admin := back)
    assert sorted(read_with_deltalake(admin.location())) == [(n,) for n in range(stream.sent)]


def test_it_is_handed_over_at_sigterm_without_waiting_for_the_lease(metastore, tmp_path):
    holder = metastore.endpoint(f"--lease={10 * PATIENCE}")
    there = holder.connect()
    stream = Stream(there, "STREAMING TABLE t", tmp_path)
    stream.flows(there)
    admin = metastore.endpoint(f"--lease={10 * PATIENCE}").connect()
    holder.shut_down()
    stream.flows(admin)


def test_a_refresh_on_either_endpoint_goes_first_and_the_stream_carries_on(admins, kind, tmp_path):
    stream = Stream(admins[0], kind, tmp_path)
    for way in "", "FULL":
        for admin in admins:
            stream.send(admin)
            admin.run(f"SET statement_timeout = '{PATIENCE}s'", f"REFRESH {kind} {way}")
            assert stream.is_whole(admin)
        stream.flows(*admins)
    admins[1].run(f"DROP {kind.removeprefix('STREAMING ')}")


def test_refreshes_on_both_endpoints_at_once_take_turns(admins, kind, tmp_path):
    stream = Stream(admins[0], kind, tmp_path, schedule="")
    with ThreadPoolExecutor() as threads:
        for _ in range(4):
            stream.send(admins[0])
            list(threads.map(lambda admin: admin.run(f"REFRESH {kind}"), admins))
            assert stream.is_whole(admins[1])
    log = "event_log('p')" if kind == "PIPELINE p" else "event_log(TABLE(t))"
    updates = f"SELECT count(*) FROM {log} WHERE event_type = 'create_update'"
    eventually(lambda: [admin.column(updates) for admin in admins] == [[9], [9]])


def test_a_pause_on_the_other_endpoint_reaches_its_holder(metastore, tmp_path):
    there = metastore.endpoint().connect()
    stream = Stream(there, "STREAMING TABLE t", tmp_path)
    stream.flows(there)
    admin = metastore.endpoint().connect()
    admin.run("ALTER STREAMING TABLE t PAUSE")
    let_time_pass(admin)
    stream.send(admin)
    let_time_pass(admin, 1)
    assert not stream.is_whole(admin)
    admin.run("ALTER STREAMING TABLE t RESUME")
    stream.flows(admin)
