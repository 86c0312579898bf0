//! The local file system as an object store whose writes survive a power cut.
//!
//! `object_store`'s own never syncs. Here a file is written under a temporary name, synced, given its real name, and
//! its folder is synced, so a name that exists always has its whole contents.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path as OsPath, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    Attributes, CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use tempfile::NamedTempFile;

/// Starts the name of a file that is still being written. Only a crash leaves one behind.
pub const TEMPORARY_PREFIX: &str = ".tarn-tmp";

const SMALL_FILE_BYTES: u64 = 64 * 1024;

const WRITTEN: PutResult = PutResult { e_tag: None, version: None };

#[derive(Debug, Default)]
pub struct DurableFiles {
    files: LocalFileSystem,
}

#[async_trait]
impl ObjectStore for DurableFiles {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let overwrite = match options.mode {
            PutMode::Overwrite => true,
            PutMode::Create => false,
            PutMode::Update(_) => return Err(refused("a conditional update")),
        };
        let target = self.files.path_to_filesystem(location)?;
        let written = blocking(move || {
            let mut file = temporary_beside(&target)?;
            payload.iter().try_for_each(|chunk| file.as_file_mut().write_all(chunk))?;
            publish(file, &target, overwrite)
        });
        match written.await {
            Ok(()) => Ok(WRITTEN),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(Error::AlreadyExists { path: location.to_string(), source: error.into() })
            }
            Err(error) => Err(failed(error)),
        }
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let target = self.files.path_to_filesystem(location)?;
        let upload = blocking(move || {
            let file = temporary_beside(&target)?;
            Ok(Upload { parts: Arc::new(file.as_file().try_clone()?), file: Some(file), target, length: 0 })
        });
        Ok(Box::new(upload.await.map_err(failed)?))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let is_log = location.parts().any(|part| part.as_ref() == "_delta_log");
        if is_log && options.range.is_none() {
            let path = self.files.path_to_filesystem(location)?;
            match read_small(&path, location, options.head) {
                Ok(Some(result)) => return options.check_preconditions(&result.meta).map(|()| result),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return Err(Error::NotFound { path: path.display().to_string(), source: error.into() });
                }
                Ok(None) | Err(_) => {}
            }
        }
        self.files.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.files.get_ranges(location, ranges).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let files = self.files.clone();
        let tidy = move |deleted: &Path| {
            files.path_to_filesystem(deleted).iter().for_each(|path| remove_emptied_partitions(path))
        };
        self.files.delete_stream(locations).inspect_ok(tidy).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list(prefix)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let (source, target) = (self.files.path_to_filesystem(from)?, self.files.path_to_filesystem(to)?);
        let overwrite = options.mode == object_store::CopyMode::Overwrite;
        let copied = blocking(move || {
            let mut file = temporary_beside(&target)?;
            io::copy(&mut File::open(source)?, file.as_file_mut())?;
            publish(file, &target, overwrite)
        });
        copied.await.map_err(failed)
    }
}

impl std::fmt::Display for DurableFiles {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.files.fmt(f)
    }
}

#[derive(Debug)]
struct Upload {
    file: Option<NamedTempFile>,
    parts: Arc<File>,
    target: PathBuf,
    length: u64,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (file, mut offset) = (Arc::clone(&self.parts), self.length);
        self.length += data.content_length() as u64;
        let written = blocking(move || {
            for chunk in &data {
                file.write_all_at(chunk, offset)?;
                offset += chunk.len() as u64;
            }
            Ok(())
        });
        Box::pin(async move { written.await.map_err(failed) })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let file = self.file.take().ok_or_else(|| refused("completing an upload twice"))?;
        let target = self.target.clone();
        blocking(move || publish(file, &target, true)).await.map_err(failed)?;
        Ok(WRITTEN)
    }

    async fn abort(&mut self) -> Result<()> {
        self.file = None;
        Ok(())
    }
}

