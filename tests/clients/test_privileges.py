"""Every kind of statement, run by a user who lacks the privilege for it: 42501, and nothing changes."""

import json
import re
from pathlib import Path
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from client import Client, bag
from logins import PASSWORD, login, observe

SETUP = """
    CREATE USER ana PASSWORD '{password}'; CREATE USER bob; CREATE GROUP staff WITH USER bob; CREATE TOKEN FOR bob;
    CREATE CATALOG closed; CREATE SCHEMA shut; CREATE EXTERNAL LOCATION inbox URL '{folder}';
    CREATE TABLE t (n INT, s STRING, k INT, CONSTRAINT c CHECK (n > 0)) PARTITIONED BY (k);
    INSERT INTO t VALUES (1, 'a', 1); INSERT INTO t VALUES (2, 'b', 1);
    CREATE TABLE unread AS SELECT * FROM t; CREATE TABLE changeable AS SELECT * FROM t; CREATE TABLE gone (n INT);
    DROP TABLE gone; CREATE VIEW v AS SELECT 1 AS n; CREATE FUNCTION f(n INT) RETURN n > 0;
    CREATE FUNCTION m(s STRING) RETURN s; CREATE FUNCTION tf() RETURNS TABLE (n INT) RETURN SELECT 1;
    CREATE POLICY p ON SCHEMA shut COLUMN MASK m TO bob FOR TABLES MATCH COLUMNS has_tag('k') AS c ON COLUMN c;
    CREATE VOLUME box; CREATE SECRET team.key VALUE 'sixteen-byte-key';
    CREATE STORAGE CREDENTIAL keys OPTIONS (access_key_id 'a', secret_access_key 'b');
    CREATE MATERIALIZED VIEW mv AS SELECT n FROM t; CREATE STREAMING TABLE st AS SELECT n FROM STREAM(t);
    CREATE PIPELINE line FROM '{folder}/line.sql';
    CREATE JOB chore SCHEDULE EVERY 1 WEEK TASK a AS 'INSERT INTO t VALUES (3, NULL, 1)';
    CREATE CONNECTION broker {kafka};
    CREATE SHARE offer; ALTER SHARE offer ADD TABLE changeable; CREATE RECIPIENT rival;
    GRANT SELECT ON SHARE offer TO RECIPIENT partner; CREATE PROVIDER supplier {provider};
    CREATE CATALOG supplied USING SHARE supplier.offer;
    GRANT USE CATALOG, BROWSE ON CATALOG main TO ana; GRANT USE SCHEMA ON SCHEMA default TO ana;
    GRANT SELECT ON TABLE t TO ana; GRANT SELECT ON VIEW v TO ana; GRANT SELECT ON TABLE t TO bob;
    GRANT EXECUTE ON FUNCTION m TO ana; GRANT MODIFY ON TABLE unread TO ana;
    GRANT SELECT, MODIFY ON TABLE changeable TO ana
"""
TABLE_CHANGES = """RENAME TO u; OWNER TO ana; SET TBLPROPERTIES (a = 'b'); UNSET TBLPROPERTIES IF EXISTS (a);
    SET TAGS ('a' = 'b'); UNSET TAGS ('a'); ADD COLUMN z INT; DROP COLUMN s; RENAME COLUMN s TO z;
    ADD CONSTRAINT d CHECK (n < 9); DROP CONSTRAINT c; CLUSTER BY (n); SET ROW FILTER f ON (n); DROP ROW FILTER"""
COLUMN_CHANGES = """TYPE STRING; SET NOT NULL; DROP NOT NULL; SET DEFAULT 'a'; DROP DEFAULT; COMMENT 'a'; FIRST;
    SYNC IDENTITY; SET MASK m; DROP MASK; SET TAGS ('a' = 'b'); UNSET TAGS ('a')"""
