//! The small pieces that every family of statements shares.

use std::fmt;

use sqlparser::tokenizer::Span;

use crate::location;
use crate::quote::quote_identifier;

/// A dotted name of an object, or the path of a column or struct field. Never empty.
///
/// ``delta.`/some/path` `` is the two parts `delta` and `/some/path`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    /// The parts as spelt, without their quotes.
    pub parts: Vec<String>,
    /// Where the name starts, as a 1-based character offset.
    pub position: usize,
    /// For [`Source::replace`].
    pub span: Span,
}

impl Name {
    /// The last part: the whole of a name that the grammar keeps to one part.
    pub fn last(&self) -> &str {
        self.parts.last().map_or("", String::as_str)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts: Vec<_> = self.parts.iter().map(|part| quote_identifier(part)).collect();
        f.write_str(&parts.join("."))
    }
}

/// Something that is stored as text: its tree, and the text that it was parsed from.
#[derive(Debug, Clone, PartialEq)]
pub struct Source<T> {
    pub ast: T,
    /// The exact text, with variables substituted. It parses again under [`crate::Parsed::syntax`].
    pub text: String,
    /// The byte offset of `text` in the text that spans refer to.
    pub(crate) offset: usize,
}

impl<T> Source<T> {
    /// The text with each span of `ast` replaced, as when a view's names are qualified.
    ///
    /// Spans may come in any order. One that repeats, overlaps an earlier one or lies outside the text is skipped.
    pub fn replace(&self, replacements: &[(Span, String)]) -> String {
        let edits = replacements.iter().map(|(span, text)| (location::bytes_of(*span), text.as_str()));
        location::splice(&self.text, self.offset, edits)
    }
}

/// A password. `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

/// `(key = value, ...)` in TBLPROPERTIES, DBPROPERTIES, OPTIONS and TAGS, in order and with no key twice.
///
/// Booleans are lower-cased. A tag without a value has the empty string.
pub type Properties = Vec<(String, String)>;

/// What CREATE does when the name is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CreateMode {
    /// Fail.
    Create,
    IfNotExists,
    OrReplace,
    /// `REPLACE TABLE`, which fails when the name is free.
    Replace,
}

/// The kinds of object that a statement can name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ObjectKind {
    Metastore,
    Catalog,
    /// Also spelt DATABASE and NAMESPACE.
    Schema,
    Table,
    View,
    MaterializedView,
    StreamingTable,
    Pipeline,
    Job,
    Connection,
    Function,
    Volume,
    ExternalLocation,
    StorageCredential,
    SecretScope,
    Secret,
    Share,
    Recipient,
    Provider,
    User,
    Group,
}

impl ObjectKind {
    /// Whether it has rows and columns.
    pub fn is_relation(self) -> bool {
        matches!(self, Self::Table | Self::View | Self::MaterializedView | Self::StreamingTable)
    }

    /// The kind as SQL spells it, in upper case.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Metastore => "METASTORE",
            Self::Catalog => "CATALOG",
            Self::Schema => "SCHEMA",
            Self::Table => "TABLE",
            Self::View => "VIEW",
            Self::MaterializedView => "MATERIALIZED VIEW",
            Self::StreamingTable => "STREAMING TABLE",
            Self::Pipeline => "PIPELINE",
            Self::Job => "JOB",
            Self::Connection => "CONNECTION",
            Self::Function => "FUNCTION",
            Self::ExternalLocation => "EXTERNAL LOCATION",
            Self::Volume => "VOLUME",
            Self::StorageCredential => "STORAGE CREDENTIAL",
            Self::SecretScope => "SECRET SCOPE",
            Self::Secret => "SECRET",
            Self::Share => "SHARE",
            Self::Recipient => "RECIPIENT",
            Self::Provider => "PROVIDER",
            Self::User => "USER",
            Self::Group => "GROUP",
        }
    }
}

/// `ON [kind] name`. Without a kind it is a table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Securable {
    pub kind: ObjectKind,
    /// For the metastore, which has no name, the word METASTORE.
    pub name: Name,
}
