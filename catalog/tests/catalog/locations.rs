use tarn_catalog::*;

use crate::fixture::*;

fn external(url: &str) -> Kind {
    Kind::ExternalLocation { url: url.into(), credential: None }
}

#[test]
fn locations_match_by_whole_segments() {
    let mut w = World::new();
    let inbox = w.create(Id::METASTORE, "inbox", external("s3://b/inbox/")).unwrap();
    let table = w.create(w.schema, "a", table_at("s3://b/inbox/a", false)).unwrap();
    w.create(w.schema, "b", table_at("s3://b/inbox-2/a", false)).unwrap();

    let holder = |url| w.snapshot.table_holding(url).map(|table| table.id);
    assert_eq!(["s3://b/inbox/a/", "s3://b/inbox/a/_delta_log/0.json"].map(holder), [Some(table); 2]);
    assert_eq!(["s3://b/inbox/ab", "s3://b/inbox", ""].map(holder), [None; 3]);
    assert_eq!(w.snapshot.claims_under("s3://b/inbox").collect::<Vec<_>>(), ["s3://b/inbox/a"]);
    let outer = |url| w.snapshot.external_location_holding(url).map(|location| location.id);
    assert_eq!(["s3://b/inbox", "s3://b/inbox/x", "s3://b/inbox2"].map(outer), [Some(inbox), Some(inbox), None]);
}

#[test]
fn locations_may_not_overlap() {
    let mut w = World::new();
    w.create(w.schema, "a", table_at("s3://b/x/a", false)).unwrap();
    w.create(Id::METASTORE, "inbox", external("s3://b/y/inbox")).unwrap();
    for url in ["s3://b/x", "s3://b/x/a", "s3://b/x/a/p=1"] {
        let expected = format!("location {url} overlaps that of another table");
        assert_eq!(message(w.create(w.schema, "b", table_at(url, false))), expected);
    }
    for url in ["s3://b/y", "s3://b/y/inbox", "s3://b/y/inbox/z"] {
        let expected = format!("location {url} overlaps that of another external location");
        assert_eq!(message(w.create(Id::METASTORE, "second", external(url))), expected);
    }
}

#[test]
fn a_dropped_managed_table_keeps_its_files_to_itself_until_purged() {
    let mut w = World::new();
    let location = w.object(w.table).location().unwrap().to_owned();
    let all = w.create(Id::METASTORE, "all", external("file:///tables")).unwrap();
    let read = |w: &World, url: &str| w.as_ana(|access| access.require_path(Privilege::ReadFiles, url));
    assert_eq!(message(read(&w, "file:///tables/x.csv")), "permission denied for path file:///tables/x.csv");

    w.grant(Privilege::ReadFiles, all, w.ana);
    read(&w, "file:///tables/x.csv").unwrap();
    assert!(read(&w, "file:///elsewhere").is_err());
    assert!(read(&w, &location).is_err());

    w.run(drop_object(w.table, false));
    assert!(read(&w, &location).is_err());
    assert!(w.create(w.schema, "squatter", table_at(&location, false)).is_err());
    w.run(Change::Purge { id: w.table });
    read(&w, &location).unwrap();
}
