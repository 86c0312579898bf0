//! Auto Loader: the files of a folder that a flow has not read yet.
//!
//! The columns that were inferred are kept in a property of the table. Later files are read as those types, and what
//! does not fit is rescued.

use std::collections::BTreeSet;

use datafusion::arrow::datatypes::{DataType, Field as ArrowField, Fields};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlanBuilder;
use object_store::ObjectMeta;
use serde::{Deserialize, Serialize};
use tarn_files::Format;

use super::call::Argument;
use super::governed::first_id;
use super::table_function::positional;
use super::{Binder, Relation, block_on};
use crate::delta::actions::to_json;
use crate::delta::draft::Draft;
use crate::delta::partition::{self, Folders};
use crate::delta::properties::SOURCE_PREFIX;
use crate::delta::schema::{Field, position_of};
use crate::error::{Error, Result};
use crate::functions::{Typed, keeps_values};
use crate::plan::files::{METADATA, RESCUED, Reading, format_named, no_metadata};
use crate::plan::flow::digest;
use crate::plan::listing::{Glob, Listing};
use crate::{bail, err, types};

const RESCUED_OPTION: &str = "rescueddatacolumn";

/// They say where Databricks keeps its notes, how it finds files and how it portions them. None changes a row.
const WITHOUT_EFFECT: [&str; 8] = [
    "schemalocation",
    "usenotifications",
    "useincrementallisting",
    "usemanagedfileevents",
    "backfillinterval",
    "maxfileage",
    "maxfilespertrigger",
    "maxbytespertrigger",
];

#[derive(Clone, Copy, PartialEq)]
enum OnNewColumn {
    Add,
    Rescue,
    Fail,
    Ignore,
}

struct Loading {
    reading: Reading,
    on_new_column: OnNewColumn,
    rescued_column: Option<String>,
    infers_types: bool,
    takes_existing: bool,
    takes_overwritten: bool,
}

/// What is remembered of a folder.
#[derive(Serialize, Deserialize)]
struct Known {
    columns: Vec<Field>,
    /// Whether its files have records of values, and not just lines or bytes.
    has_records: bool,
}

impl Loading {
    fn new(given: Vec<(String, String)>, infers_types: bool) -> Result<Self> {
        let bare = |name: String| name.to_lowercase().trim_start_matches("cloudfiles.").to_owned();
        let given: BTreeSet<_> = given.into_iter().map(|(name, value)| (bare(name), value)).collect();
        let mut own = Reading::with_options(given)?;
        own.options.retain(|name, _| !WITHOUT_EFFECT.contains(&name.as_str()));
        let has_schema = own.options.contains_key("schema");
        let on_new_column = match own.options.remove("schemaevolutionmode").map(|mode| mode.to_lowercase()).as_deref() {
            None if has_schema => OnNewColumn::Ignore,
            None | Some("addnewcolumns") => OnNewColumn::Add,
            Some("rescue") => OnNewColumn::Rescue,
            Some("failonnewcolumns") => OnNewColumn::Fail,
            Some("none") => OnNewColumn::Ignore,
            Some(other) => bail!(InvalidParameterValue, "'{other}' is not a schemaEvolutionMode"),
        };
        let usual_column = (on_new_column != OnNewColumn::Ignore).then(|| RESCUED.to_owned());
        Ok(Self {
            on_new_column,
            rescued_column: own.options.remove(RESCUED_OPTION).or(usual_column),
            infers_types: own.flag("infercolumntypes")?.or(own.flag("inferschema")?).unwrap_or(infers_types),
            takes_existing: own.flag("includeexistingfiles")?.unwrap_or(true),
            takes_overwritten: own.flag("allowoverwrites")?.unwrap_or(false),
            reading: Reading::new(own.options)?,
        })
    }

    /// `format` is `None` for Parquet.
    fn reading_for(&self, format: Option<Format>) -> Reading {
        let mut reading = self.reading.clone();
        if matches!(format, Some(Format::Csv | Format::Tsv | Format::Json | Format::Excel)) {
            reading.options.insert("infercolumntypes".to_owned(), self.infers_types.to_string());
        }
        if matches!(format, Some(Format::Csv | Format::Tsv)) && reading.wanted.schema.is_none() {
            reading.options.entry("header".to_owned()).or_insert_with(|| true.to_string());
        }
        reading
    }
}

