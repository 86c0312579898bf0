"""`read_kafka` as a table and as a stream: its columns, its options, and the batches that producers write."""

import gzip
import json
import struct
from datetime import UTC, datetime

import pyarrow as pa
import pytest

from kafka_brokers import read_kafka
from kafka_log import GZIP, LOG_APPEND_TIME, SNAPPY, batch, record


def values(tarn, source):
    return tarn.column(f"SELECT value::string FROM {source} ORDER BY topic, partition, offset")


def refreshed(tarn):
    tarn.run("REFRESH STREAMING TABLE t")
    return values(tarn, "t")


def at(seconds):
    return datetime.fromtimestamp(seconds, UTC)


@pytest.fixture
def timed(mock):
    """a0 to a3 in one partition and b0 to b3 in another, at 1 to 4 seconds."""
    topic = mock.topic(2, name="timed")
    for partition, letter in enumerate("ab"):
        topic.send(*({"value": f"{letter}{n}", "timestamp": 1000 * (n + 1)} for n in range(4)), partition=partition)
    return topic


def test_the_columns_are_sparks(tarn, topic):
    topic.send({"key": b"\xff", "value": b"\0v", "timestamp": 1500}, {"key": b"", "value": b"", "timestamp": 1000})
    topic.send({"timestamp": 3000})
    assert [row[:2] for row in tarn.rows(f"DESCRIBE QUERY SELECT * FROM {topic.read()}")] == [
        ("key", "binary"),
        ("value", "binary"),
        ("topic", "string"),
        ("partition", "int"),
        ("offset", "bigint"),
        ("timestamp", "timestamp"),
        ("timestampType", "int"),
    ]
    assert tarn.rows(f"SELECT * FROM {topic.read()} ORDER BY offset") == [
        (b"\xff", b"\0v", topic.name, 0, 0, at(1.5), 0),
        (b"", b"", topic.name, 0, 1, at(1), 0),
        (None, None, topic.name, 0, 2, at(3), 0),
    ]


def test_headers_keep_their_order_repeats_and_nulls(tarn, topic):
    topic.send({"headers": [("b", b"1"), ("é", None), ("b", b"")]}, "none")
    source = topic.read(includeHeaders="true")
    listed = f"SELECT h.key, h.value FROM {source} LATERAL VIEW posexplode(headers) AS n, h ORDER BY n"
    assert tarn.rows(listed) == [("b", b"1"), ("é", None), ("b", b"")]
    assert tarn.column(f"SELECT headers IS NULL FROM {source} ORDER BY offset") == [False, True]


def test_an_empty_topic_has_no_rows(tarn, topic):
    assert tarn.column(f"SELECT count(*) FROM {topic.read()}") == [0]


def test_a_query_may_count_filter_limit_and_join(tarn, broker):
    topic = broker.topic(3)
    for partition in range(3):
        topic.send(*range(3000), partition=partition, **{"batch.num.messages": 700})
    source = topic.read()
    assert tarn.column(f"SELECT count(*) FROM {source}") == [9000]
    assert tarn.column(f"SELECT value::string FROM {source} WHERE partition = 2 AND offset = 2999") == ["2999"]
    assert len(tarn.rows(f"SELECT * FROM {source} LIMIT 5")) == 5
    assert tarn.column(f"SELECT count(*) FROM {source} a JOIN {source} b USING (value)") == [27000]


def test_a_prepared_query_and_a_view_see_new_records(tarn, topic):
    tarn.run(f"CREATE VIEW v AS SELECT * FROM {topic.read()}")
    for sent in range(1, 4):
        topic.send(sent)
        for source in topic.read(), "v":
            assert tarn.connection.execute(f"SELECT count(*) FROM {source}", prepare=True).fetchone() == (sent,)


def test_a_materialized_view_sees_new_records(tarn, topic):
    tarn.run(f"CREATE MATERIALIZED VIEW v AS SELECT * FROM {topic.read()}")
    topic.send("a")
    tarn.run("REFRESH MATERIALIZED VIEW v")
    assert values(tarn, "v") == ["a"]


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_compressed_batches(tarn, topic, codec):
    sent = [f"{n} {'ha' * 200}" for n in range(500)]
    topic.send(*sent, **{"compression.type": codec})
    assert values(tarn, topic.read()) == sent


def test_a_record_of_several_megabytes(tarn, mock):
    topic = mock.topic()
    topic.send("a", "b" * 9_000_000, "c", **{"message.max.bytes": 10_000_000})
    assert tarn.column(f"SELECT length(value) FROM {topic.read()} ORDER BY offset") == [1, 9_000_000, 1]


def test_snappy_in_the_frames_of_javas_client(tarn, mock):
    topic, body = mock.topic(), record(0, b"one") + record(1, b"two")
    blocks = [pa.compress(part, "snappy", asbytes=True) for part in (body[:7], body[7:])]
    framed = b"\x82SNAPPY\0" + struct.pack(">ii", 1, 1) + b"".join(struct.pack(">i", len(b)) + b for b in blocks)
    mock.logs[topic.name][0].append(batch(framed, 2, attributes=SNAPPY))
    assert values(tarn, topic.read()) == topic.values() == ["one", "two"]


