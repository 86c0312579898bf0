//! The one id space of objects, principals and tokens.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Stable through renames and restarts, and never reused once committed. It doubles as a PostgreSQL OID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id(pub u32);

impl Id {
    /// The root of the object tree. PostgreSQL keeps the OIDs below it for its built-ins.
    pub const METASTORE: Self = Self(16384);
    /// The group `admins`.
    pub const ADMINS: Self = Self(16385);
    /// The group `account users`, which holds everyone.
    pub const ACCOUNT_USERS: Self = Self(16386);
    /// The user `admin`.
    pub const ADMIN: Self = Self(16387);

    pub(crate) const MAIN_CATALOG: Self = Self(16388);
    pub(crate) const DEFAULT_SCHEMA: Self = Self(16389);
    pub(crate) const FIRST_FREE: Self = Self(16390);
    /// Handed out once no other is left. Nothing can be created with it.
    pub(crate) const EXHAUSTED: Self = Self(u32::MAX);
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
