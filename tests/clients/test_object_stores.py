"""Tables, volumes and files in a bucket, beside other servers and other engines."""

import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pyarrow as pa
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from object_stores import admin_after_restart, tarn_on, tarn_with
from own_server import eventually

AWKWARD_NAMES = ["a b", "50%", "a%20b", "a+b", "x=y&z", "naïve 日本", "q?#", "a/b", "10:30"]


@pytest.fixture
def admin(binary, tmp_path, bucket):
    with tarn_on(binary, tmp_path, bucket) as server:
        yield server.connect()


def url_of(admin, table="t"):
    return admin.column(f"SELECT location FROM (DESCRIBE DETAIL {table})")[0]


def ids_in(admin, table="t"):
    return admin.column(f"SELECT id FROM {table} ORDER BY id")


def data_files(bucket, url):
    return [key for key in bucket.listed(f"{bucket.key_of(url)}/") if "/_delta_log/" not in key]


def outside_rows(bucket, url, query="SELECT * FROM t ORDER BY id"):
    table = DeltaTable(url, storage_options=bucket.deltalake_options)
    return [tuple(row.values()) for row in pa.table(QueryBuilder().register("t", table).execute(query)).to_pylist()]


def test_two_servers_that_append_to_one_table_lose_nothing(binary, tmp_path, s3, proxy):
    variables, table = s3.through(proxy).variables, f"delta.`{s3.url}/t`"
    with tarn_with(binary, tmp_path / "a", **variables) as a, tarn_with(binary, tmp_path / "b", **variables) as b:
        clients = [a.connect(), b.connect(), a.connect(), b.connect()]
        clients[0].run(f"CREATE TABLE {table} (id INT) TBLPROPERTIES (delta.checkpointInterval = 10)")

        def append(first):
            clients[first].run(*(f"INSERT INTO {table} VALUES ({n})" for n in range(first, 24, 4)))

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(append, range(4)))
        assert ids_in(clients[0], table) == ids_in(clients[1], table) == list(range(24))
    assert outside_rows(s3, f"{s3.url}/t") == [(n,) for n in range(24)]
    assert sum(key.endswith(".json") for key in s3.listed("t/_delta_log/")) == 25


def test_deltalake_reads_a_table_and_commits_to_it(admin, bucket, vectors):
    admin.run(
        f"CREATE TABLE t (id BIGINT) TBLPROPERTIES ({vectors}, delta.checkpointInterval = 2)",
        "INSERT INTO t SELECT * FROM range(20)",
        "DELETE FROM t WHERE id = 1",
    )
    url, kept = url_of(admin), [0, *range(2, 20)]
    assert outside_rows(bucket, url) == [(n,) for n in kept]
    write_deltalake(url, pa.table({"id": [20]}), mode="append", storage_options=bucket.deltalake_options)
    assert ids_in(admin) == [*kept, 20]
    admin.run("UPDATE t SET id = 21 WHERE id = 20")
    assert outside_rows(bucket, url) == [(n,) for n in [*kept, 21]]


def test_awkward_partitions_pass_between_the_engines(admin, bucket):
    url, rows = f"{bucket.url}/t", list(enumerate(AWKWARD_NAMES))
    theirs = pa.table({"id": range(len(rows)), "p": AWKWARD_NAMES})
    write_deltalake(url, theirs, partition_by=["p"], storage_options=bucket.deltalake_options)
    admin.register(url)
    admin.run("INSERT INTO t SELECT * FROM t", "OPTIMIZE t")
    admin.vacuum_everything()
    assert admin.rows("SELECT id, p FROM t ORDER BY id") == sorted(rows * 2)
    assert outside_rows(bucket, url, "SELECT id, p FROM t ORDER BY id") == sorted(rows * 2)
    assert len(data_files(bucket, url)) == len(rows)


def test_a_table_that_another_engine_makes_anew_is_read_anew(admin, bucket):
    url = f"{bucket.url}/t"
    for value in [1, 2]:
        for key in bucket.listed("t/"):
            bucket.delete(key)
        write_deltalake(url, pa.table({"id": [value]}), storage_options=bucket.deltalake_options)
        assert ids_in(admin, f"delta.`{url}`") == [value]


