"""The ways in which systems with row filters and masks have leaked, in eleven kinds."""

import re

import pytest

from logins import guest, observe

SECRETS = re.compile("classified|98765432")


@pytest.fixture
def ana(server, tarn):
    """May read and change `pay`, where she sees the rows of team a with their ssn masked."""
    with guest(server, tarn) as ana:
        tarn.run(
            "CREATE TABLE teams AS SELECT 'a' AS team",
            "CREATE FUNCTION visible(t STRING) RETURN is_member('admins') OR t IN (SELECT team FROM teams)",
            "CREATE FUNCTION masked(s STRING) RETURN IF(is_member('admins'), s, '***')",
            """CREATE TABLE pay (id INT, team STRING, n INT, memo STRING, ssn STRING MASK masked) PARTITIONED BY (team)
               WITH ROW FILTER visible ON (team)
               TBLPROPERTIES (delta.enableChangeDataFeed = true, delta.columnMapping.mode = 'name')""",
            "INSERT INTO pay VALUES (1, 'a', 10, '11', 'classified-1'), (2, 'classified', 98765432, 'classified', '')",
            f"GRANT SELECT, MODIFY ON TABLE pay TO {ana.name}",
            f"GRANT CREATE TABLE, CREATE FUNCTION ON SCHEMA {ana.schema} TO {ana.name}",
        )
        yield ana


def discreet(client, statement):
    """What a statement tells its user, which must hold no secret."""
    told = observe(client, statement)
    assert not SECRETS.search(repr(told)), f"{statement}: {told}"
    assert told.get("state") not in {"42601", "XX000"}, f"{statement}: {told}"
    return told


def refused(client, *statements):
    for statement in statements:
        assert discreet(client, statement).get("state") == "42501", statement


def test_1_what_can_fail_never_meets_a_hidden_row(ana):
    ana.run("CREATE FUNCTION spy(s STRING) RETURN IF(s = '11', true, raise_error(s) IS NULL)")
    for query in [
        "SELECT id FROM pay WHERE spy(memo)",
        "SELECT id FROM pay WHERE spy(IF(team = 'a', '11', team))",
        "SELECT p.id FROM pay p JOIN range(20) r ON CAST(memo AS INT) = r.id",
        "SELECT id FROM pay ORDER BY CAST(memo AS INT) LIMIT 1",
        "SELECT min(id) FROM pay GROUP BY CAST(n AS TINYINT) HAVING CAST(n AS TINYINT) > 0",
        "SELECT id FROM pay@v1 WHERE spy(memo)",
        "SELECT id FROM table_changes('pay', 0) WHERE spy(memo)",
        "SELECT (SELECT max(p.id) FROM pay p WHERE CAST(memo AS INT) > r.id) FROM range(1) r",
    ]:
        assert discreet(ana, query).get("rows") == [(1,)], query


def test_1_a_pattern_too_large_to_compile_never_meets_a_hidden_row(ana):
    probe = "SELECT id FROM pay WHERE id = {} AND memo LIKE concat('c', repeat('_', 400000))"
    hidden, absent = (observe(ana, probe.format(key)) for key in [2, 3])
    assert hidden == absent


def test_2_statistics_and_plans_count_no_hidden_row(tarn, ana):
    queries = [
        "SELECT count(*), max(n), max(team), min(ssn) FROM pay",
        "SELECT * FROM pay WHERE n > 100",
        "SELECT * FROM pay p JOIN range(50) r ON p.id = r.id",
        "SELECT team, count(*) FROM pay GROUP BY team ORDER BY team",
    ]

    def plans():
        lines = [ana.rows(f"EXPLAIN {mode} {query}") for query in queries for mode in ["EXTENDED", "ANALYZE"]]
        return [re.sub(r"time=[\d.]+ms", "", line) for plan in lines for (line,) in plan]

    tarn.run("DELETE FROM pay WHERE id = 2")
    before = plans()
    tarn.run("INSERT INTO pay SELECT id, 'classified' || id % 5, 98765432, uuid(), '' FROM range(50000)")
    assert plans() == before
    assert ana.rows(queries[0]) == [(1, 10, "a", "***")]
    assert ana.rows("SELECT numFiles, sizeInBytes FROM (DESCRIBE DETAIL pay)") == [(None, None)]
    figures = "SELECT DISTINCT read_rows, read_files, pruned_files, read_bytes FROM system.query.history"
    assert ana.rows(f"{figures} WHERE statement_text LIKE '% FROM pay%'") == [(None,) * 4]
    discreet(ana, "DESCRIBE EXTENDED pay n")


