"""An Iceberg table under grants, filters and masks, and the files that its metadata may name."""

import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.types import StringType

import iceberg_deletes as deletes
from client import bag
from iceberg_samples import AWKWARD_TEXTS
from iceberg_tables import (
    append,
    commit_metadata,
    create,
    data_files,
    metadata_of,
    path_of,
    plan,
    register,
    register_and_read,
)
from logins import guest, observe

DENIED = "42501"
METADATA_TABLES = ["t.files", "t.snapshots", "t.history"]


@pytest.fixture
def ana(server, tarn):
    with guest(server, tarn) as ana:
        yield ana


@pytest.fixture
def people(tarn, ana, folder):
    """Ana may select from it."""
    rows = [(1, "eu", "hush-1"), (2, "us", "hush-2")]
    table = create(
        folder, {"id": "int", "region": "string", "ssn": "string"}, rows, partition_by=[("identity", "region")]
    )
    register(tarn, table)
    tarn.run(
        f"GRANT SELECT ON TABLE t TO {ana.name}",
        "CREATE FUNCTION in_eu(region STRING) RETURN region = 'eu'",
        "CREATE FUNCTION stars(ssn STRING) RETURN '***'",
    )
    return table


FILTER, MASK = "ALTER TABLE t SET ROW FILTER in_eu ON (region)", "ALTER TABLE t ALTER COLUMN ssn SET MASK stars"


