"""Storage credentials against stores that check them: what they open, for whom, and that nothing shows them."""

import json
import shlex
import subprocess
from base64 import b64encode
from dataclasses import replace
from urllib.parse import parse_qsl, quote

import pytest

from logins import PASSWORD, observe
from object_stores import (
    ACCESS_KEY_ID,
    ACCOUNT_KEY,
    SECRET_ACCESS_KEY,
    admin_after_restart,
    as_options,
    sas_token,
    tarn_with,
)
from store_proxy import Response, proxy_to, refusal

CLIENT_SECRET, BEARER, SESSION_TOKEN = "hush-client-secret", "hush-bearer", "hush-session-token"
WRONG_ACCOUNT_KEY = b64encode(b"hush-wrong-key").decode()
SIGNATURE = dict(parse_qsl(sas_token()))["sig"]
SECRETS = ["hush", ACCESS_KEY_ID, ACCOUNT_KEY, WRONG_ACCOUNT_KEY, SIGNATURE, quote(SIGNATURE, safe="")]
READS = ["LIST '{}'", "SELECT * FROM read_files('{}/in/a.csv')", "SELECT * FROM delta.`{}/t`"]
WRITES = ["CREATE TABLE u LOCATION '{}/u' AS SELECT 1 AS id", "INSERT OVERWRITE DIRECTORY '{}/out' USING CSV SELECT 1"]


@pytest.fixture
def admin(keyless):
    return keyless.connect()


@pytest.fixture
def ana(keyless, admin):
    admin.run(
        f"CREATE USER ana PASSWORD '{PASSWORD}'",
        "GRANT USE CATALOG, USE SCHEMA, CREATE TABLE, CREATE VOLUME ON CATALOG main TO ana",
    )
    return keyless.connect(user="ana", password=PASSWORD)


@pytest.fixture
def azure_proxy(azure_port):
    with proxy_to(azure_port) as proxy:
        proxy.answer = proxy.unbatched
        yield proxy


@pytest.fixture
def entra(azure_proxy):
    """Gives tokens for a client's secret, and passes their bearers on to Azurite, which takes none without TLS."""

    def answer(request):
        if request.path == "/tenant/oauth2/v2.0/token":
            form = dict(parse_qsl(request.body.decode()))
            if (form["client_id"], form["client_secret"]) != ("client", CLIENT_SECRET):
                return Response(401, json.dumps({"error": "invalid_client", "you_sent": form}).encode())
            return Response(200, json.dumps({"access_token": BEARER, "expires_in": 3600}).encode())
        if request.headers.pop("authorization", None) != f"Bearer {BEARER}":
            return refusal(401, "InvalidAuthenticationInfo")
        return azure_proxy.unbatched(replace(request, query=f"{sas_token()}&{request.query}"))

    azure_proxy.answer = answer
    return azure_proxy


@pytest.fixture(params=["keys", "session", "account_key", "sas", "principal"])
def way(request):
    """For each way to sign in: a bucket, options that open it, options that do not, and the store's word for that."""
    if request.param in {"keys", "session"}:
        s3, proxy = request.getfixturevalue("s3"), request.getfixturevalue("proxy")
        proxy.answer, right = proxy.check_signature, s3.through(proxy).options
        if request.param == "keys":
            return s3, right, right | {"access_key_id": "hush"}, "InvalidAccessKeyId"
        right |= {"session_token": SESSION_TOKEN, "region": "eu-west-1"}
        return s3, right, right | {"secret_access_key": "hush-wrong"}, "SignatureDoesNotMatch"
    azure = request.getfixturevalue("azure")
    if request.param == "account_key":
        return azure, azure.options, azure.options | {"account_key": WRONG_ACCOUNT_KEY}, "AuthorizationFailure"
    if request.param == "sas":
        right = {
            "sas_token": f"?{sas_token()}",
            "endpoint": azure.through(request.getfixturevalue("azure_proxy")).endpoint,
        }
        return azure, right, right | {"sas_token": sas_token().replace("2099", "2098")}, "AuthorizationFailure"
    entra = request.getfixturevalue("entra")
    right = {"tenant_id": "tenant", "client_id": "client", "client_secret": CLIENT_SECRET}
    right |= {"authority_host": f"http://127.0.0.1:{entra.port}", "endpoint": azure.through(entra).endpoint}
    return azure, right, right | {"client_secret": "hush-wrong"}, "invalid_client"


def leaked(text):
    return [secret for secret in SECRETS if secret in text]


