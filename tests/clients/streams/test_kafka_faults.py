"""Brokers that drop records, go down, move partitions or talk nonsense."""

import gzip
import random
import struct
import threading
from itertools import repeat

import pytest

from kafka_brokers import read_kafka
from kafka_log import GZIP, LZ4, SNAPPY, ZSTD, batch, record, varint
from kafka_mock import NOT_LEADER, TOPIC_DENIED, Cluster, sized
from logins import observe
from own_server import eventually
from restarts import logged

HASTY = {"kafka.default.api.timeout.ms": 200}
VALUES = "SELECT value::string FROM t ORDER BY 1"


@pytest.fixture
def topic(mock):
    topic = mock.topic()
    topic.send("a", "b")
    return topic


@pytest.fixture
def log(mock, topic):
    return mock.logs[topic.name][0]


def assert_is_clear(state, message):
    assert state != "XX000", message
    assert any(word in message for word in ("Kafka", "topic")), message


def test_dropped_offsets_fail_the_refresh_until_that_is_allowed(tarn, topic, log):
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream()}")
    topic.send("c", "d", "e")
    log.start = 4
    state, message = tarn.error("REFRESH STREAMING TABLE t")
    assert (state, topic.name in message) == ("55000", True)
    assert tarn.column(VALUES) == ["a", "b"]

    told = observe(tarn, f"CREATE OR REFRESH STREAMING TABLE t AS SELECT * FROM {topic.stream(failOnDataLoss='false')}")
    assert tarn.column(VALUES) == ["a", "b", "e"]
    assert topic.name in str(told["notices"])
    eventually(lambda: topic.name in str(logged(tarn, "TABLE(t)", "WARN")))


def test_dropping_what_has_been_read_loses_nothing(tarn, topic, log):
    log.start = 1
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream()}")
    topic.send("c")
    log.start = 2
    tarn.run("REFRESH STREAMING TABLE t")
    assert tarn.column(VALUES) == ["b", "c"]


@pytest.mark.parametrize("fails", ["true", "false"])
def test_offsets_that_are_dropped_in_the_midst_of_a_read(tarn, mock, topic, log, fails):
    def drop_after_the_first_batch(answer):
        if log.batches[0].data in answer:
            log.start = 3
        return answer

    topic.send("c")
    topic.send("d")
    mock.most_bytes, mock.faults["fetch"] = 1, drop_after_the_first_batch
    told = observe(tarn, f"SELECT value::string FROM {topic.read(failOnDataLoss=fails)}")
    assert told.get("state", told.get("rows")) == ("55000" if fails == "true" else [("a",), ("b",), ("d",)])


def test_a_topic_that_is_made_anew_is_a_loss(tarn, mock, topic):
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream()}")
    del mock.logs[topic.name]
    mock.topic(1, topic.name).send("c")
    assert tarn.error("REFRESH STREAMING TABLE t")[0] == "55000"
    tarn.run(f"CREATE OR REFRESH STREAMING TABLE t AS SELECT * FROM {topic.stream(failOnDataLoss='false')}")
    assert tarn.column(VALUES) == ["a", "b", "c"]


def test_a_broker_that_is_down_is_named(tarn, mock, topic):
    mock.stop()
    state, message = tarn.error(f"SELECT * FROM {topic.read(**HASTY)}")
    assert_is_clear(state, message)
    assert mock.address in message


def test_one_address_of_several_is_enough(tarn, mock, topic):
    with Cluster() as other:
        other.stop()
        source = topic.read(bootstrapServers=f"{other.address}, {mock.address}")
        assert tarn.column(f"SELECT count(*) FROM {source}") == [2]


def test_a_query_waits_for_a_broker_to_come_back(tarn, mock, topic):
    mock.stop()
    threading.Timer(0.5, mock.start).start()
    assert tarn.column(f"SELECT count(*) FROM {topic.read()}") == [2]


def test_a_silent_broker_is_given_up_and_the_wait_can_be_cancelled(tarn, mock, topic):
    ended = threading.Event()
    mock.faults["metadata"] = lambda answer: ended.wait() and answer
    try:
        assert_is_clear(*tarn.error(f"SELECT * FROM {topic.read(**HASTY)}"))
        tarn.run("SET statement_timeout = '300ms'")
        assert tarn.error(f"SELECT * FROM {topic.read()}")[0] == "57014"
    finally:
        ended.set()


@pytest.mark.parametrize("request_name", ["metadata", "list_offsets", "fetch"])
def test_a_leader_that_moves_is_followed(tarn, mock, topic, log, request_name):
    def move(answer):
        log.leader = 1
        return answer

    topic.send("c")
    mock.most_bytes, mock.faults[request_name] = 1, move
    assert tarn.column(f"SELECT value::string FROM {topic.read()} ORDER BY 1") == ["a", "b", "c"]


