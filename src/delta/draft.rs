//! A table definition that is being made or altered. Finishing it checks it, maps its columns and raises its protocol.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use serde_json::{Value, json};
use uuid::Uuid;

use super::actions::{Metadata, Protocol, now_millis, to_json};
use super::change_feed::CHANGE_COLUMNS;
use super::definition::Definition;
use super::properties::{self, Properties};
use super::protocol as feature;
use super::schema::{Field, Mapping, Type, all_fields, key, position_of, widens};
use crate::error::{Error, Result};
use crate::{bail, err, types};

/// Spark's Parquet writer refuses these in a name, so such a name needs column mapping.
const UNSAFE_IN_FILES: &[char] = &[' ', ',', ';', '{', '}', '(', ')', '\n', '\t', '='];
const MOST_CLUSTERING_COLUMNS: usize = 4;

#[derive(Clone)]
pub struct Draft {
    pub columns: Vec<Field>,
    pub partition_columns: Vec<String>,
    pub clustering_columns: Vec<Vec<String>>,
    pub properties: BTreeMap<String, String>,
    pub description: Option<String>,
    /// Whether it may have none yet, as a table that COPY INTO is to give its columns.
    pub awaits_columns: bool,
    /// Features asked for by name, beyond those that the columns and properties need.
    features: BTreeSet<&'static str>,
    /// The definition that this one follows in the same log.
    before: Option<Arc<Definition>>,
    /// The definition under which the table's existing files were written, if it is to have any.
    files_from: Option<Arc<Definition>>,
}

impl Draft {
    /// A new table, or with `replaces` a whole new definition for an existing one.
    pub fn create(columns: Vec<Field>, replaces: Option<Arc<Definition>>) -> Self {
        Self {
            columns,
            partition_columns: Vec::new(),
            clustering_columns: Vec::new(),
            properties: BTreeMap::new(),
            description: None,
            awaits_columns: false,
            features: BTreeSet::new(),
            before: replaces,
            files_from: None,
        }
    }

    pub fn alter(definition: &Arc<Definition>) -> Self {
        Self { files_from: Some(Arc::clone(definition)), ..Self::like(definition, Some(Arc::clone(definition))) }
    }

    /// A new table with the columns, layout and properties of another.
    pub fn like(source: &Definition, replaces: Option<Arc<Definition>>) -> Self {
        Self {
            partition_columns: source.metadata.partition_columns.clone(),
            clustering_columns: source.clustering_columns(),
            properties: source.metadata.configuration.clone(),
            description: source.metadata.description.clone(),
            awaits_columns: source.columns.is_empty(),
            ..Self::create(source.columns.clone(), replaces)
        }
    }

    /// Forgets what the source of [`Self::like`] had noted about its own files and rows.
    pub fn start_afresh(&mut self) {
        fn forget(fields: Vec<&mut Field>) {
            for field in fields {
                [key::MAPPING_ID, key::PHYSICAL_NAME, key::IDENTITY_LAST, key::TYPE_CHANGES]
                    .iter()
                    .for_each(|key| field.set(key, None::<Value>));
                forget(field.data_type.members_mut());
            }
        }
        forget(self.columns.iter_mut().collect());
        self.drop_foreign_properties();
    }

    fn drop_foreign_properties(&mut self) {
        let is_foreign = |name: &str| {
            ["rowtracking", "icebergcompat", "universalformat"].iter().any(|word| name.to_lowercase().contains(word))
        };
        self.properties.retain(|name, _| !name.starts_with("delta.") || !is_foreign(name));
    }

    /// Keeps the names and features that the files of `source` rely on, for a table that takes those files over.
    pub fn adopt_files(&mut self, source: &Arc<Definition>) {
        self.files_from = Some(Arc::clone(source));
        self.features
            .extend(source.protocol.features().into_iter().filter_map(|name| feature::writable_feature(name).ok()));
        self.drop_foreign_properties();
    }

    pub fn set_property(&mut self, name: &str, value: &str) -> Result<()> {
        if name.to_lowercase().starts_with(properties::FEATURE_PREFIX) {
            if !["supported", "enabled"].contains(&value.to_lowercase().as_str()) {
                bail!(InvalidParameterValue, "{name} must be 'supported', not '{value}'");
            }
            self.features.insert(feature::writable_feature(name.splitn(3, '.').last().unwrap_or_default())?);
            return Ok(());
        }
        let (name, value) = properties::normalize(name, value)?;
        let lists_columns = name == properties::STATS_COLUMNS;
        self.properties.insert(name, value);
        let listed = Properties(&self.properties).statistics_columns().filter(|_| lists_columns);
        listed.iter().flatten().try_for_each(|path| self.field(path).map(drop))
    }