SECURABLES = ["CATALOG main", "SCHEMA default", "TABLE changeable", "VIEW v", "FUNCTION m", "EXTERNAL LOCATION inbox"]
SECURABLES += ["VOLUME box", "STORAGE CREDENTIAL keys", "SHARE offer", "RECIPIENT partner", "PROVIDER supplier"]
SECURABLES += ["JOB chore", "CONNECTION broker"]
SCHEDULED = ["JOB chore", "PIPELINE line", "MATERIALIZED VIEW mv", "STREAMING TABLE st"]
SCHEDULE_CHANGES = ["ADD SCHEDULE EVERY 1 DAY", "ALTER SCHEDULE EVERY 1 DAY", "DROP SCHEDULE", "PAUSE", "RESUME"]

# By the variants of `Statement`.
REFUSED = {
    "Query": [
        "SELECT count(*) FROM unread",
        "SELECT 1 FROM t WHERE false AND EXISTS (SELECT 1 FROM unread)",
        "SELECT * FROM unread VERSION AS OF 0",
        "SELECT * FROM table_changes('unread', 0)",
        "SELECT f(1)",
        "SELECT * FROM tf()",
        "SELECT * FROM read_files('{folder}')",
        "SELECT * FROM parquet.`/Volumes/main/default/box`",
        "SELECT aes_encrypt('a', secret('team', 'key'))",
        "SELECT * FROM (OPTIMIZE t)",
        "SELECT * FROM supplied.default.changeable",
        "SELECT * FROM read_kafka(connection => 'broker', subscribe => 't')",
        "SELECT * FROM read_kafka(bootstrapServers => '{itself}', subscribe => 't')",
    ],
    "Explain": ["EXPLAIN SELECT * FROM unread", "EXPLAIN ANALYZE SELECT * FROM unread", "EXPLAIN DELETE FROM t"],
    "ExplainAccess": ["EXPLAIN ACCESS ON TABLE t FOR bob"],
    "Describe": [
        *(f"DESCRIBE {it}" for it in ["HISTORY unread", "DETAIL unread", "QUERY SELECT * FROM unread"]),
        *(f"DESCRIBE {it}" for it in ["SHARE offer", "RECIPIENT partner", "PROVIDER supplier", "CONNECTION broker"]),
    ],
    "Show": [
        "SHOW PARTITIONS unread",
        "SHOW GRANTS bob ON TABLE t",
        "SHOW TOKENS FOR bob",
        "SHOW ALL IN SHARE offer",
        "SHOW GRANTS ON SHARE offer",
        "SHOW GRANTS TO RECIPIENT partner",
        "SHOW SHARES IN PROVIDER supplier",
        "LIST '{folder}'",
        "LIST '/Volumes/main/default/box'",
    ],
    "Insert": ["INSERT INTO t SELECT * FROM t", "INSERT OVERWRITE t SELECT * FROM t", "INSERT INTO unread TABLE t"],
    "Update": ["UPDATE t SET n = 5", "UPDATE changeable SET n = (SELECT max(n) FROM unread)"],
    "Delete": ["DELETE FROM t", "DELETE FROM t WHERE false", "DELETE FROM unread"],
    "Merge": [
        "MERGE INTO t USING v ON t.n = v.n WHEN MATCHED THEN DELETE",
        "MERGE INTO changeable c USING unread u ON c.n = u.n WHEN MATCHED THEN DELETE",
    ],
    "Truncate": ["TRUNCATE TABLE t", "TRUNCATE TABLE t PARTITION (k = 1)"],
    "CopyInto": [f"COPY INTO {table} FROM '{{folder}}' FILEFORMAT = PARQUET" for table in ["t", "changeable"]],
    "Export": [
        f"INSERT OVERWRITE DIRECTORY '{to}' USING CSV TABLE t" for to in ["{folder}", "/Volumes/main/default/box"]
    ],
    "CreateCatalog": ["CREATE CATALOG new"],
    "CreateSchema": ["CREATE SCHEMA new"],
    "CreateTable": [
        "CREATE TABLE new (n INT)",
        "CREATE TABLE new AS SELECT 1 AS n",
        "CREATE TABLE new LIKE t",
        "CREATE TABLE new USING PARQUET LOCATION '{folder}'",
        "CREATE TABLE delta.`{folder}/new` (n INT)",
        "CREATE OR REPLACE TABLE t (n INT)",
    ],
    "CloneTable": ["CREATE TABLE new SHALLOW CLONE t", "CREATE OR REPLACE TABLE t DEEP CLONE changeable"],
    "CreateView": [
        "CREATE VIEW new AS SELECT 1 AS n",
        "CREATE OR REPLACE VIEW v AS SELECT 2 AS n",
        "CREATE TEMPORARY VIEW new AS SELECT * FROM unread",
    ],
    "CreateFunction": [
        "CREATE FUNCTION new() RETURN 1",
        "CREATE OR REPLACE FUNCTION m(s STRING) RETURN ''",
        "CREATE TEMPORARY FUNCTION new() RETURN (SELECT max(n) FROM unread)",
    ],
    "CreateDataset": [
        "CREATE MATERIALIZED VIEW new AS SELECT n FROM t",
        "CREATE OR REPLACE MATERIALIZED VIEW mv AS SELECT 1 AS n",
        "CREATE STREAMING TABLE new AS SELECT n FROM STREAM(t)",
        "CREATE OR REFRESH STREAMING TABLE st AS SELECT n FROM STREAM(t)",
    ],
    "CreatePipeline": [
        f"CREATE {which} FROM '{{folder}}/line.sql'" for which in ["PIPELINE new", "OR REPLACE PIPELINE line"]
    ],
    "Refresh": ["REFRESH MATERIALIZED VIEW mv", "REFRESH STREAMING TABLE st FULL", "REFRESH PIPELINE line"],
    "ValidatePipeline": ["VALIDATE PIPELINE line"],
    "CreateJob": [f"CREATE {which} TASK a AS 'SELECT 1'" for which in ["JOB new", "OR REPLACE JOB chore"]],
    "ControlJob": ["RUN JOB chore", "RUN JOB chore ASYNC", "REPAIR JOB chore", "CANCEL JOB chore"],
    "CreateConnection": [
        "CREATE CONNECTION new {kafka}",
        "CREATE OR REPLACE CONNECTION broker {kafka}",
        "CREATE CONNECTION new TYPE webhook OPTIONS (url 'http://{itself}')",
    ],
    "CreateExternalLocation": ["CREATE EXTERNAL LOCATION new URL '{folder}-new'"],
    "CreateVolume": ["CREATE VOLUME new", "CREATE EXTERNAL VOLUME new LOCATION '{folder}/new'"],
    "CreateCredential": [
        f"CREATE {which} OPTIONS (access_key_id 'c', secret_access_key 'd')"
        for which in ["STORAGE CREDENTIAL new", "OR REPLACE STORAGE CREDENTIAL keys"]
    ],
    "CreateSecretScope": ["CREATE SECRET SCOPE new"],
    "CreateSecret": [
        "CREATE SECRET team.new VALUE 'a'",
        "CREATE OR REPLACE SECRET team.key VALUE 'a'",
        "CREATE SECRET new.key VALUE 'a'",
    ],
    "Alter": [
        *(f"ALTER TABLE t {change.strip()}" for change in TABLE_CHANGES.split(";")),
        *(f"ALTER TABLE t ALTER COLUMN s {change.strip()}" for change in COLUMN_CHANGES.split(";")),
        *(f"ALTER {securable} OWNER TO ana" for securable in SECURABLES),
        *(f"ALTER {it} {change}" for it in SCHEDULED for change in SCHEDULE_CHANGES),
        *(f"ALTER {it} ENABLE PREDICTIVE OPTIMIZATION" for it in SECURABLES[:3]),
        "ALTER TABLE changeable ALTER COLUMN s SET MASK m",
        "ALTER TABLE changeable DROP ROW FILTER",
        "ALTER VIEW v AS SELECT 2 AS n",
        "ALTER SCHEMA default SET TAGS ('a' = 'b')",
        "ALTER SCHEMA default SET DBPROPERTIES (a = 'b')",
        "ALTER CATALOG main RENAME TO new",
        "ALTER EXTERNAL LOCATION inbox SET URL '{folder}-new'",
        "ALTER USER bob PASSWORD 'stolen'",
        "ALTER USER bob DISABLE",
        "ALTER USER bob SET dialect = postgres",
        "ALTER GROUP admins ADD USER ana",
        "ALTER GROUP staff REMOVE USER bob",
        "ALTER SHARE offer ADD TABLE t",
        "ALTER SHARE offer REMOVE TABLE changeable",
        "ALTER SHARE offer RENAME TO new",
    ],
    "Comment": [f"COMMENT ON {on} IS 'a'" for on in ["CATALOG main", "SCHEMA default", "TABLE t", "COLUMN t.n"]],
    "Drop": [f"DROP {thing}" for thing in [*SECURABLES, "USER bob", "GROUP staff", "TABLE IF EXISTS t"]],
    "Undrop": ["UNDROP TABLE gone"],
    "Optimize": ["OPTIMIZE t", "OPTIMIZE t ZORDER BY (n)"],
    "Vacuum": ["VACUUM t", "VACUUM t DRY RUN"],
    "Restore": ["RESTORE t TO VERSION AS OF 0"],
    "Reorg": ["REORG TABLE t APPLY (PURGE)"],
    "ConvertToDelta": ["CONVERT TO DELTA parquet.`{folder}`"],
    "Analyze": ["ANALYZE TABLE t COMPUTE STATISTICS", "ANALYZE t"],
    "Cache": [
        "CACHE TABLE unread",
        "CACHE LAZY TABLE unread",
        "CACHE SELECT * FROM unread",
        "UNCACHE TABLE unread",
        "CLEAR CACHE",
    ],
    "CreateUser": ["CREATE USER new", "CREATE USER IF NOT EXISTS bob PASSWORD 'stolen'"],
    "CreateGroup": ["CREATE GROUP new"],
    "CreateToken": ["CREATE TOKEN FOR bob", "SELECT * FROM (CREATE TOKEN FOR admin)"],
    "Grant": [
        *(f"GRANT ALL PRIVILEGES ON {securable} TO ana" for securable in SECURABLES),
        "GRANT CREATE CATALOG ON METASTORE TO ana",
        "GRANT SELECT (n) ON TABLE unread TO ana",
        "REVOKE SELECT ON TABLE t FROM bob",
        "DENY SELECT ON TABLE t TO bob",
    ],
    "CreatePolicy": [
        "CREATE POLICY new ON TABLE t COLUMN MASK m TO bob FOR TABLES MATCH COLUMNS has_tag('k') AS c ON COLUMN c"
    ],
    "DropPolicy": ["DROP POLICY p ON SCHEMA shut"],
    "CreateShare": ["CREATE SHARE new"],
    "CreateRecipient": ["CREATE RECIPIENT new", "CREATE RECIPIENT IF NOT EXISTS partner"],
    "RotateToken": ["ALTER RECIPIENT partner ROTATE TOKEN"],
    "GrantShare": [
        "GRANT SELECT ON SHARE offer TO RECIPIENT rival",
        "REVOKE SELECT ON SHARE offer FROM RECIPIENT partner",
    ],
    "CreateProvider": ["CREATE PROVIDER new {provider}", "CREATE OR REPLACE PROVIDER supplier {provider}"],
    "CreateMirror": [
        "CREATE CATALOG new USING DELTASHARING {provider}",
        "CREATE CATALOG new USING SHARE supplier.offer",
    ],
    "RefreshMirror": ["REFRESH FOREIGN CATALOG supplied"],
    "UseCatalog": ["USE CATALOG closed"],
    "UseSchema": ["USE SCHEMA shut"],
    "SetAuthorization": ["SET SESSION AUTHORIZATION admin", "SET SESSION AUTHORIZATION nobody"],
    "Execute": ["PREPARE p AS DELETE FROM t; EXECUTE p"],
    "Copy": ["COPY unread TO STDOUT", "COPY (SELECT n FROM unread) TO STDOUT", "COPY t FROM STDIN"],
    "CreateIndex": ["CREATE INDEX i ON t (n)"],
    "DeclareCursor": ["DECLARE c CURSOR WITH HOLD FOR SELECT * FROM unread"],
    "DeclareVariable": ["DECLARE x = (SELECT max(n) FROM unread)"],
    "SetVariables": ["DECLARE x INT; SET VAR (x) = (SELECT max(n) FROM unread)"],
    "ExecuteImmediate": ["EXECUTE IMMEDIATE 'DELETE FROM t'"],
    "Template": ["SELECT * FROM IDENTIFIER('unread')", "DROP TABLE IDENTIFIER('t')"],
    "Block": ["BEGIN DELETE FROM changeable; DELETE FROM t; END"],
}
# These touch only the user's own session or tokens.
NEEDS_NO_PRIVILEGE = {"Transaction", "Set", "Reset", "Prepare", "Deallocate", "DiscardAll", "DropToken"}
NEEDS_NO_PRIVILEGE |= {"DiscardTemporary", "Idle", "Fetch", "CloseCursor", "DropVariable"}
# Nobody can run these outside a pipeline's files.
ONLY_IN_PIPELINES = {"CreateFlow"}


