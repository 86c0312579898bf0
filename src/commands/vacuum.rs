//! VACUUM.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use object_store::path::Path;
use serde_json::json;
use tarn_catalog::{Object, Snapshot};
use tarn_sql::ast;

use super::{Cx, datasets};
use crate::delta::properties::{FILE_RETENTION, HOUR_MILLIS};
use crate::delta::vacuum::Vacuum;
use crate::err;
use crate::error::{Error, Result};
use crate::plan::{Env, Need, setting};
use crate::storage::{Location, spelt};
use crate::system::rows;

pub const COLUMNS: &str = "path STRING";

pub async fn vacuum(cx: &mut Cx, statement: &ast::Vacuum) -> Result<RecordBatch> {
    if statement.lite {
        return Err(Error::unsupported("VACUUM LITE").hint("Plain VACUUM removes the same files, and orphans too."));
    }
    let opened = cx.frame.table(&statement.table, Need::Modify).await?;
    if statement.dry_run {
        opened.require_full_control("listing the files of")?;
    }
    let table = opened.table.location().clone();
    let usual = opened.table.log.existing().await?.definition.properties().file_retention_millis()?;
    let retention_millis =
        statement.retain.map_or(usual, |retain| i64::try_from(retain.as_millis()).unwrap_or(i64::MAX));
    let env = cx.env();
    if retention_millis < usual && env.settings.is_on(setting::RETENTION_CHECK) {
        let error = err!(
            InvalidParameterValue,
            "a retention shorter than the table's {} hours could delete files that other engines still use",
            usual / HOUR_MILLIS
        );
        return Err(error.hint(format!(
            "Lower {FILE_RETENTION}, or SET spark.databricks.delta.retentionDurationCheck.enabled = false."
        )));
    }
    let garbage = collect(env, &table, retention_millis, statement.dry_run).await?;
    match statement.dry_run {
        true => rows::of(COLUMNS, garbage.iter().map(|path| json!([spelt(path)]))),
        false => rows::of(COLUMNS, [json!([table.to_string()])]),
    }
}

/// Whether VACUUM would delete anything.
pub async fn has_garbage(env: &Env, table: &Location) -> Result<bool> {
    let usual = env.services.lake.log(table).existing().await?.definition.properties().file_retention_millis()?;
    Ok(!collect(env, table, usual, true).await?.is_empty())
}

/// Of a table, and of the states of its refreshes.
async fn collect(env: &Env, table: &Location, retention_millis: i64, dry_run: bool) -> Result<Vec<Path>> {
    let (lake, catalog) = (&env.services.lake, || env.services.metastore.snapshot());
    let vacuum = Vacuum { table, retention_millis, clones: &|| clones_of(&catalog(), table), dry_run };
    let mut garbage = vacuum.run(lake, &env.runner).await?;
    let is_derived = |object: &Arc<Object>| object.derivation().is_some() && object.location() == Some(table.url());
    if env.catalog.objects().any(is_derived) {
        for state in datasets::state_locations(lake, table).await? {
            garbage.extend(Vacuum { table: &state, ..vacuum }.run(lake, &env.runner).await?);
        }
    }
    Ok(garbage)
}

/// The shallow clones of a table, counting those that are dropped but could be undropped.
pub(super) fn clones_of(catalog: &Snapshot, table: &Location) -> Result<Vec<Location>> {
    catalog
        .tables_with_dropped()
        .filter(|clone| clone.clone_source.as_deref() == Some(table.url()))
        .map(|clone| Location::from_stored(&clone.location))
        .collect()
}
