//! Values as JSON, in the form of Spark's `to_json`.

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;

use super::{number, quote};
use crate::error::{Error, Result};
use crate::functions::cast::text::{self, Printer, joined, or_null, printed, sequence};
use crate::functions::options::Formats;
use crate::functions::row::{Column, Output};
use crate::types::is_variant;

/// A struct's fields that are NULL are left out, unless `keeps_nulls`.
pub fn print(array: &ArrayRef, formats: &Formats, keeps_nulls: bool) -> Result<ArrayRef> {
    let (print, column) = (printer(array, formats, keeps_nulls)?, Column::new(array));
    String::collect((0..array.len()).map(|row| (!column.is_null(row)).then(|| printed(&print, row))).collect())
}

fn quoted<'a>(print: Printer<'a>) -> Printer<'a> {
    Box::new(move |row, out| out.push_str(&quote(&printed(&print, row))))
}

fn printer<'a>(array: &'a dyn Array, formats: &'a Formats, keeps_nulls: bool) -> Result<Printer<'a>> {
    let (plain, column) = (|| formats.printer(array), Column::new(array));
    let print: Printer = match array.data_type() {
        data_type if is_variant(data_type) => plain()?,
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            sequence(lists.value_offsets(), ['[', ']'], ",", printer(lists.values(), formats, keeps_nulls)?)
        }
        DataType::Map(..) if array.as_map().key_type().is_nested() => {
            return Err(Error::unsupported("JSON of a map whose keys are structs, arrays or maps"));
        }
        DataType::Map(..) => {
            let maps = array.as_map();
            let keys = quoted(text::printer(maps.keys(), formats.zone));
            let entry = joined(vec![keys, printer(maps.values(), formats, keeps_nulls)?], ["", ":", ""]);
            sequence(maps.value_offsets(), ['{', '}'], ",", entry)
        }
        DataType::Struct(_) => object(array, formats, keeps_nulls)?,
        DataType::Binary => Box::new(move |row, out| out.push_str(&quote(&BASE64_STANDARD.encode(column.bytes(row))))),
        DataType::Float32 | DataType::Float64 => {
            let plain = plain()?;
            Box::new(move |row, out| out.push_str(&number(printed(&plain, row))))
        }
        data_type if data_type.is_numeric() || *data_type == DataType::Boolean => plain()?,
        _ => quoted(plain()?),
    };
    Ok(or_null(array, print))
}

fn object<'a>(array: &'a dyn Array, formats: &'a Formats, keeps_nulls: bool) -> Result<Printer<'a>> {
    let mut fields = Vec::new();
    for (field, values) in array.as_struct().fields().iter().zip(array.as_struct().columns()) {
        fields.push((quote(field.name()) + ":", Column::new(values), printer(values, formats, keeps_nulls)?));
    }
    Ok(Box::new(move |row, out| {
        out.push('{');
        let shown = fields.iter().filter(|(_, column, _)| keeps_nulls || !column.is_null(row));
        for (index, (key, _, print)) in shown.enumerate() {
            out.push_str(if index == 0 { "" } else { "," });
            out.push_str(key);
            print(row, out);
        }
        out.push('}');
    }))
}
