"""Sinks, as librdkafka reads them."""

import random
import threading
from collections import Counter
from itertools import repeat

import pytest

from kafka_brokers import arguments, connection_to
from kafka_mock import NOT_ENOUGH_REPLICAS, NOT_LEADER, TOPIC_DENIED
from logins import guest
from own_server import PATIENCE, eventually


def sink(topic, columns, schedule="", /, **options):
    options = arguments({"bootstrapServers": topic.broker.address, "topic": topic.name} | options)
    return f"CREATE SINK s TO KAFKA ({options}) {schedule} AS SELECT {columns} FROM STREAM(source)"


@pytest.fixture
def source(tarn):
    tarn.run("CREATE TABLE source AS SELECT id FROM range(3)")


def test_a_sink_sends_each_row_once_and_keeps_none(tarn, source, topic):
    tarn.run(sink(topic, "id::string AS value"), "INSERT INTO source VALUES (3)")
    tarn.run("REFRESH STREAMING TABLE s", "REFRESH STREAMING TABLE s")
    assert sorted(topic.values()) == ["0", "1", "2", "3"]
    assert tarn.rows("SELECT * FROM s") == []


def test_keys_pick_partitions_as_in_javas_client(tarn, broker):
    ours, theirs, chance = broker.topic(7), broker.topic(7), random.Random(1)
    keys = [chance.randbytes(length) for length in range(40) for _ in range(5)]
    theirs.send(*({"key": key} for key in keys), partition=-1, partitioner="murmur2_random")
    tarn.run(f"CREATE TABLE source AS SELECT key FROM {theirs.read()}", sink(ours, "key, 'v' AS value"))
    placed, expected = (Counter((each.key(), each.partition()) for each in t.received()) for t in (ours, theirs))
    assert placed == expected
    assert placed.total() == len(keys)


def test_nulls_bytes_and_headers(tarn, source, topic):
    headers = "array(named_struct('key', 'h', 'value', X'01'), named_struct('key', 'h', 'value', NULL::binary))"
    tarn.run(
        sink(
            topic,
            f"if(id = 1, 'é', NULL) AS key, if(id = 2, X'00ff', NULL) AS value, if(id = 0, {headers}, NULL) AS headers",
        )
    )
    assert {(each.key(), each.value()): each.headers() for each in topic.received()} == {
        (None, None): [("h", b"\1"), ("h", None)],
        ("é".encode(), None): None,
        (None, b"\0\xff"): None,
    }


def test_a_row_may_name_its_topic_and_partition(tarn, source, mock):
    even, odd = mock.topic(3, "t0"), mock.topic(3, "t1")
    tarn.run(sink(even, "'k' AS key, id::string AS value, 't' || (id % 2) AS topic, id::int AS partition", topic=None))
    assert sorted((each.value(), each.partition()) for each in even.received()) == [(b"0", 0), (b"2", 2)]
    assert [(each.value(), each.partition()) for each in odd.received()] == [(b"1", 1)]
    assert mock.acks == {-1}


def test_many_rows_go_in_batches_that_a_broker_takes(tarn, mock):
    topic = mock.topic(2)
    tarn.run("CREATE TABLE source AS SELECT id FROM range(10000)", sink(topic, "rpad(id::string, 500) AS value"))
    assert sorted(map(int, topic.values())) == list(range(10000))
    # Kafka's default for message.max.bytes.
    assert max(len(stored.data) for log in mock.logs[topic.name] for stored in log.batches) <= 1_048_588


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ("'k' AS key", "value"),
        ("named_struct('a', id) AS value", "value"),
        ("'v' AS value, id AS headers", "array<struct<key"),
        ("'v' AS value, 5 AS partition", "partition"),
        ("'v' AS value, -2 AS partition", "partition"),
        ("'v' AS value, 'missing' AS topic", "missing"),
        ("'v' AS value, NULL::string AS topic", "topic"),
    ],
)
def test_a_mistake_is_named(tarn, source, mock, columns, named):
    topic = mock.topic()
    state, message = tarn.error(sink(topic, columns, topic=None if "topic" in columns else topic.name))
    assert (state != "XX000", named in message) == (True, True), message
    assert topic.values() == []


def test_rows_that_the_broker_refuses_are_sent_by_the_next_refresh(tarn, source, mock):
    topic = mock.topic()
    tarn.run(sink(topic, "id::string AS value"), "INSERT INTO source VALUES (3)")
    mock.errors["produce"] = repeat(TOPIC_DENIED)
    assert tarn.error("REFRESH STREAMING TABLE s")[0] == "42501"
    mock.errors["produce"] = iter([NOT_LEADER, NOT_ENOUGH_REPLICAS])
    tarn.run("REFRESH STREAMING TABLE s")
    assert sorted(topic.values()) == ["0", "1", "2", "3"]


def test_a_user_needs_a_connection_and_sends_only_what_they_see(server, tarn, source, topic):
    connection = connection_to(tarn, topic.broker)
    statement = sink(topic, "id::string AS value", bootstrapServers=None, connection=connection)
    with guest(server, tarn) as ana:
        tarn.run(f"GRANT CREATE TABLE, SELECT ON SCHEMA {ana.schema} TO {ana.name}")
        tarn.run("CREATE FUNCTION odd(id BIGINT) RETURN id % 2 = 1", "ALTER TABLE source SET ROW FILTER odd ON (id)")
        assert ana.error(sink(topic, "id::string AS value"))[0] == "42501"
        assert ana.error(statement)[0] in ("42501", "42704")
        tarn.run(f"GRANT USE CONNECTION ON CONNECTION {connection} TO {ana.name}")
        ana.run(statement)
        tarn.run(f"REVOKE USE CONNECTION ON CONNECTION {connection} FROM {ana.name}", "INSERT INTO source VALUES (3)")
        assert ana.error("REFRESH STREAMING TABLE s")[0] in ("42501", "42704")
    assert topic.values() == ["1"]


def test_a_kill_before_the_acknowledgement_sends_rows_again_and_loses_none(own, mock):
    topic, stored, killed = mock.topic(), threading.Event(), threading.Event()

    def withhold(answer):
        stored.set()
        killed.wait(PATIENCE)
        return answer

    own.admin.run("CREATE TABLE source AS SELECT 0 AS id", sink(topic, "id::string AS value", "SCHEDULE CONTINUOUS"))
    eventually(lambda: topic.values() == ["0"])
    mock.faults["produce"] = withhold
    own.admin.run("INSERT INTO source VALUES (1)")
    assert stored.wait(PATIENCE)
    own.kill()
    killed.set()
    own.start()
    own.admin.run("INSERT INTO source VALUES (2)")
    eventually(lambda: "2" in topic.values() and topic.values().count("1") >= 2)
    assert topic.values().count("0") == 1


def test_a_pipeline_from_topic_to_topic(own, broker, topic):
    alerts, connection = broker.topic(), connection_to(own.admin, broker)
    own.pipeline(
        f"""CREATE STREAMING TABLE clicks AS SELECT from_json(value::string, 'page STRING') AS click
            FROM {topic.stream(bootstrapServers=None, connection=connection)};
            CREATE SINK alerts TO KAFKA (connection => '{connection}', topic => '{alerts.name}') AS
            SELECT click.page AS key, to_json(click) AS value FROM STREAM(clicks) WHERE click.page LIKE '/admin%';"""
    )
    topic.send('{"page": "/"}', '{"page": "/admin"}')
    eventually(lambda: alerts.values() == ['{"page":"/admin"}'])
