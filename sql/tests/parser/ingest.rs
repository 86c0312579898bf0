//! Loading and export, volumes, credentials and secrets.

use tarn_sql::Statement;
use tarn_sql::ast::{Confidential, CreateMode, Show, Validate};

use crate::{bind, error, names, pairs, statement};

#[test]
fn copy_into_takes_its_clauses_in_any_order() {
    let text = "COPY INTO c.s.t (a, b) FROM '/in' COPY_OPTIONS ('force' = 'true') FILES = ('x', 'y') FILEFORMAT = Csv
        VALIDATE 15 ROWS FORMAT_OPTIONS (header true, skipRows => 2)";
    bind!(Statement::CopyInto(copy) = statement(text));
    assert_eq!([copy.table.to_string(), copy.path, copy.format], ["c.s.t", "/in", "csv"]);
    assert_eq!(names(&copy.columns.unwrap()), ["a", "b"]);
    assert_eq!(copy.files.unwrap(), ["x", "y"]);
    assert_eq!(copy.validate, Some(Validate::Rows(15)));
    assert_eq!(copy.format_options, pairs(&[("header", "true"), ("skipRows", "2")]));
    assert_eq!(copy.copy_options, pairs(&[("force", "true")]));
}

#[test]
fn copy_into_takes_a_select_from_its_files() {
    let text = "COPY INTO t BY POSITION FROM (SELECT a + 1 AS b FROM '/in' WHERE a > 0) FILEFORMAT = JSON VALIDATE
        PATTERN = '*.json'";
    bind!(Statement::CopyInto(copy) = statement(text));
    assert_eq!(copy.select.unwrap().to_string(), "SELECT a + 1 AS b FROM `copied files` WHERE a > 0");
    assert_eq!((copy.path.as_str(), copy.pattern.as_deref()), ("/in", Some("*.json")));
    assert_eq!((copy.columns, copy.validate), (Some(Vec::new()), Some(Validate::All)));
}

#[test]
fn an_export_is_told_from_an_overwrite_of_a_table_named_directory() {
    bind!(Statement::Export(export) = statement("INSERT OVERWRITE LOCAL DIRECTORY '/out' STORED AS PARQUET SELECT 1"));
    assert_eq!((export.path.as_deref(), export.format.as_str()), (Some("/out"), "parquet"));
    bind!(Statement::Export(export) = statement("INSERT OVERWRITE DIRECTORY USING CSV OPTIONS (path '/out') SELECT 1"));
    assert_eq!((export.path, export.options), (None, pairs(&[("path", "/out")])));
    bind!(Statement::Insert(insert) = statement("INSERT OVERWRITE directory SELECT 1"));
    assert_eq!(insert.table.to_string(), "directory");
}

#[test]
fn volumes_are_created_and_listed() {
    bind!(
        Statement::CreateVolume(volume) =
            statement("CREATE EXTERNAL VOLUME IF NOT EXISTS s.v COMMENT 'Old' LOCATION '/a'")
    );
    assert_eq!((volume.name.to_string().as_str(), volume.if_not_exists), ("s.v", true));
    assert_eq!((volume.location.as_deref(), volume.comment.as_deref()), (Some("/a"), Some("Old")));
    assert_eq!(statement("LIST '/a' LIMIT 3"), Statement::Show(Show::Files { path: "/a".to_owned(), limit: Some(3) }));
}

#[test]
fn keys_and_secrets_are_kept_and_never_printed() {
    let text = "CREATE OR REPLACE STORAGE CREDENTIAL c OPTIONS (account_key 'hush', sas_token = secret('s', 'k'))";
    bind!(Statement::CreateCredential(credential) = statement(text));
    bind!([(_, Confidential::Text(key)), (_, Confidential::Stored(stored))] = &credential.options[..]);
    assert_eq!((credential.mode, key.0.as_str(), stored.join(".").as_str()), (CreateMode::OrReplace, "hush", "s.k"));
    for text in [text, "CREATE SECRET s.k VALUE 'hush'"] {
        let parsed = crate::parsed(text);
        assert!(!format!("{:?} {}", parsed.statement, parsed.text).contains("hush"), "{text}");
    }
    assert!(!error("CREATE SECRET s.k VALUE hush").message.contains("hush"));
}

#[test]
fn clauses_that_are_missing_or_clash_are_named() {
    for (text, complaint) in [
        ("COPY INTO t FROM '/in'", "expected FILEFORMAT"),
        ("COPY INTO t FROM '/in' FILEFORMAT = CSV FILEFORMAT = JSON", "FILEFORMAT"),
        ("COPY INTO t FROM '/in' FILEFORMAT = CSV FILES = ('a') PATTERN = '*'", "FILES and PATTERN"),
        ("INSERT OVERWRITE DIRECTORY '/out' SELECT 1", "expected USING"),
        ("CREATE VOLUME v LOCATION '/a'", "EXTERNAL"),
        ("CREATE EXTERNAL VOLUME v", "LOCATION"),
        ("CREATE TEMPORARY VIEW v USING CSV OPTIONS (header true)", "the option path is missing"),
    ] {
        let message = error(text).message;
        assert!(message.contains(complaint), "{text}: {message}");
    }
}
