"""Workers read every kind of table as the endpoint does, and what cannot travel stays behind."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

import delta_log
from object_stores import SECRET_ACCESS_KEY, as_options
from workers import FILE_ROWS, FILES, ROWS, Plan, create_numbers, three_workers

VECTORS = "TBLPROPERTIES (delta.enableDeletionVectors = true)"


@pytest.fixture(scope="module")
def cluster(binary, tmp_path_factory):
    with three_workers(binary, tmp_path_factory) as cluster:
        yield cluster


@pytest.fixture
def server(cluster):
    return cluster.server


def ids(cluster, client, source="t"):
    return sorted(id for (id,) in cluster.agreed(client, f"SELECT id FROM {source}"))


def test_deletion_vectors(cluster, tarn):
    create_numbers(tarn, clauses=VECTORS)
    assert ids(cluster, tarn) == list(range(ROWS))
    for k in [1, 2]:
        tarn.run(f"DELETE FROM t WHERE k = {k}")
        assert all(file.get("deletionVector") for file in delta_log.live_files(tarn.location()))
        assert ids(cluster, tarn) == [id for id in range(ROWS) if not 1 <= id % 7 <= k]


def test_an_iceberg_table_and_its_join_by_buckets(cluster, tarn):
    tarn.run("CREATE TABLE t USING ICEBERG PARTITIONED BY (bucket(4, id)) AS SELECT id, array(id) AS l FROM range(99)")
    assert ids(cluster, tarn) == list(range(99))
    assert cluster.agreed(tarn, "SELECT l[0] FROM t WHERE id = 7") == [(7,)]
    assert tarn.column("SELECT count(*) FROM t a JOIN t b USING (id)") == [99]


def test_a_deletion_vector_over_the_row_groups_of_one_file(cluster, tarn, folder):
    add = delta_log.add(folder, "one.parquet", {"id": range(60_000)}, '{"numRecords": 60000}', row_group_size=5_000)
    delta_log.commit(folder, 0, delta_log.protocol(), delta_log.metadata({"id": "long"}), add)
    tarn.register(folder)
    tarn.run(f"ALTER TABLE t SET {VECTORS}", "DELETE FROM t WHERE id % 1000 = 1 OR id BETWEEN 9000 AND 21000")
    kept = [id for id in range(60_000) if id % 1000 != 1 and not 9000 <= id <= 21000]
    assert ids(cluster, tarn) == kept
    assert ids(cluster, tarn, "t WHERE id > 40000") == [id for id in kept if id > 40000]


def test_partition_values_of_each_type(cluster, tarn):
    tarn.run(
        """CREATE TABLE t PARTITIONED BY (day, name, amount, moment) AS
           SELECT id, date_add(DATE '2026-01-01', CAST(id % 2 AS INT)) AS day,
                  elt(CAST(id % 3 AS INT) + 1, 'a b/c=%', 'é', NULL) AS name,
                  CAST(id % 2 + 0.5 AS DECIMAL(5, 2)) AS amount, TIMESTAMP '2026-01-01 10:00:00.5' AS moment
           FROM range(60)"""
    )
    assert len(cluster.agreed(tarn, "TABLE t")) == 60
    assert ids(cluster, tarn, "t WHERE name IS NULL AND day = '2026-01-01'") == list(range(2, 60, 6))


def test_mapped_columns_that_were_renamed_dropped_and_added(cluster, tarn):
    create_numbers(tarn, clauses="TBLPROPERTIES (delta.columnMapping.mode = 'name')")
    tarn.run(
        "ALTER TABLE t RENAME COLUMN s TO `a name`",
        "ALTER TABLE t RENAME COLUMN part TO piece",
        "ALTER TABLE t DROP COLUMN k",
        "ALTER TABLE t ADD COLUMNS (k INT, nested STRUCT<a: INT, b: ARRAY<STRING>>)",
        "INSERT INTO t VALUES (-1, 'new', 0, 5, named_struct('a', 1, 'b', array('x')))",
        "ALTER TABLE t RENAME COLUMN nested.a TO c",
    )
    query = "SELECT id, `a name`, piece, k, nested.c FROM t WHERE `a name` IN ('new', 'n701') ORDER BY id"
    assert cluster.agreed(tarn, query) == [(-1, "new", 0, 5, 1), (701, "n701", 7, None, None)]
    cluster.agreed(tarn, "TABLE t")


def test_files_with_an_older_schema(cluster, tarn, folder):
    write_deltalake(folder, pa.table({"id": [1]}))
    write_deltalake(folder, pa.table({"s": ["b"], "id": [2]}), mode="append", schema_mode="merge")
    tarn.register(folder)
    assert cluster.agreed(tarn, "SELECT id, s FROM t ORDER BY id") == [(1, None), (2, "b")]


def test_time_travel(cluster, tarn, vectors):
    create_numbers(tarn, clauses=f"TBLPROPERTIES ({vectors})")
    tarn.run("DELETE FROM t WHERE k = 0")
    assert ids(cluster, tarn, "t VERSION AS OF 0") == list(range(ROWS))
    assert ids(cluster, tarn, "t@v0 LEFT ANTI JOIN t now USING (id)") == list(range(0, ROWS, 7))


def test_the_change_feed(cluster, tarn, vectors):
    create_numbers(tarn, clauses=f"TBLPROPERTIES (delta.enableChangeDataFeed = true, {vectors})")
    tarn.run("UPDATE t SET s = 'x' WHERE id % 100 = 1", "DELETE FROM t WHERE id % 100 = 2")
    query = "SELECT _commit_version, _change_type, count(*) FROM table_changes('t', 0) GROUP BY ALL ORDER BY ALL"
    changes = [(1, "update_postimage", FILES), (1, "update_preimage", FILES), (2, "delete", FILES)]
    assert cluster.agreed(tarn, query) == [(0, "insert", ROWS), *changes]
    cluster.agreed(tarn, "SELECT * FROM table_changes('t', 1)")


def test_a_transaction_reads_its_own_writes_and_no_other_does(cluster, tarn, vectors):
    create_numbers(tarn, clauses=f"TBLPROPERTIES ({vectors})")
    other, [schema] = cluster.connect(), tarn.column("SELECT current_schema()")
    tarn.run("BEGIN", "DELETE FROM t WHERE k > 0", "INSERT INTO t VALUES (-1, 0, 'new', 0)")
    tarn.run("CREATE TABLE made AS TABLE t")
    assert ids(cluster, tarn) == ids(cluster, tarn, "made") == [-1, *range(0, ROWS, 7)]
    assert ids(cluster, other, f"{schema}.t") == list(range(ROWS))
    tarn.run("ROLLBACK")
    assert ids(cluster, tarn) == list(range(ROWS))


def test_a_table_on_s3_is_read_with_the_credential_that_the_endpoint_sends(cluster, tarn, s3, proxy):
    proxy.answer = proxy.check_signature
    s3.through(proxy).bind(tarn)
    create_numbers(tarn, clauses=f"LOCATION '{s3.url}/t' {VECTORS}")
    tarn.run("DELETE FROM t WHERE k > 0")
    assert ids(cluster, tarn) == list(range(0, ROWS, 7))
    plan = Plan(tarn, "SELECT id FROM t", "EXTENDED")
    assert all(plan.on_workers(r"^Scan\b.*table=t\b")), plan
    for told in [repr(plan), *(worker.log.read_text() for worker in cluster.workers)]:
        assert SECRET_ACCESS_KEY not in told


def test_a_worker_does_not_keep_a_credential_that_was_replaced(cluster, tarn, s3, proxy):
    proxy.answer, bucket = proxy.check_signature, s3.through(proxy)
    bucket.bind(tarn)
    create_numbers(tarn, clauses=f"LOCATION '{s3.url}/t'")
    assert ids(cluster, tarn) == list(range(ROWS))
    options = as_options(bucket.options | {"session_token": "renewed"})
    tarn.run(f"CREATE STORAGE CREDENTIAL renewed {options}")
    tarn.run(f"ALTER EXTERNAL LOCATION {bucket.name} SET STORAGE CREDENTIAL renewed")
    proxy.requests.clear()
    with cluster.distributing():
        assert len(tarn.rows("SELECT s FROM t")) == ROWS
    assert {request.headers.get("x-amz-security-token") for request in proxy.requests} == {"renewed"}


def test_parquet_files_are_read_by_workers(cluster, tarn, tmp_path):
    for number in range(FILES):
        pq.write_table(pa.table({"id": [number]}), tmp_path / f"{number}.parquet")
    assert ids(cluster, tarn, f"parquet.`{tmp_path}`") == list(range(FILES))
    assert cluster.agreed(tarn, f"SELECT _metadata.file_name FROM parquet.`{tmp_path}` WHERE id = 3") == [
        ("3.parquet",)
    ]


def test_a_temporary_table_is_read_by_the_endpoint(cluster, tarn):
    create_numbers(tarn)
    tarn.run("CREATE TEMPORARY TABLE mine AS SELECT id FROM range(0, 1000, 250)")
    with cluster.not_distributing():
        assert tarn.column("SELECT sum(id + 1) FROM mine") == [1504]
        # The join's keys filter the other scan, which therefore stays beside it.
        assert tarn.column("SELECT s FROM t JOIN mine USING (id) ORDER BY id") == ["n0", "n250", "n500", "n750"]
    query = "SELECT count(*) FROM (SELECT count(*) AS n FROM t GROUP BY k) JOIN mine ON n > id"
    assert cluster.agreed(tarn, query) == [(7,)]
    plan = Plan(tarn, query)
    assert (plan.on_workers(r"table=t\b"), plan.on_workers(r"table=\S*mine\b")) == ([True], [False]), plan


@pytest.mark.parametrize(("kind", "content"), [("csv", "id\n3\n250\n"), ("json", '{"id": 3}\n{"id": 250}\n')])
def test_other_files_are_read_by_the_endpoint(cluster, tarn, tmp_path, kind, content):
    create_numbers(tarn)
    (tmp_path / f"ids.{kind}").write_text(content)
    files = f"read_files('{tmp_path}', format => '{kind}')"
    with cluster.not_distributing():
        assert tarn.column(f"SELECT sum(id) FROM {files}") == [253]
    assert ids(cluster, tarn, f"t JOIN {files} USING (id)") == [3, 250]


def test_a_recursive_query_stays_on_the_endpoint_with_its_scans(cluster, tarn):
    create_numbers(tarn)
    query = """WITH RECURSIVE r(id) AS (
                   SELECT id FROM t WHERE s = 'n1' UNION ALL SELECT t.id FROM r JOIN t ON t.id = r.id * 5)
               SELECT id FROM r ORDER BY id"""
    with cluster.not_distributing():
        assert tarn.column(query) == [1, 5, 25, 125, 625]


def test_a_subquery_for_each_outer_row_stays_above_a_distributed_scan(cluster, tarn):
    create_numbers(tarn)
    query = """SELECT o.id, l.id FROM t o, LATERAL (SELECT id FROM t i WHERE i.id < o.id ORDER BY id DESC LIMIT 1) l
               WHERE o.id % 500 = 1 ORDER BY 1"""
    assert cluster.agreed(tarn, query) == [(1, 0), (501, 500), (1001, 1000)]


@pytest.mark.parametrize("call", ["monotonically_increasing_id()", "rand(7)"])
def test_a_function_that_keeps_state_stays_above_a_distributed_scan(cluster, tarn, call):
    create_numbers(tarn)
    query = f"SELECT id, {call} FROM t"
    with cluster.distributing():
        assert len({value for _, value in tarn.rows(query)}) == ROWS
    plan = Plan(tarn, query)
    assert plan.on_workers(r"^Scan\b") == [True], plan
    assert not any(plan.on_workers(call.partition("(")[0])), plan


def test_the_catalog_is_joined_to_a_distributed_scan(cluster, tarn):
    create_numbers(tarn)
    query = """SELECT column_name, count(*) FROM t JOIN information_schema.columns c ON c.ordinal_position = t.part
               WHERE table_schema = current_schema() GROUP BY 1"""
    assert {count for _, count in cluster.agreed(tarn, query)} == {FILE_ROWS}


def test_an_expectation_counts_each_row_once(cluster, tarn):
    create_numbers(tarn)
    with cluster.distributing():
        tarn.run("CREATE MATERIALIZED VIEW v (CONSTRAINT low EXPECT (k = 0) ON VIOLATION DROP ROW) AS TABLE t")
    kept = list(range(0, ROWS, 7))
    assert ids(cluster, tarn, "v") == kept
    counts = """SELECT details:flow_progress.data_quality.dropped_records::INT FROM event_log(TABLE(v))
                WHERE details:flow_progress.status = 'COMPLETED'"""
    assert tarn.column(counts) == [ROWS - len(kept)]
