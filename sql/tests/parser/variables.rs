//! `${key}`.

use tarn_sql::{ParseError, Parsed, Syntax, parse_with_variables};

use crate::{postgres, printed};

fn substituted(text: &str, syntax: &Syntax) -> Result<Parsed, ParseError> {
    let variables = |key: &str| match key {
        "env" => Some("production".to_owned()),
        "app.quotes" => Some(r#"\' " ` $$ ${env}"#.to_owned()),
        "minus" => Some("-1".to_owned()),
        "lines" => Some("\n, secret --".to_owned()),
        _ => None,
    };
    parse_with_variables(text, syntax, &variables).map(|mut statements| statements.remove(0))
}

#[test]
fn outside_quotes_a_value_is_sql() {
    let query = substituted("SELECT ${minus} FROM db_${env}.t -- ${env}", &Syntax::default()).unwrap();
    assert_eq!(query.text, "SELECT -1 FROM db_production.t");
}

#[test]
fn inside_quotes_a_value_is_content() {
    for literal in ["'${app.quotes}'", "r'${app.quotes}'", "$$${app.quotes}$$", "E'${app.quotes}'"] {
        let query = substituted(&format!("SELECT {literal}"), &Syntax::default()).unwrap();
        assert_eq!(query.text, r#"SELECT '\\'' " ` $$ ${env}'"#, "{literal}");
    }
    let query = substituted(r#"SELECT `${app.quotes}`, "${app.quotes}""#, &Syntax::default()).unwrap();
    assert_eq!(query.text, r#"SELECT `\' " `` $$ ${env}`, "\\' "" ` $$ ${env}""#);
}

#[test]
fn an_unquoted_value_cannot_expose_a_quoted_one() {
    let error = substituted("SELECT 1, 2 -${minus} '${lines}'", &Syntax::default()).unwrap_err();
    assert_eq!(error.message, "the value of an earlier variable leaves a quote or a comment open");
}

#[test]
fn unset_keys_and_the_postgres_dialect_are_left_alone() {
    assert_eq!(printed(&substituted("SELECT '${other}'", &Syntax::default()).unwrap()), "SELECT '${other}'");
    assert_eq!(printed(&substituted("SELECT '${env}'", &postgres()).unwrap()), "SELECT '${env}'");
    let error = substituted("SELECT ${other}", &Syntax::default()).unwrap_err();
    assert_eq!(error.hint.as_deref(), Some("Give the variable a value first: SET other = ..."));
}

#[test]
fn positions_are_those_of_the_text_as_sent() {
    let error = substituted("SELECT 'é${env}', ${env} FROM FROM", &Syntax::default()).unwrap_err();
    assert_eq!(error.position, Some(31));
}
