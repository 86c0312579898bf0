//! Records as rows with Spark's columns, and rows as records.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, Int32Array, Int64Array, ListArray, RecordBatch, StringArray, StructArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Int32Type, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use futures::{StreamExt, TryStreamExt};

use crate::delta::Runner;
use crate::error::Result;
use crate::functions::{self, CastMode};
use crate::kafka::{Brokers, Partition, Record, Sender, Span};
use crate::plan::flow::Backlog;
use crate::plan::{Binder, Relation};
use crate::system::{LazyRows, rows};
use crate::types::{self, same_name, sql_name};
use crate::{bail, err};

const COLUMNS: &str =
    "key BINARY, value BINARY, topic STRING, partition INT, offset BIGINT, timestamp TIMESTAMP, timestampType INT";
const HEADERS: &str = "headers ARRAY<STRUCT<key: STRING, value: BINARY>>";
const BATCH_ROWS: usize = 8192;
const PARTITIONS_AT_ONCE: usize = 4;

pub fn scan(brokers: Brokers, spans: Vec<Span>, has_headers: bool, backlog: Arc<Backlog>) -> Result<LazyRows> {
    let schema = rows::schema(&if has_headers { format!("{COLUMNS}, {HEADERS}") } else { COLUMNS.to_owned() })?;
    Ok(LazyRows::new(Arc::clone(&schema), move || {
        let (brokers, schema, backlog) = (brokers.clone(), Arc::clone(&schema), Arc::clone(&backlog));
        let read = move |span: Span| {
            let (partition, schema, backlog) = (span.partition.clone(), Arc::clone(&schema), Arc::clone(&backlog));
            let as_rows = move |records: Vec<Record>| {
                records.iter().map(|record| record.timestamp).min().into_iter().for_each(|time| backlog.saw(time));
                let batches = records.chunks(BATCH_ROWS).map(|records| batch(&schema, &partition, records));
                futures::stream::iter(batches.collect::<Vec<_>>())
            };
            brokers.read(span).map_ok(as_rows).try_flatten().boxed()
        };
        futures::stream::iter(spans.clone()).flat_map_unordered(PARTITIONS_AT_ONCE, read).boxed()
    }))
}

fn batch(schema: &SchemaRef, partition: &Partition, records: &[Record]) -> Result<RecordBatch> {
    let mut columns: Vec<ArrayRef> = vec![
        Arc::new(BinaryArray::from_iter(records.iter().map(|record| record.key.as_ref()))),
        Arc::new(BinaryArray::from_iter(records.iter().map(|record| record.value.as_ref()))),
        Arc::new(StringArray::new_repeated(&partition.topic, records.len())),
        Arc::new(Int32Array::from_value(partition.index, records.len())),
        Arc::new(Int64Array::from_iter_values(records.iter().map(|record| record.offset))),
        Arc::new(Int64Array::from_iter(records.iter().map(|record| record.timestamp.checked_mul(1000)))),
        Arc::new(Int32Array::from_iter_values(records.iter().map(|record| record.has_append_time.into()))),
    ];
    if schema.fields().len() > columns.len() {
        let headers = || records.iter().flat_map(|record| &record.headers);
        let pairs = StructArray::try_from(vec![
            ("key", Arc::new(StringArray::from_iter(headers().map(|(name, _)| Some(name)))) as ArrayRef),
            ("value", Arc::new(BinaryArray::from_iter(headers().map(|(_, value)| value.as_ref())))),
        ])?;
        let item = Arc::new(Field::new_list_field(pairs.data_type().clone(), true));
        let offsets = OffsetBuffer::from_lengths(records.iter().map(|record| record.headers.len()));
        let present = records.iter().map(|record| !record.headers.is_empty()).collect();
        columns.push(Arc::new(ListArray::try_new(item, offsets, Arc::new(pairs), Some(present))?));
    }
    let typed = columns.iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    Ok(RecordBatch::try_new(Arc::clone(schema), typed.collect::<Result<_, _>>()?)?)
}

