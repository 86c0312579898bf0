//! CSV files. Types are inferred from every row, so no later value can fail to fit, and columns are matched by name.

use std::sync::Arc;

use csv::{ReaderBuilder, StringRecord};
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::Options;
use super::text::{BATCH_ROWS, Decoded, Files};
use crate::error::{Error, Result};
use crate::system::LazyRows;
use crate::types::{self, Zone, same_name};
use crate::{bail, err, functions};

#[derive(Clone, Copy)]
struct Dialect {
    separator: u8,
    has_header: bool,
    /// Whether the user named the separator.
    is_certain: bool,
}

pub async fn rows(files: Files, mut options: Options, format: &str) -> Result<LazyRows> {
    let named = options.take(&["sep", "delimiter"]);
    let separator = match named.as_deref().map(str::as_bytes) {
        None if format == "tsv" => b'\t',
        None => b',',
        Some(&[separator]) => separator,
        Some(_) => return Err(Error::unsupported("a separator of other than one byte")),
    };
    let dialect = Dialect { separator, has_header: options.flag(&["header"], true)?, is_certain: named.is_some() };
    let infers = options.flag(&["infercolumntypes", "inferschema"], true)?;
    options.finish(format)?;
    let surveyed = files.clone();
    let schema = tokio::task::spawn_blocking(move || survey(&surveyed, dialect, infers)).await??;
    let columns = Arc::clone(&schema);
    Ok(LazyRows::new(schema, move || {
        let schema = Arc::clone(&columns);
        files.clone().stream(move |files, send| {
            for file in files.open() {
                let mut file = File::open(file?, dialect)?;
                while let Some(records) = file.next_batch()? {
                    if !send(file.to_batch(&records, &schema)?) {
                        return Ok(());
                    }
                }
            }
            Ok(())
        })
    }))
}

struct File {
    name: String,
    reader: csv::Reader<Decoded>,
    columns: Vec<String>,
}

impl File {
    fn open((name, text): (String, Decoded), dialect: Dialect) -> Result<Self> {
        let mut reader =
            ReaderBuilder::new().delimiter(dialect.separator).has_headers(dialect.has_header).from_reader(text);
        let first = reader.headers().map_err(|error| malformed(&name, error))?;
        let title = |(index, title): (usize, &str)| {
            if dialect.has_header && !title.trim().is_empty() { title.trim().to_owned() } else { format!("_c{index}") }
        };
        let columns: Vec<_> = first.iter().enumerate().map(title).collect();
        if let Some((_, repeated)) = columns
            .iter()
            .enumerate()
            .find(|(index, column)| columns[..*index].iter().any(|earlier| same_name(earlier, column)))
        {
            bail!(DuplicateColumn, "{name} has more than one column named \"{repeated}\"");
        }
        if first.len() == 1 && !dialect.is_certain && first[0].contains([';', '\t', '|', ',']) {
            return Err(err!(
                BadCopyFileFormat,
                "{name} does not seem to be separated by {:?}",
                char::from(dialect.separator)
            )
            .hint("Name its separator, as in sep => ';'."));
        }
        Ok(Self { name, reader, columns })
    }

    fn next_batch(&mut self) -> Result<Option<Vec<StringRecord>>> {
        let records = self
            .reader
            .records()
            .take(BATCH_ROWS)
            .collect::<Result<Vec<_>, _>>()
            .map_err(|error| malformed(&self.name, error))?;
        Ok(Some(records).filter(|records| !records.is_empty()))
    }

    fn to_batch(&self, records: &[StringRecord], schema: &SchemaRef) -> Result<RecordBatch> {
        let column = |field: &Arc<Field>| {
            let place = self.columns.iter().position(|name| same_name(name, field.name()));
            let cells = records.iter().map(|record| place.map(|place| &record[place]).filter(|cell| !cell.is_empty()));
            let text: ArrayRef = Arc::new(cells.collect::<StringViewArray>());
            functions::cast_array(&text, field.data_type(), Zone::UTC)
        };
        Ok(RecordBatch::try_new(Arc::clone(schema), schema.fields().iter().map(column).collect::<Result<_>>()?)?)
    }
}

fn malformed(name: &str, error: csv::Error) -> Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error.into(),
        csv::ErrorKind::UnequalLengths { pos, expected_len, len } => {
            let line = pos.map_or(0, |position| position.line());
            err!(BadCopyFileFormat, "{name}, line {line}: {len} value(s), where the first line has {expected_len}")
        }
        _ => err!(BadCopyFileFormat, "{name} is not a CSV file"),
    }
}

/// The columns of all the files, each with the narrowest type that holds every one of its values.
fn survey(files: &Files, dialect: Dialect, infers: bool) -> Result<SchemaRef> {
    let mut columns: Vec<(String, DataType)> = Vec::new();
    for file in files.open() {
        let mut file = File::open(file?, dialect)?;
        let mut place_of = |name: &String| {
            columns.iter().position(|(known, _)| same_name(known, name)).unwrap_or_else(|| {
                columns.push((name.clone(), DataType::Null));
                columns.len() - 1
            })
        };
        let places: Vec<_> = file.columns.iter().map(&mut place_of).collect();
        while let Some(records) = if infers { file.next_batch()? } else { None } {
            for (cell, place) in
                records.iter().flat_map(|record| record.iter().zip(&places)).filter(|(cell, _)| !cell.is_empty())
            {
                columns[*place].1 = wider(&columns[*place].1, type_of(cell.trim()));
            }
        }
    }
    if columns.is_empty() {
        bail!(BadCopyFileFormat, "the files are empty, so they have no columns");
    }
    let field = |(name, data_type): (String, DataType)| {
        Field::new(name, if data_type.is_null() { types::STRING } else { data_type }, true)
    };
    Ok(Arc::new(Schema::new(columns.into_iter().map(field).collect::<Vec<_>>())))
}

/// A code such as `007`, and a number with more digits than a double holds, stay text.
fn type_of(cell: &str) -> DataType {
    const DOUBLE_DIGITS: usize = 17;
    let digits = cell.strip_prefix('-').unwrap_or(cell);
    let is_number = digits.starts_with(|first: char| first.is_ascii_digit())
        && !matches!(digits.as_bytes(), [b'0', b'0'..=b'9', ..]);
    match cell {
        _ if is_number && cell.parse::<i32>().is_ok() => DataType::Int32,
        _ if is_number && cell.parse::<i64>().is_ok() => DataType::Int64,
        _ if is_number
            && cell.parse::<f64>().is_ok()
            && cell.bytes().filter(u8::is_ascii_digit).count() <= DOUBLE_DIGITS =>
        {
            DataType::Float64
        }
        _ if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") => DataType::Boolean,
        _ if cell.len() == 10 && chrono::NaiveDate::parse_from_str(cell, "%Y-%m-%d").is_ok() => DataType::Date32,
        _ if chrono::DateTime::parse_from_rfc3339(cell).is_ok() => types::timestamp(),
        _ if cell.replacen(' ', "T", 1).parse::<chrono::NaiveDateTime>().is_ok() => types::TIMESTAMP_NTZ,
        _ => types::STRING,
    }
}

fn wider(so_far: &DataType, next: DataType) -> DataType {
    use DataType::{Float64, Int32, Int64, Null};
    match (so_far, next) {
        (Null, next) => next,
        (same, next) if *same == next => next,
        (Int32, wide @ (Int64 | Float64)) => wide,
        (wide @ (Int64 | Float64), Int32) => wide.clone(),
        _ => types::STRING,
    }
}