impl Binder {
    /// `cloud_files(path, format [, map(option, value, ...)])`, which reads strings unless it is told to infer types.
    pub(super) fn cloud_files(&mut self, arguments: &[Argument]) -> Result<Relation> {
        let misused = || err!(UndefinedFunction, "cloud_files takes a path, a format, and perhaps a map of options");
        let (path, format, map) = match positional("cloud_files", arguments)?[..] {
            [path, format] => (path, format, None),
            [path, format, map] => (path, format, Some(self.constant(map, None)?)),
            _ => return Err(misused()),
        };
        let mut options = vec![("format".to_owned(), self.text_argument(format)?)];
        if let Some(map) = map {
            let ScalarValue::Map(map) = map else { return Err(misused()) };
            let text = |values, row| ScalarValue::try_from_array(values, row).map(|value| value.to_string());
            for row in 0..map.keys().len() {
                options.push((text(map.keys(), row)?, text(map.values(), row)?));
            }
        }
        let path = self.text_argument(path)?;
        self.new_files(&path, options, false)
    }

    pub(super) fn new_files(&mut self, path: &str, given: Vec<(String, String)>, infers: bool) -> Result<Relation> {
        let is_rehearsal = self.streaming()?.is_rehearsal;
        let mut loading = Loading::new(given, infers)?;
        let mut listing = block_on(self.frame.list_files(path))?;
        if listing.files.is_empty() && !self.frame.is_folder(&listing.root) {
            bail!(UndefinedFile, "there is no file or folder {path}");
        }
        let filters = ["pathglobfilter", "filenamepattern"].map(|name| loading.reading.options.get(name));
        let source = format!("{:?}", (listing.naming.identity(listing.root.path()), Glob::split(path).1, filters));
        loading.reading.pick(&mut listing, self.context())?;

        let flow = self.streaming()?;
        let property = format!("{SOURCE_PREFIX}{:x}", digest([&flow.name, &source]));
        let stored = flow.target.as_ref().and_then(|target| target.definition().properties().get(&property));
        let earlier: Option<Known> = stored.map(serde_json::from_str).transpose().map_err(|error| {
            err!(DataCorrupted, "the table's property {property} is damaged: {error}").hint("Use REFRESH ... FULL.")
        })?;
        // An empty file may be one that is still to be written.
        let mut found = std::mem::take(&mut listing.files);
        found.retain(|file| file.size > 0);
        for file in found {
            let (key, state) = (format!("file {}", listing.naming.identity(&file.location)), state_of(&file));
            if flow.position(&key).is_none_or(|read| read != state && loading.takes_overwritten) {
                flow.advance(key, state);
                listing.files.push(file);
            }
        }

        let format = match loading.reading.format.as_deref() {
            Some(name) => format_named(name)?,
            None if listing.files.is_empty() => None,
            None => block_on(self.frame.format_of(&listing))?,
        };
        let is_wanted = !is_rehearsal && (loading.takes_existing || earlier.is_some());
        let known = self.columns_of(path, &listing, &loading, format, earlier)?;
        self.streaming()?.found.properties.insert(property, to_json(&known)?);
        listing.files.retain(|_| is_wanted);
        let relation = self.read_as(path, listing, &loading, format, &known)?;
        self.streaming()?.found.streams.push(first_id(&relation));
        Ok(relation)
    }

    /// The columns so far, and those that the new files bring.
    fn columns_of(
        &mut self,
        path: &str,
        new: &Listing,
        loading: &Loading,
        format: Option<Format>,
        earlier: Option<Known>,
    ) -> Result<Known> {
        let mut reading = loading.reading_for(format);
        let as_fields = |fields: &Fields| -> Result<Vec<_>> {
            fields.iter().map(|field| Field::new(field.name(), field.data_type())).collect()
        };
        let has_records =
            earlier.as_ref().map_or(!matches!(format, Some(Format::Text | Format::Binary)), |known| known.has_records);
        let mut columns = earlier.map(|known| known.columns).unwrap_or_default();
        let declared = reading.wanted.schema.take();
        if let Some(declared) = &declared {
            let added = std::mem::replace(&mut columns, as_fields(declared)?);
            let is_kept =
                |column: &Field| loading.on_new_column == OnNewColumn::Add && declared.find(&column.name).is_none();
            columns.extend(added.into_iter().filter(is_kept));
        }
        let is_first = columns.is_empty();
        if is_first && new.files.is_empty() && reading.wanted.hints.is_empty() {
            return Err(err!(UndefinedFile, "there are no files at {path} to take the columns from")
                .hint("Put one there, or give the option schema."));
        }
        check_settled(&columns, &reading.wanted.hints, new)?;
        let is_stated = |name: &str| loading.reading.declared(name).is_some();
        if format.is_none() && !is_first && !new.files.is_empty() {
            // Parquet has no rescue, and a cast would round.
            for column in self.read(new.clone(), reading.clone())?.columns.iter().filter(|it| !is_stated(&it.name)) {
                let known = position_of(&columns, &column.name).map(|place| columns[place].data_type.to_arrow());
                if let Some(known) = known.transpose()?.filter(|known| !keeps_values(known, &column.value.data_type)) {
                    return Err(has_another_type(&column.name, &known, &format!("a new file at {path}")));
                }
            }
        }
        let looks_for_more = has_records && matches!(loading.on_new_column, OnNewColumn::Add | OnNewColumn::Fail);
        if new.files.is_empty() || !(is_first || looks_for_more) {
            let mut hinted = as_fields(&reading.wanted.hints)?;
            hinted.retain(|hint| position_of(&columns, &hint.name).is_none() && !hint.name.contains('.'));
            return Ok(Known { columns: [columns, hinted].concat(), has_records });
        }

        // A struct that is read as it is known could bring no new field.
        let settled = arrow_fields(&columns)?;
        let settled = settled.iter().filter(|field| !field.data_type().is_nested());
        let hints = reading.wanted.hints.iter().filter(|hint| position_of(&columns, hint.name()).is_none());
        reading.wanted.hints = settled.chain(hints).cloned().collect();
        let mut draft = Draft::create(columns.clone(), None);
        for column in self.read(new.clone(), reading)?.columns.iter().filter(|column| column.is_listed()) {
            draft.evolve(&[], &column.name, &column.value.data_type)?;
        }
        if let Some(column) = draft.columns.iter().find(|column| !is_first && !columns.contains(column))
            && loading.on_new_column == OnNewColumn::Fail
        {
            let error =
                err!(BadCopyFileFormat, "the files at {path} have a new column or field in \"{}\"", column.name);
            return Err(error.hint("Add it to the option schema, or choose another schemaEvolutionMode."));
        }
        Ok(Known { columns: draft.columns, has_records })
    }

