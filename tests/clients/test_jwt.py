"""Logins by JWT, with the issuer's keys in a file or at a URL."""

import base64
import hmac
import json
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from benches.server import serve
from client import Client
from logins import login, refusal, whoami

KEYS = {
    "RS256": rsa.generate_private_key(65537, 2048),
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "ES384": ec.generate_private_key(ec.SECP384R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}
STRANGER = rsa.generate_private_key(65537, 2048)
REFUSED = 'password authentication failed for user "token"'
# How long Tarn waits before it asks the issuer again.
FETCH_SECONDS = 2.1


def claims(**changes):
    usual = {"iss": "issuer", "aud": "tarn", "sub": "ana", "exp": int(time.time()) + 3600}
    return {name: value for name, value in (usual | changes).items() if value is not None}


def sign(algorithm="RS256", key=None, kid=None, **changes):
    return jwt.encode(claims(**changes), key or KEYS[algorithm], algorithm, {"kid": kid} if kid else None)


def pem(algorithm):
    public = KEYS[algorithm].public_key()
    return public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)


def jwk(algorithm, **fields):
    public = jwt.get_algorithm_by_name(algorithm).to_jwk(KEYS[algorithm].public_key(), as_dict=True)
    return public | {"kid": algorithm} | fields


def encode(part):
    return base64.urlsafe_b64encode(part if isinstance(part, bytes) else json.dumps(part).encode()).decode().rstrip("=")


def keyed_by_the_public_key():
    text = f"{encode({'alg': 'HS256'})}.{encode(claims())}"
    return f"{text}.{encode(hmac.digest(pem('RS256'), text.encode(), 'sha256'))}"


def with_another_subject():
    header, _, signature = sign().split(".")
    return f"{header}.{encode(claims(sub='admin'))}.{signature}"


@contextmanager
def trusting(binary, folder, *flags):
    with serve(binary, folder, "--jwt-issuer", "issuer", "--jwt-audience", "tarn", *flags) as server:
        with server.connect() as connection:
            Client(connection).run("CREATE USER ana", "CREATE USER gone", "ALTER USER gone DISABLE", "CREATE GROUP hr")
        yield server


@pytest.fixture(scope="module")
def key_file(tmp_path_factory):
    return tmp_path_factory.mktemp("jwt") / "issuer.pem"


@pytest.fixture(scope="module")
def started(binary, key_file):
    key_file.write_bytes(pem("RS256"))
    with trusting(binary, key_file.parent, "--jwt-key", key_file, "--jwt-groups-claim", "groups") as server:
        yield server


@pytest.fixture
def server(started, key_file):
    key_file.write_bytes(pem("RS256"))
    return started


