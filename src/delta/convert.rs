//! Plain Parquet files seen as a table: to query them, and to make them a Delta table in place.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use object_store::ObjectMeta;

use super::actions::{FileAction, PartitionValues, to_json};
use super::definition::Definition;
use super::draft::Draft;
use super::file::DataFile;
use super::log::TableLog;
use super::runner::Runner;
use super::scan::{Rows, Scan};
use super::schema::{Field, Type, position_of, widens};
use super::snapshot::{Snapshot, UNBORN};
use super::staged::Write;
use super::statistics::Collector;
use super::table::Table;
use super::{footer, partition};
use crate::error::{Condition, Result};
use crate::storage::spelt;
use crate::{bail, err, types};

const FOOTERS_AT_ONCE: usize = 16;

/// Reads the footers of `objects`, which lie beneath the log's location or are it, and merges their columns.
///
/// `name=value` folders give partition columns. Their types are those of `partitioning`, or else are inferred.
pub async fn discover(
    log: &Arc<TableLog>,
    objects: Vec<ObjectMeta>,
    partitioning: Option<Vec<Field>>,
) -> Result<Table> {
    let root = &log.location;
    let (mut columns, mut actions) = (Vec::new(), Vec::new());
    let folders = partition::Folders::of(root, &objects);
    let read = |object: ObjectMeta| async move {
        let footer = footer::read(log, &object).await.map_err(|error| match error.condition {
            Condition::IoError | Condition::UndefinedFile if root.is_remote() => error,
            _ => err!(DataCorrupted, "{} is not a Parquet file", spelt(&object.location)),
        });
        footer.map(|footer| (object, footer))
    };
    let mut footers = futures::stream::iter(objects).map(read).buffered(FOOTERS_AT_ONCE);
    while let Some((object, footer)) = footers.try_next().await? {
        merge_columns(&mut columns, &footer::schema(&footer))?;
        let relative = root.steps_to(&object.location);
        let values = folders.0.iter().map(|(name, values)| (name.clone(), values[actions.len()].clone()));
        actions.push(FileAction {
            path: if relative.is_empty() { root.url().to_owned() } else { partition::log_path(&relative.join("/")) },
            partition_values: Some(values.collect()),
            size: Some(object.size),
            modification_time: Some(object.last_modified.timestamp_millis()),
            stats: Some(to_json(&BTreeMap::from([("numRecords", footer.rows())]))?),
            ..FileAction::default()
        });
    }
    let partitioning = match partitioning {
        Some(declared) => {
            let names = folders.0.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>();
            if names.len() != declared.len() || names.iter().any(|name| position_of(&declared, name).is_none()) {
                bail!(
                    InvalidTableDefinition,
                    "the folders are partitioned by ({}), so PARTITIONED BY must list exactly those, with types",
                    names.join(", ")
                );
            }
            declared
        }
        None => {
            folders.0.iter().map(|(name, values)| Field::new(name, &partition::infer(values))).collect::<Result<_>>()?
        }
    };
    columns.retain(|column| position_of(&partitioning, &column.name).is_none());
    let partition_columns = partitioning.iter().map(|column| column.name.clone()).collect();
    columns.extend(partitioning);
    let files = actions.into_iter().map(|action| DataFile::new(root, action).map(|file| (file.key.clone(), file)));
    let definition = Definition::of_plain_files(to_json(&Type::Struct { fields: columns })?, partition_columns)?;
    Ok(Table::new(
        Arc::clone(log),
        Arc::new(Snapshot::new(root.clone(), UNBORN, definition, files.collect::<Result<_>>()?)),
    ))
}

fn merge_columns(columns: &mut Vec<Field>, schema: &datafusion::arrow::datatypes::Schema) -> Result<()> {
    for stored in schema.fields() {
        let found = stored.data_type();
        let field = Field::new(stored.name(), if found.is_null() { &types::STRING } else { found })?;
        let Some(known) = position_of(columns, stored.name()).map(|index| &mut columns[index]) else {
            columns.push(field);
            continue;
        };
        let so_far = known.data_type.to_arrow()?;
        if widens(&so_far, found) {
            known.data_type = field.data_type;
        } else if known.data_type != field.data_type && !widens(found, &so_far) && !found.is_null() {
            let (one, other) = (types::sql_name(&so_far), types::sql_name(found));
            bail!(DatatypeMismatch, "column \"{}\" is {one} in one file and {other} in another", field.name);
        }
    }
    Ok(())
}

/// The write that makes discovered files a Delta table, with the statistics of each.
pub async fn convert(found: &Table, collect_statistics: bool, runner: &Runner) -> Result<Write> {
    let plain = found.definition();
    let mut draft = Draft::like(plain, None);
    draft.adopt_files(plain);
    let mut write = Write::new(&Table::unborn(Arc::clone(&found.log), draft.finish()?), "CONVERT")?;
    let files = found.snapshot.files();
    for (done, file) in (0..).zip(files) {
        let value = |name: &String| (name.clone(), file.partition_value(name).map(str::to_owned));
        let values: PartitionValues = plain.metadata.partition_columns.iter().map(value).collect();
        let mut action = FileAction { partition_values: Some(values), ..file.action.clone() };
        if collect_statistics {
            let mut collector = Collector::new(plain)?;
            let mut batches =
                Scan::of_files(&found.log, plain, vec![(Arc::clone(file), Rows::Live)]).stream(runner).await?;
            while let Some(batch) = batches.try_next().await? {
                collector.update(batch.columns())?;
            }
            action.stats = Some(collector.finish()?);
        }
        write.added.push(action);
        (runner.progress)("files converted", done, files.len() as u64);
    }
    // A value that does not fit its declared type must fail now, and not every later query.
    for column in &plain.partition_columns {
        found.snapshot.index().partition_values(*column).map_err(|_| {
            let (name, declared) = (&plain.columns[*column].name, types::sql_name(plain.data_type(*column)));
            err!(InvalidTextRepresentation, "a folder's value of partition column \"{name}\" is not of type {declared}")
        })?;
    }
    write.metrics.insert("numConvertedFiles", files.len() as u64);
    Ok(write)
}