    /// The fields of the struct at `path`; the table's columns for an empty one.
    pub fn fields_at(&mut self, path: &[String]) -> Result<&mut Vec<Field>> {
        let missing = || err!(UndefinedColumn, "struct \"{}\" does not exist", path.join("."));
        let mut fields = &mut self.columns;
        let mut names = path.iter();
        while let Some(name) = names.next() {
            let index = position_of(fields, name).ok_or_else(missing)?;
            let mut inner = &mut fields[index].data_type;
            fields = loop {
                match inner {
                    Type::Struct { fields } => break fields,
                    other => {
                        inner = names
                            .next()
                            .and_then(|step| descend(other, std::slice::from_ref(step)))
                            .ok_or_else(missing)?
                    }
                }
            };
        }
        Ok(fields)
    }

    /// The list that holds the field at `path`, and its place there.
    pub fn locate(&mut self, path: &[String]) -> Result<(&mut Vec<Field>, usize)> {
        let missing = || err!(UndefinedColumn, "column \"{}\" does not exist", path.join("."));
        let (name, parent) = path.split_last().ok_or_else(missing)?;
        let fields = self.fields_at(parent)?;
        let index = position_of(fields, name).ok_or_else(missing)?;
        Ok((fields, index))
    }

    pub fn field(&mut self, path: &[String]) -> Result<&mut Field> {
        self.locate(path).map(|(fields, index)| &mut fields[index])
    }

