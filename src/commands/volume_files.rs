//! Reading and writing the files of a volume by their paths, and the files that users drop on the console.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use bytesize::ByteSize;
use chrono::Utc;
use futures::{Stream, TryStreamExt};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayloadMut, WriteMultipart};
use tarn_catalog::Privilege;
use uuid::Uuid;

use crate::error::{Error, Result};
use crate::plan::{Frame, UPLOADS, VOLUMES};
use crate::storage::{Location, TEMPORARY_PREFIX};
use crate::{bail, err};

const PART_BYTES: usize = 8 << 20;
const LONGEST_NAME: usize = 255;
const PARTS_AT_ONCE: usize = 2;
/// For each user.
const UPLOADS_ROOM: u64 = 2 << 30;
const UPLOADS_LAST: Duration = Duration::from_hours(24);

pub struct Entry {
    pub path: String,
    pub name: String,
    /// `None` for a folder.
    pub file: Option<ObjectMeta>,
}

fn locate(frame: &Frame, path: &str, privilege: Privilege) -> Result<Location> {
    if !path.starts_with(VOLUMES) {
        return Err(err!(InvalidParameterValue, "'{path}' is not in a volume")
            .hint("Write /Volumes/catalog/schema/volume/path."));
    }
    let location = frame.resolve_path(path)?;
    frame.check_path(&location, privilege).map(|()| location)
}

fn is_volume(frame: &Frame, location: &Location) -> bool {
    frame.env.catalog.volume_holding(location.url()).is_some_and(|volume| volume.location() == Some(location.url()))
}

pub async fn file(frame: &Frame, path: &str, privilege: Privilege) -> Result<ObjectMeta> {
    let found = frame.file_at(&locate(frame, path, privilege)?).await?;
    found.ok_or_else(|| err!(UndefinedFile, "there is no file {path}"))
}

pub async fn delete_file(frame: &Frame, path: &str) -> Result<()> {
    let file = file(frame, path, Privilege::WriteFiles).await?;
    Ok(frame.env.services.lake.store.delete(&file.location).await?)
}

/// Nobody sees a part of the file: it gets its name once all of it is there.
pub async fn put_file(
    frame: &Frame,
    path: &str,
    overwrite: bool,
    body: impl Stream<Item = Result<Bytes>>,
) -> Result<()> {
    let location = locate(frame, path, Privilege::WriteFiles)?;
    if path.ends_with('/') || is_volume(frame, &location) || (!location.is_remote() && frame.is_folder(&location)) {
        bail!(DuplicateObject, "{path} is a folder");
    }
    check_name(path, &location)?;
    write(frame, path, &location, overwrite, body).await
}

/// Refuses what the store could not hold, or would not list.
fn check_name(path: &str, location: &Location) -> Result<()> {
    let name = path.rsplit('/').next().unwrap_or_default();
    let is_numbered =
        name.split_once('#').is_some_and(|(_, end)| !end.is_empty() && end.bytes().all(|it| it.is_ascii_digit()));
    if path.split('/').any(|part| part.len() > LONGEST_NAME || part.starts_with(TEMPORARY_PREFIX)) || is_numbered {
        return Err(err!(InvalidParameterValue, "a file cannot be named {path}")
            .hint(format!("A name has {LONGEST_NAME} bytes at most, and neither starts with {TEMPORARY_PREFIX} nor ends in # and digits.")));
    }
    let local = (!location.is_remote()).then(|| PathBuf::from(location.to_string()));
    if local.is_some_and(|local| local.ancestors().skip(1).any(|above| above.is_file())) {
        bail!(DuplicateObject, "a file is in the way of {path}");
    }
    Ok(())
}

async fn write(
    frame: &Frame,
    path: &str,
    to: &Location,
    overwrite: bool,
    body: impl Stream<Item = Result<Bytes>>,
) -> Result<()> {
    let store = &frame.env.services.lake.store;
    let taken = || err!(DuplicateObject, "the file {path} already exists");
    let (mut body, mut start) = (std::pin::pin!(body), PutPayloadMut::new());
    while start.content_length() < PART_BYTES {
        let Some(chunk) = body.try_next().await? else {
            let mode = if overwrite { PutMode::Overwrite } else { PutMode::Create };
            return match store.put_opts(to.path(), start.freeze(), mode.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) => Err(taken()),
                put => Ok(put.map(drop)?),
            };
        };
        start.push(chunk);
    }
    let mut parts = WriteMultipart::new_with_chunk_size(store.put_multipart(to.path()).await?, PART_BYTES);
    start.freeze().into_iter().for_each(|chunk| parts.put(chunk));
    let sent = async {
        while let Some(chunk) = body.try_next().await? {
            parts.wait_for_capacity(PARTS_AT_ONCE).await?;
            parts.put(chunk);
        }
        // No store can make the last step of an upload conditional, so this is as late as it can be asked.
        if !overwrite && frame.file_at(to).await?.is_some() { Err(taken()) } else { Ok(()) }
    };
    match sent.await {
        Ok(()) => Ok(parts.finish().await.map(drop)?),
        Err(error) => {
            parts.abort().await.ok();
            Err(error)
        }
    }
}

