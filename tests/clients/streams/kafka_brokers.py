"""Tansu on loopback, and librdkafka as the other party to it or to the mock."""

from uuid import uuid4

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition

from benches.broker import create_topic
from own_server import PATIENCE, eventually


class Broker:
    def __init__(self, address, **settings):
        self.address, self.settings = address, {"bootstrap.servers": address, "log_level": 0, **settings}

    def create(self, name, partitions):
        create_topic(self.address, name, partitions)

    def topic(self, partitions=1, name=None):
        name = name or f"t{uuid4().hex[:12]}"
        self.create(name, partitions)
        return Topic(self, name, partitions)

    def producer(self, **settings):
        return Producer(self.settings | settings)


class Topic:
    def __init__(self, broker, name, partitions):
        self.broker, self.name, self.partitions = broker, name, partitions

    def send(self, *records, partition=0, **settings):
        """A record is its value, or the arguments of `produce`. Those of one partition mostly make one batch."""
        producer, failures = self.broker.producer(**settings), []
        producer.list_topics(self.name, PATIENCE)
        for record in records:
            fields = {"partition": partition} | (record if isinstance(record, dict) else {"value": str(record)})
            producer.produce(self.name, on_delivery=lambda error, _: error and failures.append(error), **fields)
        assert (producer.flush(PATIENCE), failures) == (0, [])

    def received(self):
        """The messages that librdkafka reads."""
        settings = {"group.id": "none", "enable.auto.commit": False, "enable.partition.eof": True, "check.crcs": True}
        settings |= {"fetch.wait.max.ms": 10, "fetch.error.backoff.ms": 10}
        consumer, messages, ended = Consumer(self.broker.settings | settings), [], set()

        def has_read_all():
            for message in consumer.consume(100_000, 0.02):
                if not message.error():
                    messages.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    ended.add(message.partition())
                else:
                    raise AssertionError(message.error())
            return len(ended) == self.partitions

        try:
            consumer.assign([TopicPartition(self.name, n, OFFSET_BEGINNING) for n in range(self.partitions)])
            eventually(has_read_all)
        finally:
            consumer.close()
        return messages

    def values(self):
        return [message.value().decode() for message in self.received()]

    def read(self, **options):
        """The call of `read_kafka` for it."""
        return read_kafka(self.broker, subscribe=self.name, **options)

    def stream(self, **options):
        return "STREAM " + self.read(**{"startingOffsets": "earliest"} | options)


class Sql(str):
    """An option that is an expression, not a string."""


def arguments(options):
    return ", ".join(f"`{name}` => {spelt(value)}" for name, value in options.items() if value is not None)


def spelt(value):
    return value if isinstance(value, Sql) else "'" + str(value).replace("\\", "\\\\").replace("'", "''") + "'"


def read_kafka(broker, **options):
    return f"read_kafka({arguments({'bootstrapServers': broker.address} | options)})"


def secret(admin, text):
    key = f"k{uuid4().hex[:12]}"
    admin.run(f"CREATE SECRET kafka.{key} VALUE {spelt(text)}")
    return Sql(f"secret('kafka', '{key}')")


def connection_to(admin, broker, **options):
    """The name of a new connection."""
    name, options = f"c{uuid4().hex[:12]}", {"bootstrapServers": broker.address} | options
    listed = ", ".join(f"`{option}` {spelt(value)}" for option, value in options.items())
    admin.run(f"CREATE CONNECTION {name} TYPE kafka OPTIONS ({listed})")
    return name
