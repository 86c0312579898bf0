//! What the manifests say of each data file's values, as the index by which a scan skips files.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, new_empty_array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use iceberg::spec::{NestedFieldRef, PrimitiveLiteral as Value, Transform};
use serde_json::{Map, json};

use super::manifest::Entry;
use super::{schema, transform, values};
use crate::delta::actions::PartitionValues;
use crate::delta::definition::Definition;
use crate::delta::file::DataFile;
use crate::delta::file_index::{Buckets, FileIndex, Layout};
use crate::delta::partition;
use crate::error::Result;
use crate::storage::Location;

/// A column whose values are the same in the metadata as in a query.
struct Judged<'a> {
    place: usize,
    id: i32,
    name: &'a str,
    data_type: &'a DataType,
}

/// `fields` are those of `definition`.
pub(super) fn of(
    root: &Location,
    definition: &Arc<Definition>,
    fields: &[NestedFieldRef],
    files: &[&Entry],
) -> Result<FileIndex> {
    let judged =
        fields.iter().enumerate().filter(|(_, it)| it.field_type.as_primitive_type().is_some_and(schema::is_as_stored));
    let judged: Vec<_> = judged
        .map(|(place, field)| Judged { place, id: field.id, name: &field.name, data_type: definition.data_type(place) })
        .collect();
    let described = files.iter().map(|file| {
        let nulls: Map<_, _> =
            judged.iter().filter_map(|it| Some((it.name.to_owned(), it.nulls(file)?.into()))).collect();
        let mut action = file.action()?;
        action.stats = Some(json!({"numRecords": file.file().record_count(), "nullCount": nulls}).to_string());
        action.partition_values = Some(judged.iter().filter_map(|it| it.constant(file)).collect::<PartitionValues>());
        DataFile::new(root, action)
    });
    let mut bounds = vec![None; fields.len()];
    let mut layout = Partitions::default();
    for column in &judged {
        bounds[column.place] = Some([column.bounds(files, 0)?, column.bounds(files, 1)?]);
        layout.add(column, files);
    }
    Ok(FileIndex::knowing(Arc::clone(definition), described.collect::<Result<_>>()?, bounds, Box::new(layout)))
}

impl Judged<'_> {
    /// The file's partition under each transform of this column that says something.
    fn partitions<'a>(&self, file: &'a Entry) -> impl Iterator<Item = (Transform, Option<&'a Value>)> + use<'a> {
        let (id, fields) = (self.id, file.spec.fields().iter().enumerate());
        let own = fields
            .filter(move |(_, it)| it.source_id == id && !matches!(it.transform, Transform::Void | Transform::Unknown));
        own.map(|(place, field)| (field.transform, file.partition(place)))
    }

    fn nulls(&self, file: &Entry) -> Option<u64> {
        let by_partition =
            || self.partitions(file).next().map(|(_, value)| value.map_or(file.file().record_count(), |_| 0));
        file.file().null_value_counts().get(&self.id).copied().or_else(by_partition)
    }

    /// For a file that lacks the column, as one from Hive does.
    fn constant(&self, file: &Entry) -> Option<(String, Option<String>)> {
        let (_, value) = self.partitions(file).find(|(transform, _)| *transform == Transform::Identity)?;
        let value = values::to_scalar(value?, self.data_type)?.to_array().ok()?;
        Some((self.name.to_owned(), partition::format(&value, 0).ok()?))
    }

    /// Side 0 is the lower.
    fn bounds(&self, files: &[&Entry], side: usize) -> Result<ArrayRef> {
        let unknown = ScalarValue::try_new_null(self.data_type)?;
        let bounds = files.iter().map(|file| self.bound(file, side).unwrap_or_else(|| unknown.clone()));
        Ok(if files.is_empty() { new_empty_array(self.data_type) } else { ScalarValue::iter_to_array(bounds)? })
    }

    fn bound(&self, entry: &Entry, side: usize) -> Option<ScalarValue> {
        let file = entry.file();
        // NaN is above every number, and bounds leave it out.
        let holds = side == 0 || !self.data_type.is_floating() || file.nan_value_counts().get(&self.id) == Some(&0);
        let stated = [file.lower_bounds(), file.upper_bounds()][side].get(&self.id).filter(|_| holds);
        let of_partition =
            |(transform, value)| transform::range(transform, value?, self.data_type).into_iter().nth(side)?;
        let value =
            stated.map(|datum| datum.literal().clone()).or_else(|| self.partitions(entry).find_map(of_partition));
        let zero = [-0.0, 0.0][side];
        Some(match values::to_scalar(&value.filter(|value| !value.is_nan())?, self.data_type)? {
            ScalarValue::Float32(Some(0.0)) => (zero as f32).into(),
            ScalarValue::Float64(Some(0.0)) => ScalarValue::from(zero),
            other => other,
        })
    }
}

/// A file's value under a transform: `None` if its spec has no such field, and then `None` for NULL.
type ByFile = Vec<Option<Option<Value>>>;

/// The transforms that say more of a file than bounds can, by column.
#[derive(Debug, Default)]
struct Partitions(HashMap<usize, HashMap<Transform, ByFile>>);

impl Partitions {
    fn add(&mut self, column: &Judged, files: &[&Entry]) {
        for (place, file) in files.iter().enumerate() {
            for (transform, value) in column.partitions(file) {
                let is_text = matches!(value, Some(Value::String(_) | Value::Binary(_)));
                if matches!(transform, Transform::Bucket(1..))
                    || (is_text && matches!(transform, Transform::Truncate(1..)))
                {
                    let by_file = self.0.entry(column.place).or_default().entry(transform);
                    by_file.or_insert_with(|| vec![None; files.len()])[place] = Some(value.cloned());
                }
            }
        }
    }
}

impl Layout for Partitions {
    fn rule_out(&self, column: usize, wanted: &[ScalarValue], kept: &mut [bool]) {
        let wanted: Vec<_> = wanted.iter().filter_map(values::of_scalar).collect();
        for (transform, by_file) in self.0.get(&column).into_iter().flatten() {
            let partitions: Vec<_> = wanted.iter().map(|value| transform::apply(*transform, value)).collect();
            for (kept, known) in kept.iter_mut().zip(by_file) {
                *kept &= known.as_ref().is_none_or(|value| partitions.contains(value));
            }
        }
    }

    fn buckets(&self, column: usize) -> Option<Buckets> {
        self.0.get(&column)?.iter().find_map(|(transform, by_file)| {
            let Transform::Bucket(count) = *transform else { return None };
            let bucket = |known: &Option<Option<Value>>| match known.as_ref()? {
                Some(Value::Int(bucket)) => u32::try_from(*bucket).ok().filter(|bucket| *bucket < count),
                Some(_) => None,
                None => Some(count),
            };
            Some(Buckets { count, by_file: by_file.iter().map(bucket).collect::<Option<_>>()? })
        })
    }
}
