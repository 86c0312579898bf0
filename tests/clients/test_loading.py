"""COPY INTO takes each file once: across `kill -9`, and beside another loader. A long one says how far it is."""

import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Barrier

import psycopg
import pytest

from benches.server import serve
from client import Client
from delta_log import actions, versions
from logins import address

TOTALS = "SELECT file, count(*), count(DISTINCT n) FROM t GROUP BY file ORDER BY file"


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


def deliver(inbox, file, rows):
    """Semicolons bring a notice, which shows that a load has begun."""
    (inbox / ".part").write_text("file;n\n" + "".join(f"{file};{n}\n" for n in range(rows)))
    (inbox / ".part").rename(inbox / f"{file}.csv")


def load(client, inbox):
    return client.count(f"COPY INTO t FROM '{inbox}' FILEFORMAT = CSV")


def test_a_load_that_is_killed_is_made_once(binary, tmp_path, inbox, folder):
    rows, password = 50_000, None
    # The server is killed as each stage of the load shows on disk. The last round's load is left to end.
    stages = ["*.parquet*", "*.parquet", "_delta_log/*.json*", "_delta_log/*.json", None]
    for file, stage in enumerate(stages):
        with serve(binary, tmp_path) as server:
            password = password or re.search(r"admin:(\S+)@", server.greeting)[1]
            host, port = address(server)
            with psycopg.connect(f"postgresql://admin:{password}@{host}:{port}/main", autocommit=True) as connection:
                tarn = Client(connection)
                tarn.run(f"CREATE TABLE IF NOT EXISTS t (file INT, n INT) LOCATION '{folder}'")
                assert all(total[1:] == (rows, rows) for total in tarn.rows(TOTALS))
                deliver(inbox, file, rows)
                if stage:
                    kill_at(server, tarn, inbox, lambda stage=stage: set(folder.glob(stage)))
                else:
                    load(tarn, inbox)
                    assert load(tarn, inbox) == 0
                    assert tarn.rows(TOTALS) == [(file, rows, rows) for file in range(len(stages))]


def kill_at(server, tarn, inbox, written):
    before = written()
    with ThreadPoolExecutor() as pool:
        loading = pool.submit(load, tarn, inbox)
        while written() <= before and not loading.done():
            pass
        os.kill(server.pid, signal.SIGKILL)
        with suppress(psycopg.OperationalError):
            loading.result()


def test_loaders_at_once_share_the_files(server, tarn, inbox):
    loaders, rounds, rows = 3, 6, 2000
    tarn.run("CREATE TABLE t (file INT, n INT) TBLPROPERTIES (delta.checkpointInterval = 2)")
    [schema], files = tarn.column("SELECT current_schema()"), iter(range(rounds))
    start = Barrier(loaders, lambda: deliver(inbox, next(files), rows), timeout=120)

    def keep_loading(_):
        with server.connect() as connection:
            loader, counts = Client(connection), []
            loader.run(f"USE SCHEMA {schema}")
            for _ in range(rounds):
                start.wait()
                counts.append(load(loader, inbox))
            return counts

    with ThreadPoolExecutor(loaders) as pool:
        by_round = zip(*pool.map(keep_loading, range(loaders)), strict=True)
    assert [sorted(counts) for counts in by_round] == [[0, 0, rows]] * rounds
    assert tarn.rows(TOTALS) == [(file, rows, rows) for file in range(rounds)]


def test_a_load_that_fails_late_changes_nothing(tarn, inbox):
    deliver(inbox, 0, 100_000)
    (inbox / "1.csv").write_text("file;n;note\n1;one;new\n")
    tarn.run("CREATE TABLE t (file INT, n INT)")
    evolving = f"COPY INTO t FROM '{inbox}' FILEFORMAT = CSV COPY_OPTIONS ('mergeSchema' = 'true')"
    assert tarn.error(evolving)[0] == "22P02"
    assert versions(tarn.location()) == [0]
    deliver(inbox, 1, 1)
    assert load(tarn, inbox) == 100_001
    assert len(actions(tarn.location(), 1, "txn")) == 2


def test_a_long_load_shows_progress(server, tarn, inbox):
    for file in range(40):
        deliver(inbox, file, 20_000)
    notices = []

    def hold_up_once(notice):
        """Progress is told only after two seconds, however fast the machine."""
        if not notices:
            os.kill(server.pid, signal.SIGSTOP)
            time.sleep(2.5)
            os.kill(server.pid, signal.SIGCONT)
        notices.append(notice.message_primary)

    tarn.run("CREATE TABLE t (file INT, n INT)")
    tarn.connection.add_notice_handler(hold_up_once)
    assert load(tarn, inbox) == 800_000
    total = sum(file.stat().st_size for file in inbox.iterdir()) >> 20
    assert any(re.search(rf"\b\d+ of {total}\b", notice) and "MiB read" in notice for notice in notices), notices
