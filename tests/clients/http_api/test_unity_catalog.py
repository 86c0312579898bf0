"""Unity Catalog's API: what it lists, describes and changes, and for whom."""

from uuid import uuid4

import pytest
from databricks.sdk.errors import AlreadyExists, BadRequest, InvalidState, NotFound, PermissionDenied
from databricks.sdk.service import catalog as uc

from database import AWKWARD_TEXTS

INT = uc.ColumnTypeName.INT


def names(listing):
    return [found.name for found in listing]


def function_of_n(schema, name, body, type_text="INT"):
    return uc.CreateFunction(
        name=name,
        catalog_name="main",
        schema_name=schema,
        input_params=uc.FunctionParameterInfos([uc.FunctionParameterInfo("n", type_text, INT, 0)]),
        data_type=INT,
        full_data_type="INT",
        routine_body=uc.CreateFunctionRoutineBody.SQL,
        routine_definition=body,
        parameter_style=uc.CreateFunctionParameterStyle.S,
        is_deterministic=True,
        sql_data_access=uc.CreateFunctionSqlDataAccess.CONTAINS_SQL,
        is_null_call=False,
        security_type=uc.CreateFunctionSecurityType.DEFINER,
        specific_name=name,
    )


@pytest.fixture
def here(admin):
    return f"main.{admin.schema}"


def test_the_current_user_has_a_name_and_groups(admin, ana):
    me, her = admin.sdk.current_user.me(), ana.sdk.current_user.me()
    assert (me.user_name, her.user_name, her.active) == ("admin", ana.name, True)
    assert ["admins" in [group.display for group in user.groups] for user in [me, her]] == [True, False]


def test_a_catalog_is_made_changed_and_deleted(admin, ana):
    catalogs, name = admin.sdk.catalogs, f"c{uuid4().hex}"
    made = catalogs.create(name, comment="first", properties={"a": "1", "b": "2"})
    assert (made.full_name, made.owner, made.comment) == (name, "admin", "first")
    assert (made.catalog_type, made.properties) == (uc.CatalogType.MANAGED_CATALOG, {"a": "1", "b": "2"})
    assert made == catalogs.get(name)
    assert made in catalogs.list()
    with pytest.raises(AlreadyExists):
        catalogs.create(name)

    changed = catalogs.update(name, comment="second", properties={"b": "3"}, owner=ana.name)
    assert (changed.comment, changed.properties, changed.owner) == ("second", {"b": "3"}, ana.name)
    assert catalogs.update(name, new_name=f"{name}_2").name == f"{name}_2"
    ana.sdk.schemas.create("held", f"{name}_2")
    with pytest.raises(InvalidState):
        catalogs.delete(f"{name}_2")
    catalogs.delete(f"{name}_2", force=True)
    with pytest.raises(NotFound):
        catalogs.get(f"{name}_2")


def test_a_schema_is_made_changed_and_deleted(admin, ana, database):
    schemas, catalog = admin.sdk.schemas, database.name
    made = schemas.create("sales", catalog, comment="first", properties={"a": "1"})
    assert (made.full_name, made.catalog_name, made.properties) == (f"{catalog}.sales", catalog, {"a": "1"})
    assert made in schemas.list(catalog)
    changed = schemas.update(made.full_name, new_name="trade", comment="second", properties={"b": "2"}, owner=ana.name)
    assert (changed.full_name, changed.schema_id) == (f"{catalog}.trade", made.schema_id)
    assert (changed.comment, changed.properties, changed.owner) == ("second", {"b": "2"}, ana.name)
    database.admin.run("CREATE TABLE trade.t (n INT)")
    with pytest.raises(InvalidState):
        schemas.delete(changed.full_name)
    schemas.delete(changed.full_name, force=True)
    assert not {"sales", "trade"} & set(names(schemas.list(catalog)))


def test_an_update_is_all_or_nothing(admin, here):
    with pytest.raises(NotFound):
        admin.sdk.schemas.update(here, comment="lost", new_name="lost", owner="nobody")
    assert admin.sdk.schemas.get(here).comment is None


def test_a_table_is_described_with_its_columns(admin, tarn, here):
    tarn.run(
        """CREATE TABLE t (id BIGINT NOT NULL COMMENT 'The key', price DECIMAL(10, 2), tags ARRAY<STRING>, day DATE)
           PARTITIONED BY (day) COMMENT 'Sales' TBLPROPERTIES (team = 'shop')"""
    )
    table = admin.sdk.tables.get(f"{here}.T")
    assert (table.full_name, table.comment, table.properties["team"]) == (f"{here}.t", "Sales", "shop")
    assert (table.table_type, table.data_source_format) == (uc.TableType.MANAGED, uc.DataSourceFormat.DELTA)
    assert [(it.name, it.type_text, it.type_name.value, it.nullable, it.partition_index) for it in table.columns] == [
        ("id", "bigint", "LONG", False, None),
        ("price", "decimal(10,2)", "DECIMAL", True, None),
        ("tags", "array<string>", "ARRAY", True, None),
        ("day", "date", "DATE", True, 0),
    ]
    assert (table.columns[0].comment, table.columns[1].type_scale) == ("The key", 2)
    assert list(admin.sdk.tables.list("main", admin.schema)) == [table]
    [brief] = admin.sdk.tables.list("main", admin.schema, omit_columns=True, omit_properties=True)
    assert (brief.name, brief.columns or None, brief.properties) == ("t", None, None)


