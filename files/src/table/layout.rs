//! Where a file's data starts, and what its columns are called.

use arrow_schema::{FieldRef, Fields};

use super::head::Head;
use super::split::{Record, Splitter};
use crate::columns::{find, repeated, same_name};
use crate::error::shown;
use crate::reader::Setup;
use crate::shape::too_many_columns;
use crate::{Error, ErrorKind, Result, limits};

#[derive(Default)]
pub struct Layout {
    /// A name for each cell of a row. `None` is for a column with neither name nor values, which must stay empty.
    pub names: Vec<Option<String>>,
    /// The offset of the data in the head.
    pub start: usize,
    /// What says how many cells a row has, for messages.
    measure: &'static str,
    is_sheet: bool,
}

impl Layout {
    /// With `is_placed`, the user has said where the table starts, so no title is looked for.
    pub fn of(head: &Head<'_>, setup: &Setup, file: &str, is_placed: bool) -> Result<Self> {
        let (options, is_sheet) = (&setup.options, head.is_sheet);
        if head.rows.iter().any(|row| head.extent(row) > limits::COLUMNS) {
            return Err(too_many_columns());
        }
        let is_placed = is_placed || options.skip_rows.is_some() || options.header == Some(false);
        let titles = if is_placed { 0 } else { head.titles() };
        let Some(first) = head.rows.get(titles) else { return Ok(Self::default()) };
        let declared = declared_columns(setup);
        let named = head.values(first).filter(|name| find(&declared, name).is_some()).count();
        let names_declared = named * 2 > head.values(first).count() || (named > 0 && !head.has_data(first));
        let has_schema = setup.wanted.schema.is_some();
        let has_header = options.header.unwrap_or(if has_schema {
            names_declared || !head.has_data(first)
        } else {
            names_declared || declared.is_empty()
        });
        let tell = |guess: &str| setup.notices.guess(file, guess);
        if !has_header {
            if options.header.is_none() {
                tell("the first row names no column, so it is read as data; if it is a header, give header => 'true'");
            }
            return Ok(Self::by_position(head, &head.rows, &declared, has_schema, is_sheet));
        }
        if titles > 0 {
            tell(
                "the lines above the header are skipped as a title; to say how many there are, give skipRows => '...'",
            );
        }
        if options.header.is_none() && !names_declared && head.has_data(first) {
            tell("the first row is read as a header; if it is data, give header => 'false'");
        }
        let below = &head.rows[titles + 1..];
        let is_in_place = |(name, field): (&str, &FieldRef)| find(&declared, name).is_none_or(|named| named == field);
        let is_renamed = named < declared.len()
            && head.extent(first) == declared.len()
            && head.cells(first).zip(&declared).all(is_in_place);
        let layout = if has_schema && named == 0 {
            tell(
                "the header names no column of the schema, so columns are matched by position; if it is data, give header => 'false'",
            );
            Self::by_position(head, below, &declared, true, is_sheet)
        } else if has_schema && options.enforces_schema && is_renamed {
            tell(
                "the header names some columns otherwise, so they are matched by position; to match only by name, give enforceSchema => 'false'",
            );
            Self::by_position(head, below, &declared, true, is_sheet)
        } else {
            Self::by_header(head, first, below, is_sheet)?
        };
        Ok(Self { start: first.range.end, ..layout })
    }

    fn by_header(head: &Head<'_>, header: &Record, below: &[Record], is_sheet: bool) -> Result<Self> {
        let widest = below.iter().filter(|_| is_sheet).map(|row| head.extent(row)).max().unwrap_or(0);
        let name = |(index, name): (usize, &str)| match name {
            "" => below.iter().any(|row| head.has_value(row, index)).then(|| format!("_c{index}")),
            name => Some(name.to_owned()),
        };
        let cells =
            head.cells(header).chain(std::iter::repeat("")).take(header.cells.len().max(widest).min(limits::COLUMNS));
        let mut names: Vec<_> = cells.enumerate().map(name).collect();
        names.truncate(names.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        if header.has_open_quote {
            return Err(Error::malformed("the header has a quote that is never closed").hint(QUOTES));
        }
        if let Some(name) = repeated(names.iter().flatten().map(String::as_str)) {
            return Err(Error::new(
                ErrorKind::DuplicateColumn,
                format!("more than one column is named {}", shown(name)),
            )
            .hint("Rename one, or read the columns by position with header => 'false' and skipRows => '1'."));
        }
        Ok(Self { names, start: 0, measure: "the header", is_sheet })
    }

    fn by_position(head: &Head<'_>, rows: &[Record], declared: &Fields, is_exact: bool, is_sheet: bool) -> Self {
        let first = rows.first().map_or(0, |row| row.cells.len()).min(limits::COLUMNS);
        let widest = rows.iter().map(|row| head.extent(row)).max().unwrap_or(0);
        let width = match declared.len() {
            count if is_exact => count,
            _ if is_sheet => widest,
            0 => first,
            count => first.min(widest.max(count)),
        };
        let name =
            |index| declared.get(index).map_or_else(|| format!("_c{index}"), |field: &FieldRef| field.name().clone());
        let measure = if is_exact { "the schema" } else { "the first row" };
        Self { names: (0..width).map(name).map(Some).collect(), start: 0, measure, is_sheet }
    }

    /// Whether a record has a cell for each name, and no value without one.
    #[inline]
    pub fn fits(&self, record: &Record, splitter: &Splitter<'_>, unnamed: &[usize]) -> bool {
        let Record { cells, has_open_quote, .. } = record;
        let mut nameless =
            unnamed.iter().map(|column| cells.start + column).chain(cells.start + self.names.len()..cells.end);
        !has_open_quote
            && (cells.len() >= self.names.len() || self.is_sheet)
            && nameless.all(|cell| cell >= cells.end || splitter.is_empty(cell))
    }

    pub fn unnamed(&self) -> Vec<usize> {
        (0..self.names.len()).filter(|column| self.names[*column].is_none()).collect()
    }

    /// Why a record does not fit.
    pub fn misfit(&self, record: &Record) -> Error {
        const MODES: &str = "mode => 'DROPMALFORMED' or 'PERMISSIVE' reads past such rows.";
        let (count, width) = (record.cells.len(), self.names.len());
        if record.has_open_quote {
            Error::malformed("a quote is never closed").hint(QUOTES)
        } else if self.is_sheet {
            Error::malformed("a value lies outside the table's columns")
                .hint(format!("Give dataAddress => '...'. {MODES}"))
        } else {
            let message = match count == width {
                true => "a value lies in a column that has no name".to_owned(),
                false => format!("{count} value(s), where {} has {width}", self.measure),
            };
            Error::malformed(message).hint(format!("Check sep, quote, escape and skipRows. {MODES}"))
        }
    }
}

const QUOTES: &str = "If quotes are escaped, give escape => '\\\\'. If they are plain text, give quote => ''.";

/// The columns that a file without a header has, in order.
fn declared_columns(setup: &Setup) -> Fields {
    let extras = setup.fault_columns();
    let is_read = |field: &&FieldRef| !extras.iter().any(|extra| same_name(extra.field.name(), field.name()));
    setup.wanted.schema.as_ref().unwrap_or(&setup.wanted.target).iter().filter(is_read).cloned().collect()
}