def test_passing_faults_neither_lose_nor_repeat_a_record(tarn, mock, topic):
    topic.send(*range(20), **{"batch.num.messages": 2})
    cuts = iter([None, 30, None, 0, None, None, 2])
    mock.most_bytes, mock.faults["fetch"] = 1, lambda answer: answer[: next(cuts, None)]
    mock.errors = {"fetch": iter([0] * 8 + [NOT_LEADER]), "list_offsets": iter([NOT_LEADER])}
    assert tarn.column(f"SELECT offset FROM {topic.read()} ORDER BY 1") == list(range(22))


def test_the_brokers_refusal_is_passed_on(tarn, mock, topic):
    mock.errors["fetch"] = repeat(TOPIC_DENIED)
    state, message = tarn.error(f"SELECT * FROM {topic.read()}")
    assert (state, topic.name in message) == ("42501", True)


NONSENSE = {
    "nothing": lambda answer: b"",
    "http": lambda answer: b"HTTP/1.1 400 Bad Request\r\n\r\n",
    "a negative length": lambda answer: b"\xff" * 4 + answer[4:],
    "cut off": lambda answer: answer[:-3],
    "too short": lambda answer: sized(answer[4:13]),
    "another request's": lambda answer: sized(b"\x7f" + answer[5:]),
    "huge counts": lambda answer: sized(answer[4:8] + b"\x7f\xff\xff\xff" * 20),
    "huge counts after no error": lambda answer: sized(answer[4:8] + bytes(2) + b"\x7f\xff\xff\xff" * 20),
}


@pytest.mark.parametrize("request_name", ["api_versions", "metadata", "list_offsets", "fetch"])
@pytest.mark.parametrize("nonsense", NONSENSE)
def test_nonsense_is_a_clear_error(tarn, mock, topic, request_name, nonsense):
    mock.faults[request_name] = NONSENSE[nonsense]
    assert_is_clear(*tarn.error(f"SELECT * FROM {topic.read(**HASTY)}"))


@pytest.mark.parametrize("request_name", ["list_offsets", "fetch"])
def test_random_damage_is_never_an_internal_error(tarn, mock, topic, request_name):
    # Metadata is spared, since a damaged address would lead away from the mock.
    def damage(answer):
        at = chance.randrange(8, len(answer))
        return (answer[:at] + chance.choice([b"\x7f\xff\xff\xff", b"\x80", b"\xff"]) + answer[at + 1 :])[: len(answer)]

    chance, mock.faults[request_name] = random.Random(1), damage
    tarn.run("SET statement_timeout = '60s'")
    for _ in range(25):
        told = observe(tarn, f"SELECT * FROM {topic.read(**HASTY)}")
        assert told.get("state") not in ("XX000", "57014"), told


ONE = record(0, b"value")
BROKEN = {
    "checksum": batch(ONE, 1).replace(b"value", b"vague"),
    "old format": batch(ONE, 1, magic=1),
    "too few records": batch(ONE, 2),
    "two billion records": batch(ONE, 2**31 - 1, span=1),
    "a value past the end": batch(ONE.replace(varint(5) + b"v", varint(60) + b"v"), 1),
    "a huge record": batch(varint(2**40) + ONE[1:], 1),
    "an endless number": batch(b"\xff" * 20, 1),
    "two billion headers": batch(varint(len(ONE) + 3) + ONE[1:-1] + varint(2**31 - 1), 1),
    "unknown codec": batch(ONE, 1, attributes=7),
    "gzip cut short": batch(gzip.compress(ONE)[:14], 1, attributes=GZIP),
    "snappy of 4 GiB": batch(b"\xff\xff\xff\xff\x0f" + ONE, 1, attributes=SNAPPY),
    "snappy's frame": batch(b"\x82SNAPPY\0" + struct.pack(">iii", 1, 1, 999), 1, attributes=SNAPPY),
    "not lz4": batch(ONE, 1, attributes=LZ4),
    "not zstd": batch(ONE, 1, attributes=ZSTD),
}


@pytest.mark.parametrize("broken", BROKEN)
def test_a_broken_batch_is_a_clear_error(tarn, topic, log, broken):
    log.append(BROKEN[broken])
    assert_is_clear(*tarn.error(f"SELECT * FROM {topic.read(includeHeaders='true', **HASTY)}"))


def test_a_time_out_of_range_is_no_internal_error(tarn, topic, log):
    log.append(batch(ONE, 1, times=(2**63 - 1, 2**63 - 1)))
    assert observe(tarn, f"SELECT timestamp::string FROM {topic.read()}").get("state") != "XX000"


def test_records_that_are_promised_and_never_given_are_not_awaited_for_ever(tarn, mock, topic, log):
    log.end += 5
    tarn.run("SET statement_timeout = '60s'")
    told = observe(tarn, f"SELECT * FROM {read_kafka(mock, subscribe=topic.name, **HASTY)}")
    assert told.get("state") not in ("XX000", "57014"), told
