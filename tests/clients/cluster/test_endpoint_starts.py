"""Starting endpoints and commands on a catalog in PostgreSQL, and what is said when that cannot be done."""

import re
import socket
from urllib.parse import quote, urlsplit
from uuid import uuid4

import pytest

from benches.postgres import running_postgres
from benches.server import ANY_PORT
from certificates import certify
from database import succeed
from logins import PASSWORD, refusal, whoami
from metastores import command, empty_metastore

GENERATED = r"shown only this once, is (\S+)"


def test_of_endpoints_that_start_together_one_creates_the_catalog(metastore):
    endpoints = metastore.endpoints(4, TARN_ADMIN_PASSWORD=None)
    [password] = [found for endpoint in endpoints for found in re.findall(GENERATED, endpoint.greeting)]
    assert sum(password in endpoint.greeting for endpoint in endpoints) == 1
    admins = [endpoint.connect(password=password) for endpoint in endpoints]
    admins[0].run("CREATE TABLE t (n INT)")
    for n, admin in enumerate(admins):
        admin.run(f"INSERT INTO t VALUES ({n})")
    assert admins[0].column("SELECT n FROM t ORDER BY n") == [0, 1, 2, 3]
    assert admins[1].column("SELECT rolname FROM pg_roles WHERE rolcanlogin") == ["admin"]


def test_an_endpoint_with_a_new_folder_has_all_that_a_dead_one_had(metastore):
    first = metastore.endpoint()
    first.connect().run("CREATE TABLE t AS SELECT 1 AS n", "CREATE VIEW v AS TABLE t")
    first.kill()
    second = metastore.endpoint(TARN_ADMIN_PASSWORD="only-for-the-first-start")
    admin = second.connect()
    assert admin.column("TABLE v") == [1]
    assert admin.location().parent == metastore.storage_root
    assert "password authentication failed" in refusal(second, "admin", "only-for-the-first-start")
    assert [path for path in metastore.folder.rglob("*") if path.suffix in {".db", ".key"}] == []


def test_temporary_tables_are_not_harmed_by_the_start_or_end_of_another_endpoint(metastore):
    admin = metastore.endpoint("--cache-size=0").connect()
    admin.run("CREATE TEMPORARY TABLE scratch AS SELECT id FROM range(5)")
    other = metastore.endpoint()
    stranger = other.connect()
    assert stranger.error("TABLE scratch")[0] == "42P01"
    stranger.run("CREATE TEMPORARY TABLE scratch AS SELECT 100 AS id")
    other.kill()
    metastore.endpoint(folder=other.folder).shut_down()
    admin.run("INSERT INTO scratch VALUES (5)")
    assert admin.column("SELECT sum(id) FROM scratch") == [15]
    assert list(metastore.storage_root.rglob("*.parquet")) == []


def test_commands_work_on_the_catalog_beside_an_endpoint(metastore):
    endpoint = metastore.endpoint()
    admin = endpoint.connect()
    admin.run("CREATE TABLE t AS SELECT 1 AS n", f"CREATE USER ana PASSWORD '{PASSWORD}'")
    script = "INSERT INTO t VALUES (2); CREATE TABLE u AS SELECT sum(n) AS n FROM t; TABLE u"
    printed = metastore.command("sql", "--storage-root", metastore.storage_root, "--format=csv", "-c", script)
    assert (printed.split(), admin.column("TABLE u")) == (["n", "3"], [3])

    metastore.command("admin", "reset-password", "ana", TARN_ADMIN_PASSWORD="another-horse-8")
    assert whoami(endpoint, "ana", "another-horse-8") == "ana"


def test_a_dump_of_the_database_is_a_backup(binary, postgres, metastore, tmp_path):
    endpoint = metastore.endpoint()
    endpoint.connect().run("CREATE TABLE t AS SELECT 1 AS n", f"CREATE USER ana PASSWORD '{PASSWORD}'")
    succeed("pg_dump", "--file", tmp_path / "dump.sql", metastore.url)
    endpoint.kill()
    with empty_metastore(binary, postgres, tmp_path) as restored:
        succeed("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file", tmp_path / "dump.sql", restored.url)
        endpoint = restored.endpoint()
        endpoint.connect().run("CREATE TABLE u AS TABLE t", "GRANT SELECT ON TABLE u TO ana")
        assert (endpoint.connect().column("TABLE u"), whoami(endpoint, "ana")) == ([1], "ana")


