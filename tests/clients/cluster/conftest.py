"""Several processes of Tarn, and a PostgreSQL of their own for the catalog."""

from uuid import uuid4

import pytest

from benches.postgres import running_postgres
from metastores import empty_metastore


@pytest.fixture(scope="session")
def postgres():
    with running_postgres("-c max_connections=300") as cluster:
        yield cluster


@pytest.fixture
def metastore(binary, postgres, tmp_path):
    """An empty database, with no endpoint yet."""
    with empty_metastore(binary, postgres, tmp_path) as metastore:
        yield metastore


@pytest.fixture(scope="module")
def shared_metastore(binary, postgres, tmp_path_factory):
    with empty_metastore(binary, postgres, tmp_path_factory.mktemp("cluster")) as metastore:
        yield metastore


@pytest.fixture(scope="module")
def endpoints(shared_metastore):
    """Two on one catalog, for the tests of a file that leave them running."""
    return shared_metastore.endpoints(2)


@pytest.fixture
def admins(endpoints):
    """Admin on each of the two endpoints, in the same empty schema."""
    clients, schema = [endpoint.connect() for endpoint in endpoints], f"s{uuid4().hex}"
    clients[0].run(f"CREATE SCHEMA {schema}")
    for client in clients:
        client.run(f"USE SCHEMA {schema}")
    yield clients
    for client in clients:
        client.connection.close()
