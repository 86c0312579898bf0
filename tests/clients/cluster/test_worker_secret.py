"""Endpoints and workers deal only with those who know the secret, and only over TLS."""

import socket
import ssl
import subprocess
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from benches.server import ANY_PORT, Launch
from metastores import environment
from own_server import PATIENCE
from workers import FORCED, MANY_FILES, ROWS, SECRET, create_numbers, empty_cluster

# How a client opens HTTP/2: the preface, and a frame with no settings.
HELLO = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])
TLS_ALERT = b"\x15"
QUERY = "SELECT count(DISTINCT s) FROM t"


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    """Its first worker has another secret."""
    with empty_cluster(binary, tmp_path_factory.mktemp("workers")) as cluster:
        cluster.worker().start(launch=Launch({"TARN_CLUSTER_SECRET": SECRET.upper()}))
        cluster.worker().start()
        cluster.serve(cluster.listing(), FORCED)
        cluster.await_workers(1)
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    client = cluster.connect()
    create_numbers(client, files=MANY_FILES)
    return client


@pytest.fixture
def certificate(tmp_path):
    """A file with a key and a certificate that owe nothing to the secret."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=tarn")
    now, day = datetime.now(UTC), timedelta(days=1)
    signed = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(key, hashes.SHA256())
    pem, file = serialization.Encoding.PEM, tmp_path / "stranger.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(private + signed.public_bytes(pem))
    return file


def connect_to(worker):
    return socket.create_connection(("127.0.0.1", worker.port), timeout=PATIENCE)


def test_a_worker_with_another_secret_gets_no_task(cluster, client):
    assert cluster.agreed(client, QUERY) == [(ROWS,)]
    assert (cluster.metric("workers"), cluster.workers[0].tasks_started()) == (1, 0)


def test_a_client_without_tls_is_refused(cluster, client):
    with connect_to(cluster.workers[1]) as stranger, suppress(ConnectionResetError):
        stranger.sendall(HELLO)
        assert stranger.recv(1) in {b"", TLS_ALERT}
    assert cluster.agreed(client, QUERY) == [(ROWS,)]


@pytest.mark.parametrize("has_certificate", [False, True], ids=["none", "its own"])
def test_a_client_without_the_clusters_certificate_is_refused(cluster, client, certificate, has_certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    if has_certificate:
        context.load_cert_chain(certificate)
    # In TLS 1.3 the client's side of the handshake succeeds, and the refusal follows it.
    with context.wrap_socket(connect_to(cluster.workers[1])) as stranger, pytest.raises(ssl.SSLError, match="ALERT"):
        stranger.recv(1)
    assert cluster.agreed(client, QUERY) == [(ROWS,)]


def test_an_endpoint_says_nothing_to_a_server_without_the_clusters_certificate(binary, tmp_path, certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["h2"])
    context.load_cert_chain(certificate)
    listener = socket.create_server(("127.0.0.1", 0))
    with context.wrap_socket(listener, server_side=True) as stranger, empty_cluster(binary, tmp_path) as cluster:
        stranger.settimeout(PATIENCE)
        handshake = cluster.background.submit(stranger.accept)
        cluster.serve(f"--workers=127.0.0.1:{stranger.getsockname()[1]}", FORCED)
        with pytest.raises(ssl.SSLError, match="ALERT"):
            handshake.result(PATIENCE)
        assert cluster.metric("workers") == 0


@pytest.mark.parametrize("secret", [None, "", SECRET[:31]], ids=["missing", "empty", "short"])
@pytest.mark.parametrize("role", ["worker", "serve"])
def test_a_process_does_not_start_without_a_long_secret(binary, cluster, tmp_path, role, secret):
    command = [binary, role, "--listen", ANY_PORT, "--http-listen", ANY_PORT]
    command += ["--data-dir", tmp_path / "data", cluster.listing()] if role == "serve" else []
    variables = environment(TARN_CLUSTER_SECRET=secret)
    done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode > 0
    assert "TARN_CLUSTER_SECRET" in done.stderr
    assert "panicked" not in done.stderr
    if secret:
        assert "32" in done.stderr
        assert secret not in done.stdout + done.stderr


def test_the_secret_is_never_printed(cluster, client):
    cluster.agreed(client, QUERY)
    logs = [log.read_text() for log in cluster.folder.glob("*/*.log")]
    assert len(logs) == 3
    assert SECRET not in "".join(logs).lower()
