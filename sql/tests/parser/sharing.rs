//! Shares, recipients, providers and mirrors.

use std::time::Duration;

use tarn_sql::ast::{AlterAction, Confidential, MirrorOf};
use tarn_sql::{Statement, Syntax, parse};

use crate::{bind, statement};

#[test]
fn a_table_is_shared_with_its_history_unless_told_otherwise() {
    for (clauses, history) in [("", true), ("WITH HISTORY AS s.u", true), ("AS u COMMENT 'c' WITHOUT HISTORY", false)] {
        bind!(Statement::Alter(alter) = statement(&format!("ALTER SHARE s ADD TABLE c.s.t {clauses}")));
        bind!(AlterAction::AddToShare(add) = alter.action);
        assert_eq!((add.table.parts.len(), add.with_history, add.alias.is_some()), (3, history, !clauses.is_empty()));
    }
}

#[test]
fn recipient_is_a_keyword_only_before_a_name() {
    bind!(Statement::GrantShare(grant) = statement("REVOKE SELECT ON SHARE s FROM RECIPIENT a, b"));
    assert_eq!((grant.is_granted, grant.recipients.len()), (false, 2));
    bind!(Statement::Grant(grant) = statement("GRANT SELECT ON t TO recipient"));
    assert_eq!(grant.principals[0].last(), "recipient");
}

#[test]
fn a_rotation_takes_two_lifetimes() {
    let text = "ALTER RECIPIENT r ROTATE TOKEN EXPIRES IN INTERVAL 2 DAYS KEEP OLD FOR INTERVAL 1 HOUR";
    bind!(Statement::RotateToken(rotate) = statement(text));
    assert_eq!((rotate.expires_in, rotate.old_lasts), (Some(Duration::from_hours(48)), Some(Duration::from_hours(1))));
}

#[test]
fn a_bearer_token_is_in_no_logged_text_or_error() {
    let start = "CREATE CATALOG c USING DELTASHARING LOCATION 'https://h/x' WITH CREDENTIAL";
    let parsed = parse(&format!("{start} ('bearerToken' = 'hush')"), &Syntax::spark()).unwrap().remove(0);
    assert!(!parsed.text.contains("hush"), "{}", parsed.text);
    bind!(Statement::CreateMirror(create) = parsed.statement);
    bind!(MirrorOf::Server(server) = create.of);
    assert!(matches!(server.token, Confidential::Text(token) if token.0 == "hush"));
    for mistake in ["('hush')", "('bearerToken' = 'x' hush)", "'hush'"] {
        let error = parse(&format!("{start} {mistake}"), &Syntax::spark()).unwrap_err();
        assert!(!error.message.contains("hush"), "{}", error.message);
    }
}
