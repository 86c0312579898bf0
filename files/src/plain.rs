//! The formats with fixed columns: `text`, a row for each line, and `binaryFile`, a row for each file.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::builder::StringViewBuilder;
use arrow_array::{ArrayRef, BinaryArray, Int64Array, RecordBatch, StringViewArray, TimestampMicrosecondArray};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{DataType, FieldRef};

use crate::batch::Batch;
use crate::columns::{Planned, STRING, Source, same_name, sql_name, timestamp};
use crate::input::{LineEnd, Pieces, Progress, Stored, read_at_most};
use crate::reader::{Cutter, Setup, Visit};
use crate::{Error, ErrorKind, Format, Result, limits};

/// A schema may choose among the columns, and may rename the one of `text`.
pub fn columns(setup: &Setup) -> Result<Vec<Planned>> {
    let is_text = setup.format == Format::Text;
    let fixed = if is_text {
        vec![("value", STRING)]
    } else {
        vec![
            ("path", STRING),
            ("modificationTime", timestamp()),
            ("length", DataType::Int64),
            ("content", DataType::Binary),
        ]
    };
    let is_fixed = |field: &FieldRef| {
        fixed
            .iter()
            .any(|(name, data_type)| (is_text || same_name(name, field.name())) && data_type == field.data_type())
    };
    let schema = setup.wanted.schema.as_ref();
    if !setup.wanted.hints.is_empty() || schema.is_some_and(|all| all.len() > fixed.len() || !all.iter().all(is_fixed))
    {
        let listed: Vec<_> = fixed.iter().map(|(name, data_type)| format!("{name} {}", sql_name(data_type))).collect();
        let message = format!("the columns of {} files are fixed: {}", setup.format.name(), listed.join(", "));
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    let column = |name: &str, data_type: &DataType| Planned::new(name, data_type.clone(), Source::Declared);
    Ok(match schema {
        Some(schema) => schema.iter().map(|field| column(field.name(), field.data_type())).collect(),
        None => fixed.iter().map(|(name, data_type)| column(name, data_type)).collect(),
    })
}

pub fn text_cutter(visit: Arc<Visit>, progress: Progress) -> Result<Cutter> {
    let mut pieces = Pieces::of_text(&visit.reader.setup, &visit.file, progress)?;
    let (line_end, is_whole) = (pieces.line_end.clone(), visit.reader.setup.options.whole_text);
    if is_whole && pieces.peek(limits::WHOLE)?.0.len() > limits::WHOLE {
        return Err(Error::too_large("the text", limits::WHOLE).at(visit.file.name()));
    }
    let size = if is_whole { limits::WHOLE } else { limits::BLOCK };
    Ok(Box::new(move || {
        let Some(piece) = pieces.next(size, |text| line_end.last(text.as_bytes()))? else { return Ok(None) };
        let (visit, line_end) = (Arc::clone(&visit), (!is_whole).then(|| line_end.clone()));
        Ok(Some(Box::new(move || lines(&visit, &piece.text, line_end.as_ref()))))
    }))
}

fn lines(visit: &Visit, mut text: &str, line_end: Option<&LineEnd>) -> Result<RecordBatch> {
    let (mut values, mut rows) = (StringViewBuilder::new(), 0);
    while !text.is_empty() {
        let end = line_end.and_then(|end| end.first(text.as_bytes())).unwrap_or(text.len()..text.len());
        if !visit.projection.is_empty() {
            values.append_value(&text[..end.start]);
        }
        (text, rows) = (&text[end.end..], rows + 1);
    }
    Batch::new(visit).finish(rows, BTreeMap::from([(0, Arc::new(values.finish()) as ArrayRef)]))
}

pub fn binary_cutter(visit: Arc<Visit>, progress: Progress) -> Cutter {
    let mut visit = Some(visit);
    Box::new(move || {
        let Some(visit) = visit.take() else { return Ok(None) };
        let array = |index: usize| Ok((index, binary_column(&visit, index, &progress)?));
        let arrays = visit.decoded().into_iter().map(array).collect::<Result<_>>()?;
        Ok(Some(Box::new(move || Batch::new(&visit).finish(1, arrays))))
    })
}

fn binary_column(visit: &Visit, index: usize, progress: &Progress) -> Result<ArrayRef> {
    let file = &*visit.file;
    Ok(match visit.reader.columns[index].field.data_type() {
        DataType::Binary if file.size() > limits::WHOLE as u64 => {
            return Err(Error::too_large("the content", limits::WHOLE).at(file.name()));
        }
        DataType::Binary => {
            let content = read_at_most(Stored::reporting(file, progress.clone()), limits::WHOLE, "the content");
            let content = content.map_err(|error| error.at(file.name()))?;
            Arc::new(BinaryArray::new(OffsetBuffer::from_lengths([content.len()]), content.into(), None))
        }
        DataType::Int64 => Arc::new(Int64Array::from(vec![file.size() as i64])),
        DataType::Timestamp(..) => {
            Arc::new(TimestampMicrosecondArray::from(vec![file.modified_micros()]).with_timezone("UTC"))
        }
        _ => Arc::new(StringViewArray::from(vec![file.name()])),
    })
}
