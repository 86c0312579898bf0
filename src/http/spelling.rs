//! Types, values and parameters as Databricks' APIs spell them. Every value is a string or null.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use chrono::{DateTime, SecondsFormat};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit, TimestampMicrosecondType};
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::ScalarValue;
use serde::Deserialize;
use serde_json::{Value, json};
use tarn_sql::Syntax;

use crate::error::{Error, Result};
use crate::functions::{self, cast_array};
use crate::session::Parameter;
use crate::types::{self, Zone};
use crate::values::Column;
use crate::{bail, err};

/// `type_text`, `type_name` and a decimal's digits, from a type as `DESCRIBE` gives it.
pub fn type_members(text: &str) -> Value {
    let family = text.split(['(', '<', ' ']).next().unwrap_or_default().to_uppercase();
    let name = match family.as_str() {
        "TINYINT" => "BYTE",
        "SMALLINT" => "SHORT",
        "BIGINT" => "LONG",
        "VOID" => "NULL",
        "VARCHAR" | "TIME" | "OID" => "STRING",
        same => same,
    };
    let digits = text.to_lowercase().strip_prefix("decimal(").and_then(|rest| {
        let (precision, scale) = rest.strip_suffix(')')?.split_once(',')?;
        precision.parse::<u8>().ok().zip(scale.trim().parse::<i8>().ok())
    });
    json!({"type_text": text, "type_name": name, "type_precision": digits.map(|it| it.0), "type_scale": digits.map(|it| it.1)})
}

/// The members of both objects.
pub fn joined(mut object: Value, more: Value) -> Value {
    if let (Value::Object(members), Value::Object(more)) = (&mut object, more) {
        members.extend(more);
    }
    object
}

pub fn columns(schema: &Schema) -> Vec<Value> {
    let column = |(position, field): (usize, &Arc<Field>)| {
        let text = types::sql_name(field.data_type());
        let text = if field.data_type().is_nested() && text.contains(':') { text } else { text.to_uppercase() };
        let mut members = type_members(&text);
        // A result's types are fewer than a table's.
        match members["type_name"].as_str() {
            Some("TIMESTAMP_NTZ") => members["type_name"] = "TIMESTAMP".into(),
            Some("VARIANT") => members["type_name"] = "STRING".into(),
            _ => {}
        }
        joined(json!({"name": field.name(), "position": position}), members)
    };
    schema.fields().iter().enumerate().map(column).collect()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Times {
    /// `2026-01-31T12:00:00.000Z`
    Iso,
    /// As a cast to a string in the session's zone gives them.
    Local,
}

/// A batch with each value as text.
pub struct Texts(Vec<StringViewArray>);

impl Texts {
    pub fn of(batch: &RecordBatch, zone: Zone, times: Times) -> Result<Self> {
        batch.columns().iter().map(|array| texts(array, zone, times)).collect::<Result<_>>().map(Self)
    }

    pub fn row(&self, row: usize) -> Vec<Option<&str>> {
        self.0.iter().map(|column| column.is_valid(row).then(|| column.value(row))).collect()
    }
}

fn texts(array: &ArrayRef, zone: Zone, times: Times) -> Result<StringViewArray> {
    let as_cast = || {
        Ok::<_, Error>(cast(&cast_array(array, &types::STRING, zone)?, &DataType::Utf8View)?.as_string_view().clone())
    };
    match array.data_type() {
        DataType::Binary | DataType::BinaryView | DataType::LargeBinary => {
            let bytes = cast(array, &DataType::BinaryView)?;
            Ok(bytes.as_binary_view().iter().map(|value| value.map(|bytes| BASE64.encode(bytes))).collect())
        }
        DataType::Timestamp(TimeUnit::Microsecond, label) if times == Times::Iso => {
            let spell = |micros: i64| {
                let digits = if micros % 1000 == 0 { SecondsFormat::Millis } else { SecondsFormat::Micros };
                let text = DateTime::from_timestamp_micros(micros).map(|time| time.to_rfc3339_opts(digits, true));
                let text =
                    text.ok_or_else(|| err!(DatetimeFieldOverflow, "a timestamp is too far off for ISO 8601"))?;
                Ok(if label.is_some() { text } else { text.trim_end_matches('Z').to_owned() })
            };
            array
                .as_primitive::<TimestampMicrosecondType>()
                .iter()
                .map(|micros| micros.map(spell).transpose())
                .collect()
        }
        nested if nested.is_nested() => {
            let column = Column::json(array, zone)?;
            let spell = |row| {
                let mut text = Vec::new();
                column.write_or(row, "", &mut text)?;
                Ok((!column.is_null(row)).then(|| String::from_utf8_lossy(&text).into_owned()))
            };
            (0..array.len()).map(spell).collect()
        }
        _ => as_cast(),
    }
}

/// Arrow's format holds a column's buffers as they are, with whatever lies under a null or beside a string's view: the
/// values that a mask or a filter has hidden. So the columns are made anew from their values alone.
pub fn arrow_stream(batch: &RecordBatch) -> Result<Vec<u8>> {
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for (field, column) in batch.schema().fields().iter().zip(batch.columns()) {
        let converter = RowConverter::new(vec![SortField::new(column.data_type().clone())])?;
        let values = converter.convert_columns(std::slice::from_ref(column))?;
        // Not every reader knows views.
        let plain = if *field.data_type() == DataType::BinaryView {
            DataType::Binary
        } else {
            types::nested(field.data_type().clone())
        };
        for fresh in converter.convert_rows(&values)? {
            columns.push(cast(&fresh, &plain)?);
        }
        fields.push(Field::new(field.name(), plain, true));
    }
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    let batch = RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?;
    let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema())?;
    stream.write(&batch)?;
    Ok(stream.into_inner()?)
}

/// The value of a `:name` marker.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Named {
    name: String,
    /// Null or absent for NULL.
    #[serde(default)]
    value: Value,
    #[serde(rename = "type")]
    type_text: Option<String>,
}

pub fn parameters(given: &[Named], zone: Zone) -> Result<Vec<(String, Parameter)>> {
    let mut values: Vec<(String, Parameter)> = Vec::new();
    for Named { name, value, type_text } in given {
        if values.iter().any(|(earlier, _)| types::same_name(earlier, name)) {
            bail!(InvalidParameterValue, "the parameter {name} is given more than once");
        }
        let typed = || {
            let to = functions::data_type(&tarn_sql::parse_data_type(
                type_text.as_deref().unwrap_or("STRING"),
                &Syntax::spark(),
            )?)?;
            let text = match value {
                Value::Null => return Ok(ScalarValue::try_new_null(&to)?),
                Value::String(text) => text.clone(),
                other => other.to_string(),
            };
            let array: ArrayRef = Arc::new(StringViewArray::from_iter_values([text]));
            Ok(ScalarValue::try_from_array(&cast_array(&array, &to, zone)?, 0)?)
        };
        let placed = |error: Error| Error { message: format!("parameter {name}: {error}"), position: None, ..error };
        values.push((name.clone(), typed().map_err(placed)?));
    }
    Ok(values)
}
