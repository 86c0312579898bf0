//! `tarn fs`: the files of volumes, through a server's Files API.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use chrono::DateTime;
use reqwest::{Body, Method, RequestBuilder};
use serde::Deserialize;
use tokio_util::io::ReaderStream;

use super::arguments::{Fs, FsCommand};
use super::failure::Failure;
use super::remote::{Remote, broken};
use crate::error::{Condition, Error, Result};
use crate::plan::VOLUMES;
use crate::{bail, err};

const READ_BYTES: usize = 1 << 20;

#[derive(Clone)]
enum Place {
    Volume(String),
    Local(PathBuf),
}

#[derive(Deserialize)]
struct Entry {
    name: String,
    is_directory: bool,
    file_size: Option<u64>,
    last_modified: Option<i64>,
}

#[derive(Deserialize)]
struct Page {
    #[serde(default)]
    contents: Vec<Entry>,
    next_page_token: Option<String>,
}

impl Place {
    fn of(text: &str) -> Result<Self> {
        let path = text.strip_prefix("dbfs:").unwrap_or(text);
        if !path.starts_with(VOLUMES) && path == text {
            return Ok(Self::Local(text.strip_prefix("file:").unwrap_or(text).into()));
        }
        // A URL would lose these steps on its way, and name something else.
        if path.split('/').any(|step| matches!(step, "." | "..")) {
            bail!(InvalidParameterValue, "a path in a volume cannot hold . or ..");
        }
        Ok(Self::Volume(path.trim_end_matches('/').to_owned()))
    }

    fn name(&self) -> Option<&str> {
        match self {
            Self::Volume(path) => path.rsplit('/').next(),
            Self::Local(path) => path.file_name()?.to_str(),
        }
    }

    fn child(&self, name: Option<&str>) -> Result<Self> {
        let name = name.filter(|name| !matches!(*name, "" | "." | "..") && !name.contains('/'));
        let name = name.ok_or_else(|| err!(InvalidParameterValue, "a file has no name that can be used"))?;
        Ok(match self {
            Self::Volume(path) => Self::Volume(format!("{path}/{name}")),
            Self::Local(path) => Self::Local(path.join(name)),
        })
    }
}

fn in_a_volume(text: &str) -> Result<String> {
    match Place::of(text)? {
        Place::Volume(path) => Ok(path),
        Place::Local(_) => Err(err!(InvalidParameterValue, "'{text}' is not in a volume")
            .hint("Write /Volumes/catalog/schema/volume/path.")),
    }
}

pub async fn run(arguments: Fs) -> Result<(), Failure> {
    let files = Files(Remote::new(arguments.url)?);
    match arguments.command {
        FsCommand::Ls { path, long } => {
            for entry in files.list(&in_a_volume(&path)?).await? {
                let time = entry
                    .last_modified
                    .and_then(DateTime::from_timestamp_millis)
                    .map(|time| time.format("%FT%TZ").to_string());
                let size = entry.file_size.map(|size| size.to_string());
                let details =
                    long.then(|| format!("{:>12}  {:20}  ", size.unwrap_or_default(), time.unwrap_or_default()));
                writeln!(
                    io::stdout(),
                    "{}{}{}",
                    details.unwrap_or_default(),
                    entry.name,
                    if entry.is_directory { "/" } else { "" }
                )?;
            }
        }
        FsCommand::Cp { source, target, recursive, overwrite } => {
            let (from, to) = (Place::of(&source)?, Place::of(&target)?);
            if let (Place::Local(_), Place::Local(_)) = (&from, &to) {
                in_a_volume(&target)?;
            }
            match (files.is_folder(&from).await?, recursive) {
                (true, false) => {
                    return Err(err!(WrongObjectType, "{source} is a folder").hint("Copy it with --recursive.").into());
                }
                (true, true) => files.copy_folder(from, to, overwrite).await?,
                (false, _) if target.ends_with('/') || files.is_folder(&to).await? => {
                    files.copy(&from, &to.child(from.name())?, overwrite).await?;
                }
                (false, _) => files.copy(&from, &to, overwrite).await?,
            }
        }
        FsCommand::Rm { path, recursive } => files.remove(&in_a_volume(&path)?, recursive).await?,
    }
    Ok(())
}

struct Files(Remote);

impl Files {
    fn file(&self, method: Method, path: &str) -> RequestBuilder {
        self.0.request(method, &format!("2.0/fs/files{path}"))
    }

    fn folder(&self, method: Method, path: &str) -> RequestBuilder {
        self.0.request(method, &format!("2.0/fs/directories{path}"))
    }

    async fn list(&self, path: &str) -> Result<Vec<Entry>> {
        let (mut entries, mut token) = (Vec::new(), None);
        loop {
            let request = self.folder(Method::GET, path).query(&[("page_token", &token)]);
            let page: Page = self.0.send(request).await?.json().await.map_err(broken)?;
            entries.extend(page.contents);
            token = page.next_page_token;
            if token.is_none() {
                return Ok(entries);
            }
        }
    }

