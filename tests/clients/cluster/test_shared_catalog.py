"""What one endpoint has acknowledged binds the very next statement or login on another."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from uuid import uuid4

import psycopg
import pytest

from logins import PASSWORD, guest, login, new_user, observe, refusal, whoami

ROUNDS = 8


def in_turns(pair):
    """Each round's number, the one of the pair that acts, and the one that looks."""
    return [(n, pair[n % 2], pair[1 - n % 2]) for n in range(ROUNDS)]


def race(admins, statements):
    """Sends one statement to each endpoint at the same moment. Gives their SQLSTATEs, with `None` for success."""
    barrier = Barrier(len(admins))

    def send(admin, statement):
        barrier.wait()
        return observe(admin, statement).get("state")

    with ThreadPoolExecutor() as threads:
        return list(threads.map(send, admins, statements))


@pytest.fixture
def ana(endpoints, admins):
    """A user on the second endpoint, beside a table `t` on which she has no privilege."""
    admins[0].run("CREATE TABLE t AS SELECT * FROM VALUES (1, 'one'), (2, 'two') AS v(n, word)")
    with guest(endpoints[1], admins[0]) as ana:
        yield ana


def test_commits(admins):
    admins[0].run("CREATE TABLE t (n INT)", "CREATE TABLE u AS SELECT -1 AS n")
    for n, writer, reader in in_turns(admins):
        writer.run(f"INSERT INTO t VALUES ({n})")
        assert reader.rows("SELECT count(*), max(n) FROM t") == [(n + 1, n)]
        writer.run("BEGIN", "UPDATE t SET n = n", f"UPDATE u SET n = {n}", "COMMIT")
        assert reader.column("TABLE u") == [n]


def test_objects_that_are_created_replaced_renamed_and_dropped(admins):
    for n, writer, reader in in_turns(admins):
        assert reader.error("TABLE t")[0] == "42P01"
        writer.run(f"CREATE TABLE t AS SELECT {n} AS n")
        assert reader.column("TABLE t") == [n]
        writer.run(f"CREATE OR REPLACE FUNCTION f() RETURN {n}", f"CREATE OR REPLACE VIEW v AS SELECT f(), {-n} AS n")
        assert reader.rows("TABLE v") == [(n, -n)]
        writer.run("ALTER TABLE t RENAME TO u")
        assert reader.column("TABLE u") == [n]
        writer.run("DROP TABLE u")
        assert reader.error("TABLE u")[0] == "42P01"


@pytest.mark.parametrize(
    "columns",
    [
        "SELECT col_name FROM (DESCRIBE t)",
        """SELECT column_name FROM information_schema.columns
           WHERE table_schema = current_schema() AND table_name = 't' ORDER BY ordinal_position""",
        """SELECT attname FROM pg_attribute a JOIN pg_class c ON c.oid = attrelid
           JOIN pg_namespace s ON s.oid = relnamespace
           WHERE nspname = current_schema() AND relname = 't' AND attnum > 0 ORDER BY attnum""",
    ],
    ids=["describe", "information_schema", "pg_catalog"],
)
def test_new_columns(admins, columns):
    admins[0].run("CREATE TABLE t (id INT)")
    names = ["id"]
    for n, writer, reader in in_turns(admins):
        assert reader.column(columns) == names
        writer.run(f"ALTER TABLE t ADD COLUMN c{n} INT")
        names.append(f"c{n}")
        assert reader.column(columns) == names


def test_constraints(admins):
    admins[0].run("CREATE TABLE t (n INT)")
    for n, writer, other in in_turns(admins):
        writer.run(f"ALTER TABLE t ADD CONSTRAINT not_yet CHECK (n <> {n})")
        assert other.error(f"INSERT INTO t VALUES ({n})")[0] == "23514"
        writer.run("ALTER TABLE t DROP CONSTRAINT not_yet")
        other.run(f"INSERT INTO t VALUES ({n})")


@pytest.mark.parametrize(
    ("setup", "give", "take"),
    [
        ("SELECT 1", "GRANT SELECT ON TABLE t TO {0}", "REVOKE SELECT ON TABLE t FROM {0}"),
        ("SELECT 1", "ALTER TABLE t OWNER TO {0}", "ALTER TABLE t OWNER TO admin"),
        (
            "CREATE GROUP g{0}; GRANT SELECT ON TABLE t TO g{0}",
            "ALTER GROUP g{0} ADD USER {0}",
            "ALTER GROUP g{0} DROP USER {0}",
        ),
        ("GRANT SELECT ON SCHEMA {1} TO {0}", "REVOKE SELECT ON TABLE t FROM {0}", "DENY SELECT ON TABLE t TO {0}"),
    ],
    ids=["grant", "owner", "group", "deny"],
)
def test_privileges_even_of_a_prepared_statement(admins, ana, setup, give, take):
    admins[0].run(setup.format(ana.name, ana.schema))
    for _ in range(ROUNDS):
        admins[0].run(give.format(ana.name))
        assert ana.connection.execute("SELECT sum(n) FROM t", prepare=True).fetchall() == [(3,)]
        admins[0].run(take.format(ana.name))
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            ana.connection.execute("SELECT sum(n) FROM t", prepare=True)


def test_a_revoke_reaches_into_an_open_transaction(admins, ana):
    admins[0].run(f"GRANT SELECT ON TABLE t TO {ana.name}")
    ana.run("BEGIN", "TABLE t")
    admins[0].run(f"REVOKE SELECT ON TABLE t FROM {ana.name}")
    assert ana.error("TABLE t")[0] == "42501"


