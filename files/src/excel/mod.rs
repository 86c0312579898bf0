//! Excel workbooks. One sheet is streamed as separated text and read by `table`, so that titles, headers and numbers
//! stored as text are treated as they are in CSV.
//!
//! `calamine` 0.40 gives each number only as a double, which rounds long ids. It also stops short of a sheet's
//! checksum, holds a cell of any size, and copies a font for each style that uses it, so that 4 KB can take gigabytes.

mod address;
mod sheet;
mod style;
mod workbook;
mod xml;

use std::sync::Arc;

pub use address::Address;

use crate::columns::same_name;
use crate::error::shown;
use crate::input::{Pieces, Progress};
use crate::reader::Setup;
use crate::table::Dialect;
use crate::{Error, ErrorKind, File, Result};
use sheet::Sheet;
use workbook::Workbook;
use xml::{Package, damaged};

pub struct OpenSheet {
    pub pieces: Pieces,
    pub dialect: Dialect,
    /// Whether the user has said where the table starts.
    pub is_placed: bool,
}

/// The sheet that `dataAddress` names, or else the first visible one that has any value.
pub fn open(setup: &Setup, file: &Arc<dyn File>, progress: Progress) -> Result<OpenSheet> {
    let in_file = |error: Error| error.at(file.name());
    let mut package = Package::open(file).map_err(in_file)?;
    let workbook = Arc::new(Workbook::read(&mut package).map_err(in_file)?);
    let is_sheet = |name: &&String| workbook.sheets.iter().any(|sheet| same_name(&sheet.name, name));
    let address = match setup.options.address.bare.as_ref().filter(is_sheet) {
        Some(name) => Address { sheet: Some(name.clone()), ..Address::default() },
        None => setup.options.address.clone(),
    };
    let is_candidate = |sheet: &&workbook::SheetEntry| {
        address.sheet.as_ref().map_or(sheet.is_visible, |name| same_name(&sheet.name, name))
    };
    let candidates: Vec<_> = workbook.sheets.iter().filter(is_candidate).collect();
    for (index, entry) in candidates.iter().enumerate() {
        let xml = package
            .part(&workbook.part(entry), progress.clone())
            .and_then(|xml| xml.ok_or_else(damaged))
            .map_err(in_file)?;
        let dialect = sheet::dialect();
        let mut pieces = Pieces::new(file, Sheet::new(xml, Arc::clone(&workbook), &address), dialect.line_end.clone());
        if pieces.peek(0)?.0.is_empty() && index + 1 < candidates.len() {
            continue;
        }
        if candidates.len() > 1 {
            let guess = format!("read from the sheet {}; for another, give dataAddress => '...'", shown(&entry.name));
            setup.notices.guess(file.name(), &guess);
        }
        pieces.skip_lines(address.first.map_or(0, |(row, _)| row))?;
        return Ok(OpenSheet { pieces, dialect, is_placed: address.first.is_some() });
    }
    let names: Vec<_> = workbook.sheets.iter().take(20).map(|sheet| shown(&sheet.name)).collect();
    let missing = address.sheet.map_or("visible sheet".to_owned(), |name| format!("sheet {}", shown(&name)));
    let error = Error::new(ErrorKind::InvalidOption, format!("the workbook has no {missing}"));
    Err(in_file(error).hint(format!("Name one of {} in dataAddress => '...'.", names.join(", "))))
}
