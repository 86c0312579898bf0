//! Unity Catalog's privileges, what each can be granted on, and the stored grant.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{CatalogError, ColumnKey, Id, ObjectType};

macro_rules! privileges {
    ($($name:ident = $keyword:literal,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum Privilege { $($name,)* }

        impl Privilege {
            pub const EVERY: &[Self] = &[$(Self::$name,)*];

            pub fn keyword(self) -> &'static str {
                match self { $(Self::$name => $keyword,)* }
            }
        }
    };
}

privileges! {
    AllPrivileges = "ALL PRIVILEGES",
    ApplyTag = "APPLY TAG",
    Browse = "BROWSE",
    CreateCatalog = "CREATE CATALOG",
    CreateConnection = "CREATE CONNECTION",
    CreateExternalLocation = "CREATE EXTERNAL LOCATION",
    CreateExternalTable = "CREATE EXTERNAL TABLE",
    CreateExternalVolume = "CREATE EXTERNAL VOLUME",
    CreateForeignCatalog = "CREATE FOREIGN CATALOG",
    CreateFunction = "CREATE FUNCTION",
    CreateMaterializedView = "CREATE MATERIALIZED VIEW",
    CreateRecipient = "CREATE RECIPIENT",
    CreateSchema = "CREATE SCHEMA",
    CreateShare = "CREATE SHARE",
    CreateStorageCredential = "CREATE STORAGE CREDENTIAL",
    CreateTable = "CREATE TABLE",
    CreateVolume = "CREATE VOLUME",
    Execute = "EXECUTE",
    Manage = "MANAGE",
    Modify = "MODIFY",
    ReadFiles = "READ FILES",
    ReadSecret = "READ SECRET",
    ReadVolume = "READ VOLUME",
    Refresh = "REFRESH",
    Select = "SELECT",
    UseCatalog = "USE CATALOG",
    UseConnection = "USE CONNECTION",
    UseSchema = "USE SCHEMA",
    WriteFiles = "WRITE FILES",
    WriteVolume = "WRITE VOLUME",
}

impl Privilege {
    /// Whether it can be granted on that type of object, for the object itself or for its children.
    pub fn applies_to(self, on: ObjectType) -> bool {
        use ObjectType::*;
        match self {
            Self::AllPrivileges | Self::Manage => !matches!(on, Metastore | Policy),
            Self::CreateCatalog
            | Self::CreateConnection
            | Self::CreateRecipient
            | Self::CreateShare
            | Self::CreateStorageCredential => on == Metastore,
            Self::CreateExternalLocation => matches!(on, Metastore | StorageCredential),
            Self::ReadSecret => matches!(on, SecretScope | Secret),
            Self::UseCatalog | Self::CreateSchema | Self::Browse => on == Catalog,
            Self::UseSchema
            | Self::CreateTable
            | Self::CreateFunction
            | Self::CreateVolume
            | Self::CreateMaterializedView => matches!(on, Catalog | Schema),
            Self::ApplyTag if on == Volume => true,
            Self::Select | Self::ApplyTag => {
                matches!(on, Catalog | Schema | Table | View | MaterializedView | StreamingTable)
            }
            Self::Modify => matches!(on, Catalog | Schema | Table | StreamingTable),
            Self::Refresh => matches!(on, Catalog | Schema | MaterializedView | StreamingTable | Pipeline | Job),
            Self::Execute => matches!(on, Catalog | Schema | Function),
            Self::ReadVolume | Self::WriteVolume => matches!(on, Catalog | Schema | Volume),
            Self::ReadFiles | Self::WriteFiles | Self::CreateExternalTable | Self::CreateExternalVolume => {
                on == ExternalLocation
            }
            Self::UseConnection | Self::CreateForeignCatalog => on == Connection,
        }
    }

    /// Whether granting, denying or revoking this does the same for `other`.
    pub fn covers(self, other: Self) -> bool {
        self == other || (self == Self::AllPrivileges && other != Self::Manage)
    }
}

impl fmt::Display for Privilege {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.keyword())
    }
}

impl FromStr for Privilege {
    type Err = CatalogError;

    /// Ignores case, and takes underscores for spaces.
    fn from_str(text: &str) -> Result<Self, CatalogError> {
        let words = text.replace('_', " ").split_whitespace().collect::<Vec<_>>().join(" ").to_uppercase();
        if words == "ALL" {
            return Ok(Self::AllPrivileges);
        }
        let found = Self::EVERY.iter().copied().find(|privilege| privilege.keyword() == words);
        found.ok_or(CatalogError::UnknownPrivilege(words))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Effect {
    Allow,
    Deny,
}

/// One GRANT or DENY of one privilege to one principal.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Grant {
    pub principal: Id,
    pub privilege: Privilege,
    /// Narrows SELECT on a table or view to one column.
    pub column: Option<ColumnKey>,
    pub effect: Effect,
}
