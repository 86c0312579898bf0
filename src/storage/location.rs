//! One spelling for each file or folder, so that comparing locations is comparing what they name.

use std::fmt;
use std::path::{Component, Path as OsPath, PathBuf};

use object_store::path::Path;
use serde::{Deserialize, Serialize};
use url::Url;

use super::bucket::{Bucket, Cloud, is_remote, spelt};
use crate::error::{Error, Result};
use crate::{bail, err};

/// A file or folder with `..` and links resolved.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Location {
    /// Ends in a slash, so that relative references resolve beneath it.
    url: Url,
    path: Path,
}

impl Location {
    /// Reads a path or URL as a user wrote it. What it names need not exist.
    pub fn resolve(text: &str) -> Result<Self> {
        if text.is_empty() {
            bail!(InvalidParameterValue, "a path cannot be empty");
        }
        let is_scheme = |word: &str| word.chars().all(char::is_alphanumeric) && !word.eq_ignore_ascii_case("file");
        if let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) {
            let (authority, within) = rest.split_once('/').unwrap_or((rest, ""));
            return match Bucket::parse(scheme, authority)? {
                Bucket { cloud: Cloud::Shared, .. } => Err(Error::unsupported("a path to a shared table")),
                bucket => Self::in_bucket(&bucket, within),
            };
        }
        let path = match Url::parse(text) {
            Ok(url) => local_path(&url)?,
            Err(_) => PathBuf::from(text),
        };
        Self::of_path(&path)
    }

    /// `within` is an object's name as it stands, with no escapes.
    fn in_bucket(bucket: &Bucket, within: &str) -> Result<Self> {
        let mut names = Vec::new();
        for name in within.split('/').filter(|name| !matches!(*name, "" | ".")) {
            if name == ".." { names.truncate(names.len().saturating_sub(1)) } else { names.push(name) }
        }
        let mut url = Url::parse(&format!("{bucket}/")).map_err(|_| invalid(bucket))?;
        url.path_segments_mut().map_err(|()| invalid(bucket))?.clear().extend(names).push("");
        Self::of_url(url)
    }

    /// What a relative path, as a user wrote it, names from here. It may lead elsewhere.
    pub fn resolve_beneath(&self, relative: &str) -> Result<Self> {
        Self::resolve(&format!("{self}/{relative}"))
    }

    pub fn of_path(path: &OsPath) -> Result<Self> {
        let resolved = follow_links(&std::path::absolute(path).map_err(|_| invalid(path.display()))?)?;
        Self::of_url(Url::from_directory_path(&resolved).map_err(|()| invalid(path.display()))?)
    }

    /// Where an object that a listing gave really is.
    pub fn of_object(object: &Path) -> Result<Self> {
        match Bucket::holding(object) {
            Some((bucket, within)) => Self::in_bucket(&bucket, within),
            None => Self::of_path(OsPath::new(&format!("/{object}"))),
        }
    }

    /// Reads back what [`Self::url`] gave, without touching the file system.
    pub fn from_stored(url: &str) -> Result<Self> {
        Self::of_url(Url::parse(&format!("{url}/")).map_err(|_| invalid(url))?)
    }

    fn of_url(url: Url) -> Result<Self> {
        Ok(Self { path: object_path(&url)?, url })
    }

    /// The form that the catalog keeps: a URL with no slash at its end.
    pub fn url(&self) -> &str {
        self.url.as_str().strip_suffix('/').unwrap_or(self.url.as_str())
    }

    pub fn folder_url(&self) -> &Url {
        &self.url
    }

    pub fn is_remote(&self) -> bool {
        self.url.scheme() != "file"
    }

    pub fn is_bucket(&self) -> bool {
        self.is_remote() && self.url.path() == "/"
    }

    /// Its key in the object store.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A file or folder directly beneath, whose name needs no escaping.
    pub fn child(&self, name: &str) -> Result<Self> {
        Self::of_url(self.join(&format!("{name}/"))?)
    }

    /// Resolves a URL reference, relative or absolute, as a Delta log holds them.
    pub fn join(&self, reference: &str) -> Result<Url> {
        // A colon in the first segment of a relative path would read as the end of a scheme.
        let has_scheme =
            reference.split_once('/').is_some_and(|(first, _)| first.ends_with(':') && !first.contains('='));
        let is_absolute = has_scheme || reference.starts_with('/');
        let joined = if is_absolute { self.url.join(reference) } else { self.url.join(&format!("./{reference}")) };
        joined.map_err(|_| invalid(reference))
    }

    /// Those of `objects` that do not really lie beneath this location, as where they really are.
    pub fn strays(&self, objects: impl Iterator<Item = Path>) -> Result<Vec<Self>> {
        let root = PathBuf::from(format!("/{}", self.path));
        let mut strays = Vec::new();
        for object in objects {
            let path = PathBuf::from(format!("/{object}"));
            let has_link = || path.ancestors().take_while(|step| *step != root).any(OsPath::is_symlink);
            if !object.prefix_matches(&self.path) || (!self.is_remote() && has_link()) {
                strays.extend(Some(Self::of_object(&object)?).filter(|real| !self.holds(real)));
            }
        }
        Ok(strays)
    }

    /// Whether a listed object is here, and not at the far end of a link.
    pub fn really_holds(&self, object: &Path) -> bool {
        self.strays(std::iter::once(object.clone())).is_ok_and(|strays| strays.is_empty())
    }

    /// The folders between this one and an object beneath it, and then the object's name.
    pub fn steps_to(&self, object: &Path) -> Vec<String> {
        object.prefix_match(&self.path).into_iter().flatten().map(|step| step.as_ref().to_owned()).collect()
    }

    /// Whether `other` is this location or lies beneath it.
    pub fn holds(&self, other: &Self) -> bool {
        other.path.prefix_matches(&self.path)
    }
}

