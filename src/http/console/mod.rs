//! The console's page, and the routes that exist for it. `tarn sql --url` uses `query` too.

mod page;
mod query;
mod saved;
mod sessions;

use axum::body::Body;
use axum::routing::{delete, get, post, put};
use serde::Deserialize;
use serde_json::json;

pub use self::sessions::Sessions;
use super::files::chunks;
use super::reply::{Path, Query, Reply, answer, nothing};
use super::{Call, Routes, auth};
use crate::commands::volume_files;
use crate::plan::{Frame, Need};

const SERVICE: &str = "console";
const MOST_FILES: usize = 1000;

pub fn open_routes() -> Routes {
    Routes::new()
        .route("/", get(page::index))
        .route("/assets/{*name}", get(page::asset))
        .route("/api/console/login", post(auth::log_in))
}

pub fn routes() -> Routes {
    Routes::new()
        .route("/console/me", get(|call: Call| async move { answer(auth::who(&call.caller)) }))
        .route("/console/logout", post(auth::log_out))
        .route("/console/query", post(query::run))
        .route("/console/sessions/{key}", delete(end_session))
        .route("/console/saved", get(saved::list).post(saved::create))
        .route("/console/saved/{id}", put(saved::replace).delete(saved::delete))
        .route("/console/uploads", post(upload).delete(delete_upload))
        .route("/console/files", get(files))
}

async fn end_session(call: Call, Path(key): Path<String>) -> Reply {
    call.server.sessions.end(&call.credential, key);
    Ok(nothing())
}

#[derive(Deserialize)]
struct Named {
    #[serde(alias = "path", alias = "table")]
    name: String,
}

async fn upload(call: Call, Query(Named { name }): Query<Named>, body: Body) -> Reply {
    let parameters = json!({"name": name});
    let work = |frame| async move { volume_files::put_upload(&frame, &name, chunks(body)).await };
    Ok(answer(json!({"path": call.act((SERVICE, "upload"), parameters, work).await?})))
}

async fn delete_upload(call: Call, Query(Named { name }): Query<Named>) -> Reply {
    Ok(volume_files::delete_upload(&call.frame()?, &name).await.map(|()| nothing())?)
}

/// A table's largest files.
async fn files(call: Call, Query(Named { name }): Query<Named>) -> Reply {
    let parameters = json!({"table": name});
    let work = |frame: Frame| async move {
        let opened = frame.table(&tarn_sql::parse_name(&name, &frame.syntax)?, Need::Read).await?;
        opened.require_full_control("listing the files of")?;
        let mut files = opened.table.snapshot.files().to_vec();
        files.sort_by_key(|file| std::cmp::Reverse(file.size()));
        let listed = files.iter().take(MOST_FILES).map(|file| {
            let (path, deleted) =
                (opened.table.location().steps_to(&file.key.path), file.vector().map(|it| it.cardinality));
            let path =
                if path.is_empty() { file.key.path.filename().unwrap_or_default().to_owned() } else { path.join("/") };
            json!({"path": path, "size": file.size(), "rows": file.live_rows(), "deleted_rows": deleted})
        });
        Ok(json!({"files": listed.collect::<Vec<_>>(), "total": files.len()}))
    };
    Ok(answer(call.act((SERVICE, "listFiles"), parameters, work).await?))
}
