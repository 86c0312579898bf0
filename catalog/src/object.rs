//! The object tree: the metastore holds catalogs, external locations, storage credentials, scopes of secrets, shares,
//! recipients, providers and connections. A catalog holds schemas, and a schema holds tables, views, functions, volumes,
//! pipelines and jobs. Policies hang under a catalog, a schema or a table.
//!
//! These types are stored as JSON, so a new field needs `#[serde(default)]`, and a renamed one a migration.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::name::fold;
use crate::{
    Binding, Connection, Credential, Derivation, FullName, Grant, Id, Identity, Job, Mirror, Mirrored, Namespace,
    Origin, Pipeline, PlainFiles, Policy, Provider, Recipient, Reference, Schedule, Sealed, Setting, Share, Timestamp,
    Volume,
};

/// A tag without a value has the empty string.
pub type Tags = BTreeMap<String, String>;
pub type Properties = BTreeMap<String, String>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Object {
    pub id: Id,
    /// `None` for the metastore alone.
    pub parent: Option<Id>,
    /// In lower case.
    pub name: String,
    pub owner: Id,
    pub comment: Option<String>,
    pub tags: Tags,
    /// Of a catalog, schema or view. A table keeps its own in the Delta log.
    pub properties: Properties,
    /// The grants and denials made on this very object.
    pub grants: BTreeSet<Grant>,
    pub created_at: Timestamp,
    /// A name and not an id, so that it outlives the user.
    pub created_by: String,
    pub kind: Kind,
    /// For a catalog whose schemas and tables follow a provider's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mirror: Option<Box<Mirror>>,
    /// For a job, a pipeline, or a table that is refreshed on its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Box<Schedule>>,
    /// Whether the server looks after the tables at or beneath it. With `None` its parent decides.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upkeep: Option<bool>,
}

impl Object {
    /// An object made now and owned by its creator, ready for [`Change::Create`](crate::Change::Create).
    pub fn new(id: Id, parent: Id, name: &str, creator: &Identity, kind: Kind) -> Self {
        Self {
            id,
            parent: Some(parent),
            name: fold(name),
            owner: creator.id,
            comment: None,
            tags: Tags::new(),
            properties: Properties::new(),
            grants: BTreeSet::new(),
            created_at: Timestamp::now(),
            created_by: creator.name.clone(),
            kind,
            mirror: None,
            schedule: None,
            upkeep: None,
        }
    }

    pub fn object_type(&self) -> ObjectType {
        self.kind.object_type()
    }

    pub fn as_table(&self) -> Option<&Table> {
        if let Kind::Table(table) = &self.kind { Some(table) } else { None }
    }

    pub fn as_view(&self) -> Option<&View> {
        if let Kind::View(view) = &self.kind { Some(view) } else { None }
    }

    pub fn as_function(&self) -> Option<&Function> {
        if let Kind::Function(function) = &self.kind { Some(function) } else { None }
    }

    pub fn as_policy(&self) -> Option<&Policy> {
        if let Kind::Policy(policy) = &self.kind { Some(policy) } else { None }
    }

    pub fn as_volume(&self) -> Option<&Volume> {
        if let Kind::Volume(volume) = &self.kind { Some(volume) } else { None }
    }

    pub fn as_pipeline(&self) -> Option<&Pipeline> {
        if let Kind::Pipeline(pipeline) = &self.kind { Some(pipeline) } else { None }
    }

    pub fn as_job(&self) -> Option<&Job> {
        if let Kind::Job(job) = &self.kind { Some(job) } else { None }
    }

    pub fn as_connection(&self) -> Option<&Connection> {
        if let Kind::Connection(connection) = &self.kind { Some(connection) } else { None }
    }

    /// `Some` for a streaming table or a materialized view.
    pub fn derivation(&self) -> Option<&Derivation> {
        self.as_table()?.derivation.as_deref()
    }

    /// The pipeline that refreshes it.
    pub fn pipeline(&self) -> Option<Id> {
        if let Origin::Pipeline(id) = self.derivation()?.origin { Some(id) } else { None }
    }

    /// The URL of a table, a volume or an external location.
    pub fn location(&self) -> Option<&str> {
        match &self.kind {
            Kind::Table(Table { location: url, .. })
            | Kind::Volume(Volume { location: url, .. })
            | Kind::ExternalLocation { url, .. } => Some(url),
            _ => None,
        }
    }