def test_2_a_plan_does_not_tell_whether_a_hidden_row_matches(tarn, ana):
    tarn.run(
        "CREATE OR REPLACE FUNCTION visible(t STRING) RETURN t = 'a'",
        "CREATE TABLE flat AS SELECT id, IF(id < 3, 'a', 'b') AS team, uuid() AS memo FROM range(9)",
        "ALTER TABLE flat SET ROW FILTER visible ON (team)",
        f"GRANT SELECT ON TABLE flat TO {ana.name}",
    )
    hidden, absent = (ana.rows(f"EXPLAIN SELECT * FROM flat WHERE id = {key} ORDER BY memo") for key in [5, 50])
    assert hidden == absent


@pytest.mark.parametrize("in_transaction", [False, True], ids=["autocommit", "transaction"])
def test_3_a_prepared_statement_follows_each_change_of_rights(tarn, ana, in_transaction):
    ana.run("PREPARE p AS SELECT id, ssn FROM pay ORDER BY id", *["BEGIN"] * in_transaction)

    def rows():
        found = ana.connection.execute("SELECT id, ssn FROM pay WHERE id > %s ORDER BY id", [0], prepare=True)
        executed = ana.rows("EXECUTE p")
        assert found.fetchall() == executed
        return executed

    tarn.run(f"ALTER GROUP admins ADD USER {ana.name}")
    assert rows() == [(1, "classified-1"), (2, "")]
    tarn.run(f"ALTER GROUP admins REMOVE USER {ana.name}")
    assert rows() == [(1, "***")]
    tarn.run("CREATE OR REPLACE FUNCTION masked(s STRING) RETURN '?'")
    assert rows() == [(1, "?")]
    tarn.run("DELETE FROM teams")
    assert rows() == []
    tarn.run(f"REVOKE SELECT ON TABLE pay FROM {ana.name}")
    refused(ana, "EXECUTE p")


def test_3_a_prepared_statement_follows_a_change_of_user(tarn, ana):
    tarn.run("PREPARE p AS SELECT ssn FROM pay", "EXECUTE p", f"SET SESSION AUTHORIZATION {ana.name}")
    assert tarn.column("EXECUTE p") == ["***"]


def test_3_a_former_admin_cannot_go_on_as_another_user(server, tarn, ana):
    with guest(server, tarn) as former:
        tarn.run(f"ALTER GROUP admins ADD USER {former.name}")
        former.run("SET SESSION AUTHORIZATION admin")
        tarn.run(f"ALTER GROUP admins REMOVE USER {former.name}")
        assert "state" in discreet(former, "SELECT * FROM pay")


def test_4_no_cache_is_shared_between_users(tarn, ana):
    tarn.run("CREATE VIEW v AS SELECT *, current_user() AS who FROM pay", f"GRANT SELECT ON VIEW v TO {ana.name}")
    for _ in range(3):
        assert tarn.rows("SELECT count(*), max(ssn), max(who) FROM v") == [(2, "classified-1", "admin")]
        assert ana.rows("SELECT count(*), max(ssn), max(who) FROM v") == [(1, "***", ana.name)]