def test_a_join_to_delta_under_a_filter_and_a_mask_with_awkward_names_and_values(tarn, ana, folder):
    columns = {"Order Key": "string", 'it\'s.a "zone"': "string", "秘密`;--": "string", "select": "int"}
    key, zone, secret = ("`" + name.replace("`", "``") + "`" for name in list(columns)[:3])
    rows = [
        (text, place, f"hush {text}", n) for n, text in enumerate([*AWKWARD_TEXTS, None]) for place in ("o'k", "no")
    ]
    register(tarn, create(folder, columns, rows, partition_by=[("identity", "Order Key")]), "`odd-one`")
    tarn.run(
        "CREATE TABLE d (k STRING, n INT)",
        "CREATE FUNCTION ok(zone STRING) RETURN zone = 'o''k' OR is_account_group_member('admins')",
        "CREATE FUNCTION last_two(s STRING) RETURN concat('..', right(s, 2))",
        f"ALTER TABLE `odd-one` SET ROW FILTER ok ON ({zone})",
        f"ALTER TABLE `odd-one` ALTER COLUMN {secret} SET MASK last_two",
        f"GRANT SELECT ON SCHEMA {ana.schema} TO {ana.name}",
    )
    values = [value for n, text in enumerate(AWKWARD_TEXTS) for value in (text, n)]
    tarn.count(f"INSERT INTO d VALUES {', '.join(['(%s, %s)'] * len(AWKWARD_TEXTS))}", values)

    query = f"SELECT i.*, n FROM `odd-one` i JOIN d ON i.{key} = d.k"
    expected = [(text, "o'k", ".." + f"hush {text}"[-2:], n, n) for n, text in enumerate(AWKWARD_TEXTS)]
    assert bag(ana.rows(query)) == bag(expected)
    assert len(tarn.rows(query)) == 2 * len(expected)
    assert ana.rows(f"{query} WHERE {secret} LIKE 'hush%' OR {zone} = 'no'") == []
    assert ana.column(f"SELECT count(*) FROM `odd-one` WHERE 1 DIV (length({zone}) - 2) = 1") == [len(rows) // 2]
    for n, text in enumerate(AWKWARD_TEXTS):
        assert ana.column(f"SELECT `select` FROM `odd-one` WHERE {key} = %s", (text,)) == [n]


def test_select_is_needed_for_the_table_and_its_metadata(tarn, ana, people):
    for relation in ("t", *METADATA_TABLES):
        assert ana.rows(f"SELECT * FROM {relation}")
    tarn.run(f"REVOKE SELECT ON TABLE t FROM {ana.name}")
    for relation in ("t", *METADATA_TABLES):
        assert ana.error(f"SELECT * FROM {relation}")[0] == DENIED


@pytest.mark.parametrize(
    "protection", [FILTER, MASK, "DENY SELECT (ssn) ON TABLE t TO {}"], ids=["filter", "mask", "deny"]
)
def test_metadata_tables_of_a_protected_table_need_manage(tarn, ana, people, protection):
    tarn.run(protection.format(ana.name))
    for relation in METADATA_TABLES:
        assert ana.error(f"SELECT count(*) FROM {relation}")[0] == DENIED
        assert tarn.rows(f"SELECT * FROM {relation}")
    tarn.run(f"GRANT MANAGE ON TABLE t TO {ana.name}")
    for relation in METADATA_TABLES:
        assert ana.rows(f"SELECT * FROM {relation}")


def test_no_count_bound_or_plan_tells_of_hidden_rows(tarn, ana, people):
    tarn.run(FILTER, MASK)
    assert ana.rows("SELECT count(*), max(id), max(region), max(ssn) FROM t") == [(1, 1, "eu", "***")]
    assert "files=" not in plan(ana, "ANALYZE SELECT * FROM t WHERE region = 'us'")
    for statement in ("DESCRIBE EXTENDED t", "DESCRIBE DETAIL t", "DESCRIBE HISTORY t", "SHOW PARTITIONS t"):
        told = observe(ana, statement)
        assert told.get("state") != "XX000"
        assert not any(hidden in repr(told) for hidden in ("hush", "'us'", "=us", ".parquet")), statement


def test_a_mask_and_a_filter_follow_their_columns_through_renames(tarn, ana, people):
    tarn.run(FILTER, MASK)
    first = people.current_snapshot().snapshot_id
    people.update_schema().rename_column("ssn", "tax_id").rename_column("region", "area").commit()
    people.update_schema().add_column("ssn", StringType()).commit()
    append(people, [(3, "eu", "hush-3", "open"), (4, "us", "hush-4", "open")])
    assert ana.rows("SELECT id, area, tax_id, ssn FROM t ORDER BY id") == [
        (1, "eu", "***", None),
        (3, "eu", "***", "open"),
    ]
    assert ana.rows(f"SELECT * FROM t VERSION AS OF {first}") == [(1, "eu", "***")]


def test_a_denied_column_stays_closed_through_a_rename(tarn, ana, people):
    tarn.run(f"DENY SELECT (ssn) ON TABLE t TO {ana.name}")
    first = people.current_snapshot().snapshot_id
    people.update_schema().rename_column("ssn", "tax_id").commit()
    for query in ("SELECT tax_id FROM t", "SELECT * FROM t", f"SELECT ssn FROM t VERSION AS OF {first}"):
        assert ana.error(query)[0] in {DENIED, "55000"}, query


def test_a_mask_holds_on_a_snapshot_from_before_its_column_was_renamed(tarn, ana, people):
    first = people.current_snapshot().snapshot_id
    people.update_schema().rename_column("ssn", "tax_id").commit()
    append(people, [(3, "eu", "hush-3")])
    tarn.run("ALTER TABLE t ALTER COLUMN tax_id SET MASK stars")
    assert ana.column("SELECT DISTINCT tax_id FROM t") == ["***"]
    told = observe(ana, f"SELECT * FROM t VERSION AS OF {first}")
    assert "hush" not in repr(told)
    assert told.get("state") != "XX000"


@pytest.mark.parametrize(("protection", "column"), [(MASK, "ssn"), (FILTER, "region")], ids=["mask", "filter"])
def test_dropping_a_column_that_a_policy_needs_opens_nothing(tarn, ana, people, protection, column):
    tarn.run(protection)
    first = people.current_snapshot().snapshot_id
    people.update_spec().remove_field("region").commit()
    people.update_schema().delete_column(column).commit()
    for relation in ("t", f"t VERSION AS OF {first}"):
        told = observe(ana, f"SELECT * FROM {relation}")
        assert "hush-2" not in repr(told)
        assert told.get("state") != "XX000"


def test_a_policy_finds_a_column_by_its_tag(tarn, ana, people):
    tarn.run(
        f"""CREATE POLICY p ON SCHEMA {ana.schema} COLUMN MASK stars TO `account users` EXCEPT admins
            FOR TABLES MATCH COLUMNS has_tag_value('pii', 'ssn') AS c ON COLUMN c""",
        "ALTER TABLE t ALTER COLUMN ssn SET TAGS ('pii' = 'ssn')",
        "ALTER TABLE t SET TAGS ('tier' = 'gold')",
    )
    assert ana.column("SELECT DISTINCT ssn FROM t") == ["***"]
    people.update_schema().rename_column("ssn", "tax_id").commit()
    assert "hush" not in repr(observe(ana, "SELECT * FROM t"))


def test_the_files_of_a_registered_table_are_closed(tarn, ana, people, folder):
    tarn.run(
        f"CREATE EXTERNAL LOCATION {ana.name} URL '{folder.parent}'",
        f"GRANT ALL PRIVILEGES ON EXTERNAL LOCATION {ana.name} TO {ana.name}",
        f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}",
        "ALTER TABLE t RENAME TO people",
    )
    assert ana.error(f"SELECT * FROM parquet.`{data_files(people)[0].file_path}`")[0] == DENIED
    copy = folder.parent / "copy/metadata/v1.metadata.json"
    copy.parent.mkdir(parents=True)
    shutil.copy(path_of(people.metadata_location), copy)
    for location in (folder, people.metadata_location, copy, copy.parents[1]):
        assert register_and_read(ana, location).get("state") in {DENIED, "42P17"}, location


