//! Principals, grants and policies, and keeping secrets.

use std::time::Duration;

use tarn_sql::ast::{AlterAction, GrantVerb, Member, ObjectKind, PolicyKind, Secret, Show, UserOption};
use tarn_sql::{Statement, redact_unparsed};

use crate::{bind, error, names, parsed, statement};

#[test]
fn grants_name_privileges_an_object_and_principals() {
    bind!(Statement::Grant(grant) = statement("DENY use_catalog, Select (a, b), ALL ON share TO `account users`, ana"));
    let privileges: Vec<_> = grant.privileges.iter().map(|p| (p.name.as_str(), p.columns.len())).collect();
    assert_eq!(privileges, [("USE CATALOG", 0), ("SELECT", 2), ("ALL PRIVILEGES", 0)]);
    assert_eq!((grant.verb, grant.on.kind, grant.on.name.last()), (GrantVerb::Deny, ObjectKind::Table, "share"));
    assert_eq!(names(&grant.principals), ["`account users`", "ana"]);

    bind!(Statement::Grant(grant) = statement("REVOKE CREATE CATALOG ON METASTORE FROM ana"));
    assert_eq!((grant.verb, grant.on.kind), (GrantVerb::Revoke, ObjectKind::Metastore));
    bind!(Statement::Show(Show::Grants { principal: Some(_), on: Some(_) }) = statement("SHOW GRANTS ana ON SCHEMA s"));
    bind!(Statement::ExplainAccess { user: Some(_), .. } = statement("EXPLAIN ACCESS ON TABLE t FOR ana"));
    assert!(error("GRANT SELECT ON t TO ana@example.org").hint.unwrap().contains("backticks"));
}

#[test]
fn a_policy_matches_columns_by_tag() {
    bind!(
        Statement::CreatePolicy(policy) = statement(
            "CREATE OR REPLACE POLICY p ON SCHEMA s COLUMN MASK m TO a, b EXCEPT c FOR TABLES WHEN has_tag('k')
         MATCH COLUMNS has_tag_value('k', 'v') AS x, has_tag('r') y ON COLUMN x USING COLUMNS (y, 4)"
        )
    );
    assert_eq!([names(&policy.to), names(&policy.except)], [vec!["a", "b"], vec!["c"]]);
    assert_eq!(policy.when.as_ref().unwrap().text, "has_tag('k')");
    let matches: Vec<_> =
        policy.match_columns.iter().map(|m| (m.condition.text.as_str(), m.alias.as_deref())).collect();
    assert_eq!(matches, [("has_tag_value('k', 'v')", Some("x")), ("has_tag('r')", Some("y"))]);
    bind!(PolicyKind::ColumnMask { on_column } = &policy.kind);
    assert_eq!((on_column.last(), policy.call.arguments.len()), ("x", 2));
}

#[test]
fn users_groups_and_tokens_are_made() {
    bind!(Statement::Alter(alter) = statement("ALTER USER ana SET dialect = postgres PASSWORD 'p' DISABLE"));
    let options = vec![
        UserOption::Setting { key: "dialect".to_owned(), value: Some("postgres".to_owned()) },
        UserOption::Password(Some(Secret("p".to_owned()))),
        UserOption::Enabled(false),
    ];
    assert_eq!(alter.action, AlterAction::User(options));

    bind!(Statement::CreateGroup(group) = statement("CREATE GROUP g WITH USER a, b GROUP c"));
    bind!([Member::User(_), Member::User(_), Member::Group(_)] = &group.members[..]);

    for lifetime in ["1 DAY 12 HOURS", "'36' HOUR", "'1 day 12 hours'"] {
        bind!(Statement::CreateToken(token) = statement(&format!("CREATE TOKEN FOR a EXPIRES IN INTERVAL {lifetime}")));
        assert_eq!(token.expires_in, Some(Duration::from_secs(36 * 3600)));
    }
    assert_eq!(statement("REVOKE TOKEN 'id'"), Statement::DropToken { id: "id".to_owned(), if_exists: false });
}

#[test]
fn secrets_stay_out_of_the_text() {
    let user = parsed("CREATE USER ana WITH PASSWORD 'hun' 'ter2' ENABLE");
    assert_eq!(user.text, "CREATE USER ana WITH PASSWORD *** ENABLE");
    assert!(!format!("{user:?}").contains("hunter2"));
    assert_eq!(parsed("SET fs.s3a.secret.key = a/b+c").text, "SET fs.s3a.secret.key = ***");
    assert_eq!(
        parsed("CREATE TABLE t OPTIONS (password 'x', a 'b')").text,
        "CREATE TABLE t OPTIONS (password ***, a 'b')"
    );
}

#[test]
fn secrets_stay_out_of_errors() {
    for text in [
        "CREATE USER ana PASSWORD hunter2",
        "CREATE USER ana 'hunter2'",
        "ALTER USER ana PASSWORD 'a'hunter2'",
        "ALTER USER ana PASSWORD 'a'hunter2''",
        "CREATE ROLE ana PASSWORD 'hunter2'",
        "SET PASSWORD 'hunter2'",
    ] {
        assert!(!format!("{:?}", error(text)).contains("hunter2"), "{text}");
        assert!(!redact_unparsed(text).contains("hunter2"), "{text}");
    }
    assert_eq!(redact_unparsed("SELEC 'a'"), "SELEC 'a'");
}
