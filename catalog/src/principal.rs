//! Users and groups, and the identity that a statement runs as.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::name::fold;
use crate::{Id, ScramVerifier, Timestamp};

/// A user or a group. The two share one namespace.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Principal {
    pub id: Id,
    /// In lower case.
    pub name: String,
    /// The groups that it was added to, which never include `account users`.
    pub member_of: BTreeSet<Id>,
    pub created_at: Timestamp,
    pub kind: PrincipalKind,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum PrincipalKind {
    User(User),
    Group,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct User {
    /// Without one, only a token logs the user in.
    pub password: Option<ScramVerifier>,
    pub disabled: bool,
    /// What each of the user's sessions starts with.
    pub settings: BTreeMap<String, String>,
}

impl Principal {
    pub fn user(id: Id, name: &str, password: Option<ScramVerifier>) -> Self {
        Self::new(id, name, PrincipalKind::User(User { password, ..User::default() }))
    }

    pub fn group(id: Id, name: &str) -> Self {
        Self::new(id, name, PrincipalKind::Group)
    }

    fn new(id: Id, name: &str, kind: PrincipalKind) -> Self {
        Self { id, name: fold(name), member_of: BTreeSet::new(), created_at: Timestamp::now(), kind }
    }

    pub fn as_user(&self) -> Option<&User> {
        if let PrincipalKind::User(user) = &self.kind { Some(user) } else { None }
    }

    pub fn is_disabled(&self) -> bool {
        self.as_user().is_some_and(|user| user.disabled)
    }

    pub fn is_enabled_user(&self) -> bool {
        self.as_user().is_some_and(|user| !user.disabled)
    }
}

/// A principal with its memberships worked out, as of one snapshot. It is a user, except where a group owns a view or
/// function and so lends its rights.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Identity {
    pub id: Id,
    pub name: String,
    /// Every group that it is in, directly or not, with the group's name.
    pub groups: BTreeMap<Id, String>,
    pub is_admin: bool,
}

impl Identity {
    /// Whether `principal` is this identity or one of its groups.
    pub fn includes(&self, principal: Id) -> bool {
        self.id == principal || self.groups.contains_key(&principal)
    }

    pub fn is_member(&self, group: &str) -> bool {
        let group = fold(group);
        self.groups.values().any(|name| *name == group)
    }
}
