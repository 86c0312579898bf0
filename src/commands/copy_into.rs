//! COPY INTO. Each file leaves a mark in the commit that holds its rows, so it is loaded once, whatever fails and
//! whoever else is loading.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{FieldRef, Fields, SchemaRef};
use futures::TryStreamExt;
use object_store::ObjectMeta;
use tarn_catalog::Privilege;
use tarn_files::Format;
use tarn_sql::ast::{CopyInto, Validate, add_source_defaults};

use super::{Cx, Output};
use crate::delta::actions::Mark;
use crate::delta::definition::Definition;
use crate::delta::schema::key;
use crate::delta::{Runner, Table, Write, writer};
use crate::error::{Error, Result};
use crate::plan::write::{self, Planned};
use crate::plan::{Authorized, Binder, Frame, Glob, Listing, Need, Reading, Relation, format_named};
use crate::system::rows::as_described;
use crate::{bail, err, types};

const PREVIEW_ROWS: usize = 50;

/// The rows of the files that are still to be loaded.
struct Load {
    rows: Planned,
    marks: Vec<Mark>,
}

pub async fn copy_into(cx: &mut Cx, copy: &CopyInto) -> Result<Output> {
    if let Some(extent) = copy.validate {
        return validate(&cx.frame, copy, extent).await.map(Output::Rows);
    }
    let opened = cx.open_to_write(&copy.table).await?;
    let Some(Load { rows, marks }) = plan(&cx.frame, &opened, copy).await? else {
        return Ok(Output::Done("COPY 0".to_owned()));
    };
    let mut write = Write::new(&rows.table, "COPY INTO")?;
    let mut runner = cx.env().runner.clone();
    if copy.format != "parquet" {
        // The reader knows how much is left, so it reports in the writer's place.
        runner = Runner { progress: Arc::new(|_, _, _| {}), ..runner };
    }
    let count = writer::append(&mut write, &rows.plan, &runner).await?;
    rows.sequences.iter().try_for_each(|sequence| sequence.save(&mut write))?;
    write.parameters.extend([("source", copy.path.clone()), ("format", copy.format.clone())]);
    write.metrics.insert("numLoadedFiles", marks.len() as u64);
    write.marks = marks;
    cx.stage(write)?;
    Ok(Output::Done(format!("COPY {count}")))
}

/// The columns of VALIDATE's preview.
pub async fn describe(frame: &Frame, copy: &CopyInto) -> Result<Option<SchemaRef>> {
    match copy.validate {
        Some(_) => Ok(Some(validate(frame, copy, Validate::Rows(0)).await?.schema())),
        None => Ok(None),
    }
}

async fn validate(frame: &Frame, copy: &CopyInto, extent: Validate) -> Result<RecordBatch> {
    let opened = frame.table(&copy.table, Need::Modify).await?;
    let Some(Load { rows, .. }) = plan(frame, &opened, copy).await? else {
        return Ok(RecordBatch::new_empty(Arc::clone(&opened.table.definition().schema)));
    };
    let definition = rows.table.definition();
    let most = if let Validate::Rows(most) = extent { most } else { usize::MAX };
    let (mut batches, mut seen, mut preview) = (frame.env.runner.stream(&rows.plan).await?, 0, Vec::new());
    while seen < most
        && let Some(batch) = batches.try_next().await?
    {
        let batch = batch.slice(0, batch.num_rows().min(most - seen));
        writer::check(definition, batch.columns())?;
        if seen < PREVIEW_ROWS {
            preview.push(as_described(&batch.slice(0, batch.num_rows().min(PREVIEW_ROWS - seen)), &definition.schema)?);
        }
        seen += batch.num_rows();
    }
    Ok(concat_batches(&definition.schema, &preview)?)
}

/// `None` if there is no file to load.
async fn plan(frame: &Frame, opened: &Authorized, copy: &CopyInto) -> Result<Option<Load>> {
    let mut switches = Reading { options: lower_case(&copy.copy_options), ..Reading::default() };
    let (forces, evolves) = (switches.flag("force")? == Some(true), switches.flag("mergeschema")? == Some(true));
    if let Some(name) = switches.options.keys().next() {
        return Err(Error::unsupported(format_args!("the copy option {name}")).hint("They are force and mergeSchema."));
    }
    let is_parquet = format_named(&copy.format)?.is_none();
    let mut reading = reading(opened.table.definition(), copy)?;
    if evolves && !has_cells(copy) {
        // A struct that is read as the table has it could bring no new field.
        let is_fixed = |field: &&FieldRef| !field.data_type().is_nested() || types::is_variant(field.data_type());
        reading.wanted.target = reading.wanted.target.iter().filter(is_fixed).cloned().collect();
    }
    let mut listing = list(frame, copy).await?;
    reading.pick(&mut listing, &frame.context)?;
    if listing.files.is_empty() {
        frame.env.trace.inform(format!("there are no files to load at {}", copy.path));
    }
    if !forces {
        pass_over_loaded(frame, &opened.table, &mut listing);
    }
    if is_parquet {
        // Before the marks are made, so that a file is loaded once it is whole.
        frame.pass_over_corrupt(&mut listing, &mut reading).await?;
    }
    if listing.files.is_empty() {
        return Ok(None);
    }
    let marks = listing.files.iter().map(|file| mark_of(&opened.table, &listing, file)).collect();
    let mut binder = Binder::new(frame);
    let mut source = binder.files(&copy.path, listing, reading)?;
    match &copy.select {
        Some(query) => source = binder.query_on(source, query)?,
        None => source.columns.retain(|column| column.is_listed()),
    }
    if let Some(names) = by_position(opened.table.definition(), copy)? {
        rename(&mut source, names)?;
    }
    Ok(Some(Load { rows: write::load_by_name(&mut binder, opened, source, evolves)?, marks }))
}