    fn read_as(
        &mut self,
        path: &str,
        listing: Listing,
        loading: &Loading,
        format: Option<Format>,
        known: &Known,
    ) -> Result<Relation> {
        let mut reading = loading.reading_for(format);
        let mut fields = arrow_fields(&known.columns)?;
        let rescued = loading.rescued_column.as_ref().filter(|_| known.has_records);
        if let Some(name) = rescued {
            fields.retain(|field| !types::same_name(field.name(), name));
            match format.filter(|_| !listing.files.is_empty()) {
                Some(_) => drop(reading.options.insert(RESCUED_OPTION.to_owned(), name.clone())),
                None => fields.push(ArrowField::new(name, types::STRING, true).into()),
            }
        }
        if fields.is_empty() {
            return Err(Error::unsupported("a stream of files that have no columns"));
        }
        if !listing.files.is_empty() {
            (reading.wanted.schema, reading.wanted.hints) = (Some(fields.into()), Fields::empty());
            return self.files(path, listing, reading);
        }
        let mut values = Vec::new();
        for field in fields {
            values.push((field.name().clone(), Typed::literal(ScalarValue::try_new_null(field.data_type())?)));
        }
        values.push((METADATA.to_owned(), Typed::literal(no_metadata(&listing)?)));
        let mut relation = self.project(LogicalPlanBuilder::empty(false).build()?, values)?;
        relation.columns.last_mut().into_iter().for_each(|metadata| metadata.is_hidden = true);
        Ok(relation)
    }
}

/// Neither a hint nor a `name=value` folder can change the type that a column has been given.
fn check_settled(columns: &[Field], hints: &Fields, new: &Listing) -> Result<()> {
    let type_of = |name: &str| position_of(columns, name).map(|place| columns[place].data_type.to_arrow()).transpose();
    for hint in hints {
        if let Some(known) = type_of(hint.name())?.filter(|known| !known.is_nested() && known != hint.data_type()) {
            return Err(has_another_type(hint.name(), &known, "its hint"));
        }
    }
    for (name, values) in Folders::of(&new.root, &new.files).0 {
        let Some(known) = type_of(&name)?.filter(|known| known.is_integer() || *known == DataType::Date32) else {
            continue;
        };
        let is_unfit = |value: &Option<String>| partition::parse([value.as_deref()].into_iter(), &known).is_err();
        if let Some(place) = values.iter().position(is_unfit) {
            return Err(has_another_type(&name, &known, &new.naming.shown(&new.files[place].location)));
        }
    }
    Ok(())
}

fn has_another_type(column: &str, known: &DataType, place: &str) -> Error {
    let known = types::sql_name(known);
    err!(ObjectNotInPrerequisiteState, "column \"{column}\" has been read as {known}, and has another type in {place}")
        .hint("Give the type in schemaHints, and start over with REFRESH ... FULL.")
}

fn arrow_fields(columns: &[Field]) -> Result<Vec<std::sync::Arc<ArrowField>>> {
    columns.iter().map(|column| Ok(ArrowField::new(&column.name, column.data_type.to_arrow()?, true).into())).collect()
}

/// It differs once the file has been written again.
fn state_of(file: &ObjectMeta) -> i64 {
    digest([format!("{} {}", file.last_modified.timestamp_millis(), file.size)])
}
