"""psql: its backslash commands, its scripts and its Ctrl-C."""

import signal
import subprocess
import time
from contextlib import suppress

import pytest

from database import AWKWARD_TEXTS, ENDLESS, SHOP, plain_environment, succeed


def command(database, *arguments):
    return ["psql", database.url, "--no-psqlrc", "--no-align", "--pset=footer=off", "--set=ON_ERROR_STOP=1", *arguments]


def psql(database, *commands):
    """The lines that the commands print."""
    arguments = [f"--command={text}" for text in commands]
    return succeed(*command(database, *arguments), LC_ALL="C.UTF-8").splitlines()


def table(database, backslash_command, *columns):
    """Some of the columns of a listing."""
    _title, header, *lines = psql(database, backslash_command)
    rows = [dict(zip(header.split("|"), line.split("|"), strict=False)) for line in lines]
    return [tuple(row.get(column) for column in columns) for row in rows]


def script(database, text, *arguments):
    run = command(database, "--file=-", *arguments)
    return subprocess.run(run, input=text, env=plain_environment(), capture_output=True, text=True, check=False)


@pytest.fixture
def shop(database):
    database.admin.run(*SHOP)
    return database


def test_catalogs_are_listed_as_databases(database):
    for listing in [r"\l", r"\l+"]:
        assert (database.name, "admin", "UTF8") in table(database, listing, "Name", "Owner", "Encoding")


def test_schemas_are_listed(database):
    database.admin.run("CREATE SCHEMA sales", "COMMENT ON SCHEMA sales IS 'What was sold'")
    assert table(database, r"\dn+ sal*", "Name", "Owner", "Description") == [("sales", "admin", "What was sold")]
    assert table(database, r"\dn", "Name") == [("default",), ("sales",)]


def test_tables_and_views_are_listed(shop):
    shop.admin.run("CREATE SCHEMA other", "CREATE TABLE other.elsewhere (id int4)")
    assert table(shop, r"\dt+", "Schema", "Name", "Type", "Owner", "Description") == [
        ("default", "customers", "table", "admin", "Who buys"),
        ("default", "orders", "table", "admin", ""),
    ]
    assert table(shop, r"\dv", "Name", "Type") == [("big_orders", "view")]
    assert table(shop, r"\d", "Name") == [("big_orders",), ("customers",), ("orders",)]
    assert table(shop, r"\dt other.*", "Name") == [("elsewhere",)]


def test_a_table_is_described(shop):
    lines = psql(shop, r"\d orders")
    assert lines[:7] == [
        'Table "default.orders"',
        "Column|Type|Collation|Nullable|Default",
        "id|bigint||not null|",
        "customer_id|integer|||",
        "amount|numeric(10,2)|||",
        "placed|timestamp with time zone|||",
        "tags|text[]|||",
    ]
    footer = "\n".join(lines[7:])
    assert '"orders_pk" PRIMARY KEY' in footer
    assert '"positive" CHECK (amount > 0' in footer
    assert '"orders_customer" FOREIGN KEY (customer_id) REFERENCES customers(id)' in footer


def test_a_table_and_a_view_are_described_at_length(shop):
    customers = psql(shop, r"\d+ customers")
    assert customers[3].startswith("name|text|")
    assert customers[3].endswith("|In full")
    assert 'TABLE "orders" CONSTRAINT "orders_customer"' in customers[customers.index("Referenced by:") + 1]
    view = psql(shop, r"\d+ big_orders")
    assert view[0] == 'View "default.big_orders"'
    assert "amount > 100" in "\n".join(view[view.index("View definition:") :])


def test_users_and_their_privileges_are_listed(shop):
    reader = f"reader_{shop.name}"
    shop.admin.run(f"CREATE USER {reader} PASSWORD 'a long password'", f"GRANT SELECT ON TABLE orders TO {reader}")
    roles = dict(table(shop, r"\du", "Role name", "Attributes"))
    assert ("Superuser" in roles["admin"], roles[reader]) == (True, "")
    assert f"{reader}=r/admin" in "\n".join(psql(shop, r"\dp orders"))
    assert reader not in "\n".join(psql(shop, r"\dp customers"))


