"""Transactions on two endpoints are kept apart as they are on one."""

import delta_log
from logins import observe
from metastores import SHORT_LEASE
from own_server import eventually


def test_a_transaction_keeps_its_snapshot_even_of_a_table_that_it_has_not_read(admins):
    writer, reader = admins
    writer.run("CREATE TABLE t AS SELECT 0 AS n", "CREATE TABLE u AS SELECT 0 AS n")
    for n in range(5):
        reader.run("BEGIN")
        assert reader.column("TABLE t") == [n]
        writer.run("BEGIN", "UPDATE t SET n = n + 1", "UPDATE u SET n = n + 1", "COMMIT")
        assert reader.rows("SELECT * FROM t, u") == [(n, n)]
        reader.run("COMMIT")


def test_a_snapshot_leaves_out_later_commits_to_single_tables(admins):
    writer, reader = admins
    writer.run("CREATE TABLE t AS SELECT 0 AS n", "CREATE TABLE u AS SELECT 0 AS n")
    reader.run("BEGIN", "TABLE t")
    writer.run("UPDATE t SET n = 1", "UPDATE u SET n = 1", "INSERT INTO u VALUES (2)")
    assert reader.rows("SELECT * FROM t, u") == [(0, 0)]


def test_nothing_is_seen_before_its_commit(admins):
    writer, reader = admins
    writer.run("CREATE TABLE t (n INT)", "BEGIN", "INSERT INTO t VALUES (1)", "CREATE TABLE u AS TABLE t")
    assert (reader.rows("TABLE t"), reader.error("TABLE u")[0]) == ([], "42P01")
    writer.run("COMMIT")
    assert reader.rows("SELECT * FROM t, u") == [(1, 1)]


def test_the_second_to_change_a_row_fails_and_changes_no_table(admins):
    first, second = admins
    first.run("CREATE TABLE t AS SELECT 0 AS n", "CREATE TABLE notes (n INT)")
    for n, admin in enumerate(admins, 1):
        admin.run("BEGIN", f"INSERT INTO notes VALUES ({n})", f"UPDATE t SET n = {n}")
    first.run("COMMIT")
    assert second.error("COMMIT")[0] == "40001"
    assert second.rows("SELECT * FROM t, notes") == [(1, 1)]


def test_a_write_to_a_table_that_was_dropped_meanwhile_fails(admins):
    first, second = admins
    first.run("CREATE TABLE t (n INT)", "BEGIN", "INSERT INTO t VALUES (1)")
    second.run("DROP TABLE t", "CREATE TABLE t (n INT)")
    assert first.error("COMMIT")[0] == "40001"
    assert first.rows("TABLE t") == []


def test_vacuum_spares_what_another_endpoints_transaction_reads_until_it_ends(admins):
    cleaner, reader = admins
    cleaner.run("CREATE TABLE t AS SELECT 1 AS n", "CREATE TABLE unread AS SELECT 1 AS n")
    folder = cleaner.location()
    old = delta_log.stored_paths(folder)
    reader.run("BEGIN", "TABLE t")
    for table in "t", "unread":
        cleaner.run(f"INSERT OVERWRITE {table} VALUES (2)")
        cleaner.vacuum_everything(table)
    assert old < delta_log.stored_paths(folder)
    assert reader.rows("SELECT * FROM t, unread") == [(1, 1)]
    reader.run("COMMIT")
    eventually(lambda: is_swept(cleaner))


def test_vacuum_spares_what_another_endpoints_transaction_has_written(admins):
    cleaner, writer = admins
    writer.run("CREATE TABLE t AS SELECT 1 AS n", "BEGIN", "INSERT INTO t VALUES (2)")
    cleaner.vacuum_everything()
    writer.run("COMMIT")
    assert cleaner.column("SELECT n FROM t ORDER BY n") == [1, 2]


def test_vacuum_spares_nothing_for_a_dead_endpoint(metastore):
    survivor, doomed = metastore.endpoints(2, SHORT_LEASE)
    cleaner = survivor.connect()
    cleaner.run("CREATE TABLE t AS SELECT 1 AS n")
    doomed.connect().run("BEGIN", "TABLE t", "INSERT INTO t VALUES (2)")
    cleaner.run("INSERT OVERWRITE t VALUES (3)")
    doomed.kill()
    eventually(lambda: is_swept(cleaner))
    assert cleaner.column("TABLE t") == [3]


def test_a_transaction_whose_files_were_swept_while_it_was_frozen_does_not_commit(metastore):
    survivor, sleeper = metastore.endpoints(2, SHORT_LEASE)
    cleaner, writer = survivor.connect(), sleeper.connect()
    writer.run("CREATE TABLE t AS SELECT 1 AS n", "BEGIN", "INSERT INTO t VALUES (2)")
    with sleeper.frozen():
        eventually(lambda: is_swept(cleaner))
    back = sleeper.await_service()
    eventually(lambda: "state" not in observe(back, "TABLE t"))
    told = observe(writer, "COMMIT")
    assert (cleaner.column("TABLE t"), told.get("state")) == ([1], "57P03")


def is_swept(admin):
    """Runs VACUUM, and tells whether it has left only the files of the latest version."""
    admin.vacuum_everything()
    folder = admin.location()
    return delta_log.stored_paths(folder) == delta_log.live_paths(folder)
