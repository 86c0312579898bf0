//! Settings, transactions and prepared statements.

use tarn_sql::Statement;
use tarn_sql::ast::{Isolation, Set, Show, Transaction, TransactionModes};

use crate::{bind, parsed, statement};

#[test]
fn set_takes_values_as_both_systems_write_them() {
    for (text, key, value) in [
        ("SET spark.sql.a-b.2.Key=false", "spark.sql.a-b.2.Key", Some("false")),
        ("SET path = s3://a/b c -- note", "path", Some("s3://a/b c")),
        ("SET SESSION application_name TO 'it''s'", "application_name", Some("it's")),
        (r#"SET search_path TO "$user", public"#, "search_path", Some("$user, public")),
        ("SET catalog = -1", "catalog", Some("-1")),
        ("SET a =", "a", Some("")),
        ("SET a TO DEFAULT", "a", None),
        ("SET TIME ZONE 'Asia/Kolkata'", "timezone", Some("Asia/Kolkata")),
        ("SET TIME ZONE LOCAL", "timezone", None),
    ] {
        let set = Set { key: key.to_owned(), value: value.map(str::to_owned), local: false };
        assert_eq!(statement(text), Statement::Set(set), "{text}");
    }
    bind!(Statement::Set(Set { local: true, .. }) = statement("SET LOCAL a = 1"));
}

#[test]
fn settings_are_shown_and_reset() {
    let key = |key: &str| Some(key.to_owned());
    assert_eq!(statement("SET -v"), Statement::Show(Show::KeyValue(None)));
    assert_eq!(statement("SET a.b"), Statement::Show(Show::KeyValue(key("a.b"))));
    assert_eq!(
        statement("SHOW TRANSACTION ISOLATION LEVEL"),
        Statement::Show(Show::Setting(key("transaction_isolation")))
    );
    assert_eq!(statement("RESET ALL"), Statement::Reset(None));
    assert_eq!(statement("RESET TIME ZONE"), Statement::Reset(key("timezone")));
    assert_eq!(statement("SET SESSION AUTHORIZATION DEFAULT"), Statement::SetAuthorization(None));
}

#[test]
fn use_tells_its_keywords_from_names() {
    bind!(Statement::UseCatalog(catalog) = statement("USE CATALOG 'shop'"));
    bind!(Statement::UseSchema(schema) = statement("USE catalog.s"));
    assert_eq!([catalog.to_string(), schema.to_string()], ["shop", "catalog.s"]);
}

#[test]
fn transactions_take_modes() {
    let modes =
        TransactionModes { isolation: Some(Isolation::RepeatableRead), read_only: Some(true), deferrable: None };
    for (start, expected) in [
        ("BEGIN WORK", Transaction::Begin(modes)),
        ("START TRANSACTION", Transaction::Begin(modes)),
        ("SET TRANSACTION", Transaction::SetModes(modes)),
        ("SET SESSION CHARACTERISTICS AS TRANSACTION", Transaction::SetDefaultModes(modes)),
    ] {
        let text = format!("{start} ISOLATION LEVEL REPEATABLE READ, READ ONLY");
        assert_eq!(statement(&text), Statement::Transaction(expected));
    }
    assert_eq!(statement("END"), Statement::Transaction(Transaction::Commit));
    bind!(Statement::Transaction(Transaction::RollbackTo(name)) = statement(r#"ROLLBACK TO SAVEPOINT "_pg3_1""#));
    assert_eq!(name.last(), "_pg3_1");
}

#[test]
fn a_prepared_statements_parameters_are_its_own() {
    let parsed = parsed("PREPARE p (int) AS SELECT $1, $2");
    bind!(Statement::Prepare(prepare) = &parsed.statement);
    assert_eq!((parsed.parameter_count, prepare.parameter_count, prepare.parameter_types.len()), (0, 2, 1));
    assert_eq!(statement("DEALLOCATE PREPARE ALL"), Statement::Deallocate(None));
}
