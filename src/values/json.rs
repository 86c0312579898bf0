//! JSON, which is how structs, maps, variants and deep arrays travel in both directions.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryArray, MapArray, StructArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::common::ScalarValue;
use parquet_variant::{Variant, VariantBuilder};
use parquet_variant_json::{JsonToVariant, VariantToJson};
use serde_json::value::RawValue;

use super::column::{Writer, booleans, text_writer};
use super::{Column, Format, bad_text};
use crate::err;
use crate::error::Result;
use crate::types::{self, Zone};

pub fn writer(array: &ArrayRef, zone: Zone) -> Result<Writer> {
    match array.data_type() {
        DataType::Struct(_) if types::is_variant(array.data_type()) => variants(array.as_struct()),
        DataType::Struct(_) => structs(array.as_struct(), zone),
        DataType::Map(..) => maps(array.as_map(), zone),
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            let (offsets, elements) = (lists.offsets().clone(), Column::json(lists.values(), zone)?);
            Ok(Box::new(move |row, out| {
                write_items(*b"[]", range_of(&offsets, row), out, |item, out| elements.write_or(item, "null", out))
            }))
        }
        DataType::Boolean => Ok(booleans(array, b"true", b"false")),
        scalar => {
            let (is_number, text) = (scalar.is_numeric(), text_writer(array, zone)?);
            Ok(Box::new(move |row, out| {
                let start = out.len();
                text(row, out)?;
                // JSON has no number for NaN or an infinity.
                if !(is_number && out.last().is_some_and(u8::is_ascii_digit)) {
                    quote_from(start, out)?;
                }
                Ok(())
            }))
        }
    }
}

fn structs(structs: &StructArray, zone: Zone) -> Result<Writer> {
    let mut members = Vec::new();
    for (field, values) in structs.fields().iter().zip(structs.columns()) {
        members.push((format!("{}:", serde_json::Value::from(field.name().as_str())), Column::json(values, zone)?));
    }
    Ok(Box::new(move |row, out| {
        write_items(*b"{}", members.iter(), out, |(name, values), out| {
            out.extend_from_slice(name.as_bytes());
            values.write_or(row, "null", out)
        })
    }))
}

/// A key of any type becomes a string that holds its text.
fn maps(maps: &MapArray, zone: Zone) -> Result<Writer> {
    let (keys, values) = (Column::new(maps.keys(), Format::Text, zone)?, Column::json(maps.values(), zone)?);
    let offsets = maps.offsets().clone();
    Ok(Box::new(move |row, out| {
        write_items(*b"{}", range_of(&offsets, row), out, |entry, out| {
            let start = out.len();
            keys.write_or(entry, "null", out)?;
            quote_from(start, out)?;
            out.push(b':');
            values.write_or(entry, "null", out)
        })
    }))
}

fn variants(variants: &StructArray) -> Result<Writer> {
    let part = |name: &str| -> Result<BinaryArray> {
        let bytes = variants.column_by_name(name).ok_or_else(|| err!(DataCorrupted, "a variant has no {name}"))?;
        Ok(cast(bytes, &DataType::Binary)?.as_binary().clone())
    };
    let (metadata, values) = (part("metadata")?, part("value")?);
    Ok(Box::new(move |row, out| {
        Variant::try_new(metadata.value(row), values.value(row))
            .and_then(|variant| variant.to_json(out))
            .map_err(|error| err!(DataCorrupted, "malformed variant: {error}"))
    }))
}

fn range_of(offsets: &OffsetBuffer<i32>, row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}

fn write_items<T>(
    [open, close]: [u8; 2],
    items: impl Iterator<Item = T>,
    out: &mut Vec<u8>,
    write: impl Fn(T, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for (position, item) in items.enumerate() {
        out.extend((position > 0).then_some(b','));
        write(item, out)?;
    }
    out.push(close);
    Ok(())
}

/// Makes a JSON string of the text that has been written since `start`.
fn quote_from(start: usize, out: &mut Vec<u8>) -> Result<()> {
    if out[start..].iter().any(|byte| matches!(byte, b'"' | b'\\' | ..b' ')) {
        let text = out.split_off(start);
        serde_json::to_writer(out, &String::from_utf8_lossy(&text)).map_err(std::io::Error::from)?;
    } else {
        out.insert(start, b'"');
        out.push(b'"');
    }
    Ok(())
}

pub fn parse(text: &str, data_type: &DataType) -> Result<ScalarValue> {
    let array = if types::is_variant(data_type) { parse_variant(text) } else { parse_typed(text, data_type) };
    let array = array.ok_or_else(|| bad_text(&types::sql_name(data_type), text).hint("Write the value as JSON."))?;
    Ok(ScalarValue::try_from_array(&array, 0)?)
}

fn parse_variant(text: &str) -> Option<ArrayRef> {
    let mut builder = VariantBuilder::new();
    builder.append_json(text).ok()?;
    let (metadata, value) = builder.try_finish().ok()?;
    let parts = [metadata, value].map(|bytes| Arc::new(BinaryArray::from_iter_values([bytes])) as ArrayRef);
    Some(Arc::new(StructArray::try_new(types::variant_fields(), parts.into(), None).ok()?))
}

/// Arrow reads only rows, so the value is made the one member of one.
fn parse_typed(text: &str, data_type: &DataType) -> Option<ArrayRef> {
    let row = format!("{{\"value\":{}}}", serde_json::from_str::<&RawValue>(text).ok()?);
    let schema = Arc::new(Schema::new(vec![Field::new("value", data_type.clone(), true)]));
    let batch = ReaderBuilder::new(schema).with_strict_mode(true).build(row.as_bytes()).ok()?.next()?.ok()?;
    batch.columns().first().cloned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_values_are_written_as_they_are_read() {
        let words = types::array_of(types::STRING);
        for (data_type, text) in [
            (types::variant(), r#"{"a":[1,2.5,null],"b":"é\n"}"#),
            (types::struct_of([("a\"b".to_owned(), DataType::Decimal128(5, 2))]), r#"{"a\"b":1.50}"#),
            (types::map_of(types::STRING, words.clone()), r#"{"k":["x",null],"l":null}"#),
            (types::array_of(words), r#"[[],["\\"]]"#),
        ] {
            let (array, mut out) = (parse(text, &data_type).unwrap().to_array().unwrap(), Vec::new());
            Column::new(&array, Format::Text, Zone::UTC).unwrap().write_or(0, "", &mut out).unwrap();
            assert_eq!(str::from_utf8(&out).unwrap(), text);
            assert!(parse("{} {}", &data_type).is_err());
        }
    }
}
