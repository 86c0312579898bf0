//! The rows that delete files take out: by position, which is worked out here, or by equality, which is left to a join.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array};
use datafusion::arrow::datatypes::Int64Type;
use futures::TryStreamExt;
use iceberg::spec::{DataFileFormat, NestedField, NestedFieldRef, PrimitiveType, Struct};
use object_store::ObjectStoreExt;
use roaring::RoaringTreemap;

use super::manifest::Entry;
use super::{IcebergTable, damaged, schema};
use crate::delta::definition::Definition;
use crate::delta::file::DataFile;
use crate::delta::file_index::FileIndex;
use crate::delta::log::TableLog;
use crate::delta::scan::Rows;
use crate::delta::{Lake, Runner, Scan};
use crate::error::{Error, Result};

const PATH_ID: i32 = 2_147_483_546;
const POSITION_ID: i32 = 2_147_483_545;
const VECTOR_MAGIC: [u8; 4] = [0xd1, 0xd3, 0x39, 0x64];

/// Delete files that compare the same columns.
///
/// Both sides end in two marks: a file's sequence number, and a number for its partition. A row goes if its keys match,
/// its sequence number is lower, and the delete's partition is its own or NULL.
pub struct Equality {
    /// Their places in the scan of the data.
    pub keys: Vec<usize>,
    pub scan: Scan,
}

pub(super) struct Deletes<'a> {
    pub table: &'a IcebergTable,
    pub lake: &'a Lake,
    pub log: Arc<TableLog>,
    pub runner: &'a Runner,
    pub data: &'a [&'a Entry],
}

fn sequences(files: &[&Entry]) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(files.iter().map(|file| file.sequence)))
}

