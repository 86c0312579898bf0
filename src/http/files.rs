//! The Files API: the files and folders of volumes.

use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::Response;
use axum::routing::get;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Deserialize;
use serde_json::json;
use tarn_catalog::Privilege;

use super::download::download;
use super::paging::Paging;
use super::reply::{Path, Query, Reply, answer};
use super::{Call, Routes};
use crate::commands::volume_files::{self, Entry};
use crate::err;
use crate::error::Result;
use crate::plan::Frame;

const LINGER: Duration = Duration::from_secs(2);

pub fn routes() -> Routes {
    Routes::new()
        .route("/2.0/fs/files/{*path}", get(get_file).put(put_file).delete(delete_file))
        .route("/2.0/fs/directories/{*path}", get(list_folder).put(create_folder).delete(delete_folder))
        .route("/2.0/fs/endpoints", get(endpoints))
}

/// Tells an SDK to send its files here, and in one piece.
async fn endpoints(call: Call) -> Reply {
    let (scheme, hostname) = call.url.split_once("://").unwrap_or_default();
    Ok(answer(
        json!({"endpoints": [{"api": "FILES_API", "api_version": "2.0", "scheme": scheme, "hostname": hostname}]}),
    ))
}

async fn on_path<T, Work: Future<Output = Result<T>>>(
    call: &Call,
    action: &'static str,
    path: &str,
    work: impl FnOnce(Frame, String) -> Work,
) -> Result<T> {
    let path = format!("/{}", path.trim_start_matches('/'));
    call.act(("filesystem", action), json!({"path": path}), |frame| work(frame, path)).await
}

pub fn chunks(body: Body) -> impl Stream<Item = Result<Bytes>> {
    let mut upload = Lingering(body.into_data_stream());
    futures::stream::poll_fn(move |context| upload.next(context))
        .map_err(|_| err!(ProtocolViolation, "the file was cut short"))
}

/// An upload that is read on for a while after it has been refused. A client whose write fails never sees the reason.
struct Lingering(BodyDataStream);

impl Lingering {
    fn next(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, axum::Error>>> {
        self.0.poll_next_unpin(context)
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        let rest = std::mem::replace(&mut self.0, Body::empty().into_data_stream());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async { tokio::time::timeout(LINGER, rest.try_for_each(async |_| Ok(()))).await });
        }
    }
}

async fn get_file(call: Call, Path(path): Path<String>, method: Method, headers: HeaderMap) -> Reply<Response> {
    let work = |frame: Frame, path: String| async move {
        let file = volume_files::file(&frame, &path, Privilege::ReadFiles).await?;
        download(&frame.env.services.lake.store, &file.location, &method, &headers).await
    };
    Ok(on_path(&call, "filesGet", &path, work).await?)
}

#[derive(Deserialize)]
struct Put {
    overwrite: Option<bool>,
}

async fn put_file(call: Call, Path(path): Path<String>, Query(put): Query<Put>, body: Body) -> Reply<StatusCode> {
    let overwrite = put.overwrite != Some(false);
    let chunks = chunks(body);
    let work = |frame, path: String| async move { volume_files::put_file(&frame, &path, overwrite, chunks).await };
    Ok(on_path(&call, "filesPut", &path, work).await.map(|()| StatusCode::NO_CONTENT)?)
}

async fn delete_file(call: Call, Path(path): Path<String>) -> Reply<StatusCode> {
    let work = |frame, path: String| async move { volume_files::delete_file(&frame, &path).await };
    Ok(on_path(&call, "filesDelete", &path, work).await.map(|()| StatusCode::NO_CONTENT)?)
}

async fn list_folder(call: Call, Path(path): Path<String>, Query(paging): Query<Paging>) -> Reply {
    let work = |frame, path: String| async move { volume_files::list_folder(&frame, &path).await };
    let (page, next) = paging.cut(on_path(&call, "directoriesGet", &path, work).await?, |entry| entry.path.clone())?;
    let entry = |Entry { path, name, file }| {
        let (size, time) = file.map(|file| (file.size, file.last_modified.timestamp_millis())).unzip();
        json!({"path": path, "name": name, "is_directory": size.is_none(), "file_size": size, "last_modified": time})
    };
    Ok(answer(json!({"contents": page.into_iter().map(entry).collect::<Vec<_>>(), "next_page_token": next})))
}

async fn create_folder(call: Call, Path(path): Path<String>) -> Reply<StatusCode> {
    let work = |frame, path: String| async move { volume_files::create_folder(&frame, &path).await };
    Ok(on_path(&call, "directoriesPut", &path, work).await.map(|()| StatusCode::NO_CONTENT)?)
}

async fn delete_folder(call: Call, Path(path): Path<String>) -> Reply<StatusCode> {
    let work = |frame, path: String| async move { volume_files::delete_folder(&frame, &path).await };
    Ok(on_path(&call, "directoriesDelete", &path, work).await.map(|()| StatusCode::NO_CONTENT)?)
}
