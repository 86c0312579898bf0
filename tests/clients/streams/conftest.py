"""Streams, with a Kafka broker and with Spark. They run in an environment of their own."""

import pytest
from kafka_brokers import Broker

from benches.broker import tansu


@pytest.fixture(scope="session")
def broker():
    with tansu() as running:
        yield Broker(running.address)


@pytest.fixture
def topic(broker):
    """An empty topic of one partition."""
    return broker.topic()
