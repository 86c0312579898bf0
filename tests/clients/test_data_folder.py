"""A configuration file, backups, moving a data folder, and opening one from another version."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from own_server import own_server

FORMATS = sorted(Path(__file__).parents[1].glob("formats/*/"))


@pytest.fixture
def run(binary):
    def run(*arguments, succeeds=True):
        """What it printed: to standard output if it must succeed, and else to standard error."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith("TARN_")}
        done = subprocess.run([binary, *arguments], capture_output=True, text=True, env=environment, timeout=120)
        assert (done.returncode == 0) == succeeds, done.stderr
        return done.stdout if succeeds else done.stderr

    return run


@pytest.fixture
def sql(run):
    return lambda folder, text: run("sql", "--data-dir", folder, "--format=csv", "-c", text).split()[1:]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_configuration_file(binary, tmp_path, encoding):
    file = tmp_path / "tarn.toml"
    file.write_text('memory_limit = "3GiB"\r\nlisten = "not an address"\r\ndemo = false\r\n', encoding, newline="")
    with own_server(binary, tmp_path, "--config", file) as server:
        assert server.metric("memory_limit_bytes") == 3 << 30


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('memory-limt = "1GiB"', 'unknown key "memory-limt"; did you mean "memory-limit"?'),
        ("[server]", 'unknown key "server"'),
        ('demo = "maybe"', '"demo" takes true or false'),
        ('memory-limit = "lots"', "--memory-limit"),
        ("listen = ", "line 1"),
    ],
)
def test_a_mistake_in_the_configuration_file_is_named(run, tmp_path, text, complaint):
    (tmp_path / "tarn.toml").write_text(text)
    assert complaint in run("serve", "--config", tmp_path / "tarn.toml", "--data-dir", tmp_path, succeeds=False)


def test_a_backup_taken_while_serving_brings_the_catalog_back(binary, run, sql, tmp_path):
    data, backup = tmp_path / "data", tmp_path / "it's a backup"
    with own_server(binary, tmp_path) as server:
        client = server.connect()
        client.run("CREATE TABLE t AS SELECT 1 AS n", "CREATE VIEW v AS TABLE t")
        run("backup", backup, "--data-dir", data)
        client.run("DROP VIEW v", "INSERT INTO t VALUES (2)", "CREATE USER later")
        [later] = client.column("SELECT oid FROM pg_roles WHERE rolname = 'later'")
        assert "already exists" in run("backup", backup, "--data-dir", data, succeeds=False)
        assert "in use" in run("restore", backup, "--data-dir", data, succeeds=False)
    assert backup.stat().st_mode & 0o777 == 0o600

    assert "kept as" in run("restore", backup, "--data-dir", data)
    assert sql(data, "SELECT sum(n) FROM v") == ["3"]
    [new] = sql(data, "CREATE USER later; SELECT oid FROM pg_roles WHERE rolname = 'later'")
    assert int(new) > later

    run("restore", backup, "--data-dir", tmp_path / "elsewhere")
    assert sql(tmp_path / "elsewhere", "SELECT sum(n) FROM v") == ["3"]


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_only_a_backup_is_restored(run, sql, tmp_path, content):
    sql(tmp_path / "data", "CREATE TABLE t AS SELECT 1 AS n")
    (tmp_path / "other").write_bytes(content)
    assert "could not restore" in run("restore", tmp_path / "other", "--data-dir", tmp_path / "data", succeeds=False)
    assert sql(tmp_path / "data", "TABLE t") == ["1"]


def test_a_copy_of_a_data_folder_stands_alone(sql, tmp_path):
    old, new = tmp_path / "data", tmp_path / "data 2"
    sql(old, "CREATE TABLE t TBLPROPERTIES (delta.enableDeletionVectors = true) AS SELECT id FROM range(4)")
    sql(old, "DELETE FROM t WHERE id = 3")
    sql(old, "CREATE TABLE twin SHALLOW CLONE t; CREATE TABLE gone AS SELECT 7 AS n")
    sql(old, "DROP TABLE gone; INSERT INTO twin VALUES (10)")
    shutil.copytree(old, new)
    before = contents(old)
    assert sql(new, "INSERT INTO t VALUES (100); SELECT sum(id) FROM t") == ["103"]
    assert contents(old) == before

    shutil.rmtree(old)
    assert sql(new, "SELECT sum(id) FROM twin") == ["13"]
    assert sql(new, "UNDROP TABLE gone; TABLE gone") == ["7"]


def test_a_folder_from_a_newer_version_is_refused_untouched(run, sql, tmp_path):
    sql(tmp_path, "CREATE TABLE t (n INT)")
    with closing(sqlite3.connect(tmp_path / "metastore/catalog.db")) as catalog, catalog:
        catalog.execute("INSERT INTO migrations VALUES (1000)")
    before = contents(tmp_path)
    assert "newer" in run("sql", "--data-dir", tmp_path, "-c", "SELECT 1", succeeds=False)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("fixture", FORMATS, ids=[fixture.name for fixture in FORMATS])
def test_a_folder_of_an_earlier_format_opens_whole(run, tmp_path, fixture):
    data = shutil.copytree(fixture / "data", tmp_path / "data")
    assert (
        run("sql", "--data-dir", data, "--format=csv", "-f", fixture / "check.sql")
        == (fixture / "check.csv").read_text()
    )


def test_completions_know_the_flags(run):
    assert "--memory-limit" in run("completions", "bash")
