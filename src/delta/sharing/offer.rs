//! A table's files as the lines that a recipient is sent.
//!
//! The parquet format has no word for a deletion vector or a renamed column. A client that knows no other is refused
//! whatever it would misread.

use std::collections::BTreeMap;
use std::sync::Arc;

use object_store::path::Path;
use roaring::RoaringTreemap;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::delta::actions::{Action, DeletionVector, FileAction, Metadata, Version};
use crate::delta::change_feed::{Bound, Commits};
use crate::delta::definition::Definition;
use crate::delta::file::DataFile;
use crate::delta::schema::all_fields;
use crate::delta::{Table, properties, protocol, vectors};
use crate::err;
use crate::error::{Error, Result};

/// The properties that bear on reading. Any other is the table's own business.
const SHOWN_PROPERTIES: [&str; 4] =
    ["delta.columnMapping.", properties::CHANGE_FEED, properties::DELETION_VECTORS, "delta.enableTypeWidening"];
const SNAPSHOT_FILE: &str = "file";
const PORTABLE_BITMAP: u32 = 1_681_511_377;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Parquet,
    Delta,
}

/// What a client says that it can read.
pub struct Capabilities {
    formats: Vec<String>,
    features: Vec<String>,
}

impl Capabilities {
    /// Reads `responseformat=delta,parquet;readerfeatures=deletionvectors`.
    pub fn parse(header: &str) -> Self {
        let header = header.to_lowercase().replace(' ', "");
        let list = |key: &str| {
            let lists = header.split(';').filter_map(|part| part.strip_prefix(key));
            lists.flat_map(|list| list.split(',')).map(str::to_owned).collect()
        };
        Self { formats: list("responseformat="), features: list("readerfeatures=") }
    }

    fn format_for(&self, definition: &Definition) -> Format {
        let takes = |format: &str| self.formats.iter().any(|known| known == format);
        let is_plain = definition.protocol.min_reader_version == 1;
        if takes("delta") && !(takes("parquet") && is_plain) { Format::Delta } else { Format::Parquet }
    }
}

/// An answer in the making. Its files get their URLs as they are sent.
pub struct Offer {
    pub format: Format,
    pub version: Version,
    /// What its metadata says.
    pub definition: Option<Arc<Definition>>,
    features: Vec<String>,
    lines: Vec<Line>,
}

enum Line {
    Ready(Value),
    File(Offered),
}

struct Offered {
    file: Arc<DataFile>,
    vector: Option<DeletionVector>,
    action: fn(FileAction) -> Action,
    /// Its line's name in the parquet format, and its commit's version and time.
    change: Option<(&'static str, Version, i64)>,
}

impl Offer {
    /// With no lines.
    pub fn of_version(version: Version) -> Self {
        Self { format: Format::Parquet, version, definition: None, features: Vec::new(), lines: Vec::new() }
    }

    /// The protocol and the metadata, and no files yet.
    pub fn of_metadata(table: &Table, client: Capabilities) -> Result<Self> {
        let mut offer = Self::new(table.definition(), table.snapshot.version, client);
        offer.add_metadata(table.definition(), offer.version)?;
        Ok(offer)
    }

    /// With `is_dated`, each file says the table's version and its time.
    pub async fn of_files(table: &Table, is_dated: bool, client: Capabilities) -> Result<Self> {
        let (mut offer, mut commit) = (Self::of_metadata(table, client)?, None);
        if is_dated {
            commit = table.timeline().await?.time_of(offer.version).map(|time| (SNAPSHOT_FILE, offer.version, time));
        }
        for file in table.snapshot.files() {
            offer.add_file(table, Arc::clone(file), Action::Add, commit).await?;
        }
        Ok(offer)
    }

    /// The change feed, or with `as_feed` off the files that each commit added and removed.
    pub async fn of_changes(
        table: &Table,
        start: Bound,
        end: Option<Bound>,
        as_feed: bool,
        client: Capabilities,
    ) -> Result<Self> {
        let mut commits = Commits::open(table, start, end, as_feed).await?;
        let mut offer = Self::new(&commits.definition, commits.start, client);
        // The commits are all readable under this one definition, so no later one is sent.
        offer.add_metadata(&commits.definition, commits.start)?;
        while let Some((version, time, entry)) = commits.next().await? {
            let has_change_files = as_feed && entry.change_files().next().is_some();
            for action in entry.actions {
                let (name, file, action): (_, _, fn(_) -> _) = match action {
                    Action::Cdc(file) if has_change_files => ("cdf", file, Action::Cdc),
                    Action::Add(file) if !has_change_files && file.data_change => ("add", file, Action::Add),
                    Action::Remove(file) if !has_change_files && file.data_change => ("remove", file, Action::Remove),
                    _ => continue,
                };
                offer
                    .add_file(table, DataFile::new(table.location(), file)?, action, Some((name, version, time)))
                    .await?;
            }
        }
        Ok(offer)
    }

    fn new(definition: &Arc<Definition>, version: Version, client: Capabilities) -> Self {
        let format = client.format_for(definition);
        let protocol = match format {
            Format::Parquet => json!({"minReaderVersion": 1}),
            Format::Delta => json!({"deltaProtocol": definition.protocol}),
        };
        let features = if format == Format::Delta { client.features } else { Vec::new() };
        Self {
            format,
            version,
            definition: Some(Arc::clone(definition)),
            features,
            lines: vec![Line::Ready(json!({"protocol": protocol}))],
        }
    }

