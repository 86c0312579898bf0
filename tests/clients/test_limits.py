"""Big ordinary statements work. Absurd ones are refused, and the server lives on."""

import random
import socket
import struct
from contextlib import suppress
from urllib.parse import urlsplit

import pytest

from benches.oversized import ABSURD, BIG, SETUP, doubling, listed
from own_server import own_server
from raw_client import raw_client


@pytest.fixture(scope="module")
def limited(binary, tmp_path_factory):
    with own_server(binary, tmp_path_factory.mktemp("limited"), "--memory-limit", "1GiB") as server:
        server.connect().run(SETUP)
        yield server


@pytest.mark.parametrize("name", BIG)
def test_a_big_statement_works(limited, name):
    query, expected = BIG[name]
    assert limited.connect().column(query) == [expected]


def test_a_table_of_a_thousand_columns(limited):
    client = limited.connect()
    client.run(f"CREATE TABLE wide ({listed('c{} INT', 1000)})", f"INSERT INTO wide VALUES ({listed('{}', 1000)})")
    assert client.count("UPDATE wide SET c0 = -1") == 1
    assert client.rows("TABLE wide") == [(-1, *range(1, 1000))]


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_statement_is_refused(limited, name):
    client = limited.connect()
    assert client.error(ABSURD[name])[0][:2] in ("53", "54")
    assert client.column("SELECT 1") == [1]


def test_a_timeout_reaches_planning(limited):
    client = limited.connect()
    client.run("SET statement_timeout = 50")
    slow_to_plan = doubling(BIG["OR"][0], "SELECT * FROM {0} UNION ALL SELECT * FROM {0}", 5)
    assert client.error(f"EXPLAIN {slow_to_plan}")[0] == "57014"


def test_a_variable_cannot_double_without_end(limited):
    with raw_client(limited.url) as client:
        client.query("SET v = xxxxxxxxxxxxxxxx")
        assert "ERROR 54000, Ready I" in (client.query("SET v = ${v}${v}") for _ in range(25))


def test_views_nest_only_so_deep(limited):
    with raw_client(limited.url) as client:
        client.query("CREATE TEMPORARY VIEW v0 AS SELECT 1 AS n")
        made = (client.query(f"CREATE TEMPORARY VIEW v{n + 1} AS TABLE v{n}") for n in range(100))
        assert "ERROR 54001, Ready I" in made


def test_prepared_statements_and_portals_are_limited(limited):
    with raw_client(limited.url) as client:
        for start in range(0, 10_000, 500):
            for n in range(start, start + 500):
                client.parse("", name=f"s{n}")
            assert client.sync().endswith("Parsed, Ready I")
        assert client.parse("", name="one more").sync() == "ERROR 54000, Ready I"
        for n in range(1001):
            client.bind(statement="s0", portal=f"p{n}")
        assert client.sync().endswith("Bound, ERROR 54000, Ready I")


def random_message(client, choose):
    name, text = (
        choose(["", "a", "b"]),
        choose(["", "SELECT $1", "TABLE t", "BEGIN", "COMMIT", "COPY t FROM STDIN", "?"]),
    )
    choose(
        [
            lambda: client.message("Q", text.encode() + b"\0"),
            lambda: client.parse(text, name, choose([(), (23,), (0, 999999)])),
            lambda: client.bind(
                *choose([(), ("1",), (b"\xff", None)]), statement=name, formats=choose([(), (1,), (7,)])
            ),
            lambda: client.bind(statement=name, portal=name, results=choose([(), (1,), (1, 1, 1)])),
            lambda: client.execute(name, choose([0, 1, -1])),
            lambda: client.describe_statement(name),
            lambda: client.describe_portal(name),
            lambda: client.message(choose("SHcfCd"), choose([b"", b"S\0", b"1\tx\n"])),
        ]
    )()


@pytest.mark.parametrize("seed", range(3))
def test_random_and_cut_off_messages_end_no_more_than_their_connection(limited, seed):
    chance = random.Random(seed)
    for _ in range(25):
        with raw_client(limited.url) as client:
            for _ in range(30):
                random_message(client, chance.choice)
            sent = bytearray(client.queued[: chance.randrange(len(client.queued))])
            for _ in range(chance.choice([0, 0, 1, 5]) if sent else 0):
                sent[chance.randrange(len(sent))] = chance.randrange(256)
            assert b"CXX000" not in exchange(client.stream, sent)
        address = urlsplit(limited.url)
        with socket.create_connection((address.hostname, address.port), timeout=30) as stranger:
            start = struct.pack("!ii", chance.choice([0, 8, 40, 2**30]), chance.choice([196608, 80877102, 80877103, 7]))
            assert b"CXX000" not in exchange(stranger, start + chance.randbytes(chance.randrange(40)))
    assert limited.connect().column("SELECT 1") == [1]
    assert "panicked" not in (limited.folder / "server.log").read_text()


def exchange(stream, sent):
    """All that the server says before it closes the connection."""
    received = b""
    with suppress(ConnectionError):
        stream.sendall(sent)
        stream.shutdown(socket.SHUT_WR)
        while more := stream.recv(65536):
            received += more
    return received
