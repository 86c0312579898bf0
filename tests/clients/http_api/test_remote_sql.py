"""`tarn sql --url` runs scripts on a server, and prints what `tarn sql` prints without one."""

import signal
import subprocess

import pytest

from benches.server import serve
from callers import command, environment, http_url
from certificates import certify
from client import Client
from database import ENDLESS
from own_server import PATIENCE, eventually

EVERY_TYPE = """SELECT true AS a, 1Y AS b, 1.50 AS c, 1e20 AS d, 'it\\'s, "é"' AS e, X'00FF' AS f, NULL AS g,
  DATE'2026-01-31' AS h, TIMESTAMP'2026-01-31 12:00:00.5Z' AS i, TIMESTAMP_NTZ'2026-01-31 12:00:00' AS j,
  INTERVAL '1 02' DAY TO HOUR AS k, INTERVAL 14 MONTHS AS l, array(1, NULL) AS m, map('k', array(X'00')) AS n,
  named_struct('at', TIMESTAMP'2026-01-31 12:00:00Z', 's', 'text') AS o, parse_json('{"a": [1]}') AS p"""
SCRIPTS = {
    "types": [EVERY_TYPE],
    "time zone": ["SET TIME ZONE 'Asia/Tokyo'", EVERY_TYPE],
    "no rows": ["SELECT 1 AS a, 2 AS a WHERE false", "", "-- nothing"],
    "tags": ["CREATE TABLE t (n INT); INSERT INTO t VALUES (1), (2); DELETE FROM t WHERE n = 1", "DROP TABLE t"],
    "notice": ["DROP TABLE IF EXISTS missing; COMMIT"],
    "syntax error": ["SELECT 1", "SELECT 'é🦀' AS a;\n  SELECT 'é' AS a,, 2;\nSELECT 3"],
    "unknown column": ["SELECT 'é' AS a; -- why\n\nSELECT\n  'é', missing FROM range(1)", "SELECT 2"],
    "error without a place": ["SELECT 1 AS a;\n /* é */ SELECT raise_error('no')"],
    "open quote": ["SELECT 1 AS a; SELECT 'open"],
    "variables": ["SELECT '${day}' AS day", "SET later = 2; SELECT ${later} AS n, '${day}' AS a, missing"],
    "block": ["BEGIN DECLARE n INT DEFAULT 1; SET n = n + 1; SELECT n; END"],
    "dialect": ["SET dialect = 'postgres'; SELECT 1 AS \"a;b\""],
    "open transaction": ["BEGIN", "SELECT 1 AS a"],
    "prepared": ["PREPARE p AS SELECT $1::int AS n", "EXECUTE p(1); DEALLOCATE p; DEALLOCATE p"],
}


def as_flags(*scripts):
    return [f"--command={script}" for script in scripts]


@pytest.fixture
def sql(binary, admin):
    """Runs the command, and returns its exit code, output and errors."""

    def sql(*words, token=admin.token, stdin=""):
        return command(binary, "sql", "--url", admin.url, *words, stdin=stdin, TARN_TOKEN=token)

    return sql


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_gives_what_it_gives_without_a_server(binary, sql, name):
    words = ["--var", "day=Monday", *as_flags(*SCRIPTS[name])]
    assert sql(*words) == command(binary, "sql", *words)


@pytest.mark.parametrize("form", ["csv", "json"])
def test_files_and_standard_input_in_each_format(binary, sql, tmp_path, form):
    (file := tmp_path / "script.sql").write_text("SELECT id FROM range(100001) ORDER BY id;\nTABLE missing")
    words = [f"--format={form}", "-f", "-", "-f", file]
    code, output, errors = sql(*words, stdin=EVERY_TYPE)
    assert (code, errors.split(" ")[0]) == (1, f"{file}:2:7:")
    assert "100000" in output
    assert (code, output, errors) == command(binary, "sql", *words, stdin=EVERY_TYPE)


def test_a_transaction_spans_commands_and_ends_with_the_run(sql, admin, tarn):
    tarn.run("CREATE TABLE t (n INT)")
    start = [f"USE SCHEMA {admin.schema}", "BEGIN"]
    assert sql(*as_flags(*start, "INSERT INTO t VALUES (1)", "COMMIT"))[0] == 0
    assert sql(*as_flags(*start, "INSERT INTO t VALUES (2)", "TABLE missing", "COMMIT"))[0] == 1
    assert "rolled back" in sql(*as_flags(*start, "INSERT INTO t VALUES (3)"))[2]
    assert tarn.column("TABLE t") == [1]
    eventually(lambda: not tarn.rows("SELECT 1 FROM pg_stat_activity WHERE application_name = 'tarn sql'"))


def test_it_runs_as_the_user_of_its_token(sql, ana):
    assert sql("--format=csv", "-c", "SELECT current_user() AS u", token=ana.token) == (0, f"u\n{ana.name}\n", "")
    assert "42501" in sql("-c", "CREATE USER eve", token=ana.token)[2]
    assert "no valid token" in sql("-c", "SELECT 1", token="wrong")[2]


def test_ctrl_c_cancels_the_statement_on_the_server(binary, ana, tarn):
    words = [binary, "sql", "--url", ana.url, "-c", ENDLESS]
    hers = f"SELECT state FROM pg_stat_activity WHERE usename = '{ana.name}'"
    with subprocess.Popen(words, env=environment(TARN_TOKEN=ana.token), stdout=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: tarn.column(hers) == ["active"])
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
    eventually(lambda: not tarn.rows(hers))
    assert [query.status.value for query in ana.sdk.query_history.list().res] == ["CANCELED"]


def test_over_tls_the_certificate_must_be_trusted(binary, tmp_path):
    (certificate, key), (other, _) = certify(tmp_path), certify(tmp_path, "other")
    with serve(binary, tmp_path, "--tls-cert", certificate, "--tls-key", key) as server, server.connect() as admin:
        [(token, *_)] = Client(admin).rows("CREATE TOKEN")
        words = [binary, "sql", "--url", http_url(server), "--format=csv", "-c", "SELECT 1 AS n"]
        assert command(*words, TARN_TOKEN=token, SSL_CERT_FILE=certificate) == (0, "n\n1\n", "")
        code, _, errors = command(*words, TARN_TOKEN=token, SSL_CERT_FILE=other)
        assert (code, "certificate" in errors) == (1, True)