def test_functions_are_listed(shop):
    columns = ["Schema", "Name", "Result data type", "Argument data types", "Type"]
    for listing in [r"\df", r"\df+ tw*"]:
        assert table(shop, listing, *columns)[0] == ("default", "twice", "integer", "n integer", "func")


@pytest.mark.parametrize("listing", ["di", "dm", "ds", "dE", "dT", "dD", "dx", "da", "db", "dg", "ddp", "dconfig"])
def test_the_other_listings_run(database, listing):
    psql(database, f"\\{listing}")


@pytest.mark.parametrize("options", ["", "csv header", "(format csv, delimiter ';', null 'none')", "binary"])
def test_copy_to_a_file_and_back(database, tmp_path, options):
    rows, file = [*enumerate([*AWKWARD_TEXTS, None])], tmp_path / "rows"
    database.admin.run("CREATE TABLE source (id int4, body text)", "CREATE TABLE t (id int4, body text)")
    database.admin.connection.cursor().executemany("INSERT INTO source VALUES (%s, %s)", rows)
    tags = psql(database, rf"\copy source to '{file}' {options}", rf"\copy t from '{file}' {options}")
    assert tags == [f"COPY {len(rows)}"] * 2
    assert database.admin.rows("SELECT * FROM t ORDER BY id") == rows


def test_a_script_holds_its_own_rows(database):
    text = "CREATE TABLE t (id int4, name text);\nCOPY t FROM stdin;\n1\tone\n2\t\\N\n\\.\nSELECT count(name) FROM t;"
    assert script(database, text, "--tuples-only").stdout.splitlines() == ["CREATE TABLE", "COPY 2", "1"]


def test_variables_come_back_as_they_were_set(database):
    variables = [f"--set=v{n}={text}" for n, text in enumerate(AWKWARD_TEXTS)]
    queries = "".join(f"SELECT :'v{n}';" for n in range(len(AWKWARD_TEXTS)))
    done = script(database, queries, "--tuples-only", "--record-separator-zero", *variables)
    assert (done.stdout.split("\0")[:-1], done.stderr) == ([text.replace("\r", "\n") for text in AWKWARD_TEXTS], "")


@pytest.mark.parametrize(("flags", "kept"), [([], [1]), (["--single-transaction"], [])])
def test_a_script_stops_at_its_first_error(database, flags, kept):
    database.admin.run("CREATE TABLE t (id int4)")
    done = script(database, "INSERT INTO t VALUES (1);\nSELECT * FROM missing;\nINSERT INTO t VALUES (2);", *flags)
    assert (done.returncode, done.stderr.startswith("psql:<stdin>:2: ERROR:")) == (3, True), done.stderr
    assert database.admin.column("SELECT id FROM t") == kept


def test_fetch_count_reads_through_a_cursor(database):
    done = script(database, "SELECT id FROM range(5) ORDER BY id;", "--tuples-only", "--set=FETCH_COUNT=2")
    assert (done.stdout.split(), done.stderr) == (["0", "1", "2", "3", "4"], "")


def test_gdesc_describes_without_running(database):
    done = script(database, r"SELECT 1::int8 AS id, 1.5::numeric(4,1) AS price \gdesc", "--tuples-only")
    assert (done.stdout.splitlines(), done.stderr) == (["id|bigint", "price|numeric(4,1)"], "")


def test_ctrl_c_cancels_the_query(database):
    run = command(database, "--echo-queries", "--set=VERBOSITY=sqlstate", f"--command={ENDLESS}")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(run, env=plain_environment(), text=True, **pipes) as process:
        process.stdout.readline()
        # A cancel that comes before the statement has started is lost.
        deadline = time.monotonic() + 30
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
        process.kill()
        assert "ERROR:  57014" in process.stderr.read()