pub struct Sink {
    pub brokers: Brokers,
    /// It goes before a column of that name.
    pub topic: Option<String>,
}

impl Sink {
    /// Its columns are the key, value, topic, partition and headers.
    pub fn plan(&self, binder: &mut Binder, rows: Relation) -> Result<LogicalPlan> {
        let wanted = rows::schema(&format!("key BINARY, value BINARY, topic STRING, partition INT, {HEADERS}"))?;
        let given = |name: &str| rows.columns.iter().find(|column| same_name(&column.name, name));
        let is_wanted = |name: &str| wanted.fields().iter().any(|field| same_name(field.name(), name));
        if let Some(stray) = rows.columns.iter().find(|column| !is_wanted(&column.name)) {
            return Err(err!(InvalidTableDefinition, "a Kafka record has no place for column \"{}\"", stray.name)
                .hint("Give value, and perhaps key, topic, partition and headers. to_json(struct(*)) makes a value of a row."));
        }
        if given("value").is_none() || (self.topic.is_none() && given("topic").is_none()) {
            bail!(InvalidTableDefinition, "a sink needs a column named value, and a topic as an option or a column");
        }
        let mut values = Vec::new();
        for field in wanted.fields() {
            let value = match (&self.topic, given(field.name())) {
                (Some(topic), _) if field.name() == "topic" => functions::string(topic),
                (_, column) => column.map_or_else(functions::null, |column| column.value.clone()),
            };
            let (from, to) = (&value.data_type, field.data_type());
            if to.is_binary() && !(from.is_binary() || from.is_string() || from.is_null()) {
                bail!(DatatypeMismatch, "a record's {} must be STRING or BINARY, not {}", field.name(), sql_name(from));
            }
            values.push((field.name().clone(), binder.cast(value, to, CastMode::Explicit)?));
        }
        let records = binder.project(rows.plan, values)?;
        binder.finish(records.plan)
    }

    /// Returns how many records the brokers have acknowledged.
    pub async fn send(&self, plan: &LogicalPlan, runner: &Runner) -> Result<u64> {
        let (mut sender, mut batches, mut count) = (Sender::new(self.brokers.clone()), runner.stream(plan).await?, 0);
        while let Some(batch) = batches.try_next().await? {
            let (keys, values) = (binary(batch.column(0))?, binary(batch.column(1))?);
            let topics = cast(batch.column(2), &types::STRING)?;
            let (indexes, headers) = (batch.column(3).as_primitive::<Int32Type>(), batch.column(4).as_list::<i32>());
            for (row, (topic, index)) in topics.as_string_view().iter().zip(indexes).enumerate() {
                let Some(topic) = topic else { bail!(NullValueNotAllowed, "a record's topic cannot be NULL") };
                let headers = if headers.is_valid(row) { pairs(headers.value(row).as_struct())? } else { Vec::new() };
                let record =
                    Record { key: bytes_at(&keys, row), value: bytes_at(&values, row), headers, ..Record::default() };
                sender.push(topic, index, &record).await?;
            }
            count += batch.num_rows() as u64;
        }
        sender.flush().await.map(|()| count)
    }
}

fn binary(column: &ArrayRef) -> Result<BinaryArray> {
    Ok(cast(column, &DataType::Binary)?.as_binary().clone())
}

fn bytes_at(column: &BinaryArray, row: usize) -> Option<Bytes> {
    column.is_valid(row).then(|| Bytes::copy_from_slice(column.value(row)))
}

fn pairs(headers: &StructArray) -> Result<Vec<(String, Option<Bytes>)>> {
    let (names, values) = (cast(headers.column(0), &types::STRING)?, binary(headers.column(1))?);
    let pair = |(row, name): (usize, Option<&str>)| match name.filter(|_| headers.is_valid(row)) {
        Some(name) => Ok((name.to_owned(), bytes_at(&values, row))),
        None => Err(err!(NullValueNotAllowed, "a header's key cannot be NULL")),
    };
    names.as_string_view().iter().enumerate().map(pair).collect()
}