@pytest.fixture
def issuer():
    """Publishes `.keys` at `.url`, answers 503 while there are none, and counts its `.requests`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            mock.requests += 1
            self.send_response(200 if mock.keys else 503)
            self.end_headers()
            self.wfile.write(json.dumps({"keys": mock.keys}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as mock:
        mock.keys, mock.requests, mock.url = [], 0, f"http://127.0.0.1:{mock.server_port}/keys"
        Thread(target=mock.serve_forever, daemon=True).start()
        yield mock
        mock.shutdown()


@pytest.mark.parametrize("algorithm", KEYS)
def test_a_key_file_holds_pem_or_a_key_set_and_can_be_replaced(server, key_file, algorithm):
    key_file.write_bytes(pem(algorithm))
    assert whoami(server, "token", sign(algorithm)) == "ana"
    key_file.write_text(json.dumps({"keys": [jwk(name) for name in KEYS]}))
    assert whoami(server, "token", sign(algorithm, kid=algorithm)) == "ana"
    key_file.write_text(json.dumps({"keys": [jwk(name) for name in KEYS if name != algorithm]}))
    assert REFUSED in refusal(server, "token", sign(algorithm))


BAD_TOKENS = {
    "expired": lambda: sign(exp=int(time.time()) - 60),
    "no expiry": lambda: sign(exp=None),
    "expiry as text": lambda: sign(exp="never"),
    "not yet valid": lambda: sign(nbf=int(time.time()) + 600),
    "wrong audience": lambda: sign(aud="other"),
    "no audience": lambda: sign(aud=None),
    "empty audience": lambda: sign(aud=[]),
    "wrong issuer": lambda: sign(iss="other"),
    "no issuer": lambda: sign(iss=None),
    "unsigned": lambda: f"{encode({'alg': 'none'})}.{encode(claims())}.",
    "signature removed": lambda: sign().rsplit(".", 1)[0] + ".",
    "hmac": keyed_by_the_public_key,
    "another algorithm": lambda: sign("ES256"),
    "another key": lambda: sign(key=STRANGER),
    "edited": with_another_subject,
    "no subject": lambda: sign(sub=None),
    "unknown user": lambda: sign(sub="nobody"),
    "disabled user": lambda: sign(sub="gone"),
    "a group as the user": lambda: sign(sub="admins"),
    "not a token": lambda: "a.b.c",
}


@pytest.mark.parametrize("fault", BAD_TOKENS)
def test_a_bad_token_is_refused_without_a_reason_and_is_not_recorded(server, key_file, fault):
    token = BAD_TOKENS[fault]()
    assert refusal(server, "token", token).strip().endswith(REFUSED)
    with login(server, "token", sign(sub="admin")) as admin:
        assert token not in repr(admin.rows("SELECT * FROM system.access.audit WHERE service_name = 'accounts'"))
    assert token not in (key_file.parent / "server.log").read_text()


def test_one_of_several_audiences_is_enough(server):
    assert whoami(server, "token", sign(aud=["other", "tarn"])) == "ana"


def test_a_jwt_is_no_password(server):
    assert "password authentication failed" in refusal(server, "ana", sign())


def test_claimed_groups_last_for_their_session_alone(server):
    with server.connect() as connection:
        Client(connection).run("CREATE TABLE pay AS SELECT 1 AS n", "GRANT ALL PRIVILEGES ON CATALOG main TO hr")
    with login(server, "token", sign(groups=["hr", "unknown", "admin"])) as member:
        assert member.rows("SELECT n, is_member('hr'), is_member('admins') FROM pay") == [(1, True, False)]
        with login(server, "token", sign()) as plain:
            assert plain.column("SELECT is_member('hr')") == [False]
            assert plain.error("SELECT * FROM pay")[0] == "42501"


def test_claimed_groups_do_not_pass_to_an_assumed_user(server):
    with login(server, "token", sign(sub="admin", groups=["hr"])) as admin:
        admin.run("SET SESSION AUTHORIZATION ana")
        assert admin.column("SELECT is_member('hr')") == [False]


def test_only_the_named_claims_count(binary, tmp_path, issuer):
    issuer.keys = [jwk("RS256")]
    with trusting(binary, tmp_path, "--jwks-url", issuer.url, "--jwt-user-claim", "email") as server:
        with login(server, "token", sign(sub="admin", email="ana", groups=["admins"])) as client:
            assert client.rows("SELECT current_user(), is_member('admins')") == [("ana", False)]
        assert REFUSED in refusal(server, "token", sign())


def test_keys_at_a_url_are_cached_and_follow_a_rotation(binary, tmp_path, issuer):
    old, new = sign(kid="RS256"), sign("ES256", kid="ES256")
    with trusting(binary, tmp_path, "--jwks-url", issuer.url) as server:
        assert REFUSED in refusal(server, "token", old)
        issuer.keys = [jwk("RS256")]
        time.sleep(FETCH_SECONDS)
        assert [whoami(server, "token", old) for _ in range(3)] == ["ana"] * 3
        assert issuer.requests == 2
        issuer.keys = [jwk("ES256")]
        time.sleep(FETCH_SECONDS)
        assert whoami(server, "token", new) == "ana"
        assert REFUSED in refusal(server, "token", old)


def test_a_key_set_may_hold_keys_that_are_not_for_tarn(server, key_file):
    unknown = [jwk("ES256", use="enc", alg="ECDH-ES"), {"kty": "OKP", "crv": "X25519", "x": "AA"}, {"kty": "AKP"}]
    key_file.write_text(json.dumps({"keys": [*unknown, jwk("RS256")]}))
    assert whoami(server, "token", sign(kid="RS256")) == "ana"
    assert REFUSED in refusal(server, "token", sign("ES256", kid="ES256"))
