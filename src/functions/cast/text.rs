//! Values as Spark prints them when it casts to a string.

use std::fmt::{Display, LowerExp};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewBuilder};
use datafusion::arrow::datatypes::DataType;

use crate::error::Result;
use crate::functions::row::Column;
use crate::functions::{Qualifier, calendar, decimal, interval, variant};
use crate::types::{Zone, is_variant};

/// Appends the text of the value at a row.
pub type Printer<'a> = Box<dyn Fn(usize, &mut String) + 'a>;

pub fn print(array: &ArrayRef, zone: Zone, fields: Option<Qualifier>) -> Result<ArrayRef> {
    let print = qualified_printer(array, zone, fields);
    let mut texts = StringViewBuilder::with_capacity(array.len());
    let mut text = String::new();
    for row in 0..array.len() {
        text.clear();
        texts.append_option(array.is_valid(row).then(|| {
            print(row, &mut text);
            &text
        }));
    }
    Ok(Arc::new(texts.finish()))
}

pub fn printer(array: &dyn Array, zone: Zone) -> Printer<'_> {
    qualified_printer(array, zone, None)
}

/// Prints any interval with these fields, or else with all that its type has.
pub fn qualified_printer<'a>(array: &'a dyn Array, zone: Zone, fields: Option<Qualifier>) -> Printer<'a> {
    let printer = |part: &'a ArrayRef| qualified_printer(part, zone, fields);
    let print: Printer = match array.data_type() {
        data_type if is_variant(data_type) => Box::new(move |row, out| {
            out.extend(variant::at(array, row).ok().flatten().map(|it| variant::to_json(&it, zone)))
        }),
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            sequence(lists.value_offsets(), ['[', ']'], ", ", printer(lists.values()))
        }
        DataType::Map(..) => {
            let maps = array.as_map();
            let entry = joined(vec![printer(maps.keys()), printer(maps.values())], ["", " -> ", ""]);
            sequence(maps.value_offsets(), ['{', '}'], ", ", entry)
        }
        DataType::Struct(_) => joined(array.as_struct().columns().iter().map(printer).collect(), ["{", ", ", "}"]),
        data_type if let Some(all) = Qualifier::full(data_type) => {
            let (column, fields) =
                (Column::new(array), fields.filter(|it| it.data_type() == *data_type).unwrap_or(all));
            Box::new(move |row, out| out.push_str(&fields.text(column.int(row))))
        }
        data_type => {
            let column = Column::new(array);
            Box::new(move |row, out| print_atomic(&column, data_type, row, zone, out))
        }
    };
    or_null(array, print)
}

pub fn printed(print: &Printer, row: usize) -> String {
    let mut text = String::new();
    print(row, &mut text);
    text
}

pub fn or_null<'a>(array: &dyn Array, print: Printer<'a>) -> Printer<'a> {
    let Some(nulls) = array.logical_nulls() else { return print };
    Box::new(move |row, out| if nulls.is_null(row) { out.push_str("null") } else { print(row, out) })
}

/// Prints the items that the offsets give a row.
pub fn sequence<'a>(
    offsets: &'a [i32],
    [open, close]: [char; 2],
    separator: &'a str,
    item: Printer<'a>,
) -> Printer<'a> {
    Box::new(move |row, out| {
        out.push(open);
        for index in offsets[row]..offsets[row + 1] {
            out.push_str(if index == offsets[row] { "" } else { separator });
            item(index as usize, out);
        }
        out.push(close);
    })
}

/// Prints the same row of each part.
pub fn joined<'a>(parts: Vec<Printer<'a>>, [open, separator, close]: [&'a str; 3]) -> Printer<'a> {
    Box::new(move |row, out| {
        out.push_str(open);
        for (index, part) in parts.iter().enumerate() {
            out.push_str(if index == 0 { "" } else { separator });
            part(row, out);
        }
        out.push_str(close);
    })
}

fn print_atomic(column: &Column, data_type: &DataType, row: usize, zone: Zone, out: &mut String) {
    let text = match data_type {
        DataType::Utf8 | DataType::Utf8View => return out.push_str(column.text(row)),
        DataType::Binary => return out.push_str(&String::from_utf8_lossy(column.bytes(row))),
        DataType::Boolean => return out.push_str(if column.int(row) == 0 { "false" } else { "true" }),
        DataType::Float32 => float_text(column.double(row) as f32),
        DataType::Float64 => float_text(column.double(row)),
        DataType::Decimal128(_, scale) => decimal::to_text(column.unscaled(row), (*scale).into()),
        DataType::Date32 => calendar::date_text(column.int(row)),
        DataType::Timestamp(_, Some(_)) => calendar::timestamp_text(zone.to_local(column.int(row))),
        DataType::Timestamp(_, None) => calendar::timestamp_text(column.int(row)),
        DataType::Interval(_) => interval::calendar_text(column.calendar(row)),
        _ => return out.push_str(itoa::Buffer::new().format(column.int(row))),
    };
    out.push_str(&text);
}

/// Java's form: always a point, and an exponent outside a thousandth to ten million.
pub fn float_text<F: Copy + Display + LowerExp + Into<f64>>(value: F) -> String {
    let with_point = |digits: &str| if digits.contains('.') { digits.to_owned() } else { format!("{digits}.0") };
    let wide: f64 = value.into();
    if wide == 0.0 || (1e-3..1e7).contains(&wide.abs()) {
        return with_point(&value.to_string());
    }
    let text = format!("{value:e}");
    match text.split_once('e') {
        Some((digits, exponent)) => format!("{}E{exponent}", with_point(digits)),
        None => text.replace("inf", "Infinity"),
    }
}
