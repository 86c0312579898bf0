//! The clauses of a query.

use std::ops::ControlFlow;

use tarn_sql::ast::Describe;
use tarn_sql::sqlparser::ast::{SetExpr, Spanned, visit_relations};
use tarn_sql::{Statement, Syntax, embedded_index, parse_query};

use crate::{bind, error, parsed, printed, statement};

#[test]
fn queries_print_as_they_were_written() {
    for text in [
        "SELECT * EXCEPT (a, b), t.*, f(x).*, explode(m) AS (k, v) FROM t QUALIFY rank() OVER (ORDER BY a) = 1",
        "SELECT a FROM t LATERAL VIEW OUTER explode(b) x AS c, d LATERAL VIEW explode(c) y ORDER BY ALL DESC",
        "SELECT a FROM t GROUP BY ALL HAVING a > 1 WINDOW w AS (PARTITION BY a) LIMIT 1 OFFSET 2",
        "SELECT a FROM t GROUP BY GROUPING SETS ((a), ()), ROLLUP (a, b)",
        "SELECT a FROM t GROUP BY a WITH CUBE",
        "SELECT a FROM t GROUP BY a, b GROUPING SETS ((a), (b, a))",
        "SELECT a FROM t DISTRIBUTE BY a SORT BY b DESC",
        "SELECT * FROM t PIVOT(sum(a) AS s FOR k IN ('x' AS y, 'z')) UNPIVOT INCLUDE NULLS (n FOR k IN (a, b)) u",
        "SELECT * FROM (a LEFT SEMI JOIN b USING(id)) CROSS JOIN LATERAL (SELECT 1) c, LATERAL explode(a.x) e",
        "SELECT * FROM delta.`/a b`, read_files('x', format => 'csv')",
        "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r) SELECT DISTINCT ON (n) n FROM r",
        "SELECT * FROM ((SELECT 1) UNION (SELECT 2)) u WHERE (a, b) IN (SELECT 1, 2) AND c IN ((SELECT 1), 2)",
        "SELECT default, user, version, timestamp, day, value, key, window.start, at, old, end, top FROM work.order",
    ] {
        assert_eq!(printed(&parsed(text)), text);
    }
}

#[test]
fn other_spellings_become_the_usual_nodes() {
    for (text, expected) in [
        ("VALUES 1, (2), (3) + 4", "VALUES (1), (2), ((3) + 4)"),
        ("VALUES (1, 2) v(a, b)", "SELECT * FROM (VALUES (1, 2)) v (a, b)"),
        ("SELECT * FROM VALUES 1, 2 AS v(a) WHERE a", "SELECT * FROM (VALUES (1), (2)) AS v (a) WHERE a"),
        ("TABLE c.s.t MINUS TABLE u LIMIT ALL", "SELECT * FROM c.s.t EXCEPT SELECT * FROM u"),
        ("SELECT * EXCEPT (SELECT 1)", "SELECT * EXCEPT (SELECT 1)"),
        ("SELECT f(a) filter, 1 window, 2 sort FROM t at", "SELECT f(a) AS filter, 1 AS window, 2 AS sort FROM t at"),
        ("SELECT 1 FROM a ANTI JOIN b JOIN c ON d", "SELECT 1 FROM a LEFT ANTI JOIN b INNER JOIN c ON d"),
        ("SELECT 1 FROM t TABLESAMPLE (5 PERCENT) x", "SELECT 1 FROM t x TABLESAMPLE (5 PERCENT)"),
    ] {
        assert_eq!(printed(&parsed(text)), expected);
    }
}

#[test]
fn intersect_binds_tighter_than_union() {
    bind!(Statement::Query(query) = statement("SELECT 1 UNION SELECT 2 INTERSECT SELECT 3"));
    bind!(SetExpr::SetOperation { right, .. } = &*query.body);
    assert_eq!(right.to_string(), "SELECT 2 INTERSECT SELECT 3");
}

#[test]
fn a_table_has_a_version() {
    for (text, expected) in [
        ("t@v12 was", "t was VERSION AS OF 12"),
        ("t VERSION AS OF $1 AS was", "t AS was VERSION AS OF $1"),
        ("t@20240131235958123", "t TIMESTAMP AS OF '2024-01-31 23:59:58.123'"),
        ("t TIMESTAMP AS OF now() - INTERVAL 1 DAY was", "t was TIMESTAMP AS OF now() - INTERVAL '1' DAY"),
    ] {
        assert_eq!(printed(&parsed(&format!("SELECT 1 FROM {text}"))), format!("SELECT 1 FROM {expected}"));
    }
    assert_eq!(error("SELECT 1 FROM t@2024").position, Some(17));
}

#[test]
fn a_statement_can_be_a_subquery() {
    let query = parsed("SELECT * FROM (SHOW TABLES), `0`, (DESCRIBE HISTORY t LIMIT 1) h");
    bind!([Statement::Show(_), Statement::Describe(Describe::History { limit: Some(1), .. })] = &query.embedded[..]);
    bind!(Statement::Query(query) = &query.statement);
    bind!(SetExpr::Select(select) = &*query.body);
    let indexes: Vec<_> = select.from.iter().map(|from| embedded_index(&from.relation)).collect();
    assert_eq!(indexes, [Some(0), None, Some(1)]);

    let stored = parse_query("WITH h AS (DESCRIBE DETAIL t) SELECT * FROM h", &Syntax::default()).unwrap();
    assert_eq!(stored.embedded.len(), 1);
    let refusal = error("SELECT * FROM (CREATE SCHEMA s)");
    assert_eq!(refusal.message, "CREATE SCHEMA returns no rows, so it cannot be a subquery");
}

#[test]
fn names_in_a_stored_body_can_be_replaced() {
    let parsed = parsed("/* é */ CREATE VIEW v AS SELECT 'é' FROM s . `t` JOIN u@v1 x -- end");
    bind!(Statement::CreateView(view) = &parsed.statement);
    let mut replacements = Vec::new();
    let _ = visit_relations(&view.query.ast, |name| {
        replacements.push((name.span(), format!("main.{name}")));
        ControlFlow::<()>::Continue(())
    });
    assert_eq!(parsed.position_of(replacements[0].0.start), Some(42));
    assert_eq!(view.query.replace(&replacements), "SELECT 'é' FROM main.s.`t` JOIN main.u@v1 x");
}
