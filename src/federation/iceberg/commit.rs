//! Committing staged rows: a manifest, a manifest list, and then the next metadata file, which only one writer can create.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use iceberg::io::FileIO;
use iceberg::spec::{
    DataContentType, DataFile, DataFileBuilder, DataFileFormat, Datum, Literal, MAIN_BRANCH, ManifestFile,
    ManifestListWriter, ManifestWriterBuilder, NestedField, Operation, Snapshot, Summary, TableMetadata,
    TableMetadataBuilder, UNASSIGNED_SEQUENCE_NUMBER,
};
use object_store::{ObjectStoreExt, PutMode};
use uuid::Uuid;

use super::manifest::{avro_name, rename_fields};
use super::{IcebergTable, Icebergs, METADATA_ENDING, METADATA_FOLDER, read, spelt, values};
use crate::delta::actions::{FileAction, now_millis, to_json};
use crate::delta::file::DataFile as Written;
use crate::delta::statistics::{self, Side};
use crate::delta::{Lake, Transaction, Write};
use crate::error::{Condition, Error, Result};
use crate::storage::Location;
use crate::{bail, err};

fn unwritten(error: impl std::fmt::Display) -> Error {
    err!(Internal, "could not write Iceberg's metadata: {error}")
}

/// What a transaction has staged for an Iceberg table.
pub struct Appended {
    pub table: IcebergTable,
    writes: Vec<Arc<Write>>,
}

impl Appended {
    pub fn of(transaction: &Transaction) -> Option<Self> {
        let writes = transaction.foreign_writes();
        Some(Self { table: writes.first()?.destination.as_ref()?.downcast_ref::<IcebergTable>()?.clone(), writes })
    }

    pub(super) fn files(&self) -> Result<Vec<DataFile>> {
        let each = self
            .writes
            .iter()
            .flat_map(|write| write.added.iter().map(|file| self.described(write.table.location(), file)));
        each.collect()
    }

    fn described(&self, folder: &Location, action: &FileAction) -> Result<DataFile> {
        let (table, written) = (&self.table, [Written::new(folder, action.clone())?]);
        let (statistics, rows) = (written[0].statistics(), written[0].statistics().rows.unwrap_or(0));
        let partition = table.spec().fields().iter().zip(table.state.metadata.default_partition_type().fields());
        let partition = partition.map(|(field, stored)| {
            let text = written[0].partition_value(&avro_name(&field.name));
            let value = |text| values::of_text(text, stored.field_type.as_primitive_type()?).map(Literal::Primitive);
            text.map(|text| value(text).ok_or_else(|| unwritten("a partition is not of its type"))).transpose()
        });
        let columns =
            || table.schema.as_struct().fields().iter().enumerate().filter(|(_, it)| it.field_type.is_primitive());
        let bound = |side, place, field: &NestedField| -> Option<(i32, Datum)> {
            let bounds = statistics::bounds(&written, &field.name, table.definition.data_type(place), side)?;
            let value = values::of_scalar(&ScalarValue::try_from_array(&bounds, 0).ok()?)?;
            Some((field.id, values::to_datum(&value, field.field_type.as_primitive_type()?)?))
        };
        let bounds = |side| columns().filter_map(|(place, field)| bound(side, place, field)).collect::<HashMap<_, _>>();
        // A column with NaN in it gets no bounds.
        let upper = bounds(Side::Upper);
        let without_nan = columns()
            .filter(|(place, it)| table.definition.data_type(*place).is_floating() && upper.contains_key(&it.id));
        DataFileBuilder::default()
            .content(DataContentType::Data)
            .file_path(spelt(&Location::of_object(&written[0].key.path)?))
            .file_format(DataFileFormat::Parquet)
            .partition(partition.collect::<Result<_>>()?)
            .partition_spec_id(table.spec().spec_id())
            .record_count(rows)
            .file_size_in_bytes(written[0].size())
            .value_counts(columns().map(|(_, field)| (field.id, rows)).collect())
            .null_value_counts(
                columns().filter_map(|(_, field)| Some((field.id, statistics.nulls(&field.name)?))).collect(),
            )
            .nan_value_counts(without_nan.map(|(_, field)| (field.id, 0)).collect())
            .lower_bounds(bounds(Side::Lower))
            .upper_bounds(upper.clone())
            .build()
            .map_err(unwritten)
    }