@pytest.mark.usefixtures("people")
def test_a_table_names_its_filter_and_masks(admin, here):
    table = admin.sdk.tables.get(f"{here}.people")
    assert (table.row_filter.function_name, table.row_filter.input_column_names) == (f"{here}.even", ["id"])
    assert {it.name: it.mask.function_name for it in table.columns if it.mask}["card"] == f"{here}.tail"


def test_an_external_table_is_made_and_keeps_its_files_when_deleted(admin, tarn, here, folder):
    columns = [uc.ColumnInfo(name="n", type_text="int", nullable=False), uc.ColumnInfo(name="s t", type_text="string")]
    columns[1].partition_index = 0
    kind = uc.TableType.EXTERNAL, uc.DataSourceFormat.DELTA
    made = admin.sdk.tables.create("t", "main", admin.schema, *kind, str(folder), columns=columns)
    assert (made.table_type, made.storage_location) == (uc.TableType.EXTERNAL, str(folder))
    assert [(it.name, it.nullable, it.partition_index) for it in made.columns] == [("n", False, None), ("s t", True, 0)]
    tarn.run("INSERT INTO t VALUES (1, 'a')")
    admin.sdk.tables.delete(f"{here}.t")
    assert not admin.sdk.tables.exists(f"{here}.t").table_exists
    admin.sdk.tables.create("again", "main", admin.schema, *kind, str(folder))
    assert tarn.rows("TABLE again") == [(1, "a")]


@pytest.mark.parametrize("kind", ["TABLE", "VIEW", "MATERIALIZED VIEW"])
def test_whatever_is_listed_as_a_table_is_given_away_and_deleted_as_one(admin, ana, tarn, here, kind):
    tarn.run(f"CREATE {kind} t AS SELECT 1 AS n")
    table = admin.sdk.tables.get(f"{here}.t")
    assert table.table_type.value == {"TABLE": "MANAGED"}.get(kind, kind.replace(" ", "_"))
    assert names(table.columns) == ["n"]
    admin.sdk.tables.update(table.full_name, owner=ana.name)
    assert ana.sdk.tables.get(table.full_name).owner == ana.name
    ana.sdk.tables.delete(table.full_name)
    assert not admin.sdk.tables.exists(table.full_name).table_exists


def test_summaries_go_by_patterns(admin, tarn, here):
    tarn.run("CREATE TABLE sales (n INT)", "CREATE VIEW salt AS SELECT 1 AS n", "CREATE TABLE other (n INT)")
    patterns = {"schema_name_pattern": admin.schema, "table_name_pattern": "SAL%"}
    found = admin.sdk.tables.list_summaries("main", max_results=1, **patterns)
    assert [(it.full_name, it.table_type.value) for it in found] == [
        (f"{here}.sales", "MANAGED"),
        (f"{here}.salt", "VIEW"),
    ]


def test_a_function_is_made_changed_and_deleted(admin, ana, tarn, here):
    functions = admin.sdk.functions
    made = functions.create(function_of_n(admin.schema, "twice", "n * 2 -- of n"))
    assert (made.full_name, made.data_type, names(made.input_params.parameters)) == (f"{here}.twice", INT, ["n"])
    assert made.routine_definition.startswith("n * 2")
    assert tarn.column("SELECT twice(21)") == [42]
    tarn.run("CREATE FUNCTION upto(n INT) RETURNS TABLE (id BIGINT) RETURN SELECT * FROM range(3) WHERE id < n")
    assert names(functions.list("main", admin.schema)) == ["twice", "upto"]
    assert names(functions.get(f"{here}.upto").return_params.parameters) == ["id"]
    assert functions.update(made.full_name, owner=ana.name).owner == ana.name
    functions.delete(made.full_name)
    with pytest.raises(NotFound):
        functions.get(made.full_name)


@pytest.mark.parametrize(("body", "type_text"), [("1; DROP TABLE t", "INT"), ("1", "INT) RETURN 1; DROP TABLE t; --")])
def test_a_body_or_a_type_cannot_hold_another_statement(admin, tarn, body, type_text):
    tarn.run("CREATE TABLE t (n INT)")
    with pytest.raises(BadRequest):
        admin.sdk.functions.create(function_of_n(admin.schema, "f", body, type_text))
    assert tarn.rows("TABLE t") == []