    fn add_metadata(&mut self, definition: &Definition, version: Version) -> Result<()> {
        if all_fields(&definition.columns).iter().any(|field| field.physical_name(definition.mapping) != field.name) {
            self.require(protocol::COLUMN_MAPPING)?;
        }
        if self.format == Format::Parquet && definition.protocol.supports(protocol::TYPE_WIDENING) {
            self.require(protocol::TYPE_WIDENING)?;
        }
        let mut metadata = Metadata { name: None, ..definition.metadata.clone() };
        metadata.configuration.retain(|key, _| SHOWN_PROPERTIES.iter().any(|shown| key.starts_with(shown)));
        let line = match self.format {
            Format::Delta => json!({"deltaMetadata": metadata, "version": version}),
            Format::Parquet => {
                let feed = definition.records_changes().then(|| ("enableChangeDataFeed".to_owned(), "true".to_owned()));
                let mut line = json!(Metadata { configuration: BTreeMap::from_iter(feed), ..metadata });
                line["version"] = version.into();
                line
            }
        };
        self.lines.push(Line::Ready(json!({"metaData": line})));
        Ok(())
    }

    async fn add_file(
        &mut self,
        table: &Table,
        file: Arc<DataFile>,
        action: fn(FileAction) -> Action,
        change: Option<(&'static str, Version, i64)>,
    ) -> Result<()> {
        let mut vector = None;
        if file.vector().is_some() {
            self.require(protocol::DELETION_VECTORS)?;
            vector = Some(inline(vectors::of_file(&table.log, &file).await?.as_ref())?);
        }
        self.lines.push(Line::File(Offered { file, vector, action, change }));
        Ok(())
    }

    fn require(&self, feature: &str) -> Result<()> {
        if self.features.iter().any(|known| known.eq_ignore_ascii_case(feature)) {
            return Ok(());
        }
        let error =
            err!(InvalidParameterValue, "the table uses {feature}, which this request does not say it can read");
        Err(error
            .hint("Ask for the delta response format: use_delta_format=True in Python, responseFormat=delta in Spark."))
    }

    /// Every object that it would give a URL for.
    pub fn objects(&self) -> impl Iterator<Item = Path> {
        self.lines
            .iter()
            .filter_map(|line| if let Line::File(it) = line { Some(it.file.key.path.clone()) } else { None })
    }

    /// `sign` gives an object's URL, which works until `expires_millis`.
    pub fn into_lines(
        self,
        expires_millis: i64,
        sign: impl Fn(&Path) -> Result<String>,
    ) -> impl Iterator<Item = Result<Value>> {
        let format = self.format;
        self.lines.into_iter().map(move |line| match line {
            Line::Ready(line) => Ok(line),
            Line::File(offered) => Ok(offered.line(format, sign(&offered.file.key.path)?, expires_millis)),
        })
    }
}

impl Offered {
    fn line(&self, format: Format, url: String, expires_millis: i64) -> Value {
        let stored = &self.file.action;
        let partition_values = stored.partition_values.clone().unwrap_or_default();
        let mut line = match format {
            Format::Parquet => json!({"url": url, "partitionValues": partition_values, "size": self.file.size()}),
            Format::Delta => {
                let action = FileAction {
                    path: url,
                    partition_values: Some(partition_values),
                    deletion_vector: self.vector.clone(),
                    data_change: stored.data_change || self.change.is_none_or(|(name, ..)| name == SNAPSHOT_FILE),
                    tags: None,
                    clustering_provider: None,
                    ..stored.clone()
                };
                json!({"deltaSingleAction": (self.action)(action)})
            }
        };
        line["id"] = digest(self.file.key.path.as_ref()).into();
        line["expirationTimestamp"] = expires_millis.into();
        if let (Format::Parquet, Some(stats)) = (format, &stored.stats) {
            line["stats"] = stats.as_str().into();
        }
        if let Some((_, version, time)) = self.change {
            (line["version"], line["timestamp"]) = (version.into(), time.into());
        }
        let name = self.change.filter(|_| format == Format::Parquet).map_or(SNAPSHOT_FILE, |(name, ..)| name);
        json!({name: line})
    }
}

/// A name for something that says nothing of it.
pub(super) fn digest(text: &str) -> String {
    Sha256::digest(text)[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A vector's file may hold those of other versions too, and some clients cannot fetch one. So it travels in the line.
fn inline(deleted: &RoaringTreemap) -> Result<DeletionVector> {
    let mut bytes = PORTABLE_BITMAP.to_le_bytes().to_vec();
    deleted.serialize_into(&mut bytes)?;
    let size_in_bytes =
        i32::try_from(bytes.len()).map_err(|_| Error::unsupported("a deletion vector of over 2 GiB"))?;
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    let (storage_type, path_or_inline_dv) = ("i".to_owned(), z85::encode(bytes));
    Ok(DeletionVector { storage_type, path_or_inline_dv, offset: None, size_in_bytes, cardinality: deleted.len() })
}