def test_a_table_can_lie_in_a_folder_of_any_name(admin, bucket):
    name = "/".join(AWKWARD_NAMES)
    admin.run(
        f"""CREATE TABLE t LOCATION '{bucket.url}/{name}'
            TBLPROPERTIES (delta.checkpointInterval = 1, delta.enableDeletionVectors = true)
            AS SELECT * FROM range(9)""",
        "DELETE FROM t WHERE id = 0",
        "CREATE TABLE shallow SHALLOW CLONE t VERSION AS OF 1",
    )
    assert ids_in(admin) == ids_in(admin, "shallow") == list(range(1, 9))
    assert all(key.startswith((f"{name}/", "root/")) for key in bucket.listed())


def test_optimize_vacuum_and_drop_delete_what_they_should(binary, tmp_path, bucket):
    with tarn_on(binary, tmp_path, bucket) as server:
        admin = server.connect()
        admin.run("CREATE TABLE t (id INT)", *(f"INSERT INTO t VALUES ({n})" for n in range(3)), "OPTIMIZE t")
        admin.run(f"CREATE TABLE outside LOCATION '{bucket.url}/outside' AS TABLE t")
        url, password = url_of(admin), admin.connection.info.password
        admin.run("VACUUM t")
        assert len(data_files(bucket, url)) == 4
        admin.vacuum_everything()
        assert len(data_files(bucket, url)) == 1
        admin.run("DROP TABLE t", "UNDROP TABLE t")
        assert ids_in(admin) == [0, 1, 2]
        admin.run("DROP TABLE t PURGE", "DROP TABLE outside PURGE")
    with admin_after_restart(binary, tmp_path, password, **bucket.variables) as admin:
        eventually(lambda: not bucket.listed("root/"))
        assert ids_in(admin, f"delta.`{bucket.url}/outside`") == [0, 1, 2]


def test_a_rollback_leaves_no_file(admin, bucket):
    admin.run("CREATE TABLE t (id INT)", "BEGIN", "INSERT INTO t VALUES (1)")
    url = url_of(admin)
    assert data_files(bucket, url)
    admin.run("ROLLBACK")
    eventually(lambda: not data_files(bucket, url))


def test_a_large_file_goes_up_in_parts_and_comes_back(admin, bucket):
    noise = random.Random(1).randbytes(24 << 20)
    bucket.put("in/noise.bin", noise)
    source = f"read_files('{bucket.url}/in', format => 'binaryFile')"
    admin.run(f"CREATE TABLE t AS SELECT content FROM {source}", "CREATE TABLE copied DEEP CLONE t")
    assert admin.connection.execute("SELECT content FROM copied", binary=True).fetchone()[0] == noise


def test_tables_are_cloned_between_stores_and_local_disk(binary, tmp_path, s3, azure):
    with tarn_with(binary, tmp_path, **s3.variables, **azure.variables) as server:
        admin = server.connect()
        admin.run(
            "CREATE TABLE t TBLPROPERTIES (delta.enableDeletionVectors = true) AS SELECT * FROM range(9)",
            "DELETE FROM t WHERE id = 0",
            f"CREATE TABLE a DEEP CLONE t LOCATION '{s3.url}/a'",
            f"CREATE TABLE b DEEP CLONE a LOCATION '{azure.url}/b'",
            f"CREATE TABLE c SHALLOW CLONE t LOCATION '{s3.url}/c'",
            "CREATE TABLE d SHALLOW CLONE b",
        )
        assert [ids_in(admin, table) for table in "abcd"] == [list(range(1, 9))] * 4


def test_files_are_listed_read_and_loaded_once(admin, bucket):
    files = {"a b.csv": "id\n1\n", "day=2/50%.csv": "id\n2\n", "_hidden.csv": "id\n9\n", "empty.csv": ""}
    for name, text in files.items():
        bucket.put(f"in/{name}", text)
    bucket.put("in2/c.csv", "id\n9\n")
    folder = f"{bucket.url}/in"
    listed = admin.rows(f"SELECT path, name, size FROM (LIST '{folder}')")
    sizes = {"_hidden.csv": 5, "a b.csv": 5, "day=2/": 0, "empty.csv": 0}
    assert listed == [(f"{folder}/{name}", name, size) for name, size in sizes.items()]
    assert ids_in(admin, f"read_files('{folder}')") == [1, 2]
    assert ids_in(admin, f"read_files('{folder}/*.csv')") == ids_in(admin, f"read_files('{folder}/a b.csv')") == [1]
    admin.run("CREATE TABLE t (id INT, day INT)")
    load = f"COPY INTO t FROM '{folder}' FILEFORMAT = CSV FORMAT_OPTIONS ('header' = 'true')"
    admin.run(load, load)
    bucket.put("in/late.csv", "id\n3\n")
    admin.run(load)
    assert ids_in(admin) == [1, 2, 3]


