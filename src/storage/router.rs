//! The one store that the rest of Tarn sees. It sends each key to the local file system or to its bucket.

use std::fmt;
use std::future::ready;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetRange, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;

use super::bucket::{Bucket, Cloud, is_remote};
use super::credential::Credential;
use super::remote::Remote;
use super::{Location, Store};

const MOST_CLIENTS: usize = 256;
const COPIED_AT_ONCE: u64 = 8 << 20;
const DELETES_AT_ONCE: usize = 1000;

/// Knows which credential is bound to a place. Whether the user may go there has been decided already.
pub trait Credentials: Send + Sync {
    fn for_location(&self, location: &Location, cloud: Cloud) -> crate::error::Result<Credential>;
}

#[derive(Clone)]
pub struct Router {
    local: Store,
    credentials: Arc<dyn Credentials>,
    network: Handle,
    clients: Arc<quick_cache::sync::Cache<(Bucket, Credential), Arc<Remote>>>,
}

impl Router {
    pub fn new(local: Store, credentials: Arc<dyn Credentials>, network: Handle) -> Self {
        Self { local, credentials, network, clients: Arc::new(quick_cache::sync::Cache::new(MOST_CLIENTS)) }
    }

    /// The same store, but with this one credential for every bucket.
    pub fn using(&self, credential: Credential) -> Self {
        Self { credentials: Arc::new(credential), ..self.clone() }
    }

    /// It is empty for a local key.
    pub fn credential_for(&self, key: &Path) -> crate::error::Result<Credential> {
        let Some((bucket, _)) = Bucket::holding(key) else { return Ok(Credential::default()) };
        self.credentials.for_location(&Location::of_object(key)?, bucket.cloud)
    }

    /// The client for a remote key, and the key as that client knows it.
    fn route(&self, key: &Path) -> Result<Option<(Arc<Remote>, Path)>> {
        let Some((bucket, within)) = Bucket::holding(key) else { return Ok(None) };
        let credential = self.credentials.for_location(&Location::of_object(key)?, bucket.cloud)?;
        let client = (bucket, credential);
        let connect = || Remote::connect(client.0.clone(), &client.1, self.network.clone()).map(Arc::new);
        Ok(Some((self.clients.get_or_insert_with(&client, connect)?, Path::parse(within)?)))
    }

    fn list_remote(&self, prefix: &Path, offset: Option<&Path>) -> Result<BoxStream<'static, Result<ObjectMeta>>> {
        let Some((remote, folder)) = self.route(prefix)? else { return Ok(self.local.list(Some(prefix))) };
        let offset = offset.and_then(Bucket::holding).map(|(_, within)| Path::parse(within)).transpose()?;
        let objects = match &offset {
            Some(offset) => remote.store.list_with_offset(Some(&folder), offset),
            None => remote.store.list(Some(&folder)),
        };
        // Consoles mark a folder with an empty object of its name, and not every store heeds an offset.
        let is_wanted = move |key: &Path| *key != folder && offset.as_ref().is_none_or(|offset| key > offset);
        let wanted = objects.try_filter(move |object| ready(is_wanted(&object.location)));
        Ok(wanted.and_then(move |object| ready(placed(&remote, object))).boxed())
    }

    /// Gives the keys that are gone. Those of one client go in one request where the store can do that.
    async fn delete_all(self, keys: Vec<Path>) -> Result<Vec<Result<Path>>> {
        let routed = keys.into_iter().map(|key| Ok((self.route(&key)?, key))).collect::<Result<Vec<_>>>()?;
        let client =
            |(route, _): &(Option<(Arc<Remote>, Path)>, Path)| route.as_ref().map(|it| Arc::as_ptr(&it.0) as usize);
        let mut outcomes = Vec::new();
        for run in routed.chunk_by(|a, b| client(a) == client(b)).collect::<Vec<_>>() {
            let keys = run.iter().map(|(route, key)| Ok(route.as_ref().map_or(key, |(_, within)| within).clone()));
            let keys = stream::iter(keys.collect::<Vec<_>>()).boxed();
            let deleted = match &run[0].0 {
                None => self.local.delete_stream(keys),
                Some((remote, _)) => {
                    let bucket = remote.bucket.clone();
                    remote.store.delete_stream(keys).and_then(move |key| ready(bucket.key(key.as_ref()))).boxed()
                }
            };
            outcomes.extend(deleted.collect::<Vec<_>>().await);
        }
        Ok(outcomes)
    }
}

