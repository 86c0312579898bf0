use tarn_catalog::Privilege::*;
use tarn_catalog::*;

use crate::fixture::*;

#[test]
fn a_closed_gate_hides_whether_a_name_exists() {
    let mut w = World::new();
    w.grant(Select, w.table, w.ana);
    for name in [["c", "s", "t"], ["c", "s", "missing"], ["c", "missing", "t"]] {
        assert_eq!(message(w.resolve(name)), "permission denied: ana lacks USE CATALOG on catalog c");
    }
    assert_eq!(message(w.resolve(["nowhere", "s", "t"])), "catalog nowhere does not exist");

    w.grant(UseCatalog, w.catalog, w.team);
    for name in [["c", "s", "t"], ["c", "s", "missing"]] {
        assert_eq!(message(w.resolve(name)), "permission denied: ana lacks USE SCHEMA on schema c.s");
    }
    assert_eq!(message(w.resolve(["c", "missing", "t"])), "schema c.missing does not exist");

    w.grant(UseSchema, w.catalog, w.team);
    assert_eq!(w.resolve(["C", "S", "T"]).unwrap(), w.table);
    assert_eq!(message(w.resolve(["c", "s", "missing"])), "table c.s.missing does not exist");
    w.require(Select, w.table).unwrap();
}

#[test]
fn a_refusal_gives_the_grant_to_run() {
    let mut w = World::new();
    w.open_gates();
    w.ana = w.add_user("Ana@example.org");
    let odd = w.add_table("odd `name");
    let hint = |privilege, on| w.require(privilege, on).unwrap_err().hint().unwrap();
    assert_eq!(
        hint(Select, odd),
        "An owner or admin can run: GRANT SELECT ON TABLE c.s.`odd ``name` TO `ana@example.org`"
    );
    assert_eq!(
        hint(CreateCatalog, Id::METASTORE),
        "An owner or admin can run: GRANT CREATE CATALOG ON METASTORE TO `ana@example.org`"
    );
}

#[test]
fn a_refusal_inside_a_view_does_not_name_its_source() {
    let mut w = World::new();
    let view = w.add_view("v", &[w.table]);
    let error = w.require(Select, w.table).unwrap_err().inside(w.snapshot.object_name(w.object(view)));
    assert_eq!(error.to_string(), "permission denied: the owner of view c.s.v lacks a privilege that it needs");
}

#[test]
fn all_privileges_is_inherited_leaves_out_manage_and_revokes_what_it_covers() {
    let mut w = World::new();
    w.open_gates();
    w.grant(AllPrivileges, w.schema, w.team);
    let later = w.add_table("later");
    w.require(Modify, later).unwrap();
    assert_eq!(message(w.require(Manage, later)), "permission denied: ana lacks MANAGE on table c.s.later");
    let shown: Vec<_> = w.snapshot.grants_on(w.object(later)).map(|g| (g.on.id, g.grant.privilege)).collect();
    assert_eq!(shown, [(w.schema, AllPrivileges)]);

    w.grant(Select, w.schema, w.team);
    w.grant(Manage, w.schema, w.team);
    w.run(Change::Revoke { id: w.schema, principal: w.team, privilege: AllPrivileges, column: None });
    let left: Vec<_> = w.snapshot.grants_on(w.object(later)).map(|g| g.grant.privilege).collect();
    assert_eq!(left, [Manage]);
}

#[test]
fn modify_needs_select_and_a_denial_beats_a_nearer_grant() {
    let mut w = World::new();
    w.open_gates();
    w.grant(Modify, w.table, w.ana);
    assert_eq!(message(w.require(Modify, w.table)), "permission denied: ana lacks SELECT on table c.s.t");
    w.grant(Select, w.table, w.ana);
    w.require(Modify, w.table).unwrap();
    w.run(grant(Effect::Deny, Select, None, w.catalog, w.team));
    assert_eq!(message(w.require(Select, w.table)), "permission denied: ana is denied SELECT on table c.s.t");

    let why = w.snapshot.identity(w.ana).unwrap();
    let why = w.snapshot.access(&why).explain(w.object(w.table));
    let denials: Vec<_> = why.grants.iter().filter(|g| g.grant.effect == Effect::Deny).collect();
    assert_eq!((why.grants.len(), denials[0].on.id, denials[0].grant.principal), (5, w.catalog, w.team));
}