def test_a_volume_is_made_changed_and_deleted(admin, ana, here, tmp_path):
    volumes, schema = admin.sdk.volumes, admin.schema
    managed = volumes.create("main", schema, "own", uc.VolumeType.MANAGED, comment="first")
    external = volumes.create("main", schema, "outside", uc.VolumeType.EXTERNAL, storage_location=str(tmp_path))
    assert (managed.comment, external.storage_location) == ("first", str(tmp_path))
    assert list(volumes.list("main", schema)) == [external, managed]
    changed = volumes.update(managed.full_name, new_name="mine", comment="second", owner=ana.name)
    assert (changed.full_name, changed.comment, changed.owner) == (f"{here}.mine", "second", ana.name)
    volumes.delete(changed.full_name)
    with pytest.raises(NotFound):
        volumes.read(changed.full_name)


def test_what_cannot_be_heeded_is_refused(admin, here):
    with pytest.raises(BadRequest, match="storage_root"):
        admin.sdk.schemas.create("elsewhere", "main", storage_root="/somewhere")
    with pytest.raises(BadRequest, match="3 parts"):
        admin.sdk.tables.get(here)
    with pytest.raises(BadRequest, match="page token"):
        list(admin.sdk.catalogs.list(page_token="!"))
    with pytest.raises(NotFound):
        list(admin.sdk.tables.list("main", "missing"))


def test_pages_skip_and_repeat_nothing_while_the_listing_changes(admin, tarn):
    tarn.run(*(f"CREATE VIEW {name} AS SELECT 1 AS n" for name in "bcdef"))
    scope = {"catalog_name": "main", "schema_name": admin.schema, "max_results": 2}
    assert len(admin.http.get("/api/2.1/unity-catalog/tables", params=scope).json()["tables"]) == 2
    listing = admin.sdk.tables.list(**scope)
    seen = [next(listing), next(listing)]
    tarn.run("DROP VIEW b", "DROP VIEW c", "CREATE VIEW a AS SELECT 1 AS n")
    assert names([*seen, *listing]) == list("bcdef")


def test_comments_and_properties_hold_any_text(admin, here):
    for text in filter(None, AWKWARD_TEXTS):
        changed = admin.sdk.schemas.update(here, comment=text, properties={text: text})
        assert (changed.comment, changed.properties) == (text, {text: text})


@pytest.mark.parametrize("name", ["select", "my-schema", "it's", "back`tick", "${key}", "日本語", "a;b--"])
def test_an_awkward_name_is_found_by_its_full_name(admin, database, name):
    made = admin.sdk.schemas.create(name, database.name)
    assert made.name == name
    assert admin.sdk.schemas.get(made.full_name) == made
    admin.sdk.schemas.delete(made.full_name)
    assert name not in names(admin.sdk.schemas.list(database.name))


def test_a_user_sees_only_what_they_hold_a_privilege_on(admin, ana, tarn, here, database):
    tarn.run("CREATE VIEW t AS SELECT 'secret' AS s", "CREATE FUNCTION f() RETURN 'secret'", "CREATE VOLUME v")
    sdk = ana.sdk

    def seen():
        return [names(api.list("main", ana.schema)) for api in [sdk.tables, sdk.functions, sdk.volumes]]

    assert database.name not in names(sdk.catalogs.list())
    assert set(names(sdk.schemas.list("main"))) <= {ana.schema, "default", "information_schema"}
    assert seen() == [[], [], []]
    assert list(sdk.tables.list_summaries("main", schema_name_pattern=ana.schema)) == []
    for get, name in [(sdk.tables.get, "t"), (sdk.functions.get, "f"), (sdk.volumes.read, "v")]:
        with pytest.raises(PermissionDenied):
            get(f"{here}.{name}")

    tarn.run(f"GRANT SELECT, EXECUTE, READ VOLUME ON SCHEMA {here} TO {ana.name}")
    assert seen() == [["t"], ["f"], ["v"]]
    assert "secret" in admin.sdk.tables.get(f"{here}.t").view_definition
    assert "secret" not in repr([sdk.tables.get(f"{here}.t"), sdk.functions.get(f"{here}.f")])
    for change in [sdk.tables.delete, lambda name: sdk.tables.update(name, owner=ana.name)]:
        with pytest.raises(PermissionDenied):
            change(f"{here}.t")


def test_looks_and_refusals_are_audited(ana, tarn, here):
    tarn.run("CREATE TABLE t (n INT)")
    list(ana.sdk.tables.list("main", ana.schema))
    with pytest.raises(PermissionDenied):
        ana.sdk.tables.get(f"{here}.t")
    audited = tarn.rows(
        f"""SELECT action_name, response.status_code FROM system.access.audit
            WHERE user_identity.email = '{ana.name}' AND service_name = 'unityCatalog' ORDER BY event_time"""
    )
    assert audited == [("listTables", 200), ("getTable", 403)]
