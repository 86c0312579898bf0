//! The audit log, query history and lineage as tables. An admin sees every row, and anyone else their own.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use futures::StreamExt;
use tarn_catalog::{Id, RecordKind, Records};

use super::{LazyRows, Viewer, rows};
use crate::err;
use crate::error::Result;

const PAGE_ROWS: u32 = 4096;

pub struct RecordTable {
    pub schema: &'static str,
    pub name: &'static str,
    kind: RecordKind,
    columns: &'static str,
}

pub const TABLES: [RecordTable; 4] = [
    RecordTable {
        schema: "access",
        name: "audit",
        kind: RecordKind::Audit,
        columns: "event_id STRING, event_time TIMESTAMP, event_date DATE, source_ip_address STRING, user_agent STRING,
            session_id STRING, user_identity STRUCT<email: STRING>, service_name STRING, action_name STRING,
            request_params MAP<STRING, STRING>, response STRUCT<status_code: INT, error_message: STRING>,
            identity_metadata STRUCT<run_by: STRING, run_as: STRING>",
    },
    RecordTable {
        schema: "access",
        name: "column_lineage",
        kind: RecordKind::ColumnLineage,
        columns: "source_table_full_name STRING, target_table_full_name STRING, source_path STRING, entity_type STRING,
            statement_id STRING, created_by STRING, event_time TIMESTAMP, source_column_name STRING, target_column_name STRING",
    },
    RecordTable {
        schema: "access",
        name: "table_lineage",
        kind: RecordKind::TableLineage,
        columns: "source_table_full_name STRING, target_table_full_name STRING, source_path STRING, entity_type STRING,
            statement_id STRING, created_by STRING, event_time TIMESTAMP",
    },
    RecordTable {
        schema: "query",
        name: "history",
        kind: RecordKind::Query,
        columns: "statement_id STRING, session_id STRING, executed_by STRING, execution_status STRING, statement_text STRING,
            statement_type STRING, error_message STRING, client_application STRING, start_time TIMESTAMP, end_time TIMESTAMP,
            total_duration_ms BIGINT, read_files BIGINT, pruned_files BIGINT, read_rows BIGINT, produced_rows BIGINT,
            read_bytes BIGINT, written_bytes BIGINT, spilled_local_bytes BIGINT",
    },
];

pub(super) fn table(schema: &str, name: &str, viewer: Viewer) -> Result<Option<LazyRows>> {
    let Some(table) = TABLES.iter().find(|table| table.schema == schema && table.name == name) else { return Ok(None) };
    let (kind, schema) = (table.kind, rows::schema(table.columns)?);
    let only_user = (!viewer.user.is_admin).then_some(viewer.user.id);
    let columns = Arc::clone(&schema);
    let read = move || {
        let (records, columns) = (viewer.records.clone(), Arc::clone(&columns));
        futures::stream::try_unfold(0, move |after| page(records.clone(), kind, only_user, Arc::clone(&columns), after))
            .boxed()
    };
    Ok(Some(LazyRows::new(schema, read)))
}

/// The records that follow number `after`, and the number of the last of them.
async fn page(
    records: Records,
    kind: RecordKind,
    only_user: Option<Id>,
    columns: SchemaRef,
    after: i64,
) -> Result<Option<(RecordBatch, i64)>> {
    let page = records.read(kind, only_user, after, PAGE_ROWS).await?;
    let Some(last) = page.last().map(|record| record.seq) else { return Ok(None) };
    let values = page.iter().map(|record| serde_json::from_str(&record.json)).collect::<Result<Vec<_>, _>>();
    let values = values.map_err(|error| err!(DataCorrupted, "a stored record is damaged: {error}"))?;
    Ok(Some((rows::batch(&columns, values)?, last)))
}