    /// A user who may only write cannot tell, but for the volume itself.
    async fn is_folder(&self, place: &Place) -> Result<bool> {
        let path = match place {
            Place::Local(path) => return Ok(path.is_dir()),
            Place::Volume(path) => path,
        };
        match self.0.send(self.folder(Method::GET, path).query(&[("page_size", 1)])).await {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.condition, Condition::UndefinedFile | Condition::InsufficientPrivilege) => {
                Ok(is_volume(path))
            }
            Err(error) => Err(error),
        }
    }

    /// All that lies beneath a folder, each folder before what it holds, with where it would go beneath `to`.
    async fn walk(&self, from: Place, to: Place) -> Result<Vec<(Place, Place, bool)>> {
        let (mut found, mut done) = (vec![(from, to, true)], 0);
        while let Some((from, to, is_folder)) = found.get(done).cloned() {
            done += 1;
            let names = match &from {
                _ if !is_folder => continue,
                Place::Volume(path) => {
                    self.list(path).await?.into_iter().map(|it| (Some(it.name), it.is_directory)).collect()
                }
                Place::Local(path) => local_names(path).map_err(|error| unusable(path, &error))?,
            };
            for (name, is_folder) in names {
                found.push((from.child(name.as_deref())?, to.child(name.as_deref())?, is_folder));
            }
        }
        Ok(found)
    }

    async fn copy_folder(&self, from: Place, to: Place, overwrite: bool) -> Result<()> {
        for (from, to, is_folder) in self.walk(from, to).await? {
            match &to {
                _ if !is_folder => self.copy(&from, &to, overwrite).await?,
                Place::Volume(path) => drop(self.0.send(self.folder(Method::PUT, path)).await?),
                Place::Local(path) => std::fs::create_dir_all(path).map_err(|error| unusable(path, &error))?,
            }
        }
        Ok(())
    }

    async fn copy(&self, from: &Place, to: &Place, overwrite: bool) -> Result<()> {
        let copied = match (from, to) {
            (Place::Volume(from), Place::Local(to)) => self.download(from, to, overwrite).await,
            (_, Place::Volume(to)) => {
                let request = self.file(Method::PUT, to).query(&[("overwrite", overwrite)]);
                self.0.send(request.body(self.contents(from).await?)).await.map(drop)
            }
            (Place::Local(_), Place::Local(_)) => bail!(InvalidParameterValue, "neither path is in a volume"),
        };
        copied.map_err(|error| {
            if error.condition == Condition::DuplicateObject && !overwrite {
                error.hint("--overwrite replaces a file.")
            } else {
                error
            }
        })
    }

    async fn contents(&self, of: &Place) -> Result<Body> {
        Ok(match of {
            Place::Volume(path) => Body::wrap_stream(self.0.send(self.file(Method::GET, path)).await?.bytes_stream()),
            Place::Local(path) => {
                let file = tokio::fs::File::open(path).await.map_err(|error| unusable(path, &error))?;
                Body::wrap_stream(ReaderStream::with_capacity(file, READ_BYTES))
            }
        })
    }

    /// The file gets its name once all of it is there.
    async fn download(&self, from: &str, to: &Path, overwrite: bool) -> Result<()> {
        if !overwrite && to.exists() {
            bail!(DuplicateObject, "the file {} already exists", to.display());
        }
        let mut response = self.0.send(self.file(Method::GET, from)).await?;
        let folder = to.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let create = |()| tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o666)).tempfile_in(folder);
        let mut file = std::fs::create_dir_all(folder).and_then(create).map_err(|error| unusable(to, &error))?;
        while let Some(chunk) = response.chunk().await.map_err(broken)? {
            file.write_all(&chunk)?;
        }
        file.persist(to).map(drop).map_err(|failure| unusable(to, &failure.error))
    }

    async fn remove(&self, path: &str, recursive: bool) -> Result<()> {
        let place = Place::Volume(path.to_owned());
        let doomed = match self.is_folder(&place).await? {
            true if recursive => self.walk(place.clone(), place).await?,
            is_folder => vec![(place.clone(), place, is_folder)],
        };
        for (place, _, is_folder) in doomed.into_iter().rev() {
            let request = match &place {
                Place::Volume(path) if !is_folder => self.file(Method::DELETE, path),
                Place::Volume(path) if !(recursive && is_volume(path)) => self.folder(Method::DELETE, path),
                _ => continue,
            };
            self.0.send(request).await.map_err(|error| match error.condition {
                Condition::ObjectNotInPrerequisiteState if !recursive => {
                    error.hint("--recursive deletes all that is in it.")
                }
                _ => error,
            })?;
        }
        Ok(())
    }
}

fn is_volume(path: &str) -> bool {
    path.split('/').filter(|step| !step.is_empty()).count() == 4
}

/// Each with whether it is a folder. A link to one is not followed, since it could lead round in a circle.
fn local_names(folder: &Path) -> io::Result<Vec<(Option<String>, bool)>> {
    let mut names = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_symlink() && entry.path().is_dir() {
            super::failure::tell(format_args!(
                "warning: {} is a link to a folder, and is left out",
                entry.path().display()
            ));
        } else {
            names.push((entry.file_name().into_string().ok(), entry.file_type()?.is_dir()));
        }
    }
    names.sort();
    Ok(names)
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    err!(IoError, "{}: {error}", path.display())
}
