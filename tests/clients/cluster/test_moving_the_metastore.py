"""`tarn admin move-metastore` takes a catalog from SQLite to PostgreSQL, whole or not at all."""

import shutil
import signal
from base64 import b64encode
from pathlib import Path

import pytest

from job_runs import one_life, runs
from logins import PASSWORD, whoami
from metastores import command
from own_server import own_server

FORMATS = sorted(Path(__file__).parents[2].glob("formats/*/"))


@pytest.fixture
def data(metastore, tmp_path):
    """The data folder to move. Its tables stay where they are."""
    metastore.storage_root = tmp_path / "data/tables"
    return tmp_path / "data"


@pytest.fixture
def move(binary, metastore, data):
    return lambda to=metastore.url, **options: command(
        binary, "admin", "move-metastore", "--data-dir", data, "--to", to, **options
    )


@pytest.fixture
def sql(binary, data):
    """Runs on the folder's own catalog."""
    return lambda text, **options: command(binary, "sql", "--data-dir", data, "--format=csv", "-c", text, **options)


def key_of(data):
    """As the command `base64` prints it."""
    return b64encode((data / "metastore/secrets.key").read_bytes()).decode()


def test_objects_logins_secrets_and_records_all_arrive(binary, postgres, metastore, tmp_path, data, move):
    listings = [
        "SELECT oid, relname, relowner FROM pg_class ORDER BY 1",
        "SELECT oid, rolname FROM pg_roles ORDER BY 1",
        "SHOW GRANTS ON TABLE t",
        "SHOW TOKENS FOR ana",
        "SELECT * FROM system.query.history WHERE statement_text LIKE 'CREATE%' ORDER BY statement_id",
        "SELECT * FROM system.access.audit WHERE user_identity.email = 'ana' ORDER BY event_id",
        "SELECT * FROM system.access.table_lineage WHERE target_table_full_name LIKE '%sealed'",
        "SELECT * FROM system.lakeflow.job_run_timeline",
    ]
    with one_life(binary, tmp_path, ended_by=signal.SIGTERM) as admin:
        admin.run(
            "CREATE TABLE t AS SELECT 1 AS n",
            "CREATE TABLE gone AS SELECT 2 AS n",
            "DROP TABLE gone",
            f"CREATE USER ana PASSWORD '{PASSWORD}'",
            "GRANT SELECT ON TABLE t TO ana",
            "CREATE SECRET keys.cipher VALUE 'sixteen byte key'",
            "CREATE TABLE sealed AS SELECT aes_encrypt('opened', secret('keys', 'cipher')) AS text FROM t",
            "CREATE JOB j TASK a AS 'SELECT 1'",
            "RUN JOB j",
            "SET SESSION AUTHORIZATION ana; SELECT 1; RESET SESSION AUTHORIZATION",
        )
        [(token, *_)] = admin.rows("CREATE TOKEN FOR ana")
        admin.run("CREATE USER last")
        [last_id] = admin.column("SELECT oid FROM pg_roles WHERE rolname = 'last'")
        admin.run("DROP USER last")
        before = [admin.rows(listing) for listing in listings]
    assert all(before)
    assert postgres.password not in move()

    endpoint = metastore.endpoint(TARN_SECRETS_KEY=key_of(data), TARN_ADMIN_PASSWORD=None)
    admin = endpoint.connect()
    assert [admin.rows(listing) for listing in listings] == before
    assert whoami(endpoint, "ana") == whoami(endpoint, "token", token) == "ana"
    assert admin.column("SELECT string(aes_decrypt(text, secret('keys', 'cipher'))) FROM sealed") == ["opened"]
    admin.run("UNDROP TABLE gone", "INSERT INTO t TABLE gone", "RUN JOB j", "CREATE USER next")
    assert (admin.column("SELECT sum(n) FROM t"), runs(admin)) == ([3], ["SUCCEEDED"] * 2)
    assert admin.column("SELECT oid FROM pg_roles WHERE rolname = 'next'") > [last_id]


@pytest.mark.parametrize("fixture", FORMATS, ids=[fixture.name for fixture in FORMATS])
def test_a_copied_folder_of_an_earlier_format_moves_whole(metastore, data, move, fixture):
    shutil.copytree(fixture / "data", data)
    move()
    flags = "--storage-root", metastore.storage_root, "--format=csv", "-f", fixture / "check.sql"
    assert metastore.command("sql", *flags, TARN_SECRETS_KEY=key_of(data)) == (fixture / "check.csv").read_text()


def test_the_folder_then_starts_only_on_postgresql_until_the_marker_is_deleted(binary, metastore, data, move, sql):
    sql("CREATE VIEW v AS SELECT 1 AS n")
    move()
    assert "--metastore" in sql("TABLE v", succeeds=False)
    with pytest.raises(RuntimeError, match="--metastore"), own_server(binary, data.parent):
        pass
    assert "moved" in move(succeeds=False)

    flags = "--data-dir", data, "--storage-root", metastore.storage_root, "--format=csv"
    assert metastore.command("sql", *flags, "-c", "ALTER VIEW v RENAME TO w; TABLE w").split() == ["n", "1"]
    (data / "metastore/moved").unlink()
    assert sql("TABLE v").split() == ["n", "1"]


def test_the_marker_holds_no_password(postgres, data, move, sql):
    sql("SELECT 1")
    move()
    assert postgres.password not in (data / "metastore/moved").read_text()


def test_a_database_that_has_a_catalog_is_refused_and_both_stay_as_they_were(metastore, move, sql):
    sql("CREATE VIEW here AS SELECT 1 AS n")
    admin = metastore.endpoint().connect()
    admin.run("CREATE VIEW there AS SELECT 2 AS n")
    assert "already" in move(succeeds=False)
    assert admin.column("SELECT viewName FROM (SHOW VIEWS)") == ["there"]
    assert sql("TABLE here").split() == ["n", "1"]


def test_a_move_that_is_refused_or_fails_can_be_made_later(binary, postgres, metastore, data, move, sql):
    assert str(data) in move(succeeds=False)
    with own_server(binary, data.parent) as server:
        server.connect().run("CREATE VIEW v AS SELECT 1 AS n")
        assert "in use" in move(succeeds=False)
    link = metastore.link()
    link.cut()
    assert postgres.password not in move(link.url, succeeds=False)
    assert sql("TABLE v").split() == ["n", "1"]

    move()
    assert (
        metastore.command("sql", "--storage-root", metastore.storage_root, "--format=csv", "-c", "TABLE v") == "n\n1\n"
    )
