//! Avro container files. Each record is written out as JSON and read by `tree`, so that wanted types, missing fields
//! and bad values are treated as they are there.
//!
//! `arrow-avro` 59 only writes the tests' files. Its reader takes a file that is cut short for a shorter one, never
//! returns from a block with a byte to spare, and unpacks without limit. Checking blocks for it is not enough: each
//! NULL in an array of wide records takes a byte in the file and kilobytes in memory, which only decoding can foresee.

mod container;
mod datum;
mod schema;

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::DataType;

pub use container::MAGIC;

use crate::columns::sql_name;
use crate::error::shown;
use crate::input::Progress;
use crate::reader::{Cutter, Visit};
use crate::shape::Shape;
use crate::survey::Sample;
use crate::tree::{Rows, Tape};
use crate::value::Points;
use crate::{Error, ErrorKind, File, Result, limits};
use container::{Container, Packed};
use datum::{Datums, damaged};
use schema::Schema;

/// Blocks are gathered up to these sizes. Their data is still compressed, and grows again as text.
const STORED_BYTES: usize = limits::BLOCK / 8;
const RECORDS: usize = 32_768;

pub fn sample(file: &Arc<dyn File>) -> Result<Sample> {
    let container = Container::open(file, Progress::default()).map_err(|error| error.at(file.name()))?;
    let mut sample = Sample::new(Points::Usual);
    if let Shape::Struct(columns) = container.schema.shape() {
        sample.columns = columns;
    }
    Ok(sample)
}

pub fn cutter(visit: Arc<Visit>, progress: Progress) -> Result<Cutter> {
    if visit.file.size() == 0 {
        return Ok(Box::new(|| Ok(None)));
    }
    let mut container = Container::open(&visit.file, progress).map_err(|error| error.at(visit.file.name()))?;
    check_bytes(&visit, &container.schema.shape())?;
    let (most_records, mut before) = (visit.reader.most_rows().min(RECORDS), 0);
    Ok(Box::new(move || {
        let (mut blocks, mut bytes, mut records) = (Vec::new(), 0, 0);
        while bytes < STORED_BYTES
            && records < most_records
            && let Some(block) = container.next_block().map_err(|error| error.at(visit.file.name()))?
        {
            (bytes, records) = (bytes + block.bytes.len() + 1, records + block.records);
            blocks.push(block);
        }
        let (visit, schema, first) = (Arc::clone(&visit), Arc::clone(&container.schema), before + 1);
        before += records as u64;
        Ok(if blocks.is_empty() { None } else { Some(Box::new(move || decode(&visit, &schema, blocks, first))) })
    }))
}

fn decode(visit: &Visit, schema: &Schema, blocks: Vec<Packed>, mut number: u64) -> Result<RecordBatch> {
    let (mut rows, mut tape, mut written) = (Rows::new(visit), Tape::default(), 0);
    let at = |error: Error, number| error.at(format_args!("{}, record {number}", visit.file.name()));
    for block in blocks {
        let (records, bytes) = (block.records, block.unpack().map_err(|error| at(error, number))?);
        let mut datums = Datums { input: &bytes, json: String::new() };
        for _ in 0..records {
            datums.json.clear();
            datums.write(schema).map_err(|error| at(error, number))?;
            written += datums.json.len();
            if written > limits::WHOLE {
                return Err(at(Error::too_large("an Avro block", limits::WHOLE), number));
            }
            rows.push(tape.parse(&datums.json, 0).map_err(|_| at(damaged(), number))?, &|_| number)?;
            number += 1;
        }
        if !datums.input.is_empty() {
            return Err(at(damaged(), number));
        }
    }
    rows.finish()
}

/// Bytes travel as base64, so they must not be taken for a string, nor anything else for them.
fn check_bytes(visit: &Visit, file: &Shape) -> Result<()> {
    fn clash<'a>(shape: &Shape, wanted: &'a DataType) -> Option<&'a DataType> {
        match (shape, wanted) {
            (Shape::Stated(stated), _) => {
                ((*stated == DataType::Binary) != (*wanted == DataType::Binary)).then_some(wanted)
            }
            (Shape::List(item), DataType::List(wanted)) => clash(item, wanted.data_type()),
            (Shape::Map(value), DataType::Map(entries, _)) => match entries.data_type() {
                DataType::Struct(entry) => clash(value, entry.last()?.data_type()),
                _ => None,
            },
            (Shape::Struct(members), DataType::Struct(fields)) => {
                fields.iter().find_map(|field| clash(&members.list[members.place(field.name())?].1, field.data_type()))
            }
            _ => None,
        }
    }
    for field in visit.schema.fields() {
        if let Some(wanted) = clash(file, &DataType::Struct([Arc::clone(field)].into())) {
            let (name, wanted) = (shown(field.name()), sql_name(wanted));
            let message = format!("{}, column {name}: its Avro type cannot be read as {wanted}", visit.file.name());
            return Err(
                Error::new(ErrorKind::BadValue, message).hint("Read bytes as BINARY and text as STRING, then cast.")
            );
        }
    }
    Ok(())
}