fn lower_case(options: &[(String, String)]) -> std::collections::BTreeMap<String, String> {
    options.iter().map(|(name, value)| (name.to_lowercase(), value.clone())).collect()
}

fn reading(table: &Definition, copy: &CopyInto) -> Result<Reading> {
    let mut reading = Reading::new(copy.format_options.iter().cloned())?;
    (reading.format, reading.reports_progress) = (Some(copy.format.clone()), true);
    let fields_of = |names: Vec<String>| -> Result<Fields> {
        names.iter().map(|name| Ok(table.schema.field(table.column(name)?).clone())).collect()
    };
    let is_headless =
        has_cells(copy) && !reading.options.get("header").is_some_and(|it| it.eq_ignore_ascii_case("true"));
    match by_position(table, copy)? {
        _ if copy.select.is_some() => add_source_defaults(&copy.format, &mut reading.options),
        Some(names) if is_headless => reading.wanted.target = fields_of(names)?,
        Some(_) => {}
        None if is_headless && !table.columns.is_empty() => {
            // A header may name any column, and a file without one fills those that do not fill themselves.
            let (own, given): (Vec<_>, Vec<_>) = (0..table.columns.len()).partition(|at| fills_itself(table, *at));
            reading.wanted.target = given.into_iter().chain(own).map(|at| table.schema.field(at).clone()).collect();
        }
        None => reading.wanted.target = table.schema.fields().clone(),
    }
    Ok(reading)
}

/// Whether the files are rows of flat values, perhaps under a header.
fn has_cells(copy: &CopyInto) -> bool {
    matches!(Format::named(&copy.format), Some(Format::Csv | Format::Tsv | Format::Excel))
}

fn fills_itself(table: &Definition, column: usize) -> bool {
    table.columns[column].text(key::GENERATED).is_some() || table.columns[column].identity().is_some()
}

/// The names that the source's columns take in order, if the statement says so.
fn by_position(table: &Definition, copy: &CopyInto) -> Result<Option<Vec<String>>> {
    let Some(listed) = &copy.columns else { return Ok(None) };
    listed.iter().try_for_each(|name| table.column(name.last()).map(drop).map_err(|it| it.at(Some(name.position))))?;
    let all = (0..table.columns.len()).filter(|column| !fills_itself(table, *column));
    Ok(Some(match listed.is_empty() {
        true => all.map(|column| table.columns[column].name.clone()).collect(),
        false => listed.iter().map(|name| name.last().to_owned()).collect(),
    }))
}

fn rename(source: &mut Relation, names: Vec<String>) -> Result<()> {
    if source.columns.len() != names.len() {
        bail!(BadCopyFileFormat, "the files give {} value(s) for {} column(s)", source.columns.len(), names.len());
    }
    source.columns.iter_mut().zip(names).for_each(|(column, name)| column.name = name);
    Ok(())
}

async fn list(frame: &Frame, copy: &CopyInto) -> Result<Listing> {
    let Some(names) = &copy.files else {
        let mut listing = frame.list_files(&copy.path).await?;
        if listing.files.is_empty() && !frame.is_folder(&listing.root) {
            return listing.require_some(&copy.path);
        }
        copy.pattern.iter().try_for_each(|pattern| Glob::new(pattern).map(|glob| listing.keep_matching(&glob)))?;
        return Ok(listing);
    };
    let (root, mut files) = (frame.resolve_path(&copy.path)?, Vec::new());
    for name in names {
        let path = format!("{}/{name}", copy.path.trim_end_matches('/'));
        let file = frame.resolve_path(&path)?;
        frame.check_path(&file, Privilege::ReadFiles)?;
        if !root.holds(&file) {
            bail!(InvalidParameterValue, "'{name}' in FILES leads out of {}", copy.path);
        }
        files.push(frame.file_at(&file).await?.ok_or_else(|| err!(UndefinedFile, "there is no file {path}"))?);
    }
    files.sort_by(|a, b| a.location.cmp(&b.location));
    files.dedup();
    Ok(Listing { naming: frame.naming(&root), root, files })
}

/// As in Databricks, a file that has changed since it was loaded is passed over too.
fn pass_over_loaded(frame: &Frame, table: &Table, listing: &mut Listing) {
    let (mut new, mut changed) = (Vec::new(), Vec::new());
    for file in &listing.files {
        let mark = mark_of(table, listing, file);
        match table.snapshot.mark(&mark.app_id) {
            None => new.push(file.clone()),
            Some(loaded) if loaded != mark.version => changed.push(&file.location),
            Some(_) => {}
        }
    }
    if let Some(first) = changed.first() {
        frame.env.trace.inform(format!(
            "{} file(s), such as {}, changed after they were loaded and are skipped; 'force' = 'true' loads them again",
            changed.len(),
            listing.naming.shown(first)
        ));
    }
    listing.files = new;
}

/// It names the file in this life of the table, and its version is the file's time in seconds.
fn mark_of(table: &Table, listing: &Listing, file: &ObjectMeta) -> Mark {
    let app_id = table.definition().mark_id("file", &listing.naming.identity(&file.location));
    Mark { app_id, version: file.last_modified.timestamp().max(0) }
}
