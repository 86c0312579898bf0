//! Small results, written as a list of columns in SQL and rows of JSON values.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::json::ReaderBuilder;
use serde_json::{Map, Value};

use crate::error::Result;
use crate::{bail, functions, types};

/// Reads `name STRING, size BIGINT`.
pub fn schema(columns: &str) -> Result<SchemaRef> {
    let DataType::Struct(fields) = functions::data_type(&tarn_sql::parse_schema(columns, &tarn_sql::Syntax::spark())?)?
    else {
        bail!(Internal, "not a list of columns: {columns}");
    };
    let as_column = |field: &Arc<Field>| Field::new(field.name(), types::nearest(field.data_type()), true);
    Ok(Arc::new(Schema::new(fields.iter().map(as_column).collect::<Vec<_>>())))
}

/// Each row is an array in the order of the columns, or an object by their names. A timestamp is in microseconds.
pub fn batch(schema: &SchemaRef, rows: impl IntoIterator<Item = Value>) -> Result<RecordBatch> {
    let by_name = |row| match row {
        Value::Array(values) => {
            Value::Object(schema.fields().iter().map(|field| field.name().clone()).zip(values).collect::<Map<_, _>>())
        }
        other => other,
    };
    let rows: Vec<_> = rows.into_iter().map(by_name).collect();
    let mut decoder = ReaderBuilder::new(Arc::clone(schema))
        .with_batch_size(rows.len().max(1))
        .with_coerce_primitive(true)
        .build_decoder()?;
    decoder.serialize(&rows)?;
    Ok(decoder.flush()?.unwrap_or_else(|| RecordBatch::new_empty(Arc::clone(schema))))
}

pub fn of(columns: &str, rows: impl IntoIterator<Item = Value>) -> Result<RecordBatch> {
    batch(&schema(columns)?, rows)
}

/// The optimizer may leave a column in another form of its type than the client was told of.
pub fn as_described(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch
        .columns()
        .iter()
        .zip(schema.fields())
        .map(|(column, field)| cast(column, field.data_type()))
        .collect::<Result<_, _>>()?;
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}
