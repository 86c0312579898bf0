//! CREATE VOLUME and LIST.

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{Change, Kind, Namespace, Object, Privilege, Volume};
use tarn_sql::ast::CreateVolume;
use uuid::Uuid;

use super::Cx;
use super::names::{already_exists, destination};
use crate::bail;
use crate::error::Result;
use crate::plan::Frame;
use crate::system::rows;

const LIST_COLUMNS: &str = "path STRING, name STRING, size BIGINT, modification_time BIGINT";

pub fn create(cx: &mut Cx, create: &CreateVolume) -> Result<()> {
    let (schema, name, existing) = destination(&cx.frame, Namespace::Volume, &create.name)?;
    cx.frame.access().require(Privilege::CreateVolume, &schema)?;
    if let Some(existing) = existing {
        return already_exists(cx, create.if_not_exists, &existing);
    }
    let root = &cx.env().services.storage_root;
    let location = match &create.location {
        Some(path) => {
            let location = cx.frame.resolve_path(path)?;
            cx.frame.check_table_path(&location, Privilege::CreateExternalVolume)?;
            if root.holds(&location) || location.holds(root) {
                bail!(InvalidObjectDefinition, "an external volume cannot overlap the storage root");
            }
            location
        }
        None => root.child(&Uuid::new_v4().to_string())?,
    };
    let volume = Volume { location: location.url().to_owned(), managed: create.location.is_none() };
    if volume.managed && !location.is_remote() {
        // So that files can be copied straight into it.
        std::fs::create_dir_all(location.to_string())?;
    }
    let object = cx.new_object(schema.id, &name, Kind::Volume(volume));
    cx.change(Change::Create(Box::new(Object { comment: create.comment.clone(), ..object })))
}

/// A folder's name ends in a slash. Times are in milliseconds, as in Databricks.
pub async fn list(frame: &Frame, path: &str, limit: Option<u64>) -> Result<RecordBatch> {
    let (found, naming) = frame.list_folder(path).await?;
    let folders = found.common_prefixes.iter().map(|key| (key, "/", 0, 0));
    let files = found.objects.iter().map(|file| (&file.location, "", file.size, file.last_modified.timestamp_millis()));
    let mut entries: Vec<_> = folders.chain(files).collect();
    entries.sort();
    entries.truncate(limit.map_or(usize::MAX, |limit| limit as usize));
    let row = |(key, slash, size, time): (&object_store::path::Path, &str, u64, i64)| {
        json!([naming.shown(key) + slash, format!("{}{slash}", key.filename().unwrap_or_default()), size, time])
    };
    rows::of(LIST_COLUMNS, entries.into_iter().map(row))
}
