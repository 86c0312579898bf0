//! The first rows of a file under some dialect, and which of them is the header.

use std::collections::BTreeMap;

use super::split::{Dialect, Record, Splitter};
use crate::columns::repeated;
use crate::value::{is_null_word, looks_like_data, trimmed};

const ROWS: usize = 200;
const MOST_TITLES: usize = 30;

pub struct Head<'a> {
    splitter: Splitter<'a>,
    pub rows: Vec<Record>,
    pub is_sheet: bool,
}

impl<'a> Head<'a> {
    pub fn new(text: &'a str, is_whole: bool, dialect: &'a Dialect) -> Self {
        let mut splitter = Splitter::over_head(text, is_whole, dialect);
        let rows = std::iter::from_fn(|| splitter.next_record()).take(ROWS).collect();
        Self { splitter, rows, is_sheet: dialect.is_sheet }
    }

    pub fn cells(&self, row: &Record) -> impl Iterator<Item = &str> {
        row.cells.clone().map(|cell| trimmed(self.splitter.cell(cell).text))
    }

    pub fn values(&self, row: &Record) -> impl Iterator<Item = &str> {
        self.cells(row).filter(|cell| !cell.is_empty())
    }

    /// The number of cells up to the last that has a value.
    pub fn extent(&self, row: &Record) -> usize {
        row.cells.clone().rposition(|cell| !self.splitter.is_empty(cell)).map_or(0, |last| last + 1)
    }

    pub fn has_value(&self, row: &Record, column: usize) -> bool {
        column < row.cells.len() && !self.splitter.is_empty(row.cells.start + column)
    }

    /// Whether a row has a number or a date. A year may well be a column's name.
    pub fn has_data(&self, row: &Record) -> bool {
        let is_year = |cell: &str| cell.parse().is_ok_and(|year: u16| (1900..=2100).contains(&year));
        self.values(row).any(|cell| looks_like_data(cell) && !is_year(cell))
    }

    /// How many rows of titles stand above the header. Taking data for a title would lose it, so this errs towards 0.
    pub fn titles(&self) -> usize {
        let usual = most_common(self.rows.iter().map(|row| self.values(row).count())).max(2);
        let width = most_common(self.rows.iter().map(|row| row.cells.len()));
        let is_remark = |row: &Record| self.cells(row).next().is_some_and(|cell| cell.starts_with('#'));
        let is_header = |row: &Record| {
            self.values(row).count() >= usual
                && (self.is_sheet || self.extent(row) <= width)
                && !self.has_data(row)
                && !self.values(row).any(is_null_word)
        };
        let Some(header) = self.rows.iter().take(MOST_TITLES).position(is_header) else { return 0 };
        let (names, below) = (&self.rows[header], &self.rows[header + 1..]);
        let is_over_data = below.iter().take(MOST_TITLES).any(|row| self.has_data(row));
        let is_title = |(index, row): (usize, &Record)| {
            let count = self.values(row).count();
            let is_set_apart = self.rows[index + 1..=header].iter().any(|row| row.follows_blank);
            let has_table_width = self.is_sheet || row.cells.len() == width;
            // Data frames leave the name of their first column empty.
            let is_frame_header = has_table_width && !self.has_value(row, 0) && count + 1 == self.extent(names);
            let is_short = count < usual || !has_table_width;
            let is_phrase = self.values(row).any(|cell| cell.contains(' '));
            (is_remark(row) && is_short)
                || (is_set_apart && (is_short || is_over_data))
                || (!is_frame_header && count == 1 && (is_over_data || is_phrase || has_table_width || usual > 2))
                || (!is_frame_header && is_short && is_over_data && !self.has_data(row) && count * 2 <= usual)
        };
        let is_titled = repeated(self.values(names)).is_none() && self.rows[..header].iter().enumerate().all(is_title);
        if is_titled { header } else { 0 }
    }
}

/// The larger wins a tie.
fn most_common(numbers: impl Iterator<Item = usize>) -> usize {
    let mut counts = BTreeMap::<usize, usize>::new();
    numbers.for_each(|number| *counts.entry(number).or_default() += 1);
    counts.into_iter().max_by_key(|(_, count)| *count).map_or(0, |(number, _)| number)
}
