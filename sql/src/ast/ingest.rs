//! Files coming in and going out, and the objects that give access to them.

use std::collections::BTreeMap;

use sqlparser::ast::Query;

use super::{CreateMode, Name, Properties, Secret};

/// What the files are called in [`CopyInto::select`].
pub const COPIED_FILES: &str = "copied files";

/// Where `read_files` guesses, a Spark data source such as ``csv.`path` `` reads unnamed strings unless it is told
/// otherwise. The options' names are in lower case.
pub fn add_source_defaults(format: &str, options: &mut BTreeMap<String, String>) {
    if format == "csv" {
        options.entry("header".to_owned()).or_insert_with(|| "false".to_owned());
        options.entry("enforceschema".to_owned()).or_insert_with(|| "true".to_owned());
        if !options.contains_key("infercolumntypes") {
            options.entry("inferschema".to_owned()).or_insert_with(|| "false".to_owned());
        }
    }
}

/// `COPY INTO t FROM 'path' FILEFORMAT = ...`
#[derive(Debug, Clone, PartialEq)]
pub struct CopyInto {
    pub table: Name,
    /// The columns that the files' go to, in order. Empty for `BY POSITION`, and `None` to match by name.
    pub columns: Option<Vec<Name>>,
    pub path: String,
    /// `FROM (SELECT ... FROM 'path')`, as a query on [`COPIED_FILES`].
    pub select: Option<Box<Query>>,
    /// In lower case.
    pub format: String,
    pub validate: Option<Validate>,
    pub files: Option<Vec<String>>,
    pub pattern: Option<String>,
    pub format_options: Properties,
    pub copy_options: Properties,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Validate {
    All,
    Rows(usize),
}

/// `INSERT OVERWRITE DIRECTORY ['path'] USING format [OPTIONS (...)] query`
#[derive(Debug, Clone, PartialEq)]
pub struct Export {
    pub path: Option<String>,
    /// In lower case.
    pub format: String,
    pub options: Properties,
    pub query: Box<Query>,
}

/// `CREATE [EXTERNAL] VOLUME [IF NOT EXISTS] v [LOCATION '...'] [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateVolume {
    pub name: Name,
    pub if_not_exists: bool,
    /// Given if and only if it is external.
    pub location: Option<String>,
    pub comment: Option<String>,
}

/// `CREATE [OR REPLACE] STORAGE CREDENTIAL c OPTIONS (key value, ...) [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateCredential {
    pub name: Name,
    pub mode: CreateMode,
    pub options: Vec<(String, Confidential)>,
    pub comment: Option<String>,
}

/// An option's value that must stay out of logs.
#[derive(Debug, Clone, PartialEq)]
pub enum Confidential {
    Text(Secret),
    /// `secret('scope', 'key')`
    Stored([String; 2]),
}

/// `CREATE [OR REPLACE] SECRET scope.key VALUE '...' [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateSecret {
    pub name: Name,
    pub mode: CreateMode,
    pub value: Secret,
    pub comment: Option<String>,
}
