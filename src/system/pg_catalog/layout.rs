//! The columns of each table, from `tables.txt`, and the batch that rows of JSON values make in them.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, IntervalMonthDayNano, Schema, SchemaRef};
use serde_json::{Value, json};

use super::Oid;
use crate::error::Result;
use crate::types;

pub const PG_CLASS: Oid = 1259;
pub const PG_CONSTRAINT: Oid = 2606;
pub const PG_DATABASE: Oid = 1262;
pub const PG_NAMESPACE: Oid = 2615;
pub const PG_PROC: Oid = 1255;
pub const PG_REWRITE: Oid = 2618;

pub struct Layout {
    pub name: &'static str,
    pub oid: Oid,
    pub is_view: bool,
    /// Each column's name, and its type's in `pg_type`.
    pub columns: Vec<(&'static str, &'static str)>,
    pub schema: SchemaRef,
}

pub fn all() -> &'static [Layout] {
    static LAYOUTS: LazyLock<Vec<Layout>> = LazyLock::new(|| {
        let mut lines = include_str!("tables.txt").lines().filter(|line| !line.starts_with('#')).peekable();
        let next = move || {
            let [name, oid, kind] = lines.next()?.split(' ').collect::<Vec<_>>()[..] else { return None };
            let indented = std::iter::from_fn(|| lines.next_if(|line| line.starts_with(' ')));
            let columns: Vec<_> =
                indented.flat_map(str::split_whitespace).filter_map(|it| it.split_once(':')).collect();
            let fields: Vec<_> = columns.iter().map(|(name, of)| Field::new(*name, arrow_type(of), true)).collect();
            let schema = Arc::new(Schema::new(fields));
            Some(Layout { name, oid: oid.parse().ok()?, is_view: kind == "v", columns, schema })
        };
        std::iter::from_fn(next).collect()
    });
    &LAYOUTS
}

pub fn of(name: &str) -> Option<&'static Layout> {
    all().iter().find(|layout| layout.name == name)
}

fn arrow_type(name: &str) -> DataType {
    if let Some(element) = name.strip_prefix('_') {
        return types::array_of(arrow_type(element));
    }
    match name {
        "bool" => DataType::Boolean,
        "int2" => DataType::Int16,
        "int4" => DataType::Int32,
        "int8" | "oid" | "xid" => DataType::Int64,
        "float4" => DataType::Float32,
        "bytea" => DataType::Binary,
        "timestamptz" => types::timestamp(),
        "interval" => types::CALENDAR_INTERVAL,
        "int2vector" => types::vector_of(DataType::Int16),
        "oidvector" => types::vector_of(DataType::Int64),
        "regproc" | "regtype" => types::reg(),
        _ => types::STRING,
    }
}

impl Layout {
    /// Each row is an object by the columns' names. Times and intervals are in microseconds, and a `regproc` is its
    /// OID and name. What a row leaves out is NULL, except where PostgreSQL never has one: there it is zero or empty.
    pub fn batch(&self, rows: &[Value]) -> Result<RecordBatch> {
        let column = |((name, type_name), field): (&(&str, &str), &Arc<Field>)| {
            let unset = match *type_name {
                _ if self.is_view => Value::Null,
                "bool" => json!(false),
                "int2" | "int4" | "oid" | "xid" | "float4" => json!(0),
                "char" => json!(""),
                "regproc" => json!([0, "-"]),
                _ => Value::Null,
            };
            array(field.data_type(), &rows.iter().map(|row| row.get(name).unwrap_or(&unset)).collect::<Vec<_>>())
        };
        let columns = self.columns.iter().zip(self.schema.fields()).map(column).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

fn array(data_type: &DataType, values: &[&Value]) -> Result<ArrayRef> {
    let each = values.iter();
    let present = || Some(values.iter().map(|value| !value.is_null()).collect::<NullBuffer>());
    Ok(match data_type {
        DataType::Boolean => Arc::new(each.map(|value| value.as_bool()).collect::<BooleanArray>()),
        DataType::Utf8View => Arc::new(each.map(|value| value.as_str()).collect::<StringViewArray>()),
        DataType::Utf8 => Arc::new(each.map(|value| value.as_str()).collect::<StringArray>()),
        DataType::Interval(_) => {
            let interval = |value: &&Value| Some(IntervalMonthDayNano::new(0, 0, value.as_i64()? * 1000));
            Arc::new(each.map(interval).collect::<IntervalMonthDayNanoArray>())
        }
        DataType::List(item) => {
            let offsets = OffsetBuffer::from_lengths(each.clone().map(|list| list.as_array().map_or(0, Vec::len)));
            let items: Vec<_> = each.filter_map(|list| list.as_array()).flatten().collect();
            Arc::new(ListArray::try_new(Arc::clone(item), offsets, array(item.data_type(), &items)?, present())?)
        }
        DataType::Struct(fields) => {
            let member = |(index, field): (usize, &Arc<Field>)| {
                array(field.data_type(), &values.iter().map(|value| &value[index]).collect::<Vec<_>>())
            };
            let members = fields.iter().enumerate().map(member).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new(fields.clone(), members, present())?)
        }
        _ => cast(&each.map(|value| value.as_i64()).collect::<Int64Array>(), data_type)?,
    })
}
