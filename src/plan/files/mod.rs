//! Reading plain files in place: `read_files(...)`, ``csv.`path` ``, tables of plain files, and the source of COPY INTO.
//!
//! A [`Listing`], which has been through the path rules, and a [`Reading`] come in. A plan goes out, whose last column is
//! `_metadata`. Parquet goes through the Delta scan, and every other format through `tarn-files`.

mod audience;
mod metadata;
mod options;
mod scan;
mod source;

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Fields};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlan;
use tarn_files::{Format, Reader, Wanted};

use self::audience::Audience;
pub use self::metadata::METADATA;
pub use self::options::{RESCUED, Reading};
use self::scan::FileScan;
use self::source::{SparkCalendar, StoredFile};
use super::frame::Frame;
use super::listing::Listing;
use crate::delta::partition::{self, Folders};
use crate::delta::{Scan, convert};
use crate::err;
use crate::error::{Condition, Error, Result};
use crate::types::{self, Zone, same_name};

const PARQUET: &str = "parquet";

/// Whether ``name.`path` `` reads files.
pub fn is_format(name: &str) -> bool {
    [PARQUET, "orc", "xml"].contains(&name) || Format::named(name).is_some()
}

/// `None` for Parquet.
pub fn format_named(name: &str) -> Result<Option<Format>> {
    match Format::named(name) {
        None if name != PARQUET => Err(unknown_format(format!("the format '{name}'"))),
        format => Ok(format),
    }
}

/// The `_metadata` of no file.
pub fn no_metadata(listing: &Listing) -> Result<ScalarValue> {
    Ok(ScalarValue::try_new_null(metadata::of([].iter(), &listing.naming)?.data_type())?)
}

impl Frame {
    /// What the files' names and contents show. `None` is Parquet.
    pub(super) async fn format_of(&self, listing: &Listing) -> Result<Option<Format>> {
        let files = listing.files.iter().map(|file| StoredFile::open(&self.env, file, &listing.naming));
        source::common_format(files.collect()).await
    }

    /// A plan over the files, with each column named by `rename`. A column whose wanted type the format's reader cannot
    /// make is left for the binder to convert.
    pub(super) async fn read_files(
        &self,
        listing: Listing,
        reading: Reading,
        rename: impl FnMut(&str) -> String,
    ) -> Result<LogicalPlan> {
        let audience = self.audience(&reading);
        self.scan_files(listing, reading, audience.clone(), rename).await.map_err(|error| audience.failure(error))
    }

    fn audience(&self, reading: &Reading) -> Audience {
        Audience {
            trace: Arc::clone(&self.env.trace),
            sees_the_files: !reading.is_guarded && (self.rights.id == self.env.user.id || self.env.user.is_admin),
            progress: reading.reports_progress.then(|| Arc::clone(&self.env.runner.progress)),
        }
    }