    /// Whether it has files that are deleted with it.
    pub fn is_managed(&self) -> bool {
        matches!(self.kind, Kind::Table(Table { managed: true, .. }) | Kind::Volume(Volume { managed: true, .. }))
    }

    /// The credential of an external location, the provider of a mirror, a job's webhook, or the secrets that something takes.
    pub(crate) fn keys_used(&self) -> Vec<Id> {
        let secret = |setting: &Setting| if let Setting::Secret(id) = setting { Some(*id) } else { None };
        match (&self.kind, self.mirror.as_deref()) {
            (Kind::ExternalLocation { credential, .. }, _) => Vec::from_iter(*credential),
            (Kind::StorageCredential(Credential { options }) | Kind::Connection(Connection { options, .. }), _) => {
                options.values().filter_map(secret).collect()
            }
            (Kind::Job(job), _) => Vec::from_iter(job.on_failure),
            (Kind::Provider(provider), _) | (_, Some(Mirror::AllShares(provider))) => {
                Vec::from_iter(secret(&provider.token))
            }
            (_, Some(Mirror::OneShare { provider: id, .. } | Mirror::Foreign { connection: id, .. })) => vec![*id],
            _ if let Some(crate::TableSource::Own { connection, .. }) = self.origin() => {
                connection.options.values().filter_map(secret).collect()
            }
            _ => Vec::new(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Metastore,
    Catalog,
    Schema,
    Table(Table),
    View(View),
    Function(Function),
    Volume(Volume),
    Pipeline(Pipeline),
    ExternalLocation {
        url: String,
        #[serde(default)]
        credential: Option<Id>,
    },
    StorageCredential(Credential),
    SecretScope,
    Secret(Sealed),
    Policy(Policy),
    Share(Share),
    Recipient(Recipient),
    Provider(Provider),
    Job(Box<Job>),
    Connection(Connection),
}

impl Kind {
    pub fn object_type(&self) -> ObjectType {
        match self {
            Self::Metastore => ObjectType::Metastore,
            Self::Catalog => ObjectType::Catalog,
            Self::Schema => ObjectType::Schema,
            Self::Table(Table { derivation: None, .. }) => ObjectType::Table,
            Self::Table(Table { derivation: Some(it), .. }) if it.is_streaming => ObjectType::StreamingTable,
            Self::Table(_) => ObjectType::MaterializedView,
            Self::Pipeline(_) => ObjectType::Pipeline,
            Self::View(_) => ObjectType::View,
            Self::Function(_) => ObjectType::Function,
            Self::ExternalLocation { .. } => ObjectType::ExternalLocation,
            Self::Volume(_) => ObjectType::Volume,
            Self::StorageCredential(_) => ObjectType::StorageCredential,
            Self::SecretScope => ObjectType::SecretScope,
            Self::Secret(_) => ObjectType::Secret,
            Self::Policy(_) => ObjectType::Policy,
            Self::Share(_) => ObjectType::Share,
            Self::Recipient(_) => ObjectType::Recipient,
            Self::Provider(_) => ObjectType::Provider,
            Self::Job(_) => ObjectType::Job,
            Self::Connection(_) => ObjectType::Connection,
        }
    }

    pub(crate) fn namespace(&self) -> Option<Namespace> {
        match self {
            Self::Metastore => None,
            Self::Catalog => Some(Namespace::Catalog),
            Self::Schema => Some(Namespace::Schema),
            Self::Table(_) | Self::View(_) => Some(Namespace::Relation),
            Self::Function(_) => Some(Namespace::Function),
            Self::ExternalLocation { .. } => Some(Namespace::ExternalLocation),
            Self::Volume(_) => Some(Namespace::Volume),
            Self::Pipeline(_) => Some(Namespace::Pipeline),
            Self::StorageCredential(_) => Some(Namespace::StorageCredential),
            Self::SecretScope => Some(Namespace::SecretScope),
            Self::Secret(_) => Some(Namespace::Secret),
            Self::Policy(_) => Some(Namespace::Policy),
            Self::Share(_) => Some(Namespace::Share),
            Self::Recipient(_) => Some(Namespace::Recipient),
            Self::Provider(_) => Some(Namespace::Provider),
            Self::Job(_) => Some(Namespace::Job),
            Self::Connection(_) => Some(Namespace::Connection),
        }
    }
}

/// The types of securable.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ObjectType {
    Metastore,
    Catalog,
    Schema,
    Table,
    View,
    MaterializedView,
    StreamingTable,
    Function,
    Volume,
    Pipeline,
    ExternalLocation,
    StorageCredential,
    SecretScope,
    Secret,
    Connection,
    Policy,
    Share,
    Recipient,
    Provider,
    Job,
}

impl ObjectType {
    /// As SQL and SHOW GRANTS spell it. `Display` gives the same in lower case, for messages.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Metastore => "METASTORE",
            Self::Catalog => "CATALOG",
            Self::Schema => "SCHEMA",
            Self::Table => "TABLE",
            Self::View => "VIEW",
            Self::MaterializedView => "MATERIALIZED VIEW",
            Self::StreamingTable => "STREAMING TABLE",
            Self::Function => "FUNCTION",
            Self::Volume => "VOLUME",
            Self::Pipeline => "PIPELINE",
            Self::ExternalLocation => "EXTERNAL LOCATION",
            Self::StorageCredential => "STORAGE CREDENTIAL",
            Self::SecretScope => "SECRET SCOPE",
            Self::Secret => "SECRET",
            Self::Connection => "CONNECTION",
            Self::Policy => "POLICY",
            Self::Share => "SHARE",
            Self::Recipient => "RECIPIENT",
            Self::Provider => "PROVIDER",
            Self::Job => "JOB",
        }
    }
}

