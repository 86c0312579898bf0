"""TLS on the Postgres port and on HTTP, and SCRAM's binding to the certificate."""

import re
import socket
import ssl
import struct
import subprocess
from contextlib import contextmanager, suppress
from http.client import HTTPSConnection
from threading import Thread

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from benches.server import ANY_PORT, serve
from certificates import certify
from client import Client
from logins import address, login, new_user, refusal, whoami

SSL_REQUEST = struct.pack("!ii", 8, 80877103)


@contextmanager
def serve_tls(binary, folder, certificate, key):
    with serve(binary, folder, "--tls-cert", certificate, "--tls-key", key) as server, server.connect() as admin:
        yield server, new_user(Client(admin))


@pytest.fixture(scope="module")
def secure(binary, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    certificate, key = certify(folder)
    with serve_tls(binary, folder, certificate, key) as (server, user):
        yield server, user, certificate


@pytest.mark.parametrize(
    ("make_key", "digest"),
    [
        (lambda: rsa.generate_private_key(65537, 2048), hashes.SHA256),
        (lambda: rsa.generate_private_key(65537, 2048), hashes.SHA512),
        (lambda: ec.generate_private_key(ec.SECP256R1()), hashes.SHA256),
        (lambda: ec.generate_private_key(ec.SECP384R1()), hashes.SHA384),
        (lambda: ec.generate_private_key(ec.SECP384R1()), hashes.SHA512),
    ],
    ids=["rsa-sha256", "rsa-sha512", "p256-sha256", "p384-sha384", "p384-sha512"],
)
def test_a_login_is_bound_to_the_given_certificate(binary, tmp_path, make_key, digest):
    certificate, key = certify(tmp_path, key=make_key(), digest=digest)
    strict = {"sslmode": "verify-full", "sslrootcert": str(certificate), "channel_binding": "require"}
    with serve_tls(binary, tmp_path, certificate, key) as (server, user):
        assert whoami(server, user, **strict) == user
        assert "password authentication failed" in refusal(server, user, "wrong", **strict)


def test_binding_and_on_loopback_tls_itself_are_the_clients_choice(secure):
    server, user, _ = secure
    assert whoami(server, user, sslmode="require", channel_binding="disable") == user
    assert whoami(server, user, sslmode="disable") == user


def test_tokens_and_long_results_travel_over_tls(secure):
    server, user, _ = secure
    with login(server, user, sslmode="require") as client:
        [(token, *_)] = client.rows("CREATE TOKEN")
        assert len(client.rows("SELECT id, repeat('x', 100) FROM range(50000)")) == 50000
    assert whoami(server, "token", token, sslmode="require") == user


def test_http_is_served_with_the_same_certificate(secure):
    server, _, certificate = secure
    port, path = re.search(r"Health check: https://127\.0\.0\.1:(\d+)(\S+)", server.greeting).groups()
    connection = HTTPSConnection("127.0.0.1", int(port), context=ssl.create_default_context(cafile=certificate))
    connection.request("GET", path)
    assert connection.getresponse().status == 200
    connection.close()


@contextmanager
def relay(server, certificate, key):
    """The port of a proxy that shows one client its own certificate, and passes all else on to the server."""
    facing_client, facing_server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    facing_client.load_cert_chain(certificate, key)
    facing_server.check_hostname, facing_server.verify_mode = False, ssl.CERT_NONE

    def work():
        with suppress(OSError), listener.accept()[0] as near, socket.create_connection(address(server)) as far:
            far.sendall(near.recv(len(SSL_REQUEST)))
            near.sendall(far.recv(1))
            with facing_client.wrap_socket(near, server_side=True) as client, facing_server.wrap_socket(far) as tarn:
                while request := client.recv(65536):
                    tarn.sendall(request)
                    client.sendall(tarn.recv(65536))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        Thread(target=work, daemon=True).start()
        yield listener.getsockname()[1]


def test_a_bound_login_fails_through_another_certificate(secure, tmp_path):
    server, user, _ = secure
    with relay(server, *certify(tmp_path, "proxy")) as port:
        assert "FATAL" in refusal(server, user, port=port, sslmode="require", channel_binding="require")


def test_plain_bytes_sent_before_the_handshake_end_the_connection(secure):
    server, _, _ = secure
    body = struct.pack("!i", 3 << 16) + b"user\0admin\0\0"
    with socket.create_connection(address(server), timeout=10) as raw:
        raw.sendall(SSL_REQUEST + struct.pack("!i", len(body) + 4) + body)
        assert b"SCRAM" not in raw.makefile("rb").read()


@pytest.mark.parametrize("fault", ["another key", "no key file", "swapped", "cut key"])
def test_unusable_files_stop_the_start_and_the_key_is_not_printed(binary, tmp_path, fault):
    certificate, key = certify(tmp_path)
    lines = key.read_text().splitlines()
    (tmp_path / "cut.key").write_text("\n".join(lines[:2]))
    given = {
        "another key": (certificate, certify(tmp_path, "other")[1]),
        "no key file": (certificate, tmp_path / "missing.key"),
        "swapped": (key, certificate),
        "cut key": (certificate, tmp_path / "cut.key"),
    }[fault]
    command = [binary, "serve", "--data-dir", tmp_path / "data", "--listen", ANY_PORT, "--http-listen", ANY_PORT]
    command += ["--tls-cert", given[0], "--tls-key", given[1]]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ended.returncode != 0
    assert str(tmp_path) in ended.stderr
    assert lines[1] not in ended.stdout + ended.stderr
