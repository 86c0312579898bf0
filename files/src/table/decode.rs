//! A piece of separated text as a batch. Rows are split some dozens at a time, then read column by column.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::RecordBatch;

use super::layout::Layout;
use super::split::{Dialect, Record, Splitter};
use crate::batch::{BadValue, Batch, Row, json_string};
use crate::columns::{STRING, Source};
use crate::error::shown;
use crate::input::Piece;
use crate::options::Mode;
use crate::reader::Visit;
use crate::value::{Column, Problem, trimmed};
use crate::{Result, limits};

/// Few enough for their text and cells to stay in the processor's cache.
const ROWS_AT_ONCE: usize = 96;

pub struct Decoder {
    pub dialect: Dialect,
    visit: Arc<Visit>,
    layout: Layout,
    unnamed: Vec<usize>,
    /// The places in the file, and in the reader's schema, of the columns to decode.
    decoded: Vec<(usize, usize)>,
    /// The places of the file's columns that the reader lacks.
    unexpected: Vec<usize>,
}

enum Fault {
    Row,
    Value { place: usize, column: Option<usize>, problem: Problem },
}

impl Decoder {
    pub fn new(visit: Arc<Visit>, dialect: Dialect, layout: Layout) -> Self {
        let names = layout.names.iter().enumerate();
        let mut places: HashMap<_, _> =
            names.filter_map(|(place, name)| Some((name.as_ref()?.to_lowercase(), place))).collect();
        let (reader, is_empty) = (&visit.reader, places.is_empty());
        let mut found = vec![None; reader.columns.len()];
        for (column, place) in reader.columns.iter().zip(&mut found).filter(|(column, _)| column.is_read()) {
            *place = places.remove(&column.field.name().to_lowercase());
            if place.is_none() && !is_empty && reader.setup.wanted.schema.is_some() {
                let guess = format!("the file has no column {}, so it is NULL", shown(column.field.name()));
                reader.setup.notices.guess(visit.file.name(), &guess);
            }
        }
        let decoded = visit.decoded().into_iter().filter_map(|column| Some((found[column]?, column))).collect();
        let unexpected = places.into_values().filter(|_| visit.minds_other_columns()).collect();
        Self { dialect, unnamed: layout.unnamed(), layout, decoded, unexpected, visit }
    }

    /// A cell takes a byte of text at least, unless its row may be short or its file lacks the column.
    pub fn block_size(&self) -> usize {
        let reader = &self.visit.reader;
        let is_strict = matches!(reader.setup.options.mode, None | Some(Mode::FailFast))
            && reader.setup.options.rescued_column.is_none()
            && !self.dialect.is_sheet;
        let least_row = if is_strict { self.layout.names.len().max(2) } else { 2 };
        (reader.most_rows() * least_row).min(limits::BLOCK)
    }

    pub fn decode(&self, piece: &Piece) -> Result<RecordBatch> {
        let visit = &*self.visit;
        let (mut splitter, mut batch) = (Splitter::new(&piece.text, &self.dialect), Batch::new(visit));
        let most_rows = piece.lines().min(piece.text.len() / self.layout.names.len().max(1) + 1);
        let column = |(_, column): &(usize, usize)| {
            let planned = &visit.reader.columns[*column];
            let is_declared = planned.source != Source::Inferred;
            Column::new(planned.field.name(), planned.field.data_type(), is_declared, visit, most_rows)
        };
        let mut columns: Vec<_> = self.decoded.iter().map(column).collect();
        let (mut records, mut rows) = (Vec::with_capacity(ROWS_AT_ONCE), 0);
        loop {
            records.extend(std::iter::from_fn(|| splitter.next_record()).take(ROWS_AT_ONCE));
            let Some(last) = records.last() else { break };
            if piece.is_last && last.range.end + 64 > piece.text.len() {
                self.look_for_total(trimmed(splitter.cell(last.cells.start).text));
            }
            for (row, fault) in self.read(&records, &splitter, &mut columns) {
                self.report(fault, rows + row, &records[row], &splitter, piece, &mut batch)?;
            }
            rows += records.len();
            records.clear();
            splitter.clear();
        }
        let arrays = self.decoded.iter().zip(columns).map(|((_, index), column)| (*index, column.finish()));
        batch.finish(rows, arrays.collect())
    }

    /// Adds the records to the columns, and gives what was wrong in the order of the file.
    fn read(&self, records: &[Record], splitter: &Splitter<'_>, columns: &mut [Column<'_>]) -> Vec<(usize, Fault)> {
        let misfits =
            records.iter().enumerate().filter(|(_, record)| !self.layout.fits(record, splitter, &self.unnamed));
        let mut faults: Vec<_> = misfits.map(|(row, _)| (row, Fault::Row)).collect();
        for (&(place, index), column) in self.decoded.iter().zip(columns) {
            let cell = |record: &Record| {
                Some(record.cells.start + place).filter(|cell| *cell < record.cells.end).map(|cell| splitter.cell(cell))
            };
            let mut row = 0;
            loop {
                row += column.extend_quickly(records[row..].iter().map_while(cell));
                match records.get(row).map(cell) {
                    None => break,
                    Some(None) => column.push_null(),
                    Some(Some(cell)) => {
                        let problem = column.push_slowly(cell).err();
                        faults
                            .extend(problem.map(|problem| (row, Fault::Value { place, column: Some(index), problem })));
                    }
                }
                row += 1;
            }
        }
        for &place in &self.unexpected {
            let has_value =
                |record: &Record| place < record.cells.len() && !splitter.is_empty(record.cells.start + place);
            let rows = (0..records.len()).filter(|row| has_value(&records[*row]));
            faults.extend(rows.map(|row| (row, Fault::Value { place, column: None, problem: Problem::Unexpected })));
        }
        faults.sort_by_key(|(row, fault)| (*row, if let Fault::Value { place, .. } = fault { place + 1 } else { 0 }));
        faults
    }

    fn report(
        &self,
        fault: Fault,
        index: usize,
        record: &Record,
        splitter: &Splitter<'_>,
        piece: &Piece,
        batch: &mut Batch<'_>,
    ) -> Result<()> {
        let text = self.dialect.readable(&piece.text[record.range.clone()]);
        let row = Row { index, text: &text, line: &|| piece.line_at(record.range.start) };
        let Fault::Value { place, column, problem } = fault else {
            return batch.malformed(&row, || self.layout.misfit(record));
        };
        let cell = |place| splitter.cell(record.cells.start + place).text;
        let breaks_before = || (0..place).map(|place| self.dialect.line_end.count(cell(place).as_bytes())).sum::<u64>();
        let line = &|| (row.line)() + breaks_before();
        let (name, text) = (self.layout.names[place].as_deref().unwrap_or_default(), cell(place));
        let data_type = column.map_or(&STRING, |column| self.visit.reader.columns[column].field.data_type());
        let rescued = (name, &*json_string(text));
        batch.bad_value(&Row { line, ..row }, BadValue { problem, name, text, data_type, column, rescued })
    }

    /// A row of sums cannot be told from data for certain, so it stays.
    fn look_for_total(&self, first_cell: &str) {
        let words = ["total", "totals", "grand total", "sum", "summe", "gesamt"];
        if words.iter().any(|word| word.eq_ignore_ascii_case(first_cell.trim_end_matches(':'))) {
            let guess = "the last row looks like a total, and is read as data";
            self.visit.reader.setup.notices.guess(self.visit.file.name(), guess);
        }
    }
}
