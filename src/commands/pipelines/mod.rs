//! Pipelines: files of SQL that declare datasets.
//!
//! At each update `source` reads the files, and `rehearsal` defines every dataset in a transaction that is thrown away.
//! That finds their order, and any mistake, before a row is written. The session then runs the [`Update`]'s steps.

mod rehearsal;
mod source;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{Id, Kind, Namespace, Object, Pipeline, Privilege, Snapshot};
use tarn_sql::Statement;
use tarn_sql::ast::{CreateMode, CreatePipeline, Name, ObjectKind};

pub use self::rehearsal::{Step, Update};
pub use self::source::{lasting_path, only_script};
use super::credentials::put;
use super::datasets::{UpdateLog, check_interval, refreshable};
use super::describe::{principal_name, visible};
use super::names::{already_exists, destination, securable};
use super::{Cx, schedules};
use crate::error::Result;
use crate::plan::Frame;
use crate::system::rows;

/// The columns of VALIDATE PIPELINE.
pub const COLUMNS: &str = "name STRING, type STRING, inputs ARRAY<STRING>";

/// What a statement is about to refresh, with the right to do so checked.
pub enum Subject {
    /// A table that stands alone.
    Table(Id),
    /// A pipeline, or just one table of it.
    Pipeline(Arc<Object>, Option<Arc<Object>>),
}

pub fn subject(frame: &Frame, statement: &Statement) -> Result<Option<Subject>> {
    let object = match statement {
        Statement::Refresh(refresh) => refreshable(frame, refresh)?,
        Statement::CreateDataset(create) => {
            let existing = destination(frame, Namespace::Relation, &create.name)?.2;
            return Ok(existing.filter(|it| frame.access().require_owner(it).is_ok()).map(|it| Subject::Table(it.id)));
        }
        _ => None,
    };
    Ok(object.map(|object| match frame.env.catalog.pipeline_of(&object) {
        Some(pipeline) => Subject::Pipeline(Arc::clone(pipeline), Some(object)),
        None if object.as_pipeline().is_some() => Subject::Pipeline(object, None),
        None => Subject::Table(object.id),
    }))
}

pub(super) fn tables_of<'a>(catalog: &'a Snapshot, pipeline: &'a Object) -> impl Iterator<Item = &'a Arc<Object>> {
    let objects = pipeline.as_pipeline().into_iter().flat_map(|_| catalog.objects());
    objects.filter(|object| object.pipeline() == Some(pipeline.id))
}

pub(super) async fn create(cx: &mut Cx, create: &CreatePipeline) -> Result<()> {
    let (schema, name, existing) = destination(&cx.frame, Namespace::Pipeline, &create.name)?;
    match &existing {
        Some(existing) if create.mode == CreateMode::OrReplace => cx.frame.access().require_owner(existing)?,
        _ => cx.frame.access().require(Privilege::CreateTable, &schema)?,
    }
    if let Some(existing) = existing.as_ref().filter(|_| create.mode != CreateMode::OrReplace) {
        return already_exists(cx, create.mode == CreateMode::IfNotExists, existing);
    }
    let pipeline = Pipeline {
        source: source::lasting_path(&cx.frame, &create.source).await?,
        parameters: create.parameters.iter().cloned().collect(),
        time_zone: cx.frame.context.time_zone.to_string(),
    };
    source::settings(&cx.catalog.full_name(&schema), &pipeline)?;
    check_interval(&pipeline.parameters)?;
    let (kind, comment) = (Kind::Pipeline(pipeline), create.comment.clone());
    let object = Object { comment, ..cx.new_object(schema.id, &name, kind) };
    let id = existing.as_ref().map_or(object.id, |existing| existing.id);
    put(cx, create.mode, existing.as_deref(), object)?;
    create.schedule.as_ref().map_or(Ok(()), |schedule| schedules::set(cx, id, schedule))
}

/// The datasets, in an order in which they can run.
pub(super) async fn validate(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let pipeline = securable(frame, ObjectKind::Pipeline, name)?;
    frame.access().require_owner(&pipeline)?;
    let log = UpdateLog::new(pipeline.id, &frame.env.catalog.full_name(&pipeline), true);
    let update = Update::rehearse(frame, &pipeline, log, |_| false).await?;
    let mut found = Vec::new();
    for Step { job, after, failure } in &update.steps {
        failure.clone().map_or(Ok(()), Err)?;
        let inputs: Vec<_> = after.iter().map(|step| update.steps[*step].job.dataset.name.to_string()).collect();
        found.push(json!([job.dataset.name.to_string(), job.dataset.kind.keyword(), inputs]));
    }
    rows::of(COLUMNS, found)
}

/// Parameters may say where private data is, so they are for those who manage the pipeline.
pub(super) fn describe(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let (object, catalog) = (visible(frame, ObjectKind::Pipeline, name, Privilege::Refresh)?, &frame.env.catalog);
    let mut found = vec![
        json!(["Name", catalog.full_name(&object).to_string()]),
        json!(["Id", object.id.to_string()]),
        json!(["Owner", principal_name(frame, object.owner)]),
        json!(["Comment", object.comment]),
    ];
    found.extend(object.schedule.iter().map(|it| json!(["Schedule", crate::schedule::spelt(&it.timing)])));
    if let Some(pipeline) = object.as_pipeline().filter(|_| frame.access().require_manage(&object).is_ok()) {
        found.push(json!(["Source", pipeline.source]));
        found.extend(pipeline.parameters.iter().map(|(key, value)| json!([format!("Parameter {key}"), value])));
    }
    let tables = tables_of(catalog, &object).filter(|table| frame.access().can_see(table));
    let mut tables: Vec<_> =
        tables.map(|table| (catalog.full_name(table).to_string(), table.object_type().keyword())).collect();
    tables.sort();
    found.extend(tables.into_iter().map(|(name, kind)| json!([kind, name])));
    rows::of("info_name STRING, info_value STRING", found)
}
