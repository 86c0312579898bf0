//! What a table is at one version, apart from its files: columns, partitioning, properties and protocol.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use datafusion::arrow::datatypes::{DataType, Field as ArrowField, Schema, SchemaRef};
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::actions::{Metadata, Protocol};
use super::properties::{self, Properties};
use super::protocol;
use super::schema::{Field, Mapping, Type, position_of};
use crate::error::Result;
use crate::{bail, err};

pub const CLUSTERING_DOMAIN: &str = "delta.clustering";

#[derive(Debug)]
pub struct Definition {
    pub metadata: Metadata,
    pub protocol: Protocol,
    /// The configuration of the clustering domain.
    pub clustering: Option<String>,
    pub columns: Vec<Field>,
    /// The columns as queries see them.
    pub schema: SchemaRef,
    /// Indexes into `columns`, in the order of partitioning.
    pub partition_columns: Vec<usize>,
    pub mapping: Mapping,
    /// Whether it is kept by someone else, who can change a column's physical name at any time.
    pub is_foreign: bool,
}

impl Definition {
    pub fn new(metadata: Metadata, protocol: Protocol, clustering: Option<String>) -> Result<Arc<Self>> {
        protocol.check_readable()?;
        let Ok(Type::Struct { fields: columns }) = serde_json::from_str(&metadata.schema_string) else {
            bail!(DataCorrupted, "the schema in the table's Delta log cannot be read");
        };
        let fields = columns.iter().map(|column| Ok(ArrowField::new(&column.name, column.data_type.to_arrow()?, true)));
        let schema = Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?));
        let partition_column = |name: &String| {
            position_of(&columns, name)
                .ok_or_else(|| err!(UndefinedColumn, "partition column {name} is not in the table"))
        };
        let partition_columns = metadata.partition_columns.iter().map(partition_column).collect::<Result<_>>()?;
        let maps = protocol.min_reader_version == 2 || protocol.supports(protocol::COLUMN_MAPPING);
        let mapping = if maps { Properties(&metadata.configuration).mapping() } else { Mapping::None };
        Ok(Arc::new(Self {
            metadata,
            protocol,
            clustering,
            columns,
            schema,
            partition_columns,
            mapping,
            is_foreign: false,
        }))
    }

    /// For files that have no log.
    pub fn of_plain_files(schema_string: String, partition_columns: Vec<String>) -> Result<Arc<Self>> {
        Self::new(Metadata { schema_string, partition_columns, ..Metadata::default() }, Protocol::lowest(), None)
    }

    /// For one that has just been made.
    pub fn into_foreign(mut self: Arc<Self>) -> Arc<Self> {
        Arc::get_mut(&mut self).into_iter().for_each(|definition| definition.is_foreign = true);
        self
    }

    /// The id of a mark that counts in this life of the table only. Replacing the table starts another.
    pub fn mark_id(&self, family: &str, name: &str) -> String {
        let digest = Sha256::digest(json!([self.metadata.created_time, name]).to_string());
        format!("tarn.{family}.{}", URL_SAFE_NO_PAD.encode(&digest[..18]))
    }

    pub fn properties(&self) -> Properties<'_> {
        Properties(&self.metadata.configuration)
    }

    pub fn column(&self, name: &str) -> Result<usize> {
        position_of(&self.columns, name).ok_or_else(|| err!(UndefinedColumn, "column \"{name}\" does not exist"))
    }

    pub fn data_type(&self, column: usize) -> &DataType {
        self.schema.field(column).data_type()
    }

    pub fn physical_name(&self, column: usize) -> &str {
        self.columns[column].physical_name(self.mapping)
    }

    pub fn is_partition_column(&self, column: usize) -> bool {
        self.partition_columns.contains(&column)
    }

    /// The columns that data files hold.
    pub fn data_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|column| !self.is_partition_column(*column))
    }

    pub fn records_changes(&self) -> bool {
        self.properties().is_on(properties::CHANGE_FEED)
    }

    pub fn writes_vectors(&self) -> bool {
        self.properties().is_on(properties::DELETION_VECTORS) && self.protocol.supports(protocol::DELETION_VECTORS)
    }

    /// Whether commits carry their own time, where otherwise it is their file's.
    pub fn times_commits(&self) -> bool {
        self.properties().is_on(properties::IN_COMMIT_TIMESTAMPS)
            && self.protocol.supports(protocol::IN_COMMIT_TIMESTAMP)
    }

    /// The clustering columns, each as a path of names from a column down to a struct field.
    pub fn clustering_columns(&self) -> Vec<Vec<String>> {
        #[derive(Deserialize, Default)]
        #[serde(rename_all = "camelCase")]
        struct Clustering {
            clustering_columns: Vec<Vec<String>>,
        }
        let stored: Clustering =
            self.clustering.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let logical = |physical: &Vec<String>| {
            let mut fields: Vec<&Field> = self.columns.iter().collect();
            let step = |name: &String| {
                let field = *fields.iter().find(|field| field.physical_name(self.mapping) == name)?;
                fields = field.data_type.members();
                Some(field.name.clone())
            };
            physical.iter().map(step).collect::<Option<Vec<_>>>()
        };
        stored.clustering_columns.iter().filter_map(logical).collect()
    }
}
