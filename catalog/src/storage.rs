//! Files that are not Delta tables, and the keys that reach them.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Id, Properties};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    /// A canonical URL with no trailing slash.
    pub location: String,
    pub managed: bool,
}

/// How a table of plain files is read. It has no log, so its columns are kept here.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlainFiles {
    pub format: String,
    /// Picks among the files beneath the table's location.
    pub glob: Option<String>,
    pub options: Properties,
    /// As a Delta log would spell it.
    pub schema: String,
    pub partition_columns: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Credential {
    pub options: BTreeMap<String, Setting>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    Plain(String),
    Sealed(Sealed),
    /// Whatever that secret holds when it is used.
    Secret(Id),
}

/// Encrypted text. The key is not in the catalog.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Sealed(pub String);

impl fmt::Debug for Sealed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}
