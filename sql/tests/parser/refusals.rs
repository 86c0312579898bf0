//! What is not SQL, and what is SQL that Tarn lacks.

use tarn_sql::ParseErrorKind;

use crate::error;

#[test]
fn a_syntax_error_says_where_and_what_was_expected() {
    for (text, message, position) in [
        ("SELEC 1", r#"syntax error at or near "SELEC": expected a statement"#, 1),
        ("SELECT 'é', FROM t", r#"syntax error at or near "FROM": expected an expression"#, 13),
        ("SELECT 1; SELECT (1;", r#"syntax error at or near ";": expected ")""#, 20),
        ("SELECT * FROM t WHERE", "syntax error at end of input: expected an expression", 22),
        ("SELECT f(1 2)", r#"syntax error at or near "2": expected ")""#, 12),
        ("SELECT f(g(1, ))", r#"syntax error at or near ")": expected an expression"#, 15),
        ("SELECT CASE WHEN a THEN b", "syntax error at end of input: expected END", 26),
        ("SELECT CAST(a AS DECIMAL(x))", r#"syntax error at or near "x": expected literal int"#, 26),
        ("SELECT 1 a b", r#"syntax error at or near "b": expected the end of the statement"#, 12),
        ("SELECT 1; SELECT 'open", "unterminated quoted string", 18),
    ] {
        let error = error(text);
        assert_eq!(
            (error.kind, error.message.as_str(), error.position),
            (ParseErrorKind::Syntax, message, Some(position))
        );
    }
}

#[test]
fn what_tarn_lacks_is_refused_by_name() {
    for (text, name) in [
        ("LOCK TABLE t", "LOCK"),
        ("FETCH PRIOR FROM c", "moving a cursor backward"),
        ("CREATE STREAMING TABLE t REFRESH POLICY AUTO AS SELECT 1", "REFRESH POLICY"),
        ("CREATE MATERIALIZED VIEW v AS SELECT 1 WITH NO DATA", "WITH NO DATA"),
        ("CREATE TEMP TABLE t (a INT) ON COMMIT DELETE ROWS", "ON COMMIT DELETE ROWS"),
        ("CREATE TABLE t (a INT) CLUSTERED BY (a) INTO 4 BUCKETS", "CLUSTERED BY"),
        ("CREATE TABLE t (a INT UNIQUE)", "UNIQUE"),
        ("CREATE FUNCTION f() RETURNS INT LANGUAGE PYTHON AS $$ 1 $$", "CREATE FUNCTION ... LANGUAGE PYTHON"),
        ("ALTER TABLE t DROP FEATURE x", "ALTER TABLE ... DROP FEATURE"),
        ("INSERT INTO t VALUES (1) ON CONFLICT DO NOTHING", "ON CONFLICT"),
        ("DELETE FROM t RETURNING a", "RETURNING"),
        ("COPY t FROM '/etc/hosts'", "COPY with a file or a program"),
        ("SELECT a FROM t FOR UPDATE", "FOR UPDATE"),
        ("GRANT SELECT ON t TO a WITH GRANT OPTION", "WITH GRANT OPTION"),
        ("GRANT SELECT ON ANY FILE TO a", "ON ANY FILE"),
        ("COPY INTO t FROM (SELECT DISTINCT a FROM '/a') FILEFORMAT = CSV", "COPY INTO ... SELECT DISTINCT"),
        ("LIST 's3://b' WITH (CREDENTIAL c)", "WITH (CREDENTIAL or ENCRYPTION ...) after a path"),
        ("INSERT OVERWRITE DIRECTORY '/a' ROW FORMAT DELIMITED SELECT 1", "ROW FORMAT"),
        ("BEGIN DECLARE EXIT HANDLER FOR x SELECT 1; END", "the condition X"),
        ("BEGIN DECLARE c CONDITION; END", "DECLARE CONDITION"),
        ("BEGIN SIGNAL SQLSTATE '45000'; END", "SIGNAL"),
        ("BEGIN SELECT 1; COMMIT; END", "COMMIT in a block"),
        ("COMMIT AND CHAIN", "AND CHAIN"),
    ] {
        let error = error(text);
        assert_eq!((error.kind, error.message), (ParseErrorKind::Unsupported, format!("{name} is not supported")));
    }
}
