"""Grants through Unity Catalog's API."""

import pytest
from databricks.sdk.errors import BadRequest, NotFound, PermissionDenied
from databricks.sdk.service.catalog import PermissionsChange, Privilege, SecurableType

from logins import new_user

SELECT, MODIFY = Privilege.SELECT, Privilege.MODIFY


@pytest.fixture
def table(admin, tarn):
    tarn.run("CREATE TABLE t AS SELECT 1 AS n")
    return f"main.{admin.schema}.t"


def held(response):
    return {it.principal: set(it.privileges) for it in response.privilege_assignments or []}


def test_a_grant_and_its_revocation_take_effect(admin, ana, table):
    grants = admin.sdk.grants
    granted = grants.update("table", table, changes=[PermissionsChange([SELECT, MODIFY], ana.name)])
    assert held(granted) == held(grants.get("TABLE", table)) == {ana.name: {SELECT, MODIFY}}
    assert ana.rows("TABLE t") == [["1"]]
    revoked = grants.update("table", table, changes=[PermissionsChange(None, ana.name, [SELECT])])
    assert held(revoked) == {ana.name: {MODIFY}}
    assert ana.fail("TABLE t").sql_state == "42501"


@pytest.mark.parametrize(
    ("kind", "creation", "privilege"),
    [
        ("table", "VIEW x AS SELECT 1 AS n", SELECT),
        ("table", "MATERIALIZED VIEW x AS SELECT 1 AS n", Privilege.REFRESH),
        ("function", "FUNCTION x() RETURN 1", Privilege.EXECUTE),
        ("volume", "VOLUME x", Privilege.READ_VOLUME),
        ("volume", "VOLUME x", Privilege.ALL_PRIVILEGES),
    ],
)
def test_each_kind_of_object_takes_its_privileges(admin, tarn, kind, creation, privilege):
    tarn.run(f"CREATE {creation}")
    changes = [PermissionsChange([privilege], "account users")]
    granted = admin.sdk.grants.update(kind, f"main.{admin.schema}.x", changes=changes)
    assert held(granted) == {"account users": {privilege}}


def test_the_metastore_takes_privileges(admin, ana):
    admin.sdk.grants.update("metastore", "any", changes=[PermissionsChange([Privilege.CREATE_CATALOG], ana.name)])
    assert ana.sdk.catalogs.create(f"of_{ana.name}").owner == ana.name


@pytest.mark.parametrize(
    ("bad", "error"),
    [(PermissionsChange([SELECT], "nobody"), NotFound), (PermissionsChange([Privilege.EXECUTE], "admin"), BadRequest)],
)
def test_changes_are_all_or_nothing(admin, ana, table, bad, error):
    with pytest.raises(error):
        admin.sdk.grants.update("table", table, changes=[PermissionsChange([SELECT], ana.name), bad])
    assert held(admin.sdk.grants.get("table", table)) == {}


def test_effective_privileges_come_from_above_and_from_groups_less_denials(admin, ana, tarn, table):
    group = f"with_{ana.name}"
    tarn.run(
        f"CREATE GROUP {group} WITH USER {ana.name}",
        f"GRANT SELECT ON SCHEMA {admin.schema} TO {group}",
        f"GRANT MODIFY ON t TO {ana.name}",
    )

    def effective():
        found = admin.sdk.grants.get_effective("table", table, principal=ana.name).privilege_assignments
        return {
            (holder.principal, it.privilege, it.inherited_from_type, it.inherited_from_name)
            for holder in found
            for it in holder.privileges
            if it.privilege in (SELECT, MODIFY)
        }

    own, inherited = (ana.name, MODIFY, None, None), (group, SELECT, SecurableType.SCHEMA, f"main.{admin.schema}")
    assert effective() == {own, inherited}
    assert {it.principal for it in admin.sdk.grants.list_effective("table", table)} == {ana.name, group}
    assert held(admin.sdk.grants.get("table", table)) == {ana.name: {MODIFY}}
    tarn.run(f"DENY SELECT ON t TO {ana.name}")
    assert effective() == {own}


def test_grants_are_paged(admin, tarn, table):
    users = sorted(new_user(tarn) for _ in range(3))
    tarn.run(*(f"GRANT SELECT ON t TO {user}" for user in users))
    assert list(held(admin.sdk.grants.get("table", table, max_results=2))) == users[:2]
    assert [it.principal for it in admin.sdk.grants.list("table", table, page_size=2)] == users


def test_who_does_not_manage_an_object_sees_only_their_own_grants_and_changes_none(ana, tarn, table):
    grants, other = ana.sdk.grants, new_user(tarn)
    with pytest.raises(PermissionDenied):
        grants.get("table", table)
    tarn.run(f"GRANT SELECT ON t TO {ana.name}", f"GRANT SELECT ON t TO {other}")
    assert held(grants.get("table", table)) == {ana.name: {SELECT}}
    assert other not in repr(grants.get_effective("table", table))
    assert held(grants.update("table", table, changes=[])) == {ana.name: {SELECT}}
    with pytest.raises(PermissionDenied):
        grants.get("table", table, principal=other)
    with pytest.raises(PermissionDenied):
        grants.update("table", table, changes=[PermissionsChange([MODIFY], ana.name)])
