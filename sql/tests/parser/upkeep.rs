//! Looking after tables, and describing them.

use std::time::Duration;

use tarn_sql::Statement;
use tarn_sql::ast::{AsOf, Describe, ExplainMode, FunctionScope, ObjectKind, Show};

use crate::{bind, error, names, statement};

#[test]
fn maintenance_takes_a_name_or_a_path() {
    bind!(Statement::Optimize(optimize) = statement("OPTIMIZE '/a' FULL WHERE k = 1 ZORDER BY a, s.b"));
    assert_eq!((optimize.table.to_string().as_str(), optimize.full), ("delta.`/a`", true));
    assert_eq!(names(&optimize.zorder_by), ["a", "s.b"]);

    bind!(Statement::Vacuum(vacuum) = statement("VACUUM t LITE RETAIN 1.5 HOURS DRY RUN"));
    assert_eq!((vacuum.lite, vacuum.retain, vacuum.dry_run), (true, Some(Duration::from_secs(5400)), true));
    assert_eq!(error("VACUUM t RETAIN -1 DAYS").message, "invalid length of time");

    bind!(Statement::Restore { to: AsOf::Timestamp(time), .. } = statement(r#"RESTORE t TO TIMESTAMP AS OF "2024""#));
    assert_eq!(time.to_string(), "'2024'");
    bind!(Statement::Reorg { condition: Some(_), .. } = statement("REORG TABLE t WHERE k = 1 APPLY (PURGE)"));
    bind!(
        Statement::ConvertToDelta(convert) =
            statement("CONVERT TO DELTA parquet.`/a` NO STATISTICS PARTITIONED BY (d DATE)")
    );
    assert_eq!((convert.collect_statistics, convert.partitioned_by[0].name.last()), (false, "d"));
}

#[test]
fn describe_tells_its_keywords_from_names() {
    for (text, expected) in [
        ("DESCRIBE history", (ObjectKind::Table, "history", false)),
        ("DESC detail.t", (ObjectKind::Table, "detail.t", false)),
        ("DESCRIBE TABLE FORMATTED extended", (ObjectKind::Table, "extended", true)),
        ("DESCRIBE DATABASE EXTENDED s", (ObjectKind::Schema, "s", true)),
        ("DESCRIBE EXTERNAL LOCATION l", (ObjectKind::ExternalLocation, "l", false)),
    ] {
        bind!(Statement::Describe(Describe::Object { kind, name, extended }) = statement(text));
        assert_eq!((kind, name.to_string().as_str(), extended), expected);
    }
    bind!(Statement::Describe(Describe::Column { .. }) = statement("DESCRIBE t a.b"));
    bind!(Statement::Describe(Describe::Query(_)) = statement("DESCRIBE QUERY TABLE t"));
    bind!(Statement::Explain { mode: ExplainMode::Analyze, statement } = statement("EXPLAIN ANALYZE DELETE FROM t"));
    assert_eq!(statement.kind_name(), "DELETE");
}

#[test]
fn show_takes_a_scope_and_a_pattern() {
    bind!(
        Statement::Show(Show::Tables { within: Some(schema), like: Some(like) }) = statement("SHOW TABLES IN c.s 'a*'")
    );
    assert_eq!([schema.to_string(), like], ["c.s", "a*"]);
    bind!(Statement::Show(Show::Columns(table)) = statement("SHOW COLUMNS IN t FROM c.s"));
    assert_eq!(table.to_string(), "c.s.t");
    bind!(Statement::Show(Show::Functions { scope, within, like }) = statement("SHOW USER FUNCTIONS s.f"));
    assert_eq!((scope, within.unwrap().last(), like.as_deref()), (FunctionScope::User, "s", Some("f")));
    bind!(Statement::Show(Show::Properties { key, .. }) = statement("SHOW TBLPROPERTIES t (delta.appendOnly)"));
    assert_eq!(key.as_deref(), Some("delta.appendOnly"));
    assert_eq!(
        statement("SHOW TABLES DROPPED LIMIT 5"),
        Statement::Show(Show::DroppedTables { within: None, limit: Some(5) })
    );
}