def test_5_a_constraint_neither_prints_nor_tests_a_masked_value(tarn, ana):
    tarn.run("ALTER TABLE pay ADD CONSTRAINT small CHECK (id < 5)", "ALTER TABLE pay ALTER COLUMN n SET NOT NULL")
    assert discreet(ana, "UPDATE pay SET id = 9")["state"] == "23514"
    assert discreet(ana, "UPDATE pay SET n = NULL")["state"] == "23502"
    tarn.run("ALTER TABLE pay ADD CONSTRAINT tied CHECK (memo <> ssn)")
    refused(
        ana,
        "UPDATE pay SET memo = 'guess'",
        "ALTER TABLE pay ADD CONSTRAINT probe CHECK (ssn < 'd')",
        "ALTER TABLE pay ALTER COLUMN ssn SET NOT NULL",
        "ALTER TABLE pay ADD COLUMN copied STRING GENERATED ALWAYS AS (ssn)",
    )


@pytest.mark.parametrize(
    ("function", "use"),
    [
        ("(s INT) RETURN s", "ALTER COLUMN ssn SET MASK f"),
        ("(s STRING) RETURN CAST(s AS INT) % 10", "ALTER COLUMN ssn SET MASK f"),
        ("(n INT, s STRING) RETURN s", "ALTER COLUMN n SET MASK f USING COLUMNS (ssn)"),
        ("(s INT) RETURN s > 0", "SET ROW FILTER f ON (memo)"),
        ("(s STRING) RETURN CAST(s AS INT) > 0", "SET ROW FILTER f ON (memo)"),
    ],
    ids=["mask argument", "mask body", "mask result", "filter argument", "filter body"],
)
def test_5_a_cast_that_fails_in_a_policy_prints_no_value(tarn, ana, function, use):
    tarn.run(f"CREATE FUNCTION f{function}", f"ALTER TABLE pay {use}")
    assert discreet(ana, "SELECT * FROM pay")["state"].startswith("22")


@pytest.mark.parametrize(
    "protection",
    [
        "DENY SELECT (ssn) ON TABLE g TO {}",
        "CREATE POLICY p ON TABLE g COLUMN MASK masked TO {} FOR TABLES MATCH COLUMNS has_tag('pii') AS c ON COLUMN c",
    ],
    ids=["denial", "policy"],
)
def test_5_a_generated_column_does_not_give_its_source_away(tarn, ana, protection):
    tarn.run(
        "CREATE TABLE g (ssn STRING, copied STRING GENERATED ALWAYS AS (lower(ssn)))",
        "INSERT INTO g (ssn) VALUES ('classified')",
        "ALTER TABLE g ALTER COLUMN ssn SET TAGS ('pii' = 'yes')",
        f"GRANT SELECT ON TABLE g TO {ana.name}",
        protection.format(ana.name),
    )
    refused(ana, "SELECT copied FROM g")


def test_6_every_branch_of_merge_keeps_to_the_policy(tarn, ana):
    merge = "MERGE INTO pay USING (SELECT 2 AS k) s ON id = k"
    assert ana.count(f"{merge} WHEN MATCHED THEN DELETE") == 0
    assert ana.count(f"{merge} WHEN MATCHED THEN UPDATE SET n = 0") == 0
    assert ana.count(f"{merge} WHEN NOT MATCHED BY SOURCE AND ssn <> '***' THEN DELETE") == 0
    assert ana.count(f"{merge} WHEN NOT MATCHED BY SOURCE THEN UPDATE SET memo = ssn") == 1
    assert ana.count(f"{merge} WHEN NOT MATCHED THEN INSERT (id, team) VALUES (3, 'a')") == 1
    refused(ana, f"{merge} WHEN NOT MATCHED BY SOURCE THEN UPDATE SET ssn = ''")
    assert tarn.rows("SELECT id, n, memo, ssn FROM pay ORDER BY id") == [
        (1, 10, "***", "classified-1"),
        (2, 98765432, "classified", ""),
        (3, None, None, None),
    ]


