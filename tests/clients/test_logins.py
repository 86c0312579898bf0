"""Passwords and personal access tokens: who gets in, for how long, and where a secret may never be found."""

import base64
import os
import re
import socket
import stat
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from benches.server import serve
from client import Client
from logins import PASSWORD, address, login, new_user, observe, refusal, whoami

FAILED = "password authentication failed"


def message(tag, body):
    return tag + struct.pack("!i", len(body) + 4) + body


def scram_start(mechanism=b"SCRAM-SHA-256", first=b"n,,n=,r=abc"):
    return message(b"p", mechanism + b"\0" + struct.pack("!i", len(first)) + first)


def replies(server, user, *sent):
    """Each message that the server sends, up to its hanging up, to a client that does not wait for any."""
    startup = message(b"", struct.pack("!i", 3 << 16) + f"user\0{user}\0\0".encode())
    with socket.create_connection(address(server), timeout=20) as raw, raw.makefile("rb") as stream:
        raw.sendall(startup + b"".join(sent))
        received = []
        while head := stream.read(5):
            received.append((head[:1], stream.read(struct.unpack("!i", head[1:])[0] - 4)))
        return received


@pytest.mark.parametrize("user", ["admin", "token"])
@pytest.mark.parametrize(
    "steps",
    [
        [],
        [message(b"p", b"\0")],
        [scram_start()],
        [scram_start(b"PLAIN")],
        [scram_start(b"SCRAM-SHA-256-PLUS", b"p=tls-server-end-point,,n=,r=abc")],
        [scram_start(), message(b"p", b"")],
        [scram_start(), message(b"p", b"c=biws,r=abc,p=" + base64.b64encode(bytes(32)))],
    ],
    ids=["skipped", "empty", "half", "another mechanism", "binding without TLS", "no proof", "made-up proof"],
)
def test_a_login_that_does_not_succeed_never_reaches_a_query(server, tarn, user, steps):
    received = replies(server, user, *steps, message(b"Q", b"CREATE USER intruder\0"))
    assert (b"R", bytes(4)) not in received
    assert {tag for tag, _ in received} == {b"R", b"E"}
    assert "intruder" not in repr(tarn.rows("SHOW USERS"))


def test_whoever_cannot_log_in_looks_like_a_wrong_password(server, tarn):
    real, disabled = new_user(tarn), new_user(tarn)
    tarn.run(f"ALTER USER {disabled} DISABLE", "CREATE USER passwordless")

    def challenge(user):
        _, (_, body), _ = replies(server, user, scram_start(), message(b"Q", b"\0"))
        return re.search(rb",s=(.*),i=(\d+)", body).groups()

    wrong = refusal(server, real, "wrong", dbname="nowhere").replace(real, "?")
    assert FAILED in wrong
    salts = set()
    for user in ["nobody", "passwordless", "admins", disabled]:
        assert refusal(server, user, dbname="nowhere").replace(user, "?") == wrong
        salt, rounds = challenge(user)
        assert (salt, rounds) == challenge(user) == challenge(user.upper())
        assert (len(salt), rounds) == (len(challenge(real)[0]), challenge(real)[1])
        salts.add(salt)
    assert len(salts) == 4


def test_failures_slow_the_guesser_and_lock_nobody_out(server, tarn):
    victim, other = new_user(tarn), new_user(tarn)
    started = time.monotonic()
    for _ in range(4):
        refusal(server, victim, "wrong")
    assert time.monotonic() - started > 1
    assert [whoami(server, user) for user in [other, victim]] == [other, victim]


@pytest.mark.parametrize("password", ["pass word", "\u00e9t\u00e9", "e\u0301\u00a0\u2168", "bell\u0007", "x" * 2000])
def test_a_user_changes_their_own_password_to_any_text(server, tarn, password):
    user = new_user(tarn)
    with login(server, user) as client:
        client.run(f"ALTER USER {user} PASSWORD '{password}'")
    assert whoami(server, user, password) == user
    assert FAILED in refusal(server, user)


def test_a_token_is_listed_without_its_text_and_revoked_only_by_its_user_or_an_admin(server, tarn):
    user, other = new_user(tarn), new_user(tarn)
    (first, first_id, _), (second, second_id, _) = (tarn.rows(f"CREATE TOKEN FOR {user}")[0] for _ in range(2))
    assert FAILED in refusal(server, "token", first[:-1])
    assert FAILED in refusal(server, user, first)
    with login(server, other) as client:
        assert client.rows("SHOW TOKENS") == []
        assert client.error(f"DROP TOKEN '{first_id}'")[0] == client.error("DROP TOKEN '999999'")[0]
    with login(server, "token", first) as client:
        listed = client.rows("SHOW TOKENS")
        assert {row[0] for row in listed} == {first_id, second_id}
        assert first not in repr(listed)
        client.run(f"DROP TOKEN '{first_id}'")
    assert FAILED in refusal(server, "token", first)
    assert whoami(server, "token", second) == user
    tarn.run(f"REVOKE TOKEN '{second_id}'")
    assert FAILED in refusal(server, "token", second)


def test_a_token_expires(server, tarn):
    user = new_user(tarn)
    [(brief, *_)] = tarn.rows(f"CREATE TOKEN FOR {user} EXPIRES IN INTERVAL 1 SECOND")
    [(lasting, *_)] = tarn.rows(f"CREATE TOKEN FOR {user} EXPIRES IN INTERVAL 1 DAY")
    time.sleep(1.1)
    assert FAILED in refusal(server, "token", brief)
    assert whoami(server, "token", lasting) == user