#[test]
fn select_is_granted_and_denied_by_column() {
    let mut w = World::new();
    w.open_gates();
    let selectable = |w: &World| w.as_ana(|access| access.selectable_columns(w.object(w.table)));
    let salary = |w: &World| message(w.as_ana(|access| access.require_column(w.object(w.table), &key("k2"), "salary")));

    w.run(grant(Effect::Allow, Select, Some("k1"), w.table, w.ana));
    assert_eq!(selectable(&w).unwrap(), SelectableColumns::Only([key("k1")].into()));
    assert_eq!(salary(&w), "permission denied: ana lacks SELECT (salary) on table c.s.t");
    assert!(w.require(Select, w.table).is_err());

    w.grant(Select, w.schema, w.ana);
    assert_eq!(selectable(&w).unwrap(), SelectableColumns::All);
    w.run(grant(Effect::Deny, Select, Some("k2"), w.table, w.team));
    assert_eq!(selectable(&w).unwrap(), SelectableColumns::Except([key("k2")].into()));
    assert_eq!(salary(&w), "permission denied: ana is denied SELECT (salary) on table c.s.t");
    assert!(w.require(Select, w.table).is_err());

    w.run(grant(Effect::Deny, Select, None, w.table, w.team));
    assert_eq!(message(selectable(&w)), "permission denied: ana is denied SELECT on table c.s.t");
}

#[test]
fn owning_a_parent_gives_management_but_not_data() {
    let mut w = World::new();
    w.run(Change::SetOwner { id: w.catalog, owner: w.team });
    assert_eq!(w.resolve(["c", "s", "t"]).unwrap(), w.table);
    w.require(Manage, w.table).unwrap();
    assert_eq!(message(w.require(Select, w.table)), "permission denied: ana lacks USE SCHEMA on schema c.s");
    w.open_gates();
    assert_eq!(message(w.require(Select, w.table)), "permission denied: ana lacks SELECT on table c.s.t");
}

#[test]
fn an_owner_needs_the_gates_too() {
    let mut w = World::new();
    w.run(Change::SetOwner { id: w.table, owner: w.ana });
    for privilege in [Select, Manage] {
        assert_eq!(message(w.require(privilege, w.table)), "permission denied: ana lacks USE CATALOG on catalog c");
    }
    w.open_gates();
    w.require(Modify, w.table).unwrap();
}

#[test]
fn manage_cannot_borrow_the_rights_of_a_views_owner() {
    let mut w = World::new();
    w.open_gates();
    let (view, ben) = (w.add_view("v", &[w.table]), w.add_user("ben"));
    w.grant(Manage, w.schema, w.ana);
    w.as_ana(|access| {
        assert!(matches!(access.require_owner(w.object(view)), Err(CatalogError::NotOwner(_))));
        assert!(matches!(access.may_transfer(w.object(view), ben), Err(CatalogError::TransferDenied(_))));
        access.may_transfer(w.object(view), w.team).unwrap();
        access.may_transfer(w.object(w.table), ben).unwrap();
    });
}

#[test]
fn listings_need_the_gates_and_a_privilege_or_else_browse() {
    let mut w = World::new();
    w.add_table("other");
    let visible = |w: &World| -> Vec<String> {
        w.as_ana(|access| w.snapshot.objects().filter(|o| access.can_see(o)).map(|o| o.name.clone()).collect())
    };
    w.run(grant(Effect::Allow, Select, Some("k1"), w.table, w.ana));
    assert_eq!(visible(&w), ["metastore"]);
    w.open_gates();
    assert_eq!(visible(&w), ["metastore", "c", "s", "t"]);

    w.run(Change::Revoke { id: w.catalog, principal: Id::ACCOUNT_USERS, privilege: UseCatalog, column: None });
    w.grant(Browse, w.catalog, w.ana);
    assert_eq!(visible(&w), ["metastore", "c", "s", "t", "other"]);
    assert_eq!(w.resolve(["c", "s", "t"]).unwrap(), w.table);
    assert!(w.as_ana(|access| access.selectable_columns(w.object(w.table))).is_err());
}

#[test]
fn privileges_parse_and_apply_only_where_they_mean_something() {
    for &privilege in Privilege::EVERY {
        assert_eq!(privilege.to_string().to_lowercase().replace(' ', "_").parse::<Privilege>().unwrap(), privilege);
    }
    assert_eq!(message("fly".parse::<Privilege>()), "FLY is not a privilege");
    let w = World::new();
    assert_eq!(w.refusal(grant(Effect::Allow, Execute, None, w.table, w.ana)), "EXECUTE does not apply to table c.s.t");
    assert_eq!(
        w.refusal(grant(Effect::Allow, Manage, None, Id::METASTORE, w.ana)),
        "MANAGE does not apply to metastore"
    );
    assert!(w.refusal(grant(Effect::Allow, Select, Some("k"), w.schema, w.ana)).starts_with("only SELECT on a table"));
}
