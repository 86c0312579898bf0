//! Everything that can be done to the catalog.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{
    Binding, ColumnKey, ColumnStatistics, Derivation, Grant, Id, Kind, Mirrored, Object, Principal, Privilege, Saved,
    Schedule, ScramVerifier, SharedTable, Timestamp, Token,
};

/// A transaction applies its changes again over each newer snapshot. So a change carries only the field that it sets,
/// never a copy of an object, which would undo another transaction's GRANT or SET MASK.
///
/// Where a value is an `Option`, `None` removes it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Create(Box<Object>),
    /// Replaces the definition of a view, function, pipeline, job, policy, external location, credential, connection, secret
    /// or provider. Its id, owner and grants stay.
    Redefine {
        id: Id,
        kind: Box<Kind>,
    },
    /// `cascade` takes the object's children, and the views that read any of them. Tables are kept for `Undrop`.
    Drop {
        id: Id,
        cascade: bool,
        at: Timestamp,
    },
    Undrop {
        id: Id,
    },
    /// Forgets a dropped table for good. Its files are the caller's to delete.
    Purge {
        id: Id,
    },
    /// Moves the object too, if `parent` is a new one.
    Rename {
        id: Id,
        parent: Id,
        name: String,
    },
    SetOwner {
        id: Id,
        owner: Id,
    },
    SetComment {
        id: Id,
        comment: Option<String>,
    },
    SetProperty {
        id: Id,
        key: String,
        value: Option<String>,
    },
    SetTag {
        id: Id,
        key: String,
        value: Option<String>,
    },
    SetSchedule {
        id: Id,
        schedule: Option<Box<Schedule>>,
    },
    SetUpkeep {
        id: Id,
        upkeep: Option<bool>,
    },

    /// Moves every location at or beneath one URL to the same place beneath another.
    Relocate {
        from: String,
        to: String,
        except: BTreeSet<String>,
    },
    SetCloneSource {
        table: Id,
        location: Option<String>,
    },
    SetDerivation {
        table: Id,
        derivation: Box<Derivation>,
    },
    SetRowFilter {
        table: Id,
        filter: Option<Binding>,
    },
    SetMask {
        table: Id,
        column: ColumnKey,
        mask: Option<Binding>,
    },
    SetColumnTag {
        table: Id,
        column: ColumnKey,
        key: String,
        value: Option<String>,
    },
    /// Those of other columns stay.
    SetStatistics {
        table: Id,
        columns: BTreeMap<ColumnKey, ColumnStatistics>,
    },
    /// Removes the masks, tags, statistics and grants of dropped columns.
    ForgetColumns {
        table: Id,
        columns: BTreeSet<ColumnKey>,
    },
    /// Moves all that is known of columns from old keys to new, for when REPLACE TABLE keeps a name but not its key.
    RekeyColumns {
        table: Id,
        keys: BTreeMap<ColumnKey, ColumnKey>,
    },

    /// GRANT or DENY, by the grant's effect.
    Grant {
        id: Id,
        grant: Grant,
    },
    /// Removes grants and denials alike. Without a column it takes those on single columns too, and ALL PRIVILEGES
    /// takes all that it covers.
    Revoke {
        id: Id,
        principal: Id,
        privilege: Privilege,
        column: Option<ColumnKey>,
    },

    CreatePrincipal(Box<Principal>),
    /// Takes the principal's grants, memberships, tokens and private saved items with it. Admins get the shared ones.
    DropPrincipal {
        id: Id,
    },
    SetPassword {
        user: Id,
        password: Option<ScramVerifier>,
    },
    SetDisabled {
        user: Id,
        disabled: bool,
    },
    SetUserSetting {
        user: Id,
        key: String,
        value: Option<String>,
    },
    AddMember {
        group: Id,
        member: Id,
    },
    RemoveMember {
        group: Id,
        member: Id,
    },
    CreateToken(Token),
    RevokeToken {
        id: Id,
    },

    SetSharedTable {
        share: Id,
        table: Id,
        entry: Option<SharedTable>,
    },
    SetShareAccess {
        share: Id,
        recipient: Id,
        is_granted: bool,
    },
    /// Gives a recipient the token, and ends its others no later than `others_end`.
    RotateToken {
        token: Token,
        others_end: Timestamp,
    },
    /// The columns that listings show for a table that has no Delta log.
    SetListedColumns {
        table: Id,
        schema: String,
    },
    SetMirrored {
        table: Id,
        mirrored: Box<Mirrored>,
    },

    /// Adds or replaces it.
    Save(Box<Saved>),
    Unsave {
        id: Id,
    },
}
