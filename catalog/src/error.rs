//! What can go wrong. A message names only what the statement itself named, or what its user may see.

use std::fmt;

use crate::{FullName, Id, ObjectName, ObjectType, Privilege, quote};

pub type Result<T, E = CatalogError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    /// A missing table or view is reported as [`ObjectType::Table`].
    #[error("{0} does not exist")]
    Undefined(ObjectName),
    /// Names the object that is in the way.
    #[error("{0} already exists")]
    Duplicate(ObjectName),
    #[error("user or group {} does not exist", quote(.0))]
    UndefinedPrincipal(String),
    #[error("user or group {} already exists", quote(.0))]
    DuplicatePrincipal(String),
    #[error("token {0} does not exist")]
    UndefinedToken(Id),
    /// An id that was looked up earlier is gone.
    #[error("an object, user or group that this statement uses has been dropped")]
    Vanished(Id),
    #[error("id {0} is already in use")]
    DuplicateId(Id),
    #[error("the catalog has run out of ids")]
    IdsExhausted,
    #[error("{name} is not a valid name: {reason}")]
    InvalidName { name: String, reason: &'static str },
    #[error("the name {0} is reserved")]
    ReservedName(String),
    #[error("{object} is not {expected}")]
    WrongObjectType { object: ObjectName, expected: &'static str },
    #[error("{} is not a {expected}", quote(name))]
    WrongPrincipalType { name: String, expected: &'static str },
    #[error("location {url} overlaps that of another {other}")]
    LocationOverlap { url: String, other: ObjectType },

    #[error("cannot drop {0}: it is not empty")]
    NotEmpty(ObjectName),
    /// `dependent` is a table or policy. It is not named, since the user may not be allowed to see it.
    #[error("cannot {action} {target}: a row filter, column mask or policy depends on it")]
    DependentObjects { action: &'static str, target: String, dependent: Id },
    #[error("cannot drop {key}: some {by} uses it")]
    KeyInUse { key: ObjectName, by: ObjectType },
    #[error("cannot drop {}: it owns {count} object(s)", quote(name))]
    OwnsObjects { name: String, count: usize },
    #[error("{} is built in, and cannot be changed in this way", quote(.0))]
    BuiltIn(String),
    #[error("this would leave no enabled user in the group admins")]
    LastAdmin,
    #[error("adding {} to {} would form a cycle: a group cannot contain itself", quote(member), quote(group))]
    MembershipCycle { group: String, member: String },

    #[error("{0} is not a privilege")]
    UnknownPrivilege(String),
    #[error("{privilege} does not apply to {object}")]
    InapplicablePrivilege { privilege: Privilege, object: ObjectName },
    #[error("only SELECT on a table or view can be granted or denied by column")]
    InapplicableColumnGrant,

    #[error("permission denied: {0}")]
    PermissionDenied(Box<Denial>),
    #[error("permission denied: only the owner of {0} may do this")]
    NotOwner(ObjectName),
    #[error("permission denied: only members of the group admins may do this")]
    NotAdmin,
    #[error("permission denied: {0} runs with its owner's rights, so you can give it only to yourself or your groups")]
    TransferDenied(ObjectName),
    #[error("permission denied for path {url}")]
    PathDenied { url: String, privilege: Privilege },
    /// See [`CatalogError::inside`].
    #[error("permission denied: the owner of {0} lacks a privilege that it needs")]
    OwnerDenied(ObjectName),

    #[error("invalid row filter, column mask or policy: {0}")]
    InvalidPolicy(&'static str),
    #[error("more than one row filter applies to {0}")]
    ConflictingRowFilters(ObjectName),
    #[error("more than one mask applies to a column of {0}")]
    ConflictingMasks(ObjectName),
    #[error("a row filter or column mask of {table} cannot be applied: {reason}")]
    UnusablePolicy { table: ObjectName, reason: &'static str },

    #[error("the catalog has format version {found}, and this version of Tarn reads up to {supported}")]
    NewerSchema { found: i64, supported: i64 },
    #[error("the catalog's store holds an entry that cannot be read: {0}")]
    Corrupt(#[from] serde_json::Error),
    #[error("the catalog's store failed: {0}")]
    Database(#[from] sqlx::Error),
    #[error("the catalog's file cannot be opened: {0}")]
    Io(#[from] std::io::Error),
    #[error("the catalog's store is closed")]
    Closed,
    /// It is not quoted, since it may hold a password.
    #[error("the metastore's URL is not of the form postgres://USER:PASSWORD@HOST:PORT/DATABASE: {0}")]
    InvalidUrl(String),
    #[error("the catalog cannot be reached: {0}")]
    Unreachable(String),
    #[error("the catalog was lost in the middle of a commit, which may or may not stand: {0}")]
    InDoubt(String),
    #[error("this endpoint was silent for too long, and the others have taken over its work")]
    LeaseLost,
    #[error("that database already holds a catalog")]
    Occupied,
}

impl CatalogError {
    /// The next step, where there is one.
    pub fn hint(&self) -> Option<String> {
        let hint = match self {
            Self::PermissionDenied(denial) => return Some(denial.hint()),
            Self::PathDenied { privilege, .. } => {
                return Some(format!(
                    "A path needs {privilege} on an external location that holds it, or the like on a volume, and must lie outside every table."
                ));
            }
            Self::NotEmpty(_) => "Add CASCADE to drop what it holds too.",
            Self::DependentObjects { .. } => "Drop or replace the row filter, column mask or policy first.",
            Self::OwnsObjects { .. } => "Drop them, or hand them over with ALTER ... OWNER TO.",
            Self::LastAdmin => "Add another user first: ALTER GROUP admins ADD USER ...",
            Self::OwnerDenied(_) => "Ask its owner to check their privileges on what it reads.",
            Self::ConflictingRowFilters(_) | Self::ConflictingMasks(_) => {
                "The table's owner can find them with EXPLAIN ACCESS, and drop or narrow one."
            }
            Self::NewerSchema { .. } => "Use the version of Tarn that last wrote this data folder, or a newer one.",
            Self::LeaseLost => "It joins them again by itself. Run the transaction again.",
            Self::Occupied => "Give a new database.",
            _ => return None,
        };
        Some(hint.to_owned())
    }

    /// Rewords a refusal that was met with the owner's rights inside a view or function, so that the caller does not
    /// learn what it reads. Other errors pass through.
    pub fn inside(self, definer: ObjectName) -> Self {
        match self {
            Self::PermissionDenied(_) | Self::PathDenied { .. } | Self::OwnerDenied(_) => Self::OwnerDenied(definer),
            other => other,
        }
    }

    /// For the failure of a commit itself.
    pub(crate) fn in_doubt(self) -> Self {
        if let Self::Unreachable(reason) = self { Self::InDoubt(reason) } else { self }
    }

    pub(crate) fn undefined(object_type: ObjectType, name: FullName) -> Self {
        Self::Undefined(ObjectName { object_type, name })
    }
}

/// The privilege that a user lacks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Denial {
    pub user: String,
    pub privilege: Privilege,
    /// The column's name, if SELECT is lacking on just that.
    pub column: Option<String>,
    pub object: ObjectName,
    /// A DENY is the cause, so no GRANT would help.
    pub explicit: bool,
}

impl Denial {
    fn privilege_sql(&self) -> String {
        match &self.column {
            Some(column) => format!("{} ({})", self.privilege, quote(column)),
            None => self.privilege.to_string(),
        }
    }

    fn hint(&self) -> String {
        if self.explicit {
            return "A DENY beats every grant. An owner or admin can find it with SHOW GRANTS, and REVOKE it.".into();
        }
        let (privilege, object, user) = (self.privilege_sql(), self.object.to_sql(), quote(&self.user));
        format!("An owner or admin can run: GRANT {privilege} ON {object} TO {user}")
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.explicit { "is denied" } else { "lacks" };
        write!(f, "{} {verb} {} on {}", quote(&self.user), self.privilege_sql(), self.object)
    }
}