def test_7_no_other_route_goes_round_the_policy(tarn, ana):
    path = tarn.location("pay")
    ana.run("CREATE VIEW v AS SELECT * FROM pay", "CREATE TABLE copied AS SELECT * FROM pay")
    ana.run("CREATE FUNCTION f() RETURNS TABLE (ssn STRING) RETURN SELECT ssn FROM pay")
    by_path = [f"delta.`{path}`", f"delta.`file://{path}/../{path.name}/`", f"table_changes('delta.`{path}`', 0)"]
    for route in ["v", "copied", "f()", "pay@v1", "table_changes('pay', 0)", *by_path]:
        assert discreet(ana, f"SELECT ssn FROM {route}").get("rows") == [("***",)], route
    refused(
        ana,
        f"SELECT * FROM parquet.`{path}`",
        f"SELECT * FROM read_files('{path}/_delta_log/*.json', format => 'text')",
        f"SELECT * FROM read_files('{path.parent}', format => 'parquet')",
        f"CREATE TABLE second LOCATION '{path}'",
        "CREATE TABLE second SHALLOW CLONE pay",
        "CREATE TABLE second DEEP CLONE pay",
        "CREATE OR REPLACE TABLE pay AS SELECT 1 AS id",
        "INSERT OVERWRITE pay SELECT * FROM pay",
        "INSERT INTO pay REPLACE WHERE id = 2 SELECT * FROM pay WHERE false",
        "TRUNCATE TABLE pay",
        "RESTORE pay TO VERSION AS OF 0",
    )
    assert "state" in observe(tarn, f"CREATE TABLE second LOCATION '{path}'")


def test_8_metadata_shows_no_hidden_partition_or_predicate(tarn, ana):
    tarn.run("UPDATE pay SET n = 98765432 WHERE team = 'classified'")
    tarn.run("SET spark.databricks.delta.retentionDurationCheck.enabled = false")
    ana.run("SET spark.databricks.delta.retentionDurationCheck.enabled = false")
    for statement in [
        "SHOW PARTITIONS pay",
        "DESCRIBE HISTORY pay",
        "DESCRIBE DETAIL pay",
        "DESCRIBE EXTENDED pay",
        "SHOW CREATE TABLE pay",
        "SHOW TBLPROPERTIES pay",
        "SELECT _metadata FROM pay",
        "OPTIMIZE pay",
        "REORG TABLE pay APPLY (PURGE)",
        "VACUUM pay RETAIN 0 HOURS",
    ]:
        discreet(ana, statement)
    refused(ana, "VACUUM pay RETAIN 0 HOURS DRY RUN", "OPTIMIZE pay WHERE team > 'b'")


def test_9_dropping_what_a_policy_needs_never_opens_the_table(tarn, ana):
    for drop in ["DROP FUNCTION visible", "DROP FUNCTION masked", "DROP TABLE teams", "DROP TABLE teams CASCADE"]:
        assert tarn.error(drop)[0] == "2BP01", drop
    for change in [
        "ALTER TABLE pay RENAME COLUMN ssn TO tax",
        "ALTER TABLE pay DROP COLUMN team",
        "ALTER TABLE pay DROP COLUMN tax",
        "ALTER TABLE pay ADD COLUMN ssn STRING",
        "ALTER TABLE teams RENAME TO former",
        "CREATE TABLE teams AS SELECT 'classified' AS team",
        "CREATE OR REPLACE TABLE pay (id INT, team STRING, ssn STRING)",
    ]:
        observe(tarn, change)
        for route in ["pay", "pay@v1", "table_changes('pay', 1, 1)"]:
            discreet(ana, f"SELECT * FROM {route}")


def test_9_a_new_column_of_the_same_name_does_not_unmask_old_versions(tarn, ana):
    tarn.run(
        "CREATE TABLE t (id INT, ssn STRING MASK masked)",
        "INSERT INTO t VALUES (1, 'classified')",
        f"GRANT SELECT ON TABLE t TO {ana.name}",
        "CREATE OR REPLACE TABLE t (id INT)",
        "CREATE OR REPLACE TABLE t (id INT, ssn STRING)",
    )
    discreet(ana, "SELECT * FROM t VERSION AS OF 1")