def test_a_credential_opens_its_location_and_no_other(admin, way):
    bucket, right, _, _ = way
    admin.run(
        f"CREATE STORAGE CREDENTIAL c {as_options(right)}",
        f"CREATE EXTERNAL LOCATION l URL '{bucket.url}/in' WITH (STORAGE CREDENTIAL c)",
        f"CREATE TABLE t LOCATION '{bucket.url}/in/t' AS SELECT * FROM range(3)",
        "INSERT OVERWRITE t SELECT id + 1 FROM t",
    )
    admin.vacuum_everything()
    assert len([key for key in bucket.listed() if "/_delta_log/" not in key]) == 1
    assert admin.column("SELECT id FROM t ORDER BY id") == [1, 2, 3]
    assert admin.column(f"SELECT name FROM (LIST '{bucket.url}/in')") == ["t/"]
    for statement in READS + WRITES:
        told = observe(admin, statement.format(f"{bucket.url}/in2"))
        assert (told["state"], told["error"][0]) == ("42501", "no storage credential covers this path")
        assert "EXTERNAL LOCATION" in told["error"][2]


def test_a_wrong_key_is_said_to_be_and_nothing_shows_any_key(binary, tmp_path, way):
    bucket, right, wrong, code = way
    verbose = tmp_path / "verbose"
    verbose.write_text(f'#!/bin/sh\nTARN_LOG=debug exec {shlex.quote(str(binary))} "$@"\n')
    verbose.chmod(0o700)
    with tarn_with(verbose, tmp_path / "server") as server:
        admin = server.connect()
        bucket.bind(admin, wrong)
        told = [observe(admin, statement.format(bucket.url)) for statement in READS + WRITES]
        assert [outcome["state"] for outcome in told] == ["58030"] * len(told)
        assert all(outcome["error"][0].startswith(f"access to {bucket.url} was refused") for outcome in told)
        assert code in told[0]["error"][0]

        admin.run(f"CREATE OR REPLACE STORAGE CREDENTIAL {bucket.name} {as_options(right)}")
        admin.run(*(statement.format(bucket.url) for statement in WRITES))
        shown = [
            "SHOW STORAGE CREDENTIALS",
            "SHOW EXTERNAL LOCATIONS",
            "SHOW CREATE TABLE u",
            "EXPLAIN EXTENDED TABLE u",
        ]
        shown += [f"DESCRIBE {kind} {bucket.name}" for kind in ["STORAGE CREDENTIAL", "EXTERNAL LOCATION"]]
        shown += [f"DESCRIBE {what} u" for what in ["EXTENDED", "DETAIL", "HISTORY"]]
        for schema in ["information_schema", "access", "query", "lakeflow"]:
            tables = admin.column(f"SELECT tableName FROM (SHOW TABLES IN system.{schema})")
            shown += [f"TABLE system.{schema}.{table}" for table in tables]
        rows = repr([admin.rows(statement) for statement in [*shown, "TABLE pg_stat_activity"]])
        assert "CREATE OR REPLACE STORAGE CREDENTIAL" in rows
        assert not leaked(repr(told) + rows + server.get("/metrics")[1])
    files = {file.name: file.read_bytes() for file in server.folder.rglob("*") if file.is_file()}
    assert {"server.log", "catalog.db", "records.db"} <= set(files)
    assert {name: found for name, content in files.items() if (found := leaked(content.decode("latin-1")))} == {}


def test_a_failed_delete_does_not_show_the_signature_in_its_url(admin, azure, azure_proxy):
    azure.bind(admin, {"sas_token": sas_token(), "endpoint": azure.through(azure_proxy).endpoint})
    azure.put("out/old.csv", "old")
    azure_proxy.spoil(lambda request: request.method == "POST", lambda _: refusal(400, "InvalidInput"))
    told = observe(admin, f"INSERT OVERWRITE DIRECTORY '{azure.url}/out' USING CSV SELECT 1")
    assert told["state"] == "58030"
    assert not leaked(repr(told))


def test_a_signature_for_reading_only_reads(admin, azure):
    azure.bind(admin)
    admin.run(f"CREATE TABLE t LOCATION '{azure.url}/t' AS SELECT 2 AS id")
    options = as_options({"sas_token": sas_token("rl"), "endpoint": azure.endpoint})
    admin.run(f"CREATE OR REPLACE STORAGE CREDENTIAL {azure.name} {options}")
    for statement in ["INSERT INTO t VALUES (3)", "ALTER TABLE t ADD COLUMN b INT"]:
        sqlstate, message = admin.error(statement)
        assert (sqlstate, message.startswith(f"access to {azure.url} was refused")) == ("58030", True)
    assert admin.rows("TABLE t") == [(2,)]


