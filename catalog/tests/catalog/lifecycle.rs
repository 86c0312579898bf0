use tarn_catalog::*;

use crate::fixture::*;

fn relations(w: &World) -> Vec<&str> {
    w.snapshot.children(w.schema, Namespace::Relation).map(|object| object.name.as_str()).collect()
}

#[test]
fn names_ignore_case_and_are_unique_in_their_namespace() {
    let mut w = World::new();
    w.add_view("V", &[]);
    w.add_function("v", 0, &[]);
    assert_eq!(message(w.create(w.schema, "v", table_at("file:///v", false))), "view c.s.v already exists");
    assert_eq!(message(w.create(w.catalog, " ", Kind::Schema)), r#"" " is not a valid name: it is empty"#);
    assert_eq!(message(w.create(Id::METASTORE, "System", Kind::Catalog)), "the name system is reserved");
    assert_eq!(message(w.create(w.schema, "inner", Kind::Schema)), "schema c.s is not a catalog");
    assert_eq!(relations(&w), ["t", "v"]);
}

#[test]
fn a_view_follows_names_and_only_cascade_drops_it() {
    let mut w = World::new();
    let inner = w.add_view("inner", &[w.table]);
    w.add_view("outer", &[inner]);
    w.add_view("unrelated", &[]);
    w.run(drop_object(w.table, false));
    assert_eq!(relations(&w), ["inner", "outer", "unrelated"]);
    let again = w.add_table("t");
    w.run(drop_object(again, true));
    assert_eq!(relations(&w), ["unrelated"]);
}

#[test]
fn a_container_with_children_needs_cascade() {
    let mut w = World::new();
    assert_eq!(w.refusal(drop_object(w.schema, false)), "cannot drop schema c.s: it is not empty");
    w.run(drop_object(w.catalog, true));
    assert_eq!(w.snapshot.objects().map(|o| o.name.as_str()).collect::<Vec<_>>(), ["metastore", "main", "default"]);
    let dropped = w.snapshot.dropped_table(w.table).unwrap();
    assert_eq!((dropped.name.to_string(), dropped.dropped_at), ("c.s.t".into(), Timestamp(7)));
}

#[test]
fn undrop_restores_grants_once_the_name_is_free() {
    let mut w = World::new();
    w.open_gates();
    w.grant(Privilege::Select, w.table, w.ana);
    w.run(drop_object(w.table, false));
    let successor = w.add_table("t");
    assert_eq!(w.refusal(Change::Undrop { id: w.table }), "table c.s.t already exists");
    w.run(Change::Rename { id: successor, parent: w.schema, name: "T2".into() });
    w.run(Change::Undrop { id: w.table });
    assert_eq!(relations(&w), ["t", "t2"]);
    w.require(Privilege::Select, w.table).unwrap();
    assert!(w.snapshot.apply(&Change::Purge { id: w.table }).is_err());
}

#[test]
fn a_replayed_change_keeps_what_others_did_meanwhile() {
    let mut w = World::new();
    let staged = [
        Change::Rename { id: w.table, parent: w.schema, name: "renamed".into() },
        Change::SetComment { id: w.table, comment: Some("mine".into()) },
    ];
    w.grant(Privilege::Select, w.table, w.ana);
    let replayed = w.snapshot.apply_all(&staged).unwrap();
    let table = replayed.find(Namespace::Relation, &["c", "s", "renamed"]).unwrap();
    assert_eq!((table.comment.as_deref(), table.grants.len()), (Some("mine"), 1));

    w.run(drop_object(w.table, false));
    assert!(matches!(w.snapshot.apply_all(&staged), Err(CatalogError::Vanished(id)) if id == w.table));
}
