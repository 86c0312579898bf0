"""Which files a user can reach by path, and through which external location."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from logins import guest, observe


@pytest.fixture
def inbox(tmp_path):
    for name, value in {"inbox/a.csv": 1, "inbox/deep/b.csv": 2, "inbox2/c.csv": 777, "closed.csv": 777}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"n\n{value}\n")
    return tmp_path / "inbox"


@pytest.fixture
def ana(server, tarn, inbox):
    """May read the inbox, whose location has her name, and create tables."""
    with guest(server, tarn) as ana:
        tarn.run(
            f"CREATE EXTERNAL LOCATION {ana.name} URL '{inbox}'",
            f"GRANT READ FILES ON EXTERNAL LOCATION {ana.name} TO {ana.name}",
            f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}",
        )
        yield ana


def numbers(client, path, kind="csv"):
    return client.column(f"SELECT n FROM read_files('{path}', format => '{kind}') ORDER BY n")


def test_files_folders_and_globs_of_each_format_are_read(ana, inbox):
    assert numbers(ana, inbox / "a.csv") == numbers(ana, f"file://{inbox}/*.csv") == [1]
    assert numbers(ana, inbox) == numbers(ana, f"{inbox}/{{a.csv,deep}}") == [1, 2]
    assert ana.column(f"SELECT value FROM read_files('{inbox}/a.csv', format => 'text')") == ["n", "1"]
    pq.write_table(pa.table({"n": [3]}), inbox / "p.parquet")
    assert numbers(ana, inbox / "p.parquet", "parquet") == ana.column(f"SELECT n FROM parquet.`{inbox}/p*`") == [3]


@pytest.mark.parametrize(
    "path",
    ["../closed.csv", "deep/../../closed.csv", "../*.csv", "../inbox*", "..", "../missing.csv", "out/c.csv", "out/*"],
)
@pytest.mark.parametrize("scheme", ["", "file://"])
def test_a_path_that_leaves_the_location_is_refused(ana, inbox, path, scheme):
    (inbox / "out").symlink_to(inbox.parent / "inbox2")
    assert ana.error(f"SELECT * FROM read_files('{scheme}{inbox}/{path}', format => 'csv')")[0] == "42501"


@pytest.mark.parametrize("path", ["%2e%2e/closed.csv", "..%2fclosed.csv", "*/../../closed.csv", "{..,x}/closed.csv"])
@pytest.mark.parametrize("scheme", ["", "file://"])
def test_no_spelling_of_the_parent_folder_reads_it(ana, inbox, path, scheme):
    assert ana.error(f"SELECT * FROM read_files('{scheme}{inbox}/{path}', format => 'csv')")[0] in {"42501", "58P01"}


def test_a_refusal_does_not_say_where_a_link_leads(ana, inbox):
    (inbox / "link.csv").symlink_to(inbox.parent / "closed.csv")
    told = observe(ana, f"SELECT * FROM read_files('{inbox}/link.csv')")
    assert told["state"] == "42501"
    assert "closed" not in repr(told)


def test_a_listing_passes_over_links_and_tables(tarn, ana, inbox):
    (inbox / "link.csv").symlink_to(inbox.parent / "closed.csv")
    (inbox / "out").symlink_to(inbox.parent / "inbox2")
    tarn.run(f"CREATE TABLE t LOCATION '{inbox}/t' AS SELECT 777 AS n")
    (inbox / "alias").symlink_to(inbox / "t")
    assert numbers(ana, inbox) == numbers(ana, f"{inbox}/*") == [1, 2]
    assert ana.error(f"SELECT * FROM delta.`{inbox}/alias`")[0] == "42501"


def test_a_dropped_tables_files_and_the_metastore_stay_closed(tarn, ana):
    tarn.run("CREATE TABLE t AS SELECT 777 AS n")
    location = tarn.location()
    data = next(folder for folder in location.parents if folder.name == "data")
    tarn.run(
        "DROP TABLE t",
        f"CREATE EXTERNAL LOCATION around URL '{data.parent}'",
        f"GRANT ALL PRIVILEGES ON EXTERNAL LOCATION around TO {ana.name}",
    )
    assert ana.error(f"SELECT * FROM delta.`{location}`")[0] == "42501"
    assert ana.error(f"SELECT * FROM parquet.`{location}`")[0] == "42501"
    stores = [file for file in data.rglob("*") if file.is_file() and file.read_bytes().startswith(b"SQLite")]
    assert stores
    for store in stores:
        assert tarn.error(f"SELECT * FROM read_files('{store}', format => 'text')")[0] == "42501"
    assert ana.error(f"SELECT * FROM read_files('{data}/*', format => 'text')")[0] in {"42501", "58P01"}


def test_writing_and_registering_take_their_own_privileges(tarn, ana, inbox):
    tarn.run(f"CREATE TABLE t LOCATION '{inbox}/t' AS SELECT 1 AS n", "DROP TABLE t")
    insert, register = f"INSERT INTO delta.`{inbox}/t` VALUES (2)", f"CREATE TABLE mine LOCATION '{inbox}/t'"
    for statement, privilege in [(insert, "WRITE FILES"), (register, "CREATE EXTERNAL TABLE")]:
        assert ana.error(statement)[0] == "42501"
        tarn.run(f"GRANT {privilege} ON EXTERNAL LOCATION {ana.name} TO {ana.name}")
        ana.run(statement)
    assert ana.column("SELECT n FROM mine ORDER BY n") == [1, 2]


def test_a_view_reads_files_with_its_owners_present_rights(tarn, ana, inbox):
    ana.run(f"CREATE VIEW v AS SELECT n FROM read_files('{inbox}/a.csv')")
    assert ana.column("SELECT * FROM v") == [1]
    tarn.run(f"REVOKE READ FILES ON EXTERNAL LOCATION {ana.name} FROM {ana.name}")
    assert ana.error("SELECT * FROM v")[0] == tarn.error("SELECT * FROM v")[0] == "42501"


def test_dropping_the_location_closes_it(tarn, ana, inbox):
    tarn.run(f"DROP EXTERNAL LOCATION {ana.name}")
    assert ana.error(f"SELECT * FROM read_files('{inbox}/a.csv')")[0] == "42501"


def test_a_load_or_an_export_reaches_no_further_than_a_query(tarn, ana, inbox):
    (inbox / "out").symlink_to(inbox.parent / "inbox2")
    tarn.run(
        f"CREATE TABLE t LOCATION '{inbox}/t' AS SELECT 777 AS n",
        f"GRANT WRITE FILES ON EXTERNAL LOCATION {ana.name} TO {ana.name}",
    )
    ana.run("CREATE TABLE mine (n INT)")
    for name in ["../closed.csv", "out/c.csv", "t/_delta_log/00000000000000000000.json"]:
        assert ana.error(f"COPY INTO mine FROM '{inbox}' FILEFORMAT = CSV FILES = ('{name}')")[0] == "42501"
    ana.run(f"COPY INTO mine FROM '{inbox}' FILEFORMAT = CSV PATTERN = '**'")
    assert ana.column("SELECT n FROM mine ORDER BY n") == [1, 2]
    for path in [".", "..", "out", "t", "t/new"]:
        assert ana.error(f"INSERT OVERWRITE DIRECTORY '{inbox}/{path}' USING CSV SELECT 1")[0] == "42501"
    (inbox / "deep/out").symlink_to(inbox.parent / "inbox2")
    ana.run(f"INSERT OVERWRITE DIRECTORY '{inbox}/deep' USING CSV SELECT 1")
    assert [(inbox / "deep/b.csv").exists(), (inbox / "out/c.csv").exists()] == [False, True]