def test_an_anonymous_credential_signs_nothing(admin, s3, proxy):
    s3.put("a.csv", "id\n1\n")
    s3.bind(admin, {"identity": "anonymous", "endpoint": s3.through(proxy).endpoint})
    assert admin.column(f"SELECT name FROM (LIST '{s3.url}')") == ["a.csv"]
    assert {"authorization" in request.headers for request in proxy.requests} == {False}


def test_a_credential_for_another_cloud_is_refused(admin, s3, azure):
    s3.bind(admin, azure.options)
    assert admin.error(f"LIST '{s3.url}'") == ("22023", f"the storage credential for {s3.url} is for another cloud")


def test_a_new_secret_takes_effect_at_once(admin, s3, proxy):
    proxy.answer = proxy.check_signature
    admin.run(
        f"CREATE SECRET aws.key VALUE '{SECRET_ACCESS_KEY}'",
        f"""CREATE STORAGE CREDENTIAL c OPTIONS (access_key_id '{ACCESS_KEY_ID}',
            secret_access_key secret('aws', 'key'), endpoint '{s3.through(proxy).endpoint}')""",
        f"CREATE EXTERNAL LOCATION l URL '{s3.url}' WITH (STORAGE CREDENTIAL c)",
        f"CREATE TABLE t LOCATION '{s3.url}/t' AS SELECT 1 AS id",
    )
    assert admin.column("TABLE t") == [1]
    admin.run("CREATE OR REPLACE SECRET aws.key VALUE 'revoked'")
    assert admin.error("TABLE t")[0] == "58030"


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_a_credential_a_location_and_a_table_come_in_one_transaction(keyless, admin, bucket, end):
    admin.run("BEGIN")
    bucket.bind(admin)
    admin.run(f"CREATE TABLE t LOCATION '{bucket.url}/t' AS SELECT 1 AS id", "INSERT INTO t VALUES (2)")
    assert admin.column("SELECT sum(id) FROM t") == [3]
    admin.run(end)
    other = keyless.connect()
    if end == "COMMIT":
        assert other.column("SELECT sum(id) FROM t") == [3]
    else:
        assert other.rows("SHOW STORAGE CREDENTIALS") == bucket.listed("t/_delta_log/") == []
        assert other.error(f"LIST '{bucket.url}'")[0] == "42501"


def test_credentials_last_through_a_restart_and_a_backup_needs_their_key(binary, tmp_path, s3):
    first, second = tmp_path / "first", tmp_path / "second"
    with tarn_with(binary, first) as server:
        admin = server.connect()
        s3.bind(admin)
        admin.run(f"CREATE TABLE t LOCATION '{s3.url}/t' AS SELECT 1 AS id")
        password = admin.connection.info.password
    key = first / "data/metastore/secrets.key"
    assert key.stat().st_mode & 0o077 == 0
    for command, folder in [("backup", first), ("restore", second)]:
        subprocess.run([binary, command, tmp_path / "backup", "--data-dir", folder / "data"], check=True)
    with admin_after_restart(binary, second, password) as admin:
        sqlstate, message = admin.error("TABLE t")
        assert (sqlstate, "secrets.key" in message) == ("55000", True)
    key.rename(second / "data/metastore/secrets.key")
    with admin_after_restart(binary, second, password) as admin:
        assert admin.column("TABLE t") == [1]


def test_each_use_of_a_remote_path_takes_its_privilege(admin, ana, bucket):
    bucket.bind(admin)
    bucket.put("in/a.csv", "id\n1\n")
    for privilege, statement in [
        ("READ FILES", "SELECT * FROM read_files('{}/in/a.csv')"),
        ("WRITE FILES", "INSERT OVERWRITE DIRECTORY '{}/out' USING CSV SELECT 1"),
        ("CREATE EXTERNAL TABLE", "CREATE TABLE mine LOCATION '{}/mine' AS SELECT 1 AS id"),
        ("CREATE EXTERNAL VOLUME", "CREATE EXTERNAL VOLUME v LOCATION '{}/v'"),
    ]:
        assert ana.error(statement.format(bucket.url))[0] == "42501"
        admin.run(f"GRANT {privilege} ON EXTERNAL LOCATION {bucket.name} TO ana")
        ana.run(statement.format(bucket.url))