    /// The last field on `path`, and the steps that follow it: `element`, `key` or `value`.
    fn type_at<'a>(&mut self, path: &'a [String]) -> Result<(&mut Field, &'a [String])> {
        let depth = (1..=path.len()).rev().find(|depth| self.field(&path[..*depth]).is_ok()).unwrap_or(path.len());
        let (field, steps) = (self.field(&path[..depth])?, &path[depth..]);
        descend(&mut field.data_type, steps)
            .ok_or_else(|| err!(UndefinedColumn, "column \"{}\" does not exist", path.join(".")))?;
        Ok((field, steps))
    }

    /// Changes a field, or the elements, keys or values in one, to a wider type without touching any file.
    pub fn widen(&mut self, path: &[String], to: &DataType) -> Result<()> {
        let enabled = Properties(&self.properties).is_on(properties::TYPE_WIDENING);
        let (field, steps) = self.type_at(path)?;
        let Some(stored) = descend(&mut field.data_type, steps) else { return Ok(()) };
        let from = stored.to_arrow()?;
        let (from_name, to_name) = (types::sql_name(&from), types::sql_name(to));
        if from_name == to_name {
            return Ok(());
        }
        let refusal =
            err!(FeatureNotSupported, "cannot change column \"{}\" from {from_name} to {to_name}", path.join("."));
        if !widens(&from, to) {
            return Err(
                refusal.hint("Only widening leaves the files as they are. Use CREATE OR REPLACE TABLE ... AS SELECT.")
            );
        }
        if !enabled {
            return Err(refusal.hint(format!("Set the table property {} to true first.", properties::TYPE_WIDENING)));
        }
        let before = std::mem::replace(stored, Type::from_arrow(to)?);
        let mut change = json!({"fromType": before, "toType": stored});
        if !steps.is_empty() {
            change["fieldPath"] = steps.join(".").into();
        }
        let earlier = field.metadata.get(key::TYPE_CHANGES).and_then(Value::as_array).into_iter().flatten().cloned();
        field.set(key::TYPE_CHANGES, Some(earlier.chain([change]).collect::<Value>()));
        Ok(())
    }

    /// Schema evolution: adds the columns and struct fields that `incoming` has and the table lacks, and widens types
    /// where the table allows it.
    pub fn evolve(&mut self, parent: &[String], name: &str, incoming: &DataType) -> Result<()> {
        let path = [parent, &[name.to_owned()]].concat();
        let Some(known) = self.type_at(&path).ok().and_then(|(field, steps)| descend(&mut field.data_type, steps))
        else {
            self.fields_at(parent)?.push(Field::new(name, incoming)?);
            return Ok(());
        };
        match (&known.to_arrow()?, incoming, types::map_entry(incoming)) {
            (known @ DataType::Struct(_), DataType::Struct(fields), _) if !types::is_variant(known) => {
                fields.iter().try_for_each(|field| self.evolve(&path, field.name(), field.data_type()))
            }
            (DataType::List(_), DataType::List(item), _) => self.evolve(&path, "element", item.data_type()),
            (DataType::Map(..), _, Some((_, value))) => self.evolve(&path, "value", value.data_type()),
            (known, ..) if widens(known, incoming) && Properties(&self.properties).is_on(properties::TYPE_WIDENING) => {
                self.widen(&path, incoming)
            }
            _ => Ok(()),
        }
    }

    /// Makes the list of columns that get statistics follow a column that is renamed, or with `None` dropped.
    pub fn follow_in_statistics(&mut self, path: &[String], new_name: Option<&str>) {
        let mut listed = Properties(&self.properties).statistics_columns().unwrap_or_default();
        if listed.is_empty() {
            return;
        }
        listed.retain_mut(|listed| match (types::starts_with(listed, path), new_name) {
            (true, Some(name)) => {
                name.clone_into(&mut listed[path.len() - 1]);
                true
            }
            (affected, _) => !affected,
        });
        let spelt = listed
            .iter()
            .map(|path| path.iter().map(|part| tarn_sql::quote_identifier(part)).collect::<Vec<_>>().join("."));
        self.properties.insert(properties::STATS_COLUMNS.to_owned(), spelt.collect::<Vec<_>>().join(","));
    }

    /// Renaming and dropping leave the files alone, which only column mapping allows.
    pub fn require_mapping(&self, action: &str) -> Result<()> {
        if Properties(&self.properties).mapping() != Mapping::None {
            return Ok(());
        }
        let hint = format!("Run ALTER TABLE ... SET TBLPROPERTIES ('{}' = 'name') first.", properties::COLUMN_MAPPING);
        Err(err!(FeatureNotSupported, "{action} needs column mapping, which this table has off").hint(hint))
    }

    /// Whether an alteration has come to nothing.
    pub fn is_unchanged(&self) -> bool {
        self.before.as_ref().is_some_and(|before| {
            self.features.is_empty()
                && self.columns == before.columns
                && self.properties == before.metadata.configuration
                && self.description == before.metadata.description
                && self.clustering_columns == before.clustering_columns()
        })
    }

    pub fn finish(mut self) -> Result<Arc<Definition>> {
        self.check_columns()?;
        self.map_columns()?;
        let clustering = self.clustering()?;
        self.keep_commit_timing();
        let mut version = |name| self.properties.remove(name).and_then(|text| text.parse().ok()).unwrap_or(1);
        let (reader, writer) = (version(properties::MIN_READER), version(properties::MIN_WRITER));
        let protocol = self.before.as_ref().map_or_else(Protocol::lowest, |before| before.protocol.clone());
        let protocol = protocol.raised(&self.needed_features(), reader, writer);
        let identity = match &self.before {
            Some(before) if self.files_from.as_ref().is_some_and(|kept| Arc::ptr_eq(kept, before)) => {
                before.metadata.clone()
            }
            // A table that is replaced starts a new life, in which no file has been loaded.
            Some(before) => {
                let created = before.metadata.created_time.map_or(0, |time| time.saturating_add(1)).max(now_millis());
                Metadata { created_time: Some(created), ..before.metadata.clone() }
            }
            None => {
                Metadata { id: Uuid::new_v4().to_string(), created_time: Some(now_millis()), ..Metadata::default() }
            }
        };
        let metadata = Metadata {
            description: self.description,
            schema_string: to_json(&Type::Struct { fields: self.columns })?,
            partition_columns: self.partition_columns,
            configuration: self.properties,
            ..identity
        };
        Definition::new(metadata, protocol, clustering)
    }

    /// When in-commit timestamps began is a fact about this log, whichever table the properties were copied from.
    fn keep_commit_timing(&mut self) {
        let still_on = Properties(&self.properties).is_on(properties::IN_COMMIT_TIMESTAMPS);
        for name in [properties::IN_COMMIT_TIMESTAMPS_VERSION, properties::IN_COMMIT_TIMESTAMPS_TIME] {
            match self.before.as_ref().filter(|_| still_on).and_then(|before| before.properties().get(name)) {
                Some(value) => self.properties.insert(name.to_owned(), value.to_owned()),
                None => self.properties.remove(name),
            };
        }
    }

    fn check_columns(&mut self) -> Result<()> {
        check_distinct(self.columns.iter().map(|column| &column.name))?;
        check_distinct(self.partition_columns.iter())?;
        for field in all_fields(&self.columns) {
            if let Type::Struct { fields } = &field.data_type {
                if fields.is_empty() {
                    bail!(InvalidTableDefinition, "struct \"{}\" must have at least one field", field.name);
                }
                check_distinct(fields.iter().map(|member| &member.name))?;
            }
        }
        for name in &mut self.partition_columns {
            let Some(column) = position_of(&self.columns, name).map(|index| &self.columns[index]) else {
                bail!(UndefinedColumn, "partition column \"{name}\" does not exist");
            };
            if column.data_type.to_arrow()?.is_nested() || column.identity().is_some() {
                bail!(
                    InvalidTableDefinition,
                    "a table cannot be partitioned by column \"{name}\": it is nested or an identity"
                );
            }
            name.clone_from(&column.name);
        }
        if self.columns.len() <= self.partition_columns.len() && !(self.awaits_columns && self.columns.is_empty()) {
            bail!(InvalidTableDefinition, "a table needs at least one column that is not a partition column");
        }
        let reserved = CHANGE_COLUMNS.iter().find(|name| position_of(&self.columns, name).is_some());
        match reserved.filter(|_| Properties(&self.properties).is_on(properties::CHANGE_FEED)) {
            Some(name) => bail!(ReservedName, "a table with a change data feed cannot have a column named {name}"),
            None => Ok(()),
        }
    }

    /// Settles the mapping mode, and gives each new field its id and physical name.
    fn map_columns(&mut self) -> Result<()> {
        let mapping_of =
            |definition: &Option<Arc<Definition>>| definition.as_ref().map(|definition| definition.mapping);
        let was = mapping_of(&self.before).unwrap_or(Mapping::None);
        let in_files = self.files_from.iter().flat_map(|definition| all_fields(&definition.columns));
        let in_files: HashSet<_> = in_files.map(|field| &field.name).collect();
        let needed =
            all_fields(&self.columns).iter().any(|f| f.name.contains(UNSAFE_IN_FILES) && !in_files.contains(&f.name));
        let mapping = match (mapping_of(&self.files_from), Properties(&self.properties).mapping()) {
            (None | Some(Mapping::None), Mapping::None) if !needed && was == Mapping::None => return Ok(()),
            (None | Some(Mapping::None), Mapping::None | Mapping::Name) => Mapping::Name,
            (files, asked) if files.is_none_or(|files| files == asked) => asked,
            _ => return Err(Error::unsupported("changing a table's column mapping other than from 'none' to 'name'")),
        };
        let mode = if mapping == Mapping::Id { "id" } else { "name" };
        self.properties.insert(properties::COLUMN_MAPPING.to_owned(), mode.to_owned());

        let used = all_fields(&self.columns).into_iter().filter_map(|field| field.number(key::MAPPING_ID));
        let recorded = self.before.iter().map(|before| before.properties()).chain([Properties(&self.properties)]);
        let mut last_id = recorded.filter_map(|p| p.number(properties::MAX_COLUMN_ID)).chain(used).max().unwrap_or(0);
        // A column that was there without mapping keeps its name in the files, and so does one that outlives a
        // REPLACE: masks and grants follow the physical name.
        let (earlier, was) = match (&self.files_from, &self.before) {
            (Some(files), _) if files.mapping != Mapping::None => (Vec::new(), files.mapping),
            (Some(definition), _) | (None, Some(definition)) => {
                (definition.columns.iter().collect(), definition.mapping)
            }
            (None, None) => (Vec::new(), Mapping::None),
        };
        assign_mapping(self.columns.iter_mut().collect(), earlier, was, &mut last_id);
        self.properties.insert(properties::MAX_COLUMN_ID.to_owned(), last_id.to_string());
        Ok(())
    }

    /// The configuration of the clustering domain, which names columns by their physical paths.
    fn clustering(&mut self) -> Result<Option<String>> {
        if self.clustering_columns.is_empty() && self.before.as_ref().is_none_or(|before| before.clustering.is_none()) {
            return Ok(None);
        }
        if !self.clustering_columns.is_empty() && !self.partition_columns.is_empty() {
            bail!(InvalidTableDefinition, "a table cannot be both partitioned and clustered");
        }
        if self.clustering_columns.len() > MOST_CLUSTERING_COLUMNS {
            bail!(InvalidTableDefinition, "a table can be clustered by at most {MOST_CLUSTERING_COLUMNS} columns");
        }
        check_distinct(self.clustering_columns.iter().map(|path| path.join(".")).collect::<Vec<_>>().iter())?;
        let mapping = Properties(&self.properties).mapping();
        let mut physical = Vec::new();
        for path in self.clustering_columns.clone() {
            if self.field(&path)?.data_type.to_arrow()?.is_nested() {
                bail!(
                    InvalidTableDefinition,
                    "a table cannot be clustered by \"{}\": its type is nested",
                    path.join(".")
                );
            }
            let names = (1..=path.len()).map(|depth| Ok(self.field(&path[..depth])?.physical_name(mapping).to_owned()));
            physical.push(names.collect::<Result<Vec<_>>>()?);
        }
        self.features.extend([feature::CLUSTERING, feature::DOMAIN_METADATA]);
        Ok(Some(json!({"clusteringColumns": physical}).to_string()))
    }

    fn needed_features(&self) -> BTreeSet<&str> {
        let set = Properties(&self.properties);
        let fields = all_fields(&self.columns);
        let marked = |key: &str| fields.iter().any(|field| field.metadata.contains_key(key));
        let typed = |name: &str| self.columns.iter().any(|column| column.data_type.mentions(name));
        let needs = [
            (feature::APPEND_ONLY, set.is_on(properties::APPEND_ONLY)),
            (feature::INVARIANTS, marked(key::INVARIANT) || fields.iter().any(|field| !field.nullable)),
            (feature::CHECK_CONSTRAINTS, set.constraints().next().is_some()),
            (feature::CHANGE_FEED, set.is_on(properties::CHANGE_FEED)),
            (feature::GENERATED_COLUMNS, marked(key::GENERATED)),
            (feature::COLUMN_MAPPING, set.mapping() != Mapping::None),
            (feature::IDENTITY_COLUMNS, marked(key::IDENTITY_START)),
            (feature::COLUMN_DEFAULTS, marked(key::DEFAULT)),
            (feature::DELETION_VECTORS, set.is_on(properties::DELETION_VECTORS)),
            (feature::IN_COMMIT_TIMESTAMP, set.is_on(properties::IN_COMMIT_TIMESTAMPS)),
            (feature::TIMESTAMP_NTZ, typed("timestamp_ntz")),
            (feature::TYPE_WIDENING, set.is_on(properties::TYPE_WIDENING) || marked(key::TYPE_CHANGES)),
            (feature::V2_CHECKPOINT, set.get(properties::CHECKPOINT_POLICY) == Some("v2")),
            (feature::VARIANT, typed("variant")),
        ];
        needs
            .into_iter()
            .filter_map(|(name, needed)| needed.then_some(name))
            .chain(self.features.iter().copied())
            .collect()
    }
}

