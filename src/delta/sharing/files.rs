//! The files of one answer as a read-only object store. When their URLs expire, it asks again.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetRange, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult,
};
use reqwest::header::{CONTENT_RANGE, RANGE};
use reqwest::{Response, StatusCode};
use url::Url;

use super::Remote;
use super::answer::malformed;
use super::provider::{Question, client, unreachable};
use crate::error::{Error, Result};
use crate::{bail, err};

type StoreResult<T> = object_store::Result<T>;

pub(super) struct SharedFiles {
    pub table: Arc<Remote>,
    pub question: Question,
    pub urls: tokio::sync::Mutex<HashMap<Path, Url>>,
}

impl SharedFiles {
    /// Any but `stale`, if the provider has another.
    async fn url(&self, file: &Path, stale: Option<&Url>) -> Result<Url> {
        let mut urls = self.urls.lock().await;
        if stale.is_some() && urls.get(file) == stale {
            urls.extend(self.table.ask(&self.question).await?.urls);
        }
        urls.get(file).cloned().ok_or_else(|| err!(UndefinedFile, "the provider did not list this file"))
    }

    async fn fetch(&self, file: &Path, range: Option<&GetRange>) -> Result<Response> {
        let get = async |url: &Url| {
            let request = client()?.get(url.clone());
            let request = range.into_iter().fold(request, |request, range| request.header(RANGE, range.to_string()));
            request.send().await.map_err(unreachable)
        };
        let url = self.url(file, None).await?;
        let mut response = get(&url).await?;
        if matches!(response.status(), StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            response = get(&self.url(file, Some(&url)).await?).await?;
        }
        if !response.status().is_success() {
            bail!(IoError, "the provider answered {} for one of the table's files", response.status());
        }
        Ok(response)
    }
}

/// The bytes that a response holds, and the size of the whole file.
fn extent(response: &Response, is_ranged: bool) -> Option<(std::ops::Range<u64>, u64)> {
    if !is_ranged {
        return response.content_length().map(|size| (0..size, size));
    }
    let (range, size) =
        response.headers().get(CONTENT_RANGE)?.to_str().ok()?.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    Some((first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?, size.parse().ok()?))
}

fn read_only<T>() -> StoreResult<T> {
    Err(Error::unsupported("anything but reading a shared table").into())
}

#[async_trait]
impl ObjectStore for SharedFiles {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> StoreResult<GetResult> {
        // A signed URL is for GET alone.
        let wanted = if options.head { Some(GetRange::Bounded(0..1)) } else { options.range };
        let response = self.fetch(location, wanted.as_ref()).await?;
        let is_as_asked = |(range, size): &(_, u64)| match &wanted {
            Some(GetRange::Bounded(wanted)) => wanted == range,
            other => other.as_ref().is_none_or(|it| it.as_range(*size).is_ok_and(|it| it == *range)),
        };
        let extent = extent(&response, wanted.is_some()).filter(is_as_asked);
        let (range, size) =
            extent.ok_or_else(|| malformed("a file's URL does not give the bytes that are asked for"))?;
        let meta = ObjectMeta {
            location: location.clone(),
            last_modified: Default::default(),
            size,
            e_tag: None,
            version: None,
        };
        let payload =
            GetResultPayload::Stream(response.bytes_stream().map_err(|error| unreachable(error).into()).boxed());
        Ok(GetResult { payload, meta, range, attributes: Default::default() })
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> StoreResult<PutResult> {
        read_only()
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> StoreResult<Box<dyn MultipartUpload>> {
        read_only()
    }

    fn delete_stream(&self, _: BoxStream<'static, StoreResult<Path>>) -> BoxStream<'static, StoreResult<Path>> {
        stream::iter([read_only()]).boxed()
    }

    fn list(&self, _: Option<&Path>) -> BoxStream<'static, StoreResult<ObjectMeta>> {
        stream::iter([read_only()]).boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> StoreResult<ListResult> {
        read_only()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> StoreResult<()> {
        read_only()
    }
}

impl fmt::Debug for SharedFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for SharedFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SharedFiles")
    }
}
