//! Delta Sharing: shares and recipients, providers and the catalogs that mirror them.

use std::time::Duration;

use super::{Confidential, CreateMode, Name, Properties};

/// `ALTER SHARE s ADD TABLE t [COMMENT '...'] [AS schema.name] [WITH | WITHOUT HISTORY]`
#[derive(Debug, Clone, PartialEq)]
pub struct ShareTable {
    pub table: Name,
    pub comment: Option<String>,
    /// One or two parts.
    pub alias: Option<Name>,
    pub with_history: bool,
}

/// `CREATE RECIPIENT [IF NOT EXISTS] r [EXPIRES IN INTERVAL ...] [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateRecipient {
    pub name: Name,
    pub if_not_exists: bool,
    pub expires_in: Option<Duration>,
    pub comment: Option<String>,
}

/// `ALTER RECIPIENT r ROTATE TOKEN [EXPIRES IN INTERVAL ...] [KEEP OLD FOR INTERVAL ...]`
#[derive(Debug, Clone, PartialEq)]
pub struct RotateToken {
    pub recipient: Name,
    pub expires_in: Option<Duration>,
    pub old_lasts: Option<Duration>,
}

/// `GRANT SELECT ON SHARE s TO RECIPIENT r, ...`, or its REVOKE.
#[derive(Debug, Clone, PartialEq)]
pub struct GrantShare {
    pub is_granted: bool,
    pub share: Name,
    pub recipients: Vec<Name>,
}

/// `LOCATION 'url' WITH CREDENTIAL ('bearerToken' = ...)`
#[derive(Debug, Clone, PartialEq)]
pub struct SharingServer {
    pub endpoint: String,
    pub token: Confidential,
}

/// `CREATE [OR REPLACE] PROVIDER [IF NOT EXISTS] p server [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateProvider {
    pub name: Name,
    pub mode: CreateMode,
    pub server: SharingServer,
    pub comment: Option<String>,
}

/// `CREATE [FOREIGN] CATALOG [IF NOT EXISTS] c USING ... [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateMirror {
    pub name: Name,
    pub if_not_exists: bool,
    pub of: MirrorOf,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum MirrorOf {
    /// `DELTASHARING server`
    Server(SharingServer),
    /// `SHARE provider.share`
    Share { provider: Name, share: String },
    /// `CONNECTION c [OPTIONS (...)]`
    Connection { connection: Name, options: Properties },
}

#[derive(Debug, Clone, PartialEq)]
pub enum ShowSharing {
    /// `SHOW SHARES | RECIPIENTS | PROVIDERS [LIKE ...]`
    Objects { kind: super::ObjectKind, like: Option<String> },
    /// `SHOW SHARES IN PROVIDER p [LIKE ...]`
    Offered { provider: Name, like: Option<String> },
    /// `SHOW ALL IN SHARE s`
    Contents(Name),
    /// `SHOW GRANTS TO RECIPIENT r`
    GrantsTo(Name),
}
