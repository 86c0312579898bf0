use tarn_catalog::*;

use crate::fixture::*;

fn protection(w: &World, user: Id, columns: &[&str]) -> Result<Protection> {
    let columns: Vec<_> = columns.iter().map(|name| key(name)).collect();
    w.snapshot.protection(&w.snapshot.identity(user)?, w.object(w.table), &columns)
}

fn tag(w: &mut World, column: &str, tag: &str) {
    w.run(Change::SetColumnTag { table: w.table, column: key(column), key: tag.into(), value: Some(String::new()) });
}

/// A policy for everyone but admins, in which each tag is its own alias.
fn policy(function: Id, masked: Option<&str>, using: &[&str]) -> Policy {
    let matching = |tag: &str| ColumnMatch { condition: TagCondition::HasTag(tag.into()), alias: Some(tag.into()) };
    Policy {
        effect: masked.map_or(PolicyEffect::RowFilter, |alias| PolicyEffect::ColumnMask { on_column: alias.into() }),
        function,
        to: vec![Id::ACCOUNT_USERS],
        except: vec![Id::ADMINS],
        when: None,
        match_columns: masked.iter().chain(using).copied().map(matching).collect(),
        using: using.iter().map(|&alias| PolicyArgument::Alias(alias.into())).collect(),
    }
}

fn forget(w: &World, columns: &[&str]) -> Change {
    Change::ForgetColumns { table: w.table, columns: columns.iter().map(|name| key(name)).collect() }
}

#[test]
fn a_policy_masks_every_tagged_column_for_those_it_names() {
    let mut w = World::new();
    let mask = w.add_function("mask", 1, &[]);
    let id = w.create(w.catalog, "p", Kind::Policy(policy(mask, Some("pii"), &[]))).unwrap();
    assert!(!w.snapshot.is_protected(w.object(w.table), &[key("a")]));
    tag(&mut w, "a", "pii");
    tag(&mut w, "b", "pii");
    assert!(w.snapshot.is_protected(w.object(w.table), &[key("a")]));

    let rule = Rule { binding: call(mask, &[]), policy: Some(id) };
    let masks = protection(&w, w.ana, &["a", "b", "c"]).unwrap().masks;
    assert_eq!(masks, [(key("a"), rule.clone()), (key("b"), rule)].into());
    assert!(protection(&w, Id::ADMIN, &["a", "b", "c"]).unwrap().is_empty());
}

#[test]
fn tags_pass_down_to_tables_but_not_to_columns() {
    let mut w = World::new();
    let (filter, mask) = (w.add_function("filter", 0, &[]), w.add_function("mask", 1, &[]));
    let when = Some(TagCondition::HasTagValue("pii".into(), "high".into()));
    w.create(w.schema, "rows", Kind::Policy(Policy { when, ..policy(filter, None, &[]) })).unwrap();
    w.create(w.schema, "columns", Kind::Policy(policy(mask, Some("pii"), &[]))).unwrap();

    w.run(Change::SetTag { id: w.catalog, key: "pii".into(), value: Some("high".into()) });
    let found = protection(&w, w.ana, &["a"]).unwrap();
    assert_eq!((found.row_filter.unwrap().binding, found.masks.len()), (call(filter, &[]), 0));
    w.run(Change::SetTag { id: w.table, key: "pii".into(), value: Some("low".into()) });
    assert!(protection(&w, w.ana, &["a"]).unwrap().is_empty());
}

#[test]
fn two_rules_must_be_the_same_rule() {
    let mut w = World::new();
    let (f, g) = (w.add_function("f", 1, &[]), w.add_function("g", 1, &[]));
    tag(&mut w, "a", "x");
    w.create(w.schema, "rows", Kind::Policy(policy(f, None, &["x"]))).unwrap();
    w.create(w.schema, "columns", Kind::Policy(policy(f, Some("x"), &[]))).unwrap();
    w.run(Change::SetRowFilter { table: w.table, filter: Some(call(f, &["a"])) });
    assert_eq!(
        protection(&w, w.ana, &["a"]).unwrap().row_filter,
        Some(Rule { binding: call(f, &["a"]), policy: None })
    );

    w.run(Change::SetMask { table: w.table, column: key("a"), mask: Some(call(g, &[])) });
    assert_eq!(message(protection(&w, w.ana, &["a"])), "more than one mask applies to a column of table c.s.t");
    w.run(Change::SetMask { table: w.table, column: key("a"), mask: None });
    w.run(Change::SetRowFilter { table: w.table, filter: Some(call(g, &["a"])) });
    assert_eq!(message(protection(&w, w.ana, &["a"])), "more than one row filter applies to table c.s.t");
    assert_eq!(protection(&w, Id::ADMIN, &["a"]).unwrap().row_filter.unwrap().binding.function, g);
}

