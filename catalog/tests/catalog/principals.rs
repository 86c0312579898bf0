use tarn_catalog::*;

use crate::fixture::*;

#[test]
fn groups_nest_but_never_in_a_cycle() {
    let mut w = World::new();
    let sales = w.add_group("Sales");
    w.run(Change::AddMember { group: sales, member: w.team });
    let ana = w.snapshot.identity(w.ana).unwrap();
    assert_eq!(ana.groups.values().collect::<Vec<_>>(), ["account users", "team", "sales"]);
    assert!(ana.is_member("SALES") && !ana.is_member("no such group") && !ana.is_admin);

    for member in [sales, w.team] {
        assert!(w.refusal(Change::AddMember { group: w.team, member }).contains("cycle"));
    }
    assert_eq!(w.refusal(Change::AddMember { group: w.ana, member: sales }), "ana is not a group");
}

#[test]
fn built_ins_and_one_enabled_admin_always_remain() {
    let mut w = World::new();
    for id in [Id::ADMIN, Id::ADMINS, Id::ACCOUNT_USERS] {
        assert!(matches!(w.snapshot.apply(&Change::DropPrincipal { id }), Err(CatalogError::BuiltIn(_))));
    }
    w.run(Change::AddMember { group: Id::ADMINS, member: w.team });
    w.run(Change::SetDisabled { user: Id::ADMIN, disabled: true });
    for change in [
        Change::SetDisabled { user: w.ana, disabled: true },
        Change::RemoveMember { group: w.team, member: w.ana },
        Change::DropPrincipal { id: w.team },
        Change::DropPrincipal { id: w.ana },
    ] {
        assert_eq!(w.refusal(change), "this would leave no enabled user in the group admins");
    }
}

#[test]
fn a_namesake_inherits_nothing() {
    let mut w = World::new();
    w.open_gates();
    w.grant(Privilege::Select, w.table, w.ana);
    w.run(Change::SetOwner { id: w.table, owner: w.ana });
    assert_eq!(w.refusal(Change::DropPrincipal { id: w.ana }), "cannot drop ana: it owns 1 object(s)");
    w.run(Change::SetOwner { id: w.table, owner: Id::ADMIN });
    w.run(Change::DropPrincipal { id: w.ana });
    w.ana = w.add_user("ana");
    assert!(w.object(w.table).grants.is_empty());
    assert!(w.require(Privilege::Select, w.table).is_err());
}

#[test]
fn a_token_works_until_it_expires_or_it_or_its_user_is_stopped() {
    let mut w = World::new();
    let id = w.new_id();
    let (token, text) = Token::generate(id, w.ana, None, Some(Timestamp(100)));
    assert!(!serde_json::to_string(&token).unwrap().contains(&text));
    w.run(Change::CreateToken(token));

    let login =
        |snapshot: &Snapshot, text: &str, now| snapshot.authenticate_token(text, Timestamp(now)).map(|user| user.id);
    assert_eq!(login(&w.snapshot, &text, 99), Some(w.ana));
    assert_eq!(login(&w.snapshot, &text, 100), None);
    for wrong in [&text[..text.len() - 1], "tarn_", "tarn_99999999999_x", ""] {
        assert_eq!(login(&w.snapshot, wrong, 99), None);
    }
    for stop in [
        Change::RevokeToken { id },
        Change::SetDisabled { user: w.ana, disabled: true },
        Change::DropPrincipal { id: w.ana },
    ] {
        assert_eq!(login(&w.snapshot.apply(&stop).unwrap(), &text, 99), None);
    }
}

#[test]
fn passwords_are_prepared_as_postgres_does_and_never_printed() {
    let verifier = ScramVerifier::new("I\u{ad}X");
    assert!(verifier.accepts("\u{2168}") && !verifier.accepts("ix"));
    assert!(ScramVerifier::new("bell\u{7}").accepts("bell\u{7}"));
    assert_eq!(format!("{verifier:?}"), "ScramVerifier { .. }");
}