fn placed(remote: &Remote, object: ObjectMeta) -> Result<ObjectMeta> {
    Ok(ObjectMeta { location: remote.bucket.key(object.location.as_ref())?, ..object })
}

fn flattened<T: Send + 'static>(items: Result<BoxStream<'static, Result<T>>>) -> BoxStream<'static, Result<T>> {
    stream::once(ready(items)).try_flatten().boxed()
}

#[async_trait]
impl ObjectStore for Router {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        match self.route(location)? {
            None => self.local.put_opts(location, payload, options).await,
            Some((remote, key)) if options.mode == PutMode::Create => remote.create(&key, payload).await,
            Some((remote, key)) => remote.store.put_opts(&key, payload, options).await,
        }
    }

    async fn put_multipart_opts(&self, location: &Path, opts: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        match self.route(location)? {
            None => self.local.put_multipart_opts(location, opts).await,
            Some((remote, key)) => remote.store.put_multipart_opts(&key, opts).await,
        }
    }

    async fn get_opts(&self, location: &Path, mut options: GetOptions) -> Result<GetResult> {
        let Some((remote, key)) = self.route(location)? else { return self.local.get_opts(location, options).await };
        if let (Some(GetRange::Suffix(length)), Cloud::Azure) = (&options.range, remote.bucket.cloud) {
            let size = remote.store.head(&key).await?.size;
            options.range = Some((size.saturating_sub(*length)..size).into());
        }
        let mut found = remote.store.get_opts(&key, options).await?;
        found.meta.location = location.clone();
        Ok(found)
    }

    /// A remote store merges the ranges that lie close, and fetches the rest side by side.
    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        match self.route(location)? {
            None => self.local.get_ranges(location, ranges).await,
            Some((remote, key)) => remote.store.get_ranges(&key, ranges).await,
        }
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let router = self.clone();
        let batches = locations.try_chunks(DELETES_AT_ONCE).map_err(|failure| failure.1);
        batches.and_then(move |keys| router.clone().delete_all(keys)).map_ok(stream::iter).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        match prefix.filter(|prefix| is_remote(prefix)) {
            Some(prefix) => flattened(self.list_remote(prefix, None)),
            None => self.local.list(prefix),
        }
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        match prefix.filter(|prefix| is_remote(prefix)) {
            Some(prefix) => flattened(self.list_remote(prefix, Some(offset))),
            None => self.local.list_with_offset(prefix, offset),
        }
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let Some((remote, folder)) = prefix.map(|prefix| self.route(prefix)).transpose()?.flatten() else {
            return self.local.list_with_delimiter(prefix).await;
        };
        let ListResult { common_prefixes, objects } = remote.store.list_with_delimiter(Some(&folder)).await?;
        let files = objects.into_iter().filter(|object| object.location != folder);
        Ok(ListResult {
            common_prefixes: common_prefixes
                .iter()
                .map(|key| remote.bucket.key(key.as_ref()))
                .collect::<Result<_>>()?,
            objects: files.map(|object| placed(&remote, object)).collect::<Result<_>>()?,
        })
    }

    /// The two ends may have different credentials, so remote bytes pass through this process.
    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        if !is_remote(from) && !is_remote(to) {
            return self.local.copy_opts(from, to, options).await;
        }
        let size = self.head(from).await?.size;
        let mut copy = BufWriter::new(Arc::new(self.clone()), to.clone());
        // One request for it all would fill memory as fast as the store sends, however slow the upload.
        for start in (0..size.div_ceil(COPIED_AT_ONCE)).map(|part| part * COPIED_AT_ONCE) {
            copy.put(self.get_range(from, start..size.min(start + COPIED_AT_ONCE)).await?).await?;
        }
        Ok(copy.shutdown().await.map_err(crate::error::Error::from)?)
    }
}

impl fmt::Debug for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Router {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Router")
    }
}