@pytest.fixture
def complaint(binary, tmp_path):
    """What an endpoint that must not start says."""

    def complaint(url, *flags, root=("--storage-root", tmp_path / "tables"), **variables):
        flags = "--data-dir", tmp_path / "data", "--listen", ANY_PORT, "--http-listen", ANY_PORT, *root, *flags
        said = command(binary, "serve", "--metastore", url, *flags, succeeds=False, **variables)
        assert re.search(r":([^:@/]+)@", url)[1] not in said
        return said

    return complaint


@pytest.mark.parametrize(
    ("pattern", "mistake", "words"),
    [
        ("^postgresql", "mysql", "postgres"),
        ("@", "wrong@", "password authentication failed"),
        (r"\w+$", "missing", '"missing" does not exist'),
        ("$", "?sslmode=sometimes", "sslmode"),
        ("$", "?sslmode=require", "TLS|SSL"),
    ],
    ids=["scheme", "password", "database", "unknown sslmode", "no TLS"],
)
def test_a_mistake_in_the_url_is_named_without_the_password(metastore, complaint, pattern, mistake, words):
    assert re.search(words, complaint(re.sub(pattern, mistake, metastore.url)))


def test_a_database_that_does_not_listen_is_named(complaint):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert address in complaint(f"postgres://tarn:hush-hush@{address}/tarn")


def test_a_missing_or_senseless_flag_is_named(metastore, complaint):
    assert "--storage-root" in complaint(metastore.url, root=())
    for seconds in "0", "-1", "soon", "99999999999999999999":
        assert "--lease" in complaint(metastore.url, f"--lease={seconds}")


def test_a_data_folder_admits_one_endpoint(metastore, complaint, tmp_path):
    metastore.endpoint(folder=tmp_path)
    assert "in use" in complaint(metastore.url)


def test_a_catalog_from_a_newer_version_is_refused(metastore, complaint):
    metastore.endpoint().kill()
    metastore.connect().run("INSERT INTO migrations VALUES (1000)")
    assert "newer" in complaint(metastore.url)


def test_the_password_is_in_no_help_greeting_or_log(binary, postgres, metastore):
    for words in ["serve"], ["sql"], ["worker"], ["admin", "reset-password"], ["admin", "move-metastore"]:
        assert postgres.password not in command(binary, *words, "--help", TARN_METASTORE=metastore.url)
    endpoint = metastore.endpoint(TARN_LOG="debug")
    endpoint.connect().run("CREATE TABLE t (n INT)")
    endpoint.shut_down()
    assert postgres.password not in endpoint.log.read_text()


def test_a_plain_role_will_do_with_its_password_escaped_or_in_the_environment(postgres, metastore):
    role, password, database = f"r{uuid4().hex[:12]}", "p@ss/w:rd %41?", urlsplit(metastore.url).path[1:]
    postgres.execute(f"CREATE ROLE {role} LOGIN PASSWORD '{password}'")
    postgres.execute(f"ALTER DATABASE {database} OWNER TO {role}")
    place = f"127.0.0.1:{postgres.port}/{database}"
    escaped = metastore.endpoint(url=f"postgres://{role}:{quote(password, safe='')}@{place}")
    escaped.connect().run("CREATE TABLE t AS SELECT 1 AS n")
    assert metastore.endpoint(url=f"postgres://{role}@{place}", PGPASSWORD=password).connect().column("TABLE t") == [1]


def test_the_databases_certificate_is_checked_as_sslmode_says(binary, complaint, tmp_path):
    (certificate, key), (stranger, _) = certify(tmp_path), certify(tmp_path, "stranger")
    with running_postgres() as postgres, empty_metastore(binary, postgres, tmp_path) as metastore:
        postgres.execute("ALTER SYSTEM SET ssl = on")
        postgres.stop()
        postgres.add_file("server.crt", certificate.read_bytes())
        postgres.add_file("server.key", key.read_bytes())
        postgres.add_file("pg_hba.conf", b"hostssl all all 127.0.0.1/32 scram-sha-256")
        postgres.start()
        for options in "", "?sslmode=require", f"?sslmode=verify-full&sslrootcert={certificate}":
            assert whoami(metastore.endpoint(url=metastore.url + options), "admin") == "admin"
        for mode in "verify-ca", "verify-full":
            assert "certificate" in complaint(f"{metastore.url}?sslmode={mode}&sslrootcert={stranger}")
        assert "No such file" in complaint(f"{metastore.url}?sslmode=verify-full&sslrootcert={tmp_path / 'missing'}")
        assert "no encryption" in complaint(f"{metastore.url}?sslmode=disable")
