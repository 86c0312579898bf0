//! Strings, names, numbers, comments, and where statements start and end.

use tarn_sql::sqlparser::ast::{Expr, Value};
use tarn_sql::{
    Dialect, DoubleQuotes, ParseErrorKind, Syntax, backtick_identifiers, next_statement, parse, parse_expr, parse_name,
    quote_identifier, quote_string,
};

use crate::{bind, error, parsed, parsed_as, postgres, printed};

#[track_caller]
fn string(text: &str, syntax: &Syntax) -> String {
    bind!(Expr::Value(value) = parse_expr(text, syntax).unwrap().ast);
    bind!(Value::SingleQuotedString(string) = value.value);
    string
}

#[test]
fn backslashes_follow_standard_conforming_strings() {
    let conforming = Syntax { standard_conforming_strings: true, ..Syntax::default() };
    assert_eq!(string(r"'a\nb\\'", &Syntax::default()), "a\nb\\");
    assert_eq!(string(r"'a\nb\'", &conforming), r"a\nb\");
    assert_eq!(string(r"'a\nb\'", &postgres()), r"a\nb\");
}

#[test]
fn every_kind_of_string_is_decoded() {
    for (text, value) in [
        (r"'it''s'", "it's"),
        (r#"'\%\_\d\"\101\0\Z'"#, "\\%\\_d\"A\0\x1a"),
        (r"'\u00e9\U0001F600\uD83D\uDE00\u12'", "é😀😀u12"),
        (r"E'\x41\xC3\xA9\'\f'", "Aé'\x0c"),
        (r"r'\d\'", r"\d\"),
        (r#"R"a\n""#, r"a\n"),
        (r"$$a'\n$$", r"a'\n"),
        ("$x$a$$b$x$", "a$$b"),
        ("'a' /* and */ 'b'", "ab"),
    ] {
        assert_eq!(string(text, &Syntax::default()), value, "{text}");
    }
    assert_eq!(error(r"SELECT E'\xff'").kind, ParseErrorKind::InvalidEscape);
    assert_eq!(error(r"SELECT '\uD83D'").kind, ParseErrorKind::InvalidEscape);
    assert_eq!(string("'a'\n'b'", &postgres()), "ab");
    assert!(parse("SELECT 'a' 'b'", &postgres()).is_err());
}

#[test]
fn a_backslash_before_a_quote_needs_its_setting() {
    let refusal = error(r"SELECT 1; SELECT 'é\'' OR true --'");
    assert_eq!((refusal.kind, refusal.position), (ParseErrorKind::BackslashQuote, Some(20)));
    assert_eq!(string(r"'it\'s'", &Syntax::spark()), "it's");
    assert_eq!(string(r#""a\""#, &Syntax::spark()), r"a\");
}

#[test]
fn quoting_reads_back() {
    for syntax in [Syntax::default(), Syntax::spark(), postgres()] {
        let value = r#"\' '' \\ " \n ${x}"#;
        assert_eq!(string(&quote_string(value, &syntax), &syntax), value);
        for name in ["plain", "a`b c", "select", "NULL", "current_date", "1e3", "żółw"] {
            bind!(Expr::Identifier(ident) = parse_expr(&quote_identifier(name), &syntax).unwrap().ast);
            assert_eq!(ident.value, name);
        }
    }
    assert_eq!(quote_identifier("default"), "default");
}

#[test]
fn names_are_read_from_strings_and_respelt_for_spark() {
    assert_eq!(parse_name("c.`a.b`.t", &Syntax::spark()).unwrap().parts, ["c", "a.b", "t"]);
    assert!(parse_name("t; DROP TABLE t", &Syntax::spark()).is_err());
    let check = r#""a""`" <> '"b"'"#;
    assert_eq!(backtick_identifiers(check, &postgres()).unwrap(), r#"`a"``` <> '"b"'"#);
    assert_eq!(backtick_identifiers(check, &Syntax::default()).unwrap(), check);
}

#[test]
fn digits_start_numbers_and_names() {
    let query = parsed("SELECT 1l, 2s, 3y, 1.5d, 1f, 1.bd, .5, 1e-3, x'0aFF', 2024_sales, t.1e3 FROM 1st.2nd t");
    let expected = "SELECT 1L, 2S, 3Y, 1.5D, 1F, 1.BD, .5, 1E-3, X'0aFF', 2024_sales, t.1e3 FROM 1st.2nd t";
    assert_eq!(printed(&query), expected);
    assert_eq!(error("SELECT 1.5L").message, r#"syntax error at or near "1.5L": expected an expression"#);
}

#[test]
fn statements_keep_their_text_and_position() {
    let statements = parse("\u{feff}-- é\nSELECT ';' /* a /* ; */ b */;; SELECT /*+ HINT */ 2", &Syntax::default());
    let found: Vec<_> = statements.unwrap().into_iter().map(|parsed| (parsed.text, parsed.position)).collect();
    assert_eq!(found, [("SELECT ';'".to_owned(), 7), ("SELECT /*+ HINT */ 2".to_owned(), 38)]);
    assert_eq!(parse(" ; -- nothing", &Syntax::default()), Ok(Vec::new()));
}

#[test]
fn a_script_is_taken_a_statement_at_a_time() {
    let next = |script: &'static str| next_statement(script, &Syntax::default()).map(|bytes| &script[bytes]);
    assert_eq!(next("; -- a;\n SET a = ';'; SELECT 'open"), Some("SET a = ';';"));
    assert_eq!(next(" SELECT 'open; SELECT 2"), Some("SELECT 'open; SELECT 2"));
    assert_eq!(next("SELECT 1 -- done"), Some("SELECT 1"));
    assert_eq!(next(" /* only */ ;"), None);
}

#[test]
fn double_quotes_are_names_once_one_must_be() {
    let guess = parsed(r#"SELECT "a" FROM t WHERE b = "x\ty""#);
    assert_eq!(printed(&guess), "SELECT \"a\" FROM t WHERE b = \"x\ty\"");
    assert_eq!(guess.syntax.double_quotes, DoubleQuotes::Guess);
    for (text, expected) in [
        (r#"SELECT "a\t" FROM "t""#, r"SELECT `a\t` FROM `t`"),
        (r#"SELECT "a" "b""#, "SELECT `a` AS `b`"),
        (r#"SELECT "a", t."b""#, "SELECT `a`, t.`b`"),
    ] {
        let settled = parsed(text);
        assert_eq!((printed(&settled).as_str(), settled.syntax.double_quotes), (expected, DoubleQuotes::Identifiers));
    }
    assert_eq!(printed(&parsed_as(r#"SELECT "a""#, &Syntax::spark())), "SELECT 'a'");
    assert_eq!(printed(&parsed_as(r#"SELECT "a""#, &postgres())), "SELECT `a`");
}

#[test]
fn reading_pg_catalog_is_postgres_but_for_backslashes() {
    let query = parsed(r#"SELECT "a", 'x\\y' FROM pg_catalog.pg_class"#);
    assert_eq!(printed(&query), r"SELECT `a`, 'x\y' FROM pg_catalog.pg_class");
    assert_eq!(query.syntax, Syntax { dialect: Dialect::Postgres, ..Syntax::default() });
    assert_eq!(parsed("SELECT * FROM pg_type").syntax.dialect, Dialect::Postgres);
    assert_eq!(parsed("SELECT 'pg_catalog.x' FROM pg_sales").syntax.dialect, Dialect::Databricks);
}

#[test]
fn parameters_are_counted() {
    assert_eq!(parsed("SELECT $3, $1, '$9'").parameter_count, 3);
    let marks = parsed("SELECT ?, f(?) FROM t LIMIT ?");
    assert_eq!((printed(&marks).as_str(), marks.parameter_count), ("SELECT $1, f($2) FROM t LIMIT $3", 3));
    assert_eq!(error("SELECT $1, ?").message, "a statement cannot mix ? and $n parameters");
    assert_eq!(error("SELECT $0").position, Some(8));
}
