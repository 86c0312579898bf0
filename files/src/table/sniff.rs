//! Guesses a file's separator and escape, by trying each on its first rows.

use std::cmp::Reverse;

use super::head::Head;
use super::split::{Dialect, Record, Splitter};
use crate::Format;
use crate::input::LineEnd;
use crate::options::Options;
use crate::value::looks_like_data;

const SEPARATORS: [&str; 7] = [",", "\t", ";", "|", "||", "\x01", "\x1f"];

pub fn usual_separator(format: Format) -> &'static str {
    if format == Format::Tsv { "\t" } else { "," }
}

/// What the options say, and the usual for the rest.
pub fn given(format: Format, options: &Options, line_end: LineEnd) -> Dialect {
    let separator = options.separator.as_deref().unwrap_or(usual_separator(format)).to_owned();
    let escape = options.escape.flatten();
    Dialect { separator, quote: options.quote, escape, comment: options.comment, line_end, is_sheet: false }
}

/// The separator that a first line such as `sep=;` names, and the length of that line.
pub fn stated_separator<'a>(text: &'a str, line_end: &LineEnd) -> Option<(&'a str, usize)> {
    let end = line_end.first(text.as_bytes())?;
    let (key, separator) = text[..end.start].trim_matches('"').split_once('=')?;
    (key.eq_ignore_ascii_case("sep") && separator.chars().count() == 1).then_some((separator, end.end))
}

/// How well a separator explains the rows. The earlier field counts for more.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    /// Of the rows, in thousandths, those as wide as the header.
    even: usize,
    /// Of the values, in thousandths, the numbers and dates: `1,5;2,5` has more of them between semicolons.
    typed: usize,
    titles: Reverse<usize>,
    names: usize,
    length: usize,
}

fn fit(text: &str, is_whole: bool, dialect: &Dialect) -> Option<Fit> {
    let head = Head::new(text, is_whole, dialect);
    let titles = head.titles();
    let rows = &head.rows[titles..];
    let header = rows.first().filter(|header| header.cells.len() > 1)?;
    let is_even = |row: &&_| {
        head.extent(row) <= header.cells.len() && row.cells.len() >= head.extent(header).max(2) && !row.has_stray_quote
    };
    let values = || rows.iter().take(20).flat_map(|row| head.values(row));
    Some(Fit {
        even: rows.iter().filter(is_even).count() * 1000 / rows.len(),
        typed: values().filter(|cell| looks_like_data(cell)).count() * 1000 / values().count().max(1),
        titles: Reverse(titles),
        names: head.values(header).count(),
        length: dialect.separator.len(),
    })
}

fn best_separator(text: &str, is_whole: bool, dialect: &Dialect) -> Option<(Fit, &'static str)> {
    let fitted = |separator: &&'static str| {
        Some((fit(text, is_whole, &Dialect { separator: (*separator).to_owned(), ..dialect.clone() })?, *separator))
    };
    let present = SEPARATORS
        .iter()
        .rev()
        .filter(|separator| memchr::memmem::find(text.as_bytes(), separator.as_bytes()).is_some());
    present.filter_map(fitted).max_by(|a, b| (&a.0, a.1 == dialect.separator).cmp(&(&b.0, b.1 == dialect.separator)))
}

/// `None` if the usual one will do.
pub fn separator(text: &str, is_whole: bool, dialect: &Dialect) -> Option<&'static str> {
    if let Some((_, separator)) = best_separator(text, is_whole, dialect) {
        return (separator != dialect.separator).then_some(separator);
    }
    // One column. If its commas are all in numbers, it is from a program that would have used semicolons.
    let semicolons = Dialect { separator: ";".to_owned(), ..dialect.clone() };
    let head = Head::new(text, is_whole, &semicolons);
    let mut with_commas =
        head.rows.iter().map(|row| &text[row.range.clone()]).filter(|row| row.contains(',')).peekable();
    (with_commas.peek().is_some() && with_commas.all(|row| looks_like_data(row.trim()))).then_some(";")
}

/// Whether quotes are escaped with a backslash, as Spark and MySQL write them.
pub fn has_backslashes(text: &str, is_whole: bool, dialect: &Dialect) -> bool {
    let flaws = |escape| {
        let dialect = Dialect { escape, ..dialect.clone() };
        let (mut splitter, mut width) = (Splitter::over_head(text, is_whole, &dialect), 0);
        let is_flawed = |row: &Record| {
            std::mem::replace(&mut width, row.cells.len()) != row.cells.len()
                || row.has_open_quote
                || row.has_stray_quote
        };
        std::iter::from_fn(|| splitter.next_record()).filter(is_flawed).count()
    };
    text.contains("\\\"") && flaws(Some(b'\\')) < flaws(None)
}

/// Whether a text of unknown format is a table.
pub fn is_separated(text: &str, is_whole: bool) -> bool {
    let dialect = given(Format::Csv, &Options { quote: Some(b'"'), ..Options::default() }, LineEnd::Usual);
    stated_separator(text, &dialect.line_end).is_some()
        || best_separator(text, is_whole, &dialect).is_some_and(|(fit, _)| fit.even >= 900)
}