@pytest.fixture(scope="module")
def world(server, tmp_path_factory):
    """Ana, what fills the blanks of a statement, and a function that gives all that she could have changed."""
    folder = tmp_path_factory.mktemp("inbox")
    pq.write_table(pa.table({"n": [1]}), folder / "a.parquet")
    (folder / "line.sql").write_text("CREATE MATERIALIZED VIEW piped AS SELECT 1 AS n")
    with server.connect() as connection:
        admin = Client(connection)
        # The server is its own provider.
        profile = json.loads(admin.rows("CREATE RECIPIENT partner")[0][0])
        provider = f"LOCATION '{profile['endpoint']}' WITH CREDENTIAL (bearerToken '{profile['bearerToken']}')"
        itself = urlsplit(profile["endpoint"]).netloc
        kafka = f"TYPE kafka OPTIONS (bootstrapServers '{itself}')"
        blanks = {"folder": folder, "provider": provider, "itself": itself, "kafka": kafka}
        admin.run(*SETUP.format(password=PASSWORD, **blanks).split(";"))
        views = [row[1] for row in admin.rows("SHOW TABLES IN system.information_schema")]
        listings = [f"SELECT * FROM system.information_schema.{view}" for view in views]
        listings += [f"SHOW {things}" for things in ["USERS", "GROUPS WITH USER bob", "TOKENS FOR bob"]]
        listings += ["SHOW GROUPS", "SHOW EXTERNAL LOCATIONS", "SHOW POLICIES ON SCHEMA shut", "SHOW TABLES DROPPED"]
        listings += ["SHOW STORAGE CREDENTIALS", "SHOW SECRETS", "SHOW SHARES", "SHOW RECIPIENTS", "SHOW PROVIDERS"]
        listings += ["SHOW ALL IN SHARE offer", "SHOW GRANTS ON SHARE offer", "DESCRIBE RECIPIENT partner"]
        listings += ["SHOW JOBS", "SHOW SCHEDULES", "SHOW CONNECTIONS", "TABLE system.lakeflow.job_run_timeline"]
        roots = [folder, admin.location().parent]

        def state():
            files = {file for root in roots for file in root.rglob("*")}
            return files, [bag(admin.rows(listing)) for listing in listings]

        with login(server, "ana") as ana:
            yield ana, blanks, state


@pytest.mark.parametrize("kind", REFUSED)
def test_a_statement_without_its_privilege_is_refused_and_changes_nothing(world, kind):
    ana, blanks, state = world
    before = state()
    told = {statement: observe(ana, statement.format(**blanks)) for statement in REFUSED[kind]}
    assert {statement: answer for statement, answer in told.items() if answer.get("state") != "42501"} == {}
    assert state() == before
    assert ana.rows("SELECT current_user(), current_catalog(), current_schema()") == [("ana", "main", "default")]


def test_browse_lists_a_job_and_its_schedule_but_no_connection(world):
    ana, *_ = world
    assert [len(ana.rows(f"SHOW {things}")) for things in ["JOBS", "SCHEDULES", "CONNECTIONS"]] == [1, 1, 0]


def test_no_kind_of_statement_is_left_out():
    source = (Path(__file__).parents[2] / "sql/src/ast/statement.rs").read_text()
    variants = re.findall(r"^    ([A-Z]\w+)", source.split("impl Statement")[0], re.MULTILINE)
    assert set(variants) == set(REFUSED) | NEEDS_NO_PRIVILEGE | ONLY_IN_PIPELINES
