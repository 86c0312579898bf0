//! The options that mean the same for every format: which files to read, and which columns to give.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::{DataType, Fields};
use tarn_files::Wanted;

use crate::error::{Error, Result};
use crate::functions::{self, CastMode, Context};
use crate::plan::listing::{Glob, Listing};
use crate::types::{self, same_name};
use crate::{bail, err};

pub const RESCUED: &str = "_rescued_data";

/// Options that are taken only with the value that says what Tarn does anyway.
const FIXED: [(&str, &str); 4] = [
    ("ignoremissingfiles", "false"),
    ("maxcharspercolumn", "-1"),
    ("readercasesensitive", "false"),
    ("usestrictglobber", "true"),
];

/// How to read some files.
#[derive(Clone, Default)]
pub struct Reading {
    /// In lower case. `None` leaves it to the files' names and contents.
    pub format: Option<String>,
    /// By lower-case name. Each is taken out as it is used, and the format's reader refuses any that it does not know.
    pub options: BTreeMap<String, String>,
    pub wanted: Wanted,
    /// Which `name=value` folders give columns. `None` for all.
    pub partition_columns: Option<Vec<String>>,
    pub reports_progress: bool,
    /// Whether the files are those of a table that hides something from the user.
    pub is_guarded: bool,
}

impl Reading {
    /// With none of the options understood yet.
    pub fn with_options(given: impl IntoIterator<Item = (String, String)>) -> Result<Self> {
        let mut reading = Self::default();
        for (name, value) in given {
            if reading.options.insert(name.to_lowercase(), value).is_some() {
                bail!(InvalidParameterValue, "the option {name} is given more than once");
            }
        }
        Ok(reading)
    }

    pub fn new(given: impl IntoIterator<Item = (String, String)>) -> Result<Self> {
        let mut reading = Self::with_options(given)?;
        for (name, only) in FIXED {
            if let Some(other) = reading.options.remove(name).filter(|value| !value.eq_ignore_ascii_case(only)) {
                return Err(Error::unsupported(format_args!("the option {name} with the value '{other}'")));
            }
        }
        reading.format = reading.options.remove("format").map(|format| format.to_lowercase());
        reading.wanted.schema = reading.fields("schema")?;
        reading.wanted.hints = reading.fields("schemahints")?.unwrap_or_default();
        let names = |list: String| list.split(',').map(|name| name.trim().to_owned()).collect();
        reading.partition_columns = reading.options.remove("partitioncolumns").map(names);
        // Folders are always searched. In Spark, asking for that also turns their columns off.
        if reading.flag("recursivefilelookup")? == Some(true) {
            reading.partition_columns.get_or_insert_default();
        }
        match reading.options.remove("schemaevolutionmode").map(|mode| mode.to_lowercase()).as_deref() {
            Some("rescue") => {
                reading.options.entry("rescueddatacolumn".to_owned()).or_insert(RESCUED.into());
            }
            // Files that are read once have no later columns to add or to fail on.
            None | Some("none" | "addnewcolumns" | "failonnewcolumns") => {}
            Some(other) => bail!(InvalidParameterValue, "'{other}' is not a schemaEvolutionMode"),
        }
        Ok(reading)
    }

    pub fn flag(&mut self, name: &str) -> Result<Option<bool>> {
        let flag = self.options.remove(name).map(|value| value.to_lowercase().parse()).transpose();
        flag.map_err(|_| err!(InvalidParameterValue, "the option {name} must be true or false"))
    }

    fn fields(&mut self, option: &str) -> Result<Option<Fields>> {
        let Some(text) = self.options.remove(option) else { return Ok(None) };
        // A hint may be for a field, as in `user.born DATE`. The path becomes its name.
        let paths = regex::Regex::new(r"(^|,)\s*(\w+(?:\.\w+)+)").ok().filter(|_| option == "schemahints");
        let text = paths.map_or(text.clone(), |paths| paths.replace_all(&text, "$1`$2`").into_owned());
        let parsed = tarn_sql::parse_schema(&text, &tarn_sql::Syntax::spark());
        let parsed =
            parsed.map_err(|error| err!(InvalidParameterValue, "the option {option} cannot be read: {error}"))?;
        let DataType::Struct(fields) = functions::data_type(&parsed)? else {
            bail!(InvalidParameterValue, "the option {option} must list columns, as in 'id INT, name STRING'");
        };
        let as_column =
            |data_type: &DataType| if *data_type == DataType::Utf8 { types::STRING } else { data_type.clone() };
        Ok(Some(
            fields.iter().map(|field| field.as_ref().clone().with_data_type(as_column(field.data_type()))).collect(),
        ))
    }

    /// The type that the statement has for a column.
    pub fn declared(&self, name: &str) -> Option<&DataType> {
        let Wanted { schema, hints, target } = &self.wanted;
        let mut fields = hints.iter().chain(schema.iter().flatten()).chain(target);
        fields.find(|field| same_name(field.name(), name)).map(|field| field.data_type())
    }

    /// Whether a column is given even though the schema does not list it.
    pub fn keeps_beside_schema(&self, name: &str) -> bool {
        let is_named_by = |option: &str| self.options.get(option).is_some_and(|named| same_name(named, name));
        is_named_by("rescueddatacolumn") || is_named_by("columnnameofcorruptrecord") || self.declared(name).is_some()
    }

    /// Leaves out the files that the options do.
    pub fn pick(&mut self, listing: &mut Listing, context: &Context) -> Result<()> {
        for pattern in ["pathglobfilter", "filenamepattern"].into_iter().filter_map(|name| self.options.remove(name)) {
            let glob = Glob::new(&pattern)?;
            listing.files.retain(|file| glob.matches(file.location.filename().unwrap_or_default()));
        }
        for (name, side) in
            [("modifiedafter", std::cmp::Ordering::Greater), ("modifiedbefore", std::cmp::Ordering::Less)]
        {
            let Some(text) = self.options.remove(name) else { continue };
            let bound = functions::cast(functions::string(&text), &types::timestamp(), CastMode::Explicit, context)?;
            let Some(datafusion::common::ScalarValue::TimestampMicrosecond(Some(bound), _)) = bound.as_literal() else {
                bail!(InvalidParameterValue, "the option {name} must be a timestamp");
            };
            listing.files.retain(|file| file.last_modified.timestamp_micros().cmp(bound) == side);
        }
        Ok(())
    }
}
