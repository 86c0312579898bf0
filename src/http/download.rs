//! One file as an answer, whole or a range of it.

use std::io::{Seek, SeekFrom};

use axum::body::Body;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use chrono::DateTime;
use object_store::path::Path;
use object_store::{GetOptions, GetRange, GetResultPayload, ObjectStore, ObjectStoreExt};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

use super::auth::header_text;
use crate::error::Result;
use crate::storage::Store;

const READ_BYTES: usize = 256 << 10;

pub async fn download(store: &Store, key: &Path, method: &Method, asked: &HeaderMap) -> Result<Response> {
    let file = store.head(key).await?;
    let since =
        header_text(asked, header::IF_UNMODIFIED_SINCE).and_then(|text| DateTime::parse_from_rfc2822(text).ok());
    if since.is_some_and(|since| file.last_modified.timestamp() > since.timestamp()) {
        return Ok(StatusCode::PRECONDITION_FAILED.into_response());
    }
    let part = match header_text(asked, header::RANGE).and_then(range).map(|range| range.as_range(file.size)) {
        None => None,
        Some(Ok(part)) if !part.is_empty() => Some(part),
        Some(_) => {
            let size = [(header::CONTENT_RANGE, format!("bytes */{}", file.size))];
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, size).into_response());
        }
    };
    let sent = part.clone().unwrap_or(0..file.size);
    let body = if method == Method::HEAD {
        Body::empty()
    } else {
        // The headers are of the file as it was a moment ago.
        let options = GetOptions {
            range: part.clone().map(GetRange::from),
            if_match: file.e_tag.clone(),
            ..GetOptions::default()
        };
        match store.get_opts(key, options).await?.payload {
            GetResultPayload::Stream(chunks) => Body::from_stream(chunks),
            GetResultPayload::File(mut opened, _) => {
                opened.seek(SeekFrom::Start(sent.start))?;
                let bytes = tokio::fs::File::from_std(opened).take(sent.end - sent.start);
                Body::from_stream(ReaderStream::with_capacity(bytes, READ_BYTES))
            }
        }
    };
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_LENGTH, (sent.end - sent.start).to_string()),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
        (header::LAST_MODIFIED, file.last_modified.format("%a, %d %b %Y %H:%M:%S GMT").to_string()),
    ];
    let extent =
        part.map(|part| [(header::CONTENT_RANGE, format!("bytes {}-{}/{}", part.start, part.end - 1, file.size))]);
    Ok((if extent.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK }, headers, extent, body)
        .into_response())
}

/// `None` for anything but one range, which HTTP lets a server answer with the whole.
fn range(header: &str) -> Option<GetRange> {
    Some(match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", length) => GetRange::Suffix(length.parse().ok()?),
        (first, "") => GetRange::Offset(first.parse().ok()?),
        (first, last) => GetRange::Bounded(first.parse().ok()?..last.parse::<u64>().ok()?.saturating_add(1)),
    })
}
