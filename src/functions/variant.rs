//! VARIANT values, to and from JSON.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StructArray};
use datafusion::arrow::error::ArrowError;
use parquet_variant::{ObjectFieldBuilder, Variant, VariantBuilder, VariantBuilderExt, VariantDecimal16};
use parquet_variant_json::VariantToJson;
use serde_json::value::RawValue;

use super::decimal::Numeral;
use super::json;
use super::row::{Column, Output};
use crate::err;
use crate::error::{Error, Result};
use crate::types::{Zone, variant_fields};

/// Parses JSON texts. With `lenient`, a malformed one gives NULL.
pub fn parse(texts: &ArrayRef, lenient: bool) -> Result<ArrayRef> {
    let column = Column::new(texts);
    let (mut metadata, mut values) = (Vec::new(), Vec::new());
    for row in 0..texts.len() {
        let encoded = match (!column.is_null(row)).then(|| encode(column.text(row))) {
            Some(Err(error)) if !lenient => return Err(error),
            encoded => encoded.and_then(Result::ok),
        };
        let parts = encoded.unzip();
        metadata.push(parts.0);
        values.push(parts.1);
    }
    let columns = vec![Output::collect(metadata)?, Output::collect(values)?];
    let nulls = columns[0].nulls().cloned();
    Ok(Arc::new(StructArray::try_new(variant_fields(), columns, nulls)?))
}

pub fn from_atomic(array: &ArrayRef) -> Result<ArrayRef> {
    parse(&json::print(array, Zone::UTC)?, false)
}

fn malformed(error: impl std::fmt::Display) -> Error {
    err!(InvalidTextRepresentation, "malformed JSON: {error}")
}

fn encode(text: &str) -> Result<(Vec<u8>, Vec<u8>)> {
    // This pass bounds the nesting, which raw values do not.
    serde_json::from_str::<serde_json::Value>(text).map_err(malformed)?;
    let mut builder = VariantBuilder::new();
    append(text.trim(), &mut builder)?;
    Ok(builder.finish())
}

/// Works on the raw text, because the library's own reader passes decimals through doubles.
fn append(json: &str, builder: &mut impl VariantBuilderExt) -> Result<()> {
    match json.as_bytes().first() {
        Some(b'{') => {
            let mut object = builder.try_new_object()?;
            for (key, value) in serde_json::from_str::<BTreeMap<String, &RawValue>>(json).map_err(malformed)? {
                append(value.get(), &mut ObjectFieldBuilder::new(&key, &mut object))?;
            }
            object.finish();
        }
        Some(b'[') => {
            let mut list = builder.try_new_list()?;
            for item in serde_json::from_str::<Vec<&RawValue>>(json).map_err(malformed)? {
                append(item.get(), &mut list)?;
            }
            list.finish();
        }
        Some(b'"') => builder.append_value(serde_json::from_str::<String>(json).map_err(malformed)?.as_str()),
        Some(b'n') => builder.append_value(Variant::Null),
        Some(b't' | b'f') => builder.append_value(json == "true"),
        _ => match (json.parse::<i64>(), exact(json)) {
            (Ok(integer), _) => builder.append_value(integer),
            (_, Some(decimal)) => builder.append_value(decimal),
            _ => builder.append_value(json.parse::<f64>().map_err(malformed)?),
        },
    }
    Ok(())
}

fn exact(number: &str) -> Option<VariantDecimal16> {
    let numeral = Numeral::parse(number).filter(|_| !number.contains(['e', 'E']))?;
    VariantDecimal16::try_new(numeral.at_scale(numeral.scale())?, numeral.scale().try_into().ok()?).ok()
}

fn corrupt(error: ArrowError) -> Error {
    err!(DataCorrupted, "malformed variant: {error}")
}

fn variant_at(array: &dyn Array, row: usize) -> Result<Variant<'_, '_>> {
    let part = |name| array.as_struct().column_by_name(name).map_or(&[][..], |part| Column::new(part).bytes(row));
    Variant::try_new(part("metadata"), part("value")).map_err(corrupt)
}

pub fn json_at(array: &dyn Array, row: usize) -> Result<String> {
    variant_at(array, row)?.to_json_string().map_err(corrupt)
}

/// A cast to STRING: the JSON, except that a string loses its quotes and a JSON null is NULL.
pub fn to_text(array: &ArrayRef) -> Result<ArrayRef> {
    let text = |row| match array.is_valid(row).then(|| variant_at(array, row)).transpose()? {
        None | Some(Variant::Null) => Ok(None),
        Some(variant) => match variant.as_string() {
            Some(text) => Ok(Some(text.to_owned())),
            None => variant.to_json_string().map(Some).map_err(corrupt),
        },
    };
    String::collect((0..array.len()).map(text).collect::<Result<_>>()?)
}
