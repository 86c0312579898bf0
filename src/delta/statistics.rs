//! A file's statistics: collected as it is written, and read back as bounds that never exclude one of its rows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{cast, unary};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, TimestampMicrosecondType};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::Accumulator;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::actions::to_json;
use super::definition::Definition;
use super::file::DataFile;
use super::properties;
use super::schema::{Field, Type};
use crate::error::Result;
use crate::types;

/// Marks a file whose bounds hold as they stand: Tarn wrote it, and left out any bound that would not.
pub const SOUND_BOUNDS_TAG: &str = "tarn.soundBounds";
const STRING_PREFIX_CHARS: usize = 32;
const DEFAULT_INDEXED_COLUMNS: i64 = 32;

type ByColumn = HashMap<String, Box<RawValue>>;

/// Values stay as their JSON text, since a wide decimal does not survive a double.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FileStatistics {
    #[serde(rename = "numRecords")]
    pub rows: Option<u64>,
    min_values: Option<ByColumn>,
    max_values: Option<ByColumn>,
    null_count: Option<ByColumn>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Side {
    Lower,
    Upper,
}

impl FileStatistics {
    /// Statistics that are missing or damaged say nothing.
    pub fn parse(json: Option<&str>) -> Self {
        json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }

    /// Of a column of whole numbers.
    pub fn whole_bound(&self, side: Side, physical_name: &str) -> Option<i64> {
        self.bound(side, physical_name)?.parse().ok()
    }

    pub fn nulls(&self, physical_name: &str) -> Option<u64> {
        self.null_count.as_ref()?.get(physical_name)?.get().parse().ok()
    }

    fn bound(&self, side: Side, physical_name: &str) -> Option<String> {
        let values = if side == Side::Lower { &self.min_values } else { &self.max_values };
        match values.as_ref()?.get(physical_name)?.get() {
            "null" => None,
            quoted if quoted.starts_with('"') => serde_json::from_str(quoted).ok(),
            number => Some(number.to_owned()),
        }
    }
}

/// The same statistics for a file that now has a deletion vector, under which they are only outer limits.
pub fn loosened(json: Option<&str>, rows: u64) -> Result<String> {
    let mut fields: ByColumn = json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    fields.extend(raw("numRecords", rows.to_string()).into_iter().chain(raw("tightBounds", "false".to_owned())));
    to_json(&fields)
}

fn raw(name: &str, json: String) -> Option<(String, Box<RawValue>)> {
    Some((name.to_owned(), RawValue::from_string(json).ok()?))
}

/// One side's bound of a column in each file; NULL where it is not known.
///
/// Other writers cut strings short, round timestamps down to the millisecond, pass decimals through a double and leave
/// NaN out, so their bounds are moved outwards here.
pub fn bounds(files: &[Arc<DataFile>], name: &str, data_type: &DataType, side: Side) -> Option<ArrayRef> {
    if !has_bounds(data_type) {
        return None;
    }
    let upper = side == Side::Upper;
    let text = |file: &Arc<DataFile>| {
        let text = file.statistics().bound(side, name)?;
        match upper && file.tag(SOUND_BOUNDS_TAG).is_none() {
            true if data_type.is_string() => Some(above_prefix(text.trim_end_matches(['\u{7f}', '\u{fffd}']))),
            true if data_type.is_floating() => None,
            _ => Some(text).filter(|text| !data_type.is_floating() || text.parse().is_ok_and(f64::is_finite)),
        }
    };
    let text: StringArray = files.iter().map(text).collect();
    let outwards = if upper { 1 } else { -1 };
    let array: ArrayRef = match data_type {
        // The column may have been a FLOAT when the file was written, and 0.0 also stands for -0.0.
        DataType::Float32 | DataType::Float64 => {
            let widen = |value: f64| value + f64::from(outwards) * (value.abs() * 1e-6).max(1e-37);
            Arc::new(unary::<Float64Type, _, Float64Type>(cast(&text, &DataType::Float64).ok()?.as_primitive(), widen))
        }
        DataType::Timestamp(..) if upper => {
            let exact = cast(&text, data_type).ok()?;
            let widened =
                unary::<TimestampMicrosecondType, _, TimestampMicrosecondType>(exact.as_primitive(), |micros| {
                    micros.saturating_add(999)
                });
            Arc::new(widened.with_data_type(data_type.clone()))
        }
        DataType::Decimal128(precision, _) if *precision > 15 => {
            let widen = |value: i128| {
                value.saturating_add(i128::from(outwards) * (value.saturating_abs() / 100_000_000_000_000))
            };
            let widened =
                unary::<Decimal128Type, _, Decimal128Type>(cast(&text, data_type).ok()?.as_primitive(), widen);
            Arc::new(widened.with_data_type(data_type.clone()))
        }
        _ => Arc::new(text),
    };
    cast(&array, data_type).ok()
}