@pytest.fixture
def closed(tarn, ana, folder):
    """A folder that Ana may not read, beside `folder`, where she may make tables."""
    closed = folder.with_name("closed")
    closed.mkdir()
    folder.mkdir()
    tarn.run(
        f"CREATE EXTERNAL LOCATION {ana.name} URL '{folder}'",
        f"GRANT READ FILES, WRITE FILES, CREATE EXTERNAL TABLE ON EXTERNAL LOCATION {ana.name} TO {ana.name}",
        f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}",
    )
    return closed


def add_data(table, closed, spelling):
    pq.write_table(pa.table({"id": [777]}), closed / "data.parquet")
    table.add_files([f"file://{spelling}/data.parquet"])


def data_outside(table, closed):
    add_data(table, closed, closed)


def data_through_the_parent(table, closed):
    add_data(table, closed, f"{path_of(table.location())}/../../closed")


def data_through_a_link(table, closed):
    (link := path_of(table.location()) / "link").symlink_to(closed)
    add_data(table, closed, link)


def deletes_outside(table, closed):
    deletes.commit(table, deletes.position_deletes(table, {data_files(table)[0]: [0]}, closed))


def manifest_list_outside(table, closed):
    metadata = metadata_of(table)
    metadata["snapshots"][0]["manifest-list"] = shutil.copy(path_of(table.current_snapshot().manifest_list), closed)
    commit_metadata(table, metadata)


def manifest_through_a_link(table, closed):
    manifest = path_of(table.current_snapshot().manifests(table.io)[0].manifest_path)
    manifest.symlink_to(shutil.move(manifest, closed))


def location_outside(table, closed):
    data_outside(table, closed)
    path_of(table.metadata_location).write_text(json.dumps({**metadata_of(table), "location": closed.as_uri()}))


@pytest.mark.parametrize(
    "reach",
    [
        data_outside,
        data_through_the_parent,
        data_through_a_link,
        deletes_outside,
        manifest_list_outside,
        manifest_through_a_link,
        location_outside,
    ],
)
def test_a_file_outside_the_table_needs_read_files(tarn, ana, folder, closed, reach):
    table = create(folder / "t", {"id": "long"}, [(1,), (2,)])
    register(ana, table)
    reach(table, closed)
    for query in ("SELECT * FROM t", "SELECT max(id), count(*) FROM t"):
        assert ana.error(query)[0] == DENIED
    tarn.run(
        f"CREATE EXTERNAL LOCATION {ana.name}_more URL '{closed}'",
        f"GRANT READ FILES ON EXTERNAL LOCATION {ana.name}_more TO {ana.name}",
    )
    assert 2 in ana.column("SELECT * FROM t")
    tarn.run(f"REVOKE READ FILES ON EXTERNAL LOCATION {ana.name}_more FROM {ana.name}")
    assert ana.error("SELECT * FROM t")[0] == DENIED


def test_another_tables_file_cannot_be_borrowed(tarn, ana, folder, closed):
    tarn.run(f"CREATE TABLE d LOCATION '{folder}/d' AS SELECT 777L AS id")
    table = create(folder / "t", {"id": "long"})
    register(ana, table)
    table.add_files([file.as_uri() for file in folder.glob("d/*.parquet")])
    assert ana.error("SELECT * FROM t")[0] == DENIED


def test_registering_needs_a_privilege_on_the_folder(ana, closed):
    table = create(closed, {"id": "long"}, [(777,)])
    for location in (closed, table.metadata_location):
        assert ana.error(f"CREATE TABLE t USING ICEBERG LOCATION '{location}'")[0] == DENIED
    assert ana.error(f"CREATE TABLE t (id INT) USING ICEBERG LOCATION '{closed}/new'")[0] == DENIED


def test_metadata_cannot_send_an_insert_elsewhere(ana, folder, closed):
    ana.run(f"CREATE TABLE t (id INT) USING ICEBERG LOCATION '{folder}/t'")
    [file] = folder.glob("t/metadata/*.metadata.json")
    paths = dict.fromkeys(["write.data.path", "write.metadata.path"], closed.as_uri())
    moved = {**json.loads(file.read_text()), "location": closed.as_uri(), "properties": paths}
    file.with_name("v9.metadata.json").write_text(json.dumps(moved))
    assert observe(ana, "INSERT INTO t VALUES (1)").get("state") != "XX000"
    assert list(closed.iterdir()) == []


def test_an_insert_needs_modify(tarn, ana):
    tarn.run("CREATE TABLE t (id INT) USING ICEBERG", f"GRANT SELECT ON TABLE t TO {ana.name}")
    assert ana.error("INSERT INTO t VALUES (1)")[0] == DENIED
    tarn.run(f"GRANT MODIFY ON TABLE t TO {ana.name}")
    assert ana.count("INSERT INTO t VALUES (1)") == 1
    assert ana.column("SELECT * FROM t") == [1]
