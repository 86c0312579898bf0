//! The end of a block: what becomes of bad values and malformed rows, and the batch of what is left.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, StringViewArray, new_null_array};
use arrow_schema::{ArrowError, DataType};
use serde_json::Value;

use crate::columns::Source;
use crate::error::shown;
use crate::options::Mode;
use crate::reader::{Lost, Visit};
use crate::value::Problem;
use crate::{Error, Format, Result};

/// A record that something is wrong with.
pub struct Row<'a> {
    pub index: usize,
    pub text: &'a str,
    /// Finding a line means counting from the block's start, so it is done only for a message.
    pub line: &'a dyn Fn() -> u64,
}

pub struct BadValue<'a> {
    pub problem: Problem,
    /// The dotted path, for a field.
    pub name: &'a str,
    pub text: &'a str,
    pub data_type: &'a DataType,
    /// The reader's column that it belongs to, if there is one.
    pub column: Option<usize>,
    /// The file's column that it belongs to, and that column's whole value as JSON.
    pub rescued: (&'a str, &'a str),
}

#[derive(Default)]
struct Flaws {
    rescued: Vec<(String, String)>,
    /// The record's text, if the mode had to let it pass.
    corrupt: Option<String>,
}

pub struct Batch<'a> {
    visit: &'a Visit,
    flaws: BTreeMap<usize, Flaws>,
    first: Option<(u64, String)>,
}

impl<'a> Batch<'a> {
    pub fn new(visit: &'a Visit) -> Self {
        Self { visit, flaws: BTreeMap::new(), first: None }
    }

    pub fn bad_value(&mut self, row: &Row<'_>, value: BadValue<'_>) -> Result<()> {
        let (visit, BadValue { problem, name, text, data_type, column, rescued }) = (self.visit, value);
        // No mode turns an ambiguous value into NULL: the file is sound, and one option would read it.
        if problem.is_ambiguity() && !column.is_some_and(|column| visit.projection.contains(&column)) {
            return Ok(());
        }
        let is_fatal = problem.is_ambiguity();
        if let Problem::Failed(error) = problem {
            return Err(*error);
        }
        let error = |line| {
            let error = problem.explain(text, data_type, column.map(|column| &visit.reader.columns[column]));
            error.at(format_args!("{}, column {}", place(visit, line), shown(name)))
        };
        if is_fatal {
            return Err(error((row.line)()));
        }
        if visit.reader.setup.options.rescued_column.is_none() {
            return self.let_pass(row, error);
        }
        self.rescue(row, rescued.0, rescued.1);
        Ok(())
    }

    pub fn malformed(&mut self, row: &Row<'_>, error: impl FnOnce() -> Error) -> Result<()> {
        let (visit, options) = (self.visit, &self.visit.reader.setup.options);
        let is_rescued = options.rescued_column.is_some() && options.corrupt_column.is_none();
        if is_rescued {
            self.rescue(row, "_corrupt_record", &json_string(row.text));
        }
        if is_rescued && options.mode.is_none() {
            return Ok(());
        }
        self.let_pass(row, |line| error().at(place(visit, line)))
    }

    fn rescue(&mut self, row: &Row<'_>, name: &str, json: &str) {
        let rescued = &mut self.flaws.entry(row.index).or_default().rescued;
        if rescued.last().is_none_or(|last| (last.0.as_str(), last.1.as_str()) != (name, json)) {
            rescued.push((name.to_owned(), json.to_owned()));
        }
    }

    fn let_pass(&mut self, row: &Row<'_>, error: impl FnOnce(u64) -> Error) -> Result<()> {
        if matches!(self.visit.reader.setup.options.mode, None | Some(Mode::FailFast)) {
            return Err(error((row.line)()));
        }
        self.first.get_or_insert_with(|| {
            let line = (row.line)();
            (line, error(line).message)
        });
        self.flaws.entry(row.index).or_default().corrupt.get_or_insert_with(|| row.text.to_owned());
        Ok(())
    }

    /// `arrays` holds the decoded columns by their place in the reader's schema. Any other is NULL.
    pub fn finish(mut self, rows: usize, arrays: BTreeMap<usize, ArrayRef>) -> Result<RecordBatch> {
        let visit = self.visit;
        let column = |index: &usize| {
            let planned = &visit.reader.columns[*index];
            let flaws = (0..rows).map(|row| self.flaws.get(&row));
            let texts: StringViewArray = match (arrays.get(index), planned.source) {
                (Some(array), _) => return Arc::clone(array),
                (None, Source::Rescued) => {
                    flaws.map(|flaws| rescued_json(&flaws?.rescued, visit.file.name())).collect()
                }
                (None, Source::Corrupt) => flaws.map(|flaws| flaws?.corrupt.as_deref()).collect(),
                (None, _) => return new_null_array(planned.field.data_type(), rows),
            };
            Arc::new(texts)
        };
        let columns = visit.projection.iter().map(column).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&visit.schema), columns, &options).map_err(unfit)?;
        let Some(first) = self.first.take() else { return Ok(batch) };
        let count = self.flaws.values().filter(|flaws| flaws.corrupt.is_some()).count() as u64;
        visit.add_lost(Lost { count, first });
        if visit.reader.setup.options.mode != Some(Mode::DropMalformed) {
            return Ok(batch);
        }
        let is_kept = |row| Some(self.flaws.get(&row).is_none_or(|flaws| flaws.corrupt.is_none()));
        arrow_select::filter::filter_record_batch(&batch, &(0..rows).map(is_kept).collect::<BooleanArray>())
            .map_err(unfit)
    }
}

fn place(visit: &Visit, line: u64) -> String {
    let unit = match visit.reader.setup.format {
        Format::Excel => "row",
        Format::Avro => "record",
        _ => "line",
    };
    format!("{}, {unit} {line}", visit.file.name())
}

pub fn json_string(text: &str) -> String {
    Value::from(text).to_string()
}

fn rescued_json(rescued: &[(String, String)], file: &str) -> Option<String> {
    let members: String = rescued.iter().map(|(name, json)| format!("{}:{json},", json_string(name))).collect();
    (!rescued.is_empty()).then(|| format!("{{{members}\"_file_path\":{}}}", json_string(file)))
}

/// Arrow has refused an array: a NULL stands where a wanted type allows none.
pub fn unfit(error: ArrowError) -> Error {
    Error::new(crate::ErrorKind::BadValue, format!("the values do not fit their type ({error})"))
}