#[test]
fn a_policy_that_cannot_find_its_argument_refuses_the_read() {
    let mut w = World::new();
    let (filter, mask) = (w.add_function("filter", 1, &[]), w.add_function("mask", 2, &[]));
    w.create(w.schema, "rows", Kind::Policy(policy(filter, None, &["region"]))).unwrap();
    w.create(w.schema, "columns", Kind::Policy(policy(mask, Some("pii"), &["region"]))).unwrap();
    let reason = |w: &World, columns| message(protection(w, w.ana, columns)).rsplit(": ").next().unwrap().to_owned();

    tag(&mut w, "a", "pii");
    assert_eq!(reason(&w, &["a", "r"]), "no column has the tags that one of its arguments asks for");
    tag(&mut w, "r", "region");
    assert_eq!(protection(&w, w.ana, &["a", "r"]).unwrap().masks[&key("a")].binding, call(mask, &["r"]));
    assert_eq!(reason(&w, &["other"]), "this version of the table lacks a column that it needs");
    assert!(w.refusal(forget(&w, &["r"])).starts_with("cannot drop a column of table c.s.t"));
    tag(&mut w, "r2", "region");
    assert_eq!(reason(&w, &["a", "r", "r2"]), "several columns have the tags that one of its arguments asks for");
}

#[test]
fn what_a_filter_reaches_cannot_be_dropped_or_renamed() {
    let mut w = World::new();
    let mapping = w.add_table("mapping");
    let view = w.add_view("v", &[mapping]);
    let helper = w.add_function("helper", 0, &[view]);
    let filter = w.add_function("filter", 1, &[helper]);
    // The function follows the name, so it is the new table that must be held.
    w.run(drop_object(mapping, false));
    let mapping = w.add_table("mapping");
    w.run(Change::SetRowFilter { table: w.table, filter: Some(call(filter, &["a"])) });

    for id in [mapping, view, helper, filter] {
        for change in [drop_object(id, true), Change::Rename { id, parent: w.schema, name: "new".into() }] {
            let result = w.snapshot.apply(&change);
            assert!(matches!(result, Err(CatalogError::DependentObjects { dependent, .. }) if dependent == w.table));
        }
    }
    assert_eq!(
        w.refusal(Change::Rename { id: w.schema, parent: w.catalog, name: "new".into() }),
        "cannot rename schema c.s: a row filter, column mask or policy depends on it"
    );
    let redefine = |arity| Change::Redefine { id: filter, kind: w.function(arity, &[]).into() };
    assert!(w.refusal(redefine(2)).starts_with("cannot change the signature of function c.s.filter"));
    w.snapshot.apply_all(&[redefine(1), drop_object(mapping, false)]).unwrap();
    w.run(drop_object(w.schema, true));
}

#[test]
fn columns_take_their_masks_and_grants_with_them() {
    let mut w = World::new();
    let mask = w.add_function("mask", 2, &[]);
    w.run(Change::SetMask { table: w.table, column: key("a"), mask: Some(call(mask, &["b"])) });
    w.run(grant(Effect::Deny, Privilege::Select, Some("b"), w.table, w.ana));
    w.run(Change::RekeyColumns { table: w.table, keys: [(key("a"), key("b")), (key("b"), key("a"))].into() });
    assert_eq!(protection(&w, w.ana, &["a", "b"]).unwrap().masks[&key("b")].binding, call(mask, &["a"]));
    assert_eq!(w.object(w.table).grants.first().unwrap().column, Some(key("a")));

    assert!(w.snapshot.apply(&forget(&w, &["a"])).is_err());
    w.run(forget(&w, &["a", "b"]));
    let table = w.object(w.table).as_table().unwrap();
    assert_eq!(
        (table.columns.len(), w.object(w.table).grants.len(), table.dropped_guarded_columns.is_empty()),
        (0, 0, false)
    );
}

#[test]
fn an_undropped_table_fails_closed() {
    let mut w = World::new();
    let filter = w.add_function("filter", 0, &[]);
    w.create(w.table, "p", Kind::Policy(Policy { to: vec![w.team], ..policy(filter, None, &[]) })).unwrap();
    let drop_team = Change::DropPrincipal { id: w.team };
    assert_eq!(w.refusal(drop_team.clone()), "cannot drop team: a row filter, column mask or policy depends on it");

    w.run(drop_object(w.table, false));
    w.run(drop_team);
    w.run(Change::Undrop { id: w.table });
    assert_eq!(protection(&w, w.ana, &[]).unwrap().row_filter.unwrap().binding, call(filter, &[]));

    w.run(drop_object(w.table, false));
    w.run(drop_object(filter, false));
    w.run(Change::Undrop { id: w.table });
    assert!(matches!(protection(&w, w.ana, &[]), Err(CatalogError::UnusablePolicy { .. })));
}

#[test]
fn a_malformed_policy_is_refused() {
    let mut w = World::new();
    let f = w.add_function("f", 1, &[]);
    let deep = (0..40).fold(TagCondition::HasTag("x".into()), |inner, _| TagCondition::Not(inner.into()));
    for (bad, reason) in [
        (policy(f, None, &[]), "too few arguments"),
        (policy(f, Some("x"), &["y"]), "too many arguments"),
        (policy(w.table, None, &[]), "table c.s.t is not a scalar function"),
        (Policy { match_columns: Vec::new(), ..policy(f, Some("x"), &[]) }, "exactly once"),
        (Policy { when: Some(deep), ..policy(f, Some("x"), &[]) }, "nested too deeply"),
    ] {
        let refusal = message(w.create(w.schema, "p", Kind::Policy(bad)));
        assert!(refusal.ends_with(reason), "{refusal}");
    }
}
