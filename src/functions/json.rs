//! Values as JSON, in the form of Spark's `to_json`.

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;

use super::cast::text::{self, Printer, joined, or_null, sequence};
use super::pattern::Pattern;
use super::row::{Column, Output};
use crate::error::Result;
use crate::types::{Zone, is_variant};

pub fn print(array: &ArrayRef, zone: Zone) -> Result<ArrayRef> {
    let (print, column) = (printer(array, zone)?, Column::new(array));
    String::collect((0..array.len()).map(|row| (!column.is_null(row)).then(|| printed(&print, row))).collect())
}

fn printed(print: &Printer, row: usize) -> String {
    let mut text = String::new();
    print(row, &mut text);
    text
}

fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn quoted<'a>(print: Printer<'a>) -> Printer<'a> {
    Box::new(move |row, out| out.push_str(&quote(&printed(&print, row))))
}

fn printer(array: &dyn Array, zone: Zone) -> Result<Printer<'_>> {
    let (plain, column) = (|| text::printer(array, zone), Column::new(array));
    let print: Printer = match array.data_type() {
        data_type if is_variant(data_type) => plain(),
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            sequence(lists.value_offsets(), ['[', ']'], ",", printer(lists.values(), zone)?)
        }
        DataType::Map(..) => {
            let maps = array.as_map();
            let parts = vec![quoted(text::printer(maps.keys(), zone)), printer(maps.values(), zone)?];
            sequence(maps.value_offsets(), ['{', '}'], ",", joined(parts, ["", ":", ""]))
        }
        DataType::Struct(_) => object(array, zone)?,
        DataType::Binary => Box::new(move |row, out| out.push_str(&quote(&BASE64_STANDARD.encode(column.bytes(row))))),
        DataType::Timestamp(_, label) => {
            let (zone, offset) = if label.is_some() { (zone, "XXX") } else { (Zone::UTC, "") };
            let pattern = Pattern::compile(&format!("yyyy-MM-dd'T'HH:mm:ss.SSS{offset}"))?;
            Box::new(move |row, out| out.push_str(&quote(&pattern.format(column.int(row), zone))))
        }
        DataType::Float32 | DataType::Float64 => {
            let (finite, other) = (plain(), quoted(plain()));
            Box::new(move |row, out| if column.double(row).is_finite() { finite(row, out) } else { other(row, out) })
        }
        data_type if data_type.is_numeric() || *data_type == DataType::Boolean => plain(),
        _ => quoted(plain()),
    };
    Ok(or_null(array, print))
}

/// Fields that are NULL are left out.
fn object(array: &dyn Array, zone: Zone) -> Result<Printer<'_>> {
    let mut fields = Vec::new();
    for (field, values) in array.as_struct().fields().iter().zip(array.as_struct().columns()) {
        fields.push((quote(field.name()) + ":", Column::new(values), printer(values, zone)?));
    }
    Ok(Box::new(move |row, out| {
        out.push('{');
        for (index, (key, _, print)) in fields.iter().filter(|(_, column, _)| !column.is_null(row)).enumerate() {
            out.push_str(if index == 0 { "" } else { "," });
            out.push_str(key);
            print(row, out);
        }
        out.push('}');
    }))
}
