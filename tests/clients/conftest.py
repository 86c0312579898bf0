"""Real clients and other Delta engines against a real server. TARN_BIN names the binary."""

import os
from pathlib import Path
from urllib.parse import urlsplit
from uuid import uuid4

import psycopg
import pytest

from benches.server import serve
from client import Client
from database import Database
from object_stores import AzureContainer, S3Bucket, azurite, moto, tarn_with
from readers import read_with_deltalake, read_with_duckdb
from store_proxy import proxy_to

pytest.register_assert_rewrite("twins", "workers")


@pytest.fixture(scope="session")
def binary():
    named = os.environ.get("TARN_BIN", "")
    if not Path(named).is_file():
        pytest.exit("Set TARN_BIN to a tarn binary, such as target/debug/tarn.", returncode=2)
    return Path(named).resolve()


@pytest.fixture(scope="module")
def server(binary, tmp_path_factory):
    with serve(binary, tmp_path_factory.mktemp("warehouse")) as server:
        yield server


@pytest.fixture
def demo(binary, tmp_path):
    """A server with the demo shop as it is first loaded."""
    with serve(binary, tmp_path, "--demo") as server:
        yield server


@pytest.fixture
def tarn(server):
    """Admin, in an empty schema."""
    with server.connect() as connection:
        client, schema = Client(connection), f"s{uuid4().hex}"
        client.run(f"CREATE SCHEMA {schema}", f"USE SCHEMA {schema}")
        yield client


@pytest.fixture
def database(server):
    """An empty catalog, and its default connection string."""
    name = f"c{uuid4().hex[:12]}"
    with server.connect() as connection:
        connection.execute(f"CREATE CATALOG {name}")
    url = urlsplit(server.psql_line().removeprefix("psql "))._replace(path=name).geturl()
    with psycopg.connect(url, autocommit=True) as connection:
        yield Database(url, Client(connection))


@pytest.fixture
def folder(tmp_path):
    """Where to put a table that Tarn did not make."""
    return tmp_path / "table"


@pytest.fixture(params=[read_with_deltalake, read_with_duckdb], ids=["deltalake", "duckdb"])
def read(request):
    """Each outside reader in turn."""
    return request.param


@pytest.fixture(params=["false", "true"], ids=["rewrites", "vectors"])
def vectors(request):
    """The table property for each way to change rows in turn."""
    return f"delta.enableDeletionVectors = {request.param}"


@pytest.fixture(scope="session")
def s3_port(tmp_path_factory):
    with moto(tmp_path_factory.mktemp("moto")) as port:
        yield port


@pytest.fixture(scope="session")
def azure_port(tmp_path_factory):
    with azurite(tmp_path_factory.mktemp("azurite")) as port:
        yield port


@pytest.fixture
def s3(s3_port):
    return S3Bucket.create(s3_port)


@pytest.fixture
def azure(azure_port, monkeypatch):
    monkeypatch.setenv("AZURITE_BLOB_STORAGE_URL", f"http://127.0.0.1:{azure_port}")
    return AzureContainer.create(azure_port)


@pytest.fixture(params=["s3", "azure"])
def bucket(request):
    """An empty bucket in each store in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def proxy(s3_port):
    """Stands in front of S3."""
    with proxy_to(s3_port) as proxy:
        yield proxy


@pytest.fixture
def keyless(binary, tmp_path):
    """A new server with no keys of its own."""
    with tarn_with(binary, tmp_path) as server:
        yield server
