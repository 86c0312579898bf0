//! The queries and dashboards that users keep in the console.

use serde::{Deserialize, Serialize};

use crate::{Id, Identity, Timestamp};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    pub id: Id,
    pub kind: SavedKind,
    pub name: String,
    pub owner: Id,
    /// Whether every user may read it. That lends them nothing: it runs as whoever opens it.
    pub is_shared: bool,
    pub updated_at: Timestamp,
    /// JSON that only the console reads.
    pub body: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SavedKind {
    Query,
    Dashboard,
}

impl Saved {
    pub fn is_seen_by(&self, user: &Identity) -> bool {
        self.is_shared || user.includes(self.owner)
    }

    pub fn is_changed_by(&self, user: &Identity) -> bool {
        user.includes(self.owner) || (self.is_shared && user.is_admin)
    }
}