impl fmt::Display for ObjectType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.keyword().to_lowercase())
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    /// A canonical URL with no trailing slash.
    pub location: String,
    pub managed: bool,
    /// For a shallow clone, the location of the table whose files it reads.
    pub clone_source: Option<String>,
    pub row_filter: Option<Binding>,
    /// Only the columns that have a mask or a tag.
    pub columns: BTreeMap<ColumnKey, Column>,
    /// The dropped columns that had a mask, a tag or a denial. Old versions still hold their values, so they need
    /// guarding even if nothing protects the table today, or a new column has the same key.
    pub dropped_guarded_columns: BTreeSet<ColumnKey>,
    /// What ANALYZE last counted.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub statistics: BTreeMap<ColumnKey, ColumnStatistics>,
    /// `None` for a Delta table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plain_files: Option<Box<PlainFiles>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub derivation: Option<Box<Derivation>>,
    /// For a table of a mirror. Its location is then only a name for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mirrored: Option<Box<Mirrored>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ColumnStatistics {
    pub rows: u64,
    pub nulls: u64,
    /// An estimate.
    pub distinct: u64,
}

impl Table {
    pub fn new(location: impl Into<String>, managed: bool) -> Self {
        Self { location: location.into(), managed, ..Self::default() }
    }

    /// The row filter and the masks that are set on the table itself.
    pub(crate) fn bindings(&self) -> impl Iterator<Item = &Binding> {
        self.row_filter.iter().chain(self.masks())
    }

    pub(crate) fn masks(&self) -> impl Iterator<Item = &Binding> {
        self.columns.values().filter_map(|column| column.mask.as_ref())
    }
}

/// Names a column in a way that survives renames. It is opaque here, and compared exactly.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ColumnKey(pub String);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub mask: Option<Binding>,
    pub tags: Tags,
}

/// Stored SQL, with every setting that decides what it means, so that a reader's settings cannot.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    pub text: String,
    pub dialect: String,
    pub standard_conforming_strings: bool,
    pub double_quotes: String,
    pub catalog: String,
    pub schema: String,
    pub time_zone: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub definition: Definition,
    pub columns: Vec<ViewColumn>,
    /// What the text names directly.
    pub depends_on: BTreeSet<Reference>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ViewColumn {
    pub name: String,
    /// Its name in the view's query. It is found by this, so a `*` may gain or reorder columns.
    pub source: String,
    /// As it was when the view was defined.
    pub data_type: String,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Function {
    pub parameters: Vec<Parameter>,
    pub returns: Returns,
    pub definition: Definition,
    /// What the text names directly.
    pub depends_on: BTreeSet<Reference>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    pub name: String,
    pub data_type: String,
    pub default: Option<String>,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Returns {
    Scalar(String),
    Table(Vec<ReturnColumn>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ReturnColumn {
    pub name: String,
    pub data_type: String,
    pub comment: Option<String>,
}

/// A table that UNDROP can bring back, with its grants and policies, until it is purged. A managed volume waits
/// here too, for its files to be deleted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DroppedTable {
    pub table: Arc<Object>,
    pub policies: Vec<Arc<Object>>,
    /// The name that it had, since its schema may be gone too.
    pub name: FullName,
    pub dropped_at: Timestamp,
}
