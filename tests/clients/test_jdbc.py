"""pgJDBC. The checks are the methods of the classes in jdbc/, and each runs in a JVM of its own."""

import os
from pathlib import Path
from urllib.parse import urlencode

import pytest

from database import AWKWARD_TEXTS, SHOP, succeed

DRIVER = os.environ.get("JDBC_DRIVER", "/usr/share/java/postgresql.jar")
QUICK_START = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]


@pytest.fixture(scope="module")
def class_path(tmp_path_factory):
    classes, sources = tmp_path_factory.mktemp("classes"), (Path(__file__).parent / "jdbc").glob("*.java")
    # The driver's manifest and annotations name jars that it does not need, which `path` and `classfile` warn of.
    succeed("javac", "-Xlint:all,-path,-classfile", "-Werror", "-cp", DRIVER, "-d", classes, *sources)
    return f"{classes}{os.pathsep}{DRIVER}"


@pytest.fixture
def check(class_path, database):
    def check(name, *texts, zone="UTC", **options):
        at = database.address
        query = urlencode({"user": at.username, "password": at.password, **options})
        url = f"jdbc:postgresql://{at.hostname}:{at.port}/{database.name}?{query}"
        java = ["java", *QUICK_START, f"-Duser.timezone={zone}", "-cp", class_path]
        succeed(*java, "Check", url, name, *texts, LC_ALL="C.UTF-8")

    return check


@pytest.mark.parametrize(
    "name",
    [
        "counts",
        "failedBatch",
        "fetchSize",
        "switchToBinary",
        "alteredTable",
        "nulls",
        "transactions",
        "poolChecks",
        "queryTimeout",
        "copy",
    ],
)
def test_statements(check, name):
    check(f"Statements.{name}")


@pytest.mark.parametrize(("name", "rewrite"), [("batch", "false"), ("batch", "true"), ("batchInTransaction", "false")])
def test_a_batch_is_one_commit_and_few_files(check, database, name, rewrite):
    check(f"Statements.{name}", reWriteBatchedInserts=rewrite)
    [files] = database.files_by_write()
    assert files <= 2


def test_a_time_zone_other_than_utc(check):
    check("Statements.timeZone", zone="America/New_York")


def test_text_comes_back_as_it_was_sent(check):
    check("Statements.awkwardTexts", *AWKWARD_TEXTS)


def test_text_comes_back_in_the_simple_query_mode(check):
    # In this mode the driver escapes as though the setting were on, whatever the server reports.
    standard_strings = "-c standard_conforming_strings=on"
    check("Statements.awkwardTexts", *AWKWARD_TEXTS, preferQueryMode="simple", options=standard_strings)


@pytest.mark.parametrize(
    "name", ["server", "types", "tables", "columns", "keys", "indexes", "privileges", "routines", "results"]
)
def test_browsing(check, database, name):
    database.admin.run(*SHOP)
    check(f"Browsing.{name}")
