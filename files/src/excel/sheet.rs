//! A sheet as separated text, a line for each row. The marks are control characters, which XML cannot hold.

use std::iter::repeat_n;
use std::sync::Arc;

use super::address::{Address, MOST_ROWS, Position, position};
use super::style::{Shown, Style};
use super::workbook::Workbook;
use super::xml::{Item, Xml, damaged};
use crate::input::{LineEnd, Supply};
use crate::table::Dialect;
use crate::{Result, limits};

const TYPED: char = '\x1d';
const ROW_END: char = '\x1e';
const SEPARATOR: char = '\x1f';

pub fn dialect() -> Dialect {
    let (separator, line_end) = (SEPARATOR.to_string(), LineEnd::Given(ROW_END.to_string().into()));
    Dialect { separator, quote: Some(TYPED as u8), escape: None, comment: None, line_end, is_sheet: true }
}

pub struct Sheet {
    xml: Xml,
    workbook: Arc<Workbook>,
    first: Position,
    last: Position,
    /// The row being read, and the column of a cell that names none.
    next: (Option<usize>, usize),
    /// Where the text stands.
    written: Position,
    stored: String,
}

#[derive(Clone, Copy)]
enum Stored {
    Number(Style),
    Shared,
    Boolean,
    Date,
    Text,
}

impl Sheet {
    pub fn new(xml: Xml, workbook: Arc<Workbook>, address: &Address) -> Self {
        let (first, last) = (address.first.unwrap_or((0, 0)), address.last.unwrap_or((usize::MAX, usize::MAX)));
        Self { xml, workbook, first, last, next: (None, 0), written: (0, first.1), stored: String::new() }
    }

    fn write_cell(&mut self, (row, column): Position, kind: Stored, text: &mut String) -> Result<()> {
        if row >= MOST_ROWS || column >= limits::COLUMNS {
            return Err(damaged());
        }
        if row > self.written.0 {
            text.extend(repeat_n(ROW_END, row - self.written.0));
            self.written = (row, self.first.1);
        }
        text.extend(repeat_n(SEPARATOR, column - self.written.1));
        self.written.1 = column;
        let stored = self.stored.trim();
        match kind {
            Stored::Text => write_text(&self.stored, text),
            Stored::Shared => {
                write_text(
                    stored.parse().ok().and_then(|index| self.workbook.string(index)).ok_or_else(damaged)?,
                    text,
                );
            }
            Stored::Boolean => write_typed(if matches!(stored, "1" | "true") { "true" } else { "false" }, text),
            Stored::Date => write_typed(stored.trim_end_matches('Z').trim_end_matches("T00:00:00"), text),
            Stored::Number(style) => match style.show(stored, self.workbook.counts_from_1904) {
                Shown::Typed(value) => write_typed(&value, text),
                Shown::Text(value) => write_text(&value, text),
            },
        }
        Ok(())
    }
}

impl Supply for Sheet {
    fn supply(&mut self, text: &mut String) -> Result<bool> {
        let enough = text.len() + (64 << 10);
        while text.len() < enough {
            let Some(item) = self.xml.next()? else { return Ok(false) };
            let Item::Open(tag) = item else { continue };
            if tag.is("row") {
                let following = self.next.0.map_or(0, |row| row.saturating_add(1));
                let row = tag.number("r").map_or(following, |number| number.saturating_sub(1));
                self.next = (Some(Some(row).filter(|row| *row >= following).ok_or_else(damaged)?), 0);
            } else if tag.is("c") {
                let column = tag.attribute("r").and_then(|name| position(&name)).map_or(self.next.1, |at| at.1);
                let row = self.next.0.filter(|_| column >= self.next.1).ok_or_else(damaged)?;
                let style = || tag.number("s").and_then(|index| self.workbook.styles.get(index).copied());
                let kind = match tag.attribute("t").as_deref() {
                    None | Some("n") => Stored::Number(style().unwrap_or(Style::Number)),
                    Some("s") => Stored::Shared,
                    Some("b") => Stored::Boolean,
                    Some("d") => Stored::Date,
                    Some(_) => Stored::Text,
                };
                self.next.1 = column + 1;
                self.stored.clear();
                self.xml.value(&mut self.stored)?;
                if row > self.last.0 {
                    return Ok(false);
                }
                if !self.stored.is_empty() && row >= self.first.0 && (self.first.1..=self.last.1).contains(&column) {
                    self.write_cell((row, column), kind, text)?;
                }
            }
        }
        Ok(true)
    }
}

fn write_typed(value: &str, text: &mut String) {
    text.push(TYPED);
    write_text(value, text);
    text.push(TYPED);
}

/// Excel writes a character that XML would lose as `_x000D_`.
fn write_text(mut value: &str, text: &mut String) {
    let is_plain = |c: &char| !matches!(*c, TYPED | ROW_END | SEPARATOR | '\0');
    while let Some((before, after)) = value.split_once("_x") {
        text.extend(before.chars().filter(is_plain));
        let code = after.get(..5).and_then(|code| u32::from_str_radix(code.strip_suffix('_')?, 16).ok());
        match code.and_then(char::from_u32).filter(is_plain) {
            Some(c) => {
                text.push(c);
                value = &after[5..];
            }
            None => {
                text.push_str("_x");
                value = after;
            }
        }
    }
    text.extend(value.chars().filter(is_plain));
}