/// Follows `element`, `key` and `value` into arrays and maps.
fn descend<'a>(outer: &'a mut Type, steps: &[String]) -> Option<&'a mut Type> {
    steps.iter().try_fold(outer, |outer, step| match (outer, step.as_str()) {
        (Type::Array { element_type: inner, .. }, "element")
        | (Type::Map { key_type: inner, .. }, "key")
        | (Type::Map { value_type: inner, .. }, "value") => Some(inner.as_mut()),
        _ => None,
    })
}

fn check_distinct<'a>(names: impl Iterator<Item = &'a String>) -> Result<()> {
    let mut seen = HashSet::new();
    for name in names {
        if !seen.insert(name.to_lowercase()) {
            bail!(DuplicateColumn, "column \"{name}\" is named more than once");
        }
    }
    Ok(())
}

fn assign_mapping(fields: Vec<&mut Field>, earlier: Vec<&Field>, was: Mapping, last_id: &mut i64) {
    for field in fields {
        let same = earlier.iter().find(|old| types::same_name(&old.name, &field.name));
        if field.text(key::PHYSICAL_NAME).is_none() {
            *last_id += 1;
            let name = same.map_or_else(|| format!("col-{}", Uuid::new_v4()), |old| old.physical_name(was).to_owned());
            field.set(key::MAPPING_ID, Some(*last_id));
            field.set(key::PHYSICAL_NAME, Some(name));
        }
        let members = same.map(|old| old.data_type.members()).unwrap_or_default();
        assign_mapping(field.data_type.members_mut(), members, was, last_id);
    }
}