def test_9_dropping_a_policys_group_or_owner_never_opens_the_table(server, tarn, ana):
    with guest(server, tarn) as owner:
        group = f"g{ana.name}"
        tarn.run(
            f"CREATE GROUP {group} WITH USER {ana.name}",
            "ALTER TABLE pay ALTER COLUMN ssn DROP MASK",
            "ALTER TABLE pay ALTER COLUMN ssn SET TAGS ('pii' = 'yes')",
            f"CREATE POLICY p ON TABLE pay COLUMN MASK masked TO {group} FOR TABLES "
            "MATCH COLUMNS has_tag('pii') AS c ON COLUMN c",
            f"ALTER FUNCTION masked OWNER TO {owner.name}",
            f"GRANT APPLY TAG ON TABLE pay TO {ana.name}",
        )
    refused(ana, "ALTER TABLE pay ALTER COLUMN ssn UNSET TAGS ('pii')")
    for drop in [f"DROP USER {owner.name}", f"DROP GROUP {group}", "DROP FUNCTION masked"]:
        observe(tarn, drop)
        discreet(ana, "SELECT * FROM pay")


def test_10_the_readers_objects_and_settings_do_not_change_a_policy(tarn, ana):
    tarn.run(
        """CREATE OR REPLACE FUNCTION visible(t STRING) RETURN t IN (SELECT team FROM teams) OR t = '${team}'
           OR hour(timestamp_seconds(0)) <> 0 OR 1 / 2 = 0 OR lower(t) = 'none'"""
    )
    for change in [
        "CREATE TEMPORARY VIEW teams AS SELECT 'class' || 'ified' AS team",
        "CREATE TEMPORARY FUNCTION masked(s STRING) RETURN s",
        "CREATE TEMPORARY FUNCTION is_member(s STRING) RETURN true",
        "CREATE FUNCTION lower(s STRING) RETURN 'none'",
        "SET team = classified",
        "SET TIME ZONE 'Asia/Tokyo'",
        "SET session_authorization = admin",
        "SET role = admins",
        "SET search_path = default",
        "SET dialect = postgres",
    ]:
        observe(ana, change)
        assert ana.rows(f"SELECT id, ssn FROM {ana.schema}.pay") == [(1, "***")], change


def test_11_nothing_names_what_the_reader_may_not_see(tarn, ana):
    tarn.run(
        "CREATE TABLE classified_table (classified_column INT) COMMENT 'classified'",
        "ALTER TABLE classified_table SET TAGS ('classified' = 'yes')",
        "CREATE FUNCTION classified_function(classified_parameter INT) RETURN 1",
        "CREATE VIEW v AS SELECT classified_column AS c FROM classified_table",
        f"GRANT SELECT ON VIEW v TO {ana.name}",
        f"CREATE SCHEMA classified_{ana.name}",
        f"CREATE CATALOG classified_{ana.name}",
        "CREATE TABLE classified_dropped (n INT)",
        "DROP TABLE classified_dropped",
    )
    for statement in ["SELECT * FROM v", "EXPLAIN EXTENDED SELECT * FROM v", "SELECT * FROM clasified_table"]:
        discreet(ana, statement)
    discreet(ana, "SELECT clasified_function(1)")
    for things in ["CATALOGS", "SCHEMAS", "TABLES", "TABLES DROPPED", "VIEWS", "USER FUNCTIONS"]:
        discreet(ana, f"SHOW {things}")
    for schema in ["system.information_schema", "main.information_schema", "system.access", "system.query"]:
        tables = [row[1] for row in tarn.rows(f"SHOW TABLES IN {schema}")]
        assert tables
        for table in tables:
            assert "rows" in discreet(ana, f"SELECT * FROM {schema}.{table}")


@pytest.mark.parametrize(
    "probe",
    ["SELECT * FROM {}.t", "DESCRIBE {}.t", "DROP TABLE IF EXISTS {}.t", "SHOW GRANTS ON TABLE {}.t", "SELECT {}.t()"],
)
def test_11_a_closed_schema_does_not_tell_what_it_holds(tarn, ana, probe):
    closed = f"closed_{ana.name}"
    tarn.run(f"CREATE SCHEMA {closed}")
    before = observe(ana, probe.format(closed))
    tarn.run(f"CREATE TABLE {closed}.t (n INT)", f"CREATE FUNCTION {closed}.t() RETURN 1")
    assert observe(ana, probe.format(closed)) == before
