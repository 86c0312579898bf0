"""Pipelines and tables that `tarn serve` keeps running, through restarts, failures and `kill -9`."""

import json
import re
import signal
import time

import pytest

from own_server import PATIENCE, eventually
from readers import read_with_deltalake
from restarts import batch_metrics, logged

VALUES = "SELECT v FROM t"


def table(topic, name="t", clauses="", **options):
    return f"CREATE STREAMING TABLE {name} {clauses} AS SELECT value::string::int AS v FROM {topic.stream(**options)}"


@pytest.fixture(params=["STREAMING TABLE t", "PIPELINE p"])
def kind(request):
    return request.param


@pytest.fixture
def run(own, kind):
    """Starts `t` from a topic, alone or in a pipeline, and gives the argument of its event log."""

    def start(topic, **options):
        if kind == "PIPELINE p":
            own.pipeline(table(topic, **options))
            return "'p'"
        own.admin.run(table(topic, clauses="SCHEDULE CONTINUOUS", **options))
        return "TABLE(t)"

    return start


def let_batches_pass(own, broker):
    """Waits until a stream of its own has run several batches, which any other has then had time for."""
    topic = broker.topic()
    own.admin.run(table(topic, "witness", "SCHEDULE CONTINUOUS"))
    for n in range(3):
        topic.send(n)
        own.awaits("SELECT count(*) FROM witness", [n + 1])
    own.admin.run("DROP TABLE witness")


def test_it_takes_records_as_they_come_and_resumes_after_a_restart(own, run, topic):
    run(topic)
    topic.send(1, 2)
    own.awaits(VALUES, [1, 2])
    own.kill()
    topic.send(3)
    own.start()
    topic.send(4)
    own.awaits(VALUES, [1, 2, 3, 4])


def test_a_stream_from_the_latest_keeps_its_start_through_a_restart(own, run, topic):
    topic.send(1)
    log = run(topic, startingOffsets="latest")
    own.awaits(VALUES, [])
    eventually(lambda: batch_metrics(own.admin, log))
    own.kill()
    topic.send(2)
    own.start()
    own.awaits(VALUES, [2])


def test_idle_batches_leave_nothing(own, run, broker, topic):
    def traces():
        history = "SELECT count(*) FROM system.query.history WHERE statement_text RLIKE '^REFRESH.*[. `](t|p)`?$'"
        files = sorted(own.admin.location().rglob("*"))
        return files, own.admin.column(f"SELECT count(*) FROM event_log({log})"), own.admin.column(history)

    log = run(topic)
    topic.send(1)
    own.awaits(VALUES, [1])
    let_batches_pass(own, broker)
    before = traces()
    let_batches_pass(own, broker)
    assert traces() == before


def test_a_pause_lasts_through_a_restart(own, run, kind, broker, topic):
    run(topic)
    topic.send(1)
    own.awaits(VALUES, [1])
    own.admin.run(f"ALTER {kind} PAUSE")
    let_batches_pass(own, broker)
    topic.send(2)
    own.kill()
    own.start()
    let_batches_pass(own, broker)
    assert own.admin.column(VALUES) == [1]
    assert own.admin.rows("SELECT schedule, is_paused FROM (SHOW SCHEDULES)") == [("CONTINUOUS", True)]
    own.admin.run(f"ALTER {kind} RESUME")
    own.awaits(VALUES, [1, 2])


def test_dropping_the_schedule_or_the_object_stops_it(own, run, kind, broker, topic):
    run(topic)
    own.awaits(VALUES, [])
    own.admin.run(f"ALTER {kind} DROP SCHEDULE")
    let_batches_pass(own, broker)
    topic.send(1)
    let_batches_pass(own, broker)
    assert own.admin.column(VALUES) == []
    own.admin.run(f"ALTER {kind} ADD SCHEDULE CONTINUOUS")
    own.awaits(VALUES, [1])
    own.admin.run(f"DROP {kind.removeprefix('STREAMING ')}")
    topic.send(2)
    let_batches_pass(own, broker)
    assert own.admin.rows("SHOW TABLES") == own.admin.rows("SHOW SCHEDULES") == []


def test_a_refresh_by_hand_goes_first_and_the_stream_carries_on(own, run, kind, topic):
    run(topic)
    own.admin.run("SET statement_timeout = '100s'")
    for n, way in enumerate(["", "FULL", ""]):
        topic.send(n)
        own.admin.run(f"REFRESH {kind} {way}")
        assert sorted(own.admin.column(VALUES)) == list(range(n + 1))
    topic.send(3)
    own.awaits(VALUES, [0, 1, 2, 3])


def test_a_refresh_by_hand_reads_the_files_again(own, topic):
    own.pipeline(table(topic))
    own.awaits(VALUES, [])
    (own.folder / "p.sql").write_text(f"{table(topic)}; CREATE STREAMING TABLE u AS SELECT -v AS v FROM STREAM(t)")
    own.admin.run("REFRESH PIPELINE p")
    topic.send(1)
    own.awaits("SELECT v FROM u", [-1])


def test_a_broker_that_is_down_is_shown_and_tried_again(own, run, mock):
    topic = mock.topic()
    log = run(topic, **{"kafka.default.api.timeout.ms": 1000})
    topic.send(1)
    own.awaits(VALUES, [1])
    mock.stop()
    eventually(lambda: mock.address in str(logged(own.admin, log, "ERROR")))
    eventually(lambda: own.process.metric("stream_failures_total") >= 1)
    mock.start()
    topic.send(2)
    own.awaits(VALUES, [1, 2])