/// Describes a file, and reads it if it is small, on the caller's thread. Every statement looks at its tables' logs while
/// it binds, and a binder that has to wait for another thread costs one itself, with a heap of its own.
fn read_small(path: &OsPath, location: &Path, is_head: bool) -> io::Result<Option<GetResult>> {
    let found = fs::metadata(path)?;
    if !found.is_file() || (!is_head && found.len() > SMALL_FILE_BYTES) {
        return Ok(None);
    }
    let (size, modified) = (found.len(), found.modified()?);
    let contents = if is_head { Vec::new() } else { fs::read(path)? };
    if !is_head && contents.len() as u64 != size {
        return Ok(None);
    }
    // The tag is the one that a listing gives.
    let micros = modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
    let e_tag = Some(format!("{:x}-{micros:x}-{size:x}", found.ino()));
    Ok(Some(GetResult {
        payload: GetResultPayload::Stream(futures::stream::iter([Ok(contents.into())]).boxed()),
        meta: ObjectMeta { location: location.clone(), last_modified: modified.into(), size, e_tag, version: None },
        range: 0..size,
        attributes: Attributes::default(),
    }))
}

fn temporary_beside(target: &OsPath) -> io::Result<NamedTempFile> {
    let folder = folder_of(target)?;
    let create = || {
        create_folder(folder)?;
        tempfile::Builder::new().prefix(TEMPORARY_PREFIX).permissions(Permissions::from_mode(0o666)).tempfile_in(folder)
    };
    // A delete may have removed the folder between the two steps.
    create().or_else(|error: io::Error| if error.kind() == io::ErrorKind::NotFound { create() } else { Err(error) })
}

/// A `column=value` folder would keep an erased value in its name. An object store has no such leftovers.
fn remove_emptied_partitions(deleted: &OsPath) {
    for folder in deleted.ancestors().skip(1) {
        let is_partition = folder.file_name().is_some_and(|name| name.as_encoded_bytes().contains(&b'='));
        if !is_partition || fs::remove_dir(folder).is_err() {
            break;
        }
    }
}

/// Creates each missing folder, and syncs the parent that names it.
fn create_folder(folder: &OsPath) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = folder_of(folder)?;
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(_) if folder.is_dir() => {}
        // A file in the way must not look like a lost race for the target's name.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Err(io::ErrorKind::NotADirectory.into()),
        created => created?,
    }
    File::open(parent)?.sync_all()
}

fn publish(file: NamedTempFile, target: &OsPath, overwrite: bool) -> io::Result<()> {
    // A commit's time is its file's. The file system's own clock lags by a tick, which would date a commit before
    // statements that preceded it.
    file.as_file().set_modified(SystemTime::now())?;
    file.as_file().sync_all()?;
    let named = if overwrite { file.persist(target) } else { file.persist_noclobber(target) };
    named.map_err(|failure| failure.error)?;
    File::open(folder_of(target)?)?.sync_all()
}

fn folder_of(path: &OsPath) -> io::Result<&OsPath> {
    path.parent().ok_or_else(|| io::ErrorKind::InvalidInput.into())
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

fn failed(error: io::Error) -> Error {
    Error::Generic { store: "local", source: error.into() }
}

fn refused(operation: &str) -> Error {
    Error::NotImplemented { operation: operation.to_owned(), implementer: "the local file system".to_owned() }
}

#[cfg(test)]
mod tests {
    use object_store::ObjectStoreExt;

    use super::*;

    #[tokio::test]
    async fn a_small_log_entry_is_read_without_waiting_and_described_as_a_listing_does() {
        use futures::FutureExt;

        let folder = tempfile::tempdir().unwrap();
        let log = Path::from_filesystem_path(folder.path()).unwrap().join("_delta_log");
        let (store, entry) = (DurableFiles::default(), log.clone().join("0.json"));
        store.put(&entry, "{}".into()).await.unwrap();
        let listed: Vec<_> = store.list(Some(&log)).try_collect().await.unwrap();

        assert_eq!(listed, [store.head(&entry).now_or_never().unwrap().unwrap()]);
        let read = store.get(&entry).now_or_never().unwrap().unwrap();
        assert_eq!(read.bytes().now_or_never().unwrap().unwrap(), "{}");
        assert!(matches!(store.get(&log.join("1.json")).now_or_never().unwrap(), Err(Error::NotFound { .. })));
    }
}
