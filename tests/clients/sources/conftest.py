"""Other databases and Iceberg. They run in an environment of their own."""

from uuid import uuid4

import pytest

import database_servers
from foreign_catalogs import Foreign, link_before
from snowflake_front import front_of


@pytest.fixture(scope="session")
def postgresql():
    with database_servers.postgresql() as source:
        yield source


@pytest.fixture(scope="session")
def mysql(tmp_path_factory):
    with database_servers.mariadb(tmp_path_factory.mktemp("mariadb")) as source:
        yield source


@pytest.fixture(scope="session")
def emulator(tmp_path_factory):
    with database_servers.fakesnow(tmp_path_factory.mktemp("fakesnow")) as port, front_of(port) as front:
        yield database_servers.Snowflake(front)


@pytest.fixture
def snowflake(emulator):
    emulator.front.reset()
    return emulator


@pytest.fixture(params=["postgresql", "mysql", "snowflake"])
def source(request):
    """Each database in turn, in an empty schema."""
    source = request.getfixturevalue(request.param)
    with source.new_schema(f"s{uuid4().hex[:8]}"):
        yield source


@pytest.fixture
def far(tarn, source):
    """That schema, in a foreign catalog of its own."""
    foreign = Foreign(tarn, source)
    yield foreign
    foreign.drop()


@pytest.fixture
def link(far):
    """The network between Tarn and the source."""
    with link_before(far.source) as link:
        far.connect(port=link.port)
        yield link
        link.mend()