@pytest.mark.parametrize("removal", ["DROP USER {0}", "ALTER USER {0} DISABLE", "DROP USER {0}; CREATE USER {0}"])
def test_removing_a_user_ends_their_connections_and_tokens(server, tarn, removal):
    user = new_user(tarn)
    [(token, *_)] = tarn.rows(f"CREATE TOKEN FOR {user}")
    with ThreadPoolExecutor() as pool, login(server, user) as idle, login(server, "token", token) as busy:
        busy.run("SET statement_timeout = '20s'")
        running = pool.submit(busy.rows, "SELECT max(hash(id)) FROM range(1000000000000)")
        time.sleep(0.3)
        tarn.run(removal.format(user))
        assert isinstance(running.exception(timeout=15), psycopg.Error)
        for client in [idle, busy]:
            with pytest.raises(psycopg.Error):
                client.run("SELECT 1")
            assert client.connection.closed
    assert FAILED in refusal(server, user)
    assert FAILED in refusal(server, "token", token)


def reset_password(binary, folder, *user, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TARN_")} | variables
    command = [binary, "admin", "reset-password", "--data-dir", folder / "data", *user]
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=60)


def test_a_password_is_reset_only_in_a_stopped_warehouse(binary, tmp_path):
    assert reset_password(binary, tmp_path).returncode != 0
    assert not (tmp_path / "data").exists()
    with serve(binary, tmp_path) as server, server.connect() as connection:
        old, user = connection.info.password, new_user(Client(connection))
        connection.execute(f"ALTER USER {user} DISABLE")
        assert reset_password(binary, tmp_path).returncode != 0
    generated = reset_password(binary, tmp_path).stdout.split()[-1]
    given = reset_password(binary, tmp_path, user, TARN_ADMIN_PASSWORD="chosen-1")
    assert "chosen-1" not in given.stdout + given.stderr
    assert all(reset_password(binary, tmp_path, name).returncode != 0 for name in ["nobody", "admins"])
    with serve(binary, tmp_path) as server, login(server, "admin", generated) as admin:
        assert whoami(server, user, "chosen-1") == user
        assert FAILED in refusal(server, "admin", old)
        assert admin.column("SELECT count(*) FROM system.access.audit WHERE action_name = 'resetPassword'") == [2]


def test_only_the_owner_can_read_the_catalog(binary, tmp_path):
    with serve(binary, tmp_path) as server, server.connect() as connection:
        new_user(Client(connection))
        files = [file for file in (tmp_path / "data").rglob("*") if file.is_file()]
        stores = [file for file in files if file.read_bytes().startswith(b"SQLite")]
        assert stores
        for file in (file for file in files if file.parent == stores[0].parent and file.stat().st_size):
            assert stat.S_IMODE(file.stat().st_mode) & 0o077 == 0, file


@pytest.fixture(scope="module")
def talkative(binary, tmp_path_factory):
    """A server that logs all it can, its admin, and its folder."""
    folder = tmp_path_factory.mktemp("talkative")
    wrapper = folder / "tarn"
    wrapper.write_text(f'#!/bin/sh\nTARN_LOG=warn,tarn=trace,tarn_catalog=trace exec "{binary}" "$@"\n')
    wrapper.chmod(0o700)
    with serve(wrapper, folder) as server, server.connect() as connection:
        yield server, Client(connection), folder


def assert_kept_nowhere(secret, admin, folder):
    for table in ["system.query.history", "system.access.audit"]:
        assert [row for row in admin.rows(f"SELECT * FROM {table}") if secret in repr(row)] == []
    assert [file for file in folder.rglob("*") if file.is_file() and secret.encode() in file.read_bytes()] == []


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE USER a PASSWORD '{}'",
        "CREATE USER admin PASSWORD '{}'",
        'CREATE USER b WITH PASSWORD "{}"',
        "CREATE USER c PASSWORD {}",
        "CREATE USER d PASSWORD '{}",
        "CREATE USER e PASWORD '{}'",
        "CREATE USER f PASSWORD 'a' '{}'",
        "CREATE USER g IDENTIFIED BY '{}'",
        "CREATE ROLE h LOGIN PASSWORD '{}'",
        "ALTER USER nobody PASSWORD E'{}'",
        "SELEC 1; ALTER USER a PASSWORD '{}'",
        "EXPLAIN CREATE USER i PASSWORD '{}'",
        "PREPARE p AS CREATE USER j PASSWORD '{}'",
        "SELECT * FROM (CREATE USER k PASSWORD '{}')",
        "SET fs.s3a.secret.key = {}",
    ],
)
def test_a_password_in_a_statement_is_kept_nowhere(talkative, statement):
    _, admin, folder = talkative
    secret = f"hush{os.urandom(6).hex()}"
    assert secret not in repr(observe(admin, statement.format(secret)))
    assert_kept_nowhere(secret, admin, folder)


def test_a_secret_in_a_login_is_kept_nowhere(talkative):
    server, admin, folder = talkative
    user = new_user(admin)
    [(token, *_)] = admin.rows(f"CREATE TOKEN FOR {user}")
    assert whoami(server, user) == whoami(server, "token", token)
    refusal(server, "token", PASSWORD)
    refusal(server, "token", token + "x")
    refusal(server, PASSWORD)
    refusal(server, token)
    assert token not in repr(observe(admin, f"DROP TOKEN '{token}'"))
    assert_kept_nowhere(PASSWORD, admin, folder)
    assert_kept_nowhere(token, admin, folder)
