//! Plain files as a relation, with the columns and types that the statement asked for.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::LogicalPlanBuilder;
use tarn_catalog::PlainFiles;
use tarn_sql::ast::add_source_defaults;

use super::{Binder, Relation, Scope, block_on};
use crate::delta::schema::Field;
use crate::error::Result;
use crate::functions::{self, CastMode, Typed};
use crate::plan::files::{METADATA, RESCUED, Reading};
use crate::plan::listing::Listing;
use crate::plan::tables::Authorized;
use crate::plan::write::Fit;
use crate::storage::Location;
use crate::types::{self, same_name};

impl Scope {
    /// Whether a name that was not found is that of the column which Databricks adds to files unasked.
    pub(super) fn lacks_rescued_data(&self, name: &[String]) -> bool {
        name.last().is_some_and(|name| same_name(name, RESCUED))
            && self.columns.iter().any(|column| column.is_hidden && column.name == METADATA)
    }
}

impl Binder {
    /// ``format.`path` ``
    pub(super) fn files_of_format(&mut self, format: String, path: &str) -> Result<Relation> {
        let mut options = [("format".to_owned(), format.clone())].into();
        add_source_defaults(&format, &mut options);
        self.files_at(path, Reading::new(options)?)
    }

    pub fn files_at(&mut self, path: &str, mut reading: Reading) -> Result<Relation> {
        let mut listing = block_on(self.frame.list_files(path))?;
        if !self.frame.is_folder(&listing.root) {
            listing = listing.require_some(path)?;
        }
        reading.pick(&mut listing, self.context())?;
        let listing = if reading.wanted.schema.is_some() { listing } else { listing.require_some(path)? };
        if listing.files.is_empty() && self.frame.rights.id == self.frame.env.user.id {
            self.frame.env.trace.inform(format!("there are no files to read at {path}"));
        }
        self.files(path, listing, reading)
    }

    /// For files that the frame's own rights have listed at `path`.
    pub fn files(&mut self, path: &str, listing: Listing, reading: Reading) -> Result<Relation> {
        self.seen.privileged_data |= self.frame.rights.id != self.frame.env.user.id;
        let relation = self.read(listing, reading)?;
        self.frame.env.trace.lineage.lock().note_path(path, &relation.columns);
        Ok(relation)
    }

    /// The rows of a table of plain files, before its policies.
    pub(super) fn plain_table(&mut self, opened: &Authorized, stored: &PlainFiles) -> Result<Relation> {
        let mut reading = Reading::new(stored.options.clone())?;
        reading.format = Some(stored.format.clone());
        reading.wanted.schema = Some(opened.table.definition().schema.fields().clone());
        reading.is_guarded = opened.is_guarded();
        let mut relation = self.files_of_table(opened.table.location(), stored.glob.as_deref(), reading)?;
        // A file's path may hold the value of a masked partition column.
        relation.columns.retain(|column| !(column.is_hidden && opened.is_guarded()));
        Ok(relation)
    }

    /// For a caller that has checked the right to a table at `root`. No link is followed out of it.
    pub fn files_of_table(&mut self, root: &Location, glob: Option<&str>, mut reading: Reading) -> Result<Relation> {
        let mut listing = block_on(self.frame.list_beneath(root.clone(), glob, |real| root.holds(real)))?;
        reading.pick(&mut listing, self.context())?;
        let listing =
            if reading.wanted.schema.is_some() { listing } else { listing.require_some(&root.to_string())? };
        self.read(listing, reading)
    }

    pub(super) fn read(&mut self, listing: Listing, reading: Reading) -> Result<Relation> {
        self.note_ingredient(|| format!("{:?}", (&listing.files, &reading.options)));
        let frame = self.frame.clone();
        // Even with no files, a reader checks the options and gives `_metadata`.
        let has_reader = reading.wanted.schema.is_some() && reading.format.as_ref().is_some_and(|it| it != "parquet");
        let Relation { plan, mut columns } = match listing.files.is_empty() && !has_reader {
            true => Relation { plan: LogicalPlanBuilder::empty(false).build()?, columns: Vec::new() },
            false => self.source(|rename| block_on(frame.read_files(listing, reading.clone(), rename)))?,
        };
        let metadata = columns.pop().filter(|_| !columns.iter().any(|column| same_name(&column.name, METADATA)));
        let mut values: Vec<_> = columns.into_iter().map(|column| (column.name, column.value)).collect();
        let (wanted, position) =
            (&reading.wanted, |values: &[(String, Typed)], name| values.iter().position(|it| same_name(&it.0, name)));
        if let Some(schema) = &wanted.schema {
            let mut taken = |name| position(&values, name).map_or_else(functions::null, |at| values.remove(at).1);
            let listed: Vec<_> = schema.iter().map(|field| (field.name().clone(), taken(field.name()))).collect();
            values.retain(|(name, _)| reading.keeps_beside_schema(name));
            values.splice(..0, listed);
        }
        for hinted in &wanted.hints {
            let root = hinted.name().split('.').next().unwrap_or_default();
            if position(&values, hinted.name()).or(position(&values, root)).is_none() {
                values.push((hinted.name().clone(), functions::null()));
            }
        }
        let variant = types::variant();
        for (name, value) in &mut values {
            let is_whole_record = reading.options.get("singlevariantcolumn") == Some(name);
            if let Some(data_type) = if is_whole_record { Some(&variant) } else { reading.declared(name) } {
                let mut stated = wanted.hints.iter().chain(wanted.schema.iter().flatten());
                let is_stated = stated.any(|field| same_name(field.name(), name));
                *value = self.converted(name, value.clone(), data_type, is_stated)?;
            }
        }
        let has_metadata = metadata.is_some();
        values.extend(metadata.map(|column| (column.name, column.value)));
        let mut relation = self.project(plan, values)?;
        relation.columns.last_mut().into_iter().for_each(|last| last.is_hidden = has_metadata);
        Ok(relation)
    }

    /// Unless the type `is_stated` by a schema or a hint, it is that of the table that is being loaded.
    fn converted(&mut self, name: &str, value: Typed, to: &DataType, is_stated: bool) -> Result<Typed> {
        match (&value.data_type, to) {
            (from, to) if from == to => Ok(value),
            (from, to) if from.is_string() && to.is_nested() => {
                let parsed = self.built_in("try_parse_json", vec![value.clone()])?;
                let as_text = self.cast(value, &types::variant(), CastMode::Explicit)?;
                let either = self.built_in("coalesce", vec![parsed, as_text])?;
                self.cast(either, to, CastMode::Explicit)
            }
            (from, _) if from.is_nested() && is_stated => self.assigned(value, &Field::new(name, to)?, Fit::Picking),
            // Fields find their places by name. One that the table lacks is for the load to add or refuse.
            (DataType::Struct(_) | DataType::List(_) | DataType::Map(..), _) => {
                Ok(self.assigned(value.clone(), &Field::new(name, to)?, Fit::Evolving).unwrap_or(value))
            }
            _ => self.cast(value, to, CastMode::Assignment),
        }
    }
}