def test_a_compacted_topic_has_gaps_and_empty_batches(tarn, mock):
    topic = mock.topic()
    [log] = mock.logs[topic.name]
    log.append(batch(record(1, b"a") + record(3, b"b"), 2, span=6))
    log.append(batch(b"", 0, span=4))
    log.end += 10
    log.append(batch(gzip.compress(record(2, b"c")), 1, span=5, attributes=GZIP))
    mock.most_bytes = 1
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream()}")
    topic.send("d")
    assert refreshed(tarn) == topic.values() == ["a", "b", "c", "d"]
    assert tarn.column("SELECT offset FROM t ORDER BY 1") == [1, 3, 22, 25]


def test_the_brokers_time_stands_for_the_producers(tarn, mock):
    topic = mock.topic()
    mock.logs[topic.name][0].append(batch(record(0, b"a"), 1, attributes=LOG_APPEND_TIME, times=(1000, 7000)))
    assert [message.timestamp()[1] for message in topic.received()] == [7000]
    assert tarn.rows(f"SELECT timestamp, timestampType FROM {topic.read()}") == [(at(7), 1)]


@pytest.mark.parametrize("most_bytes", [100, 130, 190])
def test_an_answer_may_end_in_the_midst_of_a_batch(tarn, mock, most_bytes):
    topic, mock.most_bytes = mock.topic(), most_bytes
    topic.send(*range(40), **{"batch.num.messages": 4})
    assert values(tarn, topic.read()) == topic.values() == [str(n) for n in range(40)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"subscribe": "a, b"}, "a0 a1 b0 b1"),
        ({"subscribe": "a,a"}, "a0 a1"),
        ({"subscribePattern": "a.*"}, "a0 a1 ab0 ab1"),
        ({"subscribePattern": "a|b"}, "a0 a1 b0 b1"),
        ({"subscribePattern": ".*"}, "a0 a1 ab0 ab1 b0 b1"),
        ({"subscribePattern": "z"}, ""),
        ({"assign": '{"a": [1], "b": [0, 1]}'}, "a1 b0 b1"),
        ({"SUBSCRIBE": "b", "kafka.group.id": "g"}, "b0 b1"),
    ],
    ids=str,
)
def test_choosing_topics(tarn, mock, options, expected):
    for name in "a", "ab", "b", "__consumer_offsets":
        mock.topic(2, name).send(*({"value": f"{name}{n}", "partition": n} for n in range(2)))
    assert values(tarn, read_kafka(mock, **options)) == expected.split()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"startingOffsets": "earliest", "endingOffsets": "latest"}, "a0 a1 a2 a3 b0 b1 b2 b3"),
        ({"startingOffsets": '{"timed": {"0": 3, "1": -2}}'}, "a3 b0 b1 b2 b3"),
        ({"endingOffsets": '{"timed": {"0": 1, "1": -1}}'}, "a0 b0 b1 b2 b3"),
        ({"startingTimestamp": 2500}, "a2 a3 b2 b3"),
        ({"startingTimestamp": 2000, "endingTimestamp": 4000}, "a1 a2 b1 b2"),
        ({"startingTimestamp": 9000}, ""),
        ({"startingTimestamp": 4000, "endingTimestamp": 9000}, "a3 b3"),
        ({"maxOffsetsPerTrigger": 1}, "a0 a1 a2 a3 b0 b1 b2 b3"),
    ],
    ids=str,
)
def test_where_a_query_starts_and_ends(tarn, timed, options, expected):
    assert values(tarn, timed.read(**options)) == expected.split()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "a4"),
        ({"startingOffsets": "latest"}, "a4"),
        ({"startingOffsets": "earliest", "maxOffsetsPerTrigger": 2}, "a0 a1 a2 a3 a4 b0 b1 b2 b3"),
        ({"startingOffsets": '{"timed": {"0": -1, "1": 2}}'}, "a4 b2 b3"),
        ({"startingTimestamp": 4000}, "a3 a4 b3"),
    ],
    ids=str,
)
def test_where_a_stream_starts(tarn, timed, options, expected):
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM STREAM {timed.read(**options)}")
    timed.send("a4")
    assert refreshed(tarn) == refreshed(tarn) == expected.split()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"subscribe": None}, "subscribe"),
        ({"subscribePattern": "t.*"}, "subscribe"),
        ({"subscribe": None, "subscribePattern": "("}, "subscribePattern"),
        ({"subscribe": None, "assign": "[0]"}, "assign"),
        ({"subscribe": None, "assign": '{"timed": [7]}'}, "timed"),
        ({"subscribe": "missing"}, "missing"),
        ({"startingOffsets": "soon"}, "startingOffsets"),
        ({"startingOffsets": '{"timed": {"0": -3, "1": 0}}'}, "partition 0"),
        ({"startingOffsets": '{"timed": {"0": 0}}'}, "partition 1"),
        ({"startingTimestamp": "noon"}, "startingTimestamp"),
        ({"endingOffsets": "soon"}, "endingOffsets"),
        ({"includeHeaders": "perhaps"}, "includeHeaders"),
        ({"maxOffsetsPerTrigger": 0}, "maxOffsetsPerTrigger"),
        ({"startingOfsets": "earliest"}, "startingOfsets"),
        ({"bootstrapServers": "127.0.0.1:port"}, "127.0.0.1:port"),
        ({"kafka.security.protocol": "TELNET"}, "protocol"),
    ],
    ids=str,
)
def test_a_mistake_is_named(tarn, mock, options, named):
    mock.topic(2, "timed")
    options = {"subscribe": "timed", "kafka.default.api.timeout.ms": 300} | options
    state, message = tarn.error(f"SELECT * FROM {read_kafka(mock, **options)}")
    assert state != "XX000"
    assert named.lower() in message.lower()


