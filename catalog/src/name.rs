//! Names: where they must be unique, how they are folded, and how they are written back as SQL.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{CatalogError, ObjectType, Result};

const MAX_NAME_CHARS: usize = 255;

/// Words that a GRANT statement would read as its own.
const KEYWORDS: &[&str] = &["all", "catalog", "from", "group", "on", "schema", "select", "table", "to", "user", "view"];

/// A name is unique among its parent's children in one namespace.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Namespace {
    Catalog,
    Schema,
    /// Tables and views.
    Relation,
    Function,
    Volume,
    Pipeline,
    ExternalLocation,
    StorageCredential,
    SecretScope,
    Secret,
    Policy,
    Share,
    Recipient,
    Provider,
    Job,
    Connection,
}

impl Namespace {
    /// Those that an object other than the metastore can have children in.
    pub(crate) const NESTED: [Self; 8] = [
        Self::Schema,
        Self::Relation,
        Self::Function,
        Self::Volume,
        Self::Pipeline,
        Self::Job,
        Self::Secret,
        Self::Policy,
    ];

    /// Pairs each part of a full name with the namespace to look it up in. A policy has no full name, since its
    /// parent may stand at any depth.
    pub(crate) fn steps<S: AsRef<str>>(self, name: &[S]) -> Result<impl Iterator<Item = (Self, &str)>> {
        let path: &[Self] = match self {
            Self::Catalog => &[Self::Catalog],
            Self::Schema => &[Self::Catalog, Self::Schema],
            Self::Relation => &[Self::Catalog, Self::Schema, Self::Relation],
            Self::Function => &[Self::Catalog, Self::Schema, Self::Function],
            Self::ExternalLocation => &[Self::ExternalLocation],
            Self::Volume => &[Self::Catalog, Self::Schema, Self::Volume],
            Self::Pipeline => &[Self::Catalog, Self::Schema, Self::Pipeline],
            Self::StorageCredential => &[Self::StorageCredential],
            Self::SecretScope => &[Self::SecretScope],
            Self::Secret => &[Self::SecretScope, Self::Secret],
            Self::Share => &[Self::Share],
            Self::Recipient => &[Self::Recipient],
            Self::Provider => &[Self::Provider],
            Self::Job => &[Self::Catalog, Self::Schema, Self::Job],
            Self::Connection => &[Self::Connection],
            Self::Policy => &[],
        };
        if path.is_empty() || path.len() != name.len() {
            let name = FullName::new(name).to_string();
            return Err(CatalogError::InvalidName { name, reason: "it has the wrong number of parts" });
        }
        Ok(path.iter().copied().zip(name.iter().map(AsRef::as_ref)))
    }

    /// What to call an object that was looked for here and not found.
    pub(crate) fn object_type(self) -> ObjectType {
        match self {
            Self::Catalog => ObjectType::Catalog,
            Self::Schema => ObjectType::Schema,
            Self::Relation => ObjectType::Table,
            Self::Function => ObjectType::Function,
            Self::ExternalLocation => ObjectType::ExternalLocation,
            Self::Volume => ObjectType::Volume,
            Self::Pipeline => ObjectType::Pipeline,
            Self::StorageCredential => ObjectType::StorageCredential,
            Self::SecretScope => ObjectType::SecretScope,
            Self::Secret => ObjectType::Secret,
            Self::Policy => ObjectType::Policy,
            Self::Share => ObjectType::Share,
            Self::Recipient => ObjectType::Recipient,
            Self::Provider => ObjectType::Provider,
            Self::Job => ObjectType::Job,
            Self::Connection => ObjectType::Connection,
        }
    }
}

/// The lower-case parts of a name, from the catalog down. It displays as SQL, quoted where needed.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FullName(pub(crate) Vec<String>);

impl FullName {
    pub fn new(parts: &[impl AsRef<str>]) -> Self {
        Self(parts.iter().map(|part| fold(part.as_ref())).collect())
    }

    pub fn parts(&self) -> &[String] {
        &self.0
    }
}

impl fmt::Display for FullName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.iter().map(|part| quote(part)).collect::<Vec<_>>().join("."))
    }
}

/// An object as a message names it: `table main.default.t`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ObjectName {
    pub object_type: ObjectType,
    pub name: FullName,
}

impl ObjectName {
    /// As it follows `ON` in a GRANT: `TABLE main.default.t`.
    pub fn to_sql(&self) -> String {
        format!("{} {}", self.object_type.keyword(), self.name).trim_end().to_owned()
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.object_type {
            ObjectType::Metastore => self.object_type.fmt(f),
            _ => write!(f, "{} {}", self.object_type, self.name),
        }
    }
}

/// A table, view or function that a stored definition names. Like the definition's text, it follows the name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reference {
    Relation(FullName),
    Function(FullName),
}

/// Writes one identifier as Databricks SQL, in backticks unless it is a plain word.
pub fn quote(name: &str) -> Cow<'_, str> {
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_word && !KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(name)) {
        Cow::Borrowed(name)
    } else {
        Cow::Owned(format!("`{}`", name.replace('`', "``")))
    }
}

pub(crate) fn fold(name: &str) -> String {
    name.to_lowercase()
}

/// The form in which a new name is stored, or why it cannot be.
pub(crate) fn validate(name: &str, reserved: &[&str]) -> Result<String> {
    let folded = fold(name);
    let reason = if name.trim().is_empty() {
        "it is empty"
    } else if name.chars().count() > MAX_NAME_CHARS {
        "it is longer than 255 characters"
    } else if name.chars().any(char::is_control) {
        "it holds a control character"
    } else if reserved.contains(&folded.as_str()) {
        return Err(CatalogError::ReservedName(folded));
    } else {
        return Ok(folded);
    };
    let name = name.chars().take(MAX_NAME_CHARS).collect::<String>();
    Err(CatalogError::InvalidName { name: format!("{name:?}"), reason })
}
