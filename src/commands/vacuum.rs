//! VACUUM.

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::Snapshot;
use tarn_sql::ast;

use super::{Cx, datasets};
use crate::delta::properties::{FILE_RETENTION, HOUR_MILLIS};
use crate::delta::vacuum::Vacuum;
use crate::err;
use crate::error::{Error, Result};
use crate::plan::{Need, setting};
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
    let vacuum = Vacuum {
        table: &table,
        retention_millis,
        clones: &|| clones_of(&env.services.metastore.snapshot(), &table),
        dry_run: statement.dry_run,
    };
    let mut garbage = vacuum.run(&env.services.lake, &env.runner).await?;
    let state = datasets::state_location(&table)?;
    if opened.derivation().is_some() && env.services.lake.log(&state).latest().await?.is_some() {
        garbage.extend(Vacuum { table: &state, ..vacuum }.run(&env.services.lake, &env.runner).await?);
    }
    match statement.dry_run {
        true => rows::of(COLUMNS, garbage.iter().map(|path| json!([spelt(path)]))),
        false => rows::of(COLUMNS, [json!([table.to_string()])]),
    }
}

/// The shallow clones of a table, counting those that are dropped but could be undropped.
pub(super) fn clones_of(catalog: &Snapshot, table: &Location) -> Result<Vec<Location>> {
    catalog
        .tables_with_dropped()
        .filter(|clone| clone.clone_source.as_deref() == Some(table.url()))
        .map(|clone| Location::from_stored(&clone.location))
        .collect()
}
