//! Datasets and flows, in their old and their new spellings.

use tarn_sql::Statement;
use tarn_sql::ast::{ColumnChoice, DatasetKind, FlowInput, OnViolation};

use crate::{bind, error, names, pairs, statement};

#[test]
fn each_spelling_gives_its_kind() {
    for (words, kind, is_private) in [
        ("OR REFRESH STREAMING TABLE", DatasetKind::StreamingTable, false),
        ("TEMPORARY STREAMING LIVE TABLE", DatasetKind::StreamingTable, true),
        ("OR REFRESH LIVE TABLE", DatasetKind::MaterializedView, false),
        ("OR REPLACE PRIVATE MATERIALIZED VIEW", DatasetKind::MaterializedView, true),
        ("STREAMING LIVE VIEW", DatasetKind::View, false),
        ("TEMPORARY VIEW", DatasetKind::View, true),
    ] {
        let body = "(CONSTRAINT c EXPECT (a > 0)) AS SELECT 1 AS a";
        bind!(Statement::CreateDataset(create) = statement(&format!("CREATE {words} t {body}")));
        assert_eq!((create.kind, create.is_private, create.body.text.as_str()), (kind, is_private, body), "{words}");
    }
}

#[test]
fn an_expectation_may_follow_a_column_with_no_comma() {
    let text = "CREATE LIVE TABLE t (a INT CONSTRAINT x EXPECT (a > 0) ON VIOLATION DROP ROW, b COMMENT 'b',
        CONSTRAINT `y z` EXPECT (b) ON VIOLATION FAIL UPDATE) AS SELECT 1, true";
    bind!(Statement::CreateDataset(create) = statement(text));
    let body = create.body.ast;
    let expectations: Vec<_> = body.expectations.iter().map(|it| (it.name.as_str(), it.on_violation)).collect();
    assert_eq!(expectations, [("x", OnViolation::DropRow), ("y z", OnViolation::FailUpdate)]);
    assert_eq!(body.columns[1].comment.as_deref(), Some("b"));
}

#[test]
fn keys_are_not_an_alias_of_the_source() {
    for source in ["STREAM(s)", "STREAM s", "STREAM(s) AS keys", "STREAM s x"] {
        let text = format!("APPLY CHANGES INTO t FROM {source} KEYS (a, b) SEQUENCE BY n STORED AS SCD TYPE 2");
        bind!(Statement::CreateFlow(flow) = statement(&text));
        bind!(FlowInput::Changes(changes) = flow.input);
        assert_eq!(names(&changes.keys), ["a", "b"], "{source}");
        assert_eq!(changes.history, Some(ColumnChoice::Except(Vec::new())));
    }
    let untracked = "AUTO CDC INTO t FROM STREAM s KEYS (a) SEQUENCE BY n TRACK HISTORY ON b";
    assert_eq!(error(untracked).message, "TRACK HISTORY needs STORED AS SCD TYPE 2");
}

#[test]
fn a_stream_is_told_from_a_table_named_stream() {
    let options = |from: &str| {
        bind!(Statement::Query(query) = statement(&format!("SELECT * FROM {from}")));
        tarn_sql::stream_options(&query.body.as_select().unwrap().from[0].relation)
    };
    assert_eq!(options("STREAM s WITH (a, b = 2, 'c' 'x')"), Some(pairs(&[("a", "true"), ("b", "2"), ("c", "x")])));
    assert_eq!(options("STREAM read_files('/in')"), Some(Vec::new()));
    for table in ["stream", "stream AS s", "stream WHERE (a)", "stream JOIN t USING (a)"] {
        assert_eq!(options(table), None, "{table}");
    }
}

#[test]
fn the_search_for_an_expectation_ends_with_the_statement() {
    assert!(error("CREATE TEMPORARY VIEW v; SELECT 1").message.contains("expected AS"));
}
