"""Tarn's own Iceberg tables, read back by pyiceberg."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from math import inf
from unittest import mock

import pyarrow.parquet as pq
import pytest
from pyiceberg.expressions import EqualTo, GreaterThanOrEqual, IsNull, LessThan
from pyiceberg.expressions.literals import literal as iceberg_literal
from pyiceberg.table import StaticTable

import iceberg_deletes as deletes
from benches.server import serve
from client import Client, bag
from iceberg_samples import AWKWARD_TEXTS, PARTITIONINGS, PRIMITIVES, VALUES, literal
from iceberg_tables import (
    append,
    assert_same_rows,
    column_types,
    create,
    data_files,
    files_read,
    path_of,
    read,
    register,
    static,
)
from logins import PASSWORD, login, observe
from object_stores import ACCESS_KEY_ID, SECRET_ACCESS_KEY, without_cloud_settings

REFUSED = "0A000"


def define(client, folder, columns="id INT", clauses="", name="t"):
    client.run(f"CREATE TABLE {name} ({columns}) USING ICEBERG {clauses} LOCATION '{folder}'")


def insert(client, rows, kinds):
    values = ", ".join(f"({', '.join(map(literal, row, kinds))})" for row in rows)
    assert client.count(f"INSERT INTO t VALUES {values}") == len(rows)


def ids(folder):
    return sorted(n for n, *_ in read(static(folder)))


def location_of(client, name="t"):
    return {row[0]: row[1] for row in client.rows(f"DESCRIBE EXTENDED {name}")}["Location"]


def in_sql(transform):
    """`bucket[5]` as `bucket(5, v)`."""
    name, width = re.fullmatch(r"(\w+)(?:\[(\d+)])?", transform).groups()
    return "v" if name == "identity" else f"{name}({width}, v)" if width else f"{name}(v)"


def test_the_manuals_example(tarn, folder):
    theirs = create(folder / "theirs", {"id": "long", "ts": "timestamptz", "note": "string"})
    rows = [(n, moment, "x") for n, moment in enumerate(VALUES["timestamptz"])]
    first = append(theirs, rows)
    append(theirs, rows)
    register(tarn, theirs, "theirs")
    tarn.run(
        """CREATE TABLE ours (id BIGINT, ts TIMESTAMP, note STRING)
            USING ICEBERG PARTITIONED BY (day(ts), bucket(16, id))""",
        f"INSERT INTO ours SELECT * FROM theirs VERSION AS OF {first}",
    )
    ours = static(location_of(tarn, "ours"))
    assert [str(field.transform) for field in ours.spec().fields] == ["day", "bucket[16]"]
    assert bag(read(ours)) == bag(rows)
    assert set(tarn.column("SELECT file_path FROM ours.files")) == {file.file_path for file in data_files(ours)}


def test_metadata_files_and_snapshots(tarn, folder):
    define(tarn, folder)
    assert (static(folder).format_version, ids(folder)) == (2, [])
    tarn.run("INSERT INTO t VALUES (1), (2)", "INSERT INTO t VALUES (3)", "INSERT INTO t SELECT 4 WHERE false")
    assert sorted(file.name for file in folder.glob("metadata/*.json")) == [f"v{n}.metadata.json" for n in (1, 2, 3)]
    assert (folder / "metadata/version-hint.text").read_text() == "3"
    table = static(folder)
    first, second = table.snapshots()
    assert (second.parent_snapshot_id, first.sequence_number, second.sequence_number) == (first.snapshot_id, 1, 2)
    assert (second.summary.operation.value, second.summary["total-records"]) == ("append", "3")
    assert [entry.snapshot_id for entry in table.history()] == [first.snapshot_id, second.snapshot_id]
    assert_same_rows(tarn, table, f"t VERSION AS OF {first.snapshot_id}", snapshot_id=first.snapshot_id)
    for file in data_files(table):
        assert file.file_size_in_bytes == path_of(file.file_path).stat().st_size
    for manifest in second.manifests(table.io):
        assert manifest.manifest_length == path_of(manifest.manifest_path).stat().st_size


def test_every_type_and_its_bounds(tarn, folder):
    kinds = [kind for kind in PRIMITIVES if kind not in {"time", "uuid", "fixed[3]"}]
    define(tarn, folder, ", ".join(f"c{n} {PRIMITIVES[kind][0]}" for n, kind in enumerate(kinds)))
    rows = [*zip(*(PRIMITIVES[kind][1] for kind in kinds), strict=True), [None] * len(kinds)]
    insert(tarn, rows[:2], kinds)
    insert(tarn, rows[2:], kinds)
    table = static(folder)
    assert [str(field.field_type).replace(" ", "") for field in table.schema().fields] == kinds
    assert bag(read(table)) == bag(rows)
    assert_same_rows(tarn, table)
    for n, kind in enumerate(kinds):
        for value in (row[n] for row in rows[:3] if row[n] == row[n] and row[n] not in {inf, -inf}):
            assert read(table, row_filter=EqualTo(f"c{n}", value)), (kind, value)
    assert len(list(table.scan(row_filter="c1 > 0").plan_files())) == 1


def test_small_integers_become_int(tarn, folder):
    query = "SELECT 1Y AS tiny, 2S AS small, array(3Y) AS list"
    tarn.run(
        f"CREATE TABLE t USING ICEBERG LOCATION '{folder}' AS {query}", "INSERT INTO t VALUES (1000, 100000, NULL)"
    )
    assert column_types(tarn) == {"tiny": "int", "small": "int", "list": "array<int>"}
    assert bag(read(static(folder))) == bag([(1, 2, [3]), (1000, 100000, None)])


def test_nested_types_and_awkward_names(tarn, folder):
    columns = "`Odd name.é` INT, s STRUCT<a: INT, `b c`: ARRAY<STRING>>, m MAP<STRING, ARRAY<STRUCT<x: BIGINT>>>"
    define(tarn, folder, columns, "PARTITIONED BY (`Odd name.é`, bucket(2, `Odd name.é`))")
    tarn.run(
        """INSERT INTO t VALUES
            (1, named_struct('a', 2, 'b c', array('x', NULL)), map('k', array(named_struct('x', 3)))),
            (NULL, NULL, NULL)"""
    )
    table = static(folder)
    assert bag(read(table)) == bag([(1, {"a": 2, "b c": ["x", None]}, {"k": [{"x": 3}]}), (None, None, None)])
    assert_same_rows(tarn, table)


@pytest.mark.parametrize(("transform", "kind"), PARTITIONINGS)
def test_each_row_lies_in_the_partition_that_pyiceberg_computes(tarn, folder, transform, kind):
    values = VALUES[kind]
    rows = list(enumerate([*values, None]))
    define(tarn, folder, f"n INT, v {PRIMITIVES[kind][0]}", f"PARTITIONED BY ({in_sql(transform)})")
    insert(tarn, rows, ["int", kind])
    table = static(folder)
    assert bag(read(table)) == bag(tarn.rows("SELECT * FROM t")) == bag(rows)

    [field], source = table.spec().fields, table.schema().find_type("v")
    assert str(field.transform) == transform
    partition_of = field.transform.transform(source)
    expected = {
        n: None if value is None else partition_of(iceberg_literal(value).to(source).value) for n, value in rows
    }
    found = {
        n: file.partition[0]
        for file in data_files(table)
        for n in pq.ParquetFile(path_of(file.file_path)).read()["n"].to_pylist()
    }
    assert found == expected

    middle = values[len(values) // 2]
    for condition, matching in [
        (EqualTo("v", values[0]), values[:1]),
        (EqualTo("v", values[-1]), values[-1:]),
        (LessThan("v", middle), [value for value in values if value < middle]),
        (GreaterThanOrEqual("v", middle), [value for value in values if value >= middle]),
        (IsNull("v"), [None]),
    ]:
        assert bag(value for _, value in read(table, row_filter=condition)) == bag(matching), condition
    assert files_read(tarn, f"SELECT * FROM t WHERE v = {literal(middle, kind)}") == 1


def test_awkward_partition_values_stay_apart_and_inside_the_table(tarn, folder):
    rows = list(enumerate([*AWKWARD_TEXTS, "../../out", "__HIVE_DEFAULT_PARTITION__", "x" * 1000, None]))
    define(tarn, folder, "n INT, v STRING", "PARTITIONED BY (v)")
    insert(tarn, rows, ["int", "string"])
    table = static(folder)
    assert bag(read(table)) == bag(tarn.rows("SELECT * FROM t")) == bag(rows)
    assert bag(file.partition[0] for file in data_files(table)) == bag(value for _, value in rows)
    assert all(path_of(file.file_path).resolve().is_relative_to(folder) for file in data_files(table))


def test_a_folder_with_an_awkward_name(tarn, tmp_path):
    define(tarn, folder := tmp_path / "a b é", "id INT, k STRING", "PARTITIONED BY (k)")
    tarn.run("INSERT INTO t VALUES (1, 'x y')")
    assert ids(folder) == tarn.column("SELECT id FROM t") == [1]


def test_partitions_are_those_of_utc_in_any_session(tarn, folder):
    tarn.run("SET TimeZone = 'Asia/Kolkata'")
    define(tarn, folder, "ts TIMESTAMP", "PARTITIONED BY (day(ts))")
    tarn.run("INSERT INTO t VALUES ('1970-01-01 05:29:59')")
    assert [file.partition[0] for file in data_files(static(folder))] == [-1]


def test_create_table_as_with_partitions(tarn, folder):
    query = "SELECT id, CAST(id % 3 AS STRING) AS k FROM range(20000)"
    tarn.run(f"CREATE TABLE t USING ICEBERG PARTITIONED BY (k, bucket(4, id)) LOCATION '{folder}' AS {query}")
    assert ids(folder) == list(range(20000))
    assert len(data_files(static(folder))) == 12


def test_a_failed_create_table_as_leaves_no_table(tarn, folder):
    create_as = f"CREATE TABLE t USING ICEBERG LOCATION '{folder}' AS"
    assert tarn.error(f"{create_as} SELECT 1 DIV id AS wrong FROM range(3)")[0] == "22012"
    assert tarn.error("SELECT * FROM t")[0] == "42P01"
    tarn.run(f"{create_as} SELECT 5 AS id")
    assert ids(folder) == [5]


def test_an_existing_table_is_not_written_over(tarn, folder):
    table = create(folder, {"id": "int"}, [(1,)])
    before = set(folder.rglob("*"))
    for definition in (
        f"USING ICEBERG LOCATION '{folder}' AS SELECT 2 AS id",
        f"(k STRING) USING ICEBERG LOCATION '{folder}'",
    ):
        assert not tarn.error(f"CREATE TABLE t {definition}")[0].startswith("XX")
    assert set(folder.rglob("*")) == before
    register(tarn, table)
    assert tarn.error("CREATE TABLE t (id INT) USING ICEBERG")[0] == "42P07"
    tarn.run("CREATE TABLE IF NOT EXISTS t (id INT) USING ICEBERG")


def test_not_null_and_the_forms_of_insert(tarn, folder):
    define(tarn, folder, "id INT NOT NULL, k STRING COMMENT 'a key'")
    assert [(field.required, field.doc) for field in static(folder).schema().fields] == [(True, None), (False, "a key")]
    for statement in ("INSERT INTO t VALUES (1, 'a'), (NULL, 'b')", "INSERT INTO t (k) VALUES ('c')"):
        assert tarn.error(statement)[0] == "23502"
    assert static(folder).snapshots() == []
    tarn.run("INSERT INTO t (id) VALUES (1)", "INSERT INTO t BY NAME SELECT 'b' AS k, 2 AS id")
    tarn.count("INSERT INTO t SELECT id + %s, k FROM t", [2])
    assert sorted(read(static(folder))) == [(1, None), (2, "b"), (3, None), (4, "b")]


def test_partitions_that_cannot_be_defined(tarn):
    wrong_types = ["hour(d)", "day(id)", "bucket(4, f)", "truncate(2, d)", "l"]
    wrong_widths = ["bucket(0, id)", "truncate(-1, id)", "bucket(id)", "bucket(4294967297, id)"]
    for by in [*wrong_types, *wrong_widths, "absent", "id, id", "upper(id)"]:
        statement = f"CREATE TABLE t (id INT, d DATE, f DOUBLE, l ARRAY<INT>) USING ICEBERG PARTITIONED BY ({by})"
        assert observe(tarn, statement).get("state", "")[:2] in {"0A", "22", "42"}, by


def test_columns_that_cannot_be_defined(tarn):
    generated = ["b INT, a INT GENERATED ALWAYS AS (b + 1)", "a BIGINT GENERATED ALWAYS AS IDENTITY"]
    for columns in ["v VARIANT", "i INTERVAL DAY", "a INT, A INT", *generated]:
        told = observe(tarn, f"CREATE TABLE t ({columns}) USING ICEBERG")
        assert told.get("state", "")[:2] in {"0A", "42"}, columns
    assert tarn.error("CREATE TABLE t (id INT) USING ICEBERG CLUSTER BY (id)")[0] == REFUSED


@pytest.mark.parametrize(
    ("columns", "value", "state"),
    [
        ("c VARCHAR(2)", "'long'", "22001"),
        ("c INT, CONSTRAINT positive CHECK (c > 0)", "0", "23514"),
        ("c INT NOT NULL DEFAULT 1", "DEFAULT", None),
    ],
    ids=["length", "check", "default"],
)
def test_a_rule_that_iceberg_cannot_hold_is_refused_or_kept(tarn, columns, value, state):
    told = observe(tarn, f"CREATE TABLE t ({columns}) USING ICEBERG; INSERT INTO t VALUES ({value})")
    assert told.get("state") in {REFUSED, state}


def test_concurrent_inserts_all_succeed(server, tarn, folder):
    define(tarn, folder, "id INT", "PARTITIONED BY (bucket(2, id))")
    [schema] = tarn.column("SELECT current_schema()")

    def insert_five(first):
        with server.connect() as connection:
            Client(connection).run(*(f"INSERT INTO {schema}.t VALUES ({n})" for n in range(first, first + 5)))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(insert_five, range(0, 30, 5)))
    assert ids(folder) == tarn.column("SELECT * FROM t ORDER BY id") == list(range(30))
    assert sorted(snapshot.sequence_number for snapshot in static(folder).snapshots()) == list(range(1, 31))


def test_a_transaction_reads_its_own_writes_and_commits_after_another(server, tarn, folder):
    define(tarn, folder)
    [schema] = tarn.column("SELECT current_schema()")
    tarn.run("BEGIN", "INSERT INTO t VALUES (1)", "INSERT INTO t SELECT id + 1 FROM t")
    assert tarn.column("SELECT * FROM t ORDER BY id") == [1, 2]
    with server.connect() as connection:
        other = Client(connection)
        assert other.rows(f"SELECT * FROM {schema}.t") == ids(folder) == []
        other.run(f"INSERT INTO {schema}.t VALUES (3)")
    tarn.run("COMMIT")
    assert ids(folder) == [1, 2, 3]
    assert len(static(folder).snapshots()) == 2


def test_rollback_and_savepoints(tarn, folder):
    define(tarn, folder)
    tarn.run("BEGIN", "INSERT INTO t VALUES (1)", "ROLLBACK")
    assert tarn.rows("SELECT * FROM t") == static(folder).snapshots() == []
    tarn.run("BEGIN", "INSERT INTO t VALUES (2)", "SAVEPOINT s", "INSERT INTO t VALUES (3)", "ROLLBACK TO s", "COMMIT")
    assert ids(folder) == [2]


def test_a_create_that_is_rolled_back_leaves_the_folder_free(tarn, folder):
    tarn.run("BEGIN")
    define(tarn, folder, "k STRING")
    tarn.run("INSERT INTO t VALUES ('a')")
    assert tarn.column("SELECT * FROM t") == ["a"]
    tarn.run("ROLLBACK")
    assert tarn.error("SELECT * FROM t")[0] == "42P01"
    define(tarn, folder)
    tarn.run("INSERT INTO t VALUES (1)")
    assert ids(folder) == [1]


@pytest.mark.parametrize(("first", "second"), [("t", "other"), ("t", "d"), ("d", "t")])
def test_a_transaction_that_inserts_writes_no_other_table(tarn, first, second):
    tarn.run(*(f"CREATE TABLE {name} (id INT) USING ICEBERG" for name in ("t", "other")), "CREATE TABLE d (id INT)")
    assert tarn.error(f"INSERT INTO {first} VALUES (1); INSERT INTO {second} VALUES (2)")[0] == REFUSED
    assert tarn.rows(f"TABLE {first} UNION ALL TABLE {second}") == []


OTHER_WRITES = {
    "UPDATE": "UPDATE t SET id = 2",
    "DELETE": "DELETE FROM t",
    "MERGE": "MERGE INTO t USING range(2) r ON t.id = r.id WHEN NOT MATCHED THEN INSERT *",
    "OVERWRITE": "INSERT OVERWRITE t VALUES (2)",
    "REPLACE WHERE": "INSERT INTO t REPLACE WHERE id = 1 VALUES (1)",
    "TRUNCATE": "TRUNCATE TABLE t",
    "ADD COLUMN": "ALTER TABLE t ADD COLUMN k STRING",
    "RENAME COLUMN": "ALTER TABLE t RENAME COLUMN id TO k",
    "TYPE": "ALTER TABLE t ALTER COLUMN id TYPE BIGINT",
    "CONSTRAINT": "ALTER TABLE t ADD CONSTRAINT positive CHECK (id > 0)",
    "PROPERTIES": "ALTER TABLE t SET TBLPROPERTIES ('a' = 'b')",
    "CLUSTER": "ALTER TABLE t CLUSTER BY (id)",
    "OPTIMIZE": "OPTIMIZE t",
    "REORG": "REORG TABLE t APPLY (PURGE)",
    "VACUUM": "VACUUM t",
    "RESTORE": "RESTORE TABLE t TO VERSION AS OF 0",
    "SHALLOW CLONE": "CREATE TABLE c SHALLOW CLONE t",
    "COPY INTO": "COPY INTO t FROM '{folder}/../more.csv' FILEFORMAT = CSV FORMAT_OPTIONS ('header' = 'true')",
    "REPLACE": "CREATE OR REPLACE TABLE t USING ICEBERG AS SELECT 2 AS id",
}


def test_each_other_write_is_refused_and_changes_nothing(tarn, folder):
    define(tarn, folder)
    tarn.run("INSERT INTO t VALUES (1)")
    (folder.parent / "more.csv").write_text("id\n2\n")
    before = set(folder.rglob("*"))
    told = {name: observe(tarn, statement.format(folder=folder)) for name, statement in OTHER_WRITES.items()}
    assert {name: each for name, each in told.items() if each.get("state") != REFUSED} == {}
    for name in ("UPDATE", "DELETE", "MERGE", "OPTIMIZE", "VACUUM"):
        assert name in told[name]["error"][0]
    assert set(folder.rglob("*")) == before
    assert tarn.column("SELECT * FROM t") == [1]
    assert tarn.error("INSERT INTO t.files SELECT * FROM t.files")[0][:2] in {"0A", "42", "3F", "3D"}


def test_a_table_that_another_catalog_names_is_read_only(tarn, folder):
    register(tarn, create(folder, {"id": "int"}, [(1,)]))
    before = set(folder.rglob("*"))
    assert tarn.error("INSERT INTO t VALUES (2)")[0] == REFUSED
    assert set(folder.rglob("*")) == before


def test_an_insert_into_another_writers_folder_table_keeps_its_deletes(tarn, folder):
    table = create(folder, {"id": "int"}, [(1,), (2,)], partition_by=[("truncate[10]", "id")])
    deletes.commit(table, deletes.position_deletes(table, {data_files(table)[0]: [0]}))
    for number, file in enumerate(sorted(folder.glob("metadata/*.json")), start=1):
        file.rename(file.with_name(f"v{number}.metadata.json"))
    register(tarn, table)
    tarn.run("INSERT INTO t VALUES (3), (13)")
    assert ids(folder) == tarn.column("SELECT * FROM t ORDER BY id") == [2, 3, 13]


def test_a_dropped_external_table_keeps_its_files(tarn, folder):
    define(tarn, folder)
    tarn.run("INSERT INTO t VALUES (1)", "DROP TABLE t")
    assert tarn.error("SELECT * FROM t")[0] == "42P01"
    tarn.run(f"CREATE TABLE again USING ICEBERG LOCATION '{folder}'", "INSERT INTO again VALUES (2)")
    assert ids(folder) == [1, 2]


def test_a_managed_table_is_dropped_undropped_and_made_again(tarn):
    tarn.run("CREATE TABLE t USING ICEBERG AS SELECT 1 AS id", "DROP TABLE t", "UNDROP TABLE t")
    assert tarn.column("SELECT * FROM t") == [1]
    tarn.run("DROP TABLE t", "CREATE TABLE t (k STRING) USING ICEBERG")
    assert tarn.rows("SELECT * FROM t") == []


def test_show_create_table_has_the_partitioning(tarn):
    tarn.run("CREATE TABLE t (id BIGINT NOT NULL, ts TIMESTAMP) USING ICEBERG PARTITIONED BY (day(ts), bucket(16, id))")
    before = static(location_of(tarn))
    [statement] = tarn.column("SHOW CREATE TABLE t")
    tarn.run("DROP TABLE t", statement)
    after = static(location_of(tarn))
    assert (after.schema(), after.spec()) == (before.schema(), before.spec())


def test_a_table_outlasts_a_restart(binary, tmp_path):
    with serve(binary, tmp_path) as server, server.connect() as connection:
        Client(connection).run(
            f"ALTER USER admin PASSWORD '{PASSWORD}'", "CREATE TABLE t USING ICEBERG AS SELECT 1 AS id"
        )
    with serve(binary, tmp_path) as server, login(server, "admin") as admin:
        admin.run("INSERT INTO t VALUES (2)")
        assert admin.column("SELECT * FROM t ORDER BY id") == [1, 2]


def test_a_table_in_a_bucket(keyless, s3):
    admin, url = keyless.connect(), f"{s3.url}/warehouse/t"
    s3.bind(admin)
    define(admin, url, "id INT, k STRING", "PARTITIONED BY (k)")
    admin.run("INSERT INTO t VALUES (1, 'a/b c'), (2, NULL)", "DROP TABLE t")
    admin.run(f"CREATE TABLE t USING ICEBERG LOCATION '{url}'", "INSERT INTO t VALUES (3, 'é%')")
    keys = {"s3.access-key-id": ACCESS_KEY_ID, "s3.secret-access-key": SECRET_ACCESS_KEY}
    with mock.patch.dict(os.environ, without_cloud_settings(), clear=True):
        table = StaticTable.from_metadata(url, keys | {"s3.endpoint": s3.endpoint, "s3.region": "us-east-1"})
        assert_same_rows(admin, table)
    assert admin.column("SELECT count(*) FROM t") == [3]


def test_a_managed_table_moves_with_its_data_folder(binary, tmp_path):
    (tmp_path / "here").mkdir()
    with serve(binary, tmp_path / "here") as server, server.connect() as connection:
        Client(connection).run(
            f"ALTER USER admin PASSWORD '{PASSWORD}'", "CREATE TABLE t USING ICEBERG AS SELECT 1 AS id"
        )
    with serve(binary, (tmp_path / "here").rename(tmp_path / "there")) as server, login(server, "admin") as admin:
        admin.run("INSERT INTO t VALUES (2)")
        assert admin.column("SELECT * FROM t ORDER BY id") == [1, 2]
