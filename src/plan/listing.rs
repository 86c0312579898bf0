//! Which files a path, a folder or a glob names, and what a user calls them.
//!
//! A listing passes over hidden files, the folders of tables and volumes, and whatever else the user could not read by
//! name.

use std::collections::HashSet;

use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ListResult, ObjectMeta, ObjectStoreExt};
use regex::Regex;
use tarn_catalog::{Id, Privilege};

use super::frame::Frame;
use super::paths::VOLUMES;
use crate::delta::log::LOG_FOLDER;
use crate::error::Result;
use crate::storage::{Location, spelt};
use crate::{bail, err};

#[derive(Clone)]
pub struct Listing {
    /// The folder that the files lie beneath, or the one file.
    pub root: Location,
    /// In the order of their names.
    pub files: Vec<ObjectMeta>,
    pub naming: Naming,
}

/// Files in a volume are known by their place in it, wherever its folder is.
#[derive(Clone)]
pub struct Naming(Option<(Id, String, Location)>);

impl Naming {
    pub fn shown(&self, key: &Path) -> String {
        self.0.as_ref().and_then(|(_, name, root)| within(name, root, key)).unwrap_or_else(|| spelt(key))
    }

    /// It stays the same when the volume is renamed or moved.
    pub fn identity(&self, key: &Path) -> String {
        self.0.as_ref().and_then(|(id, _, root)| within(&id.to_string(), root, key)).unwrap_or_else(|| spelt(key))
    }
}

fn within(name: &str, root: &Location, key: &Path) -> Option<String> {
    key.prefix_matches(root.path()).then(|| [vec![name.to_owned()], root.steps_to(key)].concat().join("/"))
}

impl Listing {
    pub fn require_some(self, path: &str) -> Result<Self> {
        if self.files.is_empty() {
            bail!(UndefinedFile, "there are no files at {path}");
        }
        Ok(self)
    }

    pub fn keep_matching(&mut self, glob: &Glob) {
        self.files.retain(|file| glob.matches(&self.root.steps_to(&file.location).join("/")));
    }
}

impl Frame {
    /// It may be empty.
    pub async fn list_files(&self, path: &str) -> Result<Listing> {
        let (folder, glob) = Glob::split(path);
        let root = self.resolve_path(folder)?;
        self.check_path(&root, Privilege::ReadFiles)?;
        // A file's own name may have a bracket in it.
        if let Some(file) = glob.and_then(|_| self.resolve_path(path).ok())
            && self.check_path(&file, Privilege::ReadFiles).is_ok()
            && let Ok(Some(found)) = self.file_at(&file).await
        {
            return Ok(Listing { naming: self.naming(&file), root: file, files: vec![found] });
        }
        self.list_beneath(root, glob, |real| self.check_path(real, Privilege::ReadFiles).is_ok()).await
    }

    /// `may_read` is asked of where each file really is.
    pub(super) async fn list_beneath(
        &self,
        root: Location,
        glob: Option<&str>,
        may_read: impl Fn(&Location) -> bool,
    ) -> Result<Listing> {
        let (naming, glob) = (self.naming(&root), glob.map(Glob::new).transpose()?);
        if let (Some(file), None) = (self.file_at(&root).await?, &glob) {
            return Ok(Listing { root, files: vec![file], naming });
        }
        let files = self.env.services.lake.store.list(Some(root.path())).try_collect().await?;
        let mut listing = Listing { files: without_folder_marks(files), root, naming };
        let delta_tables: HashSet<_> = listing.files.iter().filter_map(|file| table_of_log(&file.location)).collect();
        glob.iter().for_each(|glob| listing.keep_matching(glob));
        let (root, is_open) = (&listing.root, self.outside_claims(&listing.root)?);
        listing.files.retain(|file| {
            !root.steps_to(&file.location).iter().any(|name| is_hidden(name))
                && Location::of_object(&file.location).is_ok_and(|real| is_open(&real) && may_read(&real))
        });
        if listing.files.iter().any(|file| delta_tables.iter().any(|table| file.location.prefix_matches(table))) {
            let notice = "some files are a Delta table's, and may hold deleted rows; read the table as delta.`path`";
            self.env.trace.inform(notice.to_owned());
        }
        listing.files.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(listing)
    }

    /// What lies directly in a folder, hidden names too.
    pub async fn list_folder(&self, path: &str) -> Result<(ListResult, Naming)> {
        let root = self.resolve_path(path)?;
        self.check_path(&root, Privilege::ReadFiles)?;
        let mut found = match self.file_at(&root).await? {
            Some(file) => ListResult { common_prefixes: Vec::new(), objects: vec![file] },
            None => self.env.services.lake.store.list_with_delimiter(Some(root.path())).await?,
        };
        if found.objects.is_empty() && !self.is_folder(&root) {
            bail!(UndefinedFile, "there is no file or folder {path}");
        }
        let is_readable = |key: &Path| {
            Location::of_object(key).is_ok_and(|real| self.check_path(&real, Privilege::ReadFiles).is_ok())
        };
        found.objects.retain(|file| is_readable(&file.location));
        found.common_prefixes.retain(is_readable);
        Ok((found, self.naming(&root)))
    }