    /// Writes the table's next metadata file, and returns it. `None` if there was nothing to commit.
    pub async fn commit(&self, icebergs: &Icebergs, lake: &Lake) -> Result<Option<Location>> {
        let (home, id, files) = (&self.table.home, rand::random_range(1..i64::MAX), self.files()?);
        if files.is_empty() && !self.table.is_unborn() {
            return Ok(None);
        }
        let manifest = if files.is_empty() { None } else { Some(self.write_manifest(lake, id, &files).await?) };
        let _turn = lake.take_turn(&home.root).await?;
        let mut doubt: Option<(Location, Error)> = None;
        loop {
            let latest = icebergs.latest(lake, home).await?;
            // A request that failed may have arrived.
            if let Some((file, error)) = doubt.take() {
                let is_ours = |it: &IcebergTable| match &manifest {
                    Some(_) => it.state.metadata.snapshot_by_id(id).is_some(),
                    None => it.state.metadata.uuid() == self.table.state.metadata.uuid(),
                };
                match latest.as_ref() {
                    Some(latest) if is_ours(latest) => return Ok(Some(file)),
                    Some(_) if error.condition == Condition::SerializationFailure => {}
                    _ => {
                        return Err(err!(
                            StatementCompletionUnknown,
                            "the commit may or may not have reached storage: {error}"
                        ));
                    }
                }
                self.writes.iter().for_each(|write| write.claim_files(false));
            }
            let base = self.base(latest)?;
            let next = match &manifest {
                Some(manifest) => self.next_state(lake, &base, manifest, &files).await?,
                None => base.state.metadata.clone(),
            };
            let number = base.number.unwrap_or(0) + 1;
            let file = home.beneath(&format!("{METADATA_FOLDER}/v{number}{METADATA_ENDING}"))?;
            self.writes.iter().for_each(|write| write.claim_files(true));
            let Err(error) = lake.store.put_opts(file.path(), in_order(&next)?.into(), PutMode::Create.into()).await
            else {
                // Readers look on from a hint that is behind.
                let hint = home.beneath(&format!("{METADATA_FOLDER}/version-hint.text"));
                if let Ok(hint) = hint {
                    lake.store.put(hint.path(), number.to_string().into()).await.ok();
                }
                return Ok(Some(file));
            };
            let is_taken = matches!(error, object_store::Error::AlreadyExists { .. });
            doubt = Some((
                file,
                if is_taken { err!(SerializationFailure, "another writer came first") } else { error.into() },
            ));
        }
    }

    /// The state to build on. Added files conflict with nothing but a change to what they were written for.
    fn base(&self, latest: Option<IcebergTable>) -> Result<IcebergTable> {
        let fits = |latest: &IcebergTable| {
            let (ours, theirs) = (&self.table.state.metadata, &latest.state.metadata);
            let form = |it: &TableMetadata| {
                (it.uuid(), it.format_version(), it.current_schema_id(), it.default_partition_spec_id())
            };
            latest.number.is_some() && form(ours) == form(theirs)
        };
        match latest {
            None if self.table.is_unborn() => Ok(self.table.clone()),
            Some(latest) if !self.table.is_unborn() && fits(&latest) => Ok(latest),
            _ => {
                bail!(SerializationFailure, "could not commit: another writer created, removed or redefined the table")
            }
        }
    }

    async fn write_manifest(&self, lake: &Lake, snapshot: i64, files: &[DataFile]) -> Result<ManifestFile> {
        let file = self.table.home.beneath(&format!("{METADATA_FOLDER}/{}-m0.avro", Uuid::new_v4()))?;
        let mut spec = serde_json::to_value(self.table.spec()).map_err(unwritten)?;
        rename_fields(&mut spec);
        let (memory, spec) = (FileIO::new_with_memory(), serde_json::from_value(spec).map_err(unwritten)?);
        let written = async {
            let builder = ManifestWriterBuilder::new(
                memory.new_output(SCRATCH)?,
                Some(snapshot),
                Arc::clone(&self.table.schema),
                spec,
            );
            let mut writer = builder.build_v2_data();
            files.iter().try_for_each(|file| writer.add_file(file.clone(), UNASSIGNED_SEQUENCE_NUMBER))?;
            writer.write_manifest_file().await
        };
        let manifest = written.await.map_err(unwritten)?;
        store(lake, &memory, &file).await.map(|()| ManifestFile { manifest_path: spelt(&file), ..manifest })
    }