def test_a_table_that_fails_holds_up_no_other(own, broker, topic):
    poisoned = broker.topic()
    poisoned.send("not a number")
    own.pipeline(f"{table(poisoned, 'bad')}; {table(topic)}")
    eventually(lambda: len(logged(own.admin, "'p'", "ERROR")) >= 2)
    topic.send(1)
    own.awaits(VALUES, [1])


def test_views_and_tables_downstream_follow(own, topic):
    own.pipeline(
        f"""{table(topic)};
            CREATE STREAMING TABLE big AS SELECT v FROM STREAM(t) WHERE v > 1;
            CREATE MATERIALIZED VIEW total TBLPROPERTIES ('pipelines.trigger.interval' = '1 second')
            AS SELECT coalesce(sum(v), 0) AS v FROM big"""
    )
    for sent, total in ((1, 2), 2), ((3,), 5):
        topic.send(*sent)
        own.awaits("SELECT v FROM total", [total])


def test_a_table_may_look_less_often(own, broker, topic):
    own.admin.run(table(topic, clauses="TBLPROPERTIES ('pipelines.trigger.interval' = '1 hour') SCHEDULE CONTINUOUS"))
    let_batches_pass(own, broker)
    topic.send(1)
    let_batches_pass(own, broker)
    assert own.admin.column(VALUES) == []


def test_batches_are_bounded_and_their_lag_is_shown(own, broker):
    topic, hour_ago = broker.topic(2), int(time.time() - 3600) * 1000
    for partition in range(2):
        topic.send(*({"value": str(n), "timestamp": hour_ago} for n in range(50)), partition=partition)
    own.pipeline(table(topic, maxOffsetsPerTrigger=20))
    own.awaits("SELECT count(*) FROM t", [100])
    eventually(lambda: sum(each["num_output_rows"] for each in batch_metrics(own.admin, "'p'")) == 100)
    batches = [each for each in batch_metrics(own.admin, "'p'") if each["num_output_rows"]]
    assert [each["backlog_records"] for each in batches] == [100, 80, 60, 40, 20]
    assert all(each["backlog_seconds"] >= 3600 for each in batches)
    eventually(lambda: own.process.metric("stream_backlog_records") == 0)


def test_a_backlog_is_in_the_servers_metrics(own, topic):
    topic.send(*({"value": "1", "timestamp": 1000} for _ in range(5000)))
    own.pipeline(table(topic, maxOffsetsPerTrigger=1))
    eventually(lambda: own.process.metric("stream_backlog_records") > 0)
    eventually(lambda: own.process.metric("stream_backlog_seconds") > 3600)


def test_small_files_are_merged_and_readers_see_no_row_twice(own, topic):
    topic.send(*range(26))
    own.pipeline(f"{table(topic, maxOffsetsPerTrigger=1)}; CREATE STREAMING TABLE u AS SELECT v FROM STREAM(t)")
    own.awaits("SELECT v FROM u", list(range(26)))
    eventually(lambda: own.admin.column("SELECT numFiles FROM (DESCRIBE DETAIL t)")[0] < 16)
    own.kill()
    topic.send(26)
    own.start()
    for name in "tu":
        own.awaits(f"SELECT v FROM {name}", list(range(27)))


def freeze_in_mid_refresh(own, folder, before, batches):
    """Stops the server between the writing of a file and its commit. False if so many batches slip through."""
    seen, deadline = set(before), time.monotonic() + PATIENCE
    while len(seen - before) < batches:
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.001)
        if new := data_files(folder) - seen:
            own.process.signal(signal.SIGSTOP)
            if new - committed_files(folder):
                return True
            own.process.signal(signal.SIGCONT)
            seen |= new
    return False


def data_files(folder):
    return {file.name for file in folder.glob("*.parquet")}


def committed_files(folder):
    return set(re.findall(r'"path":"(.+?)"', "".join(entry.read_text() for entry in folder.glob("_delta_log/*.json"))))


def test_100000_events_in_three_partitions_land_exactly_once_through_kills_in_mid_refresh(own, broker):
    topic, events, kills = broker.topic(3), 100_000, 10

    def send(ids):
        records = ({"key": str(n), "value": json.dumps({"id": n}), "partition": n % 3} for n in ids)
        topic.send(*records, **{"batch.num.messages": 700})

    own.pipeline(
        f"""CREATE STREAMING TABLE t AS SELECT from_json(value::string, 'id INT').id AS id, partition, offset
            FROM {topic.stream(maxOffsetsPerTrigger=1500)};
            CREATE STREAMING TABLE copy AS SELECT id FROM STREAM(t)"""
    )
    own.awaits("SELECT count(*) FROM t", [0])
    folder, caught = own.admin.location(), 0
    for kill, start in enumerate(range(0, events, events // kills)):
        before = data_files(folder)
        send(range(start, start + events // kills))
        # Every other kill falls just after a commit, or in the batch that follows it.
        if kill % 2:
            eventually(lambda before=before: (data_files(folder) - before) & committed_files(folder))
        else:
            caught += freeze_in_mid_refresh(own, folder, before, batches=5)
        own.kill()
        own.start()
    assert caught

    for name in "t", "copy":
        own.awaits(f"SELECT count(*) >= {events} FROM {name}", [True])
    own.admin.run("REFRESH PIPELINE p")
    for name in "t", "copy":
        assert own.admin.column(f"SELECT id FROM {name} ORDER BY id") == list(range(events))
    own.kill()
    placed = read_with_deltalake(folder, 'SELECT id, "partition", "offset" FROM t ORDER BY id')
    assert [tuple(row) for row in placed] == [(n, n % 3, n // 3) for n in range(events)]
