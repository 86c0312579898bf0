//! Statements that describe things.

use sqlparser::ast::Query;

use super::{Name, ObjectKind, PartitionValue, Securable};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExplainMode {
    Plain,
    Analyze,
    Formatted,
    /// Also spelt VERBOSE and COST.
    Extended,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Describe {
    /// A catalog, schema, table, function or external location. A view has the kind `Table`. FORMATTED is `extended`.
    Object {
        kind: ObjectKind,
        name: Name,
        extended: bool,
    },
    /// `DESCRIBE [TABLE] [EXTENDED] t column`
    Column {
        table: Name,
        column: Name,
        extended: bool,
    },
    History {
        table: Name,
        limit: Option<u64>,
    },
    Detail(Name),
    Query(Box<Query>),
    /// `DESCRIBE POLICY p ON ...`
    Policy {
        name: Name,
        on: Securable,
    },
}

/// `like` is the pattern of `[LIKE] 'a*|b'`. `within` is the name after FROM or IN.
#[derive(Debug, Clone, PartialEq)]
pub enum Show {
    Catalogs {
        like: Option<String>,
    },
    Schemas {
        within: Option<Name>,
        like: Option<String>,
    },
    Tables {
        within: Option<Name>,
        like: Option<String>,
    },
    DroppedTables {
        within: Option<Name>,
        limit: Option<u64>,
    },
    Views {
        within: Option<Name>,
        like: Option<String>,
    },
    Functions {
        scope: FunctionScope,
        within: Option<Name>,
        like: Option<String>,
    },
    /// `SHOW COLUMNS IN t IN s` arrives as the name `s.t`.
    Columns(Name),
    Properties {
        table: Name,
        key: Option<String>,
    },
    Partitions {
        table: Name,
        partition: Vec<PartitionValue>,
    },
    CreateTable(Name),
    /// `SHOW GRANTS [principal] ON ...`, or `SHOW GRANTS TO principal` with no object.
    Grants {
        principal: Option<Name>,
        on: Option<Securable>,
    },
    Users {
        like: Option<String>,
    },
    /// `SHOW GROUPS [WITH USER | GROUP member] [LIKE ...]`
    Groups {
        with: Option<super::Member>,
        like: Option<String>,
    },
    /// `SHOW TOKENS [FOR user]`
    Tokens {
        user: Option<Name>,
    },
    /// `SHOW [EFFECTIVE] POLICIES ON ...`
    Policies {
        on: Securable,
        effective: bool,
    },
    ExternalLocations,
    Volumes {
        within: Option<Name>,
        like: Option<String>,
    },
    /// SHOW JOBS, PIPELINES, MATERIALIZED VIEWS or STREAMING TABLES.
    OfKind {
        kind: ObjectKind,
        within: Option<Name>,
        like: Option<String>,
    },
    StorageCredentials,
    Connections,
    Schedules,
    /// `SHOW SECRETS [IN scope]`
    Secrets {
        within: Option<Name>,
    },
    Sharing(super::ShowSharing),
    /// `LIST 'path' [LIMIT n]`
    Files {
        path: String,
        limit: Option<u64>,
    },
    /// `SHOW CURRENT SCHEMA`
    CurrentSchema,
    /// PostgreSQL's `SHOW key`, with the key as in [`super::Set::key`]; `None` for `SHOW ALL`.
    ///
    /// The spelt-out forms give `timezone`, `transaction_isolation` and `session_authorization`.
    Setting(Option<String>),
    /// Spark's `SET key`, which answers with the key and the value; `None` for a bare `SET` or `SET -v`.
    KeyValue(Option<String>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FunctionScope {
    All,
    User,
    System,
}