/// By name. In a bucket, a folder exists for as long as it holds something.
pub async fn list_folder(frame: &Frame, path: &str) -> Result<Vec<Entry>> {
    let location = locate(frame, path, Privilege::ReadFiles)?;
    if frame.file_at(&location).await?.is_some() {
        bail!(UndefinedFile, "{path} is a file, not a folder");
    }
    let (found, naming) = frame.list_folder(path).await?;
    if location.is_remote()
        && !is_volume(frame, &location)
        && found.objects.is_empty()
        && found.common_prefixes.is_empty()
    {
        bail!(UndefinedFile, "there is no folder {path}");
    }
    let entry = |key: &object_store::path::Path, file: Option<&ObjectMeta>| Entry {
        path: naming.shown(key) + if file.is_some() { "" } else { "/" },
        name: key.filename().unwrap_or_default().to_owned(),
        file: file.cloned(),
    };
    let files = found.objects.iter().map(|file| entry(&file.location, Some(file)));
    let mut entries: Vec<_> = found.common_prefixes.iter().map(|key| entry(key, None)).chain(files).collect();
    entries.retain(|entry| !entry.name.starts_with(TEMPORARY_PREFIX));
    entries.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(entries)
}

/// A bucket has no folders, so there it does nothing.
pub async fn create_folder(frame: &Frame, path: &str) -> Result<()> {
    let location = locate(frame, path, Privilege::WriteFiles)?;
    if location.is_remote() {
        return Ok(());
    }
    tokio::fs::create_dir_all(location.to_string()).await.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists | ErrorKind::NotADirectory => err!(DuplicateObject, "a file is in the way of {path}"),
        _ => error.into(),
    })
}

pub async fn delete_folder(frame: &Frame, path: &str) -> Result<()> {
    let location = locate(frame, path, Privilege::WriteFiles)?;
    if is_volume(frame, &location) {
        return Err(err!(InvalidParameterValue, "{path} is a volume").hint("Use DROP VOLUME."));
    }
    let not_empty = || err!(ObjectNotInPrerequisiteState, "the folder {path} is not empty");
    if location.is_remote() {
        let first = frame.env.services.lake.store.list(Some(location.path())).try_next().await?;
        return first.map_or(Ok(()), |_| Err(not_empty()));
    }
    tokio::fs::remove_dir(location.to_string()).await.map_err(|error| match error.kind() {
        ErrorKind::DirectoryNotEmpty => not_empty(),
        ErrorKind::NotFound | ErrorKind::NotADirectory => err!(UndefinedFile, "there is no folder {path}"),
        _ => error.into(),
    })
}

/// Returns the path by which the user, and nobody else, can read it.
pub async fn put_upload(frame: &Frame, name: &str, body: impl Stream<Item = Result<Bytes>>) -> Result<String> {
    let (store, folder) = (&frame.env.services.lake.store, frame.uploads()?);
    let mut room = UPLOADS_ROOM;
    for earlier in store.list(Some(folder.path())).try_collect::<Vec<_>>().await? {
        match earlier.last_modified + UPLOADS_LAST < Utc::now() {
            true => store.delete(&earlier.location).await?,
            false => room = room.saturating_sub(earlier.size),
        }
    }
    let body = body.and_then(|chunk| {
        let left = room.checked_sub(chunk.len() as u64).inspect(|left| room = *left);
        std::future::ready(left.map(|_| chunk).ok_or_else(no_room))
    });
    // Its ending tells the format. Nothing else in it may read as a folder or a pattern.
    let is_plain = |c: &char| c.is_ascii_alphanumeric() || "._-".contains(*c);
    let ending: Vec<_> = name.chars().rev().filter(is_plain).take(100).collect();
    let path = format!("{UPLOADS}{}-{}", Uuid::new_v4().simple(), ending.into_iter().rev().collect::<String>());
    write(frame, &path, &frame.resolve_path(&path)?, false, body).await.map(|()| path)
}

fn no_room() -> Error {
    err!(ProgramLimitExceeded, "a user's uploads may take {} at most", ByteSize(UPLOADS_ROOM))
        .hint("Copy a larger file to a volume with `tarn fs cp`.")
}

pub async fn delete_upload(frame: &Frame, path: &str) -> Result<()> {
    let missing = || err!(UndefinedFile, "there is no upload {path}");
    let location = frame.resolve_path(Some(path).filter(|path| path.starts_with(UPLOADS)).ok_or_else(missing)?)?;
    let file = frame.file_at(&location).await?.ok_or_else(missing)?;
    Ok(frame.env.services.lake.store.delete(&file.location).await?)
}
