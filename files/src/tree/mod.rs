//! Nested records: JSON, and Avro that `avro` has written out as such.
//!
//! `records` finds each record, `tape` parses it, and it is then sampled here or made into arrays by `build`.

mod build;
mod records;
mod tape;

use std::sync::Arc;

use arrow_array::RecordBatch;

pub use build::Rows;
pub use records::too_deep;
pub use tape::Tape;

use crate::input::{Pieces, Progress};
use crate::options::Mode;
use crate::reader::{Cutter, Setup, Visit};
use crate::shape::{Members, Shape, too_many_columns};
use crate::survey::{Purpose, Sample};
use crate::value::{Evidence, Origin, Points};
use crate::{Error, File, Result, limits};
use records::{JsonPiece, JsonPieces, Malformed, Records};
use tape::{Kind, Node};

pub fn cutter(visit: Arc<Visit>, progress: Progress) -> Result<Cutter> {
    let mut pieces = JsonPieces::new(Pieces::of_text(&visit.reader.setup, &visit.file, progress)?);
    let size = (visit.reader.most_rows() * "{}".len()).min(limits::BLOCK);
    Ok(Box::new(move || {
        let Some(piece) = pieces.next(size)? else { return Ok(None) };
        let visit = Arc::clone(&visit);
        Ok(Some(Box::new(move || decode(&visit, &piece))))
    }))
}

fn decode(visit: &Visit, json: &JsonPiece) -> Result<RecordBatch> {
    let piece = &json.piece;
    let (mut records, mut rows) =
        (Records::new(json, visit.reader.setup.options.variant_column.is_some()), Rows::new(visit));
    while let Some(record) = records.next_record() {
        match record {
            Ok(record) => rows.push(record, &|offset| piece.line_at(offset))?,
            Err(malformed) if malformed.is_fatal => return Err(placed(malformed, &*visit.file, json)),
            Err(Malformed { range, offset, error, .. }) => {
                rows.push_malformed(&piece.text[range], &|| piece.line_at(offset), error)?;
            }
        }
    }
    rows.finish()
}

fn placed(malformed: Malformed, file: &dyn File, json: &JsonPiece) -> Error {
    malformed.error.at(format_args!("{}, line {}", file.name(), json.piece.line_at(malformed.offset)))
}

pub fn sample(setup: &Arc<Setup>, file: &Arc<dyn File>, bytes: usize, purpose: Purpose) -> Result<Sample> {
    let mut pieces = JsonPieces::new(Pieces::of_text(setup, file, Progress::default())?);
    let (mut sample, mut observer) = (Sample::new(Points::Usual), Observer { setup, purpose, fields: 0 });
    let fails_fast = setup.options.mode.map_or(setup.options.rescued_column.is_none(), |mode| mode == Mode::FailFast);
    while sample.bytes < bytes - bytes / 8
        && let Some(json) = pieces.next(bytes.min(limits::BLOCK))?
    {
        let mut records = Records::new(&json, false);
        while let Some(record) = records.next_record() {
            match record {
                Ok(record) => observer.see_members(&mut sample.columns, record, true),
                Err(malformed) if purpose == Purpose::Types && (fails_fast || malformed.is_fatal) => {
                    return Err(placed(malformed, &**file, &json));
                }
                Err(_) => {}
            }
        }
        if observer.fields > limits::COLUMNS && purpose == Purpose::Types {
            let hint =
                "If an object's keys are data, read it as a map, as in schemaHints => 'prices MAP<STRING, DOUBLE>'.";
            return Err(too_many_columns().at(file.name()).hint(hint));
        }
        (sample.bytes, sample.is_whole) = (sample.bytes + json.piece.text.len(), json.piece.is_last);
    }
    Ok(sample)
}

struct Observer<'a> {
    setup: &'a Setup,
    purpose: Purpose,
    fields: usize,
}

impl Observer<'_> {
    fn see_members(&mut self, members: &mut Members, object: Node<'_>, is_top: bool) {
        for (key, value) in object.members() {
            let name = key.text();
            let place = match members.place(&name) {
                Some(place) => place,
                None if self.fields > limits::COLUMNS => continue,
                None => {
                    let is_settled = || !self.setup.options.infers_types || self.setup.typed(&name).is_some();
                    let needs_no_look = is_top && self.purpose == Purpose::Types && is_settled();
                    *members.entry(&name) = if needs_no_look { Shape::Mixed } else { Shape::Unknown };
                    self.fields += 1;
                    members.list.len() - 1
                }
            };
            self.see(&mut members.list[place].1, value);
        }
    }

    fn see(&mut self, shape: &mut Shape, node: Node<'_>) {
        if matches!(shape, Shape::Unknown) {
            *shape = match node.kind() {
                Kind::Null => return,
                Kind::Object => Shape::Struct(Members::default()),
                Kind::Array => Shape::List(Box::default()),
                _ => Shape::Values(Evidence::default()),
            };
        }
        match (&mut *shape, node.kind()) {
            (_, Kind::Null) | (Shape::Mixed, _) => {}
            (Shape::Struct(members), Kind::Object) => self.see_members(members, node, false),
            (Shape::List(items), Kind::Array) => node.items().for_each(|item| self.see(items, item)),
            (Shape::Values(evidence), Kind::Literal | Kind::String | Kind::EscapedString) => {
                self.see_value(evidence, node)
            }
            _ => *shape = Shape::Mixed,
        }
    }

    fn see_value(&self, evidence: &mut Evidence, node: Node<'_>) {
        let Setup { options, spelling, .. } = self.setup;
        node.with_cell(|cell| match cell.origin {
            _ if self.purpose == Purpose::Habits => evidence.see(cell, spelling),
            Origin::String if options.infers_timestamps => evidence.see_only_time(cell, spelling),
            Origin::Typed if !options.primitives_as_string => evidence.see(cell, spelling),
            _ => evidence.see_text(),
        });
    }
}