    async fn next_state(
        &self,
        lake: &Lake,
        base: &IcebergTable,
        added: &ManifestFile,
        files: &[DataFile],
    ) -> Result<TableMetadata> {
        let (metadata, parent, id) = (&base.state.metadata, base.snapshot.as_ref(), added.added_snapshot_id);
        let mut manifests = vec![added.clone()];
        if let Some(parent) = parent {
            let list = Some(base.home.file(parent.manifest_list())?).filter(|list| base.home.root.holds(list));
            let list = list
                .ok_or_else(|| Error::unsupported("INSERT into a table whose manifest list is outside its folder"))?;
            manifests.extend(base.manifests(&read(lake, &list).await?)?);
        }
        let list = base.home.beneath(&format!("{METADATA_FOLDER}/snap-{id}-{}.avro", Uuid::new_v4()))?;
        let (memory, sequence, parent_id) =
            (FileIO::new_with_memory(), metadata.next_sequence_number(), metadata.current_snapshot_id());
        let written = async {
            let mut writer =
                ManifestListWriter::v2(memory.new_output(SCRATCH)?.writer().await?, id, parent_id, sequence);
            writer.add_manifests(manifests.into_iter())?;
            writer.close().await
        };
        written.await.map_err(unwritten)?;
        store(lake, &memory, &list).await?;
        let snapshot = Snapshot::builder()
            .with_snapshot_id(id)
            .with_parent_snapshot_id(parent_id)
            .with_sequence_number(sequence)
            .with_timestamp_ms(now_millis().max(metadata.last_updated_ms()))
            .with_manifest_list(spelt(&list))
            .with_summary(summary(parent.map(|parent| parent.summary()), files))
            .with_schema_id(metadata.current_schema_id())
            .build();
        let builder = metadata.clone().into_builder(base.state.file.clone()).set_branch_snapshot(snapshot, MAIN_BRANCH);
        Ok(builder.and_then(TableMetadataBuilder::build).map_err(unwritten)?.metadata)
    }
}

/// The library writes a file here, in memory.
const SCRATCH: &str = "memory://scratch";

async fn store(lake: &Lake, memory: &FileIO, file: &Location) -> Result<()> {
    let bytes = memory.new_input(SCRATCH).map_err(unwritten)?.read().await.map_err(unwritten)?;
    Ok(lake.store.put(file.path(), bytes.into()).await.map(drop)?)
}

/// The library lists snapshots in no order, and some readers take the last for the newest.
fn in_order(metadata: &TableMetadata) -> Result<String> {
    let mut json = serde_json::to_value(metadata).map_err(unwritten)?;
    if let Some(serde_json::Value::Array(snapshots)) = json.get_mut("snapshots") {
        snapshots.sort_by_key(|snapshot| (snapshot["sequence-number"].as_i64(), snapshot["timestamp-ms"].as_i64()));
    }
    to_json(&json)
}

fn summary(earlier: Option<&Summary>, files: &[DataFile]) -> Summary {
    let sum = |of: fn(&DataFile) -> u64| Some(files.iter().map(of).sum::<u64>());
    let counts = [
        ("data-files", sum(|_| 1)),
        ("records", sum(DataFile::record_count)),
        ("files-size", sum(DataFile::file_size_in_bytes)),
        ("delete-files", None),
        ("position-deletes", None),
        ("equality-deletes", None),
    ];
    let mut details = HashMap::new();
    for (name, added) in counts {
        let total = format!("total-{name}");
        let before = earlier.map_or(Some(0), |it| it.additional_properties.get(&total)?.parse::<u64>().ok());
        details.extend(before.map(|before| (total, (before + added.unwrap_or(0)).to_string())));
        details.extend(added.map(|added| (format!("added-{name}"), added.to_string())));
    }
    Summary { operation: Operation::Append, additional_properties: details }
}
