"""Stored secrets open with the key that each endpoint is given. All else works without it."""

import json
from base64 import b64encode
from io import BytesIO

import pyarrow.parquet as pq
import pytest

from database import succeed
from logins import observe
from metastores import SECRETS_KEY

VALUE = "sixteen byte key"
OPEN = "SELECT string(aes_decrypt(text, secret('keys', 'cipher'))) FROM sealed"


@pytest.fixture(scope="module")
def keyed(shared_metastore):
    endpoint = shared_metastore.endpoint()
    endpoint.connect().run(
        f"CREATE SECRET keys.cipher VALUE '{VALUE}'",
        "CREATE TABLE sealed AS SELECT aes_encrypt('opened', secret('keys', 'cipher')) AS text",
        "CREATE TABLE t AS SELECT 7 AS n",
    )
    return endpoint


@pytest.fixture(scope="module")
def unkeyed(shared_metastore, keyed):
    return shared_metastore.endpoint(TARN_SECRETS_KEY=None)


def test_the_same_key_opens_a_secret_on_another_endpoint(shared_metastore, keyed):
    other = shared_metastore.endpoint(TARN_SECRETS_KEY=f"{SECRETS_KEY}\n").connect()
    assert other.column(OPEN) == ["opened"]
    seal = "SELECT aes_encrypt('text', {}, 'ECB')"
    for value in "another 16 bytes", "a third 16 bytes":
        keyed.connect().run(f"CREATE OR REPLACE SECRET keys.changing VALUE '{value}'")
        assert other.rows(seal.format("secret('keys', 'changing')")) == other.rows(seal.format(f"'{value}'"))


def test_the_database_holds_neither_the_secret_nor_the_key(shared_metastore, keyed):
    keyed.connect().run("SELECT count(*) FROM system.query.history")
    dump = succeed("pg_dump", shared_metastore.url)
    for private in VALUE.encode(), SECRETS_KEY.encode():
        assert all(form not in dump for form in [private.decode(), private.hex(), b64encode(private).decode()])
    assert bytes(range(32)).hex() not in dump


@pytest.mark.parametrize(
    "statement",
    [
        OPEN,
        "CREATE SECRET keys.other VALUE 'hush'",
        "CREATE STORAGE CREDENTIAL c OPTIONS (access_key_id 'id', secret_access_key 'hush')",
    ],
    ids=["read", "secret", "credential"],
)
def test_without_the_key_secrets_and_credentials_are_refused(unkeyed, statement):
    told = observe(unkeyed.connect(), statement)
    assert (told["state"], "TARN_SECRETS_KEY" in str(told["error"])) == ("55000", True)


def test_without_the_key_tables_tokens_and_the_names_of_secrets_work(unkeyed):
    admin = unkeyed.connect()
    [(token, *_)] = admin.rows("CREATE TOKEN FOR admin")
    assert unkeyed.connect("token", token).column("TABLE t") == [7]
    assert "cipher" in str(admin.rows("SHOW SECRETS"))


def test_without_the_key_a_result_has_links(unkeyed):
    [(token, *_)] = unkeyed.connect().rows("CREATE TOKEN FOR admin")
    request = {"statement": "TABLE t", "warehouse_id": "any", "disposition": "EXTERNAL_LINKS", "wait_timeout": "50s"}
    [link] = json.loads(unkeyed.request("/api/2.0/sql/statements", token, request)[1])["result"]["external_links"]
    status, content = unkeyed.request(link["external_link"])
    assert (status, json.loads(content)) == (200, [["7"]])


def test_without_the_key_a_shared_files_link_works_on_every_endpoint_until_it_is_revoked(keyed, unkeyed):
    admin = keyed.connect()
    [(profile, _)] = admin.rows("CREATE RECIPIENT acme")
    admin.run("CREATE SHARE s", "ALTER SHARE s ADD TABLE t AS sales.t", "GRANT SELECT ON SHARE s TO RECIPIENT acme")
    query = "/delta-sharing/shares/s/schemas/sales/tables/t/query"
    _, answer = unkeyed.request(query, json.loads(profile)["bearerToken"], {})
    [link] = [line["file"]["url"] for line in map(json.loads, answer.splitlines()) if "file" in line]
    route = link.removeprefix(unkeyed.http)
    for endpoint in unkeyed, keyed:
        status, content = endpoint.request(route)
        assert status == 200
        assert pq.read_table(BytesIO(content)).to_pylist() == [{"n": 7}]
    admin.run("REVOKE SELECT ON SHARE s FROM RECIPIENT acme")
    assert unkeyed.request(route)[0] in {403, 404}


def test_a_wrong_key_opens_nothing_and_harms_nothing(shared_metastore, keyed):
    admin = shared_metastore.endpoint(TARN_SECRETS_KEY=b64encode(b"x" * 32).decode()).connect()
    state, message = admin.error(OPEN)
    assert (state, "key" in message.lower()) == ("55000", True)
    assert (admin.column("TABLE t"), keyed.connect().column(OPEN)) == ([7], ["opened"])


@pytest.mark.parametrize("key", ["hush, not base64!", b64encode(b"hush" * 4).decode(), b64encode(b"hush" * 9).decode()])
def test_a_malformed_key_stops_the_start_and_is_not_shown(shared_metastore, key):
    with pytest.raises(RuntimeError, match="TARN_SECRETS_KEY") as raised:
        shared_metastore.endpoint(TARN_SECRETS_KEY=key)
    assert key not in str(raised.value)