    /// A bucket has no folders of its own, and a volume's is made with its first file, so there any name may be one.
    pub fn is_folder(&self, location: &Location) -> bool {
        let is_volume =
            self.env.catalog.volume_holding(location.url()).is_some_and(|it| it.location() == Some(location.url()));
        is_volume || location.is_remote() || std::path::Path::new(&location.to_string()).is_dir()
    }

    pub async fn file_at(&self, location: &Location) -> Result<Option<ObjectMeta>> {
        if location.is_bucket() {
            return Ok(None);
        }
        match self.env.services.lake.store.head(location.path()).await {
            // Azure with a hierarchical namespace answers for a folder as for an empty file.
            Ok(file) => Ok(Some(file).filter(|file| file.size > 0 || !location.is_remote())),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) if location.is_remote() => Err(error.into()),
            Err(_) => Ok(None),
        }
    }

    fn outside_claims(&self, root: &Location) -> Result<impl Fn(&Location) -> bool + use<>> {
        let claims: Vec<_> =
            self.env.catalog.claims_under(root.url()).map(Location::from_stored).collect::<Result<_>>()?;
        Ok(move |real: &Location| !claims.iter().any(|claim| claim.holds(real)))
    }

    pub fn naming(&self, root: &Location) -> Naming {
        let catalog = &self.env.catalog;
        Naming(catalog.volume_holding(root.url()).and_then(|volume| {
            let name = format!("{VOLUMES}{}", catalog.full_name(volume).parts().join("/"));
            Some((volume.id, name, Location::from_stored(volume.location()?).ok()?))
        }))
    }
}

/// As in Spark, and also the lock file that Excel keeps beside an open workbook.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || name.starts_with("~$") || (name.starts_with('_') && !name.contains('='))
}

/// The folder of the Delta table whose log holds this file.
fn table_of_log(file: &Path) -> Option<Path> {
    file.parent().filter(|folder| folder.filename() == Some(LOG_FOLDER))?.parent()
}

/// Some tools mark a folder in a bucket with an empty object of its name.
fn without_folder_marks(mut objects: Vec<ObjectMeta>) -> Vec<ObjectMeta> {
    if objects.iter().any(|object| object.size == 0) {
        let above = |object: &ObjectMeta| std::iter::successors(object.location.parent(), Path::parent);
        let folders: HashSet<_> = objects.iter().flat_map(above).collect();
        objects.retain(|object| !folders.contains(&object.location));
    }
    objects
}

/// `*`, `?`, `[a-c]` and `{a,b}` stay within one name, and `**` crosses folders. A pattern that names a folder takes
/// what is beneath it.
pub struct Glob(Regex);

impl Glob {
    /// The folder before the first wildcard, and the pattern beneath it.
    pub fn split(path: &str) -> (&str, Option<&str>) {
        match path.find(['*', '?', '{', '[']).map(|at| path[..at].rfind('/')) {
            Some(Some(slash)) => (&path[..=slash], Some(&path[slash + 1..])),
            Some(None) => (".", Some(path)),
            None => (path, None),
        }
    }

    pub fn new(glob: &str) -> Result<Self> {
        let (mut regex, mut braces) = (String::new(), 0_usize);
        let mut rest = glob.trim_matches('/');
        while let Some(next) = rest.chars().next() {
            let class = rest.strip_prefix('[').and_then(|inside| Some(&inside[..inside.find(']')?]));
            let (meaning, length) = match next {
                '*' if rest.starts_with("**/") => ("(?:.*/)?".to_owned(), 3),
                '*' if rest.starts_with("**") => (".*".to_owned(), 2),
                '*' => ("[^/]*".to_owned(), 1),
                '?' => ("[^/]".to_owned(), 1),
                '[' if let Some(class) = class => {
                    let (negation, members) = class.strip_prefix(['^', '!']).map_or(("", class), |rest| ("^/", rest));
                    (format!("[{negation}{}]", regex::escape(members).replace("\\-", "-")), class.len() + 2)
                }
                '{' => {
                    braces += 1;
                    ("(?:".to_owned(), 1)
                }
                '}' if braces > 0 => {
                    braces -= 1;
                    (")".to_owned(), 1)
                }
                ',' if braces > 0 => ("|".to_owned(), 1),
                '\\' if let Some(escaped) = rest[1..].chars().next() => {
                    (regex::escape(&escaped.to_string()), 1 + escaped.len_utf8())
                }
                other => (regex::escape(&other.to_string()), other.len_utf8()),
            };
            regex.push_str(&meaning);
            rest = &rest[length..];
        }
        let regex = Regex::new(&format!("(?s)^{regex}(?:/|$)"));
        regex.map(Self).map_err(|_| err!(InvalidParameterValue, "'{glob}' is not a valid file pattern"))
    }

    pub fn matches(&self, relative: &str) -> bool {
        self.0.is_match(relative)
    }
}