def test_a_table_or_a_volume_in_a_location_keeps_its_own_privileges(admin, ana, bucket):
    bucket.bind(admin)
    bucket.put("v/a.csv", "id\n1\n")
    admin.run(
        f"CREATE TABLE t LOCATION '{bucket.url}/t' AS SELECT 1 AS id",
        f"CREATE EXTERNAL VOLUME v LOCATION '{bucket.url}/v'",
        f"GRANT READ FILES ON EXTERNAL LOCATION {bucket.name} TO ana",
    )
    table, volume = f"SELECT id FROM delta.`{bucket.url}/t`", f"SELECT id FROM read_files('{bucket.url}/v/a.csv')"
    raw = f"SELECT id FROM parquet.`{bucket.url}/x/../t`"
    assert [ana.error(query)[0] for query in [table, volume, raw]] == ["42501"] * 3
    assert ana.rows(f"LIST '{bucket.url}'") == []
    admin.run("GRANT SELECT ON TABLE t TO ana", "GRANT READ VOLUME ON VOLUME v TO ana")
    assert ana.column(table) == ana.column(volume) == [1]
    assert ana.error(raw)[0] == ana.error("INSERT OVERWRITE DIRECTORY '/Volumes/main/default/v' USING CSV SELECT 1")[0]
    assert ana.error(raw)[0] == "42501"


@pytest.fixture
def keyed(binary, tmp_path, s3):
    """Admin and ana on a server with keys of its own. She may make locations with `hers`, which opens nothing."""
    s3.put("private/a.csv", "id\n1\n")
    with (
        proxy_to(s3.port) as closed,
        tarn_with(binary, tmp_path, "--storage-root", f"{s3.url}/root", **s3.variables) as server,
    ):
        closed.answer, admin = lambda _: refusal(403, "AccessDenied"), server.connect()
        admin.run(
            f"CREATE USER ana PASSWORD '{PASSWORD}'",
            "GRANT USE CATALOG, USE SCHEMA, CREATE TABLE, CREATE VOLUME ON CATALOG main TO ana",
            "GRANT CREATE EXTERNAL LOCATION, CREATE STORAGE CREDENTIAL ON METASTORE TO ana",
            f"CREATE STORAGE CREDENTIAL hers {as_options(s3.through(closed).options)}",
            "GRANT CREATE EXTERNAL LOCATION ON STORAGE CREDENTIAL hers TO ana",
        )
        yield admin, server.connect(user="ana", password=PASSWORD)


def test_the_servers_own_keys_serve_a_user_only_where_an_admin_says(keyed, s3):
    admin, ana = keyed
    admin.run("CREATE TABLE managed AS SELECT 1 AS id", f"CREATE TABLE t LOCATION '{s3.url}/t' AS SELECT 2 AS id")
    for statement in [
        f"LIST '{s3.url}/private'",
        f"SELECT * FROM parquet.`{s3.url}/root`",
        f"CREATE EXTERNAL LOCATION l URL '{s3.url}/private'",
        "CREATE STORAGE CREDENTIAL c OPTIONS (identity 'machine')",
    ]:
        assert ana.error(statement)[0] == "42501"
    admin.run(
        "GRANT SELECT ON SCHEMA default TO ana",
        f"CREATE EXTERNAL LOCATION l URL '{s3.url}/private'",
        "GRANT READ FILES ON EXTERNAL LOCATION l TO ana",
    )
    assert ana.column("SELECT managed.id + t.id FROM managed, t") == [3]
    assert ana.column(f"SELECT id FROM read_files('{s3.url}/private')") == [1]


@pytest.mark.parametrize("leave", ["DROP EXTERNAL LOCATION l", "ALTER EXTERNAL LOCATION l SET URL '{}/elsewhere'"])
def test_a_volume_that_outlives_its_location_does_not_get_the_servers_keys(keyed, s3, leave):
    _, ana = keyed
    ana.run(
        f"CREATE EXTERNAL LOCATION l URL '{s3.url}/private' WITH (STORAGE CREDENTIAL hers)",
        f"CREATE EXTERNAL VOLUME v LOCATION '{s3.url}/private'",
    )
    reads = ["LIST '/Volumes/main/default/v'", f"SELECT * FROM csv.`{s3.url}/private/a.csv`"]
    assert [ana.error(read)[0] for read in reads] == ["58030"] * 2
    ana.run(leave.format(s3.url))
    assert [ana.error(read)[0] for read in reads] == ["42501"] * 2


def test_a_table_that_outlives_its_location_does_not_get_the_servers_keys(keyed, s3):
    admin, ana = keyed
    admin.run(
        f"CREATE STORAGE CREDENTIAL lent {as_options(s3.options)}",
        f"CREATE EXTERNAL LOCATION l URL '{s3.url}/shared' WITH (STORAGE CREDENTIAL lent)",
        "GRANT CREATE EXTERNAL TABLE ON EXTERNAL LOCATION l TO ana",
    )
    ana.run(f"CREATE TABLE t LOCATION '{s3.url}/shared/t' AS SELECT 1 AS id")
    admin.run("DROP EXTERNAL LOCATION l")
    assert ana.error("TABLE t")[0] == ana.error("INSERT INTO t VALUES (2)")[0] == "42501"
    assert admin.column("TABLE t") == [1]
