//! Rows of cells: separated text, and sheets that `excel` has written out as such.
//!
//! Each file is opened on its own: `sniff` finds its dialect, `head` its header and `layout` its names. `split` then
//! gives records, to be sampled here or made into arrays by `decode`.

mod decode;
mod head;
mod layout;
mod sniff;
mod split;

use std::sync::Arc;

pub use sniff::is_separated;
pub use split::Dialect;

use crate::input::{Piece, Pieces, Progress};
use crate::reader::{Cutter, Setup, Visit};
use crate::shape::Shape;
use crate::survey::{Purpose, Sample};
use crate::value::{Evidence, Points};
use crate::{File, Format, Result, excel, limits};
use decode::Decoder;
use head::Head;
use layout::Layout;
use split::Splitter;

const HEAD: usize = 100 << 10;

struct Table {
    pieces: Pieces,
    dialect: Dialect,
    layout: Layout,
}

impl Table {
    fn open(setup: &Arc<Setup>, file: &Arc<dyn File>, progress: Progress) -> Result<Self> {
        let (mut pieces, mut dialect, is_placed) = if setup.format == Format::Excel {
            let sheet = excel::open(setup, file, progress)?;
            (sheet.pieces, sheet.dialect, sheet.is_placed)
        } else {
            let pieces = Pieces::of_text(setup, file, progress)?;
            let dialect = sniff::given(setup.format, &setup.options, pieces.line_end.clone());
            (pieces, dialect, false)
        };
        pieces.skip_lines(setup.options.skip_rows.unwrap_or(0))?;
        let size = head_size(&mut pieces, &dialect)?;
        if !dialect.is_sheet {
            guess_dialect(setup, file.name(), &mut pieces, size, &mut dialect)?;
        }
        let (text, is_whole) = pieces.peek(size)?;
        let layout = Layout::of(&Head::new(text, is_whole, &dialect), setup, file.name(), is_placed);
        let layout = layout.map_err(|error| error.at(file.name()))?;
        pieces.skip(layout.start);
        Ok(Self { pieces, dialect, layout })
    }
}

fn next_piece(pieces: &mut Pieces, dialect: &Dialect, size: usize) -> Result<Option<Piece>> {
    pieces.next(size, |text| dialect.last_record_end(text.as_bytes()))
}

/// Enough text for a few records, however long they are.
fn head_size(pieces: &mut Pieces, dialect: &Dialect) -> Result<usize> {
    let mut size = HEAD;
    loop {
        let (text, is_whole) = pieces.peek(size)?;
        let mut splitter = Splitter::new(text, dialect);
        let records = std::iter::from_fn(|| splitter.next_record()).take(10).count();
        if is_whole || records >= if size < limits::BLOCK { 10 } else { 2 } {
            return Ok(size);
        }
        if size >= limits::RECORD {
            return Err(pieces.too_large());
        }
        size = (size * 4).min(limits::RECORD);
    }
}

fn guess_dialect(setup: &Setup, file: &str, pieces: &mut Pieces, size: usize, dialect: &mut Dialect) -> Result<()> {
    let mut is_known = setup.options.separator.is_some();
    if let Some((separator, length)) = sniff::stated_separator(pieces.peek(size)?.0, &dialect.line_end) {
        if !is_known {
            (dialect.separator, is_known) = (separator.to_owned(), true);
        }
        pieces.skip(length);
    }
    let (text, is_whole) = pieces.peek(size)?;
    if !is_known && let Some(separator) = sniff::separator(text, is_whole, dialect) {
        let guess =
            format!("read with the separator '{}'; if that is wrong, give sep => '...'", separator.escape_debug());
        setup.notices.guess(file, &guess);
        dialect.separator = separator.to_owned();
    }
    if setup.options.escape.is_none() && sniff::has_backslashes(text, is_whole, dialect) {
        setup.notices.guess(file, "a backslash is read as escaping a quote; if that is wrong, give escape => '\"'");
        dialect.escape = Some(b'\\');
    }
    Ok(())
}

pub fn sample(setup: &Arc<Setup>, file: &Arc<dyn File>, bytes: usize, purpose: Purpose) -> Result<Sample> {
    let Table { mut pieces, dialect, layout } = Table::open(setup, file, Progress::default())?;
    let mut sample = Sample::new(match dialect.separator.as_str() {
        "," => Points::Usual,
        ";" => Points::Doubtful,
        _ => Points::Likely,
    });
    let (mut columns, unnamed) = (vec![Evidence::default(); layout.names.len()], layout.unnamed());
    let reads_values = setup.options.infers_types || purpose == Purpose::Habits;
    while reads_values && let Some(piece) = next_piece(&mut pieces, &dialect, bytes.min(limits::BLOCK))? {
        let mut splitter = Splitter::new(&piece.text, &dialect);
        while let Some(record) = splitter.next_record() {
            if layout.fits(&record, &splitter, &unnamed) {
                for (evidence, cell) in columns.iter_mut().zip(record.cells) {
                    evidence.see(splitter.cell(cell), &setup.spelling);
                }
            }
            splitter.clear();
        }
        (sample.bytes, sample.is_whole) = (sample.bytes + piece.text.len(), piece.is_last);
        if sample.bytes >= bytes - bytes / 8 {
            break;
        }
    }
    for (name, evidence) in layout.names.iter().zip(columns) {
        if let Some(name) = name {
            *sample.columns.entry(name) = Shape::Values(evidence);
        }
    }
    Ok(sample)
}

pub fn cutter(visit: Arc<Visit>, progress: Progress) -> Result<Cutter> {
    let Table { mut pieces, dialect, layout } = Table::open(&visit.reader.setup, &visit.file, progress)?;
    let decoder = Arc::new(Decoder::new(visit, dialect, layout));
    let size = decoder.block_size();
    Ok(Box::new(move || {
        let Some(piece) = next_piece(&mut pieces, &decoder.dialect, size)? else { return Ok(None) };
        let decoder = Arc::clone(&decoder);
        Ok(Some(Box::new(move || decoder.decode(&piece))))
    }))
}
