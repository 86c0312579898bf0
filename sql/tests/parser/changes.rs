//! INSERT, UPDATE, DELETE and MERGE.

use tarn_sql::ast::{InsertMode, MergeAction, MergeKind};
use tarn_sql::{Statement, is_default};

use crate::{bind, error, names, statement};

#[test]
fn insert_takes_every_clause() {
    bind!(Statement::Insert(insert) = statement("INSERT OVERWRITE TABLE s.t PARTITION (a = 1, b) (c, d) (SELECT 1)"));
    assert_eq!((insert.table.to_string(), &insert.mode), ("s.t".to_owned(), &InsertMode::Overwrite));
    let partition: Vec<_> = insert.partition.iter().map(|entry| (entry.column.last(), entry.value.is_some())).collect();
    assert_eq!(partition, [("a", true), ("b", false)]);
    assert_eq!(names(&insert.columns), ["c", "d"]);

    bind!(
        Statement::Insert(insert) = statement("WITH w AS (SELECT 1) INSERT INTO t BY NAME REPLACE WHERE k = 1 TABLE w")
    );
    bind!(InsertMode::ReplaceWhere(condition) = &insert.mode);
    assert_eq!(condition.to_string(), "k = 1");
    assert!(insert.by_name && insert.with.is_some());

    bind!(Statement::Insert(insert) = statement("INSERT INTO t (SELECT a FROM u)"));
    assert!(insert.columns.is_empty());
}

#[test]
fn update_and_delete_take_an_alias() {
    bind!(Statement::Update(update) = statement("UPDATE t x SET s.y = DEFAULT, z = `default` WHERE x.id = 1"));
    let assignments: Vec<_> = update.assignments.iter().map(|a| (a.column.to_string(), is_default(&a.value))).collect();
    assert_eq!(assignments, [("s.y".to_owned(), true), ("z".to_owned(), false)]);
    assert_eq!(update.target.alias.as_deref(), Some("x"));

    bind!(Statement::Delete(delete) = statement("DELETE FROM delta.`/a` WHERE a"));
    assert_eq!((delete.target.name.parts, delete.target.alias), (vec!["delta".to_owned(), "/a".to_owned()], None));
}

#[test]
fn merge_takes_every_kind_of_clause() {
    bind!(
        Statement::Merge(merge) = statement(
            "MERGE WITH SCHEMA EVOLUTION INTO t USING range(10) s ON t.id = s.id
         WHEN MATCHED AND s.id = 0 THEN DELETE
         WHEN MATCHED THEN UPDATE SET * EXCEPT (a)
         WHEN NOT MATCHED BY TARGET AND s.id > 1 THEN INSERT (id) VALUES (s.id)
         WHEN NOT MATCHED THEN INSERT *
         WHEN NOT MATCHED BY SOURCE THEN UPDATE SET live = false"
        )
    );
    assert!(merge.schema_evolution);
    assert_eq!(merge.source.to_string(), "range(10) s");
    let clauses: Vec<_> = merge.clauses.iter().map(|clause| (clause.kind, &clause.action)).collect();
    bind!(
        [
            (MergeKind::Matched, MergeAction::Delete),
            (MergeKind::Matched, MergeAction::UpdateAll { except }),
            (MergeKind::NotMatched, MergeAction::Insert { .. }),
            (MergeKind::NotMatched, MergeAction::InsertAll { .. }),
            (MergeKind::NotMatchedBySource, MergeAction::Update(_)),
        ] = &clauses[..]
    );
    assert_eq!(names(except), ["a"]);
}

#[test]
fn merge_clauses_must_fit_their_kind() {
    for (clauses, message) in [
        ("", "syntax error at end of input: expected WHEN"),
        ("WHEN MATCHED THEN INSERT *", r#"syntax error at or near "INSERT": expected UPDATE or DELETE"#),
        ("WHEN NOT MATCHED THEN DELETE", r#"syntax error at or near "DELETE": expected INSERT"#),
        ("WHEN NOT MATCHED BY SOURCE THEN UPDATE SET *", r#"syntax error at or near "*": expected a name"#),
        ("WHEN MATCHED THEN DELETE WHEN MATCHED AND a THEN DELETE", "unreachable WHEN clause in MERGE"),
        ("WHEN NOT MATCHED THEN INSERT (a, b) VALUES (1)", "INSERT has more columns than values"),
    ] {
        assert_eq!(error(&format!("MERGE INTO t USING s ON true {clauses}")).message, message);
    }
}
