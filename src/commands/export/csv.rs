//! Rows as CSV. NULL is an empty field and the empty string is `""`, which the `csv` crate cannot keep apart.

use datafusion::arrow::array::{Array, StringViewArray};
use datafusion::arrow::datatypes::DataType;

use crate::error::{Error, Result};
use crate::functions::{self, CastMode};
use crate::plan::{Binder, Column, Reading, Relation};
use crate::{bail, types};

/// A spreadsheet may run a cell that starts with one of these.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

pub struct Dialect {
    separator: String,
    quote: char,
    escape: char,
    line_end: String,
    null: String,
    quotes_all: bool,
    header: Option<Vec<String>>,
    is_for_spreadsheets: bool,
    /// For each column, whether it holds users' text. A negative number is no formula.
    is_text: Vec<bool>,
    has_formula: bool,
}

impl Dialect {
    pub fn new(given: &mut Reading, source: &Relation) -> Result<Self> {
        let is_for_spreadsheets = given.flag("forspreadsheets")? == Some(true);
        let (has_header, quotes_all) = (given.flag("header")?, given.flag("quoteall")? == Some(true));
        let mut text = |name: &str| given.options.remove(name).map(|value| value.replace("\\t", "\t"));
        let separator = text("sep").or(text("delimiter")).unwrap_or(",".to_owned());
        let line_end = text("linesep").unwrap_or(if is_for_spreadsheets { "\r\n" } else { "\n" }.to_owned());
        let quote = text("quote").map_or(Ok('"'), |quote| quote.parse());
        let escape = text("escape").map_or(quote.clone(), |escape| escape.parse());
        let (Ok(quote), Ok(escape)) = (quote, escape) else {
            bail!(InvalidParameterValue, "the options quote and escape must each be one character");
        };
        if separator.is_empty() || line_end.is_empty() || separator.contains([quote, '\n', '\r']) {
            bail!(
                InvalidParameterValue,
                "the options sep and lineSep cannot be empty, nor sep hold the quote or a line end"
            );
        }
        let names = source.columns.iter().map(|column| column.name.clone());
        let is_text = |column: &Column| {
            let data_type = &column.value.data_type;
            !data_type.is_numeric() && !data_type.is_temporal()
        };
        Ok(Self {
            separator,
            quote,
            escape,
            line_end,
            null: text("nullvalue").unwrap_or_default(),
            quotes_all,
            header: has_header.unwrap_or(is_for_spreadsheets).then(|| names.collect()),
            is_for_spreadsheets,
            is_text: source.columns.iter().map(is_text).collect(),
            has_formula: false,
        })
    }

    /// What comes before the rows. Excel takes a file for UTF-8 only if it has a byte-order mark.
    pub fn start(&mut self) -> String {
        let mut out = if self.is_for_spreadsheets { "\u{feff}" } else { "" }.to_owned();
        if let Some(names) = self.header.take() {
            self.line(names.iter().map(|name| Some(name.as_str())), true, &mut out);
        }
        out
    }

    pub fn write(&mut self, columns: &[&StringViewArray], rows: usize, out: &mut String) {
        for row in 0..rows {
            self.line(columns.iter().map(|values| values.is_valid(row).then(|| values.value(row))), false, out);
        }
    }

    pub fn warning(&self) -> Option<String> {
        let text =
            "some values start with =, which a spreadsheet would run; the option forSpreadsheets keeps them text";
        self.has_formula.then(|| text.to_owned())
    }

    fn line<'a>(&mut self, cells: impl Iterator<Item = Option<&'a str>>, is_header: bool, out: &mut String) {
        for (column, cell) in cells.enumerate() {
            if column > 0 {
                out.push_str(&self.separator);
            }
            match cell {
                Some(text) => self.cell(text, is_header || self.is_text[column], out),
                None => out.push_str(&self.null),
            }
        }
        out.push_str(&self.line_end);
    }

    fn cell(&mut self, text: &str, is_text: bool, out: &mut String) {
        let is_guarded =
            is_text && self.is_for_spreadsheets && text.trim_start_matches(' ').starts_with(FORMULA_STARTS);
        self.has_formula |= !is_guarded && text.starts_with('=');
        // A spreadsheet splits at its own locale's separator, whichever this file has.
        let could_split = self.is_for_spreadsheets && text.contains([',', ';', '\t']);
        // Readers take a database dump's words for NULL as that, unless they are quoted.
        let needs_quotes = text.is_empty()
            || [self.null.as_str(), "NULL", "\\N"].contains(&text)
            || text.trim() != text
            || text.contains([self.quote, self.escape, '\n', '\r'])
            || text.contains(|letter| self.separator.contains(letter) || self.line_end.contains(letter));
        if !(self.quotes_all || is_guarded || could_split || needs_quotes) {
            return out.push_str(text);
        }
        out.push(self.quote);
        out.extend(is_guarded.then_some('\''));
        for letter in text.chars() {
            out.extend((letter == self.quote || letter == self.escape).then_some(self.escape));
            out.push(letter);
        }
        out.push(self.quote);
    }
}

/// Each value as the text that is written for it.
pub fn as_text(binder: &mut Binder, given: &mut Reading, source: Relation) -> Result<Relation> {
    let (date, instant, local) =
        ["dateformat", "timestampformat", "timestampntzformat"].map(|name| given.options.remove(name)).into();
    let instant = instant.or(Some("yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX".to_owned()));
    let text = |Column { name, value, .. }| {
        let pattern: &Option<String> = match &value.data_type {
            DataType::Date32 => &date,
            DataType::Timestamp(_, Some(_)) => &instant,
            DataType::Timestamp(_, None) => &local,
            other if *other == DataType::Binary || (other.is_nested() && !types::is_variant(other)) => {
                let what = format!("column \"{name}\" of type {} in a CSV file", types::sql_name(other));
                return Err(Error::unsupported(what).hint("Make it text with to_json or base64."));
            }
            _ => &None,
        };
        let text = match pattern {
            Some(pattern) => {
                functions::scalar("date_format", vec![value, functions::string(pattern)], binder.context())
            }
            None => binder.cast(value, &types::STRING, CastMode::Explicit),
        };
        Ok((name, text?))
    };
    let values = source.columns.into_iter().map(text).collect::<Result<_>>()?;
    binder.project(source.plan, values)
}
