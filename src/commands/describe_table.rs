//! DESCRIBE HISTORY and DESCRIBE DETAIL. Where a table hides something from the user, so do they: no counts, sizes,
//! conditions or notes.

use datafusion::arrow::array::RecordBatch;
use serde_json::{Map, Value, json};
use tarn_sql::ast::Name;

use crate::delta::file::total_size;
use crate::error::Result;
use crate::plan::{Frame, Need};
use crate::system::rows;

const HISTORY: &str = "version BIGINT, timestamp TIMESTAMP, userId STRING, userName STRING, operation STRING,
    operationParameters MAP<STRING, STRING>, job STRING, notebook STRING, clusterId STRING, readVersion BIGINT,
    isolationLevel STRING, isBlindAppend BOOLEAN, operationMetrics MAP<STRING, STRING>, userMetadata STRING, engineInfo STRING";

const DETAIL: &str = "format STRING, id STRING, name STRING, description STRING, location STRING, createdAt TIMESTAMP,
    lastModified TIMESTAMP, partitionColumns ARRAY<STRING>, clusteringColumns ARRAY<STRING>, numFiles BIGINT, sizeInBytes BIGINT,
    properties MAP<STRING, STRING>, minReaderVersion INT, minWriterVersion INT, tableFeatures ARRAY<STRING>";

pub async fn history(frame: &Frame, name: &Name, limit: Option<u64>) -> Result<RecordBatch> {
    let opened = frame.table(name, Need::Read).await?;
    let commits = opened
        .table
        .timeline()
        .await?
        .commits(&opened.table.log, limit.map_or(usize::MAX, |limit| limit as usize))
        .await?;
    let found = commits.into_iter().map(|(version, millis, entry)| {
        // Each engine writes these with types of its own.
        let text = |field| entry.info(field).map_or(Value::Null, as_text);
        let private = |value| if opened.is_guarded() { Value::Null } else { value };
        let map = |field| private(entry.info(field).and_then(Value::as_object).map(texts).into());
        json!([
            version,
            millis.saturating_mul(1000),
            text("userId"),
            text("userName"),
            text("operation"),
            map("operationParameters"),
            text("job"),
            text("notebook"),
            text("clusterId"),
            entry.info("readVersion").and_then(Value::as_i64),
            text("isolationLevel"),
            entry.info("isBlindAppend").and_then(Value::as_bool),
            map("operationMetrics"),
            private(text("userMetadata")),
            text("engineInfo"),
        ])
    });
    rows::of(HISTORY, found)
}

fn as_text(value: &Value) -> Value {
    if value.is_string() || value.is_null() { value.clone() } else { value.to_string().into() }
}

fn texts(values: &Map<String, Value>) -> Map<String, Value> {
    values.iter().map(|(name, value)| (name.clone(), as_text(value))).collect()
}

pub async fn detail(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let opened = frame.table(name, Need::Read).await?;
    let (snapshot, definition) = (&opened.table.snapshot, opened.table.definition());
    let files = (!opened.is_guarded()).then(|| snapshot.files());
    let micros = |millis: Option<i64>| millis.map(|millis| millis.saturating_mul(1000));
    let row = json!([
        "delta",
        definition.metadata.id,
        opened.object.as_ref().map(|_| opened.display_name(frame)),
        opened.object.as_ref().map_or(&definition.metadata.description, |object| &object.comment),
        snapshot.location.to_string(),
        micros(definition.metadata.created_time),
        micros(opened.table.timeline().await?.time_of(snapshot.version)),
        definition.metadata.partition_columns,
        definition.clustering_columns().iter().map(|path| path.join(".")).collect::<Vec<_>>(),
        files.map(<[_]>::len),
        files.map(total_size),
        definition.metadata.configuration,
        definition.protocol.min_reader_version,
        definition.protocol.min_writer_version,
        definition.protocol.features(),
    ]);
    rows::of(DETAIL, [row])
}
