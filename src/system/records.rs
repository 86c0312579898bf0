//! The audit log, query history and lineage as tables, in which an admin sees every row and anyone else their own; and
//! the event log.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use futures::StreamExt;
use tarn_catalog::{Id, Object, RecordKind, Records, Timestamp};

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

const EVENT_COLUMNS: &str = "id STRING, sequence STRUCT<control_plane_seq_no: BIGINT>,
    origin STRUCT<pipeline_id: STRING, pipeline_name: STRING, pipeline_type: STRING, update_id: STRING, flow_id: STRING,
        flow_name: STRING, dataset_name: STRING>,
    timestamp TIMESTAMP, message STRING, level STRING, maturity_level STRING,
    error STRUCT<fatal: BOOLEAN, exceptions: ARRAY<STRUCT<class_name: STRING, message: STRING, sql_state: STRING>>>,
    details STRING, event_type STRING";

#[derive(Clone)]
struct Selection {
    records: Records,
    kind: RecordKind,
    only: Option<Id>,
    since: Timestamp,
    columns: SchemaRef,
}

pub(super) fn table(schema: &str, name: &str, viewer: Viewer) -> Result<Option<LazyRows>> {
    let Some(table) = TABLES.iter().find(|table| table.schema == schema && table.name == name) else { return Ok(None) };
    let (kind, columns) = (table.kind, rows::schema(table.columns)?);
    let only = (!viewer.user.is_admin).then_some(viewer.user.id);
    Ok(Some(lazily(Selection { records: viewer.records.clone(), kind, only, since: Timestamp(0), columns })))
}

/// The events of a pipeline, or of a table that is refreshed on its own.
pub fn event_log(records: &Records, subject: &Object) -> Result<LazyRows> {
    // A catalog that was restored from a backup may hand out an id for the second time.
    let (only, since, columns) = (Some(subject.id), subject.created_at, rows::schema(EVENT_COLUMNS)?);
    Ok(lazily(Selection { records: records.clone(), kind: RecordKind::PipelineEvent, only, since, columns }))
}

fn lazily(selection: Selection) -> LazyRows {
    LazyRows::new(Arc::clone(&selection.columns), move || {
        let selection = selection.clone();
        futures::stream::try_unfold(0, move |after| page(selection.clone(), after)).boxed()
    })
}

/// The records that follow number `after`, and the number of the last of them.
async fn page(selection: Selection, after: i64) -> Result<Option<(RecordBatch, i64)>> {
    let Selection { records, kind, only, since, columns } = selection;
    let mut page = records.read(kind, only, after, PAGE_ROWS).await?;
    let Some(last) = page.last().map(|record| record.seq) else { return Ok(None) };
    page.retain(|record| record.time.0 >= since.0);
    let values = page.iter().map(|record| serde_json::from_str(&record.json)).collect::<Result<Vec<_>, _>>();
    let values = values.map_err(|error| err!(DataCorrupted, "a stored record is damaged: {error}"))?;
    Ok(Some((rows::batch(&columns, values)?, last)))
}