fn has_bounds(data_type: &DataType) -> bool {
    data_type.is_numeric() || data_type.is_string() || data_type.is_temporal()
}

/// A string above every string that starts with `prefix` and goes on with any character but the very last.
fn above_prefix(prefix: &str) -> String {
    format!("{prefix}{0}{0}", char::MAX)
}

/// Gathers the statistics of one file from the batches that go into it.
pub struct Collector {
    rows: u64,
    leaves: Vec<Leaf>,
}

struct Leaf {
    /// Indexes from a column of the table down through struct fields, with the physical names.
    path: Vec<(usize, String)>,
    nulls: u64,
    extremes: Option<(MinAccumulator, MaxAccumulator)>,
}

/// A JSON object whose numbers keep their digits.
#[derive(Serialize)]
#[serde(untagged)]
enum Node {
    Value(Box<RawValue>),
    Object(BTreeMap<String, Node>),
}

impl Collector {
    pub fn new(definition: &Definition) -> Result<Self> {
        let mut found = Vec::new();
        for column in definition.data_columns() {
            find_leaves(definition, column, &definition.columns[column], &[], &[], &mut found);
        }
        let properties = definition.properties();
        let first = usize::try_from(properties.number(properties::INDEXED_COLUMNS).unwrap_or(DEFAULT_INDEXED_COLUMNS));
        let listed = properties.statistics_columns();
        let mut named = listed.clone().unwrap_or_default();
        named.extend(definition.clustering_columns());

        let mut leaves = Vec::new();
        for (rank, (names, path, field)) in found.into_iter().enumerate() {
            let covers = |wanted: &Vec<String>| wanted.iter().zip(&names).all(|(a, b)| types::same_name(a, b));
            if named.iter().any(covers) || (listed.is_none() && first.ok().is_none_or(|first| rank < first)) {
                let data_type = field.data_type.to_arrow()?;
                let data_type = if path.len() > 1 { types::nested(data_type) } else { data_type };
                let extremes = match has_bounds(&data_type) {
                    true => Some((MinAccumulator::try_new(&data_type)?, MaxAccumulator::try_new(&data_type)?)),
                    false => None,
                };
                leaves.push(Leaf { path, nulls: 0, extremes });
            }
        }
        Ok(Self { rows: 0, leaves })
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Takes rows in the table's own columns.
    pub fn update(&mut self, columns: &[ArrayRef]) -> Result<()> {
        self.rows += columns.first().map_or(0, |column| column.len() as u64);
        for leaf in &mut self.leaves {
            let mut array = columns[leaf.path[0].0].clone();
            for (index, _) in &leaf.path[1..] {
                array = array.as_struct().flatten().1.swap_remove(*index);
            }
            leaf.nulls += array.logical_null_count() as u64;
            if let Some((min, max)) = &mut leaf.extremes {
                min.update_batch(std::slice::from_ref(&array))?;
                max.update_batch(std::slice::from_ref(&array))?;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<String> {
        let mut root = Node::Object(
            ["minValues", "maxValues", "nullCount"].map(|name| (name.to_owned(), Node::Object([].into()))).into(),
        );
        root.insert(["numRecords"].into_iter(), self.rows.to_string());
        for leaf in self.leaves {
            let under = |section| std::iter::once(section).chain(leaf.path.iter().map(|(_, name)| name.as_str()));
            root.insert(under("nullCount"), leaf.nulls.to_string());
            if let Some((mut min, mut max)) = leaf.extremes {
                // Some readers take a missing bound for NULL unless its partner is missing too.
                if let (Some(min), Some(max)) =
                    (bound_json(min.evaluate()?, Side::Lower), bound_json(max.evaluate()?, Side::Upper))
                {
                    root.insert(under("minValues"), min);
                    root.insert(under("maxValues"), max);
                }
            }
        }
        to_json(&root)
    }
}

type FoundLeaf<'a> = (Vec<String>, Vec<(usize, String)>, &'a Field);

fn find_leaves<'a>(
    definition: &Definition,
    index: usize,
    field: &'a Field,
    names: &[String],
    path: &[(usize, String)],
    found: &mut Vec<FoundLeaf<'a>>,
) {
    let names = [names, std::slice::from_ref(&field.name)].concat();
    let path = [path, &[(index, field.physical_name(definition.mapping).to_owned())]].concat();
    match &field.data_type {
        Type::Struct { fields } => {
            for (index, member) in fields.iter().enumerate() {
                find_leaves(definition, index, member, &names, &path, found);
            }
        }
        _ => found.push((names, path, field)),
    }
}

impl Node {
    fn insert<'a>(&mut self, mut path: impl Iterator<Item = &'a str>, json: String) {
        match (path.next(), self) {
            (Some(name), Self::Object(members)) => {
                members.entry(name.to_owned()).or_insert_with(|| Self::Object([].into())).insert(path, json);
            }
            (_, node) => {
                if let Ok(value) = RawValue::from_string(json) {
                    *node = Self::Value(value);
                }
            }
        }
    }
}

/// A bound as the log holds it, or `None` for one that other engines could not read.
fn bound_json(value: ScalarValue, side: Side) -> Option<String> {
    use chrono::Datelike;
    let in_range = |year: i32| (1..=9999).contains(&year);
    if value.is_null() {
        return None;
    }
    if let Some(text) = value.try_as_str().flatten() {
        return serde_json::to_string(&string_bound(text, side)?).ok();
    }
    match value {
        ScalarValue::Float32(Some(number)) => number.is_finite().then(|| format!("{number:?}")),
        ScalarValue::Float64(Some(number)) => number.is_finite().then(|| format!("{number:?}")),
        ScalarValue::Date32(Some(days)) => {
            let date = chrono::DateTime::from_timestamp(i64::from(days) * 86_400, 0)?;
            in_range(date.year()).then(|| date.format("\"%Y-%m-%d\"").to_string())
        }
        ScalarValue::TimestampMicrosecond(Some(micros), zone) => {
            // Rounded outwards to the millisecond, for readers that do not allow for the protocol's truncation.
            let micros = if side == Side::Upper { micros.checked_add(999)? } else { micros };
            let time = chrono::DateTime::from_timestamp_millis(micros.div_euclid(1000))?;
            let suffix = if zone.is_some() { "Z" } else { "" };
            in_range(time.year()).then(|| format!("\"{}{suffix}\"", time.format("%Y-%m-%dT%H:%M:%S%.3f")))
        }
        number => datafusion::arrow::util::display::array_value_to_string(&number.to_array().ok()?, 0).ok(),
    }
}

fn string_bound(text: &str, side: Side) -> Option<String> {
    match text.char_indices().nth(STRING_PREFIX_CHARS) {
        None => Some(text.to_owned()),
        Some((cut, _)) if side == Side::Lower => Some(text[..cut].to_owned()),
        Some((cut, next)) => (next != char::MAX).then(|| format!("{}{}", &text[..cut], char::MAX)),
    }
}
