"""Streams, with a Kafka broker and with Spark. They run in an environment of their own."""

import pytest

from benches.broker import tansu
from kafka_brokers import Broker
from kafka_mock import Cluster
from restarts import Restartable


@pytest.fixture(scope="session")
def broker():
    with tansu() as running:
        yield Broker(running.address)


@pytest.fixture
def topic(broker):
    """An empty topic of one partition."""
    return broker.topic()


@pytest.fixture
def mock():
    """Two nodes that lead a topic's partitions in turn."""
    with Cluster(nodes=2) as cluster:
        yield cluster


@pytest.fixture
def own(binary, tmp_path):
    """A server that ends with the test, and its continuous streams with it."""
    with Restartable(binary, tmp_path) as server:
        yield server
