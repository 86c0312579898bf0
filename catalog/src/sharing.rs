//! Delta Sharing: what this warehouse offers and to whom, and the catalogs that mirror what others offer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Connection, ConnectionKind, Id, Kind, Object, Setting, Snapshot, Timestamp, Token};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Share {
    /// By the table's id, so a rename changes nothing for recipients. The table may have been dropped since.
    pub tables: BTreeMap<Id, SharedTable>,
    pub recipients: BTreeSet<Id>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SharedTable {
    /// The schema and the name that recipients know it by, in lower case.
    pub schema: String,
    pub name: String,
    pub with_history: bool,
    pub comment: Option<String>,
    pub added_at: Timestamp,
    pub added_by: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Recipient {
    /// Oldest first. Each has the recipient's id as its own.
    pub tokens: Vec<Token>,
}

/// Another party's sharing server.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Provider {
    pub endpoint: String,
    pub token: Setting,
}

/// What a catalog mirrors.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Mirror {
    /// Each share is a schema.
    AllShares(Provider),
    OneShare {
        provider: Id,
        share: String,
    },
    /// A database or an Iceberg catalog. The options go before those of the connection.
    Foreign {
        connection: Id,
        options: BTreeMap<String, String>,
    },
}

/// What a table of a mirror, or one with a connection of its own, stands for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mirrored {
    /// Its share, schema and name, as the provider spells them. A foreign table has no share.
    pub name: [String; 3],
    /// Its columns when they were last asked for, as a Delta log would spell them. They are for listings alone.
    pub schema: String,
    pub partition_columns: Vec<String>,
    /// `None` for a shared table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<TableSource>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum TableSource {
    /// The connection of its catalog.
    Catalog(ConnectionKind),
    /// With what stands after FROM, in the source's SQL.
    Own { connection: Connection, from: String },
}

impl TableSource {
    pub fn kind(&self) -> ConnectionKind {
        match self {
            Self::Catalog(kind) | Self::Own { connection: Connection { kind, .. }, .. } => *kind,
        }
    }
}

impl Object {
    pub fn as_share(&self) -> Option<&Share> {
        if let Kind::Share(share) = &self.kind { Some(share) } else { None }
    }

    pub fn as_recipient(&self) -> Option<&Recipient> {
        if let Kind::Recipient(recipient) = &self.kind { Some(recipient) } else { None }
    }

    pub fn mirrored(&self) -> Option<&Mirrored> {
        self.as_table()?.mirrored.as_deref()
    }

    pub fn origin(&self) -> Option<&TableSource> {
        self.mirrored()?.origin.as_ref()
    }

    /// Of a table, in upper case.
    pub fn format(&self) -> Option<String> {
        Some(match (&self.as_table()?.plain_files, self.mirrored()) {
            (Some(files), _) => files.format.to_uppercase(),
            (None, Some(_)) => self.origin().map_or("DELTASHARING", |origin| origin.kind().keyword()).to_owned(),
            (None, None) => "DELTA".to_owned(),
        })
    }

    pub fn is_foreign_catalog(&self) -> bool {
        matches!(self.mirror.as_deref(), Some(Mirror::Foreign { .. }))
    }
}

impl Snapshot {
    /// The recipient that a token is for, unless it is unknown or expired.
    pub fn authenticate_recipient(&self, text: &str, now: Timestamp) -> Option<(&Arc<Object>, &Token)> {
        let recipient = self.object(Token::id_in(text)?).ok()?;
        Some((recipient, recipient.as_recipient()?.tokens.iter().find(|token| token.accepts(text, now))?))
    }

    /// The tables of a share that still exist, by their shared names.
    pub fn shared_tables<'a>(&'a self, share: &'a Object) -> Vec<(&'a SharedTable, &'a Arc<Object>)> {
        let entries = share.as_share().into_iter().flat_map(|share| &share.tables);
        let mut found: Vec<_> = entries.filter_map(|(id, entry)| Some((entry, self.object(*id).ok()?))).collect();
        found.sort_by_key(|(entry, _)| (&entry.schema, &entry.name));
        found
    }

    /// The catalog above an object, or the object itself, if that mirrors a provider.
    pub fn mirror_holding<'a>(&'a self, object: &'a Object) -> Option<&'a Object> {
        self.lineage(object).find(|above| above.mirror.is_some())
    }

    /// The provider of a mirror, and the one share that the mirror is of, if it is not of all.
    pub fn provider_of<'a>(&'a self, catalog: &'a Object) -> Option<(&'a Provider, Option<&'a str>)> {
        match catalog.mirror.as_deref()? {
            Mirror::AllShares(provider) => Some((provider, None)),
            Mirror::OneShare { provider, share } => match &self.object(*provider).ok()?.kind {
                Kind::Provider(provider) => Some((provider, Some(share))),
                _ => None,
            },
            Mirror::Foreign { .. } => None,
        }
    }
}