def test_a_stream_has_no_end(tarn, topic):
    _, message = tarn.error(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream(endingOffsets='latest')}")
    assert "ending" in message


def test_reading_creates_no_topic(tarn, broker):
    source = read_kafka(broker, subscribe="misspelt", **{"kafka.default.api.timeout.ms": 300})
    assert "misspelt" in tarn.error(f"SELECT * FROM {source}")[1]


def test_each_refresh_takes_what_is_new_and_a_full_one_all(tarn, topic):
    topic.send("a", "b")
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream()}")
    topic.send("c", "d")
    assert refreshed(tarn) == refreshed(tarn) == list("abcd")
    tarn.run("DELETE FROM t WHERE offset = 0")
    assert refreshed(tarn) == list("bcd")
    tarn.run("REFRESH STREAMING TABLE t FULL")
    assert values(tarn, "t") == list("abcd")


def test_a_refresh_that_fails_or_is_rolled_back_keeps_its_place(tarn, topic):
    create = f"CREATE OR REFRESH STREAMING TABLE t AS SELECT * FROM {topic.stream()}"
    tarn.run(f"{create} WHERE cast(value::string AS INT) > 0")
    topic.send(1)
    tarn.run("BEGIN", "REFRESH STREAMING TABLE t", "ROLLBACK")
    topic.send("x", 2)
    assert tarn.error("REFRESH STREAMING TABLE t")[0].startswith("22")
    tarn.run(f"{create} WHERE try_cast(value::string AS INT) > 0")
    assert values(tarn, "t") == ["1", "2"]


def test_two_streams_of_one_table_keep_their_own_places(tarn, broker, topic):
    other = broker.topic()
    topic.send("a", "b", "c")
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream()} UNION ALL SELECT * FROM {other.stream()}")
    other.send("d")
    assert sorted(refreshed(tarn)) == list("abcd")


def test_new_partitions_and_topics_are_read_from_their_start(tarn, mock):
    first = mock.topic(1, "log1")
    first.send("before")
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM STREAM {read_kafka(mock, subscribePattern='log.')}")
    mock.create("log1", 2)
    first.send("partition", partition=1)
    mock.topic(1, "log2").send("topic")
    assert refreshed(tarn) == ["partition", "topic"]


def test_a_pattern_that_matches_nothing_yet_misses_nothing(tarn, mock):
    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM STREAM {read_kafka(mock, subscribePattern='log.')}")
    mock.topic(1, "log1").send("a")
    assert refreshed(tarn) == ["a"]


def transaction(topic, name, *sent):
    producer = topic.broker.producer(**{"transactional.id": name})
    producer.list_topics(topic.name)
    producer.init_transactions()
    producer.begin_transaction()
    for value in sent:
        producer.produce(topic.name, value)
    producer.flush()
    return producer


@pytest.mark.parametrize("most_bytes", [1, 10_000], ids=["a batch to each fetch", "one fetch"])
def test_only_committed_transactions_are_read(tarn, mock, most_bytes):
    topic, mock.most_bytes = mock.topic(), most_bytes
    failing, passing = transaction(topic, "x", "aborted", "too"), transaction(topic, "y", "a")
    topic.send("b")
    failing.abort_transaction()
    passing.commit_transaction()
    failing.begin_transaction()
    failing.produce(topic.name, "c")
    failing.commit_transaction()
    undecided = transaction(topic, "z", "d")
    topic.send("e")

    tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM {topic.stream()}")
    assert values(tarn, "t") == values(tarn, topic.read()) == topic.values() == list("abc")
    assert values(tarn, topic.read(startingOffsets=json.dumps({topic.name: {"0": 1}}))) == list("abc")
    undecided.commit_transaction()
    transaction(topic, "w", "aborted").abort_transaction()
    assert refreshed(tarn) == topic.values() == list("abcde")
