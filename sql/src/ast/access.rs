//! Principals, privileges and policies. A principal's name has one part, and may be written as a string.

use std::time::Duration;

use sqlparser::ast::Expr;

use super::{CreateMode, Name, PolicyCall, Secret, Securable, Source};

/// `CREATE USER [IF NOT EXISTS] u [WITH] [PASSWORD '...'] [DISABLE]`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateUser {
    pub name: Name,
    pub if_not_exists: bool,
    pub options: Vec<UserOption>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum UserOption {
    /// `None` for `PASSWORD NULL`.
    Password(Option<Secret>),
    /// ENABLE or LOGIN; DISABLE or NOLOGIN.
    Enabled(bool),
    /// `SET key = value`: the user's default for a setting. `None` for `DEFAULT` and for `RESET key`.
    Setting { key: String, value: Option<String> },
}

/// `CREATE GROUP [IF NOT EXISTS] g [WITH USER a, b GROUP c]`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateGroup {
    pub name: Name,
    pub if_not_exists: bool,
    pub members: Vec<Member>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Member {
    User(Name),
    Group(Name),
}

/// `CREATE TOKEN [FOR u] [EXPIRES IN INTERVAL ...] [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateToken {
    pub user: Option<Name>,
    /// A month counts as 30 days and a year as 365.
    pub expires_in: Option<Duration>,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Grant {
    pub verb: GrantVerb,
    pub privileges: Vec<Privilege>,
    pub on: Securable,
    pub principals: Vec<Name>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GrantVerb {
    Grant,
    Revoke,
    Deny,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Privilege {
    /// Upper-case words joined by spaces, also where `USE_CATALOG` was written. `ALL` is `ALL PRIVILEGES`.
    pub name: String,
    pub columns: Vec<Name>,
    pub position: usize,
}

/// `CREATE [OR REPLACE] POLICY p ON ... [COMMENT '...'] ROW FILTER | COLUMN MASK f TO ... [EXCEPT ...] FOR TABLES ...`
#[derive(Debug, Clone, PartialEq)]
pub struct CreatePolicy {
    pub name: Name,
    pub mode: CreateMode,
    pub on: Securable,
    pub comment: Option<String>,
    pub kind: PolicyKind,
    /// The function, with the arguments of USING COLUMNS.
    pub call: PolicyCall,
    pub to: Vec<Name>,
    pub except: Vec<Name>,
    /// `WHEN has_tag('k')`
    pub when: Option<Source<Expr>>,
    pub match_columns: Vec<MatchColumn>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum PolicyKind {
    RowFilter,
    /// `ON COLUMN alias`
    ColumnMask {
        on_column: Name,
    },
}

/// `has_tag_value('k', 'v') [AS alias]`
#[derive(Debug, Clone, PartialEq)]
pub struct MatchColumn {
    pub condition: Source<Expr>,
    pub alias: Option<String>,
}