@pytest.mark.parametrize("kind", ["PARQUET", "CSV", "JSON"])
def test_an_export_replaces_a_folders_files(admin, bucket, kind):
    bucket.put("out2/kept", "kept")
    for count in [5, 3]:
        options = "OPTIONS (header 'true')" if kind == "CSV" else ""
        admin.run(f"INSERT OVERWRITE DIRECTORY '{bucket.url}/out' USING {kind} {options} SELECT * FROM range({count})")
        assert ids_in(admin, f"read_files('{bucket.url}/out')") == list(range(count))
    assert len(bucket.listed("out/")) == len(bucket.listed("out2/")) == 1


def test_parquet_files_become_a_table(admin, bucket):
    admin.run(
        f"INSERT OVERWRITE DIRECTORY '{bucket.url}/t' USING PARQUET SELECT * FROM range(2)",
        f"CONVERT TO DELTA parquet.`{bucket.url}/t`",
    )
    assert outside_rows(bucket, f"{bucket.url}/t") == [(0,), (1,)]


@pytest.mark.parametrize("create", ["CREATE VOLUME v", "CREATE EXTERNAL VOLUME v LOCATION '{}/v'"])
def test_a_volume_holds_files(admin, bucket, create):
    volume = "/Volumes/main/default/v"
    admin.run(create.format(bucket.url))
    assert admin.rows(f"LIST '{volume}'") == []
    admin.run(f"INSERT OVERWRITE DIRECTORY '{volume}/out' USING JSON SELECT 1 AS id")
    [exported] = bucket.listed()
    bucket.put(f"{exported.split('/out/')[0]}/b.json", '{"id": 2}')
    assert admin.column(f"SELECT path FROM (LIST '{volume}')") == [f"{volume}/b.json", f"{volume}/out/"]
    admin.run("CREATE TABLE t (id BIGINT)", f"COPY INTO t FROM '{volume}' FILEFORMAT = JSON")
    assert ids_in(admin) == [1, 2]


def test_a_scheme_has_other_spellings(admin, bucket):
    other = bucket.url.replace("s3:", "s3a:").replace("abfss:", "wasbs:").replace(".dfs.", ".blob.")
    admin.run(f"CREATE TABLE t LOCATION '{other}/t' AS SELECT 1 AS id")
    assert url_of(admin) == f"{bucket.url}/t"
    assert ids_in(admin, f"delta.`{bucket.url}/t`") == [1]


def test_a_missing_bucket_is_named(admin, bucket):
    url = replace(bucket, name="missing").url
    for statement in [
        "LIST '{}'",
        "SELECT * FROM read_files('{}/a.csv')",
        "SELECT * FROM delta.`{}/t`",
        "CREATE TABLE t LOCATION '{}/t' AS SELECT 1 AS id",
        "INSERT OVERWRITE DIRECTORY '{}/out' USING CSV SELECT 1 AS id",
    ]:
        assert admin.error(statement.format(url)) == ("58P01", f"{url} does not exist")


def test_a_missing_file_or_table_is_named(admin, bucket):
    url = f"{bucket.url}/none"
    assert admin.error(f"SELECT * FROM read_files('{url}')") == ("58P01", f"there are no files at {url}")
    assert admin.error(f"SELECT * FROM delta.`{url}`") == ("42P01", f"there is no Delta table at {url}")


def test_a_server_does_not_start_on_a_root_that_it_cannot_reach(binary, tmp_path, bucket):
    missing = replace(bucket, name="missing")
    with pytest.raises(RuntimeError, match=r"storage root .* does not exist"), tarn_on(binary, tmp_path, missing):
        pass
    flags = "--storage-root", bucket.url
    with pytest.raises(RuntimeError, match="no storage credential"), tarn_with(binary, tmp_path, *flags):
        pass