def test_filters_policies_and_tags(admins, ana):
    admin, words = admins[0], "SELECT word FROM t ORDER BY n"
    admin.run(
        f"GRANT SELECT ON TABLE t TO {ana.name}",
        "CREATE FUNCTION is_first(n INT) RETURN n = 1",
        "CREATE FUNCTION hidden(word STRING) RETURN '***'",
    )
    policy = f"""CREATE POLICY p ON SCHEMA {ana.schema} COLUMN MASK hidden TO {ana.name}
                 FOR TABLES MATCH COLUMNS has_tag('pii') AS c ON COLUMN c"""
    for change, seen in 3 * [
        ("ALTER TABLE t SET ROW FILTER is_first ON (n)", ["one"]),
        ("ALTER TABLE t DROP ROW FILTER", ["one", "two"]),
        (policy, ["one", "two"]),
        ("ALTER TABLE t ALTER COLUMN word SET TAGS ('pii' = 'yes')", ["***", "***"]),
        (f"DROP POLICY p ON SCHEMA {ana.schema}", ["one", "two"]),
        (policy, ["***", "***"]),
        ("ALTER TABLE t ALTER COLUMN word UNSET TAGS ('pii')", ["one", "two"]),
        (f"DROP POLICY p ON SCHEMA {ana.schema}", ["one", "two"]),
    ]:
        admin.run(change)
        assert ana.column(words) == seen, change


def test_passwords(endpoints, admins):
    user, old = new_user(admins[0]), PASSWORD
    assert whoami(endpoints[1], user) == user
    for n in range(3):
        admins[0].run(f"ALTER USER {user} PASSWORD 'another-horse-{n}'")
        assert "password authentication failed" in refusal(endpoints[1], user, old)
        old = f"another-horse-{n}"
        admins[0].run(f"ALTER USER {user} PASSWORD '{old}'")
        assert whoami(endpoints[1], user, old) == user


def test_tokens_on_both_ports(endpoints, admins):
    user, me = new_user(admins[0]), "/api/2.0/preview/scim/v2/Me"
    for _ in range(2):
        [(token, token_id, _)] = admins[0].rows(f"CREATE TOKEN FOR {user}")
        assert whoami(endpoints[1], "token", token) == user
        admins[0].run(f"DROP TOKEN '{token_id}'")
        assert "authentication failed" in refusal(endpoints[1], "token", token)

        [(token, token_id, _)] = admins[0].rows(f"CREATE TOKEN FOR {user}")
        assert endpoints[1].request(me, token)[0] == 200
        admins[0].run(f"DROP TOKEN '{token_id}'")
        assert endpoints[1].request(me, token)[0] == 401


@pytest.mark.parametrize("statement", ["ALTER USER {} DISABLE", "DROP USER {}"])
def test_a_user_who_is_shut_out_loses_their_sessions(endpoints, admins, statement):
    user = new_user(admins[0])
    with login(endpoints[1], user) as client:
        admins[0].run(statement.format(user))
        client.error("SELECT 1")
        assert "authentication failed" in refusal(endpoints[1], user)


def test_a_new_catalog_can_be_connected_to(endpoints, admins):
    name = f"c{uuid4().hex[:12]}"
    admins[0].run(f"CREATE CATALOG {name}")
    assert endpoints[1].connect(dbname=name).column("SELECT current_catalog()") == [name]


def test_objects_that_are_created_at_once_all_exist_under_ids_of_their_own(admins):
    for n in range(ROUNDS):
        assert race(admins, [f"CREATE TABLE a{n} (n INT)", f"CREATE VIEW b{n} AS SELECT 1 AS n"]) == [None, None]
    ids = """SELECT c.oid FROM pg_class c JOIN pg_namespace s ON s.oid = relnamespace
             WHERE nspname = current_schema() ORDER BY 1"""
    assert admins[0].column(ids) == admins[1].column(ids)
    assert len(set(admins[0].column(ids))) == 2 * ROUNDS


def test_of_two_tables_with_one_name_one_is_created(admins):
    for n in range(ROUNDS):
        states = race(admins, [f"CREATE TABLE t{n} AS SELECT {side} AS side" for side in range(2)])
        assert set(states) == {None, "42P07"}
        assert [admin.column(f"TABLE t{n}") for admin in admins] == [[states.index(None)]] * 2


def test_changes_to_one_table_at_once_are_all_kept(admins):
    users = [new_user(admin) for admin in admins]
    admins[0].run("CREATE TABLE t (id INT)")
    for n in range(ROUNDS):
        assert race(admins, [f"ALTER TABLE t ADD COLUMN {side}{n} INT" for side in "ab"]) == [None, None]
        assert race(admins, [f"ALTER TABLE t SET TAGS ('{side}{n}' = '')" for side in "ab"]) == [None, None]
    assert race(admins, [f"GRANT SELECT ON TABLE t TO {user}" for user in users]) == [None, None]
    for admin in admins:
        for listing, count in ("columns", 1 + 2 * ROUNDS), ("table_tags", 2 * ROUNDS):
            schema = "table_schema" if listing == "columns" else "schema_name"
            assert (
                len(admin.rows(f"SELECT 1 FROM information_schema.{listing} WHERE {schema} = current_schema()"))
                == count
            )
        assert set(users) <= set(admin.column("SELECT principal FROM (SHOW GRANTS ON TABLE t)"))


def test_a_schema_is_not_dropped_from_under_a_new_table(admins):
    for _ in range(ROUNDS):
        schema = f"s{uuid4().hex}"
        admins[0].run(f"CREATE SCHEMA {schema}")
        dropped, created = race(admins, [f"DROP SCHEMA {schema}", f"CREATE TABLE {schema}.t (n INT)"])
        assert (dropped is None) != (created is None)
        assert ("state" in observe(admins[0], f"TABLE {schema}.t")) == (dropped is None)