/// A folder's old place and its new one.
pub struct Move {
    pub from: Location,
    pub to: Location,
}

impl Move {
    /// Where something that was in the folder is now. `None` for anything else.
    pub fn of(&self, location: &Location) -> Result<Option<Location>> {
        self.of_url(&location.url).map(Location::of_url).transpose()
    }

    pub fn of_url(&self, url: &Url) -> Option<Url> {
        Url::parse(&format!("{}{}", self.to.url, url.as_str().strip_prefix(self.from.url.as_str())?)).ok()
    }
}

/// The object store's key for a URL.
pub fn object_path(url: &Url) -> Result<Path> {
    let path = Path::from_url_path(url.path()).map_err(|_| invalid(url))?;
    if url.scheme() != "file" {
        return Ok(Bucket::parse(url.scheme(), url.authority())?.key(path.as_ref())?);
    }
    local_path(url)?;
    if is_remote(&path) { Err(invalid(url)) } else { Ok(path) }
}

/// A key as a local URL, for a library that takes a URL's path for the key and would lose the bucket.
pub fn file_url(key: &Path, is_folder: bool) -> Result<Url> {
    let path = format!("/{key}");
    if is_folder { Url::from_directory_path(path) } else { Url::from_file_path(path) }.map_err(|()| invalid(key))
}

fn local_path(url: &Url) -> Result<PathBuf> {
    if url.scheme() != "file" {
        return Err(Error::unsupported(format_args!("storage at {}://", url.scheme())));
    }
    url.to_file_path().map_err(|()| invalid(url))
}

/// Resolves one component at a time, as the kernel would: `link/..` is the parent of the link's target.
fn follow_links(path: &OsPath) -> Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => {
                resolved.pop();
            }
            other => {
                resolved.push(other);
                if resolved.is_symlink() {
                    resolved = resolved.canonicalize().map_err(|_| invalid(path.display()))?;
                }
            }
        }
    }
    Ok(resolved)
}

fn invalid(path: impl fmt::Display) -> Error {
    err!(InvalidParameterValue, "'{path}' is not a usable path")
}

/// As a user would type it.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spelt(&self.path))
    }
}

impl TryFrom<String> for Location {
    type Error = Error;

    fn try_from(url: String) -> Result<Self> {
        Self::from_stored(&url)
    }
}

impl From<Location> for String {
    fn from(location: Location) -> Self {
        location.url().to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_folder_are_equal() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().display();
        std::fs::create_dir_all(folder.path().join("a b/inner")).unwrap();
        std::os::unix::fs::symlink(folder.path().join("a b/inner"), folder.path().join("link")).unwrap();
        let plain = Location::resolve(&format!("{root}/a b")).unwrap();
        for other in [format!("file://{root}/a%20b/"), format!("{root}/link/.."), format!("{root}/none/../a b/.")] {
            assert_eq!(Location::resolve(&other).unwrap(), plain, "{other}");
        }
        assert_eq!(Location::from_stored(plain.url()).unwrap(), plain);
        assert!(plain.holds(&Location::resolve(&format!("{root}/link/new")).unwrap()));
        assert!(!plain.holds(&Location::resolve(&format!("{root}/a b2")).unwrap()));
    }

    #[test]
    fn spellings_of_one_remote_folder_are_equal() {
        let same = |one: &str, other: &str| {
            let location = Location::resolve(one).unwrap();
            assert_eq!(Location::resolve(other).unwrap(), location);
            assert_eq!(Location::from_stored(location.url()).unwrap(), location);
            assert_eq!(Location::of_object(location.path()).unwrap(), location);
            assert_eq!(location.to_string(), one);
        };
        same("s3://sales/a b/50%25#?", "S3A://Sales//x/../a b/./50%25#?/");
        same("gs://sales", "gs://sales/../");
        same("abfss://c@acme.dfs.core.windows.net/t", "wasbs://c@acme.blob.core.windows.net/t");
        for refused in ["s3://key:secret@sales/t", "abfss://c@acme.example.com/t", "/s3:/sales/t", "http://sales/t"] {
            assert!(Location::resolve(refused).is_err(), "{refused}");
        }
    }

    #[test]
    fn a_colon_in_a_partition_folder_is_no_scheme() {
        let table = Location::from_stored("file:///t").unwrap();
        assert_eq!(table.join("at=10:30/f").unwrap().as_str(), "file:///t/at=10:30/f");
        assert_eq!(table.join("file:/other/f").unwrap().as_str(), "file:///other/f");
    }
}
