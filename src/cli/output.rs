//! Results on standard output, batch by batch, with each value as the wire would send it in text.

use std::io::{self, Write};

use comfy_table::{CellAlignment, Table};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;

use super::arguments::OutputFormat;
use super::failure::Failure;
use crate::error::Result;
use crate::types::Zone;
use crate::wire::values::{Column, Format};

/// Aligning rows means holding them, so a longer result is printed as several tables.
const ROWS_PER_TABLE: usize = 10_000;

/// Prints one result.
pub struct Printer {
    format: OutputFormat,
    schema: SchemaRef,
    zone: Zone,
    row_count: usize,
    /// The rows of a table that is not yet printed.
    held: Vec<Vec<String>>,
}

/// Prints the tag of a statement that has no rows, unless a program is reading.
pub fn print_tag(format: OutputFormat, tag: &str) -> io::Result<()> {
    match format {
        OutputFormat::Table => writeln!(io::stdout(), "{tag}"),
        OutputFormat::Csv | OutputFormat::Json => Ok(()),
    }
}

impl Printer {
    pub fn new(format: OutputFormat, schema: SchemaRef, zone: Zone) -> Self {
        Self { format, schema, zone, row_count: 0, held: Vec::new() }
    }

    /// Nothing is printed before the first row, so a query that fails at once leaves no header behind.
    pub fn print(&mut self, batch: &RecordBatch) -> Result<(), Failure> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let text = match self.format {
            OutputFormat::Table => self.table_rows(batch)?,
            OutputFormat::Csv => self.csv_rows(batch)?,
            OutputFormat::Json => self.json_rows(batch)?,
        };
        self.row_count += batch.num_rows();
        Ok(io::stdout().write_all(&text)?)
    }

    pub fn finish(mut self) -> Result<(), Failure> {
        let text = match (self.format, self.row_count) {
            (OutputFormat::Table, 1) => format!("{}(1 row)\n", self.take_table()).into_bytes(),
            (OutputFormat::Table, count) => format!("{}({count} rows)\n", self.take_table()).into_bytes(),
            (OutputFormat::Csv, _) => self.csv_rows(&RecordBatch::new_empty(self.schema.clone()))?,
            (OutputFormat::Json, 0) => b"[]\n".to_vec(),
            (OutputFormat::Json, _) => b"\n]\n".to_vec(),
        };
        Ok(io::stdout().write_all(&text)?)
    }

    fn table_rows(&mut self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let (columns, mut text) = (self.text_columns(batch)?, Vec::new());
        for row in 0..batch.num_rows() {
            if self.held.len() == ROWS_PER_TABLE {
                text.extend(self.take_table().into_bytes());
            }
            let cells = columns.iter().map(|column| {
                let mut cell = Vec::new();
                column.write_or(row, "NULL", &mut cell).map(|()| String::from_utf8_lossy(&cell).into_owned())
            });
            self.held.push(cells.collect::<Result<_>>()?);
        }
        Ok(text)
    }

    fn take_table(&mut self) -> String {
        let mut table = Table::new();
        table.load_preset(comfy_table::presets::ASCII_FULL_CONDENSED);
        table.set_header(self.names()).add_rows(std::mem::take(&mut self.held));
        for (column, field) in table.column_iter_mut().zip(self.schema.fields()) {
            if field.data_type().is_numeric() {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        format!("{table}\n")
    }

    fn csv_rows(&self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let (columns, mut cell) = (self.text_columns(batch)?, Vec::new());
        let mut csv = csv::Writer::from_writer(Vec::new());
        if self.row_count == 0 {
            csv.write_record(self.names()).map_err(io::Error::from)?;
        }
        for row in 0..batch.num_rows() {
            for column in &columns {
                cell.clear();
                column.write_or(row, "", &mut cell)?;
                csv.write_field(&cell).map_err(io::Error::from)?;
            }
            csv.write_record(None::<&[u8]>).map_err(io::Error::from)?;
        }
        Ok(csv.into_inner().map_err(csv::IntoInnerError::into_error)?)
    }

    fn json_rows(&self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let mut members = Vec::new();
        for (name, array) in self.names().zip(batch.columns()) {
            let separator = if members.is_empty() { "" } else { "," };
            members.push((format!("{separator}{}:", serde_json::Value::from(name)), Column::json(array, self.zone)?));
        }
        let mut text = Vec::new();
        for row in 0..batch.num_rows() {
            text.extend_from_slice(if self.row_count + row == 0 { b"[\n{" } else { b",\n{" });
            for (name, column) in &members {
                text.extend_from_slice(name.as_bytes());
                column.write_or(row, "null", &mut text)?;
            }
            text.push(b'}');
        }
        Ok(text)
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.schema.fields().iter().map(|field| field.name().as_str())
    }

    fn text_columns(&self, batch: &RecordBatch) -> Result<Vec<Column>> {
        batch.columns().iter().map(|array| Column::new(array, Format::Text, self.zone)).collect()
    }
}