impl Deletes<'_> {
    fn scan(&self, definition: Arc<Definition>, files: &[&Entry]) -> Result<Scan> {
        let described = files.iter().map(|file| DataFile::new(&self.log.location, file.action()?));
        let index = FileIndex::new(definition, described.collect::<Result<_>>()?);
        Ok(Scan::of_index(&self.log, Arc::new(index), Vec::new()).with_constant(sequences(files)))
    }

    /// Also gives the marks of the data files, and adds to `fields` the keys that it lacks.
    pub fn by_equality(
        &self,
        files: &[&Entry],
        fields: &mut Vec<NestedFieldRef>,
    ) -> Result<(Vec<Equality>, Vec<ArrayRef>)> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for file in files {
            let ids = file.file().equality_ids().filter(|ids| !ids.is_empty());
            groups.entry(ids.ok_or_else(|| damaged("a manifest", "a delete has no keys"))?).or_default().push(*file);
        }
        let mut numbers = HashMap::<(i32, Struct), i64>::new();
        let mut partitions = |files: &[&Entry]| -> ArrayRef {
            let mut number = |file: &Entry| {
                let next = numbers.len() as i64;
                *numbers.entry((file.spec.spec_id(), file.file().partition().clone())).or_insert(next)
            };
            Arc::new(
                files.iter().map(|file| (!file.spec.is_unpartitioned()).then(|| number(file))).collect::<Int64Array>(),
            )
        };
        let mut equalities = Vec::new();
        for (ids, files) in groups {
            let keys: Vec<_> = ids.iter().map(|id| self.place_of(*id, fields)).collect::<Result<_>>()?;
            let compared: Vec<_> = keys.iter().map(|key| Arc::clone(&fields[*key])).collect();
            let scan = self.scan(schema::definition(&self.table.state.metadata, &compared)?, &files)?;
            equalities.push(Equality { keys, scan: scan.with_constant(partitions(&files)) });
        }
        let marks = if equalities.is_empty() { Vec::new() } else { vec![sequences(self.data), partitions(self.data)] };
        Ok((equalities, marks))
    }

    fn place_of(&self, id: i32, fields: &mut Vec<NestedFieldRef>) -> Result<usize> {
        if let Some(place) = fields.iter().position(|field| field.id == id) {
            return Ok(place);
        }
        let schemas = self.table.state.metadata.schemas_iter();
        let earlier = schemas.filter_map(|schema| Some((schema.schema_id(), schema.as_struct().field_by_id(id)?)));
        let (_, dropped) = earlier
            .max_by_key(|(schema, _)| *schema)
            .ok_or_else(|| Error::unsupported("an equality delete by a field inside a struct"))?;
        fields.push(Arc::new(NestedField { name: format!("dropped key {id}"), ..dropped.as_ref().clone() }));
        Ok(fields.len() - 1)
    }

    /// For each data file; empty if nothing is deleted.
    pub async fn by_position(&self, files: &[&Entry]) -> Result<Vec<Rows>> {
        if files.is_empty() {
            return Ok(Vec::new());
        }
        let places: HashMap<_, _> =
            self.data.iter().enumerate().map(|(place, it)| (it.file().file_path(), place)).collect();
        let target =
            |path: &str, sequence| places.get(path).copied().filter(|place| self.data[*place].sequence <= sequence);
        let (vectors, lists): (Vec<&Entry>, Vec<&Entry>) =
            files.iter().partition(|it| it.file().file_format() == DataFileFormat::Puffin);

        let mut deleted = vec![RoaringTreemap::new(); self.data.len()];
        let columns = [(PATH_ID, "file_path", PrimitiveType::String), (POSITION_ID, "pos", PrimitiveType::Long)];
        let columns =
            columns.map(|(id, name, stored)| schema::field(&NestedField::required(id, name, stored.into()), None));
        let scan = self.scan(schema::of_columns(columns.into_iter().collect::<Result<_>>()?, 0)?, &lists)?;
        let mut batches = scan.stream(self.runner).await?;
        while let Some(batch) = batches.try_next().await? {
            let whole = |column: usize| batch.column(column).as_primitive::<Int64Type>().iter();
            for ((path, position), sequence) in batch.column(0).as_string_view().iter().zip(whole(1)).zip(whole(2)) {
                let row = path.zip(position.and_then(|position| u64::try_from(position).ok())).zip(sequence);
                let ((path, position), sequence) = row.ok_or_else(|| damaged("a delete file", "it lacks a value"))?;
                target(path, sequence).map(|place| deleted[place].insert(position));
            }
        }
        // A vector holds all that was deleted from its file before it.
        for vector in vectors {
            let path =
                vector.file().referenced_data_file().ok_or_else(|| damaged("a manifest", "a vector has no file"))?;
            if let Some(place) = target(&path, vector.sequence) {
                deleted[place] = self.vector(vector).await?;
            }
        }
        let rows = |except: RoaringTreemap| match except.is_empty() {
            true => Rows::Live,
            false => Rows::Within { span: 0..u64::MAX, except: Arc::new(except) },
        };
        Ok(deleted.into_iter().map(rows).collect())
    }

    async fn vector(&self, entry: &Entry) -> Result<RoaringTreemap> {
        let (file, bad) = (entry.file(), || damaged("a deletion vector", "it is not as its manifest says"));
        let whole = |number: Option<i64>| u64::try_from(number?).ok();
        let (start, size) = whole(file.content_offset()).zip(whole(file.content_size_in_bytes())).ok_or_else(bad)?;
        let blob = self.lake.store.get_range(entry.location.path(), start..start.saturating_add(size)).await?;
        positions_in(&blob).filter(|positions| positions.len() == file.record_count()).ok_or_else(bad)
    }
}

fn positions_in(blob: &[u8]) -> Option<RoaringTreemap> {
    let (length, rest) = blob.split_first_chunk()?;
    let (body, checksum) = rest.split_last_chunk()?;
    let mut sum = flate2::Crc::new();
    sum.update(body);
    let is_whole = u32::from_be_bytes(*length) as usize == body.len() && u32::from_be_bytes(*checksum) == sum.sum();
    RoaringTreemap::deserialize_from(body.strip_prefix(&VECTOR_MAGIC).filter(|_| is_whole)?).ok()
}
