//! PostgreSQL's arrays of one dimension. This is the framing only: the elements are written and read as any value is.

use std::sync::Arc;

use bytes::{Buf, BufMut};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type, UInt32Type};
use pgwire::api::Type;

use super::column::Writer;
use super::{Column, Format, PgType, bad_binary};
use crate::err;
use crate::error::{Error, Result};
use crate::types::{self, Zone};

pub fn writer(lists: &ListArray, format: Format, zone: Zone) -> Result<Writer> {
    let is_vector = types::is_vector(lists.data_type());
    let holds_oids = [Type::OID_ARRAY.oid(), Type::OID_VECTOR.oid()].contains(&PgType::of(lists.data_type()).oid);
    let elements = match format {
        Format::Binary if holds_oids => Column::new(&four_bytes_each(lists.values())?, format, zone)?,
        _ => Column::new(lists.values(), format, zone)?,
    };
    let offsets = lists.offsets().clone();
    let range_of = move |row: usize| offsets[row] as usize..offsets[row + 1] as usize;
    let element_oid = if holds_oids { Type::OID.oid() } else { PgType::of(&lists.value_type()).oid };
    Ok(match format {
        Format::Text if is_vector => Box::new(move |row, out| {
            range_of(row).enumerate().try_for_each(|(position, element)| {
                out.extend((position > 0).then_some(b' '));
                elements.write_or(element, "0", out)
            })
        }),
        Format::Text => Box::new(move |row, out| {
            out.push(b'{');
            for (position, element) in range_of(row).enumerate() {
                out.extend((position > 0).then_some(b','));
                let start = out.len();
                elements.write_or(element, "NULL", out)?;
                if !elements.is_null(element) && needs_quotes(&out[start..]) {
                    quote_from(start, out);
                }
            }
            out.push(b'}');
            Ok(())
        }),
        Format::Binary => Box::new(move |row, out| {
            let mut range = range_of(row);
            let (dimensions, has_nulls) = (!range.is_empty(), range.clone().any(|element| elements.is_null(element)));
            out.put_i32(dimensions.into());
            out.put_i32(has_nulls.into());
            out.put_u32(element_oid);
            if dimensions {
                let lower_bound = i32::from(!is_vector);
                out.put_i32(range.len() as i32);
                out.put_i32(lower_bound);
            }
            range.try_for_each(|element| elements.write_counted(element, out))
        }),
    })
}

fn four_bytes_each(oids: &ArrayRef) -> Result<ArrayRef> {
    let oids = cast(oids, &DataType::UInt32)?;
    Ok(Arc::new(oids.as_primitive::<UInt32Type>().unary::<_, Int32Type>(u32::cast_signed)))
}

fn needs_quotes(text: &[u8]) -> bool {
    text.is_empty()
        || text.eq_ignore_ascii_case(b"null")
        || text.iter().any(|byte| matches!(byte, b'{' | b'}' | b',' | b'"' | b'\\' | b' ' | b'\t'..=b'\r'))
}

fn quote_from(start: usize, out: &mut Vec<u8>) {
    let text = out.split_off(start);
    out.push(b'"');
    for byte in text {
        out.extend(matches!(byte, b'"' | b'\\').then_some(b'\\'));
        out.push(byte);
    }
    out.push(b'"');
}

/// The elements of `{a, "b c", NULL}`.
pub fn split_text(text: &str) -> Result<Vec<Option<String>>> {
    let malformed = || err!(InvalidTextRepresentation, "malformed array literal: \"{text}\"");
    let inner = text.trim_ascii().strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).ok_or_else(malformed)?;
    let (mut rest, mut elements) = (inner.trim_ascii_start(), Vec::new());
    if rest.starts_with('{') {
        return Err(too_deep());
    }
    if rest.is_empty() {
        return Ok(elements);
    }
    loop {
        let (element, after) = take_element(rest).ok_or_else(malformed)?;
        elements.push(element);
        match after.trim_ascii_start() {
            "" => return Ok(elements),
            more => rest = more.strip_prefix(',').ok_or_else(malformed)?.trim_ascii_start(),
        }
    }
}

/// The first element, and the text after it.
fn take_element(text: &str) -> Option<(Option<String>, &str)> {
    let quoted = text.starts_with('"');
    let mut characters = text[usize::from(quoted)..].chars();
    // White space ends an unquoted element unless it is escaped, and an escaped NULL is a string.
    let (mut element, mut escaped_up_to) = (String::new(), 0);
    let rest = loop {
        let here = characters.as_str();
        match (characters.next(), quoted) {
            (Some('"'), true) => return Some((Some(element), characters.as_str())),
            (None | Some(','), false) => break here,
            (None, true) | (Some('"' | '{' | '}'), false) => return None,
            (Some('\\'), _) => {
                element.push(characters.next()?);
                escaped_up_to = element.len();
            }
            (Some(character), _) => element.push(character),
        }
    };
    element.truncate(element.trim_ascii_end().len().max(escaped_up_to));
    let is_null = escaped_up_to == 0 && element.eq_ignore_ascii_case("null");
    (!element.is_empty()).then_some(((!is_null).then_some(element), rest))
}

/// The OID of the elements, and each one's bytes.
pub fn split_binary(mut bytes: &[u8]) -> Result<(u32, Vec<Option<&[u8]>>)> {
    let malformed = || bad_binary("array");
    let number = |bytes: &mut &[u8]| bytes.try_get_i32().map_err(|_| malformed());
    let (dimensions, _has_nulls, oid) = (number(&mut bytes)?, number(&mut bytes)?, number(&mut bytes)?);
    let (count, _lower_bound) = match dimensions {
        0 => (0, 1),
        1 => (number(&mut bytes)?, number(&mut bytes)?),
        2..=6 => return Err(too_deep()),
        _ => return Err(malformed()),
    };
    let mut elements = Vec::new();
    for _ in 0..count {
        elements.push(match number(&mut bytes)? {
            -1 => None,
            length => Some(bytes.split_off(..length.cast_unsigned() as usize).ok_or_else(malformed)?),
        });
    }
    if count >= 0 && bytes.is_empty() { Ok((oid.cast_unsigned(), elements)) } else { Err(malformed()) }
}

fn too_deep() -> Error {
    Error::unsupported("reading an array of more than one dimension")
}
