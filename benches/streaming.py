"""A continuous pipeline from Kafka: whether it keeps up, how soon a query sees an event, and its memory."""

import time
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition  # type: ignore[import-not-found]

from benches import report
from benches.benchmark import Options, Outcome
from benches.broker import create_topic, tansu
from benches.engines import Tarn
from benches.timing import resident_mebibytes, seconds_of
from benches.workspace import literal

TOPIC, PARTITIONS = "events", 3
BURSTS_A_SECOND = 10
POLL_SECONDS = 0.05
BACKLOG_SECONDS = 20
PATIENCE = 120
EVENT = b'{"id":%d,"at":%d,"user":%d,"page":"/shop/%d"}'
TABLE = """CREATE STREAMING TABLE events AS
    SELECT event.id, timestamp_millis(event.at) AS at, event.user, event.page
    FROM (SELECT from_json(value::string, 'id BIGINT, at BIGINT, user INT, page STRING') AS event
          FROM STREAM read_kafka(bootstrapServers => '{}', subscribe => 'events', startingOffsets => 'earliest'))"""


@dataclass
class Minute:
    waits: list[float] = field(default_factory=list)
    memory: list[float] = field(default_factory=list)
    files: int = 0


class Load:
    """Events in bursts, numbered from 0. The last event of each burst is the one that queries look for."""

    def __init__(self, address: str, rate: int, seconds: float) -> None:
        self.size, self.bursts = max(rate // BURSTS_A_SECOND, 1), max(round(seconds * BURSTS_A_SECOND), 1)
        self.events = self.size * self.bursts
        self.times: list[float] = []
        self.is_abandoned = False
        create_topic(address, TOPIC, PARTITIONS)
        # The broker can keep records only in memory, and keeps them compressed as they come.
        batching = {"compression.type": "lz4", "linger.ms": 1000, "queue.buffering.max.messages": 0}
        self.producer = Producer({"bootstrap.servers": address, "log_level": 3, **batching})
        self.producer.list_topics(TOPIC, PATIENCE)

    def send(self, is_paced: bool) -> None:
        start, produce = time.monotonic(), self.producer.produce
        for burst in range(self.bursts):
            if self.is_abandoned:
                return
            if is_paced:
                time.sleep(max(start + burst / BURSTS_A_SECOND - time.monotonic(), 0))
            self.times.append(time.monotonic())
            now = int(time.time() * 1000)
            for n in range(burst * self.size, (burst + 1) * self.size):
                produce(TOPIC, EVENT % (n, now, n % 9973, n % 101), None, n % PARTITIONS)
            if self.producer.flush(PATIENCE):
                raise SystemExit("the broker takes no more events")


def run(options: Options) -> Outcome:
    seconds = options.minutes * 60
    faults = _backlog(options, min(BACKLOG_SECONDS, seconds))
    with tansu() as broker, Tarn.start(options.binary, {}) as tarn, TemporaryDirectory() as folder:
        load, file = Load(broker.address, options.rate, seconds), Path(folder, "events.sql")
        file.write_text(TABLE.format(broker.address))
        tarn.run(f"CREATE PIPELINE stream FROM {literal(file)}")
        tarn.run("REFRESH PIPELINE stream")
        tarn.run("ALTER PIPELINE stream ADD SCHEDULE CONTINUOUS")
        with ThreadPoolExecutor(1) as pool:
            try:
                minutes = _watch(tarn, load, pool.submit(load.send, is_paced=True))
            finally:
                load.is_abandoned = True
        taken = load.events / (time.monotonic() - load.times[0])
        offered = load.events / (load.times[-1] - load.times[0] + 1 / BURSTS_A_SECOND)
        faults += _lost_or_repeated(tarn, load)
        brokers_memory = resident_mebibytes(broker.pid)

    print(f"{load.events:,} events, offered at {offered:,.0f} a second. **Tarn took {taken:,.0f} a second.**")
    print("A wait lasts from the making of an event until a query has returned it.\n")
    whole = Minute([wait for each in minutes for wait in each.waits], [at for each in minutes for at in each.memory])
    whole.files = minutes[-1].files
    rows = [*(_cells(f"{n}", minute) for n, minute in enumerate(minutes, 1)), _cells("All", whole)]
    print(report.table(["Minute", "Wait p50, s", "Wait p95, s", "Median RSS, MiB", "Files at its end"], rows))
    report.setup(
        f"{tarn.name}: {tarn.description}",
        f"Broker: Tansu, with {PARTITIONS} partitions of lz4 batches in memory: {brokers_memory:,.0f} MiB at the end",
        f"The producer, the broker and up to {1 / POLL_SECONDS:.0f} queries a second run on the same machine.",
    )
    return Outcome([], faults)


def _backlog(options: Options, seconds: float) -> list[str]:
    """Each party's own pace, on a broker and a server that the steady load does not inherit."""
    with tansu() as broker, Tarn.start(options.binary, {}) as tarn:
        load = Load(broker.address, options.rate, seconds)
        times = {
            "The broker takes them from confluent-kafka": seconds_of(lambda: load.send(is_paced=False)),
            "confluent-kafka reads them, and parses nothing": _consume(broker.address, load.events),
            "Tarn reads, parses and commits them": tarn.time(TABLE.format(broker.address)),
        }
        rows = ([work, f"{load.events / took:,.0f}"] for work, took in times.items())
        print(report.table([f"A backlog of {load.events:,} events", "Events a second"], rows), end="\n\n", flush=True)
        return _lost_or_repeated(tarn, load)


def _consume(address: str, events: int) -> float:
    """The seconds that it takes. The two waits that are shortened would otherwise be most of them."""
    waits = {"fetch.error.backoff.ms": 1, "fetch.queue.backoff.ms": 1}
    consumer = Consumer({"bootstrap.servers": address, "group.id": "peer", "enable.auto.commit": False, **waits})
    consumer.list_topics(TOPIC, PATIENCE)
    start = time.monotonic()
    consumer.assign([TopicPartition(TOPIC, partition, OFFSET_BEGINNING) for partition in range(PARTITIONS)])
    while events > 0:
        if not (messages := consumer.consume(min(events, 1000), PATIENCE)):
            raise SystemExit("the broker serves no more events")
        events -= len(messages)
    seconds = time.monotonic() - start
    consumer.close()
    return seconds


def _watch(tarn: Tarn, load: Load, sending: Future[None]) -> list[Minute]:
    """Until every burst has been seen, or none for too long. What is seen after the load counts for its last minute."""
    minutes: dict[int, Minute] = defaultdict(Minute)
    unseen, last_minute = set(range(load.bursts)), (load.bursts - 1) // (60 * BURSTS_A_SECOND)
    start = progressed = time.monotonic()
    while unseen and time.monotonic() < progressed + PATIENCE:
        if sending.done():
            sending.result()
        time.sleep(POLL_SECONDS)
        ends = f"id >= {min(unseen) * load.size} AND (id + 1) % {load.size} = 0"
        found = unseen & {burst for (burst,) in tarn.run(f"SELECT id DIV {load.size} FROM events WHERE {ends}")}
        now = time.monotonic()
        number = min(int(now - start) // 60, last_minute)
        if minutes and number not in minutes:
            minutes[max(minutes)].files = _files(tarn)
            report.progress(f"Minute {number}: {(load.bursts - len(unseen)) * load.size:,} events seen")
        minutes[number].waits += [now - load.times[burst] for burst in found]
        minutes[number].memory.append(resident_mebibytes(tarn.server.pid))
        unseen, progressed = unseen - found, now if found else progressed
    minutes[max(minutes)].files = _files(tarn)
    return list(minutes.values())


def _files(tarn: Tarn) -> int:
    [(files,)] = tarn.run("SELECT numFiles FROM (DESCRIBE DETAIL events)")
    return int(files)


def _lost_or_repeated(tarn: Tarn, load: Load) -> list[str]:
    tarn.run("SET statement_timeout = 0")
    parsed = f"id BETWEEN 0 AND {load.events - 1} AND user = id % 9973 AND page = '/shop/' || (id % 101)"
    [(rows, right)] = tarn.run(f"SELECT count(*), count(DISTINCT if({parsed}, id, NULL)) FROM events")
    return (
        [] if rows == right == load.events else [f"{load.events:,} events gave {rows:,} rows, with {right:,} of them"]
    )


def _cells(label: str, minute: Minute) -> list[str]:
    waits = sorted(minute.waits)
    percentiles = (f"{waits[len(waits) * percent // 100]:.2f}" if waits else "" for percent in (50, 95))
    return [label, *percentiles, f"{median(minute.memory):.0f}", f"{minute.files}"]