    async fn scan_files(
        &self,
        listing: Listing,
        mut reading: Reading,
        audience: Audience,
        rename: impl FnMut(&str) -> String,
    ) -> Result<LogicalPlan> {
        let files: Vec<_> =
            listing.files.iter().map(|file| StoredFile::open(&self.env, file, &listing.naming)).collect();
        let format = match reading.format.as_deref() {
            Some(name) => format_named(name)?,
            None => source::common_format(files.clone()).await?,
        };
        // Only a reader can give a field another type.
        let can_make = |data_type| format.is_some() && source::readable(data_type) == *data_type;
        if let Some(hint) = reading.wanted.hints.iter().find(|it| it.name().contains('.') && !can_make(it.data_type()))
        {
            let what = format!("this hint for the field {}", hint.name());
            return Err(Error::unsupported(what).hint("Give the type of its whole column."));
        }
        let Some(format) = format else { return self.read_parquet(listing, reading, rename).await };

        let mut folders = Folders::of(&listing.root, &listing.files).0;
        folders.retain(|(name, _)| reading.partition_columns.as_ref().is_none_or(|kept| has(kept, name)));
        let in_files = |fields: &Fields| -> Fields {
            let kept = fields.iter().filter(|field| !folders.iter().any(|(name, _)| same_name(name, field.name())));
            kept.map(|field| Field::new(field.name(), source::readable(field.data_type()), true)).collect()
        };
        let Wanted { schema, hints, target } = &reading.wanted;
        let wanted = Wanted { schema: schema.as_ref().map(in_files), hints: in_files(hints), target: in_files(target) };
        let zone = reading.options.get("timezone").map_or(Ok(self.context.time_zone), |name| Zone::parse(name))?;
        let (options, surveyed) = (std::mem::take(&mut reading.options), files.clone());
        let survey = move || Reader::survey(format, options, wanted, &surveyed, Arc::new(SparkCalendar(zone)));
        let reader = Arc::new(tokio::task::spawn_blocking(survey).await??);
        audience.hear(reader.take_notices());

        let mut constants = Vec::new();
        for (name, values) in folders {
            let data_type = if reading.declared(&name).is_some() { types::STRING } else { partition::infer(&values) };
            constants.push((name, partition::parse(values.iter().map(Option::as_deref), &data_type)?));
        }
        constants.push((METADATA.to_owned(), metadata::of(listing.files.iter(), &listing.naming)?));
        FileScan::new(reader, files, constants, audience).into_plan(rename)
    }

    /// With `ignoreCorruptFiles`, leaves out the files that have no Parquet footer, and says so.
    pub async fn pass_over_corrupt(&self, listing: &mut Listing, reading: &mut Reading) -> Result<()> {
        if reading.flag("ignorecorruptfiles")? != Some(true) {
            return Ok(());
        }
        let (log, mut corrupt) = (self.env.services.lake.log(&listing.root), Vec::new());
        for file in std::mem::take(&mut listing.files) {
            match convert::discover(&log, vec![file.clone()], None).await {
                Err(error) if error.condition == Condition::DataCorrupted => corrupt.push(file.location),
                found => listing.files.push(found.map(|_| file)?),
            }
        }
        if let Some(first) = corrupt.first() {
            let (count, first) = (corrupt.len(), listing.naming.shown(first));
            self.audience(reading).hear(vec![format!("{count} corrupt file(s) skipped; the first is {first}")]);
        }
        Ok(())
    }

    async fn read_parquet(
        &self,
        mut listing: Listing,
        mut reading: Reading,
        mut rename: impl FnMut(&str) -> String,
    ) -> Result<LogicalPlan> {
        self.pass_over_corrupt(&mut listing, &mut reading).await?;
        if listing.files.is_empty() && reading.wanted.schema.is_none() {
            return Err(err!(DataCorrupted, "none of the files is a Parquet file"));
        }
        // The files' columns are always merged, and always typed.
        for name in ["mergeschema", "inferschema", "infercolumntypes", "header"] {
            reading.flag(name)?;
        }
        let picked = reading.partition_columns.map(|_| "partitionColumns or recursiveFileLookup".to_owned());
        let has_folders = !Folders::of(&listing.root, &listing.files).0.is_empty();
        if let Some(name) = reading.options.into_keys().next().or(picked.filter(|_| has_folders)) {
            return Err(Error::unsupported(format_args!("the option {name} for these Parquet files")));
        }
        let found = convert::discover(&self.env.services.lake.log(&listing.root), listing.files, None).await?;
        let objects: Vec<_> = found.snapshot.files().iter().map(|file| file.object()).collect();
        let scan = Scan::of_table(&found).with_constant(metadata::of(objects.iter(), &listing.naming)?);
        let mut names = found.definition().columns.iter().map(|column| column.name.as_str());
        scan.recorded_in(&self.env.trace.reads).into_plan("files", |_| rename(names.next().unwrap_or(METADATA)))
    }
}

fn has(names: &[String], name: &str) -> bool {
    names.iter().any(|known| same_name(known, name))
}

fn unknown_format(what: String) -> Error {
    err!(FeatureNotSupported, "cannot read {what}")
        .hint("Give format => 'csv', 'json', 'parquet', 'avro', 'excel', 'text' or 'binaryFile'.")
}
