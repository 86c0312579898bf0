//! RESTORE.

use datafusion::arrow::array::RecordBatch;
use tarn_sql::ast::{AsOf, Name};

use super::Cx;
use crate::delta::restore;
use crate::error::Result;
use crate::plan::{Binder, Need};
use crate::system::{column_keys, rows};

pub const COLUMNS: &str =
    "table_size_after_restore BIGINT, num_of_files_after_restore BIGINT, num_removed_files BIGINT,
    num_restored_files BIGINT, removed_files_size BIGINT, restored_files_size BIGINT";

const METRICS: [&str; 6] = [
    "tableSizeAfterRestore",
    "numOfFilesAfterRestore",
    "numRemovedFiles",
    "numRestoredFiles",
    "removedFilesSize",
    "restoredFilesSize",
];

pub async fn restore(cx: &mut Cx, name: &Name, to: &AsOf) -> Result<RecordBatch> {
    let opened = cx.frame.table(name, Need::Modify).await?;
    opened.require_full_control("restoring")?;
    opened.require_plain("restored")?;
    let old = Binder::new(&cx.frame).as_of(opened.clone(), Some(to))?.table;
    let mut write = restore::restore(&opened.table, &old).await?;
    write.parameters.insert("version", old.snapshot.version.to_string());
    if let Some(object) = &opened.object {
        // A column that was dropped comes back without the mask or denial that it had.
        let returns_columns =
            column_keys(old.definition()).iter().any(|key| !column_keys(opened.table.definition()).contains(key));
        if returns_columns && object.as_table().is_some_and(|table| !table.dropped_guarded_columns.is_empty()) {
            cx.inform(
                "a restored column has no mask, tag or grant of its own, even if it had before it was dropped"
                    .to_owned(),
            );
        }
        super::masks::follow_columns(cx, object.id, opened.table.definition(), write.definition(), false)?;
    }
    let result = rows::of(COLUMNS, [METRICS.iter().map(|name| write.metrics[name]).collect()]);
    cx.stage(write)?;
    result
}
